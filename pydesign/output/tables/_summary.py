"""The tables of `svy.summary` and `svy.record`: how a sample was drawn and weighted."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, sums
from pydesign._errors import format_number, plural
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._words import listed, post_cluster_words, stage_words
from pydesign.output.text._printed import Caption, PrintedFrame
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import code_words
from pydesign.sample._parts import Parts
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import Expansion, SampledStage, Stages
from pydesign.variance._history import Event
from pydesign.variance._influence import compose

# ----- the draws, in words


def units_drawn(stage: SampledStage) -> int:
    """How many units the stage drew, over all its strata."""
    draw, rule = stage.draw, stage.rule
    # Rows that were summed up out of memory stand for several units each.
    return len(draw.stratum) if rule.hits is None or draw.hits is not None else int(draw.n.sum())


def _counts(described: Stage, stage: SampledStage) -> str:
    """Such as "12 units of 50 in 4 strata, 2 of them with certainty"."""
    draw, rule = stage.draw, stage.rule
    text = plural(units_drawn(stage), "unit")
    if draw.population is not None:
        text += f" of {draw.population.sum():,.0f}"
    if described.strata is not None:
        text += f" in {plural(len(stage.parent), 'stratum', 'strata')}"
    certain = int((rule.fraction >= 1).sum())
    return text + (f", {certain:,} of them with certainty" if certain else "")


def _phase_sentence(phase: Phase) -> str:
    rows, described = plural(phase.rows_in_hand, "row"), phase.described
    if isinstance(described, PostCluster):
        return f"The initial sample of {rows} was then cut to {post_cluster_words(described)}."
    how = stage_words(described, True, phase.stage.scheme)
    text = f"From the {rows} then in hand, a further phase took {how}: "
    text += f"in all, {_counts(described, phase.stage)}."
    if phase.calibration_words:
        text += f" It was calibrated to the earlier estimates of {phase.calibration_words}."
    return text


def _history_sentences(record: Record) -> list[str]:
    """A sentence for each stage and phase, with its counts and its options."""
    sentences, number = [], 0
    if (parts := record.parts) is not None:
        sentences.append(f"It combines {len(parts.keys)} samples, with {parts.relation}.")
        for place, part in enumerate(parts.records):
            sentences.append(f"In {parts.title(place)}: {' '.join(_notes(part))}")
    for event in record.history:
        if isinstance(event, Stages):
            for described, stage in zip(event.described, event.stages, strict=True):
                number += 1
                how = stage_words(described, number == 1, stage.scheme)
                sentences.append(f"Stage {number} took {how}: in all, {_counts(described, stage)}.")
        elif isinstance(event, Phase):
            sentences.append(_phase_sentence(event))
        elif isinstance(event, Expansion):
            rows = plural(len(event.weights), "row")
            sentences.append(f"All {rows} under the sampled {event.words} were then taken.")
        if event is record.history[0] and record.design.weights is not None:
            sentences.append(f"The weights come from {listed(record.design.weights)}.")
    return sentences


# ----- the weights


def weight_facts(weights: Floats) -> tuple[float, float, float, float, float]:
    """Of the weights other than 0: their count, sum, least, greatest and Kish's design effect."""
    used = weights[weights != 0]
    if not len(used):
        return 0, 0, np.nan, np.nan, np.nan
    kish = len(used) * (used @ used) / used.sum() ** 2
    return len(used), used.sum(), used.min(), used.max(), kish


def _weight_words(weights: Floats) -> str:
    count, *amounts, kish = weight_facts(weights)
    if not count:
        return "no rows"
    total, least, most = map(format_number, amounts)
    return f"sum {total}, from {least} to {most}, Kish's design effect {kish:.3f}"


def weighting_history(record: Record) -> list[tuple[str, Floats]]:
    """The weights before the first weighting step and after each later event, under a heading."""
    if not record.steps:
        return [("Weights", record.weights)]
    start = record.history.index(record.steps[0])
    depth = sum(event.stage_count for event in record.history[:start])
    more_stages = any(event.stage_count for event in record.history[start:])
    first = f"Weights of stage {depth}" if more_stages else "Design weights"
    first = first if record.parts is None else "Combined weights"
    found = [(first, record.steps[0].before)]
    for event in record.history[start:]:
        depth += event.stage_count
        after = f"After stage {depth}" if event.stage_count else f"After {event.describe()}"
        found.append((found.pop()[0] if event.continues_previous else after, event.weights))
    return found


def _notes(record: Record) -> list[str]:
    weights = [f"{when}: {_weight_words(values)}." for when, values in weighting_history(record)]
    return [*_history_sentences(record), *weights]


# ----- the tables


def _rows_at_each_event(record: Record) -> list[tuple[Event, Ints]]:
    """Each event, and for each row of the final sample, its place among that event's rows."""
    rows, found = np.arange(len(record.weights)), []
    for event in reversed(record.history):
        found.append((event, rows))
        rows = np.asarray(compose(event.earlier_row, rows))
    return found[::-1]


