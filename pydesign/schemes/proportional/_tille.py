"""Tillé's (1996) elimination scheme.

Let π(i|k) = min(1, λ_k π_i) be the probabilities ∝ size of a sample of k units. Starting from the
whole stratum, step k = N − 1, …, n eliminates one unit, with chances 1 − π(i|k)/π(i|k + 1).

No loop over the steps is needed. Number the units from the largest, with T_i = Σ_{j≥i} π_j. Unit i
stops being certain at step e_i = ⌈i − 1 + T_i/π_i⌉ − 1. If it survives that step it joins a pool,
whose members all run the same risk from then on.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints
from pydesign.schemes._base import Scheme
from pydesign.schemes._forms import Form, PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes._messages import with_impossible_pairs


def _largest_first(values: Floats) -> Ints:
    """A stable descending order of each row. Without ties it takes half the usual time."""
    order = np.argsort(-values, axis=1)
    descending = np.take_along_axis(values, order, axis=1)
    falls = descending[:, 1:] < descending[:, :-1]
    if falls.all():
        return order
    # That sort leaves ties in an order that depends on the processor, so they are sorted again.
    width = values.shape[1]
    order[:, 1:] += np.cumsum(falls, axis=1) * width
    return np.sort(order, axis=1) % width


class Eliminations:
    """A frame with each stratum's units from the largest to the smallest.

    A stratum has as many slots as units, so arrays by step keep step k in slot k − 1.
    """

    def __init__(self, rest: FrameArrays, pi: Floats) -> None:
        self.frame = rest
        self.source = np.empty(len(pi), dtype=int)  # each unit's position in the frame
        self.pi, self.tail = np.empty((2, len(pi)))  # π_i and T_i
        self.step = np.empty(len(pi), dtype=int)  # e_i
        for strata, units in rest.batches():
            order = units[:, :1] + _largest_first(pi[units])
            descending, count = pi[order], units.shape[1]
            tail = np.cumsum(descending[:, ::-1], axis=1)[:, ::-1]
            number = np.arange(1, count + 1)
            step = np.ceil((number - 1 + tail / descending) * (1 - 1e-13)) - 1
            # These bounds, and the ascent, hold in theory. Rounding must not break them.
            step = np.minimum(np.maximum(step, np.maximum(number, rest.n[strata, None])), count - 1)
            self.source[units], self.pi[units], self.tail[units] = order, descending, tail
            self.step[units] = np.maximum.accumulate(step, axis=1)
        self.first = rest.spread(rest.start)  # the first slot of each unit's stratum
        self.number = np.arange(1, len(pi) + 1) - self.first  # i, and also the slot's k
        self.slot = self.first + self.step - 1  # of the unit's own step

    @cached_property
    def certain(self) -> Ints:
        """By step: m, the number of units that are still certain after it."""
        leaving = np.bincount(self.slot, minlength=len(self.pi))
        return np.cumsum(leaving) - leaving - self.first

    @cached_property
    def scale(self) -> Floats:
        """By step: λ_k = (k − m)/T_{m+1}. It has no meaning at k = N."""
        first_free = np.minimum(self.first + self.certain, len(self.pi) - 1)
        return (self.number - self.certain) / self.tail[first_free]

    @cached_property
    def is_step(self) -> Bools:
        frame = self.frame
        return (self.number >= frame.spread(frame.n)) & (self.number < frame.spread(frame.count))

    def eliminated_at_once(self, rng: Generator) -> Ints:
        """For each unit: the one that its own step eliminates of those that stop being certain.

        That is a number past the step's units, if the step eliminates a member of the pool.
        """
        opens = np.diff(self.slot, prepend=-1) > 0
        firsts = np.flatnonzero(opens)
        risk = np.maximum(1 - self.scale[self.slot] * self.pi, 0)
        ends = np.cumsum(risk)
        points = np.append(0, ends)[firsts] + rng.random(len(firsts))
        found = np.searchsorted(ends, points, side="right")
        # A stratum's first step has no pool yet, and must eliminate one of its own.
        lasts = np.append(firsts[1:], len(risk)) - 1
        has_no_pool = np.isin(lasts, self.frame.start + self.frame.count - 1)
        found = np.where(has_no_pool, np.minimum(found, lasts), found)
        return found[np.cumsum(opens) - 1]


class Tille(Scheme):
    name = "tille"
    words = "Tillé's elimination PPS scheme"
    needs_size = False

    def _steps(self, rest: FrameArrays) -> Eliminations:
        return rest.memo("tille", lambda: Eliminations(rest, self._inclusion(rest)))

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        """Go through the survivors of their own steps from the largest, as in a simple sample.

        With M units still wanted, take unit i with chance M/P, where P counts it and the smaller
        units that were alive just after its step.
        """
        steps = self._steps(rest)
        units = np.arange(len(rest.size))
        eliminated = steps.eliminated_at_once(rng)
        pool = steps.step - steps.number + 1 + (eliminated < units)
        bar = rng.random(len(units)) * pool
        # M is at most n, so few units need a visit.
        visited = np.flatnonzero((bar < rest.spread(rest.n)) & (eliminated != units))
        wanted, drawn = rest.n.tolist(), []
        visits = visited.tolist(), rest.strata_of(visited).tolist(), bar[visited].tolist()
        for unit, stratum, least in zip(*visits, strict=True):
            if least < wanted[stratum]:
                wanted[stratum] -= 1
                drawn.append(unit)
        return Picks(steps.source[drawn])

    def _joint(self, rest: FrameArrays) -> PairFunction:
        """For i before j, with e = e_i: the chance that both outlive step e, and then the rest.

        That is [λ_e π_j − π(j|e + 1)(1 − λ_e π_i)] Π_{k=n}^{e−1} (2 λ_k/λ_{k+1} − 1).
        """
        steps = self._steps(rest)
        scale, pi = steps.scale, steps.pi
        next_scale = np.roll(scale, -1)
        pooled = steps.is_step & np.roll(steps.is_step, -1)
        spared = np.ones(len(pi))  # by step: the chance that it spares two members of the pool
        spared[pooled] = 2 * scale[pooled] / next_scale[pooled] - 1
        spared[spared < 1e-12] = 0
        spared_later = np.ones(len(pi))
        for _, units in rest.batches():
            spared_later[units[:, 1:]] = np.cumprod(spared[units[:, :-1]], axis=1)
        rank = np.empty_like(steps.source)
        rank[steps.source] = np.arange(len(rank))

        def joint(i: Ints, j: Ints) -> Floats:
            larger = np.minimum(rank[i][:, :, None], rank[j][:, None, :])
            smaller = np.maximum(rank[i][:, :, None], rank[j][:, None, :])
            slot = steps.slot[larger]
            alive_before = np.where(steps.slot[smaller] == slot, 1, next_scale[slot] * pi[smaller])
            alive_after = scale[slot] * pi[smaller]
            both = alive_after - alive_before * (1 - scale[slot] * pi[larger])
            return np.where(both > 1e-12 * alive_after, both, 0.0) * spared_later[slot]

        return joint

    def _joint_form(self, draw: Draw, pi: Floats, variance: str) -> Form:
        form = super()._joint_form(draw, pi, variance)
        rest = self.split(draw.framed("Scheme 'tille'")[0]).rest
        if not len(rest.count):
            return form
        # A step that leaves one unit beside the certain ones has parted all the others for good.
        steps = self._steps(rest)
        parts = steps.is_step & (steps.number - steps.certain == 1) & rest.spread(rest.n > 1)
        return with_impossible_pairs(self.name, form) if parts.any() else form
