"""A model's predictions for rows, with their errors.

On a pooled sample, the imputations' predictions for new rows are pooled by Rubin's rules.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._coded_matrix import ModelRows, in_basis, quadratic_forms
from pydesign._errors import SurveyError, warn
from pydesign.columns._columns import Columns
from pydesign.columns._model_matrix import GLM_ROOM
from pydesign.inference._intervals import root, symmetric
from pydesign.inference._pooling import between_rows, imputed_df, mean_and_departures
from pydesign.models._fitted import Fitted, ModelData
from pydesign.models._outcomes import Categorical, GLMOutcome, Unordered
from pydesign.values._advice import require_pandas


class _Rows(NamedTuple):
    labels: pd.Index
    usable: Bools
    x: ModelRows  # conditioned, for the usable rows
    offset: Floats

    def filled(self, values: Floats) -> Floats:
        whole = np.full((len(self.labels), *values.shape[1:]), np.nan)
        whole[self.usable] = values
        return whole


def _is_determined(fitted: Fitted, x: ModelRows) -> Bools:
    """For rows of a model matrix: whether the coefficients that were left out do not matter."""
    vanishes = np.abs(x @ fitted.null) <= abs(x) @ np.abs(1e-7 * fitted.null)
    return np.asarray(vanishes.all(axis=1))


def _rows(fitted: Fitted, data: pd.DataFrame | Fitted) -> _Rows:
    """New rows, or those of a fit: this one, or another imputation's."""
    if data is fitted:
        remedy = "Pass predict a pandas DataFrame, such as one partition."
        fitted.domains.context.require_rows("A fitted value or a residual", remedy)
        index, likelihood = fitted.matrix.index.copy(), fitted.likelihood
        return _Rows(index, np.ones(len(index), dtype=bool), likelihood.x, likelihood.offset)
    room = GLM_ROOM._replace(takes_codes=fitted.outcome.room.takes_codes)
    if isinstance(data, Fitted):
        x = data.matrix.within(room)
        usable = _is_determined(fitted, x)
        return _Rows(
            data.matrix.index,
            usable,
            in_basis(x[usable], fitted.basis),
            data.matrix.offset()[usable],
        )
    usable, x, offset = fitted.matrix.new_rows(data, room)
    with np.errstate(invalid="ignore", over="ignore"):
        defined = np.isfinite(x @ np.ones(x.shape[1]) + offset)
        good = defined & _is_determined(fitted, x)
    if not good.all():
        rows = Columns(data).rows(np.flatnonzero(usable)[~good])
        warn(
            f"There is no prediction for {rows}: a term is undefined there, or the fitted rows "
            "hold no such combination of values."
        )
        usable[usable], x, offset = good, x[good], offset[good]
    return _Rows(data.index, usable, in_basis(x, fitted.basis), offset)


def _errors(fitted: Fitted, directions: ModelRows) -> Floats:
    """The standard errors of `directions` @ the fitted coefficients."""
    coefficients = fitted.coefficients
    se = root(quadratic_forms(directions, coefficients.fitted_covariance))
    se[se <= coefficients.noise_along(directions)] = 0
    se[coefficients.has_no_error(directions)] = np.nan
    return se


def _by_category(fitted: Fitted, rows: _Rows, which: str) -> pd.DataFrame:
    outcome = fitted.outcome
    assert isinstance(outcome, Categorical)
    beta, categories = fitted.fit.coefficients, outcome.categories.rename("category")
    if which == "mean":
        values = outcome.probabilities(rows.x, rows.offset, beta)
    else:
        values, categories = rows.x @ beta.reshape(-1, rows.x.shape[1]).T, categories[1:]
        values = values if outcome.has_its_base else values * np.nan
    void = np.nan if fitted.domains.void.any() else 1.0
    return pd.DataFrame(rows.filled(values) * void, rows.labels, categories)


def _linear(fitted: Fitted, rows: _Rows, se: bool) -> tuple[Floats, Floats]:
    """The linear predictor in every row, and if asked its standard error."""
    directions = rows.x
    if not fitted.outcome.has_intercept:  # undo the centring, and leave the thresholds out
        thresholds = len(fitted.fit.coefficients) - rows.x.shape[1]
        directions = np.pad(rows.x - fitted.basis[0], ((0, 0), (0, thresholds)))
    eta = directions @ fitted.fit.coefficients + rows.offset
    eta = eta * np.nan if fitted.domains.void.any() else eta
    return rows.filled(eta), rows.filled(_errors(fitted, directions) + 0 * eta) if se else eta[:0]


