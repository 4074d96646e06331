"""A declared stage whose frame is known: its units are found there, and checked against it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pydesign._arrays import Ints
from pydesign._errors import show
from pydesign.columns._references import members
from pydesign.design._stage import size_parts
from pydesign.sample._naming import explain
from pydesign.sample._stages import SampledStage
from pydesign.schemes._frame import Picks, Refusal, Subframe
from pydesign.selection._declared_stage import read_facts, require_same_probs
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_frame import StageFrame
from pydesign.selection._stage_values import (
    read_probs,
)
from pydesign.selection._supplied_joint import read_joint


def _check_sizes(layout: StageCodes, listing: StageFrame, units: Ints) -> None:
    """The sampled units must be able to be drawn, and have the sizes that the frame gives them."""
    stage, frame, size = layout.stage, listing.layout.columns, listing.frame.size[units]
    if stage.size is None:
        return
    kind, column = size_parts(stage.size, frame.data.columns)
    one_row = len(layout.stratum) == len(layout.columns) and len(listing.frame.size) == len(frame)
    if column is not None and layout.columns.has(column) and (kind == "column" or one_row):
        layout.refuse_units(
            differ(layout.by_unit(column, layout.columns.complete(column)), size, 1e-6),
            f"The sample and the frame disagree on {show(column)}",
            "Pass the frame that the sample was drawn from, or drop the column from the sample.",
        )
    with layout.naming():
        listing.scheme.check_sampled_sizes(size)


def _number_groups(listing: StageFrame, part: Subframe) -> Ints | None:
    layout, codes = listing.layout, []
    split = listing.scheme.split(part.frame)
    for column in members(layout.stage.groups):
        codes.append(layout.by_unit(column, layout.columns.key(column).codes)[part.units])
        split.rest.refuse_units(
            split.of_rest(codes[-1]) < 0,
            f"groups (column {show(column)}) is missing in the frame",
            "Give every unit its group.",
        )
    return listing.scheme.number_groups(part.frame, codes) if codes else None


@contextmanager
def _naming_strata(listed: StageCodes, strata: Ints) -> Iterator[None]:
    """Put names to refusals that count among just these strata of the frame."""
    with listed.naming():
        try:
            yield
        except Refusal as refusal:
            if refusal.strata is None:
                raise
            raise Refusal(refusal.problem, refusal.remedy, strata[refusal.strata]) from None


def framed_stage(
    layout: StageCodes, listed: StageCodes, units: Ints, parents: Ints, whole_if_small: bool = False
) -> SampledStage:
    """A stage whose `units` are known in the frame, as are the `parents` that they lie in."""
    stage, listing = layout.stage, StageFrame.read(listed, whole_if_small, drawn_already=True)
    scheme = listing.scheme
    _check_sizes(layout, listing, units)
    hits, order = read_facts(layout, scheme)

    # Find the sampled units among the strata under the sampled parents.
    part, parent = listing.under(parents)
    above, home = layout.parent[layout.stratum], listed.stratum[units]
    stratum = np.searchsorted(parent, above) + home - listing.first_stratum(parents[above])
    position = part.frame.start[stratum] + units - listing.frame.start[home]
    if scheme.lists_units_once(hits):
        twice = np.bincount(position)[position] > 1
        layout.refuse_units(twice, "Some units are listed twice", "List each once.")

    planned = stage._has_n or (stage.size is None and stage.probs is not None)
    with _naming_strata(listed, part.strata):
        found = scheme.count_draws(stratum, hits, len(parent))
        part = part._replace(frame=scheme.frame_as_drawn(part.frame, found, planned))
    listing.check_part(part.frame, listing.strict[part.strata])
    with listing.naming():
        scheme.caution(part.frame)
        scheme.check_declared(part.frame, Picks(position, hits, order), stage.variance)
        picks = Picks(position, hits, order, _number_groups(listing, part))
    tier = listing.tier(part, parent, picks)
    with _naming_strata(listed, part.strata):
        scheme.check_sample(tier.draw)
    return _with_stated(layout, tier)


def _with_stated(layout: StageCodes, tier: SampledStage) -> SampledStage:
    """Hold any probabilities that the stage states against those from the frame."""
    stage = layout.stage
    if stage.probs is None and stage.joint is None:
        return tier
    try:
        pi = tier.scheme.stated_probabilities(tier.draw)
    except Refusal as refusal:
        raise explain(tier.labels, refusal) from None
    if stage.probs is not None:
        stated = layout.by_unit(stage.probs, read_probs(layout, tier.scheme))
        require_same_probs(layout, stated, pi, "frame")
    if stage.joint is None:
        return tier
    draw = replace(tier.draw, probs=pi, joint=read_joint(layout, pi)[0])
    return replace(tier, draw=draw, choice=None)
