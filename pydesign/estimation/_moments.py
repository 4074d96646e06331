"""Variances, covariances and correlations in the population."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import (
    format_label,
    format_labels,
    warn,
)
from pydesign.estimation._assembly import (
    is_undefined,
    of_each_variable,
    of_pairs,
    pair_statistics,
    pairs_of,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._ratios import ratio_of
from pydesign.estimation._totals import population_variance
from pydesign.formula._references import name_of
from pydesign.inference._arithmetic import monotone
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import Fisher, root
from pydesign.inference._statistic import NOT_NEGATIVE, Statistic
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights


def _centred(domains: Domains, y: Floats) -> Floats:
    """y less its domain's mean; exactly 0 in a domain where only rounding would be left."""
    residuals = ratio_of(domains, y).residuals
    drift = domains.weighted(residuals)
    squares = domains.weighted(residuals**2)
    varies = np.abs(squares * domains.total_weight) > 2 * drift**2
    return residuals if varies.all() else residuals * domains.spread(varies.astype(float))


@dataclass(eq=False)
class _OfMeans(Statistic):
    """A function of the means of some products of two centred variables."""

    x: Floats
    y: Floats

    @abstractmethod
    def _products(self) -> list[Floats]: ...

    @abstractmethod
    def _from_means(self, *means: Floats) -> Floats: ...

    @abstractmethod
    def _contributions(self) -> Floats:
        """By row: N × its influence."""

    def _from_totals(self, count: Floats, *totals: Floats) -> Floats:
        return self._from_means(*(divide(total, count, np.nan) for total in totals))

    def evaluate(self, weights: Floats) -> Floats:
        terms = [self.domains.ones, *self._products()]
        return self._from_totals(*(self.domains.weighted(term, weights) for term in terms))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        columns = [self.domains.columns_of(t) for t in (self.domains.ones, *self._products())]
        return self._from_totals(*replicates.totals(columns)) - self.estimate

    def influence(self) -> Influence:
        columns = self.domains.columns_of(self._contributions())
        return Influence([columns], divide(1.0, self.domains.total_weight))

    def unit_variance(self) -> Floats:
        return population_variance(self.domains, self._contributions())


@dataclass(eq=False)
class Covariance(_OfMeans):
    """The weighted mean of the products, times n/(n − 1)."""

    @cached_property
    def _factor(self) -> Floats:
        return np.where(self.domains.n > 1, divide(self.domains.n, self.domains.n - 1), np.nan)

    def _products(self) -> list[Floats]:
        return [self.x, self.y, self.x * self.y]

    def _from_means(self, *means: Floats) -> Floats:
        x, y, xy = means
        return (xy - x * y) * self._factor

    def _contributions(self) -> Floats:
        factor, estimate = (np.nan_to_num(each) for each in (self._factor, self.estimate))
        return self.x * self.y * self.domains.spread(factor) - self.domains.spread(estimate)


class Variance(Covariance):
    bounds = NOT_NEGATIVE


@dataclass(eq=False)
class Correlation(_OfMeans):
    """Pearson's r, of x and y scaled to a variance of 1 in each domain, or 0 throughout it."""

    bounds = (-1.0, 1.0)

    def _products(self) -> list[Floats]:
        return [self.x, self.y, self.x * self.y, self.x**2, self.y**2]

    def _from_means(self, *means: Floats) -> Floats:
        x, y, xy, xx, yy = means
        # A replicate may leave a variable constant, and then only rounding is left of its variance.
        spreads = [np.where(v > 1e-12, v, 0.0) for v in (xx - x**2, yy - y**2)]
        return divide(xy - x * y, root(spreads[0] * spreads[1]), np.nan)

    def _contributions(self) -> Floats:
        r = self.domains.spread(np.nan_to_num(self.estimate))
        return self.x * self.y - r * (self.x**2 + self.y**2) / 2

    @property
    def magnitude(self) -> Floats:
        return np.ones(self.size)


def _variance(domains: Domains, y: Floats) -> Variance:
    residuals = _centred(domains, y)
    return Variance(domains, residuals, residuals)


def _covariance(domains: Domains, x: Floats, y: Floats) -> Covariance:
    return Covariance(domains, _centred(domains, x), _centred(domains, y))


def _standardised(domains: Domains, y: Floats) -> Floats:
    residuals = _centred(domains, y)
    spread = root(divide(domains.weighted(residuals**2), domains.total_weight))
    return residuals * domains.spread(divide(1.0, np.nan_to_num(spread)))


def _correlation(domains: Domains, x: Floats, y: Floats) -> Correlation:
    x, y = _standardised(domains, x), _standardised(domains, y)
    return Correlation(domains, x, y, interval=Fisher())


# ----- reading the arguments of var, std, cov and corr


def var(domains: TableDomains, y: Any) -> EstimateData:
    return of_each_variable("Population variance", _variance, domains, y)


def std(domains: TableDomains, y: Any) -> EstimateData:
    variances = var(domains, y)
    if (negative := variances.values < 0).any():
        warn(
            "Negative weights make the variance negative for "
            f"{format_labels(variances.index[negative])}, so the standard deviation is NaN. "
            "Calibrate with bounds, or by raking."
        )
        variances = variances.through("times", np.where(negative, np.nan, 1.0))
    title = replace(variances.description.title, measure="Population standard deviation of ")
    return monotone("sqrt", variances).described(title=title)


def cov(domains: TableDomains, x: Any, y: Any) -> EstimateData:
    pairs = pairs_of(domains, x=x, y=y)
    parts = pair_statistics(domains, pairs, ", ", _covariance)
    return of_pairs("Population covariance of ", pairs, " with ", domains, parts)


def corr(domains: TableDomains, x: Any, y: Any) -> EstimateData:
    pairs = pairs_of(domains, x=x, y=y)
    parts = pair_statistics(domains, pairs, ", ", _correlation)
    for pair, part in zip(pairs, parts, strict=True):
        if is_undefined(part.statistic):
            names = " or ".join(format_label(name_of(each)) for each in pair)
            signed = bool((part.statistic.domains.weights < 0).any())
            also = ", or negative weights leave it no variance," * signed or ","
            warn(f"Column {names} is constant in a domain{also} so the correlation is NaN there.")
    return of_pairs("Correlation of ", pairs, " with ", domains, parts)
