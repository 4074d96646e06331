"""`where=`, as a mask."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._references import QUOTED, quote_labels
from pydesign.columns._usage import Usage, usage_of

_EXAMPLE = """Pass a query such as "age >= 18", or a mask such as df.age >= 18."""


def query_usage(query: str, labels: Any, outer: dict[str, Any]) -> Usage:
    """pandas reads & and | as `and` and `or`, and @name as the caller's variable."""
    words = {"&": " and ", "|": " or ", "@": "outer_"}
    code = re.sub(rf"{QUOTED}|[&|@]", lambda found: words.get(found[0], found[0]), query)
    reached = {f"outer_{name}": outer.get(name) for name in re.findall(r"@(\w+)", query)}
    return usage_of([f"({quote_labels(code, labels)})"], labels, reached)


def _query(columns: Columns, query: str, names: dict[str, Any] | None) -> Any:
    data, outer = columns.data, formula_names() if names is None else names
    if columns.has(query):
        return columns.series(query)
    usage = query_usage(query, data.columns, outer)
    table = pd.DataFrame({c: columns.operand(c, usage).array for c in usage.labels}, data.index)
    code = quote_labels(query, data.columns, "`{}`".format)
    try:
        return table.eval(code.replace("\n", " "), engine="python", local_dict=outer)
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
