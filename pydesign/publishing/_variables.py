"""Whether a table takes a column as categories or as a number."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pydesign._errors import SurveyError, show
from pydesign.columns._references import name_of
from pydesign.sample._sample import Sample

_MOST_CATEGORIES = 200
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def is_boolean(sample: Sample, reference: Any) -> bool:
    return pd.api.types.infer_dtype(sample.columns.series(reference)) == "boolean"


def is_categorical(sample: Sample, reference: Any) -> bool:
    """Text, True and False, a Categorical, and codes that have labels are categories."""
    series, name = sample.columns.series(reference), name_of(reference)
    is_number = series.dtype.kind in "iufmM" or pd.api.types.infer_dtype(series) in _NUMBERS
    if is_number and name not in sample.record.labels.values:
        return False
    if (count := series.nunique()) > _MOST_CATEGORIES:
        raise SurveyError(
            f"Column {show(name)} is text or has value labels, so it is taken as {count:,} "
            f"categories, and the limit is {_MOST_CATEGORIES}. Group its values; or, if it is a "
            "number, copy it to a numeric column of another name."
        )
    return True
