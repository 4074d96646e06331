"""Reading a sample's table: which rows a statistic uses, their domains, and their values.

`TableDomains.of` applies `where` and `by`. A statistic then asks it for `numbers` or for `keys`,
and gets them with the domains of the rows that have a value.

Reading also tracks whether the totals in question are fixed by the design or by the weighting. A
variance of 0 is the truth for those, and an accident of the sample for any other. Raking on age and
on sex fixes each one's totals, but not those of their table, where a cell may just be empty.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, dot, empty_arrays, slices
from pydesign._errors import SurveyError, check_flag, format_label, plural
from pydesign._limits import CACHED_ROWS, LARGEST_VALUE
from pydesign._sameness import as_stored
from pydesign.columns._columns import Columns
from pydesign.columns._masks import read_where
from pydesign.estimation._levels import (
    full_grid,
    index_of,
    levels_in,
    occurring,
    refuse_each,
)
from pydesign.formula._references import Outside, crossed, name_of
from pydesign.inference._description import Name, Note, Title, domain_note
from pydesign.inference._domains import Domains, GappedDomains, StackedDomains
from pydesign.inference._row_labels import ALL
from pydesign.inference._statistic import Statistic
from pydesign.sample._sample import IMPUTATION, Sample, in_each_imputation
from pydesign.values._keys import Key, combined
from pydesign.values._value_labels import ValueLabels
from pydesign.variance._influence import compose

IF_TEXT = "For the share of each category, use proportion."
_GLANCE = 1000  # rows; where values are missing, one of the first nearly always is


def _is_zero_or_one(values: Floats) -> bool:
    """Whether every value is 0, 1 or missing. A measured variable fails in the first block."""
    with np.errstate(over="ignore"):
        for piece in (values[rows] for rows in slices(len(values), CACHED_ROWS)):
            others = np.count_nonzero(piece * piece != piece)
            if others and others > np.count_nonzero(np.isnan(piece)):
                return False
    return True


def refuse_infinite(columns: Columns, reference: Any, rows: Ints) -> None:
    remedy = "Mend those values, or make them missing."
    columns.refuse(reference, rows, "is infinite or too large to square", remedy)


def _is_complete(values: Floats) -> bool:
    """Whether no value is missing, infinite or too large to square, found in one quick pass."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(dot(values, values)))


@dataclass(frozen=True)
class Options:
    """The keyword arguments that every statistic takes."""

    by: Any = None
    where: Any = None
    skipna: bool = True
    estimator: str | None = None
    variance: str | None = None
    margins: bool = False
    observed: bool = True
    dropna: bool = True

    def __post_init__(self) -> None:
        for name in ("skipna", "margins", "observed", "dropna"):
            check_flag(name, getattr(self, name))


def without_misleading_labels(sample: Sample, by: Any) -> Sample:
    """The sample, less the value labels of any column that a Series in `by` was recoded from.

    Such a Series keeps the column's name, but its codes mean something else.
    """
    recoded = [
        each.name
        for each in (by if isinstance(by, list | tuple) else [by])
        if isinstance(each, pd.Series)
        and each.name in sample.labels.values
        and not (each.name in sample.data and each.equals(sample.data[each.name]))
    ]
    return sample.labelled(unworded=recoded) if recoded else sample


