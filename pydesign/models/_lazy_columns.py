"""Influence values that are worked out a piece at a time, so that they are never all held."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pydesign._arrays import Floats
from pydesign.variance._influence import Grouping, InfluenceColumns
from pydesign.variance._tables import Table, side_by_side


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

    def _totals(self, grouping: Grouping, weights: Floats | None) -> Table:
        return side_by_side([self._block(k).totals(grouping, weights) for k in range(self.pieces)])

    def pattern(self) -> InfluenceColumns:
        return replace(super().pattern(), piece=_everywhere)  # type: ignore[call-arg]


def _everywhere(place: int) -> Floats:
    return np.ones(1)
