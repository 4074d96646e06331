"""Adjusting for nonresponse. Response is both a weighting step and a random draw.

Each row responds (r = 1) with a propensity p, and respondents get the weight w′ = w/p. The
propensity is a class's weighted response rate, or comes from a weighted logistic fit on x; the
first is the second with the classes' indicators for x. Following Kim and Kim (2007), let

    γ = [Σ w p(1 − p) x x′]⁻¹ Σ (1 − p) x z

Then the earlier z is z − (r − p) w x′γ. The earlier draws' forms hold part of the variance of
response. The rest is Σ reach × (1 − p) e², with e = r (z − w x′γ). The reach is the share
that those forms do not hold: under Horvitz–Thompson estimation, the row's inclusion probability.

With a size s, ws stands for w in the fit and in these formulas, so a class keeps its total of s.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from pydesign._arrays import Bools, Floats, Ints, divide, dot, sums
from pydesign._errors import SurveyError, format_label, warn
from pydesign.columns._model_matrix import read_regressors
from pydesign.formula._references import members, name_of
from pydesign.sample._confinement import Withheld
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.schemes._forms import Term, sum_of_squares
from pydesign.variance._draw_forms import DrawForm, TermsForm
from pydesign.variance._history import Linearised, SampleState
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._phases import Overlap
from pydesign.variance._regression import Regression, Regressors, inverse
from pydesign.variance._replicate_weights import (
    ReplicateWeights,
    WeightFactor,
    single_set,
)
from pydesign.variance._steps import FittedStep
from pydesign.weighting._lone_cells import LoneCells, rest_on_one_unit, weight_sums
from pydesign.weighting._replicates import CannotAdjust, ratios_in_blocks
from pydesign.weighting._rows import Classes, WeightedRows, class_title, list_names, size_title

MOST_STEPS = 100
NO_CHANCE = 1e-7


def logistic_propensities(regressors: Regressors, due: Floats, found: Floats) -> Floats:
    """The p that solve Σ (found − p due) x = 0, by cell and replicate.

    `due` is the weight of all of a cell's rows, and `found` that of its respondents.
    """
    x, eta = regressors.x, np.zeros(due.shape)
    assert x is not None
    size = np.abs(x).T @ np.abs(due)
    for _ in range(MOST_STEPS):
        p = expit(eta)
        gap = x.T @ (found - p * due)
        pending = (np.abs(gap) > 1e-12 * size).any(axis=0)
        if not pending.any():
            return p
        move = x @ regressors.newton_direction(due * p * expit(-eta), gap)
        # A step that is long where the curve is steep could throw a row far into its flat ends.
        steepest = (np.abs(move) * (np.abs(eta) < 15) * (due != 0)).max(axis=0)
        eta += move * pending / np.maximum(steepest / 5, 1)
    if (np.abs(gap) <= 1e-9 * size).all():  # some propensities are still creeping to 0 or 1
        return expit(eta)
    raise CannotAdjust(
        f"The model of response propensities did not converge in {MOST_STEPS} steps. Use fewer "
        "terms, or classes with by=.",
        int(pending.argmax()),
    )


@dataclass(frozen=True, eq=False)
class Response(FittedStep):
    """One step of response. Each respondent's weight is divided by its propensity.

    `regressors` are the classes, or the model's x.
    """

    names: list[str]  # by class
    responded: Bools
    propensity: Floats  # by row
    unit: Ints | None = None  # by row, if rows respond together
    # The second step of `eligible=` passes over the ineligible, who keep their weight.
    exempt: Bools | None = None
    lone: Bools | None = None  # by row: whether one responding unit stands for its whole class

    kind = "nonresponse"

    @property
    def is_random(self) -> bool:
        return True

    @property
    def continues_previous(self) -> bool:
        return self.exempt is not None

    def _sized(self, by_row: Floats) -> Floats:
        return by_row if self.size is None else by_row * self.size

    # ----- applying

    def _nudged_propensities(self, regressors: Regressors, due: Floats, found: Floats) -> Floats:
        """Solve the model's equations along its tangent at the sample's own propensities.

        A replicate that varies the response may find more weight than was due, which no logistic
        curve can fit. Along the tangent a propensity may pass 1, as a class's rate does.
        """
        x, p = regressors.x, self.propensity[:, None]
        assert x is not None
        slope = p * (1 - p)
        change = (1 - p) * (x @ regressors.newton_direction(due * slope, x.T @ (found - p * due)))
        # Below half of p the tangent bends, so that no propensity reaches 0.
        return p * np.where(change > -0.5, 1 + change, 0.25 / np.maximum(-change, 0.5))

    def propensities(
        self, in_hand: ReplicateWeights, responding: ReplicateWeights | None = None
    ) -> Floats:
        """The response propensities, by cell and replicate.

        `responding` has the respondents' weights, in replicates that vary the response itself.
        """
        cell, cells = self.regressors.cell, self.regressors.cells
        asked = np.ones(len(self.before)) if self.exempt is None else (~self.exempt).astype(float)
        asked = self._sized(asked)
        due = in_hand.by_cell(cell, cells, asked)
        found = (responding or in_hand).by_cell(cell, cells, asked * self.responded)
        if self.regressors.x is not None:
            fit = logistic_propensities if responding is None else self._nudged_propensities
            return np.where(due == 0, 1.0, fit(self.regressors, due, found))
        if (empty := (due != 0) & (found <= 0)).any():
            which = int(empty.any(axis=0).argmax())
            classes = list_names(self.names, empty[:, which])
            raise CannotAdjust(f"Nobody responded in {classes}. Join it to another class.", which)
        return divide(found, due, 1.0)

    def apply_to_replicates(
        self, replicates: ReplicateWeights, responding: ReplicateWeights | None = None
    ) -> ReplicateWeights:
        if self.lone is None:
            return self._adjusted(replicates, responding)
        lone = LoneCells(self.lone, self.before, self.weights, self.size)
        pinned = lone.pinned(replicates)
        adjusted = self._adjusted(pinned, responding and lone.pinned(responding))
        after, free, held = (weight_sums(r, self.size) for r in (adjusted, replicates, pinned))
        return lone.released(adjusted, responding or replicates, after + free - held)

    def _adjusted(
        self, replicates: ReplicateWeights, responding: ReplicateWeights | None
    ) -> ReplicateWeights:
        """The respondents' weights, divided by the propensities that each replicate gives."""
        cells = self.regressors.cells

        def inverse_propensities(span: slice) -> Floats:
            p = self.propensities(replicates.some(span), responding and responding.some(span))
            if (hopeless := (p < NO_CHANCE).any(axis=0)).any():
                problem = "Some propensities run to 0. Use fewer terms, or join categories."
                raise CannotAdjust(problem, int(hopeless.argmax()))
            return 1 / p if self.exempt is None else np.vstack([1 / p, np.ones(p.shape[1])])

        # The exempt form one more cell, whose ratio is 1.
        all_cells = cells if self.exempt is None else cells + 1
        ratios = ratios_in_blocks(replicates, all_cells, inverse_propensities)
        cell = self.regressors.grouping.codes
        cell = cell if self.exempt is None else np.where(self.exempt, cells, cell)
        respondents = (responding or replicates).scaled(self.responded.astype(float))
        return respondents.times(WeightFactor(ratios, cell))

    # ----- linearising

    @cached_property
    def _regression(self) -> Regression:
        p = self.propensity
        return Regression(self.regressors, self._sized(self.before) * p * (1 - p), 1 - p)

    @cached_property
    def _loads(self) -> tuple[Floats, Floats]:
        """What x′γ is multiplied by, in the earlier z and in e."""
        mass = self._sized(self.before)
        own = mass * self.responded
        return own - mass * self.propensity, own

    @cached_property
    def _fitted(self) -> list[InfluenceColumns]:
        return [self.regressors.columns(load) for load in self._loads]

    def linearise(self, z: Influence) -> Linearised:
        gamma = self._regression.coefficients(z)
        earlier, e = (z.plus(fitted, -gamma) for fitted in self._fitted)
        if self.lone is not None:
            lone = LoneCells(self.lone, self.before, self.weights, self.size)
            fit = lone.collapsed_fit(z, e, self.regressors, gamma)
            earlier, e = (
                fit.mend(each, load, load / self.propensity)
                for each, load in zip((earlier, e), self._loads, strict=True)
            )
        return Linearised(earlier, [e, e])

    def forms(self, earlier: SampleState) -> list[DrawForm]:
        """The part of the variance of response that the earlier draws do not hold."""
        missed = (1 - self.propensity) * self.responded * (self.before != 0)
        if self.unit is None:
            share = missed * earlier.reach
            return [_squares(Grouping(None, len(share)), share)] if share.any() else []
        # Whole units that respond are a Poisson phase.
        count = int(self.unit.max()) + 1
        # Classes may cut across units that were not named by the user, so this is a mean.
        asked = (self.before != 0) & (True if self.exempt is None else ~self.exempt)
        by_unit = divide(sums(self.unit, missed, count), sums(self.unit, asked, count))
        own = _squares(Grouping(self.unit, count), by_unit)
        return [own, Overlap(earlier.all_forms, self.unit, own.terms, by_unit)]

    def reach(self, now: SampleState) -> Floats:
        return now.earlier.reach * self.propensity


