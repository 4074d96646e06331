"""A further phase: drawing again from the rows in hand, or reading which of them were drawn.

The rows that have weight are the phase's frame, so its strata and units may cut across the
earlier ones. `sample/_phases.py` says how a phase enters the variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError, generator, plural, warn
from pydesign.columns._columns import Columns
from pydesign.columns._model_matrix import read_regressors
from pydesign.design._stage import Stage
from pydesign.formula._references import members
from pydesign.sample._phases import Centring, Phase, calibrated_linearly
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import SampledStage
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.schemes._base import if_random
from pydesign.selection._growing import (
    attach_taken,
    carry_replicates,
    latest_draws,
    refuse_weightless_replicates,
    warn_if_lonely,
)
from pydesign.selection.stages._codes import StageCodes
from pydesign.selection.stages._declared import framed_stage, stated_stage, uses_frame
from pydesign.selection.stages._frames import StageFrame, draw_stages, require_drawable
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.weighting._rows import WeightedRows

_NO_PARENT = np.zeros(1, dtype=int)


class _PhaseDraw(NamedTuple):
    stage: SampledStage
    rows: Ints  # of those in hand, in their order
    unit: Ints  # for each of them: its place among the units drawn


def _require_usable(stage: Any) -> None:
    if not isinstance(stage, Stage):
        raise SurveyError(
            f"phase takes one Stage, not {stage!r:.60}. A PostCluster goes to svy.subsample."
        )
    if stage.estimator in BUILT_ON_HT:
        raise SurveyError(
            f"estimator={stage.estimator!r} does not apply to a phase. To use what the earlier "
            "phase measured, pass calibrate=."
        )
    stage._scheme(counted=True).check_drawing_rows("a phase")


def _draw(in_hand: StageCodes, rng: Generator) -> _PhaseDraw:
    frame = StageFrame.read(in_hand, whole_if_small=True)
    frame.check()
    (stage,), rows, unit = draw_stages([frame], _NO_PARENT, rng)
    frame.scheme.caution(frame.frame)
    order = np.argsort(rows, kind="stable")
    return _PhaseDraw(stage, rows[order], unit[order])


def _has_frame(in_hand: StageCodes) -> bool:
    """Whether the rows in hand give the probabilities. Poisson's need only those of the drawn."""
    stage = in_hand.stage
    if stage.size is None and not stage._scheme(counted=True).fixed_size and not stage._has_n:
        return stage.probs is None
    return uses_frame(stage, True, in_hand.columns)


def _read(in_hand: StageCodes, selected: Bools) -> _PhaseDraw:
    """The draw of a phase that was made elsewhere, from the rows that were `selected`."""
    stage, rows = in_hand.stage, np.flatnonzero(selected)
    remedy = "A unit is drawn whole. If single rows were drawn, leave out the Stage's ids."
    in_hand.refuse_units(in_hand.varies(1 * selected), "selected varies within a unit", remedy)
    if stage._scheme(counted=True).fixed_size or not len(rows):
        in_hand.refuse(
            np.bincount(in_hand.row_stratum[rows], minlength=in_hand.strata) == 0,
            "No row was selected, so estimates would miss all that the rows in hand stand for",
            "Check selected=, or join each such stratum to another.",
        )
    columns = Columns(in_hand.columns.data.take(rows), in_hand.columns.title)
    codes = StageCodes.read(columns, stage, None)
    if _has_frame(in_hand):
        units = in_hand.unit[rows[codes.first_rows(np.arange(len(codes.stratum)))]]
        drawn = framed_stage(codes, in_hand, units, _NO_PARENT, whole_if_small=True)
        return _PhaseDraw(drawn, rows, codes.unit)
    drawn, by_row = stated_stage(codes, weighted=False)
    if by_row is not None:  # the probabilities vary within a unit, which this refuses
        codes.by_unit(stage.probs, by_row)
    return _PhaseDraw(drawn, rows, codes.unit)


def _expected_draws(in_hand: StageCodes, drawn: SampledStage) -> Floats | None:
    """How often each unit in hand is drawn at random, on average; None if that is not known."""
    if drawn.draw.frame is not None:
        expected = drawn.scheme.expected_random_draws(drawn.draw.frame)
    elif in_hand.stage.probs is None:
        return None
    else:
        by_row = in_hand.columns.numbers(members(in_hand.stage.probs)[0])
        expected = if_random(in_hand.of_units(by_row))
    # Centring moves weight from the units drawn to those in hand, and must not change its sum.
    found = sums(in_hand.stratum, expected, in_hand.strata)
    if not np.allclose(found, drawn.for_engine.draws, rtol=1e-3, atol=0):
        return None
    return expected * divide(drawn.for_engine.draws, found)[in_hand.stratum]


