"""Means and other ratios of two totals.

The ratio R = Σ w y / Σ w x has the influence (y − R x) / Σ w x. A mean is the ratio with x = 1.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import (
    SurveyError,
    check_choice,
    first_few,
    format_label,
    is_number,
    warn,
)
from pydesign.estimation._assembly import (
    assemble,
    is_undefined,
    of_pairs,
    of_variables,
    pair_statistics,
    pair_words,
    pairs_of,
    require_rows,
    variable_level,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._standardising import Standard
from pydesign.estimation._totals import population_variance
from pydesign.formula._references import name_of
from pydesign.inference._description import listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import (
    LOGIT,
    SHARE_INTERVALS,
    SYMMETRIC,
    SYMMETRIC_SHARE,
    Interval,
)
from pydesign.inference._statistic import Statistic
from pydesign.inference._widening import Correction
from pydesign.values._keys import find
from pydesign.variance._influence import Influence
from pydesign.variance._matrices import Matrix, from_entries
from pydesign.variance._replicate_weights import ReplicateWeights

_MEAN_INTERVALS = SHARE_INTERVALS | {"t": SYMMETRIC_SHARE}


def less_multiples(base: Ints, multiple: Floats, bases: int, live: Floats) -> Matrix:
    """The Jacobian of live[i] × (a[i] − multiple[i] × b[base[i]]) in a, and then in b."""
    own = np.arange(len(base))
    values = np.concatenate([live, -multiple * live])
    shape = (len(base) + bases, len(base))
    return from_entries(values, np.concatenate([own, len(base) + base]), np.tile(own, 2), shape)


@dataclass(eq=False)
class Ratio(Statistic):
    """Σ w y / Σ w x, kept as residuals y − ratio × x so that a large y loses no digits."""

    ratio: Floats
    residuals: Floats
    x: Floats | None = None  # None: ones, for a mean

    corrections = Correction.BOTH

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        return self.ratio

    @property
    def _x(self) -> Floats:
        return self.domains.ones if self.x is None else self.x

    @property
    def _y(self) -> Floats:
        return self.residuals + self.domains.spread(np.nan_to_num(self.ratio)) * self._x

    @cached_property
    def _denominator(self) -> Floats:
        return self.domains.total_weight if self.x is None else self.domains.weighted(self.x)

    def evaluate(self, weights: Floats) -> Floats:
        top, bottom = (self.domains.weighted(v, weights) for v in (self.residuals, self._x))
        return self.ratio + divide(top, bottom, np.nan)

    def influence(self) -> Influence:
        return Influence([self.domains.columns_of(self.residuals)], divide(1.0, self._denominator))

    def leverage(self, wanted: Bools) -> Influence:
        if self.x is None:
            return super().leverage(wanted)
        sizes = np.abs(self.x)
        return Influence(
            [self.domains.columns_of(sizes)], divide(1.0, self.domains.weighted(sizes))
        )

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        columns = [self.domains.columns_of(values) for values in (self.residuals, self._x)]
        top, bottom = replicates.totals(columns)
        return divide(top, bottom, np.nan)

    def noise(self) -> Floats:
        """The residuals would add up to 0 but for rounding, so their mean measures it."""
        drift = divide(self.domains.weighted(self.residuals), self._denominator)
        return np.maximum(super().noise(), 2 * np.abs(drift))

    @property
    def kind(self) -> Hashable:
        return "Mean" if self.x is None else "Ratio"

    @property
    def cases(self) -> Floats:
        return self.ones_in(self._y) if self.counts_ones else self.n

    def unit_variance(self) -> Floats:
        per_row = divide(self.domains.total_weight, self._denominator)
        return population_variance(self.domains, self.residuals) * per_row**2


def ratio_of(
    domains: Domains, y: Floats, x: Floats | None = None, interval: Interval = SYMMETRIC
) -> Ratio:
    """The ratio of y's total to x's in each domain; without `x`, the mean of y."""
    domains = domains.detached()
    bottom = domains.total_weight if x is None else domains.weighted(x)
    estimate = divide(domains.weighted(y), bottom, np.nan)
    known = np.where(np.isnan(estimate), 0.0, estimate)
    if x is None:
        return Ratio(domains, estimate, domains.less(y, known), interval=interval)
    return Ratio(domains, estimate, y - domains.spread(known) * x, x.copy(), interval=interval)


def share_of(domains: Domains, marked: np.ndarray) -> Ratio:
    """The share of the rows that are marked True. Fixing a column's total does not fix that."""
    domains = domains.keeping_sums(replace(domains.detached(), fixed_by_design=False))
    return replace(ratio_of(domains, marked.astype(float), interval=LOGIT), counts_ones=True)


