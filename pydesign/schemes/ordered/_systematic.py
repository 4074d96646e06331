"""Systematic sampling, in the frame's order or after sorting it (Madow 1949).

With C the running sum of π, unit i is drawn if C_{i−1} < start + k ≤ C_i for some whole k. Wound
onto a circle of length 1, each unit is an arc, and π_ij is the length that two arcs share.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, runs, starts
from pydesign._errors import SurveyError, check_flag, is_number
from pydesign._types import Amount, Labels
from pydesign.schemes._base import Scheme, Truth, WeightsAlone
from pydesign.schemes._draws import systematic_draw
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal, Request, SortKeys, Start
from pydesign.schemes._options import SchemeOptions, amounts_of, labels_of, set_fields, share_of
from pydesign.schemes._pairs import sides
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.schemes.ordered._in_order import InOrder, order_from_places, right_ends

_ON_THE_END = 1e-9


@dataclass(frozen=True, repr=False)
class Systematic(SchemeOptions):
    """Systematic sampling from a sorted frame, or from a given start.

    Parameters
    ----------
    sort : label or list of labels, optional
        Sort each stratum by these columns first. Ties keep the frame's order, a Categorical has
        its own order, and a missing value is greatest. With `sort`, the variance is by
        successive differences unless the stage says otherwise.
    serpentine : bool, default False
        Run each column after the first up, down, up, … over the groups that the earlier ones form.
    start : float, mapping, Series or label, optional
        The random start as a share of the interval, above 0 and at most 1: one for all strata, or
        one for each. By default it is drawn.

    References
    ----------
    Madow (1949).

    Examples
    --------
    >>> scheme = pds.schemes.Systematic(sort=["REG", "P75"], serpentine=True, start=0.5)
    >>> sample = pds.datasets.mu284().svy.select(pds.Stage(scheme=scheme, n=4))
    >>> sample["REG"].tolist()
    [2, 4, 5, 7]
    """

    sort: Labels | None = None
    serpentine: bool = False
    start: Amount | None = None

    def __post_init__(self) -> None:
        check_flag("serpentine", self.serpentine)
        if self.serpentine and self.sort is None:
            raise SurveyError("serpentine=True needs sort, the columns to run up and down.")
        set_fields(
            self,
            sort=None if self.sort is None else labels_of("sort", self.sort),
            serpentine=bool(self.serpentine),
            start=amounts_of("start", self.start, share_of),
        )

    def _scheme(self) -> Scheme:
        sort = () if self.sort is None else labels_of("sort", self.sort)
        return SystematicScheme(sort, self.serpentine, self.start)


def overlap(a: Floats, b: Floats, gap: Floats) -> Floats:
    """How much two arcs of a unit circle share, if the second starts `gap` after the first."""
    return np.clip(a - gap, 0, b) + np.clip(gap + b - 1, 0, a)


def _from_starts(line: FrameArrays, start: Floats) -> Ints:
    """The units at start, start + 1, … in each stratum. A point on a unit's end is in that unit."""
    stratum = np.repeat(np.arange(len(line.n)), line.n)
    offset = starts(line.n)  # the strata's lines are joined, so that one search serves them all
    points = runs(offset, line.n) + start[stratum] - _ON_THE_END
    found = np.searchsorted(right_ends(line) + line.spread(offset), points, side="left")
    return np.maximum(found, line.start[stratum])


@dataclass(frozen=True)
class SystematicScheme(InOrder):
    sort: tuple[Hashable, ...] = ()
    serpentine: bool = False
    start: Any = None

    name = "systematic"
    words = "systematic sampling"
    why_approximate = "systematic sampling has no unbiased formula"

    def requests(self) -> tuple[Request, ...]:
        wanted: list[Request] = []
        if self.sort:
            wanted.append(SortKeys("sort", self.sort, self.serpentine))
        if self.start is not None:
            wanted.append(Start("start", (), self.start))
        return tuple(wanted)

    def details(self) -> list[str]:
        phrases = []
        if self.sort:
            how = "sorted in a serpentine" if self.serpentine else "sorted"
            phrases.append(f"{how} by {', '.join(map(str, self.sort))}")
        if self.start is not None:
            phrases.append(f"start: {self.start:g}" if is_number(self.start) else "starts given")
        return phrases

    def _line(self, rest: FrameArrays) -> tuple[FrameArrays, Ints]:
        if not self.sort:
            return super()._line(rest)
        if "sort" not in rest.by_unit:
            raise Refusal(
                "Sizes alone cannot be sorted by columns",
                "List the sizes in sorted order, and use scheme='systematic'.",
            )
        source = order_from_places(rest.count, rest.by_unit["sort"])
        return FrameArrays(rest.size[source], rest.count, rest.n), source

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        line, source = self._line(rest)
        if "start" in rest.by_stratum:
            return Picks(source[_from_starts(line, rest.by_stratum["start"])])
        return Picks(source[systematic_draw(line, self._inclusion(line), rng)])

    def _joint(self, rest: FrameArrays) -> PairFunction:
        line, source = self._line(rest)
        pi, left_end = self._inclusion(rest), np.empty(len(source))
        left_end[source] = line.running_sums(pi[source]) - pi[source]

        def joint(i: Ints, j: Ints) -> Floats:
            first, second = sides(left_end, i, j)
            shared = overlap(*sides(pi, i, j), (second - first) % 1)
            return np.where(shared > 1e-13, shared, 0.0)

        return joint

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if estimator != "ht" or method == "series":
            return None
        line, source = self._line(rest)
        pi = self._inclusion(line)
        z = y[source] / pi
        left_end = line.running_sums(pi) - pi
        variance = np.empty(len(line.n))
        for strata, units in line.batches():
            # As the start runs from 0 to 1, the estimate jumps where a point enters a new unit.
            where = left_end[units] % 1
            order = np.argsort(where, axis=1, kind="stable")
            jumps = np.take_along_axis(z[units] - np.roll(z[units], 1, axis=1), order, axis=1)
            level = np.cumsum(jumps, axis=1)
            chance = np.diff(np.take_along_axis(where, order, axis=1), axis=1, append=1.0)
            level -= (chance * level).sum(axis=1, keepdims=True)
            variance[strata] = (chance * level**2).sum(axis=1)
        return Truth(rest.sums(y), variance, 1 / self._inclusion(rest))

    def _default_variance(self, draw: Draw) -> str:
        return SUCCESSIVE if self.sort else "brewer"

    def with_weights_alone(self, draw: Draw, variance: str | None) -> WeightsAlone | None:
        if variance is None and self.sort:
            variance = SUCCESSIVE
        return super().with_weights_alone(draw, variance)
