"""The variance that another first stage would have had in the same strata (Rao 1961, VI.B).

Each formula acts on t, the sampled units' estimated totals, and leaves the later stages to its
caller. The form over pairs is a weighted sum of squared differences. The form in moments
estimates each total in the other design's variance separately.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign.efficiency._first_stage import FirstStage
from pydesign.efficiency._pair_sums import PairWeights, Sum
from pydesign.schemes._frame import FrameArrays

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
        # Units that cannot be drawn are in no sampled pair. The design takes their y to be 0.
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
