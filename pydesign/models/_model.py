"""A fitted model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from pydesign._errors import check_choice
from pydesign._types import Label, Values
from pydesign.models import _descriptions, _margins, _prediction, _term_tests
from pydesign.models._fitted import Fitted
from pydesign.models._presenting import Presenting
from pydesign.results._description import Description, Title
from pydesign.results._estimate import Estimate
from pydesign.results._figures import EstimateData
from pydesign.results._hypothesis import HypothesisTest, f_test
from pydesign.results._intervals import check_alpha


def term_names(term: Label | Sequence[Label]) -> list[Hashable]:
    return list(term) if isinstance(term, list | tuple | pd.Index) else [term]


def title_of_test(names: list[Hashable], method: str, model: Description) -> Title:
    return (f"{_term_tests.METHODS[method]} of {' and '.join(map(str, names))} in ", *model.words)


class Model(Presenting):
    """A regression with design-based errors, under statsmodels' names.

    It is the result of `glm`, `ordinal`, `multinomial` and `coxph`. It keeps its own copy of the
    values that it was fitted to, and it pickles.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> model = sample.svy.glm("HI_CHOL ~ agecat", family="binomial")
    >>> model.df_resid, model.term_test("agecat").df
    (13.0, (3.0, 14.0))
    """

    def __init__(self, fitted: Fitted, description: Description) -> None:
        self._fitted = fitted
        self._figures = EstimateData.of([fitted.coefficients], fitted.reported.labels, description)
        self._meanings = fitted.reported.meanings
        self._heading = fitted.outcome.heading
        self._first_fitted = fitted

    @property
    def nobs(self) -> int:
        """The number of rows used.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.nobs
        4
        """
        return len(self._fitted.domains)

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom, plus 1, less the model's columns; or as `df` set it.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.df_resid
        2.0
        """
        return float(self._fitted.coefficients.df[0])

    @property
    def rsquared(self) -> float:
        """The weighted R² in the Gaussian family, and otherwise Nagelkerke's (Lumley 2017).

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> round(model.rsquared, 3)
        0.9
        """
        return _term_tests.rsquared(self._fitted)

    @property
    def resid(self) -> pd.Series:
        """The response less its fitted mean, for the rows used. Only for `glm`.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.resid.round(1).tolist()
        [-0.3, 0.9, -0.9, 0.3]
        """
        residuals = self._fitted.glm_only("resid").y - self.predict()
        assert isinstance(residuals, pd.Series)
        return residuals.rename("resid")

    def term_test(
        self, term: Label | Sequence[Label], method: Literal["wald", "lrt"] = "wald"
    ) -> HypothesisTest:
        """Test that all of a term's coefficients are 0.

        Parameters
        ----------
        term : label or list
            A term as in the formula, or a column's label, which stands for every term that uses
            that column and no other. ``"a:b"`` is an interaction. A list is tested jointly.
        method : {"wald", "lrt"}, default "wald"
            The adjusted Wald F, or Rao and Scott's (1984) likelihood-ratio test with
            Satterthwaite's degrees of freedom.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> model = sample.svy.glm("HI_CHOL ~ agecat + C(race) + RIAGENDR", family="binomial")
        >>> round(model.term_test("race", method="lrt").pvalue, 3)
        0.292
        """
        names, chosen = term_names(term), check_choice("method", method, _term_tests.METHODS)
        held = _term_tests.columns_of_terms(self._fitted, names)
        outcome = _term_tests.term_f(self._fitted, held, chosen)
        title = title_of_test(names, chosen, self._figures.description)
        return f_test(self._figures, title, *outcome)

    def margins(self, col: Label, at: Values | None = None) -> Estimate:
        """Predictive margins: the mean response if every row had one value of a column.

        The errors count the sampling of the other covariates as well as that of the coefficients
        (Graubard and Korn 1999). Only for `glm`.

        Parameters
        ----------
        col : label
            A column that the model's terms or its offset use.
        at : value or list, optional
            The values to give it. By default its levels; a column of numbers has none.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> model = sample.svy.glm("HI_CHOL ~ agecat + C(race) + RIAGENDR", family="binomial")
        >>> model.margins("race").estimate.round(3).tolist()
        [0.123, 0.115, 0.085, 0.109]
        """
        statistic, index = _margins.margins(self._fitted, col, at)
        description = _descriptions.of_margins(col, self._figures, self._fitted)
        return Estimate(EstimateData.of([statistic], index, description))

    def slopes(self, col: Label) -> Estimate:
        """The average derivative of the fitted mean in a column, through all its terms.

        The errors are as for `margins`. Only for `glm`.

        Parameters
        ----------
        col : label
            A column of numbers that the model's terms or its offset use.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3, 4], "y": [1, 0, 5, 8, 17]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x + I(x ** 2)")
        >>> model.slopes("x").estimate.round(3).tolist()
        [4.0]
        """
        statistic, index = _margins.slope(self._fitted, col)
        description = _descriptions.of_slope(col, self._figures, self._fitted)
        return Estimate(EstimateData.of([statistic], index, description))

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        se: bool = False,
        which: Literal["mean", "linear"] = "mean",
        alpha: float = 0.05,
    ) -> pd.Series | pd.DataFrame:
        """The fitted value for each row.

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows that the model was fitted to.
        se : bool, default False
            Also give standard errors, and confidence limits worked out on the link's scale. Not
            for predictions by category.
        which : {"mean", "linear"}, default "mean"
            "linear" is x′β, with any offset. "mean" is the mean response in `glm`, each category's
            probability in `ordinal` and `multinomial`, and the relative hazard exp(x′β) in `coxph`.
        alpha : float, default 0.05
            0.05 gives 95% limits.

        Returns
        -------
        Series or DataFrame
            With `se`, the columns are ``estimate``, ``se``, ``lower`` and ``upper``. Predictions
            by category have a column for each. A row that lacks a value gets NaN.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.predict(pd.DataFrame({"x": [10]})).round(1).tolist()
        [19.3]
        """
        scale = check_choice("which", which, ("mean", "linear"))
        return _prediction.predict(self._fitted, data, se, scale, check_alpha(alpha))

    def _facts(self) -> list[str]:
        missing = int(np.sum(self._fitted.domains.missing))
        rows = f"{self.nobs:,}" + f" ({missing:,} missing)" * (missing > 0)
        counts = f"No. observations: {rows}. Df residuals: {self.df_resid:g}."
        return [f"{self._fitted.outcome.facts()} {counts}"]
