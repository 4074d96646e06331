"""Weighted quantiles, with Woodruff's (1952) intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide, sums
from pydesign.estimation import _blocks
from pydesign.estimation._blocks import Block
from pydesign.estimation._intervals import Limits, margin, root, t_quantile
from pydesign.estimation._scope import Scope

_ROUNDING = 1e-10  # F counts as having reached p within this


class Distribution:
    """Each domain's weighted distribution function.

    The values are dealt into buckets, and only a bucket that holds a quantile is ever sorted.
    """

    def __init__(self, scope: Scope, y: Floats) -> None:
        self.scope, self.y = scope, y.copy()
        # With a negative weight, F can pass p inside a bucket and come back.
        rising = scope.weights.min(initial=0) >= 0
        self._width = int(np.clip(len(y) // (64 * max(scope.count, 1)), 1, 4096)) if rising else 1
        low, high = np.quantile(y[:: len(y) // 4000 + 1], [0.002, 0.998]) if len(y) else (0, 0)
        place = (y - low) * ((self._width - 1) / (high - low) if high > low + 1e-200 else 1.0)
        self._cell = np.clip(place, 0, self._width - 1, out=place).astype(np.intp)
        if scope.domain is not None:
            self._cell += scope.domain * self._width
        mass = sums(self._cell, scope.weights, scope.count * self._width)
        mass = divide(mass.reshape(scope.count, self._width), scope.total_weight[:, None])
        self._reached = np.cumsum(mass, axis=1)
        self._before = (self._reached - mass).ravel()

    def inverse(self, p: Floats) -> Floats:
        """The least y at which F reaches p, for p of shape (any, domains)."""
        scope, width = self.scope, self._width
        valid = (p > -_ROUNDING) & (p < 1 + _ROUNDING) & (scope.total_weight > 0)
        if not valid.any():
            return np.full(p.shape, np.nan)
        target = np.where(valid, np.clip(p - _ROUNDING, 1e-300, 1 - _ROUNDING), 0.5)
        bucket = np.minimum((self._reached < target[..., None]).sum(axis=-1), width - 1)
        domain = np.arange(scope.count)
        wanted, cells = np.zeros(len(self._before), dtype=bool), domain * width + bucket
        wanted[cells] = True
        rows = np.flatnonzero(wanted[self._cell])
        rows = rows[np.lexsort((self.y[rows], self._cell[rows]))]
        cell = self._cell[rows]
        share = divide(scope.weights[rows], scope.total_weight[cell // width])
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
        half = margin(root(self.share.variance), self.scope.df, alpha)
        lower, upper = self.distribution.inverse(self.share.value + np.array([-half, half]))
        if self.is_maximum:  # F is 1 there in every sample, which says nothing of the error
            return lower * np.nan, upper * np.nan
        exact = (half == 0) & np.isfinite(self.share.value)
        return np.where(exact, self.value, lower), np.where(exact, self.value, upper)

    @cached_property
    def variance(self) -> Floats:
        lower, upper = self.limits(0.05)
        se = (upper - lower) / (2 * t_quantile(0.05, self.scope.df))
        return np.where(np.isnan(self.value), np.nan, np.where(upper == lower, 0.0, se**2))

    @property
    def simple_variance(self) -> Floats:
        assert self.share is not None
        return self.variance * divide(self.share.simple_variance, self.share.variance)


def quantiles(scope: Scope, y: Floats, probabilities: Floats) -> list[Quantile]:
    distribution, blocks = Distribution(scope, y), []
    estimates = distribution.inverse(probabilities[:, None] * np.ones(scope.count))
    for p, estimate in zip(probabilities, estimates, strict=True):
        share = _blocks.ratio(scope, (y <= scope.spread(estimate)).astype(float))
        blocks.append(
            Quantile(
                scope,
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
