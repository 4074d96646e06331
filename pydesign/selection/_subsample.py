"""Drawing one more stage, from a listing made in the field.

A child's weight is its own multiplier times its parent's present weight, so weighting steps may
come between two stages.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, first_members
from pydesign._errors import SurveyError, check_choice, format_label, format_labels, generator, warn
from pydesign.columns._columns import Columns
from pydesign.columns._references import members, name_of
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.sample._record import Record
from pydesign.sample._sample import WEIGHT, Sample
from pydesign.sample._stages import Parents, SampledStage, Stages
from pydesign.selection._growing import (
    attach_taken,
    carry_replicates,
    latest_draws,
    read_new_rows,
    refuse_weightless_replicates,
    warn_if_lonely,
    with_parents_columns,
)
from pydesign.selection._parents import Listed, SelectedUnits, find_listed
from pydesign.selection._post_clusters import draw_post_clusters
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_frame import StageFrame, draw_stages, require_drawable
from pydesign.variance._history import Event
from pydesign.variance._replicate_weights import ReplicateWeights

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
    if sample.record.post_clusters is not None:
        raise SurveyError("No stage can follow a PostCluster. Subsample first, or use svy.phase.")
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
    if len(listing) > len(units.columns) and not all(map(units.share, shared)):
        warn(
            f"This stage draws within each unit of {format_labels(members(units.ids))}, and not within each "
            "of the rows that expand put under them. To draw within each of those, add them with "
            "subsample(Stage(ids, n='all'), listing) in place of expand."
        )


def _kept_labels(units: SelectedUnits, keep: Any) -> list[Any]:
    """With True, every column that describes whole units."""
    columns = units.columns
    if isinstance(keep, bool | np.bool_):
        items = columns.data.items()
        return [label for label, values in items if label != WEIGHT and units.share(values)]
    labels = [name_of(reference) for reference in columns.variables("keep", keep)]
    for label in labels:
        if not units.share(columns.series(label)):
            raise SurveyError(
                f"keep names {format_label(label)}, which varies within a selected unit. Keep only columns "
                "that describe whole units."
            )
    return [label for label in labels if label != WEIGHT]


def _listing_columns(units: SelectedUnits, listed: Listed, keep: Any) -> Columns:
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
