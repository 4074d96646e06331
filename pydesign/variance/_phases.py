"""The part of a phase's variance that the earlier draws' forms already hold.

A phase draws from all the rows in hand, across the earlier units. With multipliers t and its
scheme's own form Q, it adds

    Q − F∘D

to the variance. F is the sum of the earlier forms as a matrix on the rows, ∘ multiplies entry by
entry, and D is Q with 1 − 1/t for two rows of the same unit. This module is the term −F∘D.

F is never built. Write F(e; S) for its value on e with every row outside S set to 0, which is a
variance by domain. Between the units of a stratum most D have rank 1 or 2, so that F∘D is a sum
of F(·; stratum) and F(e; unit), and takes linear time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, renumber, sums
from pydesign._errors import SurveyError
from pydesign._limits import MOST_PHASE_UNITS
from pydesign.schemes._forms import CentredSquares, Pairs, Term
from pydesign.variance._draw_forms import DrawForm, Share, Totals
from pydesign.variance._influence import Grouping
from pydesign.variance._matrices import Matrix, TooFull, add_up, entries, from_entries, scale_rows
from pydesign.variance._products import Factors, factors_by_unit

# Takes a right factor whose rows are (row of the earlier factor, group), and those two numbers.
Weigher = Callable[[Matrix, Ints, Ints], Matrix]


class EarlierForm(NamedTuple):
    form: DrawForm
    cell: Ints  # by row now in hand: its cell in that form


class RankOne(NamedTuple):
    """A part of D: coefficient[g] × loading_u × loading_v, for units u and v of one group g."""

    group: Ints  # by unit
    loading: Floats
    coefficient: Floats


def _rank_ones(term: CentredSquares, units: int) -> list[RankOne]:
    """Off its diagonal the term's matrix is h_u b_v + b_u h_v, which is a difference of squares."""
    h = term.b * term.mass[term.group] / 2 - term.own * term.a * term.multiple
    group = np.zeros(units, dtype=int)
    b = np.zeros(units)
    half = np.zeros(units)
    members = slice(None) if term.units is None else term.units
    group[members], b[members], half[members] = term.group, term.b, h
    squares = sums(group, b * b, term.count)
    slope = divide(sums(group, half * b, term.count), squares)
    if np.allclose(half * (squares > 0)[group], slope[group] * b, rtol=1e-12, atol=0):
        return [RankOne(group, b, 2 * slope)] if slope.any() else []
    # The two vectors are brought to the same length, or the difference would cancel.
    length = np.sqrt(divide(sums(group, half * half, term.count), squares))
    half = divide(half, length[group])
    return [RankOne(group, half + b, length / 2), RankOne(group, half - b, -length / 2)]


