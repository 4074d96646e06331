"""Counts and shares of categories, for every domain at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, indicator, sums
from pydesign.estimation._levels import refuse_too_many
from pydesign.estimation._ratios import less_multiples
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import SHARE_INTERVALS
from pydesign.inference._statistic import NOT_NEGATIVE, Statistic
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._matrices import identity, side_by_side
from pydesign.variance._replicate_weights import ReplicateWeights

_FEW_CATEGORIES = 10


@dataclass(eq=False)
class _ByCell(Statistic):
    cells: Domains  # each domain, cut up by category

    @property
    def _indicators(self) -> InfluenceColumns:
        return self.cells.columns_of(self.cells.ones)

    @property
    def cases(self) -> Floats:
        return self.cells.n


@dataclass(eq=False)
class Counts(_ByCell):
    is_total = True
    bounds = NOT_NEGATIVE

    def evaluate(self, weights: Floats) -> Floats:
        return self.cells.sums(weights)

    def influence(self) -> Influence:
        return Influence([self._indicators], np.ones(self.size))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return replicates.totals([self._indicators])[0] - self.estimate

    def unit_variance(self) -> Floats:
        return self.estimate * (self.total_weight - self.estimate)


@dataclass(eq=False)
class Shares(_ByCell):
    """Each cell's share of its base: the whole domain, or a row or column of a table."""

    base: Ints  # by cell
    bases: int

    def _of_base(self, by_cell: Floats) -> Floats:
        return sums(self.base, by_cell, self.bases)[self.base]

    def evaluate(self, weights: Floats) -> Floats:
        counts = self.cells.sums(weights)
        return divide(counts, self._of_base(counts), np.nan)

    @cached_property
    def estimate(self) -> Floats:
        return divide(self.cells.total_weight, self.total_weight, np.nan)

    def influence(self) -> Influence:
        """Each cell's indicator, less its share of the indicator of its base."""
        share, scale = np.nan_to_num(self.estimate), divide(1.0, self.total_weight)
        varies = ((share != 0) & (share != 1)).astype(float)
        jacobian = less_multiples(self.base, share, self.bases, varies)
        if self.width <= _FEW_CATEGORIES:
            # Adding up a base's few cells is less work than another pass over the rows.
            adding = side_by_side([identity(self.size), indicator(self.base, self.bases).T])
            return Influence([self._indicators], scale, adding @ jacobian)
        return Influence([self._indicators, self._base_indicators], scale, jacobian)

    @property
    def _base_indicators(self) -> InfluenceColumns:
        cells = self.cells
        if self.bases == self.domains.count:
            return self.domains.columns_of(cells.ones)
        return InfluenceColumns(cells.ones, cells.rows, self.base[cells.codes], self.bases)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        (counts,) = replicates.totals([self._indicators])
        return divide(counts, self._of_base(counts.T).T, np.nan) - self.estimate

    @property
    def in_one_cluster(self) -> Bools:
        """A row or a column of a table is a domain too."""
        cells, bases = self.cells, self.domains
        if self.bases != bases.count:
            bases = Domains(cells.context, cells.rows, self.base[cells.codes], self.bases)
        return bases.in_one_cluster[self.base]

    @property
    def n(self) -> Floats:
        return self._of_base(self.cells.n)

    @property
    def total_weight(self) -> Floats:
        return self._of_base(self.cells.total_weight)

    def unit_variance(self) -> Floats:
        share = np.nan_to_num(self.estimate)
        return share * (1 - share)


def counts(domains: Domains, category: Ints, width: int) -> Counts:
    refuse_too_many(domains.count * width)
    return Counts(domains, domains.crossed(category, width), width=width)


def shares(
    domains: Domains,
    category: Ints,
    width: int,
    margin: Ints | None = None,
    interval: str = "logit",
) -> Shares:
    """Each category's share of those with the same `margin`; without that, of all."""
    refuse_too_many(domains.count * width)
    margin = np.zeros(width, dtype=int) if margin is None else margin
    margins = int(margin.max(initial=0)) + 1
    base = (np.arange(domains.count)[:, None] * margins + margin).ravel()
    cells = domains.crossed(category, width)
    kind = SHARE_INTERVALS[interval]
    return Shares(domains, cells, base, domains.count * margins, width=width, interval=kind)
