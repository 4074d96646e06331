"""Which estimates are too unreliable to publish.

The rule for proportions is that of the US National Center for Health Statistics: Parker, J. D. and
others (2017). *Data Presentation Standards for Proportions*. Vital and Health Statistics, 2(175).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, check_choice, is_number
from pydesign.inference._intervals import Limits, clopper_pearson, t_quantile

_LEAST_SIZE, _LEAST_DF = 30, 8
_WIDE, _NARROW, _RELATIVELY_WIDE = 0.30, 0.05, 1.3

_NCHS = "the NCHS standards for proportions (Parker and others 2017)"
NCHS_SUPPRESSED = f"Suppressed: the estimate does not meet {_NCHS}."
NCHS_REVIEW = (
    "To be reviewed under the NCHS standards: there are fewer than 8 degrees of freedom, the share "
    "is none or all, or its complement is unreliable."
)
NCHS_INTERVAL = "Intervals: Korn–Graubard, on an effective sample size of at most n."
# The limits that a user may set, and how a figure fails each.
_FAILURES = {
    "n": "it rests on fewer than {:,.10g} observations",
    "cases": "it rests on fewer than {:,.10g} cases",
    "df": "it has fewer than {:,.10g} degrees of freedom",
    "cv": "its coefficient of variation is above {:.10g}% or unknown",
}


class Verdicts(NamedTuple):
    suppressed: Bools
    to_review: Bools

    @property
    def flags(self) -> list[str]:
        return np.select(list(self), ["suppress", "review"], "").tolist()


@dataclass(frozen=True)
class JudgedShares:
    """Proportions, as the NCHS standards see them."""

    p: Floats
    se: Floats
    df: Floats
    n: Floats
    exact: Bools  # those that have no sampling error, for which only the count matters

    @property
    def _at_an_end(self) -> Bools:
        return np.minimum(np.abs(self.p), np.abs(1 - self.p)) < 1e-12

    @property
    def _effective_size(self) -> Floats:
        return np.where(self._at_an_end, self.n, divide(self.p * (1 - self.p), self.se**2, np.nan))

    def limits(self, alpha: float) -> Limits:
        """Korn and Graubard's, as the Center's R package `surveytable` has them.

        The effective size is adjusted for the degrees of freedom, and then capped at n. At a share
        of 0 or 1 it is n, unadjusted.
        """
        p = np.where(self._at_an_end, np.round(self.p), self.p)
        adjustment = (t_quantile(alpha, self.n - 1) / t_quantile(alpha, self.df)) ** 2
        size = np.minimum(self._effective_size * adjustment, self.n)
        size = np.where(self._at_an_end & (self.df > 0), self.n, size)
        lower, upper = np.where(self.exact, p, clopper_pearson(p, size, alpha))
        return lower, upper

    def verdicts(self) -> Verdicts:
        lower, upper = self.limits(0.05)
        width = upper - lower

        def is_wide_for(share: Floats) -> Bools:
            return (width > _NARROW) & (width > _RELATIVELY_WIDE * share)

        imprecise = (self._effective_size < _LEAST_SIZE) | ~(width < _WIDE) | is_wide_for(self.p)
        suppressed = (self.n < _LEAST_SIZE) | (imprecise & ~self.exact)
        doubtful = (self.df < _LEAST_DF) | self._at_an_end | is_wide_for(1 - self.p)
        return Verdicts(suppressed, doubtful & ~suppressed & ~self.exact)


def checked_limits(suppress: object) -> dict[str, float]:
    if not isinstance(suppress, Mapping) or not suppress:
        raise SurveyError(
            "suppress takes 'nchs', or limits such as {'n': 30, 'cases': 5, 'cv': 0.3}, not "
            f"{suppress!r:.60}."
        )
    for name, limit in suppress.items():
        check_choice("suppress", name, list(_FAILURES))
        if not is_number(limit) or limit < 0:
            raise SurveyError(
                f"The limit for {name!r} must be a number of 0 or more, not {limit!r}."
            )
    if suppress.get("cv", 0) > 1:
        raise SurveyError(
            f"The limit for 'cv' is a share, and {suppress['cv']:g} would hide almost nothing. For "
            "30%, pass 0.3. For a limit above 100%, select the estimates: e[e.cv <= 1.5].table()."
        )
    return {name: float(limit) for name, limit in suppress.items()}


def beyond_limits(limits: Mapping[str, float], measures: Mapping[str, Floats]) -> Bools:
    """An estimate whose measure is unknown cannot be shown to meet the limit."""
    meets = [
        measures[name] <= limit if name == "cv" else measures[name] >= limit
        for name, limit in limits.items()
    ]
    return ~np.logical_and.reduce(meets)


def limits_words(limits: Mapping[str, float], has_parts: bool) -> str:
    said = [_FAILURES[name].format(100 * x if name == "cv" else x) for name, x in limits.items()]
    parts = " A figure made from several is judged by the smallest of them."
    return f"Estimate suppressed: {', or '.join(said)}." + parts * (
        has_parts and list(limits) != ["cv"]
    )
