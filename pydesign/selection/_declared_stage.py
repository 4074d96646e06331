"""One stage of a declared sample, from its own columns or from the frame."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, starts, sums
from pydesign._errors import SurveyError, show
from pydesign.columns._columns import Columns
from pydesign.columns._keys import find
from pydesign.columns._references import members
from pydesign.design._stage import Stage, size_parts
from pydesign.sample._naming import explain
from pydesign.sample._stages import SampledStage
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.selection._matching import repeated
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_frame import StageFrame, read_n, read_population, read_probs


def uses_frame(stage: Stage, is_first: bool, frame: Columns) -> bool:
    if stage.size is not None:
        return True
    if stage.probs is not None:
        proportional = stage._scheme(counted=False).proportional
        return proportional and frame.has(members(stage.probs)[0])
    return stage.joint is None and (is_first or stage.population is None)


def is_blind(tier: SampledStage) -> bool:
    """Whether nothing is known of the stage's probabilities."""
    draw = tier.draw
    return draw.probs is None and draw.population is None


def _read_facts(layout: StageCodes, scheme: Scheme) -> tuple[Ints | None, Ints | None]:
    """Each unit's hits and its place in the draw."""
    stage = layout.stage
    hits, order = (
        None
        if c is None
        else layout.by_unit(c, layout.columns.counts(members(c)[0], 1)).astype(int)
        for c in (stage.hits, stage.draw)
    )
    if order is not None and not scheme.lists_repeats and "groups" not in scheme.records:
        count = layout.count[layout.stratum]
        wrong = (order > count) | repeated(
            starts(layout.count)[layout.stratum] + np.minimum(order, count)
        )
        layout.refuse(
            sums(layout.stratum, wrong, layout.strata) > 0,
            f"draw (column {show(stage.draw)}) must number each stratum's units 1, 2, … n",
            "Mend the column.",
        )
    return hits, order


def _counted(stratum: Ints, strata: int, scheme: Scheme, hits: Ints | None) -> Ints:
    return np.bincount(stratum, hits if scheme.replaces else None, strata).astype(int)


def _refuse_other_n(labels: pd.DataFrame, found: Ints, due: Floats) -> None:
    if (wrong := np.flatnonzero(found != due)).size:
        problem = f"The design has n = {due[wrong[0]]:,.0f}, and the sample {found[wrong[0]]:,}"
        remedy = (
            "Pass every sampled row, nonrespondents too, and filter after declaring; or mend n "
            "(and hits, with replacement)."
        )
        raise explain(labels, Refusal(problem, remedy, wrong))


def _read_joint(layout: StageCodes, probs: Floats | None) -> tuple[Floats, Floats]:
    """The supplied matrix in the order of the units, and the probabilities on its diagonal."""
    joint, count = layout.stage.joint, len(layout.stratum)
    first = layout.first_rows(np.arange(count))
    rows = columns = np.argsort(np.argsort(first))
    if isinstance(joint, pd.DataFrame):
        ids = [layout.columns.series(c).iloc[first] for c in members(layout.stage.ids)]
        wanted = (
            list(zip(*ids, strict=True))
            if len(ids) > 1
            else ids[0]
            if ids
            else layout.columns.data.index
        )
        if not (joint.index.is_unique and joint.columns.is_unique and pd.Index(wanted).is_unique):
            raise SurveyError("joint is labelled by ids that repeat. Pass it as an array.")
        rows, columns = find(joint.index, wanted), find(joint.columns, wanted)
        remedy = "Label its rows and columns by the stage's ids, or pass an array."
        layout.refuse_units((rows < 0) | (columns < 0), "joint has no entry for some units", remedy)
    elif len(joint) != count:
        raise SurveyError(
            f"joint is {len(joint):,} × {len(joint):,}, and the sample has {count:,} units. Pass "
            "the sampled units' matrix, and filter only after declaring."
        )
    matrix = np.asarray(joint)[np.ix_(rows, columns)]
    pi = np.diag(matrix).copy()
    if probs is not None:
        problem = "The diagonal of joint does not match the probabilities"
        remedy = "List the units in the order in which they first appear."
        layout.refuse_units(differ(pi, probs, 1e-4) | np.isnan(pi), problem, remedy)
    together = layout.stratum[:, None] == layout.stratum
    sound = (
        (matrix > 0) & (matrix <= np.minimum(pi, 1) * (1 + 1e-4)) & ~differ(matrix, matrix.T, 1e-6)
    )
    layout.refuse_units(
        (together & ~sound).any(axis=1),
        "joint must be symmetric, and above 0 and at most either unit's own probability",
        "Check the matrix.",
    )
    product = np.outer(pi, pi)
    layout.refuse_units(
        (~together & (matrix > 0) & differ(matrix, product, 1e-3)).any(axis=1),
        "joint shows that units of different strata were not drawn independently",
        "Leave strata out.",
    )
    return matrix, np.minimum(pi, 1) if probs is None else probs


