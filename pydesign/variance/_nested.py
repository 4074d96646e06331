"""The form of stages that follow one another directly (Des Raj 1966).

Each stage's own form acts on its units' totals of z. The stages above already hold part of that
stage's variance, so the form is multiplied by the rest, which we call the *reach*. It starts at 1,
and each stage multiplies it by its `lower_share`: π for the Horvitz–Thompson estimator, and 0 for
draws with replacement. Once the reach is 0 throughout, later stages add nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign.variance._draw_forms import DrawForm, Share, Totals, term_entries
from pydesign.variance._factors import factors
from pydesign.variance._influence import Grouping, Influence, compose
from pydesign.variance._stages import StageTerms, StageVariance
from pydesign.variance._tables import Matrix, add_up, is_dense, sparse, within_groups


def unit_of_row(stages: Sequence[StageVariance], last_unit: Ints | None, depth: int) -> Ints | None:
    """Each row's unit at the stage `depth`, given its unit at the last."""
    unit = None
    for stage in stages[depth + 1 :]:
        unit = compose(unit, stage.above)
    return compose(unit, last_unit)


@dataclass(frozen=True, eq=False)
class NestedForm(DrawForm):
    stages: Sequence[StageVariance]
    unit: Ints | None  # by row: its unit at the last stage. None: the row itself
    lonely: str
    # These are by parent of the first of the stages, and None if nothing came before.
    reach: Floats | None = None
    parent_stratum: Ints | None = None

    @cached_property
    def parts(self) -> list[StageTerms]:
        parts, reach, stratum = [], self.reach, self.parent_stratum
        for stage in self.stages:
            parts.append(StageTerms(stage, self.lonely, reach, stratum))
            reach, stratum = _reach_below(parts[-1]), stage.stratum
        return parts

    @cached_property
    def active(self) -> list[StageTerms]:
        """The stages that add to the variance. The first is kept, if only to add 0."""
        first, *later = self.parts
        return [first, *(part for part in later if part.reach is not None and part.reach.any())]

    def row_reach(self) -> Floats:
        """The reach that is left for whatever is drawn after these stages."""
        reach = _reach_below(self.parts[-1])
        return reach if self.unit is None else reach[self.unit]

    def units(self, depth: int) -> Grouping:
        unit = unit_of_row(self.stages, self.unit, depth)
        return Grouping(unit, len(self.stages[depth].stratum))

    @cached_property
    def cells(self) -> Grouping:
        return self.units(len(self.active) - 1)

    def check(self, z: Influence) -> None:
        for depth, part in enumerate(self.active):
            if part.lonely_is_an_error:
                strata = Grouping(
                    part.stage.stratum[self.units(depth).codes], len(part.stage.parent)
                )
                pattern = z.pattern()
                columns_used = pattern.unscaled_jacobian @ np.ones(z.size)
                part.refuse_lonely(among=pattern.totals(strata) @ columns_used > 0)

    def shares(self, totals: Totals) -> Iterator[Share]:
        table, plain_counts, jacobian = totals
        for depth, part in reversed(list(enumerate(self.active))):
            stage, z, pending = part.stage, table, jacobian
            if stage.rule.residuals is not None:
                z = _residuals(stage, table, plain_counts)
            if pending is not None and is_dense(z):
                z, pending = z @ pending, None
            with stage.naming():
                for term in part.terms:
                    for left, right in factors(term, z):
                        yield Share(left, right, pending)
            if depth:
                table = add_up(table, stage.above, len(self.stages[depth - 1].stratum))

    def own_entries(self) -> Floats | None:
        total = None
        for part in self.active:
            if part.stage.rule.residuals is not None:
                return None
            with part.stage.naming():
                own = term_entries(part.terms, len(part.stage.stratum))
            total = own if total is None else own + total[part.stage.above]
        return total


def _reach_below(part: StageTerms) -> Floats:
    share = part.stage.rule.lower_share
    return share if part.reach is None else share * part.reach[part.stage.above]


def _residuals(stage: StageVariance, table: Matrix, plain_counts: Bools) -> Matrix:
    """What a ratio-type estimator puts through the form in place of the totals."""
    assert stage.rule.residuals is not None
    if is_dense(table):
        return np.where(plain_counts, table, stage.rule.residuals(table))
    narrow, restore = within_groups(sparse(table.multiply(~plain_counts)), stage.stratum)
    return restore(stage.rule.residuals(narrow)) + sparse(table.multiply(plain_counts))
