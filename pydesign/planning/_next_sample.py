"""`plan`: the error and cost of the next sample, from the one in hand.

This reads the arguments, and the sample's variance by stage. `_prospects.py` has the formulas.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide, sums
from pydesign._errors import (
    SurveyError,
    check_integer,
    format_labels,
    format_number,
    is_number,
    plural,
)
from pydesign.efficiency._components import (
    WithinClusters,
    distances,
    state_after,
    weighted_influence_at,
)
from pydesign.efficiency._inputs import ARRANGED_FORMULAS, GainInputs
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.inference._estimate_data import EstimateData
from pydesign.planning._costs import usable_costs
from pydesign.planning._prospects import Prospect, SampleInHand, Search, Sizes, Subsamples
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._matrices import entries


@dataclass(frozen=True, eq=False)
class Plan:
    """The next sample's size and cost, and the error of each estimate."""

    inputs: GainInputs
    sample: SampleInHand
    sizes: Sizes
    costs: list[float] | None
    targets: Floats  # by estimate; all 1 if none were set
    is_largest_take: bool = False  # a search ended at its own limit, and not at a cluster's size

    @cached_property
    def outcome(self) -> Prospect:
        clusters, take, subtake = self.sizes
        takes = None if take is None else np.array([take])
        return self.sample.with_takes(takes, subtake)(np.array([clusters], dtype=float))

    @property
    def se(self) -> Floats:
        return np.where(_has_error(self.inputs), np.sqrt(self.outcome.variance[0]), np.nan)

    @property
    def cost(self) -> float:
        return np.nan if self.costs is None else float(self.outcome.cost(self.costs)[0])

    @property
    def binds(self) -> Bools:
        load = self.se / self.targets
        return load >= np.nanmax(load) * (1 - 1e-9)

    def is_negative(self, part: Floats) -> Bools:
        """By estimate: whether this part of the outcome's variance was taken as 0."""
        return part[0] < -1e-9 * np.where(self.sample.variance > 0, self.sample.variance, np.inf)

    @property
    def counts_rows(self) -> bool:
        """Whether the last stage of the plan takes rows, and not units of several."""
        last = self.sample.third or self.sample.second
        return last is None or last.taken.sum() == len(self.inputs.context.weights)

    @property
    def ignores_third_arrangement(self) -> bool:
        return self.sample.third is not None and _does_better(self.inputs, 2)

    def table(self) -> pd.DataFrame:
        """A row for each estimate."""
        clusters, units, rows = (round(float(count[0]), 9) for count in self.outcome[:3])
        columns: dict[str, Any] = {"clusters": np.nan, "take": np.nan}
        if self.sample.second is None:
            rows = clusters
        else:
            columns = {"clusters": clusters, "take": self.sizes.take or units / clusters}
        if self.sample.third is not None:
            columns["subtake"] = self.sizes.subtake or rows / units
        columns |= {"rows": rows, "se": self.se, "cost": self.cost}
        return pd.DataFrame(columns, self.inputs.data.index.copy(), dtype=float)


def plan_next_sample(
    data: EstimateData,
    *,
    costs: Any,
    clusters: Any,
    take: Any,
    subtake: Any,
    rows: Any,
    budget: Any,
    se: Any,
) -> Plan:
    take = _positive_or_none("take", take, least=1)
    subtake = _positive_or_none("subtake", subtake, least=1)
    budget = _positive_or_none("budget", budget)
    targets = np.ones(len(data)) if se is None else _read_targets(se, data.index)
    if budget is not None and se is not None:
        raise SurveyError("Pass budget or se, not both: the plan for one of them gives the other.")
    inputs = GainInputs.of(data, "plan")
    _check(inputs)
    listed = usable_costs([costs] if is_number(costs) else costs)
    stages = _count_stages(inputs, asks_for_third=subtake is not None or len(listed) == 3)
    _refuse_other_stages(stages, clusters=clusters, take=take, subtake=subtake, rows=rows)
    needs_costs = budget is not None or (se is not None and stages > 1)
    if (costs is not None or needs_costs) and len(listed) != stages:
        raise _wrong_costs(costs, stages)
    sample = _of_rows(inputs) if stages == 1 else _of_clusters(inputs, stages)
    count = _read_count(*(("rows", rows) if stages == 1 else ("clusters", clusters)), sample)
    plan = Plan(
        inputs, sample, Sizes(count or sample.count, take, subtake), listed or None, targets
    )
    return plan if budget is None and se is None else _searched(plan, count, budget)


