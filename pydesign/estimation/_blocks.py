"""Totals and ratios of totals for every domain at once, with their linearised values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign._errors import SurveyError
from pydesign.estimation._domains import Domains
from pydesign.variance._replicates import ReplicateWeights
from pydesign.variance._scores import Part, Scores
from pydesign.variance._tables import Table, from_entries

_MOST_ESTIMATES = 5_000_000


@dataclass(frozen=True, eq=False)
class Block:
    """One variable's estimates, domain after domain."""

    domains: Domains
    estimate: Floats
    scores: Scores
    # The population variance of one row's contribution, as an SRS would estimate it.
    unit_variance: Callable[[], Floats]
    width: int = 1  # estimates in each domain
    base: Callable[[], tuple[Floats, Floats]] | None = None  # rows and weight; None: the domain's

    def by_estimate(self, by_domain: Any) -> Floats:
        return np.repeat(np.broadcast_to(by_domain, self.domains.count), self.width)

    @cached_property
    def value(self) -> Floats:
        return np.where(self.by_estimate(self.domains.void), np.nan, self.estimate)

    @cached_property
    def variance(self) -> Floats:
        variance = self.domains.source.variances(self.scores) if len(self.value) else self.value
        return np.where(np.isnan(self.value), np.nan, variance)

    @cached_property
    def sizes(self) -> tuple[Floats, Floats]:
        if self.base is not None:
            return self.base()
        return self.by_estimate(self.domains.n), self.by_estimate(self.domains.total_weight)

    @property
    def simple_variance(self) -> Floats:
        """That of a simple random sample of as many rows."""
        n, weight = self.sizes
        correction = 1 - divide(n, weight) if self.domains.sample.record.knows_fractions else 1.0
        simple = divide(self.unit_variance() * correction, n - 1)
        return np.where(correction > 1e-12, simple, 0)


def _variance_of(domains: Domains, values: Floats) -> Floats:
    centre = divide(domains.weighted(values), domains.total_weight)
    return divide(domains.weighted((values - domains.spread(centre)) ** 2), domains.total_weight)


def _less_multiples(base: Ints, multiple: Floats, bases: int, live: Floats) -> Table:
    """The mix that gives each of the first columns less a multiple of its base's column."""
    own = np.arange(len(base))
    values = np.concatenate([live, -multiple * live])
    shape = (len(base) + bases, len(base))
    return from_entries(values, np.concatenate([own, len(base) + base]), np.tile(own, 2), shape)


def total(domains: Domains, y: Floats) -> Block:
    estimate, part = domains.weighted(y), domains.part(y.copy())
    scores = Scores([part], np.ones(domains.count), lambda r: r.totals([part])[0] - estimate)
    return Block(
        domains,
        estimate,
        scores,
        lambda: _variance_of(domains, part.values) * domains.total_weight**2,
    )


def ratio(domains: Domains, y: Floats, x: Floats | None = None) -> Block:
    """Without `x`, a mean."""
    bottom = domains.total_weight if x is None else domains.weighted(x)
    estimate = divide(domains.weighted(y), bottom, np.nan)
    fitted = domains.spread(np.nan_to_num(estimate))
    part = domains.part(y - (fitted if x is None else fitted * x))
    below = domains.part(domains.ones if x is None else x.copy())

    def deviations(replicates: ReplicateWeights) -> Floats:
        residual, base = replicates.totals([part, below])
        return divide(residual, base, np.nan)

    scores = Scores([part], divide(1.0, bottom), deviations)

    def unit_variance() -> Floats:
        return _variance_of(domains, part.values) * divide(domains.total_weight, bottom) ** 2

    return Block(domains, estimate, scores, unit_variance)


def mean(domains: Domains, y: Floats) -> Block:
    block, plain = ratio(domains, y), domains.engine.plain_weights
    if plain is None:
        return block
    # A ratio-type estimator gives the total, and the plain weights count the domain.
    count = domains.sums(domains.of_record(plain))
    estimate = divide(domains.weighted(y), count, np.nan)
    each = np.arange(domains.count)
    mix = _less_multiples(each, np.nan_to_num(estimate), domains.count, np.ones(domains.count))
    parts = [domains.part(y.copy()), domains.part(domains.ones, plain=True)]
    scores = replace(block.scores, parts=parts, scale=divide(1.0, count), mix=mix)
    return replace(block, estimate=estimate, scores=scores)


def variance(domains: Domains, y: Floats) -> Block:
    (centred,) = ratio(domains, y).scores.parts
    factor = divide(domains.n, domains.n - 1, np.nan)
    block = ratio(domains, centred.values**2 * domains.spread(np.nan_to_num(factor)))

    def deviations(replicates: ReplicateWeights) -> Floats:
        parts = [block.scores.parts[0], centred, domains.part(domains.ones)]
        squares, shift, weight = replicates.totals(parts)
        return divide(squares, weight, np.nan) - factor * divide(shift, weight) ** 2

    estimate = np.where(domains.n > 1, block.estimate, np.nan)
    return replace(block, estimate=estimate, scores=replace(block.scores, deviations=deviations))


def refuse_too_many(estimates: int) -> None:
    if estimates > _MOST_ESTIMATES:
        raise SurveyError(
            f"That would be {estimates:,} estimates, and the limit is {_MOST_ESTIMATES:,}. Group "
            "the values into fewer categories."
        )


def _cells(domains: Domains, category: Ints, width: int) -> Part:
    refuse_too_many(domains.count * width)
    cell = category if domains.domain is None else domains.domain * width + category
    return Part(domains.ones, domains.rows, cell, domains.count * width)


def counts(domains: Domains, category: Ints, width: int) -> Block:
    part = _cells(domains, category, width)
    assert part.column is not None
    estimate = sums(part.column, domains.weights, part.count)
    scores = Scores([part], np.ones(part.count), lambda r: r.totals([part])[0] - estimate)

    def unit_variance() -> Floats:
        return estimate * (np.repeat(domains.total_weight, width) - estimate)

    return Block(domains, estimate, scores, unit_variance, width)


def shares(domains: Domains, category: Ints, margin: Ints) -> Block:
    """Each category's share of its `margin`, in each domain."""
    cells, margins = _cells(domains, category, len(margin)), int(margin.max(initial=0)) + 1
    cell = cells.column
    assert cell is not None
    base = (np.arange(domains.count)[:, None] * margins + margin).ravel()
    bases = domains.count * margins
    count = sums(cell, domains.weights, cells.count)
    bottom = sums(base, count, bases)[base]
    estimate = divide(count, bottom, np.nan)
    share = np.nan_to_num(estimate)
    mix = _less_multiples(base, share, bases, ((share != 0) & (share != 1)).astype(float))

    def deviations(replicates: ReplicateWeights) -> Floats:
        (top,) = replicates.totals([cells])
        return divide(top, sums(base, top.T, bases).T[:, base], np.nan) - estimate

    def sizes() -> tuple[Floats, Floats]:
        return sums(base, sums(cell, domains.frequency, cells.count), bases)[base], bottom

    parts = [cells, Part(domains.ones, domains.rows, base[cell], bases)]
    scores = Scores(parts, divide(1.0, bottom), deviations, mix)
    return Block(domains, estimate, scores, lambda: share * (1 - share), len(margin), sizes)
