"""Calibration: change the weights as little as will meet known totals (Deville and Särndal 1992).

Each weight is multiplied by g(x′λ), where g depends on the method, and Newton's method finds the
λ for which Σ w g(x′λ) x meets the totals. Post-stratification and raking are special cases. All
replicates are solved together.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign.variance._history import Linearised
from pydesign.variance._influence import Influence
from pydesign.variance._regression import Regression, Regressors
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor
from pydesign.variance._steps import RegressionStep
from pydesign.weighting._lone_cells import LoneCells, sums_of
from pydesign.weighting._redoing import CannotAdjust, by_spans
from pydesign.weighting._rows import named

MOST_STEPS = 200
_PATIENCE = 30  # steps without progress, after which the totals are taken to be out of reach
_CLOSE, _CLOSE_ENOUGH = 1e-13, 1e-9
_FLAT = 1e-7  # the slope given to a ratio at its bound, so that the equations can still be solved


@dataclass(frozen=True, eq=False)
class Calibration(RegressionStep):
    targets: Floats
    names: list[str]  # by target
    method: str = "raking"
    lower: float = -np.inf  # bounds on new weight / old weight
    upper: float = np.inf
    limits: Floats | None = None  # of shape (2, cells): further bounds on each cell's ratio
    margins: tuple[tuple[Hashable, ...], ...] = ()  # the columns that each set of totals crosses
    lone: Bools | None = None  # by row: whether a total that it adds to rests on one unit
    # If the targets were given as shares: by row, the group whose sum of weights they share out.
    shared_out: Ints | None = None

    def fixes(self, columns: Collection[Hashable]) -> bool:
        # Raking on age and on sex fixes the totals of each, but not those of their table.
        return any(set(columns) <= set(margin) for margin in self.margins)

    def _ratio_and_slope(self, u: Floats) -> tuple[Floats, Floats]:
        low, high = self.lower, self.upper
        slope: Floats | float
        if self.method == "logit":
            rate = (high - low) / ((1 - low) * (high - 1))
            p = 1 / (1 + (high - 1) / (1 - low) * np.exp(-np.clip(rate * u, -40, 40)))
            free = low + (high - low) * p
            slope = np.maximum((high - low) * rate * p * (1 - p), 1e-12)
        elif self.method == "raking":
            free = slope = np.exp(np.clip(u, -200, 200))
        else:
            free, slope = 1 + u, 1.0
        ratio = np.clip(free, low, high) if np.isfinite([low, high]).any() else free
        if self.limits is not None:
            ratio = np.clip(ratio, *self.limits[:, :, None])
        if ratio is free:
            return ratio, np.broadcast_to(slope, u.shape)
        return ratio, np.where(ratio == free, slope, _FLAT)

    def _poststratified(self, mass: Floats) -> Floats:
        if (empty := mass <= 0).any():
            which = int(empty.any(axis=0).argmax())
            raise CannotAdjust(
                f"There is no weight to adjust in {named(self.names, empty[:, which])}. Join it "
                "to another cell.",
                which,
            )
        return self.targets[:, None] / mass

    def _solved(self, mass: Floats) -> Floats:
        """The ratios, by cell and set of weights."""
        x, targets = self.regressors.x, self.targets[:, None]
        assert x is not None
        size = np.abs(targets)
        if not size.all():
            size = np.where(size != 0, size, abs(x).T @ np.abs(mass))
        u = np.zeros(mass.shape)
        best = np.full(mass.shape[1], np.inf)
        since_best = 0
        ratio, slope = self._ratio_and_slope(u)
        for _ in range(MOST_STEPS):
            gap = targets - x.T @ (mass * ratio)
            worst = np.abs(divide(gap, size)).max(axis=0)
            settled = (worst <= _CLOSE) | ((worst <= _CLOSE_ENOUGH) & (worst > best / 2))
            since_best = 0 if (~settled & (worst < 0.999 * best)).any() else since_best + 1
            if settled.all() or since_best > _PATIENCE or not np.isfinite(worst).all():
                break
            best = np.minimum(best, worst)
            direction = self.regressors.newton_direction(mass * slope, gap) * ~settled
            promised = (direction * gap).sum(axis=0)
            u, ratio, slope = self._stepped(u, x @ direction, mass, ratio, promised)
        self._require_met(~(np.abs(gap) <= _CLOSE_ENOUGH * size))
        return ratio

    def _stepped(
        self, u: Floats, move: Floats, mass: Floats, ratio: Floats, promised: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Newton's method minimises a convex function. Halve any step that overshoots it."""
        length = np.ones(len(promised))
        while True:
            trial = u + length * move
            new_ratio, slope = self._ratio_and_slope(trial)
            overshoots = (mass * (new_ratio - ratio) * move).sum(axis=0) > 1.5 * promised
            overshoots &= length > 1e-12
            if not overshoots.any():
                return trial, new_ratio, slope
            length[overshoots] /= 2

    def _require_met(self, missed: Bools) -> None:
        if not missed.any():
            return
        remedy = "Check the totals, and that the sample has the combinations that they imply."
        if self.limits is not None:
            remedy = "Widen the limits, or check the totals."
        elif np.isfinite([self.lower, self.upper]).any():
            remedy = f"Widen the bounds ({self.lower:g}, {self.upper:g}), or check the totals."
        which = int(missed.any(axis=0).argmax())
        totals = named(self.names, missed[:, which])
        raise CannotAdjust(
            f"No weights were found that meet the totals of {totals}. {remedy}", which
        )

    def _ratios(self, replicates: ReplicateWeights) -> WeightFactor:
        regressors = self.regressors
        if self.shared_out is not None:  # each replicate has its own sum to share out
            own = replicates.by_cell(self.shared_out, self._groups.cells)
            due = self._groups.by_cell(self.before)[:, None]
            replicates = replicates.times(WeightFactor(divide(due, own), self.shared_out))
        solve = self._poststratified if regressors.x is None else self._solved
        work = 0 if regressors.x is None else regressors.domains * regressors.width**2

        def ratios(some: ReplicateWeights) -> Floats:
            with np.errstate(over="ignore", invalid="ignore"):
                return solve(some.by_cell(regressors.cell, regressors.cells))

        return WeightFactor(by_spans(replicates, regressors.cells, work, ratios), regressors.cell)

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        if self.lone is None:
            return replicates.times(self._ratios(replicates))
        lone = LoneCells(self.lone, self.before, self.weights)
        pinned = lone.pinned(replicates)
        redone = pinned.times(self._ratios(pinned))
        return lone.released(
            redone, replicates, sums_of(redone if self.shared_out is None else replicates)
        )

    @cached_property
    def _groups(self) -> Regressors:
        assert self.shared_out is not None
        return Regressors(self.shared_out, int(self.shared_out.max()) + 1)

    def linearise(self, z: Influence) -> Linearised:
        slopes = self._regression.coefficients(z)
        earlier = z.plus(self._fitted, -slopes)
        if self.lone is not None:
            lone = LoneCells(self.lone, self.before, self.weights)
            collapsed = lone.collapsing(z, earlier, self.regressors, slopes)
            earlier = collapsed(earlier, self.weights, self.weights)
        if self.shared_out is not None:  # the sum of the weights is still an estimate
            means = Regression(self._groups, self.weights, np.ones(len(self.weights)))
            earlier = earlier.plus(self._groups.columns(self.before), means.coefficients(z))
        return Linearised(earlier)
