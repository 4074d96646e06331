"""`plan`: the error and cost of the next two-stage sample, from the one in hand.

Each sampled cluster stands for g = min(a, 1/π) clusters of the new sample, with a such that these
add up to the number wanted. With m rows taken of M, m′ in the new sample, W and q as in
`efficiency/_components.py`, and S = W (1/m − 1/M),

    between = v − Σ S + Σ (1/g − 1)(q − S)        within = Σ W (1/m′ − 1/M)/g

The variance is max(between, 0) + within. For a budget or a target every take is tried at once, and
for each the number of clusters is found by bisection.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError, check_integer, format_number, is_number, plural
from pydesign._limits import BLOCK_CELLS, MOST_PLAN_CELLS, MOST_TAKES
from pydesign.efficiency._components import (
    WithinClusters,
    distances,
    state_after,
    weighted_influence_at,
)
from pydesign.efficiency._inputs import ARRANGED_FORMULAS, GainInputs
from pydesign.efficiency._unit_totals import Entries, UnitTotals
from pydesign.inference._estimate_data import EstimateData
from pydesign.planning._costs import usable_costs
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns


@dataclass(frozen=True, eq=False)
class Plan:
    """The next sample's size, error and cost."""

    inputs: GainInputs
    sample: TwoStages
    outcome: Prospect  # for one take
    take: float | None  # None: each cluster keeps its own
    costs: tuple[float, float] | None
    counts_rows: bool  # and not second-stage units of several rows
    is_largest_take: bool  # the search ended at its own limit, and not at a cluster's size

    @property
    def has_negative_between(self) -> bool:
        return bool(self.outcome.between[0] < -1e-9 * self.sample.variance)

    @property
    def random_clusters(self) -> float:
        return float(self.outcome.clusters[0] - self.sample.certain)

    def series(self) -> pd.Series:
        clusters, costs = float(self.outcome.clusters[0]), self.costs
        rows = round(float(self.outcome.rows[0]), 9)
        values = {"clusters": clusters, "take": self.take or rows / clusters, "rows": rows}
        values["se"] = float(np.sqrt(self.outcome.variance[0]))
        values["cost"] = np.nan if costs is None else costs[0] * clusters + costs[1] * rows
        return pd.Series(values, name="plan")


def plan_next_sample(
    data: EstimateData, costs: Any, clusters: Any, take: Any, budget: Any, se: Any
) -> Plan:
    take = _positive_or_none("take", take, least=1)
    budget = _positive_or_none("budget", budget)
    se = _positive_or_none("se", se)
    costs = None if costs is None else _read_costs(costs)
    if budget is not None and se is not None:
        raise SurveyError("Pass budget or se, not both: the plan for one of them gives the other.")
    if costs is None and (budget or se):
        raise SurveyError("A plan for a budget or an se needs costs=(of a cluster, of a row).")
    inputs = GainInputs.of(data, "plan")
    _check(inputs)
    within, size, of_rows = _clusters(inputs)
    sample = _two_stages(inputs, within, size)
    clusters = None if clusters is None else _read_clusters(clusters, sample)
    is_largest_take = False
    if budget or se:
        takes = every_take(sample) if take is None else np.array([take])
        search = Search(sample, costs, takes, clusters or sample.fewest, clusters or sample.most)
        clusters, take = search.for_budget(budget) if budget else search.for_error(se)
        is_largest_take = len(takes) > 1 and take == takes[-1] and size is None
    takes_used = sample.with_takes(None if take is None else np.array([take]))
    outcome = takes_used.at(clusters or sample.count)
    return Plan(inputs, sample, outcome, take, costs, of_rows, is_largest_take)


# ----- the arguments


def _positive_or_none(argument: str, value: Any, least: float = 0) -> float | None:
    if value is not None and not (is_number(value) and value > 0 and value >= least):
        bound = f"of at least {least:g}" if least else "above 0"
        raise SurveyError(f"{argument} must be a number {bound}, not {value!r}.")
    return None if value is None else float(value)


def _read_costs(costs: Any) -> tuple[float, float]:
    listed = usable_costs(costs)
    if len(listed) != 2:
        raise SurveyError(
            "costs takes two numbers of 0 or more, not both 0: the cost of a cluster and that of a "
            f"row, as in costs=(300, 40). It was given {costs!r}."
        )
    return listed[0], listed[1]


def _read_clusters(clusters: Any, sample: TwoStages) -> float:
    count = check_integer("clusters", clusters)
    if count < sample.fewest:
        certain = f", with the {sample.certain:,} that are certain" if sample.certain else ""
        raise SurveyError(
            f"clusters={count:,} leaves too few random draws for a variance. Pass at least "
            f"{sample.fewest:,.0f}{certain}."
        )
    if count > sample.most:
        raise SurveyError(
            f"clusters={count:,} is more than the sample shows the population to have. Pass at "
            f"most {sample.most:,.0f}."
        )
    return float(count)


