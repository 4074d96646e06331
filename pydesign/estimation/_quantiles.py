"""Weighted quantiles, with Woodruff's (1952) intervals."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign.estimation._distribution import Distribution
from pydesign.estimation._ratios import Ratio, ratio
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import SYMMETRIC, Interval, Limits, Sampled, root, t_quantile
from pydesign.inference._statistic import Statistic
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights

HOW = "read from Woodruff's interval"


@dataclass(frozen=True)
class Woodruff(Interval):
    """The quantiles at the limits of F, which is the share at or below the estimate."""

    distribution: Distribution
    rule: str
    share: Ratio
    # The 95% limits give the standard error, and are usually asked for next.
    _last: dict[str, Any] = field(default_factory=dict, compare=False)

    description = "Woodruff's, with no limit where it passes the end of the data"

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        share = sampled._replace(values=self.share.values, se=root(self.share.variances))
        wanted = np.array(SYMMETRIC.limits(share, alpha))
        if not np.array_equal(wanted, self._last.get("wanted", ()), equal_nan=True):
            self._last.update(wanted=wanted, found=self.distribution.quantiles(wanted, self.rule))
        lower, upper = self._last["found"]
        return lower, upper

    @property
    def pooled(self) -> Interval:
        return SYMMETRIC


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

    @cached_property
    def variances(self) -> Floats:
        unknown = np.full(self.size, np.nan)
        lower, upper = self.interval.limits(Sampled(self.values, unknown, self.df, unknown), 0.05)
        se = np.where(self.exact, 0.0, (upper - lower) / (2 * t_quantile(0.05, self.df)))
        return np.where(np.isnan(self.values), np.nan, se**2)

    @property
    def kind(self) -> Hashable:
        return super().kind, float(self.p)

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
        interval = Woodruff(distribution, rule, share)
        found.append(Quantile(domains, distribution, p, rule, estimate, share, interval=interval))
    return found
