"""A table that is ready to publish."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

import pandas as pd

from pydesign._errors import SurveyError, format_label
from pydesign._types import FilePath
from pydesign.output._document import Methods
from pydesign.output.formats._html import as_html
from pydesign.output.formats._latex import as_latex
from pydesign.output.formats._markdown import as_markdown
from pydesign.output.formats._saving import save_table
from pydesign.output.formats._text import as_text
from pydesign.output.tables._beside import one_below_another, side_by_side
from pydesign.output.tables._layout import Layout
from pydesign.output.text._printed import Printed

Name = TypeVar("Name", bound=Hashable)


class Tabulated(Protocol):
    """An Estimate or a Model."""

    def table(self) -> Table: ...


def checked_title(title: str | None, default: str) -> str:
    if title is not None and not isinstance(title, str):
        raise SurveyError(f"title must be text, not {title!r:.60}.")
    return default if title is None else title


class Table(Printed):
    """Figures with their labels, heads and notes, ready to print or to save in any format.

    It comes from `Estimate.table`, `Model.table`, `svy.describe`, `svy.banner`,
    `svy.sampling_errors`, `Table.beside` or `Table.below`. Labels, titles and notes are always
    shown as typed: never as markup, TeX or a spreadsheet formula.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> table = sample.svy.mean("HI_CHOL", by="RIAGENDR").table(percent=True)
    >>> table.save("cholesterol.docx").name
    'cholesterol.docx'
    """

    def __init__(self, layout: Layout, methods: Sequence[Methods] = ()) -> None:
        if not isinstance(layout, Layout):
            raise SurveyError(
                "A Table is made from a result: call its table(), or svy.describe. A DataFrame can "
                "go into pds.report as it is."
            )
        self._layout, self._samples = layout, tuple(methods)

    def _printed(self) -> Layout:
        return self._layout

    def _methods(self) -> list[Methods]:
        return list(self._samples)

    @property
    def title(self) -> str:
        """The line above the table.

        Examples
        --------
        >>> pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85").table().title
        'Total of P85'
        """
        return self._layout.title

    @property
    def notes(self) -> list[str]:
        """The notes below the table.

        Examples
        --------
        >>> pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85").table().notes[0]
        'SE, standard error.'
        """
        return list(self._layout.all_notes)

    def with_text(
        self, *, title: str | None = None, notes: str | Sequence[str] | None = None
    ) -> Table:
        """The same figures under another title, or above other notes.

        Parameters
        ----------
        title : str, optional
        notes : str or list of str, optional
            They replace all the notes. To add one, pass ``[*table.notes, "Source: ..."]``.

        Returns
        -------
        Table

        Examples
        --------
        >>> table = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85").table()
        >>> table.with_text(title="Population", notes="Source: Statistics Sweden.").notes
        ['Source: Statistics Sweden.']
        """
        layout = replace(self._layout, title=checked_title(title, self.title))
        if notes is not None:
            given = [notes] if isinstance(notes, str) else notes
            if not isinstance(given, Sequence) or not all(isinstance(n, str) for n in given):
                raise SurveyError(f"notes must be text, or a list of texts, not {notes!r:.60}.")
            layout = replace(layout, legend=tuple(given), notes=())
        return Table(layout, self._samples)

    @staticmethod
    def beside(results: Mapping[Name, Table | Tabulated], *, title: str | None = None) -> Table:
        """Put several results side by side, each under its name.

        A result that lacks a row leaves it blank. Variables are matched by name, so two that
        share a label stay apart. Categories are matched by label, and by code if labels repeat.

        Parameters
        ----------
        results : mapping
            From a name to a Table, or to an Estimate or Model, which gives its ``table()``.
        title : str, optional
            By default, the tables' own if they all have the same.

        Returns
        -------
        Table

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.declare(fpc=1000)
        >>> means = {year: sample.svy.mean(f"P{year}", by="REG") for year in (75, 85)}
        >>> pds.Table.beside(means).to_frame().columns.tolist()
        [(75, 'estimate'), (75, 'se'), (85, 'estimate'), (85, 'se')]
        """
        return _joined("beside", side_by_side, results, title)

    @staticmethod
    def below(results: Mapping[Name, Table | Tabulated], *, title: str | None = None) -> Table:
        """Stack several results, each under its name as a heading.

        Columns are matched by their heads, and a result that lacks one leaves it blank.

        Parameters
        ----------
        results : mapping
            From a name to a Table, or to an Estimate or Model, which gives its ``table()``. The
            names are the first level of the rows of `to_frame`.
        title : str, optional
            By default, the tables' own if they all have the same.

        Returns
        -------
        Table

        Examples
        --------
        >>> sample = pds.datasets.mu284().svy.declare(fpc=1000)
        >>> sizes = {"Mean": sample.svy.mean("P85"), "Median": sample.svy.median("P85")}
        >>> pds.Table.below(sizes).to_frame().index.tolist()
        [('Mean', 'P85'), ('Median', 'P85')]
        """
        return _joined("below", one_below_another, results, title)

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers, with NaN where a figure is suppressed.

        Returns
        -------
        DataFrame
            A row for each row of figures, under its codes, and a column for each measure within
            each group of columns. An interval is two columns, ``lower`` and ``upper``. If
            ``suppress="nchs"`` flagged any figure, each group ends in a column ``Flag``.

        Examples
        --------
        >>> total = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85")
        >>> total.table(["estimate", "ci"]).to_frame().columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        return self._layout.to_frame()

    def to_string(self) -> str:
        """The table as plain text, with every row. Printing shows 30 rows of a long table.

        Examples
        --------
        >>> total = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85")
        >>> total.table().to_string().splitlines()[0]
        'Total of P85'
        """
        return as_text(self._layout)

    def to_markdown(self) -> str:
        """The table in Markdown, as a pipe table.

        Examples
        --------
        >>> total = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85")
        >>> total.table().to_markdown().splitlines()[0]
        '**Total of P85**'
        """
        return as_markdown(self._layout)

    def to_latex(self) -> str:
        r"""The table in LaTeX. It needs the package booktabs, and past 40 rows, longtable.

        Its first line is a comment that says so, and names the engine if pdfLaTeX will not do.

        Examples
        --------
        >>> total = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85")
        >>> r"\caption{Total of P85}" in total.table().to_latex()
        True
        """
        return as_latex(self._layout)

    def to_html(self) -> str:
        """The table as a piece of HTML that carries its own styles.

        Examples
        --------
        >>> total = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85")
        >>> total.table().to_html().count("<table")
        1
        """
        return as_html(self._layout)

    def save(self, path: FilePath) -> Path:
        """Write the table to a file. A file already there is replaced whole, or not at all.

        Parameters
        ----------
        path : str or Path
            Its suffix gives the format: ``.docx``, ``.xlsx``, ``.tex``, ``.md``, ``.html`` or
            ``.csv``. The first two need the extra ``office``. A workbook and a CSV file hold the
            unrounded numbers; a CSV file has no title or notes, and has flags in place of symbols.

        Returns
        -------
        Path

        Examples
        --------
        >>> total = pds.datasets.mu284().svy.declare(fpc=1000).svy.total("P85")
        >>> total.table().save("population.xlsx").name
        'population.xlsx'
        """
        return save_table(self._layout, path)


def _joined(
    method: str,
    join: Callable[[Mapping[Hashable, Layout], str | None], Layout],
    results: Mapping[Name, Table | Tabulated],
    title: str | None,
) -> Table:
    if not isinstance(results, Mapping) or not results:
        raise SurveyError(
            f"{method} takes a mapping from names to results, such as "
            f"{{'Crude': a, 'Adjusted': b}}."
        )
    tables = [_as_table(method, name, result) for name, result in results.items()]
    layouts: dict[Hashable, Layout] = {n: t._layout for n, t in zip(results, tables, strict=True)}
    layout = join(layouts, None if title is None else checked_title(title, ""))
    return Table(layout, [methods for table in tables for methods in table._samples])


def _as_table(method: str, name: Hashable, result: Table | Tabulated) -> Table:
    if isinstance(result, Table):
        return result
    if not callable(getattr(type(result), "table", None)):
        raise SurveyError(
            f"{format_label(name)} is a {type(result).__name__}. {method} takes Tables, Estimates "
            "and Models."
        )
    return result.table()
