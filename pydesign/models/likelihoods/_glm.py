"""The families and the likelihood of generalised linear models.

With the mean μ = g⁻¹(η) and its variance function V, a row's score is x (y − μ) μ′/V, and the
expected information is Σ w x x′ μ′²/V. Newton's method on these is iteratively reweighted least
squares (McCullagh and Nelder 1989).
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import rel_entr

from pydesign._arrays import Bools, Floats, Ints, slices
from pydesign._coded_matrix import cross_products, held_width, row_blocks
from pydesign._errors import SurveyError, check_choice, format_labels
from pydesign._limits import BLOCK_CELLS
from pydesign.inference._statistic import NOT_NEGATIVE, UNBOUNDED, ZERO_TO_ONE, Bounds
from pydesign.models.likelihoods._newton import (
    Derivatives,
    Fit,
    FitFailed,
    Likelihood,
    Regression,
    solve,
    unit_scale,
)
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._replicate_weights import WeightRows

# ----- families and links

_BY_NAME = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse.gaussian": "InverseGaussian",
}
_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "inverse": "InversePower",
    "sqrt": "Sqrt",
}
_SUITED = {
    "gaussian": ("identity", "log", "inverse", "sqrt"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity", "sqrt"),
    "inverse.gaussian": ("inverse", "log", "identity"),
}
# Some links let a mean reach the end of its range, where its variance is 0. A floor on the
# variance there acts as a steep penalty, which holds the mean within rounding of that end.
_FLOOR = 1e-9
_OVERSHOOT = 1e-6


@dataclass(frozen=True, eq=False)
class Family:
    """A statsmodels family and its link, with the common cases written out for speed."""

    source: Any  # statsmodels' family
    typical: float = 1.0  # the size of a typical response
    sign: float = 1.0  # that of their mean

    @classmethod
    def read(cls, family: object, link: object = None) -> Family:
        from statsmodels.genmod import families

        if isinstance(family, type) and issubclass(family, families.Family):
            family = family()
        if isinstance(family, families.Family):
            if link is not None:
                raise SurveyError(
                    "A family object has its own link. Leave out link=, or name the family, as in "
                    "family='binomial'."
                )
            return cls(copy.deepcopy(family))
        # R's quasi families differ only in a dispersion, which the sandwich does not use.
        name = family.lower().removeprefix("quasi") if isinstance(family, str) else family
        chosen, function = check_choice("family", name, _BY_NAME), None
        if link is not None:
            function = getattr(families.links, _LINKS[check_choice("link", link, _LINKS)])()
            if link not in _SUITED[chosen]:
                raise SurveyError(
                    f"link={link!r} does not suit the {chosen} family. Choose from "
                    f"{format_labels(_SUITED[chosen])}, or pass another family=."
                )
        return cls(getattr(families, _BY_NAME[chosen])(function, check_link=False))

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
        """Which responses lie outside the family's range, and that range in words."""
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


# ----- the likelihood

_MOST_JOINT_STEPS = 25
_MOST_JOINT_COLUMNS = 60  # past this, the products of all pairs of columns cost more than they save


