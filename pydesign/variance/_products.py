"""Variances and covariances from a term's factors L and R, and the Jacobian J.

The covariance matrix is J′L′RJ, and the variances are its diagonal. L and R may be sparse where
their product with J is not, so the order of the multiplications is chosen to keep the work small.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, slices
from pydesign._limits import TABLE_CELLS
from pydesign._progress import progress
from pydesign.variance._tables import (
    Matrix,
    dense,
    entries,
    from_entries,
    identity,
    is_dense,
    sparse,
)


def _column_sums_of_product(left: Matrix, right: Matrix) -> Floats:
    if is_dense(left):
        return np.einsum("ij,ij->j", left, right)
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
    shared = _shared_columns(left, right, uses)
    if not shared.any():
        return _diagonal_by_rows(left, right, jacobian, uses)
    own_left, own_right = _only(left, ~shared), _only(right, ~shared)
    middle = _only(left, shared).T @ right + own_left.T @ _only(right, shared)
    own = _diagonal_by_rows(own_left, own_right, jacobian, uses)
    return own + _diagonal_of_sandwich(middle, jacobian, uses)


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


def _only(table: Matrix, columns: Bools) -> Matrix:
    """A sparse table, with its other columns emptied."""
    kept = table.copy()
    kept.data[~columns[kept.indices]] = 0
    kept.eliminate_zeros()
    return kept


def _diagonal_by_rows(left: Matrix, right: Matrix, jacobian: Matrix, uses: Ints) -> Floats:
    work = int(max(uses[left.indices].sum(), uses[right.indices].sum()))
    total = np.zeros(jacobian.shape[1])
    height = max(1, left.shape[0] * TABLE_CELLS // (4 * work + 1))
    for rows in slices(left.shape[0], height):
        total += _column_sums_of_product(left[rows] @ jacobian, right[rows] @ jacobian)
    return total


def _diagonal_of_sandwich(middle: Matrix, jacobian: Matrix, uses: Ints) -> Floats:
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
    width = max(1, len(total) * TABLE_CELLS // (2 * work + 1))
    for span in slices(len(total), width):
        some = by_column[:, span]
        total[span] = _column_sums_of_product(some, middle @ some)
    return total


def add_product(total: Floats, left: Matrix, right: Matrix, jacobian: Matrix | None) -> None:
    """Add J′L′RJ to `total` in strips, so that no second matrix of its size is made."""
    count = len(total)
    strips = slices(count, max(1, 2**19 // max(count, 1)))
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
    matrix = np.empty((sum(map(len, blocks)),) * 2)
    pairs = list(combinations(blocks, 2))
    for both in map(np.concatenate, progress("Finding the covariances", pairs)):
        matrix[np.ix_(both, both)] = of_some(both)
    return matrix
