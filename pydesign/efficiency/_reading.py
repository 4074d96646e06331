"""Reading another design's columns: from the estimate's own table, or from a frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Floats, Ints, divide, first_members, sums
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns
from pydesign.design._stage import Stage
from pydesign.efficiency._levels import Levels, Units
from pydesign.formula._references import members
from pydesign.sample._sample import refuse_if_sample
from pydesign.schemes._frame import Draw, FrameArrays
from pydesign.selection._matching import locate_units
from pydesign.selection.stages._codes import StageCodes, read_stage_codes
from pydesign.selection.stages._frames import StageFrame


class Strata(NamedTuple):
    """The sampled units in some strata, with what is known of the population there."""

    draw: Draw
    parent: Ints  # by stratum
    labels: pd.DataFrame  # by stratum

    def with_n(self, n: Array) -> Strata:
        whole = np.round(n)
        n = whole.astype(int) if np.allclose(n, whole, rtol=1e-12, atol=0) else n
        frame = self.draw.frame
        if isinstance(frame, FrameArrays) and not np.array_equal(frame.n, n):
            frame = FrameArrays(frame.size, frame.count, n)
        return self._replace(draw=replace(self.draw, n=n, frame=frame))

    def pooled(self, own_columns: int) -> Strata:
        """One stratum under each parent. The labels lose their last `own_columns`."""
        draw = self.draw
        parent, first, joined = np.unique(self.parent, return_index=True, return_inverse=True)

        def added(by_stratum: Array | None) -> Any:
            if by_stratum is None:
                return None
            return sums(joined, by_stratum, len(parent)).astype(by_stratum.dtype)

        frame = draw.frame
        if isinstance(frame, FrameArrays):
            frame = FrameArrays(frame.size, added(frame.count), added(frame.n))
        totals = {name: added(getattr(draw, name)) for name in ("n", "population", "total_size")}
        labels = self.labels.iloc[first, : self.labels.shape[1] - own_columns]
        return Strata(
            replace(draw, stratum=joined[draw.stratum], frame=frame, **totals), parent, labels
        )


def own_strata(levels: Levels, level: int) -> Strata:
    stage = levels.sampled(level)
    parent = stage.parent if level else np.zeros(len(stage.parent), dtype=int)
    return Strata(stage.draw, parent, stage.labels)


def draws_by_unit(levels: Levels, units: Units) -> Floats:
    """Each unit's share of the sample's n."""
    if units.level is None:
        return 1.0 * (units.weights != 0)
    draw = levels.sampled(units.level).draw
    return divide(draw.n, draw.sums(np.ones(units.count)))[draw.stratum]


def frame_columns(frame: Any) -> Columns | None:
    if frame is None:
        return None
    if not isinstance(frame, pd.DataFrame):
        raise SurveyError("frame must be a DataFrame with a row for each unit of the population.")
    refuse_if_sample(frame, "its use as a frame")
    return Columns(frame, "frame")


@dataclass(frozen=True, eq=False)
class Reader:
    """The sample's table and the frame, and where the sample's units are in each."""

    levels: Levels
    frame: Columns | None
    weighted_only: bool = False  # rows of weight 0 play no part

    # ----- the table

    @cached_property
    def _kept(self) -> tuple[Columns, Ints | None]:
        context = self.levels.context
        table, rows = context.table, context.position
        if table is None:
            raise SurveyError(
                "The other design needs the sample's columns, which a pickled estimate does not "
                "keep. Make the estimate again from the sample."
            )
        if self.weighted_only and context.weighted_rows < self.levels.rows:
            rows = np.arange(self.levels.rows) if rows is None else rows
            weighted = context.weights[rows] != 0
            return Columns(table.data[weighted], table.title, table._value_labels), rows[weighted]
        return table, rows

    @property
    def table(self) -> Columns:
        return self._kept[0]

    @property
    def lists_every_row(self) -> bool:
        """Whether the table's rows can stand for the record's, one for one."""
        return not self.weighted_only or self.levels.rows_measured == self.levels.rows

    def require_whole(self) -> None:
        rows, context = self._kept[1], self.levels.context
        if rows is not None and np.count_nonzero(context.weights[rows]) < context.weighted_rows:
            raise _filtered()

    def to_record(self, by_table_row: Ints, elsewhere: int) -> Ints:
        if (rows := self._kept[1]) is None:
            return by_table_row
        found = np.full(self.levels.rows, elsewhere)
        found[rows] = by_table_row
        return found

    def unit_of_row(self, units: Units) -> Ints:
        """By row of the table."""
        unit, rows = units.to_rows(np.arange(units.count)), self._kept[1]
        return unit if rows is None else unit[rows]

    def table_rows(self, units: Units) -> Ints | slice:
        """One row of the table for each unit."""
        self.require_whole()
        if units.of_row is None and self._kept[1] is None:
            return slice(None)
        first = first_members(self.unit_of_row(units), units.count)
        if (first == len(self.table)).any():
            raise _filtered()
        return first

    # ----- the frame

    def in_frame(self, level: int, below: Sequence[Stage] = ()) -> tuple[Ints, StageCodes]:
        """For each row of the table, a row of the frame in the same unit; and the frame's codes.

        The units are those of this level, or those that the stages `below` name within them.
        """
        assert self.frame is not None
        stages = [self.levels.described(k) for k in range(level + 1)]
        theirs = read_stage_codes(self.frame, stages, grouped=False)
        known = self.levels.first.draw.population
        if known is not None and not np.isclose(known.sum(), len(theirs[0].stratum), rtol=1e-6):
            raise SurveyError(
                f"The frame has {len(theirs[0].stratum):,} first-stage units, and the sample was "
                f"drawn from {known.sum():,.0f}. Pass the whole frame that it was drawn from."
            )
        if below and theirs[-1].row_unit is not None:
            stages += [Stage(stage.ids) for stage in below]
            theirs = read_stage_codes(self.frame, stages, grouped=False)
        if not theirs[-1].unit_path:
            return self._by_index(), theirs[-1]
        ours = read_stage_codes(Columns(self.table.data), stages, grouped=False)  # as codes
        return theirs[-1].first_rows(locate_units(ours, theirs)[-1])[ours[-1].unit], theirs[-1]

    def _by_index(self) -> Ints:
        """For a design that names no column, any that the two tables share checks the match."""
        assert self.frame is not None
        table, frame = self.table.data, self.frame.data
        if frame.index.is_unique and ((found := frame.index.get_indexer(table.index)) >= 0).all():
            for name in table.columns.intersection(frame.columns):
                ours, theirs = table[name], frame[name].iloc[found].set_axis(table.index)
                if ours.equals(theirs) and np.all(ours.nunique() > 1):
                    return found
        raise SurveyError(
            "The sample's rows are matched to the frame by index, and the two do not agree. Keep "
            "the frame's index, or name the column that identifies a row in Stage(ids=...)."
        )


def _filtered() -> SurveyError:
    return SurveyError(
        "The other design reads columns for every sampled unit, and a filter has taken some out of "
        "this table. Estimate from the whole sample, with by= or where= in place of the filter."
    )


def strata_in(codes: StageCodes, units: Units, rows: Ints) -> Strata:
    """The strata of a frame under the units' parents, given one of its rows for each unit."""
    frame, position = StageFrame.read(codes).frame.bare(), codes.unit[rows]
    parent = np.full(int(codes.parent.max()) + 1, -1)
    parent[codes.parent[codes.row_stratum[rows]]] = units.parent
    strata = np.flatnonzero(parent[codes.parent] >= 0)
    if len(strata) < codes.strata:
        part = frame.take(strata)
        frame, position = part.frame.bare(), np.searchsorted(part.units, position)
    is_sized = bool(members(codes.stage.size) or members(codes.stage.probs))
    draw = Draw(
        frame.strata_of(position),
        frame.n,
        frame.count.astype(float),
        size=frame.size[position] if is_sized else None,
        total_size=frame.total,
        frame=frame,
        position=position,
    )
    return Strata(draw, parent[codes.parent[strata]], codes.labels.iloc[strata])
