"""Measures as columns of a published table, rounded as journals round them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, check_choice, check_integer
from pydesign.inference._widening import Widened
from pydesign.output.tables._layout import NOT_AVAILABLE, Column, Field
from pydesign.output.text._numbers import fixed, pvalue_text

WIDENED = "‡"
_MOST_DIGITS = 9
_ABBREVIATIONS = {
    "se": "SE, standard error",
    "sd": "SD, standard deviation",
    "q1": "Q1 and Q3, lower and upper quartiles",
    "smd": "SMD, standardised mean difference",
    "ci": "CI, confidence interval",
    "moe": "MOE, margin of error",
    "cv": "CV, coefficient of variation",
    "deff": "DEFF, design effect",
    "deft": "DEFT, square root of the design effect",
    "n": "n, unweighted count",
    "cases": "Cases, unweighted count in the category",
    "at_risk": "At risk, unweighted count followed to that time or later",
    "holm": "Holm p, p-value adjusted for multiple comparisons by Holm's rule",
}


def checked_measures(show: str | Sequence[str], known: Sequence[str]) -> list[str]:
    if isinstance(show, str):
        show = [show]
    if not isinstance(show, Sequence) or not show:
        raise SurveyError(f"show takes a list of measures, from {', '.join(known)}.")
    return list(dict.fromkeys(check_choice("show", measure, known) for measure in show))


def checked_digits(digits: int | None) -> int | None:
    if digits is not None and check_integer("digits", digits, least=0) > _MOST_DIGITS:
        raise SurveyError(f"digits={digits!r} is too many. Pass 0 to {_MOST_DIGITS}.")
    return None if digits is None else int(digits)


def abbreviations(measures: Sequence[str], *others: str) -> tuple[str, ...]:
    used = [*others, *(_ABBREVIATIONS[name] for name in measures if name in _ABBREVIATIONS)]
    return (f"{'; '.join(used)}.",) if used else ()


def level_words(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def _decimals_to_show(size: float, digits: int) -> int:
    return int(max(digits - 1 - np.floor(np.log10(size)), 0))


def common_decimals(values: Floats, se: Floats, percent: bool = False) -> int:
    """The decimals that show two digits of a typical error, or one decimal of a percentage.

    The smallest error keeps a digit too, unless it is a hundred times below the typical one. No
    error asks for more than six digits of its estimate: it may be only the rounding of the weights.
    """
    errors = np.maximum(se, 1e-4 * np.abs(values))[np.isfinite(se) & (se > 1e-9 * np.abs(values))]
    if len(errors):
        typical = _decimals_to_show(float(np.median(errors)), 2)
        smallest = min(_decimals_to_show(2 * errors.min(), 1), typical + 1)
        return max(1 if percent else typical, smallest)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if percent or (sizes == np.round(sizes)).all():
        return int(percent)
    return _decimals_to_show(float(np.median(sizes)), 3)


def decimals_by_group(values: Floats, se: Floats, groups: Ints, percent: bool = False) -> Ints:
    """Each estimate's decimals, which are the same within a group."""
    decimals = np.zeros(len(values), dtype=int)
    for group in np.unique(groups):
        own = groups == group
        decimals[own] = common_decimals(values[own], se[own], percent)
    return decimals


def number_field(name: str, head: str, values: Floats, decimals: Ints | int = 0) -> Field:
    values = np.asarray(values, dtype=float)
    places = np.broadcast_to(decimals, len(values))
    texts = [
        NOT_AVAILABLE if np.isnan(value) else fixed(value, int(place))
        for value, place in zip(values, places, strict=True)
    ]
    return Field(name, head, values, texts)


def error_field(name: str, head: str, errors: Floats, decimals: Ints | int) -> Field:
    """Standard errors or margins. One that is not 0, but would round to it, reads as "<0.1"."""
    steps = np.broadcast_to(10.0 ** -np.asarray(decimals), len(errors))
    is_faint = (errors > 0) & (errors <= steps / 2)
    field = number_field(name, head, np.where(is_faint, steps, errors), decimals)
    return with_text(replace(field, values=errors), is_faint, "<{}")


def pvalue_field(values: Floats) -> Field:
    field = Field("pvalue", "p-value", values, pvalue_text(values, 3, capped=True))
    return with_text(field, np.isnan(values), NOT_AVAILABLE)


def with_text(field: Field, where: Bools, text: str) -> Field:
    """The field with `text` in the rows `where`. "{}" in it stands for the row's own text."""
    texts = [text.format(t) if hit else t for t, hit in zip(field.texts, where, strict=True)]
    return replace(field, texts=texts)


def interval_column(lower: Floats, upper: Floats, decimals: Ints | int, alpha: float) -> Column:
    level = level_words(alpha)
    limits = (
        number_field("lower", f"Lower {level} limit", lower, decimals),
        number_field("upper", f"Upper {level} limit", upper, decimals),
    )
    # "to" cannot be taken for a minus sign, nor for the comma in 1,000.
    return Column(f"{level} CI", limits, "{} to {}")


def marked(column: Column, where: Bools, text: str) -> Column:
    """The column with `text` in the rows `where`, in each of its fields."""
    return replace(column, fields=tuple(with_text(f, where, text) for f in column.fields))


def marked_widened(column: Column, widened: Widened) -> Column:
    """An interval or a p-value, with a mark after those that were widened."""
    *others, last = column.fields
    where = widened.any & ~np.isnan(last.values)
    return replace(column, fields=(*others, with_text(last, where, "{}" + WIDENED)))


def widened_legend(
    widened: Widened, with_pvalues: bool = False, with_limits: bool = True
) -> list[str]:
    """The key to the mark, if there is one."""
    causes = {"skewness": widened.skewness, "the weight that a few units carry": widened.leverage}
    words = " and for ".join(cause for cause, where in causes.items() if where.any())
    pvalues = ", and p-values raised to match" * with_pvalues
    said = f"Limits widened for {words}{pvalues}" if with_limits else f"Adjusted for {words}"
    return [f"{WIDENED} {said}."] * bool(words)


def missing_legend(columns: Sequence[Column]) -> tuple[str, ...]:
    shown = any(NOT_AVAILABLE in field.texts for column in columns for field in column.fields)
    return (f"{NOT_AVAILABLE} Not available.",) if shown else ()
