"""Sen's scheme: n/2 independent draw-by-draw pairs, each from the whole stratum.

The estimate is the mean of the pairs' Horvitz–Thompson estimates. A stratum with a single unit
has no pair, and a later stage takes that unit with certainty.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Array, Bools, Floats, Ints, runs, starts
from pydesign.schemes._base import Scheme, Truth, whole_numbers
from pydesign.schemes._draws import SizeLine, independent_draws
from pydesign.schemes._forms import Form, PairFunction, Pairs, StageEstimator, Term
from pydesign.schemes._frame import AboutColumn, Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._messages import USE_SAMPFORD, no_other_variance
from pydesign.schemes._pairs import by_block, sides
from pydesign.schemes.draw_by_draw._successive import Successive, pair_inclusion, pair_joint
from pydesign.schemes.simple._replacement import both_ever_drawn, ever_drawn


class SenPairs(Scheme):
    name = "sen_pairs"
    words = "Sen's independent PPS pairs"
    estimators = ("sen_pairs",)
    proportional = False
    replaces = lists_repeats = True
    records = ("draw",)

    def most_draws(self, drawable: Array) -> Array:
        return np.where(drawable > 1, np.inf, drawable)

    def read_order(self, stratum: Ints, numbers: Floats) -> Ints:
        return whole_numbers(stratum, numbers)

    def _certain(self, frame: FrameArrays) -> Bools:
        return frame.spread(self.drawable(frame) == 1)

    def _check(self, rest: FrameArrays) -> None:
        problem = "Scheme 'sen_pairs' draws pairs, so n must be even"
        rest.refuse(rest.n % 2 == 1, problem, USE_SAMPFORD)

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        pairs = rest.n // 2
        strata = np.repeat(np.arange(len(pairs)), pairs)
        line = SizeLine(rest, rest.share)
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

    def _pairs(self, draw: Draw) -> tuple[Ints, Ints, Ints]:
        """The sampled units that were drawn in pairs, their positions, and their pairs."""
        if draw.order is None:
            raise Refusal(
                "Scheme 'sen_pairs' needs the number of the pair that each unit was drawn in",
                "Name that column in Stage(draw=...).",
            )
        frame, position = draw.framed("Scheme 'sen_pairs'")
        place = self.split(frame).locate(position)
        units = np.flatnonzero(place >= 0)
        pair = starts(draw.n // 2)[draw.stratum] + draw.order - 1
        return units, place[units], pair[units]

    def check_sample(self, draw: Draw) -> None:
        units, place, pair = self._pairs(draw)
        stratum = draw.stratum[units]
        beyond = pair >= np.cumsum(draw.n // 2)[stratum]
        pair = np.where(beyond, 0, pair)
        not_two = np.bincount(pair, ~beyond)[pair] != 2
        same_unit = np.bincount(pair, place)[pair] == 2 * place
        draw.refuse(
            np.bincount(stratum, beyond | not_two | same_unit) > 0,
            AboutColumn(
                "", "draw", " must number the pairs from 1 to n/2, with two different units in each"
            ),
            "Check the column.",
        )

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        no_other_variance("scheme 'sen_pairs'", variance)
        units, place, pair = self._pairs(draw)
        rest = self.split(draw.framed("Scheme 'sen_pairs'")[0]).rest
        weights, fraction, in_a_pair = np.ones((3, len(draw.stratum)))
        terms: list[Term] = []
        if len(units):
            one, both = pair_inclusion(rest)[place], pair_joint(rest)

            def g(i: Ints, j: Ints) -> Floats:
                return np.multiply(*sides(one, i, j)) / both(place[i], place[j]) - 1

            terms.append(Pairs(pair, g, units=units))
            weights[units] = 2 / (draw.n[draw.stratum[units]] * one)
            fraction[units] = np.minimum(one, 1 - 1e-15)
            in_a_pair[units] = one
        form = Form(terms, "Yates–Grundy within each pair", name="yg")
        return StageEstimator(
            "Sen's mean of pairs", weights, fraction, lambda: form, given_lower_share=in_a_pair
        )
