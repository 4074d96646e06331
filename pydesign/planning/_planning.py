"""Planning a sample: its allocation, its strata, and its post-clusters."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, choose, warn, whole
from pydesign.columns._references import CompositeKey
from pydesign.design._stage import Stage, amount_of
from pydesign.planning._ghosh import GroupMoments
from pydesign.planning._population import frame_columns
from pydesign.selection._stage_codes import StageCodes


def _best_integers(squares: Floats, low: Ints, high: Ints, n: int) -> Ints:
    """Minimise Σ squares/n_h: each further unit goes where it gains most (Wright 2012)."""
    # Every gain above a threshold is taken, so bisection does all but the last few at once.
    counts, (least, most) = low, np.log([1e-300, squares.max() + 1])
    for _ in range(80):
        middle = (least + most) / 2
        with np.errstate(over="ignore"):
            trial = np.clip(
                np.floor(np.sqrt(squares / np.exp(middle) + 0.25) + 0.5 - 1e-7), low, high
            )
        if trial.sum() <= n:
            counts, most = trial.astype(int), middle
        else:
            least = middle
    counts = counts.copy()

    def entry(h: int) -> tuple[float, int]:
        """Rounded, so that a tie goes to the first stratum."""
        return -float(f"{squares[h] / (counts[h] * (counts[h] + 1.0)):.11e}"), h

    queue = [entry(h) for h in range(len(counts)) if counts[h] < high[h]]
    heapq.heapify(queue)
    for _ in range(n - counts.sum()):
        h = heapq.heappop(queue)[1]
        counts[h] += 1
        if counts[h] < high[h]:
            heapq.heappush(queue, entry(h))
    return counts


def allocate(
    frame: pd.DataFrame, strata: Any, n: Any, method: str, y: Any, cost: Any, minimum: Any
) -> pd.Series:
    columns, n, minimum = frame_columns(frame, "allocate"), whole("n", n), whole("minimum", minimum)
    neyman = choose("method", method, ("proportional", "neyman")) == "neyman"
    if y is not None and not neyman:
        warn(
            "A proportional allocation does not use y. To follow its spread, pass method='neyman'."
        )
    if neyman and y is None:
        raise SurveyError("method='neyman' follows the spread of a variable. Name it with y=.")
    layout = StageCodes.read(
        columns, Stage(strata=CompositeKey(columns.variables("strata", strata))), None
    )
    squares = layout.count.astype(float) ** 2
    if neyman:
        values = columns.complete(columns.variable("y", y), signed=True)
        squares *= GroupMoments.of(values, layout.row_stratum).within
    if (cost := amount_of("cost", cost, integral=False)) is not None:
        costs = layout.by_stratum("cost", cost)
        layout.refuse(costs == 0, "cost is 0", "Give each stratum a positive cost.")
        squares /= costs
    low = np.minimum(minimum, layout.count)
    if n < low.sum():
        raise SurveyError(
            f"n = {n:,} is too few: minimum={minimum} in each of {layout.strata:,} strata needs "
            f"{low.sum():,}. Raise n, lower minimum, or join strata."
        )
    if n > len(columns):
        raise SurveyError(f"n = {n:,} is more than the frame's {len(columns):,} rows. Lower n.")
    index = layout.labels.set_index(list(layout.labels)).index
    return pd.Series(_best_integers(squares, low, layout.count, n), index, name="n")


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
