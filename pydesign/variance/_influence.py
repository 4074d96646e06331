"""A statistic's influence: its derivative in each row's weight.

To first order a statistic varies as the total of weight × influence does, so that is all that
the engine needs of it. For many statistics at once the rows × statistics matrix is too large to
hold. It is kept as

    [columns | columns | …] @ jacobian * scale

in which each block of columns is sparse or narrow. Domain means are one block with a single
entry in each row, and a contrast or a calibration only adds to the Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import block_diag, coo_array

from pydesign._arrays import Bools, Floats, Ints, indicator, indicator_pattern, sums
from pydesign._coded_matrix import CodedMatrix
from pydesign.variance._matrices import (
    Matrix,
    dense,
    fits_densely,
    identity,
    is_dense,
    one_per_column,
    scale_rows,
    side_by_side,
    sparse,
    stacked,
    tabulate,
)

_FEW_ROWS = 10_000


def compose(outer: Ints | None, inner: Ints | None) -> Ints | None:
    """outer[inner], where None stands for 0, 1, 2, ..."""
    if outer is None or inner is None:
        return inner if outer is None else outer
    return outer[inner]


@dataclass(frozen=True, eq=False)
class Grouping:
    """The rows of a sample, sorted into `count` groups. Without `group`, each row is one."""

    group: Ints | None
    count: int

    @property
    def codes(self) -> Ints:
        return np.arange(self.count) if self.group is None else self.group

    @cached_property
    def _matrix(self) -> Matrix:
        """Stored as coordinates, whose product with a vector is a single loop."""
        group, pointer = indicator_pattern(self.codes, self.count)
        ones = np.broadcast_to(1.0, len(group))
        return coo_array((ones, (group, pointer[:-1])), (self.count, len(group)))

    def _summing(self, weights: Floats) -> Matrix:
        """The groups × rows matrix of these weights. A shallow copy skips SciPy's checks."""
        matrix = copy(self._matrix)
        matrix.data = weights
        return matrix

    def weighted_sums(self, weights: Floats, values: Floats) -> Floats:
        """Σ weight × value by group, in one pass and without an array of the products."""
        if self.group is None:
            return weights * values
        if len(values) and values.strides == (0,):  # one number, broadcast
            return sums(self.group, weights, self.count) * values[0]
        if len(values) <= _FEW_ROWS:
            return sums(self.group, weights * values, self.count)
        return np.reshape(self._summing(weights) @ values, self.count)  # one group gives a scalar


@dataclass(frozen=True, eq=False)
class InfluenceColumns:
    """A block of columns. Row `rows[i]` holds `values[i]` in column `column[i]`, and 0 elsewhere.

    Given a matrix `x`, it holds `values[i]` times a row of that: row `column[i]`, or else row i.
    """

    values: Floats
    rows: Ints | None = None  # of the sample; None: all, in order
    column: Ints | None = None
    count: int = 1  # the number of values that `column` can take
    x: Matrix | None = None
    # A ratio-type estimator gives totals, and leaves a count to Horvitz and Thompson's weights.
    is_plain_count: bool = False
    weights: Floats | None = None  # by row of the sample: a factor that is not yet multiplied in
    # A weighting step's columns serve every statistic, so their totals are worth keeping.
    remembered: WeakKeyDictionary[Grouping, Matrix] | None = None
    # Blocks with the same rows and columns share the work of crossing those with a grouping.
    cells: WeakKeyDictionary[Grouping, Grouping] | None = None
    gaps: Ints | None = None  # places of rows that are listed with the value 0, and not in use

    @property
    def width(self) -> int:
        return self.count if self.x is None else self.x.shape[1]

    @property
    def is_regression(self) -> bool:
        """Whether each row holds a multiple of its own row of a model matrix, as scores do."""
        plain = type(self) in (InfluenceColumns, LazyColumns)
        return plain and self.column is None and isinstance(self.x, np.ndarray | CodedMatrix)

    def times(self, jacobian: Floats) -> InfluenceColumns:
        """These columns @ `jacobian`, for a block that has a matrix `x`."""
        assert self.x is not None
        return replace(self, x=self.x @ jacobian, remembered=None)

    def _weighted_values(self, weights: Floats | None) -> Floats:
        if weights is None:
            return self.values
        return self.values * (weights if self.rows is None else weights[self.rows])

    def totals(self, grouping: Grouping, factor: Floats | None = None) -> Matrix:
        """The groups × columns table of totals, after multiplying each row by its `factor`."""
        if factor is not None:
            weights = factor if self.weights is None else factor * self.weights
            return self._totals(grouping, weights)
        if self.remembered is None:
            return self._totals(grouping, self.weights)
        if grouping not in self.remembered:
            self.remembered[grouping] = self._totals(grouping, self.weights)
        return self.remembered[grouping]

    def products(self, x: Matrix, grouping: Grouping, factor: Floats) -> Matrix:
        """x′ @ `totals`, for a groups × variables matrix."""
        return x.T @ self.totals(grouping, factor)

    def _crossed(self, grouping: Grouping) -> Grouping | None:
        """Each row's cell in the groups × columns table, if that table is dense."""
        shape = grouping.count, self.count
        if (
            self.cells is None
            or grouping.group is None
            or not fits_densely(shape, len(self.values))
        ):
            return None
        if grouping not in self.cells:
            cell = grouping.group if self.rows is None else grouping.group[self.rows]
            if self.column is not None:
                cell = cell.astype(np.int32)
                cell *= self.count
                np.add(cell, self.column, out=cell, casting="unsafe")
            self.cells[grouping] = Grouping(cell, grouping.count * self.count)
        return self.cells[grouping]

    def _totals(self, grouping: Grouping, weights: Floats | None) -> Matrix:
        single = self.x is None and self.count == 1
        if single and self.rows is None and weights is not None:
            return grouping.weighted_sums(weights, self.values)[:, None]
        if self.x is None and weights is not None and (cells := self._crossed(grouping)):
            weights = weights if self.rows is None else weights[self.rows]
            return cells.weighted_sums(weights, self.values).reshape(grouping.count, self.count)
        values, group = self._weighted_values(weights), compose(grouping.group, self.rows)
        if single:
            return (values if group is None else sums(group, values, grouping.count))[:, None]
        if self.column is None and self.x is not None:
            return row_totals(self.x, values, group, grouping.count)
        column = np.zeros(len(values), dtype=int) if self.column is None else self.column
        group = np.arange(grouping.count) if group is None else group
        table = tabulate(values, group, column, (grouping.count, self.count))
        return table if self.x is None else table @ self.x

    def moved(self, place: Ints) -> InfluenceColumns:
        """The same columns in a larger table, where row i has become row place[i]."""
        values, rows = self._weighted_values(self.weights), compose(place, self.rows)
        return replace(self, values=values, rows=rows, weights=None, remembered=None, cells=None)

    def pattern(self) -> InfluenceColumns:
        """Columns that are positive in every row that these list, and that has weight."""
        ones = np.ones(len(self.values))
        if self.gaps is not None:
            ones[self.gaps] = 0
        return replace(
            self,
            values=ones,
            x=None if self.x is None else abs(self.x),
            weights=None if self.weights is None else np.abs(self.weights),
            remembered=None,
        )


