"""Exact quantiles of values that do not fit in memory.

One pass sums each domain's weight in bins of neighbouring values, and notes each bin's least and
greatest. Those two stand in for the bin's rows, so F is exact at the end of every bin. While a
quantile falls in a bin of several values, another pass cuts that bin up.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, starts, sums
from pydesign._errors import SurveyError
from pydesign._limits import LARGEST_VALUE
from pydesign.columns._columns import Columns
from pydesign.dask._cells import cells_of, places_among, table_of
from pydesign.dask._reduction import INSIDE, DaskFrame, Reduction, over_partitions
from pydesign.estimation._domains import IF_TEXT, TableDomains
from pydesign.estimation._quantiles import RULES, Distribution
from pydesign.inference._domains import Domains
from pydesign.variance._matrices import Matrix, entries, from_entries

MOST_BINS = 2**18  # that one pass makes, unless that would leave a range fewer than:
_LEAST_CUTS = 256


@dataclass(frozen=True, eq=False)
class Membership:
    """Which domains a partition's rows lie in, by their keys. Margins put a row in several."""

    keys: pd.DataFrame  # by group of rows
    domains: Matrix  # groups × domains, and a last row that is empty
    weight: Floats  # by group: a factor of its rows' weights, if those come from the design

    @classmethod
    def of(cls, domains: TableDomains, design_keys: Sequence[Any]) -> Membership:
        """Learnt from a stand-in's domains. Weights that were not given follow `design_keys`."""
        given = domains.context.record.given_weights
        labels = dict.fromkeys([INSIDE, *(domains.labels or ()), *(() if given else design_keys)])
        table = table_of({k: domains.of_table(domains.columns.series(k).array) for k in labels})
        group, keys = cells_of(table)
        shape = len(keys) + 1, domains.count
        members = from_entries(np.ones(len(group)), group, domains.codes, shape)
        weight, rows = np.ones(len(keys)), domains.context.frequency
        if not given and rows is not None:
            counts = sums(group, domains.of_record(rows), len(keys))
            weight = divide(sums(group, domains.weights, len(keys)), counts)
        return cls(keys, members, weight)

    def pairs(self, keys: dict[Any, Any]) -> tuple[Ints, Ints, Floats]:
        """A row, a domain that it lies in, and the factor of its weight, for all such pairs."""
        group = places_among(self.keys, table_of({k: keys[k] for k in self.keys.columns}))
        _, rows, domain = entries(self.domains[group])
        return rows, domain, self.weight[group[rows]]

    def rounded_up(
        self, reference: Any, quantiles: Floats, columns: Columns, keys: dict[Any, Any]
    ) -> Floats:
        """Each value, raised to the next of its domains' quantiles, which keeps F at those."""
        y, (rows, domain, _) = columns.numbers(reference, IF_TEXT), self.pairs(keys)
        found = np.full(len(y), LARGEST_VALUE)
        for by_domain in quantiles:
            below = y[rows] <= by_domain[domain]
            np.minimum.at(found, rows[below], by_domain[domain[below]])
        return np.where(np.isnan(y), np.nan, found)


class Bins(NamedTuple):
    """Runs of values, in order within each of some ranges."""

    owner: Ints  # the domain, or the range that is being cut up
    low: Floats
    high: Floats
    weight: Floats
    rows: Floats

    def take(self, which: Ints | Bools) -> Bins:
        return Bins._make(array[which] for array in self)


def _joined(parts: Sequence[Bins]) -> Bins:
    bins = Bins(*map(np.concatenate, zip(*parts, strict=True)))
    return bins.take(np.lexsort((bins.low, bins.owner)))


def _coarsened(most: int, parts: Sequence[tuple[Bins, int]]) -> tuple[Bins, int]:
    """At most so many bins, and how many of their last bits the values in one may differ in."""
    bins, ignored = _joined([bins for bins, _ in parts]), max(bits for _, bits in parts)
    if not len(bins.low):
        return bins, ignored
    bits, other_owner = bins.low.view(np.uint64), np.diff(bins.owner) != 0
    changed = bits[1:] ^ bits[:-1]
    while np.count_nonzero(begins := other_owner | (changed >> np.uint64(ignored) != 0)) >= most:
        ignored += 2
    first = np.flatnonzero(np.append(True, begins))
    high = np.maximum.reduceat(bins.high, first)
    weight, rows = (np.add.reduceat(each, first) for each in (bins.weight, bins.rows))
    return Bins(bins.owner[first], bins.low[first], high, weight, rows), ignored


