"""Elementary draws, each for all of a frame's strata at once. They return positions."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, runs, starts
from pydesign.schemes._frame import FrameArrays


class SizeLine:
    """The frame's units laid end to end, each as long as its weight."""

    def __init__(self, frame: FrameArrays, weight: Floats) -> None:
        self._ends = np.cumsum(weight)
        self._first, self._last = frame.start, frame.start + frame.count - 1
        top = self._ends[self._last]
        self._base = np.concatenate([[0.0], top[:-1]])
        self.length = top - self._base

    def locate(self, strata: Ints, fractions: Floats, sort: bool = False) -> Ints:
        """The units that lie at these fractions of their strata. To sort, strata must ascend."""
        points = self._base[strata] + fractions * self.length[strata]
        if sort:
            points.sort()
        found = np.searchsorted(self._ends, points, side="right")
        return np.minimum(np.maximum(found, self._first[strata]), self._last[strata])


def independent_draws(frame: FrameArrays, weight: Floats, n: Ints, rng: Generator) -> Ints:
    """n draws with replacement in each stratum, in proportion to `weight`."""
    strata = np.repeat(np.arange(len(n)), n)
    # Shares, so that a stratum of small sizes loses no precision beside one of large sizes.
    line = SizeLine(frame, weight / frame.spread(frame.sums(weight)))
    return line.locate(strata, rng.random(len(strata)))


def one_each(frame: FrameArrays, weight: Floats, rng: Generator) -> Ints:
    return independent_draws(frame, weight, np.ones(len(frame.count), dtype=int), rng)


def systematic_draw(frame: FrameArrays, pi: Floats, rng: Generator) -> Ints:
    strata = np.repeat(np.arange(len(frame.n)), frame.n)
    step = runs(np.zeros_like(frame.n), frame.n)
    fractions = (rng.random(len(frame.n))[strata] + step) / frame.n[strata]
    return SizeLine(frame, pi).locate(strata, fractions)


def shuffle(frame: FrameArrays, rng: Generator) -> Ints:
    """A random order of the units within each stratum."""
    order: Ints = np.empty(len(frame.size), dtype=int)
    for _, units in frame.batches():
        if units.size == len(order):
            return rng.permuted(units, axis=1, out=units).ravel()
        order[units] = rng.permuted(units, axis=1)
    return order


def earliest(frame: FrameArrays, clocks: Floats, n: Ints) -> Ints:
    """The n units of each stratum whose clocks ring first, in that order.

    Quickest when about t clocks of a stratum ring by time t, for then few need sorting.
    """
    horizon = np.where(frame.count <= 2 * n + 10, np.inf, 1.5 * n + 10.0)
    growth = 4.0
    while True:
        rung = np.flatnonzero(clocks <= frame.spread(horizon))
        stratum = frame.strata_of(rung)
        count = np.bincount(stratum, minlength=len(n))
        if (count >= n).all():
            return rung[np.lexsort((clocks[rung], stratum))][runs(starts(count), n)]
        horizon[count < n] *= growth
        growth = growth**2 if growth < 1e3 else np.inf


def ring(share: Floats, rng: Generator) -> Floats:
    """Exponential clocks: they ring in the order of a draw-by-draw sample ∝ share."""
    return rng.standard_exponential(len(share)) / share


def equal_draw(frame: FrameArrays, n: Ints, rng: Generator, including: Ints | None = None) -> Ints:
    """A simple random sample, filled up around the units in `including`."""
    clocks = rng.random(len(frame.size)) * frame.spread(frame.count)
    if including is not None:
        clocks[including] = -1.0
    return earliest(frame, clocks, n)
