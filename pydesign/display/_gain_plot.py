"""Plots of what a design gained, and of where an estimate's variance lies."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._types import Axes
from pydesign.display._axes import BLUE, GREY, ORANGE, finish, labelled_rows

_GAIN = "Extra variance under the other design, %"
_LEAST, _MOST = -99.9, 1e8  # the widest that the axis of gains gets, in percent
_TICKS = (-99, -90, -75, -50, -25, -10, -5, 5, 10, 25, 50, 100, 200, 400, 1e3, 1e4, 1e5, 1e6, 1e7)


def _finite(column: pd.Series) -> Floats:
    values = column.to_numpy(dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _bars(index: pd.Index, percent: Floats, sign: str, ax: Axes | None) -> Axes:
    ax, places = labelled_rows(index, ax, 0.45)
    bars = ax.barh(places, percent, 0.55, color=np.where(percent < 0, ORANGE, BLUE))
    ax.bar_label(bars, ["" if np.isnan(p) else f"{p:{sign}z,.0f}%" for p in percent], padding=3)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    return ax


def _log_ratio(percent: Any) -> Floats:
    return np.log1p(np.maximum(percent, _LEAST - 0.09) / 100)


def _ratio_axis(ax: Axes, percents: Floats) -> None:
    """Half the variance and twice the variance lie equally far from 0."""
    ax.set_xscale("function", functions=(_log_ratio, lambda logs: 100 * np.expm1(logs)))
    logs = _log_ratio(np.clip(np.append(percents[~np.isnan(percents)], [-5, 5]), _LEAST, _MOST))
    low = logs.min() - 0.05 * np.ptp(logs)
    high = logs.max() + 0.05 * np.ptp(logs)
    ticks = [0.0]
    for tick in sorted(_TICKS, key=lambda t: (t not in (-90, -50, 100, 1e3), abs(t))):
        clear = np.abs(_log_ratio(tick) - _log_ratio(ticks)).min() > (high - low) / 8
        if clear and low <= _log_ratio(tick) <= high:
            ticks.append(tick)
    ax.set_xticks(sorted(ticks), [f"{tick:+,.0f}" if tick else "0" for tick in sorted(ticks)])
    ax.set_xlim(100 * np.expm1(low), 100 * np.expm1(high))


def plot_gains(table: pd.DataFrame, title: str, ax: Axes | None, alpha: float = 0.05) -> Axes:
    gain = _finite(table["gain_percent"])
    if "lower" not in table or table["lower"].isna().all():
        return finish(ax := _bars(table.index, gain, "+", ax), title, _GAIN, ax.get_ylabel())
    ax, places = labelled_rows(table.index, ax)
    lower, upper = _finite(table["lower"]), _finite(table["upper"])
    gain = np.where(gain > -100, gain, np.nan)
    colours = np.select([lower > 0, upper < 0], [BLUE, ORANGE], GREY).tolist()
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(places, lower, upper, colors=colours, linewidth=2)
    ax.scatter(gain, places, color=colours, zorder=3)
    _ratio_axis(ax, np.concatenate([lower, gain, upper]))
    label = f"{_GAIN}, with {100 * (1 - alpha):g}% limits\nGrey: the sample cannot tell"
    return finish(ax, title, label, ax.get_ylabel())


def plot_components(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    index = table.rename(lambda number: f"stage {number}", level=-1).index
    ax = _bars(index, _finite(table["percent"]), "", ax)
    return finish(
        ax, title, "Share of the variance, %", ax.get_ylabel().removesuffix("stage").rstrip(", ")
    )