def _by_part(parts: Parts, weights: Floats) -> pd.DataFrame:
    pairs = zip(parts.records, parts.spans, strict=True)
    tables = [_by_stratum(EstimationContext(record), weights[span]) for record, span in pairs]
    if len({tuple(table.index.names) for table in tables}) > 1:
        for table in tables:
            table.index = pd.Index(list(map(code_words, table.index)), name="stratum")
    keys = pd.Index(parts.keys, tupleize_cols=False).repeat([len(table) for table in tables])
    whole = pd.concat(tables)
    levels = [whole.index.get_level_values(k) for k in range(whole.index.nlevels)]
    whole.index = pd.MultiIndex.from_arrays([keys, *levels], names=[parts.name, *whole.index.names])
    return whole[max((table.columns for table in tables), key=len)]


def _by_stratum(context: EstimationContext, final_weights: Floats) -> pd.DataFrame:
    record = context.record
    if record.parts is not None:
        return _by_part(record.parts, final_weights)
    stage, live = record.first.stages[0], np.flatnonzero(final_weights)
    strata, weights = len(stage.parent), final_weights[live]
    unit = compose(record.first.unit_of_row(0), _rows_at_each_event(record)[0][1][live])
    stratum = stage.draw.stratum[unit]
    table: dict[str, Any] = {"units": np.bincount(stage.draw.stratum, minlength=strata)}
    if stage.draw.population is not None:
        table["population"] = stage.draw.population
        table["certain"] = sums(
            stage.draw.stratum, stage.for_engine.unit_draws == 0, strata
        ).astype(int)
    table["rows"] = np.bincount(stratum, minlength=strata)
    table["weight"] = sums(stratum, weights, strata)
    for name in ("min", "max"):
        extreme = pd.Series(weights).groupby(stratum).agg(name)
        table[f"{name}_weight"] = extreme.reindex(range(strata)).to_numpy()
    table["df"] = context.linearisation.degrees(live, stratum, strata).df.astype(int)
    index = pd.Index(["all"])
    if stage.labels.shape[1]:
        index = stage.labels.set_index(list(stage.labels)).index
    return pd.DataFrame(table, index)


def summary(sample: Sample) -> PrintedFrame:
    """Counts, weights and degrees of freedom by first-stage stratum, with the history below."""
    record, context = sample.record, sample.context()
    notes = _notes(record)
    if record.replicates is not None:
        notes.append(f"Variances: {context.variance_estimator.words().formula}.")
    if record.imputations > 1:
        notes.append(f"The table holds each row once for each of {record.imputations} imputations.")
    if sample.weighted_rows < record.weighted_rows:
        notes.append(
            f"This table holds {sample.weighted_rows:,} of {record.weighted_rows:,} sampled rows."
        )
    df = context.degrees(np.flatnonzero(record.weights), None, 1).df[0]
    title = f"A sample of {plural(record.weighted_rows, 'row')}, with {df:,.0f} degrees of freedom"
    return PrintedFrame.of(_by_stratum(context, record.weights), Caption(title, notes))


def _draw_columns(stage: SampledStage, unit: Ints, number: int) -> dict[str, Any]:
    """One stage's probability, hits, draw and group, by row. `unit` is −1 where not drawn."""
    draw = stage.draw
    facts = {"prob": stage.probabilities, "hits": draw.hits, "draw": draw.order}
    facts["group"] = stage.groups
    return {
        f"{name}_{number}": np.append(values, np.nan if name == "prob" else 0)[unit]
        for name, values in facts.items()
        if values is not None
    }


def _facts_by_row(record: Record, position: Ints) -> pd.DataFrame:
    """For these rows of the record. The steps after combining are numbered on from the parts'."""
    draws: list[tuple[SampledStage, Any]] = []
    factors: list[Floats] = []
    table: dict[str, Any] = {}
    if record.parts is not None:
        held = record.parts.split(position)
        own = pd.concat(_facts_by_row(part, rows).set_axis(places) for part, places, rows in held)
        table = {str(name): column.to_numpy() for name, column in own.sort_index().items()}
        names = [name for name in table if name.startswith("factor_")]
        factors = [np.nan_to_num(table.pop(name), nan=1.0) for name in names]
    for event, rows in _rows_at_each_event(record):
        rows = rows[position]
        draws += [(each.stage, compose(each.unit_of_row(), rows)) for each in event.drawn_stages()]
        if (factor := event.weighting_factor) is not None:
            factors.append(factor[rows] * (factors.pop() if event.continues_previous else 1))
    for number, (stage, unit) in enumerate(draws, 1):
        table |= _draw_columns(stage, unit, number)
    table |= {f"factor_{number}": factor for number, factor in enumerate(factors, 1)}
    return pd.DataFrame(table)


def by_row(sample: Sample) -> pd.DataFrame:
    """Each row's probability at each stage, its factor at each step, and its weight."""
    record, position = sample.record, sample.of_rows(sample.record.positions)
    table = _facts_by_row(record, position).assign(weight=record.weights[position])
    return table.set_axis(sample.data.index)
