"""How the rows of the first-stage units vary within them, and the units between themselves.

For a unit with m rows, W = m² s², where s² is the variance of its rows' weighted influence
values. With q = n (z − z̄)²/(n − 1) for its distance from its stratum's mean, the intraclass
correlation is B/(B + Σ W), where B = Σ (q − W/m).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Floats, divide, sums
from pydesign.efficiency._entries import squares_within
from pydesign.efficiency._first_stage import FirstStage
from pydesign.efficiency._judged import GainInputs
from pydesign.variance._history import SampleState
from pydesign.variance._influence import Grouping, Influence


def latest(judged: GainInputs, *kinds: type) -> SampleState:
    """The moment after the last event of these kinds."""
    so_far = judged.context.linearisation.now.so_far
    return next(moment for moment in reversed(so_far) if isinstance(moment.event, kinds))


def z_at(judged: GainInputs, influence: Influence, then: SampleState) -> Influence:
    """Weight × influence on the rows in hand at an earlier moment."""
    linearisation = judged.context.linearisation
    z = influence.weighted(linearisation.now.event.weights, linearisation.plain_weights)
    for event in reversed(linearisation.now.history[len(then.history) :]):
        z = event.linearise(z).earlier
    return z


@dataclass(frozen=True, eq=False)
class WithinClusters:
    rows: Floats  # m, by first-stage unit
    within: Floats  # W, by unit and estimate

    @classmethod
    def of(cls, z: Influence, units: Grouping) -> WithinClusters:
        rows = np.bincount(units.codes, minlength=units.count).astype(float)
        return cls(rows, divide(rows**2, rows - 1)[:, None] * squares_within(z, units, rows))

    @classmethod
    def at(cls, judged: GainInputs, influence: Influence, then: SampleState) -> WithinClusters:
        units = Grouping(then.all_draws[0].unit, judged.first.count)
        return cls.of(z_at(judged, influence, then), units)

    @property
    def per_row(self) -> Floats:
        """W/m: the variance of each unit's total, if its rows were drawn with replacement."""
        return self.within * divide(1.0, self.rows)[:, None]

    def correlation(self, first: FirstStage, z: Floats) -> Floats:
        counted = 1.0 * (first.random & (self.rows > 1))
        between = counted @ (distances(first, z) - self.per_row)
        return divide(between, between + counted @ self.within, np.nan)


def distances(first: FirstStage, z: Floats) -> Floats:
    """q, which is 0 for a unit that was certain."""
    draws, stratum = first.draws[:, None], first.part.counted_stratum
    if first.rule.independent:
        return draws * z * z
    n = sums(stratum, draws, stratum.max() + 1)
    mean = sums(stratum, z * (draws > 0), len(n)) * divide(1.0, n)
    return divide(n, n - 1)[stratum] * divide(1.0, draws) * (z - draws * mean[stratum]) ** 2


def rows_stand_for_a_stage(judged: GainInputs) -> bool:
    """Whether the sample is of clusters, and was declared with weights alone."""
    first = judged.first
    return len(judged.record.stages) == 1 and first.is_blind and not first.rows_are_units
