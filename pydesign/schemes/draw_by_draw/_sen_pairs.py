"""Sen's scheme: n/2 independent draw-by-draw pairs, each from the whole stratum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, runs, starts
from pydesign.schemes._base import USE_SAMPFORD, Scheme, Truth, by_block, no_other_variance, sides
from pydesign.schemes._draws import Line, independent_draws
from pydesign.schemes._forms import Form, PairFunction, Pairs, StageEstimator
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes.draw_by_draw._successive import Successive, pair_inclusion, pair_joint
from pydesign.schemes.simple._replacement import both_ever_drawn, ever_drawn


class SenPairs(Scheme):
    name = "sen_pairs"
    words = "Sen's independent PPS pairs"
    estimators = ("sen_pairs",)
    proportional = False
    replaces = lists_repeats = True
    records = ("draw",)

    def _check(self, rest: FrameArrays) -> None:
        rest.refuse(
            (rest.n % 2 == 1) | (rest.count < 2),
            "Scheme 'sen_pairs' draws pairs, so n must be even and two units must have a size",
            USE_SAMPFORD,
        )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        pairs = rest.n // 2
        strata = np.repeat(np.arange(len(pairs)), pairs)
        line = Line(rest, rest.share)
        first = line.locate(strata, rng.random(len(strata)))
        # A unit with most of the size could be redrawn for ever, so its partner comes from a
        # line without it. For any other unit a redraw succeeds at least half the time.
        large = rest.share > 0.5
        second, pending = first.copy(), np.flatnonzero(~large[first])
        if large[first].any():
            count = np.bincount(strata[large[first]], minlength=len(pairs))
            second[large[first]] = independent_draws(rest, rest.size * ~large, count, rng)
        while len(pending):
            second[pending] = line.locate(strata[pending], rng.random(len(pending)))
            pending = pending[second[pending] == first[pending]]
        number = runs(np.ones_like(pairs), pairs)
        return Picks(np.concatenate([first, second]), order=np.tile(number, 2))

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return ever_drawn(pair_inclusion(rest), rest.spread(rest.n // 2))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        one, both = pair_inclusion(rest), pair_joint(rest)
        return lambda i, j: both_ever_drawn(
            *sides(one, i, j), both(i, j), by_block(rest, rest.n // 2, j)
        )

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        one = Scheme._truth(Successive(), replace(rest, n=np.full_like(rest.n, 2)), y, "ht", method)
        if one is None or one.square_weight is None:
            return None
        pairs = rest.n // 2
        return Truth(one.mean, one.variance / pairs, one.square_weight / rest.spread(pairs))

    def _pair(self, draw: Draw) -> Ints:
        if draw.order is None:
            raise Refusal(
                "Scheme 'sen_pairs' needs the number of the pair that each unit was drawn in",
                "Name that column in Stage(draw=...).",
            )
        return starts(draw.n // 2)[draw.stratum] + draw.order - 1

    def check_sample(self, draw: Draw) -> None:
        pair = self._pair(draw)
        position = draw.framed("Scheme 'sen_pairs'")[1]
        assert draw.order is not None
        wrong = (draw.order > draw.n[draw.stratum] // 2) | (np.bincount(pair)[pair] != 2)
        wrong |= np.bincount(pair, position)[pair] == 2 * position
        draw.refuse(
            draw.sums(wrong) > 0,
            "`draw` must number the pairs from 1 to n/2, with two different units in each",
            "Check the column.",
        )

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        no_other_variance("scheme 'sen_pairs'", variance)
        pair = self._pair(draw)
        frame, position = draw.framed("Scheme 'sen_pairs'")
        split = self.split(frame)
        place = split.locate(position)
        one, both = pair_inclusion(split.rest)[place], pair_joint(split.rest)

        def g(i: Ints, j: Ints) -> Floats:
            return np.multiply(*sides(one, i, j)) / both(place[i], place[j]) - 1

        form = Form([Pairs(pair, g)], "Yates–Grundy within each pair")
        weights = 2 / (draw.n[draw.stratum] * one)
        fraction = np.minimum(one, 1 - 1e-15)
        return StageEstimator(
            "Sen's mean of pairs", weights, fraction, lambda: form, lower_share=one
        )
