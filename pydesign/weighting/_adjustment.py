"""Multiplying the weights by a factor of the user's own, which is taken as fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, is_number
from pydesign.formula._references import name_of
from pydesign.sample._sample import Sample
from pydesign.variance._history import Linearised
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._steps import Step
from pydesign.weighting._rows import WeightedRows, with_new_weights


@dataclass(frozen=True, eq=False)
class Adjustment(Step):
    factor: Floats  # by row

    kind = "multiplying"

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        return replicates.scaled(self.factor)

    def linearise(self, z: Influence) -> Linearised:
        return Linearised(z)  # a fixed factor is as good as a part of y


def adjust(sample: Sample, factor: Any) -> pd.DataFrame:
    rows, remedy = WeightedRows(sample, "adjust"), "A factor is a finite number of 0 or more."
    if isinstance(factor, float | int | np.number):
        if not is_number(factor) or not 1e-100 <= factor <= 1e100:
            raise SurveyError(
                f"adjust takes a column, or a positive number from 1e-100 to 1e100, not {factor!r}."
            )
        values = np.full(len(rows), float(factor))
        words = f"{factor:g}"
    else:
        is_series = isinstance(factor, pd.Series)
        columns = rows.columns
        reference = (
            columns.groups("factor", factor)[0] if is_series else columns.variable("factor", factor)
        )
        values = rows.numbers(reference, remedy)
        words = str(name_of(reference))
        rows.refuse(reference, values < 0, "is negative", remedy)
        rows.refuse(reference, values > 1e100, "is too large", remedy)
        if not values.any():
            raise SurveyError(f"The factor {words!r} is 0 in every row. Check the column.")
    factors = np.array(rows.to_record(values))
    step = Adjustment(f"multiplying by {words}", rows.before, rows.before, factors)
    return rows.with_steps(with_new_weights(step))
