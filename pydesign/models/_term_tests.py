"""Tests that a term's coefficients are 0, and the share of the deviance that a model explains."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._coded_matrix import ModelRows, cross_products
from pydesign._errors import SurveyError, check_choice, format_labels
from pydesign.columns._conditioning import conditioned
from pydesign.columns._model_matrix import ModelMatrix
from pydesign.formula._formula import factor_name
from pydesign.formula._references import split
from pydesign.inference._contrasts import summed
from pydesign.inference._description import Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import (
    FStatistic,
    HypothesisTestData,
    Moments,
    f_columns,
    is_adjusted,
    joint_test,
    wald_test,
)
from pydesign.models._coefficients import column_meanings
from pydesign.models._fitted import Fitted, ModelData
from pydesign.models._outcomes import GLMOutcome, Ordered, Survival
from pydesign.models.likelihoods._newton import FitFailed, maximise
from pydesign.variance._matrices import from_entries

_METHODS = {"wald": "Wald test", "lrt": "Rao–Scott likelihood-ratio test"}


def _tight(name: str) -> str:
    """A term's name without spaces and with one kind of quote, for comparing spellings."""
    return factor_name(name, ()).replace(" ", "").replace('"', "'")


def _factors_named(matrix: ModelMatrix, name: Hashable) -> set[int]:
    """The factors with this name. A column's stands for all that use that column and no other."""
    recipes = [factor.recipe for factor in matrix.factors]
    label = name.strip("`") if isinstance(name, str) else name
    if found := {k for k, recipe in enumerate(recipes) if recipe.labels == [label]}:
        return found
    spelt = _tight(str(name))
    return {k for k, r in enumerate(recipes) if spelt in (_tight(r.name), _tight(r.written))}


def _terms_named(matrix: ModelMatrix, name: Hashable, has_intercept: bool) -> list[int]:
    if name == "Intercept" and has_intercept and matrix.has_intercept:
        return [0]
    whole = _factors_named(matrix, name)
    parts = [whole] if whole else [_factors_named(matrix, part) for part in split(str(name), ":")]
    wanted = set().union(*parts)
    return [
        place
        for place, term in enumerate(matrix.terms)
        if set(term) <= wanted and all(part & set(term) for part in parts)
    ]


def term_names(term: Any) -> list[Any]:
    return list(term) if isinstance(term, list | tuple | pd.Index) else [term]


def columns_of_terms(model: ModelData, names: Sequence[Hashable]) -> list[Bools]:
    """For each fit, which columns of its model matrix belong to the named terms."""
    if not len(names):
        raise SurveyError("A term is needed. Pass its name, or a list of names.")
    has_intercept, matrices = model.first.outcome.has_intercept, [f.matrix for f in model.fits]
    held = [np.zeros(len(matrix.columns), dtype=bool) for matrix in matrices]
    for name in names:
        found = [_terms_named(matrix, name, has_intercept) for matrix in matrices]
        if not any(found):
            known = (m.term_name(t) for m in matrices for t in m.terms if t or has_intercept)
            raise SurveyError(
                f"The model has no term {name!r}. Its terms are "
                f"{format_labels(list(dict.fromkeys(known)), 12)}."
            )
        for own, matrix, terms in zip(held, matrices, found, strict=True):
            own |= np.isin([column.term for column in matrix.columns], terms)
    return held


def coefficients_of(fitted: Fitted, columns: Bools) -> Bools:
    """Which of the reported coefficients belong to these columns of the model matrix."""
    return np.append(columns, False)[fitted.reported.column]


def _deviance_of(fitted: Fitted, x: ModelRows) -> float:
    """The deviance of the same response, fitted to the model matrix `x`."""
    likelihood, weights = replace(fitted.likelihood, x=x), fitted.domains.weights
    with np.errstate(all="ignore"):
        try:
            has_any = x.shape[1] > 0 or isinstance(fitted.outcome, Ordered)
            beta = maximise(likelihood, weights).coefficients if has_any else np.zeros(0)
            return likelihood.deviance(beta, weights)
        except FitFailed:
            raise SurveyError(
                f"Without those terms, the fit of {fitted.matrix.formula.text!r} did not converge. "
                "Use method='wald', or another link."
            ) from None


def _deviance_without(fitted: Fitted, held: Bools) -> float:
    """The deviance with the coefficients of these columns held at 0."""
    outcome, free = fitted.outcome, fitted.kept & ~held
    matrix = replace(fitted.matrix, columns=list(compress(fitted.matrix.columns, free)))
    counted = outcome.informative(fitted.domains.weights != 0)
    x = conditioned(matrix.within(outcome.room), matrix.has_intercept, counted).x
    return _deviance_of(fitted, x if outcome.has_intercept else x[:, 1:])


def _own_deviance(fitted: Fitted) -> float:
    with np.errstate(all="ignore"):
        return fitted.likelihood.deviance(fitted.fit.coefficients, fitted.domains.weights)


