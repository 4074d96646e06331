"""Random splits into three, and three again: the trees of the random-group schemes.

A unit's leaf is a number whose digits in base 3 are its groups, the outermost split first.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints, group_order
from pydesign.schemes._draws import shuffle
from pydesign.schemes._enumeration import every_sample
from pydesign.schemes._frame import FrameArrays
from pydesign.schemes._messages import USE_SAMPFORD
from pydesign.schemes.groups._rao_hartley_cochran import even_counts

_MOST_TRIES = 1000
_MOST_SHUFFLED = 100_000_000


class Shape(NamedTuple):
    """How a scheme uses its tree."""

    depth: int
    kept: int  # groups kept of each three
    leaf_n: int

    @property
    def leaves(self) -> int:
        return 3**self.depth


class Tree:
    """A frame whose strata all have the same shape of tree, with each unit in its leaf."""

    def __init__(self, frame: FrameArrays, leaf: Ints, shape: Shape) -> None:
        self.frame, self.shape = frame, shape
        self.node = frame.stratum * shape.leaves + leaf
        self.count = len(frame.n) * shape.leaves
        # totals[d] holds the sizes of the groups d splits down, stratum after stratum.
        self.totals = [np.bincount(self.node, frame.size, self.count)]
        for _ in range(shape.depth):
            self.totals.insert(0, self.totals[0].reshape(-1, 3).sum(axis=1))

    def chances(self, level: int) -> Floats:
        """The chance that each group of this level is kept, if its parent is."""
        return self.shape.kept * self.totals[level] / np.repeat(self.totals[level - 1], 3)

    def feasible(self) -> Bools:
        too_large = self.shape.leaf_n * self.frame.size >= self.totals[-1][self.node]
        good = self.frame.sums(too_large) == 0
        for level in range(1, self.shape.depth + 1):
            good &= (self.chances(level) < 1).reshape(len(good), -1).all(axis=1)
        return good

    def choose_leaves(self, rng: Generator) -> Ints:
        nodes = np.arange(len(self.frame.n))
        for level in range(1, self.shape.depth + 1):
            children = nodes[:, None] * 3 + np.arange(3)
            chance = self.chances(level)[children]
            singled = chance if self.shape.kept == 1 else 1 - chance
            one = (rng.random((len(nodes), 1)) >= np.cumsum(singled, axis=1)[:, :2]).sum(axis=1)
            nodes = children[(np.arange(3) == one[:, None]) == (self.shape.kept == 1)]
        return nodes

    def leaf_frame(self, leaves: Ints) -> tuple[FrameArrays, Ints]:
        """These leaves, in ascending order, as strata; and their units' positions."""
        rank = np.full(self.count, -1)
        rank[leaves] = np.arange(len(leaves))
        index = np.flatnonzero(rank[self.node] >= 0)
        number = rank[self.node[index]]
        index = index[group_order(number, len(leaves))]
        strata, known = leaves // self.shape.leaves, self.frame
        return FrameArrays(
            known.size[index],
            np.bincount(number, minlength=len(leaves)),
            np.full(len(leaves), self.shape.leaf_n),
            strata if known.stratum_numbers is None else known.stratum_numbers[strata],
            index if known.unit_numbers is None else known.unit_numbers[index],
        ), index


def _random_leaves(frame: FrameArrays, shape: Shape, rng: Generator) -> Ints:
    count = frame.count
    for _ in range(shape.depth):
        count = even_counts(count, np.full(len(count), 3))
    leaf = np.empty(len(frame.size), dtype=int)
    leaf[shuffle(frame, rng)] = np.repeat(np.arange(len(count)) % shape.leaves, count)
    return leaf


def feasible_leaves(name: str, frame: FrameArrays, shape: Shape, rng: Generator) -> Ints:
    """Shuffle until the whole tree is feasible. Checking only the drawn part would bias π_i."""
    leaf = _random_leaves(frame, shape, rng)
    pending = np.flatnonzero(~Tree(frame, leaf, shape).feasible())
    tries = np.ones(len(frame.n), dtype=int)
    most = np.clip(_MOST_SHUFFLED // frame.count, 20, _MOST_TRIES)
    while len(pending):
        frame.refuse(
            np.isin(np.arange(len(tries)), pending) & (tries >= most),
            f"Scheme {name!r} found no feasible random groups in {most[pending[0]]:,} shuffles: "
            "the sizes are too unequal for this n",
            USE_SAMPFORD,
        )
        # A few strata at a time, so that a hopeless one is refused before the others are tried.
        batch = pending[: max(1, np.searchsorted(np.cumsum(frame.count[pending]), 20_000))]
        part, index, _ = frame.take(batch)
        leaf[index] = _random_leaves(part, shape, rng)
        failed = batch[~Tree(part, leaf[index], shape).feasible()]
        tries[batch] += 1
        pending = np.concatenate([failed, pending[len(batch) :]])
    return leaf


def every_split(count: int) -> Ints:
    """Each way to cut this many units into three groups, as rows of leaves."""
    first, second, _ = even_counts(np.array([count]), np.array([3])).tolist()
    seconds = every_sample(count - first, second)

    def rows() -> Iterator[Ints]:
        for members in combinations(range(count), first):
            leaf = np.full((len(seconds), count), 2)
            leaf[:, members] = 0
            np.put_along_axis(leaf, np.delete(np.arange(count), members)[seconds], 1, axis=1)
            yield leaf

    return np.concatenate(list(rows()))
