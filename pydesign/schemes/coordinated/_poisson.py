"""Poisson sampling: an independent trial for each unit, which is drawn if its u is below π.

The size of the sample is random, and the variance estimate is Σ (1 − π)(y/π)².
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._forms import Form, PairFunction, StageEstimator, sum_of_squares
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes._pairs import independent
from pydesign.schemes.coordinated._random_numbers import OnRandomNumbers, RandomNumberOptions


@dataclass(frozen=True, repr=False)
class Poisson(RandomNumberOptions):
    """Poisson sampling on permanent random numbers: a unit is drawn if its number is below π.

    Parameters
    ----------
    prn : label, optional
        A column of random numbers u from 0 to 1, one for each unit. By default they are drawn.
    shift : float, default 0
        Use (u − shift) mod 1, to move the sample on to other units.

    References
    ----------
    Brewer, K. R. W., Early, L. J. and Joyce, S. F. (1972). Selecting several samples from a
    single population. *Australian Journal of Statistics*, 14, 231-239.

    Examples
    --------
    >>> towns = pds.datasets.mu284().assign(u=np.random.default_rng(1).random(284))
    >>> scheme = pds.schemes.Poisson(prn="u")
    >>> towns.svy.select(pds.Stage(scheme=scheme, size="P75", n=4))["LABEL"].tolist()
    [37, 62]
    """

    def _scheme(self) -> Scheme:
        return PoissonScheme(self.prn, self.shift)


class PoissonScheme(OnRandomNumbers):
    name = "poisson"
    words = "Poisson sampling"
    estimators = ("ht", "ratio")
    variances = ("ht",)
    needs_size = fixed_size = False

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(np.flatnonzero(self._numbers(rest, rng) < self._inclusion(rest)))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        return independent(self._inclusion(rest))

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
        return Form([sum_of_squares(draw.stratum, 1 - pi)], "the Poisson formula", name="ht")
