"""An Estimate as a table: to publish, with the measures that were asked for, or to print."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError, check_choice
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import SYMMETRIC, Limits, root
from pydesign.inference._row_labels import in_words
from pydesign.inference._widening import Widened
from pydesign.models.survival._curves import numbers_at_risk
from pydesign.output.tables import _measures, _reliability
from pydesign.output.tables._frames import layout_of, number_column, word_column
from pydesign.output.tables._layout import Column, Field, Layout, Row
from pydesign.output.tables._measures import (
    error_field,
    interval_column,
    marked,
    number_field,
    pvalue_field,
)
from pydesign.output.tables._pivot import is_in_turn, pivoted, under_headings
from pydesign.output.tables._reliability import JudgedShares, Verdicts
from pydesign.output.text import _estimates
from pydesign.output.text._conditions import column_words
from pydesign.output.text._numbers import decimals_for, fixed

MEASURES = (
    "estimate",
    "se",
    "ci",
    "moe",
    "cv",
    "deff",
    "deft",
    "n",
    "cases",
    "pvalue",
    "holm",
    "at_risk",
)
_COUNTS = ("n", "cases", "at_risk")
_SUPPRESSED, _TO_REVIEW = "*", "†"


class TableOptions(NamedTuple):
    """How the estimates are to be shown."""

    measures: Sequence[str]
    digits: int | None = None
    percent: bool = False
    alpha: float = 0.05
    head: str = "Estimate"


def _unit(data: EstimateData, shares: Floats) -> int:
    """100 if the estimates are these shares in percent, and otherwise 1."""
    return 1 if np.allclose(data.values, shares, equal_nan=True) else 100


def nchs_shares(data: EstimateData) -> JudgedShares:
    shares = _estimates.shares_of(data)
    if shares is None:
        raise SurveyError(
            "The NCHS standards are for a proportion, a share in a crosstab, or the mean of a 0/1 "
            "variable, from one sample. For other estimates, use limits of your own, as in "
            "table(suppress={'n': 30, 'cv': 0.3})."
        )
    return JudgedShares(shares, data.se / _unit(data, shares), data.df, data.n, data.exact)


def published_se(data: EstimateData) -> Floats:
    """The standard errors, with NaN for one of 0 unless the estimate has no sampling error."""
    return np.where((data.se > 0) | data.exact, data.se, np.nan)


class _Rule(NamedTuple):
    """What a rule of suppression makes of some estimates."""

    verdicts: Verdicts
    words: str  # why a figure is suppressed
    limits: Callable[[float], Limits]  # the interval to show, for an alpha
    interval_notes: Sequence[str] = ()
    flags: Sequence[str] = ()


def _nchs_rule(data: EstimateData) -> _Rule:
    """The NCHS standards, under which the table shows the interval that was judged."""
    shares = nchs_shares(data)
    unit = _unit(data, shares.p)

    def limits(alpha: float) -> Limits:
        lower, upper = shares.limits(alpha)
        return unit * lower, unit * upper

    suppressed, to_review = shares.verdicts()
    verdicts = Verdicts(suppressed & ~np.isnan(data.values), to_review)
    words = _reliability.NCHS_SUPPRESSED
    return _Rule(verdicts, words, limits, [_reliability.NCHS_INTERVAL], verdicts.flags)


def _limited_measure(data: EstimateData, name: str) -> Floats:
    """The measure that a limit applies to. A function of estimates has its smallest part's."""
    if name == "cv":
        return divide(published_se(data), np.abs(data.values), np.nan)
    measure = getattr(data, {"n": "least_n", "cases": "cases", "df": "least_df"}[name])
    if name in _COUNTS and len(data) and np.isnan(measure).all():
        raise SurveyError(
            f"These estimates have no known {name!r}, as published figures have none. Suppress "
            "them by 'cv'."
        )
    return measure


