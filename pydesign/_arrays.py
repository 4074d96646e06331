"""Array operations on groups that are numbered 0, 1, 2, ..."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pydesign._limits import BLOCK_CELLS, CACHED_CELLS

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]  # for code that only moves values about, whatever they are

_ALLOCATED_AT_ONCE = 2 * BLOCK_CELLS
_FEW_CELLS = 4_000


def sums(group: Ints, values: Array, count: int) -> Floats:
    """Add up the entries, or the rows, of `values` by group."""
    if values.ndim == 1:
        if count == 1:
            return np.array([values.sum()], dtype=float)
        return np.bincount(group, values, count).astype(float, copy=False)
    if values.shape[1] == 1:
        return sums(group, values[:, 0], count)[:, None]
    if values.size <= _FEW_CELLS and values.dtype == float and not sparse.issparse(values):
        width = values.shape[1]  # counting these costs less than making the sparse matrix
        cell = group.astype(int)[:, None] * width + np.arange(width)
        return sums(cell.ravel(), values.ravel(), count * width).reshape(count, width)
    return indicator(group, count) @ values


def indicator(group: Ints, count: int, values: Array | None = None) -> Any:
    """The sparse groups × members matrix, with ones or `values` as entries."""
    entries = np.ones(len(group)) if values is None else values
    indices, pointer = indicator_pattern(group, count)
    own = indices.copy() if indices is group else indices  # SciPy may change a matrix in place
    return sparse.csc_array((entries, own, pointer), (count, len(group)))


def indicator_pattern(group: Ints, count: int) -> tuple[Ints, Ints]:
    """The indices and pointers of `indicator(group, count)`, stored by column."""
    narrow = np.int32 if max(count, len(group)) < 2**31 - 1 else np.int64
    return group.astype(narrow, copy=False), np.arange(len(group) + 1, dtype=narrow)


def dot(a: Floats, b: Floats) -> float:
    """a · b, without BLAS, whose threads would spin on after it and slow the work that follows."""
    return np.einsum("i,i", a, b)


def divide(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """top / bottom, and `otherwise` where bottom is 0."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def starts(counts: Ints) -> Ints:
    """Where each run begins, if runs of these lengths lie end to end."""
    return np.cumsum(counts) - counts


def runs(start: Ints, counts: Ints) -> Ints:
    """start[0], start[0] + 1, ... for counts[0] steps, then the same from start[1], and so on."""
    return np.arange(counts.sum()) + np.repeat(start - starts(counts), counts)


def slices(count: int, length: int) -> list[slice]:
    """Cut 0, 1, ..., count − 1 into slices of this length. The last may be shorter."""
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def empty_arrays(count: int, length: int) -> Iterator[Floats]:
    """Up to `count` arrays, cut from a few large blocks.

    NumPy asks the system for huge pages only for large arrays, and those fill several times faster.
    """
    for some in slices(count, max(1, _ALLOCATED_AT_ONCE // max(length, 1))):
        yield from np.empty((some.stop - some.start, length))


def group_order(group: Ints, count: int) -> Ints:
    """The stable order that brings each group's members together."""
    if len(group) < 50_000:
        # NumPy sorts integers of 16 bits or fewer by counting.
        return np.argsort(
            group.astype(np.min_scalar_type(-1 - int(group.max(initial=0)))), kind="stable"
        )
    # Turning a sparse matrix about is a counting sort, in one pass.
    return indicator(group, count, np.ones(len(group), dtype=bool)).tocsr().indices.astype(int)


def first_members(group: Ints, count: int) -> Ints:
    """The position of each group's first member, or len(group) if it has none."""
    first = np.full(count, len(group))
    # With few groups, the head of the array nearly always holds them all.
    for stop in (min(30 * count, len(group)), len(group)):
        np.minimum.at(first, group[:stop], np.arange(stop))
        if stop == len(group) or first.max(initial=0) < len(group):
            break
    return first


def renumber(codes: Ints, count: int, codes_too: bool = True) -> tuple[Ints, Ints]:
    """Number the codes below `count` that occur, in order. Returns new codes and old values.

    Without `codes_too`, only the old values are worked out, and the codes come back as they were.
    """
    if count > max((4 if codes_too else 32) * len(codes), 2**16):
        if not codes_too:
            ordered = np.sort(codes)
            return codes, ordered[np.diff(ordered, prepend=-1) != 0]
        present, inverse = np.unique(codes, return_inverse=True)
        return inverse, present
    seen = np.zeros(count, dtype=bool)
    head = 20 * count  # with few codes, the head of the array nearly always holds them all
    seen[codes[:head]] = True
    if not seen.all():
        seen[codes[head:]] = True
    present = np.flatnonzero(seen)
    if len(present) == count or not codes_too:
        return codes, present
    new = np.empty(count, dtype=int)
    new[present] = np.arange(len(present))
    return new[codes], present


def equal_values(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct value, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, first = np.unique(values[order], return_index=True)
    yield from zip(distinct.tolist(), np.split(order, first[1:]), strict=False)


def pair_blocks(group: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Cover the pairs within groups by blocks of bounded size.

    A block is (i, j), of shapes (b, r) and (b, c): row k of j is all of one group, and row k of
    i is all or part of it. Groups of the same size share blocks; groups of one are left out.
    """
    counts = np.bincount(group)
    order = group_order(group, len(counts))
    start = starts(counts)
    for width, which in equal_values(counts):
        if width < 2:
            continue
        members = order[start[which, None] + np.arange(width)]
        depth = max(1, CACHED_CELLS // (width * max(width, 64)))
        height = max(32, CACHED_CELLS // width)
        for top in range(0, len(members), depth):
            j = members[top : top + depth]
            for left in range(0, width, height):
                yield j[:, left : left + height], j
