"""The units that a further stage is drawn within, and where they are in its listing."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, first_members
from pydesign._errors import SurveyError, format_labels
from pydesign.columns._columns import Columns
from pydesign.columns._references import CompositeKey, members
from pydesign.design._stage import Stage
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import Expansion, Parents, Stages
from pydesign.selection._growing import same_values
from pydesign.selection._matching import match_rows
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.variance._history import Event
from pydesign.weighting._nonresponse import Response


def _splits_a_unit(event: Event, unit: Ints, count: int) -> bool:
    """Whether a phase, or response, took the rows of some unit one by one."""
    if isinstance(event, Phase):
        taken_with = np.full(len(unit), -1)
        taken_with[slice(None) if event.kept is None else event.kept] = event.unit
    elif isinstance(event, Response) and (event.propensity < 1).any():
        taken_with = np.arange(len(unit)) if event.unit is None else event.unit
    else:
        return False
    unit, taken_with = unit[event.before != 0], taken_with[event.before != 0]
    return bool((taken_with != taken_with[first_members(unit, count)[unit]]).any())


def _since_last_stage(record: Record) -> tuple[Event, ...]:
    start = max(k for k, event in enumerate(record.history) if isinstance(event, Stages))
    return record.history[start:]


def _unit_of_row(record: Record) -> Ints:
    """Each row's unit at the last stage."""
    stages, *later = _since_last_stage(record)
    assert isinstance(stages, Stages)
    unit = np.arange(len(stages.weights)) if stages.unit is None else stages.unit
    for event in later:
        # The stage's variance would no longer be a known share of the earlier terms.
        if _splits_a_unit(event, unit, len(stages.stages[-1].draw.stratum)):
            raise SurveyError(
                "subsample draws within whole units of the last stage, and since then their rows "
                "have responded, or been drawn, one by one. If the units respond as a whole, name "
                "their ids in nonresponse(unit=...). To draw within each row, first make the rows "
                "a stage, with subsample(Stage(ids, n='all')) before they respond. To draw from "
                "the rows in hand, use svy.phase."
            )
        unit = event.carried(unit)
    return unit


@dataclass(frozen=True, eq=False)
class SelectedUnits:
    """The units of a sample's last stage. Those that have weight are the next stage's parents."""

    record: Record
    columns: Columns  # the sample's table, in the record's order
    position: Ints  # by row of that table: its row in the record

    @classmethod
    def of(cls, sample: Sample) -> SelectedUnits:
        if sample.position is None:
            return cls(sample.record, Columns(sample.data, "sample"), sample.record.positions)
        order = np.argsort(sample.position)
        table = Columns(sample.data.take(order), "sample")
        return cls(sample.record, table, sample.position[order])

    @property
    def count(self) -> int:
        return len(self.record.stages[-1].draw.stratum)

    @cached_property
    def parents(self) -> Parents:
        weights = self.record.weights
        return Parents(np.where(weights != 0, self._unit, -1), self.count, weights)

    @cached_property
    def _unit(self) -> Ints:
        return _unit_of_row(self.record)

    @cached_property
    def has_weight(self) -> Bools:
        """By row of the table."""
        return self.record.weights[self.position] != 0

    @cached_property
    def live(self) -> Ints:
        return np.flatnonzero(np.bincount(self._unit[self.record.weights != 0]))

    @cached_property
    def first_row(self) -> Ints:
        """For each live unit, its first row of the table that has weight."""
        return np.searchsorted(self.position, self.parents.first_row[self.live])

    @cached_property
    def leader(self) -> Ints:
        """For each row of the table that has weight, the first such row of its unit."""
        unit = self._unit[self.position[self.has_weight]]
        return self.first_row[np.searchsorted(self.live, unit)]

    def share(self, values: pd.Series) -> bool:
        """Whether a column of the table has one value in all the rows of each live unit."""
        rows = np.flatnonzero(self.has_weight)
        return len(rows) == len(self.live) or same_values(
            values.take(rows), values.take(self.leader)
        )

    @property
    def are_expanded(self) -> bool:
        return any(isinstance(event, Expansion) for event in _since_last_stage(self.record))

    @cached_property
    def _in_sight(self) -> int:
        return int(np.count_nonzero(np.bincount(self._unit[self.position])))

    @property
    def out_of_sight(self) -> int:
        """How many of the units have no row in the table, so that their ids are not known."""
        return self.count - self._in_sight

    @cached_property
    def ids(self) -> Any:
        """The last stage's. If it drew rows, those of a later phase may name them."""
        ids = self.record.design._nested[-1].ids
        if ids is None and self.record.phases:
            return self.record.phases[-1].described.ids
        return ids

    def weights(self, keyed: StageCodes) -> Floats:
        """By unit. They must be the same in all of its rows."""
        by_row = self.record.weights[self.position]
        varies = np.zeros(len(keyed.stratum), dtype=bool)
        uneven = differ(by_row[self.has_weight], by_row[self.leader])
        varies[keyed.unit[self.leader[uneven]]] = True
        keyed.refuse_units(
            varies,
            "To subsample, the weights must be constant within each unit, and some vary",
            "Subsample before weighting the rows, calibrate with same_within=, or use svy.phase.",
        )
        return self.record.weights[self.parents.first_row]

    def keyed(self, listing: Columns) -> StageCodes:
        """The table's rows, grouped by the columns that name a unit in the listing."""
        if self.ids is None:
            raise SurveyError(
                "A listing is matched to the selected units by their ids, and the last stage has "
                "none. Draw it with Stage(ids=...)."
            )
        stages, ids = self.record.design._nested, members(self.ids)
        named = [c for stage in stages for c in (*members(stage.strata), *members(stage.ids))]
        path = list(dict.fromkeys([*named, *ids]))
        shared = CompositeKey(c for c in path if c in ids or self._both_have(listing, c))
        keyed = StageCodes.read(self.columns, Stage(shared), None)
        repeats = any(stage.scheme.lists_repeats for stage in self.record.stages)
        if len(keyed.stratum) < self._in_sight and not repeats:
            lacking = [c for c in path if c not in shared]
            raise SurveyError(
                f"The columns {format_labels(shared)} do not tell the selected units apart. "
                + (
                    f"Add {format_labels(lacking)} to the listing, and keep them in the sample."
                    if lacking
                    else "Restore their values."
                )
            )
        return keyed

    def _both_have(self, listing: Columns, reference: Any) -> bool:
        return listing.has(reference) and self.columns.has(reference)


