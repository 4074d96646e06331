"""Weighted fits of generalised linear models, by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, divide

_MOST_STEPS = 100
_ROWS_AT_ONCE = 8192  # so that a block stays in the cache
_PILOT_ROWS = 30_000


class FitFailed(Exception):
    pass


def _spans(rows: int) -> list[slice]:
    return [slice(top, top + _ROWS_AT_ONCE) for top in range(0, rows, _ROWS_AT_ONCE)]


def well_conditioned(x: Floats) -> tuple[Floats, Floats, Bools]:
    """x @ basis, the basis, and the columns that are no combination of earlier ones."""
    products, count = x.T @ x, x.shape[1]
    scale = divide(1.0, np.sqrt(np.diag(products)))
    if np.linalg.eigvalsh(products * np.outer(scale, scale)).min() > 1e-5:
        return x, np.eye(count), np.ones(count, dtype=bool)
    q, basis = np.zeros(x.shape, order="F"), np.zeros((count, count))
    for k in range(count):
        column, recipe = x[:, k] * scale[k], np.eye(count)[k] * scale[k]
        for _ in range(2):  # Gram–Schmidt is accurate when it is done twice
            along = q[:, :k].T @ column
            column, recipe = column - q[:, :k] @ along, recipe - basis[:, :k] @ along
        if (norm := np.linalg.norm(column)) > 1e-11:
            q[:, k], basis[:, k] = column / norm, recipe / norm
    kept = np.diag(basis) != 0
    return np.asfortranarray(q[:, kept]), basis[:, kept], kept


def _solve(information: Floats, right: Floats) -> Floats:
    scale = divide(1.0, np.sqrt(np.abs(np.diag(information))))
    try:
        return scale * np.linalg.solve(information * np.outer(scale, scale), scale * right)
    except np.linalg.LinAlgError:
        raise FitFailed from None


class Fit(NamedTuple):
    coefficients: Floats
    information: Floats
    residuals: Floats  # times a row of x, they are its unweighted score
    drift: Floats | None  # under separation, the direction in which the coefficients run off


@dataclass(frozen=True, eq=False)
class Problem:
    x: Floats
    y: Floats
    offset: Floats
    family: Any

    def _pass(self, w: Floats, beta: Floats | None) -> tuple[Floats, Floats, Floats, float]:
        """The information, the score, the residuals and Pearson's χ², at `beta` or at a guess."""
        count, link = self.x.shape[1], self.family.link
        information, score = np.zeros((count, count)), np.zeros(count)
        residuals, pearson = np.empty(len(w)), 0.0
        binary = type(self.family).__name__ == "Binomial"
        guess = self.family.starting_mu(self.y) if beta is None else self.y
        for span in _spans(len(w)):
            x = self.x[span]
            eta = link(guess[span]) if beta is None else x @ beta + self.offset[span]
            if binary:  # under separation, the link's exponentials would overflow
                np.clip(eta, -300, 300, out=eta)
            mu = link.inverse(eta)
            slope, error = link.inverse_deriv(eta), self.y[span] - mu
            variance = self.family.variance(mu)
            gain = slope / variance
            if beta is None:
                error = error + slope * (eta - self.offset[span])
            elif not _allowed(self.family, mu):
                return information, score, residuals, np.nan
            residuals[span] = gain * error
            information += x.T @ (x * (w[span] * gain * slope)[:, None])
            score += (w[span] * residuals[span]) @ x
            pearson += np.abs(w[span]) @ (error * error / variance)
        return information, score, residuals, pearson if np.isfinite(score).all() else np.nan

    def _start(self, w: Floats) -> Floats:
        if len(w) > 4 * _PILOT_ROWS:
            some = slice(None, None, len(w) // _PILOT_ROWS)
            pilot = Problem(
                np.asfortranarray(self.x[some]), self.y[some], self.offset[some], self.family
            )
            try:
                if (fit := pilot.fit(w[some])).drift is None:
                    return fit.coefficients
            except FitFailed:
                pass
        return _solve(*self._pass(w, None)[:2])

    def _constant(self, w: Floats) -> Floats:
        """Coefficients that fit the mean everywhere, for links that can overshoot the range."""
        eta = self.family.link(np.array([w @ self.y / w.sum()])) - self.offset.mean()
        return _solve(self.x.T @ self.x, self.x.sum(axis=0) * eta)

    def fit(self, w: Floats, start: Floats | None = None) -> Fit:
        with np.errstate(all="ignore"):
            beta = self._start(w) if start is None else start
            step, size = None, 0.0
            for _ in range(_MOST_STEPS):
                information, score, residuals, pearson = self._pass(w, beta)
                if not np.isfinite(pearson):
                    step = (beta - self._constant(w) if step is None else step) / 2
                    beta = beta - step
                    continue
                step, size = _solve(information, score), size or pearson
                beta = beta + step
                if abs(step @ score) <= 1e-14 * size + 1e-27 * abs(beta @ information @ beta):
                    return Fit(beta, information, residuals, self._drift(step))
        raise FitFailed

    def _drift(self, step: Floats) -> Floats | None:
        """Under separation the likelihood has levelled off, and the steps have not."""
        bounded = type(self.family).__name__ in ("Binomial", "Poisson", "NegativeBinomial")
        return step if bounded and np.abs(self.x @ step).max() > 0.02 else None


def _allowed(family: Any, mu: Floats) -> bool:
    name = type(family).__name__
    return name == "Gaussian" or (mu.min() >= 0 and (name != "Binomial" or mu.max() <= 1))