def _centring(rows: WeightedRows, in_hand: StageCodes, drawn: SampledStage) -> Centring | None:
    """What centres the phase's replicates on the rows in hand, or None if nothing can.

    It needs a draw of fixed size with fixed weights, whose units lie within first-stage units.
    """
    if not drawn.scheme.fixed_size or drawn.estimator_name not in ("ht", "hansen_hurwitz"):
        return None
    record = rows.sample.record
    first_unit = latest_draws(record)[0].unit
    if in_hand.varies(rows.of_record(record.positions if first_unit is None else first_unit)).any():
        return None
    if (expected := _expected_draws(in_hand, drawn)) is None:
        return None
    weights = rows.of_record(rows.before)
    per_weight = divide(expected, sums(in_hand.unit, weights, len(expected)))
    by_row = weights * per_weight[in_hand.unit]
    return Centring(rows.to_record(in_hand.row_stratum), rows.to_record(by_row))


def _calibrated(phase: Phase, x: Floats, formula: str) -> Phase:
    """The phase, calibrated linearly to the earlier phase's estimated totals of x."""
    targets = x.T @ phase.before
    start = phase.uncalibrated[:, None]
    weights = calibrated_linearly(phase.carried(x), start, targets[:, None])[:, 0]
    if len(weights) <= x.shape[1] and len(weights) < phase.rows_in_hand:
        raise SurveyError(
            "With as many terms as rows drawn, the totals in calibrate= leave no residuals, so "
            "standard errors would miss this phase's variance. Use fewer terms, or leave it out."
        )
    if negative := int(((weights < 0) & (phase.uncalibrated > 0)).sum()):
        warn(
            f"Calibrating to the earlier phase made {plural(negative, 'weight')} negative. Use "
            "fewer terms in calibrate=."
        )
    words = formula.strip().removeprefix("~").strip()
    return replace(phase, weights=weights, x=x, calibration_words=words)


def _with_phase(record: Record, phase: Phase) -> Record:
    def hand_on(supplied: ReplicateWeights) -> ReplicateWeights:
        if phase.centring is None:
            raise SurveyError(
                "Supplied replicates can follow only a phase of fixed size, whose probabilities "
                "are known for all the rows in hand and whose units lie within first-stage units. "
                "Declare the sample by its ids and strata, without replicates."
            )
        return phase.apply_to_replicates(supplied)

    return carry_replicates(record.changed(history=(*record.history, phase)), phase.before, hand_on)


def phase(sample: Sample, stage: Any, selected: Any, calibrate: Any, rng: Any) -> pd.DataFrame:
    _require_usable(stage)
    if selected is None:
        if not stage._has_n and stage.probs is None:
            raise SurveyError(
                "To draw a phase, give the Stage n or fraction. If it was drawn already, say which "
                "rows with selected=."
            )
        require_drawable(stage)
    sample.record.require_one_design("phase")
    rows = WeightedRows(sample, "phase")
    record = sample.record
    rng = generator(rng)
    refuse_weightless_replicates(record, "phase")
    table = sample.data if rows.keep is None else sample.data.take(rows.keep)
    in_hand = StageCodes.read(Columns(table, "sample"), stage, None, grouped=True)
    x = None
    if calibrate is not None:
        x = rows.to_record(read_regressors(sample.columns, "calibrate", calibrate, rows.keep)[0])
    if selected is None:
        drawn = _draw(in_hand, rng)
    else:
        drawn = _read(in_hand, rows.flags("selected", selected, "a row that was drawn"))

    kept = rows.of_record(record.positions)[drawn.rows].astype(int)
    weights = record.weights[kept] * drawn.stage.rule.weights[drawn.unit]
    centring = _centring(rows, in_hand, drawn.stage)
    event = Phase(
        stage, drawn.stage, record.weights, kept, drawn.unit, weights, len(rows), centring
    )
    if not len(kept):
        warn("The phase drew no rows, so there are none to measure.")
    elif x is not None:
        event = _calibrated(event, x, calibrate)
    record = _with_phase(record, event)
    if selected is None and len(kept):
        warn_if_lonely(latest_draws(record)[-1], drawn.stage, "The phase")
    return attach_taken(table.take(drawn.rows), record)
