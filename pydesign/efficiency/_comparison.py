"""The sample's design beside another: whether it can answer, and the two variances' error.

The limits for the gain are a jackknife without reweighting. With A and v the two variances, and
A_i and v_i the sums of their terms that hold first-stage unit i,

    l_i = log((A − A_i)/(v − v_i))        s² = Σ (l_i − mean l)²

and the limits for A/v are (A/v) exp(∓ t s).

After post-clusters, a name changes the first phase. With A₁ and v₁ the two first phases' variances
of multiplier × influence, the other design has v + A₁ − v₁, or A₁ if that is not positive.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, plural
from pydesign._limits import TABLE_CELLS
from pydesign.columns._columns import Columns
from pydesign.design._survey import SurveyDesign
from pydesign.efficiency._designs import OtherDesign
from pydesign.efficiency._inputs import GainInputs
from pydesign.efficiency._levels import Levels
from pydesign.efficiency._named import NamedDesign, known_strata
from pydesign.efficiency._pair_sums import Sum
from pydesign.efficiency._reading import Reader
from pydesign.efficiency._special import from_allocation
from pydesign.efficiency._unit_totals import UnitTotals
from pydesign.efficiency._written import WrittenDesign, draws_same_units
from pydesign.inference._description import Name, Title
from pydesign.sample._context import EstimationContext
from pydesign.sample._phases import PostClusters
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.schemes._frame import Draw
from pydesign.variance._influence import Influence, compose


class OtherVariances(NamedTuple):
    """The other design's variance of each estimate, on the scale of the linearised variance."""

    alternative: Floats
    error: Floats  # s; NaN if there is none
    allocation: Floats  # the part of A − v that is due to how n was shared among the strata
    # With n′ random draws for n, the other design's variance would be (A + fixed) n/n′ − fixed.
    fixed: Floats
    floored: Bools
    by_ratio_formula: Bools


def _subjects(title: Title) -> Iterator[Hashable]:
    for part in title.subject:
        if isinstance(part, Title):
            yield from _subjects(part)
        elif isinstance(part, Name):
            yield part.column


