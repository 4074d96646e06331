"""What `margins` and `slopes` ask of a column, before its averages are taken."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, format_label, format_labels, is_number, warn
from pydesign._limits import MOST_MARGIN_VALUES
from pydesign.columns._factors import Factor
from pydesign.columns._model_matrix import ModelMatrix
from pydesign.models._averages import Average, Margins, Slope, offset_with
from pydesign.models._fitted import Fitted
from pydesign.values._keys import encode


def _factors_of(fitted: Fitted, label: Hashable, what: str) -> list[Factor]:
    fitted.glm_only(what)
    every = [*fitted.matrix.factors, *fitted.matrix.offsets]
    factors = [factor for factor in every if _is_label(label) and label in factor.recipe.labels]
    if not factors:
        used = list(dict.fromkeys(k for factor in every for k in factor.recipe.labels))
        raise SurveyError(
            f"{what} takes the label of one of the model's columns, and {label!r:.60} is not one. "
            f"Its terms use {format_labels(used, 12) or 'none'}."
        )
    return factors


def _is_label(value: object) -> bool:
    return isinstance(value, Hashable) and not isinstance(value, pd.Series)


def _levels_of(factors: list[Factor], label: Hashable) -> pd.Index | None:
    for factor in factors:
        if factor.levels is not None and factor.recipe.column == label:
            return factor.levels[np.bincount(factor.values, minlength=len(factor.levels)) > 0]
    values = factors[0].column(label)
    if values.dtype.kind in "iufmM" and label not in factors[0].recipe.labelled:
        return None
    return pd.Index(list(encode(values, label).labels), tupleize_cols=False)


def _values_at(at: Any, label: Hashable) -> pd.Index:
    values = pd.Index(list(at) if pd.api.types.is_list_like(at) else [at], tupleize_cols=False)
    unusable = values.hasnans or (values.dtype.kind == "f" and np.isinf(values).any())
    if not 0 < len(values) <= MOST_MARGIN_VALUES or unusable or values.has_duplicates:
        raise SurveyError(
            f"at= takes from 1 to {MOST_MARGIN_VALUES:,} different values of {format_label(label)}, none of them "
            "missing or infinite."
        )
    return values


def _inherited(fitted: Fitted) -> dict[str, Any]:
    return {"df_lost": fitted.coefficients.df_lost, "df_fixed": fitted.coefficients.df_fixed}


def _warn_if_undetermined(statistic: Average, index: pd.Index) -> None:
    if np.isnan(statistic.estimate).any():
        warn(
            f"The result for {format_labels(index[np.isnan(statistic.estimate)])} is NaN: it needs a "
            "combination of values that no fitted row has, or a term is undefined there. Drop the "
            "collinear terms, or choose other values."
        )


def margins(fitted: Fitted, label: Hashable, at: Any) -> tuple[Margins, pd.Index]:
    factors = _factors_of(fitted, label, "margins")
    levels = _levels_of(factors, label)
    values = levels if at is None else _values_at(at, label)
    if values is None:
        raise SurveyError(
            f"Column {format_label(label)} has no levels, so margins needs at=, a list of its values. For "
            "the average effect of a number, use slopes."
        )
    if levels is None and label in factors[0].recipe.numeric and not all(map(is_number, values)):
        raise SurveyError(
            f"Column {format_label(label)} holds numbers, so at= must, and {at!r:.60} does not."
        )
    statistic = Margins(
        fitted.domains, fitted, label, pd.Series(values), width=len(values), **_inherited(fitted)
    )
    _warn_if_undetermined(statistic, values)
    return statistic, values.set_names([label])


def _quotients(matrix: ModelMatrix, label: Hashable, low: Floats, high: Floats) -> list[Floats]:
    places = matrix.columns_using(matrix.factors_using(label))
    below, above = (
        chain(
            matrix.each_column(places, matrix.with_column(label, end)),
            [offset_with(matrix, label, end)],
        )
        for end in map(pd.Series, (low, high))
    )
    return [(top - bottom) / (high - low) for bottom, top in zip(below, above, strict=True)]


def _differences(
    matrix: ModelMatrix, label: Hashable, values: Floats, share: float
) -> list[Floats]:
    """Central differences of the columns that use the label, and then of the offset."""
    spread = float(values.std()) or 1.0
    step = share * np.clip(np.abs(values), spread, 1e3 * spread)
    if values.min() > 0:  # a logarithm bends sharply near 0
        step = np.minimum(step, 1e4 * share * values)
    step = np.maximum(step, 1e-15 * np.abs(values))
    low, high = values - step, values + step
    with suppress(SurveyError):
        found = _quotients(matrix, label, low, high)
        if all(np.isfinite(column).all() for column in found):
            return found
    # A spline stops at the ends of the data, so the differences there are one-sided.
    return _quotients(matrix, label, np.maximum(low, values.min()), np.minimum(high, values.max()))


def slope(fitted: Fitted, label: Hashable) -> tuple[Slope, pd.Index]:
    factors = _factors_of(fitted, label, "slopes")
    remedy = "Compare its values with margins"
    if _levels_of(factors, label) is not None or any(f.levels is not None for f in factors):
        raise SurveyError(
            f"The model takes {format_label(label)} as categories, which have no slope. {remedy}."
        )
    if factors[0].column(label).dtype.kind in "mM":
        raise SurveyError(
            f"Column {format_label(label)} holds times. Convert it to numbers, and fit again."
        )
    values = factors[0].column(label).to_numpy(dtype=float)
    derivatives = _differences(fitted.matrix, label, values, 1e-7)
    if not all(factor.recipe.is_bare for factor in factors):
        wider = _differences(fitted.matrix, label, values, 4e-7)
        in_offset = any(label in offset.recipe.labels for offset in fitted.matrix.offsets)
        for near, far in zip(derivatives, wider if in_offset else wider[:-1], strict=False):
            if not np.abs(near - far).max() <= 0.1 * np.abs(far).max() or not far.any():
                raise SurveyError(
                    f"A term of {format_label(label)} jumps, or has no finite slope in some rows. "
                    f"{remedy}(..., at=)."
                )
    statistic = Slope(
        fitted.domains, fitted, label, derivatives[:-1], derivatives[-1], **_inherited(fitted)
    )
    index = pd.Index([label], name="variable", tupleize_cols=False)
    _warn_if_undetermined(statistic, index)
    return statistic, index
