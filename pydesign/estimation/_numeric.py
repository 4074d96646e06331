"""The statistics of numbers: reading their arguments, and labelling their results."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import (
    SurveyError,
    check_choice,
    first_few,
    format_label,
    format_labels,
    is_number,
    plural,
    warn,
)
from pydesign._limits import MOST_POINTS
from pydesign.api._estimate import Estimate
from pydesign.estimation import _inequality, _moments, _quantiles, _ratios, _totals
from pydesign.estimation._assembly import (
    Labelled,
    assemble,
    of_each_variable,
    of_variables,
    require_rows,
    variable_level,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._indicators import StandInOnes, is_indicator
from pydesign.estimation._levels import refuse_too_many
from pydesign.estimation._quantiles import RULES
from pydesign.estimation._standardising import Standard
from pydesign.formula._references import name_of
from pydesign.inference._arithmetic import monotone
from pydesign.inference._description import Name, listed
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import SHARE_INTERVALS, SYMMETRIC_SHARE
from pydesign.inference._statistic import Statistic
from pydesign.values._keys import find

_MEAN_INTERVALS = SHARE_INTERVALS | {"t": SYMMETRIC_SHARE}


def _of_column(
    statistic: Statistic, reference: Any, indicator: bool, ones: StandInOnes | None
) -> Statistic:
    """The statistic, told which column it is of and whether that holds only 0 and 1."""
    statistic.variables, statistic.counts_ones = (name_of(reference),), indicator
    if indicator and ones is not None:
        statistic.stand_in_ones = ones[name_of(reference)]
    return statistic


def _refuse_missing(reference: Any, domains: TableDomains, used: Domains) -> None:
    """A total that skips a missing value counts it as 0, and so falls short."""
    missing = np.broadcast_to(used.missing, used.count)
    if missing.any():
        rows = missing[-1] if domains.options.margins else missing.sum()
        raise SurveyError(
            f"Column {format_label(name_of(reference))} is missing in {plural(rows, 'row')}, so "
            "its total would fall short of the population's. If a missing value means none, use "
            "fillna(0); otherwise impute it. For the total over the rows that have a value, pass "
            "skipna=True."
        )


def total(
    domains: TableDomains, y: Any, complete: bool = False, ones: StandInOnes | None = None
) -> Estimate:
    """With `complete`, a missing value is refused."""
    domains.context.require_weights()
    references, statistics = domains.columns.variables("y", y), []
    for reference, (inner, values) in zip(references, domains.summands(references), strict=True):
        if complete:
            _refuse_missing(reference, domains, inner)
        indicator = is_indicator(domains, reference, inner, values, ones)
        statistics.append(_of_column(_totals.total(inner, values), reference, indicator, ones))
    return of_variables(("Total of ", *listed(list(map(name_of, references)))), domains, statistics)


def count(domains: TableDomains) -> Estimate:
    domains.context.require_weights()
    statistic = _totals.Count(domains, domains.ones)
    level = variable_level(domains, "count", several=False)
    return assemble(("Population count",), domains, [Labelled(statistic, level)])


def mean(
    domains: TableDomains,
    y: Any,
    ci: str | None = None,
    standardize: Any = None,
    ones: StandInOnes | None = None,
) -> Estimate:
    require_rows(domains)
    of_shares = _MEAN_INTERVALS["logit" if ci is None else check_choice("ci", ci, _MEAN_INTERVALS)]

    def make(inner: Domains, reference: Any, values: Floats) -> Statistic:
        indicator = is_indicator(domains, reference, inner, values, ones)
        if indicator:
            statistic = _ratios.ratio(inner, values, interval=of_shares)
        elif ci in SHARE_INTERVALS:
            raise SurveyError(
                f"ci={ci!r} is for shares, and {format_label(name_of(reference))} has values other "
                "than 0 and 1. Leave ci out, or pass a column of True and False."
            )
        else:
            statistic = (_ratios.mean if standardize is None else _ratios.ratio)(inner, values)
        return _of_column(statistic, reference, indicator, ones)

    references = domains.columns.variables("y", y)
    words = ("Mean of ", *listed(list(map(name_of, references))))
    if standardize is None:
        read = zip(references, domains.summands(references), strict=True)
        return of_variables(words, domains, [make(inner, r, values) for r, (inner, values) in read])
    standard = Standard.read(domains, standardize)
    placed, statistics = standard.placed(domains), []
    for reference in references:
        inner, (values,) = placed.numbers(reference)
        statistics.append(standard.apply(inner, partial(make, reference=reference, values=values)))
        statistics[-1].variables = (name_of(reference),)
    return of_variables((*words, *standard.words), domains, statistics)


def var(domains: TableDomains, y: Any) -> Estimate:
    require_rows(domains)
    return of_each_variable("Population variance", _moments.variance, domains, y)


def std(domains: TableDomains, y: Any) -> Estimate:
    figures = var(domains, y)._figures
    if (negative := figures.values < 0).any():
        warn(
            "Negative weights make the variance negative for "
            f"{format_labels(figures.index[negative])}, so the standard deviation is NaN. "
            "Calibrate with bounds, or by raking."
        )
        figures = figures.through("times", np.where(negative, np.nan, 1.0))
    words = ("Population standard deviation of ", *figures.description.words[1:])
    return Estimate(monotone("sqrt", figures).described(words=words))


def gini(domains: TableDomains, y: Any) -> Estimate:
    require_rows(domains)
    return of_each_variable("Gini index", _inequality.gini, domains, y)


def _of_pairs(
    domains: TableDomains,
    pairs: list[tuple[Any, Any]],
    joint: str,
    make: Callable[[TableDomains, Floats, Floats], Statistic],
    ones: StandInOnes | None = None,
) -> list[Labelled]:
    require_rows(domains)
    parts = []
    for first, second in pairs:
        inner, values = domains.numbers(first, second)
        indicator = is_indicator(domains, first, inner, values[0], ones)
        statistic = _of_column(make(inner, *values), first, indicator, ones)
        statistic.variables += (name_of(second),)
        name = f"{name_of(first)}{joint}{name_of(second)}"
        parts.append(Labelled(statistic, variable_level(domains, name, len(pairs) > 1)))
    return parts


def _assembled_pairs(
    word: str,
    pairs: list[tuple[Any, Any]],
    joint: str,
    domains: TableDomains,
    parts: list[Labelled],
) -> Estimate:
    """A table names each pair by its columns' labels."""
    figures = assemble(_pair_words(word, pairs, joint), domains, parts)._figures
    wording = {
        ("variable", part.levels[0][1][0]): joint.join(
            figures.labels.of_column(name_of(side)) for side in pair
        )
        for pair, part in zip(pairs, parts, strict=True)
        if part.levels and any(name_of(side) in figures.labels.variables for side in pair)
    }
    return Estimate(figures.described(wording=wording))


