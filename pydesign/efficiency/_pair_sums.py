"""Sums over the first stage's units and over their pairs, with each unit's part in them.

A variance, whether of this design or of another, is a sum of terms for single units and for
pairs. A pair is weighted by c_ij = w_i w_j (1 − F_ij), where F is the matrix of the stage's own
variance formula; for the Horvitz–Thompson estimator that is 1/π_ij. Since F is known as an
operator, Σ_j c_ij x_j takes linear time, and so do most sums over pairs.

Tables here have a row for each unit and a column for each estimate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Floats, Ints, divide, pair_blocks, sums
from pydesign.schemes._forms import CentredSquares, Pairs, Residuals, Term
from pydesign.schemes._pairs import sides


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


@dataclass(frozen=True, eq=False)
class PairWeights:
    """The weights of the units, and of the pairs within the other design's strata."""

    weights: Floats
    terms: Sequence[Term]
    stratum: Ints
    strata: int

    def totals(self, values: Floats) -> Floats:
        """The weighted total of the values in each stratum."""
        return sums(self.stratum, self.weights[:, None] * values, self.strata)

    def products(self, a: Floats, b: Floats) -> Floats:
        """The unbiased estimate of each stratum's total of a times its total of b."""
        result = self.totals(a) * self.totals(b)
        w = self.weights[:, None]
        for term, units in _members(self.terms):
            left = term.factors((w * a)[units])[0]
            right = term.factors((w * b)[units])[1]
            result -= sums(self.stratum[units], left * right, self.strata)
        return result

    def _times(self, x: Floats) -> Floats:
        """Σ_j c_ij x_j."""
        w = self.weights[:, None]
        return w * (self.totals(x)[self.stratum] - form_times(self.terms, w * x))

    def differences(self, e: Floats, a: Floats, b: Floats) -> Floats:
        """For each unit i, Σ_j c_ij a_i b_j (e_i − e_j)². a and b are single columns."""
        e = e - divide(self.totals(b * e), self.totals(b))[self.stratum]
        return a * (e * e * self._times(b) - 2 * e * self._times(b * e) + self._times(b * e * e))

    def blocks(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """c_ij over all pairs, as blocks that add up to it, with zeros on the diagonal."""
        for i, j in pair_blocks(self.stratum):
            yield i, j, np.multiply(*sides(self.weights, i, j)) * (i[:, :, None] != j[:, None, :])
        for term, _ in _members(self.terms):
            for i, j, block in term.cross_blocks():
                i, j = (i, j) if term.units is None else (term.units[i], term.units[j])
                yield i, j, -block * np.multiply(*sides(self.weights, i, j))
