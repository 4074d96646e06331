"""The terms that each draw of a history adds to the variance, for replicates to mimic.

A draw is a run of nested stages, a phase, or response. Most terms are sums of squares about the
means of strata. A draw's *finest units* are those of its last stage that has variance. Its *reach*
is the share of its variance that the earlier draws' terms do not hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, divide, first_members, sums
from pydesign._errors import SurveyError
from pydesign.sample._phases import Phase
from pydesign.sample._stages import Stages, nested_form
from pydesign.schemes._forms import (
    CentredSquares,
    Form,
    Term,
    between_draws,
    scaled,
    sum_of_squares,
)
from pydesign.variance._history import Event, SampleState
from pydesign.variance._influence import Grouping
from pydesign.variance._stages import NestedForm, StageVariance
from pydesign.weighting._nonresponse import Response

_NEGLIGIBLE = 0.02  # of a unit's variance, and so 1% of a standard error


@dataclass(frozen=True, eq=False)
class PlacedTerm:
    """One term of one stage, with the map from the draw's finest units to that stage's units."""

    term: Term
    stage: StageVariance | None  # None: response
    unit: Ints  # by finest unit: its unit at the term's stage
    units: int

    @property
    def squares(self) -> CentredSquares:
        assert isinstance(self.term, CentredSquares)
        return self.term

    def on_finest(self, by_member: Floats) -> Floats:
        """Values by unit of the term, repeated for the finest units under each; 0 for others."""
        if self.term.units is None:
            same = len(self.unit) == self.units and (self.unit == np.arange(self.units)).all()
            return by_member if same else by_member[self.unit]
        whole = np.zeros((self.units, *by_member.shape[1:]))
        whole[self.term.units] = by_member
        return whole[self.unit]


@dataclass(frozen=True, eq=False)
class DrawTerms:
    """The terms that one event adds to the variance."""

    event: Event
    finest: Grouping  # of the event's rows
    terms: list[PlacedTerm]


def _has_variance(term: Term) -> bool:
    return bool(term.a.any()) if isinstance(term, CentredSquares) else len(term.group) > 0


def placed_terms(form: NestedForm) -> list[PlacedTerm]:
    """The terms of these nested stages that have any variance."""
    units = [np.arange(form.cells.count)]
    for part in form.active[:0:-1]:
        units.insert(0, part.stage.above[units[0]])
    found = []
    for part, unit in zip(form.active, units, strict=True):
        part.refuse_lonely()
        with part.stage.naming():
            terms = filter(_has_variance, part.terms)
        found += [PlacedTerm(t, part.stage, unit, len(part.stage.stratum)) for t in terms]
    return found


def between_units(stage: StageVariance, with_replacement: bool = False) -> StageVariance:
    """The stage with Brewer's formula, which is the SRS formula if its probabilities are equal."""
    rule = stage.rule
    if with_replacement:
        certain = (rule.fraction >= 1).astype(float)
        rule = replace(rule, fraction=certain, given_lower_share=certain)
    term = partial(between_draws, stage.stratum, rule.fraction, rule.hits)
    return replace(stage, rule=replace(rule, form=lambda: Form([term()], "")))


def carried(history: tuple[Event, ...], values: Array, start: Event, end: Event) -> Array:
    """Values by row at one event, for the rows at a later one."""
    for event in history[history.index(start) + 1 : history.index(end) + 1]:
        values = event.carried(values)
    return values


def _reach_of_whole_units(
    now: SampleState, units: Grouping, reach: Floats, earlier: Sequence[DrawTerms]
) -> Floats:
    """By row: the reach, plus the share of each term that varies a unit's rows separately."""
    rows = np.flatnonzero(now.event.weights)
    unit, reach = units.codes[rows], reach.copy()
    for draw in earlier:
        finest = carried(now.history, draw.finest.codes, draw.event, now.event)[rows]
        for placed in draw.terms:
            drawn, one_drawn = placed.unit[finest], np.zeros(units.count, dtype=int)
            one_drawn[unit] = drawn
            is_split = sums(unit, drawn != one_drawn[unit], units.count) > 0
            reach[rows] += is_split[unit] * placed.on_finest(placed.term.diagonal())[finest]
    return reach


def _of_response(
    now: SampleState, reach: Floats, earlier: Sequence[DrawTerms]
) -> tuple[DrawTerms, Floats]:
    """The variance of response that the draws' corrections take off, and the reach after it.

    It is Σ reach × (1 − p) e². At small sampling fractions that is negligible, and is left out.
    """
    step = now.event
    assert isinstance(step, Response)
    p = step.propensity

    def matters(reach: Floats) -> Bools:
        return (step.weights != 0) & (reach * (1 - p) > _NEGLIGIBLE * (1 - reach * p) + 1e-12)

    units = Grouping(None, len(p))
    if step.unit is not None:
        units = Grouping(step.unit, int(step.unit.max()) + 1)
        whole = _reach_of_whole_units(now, units, reach, earlier)
        if (matters(whole) & (whole > reach)).any():
            raise SurveyError(
                "Units respond as a whole here, and their rows were drawn separately, so these "
                "replicates would leave out much of the variance that nonresponse adds. Use "
                "replicate('generalized') or no replicates, which both have all of it."
            )
    counted, share = matters(reach), np.zeros(units.count)
    share[units.codes[counted]] = (reach * (1 - p))[counted]
    term = sum_of_squares(np.zeros(units.count, dtype=int), share)
    terms = [PlacedTerm(term, None, np.arange(units.count), units.count)] if counted.any() else []
    return DrawTerms(step, units, terms), np.where(counted, reach * p, reach)


def terms_by_draw(now: SampleState) -> list[DrawTerms]:
    """Each stage's terms, and those of each phase and of response as if it were one more stage."""
    found: list[DrawTerms] = []
    reach: Floats | None = None
    for state in now.so_far:
        event = state.event
        if isinstance(event, Stages):
            form = nested_form(state)
            if event.parents is not None and reach is not None:
                form = replace(form, reach=reach[event.parents.first_row])
            found.append(DrawTerms(event, form.cells, placed_terms(form)))
            reach = form.row_reach()
            continue
        reach = event.carried(reach)
        assert reach is not None
        if isinstance(event, Phase):
            form = nested_form(state)
            by_unit = reach[first_members(event.unit, form.cells.count)]
            terms = [replace(p, term=scaled(p.term, by_unit)) for p in placed_terms(form)]
            found.append(DrawTerms(event, form.cells, [p for p in terms if _has_variance(p.term)]))
            reach = divide(reach, event.multipliers)
        elif isinstance(event, Response):
            draw, reach = _of_response(state, reach, found)
            found.append(draw)
    return found
