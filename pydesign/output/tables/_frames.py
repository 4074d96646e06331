"""Layouts of plain tables: an index down the side, and a column for each array of numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pydesign.output.tables._layout import Column, Field, Layout, Row
from pydesign.output.text._numbers import column_text, number_text

_TOO_LONG = 10**15  # a spreadsheet keeps 15 digits of a number


def number_column(
    head: str,
    values: ArrayLike,
    texts: Sequence[str] | None = None,
    *,
    missing: str | None = None,
    flush_left: bool = False,
) -> Column:
    """A column that prints `texts`, or else rounds `values`. NaN reads as `missing`, if given."""
    numbers = np.asarray(values, dtype=float)
    texts = number_text(numbers) if texts is None else texts
    if missing is not None:
        texts = [missing if gone else t for t, gone in zip(texts, np.isnan(numbers), strict=True)]
    return Column.of(Field(head, head, numbers, texts), flush_left)


def word_column(head: str, texts: Sequence[str]) -> Column:
    return Column.of(Field.of_words(head, texts), is_words=True)


def frame_columns(frame: pd.DataFrame, missing: str | None = None) -> list[Column]:
    """A column for each of the frame's: numbers or words, by its dtype."""
    return [
        _series_column(name, values, column_text(values), missing) for name, values in frame.items()
    ]


def _series_column(
    name: object, values: pd.Series, texts: Sequence[str], missing: str | None
) -> Column:
    """The outer levels of a name that is a tuple become spanners."""
    *spanners, head = map(str, name) if isinstance(name, tuple) and name else [str(name)]
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        column = number_column(head, numbers, texts, missing=missing)
    else:
        column = word_column(head, texts)
    return column.under(tuple(spanners), tuple(spanners)) if spanners else column


def layout_of(
    title: str, index: pd.Index, columns: Sequence[Column], notes: Sequence[str] = ()
) -> Layout:
    """A table whose rows are labelled by the index, as it stands."""
    keys = index if index.nlevels > 1 else zip(index)
    rows = [Row(tuple(map(str, key))) for key in keys]
    stub = tuple("" if name is None else str(name) for name in index.names)
    return Layout(title, stub, rows, index, columns, notes=tuple(notes))


def _has_long_ids(column: pd.Series) -> bool:
    """Whether it has whole numbers that only text can hold in full."""
    if column.dtype.kind not in "iuf":
        return False
    sizes = np.abs(column.dropna().to_numpy(dtype=float))
    is_whole = column.dtype.kind != "f" or ((sizes <= 2**53) & (sizes == np.round(sizes))).all()
    return bool(is_whole and (sizes >= _TOO_LONG).any())


def _users_column(name: object, values: pd.Series) -> Column:
    """Missing values are blank, years and codes have no commas, and long ids are text."""
    missing = values.isna()
    if _has_long_ids(values):
        values = values.astype(object)
        cells = [str(0 if gone else int(v)) for v, gone in zip(values, missing, strict=True)]
    elif values.dtype.kind in "iu" and values.abs().lt(10_000).all():
        cells = list(map(str, values))
    else:
        cells = column_text(values)
    texts = ["" if gone else cell for cell, gone in zip(cells, missing, strict=True)]
    return _series_column(name, values, texts, None)


def layout_of_frame(frame: pd.DataFrame) -> Layout:
    """A user's own table, for a report."""
    return layout_of("", frame.index, [_users_column(*column) for column in frame.items()])
