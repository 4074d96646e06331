"""What an estimate rests on: a record, with the estimator and variance formula chosen for it.

The variance estimator is built here, outside the record, and once for each record and choice.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, check_choice
from pydesign.columns._columns import Columns
from pydesign.sample._confinement import confined
from pydesign.sample._labels import NO_LABELS, SampleLabels
from pydesign.sample._parts import Parts
from pydesign.sample._phases import KnownCount, PostClusters
from pydesign.sample._record import Record
from pydesign.sample._stages import Stages, stage_weights
from pydesign.schemes._catalogue import ESTIMATORS, VARIANCES, suitable_estimator
from pydesign.variance._clusters import Clusters, CombinedClusters
from pydesign.variance._degrees import DesignDegrees
from pydesign.variance._history import Event, PickledByFields, SampleState
from pydesign.variance._interface import Degrees, VarianceEstimator
from pydesign.variance._linearisation import FlooredLinearisation, Linearisation, LonelyDomains
from pydesign.variance._parts import (
    CombinedDegrees,
    CombinedLinearisation,
    CombinedReplication,
    Part,
    naming_part,
)
from pydesign.variance._replicates import RankDegrees, Replication
from pydesign.variance._steps import Step

History = tuple[Event, ...]


def _reweighted(history: History, weights: Floats) -> History:
    """The same draws, starting from other weights."""
    events: list[Event] = [replace(history[0], weights=weights)]  # type: ignore[type-var]
    for earlier, event in pairwise(history):
        ratio = event.carried(divide(weights, earlier.weights))
        events.append(replace(event, before=weights, weights=event.weights * ratio))  # type: ignore[type-var]
        weights = events[-1].weights
    return tuple(events)


def _with_first_stage(history: History, estimator: str | None, variance: str | None) -> History:
    first = history[0]
    assert isinstance(first, Stages)
    stage = first.stages[0]
    stage = replace(stage, estimator=estimator, variance=variance or stage.variance)
    return (replace(first, stages=(stage, *first.stages[1:])), *history[1:])


def _overridden(record: Record, estimator: str | None, variance: str | None) -> History:
    """The history with another estimator or variance formula at its first stage."""
    record.require_one_design("variance=" if estimator is None else "estimator=")
    if record.replicates is not None:
        raise SurveyError(
            "estimator= and variance= do not apply to a sample with replicate weights. Leave "
            "them out, or use the sample without replicates."
        )
    if variance is not None:
        check_choice("variance", variance, VARIANCES)
    stage = record.first.stages[0]
    if estimator is None:
        return _with_first_stage(record.history, stage.estimator, variance)
    check_choice("estimator", estimator, ESTIMATORS)
    history = tuple(event for event in record.history if not isinstance(event, KnownCount))
    if not record.estimator_can_change:
        raise SurveyError(
            "estimator= cannot be changed after weighting or a phase. Name it in the Stage, and "
            "go on from that sample."
        )
    if estimator == "ratio" and stage.draw.size is None and isinstance(history[-1], PostClusters):
        return (
            *_with_first_stage(history, stage.estimator, variance),
            KnownCount.after(history[-1]),
        )
    history = _with_first_stage(history, estimator, variance)
    if suitable_estimator(stage.scheme, estimator) == stage.estimator_name:
        return history
    if record.given_weights:
        raise SurveyError(
            f"estimator={estimator!r} makes its own weights, and this sample's were given. "
            "Declare it without weights."
        )
    first = history[0]
    assert isinstance(first, Stages)
    return _reweighted(history, stage_weights(first.stages, first.unit))


def _plain_weights(history: History) -> Floats | None:
    """What a ratio-type estimator counts with, unless later weighting has made that moot."""
    first = history[0]
    assert isinstance(first, Stages)
    if not any(stage.rule.plain for stage in first.stages):
        return None
    if not all(event.only_multiplies for event in history[1:]):
        return None
    return _reweighted(history, stage_weights(first.stages, first.unit, plain=True))[-1].weights


def are_shares(weights: Floats) -> bool:
    """Whether several weights add up to 1, as nearly as rounded ones do."""
    return bool(abs(weights.sum() - 1) < 0.01 and weights.max() < 1)


def _rescales(step: Step) -> bool:
    """Whether a step gives the weights a new sum. One for nonresponse keeps it only roughly."""
    tolerance = 1e-6 if step.meets_totals else 0.1
    return not np.isclose(step.weights.sum(), step.before.sum(), rtol=tolerance, atol=0)


def linearisation_of(history: History, lonely: str) -> Linearisation:
    now, plain_weights = SampleState(history, lonely), _plain_weights(history)
    for place, event in enumerate(history):
        if isinstance(event, PostClusters) and event.is_nonnegative:
            return FlooredLinearisation(now, plain_weights, place)
    plain = Linearisation(now, plain_weights)
    return LonelyDomains(now) if LonelyDomains.suits(plain) else plain


@dataclass(frozen=True, eq=False)
class _Built:
    linearisation: Linearisation
    variance_estimator: VarianceEstimator

    @cached_property
    def total_weight(self) -> float:
        return float(self.linearisation.now.event.weights.sum())


def _build_combined(record: Record, parts: Parts) -> _Built:
    own = list(zip(parts.spans, map(EstimationContext, parts.records), strict=True))
    counts = [(span, context.degrees) for span, context in own]
    degrees = CombinedDegrees(record.state, counts, parts.are_independent)
    linearisation = CombinedLinearisation(
        record.state,
        members=[Part(parts.title(k), span, c.linearisation) for k, (span, c) in enumerate(own)],
        shared=parts.shared,
        count_degrees=degrees,
        relation=parts.relation,
    )
    if (replicates := record.replicates) is None:
        return _Built(linearisation, linearisation)
    blocks = parts.replicate_blocks
    return _Built(linearisation, CombinedReplication(replicates, blocks, degrees, parts.relation))


def _build(record: Record, estimator: str | None, variance: str | None) -> _Built:
    as_recorded = estimator is None and variance is None
    if record.parts is not None and as_recorded:
        return _build_combined(record, record.parts)
    history = record.history if as_recorded else _overridden(record, estimator, variance)
    linearisation, replicates = linearisation_of(history, record.design.lonely), record.replicates
    if replicates is None:
        return _Built(linearisation, linearisation)
    if not replicates.is_supplied:
        return _Built(linearisation, Replication(replicates, linearisation.degrees))
    phases = DesignDegrees(linearisation.now) if record.phases else None
    degrees = partial(_supplied_degrees, RankDegrees(replicates), phases)
    return _Built(linearisation, Replication(replicates, degrees))


def _supplied_degrees(
    rank: RankDegrees,
    phases: DesignDegrees | None,
    rows: Ints | None,
    domain: Ints | None,
    count: int,
) -> Degrees:
    """The replicates stand for the stages, and a later phase can only lower their count."""
    df, certain = rank(rows, domain, count)
    return Degrees(
        df if phases is None else np.minimum(df, phases.of_phases(rows, domain, count)), certain
    )


_BUILT: WeakKeyDictionary[Record, dict[tuple[str, str], _Built]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class EstimationContext(PickledByFields):
    record: Record
    estimator: str | None = None
    variance: str | None = None
    labels: SampleLabels = NO_LABELS  # the record's, as they fitted the table at the call
    position: Ints | None = None  # the record's rows that the table held. None: all
    table: Columns | None = field(default=None, repr=False)  # as it was at the call; never pickled

    stands_in = False  # the rows only stand in for those of the data, as on Dask

    def __getstate__(self) -> dict[str, Any]:
        kept = {"record": confined(self.record, self.position), "table": None}
        return super().__getstate__() | kept

    def __deepcopy__(self, memo: Any) -> EstimationContext:
        return self

    @cached_property
    def _built(self) -> _Built:
        known = _BUILT.setdefault(self.record, {})
        key = (repr(self.estimator), repr(self.variance))
        if key not in known:
            known[key] = _build(self.record, self.estimator, self.variance)
        return known[key]

    @property
    def key(self) -> tuple[str, str, str | None]:
        """Estimates with the same key have a covariance that the design gives."""
        if self.record.parts is not None:
            return self.record.sample_token, "", None
        first = self.record.first.stages[0]
        own = self.estimator is None or self.weights is self.record.weights
        estimator = "" if own else str(self.estimator)
        return self.record.sample_token, estimator, self.variance or first.variance

    @property
    def linearisation(self) -> Linearisation:
        return self._built.linearisation

    @property
    def variance_estimator(self) -> VarianceEstimator:
        return self._built.variance_estimator

    @property
    def parts(self) -> list[EstimationContext]:
        """Those of the samples that the record combines, if any."""
        parts = self.record.parts
        return [] if parts is None else list(map(EstimationContext, parts.records))

    @property
    def history(self) -> History:
        return self.linearisation.now.history

    @property
    def weights(self) -> Floats:
        return self.history[-1].weights

    @property
    def uses_known_count(self) -> bool:
        """Whether totals from post-clusters are Ghosh's ratio estimates."""
        return any(isinstance(event, KnownCount) for event in self.history)

    @property
    def is_reweighted(self) -> bool:
        """Whether a weighting step, or Ghosh's ratio estimate, changed the design weights."""
        own = any(isinstance(event, Step) for event in self.history)
        return own or any(part.is_reweighted for part in self.parts)

    @property
    def can_widen(self) -> bool:
        """Whether limits may be widened for leverage and skewness."""
        design = self.record.design
        return design.inference == "adjusted" and design.df is None and self.record.parts is None

    @property
    def shows_spread(self) -> bool:
        """Whether the rows have the data's weighted sums of squares."""
        return True

    @property
    def total_weight(self) -> float:
        return self._built.total_weight

    def require_weights(self) -> None:
        """Refuse a total or a count if nothing says how large the population is."""
        if (parts := self.record.parts) is not None:
            if not any(map(_rescales, self.record.steps)):
                for place, part in enumerate(self.parts):
                    with naming_part(parts.title(place)):
                        part.require_weights()
            return
        first = self.record.first
        if not self.record.given_weights and first.stages[0].is_blind:
            problem = (
                "The design gives no weights, probabilities or population sizes, so a total or "
                "count would be the sample's own. Declare it with weights=, probs= or fpc=, or "
                "calibrate it. For the sample's own, pass a column of ones as weights."
            )
        elif self.record.given_weights and are_shares(first.weights):
            problem = (
                "The weights add up to 1, so a total would be a mean, and a count a share. "
                "Multiply them by the population's size and declare again, or use mean or "
                "proportion."
            )
        else:
            return
        if not any(map(_rescales, self.record.steps)):
            raise SurveyError(problem)

    def require_rows(self, what: str, remedy: str) -> None:
        """Refuse `what`, which needs the data's own rows, if these only stand in for them."""
        if self.stands_in:
            raise SurveyError(f"{what} is not supported on Dask, which keeps no rows. {remedy}")

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        found = self.variance_estimator.degrees(rows, domain, count)
        stated = self.record.design.df
        return found if stated is None else found._replace(df=np.full(count, float(stated)))

    @property
    def clusters(self) -> Clusters:
        now, parts = self.linearisation.now, self.record.parts
        if parts is None:
            return Clusters(now, self.record.replicates)
        own = [(span, part.clusters) for span, part in zip(parts.spans, self.parts, strict=True)]
        return CombinedClusters(now, None, own, parts.shared_unit, parts.pairs_replicates)

    def in_one_cluster(self, rows: Ints | None, domain: Ints | None, count: int) -> Bools:
        """The domains whose error the sample cannot show."""
        return self.clusters.in_one(rows, domain, count)

    @property
    def interchangeable_rows(self) -> Ints | None:
        """By row: its last-stage unit, if the degrees of freedom count nothing finer than those."""
        record = self.record
        later = (event.is_random or not isinstance(event, Step) for event in record.history[1:])
        if record.parts is not None or record.has_supplied_replicates or any(later):
            return None
        return record.first.unit

    @property
    def weighted_rows(self) -> int:
        return self.record.weighted_rows

    @property
    def population_scale(self) -> float | None:
        return self.record.population_scale

    @cached_property
    def frequency(self) -> Floats | None:
        """What each row adds to a count of rows, if not always 1."""
        live = self.record.live
        if live is None or np.count_nonzero(live) == self.record.weighted_rows:
            return None
        return 1.0 * (self.weights != 0)  # the others have weight in some replicates only
