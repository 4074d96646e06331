"""Untidy tables: numbers that came as text, empty rows, and signs of a badly read file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import show, some

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d+)?"


def is_text(series: pd.Series | pd.Index) -> bool:
    return series.dtype == object or pd.api.types.is_string_dtype(series.dtype)


def blank(values: Any) -> Bools:
    return np.array([isinstance(v, str) and not v.strip() for v in values], dtype=bool)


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
    codes, distinct = pd.factorize(series)
    numbers, unread = parse(distinct)
    if unread.any() or any(isinstance(v, str) and re.match(r"\s*0\d", v) for v in distinct):
        return series
    return with_exact_integers(series, np.append(numbers, np.nan)[codes])


def with_exact_integers(text: pd.Series, numbers: Floats) -> pd.Series:
    """The numbers read from a column; as integers if they are all whole, to keep long ids exact."""
    if (np.abs(numbers) < 2**63).all() and (numbers == np.floor(numbers)).all():
        with suppress(TypeError, ValueError):
            exact = np.abs(numbers).max(initial=0) < 2**53
            numbers = (numbers if exact else text.to_numpy(dtype=object)).astype("int64")
    return pd.Series(numbers, text.index, name=text.name)


def reading_advice(label: Any, unread: Sequence[Any], some_are_numbers: bool) -> str | None:
    """What to tell read_csv, if these values look like numbers that it was not told how to read."""
    texts = [str(value).strip() for value in unread[:2000]]
    digits = [text for text in texts if re.search(r"\d", text)]

    def every(pattern: str) -> bool:
        return bool(digits) and all(re.fullmatch(pattern, text) for text in digits)

    decimal = every(r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?")
    if every(_GROUPED % (",", r"\.")):
        doubt = ", or with decimal=',' if the comma is a decimal mark" if decimal else ""
        return f"Read the file with thousands=','{doubt}."
    if decimal:
        return "Read the file with decimal=','."
    for mark in ".", " ", "'", "\N{NO-BREAK SPACE}", "\N{NARROW NO-BREAK SPACE}":
        if every(_GROUPED % (re.escape(mark), "[.,]") + r"|[-+]?\d+,\d+"):
            comma = " and decimal=','" if any("," in text for text in digits) else ""
            return f"Read the file with thousands={mark!r}{comma}."
    if str(label) in texts:
        return "The header is repeated among the rows: drop those rows, or set skiprows."
    if some_are_numbers:
        return (
            f"If that marks a missing value, read the file with na_values=[{some(texts, 3)}]. "
            "Otherwise mend those rows."
        )
    return None


def missing_column_advice(data: pd.DataFrame, label: Any) -> str:
    wanted, names = str(label).strip().casefold(), [str(column) for column in data.columns]
    for mark in ";\t|,":
        if len(names) <= 3 and any(mark in name for name in names):
            return f"The whole file seems to be in one column. Read it with sep={mark!r}."
    top = data.head(20).reset_index(allow_duplicates=True).astype(str).to_numpy()
    for row, cells in enumerate(top):
        if any(wanted in re.split(r"[;\t|,]", str(cell).strip().casefold()) for cell in cells):
            return (
                f"Its name is in row {row}, so something stands above the header. Read the file "
                "with skiprows or header set to pass over it."
            )
    if label in ("factor", "as"):
        return "For categories in a formula, write C(column)."
    if label in data.index.names:
        return "It is in the index: call reset_index() first."
    plain = {str(c).strip(" \t\ufeff").casefold(): c for c in data.columns}
    if close := get_close_matches(wanted, list(plain), n=1):
        return f"Did you mean {show(plain[close[0]])}?"
    return f"The columns are {some(data.columns, 12)}."


def without_empty_rows(data: pd.DataFrame, ignoring: Sequence[Any] = ()) -> pd.DataFrame:
    dtypes = {k: d for k, (label, d) in enumerate(data.dtypes.items()) if label not in ignoring}
    if not dtypes or any(isinstance(d, np.dtype) and d.kind in "iub" for d in dtypes.values()):
        return data
    empty = np.arange(len(data))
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
