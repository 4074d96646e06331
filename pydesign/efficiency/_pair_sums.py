"""Sums over sampled units and over their pairs, with each unit's part in them.

A variance, whether of this design or of another, is a sum of terms for single units and for
pairs. A pair is weighted by c_ij = w_i w_j (1 − F_ij), where F is the matrix of the stage's own
variance formula; for the Horvitz–Thompson estimator that is 1/π_ij. Since F is known as an
operator, Σ_j c_ij x_j takes linear time, and so do most sums over pairs. Only
pairs within one of the other design's strata count, and those may cut across the sample's.

Tables here have a row for each unit and a column for each estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pydesign._arrays import (
    Bools,
    Floats,
    Ints,
    divide,
    first_members,
    pair_blocks,
    renumber,
    starts,
    sums,
)
from pydesign.schemes._forms import CentredSquares, PairFunction, Pairs, Residuals, Term
from pydesign.schemes._pairs import sides
from pydesign.schemes.groups._rao_hartley_cochran import number_within
from pydesign.variance._draw_forms import term_entries


@dataclass(frozen=True, eq=False)
class Sum:
    """A sum of terms, and for each unit the sum of those terms in which it takes part."""

    total: Floats
    by_unit: Floats | None = None  # None: the formula is not a sum over units and pairs

    @classmethod
    def of_units(cls, terms: Floats) -> Sum:
        return cls(terms.sum(axis=0), terms)

    @classmethod
    def of_pairs(cls, by_unit: Floats) -> Sum:
        return cls(by_unit.sum(axis=0) / 2, by_unit)

    def where(self, condition: Bools, other: Sum) -> Sum:
        """This sum for the estimates that meet the condition, and the other for the rest."""
        assert self.by_unit is not None and other.by_unit is not None
        return Sum(
            np.where(condition, self.total, other.total),
            np.where(condition, self.by_unit, other.by_unit),
        )

    def __add__(self, other: Sum) -> Sum:
        if self.by_unit is None or other.by_unit is None:
            return Sum(self.total + other.total)
        return Sum(self.total + other.total, self.by_unit + other.by_unit)


def _members(terms: Sequence[Term]) -> Iterator[tuple[Term, Ints | slice]]:
    for term in terms:
        if len(term.group):
            yield term, slice(None) if term.units is None else term.units


def form_times(terms: Sequence[Term], z: Floats) -> Floats:
    """The product F z, where F is the sum of the terms."""
    product = np.zeros(z.shape)
    for term, units in _members(terms):
        product[units] += term.times(z[units])
    return product


def _scale_of(term: Term) -> Floats:
    """The u for which the term is a sum of squared differences of z/u."""
    if isinstance(term, CentredSquares):
        return term.multiple
    if isinstance(term, Pairs) and term.u is not None:
        return term.u
    return np.ones(len(term.group))


def _without_level(term: Term, z: Floats, u: Floats) -> Floats:
    """Take from z what the term ignores, so that a large mean loses no digits."""
    if isinstance(term, Residuals):
        return term.factors(z)[0]
    if np.abs(term.times(u[:, None])).max() > 1e-9 * np.abs(term.diagonal() * u).max():
        return z
    count = int(term.group.max()) + 1
    level = divide(
        sums(term.group, z * (u != 0)[:, None], count), sums(term.group, u, count)[:, None]
    )
    return z - u[:, None] * level[term.group]


def form_by_unit(terms: Sequence[Term], z: Floats) -> tuple[Floats, Floats]:
    """z′Fz as shares that add up to it, and as each unit's sum of the terms that hold it.

    With u = 1, z′Fz = Σ (F1)_i z_i² − Σ_{i<j} F_ij (z_i − z_j)², and unit i's terms come to
    2 z_i (Fz)_i − (Fz²)_i.
    """
    shares, by_unit = np.zeros(z.shape), np.zeros(z.shape)
    for term, units in _members(terms):
        u = _scale_of(term)
        e = _without_level(term, z[units], u)
        share = e * term.times(e)
        shares[units] += share
        by_unit[units] += 2 * share - u[:, None] * term.times(e * e * divide(1.0, u)[:, None])
    return shares, by_unit


# ----- one term of F, between units that share a stratum of the other design


def _cells(group: Ints, stratum: Ints) -> tuple[Ints, int]:
    """Number the pairs of a group and a stratum that occur, and count them."""
    width = int(stratum.max()) + 1
    cell, present = renumber(group * width + stratum, (int(group.max()) + 1) * width)
    return cell, len(present)


def _cell_totals(cells: tuple[Ints, int], x: Floats) -> Floats:
    return sums(cells[0], x, cells[1])[cells[0]]


def _half(term: CentredSquares) -> Floats:
    """Off its diagonal, the term's matrix is half_i b_j + b_i half_j within a group."""
    return term.b * term.mass[term.group] / 2 - term.own * term.a * term.multiple