def _rule(data: EstimateData, suppress: object) -> _Rule:
    if isinstance(suppress, str):
        check_choice("suppress", suppress, ["nchs"])
        return _nchs_rule(data)
    beyond = none = np.zeros(len(data), dtype=bool)
    words = ""
    if suppress is not None:
        limits = _reliability.checked_limits(suppress)
        measures = {name: _limited_measure(data, name) for name in limits}
        beyond = _reliability.beyond_limits(limits, measures) & ~np.isnan(data.values)
        has_parts = data.sole_sample is None or data.sole_sample.origin is None
        words = _reliability.limits_words(limits, has_parts)
    return _Rule(Verdicts(beyond, none), words, data.limits)


def _variables(index: pd.Index) -> Ints:
    """A code for each estimate's variable or term, since those may be in different units."""
    names = [name for name in ("variable", "term") if list(index.names).count(name) == 1]
    return pd.factorize(index.get_level_values(names[0]))[0] if names else np.zeros(len(index), int)


def _decimals(data: EstimateData, values: Floats, se: Floats, options: TableOptions) -> Ints | int:
    if options.digits is not None:
        return options.digits
    usual = _measures.decimals_by_group(values, se, _variables(data.index), options.percent)
    # However large a ratio's error is, its lower limit must show on which side of 1 it lies.
    return np.maximum(usual, 2) if data.is_exponential and not options.percent else usual


def _holm(data: EstimateData) -> Floats:
    """Holm's adjusted p-values. The j-th least of k is the greatest (k − i + 1) p_i for i ≤ j.

    A family is the contrasts that share their other labels; without contrasts, all the estimates.
    """
    names = list(data.index.names)
    others = [k for k, name in enumerate(names) if name != "contrast" and "contrast" in names]
    pvalues = pd.Series(data.pvalue).dropna().sort_values(kind="stable")
    codes = [pd.factorize(data.index.get_level_values(k))[0][pvalues.index] for k in others]
    families = [np.zeros(len(pvalues)), *codes]
    larger = pvalues.groupby(families).cumcount(ascending=False)
    adjusted = (pvalues * (larger + 1)).groupby(families).cummax().clip(upper=1)
    return np.asarray(adjusted.reindex(range(len(data))), dtype=float)


def _measure_columns(data: EstimateData, options: TableOptions, rule: _Rule) -> list[Column]:
    """A column for each measure. Suppressed estimates go first, so not even rounding shows them."""
    shown = np.where(rule.verdicts.suppressed, np.nan, 1.0)
    scale = shown * (100 if options.percent else 1)
    values, se = scale * data.values, scale * published_se(data)
    decimals = _decimals(data, values, se, options)

    def deff() -> Floats:
        return np.where(np.isnan(se), np.nan, data.deff)

    def moe() -> Floats:
        return scale * data.margins_of_error(options.alpha)

    fields = {
        "estimate": lambda: number_field("estimate", options.head, values, decimals),
        "se": lambda: error_field("se", "SE", se, decimals),
        "moe": lambda: error_field(
            "moe", f"{_measures.level_words(options.alpha)} MOE", moe(), decimals
        ),
        "cv": lambda: number_field("cv", "CV", divide(se, np.abs(values), np.nan), 3),
        "deff": lambda: number_field("deff", "DEFF", deff(), 2),
        "deft": lambda: number_field("deft", "DEFT", root(deff()), 2),
        "n": lambda: number_field("n", "n", np.rint(data.n)),
        "cases": lambda: number_field("cases", "Cases", np.rint(data.cases)),
        "at_risk": lambda: number_field("at_risk", "At risk", numbers_at_risk(data)),
        "pvalue": lambda: pvalue_field(shown * data.pvalue),
        "holm": lambda: replace(pvalue_field(shown * _holm(data)), name="holm", head="Holm p"),
    }

    def column(measure: str) -> Column:
        if measure != "ci":
            return Column.of(fields[measure]())
        lower, upper = rule.limits(options.alpha)
        return interval_column(scale * lower, scale * upper, decimals, options.alpha)

    return [column(measure) for measure in options.measures]


