"""Finding the same unit in several parts: by the keys in `on`, and where none were given."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints, first_members
from pydesign._errors import SurveyError, format_label, plural, warn
from pydesign.columns._columns import Columns
from pydesign.formula._references import members, name_of
from pydesign.sample._record import Record
from pydesign.sample._sample import WEIGHT
from pydesign.values._keys import Key, encode, find, nest
from pydesign.variance._history import Drawn
from pydesign.variance._influence import compose
from pydesign.variance._parts import naming_part
from pydesign.variance._stages import NOTICEABLE_REACH, StageVariance

_SEEM_SHARED = 0.2  # of the smaller part's units
_GLANCE = 1000  # units, among which nearly any column but an id repeats


@dataclass(frozen=True, eq=False)
class PartTable:
    """The rows that a table holds of a sample of one design."""

    title: str  # such as "wave 2024"
    record: Record
    columns: Columns
    position: Ints | None  # by row of the table: its row in the record. None: all, in order

    @cached_property
    def stages(self) -> list[Drawn]:
        return [drawn for drawn in self.record.state.all_draws if drawn.kind == "stage"]

    def described(self, depth: int) -> Any:
        return self.record.design._nested[depth]

    def units(self, depth: int) -> tuple[Ints, Ints]:
        """Each row's unit at a stage, and each unit's first row: −1 if it has none."""
        drawn = self.stages[depth]
        unit = compose(drawn.unit, self.position)
        unit = self.record.positions if unit is None else unit
        first = first_members(unit, len(drawn.terms.stage.stratum))
        return unit, np.where(first < len(unit), first, -1)


class StageUnits(NamedTuple):
    """One part's units at one stage."""

    stage: StageVariance
    number: Ints  # by unit: the same in every part that has it. −1: it has no row

    def matches(self, other: StageUnits) -> tuple[Ints, Ints]:
        """The units that both have, in this part and in the other."""
        most = max(self.number.max(initial=0), other.number.max(initial=0))
        place = np.full(most + 2, -1)
        place[other.number] = np.arange(len(other.number))
        ours = np.flatnonzero((self.number >= 0) & (place[self.number] >= 0))
        return ours, place[self.number[ours]]


# ----- numbering units by their keys


def _as_one_key(keys: Sequence[Key]) -> Key:
    """The codes of several keys end to end, with equal values numbered alike."""
    labels, codes = keys[0].labels, [keys[0].codes]
    for key in keys[1:]:
        are_numbers = labels.dtype.kind in "iuf" and key.labels.dtype.kind in "iuf"
        place = labels.get_indexer(key.labels) if are_numbers else find(labels, key.labels)
        if (new := place < 0).any():
            place[new] = len(labels) + np.arange(new.sum())
            labels = labels.append(key.labels[new]) if len(labels) else key.labels[new]
        codes.append(place[key.codes])
    return Key(np.concatenate(codes), labels)


def _numbered(parents: Sequence[Ints], keys: Sequence[Sequence[Key]]) -> list[Ints]:
    """By part: a number for each unit, from its parent's and from its keys. None may be missing."""
    parent = np.concatenate(parents)
    joined = [_as_one_key(each) for each in zip(*keys, strict=True)]
    number, _ = nest(parent, int(parent.max(initial=0)) + 1, joined)
    assert number is not None
    return np.split(number, np.cumsum([len(each) for each in parents])[:-1])


def _parents(stage: StageVariance, above: StageUnits | None) -> Ints:
    """By unit: its parent's number."""
    return np.zeros(len(stage.stratum), dtype=int) if above is None else above.number[stage.above]


def _repeats(number: Ints) -> bool:
    return bool(np.bincount(number, minlength=1).max() > 1)


def _named(columns: Sequence[Any]) -> str:
    return " and ".join(format_label(name_of(column)) for column in columns)


# ----- the stages in `on`


def _unit_keys(part: PartTable, depth: int, columns: Sequence[Any]) -> tuple[Ints, list[Key]]:
    """The units that have a row, and their keys."""
    unit, first = part.units(depth)
    held, keys = np.flatnonzero(first >= 0), []
    for column in columns:
        (key,) = part.columns.complete_keys(column)
        part.columns.refuse(
            column,
            key.codes != key.codes[first][unit],
            f"varies within a unit of stage {depth + 1}",
            'on= takes one term for each stage, from the first, as in on="~cluster + household".',
        )
        keys.append(Key(key.codes[first[held]], key.labels))
    return held, keys


