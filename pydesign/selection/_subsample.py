"""Drawing one more stage, from a listing made in the field.

A child's weight is its own multiplier times its parent's present weight, so weighting steps may
come between two stages.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints, first_members
from pydesign._errors import SurveyError, check_choice, format_label, format_labels, generator, warn
from pydesign.columns._columns import Columns
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.formula._references import CompositeKey, members, name_of
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._sample import WEIGHT, Sample
from pydesign.sample._stages import Parents, SampledStage, Stages
from pydesign.selection._growing import (
    attach_taken,
    carry_replicates,
    latest_draws,
    read_new_rows,
    refuse_weightless_replicates,
    same_values,
    warn_if_lonely,
    with_parents_columns,
)
from pydesign.selection._matching import match_rows
from pydesign.selection._post_clusters import draw_post_clusters
from pydesign.selection.stages._codes import StageCodes, differ
from pydesign.selection.stages._frames import StageFrame, draw_stages, require_drawable
from pydesign.variance._history import Event
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.weighting._nonresponse import Response

# ----- the units that a further stage is drawn within, and where they are in its listing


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
    start = max(k for k, event in enumerate(record.history) if event.stage_count)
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
        """The units that have weight."""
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

    def is_constant(self, values: pd.Series) -> bool:
        """Whether a column of the table has one value in all the rows of each live unit."""
        rows = np.flatnonzero(self.has_weight)
        return len(rows) == len(self.live) or same_values(
            values.take(rows), values.take(self.leader)
        )

    @property
    def are_expanded(self) -> bool:
        return any(event.kind == "expansion" for event in _since_last_stage(self.record))

    @cached_property
    def _present(self) -> int:
        return int(np.count_nonzero(np.bincount(self._unit[self.position])))

    @property
    def absent(self) -> int:
        """How many of the units have no row in the table, so that their ids are not known."""
        return self.count - self._present

    @cached_property
    def ids(self) -> Any:
        """The columns that name the units: the last stage's ids, or else a later phase's."""
        ids = self.record.design._nested[-1].ids
        if ids is None and self.record.phases:
            return self.record.phases[-1].described.ids
        return ids

    def weights(self, keyed: StageCodes) -> Floats:
        """Each unit's present weight, which must be the same in all of its rows."""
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
        if len(keyed.stratum) < self._present and not repeats:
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
class MatchedListing:
    """A listing's rows under the live units."""

    codes: StageCodes  # the rows, grouped by parent
    units: Ints  # the live units that have rows, as places among the live units
    place: Ints  # for each of those: its unit in `codes`


def _check_listing(
    units: SelectedUnits, keyed: StageCodes, codes: StageCodes, place: Ints, empty: str
) -> None:
    """Refuse a listing that lacks selected units, or holds others.

    `place` has, for each key of the sample, its unit in the listing's `codes`, or −1.
    """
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
    if strangers.sum() > units.absent:
        problem = "The listing holds units that were not selected"
        codes.refuse_units(strangers, problem, "Drop their rows, or check their ids.")
    if mistyped:
        keyed.refuse_units(
            unlisted,
            "The listing has nothing for some selected units",
            f"{mistyped}If those are units of weight 0 that were dropped from the table, drop "
            "their rows from the listing too.",
        )


def find_listed(
    units: SelectedUnits, keyed: StageCodes, listing: Columns, empty: str
) -> MatchedListing:
    """Match the listing to the selected units, and keep its rows under those that have weight."""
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
        return MatchedListing(codes, with_rows, place)
    # The other rows are not read at all, since nobody will have tidied them.
    rows = np.flatnonzero(wanted[codes.unit])
    narrow = StageCodes.read(Columns(listing.data.take(rows), listing.title), keyed.stage, None)
    return MatchedListing(
        narrow, with_rows, narrow.unit[np.searchsorted(rows, codes.first_rows(place))]
    )


# ----- drawing the stage

_REGROUPS = (
    "Each selected unit holds just one unit of this stage, so drawing within them would take "
    "every row. To draw across the rows in hand, with new strata or clusters, use svy.phase. To go "
    "down a level, pass a listing of the units' elements."
)


