"""`efficiency`: what the design gained over another, estimated from the sample in hand.

`Comparison` finds the other design's variance. `Gain` turns the two variances into the gain, its
limits, and the size at which the other design would have done as well.

The limits for the gain are a jackknife without reweighting. With A and v the two variances, and
A_i and v_i the sums of their terms that hold first-stage unit i,

    l_i = log((A − A_i)/(v − v_i))        s² = Σ (l_i − mean l)²

and the limits for A/v are (A/v) exp(∓ t s).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, check_choice, format_labels
from pydesign.efficiency import _alternatives
from pydesign.efficiency._alternatives import Other, OtherStage
from pydesign.efficiency._inputs import FirstStage, GainInputs
from pydesign.efficiency._pair_sums import Sum
from pydesign.efficiency._simple_random import (
    RowSpread,
    misses_units,
    population_rows,
    simple_random,
)
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import check_alpha, t_quantile
from pydesign.sample._context import EstimationContext
from pydesign.sample._words import variance_words
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.variance._influence import Influence

WITHIN_STRATA = {
    "equal_probability": _alternatives.equal_probability,
    "ratio": _alternatives.ratio,
    "with_replacement": _alternatives.with_replacement,
}
ALTERNATIVES = ("unstratified", *WITHIN_STRATA, "srs")


def estimate_gain(data: EstimateData, against: str, form: str, alpha: float = 0.05) -> Gain:
    check_choice("against", against, ALTERNATIVES)
    over_pairs = check_choice("form", form, ("pairs", "moments")) == "pairs"
    alpha = check_alpha(alpha)
    comparison = Comparison(GainInputs.of(data, "efficiency"), against, over_pairs)
    comparison.check()
    return Gain(comparison, *comparison.run(), alpha)


def complete_totals(totals: EstimateData) -> EstimateData:
    """Return the totals, unless one of them has missing values."""
    missing = totals.look_up(lambda statistic: statistic.missing)
    if missing is not None and missing.any():
        raise SurveyError(
            f"Some values of {format_labels(totals.index[missing > 0])} are missing, so the total "
            "would fall short. Use fillna(0) if they are zeros, or else impute them. For the rows "
            "that have a value, use svy.total(y, skipna=True).efficiency()."
        )
    return totals


# ----- the other design's variance


class OtherVariances(NamedTuple):
    """The other design's variance of each estimate, on the scale of the linearised variance."""

    alternative: Floats
    error: Floats  # s; NaN if there is none
    allocation: Floats  # the part of A − v that is due to how n was shared among the strata
    # With n′ random draws for n, the other design's variance would be (A + fixed) n/n′ − fixed.
    fixed: Floats


class OtherDesign(NamedTuple):
    """The other design's numbers of units, and what its variance formula assumes."""

    random: float  # n: the other design's random draws
    certain: float = 0.0
    population: float = np.inf
    approximation: str = ""
    keeps_probabilities: bool = False


