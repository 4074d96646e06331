"""Inequality and poverty: the Gini index, and the share below a line or its gap.

With N = Σ w, T = Σ w y and a_i = Σ_j w_j |y_i − y_j|, the Gini index is G = Σ w_i a_i / (2NT), and
its influence is a_i/(NT) − G (1/N + y_i/T). After one sort, running sums give a_i.

Poverty is the mean θ of 1[y < L] (1 − y/L)^power (Foster, Greer and Thorbecke 1984). A relative
line L is a share of the median of some rows, the base, so the median's error counts too. The line
moves against F(median) at the rate share/f(median), and θ moves with the line. For power 0 that is
at the density f_d(L), and otherwise at the mean over the poor of power (1 − y/L)^(power − 1) y/L².
Densities come from a normal kernel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, first_few, format_label, is_number, plural, warn
from pydesign._sameness import as_stored
from pydesign.columns._masks import read_where
from pydesign.estimation._assembly import (
    is_undefined,
    of_each_variable,
    of_variables,
    require_rows,
)
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._quantiles import Distribution
from pydesign.estimation._ratios import Ratio, ratio_of, share_of
from pydesign.estimation._sorting import SortedRows
from pydesign.estimation._totals import population_variance
from pydesign.formula._references import name_of
from pydesign.inference._description import Name, Note, Phrase, listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import root
from pydesign.inference._sample_source import Combination, LinearStatistic
from pydesign.inference._statistic import NOT_NEGATIVE, ZERO_TO_ONE, Bounds, Statistic
from pydesign.inference._widening import Correction
from pydesign.values._keys import combined
from pydesign.variance._influence import Influence
from pydesign.variance._matrices import from_entries, identity, stacked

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


# ----- poverty

_MEASURES = ("Share with ", "Poverty gap of ", "Squared poverty gap of ")  # by power


class RelativePoverty(LinearStatistic):
    @property
    def cases(self) -> Floats:
        return self.parts.statistics[0].cases


def _kernel(y: Floats, at: Floats, width: Floats) -> Floats:
    """What each row adds to a density at a point, for each unit of its share of the weight."""
    return np.exp(-0.5 * np.clip((y - at) / width, -30, 30) ** 2) / (width * np.sqrt(2 * np.pi))


def _below(domains: Domains, y: Floats, line: Floats | float, power: int) -> Ratio:
    """Poverty under lines that are known."""
    if not power:
        return share_of(domains, y < line)
    gaps = np.maximum(1 - y / line, 0) ** power
    return ratio_of(replace(domains.detached(), fixed_by_design=False), gaps)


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


class _Within(NamedTuple):
    """The groups that each have a line."""

    codes: Ints  # by row of the table; −1 where the group is missing
    names: list[str]  # in words; "" for the one group of all

    @classmethod
    def read(cls, domains: TableDomains, within: Any) -> _Within:
        if within is None:
            return cls(np.zeros(len(domains.columns), dtype=int), [""])
        references, labels = domains.columns.groups("within", within), domains.sample.labels
        key = combined([domains.categories(reference) for reference in references])
        names = [
            " and ".join(
                f"{labels.of_column(name)} = {labels.of_code(name, code)}"
                for name, code in zip(map(name_of, references), codes, strict=True)
            )
            for codes in key.labels
        ]
        return cls(key.codes.astype(int), names)

    def placed(self, domains: TableDomains) -> TableDomains:
        return domains.without(domains.of_table(self.codes) < 0)

    def where(self, marked: Bools) -> str:
        named = [name for name in compress(self.names, marked) if name]
        return f" where {first_few(named, len(named), '; ')}" * bool(named)


def _medians(
    groups: Domains, y: Floats, needed: Bools, name: Any, within: _Within
) -> tuple[Floats, Floats]:
    """Each group's median, and its kernel's width by Silverman's rule."""
    if (empty := needed & (groups.n == 0)).any():
        raise SurveyError(
            f"No row of the base has a value of {name!r}{within.where(empty)}, so there is no "
            "median. Widen base=, or pass line=."
        )
    p = np.outer([0.25, 0.5, 0.75], np.ones(groups.count))
    lower, median, upper = Distribution(groups, y).quantiles(p)
    if (unfit := needed & ~(median > 0)).any():
        raise SurveyError(
            f"The median of {name!r} is {median[unfit][0]:g}{within.where(unfit)}, so a share of "
            "it is no poverty line. Pass line=."
        )
    spreads = np.array([root(population_variance(groups, y)), (upper - lower) / 1.34])
    spread = np.fmin.reduce(np.where(spreads > 0, spreads, np.nan))
    return median, 0.9 * np.where(spread > 0, spread, median) * np.maximum(groups.n, 1) ** -0.2


