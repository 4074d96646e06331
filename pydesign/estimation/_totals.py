"""Totals and population counts: Σ w y in each domain, whose influence is y itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import (
    SurveyError,
    format_label,
    plural,
)
from pydesign.estimation._assembly import (
    Labelled,
    assemble,
    of_variables,
    variable_level,
)
from pydesign.estimation._domains import TableDomains
from pydesign.formula._references import name_of
from pydesign.inference._description import listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._statistic import NOT_NEGATIVE, UNBOUNDED, Bounds, Statistic
from pydesign.inference._widening import Correction
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights


def population_variance(domains: Domains, values: Floats) -> Floats:
    """Σ w (y − ȳ)² / Σ w in each domain."""
    centre = divide(domains.weighted(values), domains.total_weight)
    return divide(domains.weighted((values - domains.spread(centre)) ** 2), domains.total_weight)


@dataclass(eq=False)
class Total(Statistic):
    y: Floats

    is_total = True
    corrections = Correction.SKEWNESS

    def evaluate(self, weights: Floats) -> Floats:
        return self.domains.weighted(self.y, weights)

    def influence(self) -> Influence:
        return Influence([self.domains.columns_of(self.y)], np.ones(self.size))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return replicates.totals([self.domains.columns_of(self.y)])[0] - self.estimate

    @property
    def magnitude(self) -> Floats:
        context = self.domains.context
        if len(context.history) == 1 and context.record.parts is None:
            return np.abs(self.estimate)
        return self.domains.weighted(np.abs(self.y))  # a step may have calibrated the total to 0

    @property
    def bounds(self) -> Bounds:
        return NOT_NEGATIVE if self.counts_ones else UNBOUNDED

    @property
    def cases(self) -> Floats:
        return self.ones_in(self.y) if self.counts_ones else self.n

    def unit_variance(self) -> Floats:
        return population_variance(self.domains, self.y) * self.domains.total_weight**2


class Count(Total):
    bounds = NOT_NEGATIVE


def _refuse_missing(reference: Any, domains: TableDomains, used: Domains) -> None:
    """A total that skips a missing value counts it as 0, and so falls short."""
    if rows := domains.rows_missing(used):
        raise SurveyError(
            f"Column {format_label(name_of(reference))} is missing in {plural(rows, 'row')}, so "
            "its total would fall short of the population's. If a missing value means none, use "
            "fillna(0); otherwise impute it. For the total over the rows that have a value, pass "
            "skipna=True."
        )


def total(domains: TableDomains, y: Any, complete: bool = False) -> EstimateData:
    """The total of each of the variables `y`. With `complete`, a missing value is refused."""
    domains.context.require_weights()
    references, statistics = domains.columns.variables("y", y), []
    for reference, (inner, values) in zip(references, domains.summands(references), strict=True):
        if complete:
            _refuse_missing(reference, domains, inner)
        indicator = domains.is_indicator(reference, inner, values)
        statistics.append(domains.of_column(Total(inner, inner.kept(values)), reference, indicator))
    title = domains.titled("Total of ", *listed(list(map(name_of, references))))
    return of_variables(title, domains, statistics)


def count(domains: TableDomains) -> EstimateData:
    domains.context.require_weights()
    statistic = Count(domains, domains.ones)
    level = variable_level(domains, "count", several=False)
    return assemble(domains.titled("Population count"), domains, [Labelled(statistic, level)])
