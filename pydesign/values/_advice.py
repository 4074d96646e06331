"""Signs of a badly read file, and what to do about each.

Advice is given only on evidence, since a user who follows false advice loses data or time.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, format_label, format_labels
from pydesign.values._text import parse

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d+)?"
_DECIMAL_COMMA = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"
_THOUSANDS = (".", " ", "'", "\N{RIGHT SINGLE QUOTATION MARK}", "\xa0", "\u202f")
_SEPARATORS = ";\t|,"

_UNITS_ROW = "If the first row holds units or labels, read the file with skiprows=[1]."
_VALUE_LABELS = (
    "It is a Categorical, as after value labels were applied. For the numbers behind the labels, "
    "read a Stata or SPSS file with convert_categoricals=False, and make any codes for missing "
    "answers missing. Otherwise map the labels to numbers."
)


_TOTAL = re.compile(r"(grand )?totals?", re.IGNORECASE)
_TO_PANDAS = {"dask": "compute", "polars": "to_pandas", "pyarrow": "to_pandas"}


def require_pandas(table: Any, title: str) -> pd.DataFrame:
    """Return `table` if it is a pandas DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    kind = type(table)
    library = kind.__module__.partition(".")[0].removesuffix("_expr")
    if library in _TO_PANDAS:
        remedy = f"Convert it with .{_TO_PANDAS[library]}()."
    else:
        remedy = "Make one with pd.DataFrame(...), or read one with pd.read_csv."
    name = f"{library} {kind.__name__}".removeprefix("builtins ")
    raise SurveyError(f"The {title} must be a pandas DataFrame, not a {name}. {remedy}")


def _names_a_total(data: pd.DataFrame, row: int) -> bool:
    """Whether this row is called a total, in a column where that is not one of the answers."""
    for place, dtype in enumerate(data.dtypes):
        cell = data.iat[row, place] if dtype.kind in "OUT" else None
        is_named = isinstance(cell, str) and _TOTAL.fullmatch(cell.strip(" :*"))
        if is_named and data.iloc[:, place].astype(str).eq(str(cell)).sum() == 1:
            return True
    return False


def _is_like_the_others(data: pd.DataFrame, row: int) -> bool:
    """Whether a row's numbers are all there, and none is large enough to add up the rest."""
    numbers = data.select_dtypes("number").to_numpy(float, na_value=np.nan)
    own, others = np.abs(numbers[row]), np.delete(numbers, row, axis=0)
    # Lines of subtotals among the rest would double their sum.
    is_large = own > 0.45 * np.abs(np.nansum(others, axis=0))
    is_large &= ~(others >= own).any(axis=0)
    is_lacking = np.isnan(own) & ~np.isnan(others).any(axis=0)
    return len(own) > 0 and not (is_large | is_lacking).any()


def refuse_line_of_totals(data: pd.DataFrame, title: str) -> None:
    """Refuse a table that begins or ends with its totals, as one from a yearbook may."""
    for end, row in (("last", -1), ("first", 0)):
        if len(data) > 2 and _names_a_total(data, row) and not _is_like_the_others(data, row):
            raise SurveyError(
                f"The {end} row of the {title} looks like a line of totals, which would count "
                "everything twice. Drop that row. If it is a unit like the others, rename it."
            )


def _separator_advice(texts: list[str]) -> str | None:
    """Advice on numbers with a decimal comma, or with their thousands set apart."""
    with_digits = [text for text in texts if re.search(r"\d", text)]

    def every(pattern: str) -> bool:
        return bool(with_digits) and all(re.fullmatch(pattern, text) for text in with_digits)

    if every(_GROUPED % (",", r"\.")):
        if every(_DECIMAL_COMMA):
            return (
                "Read the file with thousands=',', or with decimal=',' if the comma is a decimal "
                "mark."
            )
        return "Read the file with thousands=','."
    if every(_DECIMAL_COMMA):
        return "Read the file with decimal=','."
    for mark in _THOUSANDS:
        if every(_GROUPED % (re.escape(mark), "[.,]") + r"|[-+]?\d+,\d+"):
            options = [f"thousands={mark!r}"]
            if mark == "." or any("," in text for text in with_digits):
                options.append("decimal=','")
            if not mark.isascii():  # which read_csv's quick parser cannot take
                options.append("engine='python'")
            return f"Read the file with {' and '.join(options)}."
    return None


def reading_advice(label: Any, unread: Sequence[Any], some_are_numbers: bool) -> str | None:
    """What to do, if these values look like part of a column of numbers that was badly read."""
    texts = [str(value).strip() for value in unread[:2000]]
    if advice := _separator_advice(texts):
        return advice
    if not some_are_numbers:
        return None
    if str(label) in texts:
        return "The header is repeated among the rows: drop those rows, or set skiprows."
    if any(re.match(r"(?!#).*\d", text) for text in texts):  # a spreadsheet's #DIV/0! is missing
        # To call "90+" or "<5" missing would drop the very rows at the ends of the range.
        return "Replace each such text by the number that it stands for, if there is one."
    if len(unread) > 10:
        return (
            "Make those that mark a missing value NaN, with .replace or read_csv's na_values, and "
            "mend the rest."
        )
    return (
        f"If that marks a missing value, call .replace([{format_labels(unread, 10)}], np.nan) on "
        f"the column, or give read_csv na_values=[{format_labels(unread, 10)}]. Otherwise mend "
        "those rows."
    )