def subsample(
    sample: Sample, stage: Any, listing: Any, keep: Any, empty: str, rng: Any
) -> pd.DataFrame:
    rng = generator(rng)
    check_choice("empty", empty, ("raise", "zero"))
    if not isinstance(stage, Stage | PostCluster):
        raise SurveyError(f"subsample takes one Stage or PostCluster, not {stage!r:.60}.")
    if sample.record.has_post_clusters:
        raise SurveyError("No stage can follow a PostCluster. Subsample first, or use svy.phase.")
    sample.record.require_one_design("subsample")
    sample.require_whole("subsample")
    refuse_weightless_replicates(sample.record, "subsample")
    units = SelectedUnits.of(sample)
    if isinstance(stage, Stage):
        return _add_stage(units, stage, listing, keep, empty, rng)
    if listing is not None:
        raise SurveyError("A PostCluster groups the sample's own rows. Leave the listing out.")
    return _add_post_clusters(units, stage, rng)


def _add_post_clusters(units: SelectedUnits, stage: PostCluster, rng: Generator) -> pd.DataFrame:
    record = units.record
    record = record.changed(design=record.design._with(*record.design.stages, stage))
    # Rows that were declared with weight 0 belong to the initial sample. Nonrespondents do not.
    in_hand = np.flatnonzero(units.has_weight | (len(record.history) == 1))
    rows = units.columns.data.take(in_hand)
    rows, record = draw_post_clusters(record, stage, rows, units.position[in_hand], rng)
    return attach_taken(
        rows, carry_replicates(record, units.record.weights, record.history[-1].apply_to_replicates)
    )


def _own_rows(units: SelectedUnits) -> pd.DataFrame:
    """The sample as its own listing. A unit that is in the sample twice is listed once."""
    if units.ids is None:
        raise SurveyError(_REGROUPS)
    key = units.keyed(units.columns).unit
    rows = np.flatnonzero(units.has_weight)
    first_with_key = rows[first_members(key[rows], key.max() + 1)[key[rows]]]
    return units.columns.data.take(rows[units.leader == first_with_key])


def _check_not_regrouping(units: SelectedUnits, codes: StageCodes, own_rows: bool) -> None:
    """Refuse, or warn of, a stage that has only one unit within each parent."""
    assert codes.above is not None
    parents, record = codes.above.max() + 1, units.record
    if len(codes.stratum) > parents or codes.stage.n == "all":
        return
    # A sample of clusters may, by chance, hold only those that have one row.
    population, rows = record.stages[-1].draw.population, record.population_rows
    of_clusters = len(record.stages) == 1 and population is not None and rows != population.sum()
    by_chance = of_clusters and rows is not None and len(codes.columns) == parents
    if own_rows and not by_chance:
        raise SurveyError(_REGROUPS)
    if parents >= max(len(units.live), 10):  # where some hold none, one each is no surprise
        warn(_REGROUPS)


def _warn_if_skipping_a_level(units: SelectedUnits, stage: Stage, listing: Columns) -> None:
    """After `expand`, the parents are still the last stage's units, and not the new rows."""
    if not units.are_expanded or stage.strata is not None:
        return
    own = {name_of(reference) for reference in members(stage.ids)}
    shared = (v for c, v in units.columns.data.items() if listing.has(c) and c not in own)
    # A listing of the expanded rows themselves, with what was measured on them, skips nothing.
    if len(listing) > len(units.columns) and not all(map(units.is_constant, shared)):
        warn(
            f"This stage draws within each unit of {format_labels(members(units.ids))}, and not "
            "within each of the rows that expand put under them. To draw within each of those, add "
            "them with subsample(Stage(ids, n='all'), listing) in place of expand."
        )


