"""The strata that give the total of size its least variance, by dynamic programming.

A stratum is a run of the sorted sizes, and a set of strata is a *path* through a grid of cuts.
Without a sample size, a run costs N S and the cheapest path is the answer. With one, the variance

    Σ N_h² S_h² (1/n_h − 1/N_h)        Σ n_h = n

ties the runs together. A price λ on each sampled unit parts them again: a run costs the least of
its variance plus λ n_h. If at some price the n_h of the cheapest path add up to n, that path is the
best. Their sum may also jump past n. The cheapest cost less λn is then a lower bound on the
variance, and only the few paths that come close to that bound remain to be searched.

Equal sizes never part, so a cut can lie only between two distinct sizes. Up to 1,000 such places
are searched at once. More are first searched on a coarse grid, half of it evenly spaced in rank and
half in cumulated size, and then on finer grids around the best cuts so far.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError, plural
from pydesign._limits import MOST_OPTIMAL_STRATA
from pydesign.planning._allocation import best_integers

_GRID = 1_000  # cuts that are searched at once
_MOST_REFINEMENTS = 12


def optimal_cuts(
    ascending: Floats,
    weights: Floats,
    strata: int,
    n: int | None,
    *,
    top_rows: int,
    already_taken: int,
) -> Ints:
    """The number of rows below each boundary of the best strata. A row is its weight in units.

    With `top_rows`, the last stratum is taken whole, and has at least so many rows. `n` counts the
    units `already_taken` too.
    """
    sizes = _DistinctSizes(ascending, weights)
    _check_reach(sizes, strata, n, top_rows, already_taken)
    to_share = None if n is None else n - already_taken
    grid = sizes.coarse_grid(strata)
    runs = Runs(sizes, grid, strata, top_rows)
    bounds = grid[best_path(runs, to_share)]
    distinct = len(sizes.value)
    for _ in range(_MOST_REFINEMENTS if len(grid) <= distinct else 0):
        grid = _finer_grid(grid, bounds, distinct)
        runs = Runs(sizes, grid, strata, top_rows)
        previous = bounds
        bounds = grid[best_path(runs, to_share, np.searchsorted(grid, previous))]
        if np.array_equal(bounds, previous) and np.isin(bounds[1:-1] + 1, grid).all():
            break
    return sizes.rows_below[bounds[1:-1]]


def can_be_cut(ascending: Floats, strata: int) -> bool:
    """Whether `optimal_cuts` would find so many strata, even beside one that is taken whole."""
    sizes = _DistinctSizes(ascending, np.ones(len(ascending)))
    return (
        strata < MOST_OPTIMAL_STRATA
        and len(sizes.smallest_strata(len(sizes.value), strata)) == strata
    )


class _DistinctSizes:
    """The distinct sizes in order. Bound b lies just below the b-th, so equal sizes never part."""

    def __init__(self, ascending: Floats, weights: Floats) -> None:
        first = np.flatnonzero(np.diff(ascending, prepend=-np.inf))
        self.value: Floats = ascending[first]
        self.rows_below: Ints = np.append(first, len(ascending))
        self.count: Floats = np.add.reduceat(weights, first)

    def top(self, rows: int) -> int:
        """The highest bound that has so many rows above it."""
        return int(np.searchsorted(self.rows_below, self.rows_below[-1] - rows, side="right")) - 1

    def smallest_strata(self, end: int, most: int) -> list[int]:
        """The upper bounds of strata as small as two units allow, at most `most`, up to `end`."""
        bounds = [0]
        while len(bounds) <= most:
            bound = int(np.searchsorted(self.rows_below, self.rows_below[bounds[-1]] + 2))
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
        smallest = [*self.smallest_strata(distinct, strata), distinct - 1, self.top(2)]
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
    sizes: _DistinctSizes, strata: int, n: int | None, top_rows: int, already_taken: int
) -> None:
    k = strata + bool(already_taken)
    if k > MOST_OPTIMAL_STRATA:
        raise SurveyError(
            f"method='optimal' is limited to k = {MOST_OPTIMAL_STRATA}. Lower k, or use "
            "'equal_size'."
        )
    sampled = strata - bool(top_rows)
    possible = len(sizes.smallest_strata(sizes.top(top_rows), sampled))
    if possible < sampled:
        remedy = "Leave take_all out."
        if possible:
            remedy = f"Lower k to at most {k - sampled + possible}."
        raise SurveyError(
            f"k = {k} strata cannot each have two units without parting equal sizes. {remedy}"
        )
    taken = max(round(sizes.count[sizes.top(top_rows) :].sum()), top_rows) + already_taken
    if n is not None and n < 2 * sampled + taken:
        whole = f" and {taken:,} taken whole" if taken else ""
        or_fewer = ", or lower k" if n >= 2 + taken else ""
        raise SurveyError(
            f"n = {n:,} is too few: {plural(sampled, 'stratum', 'strata')} of two sampled units"
            f"{whole} need {2 * sampled + taken:,}. Raise n{or_fewer}."
        )


# ----- the best cuts among the points of a grid, by dynamic programming

_LOG_PRICE_TOLERANCE = 0.005
# Limits on the search near the bound. Past them it keeps the most promising.
_MOST_BEGINNINGS = 1_000
_MOST_EXTENSIONS = 20_000
_N_OFFSETS = np.arange(-6, 7)


class Runs:
    """Every run between two points of a grid, as matrices of its first point × its last."""

    def __init__(self, sizes: _DistinctSizes, grid: Ints, strata: int, top_rows: int) -> None:
        """The grid indexes the distinct sizes."""
        value, units = sizes.value, sizes.count
        self.strata = strata
        self.choose_top = top_rows > 0  # the last stratum is taken whole
        self.end = len(grid) - 1
        # Scaling by a power of two is exact, and keeps the squares of any sizes in range.
        value = np.ldexp(value, -np.frexp(value[-1])[1])
        # A block is what lies between two neighbouring points.
        count = np.add.reduceat(units, grid[:-1]).astype(float)
        mean = np.add.reduceat(units * value, grid[:-1]) / count
        mean = np.where(np.diff(grid) == 1, value[grid[:-1]], mean)  # free of rounding
        within = np.add.reduceat(units * (value - np.repeat(mean, np.diff(grid))) ** 2, grid[:-1])

        def over_runs(by_start_and_block: Floats) -> Floats:
            running = np.cumsum(np.triu(by_start_and_block), axis=1)
            return np.pad(running, ((0, 1), (1, 0)))

        # Each run is measured from its own first block, so that large sizes cost it no precision.
        offset = mean - mean[:, None]
        weight = over_runs(np.broadcast_to(count, offset.shape))
        total = over_runs(count * offset)
        squares = over_runs(within + count * offset**2) - divide(total**2, weight)
        rows = np.maximum(sizes.rows_below[grid] - sizes.rows_below[grid, None], 0)
        self.count = np.maximum(np.rint(weight), rows)  # N, as a bound on n
        self.spread = weight**2 * np.maximum(squares, 0) / np.maximum(weight - 1, 1)  # N² S²
        self.barred = np.where(rows >= 2, 0, np.inf)
        self.can_be_top = rows[:, -1] >= top_rows

    def priced(self, price: float) -> tuple[Floats, Floats]:
        """Each run's least variance + price × n_h, and the n_h that gives it."""
        population = np.maximum(self.count, 2)
        n = np.clip(np.floor(np.sqrt(self.spread / price + 0.25) + 0.5), 2, population)
        cost = _variance(self.spread, population, n) + price * n + self.barred
        if self.choose_top:
            top = self.count[:, -1]
            cost[:, -1] = np.where(self.can_be_top, price * top, np.inf)
            n[:, -1] = top
        return cost, n

    def cost_to_finish(self, cost: Floats) -> list[Floats]:
        """Entry h has, by point, the least cost of strata h, h + 1, ... if they begin there."""
        to_finish = [cost[:, -1]]
        for _ in range(self.strata - 1):
            to_finish.insert(0, (cost + to_finish[0]).min(axis=1))
        return to_finish

    def cheapest_path(self, cost: Floats) -> Ints:
        path = [0]
        for rest in self.cost_to_finish(cost)[1:]:
            path.append(int(np.argmin(cost[path[-1]] + rest)))
        return np.array([*path, self.end])

    def variance(self, path: Ints, n: int) -> float:
        """The variance when n is allocated to these strata; infinite if it does not suffice."""
        population = self.count[path[:-1], path[1:]]
        least = np.full(self.strata, 2)
        if self.choose_top:
            least[-1] = population[-1]
        if least.sum() > n:
            return np.inf
        spread = self.spread[path[:-1], path[1:]]
        counts = best_integers(spread, least, population.astype(int), min(n, int(population.sum())))
        return float(_variance(spread, population, counts).sum())


