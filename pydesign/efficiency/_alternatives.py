"""The variance that another first stage would have had, estimated from this sample (Rao 1961).

A sum over pairs weights each pair by c_ij = w_i w_j − F_ij, which is 1/π_ij for the
Horvitz–Thompson estimator. So Σ c_ij a_i b_j is S[a] S[b] − f(a, b), and takes linear time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, pair_blocks, sums
from pydesign._errors import SurveyError
from pydesign.sample._stages import SampledStage
from pydesign.schemes._base import sides
from pydesign.schemes._forms import Term
from pydesign.schemes._frame import FrameArrays, Refusal

_MOST_PAIRED_UNITS = 20_000
_PASS_FRAME = "Give the first Stage a size, and pass frame= to declare."


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Its `stratum` is that of the other design: the sample's own, or one for all."""

    tier: SampledStage
    weights: Floats
    terms: list[Term]
    against: str
    sized: bool  # the stage names a size

    @property
    def pooled(self) -> bool:
        return self.against == "unstratified"

    @cached_property
    def stratum(self) -> Ints:
        return self.tier.draw.stratum * (not self.pooled)

    def by_stratum(self, values: Floats) -> Floats:
        return values.sum(keepdims=True) if self.pooled else values

    @property
    def n(self) -> Floats:
        return self.by_stratum(self.tier.draw.n).astype(float)

    def needs(self, what: str, remedy: str) -> SurveyError:
        return SurveyError(f"against={self.against!r} needs {what}. {remedy}")

    @property
    def population(self) -> Floats:
        if self.tier.draw.population is None:
            raise self.needs(
                "the number of first-stage units in each stratum of the population",
                "Declare the sample with population=, fpc= or frame=, or use against='srs'.",
            )
        return self.by_stratum(self.tier.draw.population)

    @property
    def frame(self) -> FrameArrays:
        frame = self.tier.draw.frame
        if frame is None or self.tier.draw.size is None:
            raise self.needs("the size of every first-stage unit in the frame", _PASS_FRAME)
        return FrameArrays.single(frame.size, frame.n.sum()) if self.pooled else frame

    @property
    def is_equal(self) -> bool:
        """Whether the units of a stratum were drawn with the same probability."""
        draw = self.tier.draw
        return self.tier.scheme.equal or not (
            self.sized or draw.probs is not None or np.ptp(_sizes(draw.frame))
        )

    @property
    def share(self) -> Floats:
        draw = self.tier.draw
        if self.is_equal and (not self.sized or self.pooled):
            return 1 / self.population[self.stratum]
        if (
            draw.frame is None
            and draw.probs is not None
            and draw.probs.max() < 1
            and not (self.pooled or self.is_equal)
        ):
            return draw.probs / draw.n[draw.stratum]
        return self.frame.share[draw.position]

    @property
    def k(self) -> Floats:
        """N (N − n)/(n (N − 1)): Rao's factor for a simple random sample."""
        big, n = self.population, self.n
        return divide(big * np.maximum(big - n, 0), n * (big - 1))

    def s(self, values: Floats) -> Floats:
        return sums(self.stratum, self.weights * values, len(self.n))

    def product(self, a: Floats, b: Floats) -> Floats:
        """The unbiased estimate of each stratum's total of a times its total of b."""
        z, result = np.column_stack([a, b]) * self.weights[:, None], self.s(a) * self.s(b)
        for term in self.terms:
            units = slice(None) if term.units is None else term.units
            if len(term.group):
                left, right = term.factors(z[units])
                result -= sums(self.stratum[units], left[:, 0] * right[:, 1], len(result))
        return result

    def differences(self, e: Floats, a: Floats, b: Floats) -> Floats:
        """Σ_i Σ_j c_ij a_i b_j (e_i − e_j)², by stratum."""
        e = e - divide(self.s(a * e), self.s(a))[self.stratum]
        return (
            self.product(a * e * e, b) - 2 * self.product(a * e, b * e) + self.product(a, b * e * e)
        )

    def pair_weights(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """c_ij over all pairs, as blocks that add up to it, with zeros on the diagonal."""
        for i, j in pair_blocks(self.stratum):
            yield i, j, np.multiply(*sides(self.weights, i, j)) * (i[:, :, None] != j[:, None, :])
        for term in self.terms:
            for i, j, block in term.cross_blocks() if len(term.group) else ():
                i, j = (i, j) if term.units is None else (term.units[i], term.units[j])
                yield i, j, -block * np.multiply(*sides(self.weights, i, j))

    def positive_shares(self, remedy: str) -> Floats:
        if (
            self.sized
            and self.tier.draw.frame is not None
            and not self.frame.size.all()
            and self.tier.scheme.draws_zero_size
        ):
            raise self.needs("every size in the frame to be positive", remedy)
        return self.share


def _sizes(frame: FrameArrays | None) -> Floats:
    return np.zeros(1) if frame is None else frame.size


def equal_probability(first: FirstStage, t: Floats, pairs: bool) -> Floats:
    ones = np.ones(len(t))
    if pairs:
        # Units that cannot be drawn are in no sampled pair. The design takes their y to be 0.
        unseen = first.by_stratum(first.tier.undrawable) * first.s(t * t)
        return first.k / first.population * (first.differences(t, ones, ones) / 2 + unseen)
    # Rao's (6.20), about the mean: the terms in the mean alone are 0 if N is estimated exactly.
    mean = divide(first.s(t), first.s(ones))
    d, big = t - mean[first.stratum], first.population
    cross, level = (
        first.s(d) - first.product(d, ones) / big,
        first.s(ones) - first.product(ones, ones) / big,
    )
    cross[np.abs(cross) < 1e-12 * first.s(np.abs(d))] = 0
    level[np.abs(level) < 1e-12 * big] = 0
    in_mean = 2 * mean * cross + mean**2 * level
    return first.k * (first.s(d * d) - first.product(d, d) / big + in_mean)


def _squared_shares(first: FirstStage) -> Floats:
    return first.frame.sums(first.frame.share**2)


def ratio(first: FirstStage, t: Floats, pairs: bool) -> Floats:
    p2 = _squared_shares(first)
    if pairs:
        p = first.positive_shares("Pass form='moments'.")
        return first.k * (
            first.differences(t / p, p * p, p) - p2 * first.differences(t / p, p, p) / 2
        )
    p = first.share
    return first.k * (first.s(t * t) - 2 * first.product(t, p * t) + p2 * first.product(t, t))


def lower_multiple(first: FirstStage) -> Floats | float:
    """b_i: what a unit's lower-stage variance counts for."""
    if first.against != "ratio":
        return 1.0
    k, p2 = first.k[first.stratum], _squared_shares(first)[first.stratum]
    return (first.population / first.n)[first.stratum] - k * (1 - 2 * first.share + p2)


def _one_draw(first: FirstStage, t: Floats, pairs: bool) -> Floats:
    p = first.positive_shares("Give those units a small size.")
    return first.differences(t / p, p, p) / 2 if pairs else first.s(t * t / p) - first.product(t, t)


def with_replacement(first: FirstStage, t: Floats, pairs: bool) -> Floats:
    return _one_draw(first, t, pairs) / first.n


def unstratified(first: FirstStage, t: Floats, pairs: bool) -> Floats:
    scheme, draw = first.tier.scheme, first.tier.draw
    if first.is_equal and scheme.fixed_size and not scheme.replaces:
        return equal_probability(first, t, pairs)
    frame = (
        FrameArrays(np.zeros(0), np.zeros(1, int), first.n)
        if first.is_equal and scheme.replaces
        else first.frame
    )
    if (multiple := scheme.one_draw_multiple(frame)) is not None:
        return multiple * _one_draw(first, t, pairs)
    if first.tier.estimator_name != "ht":
        raise first.needs(
            f"a formula for the estimator's variance, which {scheme.words} does not have",
            "Use estimator='ht' in the Stage, where it suits, or choose another `against`.",
        )
    try:
        scheme.check(frame)
        pi = scheme.inclusion(frame)[draw.position]
        if not scheme.fixed_size:
            return first.s((1 / pi - 1) * t * t)
        return _by_pairs(first, frame, t, pi, pairs)
    except Refusal as refusal:
        raise SurveyError(f"Without strata: {refusal.problem}. Choose another `against`.") from None


def _by_pairs(first: FirstStage, frame: FrameArrays, t: Floats, pi: Floats, pairs: bool) -> Floats:
    """Rao's (6.48), or the first line of his (6.43)."""
    if len(t) > _MOST_PAIRED_UNITS:
        raise first.needs(
            f"a sum over pairs, which is limited to {_MOST_PAIRED_UNITS:,} units",
            "Use another `against`: those have no limit.",
        )
    position, joint = first.tier.draw.position, first.tier.scheme.assumed_joint(frame)
    assert position is not None
    e, total = t / pi, 0.0
    for i, j, c in first.pair_weights():
        both = joint(position[i], position[j])
        if pairs:
            total += (
                c * (np.multiply(*sides(pi, i, j)) - both) * np.subtract(*sides(e, i, j)) ** 2
            ).sum() / 2
        else:
            total += (c * both * np.multiply(*sides(e, i, j))).sum()
    return np.array([total]) if pairs else first.s(t * e) + total - first.product(t, t)


FORMULAS = {f.__name__: f for f in (unstratified, equal_probability, ratio, with_replacement)}
