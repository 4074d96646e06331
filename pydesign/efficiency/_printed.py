"""Results that are plain pandas objects, and yet print with the words that they need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import pandas as pd

from pydesign.display._tables import Captioned, Sheet

AsText = Callable[[pd.DataFrame], pd.DataFrame]


class PrintedTable(Captioned):
    """It prints columns of its own making, for as long as nobody has changed it."""

    _internal_names: ClassVar[list[str]] = [*Captioned._internal_names, "_printing"]
    _internal_names_set: ClassVar[set[str]] = set(_internal_names)
    _printing: tuple[pd.DataFrame, AsText] | None = None

    def _sheet(self) -> Sheet:
        if self._printing is None or not self._printing[0].equals(pd.DataFrame(self)):
            return super()._sheet()
        table, as_text = self._printing
        return Sheet(self._caption[0], as_text(table), list(self._caption[1]))


def printed_table(
    table: pd.DataFrame, as_text: AsText, title: str, notes: list[str], draw: Any, methods: Any
) -> PrintedTable:
    result = PrintedTable(table.copy())
    result._caption, result._printing = (title, notes, draw, methods), (table, as_text)
    return result


class PrintedSeries(pd.Series):
    """A Series that prints as a row, with a title and notes. What is derived from it is plain."""

    _metadata: ClassVar[list[str]] = ["_name"]
    _internal_names: ClassVar[list[str]] = [*pd.DataFrame._internal_names, "_printing"]  # type: ignore[attr-defined]
    _internal_names_set: ClassVar[set[str]] = {*pd.Series._internal_names_set, "_printing"}  # type: ignore[attr-defined]
    _printing: tuple[pd.Series, Sheet] | None = None

    @property
    def _constructor(self) -> type[pd.Series]:
        return pd.Series

    def __repr__(self) -> str:
        if self._printing is None or not self._printing[0].equals(pd.Series(self)):
            return repr(pd.Series(self))
        return repr(self._printing[1])


def printed_series(values: pd.Series, sheet: Sheet) -> PrintedSeries:
    result = PrintedSeries(values.copy())
    result._printing = values, sheet
    return result
