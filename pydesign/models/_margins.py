"""Predictive margins and average slopes (Graubard and Korn 1999).

Both are weighted means, over the fitted rows, of a function g_i(β). With N the total weight,

    θ = Σ w_i g_i / N        influence_i = (g_i − θ)/N + (Σ w_j ∂g_j/∂β / N)′ J⁻¹ s_i

The first part is the sampling of the covariates, and the second that of the coefficients. They
are added row by row, so their covariance counts.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, format_label, format_labels, is_number, warn
from pydesign._limits import BLOCK_CELLS, MOST_MARGIN_VALUES
from pydesign.columns._factors import Factor
from pydesign.columns._model_matrix import ModelMatrix
from pydesign.inference._statistic import Bounds, Statistic
from pydesign.models._fitting import Fitted
from pydesign.models.likelihoods._glm import Family
from pydesign.values._keys import encode
from pydesign.variance._influence import Influence, LazyColumns
from pydesign.variance._replicate_weights import ReplicateWeights


def _offset_with(matrix: ModelMatrix, label: Hashable, values: pd.Series) -> Floats:
    """The offset if a column had these values, or this one in every row."""
    changed = replace(matrix, factors=matrix.offsets).with_column(label, values)
    parts = (changed.get(k, offset.values)[:, 0] for k, offset in enumerate(matrix.offsets))
    return sum(parts, np.zeros(1))


def _combined(columns: Iterable[Floats], coefficients: Floats) -> Floats:
    """Σ column × its row of coefficients. A column of one value stands for all rows."""
    total = np.zeros((1, coefficients.shape[1]))
    for column, row in zip(columns, coefficients, strict=True):
        total = total + column[:, None] * row
    return total


def _products(columns: Iterable[Floats], values: Floats) -> Floats:
    """Each column's inner product with `values`. A column of one value stands for all rows."""
    total = values.sum()
    return np.array(
        [column @ values if len(column) > 1 else column[0] * total for column in columns]
    )


@dataclass(eq=False)
class Average(Statistic):
    """The weighted mean of g over the fitted rows, where g depends on the column `label`."""

    fitted: Fitted
    label: Hashable

    @abstractmethod
    def by_row(self, place: int, betas: Floats) -> Floats:
        """One estimate's g, as rows × the columns of `betas`."""

    @abstractmethod
    def gradient(self, place: int) -> Floats:
        """Σ w ∂g/∂β, at the sample's fit."""

    @abstractmethod
    def change(self, place: int) -> Iterable[Floats]:
        """How the columns that use the label are moved from their fitted values."""

    @property
    def family(self) -> Family:
        return self.fitted.glm_only("margins or slopes").family

    @cached_property
    def places(self) -> Ints:
        """The columns of the model matrix that use the label."""
        matrix = self.fitted.matrix
        return matrix.columns_using(matrix.factors_using(self.label))

    @property
    def beta(self) -> Floats:
        return self.fitted.fit.coefficients[:, None]

    def _is_determined(self, place: int) -> bool:
        null = self.fitted.null[self.places]
        if not null.any():
            return True
        moved = _combined(self.change(place), null)
        size = _combined(map(np.abs, self.change(place)), np.abs(null))
        return bool((np.abs(moved) <= 1e-6 * size).all())

    @cached_property
    def estimate(self) -> Floats:
        determined = [self._is_determined(place) for place in range(self.width)]
        means = self._means(self.beta, self.domains.weights[:, None])[0]
        return np.where(determined, means, np.nan)

    def _means(self, betas: Floats, weights: Floats) -> Floats:
        totals = np.empty((weights.shape[1], self.width))
        with np.errstate(all="ignore"):
            for place in range(self.width):
                values = np.broadcast_to(self.by_row(place, betas), weights.shape)
                totals[:, place] = np.einsum("ir,ir->r", weights, values)
        totals[~np.isfinite(totals)] = np.nan
        return divide(totals, weights.sum(axis=0)[:, None], np.nan)

    def evaluate(self, weights: Floats) -> Floats:
        beta = self.fitted.coefficients.refitted(weights)
        return self._means(beta[:, None], weights[:, None])[0]

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        refits = self.fitted.coefficients.refits(replicates)
        means = [
            self._means(refits[span].T, replicates.weights(self.domains.rows, span))
            for span in replicates.spans(len(self.domains), BLOCK_CELLS)
        ]
        return np.vstack(means) - self.estimate

    def _centred(self, place: int) -> Floats:
        if np.isnan(self.estimate[place]):
            return np.zeros(1)
        return self.by_row(place, self.beta)[:, 0] - self.estimate[place]

    def influence(self) -> Influence:
        domains, none = self.domains, np.zeros(len(self.beta))
        gradients = [
            none if np.isnan(value) else self.gradient(place)
            for place, value in enumerate(self.estimate)
        ]
        through_fit = self.fitted.coefficients.influence_along(np.array(gradients))
        own = LazyColumns(domains.ones, domains.rows, piece=self._centred, pieces=self.width)
        both = through_fit.plus(own, np.eye(self.width))
        return Influence(both.columns, both.scale / domains.total_weight, both.jacobian)

    @cached_property
    def in_one_cluster(self) -> Bools:
        spreads = self.fitted.spreads_one_cluster
        found = [spreads(self.places, self.change(place)) for place in range(self.width)]
        return np.array(found) | self.domains.in_one_cluster

    def lone_groups(self, place: int) -> list[str]:
        return self.fitted.coefficients.lone.groups

    @cached_property
    def variances(self) -> Floats:
        variances = self.domains.context.variance_estimator.variances(self)
        noise = self.noise()
        variances[np.sqrt(np.abs(variances)) <= noise] = 0
        return np.where(
            np.isnan(self.values) | np.isinf(noise) | self.in_one_cluster, np.nan, variances
        )


