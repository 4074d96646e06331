"""`efficiency`: what the design gained over another, estimated from the sample in hand.

`Comparison` finds the other design's variance. `Gain` turns the two variances into the gain, its
limits, and the size at which the other design would have done as well.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, check_choice, check_integer, format_label, format_labels
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign, require_design
from pydesign.efficiency._comparison import Comparison, OtherVariances
from pydesign.efficiency._designs import OtherDesign
from pydesign.efficiency._inputs import GainInputs
from pydesign.efficiency._named import NAMES
from pydesign.efficiency._other_stage import SLOPES
from pydesign.efficiency._reading import frame_columns
from pydesign.efficiency._row_spread import misses_units
from pydesign.efficiency._written import rows_on_frame
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import check_alpha, t_quantile
from pydesign.sample._words import variance_words
from pydesign.schemes.ordered._hartley_rao import RandomSystematic

Design = str | Stage | SurveyDesign
Against = Design | Mapping[Any, Design]


def estimate_gain(
    data: EstimateData,
    against: Against,
    form: str,
    alpha: float = 0.05,
    frame: pd.DataFrame | None = None,
    stage: int = 1,
    combined: bool = False,
) -> Gain | dict[Hashable, Gain]:
    """The gain over one design; or, for a mapping, over each of several."""
    over_pairs = check_choice("form", form, ("pairs", "moments")) == "pairs"
    alpha, level = check_alpha(alpha), check_integer("stage", stage) - 1
    if not isinstance(combined, bool | np.bool_):
        raise SurveyError(f"combined must be True or False, not {combined!r:.40}.")
    inputs, columns = GainInputs.of(data, "efficiency"), frame_columns(frame)

    def gain_over(design: Design) -> Gain:
        given = _checked(design)
        comparison = Comparison(inputs, given, over_pairs, columns, level, bool(combined))
        return Gain(comparison, comparison.run(), alpha)

    if not isinstance(against, Mapping):
        gain = gain_over(against)
        _require_slope([gain], combined)
        return gain
    if not against or not over_pairs:
        raise SurveyError("A mapping in against needs at least one design, and form='pairs'.")
    gains = {}
    for label, design in against.items():
        try:
            gains[label] = gain_over(design)
        except SurveyError as error:
            raise SurveyError(f"Design {format_label(label)}: {error}") from None
    _require_slope(list(gains.values()), combined)
    return gains


def _checked(design: Design) -> str | SurveyDesign:
    if isinstance(design, Stage | SurveyDesign):
        return require_design(design)
    if isinstance(design, PostCluster):
        return SurveyDesign(Stage(), design)
    if not isinstance(design, str):
        raise SurveyError(
            "against takes a name, a Stage, a SurveyDesign, or a mapping from labels to those; "
            f"not a {type(design).__name__}. For several, pass {{'SRS': 'srs', ...}}."
        )
    return check_choice("against", design, NAMES)


def _require_slope(gains: list[Gain], combined: bool) -> None:
    if combined and not any(stage.has_slope for gain in gains for stage in gain.other.changed):
        raise SurveyError(
            "combined=True gives a ratio or regression estimator one slope, and the other design "
            "has neither. Leave combined out."
        )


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


class OtherSize(NamedTuple):
    """The other design's numbers of first-stage units."""

    random: float
    certain: float
    population: float


