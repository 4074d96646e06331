"""Reading the columns that a scheme asks for, as a value for each unit or each stratum."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Floats, Ints
from pydesign._errors import format_label, format_labels, warn
from pydesign.columns._columns import Columns, name_of
from pydesign.columns._references import Expression, crossed
from pydesign.design._stage import size_parts
from pydesign.schemes._options import RandomNumbers, Request, SortKeys, Start, TotalsRequest
from pydesign.schemes.groups._rao_hartley_cochran import number_within
from pydesign.schemes.ordered._in_order import sorted_places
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


def _ranks(codes: StageCodes, reference: Any) -> Ints:
    """Each unit's rank in a column, from 0. A missing value is greatest."""
    columns = codes.columns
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
            f"The sort column {format_label(name_of(reference))} is missing in {columns.rows(missing)}. "
            "A missing value is sorted as the greatest."
        )
        rank = np.where(missing, rank.max() + 1, rank)
    return codes.by_unit(reference, rank, "Sort by columns that describe whole units.")


def _places(codes: StageCodes, request: SortKeys, in_sample: bool) -> Ints:
    references = _references(codes.columns, request)
    ranks = [_ranks(codes, reference) for reference in references]
    if in_sample and pd.DataFrame(np.column_stack([codes.stratum, *ranks])).duplicated().any():
        warn(
            f"Some sampled units tie on {format_labels([name_of(r) for r in references])}, and are taken to "
            "have been selected in the order of their rows. If they were not, pass frame= to "
            "declare, or name a column that holds the order in Stage(draw=...)."
        )
    return sorted_places(codes.stratum, ranks, request.serpentine)


def _random_numbers(codes: StageCodes, request: Request) -> Floats:
    columns = codes.columns
    reference = columns.variable(request.argument, _references(columns, request))
    numbers = columns.complete(reference, signed=True)
    remedy = f"{request.argument} takes random numbers, drawn uniformly from 0 to 1."
    columns.refuse(reference, (numbers < 0) | (numbers > 1), "is outside 0 to 1", remedy)
    return codes.by_unit(reference, numbers, "Give each unit one random number.")


def _coordinates(codes: StageCodes, request: Request) -> Floats:
    axes = []
    for reference in _references(codes.columns, request):
        values = codes.columns.complete(reference, signed=True)
        codes.columns.refuse(reference, np.abs(values) > 1e100, "is too large", "Rescale it.")
        axes.append(codes.by_unit(reference, values, "Give each unit one position."))
    return np.column_stack(axes)


def _holds_labels(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) not in _NUMERIC
    return isinstance(series.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(series)


def _label_numbers(codes: StageCodes, reference: Any) -> Ints | None:
    """For labels, plain or crossed: each unit's, numbered from 0 within its stratum."""
    columns = codes.columns
    if size_parts(reference, columns.data.columns)[0] != "column":
        return None
    if not all(_holds_labels(columns.series(part)) for part in crossed(reference)):
        return None
    (key,) = columns.complete_keys(reference)
    return number_within(codes.stratum, codes.by_unit(reference, key.codes))[0]


def _totals(codes: StageCodes, request: TotalsRequest) -> Floats:
    references = _references(codes.columns, request)
    labels = [_label_numbers(codes, reference) for reference in references]
    width = sum(1 if numbers is None else int(numbers.max()) + 1 for numbers in labels)
    with codes.naming():
        request.check_shape(len(codes.stratum), width)
    blocks = []
    for reference, numbers in zip(references, labels, strict=True):
        if numbers is None:
            blocks.append(unit_values(codes, reference, request.argument, signed=True))
        else:
            blocks.append(numbers[:, None] == np.arange(numbers.max() + 1))
    return np.column_stack(blocks).astype(float, copy=False)


def _by_unit(codes: StageCodes, request: Request, in_sample: bool) -> Array:
    if isinstance(request, SortKeys):
        return _places(codes, request, in_sample)
    if isinstance(request, RandomNumbers):
        return _random_numbers(codes, request)
    if isinstance(request, TotalsRequest):
        return _totals(codes, request)
    return _coordinates(codes, request)


def read_from_frame(
    codes: StageCodes, requests: Iterable[Request]
) -> tuple[dict[str, Array], dict[str, Floats]]:
    """What the requests give by unit, and by stratum."""
    by_unit, by_stratum = {}, {}
    for request in requests:
        if isinstance(request, Start):
            by_stratum[request.argument] = read_shares(codes, request.argument, request.amount)
        else:
            by_unit[request.argument] = _by_unit(codes, request, in_sample=False)
    return by_unit, by_stratum


def has_columns(columns: Columns, request: Request) -> bool:
    """Whether the table has every column that the request names."""
    parts = (size_parts(label, columns.data.columns) for label in _references(columns, request))
    return all(
        column is None or isinstance(column, Expression) or columns.has(column)
        for _, column in parts
    )


def _sample_shows(codes: StageCodes, request: Request) -> bool:
    """Whether a sample's own rows give the values that the frame's would have given."""
    columns = codes.columns
    if request.fixes_the_draw or not has_columns(columns, request):
        return False
    if isinstance(request, SortKeys):
        # The turns of a serpentine depend on groups that the sample may have missed.
        return not request.serpentine and codes.stage.draw is None
    kinds = {size_parts(label, columns.data.columns)[0] for label in _references(columns, request)}
    return kinds == {"column"} or not codes.subsampled


def read_from_sample(codes: StageCodes, requests: Iterable[Request]) -> dict[str, Array]:
    """As much as a sample without its frame can give. The scheme says if that is too little."""
    return {
        request.argument: _by_unit(codes, request, in_sample=True)
        for request in requests
        if _sample_shows(codes, request)
    }
