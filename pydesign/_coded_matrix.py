"""Model matrices in which a term of many categories is held as one code for each row.

Such a term's columns are indicators, of which a row has at most one. Its code says which, so

    x β = dense β[places] + Σ_terms β[code]

and x′v and x′Wx are sums by code. The work is the rows times the terms, whatever their levels.
The functions here also take a plain array, so that a fit need not ask which it has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pydesign._arrays import Floats, Ints, indicator, slices, sums
from pydesign._limits import BLOCK_CELLS, CACHED_CELLS

ModelRows = Any  # an ndarray or a `CodedMatrix`


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """A matrix that gives some of its rows, and multiplies from either side, as an array does."""

    dense: Floats
    places: Ints  # of the dense columns among all
    codes: tuple[Ints, ...]  # by term and row: the column that holds 1, or `width` for none
    width: int

    __array_ufunc__ = None  # so that NumPy leaves `array @ self` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.width

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Any) -> CodedMatrix:
        codes = tuple(code[rows] for code in self.codes)
        return CodedMatrix(self.dense[rows], self.places, codes, self.width)

    def __abs__(self) -> CodedMatrix:
        return replace(self, dense=np.abs(self.dense))

    def __matmul__(self, right: Floats) -> Floats:
        product = self.dense @ right[self.places]
        padded = np.concatenate([right, np.zeros((1, *right.shape[1:]))])
        for code in self.codes:
            product += padded.take(code, axis=0)
        return product

    def __rmatmul__(self, left: Floats) -> Floats:
        product = np.zeros((self.width + 1, *left.shape[:-1]))
        product[self.places] = (left @ self.dense).T
        for code in self.codes:
            product += sums(code, left.T, self.width + 1)
        return product[:-1].T

    def in_basis(self, basis: Floats, overwrite: bool = False) -> CodedMatrix:
        """This @ `basis`. A column that is just one of the indicators stays a code."""
        source, each = np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])
        stays = (np.count_nonzero(basis, axis=0) == 1) & (basis[source, each] == 1)
        stays &= ~np.isin(source, self.places)
        column = np.full(self.width + 1, len(each), dtype=np.int32)
        column[source[stays]] = each[stays]
        others, count = basis[:, ~stays], np.count_nonzero(~stays)
        dense = self.dense[:, :count] if overwrite else np.empty((len(self), count), order="F")
        for block in row_blocks(len(self), held_width(self)):
            dense[block] = self[block] @ others
        return CodedMatrix(dense, each[~stays], tuple(column[c] for c in self.codes), len(each))

    def toarray(self) -> Floats:
        matrix = np.zeros((len(self), self.width + 1))
        matrix[:, self.places] = self.dense
        for code in self.codes:
            matrix[np.arange(len(self)), code] = 1
        return matrix[:, :-1]

    def totals(self, values: Floats, group: Ints, count: int) -> Any:
        """The sparse table of the totals, by group, of values[i] × row i."""
        shape, summing = (count, self.width + 1), indicator(group, count, values)
        by_column = np.reshape([summing @ column for column in self.dense.T], (-1, count))
        pointer = np.arange(count + 1) * len(self.places)
        table = csr_array((by_column.T.ravel(), np.tile(self.places, count), pointer), shape)
        for code in self.codes:
            table = table + csr_array((values, (group, code)), shape)
        return table[:, :-1]


def in_basis(x: ModelRows, basis: Floats) -> ModelRows:
    """x @ `basis`, as a matrix of the same kind."""
    return x.in_basis(basis) if isinstance(x, CodedMatrix) else x @ basis


def held_width(x: ModelRows) -> int:
    """How many numbers are held for each row."""
    return len(x.places) + len(x.codes) if isinstance(x, CodedMatrix) else int(x.shape[1])


def row_blocks(rows: int, width: int) -> list[slice]:
    """Blocks of rows that stay in the cache."""
    height = max(CACHED_CELLS // max(width, 1), min(width, 1024))
    return slices(rows, height)


def blocks_of(x: ModelRows, sets: int = 1) -> list[slice]:
    """`row_blocks` for this many sets of x′Wx, whose cells a block of coded rows outnumbers."""
    if not isinstance(x, CodedMatrix):
        return row_blocks(len(x), x.shape[1] * sets)
    enough = min(4 * x.width**2, BLOCK_CELLS // sets)
    return slices(len(x), max(CACHED_CELLS // (held_width(x) * sets), enough, 1))


def column_squares(x: ModelRows) -> Floats:
    """Each column's sum of squares."""
    if not isinstance(x, CodedMatrix):
        return np.einsum("ij,ij->j", x, x)
    squares = np.zeros(x.width)
    for code in x.codes:
        squares += np.bincount(code, minlength=x.width + 1)[:-1]
    squares[x.places] = column_squares(x.dense)
    return squares


def cross_products(x: ModelRows, weights: Floats) -> Floats:
    """x′Wx. For weights that are rows × sets, it has a third axis for the sets."""
    if isinstance(x, CodedMatrix):
        return _coded_products(x, weights)
    count = x.shape[1]
    products = np.zeros((count, count, *weights.shape[1:]))
    if weights.ndim == 1:
        for block in blocks_of(x):
            products += x[block].T @ (x[block] * weights[block, None])
        return products
    left, right = np.triu_indices(count)
    blocks = row_blocks(len(x), len(left))
    pairs = sum((x[block, left] * x[block, right]).T @ weights[block] for block in blocks)
    products[left, right] = products[right, left] = pairs
    return products


def _coded_products(x: CodedMatrix, weights: Floats) -> Floats:
    count, each = x.width + 1, np.arange(x.width + 1)
    half = np.zeros((count, count, *weights.shape[1:]))
    for term, code in enumerate(x.codes):
        half[each, each] += sums(code, weights, count) / 2
        for place, column in zip(x.places, x.dense.T, strict=True):
            half[place] += indicator(code, count, column) @ weights
        for other in x.codes[:term]:
            half += sums(code * count + other, weights, count**2).reshape(half.shape)
    products = half + half.swapaxes(0, 1)
    products[np.ix_(x.places, x.places)] = cross_products(x.dense, weights)
    return products[:-1, :-1]


def quadratic_forms(x: ModelRows, middle: Floats) -> Floats:
    """By row: x M x′, for a symmetric M."""
    found = np.empty(len(x))
    if not isinstance(x, CodedMatrix):
        for block in blocks_of(x):
            found[block] = np.einsum("ij,ij->i", x[block] @ middle, x[block])
        return found
    padded = np.pad(middle, (0, 1))
    beside = padded[:, x.places]
    for block in row_blocks(len(x), held_width(x)):
        some = x[block]
        found[block] = quadratic_forms(some.dense, beside[x.places])
        for code in some.codes:
            found[block] += 2 * np.einsum("ij,ij->i", beside[code], some.dense)
            found[block] += sum(padded[code, other] for other in some.codes)
    return found