@dataclass(frozen=True, eq=False)
class Comparison:
    """The sample's design beside the one that `against` names."""

    inputs: GainInputs
    against: str
    over_pairs: bool

    def check(self) -> None:
        inputs, first, call = self.inputs, self.inputs.first, f"against={self.against!r}"
        repeats = first.scheme.lists_repeats and len(inputs.record.stages) > 1
        if self.against == "srs" and not repeats:
            return
        inputs.require_first_stage(call, "against='srs'", self.against == "unstratified")
        if first.is_collapsed and self.against != "unstratified":
            raise SurveyError(
                f"{call} needs pairs of units in each stratum, and lonely='collapse' had to join "
                "some. Use against='unstratified' or 'srs'."
            )
        keeps_estimator = self.against == "unstratified" or self.plain is inputs.context
        if self.own_estimator is not None and keeps_estimator and not self.is_itself:
            raise SurveyError(
                f"{call} has no formula for the estimator {self.own_estimator!r}"
                f"{'' if self.against == 'unstratified' else ' followed by weighting'}. Use "
                "estimator='ht' in the Stage, or against='srs', or svy.compare on a frame."
            )

    # ----- the two designs

    @property
    def own_estimator(self) -> str | None:
        """The first stage's ratio-type estimator, if any. The other design does not keep it."""
        name = self.inputs.first.stage.estimator
        return name if name in BUILT_ON_HT else None

    @cached_property
    def plain(self) -> EstimationContext:
        """The sample under Horvitz and Thompson's estimator, as far as that can be had."""
        context = self.inputs.context
        if self.own_estimator is None or not context.record.estimator_can_change:
            return context
        return replace(context, estimator="ht")

    @property
    def has_one_stratum(self) -> bool:
        first = self.inputs.first
        if first.is_collapsed:
            return len(np.unique(first.part.counted_stratum[first.random])) == 1
        return len(first.draw.n) == 1

    @property
    def is_itself(self) -> bool:
        """Whether there are no strata to drop, and no order or balance either."""
        first = self.inputs.first
        return (
            self.against == "unstratified"
            and len(first.draw.n) == 1
            and not first.shows_arrangement
        )

    @cached_property
    def has_limits(self) -> bool:
        inputs = self.inputs
        if not self.over_pairs or inputs.obstacle is not None:
            return False
        return not (inputs.stops_at_lonely_strata or inputs.first.has_unseen_variance)

    # ----- the variances

    def run(self) -> tuple[OtherVariances, OtherDesign]:
        inputs = self.inputs
        found = OtherVariances(*np.zeros((4, len(inputs))))
        other_design = OtherDesign(inputs.first.count)
        if self.is_itself:
            return found._replace(alternative=inputs.data.variances / inputs.scale), other_design
        by_row = self.against == "srs" or inputs.has_later_draws
        compare = self._of_rows if self.against == "srs" else self._of_units
        for places, influence in inputs.batches(reads_rows=by_row, holds_rows=by_row):
            with inputs.first.part.stage.naming():
                some, other_design = compare(influence)
            for whole, part in zip(found, some, strict=True):
                whole[places] = part
        return found, other_design

    def _of_rows(self, influence: Influence) -> tuple[OtherVariances, OtherDesign]:
        plain, rows = self.plain, self.plain.weighted_rows
        population = population_rows(plain)
        supplied = self.inputs.record.has_supplied_replicates
        estimator = plain.variance_estimator if supplied else plain.linearisation
        first = FirstStage.of(plain) if self.has_limits else None
        other = simple_random(RowSpread.of(plain, estimator, influence), self.over_pairs, first)
        error = np.full(influence.size, np.nan)
        if self.has_limits:
            error = self._error(other, UnitTotals.of(self.inputs.context.linearisation, influence))
        fixed = other.total * divide(rows, population - rows)
        return OtherVariances(other.total, error, 0 * fixed, fixed), OtherDesign(
            rows, population=population
        )

    def _of_units(self, influence: Influence) -> tuple[OtherVariances, OtherDesign]:
        first = FirstStage.of(self.plain)
        totals = UnitTotals.of(self.plain.linearisation, influence)
        allocation, lower = np.zeros(influence.size), totals.lower
        if self.against == "unstratified":
            other = _alternatives.unstratified(first, totals, self.over_pairs)
            if not other.keeps_probabilities:
                allocation = _alternatives.from_allocation(first, totals)
        else:
            stage = OtherStage(first, self.against)
            other = WITHIN_STRATA[self.against](stage, totals.z, self.over_pairs)
            lower = _alternatives.lower_multiple(stage) * totals.later_stages + totals.response
        variance = other.variance + Sum.of_units(lower)
        error = np.full(influence.size, np.nan)
        if self.has_limits:
            own = self.inputs.context
            own_totals = (
                totals if self.plain is own else UnitTotals.of(own.linearisation, influence)
            )
            error = self._error(variance, own_totals)
        fixed = _finite_population_part(other) - totals.lower.sum(axis=0)
        return OtherVariances(variance.total, error, allocation, fixed), self._other_design(
            first, other
        )

    def _other_design(self, first: FirstStage, other: Other) -> OtherDesign:
        certain = float((other.fraction >= 1).sum())
        known = first.draw.population
        limited = known is not None and other.fraction.any()
        return OtherDesign(
            float(first.draw.n.sum()) - certain,
            certain,
            float(np.sum(known)) if limited and known is not None else np.inf,
            other.approximation,
            other.keeps_probabilities,
        )

    def _error(self, other: Sum, totals: UnitTotals) -> Floats:
        counted = self.inputs.first.random[:, None] | (totals.lower != 0)
        return jackknife(other, totals.variance, counted)


def _finite_population_part(other: Other) -> Floats:
    """By how much the other design's first stage gains from drawing without replacement."""
    odds = divide(other.fraction, np.maximum(1 - other.fraction, 0))
    total, by_unit = other.variance.total, other.variance.by_unit
    if by_unit is None:
        return total * divide(odds.sum(), (other.fraction < 1).sum())
    return total * divide(odds @ np.abs(by_unit), np.abs(by_unit).sum(axis=0))


def jackknife(other: Sum, own: Sum, counted: Bools) -> Floats:
    """s, the standard error of log(A/v). It is NaN if one unit holds all of either variance."""
    assert other.by_unit is not None and own.by_unit is not None
    # The share of each variance that is left without each unit.
    top = 1 - other.by_unit * divide(1.0, other.total)
    bottom = 1 - own.by_unit * divide(1.0, own.total)
    exists = (top > 1e-9) & (bottom > 1e-9)
    usable = exists & counted
    logs = np.log(np.where(usable, top, 1.0) / np.where(usable, bottom, 1.0))
    logs -= divide(logs.sum(axis=0), usable.sum(axis=0))
    error = np.sqrt((logs * logs * usable).sum(axis=0))
    known = (exists | ~counted).all(axis=0) & (other.total > 0) & (own.total > 0)
    return np.where(known, error, np.nan)


