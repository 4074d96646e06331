"""What a record says of itself: in words, by stratum and by row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import plural
from pydesign.design._words import listed, post_cluster_words, stage_words
from pydesign.display._numbers import rounded
from pydesign.display._tables import Captioned, captioned
from pydesign.sample._record import Record, SampledStage
from pydesign.sample._sample import Sample
from pydesign.schemes._frame import Refusal
from pydesign.variance._engine import Engine


def _estimator_words(record: Record, engine: Engine) -> str:
    names = list(dict.fromkeys(level.rule.estimator for level in engine.levels))
    text = " and ".join(names) + " estimator" + "s" * (len(names) > 1)
    if engine.post is not None:
        kind = "ratio" if len(engine.steps) > len(record.steps) else "unbiased"
        text += f", with Ghosh's {kind} estimate from post-clusters"
    if record.steps:
        text += f", after {' and '.join(dict.fromkeys(s.words.split()[0] for s in record.steps))}"
    return text


def _variance_words(record: Record, engine: Engine) -> tuple[str, bool]:
    words, unbiased = (record.replicates or engine).words()
    return words, unbiased and record.weights_fit_stages


def method_words(record: Record, engine: Engine, linear: bool, how: str = "") -> str:
    words, unbiased = _variance_words(record, engine)
    how = how or ("" if linear or record.replicates else "linearised")
    verdict = "exact, that is, unbiased" if unbiased and linear else "approximate"
    estimator = _estimator_words(record, engine)
    verdict = f"{how}, so {verdict}" if how else verdict
    return f"{estimator[0].upper()}{estimator[1:]}. Variance: {words}; {verdict}."


def _stage_sentence(record: Record, number: int) -> str:
    tier, stage = record.tiers[number], record.design._nested[number]
    words = stage_words(stage, number == 0, tier.scheme)
    count = plural(
        len(tier.draw.stratum) if record.frequency is None else tier.draw.n.sum(), "unit"
    )
    if tier.draw.population is not None:
        count += f" of {tier.draw.population.sum():,.0f}"
    if stage.strata is not None:
        count += f" in {plural(len(tier.parent), 'stratum', 'strata')}"
    certain = int((tier.level.rule.fraction >= 1).sum())
    count += f", {certain:,} of them with certainty" if certain else ""
    return f"Stage {number + 1} took {words}: in all, {count}."


def _design_sentences(record: Record) -> list[str]:
    sentences = [_stage_sentence(record, k) for k in range(len(record.tiers))]
    if record.post is not None and record.design._post is not None:
        sentences.append(
            f"The initial sample of {plural(record.post.initial_rows, 'row')} was then cut to "
            f"{post_cluster_words(record.design._post)}."
        )
    if record.design.weights is not None:
        sentences.append(f"The weights come from {listed(record.design.weights)}.")
    return sentences


def methods_paragraph(record: Record, engine: Engine) -> str:
    sentences = [
        f"The sample has {plural(record.weighted_rows, 'row')}.",
        *_design_sentences(record),
    ]
    if record.steps:
        steps = ", then by ".join(step.words for step in record.steps)
        sentences.append(
            f"The weights were adjusted by {steps}; the standard errors allow for this."
        )
    words, unbiased = _variance_words(record, engine)
    sentences.append(
        f"Estimates use the {_estimator_words(record, engine)}. Variances are by {words}."
    )
    if record.replicates is None:
        verdict = "unbiased" if unbiased else "approximate"
        sentences.append(f"That is {verdict} for totals, and other statistics are linearised.")
    return " ".join(sentences)


def _weight_words(weights: Floats) -> str:
    used = weights[weights != 0]
    if not len(used):
        return "no rows"
    kish = len(used) * (used @ used) / used.sum() ** 2
    total, least, most = map(rounded, (used.sum(), used.min(), used.max()))
    return f"sum {total}, from {least} to {most}, Kish's design effect {kish:.3f}"


def _by_row(record: Record, depth: int) -> Ints:
    unit = record.linearised.unit_of_row(depth)
    return np.arange(len(record.base)) if unit is None else unit


def summary(sample: Sample) -> Captioned:
    record = sample.record
    tier, live = record.tiers[0], record.weights != 0
    strata, weights = len(tier.parent), record.weights[live]
    stratum = tier.draw.stratum[_by_row(record, 0)][live]
    grouped = pd.Series(weights).groupby(stratum)
    table: dict[str, Any] = {"units": np.bincount(tier.draw.stratum, minlength=strata)}
    if tier.draw.population is not None:
        table["population"] = tier.draw.population
        table["certain"] = tier.draw.sums(tier.level.rule.fraction >= 1).astype(int)
    table["rows"] = np.bincount(stratum, minlength=strata)
    table["weight"] = sums(stratum, weights, strata)
    for name in ("min", "max"):
        table[f"{name}_weight"] = grouped.agg(name).reindex(range(strata)).to_numpy()
    table["df"] = record.linearised.degrees(np.flatnonzero(live), stratum, strata).astype(int)
    index = pd.Index(["all"])
    if tier.labels.shape[1]:
        index = tier.labels.set_index(list(tier.labels)).index
    df = (record.replicates or record.linearised).degrees(np.flatnonzero(live), None, 1)[0]
    notes = _design_sentences(record)
    notes.append(
        f"{'Design weights' if record.steps else 'Weights'}: {_weight_words(record.base)}."
    )
    notes += [f"After {step.words}: {_weight_words(step.after)}." for step in record.steps]
    if record.replicates is not None:
        notes.append(f"Variances: {record.replicates.words()[0]}.")
    if sample.weighted_rows < record.weighted_rows:
        notes.append(
            f"This table holds {sample.weighted_rows:,} of {record.weighted_rows:,} sampled rows."
        )
    title = f"A sample of {plural(record.weighted_rows, 'row')}, with {df:,.0f} degrees of freedom"
    return captioned(pd.DataFrame(table, index), title, notes)


def _probabilities(tier: SampledStage) -> Floats:
    draw, rule = tier.draw, tier.level.rule
    if draw.frame is not None and draw.joint is None:
        try:
            return tier.scheme.inclusion(draw.frame)[draw.position]
        except Refusal:
            return np.full(len(draw.stratum), np.nan)
    if draw.probs is None and draw.population is None:
        return np.full(len(draw.stratum), np.nan)
    return divide(1.0, (rule.plain or rule).weights) if draw.probs is None else draw.probs


def by_row(sample: Sample) -> pd.DataFrame:
    record = sample.record
    tiers = [(tier, _by_row(record, k)) for k, tier in enumerate(record.tiers)]
    if record.post is not None:
        tiers.append((record.post.tier, record.post.group))
    table = {}
    for number, (tier, unit) in enumerate(tiers, 1):
        draw = tier.draw
        facts = {"prob": _probabilities(tier), "hits": draw.hits, "draw": draw.order}
        facts["group"] = None if draw.groups is None else draw.groups[draw.position]
        for name, values in facts.items():
            if values is not None:
                undrawn = np.nan if name == "prob" else 0
                table[f"{name}_{number}"] = np.append(values, undrawn)[sample.of_rows(unit)]
    table["weight"] = sample.of_rows(record.weights)
    return pd.DataFrame(table, sample.data.index, copy=True)