# ----- the sample in hand


def _check(inputs: GainInputs) -> None:
    if len(inputs) != 1:
        raise SurveyError(
            f"plan is for one estimate, and this holds {len(inputs):,}. Select the one that "
            "matters most, as in e[label].plan(...)."
        )
    inputs.require_first_stage("plan", "pds.sample_size with the estimate's deff")
    first, stages = inputs.first, inputs.record.stages
    instead = "For another sample size, use pds.sample_size with the estimate's deff."
    if inputs.rows_are_units:
        raise SurveyError(f"plan needs clusters, and this sample's only stage drew rows. {instead}")
    if len(stages) == 1 and (first.rows_are_units or not first.is_blind):
        raise SurveyError(
            "plan needs a second stage, and this sample took its clusters whole. To plan as if "
            "their rows had been drawn, declare it with ids, strata and weights alone."
        )
    if not first.is_blind and any(stage.for_engine.draws.any() for stage in stages[2:]):
        raise SurveyError(
            f"plan is for two stages, and this sample has {len(stages)}. To plan its clusters and "
            "the rows in them, declare it with the first stage's ids and strata, and weights alone."
        )
    if not inputs.data.variances[0] > 0:
        raise SurveyError(
            "This estimate has no positive variance, so it says nothing of another sample's. Plan "
            "for an estimate that has a standard error above 0."
        )


def _clusters(inputs: GainInputs) -> tuple[WithinClusters, Floats | None, bool]:
    """The spread within the clusters, their sizes if known, and whether the take is of rows."""
    influence, then = inputs.source.combination.influence(), state_after(inputs, "stages")
    if inputs.first.is_blind:
        return WithinClusters.at(inputs, influence, then), None, True
    top, second, *_ = then.all_draws
    units = Grouping(second.unit, len(second.terms.stage.stratum))
    rows = np.arange(len(then.event.weights))
    owner = np.zeros(units.count, dtype=int)
    owner[units.codes] = rows if top.unit is None else top.unit
    totals = Entries.of(weighted_influence_at(inputs, influence, then), len(rows)).totals(units)[
        :, 0
    ]
    z = Influence([InfluenceColumns(totals)], np.ones(1))
    clusters, size = WithinClusters.of(z, Grouping(owner, inputs.first.count)), None
    draw = inputs.record.stages[1].draw
    if draw.population is not None:
        strata, one_unit = np.unique(draw.stratum, return_index=True)
        size = sums(owner[one_unit], draw.population[strata], inputs.first.count)
    return clusters, size, units.count == len(inputs.context.weights)


def _two_stages(inputs: GainInputs, clusters: WithinClusters, size: Floats | None) -> TwoStages:
    if not (clusters.rows > 1).any():
        raise SurveyError(
            "plan needs clusters with two rows or more, to tell the variance within them from that "
            "between them. Use pds.sample_size with the estimate's deff."
        )
    first, scale = inputs.first, inputs.scale[0]
    totals = UnitTotals.of(inputs.context.linearisation, inputs.source.combination.influence())
    distance = distances(first, totals.z)[:, 0]
    if first.shows_arrangement:  # the new sample is to be sorted or balanced as this one was
        distance = totals.first_stage[0][:, 0] / np.where(first.random, 1 - first.rule.fraction, 1)
    variance, spread = float(inputs.data.variances[0]), clusters.within[:, 0]
    if not first.is_blind and _second_stage_does_better(inputs):
        # W is then read back from the stage's own variance, which is π W (1/m − 1/M).
        unsampled = divide(1.0, clusters.rows) - (0 if size is None else divide(1.0, size))
        multiple = first.rule.lower_share * unsampled
        spread = np.where(multiple > 0, divide(totals.later_stages[:, 0], multiple), spread)
    distance, spread = distance * scale, spread * scale
    return TwoStages(variance, first.rule.fraction, distance, spread, clusters.rows, size)


def _second_stage_does_better(inputs: GainInputs) -> bool:
    """Whether it has strata, an order, a balance or an estimator that the rows do not show."""
    stage = inputs.record.stages[1].for_engine
    has_strata = len(np.unique(stage.parent)) < len(stage.parent)
    return has_strata or stage.rule.residuals is not None or stage.form.name in ARRANGED_FORMULAS


# ----- the variance that a two-stage sample would have with other numbers of clusters and rows

_NO_LIMIT = 2.0**40  # clusters, where the population has no known size


class Prospect(NamedTuple):
    """A new sample's expected size and variance, with an entry for each take."""

    clusters: Floats
    rows: Floats
    between: Floats
    within: Floats

    @property
    def variance(self) -> Floats:
        return np.maximum(self.between, 0) + self.within

    def cost(self, costs: tuple[float, float]) -> Floats:
        return costs[0] * self.clusters + costs[1] * self.rows


