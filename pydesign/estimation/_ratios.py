"""Means and other ratios of two totals, for every domain at once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign.estimation._totals import population_variance
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import LOGIT, SYMMETRIC, Interval
from pydesign.inference._statistic import Statistic
from pydesign.variance._influence import Influence
from pydesign.variance._matrices import Matrix, from_entries
from pydesign.variance._replicate_weights import ReplicateWeights


def less_multiples(base: Ints, multiple: Floats, bases: int, live: Floats) -> Matrix:
    """The Jacobian that gives each of the first columns less a multiple of its base's column."""
    own = np.arange(len(base))
    values = np.concatenate([live, -multiple * live])
    shape = (len(base) + bases, len(base))
    return from_entries(values, np.concatenate([own, len(base) + base]), np.tile(own, 2), shape)


@dataclass(eq=False)
class Ratio(Statistic):
    """Σ w y / Σ w x, kept as residuals y − ratio × x so that a large y loses no digits."""

    ratio: Floats
    residuals: Floats
    x: Floats | None = None  # None: ones, for a mean

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        return self.ratio

    @property
    def _x(self) -> Floats:
        return self.domains.ones if self.x is None else self.x

    @property
    def _y(self) -> Floats:
        return self.residuals + self.domains.spread(np.nan_to_num(self.ratio)) * self._x

    @cached_property
    def _denominator(self) -> Floats:
        return self.domains.total_weight if self.x is None else self.domains.weighted(self.x)

    def evaluate(self, weights: Floats) -> Floats:
        top, bottom = (self.domains.weighted(v, weights) for v in (self.residuals, self._x))
        return self.ratio + divide(top, bottom, np.nan)

    def influence(self) -> Influence:
        return Influence([self.domains.columns_of(self.residuals)], divide(1.0, self._denominator))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        columns = [self.domains.columns_of(values) for values in (self.residuals, self._x)]
        top, bottom = replicates.totals(columns)
        return divide(top, bottom, np.nan)

    def noise(self) -> Floats:
        """The residuals would add up to 0 but for rounding, so their mean measures it."""
        drift = divide(self.domains.weighted(self.residuals), self._denominator)
        return np.maximum(super().noise(), 2 * np.abs(drift))

    @property
    def kind(self) -> Hashable:
        return "Mean" if self.x is None else "Ratio"

    @property
    def cases(self) -> Floats:
        return self.ones_in(self._y) if self.counts_ones else self.n

    def unit_variance(self) -> Floats:
        per_row = divide(self.domains.total_weight, self._denominator)
        return population_variance(self.domains, self.residuals) * per_row**2


def ratio(
    domains: Domains, y: Floats, x: Floats | None = None, interval: Interval = SYMMETRIC
) -> Ratio:
    """Without `x`, a mean."""
    domains = domains.detached()
    bottom = domains.total_weight if x is None else domains.weighted(x)
    estimate = divide(domains.weighted(y), bottom, np.nan)
    known = np.where(np.isnan(estimate), 0.0, estimate)
    if x is None:
        return Ratio(domains, estimate, domains.less(y, known), interval=interval)
    return Ratio(domains, estimate, y - domains.spread(known) * x, x.copy(), interval=interval)


def share_of(domains: Domains, marked: np.ndarray) -> Ratio:
    """The share of the rows that are marked True. Fixing a column's total does not fix that."""
    domains = domains.keeping_sums(replace(domains.detached(), fixed_by_design=False))
    return replace(ratio(domains, marked.astype(float), interval=LOGIT), counts_ones=True)


@dataclass(eq=False)
class PlainCountMean(Ratio):
    """A ratio-type estimator gives the total, and Horvitz and Thompson's weights the count."""

    @cached_property
    def _count(self) -> Floats:
        plain_weights = self.domains.context.linearisation.plain_weights
        assert plain_weights is not None
        return self.domains.weighted(self.domains.ones, self.domains.of_record(plain_weights))

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        return divide(self.domains.weighted(self._y), self._count, np.nan)

    def influence(self) -> Influence:
        domains, each = self.domains, np.arange(self.size)
        count = replace(domains.columns_of(domains.ones), is_plain_count=True)
        jacobian = less_multiples(each, np.nan_to_num(self.estimate), self.size, np.ones(self.size))
        return Influence([domains.columns_of(self._y), count], divide(1.0, self._count), jacobian)


def mean(domains: Domains, y: Floats) -> Ratio:
    """Of a measured variable. A share must divide by its estimator's own count, as `ratio` does."""
    plain = ratio(domains, y)
    if domains.context.linearisation.plain_weights is None:
        return plain
    return PlainCountMean(domains, plain.ratio, plain.residuals)
