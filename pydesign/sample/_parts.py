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
from pydesign.variance._history import Drawn, Event, Linearised, SampleState
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._units import RandomUnits

if TYPE_CHECKING:
    from pydesign.sample._record import Record


def needs_one_design(call: str) -> SurveyError:
    return SurveyError(
        f"{call} needs one design, and this sample combines several. Use it on the parts, before "
        "combining them."
    )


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

    @cached_property
    def spans(self) -> list[slice]:
        """Each part's rows."""
        ends = np.cumsum([0, *(len(record.weights) for record in self.records)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def title(self, place: int) -> str:
        """Such as "wave 2024"."""
        return f"{self.name} {format_label(self.keys[place])}"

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

    def draws(self, now: SampleState) -> list[Drawn]:
        raise needs_one_design("This")

    def reach(self, now: SampleState) -> Floats:
        return np.concatenate([record.state.reach for record in self.records])
