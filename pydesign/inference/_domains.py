"""The rows of a sample that a statistic uses, and the domains that they fall in.

Where a few rows lack a value, dropping them would copy every array, once for each variable of a
questionnaire. `GappedDomains` keeps them listed with the value 0, and each sum is that of the whole
less that of the gaps. This suits any statistic that reaches its rows only through `weighted`,
`spread`, `kept`, `less`, `ones` and `columns_of`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pydesign._arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    dot,
    first_members,
    group_order,
    renumber,
    slices,
    sums,
)
from pydesign._errors import SurveyError
from pydesign._limits import CACHED_ROWS
from pydesign.sample._context import EstimationContext
from pydesign.variance._history import PickledByFields
from pydesign.variance._influence import Grouping, InfluenceColumns, compose
from pydesign.variance._interface import Degrees, VarianceEstimator

_Copy = TypeVar("_Copy", bound="Domains")
_Found = TypeVar("_Found")
_OF_WHOLE_SAMPLE: WeakKeyDictionary[VarianceEstimator, dict[str, Any]] = WeakKeyDictionary()
_NOT_POOLED = (
    "This call cannot pool its errors over the imputations. Make it on each copy of the sample, "
    "and pass the results to pool."
)


class UnitCells(NamedTuple):
    """The rows that share a sampling unit and a domain."""

    cell: Ints  # by row
    size: Ints  # by cell: its number of rows
    leader: Ints  # by cell: the place of one of them


@dataclass(frozen=True, eq=False)
class Domains(PickledByFields):
    """Some rows of a sample, each in one of `count` domains.

    An array "by row" follows `rows`. With margins, a row is listed once for each of its domains.
    """

    context: EstimationContext
    rows: Ints | None = None  # of the record; None: all, in order
    domain: Ints | None = None  # by row; None: there is one
    count: int = 1
    missing: Floats | float = 0.0  # by domain: rows left out for a missing value
    skipna: bool = True
    # Only columns that the design holds fixed were read, such as strata or calibration variables.
    # A variance of 0 is then the truth, and not an accident of the sample.
    fixed_by_design: bool = False

    def detached(self) -> Domains:
        """These domains alone, without the table that a subclass reads them from."""
        return self if type(self) is Domains else self._detached

    @cached_property
    def _detached(self) -> Domains:
        own = {field.name: getattr(self, field.name) for field in fields(Domains)}
        return self.keeping_sums(Domains(**own))

    def in_use(self) -> Domains:
        """These domains, listing no row but those that count."""
        return self

    def keeping_sums(self, copy: _Copy) -> _Copy:
        """Hand what has been worked out to a copy that has the same rows and domains."""
        known = ("weights", "total_weight", "n", "degrees", "in_one_cluster", "_grouping")
        vars(copy).update({name: vars(self)[name] for name in known if name in vars(self)})
        return copy

    def _once(self, name: str, find: Callable[[Ints | None, Ints | None, int], _Found]) -> _Found:
        """find(rows, domain, count). For the whole sample, one answer serves every call."""
        if self.rows is not None or self.domain is not None or self.count != 1:
            return find(self.rows, self.domain, self.count)
        known = _OF_WHOLE_SAMPLE.setdefault(self.context.variance_estimator, {})
        if name not in known:
            known[name] = find(None, None, 1)
        return known[name]

    def __len__(self) -> int:
        return len(self.context.weights if self.rows is None else self.rows)

    def of_record(self, by_record_row: Array) -> Array:
        return by_record_row if self.rows is None else by_record_row[self.rows]

    @cached_property
    def weights(self) -> Floats:
        return self.of_record(self.context.weights)

    @property
    def ones(self) -> Floats:
        return np.broadcast_to(1.0, len(self))

    @property
    def codes(self) -> Ints:
        return np.zeros(len(self), dtype=int) if self.domain is None else self.domain

    def take(self, places: Ints) -> Self:
        domain = None if self.domain is None else self.domain[places]
        return replace(self, rows=compose(self.rows, places), domain=domain)

    def each_domain(self) -> Iterator[tuple[Ints | None, Self]]:
        """Each domain alone, with the places of its rows among these (None if that is all).

        The degrees of freedom of all are counted in one pass.
        """
        if self.domain is None:
            yield None, self
            return
        order = group_order(self.domain, self.count)
        sizes = np.bincount(self.domain, minlength=self.count)
        whole, missing = replace(self, domain=None, count=1), self.missing * np.ones(self.count)
        for k, end in enumerate(np.cumsum(sizes)):
            places, own = order[end - sizes[k] : end], slice(k, k + 1)
            one = replace(whole.take(places), missing=missing[own])
            vars(one)["degrees"] = Degrees(self.degrees.df[own], self.degrees.certain[own])
            vars(one)["in_one_cluster"] = self.in_one_cluster[own]
            yield places, one

    def only(self, mask: Bools) -> Self:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def without(self, missing: Bools) -> Self:
        """Leave out, and count, the rows that lack a value."""
        if not missing.any():
            return self
        lacking = self.missing + self.take(np.flatnonzero(missing)).n
        return replace(self.only(~missing), missing=lacking, fixed_by_design=False)

    def crossed(self, category: Ints, categories: int) -> Domains:
        """Each domain, cut into as many cells as there are categories."""
        cell = category if self.domain is None else self.domain * categories + category
        return replace(self.detached(), domain=cell, count=self.count * categories, missing=0.0)

    def sums(self, values: Floats) -> Floats:
        if self.domain is None:
            return np.array([values.sum()], dtype=float)
        return sums(self.domain, values, self.count)

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(self.domain, self.count)

    def weighted(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Σ weight × value in each domain, with the sample's weights unless others are given."""
        weights = self.weights if weights is None else weights
        if self.domain is None:
            return np.array([dot(weights, values)])
        return self._grouping.weighted_sums(weights, values)

    def spread(self, by_domain: Floats) -> Floats:
        """Each row's entry of `by_domain`; with one domain, a number that broadcasts."""
        return by_domain if self.domain is None else by_domain.take(self.domain)

    def kept(self, values: Floats) -> Floats:
        """The values as an array that a statistic can keep, and not a view of the user's table."""
        return values.copy()

    def less(self, values: Floats, by_domain: Floats) -> Floats:
        """Each row's value less its domain's, as an array that a statistic can keep."""
        if self.domain is None:
            return values - by_domain
        spread = self.spread(by_domain)
        return np.subtract(values, spread, out=spread)

    @cached_property
    def total_weight(self) -> Floats:
        if self.domain is None and self.rows is None:
            return np.array([self.context.total_weight])
        return self.sums(self.weights)

    @cached_property
    def squared_weight(self) -> Floats:
        return self.weighted(self.of_record(self.context.weights))

    def tally(self, mask: Bools) -> Floats:
        """How many of the data's rows these are, by domain."""
        frequency = self.context.frequency
        return self.sums(np.where(mask, 1.0 if frequency is None else self.of_record(frequency), 0))

    @cached_property
    def n(self) -> Floats:
        if self.context.frequency is not None:
            return self.sums(self.of_record(self.context.frequency))
        if self.domain is None:
            return np.array([float(len(self))])
        return np.bincount(self.domain, minlength=self.count).astype(float)

    @cached_property
    def degrees(self) -> Degrees:
        if not self.count:
            return Degrees(np.zeros(0), np.zeros(0, dtype=bool))
        return self._once("degrees", self.context.degrees)

    @cached_property
    def unit_cells(self) -> UnitCells | None:
        """The cells of units × domains; None unless any row of one gives the same df as all."""
        if (unit := self.context.interchangeable_rows) is None:
            return None
        keys = self.of_record(unit) * self.count + self.codes
        cell, present = renumber(keys, (int(unit.max(initial=0)) + 1) * self.count)
        size = np.bincount(cell, minlength=len(present))
        return UnitCells(cell, size, first_members(cell, len(present)))

    @property
    def df(self) -> Floats:
        return self.degrees.df

    @cached_property
    def in_one_cluster(self) -> Bools:
        """The domains whose error the sample cannot show."""
        return self._once("in_one_cluster", self.context.in_one_cluster)

    def clusters_of(self, places: Ints) -> list[Ints]:
        """The clusters of some of the rows: in the stages, and in each later phase."""
        return self.context.clusters.of_rows(places if self.rows is None else self.rows[places])

    @property
    def void(self) -> Bools:
        """The domains that `skipna=False` makes NaN."""
        return np.broadcast_to(np.greater(self.missing, 0), self.count) & (not self.skipna)

    def columns_of(self, values: Floats) -> InfluenceColumns:
        """A column for each domain, which holds `values` in its rows and 0 in all others."""
        return InfluenceColumns(values, self.rows, self.domain, self.count, cells=self._cells)

    @cached_property
    def indicators(self) -> InfluenceColumns:
        """The columns of ones, as one object for all the statistics that have these domains."""
        return self._once("indicators", lambda *_: self.columns_of(self.ones))

    @cached_property
    def _cells(self) -> WeakKeyDictionary[Grouping, Grouping]:
        return WeakKeyDictionary()


