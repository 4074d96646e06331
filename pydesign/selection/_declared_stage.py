"""One stage of a declared sample: from its own columns, or from the frame.

Either way the result is what `select` would have recorded, as far as that can be known. This
module reads the columns, and the scheme says what they mean and whether they fit it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints
from pydesign._errors import SurveyError, show
from pydesign.columns._columns import Columns
from pydesign.columns._references import members
from pydesign.design._stage import Stage, size_parts
from pydesign.sample._naming import explain
from pydesign.sample._stages import SampledStage
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import UNNAMED
from pydesign.schemes._frame import Draw, Picks, Refusal, Subframe
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.selection._scheme_columns import has_columns, read_from_sample
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_frame import StageFrame
from pydesign.selection._stage_values import (
    read_n,
    read_population,
    read_probs,
    read_shares,
    read_sizes,
    takes_some_whole,
)
from pydesign.selection._supplied_joint import read_joint


def uses_frame(stage: Stage, is_first: bool, frame: Columns) -> bool:
    """Whether a stage is read from the frame, which may list only the units of earlier stages."""
    if stage.size is not None:
        return is_first or stage.total_size is None or frame.has(members(stage.size)[0])
    scheme = stage._scheme(counted=False)
    if stage.probs is not None:
        return scheme.proportional and frame.has(members(stage.probs)[0])
    if stage.joint is not None:
        return False
    if is_first or stage.population is None:
        return True
    # The stage gives its own probabilities, but its variance may still need the frame.
    requests = [request for request in scheme.requests() if not request.fixes_the_draw]
    needs_frame = bool(requests) or (stage.variance == SUCCESSIVE and stage.draw is None)
    listed = stage.ids is not None and all(map(frame.has, members(stage.ids)))
    return needs_frame and listed and all(has_columns(frame, request) for request in requests)


def is_blind(tier: SampledStage) -> bool:
    """Whether nothing is known of the stage's probabilities."""
    draw = tier.draw
    return draw.probs is None and draw.population is None and draw.total_size is None


def _read_facts(layout: StageCodes, scheme: Scheme) -> tuple[Ints | None, Ints | None]:
    """Each unit's hits and its place in the draw."""
    stage, columns = layout.stage, layout.columns
    hits = order = None
    if stage.hits is not None:
        hits = layout.by_unit(stage.hits, columns.counts(members(stage.hits)[0], 1)).astype(int)
    if stage.draw is not None:
        numbers = layout.by_unit(stage.draw, columns.complete(members(stage.draw)[0], signed=True))
        with layout.naming():
            order = scheme.read_order(layout.stratum, numbers)
    return hits, order


# ----- without a frame


def _stated_scheme(layout: StageCodes) -> Scheme:
    stage = layout.stage
    # Probabilities that come with a formula of their own are not those of a simple random sample.
    pairwise = stage.probs is not None and stage.variance in ("yg", "ht", "brewer")
    counted = stage.population is not None or (stage.probs is None and takes_some_whole(layout))
    return stage._scheme(counted=counted and not pairwise)


def _stated_population(layout: StageCodes, scheme: Scheme, draw: Draw, n: Array) -> Floats:
    population, given = read_population(layout, n), layout.stage.population
    source = show(given) if isinstance(given, str) else "population"
    layout.refuse(
        (population < layout.count * (1 - 1e-9)) & scheme.lists_units_once(draw.hits),
        f"The population given by {source} is smaller than the sample",
        "Give the number of this stage's units in each stratum of the population.",
    )
    # A census stays one, though its N was worked out from a fraction.
    return np.where(differ(population, draw.n), population, draw.n)


def _with_total_size(layout: StageCodes, scheme: Scheme, draw: Draw) -> Draw:
    stage = layout.stage
    if size_parts(stage.size, layout.columns.data.columns)[0] != "column":
        raise SurveyError(
            f"With total_size and no frame, size={show(stage.size)} would count only the sampled "
            "rows. Put each unit's size in a column, and name that."
        )
    size, total = read_sizes(layout), layout.by_stratum("total_size", stage.total_size)
    with layout.naming():
        scheme.check_sampled_sizes(size)
        scheme.check_total_size(layout.stratum, size, draw.hits, total)
    return replace(draw, size=size, total_size=total)


def _small_strata_whole(layout: StageCodes, scheme: Scheme, draw: Draw, n: Array) -> Array:
    """The n that is due at a later stage, which takes a stratum smaller than n whole."""
    if draw.population is not None:
        return np.minimum(n, scheme.most_draws(draw.population))
    if not scheme.fixed_size:
        return n
    may_be_whole = np.True_ if draw.total_size is None else draw.undrawn_share == 0
    return np.where(may_be_whole, np.minimum(n, scheme.most_draws(layout.count)), n)


