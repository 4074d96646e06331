"""The variance that a two-stage sample would have with other numbers of clusters and rows.

Each sampled cluster stands for g = min(a, 1/π) clusters of the new sample, with a such that these
add up to the number wanted. With m rows taken of M, m′ in the new sample, W and q as in
`_clusters.py`, and S = W (1/m − 1/M),

    between = v − Σ S + Σ (1/g − 1)(q − S)        within = Σ W (1/m′ − 1/M)/g

The variance is max(between, 0) + within. Everything here works on many takes at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums

_NO_LIMIT = 2.0**40  # clusters, where the population has no known size


class Prospect(NamedTuple):
    """By take."""

    clusters: Floats
    rows: Floats
    between: Floats
    within: Floats

    @property
    def variance(self) -> Floats:
        return np.maximum(self.between, 0) + self.within

    def cost(self, costs: tuple[float, float]) -> Floats:
        return costs[0] * self.clusters + costs[1] * self.rows


@dataclass(frozen=True, eq=False)
class TwoStages:
    """One estimate's sample, with an entry for each first-stage unit."""

    variance: float
    fraction: Floats  # π; 1 if certain, and 0 if the population is not known
    distance: Floats  # q
    spread: Floats  # W
    taken: Floats  # m
    size: Floats | None  # M

    @property
    def count(self) -> int:
        return len(self.taken)

    @cached_property
    def _groups(self) -> tuple[Floats, Ints]:
        """The distinct values of 1/π, rising from the 1 of certainty; and each unit's place."""
        most = np.minimum(divide(1.0, self.fraction, np.inf), _NO_LIMIT)
        values, place = np.unique(np.append(1.0, np.maximum(most, 1)), return_inverse=True)
        return values, place[1:]

    def _by_group(self, by_unit: Floats) -> Floats:
        return sums(self._groups[1], by_unit, len(self._groups[0]))

    @cached_property
    def certain(self) -> int:
        return int((self.fraction >= 1).sum())

    @property
    def fewest(self) -> float:
        return min(self.certain + 2.0, self.count if self.certain == self.count else np.inf)

    @property
    def most(self) -> float:
        """The sample's estimate of the number of clusters in the population."""
        values, place = self._groups
        return float(max(np.floor(min(values[place].sum(), _NO_LIMIT) * (1 + 1e-12)), self.count))

    @property
    def has_limit(self) -> bool:
        return self.most < _NO_LIMIT

    def multiples(self, clusters: Floats) -> tuple[Ints, Floats]:
        """How many groups are at their limit of 1/π, and the a of the others."""
        values, members = self._groups[0], self._by_group(np.ones(self.count))
        full = np.cumsum(values * members)
        others = self.count - np.cumsum(members)
        # Group k + 1 reaches its limit when there are this many clusters.
        reached = full[:-1] + others[:-1] * values[1:]
        last = np.searchsorted(reached, clusters, side="left")
        return last, divide(clusters - full[last], others[last], 1.0)

    def _inverse_size(self) -> Floats:
        return np.zeros(self.count) if self.size is None else divide(1.0, self.size)

    def with_takes(self, takes: Floats | None) -> Takes:
        """Without `takes`, each unit keeps its own."""
        rows = self.taken[:, None]
        if takes is not None and self.size is not None:
            rows = np.minimum(takes, self.size[:, None])
        elif takes is not None:
            rows = rows * (takes / self.taken.mean())
        within = self.spread[:, None] * (divide(1.0, rows) - self._inverse_size()[:, None])
        noise = self.spread * (divide(1.0, self.taken) - self._inverse_size())
        between = ((self.distance - noise) * (self.fraction < 1))[:, None]
        limit = self._groups[0][:, None]
        return Takes(
            self,
            self.variance - noise.sum() - between.sum(),
            _RunningSums.of(self._by_group(rows), limit),
            _RunningSums.of(self._by_group(between), 1 / limit),
            _RunningSums.of(self._by_group(within), 1 / limit),
        )


class _RunningSums(NamedTuple):
    """Groups × takes: sums up to each group, weighted as at their limits, and plain sums after."""

    full: Floats
    others: Floats

    @classmethod
    def of(cls, by_group: Floats, at_limit: Floats) -> _RunningSums:
        from_each = np.cumsum(by_group[::-1], axis=0)[::-1]
        after = np.vstack([from_each[1:], np.zeros((1, by_group.shape[1]))])
        return cls(np.cumsum(by_group * at_limit, axis=0), after)

    def at(self, last: Ints, factor: Floats) -> Floats:
        take = np.arange(self.full.shape[1])
        return self.full[last, take] + factor * self.others[last, take]


class Takes(NamedTuple):
    sample: TwoStages
    constant: float  # the part of the variance between clusters that their number leaves alone
    rows: _RunningSums
    between: _RunningSums
    within: _RunningSums

    def at(self, clusters: Floats | float) -> Prospect:
        counts = np.broadcast_to(np.asarray(clusters, dtype=float), self.rows.full.shape[1])
        last, a = self.sample.multiples(counts)
        between = self.constant + self.between.at(last, 1 / a)
        return Prospect(counts, self.rows.at(last, a), between, self.within.at(last, 1 / a))