@dataclass(eq=False)
class Margins(Average):
    at: pd.Series

    @property
    def bounds(self) -> Bounds:
        return self.family.bounds

    def _value(self, place: int) -> pd.Series:
        return self.at.iloc[[place]].reset_index(drop=True)

    def _columns(self, place: int) -> Iterable[Floats]:
        matrix = self.fitted.matrix
        return matrix.each_column(self.places, matrix.with_column(self.label, self._value(place)))

    def change(self, place: int) -> Iterable[Floats]:
        pairs = zip(self._columns(place), self.fitted.matrix.each_column(self.places), strict=True)
        return (new - old for new, old in pairs)

    @cached_property
    def _without(self) -> Floats:
        """The matrix that zeroes the coefficients of the label's columns, in the fitted basis."""
        kept, basis = self.fitted.kept, self.fitted.basis
        others = ~np.isin(np.flatnonzero(kept), self.places)
        return np.linalg.solve(basis[kept], basis[kept] * others[:, None]).astype(float)

    def _linear(self, place: int, betas: Floats) -> Floats:
        eta = self.fitted.likelihood.x @ (self._without @ betas)
        eta += _offset_with(self.fitted.matrix, self.label, self._value(place))[:, None]
        eta += _combined(self._columns(place), self.fitted.basis[self.places] @ betas)
        return eta

    def by_row(self, place: int, betas: Floats) -> Floats:
        return self.family.mean(self._linear(place, betas))

    def gradient(self, place: int) -> Floats:
        eta = self._linear(place, self.beta)[:, 0]
        pull = self.domains.weights * self.family.slope(eta, self.family.mean(eta))
        own = _products(self._columns(place), pull) @ self.fitted.basis[self.places]
        return pull @ self.fitted.likelihood.x @ self._without + own

    def noise(self) -> Floats:
        # Under separation, a margin of 0 is approached only to within about 1e-10.
        floor = 1e-8 * self.family.typical * (self.fitted.fit.separation is not None)
        return np.maximum(1e-13 * np.abs(self.estimate), floor)


