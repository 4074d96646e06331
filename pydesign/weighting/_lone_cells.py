"""Lone cells: those of a weighting step that rest on a single sampled unit.

A step's regression fits such a cell exactly, so its residual is 0 and the variance would miss all
its variation. The weights are left as they are. For the variance, the cell is collapsed with the
rest of the sample, which is conservative:

- In linearising, the fitted value of its rows is the sample's mean of y = z/w′, in place of x′B.
- In a replicate, its rows keep the adjustment that the sample gave them. The step is repeated with
  their weights held at the sample's; then they vary again, and the other rows make up the sum.

Where a step keeps the total of a size s, the mean is s × Σ wy / Σ ws, and the sum is Σ ws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._limits import CACHED_ROWS
from pydesign._spool import stacked_replicates
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._matrices import Matrix, dense, one_per_column, sparse
from pydesign.variance._regression import Regressors
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor


def rest_on_one_unit(cell: Ints, cells: int, unit: Ints) -> Bools:
    """By cell: whether it has rows, and all of them lie in one unit."""

    def units_in_cells(step: int) -> Ints:
        """0, 1, or 2 for several, among every `step`-th row."""
        own_cell, own_unit, any_unit = cell[::step], unit[::step], np.full(cells, -1)
        any_unit[own_cell] = own_unit
        return 1 * (any_unit >= 0) + (sums(own_cell, any_unit[own_cell] != own_unit, cells) > 0)

    # In a large file, a few of the rows nearly always show every cell to have several units.
    step = 1 + len(cell) // CACHED_ROWS
    units = units_in_cells(step)
    return (units if step == 1 or (units == 2).all() else units_in_cells(1)) == 1


def weight_sums(replicates: ReplicateWeights, size: Floats | None = None) -> Floats:
    """The sum of the weights in each replicate, or of weight × `size`."""
    return replicates.by_cell(np.zeros(replicates.rows, dtype=int), 1, size)[0]


def _sum(z: Influence, factor: Floats) -> Floats:
    """Σ factor × z, for each statistic."""
    return dense(z.unscaled_totals(Grouping(np.zeros(len(factor), dtype=int), 1), factor))[0]


class CollapsedFit(NamedTuple):
    """The step's fit and the mean that replaces it. Both are 0 for a statistic that is left be."""

    rows: Bools  # those of the lone cells
    regressors: Regressors
    slopes: Matrix  # B, with a column for each statistic
    mean: Floats  # of y, by statistic

    def mend(self, residuals: Influence, fit_weight: Floats, mean_weight: Floats) -> Influence:
        """In the lone rows, turn z − fit_weight × x′B into z − mean_weight × mean."""
        constant = Regressors(np.zeros(len(self.rows), dtype=int), 1)
        z = residuals.plus(self.regressors.columns(fit_weight * self.rows), self.slopes)
        return z.plus(constant.columns(mean_weight * self.rows), sparse(-self.mean[None]))


@dataclass(frozen=True, eq=False)
class LoneCells:
    """The rows of a step's lone cells, with every row's weight before and after the step."""

    rows: Bools
    before: Floats
    weights: Floats
    size: Floats | None = None  # by row, if the step keeps its total in place of the count

    @property
    def _has_other_rows(self) -> bool:
        return bool(self.weights[~self.rows].any())

    # ----- linearising

    def _affects(self, z: Influence, residuals: Influence) -> Bools:
        """By statistic: whether it uses a lone row, and is not a total that the step meets.

        Such a total has no error, and shows by residuals of 0 in all the other rows too.
        """
        uses = _sum(z.pattern(), self.rows.astype(float)) > 0
        if not self._has_other_rows:
            return uses
        # A fixed random sum shows residuals of 0 without the cancelling that squares would bring.
        probe = np.random.default_rng(0).standard_normal(len(self.rows))
        return uses & (np.abs(_sum(residuals, probe)) > 1e-11 * np.abs(_sum(z, probe)))

    def collapsed_fit(
        self, z: Influence, residuals: Influence, regressors: Regressors, slopes: Matrix
    ) -> CollapsedFit:
        """From the step's regression of z on `regressors`, with its slopes and residuals."""
        affected = self._affects(z, residuals).astype(float)
        mass = self.before * (self.weights != 0)
        total = mass.sum() if self.size is None else (mass * self.size).sum()
        mean = _sum(z, divide(mass, self.weights)) / total
        slopes = sparse(slopes @ one_per_column(affected, np.arange(z.size), z.size))
        return CollapsedFit(self.rows, regressors, slopes, mean * affected)

    # ----- over replicates

    def pinned(self, replicates: ReplicateWeights) -> ReplicateWeights:
        """The replicates, with the sample's own weights in the lone rows."""
        factors, ones = [], np.ones((1, replicates.count))
        for matrix, group in replicates.factors:
            group = np.arange(len(matrix)) if group is None else group
            with_ones = stacked_replicates([matrix, ones], replicates.count, matrix.dtype)
            factors.append(WeightFactor(with_ones, np.where(self.rows, len(matrix), group)))
        base = np.where(self.rows, self.before, 1.0 if replicates.base is None else replicates.base)
        return replace(replicates, factors=tuple(factors), base=base)

    def released(
        self, adjusted: ReplicateWeights, earlier: ReplicateWeights, sums_due: Floats
    ) -> ReplicateWeights:
        """Replicates that were `adjusted` while pinned, with the lone rows varying as `earlier`.

        The other rows are scaled so that each replicate's weights add up to `sums_due`. If there
        are no others, all are scaled.
        """
        assert adjusted.base is not None
        unpinned = divide(1.0 if earlier.base is None else earlier.base, self.before)
        varied = replace(
            adjusted,
            factors=(*earlier.factors, *adjusted.factors[len(earlier.factors) :]),
            base=adjusted.base * np.where(self.rows, unpinned, 1.0),
        )
        is_kept = (self.rows & self._has_other_rows).astype(int)
        to_scale, kept = varied.by_cell(is_kept, 2, self.size)
        scale = divide(sums_due - kept, to_scale, 1.0)
        return varied.times(WeightFactor(np.vstack([scale, np.ones(adjusted.count)]), is_kept))
