"""Reading the left side of a formula: numbers, categories, or times and events.

It is coded once for all the rows used, so that it means the same in every domain.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, format_label, format_labels, plural, warn
from pydesign._limits import LARGEST_VALUE
from pydesign._sameness import as_typed, tied
from pydesign.columns._columns import Columns
from pydesign.columns._factors import Factor, Reading
from pydesign.columns._model_matrix import reference_of
from pydesign.formula._formula import Formula
from pydesign.formula._references import inside_call, split
from pydesign.values._keys import Key, find, nest
from pydesign.values._text import parse


def refuse_rows(columns: Columns, rows: Ints | None, wrong: Bools, before: str, after: str) -> None:
    """Raise an error that names the rows, if any is `wrong`. `rows` are their table's places."""
    if wrong.any():
        named = columns.rows(np.flatnonzero(wrong) if rows is None else rows[wrong])
        raise SurveyError(f"{before} in {named}. {after}")


def refuse_undefined(factor: Factor, columns: Columns, rows: Ints | None) -> None:
    values = factor.values
    if factor.levels is not None:
        wrong = values < 0
    elif max(values.max(initial=0), -values.min(initial=0)) <= LARGEST_VALUE:
        return
    else:
        wrong = ~(np.abs(values).max(axis=1) <= LARGEST_VALUE)
    problem = f"{factor.recipe.name!r} is infinite or undefined"
    refuse_rows(
        columns, rows, wrong, problem, "Mend those values, or leave the rows out with where=."
    )


def evaluated(reading: Reading, rows: Ints | None) -> Factor:
    """The factor's values in these rows, none of which may be infinite or undefined."""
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
    if reading.recipe.is_bare:
        return as_typed(
            factor.values[:, 0].copy(), reading.columns.series(reading.recipe.column).dtype
        )
    return factor.values[:, 0].copy()


def response_parts(formula: Formula, is_binomial: bool = False) -> list[str]:
    """The response's one expression, or its two for successes and failures."""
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


_SURV_PLACES = {"time": 0, "start": 0, "time2": 1, "stop": 1, "event": -1}


def survival_parts(text: str) -> list[str]:
    """The parts of Surv(time, event) or Surv(start, stop, event). They may be named, as in R."""
    inside = inside_call(text, "Surv")
    parts = [] if inside is None else split(inside, ",")
    matches = [re.fullmatch(r"(?:(\w+)\s*=(?!=))?\s*(.+)", part, re.S) for part in parts]
    found = [(match[1], match[2]) for match in matches if match]
    named = {_SURV_PLACES[name] % len(parts): code for name, code in found if name in _SURV_PLACES}
    unnamed = [code for name, code in found if name is None]
    if len(parts) not in (2, 3) or len(named) + len(unnamed) != len(parts):
        raise SurveyError(
            "A time to an event is written 'Surv(time, event)', or with late entry "
            f"'Surv(start, stop, event)', and not {text!r}."
        )
    return [named.get(place) or unnamed.pop(0) for place in range(len(parts))]


class FollowUp(NamedTuple):
    """By row: it is at risk for start < t ≤ time, among the rows of its stratum."""

    time: Floats
    event: Bools
    start: Floats | None = None
    stratum: Ints | None = None

    def take(self, rows: Ints) -> FollowUp:
        start = None if self.start is None else self.start[rows]
        stratum = None if self.stratum is None else self.stratum[rows]
        return FollowUp(self.time[rows], self.event[rows], start, stratum)


def _times(reading: Reading, rows: Ints | None) -> Floats:
    time, problem = numbers_of(reading, rows, "A time"), f"The time {reading.recipe.name!r}"
    remedy = "Count time from each row's start, or make those values missing."
    refuse_rows(reading.columns, rows, time < 0, f"{problem} is negative", remedy)
    return time


def _stratum(readings: Sequence[Reading], rows: Ints | None) -> Ints | None:
    keys = []
    for factor in (evaluated(reading.as_categories(), rows) for reading in readings):
        if factor.values.size != len(factor.values):
            raise SurveyError(f"strata() takes columns, and {factor.recipe.name!r} gives several.")
        codes, labels = pd.factorize(pd.Index(factor.values.ravel()))
        keys.append(Key(codes, labels))
    return nest(None, 1, keys)[0]


def follow_up(
    readings: Sequence[Reading], rows: Ints | None, strata: Sequence[Reading] = ()
) -> FollowUp:
    """From the `readings` of Surv's two or three parts."""
    times = tied(np.concatenate([_times(reading, rows) for reading in readings[:-1]]))
    *start, time = np.split(times, len(readings) - 1)
    event, columns = numbers_of(readings[-1], rows, "An event"), readings[0].columns
    *time_names, event_name = (reading.recipe.name for reading in readings)
    time_name = ", ".join(time_names)
    if start:
        problem = "The start {!r} is not before the stop {!r}".format(*time_names)
        remedy = (
            "Count both from one origin, as in Surv(age, age + years, event), or leave those rows "
            "out with where=."
        )
        refuse_rows(columns, rows, start[0] >= time, problem, remedy)
    wrong = (event != 0) & (event != 1)
    if wrong.any():
        code = format_label(event[wrong][0])
        problem = f"The event {event_name!r} must be True or False, or 1 or 0, and is {code}"
        remedy = f"Say which code is the event, as in Surv({time_name}, {event_name} == {code})."
        refuse_rows(columns, rows, event == event[wrong][0], problem, remedy)
    return FollowUp(time, event == 1, start[0] if start else None, _stratum(strata, rows))


