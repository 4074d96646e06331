"""The events that go down a level: stages of sampling, and expanding rows to those under them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, first_members
from pydesign._errors import SurveyError, first_few, format_label
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import UNNAMED, rule_for, scheme_of, suitable_estimator
from pydesign.schemes._forms import StageEstimator
from pydesign.schemes._frame import Draw, Refusal
from pydesign.variance._draw_forms import DrawForm
from pydesign.variance._history import Drawn, Event, Linearised, PickledByFields, SampleState
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns, compose
from pydesign.variance._matrices import side_by_side
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._stages import NestedForm, StageVariance, unit_of_row

# ----- naming strata and units in messages, by their labels


def name_rows(labels: pd.DataFrame, which: Ints) -> str:
    """Rows of a table of labels, as "REG=1, CL=3; REG=2, CL=9"."""
    texts = (
        ", ".join(f"{name}={format_label(value)}" for name, value in zip(labels, row, strict=True))
        for row in labels.iloc[which[:5]].itertuples(index=False, name=None)
    )
    return first_few(texts, len(which), "; ")


def explain(labels: pd.DataFrame, refusal: Refusal) -> SurveyError:
    """A scheme's refusal, with the names of its strata."""
    where = ""
    if refusal.strata is not None and labels.shape[1]:
        where = f" (in {name_rows(labels, np.unique(refusal.strata))})"
    return SurveyError(f"{refusal.problem}{where}. {refusal.remedy}")


# ----- what was drawn at one stage


@dataclass(frozen=True, eq=False)
class SampledStage(PickledByFields):
    """What was drawn at one stage, and how it is estimated from."""

    draw: Draw
    parent: Ints  # by stratum: its unit in the stage above
    labels: pd.DataFrame  # by stratum
    choice: Any  # the scheme's name or options; None if only probabilities or weights are known
    estimator: str | None = None
    variance: str | None = None

    @property
    def scheme(self) -> Scheme:
        return UNNAMED if self.choice is None else scheme_of(self.choice)

    @property
    def estimator_name(self) -> str:
        return suitable_estimator(self.scheme, self.estimator)

    @property
    def is_blind(self) -> bool:
        """Whether nothing is known of the stage's probabilities."""
        draw = self.draw
        return draw.probs is None and draw.population is None and draw.total_size is None

    @property
    def undrawable(self) -> Ints:
        """How many of each stratum's units have no chance of being drawn."""
        if (frame := self.draw.frame) is None:
            return np.zeros(len(self.parent), int)
        return frame.count - self.scheme.drawable(frame)

    @property
    def probabilities(self) -> Floats:
        """By unit: its inclusion probability, or NaN where that is not known."""
        draw, rule = self.draw, self.rule
        if draw.frame is not None and draw.joint is None:
            try:
                return self.scheme.inclusion(draw.frame)[draw.position]
            except Refusal:
                return np.full(len(draw.stratum), np.nan)
        if draw.probs is None and draw.population is None:
            return np.full(len(draw.stratum), np.nan)
        return divide(1.0, (rule.plain or rule).weights) if draw.probs is None else draw.probs

    @property
    def groups(self) -> Ints | None:
        """By unit: its random group, under a scheme that forms them."""
        return None if self.draw.groups is None else self.draw.groups[self.draw.position]

    def _rule_for(self, estimator: str | None, variance: str | None) -> StageEstimator:
        return rule_for(self.scheme, self.draw, estimator, variance)

    def with_formulas(self, estimator: str | None, variance: str | None) -> StageVariance:
        name = partial(explain, self.labels)
        try:
            rule = self._rule_for(estimator, variance)
        except Refusal as refusal:
            raise name(refusal) from None
        return StageVariance(rule, self.draw.stratum, self.parent, name)

    @cached_property
    def for_engine(self) -> StageVariance:
        """The stage as the variance engine sees it, with its own estimator and variance formula."""
        return self.with_formulas(self.estimator, self.variance)

    @property
    def rule(self) -> StageEstimator:
        return self.for_engine.rule


def stage_weights(stages: Sequence[SampledStage], unit: Ints | None, plain: bool = False) -> Floats:
    """Each row's weight as these stages imply it; if `plain`, without any ratio-type estimator."""
    product = None
    for stage in stages:
        rule = stage.rule
        own = (rule.plain or rule).weights if plain else rule.weights
        product = own if product is None else product[stage.for_engine.above] * own
    assert product is not None
    return product if unit is None else product[unit]


class DrawnStage(NamedTuple):
    """One stage or phase of a history: how the user described it, and what was drawn."""

    described: Stage | PostCluster
    stage: SampledStage
    # Gives each row's unit, for the rows in hand after its event. −1: not drawn. None: the row.
    unit_of_row: Callable[[], Ints | None]


