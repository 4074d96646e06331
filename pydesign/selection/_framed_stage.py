"""A declared stage whose frame is known: its units are found there, and checked against it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pydesign._arrays import Ints
from pydesign._errors import format_label
from pydesign.columns._references import members
from pydesign.design._stage import size_parts
from pydesign.sample._stages import SampledStage, explain
from pydesign.schemes._frame import Picks, Refusal, Subframe
from pydesign.selection._declared_stage import read_facts, require_same_probs
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_frame import StageFrame
from pydesign.selection._stage_values import (
    read_probs,
)
from pydesign.selection._supplied_joint import read_joint


def _check_sizes(codes: StageCodes, stage_frame: StageFrame, units: Ints) -> None:
    """The sampled units must be able to be drawn, and have the sizes that the frame gives them."""
    stage, frame, size = codes.stage, stage_frame.codes.columns, stage_frame.frame.size[units]
    if stage.size is None:
        return
    kind, column = size_parts(stage.size, frame.data.columns)
    one_row = len(codes.stratum) == len(codes.columns) and len(stage_frame.frame.size) == len(frame)
    if column is not None and codes.columns.has(column) and (kind == "column" or one_row):
        codes.refuse_units(
            differ(codes.by_unit(column, codes.columns.complete(column)), size, 1e-6),
            f"The sample and the frame disagree on {format_label(column)}",
            "Pass the frame that the sample was drawn from, or drop the column from the sample.",
        )
    with codes.naming():
        stage_frame.scheme.check_sampled_sizes(size)


def _number_groups(stage_frame: StageFrame, part: Subframe) -> Ints | None:
    codes = stage_frame.codes
    groups = []
    split = stage_frame.scheme.split(part.frame)
    for column in members(codes.stage.groups):
        groups.append(codes.by_unit(column, codes.columns.key(column).codes)[part.units])
        split.rest.refuse_units(
            split.of_rest(groups[-1]) < 0,
            f"groups (column {format_label(column)}) is missing in the frame",
            "Give every unit its group.",
        )
    return stage_frame.scheme.number_groups(part.frame, groups) if groups else None


@contextmanager
def _naming_strata(frame_codes: StageCodes, strata: Ints) -> Iterator[None]:
    """Put names to refusals that count among just these strata of the frame."""
    with frame_codes.naming():
        try:
            yield
        except Refusal as refusal:
            if refusal.strata is None:
                raise
            raise Refusal(refusal.problem, refusal.remedy, strata[refusal.strata]) from None


def framed_stage(
    codes: StageCodes,
    frame_codes: StageCodes,
    units: Ints,
    parents: Ints,
    whole_if_small: bool = False,
) -> SampledStage:
    """A stage whose `units` are known in the frame, as are the `parents` that they lie in."""
    stage = codes.stage
    stage_frame = StageFrame.read(frame_codes, whole_if_small, drawn_already=True)
    scheme = stage_frame.scheme
    _check_sizes(codes, stage_frame, units)
    hits, order = read_facts(codes, scheme)

    # Find the sampled units among the strata under the sampled parents.
    part, parent = stage_frame.under(parents)
    above, home = codes.parent[codes.stratum], frame_codes.stratum[units]
    stratum = np.searchsorted(parent, above) + home - stage_frame.first_stratum(parents[above])
    position = part.frame.start[stratum] + units - stage_frame.frame.start[home]
    if scheme.lists_units_once(hits):
        twice = np.bincount(position)[position] > 1
        codes.refuse_units(twice, "Some units are listed twice", "List each once.")

    planned = stage._has_n or (stage.size is None and stage.probs is not None)
    with _naming_strata(frame_codes, part.strata):
        found = scheme.count_draws(stratum, hits, len(parent))
        part = part._replace(frame=scheme.frame_as_drawn(part.frame, found, planned))
    stage_frame.check_part(part.frame, stage_frame.strict[part.strata])
    with stage_frame.naming():
        scheme.caution(part.frame)
        scheme.check_declared(part.frame, Picks(position, hits, order), stage.variance)
        picks = Picks(position, hits, order, _number_groups(stage_frame, part))
    sampled = stage_frame.sampled_stage(part, parent, picks)
    with _naming_strata(frame_codes, part.strata):
        scheme.check_sample(sampled.draw)
    return _with_stated(codes, sampled)


def _with_stated(codes: StageCodes, sampled: SampledStage) -> SampledStage:
    """Hold any probabilities that the stage states against those from the frame."""
    stage = codes.stage
    if stage.probs is None and stage.joint is None:
        return sampled
    try:
        pi = sampled.scheme.stated_probabilities(sampled.draw)
    except Refusal as refusal:
        raise explain(sampled.labels, refusal) from None
    if stage.probs is not None:
        stated = codes.by_unit(stage.probs, read_probs(codes, sampled.scheme))
        require_same_probs(codes, stated, pi, "frame")
    if stage.joint is None:
        return sampled
    draw = replace(sampled.draw, probs=pi, joint=read_joint(codes, pi)[0])
    return replace(sampled, draw=draw, choice=None)
