"""Weighted distribution functions, quantiles and medians.

F(t) is the share of a domain's weight at or below t, and the p-th quantile is the least t at which
F reaches p. Woodruff's (1952) interval puts Student's limits on F at the estimate, and reads the
quantiles at those limits. The standard error is the 95% interval's width over 2t.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, divide, sums
from pydesign._errors import (
    SurveyError,
    check_choice,
    is_number,
)
from pydesign._limits import MOST_POINTS
from pydesign.estimation._assembly import (
    Labelled,
    assemble,
    of_each_variable,
    require_rows,
    variable_level,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import refuse_too_many
from pydesign.estimation._ratios import Ratio, ratio_of, share_of
from pydesign.formula._references import name_of
from pydesign.inference._description import listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import (
    SYMMETRIC,
    Interval,
    Limits,
    Sampled,
    Widening,
    root,
    t_quantile,
)
from pydesign.inference._statistic import Statistic
from pydesign.inference._widening import Correction, widen
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights

RULES = ("inverted_cdf", "averaged_inverted_cdf", "interpolated_inverted_cdf")
_ROUNDING = 1e-10  # F counts as having reached p within this

_NOTICEABLE_TIES = 0.5  # how far F is above p, as a share of its margin of error


class Distribution:
    """Each domain's weighted distribution function F, from which quantiles are read.

    The values are dealt into buckets, and only a bucket that holds a quantile is ever sorted.
    """

    _frequency: Floats | float = 1.0  # how many of the data's rows each value stands for

    def __init__(self, domains: Domains, y: Floats, weights: Floats | None = None) -> None:
        self.domains, self.y = domains.detached(), y
        self._weights = domains.weights if weights is None else weights
        self._total = domains.total_weight if weights is None else domains.sums(weights)
        # With a negative weight, F can pass p inside a bucket and come back.
        rising = self._weights.min(initial=0) >= 0
        self._width = int(np.clip(len(y) // (64 * max(domains.count, 1)), 1, 4096)) if rising else 1
        # The buckets span all but the outer 0.2% of a few thousand of the values.
        some = np.sort(y[:: len(y) // 4000 + 1])
        low, high = some[[len(some) // 500, -1 - len(some) // 500]] if len(y) else (0, 0)
        place = (y - low) * ((self._width - 1) / (high - low) if high > low + 1e-200 else 1.0)
        self._cell = np.clip(place, 0, self._width - 1, out=place).astype(np.intp)
        if domains.domain is not None:
            self._cell += domains.domain * self._width
        mass = sums(self._cell, self._weights, domains.count * self._width)
        mass = divide(mass.reshape(domains.count, self._width), self._total[:, None])
        self._reached = np.cumsum(mass, axis=1)
        self._before = (self._reached - mass).ravel()

    def quantiles(self, p: Floats, rule: str = RULES[0]) -> Floats:
        """The quantiles at p, of shape (any, domains). NaN where p lies outside 0 to 1."""
        least = self._least_reaching(p)
        if rule == "inverted_cdf":
            return least
        between = self._averaged if rule == "averaged_inverted_cdf" else self._interpolated
        return np.array([between(*pair) for pair in zip(p, least, strict=True)])

    def _least_reaching(self, p: Floats) -> Floats:
        """In each domain, the least value at which F reaches p."""
        width, domain = self._width, np.arange(self.domains.count)
        valid = (p > -_ROUNDING) & (p < 1 + _ROUNDING) & (self._total > 0)
        if not valid.any():
            return np.full(p.shape, np.nan)
        target = np.where(valid, np.clip(p - _ROUNDING, 1e-300, 1 - _ROUNDING), 0.5)
        bucket = np.minimum((self._reached < target[..., None]).sum(axis=-1), width - 1)
        wanted = np.zeros(len(self._before), dtype=bool)
        cells = domain * width + bucket
        wanted[cells] = True
        rows = np.flatnonzero(wanted[self._cell])
        rows = rows[self._weights[rows] != 0]
        rows = rows[np.lexsort((self.y[rows], self._cell[rows]))]
        cell, y = self._cell[rows], self.y[rows]
        share = divide(self._weights[rows], self._total[cell // width])
        running = np.cumsum(share)
        reached = self._before[cell] + running - (running - share)[np.searchsorted(cell, cell)]
        # F is read only after the last of tied rows, so that their order cannot matter.
        last_of_ties = np.append((cell[1:] != cell[:-1]) | (y[1:] != y[:-1]), True)
        cell, y, reached = cell[last_of_ties], y[last_of_ties], reached[last_of_ties]
        # One rising line runs through all the domains, so that one search serves them all.
        line = np.maximum.accumulate(2 * (cell // width) + np.clip(reached, -0.4, 1.4))
        last = np.searchsorted(cell, cells, side="right") - 1
        found = np.minimum(np.searchsorted(line, 2 * domain + target), last)
        return np.where(valid, y[found], np.nan)

    def _share(self, marked: np.ndarray) -> Floats:
        return divide(self.domains.sums(self._weights * marked), self._total)

    def _nearest(self, pick: np.ufunc, among: np.ndarray, otherwise: Floats) -> Floats:
        """In each domain, the least or the greatest value among some rows."""
        rows = np.flatnonzero(among & (self._weights != 0))
        found = np.full(len(otherwise), np.nan)
        pick.at(found, self.domains.codes[rows], self.y[rows])
        return np.where(np.isnan(found), otherwise, found)

    def _averaged(self, p: Floats, value: Floats) -> Floats:
        """Where F equals p at the value, go half way to the next."""
        above = self.y > self.domains.spread(value)
        level = np.abs(self._share(~above) - p) <= _ROUNDING
        return np.where(level, (value + self._nearest(np.fmin, above, value)) / 2, value)

    def _interpolated(self, p: Floats, value: Floats) -> Floats:
        """Rise from the value before, over the step of one tied row of their mean weight."""
        below, tied = (side(self.y, self.domains.spread(value)) for side in (np.less, np.equal))
        ties = self.domains.sums(self._frequency * (tied & (self._weights != 0)))
        way = np.clip(divide(ties * (p - self._share(below)), self._share(tied), 1.0), 0, 1)
        previous = self._nearest(np.fmax, below, value)
        return np.where(way > 1 - _ROUNDING, value, previous + way * (value - previous))


# ----- weighted quantiles, with Woodruff's (1952) intervals

_HOW = "read from Woodruff's interval"


@dataclass(frozen=True)
class Woodruff(Interval):
    """The quantiles at the limits of F, which is the share at or below the estimate."""

    distribution: Distribution
    rule: str
    share: Ratio
    # The 95% limits give the standard error, and are usually asked for next.
    _last: dict[str, Any] = field(default_factory=dict, compare=False)

    description = "Woodruff's, with no limit where it passes the end of the data"

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        share = sampled._replace(values=self.share.values, se=root(self.share.variances))
        wanted = np.array(SYMMETRIC.limits(share._replace(widening=None), alpha))
        if sampled.widening is not None:  # which stops at the end of the data, and loses no limit
            widened = np.clip(SYMMETRIC.limits(share, alpha), 0, 1)
            wanted = np.where((wanted > 0) & (wanted < 1), widened, wanted)
        if not np.array_equal(wanted, self._last.get("wanted", ()), equal_nan=True):
            self._last.update(wanted=wanted, found=self.distribution.quantiles(wanted, self.rule))
        lower, upper = self._last["found"]
        return lower, upper

    @property
    def pooled(self) -> Interval:
        return SYMMETRIC


@dataclass(eq=False)
class Quantile(Statistic):
    """A quantile. As a step function of the weights, it takes its errors from F's."""

    distribution: Distribution
    p: float
    rule: str
    at_sample: Floats
    share: Ratio  # F at the estimate

    corrections = Correction.LEVERAGE

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        return self.at_sample

    def evaluate(self, weights: Floats) -> Floats:
        distribution = Distribution(self.domains, self.distribution.y, weights)
        return distribution.quantiles(np.full((1, self.size), self.p), self.rule)[0]

    @property
    def _slope(self) -> Floats:
        """The quantile falls as F rises, at the rate that gives Woodruff's standard error."""
        return -np.nan_to_num(divide(root(self.variances), root(self.share.variances)))

    def influence(self) -> Influence:
        of_share = self.share.influence()
        return replace(of_share, scale=of_share.scale * self._slope)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.share.deviations(replicates, span) * self._slope

    @cached_property
    def variances(self) -> Floats:
        unknown = np.full(self.size, np.nan)
        lower, upper = self.interval.limits(Sampled(self.values, unknown, self.df, unknown), 0.05)
        se = np.where(self.exact, 0.0, (upper - lower) / (2 * t_quantile(0.05, self.df)))
        return np.where(np.isnan(self.values), np.nan, se**2)

    def widening_on(self, df: Floats) -> Widening:
        """That of F, on which the limits are set."""
        share = self.share
        found = widen(self.domains.context, share, share.variances, df, self.corrections_allowed)
        if not (self.corrections_allowed and self.domains.context.can_widen):
            return found
        return found._replace(below=self._lean_for_ties(found, df))

    def _lean_for_ties(self, widening: Widening, df: Floats) -> Floats:
        """The b that takes the lower 95% limit of F as far below p as it was below F.

        Ties at the estimate put F well above p, and limits about F then miss every lower value.
        """
        share, se = self.share.values, root(self.share.variances)
        half = widening.multiples(0.05, df)[0] * se
        excess = divide(share - self.p, half)
        if not (tied := excess > _NOTICEABLE_TIES).any():
            return widening.below
        ends = np.clip([share - half, self.p - half], 0, 1)
        usual, lower = self.distribution.quantiles(ends, self.rule)
        growth = np.where(tied & (lower < usual), 1 + excess, 1.0)
        return (growth - 1 / growth) / t_quantile(0.05, np.minimum(df, widening.most_df))

    @property
    def kind(self) -> Hashable:
        return super().kind, float(self.p)

    @property
    def exact(self) -> np.ndarray:
        return self.domains.degrees.certain & (self.share.variances == 0)

    @property
    def deff(self) -> Floats:
        return np.where(self.variances > 0, self.share.deff, np.nan)


