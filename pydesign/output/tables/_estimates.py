"""An Estimate as a table to publish."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError, check_choice
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import Limits, margin, root
from pydesign.inference._row_labels import stub_of
from pydesign.output.tables import _measures, _reliability
from pydesign.output.tables._layout import Column, Field, Layout, Row
from pydesign.output.tables._measures import (
    error_field,
    interval_column,
    marked,
    number_field,
    pvalue_field,
)
from pydesign.output.tables._pivot import pivoted
from pydesign.output.tables._reliability import JudgedShares, Verdicts
from pydesign.output.text import _estimates

MEASURES = ("estimate", "se", "ci", "moe", "cv", "deff", "deft", "n", "cases", "pvalue")
_COUNTS = ("n", "cases")
_SUPPRESSED, _TO_REVIEW = "*", "†"


class TableOptions(NamedTuple):
    """How the figures are to be shown."""

    measures: Sequence[str]
    digits: int | None = None
    percent: bool = False
    alpha: float = 0.05
    head: str = "Estimate"


def nchs_shares(figures: EstimateData) -> JudgedShares:
    shares = _estimates.shares_of(figures)
    if shares is None:
        raise SurveyError(
            "The NCHS standards are for a proportion, a share in a crosstab, or the mean of a 0/1 "
            "variable, from one sample. For other estimates, use limits of your own, as in "
            "table(suppress={'n': 30, 'cv': 0.3})."
        )
    variances = figures.look_up(lambda statistic: statistic.variances)
    assert variances is not None
    return JudgedShares(shares, root(variances), figures.df, figures.n, figures.exact)


def published_se(figures: EstimateData) -> Floats:
    """An error of 0 says nothing, and is NaN here, unless the figure has no sampling error."""
    return np.where((figures.se > 0) | figures.exact, figures.se, np.nan)


class _Rule(NamedTuple):
    """What a rule of suppression makes of some figures."""

    verdicts: Verdicts
    words: str  # why a figure is suppressed
    limits: Callable[[float], Limits]  # the interval to show, for an alpha
    interval_words: str
    flags: Sequence[str] = ()


def _nchs_rule(figures: EstimateData) -> _Rule:
    """The table shows the interval that was judged."""
    shares = nchs_shares(figures)
    unit = 1 if np.allclose(figures.values, shares.p, equal_nan=True) else 100

    def limits(alpha: float) -> Limits:
        lower, upper = shares.limits(alpha)
        return unit * lower, unit * upper

    suppressed, to_review = shares.verdicts()
    verdicts = Verdicts(suppressed & ~np.isnan(figures.values), to_review)
    words = _reliability.NCHS_SUPPRESSED
    return _Rule(verdicts, words, limits, _reliability.NCHS_INTERVAL, verdicts.flags)


def _limited_measure(figures: EstimateData, name: str) -> Floats:
    """A function of several estimates has the counts and the freedom of its smallest part."""
    if name == "cv":
        return divide(published_se(figures), np.abs(figures.values), np.nan)
    measure = getattr(figures, {"n": "least_n", "cases": "cases", "df": "least_df"}[name])
    if name in _COUNTS and len(figures) and np.isnan(measure).all():
        raise SurveyError(
            f"These estimates have no known {name!r}, as published figures have none. Suppress "
            "them by 'cv'."
        )
    return measure


def _rule(figures: EstimateData, suppress: object) -> _Rule:
    if isinstance(suppress, str):
        check_choice("suppress", suppress, ["nchs"])
        return _nchs_rule(figures)
    beyond = none = np.zeros(len(figures), dtype=bool)
    words = ""
    if suppress is not None:
        limits = _reliability.checked_limits(suppress)
        measures = {name: _limited_measure(figures, name) for name in limits}
        beyond = _reliability.beyond_limits(limits, measures) & ~np.isnan(figures.values)
        has_parts = figures.sole_sample is None or figures.sole_sample.origin is None
        words = _reliability.limits_words(limits, has_parts)
    return _Rule(Verdicts(beyond, none), words, figures.limits, figures.interval_words)


def _variables(index: pd.Index) -> Ints:
    """Figures of different variables or terms may be in different units."""
    names = [name for name in ("variable", "term") if list(index.names).count(name) == 1]
    return pd.factorize(index.get_level_values(names[0]))[0] if names else np.zeros(len(index), int)


def _decimals(figures: EstimateData, values: Floats, se: Floats, look: TableOptions) -> Ints | int:
    if look.digits is not None:
        return look.digits
    usual = _measures.decimals_by_group(values, se, _variables(figures.index), look.percent)
    # However large a ratio's error is, its lower limit must show on which side of 1 it lies.
    return np.maximum(usual, 2) if figures.is_exponential and not look.percent else usual


def _measure_columns(figures: EstimateData, look: TableOptions, rule: _Rule) -> list[Column]:
    """Hidden figures are dropped before anything else, so that not even the rounding shows them."""
    shown = np.where(rule.verdicts.suppressed, np.nan, 1.0)
    scale = shown * (100 if look.percent else 1)
    values, se = scale * figures.values, scale * published_se(figures)
    decimals = _decimals(figures, values, se, look)

    def deff() -> Floats:
        found = figures.look_up(lambda statistic: statistic.deff)
        return np.where(np.isnan(se), np.nan, np.nan if found is None else found)

    def moe() -> Floats:
        half = margin(np.where(se > 0, se, np.nan), figures.df, look.alpha)
        return np.where(figures.exact, 0 * values, half)

    fields = {
        "estimate": lambda: number_field("estimate", look.head, values, decimals),
        "se": lambda: error_field("se", "SE", se, decimals),
        "moe": lambda: error_field(
            "moe", f"{_measures.level_words(look.alpha)} MOE", moe(), decimals
        ),
        "cv": lambda: number_field("cv", "CV", divide(se, np.abs(values), np.nan), 3),
        "deff": lambda: number_field("deff", "DEFF", deff(), 2),
        "deft": lambda: number_field("deft", "DEFT", root(deff()), 2),
        "n": lambda: number_field("n", "n", np.rint(figures.n)),
        "cases": lambda: number_field("cases", "Cases", np.rint(figures.cases)),
        "pvalue": lambda: pvalue_field(shown * figures.pvalue),
    }

    def column(measure: str) -> Column:
        if measure != "ci":
            return Column.of(fields[measure]())
        lower, upper = rule.limits(look.alpha)
        return interval_column(scale * lower, scale * upper, decimals, look.alpha)

    return [column(measure) for measure in look.measures]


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


def _null_legend(figures: EstimateData, look: TableOptions) -> list[str]:
    """What each p-value is against, which a reader cannot tell from the figures."""
    if "pvalue" not in look.measures:
        return []
    nulls = np.unique(figures.null[~np.isnan(figures.values)]) * (100 if look.percent else 1)
    if not nulls.any():
        return ["Each p-value tests that the estimate is 0."]
    if len(nulls) == 1:
        return [f"Each p-value tests that the ratio is {nulls[0]:.6g}."]
    return ["Each p-value tests that a ratio's two sides are equal, or that another estimate is 0."]


def _without_lone_variable(layout: Layout) -> Layout:
    """The title names the only variable, so the stub need not."""
    if "Variable" not in layout.stub or len(layout.stub) == 1:
        return layout
    place = layout.stub.index("Variable")
    named = {row.labels[place] for row in layout.rows}
    if len(named) != 1 or named.pop() not in layout.title:
        return layout
    rows = [Row(row.labels[:place] + row.labels[place + 1 :]) for row in layout.rows]
    return replace(layout, stub=layout.stub[:place] + layout.stub[place + 1 :], rows=rows)


def estimate_layout(
    figures: EstimateData,
    look: TableOptions,
    across: Sequence[int] = (),
    suppress: str | Mapping[str, float] | None = None,
) -> Layout:
    rule = _rule(figures, suppress)
    look = look._replace(head="Percent") if look.percent else look
    columns, marks = _with_marks(_measure_columns(figures, look, rule), look.measures, rule)
    # A caution about a hidden figure, such as that it is 0, would give it away.
    visible = figures.take(np.flatnonzero(~rule.verdicts.suppressed)) if marks else figures
    cautions = _estimates.cautions(visible, with_limits="ci" in look.measures)
    method = figures.method + f" Intervals: {rule.interval_words}." * ("ci" in look.measures)
    stub = stub_of(figures)
    layout = Layout(
        title=_estimates.title_of(figures, look.percent),
        stub=tuple(_estimates.published_heads(figures, stub)),
        rows=[Row(labels) for labels in zip(*stub.labels, strict=True)],
        index=figures.index,
        columns=columns,
        legend=(
            *_measures.abbreviations(look.measures),
            *_null_legend(figures, look),
            *marks,
            *_measures.missing_legend(columns),
        ),
        notes=(*_estimates.published_notes(figures), *cautions, method),
    )
    return _without_lone_variable(pivoted(layout, across) if across and len(figures) else layout)
