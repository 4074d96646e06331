"""The coefficients of one model or of a set of models, with their errors, tests and limits."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._errors import check_flag
from pydesign.models._descriptions import of_coefficients
from pydesign.models._fitted import Fitted
from pydesign.models._meanings import CoefficientMeaning
from pydesign.results._estimate import Estimate
from pydesign.results._figures import EstimateData
from pydesign.results._intervals import check_alpha


class Inference:
    _figures: EstimateData  # the coefficients
    _meanings: list[CoefficientMeaning]  # one for each
    _first_fitted: Fitted  # with `by`, that of the first domain

    @property
    def coefficients(self) -> Estimate:
        """The coefficients as an Estimate, which combines with others from the same sample.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> (10 * model.coefficients["x"]).estimate.round(1).tolist()
        [18.0]
        """
        return Estimate(self._coefficients)

    @cached_property
    def _coefficients(self) -> EstimateData:
        words = of_coefficients(self._figures, self._meanings, self._first_fitted)
        return replace(self._figures, description=words)

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a term that is collinear with earlier ones.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.params.round(2).to_dict()
        {'Intercept': 1.3, 'x': 1.8}
        """
        return self._column(self.coefficients.estimate)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.bse.round(3).to_dict()
        {'Intercept': 0.487, 'x': 0.204}
        """
        return self._column(self.coefficients.se)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.tvalues.round(3).to_dict()
        {'Intercept': 2.669, 'x': 8.839}
        """
        return self._column(pd.Series(self._figures.t, self._figures.index.copy()))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, on the residual degrees of freedom.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.pvalues.round(3).to_dict()
        {'Intercept': 0.116, 'x': 0.013}
        """
        return self._column(self.coefficients.pvalue)

    @property
    def method(self) -> str:
        """The estimator and the variance formula.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100).svy.glm("y ~ x")
        >>> model.method
        'Horvitz–Thompson estimator. Variance: the SRS formula; ...'
        """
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
        exp = check_flag("exp", exp)
        figures = self._figures
        values = figures.values
        se = figures.se
        lower, upper = figures.limits(check_alpha(alpha))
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
