"""The pivotal method in the frame's order (Deville and Tillé 1998).

The first two undecided units meet. One takes as much of their total probability as it can hold,
the other keeps what is left, and the chances leave each one's expectation unchanged.

That is the same as one draw in each interval (k, k + 1) of the running sum of π (Chauvet 2012).
The unit that straddles k has a length a before it and b after. Unless it has just been drawn, it
is taken with chance b/(1 − a); otherwise the draw is a uniform point of (k + b, k + 1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, divide, runs, starts
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import FrameArrays, Picks
from pydesign.schemes._pairs import sides
from pydesign.schemes.ordered._in_order import InOrder, right_ends


class Straddlers(NamedTuple):
    """The units that lie across 1, 2, … n − 1. One that ends on a whole number has b = 0."""

    interval: Ints  # the one that it reaches into, counted through all the strata
    unit: Ints
    before: Floats  # a
    after: Floats  # b


def _joined_line(rest: FrameArrays, pi: Floats) -> tuple[Floats, Straddlers]:
    """The units' right ends on one line through all the strata, and the straddlers."""
    offset, ends = starts(rest.n), right_ends(rest)
    joined = ends + rest.spread(offset)
    interval = runs(offset + 1, rest.n - 1)
    unit = np.searchsorted(joined, interval, side="left")
    after = np.clip(ends[unit] - runs(np.ones_like(rest.n), rest.n - 1), 0, pi[unit])
    return joined, Straddlers(interval, unit, pi[unit] - after, after)


class Pivotal(InOrder):
    name = "pivotal"
    words = "the ordered pivotal method"

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        ends, straddlers = _joined_line(rest, self._inclusion(rest))
        count = int(rest.n.sum())
        intervals = np.arange(count)
        entering = np.full(count, -1)
        taken_up = np.zeros(count)
        chance = np.zeros(count)
        entering[straddlers.interval] = straddlers.unit
        taken_up[straddlers.interval] = straddlers.after
        chance[straddlers.interval] = divide(straddlers.after, 1 - straddlers.before)
        wins = rng.random(count) < chance  # the entering unit, if it is still there to be taken

        points = intervals + taken_up + rng.random(count) * (1 - taken_up)
        stratum = np.repeat(np.arange(len(rest.n)), rest.n)
        # Rounding must not carry a point back to the entering unit, or out of its interval.
        leaving = np.append(entering[1:], -1)
        last = np.where(leaving >= 0, leaving, (rest.start + rest.count - 1)[stratum])
        pointed = np.clip(np.searchsorted(ends, points, side="right"), entering + 1, last)

        # An interval draws its leaving unit if the point lies there and the entering unit is not
        # taken. Where that unit wins, this turns on whether the interval before drew it. So the
        # answer carries forward from the last interval in which it was settled.
        on_leaving = pointed == leaving
        settled = ~(on_leaving & wins)
        draws_leaving = on_leaving[np.maximum.accumulate(intervals * settled)]
        takes_entering = wins & ~np.roll(draws_leaving, 1)
        return Picks(np.where(takes_entering, entering, pointed))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        """π_i π_j − L_i R_j Π ab/((1 − a)(1 − b)), over the straddlers between i and j > i."""
        pi = self._inclusion(rest)
        _, unit, a, b = _joined_line(rest, pi)[1]
        as_first, as_second = pi.copy(), pi.copy()  # L and R
        as_first[unit] = b * (1 - pi[unit]) / (1 - b)
        as_second[unit] = a * (1 - pi[unit]) / (1 - a)
        log_factor = np.zeros(len(pi))
        log_factor[unit] = np.log(np.maximum(a * b / ((1 - a) * (1 - b)), 1e-20))
        through = rest.running_sums(log_factor)

        def joint(i: Ints, j: Ints) -> Floats:
            first = np.minimum(i[:, :, None], j[:, None, :])
            second = np.maximum(i[:, :, None], j[:, None, :])
            between = np.exp(np.minimum(through[second - 1] - through[first], 0))
            product = np.multiply(*sides(pi, i, j))
            both = product - as_first[first] * as_second[second] * between
            return np.where(both > 1e-12 * product, both, 0.0)

        return joint