@dataclass(frozen=True, eq=False, kw_only=True)
class TableDomains(Domains):
    """Domains that can read the sample's columns. A statistic keeps only the `detached` part."""

    sample: Sample
    options: Options
    keep: Ints | None = None  # by row: its place in the table. None: all, in order
    labels: dict[Any, pd.Index] | None = None  # by name of a `by` level: each domain's label
    inside: float = 0.0  # the data's rows that the filter and `where` left
    undecided: float = 0.0  # those left out because `where` is missing
    unplaced: float = 0.0  # those inside that were left out for a missing `by`
    # By column: the categories that the call has used as numbers. Every copy adds to the same one.
    scored: dict[Any, ValueLabels] = field(default_factory=dict)
    # For rows that only stand in for the data, as on Dask. By variable, then by row of the record:
    # how many ones the row stands for, or NaN if it stands for any value other than 0 and 1.
    stand_in_ones: Mapping[Hashable, Floats] | None = None

    @classmethod
    def of(cls, sample: Sample, options: Options, margin: str = ALL) -> TableDomains:
        """The domains that `where` and `by` ask for. `margin` labels the margins, if any."""
        refuse_each(options.by)
        sample = without_misleading_labels(sample, options.by)
        context = sample.context(options.estimator, options.variance)
        kind = StackedTableDomains if sample.is_stacked else cls
        domains = kind(
            context, sample.position, skipna=options.skipna, sample=sample, options=options
        )
        if sample.only is not None:
            domains = domains.take(sample.only)
        if options.where is not None:
            domains = domains._within(options.where)
        inside = domains._weighted_rows()
        domains = replace(domains, inside=inside, fixed_by_design=inside == context.weighted_rows)
        if isinstance(domains, StackedTableDomains):
            domains = domains.checked()
        by = [] if options.by is None else domains.columns.groups("by", options.by)
        if by:
            domains = domains._split(by, margin)
        if (live := sample.record.live) is not None:
            domains = domains.only(domains.of_record(live))
        domains._use_as_categories(by)
        return domains

    def _within(self, where: Any) -> TableDomains:
        live = self.sample.record.live
        in_use = None if live is None else np.flatnonzero(self.of_record(live))
        mask = read_where(self.columns, where, in_use)
        undecided = 0.0 if mask.missing is None else self.only(mask.missing)._weighted_rows()
        return replace(self.only(mask.inside), undecided=undecided)

    def _weighted_rows(self) -> float:
        if self.rows is None:
            return self.context.weighted_rows
        if self.sample.record.live is None and self.context.frequency is None:
            return len(self.rows)
        return float(self.tally(self.weights != 0).sum())

    def _split(self, by: list[Any], margin: str) -> TableDomains:
        options, keys, domains = self.options, [self.categories(column) for column in by], self
        if options.dropna and not all(key.complete for key in keys):
            domains = self.only(np.logical_and.reduce([self.of_table(k.codes) >= 0 for k in keys]))
            domains = replace(domains, unplaced=self.inside - domains._weighted_rows())
        keys = [levels_in(key, domains.keep, options.observed) for key in keys]
        names = [name_of(column) for column in by]
        unused = not options.observed and any(k.labels.dtype == "category" for k in keys)
        if options.margins or unused:
            grid = full_grid(names, keys, margin if options.margins else None)
        else:
            grid = occurring(names, keys)
        if options.margins:
            domains = domains.take(np.tile(np.arange(len(domains)), 2 ** len(keys)))
        domains = replace(domains, domain=grid.domain, count=grid.domains, labels=grid.labels)
        return domains.having_read()

    def having_read(self, *references: Any) -> TableDomains:
        """The domains, still `fixed_by_design` only if these columns crossed with `by` are."""
        names = [*(self.labels or ()), *map(name_of, references)]
        if not self.fixed_by_design or self.sample.record.holds_fixed(names):
            return self
        return self._not_fixed

    @cached_property
    def _not_fixed(self) -> TableDomains:
        return self.keeping_sums(replace(self, fixed_by_design=False))

    def take(self, places: Ints) -> Self:
        keep = compose(self.keep, places)
        rows = keep if self.sample.position is None else compose(self.rows, places)
        domain = None if self.domain is None else self.domain[places]
        return replace(self, keep=keep, rows=rows, domain=domain)

    @property
    def columns(self) -> Columns:
        return self.sample.columns

    def of_table(self, by_table_row: Array) -> Array:
        """An array over the table's rows, cut to the rows in use."""
        return by_table_row if self.keep is None else by_table_row[self.keep]

    def table_rows(self, mask: Bools) -> Ints:
        """The places in the table of the rows in use that a mask marks."""
        return np.flatnonzero(mask) if self.keep is None else np.unique(self.keep[mask])

    def _refuse_empty(self, reference: Any) -> None:
        if self.sample.weighted_rows == self.sample.record.weighted_rows > 0:
            raise SurveyError(
                f"Column {format_label(name_of(reference))} is missing in every row of the sample. "
                "Check how it was read or merged."
            )

    def categories(self, reference: Any) -> Key:
        """A key for all the table's rows, in which codes for no answer come last."""
        parts = [reference] if self.columns.has(reference) else crossed(reference)
        if len(parts) > 1:
            key = combined([self.categories(part) for part in parts])
        else:
            key = self.columns.key(reference)
            # A Series that is no recode has its column's labels.
            name = name_of(parts[0])
            if name in self.sample.labels.values and (labels := self.columns.value_labels(name)):
                key = labels.suspect_last(key)
        if not len(key.labels):
            self._refuse_empty(reference)
        return key

    def _use_as_categories(self, references: Sequence[Any]) -> None:
        """Refuse a code for no answer that a term such as I(age < 30) compares as a number."""
        for reference in references:
            self.columns.refuse_suspect(reference, self.keep, as_number=False)

    def use_as_number(self, reference: Any) -> None:
        """Refuse a code for no answer in these rows, and note categories that serve as numbers."""
        self.columns.refuse_suspect(reference, self.keep)
        sized = self.columns.sized(reference)
        self.scored.update({labels.column: labels for labels in sized if labels.is_categorical})

    def numbers(self, *references: Any, summed: bool = False) -> tuple[TableDomains, list[Floats]]:
        """The domains of the rows that have all these variables, and their values (maybe views)."""
        whole = [self.columns.numbers(reference, IF_TEXT, summed) for reference in references]
        values, missing = [self.of_table(column) for column in whole], None
        for reference, column, kept in zip(references, whole, values, strict=True):
            if _is_complete(kept):
                continue
            refuse_infinite(self.columns, reference, self.table_rows(np.abs(kept) > LARGEST_VALUE))
            if np.isnan(column).all():
                self._refuse_empty(reference)
            missing = np.isnan(kept) if missing is None else missing | np.isnan(kept)
        if missing is None:
            domains = reduce(TableDomains.having_read, references, self)
        else:
            domains, values = self.without(missing), [kept[~missing] for kept in values]
        for reference in references:
            domains.use_as_number(reference)
        return domains, values

    def as_stored(self, reference: Any, bound: float) -> float:
        """A bound in the column's own precision, in which 4.9 is not above 4.9."""
        return float(as_stored(bound, self.columns.series(reference).dtype))

    def values(self, reference: Any) -> tuple[Domains, Floats]:
        """`numbers` for one variable, with domains that a statistic can keep."""
        domains, (values,) = self.numbers(reference)
        return domains.detached(), values

    def summands(self, references: Sequence[Any]) -> Iterator[tuple[Domains, Floats]]:
        """The `values` of each variable, for a statistic that only adds them up.

        A few missing values come as 0, with `GappedDomains`, which saves copying every array.
        """
        spare = empty_arrays(len(references), len(self))
        return (self._summands(reference, spare) for reference in references)

    def _summands(self, reference: Any, spare: Iterator[Floats]) -> tuple[Domains, Floats]:
        values = self.of_table(self.columns.numbers(reference, IF_TEXT, summed=True))
        if _is_complete(values[:_GLANCE]) and _is_complete(values):
            self.use_as_number(reference)
            return self.having_read(reference).detached(), values
        gaps = np.flatnonzero(np.isnan(values))
        # A term's gaps may be the very rows that hold a code for no answer.
        if 0 < 4 * len(gaps) < len(values) and self.columns.has(reference):
            filled = next(spare)
            filled[:] = values
            filled[gaps] = 0
            if _is_complete(filled):
                self.use_as_number(reference)
                return GappedDomains.of(self.detached(), gaps), filled
        domains, (values,) = self.numbers(reference, summed=True)
        return domains.detached(), values

    def is_indicator(self, reference: Any, used: Domains, values: Floats) -> bool:
        """Whether a variable is all 0 and 1, given its `values` in the rows that are `used`.

        If those never vary, the rest of the column decides: a domain's incomes may all be 0.
        """
        if self.stand_in_ones is not None:
            column = self.stand_in_ones[name_of(reference)]
            count = used.of_record(column).sum()
            return not np.isnan(count if 0 < count < used.n.sum() else column.sum())
        if not _is_zero_or_one(values):
            return False
        if len(values) == len(self.columns) or (values.any() and not values.all()):
            return True
        return _is_zero_or_one(self.columns.numbers(reference))

    def of_column(self, statistic: Statistic, reference: Any, indicator: bool) -> Statistic:
        """Record on a statistic which column it is of, and whether its cases are the ones."""
        statistic.variables, statistic.counts_ones = (name_of(reference),), indicator
        if indicator and self.stand_in_ones is not None:
            statistic.stand_in_ones = self.stand_in_ones[name_of(reference)]
        return statistic

    def keys(self, *references: Any) -> tuple[TableDomains, list[Key]]:
        """The domains of the rows that have all these categories, and their codes and labels."""
        keys = [self.categories(r) for r in references]
        domains = self.having_read(*references)
        for key in keys:
            if self.options.dropna and not key.complete:
                domains = domains.without(domains.of_table(key.codes) < 0)
        domains._use_as_categories(references)
        return domains, domains._levels(references, keys)

    def _levels(self, references: tuple[Any, ...], keys: list[Key]) -> list[Key]:
        return [levels_in(key, self.keep, self.options.observed) for key in keys]

    def each_imputation(self) -> Iterator[tuple[Ints | None, TableDomains]]:
        """Each imputation's domains, with the places of its rows among these (None if all)."""
        yield None, self

    def reading_afresh(self) -> Self:
        """These domains, for a new result. Those of a pooled sample list the columns it reads."""
        return self

    @property
    def index(self) -> pd.Index:
        assert self.labels is not None
        return index_of(list(self.labels.items()))

    def titled(self, measure: str, *subject: str | Name | Title, is_average: bool = False) -> Title:
        """A result's title, with these domains' `by` and `where`."""
        where = self.options.where if isinstance(self.options.where, str) else None
        by = tuple(self.labels or ())
        # The sides of a two-way table get margins too, and a proportion's categories do not.
        sides = [part.column for part in subject if isinstance(part, Name) and not is_average]
        margins = (*by, *sides) if self.options.margins else ()
        return Title(measure, subject, by, where, is_average=is_average, margins=margins)

    def row_notes(self) -> tuple[Note, ...]:
        """The notes that say which of the sample's rows a result rests on."""
        whole, notes = self.context.weighted_rows, []
        if self.inside < whole:
            notes.append(domain_note(self.inside, whole))
        for count, typed, published in (
            (self.undecided, "value in `where`", "value in the condition"),
            (self.unplaced, "`by` value", "grouping value"),
        ):
            if count:
                text = f"Left out for a missing {{}}: {plural(np.ceil(count), 'row')}."
                notes.append(Note(text.format(typed), published=text.format(published)))
        return (*notes, *self.score_notes())

    def score_notes(self) -> list[Note]:
        """A note for each categorical column used as a number, naming its end categories."""
        words, notes = self.sample.labels, []
        for name, labels in self.scored.items():
            if ends := labels.ends(self.columns.series(name)):
                text = f"{words.of_column(name)} is scored by its codes: {ends}."
                notes.append(Note(text, "evident" if labels.is_no_or_yes else "remark"))
        return notes

    def rows_missing(self, used: Domains) -> float:
        """How many rows `used` left out for a missing value. Margins do not count them again."""
        missing = np.broadcast_to(used.missing, used.count)
        return missing[-1] if self.options.margins and used.count else missing.sum()

    def missing_note(self) -> tuple[Note, ...]:
        """The note of the rows left out, for results that have no column of missing counts."""
        rows = np.ceil(self.rows_missing(self))
        return (Note(f"Left out for a missing value: {plural(rows, 'row')}."),) if rows else ()


