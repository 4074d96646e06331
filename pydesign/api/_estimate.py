"""`Estimate`, the result of a statistic, and `pool`, which combines several."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, check_choice, check_flag
from pydesign._types import Axes, ByLabel, Label, Labels
from pydesign.api._hypothesis import HypothesisTest
from pydesign.api._table import Table, checked_title
from pydesign.efficiency._components import variance_components
from pydesign.efficiency._gain import Against, estimate_gain
from pydesign.inference._arithmetic import combine, constant, monotone
from pydesign.inference._contrasts import contrast
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import joint_test
from pydesign.inference._indexing import locate
from pydesign.inference._intervals import check_alpha, check_df
from pydesign.inference._pooling import pooled
from pydesign.inference._published import published
from pydesign.inference._row_labels import selected
from pydesign.models._small_areas import smoothed
from pydesign.models.survival._curves import median_survival
from pydesign.output._document import Methods
from pydesign.output.plots._at_risk import with_numbers_at_risk
from pydesign.output.plots._estimates import draw
from pydesign.output.tables._estimates import (
    MEASURES,
    TableOptions,
    estimate_layout,
    nchs_shares,
    printed_layout,
    reported_layout,
)
from pydesign.output.tables._gains import printed_components, printed_gain
from pydesign.output.tables._layout import Layout
from pydesign.output.tables._measures import checked_digits, checked_measures
from pydesign.output.tables._plans import printed_plan
from pydesign.output.text._estimates import (
    levels_named,
    methods_behind,
)
from pydesign.output.text._printed import Printed
from pydesign.planning._next_sample import plan_next_sample
from pydesign.sample._pooled import pool_samples

Operand: TypeAlias = "Estimate | float | pd.Series"

_BINARY = {np.add: "+", np.subtract: "-", np.multiply: "*", np.true_divide: "/", np.power: "**"}
_MONOTONE = {np.exp: "exp", np.log: "log", np.sqrt: "sqrt"}
_COMPOSED: dict[np.ufunc, Callable[[Any], Any]] = {
    np.negative: lambda x: -x,
    np.positive: lambda x: x,
    np.square: lambda x: x**2,
    np.reciprocal: lambda x: 1 / x,
    np.log10: lambda x: np.log(x) / np.log(10),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log1p: lambda x: np.log(x + 1),
    np.expm1: lambda x: np.exp(x) - 1,
}


def _data_of(operand: object) -> EstimateData:
    if isinstance(operand, np.ndarray) and operand.ndim == 0:
        operand = operand.item()
    return operand._data if isinstance(operand, Estimate) else constant(operand)


class Estimate(Printed):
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
    __pandas_priority__ = 5000  # so that a Series leaves `series * estimate` to us

    def __init__(self, data: EstimateData) -> None:
        self._data = data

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
        return len(self._data)

    def __bool__(self) -> bool:
        return True

    def __float__(self) -> float:
        if len(self) != 1:
            raise SurveyError(
                f"This holds {len(self):,} estimates, and float() needs one. Select it by its "
                "label, or use .estimate."
            )
        return float(self._data.values[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __contains__(self, label: object) -> bool:
        return label in self._data.index

    def __getitem__(self, labels: Any) -> Estimate:
        return Estimate(selected(self._data, *locate(self._data.index, labels)))

    # ----- the numbers

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._data.index.copy(), dtype=float, name=name, copy=True)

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
        return self._series(self._data.values, "estimate")

    @property
    def variance(self) -> pd.Series:
        """The estimated variances. A negative one is kept.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.variance.round(2).tolist()
        [1.12]
        """
        return self._series(self._data.variances, "variance")

    @property
    def se(self) -> pd.Series:
        """The standard errors; NaN where the variance estimate is negative.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.se.round(3).tolist()
        [1.058]
        """
        return self._series(self._data.se, "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom: random draws less their strata, among those with a row in use.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.df.tolist()
        [3.0]
        """
        return self._series(self._data.df, "df")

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
        return self._series(self._data.deff, "deff")

    @property
    def cv(self) -> pd.Series:
        """Coefficients of variation: each standard error over the size of its estimate.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.cv.round(3).tolist()
        [0.212]
        """
        return self._series(divide(self._data.se, np.abs(self._data.values), np.nan), "cv")

    @property
    def n(self) -> pd.Series:
        """The number of sampled rows used. For a share, these are the rows of its denominator.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.n.tolist()
        [4]
        """
        return self._counts(self._data.n, "n")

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
        return self._counts(self._data.cases, "cases")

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
        return self._series(self._data.pvalue, "pvalue")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix, worked out when it is first read.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> mean.vcov.shape
        (1, 1)
        """
        index = self._data.index
        return pd.DataFrame(self._data.covariance, index.copy(), index.copy(), copy=True)

    @property
    def method(self) -> str:
        """The estimator and the variance formula, and whether that is exact.

        Examples
        --------
        >>> mean = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100).svy.mean("y")
        >>> "linearised" in mean.method
        True
        """
        return self._data.method

    @property
    def median(self) -> Estimate:
        """A survival curve's median time, by domain, from the whole curve whatever `times` was.

        It and its limits are the first times at which the curve and its limits are 0.5 or less,
        or else NaN. Only the result of `kaplan_meier` has one.

        Examples
        --------
        >>> table = pd.DataFrame({"t": [2, 3, 5, 7], "d": [1, 0, 1, 0]})
        >>> table.svy.declare(fpc=100).svy.kaplan_meier("Surv(t, d)").median.estimate.tolist()
        [5.0]
        """
        return Estimate(median_survival(self._data))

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
        return self._series(self._data.margins_of_error(check_alpha(alpha)), "moe")

    def conf_int(self, alpha: float = 0.05, df: float | None = None) -> pd.DataFrame:
        """Confidence limits: Student's t, widened where few or skewed units carry the estimate.

        Parameters
        ----------
        alpha : float, default 0.05
            0.05 gives 95% limits.
        df : float, optional
            In place of the estimates' own degrees of freedom. The limits are then the textbook's,
            and are not widened. ``np.inf`` gives normal limits.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, which stay within the values that the estimate can
            take. They are NaN where the sample shows no variation, except that a share of 0 or 1
            gets Korn and Graubard's limits.

        Examples
        --------
        >>> pds.Estimate.given(40.0, se=2.0).conf_int(df=10).round(2).to_numpy().tolist()
        [[35.54, 44.46]]
        """
        lower, upper = self._data.limits(check_alpha(alpha), df if df is None else check_df(df))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._data.index.copy())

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
            (``missing``). A pooled sample adds ``fmi``, the share of the variance that is due to
            the missing values.

        Examples
        --------
        >>> sample = pd.DataFrame({"y": [3, 5, 4, 8]}).svy.declare(fpc=100)
        >>> list(sample.svy.mean("y").to_frame())
        ['estimate', 'se', 'lower', 'upper', 'df', 'n', 'missing']
        """
        data = self._data
        lower, upper = data.limits(check_alpha(alpha))
        columns = {"estimate": data.values, "se": data.se, "lower": lower, "upper": upper}
        table = {**columns, "df": data.df, **data.counts}
        if (fmi := data.uncertainty.fmi) is not None:
            table["fmi"] = fmi
        return pd.DataFrame(table, data.index.copy(), copy=True)

    # ----- functions of the estimates, and tests

    def contrast(
        self,
        coefficients: str | ByLabel | Mapping[Any, ByLabel],
        over: Label | None = None,
        *,
        ref: Label | None = None,
        degree: int = 1,
    ) -> Estimate:
        """Weighted sums of the estimates, with the errors that their covariances give.

        Parameters
        ----------
        coefficients : {"pairwise", "reference", "trend", "sum"} or mapping
            Each later label less each earlier one; each label less `ref`; the slope over the
            labels; or their sum. These skip ``"All"`` and the missing group. A mapping goes from
            labels to numbers, such as ``{"women": 1, "men": -1}``; or, for several contrasts,
            from their names to such mappings.
        over : label, optional
            The level of the index to work along, within each combination of the others. A level
            ``contrast`` takes its place. A named kind needs it if several levels vary.
        ref : label, optional
            The reference, by default the first.
        degree : {1, 2, 3}, default 1
            A trend has a row for each power j up to this: the coefficient of xʲ in the unweighted
            fit of degree j. x is the level's numbers, or 1, 2, … for an ordered Categorical.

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
        >>> by_race = sample.svy.mean("HI_CHOL", by="race")
        >>> by_race.contrast("reference", ref=2).estimate.index.tolist()
        ['1 − 2', '3 − 2', '4 − 2']
        """
        return Estimate(contrast(self._data, coefficients, over, ref, degree))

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
        return HypothesisTest(joint_test(self._data))

    def smooth(
        self,
        formula: str = "~1",
        data: pd.DataFrame | None = None,
        *,
        benchmark: Label | None = None,
    ) -> Estimate:
        """Model-based figures for small areas, by Fay and Herriot's model.

        It takes ``mean(y, by=area)`` of one variable, or `given` figures, and draws each towards a
        regression on what is known of the areas. The limits hold on average over the areas, and
        not for an area that is unlike its covariates. `plot` shows the direct estimates too.

        Parameters
        ----------
        formula : str, default "~1"
            The right side of the regression, read in `data`. It has an intercept.
        data : DataFrame, optional
            A row for each area, sampled or not, with the `by` columns or indexed by them.
        benchmark : label, optional
            A column of `data` with the areas' populations. The figures are then moved so that
            their mean by population is the sample's own mean.

        Returns
        -------
        Estimate
            For the areas of `data`, in its order. `n` is 0 where there is no sample.

        References
        ----------
        Fay, R. E. and Herriot, R. A. (1979). *Journal of the American Statistical Association*,
        74, 269-277. Li, H. and Lahiri, P. (2010). *Journal of Multivariate Analysis*, 101, 882-892.

        Examples
        --------
        >>> towns = pds.datasets.mu284()
        >>> groups = towns.groupby("CL")[["S82"]].mean()
        >>> direct = towns.svy.select(pds.Stage(n=80), rng=1).svy.mean("SS82", by="CL")
        >>> len(direct.smooth("~S82", groups))
        50
        """
        return Estimate(smoothed(self._data, formula, data, benchmark))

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
        return Estimate(replace(self._data, uncertainty=self._data.uncertainty.independent()))

    def _combined(self, sign: str, left: object, right: object) -> Estimate:
        return Estimate(combine(sign, _data_of(left), _data_of(right)))

    def __add__(self, other: Operand) -> Estimate:
        return self._combined("+", self, other)

    def __radd__(self, other: float | pd.Series) -> Estimate:
        return self._combined("+", other, self)

    def __sub__(self, other: Operand) -> Estimate:
        return self._combined("-", self, other)

    def __rsub__(self, other: float | pd.Series) -> Estimate:
        return self._combined("-", other, self)

    def __mul__(self, factor: Operand) -> Estimate:
        return self._combined("*", self, factor)

    def __rmul__(self, factor: float | pd.Series) -> Estimate:
        return self._combined("*", factor, self)

    def __truediv__(self, divisor: Operand) -> Estimate:
        return self._combined("/", self, divisor)

    def __rtruediv__(self, other: float | pd.Series) -> Estimate:
        return self._combined("/", other, self)

    def __pow__(self, other: Operand) -> Estimate:
        return self._combined("**", self, other)

    def __rpow__(self, other: float | pd.Series) -> Estimate:
        return self._combined("**", other, self)

    def __neg__(self) -> Estimate:
        return self * -1

    def __pos__(self) -> Estimate:
        return self

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Estimate:
        if method == "__call__" and not options:
            if function in _BINARY:
                return self._combined(_BINARY[function], *inputs)
            if function in _MONOTONE:
                return Estimate(monotone(_MONOTONE[function], self._data))
            if function in _COMPOSED:
                return _COMPOSED[function](self)
        raise SurveyError(
            f"np.{function.__name__} does not apply to an Estimate in this way. There are + - * / "
            "**, np.exp, np.log and np.sqrt; for a sum use contrast; and .estimate gives the bare "
            "numbers."
        )

    # ----- tables and plots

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
            ``"deff"``, ``"deft"``, ``"n"``, ``"cases"`` and ``"pvalue"``. ``"holm"`` is the
            p-value by Holm's rule, among the contrasts within each combination of the other
            levels. A survival curve has ``"at_risk"``: the rows followed to that time or later.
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
        data = self._data
        options = TableOptions(
            checked_measures(show, MEASURES),
            checked_digits(digits),
            check_flag("percent", percent),
            check_alpha(alpha),
        )
        across = [] if columns is None else levels_named(data, "columns", columns)
        layout = estimate_layout(data, options, across, suppress)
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
        flags = nchs_shares(self._data).verdicts().flags
        return pd.Series(flags, self._data.index.copy(), dtype=str, name="flag")

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        x: Labels | None = None,
        hue: Labels | None = None,
        kind: str | None = None,
        percent: bool = False,
        at_risk: bool = False,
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
        kind : {"point", "bar", "line", "stacked"}, optional
            By default points, or steps for a survival curve. A line spaces numbers and dates by
            their values, and leaves out the margin and the missing values of `x`. ``"stacked"``
            draws shares that add up to 1 as one bar for each group, divided by the last level.
        percent : bool, default False
            Multiply by 100.
        at_risk : bool, default False
            For a survival curve, print the numbers at risk under the axis.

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
        at_risk = check_flag("at_risk", at_risk)
        ax = draw(self._data, ax, check_alpha(alpha), x, hue, kind, percent)
        return with_numbers_at_risk(ax, self._data) if at_risk else ax

    def _methods(self) -> list[Methods]:
        return methods_behind(self._data)

    def _printed(self) -> Layout:
        return printed_layout(self._data)

    def _published(self) -> Layout:
        return reported_layout(self._data)

    # ----- judging the design, and planning the next

    def efficiency(
        self,
        against: Against = "unstratified",
        form: str = "pairs",
        alpha: float = 0.05,
        *,
        frame: pd.DataFrame | None = None,
        stage: int = 1,
        combined: bool = False,
    ) -> pd.DataFrame:
        """Estimate, from this sample, the variance that another design would have had.

        Parameters
        ----------
        against : str, Stage, SurveyDesign or mapping of them, default "unstratified"
            A design means what it does to ``svy.compare``, and a stage without `n` keeps the
            sample's number of units. A name is this design with one change: ``"unstratified"``,
            ``"equal_probability"``, ``"ratio"``, ``"regression"`` or ``"with_replacement"``.
            ``"srs"`` is an unweighted simple random sample of as many rows.
        form : {"pairs", "moments"}, default "pairs"
            The sum over pairs is much the steadier, and is the one that has limits. Moments serve
            only names, at the first stage.
        alpha : float, default 0.05
            0.05 gives 95% limits for the gain.
        frame : DataFrame, optional
            The population, for the other design's strata and sizes. Without it they come from the
            sample's columns, and their totals are estimated.
        stage : int, default 1
            The stage at which a name makes its change.
        combined : bool, default False
            Give the other design's ratio or regression estimator one slope for all strata.

        Returns
        -------
        DataFrame
            ``variance``; the other design's, ``alternative``; ``gain_percent``, by which that is
            greater; approximate limits ``lower`` and ``upper`` for the gain; for
            ``"unstratified"``, ``allocation_percent``, the part of it that is due to how the
            sample was shared among the strata; and ``method``. It also prints the standard errors
            and the size that the other design would have needed. ``plot(ax=None)`` draws the gains.
            A design or a mapping has ``rows``, the expected number measured, in place of
            ``allocation_percent``. A mapping adds a first index level, ``design``.

        References
        ----------
        Rao (1961), chapter VI. The limits are not his, and rest on simulation.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> gain = sample.svy.mean("HI_CHOL").efficiency()
        >>> gain[["gain_percent", "lower", "upper"]].round().to_numpy().tolist()
        [[18.0, -54.0, 202.0]]
        """
        return printed_gain(estimate_gain(self._data, against, form, alpha, frame, stage, combined))

    def components(self) -> pd.DataFrame:
        """Split each variance among the stages, and estimate the intraclass correlation.

        Clusters that were declared with weights alone get a stage 2 for their rows.

        Returns
        -------
        DataFrame
            With a last level ``stage`` in its index: ``variance``, ``percent``, ``icc`` and
            ``method``. ``icc`` stands in the row of stage 1, and is what `pds.sample_size` takes.
            A negative component is kept, with a warning. ``plot(ax=None)`` draws the percentages.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> sample.svy.mean("HI_CHOL").components()["percent"].round().tolist()
        [26.0, 74.0]
        """
        return printed_components(variance_components(self._data))

    def plan(
        self,
        *,
        costs: float | Sequence[float] | None = None,
        clusters: int | None = None,
        take: float | None = None,
        subtake: float | None = None,
        rows: int | None = None,
        budget: float | None = None,
        se: float | Sequence[float] | ByLabel | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The error and cost of a sample of another size, or the best size for a budget or target.

        It serves samples of one, two or three stages, and clusters declared with weights alone.
        The strata keep their shares. A plan rests on one sample, and often misses its target.

        Parameters
        ----------
        costs : float or list of floats, optional
            The cost of a unit at each stage: of a row; of a cluster and a row; or of a cluster, a
            second-stage unit and a row. `budget` needs it, and so does `se` if there are clusters.
        clusters : int, optional
            The number of first-stage units. Left out, it stays as it is, or is chosen for
            `budget` or `se`.
        take : float, optional
            The second-stage units to take in a cluster, in the domain or not. Left out, likewise.
        subtake : float, optional
            With three stages: the rows to take in a second-stage unit. Left out, likewise.
        rows : int, optional
            The size of a sample that has one stage of rows, in place of `clusters` and `take`.
        budget : float, optional
            Find the whole numbers that give the least error at this cost or less. Of several
            errors the largest counts; for relative ones, plan ``e / e.estimate``.
        se : float, list, mapping or Series, optional
            Find the whole numbers that reach this standard error at the least cost. For several
            estimates it is one number, or one for each, and all are met.

        Returns
        -------
        Series or DataFrame
            ``clusters``, ``take``, with three stages ``subtake``, ``rows``, ``se``, and ``cost``,
            which is NaN without `costs`. Several estimates have a row each, and a column ``binds``
            that marks the one whose error is greatest for its target.

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> plan = sample.svy.mean("HI_CHOL").plan(costs=(4000, 35), budget=500_000)
        >>> plan[["clusters", "take"]].tolist()
        [33.0, 318.0]
        """
        sizes = {"clusters": clusters, "take": take, "subtake": subtake, "rows": rows}
        return printed_plan(
            plan_next_sample(self._data, costs=costs, budget=budget, se=se, **sizes)
        )


@overload
def pool(results: Iterable[Estimate]) -> Estimate: ...
@overload
def pool(results: Iterable[pd.DataFrame]) -> pd.DataFrame: ...
def pool(results: Iterable[Estimate] | Iterable[pd.DataFrame]) -> Estimate | pd.DataFrame:
    """Combine several imputations or plausible values, by Rubin's rules.

    Parameters
    ----------
    results : list of DataFrame, or list of Estimate
        Two or more completed copies of one sample, as from ``assign``. Or the same statistic from
        each, with the same labels; only the name of a single variable may differ.

    Returns
    -------
    DataFrame or Estimate
        Copies are stacked, with a column ``imputation``, and every statistic, model and test on
        that table is pooled. Estimates give their mean, whose variance adds the spread between
        them to the sampling variance. It has their kind of limits, except that a quantile's are
        symmetric. Results of ``np.exp``, such as odds ratios, are pooled on their exponents.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
    imputation. *Biometrika*, 86, 948-955.

    Examples
    --------
    >>> parts = [pds.Estimate.given(value, se=2.0) for value in (10.0, 11.0, 12.0)]
    >>> pds.pool(parts).se.round(3).tolist()
    [2.309]
    """
    is_list = isinstance(results, Iterable) and not isinstance(results, str | pd.DataFrame)
    listed: list[Any] = list(results) if is_list else []
    if listed and all(isinstance(each, pd.DataFrame) for each in listed):
        return pool_samples(listed)
    if len(listed) < 2 or not all(isinstance(each, Estimate) for each in listed):
        raise SurveyError(
            "pool takes a list of two or more Estimates, or of samples, one from each imputation. "
            "For models, pool the samples and fit once, or pass each fit's .coefficients."
        )
    return Estimate(pooled([result._data for result in listed]))
