"""The table of coefficients that one model and a set of models share: numbers, text and plot."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign._types import Axes
from pydesign.display._plots import plot_intervals
from pydesign.display._tables import Printed, Sheet, numbers_table
from pydesign.models._meanings import Meaning
from pydesign.results._estimate import Estimate
from pydesign.results._figures import Figures
from pydesign.results._intervals import check_alpha
from pydesign.sample._words import methods_paragraph

_NO_VARIATION = (
    "A standard error of 0 means that the sample shows no variation there, as in a perfect fit or "
    "a single cluster. It says nothing of the true error, so there is no p-value or interval."
)


class Presenting(Printed):
    _figures: Figures  # the coefficients
    _meanings: list[Meaning]  # one for each
    _heading: str
    _response_name: str
    _ratio_name: str

    @property
    def coefficients(self) -> Estimate:
        """The coefficients as an Estimate, which combines with others from the same sample."""
        return Estimate(self._figures)

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a term that is collinear with earlier ones."""
        return self._column(self.coefficients.estimate)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._column(self.coefficients.se)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._column(pd.Series(self._figures.t, self._figures.index.copy()))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, on the residual degrees of freedom."""
        return self._column(self.coefficients.pvalue)

    @property
    def method(self) -> str:
        """The estimator and the variance formula."""
        return self._figures.method

    def _column(self, series: pd.Series) -> pd.Series:
        return series.rename(None)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix.

        Examples
        --------
        >>> towns = pds.datasets.mu284().svy.select(pds.SurveyDesign(pds.Stage(n=60)), rng=1)
        >>> towns.svy.glm("RMT85 ~ P85").cov_params().shape
        (2, 2)
        """
        return self.coefficients.vcov

    def conf_int(self, alpha: float = 0.05, df: float | None = None) -> pd.DataFrame:
        """Confidence limits for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            0.05 gives 95% limits.
        df : float, optional
            In place of the residual degrees of freedom. ``np.inf`` gives normal limits.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.

        Examples
        --------
        >>> sample = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100)
        >>> sample.svy.glm("y ~ 1").conf_int(0.1).round(2).to_numpy().tolist()
        [[2.51, 7.49]]
        """
        return self.coefficients.conf_int(alpha, df)

    def _table(self, alpha: float, exp: bool) -> pd.DataFrame:
        if not isinstance(exp, bool | np.bool_):
            raise SurveyError(f"exp must be True or False, not {exp!r}.")
        figures = self._figures
        values, se, (lower, upper) = figures.values, figures.se, figures.limits(check_alpha(alpha))
        if exp:
            with np.errstate(over="ignore", invalid="ignore"):
                values, lower, upper = np.exp([values, lower, upper])
                se = se * values
        columns = {"estimate": values, "se": se, "t": figures.t, "pvalue": figures.pvalue}
        return pd.DataFrame(
            columns | {"lower": lower, "upper": upper}, figures.index.copy(), copy=True
        )

    def to_frame(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """The coefficients as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            0.05 gives 95% limits.
        exp : bool, default False
            Give odds, rate or hazard ratios. ``t`` and ``pvalue`` stay those of the coefficients.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``t``, ``pvalue``, ``lower`` and ``upper``.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> model = sample.svy.glm("HI_CHOL ~ C(RIAGENDR)", family="binomial")
        >>> model.to_frame(exp=True)["estimate"].round(2).tolist()
        [0.11, 1.25]
        """
        return self._table(alpha, exp)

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
        table, slopes = self._table(alpha, exp), [bool(each.parts) for each in self._meanings]
        what = self._ratio_name if exp else "Coefficient"
        label = f"{what}, with its {100 * (1 - alpha):g}% confidence interval"
        title = self._figures.description.title()
        shown = table[slopes] if any(slopes) else table
        return plot_intervals(shown, title, label, ax, reference=float(exp), log=exp)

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

    def _methods_paragraph(self) -> str:
        return methods_paragraph(self._figures.bases[0])

    def _sheet(self, exp: bool = False) -> Sheet:
        figures, numbers = self._figures, self.to_frame(exp=exp)
        first = self._ratio_name.lower() if exp else "coef"
        numbers.columns = pd.Index([first, "std err", "t", "P>|t|", "[0.025", "0.975]"])
        notes = [*self._facts(), *figures.description.notes]
        if ((figures.variances == 0) & ~figures.exact).any():
            notes.append(_NO_VARIATION)
        title = f"Survey {self._heading}: {figures.description.title()}"
        return Sheet(title, numbers_table(numbers), [*notes, self.method], numbers)
