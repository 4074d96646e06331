"""Stages as the engine sees them: each one's terms, and the form of several that are nested.

A stratum is *lonely* if it has a single random draw, which says nothing of its variance. The
design's `lonely` option chooses an approximation. Below the first stage, the only random unit
under its parent (one adult in each household) needs no choice: it gets a conservative term.

In nested stages, each stage's own form acts on its units' totals of z (Des Raj 1966). The stages
above already hold part of that stage's variance, so the form is multiplied by the rest, which we
call the *reach*. It starts at 1, and each stage multiplies it by its `lower_share`: π for the
Horvitz–Thompson estimator, and 0 for draws with replacement. Once the reach is 0 throughout, later
stages add nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign.schemes._forms import (
    CentredSquares,
    Form,
    StageEstimator,
    Term,
    between_draws,
    scaled,
)
from pydesign.schemes._frame import NamesRefusals, Refusal
from pydesign.variance._draw_forms import DrawForm, Share, Totals, term_entries
from pydesign.variance._influence import Grouping, Influence, compose
from pydesign.variance._matrices import Matrix, add_up, is_dense, sparse, within_groups
from pydesign.variance._products import factors

# ----- one stage, and its lonely strata

LONELY_OPTIONS = "lonely='collapse', 'adjust', 'average' or 'remove'"
NOTICEABLE_REACH = 0.05  # below this, what a later stage adds to a variance hardly matters


@dataclass(frozen=True, eq=False)
class StageVariance(NamesRefusals):
    rule: StageEstimator
    stratum: Ints  # by unit
    parent: Ints  # by stratum: its unit in the stage above
    explain: Callable[[Refusal], SurveyError]  # puts names to a refusal's strata

    @cached_property
    def above(self) -> Ints:
        """Each unit's parent."""
        return self.parent[self.stratum]

    @cached_property
    def form(self) -> Form:
        with self.naming():
            return self.rule.form()

    @cached_property
    def unit_draws(self) -> Floats:
        """How often each unit was drawn at random: 0 for one that was certain."""
        random = (self.rule.fraction < 1).astype(float)
        return random if self.rule.hits is None else random * self.rule.hits

    @cached_property
    def draws(self) -> Floats:
        """Random draws in each stratum."""
        return self.rule.random_draws(self.stratum, len(self.parent))


