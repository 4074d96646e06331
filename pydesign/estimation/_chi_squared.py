"""Tests of association in a two-way table, and of fit to given shares.

Rao and Scott's (1984) test divides Pearson's statistic by the sum of the generalised design
effects, and takes Satterthwaite's degrees of freedom. The adjusted Wald test needs no such
approximation, but many more degrees of freedom than it has contrasts.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide, slices
from pydesign._errors import SurveyError, check_choice, format_label, format_labels, is_number
from pydesign._limits import MOST_TEST_CELLS, MOST_TEST_COVARIANCES, TABLE_CELLS
from pydesign.estimation import _shares
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._shares import table_sides
from pydesign.estimation._testing import (
    ByImputation,
    alike,
    groups_in_one_cluster,
    lone_group_notes,
    tabulated,
)
from pydesign.formula._references import name_of
from pydesign.inference._description import Name, Note
from pydesign.inference._hypothesis import (
    FStatistic,
    HypothesisTestData,
    Moments,
    f_columns,
    wald_test,
)
from pydesign.values._keys import find

_METHODS = {"rao_scott": "Rao–Scott", "wald": "Adjusted Wald"}


def _second_order(
    pearson: Floats, effects_of: Callable[[Floats], Floats], moments: Moments, df: Floats
) -> FStatistic:
    """F = X² / tr Δ, on ν = (tr Δ)² / tr Δ² and ν × df degrees of freedom.

    `effects_of` gives Δ for a covariance. Imputation adds the share tr Δ(B) / tr Δ(W).
    """
    effects = effects_of(moments.covariance)
    trace = np.trace(effects, axis1=1, axis2=2)
    trace = np.where(trace > 1e-24, trace, np.nan)
    top = divide(trace**2, np.einsum("dij,dji->d", effects, effects), np.nan)
    if (between := moments.between) is None:
        return FStatistic(pearson / trace, top, top * df)
    increase = np.trace(effects_of(between.covariance), axis1=1, axis2=2) / trace
    f = FStatistic(pearson / trace, top, top * df * (1 + increase * between.steadies))
    return f.pooled(increase, between.imputations, between.steadies)


def _interactions(count: int) -> Floats:
    return np.eye(count)[:, 1:] - 1 / count


def _rao_scott(shares: Moments, height: int, df: Floats) -> FStatistic:
    """Rao and Scott's test of independence, for the shares of tables with `height` rows."""
    p = shares.values.reshape(len(df), height, -1)
    expected = p.sum(axis=2, keepdims=True) * p.sum(axis=1, keepdims=True)
    contrasts = np.kron(_interactions(p.shape[1]), _interactions(p.shape[2]))
    scaled = contrasts * divide(1.0, p.reshape(len(p), -1, 1))
    inverse = np.linalg.pinv(contrasts.T @ scaled, hermitian=True)
    pearson = divide((p - expected) ** 2, expected).sum(axis=(1, 2))
    return _second_order(
        pearson, lambda spread: inverse @ scaled.swapaxes(1, 2) @ spread @ scaled, shares, df
    )


def _wald_of_counts(cells: Moments, height: int, df: Floats) -> FStatistic:
    """The adjusted Wald test that N_ij − N_i· N_·j / N is 0, outside the first row and column."""
    counts = cells.values.reshape(len(df), height, -1)
    count, height, width = counts.shape
    total = counts.sum(axis=(1, 2))[:, None]
    row = counts.sum(axis=2) / total
    column = counts.sum(axis=1) / total
    # The derivative of a contrast in N_kl is (δ_ik − p_i·)(δ_jl − p_·j).
    down = np.eye(height)[1:] - row[:, 1:, None]
    across = np.eye(width)[1:] - column[:, 1:, None]
    jacobian = np.einsum("dik,djl->dijkl", down, across).reshape(count, -1, height * width)
    return wald_test(cells.times(jacobian), df, df, adjusted=True)


def _refuse_too_large(domains: TableDomains, cells: int) -> None:
    if cells > MOST_TEST_CELLS:
        raise SurveyError(
            f"The table has {cells:,} cells, and the limit is {MOST_TEST_CELLS:,}. Group the "
            "values."
        )
    if domains.count * cells**2 > MOST_TEST_COVARIANCES:
        raise SurveyError(
            f"{domains.count:,} tables of {cells:,} cells have more than the limit of "
            f"{MOST_TEST_COVARIANCES:,} covariances. Group the values, or test fewer domains at "
            "once."
        )


def _require_two(name: Any, labels: pd.Index) -> None:
    if len(labels) == 1:
        raise SurveyError(
            f"A chi-squared test needs two or more categories, and {format_label(name)} has only "
            f"{format_labels(labels)} here. Choose another column, or widen the domain."
        )


