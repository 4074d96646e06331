"""The results of `efficiency` and `components`, as pandas objects that print and plot."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pydesign._errors import format_number, warn
from pydesign.efficiency._components import Components
from pydesign.efficiency._gain import Gain
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import root
from pydesign.inference._row_labels import in_words
from pydesign.output.plots._designs import plot_components, plot_gains, plot_ranked_gains
from pydesign.output.tables._frames import number_column, word_column
from pydesign.output.tables._layout import Column
from pydesign.output.text import _gains as words
from pydesign.output.text._methods import methods_of
from pydesign.output.text._numbers import decimals_for, fixed
from pydesign.output.text._printed import Caption, PrintedFrame

_column = partial(number_column, missing="")


def printed_gain(gains: Gain | Mapping[Hashable, Gain]) -> PrintedFrame:
    return _printed_one(gains) if isinstance(gains, Gain) else _printed_ranking(gains)


def _printed_ranking(gains: Mapping[Hashable, Gain]) -> PrintedFrame:
    """The table keeps the designs in the order given, and prints them from the best."""
    one = next(iter(gains.values()))
    data, context = one.inputs.data, one.inputs.context
    designs = pd.Index(list(gains), tupleize_cols=False, name="design")
    design, estimate = np.divmod(np.arange(len(gains) * len(data)), len(data))

    def crossed(index: pd.Index) -> list[pd.Index]:
        levels = (index.get_level_values(k)[estimate] for k in range(index.nlevels))
        return [designs[design], *levels]

    parts = [
        g.table(among_several=True).assign(method=words.gain_method(g)) for g in gains.values()
    ]
    table = pd.concat(parts).set_axis(pd.MultiIndex.from_arrays(crossed(data.index)))
    order = np.lexsort((table["alternative"], estimate))
    ranked = {name: column.to_numpy()[order] for name, column in table.items()}
    verdicts = np.concatenate([words.verdict_words(gain) for gain in gains.values()])
    columns = [
        _fixed("rows", ranked["rows"], 0),
        *_errors(ranked["variance"], ranked["alternative"]),
        _percents("gain %", ranked["gain_percent"]),
        *_limits(ranked["lower"], ranked["upper"], one.alpha),
        word_column("verdict", verdicts[order].tolist()),
    ]
    by_design, *by_estimate = (level[order] for level in crossed(in_words(data)))
    warnings = words.under_labels({label: words.gain_warnings(g) for label, g in gains.items()})
    caption = Caption(
        f"{data.title}: this design, of {context.weighted_rows:,} rows, against others",
        _all_notes(data, warnings, words.ranking_notes(gains)),
        columns,
        pd.MultiIndex.from_arrays([*by_estimate, by_design]) if len(data) > 1 else by_design,
        partial(plot_ranked_gains, order=order, alpha=one.alpha),
        lambda: [methods_of(context)],
    )
    return PrintedFrame.of(table, caption)


def _printed_one(gain: Gain) -> PrintedFrame:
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


def _all_notes(data: EstimateData, warnings: list[str], notes: list[str]) -> list[str]:
    """Issue the warnings, and list them between the estimates' own notes and these."""
    for warning in warnings:
        warn(warning)
    return [*data.description.note_texts, *warnings, *notes]


def _errors(variance: np.ndarray, alternative: np.ndarray) -> list[Column]:
    se, other_se = root(variance), root(alternative)
    smaller = np.fmin(np.where(se > 0, se, np.nan), other_se)
    decimals = decimals_for(smaller, smaller / 3)
    return [_fixed("se", se, decimals), _fixed("other se", other_se, decimals)]


def _limits(lower: np.ndarray, upper: np.ndarray, alpha: float) -> list[Column]:
    if np.isnan(lower).all():
        return []
    return [_percents(f"{100 * (1 - alpha):g}% lower", lower), _percents("upper", upper)]


def _gain_columns(gain: Gain) -> list[Column]:
    percent = gain.percent
    columns = [
        _variances("variance", gain.variance),
        _variances("alternative", gain.alternative),
        *_errors(gain.variance, gain.alternative),
        _percents("gain %", percent),
        *_limits(*gain.limits, gain.alpha),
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