def row_totals(x: Matrix, values: Floats, group: Ints | None, count: int) -> Matrix:
    """The totals by group of values[i] × row i of x."""
    if isinstance(x, CodedMatrix):
        table = x.totals(values, np.arange(count) if group is None else group, count)
        return dense(table) if fits_densely(table.shape, table.nnz) else table
    if group is None:
        return scale_rows(x, values)
    if is_dense(x) and 8 * len(values) < count:  # a small domain's model leaves most groups empty
        places = np.repeat(group, x.shape[1]), np.tile(np.arange(x.shape[1]), len(values))
        return coo_array(((x * values[:, None]).ravel(), places), (count, x.shape[1]))
    summing = indicator(group, count, values)
    if is_dense(x) and not x.flags.c_contiguous:  # the product would copy it
        return np.column_stack([summing @ column for column in x.T])
    return summing @ x


@dataclass(frozen=True, eq=False)
class Influence:
    """The influence values of `len(scale)` statistics."""

    columns: Sequence[InfluenceColumns]
    scale: Floats
    jacobian: Matrix | None = None  # None: each column is a statistic

    @property
    def size(self) -> int:
        return len(self.scale)

    def influence(self) -> Influence:
        return self

    @property
    def unscaled_jacobian(self) -> Matrix:
        return identity(self.size) if self.jacobian is None else sparse(self.jacobian)

    @property
    def full_jacobian(self) -> Matrix:
        scaling = one_per_column(self.scale, np.arange(self.size), self.size)
        return sparse(scaling if self.jacobian is None else sparse(self.jacobian) @ scaling)

    @property
    def plain_counts(self) -> Bools:
        flags = [block.is_plain_count for block in self.columns]
        return np.repeat(flags, [block.width for block in self.columns])

    def times(self, jacobian: Matrix) -> Influence:
        """The influence of functions of these statistics, which have this Jacobian."""
        return Influence(self.columns, np.ones(jacobian.shape[1]), self.full_jacobian @ jacobian)

    def _by_block(self, jacobian: Matrix) -> Iterator[tuple[InfluenceColumns, Matrix]]:
        """Each block, with its own rows of a Jacobian."""
        first = 0
        for block in self.columns:
            yield block, jacobian[first : first + block.width]
            first += block.width

    def narrowed(self, statistics: Ints) -> Influence:
        """Some of the statistics. A wider regression's block keeps just a column for each."""
        columns, parts, count = [], [], len(statistics)
        for block, own in self._by_block(self.unscaled_jacobian[:, statistics]):
            if block.is_regression and block.width >= count:
                block, own = block.times(dense(own)), identity(count)
                if len(self.columns) == 1:
                    return Influence([block], self.scale[statistics])
            columns.append(block)
            parts.append(own)
        return Influence(columns, self.scale[statistics], stacked(parts))

    def weighted(self, weights: Floats, plain_weights: Floats | None = None) -> Influence:
        """z = weight × influence."""
        columns = [
            replace(block, weights=plain_weights if block.is_plain_count else weights)
            for block in self.columns
        ]
        return replace(self, columns=columns)

    def totals(self, grouping: Grouping, factor: Floats | None = None) -> Matrix:
        """The columns' totals by group. The Jacobian and the scale are still to be applied."""
        return side_by_side([block.totals(grouping, factor) for block in self.columns])

    def products(self, x: Matrix, grouping: Grouping, factor: Floats) -> Matrix:
        return side_by_side([block.products(x, grouping, factor) for block in self.columns])

    def unscaled_totals(self, grouping: Grouping, factor: Floats | None = None) -> Matrix:
        table = self.totals(grouping, factor)
        return table if self.jacobian is None else table @ self.jacobian

    def totals_by_block(self, grouping: Grouping) -> Floats:
        """`unscaled_totals` as a dense table, without holding the totals of all the columns."""
        table = np.zeros((grouping.count, self.size))
        for block, own in self._by_block(self.unscaled_jacobian):
            if type(block) is InfluenceColumns and is_dense(block.x):
                table += dense(block.times(dense(own)).totals(grouping))
            else:
                table += dense(block.totals(grouping) @ own)
        return table

    def sparse_totals(self, grouping: Grouping) -> Matrix | None:
        """`unscaled_totals` as a sparse table, unless the Jacobian would fill it.

        It does not if each column enters about one statistic, as after weighting within domains.
        """
        parts = list(self._by_block(self.unscaled_jacobian))
        if any(own.nnz > 2 * block.width for block, own in parts):
            return None
        return reduce(add, (sparse(block.totals(grouping)) @ own for block, own in parts))

    def plus(self, block: InfluenceColumns, coefficients: Matrix) -> Influence:
        """Add `block` @ `coefficients`, which like the Jacobian come before the scale."""
        jacobian = stacked([self.unscaled_jacobian, coefficients])
        return Influence([*self.columns, block], self.scale, jacobian)

    def moved(self, place: Ints | None) -> Influence:
        if place is None:
            return self
        return replace(self, columns=[block.moved(place) for block in self.columns])

    def pattern(self) -> Influence:
        """Values that are positive in the rows that each statistic depends on, and else 0."""
        jacobian = None if self.jacobian is None else abs(self.jacobian)
        return Influence([block.pattern() for block in self.columns], np.ones(self.size), jacobian)


