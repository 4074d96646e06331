"""Drawing post-clusters from an initial sample, or reading which were drawn."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, runs, starts
from pydesign._errors import SurveyError, format_label, warn
from pydesign._limits import MOST_POST_CLUSTERS
from pydesign.columns._columns import Columns
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.formula._references import members
from pydesign.sample._phases import KnownCount, PostClusters
from pydesign.sample._record import Record
from pydesign.sample._stages import SampledStage
from pydesign.schemes._catalogue import scheme_of
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.selection._growing import latest_draws, warn_if_lonely
from pydesign.selection.stages._codes import StageCodes
from pydesign.variance._history import Event, SampleState
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._linearisation import Linearisation


def group_frame(stage: PostCluster, rows: Floats, met: Ints) -> tuple[FrameArrays, Ints]:
    """The groups to draw from, for one initial sample or several; and where the groups met are.

    `rows` counts the sampled rows of each group, and `met` the groups of each initial sample.
    """
    scheme, count = scheme_of(stage.scheme), met
    if stage.population is not None and scheme.equal:
        if stage.population < met.max():
            raise SurveyError(
                f"The PostCluster's population is {stage.population:,} groups, but {met.max():,} "
                f"appear in {format_label(stage.ids)}. Give the number of groups in the whole "
                "population."
            )
        if stage.population > MOST_POST_CLUSTERS:
            raise SurveyError(
                f"A PostCluster's population is limited to {MOST_POST_CLUSTERS:,} groups. Leave "
                "population out, to draw among the groups that appear."
            )
        count = np.full(len(met), stage.population)
    place = runs(starts(count), met)
    size = np.zeros(count.sum())
    size[place] = rows
    n = np.minimum(stage.n, scheme.most_draws(count)).astype(int)
    return FrameArrays(size, count, n), place


def post_cluster_stage(stage: PostCluster, frame: FrameArrays, picks: Picks) -> SampledStage:
    draw = Draw.of(frame, picks)
    if scheme_of(stage.scheme).equal:
        draw = replace(draw, frame=None, position=None)
    strata = len(frame.count)
    return SampledStage(draw, np.arange(strata), pd.DataFrame(index=range(strata)), stage.scheme)


def _declared_picks(stage: PostCluster, codes: StageCodes, frame: FrameArrays) -> Picks:
    """The groups that were drawn, from the column `hits`."""
    if stage.hits is None:
        raise SurveyError(
            "To declare post-clusters, name the column hits= in the PostCluster: how often each "
            "row's group was drawn, and 0 if it was not."
        )
    scheme = scheme_of(stage.scheme)
    column = members(stage.hits)[0]
    n = int(frame.n[0])
    hits = codes.by_unit(column, codes.columns.counts(column, 0), "hits belong to groups.")
    drawn, name = np.flatnonzero(hits), f"hits (column {format_label(column)})"
    if not scheme.counts_hits:
        problem = f"{name} is above 1, and the scheme draws without replacement"
        codes.refuse_units(hits > 1, problem, "Pass scheme='with_replacement' if it did not.")
    found = int(scheme.count_draws(0 * drawn, hits[drawn].astype(int), 1)[0])
    unmet = len(frame.size) - len(hits)
    if scheme.fixed_size and not n - unmet <= found <= n:
        due = f"from {max(n - unmet, 0)} to {n}" if unmet else str(n)
        raise SurveyError(
            f"{name} shows {found} draws, and n = {stage.n} among {len(frame.size):,} groups "
            f"makes it {due}. Check hits, n and population, and pass the whole initial sample."
        )
    missed = scheme.split(frame).certain[: len(hits)] & (hits == 0)
    codes.refuse_units(missed, f"{name} is 0 for a group that is certain", "Check the scheme.")
    empty = len(hits) + np.arange(n - found if unmet else 0)
    counted = hits[drawn].astype(int) if scheme.counts_hits else None
    return Picks(np.concatenate([drawn, empty]), counted)


def _known_count(record: Record) -> float | None:
    """N, if it is given, or if the first phase's weights always add up to it."""
    if record.population_rows is not None:
        return record.population_rows
    stages, weights = record.stages, record.weights
    if not (record.steps and record.steps[-1].meets_totals):
        # Weights that are equal by chance, in clusters of the same size, do not fix N.
        if len(stages[-1].draw.stratum) != len(weights) or len(record.history) > 1:
            return None
        if any(stage.rule.independent for stage in stages):
            return None
        if len(stages) > 1 and all(stage.scheme.equal for stage in stages):
            return None
    count = Influence([InfluenceColumns(np.ones(len(weights)))], np.ones(1))
    try:
        variance = Linearisation(SampleState(record.history, record.design.lonely)).variances(count)
    except SurveyError:
        return None
    total = float(weights.sum())
    return total if abs(variance[0]) <= (1e-9 * total) ** 2 else None


def _draw_groups(
    stage: PostCluster, columns: Columns, rng: Generator | None
) -> tuple[SampledStage, Ints]:
    """The draw, read from `hits` if there is no `rng`; and each row's place in it, or −1."""
    if not len(columns):
        raise SurveyError("The initial sample has no rows to sort into groups. Draw a larger one.")
    scheme = scheme_of(stage.scheme)
    codes = StageCodes.read(columns, Stage(stage.ids), None)
    frame, _ = group_frame(stage, np.bincount(codes.unit).astype(float), codes.count)
    try:
        scheme.check(frame)
        scheme.caution(frame)
        picks = _declared_picks(stage, codes, frame) if rng is None else scheme.draw(frame, rng)
    except Refusal as refusal:
        raise codes.explain(refusal) from None
    place = np.full(len(frame.size), -1)
    place[picks.position] = np.arange(len(picks.position))
    return post_cluster_stage(stage, frame, picks), place[codes.unit]


def _with_post_clusters(
    record: Record,
    stage: PostCluster,
    drawn: SampledStage,
    kept: Ints | None,
    group: Ints,
    rows: int,
) -> Record:
    before = record.weights
    multipliers = np.append(drawn.rule.weights, 0.0)[group]
    weights = (before if kept is None else before[kept]) * multipliers
    phase = PostClusters(
        stage, drawn, before, kept, group, weights, rows, known_count=_known_count(record)
    )
    events: list[Event] = (
        [phase, KnownCount.after(phase)] if stage.estimator == "ratio" else [phase]
    )
    return record.changed(history=(*record.history, *events))


def read_post_clusters(record: Record, stage: PostCluster, columns: Columns) -> Record:
    """Every row stays, and those outside the groups drawn get weight 0."""
    drawn, group = _draw_groups(stage, columns, None)
    return _with_post_clusters(record, stage, drawn, None, group, len(columns))


def draw_post_clusters(
    record: Record, stage: PostCluster, rows: pd.DataFrame, position: Ints, rng: Generator
) -> tuple[pd.DataFrame, Record]:
    """The rows to be measured, and their record. `position` places `rows` in the old record."""
    drawn, group = _draw_groups(stage, Columns(rows), rng)
    measured = np.flatnonzero(group >= 0)
    kept = position[measured].astype(int)
    record = _with_post_clusters(record, stage, drawn, kept, group[measured], len(rows))
    if len(drawn.draw.stratum):
        warn_if_lonely(latest_draws(record)[-1], drawn, "The PostCluster")
    if not len(measured):
        warn("Every post-cluster that was drawn is empty, so there are no rows to measure.")
    return rows.take(measured), record
