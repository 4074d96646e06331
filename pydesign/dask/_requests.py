"""From a call's arguments to the `Request` for its columns. Only the table's headings are read."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError, format_label
from pydesign.columns._columns import Columns
from pydesign.dask._reduction import DaskFrame, Reduction, Request
from pydesign.dask._row_wise import read_factor, variables_of
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.estimation._domains import Options
from pydesign.estimation._levels import Each
from pydesign.formula._formula import read_formula
from pydesign.formula._references import Expression, members, name_of, split
from pydesign.models._response import response_parts
from pydesign.models.likelihoods._glm import Family
from pydesign.replication._supplied import replicate_labels
from pydesign.schemes._options import ByStratum

IN_PANDAS = "Call compute(), and use the pandas DataFrame's svy."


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


def _absent(frame: DaskFrame, label: Any) -> SurveyError:
    return Columns(frame.head(20, compute=False).compute()).absent(label)


def reduction_of(frame: DaskFrame, design: SurveyDesign) -> Reduction:
    """The reduction that reads the design's own columns, and serves no request yet."""
    columns, stages = Columns(frame._meta), stages_that_count(design)

    def labels(references: Iterable[Any]) -> tuple[Any, ...]:
        for reference in (references := list(references)):
            if isinstance(reference, Expression) and not columns.has(reference):
                term = f"The term {format_label(reference.code)} in a design"
                raise unsupported(term, "Assign it to a column first.")
            if not columns.has(reference):
                raise _absent(frame, reference)
        return tuple(dict.fromkeys(map(name_of, references)))

    amounts = [
        a for s in stages for a in (s.n, s.population) if not isinstance(a, int | float | ByStratum)
    ]
    labels(members(design.weights))
    return Reduction(
        labels(c for s in stages for c in (*members(s.strata), *members(s.ids))),
        labels(c for amount in amounts for c in members(amount)),
        design.weights,
        labels(replicate_labels(design, columns.data.columns) if design.replicates else []),
        "units" if stages[-1].ids is None and design.replicates is None else "totals",
    )


def mask_label(where: Any) -> str | None:
    """The label of the column that will hold `where`, if it is a mask and no query."""
    if isinstance(where, str | None):
        return None
    if not (hasattr(where, "npartitions") and where.ndim == 1):
        remedy = "Pass a query, or a mask made from the Dask DataFrame."
        raise unsupported("This kind of mask", remedy)
    return f"pydesign {where._name}"


def _groups(columns: Columns, grouping: Iterable[tuple[str, Any]]) -> list[Any]:
    references = []
    for argument, value in grouping:
        items = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, Each) for item in items):
            raise unsupported("pds.each", "Make the call once for each grouping.")
        if any(hasattr(item, "groupby") and not isinstance(item, pd.Index) for item in items):
            raise unsupported(f"A Series in {argument}", "Assign it to a column first.")
        references += [] if value is None else columns.groups(argument, value)
    return references


def _as_they_are(names: dict[str, Any]) -> dict[str, Any]:
    """Copies of the caller's variables, since the data may be read again after they change."""
    copies = dict(names)
    for name, value in names.items():
        with suppress(Exception):  # a module has no copy, and needs none
            copies[name] = deepcopy(value)
    return copies


def _read(frame: DaskFrame, factors: Iterable[str]) -> tuple[list[Any], dict[str, Any]]:
    """The columns and the caller's variables that these factors of terms read."""
    found = [read_factor(factor, frame._meta) for factor in factors]
    labels = dict.fromkeys(label for read, _ in found for label in read)
    return list(labels), {name: value for _, reached in found for name, value in reached.items()}


def request_of(
    frame: DaskFrame,
    options: Options,
    variables: Iterable[tuple[str, Any]] = (),
    categories: Iterable[tuple[str, Any]] = (),
) -> Request:
    """`variables` and `categories` are a statistic's own, each with the argument that names it."""
    columns, labels = Columns(frame._meta), set()
    names: dict[str, Any] = {}
    numbers = [each for argument, value in variables for each in columns.variables(argument, value)]
    groups = _groups(columns, [("by", options.by), *categories])
    for reference in (*numbers, *groups):
        if columns.has(reference):
            labels.add(name_of(reference))
        elif isinstance(reference, Expression):
            read, reached = _read(frame, split(reference.code, ":"))
            labels, names = labels.union(read), names | reached
        else:
            raise _absent(frame, reference)
    if (query := options.where) is not None and isinstance(query, str):
        names |= variables_of(query, frame._meta)
        labels |= {label for label in frame.columns if isinstance(label, str) and label in query}
    return Request(
        frozenset(labels),
        tuple(dict.fromkeys(groups)),
        tuple(dict.fromkeys(numbers)),
        where=mask_label(query) or query,
        names=_as_they_are(names),
    )


def model_request(
    frame: DaskFrame, options: Options, text: str, family: Family, offset: Any
) -> Request:
    """A model keeps each distinct row of its columns; of a linear one's response, only totals."""
    columns, request = Columns(frame._meta), request_of(frame, options)
    formula = read_formula(text, frame.columns)
    shifts = [] if offset is None else columns.variables("offset", offset)
    written = [*formula.factors, *formula.offsets]
    written += [each.code if isinstance(each, Expression) else f"Q({each!r})" for each in shifts]
    response = response_parts(formula, family.is_binomial)
    (left, of_left), (right, of_right) = (_read(frame, side) for side in (response, written))
    names = request.names | _as_they_are(of_left | of_right)
    request = replace(request, labels=request.labels.union(left, right), names=names)
    is_bare = response == left and left[0] not in right
    if family.is_linear and is_bare and frame._meta[left[0]].dtype.kind in "iuf":
        return replace(request, variables=tuple(left), patterns=tuple(right))
    return replace(request, patterns=tuple(dict.fromkeys([*left, *right])))
