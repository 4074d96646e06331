"""An Estimate as a picture: which levels of its index go along an axis, and which are colours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, check_choice, format_labels, is_number
from pydesign._types import Axes
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._row_labels import ALL
from pydesign.output.plots._areas import beside_direct
from pydesign.output.plots._grouped import (
    Estimates,
    Groups,
    plot_columns,
    plot_lines,
    plot_rows,
    plot_stacked,
    plot_steps,
)
from pydesign.output.tables._measures import level_words
from pydesign.output.tables._pivot import is_in_turn, ordered_codes
from pydesign.output.text._characters import repeats_title
from pydesign.output.text._estimates import levels_named, published_stub, shares_of, title_of
from pydesign.sample._labels import is_missing

_KINDS = ("point", "bar", "line", "stacked")


def _positions(codes: pd.Index) -> np.ndarray | None:
    """The codes as places on a scale, if they are numbers or dates."""
    if isinstance(codes, pd.PeriodIndex):
        codes = codes.to_timestamp()
    if len(codes) and all(isinstance(code, pd.Timestamp) for code in codes):
        return pd.DatetimeIndex(codes).tz_localize(None).to_numpy()
    is_scale = len(codes) and all(map(is_number, codes)) and codes.dtype != "category"
    return codes.to_numpy(dtype=float) if is_scale else None


def _groups(data: EstimateData, levels: Sequence[int]) -> Groups:
    stub, index = published_stub(data), data.index
    codes, first = ordered_codes(index, levels, stub.labels)
    labels = [", ".join(filter(None, (stub.labels[k][entry] for k in levels))) for entry in first]
    said = (stub.heads[k] for k in levels if stub.heads[k] not in ("Variable", "Category"))
    title = title_of(data, percent=False)
    name = ", ".join(head for head in said if head and not repeats_title(head, title))
    is_coded = len(levels) != 1 or data.labels.are_codes(index.get_level_values(levels[0]))
    positions = None if is_coded else _positions(index.get_level_values(levels[0])[first])
    return Groups(name, codes, labels, positions)


def _rows(data: EstimateData, levels: Sequence[int]) -> Groups:
    """The rows of a plot. After `each`, a grouping's name is a heading above its domains."""
    if not is_in_turn(data.index) or 1 not in levels:
        return _groups(data, levels)
    words, levels = published_stub(data).labels, [level for level in levels if level]
    codes, first = ordered_codes(data.index, [0, *levels], words)
    labels: list[str] = []
    places, headings, previous = [], [], None
    for entry in first:
        if (grouping := data.index[entry][0]) != previous and words[0][entry]:
            headings.append(len(labels))
            labels.append(words[0][entry])
        previous = grouping
        places.append(len(labels))
        labels.append(", ".join(words[level][entry] for level in levels))
    return Groups("", np.array(places)[codes], labels, headings=headings)


def _stacked(data: EstimateData, ax: Axes | None, percent: bool) -> Axes:
    *outer, last = range(data.index.nlevels)
    is_margin = data.index.get_level_values(last).isin([ALL]) & np.isclose(data.values, 1)
    data = data.take(np.flatnonzero(np.isfinite(data.values) & ~is_margin))
    bars, shares = _rows(data, outer), shares_of(data)
    totals = np.bincount(bars.codes, data.values)[bars.codes]
    if shares is None or not len(data) or not np.allclose(totals, 1):
        raise SurveyError(
            "kind='stacked' is for shares that add up to 1 over their last level, as those of "
            "proportion or crosstab(normalize='index') do. For others, use kind='bar'. To draw "
            "percentages, pass percent=True."
        )
    whole = 100 if percent else 1
    values, measure = whole * data.values, "Percent" if percent else "Share"
    title = title_of(data, percent)
    drawn = Estimates(values, values, values, title, measure, bars, _groups(data, [last]))
    return plot_stacked(drawn, ax, whole)


def _roles(data: EstimateData, x: object, hue: object, kind: str) -> tuple[list[int], list[int]]:
    """The levels along the axis, and those that are colours. Every level that varies is one."""
    index = data.index
    along = [] if x is None else levels_named(data, "x", x)
    colours = [] if hue is None else levels_named(data, "hue", hue)
    if set(along) & set(colours):
        raise SurveyError(f"x and hue must be different levels, from {format_labels(index.names)}.")
    free = [level for level in range(index.nlevels) if level not in along + colours]
    varying = [k for k in free if index.get_level_values(k).nunique(dropna=False) > 1]
    if along:
        return along, colours + varying
    if not free:
        return colours, colours
    if kind in ("line", "step"):
        line = free[-1] if kind == "step" or not varying else varying[0]
        return [line], colours + [level for level in varying if level != line]
    return varying or free[-1:], colours


def _on_the_line(data: EstimateData, level: int) -> EstimateData:
    """The estimates without the margin and the missing values, which lie nowhere on a line."""
    codes = data.index.get_level_values(level)
    on_it = [not is_missing(code) and code != ALL for code in codes]
    return data if all(on_it) else data.take(np.flatnonzero(on_it))


def draw(
    data: EstimateData,
    ax: Axes | None,
    alpha: float,
    x: object,
    hue: object,
    kind: str | None,
    percent: bool,
) -> Axes:
    is_survival = data.description.survival and "time" in data.index.names
    if kind is not None:
        check_choice("kind", kind, _KINDS)
    if kind == "stacked":
        if x is not None or hue is not None:
            raise SurveyError("kind='stacked' divides bars by the last level. Leave out x and hue.")
        return _stacked(data, ax, percent)
    is_curve = is_survival and kind in (None, "line") and x in (None, "time")
    kind = "step" if is_curve else kind or "point"
    along, colours = _roles(data, x, hue, kind)
    if kind in ("line", "step") and len(along) == 1:
        data = _on_the_line(data, along[0])
    if not len(data):
        raise SurveyError("There are no estimates to draw. Widen the domain or the selection.")
    scale, (lower, upper) = 100 if percent else 1, data.limits(alpha)
    measure = "Percent" if percent else "Survival" if is_survival else "Estimate"
    drawn = Estimates(
        values=scale * data.values,
        lower=scale * lower,
        upper=scale * upper,
        title=title_of(data, percent),
        measure=f"{measure}, with its {level_words(alpha)} confidence interval",
        along=(_rows if x is None and kind in ("point", "bar") else _groups)(data, along),
        hue=_groups(data, colours) if colours else None,
    )
    drawn = beside_direct(drawn, data, alpha, scale)
    if kind == "line":
        return plot_lines(drawn, ax)
    if kind == "step":
        return plot_steps(drawn, ax, start=scale)
    if x is not None:
        return plot_columns(drawn, kind, ax)
    return plot_rows(drawn, kind, ax)
