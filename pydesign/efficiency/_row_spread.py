"""Sums over pairs of rows, from any sample that has a variance estimator.

Let M, Q and T be the sample's estimates of a stratum's totals of b, b e² and b e. Then

    D = Σ_{i<j} c_ij b_i b_j (e_i − e_j)² = M Q − cov(M, Q) − T² + v(T)

So replicates and phases answer too, and the values of a domain stay sparse.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign.efficiency._inputs import FirstStage
from pydesign.efficiency._pair_sums import form_times
from pydesign.efficiency._unit_totals import Entries
from pydesign.estimation._totals import Total
from pydesign.inference._domains import Domains
from pydesign.inference._sample_source import Combination
from pydesign.sample._context import EstimationContext
from pydesign.variance._draw_forms import term_entries
from pydesign.variance._influence import Grouping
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
class RowStrata:
    """The other design's strata and its b, by row of the sample."""

    context: EstimationContext
    stratum: Ints | None = None  # None: there is one
    count: int = 1
    b: Floats | None = None  # None: ones

    @cached_property
    def estimator(self) -> VarianceEstimator:
        supplied = self.context.record.has_supplied_replicates
        return self.context.variance_estimator if supplied else self.context.linearisation

    def total(self, y: Entries) -> Total:
        values = y.values if self.b is None else y.values * y.of_rows(self.b)
        return Total(Domains(self.context, y.rows, y.column, y.width), values)

    @cached_property
    def ones(self) -> Entries:
        return Entries(
            np.broadcast_to(1.0, len(self.context.weights)), None, self.stratum, self.count
        )

    @cached_property
    def mass(self) -> Total:
        """M."""
        return self.total(self.ones)

    def squared_mass(self) -> Floats:
        """The unbiased estimate of the square of each stratum's total of b."""
        return self.mass.estimate**2 - self.estimator.variances(self.mass)


@dataclass(frozen=True, eq=False)
class RowSpread:
    """D from the values d + centre, which have a column for each estimate and stratum."""

    strata: RowStrata
    d: Entries
    centre: Floats

    @classmethod
    def of(cls, strata: RowStrata, e: Entries) -> RowSpread:
        estimates, rows = e.width, np.array([len(strata.context.weights)])
        if strata.stratum is not None:
            column = strata.stratum if e.rows is None else strata.stratum[e.rows]
            column = column if e.column is None else e.column * strata.count + column
            e = Entries(e.values, e.rows, column, estimates * strata.count)
            rows = np.bincount(strata.stratum, minlength=strata.count)
        # An estimate that leaves rows out has zeros among its values, and needs no centring.
        listed = len(e.values) if e.column is None else np.bincount(e.column, minlength=e.width)
        full = np.equal(listed, np.tile(rows, estimates))
        if not full.any():
            return cls(strata, e, np.zeros(e.width))
        centre = full * divide(strata.total(e).estimate, np.tile(strata.mass.estimate, estimates))
        return cls(strata, e.with_values(e.values - e.of_columns(centre)), centre)

    @property
    def context(self) -> EstimationContext:
        return self.strata.context

    @property
    def _stratum(self) -> Ints:
        """By column."""
        return np.arange(self.d.width) % self.strata.count

    @cached_property
    def _t(self) -> Total:
        return self.strata.total(self.d)

    @cached_property
    def _squares(self) -> Entries:
        return self.d.with_values(self.d.values**2)

    @cached_property
    def _q(self) -> Total:
        return self.strata.total(self._squares)

    @property
    def _m(self) -> Floats:
        return self.strata.mass.estimate[self._stratum]

    def _variances(self, *multiples: tuple[Floats | float, ...]) -> Floats:
        """The variances of a T + b Q + c M, with a row for each (a, b, c)."""
        width = self.d.width
        own = np.arange(self.d.width)
        sources = np.concatenate([own, width + own, 2 * width + self._stratum])
        jacobian = from_entries(
            np.concatenate([factor * np.ones(width) for each in multiples for factor in each]),
            np.tile(sources, len(multiples)),
            np.concatenate([np.tile(own, 3) + k * width for k in range(len(multiples))]),
            (2 * width + self.strata.count, len(multiples) * width),
        )
        totals = Combination([self._t, self._q, self.strata.mass], jacobian)
        return self.strata.estimator.variances(totals).reshape(len(multiples), width)

    def in_moments(self, population: float) -> Floats:
        """N Σe² − (Σe)² for one stratum of N rows, with each total estimated on its own."""
        count, centre = self.context.total_weight, self.centre
        t, q = self._t.estimate, self._q.estimate
        gap = 0.0 if abs(population - count) < 1e-12 * population else population - count
        (variance,) = self._variances((1, 0, centre))
        return population * q - t**2 + gap * centre * (2 * t + centre * count) + variance

    def as_if_independent(self) -> Floats:
        """D with c_ij = w_i w_j, which is never negative."""
        return self._m * self._q.estimate - self._t.estimate**2

    def over_pairs(self, unseen: float = 0.0) -> Floats:
        """D. `unseen` rows are in no sampled pair, and count as 0."""
        count, centre = self._m, self.centre
        t, q = self._t.estimate, self._q.estimate
        # A covariance is a quarter of the difference between the variances of a sum and of a
        # difference. Q is first brought to the size of M.
        scale = divide(count, q)
        variance, plus, minus = self._variances((1, 0, 0), (0, scale, 1), (0, scale, -1))
        spread = count * q - t**2 + variance - divide(plus - minus, 4 * scale)
        if self.strata.estimator.words().unbiased and not self.context.record.phases:
            spread += self._own_diagonals()
        return spread + unseen * (q + centre * (2 * t + centre * count))

    def _unit_totals(self, units: Grouping) -> tuple[Floats, Floats, Floats]:
        """M, T and Q by unit."""
        b, weights = self.strata.b, self.context.weights
        weights = weights if b is None else weights * b
        m, t, q = (
            each.weighted_totals(units, weights)
            for each in (self.strata.ones, self.d, self._squares)
        )
        return m if self.strata.count == 1 else m[:, self._stratum], t, q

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

    def by_unit(self, first: FirstStage, unseen: float = 0.0) -> tuple[Floats, Floats]:
        """D, and each first-stage unit's terms of it: its pairs with others, and those within."""
        now = self.context.linearisation.now
        m, t, q = self._unit_totals(Grouping(now.all_draws[0].unit, first.count))
        terms = first.part.terms
        own = 1 - term_entries(terms, first.count)[:, None]

        def others(x: Floats) -> Floats:
            return x.sum(axis=0) - form_times(terms, x) - own * x

        between = m * others(q) + q * others(m) - 2 * t * others(t)
        within = m * q - t * t
        within[within <= 1e-12 * m * q] = 0
        across = between.sum(axis=0) / 2
        if len(now.history) == 1 and len(now.all_draws) == 1 and not unseen:
            # These totals are all that the variance estimator would look at.
            if self.strata.estimator.words().unbiased:
                own = first.rule.lower_share[:, None]
            spread = across + (own * within).sum(axis=0)
        else:
            spread = self.over_pairs(unseen)
        return spread, between + within * divide(spread - across, within.sum(axis=0))
