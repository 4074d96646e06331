"""The methods paragraph of a report, and its table of the weights at each step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import plural
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage, size_parts
from pydesign.design._words import post_cluster_words
from pydesign.formula._references import members, name_of
from pydesign.output._document import Methods
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import common_decimals, number_field
from pydesign.output.tables._summary import units_drawn, weight_facts, weighting_history
from pydesign.sample._context import EstimationContext
from pydesign.sample._parts import Parts
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._stages import Expansion, SampledStage, Stages
from pydesign.sample._words import estimator_words, variance_words
from pydesign.variance._steps import Step

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
_UNITS = ("primary sampling unit", "secondary sampling unit")
_WIDENING = (
    "Confidence limits and p-values are based on Student's t; where that would lengthen a 95% "
    "interval by 5% or more, they were adjusted for the leverage of heavily weighted sampling "
    "units and for the skewness of the estimate."
)


def _named(record: Record, key: object) -> str:
    """The labels of the columns in `key`."""
    return " and ".join(record.labels.of_column(name_of(column)) for column in members(key))


def _units(record: Record, described: Stage, stage: SampledStage, noun: str) -> str:
    """Such as "12 of 50 primary sampling units (district) in 4 strata (region)"."""
    count, population = units_drawn(stage), stage.draw.population
    noun = "observation" if described.ids is None else noun
    text = plural(count, noun)
    if population is not None and np.isfinite(population).all():
        listed = plural(round(population.sum()), "unit" if described.ids is None else noun)
        text = f"{count:,} of {listed}"
    if described.ids is not None:
        text += f" ({_named(record, described.ids)})"
    if described.strata is not None:
        strata = plural(len(stage.parent), "stratum", "strata")
        text += f" in {strata} ({_named(record, described.strata)})"
    return text


def _how_drawn(record: Record, described: Stage, stage: SampledStage) -> str:
    """The scheme and measure of size, as a clause. Empty where no scheme was chosen."""
    if stage.choice is None:
        return ""
    certain = int((stage.rule.fraction >= 1).sum())
    if certain == units_drawn(stage):
        return ", all with certainty"
    details = stage.scheme.details()
    text = f" by {stage.scheme.words}" + f" ({'; '.join(details)})" * bool(details)
    if described.size is not None:
        kind, column = size_parts(described.size, ())
        size = "the number of rows" if kind == "count" else _named(record, column)
        text += f", with {'the total of ' * (kind == 'sum')}{size} as the measure of size"
    if certain:
        text += f"; {certain:,} {'was' if certain == 1 else 'were'} taken with certainty"
    return text


def _stage_sentence(record: Record, described: Stage, stage: SampledStage, depth: int) -> str:
    units = _units(record, described, stage, _UNITS[depth] if depth < len(_UNITS) else "unit")
    how = _how_drawn(record, described, stage)
    if len(record.stages) > 1:
        which = f"The {_ORDINALS[depth]} stage" if depth < len(_ORDINALS) else f"Stage {depth + 1}"
        return f"{which} selected {units}{' within those' * bool(depth)}{how}."
    if not how and described.ids is None and described.strata is None:
        if record.has_supplied_replicates:
            return "Replicate weights came with the data, and stand for any strata and clusters."
        return "No clusters or strata were declared, so each observation is taken as drawn alone."
    return f"The design selected {units}{how}." if how else f"The design has {units}."


def _phase_sentence(record: Record, phase: Phase) -> str:
    in_hand, described = f"{phase.rows_in_hand:,.0f}", phase.described
    if isinstance(described, PostCluster):
        return f"The initial sample of {in_hand} was then cut to {post_cluster_words(described)}."
    stage = phase.stage
    drawn = _units(record, described, stage, "unit") + _how_drawn(record, described, stage)
    text = f"From the {in_hand} observations then in hand, a further phase selected {drawn}."
    if phase.calibration_words:
        text += f" It was calibrated to the earlier estimates of {phase.calibration_words}."
    return text


def _parts_sentences(record: Record, parts: Parts) -> Iterator[str]:
    labels = record.labels
    yield f"The data combine {len(parts.keys)} samples."
    for key, part in zip(parts.keys, parts.records, strict=True):
        title = f"{labels.of_column(parts.name)} {labels.of_code(parts.name, key)}"
        first, *others = _design_sentences(replace(part, labels=labels))
        yield from (f"In {title}, {first[0].lower()}{first[1:]}", *others)


def _design_sentences(record: Record) -> Iterator[str]:
    """A sentence for each stage and phase, and one for each run of weighting steps."""
    depth, steps = 0, []
    for event in (*record.history, None):
        if isinstance(event, Step):
            if event.is_weighting and not event.continues_previous:
                steps.append(event.describe())
            continue
        if steps:
            whose = "weights" if record.parts is None else "combined weights"
            yield f"The {whose} were modified by {', then by '.join(steps)}."
            steps = []
        if isinstance(event, Stages):
            for described, stage in zip(event.described, event.stages, strict=True):
                yield _stage_sentence(record, described, stage, depth)
                depth += 1
        elif isinstance(event, Parts):
            yield from _parts_sentences(record, event)
        elif isinstance(event, Phase):
            yield _phase_sentence(record, event)
        elif isinstance(event, Expansion):
            yield f"All {len(event.weights):,} records under the sampled {event.words} were taken."
        if event is record.history[0] and record.design.weights is not None:
            yield f"Sampling weights came with the data ({_named(record, record.design.weights)})."


def _variance_sentences(context: EstimationContext) -> Iterator[str]:
    record, (formula, unbiased, caution) = context.record, variance_words(context)
    yield f"Estimates use the {estimator_words(context, weighting=False)}."
    if record.replicates is not None:
        yield f"Standard errors come from {formula}."
    else:
        verdict = "the variances of totals are unbiased" if unbiased else "they are approximate"
        yield f"The variance formula is {formula}."
        yield f"Standard errors come from Taylor linearisation, and {verdict}."
    if record.weighting_kinds:
        yield "The standard errors allow for the weighting."
    if record.imputations > 1:
        yield (
            f"Estimates and tests were pooled over {record.imputations:,} imputations by Rubin's "
            "rules, with Barnard and Rubin's degrees of freedom."
        )
    if caution:
        yield caution
    rows = None if record.live is None else np.flatnonzero(record.live)
    df = context.degrees(rows, None, 1).df[0]
    if record.design.df is None:
        degrees = plural(df, "degree")
        yield f"The design has {degrees} of freedom; a domain or a model may have fewer."
    else:
        yield f"The degrees of freedom were set at {df:g}."
    if context.can_widen:
        yield _WIDENING
    elif any(part.can_widen for part in context.parts):
        yield f"{_WIDENING} That applies only to estimates from one of the samples."


def _decimals(values: Floats) -> int:
    return common_decimals(values, np.zeros(len(values)))


def _weighting_table(record: Record) -> Layout:
    steps, weights = zip(*weighting_history(record), strict=True)
    rows, total, least, most, kish = np.array([weight_facts(each) for each in weights]).T
    fields = [
        number_field("n", "n", rows),
        number_field("sum", "Sum", total, _decimals(total)),
        number_field("min", "Least", least, _decimals(least)),
        number_field("max", "Greatest", most, _decimals(least)),
        number_field("kish", "Kish's DEFF", kish, 3),
    ]
    return Layout(
        title="The weights at each step",
        stub=("Step",),
        rows=[Row((step,)) for step in steps],
        index=pd.Index(steps),
        columns=[Column.of(field) for field in fields],
        legend=(
            "n counts the weights other than 0. Kish's DEFF is the design effect of unequal "
            "weights alone.",
        ),
    )


def methods_of(context: EstimationContext, rows: int | None = None) -> Methods:
    """The description of a sample. `rows` counts those that a result uses, where that is known."""
    record = context.record
    return Methods(
        sample=record.sample_token,
        design=" ".join(_design_sentences(record)),
        variance=" ".join(_variance_sentences(context)),
        sampled_rows=round(context.weighted_rows),
        rows=rows,
        weighting=_weighting_table(record) if record.steps else None,
    )