@dataclass(frozen=True, eq=False)
class TwoStages:
    """One estimate's sample, with an entry for each first-stage unit."""

    variance: float
    fraction: Floats  # π; 1 if certain, and 0 if the population is not known
    distance: Floats  # q
    spread: Floats  # W
    taken: Floats  # m
    size: Floats | None  # M

    @property
    def count(self) -> int:
        return len(self.taken)

    @cached_property
    def _groups(self) -> tuple[Floats, Ints]:
        """The distinct values of 1/π, rising from the 1 of certainty; and each unit's place."""
        most = np.minimum(divide(1.0, self.fraction, np.inf), _NO_LIMIT)
        values, place = np.unique(np.append(1.0, np.maximum(most, 1)), return_inverse=True)
        return values, place[1:]

    def _by_group(self, by_unit: Floats) -> Floats:
        return sums(self._groups[1], by_unit, len(self._groups[0]))

    @cached_property
    def certain(self) -> int:
        return int((self.fraction >= 1).sum())

    @property
    def fewest(self) -> float:
        return min(self.certain + 2.0, self.count if self.certain == self.count else np.inf)

    @property
    def most(self) -> float:
        """The sample's estimate of the number of clusters in the population."""
        values, place = self._groups
        return float(max(np.floor(min(values[place].sum(), _NO_LIMIT) * (1 + 1e-12)), self.count))

    @property
    def has_limit(self) -> bool:
        return self.most < _NO_LIMIT

    def multiples(self, clusters: Floats) -> tuple[Ints, Floats]:
        """How many groups are at their limit of 1/π, and the a of the others."""
        values, members = self._groups[0], self._by_group(np.ones(self.count))
        full = np.cumsum(values * members)
        others = self.count - np.cumsum(members)
        # Group k + 1 reaches its limit when there are this many clusters.
        reached = full[:-1] + others[:-1] * values[1:]
        last = np.searchsorted(reached, clusters, side="left")
        return last, divide(clusters - full[last], others[last], 1.0)

    def _inverse_size(self) -> Floats:
        return np.zeros(self.count) if self.size is None else divide(1.0, self.size)

    def with_takes(self, takes: Floats | None) -> Takes:
        """The sums for each of these takes; or, without `takes`, for each unit's own."""
        rows = self.taken[:, None]
        if takes is not None and self.size is not None:
            rows = np.minimum(takes, self.size[:, None])
        elif takes is not None:
            rows = rows * (takes / self.taken.mean())
        within = self.spread[:, None] * (divide(1.0, rows) - self._inverse_size()[:, None])
        noise = self.spread * (divide(1.0, self.taken) - self._inverse_size())
        between = ((self.distance - noise) * (self.fraction < 1))[:, None]
        limit = self._groups[0][:, None]
        return Takes(
            self,
            self.variance - noise.sum() - between.sum(),
            _RunningSums.of(self._by_group(rows), limit),
            _RunningSums.of(self._by_group(between), 1 / limit),
            _RunningSums.of(self._by_group(within), 1 / limit),
        )


class _RunningSums(NamedTuple):
    """Groups × takes: sums up to each group, weighted as at their limits, and plain sums after."""

    full: Floats
    others: Floats

    @classmethod
    def of(cls, by_group: Floats, at_limit: Floats) -> _RunningSums:
        from_each = np.cumsum(by_group[::-1], axis=0)[::-1]
        after = np.vstack([from_each[1:], np.zeros((1, by_group.shape[1]))])
        return cls(np.cumsum(by_group * at_limit, axis=0), after)

    def at(self, last: Ints, factor: Floats) -> Floats:
        take = np.arange(self.full.shape[1])
        return self.full[last, take] + factor * self.others[last, take]


class Takes(NamedTuple):
    """The sums that give the variance for some takes, at any number of clusters."""

    sample: TwoStages
    constant: float  # the part of the variance between clusters that their number leaves alone
    rows: _RunningSums
    between: _RunningSums
    within: _RunningSums

    def at(self, clusters: Floats | float) -> Prospect:
        counts = np.broadcast_to(np.asarray(clusters, dtype=float), self.rows.full.shape[1])
        last, a = self.sample.multiples(counts)
        between = self.constant + self.between.at(last, 1 / a)
        return Prospect(counts, self.rows.at(last, a), between, self.within.at(last, 1 / a))


# ----- the best whole numbers of clusters and rows, for a budget or for a target

_SLACK = 1 + 1e-12  # so that a plan which meets its bound exactly survives rounding


def every_take(sample: TwoStages) -> Floats:
    """The takes from 1 to the largest. If those are too many, the larger rise by equal ratios."""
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
    """The takes to try, and the fewest and most clusters that a plan may have."""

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
            least = format_number(
                np.sqrt(outcome.variance[best]) * 1.0005
            )  # rounded up, so it is met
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
