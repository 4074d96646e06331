"""`nonresponse`: from the user's columns to one step of response, or two with `eligible=`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError, show, warn
from pydesign.columns._mask import read_mask
from pydesign.columns._references import name_of
from pydesign.columns._regressors import read_regressors
from pydesign.sample._sample import Sample
from pydesign.variance._regression import Regressors
from pydesign.variance._replicate_weights import single_set
from pydesign.weighting._response import NO_CHANCE, Response
from pydesign.weighting._rows import Classes, WeightedRows, class_title, named

_ONE_VALUE = "With unit=, it must be the same in all the rows of a unit."


def _is_column(rows: WeightedRows, value: Any) -> bool:
    return isinstance(value, str | int | tuple) and rows.columns.has(value)


def _read_eligible(rows: WeightedRows, eligible: Any) -> Floats:
    """1, 0, or NaN for unknown."""
    remedy = "It must be True or 1 if eligible, False or 0 if not, and missing if that is unknown."
    (reference, *others) = rows.columns.groups("eligible", eligible)
    if others:
        raise SurveyError(f"eligible takes one column, and {eligible!r} names several.")
    values = rows.of_table(rows.columns.numbers(reference, remedy))
    rows.refuse(reference, ~np.isin(values, [0, 1]) & ~np.isnan(values), "is not 0 or 1", remedy)
    return values


def _read_responded(rows: WeightedRows, responded: Any, eligible: Floats | None) -> Bools:
    if not _is_column(rows, responded):
        return rows.of_table(read_mask(rows.columns, responded))
    remedy = "It must be True or 1 for a respondent, else False or 0."
    if eligible is None:
        values = rows.numbers(responded, remedy)
    else:  # it is not read for the ineligible, and may be missing for the unknown
        values = rows.of_table(rows.columns.numbers(responded, remedy))
        values = np.where((eligible == 0) | (np.isnan(eligible) & np.isnan(values)), 0, values)
        rows.refuse(responded, np.isnan(values), "is missing", remedy)
    rows.refuse(responded, (values != 0) & (values != 1), "is not 0 or 1", remedy)
    return values == 1


def _warn_of_lone_respondents(classes: Classes, answered: Bools, asked: Bools, unit: Ints) -> None:
    def units_in_classes(which: Bools) -> Ints:
        first = np.unique(unit[which], return_index=True)[1]
        return np.bincount(classes.codes[which][first], minlength=classes.count)

    lone = (units_in_classes(answered & asked) == 1) & (units_in_classes(asked) > 1)
    if lone.any():
        warn(
            f"One respondent stands for all of {named(classes.names, lone)}, so the standard "
            "errors miss its variation. Join it to another class."
        )


def _warn_of_lost_clusters(rows: WeightedRows, answered: Bools) -> None:
    for drawn in rows.sample.basis().linearisation.now.all_draws:
        if drawn.unit is None:
            continue
        unit = rows.of_record(drawn.unit)
        size = np.bincount(unit)
        responding = sums(unit, answered, len(size))
        lost = (responding == 0) & (size > 1)
        if lost.sum() > 1 and not ((responding > 0) & (responding < size)).any():
            warn(
                f"{lost.sum():,} clusters were lost whole, and none in part. If clusters respond "
                "as a whole, name their ids with unit=, or the standard errors may be too small."
            )
            return


def _fitted(rows: WeightedRows, step: Response) -> Response:
    """The step with its propensities and its new weights."""
    own = single_set(step.before)
    propensity = step.regressors.of_rows(step.propensities(own, own)[:, 0])
    propensity = np.where(step.before == 0, 1.0, propensity)
    if step.exempt is not None:
        propensity[step.exempt] = 1
    if (hopeless := rows.of_record(propensity) < NO_CHANCE).any():
        raise SurveyError(
            f"The model's response propensity runs to 0 in {rows.columns.rows(rows.in_table(hopeless))}"
            ", so no respondent stands for them. Drop a term, or join categories."
        )
    weights = divide(step.before * step.responded, propensity)
    return replace(step, weights=weights, propensity=propensity)


def _regressors(
    rows: WeightedRows, classes: Classes, model: Any, units: Classes | None
) -> tuple[Regressors, str]:
    for reference in classes.references if units is not None else ():
        assert units is not None
        rows.refuse_varying(
            reference, rows.of_table(rows.columns.key(reference).codes), units, _ONE_VALUE
        )
    if model is None:
        return Regressors(rows.to_record(classes.codes), classes.count), classes.within
    if classes.references:
        raise SurveyError("Pass by= or model=, not both. For classes in a model, write C(column).")
    x, used = read_regressors(rows.columns, "model", model, rows.keep)
    for label in used if units is not None else ():
        assert units is not None
        rows.refuse_varying(label, rows.of_table(rows.columns.key(label).codes), units, _ONE_VALUE)
    words = f" by a logistic model on {model.strip().lstrip('~').strip()}"
    return Regressors(None, len(rows.before), rows.to_record(x)), words


def nonresponse(
    sample: Sample, responded: Any, by: Any, model: Any, unit: Any, eligible: Any
) -> pd.DataFrame:
    rows = WeightedRows(sample, "nonresponse")
    status = None if eligible is None else _read_eligible(rows, eligible)
    answered = _read_responded(rows, responded, status)
    classes = rows.classes_of("by", by)
    units = None if unit is None else rows.classes_of("unit", unit)
    regressors, how = _regressors(rows, classes, model, units)
    words, asked = f"nonresponse adjustment{how}", np.ones(len(rows), dtype=bool)
    if status is not None:
        name = name_of(rows.columns.groups("eligible", eligible)[0])
        if (unknown := answered & np.isnan(status)).any():
            raise SurveyError(
                f"The eligibility {show(name)} is missing for respondents, in "
                f"{rows.columns.rows(rows.in_table(unknown))}. Say whether each is eligible."
            )
        words, asked, answered = (
            f"{words}, allowing for unknown eligibility",
            status == 1,
            answered & (status == 1),
        )
    if units is not None:
        if status is not None:
            rows.refuse_varying(name, status, units, _ONE_VALUE)
        what = responded if isinstance(responded, str | int | tuple) else "responded"
        rows.refuse_varying(what, 1 * answered, units, _ONE_VALUE)
        words += f", with each {class_title(units.references)} responding as a whole"
    else:
        _warn_of_lost_clusters(rows, answered | ~asked)
    if model is None:
        each = np.arange(len(rows)) if units is None else units.codes
        _warn_of_lone_respondents(classes, answered, asked, each)

    def step(before: Floats, responding: Bools, exempt: Bools | None = None) -> Response:
        unfitted = Response(
            words,
            before,
            before,
            regressors,
            classes.names,
            np.array(rows.to_record(responding)),
            before,
            None if units is None else rows.to_record(units.codes),
            None if exempt is None else rows.to_record(exempt),
        )
        return _fitted(rows, unfitted)

    if status is None:
        return rows.with_steps(step(rows.before, answered))
    known = step(rows.before, ~np.isnan(status))
    return rows.with_steps(known, step(known.weights, answered | (status == 0), status == 0))
