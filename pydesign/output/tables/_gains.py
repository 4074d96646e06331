"""The results of `efficiency`, `components` and `plan`, as pandas objects that print and plot."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pydesign._errors import format_number, warn
from pydesign.efficiency._components import Components
from pydesign.efficiency._gain import Gain
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import root
from pydesign.inference._row_labels import in_words
from pydesign.output.plots._designs import plot_components, plot_gains
from pydesign.output.tables._frames import number_column
from pydesign.output.tables._layout import Column
from pydesign.output.text import _gains as words
from pydesign.output.text._methods import methods_of
from pydesign.output.text._numbers import decimals_for, fixed
from pydesign.output.text._printed import Caption, PrintedFrame, PrintedSeries
from pydesign.planning._next_sample import Plan

_column = partial(number_column, missing="")


def printed_gain(gain: Gain) -> PrintedFrame:
    data, method, table = gain.inputs.data, words.gain_method(gain), gain.table()
    notes = [*words.gain_notes(gain), f"Method: {method}."]
    caption = Caption(
        f"{data.title}: {words.gain_heading(gain)}",
        _all_notes(data, words.gain_warnings(gain), notes),
        _gain_columns(gain),
        in_words(data),
        partial(plot_gains, alpha=gain.alpha),
        lambda: [methods_of(gain.inputs.context)],
    )
    return PrintedFrame.of(table.assign(method=method), caption)


def printed_components(components: Components) -> PrintedFrame:
    data, table = components.inputs.data, components.table()
    columns = [_variances("variance", table["variance"]), _fixed("percent", table["percent"], 1)]
    if table["icc"].notna().any():
        columns.append(_fixed("icc", table["icc"], 4))
    caption = Caption(
        f"{data.title}: the variance by stage",
        _all_notes(data, words.component_warnings(components), words.component_notes(components)),
        columns,
        components.by_stage(in_words(data)),
        plot_components,
        lambda: [methods_of(components.inputs.context)],
    )
    methods = words.stage_methods(components) * len(data)
    return PrintedFrame.of(table.assign(method=methods), caption)


def printed_plan(plan: Plan) -> PrintedSeries:
    if plan.has_negative_between:
        warn(words.NEGATIVE_BETWEEN)
    values = plan.series()
    columns = [
        _column(
            str(name), [x], [format_number(x) if name == "se" else fixed(x, 1).removesuffix(".0")]
        )
        for name, x in values.items()
        if name != "cost" or plan.costs is not None
    ]
    title = f"{plan.inputs.data.title}: a plan for the next sample"
    return PrintedSeries.of(values, Caption(title, words.plan_notes(plan), columns))


def _all_notes(data: EstimateData, warnings: list[str], notes: list[str]) -> list[str]:
    """Issue the warnings, and list them between the estimates' own notes and these."""
    for warning in warnings:
        warn(warning)
    return [*data.description.note_texts, *warnings, *notes]


def _gain_columns(gain: Gain) -> list[Column]:
    se, other_se = root(gain.variance), root(gain.alternative)
    smaller = np.fmin(np.where(se > 0, se, np.nan), other_se)
    decimals = decimals_for(smaller, smaller / 3)
    percent, (lower, upper) = gain.percent, gain.limits
    columns = [
        _variances("variance", gain.variance),
        _variances("alternative", gain.alternative),
        _fixed("se", se, decimals),
        _fixed("other se", other_se, decimals),
        _percents("gain %", percent),
    ]
    if not np.isnan(lower).all():
        columns += [
            _percents(f"{100 * (1 - gain.alpha):g}% lower", lower),
            _percents("upper", upper),
        ]
    if (np.abs(allocation := gain.allocation) > 0).any():
        columns.append(_percents("by strata", percent - allocation))
        columns.append(_percents("by allocation", allocation))
    is_all, size = np.isinf(gain.needed), gain.needed
    texts = ["" if np.isnan(n) else "all" if np.isinf(n) else fixed(n, 0) for n in size]
    size = np.where(is_all, np.nan, size)  # so that a spreadsheet shows the word
    return [*columns, number_column("n", size, texts, flush_left=bool(is_all.any()))]


def _variances(head: str, values: ArrayLike) -> Column:
    return _column(head, values, list(map(format_number, np.asarray(values))))


def _fixed(head: str, values: ArrayLike, decimals: ArrayLike) -> Column:
    return _column(head, values, list(map(fixed, *np.broadcast_arrays(values, decimals))))


def _percents(head: str, values: np.ndarray) -> Column:
    texts = [f"{x:.1e}" if abs(x) >= 1e9 else fixed(x, 1 * (abs(x) < 1000)) for x in values]
    return _column(head, values, texts)
