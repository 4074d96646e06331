"""Pictures of a sample's rows."""

from __future__ import annotations

from collections.abc import Sequence

from pydesign._arrays import Floats
from pydesign._types import Axes, Groups, Label, Mask
from pydesign.accessor._base import Base
from pydesign.accessor._docstrings import documented
from pydesign.estimation._domains import Options
from pydesign.output.plots import _samples


class Plotting(Base):
    @documented
    def hist(
        self,
        y: Label,
        bins: int | str | Sequence[float] | Floats = 20,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a weighted histogram.

        Parameters
        ----------
        y : label or formula
        bins : int, str or list of edges, default 20
            As for ``numpy.histogram``, up to 2,000. A rule such as ``"fd"`` ignores the weights.
        by : label, list, formula or Series, optional
            Draw an outline for each group, on the same bins, in percent of that group.
        {where}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        {towns}
        >>> round(sum(bar.get_height() for bar in sample.svy.hist("SS82").patches))
        284
        """
        return _samples.hist(self._sample(pooled=True), y, bins, Options(by, where), ax)

    @documented
    def boxplot(
        self,
        y: Label,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw box plots of the population's distribution.

        A box runs between the weighted quartiles, as `quantile` gives them, with a line at the
        median. A whisker ends at the last sampled value within 1.5 lengths of the box, and the
        values beyond are points.

        Parameters
        ----------
        y : label or formula
        by : label, list, formula or Series, optional
            One box for each combination of these columns that occurs.
        {where}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        References
        ----------
        Tukey, J. W. (1977). *Exploratory Data Analysis*. Addison-Wesley.

        Examples
        --------
        {towns}
        >>> len(sample.svy.boxplot("SS82", by="REG").patches)
        8
        """
        return _samples.boxplot(self._sample(pooled=True), y, Options(by, where), ax)

    @documented
    def scatter(
        self, x: Label, y: Label, *, where: Mask | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a scatter plot with areas ∝ weight; past 20,000 rows, weighted hexagons.

        Parameters
        ----------
        x, y : label or formula
        {where}
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        {towns}
        >>> sample.svy.scatter("P75", "P85").get_ylabel()
        'P85'
        """
        return _samples.scatter(self._sample(pooled=True), x, y, where, ax)