@dataclass(frozen=True, eq=False)
class TermOfUnits:
    """A term of some stage's formula, as it acts on that stage's units or on units under them."""

    term: Term
    members: Ints | slice  # the units that take part
    place: Ints | None  # by member: its unit in the term. None: the members are those, in order
    stratum: Ints  # by member

    @cached_property
    def _group(self) -> Ints:
        return self.term.group if self.place is None else self.term.group[self.place]

    @cached_property
    def is_nested(self) -> bool:
        """Whether the term acts on the units themselves, and never across strata."""
        first = first_members(self._group, int(self._group.max()) + 1)
        return self.place is None and bool((self.stratum[first[self._group]] == self.stratum).all())

    @cached_property
    def times(self) -> Callable[[Floats], Floats]:
        """Σ_j F_ij x_j over the members j of i's stratum."""
        term = self.term
        if self.is_nested:
            return term.times
        if self.place is not None or not isinstance(term, CentredSquares):
            return partial(self._stratum_by_stratum, number_within(self._group, self.stratum)[0])
        cells, half, b = _cells(term.group, self.stratum), _half(term)[:, None], term.b[:, None]
        rest = term.own * term.a[:, None]
        return lambda x: (
            half * _cell_totals(cells, b * x) + b * _cell_totals(cells, half * x) + rest * x
        )

    def _stratum_by_stratum(self, turn: Ints, x: Floats) -> Floats:
        count, product = len(self.term.group), np.empty(x.shape)
        place = np.arange(count) if self.place is None else self.place
        for number in range(int(turn.max()) + 1):
            now = turn == number
            product[now] = self.term.times(sums(place[now], x[now], count))[place[now]]
        return product

    def entries(self, units: int) -> PairFunction:
        """F_ij for blocks of all the units; 0 where both lie under one unit of the term."""
        term, group = self.term, self.term.group
        place = np.full(units, -1)
        place[self.members] = np.arange(len(group)) if self.place is None else self.place
        if isinstance(term, CentredSquares):
            half = _half(term)

            def look_up(u: Ints, v: Ints) -> Floats:
                return half[u] * term.b[v] + term.b[u] * half[v]
        else:
            column, count = number_within(group, np.arange(len(group)))
            row = starts(count * count)[group] + column * count[group]
            table = np.zeros(int(count @ count))
            for i, j, block in term.cross_blocks():
                table[row[i][:, :, None] + column[j][:, None, :]] = block

            def look_up(u: Ints, v: Ints) -> Floats:
                return table.take(row[u] + column[v], mode="clip")

        def entries(i: Ints, j: Ints) -> Floats:
            u, v = sides(place, i, j)
            return look_up(u, v) * ((u >= 0) & (v >= 0) & (u != v) & (group[u] == group[v]))

        return entries


# ----- the weights of pairs


@dataclass(frozen=True, eq=False)
class StageForm:
    """One sampled stage's part of F."""

    terms: list[Term]
    unit: Ints | None = None  # by unit: the stage's unit that it lies under. None: itself
    own: Floats | None = None  # with `unit`, by the stage's unit: F for two units under it

    def parts(self, stratum: Ints) -> Iterator[TermOfUnits]:
        for term, units in _members(self.terms):
            if self.unit is None or self.own is None:
                yield TermOfUnits(term, units, None, stratum[units])
                continue
            place = np.full(len(self.own), -1)
            place[units] = np.arange(len(term.group))
            if len(members := np.flatnonzero(place[self.unit] >= 0)):
                yield TermOfUnits(term, members, place[self.unit[members]], stratum[members])

    def diagonal(self, units: int) -> Floats:
        if self.unit is None or self.own is None:
            return term_entries(self.terms, units)
        return self.own[self.unit]


@dataclass(frozen=True, eq=False)
class PairWeights:
    """The weights of the units, and of the pairs within the other design's strata."""

    weights: Floats
    forms: Sequence[StageForm]  # without any, c_ij = w_i w_j
    stratum: Ints
    strata: int

    @cached_property
    def _parts(self) -> list[TermOfUnits]:
        return [part for form in self.forms for part in form.parts(self.stratum)]

    def totals(self, values: Floats) -> Floats:
        """The weighted total of the values in each stratum."""
        return sums(self.stratum, self.weights[:, None] * values, self.strata)

    def products(self, a: Floats, b: Floats) -> Floats:
        """The unbiased estimate of each stratum's total of a times its total of b."""
        return sums(self.stratum, a * self._times(b), self.strata)

    def distinct_pairs(self, b: Floats) -> Floats:
        """Σ_{i≠j} c_ij b_i b_j in each stratum."""
        own = 1 - sum(form.diagonal(len(b)) for form in self.forms)
        squares = sums(self.stratum, own * (self.weights * b) ** 2, self.strata)
        return self.products(b[:, None], b[:, None])[:, 0] - squares

    def _times(self, x: Floats) -> Floats:
        """Σ_j c_ij x_j."""
        w = self.weights[:, None]
        z = w * x
        product = sums(self.stratum, z, self.strata)[self.stratum]
        for part in self._parts:
            product[part.members] -= part.times(z[part.members])
        for form in self.forms:
            if form.unit is not None and form.own is not None:
                excess = term_entries(form.terms, len(form.own)) - form.own
                within = _cell_totals(_cells(form.unit, self.stratum), z)
                product += excess[form.unit, None] * within
        return w * product

    def differences(self, e: Floats, a: Floats, b: Floats) -> Floats:
        """For each unit i, Σ_j c_ij a_i b_j (e_i − e_j)². a and b are single columns."""
        e = e - divide(self.totals(b * e), self.totals(b))[self.stratum]
        return a * (e * e * self._times(b) - 2 * e * self._times(b * e) + self._times(b * e * e))

    def blocks(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """c_ij over all pairs, as blocks that add up to it, with zeros on the diagonal."""
        w = self.weights
        crossing = [part.entries(len(w)) for part in self._parts if not part.is_nested]
        for i, j in pair_blocks(self.stratum):
            rest = 1.0 - sum(entries(i, j) for entries in crossing)
            for form in self.forms:
                if form.unit is not None and form.own is not None:
                    u, v = sides(form.unit, i, j)
                    rest = rest - form.own[u] * (u == v)
            yield i, j, rest * np.multiply(*sides(w, i, j)) * (i[:, :, None] != j[:, None, :])
        for term in (part.term for part in self._parts if part.is_nested):
            for i, j, block in term.cross_blocks():
                i, j = (i, j) if term.units is None else (term.units[i], term.units[j])
                yield i, j, -block * np.multiply(*sides(w, i, j))