def _searched(plan: Plan, count: float | None, budget: float | None) -> Plan:
    """The best plan for the budget, or else for the targets, with what was given held fixed."""
    sample, given = plan.sample, plan.sizes[1:]
    every = sample.takes_to_try()
    takes = [e if own is None else np.array([own]) for e, own in zip(every, given, strict=False)]
    targets = np.where(_has_error(plan.inputs), plan.targets, np.inf)
    bounds = count or sample.fewest, count or sample.most
    search = Search(sample, plan.costs or [1.0], targets, takes, *bounds)
    sizes, fits = search.for_targets() if budget is None else search.for_budget(budget)
    at_limit = any(
        stage is not None and stage.size is None and len(tried) > 1 and chosen == tried[-1]
        for stage, tried, chosen in zip(
            (sample.second, sample.third), takes, sizes[1:], strict=False
        )
    )
    plan = replace(plan, sizes=sizes, is_largest_take=at_limit)
    if not fits:
        raise _out_of_reach(plan, budget)
    return plan


def _out_of_reach(nearest: Plan, budget: float | None) -> SurveyError:
    clusters, take, subtake = nearest.sizes
    words = plural(clusters, "row")
    if take is not None:
        words = f"{plural(clusters, 'cluster')} with a take of {take:,.6g}"
        words += "" if subtake is None else f" and a subtake of {subtake:,.6g}"
    if budget is not None:
        return SurveyError(
            f"budget={budget:,.10g} buys no sample. The cheapest, of {words}, costs "
            f"{np.ceil(nearest.cost):,.0f}. Raise the budget to that."
        )
    worst, index = int(nearest.binds.argmax()), nearest.inputs.data.index
    which = f" for {format_labels(index[[worst]])}" if len(index) > 1 else ""
    least = format_number(nearest.se[worst] * 1.0005)  # rounded up, so that it is met
    return SurveyError(
        f"se={nearest.targets[worst]:.6g} cannot be reached{which}. The least is {least}, with "
        f"{words}. Ask for that, or for more."
    )


# ----- the arguments

_STAGES = {
    1: ("one stage, of rows", "one number above 0: the cost of a row, as in costs=40"),
    2: (
        "two stages",
        "two numbers of 0 or more, not both 0: the cost of a cluster and that of a row, as in "
        "costs=(300, 40)",
    ),
    3: (
        "three stages",
        "three numbers of 0 or more, not all 0: the costs of a cluster, of a second-stage unit and "
        "of a row, as in costs=(300, 40, 10)",
    ),
}


def _positive_or_none(argument: str, value: Any, least: float = 0) -> float | None:
    if value is not None and not (is_number(value) and value > 0 and value >= least):
        bound = f"of at least {least:g}" if least else "above 0"
        raise SurveyError(f"{argument} must be a number {bound}, not {value!r}.")
    return None if value is None else float(value)


def _read_targets(se: Any, index: pd.Index) -> Floats:
    if isinstance(se, Mapping | pd.Series):
        by_label = dict(se)
        if odd := [
            label for label in (*index, *by_label) if (label in by_label) != (label in index)
        ]:
            raise SurveyError(
                f"se and the estimates need the same labels, and {format_labels(odd)} occur in "
                "only one. Give a target for each estimate, or select those that have one."
            )
        targets = [by_label[label] for label in index]
    else:
        targets = list(se) if pd.api.types.is_list_like(se, allow_sets=False) else [se] * len(index)
    if len(targets) != len(index):
        raise SurveyError(
            f"se has {plural(len(targets), 'target')} for {plural(len(index), 'estimate')}. Give "
            "one number, or one for each."
        )
    return np.array([_positive_or_none("se", np.nan if x is None else x) for x in targets])