def _pair_words(word: str, pairs: list[tuple[Any, Any]], joint: str) -> tuple[str | Name, ...]:
    firsts, seconds = (list(dict.fromkeys(map(name_of, side))) for side in zip(*pairs, strict=True))
    return (word, *listed(firsts), joint, *listed(seconds))


def _is_undefined(part: Labelled) -> bool:
    return bool((np.isnan(part.statistic.estimate) & (part.statistic.n > 0)).any())


def cov(domains: TableDomains, x: Any, y: Any) -> Estimate:
    pairs = list(product(domains.columns.variables("x", x), domains.columns.variables("y", y)))
    parts = _of_pairs(domains, pairs, ", ", _moments.covariance)
    return _assembled_pairs("Population covariance of ", pairs, " with ", domains, parts)


def corr(domains: TableDomains, x: Any, y: Any) -> Estimate:
    pairs = list(product(domains.columns.variables("x", x), domains.columns.variables("y", y)))
    parts = _of_pairs(domains, pairs, ", ", _moments.correlation)
    for pair, part in zip(pairs, parts, strict=True):
        if _is_undefined(part):
            names = " or ".join(format_label(name_of(each)) for each in pair)
            signed = bool((part.statistic.domains.weights < 0).any())
            also = ", or negative weights leave it no variance," * signed or ","
            warn(f"Column {names} is constant in a domain{also} so the correlation is NaN there.")
    return _assembled_pairs("Correlation of ", pairs, " with ", domains, parts)


