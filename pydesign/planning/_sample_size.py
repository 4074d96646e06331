"""The sample size that reaches a margin, a coefficient of variation, or the power for a difference.

Each goal gives the size n₀ of a simple random sample from a population without limit. It is
multiplied by the design effect, and a population of N then needs n₀/(1 + n₀/N) respondents.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from statistics import NormalDist
from typing import NamedTuple

import pandas as pd

from pydesign._errors import SurveyError, check_integer, check_positive, is_number, plural, warn

_NORMAL = NormalDist()
_LARGEST_SAMPLE = 1e15
_USUAL_POWER = 0.8
# Below these the normal approximation is poor.
_FEW_UNITS = 10
_FEW_CASES = 5


class _Goal(NamedTuple):
    simple_size: float  # n₀
    best_with: Callable[[float], str]  # what a smaller n₀ would reach, in words


def sample_size(
    *,
    p: float | None = None,
    sd: float | None = None,
    mean: float | None = None,
    margin: float | None = None,
    cv: float | None = None,
    difference: float | None = None,
    power: float = _USUAL_POWER,
    alpha: float = 0.05,
    deff: float | None = None,
    icc: float | None = None,
    take: float | None = None,
    population: int | None = None,
    response: float = 1,
) -> pd.Series:
    """How many units to approach, to estimate a share or a mean as well as is wanted.

    Give one of `p` and `sd`, and one of `margin`, `cv` and `difference`.

    Parameters
    ----------
    p : float, optional
        The share that is expected, between 0 and 1. For a margin, 0.5 is the safest guess.
    sd : float, optional
        The standard deviation that is expected among the units, to estimate a mean.
    mean : float, optional
        The mean that is expected. `cv` needs it beside `sd`.
    margin : float, optional
        Half the width of the confidence interval, in the units of `p` or `sd`.
    cv : float, optional
        The standard error as a share of the estimate.
    difference : float, optional
        The difference to detect between two independent groups of the same size. The second
        group's share is ``p + difference``. The result and `population` are for each group.
    power : float, default 0.8
        The chance of detecting `difference` with a two-sided test.
    alpha : float, default 0.05
        The level of that test, or 1 less the confidence of `margin`.
    deff : float, optional
        The design effect. By default 1, or what `icc` implies.
    icc : float, optional
        The intraclass correlation. It needs `take`, and deff is then 1 + (take − 1) icc.
    take : float, optional
        The mean number of respondents in a cluster.
    population : int, optional
        The number of units in the population. By default there is no limit.
    response : float, default 1
        The share of those approached who will respond.

    Returns
    -------
    Series
        ``n``, the units to approach; ``respondents``; ``clusters``, which is NaN without `take`;
        and ``deff``.

    Notes
    -----
    The sizes rest on the normal approximation. A t test or interval needs one or two more units,
    and more than that if there are few clusters.

    References
    ----------
    Cochran, W. G. (1977). *Sampling Techniques*, third edition, chapter 4. Wiley.

    Examples
    --------
    >>> pds.sample_size(p=0.3, margin=0.03, icc=0.05, take=20, response=0.9).tolist()
    [1943, 1748, 88, 1.95]
    >>> pds.sample_size(p=0.3, difference=0.1)["n"]
    356
    """
    _require_one(p=p, sd=sd)
    _require_one(margin=margin, cv=cv, difference=difference)
    alpha = _share("alpha", alpha, 0.05)
    power = _share("power", power, 0.8)
    if not is_number(response) or not 0 < response <= 1:
        raise SurveyError(
            f"response must be a share above 0 and at most 1, such as 0.7, not {response!r}."
        )
    deviation = _standard_deviation(p, sd, mean, cv)
    if p is not None:
        p = mean = float(p)
    if difference is None and power != _USUAL_POWER:
        raise SurveyError(
            "power is not used. It goes with difference; the confidence of a margin is 1 − alpha. "
            "Set alpha, or leave power out."
        )
    z = -_NORMAL.inv_cdf(alpha / 2)
    if margin is not None:
        goal = _margin_goal(margin, z * deviation, is_share=p is not None)
    elif cv is not None:
        goal = _cv_goal(cv, deviation, mean)
    else:
        goal = _difference_goal(difference, deviation, p, z, power)

    design_effect = _design_effect(deff, icc, take)
    units = math.inf
    inflation = design_effect
    if population is not None and not (isinstance(population, float) and population == math.inf):
        units = check_integer("population", population, 2)
        if p is not None:  # the variance S² of a share is p (1 − p) N/(N − 1)
            inflation *= units / (units - 1)
    respondents = _respondents(goal.simple_size * inflation, units, response)
    n = _round_up(respondents / response)
    if n > units:
        raise _beyond_population(goal, respondents, int(units), float(response), inflation)
    clusters = math.nan if take is None else _round_up(respondents / take)
    if cv is None and respondents < units / 2:  # a cv needs no normal approximation
        share = p if p is None or difference is None else p + difference / 2
        _warn_if_small(respondents, clusters, share)
    sizes = {"n": n, "respondents": respondents, "clusters": clusters, "deff": design_effect}
    return pd.Series(sizes, dtype=object, name="sample size")


def _warn_if_small(respondents: int, clusters: float, share: float | None) -> None:
    if share is not None and (cases := respondents * min(share, 1 - share)) < _FEW_CASES:
        reason = f"expects only {cases:.2g} of the rarer answer"
    elif clusters < _FEW_UNITS:
        reason = f"has only {plural(clusters, 'cluster')}"
    elif respondents < _FEW_UNITS:
        reason = f"has only {plural(respondents, 'respondent')}"
    else:
        return
    warn(
        f"This sample {reason}, so the normal approximation behind its size is poor, and it may "
        "fall well short of the goal. Plan for more."
    )


def _round_up(value: float) -> int:
    """The ceiling, and at least 1. A whole number that rounding has pushed a hair up stays."""
    return max(math.ceil(value - 1e-9), 1)


def _three_digits(value: float, rounding: str) -> str:
    return f"{float(Context(prec=3, rounding=rounding).create_decimal(value)):g}"


def _standard_deviation(
    p: float | None, sd: float | None, mean: float | None, cv: float | None
) -> float:
    if p is None:
        deviation = check_positive("sd", sd)
        if mean is not None and cv is None:
            warn("mean is not used. It goes with cv.")
        return deviation
    if mean is not None:
        raise SurveyError("A share is its own mean. With p, leave mean out.")
    p = _share("p", p, 0.3)
    return math.sqrt(p * (1 - p))


def _respondents(if_infinite: float, units: float, response: float) -> int:
    """How many are needed from so many `units`, given the n₀ for an infinite population."""
    # n₀/(1 + n₀/N), in a form that also holds for an n₀ that has overflowed.
    reciprocal = 1 / max(if_infinite, 1e-300) + 1 / units
    if reciprocal * response < 1 / _LARGEST_SAMPLE:
        raise SurveyError(
            f"This goal needs over {_LARGEST_SAMPLE:.0e} units. Check that it is in the same "
            "units as p or sd, and check response."
        )
    return _round_up(1 / reciprocal)


def _require_one(**arguments: float | None) -> None:
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        *others, last = arguments
        found = " and ".join(given) or "none"
        raise SurveyError(
            f"sample_size takes exactly one of {', '.join(others)} and {last}, and was given "
            f"{found}."
        )


def _share(argument: str, value: float | None, example: float) -> float:
    if value is None or not is_number(value) or not 1e-300 < value < 1:
        raise SurveyError(
            f"{argument} must be a share between 0 and 1, such as {example} for {example:.0%}, "
            f"not {value!r}."
        )
    return float(value)


def _precision_goal(argument: str, wanted: float, with_one_unit: float) -> _Goal:
    """A margin or a cv, which falls as the root of the sample size."""
    ratio = with_one_unit / wanted

    def best_with(size: float) -> str:
        return f"{argument}={_three_digits(with_one_unit / math.sqrt(size), ROUND_CEILING)}"

    return _Goal(ratio * ratio, best_with)


def _margin_goal(margin: float, with_one_unit: float, is_share: bool) -> _Goal:
    wanted = _share("margin", margin, 0.03) if is_share else check_positive("margin", margin)
    return _precision_goal("margin", wanted, with_one_unit)


def _cv_goal(cv: float, deviation: float, mean: float | None) -> _Goal:
    if mean is None or not is_number(mean) or mean == 0:
        raise SurveyError(
            f"cv with sd needs mean, a number other than 0, and it is {mean!r}. Pass the mean that "
            "you expect, or ask for a margin."
        )
    return _precision_goal("cv", _share("cv", cv, 0.05), deviation / abs(mean))


def _difference_goal(
    difference: float | None, deviation: float, p: float | None, z: float, power: float
) -> _Goal:
    if difference is None or not is_number(difference) or difference == 0:
        raise SurveyError(f"difference must be a number other than 0, not {difference!r}.")
    if power <= 2 * _NORMAL.cdf(-z) * (1 + 1e-9):
        raise SurveyError(
            f"power={power!r} is no more than alpha, which a test has with any sample. Pass the "
            "chance of detecting the difference, such as 0.8."
        )
    # The standard deviation of the difference between two units, one from each group.
    if_equal = if_different = math.sqrt(2) * deviation
    if p is not None:
        other = p + difference
        if not 0 <= other <= 1:
            raise SurveyError(
                f"p + difference is {other:g}, which is not a share. Give the difference as a "
                "share too, such as 0.1 for 10 points."
            )
        pooled = (p + other) / 2
        if_equal = math.sqrt(2 * pooled * (1 - pooled))
        if_different = math.sqrt(p * (1 - p) + other * (1 - other))
    gap = abs(float(difference))
    root = (z * if_equal + _NORMAL.inv_cdf(power) * if_different) / gap

    def best_with(size: float) -> str:
        reached = _NORMAL.cdf((gap * math.sqrt(size) - z * if_equal) / if_different)
        return f"power={_three_digits(reached, ROUND_FLOOR)}"

    return _Goal(root * root, best_with)


def _design_effect(deff: float | None, icc: float | None, take: float | None) -> float:
    if take is not None and (not is_number(take) or take < 1):
        raise SurveyError(f"take is the respondents in a cluster: 1 or more, not {take!r}.")
    if icc is None:
        return 1.0 if deff is None else check_positive("deff", deff)
    if deff is not None:
        raise SurveyError("icc and take determine deff. Pass either icc or deff, and not both.")
    if take is None:
        raise SurveyError("icc needs take, the number of respondents in a cluster.")
    if not is_number(icc) or not -1 <= icc <= 1 or (take - 1) * icc <= -1:
        raise SurveyError(
            f"icc must be at most 1, and above −1/(take − 1), and it is {icc!r}. Most lie between "
            "0 and 0.3."
        )
    return round(float(1 + (take - 1) * icc), 14)


def _beyond_population(
    goal: _Goal, respondents: int, population: int, response: float, inflation: float
) -> SurveyError:
    most = math.floor(population * response + 1e-9)
    problem = (
        f"The goal needs {respondents:,} respondents, and at response={response:g} the whole "
        f"population of {population:,} gives {most:,}."
    )
    remedy = f"Raise response to {_three_digits(respondents / population, ROUND_CEILING)}"
    if most:
        simple_size = most / (1 - most / population) / inflation
        remedy += f", or settle for {goal.best_with(simple_size)}, the best that can be had"
    return SurveyError(f"{problem} {remedy}.")
