"""Pictures of designs: their gains, where their variance lies, and their errors side by side.

In a comparison without domains a design is a bar. With domains, a few designs are bars side by side
in each domain. Many designs or many domains would be illegible so, and then each design is a row of
points, one for each domain, at its error relative to the first design's.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, format_number
from pydesign._types import Axes
from pydesign.output.plots._axes import BLUE, GREY, ORANGE, add_legend, finish, labelled_rows

# ----- `efficiency` and `components`

_VERDICTS = {BLUE: "Blue: a gain", ORANGE: "Orange: a loss", GREY: "Grey: the sample cannot tell"}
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
    key = ". ".join(words for colour, words in _VERDICTS.items() if colour in colours)
    label = f"{_GAIN}, with {100 * (1 - alpha):g}% limits\n{key}"
    return finish(ax, title, label, ax.get_ylabel())


def plot_ranked_gains(
    table: pd.DataFrame, title: str, ax: Axes | None, order: Ints, alpha: float
) -> Axes:
    """`order` ranks the table's rows. Its index is in that order already."""
    return plot_gains(table.iloc[order].set_axis(table.index), title, ax, alpha)


def plot_components(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    index = table.rename(lambda number: f"stage {number}", level=-1).index
    index = index.set_names([*index.names[:-1], None])  # the labels say "stage" themselves
    ax = _bars(index, _finite(table["percent"]), "", ax)
    return finish(ax, title, "Share of the variance, %", ax.get_ylabel())


# ----- `compare`

_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # Okabe and Ito's
_MOST_BARS = 120
_WIDEST_LINEAR = 10  # a larger relative error would squeeze all the others against the axis
_ERROR_LABEL = "Root mean squared error (shorter is better)"


def plot_comparison(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    table = table[table["mse"].notna()]
    if table.empty:
        raise SurveyError("No design has an error to draw. See the notes under the table.")
    if table.index.nlevels == 1:
        return _bar_for_each_design(table, title, ax)
    if table.index.get_level_values(0).nunique() <= len(_COLOURS) and len(table) <= _MOST_BARS:
        return _bars_in_each_domain(table, title, ax)
    return _points_for_each_design(table, title, ax)


def _bar_for_each_design(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    axes, places = labelled_rows(table.index, ax, 0.26)
    error = np.sqrt(table["mse"].to_numpy())
    exact = (table["method"] == "exact").to_numpy()
    for which, colour, name in ((exact, BLUE, "exact"), (~exact, ORANGE, "series or simulated")):
        if which.any():
            axes.barh(places[which], error[which], 0.7, color=colour, label=name)
    ends = _draw_simulation_error(axes, table, places)
    for place, value, end in zip(places, error, ends, strict=True):
        axes.annotate(
            format_number(value),
            (end, place),
            (3, 0),
            textcoords="offset points",
            va="center",
            size=8,
        )
    axes.margins(x=0.12)
    if not exact.all():
        axes.legend(frameon=False, loc="best")
    return finish(axes, title, _axis_label(table))


def _bars_in_each_domain(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    design, designs = table.index.get_level_values(0).factorize()
    domain, domains = _domains(table)
    axes, _ = labelled_rows(domains, ax, 0.14 * (len(designs) + 1))
    thickness = 0.8 / len(designs)
    places = domain + thickness * (design - (len(designs) - 1) / 2)
    error = np.sqrt(table["mse"].to_numpy())
    bars = [
        axes.barh(places[design == number], error[design == number], thickness, color=colour)
        for number, colour in enumerate(_COLOURS[: len(designs)])
    ]
    _draw_simulation_error(axes, table, places)
    axes.set_ylim(len(domains) - 0.4, -0.6)
    add_legend(axes, bars, [str(name) for name in designs], "")
    return finish(axes, title, _axis_label(table), axes.get_ylabel())


def _points_for_each_design(table: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    design, designs = table.index.get_level_values(0).factorize()
    axes, _ = labelled_rows(pd.Index(designs), ax, 0.26)
    with np.errstate(divide="ignore"):
        relative = np.sqrt(100 / table["efficiency"].to_numpy())
    axes.axvline(1, color=GREY, linewidth=1)
    axes.plot(relative, design, "o", color=BLUE, alpha=0.45, markeredgewidth=0)
    finite = relative[np.isfinite(relative)]
    if finite.max(initial=0) > _WIDEST_LINEAR:
        # Linear up to 1, so that a design without error still has a place.
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:,g}")
    axes.set_xlim(left=0)
    label = "Root mean squared error over the first design's, in each domain (less is better)"
    return finish(axes, title, label)


def _domains(table: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    """Each row's domain as a number, and the domains."""
    assert isinstance(table.index, pd.MultiIndex)
    of_row = table.index.droplevel(0)
    domains = of_row.unique()
    return domains.get_indexer(of_row), domains


def _draw_simulation_error(axes: Axes, table: pd.DataFrame, places: np.ndarray) -> np.ndarray:
    """Draw lines for the mse ± twice its Monte Carlo error, and return where the rows end."""
    mse = table["mse"].to_numpy()
    if "mc_error" not in table:
        return np.sqrt(mse)
    reach = 2 * table["mc_error"].fillna(0).to_numpy()
    low = np.sqrt(np.maximum(mse - reach, 0))
    high = np.sqrt(mse + reach)
    simulated = reach > 0
    axes.hlines(places[simulated], low[simulated], high[simulated], color="black", linewidth=1)
    return high


def _axis_label(table: pd.DataFrame) -> str:
    if "mc_error" in table:
        return f"{_ERROR_LABEL}\nLines span twice the Monte Carlo error on each side"
    return _ERROR_LABEL
