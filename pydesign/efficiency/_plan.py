"""`plan`: the error and cost of the next sample, from the one in hand."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide, sums
from pydesign._errors import SurveyError, check_integer, is_number, plural, warn
from pydesign.efficiency._clusters import WithinClusters, distances, latest, z_at
from pydesign.efficiency._costs import usable_costs
from pydesign.efficiency._entries import Entries
from pydesign.efficiency._first_stage import ARRANGED_FORMULAS
from pydesign.efficiency._judged import GainInputs
from pydesign.efficiency._plan_search import Search, every_take
from pydesign.efficiency._resizing import Prospect, TwoStages
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.inference._estimate_data import EstimateData
from pydesign.output.text._frames import printed_series
from pydesign.output.text._numbers import fixed, rounded
from pydesign.output.text._printed import Sheet
from pydesign.sample._stages import Stages
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns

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


def _check(judged: GainInputs) -> None:
    if len(judged) != 1:
        raise SurveyError(
            f"plan is for one estimate, and this holds {len(judged):,}. Select the one that "
            "matters most, as in e[label].plan(...)."
        )
    judged.require_first_stage("plan", "pds.sample_size with the estimate's deff")
    first, stages = judged.first, judged.record.stages
    instead = "For another sample size, use pds.sample_size with the estimate's deff."
    if judged.rows_are_units:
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
    if not judged.figures.variances[0] > 0:
        raise SurveyError(
            "This estimate has no positive variance, so it says nothing of another sample's. Plan "
            "for an estimate that has a standard error above 0."
        )


def _clusters(judged: GainInputs) -> tuple[WithinClusters, Floats | None, bool]:
    """The spread within the clusters, their sizes if known, and whether the take is of rows."""
    influence, then = judged.source.combination.influence(), latest(judged, Stages)
    if judged.first.is_blind:
        return WithinClusters.at(judged, influence, then), None, True
    top, second, *_ = then.all_draws
    units = Grouping(second.unit, len(second.terms.stage.stratum))
    rows = np.arange(len(then.event.weights))
    owner = np.zeros(units.count, dtype=int)
    owner[units.codes] = rows if top.unit is None else top.unit
    totals = Entries.of(z_at(judged, influence, then), len(rows)).totals(units)[:, 0]
    z = Influence([InfluenceColumns(totals)], np.ones(1))
    clusters, size = WithinClusters.of(z, Grouping(owner, judged.first.count)), None
    draw = judged.record.stages[1].draw
    if draw.population is not None:
        strata, one_unit = np.unique(draw.stratum, return_index=True)
        size = sums(owner[one_unit], draw.population[strata], judged.first.count)
    return clusters, size, units.count == len(judged.context.weights)


def _two_stages(judged: GainInputs, clusters: WithinClusters, size: Floats | None) -> TwoStages:
    if not (clusters.rows > 1).any():
        raise SurveyError(
            "plan needs clusters with two rows or more, to tell the variance within them from that "
            "between them. Use pds.sample_size with the estimate's deff."
        )
    first, scale = judged.first, judged.scale[0]
    totals = UnitTotals.of(judged.context.linearisation, judged.source.combination.influence())
    distance = distances(first, totals.z)[:, 0]
    if first.shows_arrangement:  # the new sample is to be sorted or balanced as this one was
        distance = totals.first_stage[0][:, 0] / np.where(first.random, 1 - first.rule.fraction, 1)
    variance, spread = float(judged.figures.variances[0]), clusters.within[:, 0]
    if not first.is_blind and _second_stage_does_better(judged):
        # W is then read back from the stage's own variance, which is π W (1/m − 1/M).
        unsampled = divide(1.0, clusters.rows) - (0 if size is None else divide(1.0, size))
        multiple = first.rule.lower_share * unsampled
        spread = np.where(multiple > 0, divide(totals.later_stages[:, 0], multiple), spread)
    distance, spread = distance * scale, spread * scale
    return TwoStages(variance, first.rule.fraction, distance, spread, clusters.rows, size)


def _second_stage_does_better(judged: GainInputs) -> bool:
    """Whether it has strata, an order, a balance or an estimator that the rows do not show."""
    stage = judged.record.stages[1].for_engine
    has_strata = len(np.unique(stage.parent)) < len(stage.parent)
    return has_strata or stage.rule.residuals is not None or stage.form.name in ARRANGED_FORMULAS


# ----- the plan


def plan(
    figures: EstimateData, costs: Any, clusters: Any, take: Any, budget: Any, se: Any
) -> pd.Series:
    take = _positive_or_none("take", take, least=1)
    budget = _positive_or_none("budget", budget)
    se = _positive_or_none("se", se)
    costs = None if costs is None else _read_costs(costs)
    if budget is not None and se is not None:
        raise SurveyError("Pass budget or se, not both: the plan for one of them gives the other.")
    if costs is None and (budget or se):
        raise SurveyError("A plan for a budget or an se needs costs=(of a cluster, of a row).")
    judged = GainInputs.of(figures, "plan")
    _check(judged)
    within, size, of_rows = _clusters(judged)
    sample = _two_stages(judged, within, size)
    clusters = None if clusters is None else _read_clusters(clusters, sample)
    notes = [] if of_rows else ["The take and the rows count second-stage units."]
    if budget or se:
        takes = every_take(sample) if take is None else np.array([take])
        search = Search(sample, costs, takes, clusters or sample.fewest, clusters or sample.most)
        clusters, take = search.for_budget(budget) if budget else search.for_error(se)
        if len(takes) > 1 and take == takes[-1] and size is None:
            notes.append("That is the largest take tried: ten times the largest in the sample.")
    takes_used = sample.with_takes(None if take is None else np.array([take]))
    outcome = takes_used.at(clusters or sample.count)
    return _result(judged, outcome, take, costs, [*notes, *_notes(judged, sample, outcome)])


def _notes(judged: GainInputs, sample: TwoStages, outcome: Prospect) -> list[str]:
    first, notes = judged.first, []
    if outcome.between[0] < -1e-9 * sample.variance:
        notes.append(
            "The variance between clusters is estimated to be negative, and is taken as 0. So the "
            "plan may favour too few clusters, and its error may be too small."
        )
        warn(notes[-1])
    strata = len(np.unique(first.draw.stratum[first.random]))
    if outcome.clusters[0] - sample.certain < 2 * strata:
        notes.append(
            f"That is under two random clusters for each of {plural(strata, 'stratum', 'strata')}, "
            "too few for a variance in all of them."
        )
    if sample.size is None or not sample.has_limit:
        notes.append(
            "The sample does not give the size of the population at both stages, so the error is "
            "overstated where a plan takes a large share of it."
        )
    if sample.size is not None and ((sample.taken == 1) & (sample.size > 1)).any():
        notes.append("In clusters with one row, all the variance counts as between clusters.")
    if not sample.taken.all():
        notes.append("Some clusters gave no rows, and the plan expects the same share of those.")
    return [*notes, "The strata keep their shares. The error is an estimate from this one sample."]


def _result(
    judged: GainInputs, outcome: Prospect, take: float | None, costs: Any, notes: list[str]
) -> pd.Series:
    clusters = float(outcome.clusters[0])
    rows = round(float(outcome.rows[0]), 9)
    values = {"clusters": clusters, "take": take or rows / clusters, "rows": rows}
    values["se"] = float(np.sqrt(outcome.variance[0]))
    values["cost"] = np.nan if costs is None else costs[0] * clusters + costs[1] * rows
    text = {name: fixed(value, 1).removesuffix(".0") for name, value in values.items()}
    text["se"] = rounded(values["se"])
    table = pd.DataFrame(text, pd.Index(["plan"])).drop(columns=["cost"] * (costs is None))
    title = f"{judged.figures.title}: a plan for the next sample"
    return printed_series(pd.Series(values, name="plan"), Sheet(title, table, notes))
