"""Drawing a sample from a frame."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._errors import SurveyError, generator, warn
from pydesign.columns._columns import Columns
from pydesign.columns._text import without_empty_rows
from pydesign.design._stage import PostCluster
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.sample._naming import name_rows
from pydesign.sample._record import Record, SampledStage, new_record
from pydesign.sample._sample import attach_first, refuse_if_sample
from pydesign.selection._post_clusters import add_post_clusters
from pydesign.selection._stage_frame import draw_stages, read_stage_frames
from pydesign.variance._stages import LONELY_OPTIONS


def require_plan(design: Any) -> SurveyDesign:
    design = require_design(design)
    if design.weights is not None or design.replicates is not None:
        raise SurveyError(
            "weights and replicates describe a sample drawn elsewhere. To draw, leave them out; "
            "for such a sample, use svy.declare."
        )
    return design


def warn_if_lonely(tier: SampledStage, stage: str) -> None:
    lonely = np.flatnonzero(tier.level.lonely(None))
    if len(lonely):
        where = f" in {name_rows(tier.labels, lonely)}" if tier.labels.shape[1] else ""
        warn(
            f"{stage} is left with a single random draw{where}, so its variance cannot be "
            f"estimated without bias. Raise n or join strata, or plan on {LONELY_OPTIONS}."
        )


def draw_post_clusters(
    record: Record, stage: PostCluster, rows: pd.DataFrame, rng: Generator
) -> tuple[pd.DataFrame, Record]:
    record, kept = add_post_clusters(record, stage, Columns(rows), rng)
    assert record.post is not None
    warn_if_lonely(record.post.tier, "The PostCluster")
    if not len(record.base):
        warn("Every post-cluster that was drawn is empty, so there are no rows to measure.")
    return rows.take(kept), record


def select(frame: pd.DataFrame, design: Any, rng: Any) -> pd.DataFrame:
    refuse_if_sample(frame, "select")
    design, rng = require_plan(design), generator(rng)
    columns = Columns(without_empty_rows(frame), "frame")
    listings = read_stage_frames(columns, design._nested)
    tiers, rows, unit = draw_stages(listings, np.zeros(1, dtype=int), rng)
    order = np.argsort(rows, kind="stable")
    record = new_record(design, tiers, unit[order], population_rows=len(columns))
    for number, (listing, tier) in enumerate(zip(listings, tiers, strict=True), 1):
        listing.scheme.caution(listing.frame)
        warn_if_lonely(tier, f"Stage {number}")
    data = columns.data.take(rows[order])
    if design._post is not None:
        data, record = draw_post_clusters(record, design._post, data, rng)
    return attach_first(data, record)