@dataclass(frozen=True, eq=False)
class Listed:
    """A listing's rows under the live units."""

    codes: StageCodes  # the rows, grouped by parent
    units: Ints  # the live units that have rows, as places among the live units
    place: Ints  # for each of those: its unit in `codes`


def _check_listing(
    units: SelectedUnits, keyed: StageCodes, codes: StageCodes, place: Ints, empty: str
) -> None:
    """`place` has, for each key of the sample, its unit in the listing's `codes`, or −1."""
    is_live = np.isin(np.arange(len(place)), keyed.unit[units.first_row])
    unlisted = is_live & (place < 0)
    strangers = np.bincount(place[place >= 0], minlength=len(codes.stratum)) == 0
    mistyped = ""
    if strangers.any():
        mistyped = (
            f"The listing has {codes.name_units(np.flatnonzero(strangers))}, which the sample's "
            "table lacks, so check first for ids that are mistyped or coded another way. "
        )
    if empty == "raise" or (unlisted == is_live).all():
        keyed.refuse_units(
            unlisted,
            "The listing lacks some selected units",
            f"{mistyped}A unit left out would bias each estimate. If it was lost, pass its weight "
            "on first, with svy.nonresponse. If it holds nothing to list, pass empty='zero'.",
        )
    if strangers.sum() > units.out_of_sight:
        problem = "The listing holds units that were not selected"
        codes.refuse_units(strangers, problem, "Drop their rows, or check their ids.")
    if mistyped:
        keyed.refuse_units(
            unlisted,
            "The listing has nothing for some selected units",
            f"{mistyped}If those are units of weight 0 that were dropped from the table, drop "
            "their rows from the listing too.",
        )


def find_listed(units: SelectedUnits, keyed: StageCodes, listing: Columns, empty: str) -> Listed:
    listing.require_rows()
    codes = StageCodes.read(listing, keyed.stage, None)
    each = keyed.first_rows(np.arange(len(keyed.stratum)))
    found = match_rows(units.columns, each, listing, members(keyed.stage.ids))
    place = np.where(found < 0, -1, codes.unit[found])  # by key of the sample
    live_key = keyed.unit[units.first_row]
    _check_listing(units, keyed, codes, place, empty)
    with_rows = np.flatnonzero(place[live_key] >= 0)
    place = place[live_key[with_rows]]
    wanted = np.bincount(place, minlength=len(codes.stratum)) > 0
    if wanted.all():
        return Listed(codes, with_rows, place)
    # The other rows are not read at all, since nobody will have tidied them.
    rows = np.flatnonzero(wanted[codes.unit])
    narrow = StageCodes.read(Columns(listing.data.take(rows), listing.title), keyed.stage, None)
    return Listed(narrow, with_rows, narrow.unit[np.searchsorted(rows, codes.first_rows(place))])
