"""Tables with a title and notes, as text and as HTML. Every piece of text is escaped."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.display._numbers import column_text, decimals_for, fixed

_MOST_PRINTED = 60


def _safe(text: Any) -> str:
    # A notebook would read a pair of dollar signs as mathematics.
    return escape(str(text)).replace("$", "<span>$</span>")


class Printed:
    """A result that shows itself as a sheet."""

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._sheet().as_text(_MOST_PRINTED)

    def _repr_html_(self) -> str:
        return self._sheet().as_html(_MOST_PRINTED)


@dataclass(frozen=True, eq=False, repr=False)
class Sheet(Printed):
    """A table whose cells are already text."""

    title: str
    table: pd.DataFrame
    notes: list[str]

    def _sheet(self) -> Sheet:
        return self

    def _grid(self, most: int | None) -> tuple[list[list[str]], int]:
        """The header and the rows, and how many columns are labels."""
        table, index = self.table, self.table.index
        cut = most is not None and len(table) > most
        if cut:
            table = table.iloc[np.r_[:20, -10:0]]
        depth, previous = index.nlevels, None
        grid = [["" if name is None else str(name) for name in index.names] + list(map(str, table))]
        for label, cells in zip(table.index, table.to_numpy().tolist(), strict=True):
            labels = [str(part) for part in (label if depth > 1 else [label])]
            same = [
                previous is not None and labels[: k + 1] == previous[: k + 1] for k in range(depth)
            ]
            grid.append(
                ["" if same[k] and k < depth - 1 else labels[k] for k in range(depth)] + cells
            )
            previous = labels
            if cut and len(grid) == 21:
                grid.append(["…"] * len(grid[0]))
                previous = None
        return grid, depth

    def _all_notes(self, most: int | None) -> list[str]:
        cut = most is not None and len(self.table) > most
        return [f"Showing 30 of {len(self.table):,} rows."] * cut + self.notes

    def as_text(self, most: int | None = None) -> str:
        grid, depth = self._grid(most)
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        words = [k < depth or _is_words(grid, k) for k in range(len(widths))]
        lines = [
            "  ".join(
                cell.ljust(width) if left else cell.rjust(width)
                for cell, width, left in zip(row, widths, words, strict=True)
            ).rstrip()
            for row in grid
        ]
        lines.insert(1, "─" * min(max(map(len, lines)), 100))
        notes = [textwrap.fill(note, 96) for note in self._all_notes(most)]
        return "\n".join([textwrap.fill(self.title, 96), *lines, *notes]).strip("\n")

    def as_html(self, most: int | None = None) -> str:
        grid, depth = self._grid(most)
        sides = [
            "left" if k < depth or _is_words(grid, k) else "right" for k in range(len(grid[0]))
        ]

        def line(row: list[str], heads: int) -> str:
            tags = ("th" if k < heads else "td" for k in range(len(row)))
            cells = zip(tags, sides, row, strict=True)
            return (
                "<tr>"
                + "".join(f'<{t} style="text-align:{s}">{_safe(c)}</{t}>' for t, s, c in cells)
                + "</tr>"
            )

        title = (
            f'<p class="title" style="font-weight:600;margin:.6em 0 .3em">{_safe(self.title)}</p>'
        )
        notes = " ".join(map(_safe, self._all_notes(most)))
        return (
            f'<div class="pydesign">{title if self.title else ""}'
            '<table style="font-variant-numeric:tabular-nums">'
            f"<thead>{line(grid[0], len(sides))}</thead>"
            f"<tbody>{''.join(line(row, depth) for row in grid[1:])}</tbody></table>"
            f'<p class="notes" style="font-size:.85em;opacity:.75;max-width:46em">{notes}</p></div>'
        )


def _is_words(grid: list[list[str]], column: int) -> bool:
    return any(row[column][:1].isalpha() and row[column] not in ("NaN", "inf") for row in grid[1:])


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


def two_way_table(table: pd.DataFrame) -> pd.DataFrame:
    """The last level of the index goes across."""
    text, across = _rounded(table), table.index.get_level_values(-1).unique()
    cells = [f"{value} ({se})" for value, se in zip(text("estimate"), text("se"), strict=True)]
    width = max(len(across), 1)
    heads = [f"{across.name} = {label}" if k == 0 else str(label) for k, label in enumerate(across)]
    rows = table.index.droplevel(-1)[::width]
    return pd.DataFrame(np.array(cells, dtype=object).reshape(len(rows), len(across)), rows, heads)


class Captioned(pd.DataFrame):
    """A DataFrame that prints with a title and notes. What is derived from it is a plain one."""

    _metadata: ClassVar[list[str]] = []
    _internal_names: ClassVar[list[str]] = [*pd.DataFrame._internal_names, "_caption"]
    _internal_names_set: ClassVar[set[str]] = set(_internal_names)
    _caption: tuple[str, list[str], Any, Any] = ("", [], None, str)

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

    def _methods_paragraph(self) -> str:
        return self._caption[3]()

    def _sheet(self) -> Sheet:
        table, notes = numbers_table(pd.DataFrame(self)).replace("NaN", ""), list(self._caption[1])
        for (row, column), cell in np.ndenumerate(table.to_numpy()):
            if len(cell) > 40 and ": " in cell:  # a long reason goes below the table
                table.iloc[row, column], reason = cell.split(": ", 1)
                notes.append(f"{table.index[row]}: {reason}")
        return Sheet(self._caption[0], table, notes)

    __repr__ = Printed.__repr__
    _repr_html_ = Printed._repr_html_


def captioned(
    table: pd.DataFrame, title: str, notes: list[str], draw: Any = None, methods: Any = str
) -> Captioned:
    """`draw(table, title, ax)` is what `plot` does, and `methods()` describes the sample."""
    result = Captioned(table)
    result._caption = (title, notes, draw, methods)
    return result