def _refuse_other_stages(stages: int, **sizes: Any) -> None:
    taken = {1: ["rows"], 2: ["clusters", "take"], 3: ["clusters", "take", "subtake"]}[stages]
    if extra := [name for name, value in sizes.items() if value is not None and name not in taken]:
        raise SurveyError(
            f"This sample is planned as {_STAGES[stages][0]}, so plan takes no "
            f"{' or '.join(extra)}. Give its size as {', '.join(f'{name}=' for name in taken)}."
        )


def _wrong_costs(costs: Any, stages: int) -> SurveyError:
    words, wanted = _STAGES[stages]
    if costs is None:
        return SurveyError(f"A plan for a budget or an se needs costs. For {words}, give {wanted}.")
    return SurveyError(f"For {words}, costs takes {wanted}. It was given {costs!r}.")


def _read_count(argument: str, value: Any, sample: SampleInHand) -> float | None:
    if value is None:
        return None
    count = check_integer(argument, value)
    if count < sample.fewest:
        certain = f", with the {sample.certain:,} that are certain" if sample.certain else ""
        raise SurveyError(
            f"{argument}={count:,} leaves too few random draws for a variance. Pass at least "
            f"{sample.fewest:,.0f}{certain}."
        )
    if count > sample.most:
        raise SurveyError(
            f"{argument}={count:,} is more than the sample shows the population to have. Pass at "
            f"most {sample.most:,.0f}."
        )
    return float(count)


# ----- the sample in hand


def _has_error(inputs: GainInputs) -> Bools:
    """The estimates whose variance the sample shows, and is not 0 merely by chance."""
    return ((inputs.data.variances > 0) & ~inputs.source.in_one_cluster) | inputs.data.exact


def _check(inputs: GainInputs) -> None:
    inputs.require_first_stage("plan", "pds.sample_size with the estimate's deff")
    if not (_has_error(inputs) & (inputs.data.variances > 0)).any():
        raise SurveyError(
            "This estimate has no positive variance, or lies in one cluster, so it says nothing "
            "of another sample's. Plan for an estimate that has a standard error above 0."
        )


def _count_stages(inputs: GainInputs, asks_for_third: bool) -> int:
    """The stages of the plan. Rows that lie in clusters are a second, even if all were taken."""
    stages = inputs.record.stages
    if inputs.rows_are_units:
        return 1
    if inputs.first.is_blind or len(stages) < 3:
        return 2
    if any(stage.for_engine.draws.any() for stage in stages[3:]):
        raise SurveyError(
            f"plan is for up to three stages, and this sample has {len(stages)}. To plan its "
            "clusters and the rows in them, declare it with the first stage's ids and strata, and "
            "weights alone."
        )
    return 3 if asks_for_third or stages[2].for_engine.draws.any() else 2


def _distances(inputs: GainInputs, totals: UnitTotals) -> Floats:
    first = inputs.first
    if first.shows_arrangement:  # the new sample is to be sorted or balanced as this one was
        return totals.first_stage[0] / np.where(first.random, 1 - first.rule.fraction, 1)[:, None]
    return distances(first, totals.z)


def _variances(inputs: GainInputs) -> tuple[Floats, Floats]:
    """v, and the factor that puts linearised terms on its scale. Both are 0 where v is unknown."""
    known = _has_error(inputs)
    return np.where(known, inputs.data.variances, 0.0), np.where(known, inputs.scale, 0.0)


def _of_rows(inputs: GainInputs) -> SampleInHand:
    """Rows with the same π are one entry, in which a row counts as often as it was drawn."""
    first, (variance, scale) = inputs.first, _variances(inputs)
    fraction, entry = np.unique(first.rule.fraction, return_inverse=True)
    distance = np.empty((len(fraction), len(inputs)))
    for places, influence in inputs.batches(reads_rows=False, holds_rows=False):
        totals = UnitTotals.of(inputs.context.linearisation, influence)
        distance[:, places] = sums(entry, _distances(inputs, totals), len(fraction))
    members = sums(entry, np.maximum(first.draws, 1), len(fraction))
    return SampleInHand(variance, fraction, members, np.nan_to_num(distance) * scale)