@dataclass(frozen=True, eq=False)
class Gain:
    """The gain of each estimate, with its limits."""

    comparison: Comparison
    found: OtherVariances
    alpha: float

    @property
    def other(self) -> OtherDesign:
        return self.comparison.other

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

    @property
    def _has_one_stratum(self) -> bool:
        first = self.inputs.first
        if first.is_collapsed:
            return len(np.unique(first.part.counted_stratum[first.random])) == 1
        return len(first.draw.n) == 1

    @cached_property
    def _looks_alike(self) -> bool:
        """Whether the two designs differ in nothing that the variance formula can see."""
        comparison, first = self.comparison, self.inputs.first
        against, scheme = comparison.against, first.scheme
        changes_first = isinstance(against, str) and not comparison.level
        if not changes_first or first.shows_arrangement or self.inputs.obstacle is not None:
            return self.other.is_the_sample
        if against == "unstratified":
            independent = first.rule.independent and self.other.keeps_probabilities
            return self._has_one_stratum or independent
        if against == "with_replacement":
            return scheme.replaces
        if not scheme.takes_n_distinct_units:
            return False
        if against == "srs" and not (self._has_one_stratum and first.rows_are_units):
            return False
        if against == "srs" and len(self.inputs.context.history) > 1:
            return False
        estimator = against if against in SLOPES else None
        return comparison.own_estimator == estimator and first.has_equal_chances

    @cached_property
    def _agree(self) -> Bools:
        return np.isclose(self.alternative, self.variance, rtol=1e-9, atol=0) & (self.variance > 0)

    @cached_property
    def same(self) -> Bools:
        """Where the gain is 0 because the other design is this one."""
        first, comparison = self.inputs.first, self.comparison
        if comparison.level:  # the first stage's formula is on both sides
            return self._agree
        if not isinstance(comparison.against, str):
            is_exact = first.part.words()[1] and first.formula != "wr"
            return self._agree & (self._looks_alike | (is_exact & (self.inputs.data.df > 0)))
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
        """A/v; NaN where the formula or the floor alone would have set it."""
        ratio = np.where(self.same, 1.0, divide(self.alternative, self.variance, np.nan))
        is_void = self.forced | (self.found.floored & (self.alternative == 0))
        return np.where(is_void, np.nan, ratio)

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
    def size(self) -> OtherSize:
        stage, fraction = self.other.first, self.other.fraction
        draw = self.inputs.first.draw if stage is None else stage.draw
        if stage is not None and stage.is_equal:
            certain = float(stage.population @ (stage.equal_fraction >= 1))
        else:
            certain = float((fraction >= 1).sum())
        known = draw.population if stage is None else stage.population
        population = float(known.sum()) if known is not None and fraction.any() else np.inf
        return OtherSize(max(float(draw.n.sum()) - certain, 0), certain, population)

    @cached_property
    def rows(self) -> float:
        """The number of rows that the other design would be expected to measure."""
        if self.comparison.keeps_post_clusters:
            return float(self.inputs.context.weighted_rows)
        design, frame = self.comparison.against, self.comparison.frame
        lists_rows = frame is not None and len(frame) == self.inputs.record.population_rows
        if (
            frame is not None
            and lists_rows
            and not (isinstance(design, str) or self.other.draws_rows)
        ):
            return rows_on_frame(design, frame) or float(self.other.rows_measured().sum())
        return float(self.other.rows_measured().sum())

    @cached_property
    def needed(self) -> Floats:
        """The size at which the other design would have had this variance; inf if at none."""
        other_design, fixed = self.size, self.found.fixed * self.inputs.scale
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
        inputs, other = self.inputs, self.other
        record, first, context = inputs.record, inputs.first, other.levels.context
        if not (inputs.is_linear and variance_words(context).unbiased) or record.phases:
            return False
        if self.approximation or self.found.floored.any() or not first.scheme.meets_targets:
            return False
        for stage in other.changed:
            has_series = stage.joint is not None and stage.scheme != first.scheme
            if has_series and isinstance(stage.scheme, RandomSystematic):
                return False
            if stage.replaced or stage.thin_strata.any() or not stage.scheme.meets_targets:
                return False
            if stage.has_slope and not self.found.by_ratio_formula.all():
                return False
        if not other.keeps_first_units:
            return not misses_units(context)
        return len(record.stages) == 1 or bool(first.rule.lower_share.all())

    @property
    def approximation(self) -> str:
        """What the other design's formula assumes, if that makes it biased."""
        first = self.inputs.first
        if self.other.keeps_probabilities:
            is_exact = (first.scheme.replaces or first.rule.independent) and not first.is_collapsed
            return "" if is_exact else "the strata's sizes not known"
        return " and ".join(
            dict.fromkeys(s.approximation for s in self.other.changed if s.approximation)
        )

    def table(self, among_several: bool = False) -> pd.DataFrame:
        columns: dict[str, Floats | float] = {
            "variance": self.variance,
            "alternative": self.alternative,
            "gain_percent": self.percent,
        }
        columns["lower"], columns["upper"] = self.limits
        if among_several or not isinstance(self.comparison.against, str):
            columns["rows"] = self.rows
        elif self.comparison.against == "unstratified":
            columns["allocation_percent"] = self.allocation
        return pd.DataFrame(columns, self.inputs.data.index.copy(), copy=True)
