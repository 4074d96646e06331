"""Weighting steps, and how each changes a statistic's linearised values."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign.variance._tables import Table, dense, sparse, tabulate


def gram(x: Table, weights: Floats) -> Floats:
    return dense(x.T @ x.multiply(weights[:, None]))


def inverse(matrix: Floats) -> Floats:
    """A generalised inverse of a cross-product matrix, whatever the units of its variables."""
    scale = divide(1.0, np.sqrt(np.abs(np.diag(matrix))))
    both = np.outer(scale, scale)
    return np.linalg.pinv(matrix * both, rcond=1e-12, hermitian=True) * both


@dataclass(frozen=True, eq=False)
class Step:
    """A change of weights. It turns z into z − left · x'B, for a regression B of z on x."""

    kind: str  # "calibrate", "nonresponse" or "trim"
    words: str
    before: Floats
    after: Floats
    cell: Ints  # by row; the rows of a cell have the same x
    cells: int
    x: Table | None = None  # cells × variables, sparse; None: the cells' own indicators
    options: dict[str, Any] = field(default_factory=dict)  # what it takes to do the step again

    @cached_property
    def left(self) -> Floats:
        return self.after if self.kind == "calibrate" else self.after - self.before

    @cached_property
    def _regression_weights(self) -> Floats:
        if self.kind == "trim":
            free = (self.after > self.options["lower"]) & (self.after < self.options["upper"])
            return (free & (self.after != 0)).astype(float)
        return self.before * (self.after != 0) if self.kind == "calibrate" else self.after

    @cached_property
    def right(self) -> Floats:
        return divide(self._regression_weights, self.after)

    @cached_property
    def _inverse(self) -> Floats:
        mass = sums(self.cell, self._regression_weights, self.cells)
        return divide(1.0, mass) if self.x is None else inverse(gram(self.x, mass))

    def solve(self, products: Table) -> Table:
        """B, from the totals of x · right · z."""
        if self.x is not None:
            return sparse(self._inverse @ dense(products))
        return sparse(sparse(products).multiply(self._inverse[:, None]))

    def totals(self, weights: Floats, group: Ints | None, count: int) -> Table:
        """The weighted totals of x by group."""
        table = tabulate(
            weights, np.arange(count) if group is None else group, self.cell, (count, self.cells)
        )
        return table if self.x is None else table @ self.x
