"""The quadratic form that one draw adds to the variance, and how it is evaluated.

A variance is diag(J′L′RJ). We keep the factors L and R apart from the Jacobian J, because L and
R are sparse and their product with J is not.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError
from pydesign._limits import TABLE_CELLS
from pydesign.schemes._forms import Term
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._matrices import (
    Matrix,
    TooFull,
    dense,
    identity,
    is_dense,
    scale_rows,
    sparse,
    stacked,
)
from pydesign.variance._products import add_product, diagonal, factors


class Share(NamedTuple):
    """J′L′RJ is one share of a covariance matrix."""

    left: Matrix
    right: Matrix
    jacobian: Matrix | None  # None: it has been applied, or there is none


class Totals(NamedTuple):
    """The statistics' totals in the cells of a form are table @ jacobian."""

    table: Matrix
    plain_counts: Bools  # by column of the table
    jacobian: Matrix | None = None

    def stays_dense(self, statistics: int) -> bool:
        """Whether the table is dense already, and the Jacobian would make it no larger."""
        return is_dense(self.table) and statistics <= self.table.shape[1]

    def densely(self, statistics: Ints) -> Totals:
        """Some of the statistics, in order, with the Jacobian applied as far as it can be."""
        jacobian = identity(len(self.plain_counts)) if self.jacobian is None else self.jacobian
        if len(statistics) < jacobian.shape[1]:
            jacobian = jacobian[:, statistics]
        none = np.zeros(len(statistics), dtype=bool)
        if not self.plain_counts.any():
            return Totals(dense(self.table @ jacobian), none)
        # A ratio-type estimator treats the plain counts differently, so they stay apart.
        halves = [
            dense(self.table @ scale_rows(jacobian, which.astype(float)))
            for which in (~self.plain_counts, self.plain_counts)
        ]
        adding = stacked([identity(len(statistics))] * 2)
        return Totals(np.hstack(halves), np.concatenate([none, ~none]), adding)


class DrawForm(ABC):
    """A quadratic form in the totals of some cells of rows."""

    @property
    @abstractmethod
    def cells(self) -> Grouping:
        """The finest totals that the form needs."""

    @abstractmethod
    def shares(self, totals: Totals) -> Iterator[Share]: ...

    @abstractmethod
    def own_entries(self) -> Floats | None:
        """The diagonal of the form's matrix, by cell; None if it has no simple one."""

    def check(self, z: Influence) -> None:  # noqa: B027
        """Refuse statistics whose variance the form cannot estimate."""

    def totals(self, z: Influence) -> Totals:
        self.check(z)
        units, width = self.cells.count, len(z.plain_counts)
        # The statistics may be a far smaller table than a step's many regressors.
        if z.jacobian is not None and units * width > TABLE_CELLS and not z.plain_counts.any():
            few = 4 * z.size <= width and units * z.size <= TABLE_CELLS
            table = z.totals_by_block(self.cells) if few else z.sparse_totals(self.cells)
            if table is not None:
                return Totals(table, np.zeros(z.size, dtype=bool))
        jacobian = None if z.jacobian is None else sparse(z.jacobian)
        return Totals(z.totals(self.cells), z.plain_counts, jacobian)

    def variances(self, z: Influence) -> Floats:
        try:
            return self._variances(self.totals(z), z.size) * z.scale**2
        except TooFull:
            raise _too_large() from None

    def _summed(self, totals: Totals, size: int) -> Floats:
        total = sum((diagonal(*share) for share in self.shares(totals)), np.zeros(size))
        if totals.jacobian is None:
            total[self._zero_but_for_rounding(totals, np.abs(total))] = 0
        return total

    def _zero_but_for_rounding(self, totals: Totals, size: Floats) -> Bools:
        """The variances whose absolute `size` is within the rounding error of their terms."""
        squares = diagonal(totals.table, totals.table)
        suspect = (size > 0) & (size < 1e-8 * squares)  # only these are worth a second pass
        if not suspect.any():
            return suspect
        gross = sum(diagonal(abs(s.left), abs(s.right)) for s in self.shares(totals))
        return suspect & (size < 1e-13 * gross + 1e-27 * squares)

    def _variances(self, totals: Totals, size: int) -> Floats:
        table, plain_counts, jacobian = totals
        if jacobian is None and is_dense(table):
            return self._summed(totals, size)
        at_once = max(1, TABLE_CELLS // max(table.shape[0], 1))
        total, pending = np.zeros(size), np.arange(size)
        if not totals.stays_dense(size) and (size > at_once or (jacobian is None and size > 1)):
            try:
                total = self._summed(Totals(sparse(table), plain_counts, jacobian), size)
                if jacobian is None:
                    return total
                # Applying the Jacobian after squaring can cancel. Where it has, the statistic is
                # done again with the Jacobian first.
                of_columns = self._summed(Totals(sparse(table), plain_counts), len(plain_counts))
                gross = jacobian.power(2).T @ np.abs(of_columns)
                cancelled = np.where(gross == 0, total != 0, np.abs(total) < 1e-6 * gross)
                pending = np.flatnonzero(cancelled)
            except TooFull:
                pass
        for start in range(0, len(pending), at_once):
            some = pending[start : start + at_once]
            total[some] = self._summed(totals.densely(some), len(some))
        return total

    def add_covariance(self, total: Floats, z: Influence) -> None:
        """Add this form's share to `total`, before the statistics' scale."""
        totals = self.totals(z)
        if totals.stays_dense(z.size) or totals.table.shape[0] * z.size <= TABLE_CELLS:
            totals = totals.densely(np.arange(z.size))
        elif totals.jacobian is not None:
            totals = totals._replace(table=sparse(totals.table))
        try:
            for share in self.shares(totals):
                add_product(total, *share)
        except TooFull:
            raise _too_large() from None


def _too_large() -> SurveyError:
    return SurveyError(
        "The exact variance formula needs a table of units × statistics that would not fit in "
        "memory. Ask for fewer estimates at once, or give the stage variance='brewer'."
    )


def term_entries(terms: list[Term], units: int) -> Floats:
    """The diagonal of the sum of a stage's terms."""
    total = np.zeros(units)
    for term in terms:
        if len(term.group):
            total[slice(None) if term.units is None else term.units] += term.diagonal()
    return total


@dataclass(frozen=True, eq=False)
class TermsForm(DrawForm):
    """Some terms, on the totals of one set of units."""

    units: Grouping
    terms: list[Term]

    @property
    def cells(self) -> Grouping:
        return self.units

    def shares(self, totals: Totals) -> Iterator[Share]:
        for term in self.terms:
            for left, right in factors(term, totals.table):
                yield Share(left, right, totals.jacobian)

    def own_entries(self) -> Floats:
        return term_entries(self.terms, self.units.count)
