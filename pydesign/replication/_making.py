"""`replicate`: making replicate weights from a sample's history, and writing them out as columns.

A method turns each draw's terms of the variance into changes to its units' weights. A replicate
then goes forward through the history: it changes each draw's weights at that draw's time, and
repeats every later event.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, check_choice, check_flag, check_integer, generator, warn
from pydesign._limits import BLOCK_CELLS
from pydesign.design._replicates import check_fay, replicate_words
from pydesign.replication import _contrasts, _resampling
from pydesign.replication._draw_terms import (
    DrawTerms,
    PlacedTerm,
    between_units,
    carried,
    placed_terms,
    terms_by_draw,
)
from pydesign.replication._resampling import Changes
from pydesign.sample._context import EstimationContext, linearisation_of
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import nested_form
from pydesign.schemes._catalogue import FIXED_WEIGHTS
from pydesign.variance._draw_forms import TermsForm
from pydesign.variance._history import Event, SampleState
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._replicate_weights import (
    ReplicateRecipe,
    ReplicateWeights,
    WeightFactor,
    refuse_too_many,
)
from pydesign.variance._stages import StageVariance
from pydesign.variance._steps import Step
from pydesign.weighting._nonresponse import Response
from pydesign.weighting._replicates import never_negative, repeat_step

# ----- going forward through the history


@dataclass(frozen=True, eq=False)
class _Change:
    """One draw's changes, as shares of its units' weights. Applying them uses up the matrix."""

    draw: DrawTerms
    matrix: Floats
    compound: bool

    def applied(self, replicates: ReplicateWeights, weights: Floats) -> ReplicateWeights:
        """The replicates with these changes. `weights` are the sample's own at that time."""
        matrix, group = self.matrix, self.draw.finest.group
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
    """The replicates after one event, with its changes if it is a draw that has variance."""
    if change is None:
        return (
            repeat_step(replicates, event)
            if isinstance(event, Step)
            else event.apply_to_replicates(replicates)
        )
    if isinstance(event, Response):
        responding = change.applied(replicates, event.before)
        return repeat_step(
            replicates, event, partial(event.apply_to_replicates, responding=responding)
        )
    if isinstance(event, Phase):
        # Changed first, so that the two draws' changes together keep each stratum's weight.
        drawn = change.applied(replicates.taken(event.kept), event.carried(event.before))
        return event.recalibrated(replicates, event.redrawn(replicates, drawn))
    return change.applied(event.apply_to_replicates(replicates), event.weights)


def through_history(
    history: tuple[Event, ...], blank: ReplicateWeights, draws: list[DrawTerms], changes: Changes
) -> ReplicateWeights:
    """The replicates at the end of the history. Nothing varies before the first of `draws`.

    `blank` has their coefficients and description, and no weights yet.
    """
    by_event = {
        draw.event: _Change(draw, matrix, changes.compound)
        for draw, matrix in zip(draws, changes.by_draw, strict=True)
    }
    first, start = draws[0], history.index(draws[0].event)
    if first.event.stage_count or not first.terms:  # or the whole variance up to a phase
        matrix = by_event[first.event].matrix
        matrix += 1
        factor = WeightFactor(matrix, first.finest.group)
    else:  # response or a phase, which is repeated from the weights before it
        start -= 1
        factor = WeightFactor(
            np.ones((1, blank.count)), np.zeros(len(history[start].weights), dtype=int)
        )
    weights = history[start].weights
    replicates = never_negative(replace(blank, factors=(factor,), base=weights), weights)
    for event in history[start + 1 :]:
        replicates = never_negative(_after(event, replicates, by_event.get(event)), event.weights)
    return replicates


# ----- each draw's share of the variance, and the changes that a method makes of it

_METHODS = ("jackknife", "bootstrap", "brr", "sdr", "generalized")
_BOOTSTRAPS, _DIFFERENCES = 500, 80
_GENERALIZED = "Use replicate('generalized'), or the sample's own variance formula."


def needing_generalized(record: Record) -> str | None:
    """The part of the design that only generalized replicates can mimic, if there is one."""
    stages = [drawn.stage for drawn in record.drawn_stages]
    if record.has_post_clusters or any(stage.rule.independent for stage in stages):
        return "post-clusters or Poisson sampling"
    for stage in stages:
        if (name := stage.estimator_name) not in FIXED_WEIGHTS:
            return f"the estimator {name!r}, whose weights depend on the other units drawn"
    if any(phase.centring is None for phase in record.phases):
        return "a phase whose units span first-stage units"
    return None


