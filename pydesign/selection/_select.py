"""Drawing a sample from a frame."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, generator
from pydesign.columns._columns import Columns
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.sample._record import new_record
from pydesign.sample._sample import refuse_if_sample
from pydesign.selection._growing import (
    attach_taken,
    keeping_old_weights,
    latest_draws,
    warn_if_lonely,
)
from pydesign.selection._post_clusters import draw_post_clusters
from pydesign.selection.stages._frames import draw_stages, read_stage_frames
from pydesign.values._text import without_empty_rows


def require_plan(design: Any) -> SurveyDesign:
    design = require_design(design)
    if design.weights is not None or design.replicates is not None:
        raise SurveyError(
            "weights and replicates describe a sample drawn elsewhere. To draw, leave them out; "
            "for such a sample, use svy.declare."
        )
    return design


def select(frame: pd.DataFrame, design: Any, rng: Any) -> pd.DataFrame:
    refuse_if_sample(frame, "select")
    design, rng = require_plan(design), generator(rng)
    columns = Columns(without_empty_rows(frame), "frame")
    stage_frames = read_stage_frames(columns, design._nested, planning=False)
    stages, rows, unit = draw_stages(stage_frames, np.zeros(1, dtype=int), rng)
    order = np.argsort(rows, kind="stable")
    record = new_record(design, stages, unit[order], population_rows=len(columns))
    for k, drawn in enumerate(latest_draws(record)):
        stage_frames[k].scheme.caution(stage_frames[k].frame)
        warn_if_lonely(drawn, stages[k], f"Stage {k + 1}")
    data = columns.data.take(rows[order])
    if design._post is not None:
        data, record = draw_post_clusters(record, design._post, data, record.positions, rng)
    return attach_taken(keeping_old_weights(data, record), record)