def _variance(spread: Floats, population: Floats, n: Floats | Ints) -> Floats:
    return spread * (population - n) / (n * population)


def best_path(runs: Runs, n: int | None, known: Ints | None = None) -> Ints:
    """The points that bound the best strata, ends included. They are no worse than `known`."""
    if n is None or runs.strata == 1:
        return runs.cheapest_path(np.sqrt(runs.spread) + runs.barred)
    paths = [] if known is None else [known]
    # Above the high price every stratum has two units, and below the low one it is taken whole.
    positive = runs.spread[runs.spread > 0]
    log_high = log_price = np.log(positive.max()) + 1
    log_low = max(np.log(positive.min()) - 2 * np.log(runs.count.max()) - 1, log_high - 400)
    while log_high - log_low > _LOG_PRICE_TOLERANCE:
        price = float(np.exp(log_price))
        cost, counts = runs.priced(price)
        path = runs.cheapest_path(cost)
        sampled = counts[path[:-1], path[1:]].sum()
        if sampled == n:
            return path
        paths.append(path)
        if sampled > n:
            log_low = log_price
        else:
            log_high = log_price
        log_price = (log_low + log_high) / 2
    best = min(np.unique(paths, axis=0), key=lambda path: runs.variance(path, n))
    better = _search_near_bound(runs, n, price, runs.variance(best, n))
    return best if better is None else better