def require_events(event: Bools, name: str) -> None:
    if not event.any():
        raise SurveyError(
            f"No row in use has an event ({name}), so there are no hazards to compare. Widen the "
            "domain, or check how the event is coded."
        )


def refuse_time_as_term(response: list[Reading], terms: list[Reading]) -> None:
    """Follow-up ends with the event, so it seems to explain the event whatever the truth."""
    # In exit - entry, the entry is known from the start and is a fair term.
    *start, time, _ = response
    end, known = time.recipe.written.partition("-")[0], start[0].recipe.labels if start else []
    labels = [label for label in time.recipe.labels if label not in known]
    ends = [k for k in labels if re.search(rf"(?<!\w){re.escape(str(k))}(?!\w)", end)] or labels
    if ends and set(ends) <= {label for term in terms for label in term.recipe.labels}:
        raise SurveyError(
            f"The follow-up time {time.recipe.name!r} is on both sides of the formula. It is not "
            "known until a row leaves, so its term would find an effect where there is none. Take "
            f"{format_labels(ends)} out of the right side; to see an effect change with time, "
            "compare kaplan_meier's curves. If you mean it, copy the column under another name."
        )


def _declared_levels(reading: Reading) -> pd.Index:
    """The response's categories in the whole table, with a Categorical's unused ones."""
    dtype = getattr(reading.inputs.get(reading.recipe.column), "dtype", None)
    if reading.recipe.is_bare and isinstance(dtype, pd.CategoricalDtype):
        return pd.Index(list(dtype.categories), tupleize_cols=False)
    present = np.flatnonzero(~reading.missing) if reading.missing.any() else None
    levels = _reference_first(reading.on_rows(present, in_use=False)).levels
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
            f"({format_labels(levels)}) in the rows used, and needs two. Write I({name} == "
            f"{format_label(levels[-1])}){others}."
        )
    if len(whole) > 2:
        warn(
            f"The response {name!r} has {len(whole)} categories, of which the rows used hold two. "
            f"{format_label(levels[1])} is taken as 1. To say so, write I({name} == "
            f"{format_label(levels[1])})."
        )
    return factor.values.astype(float), levels[1]


def _is_alphabetical(labels: pd.Index) -> bool:
    text = [str(label) for label in labels]
    return text in (sorted(text), sorted(text, key=str.casefold))


def _refuse_sorted_text(reading: Reading, factor: Factor) -> None:
    """The alphabet is no scale, and it is the order that astype("category") and read_spss give."""
    levels = factor.levels
    if levels is None or len(levels) <= 2 or not any(isinstance(level, str) for level in levels):
        return
    dtypes = [getattr(column, "dtype", None) for column in reading.inputs.values()]
    only_sorted = _is_alphabetical(levels) and any(
        isinstance(dtype, pd.CategoricalDtype)
        and not dtype.ordered
        and _is_alphabetical(dtype.categories)
        for dtype in dtypes
    )
    numbers = parse(levels)[0]
    if (only_sorted or not factor.has_own_order) and not (np.diff(numbers) > 0).all():
        raise SurveyError(
            f"The categories of {factor.recipe.name!r} are text with no order but the alphabet's: "
            f"{format_labels(levels, 8)}. List them from lowest to highest, even if that is the "
            "same, as in pd.Categorical(column, categories=[...], ordered=True). If they have no "
            "order, use multinomial."
        )


def categories_of(reading: Reading, rows: Ints | None, ordered: bool) -> tuple[Ints, pd.Index]:
    """Codes, and the categories: in a Categorical's order, or else sorted."""
    reading = reading if ordered else reading.as_categories()
    factor, column = evaluated(reading, rows), reading.recipe.column
    if ordered and column is not None:
        reading.columns.refuse_suspect(column, rows)  # even as a category, it has no rank
    if ordered:
        _refuse_sorted_text(reading, factor)
    factor, dtype = _reference_first(factor), getattr(reading.inputs.get(column), "dtype", None)
    if factor.levels is None:
        codes, distinct = pd.factorize(numbers_of(reading, rows, "The response"), sort=True)
        is_whole = (distinct == np.round(distinct)).all() and np.abs(distinct).max() < 2**53
        return codes, pd.Index(distinct.astype(int) if is_whole else distinct)
    may_have_others = isinstance(dtype, pd.CategoricalDtype) or (
        rows is not None and not reading.recipe.numeric
    )
    codes, levels = factor.values, factor.levels
    if reading.recipe.is_bare and may_have_others:
        whole = _declared_levels(reading)
        codes, levels = find(whole, levels)[codes], whole
    # A float32 0.2 is labelled 0.2, and not 0.2000000029.
    return codes, pd.Index(as_typed(levels, dtype)) if levels.dtype.kind == "f" else levels
