"""The likelihood of proportional odds (McCullagh 1980): logit P(y ≤ k) = ζ_k − x′β.

A row in category k has a = P(y ≤ k) and b = P(y ≤ k − 1). Its probability is

    a − b = a (1 − b) (1 − exp(−gap)),    where gap = ζ_k − ζ_{k−1},

and in that form no two nearly equal numbers are subtracted. The slopes come before the thresholds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from pydesign._arrays import Floats, Ints, sums
from pydesign.models._newton import Derivatives, Likelihood
from pydesign.variance._influence import Influence, InfluenceColumns


def _logistic(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-values))


def category_probabilities(eta: Floats, thresholds: Floats) -> Floats:
    return np.diff(_logistic(thresholds - eta[:, None]), axis=1, prepend=0, append=1)


@dataclass(frozen=True, eq=False)
class ProportionalOdds(Likelihood):
    y: Ints
    categories: int

    def take(self, rows: slice) -> Self:
        return replace(super().take(rows), y=self.y[rows])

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
