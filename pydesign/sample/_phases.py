"""The events that draw again from the rows in hand: phases, and Ghosh's post-clusters.

`variance/_phases.py` has the form that a phase adds. Here is how z goes back through one.

1. If the phase was calibrated to the earlier estimates of x, take the fitted value w′x′B from z,
   and give w x′B to every row that was in hand.
2. If its n is fixed, *centre* it: take each stratum's mean from every random draw, and give π
   times that mean to every unit in hand. The total is the same, but the phase no longer seems to
   shift weight between first-stage units. Without this, the variance after a cluster sample is
   often negative.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import SurveyError
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.sample._stages import DrawnStage, SampledStage, nested_form
from pydesign.variance._draw_forms import DrawForm
from pydesign.variance._history import Drawn, Event, Linearised, PickledByFields, SampleState
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._matrices import scale_rows
from pydesign.variance._phases import Overlap
from pydesign.variance._regression import Regression, Regressors
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor, refuse_too_many
from pydesign.variance._stages import NestedForm
from pydesign.variance._steps import RegressionStep


@dataclass(frozen=True, eq=False)
class Centring(PickledByFields):
    """What centring needs to know of each row that was in hand, drawn or not."""

    stratum: Ints
    expected: Floats  # its unit's expected draws (0 if certain) × its share of the unit's weight


def calibrated_linearly(x: Floats, weights: Floats, targets: Floats) -> Floats:
    """weights × (1 + x′λ) that meet the targets, for each column of `weights` and `targets`."""
    regressors, result = Regressors(None, len(x), x), weights
    for _ in range(3):  # the later rounds only remove rounding error
        result = result + weights * (
            x @ regressors.newton_direction(weights, targets - x.T @ result)
        )
    if not np.allclose(x.T @ result, targets, 0, 1e-8 * (np.abs(x).T @ np.abs(weights)).max()):
        raise SurveyError(
            "The rows drawn cannot be calibrated to the earlier phase, as when a category of "
            "calibrate= has no row among them. Join categories, or leave out that term."
        )
    return result


@dataclass(frozen=True, eq=False)
class Phase(Event):
    """A further draw from the rows in hand."""

    described: Stage | PostCluster
    stage: SampledStage
    before: Floats  # by row in hand
    kept: Ints | None  # the rows in hand that remain. None: all
    unit: Ints  # by row that remains: its place among the units drawn, or −1
    weights: Floats
    rows_in_hand: int
    centring: Centring | None = None
    x: Floats | None = None  # by row in hand: what the phase was calibrated on
    calibration_words: str = ""

    kind = "phase"

    def drawn_stages(self) -> list[DrawnStage]:
        return [DrawnStage(self.described, self.stage, lambda: self.unit)]

    @property
    def weighting_factor(self) -> Floats | None:
        return None if self.x is None else divide(self.weights, self.uncalibrated, 1.0)

    @property
    def earlier_row(self) -> Ints | None:
        return self.kept

    @property
    def keeps_variance_unbiased(self) -> bool:
        return self.centring is None and self.x is None

    @cached_property
    def multipliers(self) -> Floats:
        """By row: the phase's own weight, or 0 if the row was not drawn."""
        return np.append(self.stage.rule.weights, 0.0)[self.unit]

    @cached_property
    def uncalibrated(self) -> Floats:
        return self.carried(self.before) * self.multipliers

    @cached_property
    def _any_unit(self) -> Ints:
        """A row that was not drawn has z = 0, so it can stand in any unit."""
        return np.maximum(self.unit, 0)

    def forms(self, earlier: SampleState) -> list[DrawForm]:
        stage = earlier.restate(self.stage.for_engine)
        if not len(stage.stratum):
            return []
        own = NestedForm([stage], self._any_unit, earlier.lonely)
        before = [form._replace(cell=self.carried(form.cell)) for form in earlier.all_forms]
        with stage.naming():
            terms = own.parts[0].terms
        return [own, Overlap(before, self._any_unit, terms, 1 - divide(1.0, stage.rule.weights))]

    def draws(self, now: SampleState) -> list[Drawn]:
        return [Drawn(nested_form(now).parts[0], self._any_unit, self.kind)] if now.forms else []

    def reach(self, now: SampleState) -> Floats:
        return divide(self.carried(now.earlier.reach), self.multipliers)

    # ----- going back

    @cached_property
    def _regression(self) -> Regression:
        x = self.carried(self.x)
        factor = divide(self.uncalibrated, self.weights)
        return Regression(Regressors(None, len(x), x), self.uncalibrated, factor)

    @cached_property
    def _drawn_shares(self) -> Floats:
        """Each row's share of its unit's weight, times the unit's random draws."""
        stage, weights = self.stage.for_engine, self.carried(self.before)
        unit_weight = sums(self.unit, weights, len(stage.stratum))
        return weights * divide(stage.unit_draws, unit_weight)[self.unit]

    def linearise(self, z: Influence) -> Linearised:
        e, given_back = z, []
        if self.x is not None:
            slopes = self._regression.coefficients(z)
            e = e.plus(self._regression.regressors.columns(self.weights), -slopes)
            given_back.append((Regressors(None, len(self.x), self.x).columns(self.before), slopes))
        if self.centring is not None:
            stage = self.stage.for_engine
            stratum, strata = stage.stratum[self.unit], len(stage.parent)
            random = (stage.unit_draws > 0).astype(float)[self.unit]
            totals = e.unscaled_totals(Grouping(stratum, strata), random)
            means = scale_rows(totals, divide(1.0, stage.draws))
            e = e.plus(Regressors(stratum, strata).columns(self._drawn_shares), -means)
            in_hand = Regressors(self.centring.stratum, strata)
            given_back.append((in_hand.columns(self.centring.expected), means))
        earlier = e.moved(self.kept)
        for block, coefficients in given_back:
            earlier = earlier.plus(block, coefficients)
        return Linearised(earlier, [e, e])

    # ----- over replicates (Kim, Navarro and Fuller 2006)

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        return self.recalibrated(replicates, self.redrawn(replicates, replicates.taken(self.kept)))

    def redrawn(self, in_hand: ReplicateWeights, drawn: ReplicateWeights) -> ReplicateWeights:
        """In each replicate and stratum, the units `drawn` come to stand for the units in hand."""
        assert self.centring is not None
        stage = self.stage.for_engine
        stratum, strata = stage.stratum[self.unit], len(stage.parent)
        due = in_hand.by_cell(
            self.centring.stratum, strata, divide(self.centring.expected, self.before)
        )
        found = drawn.by_cell(
            stratum, strata, divide(self._drawn_shares, self.carried(self.before))
        )
        stage.refuse(
            np.asarray(((found <= 0) & (due > 0)).any(axis=1)),
            "Some replicates leave a stratum of the phase with none of its drawn units",
            "Join strata, or use replicate('generalized').",
        )
        ratios = np.vstack([divide(due, found, 1.0), np.ones(in_hand.count)])
        cell = np.where(stage.unit_draws[self.unit] > 0, stratum, strata)
        return drawn.scaled(self.multipliers).times(WeightFactor(ratios, cell))

    def recalibrated(self, in_hand: ReplicateWeights, drawn: ReplicateWeights) -> ReplicateWeights:
        if self.x is None:
            return drawn
        refuse_too_many(len(self.weights), drawn.count)
        ratios = np.empty((len(self.weights), drawn.count))
        x = self.carried(self.x)
        for span in drawn.spans(len(self.before)):
            weights = drawn.weights(span=span)
            targets = self.x.T @ in_hand.weights(span=span)
            ratios[:, span] = divide(calibrated_linearly(x, weights, targets), weights, 1.0)
        return drawn.times(WeightFactor(ratios))


