"""Influence values as tables of members × statistics, for sums that are not quadratic forms.

A cube does not pass through a Jacobian, so the Jacobian is applied first, to some statistics at a
time. The members are sampling units or rows. A sparse table stays sparse: its empty cells in one
stratum all have the same centred value, and are summed together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pydesign._arrays import Bools, Floats, Ints, renumber, sums
from pydesign._limits import BLOCK_CELLS, CACHED_CELLS
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._matrices import (
    Matrix,
    dense,
    entries,
    fits_densely,
    from_entries,
    is_dense,
    side_by_side,
    sparse,
)

ByMember = Any  # an array, or one number for all

# Weighting spreads a thin residual from a domain over every member. It is left out for a domain
# with under this share of the rows, if there are so many members: it would cost domains × rows.
_SMALL_DOMAIN, _MANY_MEMBERS = 1 / 32, 1_000
# The whole sample's part in a difference from it is left out likewise, if it is this slight.
_SLIGHT = 0.002


class FullCells:
    """A dense table. Arrays by cell have its shape, and those by stratum a row for each."""

    def __init__(self, table: Floats, strata: Grouping) -> None:
        self.values, self._strata = table, strata

    def of_members(self, by_member: ByMember) -> Any:
        return by_member[:, None] if np.ndim(by_member) else by_member

    def of_columns(self, by_column: Floats) -> Floats:
        return by_column

    def of_strata(self, by_stratum: Floats) -> Floats:
        return by_stratum[:, None]

    def by_stratum(self, by_cell: Floats) -> Floats:
        return sums(self._strata.codes, by_cell, self._strata.count)

    def spread(self, by_stratum: Floats) -> Floats:
        return by_stratum if self._strata.count == 1 else by_stratum[self._strata.codes]

    def total(self, by_cell: Floats, by_member: ByMember) -> Floats:
        return np.full(len(by_cell), by_member) @ by_cell

    def total_of_strata(self, by_stratum: Floats) -> Floats:
        return np.einsum("ij->j", by_stratum)

    def ranges(self, by_cell: Floats) -> Floats:
        is_narrow = by_cell.shape[1] < 32  # NumPy is slow to run down short rows
        return np.ptp(np.asfortranarray(by_cell) if is_narrow else by_cell, axis=0)

    def over_empty(self, by_member: ByMember) -> Any:
        return 0.0


class SparseCells:
    """A sparse table. Arrays by stratum hold just the strata × columns that have an entry."""

    def __init__(self, table: Matrix, strata: Grouping) -> None:
        table = table.tocoo()
        self.values, self._member, self._column = table.data, table.row, table.col
        self._strata, self._width = strata, table.shape[1]
        key = self._column
        if strata.count > 1:
            key = strata.codes[self._member].astype(int) * self._width + key
        self._group, present = renumber(key, strata.count * self._width)
        self._stratum, self._group_column = np.divmod(present, self._width)

    def of_members(self, by_member: ByMember) -> Any:
        return by_member[self._member] if np.ndim(by_member) else by_member

    def of_columns(self, by_column: Floats) -> Floats:
        return by_column[self._column]

    def of_strata(self, by_stratum: Floats) -> Floats:
        return by_stratum[self._stratum]

    def by_stratum(self, by_cell: Floats) -> Floats:
        return sums(self._group, by_cell, len(self._stratum))

    def spread(self, by_stratum: Floats) -> Floats:
        return by_stratum[self._group]

    def total(self, by_cell: Floats, by_member: ByMember) -> Floats:
        """By column: the sum of the cells, each times its member's number."""
        return sums(self._column, by_cell * self.of_members(by_member), self._width)

    def ranges(self, by_cell: Floats) -> Floats:
        """By column: the greatest cell less the least, with an empty one among them."""
        greatest, least = np.zeros((2, self._width))
        np.maximum.at(greatest, self._column, by_cell)
        np.minimum.at(least, self._column, by_cell)
        return greatest - least

    def total_of_strata(self, by_stratum: Floats) -> Floats:
        return sums(self._group_column, by_stratum, self._width)

    @cached_property
    def _gaps(self) -> Floats:
        size = np.bincount(self._strata.codes, minlength=self._strata.count)
        return self.of_strata(size.astype(float)) - np.bincount(
            self._group, minlength=len(self._stratum)
        )

    def over_empty(self, by_member: ByMember) -> Any:
        """By stratum: the sum of a number for each member, over the cells that have no entry."""
        if not np.ndim(by_member):
            return by_member * self._gaps
        whole = self.of_strata(sums(self._strata.codes, by_member, self._strata.count))
        rest = whole - self.by_stratum(self.of_members(by_member))
        return np.where(rest > 1e-9 * whole, rest, 0.0)