@dataclass(frozen=True, eq=False)
class StageTerms:
    """A stage's share of the variance, given the stages above it and the `lonely` option."""

    stage: StageVariance
    option: str
    # These are by parent, and None at the first stage.
    reach: Floats | None = None  # the share of its variance that the earlier terms do not hold
    parent_stratum: Ints | None = None

    @cached_property
    def single_draw(self) -> Bools:
        """The strata with one random draw, among those whose variance counts."""
        single = (self.stage.draws == 1) & (not self.stage.rule.independent)
        return single if self.reach is None else single & (self.reach[self.stage.parent] != 0)

    @cached_property
    def alone(self) -> Bools:
        """The strata whose one draw is also the only random one under its parent."""
        if self.parent_stratum is None or not self.single_draw.any():
            return np.zeros(len(self.single_draw), dtype=bool)
        parent = self.stage.parent
        return self.single_draw & (np.bincount(parent, self.stage.draws)[parent] == 1)

    @cached_property
    def pooled(self) -> Bools:
        """The strata that get the conservative term. Two options add nothing there instead."""
        return self.alone & (self.option not in ("adjust", "remove"))

    @cached_property
    def lonely(self) -> Bools:
        """The strata that the option deals with."""
        return self.single_draw & ~self.pooled

    @property
    def mended(self) -> Bools:
        """The strata whose own terms are set aside: those of one draw, and any that they join."""
        joins = self.option == "collapse" and self.lonely.any()
        return self.single_draw | self.collapsed[1] if joins else self.single_draw

    @property
    def alone_matter(self) -> bool:
        """Whether the units that are alone under their parents add much to a variance."""
        if self.reach is None or not self.alone.any():
            return False
        return bool(self.reach[self.stage.parent[self.alone]].mean() > NOTICEABLE_REACH)

    @property
    def lonely_is_an_error(self) -> bool:
        return self.option == "raise" and bool(self.lonely.any())

    def refuse_lonely(self, among: Bools | bool = True) -> None:
        if not self.lonely_is_an_error:
            return
        remedy = (
            "If that unit was certain to be drawn, give it probability 1. Otherwise pass "
            f"{LONELY_OPTIONS} to the design."
        )
        if self.reach is not None:
            remedy = "Otherwise draw n = 2 in each, or pass lonely='collapse' to the design."
        remedy = (
            "If rows were dropped before the design was declared, declare the whole file, and "
            f"then filter or pass where=. {remedy}"
        )
        problem = "A single random draw gives no estimate of variance, and some strata are lonely"
        self.stage.refuse(self.lonely & among, problem, remedy)

    @cached_property
    def terms(self) -> list[Term]:
        """Under "raise", lonely strata add nothing: a statistic that uses one is refused."""
        stage, terms = self.stage, self.stage.form.terms
        if self.single_draw.any():
            factor, extra = self._mended()
            terms = [scaled(term, (factor * ~self.pooled)[stage.stratum]) for term in terms] + extra
        if self.pooled.any():
            terms = [*terms, self._conservative()]
        if self.reach is None:
            return terms
        return [scaled(term, self.reach[stage.above]) for term in terms]

    @cached_property
    def counted_stratum(self) -> Ints:
        """Each unit's stratum for the degrees of freedom, where joined strata count as one."""
        stratum = np.arange(len(self.stage.parent))
        if self.option == "collapse" and self.lonely.any():
            stratum = self.collapsed[0]
        if self.pooled.any():
            assert self.parent_stratum is not None
            pool = stratum.max() + 1 + self.parent_stratum[self.stage.parent]
            stratum = np.where(self.pooled, pool, stratum)
        return stratum[self.stage.stratum]

    def _conservative(self) -> Term:
        """Measure each lone unit from the mean of all the units under its parent's stratum."""
        assert self.parent_stratum is not None
        pool = self.parent_stratum[self.stage.above]
        n = np.bincount(pool)[pool]
        a = self.pooled[self.stage.stratum] * self.stage.unit_draws * divide(n, n - 1, 1.0)
        return CentredSquares(pool, a, (n > 1) / n)

    def _mended(self) -> tuple[Floats, list[Term]]:
        """A factor on each stratum's own terms, and the terms that stand in for the lonely."""
        if self.lonely.any() and self.option == "adjust":
            return (~self.lonely).astype(float), [self._adjusted()]
        if self.lonely.any() and self.option == "average":
            return self._averaged(), []
        if self.lonely.any() and self.option == "collapse":
            stage, (joined, merged) = self.stage, self.collapsed
            fraction = np.where(merged[stage.stratum], stage.rule.fraction, 1.0)
            return (~merged).astype(float), [
                between_draws(joined[stage.stratum], fraction, stage.rule.hits)
            ]
        return (~self.lonely).astype(float), []

    def _adjusted(self) -> Term:
        """Measure the lonely unit from the mean of all the units that share its parent."""
        stage = self.stage
        if len(stage.stratum) == 1:
            problem = "lonely='adjust' has no other unit to measure from"
            stage.refuse(self.lonely, problem, "Draw more.")
        draws = np.bincount(stage.above, stage.rule.hits)[stage.above]
        a = self.lonely[stage.stratum] * (1 - stage.rule.fraction) * (draws > 1)
        return CentredSquares(stage.above, a, 1 / draws)

    def _averaged(self) -> Floats:
        parent = self.stage.parent
        strata, others = np.bincount(parent)[parent], np.bincount(parent, ~self.lonely)[parent]
        self.stage.refuse(
            others == 0,
            "lonely='average' has no other strata to average over",
            "Use lonely='adjust' or 'remove'.",
        )
        return ~self.lonely * divide(strata, others)

    @cached_property
    def collapsed(self) -> tuple[Ints, Bools]:
        """The number of each stratum after joining, and whether it was joined.

        A lonely stratum joins the next that has random draws, or the previous if it is the last
        under its parent. In a run of lonely strata, the first joins the second, the third the
        fourth, and so on.
        """
        strata = len(self.lonely)
        random = np.flatnonzero((self.stage.draws > 0) & ~self.pooled)
        lonely, place = self.lonely[random], np.arange(len(random))
        has_next = np.append(np.diff(self.stage.parent[random]) == 0, False)
        has_previous = np.roll(has_next, 1)
        opens_run = lonely & ~(np.roll(lonely, 1) & has_previous)
        place_in_run = place - np.maximum.accumulate(place * opens_run)
        seeks = lonely & (place_in_run % 2 == 0)
        self.stage.refuse(
            np.isin(np.arange(strata), random[seeks & ~has_next & ~has_previous]),
            "lonely='collapse' finds no neighbour to join",
            "Use lonely='adjust' or 'remove'.",
        )
        joins_next = (seeks & has_next) | np.roll(seeks & ~has_next, -1)
        joins_previous = np.roll(joins_next, 1)
        joined, merged = np.zeros(strata, dtype=int), np.zeros(strata, dtype=bool)
        joined[random] = np.cumsum(~joins_previous)
        merged[random] = joins_next | joins_previous
        return joined, merged

    def words(self) -> tuple[str, bool]:
        """The formula, and whether it is unbiased for a total."""
        form = self.stage.form
        if not self.pooled.any():
            return form.words, form.unbiased and (self.option == "raise" or not self.lonely.any())
        conservative = "a conservative term for units drawn alone"
        others = ((self.stage.draws > 0) & ~self.pooled).any()
        return (f"{form.words} and {conservative}" if others else conservative), False


# ----- nested stages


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
