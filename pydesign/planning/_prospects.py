"""The variance that a sample would have at another size, and the search for the best size.

Each sampled cluster stands for g = min(a, 1/π) clusters of the new sample, with a such that these
add up to the number wanted. It has m second-stage units of M, and m′ in the new sample. W and q are
as in `efficiency/_components.py`. A second-stage unit with k rows of K has T = W(1/k − 1/K), and T′
in the new sample; without a third stage both are 0. With ΣT taken over a cluster,

    B = W − m ΣT        S = B (1/m − 1/M) + ΣT

    first  = v − Σ S + Σ (1/g − 1)(q − S)
    second = Σ B (1/m′ − 1/M)/g
    third  = Σ (m/m′) ΣT′/g

The variance is max(first, 0) + max(second, 0) + third. In one stage of rows, each row is a cluster
with nothing below it. For a budget or a target every take is tried at once, and for each the number
of clusters is found by bisection.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, slices, sums
from pydesign._limits import BLOCK_CELLS, MOST_PLAN_CELLS, MOST_TAKES

_NO_LIMIT = 2.0**40  # clusters, where the population has no known size
_LEAST_TAKES_TRIED = 200
_MOST_SUBTAKES_TRIED = 100


class Prospect(NamedTuple):
    """Some new samples' expected sizes, and their variances by sample and estimate."""

    clusters: Floats
    units: Floats  # of the second stage
    rows: Floats
    first: Floats
    second: Floats
    third: Floats

    @property
    def variance(self) -> Floats:
        return np.maximum(self.first, 0) + np.maximum(self.second, 0) + self.third

    def cost(self, costs: list[float]) -> Floats:
        """The costs are those of a unit at each stage, from the first."""
        return sum((cost * count for cost, count in zip(costs, self, strict=False)), np.zeros(1))


