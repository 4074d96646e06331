"""`where=`, `responded=` and their like: a query, a mask or a function, as True or False by row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.formula._queries import EXAMPLE, Query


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

    `rows` are those that have weight. `names` stand for the caller's variables, as on Dask.
    """
    if isinstance(where, str):
        where = Query(columns, where, formula_names() if names is None else names).evaluate(rows)
    elif callable(where):
        where = where(columns.data)
    return _as_mask(columns, where, argument)


def read_flags(
    columns: Columns, flags: Any, rows: Ints | None, argument: str, excused: Bools | None = None
) -> Bools:
    """Who responded or was selected. Each of `rows` needs an answer, unless it is `excused`.

    R has a formula here, so no leading ~ is taken for `not`.
    """
    if isinstance(flags, str):
        flags = Query(columns, flags, formula_names(), tilde_negates=False).evaluate(rows)
    elif callable(flags):
        flags = flags(columns.data)
    inside, missing = _as_mask(columns, flags, argument)
    if missing is not None:
        needed = np.arange(len(columns)) if rows is None else rows
        needed = needed if excused is None else needed[~excused]
        if len(undecided := needed[missing[needed]]):
            raise SurveyError(
                f"{argument}= depends on a missing value in {columns.rows(undecided)}, and must "
                "be True or False there. Fill the missing values, or say what they mean, as in "
                '"status.notna() and status == 1".'
            )
    return inside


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
