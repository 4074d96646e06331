"""`components`: an estimate's variance stage by stage, and the intraclass correlation.

Let R_k be the variance that is left once the units of stage k − 1 are taken as given. It is the
usual formula, begun afresh at stage k. Then R_1 is the whole variance, and stage k's component is
R_k − R_(k+1).

For a first-stage unit with m rows, W = m² s², where s² is the variance of its rows' weighted
influence values. With q = n (z − z̄)²/(n − 1) for its distance from its stratum's mean, the
intraclass correlation is B/(B + Σ W), where B = Σ (q − W/m).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign.efficiency._inputs import FirstStage, GainInputs
from pydesign.efficiency._unit_totals import first_totals, squares_within
from pydesign.inference._estimate_data import EstimateData
from pydesign.sample._stages import Parents, Stages, nested_form
from pydesign.variance._history import Event, Linearised, SampleState
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._linearisation import Linearisation, sum_of_variances
from pydesign.variance._replicate_weights import ReplicateWeights


class StageMethod(NamedTuple):
    """How one stage's component was found.

    It is by the stage's own "formula"; or its units were each drawn "alone", or were a "census"; or
    the "rows" stand in for a stage that was not declared.
    """

    kind: Literal["formula", "alone", "census", "rows"]
    formula: str = ""
    unbiased: bool = True


@dataclass(frozen=True, eq=False)
class Components:
    inputs: GainInputs
    variance: Floats  # estimates × stages
    icc: Floats  # by estimate
    methods: list[StageMethod]

    @property
    def is_unbiased(self) -> bool:
        return self.inputs.is_unbiased and all(method.unbiased for method in self.methods[1:])

    def by_stage(self, index: pd.Index) -> pd.MultiIndex:
        """An index of the estimates, with a further level for the stages."""
        stages = len(self.methods)
        repeated = index.repeat(stages)
        levels = [repeated.get_level_values(level) for level in range(index.nlevels)]
        number = np.tile(np.arange(1, stages + 1), len(index))
        return pd.MultiIndex.from_arrays([*levels, number], names=[*index.names, "stage"])

    def table(self) -> pd.DataFrame:
        data, icc = self.inputs.data, np.full(self.variance.shape, np.nan)
        icc[:, 0] = self.icc
        columns = {
            "variance": self.variance.ravel(),
            "percent": 100 * divide(self.variance, data.variances[:, None], np.nan).ravel(),
            "icc": icc.ravel(),
        }
        return pd.DataFrame(columns, self.by_stage(data.index))


def variance_components(data: EstimateData) -> Components:
    inputs = GainInputs.of(data, "components")
    inputs.require_first_stage("components", "efficiency(against='srs')")
    variance, (icc, second) = data.variances, _within_clusters(inputs)
    later, methods = _later_stages(inputs)
    if rows_stand_for_a_stage(inputs):
        later, methods = [second], [StageMethod("rows", unbiased=False)]
    left = np.column_stack([variance, *(each * inputs.scale for each in later)])
    left[variance == 0], left[np.isnan(variance)] = 0, np.nan
    methods = [StageMethod("formula", *inputs.first.part.words()), *methods]
    return Components(inputs, _differences(left), np.where(variance > 0, icc, np.nan), methods)


# ----- the variance from each stage on


@dataclass(frozen=True, eq=False)
class _GivenUnits(Event):
    """Units that are taken as given, with a row for each. They begin a shortened history."""

    weights: Floats
    strata: Ints
    kind = "given"

    def linearise(self, z: Influence) -> Linearised:
        return Linearised(z)

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        return replicates

    def reach(self, now: SampleState) -> Floats:
        return self.weights

    def stratum(self, now: SampleState) -> Ints:
        return self.strata


def _begun_afresh(whole: Linearisation) -> list[Linearisation]:
    """For each stage after the first, the history from that stage on."""
    found = []
    for state in whole.now.so_far:
        if not isinstance(event := state.event, Stages):
            continue
        for depth, part in enumerate(nested_form(state).parts):
            if (strata := part.parent_stratum) is None:
                continue
            ones = np.ones(len(strata))
            parents = Parents(np.arange(len(strata)), len(strata), ones)
            rest = replace(event, stages=event.stages[depth:], parents=parents)
            history = (_GivenUnits(ones, strata), rest, *whole.now.history[len(state.history) :])
            found.append(Linearisation(SampleState(history, whole.now.lonely), whole.plain_weights))
    return found


def _variances(linearisation: Linearisation, influence: Influence) -> Floats:
    parts = [part for _, parts in linearisation.going_back(influence) for part in parts]
    return sum_of_variances(parts, influence.size)


def _later_stages(inputs: GainInputs) -> tuple[list[Floats], list[StageMethod]]:
    """R_k for each later stage, and its method. R_k is NaN if the sample cannot show it."""
    influence, left, methods = inputs.source.combination.influence(), [], []
    for shortened in _begun_afresh(inputs.context.linearisation):
        part = shortened.now.all_draws[0].terms
        if part.alone.any() and not (part.stage.draws > 0)[~part.alone].any():
            left.append(np.full(len(inputs), np.nan))
            methods.append(StageMethod("alone"))
        else:
            left.append(_variances(shortened, influence))
            drawn = part.stage.draws.any()
            methods.append(
                StageMethod("formula", *part.words()) if drawn else StageMethod("census")
            )
    return left, methods


def _differences(left: Floats) -> Floats:
    """Components from estimates × stages of R. A stage that has no R joins the one above."""
    below = np.zeros(len(left))
    components = np.empty(left.shape)
    for stage in reversed(range(left.shape[1])):
        components[:, stage] = left[:, stage] - below
        below = np.where(np.isnan(left[:, stage]), below, left[:, stage])
    noise = 1e-12 * np.abs(left[:, :1])
    return np.where(np.abs(components) <= noise, 0.0, components)


# ----- variation within and between first-stage units


def state_after(inputs: GainInputs, *kinds: str) -> SampleState:
    """The sample as it stood after the last event of these kinds."""
    so_far = inputs.context.linearisation.now.so_far
    return next(state for state in reversed(so_far) if state.event.kind in kinds)


def weighted_influence_at(inputs: GainInputs, influence: Influence, then: SampleState) -> Influence:
    """Weight × influence on the rows in hand at an earlier point of the history."""
    linearisation = inputs.context.linearisation
    z = influence.weighted(linearisation.now.event.weights, linearisation.plain_weights)
    for event in reversed(linearisation.now.history[len(then.history) :]):
        z = event.linearise(z).earlier
    return z


@dataclass(frozen=True, eq=False)
class WithinClusters:
    """The spread of weight × influence among the rows of each first-stage unit."""

    rows: Floats  # m, by first-stage unit
    within: Floats  # W, by unit and estimate

    @classmethod
    def of(cls, z: Influence, units: Grouping) -> WithinClusters:
        rows = np.bincount(units.codes, minlength=units.count).astype(float)
        return cls(rows, divide(rows**2, rows - 1)[:, None] * squares_within(z, units, rows))

    @classmethod
    def at(cls, inputs: GainInputs, influence: Influence, then: SampleState) -> WithinClusters:
        units = Grouping(then.all_draws[0].unit, inputs.first.count)
        return cls.of(weighted_influence_at(inputs, influence, then), units)

    @property
    def per_row(self) -> Floats:
        """W/m: the variance of each unit's total, if its rows were drawn with replacement."""
        return self.within * divide(1.0, self.rows)[:, None]

    def correlation(self, first: FirstStage, z: Floats) -> Floats:
        counted = 1.0 * (first.random & (self.rows > 1))
        between = counted @ (distances(first, z) - self.per_row)
        return divide(between, between + counted @ self.within, np.nan)


