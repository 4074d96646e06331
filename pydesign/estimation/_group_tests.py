"""Tests that groups have the same mean, or the same mean rank."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, format_label, format_labels
from pydesign._limits import MOST_RANKED_GROUPS
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._ratios import ratio_of
from pydesign.estimation._sorting import SortedRows
from pydesign.estimation._testing import ByImputation, alike, lone_group_notes, tabulated
from pydesign.formula._references import name_of, split, terms
from pydesign.inference._description import Name, Note, Title
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import (
    FStatistic,
    HypothesisTestData,
    Moments,
    f_columns,
    is_adjusted,
    wald_test,
)
from pydesign.inference._intervals import root, t_tail
from pydesign.inference._pooling import between_rows, imputed_df, mean_and_departures
from pydesign.inference._sample_source import Combination, LinearStatistic, one_cluster_notes
from pydesign.inference._statistic import Statistic
from pydesign.inference._widening import widen
from pydesign.values._keys import Key
from pydesign.variance._matrices import from_entries, sparse


def _sides(domains: TableDomains, formula: Any, usage: str) -> tuple[Any, Any]:
    """The y and the group of "y ~ group". The group of "y ~ 1" is None."""
    sides = split(formula, "~") if isinstance(formula, str) else []
    found = [[s] if domains.columns.has(s) else terms(f"~{s}") for s in sides if s]
    if [len(side) for side in found] != [1, 1] or found[0] == [None]:
        raise SurveyError(f"{usage}, not {formula!r}.")
    return found[0][0], found[1][0]


def _read(
    domains: TableDomains, y: Any, group: Any, by_order: bool = False
) -> tuple[TableDomains, Floats, Key]:
    """The domains of the rows that have both y and a group, with their values and groups.

    With `by_order`, the values of an ordered Categorical are the places of its levels.
    """
    # The groups compared are those that occur, whatever was asked of `by`.
    inner = replace(domains, options=replace(domains.options, observed=True, dropna=True))
    inner = inner.without(inner.of_table(inner.categories(group).codes) < 0)
    if by_order and getattr(domains.columns.series(y).dtype, "ordered", False):
        values = domains.categories(y).codes.astype(float)
        inner = inner.having_read(y).without(inner.of_table(values) < 0)
        inner.use_as_number(y)
    else:
        inner, values = inner.numbers(y)[0], domains.columns.numbers(y)
    inner, (key,) = inner.keys(group)
    return inner, inner.of_table(values), key


def t_columns(tested: ByImputation, void: Bools, ranked: bool = False) -> dict[str, Floats]:
    """The t-test that a statistic's one value in each domain is 0."""
    values = tested.gathered(lambda each: each.estimate)[..., 0]
    variance = tested.gathered(lambda each: each.variances)[..., 0].mean(axis=0)
    estimate, df = values[0], np.maximum(tested.df - 1, 0)
    if len(values) > 1:
        estimate, departures = mean_and_departures(values)
        between = (between_rows(departures) ** 2).sum(axis=0)
        variance = variance + between
        df = imputed_df(df, divide(between, variance), len(values) - 1)
    se = np.where(void, np.nan, root(variance))
    t = divide(estimate, se, np.nan)
    pvalue = t_tail(t, df)
    if not ranked and (untouched := np.isclose(values, estimate, rtol=1e-12, atol=0).all(0)).any():
        widened = t_tail(*tested.statistics[0].widening_on(df).tested(t, df))
        pvalue = np.where(untouched, widened, pvalue)
    return {"estimate": estimate, "se": se, "statistic": t, "df": df, "pvalue": pvalue}


