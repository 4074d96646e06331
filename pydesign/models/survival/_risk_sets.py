"""Who is at risk at each time of an event, with late entry and strata.

The distinct times of events are numbered from 1, stratum after stratum. A row is at risk in the
*periods* k with entry < k ≤ exit.

If all rows enter at 0, a sum over risk sets is a running sum. Otherwise it could be the difference
of two, but that loses every digit where risks differ widely. So each row's run of periods is cut
at the multiple of the largest power of 2 inside it, which makes it the end of one block and the
start of the next. Running sums within blocks of each size then give the result by additions alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, equal_values, sums


def periods_in_order(time: Floats, event: Bools) -> tuple[Floats, Ints]:
    """For sorted times: the distinct times of events, and how many each row was at risk at."""
    is_first = np.diff(time, prepend=-np.inf) != 0
    rank = np.cumsum(is_first) - 1
    has_event = np.bincount(rank, event) > 0
    return time[is_first][has_event], np.cumsum(has_event)[rank]


def _periods(time: Floats, event: Bools) -> Ints:
    order = np.argsort(time)
    period = np.empty(len(time), dtype=int)
    period[order] = periods_in_order(time[order], event[order])[1]
    return period


def from_the_end(values: Floats, axis: int = 0) -> Floats:
    """Cumulative sums from the last value back to the first."""
    return np.flip(np.cumsum(np.flip(values, axis), axis), axis)


@dataclass(frozen=True, eq=False)
class RiskSets:
    exit: Ints  # by row: the last period at or before its time
    entry: Ints | None = None  # by row: the last period before it was at risk. None: 0 for all

    @classmethod
    def of(cls, time: Floats, event: Bools, start: Floats | None, stratum: Ints | None) -> RiskSets:
        if start is None and stratum is None:
            return cls(_periods(time, event))
        ends = np.concatenate([time, np.full(len(time), -1.0) if start is None else start])
        if stratum is not None:  # each stratum's times come after the last one's
            distinct, rank = np.unique(ends, return_inverse=True)
            ends = rank + np.tile(stratum, 2) * float(len(distinct))
        return cls(*np.split(_periods(ends, np.append(event, np.zeros_like(event))), 2))

    @cached_property
    def count(self) -> int:
        """The number of periods, with period 0."""
        return int(self.exit.max()) + 1

    @property
    def ever_at_risk(self) -> Bools:
        return self.exit > (0 if self.entry is None else self.entry)

    def linked(self, counted: Bools) -> Ints:
        """By `counted` row, a group of risk sets that shares no row with any other group."""
        assert self.entry is not None
        entry, last, size = self.entry[counted], self.exit[counted], self.count + 1
        staying = np.cumsum(np.bincount(entry + 1, minlength=size) - np.bincount(last, None, size))
        return np.append(0, np.cumsum(staying == 0))[last]

    @cached_property
    def _padded(self) -> int:
        return 1 << self.count.bit_length()

    @cached_property
    def _cuts(self) -> list[tuple[int, Ints, Ints, Ints]]:
        """Each size of block, with the rows that are cut at its end, their entries and exits."""
        assert self.entry is not None
        power = np.frexp(self.entry ^ self.exit)[1]
        return [
            (1 << int(k - 1), rows, self.entry[rows], self.exit[rows])
            for k, rows in equal_values(power)
            if k
        ]

    def totals(self, by_row: Floats) -> Floats:
        """By period, the sum over the rows at risk."""
        if self.entry is None:
            return from_the_end(sums(self.exit, by_row, self.count))
        found = np.zeros(self._padded)
        for size, rows, entry, last in self._cuts:
            entering, leaving = (
                sums(end, by_row[rows], self._padded).reshape(-1, size) for end in (entry, last)
            )
            blocks = found.reshape(-1, size)
            blocks[:, 1:] += np.cumsum(entering[:, :-1], axis=1)
            blocks += from_the_end(leaving, axis=1)
        return found[: self.count]

    def accumulated(self, by_period: Floats) -> Floats:
        """By row, the sum over the periods in which it was at risk. Period 0 must hold 0."""
        if self.entry is None:
            return np.cumsum(by_period)[self.exit]
        found, padded = np.zeros(len(self.exit)), np.pad(by_period, (0, self._padded - self.count))
        for size, rows, entry, last in self._cuts:
            blocks = padded.reshape(-1, size)
            later = np.pad(from_the_end(blocks[:, 1:], axis=1), ((0, 0), (0, 1)))
            found[rows] = later.ravel()[entry] + np.cumsum(blocks, axis=1).ravel()[last]
        return found
