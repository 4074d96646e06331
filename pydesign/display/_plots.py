"""Plots of a sample's points, and of its weights."""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Floats
from pydesign._types import Axes
from pydesign.display._axes import (
    BLUE,
    ORANGE,
    PALE,
    axes,
    finish,
    plain_numbers,
)

_MOST_POINTS = 20_000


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
