"""The variance of the same first stage without its strata (Rao 1961, VI.C).

What that design is depends on what the sample knows. With the sizes of the strata, the whole
sample is drawn afresh from one stratum. Without them, every unit keeps the chance that it had.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pydesign._arrays import Floats, divide, sums
from pydesign._errors import SurveyError
from pydesign._limits import MOST_EXACTLY_PAIRED
from pydesign.efficiency._alternatives import Other, OtherStage, equal_probability, single_draws
from pydesign.efficiency._first_stage import FirstStage
from pydesign.efficiency._pair_sums import Sum
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import FrameArrays, Refusal
from pydesign.schemes._pairs import sides
from pydesign.schemes.proportional._sampford import Sampford


def knows_its_strata(first: FirstStage) -> bool:
    """Whether the sample can say what each unit's chance would have been without the strata."""
    draw = first.draw
    if first.is_collapsed or first.stage.choice is None:
        return False
    if first.is_equal:
        return draw.population is not None and first.has_equal_chances
    return draw.size is not None and draw.total_size is not None


def unstratified(first: FirstStage, totals: UnitTotals, over_pairs: bool) -> Other:
    if not knows_its_strata(first):
        return _keeping_probabilities(first, totals, over_pairs)
    other, scheme, z = OtherStage(first, "unstratified", pooled=True), first.scheme, totals.z
    if first.is_equal and scheme.takes_n_distinct_units:
        return equal_probability(other, z, over_pairs)
    framed = first.draw.frame is not None and not first.is_equal
    frame = other.frame if framed else FrameArrays(np.zeros(0), np.zeros(1, int), other.n)
    if (multiple := scheme.one_draw_multiple(frame)) is not None:
        fraction = np.zeros(first.count) if scheme.replaces else other.fraction
        return Other(single_draws(other, z, over_pairs, multiple), fraction)
    if first.stage.estimator_name != "ht":
        raise other.needs(
            f"a formula for the estimator's variance, which {scheme.words} does not have",
            "Use estimator='ht' in the Stage, where it suits, or against='with_replacement'.",
        )
    try:
        return _horvitz_thompson(other, z, over_pairs, framed)
    except Refusal as refusal:
        raise SurveyError(
            f"Without strata: {refusal.problem}. Choose another `against`, such as "
            "'equal_probability'."
        ) from None


def _horvitz_thompson(other: OtherStage, z: Floats, over_pairs: bool, framed: bool) -> Other:
    first, t = other.first, other.totals(z)
    # A draw in no order and with no balance has the joint probabilities of Sampford's, or nearly.
    scheme = first.scheme if first.arrangement is None else Sampford()
    if framed:
        scheme.check(other.frame)
        pi = scheme.inclusion(other.frame)[first.draw.position]
    else:
        pi = other.fraction if first.is_equal else _pooled_probabilities(other)
    if not scheme.fixed_size:
        variance = Sum.of_units((1 / pi - 1)[:, None] * z * t)
        return Other(variance, pi, "" if framed or first.is_equal else "estimated probabilities")
    if framed and first.count <= MOST_EXACTLY_PAIRED:
        return Other(_by_pairs(other, scheme, t, pi, over_pairs), pi)
    # Hájek (1964): π_i π_j − π_ij is close to b_i b_j / Σ b, with b = π(1 − π).
    b = (pi * (1 - pi))[:, None]
    differences = other.pairs.differences(t / pi[:, None], b, b)
    variance = Sum.of_pairs(differences * divide(1.0, other.pairs.totals(b)))
    return Other(variance, pi, "Hájek's joint probabilities")


def _pooled_probabilities(other: OtherStage) -> Floats:
    """min(1, k × size), with k such that the sample estimates their total to be n."""
    size, total = other.first.draw.size, other.first.draw.total_size
    assert size is not None and total is not None
    order = np.argsort(-size, kind="stable")
    x, w = size[order], other.pairs.weights[order]
    # Try making the 0, 1, 2, … largest units certain, and stop when the next is below 1.
    draws_left = other.n[0] - (np.cumsum(w) - w)
    k = divide(draws_left, np.maximum(total.sum() - (np.cumsum(w * x) - w * x), 0))
    fits = (k * x <= 1) & (k > 0)
    return np.minimum(k[fits.argmax()] * size, 1) if fits.any() else np.ones(len(size))