def matched_stages(
    parts: Sequence[PartTable], on: Sequence[Sequence[Any]]
) -> list[list[StageUnits]]:
    """By part, the units of each stage in `on`. Later ones are matched within matched parents."""
    found: list[list[StageUnits]] = [[] for _ in parts]
    for depth, columns in enumerate(on):
        held, parents, keys = [], [], []
        for part, above in zip(parts, found, strict=True):
            with naming_part(part.title):
                units, own = _unit_keys(part, depth, columns)
            held.append(units)
            keys.append(own)
            stage = part.stages[depth].terms.stage
            parents.append(_parents(stage, above[-1] if above else None)[units])
        numbers = _numbered(parents, keys)
        for part, stages, units, own_numbers in zip(parts, found, held, numbers, strict=True):
            if _repeats(own_numbers):
                raise SurveyError(
                    f"In {part.title}, several units of stage {depth + 1} have the same "
                    f"{_named(columns)}. If the codes start again in each stratum, add the strata "
                    'to the key, as in on=["stratum", "psu"] or on="~stratum:psu + household".'
                )
            stage = part.stages[depth].terms.stage
            number = np.full(len(stage.stratum), -1)
            number[units] = own_numbers
            stages.append(StageUnits(stage, number))
    return found


def _loses_units(part: PartTable, stages: Sequence[StageUnits]) -> bool:
    """Whether the part has nonresponse whose variance the matched stages' terms do not hold."""
    for state in part.record.state.so_far:
        if state.event.is_random:
            in_hand = state.earlier.event.weights != 0
            if state.earlier.reach[in_hand].mean() > NOTICEABLE_REACH:
                return True
    return any((units.number < 0).mean() > NOTICEABLE_REACH for units in stages)


def warn_of_matches(
    parts: Sequence[PartTable], found: Sequence[Sequence[StageUnits]], columns: Sequence[Any]
) -> None:
    numbers = [stages[0].number[stages[0].number >= 0] for stages in found]
    times = np.bincount(np.concatenate(numbers))
    apart = [p.title for p, own in zip(parts, numbers, strict=True) if not (times[own] > 1).any()]
    if apart:
        warn(
            f"No unit of {' or of '.join(apart)} is in another part, by {_named(columns)}, so no "
            "covariance was added there. Check that the codes agree. If the parts were drawn "
            "independently, leave out on=."
        )
    losing = [p.title for p, own in zip(parts, found, strict=True) if _loses_units(p, own)]
    if len(losing) > 1:
        warn(
            f"There is nonresponse in {' and in '.join(losing)}, and each part's is taken as "
            "independent. If the same units tend to be lost, the errors of change are too large."
        )


# ----- the first stage that `on` leaves out


@dataclass(frozen=True, eq=False)
class Unmatched:
    """One part's units at a stage that is taken as drawn independently of the other parts'."""

    part: PartTable
    depth: int
    above: StageUnits | None

    @property
    def matters(self) -> bool:
        if self.depth >= len(self.part.stages):
            return False
        reach = self.part.stages[self.depth].terms.reach
        return reach is None or bool(reach.any())

    @cached_property
    def _rows(self) -> tuple[Ints, Ints]:
        """The units that have a row, and the first row of each."""
        first = self.part.units(self.depth)[1]
        return np.flatnonzero(first >= 0), first[first >= 0]

    @cached_property
    def parents(self) -> Ints:
        return _parents(self.part.stages[self.depth].terms.stage, self.above)[self._rows[0]]

    @property
    def ids(self) -> tuple[Any, ...]:
        return members(self.part.described(self.depth).ids)

    def has(self, columns: Sequence[Any]) -> bool:
        return bool(columns) and all(map(self.part.columns.has, columns))

    def key(self, column: Any) -> Key:
        """By unit. One that lacks a value has the code −1."""
        key = self.part.columns.key(column, quiet=True)
        return Key(key.codes[self._rows[1]], key.labels)

    def strata_keys(self) -> list[Key]:
        """From the record, since the table may have lost their columns."""
        stage = self.part.record.stages[self.depth]
        names = map(name_of, members(self.part.described(self.depth).strata))
        keys = [encode(stage.labels[name], name, True) for name in names if name in stage.labels]
        return [Key(key.codes[stage.draw.stratum[self._rows[0]]], key.labels) for key in keys]

    def repeats(self, keys: Sequence[Key]) -> bool:
        known = np.logical_and.reduce([key.codes >= 0 for key in keys])
        own = [Key(key.codes[known], key.labels) for key in keys]
        return _repeats(_numbered([self.parents[known]], [own])[0])

    @cached_property
    def possible_ids(self) -> Sequence[Hashable]:
        """The columns of whole numbers or text that tell the units of a parent apart."""
        data, found = self.part.columns.data, []
        head = data.iloc[self._rows[1][:_GLANCE]]
        for name in data.columns.drop_duplicates(keep=False):
            if name != WEIGHT and _look_like_ids(head[name], self.parents[:_GLANCE]):
                found += [name] * (not self.repeats([self.key(name)]))
        return found


