"""Sharing a sample among strata.

For a given n, every method minimises Σ A_h²/n_h over whole numbers within bounds, so that the
shares go as A_h where no bound holds. With X_h the stratum's total of a size, or else N_h:

    equal           A = 1
    proportional    A = X_h
    neyman          A = N_h S_h
    power           A = X_h^power, times S_h/|Ȳ_h| if y is given (Bankier's rule)

Costs divide A_h by √c_h.
"""

from __future__ import annotations

import heapq

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, sums
from pydesign._errors import SurveyError, check_choice, check_integer, is_number, plural, warn
from pydesign._types import Amount, ByLabel, Groups, Label, Labels
from pydesign.design._stage import Stage, amount_of
from pydesign.formula._references import CompositeKey
from pydesign.planning._cv_targets import cheapest_allocation, read_targets
from pydesign.planning._ghosh import GroupMoments
from pydesign.planning._population import frame_columns, read_values
from pydesign.selection.stages._codes import StageCodes

USUAL_POWER = 0.5
_ARGUMENTS_USED = {
    "proportional": ("size",),
    "neyman": ("y",),
    "equal": (),
    "power": ("size", "y", "power"),
}


def allocate(
    frame: pd.DataFrame,
    strata: Labels,
    n: int | None,
    method: str,
    *,
    y: Label,
    cost: Amount,
    minimum: int,
    size: Label,
    power: float,
    cv: ByLabel | None,
    domains: Groups | None,
) -> pd.Series:
    columns = frame_columns(frame, "allocate")
    minimum = check_integer("minimum", minimum)
    method = check_choice("method", method, _ARGUMENTS_USED)
    if not is_number(power) or not 0 <= power <= 1:
        raise SurveyError(f"power must be from 0 (equal) to 1 (proportional), not {power!r}.")
    if (n is None) == (cv is None):
        raise SurveyError(
            "allocate takes either n, the rows to share out, or targets such as cv={'income': "
            "0.05}, from which it finds n. Pass exactly one."
        )
    stage = Stage(strata=CompositeKey(columns.groups("strata", strata)))
    codes = StageCodes.read(columns, stage, None)
    costs = _read_costs(codes, cost)
    least = np.minimum(minimum, codes.count)
    given = {"y": y is not None, "size": size is not None, "power": power != USUAL_POWER}

    if cv is not None:
        targets = read_targets(codes, cv, domains)
        given["method"] = method != "proportional"
        if unused := [argument for argument in given if given[argument]]:
            raise SurveyError(
                f"With cv, the targets set the allocation. It does not use {' or '.join(unused)}. "
                "Leave that out, or pass n in place of cv."
            )
        counts = cheapest_allocation(targets, costs, least, codes.count)
    else:
        if domains is not None:
            raise SurveyError("domains says where the targets in cv hold. With n, leave it out.")
        n = check_integer("n", n)
        _refuse_unused(method, given)
        squares = _squared_importance(codes, method, y, size, float(power)) / costs
        _check_reach(n, minimum, least, len(columns))
        if not squares.any() and least.sum() < n < len(columns):
            warn(
                f"y={y!r} is constant within every stratum, so it favours no allocation, and the "
                "spare rows go to the first strata. Use method='proportional'."
            )
        counts = best_integers(squares, least, codes.count, n)
    return pd.Series(counts, codes.labels.set_index(list(codes.labels)).index, name="n")


def _read_costs(codes: StageCodes, cost: Amount) -> Floats:
    amount = amount_of("cost", cost, integral=False)
    if amount is None:
        return np.ones(codes.strata)
    costs = codes.by_stratum("cost", amount)
    codes.refuse(costs == 0, "cost is 0", "Give each stratum a positive cost.")
    return costs