def _difference(domains: Domains, means: Statistic) -> Statistic:
    """In each domain, the second group's mean less the first's."""
    each = np.arange(2 * domains.count)
    signs = from_entries(each % 2 * 2.0 - 1, each, each // 2, (len(each), domains.count))
    return LinearStatistic(domains, Combination([means], signs))


def _compared(
    title: Title, domains: TableDomains, values: Floats, group: Any, key: Key, ranked: bool = False
) -> HypothesisTestData:
    """The test that the groups' means, or mean ranks, are equal: t for two, and F for more."""
    groups = len(key.labels)

    def means_of(one: TableDomains, y: Floats, codes: Ints) -> Statistic:
        scores = SortedRows.of(one, y).mid_ranks(one.weights) if ranked else y
        return ratio_of(one.crossed(codes, groups), scores)

    means = ByImputation.of(domains, means_of, values, key.codes)
    lone: Any = means.gathered(lambda each: each.in_one_cluster).any(axis=0)
    void = lone.any(axis=1) | means.lacking()
    if groups == 2:
        name, columns = "t", t_columns(means.mapped(_difference), void, ranked)
    else:
        name, columns = "F", _equal_means(means, void)
    notes = lone_group_notes(domains, lone, name_of(group), key)
    return tabulated(title, domains, name, columns, notes)


def _difference_title(kind: str, domains: TableDomains, y: Any, group: Any, key: Key) -> Title:
    first, second = (domains.sample.labels.of_code(name_of(group), c) for c in key.labels)
    which = f" {second} − {first}"
    return domains.titled(f"{kind} of ", Name(name_of(y)), ": ", Name(name_of(group)), which)


def ttest(domains: TableDomains, formula: Any) -> HypothesisTestData:
    y, group = _sides(domains, formula, "ttest takes 'y ~ group', or 'y ~ 1' for a mean of 0")
    domains = domains.reading_afresh()
    if group is None:
        domains, (values,) = domains.numbers(y)
        title = domains.titled("t-test that the mean of ", Name(name_of(y)), " is 0")
        mean = ByImputation.of(domains, ratio_of, values)
        columns = t_columns(mean, mean.in_one_cluster | mean.lacking())
        return tabulated(title, domains, "t", columns)
    domains, values, key = _read(domains, y, group)
    if len(key.labels) != 2:
        raise SurveyError(
            f"A t-test compares two groups, and {format_label(name_of(group))} has "
            f"{len(key.labels):,} here ({format_labels(key.labels)}). Choose two with where=, or "
            "use glm and term_test."
        )
    title = _difference_title("t-test", domains, y, group, key)
    return _compared(title, domains, values, group, key)


def _wald_equal(means: Moments, df: Any, residual_df: Any, adjusted: bool) -> FStatistic:
    """Wald's F that the means along the last axis are equal, by their gaps from the first."""
    unit = np.eye(means.values.shape[-1])
    return wald_test(means.times(unit[1:] - unit[0]), df, residual_df, adjusted)


def _equal_means(means: ByImputation, void: Bools) -> dict[str, Floats]:
    """The F test of equal means, among the groups that each domain has."""
    moments, df = means.moments(), means.df
    outcome, adjusted = np.full((3, len(df)), np.nan), is_adjusted([means.domains.context])
    for present, which in alike(np.isfinite(moments.values)):
        if (count := present.sum()) > 1:
            own = moments.take(which, present)
            outcome[:, which] = _wald_equal(own, df[which], df[which] - (count - 1), adjusted)
    outcome[0, void] = np.nan
    return f_columns(*outcome)


def equal_means_pvalue(means: EstimateData) -> tuple[float, list[Note]]:
    """The p-value that `glm` would give the factor of these groups' means, and any cautions.

    A group of one row shows no error, and is left out so that the others can be compared.
    """
    compared = means.take(np.flatnonzero(np.isfinite(means.values) & (means.n > 1)))
    notes = [Note("A test of means leaves out any group of one row.")] * bool((means.n == 1).any())
    if (np.isnan(means.values) & (means.n > 1)).any():  # as when an imputation lacks a group
        return np.nan, notes
    if (lone := one_cluster_notes(compared.uncertainty)) or len(compared) < 2:
        return np.nan, [*notes, *lone]
    df, adjusted = compared.uncertainty.joint_df, is_adjusted(means.contexts)
    is_stated = all(each.design.df is not None for each in means.contexts[0].record.uncombined)
    lost = 0 if is_stated else len(compared) - 1
    outcome = _wald_equal(Moments.of(compared), df, df - lost, adjusted)
    if len(compared) == 2 and (source := compared.sole_sample):  # widened, as `ttest` is
        gap, left = source.times(sparse(np.c_[[-1.0, 1.0]])), np.array([outcome.bottom])
        parts, t = gap.combination, divide(np.diff(compared.values), root(gap.variances), np.nan)
        widening = widen(gap.context, parts, gap.variances, left, parts.corrections)
        return float(t_tail(*widening.tested(t, left))[0]), notes
    return float(f_columns(*outcome)["pvalue"]), notes


def ranktest(domains: TableDomains, formula: Any) -> HypothesisTestData:
    y, group = _sides(domains, formula, "ranktest takes 'y ~ group'")
    if group is None:
        raise SurveyError("A rank test compares groups. Write the formula as 'y ~ group'.")
    return rank_test_of(domains, y, group)


def rank_test_of(domains: TableDomains, y: Any, group: Any) -> HypothesisTestData:
    """Lumley and Scott (2013): the weighted mid-ranks are compared as if they were fixed scores."""
    domains, values, key = _read(domains.reading_afresh(), y, group, by_order=True)
    if not 2 <= len(key.labels) <= MOST_RANKED_GROUPS:
        raise SurveyError(
            f"A rank test compares from 2 to {MOST_RANKED_GROUPS:,} groups, and "
            f"{format_label(name_of(group))} has {len(key.labels):,} here. Choose another column, "
            "or group its values."
        )
    if len(key.labels) == 2:
        title = _difference_title("Wilcoxon's rank test", domains, y, group, key)
    else:
        title = domains.titled(
            "Kruskal–Wallis test of ", Name(name_of(y)), " across ", Name(name_of(group))
        )
    return _compared(title, domains, values, group, key, ranked=True)
