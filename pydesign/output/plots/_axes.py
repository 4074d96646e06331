"""What every plot shares. Labels are drawn as typed, never read as mathematics, and never cut."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from wcwidth import width

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, import_extra
from pydesign._limits import MOST_PLOTTED_GROUPS, MOST_PLOTTED_ROWS
from pydesign._types import Axes
from pydesign.output.text._characters import one_line, wrap

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
BLUE, ORANGE, GREY, PALE = COLOURS[0], COLOURS[1], "#666666", "#DDDDDD"

CHARACTER = 0.08  # the width of a character of a label, in inches
_ROW_LABEL, _LEGEND_LABEL = 40, 24  # in characters
_LINE = 0.17  # in inches


def wrapped(text: object, most: int) -> str:
    return "\n".join(wrap(one_line(text), most))


def _widest(labels: Sequence[str]) -> int:
    return max((width(line) for label in labels for line in label.split("\n")), default=0)


def axes(ax: Axes | None, height: float = 3.8, wider: float = 0) -> Axes:
    """The user's Axes, or new ones with `wider` more inches for labels."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        size = (min(max(7, 5.6 + wider), 30), min(height, 120))
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not hasattr(ax, "set_xlabel"):
        raise SurveyError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    assert ax is not None
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def _figure(ax: Axes) -> Any:
    return getattr(ax.figure, "figure", ax.figure)  # a subfigure's is the whole one


def _make_room(ax: Axes) -> None:
    """Lay the figure out now. One that has no layout engine is changed only if a label is cut."""
    figure = _figure(ax)
    engine = figure.get_layout_engine()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # drawing will say so again if there is no room
        if engine is not None and "PlaceHolder" not in type(engine).__name__:
            engine.execute(figure)
            return
        needed, page = ax.get_tightbbox(), figure.bbox
        if needed is not None and not all(page.contains(*corner) for corner in needed.corners()):
            figure.tight_layout()


def finish(ax: Axes, title: str, x: str, y: str = "") -> Axes:
    """Add the title and the axes' names, wrapped to the room that the other labels leave."""
    ax.set_ylabel(wrapped(y, 40), parse_math=False)
    _make_room(ax)
    across, up = ax.get_position().size * _figure(ax).get_size_inches()

    def fitted(text: str, inches: float) -> str:
        return "\n".join(
            wrapped(line, max(int(inches / CHARACTER), 14)) for line in text.split("\n")
        )

    ax.set_title(fitted(one_line(title), across / 1.05), loc="left", fontsize=11, parse_math=False)
    ax.set_xlabel(fitted(x, across), parse_math=False)
    ax.set_ylabel(fitted(y, up), parse_math=False)
    _make_room(ax)
    return ax


def plain_numbers(axis: Any) -> None:
    """1,200 and 3 m, for 1.2e3 and 3e6. An axis that the user made logarithmic is left alone."""
    if axis.get_scale() != "linear":
        return

    def text(value: float, _: Any) -> str:
        ticks = axis.get_majorticklocs()
        step = np.diff(ticks).min() if len(ticks) > 1 else 0
        for size, suffix in ((1e9, " bn"), (1e6, " m")):
            if step >= size / 10 and value:
                return f"{value / size:,.10g}{suffix}"
        are_years = len(ticks) and ticks.min() >= 1800 and ticks.max() <= 2200
        return f"{value:z{'' if are_years else ','}.12g}" if abs(value) > 1e-9 * step else "0"

    ticker = import_extra("matplotlib.ticker", "plot")
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(text)


def ratio_ticks(axis: Any) -> None:
    """Plain numbers on a logarithmic axis, at round values that suit its span."""
    ticker = import_extra("matplotlib.ticker", "plot")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.7 else (1,)))
    axis.set_major_formatter(lambda value, _: f"{value:,.6g}")
    axis.set_minor_locator(ticker.NullLocator())


def legend_room(labels: Sequence[str], title: str) -> tuple[float, float]:
    """The width and height of a legend, in inches."""
    if len(labels) > MOST_PLOTTED_GROUPS:
        raise SurveyError(
            f"{len(labels):,} groups of {title or 'estimates'} could not be told apart; the "
            f"limit is {MOST_PLOTTED_GROUPS}. Choose fewer, or draw from to_frame()."
        )
    texts = [wrapped(text, _LEGEND_LABEL) for text in (title, *labels)]
    return 0.7 + CHARACTER * _widest(texts), 0.9 + sum(0.24 + _LINE * t.count("\n") for t in texts)


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str) -> None:
    """Put a legend beside the plot, where it hides nothing."""
    # matplotlib drops a label that starts with an underscore, so the words go in afterwards.
    legend = ax.legend(
        handles, ["."] * len(handles), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    legend.set_title(wrapped(title, _LEGEND_LABEL))
    legend.set_alignment("left")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(wrapped(label, _LEGEND_LABEL))
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_parse_math(False)


def check_rows(count: int) -> None:
    if count > MOST_PLOTTED_ROWS:
        raise SurveyError(
            f"A plot of {count:,} rows or columns would be illegible; the limit is "
            f"{MOST_PLOTTED_ROWS}. Choose fewer domains, or draw from to_frame()."
        )


def rows_of(
    labels: Sequence[str], ax: Axes | None, pitch: float, legend: tuple[float, float] = (0, 0)
) -> Axes:
    """Axes with one labelled row for each label, from the top down, `pitch` inches apart."""
    check_rows(len(labels))
    longest = max(map(width, labels), default=0)
    texts = [wrapped(label, int(np.clip(longest / 4, _ROW_LABEL, 100))) for label in labels]
    lines = max((text.count("\n") + 1 for text in texts), default=1)
    pitch = max(pitch, 0.1 + _LINE * lines)
    height = max(1.5 + pitch * max(len(labels), 2), legend[1])
    ax = axes(ax, height, CHARACTER * _widest(texts) + legend[0])
    ax.set_yticks(np.arange(len(labels)), texts, parse_math=False)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    # The user's own Axes may be too low for the labels to clear each other at full size.
    room = ax.get_position().height * _figure(ax).get_figheight() / max(len(labels), 1)
    if room < _LINE * lines:
        ax.tick_params(axis="y", labelsize=max(10 * room / (_LINE * lines), 5))
    ax.grid(axis="x", color=PALE)
    plain_numbers(ax.xaxis)
    return ax


def labelled_rows(index: pd.Index, ax: Axes | None, pitch: float = 0.3) -> tuple[Axes, Ints]:
    """A row for each entry of an index. Levels that hold one label are left out."""
    if isinstance(index, pd.MultiIndex) and len(index) > 1:
        constant = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() == 1]
        index = index.droplevel(constant[: index.nlevels - 1])
    labels = [", ".join(map(str, key)) if index.nlevels > 1 else str(key) for key in index]
    ax = rows_of(labels, ax, pitch)
    names = [str(name) for name in index.names if name not in (None, "variable", "design")]
    ax.set_ylabel(", ".join(names), parse_math=False)
    return ax, np.arange(len(index))
