"""Pictures of a sample's rows."""

from __future__ import annotations

from typing import Any

from pydesign.accessor._base import Base
from pydesign.estimation import _pictures


class Plotting(Base):
    def hist(self, y: Any, bins: Any = 20, *, where: Any = None, ax: Any = None) -> Any:
        """Draw a weighted histogram.

        Parameters
        ----------
        y : label or formula
        bins : int or list of edges, default 20
        where : str or mask, optional
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return _pictures.hist(self._sample(), y, bins, where, ax)

    def scatter(self, x: Any, y: Any, *, where: Any = None, ax: Any = None) -> Any:
        """Draw a scatter plot with areas ∝ weight; past 20,000 rows, weighted hexagons.

        Parameters
        ----------
        x, y : label or formula
        where : str or mask, optional
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return _pictures.scatter(self._sample(), x, y, where, ax)
