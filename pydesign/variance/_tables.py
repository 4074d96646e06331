"""Tables of totals, units × statistics: dense while that is cheap, and otherwise sparse."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints, indicator, renumber, starts, sums
from pydesign.schemes._forms import CentredSquares, Term

Table = Any  # an ndarray or a scipy.sparse.csr_array
Factors = tuple[Table, Table]  # left' right is a share of a covariance matrix

DENSE_CELLS = 2**23


class TooFull(Exception):
    """A sparse table would fill up, so its columns must be taken a few at a time."""


def is_dense(table: Table) -> bool:
    return isinstance(table, np.ndarray)


def dense(table: Table) -> Floats:
    return table if is_dense(table) else table.toarray()


def sparse(table: Table) -> Table:
    from scipy.sparse import csr_array

    return csr_array(table)


def from_entries(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Table:
    """A sparse table. Entries of the same cell add up."""
    from scipy.sparse import csr_array

    return csr_array((values, (row, column)), shape)


def entries(table: Table) -> tuple[Floats, Ints, Ints]:
    table = sparse(table)
    return table.data, np.repeat(np.arange(table.shape[0]), np.diff(table.indptr)), table.indices


def identity(count: int) -> Table:
    return from_entries(np.ones(count), np.arange(count), np.arange(count), (count, count))


def tabulate(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Table:
    if shape[0] * shape[1] > max(2**18, min(8 * len(values), DENSE_CELLS)):
        return from_entries(values, row, column, shape)
    cell = row * shape[1]
    cell += column
    return sums(cell, values, shape[0] * shape[1]).reshape(shape)


def side_by_side(tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    if all(map(is_dense, tables)):
        return np.hstack(tables)
    from scipy.sparse import hstack

    return hstack([sparse(table) for table in tables], format="csr")


def add_up(table: Table, group: Ints, count: int) -> Table:
    if is_dense(table):
        return sums(group, table, count)
    return sparse(indicator(group, count)) @ table


def _scale_rows(table: Table, scale: Floats) -> Table:
    scaled = table.copy()
    scaled.data *= np.repeat(scale, np.diff(table.indptr))
    return scaled


def within_groups(table: Table, group: Ints) -> tuple[Floats, Callable[[Floats], Table]]:
    """A dense stand-in for an operation that keeps within groups, and the way back from it.

    Each group numbers for itself the columns that it touches, so the stand-in is narrow.
    """
    values, row, column = entries(table)
    count, width = int(group.max(initial=0)) + 1, table.shape[1]
    cell, present = renumber(group[row] * width + column, count * width)
    touched = np.bincount(present // width, minlength=count)
    if len(group) * touched.max() > 4 * DENSE_CELLS:
        raise TooFull
    first = starts(touched)
    narrow = np.zeros((len(group), max(touched.max(), 1)))
    narrow[row, cell - first[group[row]]] = values

    def restore(result: Floats) -> Table:
        rows, places = np.nonzero(result)
        columns = present[first[group[rows]] + places] % width
        return from_entries(result[rows, places], rows, columns, table.shape)

    return narrow, restore


def _sparse_spread(term: CentredSquares, table: Table) -> Iterator[Factors]:
    """Expand the square, since subtracting the centres would fill the table.

    Where every unit of a group has an entry, subtracting fills nothing, and only there could
    the expansion cancel badly. So those cells are centred first.
    """
    values, row, column = entries(table)
    width, multiple = table.shape[1], term.multiple[row]
    cell, present = renumber(term.group[row] * width + column, term.count * width)
    group, place = np.divmod(present, width)
    centre = sums(cell, term.b[row] * values, len(present))
    counts = term.a != 0
    full = sums(cell, counts[row], len(present)) == sums(term.group, counts, term.count)[group]
    left, right = table.copy(), table.copy()
    left.data = term.own * values - multiple * (centre * full)[cell]
    right.data = term.a[row] * left.data
    yield left, right
    centre[full] = 0
    if centre.any():
        pull = sums(cell, right.data * multiple, len(present))
        centres, pulls = (
            from_entries(v, group, place, (term.count, width)) for v in (centre, pull)
        )
        yield centres, _scale_rows(centres, term.mass) - pulls
        yield pulls, -centres


def factors(term: Term, table: Table) -> Iterator[Factors]:
    if not len(term.group):
        return
    if term.units is not None:
        table = table[term.units]
    if is_dense(table):
        yield term.factors(table)
    elif isinstance(term, CentredSquares):
        yield from _sparse_spread(term, table)
    else:
        narrow, restore = within_groups(table, term.group)
        left, right = term.factors(narrow)
        yield restore(left), restore(right)


def diagonal(left: Table, right: Table, mix: Table | None = None) -> Floats:
    """The diagonal of mix' left' right mix."""
    if mix is None:
        if is_dense(left):
            return np.einsum("ij,ij->j", left, right)
        return np.asarray(left.multiply(right).sum(axis=0)).ravel()
    left, right, mix = sparse(left), sparse(right), sparse(mix)
    total = np.zeros(mix.shape[1])
    mixing_first = int(np.diff(mix.indptr)[right.indices].sum())
    if mixing_first <= 4 * np.diff(left.indptr).astype(float) @ np.diff(right.indptr):
        height = max(1, left.shape[0] * DENSE_CELLS // (4 * mixing_first + 1))
        for top in range(0, left.shape[0], height):
            total += diagonal(left[top : top + height] @ mix, right[top : top + height] @ mix)
        return total
    product, columns = left.T @ right, mix.tocsc()
    width = max(1, DENSE_CELLS // (2 * mix.shape[0]))
    for start in range(0, len(total), width):
        some = columns[:, start : start + width]
        total[start : start + width] = diagonal(some, product @ some)
    return total