@dataclass(frozen=True, eq=False)
class PostClusters(Phase):
    """A phase whose units are groups of the rows in hand, empty ones included (Ghosh 1963)."""

    kind = "post-clusters"
    only_multiplies = True

    known_count: float | None = None  # N, if the first phase fixes it or a frame gave it

    @property
    def is_nonnegative(self) -> bool:
        return self.described.variance == "nonnegative"

    def linearise(self, z: Influence) -> Linearised:
        if not self.is_nonnegative:
            return super().linearise(z)
        # The unbiased form estimates the variance of the first phase's sum of weights from the
        # groups drawn. Here the mean of z goes to all the first phase's rows, which show it.
        drawn = _constant(len(self.weights))
        in_hand = _constant(len(self.before))
        mean = Regression(drawn, self.weights, np.ones(len(self.weights))).coefficients(z)
        e = z.plus(drawn.columns(self.weights), -mean)
        return Linearised(e.moved(self.kept).plus(in_hand.columns(self.before), mean), [z, e])


def _constant(rows: int) -> Regressors:
    return Regressors(np.zeros(rows, dtype=int), 1)


@dataclass(frozen=True, eq=False)
class KnownCount(RegressionStep):
    """Ghosh's ratio estimate of a total, which is a calibration to the number of rows."""

    kind = "ratio"
    is_weighting = False  # it belongs to the estimator

    @classmethod
    def after(cls, post_clusters: PostClusters) -> KnownCount:
        weights, count = post_clusters.weights, post_clusters.known_count
        if count is None:
            raise SurveyError(
                "The post-cluster estimator 'ratio' needs N, the number of rows in the "
                "population, and this first phase only estimates it. Pass frame= to declare, or "
                "use ratio(y, ones, total=N) with a column of ones."
            )
        if not weights.any():
            raise SurveyError(
                "Every post-cluster that was drawn is empty, so the ratio estimate is 0/0. Use "
                "the unbiased estimator, or draw among the groups that appear."
            )
        return cls("ratio", weights, weights * (count / weights.sum()), _constant(len(weights)))

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        cell = self.regressors.cell
        return replicates.times(
            WeightFactor(self.weights.sum() / replicates.by_cell(cell, 1), cell)
        )
