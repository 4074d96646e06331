"""Domains in which a few rows lack a value.

Dropping those rows would copy every array, once for each variable of a questionnaire. Instead they
stay listed with the value 0, and each sum is that of the whole less that of the gaps. This suits
any statistic that reaches its rows only through `weighted`, `spread`, `kept`, `less`, `ones` and
`columns_of`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, slices
from pydesign._limits import CACHED_ROWS
from pydesign.results._domains import Domains
from pydesign.variance._influence import InfluenceColumns
from pydesign.variance._interface import Degrees


@dataclass(frozen=True, eq=False, kw_only=True)
class GappedDomains(Domains):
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
        """In place, for the same reason; and in pieces that fit the cache."""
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
