"""Variances and covariances from the terms of a variance formula.

A term, applied to a table of totals, gives two *factors* L and R. Their product L′R, once it is
averaged with its transpose, is the term's share of the covariance matrix. A term finds the factors
of a dense table by itself. The functions here find those of a sparse table without filling it.

With a Jacobian J, the share is J′L′RJ. L and R may be sparse where their product with J is not, so
the order of the multiplications is chosen to keep the work small.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pydesign._arrays import Bools, Floats, Ints, indicator, renumber, slices, sums
from pydesign._limits import CACHED_CELLS, TABLE_CELLS
from pydesign._progress import progress
from pydesign.schemes._forms import CentredSquares, Contrasts, Pairs, Term
from pydesign.variance._matrices import (
    Matrix,
    dense,
    entries,
    from_entries,
    identity,
    is_dense,
    product,
    scale_rows,
    sparse,
    stacked,
    within_groups,
)

# ----- a term's factors

Factors = tuple[Matrix, Matrix]


def sparse_residuals(term: CentredSquares, table: Matrix) -> tuple[Matrix, Matrix]:
    """The term's residuals but for some centres, which would fill the table; and those, by group.

    Where every unit of a group has an entry, subtracting fills nothing, and only there could
    leaving it until later cancel badly. So those cells are centred at once.
    """
    values, row, column = entries(table)
    width = table.shape[1]
    cell, present = renumber(term.group[row] * width + column, term.count * width)
    group, place = np.divmod(present, width)
    centre = sums(cell, term.b[row] * values, len(present))
    counts = term.a != 0
    full = sums(cell, counts[row], len(present)) == sums(term.group, counts, term.count)[group]
    left = table.copy()
    left.data = term.own * values - term.multiple[row] * (centre * full)[cell]
    return left, from_entries(centre[~full], group[~full], place[~full], (term.count, width))


def _sparse_squares(term: CentredSquares, table: Matrix) -> Iterator[Factors]:
    """Expand the square, since subtracting the centres would fill the table."""
    left, centres = sparse_residuals(term, table)
    right = scale_rows(left, term.a)
    yield left, right
    if centres.data.any():
        pulls = sparse(indicator(term.group, term.count, term.multiple)) @ right
        yield centres, scale_rows(centres, term.mass) - 2 * pulls


def _centred_where_full(table: Matrix, group: Ints) -> Matrix:
    """Less the group's mean, in the columns where every unit of the group has an entry."""
    values, row, column = entries(table)
    size, width = np.bincount(group), table.shape[1]
    cell, present = renumber(group[row] * width + column, len(size) * width)
    filled = np.bincount(cell, minlength=len(present))
    means = sums(cell, values, len(present)) / filled * (filled == size[present // width])
    return from_entries(values - means[cell], row, column, table.shape)


def _sparse_pairs(term: Pairs, table: Matrix) -> Iterator[Factors]:
    """The products of different units, for some units at a time; and then the squares.

    As in `_sparse_squares`, only cells that are full could cancel badly, and they are centred.
    """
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
        if sum(product.nnz for product in products) > TABLE_CELLS // 8:
            yield table[np.concatenate(rows)], stacked(products)
            rows, products = [], []
    if rows:
        yield table[np.concatenate(rows)], stacked(products)
    yield table, scale_rows(table, scale * (row_sums if term.squares is None else term.squares))


def factors(term: Term, table: Matrix) -> Iterator[Factors]:
    if not len(term.group):
        return
    if term.units is not None:
        table = table[term.units]
    if is_dense(table):
        yield term.factors(table)
    elif isinstance(term, CentredSquares):
        yield from _sparse_squares(term, table)
    elif isinstance(term, Pairs):
        yield from _sparse_pairs(term, table)
    elif isinstance(term, Contrasts):
        contrasts = sparse(term.matrix @ table)
        yield contrasts, scale_rows(contrasts, term.a)
    else:
        yield factors_by_unit(term, table)


def factors_by_unit(term: Term, table: Matrix) -> Factors:
    """For a sparse table, one pair of factors with the table's own rows. They may be far fuller."""
    narrow, restore = within_groups(table, term.group)
    left, right = term.factors(narrow)
    return restore(left), restore(right)


# ----- J′L′RJ and its diagonal

_MANY_USES = 8  # statistics that an entry of a table enters


def _column_sums_of_product(left: Matrix, right: Matrix) -> Floats:
    if is_dense(left) or is_dense(right):
        return np.einsum("ij,ij->j", dense(left), dense(right))
    return np.asarray(left.multiply(right).sum(axis=0)).ravel()


def diagonal(left: Matrix, right: Matrix, jacobian: Matrix | None = None) -> Floats:
    """The diagonal of J′L′RJ.

    Applying J first is the more accurate. But a column that enters many statistics, as the whole
    sample's mean enters each domain's difference from it, would fill LJ. So such *shared* columns
    are multiplied with the others first, and J is applied to that product.
    """
    if jacobian is None:
        return _column_sums_of_product(left, right)
    left = sparse(left)
    right = sparse(right)
    jacobian = sparse(jacobian)
    uses = np.diff(jacobian.indptr)  # how many statistics each column of the table enters
    if uses[left.indices].sum() > max(_MANY_USES * left.nnz, CACHED_CELLS):
        left, right = _rows_apart(left, right, jacobian)
    shared = _shared_columns(left, right, uses)
    if not shared.any():
        return _diagonal_by_rows(left, right, jacobian, uses)
    common, own = np.flatnonzero(shared), np.flatnonzero(~shared)
    left, own_left, right, own_right = (t[:, c] for t in (left, right) for c in (common, own))
    jacobian, own_jacobian = jacobian[common], jacobian[own]
    mixed = product(left.T, own_right) + product(right.T, own_left)
    return (
        _diagonal_by_rows(own_left, own_right, own_jacobian, uses[own])
        + _column_sums_of_product(jacobian, mixed @ own_jacobian)
        + diagonal_of_sandwich(product(left.T, right), jacobian)
    )


def _rows_apart(left: Matrix, right: Matrix, jacobian: Matrix) -> Factors:
    """Give columns that never meet in a statistic, as two domains' may not, rows of their own.

    J′L′RJ keeps its diagonal, and L′R loses the entries that the diagonal has no use for.
    """
    (height, width), (_, column, statistic) = left.shape, entries(jacobian)
    nodes = width + jacobian.shape[1]
    links = from_entries(np.ones(len(column)), column, width + statistic, (nodes, nodes))
    count, part = connected_components(links, directed=False)
    if count == 1:
        return left, right
    sides = entries(left), entries(right)
    keys = np.concatenate([row * count + part[column] for _, row, column in sides])
    rows, present = renumber(keys, height * count)
    left, right = (
        from_entries(values, row, column, (len(present), width))
        for (values, _, column), row in zip(sides, np.split(rows, [left.nnz]), strict=True)
    )
    return left, right


def _shared_columns(left: Matrix, right: Matrix, uses: Ints) -> Bools:
    """The columns whose products with the rest of their rows are far less work than J's."""
    jacobian_first, product_first = np.zeros((2, len(uses)))
    for table, other in ((left, right), (right, left)):
        partners = np.repeat(np.diff(other.indptr), np.diff(table.indptr))
        product_first += np.bincount(table.indices, partners, len(uses))
        jacobian_first += np.bincount(table.indices, minlength=len(uses)) * uses
    shared = jacobian_first > 2 * product_first
    # Splitting the tables has a cost of its own.
    return shared & (2 * jacobian_first[shared].sum() > jacobian_first.sum())


def _diagonal_by_rows(left: Matrix, right: Matrix, jacobian: Matrix, uses: Ints) -> Floats:
    work = int(max(uses[left.indices].sum(), uses[right.indices].sum()))
    total = np.zeros(jacobian.shape[1])
    height = max(1, left.shape[0] * TABLE_CELLS // (4 * work + 1))
    for rows in slices(left.shape[0], height):
        total += _column_sums_of_product(left[rows] @ jacobian, right[rows] @ jacobian)
    return total


def diagonal_of_sandwich(middle: Matrix, jacobian: Matrix) -> Floats:
    """The diagonal of J′MJ, which is the same if an entry of M moves across the diagonal.

    In a sparse M, each goes to the side where it multiplies the shorter row of J. A calibration
    variable enters every domain's statistic, and on the other side it would fill MJ.
    """
    (height, count), uses = jacobian.shape, np.diff(jacobian.indptr)
    work = height * count
    if not is_dense(middle):
        values, row, column = entries(middle)
        swap = uses[row] < uses[column]
        row, column = np.where(swap, column, row), np.where(swap, row, column)
        middle = from_entries(values, row, column, middle.shape)
        work = min(int(uses[column].sum()), work)
    total, by_column = np.zeros(count), jacobian.tocsc()
    for span in slices(count, max(1, count * TABLE_CELLS // (2 * work + 1))):
        some = by_column[:, span]
        total[span] = _column_sums_of_product(some, product(middle, some))
    return total


def add_product(total: Floats, left: Matrix, right: Matrix, jacobian: Matrix | None) -> None:
    """Add J′L′RJ to `total` in strips, so that no second matrix of its size is made."""
    count = len(total)
    strips = slices(count, max(1, 2 * CACHED_CELLS // max(count, 1)))
    if left.shape[0] * count <= TABLE_CELLS // 4 or (is_dense(left) and jacobian is None):
        left, right = (dense(t if jacobian is None else t @ jacobian) for t in (left, right))
        for strip in strips:
            total[strip] += left[:, strip].T @ right
        return
    middle = sparse(left.T @ right)
    jacobian = sparse(identity(count) if jacobian is None else jacobian)
    transposed = sparse(jacobian.T)
    for strip in strips:
        total[strip] += dense(transposed[strip] @ middle @ jacobian)


def covariance_by_pairs(of_some: Callable[[Ints], Floats], blocks: Sequence[Ints]) -> Floats:
    """A covariance matrix, from those of each two of the blocks that its estimates are cut into."""
    if len(blocks) == 1:
        return of_some(blocks[0])
    matrix = np.empty((sum(map(len, blocks)),) * 2)
    pairs = list(combinations(blocks, 2))
    for both in map(np.concatenate, progress("Finding the covariances", pairs)):
        matrix[np.ix_(both, both)] = of_some(both)
    return matrix
