"""Estimates and their limits by group: as points, bars, stacked bars, lines or steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from wcwidth import width

from pydesign._arrays import Floats, Ints
from pydesign._types import Axes
from pydesign.output.plots._axes import (
    CHARACTER,
    COLOURS,
    GREY,
    PALE,
    add_legend,
    axes,
    check_rows,
    finish,
    legend_room,
    plain_numbers,
    ratio_ticks,
    rows_of,
    wrapped,
)

# Shapes differ as well as colours, so that a plot survives printing in grey.
_MARKERS = "osD^vPX*"
DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "///", "...", "xxx")
_MOST_MARKED = 40
_LEAST_WORDED = 0.07  # the share of a stacked bar that has room for its figure


class Groups(NamedTuple):
    """One way of dividing the estimates."""

    name: str
    codes: Ints  # for each estimate, its place among the labels
    labels: list[str]
    positions: Any = None  # the labels as numbers or dates, where they are such
    headings: Sequence[int] = ()  # the labels that head a block of rows, and have no estimate


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a plot draws: values and limits, placed by `along` and coloured by `hue`."""

    values: Floats
    lower: Floats
    upper: Floats
    title: str
    measure: str  # the name of the values' axis
    along: Groups
    hue: Groups | None = None

    @property
    def group_count(self) -> int:
        return 1 if self.hue is None else len(self.hue.labels)

    def each_group(self) -> Iterator[tuple[int, Ints]]:
        for group in range(self.group_count):
            own = np.ones(len(self.values), bool) if self.hue is None else self.hue.codes == group
            yield group, np.flatnonzero(own)

    def legend_room(self) -> tuple[float, float]:
        return (0, 0) if self.hue is None else legend_room(self.hue.labels, self.hue.name)


def colour(group: int) -> str:
    return COLOURS[group % len(COLOURS)]


def _marker(group: int) -> str:
    return _MARKERS[group % len(_MARKERS)]


