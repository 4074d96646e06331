"""A forest plot: a table of estimates, with each row's interval drawn beside its figures."""

from __future__ import annotations

import numpy as np
from wcwidth import width

from pydesign._types import Axes
from pydesign.output.plots._axes import BLUE, CHARACTER, GREY, finish, ratio_ticks, rows_of, wrapped
from pydesign.output.tables._layout import Layout

_GAP = 2.5  # between columns of figures, in characters
_HEAD = 11  # the characters in a line of a column's head


def plot_forest(table: Layout, measure: str, ax: Axes | None, log: bool) -> Axes:
    """Draw a table that has the fields "estimate", "lower" and "upper"."""
    fields = {field.name: field.values for column in table.columns for field in column.fields}
    rows = range(len(table.rows))
    heads = [wrapped(column.head, _HEAD) for column in table.columns]
    cells = [[column.text(row) for row in rows] for column in table.columns]
    widths = [
        max(map(width, [*head.split("\n"), *texts])) + _GAP
        for head, texts in zip(heads, cells, strict=True)
    ]
    edges = np.cumsum(widths) * CHARACTER  # the right edge of each column, in inches
    labels = [", ".join(filter(None, row.labels)) for row in table.rows]
    ax = rows_of(labels, ax, 0.26, (edges[-1] - 1.5, 2 + 0.26 * len(rows)))
    ax.set_ylim(len(rows) - 0.4, -2)
    ax.spines["left"].set_visible(False)
    ax.grid(False)
    for label, row in zip(ax.get_yticklabels(), table.rows, strict=True):
        label.set_fontweight("bold" if row.is_heading or not row.group else "normal")

    ax.axvline(float(log), color=GREY, linewidth=1)
    ax.hlines(rows, fields["lower"], fields["upper"], color=BLUE, linewidth=2)
    ax.plot(fields["estimate"], rows, "s", color=BLUE)
    if log and (fields["estimate"] > 0).any():
        ax.set_xscale("log", nonpositive="mask")
        ratio_ticks(ax.xaxis)

    for head, texts, edge in zip(heads, cells, edges, strict=True):
        for height, text in zip([-1.2, *rows], [head, *texts], strict=True):
            ax.annotate(
                text,
                (1, height),
                (72 * edge, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                ha="right",
                va="center",
                fontsize=9.5,
                fontweight="bold" if height < 0 else "normal",
                annotation_clip=False,
                parse_math=False,
            )
    return finish(ax, table.title, measure)
