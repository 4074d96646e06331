"""Reports."""

from __future__ import annotations

from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError
from pydesign._files import as_path, replacing
from pydesign.design._survey import SurveyDesign
from pydesign.display._page import figure_html, page, text_html
from pydesign.display._tables import Captioned, Printed, Sheet, numbers_table
from pydesign.sample._sample import detach

_MOST_ROWS = 10_000


def _table(item: pd.DataFrame | pd.Series) -> Sheet:
    table = detach(pd.DataFrame(item))
    text = numbers_table(table)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "iu" and column.abs().lt(10_000).all():  # years and codes
            text.isetitem(place, column.astype(str).to_numpy())
    return Sheet("", text, [])


def _html(item: Any) -> str:
    if isinstance(item, str):
        return text_html(item)
    if isinstance(item, SurveyDesign):
        return f"<pre>{escape(repr(item))}</pre>"
    if isinstance(item, Printed | Captioned | pd.DataFrame | pd.Series):
        sheet = item._sheet() if isinstance(item, Printed | Captioned) else _table(item)
        if len(sheet.table) > _MOST_ROWS:
            raise SurveyError(
                f"A table in a report is limited to {_MOST_ROWS:,} rows. Summarise it first."
            )
        return sheet.as_html()
    figure = item if hasattr(item, "savefig") else getattr(item, "figure", None)
    if not hasattr(figure, "savefig"):
        raise SurveyError(
            f"A report cannot show a {type(item).__name__}. Pass text, results, tables, and "
            "matplotlib Figures or Axes."
        )
    return figure_html(figure)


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
    target, pieces = as_path(path), [_html(item) for item in items]
    results = (item for item in items if hasattr(type(item), "_methods_paragraph"))
    if methods := list(dict.fromkeys(filter(None, (r._methods_paragraph() for r in results)))):
        pieces += ["<h2>Methods</h2>", *(f"<p>{escape(text)}</p>" for text in methods)]
    with replacing(target) as file:
        file.write(page(title, pieces).encode(errors="replace"))
    return target
