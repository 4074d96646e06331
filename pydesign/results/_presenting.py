"""How an Estimate prints, tabulates and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pydesign._errors import check_choice, check_flag
from pydesign._types import Axes, Labels
from pydesign.display._document import Methods
from pydesign.display._layout import Layout
from pydesign.display._measures import checked_digits, checked_measures
from pydesign.display._table import Table, checked_title
from pydesign.display._tables import Printed, Sheet, estimates_table, two_way_table
from pydesign.results._drawing import draw
from pydesign.results._figures import EstimateData
from pydesign.results._intervals import check_alpha
from pydesign.results._tabulating import MEASURES, Look, estimate_layout, nchs_shares
from pydesign.results._wording import cautions, in_words, levels_named, methods_behind


class Presenting(Printed):
    _figures: EstimateData

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def table(
        self,
        show: str | Sequence[str] = ("estimate", "se"),
        columns: Labels | None = None,
        digits: int | None = None,
        percent: bool = False,
        alpha: float = 0.05,
        suppress: str | Mapping[str, float] | None = None,
        title: str | None = None,
    ) -> Table:
        """The estimates as a table to publish, in the words given by `svy.label`.

        Parameters
        ----------
        show : list of str, default ("estimate", "se")
            The measures, in order: any of ``"estimate"``, ``"se"``, ``"ci"``, ``"moe"``, ``"cv"``,
            ``"deff"``, ``"deft"``, ``"n"``, ``"cases"`` and ``"pvalue"``.
        columns : label or list of labels, optional
            Levels of the index to move across, each label above its own group of measures.
        digits : int, optional
            Decimals for the estimate, its error, limits and margin. By default, as many as show
            two digits of a typical standard error, or one for percentages.
        percent : bool, default False
            Multiply the estimate, its error, limits and margin by 100.
        alpha : float, default 0.05
            0.1 gives 90% limits and margins.
        suppress : "nchs" or mapping, optional
            ``"nchs"`` applies `flags`, and shows the interval that they judge. A mapping such as
            ``{"n": 30, "cases": 5, "df": 8, "cv": 0.3}`` gives the least counts and degrees of
            freedom, and the greatest coefficient of variation, that may be shown. Counts stay, and
            every other measure of a suppressed cell goes. This is not disclosure control: a cell
            can often be worked out from the margins.
        title : str, optional

        Returns
        -------
        Table

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rate = sample.svy.mean("HI_CHOL", by="RIAGENDR")
        >>> rate.table(["estimate", "ci"], percent=True)
        HI_CHOL (%), by RIAGENDR
        RIAGENDR  Percent        95% CI
        -------------------------------
        1            10.1   8.7 to 11.6
        2            12.3  11.0 to 13.7
        ...
        """
        figures = self._figures
        look = Look(
            checked_measures(show, MEASURES),
            checked_digits(digits),
            check_flag("percent", percent),
            check_alpha(alpha),
        )
        across = [] if columns is None else levels_named(figures, "columns", columns)
        layout = estimate_layout(figures, look, across, suppress)
        return Table(replace(layout, title=checked_title(title, layout.title)), self._methods())

    def flags(self, rule: str = "nchs") -> pd.Series:
        """Which proportions are too unreliable to publish.

        A proportion is suppressed if its count of rows or its effective sample size is under 30,
        or if Korn and Graubard's 95% interval is 0.30 wide or more, or is wider than both 0.05 and
        1.3 times the proportion. One that passes is to be reviewed if it has under 8 degrees of
        freedom, is 0 or 1, or has a complement that would be suppressed.

        Parameters
        ----------
        rule : {"nchs"}, default "nchs"
            The standards of the US National Center for Health Statistics.

        Returns
        -------
        Series
            ``""``, ``"review"`` or ``"suppress"`` for each estimate.

        References
        ----------
        Parker, J. D. and others (2017). National Center for Health Statistics data presentation
        standards for proportions. *Vital and Health Statistics*, 2(175).

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> sample.svy.mean("HI_CHOL", by="race").flags().tolist()
        ['', '', '', '']
        """
        check_choice("rule", rule, ["nchs"])
        flags = nchs_shares(self._figures).verdicts().flags
        return pd.Series(flags, self._figures.index.copy(), dtype=str, name="flag")

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        x: Labels | None = None,
        hue: Labels | None = None,
        kind: str | None = None,
        percent: bool = False,
    ) -> Axes:
        """Draw the estimates with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float, default 0.05
            0.05 gives 95% limits.
        x : label, optional
            The level of the index that runs along the bottom; other levels become colours. Without
            it, points and bars lie in rows, which suits long labels.
        hue : label, optional
            The level whose groups are told apart by colour and shape.
        kind : {"point", "bar", "line"}, optional
            By default points, or steps for a survival curve. A line spaces numbers and dates by
            their values, and leaves out the margin and the missing values of `x`.
        percent : bool, default False
            Multiply by 100.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rate = sample.svy.mean("HI_CHOL", by=["agecat", "RIAGENDR"])
        >>> rate.plot(x="agecat", hue="RIAGENDR", kind="line").get_xlabel()
        'agecat'
        """
        percent = check_flag("percent", percent)
        return draw(self._figures, ax, check_alpha(alpha), x, hue, kind, percent)

    def _methods(self) -> list[Methods]:
        return methods_behind(self._figures)

    def _published(self) -> Layout:
        figures = self._figures
        if figures.description.two_way:
            return estimate_layout(figures, Look(["estimate", "se"]), [figures.index.nlevels - 1])
        counts = ["n"] * bool(np.isfinite(figures.n).any())
        return estimate_layout(figures, Look(["estimate", "se", "ci", *counts]))

    def _sheet(self) -> Sheet:
        figures = self._figures
        table = self.to_frame().set_axis(in_words(figures))
        description = figures.description
        if description.two_way:
            notes = ["Standard errors are in brackets.", *description.notes]
            notes += cautions(figures, with_limits=False)
            text = two_way_table(table, figures.index.get_level_values(-1).nunique(dropna=False))
            return Sheet(figures.title, text, [*notes, figures.method])
        method = f"{figures.method} Intervals: {figures.interval_words}."
        notes = [*description.notes, *cautions(figures), method]
        return Sheet(figures.title, estimates_table(table), notes)
