"""Inequality and poverty: the Gini index, and the share of the population below a line.

With N = Σ w, T = Σ w y and a_i = Σ_j w_j |y_i − y_j|, the Gini index is G = Σ w_i a_i / (2NT), and
its influence is a_i/(NT) − G (1/N + y_i/T). After one sort, running sums give a_i.

A relative poverty line is a share of the median of some rows, the base, so the median's error
counts too. The rate moves with the line at the density f_d(line), and the line moves against
F(median) at the rate share/f(median). Both densities come from a normal kernel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, is_number, plural, warn
from pydesign.columns._masks import read_where
from pydesign.estimation._assembly import (
    Labelled,
    assemble,
    is_undefined,
    of_each_variable,
    require_rows,
    variable_level,
)
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._quantiles import Distribution
from pydesign.estimation._ratios import Ratio, share_of
from pydesign.estimation._sorting import SortedRows
from pydesign.estimation._totals import population_variance
from pydesign.formula._references import name_of
from pydesign.inference._description import listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import LOGIT
from pydesign.inference._sample_source import Combination, LinearStatistic
from pydesign.inference._statistic import NOT_NEGATIVE, ZERO_TO_ONE, Bounds, Statistic
from pydesign.inference._widening import Correction
from pydesign.variance._influence import Influence
from pydesign.variance._matrices import identity, stacked

# ----- the Gini index


@dataclass(eq=False)
class Gini(Statistic):
    rows: SortedRows

    corrections = Correction.BOTH

    def _parts(self, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """G, N and T by domain, and a by sorted row."""
        rows, weights = self.rows, weights[self.rows.order]
        amounts = weights * rows.y
        count, total = rows.sums(weights), rows.sums(amounts)
        distances = rows.y * (2 * rows.running_sums(weights) - rows.spread(count))
        distances += rows.spread(total) - 2 * rows.running_sums(amounts)
        index = divide(rows.sums(weights * distances), 2 * count * total, np.nan)
        index = np.where(np.abs(index) < 1e-13, 0.0, index)
        return np.where(total > 0, index, np.nan), count, total, distances

    @cached_property
    def _at_sample(self) -> tuple[Floats, Influence]:
        rows, (index, count, total, distances) = self.rows, self._parts(self.domains.weights)
        known = np.nan_to_num(index)
        distances -= rows.spread(known * total) + rows.y * rows.spread(known * count)
        columns = self.domains.columns_of(rows.unsorted(distances))
        return index, Influence([columns], divide(1.0, count * total))

    @cached_property
    def estimate(self) -> Floats:
        return self._at_sample[0]

    def evaluate(self, weights: Floats) -> Floats:
        return self._parts(weights)[0]

    def influence(self) -> Influence:
        return self._at_sample[1]

    @property
    def bounds(self) -> Bounds:
        return NOT_NEGATIVE if self.rows.y.min(initial=0) < 0 else ZERO_TO_ONE

    @property
    def magnitude(self) -> Floats:
        return np.ones(self.size)


def _gini(domains: Domains, y: Floats) -> Gini:
    statistic = Gini(domains, SortedRows.of(domains, y))
    if y.min(initial=0) < 0:
        warn(
            "Some values are negative, so the Gini index can pass 1. To leave them out, pass "
            "where=; to count them as 0, clip the column."
        )
    if is_undefined(statistic):
        warn("The total is not positive in a domain, so its Gini index is NaN.")
    return statistic


def gini(domains: TableDomains, y: Any) -> EstimateData:
    return of_each_variable("Gini index", _gini, domains, y)


# ----- the share of the population below a poverty line


class RelativePoverty(LinearStatistic):
    @property
    def cases(self) -> Floats:
        return self.parts.statistics[0].cases


def _density(domains: Domains, y: Floats, at: float, width: float) -> Floats:
    """Each domain's kernel density of y at a point, up to a factor that depends on `width`."""
    kernel = np.exp(-0.5 * np.clip((y - at) / width, -30, 30) ** 2)
    return divide(domains.weighted(kernel), domains.total_weight)


