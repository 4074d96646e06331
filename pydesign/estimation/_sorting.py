"""Rows sorted by value within their domains, for statistics that rest on ranks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Floats, Ints, group_order, starts
from pydesign.inference._domains import Domains


@dataclass(frozen=True, eq=False)
class SortedRows:
    """The rows in order of domain and then of y. The methods take arrays in that order."""

    order: Ints
    y: Floats  # in that order
    lengths: Ints  # by domain

    @classmethod
    def of(cls, domains: Domains, y: Floats) -> SortedRows:
        order = np.argsort(y)  # nothing built on this depends on the order of ties
        if domains.domain is None:
            return cls(order, y[order], np.array([len(y)]))
        order = order[group_order(domains.domain[order], domains.count)]
        return cls(order, y[order], np.bincount(domains.domain, minlength=domains.count))

    def spread(self, by_domain: Floats) -> Floats:
        return by_domain if len(by_domain) == 1 else np.repeat(by_domain, self.lengths)

    def sums(self, values: Floats) -> Floats:
        found = np.zeros(len(self.lengths))
        filled = self.lengths > 0
        if filled.any():
            found[filled] = np.add.reduceat(values, starts(self.lengths)[filled])
        return found

    def running_sums(self, values: Floats) -> Floats:
        """Within each domain, up to and including each row."""
        if len(self.lengths) == 1:
            return np.cumsum(values)
        # Each domain's sum is taken off where the next begins, so that a small domain after a
        # large one keeps its digits.
        filled = self.lengths > 0
        first, restarted = starts(self.lengths)[filled], values.copy()
        restarted[first[1:]] -= self.sums(values)[filled][:-1]
        running = np.cumsum(restarted)
        return running - np.repeat(running[first] - values[first], self.lengths[filled])

    def unsorted(self, values: Floats) -> Floats:
        result = np.empty(len(values))
        result[self.order] = values
        return result

    def mid_ranks(self, weights: Floats) -> Floats:
        """By row: the share of its domain's weight below its value, plus half of that at it."""
        if not len(self.y):
            return np.zeros(0)
        weights = weights[self.order]
        running = self.running_sums(weights)
        begins = np.append(True, np.diff(self.y) != 0)
        begins[starts(self.lengths)[self.lengths > 0]] = True
        first = np.flatnonzero(begins)
        last = np.append(first[1:], len(weights)) - 1
        middle = np.repeat((running[first] - weights[first] + running[last]) / 2, last - first + 1)
        total = self.sums(weights)
        return self.unsorted(middle / self.spread(np.where(total == 0, 1.0, total)))
