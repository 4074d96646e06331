"""The variance of some estimates, taken apart by first-stage unit.

It is v = z′Fz + L. Here z has the units' totals of weight × influence, with every weighting step
undone; F is the first stage's formula; and L is what later stages and response add. `Entries` holds
the influence values row by row, for the sums that need the rows within a unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, slices, sums
from pydesign._limits import CACHED_CELLS
from pydesign.efficiency._pair_sums import Sum, form_by_unit
from pydesign.variance._draw_forms import DrawForm, Totals
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._matrices import Matrix, dense, entries, is_dense, sparse
from pydesign.variance._stages import NestedForm, StageTerms

# ----- influence values row by row, as a list of the entries that are not 0


@dataclass(frozen=True, eq=False)
class Entries:
    """Part of a table of rows × estimates, in which no cell is listed twice."""

    values: Floats
    rows: Ints | None  # None: all, in order
    column: Ints | None  # None: there is one estimate
    width: int

    @classmethod
    def of(cls, influence: Influence, rows: int) -> Entries:
        if (listed := _as_listed(influence)) is not None:
            return listed
        return cls.from_table(influence.totals(Grouping(None, rows)) @ influence.full_jacobian)

    @classmethod
    def from_table(cls, table: Matrix) -> Entries:
        if is_dense(table) and table.shape[1] == 1:
            return cls(table[:, 0], None, None, 1)
        values, row, column = entries(table)
        return cls(values, row, column.astype(int), table.shape[1])

    def with_values(self, values: Floats) -> Entries:
        return replace(self, values=values)

    def of_rows(self, by_row: Floats) -> Floats:
        return by_row if self.rows is None else by_row[self.rows]

    def of_columns(self, by_column: Floats) -> Floats:
        return by_column if self.column is None else by_column[self.column]

    def cells(self, units: Grouping) -> Ints:
        """Each entry's place in the flattened table of units × estimates."""
        unit = units.codes if self.rows is None else units.codes[self.rows]
        return unit if self.column is None else unit * self.width + self.column

    def totals(self, units: Grouping) -> Floats:
        found = sums(self.cells(units), self.values, units.count * self.width)
        return found.reshape(units.count, self.width)

    def weighted_totals(self, units: Grouping, weights: Floats) -> Floats:
        if self.rows is None and self.column is None:  # no product need be held
            return units.weighted_sums(weights, self.values)[:, None]
        return self.with_values(self.of_rows(weights) * self.values).totals(units)

    def kept_apart(self, units: Grouping) -> Influence:
        """The same values, with a column for each unit and estimate."""
        width = units.count * self.width
        block = InfluenceColumns(self.values, self.rows, self.cells(units), width)
        return Influence([block], np.ones(width))

    def squares_within(self, units: Grouping, rows_each: Floats) -> Floats:
        """Σ (value − its unit's mean)² over all of each unit's rows, those not listed too."""
        cell, shape = self.cells(units), (units.count, self.width)
        listed = np.bincount(cell, minlength=units.count * self.width)
        mean = divide(sums(cell, self.values, len(listed)), listed)
        deviations = self.values - mean[cell]
        among_listed = sums(cell, np.square(deviations, out=deviations), len(listed)).reshape(shape)
        listed, mean = listed.reshape(shape), mean.reshape(shape)
        return among_listed + listed * mean**2 * (1 - divide(listed, rows_each[:, None]))


