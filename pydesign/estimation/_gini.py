"""The Gini index.

With N = Σ w, T = Σ w y and a_i = Σ_j w_j |y_i − y_j|, it is G = Σ w_i a_i / (2NT), and its
influence is a_i/(NT) − G (1/N + y_i/T). After one sort, running sums give a_i.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import warn
from pydesign.estimation._sorting import SortedRows
from pydesign.inference._domains import Domains
from pydesign.inference._statistic import NOT_NEGATIVE, ZERO_TO_ONE, Bounds, Statistic
from pydesign.variance._influence import Influence


@dataclass(eq=False)
class Gini(Statistic):
    rows: SortedRows

    def _parts(self, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """G, N and T by domain, and a by sorted row."""
        rows, weights = self.rows, weights[self.rows.order]
        amounts = weights * rows.y
        count, total = rows.sums(weights), rows.sums(amounts)
        distances = rows.y * (2 * rows.running_sums(weights) - rows.spread(count))
        distances += rows.spread(total) - 2 * rows.running_sums(amounts)
        index = divide(rows.sums(weights * distances), 2 * count * total, np.nan)
        index = np.where(np.abs(index) < 1e-13, 0.0, index)
        return np.where(total > 0, index, np.nan), count, total, distances

    @cached_property
    def _at_sample(self) -> tuple[Floats, Influence]:
        rows, (index, count, total, distances) = self.rows, self._parts(self.domains.weights)
        known = np.nan_to_num(index)
        distances -= rows.spread(known * total) + rows.y * rows.spread(known * count)
        columns = self.domains.columns_of(rows.unsorted(distances))
        return index, Influence([columns], divide(1.0, count * total))

    @cached_property
    def estimate(self) -> Floats:
        return self._at_sample[0]

    def evaluate(self, weights: Floats) -> Floats:
        return self._parts(weights)[0]

    def influence(self) -> Influence:
        return self._at_sample[1]

    @property
    def bounds(self) -> Bounds:
        return NOT_NEGATIVE if self.rows.y.min(initial=0) < 0 else ZERO_TO_ONE

    @property
    def magnitude(self) -> Floats:
        return np.ones(self.size)


def gini(domains: Domains, y: Floats) -> Gini:
    statistic = Gini(domains, SortedRows.of(domains, y))
    if y.min(initial=0) < 0:
        warn(
            "Some values are negative, so the Gini index can pass 1. To leave them out, pass "
            "where=; to count them as 0, clip the column."
        )
    if (np.isnan(statistic.estimate) & (domains.n > 0)).any():
        warn("The total is not positive in a domain, so its Gini index is NaN.")
    return statistic
