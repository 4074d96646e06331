"""Variances from replicate weights."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, starts
from pydesign._errors import warn
from pydesign.variance._scores import Part, Scores
from pydesign.variance._tables import dense, from_entries

_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """Whole weights for each row; or, given `base`, factors on it for each row's `unit`."""

    matrix: Floats  # × replicates, contiguous by row
    coefficients: Floats  # of the squared deviations
    description: str
    center: str = "estimate"
    df: float | None = None  # None: from the rank
    base: Floats | None = None
    unit: Ints | None = None

    @property
    def count(self) -> int:
        return self.matrix.shape[1]

    def column(self, replicate: int) -> Floats:
        values = self.matrix[:, replicate]
        values = values if self.unit is None else values[self.unit]
        return np.ascontiguousarray(values) if self.base is None else values * self.base

    def totals(self, parts: Sequence[Part]) -> list[Floats]:
        """Each part's totals, as replicates × columns. The parts share their rows."""
        if self.base is not None:
            tables = (part.totals(self.base, self.unit, len(self.matrix)) for part in parts)
            return [dense(table.T @ self.matrix).T for table in tables]
        rows, widths = parts[0].rows, np.array([part.count for part in parts])
        first, length = starts(widths), len(parts[0].values)

        def block(start: int) -> Floats:
            """One pass over the weights serves all the parts."""
            from scipy.sparse import csc_array

            span = slice(start, min(start + _ROWS_AT_ONCE, length))
            values = np.column_stack([part.values[span] for part in parts])
            if rows is None and widths.max() == 1:
                return values.T @ self.matrix[span]
            column = np.empty(values.shape, dtype=np.int32)
            for k, part in enumerate(parts):
                column[:, k] = first[k] + (0 if part.column is None else part.column[span])
            if rows is not None:
                shape = (widths.sum(), len(self.matrix))
                place = np.repeat(rows[span], len(parts))
                return from_entries(values.ravel(), column.ravel(), place, shape) @ self.matrix
            pointer = np.arange(0, values.size + 1, len(parts), dtype=np.int32)
            table = csc_array(
                (values.ravel(), column.ravel(), pointer), (widths.sum(), len(values))
            )
            return table @ self.matrix[span]

        blocks, total = range(0, length, _ROWS_AT_ONCE), np.zeros((widths.sum(), self.count))
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            for piece in pool.map(block, blocks) if len(blocks) > 1 else map(block, blocks):
                total += piece
        return np.split(total.T, first[1:], axis=1)

    def _weighted(self, scores: Scores) -> Floats:
        """Deviations whose cross-products are the covariances."""
        deviations = scores.deviations(self)
        usable = np.isfinite(deviations)
        if (usable.any(axis=0) & ~usable.all(axis=0)).any():
            warn(
                "Some replicates give no estimate, as when they leave a small domain empty. They "
                "are left out, so those standard errors may be too small."
            )
        deviations = np.where(usable, deviations, 0.0)
        if self.center == "mean":
            counted = usable & (self.coefficients > 0)[:, None]
            deviations -= (deviations * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
        weighted = deviations * usable * np.sqrt(self.coefficients)[:, None]
        return np.where(usable.any(axis=0), weighted, np.nan)

    def variances(self, scores: Scores) -> Floats:
        return (self._weighted(scores) ** 2).sum(axis=0)

    def covariance(self, scores: Scores, columns: Ints) -> Floats:
        weighted = self._weighted(scores)[:, columns]
        return weighted.T @ weighted

    @cached_property
    def _df(self) -> float:
        if self.df is not None:
            return self.df
        return degrees_from(self.matrix.T @ self.matrix)

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        return np.full(count, self._df)

    def words(self) -> tuple[str, bool]:
        return f"{self.count:,} replicates by {self.description}", False


def degrees_from(products: Floats) -> float:
    """The rank of the replicate weights less 1, given their cross-products."""
    values = np.linalg.eigvalsh(products)
    return float((values > 1e-11 * values.max()).sum() - 1)
