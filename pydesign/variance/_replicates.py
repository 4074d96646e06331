"""Variances from replicate weights: Σ_r coefficient_r × (replicate's estimate − centre)²."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, group_order, starts
from pydesign._errors import SurveyError, warn
from pydesign._limits import BLOCK_CELLS, CACHED_ROWS, MOST_REPLICATE_WEIGHTS
from pydesign.variance._degrees import distinct_pairs
from pydesign.variance._influence import compose
from pydesign.variance._interface import Degrees, Estimated, VarianceWords
from pydesign.variance._replicate_weights import ReplicateWeights

_NEGLIGIBLE = 1e-11  # an eigenvalue, as a share of the largest
CountDegrees = Callable[[Ints | None, Ints | None, int], Degrees]


def _warn_if_some_failed(usable: Floats, replicates: int) -> None:
    if ((usable > 0) & (usable < replicates)).any():
        warn(
            "Some replicates give no estimate, as when they leave a small domain empty. They "
            "are left out, so those standard errors may be too small."
        )


@dataclass(frozen=True, eq=False)
class Replication:
    replicates: ReplicateWeights
    count_degrees: CountDegrees  # the design's for our own replicates, and else from the rank

    def variances(self, estimated: Estimated) -> Floats:
        """Replicates come a few at a time, so their sums are gathered and centred afterwards."""
        usable, counted, plain, mass, first, second = np.zeros((6, estimated.size))
        for span in self.replicates.in_spans(estimated.size, BLOCK_CELLS):
            deviations = estimated.deviations(self.replicates, span)
            coefficients, finite = self.replicates.coefficients[span], np.isfinite(deviations)
            deviations = np.where(finite, deviations, 0.0)
            usable += finite.sum(axis=0)
            second += np.einsum("r,rk,rk->k", coefficients, deviations, deviations)
            if self.replicates.center == "mean":
                counted += finite[coefficients > 0].sum(axis=0)
                plain += deviations[coefficients > 0].sum(axis=0)
                mass += coefficients @ finite
                first += coefficients @ deviations
        _warn_if_some_failed(usable, self.replicates.count)
        centre = divide(plain, counted)
        variances = np.maximum(second - 2 * centre * first + centre**2 * mass, 0)
        return np.where(usable > 0, variances, np.nan)

    def covariance(self, estimated: Estimated) -> Floats:
        replicates = self.replicates
        if replicates.count * estimated.size > MOST_REPLICATE_WEIGHTS // 4:
            raise SurveyError(
                f"The covariances of {estimated.size:,} estimates over {replicates.count:,} "
                "replicates would not fit in memory. Select fewer estimates, or use contrast."
            )
        deviations = np.vstack(
            [
                estimated.deviations(replicates, span)
                for span in replicates.in_spans(estimated.size, BLOCK_CELLS)
            ]
        )
        finite = np.isfinite(deviations)
        _warn_if_some_failed(finite.sum(axis=0), replicates.count)
        deviations[~finite] = 0
        if replicates.center == "mean":
            counted = replicates.coefficients > 0
            deviations -= divide(deviations[counted].sum(axis=0), finite[counted].sum(axis=0))
        deviations *= finite * np.sqrt(replicates.coefficients)[:, None]
        deviations[:, ~finite.any(axis=0)] = np.nan
        return deviations.T @ deviations

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        df, certain = self.count_degrees(rows, domain, count)
        return Degrees(np.minimum(df, self.replicates.most_df), certain)

    def words(self) -> VarianceWords:
        replicates = self.replicates
        return VarianceWords(f"{replicates.count:,} replicates by {replicates.description}", False)


def ranks(products: Floats) -> Ints:
    """The ranks of matrices, given their cross-products."""
    width = products.shape[-1]
    margin = _NEGLIGIBLE * np.trace(products, axis1=-2, axis2=-1)
    with suppress(np.linalg.LinAlgError):  # this succeeds only at full rank, and is far quicker
        np.linalg.cholesky(products - margin[..., None, None] * np.eye(width))
        return np.full(products.shape[:-2], width)
    values = np.linalg.eigvalsh(products)
    return (values > _NEGLIGIBLE * values[..., -1:]).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class RankDegrees:
    """For supplied replicates: the rank of the domain's rows as they were supplied, less 1."""

    replicates: ReplicateWeights

    @property
    def _matrix(self) -> Floats:
        return self.replicates.factors[0].matrix

    def _rank(self, rows: Ints | None) -> int:
        products = np.zeros((self.replicates.count,) * 2)
        for top in range(0, len(self._matrix if rows is None else rows), 2 * CACHED_ROWS):
            cut = slice(top, top + 2 * CACHED_ROWS)
            block = self._matrix[cut if rows is None else rows[cut]].astype(float, copy=False)
            products += block.T @ block
        return int(ranks(products))

    @cached_property
    def _whole_rank(self) -> int:
        count = self.replicates.count
        spaced = np.arange(0, len(self._matrix), max(1, len(self._matrix) // (20 * count)))
        return count if self._rank(spaced) == count else self._rank(None)

    def _ranks_of_some(self, rows: Ints, start: Ints, length: Ints) -> Ints:
        """For all domains at once, the rank of a few of each one's rows, evenly spaced."""
        found, count = np.zeros(len(start), dtype=int), self.replicates.count
        taken = np.minimum(length, 4 * count)
        height = 2 ** np.ceil(np.log2(np.maximum(taken, 1))).astype(int)
        for size in np.unique(height[length > 0]):
            alike = np.flatnonzero((height == size) & (length > 0))
            for batch in np.array_split(
                alike, min(len(alike), len(alike) * size * count // (2 * BLOCK_CELLS) + 1)
            ):
                step = np.arange(size) * np.maximum(length[batch, None], size) // size
                inside = step < length[batch, None]
                blocks = self._matrix[rows[start[batch, None] + step * inside]].astype(
                    float, copy=False
                )
                blocks[~inside] = 0
                blocks = blocks if size < count else blocks.swapaxes(1, 2)
                found[batch] = ranks(blocks @ blocks.swapaxes(1, 2))
        return found

    def __call__(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        group, none = self.replicates.factors[0].group, np.zeros(count, dtype=bool)
        if rows is None and domain is None and group is None:
            return Degrees(np.array([self._whole_rank - 1.0]), none)
        if group is None and rows is not None:
            domain = np.zeros(len(rows), dtype=int) if domain is None else domain
        else:
            rows, domain = distinct_pairs(compose(group, rows), len(self._matrix), domain, count)
        rows, length = rows[group_order(domain, count)], np.bincount(domain, minlength=count)
        start = starts(length)
        rank = self._ranks_of_some(rows, start, length)
        # Nearly always those few rows have the rank of all. Only the other domains are read whole.
        for k in np.flatnonzero((length > 4 * self.replicates.count) & (rank < self._whole_rank)):
            rank[k] = self._rank(rows[start[k] : start[k] + length[k]])
        return Degrees(np.maximum(rank - 1.0, 0), none)