def _look_like_ids(values: pd.Series, parents: Ints) -> bool:
    known = values.notna().to_numpy()
    held = np.asarray(values[known].tolist(), dtype=object)
    kind = pd.api.types.infer_dtype(held)
    if kind == "floating":  # as SPSS and SAS store ids
        kind = "integer" if all(value.is_integer() for value in held) else kind
    if kind not in ("integer", "string") or 2 * known.sum() < len(known):
        return False
    return not pd.DataFrame({"parent": parents[known], "id": held}).duplicated().any()


def _candidates(a: Unmatched, b: Unmatched) -> Iterator[tuple[str, list[Key], list[Key]]]:
    """Each way to compare two parts' units: its columns in words, and its keys in each."""
    for ours, theirs in ((a.ids, a.ids), (b.ids, b.ids), (a.ids, b.ids)):
        if a.has(ours) and b.has(theirs) and len(ours) == len(theirs):
            left, right = [a.key(c) for c in ours], [b.key(c) for c in theirs]
            if a.repeats(left) or b.repeats(right):
                strata = a.strata_keys(), b.strata_keys()
                if len(strata[0]) == len(strata[1]):
                    left, right = left + strata[0], right + strata[1]
            yield _named(ours), left, right
            return
    if not a.depth or not (a.ids or b.ids):
        for name in a.possible_ids:
            if name in b.possible_ids:
                yield _named([name]), [a.key(name)], [b.key(name)]


def _in_common(a: Unmatched, b: Unmatched, left: list[Key], right: list[Key]) -> tuple[int, int]:
    """Under the parents that both have: the units in common, and those of the smaller part."""
    parents, keys = [], []
    for own, other, own_keys in ((a, b, left), (b, a, right)):
        used = np.isin(own.parents, other.parents)
        used &= np.logical_and.reduce([key.codes >= 0 for key in own_keys])
        parents.append(own.parents[used])
        keys.append([Key(key.codes[used], key.labels) for key in own_keys])
    ours, theirs = _numbered(parents, keys)
    common = min(np.isin(ours, theirs).sum(), np.isin(theirs, ours).sum())
    return int(common), min(len(ours), len(theirs))


def refuse_seeming_shared(parts: Sequence[Sequence[Unmatched]]) -> None:
    """Each part is a list, since one that is itself combined has several designs."""
    pairs = ((a, b) for s, t in combinations(parts, 2) for a in s for b in t)
    for a, b in pairs:
        if not (a.matters and b.matters):
            continue
        for words, left, right in _candidates(a, b):
            common, units = _in_common(a, b, left, right)
            if common > _SEEM_SHARED * units:
                remedy = (
                    'add a term for this stage to on=, as in on="~cluster + household". If the '
                    "codes only happen to agree, drop that column from the parts"
                    if a.depth
                    else "pass their key as on=, and their covariance will count. If the codes "
                    "only happen to agree, pass on=False"
                )
                raise SurveyError(
                    f"The parts seem to share units of stage {a.depth + 1}: {a.part.title} and "
                    f"{b.part.title} have {common:,} of {plural(units, 'value')} of {words} in "
                    f"common. If those are the same units, {remedy}."
                )
