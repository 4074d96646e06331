"""The one-stage design that a public file declares in place of the sample's history.

A row's *unit* is the first on its path that was drawn at random, and its *stratum* is that draw's.
Rows that were certain throughout keep their last-stage units. A stratum's *fraction* f is the least
final reach of its rows, so that (1 − f) × the variance between units covers all later draws too.

The file's replicates are successive differences between these units, in random order. They are
never shrunk, so their scale is always 4/R.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, plural, warn
from pydesign.replication._contrasts import in_order_of_selection, successive_differences
from pydesign.replication._draw_terms import DrawTerms, placed_terms
from pydesign.replication._making import needing_generalized, through_history
from pydesign.replication._resampling import Changes
from pydesign.sample._record import Record
from pydesign.schemes._forms import Form, StageEstimator
from pydesign.schemes._frame import Refusal
from pydesign.variance._history import Drawn, Event
from pydesign.variance._influence import Grouping
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._stages import NestedForm, StageTerms, StageVariance
from pydesign.variance._steps import Step
from pydesign.variance._units import first_random_units


def _marked(codes: Ints, count: int) -> Bools:
    """Which of `count` numbers occur. A code of −1 marks none."""
    return np.bincount(codes + 1, minlength=count + 1)[1:] > 0


def _no_neighbour(_: Refusal) -> NoReturn:
    raise SurveyError(
        "The file would have a single unit that was drawn at random, which gives no standard "
        "error. Export more of the sample, or write the rows with pandas."
    )


@dataclass(frozen=True, eq=False)
class PublicDesign:
    history: tuple[Event, ...]
    unit: Ints  # by row of the record
    # For each draw, by row in hand just after it: the unit that it gave the row, or −1.
    drawn_at: dict[Event, Ints]
    stratum: Ints  # by unit, lost ones included
    fraction: Floats  # by unit: its stratum's
    is_lost: Bools  # by unit: it was given no weight, or a step took its weight away

    def _stage(self, units: Ints, order: Ints | None = None) -> StageVariance:
        """These units, as a stage of a sample."""
        rule = StageEstimator(
            "", np.ones(len(units)), self.fraction[units], lambda: Form([], ""), order=order
        )
        parents = np.zeros(self.stratum.max() + 1, dtype=int)
        return StageVariance(rule, self.stratum[units], parents, _no_neighbour)

    def collapsed(self, units: Ints) -> PublicDesign:
        """The design in which no stratum has just one of these `units`, unless it is certain."""
        terms = StageTerms(self._stage(units), "collapse")
        if not terms.lonely.any():
            return self
        joined, merged = terms.collapsed
        warn(
            f"The file would have {plural(terms.lonely.sum(), 'stratum', 'strata')} with a single "
            "unit, from which no reader could get a variance. Each was joined to a neighbour, as "
            "by lonely='collapse', which overstates errors somewhat."
        )
        stratum = np.where(merged, len(merged) + joined, np.arange(len(merged)))[self.stratum]
        return replace(self, stratum=stratum, fraction=_least(stratum, self.fraction)[stratum])

    def degrees(self, units: Ints) -> int:
        """These units less their strata, where those have variance."""
        random = units[self.fraction[units] < 1]
        return len(random) - len(np.unique(self.stratum[random])) or max(len(random) - 1, 0)

    def replicates(self, count: int, rng: Generator) -> ReplicateWeights:
        """Replicates for the record's rows, with every step redone."""
        each = np.arange(len(self.stratum))
        stage = in_order_of_selection(self._stage(each, rng.permutation(each)))
        terms = placed_terms(NestedForm([stage], None, "raise"))
        if not terms:
            raise SurveyError(
                "No unit of this sample was drawn at random, so there is nothing to replicate. "
                "Leave out replicates=."
            )
        whole = DrawTerms(self.history[0], Grouping(None, len(each)), terms)
        made = successive_differences([whole], count, rng)
        by_unit = np.vstack([made.by_draw[0], np.zeros(count)])  # −1 takes the last row
        draws: list[DrawTerms] = []
        by_draw = []
        for event, unit in self.drawn_at.items():
            own, group = np.unique(unit, return_inverse=True)
            if not draws or own[-1] >= 0:
                draws.append(DrawTerms(event, Grouping(group, len(own)), terms))
                by_draw.append(by_unit[own])
        # Replicates without a recipe are taken as supplied, and those are never shrunk.
        blank = ReplicateWeights((), made.coefficients, "")
        changes = Changes(by_draw, made.coefficients, compound=True)
        return through_history(self.history, blank, draws, changes)


