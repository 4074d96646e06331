"""Nearest neighbours within strata, from one k-d tree for all the strata."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints

_TIED = 1e-9


def apart(stratum: Ints, points: Floats) -> Floats:
    """The points moved so that any two of a stratum are closer than two of different strata.

    Each stratum is shrunk, equally in all directions, to fit a cube of side 1. One more
    coordinate then holds the strata apart, and costs the others no precision.
    """
    count = int(stratum.max(initial=0)) + 1
    dimensions = points.shape[1]
    placed = np.empty((len(points), dimensions + 1))
    side = np.zeros(count)
    for axis in range(dimensions):
        low = np.full(count, np.inf)
        np.minimum.at(low, stratum, points[:, axis])
        placed[:, axis] = offset = points[:, axis] - low[stratum]
        np.maximum.at(side, stratum, offset)
    placed[:, :-1] /= np.where(side > 0, side, 1)[stratum, None]
    placed[:, -1] = stratum * (2.0 + dimensions)
    return placed


def _tree(points: Floats) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def nearest(points: Floats) -> Ints:
    """For each point, one other that is nearest to it."""
    tree = _tree(points)
    # Asking in the tree's own order keeps its nodes in the processor's cache.
    asked = tree.indices
    found = tree.query(points[asked], k=2)[1]
    other = np.empty(len(points), dtype=int)
    other[asked] = np.where(found[:, 1] == asked, found[:, 0], found[:, 1])
    return other


def all_nearest(points: Floats, asking: Ints) -> tuple[Ints, Ints]:
    """Pairs of a point that asks, and each other point that ties as its nearest.

    No two points may be the same, and each point that asks must have another in its stratum.
    """
    tree, wanted = _tree(points), 4
    askers, neighbours = [np.arange(0)], [np.arange(0)]
    while len(asking):  # the number wanted doubles, until it passes the last tie
        distance, found = tree.query(points[asking], k=wanted)
        tied = distance <= distance[:, 1:2] * (1 + _TIED)
        complete = ~tied[:, -1]
        row, column = np.nonzero(tied & complete[:, None] & (found != asking[:, None]))
        askers.append(asking[row])
        neighbours.append(found[row, column])
        asking, wanted = asking[~complete], 2 * wanted
    return np.concatenate(askers), np.concatenate(neighbours)
