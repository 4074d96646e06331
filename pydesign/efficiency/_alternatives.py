"""The variance that another first stage would have had (Rao 1961, VI).

Each formula acts on t, the sampled units' estimated totals, and leaves the later stages to its
caller. The form over pairs is a weighted sum of squared differences. The form in moments
estimates each total in the other design's variance separately.

What the design without strata is depends on what the sample knows. With the sizes of the strata,
the whole sample is drawn afresh from one stratum. Without them, every unit keeps its chance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import SurveyError
from pydesign._limits import MOST_EXACTLY_PAIRED
from pydesign.efficiency._inputs import FirstStage
from pydesign.efficiency._pair_sums import PairWeights, Sum
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import FrameArrays, Refusal
from pydesign.schemes._pairs import sides
from pydesign.schemes.proportional._sampford import Sampford

# ----- another scheme in the same strata (Rao 1961, VI.B)

PASS_FRAME = "Give the first Stage a size, and pass frame= to declare."


class Other(NamedTuple):
    """Another design's variance."""

    variance: Sum
    fraction: Floats  # by sampled unit: its chance there, or 0 if that is drawn with replacement
    approximation: str = ""  # what the formula assumes, if it is not unbiased
    keeps_probabilities: bool = False


@dataclass(frozen=True, eq=False)
class OtherStage:
    """A first stage that keeps the sample's strata and its n; or, if `pooled`, just their sum."""

    first: FirstStage
    against: str
    pooled: bool = False

    @cached_property
    def stratum(self) -> Ints:
        return self.first.draw.stratum * (not self.pooled)

    def by_stratum(self, values: Floats) -> Floats:
        return values.sum(keepdims=True) if self.pooled else values

    def by_unit(self, by_stratum: Floats) -> Floats:
        return by_stratum[self.stratum, None]

    @property
    def n(self) -> Floats:
        return self.by_stratum(self.first.draw.n).astype(float)

    def needs(self, what: str, remedy: str) -> SurveyError:
        return SurveyError(f"against={self.against!r} needs {what}. {remedy}")

    @property
    def population(self) -> Floats:
        first = self.first
        if first.draw.population is None:
            facts = "fpc= (in a Stage, population=)"
            if first.given_weights and not first.rows_are_units:
                facts += " and each stage's probs="
            raise self.needs(
                "the number of first-stage units in each stratum of the population",
                f"Declare the sample with {facts}, or with frame=; or use against='unstratified'.",
            )
        return self.by_stratum(first.draw.population)

    @property
    def fraction(self) -> Floats:
        return np.minimum(divide(self.n, self.population), 1)[self.stratum]

    @property
    def k(self) -> Floats:
        """N (N − n)/(n (N − 1)): Rao's factor for a simple random sample."""
        population, n = self.population, self.n
        return divide(population * np.maximum(population - n, 0), n * (population - 1))

    @cached_property
    def frame(self) -> FrameArrays:
        draw = self.first.draw
        if draw.frame is None or draw.size is None:
            raise self.needs("the size of every first-stage unit in the frame", PASS_FRAME)
        return (
            FrameArrays.single(draw.frame.size, draw.frame.n.sum()) if self.pooled else draw.frame
        )

    @cached_property
    def share(self) -> Floats:
        """p, as a column: each unit's share of its stratum's size."""
        first, draw = self.first, self.first.draw
        unsized = first.is_equal and (self.pooled or draw.size is None)
        if unsized and (draw.probs is None or first.is_blind or first.has_equal_chances):
            return self.by_unit(1 / self.population)
        if draw.size is not None and draw.total_size is not None:
            return draw.size[:, None] / self.by_unit(self.by_stratum(draw.total_size))
        if draw.probs is not None and not (self.pooled or first.is_blind) and first.random.all():
            return (draw.probs / draw.n[draw.stratum])[:, None]
        raise self.needs(
            "each unit's share of its stratum's size",
            "Give the first Stage a size, and either give it total_size or pass frame= to declare.",
        )

    def positive_share(self, remedy: str) -> Floats:
        first, frame = self.first, self.first.draw.frame
        if first.is_sized and first.scheme.draws_zero_size:
            sizes = self.share if frame is None else frame.size
            if not sizes.all():
                raise self.needs("every size in the frame to be positive", remedy)
        return self.share

    @cached_property
    def pairs(self) -> PairWeights:
        return PairWeights(self._weights(), self.first.part.terms, self.stratum, len(self.n))

    def _weights(self) -> Floats:
        """The stage's own weights; or the given ones, if only they show the probabilities."""
        first = self.first
        as_declared = first.draw.probs is not None or not first.is_equal
        if self.against != "equal_probability" or as_declared or first.weights_fit:
            return first.rule.weights
        if not first.rows_are_units:
            raise self.needs(
                "the clusters' own probabilities, and the weights show that these were not equal "
                "or that the rows were subsampled",
                "Give each stage its probs=, or give the first Stage a size and pass frame= to "
                "declare; or use against='unstratified'.",
            )
        weights = np.empty(first.count)
        weights[first.unit_of_row] = first.event.weights
        return weights

    def totals(self, z: Floats) -> Floats:
        """t, from the units' weighted totals."""
        return z * divide(1.0, self.pairs.weights)[:, None]