def _with_marks(
    columns: list[Column], measures: Sequence[str], rule: _Rule
) -> tuple[list[Column], list[str]]:
    """The columns with their symbols and flags, and the legend for the symbols that occur."""
    figured = [place for place, measure in enumerate(measures) if measure not in _COUNTS]
    if not figured:
        return columns, []
    suppressed, to_review = rule.verdicts
    for place in figured:
        columns[place] = marked(columns[place], suppressed, _SUPPRESSED)
    first = measures.index("estimate") if "estimate" in measures else figured[0]
    columns[first] = marked(columns[first], to_review, _TO_REVIEW + "{}")
    if any(rule.flags):
        columns[-1] = replace(columns[-1], flags=Field.of_words("Flag", rule.flags))
    legend = [f"{_SUPPRESSED} {rule.words}"] * bool(suppressed.any())
    return columns, legend + [f"{_TO_REVIEW} {_reliability.NCHS_REVIEW}"] * bool(to_review.any())


def _with_widening(
    columns: list[Column], measures: Sequence[str], data: EstimateData, rule: _Rule
) -> tuple[list[Column], list[str]]:
    """The columns with a mark on widened limits, or else on their p-values, and its legend."""
    own = [m for m in ("ci", "pvalue", "holm") if m in measures]
    own = [
        m for m in own if m != "ci" or not rule.interval_notes
    ]  # a rule's limits are not widened
    if not own:
        return columns, []
    widened = Widened(*(cause & ~rule.verdicts.suppressed for cause in data.widened))
    place = measures.index(own[0])
    columns[place] = _measures.marked_widened(columns[place], widened)
    return columns, _measures.widened_legend(widened, own != ["ci"], with_limits="ci" in own)


def _null_legend(data: EstimateData, options: TableOptions) -> list[str]:
    """What each p-value is against, which a reader cannot tell from the figures."""
    if {"pvalue", "holm"}.isdisjoint(options.measures):
        return []
    nulls = np.unique(data.null[~np.isnan(data.values)]) * (100 if options.percent else 1)
    if not nulls.any():
        return ["Each p-value tests that the estimate is 0."]
    if len(nulls) == 1:
        return [f"Each p-value tests that the ratio is {nulls[0]:.6g}."]
    return ["Each p-value tests that a ratio's two sides are equal, or that another estimate is 0."]


def _without_lone_variable(layout: Layout, data: EstimateData, across: Sequence[int]) -> Layout:
    """The table without its column of variables, if there is only one and the title names it."""
    levels = [name for level, name in enumerate(data.index.names) if level not in across]
    if "variable" not in levels or len(levels) == 1:
        return layout
    place = levels.index("variable")
    named = {row.labels[place] for row in layout.rows}
    in_title = (column_words(name, data.labels) for name in data.description.title.columns)
    if len(named) != 1 or named.isdisjoint(in_title):
        return layout
    rows = [Row(row.labels[:place] + row.labels[place + 1 :]) for row in layout.rows]
    return replace(layout, stub=layout.stub[:place] + layout.stub[place + 1 :], rows=rows)


def _under_label(column: Column) -> Column:
    """A group's only column, headed by the group's label in place of the measure's."""
    *spanners, label = column.spanners
    return replace(
        column,
        head=label,
        fields=tuple(replace(field, head=label) for field in column.fields),
        spanners=tuple(spanners),
        flags=column.flags and replace(column.flags, head=f"{label}: {column.flags.head}"),
    )


