"""How a table's rows fall into a stage's strata and units, and the numbers that the stage names.

Labels become whole numbers here, once. A stage's strata lie within the units of the stage above,
and its units within its strata, so the same id in two places is two units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, first_members, group_order, sums
from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.columns._columns import Columns, name_of
from pydesign.design._stage import ALL, Stage, size_parts
from pydesign.formula._references import CompositeKey, members
from pydesign.sample._stages import explain, name_rows
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import NamesRefusals, Refusal, out_of_range
from pydesign.schemes._options import ByStratum
from pydesign.values._keys import Key, find_tuples, nest, refuse_twins

_OF_POPULATION = ("population", "fpc", "total_size")


@dataclass(frozen=True, eq=False)
class StageCodes(NamesRefusals):
    """A table's rows, numbered by one stage's strata and units.

    Strata are in sorted order, and a stratum's units in order of appearance.
    """

    columns: Columns
    stage: Stage
    path: tuple[Any, ...]  # the columns that name a stratum, those of earlier stages included
    row_stratum: Ints
    strata: int
    above: Ints | None  # by row: its unit in the stage above
    first: Ints | None  # by unit: its first row. None: the units are the rows, in order
    row_unit: Ints | None  # None: each row is a unit
    frequency: Floats | None = None  # by row: how many units it stands for, if not 1
    subsampled: bool = False  # a later stage follows, so a sample has only some of a unit's rows

    @classmethod
    def read(
        cls,
        columns: Columns,
        stage: Stage,
        previous: StageCodes | None,
        grouped: bool = False,
        apart: Any = None,
    ) -> StageCodes:
        """Number the rows within the units of the `previous` stage.

        If `grouped`, units come stratum by stratum even where they are rows. `apart` is a column
        that tells repeats of an id apart.
        """
        above, parents, path = None, 1, members(stage.strata)
        if previous is not None:
            above, parents = previous.unit, len(previous.stratum)
            path = (*previous.unit_path, *path)
        stratum, count = nest(above, parents, _distinct_keys(columns, stage.strata, any_case=True))
        by_row = np.zeros(len(columns), dtype=int) if stratum is None else stratum
        ids = CompositeKey((*members(stage.ids), *members(apart)))
        keys = _distinct_keys(columns, ids, any_case=False)  # record ids are often case-sensitive
        distinct = stage.ids is None or any(len(key.labels) == len(columns) for key in keys)
        unit, units = (None, len(columns)) if distinct else nest(stratum, count, keys)
        if unit is None or units == len(columns):
            first = group_order(by_row, count) if grouped and count > 1 else None
            return cls(columns, stage, path, by_row, count, above, first, None)
        first = first_members(unit, units)
        order = np.lexsort((first, by_row[first]))
        rank = np.empty_like(order)
        rank[order] = np.arange(units)
        return cls(columns, stage, path, by_row, count, above, first[order], rank[unit])

    @property
    def unit_path(self) -> tuple[Any, ...]:
        return (*self.path, *members(self.stage.ids))

    def of_units(self, by_row: Array) -> Array:
        return by_row if self.first is None else by_row[self.first]

    def first_rows(self, units: Ints) -> Ints:
        return units if self.first is None else self.first[units]

    @cached_property
    def unit(self) -> Ints:
        """Each row's unit."""
        if self.row_unit is not None:
            return self.row_unit
        unit = np.arange(len(self.columns))
        if self.first is not None:
            unit[self.first] = unit.copy()
        return unit

    @cached_property
    def stratum(self) -> Ints:
        """Each unit's stratum."""
        if self.first is not None and self.row_unit is None:
            return np.repeat(np.arange(self.strata), self.count)
        return self.of_units(self.row_stratum)

    @cached_property
    def count(self) -> Ints:
        """Units in each stratum."""
        stratum = self.row_stratum if self.row_unit is None else self.stratum
        return np.bincount(stratum, self.frequency, self.strata).astype(int, copy=False)

    @cached_property
    def stratum_row(self) -> Ints:
        """One row of each stratum."""
        if self.row_unit is None:
            return first_members(self.row_stratum, self.strata)
        return self.first_rows(first_members(self.stratum, self.strata))

    @cached_property
    def parent(self) -> Ints:
        """Each stratum's unit in the stage above."""
        if self.above is None:
            return np.zeros(self.strata, dtype=int)
        return self.above[self.stratum_row]

    def _labels(self, references: Sequence[Any], rows: Ints) -> pd.DataFrame:
        keys = {name_of(reference): self.columns.key(reference) for reference in references}
        table = {name: key.labels.take(key.codes[rows]) for name, key in keys.items()}
        return pd.DataFrame(table, index=pd.RangeIndex(len(rows)))

    @cached_property
    def labels(self) -> pd.DataFrame:
        return self._labels(self.path, self.stratum_row)

    def unit_labels(self, units: Ints) -> pd.DataFrame:
        return self._labels(self.unit_path, self.first_rows(units))

    def name_units(self, units: Ints) -> str:
        if self.stage.ids is None:
            return self.columns.rows(self.first_rows(units))
        return name_rows(self.unit_labels(units), np.arange(len(units)))

    def explain(self, refusal: Refusal) -> SurveyError:
        """A scheme's refusal, with the names of its strata or units, and of the columns."""
        problem = refusal.problem
        if (about := refusal.about) is not None:
            given = [name_of(column) for column in members(getattr(self.stage, about.argument))]
            problem = about.worded(format_labels(given) or "not given")
        if refusal.units is None:
            return explain(self.labels, Refusal(problem, refusal.remedy, refusal.strata))
        return SurveyError(f"{problem} ({self.name_units(refusal.units)}). {refusal.remedy}")

    def refuse_units(self, units: Bools, problem: str, remedy: str) -> None:
        if units.any():
            raise self.explain(Refusal(problem, remedy, units=np.flatnonzero(units)))

    def varies(self, by_row: Array) -> Bools:
        """The units within which these values are not constant."""
        varies = np.zeros(len(self.stratum), dtype=bool)
        if self.row_unit is not None:
            varies[self.row_unit[differ(by_row, self.of_units(by_row)[self.row_unit])]] = True
        return varies

    def by_unit(self, reference: Any, by_row: Array, remedy: str = "Give each one value.") -> Array:
        if self.row_unit is not None:
            problem = f"Column {format_label(name_of(reference))} varies within a unit"
            self.refuse_units(self.varies(by_row), problem, remedy)
        return self.of_units(by_row)

    def by_stratum(
        self, argument: str, amount: Any, remedy: str = "", unlimited: bool = False
    ) -> Floats:
        """A number, a mapping or a column, as one number for each stratum.

        A column may hold infinity if `unlimited`. In a mapping, "all" comes back as infinity.
        """
        if isinstance(amount, int | float):
            return np.full(self.strata, float(amount))
        if isinstance(amount, ByStratum):
            return self._look_up(argument, amount)
        reference = members(amount)[0]
        by_row = self.columns.numbers(reference) if unlimited else None
        if by_row is None or not np.isinf(by_row).any():
            by_row = self.columns.complete(reference)
        else:
            self.columns.refuse(reference, ~(by_row >= 0), "is missing or negative", "Mend it.")
        values, varies = by_row[self.stratum_row], np.zeros(self.strata, dtype=bool)
        varies[self.row_stratum[differ(by_row, values[self.row_stratum])]] = True
        self.refuse(
            varies,
            f"Column {format_label(name_of(reference))} gives {argument}, and varies within a "
            "stratum",
            f"Give each stratum one value{remedy}.",
        )
        return values

    def _look_up(self, argument: str, amounts: ByStratum) -> Floats:
        keys = [key if isinstance(key, tuple) else (key,) for key in amounts]
        depth, labels = len(keys[0]) if keys else 0, self.labels
        if not 0 < depth <= labels.shape[1] or any(len(key) != depth for key in keys):
            raise SurveyError(
                f"{argument} is given by stratum, but its keys do not fit the stage's strata "
                f"({format_labels(list(labels)) or 'there are none'}). Pass a number, or set "
                "strata."
            )
        by_name = amounts.names and all(name in labels for name in amounts.names)
        names = list(amounts.names) if by_name else list(labels)[-depth:]
        found = find_tuples(keys, [labels[name] for name in names])
        self.refuse(found < 0, f"{argument} has no entry for some strata", "Give each a number.")
        if argument in _OF_POPULATION and self.above is None:
            used = set(found.tolist())
            self._refuse_unsampled(
                argument, [key for k, key in enumerate(amounts) if k not in used]
            )
        numbers = [np.inf if value == ALL else value for value in amounts.values()]
        return np.array(numbers, dtype=float)[found]

    def _refuse_unsampled(self, argument: str, strata: list[Any]) -> None:
        # A draw of random size may leave a stratum empty, and its weights allow for that.
        if strata and self.stage._scheme(counted=True).fixed_size:
            raise SurveyError(
                f"{argument} lists {plural(len(strata), 'stratum', 'strata')} with no rows in the "
                f"{self.columns.title} ({format_labels(strata)}), which every estimate would leave "
                "out. Restore the rows, or join each such stratum to another. To estimate for the "
                "other strata alone, drop the entry."
            )


