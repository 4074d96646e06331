"""The arithmetic of each weighting step, for the sample's weights or for a replicate's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pydesign._arrays import Bools, Floats, divide, sums
from pydesign._errors import SurveyError, first_few
from pydesign.variance._steps import Step, gram, inverse

_MOST_STEPS = 200
_CLOSE, _CLOSE_ENOUGH = 1e-13, 1e-9


def _named(step: Step, which: Bools) -> str:
    names = [step.options["names"][k] for k in np.flatnonzero(which)]
    return first_few(names, len(names), "; ")


def _distance(method: str, low: float, high: float) -> Callable[[Floats], tuple[Floats, Floats]]:
    """The ratio of new weight to old, and its slope (Deville and Särndal 1992)."""

    def logit(u: Floats) -> tuple[Floats, Floats]:
        rate = (high - low) / ((1 - low) * (high - 1))
        p = 1 / (1 + (high - 1) / (1 - low) * np.exp(-np.clip(rate * u, -40, 40)))
        return low + (high - low) * p, np.maximum((high - low) * rate * p * (1 - p), 1e-12)

    def truncated(u: Floats) -> tuple[Floats, Floats]:
        free = 1 + u if method == "linear" else np.exp(np.clip(u, -200, 200))
        ratio = np.clip(free, low, high)
        return ratio, np.where(ratio == free, 1.0 if method == "linear" else ratio, 1e-7)

    return logit if method == "logit" else truncated


def _calibration_ratios(step: Step, mass: Floats) -> Floats:
    x, options = step.x, step.options
    targets, low, high = options["targets"], options["lower"], options["upper"]
    if x is None:
        if (mass <= 0).any():
            raise SurveyError(
                f"There is no weight to adjust in {_named(step, mass <= 0)}. Join it to "
                "another cell."
            )
        return targets / mass
    distance, u = _distance(options["method"], low, high), np.zeros(len(mass))
    size = np.where(targets != 0, np.abs(targets), abs(x).T @ np.abs(mass))
    for _ in range(_MOST_STEPS):
        ratio, slope = distance(u)
        gap = targets - x.T @ (mass * ratio)
        if (np.abs(gap) <= _CLOSE * size).all():
            break
        direction = inverse(gram(x, mass * slope)) @ gap
        move, length = x @ direction, 1.0
        # Newton's method on a convex function: shorten any step that overshoots its minimum.
        while length > 1e-12 and (mass * (distance(u + length * move)[0] - ratio)) @ move > 1.5 * (
            direction @ gap
        ):
            length /= 2
        u = u + length * move
        if np.abs(distance(u)[0] - ratio).max() <= 1e-15:
            break
    if (missed := ~(np.abs(gap) <= _CLOSE_ENOUGH * size)).any():
        remedy = "Check the totals, and that the sample has the combinations that they imply."
        if np.isfinite([low, high]).any():
            remedy = f"Widen the bounds ({low:g}, {high:g}), or check the totals."
        raise SurveyError(
            f"No weights were found that meet the totals of {_named(step, missed)}. {remedy}"
        )
    return ratio


def _calibrate(step: Step, weights: Floats) -> Floats:
    return weights * _calibration_ratios(step, sums(step.cell, weights, step.cells))[step.cell]


def _nonresponse(step: Step, weights: Floats) -> Floats:
    responded = weights * step.options["responded"]
    whole, part = (sums(step.cell, w, step.cells) for w in (weights, responded))
    if (empty := (whole != 0) & (part <= 0)).any():
        raise SurveyError(f"Nobody responded in {_named(step, empty)}. Join it to another class.")
    return responded * divide(whole, part)[step.cell]


def _trim(step: Step, weights: Floats) -> Floats:
    """Shift all the weights alike and clip them, so that their sum stays.

    A replicate's row counts as so many copies of the sample's, and the bounds apply to each copy.
    """
    from scipy.optimize import brentq

    low, high, live = step.options["lower"], step.options["upper"], step.before != 0
    base, copies = step.before[live], weights[live] / step.before[live]
    mean = copies @ base / copies.sum()
    if not low - 1e-12 * abs(mean) <= mean <= high + 1e-12 * abs(mean):
        raise SurveyError(
            f"The weights cannot keep their sum between lower={low:g} and upper={high:g}, since "
            f"their mean is {mean:.6g}. The bounds are weights, not ratios: put them either "
            "side of it."
        )

    def excess(shift: float) -> float:
        return float(copies @ (np.clip(base + shift, low, high) - base))

    span, shift = float(np.ptp(base)), 0.0
    if excess(0) != 0:
        ends = excess(-span), excess(span)
        shift = (
            -span
            if ends[0] >= 0
            else span
            if ends[1] <= 0
            else brentq(excess, -span, span, xtol=1e-15 * span)
        )
    result = weights.copy()
    result[live] = copies * np.clip(base + shift, low, high)
    return result


_SOLVERS: dict[str, Any] = {"calibrate": _calibrate, "nonresponse": _nonresponse, "trim": _trim}


def adjusted(step: Step, weights: Floats) -> Floats:
    return _SOLVERS[step.kind](step, weights)
