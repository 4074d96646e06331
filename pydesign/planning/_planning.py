"""Planning a sample: its allocation, its strata, and its post-clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, whole
from pydesign.planning._population import frame_columns


def stratify(frame: pd.DataFrame, size: Any, k: Any) -> pd.Series:
    columns, k = frame_columns(frame, "stratify"), whole("k", k)
    sizes = columns.complete(columns.variable("size", size))
    if len(sizes) < 2 * k:
        raise SurveyError(
            f"k = {k:,} strata of two units or more need {2 * k:,} rows, and the frame has "
            f"{len(sizes):,}. Lower k to at most {len(sizes) // 2:,}."
        )
    order = np.argsort(sizes, kind="stable")
    below = np.concatenate([[0.0], np.cumsum(sizes[order])])
    labels, left = np.zeros(len(sizes), dtype=int), len(sizes)
    for h in range(k - 1, 0, -1):
        target = below[left] * h / (h + 1)  # what the smaller units should add up to
        cut = int(np.searchsorted(below, target, side="right")) - 1
        if cut < left and below[cut + 1] - target <= target - below[cut] + 1e-12 * target:
            cut += 1
        cut = int(np.clip(cut, 2 * h, left - 2))
        labels[order[cut:left]], left = h, cut
    return pd.Series(labels, columns.data.index, name="stratum")
