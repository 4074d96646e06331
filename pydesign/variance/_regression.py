"""The regressors of a weighting step, and the regression of z on them.

Most steps are linearised by taking a fitted value from z. The regressors are kept by *cell*, a set
of rows that are alike in all of them, so that raking a million rows works on a few hundred cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.csgraph import connected_components

from pydesign._arrays import Floats, Ints, divide, runs, starts, sums
from pydesign.variance._history import PickledByFields
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._matrices import (
    Matrix,
    dense,
    entries,
    from_entries,
    is_dense,
    product,
    scale_rows,
    sparse,
)

_MOST_PAIRS = 20_000_000
_FEW_VARIABLES = 50


def _unit_diagonal(matrices: Floats) -> tuple[Floats, Floats]:
    """Cross-product matrices freed from their variables' units, and the scale that did it."""
    scale = divide(1.0, np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))))
    return matrices * scale[..., :, None] * scale[..., None, :], scale


def inverse(matrices: Floats) -> Floats:
    """Generalised inverses of cross-product matrices."""
    scaled, scale = _unit_diagonal(matrices)
    inverted = np.linalg.pinv(scaled, 1e-12, hermitian=True)
    return inverted * scale[..., :, None] * scale[..., None, :]


def _inverse_by_blocks(matrix: Matrix) -> Matrix:
    """The inverse of each set of variables that share no cell with the rest, such as a state's.

    Inverted together, they would be joined by rounding errors, and no coefficient would be 0.
    """
    block = connected_components(matrix != 0, directed=False)[1]
    sizes, order, found = np.bincount(block), np.argsort(block, kind="stable"), []
    for size in np.unique(sizes):
        own = order[starts(sizes)[sizes == size, None] + np.arange(size)]
        own = own.astype(np.int32)  # the entries' places take more room than their values
        row, column = np.repeat(own, size), np.tile(own, size).ravel()
        blocks = np.reshape(dense(matrix[row, column]), (-1, size, size))
        found.append((inverse(blocks).ravel(), row, column))
    values, row, column = map(np.concatenate, zip(*found, strict=True))
    return from_entries(values, row, column, matrix.shape)


def solve(matrices: Floats, right: Floats) -> Floats:
    """For Newton's method. A tiny ridge stands in for a generalised inverse, and is far quicker.

    The matrices are overwritten.
    """
    each = np.arange(matrices.shape[-1])
    scale = divide(1.0, np.sqrt(np.abs(matrices[..., each, each])))
    matrices *= scale[..., :, None]
    matrices *= scale[..., None, :]
    matrices[..., each, each] += 1e-12
    return scale * np.linalg.solve(matrices, (scale * right)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Regressors(PickledByFields):
    cell: Ints | None  # by row; None: each row is one
    cells: int
    x: Matrix | None = None  # cells × variables; None: the cells' own indicators
    # With several domains, the variables fall into as many equal runs, and a cell uses one run.
    domains: int = 1

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.cell, self.cells)

    def of_rows(self, by_cell: Floats) -> Floats:
        return by_cell if self.cell is None else by_cell[self.cell]

    def by_cell(self, by_row: Floats) -> Floats:
        return by_row if self.cell is None else sums(self.cell, by_row, self.cells)

    @property
    def width(self) -> int:
        """Variables in each domain."""
        assert self.x is not None
        return self.x.shape[1] // self.domains

    @cached_property
    def _pair_products(self) -> Matrix | None:
        """x_j x_k by cell, with a column for each entry of the domains' matrices."""
        values, cell, column = entries(self.x)
        length = np.bincount(cell, minlength=self.cells)
        if (length**2).sum() > _MOST_PAIRS:
            return None
        first = np.repeat(np.arange(len(cell)), length[cell])
        second = runs((np.cumsum(length) - length)[cell], length[cell])
        entry = column[first].astype(int) * self.width + column[second] % self.width
        shape = (self.domains * self.width**2, self.cells)
        return from_entries(values[first] * values[second], entry, cell[first], shape)

    def _cross_products(self, mass: Floats) -> Floats:
        assert self.x is not None
        product = self.x.T @ scale_rows(self.x, mass)
        if self.domains == 1:
            return dense(product)[None]
        values, row, column = entries(product)
        blocks = np.zeros((self.domains, self.width, self.width))
        blocks[row // self.width, row % self.width, column % self.width] = values
        return blocks

    def cross_products(self, mass: Floats) -> Floats:
        """Σ mass x x′, of shape (sets, domains, width, width), for cells × sets of `mass`."""
        sets = mass.shape[1]
        if sets > 1 and not is_dense(self.x) and self._pair_products is not None:
            flat = self._pair_products @ mass
            return np.ascontiguousarray(flat.T).reshape(sets, self.domains, self.width, self.width)
        return np.array([self._cross_products(column) for column in mass.T])

    def newton_direction(self, mass: Floats, gap: Floats) -> Floats:
        """(Σ mass x x′)⁻¹ gap, for each column of `mass` and of `gap`."""
        right = gap.T.reshape(-1, self.domains, self.width)
        return solve(self.cross_products(mass), right).reshape(len(right), -1).T

    def columns(self, weights: Floats) -> InfluenceColumns:
        """weight × x, as a block of influence values."""
        ones = np.broadcast_to(1.0, len(weights))
        return InfluenceColumns(
            ones, None, self.cell, self.cells, self.x, False, weights, WeakKeyDictionary()
        )


@dataclass(frozen=True, eq=False)
class Regression:
    """B = (Σ mass x x′)⁻¹ Σ factor x z."""

    regressors: Regressors
    mass: Floats  # by row
    factor: Floats  # by row

    @cached_property
    def _inverse(self) -> Matrix:
        regressors, mass = self.regressors, self.regressors.by_cell(self.mass)
        if regressors.x is None:
            return divide(1.0, mass)
        products = regressors.x.T @ scale_rows(regressors.x, mass)
        if products.shape[0] <= _FEW_VARIABLES and regressors.domains == 1:
            return inverse(dense(products))
        return _inverse_by_blocks(sparse(products))

    def coefficients(self, z: Influence) -> Matrix:
        """Variables × statistics, before the statistics' scale."""
        x, cells = self.regressors.x, self.regressors.grouping
        products = z.totals(cells, self.factor) if x is None else z.products(x, cells, self.factor)
        if z.jacobian is not None:
            products = products @ z.jacobian
        return sparse(
            scale_rows(products, self._inverse) if x is None else product(self._inverse, products)
        )