class _Beginnings(NamedTuple):
    """Ways to cut and sample the first few strata."""

    path: Ints  # a row for each
    sampled: Floats
    cost: Floats  # the variance + price × sampled

    def take(self, which: Ints) -> _Beginnings:
        return _Beginnings(self.path[which], self.sampled[which], self.cost[which])


def _search_near_bound(runs: Runs, n: int, price: float, to_beat: float) -> Ints | None:
    """A path with a variance below `to_beat`, if one is found.

    Strata are added one at a time, with a count of the units sampled so far. A beginning is dropped
    as soon as even its cheapest ending could not win.
    """
    cost, best_n = runs.priced(price)
    ceiling = to_beat + price * n
    found = _Beginnings(np.zeros((1, 1), dtype=int), np.zeros(1), np.zeros(1))
    for rest in runs.cost_to_finish(cost)[1:]:
        bound = found.cost[:, None] + cost[found.path[:, -1]] + rest
        which, end = np.divmod(_lowest(bound.ravel(), ceiling, _MOST_EXTENSIONS), len(rest))
        start = found.path[which, -1]
        # The new stratum may have a few units more or fewer than is best at this price.
        population = runs.count[start, end][:, None]
        sampled = np.clip(best_n[start, end][:, None] + _N_OFFSETS, 2, population)
        added = _variance(runs.spread[start, end][:, None], population, sampled) + price * sampled
        found = _Beginnings(
            np.repeat(np.column_stack([found.path[which], end]), len(_N_OFFSETS), axis=0),
            (found.sampled[which, None] + sampled).ravel(),
            (found.cost[which, None] + added).ravel(),
        )
        # Of the beginnings that reach the same point with as many units, the cheapest is enough.
        found = found.take(np.argsort(found.cost, kind="stable"))
        state = found.sampled * len(rest) + found.path[:, -1]
        found = found.take(np.unique(state, return_index=True)[1])
        found = found.take(_lowest(found.cost + rest[found.path[:, -1]], ceiling, _MOST_BEGINNINGS))

    start = found.path[:, -1]
    population = runs.count[start, -1]
    least = population if runs.choose_top else 2
    last_n = n - found.sampled
    last_variance = _variance(
        runs.spread[start, -1], population, np.clip(last_n, least, population)
    )
    variance = np.where(last_n >= least, found.cost - price * found.sampled + last_variance, np.inf)
    winner = _lowest(variance, to_beat * (1 - 1e-12), 1)
    return np.append(found.path[winner[0]], runs.end) if len(winner) else None


def _lowest(values: Floats, ceiling: float, most: int) -> Ints:
    """The places of the values below `ceiling`, or of the lowest `most` of them."""
    below = np.flatnonzero(values < ceiling)
    return below[np.argsort(values[below], kind="stable")[:most]]
