"""Kaplan and Meier's (1958) survival curve, with weights.

With the weight Y_j at risk and the weight D_j of events at time t_j,

    S(t) = Π over t_j ≤ t of (1 − D_j/Y_j)        C(t) = Σ over t_j ≤ t of D_j / (Y_j (Y_j − D_j))

Row i's influence on S(t) is S(t) C(t) before its own time T_i, and from then on it is
S(t) (C(T_i) − δ_i/(Y − D)(T_i)).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, renumber, slices, sums
from pydesign._errors import SurveyError, is_number
from pydesign._limits import BLOCK_CELLS, MOST_CURVE_WORK
from pydesign._sameness import tied_to
from pydesign.columns._columns import formula_names
from pydesign.columns._factors import Reading
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._groupings import in_blocks, in_turn
from pydesign.estimation._imputations import understated
from pydesign.estimation._levels import Each, index_of, places_by_group, refuse_too_many
from pydesign.formula._references import split
from pydesign.inference._description import Description, Name, Note
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import Log
from pydesign.inference._pooling import across_imputations
from pydesign.inference._statistic import ZERO_TO_ONE, Statistic
from pydesign.models._fitting import complete_rows
from pydesign.models._response import follow_up, survival_parts
from pydesign.models.survival._risk_sets import from_the_end, periods_in_order
from pydesign.sample._sample import Sample
from pydesign.variance._influence import Influence, compose
from pydesign.variance._matrices import from_entries
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._running_variance import RunningColumns, running_variances

AFTER_THE_END = Note(
    "Survival is NaN after the last time to which any row was followed.",
    published="Survival is not known after the end of follow-up.",
)

# ----- one domain's curve


@dataclass(eq=False)
class SurvivalCurve(Statistic):
    """One domain's curve, on rows in order of time.

    A *period* is the number of distinct times of events that have been reached.
    """

    time: Floats  # by row
    period: Ints
    event: Bools
    times: Floats  # by estimate
    asked: Ints  # the period of each estimate
    observed: Bools  # by estimate: whether some row was followed for so long

    bounds = ZERO_TO_ONE

    @cached_property
    def _periods(self) -> int:
        return int(self.period.max(initial=0)) + 1

    def _counts(self, weights: Floats) -> tuple[Floats, Floats]:
        """By period: the weight of its events, and that of the rows that outlive them."""
        both = sums(2 * self.period + self.event, weights, 2 * self._periods)
        censored, events = both[::2], both[1::2]
        outliving = from_the_end(censored)
        outliving[:-1] += from_the_end(events)[1:]
        return events, outliving

    def evaluate(self, weights: Floats) -> Floats:
        """`weights` may have a column for each replicate."""
        events, outliving = self._counts(weights)
        curve = np.cumprod(divide(outliving, outliving + events, 1.0), axis=0)
        return np.where(weights.any(axis=0), curve[self.asked], np.nan)

    @cached_property
    def estimate(self) -> Floats:
        curve = self.evaluate(self.domains.weights)
        return np.where(self.observed | (curve == 0), curve, np.nan)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        curves = [
            self.evaluate(replicates.weights(self.domains.rows, span))
            for span in replicates.in_spans(len(self.domains), BLOCK_CELLS)
        ]
        return np.hstack(curves).T - self.estimate

    @cached_property
    def _hazards(self) -> tuple[Floats, Floats]:
        """C by period, and each row's influence on log S once it has left."""
        events, outliving = self._counts(self.domains.weights)
        factor = np.cumsum(divide(events, outliving * (outliving + events)))
        return factor, factor[self.period] - self.event * divide(1.0, outliving)[self.period]

    def _leaving(self, periods: Ints) -> Ints:
        """For each row, the first of these increasing periods by which its influence is settled."""
        return np.searchsorted(periods, np.arange(self._periods))[self.period]

    def _log_influence(self, periods: Ints) -> Influence:
        domains, (factor, after) = self.domains, self._hazards
        columns = RunningColumns(
            domains.ones,
            domains.rows,
            x=np.zeros((0, len(periods))),
            period=self._leaving(periods),
            after=after,
            factor=factor[periods],
        )
        return Influence([columns], np.ones(len(periods)))

    def influence_for(self, wanted: Bools) -> Influence:
        places = np.flatnonzero(wanted & (self.estimate > 0))
        periods, which = np.unique(np.append(self.asked[places], 0), return_inverse=True)
        shape = (len(periods), self.size)
        jacobian = from_entries(self.estimate[places], which[:-1], places, shape)
        return self._log_influence(periods).times(jacobian)

    def influence(self) -> Influence:
        return self.influence_for(np.ones(self.size, dtype=bool))

    def _log_variances_in_blocks(self, periods: Ints) -> Floats:
        context = self.domains.context
        units = max(form.cells.count for form, _ in context.linearisation.now.all_forms)
        height = max(units, len(context.weights) // 20)
        if height * len(periods) > MOST_CURVE_WORK:
            raise SurveyError(
                f"With this design, errors at {len(periods):,} times would take too long. Pass "
                f"times= with at most {MOST_CURVE_WORK // height:,}, or round the times."
            )
        step = max(1, BLOCK_CELLS // units)
        blocks = (periods[span] for span in slices(len(periods), step))
        variances = context.linearisation.variances
        return np.concatenate([variances(self._log_influence(block)) for block in blocks])

    def _log_variances(self, periods: Ints) -> Floats:
        estimator = self.domains.context.variance_estimator
        found = running_variances(estimator, self._log_influence(periods))
        return self._log_variances_in_blocks(periods) if found is None else found

    @cached_property
    def variances(self) -> Floats:
        context = self.domains.context
        if not self.size or not len(self.domains):
            return np.full(self.size, np.nan)
        if context.record.replicates is None:
            which, periods = renumber(self.asked, self._periods)
            variances = self._log_variances(periods)[which] * self.estimate**2
        else:
            variances = context.variance_estimator.variances(self)
        still = (np.sqrt(np.abs(variances)) <= self.noise()) | np.isin(self.estimate, (0, 1))
        return np.where(np.isnan(self.values), np.nan, np.where(still, 0.0, variances))

    @property
    def cases(self) -> Floats:
        """The events so far."""
        return np.cumsum(sums(self.period, self.event, self._periods))[self.asked]

    def at_risk(self, times: Floats) -> Floats:
        """The rows that were followed to each of these times, or later."""
        gone = np.searchsorted(self.time, tied_to(np.unique(self.time), times))
        return (len(self.time) - gone).astype(float)

    def at(self, periods: Ints) -> SurvivalCurve:
        """The same curve, at the events that open these periods."""
        times = np.append(self.time, np.nan)[np.searchsorted(self.period, periods)]
        observed = np.ones(len(periods), dtype=bool)
        return replace(self, times=times, asked=periods, observed=observed, width=len(periods))

    def unit_variance(self) -> Floats:
        weights, (factor, after) = self.domains.weights, self._hazards
        staying = np.append(from_the_end(sums(self.period, weights, self._periods))[1:], 0)
        left = np.cumsum(sums(self.period, weights * after**2, self._periods))
        squares = (factor**2 * staying + left)[self.asked]
        return self.total_weight * squares * self.estimate**2


# ----- reading the call, and making each domain's curve


def _response(formula: object) -> str:
    if not isinstance(formula, str):
        raise SurveyError(f"kaplan_meier takes 'Surv(time, event)', and not {formula!r:.60}.")
    response, *groups = split(formula.strip().removeprefix("~"), "~")
    if groups not in ([], ["1"]):
        raise SurveyError(
            f"kaplan_meier takes its groups in by=. Write kaplan_meier({response!r}, "
            f"by={'~' + groups[0]!r})."
        )
    if len(survival_parts(response)) > 2:
        raise SurveyError(
            f"{response!r} has three parts, and kaplan_meier takes no late entry: only coxph and "
            "ranktest do. Write Surv(time, event), with time counted from each row's start."
        )
    return response


def _read_times(times: Any) -> Floats:
    listed = list(times) if pd.api.types.is_list_like(times) else [times]
    if not listed or not all(is_number(each) and each >= 0 for each in listed):
        raise SurveyError(f"times takes finite numbers of 0 or more, and not {times!r:.60}.")
    if len(set(listed)) < len(listed):
        raise SurveyError("times holds the same time more than once. List each once.")
    return np.array(listed, dtype=float)


def _curve(domain: Domains, time: Floats, event: Bools, times: Floats) -> SurvivalCurve:
    order, degrees = np.argsort(time), domain.degrees
    time, event, domain = time[order], event[order], domain.take(order)
    vars(domain)["degrees"] = degrees
    event_times, period = periods_in_order(time, event)
    last = time[domain.weights != 0].max(initial=-1)
    reached = tied_to(np.append(event_times, last), times)
    asked = np.searchsorted(event_times, reached, side="right")
    observed = reached <= last
    return SurvivalCurve(
        domain, time, period, event, times, asked, observed, width=len(times), interval=Log()
    )


def _event_times(domains: TableDomains, time: Floats, event: Bools) -> list[Floats]:
    """Each domain's distinct times of events, in any imputation."""
    event = event & (domains.weights != 0)
    return [
        np.unique(time[event][own]) for own in places_by_group(domains.codes[event], domains.count)
    ]


def _curves(domains: TableDomains, response: str, wanted: Floats | None) -> EstimateData:
    domains, outer = domains.reading_afresh(), formula_names()
    refuse_too_many(0 if wanted is None else domains.count * len(wanted))
    readings = [Reading(part, domains.columns, outer) for part in survival_parts(response)]
    domains = complete_rows(domains, readings, response)
    time, event, *_ = follow_up(readings, domains.keep)
    if wanted is None and not (event & (domains.weights != 0)).any():
        raise SurveyError(
            f"No row in use has an event ({readings[1].recipe.name}), so the curve has no steps. "
            "Check how the event is coded, or pass times=."
        )
    times = _event_times(domains, time, event) if wanted is None else [wanted] * domains.count
    widths = [len(own) for own in times]
    levels = [(name, labels.repeat(widths)) for name, labels in (domains.labels or {}).items()]
    index = index_of([*levels, ("time", pd.Index(np.concatenate(times)))])
    title, parts = domains.titled("Survival over ", Name(readings[0].recipe.name)), []
    for outer_places, one in domains.each_imputation():
        curves, notes = [], (*domains.row_notes(), *understated(domains))
        for (places, domain), own in zip(one.detached().each_domain(), times, strict=True):
            rows = slice(None) if (both := compose(outer_places, places)) is None else both
            curves += [_curve(domain, time[rows], event[rows], own)] if len(own) else []
        if any(not curve.observed.all() and np.isnan(curve.estimate).any() for curve in curves):
            notes += (AFTER_THE_END,)
        parts.append(EstimateData.of(curves, index, Description(title, notes, survival=True)))
    return across_imputations(parts)


def kaplan_meier(sample: Sample, options: Options, formula: str, times: object) -> EstimateData:
    response, wanted = _response(formula), None if times is None else _read_times(times)
    if not isinstance(options.by, Each):
        return _curves(TableDomains.of(sample, options), response, wanted)
    groupings = in_turn(sample, options)
    results = {label: _curves(domains, response, wanted) for label, domains in groupings.items()}
    return in_blocks(results, groupings)
