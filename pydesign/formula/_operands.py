"""A column as the query or term that uses it should see it.

Each keeps its own dtype, except where pandas would silently do what nobody means: numbers that
came as text are read, and arithmetic is done in 64 bits. Nullable numbers become plain ones, which
NumPy and patsy can take.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, format_label
from pydesign._sameness import is_single
from pydesign.formula._usage import Usage
from pydesign.values._keys import factorized
from pydesign.values._text import as_plain_numbers, is_text, parse, with_exact_integers

if TYPE_CHECKING:
    from pydesign.columns._columns import Columns


def read_operand(columns: Columns, label: Any, usage: Usage) -> pd.Series:
    series = columns.series(label)
    if series.dtype == object:
        held = pd.api.types.infer_dtype(series)
        if held == "boolean" and label in usage.with_methods:
            series = series.astype("boolean")
        elif held.startswith("mixed") and label not in usage.with_methods:
            factorized(series, label)  # refuses lists and their like
    if label in usage.as_text:
        if label in usage.as_number:
            _refuse_text_for_numbers(series, label)
        if label in usage.ranked and isinstance(series.dtype, pd.CategoricalDtype):
            return columns.data[label]  # Arrow's categories can be ranked as they are stored
    else:
        series = _as_compared(columns, label, usage, series)
        if not _is_matched_as_text(columns, label, usage):
            series = as_plain_numbers(series)
    series = _widened(columns, label, series, usage)
    if label in usage.conditions:
        _require_condition(series, label)
    return series


def _widened(columns: Columns, label: Any, series: pd.Series, usage: Usage) -> pd.Series:
    """Numbers in a dtype of NumPy's in which arithmetic does not wrap round."""
    if series.dtype.kind == "b" and label in usage.added:  # True + True would be True
        return _as_floats(series)
    if series.dtype.kind == "f":
        if is_single(series.dtype):  # widened, the float32 nearest to 1.85 would exceed 1.85
            return _as_floats(series, np.float32)
        series = _as_floats(series)
        columns.refuse_sas_zeros(label, series.to_numpy(dtype=np.float64))
        return series
    if series.dtype.kind not in "iu" or (series.dtype == np.int64 and label not in usage.computed):
        return series
    present = series.dropna()
    is_long = len(present) and max(int(present.max()), -int(present.min())) > 2**53
    if is_long and (label in usage.added or label not in usage.computed):
        return series  # ids, which floats would round
    return (
        _as_floats(series) if label in usage.computed or series.hasnans else series.astype("int64")
    )


def _as_floats(series: pd.Series, dtype: type = np.float64) -> pd.Series:
    if series.dtype == dtype:
        return series
    return pd.Series(series.to_numpy(dtype=dtype, na_value=np.nan), series.index, name=series.name)


def _partners(columns: Columns, label: Any, usage: Usage) -> list[bool]:
    """For each column that this one is tested for equality with, whether it holds numbers."""
    others = {other for pair in usage.paired if label in pair for other in pair}
    return [columns.series(other).dtype.kind in "iufb" for other in others]


def _is_matched_as_text(columns: Columns, label: Any, usage: Usage) -> bool:
    """Whether a column is only tested for equality with others, none of which holds numbers."""
    partners = _partners(columns, label, usage)
    worked_on = label in usage.computed | usage.ranked | usage.conditions
    return bool(partners) and not any(partners) and not worked_on


def _as_compared(columns: Columns, label: Any, usage: Usage, series: pd.Series) -> pd.Series:
    """The column as numbers, if it holds labels and the code takes it for numbers."""
    dtype, is_number = series.dtype, label in usage.as_number
    if isinstance(dtype, pd.CategoricalDtype):
        numeric = dtype.categories.dtype.kind in "iuf"
        is_number |= numeric and any(_partners(columns, label, usage))
        if dtype.ordered and not (
            is_number and numeric and dtype.categories.is_monotonic_increasing
        ):
            return series
    elif not is_text(series):
        return series
    may_be_read = label in usage.maybe_number and not parse(factorized(series, label)[1])[1].any()
    if not is_number and not may_be_read:
        return series
    numbers = columns.numbers(label, "Compare it with text, in quotes.")
    if is_single(dtype):
        return pd.Series(numbers, series.index, dtype="float32")
    return with_exact_integers(series, numbers)


def _refuse_text_for_numbers(series: pd.Series, label: Any) -> None:
    """A column that mixes numbers with text, such as 1, 2 and "refused", can meet both."""
    if series.dtype.kind in "OU" and all(isinstance(v, str) for v in factorized(series, label)[1]):
        raise SurveyError(
            f"Column {format_label(label)} holds text, and is compared with both text and numbers. "
            "Put all of them in quotes."
        )


def _require_condition(series: pd.Series, label: Any) -> None:
    """To Python, ~1 is −2 and 2 & 1 is 0."""
    if series.dtype.kind in "iuf" and not series.dropna().isin((0, 1)).all():
        raise SurveyError(
            f"|, & and ~ act on conditions, and column {format_label(label)} is not one. Compare "
            "it first, in brackets."
        )
