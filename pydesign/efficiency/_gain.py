"""What the design gained over another, estimated from the sample in hand."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide, sums
from pydesign._errors import SurveyError, choose, plural, some, warn
from pydesign.columns._columns import name_of
from pydesign.display._plots import plot_gains
from pydesign.display._tables import Captioned, captioned
from pydesign.efficiency._alternatives import FORMULAS, FirstStage, lower_multiple
from pydesign.estimation._domains import Options, TableDomains
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._words import methods_paragraph
from pydesign.schemes._auxiliary import BUILT_ON_HT

_OTHERS = {
    "unstratified": "the same scheme without first-stage strata",
    "equal_probability": "equal probabilities at the first stage, in the same strata",
    "ratio": "equal probabilities with a separate ratio estimate, in the same strata",
    "with_replacement": "a first stage drawn with replacement, in the same strata",
    "srs": "an unstratified simple random sample of as many rows",
}


def _totals(parts: list[Part], weights: Floats, mix: Floats | None = None) -> Scores:
    def deviations(replicates: ReplicateWeights) -> Floats:
        whole = np.array([weights @ part.values for part in parts])
        found = np.hstack(replicates.totals(parts)) - whole
        return found if mix is None else found @ mix

    width = sum(part.count for part in parts) if mix is None else mix.shape[1]
    return Scores(parts, np.ones(width), deviations, mix)


def _own_diagonals(engine: Engine, columns: list[Floats]) -> float:
    """What turns M·Q − cov(M, Q) − T² + v into the pair sum, where F_ii is not 1 − π_i."""
    total = 0.0
    for depth, level in enumerate(engine.active):
        reach, count = engine.reach[depth], len(level.stratum)
        unit = engine.unit_of_row(depth)
        if unit is None:  # a row has no pairs within it
            continue
        excess = (level.rule.carry - 1) * (1 if reach is None else reach[level.above])
        for term in engine.terms[depth]:
            if len(term.group):
                excess[slice(None) if term.units is None else term.units] += term.diagonal()
        if np.abs(excess).max(initial=0) > 1e-12:
            m, t, q = (sums(unit, engine.weights * column, count) for column in columns)
            total += excess @ (m * q - t * t)
    return total


def _misses_units(record: Record) -> bool:
    return any(tier.undrawable.any() for tier in record.tiers)


def _against_srs(record: Record, engine: Engine, y: Floats, pairs: bool) -> tuple[float, float]:
    """The engine's own variance of the total, and that of a simple random sample."""
    weights, rows = engine.weights, record.weighted_rows
    count = weights.sum()
    big = record.population_rows or count
    if big < rows * (1 - 1e-9) or (record.population_rows is None and big < rows * (1 + 1e-9)):
        raise SurveyError(
            "against='srs' needs the size of the population, and the weights add up to "
            f"{count:,.6g} for {rows:,} rows. Scale them to the population, or declare with fpc= "
            "or frame=."
        )
    mean = weights @ y / count
    d = y - mean
    columns = [np.broadcast_to(1.0, len(y)), d, d * d]
    mix = np.column_stack([np.eye(3), [mean, 1, 0]])
    scores = _totals([Part(column) for column in columns], weights, mix)
    v, squares = (
        (record.replicates or engine).covariance(scores, np.arange(4)),
        weights @ columns[2],
    )
    if pairs:
        spread = count * squares - v[0, 2] + v[1, 1]
        if record.replicates is None and engine.words()[1] and engine.post is None:
            spread += _own_diagonals(engine, columns)
        if _misses_units(record):  # their rows are in no sampled pair, and count as 0
            spread += (big - count) * (squares + count * mean**2)
    else:
        gap = 0.0 if abs(big - count) < 1e-12 * big else big - count
        spread = big * squares + mean**2 * count * gap + v[3, 3]
    return v[3, 3], float(divide(max(big - rows, 0), rows * (big - 1))) * spread


