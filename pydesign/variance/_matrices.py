"""Matrices of totals, units × statistics: dense while that is cheap, and otherwise sparse.

Each function here takes either kind, so that the rest of the engine need not ask which it has.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, hstack, vstack

from pydesign._arrays import Floats, Ints, indicator, renumber, starts, sums
from pydesign._limits import CACHED_CELLS, TABLE_CELLS

Matrix = Any  # an ndarray or a SciPy sparse array

_MOST_NARROW_CELLS = 4 * TABLE_CELLS
_SPARSE_COST = 100  # of a multiplication in a sparse product, against one in a dense product


class TooFull(Exception):
    """A sparse table would fill up, so its columns must be taken a few at a time."""


def is_dense(table: Matrix) -> bool:
    return isinstance(table, np.ndarray)


def dense(table: Matrix) -> Floats:
    return table if is_dense(table) else table.toarray()


def sparse(table: Matrix) -> Matrix:
    return csr_array(table)


def from_entries(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Matrix:
    """A sparse table. Entries of the same cell add up."""
    return csr_array((values, (row, column)), shape)


def entries(table: Matrix) -> tuple[Floats, Ints, Ints]:
    table = sparse(table)
    return table.data, np.repeat(np.arange(table.shape[0]), np.diff(table.indptr)), table.indices


def one_per_column(values: Floats, row: Ints, height: int) -> Matrix:
    """The sparse matrix whose column j holds values[j] in row[j]."""
    return indicator(row, height, values)


def identity(count: int) -> Matrix:
    return one_per_column(np.ones(count), np.arange(count), count)


def fits_densely(shape: tuple[int, int], entries: int) -> bool:
    return shape[0] * shape[1] <= max(CACHED_CELLS, min(8 * entries, TABLE_CELLS))


def tabulate(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Matrix:
    if not fits_densely(shape, len(values)):
        return from_entries(values, row, column, shape)
    cell = row * shape[1]
    cell += column
    return sums(cell, values, shape[0] * shape[1]).reshape(shape)


def product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right. Sparse tables that are fairly full are multiplied as dense ones."""
    (height, inner), width = left.shape, right.shape[1]
    fits = max(height * inner, inner * width, height * width) <= TABLE_CELLS
    # The size of a sparse table is the number of its entries.
    is_full = _SPARSE_COST * int(left.size) * int(right.size) > height * width * inner**2
    return dense(left) @ dense(right) if fits and is_full else left @ right


def side_by_side(tables: Sequence[Matrix]) -> Matrix:
    if len(tables) == 1:
        return tables[0] if is_dense(tables[0]) else sparse(tables[0])
    if all(map(is_dense, tables)):
        return np.hstack(tables)
    return sparse(hstack([coo_array(table) for table in tables]))


def stacked(tables: Sequence[Matrix]) -> Matrix:
    """The tables one below another, as a sparse table."""
    return sparse(vstack([sparse(table) for table in tables], format="csr"))


def add_up(table: Matrix, group: Ints, count: int) -> Matrix:
    if is_dense(table):
        return sums(group, table, count)
    return sparse(indicator(group, count)) @ table


def scale_rows(table: Matrix, scale: Floats) -> Matrix:
    if is_dense(table):
        return table * scale[:, None]
    table = sparse(table)
    scaled = table.copy()
    scaled.data *= np.repeat(scale, np.diff(table.indptr))
    return scaled


def within_groups(table: Matrix, group: Ints) -> tuple[Floats, Callable[[Floats], Matrix]]:
    """A dense stand-in for an operation that keeps within groups, and the way back from it.

    Each group numbers for itself the columns that it touches, so the stand-in is narrow.
    """
    values, row, column = entries(table)
    count = int(group.max(initial=0)) + 1
    width = table.shape[1]
    cell, present = renumber(group[row] * width + column, count * width)
    touched = np.bincount(present // width, minlength=count)
    if len(group) * touched.max() > _MOST_NARROW_CELLS:
        raise TooFull
    first = starts(touched)
    narrow = np.zeros((len(group), max(touched.max(), 1)))
    narrow[row, cell - first[group[row]]] = values

    def restore(result: Floats) -> Matrix:
        rows, places = np.nonzero(result)
        columns = present[first[group[rows]] + places] % width
        return from_entries(result[rows, places], rows, columns, table.shape)

    return narrow, restore
