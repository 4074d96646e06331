"""A term of a variance, applied to a table of totals, as two *factors* L and R.

The product L′R, once it is averaged with its transpose, is the term's share of the covariance
matrix. A term finds the factors of a dense table by itself. The functions here find those of a
sparse table without filling it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from pydesign._arrays import Ints, renumber, sums
from pydesign._limits import TABLE_CELLS
from pydesign.schemes._forms import CentredSquares, Contrasts, Pairs, Term
from pydesign.variance._tables import (
    Matrix,
    entries,
    from_entries,
    is_dense,
    scale_rows,
    sparse,
    stacked,
    within_groups,
)

Factors = tuple[Matrix, Matrix]


def _sparse_squares(term: CentredSquares, table: Matrix) -> Iterator[Factors]:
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
