"""Draw-by-draw sampling, on the sizes as given or on revised ones, and inverse sampling.

Give each unit an exponential clock whose rate is its share p_i. The first n to ring are a
draw-by-draw sample, so one pass over the frame draws it. Two draws have closed forms for π_i and
π_ij, and more need integrals.

At time t the units have rung independently, with chances F = 1 − exp(−p t), so the count that have
rung has the generating function Φ = Π g, g = 1 − F + F ω. Its coefficients are read from sums over
roots of unity ω, and t is integrated out by the trapezoid rule in log t.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expn, factorial

from pydesign._arrays import Floats, Ints, runs, starts
from pydesign._limits import CACHED_CELLS, MOST_INTEGRATED_UNITS, MOST_REVISED_UNITS
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._draws import earliest, ring
from pydesign.schemes._enumeration import enumerated_truth
from pydesign.schemes._forms import PairFunction, StageEstimator, between_draws
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._messages import USE_SAMPFORD, no_other_variance, require_two
from pydesign.schemes._pairs import sides, stratum_by_stratum
from pydesign.schemes.draw_by_draw._murthy import des_raj, murthy, murthy_weights
from pydesign.schemes.simple._replacement import hansen_hurwitz, one_draw_variance

# ----- integrals for draw-by-draw sampling in one stratum, at any n

_NEGLIGIBLE = -40.0


def _log_tail(mean: float, count: float) -> float:
    """Chernoff's bound on the log chance that a count with this mean is as far out as `count`."""
    return count * np.log(max(mean, 1e-300) / count) + count - mean if count else -mean


def _times(p: Floats, n: int, least: int) -> tuple[Floats, float]:
    """Nodes from when `least` clocks could have rung to when more than n surely have."""
    step = 0.5 / np.sqrt(n + 3)
    low = np.log(n - 0.5)
    high = np.log(40 / p.min())
    while high - low > step:
        middle = (low + high) / 2
        early = -np.expm1(-p * np.exp(middle)).sum() < n - 0.5
        low, high = (middle, high) if early else (low, middle)
    first = last = low
    while True:
        rung = -np.expm1(-p * np.exp(first)).sum()
        if rung < least and _log_tail(rung, least) < _NEGLIGIBLE:
            break
        first -= 4 * step
    while True:
        silent = np.exp(-p * np.exp(last)).sum()
        rung = len(p) - silent
        if rung > n and min(_log_tail(rung, n), _log_tail(silent, len(p) - n)) < _NEGLIGIBLE:
            break
        last += 4 * step
    return np.exp(np.arange(first, last + step / 2, step)), step


