"""A DataFrame, tied to the record that its weight column carries."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Ints, group_order
from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.columns._columns import Columns
from pydesign.sample._alignment import refuse_if_misplaced
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import NO_LABELS, CheckedLabels, SampleLabels
from pydesign.sample._record import Record
from pydesign.sample._weight_array import (
    MISSING,
    OVERWRITTEN,
    USED_AS_KEY,
    WeightArray,
    WeightDtype,
)

WEIGHT, IMPUTATION = "svy_weight", "imputation"
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _carriers(data: pd.DataFrame) -> list[Any]:
    return [label for label, dtype in data.dtypes.items() if isinstance(dtype, WeightDtype)]


def refuse_if_sample(data: pd.DataFrame, action: str) -> None:
    if WEIGHT in _carriers(data):
        raise SurveyError(
            f"This table already carries a design, which {action} would lose. To add a stage, use "
            "svy.subsample; to start afresh, call svy.detach() first."
        )


def with_weights(data: pd.DataFrame, weights: Any) -> pd.DataFrame:
    result = data.copy(deep=not _COPIES_ON_WRITE)
    several = data.columns.nlevels - 1
    label = (WEIGHT, *[""] * several) if several else WEIGHT
    with warnings.catch_warnings():
        # read_csv leaves a wide table in many blocks, which does no harm here.
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        result[label] = pd.Series(weights, index=result.index, copy=False)
    return result


def attach(data: pd.DataFrame, record: Record, position: Ints | None = None) -> pd.DataFrame:
    return with_weights(data, WeightArray._of(record, position))


def detach(data: pd.DataFrame) -> pd.DataFrame:
    return data.astype(dict.fromkeys(_carriers(data), "float64"))


def _weight_array(columns: Columns) -> WeightArray:
    data = columns.data
    if WEIGHT not in data.columns:
        if renamed := _carriers(data):
            raise SurveyError(
                f"The design rides in the column {WEIGHT!r}, which is now called "
                f"{format_label(renamed[0])}. Rename it back."
            )
        raise SurveyError(
            "This table carries no design. Call svy.declare(...) on a sample or "
            f"svy.select(design) on a frame, and keep the result's {WEIGHT!r} column."
        )
    array = columns.series(WEIGHT).array
    if not isinstance(array, WeightArray):
        raise SurveyError(
            f"Column {WEIGHT!r} holds plain numbers and no design: it was overwritten, "
            "detached, read from an ordinary file, or mixed with another sample's. Go back to "
            "the sample and use the weighting methods, or declare these rows afresh."
        )
    return array


def _refuse_rows_without_a_place(columns: Columns, position: Ints) -> None:
    remedy = "To change weights, use trim, calibrate or the other weighting methods."
    columns.refuse(WEIGHT, position == OVERWRITTEN, "was overwritten", remedy)
    problem = "lost its design, as a key of groupby or a level of an index,"
    remedy = "Keep it an ordinary column: aggregate without it, and merge onto the sample."
    columns.refuse(WEIGHT, position == USED_AS_KEY, problem, remedy)
    remedy = "Those rows are not in the sample: drop them, or merge with how='left'."
    columns.refuse(WEIGHT, position == MISSING, "is missing", remedy)


def _refuse_misnumbered(data: pd.DataFrame, imputation: Ints) -> None:
    """The design's columns are the same in every copy, so only this one shows such a mix-up."""
    shown = data.get(IMPUTATION)
    if not isinstance(shown, pd.Series) or shown.dtype != np.int64:
        return
    numbers, own = shown.to_numpy(), imputation + 1
    if not np.array_equal(numbers, own) and np.array_equal(np.sort(numbers), np.sort(own)):
        raise SurveyError(
            f"Column {IMPUTATION!r} no longer agrees with the imputations that {WEIGHT!r} carries. "
            f"Go back to the sample, and keep {WEIGHT!r} with its rows. If you changed "
            f"{IMPUTATION!r} on purpose, drop it."
        )


class _Order(NamedTuple):
    """The rows of a whole pooled sample, as it was made."""

    places: Ints
    position: Ints
    imputation: Ints


_ORDERS: WeakKeyDictionary[Record, _Order] = WeakKeyDictionary()


def _in_order(record: Record, places: Ints) -> _Order | None:
    count, rows = record.imputations, len(record.weights)
    if len(places) != count * rows:
        return None
    if record not in _ORDERS:
        imputation = np.arange(count, dtype=np.int32).repeat(rows)
        _ORDERS[record] = _Order(
            np.arange(len(places)), np.tile(record.positions, count), imputation
        )
    return _ORDERS[record] if np.array_equal(places, _ORDERS[record].places) else None


def in_each_imputation(imputation: Ints, count: int, cause: str = "") -> list[Ints]:
    """The places of each imputation's rows. A `cause` that has emptied some is refused."""
    sizes = np.bincount(imputation, minlength=count)
    if cause and sizes.any() and not sizes.all():
        raise SurveyError(
            f"{cause} leaves no rows in imputation {format_labels(np.flatnonzero(sizes == 0) + 1)} "
            f"of {count}, and Rubin's rules need them all. Do not select on {IMPUTATION!r}; if "
            "the domain rests on an imputed column, widen it."
        )
    return np.split(group_order(imputation, count), np.cumsum(sizes)[:-1])


