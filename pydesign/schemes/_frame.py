"""What a scheme works on: a frame to draw from, the facts of a draw, and the columns it asks for.

Schemes see numbered strata and units, so they raise a `Refusal`, to which the caller puts names.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, divide, equal_values, runs, starts, sums
from pydesign._errors import SurveyError, format_labels
from pydesign._progress import progress

T = TypeVar("T")


class AboutColumn(NamedTuple):
    """A problem with the column that an argument of the stage names, which a scheme cannot see."""

    before: str
    argument: str  # "size", "draw" or "groups"
    after: str

    def worded(self, columns: str | None = None) -> str:
        name = f"`{self.argument}`" if columns is None else f"{self.argument} ({columns})"
        return self.before + name + self.after


class Refusal(SurveyError):
    """A scheme's error about numbered strata or units, for a caller to put names to."""

    def __init__(
        self,
        problem: str | AboutColumn,
        remedy: str,
        strata: Ints | None = None,
        units: Ints | None = None,
    ) -> None:
        self.about = None if isinstance(problem, str) else problem
        self.problem = problem if isinstance(problem, str) else problem.worded()
        self.remedy, self.strata, self.units = remedy, strata, units
        where = "" if units is None else f" (positions {format_labels(units)})"
        super().__init__(f"{self.problem}{where}. {remedy}")

    def __reduce__(self) -> tuple[Any, ...]:
        return SurveyError, (str(self),)


