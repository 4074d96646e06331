"""The record: the immutable facts of a whole sample, which all of its rows share."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, choose
from pydesign.design._survey import SurveyDesign
from pydesign.sample._naming import explain
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import (
    ESTIMATORS,
    UNNAMED,
    VARIANCES,
    rule_for,
    scheme_of,
    suitable_estimator,
)
from pydesign.schemes._frame import Draw, Refusal
from pydesign.variance._engine import Engine
from pydesign.variance._lonely_domains import LonelyDomains
from pydesign.variance._post import SecondPhase
from pydesign.variance._replicates import ReplicateWeights
from pydesign.variance._stages import StageVariance
from pydesign.variance._steps import Step

Source = Engine | LonelyDomains | ReplicateWeights


class Facts:
    """A dataclass that is pickled without what it has worked out."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, f.name) for f in fields(self))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class SampledStage(Facts):
    """One stage of a sample."""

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
    def undrawable(self) -> Ints:
        """How many of each stratum's units have no chance of being drawn."""
        frame = self.draw.frame
        return (
            np.zeros(len(self.parent), int)
            if frame is None
            else frame.count - self.scheme.drawable(frame)
        )

    def level_for(self, estimator: str | None, variance: str | None) -> StageVariance:
        name = partial(explain, self.labels)
        try:
            rule = rule_for(self.scheme, self.draw, estimator, variance)
        except Refusal as refusal:
            raise name(refusal) from None
        return StageVariance(rule, self.draw.stratum, self.parent, name)

    @cached_property
    def level(self) -> StageVariance:
        return self.level_for(self.estimator, self.variance)


@dataclass(frozen=True, eq=False)
class PostTier(Facts):
    """The draw of post-clusters."""

    tier: SampledStage
    group: Ints  # by row: its place among the groups drawn, or −1
    initial_rows: int
    total_weight: float | None  # N, if the first phase fixes it or a frame gave it


def _chain(by_unit: list[Floats], levels: list[StageVariance], unit: Ints | None) -> Floats:
    """Multiply the stages' factors together, for each row."""
    product = by_unit[0]
    for factor, level in zip(by_unit[1:], levels[1:], strict=True):
        product = product[level.above] * factor
    return product if unit is None else product[unit]


def stage_weights(tiers: Sequence[SampledStage], unit: Ints | None) -> Floats:
    """Each row's weight, as the stages imply it."""
    levels = [tier.level for tier in tiers]
    return _chain([level.rule.weights for level in levels], levels, unit)


