"""The best whole numbers of clusters and rows, for a budget or for a target.

Every take is tried. For each, the clusters are found by bisection.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, plural
from pydesign._limits import BLOCK_CELLS, MOST_PLAN_CELLS, MOST_TAKES
from pydesign.efficiency._resizing import Prospect, Takes, TwoStages
from pydesign.output.text._numbers import rounded

_SLACK = 1 + 1e-12  # so that a plan which meets its bound exactly survives rounding


def every_take(sample: TwoStages) -> Floats:
    """From 1 to the largest. Where those are too many, the larger ones rise by equal ratios."""
    largest = int(np.ceil(10 * sample.taken.max() if sample.size is None else sample.size.max()))
    allowed = int(np.clip(MOST_PLAN_CELLS // sample.count, 200, MOST_TAKES))
    if largest <= allowed:
        return np.arange(1.0, largest + 1)
    spaced = np.geomspace(allowed // 2, largest, allowed // 2)
    return np.union1d(np.arange(1.0, allowed // 2), np.round(spaced))


def _first_true(test: Callable[[Floats], Bools], low: float, high: float, count: int) -> Floats:
    """For each of `count` rising tests, the least whole number that passes; or high + 1."""
    below = np.full(count, low - 1)
    above = np.full(count, high + 1)
    while (open_ := above - below > 1).any():  # each pass halves every gap
        middle = np.clip(np.floor((below + above) / 2), low, high)
        passes = test(middle)
        below = np.where(open_ & ~passes, middle, below)
        above = np.where(open_ & passes, middle, above)
    return above


@dataclass(frozen=True, eq=False)
class Search:
    sample: TwoStages
    costs: tuple[float, float]
    takes: Floats
    fewest: float
    most: float

    def _for_each_take(self, choose: Callable[[Takes, int], Floats]) -> Prospect:
        at_once, found = max(1, BLOCK_CELLS // self.sample.count), []
        for start in range(0, len(self.takes), at_once):
            some = self.takes[start : start + at_once]
            takes = self.sample.with_takes(some)
            found.append(takes.at(np.clip(choose(takes, len(some)), self.fewest, self.most)))
        return Prospect(*map(np.concatenate, zip(*found, strict=True)))

    def for_budget(self, budget: float) -> tuple[float, float]:
        """The clusters and take of the least error that the budget buys."""

        def affordable(takes: Takes, count: int) -> Floats:
            def too_dear(clusters: Floats) -> Bools:
                return takes.at(clusters).cost(self.costs) > budget * _SLACK

            return _first_true(too_dear, self.fewest, self.most, count) - 1

        outcome = self._for_each_take(affordable)
        cost = outcome.cost(self.costs)
        if not (fits := cost <= budget * _SLACK).any():
            raise SurveyError(
                f"budget={budget:,.10g} buys no sample. The cheapest, of "
                f"{self._words(outcome, int(cost.argmin()))}, costs {np.ceil(cost.min()):,.0f}. "
                "Raise the budget to that."
            )
        return self._best(outcome, np.where(fits, outcome.variance, np.inf), cost)

    def for_error(self, se: float) -> tuple[float, float]:
        """The clusters and take of the least cost that reaches this standard error."""

        def enough(takes: Takes, count: int) -> Floats:
            def reaches(clusters: Floats) -> Bools:
                return takes.at(clusters).variance <= se**2 * _SLACK

            return _first_true(reaches, self.fewest, self.most, count)

        outcome = self._for_each_take(enough)
        if not (fits := outcome.variance <= se**2 * _SLACK).any():
            best = int(outcome.variance.argmin())
            least = rounded(np.sqrt(outcome.variance[best]) * 1.0005)  # rounded up, so it is met
            raise SurveyError(
                f"se={se:.6g} cannot be reached. The least is {least}, with "
                f"{self._words(outcome, best)}. Ask for that, or for more."
            )
        return self._best(
            outcome, np.where(fits, outcome.cost(self.costs), np.inf), outcome.variance
        )

    def _best(self, outcome: Prospect, aim: Floats, tie_break: Floats) -> tuple[float, float]:
        best = int(np.where(aim <= aim.min() * _SLACK, tie_break, np.inf).argmin())
        return float(outcome.clusters[best]), float(self.takes[best])

    def _words(self, outcome: Prospect, place: int) -> str:
        return (
            f"{plural(outcome.clusters[place], 'cluster')} with a take of {self.takes[place]:,.6g}"
        )
