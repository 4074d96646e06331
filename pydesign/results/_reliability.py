"""Which estimates are too unreliable to publish.

The rule for proportions is that of the US National Center for Health Statistics: Parker, J. D. and
others (2017). *Data Presentation Standards for Proportions*. Vital and Health Statistics, 2(175).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, choose, is_number, warn
from pydesign.results._intervals import clopper_pearson, t_quantile

_LEAST_SIZE, _LEAST_DF = 30, 8
_WIDE, _NARROW, _RELATIVELY_WIDE = 0.30, 0.05, 1.3

_NCHS = "the NCHS standards for proportions (Parker and others 2017)"
NCHS_SUPPRESSED = f"Suppressed: the estimate does not meet {_NCHS}."
NCHS_REVIEW = (
    "To be reviewed under the NCHS standards: there are fewer than 8 degrees of freedom, the share "
    "is none or all, or its complement is unreliable."
)


class Verdicts(NamedTuple):
    suppressed: Bools
    to_review: Bools


def _interval_width(p: Floats, effective: Floats, df: Floats, n: Floats) -> Floats:
    """Of Korn and Graubard's 95% interval. Its effective size may not exceed the real one."""
    size = np.minimum(effective * (t_quantile(0.05, n - 1) / t_quantile(0.05, df)) ** 2, n)
    lower, upper = clopper_pearson(p, size, 0.05)
    return upper - lower


def nchs(p: Floats, se: Floats, df: Floats, n: Floats, exact: Bools) -> Verdicts:
    """`exact` marks the shares that have no sampling error, for which only the count matters."""
    at_an_end = np.minimum(np.abs(p), np.abs(1 - p)) < 1e-12
    p = np.where(at_an_end, np.round(p), p)
    effective = np.where(at_an_end, n, divide(p * (1 - p), se**2, np.nan))
    width = _interval_width(p, effective, df, n)

    def is_wide_for(share: Floats) -> Bools:
        return (width > _NARROW) & (width > _RELATIVELY_WIDE * share)

    imprecise = (effective < _LEAST_SIZE) | ~(width < _WIDE) | is_wide_for(p)
    suppressed = (n < _LEAST_SIZE) | (imprecise & ~exact)
    doubtful = (df < _LEAST_DF) | at_an_end | is_wide_for(1 - p)
    return Verdicts(suppressed, doubtful & ~suppressed & ~exact)


def checked_limits(suppress: object) -> dict[str, float]:
    if not isinstance(suppress, Mapping) or not suppress:
        raise SurveyError(
            "suppress takes 'nchs', or limits such as {'n': 30, 'cases': 5, 'cv': 0.3}, not "
            f"{suppress!r:.60}."
        )
    for name, limit in suppress.items():
        choose("suppress", name, ("n", "cases", "cv"))
        if not is_number(limit) or limit < 0:
            raise SurveyError(
                f"The limit for {name!r} must be a number of 0 or more, not {limit!r}."
            )
    if suppress.get("cv", 0) > 1:
        warn(
            f"The limit for 'cv' is a share, so {suppress['cv']:g} hides little. For 30%, pass 0.3."
        )
    return {name: float(limit) for name, limit in suppress.items()}


def beyond_limits(limits: Mapping[str, float], measures: Mapping[str, Floats]) -> Bools:
    """An estimate whose measure is unknown cannot be shown to meet the limit."""
    meets = [
        measures[name] <= limit if name == "cv" else measures[name] >= limit
        for name, limit in limits.items()
    ]
    return ~np.logical_and.reduce(meets)


def limits_words(limits: Mapping[str, float]) -> str:
    reasons = {
        "n": "it rests on fewer than {:,.10g} observations",
        "cases": "its category has fewer than {:,.10g} observations",
        "cv": "its coefficient of variation is above {:.10g}% or unknown",
    }
    said = [reasons[name].format(100 * x if name == "cv" else x) for name, x in limits.items()]
    return f"Estimate suppressed: {', or '.join(said)}."
