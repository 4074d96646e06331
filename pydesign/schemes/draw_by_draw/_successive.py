"""Draw-by-draw sampling, on the sizes as given or on revised ones, and inverse sampling.

Give each unit an exponential clock whose rate is its share. The clocks ring in the order of a
draw-by-draw sample, so one pass over the frame draws it. Two draws have closed forms for π_i and
π_ij, and more need the integrals of `_clocks`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, runs, starts
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._draws import earliest, ring
from pydesign.schemes._enumeration import enumerated_truth
from pydesign.schemes._forms import PairFunction, StageEstimator, between_draws
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._messages import USE_SAMPFORD, no_other_variance, require_two
from pydesign.schemes._pairs import sides, stratum_by_stratum
from pydesign.schemes.draw_by_draw._clocks import Clocks, des_raj_variance, inverse_variance
from pydesign.schemes.draw_by_draw._murthy import des_raj, murthy, murthy_weights
from pydesign.schemes.simple._replacement import hansen_hurwitz, one_draw_variance

# Limits on the integrals' work: the units, plus this many for each stratum.
_STRATUM_COST = 200
_MOST_INTEGRATED, _MOST_REVISED = 300_000, 30_000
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
    p, odds = frame.share, _odds(frame)[0]

    def joint(i: Ints, j: Ints) -> Floats:
        (p_i, p_j), (r_i, r_j) = sides(p, i, j), sides(odds, i, j)
        return p_i * r_j + p_j * r_i

    return joint


def pair_cross(frame: FrameArrays, z: Floats) -> Floats:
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
        if _work(working, working.kinds()[0]) > _MOST_INTEGRATED:
            raise Refusal(
                f"The probabilities of scheme {self.name!r} with n > 2 take too much work: the "
                f"limit is {_MOST_INTEGRATED:,} units, counting {_STRATUM_COST} more per stratum",
                "Use estimator='murthy', which does not need them.",
            )
        return working.solve_each("clocks", Clocks)

    def _actual(self, rest: FrameArrays) -> Floats:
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
        if _work(rest, np.arange(len(rest.n))) > _MOST_INTEGRATED / 10:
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
        if (rest.n > 2).any() and _work(rest, rest.kinds()[0]) > _MOST_REVISED:
            raise Refusal(
                "Revising the sizes for scheme 'yates_grundy' with n > 2 takes too much work: the "
                f"limit is {_MOST_REVISED:,} units, counting {_STRATUM_COST} more per stratum",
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
