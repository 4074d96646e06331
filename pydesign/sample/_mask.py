"""`where=`, as a mask."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools
from pydesign._errors import SurveyError, caller
from pydesign.design._formula import quote_labels
from pydesign.sample._columns import Columns
from pydesign.sample._text import as_plain_numbers

_EXAMPLE = """Pass a query such as "age >= 18", or a mask such as df.age >= 18."""


def outer_names() -> dict[str, Any]:
    """The caller's variables, which a query reaches as @name."""
    frame = caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def _query(columns: Columns, query: str, names: dict[str, Any] | None) -> Any:
    data = columns.data
    if columns.has(query):
        return columns.series(query)
    used = {c: columns.series(c) for c in data.columns if isinstance(c, str) and c in query}
    # Text that is all numbers is compared as numbers, unless the query quotes a number.
    if not re.search(r"""['"]\s*[-+]?[\d.]+\s*['"]|\.str\b|@""", query):
        used = {label: as_plain_numbers(series) for label, series in used.items()}
    table = pd.DataFrame({label: series.array for label, series in used.items()}, data.index)
    code = quote_labels(query, data.columns, "`{}`".format)
    try:
        return table.eval(
            code, engine="python", local_dict=outer_names() if names is None else names
        )
    except NameError as error:
        name = re.search(r"'(?:BACKTICK_QUOTED_STRING_)?(.*?)'", str(error))
        raise columns.absent(name.group(1) if name else query) from None
    except Exception as error:  # the query is the user's own code
        raise SurveyError(f"where={query!r} cannot be evaluated ({error}). {_EXAMPLE}") from error


def read_mask(columns: Columns, where: Any, names: dict[str, Any] | None = None) -> Bools:
    """A missing answer counts as False."""
    index = columns.data.index
    mask = _query(columns, where, names) if isinstance(where, str) else where
    mask = mask(columns.data) if callable(mask) else mask
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if mask.index.has_duplicates or index.has_duplicates or not index.isin(mask.index).all():
            raise SurveyError("The mask's index does not match the rows. Build it from this table.")
        mask = mask.reindex(index)
    if np.shape(mask) != (len(index),):
        raise SurveyError(f"where must give one value for each of {len(index):,} rows. {_EXAMPLE}")
    values = pd.Series(mask)
    if len(index) and values.dtype.kind != "b" and pd.api.types.infer_dtype(values) != "boolean":
        raise SurveyError(f"where must give True or False, and gives {values.dtype}. {_EXAMPLE}")
    return (
        values.to_numpy(dtype=bool, na_value=False) if values.dtype != bool else values.to_numpy()
    )
