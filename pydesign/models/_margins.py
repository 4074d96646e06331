"""Predictive margins and average slopes (Graubard and Korn 1999).

Both are weighted means, over the fitted rows, of a function g_i(β). With N the total weight,

    θ = Σ w_i g_i / N        influence_i = (g_i − θ)/N + (Σ w_j ∂g_j/∂β / N)′ J⁻¹ s_i

The first part is the sampling of the covariates, and the second that of the coefficients. They
are added row by row, so their covariance counts. An average over some of the rows takes N, the
first part and the sum over j from those rows alone.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._coded_matrix import ModelRows
from pydesign._errors import SurveyError, format_label, format_labels, is_number, warn
from pydesign._limits import BLOCK_CELLS, MOST_MARGIN_VALUES
from pydesign.columns._factors import Factor
from pydesign.columns._model_matrix import ModelMatrix
from pydesign.estimation._levels import index_of, refuse_too_many
from pydesign.inference._description import lone_groups_note
from pydesign.inference._statistic import ZERO_TO_ONE, Bounds, Statistic
from pydesign.models._fitted import Fitted
from pydesign.models._groups import AveragedRows, averaged_rows
from pydesign.models._outcomes import Categorical, Ordered, Survival
from pydesign.models.likelihoods._glm import Family
from pydesign.values._keys import encode
from pydesign.variance._influence import Influence, LazyColumns, row_totals
from pydesign.variance._matrices import dense, one_per_column
from pydesign.variance._replicate_weights import ReplicateWeights


def _offset_with(matrix: ModelMatrix, values: Mapping[Hashable, pd.Series]) -> Floats:
    """The offset if some columns had these values, or one value in every row."""
    changed = replace(matrix, factors=matrix.offsets).with_columns(values)
    parts = (changed.get(k, offset.values)[:, 0] for k, offset in enumerate(matrix.offsets))
    return sum(parts, np.zeros(1))


def _combined(columns: Iterable[Floats], coefficients: Floats) -> Floats:
    """Σ column × its row of coefficients. A column of one value stands for all rows."""
    total = np.zeros((1, coefficients.shape[1]))
    for column, row in zip(columns, coefficients, strict=True):
        total = total + column[:, None] * row
    return total


@dataclass(eq=False)
class Average(Statistic):
    """Weighted means of some functions g, which depend on the columns `labels`.

    Each group of rows has a mean of every function. All rest on the coefficients, so their one
    domain is that of the fit, whose degrees of freedom they have.
    """

    fitted: Fitted
    labels: list[Hashable]
    over: AveragedRows

    @abstractmethod
    def by_row(self, place: int, betas: Floats) -> Floats:
        """One function g, as rows × the columns of `betas`."""

    @abstractmethod
    def gradient(self, place: int) -> Floats:
        """Σ w ∂g/∂β at the sample's fit, as groups × coefficients."""

    @abstractmethod
    def change(self, place: int) -> Iterable[Floats]:
        """How the columns that use the labels are moved from their fitted values."""

    @property
    def functions(self) -> int:
        return self.width // self.over.groups

    def _by_group(self, values: Floats, x: ModelRows | None = None) -> Floats:
        """Each group's total of the values, or of the values times the rows of a matrix."""
        group, count = self.over.group, self.over.groups
        if group is None:
            return (values.sum(axis=0) if x is None else values @ x)[None]
        if x is None:
            return sums(group + 1, values, count + 1)[1:]
        return dense(row_totals(x, values, group + 1, count + 1))[1:]

    def _products(self, columns: Iterable[Floats], values: Floats) -> Floats:
        """By group, Σ value × column, in the fitted basis."""
        total = self._by_group(values)
        found = [
            self._by_group(column * values) if len(column) > 1 else column * total
            for column in columns
        ]
        return np.reshape(found, (-1, len(total))).T @ self.fitted.basis[self.places]

    @property
    def family(self) -> Family:
        return self.fitted.glm_only("slopes").family

    @cached_property
    def places(self) -> Ints:
        """The columns of the model matrix that use the labels."""
        matrix = self.fitted.matrix
        return matrix.columns_using(matrix.factors_using(*self.labels))

    @property
    def beta(self) -> Floats:
        return self.fitted.fit.coefficients[:, None]

    def _is_determined(self, place: int) -> Bools:
        null = self.fitted.null[self.places]
        if not null.any():
            return np.ones(self.over.groups, dtype=bool)
        moved = _combined(self.change(place), null)
        size = _combined(map(np.abs, self.change(place)), np.abs(null))
        off = np.broadcast_to(~(np.abs(moved) <= 1e-6 * size).all(axis=1), len(self.domains))
        return self._by_group(off.astype(float)) == 0

    @cached_property
    def estimate(self) -> Floats:
        determined = np.column_stack([self._is_determined(k) for k in range(self.functions)])
        means = self._means(self.beta, self.domains.weights[:, None])[0]
        return np.where(determined.ravel(), means, np.nan)

    def _means(self, betas: Floats, weights: Floats) -> Floats:
        totals = np.empty((self.over.groups, self.functions, weights.shape[1]))
        with np.errstate(all="ignore"):
            for place in range(self.functions):
                totals[:, place] = self._by_group(weights * self.by_row(place, betas))
        totals[~np.isfinite(totals)] = np.nan
        return divide(totals, self._by_group(weights)[:, None], np.nan).reshape(self.width, -1).T

    @property
    def total_weight(self) -> Floats:
        return self._by_group(self.domains.weights).repeat(self.functions)

    @property
    def n(self) -> Floats:
        frequency = self.domains.context.frequency
        rows = (
            np.ones(len(self.domains)) if frequency is None else self.domains.of_record(frequency)
        )
        return self._by_group(rows).repeat(self.functions)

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
        means = np.append(self.estimate[place :: self.functions], np.nan)
        own = means[0 if self.over.group is None else self.over.group]
        return np.where(np.isnan(own), 0.0, self.by_row(place, self.beta)[:, 0] - own)

    def influence(self) -> Influence:
        domains, (group, count, *_), pieces = self.domains, self.over, self.functions
        with np.errstate(all="ignore"):
            gradients = np.stack([self.gradient(place) for place in range(pieces)], axis=1)
        gradients = gradients.reshape(self.width, -1)
        gradients[np.isnan(self.estimate)] = 0
        through_fit = self.fitted.coefficients.influence_along(gradients)
        column = None if group is None else np.maximum(group, 0)
        own = LazyColumns(
            domains.ones, domains.rows, column, count, piece=self._centred, pieces=pieces
        )
        order = np.arange(self.width).reshape(pieces, count).T.ravel()
        both = through_fit.plus(own, one_per_column(np.ones(self.width), order, self.width))
        return Influence(both.columns, both.scale / self.total_weight, both.jacobian)

    @cached_property
    def groups_in_one_cluster(self) -> Bools:
        if self.over.group is None:
            return self.domains.in_one_cluster
        return self.domains.crossed(self.over.group + 1, self.over.groups + 1).in_one_cluster[1:]

    @cached_property
    def in_one_cluster(self) -> Bools:
        spreads = self.fitted.spreads_one_cluster
        found = [spreads(self.places, self.change(place)) for place in range(self.functions)]
        return (np.array(found) | self.groups_in_one_cluster[:, None]).ravel()

    def lone_groups(self, place: int) -> list[str]:
        is_own = self.groups_in_one_cluster[place // self.functions]
        return [] if is_own and self.over.labels else self.fitted.coefficients.lone.groups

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
    """A GLM's mean, if every row had the values in one row of `at`."""

    at: pd.DataFrame  # a row for each function

    @property
    def bounds(self) -> Bounds:
        return self.family.bounds

    def _values(self, place: int) -> dict[Hashable, pd.Series]:
        return dict(self.at.iloc[[place]].reset_index(drop=True).items())

    def _columns(self, place: int) -> Iterable[Floats]:
        matrix = self.fitted.matrix
        return matrix.each_column(self.places, matrix.with_columns(self._values(place)))

    def change(self, place: int) -> Iterable[Floats]:
        pairs = zip(self._columns(place), self.fitted.matrix.each_column(self.places), strict=True)
        return (new - old for new, old in pairs)

    @cached_property
    def _without(self) -> tuple[Floats, Floats]:
        """A and c, such that x A + c is the fitted x with 0 in the columns that use the labels."""
        kept, basis = np.flatnonzero(self.fitted.kept), self.fitted.basis
        first = int(not self.fitted.outcome.has_intercept)  # whose row only centres the others
        square, others = basis[kept[first:]], ~np.isin(kept[first:], self.places)
        zeroing, centre = np.linalg.solve(square, square * others[:, None]), basis[0] * first
        return zeroing.astype(float), centre - centre @ zeroing

    def _linear(self, place: int, slopes: Floats) -> Floats:
        zeroing, constant = self._without
        eta = self.fitted.likelihood.x @ (zeroing @ slopes)
        eta += _offset_with(self.fitted.matrix, self._values(place))[:, None] + constant @ slopes
        eta += _combined(self._columns(place), self.fitted.basis[self.places] @ slopes)
        return eta

    def _through_linear(self, place: int, derivative: Floats) -> Floats:
        """The gradient in the slopes, from each row's derivative in their linear predictor."""
        pull, (zeroing, constant) = self.domains.weights * derivative, self._without
        others = self._by_group(pull, self.fitted.likelihood.x) @ zeroing
        others += np.outer(self._by_group(pull), constant)
        return others + self._products(self._columns(place), pull)

    def by_row(self, place: int, betas: Floats) -> Floats:
        return self.family.mean(self._linear(place, betas))

    def gradient(self, place: int) -> Floats:
        eta = self._linear(place, self.beta)[:, 0]
        return self._through_linear(place, self.family.slope(eta, self.family.mean(eta)))

    @property
    def _typical(self) -> float:
        return self.family.typical

    def noise(self) -> Floats:
        # Under separation, a margin of 0 is approached only to within about 1e-10.
        floor = 1e-8 * self._typical * (self.fitted.fit.separation is not None)
        return np.maximum(1e-13 * np.abs(self.estimate), floor)


@dataclass(eq=False)
class CategoryMargins(Margins):
    """Each category's probability in turn, for each setting of the columns."""

    categories: int

    bounds, _typical = ZERO_TO_ONE, 1.0


class OrdinalMargins(CategoryMargins):
    def _up_to(self, place: int, betas: Floats) -> tuple[Floats, Floats]:
        """The probabilities of a category below this one, and of one that is not above it."""
        slopes, thresholds = np.split(betas, [1 - self.categories])
        cuts = np.pad(thresholds, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
        eta, own = self._linear(place, slopes), place % self.categories
        return expit(cuts[own] - eta), expit(cuts[own + 1] - eta)

    def by_row(self, place: int, betas: Floats) -> Floats:
        below, up_to = self._up_to(place, betas)
        return up_to - below

    def gradient(self, place: int) -> Floats:
        lower, upper = ((p * (1 - p))[:, 0] for p in self._up_to(place, self.beta))
        of_cuts, own = np.zeros((self.over.groups, self.categories + 1)), place % self.categories
        of_cuts[:, own] = -self._by_group(self.domains.weights * lower)
        of_cuts[:, own + 1] = self._by_group(self.domains.weights * upper)
        return np.hstack([self._through_linear(place, lower - upper), of_cuts[:, 1:-1]])


class MultinomialMargins(CategoryMargins):
    def _logits(self, place: int, betas: Floats) -> Iterator[Floats]:
        """Those of the categories after the base."""
        return (self._linear(place, slopes) for slopes in np.split(betas, self.categories - 1))

    def _shares(self, place: int, betas: Floats) -> tuple[Floats, Floats]:
        """This category's probability, and the log of the denominator."""
        denominator = reduce(np.logaddexp, self._logits(place, betas), np.zeros((1, 1)))
        own, slopes = place % self.categories, np.split(betas, self.categories - 1)
        logit = self._linear(place, slopes[own - 1]) if own else 0.0
        return np.exp(logit - denominator), denominator

    def by_row(self, place: int, betas: Floats) -> Floats:
        return self._shares(place, betas)[0]

    def gradient(self, place: int) -> Floats:
        (share, denominator), own = self._shares(place, self.beta), place % self.categories
        derivatives = (
            share * ((other == own) - np.exp(logit - denominator))
            for other, logit in enumerate(self._logits(place, self.beta), 1)
        )
        return np.hstack([self._through_linear(place, each[:, 0]) for each in derivatives])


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
        own = self._products(self.derivatives, weights * family.slope(eta, mean))
        bent = weights * family.bend(eta, mean) * self._rise(self.beta)[:, 0]
        return self._by_group(bent, likelihood.x) + own

    def noise(self) -> Floats:
        coefficients = self.fitted.coefficients
        if coefficients.infinite[self.places].any():
            return np.array([np.inf])
        along = self.gradient(0) / self.domains.total_weight
        return coefficients.noise_along(along) + 1e-13 * np.abs(self.estimate)


# ----- checking the column and its values, and making the statistics


def _factors_of(fitted: Fitted, label: Hashable, what: str) -> list[Factor]:
    """The factors and offsets that use a column. There must be some."""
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


def _values_of(fitted: Fitted, label: Hashable, at: Any) -> pd.Index:
    """The values to give a column: `at`, or else its levels."""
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
    return values


def margin_columns(cols: Any) -> list[Any]:
    return list(cols) if isinstance(cols, list | pd.Index) else [cols]


def _settings(fitted: Fitted, cols: Any, at: Any) -> dict[Hashable, pd.Index]:
    """The values to give each column."""
    labels = margin_columns(cols)
    for label in labels:
        _factors_of(fitted, label, "margins")
    if not labels or len(set(labels)) < len(labels):
        raise SurveyError(f"margins takes one or more columns, each once, and not {cols!r:.60}.")
    if not isinstance(at, Mapping):
        if at is not None and len(labels) > 1:
            raise SurveyError(
                "For several columns, at= maps each to its values, as in "
                f"{{{labels[-1]!r}: [1, 2]}}."
            )
        at = {labels[0]: at}
    if others := [label for label in at if label not in labels]:
        raise SurveyError(
            f"at= names {format_labels(others)}, and the margins are of {format_labels(labels)}. "
            "List every column that is to be set."
        )
    return {label: _values_of(fitted, label, at.get(label)) for label in labels}


def margins(fitted: Fitted, cols: Any, at: Any, by: Any, where: Any) -> tuple[Margins, pd.Index]:
    outcome = fitted.outcome
    if isinstance(outcome, Survival):
        raise SurveyError("A Cox model has no margins, since it has no baseline. Use predict.")
    settings = _settings(fitted, cols, at)
    over, inner = averaged_rows(fitted, by, where, list(settings)), list(settings.items())
    inner += [("category", outcome.categories)] if isinstance(outcome, Categorical) else []
    shape = [over.groups, *(len(values) for _, values in inner)]
    refuse_too_many(width := math.prod(shape))
    if (
        width // over.groups // (shape[-1] if len(inner) > len(settings) else 1)
        > MOST_MARGIN_VALUES
    ):
        raise SurveyError(
            f"The values of {format_labels(settings)} have over {MOST_MARGIN_VALUES:,} "
            "combinations. Choose fewer with at=."
        )
    group, *places = np.unravel_index(np.arange(width), shape)
    levels = [(name, values[own]) for (name, values), own in zip(inner, places, strict=True)]
    grid = pd.DataFrame({name: values[group == 0] for name, values in levels[: len(settings)]})
    index = index_of([*((name, labels[group]) for name, labels in over.labels), *levels])
    given, named = (fitted.domains, fitted, list(settings), over, grid), _df_of(fitted)
    if isinstance(outcome, Categorical):
        kind = OrdinalMargins if isinstance(outcome, Ordered) else MultinomialMargins
        statistic: Margins = kind(*given, len(outcome.categories), width=width, **named)
    else:
        statistic = Margins(*given, width=width, **named)
    _warn_if_undetermined(statistic, index)
    if over.group is not None and statistic.groups_in_one_cluster.any():
        warn(lone_groups_note(["a group that is averaged over"]).text)
    return statistic, index


def _quotients(matrix: ModelMatrix, label: Hashable, low: Floats, high: Floats) -> list[Floats]:
    """Difference quotients of the columns that use the label, and then of the offset."""
    places = matrix.columns_using(matrix.factors_using(label))
    below, above = (
        chain(
            matrix.each_column(places, matrix.with_columns({label: end})),
            [_offset_with(matrix, {label: end})],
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
    fitted.glm_only("slopes")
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
        fitted.domains,
        fitted,
        [label],
        AveragedRows(),
        derivatives[:-1],
        derivatives[-1],
        **_df_of(fitted),
    )
    index = pd.Index([label], name="variable", tupleize_cols=False)
    _warn_if_undetermined(statistic, index)
    return statistic, index