def _association(domains: TableDomains, references: list[Any], method: str) -> HypothesisTestData:
    names = [name_of(reference) for reference in references]
    domains, (rows, columns) = domains.keys(*references)
    _require_two(names[0], rows.labels)
    _require_two(names[1], columns.labels)
    shape = domains.count, len(rows.labels), len(columns.labels)
    _refuse_too_large(domains, shape[1] * shape[2])
    make, test = (
        (_shares.counts, _wald_of_counts) if method == "wald" else (_shares.shares, _rao_scott)
    )
    cell = rows.codes * shape[2] + columns.codes
    table = ByImputation.of(domains, partial(make, width=shape[1] * shape[2]), cell)
    moments, df = table.moments(), table.df
    moments = moments._replace(values=np.nan_to_num(moments.values))
    cases = table.gathered(lambda each: each.cases).mean(axis=0).reshape(shape)
    filled = cases > 0
    outcome = np.full((3, domains.count), np.nan)
    # A domain's table has only the rows and columns that occur in it.
    for present, which in alike(np.hstack([filled.any(axis=2), filled.any(axis=1)])):
        in_rows, in_columns = present[: shape[1]], present[shape[1] :]
        if min(in_rows.sum(), in_columns.sum()) > 1:
            cells = np.outer(in_rows, in_columns).ravel()
            for span in slices(len(which), max(1, TABLE_CELLS // cells.sum() ** 2)):
                some = which[span]
                outcome[:, some] = test(moments.take(some, cells), in_rows.sum(), df[some])
    outcome[0, table.lacking()] = np.nan
    notes: tuple[Note, ...] = ()
    for name, key in zip(names, (rows, columns), strict=True):
        # A category of one row is too small to sway the test, and so does not void it.
        lone = groups_in_one_cluster(domains, key, least_rows=2)
        outcome[0, lone.any(axis=1)] = np.nan
        notes += lone_group_notes(domains, lone, name, key)
    title = domains.titled(f"{_METHODS[method]} test of ", Name(names[0]), " × ", Name(names[1]))
    return tabulated(title, domains, "F", f_columns(*outcome), notes)


def _expected_shares(name: Any, expected: object) -> dict[Any, float]:
    given = dict(expected) if isinstance(expected, Mapping | pd.Series) else {}
    if len(given) < 2 or not all(is_number(value) and value > 0 for value in given.values()):
        raise SurveyError(
            f"expected must map two or more categories of {format_label(name)} to positive counts "
            "or shares."
        )
    return {label: value / sum(given.values()) for label, value in given.items()}


def _fit(
    domains: TableDomains, reference: Any, expected: object, method: str
) -> HypothesisTestData:
    name = name_of(reference)
    by_label = _expected_shares(name, expected)
    domains, (key,) = domains.keys(reference)
    place = find(pd.Index(list(by_label), dtype=object, tupleize_cols=False), key.labels)
    if (unknown := place[key.codes] < 0).any():
        raise SurveyError(
            f"expected has no share for {format_labels(key.labels[np.unique(key.codes[unknown])])} "
            f"of {format_label(name)}. Add those categories, or leave their rows out with where=."
        )
    null = np.array(list(by_label.values()))
    _refuse_too_large(domains, len(null))
    table = ByImputation.of(domains, partial(_shares.shares, width=len(null)), place[key.codes])
    moments, df = table.moments(), table.df
    gaps = moments._replace(values=moments.values - null)
    if method == "wald":
        others = gaps.take(np.arange(domains.count), np.arange(len(null)) > 0)
        outcome = wald_test(others, df, df, adjusted=True)
    else:
        pearson, scale = (gaps.values**2 / null).sum(axis=1), np.sqrt(np.outer(null, null))
        outcome = _second_order(pearson, lambda spread: spread / scale, gaps, df)
    void = table.in_one_cluster | table.lacking()
    outcome = outcome._replace(statistic=np.where(void, np.nan, outcome.statistic))
    title = domains.titled(f"{_METHODS[method]} test that ", Name(name), " has the expected shares")
    return tabulated(title, domains, "F", f_columns(*outcome))


def chi2(
    domains: TableDomains, a: Any, b: Any, method: str, expected: object
) -> HypothesisTestData:
    check_choice("method", method, _METHODS)
    domains = domains.reading_afresh()
    if expected is None:
        return _association(domains, table_sides(domains.columns, a, b), method)
    if b is not None:
        raise SurveyError(
            "expected= tests the shares of one column. Leave b out; to test within its groups, "
            "pass it as by=."
        )
    return _fit(domains, domains.columns.variable("a", a), expected, method)
