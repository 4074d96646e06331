"""Tables of totals, units × statistics: dense while that is cheap, and otherwise sparse.

A term of a variance turns a table into two *factors*, L and R, whose product L′R, once it is
averaged with its transpose, is its share of the covariance matrix. The functions here find those
factors without filling a sparse table, and read variances and covariances from them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, indicator, renumber, slices, starts, sums
from pydesign.schemes._forms import CentredSquares, Contrasts, Pairs, Term

Table = Any  # an ndarray or a SciPy sparse array
Factors = tuple[Table, Table]

DENSE_CELLS = 2**23
_MOST_NARROW_CELLS = 2**25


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


def one_per_column(values: Floats, row: Ints, height: int) -> Table:
    """The sparse matrix whose column j holds values[j] in row[j]."""
    return indicator(row, height, values)


def identity(count: int) -> Table:
    return one_per_column(np.ones(count), np.arange(count), count)


def fits_densely(shape: tuple[int, int], entries: int) -> bool:
    return shape[0] * shape[1] <= max(2**18, min(8 * entries, DENSE_CELLS))


def tabulate(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Table:
    if not fits_densely(shape, len(values)):
        return from_entries(values, row, column, shape)
    cell = row * shape[1]
    cell += column
    return sums(cell, values, shape[0] * shape[1]).reshape(shape)


def side_by_side(tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return tables[0] if is_dense(tables[0]) else sparse(tables[0])
    if all(map(is_dense, tables)):
        return np.hstack(tables)
    from scipy.sparse import coo_array, hstack

    return sparse(hstack([coo_array(table) for table in tables]))


def stacked(tables: Sequence[Table]) -> Table:
    """The tables one below another, as a sparse table."""
    from scipy.sparse import vstack

    return sparse(vstack([sparse(table) for table in tables], format="csr"))


def add_up(table: Table, group: Ints, count: int) -> Table:
    if is_dense(table):
        return sums(group, table, count)
    return sparse(indicator(group, count)) @ table


def scale_rows(table: Table, scale: Floats) -> Table:
    if is_dense(table):
        return table * scale[:, None]
    table = sparse(table)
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
    if len(group) * touched.max() > _MOST_NARROW_CELLS:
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
        yield centres, scale_rows(centres, term.mass) - 2 * pulls


def _centred_where_full(table: Table, group: Ints) -> Table:
    """Less the group's mean, in the columns where every unit of the group has an entry."""
    values, row, column = entries(table)
    size, width = np.bincount(group), table.shape[1]
    cell, present = renumber(group[row] * width + column, len(size) * width)
    filled = np.bincount(cell, minlength=len(present))
    means = sums(cell, values, len(present)) / filled * (filled == size[present // width])
    return from_entries(values - means[cell], row, column, table.shape)


def _sparse_pairs(term: Pairs, table: Table) -> Iterator[Factors]:
    """The products of different units, for some units at a time; and then the squares.

    As in `_sparse_spread`, only cells that are full could cancel badly, and they are centred.
    """
    from scipy.sparse import csr_array

    units = len(term.group)
    scale = np.ones(units) if term.scale is None else term.scale
    if term.squares is None:
        table = table if term.u is None else scale_rows(table, 1 / term.u)
        table = _centred_where_full(table, term.group)
    row_sums, rows, products = np.zeros(units), [], []
    for i, j, g in term.blocks():
        row_sums[i] = g.sum(axis=2)
        partners = np.broadcast_to(j[:, None, :], g.shape).ravel()
        pointer = np.arange(0, g.size + 1, g.shape[2])
        block = csr_array(((g * -scale[i][:, :, None]).ravel(), partners, pointer), (i.size, units))
        rows.append(i.ravel())
        products.append(block @ table)
        if sum(product.nnz for product in products) > DENSE_CELLS // 8:
            yield table[np.concatenate(rows)], stacked(products)
            rows, products = [], []
    if rows:
        yield table[np.concatenate(rows)], stacked(products)
    yield table, scale_rows(table, scale * (row_sums if term.squares is None else term.squares))


def factors(term: Term, table: Table) -> Iterator[Factors]:
    if not len(term.group):
        return
    if term.units is not None:
        table = table[term.units]
    if is_dense(table):
        yield term.factors(table)
    elif isinstance(term, CentredSquares):
        yield from _sparse_spread(term, table)
    elif isinstance(term, Pairs):
        yield from _sparse_pairs(term, table)
    elif isinstance(term, Contrasts):
        contrasts = sparse(term.matrix @ table)
        yield contrasts, scale_rows(contrasts, term.a)
    else:
        yield factors_by_unit(term, table)


def factors_by_unit(term: Term, table: Table) -> Factors:
    """For a sparse table, one pair of factors with the table's own rows. They may be far fuller."""
    narrow, restore = within_groups(table, term.group)
    left, right = term.factors(narrow)
    return restore(left), restore(right)


def _column_sums_of_product(left: Table, right: Table) -> Floats:
    if is_dense(left):
        return np.einsum("ij,ij->j", left, right)
    return np.asarray(left.multiply(right).sum(axis=0)).ravel()


def diagonal(left: Table, right: Table, jacobian: Table | None = None) -> Floats:
    """The diagonal of J′L′RJ.

    Applying J first is the more accurate. But a column that enters many statistics, as the whole
    sample's mean enters each domain's difference from it, would fill LJ. So such *shared* columns
    are multiplied with the others first, and J is applied to that product.
    """
    if jacobian is None:
        return _column_sums_of_product(left, right)
    left, right, jacobian = sparse(left), sparse(right), sparse(jacobian)
    uses = np.diff(jacobian.indptr)  # how many statistics each column of the table enters
    shared = _shared_columns(left, right, uses)
    if not shared.any():
        return _diagonal_by_rows(left, right, jacobian, uses)
    own_left, own_right = _only(left, ~shared), _only(right, ~shared)
    middle = _only(left, shared).T @ right + own_left.T @ _only(right, shared)
    own = _diagonal_by_rows(own_left, own_right, jacobian, uses)
    return own + _diagonal_of_sandwich(middle, jacobian, uses)


def _shared_columns(left: Table, right: Table, uses: Ints) -> Bools:
    """The columns whose products with the rest of their rows are far less work than J's."""
    jacobian_first, product_first = np.zeros((2, len(uses)))
    for table, other in ((left, right), (right, left)):
        partners = np.repeat(np.diff(other.indptr), np.diff(table.indptr))
        product_first += np.bincount(table.indices, partners, len(uses))
        jacobian_first += np.bincount(table.indices, minlength=len(uses)) * uses
    shared = jacobian_first > 2 * product_first
    # Splitting the tables has a cost of its own.
    return shared & (2 * jacobian_first[shared].sum() > jacobian_first.sum())


def _only(table: Table, columns: Bools) -> Table:
    """A sparse table, with its other columns emptied."""
    kept = table.copy()
    kept.data[~columns[kept.indices]] = 0
    kept.eliminate_zeros()
    return kept


def _diagonal_by_rows(left: Table, right: Table, jacobian: Table, uses: Ints) -> Floats:
    work = int(max(uses[left.indices].sum(), uses[right.indices].sum()))
    total = np.zeros(jacobian.shape[1])
    height = max(1, left.shape[0] * DENSE_CELLS // (4 * work + 1))
    for rows in slices(left.shape[0], height):
        total += _column_sums_of_product(left[rows] @ jacobian, right[rows] @ jacobian)
    return total


def _diagonal_of_sandwich(middle: Table, jacobian: Table, uses: Ints) -> Floats:
    """The diagonal of J′MJ, which is the same if an entry of M moves across the diagonal.

    Each goes to the side where it multiplies the shorter row of J. A calibration variable enters
    every domain's statistic, and on the other side it would fill MJ.
    """
    values, row, column = entries(middle)
    swap = uses[row] < uses[column]
    row, column = np.where(swap, column, row), np.where(swap, row, column)
    middle, by_column = from_entries(values, row, column, middle.shape), jacobian.tocsc()
    total = np.zeros(jacobian.shape[1])
    work = min(int(uses[column].sum()), jacobian.shape[0] * len(total))
    width = max(1, len(total) * DENSE_CELLS // (2 * work + 1))
    for span in slices(len(total), width):
        some = by_column[:, span]
        total[span] = _column_sums_of_product(some, middle @ some)
    return total


def add_product(total: Floats, left: Table, right: Table, jacobian: Table | None) -> None:
    """Add J′L′RJ to `total` in strips, so that no second matrix of its size is made."""
    count = len(total)
    strips = slices(count, max(1, 2**19 // max(count, 1)))
    if left.shape[0] * count <= DENSE_CELLS // 4 or (is_dense(left) and jacobian is None):
        left, right = (dense(t if jacobian is None else t @ jacobian) for t in (left, right))
        for strip in strips:
            total[strip] += left[:, strip].T @ right
        return
    middle = sparse(left.T @ right)
    jacobian = sparse(identity(count) if jacobian is None else jacobian)
    transposed = sparse(jacobian.T)
    for strip in strips:
        total[strip] += dense(transposed[strip] @ middle @ jacobian)