# ----- the events


@dataclass(frozen=True, eq=False)
class Parents(PickledByFields):
    """The units that new rows lie under, and the earlier rows that made up those units."""

    of_earlier_row: Ints  # −1 for a row of weight 0
    count: int
    earlier_weights: Floats

    @cached_property
    def _rows(self) -> Ints:
        return np.flatnonzero(self.of_earlier_row >= 0)

    @cached_property
    def first_row(self) -> Ints:
        """One earlier row of each parent. Any row will do for a parent that has none."""
        first = first_members(self.of_earlier_row[self._rows], self.count)
        return np.append(self._rows, 0)[first]

    def hand_up(self, z: Influence, parent_of_row: Ints) -> Influence:
        """Each parent's total of z, shared equally among its earlier rows."""
        parent = self.of_earlier_row[self._rows]
        rows_each = np.bincount(parent, minlength=self.count)
        if rows_each.max(initial=0) <= 1:
            return z.moved(self.first_row[parent_of_row])
        parents, shares = Grouping(parent_of_row, self.count), 1 / rows_each[parent]
        columns = [
            InfluenceColumns(
                shares,
                self._rows,
                parent,
                self.count,
                side_by_side([block.totals(parents)]),
                block.is_plain_count,
            )
            for block in z.columns
        ]
        return replace(z, columns=columns)

    def hand_down(
        self, replicates: ReplicateWeights, parent_of_row: Ints, weights: Floats
    ) -> ReplicateWeights:
        """New rows of these `weights` vary over the replicates as their parents do."""
        row = self.first_row[parent_of_row]
        return replicates.taken(row).scaled(divide(weights, self.earlier_weights[row]))


@dataclass(frozen=True, eq=False)
class Stages(Event):
    """Stages that follow one another directly. Every history begins with some."""

    described: tuple[Stage, ...]
    stages: tuple[SampledStage, ...]
    unit: Ints | None  # by row: its unit at the last stage. None: the row itself
    weights: Floats
    parents: Parents | None = None  # None at the start of the history

    kind = "stages"

    def drawn_stages(self) -> list[DrawnStage]:
        return [
            DrawnStage(self.described[depth], stage, partial(self.unit_of_row, depth))
            for depth, stage in enumerate(self.stages)
        ]

    @property
    def stage_count(self) -> int:
        return len(self.stages)

    def unit_of_row(self, depth: int) -> Ints | None:
        return unit_of_row([stage.for_engine for stage in self.stages], self.unit, depth)

    @cached_property
    def _parent_of_row(self) -> Ints:
        parent = compose(self.stages[0].for_engine.above, self.unit_of_row(0))
        assert parent is not None
        return parent

    @cached_property
    def earlier_row(self) -> Ints | None:
        return None if self.parents is None else self.parents.first_row[self._parent_of_row]

    def linearise(self, z: Influence) -> Linearised:
        earlier = z if self.parents is None else self.parents.hand_up(z, self._parent_of_row)
        return Linearised(earlier, [z])

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        assert self.parents is not None
        return self.parents.hand_down(replicates, self._parent_of_row, self.weights)

    def forms(self, earlier: SampleState) -> list[DrawForm]:
        stages = [earlier.restate(stage.for_engine) for stage in self.stages]
        if self.parents is None:
            return [NestedForm(stages, self.unit, earlier.lonely)]
        row = self.parents.first_row
        reach, stratum = earlier.reach[row], earlier.stratum[row]
        return [NestedForm(stages, self.unit, earlier.lonely, reach, stratum)]

    def draws(self, now: SampleState) -> list[Drawn]:
        parts = nested_form(now).parts
        return [Drawn(part, self.unit_of_row(k), "stage") for k, part in enumerate(parts)]

    def reach(self, now: SampleState) -> Floats:
        return nested_form(now).row_reach()

    def stratum(self, now: SampleState) -> Ints:
        stratum = self.stages[-1].draw.stratum
        return stratum if self.unit is None else stratum[self.unit]


def nested_form(now: SampleState) -> NestedForm:
    """The form of the stages, or of the phase's own draw, that led to this state."""
    form = now.forms[0]
    assert isinstance(form, NestedForm)
    return form


@dataclass(frozen=True, eq=False)
class Expansion(Event):
    """All the rows under the sampled ones, such as the persons of households. Nothing is drawn."""

    words: str  # the columns that they were matched on
    parent: Ints  # by row: the earlier row that it lies under
    before: Floats
    weights: Floats

    kind = "expansion"
    only_multiplies = True

    @property
    def earlier_row(self) -> Ints:
        return self.parent

    def linearise(self, z: Influence) -> Linearised:
        return Linearised(z.moved(self.parent))

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        return replicates.taken(self.parent)
