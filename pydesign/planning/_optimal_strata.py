"""The strata that give the total of size its least variance.

Equal sizes never part, so a cut can lie only between two distinct sizes. Up to 1,000 such places
are searched at once. More are first searched on a coarse grid, half of it evenly spaced in rank and
half in cumulated size, and then on finer grids around the best cuts so far.
"""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, plural
from pydesign._limits import MOST_OPTIMAL_STRATA
from pydesign.planning._cut_search import Runs, best_path

_GRID = 1_000  # cuts that are searched at once
_MOST_REFINEMENTS = 12


def optimal_cuts(
    ascending: Floats, strata: int, n: int | None, *, choose_top: bool, already_taken: int
) -> Ints:
    """With `choose_top`, the last stratum is taken whole. `n` counts units `already_taken` too."""
    sizes = _DistinctSizes(ascending)
    _check_reach(sizes, strata, n, choose_top, already_taken)
    to_share = None if n is None else n - already_taken
    grid = sizes.coarse_grid(strata)
    runs = Runs(sizes.value, sizes.count, grid, strata, choose_top)
    bounds = grid[best_path(runs, to_share)]
    distinct = len(sizes.value)
    for _ in range(_MOST_REFINEMENTS if len(grid) <= distinct else 0):
        grid = _finer_grid(grid, bounds, distinct)
        runs = Runs(sizes.value, sizes.count, grid, strata, choose_top)
        previous = bounds
        bounds = grid[best_path(runs, to_share, np.searchsorted(grid, previous))]
        if np.array_equal(bounds, previous) and np.isin(bounds[1:-1] + 1, grid).all():
            break
    return sizes.units_below[bounds[1:-1]]


def can_be_cut(ascending: Floats, strata: int) -> bool:
    """Whether `optimal_cuts` would find so many strata, even beside one that is taken whole."""
    sizes = _DistinctSizes(ascending)
    return (
        strata < MOST_OPTIMAL_STRATA
        and len(sizes.smallest_strata(len(sizes.value), strata)) == strata
    )


class _DistinctSizes:
    """The distinct sizes in order. Bound b lies just below the b-th, so equal sizes never part."""

    def __init__(self, ascending: Floats) -> None:
        first = np.flatnonzero(np.diff(ascending, prepend=-np.inf))
        self.value: Floats = ascending[first]
        self.units_below: Ints = np.append(first, len(ascending))
        self.count: Ints = np.diff(self.units_below)

    def smallest_strata(self, end: int, most: int) -> list[int]:
        """The upper bounds of strata as small as two units allow, at most `most`, up to `end`."""
        bounds = [0]
        while len(bounds) <= most:
            bound = int(np.searchsorted(self.units_below, self.units_below[bounds[-1]] + 2))
            if bound > end:
                break
            bounds.append(bound)
        return bounds[1:]

    def coarse_grid(self, strata: int) -> Ints:
        distinct = len(self.value)
        if distinct <= _GRID:
            return np.arange(distinct + 1)
        shares = np.linspace(0, 1, _GRID // 2)
        by_rank = np.round(shares * distinct).astype(int)
        running = np.cumsum(self.value * self.count)
        by_size = np.searchsorted(running, shares * running[-1])
        # These keep a solution in the grid whenever there is one at all.
        smallest = [*self.smallest_strata(distinct, strata), distinct - 1]
        return np.unique(np.concatenate([by_rank, by_size, smallest]))


def _finer_grid(grid: Ints, bounds: Ints, distinct: int) -> Ints:
    """Points around each bound, which reach as far as a few points of the old grid did."""
    points = max(_GRID // (2 * len(bounds)), 16)
    reach = points // 8 + 1
    place = np.searchsorted(grid, bounds[1:-1])
    low = np.minimum(grid[np.maximum(place - reach, 0)], bounds[1:-1] - points // 2)
    high = np.maximum(grid[np.minimum(place + reach, len(grid) - 1)], bounds[1:-1] + points // 2)
    around = np.round(np.linspace(low, high, points + 1)).astype(int).ravel()
    return np.unique(np.clip(np.concatenate([around, bounds]), 0, distinct))


def _check_reach(
    sizes: _DistinctSizes, strata: int, n: int | None, choose_top: bool, already_taken: int
) -> None:
    k = strata + bool(already_taken)
    if k > MOST_OPTIMAL_STRATA:
        raise SurveyError(
            f"method='optimal' is limited to k = {MOST_OPTIMAL_STRATA}. Lower k, or use 'equal_size'."
        )
    sampled = strata - choose_top
    possible = len(sizes.smallest_strata(len(sizes.value) - choose_top, sampled))
    if possible < sampled:
        remedy = "Leave take_all out."
        if possible:
            remedy = f"Lower k to at most {k - sampled + possible}."
        raise SurveyError(
            f"k = {k} strata cannot each have two units without parting equal sizes. {remedy}"
        )
    taken = int(sizes.count[-1]) if choose_top else already_taken
    if n is not None and n < 2 * sampled + taken:
        whole = f" and {taken:,} taken whole" if taken else ""
        or_fewer = ", or lower k" if n >= 2 + taken else ""
        raise SurveyError(
            f"n = {n:,} is too few: {plural(sampled, 'stratum', 'strata')} of two sampled units"
            f"{whole} need {2 * sampled + taken:,}. Raise n{or_fewer}."
        )
