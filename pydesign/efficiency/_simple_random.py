"""The variance that an unstratified simple random sample of as many rows would have had.

For m rows of N it is (N − m)/(m(N − 1)) × D, where D estimates N Σy² − Y². With M, Q and T the
sample's estimates of N, Σy² and Y, the sum over pairs of rows is M Q − cov(M, Q) − T² + v(T).
So any sample that has a variance estimator can answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide, sums
from pydesign.efficiency._inputs import FirstStage
from pydesign.efficiency._pair_sums import Sum, form_times
from pydesign.efficiency._unit_totals import Entries
from pydesign.estimation._totals import Total
from pydesign.inference._domains import Domains
from pydesign.inference._sample_source import Combination
from pydesign.sample._context import EstimationContext
from pydesign.variance._draw_forms import term_entries
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._interface import VarianceEstimator
from pydesign.variance._matrices import from_entries


def misses_units(context: EstimationContext) -> bool:
    """Whether the frame had units of size 0, as it may in a sample that an older version saved."""
    return any(stage.undrawable.any() for stage in context.record.stages)


def population_rows(context: EstimationContext) -> float:
    """N. It is infinite, as for `deff`, unless the design says that the weights are counts."""
    if known := context.record.population_rows:
        return known
    population = context.total_weight * (context.population_scale or np.inf)
    return population if population >= context.weighted_rows * (1 - 1e-9) else np.inf


@dataclass(frozen=True, eq=False)
class RowSpread:
    """D for some estimates, from their influence values d + centre."""

    context: EstimationContext
    estimator: VarianceEstimator
    d: Entries
    centre: Floats

    @classmethod
    def of(
        cls, context: EstimationContext, estimator: VarianceEstimator, influence: Influence
    ) -> RowSpread:
        y = Entries.of(influence, len(context.weights))
        # An estimate that leaves rows out has zeros among its values, and needs no centring.
        listed = len(y.values) if y.column is None else np.bincount(y.column, minlength=y.width)
        full = np.atleast_1d(listed == len(context.weights))
        if not full.any():
            return cls(context, estimator, y, np.zeros(y.width))
        centre = full * _total(context, y).estimate / context.total_weight
        return cls(context, estimator, y.with_values(y.values - y.of_columns(centre)), centre)

    @cached_property
    def _squares(self) -> Entries:
        return self.d.with_values(self.d.values**2)

    @cached_property
    def _t(self) -> Total:
        return _total(self.context, self.d)

    @cached_property
    def _q(self) -> Total:
        return _total(self.context, self._squares)

    def _variances(self, *multiples: tuple[Floats | float, ...]) -> Floats:
        """The variances of a T + b Q + c M, with a row for each (a, b, c)."""
        width = self.d.width
        domains = Domains(self.context)
        own = np.arange(self.d.width)
        sources = np.concatenate([own, width + own, np.full(width, 2 * width)])
        jacobian = from_entries(
            np.concatenate([factor * np.ones(width) for each in multiples for factor in each]),
            np.tile(sources, len(multiples)),
            np.concatenate([np.tile(own, 3) + k * width for k in range(len(multiples))]),
            (2 * width + 1, len(multiples) * width),
        )
        totals = Combination([self._t, self._q, Total(domains, domains.ones)], jacobian)
        return self.estimator.variances(totals).reshape(len(multiples), width)

    def in_moments(self, population: float) -> Floats:
        count, centre = self.context.total_weight, self.centre
        t, q = self._t.estimate, self._q.estimate
        gap = 0.0 if abs(population - count) < 1e-12 * population else population - count
        (variance,) = self._variances((1, 0, centre))
        return population * q - t**2 + gap * centre * (2 * t + centre * count) + variance

    def over_pairs(self, population: float) -> Floats:
        count, centre = self.context.total_weight, self.centre
        t, q = self._t.estimate, self._q.estimate
        # A covariance is a quarter of the difference between the variances of a sum and of a
        # difference. Q is first brought to the size of M.
        scale = divide(count, q)
        variance, plus, minus = self._variances((1, 0, 0), (0, scale, 1), (0, scale, -1))
        spread = count * q - t**2 + variance - divide(plus - minus, 4 * scale)
        if self.estimator.words().unbiased and not self.context.record.phases:
            spread += self._own_diagonals()
        if misses_units(self.context):  # their rows are in no sampled pair, and count as 0
            spread += (population - count) * (q + centre * (2 * t + centre * count))
        return spread

    def _unit_totals(self, units: Grouping) -> tuple[Floats, Floats, Floats]:
        """M, T and Q by unit."""
        weights = self.context.weights
        t, q = (each.weighted_totals(units, weights) for each in (self.d, self._squares))
        return sums(units.codes, weights, units.count)[:, None], t, q

    def _own_diagonals(self) -> Floats:
        """What turns M Q − cov(M, Q) − T² + v into the pair sum, where F_ii is not 1 − π_i."""
        total = np.zeros(self.d.width)
        for part, unit, _ in self.context.linearisation.now.all_draws:
            stage, count = part.stage, len(part.stage.stratum)
            if unit is None or (part.reach is not None and not part.reach.any()):
                continue  # a row has no pairs within it
            excess = (stage.rule.lower_share - 1) * (
                1 if part.reach is None else part.reach[stage.above]
            )
            excess = excess + term_entries(part.terms, count)
            if np.abs(excess).max(initial=0) > 1e-12:
                m, t, q = self._unit_totals(Grouping(unit, count))
                total += excess @ (m * q - t * t)
        return total

    def by_unit(self, first: FirstStage, spread: Floats) -> Floats:
        """Each first-stage unit's terms of `spread`: its pairs with others, and those within it."""
        unit = self.context.linearisation.now.all_draws[0].unit
        m, t, q = self._unit_totals(Grouping(unit, first.count))
        terms = first.part.terms
        own = 1 - term_entries(terms, first.count)[:, None]

        def others(x: Floats) -> Floats:
            return x.sum(axis=0) - form_times(terms, x) - own * x

        between = m * others(q) + q * others(m) - 2 * t * others(t)
        within = m * q - t * t
        within[within <= 1e-12 * m * q] = 0
        return between + within * divide(spread - between.sum(axis=0) / 2, within.sum(axis=0))


def _total(context: EstimationContext, y: Entries) -> Total:
    return Total(Domains(context, y.rows, y.column, y.width), y.values)


def simple_random(spread: RowSpread, over_pairs: bool, first: FirstStage | None) -> Sum:
    """The simple random sample's variance; with `first`, each first-stage unit's terms too."""
    context = spread.context
    population, rows = population_rows(context), context.weighted_rows
    factor = float(divide(max(1 - rows / population, 0), rows * (1 - 1 / population)))
    # D is on the scale of the weights, which need not be that of the population.
    count = context.total_weight
    if np.isfinite(population):
        count = population / (context.population_scale or 1)
    if not over_pairs:
        return Sum(factor * spread.in_moments(count))
    total = spread.over_pairs(count)
    return Sum(factor * total, None if first is None else factor * spread.by_unit(first, total))