def together(influences: Sequence[Influence]) -> Influence:
    """The influence of all these statistics, one after another."""
    if len(influences) == 1:
        return influences[0]
    columns = [block for each in influences for block in each.columns]
    scale = np.concatenate([each.scale for each in influences])
    if all(each.jacobian is None for each in influences):
        return Influence(columns, scale)
    return Influence(columns, scale, sparse(block_diag([e.unscaled_jacobian for e in influences])))


# ----- influence values that are worked out a piece at a time, so that they are never all held


@dataclass(frozen=True, eq=False, kw_only=True)
class LazyColumns(InfluenceColumns):
    """`pieces` blocks side by side. Block k is this one, with its values times `piece(k)`."""

    piece: Callable[[int], Floats]
    pieces: int

    @property
    def width(self) -> int:
        return self.pieces * super().width

    def _block(self, place: int) -> InfluenceColumns:
        values = self.values * self.piece(place)
        return InfluenceColumns(values, self.rows, self.column, self.count, self.x)

    def times(self, jacobian: Floats) -> InfluenceColumns:
        ones = np.broadcast_to(1.0, len(self.values))
        return InfluenceColumns(ones, self.rows, x=_times(self, jacobian), weights=self.weights)

    def _totals(self, grouping: Grouping, weights: Floats | None) -> Matrix:
        return side_by_side([self._block(k).totals(grouping, weights) for k in range(self.pieces)])

    def pattern(self) -> InfluenceColumns:
        return replace(super().pattern(), piece=_everywhere)  # type: ignore[call-arg]


def _everywhere(place: int) -> Floats:
    return np.ones(1)


def _times(block: InfluenceColumns, jacobian: Floats) -> Floats:
    """The block @ `jacobian`, as a dense matrix of the block's own rows."""
    if isinstance(block, LazyColumns):
        parts = enumerate(np.split(jacobian, block.pieces))
        return reduce(np.add, (_times(block._block(place), part) for place, part in parts))
    by_column = jacobian if block.x is None else block.x @ jacobian
    return (by_column if block.column is None else by_column[block.column]) * block.values[:, None]


def by_row(influence: Influence) -> Floats:
    """A model's influence as a table of its own rows × statistics, with the Jacobian applied."""
    ends = np.cumsum([block.width for block in influence.columns])
    parts = np.split(dense(influence.full_jacobian), ends[:-1])
    return reduce(np.add, map(_times, influence.columns, parts))