def _by_pairs(other: OtherStage, scheme: Scheme, t: Floats, pi: Floats, over_pairs: bool) -> Sum:
    """Rao's (6.48), or the first line of his (6.43)."""
    position, joint = other.first.draw.position, scheme.assumed_joint(other.frame)
    assert position is not None
    pairs = other.pairs
    e = t / pi[:, None]
    by_unit = np.zeros(t.shape)
    if not over_pairs:
        for i, j, c in pairs.blocks():
            by_unit[i] += e[i] * ((c * joint(position[i], position[j])) @ e[j])
        return Sum((pairs.totals(t * e) - pairs.products(t, t))[0] + by_unit.sum(axis=0))
    e -= np.median(e[pi < 1], axis=0) if (pi < 1).any() else 0
    e[pi >= 1] = 0  # a unit that would be certain is in no pair
    for i, j, c in pairs.blocks():
        g = c * (np.multiply(*sides(pi, i, j)) - joint(position[i], position[j]))
        by_unit[i] += e[i] ** 2 * g.sum(axis=2, keepdims=True) - 2 * e[i] * (g @ e[j])
        by_unit[i] += g @ e[j] ** 2
    return Sum.of_pairs(by_unit)


def _keeping_probabilities(first: FirstStage, totals: UnitTotals, over_pairs: bool) -> Other:
    """Σ c (z − z̄)² + Σ_h (d_h/d) f_h/n_h, where c = 1 − π and d is its sum."""
    fraction, stratum = first.rule.fraction, first.part.counted_stratum
    shares, by_unit = totals.first_stage
    if first.rule.independent:  # units that are drawn independently take no notice of strata
        variance = Sum(shares.sum(axis=0), by_unit)
    else:
        c = (1 - fraction) * first.draws
        each_draw = totals.z * divide(1.0, first.draws)[:, None]
        squares = (each_draw - divide(c @ each_draw, c.sum())) ** 2
        variance = Sum.of_pairs(c[:, None] * (squares + divide(c @ squares, c.sum())))
        d, n = (sums(stratum, values, stratum.max() + 1) for values in (c, first.draws))
        factor = divide(d, c.sum() * n)[stratum]
        variance += Sum(factor @ shares, factor[:, None] * by_unit)
    exact = first.scheme.replaces or first.rule.independent
    approximation = "" if exact and not first.is_collapsed else "the strata's sizes not known"
    variance = variance if over_pairs else replace(variance, by_unit=None)
    return Other(variance, fraction, approximation, keeps_probabilities=True)


def from_allocation(first: FirstStage, totals: UnitTotals) -> Floats:
    """What sharing n among the strata by their size would add to the variance (Rao 6.46)."""
    within, draw = OtherStage(first, "unstratified"), first.draw
    stratum, n = draw.stratum, within.n
    size = within.population if first.is_equal else draw.total_size
    assert size is not None
    # Each stratum's variance has a part that goes as 1/n_h, and `spread` adds up to that.
    if first.rule.independent:
        spread = totals.z**2
    elif first.is_equal:
        hits = np.ones((first.count, 1)) if draw.hits is None else draw.hits[:, None]
        mean = divide(sums(stratum, totals.z, len(n)), n[:, None])[stratum]
        spread = within.by_unit(divide(n, n - 1)) * (totals.z - hits * mean) ** 2 / hits
    else:
        by_unit = single_draws(within, totals.z, True, divide(1.0, n)).by_unit
        assert by_unit is not None
        spread = by_unit / 2 + totals.lower
    excess = divide(n * size.sum(), n.sum() * size, 1.0) - 1
    return np.where(np.abs(excess) < 1e-12, 0.0, excess)[stratum] @ spread