def _refuse_unsuited(record: Record, method: str) -> None:
    for _, stage, _ in record.drawn_stages:
        if stage.rule.residuals is not None:
            raise SurveyError(
                f"Replicates cannot be made for the estimator {stage.estimator_name!r}, which has "
                "two sets of weights. Use its own variance formula, or calibrate instead."
            )
    if method != "generalized" and (what := needing_generalized(record)):
        raise SurveyError(f"Replicates by {method!r} cannot be made for {what}. {_GENERALIZED}")


def _random_draws(record: Record, method: str) -> list[DrawTerms]:
    """The draws that have variance, by the formulas that this method mimics."""
    own = EstimationContext(record).linearisation.now
    # Half-samples cannot mimic later stages, so with those they go without the correction.
    later = [drawn.terms.reach for drawn in own.all_draws[1:]]
    uncorrected = method == "brr" and any(reach is None or reach.any() for reach in later)

    def restate(stage: StageVariance) -> StageVariance:
        if method == "sdr" and stage is record.first.stages[0].for_engine:
            return _contrasts.in_order_of_selection(stage)
        exact = method == "sdr" and not any(
            stage is phase.stage.for_engine for phase in record.phases
        )
        return stage if exact else between_units(stage, uncorrected)

    return [draw for draw in terms_by_draw(replace(own, restate=restate)) if draw.terms]


def _resampled(
    record: Record, recipe: ReplicateRecipe, rng: Generator
) -> tuple[list[DrawTerms], Changes]:
    """The draws and their changes, by any method but the generalized one."""
    method, n, fay, _ = recipe
    found = _random_draws(record, method)
    _require_randomness(bool(found))
    if method == "sdr":
        return found, _contrasts.successive_differences(found, n or _DIFFERENCES, rng)
    if method == "brr":
        return found, _resampling.half_samples(found, n, fay or 0, rng)
    if method == "bootstrap":
        carry = partial(carried, record.history)
        return found, _resampling.bootstrap(found, n or _BOOTSTRAPS, rng, carry)
    if n is None:
        return found, _resampling.jackknife(found)
    return found, _resampling.grouped_jackknife(found, n, rng)


def _require_randomness(random: bool) -> None:
    if not random:
        raise SurveyError(
            "No unit of this sample was drawn at random, so there is nothing to replicate. For the "
            "variance of response alone, call nonresponse and then replicate."
        )


def _whole_variance(state: SampleState) -> tuple[DrawTerms, _contrasts.ContrastSet]:
    """The variance up to a phase as one matrix on its rows, since its parts are indefinite."""
    weights = state.event.weights
    rows = np.flatnonzero(weights)
    _contrasts.refuse_large_block(
        len(rows),
        "Use the sample's own variance formula, which needs no replicates; or "
        "replicate('bootstrap'), if each draw has a fixed size and lies within first-stage units.",
    )
    each_row = InfluenceColumns(1 / weights[rows], rows, np.arange(len(rows)), len(rows))
    influence = Influence([each_row], np.ones(len(rows)))
    for drawn in state.all_draws:
        drawn.terms.refuse_lonely()
    matrix = linearisation_of(state.history, state.lonely).covariance(influence)
    contrasts = _contrasts.of_matrices(
        [(rows[None], matrix[None])], len(weights), np.arange(len(weights))
    )
    return DrawTerms(state.event, Grouping(None, len(weights)), []), contrasts


def _generalized(record: Record, n: int | None, rng: Generator) -> tuple[list[DrawTerms], Changes]:
    """The draws and their changes, by Fay's generalized method."""
    states = EstimationContext(record).linearisation.now.so_far
    phases = [k for k, m in enumerate(states) if len(m.forms) > 1]  # these have an overlap
    found, sets = [], []
    if phases:
        draw, contrasts = _whole_variance(states[phases[-1]])
        found, sets, states = [draw], [[contrasts]], states[phases[-1] + 1 :]
    for state in (m for m in states if m.forms):
        if isinstance(form := state.forms[0], TermsForm):
            each = np.arange(form.cells.count)
            terms = [PlacedTerm(term, None, each, len(each)) for term in form.terms]
        else:
            terms = placed_terms(nested_form(state))
        if terms:
            found.append(DrawTerms(state.event, form.cells, terms))
            sets.append(_contrasts.contrast_sets(found[-1]))
    _require_randomness(any(each.count for own in sets for each in own))
    return found, _contrasts.generalized(found, sets, n, rng)


def with_replicates(
    record: Record, recipe: ReplicateRecipe, rng: Generator | None = None
) -> Record:
    """The record with replicates made from its whole history."""
    method, n, fay, seed = recipe
    record, rng = replace(record, replicates=None), rng or np.random.default_rng(seed)
    _refuse_unsuited(record, method)
    if method == "generalized":
        found, changes = _generalized(record, n, rng)
    else:
        found, changes = _resampled(record, recipe, rng)
    count, words = len(changes.coefficients), replicate_words(method, fay)
    if method == "bootstrap":
        words = "the Rao–Wu bootstrap"
    elif method == "jackknife" and n is not None:
        words = "the grouped jackknife"
    full_rank = method == "brr" or (method == "jackknife" and n is None)
    most_df = float(count if full_rank else count - 1)
    blank = ReplicateWeights((), changes.coefficients, words, recipe=recipe, most_df=most_df)
    return record.changed(replicates=through_history(record.history, blank, found, changes))


