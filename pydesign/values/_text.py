"""Untidy tables: numbers that came as text, and empty rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats


def is_text(series: pd.Series | pd.Index) -> bool:
    return series.dtype == object or pd.api.types.is_string_dtype(series.dtype)


def blank(values: Any) -> Bools:
    return np.array([isinstance(v, str | bytes) and not v.strip() for v in values], dtype=bool)


def holds_bytes(series: pd.Series) -> bool:
    """Whether a column holds bytes, as text does that `read_sas` read with no encoding."""
    if series.dtype.kind not in "OS" or isinstance(series.dtype, pd.StringDtype):
        return False
    first = series.iloc[:100].dropna()
    return any(isinstance(v, bytes) for v in (first if len(first) else series.dropna().iloc[:1]))


def missing_rows(values: pd.Series | pd.DataFrame | Array) -> Bools | None:
    """The rows that are missing or blank, if there are any."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iub":
        return None
    missing: Any = None
    if isinstance(values, pd.Series) and values.dtype.kind in "OUS":
        with suppress(TypeError, NotImplementedError):  # lists, which are never blank
            codes, distinct = pd.factorize(values)
            missing = np.append(blank(np.asarray(distinct, dtype=object)), True)[codes]
    if missing is None:
        missing = np.asarray(pd.isna(values))
    if missing.ndim > 1:
        missing = missing.any(axis=1)
    return missing if missing.any() else None


def _number(value: Any) -> float | None:
    if isinstance(value, str):
        value = value.strip().replace("\N{MINUS SIGN}", "-")
        if "_" in value:
            return None
        value = {"": "nan", "true": "1", "false": "0"}.get(value.lower(), value)
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def parse(values: Any) -> tuple[Floats, Bools]:
    """Distinct values as numbers, blanks being missing; and which of them are not numbers."""
    values = np.asarray(values, dtype=object)
    with suppress(TypeError, ValueError):  # all text and all numbers: the common case, and quick
        if "_" not in "".join(values):
            return values.astype(float), np.zeros(len(values), dtype=bool)
    numbers = [_number(value) for value in values]
    return np.array(numbers, dtype=float), np.array([v is None for v in numbers], dtype=bool)


def as_plain_numbers(series: pd.Series) -> pd.Series:
    """A text column as floats if it holds nothing but numbers. Codes such as "007" stay text."""
    if not is_text(series) or parse(series.iloc[:20].dropna())[1].any():
        return series
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # lists among the numbers
        return series
    numbers, unread = parse(distinct)
    if unread.any() or any(isinstance(v, str) and re.match(r"\s*0\d", v) for v in distinct):
        return series
    return with_exact_integers(series, np.append(numbers, np.nan)[codes])


def with_exact_integers(text: pd.Series, numbers: Floats) -> pd.Series:
    """The numbers read from a column; as integers if they are all whole, to keep long ids exact."""
    missing = np.isnan(numbers)
    present = numbers[~missing]
    largest = np.abs(present).max(initial=0)
    if largest < 2**63 and (present == np.floor(present)).all():
        if largest < 2**53 and not missing.any():
            return pd.Series(numbers.astype("int64"), text.index, name=text.name)
        with suppress(TypeError, ValueError):
            if largest >= 2**53:
                whole = np.where(missing, 0, text.to_numpy(dtype=object)).astype("int64")
                array = pd.arrays.IntegerArray(whole, missing) if missing.any() else whole
                return pd.Series(array, text.index, name=text.name)
    return pd.Series(numbers, text.index, name=text.name)


def without_empty_rows(data: pd.DataFrame, ignoring: Sequence[Any] = ()) -> pd.DataFrame:
    """The table less its wholly empty rows, which spreadsheets often leave at the end."""
    dtypes = {k: d for k, (label, d) in enumerate(data.dtypes.items()) if label not in ignoring}
    if not dtypes or any(isinstance(d, np.dtype) and d.kind in "iub" for d in dtypes.values()):
        return data
    empty = np.arange(len(data))
    # Floats go first: they are quick to test, and nearly always rule out every row.
    for place in sorted(dtypes, key=lambda k: dtypes[k].kind != "f"):
        column = data.iloc[:, place] if len(empty) == len(data) else data.iloc[empty, place]
        missing = column.isna().to_numpy()
        if is_text(column):
            codes, distinct = pd.factorize(column.astype(str))
            missing = missing | np.append(blank(distinct), True)[codes]
        empty = empty[missing]
        if not len(empty):
            return data
    return data.iloc[np.delete(np.arange(len(data)), empty)]
