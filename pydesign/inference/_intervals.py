"""Confidence limits, the tests that agree with them, and tail areas.

Each kind of interval is a small object. Its test of a null value has p < α exactly when its limits
at α leave that value out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betaincinv, chdtrc, fdtrc, ndtri, stdtr, stdtrit

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, is_number

Limits = tuple[Floats, Floats]

_SMALLEST_ALPHA = 1e-14
_HALVINGS = 40
_FEW = 16  # so many t quantiles cost less than finding the distinct ones


def check_alpha(alpha: object) -> float:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise SurveyError(f"alpha must lie between 0 and 1, not {alpha!r}: 0.05 gives 95% limits.")
    return float(alpha)


def check_df(df: object) -> float:
    if isinstance(df, float) and df == np.inf:
        return np.inf
    if not is_number(df) or df <= 0:
        raise SurveyError(f"df must be a positive number, or np.inf for normal limits, not {df!r}.")
    return float(df)


def root(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance >= 0, variance, np.nan))


def _usable(df: Any) -> Floats:
    """NaN for no degrees of freedom, and for infinitely many a number that acts the same."""
    return np.where(np.greater(df, 0), np.minimum(df, 1e15), np.nan)


def t_quantile(alpha: float | Floats, df: Any) -> Floats:
    which: Any = ...
    if not np.ndim(alpha) and np.size(df) > _FEW:
        df, which = np.unique(df, return_inverse=True)
    level = 1 - alpha / 2
    return np.where(df == np.inf, ndtri(level), stdtrit(_usable(df), level))[which]


def t_tail(statistic: Any, df: Any) -> Floats:
    return 2 * stdtr(_usable(df), -np.abs(statistic))


def f_tail(statistic: Any, top: Any, bottom: Any) -> Floats:
    limit = chdtrc(top, np.multiply(top, statistic))
    return np.where(np.isposinf(bottom), limit, fdtrc(top, _usable(bottom), statistic))


def margin(se: Floats, df: Floats, alpha: float | Floats) -> Floats:
    return t_quantile(alpha, df) * se


def symmetric(estimate: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    half = margin(se, df, alpha)
    return estimate - half, estimate + half


def clopper_pearson(p: Floats, size: Floats, alpha: float | Floats) -> Limits:
    """For a share of so many trials, which need not be a whole number."""
    hits = size * p
    misses = size * (1 - p)
    lower = np.where(p == 0, 0 * size, betaincinv(hits, misses + 1, alpha / 2))
    upper = np.where(p == 1, 1 + 0 * size, betaincinv(hits + 1, misses, 1 - alpha / 2))
    return lower, upper


class Widening(NamedTuple):
    """By estimate: how its limits depart from estimate ± t × se.

    With t on at most ν degrees of freedom, a limit lies r t (bt/2 + √(1 + (bt/2)²)) standard errors
    away. So a null value at r x standard errors has t = x / √(1 + bx), with the b of its side.
    """

    stretch: Floats  # r
    most_df: Floats  # ν
    below: Floats  # b
    above: Floats

    @classmethod
    def none(cls, size: int) -> Widening:
        return cls(np.ones(size), np.full(size, np.inf), np.zeros(size), np.zeros(size))

    def take(self, places: Ints) -> Widening:
        return Widening(*(field[places] for field in self))

    def reflected(self, where: Bools) -> Widening:
        """That of the estimates, some of which have changed their sign."""
        below, above = np.where(where, (self.above, self.below), (self.below, self.above))
        return self._replace(below=below, above=above)

    def multiples(self, alpha: float | Floats, df: Floats) -> Limits:
        """How many standard errors the limits lie below and above."""
        t = t_quantile(alpha, np.minimum(df, self.most_df))
        lean = np.array([self.below, self.above]) * t / 2
        below, above = self.stretch * t * (lean + np.hypot(1, lean))
        return below, above

    @np.errstate(invalid="ignore")
    def tested(self, t: Floats, df: Floats) -> tuple[Floats, Floats]:
        """The t and degrees of freedom that agree with the limits, given the textbook's."""
        x, lean = t / self.stretch, np.where(t > 0, self.below, self.above)
        widened = np.where(np.isinf(x), x, x / np.sqrt(1 + lean * np.abs(x)))
        return widened, np.minimum(df, self.most_df)


class Sampled(NamedTuple):
    """Estimates, and what is known of how they vary from sample to sample.

    An interval reaches Student's t through `margins` and `t` alone, and each undoes the other.
    """

    values: Floats
    se: Floats
    df: Floats
    n: Floats  # the rows in a share's denominator
    widening: Widening | None = None

    def take(self, places: Ints) -> Sampled:
        values, se, df, n = (each[places] for each in self[:4])
        return Sampled(values, se, df, n, self.widening and self.widening.take(places))

    @property
    def t_df(self) -> Floats:
        """The degrees of freedom that `margins` and `t` are on."""
        return self.df if self.widening is None else np.minimum(self.df, self.widening.most_df)

    def margins(self, alpha: float | Floats) -> Limits:
        """How far the limits lie below and above. An error of 0 says nothing, and gives NaN."""
        widening = self.widening or Widening.none(len(self.se))
        below, above = np.where(self.se > 0, self.se, np.nan) * widening.multiples(alpha, self.df)
        return below, above

    def t(self, distance: Floats) -> Floats:
        """For estimates that lie so far above their null values."""
        t = divide(distance, self.se, np.nan)
        return t if self.widening is None else self.widening.tested(t, self.df)[0]


