"""`nonresponse`: from the user's columns to one step of response, or two with `eligible=`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError
from pydesign.columns._references import members
from pydesign.columns._regressors import read_regressors
from pydesign.sample._sample import Sample
from pydesign.variance._regression import Regressors, inverse
from pydesign.variance._replicate_weights import single_set
from pydesign.weighting._lone_cells import rest_on_one_unit
from pydesign.weighting._response import NO_CHANCE, Response
from pydesign.weighting._rows import Classes, WeightedRows, class_title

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


class _Units(NamedTuple):
    """Rows that respond together."""

    codes: Ints  # by row that has weight
    title: str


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


def _lone_rows(step: Response) -> Bools | None:
    """The rows that one responding unit stands for, with its own. None if there are none."""
    asked = (step.before != 0) & (step.propensity < 1)
    responding, x = np.flatnonzero(asked & step.responded), step.regressors.x
    if x is None:
        cell = step.regressors.grouping.codes
        unit = responding if step.unit is None else step.unit[responding]
        lone = rest_on_one_unit(cell[responding], step.regressors.cells, unit)[cell]
    else:  # a respondent with a leverage of 1, and the rows whose fit is a multiple of its own
        own = x[(step.before != 0) & step.responded]
        directions = own @ inverse(own.T @ own)
        alone = np.einsum("ij,ij->i", directions, own) > 1 - 1e-9
        lone = np.abs(x @ directions[alone].sum(axis=0)) > 0.5
    return lone & asked if (lone & asked).any() else None


def _clusters_lost_whole(rows: WeightedRows, answered: Bools, asked: Bools) -> _Units | None:
    """The largest units of the design that were lost whole, if none of them was lost in part."""
    record = rows.sample.record
    for drawn, described in zip(rows.draws, record.described_draws, strict=False):
        if drawn.unit is None:
            continue
        unit = rows.of_record(drawn.unit)
        size = np.bincount(unit, asked)
        responding = sums(unit, answered & asked, len(size))
        in_part = (responding > 0) & (responding < size)
        if ((responding == 0) & (size > 1)).any() and not in_part.any():
            return _Units(unit, class_title(members(described.ids)) or "sampled unit")
    return None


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
    step = replace(step, weights=weights, propensity=propensity)
    return replace(step, lone=_lone_rows(step))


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
    if units is None:
        together = _clusters_lost_whole(rows, answered, outcomes.asked)
    else:
        together = _Units(units.codes, class_title(units.references))
    if together is not None:
        words += f", with each {together.title} responding as a whole"

    def step(
        before: Floats, responding: Bools, unit: _Units | None, exempt: Bools | None = None
    ) -> Response:
        unfitted = Response(
            words,
            before,
            weights=before,
            regressors=regressors,
            names=classes.names,
            responded=np.array(rows.to_record(responding)),
            propensity=np.ones(len(before)),
            unit=None if unit is None else rows.to_record(unit.codes),
            exempt=None if exempt is None else rows.to_record(exempt),
        )
        return _fitted(rows, unfitted)

    if status is None:
        return rows.with_steps(step(rows.before, answered, together))
    is_known, everyone = ~np.isnan(status), np.ones(len(rows), dtype=bool)
    known_together = together if units else _clusters_lost_whole(rows, is_known, everyone)
    known = step(rows.before, is_known, known_together)
    second = step(known.weights, answered | (status == 0), together, status == 0)
    return rows.with_steps(known, second)
