"""What is kept of a partition's replicate weights, the rows × replicates matrix R.

That is each cell's totals under each replicate, and R'R for each group of rows, whose rank gives a
domain's degrees of freedom. R is read a column at a time, and never copied whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import vstack

from pydesign._arrays import Floats, Ints, divide, indicator, sums
from pydesign.columns._columns import Columns
from pydesign.dask._cells import cells_of, places_among
from pydesign.estimation._levels import places_by_group
from pydesign.replication._supplied import Excerpt
from pydesign.variance._replicates import ranks

_MOST_NUMBERS = 2**22  # in `Products`; past this, its groups are not kept apart


class Products(NamedTuple):
    """R'R for each group of rows; or for a few of its rows, if those show all that it would."""

    keys: pd.DataFrame | None  # by group of rows. None: there are too many, so all are one group
    matrices: Floats  # groups × replicates × replicates

    @classmethod
    def merged(cls, parts: Sequence[Products]) -> Products:
        parts = [part for part in parts if len(part.matrices)] or parts[:1]
        keys, shape = [part.keys for part in parts], parts[0].matrices.shape[1:]
        if len(parts) == 1:
            return parts[0]
        if all(each is not None for each in keys):
            group, labels = cells_of(pd.concat(keys, ignore_index=True))
            if len(labels) * np.prod(shape) <= _MOST_NUMBERS:
                flat = np.concatenate([part.matrices for part in parts]).reshape(len(group), -1)
                return cls(labels, (indicator(group, len(labels)) @ flat).reshape(-1, *shape))
        return cls(None, np.sum([part.matrices.sum(axis=0) for part in parts], axis=0)[None])

    def group_of(self, cells: pd.DataFrame) -> Ints | None:
        """Each cell's place among `matrices`; None if the groups were not kept apart."""
        return None if self.keys is None else places_among(self.keys, cells[self.keys.columns])


def _shows_all(products: Floats) -> bool:
    """Whether rows with these cross-products have full rank, and plainly lie in many clusters.

    One cluster's rows have nearly one direction, and little spread about it.
    """
    total, trace = products.sum(axis=0), np.trace(products)
    along = total @ total / max(products.sum(), 1e-300)
    changing = along - products.mean(axis=1).sum()
    return bool(trace - along > changing and ranks(products) == len(products))


class ReplicateColumns:
    """The replicate columns of some rows, in their own types."""

    def __init__(self, columns: Columns, labels: Sequence[Any], weights: Floats) -> None:
        self.arrays, self.weights = [self._read(columns, label) for label in labels], weights
        self.sums = np.zeros(len(labels))  # `totals` fills them in

    @staticmethod
    def _read(columns: Columns, label: Any) -> np.ndarray:
        series = columns.series(label)
        is_whole = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu"
        return series.to_numpy() if is_whole else columns.complete(label, signed=True)

    def _rows(self, rows: Ints) -> Floats:
        taken = np.array([array.take(rows) for array in self.arrays], dtype=float)
        return taken.reshape(len(self.arrays), len(rows)).T

    def totals(self, cell: Ints, count: int, values: Floats, squares: bool) -> Floats:
        """By cell: each replicate's total of 1, then of each variable; and last Σ |R|² / weight.

        That last is 0 unless `squares` are asked for.
        """
        if not self.arrays:
            return np.zeros((count, 0))
        adding = vstack([indicator(cell, count, v) for v in (None, *values.T)], format="csc")
        width, squared = len(self.arrays), np.zeros(len(cell))
        found = np.empty((width * (1 + values.shape[1]) + 1, count))
        for place, array in enumerate(self.arrays):
            column = array.astype(float, copy=False)
            found[place:-1:width] = (adding @ column).reshape(1 + values.shape[1], count)
            if squares:
                squared += column * column
        self.sums = found[:width].sum(axis=1)
        found[-1] = sums(cell, divide(squared, self.weights), count)
        return found.T

    def products(self, cell: Ints, keys: pd.DataFrame) -> Products:
        """Those of each group of rows that share the `keys` of their cells."""
        width = len(self.arrays)
        if not width:
            return Products(None, np.zeros((1, 0, 0)))
        group, labels = cells_of(keys)
        apart = len(labels) * width**2 <= _MOST_NUMBERS
        groups = places_by_group(group[cell], len(labels)) if apart else [np.arange(len(cell))]
        found = np.empty((len(groups), width, width))
        spaced = [rows[:: max(len(rows) // (width + 20), 1)] for rows in groups]
        some = self._rows(np.concatenate([np.zeros(0, dtype=int), *spaced]))
        ends = np.cumsum([len(few) for few in spaced])
        for place, (rows, few) in enumerate(zip(groups, spaced, strict=True)):
            block = some[ends[place] - len(few) : ends[place]]
            found[place] = block.T @ block * (len(rows) / max(len(few), 1))
            if len(few) < len(rows) and not _shows_all(found[place]):
                block = self._rows(rows)
                found[place] = block.T @ block
        return Products(labels if apart else None, found)

    def excerpt(self) -> Excerpt:
        """What the checks of replicates need. Call it after `totals`."""
        of_places = Excerpt.of(np.arange(len(self.weights), dtype=float)[:, None], self.weights)
        rows = of_places.replicates[:, 0].astype(int)
        return of_places._replace(replicate_sums=self.sums, replicates=self._rows(rows))
