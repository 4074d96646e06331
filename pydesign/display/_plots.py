"""Figures. Labels are drawn as they are, and never read as mathematics."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, optional

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#666666"
_MOST_ROWS = 150
_MOST_POINTS = 20_000


def _axes(ax: Any, height: float = 3.8) -> Any:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    elif not hasattr(ax, "set_xlabel"):
        raise SurveyError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def _label(ax: Any, title: str, x: str, y: str = "") -> Any:
    ax.set_title(textwrap.fill(title, 62), loc="left", fontsize=11, parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def _plain_numbers(axis: Any) -> None:
    def text(value: float, _: Any) -> str:
        ticks = axis.get_majorticklocs()
        step = np.diff(ticks).min() if len(ticks) > 1 else 0
        for size, suffix in ((1e9, " bn"), (1e6, " m")):
            if step >= size / 10 and value:
                return f"{value / size:,.10g}{suffix}"
        return f"{value:z,.12g}" if abs(value) > 1e-9 * step else "0"

    axis.set_major_formatter(text)
    axis.get_major_locator().set_params(nbins=6)


def _rows(index: pd.Index, ax: Any, pitch: float = 0.3) -> tuple[Any, Any]:
    """Axes with one labelled row for each entry, from the top down."""
    if len(index) > _MOST_ROWS:
        raise SurveyError(
            f"A plot of {len(index):,} rows would be illegible; the limit is {_MOST_ROWS}. Choose "
            "fewer domains, or draw from to_frame()."
        )
    ax, places = _axes(ax, 1.4 + pitch * max(len(index), 2)), np.arange(len(index))
    if index.nlevels > 1 and len(index) > 1:
        constant = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() == 1]
        index = index.droplevel(constant[: index.nlevels - 1])
    labels = [", ".join(map(str, key)) if index.nlevels > 1 else str(key) for key in index]
    ax.set_yticks(places, [t if len(t) <= 45 else t[:44] + "…" for t in labels], parse_math=False)
    ax.set_ylim(len(index) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#DDDDDD")
    _plain_numbers(ax.xaxis)
    names = [str(name) for name in index.names if name not in (None, "variable", "design")]
    ax.set_ylabel(", ".join(names), parse_math=False)
    return ax, places


def plot_intervals(
    table: pd.DataFrame, title: str, label: str, ax: Any, reference: float | None = None
) -> Any:
    ax, places = _rows(table.index, ax)
    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=1)
    ax.hlines(places, table["lower"], table["upper"], color=BLUE, linewidth=2)
    ax.plot(table["estimate"].to_numpy(), places, "o", color=BLUE)
    return _label(ax, title, label, ax.get_ylabel())


def plot_gains(table: pd.DataFrame, title: str, ax: Any) -> Any:
    ax, places = _rows(table.index, ax, 0.45)
    gain = table["gain_percent"].to_numpy()
    gain = np.where(np.isfinite(gain), gain, np.nan)
    bars = ax.barh(places, gain, 0.55, color=np.where(gain < 0, ORANGE, BLUE))
    ax.bar_label(bars, ["" if np.isnan(g) else f"{g:+,.0f}%" for g in gain], padding=3)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    return _label(ax, title, "Extra variance under the other design, %")


def plot_histogram(
    values: Any, weights: Any, bins: Any, labels: tuple[str, str, str], ax: Any
) -> Any:
    try:
        edges = np.histogram_bin_edges(values, bins).astype(float)
        np.histogram(values, bins)
    except (TypeError, ValueError) as error:
        raise SurveyError(
            f"bins={bins!r} cannot be used ({error}). Pass a count or edges."
        ) from None
    ax = _axes(ax)
    ax.hist(values, edges, weights=weights, color=BLUE, edgecolor="white", linewidth=0.5)
    _plain_numbers(ax.xaxis)
    _plain_numbers(ax.yaxis)
    return _label(ax, *labels)


def plot_scatter(x: Any, y: Any, weights: Any, names: tuple[str, str], ax: Any) -> Any:
    ax, title = _axes(ax, 4.5), f"{names[1]} against {names[0]}"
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
    _plain_numbers(ax.xaxis)
    _plain_numbers(ax.yaxis)
    return _label(ax, title, *names)


def plot_weights(stages: dict[str, Any], ax: Any) -> Any:
    """Each set of weights in ascending order, against the share of the rows."""
    ax = _axes(ax)
    for (name, weights), colour, style in zip(
        stages.items(), (BLUE, ORANGE), ("-", "--"), strict=False
    ):
        shares = np.linspace(0, 1, 1001)
        if len(weights):
            ax.plot(
                100 * shares,
                np.quantile(weights, shares, method="inverted_cdf"),
                style,
                color=colour,
                label=name,
            )
    if len(stages) > 1:
        ax.legend(frameon=False)
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.grid(color="#DDDDDD")
    _plain_numbers(ax.yaxis)
    return _label(ax, "The spread of the weights", "Rows with this weight or less, %", "Weight")
