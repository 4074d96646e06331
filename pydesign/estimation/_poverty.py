"""The share of the population below a poverty line.

A relative line is a share of the whole sample's median, so the median's error counts too. The
rate moves with the line at the density f_d(line), and the line moves against F(median) at the rate
share/f(median). Both densities come from a normal kernel.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, is_number
from pydesign.columns._references import name_of
from pydesign.estimation._assembly import Labelled, assemble, require_rows, variable_level
from pydesign.estimation._distribution import Distribution
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._ratios import Ratio, share_of
from pydesign.estimation._totals import population_variance
from pydesign.results._combination import Combination, LinearStatistic
from pydesign.results._description import listed
from pydesign.results._domains import Domains
from pydesign.results._estimate import Estimate
from pydesign.results._statistic import Statistic
from pydesign.variance._tables import identity, stacked


class RelativePoverty(LinearStatistic):
    @property
    def cases(self) -> Floats:
        return self.parts.statistics[0].cases


def _density(domains: Domains, y: Floats, at: float, width: float) -> Floats:
    """Up to a factor that is the same for every call with this width."""
    kernel = np.exp(-0.5 * np.clip((y - at) / width, -30, 30) ** 2)
    return divide(domains.weighted(kernel), domains.total_weight)


def _relative(domains: TableDomains, reference: Any, share: float) -> tuple[Statistic, float]:
    options = Options(estimator=domains.options.estimator, variance=domains.options.variance)
    whole, (everyone,) = TableDomains.of(domains.sample, options).numbers(reference)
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
    statistic = RelativePoverty(inner, parts, rate.estimate, interval="logit")
    if whole.missing and not domains.skipna:  # the median is then unknown
        statistic.at_sample = np.full(inner.count, np.nan)
    return statistic, share * median


def poverty(domains: TableDomains, y: Any, line: object, share: object) -> Estimate:
    require_rows(domains)
    if line is not None and not is_number(line):
        raise SurveyError(f"line must be one number, in the units of y, not {line!r}.")
    if not is_number(share) or not 0 < share <= 2:
        raise SurveyError(f"share is a share of the median, such as 0.6, and cannot be {share!r}.")
    if line is None and domains.sample.weighted_rows < domains.sample.record.weighted_rows:
        raise SurveyError(
            "The poverty line comes from the whole sample's median, and this table was filtered. "
            "Use the whole sample with where=, or pass a fixed line=."
        )
    references = domains.columns.variables("y", y)
    names = [name_of(reference) for reference in references]
    parts = []
    lines = []
    for reference, name in zip(references, names, strict=True):
        if line is None:
            statistic, found = _relative(domains, reference, share)
        else:
            inner, (values,) = domains.numbers(reference)
            statistic = share_of(inner, values < domains.as_stored(reference, line))
            found = line
        lines.append(f"{found:,.6g}")
        parts.append(Labelled(statistic, variable_level(domains, name, len(names) > 1)))
    below = ", ".join(dict.fromkeys(lines))
    below = below if line is not None else f"{100 * share:g}% of the median ({below})"
    how = "" if line is not None else "with the median's error, through a kernel density"
    return assemble(("Share with ", *listed(names), f" below {below}"), domains, parts, how)
