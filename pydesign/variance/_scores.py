"""What a statistic hands to the engine: its linearised values, row by row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints, indicator, sums
from pydesign.variance._tables import Table, identity, sparse, tabulate


@dataclass(frozen=True, eq=False)
class Part:
    """Unweighted values for some rows of the sample. Each falls in one of `count` columns."""

    values: Floats  # a matrix, if there is a `factor`
    rows: Ints | None = None  # None: all, in order
    column: Ints | None = None
    count: int = 1
    plain: bool = False  # a count that a ratio-type estimator leaves to Horvitz and Thompson
    factor: Floats | None = None  # by row

    @property
    def width(self) -> int:
        return self.values.shape[1] if self.values.ndim == 2 else self.count

    def of_rows(self, by_row: Floats) -> Floats:
        return by_row if self.rows is None else by_row[self.rows]

    def totals(self, weights: Floats, group: Ints | None, count: int) -> Table:
        """Weighted totals by group. Without `group`, each row of the sample is one."""
        row = self.rows if group is None else self.of_rows(group)
        if self.factor is not None:
            scale = self.of_rows(weights) * self.factor
            if row is None:
                return self.values * scale[:, None]
            summing = indicator(row, count, scale)
            return np.column_stack([summing @ column for column in self.values.T])
        z = self.values * self.of_rows(weights)
        if self.column is None or self.count == 1:
            return (z if row is None else sums(row, z, count))[:, None]
        return tabulate(
            z, np.arange(count) if row is None else row, self.column, (count, self.count)
        )


@dataclass(frozen=True, eq=False)
class Scores:
    """Statistics that vary as the totals of `parts` do, times `mix`, times `scale`."""

    parts: list[Part]
    scale: Floats
    # Given replicate weights, returns each replicate's estimates less the sample's.
    deviations: Callable[[Any], Floats]
    mix: Table | None = None

    @property
    def mixing(self) -> Table:
        return identity(len(self.scale)) if self.mix is None else sparse(self.mix)


def together(scores: Sequence[Scores]) -> Scores:
    if len(scores) == 1:
        return scores[0]
    from scipy.sparse import block_diag

    return Scores(
        [part for each in scores for part in each.parts],
        np.concatenate([each.scale for each in scores]),
        lambda replicates: np.hstack([each.deviations(replicates) for each in scores]),
        sparse(block_diag([each.mixing for each in scores])),
    )
