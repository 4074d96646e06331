"""How an Estimate prints and plots."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pydesign._types import Axes
from pydesign.display._plots import plot_intervals
from pydesign.display._tables import Printed, Sheet, estimates_table, two_way_table
from pydesign.results._figures import Figures
from pydesign.results._intervals import INTERVAL_WORDS, check_alpha
from pydesign.sample._words import methods_paragraph


def cautions(figures: Figures) -> list[str]:
    """Why some figures have no standard error or interval, or one of another kind."""
    lower, upper = figures.limits(0.05)
    known, variances = np.isfinite(figures.values), figures.variances
    still = (variances == 0) & ~figures.exact
    has_rows = figures.look_up(lambda statistic: statistic.n > 0)
    counted = known & (True if has_rows is None else has_rows) & ~figures.exact
    reasons = {
        "A negative variance estimate gives no standard error.": variances < 0,
        "With 0 degrees of freedom, a standard error is not to be relied on, and there is no "
        "interval.": counted & (figures.df <= 0),
        "Where the sample shows no variation, the standard error of 0 says nothing of the true "
        "error, so there is no interval.": still & (figures.df > 0) & np.isnan(lower + upper),
        "A share of 0 or 1 has Korn and Graubard's limits, since its standard error of 0 says "
        "nothing of the true error.": still & (lower < upper),
        "A quantile has no standard error where its interval reaches the end of the data, as at "
        "the largest value.": counted & np.isnan(variances) & bool(figures.description.how),
    }
    return [reason for reason, where in reasons.items() if where.any()]


class Presenting(Printed):
    _figures: Figures

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw the estimates with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        matplotlib Axes
        """
        label = f"Estimate, with its {100 * (1 - check_alpha(alpha)):g}% confidence interval"
        return plot_intervals(self.to_frame(alpha), self._figures.description.title(), label, ax)

    def _methods_paragraph(self) -> str:
        return " ".join(dict.fromkeys(map(methods_paragraph, self._figures.bases)))

    def _sheet(self) -> Sheet:
        table, figures = self.to_frame(), self._figures
        description = figures.description
        if description.two_way:
            notes = ["Standard errors are in brackets.", *description.notes]
            notes += [note for note in cautions(figures) if "Graubard" not in note]
            return Sheet(description.title(), two_way_table(table), [*notes, figures.method])
        method = f"{figures.method} Intervals: {INTERVAL_WORDS[description.interval]}."
        notes = [*description.notes, *cautions(figures), method]
        return Sheet(description.title(), estimates_table(table), notes)
