"""A column as the code that uses it should see it.

A query sees each column in its own dtype, so that it keeps the rows that `DataFrame.query` keeps.
The exceptions are where pandas would silently do what nobody means: numbers that came as text are
read, and arithmetic is done in 64 bits. A term of a formula goes on to NumPy and patsy, so it also
sees nullable numbers as plain ones.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, show
from pydesign.columns._text import as_plain_numbers, is_text, parse, with_exact_integers
from pydesign.columns._usage import Usage

if TYPE_CHECKING:
    from pydesign.columns._columns import Columns


def for_term(columns: Columns, label: Any, usage: Usage) -> pd.Series:
    series = _as_compared(columns, label, usage, columns.series(label))
    if label not in usage.as_text:
        series = as_plain_numbers(series)
    if label in usage.conditions:
        condition = _as_condition(series, label, usage)
        # & and | are right on whole zeros and ones, which a model then still takes for numbers.
        whole = series.dtype.kind in "iu" and not series.hasnans and label not in usage.computed
        series = series if whole and label not in usage.negated else condition
    if series.dtype.kind == "b" and label in usage.added:  # True + True would be True
        return series.astype("float64")
    if series.dtype.kind not in "iuf":
        return series
    if series.dtype.kind == "f":
        # Widened, the float32 nearest to 1.85 would exceed the cut-off 1.85.
        single = str(series.dtype) in ("float32", "Float32", "float[pyarrow]")
        return series.astype("float32" if single and label in usage.compared else "float64")
    if label in usage.computed or series.hasnans:
        return series.astype("float64")
    too_large = series.dtype.kind == "u" and len(series) and series.max() >= 2**63
    return series.astype("uint64" if too_large else "int64")


def for_query(columns: Columns, label: Any, usage: Usage) -> pd.Series:
    read = columns.series(label)
    stored = columns.data[label]  # differs from what is read only for Arrow's categories
    worked_on = label in usage.computed | usage.ranked | usage.conditions
    if not worked_on and label not in usage.as_text and _boxes_numbers(read):
        return stored
    series = _as_compared(columns, label, usage, read)
    if label not in usage.as_text and (worked_on or _meets_numbers(columns, label, usage)):
        series = as_plain_numbers(series)
    # A comparison with NaN is False and its negation True, while both are missing for pd.NA.
    nullable = getattr(stored.dtype, "na_value", None) is pd.NA
    if series is read:
        series = stored
    elif nullable:
        series = series.astype("Int64" if series.dtype.kind == "i" else "Float64")
    if label in usage.conditions:
        series = _as_condition(series, label, usage)
    if series.dtype.kind in "iu" and (label in usage.computed or series.dtype != "int64"):
        return _widened(series, nullable, label in usage.computed)
    if series.dtype.kind == "b" and label in usage.added:
        return series.astype("Int64" if nullable else "int64")
    return series


def _boxes_numbers(series: pd.Series) -> bool:
    """Whether a column holds numbers as objects or as categories, and no text."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        held = pd.api.types.infer_dtype(series.dtype.categories)
    elif series.dtype == object:
        held = pd.api.types.infer_dtype(series)
    else:
        return False
    return held in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def _widened(integers: pd.Series, nullable: bool, computed: bool) -> pd.Series:
    """Integers in a dtype in which arithmetic does not wrap round."""
    present = integers.dropna()
    if len(present) and max(int(present.max()), -int(present.min())) > 2**53:
        return integers  # long ids, which floats would round
    if computed:
        return integers.astype("Float64" if nullable else "float64")
    return integers.astype("Int64" if nullable else "int64")


def _meets_numbers(columns: Columns, label: Any, usage: Usage) -> bool:
    """Whether a query tests a column for equality with a column of numbers."""
    partners = {other for pair in usage.paired if label in pair for other in pair}
    return any(columns.series(other).dtype.kind in "iufb" for other in partners)


def _as_compared(columns: Columns, label: Any, usage: Usage, series: pd.Series) -> pd.Series:
    """The column as numbers, if it holds labels and the code takes it for numbers."""
    if label in usage.as_text:
        _refuse_text_for_numbers(series, label, usage)
        return series
    unordered = isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered
    if not (is_text(series) or unordered):
        return series
    may_be_read = label in usage.maybe_number and not parse(series.dropna().unique())[1].any()
    if label in usage.as_number or may_be_read:
        numbers = columns.numbers(label, "Compare it with text, in quotes.")
        if unordered and series.cat.categories.dtype == "float32":
            return pd.Series(numbers, series.index, dtype="float32")
        return with_exact_integers(series, numbers)
    return series


def _refuse_text_for_numbers(series: pd.Series, label: Any, usage: Usage) -> None:
    if series.dtype.kind in "iufb":
        raise SurveyError(
            f"Column {show(label)} is taken as numbers, and compared with text. Remove the quotes."
        )
    # A column that mixes numbers with text, such as 1, 2 and "refused", can meet both.
    if label in usage.as_number and all(isinstance(v, str) for v in series.dropna().unique()):
        raise SurveyError(
            f"Column {show(label)} holds text, and is compared with both text and numbers. Put "
            "all of them in quotes."
        )


def _as_condition(series: pd.Series, label: Any, usage: Usage) -> pd.Series:
    """Zeros and ones as False and True, because ~1 is −2 and 2 & 1 is 0."""
    if series.dtype.kind not in "iuf":
        return series
    if not np.isin(series.dropna().to_numpy(dtype=float), (0, 1)).all():
        raise SurveyError(
            f"|, & and ~ act on conditions, and column {show(label)} is not one. Compare it "
            "first, in brackets."
        )
    if label in usage.added:
        raise SurveyError(
            f"Column {show(label)} is both added up and used as a condition. For the condition, "
            "compare it with 1, in brackets."
        )
    return series.astype("boolean" if series.hasnans else bool)