def distances(first: FirstStage, z: Floats) -> Floats:
    """q: each unit's squared distance from its stratum's mean, or 0 if it was certain."""
    draws, stratum = first.draws[:, None], first.part.counted_stratum
    if first.rule.independent:
        return draws * z * z
    n = sums(stratum, draws, stratum.max() + 1)
    mean = sums(stratum, z * (draws > 0), len(n)) * divide(1.0, n)
    return divide(n, n - 1)[stratum] * divide(1.0, draws) * (z - draws * mean[stratum]) ** 2


def rows_stand_for_a_stage(inputs: GainInputs) -> bool:
    """Whether the sample is of clusters, and was declared with weights alone."""
    first = inputs.first
    return len(inputs.record.stages) == 1 and first.is_blind and not first.rows_are_units


def _within_clusters(inputs: GainInputs) -> tuple[Floats, Floats]:
    """The intraclass correlation; and R_2, if the rows were drawn with replacement."""
    first, (icc, second) = inputs.first, np.full((2, len(inputs)), np.nan)
    drawn, final = state_after(inputs, "stages"), state_after(inputs, "stages", "expansion")
    if len(final.event.weights) == first.count and len(final.history) == 1:
        return icc, second
    for places, influence in inputs.batches(reads_rows=True, holds_rows=False):
        clusters = WithinClusters.at(inputs, influence, final)
        icc[places] = clusters.correlation(
            first, first_totals(inputs.context.linearisation, influence)
        )
        if rows_stand_for_a_stage(inputs):
            clusters = clusters if drawn is final else WithinClusters.at(inputs, influence, drawn)
            second[places] = first.random @ clusters.per_row
    return icc, second