Cells = FullCells | SparseCells


def cells_of(table: Matrix, strata: Grouping) -> Cells:
    return (FullCells if is_dense(table) else SparseCells)(table, strata)


def times_weights(block: InfluenceColumns, weights: Floats | None) -> Floats:
    """The block's values, each times the weight of its row."""
    if weights is None:
        return block.values
    return block.values * (weights if block.rows is None else weights[block.rows])


def _is_listed(block: InfluenceColumns, members: Grouping) -> bool:
    """Whether each row is a member, and the block's values are the entries of its table."""
    return members.group is None and type(block) is InfluenceColumns and block.x is None


def _block_table(block: InfluenceColumns, members: Grouping) -> Matrix:
    """A block's totals. Where each row is a member, a block of domains is its own sparse table."""
    if not _is_listed(block, members) or block.column is None or block.count == 1:
        return block.totals(members)
    rows = members.codes if block.rows is None else block.rows
    values = times_weights(block, block.weights)
    return coo_array((values, (rows, block.column)), (members.count, block.count))


def _column_sums(table: Matrix, of: Any) -> Floats:
    if is_dense(table):
        return np.einsum("ij->j", of(table))
    column = table.col if table.format == "coo" else sparse(table).indices
    return sums(column, of(table.data), table.shape[1])


def _absolute_cubes(values: Floats) -> Floats:
    cubes = np.abs(values)
    cubes *= values
    cubes *= values
    return cubes


