"""Influence values that are worked out a piece at a time, so that they are never all held."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pydesign._arrays import Floats
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._tables import Matrix, dense, side_by_side


@dataclass(frozen=True, eq=False, kw_only=True)
class LazyColumns(InfluenceColumns):
    """`pieces` blocks side by side. Block k is this one, with its values times `piece(k)`."""

    piece: Callable[[int], Floats]
    pieces: int

    @property
    def width(self) -> int:
        return self.pieces * super().width

    def _block(self, place: int) -> InfluenceColumns:
        values = self.values * self.piece(place)
        return InfluenceColumns(values, self.rows, self.column, self.count, self.x)

    def _totals(self, grouping: Grouping, weights: Floats | None) -> Matrix:
        return side_by_side([self._block(k).totals(grouping, weights) for k in range(self.pieces)])

    def pattern(self) -> InfluenceColumns:
        return replace(super().pattern(), piece=_everywhere)  # type: ignore[call-arg]


def _everywhere(place: int) -> Floats:
    return np.ones(1)


def _times(block: InfluenceColumns, jacobian: Floats) -> Floats:
    if isinstance(block, LazyColumns):
        parts = enumerate(np.split(jacobian, block.pieces))
        return reduce(np.add, (_times(block._block(place), part) for place, part in parts))
    by_column = jacobian if block.x is None else block.x @ jacobian
    return (by_column if block.column is None else by_column[block.column]) * block.values[:, None]


def by_row(influence: Influence) -> Floats:
    """A model's influence as a table of its own rows × statistics, with the Jacobian applied."""
    ends = np.cumsum([block.width for block in influence.columns])
    parts = np.split(dense(influence.full_jacobian), ends[:-1])
    return reduce(np.add, map(_times, influence.columns, parts))