def _quantiles(
    domains: Domains, y: Floats, probabilities: Floats, rule: str, known: Distribution | None
) -> list[Quantile]:
    domains = domains.detached()
    distribution, found = known or Distribution(domains, y.copy()), []
    estimates = distribution.quantiles(probabilities[:, None] * np.ones(domains.count), rule)
    for p, estimate in zip(probabilities, estimates, strict=True):
        share = ratio_of(domains, (y <= domains.spread(estimate)).astype(float))
        interval = Woodruff(distribution, rule, share)
        found.append(Quantile(domains, distribution, p, rule, estimate, share, interval=interval))
    return found


# ----- reading the arguments of quantile, median and cdf


def _at_points(
    domains: TableDomains,
    y: Any,
    level: str,
    points: list[Any],
    make: Callable[[TableDomains, Any, Floats], list[Statistic]],
) -> tuple[list[Any], list[Labelled]]:
    """The variables' names, and their statistics at each point, which is the last index level."""
    require_rows(domains)
    references = domains.columns.variables("y", y)
    refuse_too_many(domains.count * len(points) * len(references))
    if len(domains) * len(points) * len(references) > MOST_POINTS:
        raise SurveyError(
            f"{len(points) * len(references):,} points on {len(domains):,} rows pass the limit of "
            f"{MOST_POINTS:,} for their product. Ask for fewer at a time."
        )
    names, parts = [name_of(reference) for reference in references], []
    for reference, name in zip(references, names, strict=True):
        inner, (values,) = domains.numbers(reference)
        variable = variable_level(domains, name, len(names) > 1)
        for point, statistic in zip(points, make(inner, reference, values), strict=True):
            statistic.variables = (name,)
            parts.append(Labelled(statistic, [*variable, (level, [point])]))
    return names, parts


