"""Design effects need other moments than variances do, so they read the data a second time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from pydesign._arrays import Floats
from pydesign.api._estimate import Estimate


class SecondReading:
    def __init__(self, estimate_again: Callable[[], Estimate]) -> None:
        self._estimate_again = estimate_again

    @cached_property
    def _simple_variances(self) -> list[Floats]:
        statistics = self._estimate_again()._figures.samples[0].statistics
        return [statistic.simple_variance for statistic in statistics]

    def simple_variance(self, place: int) -> Floats:
        return self._simple_variances[place]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, and no way back to the data."""
        return {"_simple_variances": self._simple_variances}

    def serve(self, result: Estimate) -> None:
        for place, statistic in enumerate(result._figures.samples[0].statistics):
            statistic.read_simple_variance = partial(self.simple_variance, place)
