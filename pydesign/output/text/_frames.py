"""Results that are plain pandas objects, and yet print with the words that they need."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import pandas as pd

from pydesign._types import Axes
from pydesign.inference._estimate_data import EstimateData
from pydesign.output.text._estimates import in_words
from pydesign.output.text._methods import methods_of
from pydesign.output.text._printed import Captioned, Printed, Sheet, numbers_table


class Style(NamedTuple):
    as_text: Callable[[pd.DataFrame], pd.DataFrame]
    draw: Callable[[pd.DataFrame, str, Axes | None], Axes]
    widen: Callable[[pd.Index], pd.Index] = lambda index: (
        index
    )  # the table's index, from the estimates'


class PrintedTable(Captioned):
    """It prints columns of its own making, for as long as nobody has changed it."""

    _internal_names: ClassVar[list[str]] = [*Captioned._internal_names, "_printing"]
    _internal_names_set: ClassVar[set[str]] = set(_internal_names)
    _printing: tuple[pd.DataFrame, Callable[[], pd.DataFrame]] | None = None

    def _sheet(self) -> Sheet:
        if self._printing is None or not self._printing[0].equals(pd.DataFrame(self)):
            return super()._sheet()
        return Sheet(self._caption[0], self._printing[1](), list(self._caption[1]))


def printed_table(
    table: pd.DataFrame, figures: EstimateData, heading: str, notes: list[str], style: Style
) -> PrintedTable:
    def labelled(rows: pd.DataFrame) -> pd.DataFrame:
        return (
            rows.set_axis(style.widen(in_words(figures)))
            if rows.index.equals(table.index)
            else rows
        )

    def draw(rows: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
        return style.draw(labelled(rows), title, ax)

    result, title = PrintedTable(table.copy()), f"{figures.title}: {heading}"
    notes = [*figures.description.notes, *notes]
    result._caption = (title, notes, draw, partial(methods_of, figures.contexts[0]))
    result._printing = (table, lambda: style.as_text(labelled(table)).replace(["NaN", "nan"], ""))
    return result


class PrintedSeries(Printed, pd.Series):
    """A Series that prints as a row, with a title and notes. What is derived from it is plain."""

    _metadata: ClassVar[list[str]] = ["_name"]
    _internal_names: ClassVar[list[str]] = [*pd.DataFrame._internal_names, "_printing"]  # type: ignore[attr-defined]
    _internal_names_set: ClassVar[set[str]] = {*pd.Series._internal_names_set, "_printing"}  # type: ignore[attr-defined]
    _printing: tuple[pd.Series, Sheet] | None = None

    @property
    def _constructor(self) -> type[pd.Series]:
        return pd.Series

    def _sheet(self) -> Sheet:
        if self._printing is None or not self._printing[0].equals(pd.Series(self)):
            return Sheet("", numbers_table(pd.DataFrame(pd.Series(self))), [])
        return self._printing[1]


def printed_series(values: pd.Series, sheet: Sheet) -> PrintedSeries:
    result = PrintedSeries(values.copy())
    result._printing = values, sheet
    return result
