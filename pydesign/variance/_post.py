"""The second phase of a post-cluster sample.

With A_gh the first phase's estimated covariance between groups g and h, and F the second
phase's own form, the variance is Σ C_gh A_gh + F, where C_gh = 1 − F_gh and C_gg = 1/t_g.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, renumber
from pydesign._errors import SurveyError
from pydesign.schemes._forms import CentredSquares, Pairs
from pydesign.variance._stages import StageVariance
from pydesign.variance._tables import Factors, Table, entries, factors, from_entries

MOST_PAIRED_GROUPS = 5_000


@dataclass(frozen=True, eq=False)
class SecondPhase:
    level: StageVariance  # its units are the groups drawn, empty ones included
    group: Ints  # by row; −1 if the row's group was not drawn

    @property
    def count(self) -> int:
        return len(self.level.stratum)

    @property
    def multipliers(self) -> Floats:
        """t, for each row."""
        return np.append(self.level.rule.weights, 0.0)[self.group]

    @property
    def own(self) -> Floats:
        return divide(1.0, self.level.rule.weights)

    @cached_property
    def common(self) -> float | None:
        """C_gh, if it is the same for every pair. The work is then linear."""
        terms = self.level.form.terms
        term = terms[0] if len(terms) == 1 else None
        if not isinstance(term, CentredSquares) or term.units is not None or term.count > 1:
            return None
        half = term.b * term.mass[0] / 2 - term.own * term.a * term.multiple
        if np.ptp(term.b) > 0 or np.ptp(half) > 1e-13 * np.abs(half).max():
            return None
        return float(1 - 2 * half[0] * term.b[0])

    @cached_property
    def _matrix(self) -> Floats:
        if self.count > MOST_PAIRED_GROUPS:
            raise SurveyError(
                f"Post-clusters drawn PPS without replacement are limited to {MOST_PAIRED_GROUPS:,}"
                " groups. Use scheme='srs' or 'with_replacement', which have no limit."
            )
        matrix = np.ones((self.count, self.count))
        with self.level.naming():
            for term in self.level.form.terms:
                units = np.arange(self.count) if term.units is None else term.units
                for i, j, block in term.cross_blocks() if len(units) else ():
                    matrix[units[i][:, :, None], units[j][:, None, :]] -= block
        return matrix

    def _weigh(self, table: Table, row: Ints, group: Ints) -> Table:
        """Apply C, less its common part, among the groups that share a row of a factor."""
        if self.common is not None:
            return table.multiply((self.own[group] - self.common)[:, None]).tocsr()
        matrix = self._matrix

        def g(i: Ints, j: Ints) -> Floats:
            return -matrix[group[i][:, :, None], group[j][:, None, :]]

        return next(factors(Pairs(row, g, squares=self.own[group]), table))[1]

    def crossed(
        self,
        table: Table,
        unit: Ints,
        group: Ints,
        units: int,
        first_phase: Callable[[Table], Iterator[Factors]],
    ) -> Iterator[Factors]:
        """The factors of Σ C_gh A_gh, for a table with a row for each unit and group."""
        width = table.shape[1]
        values, cell, column = entries(table)
        by_group = from_entries(
            values, unit[cell], group[cell] * width + column, (units, self.count * width)
        )
        for pair in first_phase(by_group):
            found = [entries(side) for side in pair]
            keys = [row * self.count + wide // width for _, row, wide in found]
            place, present = renumber(np.concatenate(keys), pair[0].shape[0] * self.count)
            left, right = (
                from_entries(data, rows, wide % width, (len(present), width))
                for (data, _, wide), rows in zip(
                    found, np.split(place, [len(keys[0])]), strict=True
                )
            )
            if len(present):
                yield left, self._weigh(right, *np.divmod(present, self.count))
