"""Finding a model matrix's collinear columns, and making the others safe to square.

Fitting forms x′Wx, which squares the matrix's condition number. A column far from 0, such as a
year beside its square, would cost most of the digits. Such a matrix is replaced by x @ basis,
whose columns are orthogonal. If γ are the coefficients of those, basis @ γ are the formula's own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pydesign._arrays import Bools, Floats, divide, slices
from pydesign._limits import CACHED_CELLS

_COLLINEAR = 1e-11  # the share of a column's length that the earlier ones must leave unexplained
_WELL_CONDITIONED = 1e-4


class Conditioned(NamedTuple):
    x: Floats
    basis: Floats  # all the columns × those kept; upper triangular, but for rows of zeros
    kept: Bools
    null: Floats  # a column for each one left out: the combination that is 0 in every row


def row_blocks(rows: int, width: int) -> list[slice]:
    """Blocks of rows that stay in the cache."""
    height = max(CACHED_CELLS // max(width, 1), min(width, 1024))
    return slices(rows, height)


def _counted_blocks(x: Floats, counted: Bools | None) -> list[tuple[slice, slice | Bools]]:
    blocks = row_blocks(*x.shape)
    return [(block, slice(None) if counted is None else counted[block]) for block in blocks]


def _is_well_conditioned(products: Floats) -> bool:
    scale = divide(1.0, np.sqrt(np.diag(products)))
    try:
        np.linalg.cholesky(
            products * scale * scale[:, None] - _WELL_CONDITIONED * np.eye(len(scale))
        )
    except np.linalg.LinAlgError:
        return False
    return True


def _upper(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def qr_triangle(x: Floats, counted: Bools | None = None) -> Floats:
    """R of x = QR for the `counted` rows, which are taken a block at a time."""
    triangle = np.zeros((x.shape[1],) * 2)
    for block, inside in _counted_blocks(x, counted):
        triangle = _upper(np.vstack([triangle, x[block][inside]]))
    return triangle


def _independent(triangle: Floats, lengths: Floats) -> Bools:
    """The columns that are no combination of earlier ones."""
    kept = np.abs(np.diag(triangle)) > _COLLINEAR * lengths
    if kept.all():
        return kept
    # After the first collinear column, the diagonal no longer tells.
    directions, found = np.zeros(triangle.shape, order="F"), 0
    for place, column in enumerate(triangle.T):
        for _ in range(2):  # Gram–Schmidt is accurate when it is done twice
            column = column - directions[:, :found] @ (column @ directions[:, :found])
        left = np.linalg.norm(column)
        kept[place] = left > _COLLINEAR * lengths[place]
        if kept[place]:
            directions[:, found] = column / left
            found += 1
    return kept


def conditioned(x: Floats, has_intercept: bool, counted: Bools | None = None) -> Conditioned:
    """The matrix ready to fit, made in the memory of `x`.

    Only the `counted` rows say what is collinear. An intercept must be the first column.
    """
    count = x.shape[1]
    products = np.zeros((count, count))
    for block, inside in _counted_blocks(x, counted):
        piece = x[block][inside]
        products += piece.T @ piece
    if _is_well_conditioned(products):
        return Conditioned(x, np.eye(count), np.ones(count, dtype=bool), np.zeros((count, 0)))

    means = np.zeros(count)
    if has_intercept:  # a subtraction loses nothing, where a product with the basis would
        means[1:] = divide(products[0, 1:], products[0, 0])
        x -= means
    triangle = qr_triangle(x, counted)
    kept = _independent(triangle, np.sqrt(np.diag(products)))
    rank = int(kept.sum())
    if rank < count:
        triangle = _upper(np.hstack([triangle[:, kept], triangle[:, ~kept]]))
    basis = np.zeros((count, rank))
    null = np.zeros((count, count - rank))
    if rank:
        basis[kept] = solve_triangular(triangle[:rank, :rank], np.eye(rank))
    null[kept], null[~kept] = -basis[kept] @ triangle[:rank, rank:], np.eye(count - rank)
    for block in row_blocks(*x.shape):
        x[block, :rank] = x[block] @ basis
    basis[0] -= means @ basis
    null[0] -= means @ null
    return Conditioned(x[:, :rank], basis, kept, null)
