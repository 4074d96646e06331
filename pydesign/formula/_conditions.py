"""Comparisons and logic with three answers: True, False, and unknown.

NumPy takes a comparison with a missing value for False, which would count everyone who did not
answer as a "no", or under `!=` as a "yes". Here such a row's answer is unknown, as in R and SQL:
`True | unknown` is True, `False & unknown` is False, and a choice needs only the branch it takes.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, format_label
from pydesign._sameness import as_stored, find_same, is_single, snapped
from pydesign.values._text import holds_bytes
from pydesign.values._value_labels import ValueLabels


class Value(NamedTuple):
    """The value of one node of a term or a query, with the rows in which it is unknown."""

    held: Any
    unknown: Bools | None = None  # the rows in which `held` means nothing, if there are any
    by_row: bool = False  # it comes from a column
    column: Any = None  # the label, if it is a column as it stands
    items: tuple[Value, ...] = ()  # if it is a list


def any_of(masks: Iterable[Bools | None]) -> Bools | None:
    given = [mask for mask in masks if mask is not None]
    return reduce(operator.or_, given) if given else None


def truth(value: Any) -> Bools:
    """A condition as plain True and False. Any number but 0 is True."""
    if getattr(value, "dtype", None) == np.bool_ and np.ndim(value):
        return np.asarray(value)
    values = pd.Series(value, copy=False) if np.ndim(value) else pd.Series([value])
    if values.dtype.kind not in "iufb":
        values = values.astype(object)
        if pd.api.types.infer_dtype(values) not in ("boolean", "integer", "floating", "empty"):
            raise TypeError("`and`, `or` and `not` act on conditions")
    if values.dtype.kind == "b":
        return values.to_numpy(dtype=bool, na_value=False)
    return values.to_numpy(dtype=float, na_value=0) != 0


def joined(parts: Sequence[Value], decisive: bool) -> tuple[Bools, Bools | None]:
    """`or`, which one True decides, or `and`, which one False does; and where it is unknown."""
    answers = [truth(part.held) for part in parts]
    answer = reduce(operator.or_ if decisive else operator.and_, answers)
    if (unknown := any_of(part.unknown for part in parts)) is not None:
        for part, own in zip(parts, answers, strict=True):
            undecided = ~own if decisive else own
            unknown = unknown & (undecided if part.unknown is None else undecided | part.unknown)
    return answer, unknown


def unknown_in_choice(test: Value, yes: Value, no: Value) -> Bools | None:
    """The rows in which the test is unknown, or the branch that it takes."""
    taken = truth(test.held)
    branches = [(taken, yes.unknown), (~taken, no.unknown)]
    return any_of([test.unknown, *(rows & gaps for rows, gaps in branches if gaps is not None)])


def stands_for_missing(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return not value.strip()
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _first_text(values: Any) -> Any:
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind in "iufbmM":
        return None
    items = values.dropna().iloc[:1] if isinstance(values, pd.Series) else values
    return next((item for item in items if isinstance(item, str) and item.strip()), None)


def refuse_unlike(rows: Value, others: Any) -> None:
    """Refuse to compare text with numbers or bytes, which would silently find no row."""
    series = rows.held
    is_numeric = series.dtype.kind in "iufb"
    if not (is_numeric or holds_bytes(series)) or _first_text(others) is None:
        return
    what = "A value" if rows.column is None else f"Column {format_label(rows.column)}"
    if is_numeric:
        raise SurveyError(
            f"{what} is taken as numbers, and compared with text. Remove the quotes. A value label "
            "can stand for its code only with ==, != and in."
        )
    raise SurveyError(
        f"{what} holds bytes, which never equal text. Read a SAS file with encoding='latin-1', or "
        "whichever it has; or decode the column with .str.decode('latin-1')."
    )


def as_codes(series: pd.Series, wanted: Iterable[Any], labels: ValueLabels) -> list[Any]:
    """The `wanted` values, with each value label replaced by its codes, unless it is stored."""
    codes = []
    for value in wanted:
        is_label = isinstance(value, str) and value.strip() and value not in labels.texts
        if is_label and (series.dtype.kind in "iufb" or not series.isin([value]).any()):
            codes += labels.codes_of(value)
        else:
            codes.append(value)
    return codes


def _is_worked_out(value: Value) -> bool:
    """Whether arithmetic may have left its rounding in these numbers."""
    is_float = isinstance(value.held, pd.Series) and value.held.dtype == np.float64
    return is_float and value.column is None


def _floats(values: Any) -> Floats:
    if isinstance(values, pd.Series) and values.dtype != np.float64:
        return values.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(values, dtype=float)


def kind_of(values: Any) -> str:
    return str((values if hasattr(values, "dtype") else np.asarray(values)).dtype.kind)


def _is_numeric(values: Any) -> bool:
    return kind_of(values) in "iuf"


def _in_single_precision(values: Any) -> Floats:
    if is_single(getattr(values, "dtype", None)):
        return _floats(values)
    return as_stored(_floats(values), np.dtype(np.float32))


def among(rows: Value, wanted: Any) -> Bools:
    """Whether each row's value is one of those `wanted`, as the user sees them."""
    series = rows.held
    refuse_unlike(rows, wanted)
    wanted = pd.Series(wanted if hasattr(wanted, "dtype") else list(wanted)).dropna()
    if series.dtype.kind in "mM":
        wanted = wanted.astype(series.dtype)
    elif _is_numeric(wanted) and (is_single(series.dtype) or is_single(wanted.dtype)):
        return np.isin(_in_single_precision(series), _in_single_precision(wanted))
    elif _is_numeric(wanted) and _is_worked_out(rows):
        values, listed = _floats(series), _floats(wanted)
        nearest = np.append(listed, np.nan)[find_same(listed, values)]
        return np.asarray(snapped(values, nearest) == nearest)
    return truth(series.isin(wanted))


def related(relation: Callable[[Any, Any], Any], left: Value, right: Value) -> Any:
    """`==`, `<` and their like, row by row. Numbers that differ only by rounding are equal."""
    for rows, other in ((left, right.held), (right, left.held)):
        if isinstance(rows.held, pd.Series) and (isinstance(other, str) or holds_bytes(rows.held)):
            refuse_unlike(rows, other if np.ndim(other) else [other])
    a, b = left.held, right.held
    if not (left.by_row or right.by_row) or np.ndim(a) > 1 or np.ndim(b) > 1:
        return relation(a, b)
    if "M" in (kind_of(a), kind_of(b)):  # pandas' queries take 20200601 for a day
        a, b = (str(side) if isinstance(side, int) else side for side in (a, b))
    elif _is_numeric(a) and _is_numeric(b):
        if any(is_single(getattr(side, "dtype", None)) for side in (a, b)):
            a, b = _in_single_precision(a), _in_single_precision(b)
        elif _is_worked_out(left) or _is_worked_out(right):
            a, b = snapped(_floats(a), _floats(b)), _floats(b)
    return truth(relation(a, b))