def equal_probability(other: OtherStage, z: Floats, over_pairs: bool) -> Other:
    k, population = other.k, other.population
    pairs = other.pairs
    t = other.totals(z)
    ones = np.ones((len(z), 1))
    if not over_pairs:
        return Other(Sum(k @ _spread_in_moments(pairs, t, population[:, None])), other.fraction)
    factor = other.by_unit(k / population)
    variance = Sum.of_pairs(factor * pairs.differences(t, ones, ones))
    if (unseen := other.by_stratum(other.first.stage.undrawable.astype(float))).any():
        # Only a sample that an older version saved can have units of size 0 in its frame. They
        # are in no sampled pair, and the design takes their y to be 0.
        variance += Sum.of_units(factor * other.by_unit(unseen) * z * t)
    return Other(variance, other.fraction)


def _spread_in_moments(pairs: PairWeights, t: Floats, population: Floats) -> Floats:
    """Rao's (6.20), about the mean: the terms in the mean alone are 0 if N is estimated exactly."""
    ones = np.ones((len(t), 1))
    mean = divide(pairs.totals(t), pairs.totals(ones))
    d = t - mean[pairs.stratum]
    cross = pairs.totals(d) - pairs.products(d, ones) / population
    level = pairs.totals(ones) - pairs.products(ones, ones) / population
    cross[np.abs(cross) < 1e-12 * pairs.totals(np.abs(d))] = 0
    level[np.abs(level) < 1e-12 * population] = 0
    in_mean = 2 * mean * cross + mean**2 * level
    return pairs.totals(d * d) - pairs.products(d, d) / population + in_mean


def _squared_shares(other: OtherStage) -> Floats:
    return other.frame.sums(other.frame.share**2)


def ratio(other: OtherStage, z: Floats, over_pairs: bool) -> Other:
    """The large-sample variance of the separate ratio estimate, Rao's (5.70)."""
    p2 = _squared_shares(other)
    pairs = other.pairs
    t = other.totals(z)
    if not over_pairs:
        p = other.share
        squares = pairs.totals(t * t) - 2 * pairs.products(t, p * t)
        return Other(Sum(other.k @ (squares + p2[:, None] * pairs.products(t, t))), other.fraction)
    p = other.positive_share("Pass form='moments'.")
    # Each pair has p_i p_j (p_i + p_j − P2).
    by_unit = (p - other.by_unit(p2)) * pairs.differences(t / p, p, p)
    by_unit += pairs.differences(t / p, p, p * p)
    return Other(Sum.of_pairs(other.by_unit(other.k) * by_unit), other.fraction)


def lower_multiple(other: OtherStage) -> Floats | float:
    """b_i: what a unit's variance at the later stages counts for."""
    if other.against != "ratio":
        return 1.0
    k = other.by_unit(other.k)
    p2 = other.by_unit(_squared_shares(other))
    return other.by_unit(divide(other.population, other.n)) - k * (1 - 2 * other.share + p2)


def single_draws(other: OtherStage, z: Floats, over_pairs: bool, multiple: Floats) -> Sum:
    """In each stratum, a multiple of the variance of one draw in proportion to size."""
    p, pairs = other.positive_share("Give those units a small size."), other.pairs
    t = other.totals(z)
    if over_pairs:
        return Sum.of_pairs(other.by_unit(multiple) * pairs.differences(t / p, p, p))
    return Sum(multiple @ (pairs.totals(t * t / p) - pairs.products(t, t)))


def with_replacement(other: OtherStage, z: Floats, over_pairs: bool) -> Other:
    first = other.first
    variance = single_draws(other, z, over_pairs, divide(1.0, other.n))
    if first.assumes_replacement:
        raise other.needs(
            "a variance formula that knows that the units were drawn without replacement; this "
            "sample's takes them as with replacement, so it could show no gain",
            "Give the first Stage variance='brewer'.",
        )
    return Other(variance, np.zeros(first.count))


# ----- the same scheme without strata (Rao 1961, VI.C)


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
