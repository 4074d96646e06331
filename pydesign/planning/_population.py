"""Reading a population for planning: a frame, or a sample whose rows each stand for w units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pydesign._arrays import Floats, Ints, first_members, sums
from pydesign._errors import SurveyError
from pydesign._types import Groups
from pydesign.columns._columns import Columns
from pydesign.formula._references import CompositeKey, name_of
from pydesign.sample._sample import WEIGHT, Sample, refuse_if_sample
from pydesign.sample._stages import name_rows
from pydesign.sample._weight_array import WeightDtype
from pydesign.values._advice import refuse_line_of_totals
from pydesign.values._keys import nest
from pydesign.values._text import without_empty_rows

# The error of a simulated variance takes fourth powers, which must not overflow.
_LARGEST = 1e60


def frame_columns(frame: pd.DataFrame, action: str) -> Columns:
    refuse_if_sample(frame, f"{action}, which takes its rows for the whole population,")
    columns = Columns(without_empty_rows(frame), "frame")
    columns.require_rows()
    refuse_line_of_totals(columns.data, "frame")
    return columns


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that stand for a population. A sample's rows of weight 0 are left out."""

    columns: Columns
    weights: Floats
    is_estimated: bool = False

    @classmethod
    def read(cls, data: pd.DataFrame, action: str) -> Population:
        if WEIGHT not in data or not any(isinstance(kind, WeightDtype) for kind in data.dtypes):
            columns = frame_columns(data, action)
            return cls(columns, np.broadcast_to(1.0, len(columns)))
        sample = Sample.of(data)
        _require_population_weights(sample, action)
        if not (weights := sample.of_rows(sample.record.weights)).all():
            sample = Sample.of(data[weights != 0])
        sample.columns.require_rows()
        remedy = f"{action} counts a row as so many units. Calibrate with bounds, or by raking."
        weights = weights[weights != 0]
        sample.columns.refuse(WEIGHT, weights < 0, "is negative", remedy)
        return cls(sample.columns, weights, is_estimated=True)

    def totals(self, group: Ints, count: int, values: Floats | None = None) -> Floats:
        """Σ w × value by group; without `values`, Σ w."""
        if self.is_estimated:
            values = self.weights if values is None else self.weights * values
        return np.bincount(group, values, count).astype(float)

    def check_sample_size(self, n: int, units: int) -> None:
        if n > units:
            whole = f"the frame's {units:,} rows"
            if self.is_estimated:
                whole = f"the {units:,} units that the sample's weights add up to"
            raise SurveyError(f"n = {n:,} is more than {whole}. Lower n.")


def _require_population_weights(sample: Sample, action: str) -> None:
    record = sample.record
    record.require_one_design(action)
    if record.imputations > 1:
        raise SurveyError(f"{action} takes one completed copy of a sample. Use it before imputing.")
    # Weights that average 1 or less were scaled to the sample, unless the stages show a census.
    scale = record.population_scale
    is_scaled = record.weights.sum() > 1.05 * record.weighted_rows if scale is None else scale == 1
    if not is_scaled:
        raise SurveyError(
            f"{action} counts each row of a sample as its weight in units, and these weights are "
            "not scaled to the population. Declare it with weights that add up to the population, "
            "or calibrate it. To take the rows for a frame, call svy.detach() first."
        )


def read_values(columns: Columns, reference: Any, *, signed: bool) -> Floats:
    """A number for every row, which may be negative only if `signed`."""
    values = columns.complete(reference, signed)
    columns.refuse(reference, np.abs(values) > _LARGEST, "is too large", "Rescale it.")
    return values


@dataclass(frozen=True, eq=False)
class FrameDomains:
    """The domains that the rows fall into, in sorted order. Without `by` there is one."""

    of_row: Ints
    labels: pd.DataFrame  # a row for each domain, and a column for each key

    @classmethod
    def read(cls, columns: Columns, argument: str, by: Groups | None) -> FrameDomains:
        if by is None:
            return cls(np.zeros(len(columns), dtype=int), pd.DataFrame(index=range(1)))
        references = columns.groups(argument, by)
        keys = columns.complete_keys(CompositeKey(references))
        of_row, count = nest(None, 1, keys)
        assert of_row is not None
        first = first_members(of_row, count)
        labels = {
            name_of(reference): key.labels.take(key.codes[first])
            for reference, key in zip(references, keys, strict=True)
        }
        return cls(of_row, pd.DataFrame(labels))

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def given(self) -> bool:
        return self.labels.shape[1] > 0

    @cached_property
    def rows(self) -> Floats:
        """The number of rows in each domain."""
        return np.bincount(self.of_row).astype(float)

    def totals(self, values: Floats) -> Floats:
        return sums(self.of_row, values, self.count)

    def name(self, domains: Ints) -> str:
        return name_rows(self.labels, domains)

    def table(self, values: Floats, unit: Ints) -> Any:
        """The totals of `values` by unit and domain, as a sparse matrix. Both are given by row."""
        shape = (int(unit.max()) + 1, self.count)
        return sparse.csr_array((values, (unit, self.of_row)), shape)