def differ(a: Array, b: Array, tolerance: float = 1e-9) -> Bools:
    """Where a is off b by more than a share of b."""
    unequal = a != b
    return ~np.isclose(a, b, rtol=tolerance, atol=0) if unequal.any() else unequal


def _distinct_keys(columns: Columns, references: Any, any_case: bool) -> list[Key]:
    keys = columns.complete_keys(references)
    for reference, key in zip(members(references), keys, strict=True):
        refuse_twins(name_of(reference), key.labels, any_case)
    return keys


def read_stage_codes(
    columns: Columns, stages: Sequence[Stage], grouped: bool, apart: Mapping[int, Any] | None = None
) -> list[StageCodes]:
    """Each stage within the one before. `apart` is as for `StageCodes.read`, by stage."""
    columns.require_rows()
    by_stage: list[StageCodes] = []
    for k, stage in enumerate(stages):
        previous = by_stage[-1] if by_stage else None
        codes = StageCodes.read(columns, stage, previous, grouped, (apart or {}).get(k))
        by_stage.append(replace(codes, subsampled=k + 1 < len(stages)))
    return by_stage


# ----- reading the numbers that a stage names: its sizes, probabilities, n and population


def unit_values(codes: StageCodes, reference: Any, argument: str, signed: bool = False) -> Floats:
    """A column that is constant within units, "sum(col)" or "count()", as a number for each."""
    kind, column = size_parts(reference, codes.columns.data.columns)
    units = int(codes.count.sum())
    if kind == "count":
        return np.bincount(codes.unit, minlength=units).astype(float)
    by_row = codes.columns.complete(column, signed)
    extreme = np.abs(by_row) > 1e100 if signed else out_of_range(by_row)
    codes.columns.refuse(column, extreme, "is too large or too small", "Rescale it.")
    if kind == "sum":
        return sums(codes.unit, by_row, units)
    remedy = f"To add it up over each unit's rows, pass {argument}='sum({name_of(column)})'."
    values = codes.by_unit(column, by_row, remedy)
    return values.copy() if values is by_row else values


