"""Setting aside the units whose fate is certain.

Under π ∝ size, a unit with n x / X ≥ 1 is taken with certainty. That leaves a smaller n and X for
the others, which can make more of them certain, and so on until none is left over 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, divide
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes._pairs import sides

_NEARLY_ONE = 1 - 1e-11


@dataclass(frozen=True, eq=False)
class Split:
    """A frame's certain units, and the rest that are left to chance."""

    certain: Bools
    rest: FrameArrays
    index: Ints | None = None  # where the rest's units are in the frame; None: it is the frame
    strata: Ints | None = None  # likewise for its strata

    def fill(self, values: Array, others: Array | None = None) -> Array:
        """Values for the rest's units, among `others`: by default 1 if certain, and else 0."""
        if self.index is None:
            return values
        out = self.certain.astype(float) if others is None else others
        out[self.index] = values
        return out

    def of_rest(self, values: Array) -> Array:
        return values if self.index is None else values[self.index]

    def locate(self, position: Ints) -> Ints:
        """Positions in the rest; −1 for other units."""
        if self.index is None:
            return position
        return self.fill(np.arange(len(self.index)), np.full(len(self.certain), -1))[position]

    def with_certain(self, frame: FrameArrays, picks: Picks, records: tuple[str, ...]) -> Picks:
        """The picks from the rest and the certain units together, in the frame's order."""
        empty = np.arange(0)
        certain = np.flatnonzero(self.certain)
        drawn = picks.position if self.index is None else self.index[picks.position]
        position = np.concatenate([drawn, certain])
        by_place = np.argsort(position, kind="stable")

        def listed(of_drawn: Ints | None, of_certain: Ints) -> Ints:
            return np.concatenate([empty if of_drawn is None else of_drawn, of_certain])[by_place]

        hits = order = groups = None
        if "hits" in records:
            hits = listed(picks.hits, np.ones(len(certain), dtype=int))
        if "draw" in records:
            # Only a census is certain in a scheme that keeps the order, and any order will do.
            so_far = np.cumsum(self.certain)
            in_earlier_strata: Ints = (so_far - self.certain)[frame.start[frame.stratum[certain]]]
            order = listed(picks.order, so_far[certain] - in_earlier_strata)
        if "groups" in records:
            chosen = empty if picks.groups is None else picks.groups
            groups = self.fill(chosen, np.zeros(len(frame.size), dtype=int))
        return Picks(position[by_place], hits, order, groups)

    def fill_joint(self, inner: PairFunction, pi: Floats, paired: Bools) -> PairFunction:
        """π_ij for the whole frame, from `inner` for the rest.

        `paired` marks the rest's strata in which two random units can be drawn together.
        """
        if self.index is None and paired.all():
            return inner
        place = self.locate(np.arange(len(pi)))

        def joint(i: Ints, j: Ints) -> Floats:
            left, right = sides(place, i, j)
            both_random = (left >= 0) & (right >= 0)
            out = np.where(both_random, 0.0, np.multiply(*sides(pi, i, j)))
            # Any random unit of the stratum stands in for the others, and is then masked.
            stand_in = place[j].max(axis=1)
            live = (stand_in >= 0) & paired[self.rest.stratum[stand_in]]
            if live.any():
                rows = np.where(place[i] >= 0, place[i], stand_in[:, None])[live]
                columns = np.where(place[j] >= 0, place[j], stand_in[:, None])[live]
                out[live] += inner(rows, columns) * both_random[live]
            return out

        return joint


def certain_units(frame: FrameArrays) -> Bools:
    """The units whose probability ∝ size reaches 1, as the others are rescaled again and again."""
    certain = np.zeros(len(frame.size), dtype=bool)
    active = np.flatnonzero(frame.count)
    largest = np.maximum.reduceat(frame.size, frame.start[active])
    active = active[largest * frame.n[active] >= frame.total[active] * _NEARLY_ONE**2]
    while len(active):
        part, index, _ = frame.take(active)
        size = np.where(certain[index], 0.0, part.size)
        draws_left = part.n - part.sums(certain[index])
        least = divide(part.sums(size) * _NEARLY_ONE, np.maximum(draws_left, 0), np.inf)
        more = (size >= part.spread(least)) & (size > 0)
        certain[index[more]] = True
        active = active[part.sums(more) > 0]
    return certain


def proportional_from_sample(draw: Draw) -> Floats:
    """π ∝ size for the sampled units, from their own sizes and their strata's totals.

    Every certain unit is in the sample, so the rescaling finds them all without the frame.
    """
    share, undrawn = draw.share, draw.undrawn_share
    certain = np.zeros(len(share), dtype=bool)
    while True:  # each pass but the last finds another certain unit
        draws_left = draw.n - draw.sums(certain)
        share_left = undrawn + draw.sums(share * ~certain)
        pi = share * divide(draws_left, share_left)[draw.stratum]
        more = (pi >= _NEARLY_ONE) & ~certain
        if not more.any():
            return np.where(certain, 1.0, pi)
        certain |= more
