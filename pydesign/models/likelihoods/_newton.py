"""Newton's method with step halving, for any weighted log likelihood.

A model matrix made safe to square, and the columns of it that are collinear.

Fitting forms x′Wx, which squares the matrix's condition number. A column far from 0, such as a
year beside its square, would cost most of the digits. Such a matrix is replaced by x @ basis,
whose columns are orthogonal. If γ are the coefficients of those, basis @ γ are the formula's own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from pydesign._arrays import Bools, Floats, Ints, divide, slices
from pydesign._limits import CACHED_CELLS
from pydesign.variance._influence import Influence

# ----- a model matrix made safe to square, and the columns of it that are collinear

_COLLINEAR = 1e-11  # the share of a column's length that the earlier ones must leave unexplained
_WELL_CONDITIONED = 1e-4


class Conditioned(NamedTuple):
    x: Floats
    basis: Floats  # all the columns × those kept; upper triangular, but for rows of zeros
    kept: Bools
    null: Floats  # a column for each one left out: the combination that is 0 in every row


def row_blocks(rows: int, width: int) -> list[slice]:
    height = max(CACHED_CELLS // max(width, 1), min(width, 1024))
    return slices(rows, height)


def _counted_blocks(x: Floats, counted: Bools | None) -> list[tuple[slice, slice | Bools]]:
    blocks = row_blocks(*x.shape)
    return [(block, slice(None) if counted is None else counted[block]) for block in blocks]


def _is_well_conditioned(products: Floats) -> bool:
    scale = divide(1.0, np.sqrt(np.diag(products)))
    try:
        np.linalg.cholesky(
            products * scale * scale[:, None] - _WELL_CONDITIONED * np.eye(len(scale))
        )
    except np.linalg.LinAlgError:
        return False
    return True


def _upper(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _triangle(x: Floats, counted: Bools | None) -> Floats:
    """R of x = QR, a block of rows at a time."""
    triangle = np.zeros((x.shape[1],) * 2)
    for block, inside in _counted_blocks(x, counted):
        triangle = _upper(np.vstack([triangle, x[block][inside]]))
    return triangle


def _independent(triangle: Floats, lengths: Floats) -> Bools:
    """The columns that are no combination of earlier ones."""
    kept = np.abs(np.diag(triangle)) > _COLLINEAR * lengths
    if kept.all():
        return kept
    # After the first collinear column, the diagonal no longer tells.
    directions, found = np.zeros(triangle.shape, order="F"), 0
    for place, column in enumerate(triangle.T):
        for _ in range(2):  # Gram–Schmidt is accurate when it is done twice
            column = column - directions[:, :found] @ (column @ directions[:, :found])
        left = np.linalg.norm(column)
        kept[place] = left > _COLLINEAR * lengths[place]
        if kept[place]:
            directions[:, found] = column / left
            found += 1
    return kept


def conditioned(x: Floats, has_intercept: bool, counted: Bools | None = None) -> Conditioned:
    """Overwrites `x`. Only the `counted` rows say what is collinear. An intercept comes first."""
    count = x.shape[1]
    products = np.zeros((count, count))
    for block, inside in _counted_blocks(x, counted):
        piece = x[block][inside]
        products += piece.T @ piece
    if _is_well_conditioned(products):
        return Conditioned(x, np.eye(count), np.ones(count, dtype=bool), np.zeros((count, 0)))

    means = np.zeros(count)
    if has_intercept:  # a subtraction loses nothing, where a product with the basis would
        means[1:] = divide(products[0, 1:], products[0, 0])
        x -= means
    triangle = _triangle(x, counted)
    kept = _independent(triangle, np.sqrt(np.diag(products)))
    rank = int(kept.sum())
    if rank < count:
        triangle = _upper(np.hstack([triangle[:, kept], triangle[:, ~kept]]))
    basis = np.zeros((count, rank))
    null = np.zeros((count, count - rank))
    if rank:
        basis[kept] = solve_triangular(triangle[:rank, :rank], np.eye(rank))
    null[kept], null[~kept] = -basis[kept] @ triangle[:rank, rank:], np.eye(count - rank)
    for block in row_blocks(*x.shape):
        x[block, :rank] = x[block] @ basis
    basis[0] -= means @ basis
    null[0] -= means @ null
    return Conditioned(x[:, :rank], basis, kept, null)


# ----- newton's method with step halving, for any weighted log likelihood ℓ

MOST_STEPS = 100
_MOST_HALVINGS = 60
_PILOT_ROWS = 30_000
_LONGEST_STRIDE = 31  # a thinner pilot would leave the full fit another pass to make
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
    drift: Floats  # the direction in which the coefficients run off
    first_information: Floats  # before they had


class Fit(NamedTuple):
    coefficients: Floats
    information: Floats
    size: float
    separation: Separation | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A model's rows. The weights come with each call, since replicates have their own."""

    x: Floats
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

    def take(self, rows: slice) -> Self:
        return replace(self, x=np.asfortranarray(self.x[rows]), offset=self.offset[rows])

    def blocks(self, width: int = 1) -> list[slice]:
        return row_blocks(len(self.x), self.x.shape[1] * width)

    def linear(self, slopes: Floats) -> Floats:
        return self.x @ slopes + self.offset

    def refit_together(self, fit: Fit, weights: Floats) -> Floats:
        """Coefficients for each column of weights; NaN for those that are to be fitted singly."""
        return np.full((weights.shape[1], len(fit.coefficients)), np.nan)


def unit_scale(information: Floats) -> Floats:
    """What gives a matrix, or a stack of them, a diagonal of ones."""
    return divide(1.0, np.sqrt(np.abs(np.einsum("...ii->...i", information))))


def solve(information: Floats, right: Floats) -> Floats:
    """A true solution, however small an eigenvalue is: dropping one would hide its variance."""
    scale = unit_scale(information)
    try:
        scaled = np.linalg.solve(information * scale * scale[:, None], (right.T * scale).T)
    except np.linalg.LinAlgError:
        raise FitFailed from None
    return np.asarray((scaled.T * scale).T, dtype=float)


def _pilot_start(likelihood: Likelihood, weights: Floats) -> Floats | None:
    """With many rows, a fit to a few of them saves most of the passes over all."""
    if len(weights) <= 4 * _PILOT_ROWS:
        return None
    some = slice(None, None, min(len(weights) // _PILOT_ROWS, _LONGEST_STRIDE))
    try:
        pilot = maximise(likelihood.take(some), weights[some])
    except FitFailed:
        return None
    return pilot.coefficients if pilot.separation is None else None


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
    with np.errstate(all="ignore"):
        start = _pilot_start(likelihood, weights) if start is None else start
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