def _relative(
    domains: TableDomains, base: TableDomains, within: _Within, y: Any, share: float, power: int
) -> tuple[Statistic, Floats]:
    """Poverty below a share of the base's medians; and those lines, NaN where none is used."""
    count = len(within.names)
    base = base.only(base.of_table(within.codes) >= 0)
    groups, (everyone,) = replace(base, domain=base.of_table(within.codes), count=count).numbers(y)
    inner, (values,) = within.placed(domains).numbers(y)
    group = inner.of_table(within.codes)
    needed = (np.bincount(group, minlength=count) > 0) | (count == 1)
    median, width = _medians(groups, everyone, needed, name_of(y), within)
    median, width = np.where(needed, (median, width), 1.0)
    line = share * median[group]
    rate = _below(inner, values, line, power)
    if power:
        slope = power * (1 - values / line) ** (power - 1) * values / line**2 * (values < line)
    else:
        # If none is poor, or all, a faint pull from the line would pass for the whole error.
        varies = (rate.estimate > 0) & (rate.estimate < 1 - 1e-12)
        slope = _kernel(values, line, width[group]) * inner.spread(varies.astype(float))
    at_median = _kernel(everyone, groups.spread(median), groups.spread(width))
    density = divide(groups.weighted(at_median), groups.total_weight)
    pull = share * divide(inner.weights * slope, inner.spread(inner.total_weight) * density[group])
    pulls = from_entries(-pull, group, inner.codes, (count, inner.count))
    pulls.eliminate_zeros()
    halves = share_of(groups, everyone <= groups.spread(median))
    parts = Combination([rate, halves], stacked([identity(inner.count), pulls]))
    no_median = replace(groups, skipna=domains.skipna).void
    unknown = inner.tally(no_median[group]) > 0
    at_sample = np.where(unknown, np.nan, rate.estimate)
    statistic = RelativePoverty(inner, parts, at_sample, interval=rate.interval)
    return statistic, np.where(needed, share * median, np.nan)


def _fixed(domains: TableDomains, y: Any, line: Any, power: int) -> Statistic:
    """Poverty below one line, or below each row's own in the column `line`."""
    if is_number(line):
        inner, (values,) = domains.numbers(y)
        return _below(inner, values, domains.as_stored(y, line), power)
    inner, (values, lines) = domains.numbers(y, line)
    if not (lines > 0).all():
        raise SurveyError(
            f"A poverty line must be positive, and {format_label(name_of(line))} is not in "
            f"{plural(inner.tally(lines <= 0).sum(), 'row')}. Mend those lines, or leave the rows "
            "out with where=."
        )
    return _below(inner, values, as_stored(lines, domains.columns.series(y).dtype), power)


def _read_line(domains: TableDomains, line: Any, base: Any, within: Any) -> Any:
    """A fixed line: a number, or a reference to its column."""
    for name, given in (("base", base), ("within", within)):
        if given is not None:
            raise SurveyError(
                f"{name}= says whose median sets a relative line. Leave it out, or line=."
            )
    if is_number(line) and line > 0:
        return line
    if isinstance(line, Number | np.bool_) or pd.api.types.is_list_like(line):
        raise SurveyError(
            "line must be one positive number, in the units of y, or the name of a column of them; "
            f"not {line!r:.60}."
        )
    return domains.columns.variable("line", line)


def _lines_note(names: list[Any], lines: list[Floats], within: _Within) -> Note:
    each = [
        f"{line:,.6g} for {f'{name} where ' * (len(names) > 1)}{group}"
        for name, own in zip(names, lines, strict=True)
        for group, line in zip(within.names, own, strict=True)
        if not np.isnan(line)
    ]
    return Note(f"Poverty lines: {'; '.join(each)}.")


def poverty(
    domains: TableDomains,
    y: Any,
    line: Any,
    share: object,
    base: Any,
    within: Any = None,
    power: object = 0,
) -> EstimateData:
    require_rows(domains)
    if not is_number(share) or not 0 < share <= 2:
        raise SurveyError(f"share is a share of the median, such as 0.6, and cannot be {share!r}.")
    if not is_number(power) or power not in (0, 1, 2):
        raise SurveyError(
            "power must be 0 for the share below the line, 1 for the poverty gap, or 2 for the "
            f"squared gap; not {power!r}."
        )
    references, notes, how = domains.columns.variables("y", y), [], ""
    names = [name_of(reference) for reference in references]
    if line is not None:
        line = _read_line(domains, line, base, within)
        statistics = [_fixed(domains, reference, line, int(power)) for reference in references]
        below: Phrase = (f"{line:,.6g}" if is_number(line) else Name(name_of(line)),)
    else:
        rows, groups = _base_rows(domains, base), _Within.read(domains, within)
        found = [_relative(domains, rows, groups, each, share, int(power)) for each in references]
        statistics, lines = map(list, zip(*found, strict=True))
        below = (f"{100 * share:g}% of {_whose_median(rows, base)}",)
        how = "with the median's error, through a kernel density"
        is_pooled = domains.sample.imputation is not None  # each imputation has its own lines
        if within is not None:
            columns = domains.columns.groups("within", within)
            below += (" within ", *listed(list(map(name_of, columns)), " and "))
            notes += [] if is_pooled else [_lines_note(names, lines, groups)]
        elif not is_pooled:
            below += (f" ({', '.join(dict.fromkeys(f'{own[0]:,.6g}' for own in lines))})",)
    for statistic, name in zip(statistics, names, strict=True):
        statistic.variables = (name,)
    title = domains.titled(_MEASURES[int(power)], *listed(names), " below ", *below)
    result = of_variables(title, domains, statistics, how)
    return result.described(notes=(*result.description.notes, *notes))
