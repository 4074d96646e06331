"""An Estimate as a table to publish."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, choose, warn
from pydesign.display import _measures
from pydesign.display._layout import Column, Layout, Row
from pydesign.display._measures import interval_column, marked, number_field, pvalue_field
from pydesign.display._pivot import pivoted
from pydesign.results import _reliability, _wording
from pydesign.results._figures import Figures
from pydesign.results._intervals import margin, root
from pydesign.results._reliability import Verdicts

MEASURES = ("estimate", "se", "ci", "moe", "cv", "deff", "deft", "n", "cases", "pvalue")
_COUNTS = ("n", "cases")
_SUPPRESSED, _TO_REVIEW = "*", "†"


class Look(NamedTuple):
    """How the figures are to be shown."""

    measures: Sequence[str]
    digits: int | None = None
    percent: bool = False
    alpha: float = 0.05
    head: str = "Estimate"


def nchs_verdicts(figures: Figures) -> Verdicts:
    shares = _wording.shares_of(figures)
    if shares is None:
        raise SurveyError(
            "The NCHS standards are for a proportion, a share in a crosstab, or the mean of a 0/1 "
            "variable, from one sample; on Dask, use proportion. For other estimates, use limits "
            "of your own, as in table(suppress={'n': 30, 'cv': 0.3})."
        )
    variances = figures.look_up(lambda statistic: statistic.variances)
    assert variances is not None
    return _reliability.nchs(shares, root(variances), figures.df, figures.n, figures.exact)


def _cv(figures: Figures) -> Floats:
    """An error of 0 says nothing, unless the figure has no sampling error."""
    se = np.where((figures.se > 0) | figures.exact, figures.se, np.nan)
    return divide(se, np.abs(figures.values), np.nan)


def _warn_of_uncounted_cases(figures: Figures) -> None:
    shares = figures.look_up(lambda each: np.where(each.is_share, each.values, np.nan))
    if shares is not None and ((figures.cases == figures.n) & (shares < 1 - 1e-9)).any():
        warn(
            "For a mean, 'cases' counts all its rows, so the limit does not hide a share that "
            "rests on few people. Use proportion, which counts the rows in each category."
        )


def _judged(figures: Figures, suppress: object) -> tuple[Verdicts, str]:
    """Which figures go or are marked, and the words for the rule."""
    none = np.zeros(len(figures), dtype=bool)
    if suppress is None:
        return Verdicts(none, none), ""
    if isinstance(suppress, str):
        choose("suppress", suppress, ["nchs"])
        return nchs_verdicts(figures), _reliability.NCHS_SUPPRESSED
    limits = _reliability.checked_limits(suppress)
    measures = {name: _cv(figures) if name == "cv" else getattr(figures, name) for name in limits}
    for name in _COUNTS:
        if name in limits and len(figures) and np.isnan(measures[name]).all():
            raise SurveyError(
                f"These estimates have no known {name!r}, as published figures have none. Suppress "
                "them by 'cv'."
            )
    if "cases" in limits:
        _warn_of_uncounted_cases(figures)
    beyond = _reliability.beyond_limits(limits, measures)
    return Verdicts(beyond, none), _reliability.limits_words(limits)


def _variables(index: pd.Index) -> Ints:
    """Figures of different variables or terms may be in different units."""
    names = [name for name in ("variable", "term") if list(index.names).count(name) == 1]
    return pd.factorize(index.get_level_values(names[0]))[0] if names else np.zeros(len(index), int)


def _decimals(figures: Figures, values: Floats, se: Floats, look: Look) -> Ints | int:
    if look.digits is not None:
        return look.digits
    usual = _measures.decimals_by_group(values, se, _variables(figures.index), look.percent)
    # However large a ratio's error is, its lower limit must show on which side of 1 it lies.
    return np.maximum(usual, 2) if figures.is_exponential and not look.percent else usual


def measure_columns(figures: Figures, look: Look, hidden: Bools) -> list[Column]:
    """Hidden figures are dropped before anything else, so that not even the rounding shows them."""
    shown = np.where(hidden, np.nan, 1.0)
    scale = shown * (100 if look.percent else 1)
    values, se = scale * figures.values, scale * figures.se
    decimals = _decimals(figures, values, se, look)

    def deff() -> Floats:
        found = figures.look_up(lambda statistic: statistic.deff)
        return shown * (np.nan if found is None else found)

    def moe() -> Floats:
        half = margin(np.where(se > 0, se, np.nan), figures.df, look.alpha)
        return np.where(figures.exact, 0 * values, half)

    fields = {
        "estimate": lambda: number_field("estimate", look.head, values, decimals),
        "se": lambda: number_field("se", "SE", se, decimals),
        "moe": lambda: number_field(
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
        lower, upper = figures.limits(look.alpha)
        return interval_column(scale * lower, scale * upper, decimals, look.alpha)

    return [column(measure) for measure in look.measures]


def _with_marks(
    columns: list[Column], measures: Sequence[str], verdicts: Verdicts, rule: str
) -> tuple[list[Column], list[str]]:
    """The columns with their symbols, and the legend for those that occur."""
    figured = [place for place, measure in enumerate(measures) if measure not in _COUNTS]
    if not figured:
        return columns, []
    for place in figured:
        columns[place] = marked(columns[place], verdicts.suppressed, _SUPPRESSED)
    first = measures.index("estimate") if "estimate" in measures else figured[0]
    columns[first] = marked(columns[first], verdicts.to_review, _TO_REVIEW + "{}")
    legend = [f"{_SUPPRESSED} {rule}"] * bool(verdicts.suppressed.any())
    return columns, legend + [f"{_TO_REVIEW} {_reliability.NCHS_REVIEW}"] * bool(
        verdicts.to_review.any()
    )


def method_note(figures: Figures, measures: Sequence[str]) -> str:
    intervals = f" Intervals: {figures.interval_words}."
    return figures.method + intervals * ("ci" in measures)


def _null_legend(figures: Figures, measures: Sequence[str]) -> list[str]:
    """A reader takes the p-value beside a ratio to be against 1, and it may not be."""
    if "pvalue" not in measures:
        return []
    null = "the estimate is 0" if figures.tested is figures else "the ratio is 1"
    return [f"Each p-value tests that {null}."]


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
    figures: Figures,
    look: Look,
    across: Sequence[int] = (),
    suppress: str | Mapping[str, float] | None = None,
) -> Layout:
    verdicts, rule = _judged(figures, suppress)
    verdicts = verdicts._replace(suppressed=verdicts.suppressed & ~np.isnan(figures.values))
    look = look._replace(head="Percent") if look.percent else look
    columns = measure_columns(figures, look, verdicts.suppressed)
    columns, marks = _with_marks(columns, look.measures, verdicts, rule)
    # A caution about a hidden figure, such as that it is 0, would give it away.
    visible = figures.take(np.flatnonzero(~verdicts.suppressed)) if marks else figures
    cautions = _wording.cautions(visible)
    cautions = [note for note in cautions if "ci" in look.measures or "Graubard" not in note]
    stub = _wording.stub_of(figures)
    layout = Layout(
        title=_wording.title_of(figures, look.percent),
        stub=tuple(_wording.published_heads(figures, stub)),
        rows=[Row(labels) for labels in zip(*stub.labels, strict=True)],
        index=figures.index,
        columns=columns,
        legend=(
            *_measures.abbreviations(look.measures),
            *_null_legend(figures, look.measures),
            *marks,
            *_measures.missing_legend(columns),
        ),
        notes=(*_wording.published_notes(figures), *cautions, method_note(figures, look.measures)),
    )
    return _without_lone_variable(pivoted(layout, across) if across and len(figures) else layout)
