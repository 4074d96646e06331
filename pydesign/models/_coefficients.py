"""A model's coefficients: what each stands for, and their values and variances as a statistic.

With s the derivative of the score in a row's weight and J the information, their influence is
J⁻¹ s, which gives the sandwich variance (Binder 1983). Over replicates, the model is fitted again.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array

from pydesign._arrays import Bools, Floats
from pydesign._coded_matrix import ModelRows, quadratic_forms
from pydesign._errors import SurveyError, format_labels, warn
from pydesign._limits import BLOCK_CELLS
from pydesign._progress import progress
from pydesign.columns._model_matrix import ModelMatrix, Piece
from pydesign.inference._statistic import Statistic
from pydesign.inference._widening import Correction, regression_leverage
from pydesign.models.likelihoods._glm import GeneralisedLinear
from pydesign.models.likelihoods._newton import (
    Fit,
    FitFailed,
    Likelihood,
    Separation,
    maximise,
    solve,
    unit_scale,
)
from pydesign.variance._clusters import rows_needed
from pydesign.variance._influence import Influence, InfluenceColumns, by_row
from pydesign.variance._replicate_weights import ReplicateWeights, WeightRows

_TRACE = 1e-7  # of a row's weight: enough to fix what no other row does, and to move nothing else
_REFITTED_ROWS = 8_192  # at a time, at the least, which bounds the replicates fitted together

# ----- what each coefficient stands for


class Part(NamedTuple):
    """One factor of a term."""

    name: str  # as in the formula, such as "C(race)" or "np.log(income)"
    column: Hashable | None  # the column, if the factor is just that or its categories
    level: Any = None  # the level that the coefficient picks out, if it picks out one
    reference: Any = None  # the level that it is compared with, if there is one
    levels: tuple[Any, ...] = ()  # all the factor's levels, in order
    suffix: str = ""  # patsy's, such as "[T.2]", a spline's "[0]" or a contrast's ".Linear"


class CoefficientMeaning(NamedTuple):
    """What a coefficient stands for, as data that a table can put into words."""

    term: str
    parts: tuple[Part, ...] = ()  # none for an intercept or a threshold
    category: Any = None  # in a multinomial model, the response's
    between: tuple[Any, ...] = ()  # for a threshold, the two categories that it parts
    variables: tuple[Hashable, ...] = ()  # each factor's one column, or else its name

    @property
    def has_reference(self) -> bool:
        """Whether it is a main effect that compares one level with another."""
        return len(self.parts) == 1 and self.parts[0].reference is not None


def _part(matrix: ModelMatrix, piece: Piece) -> Part:
    factor = matrix.factors[piece.factor]
    part = Part(factor.recipe.name, factor.recipe.column, suffix=piece.suffix)
    if factor.levels is None or piece.by_level is None:
        return part
    levels = tuple(factor.levels)
    if piece.level < 0:
        return part._replace(levels=levels)
    reference = matrix.references[piece.factor]
    is_compared = reference is not None and piece.suffix.startswith("[T.")
    compared = levels[reference or 0] if is_compared else None
    return part._replace(level=levels[piece.level], reference=compared, levels=levels)


def _variables(matrix: ModelMatrix, term: int) -> tuple[Hashable, ...]:
    recipes = (matrix.factors[place].recipe for place in matrix.terms[term])
    return tuple(dict.fromkeys(r.labels[0] if len(r.labels) == 1 else r.name for r in recipes))


def column_meanings(matrix: ModelMatrix) -> list[CoefficientMeaning]:
    return [
        CoefficientMeaning(
            matrix.term_name(matrix.terms[column.term]),
            tuple(_part(matrix, piece) for piece in column.pieces),
            variables=_variables(matrix, column.term),
        )
        for column in matrix.columns
    ]


# ----- their values and variances


def is_singular(information: Floats) -> bool:
    scale = unit_scale(information)
    return bool(np.abs(np.linalg.eigvalsh(information * scale * scale[:, None])).min() < 1e-14)


class OneCluster(NamedTuple):
    """The combinations of coefficients that one cluster alone determines."""

    directions: Floats  # columns of the likelihood's x × directions
    moved: Bools  # the coefficients that they bear on
    groups: list[str]
    constant: Floats | float = 0.0  # by direction: the part of an intercept that is not in x


class _Refits(NamedTuple):
    coefficients: Floats  # replicates × those that were fitted
    infinite: Bools  # the coefficients that run off in some replicate
    drifts: list[Floats]  # the directions in which they do


class _Along(NamedTuple):
    """Linear combinations of the fitted coefficients, as the variance engine takes them."""

    of: Coefficients
    directions: Floats

    @property
    def size(self) -> int:
        return len(self.directions)

    def influence(self) -> Influence:
        return self.of.influence_along(self.directions)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return (self.of.refits(replicates)[span] - self.of.fit.coefficients) @ self.directions.T


@dataclass(eq=False)
class Coefficients(Statistic):
    """The reported coefficients, which are `basis` @ those that were fitted."""

    likelihood: Likelihood
    fit: Fit
    basis: Floats  # these coefficients × those that were fitted
    known: Bools  # not collinear, nor compared with a level that has no row
    labels: pd.Index
    sizes: Floats  # of their columns
    lone: OneCluster

    corrections = Correction.LEVERAGE

    def _shown(self, fitted: Floats) -> Floats:
        return np.where(self.known, fitted @ self.basis.T, np.nan)

    @cached_property
    def estimate(self) -> Floats:
        return self._shown(self.fit.coefficients)

    def _reach(self, separation: Separation) -> Floats:
        """How far a separation moves each coefficient's term; 0 where that is only rounding."""
        reach = self.basis @ separation.drift * self.sizes
        return np.where(np.abs(reach) > 1e-4 * np.abs(reach).max(), reach, 0.0)

    def _infinite_in(self, fit: Fit) -> Bools:
        """The coefficients that run off, or that only separated rows bear on."""
        if fit.separation is None:
            return np.zeros(self.size, dtype=bool)
        before, now = (
            np.abs(np.einsum("ij,ji->i", self.basis, solve(information, self.basis.T)))
            for information in (fit.separation.first_information, fit.information)
        )
        return (self._reach(fit.separation) != 0) | (now > 1e6 * before)

    @cached_property
    def infinite(self) -> Bools:
        return self._infinite_in(self.fit)

    @cached_property
    def values(self) -> Floats:
        """The coefficients, infinite under separation. `estimate` is where the fit stopped."""
        values = super().values
        if self.fit.separation is None:
            return values
        runs_on = self._reach(self.fit.separation) * values > 0
        return np.where(
            self.infinite, np.where(runs_on, np.copysign(np.inf, values), np.nan), values
        )

    @property
    def in_one_cluster(self) -> Bools:
        return self.lone.moved

    @property
    def kind(self) -> Hashable:
        family = getattr(self.likelihood, "family", None)
        names = () if family is None else (type(family.source), type(family.source.link))
        return type(self.likelihood), *names

    def lone_groups(self, place: int) -> list[str]:
        return self.lone.groups

    def refit(self, weights: Floats) -> Fit | None:
        """The fit under other weights, or None if it fails.

        Weights that drop a whole level, or a category of the response, leave some coefficients
        undetermined. So that the others are not lost too, the rows keep a trace of their weight.
        """
        fit, kept, trace = self._fit_to(weights), weights != 0, _TRACE * self.domains.weights
        if fit is not None or not kept.any():
            return fit
        if (needed := rows_needed(self.likelihood.x, kept)).any():
            fit = self._fit_to(weights + trace * needed)
        if fit is None and not kept.all() and (fit := self._fit_to(weights + trace)) is not None:
            # A lost category's coefficients are as good as infinite, which their information shows.
            drift = 0 * fit.coefficients if fit.separation is None else fit.separation.drift
            return fit._replace(separation=Separation(drift, self.fit.information))
        return fit

    def _fit_to(self, weights: Floats) -> Fit | None:
        with suppress(FitFailed):
            fit = maximise(self.likelihood, weights, self.fit.coefficients)
            if fit.separation is not None or not is_singular(fit.information):
                return fit
        return None

    def refitted(self, weights: Floats) -> Floats:
        fit = self.refit(weights)
        return np.full(len(self.fit.coefficients), np.nan) if fit is None else fit.coefficients

    def evaluate(self, weights: Floats) -> Floats:
        return self._shown(self.refitted(weights))

    @cached_property
    def inverse_information(self) -> Floats:
        return solve(self.fit.information, np.eye(len(self.fit.information)))

    def influence_along(self, directions: Floats) -> Influence:
        """The influence of `directions` @ the fitted coefficients, as scores and a Jacobian."""
        jacobian, domains = self.inverse_information @ directions.T, self.domains
        with np.errstate(all="ignore"):
            scores = self.likelihood.scores(self.fit.coefficients, domains.weights, domains.rows)
        if scores.jacobian is not None:
            jacobian = scores.jacobian @ jacobian
        return Influence(scores.columns, np.ones(len(directions)), jacobian)

    def influence(self) -> Influence:
        return self.influence_along(self.basis)

    def leverage(self, wanted: Bools) -> Influence:
        weights, likelihood = self.domains.weights, self.likelihood
        with np.errstate(all="ignore"):
            x, working, basis = likelihood.as_regression(self.fit.coefficients, weights, self.basis)
        inverse = self.inverse_information
        if not isinstance(likelihood, GeneralisedLinear):
            products = x.T @ (x * (weights * working)[:, None])
            scaling = np.outer(*[unit_scale(products)] * 2)
            inverse = np.linalg.pinv(products * scaling, hermitian=True) * scaling
        return regression_leverage(self.domains, x, working, inverse @ basis.T, wanted)

    def _refit_the_rest(self, found: Floats, weights: WeightRows) -> list[tuple[Bools, Floats]]:
        """Fill the rows of `found` that are NaN, one by one.

        Returns what is infinite, and the drift, in each that is separated.
        """
        left, separated = np.flatnonzero(np.isnan(found[:, 0])), []
        for place, own in zip(
            progress("Refitting the model", left), weights.columns(left), strict=True
        ):
            if (fit := self.refit(own)) is not None:
                found[place] = fit.coefficients
                if fit.separation is not None:
                    separated.append((self._infinite_in(fit), fit.separation.drift))
        return separated

    def _refit_all(self, replicates: ReplicateWeights) -> _Refits:
        found, separated = [], []
        for span in replicates.in_spans(
            max(self.fit.information.size, _REFITTED_ROWS), BLOCK_CELLS
        ):
            weights = WeightRows(replicates, self.domains.rows, span)
            with np.errstate(all="ignore"):
                found.append(self.likelihood.refit_together(self.fit, weights))
            separated += self._refit_the_rest(found[-1], weights)
        infinite = np.any([self.infinite, *(each for each, _ in separated)], axis=0)
        if (only_there := infinite & ~self.infinite).any():
            warn(
                "Some replicates leave the responses separated by "
                f"{format_labels(self.labels[only_there])}, so those coefficients have no standard "
                "errors. Join rare categories, or use the sample without replicates, or with some "
                "that keep every row, such as Fay's."
            )
        return _Refits(np.vstack(found), np.asarray(infinite), [drift for _, drift in separated])

    @cached_property
    def _refits(self) -> _Refits:
        assert self.domains.context.record.replicates is not None
        return self._refit_all(self.domains.context.record.replicates)

    def refits(self, replicates: ReplicateWeights) -> Floats:
        """The fitted coefficients in each replicate."""
        is_own = replicates is self.domains.context.record.replicates
        return (self._refits if is_own else self._refit_all(replicates)).coefficients

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return self._shown(self.refits(replicates) - self.fit.coefficients)

    @cached_property
    def fitted_covariance(self) -> Floats:
        """The covariance of the fitted coefficients, whose combinations lose no digits."""
        each = np.eye(len(self.fit.coefficients))
        return self.domains.context.variance_estimator.covariance(_Along(self, each))

    def noise_along(self, directions: ModelRows) -> Floats:
        """The largest standard error that rounding, or an unfinished last step, could give."""
        beta, information, size, _ = self.fit
        spread = self.likelihood.accuracy * np.sqrt(size) + 1e-14 * np.sqrt(
            abs(beta @ information @ beta)
        )
        own = quadratic_forms(directions, self.inverse_information)
        return spread * np.sqrt(np.abs(own) / len(self.domains))

    def noise(self) -> Floats:
        return self.noise_along(self.basis)

    def cleaned(self, variances: Floats) -> Floats:
        """The variances, with 0 for mere rounding and NaN where there is no standard error."""
        variances = np.where(np.sqrt(np.abs(variances)) <= self.noise(), 0.0, variances)
        unknown = ~np.isfinite(self.values) | self.lone.moved
        if self.domains.context.record.replicates is not None:
            unknown |= self._refits.infinite
        return np.where(unknown, np.nan, variances)

    def has_no_error(self, directions: ModelRows) -> Bools:
        """Which of `directions` @ the fitted coefficients run off, or rest on one cluster."""
        lone, separation = self.lone.directions, self.fit.separation
        lone = np.pad(lone, ((0, directions.shape[1] - len(lone)), (0, 0)))
        unknown = np.asarray((np.abs(directions @ lone) > 1e-6).any(axis=1))
        drifts = [] if self.domains.context.record.replicates is None else self._refits.drifts
        for drift in drifts if separation is None else [separation.drift, *drifts]:
            unknown |= np.abs(directions @ drift) > 1e-3
        return unknown

    @cached_property
    def variances(self) -> Floats:
        estimator = self.domains.context.variance_estimator
        return self.cleaned(estimator.variances(_Along(self, self.basis)))


def find_variances_together(models: Sequence[Coefficients]) -> None:
    """Fill in the variances of many domains' models, in one pass over the design."""
    context = models[0].domains.context
    if context.record.replicates is not None:
        return
    small = [each for each in models if len(each.domains) * each.size <= BLOCK_CELLS]
    batch = np.cumsum([len(each.domains) * each.size for each in small]) // BLOCK_CELLS
    for number in np.unique(batch):
        some = [each for each, own in zip(small, batch, strict=True) if own == number]
        table = csr_array(block_diag([by_row(each.influence()) for each in some], format="csr"))
        rows = np.concatenate([np.asarray(each.domains.rows) for each in some])
        columns = InfluenceColumns(np.ones(len(rows)), rows, x=table)
        with suppress(SurveyError):  # it is raised again when the errors are read
            found = context.linearisation.variances(Influence([columns], np.ones(table.shape[1])))
            ends = np.cumsum([each.size for each in some])
            for each, variances in zip(some, np.split(found, ends[:-1]), strict=True):
                vars(each)["variances"] = each.cleaned(variances)
