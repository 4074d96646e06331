"""How results print: each makes a `Sheet` of text, which is shown as any `Table` is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.api._table import Table
from pydesign.output._document import Methods
from pydesign.output.tables._frames import layout_of_text
from pydesign.output.tables._layout import Layout
from pydesign.output.text._numbers import column_text, decimals_for, fixed


class Printed:
    """A result that shows itself as a sheet."""

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def _published(self) -> Layout:
        """What a report shows of it."""
        return self._sheet().layout()

    def _methods(self) -> list[Methods]:
        """What a report says of the samples behind it."""
        return []

    def __repr__(self) -> str:
        return repr(Table(self._sheet().layout()))

    def _repr_html_(self) -> str:
        return Table(self._sheet().layout())._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class Sheet(Printed):
    """A table whose cells are already text. `numbers` has what they were rounded from."""

    title: str
    table: pd.DataFrame
    notes: list[str]
    numbers: pd.DataFrame | None = None

    def _sheet(self) -> Sheet:
        return self

    def layout(self) -> Layout:
        return layout_of_text(self.title, self.table, self.notes, self.numbers)


def numbers_table(table: pd.DataFrame) -> pd.DataFrame:
    text = pd.DataFrame(
        {k: column_text(column) for k, (_, column) in enumerate(table.items())}, table.index
    )
    text.columns = table.columns
    return text


def _rounded(table: pd.DataFrame) -> Callable[[str], list[str]]:
    decimals = decimals_for(table["estimate"].to_numpy(), table["se"].to_numpy())
    return lambda column: list(map(fixed, table[column], decimals))


def estimates_table(table: pd.DataFrame) -> pd.DataFrame:
    text = _rounded(table)
    columns = {"estimate": text("estimate"), "se": text("se")}
    columns |= {"95% lower": text("lower"), "upper": text("upper"), "df": column_text(table["df"])}
    for name in ("n", "missing"):
        if name in table and (name == "n" or table[name].any()):
            columns[name] = column_text(table[name])
    return pd.DataFrame(columns, table.index)


def two_way_table(table: pd.DataFrame, columns: int) -> pd.DataFrame:
    """The last level of the index goes across, as so many columns."""
    text, across = _rounded(table), table.index.get_level_values(-1)[:columns]
    cells = [f"{value} ({se})" for value, se in zip(text("estimate"), text("se"), strict=True)]
    width = max(len(across), 1)
    heads = [f"{across.name} = {label}" if k == 0 else str(label) for k, label in enumerate(across)]
    assert isinstance(table.index, pd.MultiIndex)
    rows = table.index.droplevel(-1)[::width]
    return pd.DataFrame(np.array(cells, dtype=object).reshape(len(rows), len(across)), rows, heads)


class Captioned(pd.DataFrame):
    """A DataFrame that prints with a title and notes. What is derived from it is a plain one."""

    _metadata: ClassVar[list[str]] = []
    _internal_names: ClassVar[list[str]] = [*pd.DataFrame._internal_names, "_caption"]  # type: ignore[attr-defined]
    _internal_names_set: ClassVar[set[str]] = set(_internal_names)
    _caption: tuple[str, list[str], Any, Callable[[], Methods] | None] = ("", [], None, None)

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @property
    def plot(self) -> Any:
        """Draw the results; takes ``ax=`` and returns the Axes."""
        title, _, draw, _ = self._caption
        if draw is None:
            return pd.DataFrame(self).plot

        def plot(ax: Any = None, **others: Any) -> Any:
            if others:
                raise SurveyError(
                    "This plot takes only ax=. For pandas' plots, use pd.DataFrame(result).plot."
                )
            return draw(pd.DataFrame(self), title, ax)

        return plot

    def _methods(self) -> list[Methods]:
        describe = self._caption[3]
        return [] if describe is None else [describe()]

    def _sheet(self) -> Sheet:
        table = numbers_table(pd.DataFrame(self)).replace("NaN", "")
        notes = list(self._caption[1])
        for (row, column), cell in np.ndenumerate(table.to_numpy()):
            if len(cell) > 40 and ": " in cell:  # a long reason goes below the table
                table.iloc[row, column], reason = cell.split(": ", 1)
                notes.append(f"{table.index[row]}: {reason}")
        return Sheet(self._caption[0], table, notes, pd.DataFrame(self))

    def _published(self) -> Layout:
        return self._sheet().layout()

    def __repr__(self) -> str:
        return repr(self._sheet())

    def _repr_html_(self) -> str:
        return self._sheet()._repr_html_()


def captioned(
    table: pd.DataFrame,
    title: str,
    notes: list[str],
    draw: Any = None,
    methods: Callable[[], Methods] | None = None,
) -> Captioned:
    """`draw(table, title, ax)` is what `plot` does, and `methods()` describes the sample."""
    result = Captioned(table)
    result._caption = (title, notes, draw, methods)
    return result
