"""Pictures of a weighted distribution: histograms and box plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, is_number, warn
from pydesign._limits import MOST_BINS
from pydesign._types import Axes
from pydesign.display._axes import (
    BLUE,
    add_legend,
    axes,
    finish,
    legend_room,
    plain_numbers,
    rows_of,
)
from pydesign.display._grouped_plots import DASHES, Groups, colour

_MOST_OUTLIERS = 500  # drawn for one box


def _bins_asked(values: Floats, bins: Any) -> float:
    """How many, before any memory is taken. Only the rules on the quartiles have no bound."""
    if not isinstance(bins, str):
        return float(bins) if is_number(bins) else np.size(bins) - 1
    if bins not in ("fd", "auto") or not len(values):
        return 0
    width = 2 * np.ptp(np.percentile(values, [25, 75])) / len(values) ** (1 / 3)
    return np.ptp(values) / width if width else 0


def _edges(values: Floats, bins: Any) -> Floats:
    try:
        asked = _bins_asked(values, bins)
        if asked > MOST_BINS and isinstance(bins, str):
            warn(
                f"bins={bins!r} asks for {asked:,.0f} bins, since some values lie far out, and "
                "200 are drawn. Leave those values out with where=, or pass the edges."
            )
            bins = 200
        elif asked > MOST_BINS:
            raise ValueError(f"the limit is {MOST_BINS:,} bins")
        edges = np.histogram_bin_edges(values, bins).astype(float)
        if len(edges) < 2 or not np.isfinite(edges).all():
            raise ValueError("it needs two or more finite edges")
    except (TypeError, ValueError) as error:
        raise SurveyError(
            f"bins={bins!r:.60} cannot be used ({error}). Pass a count or edges."
        ) from None
    return edges


def plot_histogram(
    values: Floats,
    weights: Floats,
    bins: Any,
    labels: tuple[str, str, str],
    ax: Axes | None,
    groups: Groups | None = None,
) -> Axes:
    """Groups share their bins, and each is an outline of its percentages."""
    edges = _edges(values, bins)
    if groups is None:
        ax = axes(ax)
        outline = 0.5 if len(edges) <= 100 else 0
        ax.hist(
            values, list(edges), weights=weights, color=BLUE, edgecolor="white", linewidth=outline
        )
    else:
        beside, height = legend_room(groups.labels, groups.name)
        ax = axes(ax, max(3.8, height), beside + 0.6)
        handles = []
        for group in range(len(groups.labels)):
            own = groups.codes == group
            counts = np.histogram(values[own], edges, weights=weights[own])[0]
            shares = 100 * divide(counts, weights[own].sum())
            look: dict[str, Any] = {"linestyle": DASHES[group % len(DASHES)], "linewidth": 1.8}
            handles.append(ax.stairs(shares, edges, color=colour(group), **look))
        add_legend(ax, handles, groups.labels, groups.name)
    plain_numbers(ax.xaxis)
    plain_numbers(ax.yaxis)
    return finish(ax, *labels)


class Box(NamedTuple):
    quartiles: Floats
    whiskers: tuple[float, float]
    outliers: Floats

    @classmethod
    def of(cls, values: Floats, quartiles: Floats) -> Box:
        """Tukey's: a whisker ends at the last value within 1.5 boxes' lengths of the box."""
        reach = 1.5 * (quartiles[2] - quartiles[0])
        inside = (values >= quartiles[0] - reach) & (values <= quartiles[2] + reach)
        if not inside.any():
            return cls(quartiles, (np.nan, np.nan), values[:0])
        outliers = np.unique(values[~inside])
        if len(outliers) > _MOST_OUTLIERS:
            # One for each place that can be told apart, with the extremes among them.
            places = (outliers - outliers[0]) / np.ptp(outliers) * _MOST_OUTLIERS
            outliers = outliers[np.unique(places.astype(int), return_index=True)[1]]
        return cls(quartiles, (values[inside].min(), values[inside].max()), outliers)


def plot_boxes(
    boxes: Sequence[Box], names: Sequence[str], labels: tuple[str, str, str], ax: Axes | None
) -> Axes:
    ax = rows_of(names, ax, 0.5)
    for place, box in enumerate(boxes):
        first, median, third = box.quartiles
        ax.plot(box.whiskers, [place, place], "|-", color=BLUE, linewidth=1.2, zorder=1)
        ax.barh(place, third - first, 0.55, first, color="#CCE3F0", edgecolor=BLUE, zorder=2)
        ax.plot(
            [median] * 2,
            [place - 0.275, place + 0.275],
            color=BLUE,
            linewidth=2.5,
            solid_capstyle="butt",
        )
        heights = np.full(len(box.outliers), place)
        ax.plot(box.outliers, heights, "o", color=BLUE, markersize=3, alpha=0.5, markeredgewidth=0)
    ax.use_sticky_edges = False
    return finish(ax, *labels)