@dataclass(eq=False)
class PlainCountMean(Ratio):
    """A mean that divides a ratio-type estimator's total by Horvitz and Thompson's count."""

    @cached_property
    def _count(self) -> Floats:
        plain_weights = self.domains.context.linearisation.plain_weights
        assert plain_weights is not None
        return self.domains.weighted(self.domains.ones, self.domains.of_record(plain_weights))

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        return divide(self.domains.weighted(self._y), self._count, np.nan)

    def influence(self) -> Influence:
        domains, each = self.domains, np.arange(self.size)
        count = replace(domains.columns_of(domains.ones), is_plain_count=True)
        jacobian = less_multiples(each, np.nan_to_num(self.estimate), self.size, np.ones(self.size))
        return Influence([domains.columns_of(self._y), count], divide(1.0, self._count), jacobian)


def _measured_mean(domains: Domains, y: Floats) -> Ratio:
    """The mean of a variable that is no share. A share divides by its estimator's own count."""
    plain = ratio_of(domains, y)
    if domains.context.linearisation.plain_weights is None:
        return plain
    return PlainCountMean(domains, plain.ratio, plain.residuals)


# ----- reading the arguments of mean and ratio


def mean(
    domains: TableDomains, y: Any, ci: str | None = None, standardize: Any = None
) -> EstimateData:
    require_rows(domains)
    of_shares = _MEAN_INTERVALS["logit" if ci is None else check_choice("ci", ci, _MEAN_INTERVALS)]

    def make(inner: Domains, reference: Any, values: Floats) -> Statistic:
        indicator = domains.is_indicator(reference, inner, values)
        if indicator:
            statistic = ratio_of(inner, values, interval=of_shares)
        elif ci in SHARE_INTERVALS:
            raise SurveyError(
                f"ci={ci!r} is for shares, and {format_label(name_of(reference))} has values other "
                "than 0 and 1. Leave ci out, or pass a column of True and False."
            )
        else:
            statistic = (_measured_mean if standardize is None else ratio_of)(inner, values)
        statistic.keeps_textbook = ci == "t"
        return domains.of_column(statistic, reference, indicator)

    references = domains.columns.variables("y", y)
    subject = listed(list(map(name_of, references)))
    if standardize is None:
        read = zip(references, domains.summands(references), strict=True)
        statistics = [make(inner, reference, values) for reference, (inner, values) in read]
    else:
        standard = Standard.read(domains, standardize)
        placed, statistics = standard.placed(domains), []
        subject += standard.words
        for reference in references:
            inner, (values,) = placed.numbers(reference)
            statistic = standard.apply(inner, partial(make, reference=reference, values=values))
            statistics.append(domains.of_column(statistic, reference, indicator=False))
    return of_variables(domains.titled("Mean of ", *subject, is_average=True), domains, statistics)


def ratio(domains: TableDomains, num: Any, den: Any, known: Any) -> EstimateData:
    """Each `num` over each `den`; or, times the `known` total of `den`, the total of `num`."""
    pairs = pairs_of(domains, num=num, den=den)
    parts = pair_statistics(domains, pairs, "/", ratio_of)
    for (_, bottom), part in zip(pairs, parts, strict=True):
        if is_undefined(part.statistic):
            warn(
                f"The total of {format_label(name_of(bottom))} is 0 in a domain, so its ratio is "
                "NaN."
            )
    if known is None:
        return of_pairs("Ratio of ", pairs, " to ", domains, parts)
    if len({bottom for _, bottom in pairs}) > 1:
        raise SurveyError("total= is the known total of one denominator. Pass one den.")
    parts = [
        part._replace(levels=variable_level(domains, name_of(top), len(pairs) > 1))
        for (top, _), part in zip(pairs, parts, strict=True)
    ]
    title = domains.titled("Total of ", *pair_words(pairs, ", by its ratio to "))
    ratios = assemble(title, domains, parts)
    totals = np.repeat(_known_totals(domains, known), len(pairs))
    return ratios.through("times", totals)


def _known_totals(domains: TableDomains, known: Any) -> Floats:
    if domains.labels is None:
        if not is_number(known):
            raise SurveyError(
                f"total must be a number, the population total of den, not {known!r}."
            )
        return np.array([float(known)])
    given = dict(known) if isinstance(known, dict | pd.Series) else {}
    places = find(pd.Index(list(given), dtype=object, tupleize_cols=False), domains.index)
    totals = np.array([*given.values(), None], dtype=object)[places]
    if lacking := list(domains.index[[not is_number(each) for each in totals]]):
        raise SurveyError(
            "With by=, total must map each domain to its own total of den, and has no number for "
            f"{first_few(map(format_label, lacking), len(lacking))}."
        )
    return totals.astype(float)
