"""Weighted pictures of a sample's rows: histograms, box plots, scatter plots, and the weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, format_label, is_number, warn
from pydesign._limits import MOST_BINS
from pydesign._types import Axes
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._levels import places_by_group
from pydesign.estimation._quantiles import Distribution
from pydesign.formula._references import name_of
from pydesign.inference._description import Name
from pydesign.inference._row_labels import ALL
from pydesign.output.plots._axes import (
    BLUE,
    ORANGE,
    PALE,
    add_legend,
    axes,
    check_rows,
    finish,
    legend_room,
    plain_numbers,
    rows_of,
)
from pydesign.output.plots._grouped import DASHES, Groups, colour
from pydesign.output.text._conditions import column_words
from pydesign.output.text._estimates import title_words
from pydesign.sample._sample import Sample

_MOST_POINTS = 20_000  # past this, a scatter plot is drawn as hexagons
_MOST_OUTLIERS = 500  # drawn for one box
_QUARTILES = np.array([0.25, 0.5, 0.75])


# ----- drawing


def plot_scatter(
    x: Floats, y: Floats, weights: Floats, names: tuple[str, str], ax: Axes | None
) -> Axes:
    ax, title = axes(ax, 4.5), f"{names[1]} against {names[0]}"
    if len(x) > _MOST_POINTS:
        cells = ax.hexbin(x, y, weights, gridsize=50, reduce_C_function=np.sum, cmap="cividis_r")
        ax.figure.colorbar(cells, ax=ax, label="Estimated population count")
    else:
        area = (
            np.abs(weights)
            / np.abs(weights).max(initial=1e-300)
            * np.clip(2e4 / (len(x) + 1), 15, 160)
        )
        ax.scatter(x, y, area, color=BLUE, alpha=0.45, linewidths=0)
        title += "; each area is in proportion to the weight"
    plain_numbers(ax.xaxis)
    plain_numbers(ax.yaxis)
    return finish(ax, title, *names)


def plot_weights(stages: dict[str, Floats], ax: Axes | None) -> Axes:
    """Each set of weights in ascending order, against the share of the rows."""
    ax = axes(ax)
    for (name, weights), shade, style in zip(
        stages.items(), (BLUE, ORANGE), ("-", "--"), strict=False
    ):
        shares = np.linspace(0, 1, 1001)
        if len(weights):
            ax.plot(
                100 * shares,
                np.quantile(weights, shares, method="inverted_cdf"),
                style,
                color=shade,
                label=name,
            )
    if len(stages) > 1:
        ax.legend(frameon=False)
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.grid(color=PALE)
    plain_numbers(ax.yaxis)
    return finish(ax, "The spread of the weights", "Rows with this weight or less, %", "Weight")


def _bins_asked(values: Floats, bins: Any) -> float:
    """The number of bins, found before any are made. 0 for a rule that never gives many."""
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
    """Draw weighted counts; or for groups, outlines of their percentages on the same bins."""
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


# ----- reading the arguments


def _named(sample: Sample, reference: Any) -> str:
    return column_words(name_of(reference), sample.labels)


def _title(domains: TableDomains, reference: Any) -> str:
    title = domains.titled("The population's distribution of ", Name(name_of(reference)))
    return title_words(title, domains.sample.labels)


def _groups(domains: TableDomains) -> Groups | None:
    if domains.labels is None:
        return None
    if not domains.count:
        raise SurveyError("There are no rows to draw. Widen the domain.")
    labels = domains.sample.labels
    levels = [[labels.of_code(name, c) for c in codes] for name, codes in domains.labels.items()]
    words = [", ".join(each) for each in zip(*levels, strict=True)]
    name = ", ".join(column_words(column, labels) for column in domains.labels)
    return Groups(name, domains.codes, words)


def hist(sample: Sample, y: Any, bins: Any, options: Options, ax: Axes | None) -> Axes:
    reference = sample.columns.variable("y", y)
    domains, (values,) = TableDomains.of(sample, options).numbers(reference)
    groups = _groups(domains)
    height = "Estimated population count" if groups is None else "Estimated percent of each group"
    labels = (_title(domains, reference), _named(sample, reference), height)
    return plot_histogram(values, domains.weights, bins, labels, ax, groups)


def boxplot(sample: Sample, y: Any, options: Options, ax: Axes | None) -> Axes:
    reference = sample.columns.variable("y", y)
    domains, (values,) = TableDomains.of(sample, options).numbers(reference)
    if not len(values):
        raise SurveyError(
            f"No row has a value of {format_label(name_of(reference))}. Widen the domain."
        )
    groups = _groups(domains) or Groups("", domains.codes, [ALL])
    check_rows(domains.count)
    quartiles = Distribution(domains, values).quantiles(
        np.outer(_QUARTILES, np.ones(domains.count))
    )
    by_domain = [values[own] for own in places_by_group(domains.codes, domains.count)]
    boxes = list(map(Box.of, by_domain, quartiles.T))
    labels = (_title(domains, reference), _named(sample, reference), groups.name)
    return plot_boxes(boxes, groups.labels, labels, ax)


def scatter(sample: Sample, x: Any, y: Any, where: Any, ax: Axes | None) -> Axes:
    across, up = sample.columns.variable("x", x), sample.columns.variable("y", y)
    domains, (xs, ys) = TableDomains.of(sample, Options(where=where)).numbers(across, up)
    return plot_scatter(xs, ys, domains.weights, (_named(sample, across), _named(sample, up)), ax)


def weights(sample: Sample, ax: Axes | None) -> Axes:
    record = sample.record
    stages = {"final weights": record.weights} | (
        {"before weighting": record.design_weights} if record.steps else {}
    )
    in_table = {name: sample.of_rows(values) for name, values in stages.items()}
    return plot_weights({name: values[values != 0] for name, values in in_table.items()}, ax)