def estimate_layout(
    data: EstimateData,
    options: TableOptions,
    across: Sequence[int] = (),
    suppress: str | Mapping[str, float] | None = None,
) -> Layout:
    rule = _rule(data, suppress)
    if is_in_turn(data.index) and {0, 1} & set(across):  # the two levels move together
        across = list(dict.fromkeys([0, 1, *across]))
    options = options._replace(head="%" if across else "Percent") if options.percent else options
    columns, marks = _with_marks(_measure_columns(data, options, rule), options.measures, rule)
    # A caution about a hidden figure, such as that it is 0, would give it away.
    visible = data.take(np.flatnonzero(~rule.verdicts.suppressed)) if marks else data
    columns, widening = _with_widening(columns, options.measures, data, rule)
    with_limits = "ci" in options.measures
    cautions = _estimates.published_cautions(visible, with_limits)
    cautions += rule.interval_notes if with_limits else []
    stub = _estimates.published_stub(data)
    layout = Layout(
        title=_estimates.title_of(data, options.percent),
        stub=tuple(stub.heads),
        rows=[Row(labels) for labels in zip(*stub.labels, strict=True)],
        index=data.index,
        columns=columns,
        legend=(
            *_measures.abbreviations(options.measures),
            *_null_legend(data, options),
            *marks,
            *widening,
            *_measures.missing_legend(columns),
        ),
        notes=(*_estimates.published_notes(data), *cautions),
    )
    if across and len(data):
        layout = pivoted(layout, across)
        if list(options.measures) == ["estimate"]:
            legend = (*["Figures are percentages."] * options.percent, *layout.legend)
            layout = replace(layout, columns=list(map(_under_label, layout.columns)), legend=legend)
    layout = _without_lone_variable(layout, data, across)
    return under_headings(layout) if is_in_turn(data.index) and 0 not in across else layout


def reported_layout(data: EstimateData) -> Layout:
    """The table that a report shows of an Estimate."""
    if data.description.two_way:
        return estimate_layout(data, TableOptions(["estimate", "se"]), [data.index.nlevels - 1])
    counts = ["n"] * bool(np.isfinite(data.n).any())
    return estimate_layout(data, TableOptions(["estimate", "se", "ci", *counts]))


def printed_layout(data: EstimateData) -> Layout:
    """The table that a terminal or a notebook shows, rounded to suit the standard errors."""
    decimals = decimals_for(data.values, data.se)
    lower, upper = data.limits(0.05)
    measures = {"estimate": data.values, "se": data.se, "95% lower": lower, "upper": upper}
    texts = {head: list(map(fixed, values, decimals)) for head, values in measures.items()}
    if data.description.two_way:
        return _two_way(data, list(map("{} ({})".format, texts["estimate"], texts["se"])))
    columns = [number_column(head, values, texts[head]) for head, values in measures.items()]
    if widening := _measures.widened_legend(data.widened):
        columns.append(word_column("", np.where(data.widened.any, _measures.WIDENED, "").tolist()))
    columns.append(number_column("df", data.df))
    if (fmi := data.uncertainty.fmi) is not None:
        columns.append(number_column("fmi", fmi, [fixed(share, 2) for share in fmi]))
    columns += [number_column(head, n) for head, n in data.counts.items() if head == "n" or n.any()]
    notes = [*data.description.note_texts, *_estimates.cautions(data), *widening, data.method]
    if (intervals := data.interval_words) != SYMMETRIC.description:
        notes.append(f"Intervals: {intervals}.")
    return layout_of(data.title, in_words(data), columns, notes)


def _two_way(data: EstimateData, cells: list[str]) -> Layout:
    """A printed table of these cells, with the last level of the index across."""
    index, count = in_words(data), data.index.get_level_values(-1).nunique(dropna=False)
    assert isinstance(index, pd.MultiIndex)
    across = index.get_level_values(-1)[:count]
    heads = [f"{across.name} = {label}" if k == 0 else str(label) for k, label in enumerate(across)]
    columns = [
        number_column(head, data.values[k::count], cells[k::count]) for k, head in enumerate(heads)
    ]
    notes = ["Standard errors are in brackets.", *data.description.note_texts]
    notes += [*_estimates.cautions(data, with_limits=False), data.method]
    return layout_of(data.title, index.droplevel(-1)[:: max(count, 1)], columns, notes)