def _squares(units: Grouping, coefficients: Floats) -> TermsForm:
    terms: list[Term] = [sum_of_squares(np.zeros(units.count, dtype=int), coefficients)]
    return TermsForm(units, terms)


# ----- `nonresponse`: from the user's columns to one step of response, or two with `eligible=`

_ONE_VALUE = "With unit=, it must be the same in all the rows of a unit."


class _Dispositions(NamedTuple):
    """What became of each row that has weight."""

    answered: Bools
    eligibility: Floats | None  # 1, 0, or NaN for unknown; None: all are eligible

    @property
    def asked(self) -> Bools:
        if self.eligibility is None:
            return np.ones(len(self.answered), dtype=bool)
        return self.eligibility == 1


class _ResponseUnits(NamedTuple):
    """Rows that respond together."""

    codes: Ints  # by row that has weight
    title: str


def _read_dispositions(
    rows: WeightedRows, responded: Any, eligible: Any, units: Classes | None
) -> _Dispositions:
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
        rows.refuse_varying(format_label(name), 1 * answered, units, _ONE_VALUE)
    return _Dispositions(answered, status)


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
        rows.refuse_varying(format_label(name_of(reference)), values, units, _ONE_VALUE)
    return values


def _lone_rows(step: Response) -> Bools | None:
    """By row: whether one responding unit stands for all its class. None if that never happens."""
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


