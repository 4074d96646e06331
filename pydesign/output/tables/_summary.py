"""What a record says of itself, by stratum and by row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import plural
from pydesign.output.text._numbers import rounded
from pydesign.output.text._printed import Captioned, captioned
from pydesign.sample._phases import KnownCount, Phase
from pydesign.sample._record import Record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import SampledStage, Stages
from pydesign.sample._words import history_sentences
from pydesign.variance._history import Event
from pydesign.variance._influence import compose
from pydesign.variance._steps import Step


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
    total, least, most = map(rounded, amounts)
    return f"sum {total}, from {least} to {most}, Kish's design effect {kish:.3f}"


def weighting_history(record: Record) -> list[tuple[str, Floats]]:
    """The weights at each point that matters, with what had just happened."""
    if not record.steps:
        return [("Weights", record.weights)]
    start = record.history.index(record.steps[0])
    depth = sum(len(event.stages) for event in record.history[:start] if isinstance(event, Stages))
    more_stages = any(isinstance(event, Stages) for event in record.history[start:])
    first = f"Weights of stage {depth}" if more_stages else "Design weights"
    found = [(first, record.steps[0].before)]
    for event in record.history[start:]:
        if isinstance(event, Step) and event.continues_previous:
            found[-1] = (found[-1][0], event.weights)
        elif isinstance(event, Step):
            found.append((f"After {event.words}", event.weights))
        elif isinstance(event, Stages):
            depth += len(event.stages)
            found.append((f"After stage {depth}", event.weights))
        else:
            found.append((f"After the {getattr(event, 'kind', 'expansion')}", event.weights))
    return found


def _rows_at_each_event(record: Record) -> list[tuple[Event, Ints]]:
    """Each event, with the row that each of the record's rows was, or lay under, just after it."""
    rows, found = np.arange(len(record.weights)), []
    for event in reversed(record.history):
        found.append((event, rows))
        rows = np.asarray(compose(event.earlier_row, rows))
    return found[::-1]


def summary(sample: Sample) -> Captioned:
    record, context = sample.record, sample.context()
    stage, live = record.first.stages[0], np.flatnonzero(record.weights)
    strata, weights = len(stage.parent), record.weights[live]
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
    notes = history_sentences(record)
    notes += [f"{when}: {_weight_words(values)}." for when, values in weighting_history(record)]
    if record.replicates is not None:
        notes.append(f"Variances: {context.variance_estimator.words().formula}.")
    if sample.weighted_rows < record.weighted_rows:
        notes.append(
            f"This table holds {sample.weighted_rows:,} of {record.weighted_rows:,} sampled rows."
        )
    df = context.degrees(live, None, 1).df[0]
    title = f"A sample of {plural(record.weighted_rows, 'row')}, with {df:,.0f} degrees of freedom"
    return captioned(pd.DataFrame(table, index), title, notes)


def _draw_columns(stage: SampledStage, unit: Ints, number: int) -> dict[str, Any]:
    """`unit` is −1 in a row that was not drawn."""
    draw = stage.draw
    facts = {"prob": stage.probabilities, "hits": draw.hits, "draw": draw.order}
    facts["group"] = stage.groups
    return {
        f"{name}_{number}": np.append(values, np.nan if name == "prob" else 0)[unit]
        for name, values in facts.items()
        if values is not None
    }


def by_row(sample: Sample) -> pd.DataFrame:
    draws: list[tuple[SampledStage, Any]] = []
    factors: list[Floats] = []
    for event, rows in _rows_at_each_event(sample.record):
        rows = sample.of_rows(rows)
        if isinstance(event, Stages):
            draws += [(s, compose(event.unit_of_row(k), rows)) for k, s in enumerate(event.stages)]
        elif isinstance(event, Phase):
            draws.append((event.stage, event.unit[rows]))
            if event.x is not None:
                factors.append(divide(event.weights, event.uncalibrated, 1.0)[rows])
        elif isinstance(event, Step) and not isinstance(event, KnownCount):
            factor = divide(event.weights, event.before, 1.0)[rows]
            factors.append(factors.pop() * factor if event.continues_previous else factor)
    table: dict[str, Any] = {}
    for number, (stage, unit) in enumerate(draws, 1):
        table |= _draw_columns(stage, unit, number)
    table |= {f"factor_{number}": factor for number, factor in enumerate(factors, 1)}
    table["weight"] = sample.of_rows(sample.record.weights)
    return pd.DataFrame(table, sample.data.index, copy=True)
