"""Newton's method with step halving, for any weighted log likelihood ℓ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign._coded_matrix import ModelRows, blocks_of
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import WeightRows

MOST_STEPS = 100
_MOST_HALVINGS = 60
# These bound the fall in deviance that a step promises, as a share of the deviance's size.
CONVERGED = 1e-15
_LEVELLED_OFF = 1e-12


class FitFailed(Exception):
    pass


class Derivatives(NamedTuple):
    score: Floats
    information: Floats
    size: float  # about as large as the deviance, and cheaper


class Separation(NamedTuple):
    """The sign that ℓ has no maximum: it rises for ever along `drift`."""

    drift: Floats  # the direction in which the coefficients run off
    first_information: Floats  # before they had


class Regression(NamedTuple):
    x: ModelRows
    working: Floats  # each row's working weight, without its survey weight
    basis: Floats  # the reported coefficients × the columns of x


class Fit(NamedTuple):
    coefficients: Floats
    information: Floats
    size: float
    separation: Separation | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A model's rows. The weights come with each call, since replicates have their own."""

    x: ModelRows
    offset: Floats

    @abstractmethod
    def start(self, weights: Floats) -> Floats:
        """Coefficients to begin from."""

    @abstractmethod
    def derivatives(self, beta: Floats, weights: Floats) -> Derivatives | None:
        """None where the coefficients are impossible."""

    @abstractmethod
    def deviance(self, beta: Floats, weights: Floats) -> float:
        """−2ℓ, less a constant."""

    @abstractmethod
    def scores(self, beta: Floats, weights: Floats, rows: Ints | None) -> Influence:
        """The score's derivative in each weight. `rows` are these rows' places in the record."""

    @abstractmethod
    def runs_off(self, beta: Floats, step: Floats, weights: Floats) -> bool:
        """Whether a step that hardly raises ℓ still moves the fit, as it does under separation."""

    @property
    def accuracy(self) -> float:
        """How far a fit may be from the maximum, in standard errors."""
        return 1e-7

    def blocks(self, width: int = 1) -> list[slice]:
        return blocks_of(self.x, width)

    def linear(self, slopes: Floats) -> Floats:
        return self.x @ slopes + self.offset

    def as_regression(self, beta: Floats, weights: Floats, basis: Floats) -> Regression:
        """The weighted least squares that is most like this fit, for judging leverage.

        By default x has no intercept, for which any thresholds stand.
        """
        slopes, thresholds = np.split(basis, [self.x.shape[1]], axis=1)
        ones = np.ones(len(self.x))
        own = np.column_stack([slopes, -thresholds.sum(axis=1)])
        return Regression(np.column_stack([self.x, ones]), ones, own)

    def refit_together(self, fit: Fit, weights: WeightRows) -> Floats:
        """Coefficients for each replicate; NaN for those that are to be fitted singly."""
        return np.full((weights.count, len(fit.coefficients)), np.nan)


def unit_scale(information: Floats) -> Floats:
    """The factors for rows and columns that give a matrix, or a stack, a diagonal of ones."""
    return divide(1.0, np.sqrt(np.abs(np.einsum("...ii->...i", information))))


def solve(information: Floats, right: Floats) -> Floats:
    """information⁻¹ @ right. A pseudo-inverse would hide the variance of a small eigenvalue."""
    scale = unit_scale(information)
    try:
        scaled = np.linalg.solve(information * scale * scale[:, None], (right.T * scale).T)
    except np.linalg.LinAlgError:
        raise FitFailed from None
    return np.asarray((scaled.T * scale).T, dtype=float)


class _Point(NamedTuple):
    beta: Floats
    derivatives: Derivatives
    step: Floats
    promise: float  # the fall in deviance that the step would give if ℓ were quadratic


def _point(likelihood: Likelihood, beta: Floats, weights: Floats) -> _Point | None:
    found = likelihood.derivatives(beta, weights)
    if found is None or not np.isfinite(found.information).all():
        return None
    try:
        step = solve(found.information, found.score)
    except FitFailed:
        return None
    promise = abs(float(step @ found.score))
    return _Point(beta, found, step, promise) if np.isfinite(promise) else None


def _next_point(likelihood: Likelihood, here: _Point, weights: Floats, size: float) -> _Point:
    """The Newton step from `here`, halved until it lowers the deviance."""
    deviance = None
    for halvings in range(_MOST_HALVINGS):
        there = _point(likelihood, here.beta + here.step / 2**halvings, weights)
        if there is None:
            continue
        # When the steps shrink this fast there is no need for the deviance, which is slow.
        if there.promise < here.promise / 10:
            return there
        if deviance is None:
            deviance = likelihood.deviance(here.beta, weights)
        # Close to the top, a change in the deviance is lost in rounding, and its slope is not.
        if here.promise < 1e-8 * size:
            if here.step @ there.derivatives.score > -here.promise / 2:
                return there
        elif likelihood.deviance(there.beta, weights) <= deviance:
            return there
    raise FitFailed


def maximise(likelihood: Likelihood, weights: Floats, start: Floats | None = None) -> Fit:
    """The maximum-likelihood fit, or where the coefficients stopped under separation.

    It raises FitFailed if there is neither.
    """
    with np.errstate(all="ignore"):
        point = None if start is None else _point(likelihood, start, weights)
        point = point or _point(likelihood, likelihood.start(weights), weights)
        if point is None:
            raise FitFailed
        _, first_information, size = point.derivatives
        for steps in range(1, MOST_STEPS + 1):
            beta, (_, information, size_here), step, promise = point
            rounding = 1e-27 * abs(beta @ information @ beta)
            if promise <= _LEVELLED_OFF * size + rounding or steps == MOST_STEPS:
                if likelihood.runs_off(beta, step, weights):
                    return Fit(beta, information, size_here, Separation(step, first_information))
                if promise <= CONVERGED * size + rounding:
                    return Fit(beta + step, information, size_here)
            point = _next_point(likelihood, point, weights, size)
    raise FitFailed