def _first_stage(record: Record, engine: Engine, against: str) -> FirstStage:
    if engine.steps or engine.post is not None or record.replicates is not None:
        raise SurveyError(
            f"against={against!r} compares first stages, which weighting, replicates and "
            "post-clusters obscure. Use the sample from before those, or against='srs'."
        )
    if (
        against == "unstratified"
        and len(record.tiers[0].parent) > 1
        and record.tiers[0].estimator in BUILT_ON_HT
    ):
        raise SurveyError(
            "against='unstratified' has no formula for the estimator "
            f"{record.tiers[0].estimator!r}. Use estimator='ht' in the Stage, or svy.compare on a "
            "frame."
        )
    level, sized = engine.levels[0], record.design._nested[0].size is not None
    first = FirstStage(record.tiers[0], level.rule.weights, engine.terms[0], against, sized)
    level.refuse(
        level.lonely(None),
        f"against={against!r} needs pairs of units, and some strata are lonely",
        "Join them to others, or use against='srs'.",
    )
    return first


def _against_first_stage(first: FirstStage, engine: Engine, y: Floats, pairs: bool) -> float:
    unit, count = engine.unit_of_row(0), len(first.weights)
    t = Part(y).totals(engine.weights, unit, count)[:, 0] / first.weights
    lower = np.zeros(count)
    if len(engine.active) > 1:
        column = np.arange(count) if unit is None else unit
        lower = engine.below_first(_totals([Part(y, None, column, count)], engine.weights))
    with engine.levels[0].naming():
        return float(
            FORMULAS[first.against](first, t, pairs).sum() + np.sum(lower_multiple(first) * lower)
        )


def _verdict(record: Record, engine: Engine, against: str) -> str:
    exact = (record.replicates or engine).words()[1] and record.weights_fit_stages
    if against == "srs":
        if record.population_rows is None:
            return "approximate, with N taken as the sum of the weights"
        exact &= engine.post is None and not _misses_units(record)
    else:
        exact &= len(engine.levels) == 1 or bool(engine.levels[0].rule.carry.all())
    verdict = "unbiased" if exact else "approximate"
    return verdict + (" for the large-sample formula" if against == "ratio" else "")


def efficiency(sample: Sample, y: Any, against: str, form: str) -> Captioned:
    choose("against", against, _OTHERS)
    pairs = choose("form", form, ("pairs", "moments")) == "pairs"
    record, domains = sample.record, Domains.of(sample, Options())
    if not record.weighted_rows:
        raise SurveyError("The sample is empty, so it says nothing of another design.")
    own = plain = domains.engine
    if record.tiers[0].estimator in BUILT_ON_HT and not record.steps:
        plain = record.engine("ht")
    first = None if against == "srs" else _first_stage(record, plain, against)
    if record.tiers[0].scheme.lists_repeats and len(record.tiers) > 1:
        raise SurveyError(
            f"efficiency has no formula for {record.tiers[0].scheme.words} with later stages, in "
            "which a unit can be subsampled twice. Use svy.compare on a frame."
        )
    references, found, notes = sample.columns.variables("y", y), [], row_notes(domains)
    for reference in references:
        inner, (values,) = domains.numbers(reference)
        if missing := int(np.sum(inner.missing)):
            notes.append(
                f"{name_of(reference)} is missing in {plural(missing, 'row')}, which add 0 to "
                "its total."
            )
        if inner.rows is not None:
            values = sums(inner.rows, values, len(record.base))
        if first is None:
            variance, other = _against_srs(record, plain, values, pairs)
        if first is not None or plain is not own:
            variance = domains.source.variances(_totals([Part(values)], own.weights))[0]
        if first is not None:
            same = first.pooled and len(record.tiers[0].parent) == 1
            other = variance if same else _against_first_stage(first, plain, values, pairs)
        found.append((variance, other))
    names = [name_of(reference) for reference in references]
    table = pd.DataFrame(found, index_of([("variable", names)]), ["variance", "alternative"])
    if (negative := (table < 0).any(axis=1)).any():
        hint = "" if pairs else " form='pairs' is steadier."
        notes.append(
            f"An estimated variance is negative for {some(table.index[negative])}, so its gain "
            f"means nothing.{hint}"
        )
        warn(notes[-1])
    table["gain_percent"] = 100 * (divide(table["alternative"], table["variance"], np.nan) - 1)
    table["method"] = f"{form}; {_verdict(record, plain, against)}"
    notes.append("A positive gain favours this design. It is a ratio of two noisy estimates.")
    title = f"The variance of the total under this design, against {_OTHERS[against]}"
    return captioned(table, title, notes, plot_gains, lambda: methods_paragraph(record, own))
