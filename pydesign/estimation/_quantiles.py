"""Weighted quantiles, with Woodruff's (1952) intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide, sums
from pydesign.estimation import _blocks
from pydesign.estimation._blocks import Block
from pydesign.estimation._domains import Domains
from pydesign.results._intervals import Limits, margin, root, t_quantile

_ROUNDING = 1e-10  # F counts as having reached p within this


class Distribution:
    """Each domain's weighted distribution function.

    The values are dealt into buckets, and only a bucket that holds a quantile is ever sorted.
    """

    def __init__(self, domains: Domains, y: Floats) -> None:
        self.domains, self.y = domains, y.copy()
        # With a negative weight, F can pass p inside a bucket and come back.
        rising = domains.weights.min(initial=0) >= 0
        self._width = int(np.clip(len(y) // (64 * max(domains.count, 1)), 1, 4096)) if rising else 1
        low, high = np.quantile(y[:: len(y) // 4000 + 1], [0.002, 0.998]) if len(y) else (0, 0)
        place = (y - low) * ((self._width - 1) / (high - low) if high > low + 1e-200 else 1.0)
        self._cell = np.clip(place, 0, self._width - 1, out=place).astype(np.intp)
        if domains.domain is not None:
            self._cell += domains.domain * self._width
        mass = sums(self._cell, domains.weights, domains.count * self._width)
        mass = divide(mass.reshape(domains.count, self._width), domains.total_weight[:, None])
        self._reached = np.cumsum(mass, axis=1)
        self._before = (self._reached - mass).ravel()

    def inverse(self, p: Floats) -> Floats:
        """The least y at which F reaches p, for p of shape (any, domains)."""
        domains, width = self.domains, self._width
        valid = (p > -_ROUNDING) & (p < 1 + _ROUNDING) & (domains.total_weight > 0)
        if not valid.any():
            return np.full(p.shape, np.nan)
        target = np.where(valid, np.clip(p - _ROUNDING, 1e-300, 1 - _ROUNDING), 0.5)
        bucket = np.minimum((self._reached < target[..., None]).sum(axis=-1), width - 1)
        domain = np.arange(domains.count)
        wanted, cells = np.zeros(len(self._before), dtype=bool), domain * width + bucket
        wanted[cells] = True
        rows = np.flatnonzero(wanted[self._cell])
        rows = rows[np.lexsort((self.y[rows], self._cell[rows]))]
        cell = self._cell[rows]
        share = divide(domains.weights[rows], domains.total_weight[cell // width])
        running = np.cumsum(share)
        reached = self._before[cell] + running - (running - share)[np.searchsorted(cell, cell)]
        line = np.maximum.accumulate(2 * (cell // width) + np.clip(reached, -0.4, 1.4))
        last = np.searchsorted(cell, cells, side="right") - 1
        found = np.minimum(np.searchsorted(line, 2 * domain + target), last)
        return np.where(valid, self.y[rows[found]], np.nan)


@dataclass(frozen=True, eq=False)
class Quantile(Block):
    """Its scores are those of F at the estimate."""

    distribution: Distribution | None = None
    share: Block | None = None
    is_maximum: bool = False

    def limits(self, alpha: float) -> Limits:
        assert self.distribution is not None and self.share is not None
        half = margin(root(self.share.variance), self.domains.df, alpha)
        lower, upper = self.distribution.inverse(self.share.value + np.array([-half, half]))
        if self.is_maximum:  # F is 1 there in every sample, which says nothing of the error
            return lower * np.nan, upper * np.nan
        exact = (half == 0) & np.isfinite(self.share.value)
        return np.where(exact, self.value, lower), np.where(exact, self.value, upper)

    @cached_property
    def variance(self) -> Floats:
        lower, upper = self.limits(0.05)
        se = (upper - lower) / (2 * t_quantile(0.05, self.domains.df))
        return np.where(np.isnan(self.value), np.nan, np.where(upper == lower, 0.0, se**2))

    @property
    def simple_variance(self) -> Floats:
        assert self.share is not None
        return self.variance * divide(self.share.simple_variance, self.share.variance)


def quantiles(domains: Domains, y: Floats, probabilities: Floats) -> list[Quantile]:
    distribution, blocks = Distribution(domains, y), []
    estimates = distribution.inverse(probabilities[:, None] * np.ones(domains.count))
    for p, estimate in zip(probabilities, estimates, strict=True):
        share = _blocks.ratio(domains, (y <= domains.spread(estimate)).astype(float))
        blocks.append(
            Quantile(
                domains,
                estimate,
                share.scores,
                share.unit_variance,
                1,
                None,
                distribution,
                share,
                p == 1,
            )
        )
    return blocks
