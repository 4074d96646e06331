"""Confidence limits, and tail areas."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, is_number

Limits = tuple[Floats, Floats]

INTERVAL_WORDS = {
    "t": "t",
    "logit": "t, on the logit scale",
    "log": "t, on the log scale",
    "fisher": "t, on Fisher's z scale",
    "beta": "Korn–Graubard",
    "wilson": "Wilson's, on the effective sample size",
    "woodruff": "Woodruff's, with no limit where it passes the end of the data",
}
SHARE_INTERVALS = ("logit", "beta", "wilson")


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


def t_quantile(alpha: float, df: Any) -> Floats:
    from scipy.special import ndtri, stdtrit

    distinct, which = np.unique(df, return_inverse=True)
    level = 1 - alpha / 2
    return np.where(distinct == np.inf, ndtri(level), stdtrit(_usable(distinct), level))[which]


def t_tail(statistic: Any, df: Any) -> Floats:
    from scipy.special import stdtr

    return 2 * stdtr(_usable(df), -np.abs(statistic))


def f_tail(statistic: Any, top: Any, bottom: Any) -> Floats:
    from scipy.special import chdtrc, fdtrc

    limit = chdtrc(top, np.multiply(top, statistic))
    return np.where(np.isposinf(bottom), limit, fdtrc(top, _usable(bottom), statistic))


def margin(se: Floats, df: Floats, alpha: float) -> Floats:
    return t_quantile(alpha, df) * se


def symmetric(estimate: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    half = margin(se, df, alpha)
    return estimate - half, estimate + half


def logit(p: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    from scipy.special import expit, logit

    half = margin(se, df, alpha) * divide(1.0, p * (1 - p))
    return expit(logit(p) - half), expit(logit(p) + half)


def log(estimate: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    factor = np.exp(np.minimum(divide(margin(se, df, alpha), estimate, np.nan), 700))
    return estimate / factor, estimate * factor


def fisher(r: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    inside = np.where(np.abs(r) < 1, r, np.nan)
    centre = np.arctanh(inside)
    half = margin(se, df, alpha) / (1 - inside**2)
    return np.tanh(centre - half), np.tanh(centre + half)


def wilson(p: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    """The roots x of (x − p)² = t² x(1 − x)/m, where m is the effective sample size."""
    pull = divide(margin(se, df, alpha) ** 2, p * (1 - p), np.nan)  # t²/m
    centre = p + pull / 2
    half = root(pull * p * (1 - p) + pull**2 / 4)
    return (centre - half) / (1 + pull), (centre + half) / (1 + pull)


def clopper_pearson(p: Floats, size: Floats, alpha: float) -> Limits:
    """For a share of so many trials, which need not be a whole number."""
    from scipy.special import betaincinv

    hits = size * p
    misses = size * (1 - p)
    lower = np.where(p == 0, 0 * size, betaincinv(hits, misses + 1, alpha / 2))
    upper = np.where(p == 1, 1 + 0 * size, betaincinv(hits + 1, misses, 1 - alpha / 2))
    return lower, upper


def beta(p: Floats, se: Floats, df: Floats, n: Floats, alpha: float) -> Limits:
    """Korn and Graubard's (1998). At 0 or 1 the effective sample size is the number of rows."""
    effective = np.where((p == 0) | (p == 1), n, divide(p * (1 - p), se**2, np.nan))
    effective = effective * (t_quantile(alpha, n - 1) / t_quantile(alpha, df)) ** 2
    return clopper_pearson(p, effective, alpha)


FROM_THE_ERROR = {"t": symmetric, "logit": logit, "log": log, "fisher": fisher, "wilson": wilson}
