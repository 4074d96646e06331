"""Trimming: in each class, shift all the weights alike and clip them, so that their sum stays.

The shift depends on the sample, so the earlier z is z − (w′ − w) × the mean of z/w′ over the
class's rows that were not clipped. A row that was certain to be drawn stands for itself alone, so
it keeps its weight and takes no part.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, is_number, plural, warn
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.variance._history import Linearised
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._regression import Regression, Regressors
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor
from pydesign.variance._steps import Step
from pydesign.weighting._replicates import CannotAdjust, ratios_in_blocks
from pydesign.weighting._rows import WeightedRows, with_new_weights

_MOST_ROUNDS = 200  # bisection alone needs under 70


@dataclass(frozen=True, eq=False)
class Trimming(Step):
    classes: Regressors
    names: list[str]  # by class
    lower: float
    upper: float
    take_all: Bools | None = None  # by row

    kind = "trimming"

    @cached_property
    def _takes_part(self) -> Bools:
        weighted = self.before != 0
        return weighted if self.take_all is None else weighted & ~self.take_all

    def _require_room(self, mean: Floats, used: Any) -> None:
        """Refuse bounds that do not lie either side of the mean weight of each class."""
        slack = 1e-12 * np.abs(mean)
        outside = used & ((mean < self.lower - slack) | (mean > self.upper + slack))
        if outside.any():
            cell, which = np.argwhere(outside)[0]
            where = f" in {self.names[cell]}" if len(self.names) > 1 else ""
            raise CannotAdjust(
                f"The weights cannot keep their sum between lower={self.lower:g} and "
                f"upper={self.upper:g}, since their mean{where} is {mean[cell, which]:.6g}. The "
                "bounds are weights, not ratios: put them either side of it.",
                which,
            )

    def _ratios(self, replicates: ReplicateWeights) -> Floats:
        """New weight / old weight, by row and replicate.

        A replicate's row counts as so many copies of the sample's, each of them bounded.
        """
        classes, before = self.classes, self.before[:, None]
        copies = divide(replicates.weights(), before) * self._takes_part[:, None]
        total = classes.by_cell(copies * before)
        count = classes.by_cell(copies)
        self._require_room(divide(total, count), count != 0)
        shift = np.zeros(total.shape)
        span = float(np.ptp(self.before))
        low, high = shift - span, shift + span
        for _ in range(_MOST_ROUNDS):
            shifted = before + classes.of_rows(shift)
            clipped = np.clip(shifted, self.lower, self.upper)
            excess = classes.by_cell(copies * (clipped - before))
            pending = (np.abs(excess) > 1e-14 * np.abs(total)) & (high - low > 1e-15 * span)
            if not pending.any():
                break
            # The excess is piecewise linear, so Newton's step is exact once it finds the piece.
            low = np.where(excess < 0, shift, low)
            high = np.where(excess > 0, shift, high)
            step = shift - divide(excess, classes.by_cell(copies * (clipped == shifted)), np.inf)
            step = np.where((step > low) & (step < high), step, (low + high) / 2)
            shift = np.where(pending, step, shift)
        return np.where(self._takes_part[:, None], divide(clipped, before), 1.0)

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        def ratios(span: slice) -> Floats:
            return self._ratios(replicates.some(span))

        by_row = ratios_in_blocks(replicates, len(self.before), ratios)
        return replicates.times(WeightFactor(by_row))

    @cached_property
    def _regression(self) -> Regression:
        weights = self.weights
        inside = (weights > self.lower) & (weights < self.upper) & (weights != 0)
        free = (inside & self._takes_part).astype(float)
        return Regression(self.classes, free, divide(free, weights))

    @cached_property
    def _moved(self) -> InfluenceColumns:
        return self.classes.columns(self.weights - self.before)

    def linearise(self, z: Influence) -> Linearised:
        return Linearised(z.plus(self._moved, -self._regression.coefficients(z)))


def _certain_rows(record: Record) -> Bools:
    certain = np.ones(len(record.weights), dtype=bool)
    for drawn in record.state.all_draws:
        by_unit = drawn.terms.stage.unit_draws == 0
        certain &= by_unit if drawn.unit is None else by_unit[drawn.unit]
    return certain


def _take_all(rows: WeightedRows) -> Bools | None:
    """The rows whose probability was 1 at every stage and phase, if there are any."""
    certain = np.concatenate([_certain_rows(part) for part in rows.sample.record.uncombined])
    certain &= rows.before != 0
    return certain if certain.any() else None


def _warn_if_small_weights_rise(step: Trimming) -> None:
    raised = (step.weights > 1.25 * step.before) & (step.weights > step.lower) & (step.before > 0)
    if raised.any():
        most = (step.weights[raised] / step.before[raised]).max()
        warn(
            f"To keep the sum of the weights, trimming raises {plural(raised.sum(), 'weight')} by "
            f"over a quarter, and up to {most:.3g} times. If small weights go with large units, "
            "that biases totals. Pass by= to trim among like units only."
        )


def trim(sample: Sample, lower: Any, upper: Any, by: Any) -> pd.DataFrame:
    rows = WeightedRows(sample, "trim")
    given = {"at least": lower, "at most": upper}
    bounds = [bound for bound in given.values() if bound is not None]
    if not bounds or not all(is_number(b) and b >= 0 for b in bounds) or bounds[0] > bounds[-1]:
        raise SurveyError(
            "trim takes lower=, upper= or both: weights of 0 or more, the lower first."
        )
    classes = rows.classes_of("by", by)
    limits = " and ".join(f"{side} {b:,.6g}" for side, b in given.items() if b is not None)
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    step = with_new_weights(
        Trimming(
            f"trimming to {limits}{classes.within}",
            rows.before,
            rows.before,
            Regressors(rows.to_record(classes.codes), classes.count),
            classes.names,
            float(lower),
            float(upper),
            _take_all(rows),
        )
    )
    # Multiplying by a ratio leaves a clipped weight a hair from its bound.
    for bound in bounds:
        step.weights[np.isclose(step.weights, bound, rtol=1e-15, atol=0)] = bound
    _warn_if_small_weights_rise(step)
    return rows.with_steps(step)