@dataclass(frozen=True, eq=False)
class MemberTotals:
    """An influence's totals by member, before its scale."""

    influence: Influence
    members: Grouping
    own_blocks: int | None = None  # the blocks after these came from undoing the weighting

    @cached_property
    def _tables(self) -> list[Matrix]:
        return [_block_table(block, self.members) for block in self.influence.columns]

    @property
    def _is_direct(self) -> bool:
        return self.influence.jacobian is None and len(self.influence.columns) == 1

    @property
    def _is_small(self) -> bool:
        """Whether the table and the Jacobian can both be dense, with no thought for the cost."""
        count, width = self.members.count, sum(block.width for block in self.influence.columns)
        is_whole = count <= _MANY_MEMBERS or self.own_blocks in (None, len(self.influence.columns))
        return is_whole and max(count, width) * self.influence.size <= CACHED_CELLS

    @cached_property
    def _parts(self) -> list[tuple[Matrix, Matrix]]:
        """Each block's table, with its own rows of the Jacobian."""
        jacobian = self.influence.unscaled_jacobian
        ends = np.cumsum([table.shape[1] for table in self._tables])
        return [
            (table if is_dense(table) else sparse(table), jacobian[end - table.shape[1] : end])
            for table, end in zip(self._tables, ends, strict=True)
        ]

    def widest_range(self) -> float:
        """A bound on the distance between two totals of a statistic; inf if it needs a table."""
        block = self.influence.columns[0]
        if not (self._is_direct and _is_listed(block, self.members)):
            return np.inf
        values = times_weights(block, block.weights)
        return values.max(initial=0) - values.min(initial=0)

    def most_cubes(self) -> Floats:
        """A bound on each statistic's Σ |total|³, by Minkowski's inequality."""
        norms = np.cbrt(np.concatenate([_column_sums(t, _absolute_cubes) for t in self._tables]))
        jacobian = self.influence.jacobian
        return (norms if jacobian is None else abs(jacobian).T @ norms) ** 3

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints]:
        """The places of the statistics' own blocks, and of the common ones.

        A common block has many rows and enters many statistics, as the whole sample's mean enters
        each domain's difference from it.
        """
        blocks, rows = self.influence.columns[: self.own_blocks], len(self.members.codes)
        is_common = np.array(
            [
                len(block.values) > _SMALL_DOMAIN * rows * block.width
                and _SMALL_DOMAIN * jacobian.nnz > block.width
                for block, (_, jacobian) in zip(blocks, self._parts, strict=False)
            ]
        )
        is_common &= not is_common.all()
        return np.flatnonzero(~is_common), np.flatnonzero(is_common)

    def _share_of_rows(self, blocks: Ints) -> Floats:
        """By statistic: about what share of the rows it has in these blocks."""
        share = np.zeros(self.influence.size)
        for place in blocks:
            block, jacobian = self.influence.columns[place], self._parts[place][1]
            rows = np.full(block.width, len(block.values))
            if block.column is not None and block.width == block.count:
                rows = np.bincount(block.column, minlength=block.count)
            share += (jacobian != 0).T @ rows / len(self.members.codes)
        return share

    def _mass(self, blocks: Ints) -> Floats:
        """By statistic: what these blocks hold of a sum of z², or of a sum of leverages."""
        power = 1 if self.own_blocks is None else 2
        found = np.zeros(self.influence.size)
        for table, jacobian in (self._parts[place] for place in blocks):
            found += abs(jacobian).power(power).T @ _column_sums(table, lambda v: abs(v) ** power)
        return found

    @cached_property
    def _cost(self) -> tuple[Floats, Bools]:
        """By statistic: about how many cells it fills, and whether it is kept to its own."""
        count, (own_blocks, common) = self.members.count, self._kinds
        fills = np.array(
            [
                (jacobian != 0).T @ _column_sums(table, lambda values: 1.0 * (values != 0))
                for table, jacobian in self._parts
            ]
        )
        own, whole = fills[own_blocks].sum(axis=0), np.minimum(fills.sum(axis=0), count)
        local = (count > _MANY_MEMBERS) & (whole > 4 * own)
        if local.any():
            local &= self._share_of_rows(own_blocks) < _SMALL_DOMAIN
        if local.any() and len(common):
            local &= self._mass(common) <= _SLIGHT * self._mass(own_blocks)
        return np.where(local, 4 * own, whole), local

    def batches(self, places: Ints) -> list[Ints]:
        """These statistics, in runs whose tables fit in memory."""
        if self._is_direct or self._is_small or not len(places):
            return [places] * bool(len(places))
        (fill, local), found = self._cost, []
        for some in (places[local[places]], places[~local[places]]):
            batch = np.cumsum(fill[some]) // BLOCK_CELLS
            found += np.split(some, np.flatnonzero(np.diff(batch)) + 1) * bool(len(some))
        return found

    def cells(self, strata: Grouping, places: Ints) -> Iterator[tuple[Ints, Cells]]:
        """Each of the `batches` with its cells."""
        for some in self.batches(places):
            yield some, cells_of(self.table(some), strata)

    def table(self, places: Ints) -> Matrix:
        """The members × statistics table of one of the `batches`."""
        if self._is_direct:
            table = self._tables[0]
            if len(places) == table.shape[1]:
                return table
            return (table if is_dense(table) else sparse(table))[:, places]
        if self._is_small:
            jacobian = self.influence.jacobian
            jacobian = np.eye(self.influence.size) if jacobian is None else dense(jacobian)
            return side_by_side(self._tables) @ jacobian[:, places]
        fill, local = self._cost
        if not local[places].all():
            return self._product(self._parts, places, 4 * fill[places].mean() > self.members.count)
        own_blocks = self._kinds[0]
        own = sparse(self._product([self._parts[k] for k in own_blocks], places, densely=False))
        values, member, column = entries(own)
        for table, jacobian in (part for k, part in enumerate(self._parts) if k not in own_blocks):
            x, cell, regressor = entries(table[member])
            if len(x):
                some = jacobian[:, places]
                some = dense(some) if fits_densely(some.shape, len(x)) else some.sorted_indices()
                slopes = np.ravel(dense(some[regressor, column[cell]]))
                values = values + sums(cell, x * slopes, len(values))
        return from_entries(values, member, column, own.shape)

    @staticmethod
    def _product(parts: list[tuple[Matrix, Matrix]], places: Ints, densely: bool) -> Matrix:
        parts = [(table, jacobian[:, places]) for table, jacobian in parts]
        parts = [(table, own) for table, own in parts if own.nnz] or parts[:1]
        if densely:
            return reduce(add, (table @ dense(own) for table, own in parts))
        return reduce(add, (sparse(table) @ own for table, own in parts))
