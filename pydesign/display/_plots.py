"""Plots of a table's rows, of a sample's points, and of its weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._types import Axes
from pydesign.display._axes import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    axes,
    finish,
    labelled_rows,
    plain_numbers,
    ratio_ticks,
)
from pydesign.display._distributions import plot_histogram as plot_histogram

_MOST_POINTS = 20_000


def plot_intervals(
    table: pd.DataFrame,
    title: str,
    label: str,
    ax: Axes | None,
    reference: float | None = None,
    log: bool = False,
) -> Axes:
    ax, places = labelled_rows(table.index, ax)
    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=1)
    ax.hlines(places, table["lower"], table["upper"], color=BLUE, linewidth=2)
    ax.plot(table["estimate"].to_numpy(), places, "o", color=BLUE)
    if log:
        ax.set_xscale("log", nonpositive="mask")
        ratio_ticks(ax.xaxis)
    return finish(ax, title, label, ax.get_ylabel())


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
    ax.grid(color=PALE)
    plain_numbers(ax.yaxis)
    return finish(ax, "The spread of the weights", "Rows with this weight or less, %", "Weight")
