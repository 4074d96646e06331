"""Weights and quadratic forms: all that the variance engine knows of a scheme.

A form acts on z, the sampled units' weighted totals, with a column for each statistic. It is a
sum of terms, and every kind of term has the same members:

- `units` says which of the stage's units take part, and `group` numbers them so that units of
  different groups never meet in a product;
- `factors(z)` gives two arrays with a row for each of those units, whose product left' right is
  the term's share of the covariance matrix;
- `diagonal()` and `cross_blocks()` give the term's matrix, and `times(z)` its product with z;
- `scaled(factor)` multiplies it by a factor that is constant within a stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, divide, indicator, pair_blocks, sums
from pydesign._progress import progress

# Takes blocks (i, j) as `pair_blocks` yields them, and returns an array of shape (b, r, c).
PairFunction = Callable[[Ints, Ints], Floats]
Block = tuple[Ints, Ints, Floats]

_CACHED_PAIRS = 16_000_000


@dataclass(frozen=True, eq=False)
class CentredSquares:
    """Σ a_i (own · z_i − m_i c)², where c = Σ b_j z_j over the unit's group. Linear in time."""

    group: Ints
    a: Floats
    b: Floats
    m: Floats | None = None  # None: ones
    own: float = 1.0
    units: Ints | None = None  # which of the stage's units take part; None: all

    @cached_property
    def count(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    @property
    def multiple(self) -> Floats:
        return np.ones(len(self.a)) if self.m is None else self.m

    @cached_property
    def mass(self) -> Floats:
        return sums(self.group, self.a * self.multiple**2, self.count)

    def scaled(self, scale: Floats) -> CentredSquares:
        return replace(self, a=self.a * scale)

    @cached_property
    def _centring(self) -> Any:
        """The sparse matrix that gives each group's c. Every statistic of a sample shares it."""
        return indicator(self.group, self.count, self.b)

    def residuals(self, z: Floats) -> Floats:
        if z.shape[1] > 1:
            centre = self._centring @ z
        else:  # not worth a matrix, which is as large as z
            centre = sums(self.group, self.b[:, None] * z, self.count)
        fitted = centre.take(self.group, axis=0)
        if self.m is not None:
            fitted *= self.m[:, None]
        return np.subtract(z if self.own else 0.0, fitted, out=fitted)

    def factors(self, z: Floats) -> tuple[Floats, Floats]:
        left = self.residuals(z)
        return left, self.a[:, None] * left

    def times(self, z: Floats) -> Floats:
        right = self.factors(z)[1]
        pull = sums(self.group, self.multiple[:, None] * right, self.count)[self.group]
        return self.own * right - self.b[:, None] * pull

    def diagonal(self) -> Floats:
        own = self.own * self.a * (1 - 2 * self.multiple * self.b)
        return own + self.b**2 * self.mass[self.group]

    def cross_blocks(self) -> Iterator[Block]:
        """The form's matrix, block by block, with zeros on the diagonal."""
        half = self.b * self.mass[self.group] / 2 - self.own * self.a * self.multiple
        for i, j in pair_blocks(self.group):
            left, right = i[:, :, None], j[:, None, :]
            entries = half[left] * self.b[right] + self.b[left] * half[right]
            yield i, j, entries * (left != right)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Σ g_ij (z_i/u_i − z_j/u_j)² over pairs within groups; or, given `squares`,
    Σ squares_i z_i² − Σ_{i≠j} g_ij z_i z_j."""

    group: Ints
    g: PairFunction
    u: Floats | None = None  # None: ones
    squares: Floats | None = None
    scale: Floats | None = None  # constant within a group
    units: Ints | None = None

    def scaled(self, scale: Floats) -> Pairs:
        return replace(self, scale=scale if self.scale is None else scale * self.scale)

    def _compute(self) -> Iterator[Block]:
        for i, j in pair_blocks(self.group):
            yield i, j, np.where(i[:, :, None] == j[:, None, :], 0.0, self.g(i, j))

    @cached_property
    def _kept(self) -> list[Block] | None:
        return list(self._compute()) if self.count <= _CACHED_PAIRS else None

    def blocks(self) -> Iterable[Block]:
        """g_ij, with zeros on the diagonal."""
        return self._compute() if self._kept is None else self._kept

    @cached_property
    def count(self) -> int:
        """Of the ordered pairs, each unit with itself included."""
        return int((np.bincount(self.group) ** 2).sum())

    def _or_ones(self, values: Floats | None) -> Floats:
        return np.ones(len(self.group)) if values is None else values

    def factors(self, z: Floats) -> tuple[Floats, Floats]:
        if self.squares is None:
            # Centre first: y is often nearly proportional to size, the case PPS is made for.
            left = z / self._or_ones(self.u)[:, None]
            count = np.bincount(self.group)
            left -= sums(self.group, left, len(count))[self.group] / count[self.group, None]
            right = np.zeros_like(left)
        else:
            left, right = z, self.squares[:, None] * z
        with progress("Adding up the variance over pairs of units", total=1) as bar:
            done = 0
            for i, j, g in self.blocks():
                right[i] -= g @ left[j]
                if self.squares is None:
                    right[i] += g.sum(axis=2, keepdims=True) * left[i]
                done += g.size
                bar.update(done / self.count - bar.n)
        if self.squares is not None:
            # This form cannot be centred, and rounding would take a variance of 0 below it.
            right[np.abs(right) < 1e-13 * np.abs(self.squares[:, None] * z)] = 0
        return left, right * self._or_ones(self.scale)[:, None]

    def times(self, z: Floats) -> Floats:
        return self.factors(z)[1] / self._or_ones(self.u)[:, None]

    def diagonal(self) -> Floats:
        if self.squares is not None:
            return self.squares * self._or_ones(self.scale)
        rows = np.zeros(len(self.group))
        for i, _, g in self.blocks():
            rows[i] = g.sum(axis=2)
        return rows * self._or_ones(self.scale) / self._or_ones(self.u) ** 2

    def cross_blocks(self) -> Iterator[Block]:
        u, scale = self._or_ones(self.u), self._or_ones(self.scale)
        for i, j, g in self.blocks():
            yield i, j, -g * (scale / u)[i][:, :, None] / u[j][:, None, :]


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Σ a_j (Σ_i C_ji z_i)², for a sparse square matrix C. Row j is unit j's own contrast."""

    group: Ints
    a: Floats
    matrix: Any  # C, a scipy.sparse.csr_array
    units: Ints | None = None

    def scaled(self, scale: Floats) -> Contrasts:
        return replace(self, a=self.a * scale)

    def factors(self, z: Floats) -> tuple[Floats, Floats]:
        left = self.matrix @ z
        return left, self.a[:, None] * left

    def times(self, z: Floats) -> Floats:
        return self.matrix.T @ self.factors(z)[1]

    def diagonal(self) -> Floats:
        return self.matrix.power(2).T @ self.a

    def cross_blocks(self) -> Iterator[Block]:
        whole = (self.matrix.T @ self.matrix.multiply(self.a[:, None])).tocsr()
        for i, j in pair_blocks(self.group):
            rows, columns = np.broadcast_arrays(i[:, :, None], j[:, None, :])
            entries = np.asarray(whole[rows.flatten(), columns.flatten()]).reshape(rows.shape)
            yield i, j, entries * (rows != columns)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Σ scale · w_i e_i², where e is what a regression within each group leaves of z.

    The regression has weights w. Within each group, the columns of `basis` span its regressors
    and are orthonormal under those weights, or else are 0.
    """

    group: Ints
    w: Floats
    basis: Floats
    scale: Floats  # constant within a group
    units: Ints | None = None

    def scaled(self, scale: Floats) -> Residuals:
        return replace(self, scale=self.scale * scale)

    def factors(self, z: Floats) -> tuple[Floats, Floats]:
        count = int(self.group.max(initial=-1)) + 1
        left = z
        for column in self.basis.T:
            slope = sums(self.group, (self.w * column)[:, None] * left, count)
            left = left - column[:, None] * slope[self.group]
        return left, (self.scale * self.w)[:, None] * left

    def times(self, z: Floats) -> Floats:
        return self.factors(z)[1]

    def diagonal(self) -> Floats:
        leverage = self.w * (self.basis**2).sum(axis=1)
        return self.scale * self.w * (1 - leverage)

    def cross_blocks(self) -> Iterator[Block]:
        weighted = self.w[:, None] * self.basis
        for i, j in pair_blocks(self.group):
            entries = -self.scale[i][:, :, None] * (weighted[i] @ weighted[j].swapaxes(1, 2))
            yield i, j, entries * (i[:, :, None] != j[:, None, :])


Term = CentredSquares | Pairs | Contrasts | Residuals


def scaled(term: Term, by_unit: Floats) -> Term:
    """Scale a term by factors that are given for all of the stage's units."""
    return term.scaled(by_unit if term.units is None else by_unit[term.units])


def within(term: Term, units: Ints) -> Term:
    """The same term, for a stage of which its own units are just these."""
    return replace(term, units=units if term.units is None else units[term.units])


def between_draws(group: Ints, fraction: Floats, hits: Array | None = None) -> CentredSquares:
    """n/(n − 1) Σ (1 − fraction)(z − mean)² over the draws that were not certain.

    That is the SRS formula, Brewer's, or the with-replacement one, as `fraction` is n/N, π or 0.
    """
    draws: Array = (fraction < 1) * (1.0 if hits is None else hits)
    n = np.bincount(group, draws)
    a = divide(n, n - 1)[group] * (1 - fraction)
    b = divide(1.0, n)[group] * (draws > 0)
    if hits is None:
        return CentredSquares(group, a, b)
    return CentredSquares(group, a / hits, b, draws)


def sum_of_squares(group: Ints, a: Floats) -> CentredSquares:
    return CentredSquares(group, a, np.zeros(len(a)))


class Form(NamedTuple):
    """A stage's variance formula."""

    terms: list[Term]
    words: str
    unbiased: bool = True
    name: str = ""  # such as "yg", "brewer" or "srs"; as in `variance=`, where that can choose it


@dataclass(frozen=True, eq=False)
class StageEstimator:
    """How one stage of a sample is estimated from."""

    estimator: str  # in words
    weights: Floats
    fraction: Floats  # the finite-population correction is 1 minus this; 1 if certain
    form: Callable[[], Form]  # called when a variance is first asked for
    hits: Ints | None = None
    given_lower_share: Floats | None = None  # None: `lower_share` is 1/weights
    independent: bool = False  # units were drawn independently, so one alone has a variance
    # Ratio-type estimators turn z into residuals before the form, and count by the plain rule.
    residuals: Callable[[Floats], Floats] | None = None
    plain: StageEstimator | None = None
    # Where the frame's order matters and is known: each unit's place in its stratum, from 1.
    order: Ints | None = None

    @property
    def lower_share(self) -> Floats:
        """By unit: the share of its lower stages' variance that this stage's form leaves out."""
        given = self.given_lower_share
        return divide(1.0, self.weights) if given is None else given

    def random_draws(self, stratum: Ints, count: int) -> Floats:
        draws = (self.fraction < 1) * (1.0 if self.hits is None else self.hits)
        return sums(stratum, draws, count)

    def lonely(self, stratum: Ints, count: int) -> Bools:
        return (self.random_draws(stratum, count) == 1) & (not self.independent)
