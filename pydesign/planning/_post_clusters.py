"""Post-clusters on a frame: their true variance (Ghosh 1963), and the best sample for a budget.

An initial simple random sample of n of the N rows is sorted into groups, and m of the M groups are
drawn. Every formula needs only each group's number of rows, mean and sum of squares. Ghosh writes
his for the mean; these are for the total, and so N² times as large.

The expected cost is c₁n + c₂nm/M + c₃m: each initial row, each row measured, and each group drawn.
The variance falls as n grows, so it is enough to try every m with the largest n that fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError, is_number
from pydesign._types import Label, Labels
from pydesign.design._stage import Stage
from pydesign.formula._references import CompositeKey
from pydesign.planning._costs import usable_costs
from pydesign.planning._population import frame_columns, read_values
from pydesign.selection.stages._codes import StageCodes

# ----- the true variances


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """The size, mean and sum of squares of each group of a population."""

    rows: Floats
    mean: Floats
    squares: Floats  # about the group's mean

    @classmethod
    def of(cls, y: Floats, group: Ints) -> GroupMoments:
        rows = np.bincount(group).astype(float)
        mean = np.bincount(group, y) / rows
        return cls(rows, mean, np.bincount(group, (y - mean[group]) ** 2).astype(float))

    @property
    def population(self) -> float:
        """N, the number of rows."""
        return float(self.rows.sum())

    @property
    def grand_mean(self) -> float:
        return float(self.rows @ self.mean) / self.population

    @property
    def variance(self) -> float:
        """S² among all the rows, with divisor N − 1."""
        between = self.rows @ (self.mean - self.grand_mean) ** 2
        return float(divide(self.squares.sum() + between, self.population - 1))

    @property
    def within(self) -> Floats:
        """S² in each group, and 0 in a group of one row."""
        return divide(self.squares, self.rows - 1)

    def centred(self) -> GroupMoments:
        """The groups' moments of y − Ȳ."""
        return GroupMoments(self.rows, self.mean - self.grand_mean, self.squares)

    def simple(self, n: float) -> float:
        """The variance if all n rows are measured."""
        return self.population**2 * (1 / n - 1 / self.population) * self.variance

    def empty_kept(self, n: float | Floats, m: int | Ints, groups: int) -> Floats:
        """The variance if m of all the `groups` are drawn, met or not: Ghosh's (1)."""
        population = self.population
        totals = self.rows * self.mean
        between = float(groups) ** 2 * _covariance(totals, totals, groups) / max(groups - 1, 1)
        from_rows = groups * (population - n) * self.variance * (population - 1) / population
        from_groups = (groups - m) * (n - 1.0) * between / population
        from_random_size = (groups - m) * (population - n) * self.grand_mean**2
        scale = population**2 / (max(population - 1, 1) * m * n)
        return np.asarray(scale * (from_rows + from_groups + from_random_size))

    def ratio_bias(self, n: int, m: int, groups: int) -> float:
        """The leading term of the bias of the ratio estimate: Ghosh's (3)."""
        covariance = _covariance(self.rows, self.rows * self.centred().mean, groups)
        factor = (groups - m) * (n - 1) / (m * n * max(groups - 1, 1) * max(self.population - 1, 1))
        return -factor * covariance * groups**2

    def with_replacement(self, n: int, m: int) -> float:
        """The variance after m draws with replacement, in proportion to the sampled rows."""
        population = self.population
        outside = population - self.rows
        # A group is missed with chance C(N − N_g, n)/C(N, n), which is 0 if N − N_g < n.
        at_least_n = np.maximum(outside, n)
        log_ways_to_miss = gammaln(at_least_n + 1) - gammaln(at_least_n - n + 1)
        log_ways = gammaln(population + 1) - gammaln(population - n + 1)
        missed = np.exp(log_ways_to_miss - log_ways) * (outside >= n)
        within = self.within @ (n * self.rows / population - 1 + missed)
        second_phase = ((n - 1) * self.variance - within) / (m * n)
        return float(self.simple(n) + population**2 * second_phase)

    def work_if_skipped(self, n: int) -> float:
        """The number of table entries that `empty_skipped` updates, with its overhead."""
        return (n * min(n, len(self.rows)) + 2000) * float(np.minimum(self.rows, n).sum())

    def empty_skipped(self, n: int, m: int) -> float:
        """The variance if m are drawn from the ν groups met.

        With d a group's sample total, the second phase adds (N/n)² times the expectation of
        (ν − m)(ν Σd² − (Σd)²)/(m(ν − 1)) over the samples with ν > m.
        """
        chance, _, sum_of_squares, squared_sum = self._by_groups_met(n)
        met = np.arange(len(chance))
        factor = divide(np.maximum(met - m, 0), m * (met - 1.0))
        second_phase = factor @ (met * sum_of_squares - squared_sum) / chance.sum()
        return float(self.simple(n) + (self.population / n) ** 2 * second_phase)

    def _by_groups_met(self, n: int) -> Floats:
        """P, E Σd, E Σd² and E (Σd)², split by the number of groups met, up to a common factor.

        A simple random sample is a Bernoulli sample that happens to have n rows. In a Bernoulli
        sample the groups are independent, so they can be added to a table one at a time.
        """
        from scipy.stats import binom

        table = np.zeros((4, n + 1, min(n, len(self.rows)) + 1))  # moment × rows × groups met
        table[0, 0, 0] = 1
        for rows, mean, within in zip(self.rows, self.mean, self.within, strict=True):
            chance_of = binom.pmf(np.arange(min(rows, n) + 1), rows, n / self.population)
            grown = table * chance_of[0]
            for drawn in np.flatnonzero(chance_of[1:] > 1e-30) + 1:
                before = table[:, : n + 1 - drawn, :-1] * chance_of[drawn]
                chance, total, sum_of_squares, squared_sum = before
                mean_of_d = drawn * mean
                mean_of_square = mean_of_d**2 + drawn * (1 - drawn / rows) * within
                grown[:, drawn:, 1:] += [
                    chance,
                    total + mean_of_d * chance,
                    sum_of_squares + mean_of_square * chance,
                    squared_sum + 2 * mean_of_d * total + mean_of_square * chance,
                ]
            table = grown
        return table[:, n]


