"""Moving levels of a table's stub across, to be groups of columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError
from pydesign._limits import MOST_COLUMN_GROUPS
from pydesign.inference._row_labels import ALL
from pydesign.output.tables._layout import Layout, Row


def _natural_ranks(level: pd.Index) -> Ints:
    """Each label's rank, as domains are sorted: numbers, words, the margin, missing values."""
    codes, labels = pd.factorize(level, sort=isinstance(level.dtype, pd.CategoricalDtype))
    if not isinstance(level.dtype, pd.CategoricalDtype):
        keys = [(label == ALL, isinstance(label, str), label) for label in labels]
        try:
            order = sorted(range(len(keys)), key=keys.__getitem__)
        except TypeError:
            order = list(range(len(keys)))
        codes = np.append(np.argsort(order), -1)[codes]
    return np.where(codes < 0, len(labels), codes)


def _combined(ranks: Sequence[Ints], size: int) -> Ints:
    """One code for each combination of ranks, in their order."""
    if not ranks:
        return np.zeros(size, dtype=int)
    return np.unique(np.column_stack(ranks), axis=0, return_inverse=True)[1].ravel()


def is_in_turn(index: pd.Index) -> bool:
    """Whether the first two levels are groupings and their domains, or contrasts of those."""
    return tuple(index.names[:2]) in (("by", "domain"), ("by", "contrast"))


def ordered_codes(
    index: pd.Index, levels: Sequence[int], words: Sequence[Sequence[str]]
) -> tuple[Ints, Ints]:
    """Number the combinations of these levels' labels. Also gives the first entry of each.

    `words` has each level's labels in words, since two variables may share a category's code.

    The order of first appearance would be wrong where the first group lacks a label. So a level is
    sorted, unless the index lists it in another order somewhere.
    """
    natural = [_natural_ranks(index.get_level_values(k)) for k in range(index.nlevels)]
    if is_in_turn(
        index
    ):  # the groupings come as they were given, and a code means something else in each
        outer = pd.factorize(index.get_level_values(0))[0]
        inner = pd.factorize(index.get_level_values(1), use_na_sentinel=False)[0]
        natural[:2] = outer, pd.factorize(_combined([outer, inner], len(index)))[0]
    ranks = []
    for level in levels:
        outer, own = _combined(natural[:level], len(index)), natural[level]
        is_sorted = not ((np.diff(outer) == 0) & (np.diff(own) < 0)).any()
        ranks.append(own if is_sorted else pd.factorize(own)[0])
        ranks.append(pd.factorize(np.array(words[level], dtype=object))[0])
    codes = _combined(ranks, len(index))
    return codes, np.unique(codes, return_index=True)[1]


def pivoted(layout: Layout, across: Sequence[int]) -> Layout:
    """The table with the levels `across` as groups of columns. Its stub must mirror its index."""
    index = layout.index
    down = [level for level in range(index.nlevels) if level not in across]
    words = list(zip(*(row.labels for row in layout.rows), strict=True))
    row, first_of_row = ordered_codes(index, down, words)
    group, first_of_group = ordered_codes(index, across, words)
    if len(first_of_group) > MOST_COLUMN_GROUPS:
        raise SurveyError(
            f"That would be {len(first_of_group):,} groups of columns, and the limit is "
            f"{MOST_COLUMN_GROUPS}. Move another level across."
        )
    if index.has_duplicates:
        raise SurveyError("Some estimates have the same labels. Select each once, to use columns=.")
    places = np.full((len(first_of_group), len(first_of_row)), -1)
    places[group, row] = np.arange(len(index))
    name = " and ".join(filter(None, (layout.stub[level] for level in across)))
    columns = []
    for first, own in zip(first_of_group, places, strict=True):
        spanners = (*[name] * bool(name), *(layout.rows[first].labels[k] for k in across))
        keys = tuple(index.get_level_values(level)[first] for level in across)
        columns += [column.take(own.tolist()).under(spanners, keys) for column in layout.columns]
    if not down:
        return replace(
            layout, stub=("",), rows=[Row(("",))], index=pd.RangeIndex(1), columns=columns
        )
    assert isinstance(index, pd.MultiIndex)
    return replace(
        layout,
        stub=tuple(layout.stub[level] for level in down),
        rows=[Row(tuple(layout.rows[k].labels[level] for level in down)) for k in first_of_row],
        index=index.droplevel(list(across))[first_of_row],
        columns=columns,
    )


def under_headings(layout: Layout) -> Layout:
    """The table with each grouping's name as a heading above its domains."""
    rows = [
        Row(row.labels[1:], row.labels[0], subject=key[0])
        for row, key in zip(layout.rows, layout.index, strict=True)
    ]
    return replace(layout, stub=layout.stub[1:], rows=rows)
