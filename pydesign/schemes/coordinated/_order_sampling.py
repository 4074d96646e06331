"""Order sampling: the n units with the least keys, each made from a random number u and π.

Sequential Poisson sampling (Ohlsson 1998) has the key u/π, and Pareto sampling (Rosén 1997) the
key u (1 − π)/((1 − u) π). Both have a fixed n, and pay for it by only approaching π.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, divide
from pydesign.schemes._approximate import UnknownJoint
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import earliest, shuffle
from pydesign.schemes._forms import Form, StageEstimator
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes.coordinated._random_numbers import OnRandomNumbers, RandomNumberOptions


@dataclass(frozen=True, repr=False)
class Pareto(RandomNumberOptions):
    """Pareto sampling on permanent random numbers. It has a fixed n, and π very close to ∝ size.

    Parameters
    ----------
    prn : label, optional
        A column of random numbers u from 0 to 1, one for each unit. By default they are drawn.
    shift : float, default 0
        Use (u − shift) mod 1, to move the sample on to other units.

    References
    ----------
    Rosén (1997).

    Examples
    --------
    >>> towns = pds.datasets.mu284().assign(u=np.random.default_rng(1).random(284))
    >>> scheme = pds.schemes.Pareto(prn="u")
    >>> towns.svy.select(pds.Stage(scheme=scheme, size="P75", n=4))["LABEL"].tolist()
    [10, 37, 62, 177]
    """

    def _scheme(self) -> Scheme:
        return ParetoScheme(self.prn, self.shift)


@dataclass(frozen=True, repr=False)
class SequentialPoisson(RandomNumberOptions):
    """Sequential Poisson sampling on permanent random numbers: the n units with the least u/size.

    Its π is further from ∝ size than that of `Pareto`.

    Parameters
    ----------
    prn : label, optional
        A column of random numbers u from 0 to 1, one for each unit. By default they are drawn.
    shift : float, default 0
        Use (u − shift) mod 1, to move the sample on to other units.

    References
    ----------
    Ohlsson (1998).

    Examples
    --------
    >>> towns = pds.datasets.mu284().assign(u=np.random.default_rng(1).random(284))
    >>> scheme = pds.schemes.SequentialPoisson(prn="u", shift=0.5)
    >>> towns.svy.select(pds.Stage(scheme=scheme, size="P75", n=4))["LABEL"].tolist()
    [46, 47, 137, 140]
    """

    def _scheme(self) -> Scheme:
        return SequentialPoissonScheme(self.prn, self.shift)


class OrderSampling(OnRandomNumbers, UnknownJoint):
    meets_targets = False

    def _keys(self, u: Floats, pi: Floats) -> Floats:
        raise NotImplementedError

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        keys = self._keys(self._numbers(rest, rng), self._inclusion(rest))
        # About n keys of a stratum are below 1, so this puts them on the scale of `earliest`.
        keys = keys * rest.spread(rest.n)
        chosen = earliest(rest, keys, rest.n)
        last = rest.spread(keys[chosen[np.cumsum(rest.n) - 1]])
        if np.count_nonzero(keys <= last) > len(chosen):  # a tie for the last place goes by lot
            order = shuffle(rest, rng)
            chosen = order[earliest(rest, keys[order], rest.n)]
        return Picks(chosen)

    def _is_simple_random(self, draw: Draw) -> bool:
        """With equal sizes, the least keys are those of the least random numbers."""
        frame = draw.frame
        return frame is not None and bool((frame.size == frame.size[:1]).all())

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        rule = super().rule(draw, estimator, variance)

        def form() -> Form:
            own = rule.form()
            if self._is_simple_random(draw):  # where Brewer's formula is the usual one
                is_usual = own.name == "brewer"
                return own._replace(words="the SRS formula", unbiased=True) if is_usual else own
            caveat = "on target probabilities, which the scheme meets only approximately"
            return own._replace(words=f"{own.words}, {caveat}")

        return replace(rule, form=form)


class ParetoScheme(OrderSampling):
    name = "pareto"
    words = "Pareto sampling"

    def _keys(self, u: Floats, pi: Floats) -> Floats:
        return divide(u * (1 - pi), (1 - u) * pi, np.inf)


class SequentialPoissonScheme(OrderSampling):
    name = "sequential_poisson"
    words = "sequential Poisson sampling"

    def _keys(self, u: Floats, pi: Floats) -> Floats:
        return u / pi
