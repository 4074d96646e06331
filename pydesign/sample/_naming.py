"""Naming strata and units in messages, by their labels."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, first_few, format_label
from pydesign.schemes._frame import Refusal


def name_rows(labels: pd.DataFrame, which: Ints) -> str:
    """Rows of a table of labels, as "REG=1, CL=3; REG=2, CL=9"."""
    texts = (
        ", ".join(f"{name}={format_label(value)}" for name, value in zip(labels, row, strict=True))
        for row in labels.iloc[which[:5]].itertuples(index=False, name=None)
    )
    return first_few(texts, len(which), "; ")


def explain(labels: pd.DataFrame, refusal: Refusal) -> SurveyError:
    """A scheme's refusal, with the names of its strata."""
    where = ""
    if refusal.strata is not None and labels.shape[1]:
        where = f" (in {name_rows(labels, np.unique(refusal.strata))})"
    return SurveyError(f"{refusal.problem}{where}. {refusal.remedy}")