# ----- the imputations of a pooled sample


class _SharedColumns(Columns):
    """A long table, which is read once for all its imputations. It lists what was `read`."""

    def __init__(self, columns: Columns, read: Iterable[Hashable] = ()) -> None:
        super().__init__(columns.data, columns.title, columns._value_labels)
        self.read = dict.fromkeys(read)
        self._numbers: dict[tuple[Any, bool], Floats] = {}

    def series(self, reference: Any) -> pd.Series:
        if self.has(reference) or isinstance(reference, Outside):
            self.read[name_of(reference)] = None
        return super().series(reference)

    def numbers(self, reference: Any, if_text: str = IF_TEXT, summed: bool = False) -> Floats:
        if (reference, summed) not in self._numbers:
            self._numbers[reference, summed] = super().numbers(reference, if_text, summed)
        return self._numbers[reference, summed]


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedTableDomains(StackedDomains, TableDomains):
    """The domains of a pooled sample's long table, whose levels are those of any imputation."""

    by_columns: tuple[Hashable, ...] = ()  # those that `by` read

    def checked(self) -> StackedTableDomains:
        """The domains that `where` left, if every imputation has a part in them."""
        self._by_imputation("where=")
        return self.reading_afresh()

    def reading_afresh(self) -> Self:
        columns = _SharedColumns(self.columns, self.by_columns)
        return replace(self, sample=replace(self.sample, columns=columns))

    def _by_imputation(self, cause: str = "") -> list[Ints]:
        sample = self.sample
        if self.keep is None:
            return sample.rows_by_imputation
        assert sample.imputation is not None
        return in_each_imputation(sample.imputation[self.keep], sample.record.imputations, cause)

    @property
    def columns_read(self) -> list[Hashable]:
        """The columns that `by`, and any statistic since, have read."""
        assert isinstance(self.columns, _SharedColumns)
        return list(self.columns.read)

    def _weighted_rows(self) -> float:
        if self.sample.record.live is None:
            return len(self) / self.sample.record.imputations
        return super()._weighted_rows()

    def _split(self, by: list[Any], margin: str) -> TableDomains:
        domains = super()._split(by, margin)
        if IMPUTATION in self.columns_read:
            raise SurveyError(
                f"by= cannot use {IMPUTATION!r}: one imputation's errors leave out what is not "
                "known about the imputed values. Leave it out, and the results are pooled."
            )
        assert isinstance(domains, StackedTableDomains)
        return replace(domains, by_columns=tuple(self.columns_read))

    def each_imputation(self) -> Iterator[tuple[Ints | None, TableDomains]]:
        own = {each.name: getattr(self, each.name) for each in fields(TableDomains)}
        whole = ImputationDomains(**own, stack=self)
        for places, only in zip(self._by_imputation(), self.sample.rows_by_imputation, strict=True):
            one = replace(whole, sample=replace(self.sample, only=only))
            if self.keep is None and self.sample.is_in_order:  # as quick as a whole plain sample
                span = slice(only[0], only[-1] + 1)
                domain = None if self.domain is None else self.domain[span]
                yield places, replace(one, rows=None, keep=only, domain=domain)
            else:
                yield places, one.take(places)


