"""What is known of how a sample's first stage was drawn."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign.design._stage import Stage
from pydesign.sample._context import EstimationContext
from pydesign.sample._stages import SampledStage, Stages, nested_form, stage_weights
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import VARIANCES, scheme_of
from pydesign.schemes._forms import StageEstimator
from pydesign.schemes._frame import Draw
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.variance._stages import StageTerms

# The formulas that credit a draw with its order, its balance or its spread.
ARRANGED_FORMULAS = frozenset(VARIANCES) - frozenset(Scheme.variances)


@dataclass(frozen=True, eq=False)
class FirstStage:
    event: Stages  # with any stages that followed directly
    part: StageTerms
    given_weights: bool

    @classmethod
    def of(cls, context: EstimationContext) -> FirstStage:
        start = context.linearisation.now.so_far[0]
        assert isinstance(start.event, Stages)
        return cls(start.event, nested_form(start).parts[0], context.record.given_weights)

    @property
    def stage(self) -> SampledStage:
        return self.event.stages[0]

    @property
    def described(self) -> Stage:
        return self.event.described[0]

    @property
    def draw(self) -> Draw:
        return self.stage.draw

    @property
    def scheme(self) -> Scheme:
        return self.stage.scheme

    @property
    def rule(self) -> StageEstimator:
        return self.part.stage.rule

    @property
    def count(self) -> int:
        return len(self.draw.stratum)

    @property
    def rows_are_units(self) -> bool:
        return self.count == len(self.event.weights)

    @cached_property
    def unit_of_row(self) -> Ints:
        unit = self.event.unit_of_row(0)
        return np.arange(self.count) if unit is None else unit

    @property
    def draws(self) -> Floats:
        """How often each unit was drawn at random."""
        return self.part.stage.unit_draws

    @property
    def random(self) -> Bools:
        return self.draws > 0

    @property
    def is_collapsed(self) -> bool:
        return self.part.option == "collapse" and bool(self.part.lonely.any())

    # ----- its probabilities

    @property
    def is_sized(self) -> bool:
        return self.described.size is not None

    @property
    def is_blind(self) -> bool:
        """Whether the weights are all that is known of the probabilities."""
        draw = self.draw
        if draw.population is not None or draw.total_size is not None:
            return False
        return draw.probs is None or (self.given_weights and bool((draw.probs == 1).all()))

    @cached_property
    def is_equal(self) -> bool:
        """Whether the scheme gives the units of a stratum the same chance."""
        draw = self.draw
        if self.scheme.equal or self.is_sized or draw.probs is not None:
            return self.scheme.equal
        return draw.frame is None or bool(np.ptp(draw.frame.size) == 0)

    @cached_property
    def weights_fit(self) -> bool:
        """Whether the stages explain the weights, up to a factor in each stratum."""
        if not self.given_weights:
            return True
        implied = stage_weights(self.event.stages, self.event.unit)
        weighted = self.event.weights != 0
        stratum = self.draw.stratum[self.unit_of_row[weighted]]
        return _constant_within(stratum, (self.event.weights / implied)[weighted])

    @cached_property
    def has_equal_chances(self) -> bool:
        """Whether the units of a stratum are known to have had the same chance."""
        weights = (self.rule.plain or self.rule).weights
        per_hit = weights if self.draw.hits is None else weights / self.draw.hits
        return self.is_equal and _constant_within(self.draw.stratum, per_hit) and self.weights_fit

    # ----- its variance formula

    @property
    def formula(self) -> str:
        return self.part.stage.form.name

    @cached_property
    def arrangement(self) -> str | None:
        """What the draw made use of besides strata and sizes: an order, a balance or a spread."""
        named = self.described.scheme
        scheme = self.scheme if named is None else scheme_of(named)
        if scheme.ordered or self.formula == SUCCESSIVE:
            return "order"
        return "balance" if scheme.variances[0] in ARRANGED_FORMULAS else None

    @property
    def shows_arrangement(self) -> bool:
        return self.formula in ARRANGED_FORMULAS

    @property
    def hides_arrangement(self) -> bool:
        arranged = self.arrangement is not None and bool(self.random.any())
        return arranged and not self.shows_arrangement

    @property
    def has_unseen_variance(self) -> bool:
        """Whether the true variance turns on an arrangement that the sample cannot show."""
        return self.hides_arrangement or (self.arrangement == "order" and bool(self.random.any()))

    @property
    def assumes_replacement(self) -> bool:
        """Whether the formula takes the draws as with replacement, though they were not."""
        return self.formula == "wr" and not (self.scheme.replaces or self.part.stage.form.unbiased)


def _constant_within(stratum: Ints, values: Floats) -> bool:
    count = int(stratum.max(initial=0)) + 1
    mean = divide(sums(stratum, values, count), np.bincount(stratum, minlength=count))
    return bool(np.allclose(values, mean[stratum], rtol=1e-3, atol=0))
