"""Drawing a sample from a frame, and drawing one more stage from a listing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Ints, first_members
from pydesign._errors import SurveyError, generator, some, warn
from pydesign.design._formula import Several, members
from pydesign.design._stage import PostCluster, Stage
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.sample._columns import Columns
from pydesign.sample._layout import Layout, differ, name_rows
from pydesign.sample._matching import match_rows
from pydesign.sample._population import Listing, draw_stages, read_listings, require_drawable
from pydesign.sample._post_clusters import add_post_clusters
from pydesign.sample._record import Record, Tier, new_record
from pydesign.sample._sample import WEIGHT, Sample, attach, attach_first, refuse_if_sample
from pydesign.sample._text import without_empty_rows
from pydesign.variance._levels import LONELY_OPTIONS


def require_plan(design: Any) -> SurveyDesign:
    design = require_design(design)
    if design.weights is not None or design.replicates is not None:
        raise SurveyError(
            "weights and replicates describe a sample drawn elsewhere. To draw, leave them out; "
            "for such a sample, use svy.declare."
        )
    return design


def _warn_if_lonely(tier: Tier, stage: str) -> None:
    lonely = np.flatnonzero(tier.level.lonely(None))
    if len(lonely):
        where = f" in {name_rows(tier.labels, lonely)}" if tier.labels.shape[1] else ""
        warn(
            f"{stage} is left with a single random draw{where}, so its variance cannot be "
            f"estimated without bias. Raise n or join strata, or plan on {LONELY_OPTIONS}."
        )


def _draw_post_clusters(
    record: Record, stage: PostCluster, rows: pd.DataFrame, rng: Generator
) -> tuple[pd.DataFrame, Record]:
    record, kept = add_post_clusters(record, stage, Columns(rows), rng)
    assert record.post is not None
    _warn_if_lonely(record.post.tier, "The PostCluster")
    if not len(record.base):
        warn("Every post-cluster that was drawn is empty, so there are no rows to measure.")
    return rows.take(kept), record


def select(frame: pd.DataFrame, design: Any, rng: Any) -> pd.DataFrame:
    refuse_if_sample(frame, "select")
    design, rng = require_plan(design), generator(rng)
    columns = Columns(without_empty_rows(frame), "frame")
    listings = read_listings(columns, design._nested)
    tiers, rows, unit = draw_stages(listings, np.zeros(1, dtype=int), rng)
    order = np.argsort(rows, kind="stable")
    record = new_record(design, tiers, unit[order], population_rows=len(columns))
    for number, (listing, tier) in enumerate(zip(listings, tiers, strict=True), 1):
        listing.scheme.caution(listing.frame)
        _warn_if_lonely(tier, f"Stage {number}")
    data = columns.data.take(rows[order])
    if design._post is not None:
        data, record = _draw_post_clusters(record, design._post, data, rng)
    return attach_first(data, record)


def subsample(data: pd.DataFrame, stage: Any, listing: Any, rng: Any) -> pd.DataFrame:
    sample, rng = Sample.of(data), generator(rng)
    record = sample.record
    if not isinstance(stage, Stage | PostCluster):
        raise SurveyError(f"subsample takes one Stage or PostCluster, not {stage!r:.60}.")
    if record.post is not None:
        raise SurveyError("No stage can follow a PostCluster. Subsample first.")
    if record.steps or record.replicates is not None:
        raise SurveyError(
            "A sample with weighting steps or replicates cannot be subsampled. Subsample first, "
            "and weight the result."
        )
    sample.require_whole("subsample")
    if len(data) < len(record.base):
        raise SurveyError("subsample needs the rows of weight 0 too. Filter after subsampling.")
    rows = data if sample.position is None else data.take(np.argsort(sample.position))
    record = record.changed(design=record.design._with(*record.design.stages, stage))
    if isinstance(stage, Stage):
        return _add_stage(record, stage, Columns(rows, "sample"), listing, rng)
    if listing is not None:
        raise SurveyError("A PostCluster groups the sample's own rows. Leave the listing out.")
    return attach(*_draw_post_clusters(record, stage, rows, rng))


def _add_stage(
    record: Record, stage: Stage, sample: Columns, listing: Any, rng: Generator
) -> pd.DataFrame:
    require_drawable(stage)
    if listing is not None and not isinstance(listing, pd.DataFrame):
        raise SurveyError("The listing must be a DataFrame, with a row for each element listed.")
    table = sample.data if listing is None else listing
    columns = Columns(without_empty_rows(table.drop(columns=WEIGHT, errors="ignore")), "listing")
    unit = np.arange(len(record.base)) if record.unit is None else record.unit
    first = first_members(unit, len(record.tiers[-1].draw.stratum))
    above, parents = _selected_units(record, sample, columns, first)
    listed = Listing.read(Layout.read(columns, stage, above, grouped=True), is_first=False)
    listed.check()
    (tier,), rows, owner = draw_stages([listed], parents, rng)
    order, weights = np.argsort(rows, kind="stable"), None
    if record.given_weights:
        if differ(record.base, record.base[first][unit]).any():
            raise SurveyError("To subsample, the weights must be constant within each unit.")
        weights = (record.base[first][tier.level.above] * tier.level.rule.weights)[owner[order]]
    listed.scheme.caution(listed.frame)
    _warn_if_lonely(tier, f"Stage {len(record.tiers) + 1}")
    known = record.population_rows if listing is None else None
    grown = new_record(record.design, [*record.tiers, tier], owner[order], weights, known)
    return attach(columns.data.take(rows[order]), grown)


def _selected_units(
    record: Record, sample: Columns, listing: Columns, first: Ints
) -> tuple[Layout, Ints]:
    """The listing's layout by selected unit, and where each of the sample's units is in it."""
    stages = record.design._nested[:-1]
    if stages[-1].ids is None:
        raise SurveyError(
            "A listing is matched to the selected units by their ids, and the last stage has "
            "none. Draw it with Stage(ids=...)."
        )
    path = dict.fromkeys(c for s in stages for c in (*members(s.strata), *members(s.ids)))
    shared = Several(c for c in path if listing.has(c) or c in members(stages[-1].ids))
    keyed = Layout.read(sample, Stage(shared), None)
    if len(keyed.stratum) < len(first) and not any(t.scheme.lists_repeats for t in record.tiers):
        lacking = [c for c in path if c not in shared]
        raise SurveyError(
            f"The columns {some(shared)} do not tell the selected units apart. "
            + (f"Add {some(lacking)} to the listing." if lacking else "Restore their values.")
        )
    if not len(listing):
        raise SurveyError("The listing has no rows. Check how it was read or filtered.")
    layout = Layout.read(listing, Stage(shared), None)
    found = match_rows(sample, first, listing, shared)
    keyed.refuse_units(
        np.isin(np.arange(len(keyed.stratum)), keyed.unit[first[found < 0]]),
        "The listing lacks some selected units",
        "List every one: a unit left out would bias each estimate.",
    )
    parents = layout.unit[found]
    layout.refuse_units(
        np.bincount(parents, minlength=len(layout.stratum)) == 0,
        "The listing holds units that were not selected",
        "Drop their rows, or check their ids.",
    )
    return layout, parents
