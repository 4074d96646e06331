"""Influence values row by row, as a list of the entries that are not 0."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns, compose
from pydesign.variance._tables import entries, is_dense, sparse


@dataclass(frozen=True, eq=False)
class Entries:
    """Part of a table of rows × estimates, in which no cell is listed twice."""

    values: Floats
    rows: Ints | None  # None: all, in order
    column: Ints | None  # None: there is one estimate
    width: int

    @classmethod
    def of(cls, influence: Influence, rows: int) -> Entries:
        if (listed := _as_listed(influence)) is not None:
            return listed
        table = influence.totals(Grouping(None, rows))
        product = table @ influence.full_jacobian
        if is_dense(product) and influence.size == 1:
            return cls(product[:, 0], None, None, 1)
        values, row, column = entries(sparse(product))
        return cls(values, row, column.astype(int), influence.size)

    def having(self, values: Floats) -> Entries:
        return replace(self, values=values)

    def of_rows(self, by_row: Floats) -> Floats:
        return by_row if self.rows is None else by_row[self.rows]

    def of_columns(self, by_column: Floats) -> Floats:
        return by_column if self.column is None else by_column[self.column]

    def column_sums(self, values: Floats) -> Floats:
        if self.column is None:
            return np.array([values.sum()], dtype=float)
        return sums(self.column, values, self.width)

    def cells(self, units: Grouping) -> Ints:
        """Each entry's place in the flattened table of units × estimates."""
        unit = compose(units.codes, self.rows)
        assert unit is not None
        return unit if self.column is None else unit * self.width + self.column

    def totals(self, units: Grouping) -> Floats:
        found = sums(self.cells(units), self.values, units.count * self.width)
        return found.reshape(units.count, self.width)

    def kept_apart(self, units: Grouping) -> Influence:
        """The same values, with a column for each unit and estimate."""
        width = units.count * self.width
        block = InfluenceColumns(self.values, self.rows, self.cells(units), width)
        return Influence([block], np.ones(width))

    def squares_within(self, units: Grouping, rows_each: Floats) -> Floats:
        """Σ (value − its unit's mean)² over all of each unit's rows, those not listed too."""
        cell, shape = self.cells(units), (units.count, self.width)
        listed = np.bincount(cell, minlength=units.count * self.width)
        mean = divide(sums(cell, self.values, len(listed)), listed)
        deviations = self.values - mean[cell]
        among_listed = sums(cell, np.square(deviations, out=deviations), len(listed)).reshape(shape)
        listed, mean = listed.reshape(shape), mean.reshape(shape)
        return among_listed + listed * mean**2 * (1 - divide(listed, rows_each[:, None]))


def _as_listed(influence: Influence) -> Entries | None:
    """The entries as they stand, if the estimates are just one block's columns, in order."""
    block, *others = influence.columns
    if others or block.x is not None or block.count != influence.size:
        return None
    factor, source, estimate = entries(influence.full_jacobian)
    if len(factor) != block.count or (source != estimate).any():
        return None
    if block.rows is not None and not (np.diff(block.rows) > 0).all():
        return None
    listed = Entries(block.values, block.rows, block.column, block.count)
    if block.weights is not None:
        listed = listed.having(listed.values * listed.of_rows(block.weights))
    if (factor != 1).any():
        listed = listed.having(listed.values * listed.of_columns(factor))
    return listed
