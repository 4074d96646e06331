"""Poisson sampling: an independent trial for each unit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats
from pydesign.schemes._base import Scheme, Truth, sides
from pydesign.schemes._forms import Form, PairFunction, StageEstimator, sum_of_squares
from pydesign.schemes._frame import Draw, FrameArrays, Picks


class Poisson(Scheme):
    name = "poisson"
    words = "Poisson sampling"
    estimators = ("ht", "ratio")
    variances = ("ht",)
    needs_size = fixed_size = False

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(np.flatnonzero(rng.random(len(rest.size)) < self._inclusion(rest)))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        pi = self._inclusion(rest)
        return lambda i, j: np.multiply(*sides(pi, i, j))

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if estimator != "ht" or method == "series":
            return None
        pi = self._inclusion(rest)
        return Truth(rest.sums(y), rest.sums((1 / pi - 1) * y * y), 1 / pi)

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        return replace(super().rule(draw, estimator, variance), independent=True)

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        return Form([sum_of_squares(draw.stratum, 1 - pi)], "the Poisson formula")
