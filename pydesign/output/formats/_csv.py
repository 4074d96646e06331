"""CSV, for another program: one line of heads, every label on every row, unrounded numbers."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import replace

import numpy as np

from pydesign.output.formats._grid import grid_of
from pydesign.output.tables._layout import Column, Layout
from pydesign.output.text._characters import one_line

_NUMBER = re.compile(r"[+-](\d+(,\d{3})*\.?\d*|\.\d+)([eE][+-]?\d+)?%?", re.ASCII)


def _safe(text: str) -> str:
    """A spreadsheet would run text that starts like a formula, and is more than a number."""
    text = one_line(text)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def _cell(column: Column, row: int) -> str:
    value = float(column.fields[0].values[row])
    if np.isnan(value):
        return _safe(column.text(row)) if column.is_words else ""
    return f"{value:z.0f}" if value.is_integer() and abs(value) < 1e15 else repr(value)


def csv_file(layout: Layout) -> bytes:
    layout = layout.unjoined(with_flags=True)
    named = [replace(c, head=c.head or str(c.fields[0].name)) for c in layout.take([]).columns]
    heads = grid_of(replace(layout, title="", rows=[], columns=named)).flat_heads()
    is_grouped = any(row.group for row in layout.rows)
    if is_grouped:
        heads[:1] = [heads[0], "Level"]
    has_sections = any(row.section for row in layout.rows)
    heads[:0] = ["Section"] * has_sections
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_safe, heads))
    for place, row in enumerate(layout.rows):
        labels = list(row.labels)
        if is_grouped:
            is_level = row.group and not row.is_heading
            labels[:1] = [row.group, labels[0]] if is_level else [labels[0], ""]
        labels[:0] = [row.section] * has_sections
        writer.writerow([*map(_safe, labels), *(_cell(c, place) for c in layout.columns)])
    # Without the byte order mark, Excel reads the file in the machine's own encoding.
    return text.getvalue().encode("utf-8-sig")