@dataclass(frozen=True, eq=False)
class Overlap(DrawForm):
    """−F∘D, on the rows that the phase leaves."""

    earlier: Sequence[EarlierForm]
    unit: Ints  # by row
    terms: list[Term]  # Q
    within_unit: Floats  # by unit: 1 − 1/t

    @cached_property
    def cells(self) -> Grouping:
        return Grouping(None, len(self.unit))

    @cached_property
    def _earlier_entries(self) -> Floats | None:
        """F's diagonal, by row."""
        total = np.zeros(len(self.unit))
        for form, cell in self.earlier:
            if (own := form.own_entries()) is None:
                return None
            total += own[cell]
        return total

    def own_entries(self) -> Floats | None:
        earlier = self._earlier_entries
        return None if earlier is None else -earlier * self.within_unit[self.unit]

    @cached_property
    def _low_rank(self) -> tuple[list[RankOne], Floats]:
        """D as parts of rank 1, and what is then left for its diagonal."""
        units = len(self.within_unit)
        parts = [
            part
            for term in self.terms
            if isinstance(term, CentredSquares) and len(term.group)
            for part in _rank_ones(term, units)
        ]
        held = sum((p.coefficient[p.group] * p.loading**2 for p in parts), np.zeros(units))
        return parts, self.within_unit - held

    @cached_property
    def _pairs(self) -> Floats | None:
        """The rest of D off its diagonal, for schemes whose form goes pair by pair."""
        terms = [t for t in self.terms if not isinstance(t, CentredSquares) and len(t.group)]
        if not terms:
            return None
        units = len(self.within_unit)
        if units > MOST_PHASE_UNITS:
            raise SurveyError(
                "The variance of this phase, or of these post-clusters, goes pair by pair, and is "
                f"limited to {MOST_PHASE_UNITS:,} units. Use scheme='srs' or 'with_replacement', "
                "or in a phase variance='brewer', which have no limit."
            )
        matrix = np.zeros((units, units))
        for term in terms:
            members = np.arange(units) if term.units is None else term.units
            for i, j, block in term.cross_blocks():
                matrix[members[i][:, :, None], members[j][:, None, :]] += block
        return matrix

    def shares(self, totals: Totals) -> Iterator[Share]:
        for left, right in self._factors(totals.table, totals.plain_counts):
            yield Share(left, -right, totals.jacobian)

    def _factors(self, table: Matrix, plain_counts: Bools) -> Iterator[Factors]:
        parts, own = self._low_rank
        for group, loading, coefficient in parts:
            loaded = scale_rows(table, loading[self.unit])
            yield from self._by_group(loaded, plain_counts, group[self.unit], coefficient)
        if (pairs := self._pairs) is not None:

            def weigh(right: Matrix, row: Ints, unit: Ints) -> Matrix:
                def entry(i: Ints, j: Ints) -> Floats:
                    return -pairs[unit[i][:, :, None], unit[j][:, None, :]]

                return factors_by_unit(Pairs(row, entry, squares=own[unit]), right)[1]

            yield from self._split(table, plain_counts, self.unit, weigh)
        elif np.bincount(self.unit).max(initial=0) <= 1 and self._earlier_entries is not None:
            yield table, scale_rows(table, own[self.unit] * self._earlier_entries)
        else:
            yield from self._by_group(table, plain_counts, self.unit, own)

    def _by_group(
        self, table: Matrix, plain_counts: Bools, group: Ints, coefficient: Floats
    ) -> list[Factors]:
        """Σ coefficient[g] × F(e; g)."""

        def weigh(right: Matrix, _: Ints, of_group: Ints) -> Matrix:
            return scale_rows(right, coefficient[of_group])

        used = np.flatnonzero(coefficient)
        try:
            table = scale_rows(table, 1.0 * (coefficient != 0)[group])
            return list(self._split(table, plain_counts, group, weigh))
        except TooFull:
            if len(used) < 2:
                raise
        early = np.arange(len(coefficient)) < used[len(used) // 2]
        halves = coefficient * early, coefficient * ~early
        return [f for half in halves for f in self._by_group(table, plain_counts, group, half)]

    def _split(
        self, table: Matrix, plain_counts: Bools, group: Ints, weigh: Weigher
    ) -> Iterator[Factors]:
        """The earlier forms' factors, with each group's rows kept apart from the others'.

        Each group gets columns of its own on the way in. On the way out they become rows of
        their own, so that a product of the factors pairs no two groups unless `weigh` does.
        """
        values, row, column = entries(table)
        live = values != 0
        if not live.any():
            return
        values, row, column = values[live], row[live], column[live]
        width, groups = table.shape[1], int(group.max()) + 1
        wide_column, present = renumber(group[row] * width + column, groups * width)
        its_group, its_column = np.divmod(present, width)
        wide = from_entries(values, row, wide_column, (len(group), len(present)))
        for form, cell in self.earlier:
            totals = Totals(add_up(wide, cell, form.cells.count), plain_counts[its_column])
            for share in form.shares(totals):
                sides = entries(share.left), entries(share.right)
                keys = [rows * groups + its_group[columns] for _, rows, columns in sides]
                place, kept = renumber(np.concatenate(keys), share.left.shape[0] * groups)
                if not len(kept):
                    continue
                places = np.split(place, [len(keys[0])])
                left, right = (
                    from_entries(data, rows, its_column[columns], (len(kept), width))
                    for (data, _, columns), rows in zip(sides, places, strict=True)
                )
                yield left, weigh(right, *np.divmod(kept, groups))