def with_response(sample: Sample, respond: Callable[[Sample], pd.DataFrame]) -> pd.DataFrame:
    """The result of `respond`, an adjustment for nonresponse, with the sample's replicates.

    Response is a draw too, so our own replicates are made again if they need its term.
    """
    replicates = sample.record.replicates
    if replicates is None or (recipe := replicates.recipe) is None:
        return respond(sample)
    adjusted = respond(replace(sample, record=replace(sample.record, replicates=None)))
    record = Sample.of(adjusted).record
    steps = record.history[len(sample.record.history) :]
    if recipe.method == "generalized" or any(
        draw.event in steps for draw in _random_draws(record, recipe.method)
    ):
        return sample.with_record(with_replicates(record, recipe))
    for step in steps:
        assert isinstance(step, Step)
        replicates = repeat_step(replicates, step)
    return sample.with_record(record.changed(replicates=replicates))


def replicate(sample: Sample, method: str, n: Any, fay: Any, rng: Any) -> pd.DataFrame:
    check_choice("method", method, _METHODS)
    sample.record.require_one_design("replicate")
    sample.require_whole("replicate")
    if sample.record.replicates is not None:
        raise SurveyError("This sample already has replicate weights. Go back to the one without.")
    check_fay(method, fay)
    source = generator(rng)
    # A further stage makes the replicates again. Its seed comes from a copy, so that the user's
    # generator is left as it would be otherwise.
    seed = int(rng if isinstance(rng, int | np.integer) else copy.deepcopy(source).integers(2**63))
    recipe = ReplicateRecipe(method, None if n is None else check_integer("n", n, 2), fay, seed)
    return sample.with_record(with_replicates(sample.record, recipe, source))


# ----- writing replicates out


def as_columns(sample: Sample, prefix: str, nonnegative: bool) -> pd.DataFrame:
    replicates, rows = sample.record.replicates, len(sample.data)
    if replicates is None:
        raise SurveyError("This sample has no replicate weights. Make them with svy.replicate.")
    if replicates.center == "block mean":
        raise SurveyError(
            "These replicates come in blocks, one for each part, that are centred on their own "
            "means, and one set of columns cannot say so. Write each part's replicates, before "
            "combining."
        )
    # A file loses attrs, so replicates that were drawn in go back to their method's usual scale.
    has_usual_scale = replicates.recipe is not None and replicates.recipe.method != "generalized"
    drawn_in = replicates.shrunk_by if has_usual_scale else 1.0
    stretch = 1.0 if check_flag("nonnegative", nonnegative) else drawn_in
    refuse_too_many(rows, replicates.count)
    try:
        matrix = _stretched(sample, replicates, stretch)
    except MemoryError:
        raise SurveyError(
            f"There is no memory for {replicates.count:,} columns of {rows:,} rows, which take "
            f"{rows * replicates.count * 8e-9:,.1f} GB beside the sample. Take some rows at a "
            "time, as in sample.iloc[:100_000].svy.replicate_weights()."
        ) from None
    labels = [f"{prefix}{number}" for number in range(1, replicates.count + 1)]
    table = pd.DataFrame(matrix.T, sample.data.index, labels, copy=False)
    scale = replicates.coefficients / stretch**2
    table.attrs = {"scale": scale.tolist(), "center": replicates.center}
    if drawn_in > stretch:
        due = f"{scale[0]:.12g}" if np.ptp(scale) == 0 else "given for each replicate"
        warn(
            "These replicates were drawn toward the sample's weights, so that none is negative. "
            f"Their scale is not the method's usual one, but {due}, in attrs['scale']. Pass it on "
            f"with them, or standard errors will be too small by a factor of {drawn_in:.3g}."
        )
    return table


def _stretched(sample: Sample, replicates: ReplicateWeights, stretch: float) -> Floats:
    """The weights as replicates × rows, each `stretch` times as far from the sample's."""
    weights = sample.of_rows(sample.record.weights)
    matrix = np.empty((replicates.count, len(weights)))
    for span in replicates.spans(len(weights), BLOCK_CELLS):
        block = replicates.weights(sample.position, span).T
        if stretch != 1:
            block = weights + stretch * (block - weights)
            block[np.abs(block) < 1e-10 * np.abs(weights)] = 0  # a dropped unit, but for rounding
        matrix[span] = block
    return matrix
