"""The formulas that stand apart from the one sum of `_designs.py` (Rao 1961, V.E and VI).

They are the form in moments, which estimates each total in the other design's variance on its own;
the separate ratio estimate's large-sample variance; the design that keeps every unit's chance and
drops the strata; and the part of a gain that is due to allocation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pydesign._arrays import Floats, divide, sums
from pydesign.efficiency._inputs import FirstStage
from pydesign.efficiency._other_stage import OtherStage
from pydesign.efficiency._pair_sums import PairWeights, StageForm, Sum
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.schemes._frame import Draw, FrameArrays

# ----- the form in moments


def in_moments(stage: OtherStage, t: Floats) -> Floats | None:
    """q by Rao's (6.20), or by the first line of his (6.43); None if it has only one form."""
    pairs, e = stage.pairs, t / stage.chance[:, None]
    if (joint := stage.joint) is not None:
        position, crossed = stage.draw.position, np.zeros(t.shape)
        assert position is not None
        for i, j, c in pairs.blocks():
            crossed[i] += e[i] * ((c * joint(position[i], position[j])) @ e[j])
        return (pairs.totals(t * e) - pairs.products(t, t))[0] + crossed.sum(axis=0)
    if not stage.scheme.fixed_size or not (stage.is_equal or stage.draws_singly):
        return None
    n = stage.draw.n
    total = n if stage.draws_singly else n * np.maximum(1 - divide(n, stage.population), 0)
    return stage.factor @ _spread(pairs, e, stage.b[:, None], total[:, None])


def _spread(pairs: PairWeights, e: Floats, b: Floats, total: Floats) -> Floats:
    """Σb Σb e² − (Σb e)², about the mean, whose own terms are 0 if Σb is estimated exactly."""
    mean = divide(pairs.totals(b * e), pairs.totals(b))
    d = e - mean[pairs.stratum]
    cross = total * pairs.totals(b * d) - pairs.products(b * d, b)
    level = total * pairs.totals(b) - pairs.products(b, b)
    cross[np.abs(cross) < 1e-12 * total * pairs.totals(b * np.abs(d))] = 0
    level[np.abs(level) < 1e-12 * total**2] = 0
    about_mean = total * pairs.totals(b * d * d) - pairs.products(b * d, b * d)
    return about_mean + 2 * mean * cross + mean**2 * level


# ----- equal probabilities, with or without a ratio estimate


def with_undrawable(q: Sum, stage: OtherStage, own: FirstStage, t: Floats) -> Sum:
    """q, with the frame's units of size 0. They are in no sampled pair, and count as 0.

    Only a sample that an older version saved can have any.
    """
    if stage.is_equal and not own.is_equal and isinstance(own.draw.frame, FrameArrays):
        unseen = own.stage.undrawable.astype(float)
        unseen = unseen.sum(keepdims=True) if len(stage.draw.n) == 1 else unseen
        if unseen.any() and len(unseen) == len(stage.draw.n):
            factor = (stage.factor * unseen)[stage.stratum] * (stage.b / stage.chance) ** 2
            return q + Sum.of_units((factor * stage.units.weights)[:, None] * t * t)
    return q


def is_separate_ratio(stage: OtherStage, own: FirstStage) -> bool:
    """Whether this is SRS with a ratio estimate, in the sample's strata and with its n and size."""
    draw = stage.draw
    if stage.estimator != "ratio" or not stage.scheme.equal or stage.units.level is None:
        return False
    if draw.frame is None or not own.is_sized or (stage.combined and len(draw.n) > 1):
        return False
    facts = ("stratum", "n", "size")
    return all(np.array_equal(getattr(draw, name), getattr(own.draw, name)) for name in facts)


def separate_ratio(stage: OtherStage, totals: UnitTotals, over_pairs: bool) -> Sum:
    """The large-sample variance of the separate ratio estimate, Rao's (5.70)."""
    draw, pairs, population = stage.draw, stage.pairs, stage.population
    assert draw.frame is not None
    k = divide(population * np.maximum(population - draw.n, 0), draw.n * (population - 1))
    p, p2 = draw.share[:, None], draw.frame.sums(draw.frame.share**2)[:, None]
    t = totals.z * divide(1.0, pairs.weights)[:, None]
    own_k, own_p2 = k[draw.stratum, None], p2[draw.stratum]
    multiple = divide(population, draw.n)[draw.stratum, None] - own_k * (1 - 2 * p + own_p2)
    lower = Sum.of_units(multiple * totals.later_stages + totals.response)
    if not over_pairs:
        squares = pairs.totals(t * t) - 2 * pairs.products(t, p * t)
        return Sum(k @ (squares + p2 * pairs.products(t, t))) + lower
    if not draw.frame.size.all():  # a unit of size 0 is in no pair, so there is no answer
        return Sum.of_units(0 * t)
    # Each pair has p_i p_j (p_i + p_j − P2).
    by_unit = (p - own_p2) * pairs.differences(t / p, p, p) + pairs.differences(t / p, p, p * p)
    return Sum.of_pairs(own_k * by_unit) + lower


# ----- the strata


def keeping_probabilities(first: FirstStage, totals: UnitTotals, over_pairs: bool) -> Sum:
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
    return variance if over_pairs else replace(variance, by_unit=None)


def from_allocation(first: FirstStage, draw: Draw, totals: UnitTotals) -> Floats:
    """What sharing n among the strata by their size would add to the variance (Rao 6.46)."""
    stratum, n = draw.stratum, draw.n.astype(float)
    size = draw.population if first.is_equal else draw.total_size
    assert size is not None
    # Each stratum's variance has a part that goes as 1/n_h, and `spread` adds up to that.
    if first.rule.independent:
        spread = totals.z**2
    elif first.is_equal:
        hits = np.ones((first.count, 1)) if draw.hits is None else draw.hits[:, None]
        mean = divide(sums(stratum, totals.z, len(n)), n[:, None])[stratum]
        spread = divide(n, n - 1)[stratum, None] * (totals.z - hits * mean) ** 2 / hits
    else:
        weights, p = (first.rule.plain or first.rule).weights, draw.share[:, None]
        pairs = PairWeights(weights, [StageForm(first.part.terms)], stratum, len(n))
        each_draw = pairs.differences(totals.z * divide(1.0, weights[:, None] * p), p, p)
        spread = each_draw * divide(0.5, n)[stratum, None] + totals.lower
    excess = divide(n * size.sum(), n.sum() * size, 1.0) - 1
    return np.where(np.abs(excess) < 1e-12, 0.0, excess)[stratum] @ spread