@dataclass(frozen=True, eq=False)
class Comparison:
    """The sample's design beside the one that `against` names or describes."""

    inputs: GainInputs
    against: str | SurveyDesign
    over_pairs: bool
    frame: Columns | None = None
    level: int = 0  # the stage at which a name makes its change, from 0
    combined: bool = False

    # ----- the two designs

    @property
    def _call(self) -> str:
        return f"against={self.against!r}" if isinstance(self.against, str) else "That design"

    @property
    def own_estimator(self) -> str | None:
        """The first stage's ratio-type estimator, if any."""
        name = self.inputs.first.stage.estimator
        return name if name in BUILT_ON_HT else None

    @property
    def is_simple_random(self) -> bool:
        """Whether the other design is the simple random sample that "srs" names."""
        return self.against == "srs" and not self.level

    @property
    def keeps_post_clusters(self) -> bool:
        """Whether the other design differs in the first phase alone."""
        record = self.inputs.record
        is_name = isinstance(self.against, str) and not self.is_simple_random
        return is_name and record.has_post_clusters and len(record.phases) == 1

    @cached_property
    def _post_clusters(self) -> int:
        """Their place in the history."""
        return [isinstance(event, PostClusters) for event in self.inputs.context.history].index(
            True
        )

    @cached_property
    def _own(self) -> EstimationContext:
        """The part of the sample that the other design stands in for."""
        context = self.inputs.context
        if not self.keeps_post_clusters:
            return context
        history, place = context.history, self._post_clusters
        record = context.record.changed(history=history[:place], replicates=None)
        position = compose(history[place].earlier_row, context.position)
        return replace(context, record=record, estimator=None, variance=None, position=position)

    @cached_property
    def _plain(self) -> EstimationContext:
        """That under Horvitz and Thompson's estimator, as far as it can be had."""
        context = self._own
        if self.own_estimator is None or not context.record.estimator_can_change:
            return context
        record = replace(context.record, replicates=None)
        return replace(context, record=record, estimator="ht")

    @cached_property
    def other(self) -> OtherDesign:
        self._check_call()
        other = self._laid_over(self._own if self.level else self._plain)
        if other.first is None and other.levels.context is not self._own:
            other = self._laid_over(self._own)  # the first stage keeps its estimator
        self._check_first_stage(other)
        return other

    def _laid_over(self, context: EstimationContext) -> OtherDesign:
        against, levels, level = self.against, Levels(context), self.level
        estimator = Levels(self._own).sampled(level).estimator_name
        if isinstance(against, str):
            reader = Reader(levels, self.frame)
            named = NamedDesign(against, reader, level, estimator, self.combined, self.over_pairs)
            return named.laid_over()
        reader = Reader(levels, self.frame, not draws_same_units(against._nested[0], levels, 0))
        data = self.inputs.data
        estimated = set(_subjects(data.description.title))
        if "variable" in data.index.names:
            estimated |= set(data.index.unique("variable"))
        return WrittenDesign(against, reader, estimator, self.combined, estimated).laid_over()

    # ----- what the sample can answer

    def _check_call(self) -> None:
        inputs, against, call = self.inputs, self.against, self._call
        if self.level and not isinstance(against, str):
            raise SurveyError(
                "stage= says where a name makes its change. A design that is written out has its "
                "own stages, so leave stage out."
            )
        if self.level >= (count := len(Levels(self._own))):
            raise SurveyError(
                f"stage={self.level + 1} is beyond the sample's {plural(count, 'stage')}."
            )
        is_new = (
            not isinstance(against, str) or against == "regression" or self.level or self.combined
        )
        if not self.over_pairs and (is_new or self.keeps_post_clusters):
            raise _no_moments()
        if against != "unstratified":
            inputs.refuse_repeats(call)
        if isinstance(against, str) and not self.is_simple_random:
            if not self.keeps_post_clusters:
                inputs.refuse_obstacle(call, "against='srs' or a design of rows")
            self._require_pairs()

    def _require_pairs(self) -> None:
        can_collapse = self.against == "unstratified"
        self.inputs.refuse_lonely(self._call, "against='srs'", can_collapse)
        if self.inputs.first.is_collapsed and not (can_collapse or self.level):
            raise SurveyError(
                f"{self._call} needs pairs of units in each stratum, and lonely='collapse' had to "
                "join some. Use against='unstratified' or 'srs'."
            )

    def _check_first_stage(self, other: OtherDesign) -> None:
        first = other.first
        if first is None or not other.keeps_first_units:
            return
        if not isinstance(self.against, str):
            self._require_pairs()
        if self.own_estimator is not None and self._plain is self._own:
            raise SurveyError(
                f"{self._call} has no formula for the estimator {self.own_estimator!r} followed "
                "by weighting. Use estimator='ht' in the Stage, or against='srs', or svy.compare "
                "on a frame."
            )
        if not self.over_pairs and (
            first.replaced or (first.has_slope and self.against != "ratio")
        ):
            raise _no_moments()

    @property
    def has_too_many_cells(self) -> bool:
        """Whether the limits would need too large a table of first-stage units × other strata."""
        return self.other.height(by_unit=True) > max(TABLE_CELLS, self.other.levels.rows)

    @cached_property
    def has_limits(self) -> bool:
        inputs = self.inputs
        if not self.over_pairs or inputs.obstacle is not None or self.has_too_many_cells:
            return False
        return not (inputs.stops_at_lonely_strata or inputs.first.has_unseen_variance)

    # ----- the variances

    def run(self) -> OtherVariances:
        inputs, other = self.inputs, self.other
        numbers, flags = np.zeros((4, len(inputs))), np.zeros((2, len(inputs)), dtype=bool)
        found = OtherVariances(*numbers, *flags)
        if other.is_the_sample:
            return found._replace(alternative=inputs.data.variances / inputs.scale)
        by_row = not other.keeps_first_units or inputs.has_later_draws or self.keeps_post_clusters
        height = max(other.height(self.has_limits), inputs.first.count * other.keeps_first_units)
        compare = self._after_post_clusters if self.keeps_post_clusters else self._compared
        for places, influence in inputs.batches(by_row, by_row, height):
            with inputs.first.part.stage.naming():
                some = compare(influence)
            for whole, part in zip(found, some, strict=True):
                whole[places] = part
        return found

    def _compared(self, influence: Influence) -> OtherVariances:
        other = self.other
        variance, fixed, floored, totals, by_formula = other.variance(influence, self.has_limits)
        error, allocation = np.full(influence.size, np.nan), np.zeros(influence.size)
        splits_gain = self.against == "unstratified" and other.first is not None
        if self.has_limits or splits_gain:
            if totals is None or other.levels.context is not self._own:
                totals = UnitTotals.of(self._own.linearisation, influence)
            if splits_gain:
                allocation = from_allocation(other.levels.first, self._own_draw, totals)
            if self.has_limits:
                counted = self.inputs.first.random[:, None] | (totals.lower != 0)
                if other.changes_later:
                    counted = counted | (variance.by_unit != 0)
                error = np.where(floored, np.nan, jackknife(variance, totals.variance, counted))
        if self.level:
            allocation = np.full(influence.size, np.nan)
        flags = np.broadcast_arrays(floored, by_formula, error)[:2]
        return OtherVariances(variance.total, error, allocation, fixed, *flags)

    @cached_property
    def _own_draw(self) -> Draw:
        return known_strata(Reader(self.other.levels, self.frame), 0).draw

    def _after_post_clusters(self, influence: Influence) -> OtherVariances:
        context, own = self.inputs.context, self._own
        z = influence.weighted(context.weights, context.linearisation.plain_weights)
        for event in reversed(context.history[self._post_clusters + 1 :]):
            z = event.linearise(z).earlier
        phase, rows = context.history[self._post_clusters], np.arange(len(own.weights))
        z = z.moved(rows if phase.earlier_row is None else phase.earlier_row)
        plain = own.linearisation.plain_weights
        in_hand = z.weighted(
            divide(1.0, own.weights), divide(1.0, own.weights if plain is None else plain)
        ).moved(rows)
        found = self._compared(in_hand)
        changed = _variances(context, influence) + found.alternative - _variances(own, in_hand)
        return found._replace(alternative=np.where(changed > 0, changed, found.alternative))


def _variances(context: EstimationContext, influence: Influence) -> Floats:
    return context.linearisation._variances(influence)


def _no_moments() -> SurveyError:
    return SurveyError("form='moments' has no formula for that design. Leave form out.")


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
