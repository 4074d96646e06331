"""One stage as the engine sees it, and what is done about its lonely strata."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from pydesign.schemes._frame import Refusal

LONELY_OPTIONS = "lonely='collapse', 'adjust', 'average' or 'remove'"


@dataclass(frozen=True, eq=False)
class StageVariance:
    rule: StageEstimator
    stratum: Ints  # by unit
    parent: Ints  # by stratum: the unit of the stage above
    explain: Callable[[Refusal], SurveyError]  # puts names to a refusal's strata

    @contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            raise self.explain(refusal) from None

    @cached_property
    def above(self) -> Ints:
        return self.parent[self.stratum]

    @cached_property
    def form(self) -> Form:
        with self.naming():
            return self.rule.form()

    @cached_property
    def draws(self) -> Floats:
        return self.rule.random_draws(self.stratum, len(self.parent))

    def lonely(self, reach: Floats | None) -> Bools:
        """The strata with one random draw, among those whose variance counts."""
        lonely = (self.draws == 1) & (not self.rule.independent)
        return lonely if reach is None else lonely & (reach[self.parent] != 0)

    def refuse(self, strata: Bools, problem: str, remedy: str) -> None:
        if strata.any():
            raise self.explain(Refusal(problem, remedy, np.flatnonzero(strata)))

    def terms(self, option: str, reach: Floats | None) -> list[Term]:
        """The stage's terms, each times the `reach` of its unit in the stage above."""
        lonely = self.lonely(reach)
        if option == "raise":
            self.refuse(
                lonely,
                "A single random draw gives no estimate of variance, and some strata are lonely",
                "If that unit was certain to be drawn, give it probability 1. Otherwise pass "
                f"{LONELY_OPTIONS} to the design.",
            )
        terms = self.form.terms
        if lonely.any():
            mend = {"adjust": self._adjust, "average": self._average, "collapse": self._collapse}
            keep, extra = mend[option](lonely) if option in mend else (~lonely, [])
            terms = [scaled(term, keep[self.stratum].astype(float)) for term in terms] + extra
        return terms if reach is None else [scaled(term, reach[self.above]) for term in terms]

    def _adjust(self, lonely: Bools) -> tuple[Floats, list[Term]]:
        """Measure the lonely unit from the mean of all the units beside it."""
        draws = np.bincount(self.above, self.rule.hits)[self.above]
        a = lonely[self.stratum] * (1 - self.rule.fraction)
        if len(self.stratum) == 1:
            self.refuse(lonely, "lonely='adjust' has no other unit to measure from", "Draw more.")
        return ~lonely, [CentredSquares(self.above, a * (draws > 1), 1 / draws)]

    def _average(self, lonely: Bools) -> tuple[Floats, list[Term]]:
        strata, others = (np.bincount(self.parent, v)[self.parent] for v in (None, ~lonely))
        self.refuse(
            others == 0,
            "lonely='average' has no other strata to average over",
            "Use lonely='adjust' or 'remove'.",
        )
        return ~lonely * divide(strata, others), []

    def _collapse(self, lonely: Bools) -> tuple[Floats, list[Term]]:
        """A lonely stratum joins the next random one, or the previous if it is the last."""
        random = np.flatnonzero(self.draws > 0)
        alone, place = lonely[random], np.arange(len(random))
        has_next = np.append(np.diff(self.parent[random]) == 0, False)
        has_previous = np.roll(has_next, 1)
        opens_run = alone & ~(np.roll(alone, 1) & has_previous)
        seeks = alone & ((place - np.maximum.accumulate(place * opens_run)) % 2 == 0)
        self.refuse(
            np.isin(np.arange(len(lonely)), random[seeks & ~has_next & ~has_previous]),
            "lonely='collapse' finds no neighbour to join",
            "Use lonely='adjust' or 'remove'.",
        )
        joins_next = (seeks & has_next) | np.roll(seeks & ~has_next, -1)
        group = np.zeros(len(lonely), dtype=int)
        merged = np.zeros(len(lonely), dtype=bool)
        group[random] = np.cumsum(~np.roll(joins_next, 1))
        merged[random] = joins_next | np.roll(joins_next, 1)
        fraction = np.where(merged[self.stratum], self.rule.fraction, 1.0)
        return ~merged, [between_draws(group[self.stratum], fraction, self.rule.hits)]
