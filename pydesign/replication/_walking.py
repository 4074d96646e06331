"""From each draw's changes to replicate weights, by going forward through the history.

A replicate changes each draw's weights at that draw's time, and redoes every later event.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign.replication._resampling import Changes
from pydesign.replication._spread import Spread
from pydesign.sample._phases import Phase
from pydesign.sample._stages import Stages
from pydesign.variance._history import Event
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor, refuse_too_many
from pydesign.variance._steps import Step
from pydesign.weighting._redoing import never_negative, redone
from pydesign.weighting._response import Response


@dataclass(frozen=True, eq=False)
class _Change:
    """One draw's changes, as shares of its units' weights. Applying them uses up the matrix."""

    spread: Spread
    matrix: Floats
    compound: bool

    def applied(self, replicates: ReplicateWeights, weights: Floats) -> ReplicateWeights:
        """`weights` are the sample's own at that time."""
        matrix, group = self.matrix, self.spread.finest.group
        matrix /= replicates.shrunk_by  # as the earlier changes were, and the scale made up for it
        if self.compound:
            matrix += 1
            return replicates.times(WeightFactor(matrix, group))
        refuse_too_many(len(weights), replicates.count)
        matrix = matrix if group is None else matrix[group]
        for span in replicates.spans(len(weights)):
            matrix[:, span] += divide(replicates.weights(span=span), weights[:, None])
        return replace(replicates, factors=(WeightFactor(matrix),), base=weights)


def _after(event: Event, replicates: ReplicateWeights, change: _Change | None) -> ReplicateWeights:
    if change is None:
        return (
            redone(replicates, event)
            if isinstance(event, Step)
            else event.apply_to_replicates(replicates)
        )
    if isinstance(event, Response):
        responding = change.applied(replicates, event.before)
        return redone(replicates, event, partial(event.apply_to_replicates, responding=responding))
    if isinstance(event, Phase):
        # Changed first, so that the two draws' changes together keep each stratum's weight.
        drawn = change.applied(replicates.taken(event.kept), event.carried(event.before))
        return event.recalibrated(replicates, event.redrawn(replicates, drawn))
    return change.applied(event.apply_to_replicates(replicates), event.weights)


def walk(
    history: tuple[Event, ...], blank: ReplicateWeights, spreads: list[Spread], changes: Changes
) -> ReplicateWeights:
    """`blank` has all but the weights. Nothing varies before the first spread."""
    by_event = {
        spread.event: _Change(spread, matrix, changes.compound)
        for spread, matrix in zip(spreads, changes.by_spread, strict=True)
    }
    first, start = spreads[0], history.index(spreads[0].event)
    if isinstance(first.event, Stages) or not first.terms:  # or the whole variance up to a phase
        matrix = by_event[first.event].matrix
        matrix += 1
        factor = WeightFactor(matrix, first.finest.group)
    else:  # response or a phase, which is redone from the weights before it
        start -= 1
        factor = WeightFactor(
            np.ones((1, blank.count)), np.zeros(len(history[start].weights), dtype=int)
        )
    weights = history[start].weights
    replicates = never_negative(replace(blank, factors=(factor,), base=weights), weights)
    for event in history[start + 1 :]:
        replicates = never_negative(_after(event, replicates, by_event.get(event)), event.weights)
    return replicates
