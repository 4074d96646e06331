"""Finding a model matrix's collinear columns, and making the others safe to square.

Fitting forms x′Wx, which squares the matrix's condition number. A column far from 0, such as a
year beside its square, would cost most of the digits. Such a matrix is replaced by x @ basis,
whose columns are orthogonal. If γ are the coefficients of those, basis @ γ are the formula's own.

Coded indicators lose few digits by squaring. They stay as they are, and the other columns are made
orthogonal to them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pydesign._arrays import Bools, Floats, divide
from pydesign._coded_matrix import CodedMatrix, ModelRows, blocks_of, cross_products

_COLLINEAR = 1e-11  # the share of a column's length that the earlier ones must leave unexplained
_WELL_CONDITIONED = 1e-4
_ROUNDING = 1e-12  # an eigenvalue of indicators' cross-products, scaled to a diagonal of ones


class Conditioned(NamedTuple):
    x: ModelRows
    basis: Floats  # all the columns × those kept
    kept: Bools
    null: Floats  # a column for each one left out: the combination that is 0 in every row


def _counted_blocks(x: ModelRows, counted: Bools | None) -> Iterator[ModelRows]:
    return (x[block] if counted is None else x[block][counted[block]] for block in blocks_of(x))


def _products(x: ModelRows, counted: Bools | None) -> Floats:
    pieces = (cross_products(piece, np.ones(len(piece))) for piece in _counted_blocks(x, counted))
    return sum(pieces, np.zeros((x.shape[1],) * 2))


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
    for piece in _counted_blocks(x, counted):
        triangle = _upper(np.vstack([triangle, piece]))
    return triangle


def _coded_triangle(x: CodedMatrix, products: Floats, counted: Bools | None) -> Floats:
    """`qr_triangle`, from the indicators' products and the other columns' residuals on them."""
    coded, count = np.setdiff1d(np.arange(x.width), x.places), len(x.places)
    lengths = np.sqrt(np.diag(products)[coded])
    scale = divide(1.0, lengths)
    values, axes = np.linalg.eigh(products[np.ix_(coded, coded)] * scale * scale[:, None])
    roots, axes = np.sqrt(values[values > _ROUNDING]), axes[:, values > _ROUNDING]
    whitening = axes * scale[:, None] / roots
    to_residuals = np.zeros((x.width, count))
    to_residuals[x.places] = np.eye(count)
    for _ in range(3):  # each round fits what rounding left of the last
        each = ((piece @ to_residuals).T @ piece for piece in _counted_blocks(x, counted))
        moments = sum(each, np.zeros((count, x.width)))
        to_residuals[coded] -= whitening @ (moments[:, coded] @ whitening).T
    within = np.zeros((count, count))
    for piece in _counted_blocks(x, counted):
        within = _upper(np.vstack([within, piece @ to_residuals]))
    root, between = np.zeros((x.width, x.width)), (axes * lengths[:, None] * roots).T
    root[: len(roots), coded] = between
    root[: len(roots), x.places] = -between @ to_residuals[coded]
    root[len(coded) :, x.places] = within
    return _upper(root)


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


def _in_basis(x: ModelRows, basis: Floats) -> ModelRows:
    """x @ basis, in the memory of x."""
    if isinstance(x, CodedMatrix):
        return x.in_basis(basis, overwrite=True)
    for block in blocks_of(x):
        x[block, : basis.shape[1]] = x[block] @ basis
    return x[:, : basis.shape[1]]


def conditioned(x: ModelRows, has_intercept: bool, counted: Bools | None = None) -> Conditioned:
    """The matrix ready to fit, made in the memory of `x`.

    Only the `counted` rows say what is collinear. An intercept must be the first column.
    """
    count, products = x.shape[1], _products(x, counted)
    if _is_well_conditioned(products):
        return Conditioned(x, np.eye(count), np.ones(count, dtype=bool), np.zeros((count, 0)))

    is_coded = isinstance(x, CodedMatrix)
    numbers, places = (x.dense, x.places) if is_coded else (x, np.arange(count))
    means, lengths = np.zeros(count), np.sqrt(np.diag(products))
    if has_intercept:  # a subtraction loses nothing, where a product with the basis would
        means[places[1:]] = divide(products[0, places[1:]], products[0, 0])
        numbers -= means[places]
    triangle = _coded_triangle(x, products, counted) if is_coded else qr_triangle(x, counted)
    kept = _independent(triangle, lengths)
    indicators = np.setdiff1d(np.flatnonzero(kept), places)
    order, rank = np.concatenate([indicators, places[kept[places]]]), int(kept.sum())
    if rank < count or is_coded:
        triangle = _upper(np.hstack([triangle[:, order], triangle[:, ~kept]]))
    basis = np.zeros((count, rank))
    null = np.zeros((count, count - rank))
    if rank:
        basis[order] = solve_triangular(triangle[:rank, :rank], np.eye(rank))
    null[kept], null[~kept] = -basis[kept] @ triangle[:rank, rank:], np.eye(count - rank)
    basis[indicators, : len(indicators)] = np.eye(len(indicators))
    x = _in_basis(x, basis)
    basis[0] -= means @ basis
    null[0] -= means @ null
    return Conditioned(x, basis, kept, null)
