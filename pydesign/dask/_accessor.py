"""`ddf.svy`, which only forwards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from pydesign._errors import SurveyError
from pydesign._types import ByLabel, Label, Labels
from pydesign.api._accessor import SurveyAccessor
from pydesign.api._estimate import Estimate
from pydesign.api._hypothesis import HypothesisTest
from pydesign.api._model import Model
from pydesign.api._models import Models, model_or_models
from pydesign.dask._estimating import DaskSample, read_options
from pydesign.dask._reduction import DaskFrame
from pydesign.dask._requests import IN_PANDAS, stages_that_count, unsupported
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.estimation import _chi_squared, _quantiles, _ratios, _shares, _totals
from pydesign.sample._sample import refuse_if_sample


def _classes(standardize: object) -> list[tuple[str, Any]]:
    """The columns of a standard population. Its statistic refuses one that is no mapping."""
    return (
        [("standardize", name) for name in standardize] if isinstance(standardize, Mapping) else []
    )


class DaskAccessor:
    """``ddf.svy(design)``: estimates, tests and models of a Dask DataFrame.

    The methods take the arguments of their namesakes in `pydesign.SurveyAccessor`. Their limits
    are the textbook's. A filter before ``svy(design)`` changes the sample; for a domain, pass
    `where`: a query, or a mask made from the same Dask DataFrame.

    Examples
    --------
    >>> import dask.dataframe, pydesign.dask
    >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
    >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> rows.svy(design).mean("HI_CHOL").se.round(4).tolist()
    [0.0054]
    """

    def __init__(self, frame: DaskFrame, design: SurveyDesign | None = None) -> None:
        self._frame, self._design = frame, design

    def __call__(self, design: SurveyDesign) -> DaskAccessor:
        """The accessor of these rows under `design`.

        Parameters
        ----------
        design : SurveyDesign
            Given by ids, strata, weights, fpc or replicate columns.

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rows.svy(design).count().n.tolist()
        [8591]
        """
        refuse_if_sample(self._frame._meta, "a new one")
        design = require_design(design)
        stages_that_count(design)
        return DaskAccessor(self._frame, design)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(SurveyAccessor, name):
            raise AttributeError(name)
        if name == "declare":
            raise unsupported("svy.declare", "Write ddf.svy(pds.SurveyDesign(...)).mean(...).")
        raise unsupported(
            f"svy.{name}",
            "There are total, count, mean, ratio, proportion, crosstab, quantile, median, chi2 "
            f"and glm. {IN_PANDAS}",
        )

    def _sample(self) -> DaskSample:
        if self._design is None:
            raise SurveyError(
                "A Dask DataFrame carries no design. Write ddf.svy(design).mean(...)."
            )
        return DaskSample(self._frame, self._design)

    def total(self, y: Labels, **options: Any) -> Estimate:
        """Estimate population totals, as `pydesign.SurveyAccessor.total` does.

        Parameters
        ----------
        y : label or list
            The columns of numbers.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rows.svy(design).total("HI_CHOL", skipna=True).estimate.round().tolist()
        [28635245.0]
        """
        if complete := options.get("skipna") is None:
            options["skipna"] = True
        statistic = partial(_totals.total, y=y, complete=complete)
        return Estimate(self._sample().estimate(statistic, read_options(options), [("y", y)]))

    def count(self, **options: Any) -> Estimate:
        """Estimate how many rows each domain has, as `pydesign.SurveyAccessor.count` does.

        Parameters
        ----------
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rows.svy(design).count(by="RIAGENDR").estimate.round().tolist()
        [134944554.0, 141591892.0]
        """
        return Estimate(self._sample().estimate(_totals.count, read_options(options)))

    def mean(
        self,
        y: Labels,
        *,
        ci: str | None = None,
        standardize: Mapping[Label, ByLabel] | None = None,
        **options: Any,
    ) -> Estimate:
        """Estimate population means, as `pydesign.SurveyAccessor.mean` does.

        Parameters
        ----------
        y : label or list
            The columns of numbers.
        ci : {"logit", "beta", "wilson", "t"}, optional
            The kind of limits, for a column of 0 and 1.
        standardize : mapping, optional
            For each of some columns, the standard population's totals by class.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rows.svy(design).mean("HI_CHOL", by="RIAGENDR").estimate.round(3).tolist()
        [0.101, 0.123]
        """
        statistic, classes = (
            partial(_ratios.mean, y=y, ci=ci, standardize=standardize),
            _classes(standardize),
        )
        return Estimate(
            self._sample().estimate(statistic, read_options(options), [("y", y)], classes)
        )

    def ratio(
        self, num: Labels, den: Labels, total: float | ByLabel | None = None, **options: Any
    ) -> Estimate:
        """Estimate the ratio of two totals, as `pydesign.SurveyAccessor.ratio` does.

        Parameters
        ----------
        num, den : label or list
            The numerators and the denominators.
        total : float or mapping, optional
            The known total of `den`, for the ratio estimate of the total of `num`.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.mu284().iloc[::7], npartitions=3)
        >>> round(float(rows.svy(pds.SurveyDesign(fpc=284)).ratio("P85", "P75")), 3)
        1.044
        """
        statistic = partial(_ratios.ratio, num=num, den=den, known=total)
        variables = [("num", num), ("den", den)]
        return Estimate(self._sample().estimate(statistic, read_options(options), variables))

    def proportion(
        self,
        col: Labels,
        ci: str = "logit",
        *,
        standardize: Mapping[Label, ByLabel] | None = None,
        **options: Any,
    ) -> Estimate:
        """Estimate the share of each category, as `pydesign.SurveyAccessor.proportion` does.

        Parameters
        ----------
        col : label or list
            The columns of categories.
        ci : {"logit", "beta", "wilson"}, default "logit"
            The kind of limits.
        standardize : mapping, optional
            For each of some columns, the standard population's totals by class.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rows.svy(design).proportion("RIAGENDR").estimate.round(3).tolist()
        [0.488, 0.512]
        """
        statistic = partial(_shares.proportion, col=col, ci=ci, standardize=standardize)
        categories = [("col", col), *_classes(standardize)]
        return Estimate(self._sample().estimate(statistic, read_options(options), (), categories))

    def crosstab(
        self, a: Label, b: Label | None = None, normalize: bool | str = False, **options: Any
    ) -> Estimate:
        """Estimate a two-way table, as `pydesign.SurveyAccessor.crosstab` does.

        Parameters
        ----------
        a, b : label
            The rows and the columns.
        normalize : {False, True, "index", "columns"}, default False
            Population counts; or shares of the whole, of each row, or of each column.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.nhanes(), npartitions=3)
        >>> design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
        >>> rows.svy(design).crosstab("RIAGENDR", "HI_CHOL", "index").estimate.round(3).tolist()
        [0.899, 0.101, 0.877, 0.123]
        """
        statistic = partial(_shares.crosstab, a=a, b=b, normalize=normalize)
        sides = [("a", a), ("b", b)]
        return Estimate(self._sample().estimate(statistic, read_options(options), (), sides))

    def quantile(
        self,
        y: Labels,
        q: float | Sequence[float] = 0.5,
        *,
        method: str = "inverted_cdf",
        **options: Any,
    ) -> Estimate:
        """Estimate quantiles exactly, as `pydesign.SurveyAccessor.quantile` does.

        Parameters
        ----------
        y : label or list
            The columns of numbers.
        q : float or list, default 0.5
            The probabilities, from 0 to 1.
        method : str, default "inverted_cdf"
            The rule; also "averaged_inverted_cdf" or "interpolated_inverted_cdf".
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.mu284().iloc[::7], npartitions=3)
        >>> survey = rows.svy(pds.SurveyDesign(fpc=284))
        >>> survey.quantile("P85", [0.25, 0.75]).estimate.tolist()
        [9.0, 33.0]
        """
        statistic = partial(_quantiles.quantile, y=y, q=q, method=method)
        return Estimate(self._sample().quantiles(statistic, read_options(options), y))

    def median(self, y: Labels, *, method: str = "inverted_cdf", **options: Any) -> Estimate:
        """Estimate medians exactly, as `pydesign.SurveyAccessor.median` does.

        Parameters
        ----------
        y : label or list
            The columns of numbers.
        method : str, default "inverted_cdf"
            The rule; also "averaged_inverted_cdf" or "interpolated_inverted_cdf".
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.mu284().iloc[::7], npartitions=3)
        >>> survey = rows.svy(pds.SurveyDesign(fpc=284))
        >>> survey.median("P85").estimate.tolist()
        [14.0]
        """
        statistic = partial(_quantiles.median, y=y, method=method)
        return Estimate(self._sample().quantiles(statistic, read_options(options), y))

    def chi2(
        self,
        a: Label,
        b: Label | None = None,
        *,
        method: str = "rao_scott",
        expected: ByLabel | None = None,
        **options: Any,
    ) -> HypothesisTest:
        """Test association or fit, as `pydesign.SurveyAccessor.chi2` does.

        Parameters
        ----------
        a, b : label
            The rows and the columns of the table.
        method : {"rao_scott", "wald"}, default "rao_scott"
            The kind of test.
        expected : mapping, optional
            Shares or counts by category of `a`, to test in place of association.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.mu284().iloc[::7], npartitions=3)
        >>> survey = rows.svy(pds.SurveyDesign(fpc=284))
        >>> round(float(survey.chi2("~I(P85 > 15)", "~I(REG > 4)").pvalue), 3)
        0.137
        """
        test = partial(_chi_squared.chi2, a=a, b=b, method=method, expected=expected)
        return HypothesisTest(
            self._sample().test(test, read_options(options), [("a", a), ("b", b)])
        )

    def glm(
        self,
        formula: str,
        family: Any = "gaussian",
        *,
        link: str | None = None,
        offset: Labels | None = None,
        df: float | str | None = None,
        **options: Any,
    ) -> Model | Models:
        """Fit a generalised linear model, as `pydesign.SurveyAccessor.glm` does.

        The distinct rows of the model's columns must fit in memory.

        Parameters
        ----------
        formula : str
            Its terms must each look at one row at a time.
        family : str or statsmodels family, default "gaussian"
            Such as "binomial" or "poisson".
        link : str, optional
            By default, the family's own.
        offset : label or list, optional
            Columns to add to the linear predictor.
        df : float or "design", optional
            The degrees of freedom, in place of the residual ones.
        **options
            `by`, `where`, `margins` and the other options of every statistic.

        Returns
        -------
        Model, or Models with `by`

        Examples
        --------
        >>> import dask.dataframe, pydesign.dask
        >>> rows = dask.dataframe.from_pandas(pds.datasets.mu284().iloc[::7], npartitions=3)
        >>> survey = rows.svy(pds.SurveyDesign(fpc=284))
        >>> survey.glm("P85 ~ P75").params.round(2).tolist()
        [-0.91, 1.08]
        """
        model = self._sample().glm(read_options(options), formula, family, link, offset, df)
        return model_or_models(model)
