"""The likelihood of a generalised linear model.

With the mean μ = g⁻¹(η) and its variance function V, a row's score is x (y − μ) μ′/V, and the
expected information is Σ w x x′ μ′²/V. Newton's method on these is iteratively reweighted least
squares (McCullagh and Nelder 1989).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign.models._conditioning import row_blocks
from pydesign.models._families import Family
from pydesign.models._newton import Derivatives, Fit, FitFailed, Likelihood, solve, unit_scale
from pydesign.variance._influence import Influence, InfluenceColumns

_MOST_JOINT_STEPS = 25
_MOST_JOINT_COLUMNS = 60  # past this, the products of all pairs of columns cost more than they save


@dataclass(frozen=True, eq=False)
class GeneralisedLinear(Likelihood):
    y: Floats
    family: Family
    trials: Floats | None = None  # for successes and failures, of which y is the share

    @property
    def accuracy(self) -> float:
        return 1e-9 if self.family.is_linear else super().accuracy

    def take(self, rows: slice) -> Self:
        trials = None if self.trials is None else self.trials[rows]
        return replace(super().take(rows), y=self.y[rows], trials=trials)

    def _times_trials(self, values: Floats) -> Floats:
        return values if self.trials is None else (values.T * self.trials).T

    def _working(self, y: Floats, eta: Floats) -> tuple[Floats, Floats] | None:
        """What multiplies x in each row's score, and x x′ in its information."""
        family = self.family
        mean = family.mean(eta)
        if not family.allows(mean):
            return None
        slope = family.slope(eta, mean)
        if family.is_canonical:
            return y - mean, slope
        gain = slope / family.variance(mean)
        return (y - mean) * gain, slope * gain

    def derivatives(self, beta: Floats, weights: Floats) -> Derivatives | None:
        count, weights = len(beta), self._times_trials(weights)
        score = np.zeros(count)
        information = np.zeros((count, count))
        pearson = 0.0
        for block in self.blocks():
            x, w = self.x[block], weights[block]
            working = self._working(self.y[block], x @ beta + self.offset[block])
            if working is None:
                return None
            residual, curvature = working
            score += (w * residual) @ x
            information += x.T @ (x * (w * curvature)[:, None])
            if not self.family.is_binomial:
                pearson += float(np.abs(w) @ (residual**2 / np.maximum(curvature, 1e-300)))
        size = np.abs(weights).sum() if self.family.is_binomial else pearson
        return Derivatives(score, information, size)

    def deviance(self, beta: Floats, weights: Floats) -> float:
        each = self.family.unit_deviances(self.y, self.family.mean(self.linear(beta)))
        return float(self._times_trials(weights) @ each)

    def _least_squares(self, target: Floats, weights: Floats) -> Floats:
        products = np.zeros((self.x.shape[1],) * 2)
        for block in self.blocks():
            products += self.x[block].T @ (self.x[block] * weights[block, None])
        return solve(products, (weights * (target - self.offset)) @ self.x)

    def start(self, weights: Floats) -> Floats:
        """One step from means halfway between y and its mean, or else the mean everywhere."""
        family, weights = self.family, np.abs(self._times_trials(weights))
        if not weights.any():
            raise FitFailed
        centre = 0.5 if family.is_binomial else weights @ self.y / weights.sum()
        if not family.is_linear and centre <= 0 and family.link != "other":
            centre = family.typical
        guess = (self.y + centre) / 2
        if family.link == "log":
            guess = np.maximum(guess, centre / 2)
        eta = family.source.link(guess)
        slope = family.slope(eta, guess)
        target = eta + (self.y - guess) / slope
        beta = self._least_squares(target, weights * slope**2 / family.variance(guess))
        level = family.source.link(np.array([centre]))[0]
        flat = None
        for share in (1, 0.5, 0.25, 0):
            if flat is None and share < 1:
                largest = self.offset.max() if family.is_binomial else self.offset.min()
                flat = self._least_squares(self.offset + level - largest, weights)
            start = beta if flat is None else flat + np.nan_to_num(beta - flat) * share
            means = family.mean(self.linear(start))
            if (
                np.isfinite(means).all()
                and family.allows(means)
                and not family.at_edge(means).any()
            ):
                break
        return start

    def scores(self, beta: Floats, weights: Floats, rows: Ints | None) -> Influence:
        residuals = np.empty(len(self.y))
        for block in self.blocks():
            eta = self.x[block] @ beta + self.offset[block]
            residuals[block] = self._residuals(self.y[block], eta)[0]
        columns = InfluenceColumns(self._times_trials(residuals), rows, x=self.x)
        return Influence([columns], np.ones(len(beta)))

    def _residuals(self, y: Floats, eta: Floats) -> tuple[Floats, Bools]:
        """The scores without x, and whether each column of means is possible."""
        family = self.family
        mean = family.mean(eta)
        if family.is_canonical:
            return y - mean, family.allows(mean)
        return (y - mean) * family.slope(eta, mean) / family.variance(mean), family.allows(mean)

    def runs_off(self, beta: Floats, step: Floats, weights: Floats) -> bool:
        """Whether the rows that still move all have a response at the end that they move to."""
        if self.family.link == "identity" or self.family.is_positive:
            return False
        change = self.x @ step
        change[self._times_trials(weights) == 0] = 0
        largest = np.abs(change).max()
        if largest < 0.005:
            return False
        moving = np.abs(change) > 0.01 * largest
        eta, y = self.linear(beta)[moving], self.y[moving]
        before = self.family.mean(eta)
        after = self.family.mean(eta + change[moving])
        falls = (y <= 0) & (after <= before) & (before < 1e-3 * self.family.typical)
        rises = (y == 1) & (after >= before) & (before > 1 - 1e-3) & self.family.is_binomial
        return bool((falls | rises).all())

    def refit_together(self, fit: Fit, weights: Floats) -> Floats:
        """Start all replicates from the sample's fit, and keep each one's first information.

        A step is then two matrix products. The replicates that do not settle quickly are left out.
        """
        found = super().refit_together(fit, weights)
        if fit.separation is not None or self.x.shape[1] > _MOST_JOINT_COLUMNS:
            return found
        weights = self._times_trials(weights)
        scores, information = self._first_derivatives(fit.coefficients, weights)
        scale = unit_scale(information)
        scaling = scale[:, :, None] * scale[:, None, :]
        active = np.flatnonzero(np.linalg.eigvalsh(information * scaling)[:, 0] > 1e-8)
        inverse = np.linalg.inv((information * scaling)[active]) * scaling[active]
        scores = scores[active]
        moved = np.zeros((len(active), len(fit.coefficients)))
        promised = np.full(len(active), np.inf)
        for _ in range(_MOST_JOINT_STEPS):
            steps = np.einsum("rij,rj->ri", inverse, scores)
            moved += steps
            promise = np.abs(np.einsum("ri,ri->r", steps, scores))
            travelled = np.einsum("ri,ij,rj->r", moved, fit.information, moved)
            # What is left after this step is about the step times the rate at which they shrink.
            rate = np.where(np.isfinite(promised), promise / np.maximum(promised, 1e-300), 1.0)
            left = promise * rate * (not self.family.is_linear)
            done = left <= 1e-17 * np.abs(travelled) + 1e-26 * fit.size
            found[active[done]] = fit.coefficients + moved[done]
            going = ~done & (promise < promised / 4)
            active, inverse, moved, promised = (a[going] for a in (active, inverse, moved, promise))
            if not len(active):
                break
            scores = self._replicate_scores(fit.coefficients + moved, weights, active)
        return found

    def _first_derivatives(self, beta: Floats, weights: Floats) -> tuple[Floats, Floats]:
        count, replicates = len(beta), weights.shape[1]
        left, right = np.triu_indices(count)
        scores = np.zeros((replicates, count))
        pairs = np.zeros((replicates, len(left)))
        for block in row_blocks(len(self.x), max(len(left), replicates)):
            x = self.x[block]
            working = self._working(self.y[block], x @ beta + self.offset[block])
            assert working is not None
            scores += weights[block].T @ (x * working[0][:, None])
            pairs += weights[block].T @ ((x * working[1][:, None])[:, left] * x[:, right])
        information = np.empty((replicates, count, count))
        information[:, left, right] = information[:, right, left] = pairs
        return scores, information

    def _replicate_scores(self, betas: Floats, weights: Floats, which: Ints) -> Floats:
        scores, has_offset = np.zeros(betas.shape), self.offset.any()
        chosen = slice(None) if len(which) == weights.shape[1] else which
        for block in row_blocks(len(self.x), 4 * len(which)):
            eta = self.x[block] @ betas.T
            if has_offset:
                eta += self.offset[block, None]
            residuals, possible = self._residuals(self.y[block, None], eta)
            residuals *= weights[block, chosen]
            scores += residuals.T @ self.x[block]
            scores[~possible] = np.nan
        return scores
