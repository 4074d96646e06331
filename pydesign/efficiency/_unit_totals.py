"""The variance of some estimates, taken apart by first-stage unit.

It is v = z′Fz + L. Here z has the units' totals of weight × influence, with every weighting step
undone; F is the first stage's formula; and L is what later stages and response add.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign.efficiency._entries import Entries
from pydesign.efficiency._pair_sums import Sum, form_by_unit
from pydesign.sample._stages import Stages
from pydesign.variance._draw_forms import DrawForm, Totals
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._matrices import sparse
from pydesign.variance._stages import NestedForm, StageTerms


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """Tables of units × estimates."""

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
        for moment, parts in later if form.stages[0].rule.lower_share.any() else ():
            owners = Grouping(moment.all_draws[0].unit, units.count)
            table = stages if isinstance(moment.event, Stages) else response
            for later_form, its_z in parts:
                table += _by_unit(later_form, its_z, owners, len(moment.event.weights))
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
    """z alone."""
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
