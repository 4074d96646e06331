"""The likelihoods of an ordered and of an unordered response.

Under proportional odds (McCullagh 1980), logit P(y ≤ k) = ζ_k − x′β. A row in category k has
a = P(y ≤ k) and b = P(y ≤ k − 1). Its probability is

    a − b = a (1 − b) (1 − exp(−gap)),    where gap = ζ_k − ζ_{k−1},

and in that form no two nearly equal numbers are subtracted. The slopes come before the thresholds.

Under the multinomial logit, log(p_k / p_0) = x′β_k. A row's score for β_k is x (1[y = k] − p_k),
and block (k, l) of the information is Σ w p_k (1[k = l] − p_l) x x′. The coefficients run category
by category, without the base.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pydesign._arrays import Floats, Ints, sums
from pydesign.models.likelihoods._newton import Derivatives, Likelihood, Regression
from pydesign.variance._influence import Influence, InfluenceColumns, LazyColumns

# ----- proportional odds


def _logistic(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-values))


def category_probabilities(eta: Floats, thresholds: Floats) -> Floats:
    return np.diff(_logistic(thresholds - eta[:, None]), axis=1, prepend=0, append=1)


@dataclass(frozen=True, eq=False)
class ProportionalOdds(Likelihood):
    y: Ints
    categories: int

    def _parts(self, beta: Floats) -> tuple[Floats, Floats]:
        """The slopes, and the thresholds with an infinite one at each end."""
        count = self.x.shape[1]
        return beta[:count], np.concatenate([[-np.inf], beta[count:], [np.inf]])

    def _tails(self, beta: Floats, block: slice) -> tuple[Floats, Floats]:
        """The probabilities of a higher category than the row's own, 1 − a, and of a lower, b."""
        slopes, cuts = self._parts(beta)
        eta, y = self.x[block] @ slopes + self.offset[block], self.y[block]
        return _logistic(eta - cuts[1:][y]), _logistic(cuts[y] - eta)

    def start(self, weights: Floats) -> Floats:
        totals = sums(self.y, np.abs(weights), self.categories)
        below = np.cumsum(totals)[:-1] / totals.sum()
        thresholds = np.log(below / (1 - below)) + self.offset.mean()
        return np.concatenate([np.zeros(self.x.shape[1]), thresholds])

    def derivatives(self, beta: Floats, weights: Floats) -> Derivatives | None:
        count, gaps = self.x.shape[1], np.diff(self._parts(beta)[1])
        totals = sums(self.y, weights, self.categories)
        if not (gaps > 0).all() or not totals.all():
            return None
        score = np.zeros(len(beta))
        information = np.zeros((len(beta),) * 2)
        diagonal = np.zeros(self.categories - 1)
        for block in self.blocks():
            x, y, w = self.x[block], self.y[block], weights[block]
            above, below = self._tails(beta, block)
            upper = w * above * (1 - above)
            lower = w * below * (1 - below)
            score[:count] += (w * (below - above)) @ x
            score[count:] += self._by_threshold(y, w * above, -w * below)
            information[:count, :count] += x.T @ (x * (upper + lower)[:, None])
            for place, column in enumerate(x.T):
                information[place, count:] -= self._by_threshold(y, upper * column, lower * column)
            diagonal += self._by_threshold(y, upper, lower)
        # The gaps' part of ℓ depends on the rows only through each category's weight.
        pull = totals / np.expm1(gaps)
        stiffness = pull / -np.expm1(-gaps)
        score[count:] += pull[:-1] - pull[1:]
        between = np.diag(stiffness[1:-1], 1)
        diagonal += stiffness[:-1] + stiffness[1:]
        information[count:, count:] = np.diag(diagonal) - between - between.T
        information[count:, :count] = information[:count, count:].T
        return Derivatives(score, information, np.abs(totals).sum())

    def _by_threshold(self, y: Ints, upper: Floats, lower: Floats) -> Floats:
        """Add up what rows give to the threshold above their category, and to the one below."""
        return sums(y, upper, self.categories)[:-1] + sums(y, lower, self.categories)[1:]

    def deviance(self, beta: Floats, weights: Floats) -> float:
        slopes, cuts = self._parts(beta)
        eta = self.linear(slopes)
        gap_terms = np.log(-np.expm1(-np.diff(cuts)))
        tails = np.logaddexp(0, eta - cuts[1:][self.y]) + np.logaddexp(0, cuts[self.y] - eta)
        return float(2 * weights @ (tails - gap_terms[self.y]))

    def scores(self, beta: Floats, weights: Floats, rows: Ints | None) -> Influence:
        above, below = self._tails(beta, slice(None))
        pull = (1 / np.expm1(np.diff(self._parts(beta)[1])))[self.y]
        columns = [
            InfluenceColumns(below - above, rows, x=self.x),
            InfluenceColumns(above + pull, rows, self.y, self.categories),
            InfluenceColumns(-below - pull, rows, self.y, self.categories),
        ]
        each = np.eye(self.categories)
        jacobian = block_diag(np.eye(self.x.shape[1]), np.vstack([each[:, :-1], each[:, 1:]]))
        return Influence(columns[self.x.shape[1] == 0 :], np.ones(len(beta)), jacobian)

    def runs_off(self, beta: Floats, step: Floats, weights: Floats) -> bool:
        count = self.x.shape[1]
        change = np.abs(self.x @ step[:count])[weights != 0]
        return bool(max(change.max(), np.abs(step[count:]).max()) > 0.1)


# ----- the multinomial logit


def log_denominator(logits: Floats) -> Floats:
    """log(1 + Σ exp), down a categories × rows matrix."""
    top = logits.max(axis=0, initial=0)
    return top + np.log(np.exp(-top) + np.exp(logits - top).sum(axis=0))


@dataclass(frozen=True, eq=False)
class MultinomialLogit(Likelihood):
    y: Ints
    categories: int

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

    def as_regression(self, beta: Floats, weights: Floats, basis: Floats) -> Regression:
        of_any_category = basis.reshape(len(basis), self.categories - 1, -1).sum(axis=1)
        return Regression(self.x, np.ones(len(self.x)), of_any_category)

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
