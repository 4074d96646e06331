"""The coefficients of one model or of a set of models, as text, a table to publish or a plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from pydesign._errors import check_flag
from pydesign._types import Axes
from pydesign.display._document import Methods
from pydesign.display._layout import Layout
from pydesign.display._measures import checked_digits, checked_measures
from pydesign.display._table import Table, checked_title
from pydesign.display._tables import Printed, Sheet, numbers_table
from pydesign.models._inference import Inference
from pydesign.models._table import MEASURES, CoefficientTable, ratio_name
from pydesign.results._tabulating import Look
from pydesign.results._wording import methods_behind

_NO_VARIATION = (
    "A standard error of 0 means that the sample shows no variation there, as in a perfect fit or "
    "a single cluster. It says nothing of the true error, so there is no p-value or interval."
)


class Presenting(Inference, Printed):
    _heading: str

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05, exp: bool = False) -> Axes:
        """Draw the coefficients, other than intercepts and thresholds, with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float, default 0.05
            0.05 gives 95% limits.
        exp : bool, default False
            Draw odds, rate or hazard ratios, on a log scale.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> towns = pds.datasets.mu284().svy.select(pds.SurveyDesign(pds.Stage(n=60)), rng=1)
        >>> towns.svy.glm("S82 ~ P85 + CS82").plot().get_xlabel()
        'Coefficient, with its 95% confidence interval'
        """
        return self._in_words(alpha, exp).plot(ax, alpha)

    def _in_words(self, alpha: float, exp: bool) -> CoefficientTable:
        frame = self._table(alpha, exp)
        return CoefficientTable(self._figures, self._meanings, self._first_fitted, frame, bool(exp))

    def table(
        self,
        exp: bool = False,
        *,
        show: str | Sequence[str] = ("estimate", "ci", "pvalue"),
        intercept: bool = True,
        digits: int | None = None,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> Table:
        """The coefficients as a table to publish: terms in words, with their reference levels.

        Domains, and the categories of a multinomial model, stand side by side.

        Parameters
        ----------
        exp : bool, default False
            Give odds, rate or hazard ratios.
        show : list of str, default ("estimate", "ci", "pvalue")
            The measures, in order. There is also ``"se"``.
        intercept : bool, default True
            If False, leave out the intercept or the thresholds.
        digits : int, optional
            Decimals for the estimates, their errors and their limits.
        alpha : float, default 0.05
            0.05 gives 95% limits.
        title : str, optional

        Returns
        -------
        Table

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> sample = sample.svy.label({"RIAGENDR": "Sex"}, {"RIAGENDR": {1: "Men", 2: "Women"}})
        >>> model = sample.svy.glm("HI_CHOL ~ C(RIAGENDR)", family="binomial")
        >>> model.table(exp=True, intercept=False)
        Odds ratios for HI_CHOL
        Term     Odds ratio        95% CI  p-value
        ------------------------------------------
        Sex
          Men          Ref.
          Women        1.25  1.06 to 1.48    0.011
        ...
        """
        look = Look(checked_measures(show, MEASURES), checked_digits(digits), alpha=alpha)
        layout = self._in_words(alpha, exp).layout(look, check_flag("intercept", intercept))
        return Table(replace(layout, title=checked_title(title, layout.title)), self._methods())

    def summary(self, *, exp: bool = False) -> Printed:
        """The table of coefficients, which prints as text and in a notebook.

        Parameters
        ----------
        exp : bool, default False
            Show odds, rate or hazard ratios.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> model = sample.svy.glm("HI_CHOL ~ agecat", family="binomial")
        >>> "odds ratio" in repr(model.summary(exp=True))
        True
        """
        return self._sheet(exp)

    def _facts(self) -> list[str]:
        raise NotImplementedError

    def _methods(self) -> list[Methods]:
        return methods_behind(self._figures)

    def _published(self) -> Layout:
        return self.table()._published()

    def _sheet(self, exp: bool = False) -> Sheet:
        figures, numbers = self._figures, self.to_frame(exp=exp)
        first = ratio_name(figures, self._first_fitted.outcome).lower() if exp else "coef"
        numbers.columns = pd.Index([first, "std err", "t", "P>|t|", "[0.025", "0.975]"])
        notes = [*self._facts(), *figures.description.notes]
        if ((figures.variances == 0) & ~figures.exact).any():
            notes.append(_NO_VARIATION)
        title = f"Survey {self._heading}: {figures.title}"
        text = numbers_table(numbers)
        text["P>|t|"] = [
            "<0.0001" if p < 1e-4 else f"{p:.4f}".replace("nan", "NaN") for p in numbers["P>|t|"]
        ]
        return Sheet(title, text, [*notes, self.method], numbers)
