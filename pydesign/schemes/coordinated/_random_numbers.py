"""Permanent random numbers: each unit of a register keeps one number u, from 0 to 1.

Samples that are drawn on the same numbers overlap as much as they can, which steadies estimates
of change. A shift, which uses (u − shift) mod 1, moves a sample on to other units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, is_number, show, warn
from pydesign._types import Label
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import FrameArrays
from pydesign.schemes._options import Options, label_of
from pydesign.schemes._requests import RandomNumbers, Request

_FALSE_ALARM = 1e-6
_BINS = 100


def _is_uneven(numbers: Floats) -> bool:
    """Whether uniform numbers would hardly ever stray so far (Dvoretzky, Kiefer and Wolfowitz)."""
    below = np.cumsum(np.bincount((numbers * _BINS).astype(int), minlength=_BINS)[:_BINS])
    excess = np.abs(below - len(numbers) * np.arange(1, _BINS + 1) / _BINS).max()
    return bool(2 * excess**2 > len(numbers) * np.log(2 / _FALSE_ALARM))


@dataclass(frozen=True, repr=False)
class RandomNumberOptions(Options):
    prn: Label | None = None
    shift: float = 0

    def __post_init__(self) -> None:
        if not is_number(self.shift):
            raise SurveyError(f"shift must be a number, such as 0.25, not {self.shift!r}.")
        if self.shift and self.prn is None:
            raise SurveyError("shift moves permanent random numbers. Name their column in prn.")
        self._set(prn=label_of("prn", self.prn), shift=float(self.shift))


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
        return (rest.by_unit["prn"] - self.shift % 1) % 1

    def caution(self, frame: FrameArrays) -> None:
        if "prn" not in frame.by_unit:
            return
        numbers, repeats = frame.by_unit["prn"], 0
        for _, units in frame.batches():
            gaps = np.diff(np.sort(numbers[units], axis=1), axis=1)
            repeats += int(np.count_nonzero(gaps == 0))
        is_large = frame.share * frame.spread(frame.count) > 1
        if repeats > len(numbers) / 10:
            warn(
                f"In column {show(self.prn)}, {repeats:,} of {len(numbers):,} units repeat a "
                "random number of their stratum, so they are not drawn independently. Give each "
                "unit its own number, with more decimals."
            )
        elif _is_uneven(numbers) or _is_uneven(numbers[is_large]):
            warn(
                f"The numbers in column {show(self.prn)} are not spread evenly from 0 to 1, over "
                "all the units or over the larger ones, so the weights will be wrong. Draw them "
                "uniformly, and do not use numbers that have already decided who is in the frame."
            )
