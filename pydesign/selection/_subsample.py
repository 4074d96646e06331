"""Drawing one more stage, from a listing made in the field."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Ints, first_members
from pydesign._errors import SurveyError, generator, some
from pydesign.columns._columns import Columns
from pydesign.columns._references import CompositeKey, members
from pydesign.columns._text import without_empty_rows
from pydesign.design._stage import PostCluster, Stage
from pydesign.sample._record import Record, new_record
from pydesign.sample._sample import WEIGHT, Sample, attach
from pydesign.selection._matching import match_rows
from pydesign.selection._select import draw_post_clusters, warn_if_lonely
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_frame import StageFrame, draw_stages, require_drawable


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
    return attach(*draw_post_clusters(record, stage, rows, rng))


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
    listed = StageFrame.read(StageCodes.read(columns, stage, above, grouped=True))
    listed.check()
    (tier,), rows, owner = draw_stages([listed], parents, rng)
    order, weights = np.argsort(rows, kind="stable"), None
    if record.given_weights:
        if differ(record.base, record.base[first][unit]).any():
            raise SurveyError("To subsample, the weights must be constant within each unit.")
        weights = (record.base[first][tier.level.above] * tier.level.rule.weights)[owner[order]]
    listed.scheme.caution(listed.frame)
    warn_if_lonely(tier, f"Stage {len(record.tiers) + 1}")
    known = record.population_rows if listing is None else None
    grown = new_record(record.design, [*record.tiers, tier], owner[order], weights, known)
    return attach(columns.data.take(rows[order]), grown)


def _selected_units(
    record: Record, sample: Columns, listing: Columns, first: Ints
) -> tuple[StageCodes, Ints]:
    """The listing's layout by selected unit, and where each of the sample's units is in it."""
    stages = record.design._nested[:-1]
    if stages[-1].ids is None:
        raise SurveyError(
            "A listing is matched to the selected units by their ids, and the last stage has "
            "none. Draw it with Stage(ids=...)."
        )
    path = dict.fromkeys(c for s in stages for c in (*members(s.strata), *members(s.ids)))
    shared = CompositeKey(c for c in path if listing.has(c) or c in members(stages[-1].ids))
    keyed = StageCodes.read(sample, Stage(shared), None)
    if len(keyed.stratum) < len(first) and not any(t.scheme.lists_repeats for t in record.tiers):
        lacking = [c for c in path if c not in shared]
        raise SurveyError(
            f"The columns {some(shared)} do not tell the selected units apart. "
            + (f"Add {some(lacking)} to the listing." if lacking else "Restore their values.")
        )
    listing.require_rows()
    layout = StageCodes.read(listing, Stage(shared), None)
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
