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
from pydesign.estimation._levels import index_of
from pydesign.estimation._totals import Total
from pydesign.results._combination import Combination
from pydesign.results._domains import Domains
from pydesign.sample._basis import Basis
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import nested_form
from pydesign.sample._words import methods_paragraph, variance_words
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.variance._draw_forms import term_entries
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._nested import NestedForm
from pydesign.variance._tables import sparse

_OTHERS = {
    "unstratified": "the same scheme without first-stage strata",
    "equal_probability": "equal probabilities at the first stage, in the same strata",
    "ratio": "equal probabilities with a separate ratio estimate, in the same strata",
    "with_replacement": "a first stage drawn with replacement, in the same strata",
    "srs": "an unstratified simple random sample of as many rows",
}


def _own_diagonals(basis: Basis, columns: list[Floats]) -> float:
    """What turns M·Q − cov(M, Q) − T² + v into the pair sum, where F_ii is not 1 − π_i."""
    total = 0.0
    for part, unit, _ in basis.linearisation.now.all_draws:
        if unit is None:  # a row has no pairs within it
            continue
        stage, count = part.stage, len(part.stage.stratum)
        excess = (stage.rule.carry - 1) * (1 if part.reach is None else part.reach[stage.above])
        excess = excess + term_entries(part.terms, count)
        if np.abs(excess).max(initial=0) > 1e-12:
            m, t, q = (sums(unit, basis.weights * column, count) for column in columns)
            total += excess @ (m * q - t * t)
    return total


def _misses_units(record: Record) -> bool:
    return any(tier.undrawable.any() for tier in record.stages)


def _against_srs(basis: Basis, y: Floats, pairs: bool) -> tuple[float, float]:
    """The engine's own variance of the total, and that of a simple random sample."""
    record, weights, rows = basis.record, basis.weights, basis.weighted_rows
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
    totals = Combination([Total(Domains(basis), column) for column in columns], sparse(mix))
    v, squares = basis.variance_estimator.covariance(totals), weights @ columns[2]
    if pairs:
        spread = count * squares - v[0, 2] + v[1, 1]
        if basis.variance_estimator.words().unbiased and not record.phases:
            spread += _own_diagonals(basis, columns)
        if _misses_units(record):  # their rows are in no sampled pair, and count as 0
            spread += (big - count) * (squares + count * mean**2)
    else:
        gap = 0.0 if abs(big - count) < 1e-12 * big else big - count
        spread = big * squares + mean**2 * count * gap + v[3, 3]
    return v[3, 3], float(divide(max(big - rows, 0), rows * (big - 1))) * spread


def _first_stage(basis: Basis, against: str) -> FirstStage:
    record = basis.record
    if len(record.history) > 1 or record.replicates is not None:
        raise SurveyError(
            f"against={against!r} compares first stages, which weighting, replicates and "
            "post-clusters obscure. Use the sample from before those, or against='srs'."
        )
    if (
        against == "unstratified"
        and len(record.stages[0].parent) > 1
        and record.stages[0].estimator in BUILT_ON_HT
    ):
        raise SurveyError(
            "against='unstratified' has no formula for the estimator "
            f"{record.stages[0].estimator!r}. Use estimator='ht' in the Stage, or svy.compare on a "
            "frame."
        )
    part, sized = nested_form(basis.linearisation.now).parts[0], record.first.described[0].size
    level = part.stage
    first = FirstStage(record.stages[0], level.rule.weights, part.terms, against, sized is not None)
    level.refuse(
        part.lonely,
        f"against={against!r} needs pairs of units, and some strata are lonely",
        "Join them to others, or use against='srs'.",
    )
    return first


def _against_first_stage(first: FirstStage, basis: Basis, y: Floats, pairs: bool) -> float:
    form = nested_form(basis.linearisation.now)
    units, (top, *later) = form.units(0), form.active
    t = units.weighted_sums(basis.weights, y) / first.weights
    lower = np.zeros(units.count)
    if later:
        stages = [part.stage for part in form.parts[1:]]
        below = NestedForm(stages, form.unit, form.lonely, top.stage.rule.carry, top.stage.stratum)
        by_unit = InfluenceColumns(y, None, units.codes, units.count)
        lower = below.variances(Influence([by_unit], np.ones(units.count)).weighted(basis.weights))
    with top.stage.naming():
        return float(
            FORMULAS[first.against](first, t, pairs).sum() + np.sum(lower_multiple(first) * lower)
        )


def _verdict(basis: Basis, against: str) -> str:
    record, exact = basis.record, variance_words(basis).unbiased
    if against == "srs":
        if record.population_rows is None:
            return "approximate, with N taken as the sum of the weights"
        exact &= not record.phases and not _misses_units(record)
    else:
        exact &= len(record.stages) == 1 or bool(record.stages[0].level.rule.carry.all())
    verdict = "unbiased" if exact else "approximate"
    return verdict + (" for the large-sample formula" if against == "ratio" else "")


def efficiency(sample: Sample, y: Any, against: str, form: str) -> Captioned:
    choose("against", against, _OTHERS)
    pairs = choose("form", form, ("pairs", "moments")) == "pairs"
    record, domains = sample.record, TableDomains.of(sample, Options())
    if not record.weighted_rows:
        raise SurveyError("The sample is empty, so it says nothing of another design.")
    own = plain = domains.basis
    if record.stages[0].estimator in BUILT_ON_HT and not record.steps:
        plain = Basis(record, "ht")
    first = None if against == "srs" else _first_stage(plain, against)
    if record.stages[0].scheme.lists_repeats and len(record.stages) > 1:
        raise SurveyError(
            f"efficiency has no formula for {record.stages[0].scheme.words} with later stages, in "
            "which a unit can be subsampled twice. Use svy.compare on a frame."
        )
    references, found, notes = sample.columns.variables("y", y), [], [*domains.row_notes()]
    for reference in references:
        inner, (values,) = domains.numbers(reference)
        if missing := int(np.sum(inner.missing)):
            notes.append(
                f"{name_of(reference)} is missing in {plural(missing, 'row')}, which add 0 to "
                "its total."
            )
        if inner.rows is not None:
            values = sums(inner.rows, values, len(record.weights))
        if first is None:
            variance, other = _against_srs(plain, values, pairs)
        if first is not None or plain is not own:
            variance = Total(Domains(own), values).variances[0]
        if first is not None:
            same = first.pooled and len(record.stages[0].parent) == 1
            other = variance if same else _against_first_stage(first, plain, values, pairs)
        found.append((variance, other))
    names = [name_of(reference) for reference in references]
    table = pd.DataFrame(
        found,
        index_of([("variable", pd.Index(names, tupleize_cols=False))]),
        ["variance", "alternative"],
    )
    if (negative := (table < 0).any(axis=1)).any():
        hint = "" if pairs else " form='pairs' is steadier."
        notes.append(
            f"An estimated variance is negative for {some(table.index[negative])}, so its gain "
            f"means nothing.{hint}"
        )
        warn(notes[-1])
    table["gain_percent"] = 100 * (divide(table["alternative"], table["variance"], np.nan) - 1)
    table["method"] = f"{form}; {_verdict(plain, against)}"
    notes.append("A positive gain favours this design. It is a ratio of two noisy estimates.")
    title = f"The variance of the total under this design, against {_OTHERS[against]}"
    return captioned(table, title, notes, plot_gains, lambda: methods_paragraph(own))
