"""The rows that a statistic uses, and the domains that they fall in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, dot, first_members, sums
from pydesign._errors import SurveyError, show
from pydesign.columns._columns import Columns, name_of
from pydesign.columns._keys import Key, narrowed, nest
from pydesign.columns._mask import read_mask
from pydesign.sample._record import Source
from pydesign.sample._sample import Sample
from pydesign.variance._engine import Engine
from pydesign.variance._scores import Part

IF_TEXT = "For the share of each category, use proportion."
LARGEST = 1e100


def refuse_infinite(columns: Columns, reference: Any, rows: Ints) -> None:
    remedy = "Mend those values, or make them missing."
    columns.refuse(reference, rows, "is infinite or too large to square", remedy)


@dataclass(frozen=True)
class Options:
    by: Any = None
    where: Any = None
    skipna: bool = True
    estimator: str | None = None
    variance: str | None = None


@dataclass(frozen=True, eq=False)
class Domains:
    sample: Sample
    engine: Engine
    options: Options
    keep: Ints | None = None  # rows of the table; None: all
    domain: Ints | None = None  # by row kept
    count: int = 1
    labels: pd.DataFrame | None = None  # by domain
    missing: Any = 0  # by domain: rows left out for a missing value
    unplaced: int = 0  # rows left out for a missing `by`

    @classmethod
    def of(cls, sample: Sample, options: Options) -> Domains:
        if not isinstance(options.skipna, bool | np.bool_):
            raise SurveyError(f"skipna must be True or False, not {options.skipna!r}.")
        domains = cls(sample, sample.record.engine(options.estimator, options.variance), options)
        if options.where is not None:
            domains = domains.only(read_mask(sample.columns, options.where))
        if options.by is not None:
            domains = domains._split(sample.columns.variables("by", options.by))
        live = sample.record.live
        return domains if live is None else domains.only(domains.of_record(live))

    def _split(self, by: list[Any]) -> Domains:
        keys, domains = [self.categories(column) for column in by], self
        if not all(key.complete for key in keys):
            placed = np.logical_and.reduce([self.of_table(key.codes) >= 0 for key in keys])
            unplaced = self.tally(~placed & (self.weights != 0)).sum()
            domains = replace(self.only(placed), unplaced=int(unplaced))
        keys = [narrowed(key, domains.keep) for key in keys]
        domain, count = nest(None, 1, keys)
        assert domain is not None
        first = first_members(domain, count) if len(keys) > 1 else None
        labels = {
            name_of(column): key.labels if first is None else key.labels.take(key.codes[first])
            for column, key in zip(by, keys, strict=True)
        }
        return replace(domains, domain=domain, count=count, labels=pd.DataFrame(labels))

    @property
    def columns(self) -> Columns:
        return self.sample.columns

    @property
    def source(self) -> Source:
        return self.sample.record.source(self.engine)

    def of_table(self, by_table_row: Floats) -> Floats:
        return by_table_row if self.keep is None else by_table_row[self.keep]

    def table_rows(self, mask: Bools) -> Ints:
        return np.flatnonzero(mask) if self.keep is None else self.keep[mask]

    @cached_property
    def rows(self) -> Ints | None:
        """The rows kept, in the record."""
        return self.keep if self.sample.position is None else self.of_table(self.sample.position)

    def of_record(self, by_record_row: Floats) -> Floats:
        return by_record_row if self.rows is None else by_record_row[self.rows]

    @cached_property
    def weights(self) -> Floats:
        return self.of_record(self.engine.weights)

    def only(self, mask: Bools) -> Domains:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, places: Ints) -> Domains:
        keep = places if self.keep is None else self.keep[places]
        return replace(self, keep=keep, domain=None if self.domain is None else self.domain[places])

    def without(self, missing: Bools) -> Domains:
        """Leave out, and count, the rows that lack a value."""
        if not missing.any():
            return self
        return replace(self.only(~missing), missing=self.missing + self.tally(missing))

    def sums(self, values: Floats) -> Floats:
        return (
            np.array([values.sum()])
            if self.domain is None
            else sums(self.domain, values, self.count)
        )

    @property
    def frequency(self) -> Floats:
        frequency = self.sample.record.counts
        return self.ones if frequency is None else self.of_record(frequency)

    def tally(self, mask: Bools) -> Floats:
        """How many of the data's rows these are, by domain."""
        return self.sums(self.frequency * mask)

    def weighted(self, values: Floats) -> Floats:
        if self.domain is None:
            return np.array([dot(self.weights, values)])
        return self.sums(self.weights * values)

    def spread(self, by_domain: Floats) -> Floats:
        return by_domain if self.domain is None else by_domain[self.domain]

    @cached_property
    def total_weight(self) -> Floats:
        if self.domain is None and self.rows is None:
            return np.array([self.engine.total_weight])
        return self.sums(self.weights)

    @cached_property
    def n(self) -> Floats:
        if self.sample.record.counts is not None:
            return self.tally(self.ones)
        if self.domain is None:
            return np.array([len(self.weights)])
        return np.bincount(self.domain, minlength=self.count)

    @cached_property
    def df(self) -> Floats:
        return self.source.degrees(self.rows, self.domain, self.count)

    @property
    def ones(self) -> Floats:
        return np.broadcast_to(1.0, len(self.weights))

    def part(self, values: Floats, plain: bool = False) -> Part:
        return Part(values, self.rows, self.domain, self.count, plain)

    def _refuse_empty(self, reference: Any) -> None:
        if self.sample.weighted_rows == self.sample.record.weighted_rows > 0:
            raise SurveyError(
                f"Column {show(name_of(reference))} is missing in every row of the sample. Check "
                "how it was read or merged."
            )

    def categories(self, reference: Any) -> Key:
        key = self.columns.key(reference)
        if not len(key.labels):
            self._refuse_empty(reference)
        return key

    def numbers(self, *references: Any) -> tuple[Domains, list[Floats]]:
        """These variables, and the domains in which all of them have a value."""
        whole = [self.columns.numbers(reference, IF_TEXT) for reference in references]
        values, missing = [self.of_table(column) for column in whole], None
        for reference, column, kept in zip(references, whole, values, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                if np.isfinite(dot(kept, kept)):
                    continue
            refuse_infinite(self.columns, reference, self.table_rows(np.abs(kept) > LARGEST))
            if np.isnan(column).all():
                self._refuse_empty(reference)
            missing = np.isnan(kept) if missing is None else missing | np.isnan(kept)
        if missing is None:
            return self, values
        return self.without(missing), [kept[~missing] for kept in values]

    def keys(self, *references: Any) -> tuple[Domains, list[Key]]:
        """These categories, and the domains in which all of them have a value."""
        keys, domains = [self.categories(reference) for reference in references], self
        for key in keys:
            domains = domains if key.complete else domains.without(domains.of_table(key.codes) < 0)
        return domains, [narrowed(key, domains.keep) for key in keys]

    @property
    def void(self) -> Bools:
        """The domains that `skipna=False` makes NaN."""
        return np.broadcast_to(self.missing > 0, self.count) & (not self.options.skipna)

    @property
    def index(self) -> pd.Index:
        assert self.labels is not None
        return index_of(list(self.labels.items()))

    def each_domain(self) -> list[Domains]:
        """For statistics that are worked out one domain at a time."""
        if self.domain is None:
            return [self]
        order = np.argsort(self.domain, kind="stable")
        whole, missing = replace(self, domain=None, count=1), self.missing * np.ones(self.count)
        ends = np.cumsum(np.bincount(self.domain, minlength=self.count))
        pieces = np.split(order, ends[:-1]) if self.count else []
        return [
            replace(whole.take(places), missing=missing[k : k + 1], labels=None)
            for k, places in enumerate(pieces)
        ]


def index_of(levels: list[tuple[Any, Any]]) -> pd.Index:
    names, arrays = zip(*levels, strict=True)
    if len(levels) == 1:
        return pd.Index(arrays[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_arrays(arrays, names=names)
