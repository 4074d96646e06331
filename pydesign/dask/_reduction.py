"""What each partition does: check its rows as pandas would, and reduce them to cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import indicator
from pydesign._limits import CACHED_CELLS, LARGEST_VALUE
from pydesign.columns._columns import Columns
from pydesign.columns._masks import read_where
from pydesign.dask._cells import Cells, Products, cells_of, count_ones
from pydesign.estimation._domains import IF_TEXT, refuse_infinite
from pydesign.formula._references import CompositeKey, members
from pydesign.replication._supplied import Excerpt, replicate_matrix
from pydesign.selection._declare import ZERO_OUTSIDE
from pydesign.values._text import without_empty_rows

# Keys of our own. They are tuples so that no column of the user's has the same label.
INSIDE, WEIGHTLESS = ("pydesign", "where"), ("pydesign", "weightless")
UNANSWERED = ("pydesign", "where is missing")
MASK = "pydesign where"  # the column that holds a mask
_FAN_IN = 8  # partial results that one task merges


def missing_key(place: int) -> tuple[str, str]:
    """The key that says whether the variable in this place is missing."""
    return "pydesign", f"missing {place}"


class Reduced(NamedTuple):
    """All that is kept of some partitions."""

    cells: Cells
    products: Products
    excerpt: Excerpt  # for checking the replicates
    dropped: int  # rows with nothing in any column that was read
    largest: float  # the greatest weight


@dataclass(frozen=True)
class Reduction:
    """Which columns one pass over the data reads, and which of their moments it keeps."""

    design_keys: tuple[Any, ...]  # labels that no row may lack
    design_numbers: tuple[Any, ...]
    weights: Any
    categories: tuple[Any, ...]
    variables: tuple[Any, ...]
    replicates: tuple[Any, ...]
    where: str | None  # a query, or MASK
    names: dict[str, Any]  # what the query reaches by @
    # "totals" of each cell; also the scatter of its rows as "units"; or the weighted "spread".
    kind: str = "totals"

    def _keys(self, columns: Columns) -> dict[Any, Any]:
        columns.complete_keys(CompositeKey(self.design_keys))
        keys = {
            label: columns.series(label).array for label in (*self.design_keys, *self.categories)
        }
        return keys | {label: columns.complete(label) for label in self.design_numbers}

    def of_partition(self, data: pd.DataFrame) -> Reduced:
        """Reduce a partition slice by slice, so that it needs little memory beyond its own."""
        tops = range(0, max(len(data), 1), CACHED_CELLS)
        return _merge([self._of_rows(data.iloc[top : top + CACHED_CELLS]) for top in tops])

    def _of_rows(self, data: pd.DataFrame) -> Reduced:
        columns = Columns(without_empty_rows(data, ignoring=[MASK]))
        keys = self._keys(columns)
        ones = np.ones(len(columns))
        factors = [columns.complete(c, if_missing=ZERO_OUTSIDE) for c in members(self.weights)]
        weights = np.prod([ones, *factors], axis=0)
        largest = weights.max(initial=0)
        inside, unanswered = ones > 0, None
        if self.where is not None:
            inside, unanswered = read_where(columns, self.where, names=self.names)
        matrix = replicate_matrix(columns, list(self.replicates))
        excerpt = Excerpt.of(matrix, weights)
        keys |= {INSIDE: inside, WEIGHTLESS: weights == 0}
        keys[UNANSWERED] = np.zeros_like(inside) if unanswered is None else unanswered
        values = np.zeros((len(columns), len(self.variables)))
        for place, label in enumerate(self.variables):
            column = columns.numbers(label, IF_TEXT, summed=True)
            refuse_infinite(
                columns,
                label,
                np.flatnonzero(inside & (weights != 0) & (np.abs(column) > LARGEST_VALUE)),
            )
            keys[missing_key(place)] = np.isnan(column)
            values[:, place] = np.where(np.abs(column) <= LARGEST_VALUE, column, 0)
        table = pd.DataFrame(dict(enumerate(keys.values())), copy=False)
        table = table.set_axis(pd.Index(list(keys), tupleize_cols=False), axis=1)
        cell, labels = cells_of(table)
        factors = [ones, *values.T] if self.replicates else []
        totals = [indicator(cell, len(labels), factor) @ matrix for factor in factors]
        stacked = np.hstack([np.zeros((len(labels), 0)), *totals])
        cases = count_ones(cell, len(labels), values)
        if self.kind == "units":
            weights, values = ones, weights[:, None] * np.column_stack([ones, values])
        cells = Cells.of(cell, labels, ones, weights, values, self.kind != "totals", stacked, cases)
        of_domains = [*self.categories, INSIDE, *map(missing_key, range(len(self.variables)))]
        products = Products.of(table[pd.Index(of_domains, tupleize_cols=False)], matrix)
        return Reduced(cells, products, excerpt, len(data) - len(columns), largest)

    def for_design_effects(self) -> Reduction:
        return replace(self, kind="spread", replicates=())

    def run(self, frame: Any) -> Reduced:
        import dask

        pieces = [dask.delayed(self.of_partition)(piece) for piece in frame.to_delayed()]
        while len(pieces) > 1:
            groups = range(0, len(pieces), _FAN_IN)
            pieces = [dask.delayed(_merge)(pieces[start : start + _FAN_IN]) for start in groups]
        return pieces[0].compute()


def _merge(parts: Sequence[Reduced]) -> Reduced:
    cells, products, excerpts, dropped, largest = zip(*parts, strict=True)
    return Reduced(
        Cells.merged(cells),
        Products.merged(products),
        Excerpt.merged(excerpts),
        sum(dropped),
        max(largest),
    )
