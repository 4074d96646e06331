"""A sample's history: its stages, phases and weighting steps, in the order that they happened.

One rule gives the variance of any history. Start from z = final weight × influence, and go back
through the events. Each *draw* (stages, a phase, response) adds a quadratic form in the z of its
own time, and each event hands an earlier z to the one before it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from pydesign._arrays import Floats, Ints
from pydesign.variance._draw_forms import DrawForm
from pydesign.variance._influence import Influence, compose
from pydesign.variance._phases import EarlierForm
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._stages import StageTerms, StageVariance


class PickledByFields:
    """A dataclass that is pickled without what it has worked out from its fields."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Linearised(NamedTuple):
    earlier: Influence  # z, on the rows that were in hand before the event
    inputs: Sequence[Influence] = ()  # what each of the event's forms acts on


class Drawn(NamedTuple):
    """One stage or phase, for the degrees of freedom and for describing the variance."""

    terms: StageTerms
    unit: Ints | None  # by row; None: the row itself
    kind: str  # "stage", "phase" or "post-clusters"


class Event(PickledByFields, ABC):
    """One thing that happened to a sample. Subclasses are frozen dataclasses."""

    weights: Floats  # by row in hand afterwards
    kind: str  # "stages", "phase", "post-clusters", "expansion", or a step's, such as "raking"
    is_weighting = False  # a weighting step that the user took
    only_multiplies = False  # the earlier weights, by factors that do not depend on them

    # ----- what it was

    def describe(self) -> str:
        """A phrase that can follow "after", such as "the phase" or "raking on age, sex"."""
        return f"the {self.kind}"

    def drawn_stages(self) -> Sequence[Any]:
        """A `DrawnStage` for each stage or phase that the event drew."""
        return ()

    @property
    def stage_count(self) -> int:
        """How many nested stages it adds. A phase is not one."""
        return 0

    @property
    def weighting_factor(self) -> Floats | None:
        """By row: what a weighting step, or a phase's calibration, multiplied the weight by."""
        return None

    @property
    def continues_previous(self) -> bool:
        """Whether this and the step before were one call, and show as one factor."""
        return False

    @property
    def earlier_row(self) -> Ints | None:
        """For each row afterwards, the row that it was or that it lies under. None: the same."""
        return None

    @property
    def keeps_variance_unbiased(self) -> bool:
        return True

    @property
    def is_random(self) -> bool:
        """Whether the event adds variance of its own even to a census, as response does."""
        return False

    # ----- its part in the variance

    @abstractmethod
    def linearise(self, z: Influence) -> Linearised: ...

    @abstractmethod
    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        """The replicates' weights after the event, from those before it."""

    def forms(self, earlier: SampleState) -> list[DrawForm]:
        return []

    def draws(self, now: SampleState) -> list[Drawn]:
        return []

    def reach(self, now: SampleState) -> Floats:
        """By row: the share of a later stage's variance that the forms so far do not hold."""
        return self.carried(now.earlier.reach)

    def stratum(self, now: SampleState) -> Ints:
        """By row: its stratum in the latest stage."""
        return self.carried(now.earlier.stratum)

    def carried(self, by_earlier_row: Any) -> Any:
        """An array by row before the event, as one by row after it."""
        place = self.earlier_row
        return by_earlier_row if place is None else by_earlier_row[place]


def _as_stated(stage: StageVariance) -> StageVariance:
    return stage


@dataclass(frozen=True, eq=False)
class SampleState:
    """The sample just after an event, with what the events so far imply. All of it is lazy."""

    history: tuple[Event, ...]  # up to and including that event
    lonely: str
    restate: Callable[[StageVariance], StageVariance] = _as_stated  # swaps in other formulas

    @property
    def event(self) -> Event:
        return self.history[-1]

    @cached_property
    def earlier(self) -> SampleState:
        return SampleState(self.history[:-1], self.lonely, self.restate)

    @property
    def so_far(self) -> list[SampleState]:
        return [*self.earlier.so_far, self] if self.history else []

    @cached_property
    def forms(self) -> list[DrawForm]:
        return self.event.forms(self.earlier)

    @cached_property
    def reach(self) -> Floats:
        return self.event.reach(self)

    @cached_property
    def stratum(self) -> Ints:
        return self.event.stratum(self)

    @cached_property
    def all_forms(self) -> list[EarlierForm]:
        """Every form so far, on the rows now in hand."""
        if not self.history:
            return []
        before = [EarlierForm(f, self.event.carried(cell)) for f, cell in self.earlier.all_forms]
        return before + [EarlierForm(form, form.cells.codes) for form in self.forms]

    @cached_property
    def all_draws(self) -> list[Drawn]:
        """Every stage and phase so far, on the rows now in hand."""
        if not self.history:
            return []
        place = self.event.earlier_row
        before = [d._replace(unit=compose(d.unit, place)) for d in self.earlier.all_draws]
        return before + self.event.draws(self)