def read_sizes(codes: StageCodes) -> Floats:
    return unit_values(codes, codes.stage.size, "size")


def read_probs(codes: StageCodes, scheme: Scheme) -> Floats:
    """The stage's `probs` by row, checked to be probabilities."""
    column = members(codes.stage.probs)[0]
    probs, highest = codes.columns.complete(column), scheme.highest_probability
    remedy = "A probability is above 0 and at most 1. If these are weights, pass them as weights."
    wrong = (probs == 0) | (probs > highest + 1e-9)
    codes.columns.refuse(column, wrong, "is not a probability", remedy)
    return np.where(probs > highest - 1e-12, highest, probs)


def read_shares(codes: StageCodes, argument: str, amount: Any) -> Floats:
    """A number above 0 and at most 1 for each stratum."""
    shares = codes.by_stratum(argument, amount)
    problem = f"{argument}, from {amount!r:.40}, is not a share above 0 and at most 1"
    codes.refuse((shares == 0) | (shares > 1), problem, "Mend the column.")
    return shares


def _says_all(codes: StageCodes) -> bool:
    """Whether n="all" means every unit. A column of that name comes first."""
    return codes.stage.n == ALL and not codes.columns.has(ALL)


def takes_some_whole(codes: StageCodes) -> bool:
    n = codes.stage.n
    return _says_all(codes) or (isinstance(n, ByStratum) and ALL in n.values())


def read_n(codes: StageCodes, scheme: Scheme) -> tuple[Floats, Bools]:
    """The stage's n in each stratum, and the strata in which it is "all". There n is 0."""
    given = codes.stage.n
    n = codes.by_stratum("n", np.inf if _says_all(codes) else given)
    problem = f"n, from {given!r:.40}, is not a positive whole number"
    remedy = "A stratum with no sample would be left out of every estimate."
    codes.refuse(scheme.is_no_sample_size(n), problem, remedy)
    whole = np.isinf(n)
    if whole.any():
        with codes.naming():
            scheme.check_taking_all()
    return np.where(whole, 0, n), whole


def read_population(codes: StageCodes, n: Array) -> Floats:
    """N in each stratum, which may be infinite. Sampling fractions are turned into N by `n`."""
    stage = codes.stage
    argument = "fpc" if stage._is_fpc else "population"
    remedy = ", or pass unequal probabilities as probs"
    values = codes.by_stratum(argument, stage.population, remedy, unlimited=True)
    source = f"{argument}={stage.population!r:.60}"
    codes.refuse(values == 0, f"{source} is 0", "For a population without limit, give np.inf.")
    if values.max() > 1 or not stage._may_give_fractions:
        return values
    if not stage._is_fpc and (values == 1).all():  # a flag or a placeholder, as likely as a census
        codes.refuse(
            n > 1,
            f"{source} is 1, which is smaller than the sample",
            "Give the number of units in each stratum of the population. For a census, pass "
            "n='all' in its place.",
        )
    return n / values
