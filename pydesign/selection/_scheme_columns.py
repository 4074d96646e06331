"""Reading the columns that a scheme asks for, as a value for each unit or each stratum."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Floats, Ints
from pydesign._errors import show, some, warn
from pydesign.columns._columns import Columns, name_of
from pydesign.columns._references import Expression, crossed
from pydesign.design._stage import size_parts
from pydesign.schemes._requests import RandomNumbers, Request, SortKeys, Start, Totals
from pydesign.schemes.groups._rao_hartley_cochran import number_within
from pydesign.schemes.ordered._sorting import sorted_places
from pydesign.selection._stage_codes import StageCodes
from pydesign.selection._stage_values import read_shares, unit_values

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def _references(columns: Columns, request: Request) -> list[Any]:
    """The request's labels, and the terms of any formulas among them."""
    found: list[Any] = []
    for label in request.columns:
        found += [label] if columns.has(label) else columns.variables(request.argument, label)
    if isinstance(request, SortKeys):  # "a:b" sorts by a and then b, and not by their product
        found = [part for term in found for part in crossed(term)]
    return list(dict.fromkeys(found))


def _ranks(layout: StageCodes, reference: Any) -> Ints:
    """Each unit's rank in a column, from 0. A missing value is greatest."""
    columns = layout.columns
    series = columns.series(reference)
    if isinstance(series.dtype, pd.CategoricalDtype):
        rank = series.cat.codes.to_numpy(dtype=int)
    elif series.dtype.kind == "f":  # nearly all distinct, as a rule, so sorting beats hashing
        values = columns.numbers(reference)
        rank = np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])
    else:
        rank = columns.key(reference).codes
    if (missing := rank < 0).any():
        warn(
            f"The sort column {show(name_of(reference))} is missing in {columns.rows(missing)}. "
            "A missing value is sorted as the greatest."
        )
        rank = np.where(missing, rank.max() + 1, rank)
    return layout.by_unit(reference, rank, "Sort by columns that describe whole units.")


def _places(layout: StageCodes, request: SortKeys, in_sample: bool) -> Ints:
    references = _references(layout.columns, request)
    ranks = [_ranks(layout, reference) for reference in references]
    if in_sample and pd.DataFrame(np.column_stack([layout.stratum, *ranks])).duplicated().any():
        warn(
            f"Some sampled units tie on {some([name_of(r) for r in references])}, and are taken to "
            "have been selected in the order of their rows. If they were not, pass frame= to "
            "declare, or name a column that holds the order in Stage(draw=...)."
        )
    return sorted_places(layout.stratum, ranks, request.serpentine)


def _random_numbers(layout: StageCodes, request: Request) -> Floats:
    columns = layout.columns
    reference = columns.variable(request.argument, _references(columns, request))
    numbers = columns.complete(reference, signed=True)
    remedy = f"{request.argument} takes random numbers, drawn uniformly from 0 to 1."
    columns.refuse(reference, (numbers < 0) | (numbers > 1), "is outside 0 to 1", remedy)
    return layout.by_unit(reference, numbers, "Give each unit one random number.")


def _coordinates(layout: StageCodes, request: Request) -> Floats:
    axes = []
    for reference in _references(layout.columns, request):
        values = layout.columns.complete(reference, signed=True)
        layout.columns.refuse(reference, np.abs(values) > 1e100, "is too large", "Rescale it.")
        axes.append(layout.by_unit(reference, values, "Give each unit one position."))
    return np.column_stack(axes)


def _holds_labels(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) not in _NUMERIC
    return isinstance(series.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(series)


def _label_numbers(layout: StageCodes, reference: Any) -> Ints | None:
    """For labels, plain or crossed: each unit's, numbered from 0 within its stratum."""
    columns = layout.columns
    if size_parts(reference, columns.data.columns)[0] != "column":
        return None
    if not all(_holds_labels(columns.series(part)) for part in crossed(reference)):
        return None
    (key,) = columns.complete_keys(reference)
    return number_within(layout.stratum, layout.by_unit(reference, key.codes))[0]


def _totals(layout: StageCodes, request: Totals) -> Floats:
    references = _references(layout.columns, request)
    labels = [_label_numbers(layout, reference) for reference in references]
    width = sum(1 if numbers is None else int(numbers.max()) + 1 for numbers in labels)
    with layout.naming():
        request.check_shape(len(layout.stratum), width)
    blocks = []
    for reference, numbers in zip(references, labels, strict=True):
        if numbers is None:
            blocks.append(unit_values(layout, reference, request.argument, signed=True))
        else:
            blocks.append(numbers[:, None] == np.arange(numbers.max() + 1))
    return np.column_stack(blocks).astype(float, copy=False)


def _by_unit(layout: StageCodes, request: Request, in_sample: bool) -> Array:
    if isinstance(request, SortKeys):
        return _places(layout, request, in_sample)
    if isinstance(request, RandomNumbers):
        return _random_numbers(layout, request)
    if isinstance(request, Totals):
        return _totals(layout, request)
    return _coordinates(layout, request)


def read_from_frame(
    layout: StageCodes, requests: Iterable[Request]
) -> tuple[dict[str, Array], dict[str, Floats]]:
    """What the requests give by unit, and by stratum."""
    by_unit, by_stratum = {}, {}
    for request in requests:
        if isinstance(request, Start):
            by_stratum[request.argument] = read_shares(layout, request.argument, request.amount)
        else:
            by_unit[request.argument] = _by_unit(layout, request, in_sample=False)
    return by_unit, by_stratum


def has_columns(columns: Columns, request: Request) -> bool:
    """Whether the table has every column that the request names."""
    parts = (size_parts(label, columns.data.columns) for label in _references(columns, request))
    return all(
        column is None or isinstance(column, Expression) or columns.has(column)
        for _, column in parts
    )


def _sample_shows(layout: StageCodes, request: Request) -> bool:
    """Whether a sample's own rows give the values that the frame's would have given."""
    columns = layout.columns
    if request.fixes_the_draw or not has_columns(columns, request):
        return False
    if isinstance(request, SortKeys):
        # The turns of a serpentine depend on groups that the sample may have missed.
        return not request.serpentine and layout.stage.draw is None
    kinds = {size_parts(label, columns.data.columns)[0] for label in _references(columns, request)}
    return kinds == {"column"} or not layout.subsampled


def read_from_sample(layout: StageCodes, requests: Iterable[Request]) -> dict[str, Array]:
    """As much as a sample without its frame can give. The scheme says if that is too little."""
    return {
        request.argument: _by_unit(layout, request, in_sample=True)
        for request in requests
        if _sample_shows(layout, request)
    }
