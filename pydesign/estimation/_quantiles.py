"""Weighted quantiles, with Woodruff's (1952) intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign.estimation._distribution import Distribution
from pydesign.estimation._ratios import Ratio, ratio
from pydesign.results._domains import Domains
from pydesign.results._intervals import Limits, margin, root, t_quantile
from pydesign.results._statistic import Statistic
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights

HOW = "read from Woodruff's interval"


@dataclass(eq=False)
class Quantile(Statistic):
    """It is a step function of the weights, so its errors come from those of F at the estimate."""

    distribution: Distribution
    p: float
    rule: str
    at_sample: Floats
    share: Ratio  # F at the estimate

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        return self.at_sample

    def evaluate(self, weights: Floats) -> Floats:
        distribution = Distribution(self.domains, self.distribution.y, weights)
        return distribution.quantiles(np.full((1, self.size), self.p), self.rule)[0]

    @property
    def _slope(self) -> Floats:
        """The quantile falls as F rises, at the rate that gives Woodruff's standard error."""
        return -np.nan_to_num(divide(root(self.variances), root(self.share.variances)))

    def influence(self) -> Influence:
        of_share = self.share.influence()
        return replace(of_share, scale=of_share.scale * self._slope)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.share.deviations(replicates, span) * self._slope

    def _woodruff(self, alpha: float, df: Floats) -> Limits:
        share = self.share
        # If F has no spread, as at the largest value, that says nothing of the quantile's error.
        half = margin(np.where(share.variances > 0, root(share.variances), np.nan), df, alpha)
        limits = self.distribution.quantiles(share.values + np.array([-half, half]), self.rule)
        lower, upper = np.where(self.exact, self.values, limits)
        return lower, upper

    @cached_property
    def _usual_limits(self) -> Limits:
        return self._woodruff(0.05, self.df)

    def limits(self, alpha: float, df: Floats) -> Limits:
        usual = alpha == 0.05 and np.array_equal(df, self.df)
        return self._usual_limits if usual else self._woodruff(alpha, df)

    @cached_property
    def variances(self) -> Floats:
        lower, upper = self._usual_limits
        se = np.where(self.exact, 0.0, (upper - lower) / (2 * t_quantile(0.05, self.df)))
        return np.where(np.isnan(self.values), np.nan, se**2)

    @property
    def exact(self) -> np.ndarray:
        return self.domains.degrees.certain & (self.share.variances == 0)

    @property
    def deff(self) -> Floats:
        return np.where(self.variances > 0, self.share.deff, np.nan)


def quantiles(domains: Domains, y: Floats, probabilities: Floats, rule: str) -> list[Quantile]:
    domains = domains.detached()
    distribution, found = Distribution(domains, y.copy()), []
    estimates = distribution.quantiles(probabilities[:, None] * np.ones(domains.count), rule)
    for p, estimate in zip(probabilities, estimates, strict=True):
        share = ratio(domains, (y <= domains.spread(estimate)).astype(float))
        found.append(Quantile(domains, distribution, p, rule, estimate, share, interval="woodruff"))
    return found
