"""Independent draws with replacement, and Hansen and Hurwitz's estimator.

The estimate is the mean of y/p over the n draws, and its variance is their sample variance over n.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._draws import independent_draws
from pydesign.schemes._forms import Form, PairFunction, StageEstimator, between_draws
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes._messages import no_other_variance
from pydesign.schemes._pairs import by_block, sides


def one_draw_variance(frame: FrameArrays, y: Floats) -> Floats:
    """Σ p (y/p − Y)² in each stratum."""
    return frame.sums(frame.share * (y / frame.share - frame.spread(frame.sums(y))) ** 2)


def ever_drawn(chance: Floats, tries: Ints) -> Floats:
    with np.errstate(divide="ignore"):
        return -np.expm1(tries * np.log1p(-np.minimum(chance, 1)))


def both_ever_drawn(a: Floats, b: Floats, both: Floats | float, tries: Ints) -> Floats:
    """The chance of meeting two units, if one try has chances a, b, and `both` for the two."""
    # Written as π_i π_j plus a covariance, since the textbook sum cancels for small chances.
    neither = (1 - a) * (1 - b)
    excess = np.divide(both - a * b, neither, out=np.zeros_like(neither), where=neither > 0)
    covariance = -(neither**tries) * ever_drawn(-excess, tries)
    return ever_drawn(a, tries) * ever_drawn(b, tries) + covariance


def hansen_hurwitz(name: str, draw: Draw, expected: Floats, variance: str | None) -> StageEstimator:
    """The mean of y/p over the draws, given each unit's expected number of hits."""
    if variance != "wr":
        no_other_variance(f"the {name} estimator", variance)
    none = np.zeros(len(expected))
    hits = draw.hits
    # Without hits each listed unit is a draw with its own subsample, which the form takes in.
    complete = hits is None
    term = between_draws(draw.stratum, none, hits)
    form = Form([term], "the with-replacement formula", complete or variance != "wr", "wr")
    weights = 1 / expected if hits is None else hits / expected
    lower = none if complete or variance == "wr" else None
    return StageEstimator(name, weights, none, lambda: form, hits, lower)


class WithReplacement(Scheme):
    name = "with_replacement"
    words = "sampling with replacement"
    estimators = ("hansen_hurwitz",)
    proportional = needs_size = False
    replaces = draws_singly = True
    records = ("hits",)

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        drawn = independent_draws(rest, rest.size, rest.n, rng)
        position, hits = np.unique(drawn, return_counts=True)
        return Picks(position, hits)

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return ever_drawn(rest.share, rest.spread(rest.n))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        return lambda i, j: both_ever_drawn(*sides(rest.share, i, j), 0, by_block(rest, rest.n, j))

    def expected_random_draws(self, frame: FrameArrays) -> Floats:
        return frame.spread(frame.n) * frame.share

    def one_draw_multiple(self, frame: FrameArrays) -> Floats:
        return 1 / frame.n

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if method == "series":
            return None
        square = 1 + (1 / rest.share - 1) / rest.spread(rest.n)
        return Truth(rest.sums(y), one_draw_variance(rest, y) / rest.n, square)

    def probabilities_from_sizes(self, draw: Draw) -> Floats:
        return draw.n[draw.stratum] * draw.share

    def _probabilities(self, draw: Draw) -> Floats:
        """The expected number of hits."""
        if draw.frame is not None:
            return self.probabilities_from_sizes(draw)
        return super()._probabilities(draw)

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        return hansen_hurwitz("Hansen–Hurwitz", draw, self._probabilities(draw), variance)