def squares_within(z: Influence, units: Grouping, rows_each: Floats) -> Floats:
    """For each unit and estimate, Σ (z − the unit's mean)² over its rows."""
    if (listed := _as_listed(z)) is not None:
        return listed.squares_within(units, rows_each)
    unit, jacobian = units.codes, z.full_jacobian
    table = sparse(z.totals(Grouping(None, len(unit))))
    filled = np.diff(jacobian.indptr)[table.indices].sum()
    if 8 * filled < len(unit) * z.size:
        return Entries.from_table(table @ jacobian).squares_within(units, rows_each)
    # Most rows have influence on most estimates, as after weighting.
    mean = dense(z.totals(units) @ jacobian) * divide(1.0, rows_each)[:, None]
    jacobian, squares = dense(jacobian), np.zeros(mean.shape)
    height = max(CACHED_CELLS // z.size, units.count)
    for rows in slices(len(unit), height):
        deviations = table[rows] @ jacobian - mean[unit[rows]]
        squares += sums(unit[rows], np.square(deviations, out=deviations), units.count)
    return squares


def _as_listed(influence: Influence) -> Entries | None:
    """The entries as they stand, if the estimates are just one block's columns, in order."""
    block, *others = influence.columns
    if others or block.x is not None or block.count != influence.size:
        return None
    factor, source, estimate = entries(influence.full_jacobian)
    if len(factor) != block.count or (source != estimate).any():
        return None
    if block.rows is not None and not (np.diff(block.rows) > 0).all():
        return None
    listed = Entries(block.values, block.rows, block.column, block.count)
    if block.weights is not None:
        listed = listed.with_values(listed.values * listed.of_rows(block.weights))
    if (factor != 1).any():
        listed = listed.with_values(listed.values * listed.of_columns(factor))
    return listed


# ----- the variance of some estimates, taken apart by first-stage unit


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """z and the two parts of L, as tables of first-stage units × estimates."""

    part: StageTerms
    z: Floats  # for a ratio-type estimator, the residuals that its formula acts on
    later_stages: Floats
    response: Floats

    @classmethod
    def of(cls, linearisation: Linearisation, influence: Influence) -> UnitTotals:
        *later, (_, [(form, z)]) = linearisation.going_back(influence)
        assert isinstance(form, NestedForm)
        units = form.units(0)
        stages, response = np.zeros((2, units.count, z.size))
        if len(form.active) > 1:
            stages += _by_unit(_below_first(form), z, units, len(units.codes))
        # The first stage's formula holds all the later variance if it carries none of it down.
        for state, parts in later if form.stages[0].rule.lower_share.any() else ():
            owners = Grouping(state.all_draws[0].unit, units.count)
            table = stages if state.event.stage_count else response
            for later_form, its_z in parts:
                table += _by_unit(later_form, its_z, owners, len(state.event.weights))
        return cls(form.parts[0], _first_totals(form, z), stages, response)

    @property
    def lower(self) -> Floats:
        return self.later_stages + self.response

    @cached_property
    def first_stage(self) -> tuple[Floats, Floats]:
        """z′Fz as shares that add up to it, and as the terms that hold each unit."""
        with self.part.stage.naming():
            return form_by_unit(self.part.terms, self.z)

    @property
    def variance(self) -> Sum:
        shares, by_unit = self.first_stage
        return Sum(shares.sum(axis=0), by_unit) + Sum.of_units(self.lower)


def first_totals(linearisation: Linearisation, influence: Influence) -> Floats:
    """z, the first-stage units' totals, without the work of finding L."""
    *_, (_, [(form, z)]) = linearisation.going_back(influence)
    assert isinstance(form, NestedForm)
    return _first_totals(form, z)


def _first_totals(form: NestedForm, z: Influence) -> Floats:
    units = form.cells if len(form.active) == 1 else form.units(0)  # `cells` keeps its matrix
    totals = Totals(z.totals(units), z.plain_counts, sparse(z.full_jacobian))
    table, plain_counts, jacobian = totals.densely(np.arange(z.size))
    residuals = form.stages[0].rule.residuals
    if residuals is not None:
        table = np.where(plain_counts, table, residuals(table))
    return np.ascontiguousarray(table if jacobian is None else table @ jacobian)


def _below_first(form: NestedForm) -> NestedForm:
    top, *others = form.stages
    return NestedForm(others, form.unit, form.lonely, top.rule.lower_share, top.stratum)


def _by_unit(form: DrawForm, z: Influence, units: Grouping, rows: int) -> Floats:
    """A later draw's variance, shared among the first-stage units that its rows lie under."""
    total = form.variances(z)
    if not total.any():
        return np.zeros((units.count, z.size))
    apart = form.variances(Entries.of(z, rows).kept_apart(units)).reshape(units.count, z.size)
    # These add up to the total already, unless a term pools the rows of several units.
    return apart * divide(total, apart.sum(axis=0))