def _sign_advice(unread: Sequence[Any]) -> str | None:
    """Advice on numbers that all carry a sign such as % or $."""
    texts = [str(value).strip() for value in unread[:2000]]
    for sign in "%$€£¥":
        if all(sign in text and re.search(r"\d", text) for text in texts):
            return f"Take the sign out first, with .str.replace({sign!r}, '')."
    return None


def text_advice(
    label: Any, series: pd.Series, unread: Sequence[Any], where: Bools, numbers: Floats
) -> str | None:
    """Advice on a column of numbers that holds the `unread` texts in the rows `where`."""
    if advice := _sign_advice(unread):
        return advice
    some_are_numbers = bool(np.isfinite(numbers).any())
    if some_are_numbers and isinstance(series.dtype, pd.CategoricalDtype):
        return _VALUE_LABELS
    advice = reading_advice(label, unread, some_are_numbers)
    if some_are_numbers and not where[1:].any() and not re.search(r"\d", str(unread[0])):
        return f"{_UNITS_ROW} {advice}"
    return advice


def _plain(name: Any) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip(" \t\ufeff\"'").casefold()


def _pieces(cell: Any) -> list[str]:
    return [_plain(piece) for piece in re.split(f"[{_SEPARATORS}]", str(cell))]


def _header_row(data: pd.DataFrame, wanted: str) -> int | None:
    """The place of an early row that holds the wanted name, and looks like the true header."""
    top = data.head(40)
    # Under a one-word title, read_csv puts all but the last field of each line in the index.
    if not pd.api.types.is_integer_dtype(top.index) and not any(top.index.names):
        top = top.reset_index(allow_duplicates=True)
    rows = [
        [piece for cell in cells if pd.isna(cell) is not True for piece in _pieces(cell) if piece]
        for cells in top.to_numpy(dtype=object)
    ]
    holding = [place for place, cells in enumerate(rows) if wanted in cells]
    if len(holding) != 1:  # a category comes again, and a name does not
        return None
    place = holding[0]
    numbers = [np.count_nonzero(~parse(cells)[1]) for cells in rows]
    # A header may have a few numbers, such as years, and the rows below it have more.
    return place if numbers[place] < min(numbers[place + 1 : place + 4], default=0) else None


def _one_column_advice(names: list[str], wanted: str) -> str | None:
    if len(names) > 3:
        return None
    for mark in _SEPARATORS:
        for name in names:
            if mark in name and (len(names) == 1 or wanted in map(_plain, name.split(mark))):
                return f"The whole file seems to be in one column. Read it with sep={mark!r}."
    if len(names) == 1 and len(words := names[0].split()) > 2 and wanted in map(_plain, words):
        return r"The whole file seems to be in one column. Read it with sep=r'\s+'."
    return None


def _holder_of(data: pd.DataFrame, label: str) -> Any:
    """A column that has this label among its first values."""
    for name, column in data.head(200).items():
        if column.dtype.kind not in "iufbmM" and (column.astype(str) == label).any():
            return name
    return None


def missing_column_advice(data: pd.DataFrame, label: Any, hint: str | None = None) -> str:
    """Why a table may lack a column. A `hint` replaces guesses from the other columns' names."""
    wanted = _plain(label)
    if label is not None and label in data.index.names:
        return "It is in the index: call reset_index() first."
    alike = {_plain(column): column for column in data.columns}
    if wanted in alike:
        twin = alike[wanted]
        same_look = isinstance(twin, str) and unicodedata.normalize("NFC", twin) != twin
        return hint or f"Did you mean {ascii(twin) if same_look else format_label(twin)}?"
    if isinstance(label, str):
        if (row := _header_row(data, wanted)) is not None:
            return (
                f"Its name is in row {row}, so something stands above the header. Read the file "
                "with skiprows or header set to pass over it."
            )
        if advice := _one_column_advice([str(column) for column in data.columns], wanted):
            return advice
        parts = [part.strip() for part in re.split(r"[:+]", label)]
        if len(parts) > 1 and all(part in data.columns for part in parts):
            return f"A formula starts with a tilde: write {'~' + label!r}."
        if longer := [c for c in data.columns if label in re.split(r"\s*[:+]\s*", str(c))]:
            return (
                hint
                or f"If you mean {format_label(longer[0])}, put it in `back quotes` in a formula."
            )
        if (holder := _holder_of(data, label)) is not None:
            return (
                f"It is a value of column {format_label(holder)}. In a query, put text in quotes."
            )
    if hint:
        return hint
    if close := get_close_matches(wanted, list(alike), n=1):
        return f"Did you mean {format_label(alike[close[0]])}?"
    return f"The columns are {format_labels(data.columns, 12)}."
