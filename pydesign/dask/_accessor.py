"""`ddf.svy`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NoReturn

import pandas as pd

from pydesign._errors import SurveyError, choose, show
from pydesign._types import ByLabel, Label, Labels
from pydesign.accessor import SurveyAccessor
from pydesign.columns._columns import Columns, name_of
from pydesign.columns._references import Expression, members
from pydesign.dask._queries import variables_of
from pydesign.dask._reduction import MASK, Reduction
from pydesign.dask._rereading import SecondReading
from pydesign.dask._stand_in import stand_in
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.estimation import _categorical, _numeric
from pydesign.estimation._domains import Options, TableDomains
from pydesign.results._estimate import Estimate
from pydesign.sample._sample import refuse_if_sample
from pydesign.schemes._options import ByStratum
from pydesign.selection._supplied import replicate_labels

_IN_PANDAS = "Call compute(), and use the pandas DataFrame's svy."
_RANK_NOT_KEPT = (
    "With so many domains, each one's degrees of freedom are approximate: the rank of all the "
    "replicate weights, or its number of rows if that is less, less 1."
)


def _unsupported(what: str, remedy: str = _IN_PANDAS) -> SurveyError:
    return SurveyError(f"{what} is not supported on Dask. {remedy}")


def _stages_that_count(design: SurveyDesign) -> list[Stage]:
    if design._post is not None:
        raise _unsupported("A PostCluster")
    stages = design._nested
    for depth, stage in enumerate(stages):
        for name in ("size", "fraction", "probs", "joint", "estimator", "draw", "hits", "groups"):
            if getattr(stage, name) is not None:
                raise _unsupported(
                    f"A stage with {name}=", "Describe it by ids, strata, weights and fpc."
                )
        if stage._says_all:
            raise _unsupported("n='all'", "Give the number of units as the stage's population.")
        if not stage._scheme(counted=True).equal:
            asked = f"Scheme {stage.scheme!r}" if stage.scheme else f"variance={stage.variance!r}"
            raise _unsupported(asked, "Describe it by ids, strata, weights and fpc.")
        if stage.ids is None and depth + 1 < len(stages):
            raise _unsupported("A stage below one without ids", "Name the earlier stage's ids.")
    if design.replicates is not None and design.weights is None:
        raise _unsupported("Replicates without weights=", "Name the column of weights.")
    # Below a stage with no population, nothing adds to the variance.
    unlimited = [
        k for k, s in enumerate(stages) if s.population is None and design.weights is not None
    ]
    return stages[: min(unlimited, default=len(stages)) + 1]


def _groups(columns: Columns, grouping: dict[str, Any]) -> list[Any]:
    references = []
    for argument, value in grouping.items():
        items = value if isinstance(value, list | tuple) else [value]
        if any(hasattr(item, "groupby") and not isinstance(item, pd.Index) for item in items):
            raise _unsupported(f"A Series in {argument}", "Assign it to a column first.")
        references += [] if value is None else columns.groups(argument, value)
    return references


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

    def __init__(self, frame: Any, design: SurveyDesign | None = None) -> None:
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
        _stages_that_count(design)
        return DaskAccessor(self._frame, design)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(SurveyAccessor, name):
            raise AttributeError(name)
        if name == "declare":
            raise _unsupported("svy.declare", "Write ddf.svy(pds.SurveyDesign(...)).mean(...).")
        raise _unsupported(
            f"svy.{name}",
            f"There are total, count, mean, ratio, proportion and crosstab. {_IN_PANDAS}",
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
        >>> rows.svy(design).total("HI_CHOL").estimate.round().tolist()
        [28635245.0]
        """
        return self._estimate(partial(_numeric.total, y=y), options, {"y": y}, {})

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
        return self._estimate(_numeric.count, options, {}, {})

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
        if options.pop("ci", None) is not None:
            raise _unsupported("mean(ci=)", "Use proportion, which takes ci.")
        return self._estimate(partial(_numeric.mean, y=y), options, {"y": y}, {})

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
        statistic = partial(_numeric.ratio, num=num, den=den, known=total)
        return self._estimate(statistic, options, {"num": num, "den": den}, {})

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
        statistic = partial(_categorical.proportion, col=col, ci=ci)
        return self._estimate(statistic, options, {}, {"col": col})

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
        statistic = partial(_categorical.crosstab, a=a, b=b, normalize=normalize)
        return self._estimate(statistic, options, {}, {"a": a, "b": b})

    def _labels(self, references: Sequence[Any]) -> tuple[Any, ...]:
        columns = Columns(self._frame._meta)
        for reference in references:
            if not columns.has(reference):
                if isinstance(reference, Expression):
                    raise _unsupported(
                        f"The term {show(reference.code)}", "Assign it to a column first."
                    )
                raise Columns(self._frame.head(20, compute=False).compute()).absent(reference)
        return tuple(dict.fromkeys(map(name_of, references)))

    def _reduction(
        self,
        design: SurveyDesign,
        options: Options,
        variables: dict[str, Any],
        categories: dict[str, Any],
    ) -> Reduction:
        columns, stages = Columns(self._frame._meta), _stages_that_count(design)
        grouping = {"by": options.by, **categories}
        amounts = [
            a
            for s in stages
            for a in (s.n, s.population)
            if not isinstance(a, int | float | ByStratum)
        ]
        where = options.where if isinstance(options.where, str | None) else MASK
        reached = {} if where in (None, MASK) else variables_of(str(where), self._frame._meta)
        self._labels(members(design.weights))
        return Reduction(
            self._labels([c for s in stages for c in (*members(s.strata), *members(s.ids))]),
            self._labels([c for amount in amounts for c in members(amount)]),
            design.weights,
            self._labels(_groups(columns, grouping)),
            self._labels([c for k, v in variables.items() for c in columns.variables(k, v)]),
            self._labels(
                replicate_labels(design, columns.data.columns) if design.replicates else []
            ),
            where,
            reached,
            "units" if stages[-1].ids is None and design.replicates is None else "totals",
        )

    def _read(self, reduction: Reduction, where: Any) -> Any:
        frame, query = self._frame, reduction.where or ""
        wanted = {
            *reduction.design_keys,
            *reduction.design_numbers,
            *map(name_of, members(reduction.weights)),
        }
        wanted |= {*reduction.categories, *reduction.variables, *reduction.replicates}
        narrow = frame[
            [c for c in frame.columns if c in wanted or (isinstance(c, str) and c in query)]
        ]
        if query == MASK and not (hasattr(where, "npartitions") and where.ndim == 1):
            raise _unsupported(
                "This kind of mask", "Pass a query, or a mask made from the Dask DataFrame."
            )
        # A row that is empty in these columns is dropped only if it is empty in all.
        for table in (narrow, frame):
            reduced = reduction.run(table.assign(**{MASK: where}) if query == MASK else table)
            if not reduced.dropped:
                break
        return reduced

    def _estimate(
        self,
        statistic: Callable[[TableDomains], Estimate],
        given: dict[str, Any],
        variables: dict[str, Any],
        categories: dict[str, Any],
    ) -> Estimate:
        if given.pop("standardize", None) is not None:
            raise _unsupported("standardize=", "Estimate by class, and use contrast.")
        for name in given:
            choose("option", name, [option.name for option in fields(Options)])
        design, options = self._design, Options(**given)
        if design is None:
            raise SurveyError(
                "A Dask DataFrame carries no design. Write ddf.svy(design).mean(...)."
            )

        def estimate(reduction: Reduction) -> Estimate:
            reduced = self._read(reduction, options.where)
            sample, inside = stand_in(design, _stages_that_count(design), reduction, reduced)
            domains = TableDomains.of(sample, replace(options, where=inside))
            figures = statistic(replace(domains, options=options))._figures
            if reduction.replicates and sample.counts.group is None and design.df is None:
                figures = figures.described(notes=(*figures.description.notes, _RANK_NOT_KEPT))
            return Estimate(figures)

        reduction = self._reduction(design, options, variables, categories)
        result = estimate(reduction)
        SecondReading(lambda: estimate(reduction.for_design_effects())).serve(result)
        return result
