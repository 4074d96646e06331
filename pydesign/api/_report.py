"""`report`: results, text and figures in one file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError
from pydesign._limits import MOST_REPORTED_ROWS
from pydesign._types import FilePath
from pydesign.design._survey import SurveyDesign
from pydesign.output._document import Document, Picture, text_blocks
from pydesign.output._reports import Item, composed
from pydesign.output.formats._saving import report_path, save_report
from pydesign.output.tables._frames import layout_of_frame
from pydesign.output.tables._layout import Layout
from pydesign.output.text._printed import Printed
from pydesign.sample._sample import detach


def _check_length(rows: int) -> None:
    if rows > MOST_REPORTED_ROWS:
        raise SurveyError(
            f"A table in a report is limited to {MOST_REPORTED_ROWS:,} rows. Summarise it first."
        )


def _read(item: object) -> list[Item]:
    if isinstance(item, str | SurveyDesign):
        text = item if isinstance(item, str) else repr(item).replace("\n", "\n\n")
        return [Item(block) for block in text_blocks(text)]
    if isinstance(item, Mapping) and item:
        return [_titled(title, table) for title, table in item.items()]
    if isinstance(item, Printed):
        layout = item._published()
        _check_length(len(layout.rows))
        return [Item(layout, item._methods())]
    if isinstance(item, pd.DataFrame | pd.Series):
        _check_length(len(item))
        return [Item(layout_of_frame(detach(pd.DataFrame(item))))]
    figure: Any = getattr(item, "figure", item)
    figure = getattr(figure, "figure", figure)  # the Axes may be in a subfigure
    if not hasattr(figure, "savefig"):
        raise SurveyError(
            f"A report cannot show a {type(item).__name__}. Pass text, results, tables, and "
            "matplotlib Figures or Axes. To give a DataFrame a title, pass {title: frame}."
        )
    return [Item(Picture.of(figure))]


def _titled(title: object, table: object) -> Item:
    if not isinstance(title, str) or not isinstance(table, Printed | pd.DataFrame | pd.Series):
        raise SurveyError(
            "A mapping in a report gives titles to tables, as in {'Response rates': frame}, and "
            f"this has {title!r:.60} for a {type(table).__name__}."
        )
    ((layout, methods),) = _read(table)
    assert isinstance(layout, Layout)
    return Item(replace(layout, title=title), methods)


def report(title: str, *items: object, path: FilePath) -> Path:
    """Write text, tables and figures to one file, with a methods paragraph for each sample used.

    Tables are numbered, and a note that several of them share is given once, at the end.

    Parameters
    ----------
    title : str
    *items : str, Table, result, DataFrame, Series, mapping, SurveyDesign, Figure or Axes
        Text is shown as typed, never as markup, except that a blank line starts a paragraph and
        a line that starts with ``"# "`` is a heading. A mapping such as
        ``{"Response rates": frame}`` gives a title to each of its DataFrames, tables or results.
    path : str or Path
        ``.html`` gives a page that needs no other file; ``.docx``, a Word document; and ``.xlsx``,
        a workbook with a sheet for each table. The last two need the extra ``office``.

    Returns
    -------
    Path

    Examples
    --------
    >>> design = pds.SurveyDesign(pds.Stage(size="P75", n=30))
    >>> total = pds.datasets.mu284().svy.select(design, rng=1).svy.total("RMT85")
    >>> pds.report("Tax revenue", "# Findings", total, total.plot(), path="tax.docx").name
    'tax.docx'
    """
    if not isinstance(title, str):
        raise SurveyError("A report's first argument is its title, as text.")
    target = report_path(path)
    blocks = composed([part for item in items for part in _read(item)])
    return save_report(Document(title, blocks), target)
