"""The numbers at risk, under the time axis of a survival plot."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._errors import SurveyError
from pydesign._types import Axes
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._row_labels import stub_of
from pydesign.models.survival._curves import domains_of, numbers_at_times
from pydesign.output.plots._axes import finish, wrapped

_LINE = 14  # in points
_LABEL = 24  # in characters


def with_numbers_at_risk(ax: Axes, data: EstimateData) -> Axes:
    """Add a line of counts for each curve, with one under each tick of the time axis."""
    places, domains = domains_of(data)
    left, right = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if max(left, 0) <= tick <= right])
    counts = numbers_at_times(data, places, ticks)
    if not any(line.get_drawstyle() == "steps-post" for line in ax.lines):
        raise SurveyError("Numbers at risk go under a curve over time. Leave out kind= and x=.")
    levels = [] if domains is None else stub_of(data).labels[: domains.nlevels]
    labels = [wrapped(", ".join(level[place] for level in levels), _LABEL) for place in places]

    def write(text: str, x: float, across: float, down: float, **look: Any) -> None:
        look |= {"xycoords": (ax.transData, ax.xaxis.label), "textcoords": "offset points"}
        look |= {"annotation_clip": False, "parse_math": False}
        ax.annotate(text, (x, 0), (across, -down), va="top", **look)

    margin = -12 - 3.2 * len(f"{counts.max():,.0f}")
    write("Number at risk", left, margin + 6, _LINE / 2, ha="left", weight="bold")
    down = 1.6 * _LINE
    for label, row in zip(labels, counts, strict=True):
        write(label, left, margin, down, ha="right")
        for tick, count in zip(ticks, row, strict=True):
            write(f"{count:,.0f}", tick, 0, down, ha="center")
        down += _LINE * (label.count("\n") + 1)
    figure: Any = ax.figure
    if figure.axes == [ax] and hasattr(figure, "set_figheight"):
        figure.set_figheight(figure.get_figheight() + down / 72)
    return finish(ax, ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel())