def _least(group: Ints, values: Floats, count: int | None = None) -> Floats:
    """The least value in each group, or infinity if it has none."""
    least = np.full(count or group.max() + 1, np.inf)
    np.minimum.at(least, group, values)
    return least


class _Listing:
    """The units so far, as we go forward through a history. The arrays are by unit."""

    def __init__(self) -> None:
        self.stratum = np.zeros(0, dtype=int)
        self.fraction = np.zeros(0)  # of the unit's own draw
        self.is_empty = np.zeros(0, dtype=bool)  # it has weight, and a later draw found no row

    def add(self, stratum: Ints, fraction: Floats, is_empty: Bools) -> Ints:
        """List further units, in strata of their own. Returns their numbers."""
        first = len(self.stratum)
        self.stratum = np.append(self.stratum, self.stratum.max(initial=-1) + 1 + stratum)
        self.fraction = np.append(self.fraction, fraction)
        self.is_empty = np.append(self.is_empty, is_empty)
        return np.arange(first, len(self.stratum))

    def add_draw(self, drawn: Drawn, unit: Ints) -> Ints:
        """List the draw's random units that lie in no earlier one. Returns each row's `unit`."""
        stage = drawn.terms.stage
        own, count = np.arange(len(unit)) if drawn.unit is None else drawn.unit, len(stage.stratum)
        is_open = _marked(stage.stratum[own[unit < 0]], len(stage.parent))[stage.stratum]
        new = is_open & (stage.unit_draws > 0) & ~_marked(own[unit >= 0], count)
        number = np.full(count, -1)
        number[new] = self.add(
            stage.stratum[new], stage.rule.fraction[new], ~_marked(own, count)[new]
        )
        return np.where(unit < 0, number[own], unit)

    def add_certain(self, draws: list[Drawn], unit: Ints) -> Ints:
        """List the last-stage units of the rows that have none yet. Returns each row's `unit`."""
        certain, found, unit = unit < 0, first_random_units(draws, len(unit)), unit.copy()
        _, first, own = np.unique(found.unit[certain], return_index=True, return_inverse=True)
        count = len(first)
        numbers = self.add(found.stratum[certain][first], np.ones(count), np.zeros(count, bool))
        unit[certain] = numbers[own]
        return unit

    def have_weight(self, unit: Ints, weights: Floats) -> Bools:
        return _marked(unit[weights != 0], len(self.stratum))


def _refuse_unsuited(record: Record) -> None:
    record.require_one_design("export")
    if record.has_supplied_replicates:
        raise SurveyError(
            "export cannot write a sample with supplied replicates, whose strata and clusters are "
            "not known. Join svy.replicate_weights() to svy.detach(), and write that with pandas."
        )
    if any(drawn.stage.rule.residuals is not None for drawn in record.drawn_stages):
        raise SurveyError(
            "export cannot write a ratio-type estimator, which has two sets of weights. Use the "
            "scheme's usual estimator, and calibrate."
        )
    if what := needing_generalized(record):
        raise SurveyError(
            f"Neither strata and clusters nor textbook replicates give the errors of {what}. Use "
            "replicate('generalized'), and publish svy.replicate_weights() with its scale."
        )


def public_design(record: Record) -> PublicDesign:
    _refuse_unsuited(record)
    states, listing, drawn_at = record.state.so_far, _Listing(), {}
    last = next(state for state in reversed(states) if state.event.drawn_stages())
    unit = np.full(len(record.first.weights), -1)
    for state in states:
        event = state.event
        if state is not states[0] and not isinstance(event, Step):
            had_weight = listing.have_weight(unit, state.earlier.event.weights)
            unit = event.carried(unit)
            if event.kind != "phase":  # the reach allows for units that a phase passes over
                listing.is_empty |= had_weight & ~listing.have_weight(unit, event.weights)
        if event.drawn_stages():
            earlier = unit
            for drawn in event.draws(state):
                unit = listing.add_draw(drawn, unit)
            if state is last:
                unit = listing.add_certain(state.all_draws, unit)
            drawn_at[event] = np.where(earlier < 0, unit, -1)
    stratum, weighted = listing.stratum, record.weights != 0
    reach = np.clip(states[-1].reach[weighted], 0, 1)
    fraction = _least(stratum[unit[weighted]], reach, stratum.max() + 1)
    # A stratum that was lost whole has no final reach.
    fraction = np.where(np.isinf(fraction), _least(stratum, listing.fraction), fraction)
    is_lost = ~listing.have_weight(unit, record.weights) & ~listing.is_empty
    return PublicDesign(record.history, unit, drawn_at, stratum, fraction[stratum], is_lost)
