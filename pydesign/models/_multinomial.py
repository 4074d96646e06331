"""The likelihood of the multinomial logit: log(p_k / p_0) = x′β_k.

A row's score for β_k is x (1[y = k] − p_k), and block (k, l) of the information is
Σ w p_k (1[k = l] − p_l) x x′. The coefficients run category by category, without the base.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from pydesign._arrays import Floats, Ints, sums
from pydesign.models._newton import Derivatives, Likelihood
from pydesign.variance._influence import Influence, LazyColumns


def log_denominator(logits: Floats) -> Floats:
    """log(1 + Σ exp), down a categories × rows matrix."""
    top = logits.max(axis=0, initial=0)
    return top + np.log(np.exp(-top) + np.exp(logits - top).sum(axis=0))


@dataclass(frozen=True, eq=False)
class MultinomialLogit(Likelihood):
    y: Ints
    categories: int

    def take(self, rows: slice) -> Self:
        return replace(super().take(rows), y=self.y[rows])

    def _logits(self, beta: Floats, block: slice) -> Floats:
        return beta.reshape(self.categories - 1, self.x.shape[1]) @ self.x[block].T

    def _is_category(self, block: slice) -> Floats:
        return 1.0 * (self.y[block] == np.arange(1, self.categories)[:, None])

    def start(self, weights: Floats) -> Floats:
        return np.zeros((self.categories - 1) * self.x.shape[1])

    def derivatives(self, beta: Floats, weights: Floats) -> Derivatives | None:
        if not sums(self.y, weights, self.categories).all():
            return None
        others, count = self.categories - 1, self.x.shape[1]
        score = np.zeros((others, count))
        own = np.zeros((others * count, count))
        crossed = np.zeros((others * count,) * 2)
        for block in self.blocks(others):
            x, w, logits = self.x[block], weights[block], self._logits(beta, block)
            shares = np.exp(logits - log_denominator(logits))
            score += ((self._is_category(block) - shares) * w) @ x
            spread = (shares[:, None, :] * x.T).reshape(others * count, len(x))
            weighted = spread * w
            own += weighted @ x
            crossed += weighted @ spread.T
        information = block_diag(*own.reshape(others, count, count)) - crossed
        return Derivatives(score.ravel(), information, np.abs(weights).sum())

    def deviance(self, beta: Floats, weights: Floats) -> float:
        total = 0.0
        for block in self.blocks(self.categories):
            logits = self._logits(beta, block)
            own = (logits * self._is_category(block)).sum(axis=0)
            total += weights[block] @ (log_denominator(logits) - own)
        return float(2 * total)

    def _residuals(self, beta: Floats, denominators: Floats, place: int) -> Floats:
        slopes = beta.reshape(self.categories - 1, -1)[place]
        return (self.y == place + 1) - np.exp(self.x @ slopes - denominators)

    def scores(self, beta: Floats, weights: Floats, rows: Ints | None) -> Influence:
        blocks = self.blocks(self.categories)
        denominators = np.concatenate([log_denominator(self._logits(beta, b)) for b in blocks])
        columns = LazyColumns(
            np.ones(len(self.y)),
            rows,
            x=self.x,
            piece=partial(self._residuals, beta, denominators),
            pieces=self.categories - 1,
        )
        return Influence([columns], np.ones(len(beta)))

    def runs_off(self, beta: Floats, step: Floats, weights: Floats) -> bool:
        return any(
            (np.abs(self._logits(step, block)) * (weights[block] != 0)).max() > 0.1
            for block in self.blocks(self.categories)
        )
