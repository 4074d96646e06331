"""Working with a value for each pair of units, one block of pairs at a time.

A block is two arrays of positions, i of shape (b, r) and j of shape (b, c). Row k of both lies in
one stratum, and a `PairFunction` gives the values for the block as an array of shape (b, r, c).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pydesign._arrays import Array, Floats, Ints, pair_blocks
from pydesign._limits import MOST_FRAME_PAIRS
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import FrameArrays


def sides(values: Array, i: Ints, j: Ints) -> tuple[Array, Array]:
    """Values for a block's rows and columns, shaped to broadcast."""
    return values[i][:, :, None], values[j][:, None, :]


def by_block(frame: FrameArrays, values: Array, j: Ints) -> Array:
    """Each block's entry of an array by stratum, shaped to broadcast."""
    return values[frame.stratum[j[:, 0]], None, None]


def independent(pi: Floats) -> PairFunction:
    """π_i π_j."""
    return lambda i, j: np.multiply(*sides(pi, i, j))


def from_matrix(matrix: Floats) -> Callable[[Ints, Ints], Floats]:
    return lambda i, j: matrix[i[:, None], j]


def stratum_by_stratum(
    frame: FrameArrays, joints: list[Callable[[Ints, Ints], Floats]]
) -> PairFunction:
    """Joint probabilities from one function for each stratum, of positions within it."""

    def joint(i: Ints, j: Ints) -> Floats:
        strata = frame.stratum[j[:, 0]]
        rows, columns = i - frame.start[strata, None], j - frame.start[strata, None]
        return np.array([joints[h](a, b) for h, a, b in zip(strata, rows, columns, strict=True)])

    return joint


def pair_sum(frame: FrameArrays, entry: PairFunction) -> Floats | None:
    """Σ_{i≠j} entry(i, j) in each stratum; None if there are too many pairs."""
    if (frame.count.astype(float) ** 2).sum() > MOST_FRAME_PAIRS:
        return None
    rows = np.zeros(len(frame.size))
    for i, j in pair_blocks(frame.stratum):
        rows[i] = (entry(i, j) * (i[:, :, None] != j[:, None, :])).sum(axis=2)
    return frame.sums(rows)
