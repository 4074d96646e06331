"""A sample whose rows each stand for several of the data's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, indicator
from pydesign.sample._basis import Basis
from pydesign.sample._sample import Sample
from pydesign.sample._stages import SampledStage
from pydesign.schemes._forms import Form, between_draws
from pydesign.variance._degrees import distinct_pairs
from pydesign.variance._influence import compose
from pydesign.variance._interface import Degrees
from pydesign.variance._replicates import ranks
from pydesign.variance._stages import StageVariance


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
class Counts:
    """What the stand-in rows do not show of the data's rows."""

    frequency: Floats
    # For the rank of a domain's replicate weights: their cross-products by group of rows, and each
    # stand-in row's group. Without `group`, there were too many to keep apart.
    products: Floats | None = None
    group: Ints | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedBasis(Basis):
    counts: Counts

    @cached_property
    def frequency(self) -> Floats:
        return self.counts.frequency * (self.weights != 0)

    @property
    def weighted_rows(self) -> int:
        return round(self.frequency.sum())

    @property
    def population_scale(self) -> float | None:
        return self.record.scale_for(self.counts.frequency)

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        if self.record.design.df is not None:
            return super().degrees(rows, domain, count)
        return self._counted_degrees(rows, domain, count)

    def in_one_cluster(self, rows: Ints | None, domain: Ints | None, count: int) -> Bools:
        """A stand-in row may stand for many units, or for part of one, so they are counted."""
        (df, certain), used = self._counted_degrees(rows, domain, count), self.frequency
        used = used if rows is None else used[rows]
        in_domain = indicator(np.zeros(len(used), dtype=int) if domain is None else domain, count)
        if self.record.replicates is not None:
            totals = in_domain @ self.record.replicates.weights(rows)
            certain = np.ptp(totals, axis=1) <= 1e-9 * np.abs(totals[:, 0])
        return (df < 0.5) & ~certain & (in_domain @ used > 0)

    def _counted_degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        products, group = self.counts.products, self.counts.group
        if products is None:
            return self.variance_estimator.degrees(rows, domain, count)
        if group is None:
            used = self.frequency if rows is None else self.frequency[rows]
            n = used.sum(keepdims=True) if domain is None else np.bincount(domain, used, count)
            rank = np.minimum(ranks(products.sum(axis=0)), n)
        else:
            member, owner = distinct_pairs(compose(group, rows), len(products), domain, count)
            flat = products.reshape(len(products), -1)
            rank = ranks(
                (indicator(owner, count) @ flat[member]).reshape(count, *products.shape[1:])
            )
        return Degrees(np.maximum(rank - 1.0, 0), np.zeros(count, dtype=bool))


@dataclass(frozen=True, eq=False)
class CountedSample(Sample):
    counts: Counts

    def basis(self, estimator: str | None = None, variance: str | None = None) -> Basis:
        return CountedBasis(self.record, estimator, variance, counts=self.counts)