def _stated_counts(layout: StageCodes, scheme: Scheme, draw: Draw) -> tuple[Draw, bool]:
    """The draw with its N and its checked n. Also returns whether the design gave that n."""
    stage, due = layout.stage, None
    whole: Bools = np.zeros(layout.strata, dtype=bool)
    if stage.n is not None:
        due, whole = read_n(layout, scheme)
        due = np.where(whole, draw.n, due)
    if stage.population is not None:
        n = draw.n if due is None or scheme.fixed_size else due
        population = _stated_population(layout, scheme, draw, n)
        draw = replace(draw, population=population)
        if due is not None:
            due = np.where(whole, population, due)
        elif stage.fraction is not None and np.isfinite(population).all():
            due = scheme.n_for_fraction(read_shares(layout, "fraction", stage.fraction), population)
    elif whole.all() or (whole.any() and stage.probs is None):
        # Of the strata that were not taken whole, nothing says that they have a limit.
        draw = replace(draw, population=np.where(whole, draw.n, np.inf))
    if due is not None and layout.above is not None:
        due = _small_strata_whole(layout, scheme, draw, due)
    with layout.naming():
        draw = replace(draw, n=scheme.sample_size(draw.n, due))
    if whole.all() and stage.probs is None:
        draw = replace(draw, probs=np.ones(len(draw.stratum)))
    return draw, due is not None


def _stated_probabilities(
    layout: StageCodes, scheme: Scheme, draw: Draw, planned: bool
) -> tuple[Draw, Floats | None]:
    """The draw with any probabilities that can be had; or else those that vary by row."""
    stage, probs = layout.stage, draw.probs
    if draw.total_size is not None and (planned or scheme.fixed_size):
        probs = scheme.probabilities_from_sizes(draw)
    elif stage.fraction is not None and stage.size is None and probs is None:
        fraction = read_shares(layout, "fraction", stage.fraction)
        probs = scheme.probabilities_from_fraction(fraction[draw.stratum])
    if stage.probs is not None:
        by_row = read_probs(layout, scheme)
        only_weighs = scheme is UNNAMED and stage.joint is None and stage.variance in (None, "wr")
        if only_weighs and layout.varies(by_row).any():
            return draw, by_row
        stated = layout.by_unit(stage.probs, by_row)
        if draw.total_size is not None and probs is not None:
            _require_same(layout, stated, probs, "total_size")
        probs = stated
    if stage.joint is not None:
        joint, probs = read_joint(layout, probs)
        draw = replace(draw, joint=joint)
    return replace(draw, probs=probs), None


def _without_infinity(scheme: Scheme, draw: Draw) -> tuple[Scheme, Draw]:
    """An infinite population gives no probabilities. All that is left of it is n/N = 0."""
    if draw.population is None or np.isfinite(draw.population).all():
        return scheme, draw
    fraction, draw = draw.n / draw.population, replace(draw, population=None)
    if scheme.equal:
        return UNNAMED, replace(draw, fraction=fraction if draw.joint is None else None)
    if draw.probs is None and draw.total_size is None and not scheme.replaces:
        return scheme, replace(draw, fraction=fraction)
    return scheme, draw


def _require_known_n(layout: StageCodes, draw: Draw) -> None:
    """Without weights, refuse a stage that seems to give its probabilities and does not."""
    if draw.probs is not None or draw.total_size is not None:
        return
    if draw.population is not None:
        layout.refuse(
            np.isinf(draw.population),
            "The population of some strata is infinite or not given, so their weights are unknown",
            "Pass weights= too, or give the number of units in every stratum as population.",
        )
    elif layout.stage.fraction is not None:
        raise SurveyError(
            "fraction is rounded up to a whole n, so the weights N/n still need N. Give the stage "
            "a population, or pass frame= to declare. An exact sampling fraction goes in fpc=."
        )


def stated_stage(layout: StageCodes, weighted: bool) -> tuple[SampledStage, Floats | None]:
    """A stage without a frame. Probabilities that vary within its units come back by row."""
    stage, scheme = layout.stage, _stated_scheme(layout)
    hits, order = _read_facts(layout, scheme)
    n = layout.count if hits is None else scheme.count_draws(layout.stratum, hits, layout.strata)
    draw = Draw(layout.stratum, n, hits=hits, order=order)
    if stage.total_size is not None:
        draw = _with_total_size(layout, scheme, draw)
    draw, planned = _stated_counts(layout, scheme, draw)
    draw, by_row = _stated_probabilities(layout, scheme, draw, planned)
    if not weighted and by_row is None:
        _require_known_n(layout, draw)
    draw = scheme.keep_columns(draw, read_from_sample(layout, scheme.requests()), None)
    scheme, draw = _without_infinity(scheme, draw)

    variance = stage.variance
    named = scheme is not UNNAMED and stage.joint is None
    if named and not scheme.has_weights(draw, stage.size is not None, planned):
        fallback = scheme.with_weights_alone(draw, variance) if weighted else None
        if fallback is None:
            raise layout.explain(scheme.unknown_probabilities())
        draw, named, variance = fallback
    choice = (stage.scheme or scheme.name) if named else None
    tier = SampledStage(draw, layout.parent, layout.labels, choice, stage.estimator, variance)
    return tier, by_row


# ----- with the frame


def _require_same(layout: StageCodes, stated: Floats, implied: Floats, source: str) -> None:
    layout.refuse_units(
        differ(stated, implied, 1e-3),
        f"The probabilities in {show(layout.stage.probs)} are not those that the {source} gives",
        f"Leave out probs or {source}.",
    )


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
    hits, order = _read_facts(layout, scheme)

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
        _require_same(layout, stated, pi, "frame")
    if stage.joint is None:
        return tier
    draw = replace(tier.draw, probs=pi, joint=read_joint(layout, pi)[0])
    return replace(tier, draw=draw, choice=None)
