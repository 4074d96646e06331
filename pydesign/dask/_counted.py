"""A sample whose rows each stand for several of the data's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, indicator, sums
from pydesign.sample._context import EstimationContext
from pydesign.sample._sample import Sample
from pydesign.sample._stages import SampledStage
from pydesign.schemes._forms import Form, between_draws
from pydesign.variance._degrees import distinct_pairs
from pydesign.variance._influence import compose
from pydesign.variance._interface import Degrees
from pydesign.variance._replicates import ranks
from pydesign.variance._stages import StageVariance

# How much of a cluster's change between replicates may differ by row, from rounding or raking.
_REWEIGHTING = 0.05


@dataclass(frozen=True, eq=False)
class CountedStage(SampledStage):
    """A last stage whose units each stand for several rows, as if drawn that many times."""

    frequency: Array | None = None

    def with_formulas(self, estimator: str | None, variance: str | None) -> StageVariance:
        stage = super().with_formulas(estimator, variance)

        def form() -> Form:
            term = between_draws(stage.stratum, stage.rule.fraction, self.frequency)
            return stage.form._replace(terms=[term])

        return replace(stage, rule=replace(stage.rule, hits=self.frequency, form=form))


@dataclass(frozen=True, eq=False)
class RowCounts:
    """What the stand-in rows do not show of the data's rows."""

    frequency: Floats
    # For the rank of a domain's replicate weights: their cross-products by group of rows, and each
    # stand-in row's group. Without `group`, there were too many to keep apart.
    products: Floats | None = None
    group: Ints | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedContext(EstimationContext):
    counts: RowCounts

    @cached_property
    def frequency(self) -> Floats:
        return self.counts.frequency * (self.weights != 0)

    @property
    def weighted_rows(self) -> int:
        return round(self.frequency.sum())

    @property
    def population_scale(self) -> float | None:
        return self.record.scale_for(self.counts.frequency)

    def _rows_by_domain(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        used = self.frequency if rows is None else self.frequency[rows]
        return used.sum(keepdims=True) if domain is None else sums(domain, used, count)

    def _products(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        """By domain: the cross-products of its rows' replicate weights."""
        products, group = self.counts.products, self.counts.group
        assert products is not None and group is not None
        member, owner = distinct_pairs(compose(group, rows), len(products), domain, count)
        flat = products.reshape(len(products), -1)
        return np.reshape(indicator(owner, count) @ flat[member], (count, *products.shape[1:]))

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        products = self.counts.products
        if products is None or self.record.design.df is not None:
            return super().degrees(rows, domain, count)
        if self.counts.group is None:
            rank = np.minimum(
                ranks(products.sum(axis=0)), self._rows_by_domain(rows, domain, count)
            )
        else:
            rank = ranks(self._products(rows, domain, count))
        return Degrees(np.maximum(rank - 1.0, 0), np.zeros(count, dtype=bool))

    def in_one_cluster(self, rows: Ints | None, domain: Ints | None, count: int) -> Bools:
        """A stand-in row may stand for many units, or for part of one, so they are counted."""
        n = self._rows_by_domain(rows, domain, count)
        if self.counts.products is None:
            df, certain = self.variance_estimator.degrees(rows, domain, count)
            return (df < 0.5) & ~certain & (n > 0)
        if self.counts.group is None:
            return np.rint(n) == 1
        # The rows of one cluster have nearly one direction, which changes between replicates.
        spread, axes = np.linalg.eigh(self._products(rows, domain, count))
        along = spread[:, -1] * axes[:, :, -1].var(axis=1) * spread.shape[1]
        return (spread[:, :-1].sum(axis=1) < _REWEIGHTING * along) & (along > 1e-9 * spread[:, -1])


@dataclass(frozen=True, eq=False)
class CountedSample(Sample):
    counts: RowCounts

    def context(
        self, estimator: str | None = None, variance: str | None = None
    ) -> EstimationContext:
        return CountedContext(self.record, estimator, variance, counts=self.counts)