@dataclass(frozen=True, eq=False, kw_only=True)
class ImputationDomains(TableDomains):
    """One imputation's part of the `stack`. It has the categories of all, so that results align."""

    stack: StackedTableDomains
    # The imputations share these keys, whose codes are for all the table's rows: those of each
    # reference, and those of references used together, with just the levels that are in use.
    read: dict[Any, Key] = field(default_factory=dict)
    learnt: dict[tuple[Any, ...], list[Key]] = field(default_factory=dict)

    def of_table(self, by_table_row: Array) -> Array:
        if self.rows is None and self.keep is not None:  # they lie together, and need no copying
            return by_table_row[self.keep[0] : self.keep[-1] + 1]
        return super().of_table(by_table_row)

    def categories(self, reference: Any) -> Key:
        if reference not in self.read:
            self.read[reference] = self.stack.categories(reference)
        return self.read[reference]

    def _levels(self, references: tuple[Any, ...], keys: list[Key]) -> list[Key]:
        if references not in self.learnt:
            stack, self.learnt[references] = self.stack.keys(*references)
            for place, key in enumerate(self.learnt[references] if stack.keep is not None else ()):
                codes = np.zeros(len(self.columns), dtype=key.codes.dtype)
                codes[stack.keep] = key.codes
                self.learnt[references][place] = key._replace(codes=codes)
        return [key._replace(codes=self.of_table(key.codes)) for key in self.learnt[references]]


def group_words(domains: TableDomains, domain: int, *levels: tuple[Any, Any]) -> str:
    """A domain, and any further (column, code) pairs, in words: "Sex = Women and Age = Old"."""
    labels = domains.sample.labels
    own = [(name, codes[domain]) for name, codes in (domains.labels or {}).items()]
    return " and ".join(
        f"{labels.of_column(name)} = {labels.of_code(name, code)}" for name, code in (*own, *levels)
    )
