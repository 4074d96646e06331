"""Making replicate weights from a design, and redoing weighting steps in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import (
    Floats,
    Ints,
    divide,
    first_members,
    group_order,
    renumber,
    starts,
    sums,
)
from pydesign._errors import SurveyError, choose, generator, warn, whole
from pydesign.design._replicates import check_fay, default_scale, replicate_words
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.schemes._catalogue import FIXED_WEIGHTS
from pydesign.schemes._forms import CentredSquares, Form, StageEstimator, between_draws
from pydesign.variance._engine import Engine
from pydesign.variance._replicates import ReplicateWeights
from pydesign.variance._steps import Step
from pydesign.weighting._solvers import adjusted

_MOST_WEIGHTS = 250_000_000
_BOOTSTRAPS = 500


def _refuse_too_many(rows: int, replicates: int) -> None:
    if rows * replicates > _MOST_WEIGHTS:
        raise SurveyError(
            f"{replicates:,} replicates for {rows:,} rows or units would take "
            f"{rows * replicates * 8e-9:,.1f} GB, and the limit is {_MOST_WEIGHTS * 8e-9:g}. Use "
            "replicate('bootstrap') with a smaller n, or no replicates."
        )


def redo(replicates: ReplicateWeights, steps: Sequence[Step]) -> ReplicateWeights:
    if not steps:
        return replicates
    rows = len(steps[0].before)
    _refuse_too_many(rows, replicates.count)
    matrix = np.empty((rows, replicates.count))
    for r in range(replicates.count):
        weights = replicates.column(r)
        for step in steps:
            try:
                weights = adjusted(step, weights)
            except SurveyError as error:
                raise SurveyError(
                    f"Replicate {r + 1} cannot repeat the {step.words}. {error}"
                ) from None
        matrix[:, r] = weights
    df = replicates.degrees(None, None, 1)[0]
    return replace(replicates, matrix=matrix, base=None, unit=None, df=float(df))


def warn_of_response(record: Record, steps: Sequence[Step]) -> None:
    """Replicates shrink by the finite-population correction, which response does not have."""
    engine = record.linearised
    made_here = record.design.replicates is None and np.any(engine.reach[-1])
    for step in steps if made_here else ():
        added = step.after * (step.after - step.before)
        if step.kind == "nonresponse" and added @ engine.row_reach() > 0.05 * added.sum():
            warn(
                "At these sampling fractions, replicates leave out much of the variance that "
                "nonresponse adds, so the standard errors are too small. Use the sample without "
                "replicates, which has all of it."
            )


def _between_units(engine: Engine, with_replacement: bool) -> Engine:
    """The design with each stage's form as a spread of its units, which replicates can mimic."""

    def form(stratum: Ints, rule: StageEstimator) -> Form:
        return Form([between_draws(stratum, rule.fraction, rule.hits)], "")

    levels = []
    for level in engine.levels:
        rule = level.rule
        if with_replacement:
            certain = (rule.fraction >= 1).astype(float)
            rule = replace(rule, fraction=certain, lower_share=certain)
        levels.append(replace(level, rule=replace(rule, form=partial(form, level.stratum, rule))))
    return replace(engine, levels=levels)


def _spreads(engine: Engine) -> Iterator[tuple[int, CentredSquares, Ints]]:
    """Each term and its level, with the unit in it of each unit of the last level that counts."""
    units = [np.arange(len(engine.active[-1].stratum))]
    for level in engine.active[:0:-1]:
        units.insert(0, level.above[units[0]])
    for depth, terms in enumerate(engine.terms):
        for term in terms:
            assert isinstance(term, CentredSquares)
            if term.a.any():
                yield depth, term, units[depth]


def _jackknife(engine: Engine) -> tuple[Floats, Floats]:
    """Each replicate drops one draw, and scales up the others of its stratum."""
    spreads, count = list(_spreads(engine)), len(engine.active[-1].stratum)
    _refuse_too_many(count, sum(int(np.count_nonzero(term.a)) for _, term, _ in spreads))
    factors, coefficients = [], []
    for _, term, unit in spreads:
        dropped = np.flatnonzero(term.a)
        kept, hits = 1 - term.b[dropped], term.multiple[dropped]
        change = (term.group[unit, None] == term.group[dropped]) * term.b[unit, None]
        change -= (unit[:, None] == dropped) / hits
        factors.append(np.where(np.abs(change + kept) < 1e-14, 0.0, 1 + change / kept))
        coefficients.append(term.a[dropped] * (hits * kept) ** 2)
    return np.hstack(factors), np.concatenate(coefficients)


def _bootstrap(engine: Engine, count: int, rng: Generator) -> Floats:
    """Rao and Wu's (1988) rescaled draws of n − 1 from n, at every stage that counts."""
    units = len(engine.active[-1].stratum)
    _refuse_too_many(units, count)
    factors, square = np.ones((units, count)), np.ones(units)
    for _, term, unit in _spreads(engine):
        hits = np.maximum(term.multiple, 1)
        # The factors so far multiply this stage's variance by their mean square.
        so_far = divide(sums(unit, square, len(hits)), np.bincount(unit, minlength=len(hits)), 1.0)
        shrink = np.sqrt(term.a * hits * (1 - term.b) / so_far)
        order = group_order(term.group, term.count)
        draws = np.repeat(order, (hits * (term.b > 0))[order].astype(int))
        n = np.bincount(term.group[draws], minlength=term.count)
        group = np.repeat(np.arange(term.count), np.maximum(n - 1, 0))
        start = starts(n)[group]
        for r in range(count):
            drawn = np.bincount(draws[start + rng.integers(n[group])], minlength=len(hits))
            change = shrink * (divide(drawn, 1 - term.b) - hits) * (term.b > 0)
            # Unequal shrinkage would move the stratum's total weight, so that is taken back.
            balance = term.b * sums(term.group, change, term.count)[term.group]
            factors[:, r] *= (1 + change / hits - balance)[unit]
        square *= (1 + shrink**2 * divide(1 / hits - term.b, 1 - term.b))[unit]
    return np.where(np.abs(factors) < 1e-12, 0.0, factors)


