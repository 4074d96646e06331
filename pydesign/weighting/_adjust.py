"""Trimming and nonresponse, and what every weighting step shares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, first_members
from pydesign._errors import SurveyError, first_few, is_number, plural, show, warn
from pydesign.columns._columns import name_of
from pydesign.columns._keys import narrowed, nest
from pydesign.columns._mask import read_mask
from pydesign.sample._sample import Sample
from pydesign.variance._steps import Step
from pydesign.weighting._replicate import redo, warn_of_response
from pydesign.weighting._solvers import adjusted

_EVERY_ROW = "Weighting needs a value in every row of non-zero weight."


class Rows:
    """The rows of a whole sample that have weight."""

    def __init__(self, sample: Sample, action: str) -> None:
        sample.require_whole(action)
        self.sample, self.columns, live = sample, sample.columns, sample.record.live
        if not sample.record.weighted_rows:
            raise SurveyError(f"{action} has no rows to weight: the sample is empty.")
        self.keep = None if live is None else np.flatnonzero(sample.of_rows(live))

    def of_table(self, values: Floats) -> Floats:
        return values if self.keep is None else values[self.keep]

    def to_record(self, values: Floats) -> Floats:
        if self.keep is not None:
            whole = np.zeros(len(self.columns), dtype=values.dtype)
            whole[self.keep] = values
            values = whole
        return self.sample.to_record(values)

    def refuse(self, reference: Any, wrong: Any, problem: str, remedy: str) -> None:
        where = np.flatnonzero(wrong) if self.keep is None else self.keep[wrong]
        self.columns.refuse(reference, where, problem, remedy)

    def numbers(self, reference: Any, if_text: str) -> Floats:
        values = self.of_table(self.columns.numbers(reference, if_text))
        self.refuse(reference, ~np.isfinite(values), "is missing or infinite", _EVERY_ROW)
        return values

    def classes(self, references: list[Any]) -> tuple[Ints, list[pd.Index]]:
        """Each row's class, and each column's label for every class."""
        keys = []
        for reference in references:
            key = self.columns.key(reference)
            if not key.complete:
                self.refuse(reference, self.of_table(key.codes) < 0, "is missing", _EVERY_ROW)
            keys.append(narrowed(key, self.keep))
        codes, count = nest(None, 1, keys)
        assert codes is not None
        first = first_members(codes, count)
        return codes, [key.labels.take(key.codes[first]) for key in keys]

    def apply(
        self, kind: str, words: str, cell: Ints, cells: int, x: Any = None, **options: Any
    ) -> pd.DataFrame:
        record = self.sample.record
        step = Step(kind, words, record.weights, record.weights, cell, cells, x, options)
        step = replace(step, after=adjusted(step, record.weights))
        if (negative := int(((step.after < 0) & (step.before > 0)).sum())) > 0:
            warn(
                f"Calibration made {plural(negative, 'weight')} negative. Pass bounds, or "
                "method='raking'."
            )
        if step.after.sum() < min(step.before.sum(), record.weighted_rows) / 2:
            warn(
                f"After {words} the weights add up to {step.after.sum():.3g}, for "
                f"{record.weighted_rows:,} rows. If the targets are shares or means, multiply them "
                "by the population's size, or totals will be wrong."
            )
        warn_of_response(record, [step] if record.replicates else [])
        replicates = record.replicates and redo(record.replicates, [step])
        return self.sample.with_record(
            record.changed(steps=(*record.steps, step), replicates=replicates)
        )


def class_names(references: list[Any], labels: list[Any]) -> list[str]:
    return [
        ", ".join(
            f"{name_of(column)}={show(value)}"
            for column, value in zip(references, row, strict=True)
        )
        for row in zip(*labels, strict=True)
    ]


def class_title(references: list[Any]) -> str:
    return " × ".join(str(name_of(reference)) for reference in references)


def trim(sample: Sample, lower: Any, upper: Any) -> pd.DataFrame:
    rows, given = Rows(sample, "trim"), [bound for bound in (lower, upper) if bound is not None]
    if not given or not all(is_number(b) and b >= 0 for b in given) or given[0] > given[-1]:
        raise SurveyError(
            "trim takes lower=, upper= or both: weights of 0 or more, the lower first."
        )
    limits = [
        f"{side} {bound:,.6g}"
        for side, bound in (("at least", lower), ("at most", upper))
        if bound is not None
    ]
    bounds = {
        "lower": -np.inf if lower is None else float(lower),
        "upper": np.inf if upper is None else float(upper),
    }
    cell = np.zeros(len(sample.record.base), dtype=int)
    return rows.apply("trim", f"trimming to {' and '.join(limits)}", cell, 1, **bounds)


def nonresponse(sample: Sample, responded: Any, by: Any) -> pd.DataFrame:
    rows, remedy = (
        Rows(sample, "nonresponse"),
        "It must be True or 1 for a respondent, else False or 0.",
    )
    is_label = isinstance(responded, str | int | tuple) and rows.columns.has(responded)
    if is_label:
        answered = rows.numbers(responded, remedy)
        rows.refuse(responded, (answered != 0) & (answered != 1), "is not 0 or 1", remedy)
    else:
        answered = rows.of_table(read_mask(rows.columns, responded))
    cell, names, words = (
        np.zeros(len(answered), dtype=int),
        ["the sample"],
        "nonresponse adjustment",
    )
    if by is not None:
        references = rows.columns.variables("by", by)
        cell, labels = rows.classes(references)
        names, words = class_names(references, labels), f"{words} within {class_title(references)}"
    if len(lone := np.flatnonzero((np.bincount(cell, answered) == 1) & (np.bincount(cell) > 1))):
        warn(
            "One respondent stands for all of "
            f"{first_few((names[k] for k in lone), len(lone), '; ')}, so the standard errors miss "
            "its variation. Join it to another class."
        )
    options = {"names": names, "responded": rows.to_record(answered.astype(bool))}
    return rows.apply("nonresponse", words, rows.to_record(cell), len(names), **options)
