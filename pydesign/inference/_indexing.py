"""Finding estimates by their labels, and matching the labels of two results."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, format_label, format_labels
from pydesign.sample._labels import code_words
from pydesign.values._keys import find

_LOOKUP_ERRORS = (KeyError, IndexError, TypeError, ValueError, AssertionError)
_PANDAS_ERRORS = (pd.errors.IndexingError, pd.errors.InvalidIndexError)
_SPELT_OUT = (pd.Interval, pd.Timestamp, pd.Period, float, np.floating)
NO_LABEL = pd.Index([0], name="variable")  # the index of a bare number


def _varying(index: Any) -> pd.Index:
    """The index without the levels that hold one label only, which a user may leave out."""
    levels = range(index.nlevels)
    constant = [k for k in levels if index.get_level_values(k).nunique(dropna=False) <= 1]
    return index.droplevel(constant[: index.nlevels - 1]) if constant and len(levels) > 1 else index


def _by_loc(index: pd.Index, key: Any) -> tuple[Ints, pd.Index | None] | None:
    places = pd.Series(np.arange(len(index)), index)
    if index.nlevels == 1 and isinstance(key, tuple) and key in list(index):
        return np.array([list(index).index(key)]), None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            found = places.loc[key]
    except _LOOKUP_ERRORS + _PANDAS_ERRORS:
        return None
    if isinstance(found, pd.Series):
        return found.to_numpy(), found.index
    return np.array([found]), None


def _by_text(index: pd.Index, key: Any) -> tuple[Ints, pd.Index | None] | None:
    """Find an interval, a date or a single-precision code by the text that a table shows."""
    wanted = key if isinstance(key, tuple) else (key,)
    if len(wanted) > index.nlevels or not all(
        isinstance(part, str | int | float) for part in wanted
    ):
        return None
    labels = []
    for level, part in enumerate(wanted):
        present = index.get_level_values(level).unique()
        by_text = {code_words(x): x for x in present if isinstance(x, _SPELT_OUT)}
        labels.append(by_text.get(part if isinstance(part, str) else code_words(part), part))
    if all(label is part for label, part in zip(labels, wanted, strict=True)):
        return None
    return _by_loc(index, tuple(labels) if isinstance(key, tuple) else labels[0])


def _find(index: pd.Index, key: Any) -> tuple[Ints, pd.Index | None] | None:
    exactly = _by_loc(index, key) or _by_loc(_varying(index), key)
    return exactly or _by_text(index, key) or _by_text(_varying(index), key)


def _unknown(index: pd.Index, label: Any) -> SurveyError:
    return SurveyError(
        f"No estimate is labelled {format_label(label)}. There are {format_labels(index, 8)}."
    )


def _is_mask(index: pd.Index, key: list[Any]) -> bool:
    """A list of True and False is a mask, unless those are the labels themselves."""
    items = (key, index[:1])
    is_boolean = [all(isinstance(item, bool | np.bool_) for item in each) for each in items]
    return is_boolean == [True, False]


def locate(index: pd.Index, key: Any) -> tuple[Ints, pd.Index]:
    """The places that `key` picks, as for ``Series.loc``, and their index."""
    if isinstance(key, list) and key and not _is_mask(index, key):
        places = np.concatenate([locate(index, label)[0] for label in key])
        return places, index[places]
    found = _find(index, key)
    if found is None:
        raise _unknown(index, key)
    places, narrowed = found
    return places, index[places] if narrowed is None else narrowed


def places_of(index: pd.Index, labels: list[Any]) -> Ints:
    """Where each label is. It must be that of one estimate."""
    known = {label: k for labels in (_varying(index), index) for k, label in enumerate(labels)}
    found = []
    for label in labels:
        if label not in known:
            is_missing = pd.isna(np.array(label, object)).any()
            picked = _by_loc(index, label) if is_missing else _by_text(index, label)
            if picked is None or len(picked[0]) != 1:
                raise _unknown(index, label)
            known[label] = int(picked[0][0])
        found.append(known[label])
    return np.array(found, dtype=int)


class Matched(NamedTuple):
    """For each estimate of a result, its place in the two operands."""

    left: Ints
    right: Ints
    labels: pd.Index


def _levels(index: pd.Index) -> str:
    return " and ".join(
        format_label(name) if name is not None else "no name" for name in index.names
    )


def _is_one_variable(index: pd.Index) -> bool:
    return "variable" in index.names and index.get_level_values("variable").nunique() == 1


def _shared_labels(left: pd.Index, right: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Each index, cut down to the levels that both have."""
    if left.nlevels == right.nlevels == 1 and (left.name is None or right.name is None):
        return left.astype(object), right.astype(object)
    names = [name for name in left.names if name in right.names and name is not None]
    if _is_one_variable(left) and _is_one_variable(right) and len(names) > 1:
        names.remove("variable")  # as in the quantiles of one variable less those of another
    if not names or any(list(side.names).count(n) > 1 for side in (left, right) for n in names):
        raise SurveyError(
            f"One result is indexed by {_levels(left)} and the other by {_levels(right)}, so their "
            "estimates cannot be paired. Use the same by= for both, or select one estimate."
        )

    def cut(index: Any) -> pd.Index:
        levels = [index.get_level_values(name).astype(object) for name in names]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    return cut(left), cut(right)


def _places_in(unique: pd.Index, wanted: pd.Index) -> Ints:
    places = unique.get_indexer(wanted)
    if (places < 0).any() and unique.nlevels == 1:  # such as 0.1 in single and double precision
        places = np.where(places < 0, find(unique, wanted), places)
    unmatched = [*wanted[places < 0].unique(), *unique.delete(np.unique(places[places >= 0]))]
    if unmatched:
        raise SurveyError(
            f"The results' labels do not match: only one has {format_labels(unmatched)}. Select "
            "the labels that both have, as in a[['x', 'y']] - b[['x', 'y']]. A single Estimate, or "
            "a bare number, goes with every label."
        )
    return places


def match(left: pd.Index, right: pd.Index) -> Matched:
    """Pair estimates on the levels that the indexes share. A single estimate goes with all."""
    each_left = np.arange(len(left))
    each_right = np.arange(len(right))
    if len(right) == 1 and (len(left) != 1 or left.nlevels >= right.nlevels):
        return Matched(each_left, 0 * each_left, left)
    if len(left) == 1:
        return Matched(0 * each_right, each_right, right)
    return _by_label(left, right)


def match_numbers(estimates: pd.Index, numbers: pd.Index) -> Matched:
    """As `match`, but a single number goes with all only if its label names just a variable."""
    if len(numbers) == 1 and numbers.names == ["variable"]:
        return Matched(np.arange(len(estimates)), np.zeros(len(estimates), dtype=int), estimates)
    if len(numbers) == 1 and (len(estimates) > 1 or estimates.names != ["variable"]):
        return _by_label(estimates, numbers)
    return match(estimates, numbers)


def _by_label(left: pd.Index, right: pd.Index) -> Matched:
    each_left, each_right = np.arange(len(left)), np.arange(len(right))
    if left.names == right.names and left.equals(right):
        return Matched(each_left, each_right, left)
    ours, theirs = _shared_labels(left, right)
    if theirs.is_unique and (left.nlevels >= right.nlevels or not ours.is_unique):
        return Matched(each_left, _places_in(theirs, ours), left)
    if ours.is_unique:
        return Matched(_places_in(ours, theirs), each_right, right)
    raise SurveyError(
        f"The results are indexed by {_levels(left)} and by {_levels(right)}, and each has several "
        "estimates for the labels that they share. Select from one until it has one for each."
    )
