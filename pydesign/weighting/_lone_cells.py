"""Cells of a weighting step that rest on a single sampled unit.

A step's regression fits such a cell exactly, so its residual is 0 and the variance would miss all
its variation. The weights are left as they are. For the variance, the cell is collapsed with the
rest of the sample, which is conservative: the fitted value of its rows is the sample's mean, and
in a replicate they keep the adjustment that the sample gave them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._matrices import Matrix, dense, one_per_column, sparse
from pydesign.variance._regression import Regressors
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor, refuse_too_many

_GLANCE = 4096  # rows


def rest_on_one_unit(cell: Ints, cells: int, unit: Ints) -> Bools:
    """By cell: whether it has rows, and all of them lie in one unit."""

    def among(rows: slice) -> tuple[Bools, Bools]:
        any_unit = np.full(cells, -1)
        any_unit[cell[rows]] = unit[rows]
        return any_unit >= 0, sums(cell[rows], any_unit[cell[rows]] != unit[rows], cells) > 0

    # Nearly always, a few of the rows show every cell to have several units.
    if among(slice(None, None, 1 + len(cell) // _GLANCE))[1].all():
        return np.zeros(cells, dtype=bool)
    filled, several = among(slice(None))
    return filled & ~several


def _sum(z: Influence, factor: Floats) -> Floats:
    """Σ factor × z, for each statistic."""
    return dense(z.unscaled_totals(Grouping(np.zeros(len(factor), dtype=int), 1), factor))[0]


@dataclass(frozen=True, eq=False)
class LoneCells:
    rows: Bools  # those that lie in such a cell
    before: Floats
    weights: Floats

    # ----- linearising

    def concern(self, z: Influence, residuals: Influence) -> Floats:
        """1 for each statistic whose residuals must be mended, and else 0.

        It must use a lone row. And if every other row is fitted exactly too, it is a total that
        the step meets, which has no error.
        """
        uses = _sum(z.pattern(), self.rows.astype(float)) > 0
        if not self.weights[~self.rows].any():
            return uses.astype(float)
        # A fixed random sum shows residuals of 0 without the cancelling that squares would bring.
        probe = np.random.default_rng(0).standard_normal(len(self.rows))
        return 1.0 * uses * (np.abs(_sum(residuals, probe)) > 1e-11 * np.abs(_sum(z, probe)))

    def collapsing(
        self, z: Influence, residuals: Influence, regressors: Regressors, slopes: Matrix
    ) -> Callable[[Influence, Floats, Floats], Influence]:
        """A function that puts load × the mean of z/w′ in place of fit × x′slopes, in lone rows."""
        concern, mass = self.concern(z, residuals), self.before * (self.weights != 0)
        mean = _sum(z, divide(mass, self.weights)) / mass.sum()
        slopes = sparse(slopes @ one_per_column(concern, np.arange(z.size), z.size))
        constant = Regressors(np.zeros(len(mass), dtype=int), 1)

        def collapsed(fitted: Influence, fit: Floats, load: Floats) -> Influence:
            unfitted = fitted.plus(regressors.columns(fit * self.rows), slopes)
            return unfitted.plus(
                constant.columns(load * self.rows), sparse(-(mean * concern)[None])
            )

        return collapsed

    # ----- over replicates

    def pinned(self, replicates: ReplicateWeights) -> ReplicateWeights:
        """The replicates, with the sample's own weights in the lone rows."""
        factors = []
        for matrix, group in replicates.factors:
            group = np.arange(len(matrix)) if group is None else group
            with_ones = np.vstack([matrix, np.ones(replicates.count)])
            factors.append(WeightFactor(with_ones, np.where(self.rows, len(matrix), group)))
        base = np.where(self.rows, self.before, 1.0 if replicates.base is None else replicates.base)
        return replace(replicates, factors=tuple(factors), base=base)

    def released(
        self, redone: ReplicateWeights, earlier: ReplicateWeights, sums_due: Floats
    ) -> ReplicateWeights:
        """Let the lone rows vary as they did `earlier`, and the others make up each sum."""
        lone = np.flatnonzero(self.rows)
        refuse_too_many(len(lone), redone.count)
        place = np.where(self.rows, np.cumsum(self.rows) - 1, len(lone))
        ratios = divide(earlier.weights(lone), self.before[lone, None])
        varied = redone.times(WeightFactor(np.vstack([ratios, np.ones(redone.count)]), place))
        has_others = self.weights[~self.rows].any()
        is_fixed = 1 * self.rows * has_others
        free, fixed = varied.by_cell(is_fixed, 2)
        making_up = np.vstack([divide(sums_due - fixed, free, 1.0), np.ones(redone.count)])
        return varied.times(WeightFactor(making_up, is_fixed))


def sums_of(replicates: ReplicateWeights) -> Floats:
    return replicates.by_cell(np.zeros(replicates.rows, dtype=int), 1)[0]
