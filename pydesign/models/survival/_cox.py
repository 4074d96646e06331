"""Cox's partial likelihood, with Efron's (1977) rule for ties and Binder's (1992) weights.

Let r = exp(x′β). At a time with d events of mean weight w̄, let (R, R_x) be the sums of w r (1, x)
over the rows at risk, and (E, E_x) those over the events. There are d steps, f = 0, 1/d, 2/d, …:

    S = R − f E        m = (R_x − f E_x) / S        h = w̄ / S
    ℓ = Σ w δ x′β − Σ w̄ log S
    a row's score = δ (x − the mean of m at its time) − r (x H − M)

H and M add up h and h m over the steps at which the row was at risk, with those at its own event
times 1 − f. All are running sums over the times, so nothing is held for each row at each time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, starts, sums
from pydesign.models.likelihoods._newton import Derivatives, Likelihood, Regression
from pydesign.models.survival._risk_sets import RiskSets
from pydesign.variance._influence import Influence, InfluenceColumns


@dataclass(frozen=True, eq=False)
class ProportionalHazards(Likelihood):
    risk_sets: RiskSets
    event: Bools

    def start(self, weights: Floats) -> Floats:
        return np.zeros(self.x.shape[1])

    def derivatives(self, beta: Floats, weights: Floats) -> Derivatives | None:
        steps = _Steps(self, beta, weights)
        if not len(steps.at_risk) or not (steps.at_risk > 0).all():
            return None
        expected = weights * steps.expected
        information = np.zeros((len(beta),) * 2)
        for block in self.blocks():
            information += self.x[block].T @ (self.x[block] * expected[block, None])
        # Σ w̄ m m′, which is a quadratic form in each time's R_x and E_x.
        risk_x, tied_x, tied = steps.risk_x, steps.tied_x, steps.tied
        plain, once, twice = steps.squared_terms
        mixed = (risk_x[:, tied] * once[tied]) @ tied_x.T
        information -= (risk_x * plain) @ risk_x.T + (tied_x * twice[tied]) @ tied_x.T
        information += mixed + mixed.T
        score = (weights * self.event - expected) @ self.x
        return Derivatives(score, information, float(np.abs(weights) @ self.event))

    def deviance(self, beta: Floats, weights: Floats) -> float:
        steps = _Steps(self, beta, weights)
        own = (weights * self.event) @ steps.eta
        return float(2 * (steps.mean_weight @ np.log(steps.at_risk) - own))

    def score_matrix(self, beta: Floats, weights: Floats) -> Floats:
        """The scores, as rows × coefficients."""
        steps, period = _Steps(self, beta, weights), self.risk_sets.exit
        plain, once, twice = steps.squared_terms
        of_risk = divide(steps.by_time(1 / steps.at_risk), steps.events)
        of_tied = divide(steps.by_time(steps.fraction / steps.at_risk), steps.events)
        residual, events = self.event - steps.expected, np.flatnonzero(self.event)
        own_time, own_risk = period[events], steps.risk[events]
        scores, tied_x = np.empty(self.x.shape, order="F"), np.zeros(steps.count)
        for place, risk_x in enumerate(steps.risk_x):
            tied_x[steps.tied] = steps.tied_x[place]
            running = self.risk_sets.accumulated(plain * risk_x - once * tied_x)
            column = self.x[:, place] * residual + steps.risk * running
            column[events] -= (of_risk * risk_x - of_tied * tied_x)[own_time]
            if len(steps.tied):
                column[events] -= own_risk * (once * risk_x - twice * tied_x)[own_time]
            scores[:, place] = column
        return scores

    def scores(self, beta: Floats, weights: Floats, rows: Ints | None) -> Influence:
        columns = InfluenceColumns(np.ones(len(self.x)), rows, x=self.score_matrix(beta, weights))
        return Influence([columns], np.ones(len(beta)))

    def as_regression(self, beta: Floats, weights: Floats, basis: Floats) -> Regression:
        expected = _Steps(self, beta, weights).expected  # as in the equivalent Poisson model
        return super().as_regression(beta, weights, basis)._replace(working=expected)

    def runs_off(self, beta: Floats, step: Floats, weights: Floats) -> bool:
        return bool(np.ptp((self.x @ step)[(weights != 0) & self.risk_sets.ever_at_risk]) > 0.1)


class _Steps:
    """Efron's steps, one for each event that has weight, in the order of time."""

    def __init__(self, model: ProportionalHazards, beta: Floats, weights: Floats) -> None:
        self.model = model
        self.count = model.risk_sets.count
        self.eta = model.linear(beta)
        self.eta -= self.eta.max()  # which changes no ratio, and cannot overflow
        self.risk = np.exp(self.eta)
        self.weighted_risk = weights * self.risk

        self.dying = np.flatnonzero(model.event & (weights != 0))
        when = model.risk_sets.exit[self.dying]
        self.events = np.bincount(when, minlength=self.count)
        self.time = np.repeat(np.arange(self.count), self.events)
        earlier = np.arange(len(self.time)) - starts(self.events)[self.time]
        self.fraction = earlier / self.events[self.time]
        mean_weight = divide(sums(when, weights[self.dying], self.count), self.events)
        self.mean_weight = mean_weight[self.time]

        all_risk = model.risk_sets.totals(self.weighted_risk)
        own_risk = sums(when, self.weighted_risk[self.dying], self.count)
        self.at_risk = all_risk[self.time] - self.fraction * own_risk[self.time]
        self.tied = np.flatnonzero(self.events > 1)

    def by_time(self, by_step: Floats) -> Floats:
        return sums(self.time, by_step, self.count)

    @cached_property
    def expected(self) -> Floats:
        """r H: the events that each row was expected to have."""
        sets, hazard = self.model.risk_sets, self.mean_weight / self.at_risk
        cumulative = sets.accumulated(self.by_time(hazard))
        if len(self.tied):
            cumulative -= self.by_time(hazard * self.fraction)[sets.exit] * self.model.event
        return self.risk * cumulative

    @cached_property
    def squared_terms(self) -> list[Floats]:
        """By time, the sums of w̄/S² times 1, f and f²."""
        term = self.mean_weight / self.at_risk / self.at_risk
        return [self.by_time(term * self.fraction**power) for power in range(3)]

    @cached_property
    def risk_x(self) -> Floats:
        """R_x, as columns × times."""
        found = np.empty((self.model.x.shape[1], self.count))
        for place, column in enumerate(self.model.x.T):
            found[place] = self.model.risk_sets.totals(self.weighted_risk * column)
        return found

    @cached_property
    def tied_x(self) -> Floats:
        """E_x, as columns × tied times. At any other time it is multiplied by f = 0."""
        model, period = self.model, self.model.risk_sets.exit
        rows = self.dying[self.events[period[self.dying]] > 1]
        place = (np.cumsum(self.events > 1) - 1)[period[rows]]
        found, risk = np.empty((model.x.shape[1], len(self.tied))), self.weighted_risk[rows]
        for k, column in enumerate(model.x.T):
            found[k] = sums(place, risk * column[rows], len(self.tied))
        return found
