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

from pydesign._arrays import Floats, Ints, group_order
from pydesign._errors import SurveyError, format_label
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.formula._references import members
from pydesign.sample._record import Record
from pydesign.sample._stages import SampledStage
from pydesign.variance._influence import compose

_ROWS_SEARCHED, _PROBES = 10_000, 200
Values = Any  # a column, as a NumPy array or one of pandas' own


def _values(column: pd.Series) -> Values:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


@dataclass(frozen=True)
class _SameGroup:
    """Pairs of rows in one stratum or cluster, which must have the same value."""

    pairs: Ints  # rows of the table, of shape (2, pairs)

    def is_broken_by(self, values: Values) -> bool:
        found = values.take(self.pairs.ravel())
        if isinstance(found, np.ndarray) and found.dtype.kind in "iub":  # none can be missing
            return not np.array_equal(*found.reshape(2, -1))
        first, second = pd.factorize(found)[0].reshape(2, -1)
        return bool(((first != second) & (first >= 0) & (second >= 0)).any())


@dataclass(frozen=True)
class _OwnLabel:
    """Strata must not have swapped labels."""

    rows: Ints  # one for each stratum
    labels: list[Hashable]

    def is_broken_by(self, values: Values) -> bool:
        found, due = values.take(self.rows).tolist(), self.labels
        return set(found) == set(due) and found != due


@dataclass(frozen=True)
class _OwnNumber:
    """Rows must not hold one another's weights, probabilities or sizes."""

    rows: Ints
    numbers: Floats
    all_numbers: Floats

    def is_broken_by(self, values: Values) -> bool:
        if values.dtype.kind not in "iuf":
            return False
        found = values.take(self.rows)
        if not isinstance(found, np.ndarray):
            found = found.to_numpy(float, na_value=np.nan)
        differs = (found != self.numbers) & ~np.isnan(found)
        if not differs.any():
            return False
        moved, lost = np.unique(found[differs]), np.unique(self.numbers[differs])
        # Capping, and filling in a constant, put one or two numbers in the place of others.
        if len(moved) < 3 and not np.array_equal(moved, lost):
            return False
        some = moved[:: max(1, len(moved) // 8)]
        return all((self.all_numbers == number).any() for number in some)


Rule = _SameGroup | _OwnLabel | _OwnNumber
Check = tuple[Hashable, Rule]  # a column, and a rule that it must keep
_OF_WHOLE_TABLE: WeakKeyDictionary[Record, dict[Hashable, list[Rule]]] = WeakKeyDictionary()


def _spaced(count: int) -> slice:
    return slice(None, None, max(1, count // _PROBES))


def _pairs_within(group: Ints, rows: Ints) -> _SameGroup:
    order = group_order(group, int(group.max(initial=0)) + 1)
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
                _OwnLabel(rows[first], _values(stage.labels[column]).take(strata).tolist()),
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


def _checks(record: Record, rows: Ints, then: Ints) -> Iterator[Check]:
    """`then` has the record's row for each of these `rows` of the table."""
    for event in reversed(record.history):
        if stages := event.drawn_stages():
            unit = np.asarray(compose(stages[-1].unit_of_row(), then))
            unit, drawn = unit[unit >= 0], rows[unit >= 0]
            for described, stage, _ in reversed(stages):
                yield from _stage_checks(described, stage, unit, drawn)
                unit = stage.parent[stage.draw.stratum[unit]]
        then = then if event.earlier_row is None else event.earlier_row[then]
    if record.parts is not None:
        for part, places, own_rows in record.parts.split(then):
            if len(places):
                yield from _checks(part, rows[places], own_rows)
    elif record.design.weights is not None:
        weights, probes = record.first.weights, _spaced(len(rows))
        own = _OwnNumber(rows[probes], weights[then[probes]], weights)
        yield members(record.design.weights)[0], own


def _rules_by_column(record: Record, position: Ints) -> dict[Hashable, list[Rule]]:
    rules: dict[Hashable, list[Rule]] = {}
    rows = _rows_to_search(len(position))
    for column, rule in _checks(record, rows, position[rows]):
        if column != "svy_weight":
            rules.setdefault(column, []).append(rule)
    return rules


def _is_broken(rule: Rule, values: Values) -> bool:
    try:
        return rule.is_broken_by(values)
    except (TypeError, NotImplementedError):  # the column no longer holds labels
        return False


def refuse_if_misplaced(data: pd.DataFrame, record: Record, position: Ints | None) -> None:
    if position is not None:
        rules = _rules_by_column(record, position)
    elif record in _OF_WHOLE_TABLE:
        rules = _OF_WHOLE_TABLE[record]
    else:
        rules = _OF_WHOLE_TABLE[record] = _rules_by_column(record, record.positions)
    for name, own in rules.items():
        if name not in data.columns or not isinstance(column := data[name], pd.Series):
            continue
        values = _values(column)
        if any(_is_broken(rule, values) for rule in own):
            raise SurveyError(
                f"Column {format_label(name)} no longer agrees with the design that "
                "'svy_weight' carries. If 'svy_weight' was assigned to rows in another order, "
                "every result would be wrong: go back to the sample, and keep that column with its "
                f"rows. If you changed {format_label(name)} on purpose, rename or drop it."
            )
