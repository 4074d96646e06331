"""Systematic sampling in the frame's order."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints
from pydesign.schemes._base import Scheme, Truth, sides
from pydesign.schemes._draws import systematic_draw
from pydesign.schemes._forms import Form, PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes.proportional._sampford import Sampford


def overlap(a: Floats, b: Floats, gap: Floats) -> Floats:
    """How much two arcs of a unit circle share, if the second starts `gap` after the first."""
    return np.clip(a - gap, 0, b) + np.clip(gap + b - 1, 0, a)


def _left_ends(frame: FrameArrays, pi: Floats) -> Floats:
    ends = np.empty(len(pi))
    for _, units in frame.batches():
        ends[units] = np.cumsum(pi[units], axis=1) - pi[units]
    return ends


class Systematic(Scheme):
    name = "systematic"
    words = "systematic sampling"
    variances = ("brewer", "wr")
    needs_size = False

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(systematic_draw(rest, self._inclusion(rest), rng))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        pi = self._inclusion(rest)
        ends = _left_ends(rest, pi)

        def joint(i: Ints, j: Ints) -> Floats:
            first, second = sides(ends, i, j)
            a, b = sides(pi, i, j)
            shared = overlap(a, b, (second - first) % 1)
            return np.where(shared > 1e-13, shared, 0.0)

        return joint

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if estimator != "ht" or method == "series":
            return None
        pi, total = self._inclusion(rest), rest.sums(y)
        z, ends = y / pi, _left_ends(rest, pi)
        variance = np.empty(len(total))
        for strata, units in rest.batches():
            # As the start runs from 0 to 1, the estimate jumps where a point enters a new unit.
            where = ends[units] % 1
            order = np.argsort(where, axis=1, kind="stable")
            jumps = np.take_along_axis(z[units] - np.roll(z[units], 1, axis=1), order, axis=1)
            level = np.cumsum(jumps, axis=1)
            chance = np.diff(np.take_along_axis(where, order, axis=1), axis=1, append=1.0)
            level -= (chance * level).sum(axis=1, keepdims=True)
            variance[strata] = (chance * level**2).sum(axis=1)
        return Truth(total, variance, 1 / pi)

    def assumed_joint(self, frame: FrameArrays) -> PairFunction:
        return Sampford().joint(frame)  # Brewer's formula is for schemes like it

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        words = "Brewer's approximation (systematic sampling has no unbiased formula)"
        return super()._form(draw, pi, variance)._replace(words=words)
