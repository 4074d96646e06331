"""Totals, for every domain at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign.inference._domains import Domains
from pydesign.inference._statistic import NOT_NEGATIVE, UNBOUNDED, Bounds, Statistic
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights


def population_variance(domains: Domains, values: Floats) -> Floats:
    centre = divide(domains.weighted(values), domains.total_weight)
    return divide(domains.weighted((values - domains.spread(centre)) ** 2), domains.total_weight)


@dataclass(eq=False)
class Total(Statistic):
    y: Floats

    is_total = True

    def evaluate(self, weights: Floats) -> Floats:
        return self.domains.weighted(self.y, weights)

    def influence(self) -> Influence:
        return Influence([self.domains.columns_of(self.y)], np.ones(self.size))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return replicates.totals([self.domains.columns_of(self.y)])[0] - self.estimate

    @property
    def magnitude(self) -> Floats:
        if len(self.domains.context.history) == 1:
            return np.abs(self.estimate)
        return self.domains.weighted(np.abs(self.y))  # a step may have calibrated the total to 0

    @property
    def bounds(self) -> Bounds:
        return NOT_NEGATIVE if self.counts_ones else UNBOUNDED

    @property
    def cases(self) -> Floats:
        return self.ones_in(self.y) if self.counts_ones else self.n

    def unit_variance(self) -> Floats:
        return population_variance(self.domains, self.y) * self.domains.total_weight**2


class Count(Total):
    bounds = NOT_NEGATIVE


def total(domains: Domains, y: Floats) -> Total:
    return Total(domains, domains.kept(y))
