"""From a call on `ddf.svy` to its estimate.

The call is checked, and turned into a `Reduction` that reads the partitions once. What that returns
becomes a small stand-in sample, on which the statistic is worked out as on any other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, check_choice, format_label
from pydesign.columns._columns import Columns, name_of
from pydesign.dask._cells import Cells
from pydesign.dask._reduction import MASK, Reduced, Reduction
from pydesign.dask._row_wise import variables_of
from pydesign.dask._stand_in import stand_in
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._levels import refuse_each
from pydesign.formula._references import Expression, members
from pydesign.inference._description import Note
from pydesign.inference._estimate_data import EstimateData
from pydesign.replication._supplied import replicate_labels
from pydesign.schemes._options import ByStratum

DaskFrame = Any  # Dask is an extra, and its DataFrame has no types to check

IN_PANDAS = "Call compute(), and use the pandas DataFrame's svy."


_RANK_NOT_KEPT = Note(
    "With so many domains, each one's degrees of freedom are approximate: the rank of all the "
    "replicate weights, or its number of rows if that is less, less 1."
)


def unsupported(what: str, remedy: str = IN_PANDAS) -> SurveyError:
    return SurveyError(f"{what} is not supported on Dask. {remedy}")


def stages_that_count(design: SurveyDesign) -> list[Stage]:
    """The stages that add to the variance. A design that Dask cannot serve is refused."""
    if design._post is not None:
        raise unsupported("A PostCluster")
    stages = design._nested
    for depth, stage in enumerate(stages):
        for name in ("size", "fraction", "probs", "joint", "estimator", "draw", "hits", "groups"):
            if getattr(stage, name) is not None:
                raise unsupported(
                    f"A stage with {name}=", "Describe it by ids, strata, weights and fpc."
                )
        if stage._says_all:
            raise unsupported("n='all'", "Give the number of units as the stage's population.")
        if not stage._scheme(counted=True).equal:
            asked = f"Scheme {stage.scheme!r}" if stage.scheme else f"variance={stage.variance!r}"
            raise unsupported(asked, "Describe it by ids, strata, weights and fpc.")
        if stage.ids is None and depth + 1 < len(stages):
            raise unsupported("A stage below one without ids", "Name the earlier stage's ids.")
    if design.replicates is not None and design.weights is None:
        raise unsupported("Replicates without weights=", "Name the column of weights.")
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
            raise unsupported(f"A Series in {argument}", "Assign it to a column first.")
        references += [] if value is None else columns.groups(argument, value)
    return references


def _labels(frame: DaskFrame, references: Sequence[Any]) -> tuple[Any, ...]:
    """The distinct column labels of these references. A term or an absent column is refused."""
    columns = Columns(frame._meta)
    for reference in references:
        if not columns.has(reference):
            if isinstance(reference, Expression):
                raise unsupported(
                    f"The term {format_label(reference.code)}", "Assign it to a column first."
                )
            raise Columns(frame.head(20, compute=False).compute()).absent(reference)
    return tuple(dict.fromkeys(map(name_of, references)))


def _reduction(
    frame: DaskFrame,
    design: SurveyDesign,
    options: Options,
    variables: dict[str, Any],
    categories: dict[str, Any],
) -> Reduction:
    columns = Columns(frame._meta)
    stages = stages_that_count(design)
    labels = partial(_labels, frame)
    grouping = {"by": options.by, **categories}
    amounts = [
        a for s in stages for a in (s.n, s.population) if not isinstance(a, int | float | ByStratum)
    ]
    where = options.where if isinstance(options.where, str | None) else MASK
    reached = {} if where in (None, MASK) else variables_of(str(where), frame._meta)
    labels(members(design.weights))  # refuses a column that is absent
    return Reduction(
        labels([c for s in stages for c in (*members(s.strata), *members(s.ids))]),
        labels([c for amount in amounts for c in members(amount)]),
        design.weights,
        labels(_groups(columns, grouping)),
        labels([c for k, v in variables.items() for c in columns.variables(k, v)]),
        labels(replicate_labels(design, columns.data.columns) if design.replicates else []),
        where,
        reached,
        "units" if stages[-1].ids is None and design.replicates is None else "totals",
    )


def _read(frame: DaskFrame, reduction: Reduction, where: Any) -> Reduced:
    """Run the reduction, on only the columns that it needs if that is enough."""
    query = reduction.where or ""
    wanted = {
        *reduction.design_keys,
        *reduction.design_numbers,
        *map(name_of, members(reduction.weights)),
    }
    wanted |= {*reduction.categories, *reduction.variables, *reduction.replicates}
    narrow = frame[[c for c in frame.columns if c in wanted or (isinstance(c, str) and c in query)]]
    if query == MASK and not (hasattr(where, "npartitions") and where.ndim == 1):
        raise unsupported(
            "This kind of mask", "Pass a query, or a mask made from the Dask DataFrame."
        )
    # A row that is empty in these columns is dropped only if it is empty in all.
    for table in (narrow, frame):
        reduced = reduction.run(table.assign(**{MASK: where}) if query == MASK else table)
        if not reduced.dropped:
            break
    return reduced


def _ones(reduction: Reduction, cells: Cells, frequency: Any) -> dict[Any, Floats]:
    """Each cell's ones, shared out among the rows that stand in for it."""
    shares = np.repeat(cells.ones / cells.rows[:, None], len(frequency) // len(cells.rows), axis=0)
    by_row = np.where(frequency[:, None] > 0, shares * frequency[:, None], 0.0)
    return dict(zip(reduction.variables, by_row.T, strict=True))


class SecondReading:
    """Design effects need other moments than variances do, so they read the data again if asked."""

    def __init__(self, estimate_again: Callable[[], EstimateData]) -> None:
        self._estimate_again = estimate_again

    @cached_property
    def _simple_variances(self) -> list[Floats]:
        statistics = self._estimate_again().samples[0].statistics
        return [statistic.simple_variance for statistic in statistics]

    def simple_variance(self, place: int) -> Floats:
        return self._simple_variances[place]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, and no way back to the data."""
        return {"_simple_variances": self._simple_variances}

    def serve(self, result: EstimateData) -> None:
        """Make a result's statistics ask this reading for their simple random variances."""
        for place, statistic in enumerate(result.samples[0].statistics):
            statistic.read_simple_variance = partial(self.simple_variance, place)


def estimate(
    frame: DaskFrame,
    design: SurveyDesign | None,
    statistic: Callable[[TableDomains], EstimateData],
    given: dict[str, Any],
    variables: dict[str, Any],
    categories: dict[str, Any],
) -> EstimateData:
    """The result of one of pandas' statistics on a Dask DataFrame, with the options `given`.

    `variables` and `categories` are the statistic's own columns, by the argument that names them.
    """
    if given.pop("standardize", None) is not None:
        raise unsupported("standardize=", "Estimate by class, and use contrast.")
    for name in given:
        check_choice("option", name, [option.name for option in fields(Options)])
    options = Options(**given)
    refuse_each(options.by)
    if design is None:
        raise SurveyError("A Dask DataFrame carries no design. Write ddf.svy(design).mean(...).")

    def estimate_from(reduction: Reduction) -> EstimateData:
        reduced = _read(frame, reduction, options.where)
        sample, inside = stand_in(design, stages_that_count(design), reduction, reduced)
        domains = TableDomains.of(sample, replace(options, where=inside))
        ones = _ones(reduction, reduced.cells, domains.context.frequency) if variables else None
        result = statistic(replace(domains, options=options, stand_in_ones=ones))
        if reduction.replicates and sample.counts.group is None and design.df is None:
            return result.described(notes=(*result.description.notes, _RANK_NOT_KEPT))
        return result

    reduction = _reduction(frame, design, options, variables, categories)
    result = estimate_from(reduction)
    SecondReading(lambda: estimate_from(reduction.for_design_effects())).serve(result)
    return result
