"""Survival curves for each domain, as one Estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, is_number
from pydesign._sameness import tied_to
from pydesign.api._estimate import Estimate
from pydesign.columns._columns import formula_names
from pydesign.columns._factors import Reading
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import index_of, refuse_too_many
from pydesign.formula._references import split
from pydesign.inference._description import Description
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import Log
from pydesign.models._cox import periods_in_order
from pydesign.models._fitting import complete_rows, each_domain
from pydesign.models._responses import survival_parts, times_and_events
from pydesign.models._survival_curve import SurvivalCurve


def _response(formula: object) -> str:
    if not isinstance(formula, str):
        raise SurveyError(f"kaplan_meier takes 'Surv(time, event)', and not {formula!r:.60}.")
    response, *groups = split(formula.strip().removeprefix("~"), "~")
    if groups not in ([], ["1"]):
        raise SurveyError(
            f"kaplan_meier takes its groups in by=. Write kaplan_meier({response!r}, "
            f"by={'~' + groups[0]!r})."
        )
    return response


def _read_times(times: Any) -> Floats:
    listed = list(times) if pd.api.types.is_list_like(times) else [times]
    if not listed or not all(is_number(each) and each >= 0 for each in listed):
        raise SurveyError(f"times takes finite numbers of 0 or more, and not {times!r:.60}.")
    if len(set(listed)) < len(listed):
        raise SurveyError("times holds the same time more than once. List each once.")
    return np.array(listed, dtype=float)


def _curve(
    domain: Domains, time: Floats, event: Bools, times: Floats | None
) -> tuple[SurvivalCurve, Floats]:
    order, degrees = np.argsort(time), domain.degrees
    time, event, domain = time[order], event[order], domain.take(order)
    vars(domain)["degrees"] = degrees
    event_times, period = periods_in_order(time, event)
    weighted = domain.weights != 0
    last = time[weighted].max(initial=-1)
    if times is None:
        asked = np.flatnonzero(np.bincount(period[event & weighted]))
        times = reached = event_times[asked - 1]
    else:
        reached = tied_to(np.append(event_times, last), times)
        asked = np.searchsorted(event_times, reached, side="right")
    observed = reached <= last
    curve = SurvivalCurve(domain, period, event, asked, observed, width=len(times), interval=Log())
    return curve, times


def kaplan_meier(domains: TableDomains, formula: str, times: object) -> Estimate:
    response, outer = _response(formula), formula_names()
    wanted = None if times is None else _read_times(times)
    refuse_too_many(0 if wanted is None else domains.count * len(wanted))
    readings = [Reading(part, domains.columns, outer) for part in survival_parts(response)]
    domains = complete_rows(domains, readings, response)
    time, event = times_and_events(readings, domains.keep)
    if wanted is None and not (event & (domains.weights != 0)).any():
        raise SurveyError(
            f"No row in use has an event ({readings[1].recipe.name}), so the curve has no steps. "
            "Check how the event is coded, or pass times=."
        )
    curves, own_times = [], []
    for places, domain in each_domain(domains):
        rows = slice(None) if places is None else places
        curve, at = _curve(domain, time[rows], event[rows], wanted)
        curves.append(curve)
        own_times.append(at)
    widths = [len(at) for at in own_times]
    levels = [(name, labels.repeat(widths)) for name, labels in (domains.labels or {}).items()]
    index = index_of([*levels, ("time", pd.Index(np.concatenate(own_times)))])
    notes = domains.row_notes()
    if any(not curve.observed.all() and np.isnan(curve.estimate).any() for curve in curves):
        notes += ("Survival is NaN after the last time to which any row was followed.",)
    description = Description(domains.titled(f"Survival, from {response}"), notes, survival=True)
    return Estimate(EstimateData.of([curve for curve in curves if curve.size], index, description))
