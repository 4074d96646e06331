"""Reports."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError
from pydesign.design._survey import SurveyDesign
from pydesign.display._document import Block, Document, Heading, Paragraph, Picture, text_blocks
from pydesign.display._frames import layout_of_frame
from pydesign.display._layout import Layout
from pydesign.display._saving import report_path, save_report
from pydesign.display._table import Table
from pydesign.display._tables import Captioned, Printed
from pydesign.sample._sample import detach

_MOST_ROWS = 10_000


def _check_length(rows: int) -> None:
    if rows > _MOST_ROWS:
        raise SurveyError(
            f"A table in a report is limited to {_MOST_ROWS:,} rows. Summarise it first."
        )


def _blocks(item: Any) -> list[Block]:
    if isinstance(item, str):
        return text_blocks(item)
    if isinstance(item, SurveyDesign):
        return text_blocks(repr(item).replace("\n", "\n\n"))
    if isinstance(item, Table | Printed | Captioned):
        layout: Layout = item._layout if isinstance(item, Table) else item._published()
        _check_length(len(layout.rows))
        return [layout]
    if isinstance(item, pd.DataFrame | pd.Series):
        _check_length(len(item))
        return [layout_of_frame(detach(pd.DataFrame(item)))]
    figure: Any = item if hasattr(item, "savefig") else getattr(item, "figure", None)
    if not hasattr(figure, "savefig"):
        raise SurveyError(
            f"A report cannot show a {type(item).__name__}. Pass text, results, tables, and "
            "matplotlib Figures or Axes."
        )
    return [Picture.of(figure)]


def report(title: str, *items: Any, path: Any) -> Path:
    """Write one self-contained HTML file, ending with a methods paragraph for each sample used.

    Parameters
    ----------
    title : str
    *items : str, result, DataFrame, Series, SurveyDesign, Figure or Axes
        Text is shown as typed, never as markup, except that a blank line starts a paragraph and
        a line that starts with ``"# "`` is a heading.
    path : str or Path

    Returns
    -------
    Path

    Examples
    --------
    >>> design = pds.SurveyDesign(pds.Stage(size="P75", n=30))
    >>> total = pds.datasets.mu284().svy.select(design, rng=1).svy.total("RMT85")
    >>> pds.report("Tax revenue", "# Findings", total, total.plot(), path="tax.html").name
    'tax.html'
    """
    if not isinstance(title, str):
        raise SurveyError("A report's first argument is its title, as text.")
    target, blocks = report_path(path), [block for item in items for block in _blocks(item)]
    results = (item for item in items if hasattr(type(item), "_methods_paragraph"))
    if methods := list(dict.fromkeys(filter(None, (r._methods_paragraph() for r in results)))):
        blocks += [Heading("Methods"), *map(Paragraph, methods)]
    return save_report(Document(title, blocks), target)