def _base_rows(domains: TableDomains, base: Any) -> TableDomains:
    """The rows whose median sets the line."""
    sample, options = domains.sample, domains.options
    filtered = sample.weighted_rows < sample.record.weighted_rows
    if base is None and (filtered or options.where is not None):
        cause = "this table was filtered" if filtered else "where= leaves rows out"
        every = "the rows that are left" if filtered else "everybody's, as child poverty needs"
        raise SurveyError(
            f"The poverty line is a share of a median, and {cause}, so say whose. Pass base=True "
            f"for {every}; or a query as base=, to keep out rows such as those coded 'not in "
            "universe'; or a fixed line=."
            + " For everybody's median, use the whole sample with where= and base=True."
            * filtered
        )
    rows = TableDomains.of(sample, Options(estimator=options.estimator, variance=options.variance))
    if base is None or base is True or base is np.True_:
        return rows
    return rows.only(rows.of_table(read_where(sample.columns, base, rows.keep, "base").inside))


def _whose_median(base: TableDomains, given: Any) -> str:
    if isinstance(given, str):
        return f"the median where {given}"
    rows = base.n[0]
    return (
        "the median"
        if rows == base.context.weighted_rows
        else f"the median of {plural(rows, 'row')}"
    )


def _relative(
    domains: TableDomains, base: TableDomains, reference: Any, share: float
) -> tuple[Statistic, float]:
    """The poverty rate below a share of the base's median, and that line."""
    whole, (everyone,) = base.numbers(reference)
    if not len(everyone):
        raise SurveyError(
            f"No row of the base has a value of {name_of(reference)!r}, so there is no median. "
            "Widen base=, or pass line=."
        )
    lower, median, upper = Distribution(whole, everyone).quantiles(np.c_[[0.25, 0.5, 0.75]])[:, 0]
    if not median > 0:
        raise SurveyError(
            f"The median of {name_of(reference)!r} is {median:g}, so a share of it is no poverty "
            "line. Pass line=."
        )
    spreads = np.sqrt(max(population_variance(whole, everyone)[0], 0)), (upper - lower) / 1.34
    width = 0.9 * min((s for s in spreads if s > 0), default=median) * whole.n[0] ** -0.2
    inner, (y,) = domains.numbers(reference)
    rate: Ratio = share_of(inner, y < share * median)
    pull = share * _density(inner, y, share * median, width)
    pull /= _density(whole, everyone, median, width)
    # Where nobody is poor, or everybody, a faint pull from the line would pass for the whole error.
    pull *= (rate.estimate > 0) & (rate.estimate < 1 - 1e-12)
    jacobian = stacked([identity(inner.count), -pull[None]])
    parts = Combination([rate, share_of(whole, everyone <= median)], jacobian)
    statistic = RelativePoverty(inner, parts, rate.estimate, interval=LOGIT)
    if whole.missing and not domains.skipna:  # the median is then unknown
        statistic.at_sample = np.full(inner.count, np.nan)
    return statistic, share * median


def poverty(domains: TableDomains, y: Any, line: object, share: object, base: Any) -> EstimateData:
    require_rows(domains)
    if line is not None and not is_number(line):
        raise SurveyError(f"line must be one number, in the units of y, not {line!r}.")
    if not is_number(share) or not 0 < share <= 2:
        raise SurveyError(f"share is a share of the median, such as 0.6, and cannot be {share!r}.")
    if line is None:
        base_rows = _base_rows(domains, base)
    elif base is not None:
        raise SurveyError("base= says whose median sets a relative line. Leave it out, or line=.")
    references = domains.columns.variables("y", y)
    names = [name_of(reference) for reference in references]
    parts = []
    lines = []
    for reference, name in zip(references, names, strict=True):
        if line is None:
            statistic, found = _relative(domains, base_rows, reference, share)
        else:
            inner, (values,) = domains.numbers(reference)
            statistic = share_of(inner, values < domains.as_stored(reference, line))
            found = line
        lines.append(f"{found:,.6g}")
        parts.append(Labelled(statistic, variable_level(domains, name, len(names) > 1)))
    below = ", ".join(dict.fromkeys(lines))
    if line is None:
        below = f"{100 * share:g}% of {_whose_median(base_rows, base)} ({below})"
    how = "" if line is not None else "with the median's error, through a kernel density"
    title = domains.titled("Share with ", *listed(names), f" below {below}")
    return assemble(title, domains, parts, how)
