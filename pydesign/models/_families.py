"""A family and its link: statsmodels' objects, with the common cases written out for speed."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import rel_entr

from pydesign._arrays import Bools, Floats
from pydesign._errors import check_choice
from pydesign.inference._statistic import NOT_NEGATIVE, UNBOUNDED, ZERO_TO_ONE, Bounds

_BY_NAME = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse.gaussian": "InverseGaussian",
}
# Some links let a mean reach the end of its range, where its variance is 0. A floor on the
# variance there acts as a steep penalty, which holds the mean within rounding of that end.
_FLOOR = 1e-9
_OVERSHOOT = 1e-6


@dataclass(frozen=True, eq=False)
class Family:
    source: Any  # statsmodels' family
    typical: float = 1.0  # the size of a typical response
    sign: float = 1.0  # that of their mean

    @classmethod
    def read(cls, family: object) -> Family:
        from statsmodels.genmod import families

        if isinstance(family, type) and issubclass(family, families.Family):
            return cls(family())
        if isinstance(family, families.Family):
            return cls(copy.deepcopy(family))
        # R's quasi families differ only in a dispersion, which the sandwich does not use.
        name = family.lower().removeprefix("quasi") if isinstance(family, str) else family
        return cls(
            getattr(families, _BY_NAME[check_choice("family", name, _BY_NAME)])(check_link=False)
        )

    def _is(self, *names: str) -> bool:
        from statsmodels.genmod import families

        return isinstance(self.source, tuple(getattr(families, name) for name in names))

    @property
    def name(self) -> str:
        return type(self.source).__name__

    @property
    def link_name(self) -> str:
        return type(self.source.link).__name__

    @cached_property
    def is_binomial(self) -> bool:
        return self._is("Binomial")

    @property
    def is_count(self) -> bool:
        return self._is("Poisson", "NegativeBinomial")

    @cached_property
    def is_gaussian(self) -> bool:
        return self._is("Gaussian") or (self._is("Tweedie") and self.source.var_power == 0)

    @cached_property
    def is_positive(self) -> bool:
        """Whether a response of 0 is impossible."""
        tweedie = self._is("Tweedie") and self.source.var_power >= 2
        return tweedie or self._is("Gamma", "InverseGaussian")

    @cached_property
    def link(self) -> str:
        """ "logit", "log", "identity" or "other". In statsmodels a probit is a kind of Logit."""
        from statsmodels.genmod.families import links

        inverse = type(self.source.link).inverse
        if inverse is links.Power.inverse and self.source.link.power == 1:
            return "identity"
        return {links.Logit.inverse: "logit", links.Log.inverse: "log"}.get(inverse, "other")

    @cached_property
    def is_canonical(self) -> bool:
        """Whether the score is known to be just (y − μ) x."""
        suited = {"logit": self.is_binomial, "log": self._is("Poisson")}
        return suited.get(self.link, self.is_linear)

    @property
    def is_linear(self) -> bool:
        return self.is_gaussian and self.link == "identity"

    @cached_property
    def _reaches(self) -> tuple[bool, bool]:
        """Whether finite coefficients can give a mean of 0, and a probability of 1."""
        if self.is_gaussian or self.is_positive:
            return False, False
        with np.errstate(all="ignore"):
            means = self.mean(np.array([-40.0, 0.0, 40.0]))
        low = bool((means < 0).any() or means[1] == 0)
        return low, self.is_binomial and bool((means > 1).any())

    @property
    def has_edges(self) -> bool:
        return any(self._reaches)

    @property
    def bounds(self) -> Bounds:
        """The range of a mean."""
        return ZERO_TO_ONE if self.is_binomial else UNBOUNDED if self.is_gaussian else NOT_NEGATIVE

    def out_of_range(self, y: Floats) -> tuple[Bools, str]:
        """The responses that this family cannot give, and what it can."""
        if self.is_binomial:
            return (y < 0) | (y > 1), "from 0 to 1"
        if self.is_positive:
            return y <= 0, "above 0"
        return (y < 0) & (not self.is_gaussian), "of 0 or more"

    def mean(self, eta: Floats) -> Floats:
        if self.link == "logit":
            with np.errstate(over="ignore"):
                odds_against = np.exp(-eta)
            odds_against += 1
            return np.reciprocal(odds_against, out=odds_against)
        if self.link == "log":
            return np.exp(eta)
        return eta if self.link == "identity" else self.source.link.inverse(eta)

    def limits(self, eta: Floats, ends: Floats) -> Floats:
        """The lower and upper limits of means, from those of their linear predictors `eta`."""
        if getattr(self.source.link, "power", 1) != 1:
            # A power has its pole or its turn at 0, so an interval stops there.
            ends = np.where(ends * eta < 0, np.copysign(0.0, eta), ends)
        with np.errstate(all="ignore"):
            limits, mean = np.sort(self.mean(ends), axis=0), self.mean(eta)
        least, most = self.bounds
        return np.clip(limits, np.minimum(least, mean), np.maximum(most, mean))

    def slope(self, eta: Floats, mean: Floats) -> Floats:
        """dμ/dη."""
        if self.link == "logit":
            return mean * (1 - mean)
        if self.link == "identity":
            return np.ones(eta.shape)
        return mean if self.link == "log" else self.source.link.inverse_deriv(eta)

    def bend(self, eta: Floats, mean: Floats) -> Floats:
        """d²μ/dη²."""
        if self.link == "logit":
            return mean * (1 - mean) * (1 - 2 * mean)
        if self.link != "other":
            return mean * (self.link == "log")
        step = 1e-5 * np.maximum(np.abs(eta), 1e-3 * np.abs(eta).mean() + 1e-300)
        slope = self.source.link.inverse_deriv
        return (slope(eta + step) - slope(eta - step)) / (2 * step)

    def variance(self, mean: Floats) -> Floats:
        if self.is_binomial:
            variance = np.maximum(mean * (1 - mean), 1e-15 * (mean > 0.5) + 1e-300)
        else:
            variance = self.source.variance(mean.ravel()).reshape(mean.shape)
        if not self.has_edges:
            return variance
        floor = self.source.variance(np.array([_FLOOR * self.typical]))
        return np.where(self.at_edge(mean, _FLOOR), floor, variance)

    def at_edge(self, mean: Floats, within: float = _OVERSHOOT) -> Bools:
        """The means that have reached an end of their range with finite coefficients."""
        low, high = self._reaches
        return (low & (mean < within * self.typical)) | (high & (mean > 1 - within))

    def allows(self, mean: Floats) -> Bools:
        """Whether each column of means is within the range."""
        if self.is_gaussian and getattr(self.source.link, "power", 0) < 0:
            # Past the link's pole at η = 0, a step would find a false maximum.
            return np.asarray((mean * self.sign).min(axis=0) > 0)
        if self.is_gaussian or self.is_canonical:
            return np.ones(mean.shape[1:], dtype=bool)
        least = -_OVERSHOOT * self.typical * self._reaches[0]
        most = 1 + _OVERSHOOT if self.is_binomial else np.inf
        return (mean.min(axis=0) >= least) & (mean.max(axis=0) <= most)

    def unit_deviances(self, y: Floats, mean: Floats) -> Floats:
        if self.is_gaussian:
            return (y - mean) ** 2
        inside = np.clip(mean, 1e-300, 1 - 1e-16 if self.is_binomial else np.inf)
        # Past an end of the range, the floor on the variance makes the deviance a parabola.
        beyond = (mean - inside) ** 2 / self.variance(mean) if self.has_edges else 0.0
        if self.is_binomial:
            return 2 * (rel_entr(y, inside) + rel_entr(1 - y, 1 - inside)) + beyond
        return self.source.resid_dev(y, inside) ** 2 + beyond