def stated_stage(layout: StageCodes, weighted: bool) -> tuple[SampledStage, Floats | None]:
    """A stage without a frame. Probabilities that vary within its units come back by row."""
    stage, variance = layout.stage, layout.stage.variance
    pairwise = stage.probs is not None and variance in ("yg", "ht", "brewer")
    scheme = stage._scheme(counted=stage.population is not None and not pairwise)
    choice = stage.scheme or (scheme.name if stage.size is not None or scheme.equal else None)
    hits, order = _read_facts(layout, scheme)
    n = layout.count if hits is None else _counted(layout.stratum, layout.strata, scheme, hits)
    asked = n if stage.n is None else read_n(layout, scheme)
    population = probs = joint = loose = None
    if stage.population is not None:
        population = read_population(layout, n if scheme.fixed_size else asked)
        source = show(stage.population) if isinstance(stage.population, str) else "population"
        layout.refuse(
            population < layout.count * (1 - 1e-9) * (hits is not None or not scheme.replaces),
            f"The population given by {source} is smaller than the sample",
            "Give the number of this stage's units in each stratum of the population.",
        )
        population = np.where(differ(population, n), population, n)
        if layout.above is not None and not scheme.replaces:
            asked = np.minimum(asked, population)
    if scheme.fixed_size and stage.n is not None:
        unknown_cap = layout.above is not None and population is None and not scheme.replaces
        _refuse_other_n(layout.labels, n, np.minimum(asked, n) if unknown_cap else asked)
    if stage.probs is not None:
        by_row = read_probs(layout, scheme)
        approximate = choice is None and stage.joint is None and variance in (None, "wr")
        if approximate and layout.varies(by_row).any():
            loose = by_row
        else:
            probs = layout.by_unit(stage.probs, by_row)
    if stage.joint is not None:
        (joint, probs), choice = _read_joint(layout, probs), None
    known = probs is not None or (
        population is not None and not scheme.needs_size and (stage.size is None or scheme.equal)
    )
    if not scheme.fixed_size and probs is None and stage.n is None:
        known = False
    if not known and choice is not None:
        if not weighted or not scheme.fixed_size:
            raise SurveyError(
                f"The probabilities of scheme {scheme.name!r} are not known. Pass frame= to "
                f"declare, or give the stage probs{' or population' if scheme.equal else ''}."
            )
        population = None
        if hits is not None and scheme.replaces:
            probs, variance = np.ones(len(hits)), "wr"
        else:
            choice = None
    draw = Draw(layout.stratum, n if scheme.fixed_size else asked, population, probs)
    draw = replace(draw, hits=hits, order=order, joint=joint)
    return SampledStage(
        draw, layout.parent, layout.labels, choice, stage.estimator, variance
    ), loose


def _check_agreement(layout: StageCodes, listing: StageFrame, units: Ints) -> None:
    stage, frame = layout.stage, listing.layout.columns
    if stage.size is None:
        return
    kind, column = size_parts(stage.size, frame.data.columns)
    one_row = len(layout.stratum) == len(layout.columns) and len(listing.frame.size) == len(frame)
    if column is not None and layout.columns.has(column) and (kind == "column" or one_row):
        layout.refuse_units(
            differ(
                layout.by_unit(column, layout.columns.complete(column)),
                listing.frame.size[units],
                1e-6,
            ),
            f"The sample and the frame disagree on {show(column)}",
            "Pass the frame that the sample was drawn from, or drop the column from the sample.",
        )


