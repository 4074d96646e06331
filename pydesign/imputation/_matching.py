"""Choosing donors by predictive mean matching, with the weights and the clusters allowed for.

For one imputation, each row's weight v is its own times an Exp(1) draw, which makes the fit vary as
a bootstrap's would. With t a column's scores and X its predictors, both centred in each class:

1. Regress t − u on X over the donors, three times. From the residuals e, whose sum over a
   group's n donors is S, estimate the variances σ² within groups and τ² between them. A group's
   effect is u = cS, with c = τ²/(σ² + nτ²).
2. Score every row as Xβ + u + z√(cσ²), with one standard normal z for each group.
3. Sort each class's d donors by score. A recipient draws one of the h on each side of it, in
   proportion to v, where h = max(3, min(⌈√d⌉, the donors below, the donors above)).

Unordered categories are filled from the commonest down, with t the category's indicator.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from pydesign._arrays import Bools, Floats, Ints, divide, group_order, sums

_SWEEPS = 3
_FITS = 3  # with one, a slope between two clustered columns came out 12% too large
_RIDGE = 1e-5
_FEWEST_CANDIDATES = 3


@dataclass(frozen=True, eq=False)
class Coded:
    """A column as a regression sees it."""

    codes: Ints  # by row: the rank of its value among the distinct ones, or −1 for a hole
    is_ordered: bool

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.codes + 1)[1:]

    @cached_property
    def scores(self) -> Floats:
        """By code, and then 0 for a hole: the normal score of its mid-rank, or its indicators."""
        counts = self.counts
        if self.is_ordered:
            known = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())[:, None]
        else:
            known = np.eye(len(counts))[:, 1:] - counts[1:] / counts.sum()
        return np.vstack([known, np.zeros(known.shape[1])])

    def scores_of(self, donor: Ints | slice = slice(None)) -> Floats:
        return self.scores.take(self.codes[donor], axis=0)


@dataclass(frozen=True, eq=False)
class _Draw:
    """One imputation's random weights, and the rows' classes and groups."""

    v: Floats
    class_of: Ints
    classes: int
    group: Ints
    groups: int
    rng: Generator

    def _centred(self, values: Floats, v: Floats) -> Floats:
        """Less the class's mean under the weights v."""
        if self.classes == 1:
            return values - v @ values / v.sum()
        totals = sums(self.class_of, (values.T * v).T, self.classes)
        return values - divide(totals.T, sums(self.class_of, v, self.classes)).T[self.class_of]

    def _group_effects(self, e: Floats, group: Ints, n: Ints) -> tuple[Floats, Floats]:
        """Each group's predicted effect and its variance, from the donors' residuals."""
        donors, holding = len(e), np.count_nonzero(n)
        if not 1 < holding < donors:
            return np.zeros(self.groups), np.zeros(self.groups)
        total = sums(group, e, self.groups)
        within = max(1e-12, float(e @ e - divide(total**2, n).sum()) / (donors - holding))
        between = max(0.0, float(e @ e) / donors - within)
        shrinking = between / (within + n * between)
        return shrinking * total, shrinking * within

    def scores(self, t: Floats, x: Floats, gives: Bools) -> Floats:
        """Each row's predicted score."""
        v, donors = self.v * gives, np.flatnonzero(gives)
        t, x = self._centred(t, v), self._centred(x, v)
        weighted = x.T * v
        inverse = np.linalg.inv(weighted @ x + _RIDGE * v.sum() * np.eye(x.shape[1]))
        group = self.group[donors]
        n, effect = np.bincount(group, minlength=self.groups), np.zeros(self.groups)
        for _ in range(_FITS):
            fitted = x @ (inverse @ (weighted @ (t - effect[self.group])))
            effect, variance = self._group_effects((t - fitted)[donors], group, n)
            if not variance.any():
                break
        effect = effect + np.sqrt(variance) * self.rng.standard_normal(self.groups)
        return fitted + effect[self.group] + 1e-6 * self.rng.random(len(t))

    def donors(self, t: Floats, x: Floats, gives: Bools, takes: Bools) -> Ints:
        """A donor for each row that `takes`, in order. Each of their classes must have one."""
        order = np.argsort(self.scores(t, x, gives))
        if self.classes > 1:
            order = order[group_order(self.class_of[order], self.classes)]
        is_donor, is_recipient = gives[order], takes[order]
        donors, recipients = order[is_donor], order[is_recipient]
        place = np.cumsum(is_donor)[is_recipient]  # of the first donor above
        count = np.bincount(self.class_of[donors], minlength=self.classes)
        own = self.class_of[recipients]
        end = np.cumsum(count)[own]
        start = end - count[own]
        reach = np.minimum(
            np.ceil(np.sqrt(count)).astype(int)[own], np.minimum(place - start, end - place)
        )
        reach = np.maximum(reach, _FEWEST_CANDIDATES)
        low, high = np.maximum(place - reach, start), np.minimum(place + reach, end)
        running = np.append(0, np.cumsum(self.v[donors]))
        target = running[low] + self.rng.random(len(low)) * (running[high] - running[low])
        chosen = np.empty(len(t), dtype=int)
        chosen[recipients] = donors[np.clip(np.searchsorted(running, target) - 1, low, high - 1)]
        return chosen[takes]

    def filled(self, column: Coded, x: Floats) -> Ints:
        """By row: the row whose value it has, which is its own unless it had a hole."""
        donor, gives = np.arange(len(x)), column.codes >= 0
        takes = ~gives
        if column.is_ordered:
            donor[takes] = self.donors(column.scores_of()[:, 0], x, gives, takes)
            return donor
        for code in np.argsort(-column.counts, kind="stable")[: max(len(column.counts) - 1, 1)]:
            has_it = column.codes == code
            donor[takes] = self.donors(has_it.astype(float), x, gives, takes)
            takes, gives = takes & ~has_it[donor], gives & ~has_it
            if not takes.any():
                break
        return donor


def draw_donors(
    columns: Sequence[Coded],
    predictors: Floats,
    weights: Floats,
    class_of: Ints,
    group: Ints,
    rng: Generator,
) -> list[Ints]:
    """One imputation: for each column, the row that each row takes its value from."""
    v = np.abs(weights) * rng.exponential(size=len(weights))
    draw = _Draw(v, class_of, int(class_of.max()) + 1, group, int(group.max()) + 1, rng)
    holes = [np.count_nonzero(column.codes < 0) for column in columns]
    order = [place for place in np.argsort(holes, kind="stable") if holes[place]]
    donors = [np.arange(len(weights)) for _ in columns]
    # A column with holes predicts nothing until it has been filled once.
    scores = [
        column.scores_of() * (not count) for column, count in zip(columns, holes, strict=True)
    ]
    for place in order * (_SWEEPS if len(order) > 1 else 1):
        others = [predictors, *scores[:place], *scores[place + 1 :]]
        by_column = np.empty((len(v), sum(each.shape[1] for each in others)), order="F")
        x = np.concatenate(others, axis=1, out=by_column)  # which NumPy goes through far quicker
        donors[place] = draw.filled(columns[place], x)
        scores[place] = columns[place].scores_of(donors[place])
    return donors
