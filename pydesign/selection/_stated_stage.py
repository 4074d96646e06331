"""A declared stage without a frame, from the numbers that it states.

They are read in turn: the facts of the draw, the sizes, then n and N, then the probabilities. This
module reads the columns, and the scheme says what they mean and whether they are enough.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pydesign._arrays import Array, Bools, Floats
from pydesign._errors import SurveyError, format_label
from pydesign.design._stage import size_parts
from pydesign.sample._stages import SampledStage
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import UNNAMED
from pydesign.schemes._frame import Draw
from pydesign.selection._declared_stage import read_facts, require_same_probs
from pydesign.selection._scheme_columns import read_from_sample
from pydesign.selection._stage_codes import StageCodes, differ
from pydesign.selection._stage_values import (
    read_n,
    read_population,
    read_probs,
    read_shares,
    read_sizes,
    takes_some_whole,
)
from pydesign.selection._supplied_joint import read_joint


def _stated_scheme(codes: StageCodes) -> Scheme:
    stage = codes.stage
    # Probabilities that come with a formula of their own are not those of a simple random sample.
    pairwise = stage.probs is not None and stage.variance in ("yg", "ht", "brewer")
    counted = stage.population is not None or (stage.probs is None and takes_some_whole(codes))
    return stage._scheme(counted=counted and not pairwise)


def _stated_population(codes: StageCodes, scheme: Scheme, draw: Draw, n: Array) -> Floats:
    population, given = read_population(codes, n), codes.stage.population
    source = format_label(given) if isinstance(given, str) else "population"
    codes.refuse(
        (population < codes.count * (1 - 1e-9)) & scheme.lists_units_once(draw.hits),
        f"The population given by {source} is smaller than the sample",
        "Give the number of this stage's units in each stratum of the population.",
    )
    # A census stays one, though its N was worked out from a fraction.
    return np.where(differ(population, draw.n), population, draw.n)


def _with_total_size(codes: StageCodes, scheme: Scheme, draw: Draw) -> Draw:
    stage = codes.stage
    if size_parts(stage.size, codes.columns.data.columns)[0] != "column":
        raise SurveyError(
            f"With total_size and no frame, size={format_label(stage.size)} would count only the sampled "
            "rows. Put each unit's size in a column, and name that."
        )
    size, total = read_sizes(codes), codes.by_stratum("total_size", stage.total_size)
    with codes.naming():
        scheme.check_sampled_sizes(size)
        scheme.check_total_size(codes.stratum, size, draw.hits, total)
    return replace(draw, size=size, total_size=total)


def _stated_counts(codes: StageCodes, scheme: Scheme, draw: Draw) -> tuple[Draw, bool]:
    """The draw with its N and its checked n. Also returns whether the design gave that n."""
    stage, due = codes.stage, None
    whole: Bools = np.zeros(codes.strata, dtype=bool)
    if stage.n is not None:
        due, whole = read_n(codes, scheme)
        due = np.where(whole, draw.n, due)
    if stage.population is not None:
        population = _stated_population(codes, scheme, draw, scheme.expected_size(draw.n, due))
        draw = replace(draw, population=population)
        if due is not None:
            due = np.where(whole, population, due)
        elif stage.fraction is not None and np.isfinite(population).all():
            due = scheme.n_for_fraction(read_shares(codes, "fraction", stage.fraction), population)
    elif whole.all() or (whole.any() and stage.probs is None):
        # Of the strata that were not taken whole, nothing says that they have a limit.
        draw = replace(draw, population=np.where(whole, draw.n, np.inf))
    if due is not None and codes.above is not None:
        due = scheme.n_at_later_stage(draw, due, codes.count)
    with codes.naming():
        draw = replace(draw, n=scheme.sample_size(draw.n, due))
    if whole.all() and stage.probs is None:
        draw = replace(draw, probs=np.ones(len(draw.stratum)))
    return draw, due is not None


def _stated_probabilities(
    codes: StageCodes, scheme: Scheme, draw: Draw, planned: bool
) -> tuple[Draw, Floats | None]:
    """The draw with any probabilities that can be had; or else those that vary by row."""
    stage, probs = codes.stage, draw.probs
    if draw.total_size is not None and scheme.knows_n(planned):
        probs = scheme.probabilities_from_sizes(draw)
    elif stage.fraction is not None and stage.size is None and probs is None:
        fraction = read_shares(codes, "fraction", stage.fraction)
        probs = scheme.probabilities_from_fraction(fraction[draw.stratum])
    if stage.probs is not None:
        by_row = read_probs(codes, scheme)
        only_weighs = scheme is UNNAMED and stage.joint is None and stage.variance in (None, "wr")
        if only_weighs and codes.varies(by_row).any():
            return draw, by_row
        stated = codes.by_unit(stage.probs, by_row)
        if draw.total_size is not None and probs is not None:
            require_same_probs(codes, stated, probs, "total_size")
        probs = stated
    if stage.joint is not None:
        joint, probs = read_joint(codes, probs)
        draw = replace(draw, joint=joint)
    return replace(draw, probs=probs), None


def _require_known_n(codes: StageCodes, draw: Draw) -> None:
    """Without weights, refuse a stage that seems to give its probabilities and does not."""
    if draw.probs is not None or draw.total_size is not None:
        return
    if draw.population is not None:
        codes.refuse(
            np.isinf(draw.population),
            "The population of some strata is infinite or not given, so their weights are unknown",
            "Pass weights= too, or give the number of units in every stratum as population.",
        )
    elif codes.stage.fraction is not None:
        raise SurveyError(
            "fraction is rounded up to a whole n, so the weights N/n still need N. Give the stage "
            "a population, or pass frame= to declare. An exact sampling fraction goes in fpc=."
        )


def _sampled_stage(
    codes: StageCodes, scheme: Scheme, draw: Draw, planned: bool, weighted: bool
) -> SampledStage:
    """The stage under its scheme if enough is known for that, or else by its weights alone."""
    stage, variance = codes.stage, codes.stage.variance
    is_named = scheme is not UNNAMED and stage.joint is None
    if is_named and not scheme.has_weights(draw, stage.size is not None, planned):
        fallback = scheme.with_weights_alone(draw, variance) if weighted else None
        if fallback is None:
            raise codes.explain(scheme.unknown_probabilities())
        draw, is_named, variance = fallback
    choice = (stage.scheme or scheme.name) if is_named else None
    return SampledStage(draw, codes.parent, codes.labels, choice, stage.estimator, variance)


def stated_stage(codes: StageCodes, weighted: bool) -> tuple[SampledStage, Floats | None]:
    """A stage without a frame. Probabilities that vary within its units come back by row."""
    scheme = _stated_scheme(codes)
    hits, order = read_facts(codes, scheme)
    n = codes.count if hits is None else scheme.count_draws(codes.stratum, hits, codes.strata)
    draw = Draw(codes.stratum, n, hits=hits, order=order)
    if codes.stage.total_size is not None:
        draw = _with_total_size(codes, scheme, draw)
    draw, planned = _stated_counts(codes, scheme, draw)
    draw, by_row = _stated_probabilities(codes, scheme, draw, planned)
    if not weighted and by_row is None:
        _require_known_n(codes, draw)
    draw = scheme.keep_columns(draw, read_from_sample(codes, scheme.requests()), None)
    draw, is_named = scheme.without_infinity(draw)
    stage = _sampled_stage(codes, scheme if is_named else UNNAMED, draw, planned, weighted)
    return stage, by_row