@dataclass(eq=False)
class Slope(Average):
    derivatives: list[Floats]  # of the columns that use the label
    offset_derivative: Floats

    def change(self, place: int) -> Iterable[Floats]:
        return self.derivatives

    def _rise(self, betas: Floats) -> Floats:
        through_terms = _combined(self.derivatives, self.fitted.basis[self.places] @ betas)
        return through_terms + self.offset_derivative[:, None]

    def by_row(self, place: int, betas: Floats) -> Floats:
        likelihood = self.fitted.likelihood
        eta = likelihood.x @ betas + likelihood.offset[:, None]
        return self.family.slope(eta, self.family.mean(eta)) * self._rise(betas)

    def gradient(self, place: int) -> Floats:
        family, weights, likelihood = self.family, self.domains.weights, self.fitted.likelihood
        eta = likelihood.linear(self.beta[:, 0])
        mean = family.mean(eta)
        own = _products(self.derivatives, weights * family.slope(eta, mean))
        bent = weights * family.bend(eta, mean) * self._rise(self.beta)[:, 0]
        return bent @ likelihood.x + own @ self.fitted.basis[self.places]

    def noise(self) -> Floats:
        coefficients = self.fitted.coefficients
        if coefficients.infinite[self.places].any():
            return np.array([np.inf])
        along = self.gradient(0)[None] / self.domains.total_weight
        return coefficients.noise_along(along) + 1e-13 * np.abs(self.estimate)


# ----- checking the column and its values, and making the statistics


def _factors_of(fitted: Fitted, label: Hashable, what: str) -> list[Factor]:
    """The factors and offsets that use a column. There must be some, and the model a GLM."""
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
    """The column's levels in the fitted rows, or None if it is taken as numbers."""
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
            f"at= takes from 1 to {MOST_MARGIN_VALUES:,} different values of "
            f"{format_label(label)}, none of them missing or infinite."
        )
    return values


def _df_of(fitted: Fitted) -> dict[str, Any]:
    return {"df_lost": fitted.coefficients.df_lost, "df_fixed": fitted.coefficients.df_fixed}


def _warn_if_undetermined(statistic: Average, index: pd.Index) -> None:
    if np.isnan(statistic.estimate).any():
        warn(
            f"The result for {format_labels(index[np.isnan(statistic.estimate)])} is NaN: it needs "
            "a combination of values that no fitted row has, or a term is undefined there. Drop "
            "the collinear terms, or choose other values."
        )


def margins(fitted: Fitted, label: Hashable, at: Any) -> tuple[Margins, pd.Index]:
    factors = _factors_of(fitted, label, "margins")
    levels = _levels_of(factors, label)
    values = levels if at is None else _values_at(at, label)
    if values is None:
        raise SurveyError(
            f"Column {format_label(label)} has no levels, so margins needs at=, a list of its "
            "values. For the average effect of a number, use slopes."
        )
    if levels is None and label in factors[0].recipe.numeric and not all(map(is_number, values)):
        raise SurveyError(
            f"Column {format_label(label)} holds numbers, so at= must, and {at!r:.60} does not."
        )
    statistic = Margins(
        fitted.domains, fitted, label, pd.Series(values), width=len(values), **_df_of(fitted)
    )
    _warn_if_undetermined(statistic, values)
    return statistic, values.set_names([label])


def _quotients(matrix: ModelMatrix, label: Hashable, low: Floats, high: Floats) -> list[Floats]:
    """Difference quotients of the columns that use the label, and then of the offset."""
    places = matrix.columns_using(matrix.factors_using(label))
    below, above = (
        chain(
            matrix.each_column(places, matrix.with_column(label, end)),
            [_offset_with(matrix, label, end)],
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
        fitted.domains, fitted, label, derivatives[:-1], derivatives[-1], **_df_of(fitted)
    )
    index = pd.Index([label], name="variable", tupleize_cols=False)
    _warn_if_undetermined(statistic, index)
    return statistic, index