def _of_clusters(inputs: GainInputs, stages: int) -> SampleInHand:
    first, (variance, scale) = inputs.first, _variances(inputs)
    influence = inputs.source.combination.influence()
    totals = UnitTotals.of(inputs.context.linearisation, influence)
    later = _later_stages(inputs, influence, stages)
    for stage, (argument, what) in zip(later, _WITHIN, strict=False):
        if not (stage.taken > 1).any():
            raise SurveyError(
                f"plan needs a stage that took two or more from some {what}, to tell the variance "
                f"within them from that between them, and here the {argument} was 1. Use "
                "pds.sample_size with the estimate's deff."
            )
    second, *third = later
    below = third[0].by_cluster(first.count)[1] if third else 0.0  # ΣT
    # One unit shows no spread, so all of such a cluster's second stage counts as its first.
    spread = (second.spread - second.taken[:, None] * below) * (second.taken > 1)[:, None]
    if not first.is_blind and _does_better(inputs, 1):
        # B is then read back from the later stages' own variance, which is π S.
        share = first.rule.lower_share[:, None]
        multiple = share * second.unsampled()
        own = divide(totals.later_stages - share * below, multiple)
        spread = np.where(multiple > 0, own, spread)
    later[0] = second._replace(spread=spread)
    scaled = [stage._replace(spread=np.nan_to_num(stage.spread) * scale) for stage in later]
    distance = np.nan_to_num(_distances(inputs, totals)) * scale
    return SampleInHand(variance, first.rule.fraction, np.ones(first.count), distance, *scaled)


_WITHIN = (("take", "clusters"), ("subtake", "second-stage units"))


def _later_stages(inputs: GainInputs, influence: Influence, stages: int) -> list[Subsamples]:
    """The second stage and any third, each with its W."""
    first, drawn = inputs.first, inputs.record.stages
    clusters = np.arange(first.count)
    is_whole = len(drawn) == 1 and (first.rows_are_units or not first.is_blind)
    if is_whole or first.is_blind:
        then = state_after(inputs, "stages", *["expansion"] * is_whole)
        within = WithinClusters.at(inputs, influence, then)
        return [Subsamples(clusters, within.within, within.rows, within.rows if is_whole else None)]
    then = state_after(inputs, "stages")
    z = weighted_influence_at(inputs, influence, then)
    levels = [Grouping(d.unit, len(d.terms.stage.stratum)) for d in then.all_draws[:stages]]
    found = []
    for above, units, stage in zip(levels, levels[1:], drawn[1:], strict=False):
        owner, size = np.zeros(units.count, dtype=int), None
        owner[units.codes] = above.codes
        within = WithinClusters.of(_totals_by(units, z), Grouping(owner, above.count))
        if (population := stage.draw.population) is not None:
            strata, one_unit = np.unique(stage.draw.stratum, return_index=True)
            size = sums(owner[one_unit], population[strata], above.count)
        found.append(Subsamples(clusters, within.within, within.rows, size))
        clusters = clusters[owner]
    return found


def _totals_by(units: Grouping, z: Influence) -> Influence:
    """The units' totals of z, with a row for each unit."""
    values, unit, estimate = entries(z.totals(units) @ z.full_jacobian)
    return Influence([InfluenceColumns(values, unit, estimate, z.size)], np.ones(z.size))


def _does_better(inputs: GainInputs, depth: int) -> bool:
    """Whether a later stage has strata, an order, a balance or an estimator that its rows hide."""
    if depth >= len(inputs.record.stages):
        return False
    stage = inputs.record.stages[depth].for_engine
    has_strata = len(np.unique(stage.parent)) < len(stage.parent)
    return has_strata or stage.rule.residuals is not None or stage.form.name in ARRANGED_FORMULAS