def _half_samples(engine: Engine, count: int | None, fay: float) -> Floats:
    signs, columns, used = [], [], 0
    for depth, term, unit in _spreads(engine):
        live, level = term.a != 0, engine.levels[depth]
        unpaired = live & ((term.b != 0.5) | (term.multiple != 1))
        level.refuse(
            sums(level.stratum, unpaired, len(level.parent)) > 0,
            "Balanced repeated replication needs exactly two random units in each stratum",
            "Use 'jackknife' or 'bootstrap'.",
        )
        pair, present = renumber(term.group[live], term.count)
        sign, column = np.zeros(len(live)), np.zeros(len(live), dtype=int)
        first = np.isin(np.arange(len(pair)), first_members(pair, len(present)))
        sign[live] = np.where(first, 1, -1) * np.sqrt(np.bincount(pair, term.a[live]) / 4)[pair]
        column[live] = 1 + used + pair
        signs.append(sign[unit])
        columns.append(column[unit])
        used += len(present)
    least = max(4, 2 ** used.bit_length())
    if count is not None and (count < least or count & (count - 1)):
        raise SurveyError(
            f"For 'brr' here, n must be a power of two, {least} or more. Or leave it out."
        )
    _refuse_too_many(len(signs[0]), count or least)
    # Sylvester's Hadamard matrix: the sign is the parity of the bits that row and column share.
    parity = np.array([k.bit_count() % 2 for k in range(count or least)])
    factors = np.ones((len(signs[0]), len(parity)))
    for sign, column in zip(signs, columns, strict=True):
        factors += (
            (1 - fay) * sign[:, None] * (1 - 2 * parity[column[:, None] & np.arange(len(parity))])
        )
    return factors


def _check(sample: Sample, method: str, n: Any, fay: Any) -> None:
    record = sample.record
    sample.require_whole("replicate")
    rules = [level.rule for level in record.linearised.levels]
    if record.replicates is not None:
        raise SurveyError("This sample already has replicate weights. Go back to the one without.")
    if record.post is not None or any(rule.independent for rule in rules):
        raise SurveyError(
            "Replicates cannot be made for post-clusters or Poisson sampling. Use the sample's "
            "own variance formula."
        )
    for tier in record.tiers:
        if tier.estimator_name not in FIXED_WEIGHTS:
            raise SurveyError(
                f"Replicates cannot be made for the estimator {tier.estimator_name!r}, whose "
                "weights depend on the other units drawn. Use its own variance formula."
            )
    if method == "jackknife" and n is not None:
        raise SurveyError("The jackknife has one replicate for each unit. Leave n out.")
    check_fay(method, fay)


def replicate(sample: Sample, method: str, n: Any, fay: Any, rng: Any) -> pd.DataFrame:
    _check(sample, choose("method", method, ("jackknife", "bootstrap", "brr")), n, fay)
    record, n, rng = sample.record, None if n is None else whole("n", n, 2), generator(rng)
    # Half-samples cannot mimic later stages, so with those they go without the correction.
    uncorrected = method == "brr" and len(record.linearised.active) > 1
    engine = _between_units(record.linearised, uncorrected)
    if not any(_spreads(engine)):
        raise SurveyError(
            "No unit of this sample was drawn at random, so there is nothing to replicate."
        )
    if method == "jackknife":
        factors, coefficients = _jackknife(engine)
    else:
        factors = (
            _half_samples(engine, n, fay or 0)
            if method == "brr"
            else _bootstrap(engine, n or _BOOTSTRAPS, rng)
        )
        coefficients = np.full(factors.shape[1], default_scale(method, factors.shape[1], fay))
    words = "the Rao–Wu bootstrap" if method == "bootstrap" else replicate_words(method, fay)
    warn_of_response(record, record.steps)
    df = min(engine.degrees(None, None, 1)[0], factors.shape[1] - (method == "bootstrap"))
    unit = engine.unit_of_row(len(engine.active) - 1)
    made = ReplicateWeights(factors, coefficients, words, df=float(df), base=record.base, unit=unit)
    return sample.with_record(record.changed(replicates=redo(made, record.steps)))


def as_columns(sample: Sample, prefix: str) -> pd.DataFrame:
    replicates = sample.record.replicates
    if replicates is None:
        raise SurveyError("This sample has no replicate weights. Make them with svy.replicate.")
    _refuse_too_many(len(sample.data), replicates.count)
    columns = {
        f"{prefix}{r + 1}": sample.of_rows(replicates.column(r)) for r in range(replicates.count)
    }
    table = pd.DataFrame(columns, sample.data.index)
    table.attrs = {"scale": replicates.coefficients.tolist(), "center": replicates.center}
    return table
