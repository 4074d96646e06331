"""Confidence limits, and tail areas."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import Floats, divide
from pydesign._errors import SurveyError, is_number

Limits = tuple[Floats, Floats]


def check_alpha(alpha: Any) -> float:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise SurveyError(f"alpha must lie between 0 and 1, not {alpha!r}: 0.05 gives 95% limits.")
    return float(alpha)


def root(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance >= 0, variance, np.nan))


def t_quantile(alpha: float, df: Any) -> Floats:
    from scipy.special import stdtrit

    distinct, which = np.unique(df, return_inverse=True)
    return stdtrit(np.where(distinct > 0, distinct, np.nan), 1 - alpha / 2)[which]


def t_tail(statistic: Any, df: Any) -> Any:
    from scipy.special import stdtr

    return 2 * stdtr(np.where(np.greater(df, 0), df, np.nan), -np.abs(statistic))


def f_tail(statistic: float, top: float, bottom: float) -> float:
    from scipy.special import fdtrc

    return float(fdtrc(top, bottom, statistic)) if bottom > 0 else np.nan


def margin(se: Floats, df: Floats, alpha: float) -> Floats:
    return t_quantile(alpha, df) * se


def symmetric(estimate: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    half = margin(se, df, alpha)
    return estimate - half, estimate + half


def logit(p: Floats, se: Floats, df: Floats, alpha: float) -> Limits:
    from scipy.special import expit, logit

    half = margin(se, df, alpha) * divide(1.0, p * (1 - p))
    return expit(logit(p) - half), expit(logit(p) + half)


def beta(p: Floats, se: Floats, df: Floats, n: Floats, alpha: float) -> Limits:
    """Korn and Graubard's (1998). At 0 or 1 the effective sample size is the number of rows."""
    from scipy.special import betaincinv

    effective = np.where((p == 0) | (p == 1), n, divide(p * (1 - p), se**2, np.nan))
    effective = effective * (t_quantile(alpha, n - 1) / t_quantile(alpha, df)) ** 2
    hits, misses = effective * p, effective * (1 - p)
    lower = np.where(p == 0, 0.0, betaincinv(hits, misses + 1, alpha / 2))
    upper = np.where(p == 1, 1.0, betaincinv(hits + 1, misses, 1 - alpha / 2))
    exact = (se == 0) & (p > 0) & (p < 1) & (df > 0)
    return np.where(exact, p, lower), np.where(exact, p, upper)
