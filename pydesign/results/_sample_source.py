"""Estimates that are functions of the statistics of one sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, runs, starts
from pydesign.results._combination import Combination, covariance_in_blocks
from pydesign.results._sources import Source
from pydesign.results._statistic import Statistic
from pydesign.results._unions import measure_unions
from pydesign.sample._basis import Basis
from pydesign.sample._words import method_words
from pydesign.variance._tables import Table, entries, from_entries, one_per_column, sparse

# A variance below this share of its parts' is what rounding leaves when they cancel.
_CANCELLED = 1e-22


@dataclass(frozen=True, eq=False)
class SampleSource(Source):
    statistics: tuple[Statistic, ...]

    @classmethod
    def of(cls, statistics: Sequence[Statistic], order: Ints) -> SampleSource:
        """The statistics' own values, in this order."""
        height = sum(statistic.size for statistic in statistics)
        jacobian = sparse(one_per_column(np.ones(len(order)), order, height))
        return cls(jacobian, tuple(statistics), key=statistics[0].domains.basis.key)

    @property
    def basis(self) -> Basis:
        return self.statistics[0].domains.basis

    @property
    def bases(self) -> list[Basis]:
        return [self.basis]

    @cached_property
    def combination(self) -> Combination:
        """What the engine takes. An estimate with an unknown derivative is left at 0 here."""
        jacobian = self.jacobian.copy()
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        return Combination(self.statistics, jacobian)

    @property
    def _sizes(self) -> Ints:
        return np.array([statistic.size for statistic in self.statistics])

    def times(self, jacobian: Table) -> SampleSource:
        """Statistics that no longer matter are dropped, so that none is worked out in vain."""
        product, sizes = sparse(self.jacobian @ jacobian), self._sizes
        first = starts(sizes)
        used = np.flatnonzero(product.indptr[first + sizes] > product.indptr[first])
        if len(used) in (0, len(sizes)):
            return replace(self, jacobian=product)
        kept = tuple(self.statistics[place] for place in used)
        return replace(self, jacobian=product[runs(first[used], sizes[used])], statistics=kept)

    def plus(self, other: SampleSource) -> SampleSource:
        merged = tuple(dict.fromkeys((*self.statistics, *other.statistics)))
        sizes = np.array([statistic.size for statistic in merged])
        first = dict(zip(merged, starts(sizes), strict=True))

        def widened(source: SampleSource) -> Table:
            place = runs(np.array([first[each] for each in source.statistics]), source._sizes)
            values, row, column = entries(source.jacobian)
            return from_entries(values, place[row], column, (sizes.sum(), self.jacobian.shape[1]))

        return replace(self, jacobian=sparse(widened(self) + widened(other)), statistics=merged)

    @cached_property
    def origin(self) -> Ints | None:
        """Each estimate's place among the statistics' values, if each depends on just one."""
        by_column = self.jacobian.tocsc()
        return by_column.indices if (np.diff(by_column.indptr) == 1).all() else None

    def look_up(self, read: Callable[[Statistic], Array]) -> Array:
        assert self.origin is not None
        return Combination(self.statistics, self.jacobian).gather(read)[..., self.origin]

    def _extreme(self, pick: np.ufunc, read: Callable[[Statistic], Array], start: float) -> Floats:
        """For each estimate, the least or the greatest of something among those that it uses."""
        _, row, column = entries(self.jacobian)
        found = np.full(self.jacobian.shape[1], start)
        pick.at(found, column, self.combination.gather(read)[row])
        return found

    @cached_property
    def variances(self) -> Floats:
        own = Combination(self.statistics, self.jacobian).gather(lambda each: each.variances)
        squares = self.jacobian.power(2).T
        if self.origin is not None:
            return squares @ own
        gross = squares @ np.abs(own)  # NaN if any part has no standard error
        variances = self.basis.variance_estimator.variances(self.combination)
        cancelled = (gross == 0) | (np.abs(variances) <= _CANCELLED * gross)
        noise = self.combination.gather(lambda each: np.nan_to_num(each.magnitude)) * 1e-15
        cancelled |= np.sqrt(np.abs(variances)) <= abs(self.combination.jacobian).T @ noise
        return np.where(np.isnan(gross), np.nan, np.where(cancelled, 0.0, variances))

    def covariance(self) -> Floats:
        def of_some(places: Ints) -> Floats:
            some = Combination(self.statistics, self.combination.jacobian[:, places])
            return self.basis.variance_estimator.covariance(some)

        most = min(each.most_at_once for each in self.statistics)
        matrix = covariance_in_blocks(of_some, self.jacobian.shape[1], most)
        for which, value in ((self.variances == 0, 0.0), (np.isnan(self.variances), np.nan)):
            matrix[which] = matrix[:, which] = value
        return matrix

    @cached_property
    def df(self) -> Floats:
        if self.origin is not None:
            return self.look_up(lambda each: each.df)
        df = measure_unions(self.statistics, self.jacobian, lambda domains: domains.df)
        lost = self._extreme(np.maximum, lambda each: np.full(each.size, each.df_lost), 0.0)
        fixed = self._extreme(np.fmin, lambda s: np.full(s.size, s.df_fixed or np.nan), np.nan)
        return np.where(np.isnan(fixed), np.maximum(df - lost, 0), fixed)

    @property
    def joint_df(self) -> float:
        every = sparse(np.ones((self.jacobian.shape[1], 1)))
        return float(replace(self, jacobian=sparse(abs(self.combination.jacobian) @ every)).df[0])

    @property
    def exact(self) -> Bools:
        return self._extreme(np.minimum, lambda each: 1.0 * each.exact, 1.0) > 0

    @property
    def understated(self) -> Bools:
        return self._extreme(np.maximum, lambda each: 1.0 * each.in_one_cluster, 0.0) > 0

    @property
    def n(self) -> Floats:
        if self.origin is not None:
            return self.look_up(lambda each: each.n)
        together = measure_unions(self.statistics, self.jacobian, lambda domains: domains.n)
        return together * self.involved

    @property
    def cases(self) -> Floats:
        """A function of several cells is as thin as the thinnest."""
        return self._extreme(np.minimum, lambda each: each.cases, np.inf)

    def method(self, linear: bool, how: str) -> str:
        return method_words(self.basis, linear and all(s.is_total for s in self.statistics), how)

    def why_not_with(self, other: Source) -> str:
        if not isinstance(other, SampleSource):
            return other.why_not_with(self)
        if self.basis.record.sample_token == other.basis.record.sample_token:
            return (
                "These estimates come from one sample under different estimator= or variance=, so "
                "no one formula gives their covariance. Make both with the same options."
            )
        if self.basis.frequency is not None and other.basis.frequency is not None:
            return (
                "Each call on Dask keeps only its own totals, so the covariance of two is unknown. "
                "Make both estimates in one call, with a list of columns, by= or margins=True, and "
                "select them from it. Only for independent samples, write a - b.independent()."
            )
        return (
            "These estimates come from different samples, or from one that was declared or "
            "weighted twice, so their covariance is unknown. If the samples are independent, "
            "write a - b.independent(). If they share units, as overlapping waves do, put both in "
            "one table, declare that once, and estimate with by=."
        )
