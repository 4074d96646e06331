"""The event that begins a combined sample's history: several samples, each with its own."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from pydesign._arrays import Floats, Ints, renumber
from pydesign._errors import SurveyError, format_label
from pydesign.variance._draw_forms import DrawForm
from pydesign.variance._history import Drawn, Event, Linearised, SampleState
from pydesign.variance._influence import Influence
from pydesign.variance._parts import PartForm, SharedForm
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._roots import SharedUnits, StageRoot
from pydesign.variance._units import RandomUnits

if TYPE_CHECKING:
    from pydesign.sample._record import Record


def needs_one_design(call: str) -> SurveyError:
    return SurveyError(
        f"{call} needs one design, and this sample combines several. Use it on the parts, before "
        "combining them."
    )


def part_title(name: Hashable, key: Hashable) -> str:
    """Such as "wave 2024"."""
    return f"{name} {format_label(key)}"


@dataclass(frozen=True, eq=False)
class Parts(Event):
    """Samples that were combined. Its rows are those of their records, one part after another."""

    name: Hashable  # the column that holds the keys
    keys: tuple[Hashable, ...]
    records: tuple[Record, ...]
    weights: Floats
    on: tuple[tuple[Hashable, ...], ...] = ()  # by matched stage: the columns of its units' key
    links: Any = None  # K, sparse, over the units of each part's matched stages in turn
    # By row: a number that its first random unit has in every part; −1 if that is not matched.
    shared_unit: Ints | None = None
    pairs_replicates: bool = False  # replicate r is the same in every part

    kind = "combination"

    @property
    def are_independent(self) -> bool:
        return not (self.on or self.pairs_replicates)

    @property
    def relation(self) -> str:
        """How the parts are related, as a phrase that can follow "with"."""
        if self.on:
            keys = " and ".join(":".join(map(str, columns)) for columns in self.on)
            return f"the covariance of units matched by {keys}"
        return (
            "replicates paired across the parts" if self.pairs_replicates else "independent parts"
        )

    @cached_property
    def shared(self) -> SharedUnits | None:
        if self.links is None:
            return None
        stages = [d for record in self.records for d in record.state.all_draws[: len(self.on)]]
        return SharedUnits([StageRoot.of(drawn.terms) for drawn in stages], self.links)

    @property
    def replicate_blocks(self) -> list[ReplicateWeights]:
        """The sets of replicates that vary apart from each other, as they were in their parts."""
        blocks = []
        for record in self.records[: 1 if self.pairs_replicates else None]:
            assert record.replicates is not None
            blocks += [record.replicates] if record.parts is None else record.parts.replicate_blocks
        return blocks

    @cached_property
    def spans(self) -> list[slice]:
        """Each part's rows."""
        ends = np.cumsum([0, *(len(record.weights) for record in self.records)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def title(self, place: int) -> str:
        return part_title(self.name, self.keys[place])

    def split(self, rows: Ints) -> Iterator[tuple[Record, Ints, Ints]]:
        """Each part, the places in `rows` that are its rows, and their numbers within it."""
        for record, span in zip(self.records, self.spans, strict=True):
            places = np.flatnonzero((rows >= span.start) & (rows < span.stop))
            yield record, places, rows[places] - span.start

    def random_units(self) -> RandomUnits:
        """The parts' own, side by side. A matched unit has one number, and a stratum in each."""
        each = [record.random_units for record in self.records]
        unit, stratum, is_random, depth = map(np.concatenate, zip(*each, strict=True))
        for span in self.spans:
            unit[span] += span.start
            stratum[span] += span.start
        if self.shared_unit is not None:
            unit = np.where(self.shared_unit < 0, unit, len(unit) + self.shared_unit)
        unit, stratum = (renumber(a, int(a.max(initial=0)) + 1)[0] for a in (unit, stratum))
        return RandomUnits(unit, stratum, is_random, depth)

    def units_by_draw(self) -> list[tuple[Ints | None, Any]]:
        each, found = [record.units_by_draw for record in self.records], []
        for depth in range(max(map(len, each))):
            unit, count = np.empty(len(self.weights), dtype=int), 0
            for draws, span in zip(each, self.spans, strict=True):
                own = draws[min(depth, len(draws) - 1)][0]
                unit[span] = count + (np.arange(span.stop - span.start) if own is None else own)
                count = int(unit[span].max(initial=count)) + 1
            found.append((unit, next(draws[depth][1] for draws in each if depth < len(draws))))
        return list(found)

    # ----- as later steps see it

    def linearise(self, z: Influence) -> Linearised:
        return Linearised(z)

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        return replicates

    def forms(self, earlier: SampleState) -> list[DrawForm]:
        states, rows = [record.state for record in self.records], len(self.weights)
        pairs = zip(states, self.spans, strict=True)
        own = [PartForm(form, span, rows) for state, span in pairs for form in state.all_forms]
        return [*own] if self.shared is None else [*own, SharedForm(self.shared, states)]

    def draws(self, now: SampleState) -> list[Drawn]:
        raise needs_one_design("This")

    def reach(self, now: SampleState) -> Floats:
        return np.concatenate([record.state.reach for record in self.records])