def _listed_points(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def quantile(
    domains: TableDomains,
    y: Any,
    q: Any,
    method: str = RULES[0],
    distributions: Sequence[Distribution] = (),
) -> EstimateData:
    """`distributions` are those of the variables, if the rows only stand in for the data."""
    wanted, rule = _listed_points(q), check_choice("method", method, RULES)
    if not wanted or not all(is_number(p) and 0 <= p <= 1 for p in wanted):
        raise SurveyError(f"q must lie from 0 to 1, and {q!r} does not. For the median, pass 0.5.")
    points, known = list(dict.fromkeys(map(float, wanted))), iter(distributions)

    def make(inner: TableDomains, reference: Any, values: Floats) -> list[Statistic]:
        return list(_quantiles(inner, values, np.array(points), rule, next(known, None)))

    names, parts = _at_points(domains, y, "quantile", points, make)
    return assemble(domains.titled("Quantiles of ", *listed(names)), domains, parts, _HOW)


def median(
    domains: TableDomains,
    y: Any,
    method: str = RULES[0],
    distributions: Sequence[Distribution] = (),
) -> EstimateData:
    rule, known = check_choice("method", method, RULES), iter(distributions)

    def make(inner: Domains, values: Floats) -> Statistic:
        return _quantiles(inner, values, np.array([0.5]), rule, next(known, None))[0]

    return of_each_variable("Median", make, domains, y, _HOW)


def cdf(domains: TableDomains, y: Any, at: Any) -> EstimateData:
    points = _listed_points(at)
    if not points or not all(map(is_number, points)):
        raise SurveyError(f"at must be a finite number or a list of them, not {at!r}.")
    points = list(dict.fromkeys(points))

    def make(inner: TableDomains, reference: Any, values: Floats) -> list[Statistic]:
        bounds = [domains.as_stored(reference, point) for point in points]
        return [share_of(inner, values <= bound) for bound in bounds]

    names, parts = _at_points(domains, y, "at", points, make)
    title = domains.titled("Share at or below each value of ", *listed(names))
    return assemble(title, domains, parts)