def _clusters_lost_whole(
    rows: WeightedRows, answered: Bools, asked: Bools
) -> _ResponseUnits | None:
    """The largest units of the design that were lost whole, if none of them was lost in part."""
    for by_row, described in rows.sample.record.units_by_draw:
        if by_row is None:
            continue
        unit = rows.of_record(by_row)
        size = np.bincount(unit, asked)
        responding = sums(unit, answered & asked, len(size))
        in_part = (responding > 0) & (responding < size)
        if ((responding == 0) & (size > 1)).any() and not in_part.any():
            return _ResponseUnits(unit, class_title(members(described.ids)) or "sampled unit")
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
    """The classes or the model matrix that response depends on, and their description."""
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
        rows.refuse_varying_labels(used, units, _ONE_VALUE)
    return regressors, words


def _warn_if_size_is_lost(record: Record, weights: Floats) -> None:
    """Units that were drawn by size estimate its total exactly, until the count is kept instead."""
    if record.parts is not None:
        return
    stage, *later = record.stages
    size, unit = stage.draw.size, record.first.unit
    if later or size is None or isinstance(size, Withheld) or not stage.scheme.needs_size:
        return
    if record.is_expanded or len(record.first.weights) > len(size) or not np.ptp(size):
        return
    size = size if unit is None else size[unit]
    for event in record.history[1:]:
        size = event.carried(size)
    change = dot(weights, size) / dot(record.weights, size) - 1
    if abs(change) > 0.01:
        warn(
            f"The rows were drawn by size, and this adjustment changes the estimated total of that "
            f"size by {change:+.1%}, as it will other totals. Pass the column of sizes as size= to "
            "keep its total, or size=1 to keep the count."
        )


def nonresponse(
    sample: Sample, responded: Any, by: Any, model: Any, unit: Any, eligible: Any, size: Any
) -> pd.DataFrame:
    rows = WeightedRows(sample, "nonresponse")
    units = None if unit is None else rows.classes_of("unit", unit)
    answered, status = dispositions = _read_dispositions(rows, responded, eligible, units)
    classes = rows.classes_of("by", by)
    regressors, how = _regressors(rows, classes, model, units)

    words = f"nonresponse adjustment{how}"
    if (sizes := rows.sizes(size)) is not None:
        words += f", weighted by {size_title(size)}"
    if status is not None:
        words += ", allowing for unknown eligibility"
    if units is None:
        together = _clusters_lost_whole(rows, answered, dispositions.asked)
    else:
        together = _ResponseUnits(units.codes, class_title(units.references))
    if together is not None:
        words += f", with each {together.title} responding as a whole"

    def step(
        before: Floats, responding: Bools, unit: _ResponseUnits | None, exempt: Bools | None = None
    ) -> Response:
        unfitted = Response(
            words,
            before,
            weights=before,
            regressors=regressors,
            size=sizes,
            names=classes.names,
            responded=np.array(rows.to_record(responding)),
            propensity=np.ones(len(before)),
            unit=None if unit is None else rows.to_record(unit.codes),
            exempt=None if exempt is None else rows.to_record(exempt),
        )
        return _fitted(rows, unfitted)

    if status is None:
        steps = [step(rows.before, answered, together)]
    else:
        is_known, everyone = ~np.isnan(status), np.ones(len(rows), dtype=bool)
        known_together = together if units else _clusters_lost_whole(rows, is_known, everyone)
        known = step(rows.before, is_known, known_together)
        steps = [known, step(known.weights, answered | (status == 0), together, status == 0)]
    if size is None:
        _warn_if_size_is_lost(sample.record, steps[-1].weights)
    return rows.with_steps(*steps)
