"""What `efficiency`, `components` and `plan` start from: some estimates, and their first stage.

`FirstStage` says how that stage was drawn. `GainInputs` refuses a sample that cannot answer, and
hands out the estimates' influence values in batches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, slices, sums
from pydesign._errors import SurveyError, plural
from pydesign._limits import BLOCK_CELLS, MOST_GAIN_CELLS
from pydesign._progress import progress
from pydesign.design._stage import Stage
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._sample_source import SampleSource
from pydesign.sample._context import EstimationContext
from pydesign.sample._record import Record
from pydesign.sample._stages import SampledStage, Stages, nested_form, stage_weights
from pydesign.sample._words import variance_words
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import VARIANCES, scheme_of
from pydesign.schemes._forms import StageEstimator
from pydesign.schemes._frame import Draw
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.variance._influence import Influence
from pydesign.variance._matrices import one_per_column
from pydesign.variance._stages import StageTerms

# ----- the first stage

# The formulas that credit a draw with its order, its balance or its spread.
ARRANGED_FORMULAS = frozenset(VARIANCES) - frozenset(Scheme.variances)


def is_arranged(scheme: Scheme) -> bool:
    """Whether the scheme makes use of an order, a balance or a spread."""
    return scheme.ordered or scheme.variances[0] in ARRANGED_FORMULAS


@dataclass(frozen=True, eq=False)
class FirstStage:
    """How a sample's first stage was drawn, and the formula that estimates its variance."""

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
    """Whether the values are equal within each stratum, but for the rounding of a file."""
    count = int(stratum.max(initial=0)) + 1
    mean = divide(sums(stratum, values, count), np.bincount(stratum, minlength=count))
    return bool(np.allclose(values, mean[stratum], rtol=1e-3, atol=0))


# ----- the estimates

_FEWEST_COLUMNS = 8

Batch = tuple[Ints, Influence]  # the places of some estimates, and their influence


