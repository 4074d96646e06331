"""`where=`, as True or False for each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._query import EXAMPLE, Query


def read_mask(columns: Columns, where: Any, names: dict[str, Any] | None = None) -> Bools:
    """The rows that a query, a mask or a function picks. A missing answer counts as False.

    `names` are the variables of a query that has been checked already, as on Dask.
    """
    mask = where
    if isinstance(where, str):
        query = Query(columns, where, formula_names() if names is None else names)
        if names is None:
            query.check_leading_tilde()
        mask = query.evaluate()
    elif callable(where):
        mask = where(columns.data)
    if isinstance(mask, pd.Series):
        mask = columns.aligned("The mask", mask)
    if not pd.api.types.is_list_like(mask) or _shape(mask) != (len(columns),):
        raise SurveyError(f"where must give one value for each of {len(columns):,} rows. {EXAMPLE}")
    values = pd.Series(mask)
    if values.dtype == bool:
        return values.to_numpy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if len(values) and values.dtype.kind != "b" and pd.api.types.infer_dtype(values) != "boolean":
        raise SurveyError(f"where must give True or False, and gives {values.dtype}. {EXAMPLE}")
    return values.to_numpy(dtype=bool, na_value=False)


def _shape(mask: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(mask)
    except ValueError:  # lists of unequal lengths
        return None