@dataclass(frozen=True, eq=False)
class Sample:
    columns: Columns
    record: Record
    position: Ints | None  # by row of the table: its row in the record. None: all, in order
    labels: SampleLabels = field(default=NO_LABELS, kw_only=True)  # as they fit the table
    # By row of a pooled sample's long table, from 0. A record's row then has a row in each.
    imputation: Ints | None = field(default=None, kw_only=True)
    is_in_order: bool = field(default=False, kw_only=True)  # it is pooled, and all there, as made
    # The table's rows in the one imputation that a statistic is now at work on.
    only: Ints | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, data: pd.DataFrame, pooled: bool = False) -> Sample:
        """The sample that a table carries. Only a caller that allows for it gets a `pooled` one."""
        columns = Columns(data)
        array = _weight_array(columns)
        record, position = array.dtype._record, array._position
        if record.imputations > 1 and not pooled:
            raise SurveyError(
                f"This sample holds {record.imputations} imputations, and this call works on one "
                "set of rows. Do it on the original sample, and impute or pool afterwards."
            )
        if record.imputations == 1 and np.array_equal(position, record.positions):
            refuse_if_misplaced(data, record, None)
            return cls(columns, record, None).labelled()
        if record.imputations > 1 and (order := _in_order(record, position)):
            _refuse_misnumbered(data, order.imputation)
            refuse_if_misplaced(data, record, order.position)
            return cls(
                columns, record, order.position, imputation=order.imputation, is_in_order=True
            ).labelled()
        if position.min(initial=0) < 0:
            _refuse_rows_without_a_place(columns, position)
        if (repeated := _repeated(position, record.imputations * len(record.weights))).any():
            raise SurveyError(
                f"Some sampled rows occur more than once ({columns.rows(repeated)}), as after a "
                "one-to-many merge, so they would count twice. Reduce the other table to one row "
                "for each key, or attach its rows with svy.expand."
            )
        imputation, rows = None, position.astype(int)
        if record.imputations > 1:
            imputation, rows = np.divmod(rows, len(record.weights))
            _refuse_misnumbered(data, imputation)
        refuse_if_misplaced(data, record, rows)
        return cls(columns, record, rows, imputation=imputation).labelled()

    @property
    def places(self) -> Ints | None:
        """What the weight column holds for each row: its position, counted on by imputation."""
        if self.imputation is None:
            return self.position
        return self.imputation.astype(int) * len(self.record.weights) + self.position

    @cached_property
    def rows_by_imputation(self) -> list[Ints]:
        """The table's rows in each imputation, of which none may be missing."""
        if self.imputation is None:
            return [np.arange(len(self.columns))]
        if self.is_in_order:
            return np.split(_ORDERS[self.record].places, self.record.imputations)
        return in_each_imputation(self.imputation, self.record.imputations, "The filter")

    def copies(self) -> list[Sample]:
        """Each imputation as a plain sample."""
        if self.imputation is None:
            return [self]
        return [self._copy(rows) for rows in self.rows_by_imputation]

    @property
    def original(self) -> Sample:
        """Each sampled row once, for what is said of the design and the weights."""
        if self.imputation is None:
            return self
        assert self.position is not None
        return self._copy(np.sort(np.unique(self.position, return_index=True)[1]))

    def _copy(self, rows: Ints) -> Sample:
        assert self.position is not None
        position = self.position[rows]
        data = attach(self.data.iloc[rows], self.record.changed(imputations=1), position)
        whole = np.array_equal(position, self.record.positions)
        return Sample(Columns(data), self.record, None if whole else position).labelled()

    def labelled(self, unworded: Collection[Hashable] = ()) -> Sample:
        """This sample with the record's labels applied. Columns in `unworded` keep their codes."""
        if self.record.labels is NO_LABELS:
            return self
        checked = CheckedLabels(self.record.labels, self.data, unworded)
        columns = Columns(self.data, value_labels=checked)
        return replace(self, columns=columns, labels=checked.words)

    def context(
        self, estimator: str | None = None, variance: str | None = None
    ) -> EstimationContext:
        table = Columns(self.data.copy(deep=False), value_labels=self.columns._value_labels)
        return EstimationContext(
            self.record, estimator, variance, self.labels, self.position, table
        )

    @property
    def data(self) -> pd.DataFrame:
        return self.columns.data

    def of_rows(self, by_record_row: Array) -> Array:
        return by_record_row if self.position is None else by_record_row[self.position]

    def to_record(self, by_row: Array) -> Array:
        if self.position is None:
            return by_row
        values = np.zeros(len(self.record.weights), dtype=by_row.dtype)
        values[self.position] = by_row
        return values

    @property
    def weighted_rows(self) -> int:
        if self.position is None:
            return self.record.weighted_rows
        position = self.position if self.only is None else self.position[self.only]
        rows = int(np.count_nonzero(self.record.weights[position]))
        return rows // self.record.imputations if self.is_stacked else rows

    @property
    def is_stacked(self) -> bool:
        """Whether the rows of several imputations are in use at once."""
        return self.imputation is not None and self.only is None

    def require_whole(self, action: str) -> None:
        if gone := self.record.weighted_rows - self.weighted_rows:
            raise SurveyError(
                f"{action} needs the whole sample, and {plural(gone, 'row')} of its "
                f"{self.record.weighted_rows:,} were filtered out. Do this first, and filter after."
            )

    def with_record(self, record: Record) -> pd.DataFrame:
        return attach(self.data, record, self.places)


def _repeated(position: Ints, count: int) -> Any:
    if 20 * len(position) < count:
        return pd.Index(position).duplicated(keep=False)
    return np.bincount(position, minlength=1)[position] > 1