def _number_groups(listing: StageFrame, frame: FrameArrays, index: Ints | None) -> Ints | None:
    layout, codes = listing.layout, []
    for column in members(layout.stage.groups):
        by_row = layout.columns.key(column).codes
        by_unit = layout.by_unit(column, by_row)
        codes.append(by_unit if index is None else by_unit[index])
        split = listing.scheme.split(frame)
        split.rest.refuse_units(
            split.of_rest(codes[-1]) < 0,
            f"groups (column {show(column)}) is missing in the frame",
            "Give every unit its group.",
        )
    return listing.scheme.number_groups(frame, codes) if codes else None


def framed_stage(
    layout: StageCodes, listed: StageCodes, units: Ints, parents: Ints
) -> SampledStage:
    """A stage whose `units` are known in the frame, as are the `parents` that they lie in."""
    stage, listing = layout.stage, StageFrame.read(listed)
    scheme, whole = listing.scheme, listing.frame
    _check_agreement(layout, listing, units)
    hits, order = _read_facts(layout, scheme)
    part, parent = listing.under(parents)
    above, home = layout.parent[layout.stratum], listed.stratum[units]
    stratum = np.searchsorted(parent, above) + home - listing.first_stratum(parents[above])
    frame, labels = part.frame, listed.labels.iloc[part.strata]
    position = frame.start[stratum] + units - whole.start[home]
    if not scheme.lists_repeats and (hits is not None or not scheme.replaces):
        layout.refuse_units(repeated(position), "Some units are listed twice", "List each once.")
    if not scheme.draws_zero_size:
        problem = f"Some sampled units have a size ({show(stage.size)}) of 0, and cannot be drawn"
        layout.refuse_units(frame.size[position] == 0, problem, "Check the frame.")
    n = _counted(stratum, len(parent), scheme, hits)
    if (
        empty := np.flatnonzero((n == 0) & (scheme.drawable(frame) > 0))
    ).size and scheme.fixed_size:
        problem = "Some strata of the frame have no sampled unit, so estimates would miss them"
        remedy = "Pass the whole sample, or cut the frame down to the strata that were sampled."
        raise explain(labels, Refusal(problem, remedy, empty))
    if stage.n is None and (stage.size is not None or stage.probs is None):
        if not scheme.fixed_size:
            raise SurveyError(f"Scheme {scheme.name!r} needs n, the expected number of units.")
        frame = replace(frame, n=n)
    elif scheme.fixed_size:
        _refuse_other_n(labels, n, frame.n)
    with listing.naming():
        if layout.above is None:
            scheme.check_first_stage(frame)
        scheme.check(frame)
        scheme.caution(frame)
        missed = scheme.split(frame).certain.copy()
        missed[position] = False
        problem = "Some units that the design takes with certainty are not in the sample"
        frame.refuse_units(missed, problem, "Check the sizes, n and the scheme.")
        picks = Picks(position, hits, order, _number_groups(listing, frame, part.units))
    tier = listing.tier(part._replace(frame=frame), parent, picks)
    try:
        scheme.check_sample(tier.draw)
    except Refusal as refusal:
        raise explain(tier.labels, refusal) from None
    return _with_stated(layout, tier)


def _with_stated(layout: StageCodes, tier: SampledStage) -> SampledStage:
    """Hold any probabilities that the stage states against those from the frame."""
    stage = layout.stage
    if stage.probs is None and stage.joint is None:
        return tier
    pi = (
        1
        / tier.level_for(
            None if tier.scheme.replaces else "ht", "wr" if tier.scheme.fixed_size else None
        ).rule.weights
    )
    pi = pi if tier.draw.hits is None or not tier.scheme.replaces else pi * tier.draw.hits
    if stage.probs is not None:
        layout.refuse_units(
            differ(layout.by_unit(stage.probs, read_probs(layout, tier.scheme)), pi, 1e-3),
            f"The probabilities in {show(stage.probs)} are not those that the frame gives",
            "Leave out probs or frame.",
        )
    if stage.joint is None:
        return tier
    return replace(
        tier, draw=replace(tier.draw, probs=pi, joint=_read_joint(layout, pi)[0]), choice=None
    )
