"""True moments from a list of every possible sample."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain, combinations
from math import comb

import numpy as np

from pydesign._arrays import Floats, Ints
from pydesign.schemes._base import Truth
from pydesign.schemes._frame import FrameArrays

# Takes one stratum's sizes and its samples as rows; returns weights and relative chances.
Weigher = Callable[[Floats, Ints], tuple[Floats, Floats]]


def every_sample(count: int, n: int) -> Ints:
    flat = chain.from_iterable(combinations(range(count), n))
    return np.fromiter(flat, dtype=int).reshape(-1, n)


def enumerated_truth(frame: FrameArrays, y: Floats, weigh: Weigher, most: int) -> Truth | None:
    """None if the samples of all strata together list more than `most` units."""
    work = 0
    for count, n in zip(frame.count.tolist(), frame.n.tolist(), strict=True):
        work += n * comb(count, min(n, count - n, 40)) + most // 5000
        if work > most:
            return None
    mean, variance = np.zeros((2, len(frame.n)))
    square = np.zeros(len(y))
    for h, n in enumerate(frame.n.tolist()):
        span = frame.span(h)
        samples = every_sample(frame.count[h], n)
        weights, chance = weigh(frame.size[span], samples)
        chance = chance / chance.sum()
        totals = (weights * y[span][samples]).sum(axis=1)
        mean[h] = chance @ totals
        variance[h] = chance @ (totals - mean[h]) ** 2
        square[span] = np.bincount(samples.ravel(), (weights**2 * chance[:, None]).ravel())
    return Truth(mean, variance, square)
