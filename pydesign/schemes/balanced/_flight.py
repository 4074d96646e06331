"""The random walk of the cube method (Deville and Tillé 2004).

The vector of probabilities moves along a direction that changes no balanced total, forwards or
back, until some unit reaches 0 or 1. The chances of the two ways keep its expectation, so every
π_i is exact. When no such direction is left, the last column is given up: that is the landing.

With q columns, any 2q undecided units have at least q directions among themselves. So the units
are cut into blocks of 2q, which all fly at once, and each round halves the undecided.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints, divide, runs, starts
from pydesign._progress import progress
from pydesign.schemes._draws import shuffle
from pydesign.schemes._frame import FrameArrays

_CELLS = 2**17  # of the arrays that fly together, so that they stay in the processor's cache
_DECIDED = 1e-11
_DEPENDENT = 1e-10


class Directions:
    """For each block, a random direction that meets all the constraints so far.

    Arrays have the blocks on their last axis. A constraint is a vector that the direction must be
    orthogonal to, and one that follows from the earlier ones costs no freedom.
    """

    def __init__(self, present: Bools, most: int, rng: Generator) -> None:
        self.direction = (rng.random(present.shape) - 0.5) * present
        self.freedom = present.sum(axis=0)
        self._basis = np.empty((most, *present.shape))
        self._used = 0

    def constrain(self, vector: Floats) -> None:
        length = np.einsum("ub,ub->b", vector, vector)
        basis = self._basis[: self._used]
        for _ in range(2):  # the second pass of Gram–Schmidt removes the rounding of the first
            vector = vector - np.einsum("kub,kb->ub", basis, np.einsum("kub,ub->kb", basis, vector))
        left = np.einsum("ub,ub->b", vector, vector)
        is_new = left > _DEPENDENT**2 * length
        vector *= divide(is_new, np.sqrt(left))
        self._basis[self._used] = vector
        self._used += 1
        self.direction -= vector * np.einsum("ub,ub->b", vector, self.direction)
        self.freedom -= is_new


def _fly(p: Floats, columns: Floats, rng: Generator) -> Floats:
    """Move blocks as far as they can go. p is units × blocks, and 0 where a block has no unit."""
    moving = p > 0
    width, blocks = len(p), np.arange(p.shape[1])
    directions = Directions(moving, len(columns) + width, rng)
    for column in columns:
        directions.constrain(column)
    for _ in range(width):
        moving &= directions.freedom > 0
        if not moving.any():
            break
        step = directions.direction * moving
        # How far each unit can go, forwards and back, before it reaches 0 or 1.
        speed = np.maximum(np.abs(step), 1e-200)
        ahead = np.where(step > 0, 1 - p, p)
        forwards = np.where(moving, ahead, 1.0) / speed
        backwards = np.where(moving, 1 - ahead, 1.0) / speed
        on, back = forwards.min(axis=0), backwards.min(axis=0)
        goes_on = rng.random(len(blocks)) * (on + back) < back
        p = np.clip(p + step * np.where(goes_on, on, -back), 0, 1)
        stopped = np.zeros(p.shape)
        stopped[np.where(goes_on, forwards, backwards).argmin(axis=0), blocks] = 1
        stopped *= moving
        moving &= stopped == 0
        if (directions.freedom <= 1).all():
            break
        directions.constrain(stopped)
    return p


def balanced_draw(rest: FrameArrays, pi: Floats, x: Floats, rng: Generator) -> Ints:
    """A sample of n units in each stratum, whose estimates of the totals of x are nearly exact."""
    # A column of ones comes first. It fixes n, and is never given up.
    columns = np.vstack([np.ones(len(pi)), x.T / pi])
    columns /= np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1e-300)
    p, units = pi.copy(), shuffle(rest, rng)
    kept = np.full(len(rest.n), len(columns))  # how many columns each stratum still balances
    with progress("Drawing a balanced sample", total=1) as bar:
        while len(units):
            count = np.bincount(rest.stratum[units], minlength=len(kept))
            used = int(kept[count > 0].max())
            width = int(min(2 * used, count.max()))
            blocks = -(-count // width)
            table = np.full(blocks.sum() * width, -1)
            table[runs(starts(blocks) * width, count)] = units
            members, block_kept = table.reshape(-1, width).T, np.repeat(kept, blocks)
            at_once = max(64, _CELLS // width**2)
            for first in range(0, members.shape[1], at_once):
                some = np.ascontiguousarray(members[:, first : first + at_once])
                present = some >= 0
                balanced = np.arange(used)[:, None, None] < block_kept[first : first + at_once]
                moved = _fly(p[some] * present, columns[:used, some] * (present & balanced), rng)
                p[some[present]] = moved[present]
                # A pass decides about half of its units.
                flown = min(1, (first + at_once) / members.shape[1])
                bar.update(1 - len(units) * (1 - flown / 2) / len(pi) - bar.n)
            # A stratum that flew as one block has no direction left, and gives up a column.
            kept -= blocks == 1
            undecided = (p[units] > _DECIDED) & (p[units] < 1 - _DECIDED)
            units = units[undecided & (kept[rest.stratum[units]] > 0)]
    return np.flatnonzero(p > 0.5)
