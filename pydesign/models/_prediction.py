"""A model's predictions for rows, with their errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, warn
from pydesign.columns._columns import Columns
from pydesign.inference._intervals import root, symmetric
from pydesign.models._fitting import Fitted
from pydesign.models._outcomes import Categorical, GLMOutcome, Unordered
from pydesign.values._advice import require_pandas


class _Rows(NamedTuple):
    labels: pd.Index
    usable: Bools
    x: Floats  # conditioned, for the usable rows
    offset: Floats

    def filled(self, values: Floats) -> Floats:
        whole = np.full((len(self.labels), *values.shape[1:]), np.nan)
        whole[self.usable] = values
        return whole


def _rows(fitted: Fitted, data: pd.DataFrame | None) -> _Rows:
    if data is None:
        index, likelihood = fitted.matrix.index.copy(), fitted.likelihood
        return _Rows(index, np.ones(len(index), dtype=bool), likelihood.x, likelihood.offset)
    data = require_pandas(data, "data to predict for")
    usable, x, offset = fitted.matrix.new_rows(data)
    defined = np.isfinite(x).all(axis=1) & np.isfinite(offset)
    with np.errstate(invalid="ignore"):
        good = defined & fitted.is_determined(x)
    if not good.all():
        rows = Columns(data).rows(np.flatnonzero(usable)[~good])
        warn(
            f"There is no prediction for {rows}: a term is undefined there, or the fitted rows "
            "hold no such combination of values."
        )
        usable[usable], x, offset = good, x[good], offset[good]
    return _Rows(data.index, usable, x @ fitted.basis, offset)


def _errors(fitted: Fitted, directions: Floats) -> Floats:
    """The standard errors of `directions` @ the fitted coefficients."""
    coefficients = fitted.coefficients
    se = root(np.einsum("ij,ij->i", directions @ coefficients.fitted_covariance, directions))
    se[se <= coefficients.noise_along(directions)] = 0
    se[coefficients.has_no_error(directions)] = np.nan
    return se


def _by_category(fitted: Fitted, outcome: Categorical, rows: _Rows, which: str) -> pd.DataFrame:
    beta, categories = fitted.fit.coefficients, outcome.categories.rename("category")
    if which == "mean":
        values = outcome.probabilities(rows.x, rows.offset, beta)
    else:
        values, categories = rows.x @ beta.reshape(-1, rows.x.shape[1]).T, categories[1:]
        values = values if outcome.has_its_base else values * np.nan
    void = np.nan if fitted.domains.void.any() else 1.0
    return pd.DataFrame(rows.filled(values) * void, rows.labels, categories)


def predict(
    fitted: Fitted, data: pd.DataFrame | None, se: bool, which: str, alpha: float
) -> pd.Series | pd.DataFrame:
    outcome, rows = fitted.outcome, _rows(fitted, data)
    if isinstance(outcome, Unordered) or (isinstance(outcome, Categorical) and which == "mean"):
        if se:
            raise SurveyError(
                "Predictions by category have no standard errors. Leave se out, or fit one "
                "category against the rest with glm."
            )
        return _by_category(fitted, outcome, rows, which)
    directions = rows.x
    if not outcome.has_intercept:  # undo the centring, and leave the thresholds out
        thresholds = len(fitted.fit.coefficients) - rows.x.shape[1]
        directions = np.pad(rows.x - fitted.basis[0], ((0, 0), (0, thresholds)))
    eta = directions @ fitted.fit.coefficients + rows.offset
    eta = eta * np.nan if fitted.domains.void.any() else eta
    if not se:
        mean = _inverse_link(fitted, eta)[0] if which == "mean" else eta
        return pd.Series(rows.filled(mean), rows.labels, name="estimate")
    spread = _errors(fitted, directions) + 0 * eta
    coefficients = fitted.coefficients
    limits = np.array(symmetric(eta, spread, coefficients.df[:1], alpha))
    limits[:, spread == 0] = eta[spread == 0] if coefficients.exact.all() else np.nan
    if which == "mean":
        limits = (
            outcome.family.limits(eta, limits)
            if isinstance(outcome, GLMOutcome)
            else np.exp(limits)
        )
        eta, slope = _inverse_link(fitted, eta)
        spread = spread * np.abs(slope)
    table = rows.filled(np.column_stack([eta, spread, *limits]))
    return pd.DataFrame(table, rows.labels, ["estimate", "se", "lower", "upper"])


def _inverse_link(fitted: Fitted, eta: Floats) -> tuple[Floats, Floats]:
    """The mean, or the relative hazard, and its derivative."""
    with np.errstate(all="ignore"):
        if not isinstance(fitted.outcome, GLMOutcome):
            return np.exp(eta), np.exp(eta)
        mean = fitted.outcome.family.mean(eta)
        return mean, fitted.outcome.family.slope(eta, mean)
