"""`components`: an estimate's variance, stage by stage.

How the rows of the first-stage units vary within them, and the units between themselves.

For a unit with m rows, W = m² s², where s² is the variance of its rows' weighted influence
values. With q = n (z − z̄)²/(n − 1) for its distance from its stratum's mean, the intraclass
correlation is B/(B + Σ W), where B = Σ (q − W/m).

`components`: an estimate's variance, stage by stage.

Let R_k be the variance that is left once the units of stage k − 1 are taken as given. It is the
usual formula, begun afresh at stage k. Then R_1 is the whole variance, and stage k's component is
R_k − R_(k+1).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import warn
from pydesign.efficiency._inputs import FirstStage, GainInputs
from pydesign.efficiency._unit_totals import first_totals, squares_within
from pydesign.inference._estimate_data import EstimateData
from pydesign.output.plots._designs import plot_components
from pydesign.output.text._frames import Style, printed_table
from pydesign.output.text._numbers import fixed, rounded
from pydesign.output.text._printed import Captioned
from pydesign.sample._stages import Expansion, Parents, Stages, nested_form
from pydesign.variance._history import Event, Linearised, SampleState
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._linearisation import Linearisation, sum_of_variances
from pydesign.variance._replicate_weights import ReplicateWeights

# ----- how the rows of the first-stage units vary within them, and the units between themselves


def latest(judged: GainInputs, *kinds: type) -> SampleState:
    """The moment after the last event of these kinds."""
    so_far = judged.context.linearisation.now.so_far
    return next(moment for moment in reversed(so_far) if isinstance(moment.event, kinds))


def z_at(judged: GainInputs, influence: Influence, then: SampleState) -> Influence:
    """Weight × influence on the rows in hand at an earlier moment."""
    linearisation = judged.context.linearisation
    z = influence.weighted(linearisation.now.event.weights, linearisation.plain_weights)
    for event in reversed(linearisation.now.history[len(then.history) :]):
        z = event.linearise(z).earlier
    return z


@dataclass(frozen=True, eq=False)
class WithinClusters:
    rows: Floats  # m, by first-stage unit
    within: Floats  # W, by unit and estimate

    @classmethod
    def of(cls, z: Influence, units: Grouping) -> WithinClusters:
        rows = np.bincount(units.codes, minlength=units.count).astype(float)
        return cls(rows, divide(rows**2, rows - 1)[:, None] * squares_within(z, units, rows))

    @classmethod
    def at(cls, judged: GainInputs, influence: Influence, then: SampleState) -> WithinClusters:
        units = Grouping(then.all_draws[0].unit, judged.first.count)
        return cls.of(z_at(judged, influence, then), units)

    @property
    def per_row(self) -> Floats:
        """W/m: the variance of each unit's total, if its rows were drawn with replacement."""
        return self.within * divide(1.0, self.rows)[:, None]

    def correlation(self, first: FirstStage, z: Floats) -> Floats:
        counted = 1.0 * (first.random & (self.rows > 1))
        between = counted @ (distances(first, z) - self.per_row)
        return divide(between, between + counted @ self.within, np.nan)


def distances(first: FirstStage, z: Floats) -> Floats:
    """q, which is 0 for a unit that was certain."""
    draws, stratum = first.draws[:, None], first.part.counted_stratum
    if first.rule.independent:
        return draws * z * z
    n = sums(stratum, draws, stratum.max() + 1)
    mean = sums(stratum, z * (draws > 0), len(n)) * divide(1.0, n)
    return divide(n, n - 1)[stratum] * divide(1.0, draws) * (z - draws * mean[stratum]) ** 2


def rows_stand_for_a_stage(judged: GainInputs) -> bool:
    """Whether the sample is of clusters, and was declared with weights alone."""
    first = judged.first
    return len(judged.record.stages) == 1 and first.is_blind and not first.rows_are_units


# ----- `components`: an estimate's variance, stage by stage


@dataclass(frozen=True, eq=False)
class _Given(Event):
    """Units that are taken as given, with a row for each. They begin a shortened history."""

    weights: Floats
    strata: Ints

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
    for moment in whole.now.so_far:
        if not isinstance(event := moment.event, Stages):
            continue
        for depth, part in enumerate(nested_form(moment).parts):
            if (strata := part.parent_stratum) is None:
                continue
            ones = np.ones(len(strata))
            parents = Parents(np.arange(len(strata)), len(strata), ones)
            rest = replace(event, stages=event.stages[depth:], parents=parents)
            history = (_Given(ones, strata), rest, *whole.now.history[len(moment.history) :])
            found.append(Linearisation(SampleState(history, whole.now.lonely), whole.plain_weights))
    return found


