"""Fay and Herriot's model on arrays: z = x′β + an area's effect, of variance A, + its error, of D.

A maximises A × REML's likelihood (Li and Lahiri 2010), so it is never 0. With V = diag(A + D),

    Q = (X′V⁻¹X)⁻¹      β = QX′V⁻¹z      B = D/(A + D)      θ = (1 − B) z + B x′β
    M_ij = B_i B_j x_i′Qx_j, plus AB + 2g₃ if i = j         g₃ = 2B²/[(A + D) Σ (A + D)⁻²]

An area without a sample has B = 1 and g₃ = 0. M's diagonal is Prasad and Rao's g₁ + g₂ + 2g₃. The
usual term for the bias of A is not subtracted, since the limits then cover too seldom. M is kept as
a diagonal and a few columns, so all the work is linear in the areas.

A share is sin² θ, and takes the moments of that function of a normal variable.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from pydesign._arrays import Floats, Ints

_STEP = 0.5  # in log A, of the grid on which the likelihood's peaks are looked for


class Predictions(NamedTuple):
    """A figure for each area. Their covariance is diag(own) + shared shared′."""

    values: Floats
    own: Floats
    shared: Floats

    @property
    def variances(self) -> Floats:
        return self.own + np.square(self.shared).sum(axis=1)

    def shifted(self, shift: Floats) -> Predictions:
        """Moved by `shift`, which also counts as an error that the areas share."""
        return Predictions(self.values + shift, self.own, np.column_stack([self.shared, shift]))

    def mean_shares(self, shift: Floats) -> Floats:
        """E sin² θ, after a shift that adds no error."""
        angle = (self.values + shift).clip(0, np.pi / 2)
        return np.sin(angle) ** 2 - np.expm1(-2 * self.variances) * np.cos(2 * angle) / 2

    def as_shares(self, values: Floats) -> Predictions:
        """These shares, with the covariance of sin² θ."""
        angle, spread = self.values.clip(0, np.pi / 2), self.variances
        variances = -np.expm1(-4 * spread) * (1 - np.exp(-4 * spread) * np.cos(4 * angle)) / 8
        shared = (np.exp(-2 * spread) * np.sin(2 * angle))[:, None] * self.shared
        return Predictions(values, np.maximum(variances - np.square(shared).sum(axis=1), 0), shared)


class _WeightedFit(NamedTuple):
    """The regression at one value of A."""

    weights: Floats  # A/(A + D)
    basis: Floats  # the QR factors of √weights × X
    triangle: Floats
    residuals: Floats  # times √weights

    @classmethod
    def at(cls, between: float, x: Floats, z: Floats, variance: Floats) -> _WeightedFit:
        weights = between / (between + variance)
        basis, triangle = np.linalg.qr(np.sqrt(weights)[:, None] * x)
        scaled = np.sqrt(weights) * z
        return cls(weights, basis, triangle, scaled - basis @ (basis.T @ scaled))


def between_variance(x: Floats, z: Floats, variance: Floats) -> float:
    """A. There must be three more areas than terms, or the likelihood has no peak."""
    freedom, z = len(z) - x.shape[1], z - z.mean()

    def slope(log_a: float) -> float:
        weights, basis, _, residuals = _WeightedFit.at(np.exp(log_a), x, z, variance)
        leverage = np.square(basis).sum(axis=1)
        return float(1 + weights @ (residuals**2 / np.exp(log_a) - 1 + leverage) / 2)

    def height(log_a: float) -> float:
        weights, _, triangle, residuals = _WeightedFit.at(np.exp(log_a), x, z, variance)
        spread = freedom * log_a - np.log(weights).sum() + 2 * np.log(abs(np.diag(triangle))).sum()
        return float(log_a - (spread + residuals @ residuals / np.exp(log_a)) / 2)

    high = 10 * (z @ z + len(z) * variance.max()) or 1.0
    low = variance.min() / len(z) or 1e-20 * high
    grid = np.arange(np.log(low) - _STEP, np.log(high) + _STEP, _STEP)
    slopes = pairwise(zip(grid, map(slope, grid), strict=True))
    peaks = [brentq(slope, a, b, xtol=1e-12) for (a, up), (b, down) in slopes if up > 0 >= down]
    return float(np.exp(max(peaks, key=height, default=grid[0])))


def predict(x: Floats, sampled: Ints, z: Floats, variance: Floats, between: float) -> Predictions:
    """θ and M for every row of x. Those at `sampled` have the figures z."""
    weights, basis, triangle, _ = _WeightedFit.at(between, x[sampled], z, variance)
    rotated = solve_triangular(triangle, x.T, trans="T").T  # its squares add up to x′Qx/A
    shrinkage, direct, estimating = np.ones(len(x)), np.zeros(len(x)), np.zeros(len(x))
    shrinkage[sampled], direct[sampled] = variance / (between + variance), weights * z
    estimating[sampled] = 2 * between * shrinkage[sampled] ** 2 * weights / (weights @ weights)
    return Predictions(
        direct + shrinkage * (rotated @ (basis.T @ (np.sqrt(weights) * z))),
        between * shrinkage + 2 * estimating,
        np.sqrt(between) * shrinkage[:, None] * rotated,
    )
