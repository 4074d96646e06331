"""What the tables of a report share: how they take a column, and which rows they leave out."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pydesign._errors import SurveyError, format_label, plural
from pydesign._limits import MOST_DESCRIBED_CATEGORIES
from pydesign.estimation._domains import TableDomains
from pydesign.formula._references import name_of
from pydesign.sample._sample import Sample

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def is_categorical(sample: Sample, reference: Any) -> bool:
    """Whether a column is text, True and False, a Categorical, or codes that mostly have labels."""
    series, labels = sample.columns.series(reference), sample.columns.value_labels(reference)
    is_number = series.dtype.kind in "iufmM" or pd.api.types.infer_dtype(series) in _NUMBERS
    if is_number and not (labels and labels.is_categorical):
        return False
    if (count := len(sample.columns.key(reference).labels)) > MOST_DESCRIBED_CATEGORIES:
        raise SurveyError(
            f"Column {format_label(name_of(reference))} is text or labelled codes, so it is taken "
            f"as {count:,} categories, and the limit is {MOST_DESCRIBED_CATEGORIES}. Group its "
            "values; or, if it is a number, pass it as a term, as in '~I(x)'."
        )
    return True


def undecided_note(domains: TableDomains) -> list[str]:
    rows = plural(domains.undecided, "observation")
    return [f"Left out for a missing value in the condition: {rows}."] * bool(domains.undecided)
