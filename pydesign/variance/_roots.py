"""The covariance of samples that share units: r′Kr, for the roots r of their stages' terms.

A stage's *root* r has an entry for each unit, and r′r is the stage's share of the variance.

- Where that share is Σ a (z − centre)², with one square for each unit, r = √a (z − centre).
- In any other stratum r = Q^½ z, with the symmetric root of the stratum's matrix.

K has the correlation ρ of each unit with itself in another sample (see `combining/_links.py`).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag

from pydesign._arrays import Bools, Floats, Ints, equal_values, group_order, starts
from pydesign._limits import MOST_ROOT_UNITS
from pydesign.schemes._forms import CentredSquares, Term
from pydesign.variance._draw_forms import term_entries
from pydesign.variance._matrices import Matrix, from_entries, is_dense, sparse, stacked
from pydesign.variance._products import Factors, sparse_residuals
from pydesign.variance._stages import StageTerms

_NEGLIGIBLE = 1e-12  # an eigenvalue, as a share of the largest


def _symmetric_roots(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    values = np.where(values > _NEGLIGIBLE * np.abs(values[:, -1:]), values, 0)
    return (vectors * np.sqrt(values)[:, None, :]) @ vectors.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class StageRoot:
    """The root of one stage's share of the variance."""

    share: StageTerms

    @classmethod
    def of(cls, share: StageTerms) -> StageRoot:
        """What stands in for a lonely stratum says nothing of its unit, unless it is collapsed."""
        borrows = share.option in ("adjust", "average")
        return cls(replace(share, option="remove") if borrows else share)

    @property
    def count(self) -> int:
        return len(self.share.stage.stratum)

    def _units(self, term: Term) -> Ints:
        return np.arange(self.count) if term.units is None else term.units

    @cached_property
    def _terms(self) -> list[Term]:
        reach = self.share.reach
        return self.share.terms if reach is None or reach.any() else []

    @cached_property
    def _own_terms(self) -> list[Term]:
        """The scheme's terms, which keep within strata. The others are plain squares."""
        own = self._terms and self._terms[: len(self.share.stage.form.terms)]
        return [term for term in own if len(term.group)]

    @cached_property
    def _needs_matrix(self) -> Bools:
        """By unit: whether it is random, in a stratum that has more than one square for each."""
        share, stage, squares = self.share, self.share.stage, np.zeros(self.count)
        for term in self._own_terms:
            if isinstance(term, CentredSquares) and term.own == 1:
                squares[self._units(term)] += (term.a != 0) + (term.a < 0) * 1.0
            else:
                squares[self._units(term)] = 2
        strata = (np.bincount(stage.stratum, squares > 1, len(stage.parent)) > 0) & ~share.mended
        return strata[stage.stratum] & (stage.unit_draws > 0)

    def refuse_large_strata(self) -> None:
        stage = self.share.stage
        stage.refuse(
            np.bincount(stage.stratum, self._needs_matrix, len(stage.parent)) > MOST_ROOT_UNITS,
            f"Under this variance formula, matching units is limited to {MOST_ROOT_UNITS:,} in a "
            "stratum",
            "Give the stage variance='brewer'.",
        )

    @cached_property
    def _matrix(self) -> Matrix:
        """Q^½ for the strata that need it, as one sparse matrix."""
        needed, units = self._needs_matrix, np.flatnonzero(self._needs_matrix)
        stratum = self.share.stage.stratum[units]
        size = np.bincount(stratum)
        units = units[group_order(stratum, len(size))]
        stratum = self.share.stage.stratum[units]
        # Each stratum's matrix lies in `values`, row after row, as a sparse matrix keeps it.
        row, column = np.zeros((2, self.count), dtype=int)
        column[units] = np.arange(len(units)) - starts(size)[stratum]
        row[units] = starts(size**2)[stratum] + column[units] * size[stratum]
        values = np.zeros((size**2).sum())
        with self.share.stage.naming():
            values[(row + column)[units]] = term_entries(self._own_terms, self.count)[units]
            for term in self._own_terms:
                own = self._units(term)
                for i, j, block in term.cross_blocks():
                    left, right = own[i][:, :, None], own[j][:, None, :]
                    both = needed[left] & needed[right]
                    values[(row[left] + column[right])[both]] += block[both]
        partner = np.empty(len(values), dtype=int)
        for n, alike in equal_values(size):
            if n:
                cells = starts(size**2)[alike, None, None] + np.arange(n * n).reshape(n, n)
                values[cells] = _symmetric_roots(values[cells])
                partner[cells] = units[starts(size)[alike, None, None] + np.arange(n)]
        return from_entries(values, np.repeat(units, size[stratum]), partner, (self.count,) * 2)

    @cached_property
    def _squares(self) -> list[tuple[CentredSquares, Matrix]]:
        """Each term of plain squares, with the matrix that multiplies its residuals by √a."""
        found = []
        for term in self._terms:
            if isinstance(term, CentredSquares) and term.own == 1:
                units = self._units(term)
                used = np.flatnonzero((term.a > 0) & ~self._needs_matrix[units])
                if len(used):
                    shape = self.count, len(units)
                    root = from_entries(np.sqrt(term.a[used]), units[used], used, shape)
                    found.append((term, root))
        return found

    @cached_property
    def spread(self) -> Matrix:
        """Units × groups: how much of each group's centre a unit's root has taken off."""
        by_group = [np.zeros((1, self.count))]  # a stage may have no squares, and so no groups
        for term, root in self._squares:
            members = np.arange(len(term.group))
            shape = term.count, len(members)
            by_group.append(from_entries(term.multiple, term.group, members, shape) @ root.T)
        return stacked(by_group).T

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix]:
        """For a table of units' totals, `near` and `centres` such that r = near − spread @ centres.

        A sparse table would fill up if its centres were taken off. A dense one leaves none.
        """
        near = self._matrix @ table if self._needs_matrix.any() else table * 0
        centres = [np.zeros((1, table.shape[1]))]
        for term, root in self._squares:
            own = table if term.units is None else table[term.units]
            if is_dense(table):
                near += root @ term.residuals(own)
            else:
                residuals, left_over = sparse_residuals(term, own)
                near = near + root @ residuals
                centres.append(left_over)
        return near, None if is_dense(table) else stacked(centres)


@dataclass(frozen=True, eq=False)
class SharedUnits:
    """The form r′Kr, over the units of several stages, one stage after another."""

    roots: Sequence[StageRoot]
    links: Matrix  # K

    @cached_property
    def _spread(self) -> Matrix:
        return sparse(block_diag([root.spread for root in self.roots]))

    def factors(self, tables: Sequence[Matrix]) -> Iterator[Factors]:
        """From each stage's table of totals. They have the same columns, and are of one kind."""
        nears, rest = zip(*(r(t) for r, t in zip(self.roots, tables, strict=True)), strict=True)
        near = np.vstack(nears) if is_dense(tables[0]) else stacked(nears)
        linked = self.links @ near
        yield near, linked
        if not is_dense(near):
            centres, spread = stacked(rest), self._spread
            yield centres, sparse(spread.T @ self.links @ spread @ centres - 2 * spread.T @ linked)