class Subsamples(NamedTuple):
    """A later stage, with an entry for each unit of the stage above."""

    parent: Ints  # the unit's cluster
    spread: Floats  # W, or for the second stage B; by unit and estimate
    taken: Floats
    size: Floats | None

    @property
    def has_lone_units(self) -> bool:
        """Whether one was taken of several somewhere, which shows no spread."""
        return self.size is not None and bool(((self.taken == 1) & (self.size > 1)).any())

    def at(self, takes: Floats | None) -> Floats:
        """By unit and take: how many would be taken. Without `takes`, each keeps its own."""
        if takes is None:
            return self.taken[:, None]
        if self.size is None:
            return self.taken[:, None] * (takes / self.taken.mean())
        return np.minimum(takes, self.size[:, None])

    def unsampled(self, takes: Floats | None = None) -> Floats:
        """1/m′ − 1/M, by unit and take."""
        inverse_size = 0.0 if self.size is None else divide(1.0, self.size)[:, None]
        return divide(1.0, self.at(takes)) - inverse_size

    def by_cluster(self, count: int, take: float | None = None) -> tuple[Floats, Floats]:
        """Each cluster's rows and ΣT′, at this take."""
        takes = None if take is None else np.array([take])
        variance = sums(self.parent, self.spread * self.unsampled(takes), count)
        return sums(self.parent, self.at(takes)[:, 0], count), variance

    def every_take(self, allowed: int) -> Floats:
        """The takes from 1 to the largest. If too many, the larger ones rise by equal ratios."""
        largest = int(np.ceil(10 * self.taken.max() if self.size is None else self.size.max()))
        if largest <= allowed:
            return np.arange(1.0, largest + 1)
        spaced = np.geomspace(allowed // 2, largest, allowed // 2)
        return np.union1d(np.arange(1.0, allowed // 2), np.round(spaced))


@dataclass(frozen=True, eq=False)
class SampleInHand:
    """Some estimates' sample, with an entry for each cluster, or each set of rows with one π."""

    variance: Floats  # v, by estimate
    fraction: Floats  # π; 1 if certain, and 0 if the population is not known
    members: Floats  # the first-stage units in each entry
    distance: Floats  # q, by entry and estimate
    second: Subsamples | None = None
    third: Subsamples | None = None

    @property
    def count(self) -> int:
        return round(self.members.sum())

    @cached_property
    def _groups(self) -> tuple[Floats, Ints]:
        """The distinct values of 1/π, rising from the 1 of certainty; and each entry's place."""
        most = np.minimum(divide(1.0, self.fraction, np.inf), _NO_LIMIT)
        values, place = np.unique(np.append(1.0, np.maximum(most, 1)), return_inverse=True)
        return values, place[1:]

    @cached_property
    def certain(self) -> int:
        return round(self.members[self.fraction >= 1].sum())

    @property
    def fewest(self) -> float:
        return min(self.certain + 2.0, self.count if self.certain == self.count else np.inf)

    @property
    def most(self) -> float:
        """The sample's estimate of the number of first-stage units in the population."""
        values, place = self._groups
        population = min((self.members * values[place]).sum(), _NO_LIMIT)
        return float(max(np.floor(population * (1 + 1e-12)), self.count))

    @property
    def knows_population(self) -> bool:
        later = (stage for stage in (self.second, self.third) if stage is not None)
        return self.most < _NO_LIMIT and all(stage.size is not None for stage in later)

    @cached_property
    def _units(self) -> _RunningSums:
        return self._running(self.members, 1)

    def multiples(self, clusters: Floats) -> tuple[Ints, Floats]:
        """How many groups are at their limit of 1/π, and the a of the others."""
        full, others = self._units
        # Group k + 1 reaches its limit when there are this many clusters.
        reached = full[:-1] + others[:-1] * self._groups[0][1:]
        last = np.searchsorted(reached, clusters, side="left")
        return last, divide(clusters - full[last], others[last], 1.0)

    def _running(self, by_entry: Floats, power: int) -> _RunningSums:
        """The sums that give Σ g^power × by_entry."""
        limit, group = self._groups
        by_group = sums(group, by_entry.reshape(len(group), -1), len(limit))
        full = np.cumsum(by_group * limit[:, None] ** power, axis=0)
        others = np.zeros(by_group.shape)
        others[:-1] = np.cumsum(by_group[:0:-1], axis=0)[::-1]
        shape = (len(limit), *by_entry.shape[1:])
        return _RunningSums(full.reshape(shape), others.reshape(shape))

    @cached_property
    def _first_stage(self) -> tuple[Floats, _RunningSums]:
        """The part of `first` that no number of clusters changes, and the sums for the rest."""
        noise = np.zeros((1, len(self.variance)))  # S
        if self.second is not None:
            noise = self.second.spread * self.second.unsampled()
        if self.third is not None:
            noise += self.third.by_cluster(self.count)[1]
        between = (self.distance - noise) * (self.fraction < 1)[:, None]
        constant = self.variance - noise.sum(axis=0) - between.sum(axis=0)
        return constant, self._running(between[:, None], -1)

    def with_takes(
        self, takes: Floats | None, subtake: float | None
    ) -> Callable[[Floats], Prospect]:
        """The prospect at each of these takes, as a function of its number of clusters."""
        constant, first = self._first_stage
        units = rows = self._running(self.members[:, None], 1)
        second = third = None
        if self.second is not None:
            taken = self.second.at(takes)
            units = rows = self._running(taken, 1)
            unsampled = self.second.unsampled(takes)[:, :, None]
            second = self._running(self.second.spread[:, None] * unsampled, -1)
            if self.third is not None:
                growth = divide(taken, self.second.taken[:, None])  # m′/m
                own_rows, variance = self.third.by_cluster(self.count, subtake)
                rows = self._running(growth * own_rows[:, None], 1)
                third = self._running(variance[:, None] * divide(1.0, growth)[:, :, None], -1)

        def at(clusters: Floats) -> Prospect:
            last, a = self.multiples(clusters)
            top = constant + first.at(last, 1 / a[:, None])
            below = (0 * top if s is None else s.at(last, 1 / a[:, None]) for s in (second, third))
            return Prospect(clusters, units.at(last, a), rows.at(last, a), top, *below)

        return at

    @property
    def cells(self) -> int:
        """The work of trying one take."""
        return self.distance.size

    def takes_to_try(self) -> list[Floats]:
        """For each later stage, the takes that a search goes through."""
        subtakes = [] if self.third is None else [self.third.every_take(_MOST_SUBTAKES_TRIED)]
        affordable = MOST_PLAN_CELLS // (self.cells * max(map(len, subtakes), default=1))
        allowed = int(np.clip(affordable, _LEAST_TAKES_TRIED, MOST_TAKES))
        return [] if self.second is None else [self.second.every_take(allowed), *subtakes]


class _RunningSums(NamedTuple):
    """By group and take: sums up to the group, weighted as at the limits, and plain sums after."""

    full: Floats
    others: Floats

    def at(self, last: Ints, factor: Floats) -> Floats:
        take = np.arange(self.full.shape[1])
        return self.full[last, take] + factor * self.others[last, take]


# ----- the best whole numbers of clusters and rows, for a budget or for a target

_SLACK = 1 + 1e-12  # so that a plan which meets its bound exactly survives rounding


def _first_true(test: Callable[[Floats], Bools], low: float, high: float, count: int) -> Floats:
    """For each of `count` rising tests, the least whole number that passes; or high + 1."""
    below = np.full(count, low - 1)
    above = np.full(count, high + 1)
    while (open_ := above - below > 1).any():  # each pass halves every gap
        middle = np.clip(np.floor((below + above) / 2), low, high)
        passes = test(middle)
        below = np.where(open_ & ~passes, middle, below)
        above = np.where(open_ & passes, middle, above)
    return above


class Sizes(NamedTuple):
    """A sample's first-stage units and later takes. None: each unit keeps its own."""

    clusters: float
    take: float | None = None
    subtake: float | None = None


class Found(NamedTuple):
    """The best plan; or, if none fits, the one that comes nearest."""

    sizes: Sizes
    fits: bool


@dataclass(frozen=True, eq=False)
class Search:
    """The takes to try at each later stage, and the fewest and most clusters to allow."""

    sample: SampleInHand
    costs: list[float]
    targets: Floats  # by estimate: the standard error that its own is measured against
    takes: list[Floats]
    fewest: float
    most: float

    def _load(self, prospect: Prospect) -> Floats:
        """The greatest of the estimates' variances over their targets."""
        return (prospect.variance / self.targets**2).max(axis=1)

    def _blocks(self) -> Iterator[tuple[Floats | None, float | None]]:
        """Some takes and one subtake at a time. A stage that the sample lacks has None."""
        if not self.takes:
            yield None, None
            return
        takes, *subtakes = self.takes
        for subtake in subtakes[0] if subtakes else [None]:
            for block in slices(len(takes), max(1, BLOCK_CELLS // self.sample.cells)):
                yield takes[block], subtake

    def _turning_point(
        self,
        passes: Callable[[Prospect], Bools],
        step: int,
        takes: Floats | None,
        subtake: float | None,
    ) -> Prospect:
        """For each take, the sample that is `step` clusters on from the smallest that passes."""
        at, count = self.sample.with_takes(takes, subtake), 1 if takes is None else len(takes)
        first = _first_true(lambda clusters: passes(at(clusters)), self.fewest, self.most, count)
        return at(np.clip(first + step, self.fewest, self.most))

    def _for_each_take(
        self, passes: Callable[[Prospect], Bools], step: int
    ) -> tuple[list[Sizes], Floats, Floats]:
        """The sizes, cost and load at each take's turning point."""
        plans: list[Sizes] = []
        cost, load = [], []
        for takes, subtake in self._blocks():
            found = self._turning_point(passes, step, takes, subtake)
            plans += map(Sizes, found.clusters, [None] if takes is None else takes, repeat(subtake))
            cost.append(found.cost(self.costs))
            load.append(self._load(found))
        return plans, np.concatenate(cost), np.concatenate(load)

    def for_budget(self, budget: float) -> Found:
        """The least error that the budget buys."""
        most = budget * _SLACK
        plans, cost, load = self._for_each_take(lambda each: each.cost(self.costs) > most, -1)
        return _best(plans, aim=load, bounded=cost, bound=most)

    def for_targets(self) -> Found:
        """The least cost that meets every target."""
        plans, cost, load = self._for_each_take(lambda each: self._load(each) <= _SLACK, 0)
        return _best(plans, aim=cost, bounded=load, bound=_SLACK)


def _best(plans: list[Sizes], aim: Floats, bounded: Floats, bound: float) -> Found:
    """The plan of least `aim` within the bound. On a tie, the one furthest within it."""
    aim = np.where(bounded <= bound, aim, np.inf)
    best = int(np.where(aim <= aim.min() * _SLACK, bounded, np.inf).argmin())
    return Found(plans[best], bool(bounded[best] <= bound))