@dataclass(frozen=True, eq=False)
class GainInputs:
    """Estimates from one sample, whose rows are in memory."""

    data: EstimateData
    source: SampleSource

    @classmethod
    def of(cls, data: EstimateData, call: str) -> GainInputs:
        source = data.sole_sample
        if source is None:
            raise SurveyError(
                f"{call} needs the influence of each row of one sample, which published figures, "
                "model-based estimates, pooled imputations and results of several samples do not "
                "have. Call it on an estimate from each sample or imputation in turn."
            )
        if type(source.context) is not EstimationContext:
            raise SurveyError(
                f"{call} needs the sample's own rows, and a result from Dask keeps only their "
                "sums. Bring the columns that it uses into pandas, and declare the sample there."
            )
        source.context.record.require_one_design(call)
        if not source.context.weighted_rows:
            raise SurveyError("The sample is empty, so it says nothing of any design. Draw again.")
        return cls(data, source)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def context(self) -> EstimationContext:
        return self.source.context

    @property
    def record(self) -> Record:
        return self.context.record

    @cached_property
    def first(self) -> FirstStage:
        return FirstStage.of(self.context)

    @property
    def rows_are_units(self) -> bool:
        """Whether each row that is measured is a first-stage unit."""
        return (
            self.first.rows_are_units
            and len(self.record.stages) == 1
            and not self.record.is_expanded
        )

    @property
    def is_linear(self) -> bool:
        """Whether the estimates are totals, or sums of multiples of them."""
        return self.data.description.linear and all(s.is_total for s in self.source.statistics)

    @property
    def is_unbiased(self) -> bool:
        """Whether the estimates' own variances are estimated without bias."""
        return self.is_linear and variance_words(self.context).unbiased

    # ----- what the sample can answer

    @property
    def obstacle(self) -> str | None:
        """A phrase for whatever keeps the variance from being split by first-stage unit."""
        if self.record.has_supplied_replicates:
            return "supplied replicate weights, which do not show the strata and clusters"
        if self.record.has_post_clusters:
            return "post-clusters, which cut across the first stage's units"
        if self.record.phases:
            return "a further phase, which cuts across the first stage's units"
        return None

    @property
    def stops_at_lonely_strata(self) -> bool:
        """Whether lonely strata enter the variance other than by being joined to others."""
        part = self.first.part
        if not part.lonely.any() or part.option == "collapse":
            return False
        if part.option != "raise":
            return True
        linearisation = self.context.linearisation
        *_, (start, [(_, z)]) = linearisation.going_back(self.source.combination.influence())
        try:
            nested_form(start).check(z)
        except SurveyError:
            return True
        return False  # no estimate reaches them

    def require_first_stage(self, call: str, otherwise: str, can_collapse: bool = True) -> None:
        """Refuse a sample whose variance cannot be split by first-stage unit.

        The message suggests `otherwise`, a call that answers on any sample.
        """
        self.refuse_obstacle(call, otherwise)
        self.refuse_repeats(call)
        self.refuse_lonely(call, otherwise, can_collapse)

    def refuse_obstacle(self, call: str, otherwise: str) -> None:
        if self.obstacle is not None:
            instead = "the sample from before that draw"
            if self.record.has_supplied_replicates:
                instead = "a sample declared with its ids and strata, and without replicates"
            raise SurveyError(
                f"{call} cannot answer for a sample with {self.obstacle}. Use {otherwise}, or "
                f"{instead}."
            )

    def refuse_repeats(self, call: str) -> None:
        first = self.first
        if first.scheme.lists_repeats and len(self.record.stages) > 1:
            raise SurveyError(
                f"{call} has no formula for {first.scheme.words} with later stages, in which a "
                "unit can be subsampled twice. Use svy.compare on a frame."
            )

    def refuse_lonely(self, call: str, otherwise: str, can_collapse: bool) -> None:
        if self.stops_at_lonely_strata:
            first = self.first
            remedy = "Give the design lonely='collapse', which joins them to others"
            remedy += "" if can_collapse else ", and use against='unstratified'"
            problem = f"{call} needs pairs of units, and some strata are lonely"
            first.part.stage.refuse(first.part.lonely, problem, f"{remedy}; or use {otherwise}.")

    # ----- working through the estimates

    @cached_property
    def scale(self) -> Floats:
        """Each replicate variance over the linearised one. It is 1 unless we made replicates."""
        if self.record.replicates is None or self.record.has_supplied_replicates:
            return np.ones(len(self))
        linearised = self.context.linearisation.variances(self.source.combination)
        return divide(self.data.variances, linearised, 1.0)

    @property
    def _fills_rows(self) -> bool:
        """Whether a row may have influence on many of the estimates, and not on just a few."""
        if self.context.is_reweighted:
            return True
        influence = self.source.combination.influence()
        block, *others = influence.columns
        return bool(others) or block.x is not None or influence.unscaled_jacobian.nnz > len(self)

    @property
    def has_later_draws(self) -> bool:
        """Whether later stages, or response, add anything to the variance."""
        now = self.context.linearisation.now
        later = len(now.all_draws) > 1 or any(event.is_random for event in now.history)
        return later and bool(self.first.rule.lower_share.any())

    def batches(self, reads_rows: bool, holds_rows: bool, height: int = 1) -> Iterator[Batch]:
        """A few estimates at a time, so that tables by unit, or by row, stay small.

        `height` is that of the caller's tallest table, if it is not one of those.
        """
        units = rows = max(self.first.count if self.obstacle is None else 1, height)
        if reads_rows and len(self) > 1 and self._fills_rows:
            rows = max(rows, *(len(event.weights) for event in self.context.history))
        if rows * len(self) > MOST_GAIN_CELLS:
            raise SurveyError(
                f"{plural(len(self), 'estimate')} on {rows:,} units is past the limit of "
                f"{MOST_GAIN_CELLS:,} for the two multiplied. Select at most "
                f"{MOST_GAIN_CELLS // rows:,} of the estimates, as in e[labels]."
            )
        at_once = BLOCK_CELLS // (rows if holds_rows else units)
        # NumPy works through a table of a few columns more slowly than through each in turn.
        batches = slices(len(self), at_once if at_once >= _FEWEST_COLUMNS else 1)
        return map(self._batch, progress("Judging the estimates", batches))

    def _batch(self, span: slice) -> Batch:
        places = np.arange(span.start, span.stop)
        source = self.source
        if len(places) < len(self):
            source = source.times(one_per_column(np.ones(len(places)), places, len(self)))
        return places, source.combination.influence()