def _covariance(a: Floats, b: Floats, groups: int) -> float:
    """The covariance of a and b, with divisor `groups`. Groups that are not listed hold zeros."""
    mean_a = a.sum() / groups
    mean_b = b.sum() / groups
    from_empty = (groups - len(a)) * mean_a * mean_b
    return float(((a - mean_a) @ (b - mean_b) + from_empty) / groups)


# ----- the best sample of n rows, cut to m of the M post-clusters, that a budget buys


def plan_post_clusters(
    frame: pd.DataFrame, y: Label, ids: Labels, budget: float, costs: Sequence[float]
) -> pd.Series:
    columns = frame_columns(frame, "plan_post_clusters")
    initial_cost, measured_cost, group_cost = _read_costs(costs)
    if not is_number(budget):
        raise SurveyError(f"budget must be a number, not {budget!r}.")
    values = read_values(columns, columns.variable("y", y), signed=True)
    codes = StageCodes.read(columns, Stage(CompositeKey(columns.groups("ids", ids))), None)
    groups = len(codes.stratum)
    if groups < 2:
        raise SurveyError(f"The frame has one group of {ids!r}, and a plan needs two or more.")

    m = np.arange(2, groups + 1)
    row_cost = initial_cost + measured_cost * m / groups
    # The budget is raised by a hair, so that a plan which costs exactly that survives rounding.
    left_for_rows = float(budget) * (1 + 1e-12) - group_cost * m
    n = np.minimum(np.floor(divide(left_for_rows, row_cost, np.inf)), len(values))
    fits = np.flatnonzero((n >= 2) & (left_for_rows >= 0))
    if not len(fits):
        raise SurveyError(
            f"A budget of {float(budget):,.10g} is too small: the least plan, 2 rows and 2 groups, "
            f"costs {2 * row_cost[0] + 2 * group_cost:,.13g}. Raise the budget."
        )
    variance = GroupMoments.of(values, codes.unit).empty_kept(n[fits], m[fits], groups)
    best = fits[np.argmin(variance)]
    plan = {
        "n": int(n[best]),
        "m": int(m[best]),
        "variance": float(variance.min()),
        "cost": float(n[best] * row_cost[best] + m[best] * group_cost),
    }
    return pd.Series(plan, dtype=object, name="plan")


def _read_costs(costs: Sequence[float]) -> list[float]:
    listed = usable_costs(costs)
    if len(listed) not in (2, 3):
        raise SurveyError(
            "costs takes two numbers of 0 or more, or three, and not all 0: for each initial row, "
            "each row measured, and each group drawn."
        )
    return [*listed, 0.0][:3]
