"""The record: the immutable facts of a whole sample, which all of its rows share.

At its heart is the *history*: the stages, phases and weighting steps in the order that they
happened. The record's rows are those in hand after the last event. It holds facts only;
`_context.py` builds the variance estimator from it.
"""

from __future__ import annotations

import uuid
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._limits import CACHED_ROWS
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import members, name_of
from pydesign.sample._labels import NO_LABELS, SampleLabels
from pydesign.sample._parts import Parts, needs_one_design
from pydesign.sample._phases import KnownCount, Phase, PostClusters
from pydesign.sample._stages import DrawnStage, SampledStage, Stages, stage_weights
from pydesign.variance._history import Event, PickledByFields, SampleState
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._steps import Step
from pydesign.variance._units import RandomUnits, first_random_units


def new_token() -> str:
    return uuid.uuid4().hex


@dataclass(frozen=True, eq=False)
class Record(PickledByFields):
    design: SurveyDesign
    history: tuple[Event, ...]
    given_weights: bool = False  # the first weights came from a column, and not from the stages
    population_rows: float | None = None
    replicates: ReplicateWeights | None = None
    labels: SampleLabels = NO_LABELS
    # A pooled sample's table holds this many completed copies of the record's rows.
    imputations: int = 1
    # Each column that `svy.impute` completed, with the columns that it was predicted from.
    imputed: tuple[tuple[Hashable, tuple[Hashable, ...]], ...] = ()
    # Weight columns with the same token belong together. Estimates combine if their records have
    # the same `sample_token`, which labelling does not change.
    token: str = field(default_factory=new_token)
    sample_token: str = field(default_factory=new_token)

    def changed(self, **facts: Any) -> Record:
        return replace(self, token=new_token(), sample_token=new_token(), **facts)

    @property
    def weights(self) -> Floats:
        return self.history[-1].weights

    @cached_property
    def state(self) -> SampleState:
        return SampleState(self.history, self.design.lonely)

    @property
    def parts(self) -> Parts | None:
        """The samples that this one combines. Its own `design` then has only their options."""
        return self.history[0] if isinstance(self.history[0], Parts) else None

    def require_one_design(self, call: str) -> None:
        if self.parts is not None:
            raise needs_one_design(call)

    @property
    def uncombined(self) -> list[Record]:
        """The records of one design each that this is made of: itself, unless it has parts."""
        parts = self.parts
        return [self] if parts is None else [r for part in parts.records for r in part.uncombined]

    @property
    def random_units(self) -> RandomUnits:
        """Each row's first unit that was drawn at random, with its stratum."""
        if self.parts is not None:
            return self.parts.random_units()
        return first_random_units(self.state.all_draws, len(self.weights))

    @property
    def units_by_draw(self) -> list[tuple[Ints | None, Stage | PostCluster]]:
        """For each stage and phase: each row's unit (None: itself), and the draw's description.

        The parts of a combined sample keep their units apart, and the first describes them.
        """
        if self.parts is not None:
            return self.parts.units_by_draw()
        units = (drawn.unit for drawn in self.state.all_draws)
        return list(zip(units, self.described_draws, strict=False))

    def holds_fixed(self, names: Collection[Hashable]) -> bool:
        """Whether the design or a weighting step fixes the totals of these columns, crossed."""
        if any(step.fixes(names) for step in self.steps):
            return True
        if (parts := self.parts) is not None:
            others = [name for name in names if name != parts.name]
            return all(part.holds_fixed(others) for part in parts.records)
        keys = (key for stage in self.design._nested for key in (stage.strata, stage.size))
        return set(names) <= {name_of(column) for key in keys for column in members(key)}

    @property
    def first(self) -> Stages:
        self.require_one_design("This")
        first = self.history[0]
        assert isinstance(first, Stages)
        return first

    @property
    def stages(self) -> list[SampledStage]:
        return [s for event in self.history if isinstance(event, Stages) for s in event.stages]

    @property
    def drawn_stages(self) -> list[DrawnStage]:
        """Every stage and phase, in the order that they were drawn."""
        return [drawn for event in self.history for drawn in event.drawn_stages()]

    @property
    def described_draws(self) -> list[Stage | PostCluster]:
        return [drawn.described for drawn in self.drawn_stages]

    @property
    def phases(self) -> list[Phase]:
        """The later phases, including post-clusters."""
        return [event for event in self.history if isinstance(event, Phase)]

    @property
    def post_clusters(self) -> PostClusters | None:
        return next((phase for phase in self.phases if isinstance(phase, PostClusters)), None)

    @property
    def has_post_clusters(self) -> bool:
        return self.post_clusters is not None

    @property
    def is_expanded(self) -> bool:
        return any(event.kind == "expansion" for event in self.history)

    @property
    def has_supplied_replicates(self) -> bool:
        return self.replicates is not None and self.replicates.is_supplied

    @property
    def steps(self) -> list[Step]:
        """The weighting steps that the user took."""
        return [event for event in self.history if isinstance(event, Step) and event.is_weighting]

    @property
    def weighting_kinds(self) -> list[str]:
        """Each kind of step once, such as ["nonresponse", "raking"]."""
        parts = () if self.parts is None else self.parts.records
        earlier = [kind for part in parts for kind in part.weighting_kinds]
        return list(dict.fromkeys([*earlier, *(step.kind for step in self.steps)]))

    @property
    def estimator_can_change(self) -> bool:
        """Whether nothing since the first stages depended on the weights that they gave."""
        return all(e.only_multiplies or isinstance(e, KnownCount) for e in self.history[1:])

    @cached_property
    def positions(self) -> Ints:
        return self.new_positions()

    def new_positions(self) -> Ints:
        """0, 1, 2, ... for the rows, as an array that the caller may change."""
        rows = len(self.weights)
        return np.arange(rows, dtype=np.int32 if rows < 2**31 else int)

    @cached_property
    def weighted_rows(self) -> int:
        return int(np.count_nonzero(self.weights))

    @cached_property
    def live(self) -> Bools | None:
        """The rows that count in the estimate or in a replicate. None: all."""
        if self.weights.all():
            return None
        live = self.weights != 0
        if self.replicates is not None and self.replicates.is_supplied:
            weightless = np.flatnonzero(~live)
            for top in range(0, len(weightless), CACHED_ROWS):
                rows = weightless[top : top + CACHED_ROWS]
                live[rows] = self.replicates.weights(rows).any(axis=1)
        return live

    @cached_property
    def design_weights(self) -> Floats:
        """The weights that the draws alone would give the rows."""
        weights = earlier = self.history[0].weights
        for event in self.history[1:]:
            weights = event.carried(weights)
            if isinstance(event, Phase):
                weights = weights * event.multipliers
            elif not isinstance(event, Step):
                weights = weights * divide(event.weights, event.carried(earlier))
            earlier = event.weights
        return weights

    @property
    def _first_weight_is_known(self) -> Bools:
        """Outside the post-clusters drawn, a file of version 1 did not keep given weights."""
        return (self.first.weights != 0) | (not self.has_post_clusters)

    @cached_property
    def weights_fit_stages(self) -> bool:
        """Whether the weights are those that the variance formulas assume."""
        if self.parts is not None:
            return all(part.weights_fit_stages for part in self.parts.records)
        if not self.given_weights:
            return True
        given, known = self.first.weights, self._first_weight_is_known
        implied = stage_weights(self.first.stages, self.first.unit)
        return bool(np.allclose(implied[known], given[known], rtol=1e-3, atol=0))

    @cached_property
    def population_scale(self) -> float | None:
        """The factor that puts the weights on the population's scale; None if unknown."""
        return self.scale_for(1.0)

    def scale_for(self, frequency: Floats | float) -> float | None:
        """`population_scale`, if each row stands for `frequency` rows of the data."""
        if (first_scale := self._first_scale(frequency)) is None:
            return None
        # The final weights may be on another scale, as after calibrating to shares or thousands.
        final, designed = self.weights.sum(), first_scale * self.design_weights
        if 0 < 2 * final < designed @ (self.weights != 0):
            return float(designed.sum() / final)
        if self.population_rows is not None and final > 2 * self.population_rows:
            return float(self.population_rows / final)
        return 1.0

    def _first_scale(self, frequency: Floats | float) -> float | None:
        if self.parts is not None:
            scales = np.array([part.population_scale for part in self.parts.records], dtype=float)
            return float(scales[0]) if np.allclose(scales, scales[0]) else None
        first = self.first
        if not self.given_weights:
            counted = any(stage.rule.fraction.any() for stage in self.stages)
            return 1.0 if counted or (first.weights != 1).any() else None
        if not any(stage.rule.fraction.any() for stage in first.stages):
            return None
        # Given weights are often scaled to a mean of 1, and the stages then know better.
        by_stages = frequency * stage_weights(first.stages, first.unit)
        implied, given = by_stages @ self._first_weight_is_known, first.weights.sum()
        return float(implied / given) if implied > 2 * given else 1.0


def new_record(
    design: SurveyDesign,
    stages: Sequence[SampledStage],
    unit: Ints | None,
    weights: Floats | None = None,
    population_rows: float | None = None,
) -> Record:
    """The record of a sample's first stages. Without `weights`, they follow from the stages."""
    given = weights is not None
    weights = stage_weights(stages, unit) if weights is None else weights
    first = Stages(tuple(design._nested[: len(stages)]), tuple(stages), unit, weights)
    return Record(design, (first,), given, population_rows)
