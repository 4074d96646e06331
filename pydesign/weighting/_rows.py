"""Reading what a weighting step needs from a sample's rows, and adding the step to its record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, first_members
from pydesign._errors import SurveyError, check_positive, first_few, format_label, plural, warn
from pydesign.columns._masks import read_flags
from pydesign.formula._references import name_of
from pydesign.sample._sample import Sample
from pydesign.values._keys import narrowed, nest
from pydesign.variance._replicate_weights import single_set
from pydesign.variance._steps import Step
from pydesign.weighting._replicates import repeat_step

AnyStep = TypeVar("AnyStep", bound=Step)
_EVERY_ROW = "Weighting needs a value in every row of non-zero weight."


def class_names(references: Sequence[Any], labels: Sequence[Any]) -> list[str]:
    """Such as "age='old', sex=1", for each class."""
    return [
        ", ".join(
            f"{name_of(c)}={format_label(value)}" for c, value in zip(references, row, strict=True)
        )
        for row in zip(*labels, strict=True)
    ]


def class_title(references: Sequence[Any]) -> str:
    return " × ".join(str(name_of(reference)) for reference in references)


def size_title(size: Any) -> str:
    """What a step's description calls its `size=`."""
    name = size.name if isinstance(size, pd.Series) else size
    return "size" if name is None else str(name).lstrip("~ ")


def list_names(names: Sequence[str], which: Bools) -> str:
    """The first few of the names that `which` marks, for a message."""
    places = np.flatnonzero(which).tolist()
    return first_few((names[k] for k in places), len(places), "; ")