@dataclass(frozen=True, eq=False)
class GeneralisedLinear(Likelihood):
    y: Floats
    family: Family
    trials: Floats | None = None  # for successes and failures, of which y is the share

    @property
    def accuracy(self) -> float:
        return 1e-9 if self.family.is_linear else super().accuracy

    def _times_trials(self, values: Floats, block: slice = slice(None)) -> Floats:
        return values if self.trials is None else (values.T * self.trials[block]).T

    def _working(self, y: Floats, eta: Floats) -> tuple[Floats, Floats] | None:
        """Each row's factor of x in the score, and of x x′ in the information."""
        family = self.family
        mean = family.mean(eta)
        if not family.allows(mean):
            return None
        slope = family.slope(eta, mean)
        if family.is_canonical:
            return y - mean, slope
        gain = slope / family.variance(mean)
        return (y - mean) * gain, slope * gain

    def derivatives(self, beta: Floats, weights: Floats) -> Derivatives | None:
        count, weights = len(beta), self._times_trials(weights)
        score = np.zeros(count)
        information = np.zeros((count, count))
        pearson = 0.0
        for block in self.blocks():
            x, w = self.x[block], weights[block]
            working = self._working(self.y[block], x @ beta + self.offset[block])
            if working is None:
                return None
            residual, curvature = working
            score += (w * residual) @ x
            information += cross_products(x, w * curvature)
            if not self.family.is_binomial:
                pearson += float(np.abs(w) @ (residual**2 / np.maximum(curvature, 1e-300)))
        size = np.abs(weights).sum() if self.family.is_binomial else pearson
        return Derivatives(score, information, size)

    def deviance(self, beta: Floats, weights: Floats) -> float:
        each = self.family.unit_deviances(self.y, self.family.mean(self.linear(beta)))
        return float(self._times_trials(weights) @ each)

    def _least_squares(self, target: Floats, weights: Floats) -> Floats:
        products = cross_products(self.x, weights)
        return solve(products, (weights * (target - self.offset)) @ self.x)

    def start(self, weights: Floats) -> Floats:
        """One step from means halfway between y and its mean, or else the mean everywhere."""
        family, weights = self.family, np.abs(self._times_trials(weights))
        if not weights.any():
            raise FitFailed
        centre = 0.5 if family.is_binomial else weights @ self.y / weights.sum()
        if not family.is_linear and centre <= 0 and family.link != "other":
            centre = family.typical
        guess = (self.y + centre) / 2
        if family.link == "log":
            guess = np.maximum(guess, centre / 2)
        eta = family.source.link(guess)
        slope = family.slope(eta, guess)
        target = eta + (self.y - guess) / slope
        beta = self._least_squares(target, weights * slope**2 / family.variance(guess))
        level = family.source.link(np.array([centre]))[0]
        flat = None
        for share in (1, 0.5, 0.25, 0):
            if flat is None and share < 1:
                largest = self.offset.max() if family.is_binomial else self.offset.min()
                flat = self._least_squares(self.offset + level - largest, weights)
            start = beta if flat is None else flat + np.nan_to_num(beta - flat) * share
            means = family.mean(self.linear(start))
            if (
                np.isfinite(means).all()
                and family.allows(means)
                and not family.at_edge(means).any()
            ):
                break
        return start

    def scores(self, beta: Floats, weights: Floats, rows: Ints | None) -> Influence:
        residuals = np.empty(len(self.y))
        for block in self.blocks():
            eta = self.x[block] @ beta + self.offset[block]
            residuals[block] = self._residuals(self.y[block], eta)[0]
        columns = InfluenceColumns(self._times_trials(residuals), rows, x=self.x)
        return Influence([columns], np.ones(len(beta)))

    def _residuals(self, y: Floats, eta: Floats) -> tuple[Floats, Bools]:
        """The scores without x, and whether each column of means is possible."""
        family = self.family
        mean = family.mean(eta)
        if family.is_canonical:
            return y - mean, family.allows(mean)
        return (y - mean) * family.slope(eta, mean) / family.variance(mean), family.allows(mean)

    def as_regression(self, beta: Floats, weights: Floats, basis: Floats) -> Regression:
        working = self._working(self.y, self.linear(beta))
        assert working is not None
        return Regression(self.x, self._times_trials(working[1]), basis)

    def runs_off(self, beta: Floats, step: Floats, weights: Floats) -> bool:
        """Whether the rows that still move all have a response at the end that they move to."""
        if self.family.link == "identity" or self.family.is_positive:
            return False
        change = self.x @ step
        change[self._times_trials(weights) == 0] = 0
        largest = np.abs(change).max()
        if largest < 0.005:
            return False
        moving = np.abs(change) > 0.01 * largest
        eta, y = self.linear(beta)[moving], self.y[moving]
        before = self.family.mean(eta)
        after = self.family.mean(eta + change[moving])
        falls = (y <= 0) & (after <= before) & (before < 1e-3 * self.family.typical)
        rises = (y == 1) & (after >= before) & (before > 1 - 1e-3) & self.family.is_binomial
        return bool((falls | rises).all())

    def refit_together(self, fit: Fit, weights: WeightRows) -> Floats:
        """Start all replicates from the sample's fit, and keep each one's first information.

        A step is then two matrix products. The replicates that do not settle quickly are left out.
        """
        found = super().refit_together(fit, weights)
        if fit.separation is not None or held_width(self.x) > _MOST_JOINT_COLUMNS:
            return found
        scores, information = self._first_derivatives(fit.coefficients, weights)
        scale = unit_scale(information)
        scaling = scale[:, :, None] * scale[:, None, :]
        active = np.flatnonzero(np.linalg.eigvalsh(information * scaling)[:, 0] > 1e-8)
        inverse = np.linalg.inv((information * scaling)[active]) * scaling[active]
        scores = scores[active]
        moved = np.zeros((len(active), len(fit.coefficients)))
        promised = np.full(len(active), np.inf)
        for _ in range(_MOST_JOINT_STEPS):
            steps = np.einsum("rij,rj->ri", inverse, scores)
            moved += steps
            promise = np.abs(np.einsum("ri,ri->r", steps, scores))
            travelled = np.einsum("ri,ri->r", moved @ fit.information, moved)
            # What is left after this step is about the step times the rate at which they shrink.
            rate = np.where(np.isfinite(promised), promise / np.maximum(promised, 1e-300), 1.0)
            left = promise * rate * (not self.family.is_linear)
            done = left <= 1e-17 * np.abs(travelled) + 1e-26 * fit.size
            found[active[done]] = fit.coefficients + moved[done]
            going = ~done & (promise < promised / 4)
            active, inverse, moved, promised = (a[going] for a in (active, inverse, moved, promise))
            if not len(active):
                break
            scores = self._replicate_scores(fit.coefficients + moved, weights, active)
        return found

    def _first_derivatives(self, beta: Floats, weights: WeightRows) -> tuple[Floats, Floats]:
        scores = np.zeros((weights.count, len(beta)))
        information = np.zeros((len(beta), len(beta), weights.count))
        for block in slices(len(self.x), BLOCK_CELLS // (2 * weights.count)):
            x, w = self.x[block], self._times_trials(weights.block(block), block)
            working = self._working(self.y[block], x @ beta + self.offset[block])
            assert working is not None
            scores += (w * working[0][:, None]).T @ x
            information += cross_products(x, w * working[1][:, None])
        return scores, np.moveaxis(information, 2, 0)

    def _replicate_scores(self, betas: Floats, weights: WeightRows, which: Ints) -> Floats:
        scores, has_offset = np.zeros(betas.shape), self.offset.any()
        chosen = slice(None) if len(which) == weights.count else which
        for block in row_blocks(len(self.x), 4 * weights.count):
            x = self.x[block]
            eta = x @ betas.T
            if has_offset:
                eta += self.offset[block, None]
            residuals, possible = self._residuals(self.y[block, None], eta)
            residuals *= self._times_trials(weights.block(block)[:, chosen], block)
            scores += residuals.T @ x
            scores[~possible] = np.nan
        return scores
