"""A cheap check that the weight column has not been put back on other rows.

Rows that the record puts in one stratum or cluster must share their value of the column that
named it. That still holds if the column is recoded or its groups are merged, and fails at once if
the rows were shuffled under the weights. A few hundred pairs of rows are enough to tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import show, warn
from pydesign.columns._references import members
from pydesign.sample._record import Record
from pydesign.sample._stages import Stages
from pydesign.variance._influence import compose

_ROWS_SEARCHED, _PAIRS = 20_000, 200
Pairs = dict[Any, Ints]  # by column: rows of the table, of shape (2, pairs)

_OF_WHOLE_TABLE: WeakKeyDictionary[Record, Pairs] = WeakKeyDictionary()


def _groups(record: Record, rows: Ints) -> Iterator[tuple[Any, Ints]]:
    """Each column of the design, with the group that it put each of these rows in."""
    for event in reversed(record.history):
        if isinstance(event, Stages):
            unit = rows if event.unit is None else event.unit[rows]
            for described, stage in zip(event.described[::-1], event.stages[::-1], strict=False):
                stratum = stage.draw.stratum[unit]
                yield from ((column, unit) for column in members(described.ids))
                yield from ((column, stratum) for column in members(described.strata))
                unit = stage.parent[stratum]
        rows = np.asarray(compose(event.earlier_row, rows))


def _pairs(record: Record, position: Ints) -> Pairs:
    """Pairs of rows that share a group, from the head of the table and from all through it."""
    half = _ROWS_SEARCHED // 2
    searched = np.arange(min(len(position), half))
    if len(position) > half:
        searched = np.append(searched, np.arange(half, len(position), len(position) // half))
    found: Pairs = {}
    for column, group in _groups(record, position[searched]):
        order = np.argsort(group, kind="stable")
        alike = np.flatnonzero(group[order][1:] == group[order][:-1])
        alike = alike[:: max(1, len(alike) // _PAIRS)]
        if len(alike):
            found.setdefault(column, searched[order[np.array([alike, alike + 1])]])
    return found


def _splits_a_group(values: pd.Series, pairs: Ints) -> bool:
    try:
        codes = pd.factorize(values.array.take(pairs.ravel()))[0].reshape(pairs.shape)
    except TypeError:  # it no longer holds labels
        return False
    return bool(((codes[0] != codes[1]) & (codes.min(axis=0) >= 0)).any())


def _holds_other_rows_weights(values: pd.Series, record: Record, position: Ints) -> bool:
    """Whether the column that gave the weights has the same numbers, in other rows."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "iuf":
        return False
    if any(event.earlier_row is not None for event in record.history):
        return False
    probes = slice(None, None, max(1, len(values) // _PAIRS))
    found, recorded = values.to_numpy()[probes], record.first.weights
    differs = found != recorded[position[probes]]
    moved = found[differs]
    if len(np.unique(moved)) < min(2, len(moved) + 1):  # none, or overwritten by a constant
        return False
    return bool(np.isin(moved, recorded).all())


def warn_if_misplaced(data: pd.DataFrame, record: Record, position: Ints | None) -> None:
    if position is not None:
        pairs = _pairs(record, position)
    else:
        if record not in _OF_WHOLE_TABLE:
            _OF_WHOLE_TABLE[record] = _pairs(record, record.positions)
        pairs, position = _OF_WHOLE_TABLE[record], record.positions
    for column in (*pairs, *members(record.design.weights)[:1]):
        if column not in data.columns or not isinstance(values := data[column], pd.Series):
            continue
        if (
            _splits_a_group(values, pairs[column])
            if column in pairs
            else _holds_other_rows_weights(values, record, position)
        ):
            warn(
                f"Column {show(column)} no longer agrees with the design that 'svy_weight' "
                "carries. If 'svy_weight' was assigned to rows in another order, every result is "
                "wrong: go back to the sample, and keep that column with its rows. If you changed "
                f"{show(column)} on purpose, rename or drop it."
            )
            return