@dataclass(frozen=True, eq=False)
class Classes:
    """Weighting classes, or domains: the combinations of some columns that occur."""

    references: list[Any]
    codes: Ints  # by row that has weight
    labels: list[pd.Index]  # for each column, its label in every class

    @property
    def count(self) -> int:
        return len(self.labels[0]) if self.labels else 1

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each class."""
        return np.bincount(self.codes) if self.labels else np.array([len(self.codes)])

    @cached_property
    def names(self) -> list[str]:
        return class_names(self.references, self.labels) if self.labels else ["the sample"]

    @property
    def within(self) -> str:
        """Such as " within age × sex", to end the description of a step."""
        return f" within {class_title(self.references)}" if self.references else ""


class WeightedRows:
    """The rows of a whole sample that have weight.

    Arrays come in three lengths: by row of the user's table, by row of the sample's record, and by
    row that has weight. `of_table` and `of_record` lead to the last, and `to_record` leads back.
    """

    def __init__(self, sample: Sample, action: str) -> None:
        sample.require_whole(action)
        self.sample, self.columns, live = sample, sample.columns, sample.record.live
        if not sample.record.weighted_rows:
            raise SurveyError(f"{action} has no rows to work on: the sample is empty.")
        self.keep = None if live is None else np.flatnonzero(sample.of_rows(live))

    def __len__(self) -> int:
        return len(self.columns if self.keep is None else self.keep)

    @property
    def before(self) -> Floats:
        """The present weights, by row of the record."""
        return self.sample.record.weights

    def of_table(self, values: Array) -> Array:
        return values if self.keep is None else values[self.keep]

    def of_record(self, values: Array) -> Array:
        return self.of_table(self.sample.of_rows(values))

    def to_record(self, values: Array) -> Array:
        """Values by row that has weight, laid out by row of the record, with 0 in the others."""
        if self.keep is None and self.sample.position is None:
            return values
        whole = np.zeros((len(self.before), *values.shape[1:]), dtype=values.dtype)
        whole[self.of_record(self.sample.record.positions)] = values
        return whole

    def in_table(self, which: Bools) -> Ints:
        """The positions in the table of the rows that `which` marks."""
        return np.flatnonzero(which) if self.keep is None else self.keep[which]

    def refuse(self, reference: Any, wrong: Bools, problem: str, remedy: str) -> None:
        self.columns.refuse(reference, self.in_table(wrong), problem, remedy)

    def numbers(self, reference: Any, if_text: str) -> Floats:
        values = self.of_table(self.columns.numbers(reference, if_text))
        self.columns.refuse_suspect(reference, self.keep)
        self.refuse(reference, ~np.isfinite(values), "is missing or infinite", _EVERY_ROW)
        return values

    def sizes(self, size: Any) -> Floats | None:
        """A step's `size=`, by row of the record. None if it is the same in every row."""
        if size is None:
            return None
        if isinstance(size, Real) and not self.is_column(size):
            check_positive("size", size)
            return None
        if isinstance(size, pd.Series):
            (reference,) = self.columns.groups("size", size)
        else:
            reference = self.columns.variable("size", size)
        values = self.numbers(reference, "size takes a column of positive numbers.")
        remedy = "Give those rows a small positive size, as with .clip(lower=1)."
        self.refuse(reference, values <= 0, "is not positive", remedy)
        return np.array(self.to_record(values)) if np.ptp(values) else None

    def is_column(self, value: Any) -> bool:
        return isinstance(value, str | int | tuple) and self.columns.has(value)

    def flags(self, argument: str, value: Any, what: str, excused: Bools | None = None) -> Bools:
        """Yes or no by row, from a column of 0 and 1, a query or a mask; `excused` may lack it."""
        remedy = f"It must be True or 1 for {what}, and else False or 0."
        holds_numbers = isinstance(value, pd.Series) and value.dtype.kind in "iuf"
        if holds_numbers or self.is_column(value):
            reference = self.columns.groups(argument, value)[0]
        else:
            return self.of_table(read_flags(self.columns, value, self.keep, argument, excused))
        values = self.of_table(self.columns.numbers(reference, remedy))
        if excused is not None:
            values = np.where(excused & (values != 1), 0, values)
        self.refuse(reference, np.isnan(values), "is missing", remedy)
        self.refuse(reference, (values != 0) & (values != 1), "is not 0 or 1", remedy)
        return values == 1

    def classes(self, references: list[Any]) -> Classes:
        keys = []
        for reference in references:
            key = self.columns.key(reference)
            if not key.complete:
                self.refuse(reference, self.of_table(key.codes) < 0, "is missing", _EVERY_ROW)
            keys.append(narrowed(key, self.keep))
        codes, count = nest(None, 1, keys)
        if codes is None:
            return Classes([], np.zeros(len(self), dtype=int), [])
        first = first_members(codes, count)
        return Classes(references, codes, [key.labels.take(key.codes[first]) for key in keys])

    def classes_of(self, argument: str, value: Any) -> Classes:
        return self.classes([] if value is None else self.columns.groups(argument, value))

    def refuse_varying(self, what: str, values: Array, units: Classes, remedy: str) -> None:
        """Refuse values that differ between the rows of a unit. `what` names them."""
        first = values[first_members(units.codes, units.count)][units.codes]
        differs = ~np.isclose(values, first, rtol=1e-9, atol=0, equal_nan=True)
        wrong = np.bincount(units.codes, differs.reshape(len(values), -1).any(axis=1)) > 0
        if wrong.any():
            raise SurveyError(f"{what} varies within {list_names(units.names, wrong)}. {remedy}")

    def refuse_varying_labels(self, references: list[Any], units: Classes, remedy: str) -> None:
        for reference in references:
            codes = self.of_table(self.columns.key(reference).codes)
            self.refuse_varying(format_label(name_of(reference)), codes, units, remedy)

    def with_steps(self, *steps: Step) -> pd.DataFrame:
        """The sample after these steps, which are repeated in any replicates."""
        record, replicates = self.sample.record, self.sample.record.replicates
        _warn_of_odd_weights(steps[0].before, steps[-1])
        for step in steps:
            replicates = replicates and repeat_step(replicates, step)
        record = record.changed(history=(*record.history, *steps), replicates=replicates)
        return self.sample.with_record(record)


def with_new_weights(step: AnyStep) -> AnyStep:
    """The step with `weights` worked out from `before`. Until now they were a placeholder."""
    return replace(
        step, weights=step.apply_to_replicates(single_set(step.before)).weights()[:, 0].copy()
    )


def _warn_of_odd_weights(before: Floats, step: Step) -> None:
    after = step.weights
    if after.min() < 0 and (negative := int(((after < 0) & (before > 0)).sum())):
        warn(
            f"Calibration made {plural(negative, 'weight')} negative. Pass bounds, or "
            "method='raking'."
        )
    rows = np.count_nonzero(before)
    if step.meets_totals and after.sum() < min(before.sum(), rows) / 2:
        warn(
            f"After {step.words} the weights add up to {after.sum():.3g}, for {rows:,} rows. If "
            "the targets are means, or in thousands, multiply them out: estimated totals follow "
            "their scale."
        )