def _variances(linearisation: Linearisation, influence: Influence) -> Floats:
    parts = [part for _, parts in linearisation.going_back(influence) for part in parts]
    return sum_of_variances(parts, influence.size)


def _within_clusters(judged: GainInputs) -> tuple[Floats, Floats]:
    """The intraclass correlation; and R_2, if the rows were drawn with replacement."""
    first, (icc, second) = judged.first, np.full((2, len(judged)), np.nan)
    drawn, final = latest(judged, Stages), latest(judged, Stages, Expansion)
    if len(final.event.weights) == first.count and len(final.history) == 1:
        return icc, second
    for places, influence in judged.batches(reads_rows=True, holds_rows=False):
        clusters = WithinClusters.at(judged, influence, final)
        icc[places] = clusters.correlation(
            first, first_totals(judged.context.linearisation, influence)
        )
        if rows_stand_for_a_stage(judged):
            clusters = clusters if drawn is final else WithinClusters.at(judged, influence, drawn)
            second[places] = first.random @ clusters.per_row
    return icc, second


def _later_stages(judged: GainInputs) -> tuple[list[Floats], list[str]]:
    """R_k for each later stage, and its method. R_k is NaN if the sample cannot show it."""
    influence, left, methods = judged.source.combination.influence(), [], []
    for shortened in _begun_afresh(judged.context.linearisation):
        part = shortened.now.all_draws[0].terms
        if part.alone.any() and not (part.stage.draws > 0)[~part.alone].any():
            left.append(np.full(len(judged), np.nan))
            methods.append("counted with the stage above, since each unit was drawn alone")
        else:
            left.append(_variances(shortened, influence))
            words, unbiased = part.words()
            methods.append(words if part.stage.draws.any() else "every unit was taken")
            methods[-1] += "" if unbiased or not part.stage.draws.any() else " (approximate)"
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


def _with_stages(index: pd.Index, stages: int) -> pd.MultiIndex:
    repeated = index.repeat(stages)
    levels = [repeated.get_level_values(level) for level in range(index.nlevels)]
    number = np.tile(np.arange(1, stages + 1), len(index))
    return pd.MultiIndex.from_arrays([*levels, number], names=[*index.names, "stage"])


def components(figures: EstimateData) -> Captioned:
    judged = GainInputs.of(figures, "components")
    judged.require_first_stage("components", "efficiency(against='srs')")
    variance, (icc, second) = figures.variances, _within_clusters(judged)
    later, methods = _later_stages(judged)
    if rows_stand_for_a_stage(judged):
        later, methods = [second], ["rows, as if drawn with replacement (approximate)"]
    left = np.column_stack([variance, *(each * judged.scale for each in later)])
    left[variance == 0], left[np.isnan(variance)] = 0, np.nan
    parts, stages = _differences(left), left.shape[1]
    correlation = np.full(parts.shape, np.nan)
    correlation[:, 0] = np.where(variance > 0, icc, np.nan)
    unbiased = judged.is_unbiased and not any("(approximate)" in method for method in methods)
    verdict = "unbiased" if unbiased else "approximate"
    methods = [judged.first.part.words()[0], *methods]
    columns = {
        "variance": parts.ravel(),
        "percent": 100 * divide(parts, variance[:, None], np.nan).ravel(),
        "icc": correlation.ravel(),
        "method": [f"{m.removesuffix(' (approximate)')}; {verdict}" for m in methods] * len(judged),
    }
    table = pd.DataFrame(columns, _with_stages(figures.index, stages))
    notes = _notes(judged, parts, list(table["method"].iloc[:stages]))
    style = Style(_as_text, plot_components, partial(_with_stages, stages=stages))
    return printed_table(table, figures, "the variance by stage", notes, style)


def _notes(judged: GainInputs, parts: Floats, methods: list[str]) -> list[str]:
    notes = []
    if (negative := np.nan_to_num(parts).min(axis=1) < 0).any():
        notes.append(
            f"A component is negative for {judged.named(negative)}. It is a "
            "difference of two noisy estimates, so read it as too small for this sample to show."
        )
        warn(notes[-1])
    notes += [f"Stage {number}: {method}." for number, method in enumerate(methods, 1)]
    if judged.first.assumes_replacement and len(methods) > 1:
        notes.append("Stage 1 is what is left of a variance with no finite-population correction.")
    if any(event.is_random for event in judged.context.history):
        notes.append("The variance of response counts with the last stage before it.")
    if not judged.rows_are_units:
        notes.append("icc is the correlation of two rows of a first-stage unit, within strata.")
    return notes


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    text = {"variance": list(map(rounded, table["variance"]))}
    text["percent"] = [fixed(percent, 1) for percent in table["percent"]]
    if table["icc"].notna().any():
        text["icc"] = [fixed(icc, 4) for icc in table["icc"]]
    return pd.DataFrame(text, table.index)
