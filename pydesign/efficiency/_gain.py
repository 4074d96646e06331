"""What the design gained over another, estimated from the sample in hand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign.efficiency._comparison import Comparison, Found, Outline
from pydesign.efficiency._judged import GainInputs
from pydesign.efficiency._simple_random import misses_units
from pydesign.inference._intervals import t_quantile
from pydesign.sample._words import variance_words


@dataclass(frozen=True, eq=False)
class Gain:
    comparison: Comparison
    found: Found
    outline: Outline
    alpha: float

    @property
    def judged(self) -> GainInputs:
        return self.comparison.judged

    @property
    def variance(self) -> Floats:
        return self.judged.figures.variances

    @cached_property
    def alternative(self) -> Floats:
        return np.where(np.isnan(self.variance), np.nan, self.found.alternative * self.judged.scale)

    # ----- gains that do not come from the data

    @cached_property
    def _looks_alike(self) -> bool:
        """Whether the two designs differ in nothing that the variance formula can see."""
        comparison, first = self.comparison, self.judged.first
        against, scheme = comparison.against, first.scheme
        if first.shows_arrangement or self.judged.obstacle is not None:
            return False
        if against == "unstratified":
            independent = first.rule.independent and self.outline.keeps_probabilities
            return comparison.has_one_stratum or independent
        if against == "with_replacement":
            return scheme.replaces
        if not scheme.takes_n_distinct_units:
            return False
        if against == "srs" and not (comparison.has_one_stratum and first.rows_are_units):
            return False
        if against == "srs" and len(self.judged.context.history) > 1:
            return False
        estimator = "ratio" if against == "ratio" else None
        return comparison.own_estimator == estimator and first.has_equal_chances

    @cached_property
    def _agree(self) -> Bools:
        return np.isclose(self.alternative, self.variance, rtol=1e-9, atol=0) & (self.variance > 0)

    @cached_property
    def same(self) -> Bools:
        """Where the gain is 0 because the other design is this one."""
        first = self.judged.first
        return self._agree & (
            self._looks_alike and not (first.hides_arrangement or first.is_collapsed)
        )

    @cached_property
    def forced(self) -> Bools:
        """Where the formula would have given this gain whatever the data."""
        _, unbiased = self.judged.first.part.words()
        if not unbiased or self.judged.first.formula == "wr":
            return (self._agree | self._looks_alike) & ~self.same & (self.variance > 0)
        if not (suspect := self._agree & ~self.same).any():
            return suspect
        return suspect & (self.judged.figures.df <= 0)  # it lies within one unit of each stratum

    # ----- the columns

    @cached_property
    def ratio(self) -> Floats:
        ratio = np.where(self.same, 1.0, divide(self.alternative, self.variance, np.nan))
        return np.where(self.forced, np.nan, ratio)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """For the gain, in percent."""
        spread = t_quantile(self.alpha, self.judged.figures.df) * self.found.error
        spread = np.where(self.same, 0.0, np.minimum(spread, 700))
        return 100 * (self.ratio * np.exp(-spread) - 1), 100 * (self.ratio * np.exp(spread) - 1)

    @property
    def allocation(self) -> Floats:
        share = divide(self.found.allocation * self.judged.scale, self.variance)
        return np.where(np.isnan(self.ratio), np.nan, 100 * share)

    @cached_property
    def needed(self) -> Floats:
        """The size at which the other design would have had this variance; inf if at none."""
        outline, fixed = self.outline, self.found.fixed * self.judged.scale
        room = np.maximum(self.variance + fixed, 0)
        size = outline.certain + divide(outline.random * (self.alternative + fixed), room, np.inf)
        size = np.where(self.ratio > 0, np.ceil(size - 1e-6), np.nan)
        return np.where(size > outline.population, np.inf, np.maximum(size, outline.certain + 1))

    @property
    def method(self) -> str:
        comparison, judged = self.comparison, self.judged
        words = ["pairs" if comparison.over_pairs else "moments"]
        words += ["same probabilities"] * self.outline.keeps_probabilities
        words += ["collapsed strata"] * (judged.obstacle is None and judged.first.is_collapsed)
        if comparison.against == "srs" and np.isinf(self.outline.population):
            return "; ".join([*words, "approximate, with no finite-population correction"])
        if comparison.against == "srs" and judged.record.population_rows is None:
            return "; ".join([*words, "approximate, with N taken as the sum of the weights"])
        verdict = "unbiased" if self._is_unbiased else "approximate"
        if comparison.against == "ratio":
            verdict += " for the large-sample formula"
        return "; ".join([*words, verdict])

    @property
    def _is_unbiased(self) -> bool:
        judged, plain = self.judged, self.comparison.plain
        record, first = judged.record, judged.first
        unbiased = judged.is_linear and variance_words(plain).unbiased
        if not unbiased or self.outline.approximation or not first.scheme.meets_targets:
            return False
        if self.comparison.against == "srs":
            return not (record.phases or misses_units(plain))
        return len(record.stages) == 1 or bool(first.rule.lower_share.all())

    def table(self) -> pd.DataFrame:
        columns: dict[str, Floats | str] = {
            "variance": self.variance,
            "alternative": self.alternative,
            "gain_percent": 100 * (self.ratio - 1),
        }
        columns["lower"], columns["upper"] = self.limits
        if self.comparison.against == "unstratified":
            columns["allocation_percent"] = self.allocation
        columns["method"] = self.method
        return pd.DataFrame(columns, self.judged.figures.index.copy(), copy=True)