def _refuse_unused(method: str, given: dict[str, bool]) -> None:
    remedies = {
        "y": "To follow its spread, pass method='neyman'.",
        "size": "To follow it, pass method='proportional' or 'power'.",
        "power": "It goes with method='power'.",
    }
    for argument, remedy in remedies.items():
        if given[argument] and argument not in _ARGUMENTS_USED[method]:
            raise SurveyError(
                f"The {method} allocation does not use {argument}. {remedy} Or leave it out."
            )


def _squared_importance(
    codes: StageCodes, method: str, y: Label, size: Label, power: float
) -> Floats:
    """A_h²."""
    columns = codes.columns

    def moments_of_y() -> GroupMoments:
        values = read_values(columns, columns.variable("y", y), signed=True)
        return GroupMoments.of(values, codes.row_stratum)

    if method == "equal":
        return np.ones(codes.strata)
    total = codes.count.astype(float)
    if method == "neyman":
        if y is None:
            raise SurveyError("method='neyman' follows the spread of a variable. Name it with y=.")
        return total**2 * moments_of_y().within
    if size is not None:
        sizes = read_values(columns, columns.variable("size", size), signed=False)
        if not sizes.any():
            raise SurveyError(f"size={size!r} is 0 in every row. Name another, or leave it out.")
        total = sums(codes.row_stratum, sizes, codes.strata)
    if method == "proportional":
        return total**2
    if y is None:
        return total ** (2 * power)
    moments = moments_of_y()
    codes.refuse(
        np.abs(moments.mean) <= 1e-12 * np.sqrt(moments.within),
        f"The mean of y={y!r} is 0, so it has no coefficient of variation",
        "Leave y out, or use method='neyman'.",
    )
    return total ** (2 * power) * moments.within / moments.mean**2


def _check_reach(n: int, minimum: int, least: Ints, rows: int) -> None:
    if n < least.sum():
        remedies = ["Raise n"]
        if n >= len(least):
            remedies.append("lower minimum")
        if n >= minimum:
            remedies.append("join strata")
        raise SurveyError(
            f"n = {n:,} is too few: minimum={minimum} in {plural(len(least), 'stratum', 'strata')} "
            f"needs {least.sum():,}. {', or '.join(remedies)}."
        )
    if n > rows:
        raise SurveyError(f"n = {n:,} is more than the frame's {rows:,} rows. Lower n.")


def best_integers(squares: Floats, least: Ints, most: Ints, n: int) -> Ints:
    """Minimise Σ squares/n_h with Σ n_h = n (Wright 2012).

    Each further unit goes where it gains most, and the gain is squares/(n_h (n_h + 1)).
    """
    counts = _take_large_gains(squares, least, most, n)

    def queue_entry(stratum: int) -> tuple[float, int]:
        gain = squares[stratum] / (counts[stratum] * (counts[stratum] + 1.0))
        return -float(f"{gain:.11e}"), stratum  # rounded, so that a tie goes to the first stratum

    queue = [queue_entry(stratum) for stratum in np.flatnonzero(counts < most).tolist()]
    heapq.heapify(queue)
    for _ in range(n - counts.sum()):
        _, stratum = heapq.heappop(queue)
        counts[stratum] += 1
        if counts[stratum] < most[stratum]:
            heapq.heappush(queue, queue_entry(stratum))
    return counts


def _take_large_gains(squares: Floats, least: Ints, most: Ints, n: int) -> Ints:
    """Give out all but the last few units at once, by bisection on the least gain worth taking."""
    counts = least.copy()
    log_low = np.log(1e-300)
    log_high = np.log(squares.max() + 1)
    for _ in range(80):
        log_gain = (log_low + log_high) / 2
        with np.errstate(over="ignore"):
            # The largest n_h whose last unit gained more than this: n_h (n_h − 1) < squares/gain.
            worthwhile = np.floor(np.sqrt(squares / np.exp(log_gain) + 0.25) + 0.5 - 1e-7)
        trial = np.clip(worthwhile, least, most)
        if trial.sum() <= n:
            counts = trial.astype(int)
            log_high = log_gain
        else:
            log_low = log_gain
    return counts
