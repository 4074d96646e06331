"""`Model`, a fitted model, and the base that it shares with `Models`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import check_choice, check_flag
from pydesign._types import Axes, Groups, Label, Mask, Values
from pydesign.api._estimate import Estimate
from pydesign.api._hypothesis import HypothesisTest
from pydesign.api._table import Table, checked_title
from pydesign.inference._intervals import check_alpha
from pydesign.models import _margins, _prediction, _term_tests
from pydesign.models._fitted import ModelData
from pydesign.models._groups import averaged_rows
from pydesign.output._document import Methods
from pydesign.output.tables._estimates import TableOptions
from pydesign.output.tables._layout import Layout
from pydesign.output.tables._measures import checked_digits, checked_measures
from pydesign.output.tables._models import (
    MEASURES,
    CoefficientTable,
    coefficient_frame,
    printed_model,
)
from pydesign.output.tables._subgroups import SubgroupTable
from pydesign.output.text import _models as words
from pydesign.output.text._estimates import methods_behind
from pydesign.output.text._printed import Printed


class ModelBase(Printed):
    """The members that `Model` and `Models` share. With `by`, each covers every domain."""

    def __init__(self, model: ModelData) -> None:
        self._model = model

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
        description = words.describe_coefficients(self._model)
        return Estimate(replace(self._model.coefficients, description=description))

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
        return self._column(self._model.coefficients.values, "estimate")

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
        return self._column(self._model.coefficients.se, "se")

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
        return self._column(self._model.coefficients.t)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, on the residual degrees of freedom. They agree with the limits.

        Examples
        --------
        >>> table = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> model = table.svy.declare(fpc=100, inference="textbook").svy.glm("y ~ x")
        >>> model.pvalues.round(3).to_dict()
        {'Intercept': 0.116, 'x': 0.013}
        """
        return self._column(self._model.coefficients.pvalue, "pvalue")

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
        return self._model.coefficients.method

    def _column(self, values: Floats, name: str | None = None) -> pd.Series:
        """A value for each coefficient. The Series has a name only with `by`."""
        model = self._model
        name = None if model.domains is None else name
        series = pd.Series(values, model.coefficients.index.copy(), name=name, copy=True)
        return series if model.full_index is None else series.reindex(model.full_index)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix.

        Examples
        --------
        >>> towns = pds.datasets.mu284().svy.select(pds.SurveyDesign(pds.Stage(n=60)), rng=1)
        >>> towns.svy.glm("RMT85 ~ P85").cov_params().shape
        (2, 2)
        """
        return Estimate(self._model.coefficients).vcov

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
        return Estimate(self._model.coefficients).conf_int(alpha, df)

    def to_frame(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """The coefficients as a table. With `by`, they are NaN for a domain with no complete row.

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
        exp, index = check_flag("exp", exp), self._model.full_index
        frame = coefficient_frame(self._model.coefficients, check_alpha(alpha), exp)
        return frame if index is None else frame.reindex(index)

    def term_test(
        self, term: Label | Sequence[Label], method: Literal["wald", "lrt"] = "wald"
    ) -> HypothesisTest:
        """Test that all of a term's coefficients are 0; with `by`, in each domain.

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
        return HypothesisTest(_term_tests.term_test(self._model, term, method))

    def margins(
        self,
        col: Label | list[Label],
        at: Values | Mapping[Label, Values] | None = None,
        *,
        by: Groups | None = None,
        where: Mask | None = None,
    ) -> Estimate:
        """Predictive margins: the mean response if every row had one value of a column.

        The errors count the sampling of the other covariates as well as that of the coefficients
        (Graubard and Korn 1999). A domain's model averages over its own rows. After `ordinal` and
        `multinomial`, the margins are each category's probability. `coxph` has none.

        Parameters
        ----------
        col : label or list
            Columns that the model's terms or its offset use. Several give every combination.
        at : value, list or mapping, optional
            The values to give a column, or a mapping from each column to its values. By default
            its levels; a column of numbers has none.
        by : label, list or Series, optional
            Average within each group of the fitted rows, with no refit. A label must be one of the
            model's own columns.
        where : str, mask or function, optional
            Average over these of the fitted rows, with no refit. A query can use only the model's
            own columns.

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
        model = self._model.using(columns := _margins.margin_columns(col))
        over = averaged_rows(model.first, by, where, columns)
        description = words.describe_margins(model, columns, over, where)
        make = partial(_margins.margins, cols=col, at=at, by=by, where=where)
        return Estimate(model.estimates(make, description))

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
        model = self._model.using([col])
        make = partial(_margins.slope, label=col)
        return Estimate(model.estimates(make, words.describe_slopes(model, col)))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        term: Label | Sequence[Label] | None = None,
        alpha: float = 0.05,
        exp: bool = False,
    ) -> Axes:
        """Draw the coefficients, other than intercepts and thresholds, with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        term : label or list, optional
            Draw only these, named as for `term_test`. With `by`, the plot is then a forest, with
            the figures of ``table(term=)`` beside it.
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
        table = self._table(term, alpha, exp)
        return table.plot(ax, table.chosen(term, intercept=False))

    def _table(self, term: object, alpha: float, exp: bool) -> CoefficientTable:
        kind = CoefficientTable if term is None or self._model.domains is None else SubgroupTable
        return kind(self._model, check_alpha(alpha), check_flag("exp", exp))

    def table(
        self,
        exp: bool = False,
        *,
        term: Label | Sequence[Label] | None = None,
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
        term : label or list, optional
            Show only these, named as for `term_test`. With `by`, each domain then has a row with
            its ``n``, and each grouping a ``p_interaction``: the test that its domains'
            coefficients are equal.
        show : list of str, default ("estimate", "ci", "pvalue")
            The measures, in order. There are also ``"se"``, and ``"term_pvalue"``, which is
            `term_test`'s p-value for each variable or interaction.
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
        options = TableOptions(
            checked_measures(show, MEASURES), checked_digits(digits), alpha=alpha
        )
        table = self._table(term, alpha, exp)
        layout = table.layout(options, table.chosen(term, check_flag("intercept", intercept)))
        return Table(replace(layout, title=checked_title(title, layout.title)), self._methods())

    def summary(self, *, exp: bool = False) -> Table:
        """The table of coefficients, which prints as text and in a notebook.

        Parameters
        ----------
        exp : bool, default False
            Show odds, rate or hazard ratios.

        Returns
        -------
        Table

        Examples
        --------
        >>> nhanes = pds.datasets.nhanes()
        >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> model = sample.svy.glm("HI_CHOL ~ agecat", family="binomial")
        >>> "odds ratio" in repr(model.summary(exp=True))
        True
        """
        return Table(self._printed(exp))

    def _methods(self) -> list[Methods]:
        return methods_behind(self._model.coefficients)

    def _published(self) -> Layout:
        return self.table()._published()

    def _printed(self, exp: bool = False) -> Layout:
        return printed_model(self._model, self.to_frame(exp=exp), exp)


class Model(ModelBase):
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
        return self._model.nobs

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
        return self._model.df_resid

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
        return float(np.mean([_term_tests.rsquared(fitted) for fitted in self._model.each_fit]))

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
        return _prediction.residuals(self._model)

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
            By default, the rows that the model was fitted to. On a pooled sample each then has its
            own imputation's fit, and new rows have the mean over the imputations.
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
        return _prediction.predict(self._model, data, se, scale, check_alpha(alpha))