def _term_f(fitted: Fitted, held: Bools, method: str) -> FStatistic:
    """The test that the coefficients of these columns are 0."""
    coefficients = fitted.coefficients
    tested = coefficients_of(fitted, held & fitted.kept)
    count, residual_df = int(tested.sum()), coefficients.df[0]
    if not count or not (coefficients.variances[tested] > 0).all():
        return FStatistic(np.nan, count, residual_df)
    # The same hypothesis, in contrasts that are far from collinear.
    contrasts = np.linalg.qr(coefficients.basis[tested].T)[0].T
    covariance = contrasts @ coefficients.fitted_covariance @ contrasts.T
    if method == "wald":
        values, df = (
            contrasts @ fitted.fit.coefficients,
            coefficients.df_fixed or fitted.domains.df[0],
        )
        adjusted = is_adjusted([fitted.domains.context])
        found = wald_test(Moments(values, covariance), df, residual_df, adjusted)
        return found if found.top == count else FStatistic(np.nan, count, residual_df)
    # The design effects of Rao and Scott (1984) are the eigenvalues of this matrix.
    effects = np.linalg.solve(
        contrasts @ coefficients.inverse_information @ contrasts.T, covariance
    )
    rise = max(_deviance_without(fitted, held) - _own_deviance(fitted), 0.0)
    trace = np.trace(effects)
    return FStatistic(rise / trace, trace**2 / np.trace(effects @ effects), residual_df)


def _tested(model: ModelData, held: Bools, method: str) -> dict[str, float]:
    """One domain's test that the coefficients of these columns are 0, as a row of its table."""
    fitted, data = model.first, model.coefficients
    places = np.flatnonzero(coefficients_of(fitted, held & fitted.kept))
    if len(model.imputations) > 1 and len(places):
        row: dict[Any, float] = joint_test(data.take(places)).table.iloc[0].to_dict()
    else:
        row = f_columns(*_term_f(fitted, held, method))
    if method == "wald" and len(places) == 1 and not np.isnan(row["pvalue"]):
        row["pvalue"] = data.pvalue[places[0]]  # which agrees with its limits, even widened ones
    return row


def term_test(model: ModelData, term: Any, method: str) -> HypothesisTestData:
    """The F test that a term's coefficients are 0; with `by`, one in each domain."""
    method, names, data = (
        check_choice("method", method, _METHODS),
        term_names(term),
        model.coefficients,
    )
    if method == "lrt" and len(model.imputations) > 1:
        raise SurveyError(
            "The likelihood-ratio test is not pooled over imputations. Use method='wald'."
        )
    pairs = zip(model.singly, columns_of_terms(model, names), strict=True)
    rows, by_domain = (
        [_tested(each, held, method) for each, held in pairs],
        model.domains is not None,
    )
    table = pd.DataFrame(rows, model.fitted_domains if by_domain else ["F"], dtype=float)
    opening = f"{_METHODS[method]} of {' and '.join(map(str, names))} in "
    description = replace(data.description, title=Title.joining(opening, data.description.title))
    return HypothesisTestData(description, table, by_domain, data.method, tuple(data.contexts))


def variable_pvalues(model: ModelData) -> Floats:
    """For each coefficient, Wald's p-value for all the terms of its variable or interaction."""
    found = []
    for each in model.singly:
        matrix = each.first.matrix
        owners = [frozenset(meaning.variables) for meaning in column_meanings(matrix)]
        pvalues = {
            owner: _tested(each, np.array([owner == other for other in owners]), "wald")["pvalue"]
            for owner in set(owners)
            if owner
        }
        found += [pvalues.get(frozenset(meaning.variables), np.nan) for meaning in each.meanings]
    return np.array(found, dtype=float)


def interaction_pvalue(data: EstimateData, places: Ints, terms: Ints) -> float:
    """The p-value that each of the `terms` has the same coefficient at all its `places`."""
    _, first, term = np.unique(terms, return_index=True, return_inverse=True)
    others = np.delete(np.arange(len(places)), first)
    if not len(others) or not np.isfinite(data.values[places]).all():
        return np.nan
    each, ends = np.arange(len(others)), places[np.append(others, first[term[others]])]
    signs = from_entries(
        np.repeat([1.0, -1.0], len(each)), ends, np.tile(each, 2), (len(data), len(each))
    )
    gaps = summed(data, signs, pd.RangeIndex(len(each)))
    return float(joint_test(gaps).table["pvalue"].iloc[0])


def rsquared(fitted: Fitted) -> float:
    outcome, weights = fitted.outcome, fitted.domains.weights
    if isinstance(outcome, Survival):
        raise SurveyError("A Cox model has no rsquared. To test its terms together, use term_test.")
    if not fitted.domains.context.shows_spread:
        raise SurveyError(
            "A linear model's rsquared is not supported on Dask, which keeps only the totals of "
            "its response. To test its terms together, use term_test."
        )
    intercepts = np.ones((len(weights), int(outcome.has_intercept and _spans_a_constant(fitted))))
    own, null = _own_deviance(fitted), _deviance_of(fitted, intercepts)
    is_constant = isinstance(outcome, GLMOutcome) and np.ptp(outcome.y) == 0 and intercepts.size > 0
    if fitted.domains.void.any() or null <= 0 or is_constant:
        return np.nan
    if isinstance(outcome, GLMOutcome) and outcome.family.is_gaussian:
        return 1 - own / null
    total = weights.sum()
    return float(np.expm1((own - null) / total) / np.expm1(-null / total))


def _spans_a_constant(fitted: Fitted) -> bool:
    """Whether the model has an intercept, or one for each level of a factor."""
    matrix = fitted.matrix
    if matrix.has_intercept:
        return True
    x = fitted.likelihood.x
    ones = np.ones(len(x))
    nearest = x @ np.linalg.lstsq(cross_products(x, ones), ones @ x, rcond=None)[0]
    return bool(np.abs(nearest - 1).max() < 1e-8)
