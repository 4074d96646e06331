"""Reading the left side of a formula. It is coded once, so it means the same in every domain."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, plural, show, some, warn
from pydesign.columns._columns import Columns
from pydesign.columns._formula import Formula
from pydesign.columns._keys import find
from pydesign.columns._references import inside_call, split
from pydesign.models._factors import Factor, Reading
from pydesign.models._model_matrix import reference_of

LARGEST = 1e100


def refuse_rows(columns: Columns, rows: Ints | None, wrong: Bools, before: str, after: str) -> None:
    """`wrong` follows `rows`, which are places in the table."""
    if wrong.any():
        named = columns.rows(np.flatnonzero(wrong) if rows is None else rows[wrong])
        raise SurveyError(f"{before} in {named}. {after}")


def refuse_undefined(factor: Factor, columns: Columns, rows: Ints | None) -> None:
    values = factor.values
    if factor.levels is not None:
        wrong = values < 0
    elif max(values.max(initial=0), -values.min(initial=0)) <= LARGEST:
        return
    else:
        wrong = ~(np.abs(values).max(axis=1) <= LARGEST)
    problem = f"{factor.recipe.name!r} is infinite or undefined"
    refuse_rows(
        columns, rows, wrong, problem, "Mend those values, or leave the rows out with where=."
    )


def evaluated(reading: Reading, rows: Ints | None) -> Factor:
    factor = reading.on_rows(rows)
    refuse_undefined(factor, reading.columns, rows)
    return factor


def _reference_first(factor: Factor) -> Factor:
    """On the left side, relevel() and Treatment() choose the first category."""
    reference = reference_of(factor)
    if not reference or factor.levels is None:
        return factor
    order = np.r_[reference, np.delete(np.arange(len(factor.levels)), reference)]
    codes = np.argsort(order)[factor.values]
    return replace(factor, values=codes, levels=factor.levels[order], has_own_order=True)


def response_on(reading: Reading, rows: Ints | None) -> Factor:
    return _reference_first(evaluated(reading, rows))


def numbers_of(reading: Reading, rows: Ints | None, role: str) -> Floats:
    """One number in each row. True counts as 1."""
    factor = evaluated(reading, rows)
    if factor.levels is not None and factor.levels.dtype.kind in "biuf":
        return factor.levels.to_numpy(dtype=float)[factor.values]
    if factor.levels is not None or factor.values.shape[1] != 1:
        raise SurveyError(
            f"{role} must be one number in each row, and {factor.recipe.name!r} is not. Convert "
            "it, or compare it with a value."
        )
    return factor.values[:, 0].copy()


def response_parts(formula: Formula, is_binomial: bool = False) -> list[str]:
    """One expression; or two, for successes and failures. As in R, the rest is arithmetic."""
    text = formula.response
    bound = inside_call(text, "cbind")
    parts = split(text, "+") if bound is None else split(bound, ",")
    if len(parts) == 1 or (bound is None and not all(parts)):
        return [text if bound is None else bound]
    if is_binomial and len(parts) == 2:
        return parts
    raise SurveyError(
        f"The response of {formula.text!r} has {len(parts)} columns. Only the binomial family "
        f"takes two, as successes and failures. For their sum, write I({' + '.join(parts)})."
    )


def survival_parts(text: str) -> list[str]:
    """The time and the event in Surv(time, event)."""
    inside = inside_call(text, "Surv")
    parts = [] if inside is None else split(inside, ",")
    if len(parts) == 3:
        raise SurveyError(
            f"{text!r} has three parts. Late entry and other kinds of censoring are not "
            "supported: write Surv(time, event), with time counted from each row's start."
        )
    named = [re.fullmatch(r"(?:(time|event)\s*=(?!=))?\s*(.+)", part, re.S) for part in parts]
    found = [(match[1], match[2]) for match in named if match]
    if len(parts) != 2 or len(found) != 2:
        raise SurveyError(f"A time to an event is written 'Surv(time, event)', and not {text!r}.")
    swapped = found[0][0] == "event" or found[1][0] == "time"
    return [code for _, code in (found[::-1] if swapped else found)]


def times_and_events(readings: list[Reading], rows: Ints | None) -> tuple[Floats, Bools]:
    time, event = numbers_of(readings[0], rows, "A time"), numbers_of(readings[1], rows, "An event")
    columns, (time_name, event_name) = readings[0].columns, (r.recipe.name for r in readings)
    remedy = "Count time from each row's start, or make those values missing."
    refuse_rows(columns, rows, time < 0, f"The time {time_name!r} is negative", remedy)
    wrong = (event != 0) & (event != 1)
    if wrong.any():
        code = show(event[wrong][0])
        problem = f"The event {event_name!r} must be True or False, or 1 or 0, and is {code}"
        remedy = f"Say which code is the event, as in Surv({time_name}, {event_name} == {code})."
        refuse_rows(columns, rows, event == event[wrong][0], problem, remedy)
    return time, event == 1


def _declared_levels(reading: Reading) -> pd.Index:
    """The response's categories in the whole table, with a Categorical's unused ones."""
    dtype = getattr(reading.inputs.get(reading.recipe.column), "dtype", None)
    if reading.recipe.is_bare and isinstance(dtype, pd.CategoricalDtype):
        return pd.Index(list(dtype.categories), tupleize_cols=False)
    present = np.flatnonzero(~reading.missing) if reading.missing.any() else None
    levels = _reference_first(reading.on_rows(present)).levels
    assert levels is not None
    return levels


def success_or_not(reading: Reading, factor: Factor, is_subset: bool) -> tuple[Floats, Any]:
    """A response of two categories as 0 and 1, and the category that is 1."""
    levels, name = factor.levels, factor.recipe.name
    assert levels is not None
    if levels.dtype.kind == "b" and not factor.has_own_order:
        return levels.to_numpy(dtype=float)[factor.values], True
    whole = _declared_levels(reading) if is_subset or len(levels) == 1 else levels
    if len(levels) == 1 and len(whole) == 2:
        return find(whole, levels)[factor.values].astype(float), whole[1]
    if len(levels) != 2:
        others = ", or use ordinal or multinomial" * (len(levels) > 2)
        raise SurveyError(
            f"The response {name!r} has {plural(len(levels), 'category', 'categories')} "
            f"({some(levels)}) in the rows used, and needs two. Write I({name} == "
            f"{show(levels[-1])}){others}."
        )
    if len(whole) > 2:
        warn(
            f"The response {name!r} has {len(whole)} categories, of which the rows used hold two. "
            f"{show(levels[1])} is taken as 1. To say so, write I({name} == {show(levels[1])})."
        )
    return factor.values.astype(float), levels[1]


def categories_of(reading: Reading, rows: Ints | None, ordered: bool) -> tuple[Ints, pd.Index]:
    """Codes, and the categories: in a Categorical's order, or else sorted."""
    factor = response_on(reading, rows)
    name, stored = factor.recipe.name, reading.inputs.get(reading.recipe.column)
    if factor.levels is None:
        values = numbers_of(reading, rows, "The response")
        codes, distinct = pd.factorize(values, sort=True)
        is_whole = (distinct == np.round(distinct)).all() and np.abs(distinct).max() < 2**53
        return codes, pd.Index(distinct.astype(int) if is_whole else distinct)
    is_declared = isinstance(getattr(stored, "dtype", None), pd.CategoricalDtype)
    is_text = any(isinstance(level, str) for level in factor.levels)
    if ordered and is_text and not factor.has_own_order:
        warn(
            f"The categories of {name!r} are text, and were sorted: {some(factor.levels, 8)}. If "
            "that is not their order, make the column a Categorical that lists them in order."
        )
    if not factor.recipe.is_bare or (rows is None and not is_declared):
        return factor.values, factor.levels
    whole = _declared_levels(reading)
    return find(whole, factor.levels)[factor.values], whole
