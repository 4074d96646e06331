"""Replicate weights, held as a product of small matrices.

    weight of row i in replicate r = base_i × Π factor[group of i, r]

Replicates that we make are factors by cluster, and a raking step adds factors by cell, so neither
takes rows × replicates of memory. Supplied weights are one factor with a row for each row.
Large ones keep their own dtype and may be mapped from disk, so they are taken a block at a time.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from pydesign._arrays import Floats, Ints, starts
from pydesign._errors import SurveyError
from pydesign._limits import BLOCK_CELLS, MOST_REPLICATE_WEIGHTS, TABLE_CELLS
from pydesign._progress import progress
from pydesign._spool import is_large, stacked_replicates
from pydesign.variance._influence import Grouping, InfluenceColumns, compose
from pydesign.variance._matrices import dense, from_entries


def refuse_too_many(rows: int, replicates: int) -> None:
    if rows * replicates > MOST_REPLICATE_WEIGHTS:
        raise SurveyError(
            f"{replicates:,} replicates for {rows:,} rows or units would take "
            f"{rows * replicates * 8e-9:,.1f} GB, and the limit is "
            f"{MOST_REPLICATE_WEIGHTS * 8e-9:g}. Pass a smaller n to replicate, as in "
            "replicate('bootstrap', n=200), or use no replicates."
        )


class WeightFactor(NamedTuple):
    matrix: Floats  # groups × replicates
    group: Ints | None = None  # by row; None: the row itself

    @property
    def multiplies_whole(self) -> bool:
        """Whether a product with the whole matrix needs no large copy of it."""
        is_plain = self.matrix.dtype == float and self.matrix.flags.c_contiguous
        return is_plain or self.matrix.size <= TABLE_CELLS

    def some(self, span: slice) -> WeightFactor:
        part = self.matrix[:, span]
        return self._replace(matrix=part if is_large(part.nbytes) else np.ascontiguousarray(part))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_factor, tuple(self)


def _unpickled_factor(matrix: Floats, group: Ints | None) -> WeightFactor:
    if is_large(matrix.nbytes):
        matrix = stacked_replicates([matrix], matrix.shape[1], matrix.dtype)
    return WeightFactor(matrix, group)


class ReplicateRecipe(NamedTuple):
    """What it takes to make the same kind of replicates again, after a further stage."""

    method: str
    n: int | None
    fay: float | None
    seed: int


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    factors: tuple[WeightFactor, ...]
    coefficients: Floats  # of the squared deviations
    description: str
    base: Floats | None = None  # None: ones
    center: str = "estimate"
    recipe: ReplicateRecipe | None = None  # None: they were supplied
    most_df: float = np.inf
    shrunk_by: float = 1.0  # how far they were drawn toward the weights, to keep their sign

    @property
    def is_supplied(self) -> bool:
        """Whether they came with the data, and were not made by `replicate`."""
        return self.recipe is None

    @property
    def count(self) -> int:
        return len(self.coefficients)

    @property
    def rows(self) -> int:
        matrix, group = self.factors[0]
        return len(matrix if group is None else group)

    def some(self, span: slice) -> ReplicateWeights:
        """The replicates in `span`."""
        if len(range(self.count)[span]) == self.count:
            return self
        factors = tuple(factor.some(span) for factor in self.factors)
        return replace(self, factors=factors, coefficients=self.coefficients[span])

    def spans(self, length: int, cells: int = TABLE_CELLS) -> Iterator[slice]:
        """Runs of replicates, so short that `length` numbers for each stay within `cells`."""
        step = max(1, cells // max(length, 1))
        return (slice(start, start + step) for start in range(0, self.count, step))

    def in_spans(self, length: int, cells: int = TABLE_CELLS) -> Iterator[slice]:
        """`spans`, with a progress bar."""
        spans = list(self.spans(length, cells))
        return progress(f"Going through {self.count:,} replicates", spans)

    def one_by_one(self, rows: Ints | None, length: int) -> Iterator[Floats]:
        """Each replicate's weights for these rows, which are `length` many, with a progress bar."""
        blocks = (self.weights(rows, span).T for span in self.spans(length))
        return progress(
            "Going through the replicates",
            (weights for block in blocks for weights in block),
            self.count,
        )

    def _product(self, rows: Ints | slice, span: slice = slice(None)) -> Floats:
        """The product of the factors, without the base. It may be a view."""
        first, *others = (m[:, span][rows if g is None else g[rows]] for m, g in self.factors)
        first = first.astype(float, copy=False)
        for other in others:
            first = np.multiply(first, other, out=other if other.base is None else None)
        return first

    def weights(self, rows: Ints | slice | None = None, span: slice = slice(None)) -> Floats:
        """The rows × replicates matrix, or a block of it. It must not be written to."""
        rows = slice(None) if rows is None else rows
        product = self._product(rows, span)
        return product if self.base is None else product * self.base[rows, None]

    def times(self, factor: WeightFactor) -> ReplicateWeights:
        return replace(self, factors=(*self.factors, factor))

    def scaled(self, by_row: Floats) -> ReplicateWeights:
        return replace(self, base=by_row if self.base is None else self.base * by_row)

    def taken(self, rows: Ints | None) -> ReplicateWeights:
        """Replicate weights whose row i is row `rows[i]` of these."""
        if rows is None:
            return self
        factors = tuple(
            WeightFactor(matrix, compose(group, rows)) for matrix, group in self.factors
        )
        return replace(self, factors=factors, base=None if self.base is None else self.base[rows])

    def totals(self, blocks: Sequence[InfluenceColumns]) -> list[Floats]:
        """Each block's weighted totals, as replicates × columns. The blocks share their rows."""
        (matrix, group), *others = self.factors
        by_unit = group is not None and self.factors[0].multiplies_whole
        if by_unit and not others:
            units = Grouping(group, len(matrix))
            return [dense(block.totals(units, self.base).T @ matrix).T for block in blocks]
        by_group = by_unit and len(others) == 1 and others[0].group is not None
        if by_group and all(
            b.x is None and b.count * len(others[0].matrix) < len(b.values) for b in blocks
        ):
            return [self._totals_of_two_factors(block) for block in blocks]
        if any(block.x is not None for block in blocks):
            return [self._totals_of_x(block) for block in blocks]
        widths = np.array([block.count for block in blocks])
        height = max(BLOCK_CELLS // self.count, 4 * int(widths.sum()))
        tops = range(0, len(blocks[0].values), height)

        def of_slice(top: int) -> Floats:
            return self._slice_totals(blocks, widths, slice(top, top + height))

        total = np.zeros((widths.sum(), self.count))
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            for piece in pool.map(of_slice, tops) if len(tops) > 1 else map(of_slice, tops):
                total += piece
        return np.split(total.T, starts(widths)[1:], axis=1)

    def _totals_of_two_factors(self, block: InfluenceColumns) -> Floats:
        """Add up by the first factor's units within each cell of the second, as after raking."""
        own = self.taken(block.rows)
        (first, unit), (second, cell) = own.factors
        assert unit is not None and cell is not None
        values = block.values if own.base is None else block.values * own.base
        cell = cell if block.column is None else block.column * len(second) + cell
        table = from_entries(values, cell, unit, (block.count * len(second), len(first)))
        found = np.empty((self.count, block.count))
        for span in self.spans(table.shape[0]):
            partial = (table @ first[:, span]).reshape(block.count, len(second), -1)
            found[span] = np.einsum("kcr,cr->rk", partial, second[:, span])
        return found

    def _slice_totals(self, blocks: Sequence[InfluenceColumns], widths: Ints, cut: slice) -> Floats:
        """One pass over these rows' weights serves all the blocks."""
        rows = cut if blocks[0].rows is None else blocks[0].rows[cut]
        values = np.column_stack([block.values[cut] for block in blocks])
        if self.base is not None:
            values *= self.base[rows, None]
        if widths.max() == 1:
            return values.T @ self._product(rows)
        column = np.empty(values.shape, dtype=np.int32)
        for place, (block, first) in enumerate(zip(blocks, starts(widths), strict=True)):
            column[:, place] = first + (0 if block.column is None else block.column[cut])
        pointer = np.arange(0, values.size + 1, len(blocks), dtype=np.int32)
        table = csc_array((values.ravel(), column.ravel(), pointer), (widths.sum(), len(values)))
        return np.asarray(table @ self._product(rows))

    def _totals_of_x(self, block: InfluenceColumns) -> Floats:
        table = block.totals(Grouping(None, self.rows)).T
        return np.vstack([(table @ self.weights(span=span)).T for span in self.spans(self.rows)])

    def by_cell(self, cell: Ints | None, cells: int, values: Floats | None = None) -> Floats:
        """The cells × replicates totals of the weights, or of `values` weighted."""
        if cell is None:
            return self.weights() if values is None else self.weights() * values[:, None]
        values = np.broadcast_to(1.0, len(cell)) if values is None else values
        return self.totals([InfluenceColumns(values, None, cell, cells)])[0].T


@dataclass(frozen=True, eq=False)
class WeightRows:
    """Some replicates' weights for some rows, to be passed over often; held if they fit."""

    replicates: ReplicateWeights
    rows: Ints | None
    span: slice

    @property
    def count(self) -> int:
        return len(self.replicates.coefficients[self.span])

    @cached_property
    def _held(self) -> Floats | None:
        length = self.replicates.rows if self.rows is None else len(self.rows)
        fits = length * self.count <= TABLE_CELLS
        return self.replicates.weights(self.rows, self.span) if fits else None

    def block(self, cut: slice) -> Floats:
        if self._held is not None:
            return self._held[cut]
        return self.replicates.weights(cut if self.rows is None else self.rows[cut], self.span)

    def columns(self, places: Ints) -> Iterator[Floats]:
        """The weights of these replicates, in turn."""
        for place in places:
            one = slice(self.span.start + place, self.span.start + place + 1)
            held = self._held
            own = self.replicates.weights(self.rows, one)[:, 0] if held is None else held[:, place]
            yield np.ascontiguousarray(own)


def single_set(weights: Floats) -> ReplicateWeights:
    """The sample's own weights as one replicate, so that a step needs only one way to be done."""
    return ReplicateWeights((WeightFactor(weights[:, None]),), np.ones(1), "")
