"""`where=` and its like, as True or False for each row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._query import EXAMPLE, Query


class Mask(NamedTuple):
    inside: Bools
    missing: Bools | None = None  # the rows that are outside for want of an answer, if any


def read_where(
    columns: Columns,
    where: Any,
    rows: Ints | None = None,
    argument: str = "where",
    names: dict[str, Any] | None = None,
) -> Mask:
    """The rows that a query, a mask or a function picks.

    `rows` are those that have weight. `names` are the variables of a query that has been checked
    already, as on Dask.
    """
    if isinstance(where, str):
        query = Query(columns, where, formula_names() if names is None else names)
        if names is None:
            query.check_leading_tilde()
        return _as_mask(columns, query.evaluate(rows), argument)
    return _as_mask(columns, where(columns.data) if callable(where) else where, argument)


def read_flags(columns: Columns, flags: Any, rows: Ints | None, argument: str) -> Bools:
    """Who responded or was selected. R has a formula here, so no leading ~ is taken for `not`."""
    if isinstance(flags, str):
        Query(columns, flags, formula_names()).refuse_leading_tilde()
    return read_where(columns, flags, rows, argument).inside


def _as_mask(columns: Columns, answers: Any, argument: str) -> Mask:
    if isinstance(answers, pd.Series):
        answers = columns.aligned("The mask", answers)
    if not pd.api.types.is_list_like(answers) or _shape(answers) != (len(columns),):
        raise SurveyError(
            f"{argument} must give one value for each of {len(columns):,} rows. {EXAMPLE}"
        )
    values = pd.Series(answers, copy=False)
    if values.dtype == bool:
        return Mask(values.to_numpy())
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if len(values) and values.dtype.kind != "b" and pd.api.types.infer_dtype(values) != "boolean":
        raise SurveyError(
            f"{argument} must give True or False, and gives {values.dtype}. {EXAMPLE}"
        )
    missing = values.isna().to_numpy()
    return Mask(values.to_numpy(dtype=bool, na_value=False), missing if missing.any() else None)


def _shape(mask: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(mask)
    except ValueError:  # lists of unequal lengths
        return None