class StackedDomains(Domains):
    """The rows of all the imputations of a pooled sample, each of which counts for 1/m.

    Their sums are means over the imputations, as plots and headings need. They give no errors.
    """

    def detached(self) -> Domains:
        return StackedDomains(**{each.name: getattr(self, each.name) for each in fields(Domains)})

    @cached_property
    def weights(self) -> Floats:
        return self.of_record(self.context.weights) / self.context.record.imputations

    def tally(self, mask: Bools) -> Floats:
        return super().tally(mask) / self.context.record.imputations

    @cached_property
    def n(self) -> Floats:
        return self.tally(np.ones(len(self), dtype=bool))

    def columns_of(self, values: Floats) -> NoReturn:
        raise SurveyError(_NOT_POOLED)

    @cached_property
    def degrees(self) -> NoReturn:
        raise SurveyError(_NOT_POOLED)


@dataclass(frozen=True, eq=False, kw_only=True)
class GappedDomains(Domains):
    """Domains that still list the rows which lack a value, but count them for nothing."""

    whole: Domains
    gaps: Ints  # places among its rows
    lost_weight: Floats  # by domain: that of the gaps

    @classmethod
    def of(cls, whole: Domains, gaps: Ints) -> GappedDomains:
        lacking = whole.take(gaps)
        listed = whole.context, whole.rows, whole.domain, whole.count
        missing, lost = whole.missing + lacking.n, lacking.total_weight
        return cls(*listed, missing, whole.skipna, whole=whole, gaps=gaps, lost_weight=lost)

    def detached(self) -> Domains:
        return self

    def in_use(self) -> Domains:
        present = np.delete(np.arange(len(self)), self.gaps)
        return replace(self.whole.take(present), missing=self.missing)

    @property
    def weights(self) -> Floats:  # type: ignore[override]
        return self.whole.weights

    @property
    def ones(self) -> Floats:
        return self.spread(np.ones(self.count))

    def weighted(self, values: Floats, weights: Floats | None = None) -> Floats:
        return self.whole.weighted(values, weights)

    def spread(self, by_domain: Floats) -> Floats:
        by_row = (
            np.repeat(by_domain, len(self)) if self.domain is None else super().spread(by_domain)
        )
        by_row[self.gaps] = 0
        return by_row

    def kept(self, values: Floats) -> Floats:
        return values  # values with gaps are a copy already

    def less(self, values: Floats, by_domain: Floats) -> Floats:
        """Subtracts in place, since the values are a copy, and in pieces that fit the cache."""
        for rows in slices(len(values), CACHED_ROWS):
            values[rows] -= by_domain if self.domain is None else by_domain.take(self.domain[rows])
        values[self.gaps] = 0
        return values

    @cached_property
    def n(self) -> Floats:
        return self.whole.n + self.whole.missing - self.missing

    @cached_property
    def total_weight(self) -> Floats:
        whole = self.whole.total_weight
        rest = whole - self.lost_weight
        # Where the gaps hold most of a domain's weight, the difference would lose digits.
        return rest if (np.abs(rest) >= np.abs(whole) / 8).all() else self.weighted(self.ones)

    @cached_property
    def squared_weight(self) -> Floats:
        whole = self.whole.squared_weight
        rest = whole - self.whole.take(self.gaps).squared_weight
        return rest if (rest >= whole / 8).all() else self.in_use().squared_weight

    def _as_if_listed(self) -> Domains:
        """Domains with the same units. A gap matters only if it leaves a unit no row in one."""
        if (cells := self.whole.unit_cells) is None:
            return self.in_use()
        left = cells.size - np.bincount(cells.cell[self.gaps], minlength=len(cells.size))
        return self.whole if left.all() else self.whole.detached().take(cells.leader[left > 0])

    @cached_property
    def _units(self) -> tuple[Degrees, Bools]:
        listed = self._as_if_listed()
        return listed.degrees, listed.in_one_cluster

    @property
    def degrees(self) -> Degrees:  # type: ignore[override]
        return self._units[0]

    @property
    def in_one_cluster(self) -> Bools:  # type: ignore[override]
        return self._units[1]

    def columns_of(self, values: Floats) -> InfluenceColumns:
        return replace(self.whole.columns_of(values), gaps=self.gaps)

    @property
    def indicators(self) -> InfluenceColumns:  # type: ignore[override]
        return self.columns_of(self.ones)
