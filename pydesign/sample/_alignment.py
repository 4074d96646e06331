"""A cheap check that the weight column has not been put back on other rows.

While the design's columns are still in the table, they can show it in three ways.

1. Rows that the record puts in one stratum or cluster have different values there.
2. Whole strata have one another's labels.
3. The column of weights, probabilities or sizes has the record's numbers, in other rows.

None of these happens if a column is recoded, rescaled or has its groups merged. A few hundred rows
are enough to tell, so the cost does not grow with the table.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, format_label
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.formula._references import members
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._stages import SampledStage, Stages

_ROWS_SEARCHED, _PROBES = 10_000, 200


def _taken(values: pd.Series, rows: Ints) -> Any:
    return (values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array).take(rows)


@dataclass(frozen=True)
class _SameGroup:
    pairs: Ints  # rows of the table, of shape (2, pairs)

    def is_broken_by(self, values: pd.Series) -> bool:
        first, second = pd.factorize(_taken(values, self.pairs.ravel()))[0].reshape(2, -1)
        return bool(((first != second) & (first >= 0) & (second >= 0)).any())


@dataclass(frozen=True)
class _OwnLabel:
    rows: Ints  # one for each stratum
    labels: list[Hashable]

    def is_broken_by(self, values: pd.Series) -> bool:
        found, due = _taken(values, self.rows).tolist(), self.labels
        if set(found) != set(due):
            return False
        return any(own != label for own, label in zip(found, due, strict=True))


@dataclass(frozen=True)
class _OwnNumber:
    rows: Ints
    numbers: Floats
    all_numbers: Floats

    def is_broken_by(self, values: pd.Series) -> bool:
        if values.dtype.kind not in "iuf":
            return False
        found = _taken(values, self.rows)
        if not isinstance(found, np.ndarray):
            found = found.to_numpy(float, na_value=np.nan)
        differs = (found != self.numbers) & ~np.isnan(found)
        moved, lost = np.unique(found[differs]), np.unique(self.numbers[differs])
        # Capping, and filling in a constant, put one or two numbers in the place of others.
        if not len(moved) or (len(moved) < 3 and not np.array_equal(moved, lost)):
            return False
        some = moved[:: max(1, len(moved) // 8)]
        return all((self.all_numbers == number).any() for number in some)


Check = tuple[Hashable, _SameGroup | _OwnLabel | _OwnNumber]
_OF_WHOLE_TABLE: WeakKeyDictionary[Record, list[Check]] = WeakKeyDictionary()


def _spaced(count: int) -> slice:
    return slice(None, None, max(1, count // _PROBES))


def _pairs_within(group: Ints, rows: Ints) -> _SameGroup:
    order = np.argsort(group, kind="stable")
    alike = np.flatnonzero(np.diff(group[order]) == 0)
    alike = alike[_spaced(len(alike))]
    return _SameGroup(rows[order[np.array([alike, alike + 1])]])


def _stage_checks(
    described: Stage | PostCluster, stage: SampledStage, unit: Ints, rows: Ints
) -> Iterator[Check]:
    """`unit` has the unit at this stage of each of these `rows` of the table."""
    for column in members(described.ids):
        yield column, _pairs_within(unit, rows)
    if isinstance(described, PostCluster):
        return
    stratum = stage.draw.stratum[unit]
    for column in members(described.strata):
        yield column, _pairs_within(stratum, rows)
        if column in stage.labels:
            strata, first = (a[: 5 * _PROBES] for a in np.unique(stratum, return_index=True))
            yield (
                column,
                _OwnLabel(rows[first], _taken(stage.labels[column], strata).tolist()),
            )
    probes = _spaced(len(rows))
    for reference, numbers in (
        (described.probs, stage.draw.probs),
        (described.size, stage.draw.size),
    ):
        if reference is not None and isinstance(numbers, np.ndarray):
            yield members(reference)[0], _OwnNumber(rows[probes], numbers[unit[probes]], numbers)


def _rows_to_search(count: int) -> Ints:
    """The head of the table, where a sorted one has whole groups, and rows all through it."""
    head = _ROWS_SEARCHED // 2
    return np.append(np.arange(min(count, head)), np.arange(head, count, max(1, count // head)))


def _checks(record: Record, position: Ints) -> Iterator[Check]:
    rows = _rows_to_search(len(position))
    then = position[rows]  # the rows of the record that they were, or lay under, after each event
    for event in reversed(record.history):
        if isinstance(event, Phase):
            drawn = event.unit[then] >= 0
            yield from _stage_checks(
                event.described, event.stage, event.unit[then[drawn]], rows[drawn]
            )
        elif isinstance(event, Stages):
            unit = then if event.unit is None else event.unit[then]
            for described, stage in zip(event.described[::-1], event.stages[::-1], strict=True):
                yield from _stage_checks(described, stage, unit, rows)
                unit = stage.parent[stage.draw.stratum[unit]]
        then = then if event.earlier_row is None else event.earlier_row[then]
    if record.design.weights is not None:
        weights, probes = record.first.weights, _spaced(len(rows))
        own = _OwnNumber(rows[probes], weights[then[probes]], weights)
        yield members(record.design.weights)[0], own


def _disagrees(data: pd.DataFrame, check: Check) -> bool:
    column, rule = check
    if column == "svy_weight" or column not in data.columns:
        return False
    if not isinstance(values := data[column], pd.Series):
        return False
    try:
        return rule.is_broken_by(values)
    except (TypeError, NotImplementedError):  # it no longer holds labels
        return False


def refuse_if_misplaced(data: pd.DataFrame, record: Record, position: Ints | None) -> None:
    if position is not None:
        checks = list(_checks(record, position))
    elif record in _OF_WHOLE_TABLE:
        checks = _OF_WHOLE_TABLE[record]
    else:
        checks = _OF_WHOLE_TABLE[record] = list(_checks(record, record.positions))
    for check in checks:
        if _disagrees(data, check):
            raise SurveyError(
                f"Column {format_label(check[0])} no longer agrees with the design that "
                "'svy_weight' carries. If 'svy_weight' was assigned to rows in another order, "
                "every result would be wrong: go back to the sample, and keep that column with its "
                f"rows. If you changed {format_label(check[0])} on purpose, rename or drop it."
            )
