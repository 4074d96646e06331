"""Simple random sampling, and samples known only by their probabilities or weights."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, divide
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import equal_draw
from pydesign.schemes._forms import Form, PairFunction, between_draws
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._pairs import by_block
from pydesign.schemes._variances import SUCCESSIVE


def _mean_within(draw: Draw, values: Floats) -> Floats:
    return divide(draw.sums(values), draw.n)[draw.stratum]


class SimpleRandom(Scheme):
    name = "srs"
    words = "simple random sampling"
    estimators = ("ht", "ratio", "regression", "hartley_ross", "unweighted")
    ranked = ("ratio", "regression", "hartley_ross")
    proportional = needs_size = False
    draws_zero_size = equal = True

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(equal_draw(rest, rest.n, rng))

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return rest.spread(rest.n / rest.count)

    def _pair(self, rest: FrameArrays) -> Floats:
        return rest.n / rest.count * (rest.n - 1) / (rest.count - 1)

    def _joint(self, rest: FrameArrays) -> PairFunction:
        pair = self._pair(rest)
        return lambda i, j: by_block(rest, pair, j) * np.ones((i.shape[1], j.shape[1]))

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        return self._pair(rest) * (rest.sums(z) ** 2 - rest.sums(z * z))

    def _probabilities(self, draw: Draw) -> Floats:
        if draw.probs is None and draw.population is not None:
            return divide(draw.n, draw.population)[draw.stratum]
        return super()._probabilities(draw)

    def _fraction(self, draw: Draw, pi: Floats) -> Floats:
        return pi if draw.population is None else divide(draw.n, draw.population)[draw.stratum]

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        # Yates and Grundy's, Horvitz and Thompson's and Brewer's forms coincide here.
        equal = draw.probs is None or np.allclose(draw.probs, _mean_within(draw, pi), 1e-3, 0)
        words = "the SRS formula" + ("" if equal else " on other probabilities than n/N")
        return Form([between_draws(draw.stratum, pi)], words, bool(equal), "srs")


class Unnamed(Scheme):
    """A stage drawn elsewhere by a scheme that nobody named."""

    name = "unnamed"
    words = "given probabilities or weights"
    estimators = ("ht", "unweighted")
    variances = (*Scheme.variances, SUCCESSIVE)
    proportional = needs_size = False
    draws_zero_size = True

    def _default_variance(self, draw: Draw) -> str:
        if draw.joint is not None:
            return "yg"
        return "wr" if draw.fraction is None else "brewer"

    def _probabilities(self, draw: Draw) -> Floats:
        return np.ones(len(draw.stratum)) if draw.probs is None else draw.probs

    def _fraction(self, draw: Draw, pi: Floats) -> Floats:
        if draw.fraction is not None:
            return draw.fraction[draw.stratum]
        return np.zeros(len(pi)) if draw.probs is None else pi

    def _selection_order(self, draw: Draw) -> Ints | None:
        return draw.order

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        if draw.fraction is not None:
            words = "the SRS formula, uncorrected where the population has no limit"
            return Form([between_draws(draw.stratum, pi)], words, False, "srs")
        if draw.probs is None:
            raise Refusal(
                f"variance={variance!r} needs the stage's probabilities, and weights do not "
                "give them",
                "Declare the sample with probs or fpc, or leave variance out.",
            )
        return super()._form(draw, pi, variance)