class NamesRefusals:
    """For a stage that knows the labels of its strata, and so can `explain` a refusal."""

    explain: Callable[[Refusal], SurveyError]

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Put names to any refusal that is raised within."""
        try:
            yield
        except Refusal as refusal:
            raise self.explain(refusal) from None

    def refuse(self, strata: Bools, problem: str, remedy: str) -> None:
        if strata.any():
            raise self.explain(Refusal(problem, remedy, np.flatnonzero(strata)))


def out_of_range(size: Floats) -> Ints:
    """Where sizes are so extreme that their sums and ratios would overflow."""
    if size.max(initial=0) <= 1e100 and size.min(initial=1) >= 1e-100:
        return np.arange(0)
    return np.flatnonzero((size > 1e100) | ((size < 1e-100) & (size != 0)))


@dataclass(frozen=True, eq=False)
class FrameArrays:
    """The units that a stage draws from, stratum after stratum."""

    size: Floats
    count: Ints
    n: Array  # whole numbers, unless it is the expected number of a Poisson sample
    # A part of a frame keeps the whole frame's numbers, and its n, for messages.
    stratum_numbers: Ints | None = None
    unit_numbers: Ints | None = None
    asked: Ints | None = None
    # The columns that the scheme asked for, by the name of its option.
    by_unit: dict[str, Array] = field(default_factory=dict)
    by_stratum: dict[str, Floats] = field(default_factory=dict)
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def single(cls, size: Floats, n: float) -> FrameArrays:
        return cls(size, np.array([len(size)]), np.array([n]))

    @cached_property
    def start(self) -> Ints:
        return starts(self.count)

    @cached_property
    def stratum(self) -> Ints:
        return self.spread(np.arange(len(self.count)))

    @cached_property
    def total(self) -> Floats:
        return self.sums(self.size)

    @cached_property
    def share(self) -> Floats:
        return self.size / self.spread(np.where(self.total > 0, self.total, 1))

    def sums(self, values: Array) -> Array:
        if len(self.count) and self.count.all():
            return np.add.reduceat(values, self.start)
        return sums(self.stratum, values, len(self.count)).astype(np.result_type(values, int))

    def running_sums(self, values: Floats) -> Floats:
        """Cumulative sums that start afresh in each stratum, and so lose no digits to others."""
        out = np.empty(len(values))
        for _, units in self.batches():
            out[units] = np.cumsum(values[units], axis=1)
        return out

    def spread(self, by_stratum: Array) -> Array:
        """Each stratum's value, repeated for each of its units."""
        return np.repeat(by_stratum, self.count, axis=0)

    def strata_of(self, position: Ints) -> Ints:
        return np.searchsorted(self.start, position, side="right") - 1

    def span(self, stratum: int) -> slice:
        return slice(self.start[stratum], self.start[stratum] + self.count[stratum])

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def batches(self) -> Iterator[tuple[Ints, Ints]]:
        """The strata of each length, and their units as a matrix."""
        for length, strata in equal_values(self.count):
            yield strata, self.start[strata, None] + np.arange(length)

    def chunks(self) -> Iterator[tuple[slice, slice]]:
        """Runs of strata that fit the processor's cache, with their units."""
        start = np.append(self.start, len(self.size))
        cuts = np.append(np.unique(start[:-1] // 30_000, return_index=True)[1], len(start) - 1)
        for low, high in pairwise(cuts):
            yield slice(low, high), slice(start[low], start[high])

    def take(self, strata: Ints) -> Subframe:
        """The part of the frame that has these strata, which may repeat."""
        index = runs(self.start[strata], self.count[strata])
        return self._part(index, strata, self.count[strata], self.n[strata])

    def keep(self, units: Bools, n: Ints) -> Subframe:
        """The part of the frame that has these units, with a new n and no empty strata."""
        count = self.sums(units)
        strata = np.flatnonzero(count)
        return self._part(np.flatnonzero(units), strata, count[strata], n[strata])

    def _part(self, index: Ints, strata: Ints, count: Ints, n: Ints) -> Subframe:
        frame = FrameArrays(
            self.size[index],
            count,
            n,
            strata if self.stratum_numbers is None else self.stratum_numbers[strata],
            index if self.unit_numbers is None else self.unit_numbers[index],
            (self.n if self.asked is None else self.asked)[strata],
            {name: values[index] for name, values in self.by_unit.items()},
            {name: values[strata] for name, values in self.by_stratum.items()},
        )
        return Subframe(frame, index, strata)

    def resized(self, size: Floats) -> FrameArrays:
        return replace(self, size=size)

    def bare(self) -> FrameArrays:
        """The sizes, counts and n, which are all that a sample keeps of its frame."""
        if self.stratum_numbers is None and not self.by_unit and not self.by_stratum:
            return self
        return FrameArrays(self.size, self.count, self.n)

    def refuse(self, strata: Bools, problem: str | AboutColumn, remedy: str) -> None:
        if strata.any():
            numbers = np.flatnonzero(strata)
            known = self.stratum_numbers
            raise Refusal(problem, remedy, numbers if known is None else known[numbers])

    def refuse_units(self, units: Bools, problem: str, remedy: str) -> None:
        if units.any():
            numbers = np.flatnonzero(units)
            known = self.unit_numbers
            raise Refusal(problem, remedy, units=numbers if known is None else known[numbers])

    def kinds(self) -> tuple[Ints, Ints]:
        """One stratum of each kind (the same sizes and n), and each stratum's kind."""

        def find() -> tuple[Ints, Ints]:
            twin = np.arange(len(self.count))
            for strata, units in self.batches():
                seen: dict[bytes, int] = {}
                rows = np.column_stack([self.size[units], self.n[strata]])
                twin[strata] = [
                    seen.setdefault(row.tobytes(), h) for h, row in zip(strata, rows, strict=True)
                ]
            first, kind = np.unique(twin, return_inverse=True)
            return first, kind

        return self.memo("kinds", find)

    def solve_each(self, key: Hashable, solve: Callable[[Floats, int], T]) -> list[T]:
        """`solve(shares, n)` for each stratum, for work that has no batched form."""

        def run() -> list[T]:
            first, kind = self.kinds()
            solved = [
                solve(self.share[self.span(h)], int(self.n[h]))
                for h in progress("Working out the probabilities", first)
            ]
            return [solved[k] for k in kind]

        return self.memo(key, run)


class Subframe(NamedTuple):
    """Part of a frame, and where its units and strata are in the whole."""

    frame: FrameArrays
    units: Ints
    strata: Ints


class Picks(NamedTuple):
    """What a scheme drew. `groups` has one entry for each unit of the frame."""

    position: Ints
    hits: Ints | None = None
    order: Ints | None = None
    groups: Ints | None = None


@dataclass(frozen=True, eq=False)
class Draw:
    """All that is known of one stage of a sample. Arrays are by sampled unit, unless marked."""

    stratum: Ints
    n: Array  # by stratum
    population: Floats | None = None  # by stratum
    probs: Floats | None = None
    size: Floats | None = None
    total_size: Floats | None = None  # by stratum
    hits: Ints | None = None
    order: Ints | None = None
    joint: Floats | None = None
    frame: FrameArrays | None = None
    position: Ints | None = None
    groups: Ints | None = None  # by unit of the frame
    # The columns that the scheme balanced or spread the sample on, with a row for each unit.
    covariates: Floats | None = None
    covariate_totals: Floats | None = None  # by stratum, over the units that can be drawn
    # The variance of the number drawn at each unit's coordinates, where sampled units share some.
    site_variance: Floats | None = None
    fraction: Floats | None = None  # by stratum: n/N, where some N is infinite and so gives no π

    @classmethod
    def of(cls, frame: FrameArrays, picks: Picks) -> Draw:
        return cls(
            frame.strata_of(picks.position),
            frame.n,
            population=frame.count.astype(float),
            size=frame.size[picks.position],
            total_size=frame.total,
            frame=frame,
            **picks._asdict(),
        )

    @property
    def share(self) -> Floats:
        """p, each sampled unit's share of its stratum's size."""
        if self.size is None or self.total_size is None:
            raise Refusal(
                "This estimator needs each sampled unit's share of its stratum's size",
                "Give the stage a size, and either give it total_size or pass frame= to declare.",
            )
        return divide(self.size, self.total_size[self.stratum])

    @property
    def undrawn_share(self) -> Floats:
        """The share of each stratum's size that is outside the sample."""
        if self.frame is None:
            left = 1 - self.sums(self.share)
            return np.where(left > 1e-12, left, 0.0)
        # With the frame it is added up directly, since 1 − Σp loses it when it is small.
        outside = self.frame.size.copy()
        outside[self.position] = 0
        return divide(self.frame.sums(outside), self.frame.total)

    def sums(self, values: Array) -> Floats:
        return sums(self.stratum, values, len(self.n))

    def framed(self, needer: str) -> tuple[FrameArrays, Ints]:
        """The frame and the sampled units' positions in it, which `needer` cannot do without."""
        if self.frame is None or self.position is None:
            raise Refusal(
                f"{needer} needs the size of every unit in the population",
                "Give the stage a size, and pass frame= to declare.",
            )
        return self.frame, self.position

    def refuse(self, strata: Bools, problem: str | AboutColumn, remedy: str) -> None:
        if strata.any():
            raise Refusal(problem, remedy, np.flatnonzero(strata))


# ----- the columns that a scheme can ask for, besides the size


@dataclass(frozen=True)
class Request:
    """Columns that a scheme needs, which the selection layer reads and checks.

    Their values arrive in `FrameArrays.by_unit` or `.by_stratum`, under the name `argument`.
    """

    argument: str  # the option that names the columns
    columns: tuple[Hashable, ...]

    # Such values take the place of the generator. Only a real draw uses them: a simulation must
    # vary from run to run, and a declared sample has been drawn already.
    fixes_the_draw: ClassVar[bool] = False


@dataclass(frozen=True)
class SortKeys(Request):
    """Gives each unit's place in its sorted stratum, from 0."""

    serpentine: bool = False


@dataclass(frozen=True)
class RandomNumbers(Request):
    """Gives each unit a number from 0 to 1."""

    fixes_the_draw = True


@dataclass(frozen=True)
class Start(Request):
    """Gives each stratum a number above 0 and at most 1."""

    amount: Any = None  # a number, a mapping by stratum, or a column
    fixes_the_draw = True


@dataclass(frozen=True)
class Coordinates(Request):
    """Gives a matrix of finite numbers, with a row for each unit."""


@dataclass(frozen=True)
class TotalsRequest(Request):
    """Gives a matrix by unit, from numbers, sums over a unit's rows, or indicators of labels."""

    check_shape: Callable[[int, int], None]  # refuses a matrix before it is made