class Nodes(NamedTuple):
    """Pairs of a time and a root, with the weight of each in the integral of [ω^k]."""

    time: Floats
    root: Floats
    weight: Floats

    def terms(self, p: Floats) -> tuple[Floats, Floats, Floats]:
        """g, r = F ω / g and b = p (1 − F) / g, as units × nodes."""
        times, which = np.unique(self.time, return_inverse=True)
        exponent = -np.outer(p, times)
        silent = np.exp(exponent)[:, which]
        rung = -np.expm1(exponent)[:, which] * self.root
        g = silent + rung
        inverse = 1 / g
        return g, rung * inverse, p[:, None] * silent * inverse

    def chunks(self, units: int) -> Iterator[Nodes]:
        size = max(1, CACHED_CELLS // units)
        for start in range(0, len(self.time), size):
            yield Nodes(*(part[start : start + size] for part in self))


def _nodes(p: Floats, n: int, least: int, power: int) -> Nodes:
    """The nodes that integrate the coefficient of ω^power over time."""
    times, step = _times(p, n, least)
    parts = []
    for t in times:
        rung = -np.expm1(-p * t)
        spread = rung @ (1 - rung)
        order = int(min(len(p) + 1, abs(rung.sum() - power) + 10 * np.sqrt(spread) + 30)) | 1
        order = max(order, (power + 1) | 1) if order > len(p) else order
        angle = 2 * np.pi * np.arange(order // 2 + 1) / order
        angle = angle[(spread - 0.75) * (1 - np.cos(angle)) < -_NEGLIGIBLE]
        weight = np.where(angle > 0, 2, 1) * np.exp(-1j * power * angle) * t * step / order
        parts.append((np.full(len(angle), t), np.exp(1j * angle), weight))
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


class Clocks:
    """π_i and π_ij, as integrals over the time of the (n + 1)-th ring."""

    def __init__(self, p: Floats, n: int) -> None:
        self._p, self.inclusion = p, np.zeros(len(p))
        nodes = _nodes(p, n, n + 1, n)
        weights, hazards = [], []
        for chunk in nodes.chunks(len(p)):
            g, r, b = chunk.terms(p)
            weights.append(chunk.weight * g.prod(axis=0))
            hazards.append(b.sum(axis=0))
            self.inclusion += ((r * (hazards[-1] - b)) @ weights[-1]).real
        self._nodes = nodes._replace(weight=np.concatenate(weights))
        self._hazard = np.concatenate(hazards)
        everyone = np.arange(len(p))
        self._matrix = self._pairs(everyone, everyone) if len(p) <= 64 else None

    def _pairs(self, i: Ints, j: Ints) -> Floats:
        joint = np.zeros((len(i), len(j)))
        done = 0
        for chunk in self._nodes.chunks(len(j)):
            hazard = self._hazard[done : done + len(chunk.time)]
            done += len(chunk.time)
            (_, r, b), (_, s, c) = chunk.terms(self._p[i]), chunk.terms(self._p[j])
            r = r * chunk.weight
            joint += ((r * (hazard - b)) @ s.T - r @ (s * c).T).real
        return joint

    def joint(self, i: Ints, j: Ints) -> Floats:
        return self._pairs(i, j) if self._matrix is None else self._matrix[i[:, None], j]

    def cross(self, z: Floats) -> float:
        """Σ_{i≠j} π_ij z_i z_j, without the pairs."""
        total = 0.0
        for chunk in self._nodes.chunks(len(z)):
            _, r, b = chunk.terms(self._p)
            rz = r * z[:, None]
            first = rz.sum(axis=0)
            second = (rz * b).sum(axis=0)
            plain = first**2 - (rz * rz).sum(axis=0)
            hazardous = (rz * rz * b).sum(axis=0)
            pairs = b.sum(axis=0) * plain - 2 * (first * second - hazardous)
            total += (pairs @ chunk.weight).real
        return total


def _differences(z: Floats) -> Callable[[Floats, Floats], Floats]:
    """Δ(u, v) = Σ_i Σ_j u_i v_j (z_i − z_j)², for each column of u and v, in linear time."""
    powers = np.array([np.ones(len(z)), z, z * z])

    def delta(u: Floats, v: Floats) -> Floats:
        a, b = powers @ u, powers @ v
        return a[2] * b[0] - 2 * a[1] * b[1] + a[0] * b[2]

    return delta


def _scaled_e2(t: Floats) -> Floats:
    """e^t E₂(t)."""
    k = np.arange(1, 10)[:, None]
    near = np.minimum(t, 500)
    far = np.maximum(t, 500)
    series = (-factorial(k) * (-1 / far) ** k).sum(axis=0)
    return np.where(t < 500, np.exp(near) * expn(2, near), series)


def inverse_variance(p: Floats, n: int, y: Floats) -> float:
    """The variance of Sampford's estimator under inverse sampling: Pathak's (1964) (14)."""
    z = y / p - y.sum()
    if n == 1:
        return float(p @ z**2)
    delta, total = _differences(z), 0.0
    for chunk in _nodes(p, n, n - 1, n - 2).chunks(len(p)):
        g, _, b = chunk.terms(p)
        u = p[:, None] / g
        pairs = b.sum(axis=0) * delta(u, u) / 2 - delta(u * b, u)
        total += (pairs * g.prod(axis=0) @ (chunk.weight * _scaled_e2(chunk.time))).real
    return total


def des_raj_variance(p: Floats, n: int, y: Floats) -> float:
    """The variance of Des Raj's estimator: a pair counts until one of its units is drawn."""
    z = y / p - y.sum()
    delta, saved = _differences(z), 0.0
    times, step = _times(p, n, 1)
    for t in times if n > 1 else ():
        rung = -np.expm1(-p * t)
        e = p * np.exp(-p * t)
        reach = rung.sum() + 10 * np.sqrt(rung @ (1 - rung)) + 30
        if reach < n:
            value = (n - 1 - rung.sum()) * delta(p * e, e)
            value += delta(p * e * rung, e) + delta(p * e, e * rung)
        else:
            order = int(min(len(p) + 1, reach)) | 1
            roots = np.exp(2j * np.pi * np.arange(order // 2 + 1) / order)
            values = []
            for chunk in Nodes(np.full(len(roots), t), roots, roots).chunks(len(p)):
                g, _, b = chunk.terms(p)
                values.append(g.prod(axis=0) * delta(p[:, None] * b, b))
            coefficients = np.fft.irfft(np.concatenate(values).conj(), order)[: n - 1]
            value = coefficients @ np.arange(n - 1, 0, -1)
        saved += value * t * step
    return float(n * (p @ z**2) - saved) / n**2


# ----- closed forms for two draws, and the schemes

# Limits on the integrals' work: the units, plus this many for each stratum.
_STRATUM_COST = 200
_MOST_STEPS = 300


def _work(frame: FrameArrays, strata: Ints) -> int:
    return int((frame.count[strata] + _STRATUM_COST).sum())


def _odds(frame: FrameArrays) -> tuple[Floats, Floats]:
    """p/(1 − p), and its sum over the other units. One unit may hold nearly all the size."""
    p = frame.share
    large = p > 0.5
    odds = p / np.where(large, frame.spread(frame.sums(p * ~large)), 1 - p)
    others = frame.spread(frame.sums(odds * ~large))
    return odds, np.where(large, others, frame.spread(frame.sums(odds)) - odds)


def pair_inclusion(frame: FrameArrays) -> Floats:
    """π_i of two draws, one after the other: Rao (1961), (2.16)."""
    return frame.share * (1 + _odds(frame)[1])


def pair_joint(frame: FrameArrays) -> PairFunction:
    """π_ij of two draws: p_i p_j/(1 − p_j) + p_j p_i/(1 − p_i)."""
    p, odds = frame.share, _odds(frame)[0]

    def joint(i: Ints, j: Ints) -> Floats:
        (p_i, p_j), (r_i, r_j) = sides(p, i, j), sides(odds, i, j)
        return p_i * r_j + p_j * r_i

    return joint


def pair_cross(frame: FrameArrays, z: Floats) -> Floats:
    """Σ_{i≠j} π_ij z_i z_j of two draws, by stratum."""
    pz = frame.share * z
    rz = _odds(frame)[0] * z
    return 2 * frame.sums(rz * (frame.spread(frame.sums(pz)) - pz))


class DrawByDraw(Scheme):
    """One unit at a time, in proportion to `_working` sizes among the units left."""

    def _working(self, rest: FrameArrays) -> FrameArrays:
        return rest

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        position = earliest(rest, ring(self._working(rest).share, rng), rest.n)
        return Picks(position, order=runs(np.ones_like(rest.n), rest.n))

    def _clocks(self, rest: FrameArrays) -> list[Clocks]:
        working = self._working(rest)
        if _work(working, working.kinds()[0]) > MOST_INTEGRATED_UNITS:
            raise Refusal(
                f"The probabilities of scheme {self.name!r} with n > 2 take too much work: the "
                f"limit is {MOST_INTEGRATED_UNITS:,} units, counting {_STRATUM_COST} more per "
                "stratum",
                "Use estimator='murthy', which does not need them.",
            )
        return working.solve_each("clocks", Clocks)

    def _actual(self, rest: FrameArrays) -> Floats:
        """The inclusion probabilities that drawing on the working sizes gives."""
        if (rest.n <= 2).all():
            working = self._working(rest)
            return np.where(rest.spread(rest.n == 1), working.share, pair_inclusion(working))
        return np.minimum(np.concatenate([c.inclusion for c in self._clocks(rest)]), 1)

    def _joint(self, rest: FrameArrays) -> PairFunction:
        if (rest.n <= 2).all():
            return pair_joint(self._working(rest))
        return stratum_by_stratum(rest, [clocks.joint for clocks in self._clocks(rest)])

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        if (rest.n <= 2).all():
            return pair_cross(self._working(rest), z)
        return np.array([c.cross(z[rest.span(h)]) for h, c in enumerate(self._clocks(rest))])


def _murthy_samples(size: Floats, samples: Ints) -> tuple[Floats, Floats]:
    p = size[samples] / size.sum()
    return murthy_weights(p, np.maximum(1 - p.sum(axis=1), size.min() / size.sum()))


class Successive(DrawByDraw):
    name = "successive"
    words = "draw-by-draw PPS sampling"
    estimators: ClassVar[tuple[str, ...]] = ("murthy", "des_raj", "ht", "ratio", "unweighted")
    ranked: ClassVar[tuple[str, ...]] = ("des_raj", "ht")
    records: ClassVar[tuple[str, ...]] = ("draw",)
    proportional = False

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return self._actual(rest)

    def has_weights(self, draw: Draw, sized: bool, planned: bool) -> bool:
        return draw.total_size is not None or super().has_weights(draw, sized, planned)

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        if estimator == "ht":
            return super().rule(draw, estimator, variance)
        no_other_variance(f"the {estimator} estimator", variance, ", or pass estimator='ht'")
        return murthy(draw) if estimator == "murthy" else des_raj(draw)

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if method == "series":
            return None
        if estimator != "ht" and (rest.n == 1).all():
            return Truth(rest.sums(y), one_draw_variance(rest, y), 1 / rest.share)
        if estimator == "murthy":
            most = 4_000_000 if (rest.n <= 2).all() else 500_000 if method else 100_000
            return enumerated_truth(rest, y, _murthy_samples, most)
        if _work(rest, np.arange(len(rest.n))) > MOST_INTEGRATED_UNITS / 10:
            return None
        if estimator == "ht":
            return super()._truth(rest, y, estimator, method)
        integral = des_raj_variance if estimator == "des_raj" else inverse_variance
        spans = map(rest.span, range(len(rest.n)))
        variance = [integral(rest.share[s], n, y[s]) for s, n in zip(spans, rest.n, strict=True)]
        return Truth(rest.sums(y), np.maximum(variance, 0))


class Inverse(Successive):
    name = "inverse"
    words = "inverse PPS sampling"
    estimators = ("hansen_hurwitz", "murthy", "des_raj", "ht", "ratio", "unweighted")
    ranked = ()
    records = ("hits", "draw")

    def check_first_stage(self, frame: FrameArrays) -> None:
        frame.refuse(
            (frame.n >= self.drawable(frame)) & (frame.n > 0),
            "Scheme 'inverse' waits for an (n + 1)-th unit of positive size, and there is none",
            "Lower n, or use scheme='successive'.",
        )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        clocks = ring(rest.share, rng)
        drawn = earliest(rest, clocks, rest.n + 1)
        last = starts(rest.n + 1) + rest.n
        position = np.delete(drawn, last)
        # The repeats that fall between a unit's first draw and the end, without waiting for them.
        waited = np.repeat(clocks[drawn[last]], rest.n) - clocks[position]
        hits = 1 + rng.poisson(np.minimum(rest.share[position] * waited, 1e17))
        return Picks(position, hits, runs(np.ones_like(rest.n), rest.n))

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        if estimator != "hansen_hurwitz":
            return super().rule(draw, estimator, variance)
        if draw.hits is None:
            raise Refusal(
                "Sampford's estimator for scheme 'inverse' needs how often each unit was drawn",
                "Name that column in Stage(hits=...), or use estimator='murthy'.",
            )
        whole = (draw.undrawn_share == 0)[draw.stratum]  # a stratum too small to wait in
        certain = whole.astype(float)
        expected = np.where(whole, draw.hits, draw.sums(draw.hits)[draw.stratum] * draw.share)
        rule = hansen_hurwitz("Sampford's inverse-sampling", draw, expected, variance)
        form = rule.form()._replace(terms=[between_draws(draw.stratum, certain, draw.hits)])
        # One distinct unit says nothing of the variance, however often it came up.
        hits = np.where(draw.n[draw.stratum] == 1, 1, draw.hits)
        lower = None if rule.given_lower_share is None else certain
        return replace(
            rule, fraction=certain, form=lambda: form, hits=hits, given_lower_share=lower
        )


def _revise(target: Floats, actual: Floats, working: Floats) -> Floats:
    """A step toward the sizes that give π = target. Quicker than working · target / actual."""
    return working * np.log1p(-target) / np.log1p(-np.minimum(actual, 1 - 1e-15))


def _revised_sizes(share: Floats, n: int) -> Floats:
    working = share
    for _ in range(_MOST_STEPS if n > 1 else 0):
        actual = Clocks(working, n).inclusion
        if np.abs(actual / (n * share) - 1).max() < 1e-11:
            return working
        working = _revise(n * share, actual, working)
        working /= working.sum()
    return share if n == 1 else share * np.nan


class YatesGrundy(DrawByDraw):
    name = "yates_grundy"
    words = "Yates and Grundy's draw-by-draw PPS scheme"
    revises_sizes = True

    def _check(self, rest: FrameArrays) -> None:
        if (rest.n > 2).any() and _work(rest, rest.kinds()[0]) > MOST_REVISED_UNITS:
            raise Refusal(
                "Revising the sizes for scheme 'yates_grundy' with n > 2 takes too much work: the "
                f"limit is {MOST_REVISED_UNITS:,} units, counting {_STRATUM_COST} more per stratum",
                USE_SAMPFORD,
            )

    def _working(self, rest: FrameArrays) -> FrameArrays:
        return rest.memo("revised", lambda: self._converge(rest))

    def revised_sizes(self, rest: FrameArrays) -> Floats:
        return self._working(rest).share

    def _converge(self, rest: FrameArrays) -> FrameArrays:
        if (rest.n > 2).any():
            working = rest.resized(np.concatenate(rest.solve_each("revise", _revised_sizes)))
            missed = np.isnan(working.size)
        else:
            working = rest
            target = self._inclusion(rest)
            two = rest.spread(rest.n == 2)
            for _ in range(_MOST_STEPS):
                actual = np.where(two, pair_inclusion(working), target)
                missed = np.abs(actual / target - 1) > 1e-12
                if not missed.any():
                    break
                working = rest.resized(_revise(target, actual, working.share))
        rest.refuse(
            rest.sums(missed) > 0,
            f"The revised sizes of scheme 'yates_grundy' did not converge in {_MOST_STEPS} steps",
            USE_SAMPFORD,
        )
        return working


class Quadratic(DrawByDraw):
    name = "ht_quadratic"
    words = "Horvitz and Thompson's quadratic PPS scheme"
    revises_sizes = True
    proportional = False

    def _check(self, rest: FrameArrays) -> None:
        require_two(self.name, rest)
        rest.refuse_units(
            rest.share > 0.25 + 1e-15,
            "Scheme 'ht_quadratic' cannot take a unit with over a quarter of its stratum's size",
            USE_SAMPFORD,
        )

    def _working(self, rest: FrameArrays) -> FrameArrays:
        # 1 − √(1 − 4p), in a form that does not cancel.
        return rest.resized(rest.share / (1 + np.sqrt(np.maximum(1 - 4 * rest.share, 0))))

    def revised_sizes(self, rest: FrameArrays) -> Floats:
        return self._working(rest).share

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return self._actual(rest)
