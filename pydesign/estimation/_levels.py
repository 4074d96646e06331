"""The levels of a grouping column, and the grid of domains that several of them make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints, first_members, group_order, renumber
from pydesign._errors import SurveyError, format_label
from pydesign._limits import MOST_ESTIMATES, MOST_MARGIN_ROWS
from pydesign.inference._row_labels import ALL
from pydesign.values._keys import Key, nest
from pydesign.values._text import blank


@dataclass(frozen=True, eq=False, repr=False)
class Each:
    """Groupings that a call takes in turn, as `each` gives them."""

    groupings: tuple[Any, ...]

    def __repr__(self) -> str:
        named = (g.name if isinstance(g, pd.Series) else g for g in self.groupings)
        return f"each({', '.join(map(repr, named))})"


def refuse_each(by: Any) -> None:
    """Refuse groupings in turn, where only one can be taken."""
    if isinstance(by, Each):
        raise SurveyError(
            f"This call takes one grouping, and not by={by!r}. Make it once for each."
        )
    if isinstance(by, list | tuple) and any(isinstance(member, Each) for member in by):
        raise SurveyError(
            "each cannot be crossed with other columns. Put them in each of its groupings, as in "
            "by=pds.each(['year', 'sex'], ['year', 'age'])."
        )


def refuse_too_many(estimates: int) -> None:
    if estimates > MOST_ESTIMATES:
        raise SurveyError(
            f"That would be {estimates:,} estimates, and the limit is {MOST_ESTIMATES:,}. Group "
            "the values into fewer categories."
        )


def places_by_group(group: Ints, count: int) -> list[Ints]:
    """For each of `count` groups, the places of its members, in order."""
    ends = np.cumsum(np.bincount(group, minlength=count))
    return np.split(group_order(group, count), ends)[:-1]


def _appended(labels: pd.Index, label: Any) -> pd.Index:
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        known = pd.isna(label) or label in labels.categories
        categories = labels.categories if known else _appended(labels.categories, label)
        return pd.CategoricalIndex([*labels, label], categories, ordered=True)
    return pd.Index([*labels, label], dtype=object, tupleize_cols=False)


def levels_in(key: Key, rows: Ints | None, observed: bool) -> Key:
    """A key for these rows, in which a missing value is the last level.

    Unless `observed`, a Categorical keeps its unused levels.
    """
    codes, labels = key.codes if rows is None else key.codes[rows], key.labels
    lacking = None if key.complete or codes.min(initial=0) >= 0 else codes < 0
    if not observed and isinstance(labels, pd.CategoricalIndex):
        every = pd.CategoricalIndex(labels.categories, dtype=labels.dtype)
        every = every[~blank(every.to_numpy(dtype=object))]
        codes, labels = np.append(every.get_indexer(labels), -1)[codes], every
    elif lacking is None and rows is not None:
        codes, present = renumber(codes, len(labels))
        labels = labels[present]
    elif lacking is not None:
        present = np.flatnonzero(np.bincount(codes[~lacking], minlength=len(labels)))
        codes, labels = np.searchsorted(present, codes), labels[present]
    if lacking is None:
        return Key(codes, labels)
    return Key(np.where(lacking, len(labels), codes), _appended(labels, np.nan))


def with_all(name: Any, labels: pd.Index, margin: str = ALL) -> pd.Index:
    """A column's levels, followed by the label of its margin."""
    if margin in list(labels):
        raise SurveyError(
            f"Column {format_label(name)} has a level called {margin!r}, which is what "
            "margins=True calls the margin. Rename that level."
        )
    return _appended(labels, margin)


class DomainGrid(NamedTuple):
    """The domains that the columns of `by` make, and each row's among them."""

    domain: Ints  # by row; with margins, by row for each way of leaving levels out, in turn
    domains: int
    labels: dict[Any, pd.Index]  # by name of the level: each domain's label


def occurring(names: Sequence[Any], keys: Sequence[Key]) -> DomainGrid:
    """The combinations of levels that occur."""
    if len(keys) == 1:
        return DomainGrid(keys[0].codes, len(keys[0].labels), {names[0]: keys[0].labels})
    domain, count = nest(None, 1, keys)
    assert domain is not None
    first = first_members(domain, count)
    labels = [key.labels.take(key.codes[first]) for key in keys]
    return DomainGrid(domain, count, dict(zip(names, labels, strict=True)))


def full_grid(names: Sequence[Any], keys: Sequence[Key], margin: str | None) -> DomainGrid:
    """Every combination of levels, with margins if they have a label."""
    margins = margin is not None
    levels = [
        key.labels if margin is None else with_all(name, key.labels, margin)
        for name, key in zip(names, keys, strict=True)
    ]
    shape = [len(level) for level in levels]
    refuse_too_many(prod(shape))
    if margins and len(keys[0].codes) * 2 ** len(keys) > MOST_MARGIN_ROWS:
        raise SurveyError(
            f"margins=True counts each row {2 ** len(keys)} times here, and the limit is "
            f"{MOST_MARGIN_ROWS:,} in all. Use fewer by columns, or ask for each margin apart."
        )
    if not prod(shape):
        return occurring(names, keys)
    choices = [
        [key.codes, np.full_like(key.codes, len(key.labels))] if margins else [key.codes]
        for key in keys
    ]
    domain = np.concatenate([np.ravel_multi_index(codes, shape) for codes in product(*choices)])
    places = np.unravel_index(np.arange(prod(shape)), shape)
    labels = [level.take(place) for level, place in zip(levels, places, strict=True)]
    return DomainGrid(domain, prod(shape), dict(zip(names, labels, strict=True)))


def index_of(levels: Sequence[tuple[Any, Any]]) -> pd.Index:
    """An Index, or a MultiIndex, from each level's name and labels."""
    names, arrays = zip(*levels, strict=True)
    if len(levels) == 1:
        return pd.Index(arrays[0], name=names[0], tupleize_cols=False)
    if not all(
        isinstance(each, pd.Index) and each.dtype not in (object, "category") for each in arrays
    ):
        return pd.MultiIndex.from_arrays(
            arrays, names=names
        )  # it infers types, and keeps categories
    codes, labels = zip(*(each.factorize(sort=True) for each in arrays), strict=True)
    return pd.MultiIndex(labels, codes, names=names, verify_integrity=False)