def _pooled(values: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """From imputations × rows: the mean, its error and the share of missing information."""
    if len(values) == 1:
        return values[0], errors[0], np.zeros(1)
    mean, departures = mean_and_departures(values)
    between = (between_rows(departures) ** 2).sum(axis=0)
    total = (errors**2).mean(axis=0) + between
    return mean, np.sqrt(total), divide(between, total)


def _predicted(
    model: ModelData, data: pd.DataFrame | Fitted, se: bool, which: str, alpha: float
) -> pd.Series | pd.DataFrame:
    """The predictions for new rows, or for a fit's own, whose estimates come from it alone."""
    fits = [data] if isinstance(data, Fitted) and not se else model.each_fit
    outcome, each_rows = model.first.outcome, (_rows(fitted, data) for fitted in fits)
    labels = data.matrix.index.copy() if isinstance(data, Fitted) else data.index
    if isinstance(outcome, Unordered) or (isinstance(outcome, Categorical) and which == "mean"):
        if se:
            raise SurveyError(
                "Predictions by category have no standard errors. Leave se out, or use margins."
            )
        tables = [_by_category(*pair, which) for pair in zip(fits, each_rows, strict=True)]
        return reduce(pd.DataFrame.add, tables) / len(tables)
    linear = [_linear(fitted, rows, se) for fitted, rows in zip(fits, each_rows, strict=True)]
    etas = np.array([eta for eta, _ in linear])
    values, slopes = _inverse_link(model.first, etas) if which == "mean" else (etas, np.ones(1))
    if not se:
        return pd.Series(values.mean(axis=0), labels, name="estimate")
    errors = np.array([each for _, each in linear])
    eta, spread, fmi = _pooled(etas, errors)
    estimate, error, _ = _pooled(values, errors * np.abs(slopes))
    if isinstance(data, Fitted):
        eta, estimate = etas[fits.index(data)], values[fits.index(data)]
    df = imputed_df(np.array([model.df_resid]), fmi, max(len(fits) - 1, 1))
    limits = np.array(symmetric(eta, spread, df, alpha))
    limits[:, spread == 0] = eta[spread == 0] if model.coefficients.exact.all() else np.nan
    if which == "mean":
        limits = (
            outcome.family.limits(eta, limits)
            if isinstance(outcome, GLMOutcome)
            else np.exp(limits)
        )
    table = np.column_stack([estimate, error, *limits])
    return pd.DataFrame(table, labels, ["estimate", "se", "lower", "upper"])


def _in_table_order(model: ModelData, parts: list[Any]) -> Any:
    """Each imputation's rows, joined in the order that the table had them."""
    if len(parts) == 1:
        return parts[0]
    places = np.concatenate([np.asarray(fitted.places) for fitted in model.each_fit])
    return pd.concat(parts).iloc[np.argsort(places)]


def predict(
    model: ModelData, data: pd.DataFrame | None, se: bool, which: str, alpha: float
) -> pd.Series | pd.DataFrame:
    if data is not None:
        return _predicted(model, require_pandas(data, "data to predict for"), se, which, alpha)
    return _in_table_order(model, [_predicted(model, f, se, which, alpha) for f in model.each_fit])


def residuals(model: ModelData) -> pd.Series:
    """The response less the mean of each row's own fit."""
    parts = [
        f.glm_only("resid").y - _predicted(model, f, False, "mean", 0.05) for f in model.each_fit
    ]
    return _in_table_order(model, parts).rename("resid")


def _inverse_link(fitted: Fitted, eta: Floats) -> tuple[Floats, Floats]:
    """The mean, or the relative hazard, and its derivative."""
    with np.errstate(all="ignore"):
        if not isinstance(fitted.outcome, GLMOutcome):
            return np.exp(eta), np.exp(eta)
        mean = fitted.outcome.family.mean(eta)
        return mean, fitted.outcome.family.slope(eta, mean)
