"""What a statistic must supply, and all that follows from it.

A subclass gives its values under any weights, and its influence. From those two come its
variance on every design, its limits, its design effect and its part in arithmetic. The rest may
be overridden, for speed or where a statistic has a rule of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pydesign._arrays import Bools, Floats, divide
from pydesign._limits import BLOCK_CELLS
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import (
    LOGIT,
    SYMMETRIC,
    SYMMETRIC_SHARE,
    Interval,
    OfShare,
    Widening,
    root,
)
from pydesign.inference._widening import Correction, domain_leverage, widen
from pydesign.variance._influence import Grouping, Influence
from pydesign.variance._matrices import scale_rows
from pydesign.variance._products import diagonal
from pydesign.variance._replicate_weights import ReplicateWeights

# A standard error below this share of the numbers that went into it is rounding noise.
ROUNDING = 1e-13
_WORTH_A_LOOK = 1e-8

Bounds = tuple[float, float]
UNBOUNDED, NOT_NEGATIVE, ZERO_TO_ONE = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


@dataclass(eq=False)
class Statistic(ABC):
    """Estimates for every domain at once: `width` for the first, then for the second, and so on.

    Its fields are arrays of its own, never views of the user's table, and they pickle.
    """

    domains: Domains
    _: KW_ONLY
    width: int = 1
    interval: Interval = SYMMETRIC
    df_lost: float = 0  # as by a model's coefficients
    df_fixed: float | None = None  # as the user gave it
    keeps_textbook: bool = False  # its limits are not to be widened
    variables: tuple[Hashable, ...] = ()  # the columns that it is a statistic of
    counts_ones: bool = False  # its variable is 0 or 1, and the rows with 1 are the cases
    # Rows that only stand in for the data do not show its ones, or its spread.
    stand_in_ones: Floats | None = None  # by row of the record
    read_simple_variance: Callable[[], Floats] | None = None

    is_total: ClassVar[bool] = False
    corrections: ClassVar[Correction] = Correction.NONE  # what its limits are widened for

    def __post_init__(self) -> None:
        self.domains = self.domains.detached()

    def __getstate__(self) -> dict[str, Any]:
        kept = [field.name for field in fields(self)]
        kept += ["estimate", "variances", "widening", "_deviations"]
        return {name: vars(self)[name] for name in kept if name in vars(self)}

    @abstractmethod
    def evaluate(self, weights: Floats) -> Floats:
        """The values, if the domains' rows had these weights. NaN where there is none."""

    @abstractmethod
    def influence(self) -> Influence:
        """The derivative of each value in each row's weight."""

    def influence_for(self, wanted: Bools) -> Influence:
        """The influence, which need be right only for the `wanted` values."""
        return self.influence()

    def leverage(self, wanted: Bools) -> Influence:
        """Each row's share of each value's denominator, over its weight.

        It need be right only for the `wanted` values. By default, the denominator is the domain's
        weight.
        """
        return domain_leverage(self.domains, self.width)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        """A row for each replicate: its values less the sample's."""
        found = [
            self.evaluate(np.ascontiguousarray(weights))
            for weights in replicates.one_by_one(self.domains.rows, len(self.domains))
        ]
        return np.array(found) - self.estimate

    @cached_property
    def estimate(self) -> Floats:
        return self.evaluate(self.domains.weights)

    @property
    def size(self) -> int:
        return self.domains.count * self.width

    def by_estimate(self, by_domain: Any) -> Any:
        """An entry for each domain, repeated for each of its values."""
        return np.full(self.domains.count, by_domain).repeat(self.width)

    @cached_property
    def values(self) -> Floats:
        """`estimate`, with NaN in the domains that `skipna=False` voids."""
        return np.where(self.by_estimate(self.domains.void), np.nan, self.estimate)

    @cached_property
    def _deviations(self) -> Floats:
        replicates = self.domains.context.record.replicates
        assert replicates is not None
        return self.replicate_deviations(replicates)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        if self.size * replicates.count <= BLOCK_CELLS:
            return self._deviations[span]
        return self.replicate_deviations(replicates.some(span))

    @cached_property
    def variances(self) -> Floats:
        if not self.size:
            return np.zeros(0)
        variances = self.domains.context.variance_estimator.variances(self)
        spread = np.sqrt(np.abs(variances))
        if ((spread > 0) & (spread <= _WORTH_A_LOOK * self.magnitude)).any():
            variances = np.where(spread <= self.noise(), 0.0, variances)
        return np.where(np.isnan(self.values), np.nan, variances)

    @property
    def magnitude(self) -> Floats:
        """How large the numbers are that each value was worked out from."""
        return np.abs(self.estimate)

    def noise(self) -> Floats:
        """The largest standard error that rounding alone could give."""
        return ROUNDING * self.magnitude

    @property
    def df(self) -> Floats:
        if self.df_fixed is not None:
            return np.full(self.size, self.df_fixed, dtype=float)
        lone = self.domains.in_one_cluster & (not self.is_total)
        return np.maximum(self.by_estimate(np.where(lone, 0, self.domains.df)) - self.df_lost, 0)

    @property
    def corrections_allowed(self) -> Correction:
        """Its `corrections`, unless the user chose the kind of limits or the degrees of freedom."""
        chosen = self.df_fixed is not None or (self.is_share and self.interval != LOGIT)
        return Correction.NONE if chosen or self.keeps_textbook else self.corrections

    def widening_on(self, df: Floats) -> Widening:
        """Limits on a scale of their own, as a share has, allow for its skewness already."""
        unmet = Correction.BOTH if self.interval == SYMMETRIC else Correction.LEVERAGE
        corrections = self.corrections_allowed & unmet
        return widen(self.domains.context, self, self.variances, df, corrections)

    @cached_property
    def widening(self) -> Widening:
        return self.widening_on(self.df)

    @property
    def exact(self) -> Bools:
        """Which values have no sampling error at all."""
        domains, still = self.domains, self.variances == 0
        if not still.any():
            return still
        fixed = domains.fixed_by_design & (domains.df > 0) & (domains.n > 0)
        return still & self.by_estimate(domains.degrees.certain | fixed)

    @property
    def in_one_cluster(self) -> Bools:
        """Which values have too few units to show their error. A total's is not too small."""
        return self.by_estimate(self.domains.in_one_cluster & (not self.is_total))

    def lone_groups(self, place: int) -> list[str]:
        """In words, the groups in one cluster that a value rests on, if not just its domain."""
        return []

    @property
    def is_share(self) -> bool:
        """Whether the values are shares of the population."""
        return isinstance(self.interval, OfShare)

    @property
    def bounds(self) -> Bounds:
        """The least and the greatest value that it can have, which its limits do not pass."""
        return ZERO_TO_ONE if self.is_share and self.interval != SYMMETRIC_SHARE else UNBOUNDED

    @property
    def kind(self) -> Hashable:
        """Which statistic it is, whatever its variables. Only results of one kind can be pooled."""
        return type(self).__name__

    @property
    def n(self) -> Floats:
        """The rows in each value's denominator."""
        return self.by_estimate(self.domains.n)

    @property
    def cases(self) -> Floats:
        """The rows in each value's own category."""
        return self.n

    def ones_in(self, y: Floats) -> Floats:
        """The rows of each domain in which this variable of 0 and 1 is 1."""
        if self.stand_in_ones is None:
            return self.domains.tally(y > 0.5)
        return self.domains.sums(self.domains.of_record(self.stand_in_ones))

    @property
    def missing(self) -> Floats:
        return self.by_estimate(self.domains.missing)

    @property
    def total_weight(self) -> Floats:
        """The weight of the rows that `n` counts."""
        return self.by_estimate(self.domains.total_weight)

    def unit_variance(self) -> Floats:
        """The population variance of one row's contribution: that of N × its influence."""
        influence, weights = self.influence(), self.domains.context.weights
        table = influence.totals(Grouping(None, len(weights)))
        jacobian = influence.jacobian
        squares = diagonal(table, scale_rows(table, weights), jacobian)
        totals = table.T @ weights if jacobian is None else jacobian.T @ (table.T @ weights)
        return (self.total_weight * squares - totals**2) * influence.scale**2

    @property
    def simple_variance(self) -> Floats:
        """The variance that a simple random sample of as many rows would have had."""
        if self.read_simple_variance is not None:
            return self.read_simple_variance()
        if not self.domains.context.shows_spread:
            return np.full(self.size, np.nan)
        n, scale = self.n, self.domains.context.population_scale
        unsampled = 1.0 if scale is None else 1 - divide(n, self.total_weight * scale)
        simple = divide(self.unit_variance() * unsampled, n - 1)
        return np.where((unsampled > 1e-12) & (root(simple) > self.noise()), simple, 0.0)

    @property
    def deff(self) -> Floats:
        return divide(self.variances, self.simple_variance, np.nan)