def _kept_labels(units: SelectedUnits, keep: Any) -> list[Any]:
    """The sample's columns that `keep` hands down: with True, all that describe whole units."""
    columns = units.columns
    if isinstance(keep, bool | np.bool_):
        items = columns.data.items()
        return [label for label, values in items if label != WEIGHT and units.is_constant(values)]
    labels = [name_of(reference) for reference in columns.variables("keep", keep)]
    for label in labels:
        if not units.is_constant(columns.series(label)):
            raise SurveyError(
                f"keep names {format_label(label)}, which varies within a selected unit. Keep only "
                "columns that describe whole units."
            )
    return [label for label in labels if label != WEIGHT]


def _listing_columns(units: SelectedUnits, listed: MatchedListing, keep: Any) -> Columns:
    columns = listed.codes.columns
    if keep is None or keep is False or keep is np.False_ or (isinstance(keep, list) and not keep):
        return columns
    parent_row = np.empty(len(listed.codes.stratum), dtype=int)
    parent_row[listed.place] = units.first_row[listed.units]
    matched_on = [name_of(reference) for reference in members(listed.codes.stage.ids)]
    labels = [label for label in _kept_labels(units, keep) if label not in matched_on]
    table = with_parents_columns(columns, units.columns.data, parent_row[listed.codes.unit], labels)
    return Columns(table, columns.title)


def _extended(
    record: Record, parents: Parents, stage: Stage, drawn: SampledStage, unit: Ints, weights: Floats
) -> tuple[Event, ...]:
    """The history with one more stage, which joins the stages that it follows directly."""
    *earlier, last = record.history
    if not isinstance(last, Stages):
        return (*record.history, Stages((stage,), (drawn,), unit, weights, parents))
    described, stages = (*last.described, stage), (*last.stages, drawn)
    return (*earlier, Stages(described, stages, unit, weights, last.parents))


def _require_even_replicates(units: SelectedUnits, replicates: ReplicateWeights) -> None:
    rows, leaders = units.position[units.has_weight], units.position[units.leader]
    rows, leaders = rows[rows != leaders], leaders[rows != leaders]
    for span in replicates.spans(len(rows)):
        if differ(replicates.weights(rows, span), replicates.weights(leaders, span), 1e-6).any():
            raise SurveyError(
                "To subsample, each supplied replicate weight must be constant within a unit, and "
                "some vary. Use svy.phase to draw from the rows in hand."
            )


def _add_stage(
    units: SelectedUnits, stage: Stage, listing: Any, keep: Any, empty: str, rng: Generator
) -> pd.DataFrame:
    require_drawable(stage)
    record = units.record
    columns = read_new_rows(_own_rows(units) if listing is None else listing, "listing")
    keyed = units.keyed(columns)
    parent_weights = units.weights(keyed)
    listed = find_listed(units, keyed, columns, empty)
    _warn_if_skipping_a_level(units, stage, listed.codes.columns)
    columns = _listing_columns(units, listed, keep)
    codes = StageCodes.read(columns, stage, listed.codes, grouped=True)
    _check_not_regrouping(units, codes, listing is None or WEIGHT in listing.columns)
    frame = StageFrame.read(codes)
    frame.check()

    (drawn,), rows, unit = draw_stages([frame], listed.place, rng)
    frame.scheme.caution(frame.frame)
    drawn = replace(drawn, parent=units.live[listed.units][drawn.parent])
    order = np.argsort(rows, kind="stable")
    rows, unit = rows[order], unit[order]
    parent = drawn.for_engine.above[unit]
    weights = parent_weights[parent] * drawn.rule.weights[unit]

    def hand_down(replicates: ReplicateWeights) -> ReplicateWeights:
        _require_even_replicates(units, replicates)
        return units.parents.hand_down(replicates, parent, weights)

    record = record.changed(
        design=record.design._with(*record.design.stages, stage),
        history=_extended(record, units.parents, stage, drawn, unit, weights),
        population_rows=record.population_rows if listing is None else None,
    )
    warn_if_lonely(latest_draws(record)[-1], drawn, f"Stage {len(record.stages)}")
    return attach_taken(
        columns.data.take(rows), carry_replicates(record, parent_weights[units.live], hand_down)
    )
