"""`nonresponse`: from the user's columns to one step of response, or two with `eligible=`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError, warn
from pydesign.columns._regressors import read_regressors
from pydesign.sample._sample import Sample
from pydesign.variance._regression import Regressors
from pydesign.variance._replicate_weights import single_set
from pydesign.weighting._response import NO_CHANCE, Response
from pydesign.weighting._rows import Classes, WeightedRows, class_title, named

_ONE_VALUE = "With unit=, it must be the same in all the rows of a unit."


class _Outcomes(NamedTuple):
    """What became of each row that has weight."""

    answered: Bools
    eligibility: Floats | None  # 1, 0, or NaN for unknown; None: all are eligible

    @property
    def asked(self) -> Bools:
        if self.eligibility is None:
            return np.ones(len(self.answered), dtype=bool)
        return self.eligibility == 1


def _read_outcomes(
    rows: WeightedRows, responded: Any, eligible: Any, units: Classes | None
) -> _Outcomes:
    status = None if eligible is None else _read_eligible(rows, eligible, units)
    excused = None if status is None else status != 1
    answered = rows.flags("responded", responded, "a respondent", excused)
    if status is not None:
        rows.refuse(
            rows.columns.groups("eligible", eligible)[0],
            answered & np.isnan(status),
            "leaves the eligibility of respondents unknown,",
            "Say whether each is eligible.",
        )
        answered = answered & (status == 1)
    if not answered.any() and (status is None or (status != 0).any()):
        raise SurveyError(
            "Nobody responded, so no row can take the others' weight. Check that responded is "
            "True or 1 for the respondents."
        )
    if units is not None:
        name = responded if isinstance(responded, str | int | tuple) else "responded"
        rows.refuse_varying(name, 1 * answered, units, _ONE_VALUE)
    return _Outcomes(answered, status)


def _read_eligible(rows: WeightedRows, eligible: Any, units: Classes | None) -> Floats:
    remedy = "It must be True or 1 if eligible, False or 0 if not, and missing if that is unknown."
    (reference, *others) = rows.columns.groups("eligible", eligible)
    if others:
        raise SurveyError(
            f"eligible takes one column, and {eligible!r} names several. Pass one of them."
        )
    values = rows.of_table(rows.columns.numbers(reference, remedy))
    rows.refuse(reference, ~np.isin(values, [0, 1]) & ~np.isnan(values), "is not 0 or 1", remedy)
    if units is not None:
        rows.refuse_varying(reference, values, units, _ONE_VALUE)
    return values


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
    propensity = step.regressors.of_rows(step.propensities(single_set(step.before))[:, 0])
    propensity = np.where(step.before == 0, 1.0, propensity)
    if step.exempt is not None:
        propensity[step.exempt] = 1
    if (hopeless := rows.of_record(propensity) < NO_CHANCE).any():
        where = rows.columns.rows(rows.in_table(hopeless))
        raise SurveyError(
            f"The model's response propensity runs to 0 in {where}, so no respondent stands for "
            "them. Drop a term, or join categories."
        )
    weights = divide(step.before * step.responded, propensity)
    return replace(step, weights=weights, propensity=propensity)


def _regressors(
    rows: WeightedRows, classes: Classes, model: Any, units: Classes | None
) -> tuple[Regressors, str]:
    """What response may depend on, and that in words."""
    if model is None:
        used, words = classes.references, classes.within
        regressors = Regressors(rows.to_record(classes.codes), classes.count)
    elif classes.references:
        raise SurveyError("Pass by= or model=, not both. For classes in a model, write C(column).")
    else:
        x, used = read_regressors(rows.columns, "model", model, rows.keep)
        words = f" by a logistic model on {model.strip().lstrip('~').strip()}"
        regressors = Regressors(None, len(rows.before), rows.to_record(x))
    if units is not None:
        for reference in used:
            codes = rows.of_table(rows.columns.key(reference).codes)
            rows.refuse_varying(reference, codes, units, _ONE_VALUE)
    return regressors, words


def nonresponse(
    sample: Sample, responded: Any, by: Any, model: Any, unit: Any, eligible: Any
) -> pd.DataFrame:
    rows = WeightedRows(sample, "nonresponse")
    units = None if unit is None else rows.classes_of("unit", unit)
    answered, status = outcomes = _read_outcomes(rows, responded, eligible, units)
    classes = rows.classes_of("by", by)
    regressors, how = _regressors(rows, classes, model, units)

    words = f"nonresponse adjustment{how}"
    if status is not None:
        words += ", allowing for unknown eligibility"
    if units is not None:
        words += f", with each {class_title(units.references)} responding as a whole"
    else:
        _warn_of_lost_clusters(rows, answered | ~outcomes.asked)
    if model is None:
        each = np.arange(len(rows)) if units is None else units.codes
        _warn_of_lone_respondents(classes, answered, outcomes.asked, each)

    def step(before: Floats, responding: Bools, exempt: Bools | None = None) -> Response:
        unfitted = Response(
            words,
            before,
            weights=before,
            regressors=regressors,
            names=classes.names,
            responded=np.array(rows.to_record(responding)),
            propensity=np.ones(len(before)),
            unit=None if units is None else rows.to_record(units.codes),
            exempt=None if exempt is None else rows.to_record(exempt),
        )
        return _fitted(rows, unfitted)

    if status is None:
        return rows.with_steps(step(rows.before, answered))
    known = step(rows.before, ~np.isnan(status))
    return rows.with_steps(known, step(known.weights, answered | (status == 0), status == 0))
