"""Predictive margins and average slopes (Graubard and Korn 1999).

Both are weighted means, over the fitted rows, of a function g_i(β). With N the total weight,

    θ = Σ w_i g_i / N        influence_i = (g_i − θ)/N + (Σ w_j ∂g_j/∂β / N)′ J⁻¹ s_i

The first part is the sampling of the covariates, and the second that of the coefficients. They
are added row by row, so their covariance counts.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._limits import BLOCK_CELLS
from pydesign.columns._model_matrix import ModelMatrix
from pydesign.inference._statistic import Bounds, Statistic
from pydesign.models._families import Family
from pydesign.models._fitted import Fitted
from pydesign.variance._influence import Influence, LazyColumns
from pydesign.variance._replicate_weights import ReplicateWeights


def offset_with(matrix: ModelMatrix, label: Hashable, values: pd.Series) -> Floats:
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
    total = values.sum()
    return np.array(
        [column @ values if len(column) > 1 else column[0] * total for column in columns]
    )


@dataclass(eq=False)
class Average(Statistic):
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
        """Takes the fitted coefficients to those that leave the label's columns out."""
        kept, basis = self.fitted.kept, self.fitted.basis
        others = ~np.isin(np.flatnonzero(kept), self.places)
        return np.linalg.solve(basis[kept], basis[kept] * others[:, None]).astype(float)

    def _linear(self, place: int, betas: Floats) -> Floats:
        eta = self.fitted.likelihood.x @ (self._without @ betas)
        eta += offset_with(self.fitted.matrix, self.label, self._value(place))[:, None]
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