def ratio(
    domains: TableDomains, num: Any, den: Any, known: Any, ones: StandInOnes | None = None
) -> Estimate:
    columns = domains.columns
    pairs = list(product(columns.variables("num", num), columns.variables("den", den)))
    parts = _of_pairs(domains, pairs, "/", _ratios.ratio, ones)
    for (_, bottom), part in zip(pairs, parts, strict=True):
        if _is_undefined(part):
            warn(
                f"The total of {format_label(name_of(bottom))} is 0 in a domain, so its ratio is "
                "NaN."
            )
    if known is None:
        return _assembled_pairs("Ratio of ", pairs, " to ", domains, parts)
    if len({bottom for _, bottom in pairs}) > 1:
        raise SurveyError("total= is the known total of one denominator. Pass one den.")
    parts = [
        part._replace(levels=variable_level(domains, name_of(top), len(pairs) > 1))
        for (top, _), part in zip(pairs, parts, strict=True)
    ]
    ratios = assemble(_pair_words("Total of ", pairs, ", by its ratio to "), domains, parts)
    totals = np.repeat(_known_totals(domains, known), len(pairs))
    return Estimate(ratios._figures.through("times", totals))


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


def _at_points(
    domains: TableDomains,
    y: Any,
    level: str,
    points: list[Any],
    make: Callable[[TableDomains, Any, Floats], list[Statistic]],
) -> tuple[list[Any], list[Labelled]]:
    """A statistic at each of several points, which become the last level of the index."""
    require_rows(domains)
    references = domains.columns.variables("y", y)
    refuse_too_many(domains.count * len(points) * len(references))
    if len(domains) * len(points) * len(references) > MOST_POINTS:
        raise SurveyError(
            f"{len(points) * len(references):,} points on {len(domains):,} rows pass the limit of "
            f"{MOST_POINTS:,} for their product. Ask for fewer at a time."
        )
    names, parts = [name_of(reference) for reference in references], []
    for reference, name in zip(references, names, strict=True):
        inner, (values,) = domains.numbers(reference)
        variable = variable_level(domains, name, len(names) > 1)
        for point, statistic in zip(points, make(inner, reference, values), strict=True):
            statistic.variables = (name,)
            parts.append(Labelled(statistic, [*variable, (level, [point])]))
    return names, parts


def _listed_points(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def quantile(domains: TableDomains, y: Any, q: Any, method: str = RULES[0]) -> Estimate:
    wanted, rule = _listed_points(q), check_choice("method", method, RULES)
    if not wanted or not all(is_number(p) and 0 <= p <= 1 for p in wanted):
        raise SurveyError(f"q must lie from 0 to 1, and {q!r} does not. For the median, pass 0.5.")
    points = list(dict.fromkeys(map(float, wanted)))

    def make(inner: TableDomains, reference: Any, values: Floats) -> list[Statistic]:
        return list(_quantiles.quantiles(inner, values, np.array(points), rule))

    names, parts = _at_points(domains, y, "quantile", points, make)
    return assemble(("Quantiles of ", *listed(names)), domains, parts, _quantiles.HOW)


def median(domains: TableDomains, y: Any, method: str = RULES[0]) -> Estimate:
    require_rows(domains)
    rule = check_choice("method", method, RULES)

    def make(inner: Domains, values: Floats) -> Statistic:
        return _quantiles.quantiles(inner, values, np.array([0.5]), rule)[0]

    return of_each_variable("Median", make, domains, y, _quantiles.HOW)


def cdf(domains: TableDomains, y: Any, at: Any) -> Estimate:
    points = _listed_points(at)
    if not points or not all(map(is_number, points)):
        raise SurveyError(f"at must be a finite number or a list of them, not {at!r}.")
    points = list(dict.fromkeys(points))

    def make(inner: TableDomains, reference: Any, values: Floats) -> list[Statistic]:
        bounds = [domains.as_stored(reference, point) for point in points]
        return [_ratios.share_of(inner, values <= bound) for bound in bounds]

    names, parts = _at_points(domains, y, "at", points, make)
    return assemble(("Share at or below each value of ", *listed(names)), domains, parts)