# ----- the gain


@dataclass(frozen=True, eq=False)
class Gain:
    """The gain of each estimate, with its limits."""

    comparison: Comparison
    found: OtherVariances
    other_design: OtherDesign
    alpha: float

    @property
    def inputs(self) -> GainInputs:
        return self.comparison.inputs

    @property
    def variance(self) -> Floats:
        return self.inputs.data.variances

    @cached_property
    def alternative(self) -> Floats:
        return np.where(np.isnan(self.variance), np.nan, self.found.alternative * self.inputs.scale)

    # ----- gains that do not come from the data

    @cached_property
    def _looks_alike(self) -> bool:
        """Whether the two designs differ in nothing that the variance formula can see."""
        comparison, first = self.comparison, self.inputs.first
        against, scheme = comparison.against, first.scheme
        if first.shows_arrangement or self.inputs.obstacle is not None:
            return False
        if against == "unstratified":
            independent = first.rule.independent and self.other_design.keeps_probabilities
            return comparison.has_one_stratum or independent
        if against == "with_replacement":
            return scheme.replaces
        if not scheme.takes_n_distinct_units:
            return False
        if against == "srs" and not (comparison.has_one_stratum and first.rows_are_units):
            return False
        if against == "srs" and len(self.inputs.context.history) > 1:
            return False
        estimator = "ratio" if against == "ratio" else None
        return comparison.own_estimator == estimator and first.has_equal_chances

    @cached_property
    def _agree(self) -> Bools:
        return np.isclose(self.alternative, self.variance, rtol=1e-9, atol=0) & (self.variance > 0)

    @cached_property
    def same(self) -> Bools:
        """Where the gain is 0 because the other design is this one."""
        first = self.inputs.first
        return self._agree & (
            self._looks_alike and not (first.hides_arrangement or first.is_collapsed)
        )

    @cached_property
    def forced(self) -> Bools:
        """Where the formula would have given this gain whatever the data."""
        _, unbiased = self.inputs.first.part.words()
        if not unbiased or self.inputs.first.formula == "wr":
            return (self._agree | self._looks_alike) & ~self.same & (self.variance > 0)
        if not (suspect := self._agree & ~self.same).any():
            return suspect
        return suspect & (self.inputs.data.df <= 0)  # it lies within one unit of each stratum

    # ----- the columns

    @cached_property
    def ratio(self) -> Floats:
        """A/v; NaN where the formula alone would have set it."""
        ratio = np.where(self.same, 1.0, divide(self.alternative, self.variance, np.nan))
        return np.where(self.forced, np.nan, ratio)

    @property
    def percent(self) -> Floats:
        return 100 * (self.ratio - 1)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The lower and upper limits of the gain, in percent."""
        spread = t_quantile(self.alpha, self.inputs.data.df) * self.found.error
        spread = np.where(self.same, 0.0, np.minimum(spread, 700))
        return 100 * (self.ratio * np.exp(-spread) - 1), 100 * (self.ratio * np.exp(spread) - 1)

    @property
    def allocation(self) -> Floats:
        """The part of the gain, in percent, that is due to how n was shared among the strata."""
        share = divide(self.found.allocation * self.inputs.scale, self.variance)
        return np.where(np.isnan(self.ratio), np.nan, 100 * share)

    @cached_property
    def needed(self) -> Floats:
        """The size at which the other design would have had this variance; inf if at none."""
        other_design, fixed = self.other_design, self.found.fixed * self.inputs.scale
        room = np.maximum(self.variance + fixed, 0)
        size = other_design.certain + divide(
            other_design.random * (self.alternative + fixed), room, np.inf
        )
        size = np.where(self.ratio > 0, np.ceil(size - 1e-6), np.nan)
        return np.where(
            size > other_design.population, np.inf, np.maximum(size, other_design.certain + 1)
        )

    @property
    def is_unbiased(self) -> bool:
        """Whether the other design's variance is estimated without bias."""
        inputs, plain = self.inputs, self.comparison.plain
        record, first = inputs.record, inputs.first
        unbiased = inputs.is_linear and variance_words(plain).unbiased
        if not unbiased or self.other_design.approximation or not first.scheme.meets_targets:
            return False
        if self.comparison.against == "srs":
            return not (record.phases or misses_units(plain))
        return len(record.stages) == 1 or bool(first.rule.lower_share.all())

    def table(self) -> pd.DataFrame:
        columns: dict[str, Floats] = {
            "variance": self.variance,
            "alternative": self.alternative,
            "gain_percent": self.percent,
        }
        columns["lower"], columns["upper"] = self.limits
        if self.comparison.against == "unstratified":
            columns["allocation_percent"] = self.allocation
        return pd.DataFrame(columns, self.inputs.data.index.copy(), copy=True)