def _draw_dodged(ax: Axes, data: Estimates, kind: str, upright: bool) -> list[Any]:
    """Draw the groups beside each other at each label. Returns the legend's handles."""
    count = data.group_count
    handles: list[Any] = []
    step = 0.8 / count if kind == "bar" else min(0.7 / count, 0.22)
    draw_limits, draw_bars = (ax.vlines, ax.bar) if upright else (ax.hlines, ax.barh)
    for group, own in data.each_group():
        places = data.along.codes[own] + step * (group - (count - 1) / 2)
        values, limits = data.values[own], (data.lower[own], data.upper[own])
        if kind == "bar":
            look: dict[str, Any] = {"color": colour(group), "edgecolor": "white", "alpha": 0.75}
            look["hatch"] = _HATCHES[group // len(COLOURS)]
            handles.append(draw_bars(places, values, step, **look))
            draw_limits(places, *limits, color="black", linewidth=1.2)
        else:
            draw_limits(places, *limits, color=colour(group), linewidth=2)
            points = (places, values) if upright else (values, places)
            handles += ax.plot(*points, _marker(group), color=colour(group))
    return handles


def _finished(ax: Axes, data: Estimates, handles: list[Any], x: str, y: str) -> Axes:
    if data.hue is not None:
        add_legend(ax, handles, data.hue.labels, data.hue.name)
    return finish(ax, data.title, x, y)


def _rows(data: Estimates, ax: Axes | None, pitch: float) -> Axes:
    ax = rows_of(data.along.labels, ax, pitch, data.legend_room())
    for place in data.along.headings:
        ax.get_yticklabels()[place].set_fontweight("bold")
    return ax


def plot_stacked(data: Estimates, ax: Axes | None, whole: float) -> Axes:
    """A bar for each label, divided among the groups. A wide piece shows its percentage."""
    from matplotlib.colors import to_rgb

    ax, handles = _rows(data, ax, pitch=0.36), []
    reached = np.zeros(len(data.along.labels))
    for group, own in data.each_group():
        rows, values = data.along.codes[own], data.values[own]
        look: dict[str, Any] = {"color": colour(group), "edgecolor": "white"}
        look["hatch"] = _HATCHES[group // len(COLOURS)]
        handles.append(ax.barh(rows, values, 0.72, reached[rows], **look))
        reached[rows] += values
        texts = [f"{100 * v / whole:.0f}%" if v >= _LEAST_WORDED * whole else "" for v in values]
        ink = "white" if np.dot(to_rgb(colour(group)), (0.3, 0.59, 0.11)) < 0.5 else "black"
        ax.bar_label(handles[-1], texts, label_type="center", color=ink, fontsize=9)
    ax.set_xlim(0, whole)
    return _finished(ax, data, handles, data.measure, data.along.name)


def plot_rows(
    data: Estimates,
    kind: str,
    ax: Axes | None,
    reference: float | None = None,
    log: bool = False,
) -> Axes:
    """Points or bars with a row for each label, which leaves long labels legible."""
    pitch = max(0.3, 0.16 * data.group_count + 0.12)
    ax = _rows(data, ax, pitch)
    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=1)
    handles = _draw_dodged(ax, data, kind, upright=False)
    if log and (data.values > 0).any():
        ax.set_xscale("log", nonpositive="mask")
        ratio_ticks(ax.xaxis)
    return _finished(ax, data, handles, data.measure, data.along.name)


def _upright_axes(data: Estimates, ax: Axes | None, is_scale: bool) -> Axes:
    """Axes with the values up the side, and a tick for each label unless those are a scale."""
    labels, (beside, height) = data.along.labels, data.legend_room()
    check_rows(0 if is_scale else len(labels))
    slots = 0 if is_scale else len(labels) * max(0.25, 0.1 * data.group_count + 0.1)
    tall = 4.2 + 0.04 * min(max(map(width, labels), default=0), 35) * (not is_scale)
    ax = axes(ax, max(tall, height), beside + max(slots - 4.5, 0.6))
    ax.grid(axis="y", color=PALE)
    plain_numbers(ax.yaxis)
    if not is_scale:
        whole = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        room = int((whole - 0.7 * beside) / max(len(labels), 1) / CHARACTER)
        fits = all(width(word) <= room for label in labels for word in label.split())
        fits = fits and all(width(label) <= 4 * room for label in labels)
        tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        texts = [wrapped(label, max(room, 1) if fits else 30) for label in labels]
        ax.set_xticks(np.arange(len(labels)), texts, parse_math=False, **({} if fits else tilt))
        ax.set_xlim(-0.6, len(labels) - 0.4)
    return ax


def plot_columns(data: Estimates, kind: str, ax: Axes | None) -> Axes:
    ax = _upright_axes(data, ax, is_scale=False)
    handles = _draw_dodged(ax, data, kind, upright=True)
    return _finished(ax, data, handles, data.along.name, data.measure)


def _scale_ticks(ax: Axes, data: Estimates) -> None:
    """Survey years and the like each get a tick, if they are few and not crowded."""
    positions = np.asarray(data.along.positions)
    if positions.dtype.kind not in "iuf":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif np.diff(np.sort(positions)).min(initial=np.inf) >= np.ptp(positions) / 10:
        ax.set_xticks(positions, data.along.labels, parse_math=False)
    else:
        plain_numbers(ax.xaxis)


def plot_lines(data: Estimates, ax: Axes | None) -> Axes:
    """A line and a band for each group, with a gap at any label that it lacks."""
    is_scale, count = data.along.positions is not None, len(data.along.labels)
    ax, handles = _upright_axes(data, ax, is_scale), []
    positions = np.asarray(data.along.positions) if is_scale else np.arange(count)
    order = np.argsort(positions, kind="stable")
    for group, own in data.each_group():
        figures = np.full((3, count), np.nan)
        figures[:, data.along.codes[own]] = data.values[own], data.lower[own], data.upper[own]
        x, (values, lower, upper) = positions[order], figures[:, order]
        marker = _marker(group) if count <= _MOST_MARKED else None
        handles += ax.plot(x, values, marker=marker, markersize=5, color=colour(group))
        ax.fill_between(x, lower, upper, color=colour(group), alpha=0.16, linewidth=0)
        known = np.r_[False, np.isfinite(lower), False]
        alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a band needs two points
        if alone.any():
            ax.vlines(x[alone], lower[alone], upper[alone], color=colour(group))
    if is_scale:
        _scale_ticks(ax, data)
    return _finished(ax, data, handles, data.along.name, data.measure)


def plot_steps(data: Estimates, ax: Axes | None, start: float = 1.0) -> Axes:
    """Survival curves, which stand at `start` until the first time."""
    ax, handles = _upright_axes(data, ax, is_scale=True), []
    for group, own in data.each_group():
        times = np.asarray(data.along.positions, dtype=float)[data.along.codes[own]]
        order = np.argsort(times, kind="stable")
        x = np.r_[min(0, times.min(initial=0)), times[order]]
        values, lower, upper = (
            np.r_[start, v[own][order]] for v in (data.values, data.lower, data.upper)
        )
        dashes = DASHES[group % len(DASHES)]
        handles += ax.step(x, values, dashes, where="post", color=colour(group))
        ax.fill_between(x, lower, upper, step="post", color=colour(group), alpha=0.16, linewidth=0)
    ax.margins(x=0.01)
    if ax.get_yscale() == "linear":
        ax.set_ylim(0, 1.02 * start)
    plain_numbers(ax.xaxis)
    return _finished(ax, data, handles, data.along.name, data.measure)
