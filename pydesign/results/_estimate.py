"""The result of a statistic."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError
from pydesign._types import ByLabel
from pydesign.results._arithmetic import contrast
from pydesign.results._hypothesis import HypothesisTest, joint_test
from pydesign.results._intervals import check_alpha, check_df, margin
from pydesign.results._judging import Judging
from pydesign.results._labels import locate
from pydesign.results._operators import Operators
from pydesign.results._presenting import Presenting
from pydesign.results._published import published
from pydesign.results._wording import selected


class Estimate(Operators, Presenting, Judging):
    """Estimates with their design-based errors. It prints as a table.

    The index has a level for each `by` column, then the variable (left out for one variable with
    `by`), then the category or quantile. ``e[label]`` selects as ``Series.loc`` does, and always
    gives an Estimate.

    ``+ - * / **``, ``np.log``, ``np.exp`` and ``np.sqrt`` give an Estimate too, whose error allows
    for the covariance of estimates from the same sample (the delta method). Two results are
    matched on the index levels that they share, and a single estimate goes with each of the
    other's.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> percent = 100 * sample.svy.mean("HI_CHOL", by="RIAGENDR")
    >>> percent.se.round(2).tolist()
    [0.68, 0.65]
    >>> round(float(percent[2] / percent[1]), 2)
    1.22
    """

    __iter__ = None  # labels are not positions, so iterating by e[0], e[1], ... would mislead

    @classmethod
    def given(
        cls, estimate: float | ByLabel, se: float | ByLabel, df: float | ByLabel = np.inf
    ) -> Estimate:
        """Published figures, each taken as independent of every other estimate.

        Parameters
        ----------
        estimate : float or Series
            The figures. A Series' index gives their labels.
        se : float or Series
            Their standard errors.
        df : float or Series, default np.inf
            Their degrees of freedom.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> change = pds.Estimate.given(12.0, se=3.0) - pds.Estimate.given(2.0, se=4.0)
        >>> float(change), change.se.tolist()
        (10.0, [5.0])
        """
        return cls(published(estimate, se, df))

    def __len__(self) -> int:
        return len(self._figures)

    def __bool__(self) -> bool:
        return True

    def __float__(self) -> float:
        if len(self) != 1:
            raise SurveyError(
                f"This holds {len(self):,} estimates, and float() needs one. Select it by its "
                "label, or use .estimate."
            )
        return float(self._figures.values[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __contains__(self, label: object) -> bool:
        return label in self._figures.index

    def __getitem__(self, labels: Any) -> Estimate:
        return Estimate(selected(self._figures, *locate(self._figures.index, labels)))

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._figures.index.copy(), dtype=float, name=name, copy=True)

    def _counts(self, values: Floats, name: str) -> pd.Series:
        counts = self._series(values, name)
        return counts if counts.isna().any() else counts.round().astype(int)

    @property
    def estimate(self) -> pd.Series:
        """The estimates.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.estimate.tolist()
        [5.0]
        """
        return self._series(self._figures.values, "estimate")

    @property
    def variance(self) -> pd.Series:
        """The estimated variances. A negative one is kept.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.variance.round(2).tolist()
        [1.12]
        """
        return self._series(self._figures.variances, "variance")

    @property
    def se(self) -> pd.Series:
        """The standard errors; NaN where the variance estimate is negative.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.se.round(3).tolist()
        [1.058]
        """
        return self._series(self._figures.se, "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom: random draws less their strata, among those with a row in use.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.df.tolist()
        [3.0]
        """
        return self._series(self._figures.df, "df")

    @property
    def deff(self) -> pd.Series:
        """Design effects: the variance over that of a simple random sample of as many rows.

        They are NaN for a function of several estimates.

        References
        ----------
        Kish, L. (1965). *Survey Sampling*. Wiley.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.deff.round(6).tolist()
        [1.0]
        """
        found = self._figures.look_up(lambda statistic: statistic.deff)
        return self._series(np.full(len(self), np.nan) if found is None else found, "deff")

    @property
    def cv(self) -> pd.Series:
        """Coefficients of variation: each standard error over the size of its estimate.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.cv.round(3).tolist()
        [0.212]
        """
        return self._series(divide(self._figures.se, np.abs(self._figures.values), np.nan), "cv")

    @property
    def n(self) -> pd.Series:
        """The number of sampled rows used. For a share, these are the rows of its denominator.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.n.tolist()
        [4]
        """
        return self._counts(self._figures.n, "n")

    @property
    def cases(self) -> pd.Series:
        """The number of sampled rows in each category or cell; of several, in the smallest.

        For the mean, total or ratio of a column of 0 and 1, these are the rows with 1.

        Examples
        --------
        >>> sample = pd.DataFrame({"y": ["no", "no", "no", "yes"]}).svy.declare(fpc=100)
        >>> sample.svy.proportion("y").cases.tolist()
        [3, 1]
        """
        return self._counts(self._figures.cases, "cases")

    @property
    def pvalue(self) -> pd.Series:
        """Two-sided p-values of the tests that agree with the confidence limits.

        Each estimate is tested against 0. A quotient of two estimates of one quantity, and a result
        of ``np.exp``, is tested against 1. To test against another value, subtract it.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> (mean - 2).pvalue.round(3).tolist()
        [0.066]
        """
        return self._series(self._figures.pvalue, "pvalue")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix, worked out when it is first read.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.vcov.shape
        (1, 1)
        """
        index = self._figures.index
        return pd.DataFrame(self._figures.covariance, index.copy(), index.copy(), copy=True)

    @property
    def method(self) -> str:
        """The estimator and the variance formula, and whether that is exact.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> "linearised" in mean.method
        True
        """
        return self._figures.method

    def moe(self, alpha: float = 0.05) -> pd.Series:
        """Margins of error: Student's t times the standard error.

        Parameters
        ----------
        alpha : float, default 0.05
            0.1 gives the margins of 90% intervals.

        Returns
        -------
        Series
            NaN where the standard error is 0 only because the sample shows no variation.

        Examples
        --------
        >>> pds.Estimate.given(40.0, se=2.0).moe(0.1).round(2).tolist()
        [3.29]
        """
        figures = self._figures
        half = margin(np.where(figures.se > 0, figures.se, np.nan), figures.df, check_alpha(alpha))
        return self._series(np.where(figures.exact, 0.0, half), "moe")

    def conf_int(self, alpha: float = 0.05, df: float | None = None) -> pd.DataFrame:
        """Confidence limits, on Student's t.

        Parameters
        ----------
        alpha : float, default 0.05
            0.05 gives 95% limits.
        df : float, optional
            In place of the estimates' own degrees of freedom. ``np.inf`` gives normal limits.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, which stay within the values that the estimate can
            take. They are NaN where the sample shows no variation,
            except that a share of 0 or 1 gets Korn and Graubard's limits.

        Examples
        --------
        >>> pds.Estimate.given(40.0, se=2.0).conf_int(df=10).round(2).to_numpy().tolist()
        [[35.54, 44.46]]
        """
        lower, upper = self._figures.limits(check_alpha(alpha), df if df is None else check_df(df))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._figures.index.copy())

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The results as a table of numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            0.05 gives 95% limits.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``df``; and, except for a function of
            several estimates, the rows used (``n``) and left out for a missing value
            (``missing``).

        Examples
        --------
        >>> sample = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100)
        >>> list(sample.svy.mean("y").to_frame())
        ['estimate', 'se', 'lower', 'upper', 'df', 'n', 'missing']
        """
        figures = self._figures
        lower, upper = figures.limits(check_alpha(alpha))
        columns: dict[str, Any] = {"estimate": figures.values, "se": figures.se}
        columns |= {"lower": lower, "upper": upper, "df": figures.df}
        counts = figures.look_up(lambda statistic: np.array([statistic.n, statistic.missing]))
        if counts is not None:
            columns["n"], columns["missing"] = np.rint(counts).astype(int)
        return pd.DataFrame(columns, figures.index.copy(), copy=True)

    def contrast(self, coefficients: ByLabel | Mapping[Any, ByLabel]) -> Estimate:
        """Weighted sums of the estimates, with the errors that their covariances give.

        Parameters
        ----------
        coefficients : mapping
            From labels of the index to numbers, such as ``{"women": 1, "men": -1}``; or, for
            several contrasts, from their names to such mappings.

        Returns
        -------
        Estimate
            With the degrees of freedom of all the rows that each contrast uses.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> gap = sample.svy.mean("HI_CHOL", by="RIAGENDR").contrast({2: 1, 1: -1})
        >>> gap.pvalue.round(3).tolist()
        [0.009]
        """
        return Estimate(contrast(self._figures, coefficients))

    def test(self) -> HypothesisTest:
        """Test all the estimates together, against the values of `pvalue`, by the adjusted Wald F.

        Estimates that only repeat others, as the third of three pairwise differences does, add
        no degree of freedom.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rate = sample.svy.mean("HI_CHOL", by="race")
        >>> (rate[[2, 3, 4]] - rate[1]).test().df
        (3.0, 14.0)
        """
        return joint_test(self._figures)

    def independent(self) -> Estimate:
        """The same estimates, to be taken as independent of those of every other sample.

        Results of different samples combine only after this. Their variances then add, and their
        degrees of freedom follow Satterthwaite's rule. Results of one sample always keep their
        covariance with each other.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> before = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> after = pd.DataFrame({"y": [6, 9, 7, 6]}).svy.declare(fpc=100).svy.mean("y")
        >>> float(after - before.independent())
        2.0
        """
        return Estimate(replace(self._figures, uncertainty=self._figures.uncertainty.independent()))
