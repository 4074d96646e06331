"""A history's draws as replicates see them: sums of squares about the means of strata."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pydesign._arrays import Floats, Ints, divide, first_members
from pydesign.sample._phases import Phase
from pydesign.sample._stages import Stages, nested_form
from pydesign.schemes._forms import CentredSquares, Form, Term, between_draws, scaled
from pydesign.variance._history import Event, Moment
from pydesign.variance._influence import Grouping
from pydesign.variance._nested import NestedForm
from pydesign.variance._stages import StageVariance


@dataclass(frozen=True, eq=False)
class PlacedTerm:
    """One term of one stage, with where it stands among the finest units of its event."""

    term: Term
    stage: StageVariance | None  # None: response
    unit: Ints  # by finest unit: its unit at the term's stage
    units: int

    @property
    def squares(self) -> CentredSquares:
        assert isinstance(self.term, CentredSquares)
        return self.term

    def on_finest(self, by_member: Floats) -> Floats:
        """Values for the term's own units, as rows for the finest units; 0 for the others."""
        if self.term.units is None:
            same = len(self.unit) == self.units and (self.unit == np.arange(self.units)).all()
            return by_member if same else by_member[self.unit]
        whole = np.zeros((self.units, *by_member.shape[1:]))
        whole[self.term.units] = by_member
        return whole[self.unit]


@dataclass(frozen=True, eq=False)
class Spread:
    """The terms that one event adds to the variance."""

    event: Event
    finest: Grouping  # of the event's rows
    terms: list[PlacedTerm]


def _has_variance(term: Term) -> bool:
    return bool(term.a.any()) if isinstance(term, CentredSquares) else len(term.group) > 0


def placed_terms(form: NestedForm) -> list[PlacedTerm]:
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


def spreads(now: Moment) -> Iterator[Spread]:
    """Each stage's terms, and each phase's as if it were one more stage. Response is left out."""
    reach: Floats | None = None
    for moment in now.so_far:
        event = moment.event
        if isinstance(event, Stages):
            form = nested_form(moment)
            if event.parents is not None and reach is not None:
                form = replace(form, reach=reach[event.parents.first_row])
            yield Spread(event, form.cells, placed_terms(form))
            reach = form.row_reach()
            continue
        reach = event.carried(reach)
        if isinstance(event, Phase):
            assert reach is not None
            form = nested_form(moment)
            by_unit = reach[first_members(event.unit, form.cells.count)]
            terms = [replace(p, term=scaled(p.term, by_unit)) for p in placed_terms(form)]
            yield Spread(event, form.cells, [p for p in terms if _has_variance(p.term)])
            reach = divide(reach, event.multipliers)
