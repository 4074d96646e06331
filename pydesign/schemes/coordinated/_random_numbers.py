"""Permanent random numbers: each unit of a register keeps one number u, from 0 to 1.

Samples that are drawn on the same numbers overlap as much as they can, which steadies estimates
of change. A shift, which uses (u − shift) mod 1, moves a sample on to other units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, format_label, is_number
from pydesign._types import Label
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import FrameArrays, RandomNumbers, Request
from pydesign.schemes._options import SchemeOptions, label_of, set_fields

_FALSE_ALARM = 1e-6
_BINS = 100
_FEW_TIES = 0.1  # as a share of the units
_COARSEST = 0.1  # one decimal


def _is_uneven(numbers: Floats, step: float) -> bool:
    """Whether uniform numbers, rounded to `step`, would hardly ever stray so far.

    The bound is Dvoretzky, Kiefer and Wolfowitz's.
    """
    below = np.cumsum(np.bincount((numbers * _BINS).astype(int), minlength=_BINS)[:_BINS])
    excess = np.abs(below - len(numbers) * np.arange(1, _BINS + 1) / _BINS).max()
    excess = max(excess - step * len(numbers), 0)
    return bool(2 * excess**2 > len(numbers) * np.log(2 / _FALSE_ALARM))


def _ties(frame: FrameArrays) -> tuple[int, float]:
    """How many units repeat a number of their stratum; and, if many do, the step of rounding."""
    numbers, repeats = frame.by_unit["prn"], 0
    for _, units in frame.batches():
        repeats += int(np.count_nonzero(np.diff(np.sort(numbers[units], axis=1), axis=1) == 0))
    if repeats <= _FEW_TIES * len(numbers):
        return repeats, 0.0
    return repeats, float(np.diff(np.unique(numbers)).min(initial=_COARSEST))


def _most_ties(frame: FrameArrays, step: float) -> float:
    """How many repeats could come of rounding independent numbers to `step`."""
    expected = float((frame.count + np.expm1(frame.count * np.log1p(-step)) / step).sum())
    return expected + 4 * max(expected, 0) ** 0.5 + _FEW_TIES * len(frame.size)


@dataclass(frozen=True, repr=False)
class RandomNumberOptions(SchemeOptions):
    prn: Label | None = None
    shift: float = 0

    def __post_init__(self) -> None:
        if not is_number(self.shift):
            raise SurveyError(f"shift must be a number, such as 0.25, not {self.shift!r}.")
        if self.shift and self.prn is None:
            raise SurveyError("shift moves permanent random numbers. Name their column in prn.")
        set_fields(self, prn=label_of("prn", self.prn), shift=float(self.shift))


@dataclass(frozen=True)
class OnRandomNumbers(Scheme):
    prn: Label | None = None
    shift: float = 0

    def requests(self) -> tuple[Request, ...]:
        return () if self.prn is None else (RandomNumbers("prn", (self.prn,)),)

    def details(self) -> list[str]:
        if self.prn is None:
            return []
        shifted = f", shifted by {self.shift:g}" if self.shift else ""
        return [f"random numbers from {self.prn}{shifted}"]

    def _numbers(self, rest: FrameArrays, rng: Generator) -> Floats:
        if "prn" not in rest.by_unit:
            return rng.random(len(rest.size))
        numbers, step = rest.by_unit["prn"], _ties(rest)[1]
        if step:  # the digits that were lost are drawn afresh, which makes the numbers uniform
            own = np.random.default_rng(rng.integers(2**63))  # the same seed may have made them
            numbers = numbers + step * (own.random(len(numbers)) - 0.5)
        return (numbers - self.shift % 1) % 1

    def caution(self, frame: FrameArrays) -> None:
        if "prn" not in frame.by_unit:
            return
        numbers, (repeats, step) = frame.by_unit["prn"], _ties(frame)
        is_large = frame.share * frame.spread(frame.count) > 1
        if step and repeats > _most_ties(frame, step):
            raise SurveyError(
                f"In column {format_label(self.prn)}, {repeats:,} of {len(numbers):,} units repeat "
                "a random number of their stratum, so they would not be drawn independently. Give "
                "each unit its own number, or leave prn out. If units share a number so as to be "
                "drawn together, name their cluster in ids."
            )
        if _is_uneven(numbers, step) or _is_uneven(numbers[is_large], step):
            raise SurveyError(
                f"The numbers in column {format_label(self.prn)} are not spread evenly from 0 to "
                "1, over all the units or over the larger ones, so the weights would be wrong. "
                "Draw them uniformly, or leave prn out. If they are random on another scale, or "
                "have already decided who is in the frame, use their .rank(pct=True)."
            )