@dataclass(frozen=True)
class Interval(ABC):
    description: ClassVar[str]

    @abstractmethod
    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits: ...

    def t(self, sampled: Sampled, null: Floats) -> Floats:
        """Student's t for the level at which a limit meets `null`, found by bisection."""

        def leave_out(log_alpha: Floats) -> np.ndarray:
            lower, upper = self.limits(sampled, np.exp(log_alpha))
            return (null < lower) | (null > upper)

        low, high = np.full(len(null), np.log(_SMALLEST_ALPHA)), np.zeros(len(null))
        always = leave_out(low)
        for _ in range(0 if always.all() else _HALVINGS):
            middle = (low + high) / 2
            outside = leave_out(middle)
            low, high = np.where(outside, low, middle), np.where(outside, middle, high)
        size = np.where(always, np.inf, t_quantile(np.exp(high), sampled.t_df))
        return np.copysign(size, sampled.values - null)

    @property
    def pooled(self) -> Interval:
        """The kind for a pool of several estimates that each have this one."""
        return self


class Symmetric(Interval):
    """Estimate ± t × se. A subclass does that on another scale, by the delta method."""

    description = "t"

    def to_scale(self, x: Floats) -> Floats:
        return x

    def from_scale(self, z: Floats) -> Floats:
        return z

    def slope(self, x: Floats) -> Floats | float:
        """The derivative of `to_scale`."""
        return 1.0

    @np.errstate(all="ignore")
    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        centre, slope = self.to_scale(sampled.values), self.slope(sampled.values)
        below, above = sampled.margins(alpha)
        return self.from_scale(centre - slope * below), self.from_scale(centre + slope * above)

    @np.errstate(all="ignore")
    def t(self, sampled: Sampled, null: Floats) -> Floats:
        distance = self.to_scale(sampled.values) - self.to_scale(null)
        return sampled.t(distance / self.slope(sampled.values))


class Logit(Symmetric):
    description = "t, on the logit scale"

    def to_scale(self, x: Floats) -> Floats:
        return np.log(x) - np.log1p(-x)

    def from_scale(self, z: Floats) -> Floats:
        return 1 / (1 + np.exp(-z))

    def slope(self, x: Floats) -> Floats:
        return 1 / (x * (1 - x))


class Log(Symmetric):
    description = "t, on the log scale"

    def to_scale(self, x: Floats) -> Floats:
        return np.log(x)

    def from_scale(self, z: Floats) -> Floats:
        return np.exp(z)

    def slope(self, x: Floats) -> Floats:
        return 1 / x


class Fisher(Symmetric):
    description = "t, on Fisher's z scale"

    def to_scale(self, x: Floats) -> Floats:
        return np.arctanh(x)

    def from_scale(self, z: Floats) -> Floats:
        return np.tanh(z)

    def slope(self, x: Floats) -> Floats:
        return divide(1.0, 1 - x**2, np.nan)


class Wilson(Interval):
    """The roots x of (x − p)² = t² x(1 − x)/m, where m is the effective sample size."""

    description = "Wilson's, on the effective sample size"

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        p = sampled.values

        def limit(half: Floats, side: int) -> Floats:
            pull = divide(half**2, p * (1 - p), np.nan)  # t²/m
            return (p + pull / 2 + side * root(half**2 + pull**2 / 4)) / (1 + pull)

        below, above = sampled.margins(alpha)
        return limit(below, -1), limit(above, 1)

    @np.errstate(all="ignore")
    def t(self, sampled: Sampled, null: Floats) -> Floats:
        p = sampled.values
        return sampled.t((p - null) * np.sqrt(p * (1 - p) / (null * (1 - null))))


class KornGraubard(Interval):
    """Korn and Graubard's (1998). At 0 or 1 the effective sample size is the number of rows."""

    description = "Korn–Graubard"

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        p, se, df, n, _ = sampled
        effective = np.where((p == 0) | (p == 1), n, divide(p * (1 - p), se**2, np.nan))
        shrinking = divide(t_quantile(alpha, n - 1), t_quantile(alpha, df), 1.0)
        return clopper_pearson(p, effective * shrinking**2, alpha)


SYMMETRIC = Symmetric()


@dataclass(frozen=True)
class OfShare(Interval):
    """The interval of a share, where that lies between 0 and 1.

    At 0 or 1 the standard error is 0, and only Korn and Graubard's has limits. Beyond them, where
    negative weights can put a share, only the symmetric one has.
    """

    usual: Interval

    @property
    def description(self) -> str:  # type: ignore[override]
        return self.usual.description

    def _by_case(self, sampled: Sampled, find: Callable[[Interval, Sampled], Any]) -> Any:
        p = sampled.values
        found = np.array(find(self.usual, sampled))
        if (beyond := (p <= 0) | (p >= 1)).any():
            found = np.where(beyond, find(SYMMETRIC, sampled), found)
        if (at_end := (sampled.se == 0) & (np.abs(p * (1 - p)) < 1e-12)).any():
            ends = sampled._replace(values=np.where(at_end, np.round(p), np.nan))
            found = np.where(at_end, find(KornGraubard(), ends), found)
        return found

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        lower, upper = self._by_case(sampled, lambda kind, each: kind.limits(each, alpha))
        return lower, upper

    def t(self, sampled: Sampled, null: Floats) -> Floats:
        return self._by_case(sampled, lambda kind, each: kind.t(each, null))


LOGIT, SYMMETRIC_SHARE = OfShare(Logit()), OfShare(SYMMETRIC)
# By the name that ci= gives them.
SHARE_INTERVALS = {"logit": LOGIT, "beta": OfShare(KornGraubard()), "wilson": OfShare(Wilson())}