@dataclass(frozen=True, eq=False)
class Record(Facts):
    design: SurveyDesign
    tiers: tuple[SampledStage, ...]
    unit: Ints | None  # by row: its unit in the last tier. None: the row itself
    base: Floats  # by row: the weight before any adjustment
    given_weights: bool = False  # they came from a column, and not from the stages
    population_rows: float | None = None
    post: PostTier | None = None
    steps: tuple[Step, ...] = ()
    replicates: ReplicateWeights | None = None
    frequency: Floats | None = None  # by row: how many rows of the data it sums up, if not 1
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def changed(self, **facts: Any) -> Record:
        return replace(self, token=uuid.uuid4().hex, **facts)

    @property
    def weights(self) -> Floats:
        return self.linearised.weights

    @cached_property
    def positions(self) -> Ints:
        return np.arange(len(self.base), dtype=np.int32 if len(self.base) < 2**31 else int)

    @cached_property
    def weighted_rows(self) -> int:
        if self.frequency is not None:
            return int(self.frequency @ (self.weights != 0))
        return int(np.count_nonzero(self.weights))

    @cached_property
    def live(self) -> Bools | None:
        """The rows that count in the estimate or in a replicate. None: all."""
        if self.weights.all():
            return None
        live = self.weights != 0
        if self.replicates is not None and self.replicates.base is None:
            live[~live] = self.replicates.matrix[~live].any(axis=1)
        return live

    @cached_property
    def counts(self) -> Floats | None:
        """What each live row adds to a count of rows, if not always 1."""
        if self.live is None or self.replicates is None:
            return self.frequency
        return (self.weights != 0) * (1.0 if self.frequency is None else self.frequency)

    @cached_property
    def knows_fractions(self) -> bool:
        """Whether the weights are known to be on the population's scale."""
        return any(np.any(tier.level.rule.fraction) for tier in self.tiers) or (
            not self.given_weights and bool((self.base != 1).any())
        )

    @cached_property
    def weights_fit_stages(self) -> bool:
        """Whether the weights are those that the variance formulas assume."""
        if not self.given_weights:
            return True
        implied = stage_weights(self.tiers, self.unit)
        if (post := self.linearised.post) is not None:
            implied = implied * post.multipliers
        return bool(np.allclose(implied, self.base, rtol=1e-3, atol=0))

    @cached_property
    def linearised(self) -> Engine:
        post = self.design._post
        return self._engine(self.tiers[0].level, post is not None and post.estimator == "ratio")

    @cached_property
    def _overrides(self) -> dict[tuple[str | None, str | None], Engine]:
        return {}

    def engine(self, estimator: str | None = None, variance: str | None = None) -> Engine:
        if estimator is None and variance is None:
            return self.linearised
        if self.replicates is not None:
            raise SurveyError(
                "estimator= and variance= do not apply to a sample with replicate weights. Leave "
                "them out, or use the sample without replicates."
            )
        if estimator is not None and self.steps:
            raise SurveyError(
                "estimator= cannot be changed after weighting. Name it in the Stage, and weight "
                "that sample."
            )
        if variance is not None:
            choose("variance", variance, VARIANCES)
        key = (str(estimator), str(variance))
        if key not in self._overrides:
            self._overrides[key] = self._override(estimator, variance)
        return self._overrides[key]

    @cached_property
    def _sources(self) -> dict[Engine, Source]:
        return {}

    def source(self, engine: Engine) -> Source:
        """What gives the variances."""
        if engine not in self._sources:
            linearised = LonelyDomains(engine) if LonelyDomains.suits(engine) else engine
            self._sources[engine] = self.replicates or linearised
        return self._sources[engine]

    def _override(self, estimator: str | None, variance: str | None) -> Engine:
        first, post = self.tiers[0], self.design._post
        if estimator is not None:
            choose("estimator", estimator, ESTIMATORS)
        post_ratio = post is not None and post.estimator == "ratio" and estimator is None
        if post is not None and estimator == "ratio" and first.draw.size is None:
            estimator, post_ratio = None, True
        own = first.estimator_name
        if estimator is None or suitable_estimator(first.scheme, estimator) == own:
            return self._engine(first.level_for(own, variance or first.variance), post_ratio)
        if self.given_weights:
            raise SurveyError(
                f"estimator={estimator!r} makes its own weights, and this sample's were given. "
                "Declare it without weights."
            )
        return self._engine(
            first.level_for(estimator, variance or first.variance), post_ratio, True
        )

    def _engine(self, first: StageVariance, post_ratio: bool, reweigh: bool = False) -> Engine:
        levels = [first, *(tier.level for tier in self.tiers[1:])]
        rules, weights, steps = [level.rule for level in levels], self.base, self.steps
        post = None if self.post is None else SecondPhase(self.post.tier.level, self.post.group)

        def weigh(by_unit: list[Floats]) -> Floats:
            product = _chain(by_unit, levels, self.unit)
            return product if post is None else product * post.multipliers

        if reweigh:
            weights = weigh([rule.weights for rule in rules])
        if post_ratio:
            steps = (self._to_known_total(weights), *steps)
        plain = None
        if any(rule.plain for rule in rules) and not steps:
            plain = weigh([(rule.plain or rule).weights for rule in rules])
        weights = steps[-1].after if steps else weights
        return Engine(levels, self.unit, weights, self.design.lonely, steps, post, plain)

    def _to_known_total(self, weights: Floats) -> Step:
        """Ghosh's ratio estimate of a total, as a calibration to the number of rows."""
        assert self.post is not None
        if self.post.total_weight is None:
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
        after = weights * (self.post.total_weight / weights.sum())
        return Step("calibrate", "ratio", weights, after, np.zeros(len(weights), dtype=int), 1)


def new_record(
    design: SurveyDesign,
    tiers: list[SampledStage],
    unit: Ints | None,
    weights: Floats | None = None,
    population_rows: float | None = None,
) -> Record:
    base = stage_weights(tiers, unit) if weights is None else weights
    return Record(design, tuple(tiers), unit, base, weights is not None, population_rows)
