"""`ddf.svy`, which only forwards."""

from __future__ import annotations

from functools import partial
from typing import Any, NoReturn

from pydesign._types import ByLabel, Label, Labels
from pydesign.api._accessor import SurveyAccessor
from pydesign.api._estimate import Estimate
from pydesign.dask._estimating import IN_PANDAS, DaskFrame, estimate, stages_that_count, unsupported
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.estimation import _ratios, _shares, _totals
from pydesign.sample._sample import refuse_if_sample


class DaskAccessor:
    """``ddf.svy(design)``: totals, counts, means, ratios, shares and tables of a Dask DataFrame.

    The methods take the arguments of their namesakes in `pydesign.SurveyAccessor`, and each
    reads the data once. A filter before ``svy(design)`` changes the sample; for a domain, pass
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
            f"There are total, count, mean, ratio, proportion and crosstab. {IN_PANDAS}",
        )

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
        return Estimate(estimate(self._frame, self._design, statistic, options, {"y": y}, {}))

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
        return Estimate(estimate(self._frame, self._design, _totals.count, options, {}, {}))

    def mean(self, y: Labels, **options: Any) -> Estimate:
        """Estimate population means, as `pydesign.SurveyAccessor.mean` does.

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
        >>> rows.svy(design).mean("HI_CHOL", by="RIAGENDR").estimate.round(3).tolist()
        [0.101, 0.123]
        """
        statistic = partial(_ratios.mean, y=y, ci=options.pop("ci", None))
        return Estimate(estimate(self._frame, self._design, statistic, options, {"y": y}, {}))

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
        return Estimate(
            estimate(self._frame, self._design, statistic, options, {"num": num, "den": den}, {})
        )

    def proportion(self, col: Labels, ci: str = "logit", **options: Any) -> Estimate:
        """Estimate the share of each category, as `pydesign.SurveyAccessor.proportion` does.

        Parameters
        ----------
        col : label or list
            The columns of categories.
        ci : {"logit", "beta", "wilson"}, default "logit"
            The kind of limits.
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
        statistic = partial(_shares.proportion, col=col, ci=ci)
        return Estimate(estimate(self._frame, self._design, statistic, options, {}, {"col": col}))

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
        return Estimate(
            estimate(self._frame, self._design, statistic, options, {}, {"a": a, "b": b})
        )