@dataclass(frozen=True, eq=False)
class _Cutting:
    """A pass that deals one variable's values into bins, within some ranges."""

    reduction: Reduction
    reference: Any
    membership: Membership
    ranges: Bins  # in order; their owners are domains

    @property
    def most(self) -> int:
        return max(MOST_BINS, _LEAST_CUTS * len(self.ranges.owner))

    def of_rows(self, data: pd.DataFrame) -> tuple[Bins, int]:
        (request,), ranges = self.reduction.requests, self.ranges
        whole, design, weights = self.reduction.design_of(data)
        columns = request.columns(whole.data)
        rows, domain, factor = self.membership.pairs(design | request.domain_keys(columns))
        y, weights = columns.numbers(self.reference, IF_TEXT)[rows] + 0.0, weights[rows] * factor
        counts = np.bincount(ranges.owner, minlength=self.membership.domains.shape[1])
        owner, first, last = np.full(len(y), -1), starts(counts)[domain], len(ranges.owner) - 1
        for step in range(counts.max()):
            place = np.minimum(first + step, last)
            within = (ranges.owner[place] == domain) & (y >= ranges.low[place])
            owner = np.where(within & (y <= ranges.high[place]), place, owner)
        bins = Bins(owner, y, y, weights, np.ones(len(y))).take((owner >= 0) & (weights != 0))
        return _coarsened(self.most, [(bins, 0)])


def cut_up(
    frame: DaskFrame, reduction: Reduction, reference: Any, membership: Membership, ranges: Bins
) -> Bins:
    """The finer bins of these ranges, by domain."""
    cutting = _Cutting(reduction, reference, membership, ranges)
    merge = partial(_coarsened, cutting.most)
    bins, _ = over_partitions(reduction.narrowed(frame), cutting.of_rows, merge)
    return bins._replace(owner=ranges.owner[bins.owner])


class BinnedDistribution(Distribution):
    """A distribution that reads the data again when its bins are too coarse for a quantile."""

    def __init__(self, domains: Domains, cut: Callable[[Bins], Bins]) -> None:
        self._cut: Callable[[Bins], Bins] | None = cut
        count, ends = domains.count, np.full(domains.count, LARGEST_VALUE)
        whole = Bins(np.arange(count), -ends, ends, np.zeros(count), np.zeros(count))
        self._hold(Domains(domains.context, count=count), cut(whole) if count else whole)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the bins, and no way back to the data."""
        return vars(self) | {"_cut": None}

    def _hold(self, domains: Domains, bins: Bins) -> None:
        self._bins, self._frequency = bins, np.tile(bins.rows / 2, 2)
        domains = Domains(domains.context, None, np.tile(bins.owner, 2), domains.count)
        super().__init__(domains, np.append(bins.low, bins.high), np.tile(bins.weight / 2, 2))

    def _too_coarse(self, p: Floats) -> Bools:
        bins, holds = self._bins, np.zeros(len(self._bins.low), dtype=bool)
        for by_domain in self._least_reaching(p):
            holds |= (bins.low <= by_domain[bins.owner]) & (by_domain[bins.owner] <= bins.high)
        return holds & (bins.low < bins.high)

    def quantiles(self, p: Floats, rule: str = RULES[0]) -> Floats:
        while (coarse := self._too_coarse(p)).any():
            if self._cut is None:
                raise SurveyError(
                    "These limits need the Dask DataFrame, which a pickle does not keep. Take the "
                    "95% limits, or make the estimate again."
                )
            finer = self._cut(self._bins.take(coarse))
            self._hold(self.domains, _joined([self._bins.take(~coarse), finer]))
        return super().quantiles(p, rule)
