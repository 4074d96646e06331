"""What the tests share: covariances within each domain, and the table of results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, slices
from pydesign._errors import warn
from pydesign._limits import BLOCK_CELLS
from pydesign._progress import progress
from pydesign.estimation._domains import TableDomains, group_words
from pydesign.estimation._imputations import understated
from pydesign.estimation._levels import places_by_group
from pydesign.inference._description import Description, Note, Title, lone_groups_note
from pydesign.inference._hypothesis import Between, HypothesisTestData, Moments, is_adjusted
from pydesign.inference._pooling import (
    between_rows,
    imputed_method,
    mean_and_departures,
    warn_of_lacking,
)
from pydesign.inference._sample_source import Combination
from pydesign.inference._statistic import Statistic
from pydesign.sample._words import method_words
from pydesign.values._keys import Key
from pydesign.variance._matrices import from_entries, one_per_column, sparse

_AT_ONCE = 1000  # estimates whose whole covariance matrix is cheap


def _by_batches(statistic: Statistic, count: int, width: int) -> Floats:
    """The diagonal blocks of the full covariance matrices of a few domains at a time."""
    estimator, blocks = statistic.domains.context.variance_estimator, []
    step = max(1, _AT_ONCE // width)
    for first in range(0, count, step):
        batch = min(step, count - first)
        places = np.arange(first * width, (first + batch) * width)
        picked = sparse(one_per_column(np.ones(len(places)), places, statistic.size))
        matrix = estimator.covariance(Combination([statistic], picked))
        each = np.arange(batch)
        blocks.append(matrix.reshape(batch, width, batch, width)[each, :, each, :])
    return np.concatenate(blocks)


def _variances_of_sums(statistic: Statistic, first: Ints, second: Ints) -> Floats:
    members = np.concatenate([first.ravel(), second.ravel()])
    pair = np.arange(first.size)
    shape = (statistic.size, len(pair))
    adding = from_entries(np.ones(len(members)), members, np.tile(pair, 2), shape)
    estimator = statistic.domains.context.variance_estimator
    return estimator.variances(Combination([statistic], adding)).reshape(first.shape)


def _by_pairs(statistic: Statistic, count: int, width: int) -> Floats:
    """2 cov(a, b) = var(a + b) − var(a) − var(b), and variances cost no more than the rows do."""
    i, j = np.triu_indices(width, 1)
    step = max(1, BLOCK_CELLS // max(len(i), 1))
    batches = [np.arange(span.start, span.stop) for span in slices(count, step)]
    offsets = (width * domains[:, None] for domains in progress("Finding the covariances", batches))
    of_sums = np.vstack([_variances_of_sums(statistic, at + i, at + j) for at in offsets])
    own, blocks = statistic.variances.reshape(count, width), np.zeros((count, width, width))
    blocks[:, i, j] = blocks[:, j, i] = (of_sums - own[:, i] - own[:, j]) / 2
    blocks[:, np.arange(width), np.arange(width)] = own
    return blocks


def covariance_by_domain(statistic: Statistic, count: int) -> Floats:
    """The covariance matrix of a statistic's values within each of `count` domains.

    A value whose variance is 0 or NaN has 0 throughout its row and column.
    """
    width = statistic.size // max(count, 1)
    if not statistic.size:
        return np.zeros((count, width, width))
    # Each batch is a pass over all the rows, while pairs cost each row about `width` products.
    batches = -(-count // max(1, _AT_ONCE // width))
    many = batches > 1 and width <= max(40, batches)
    blocks = (_by_pairs if many else _by_batches)(statistic, count, width)
    varies = (np.abs(statistic.variances) > 0).reshape(count, width)
    return np.where(varies[:, :, None] & varies[:, None, :], blocks, 0.0)


class ByImputation(NamedTuple):
    """What a test rests on: a statistic of each imputation, or the one of a plain sample."""

    domains: TableDomains
    imputations: Sequence[TableDomains]
    statistics: Sequence[Statistic]

    @classmethod
    def of(
        cls, domains: TableDomains, make: Callable[..., Statistic], *by_row: Array
    ) -> ByImputation:
        """`make` takes an imputation's domains, and its part of each of the arrays `by_row`."""
        split = list(domains.each_imputation())
        statistics = [
            make(one, *(by_row if places is None else (each[places] for each in by_row)))
            for places, one in split
        ]
        return cls(domains, [one for _, one in split], statistics)

    def mapped(self, make: Callable[[TableDomains, Statistic], Statistic]) -> ByImputation:
        """Another statistic, made from each imputation's domains and this one."""
        return self._replace(statistics=list(map(make, self.imputations, self.statistics)))

    def gathered(self, read: Callable[[Statistic], Array]) -> Array:
        """What `read` gives, of shape (imputations, domains, values in each)."""
        count = self.domains.count
        found = np.array([read(statistic) for statistic in self.statistics])
        return found.reshape(len(found), count, found.shape[1] // count if count else 1)

    @property
    def df(self) -> Floats:
        """By domain, the design's degrees of freedom: the least in any imputation."""
        return np.min([one.df for one in self.imputations], axis=0)

    @property
    def in_one_cluster(self) -> Bools:
        """The domains whose error some imputation cannot show."""
        return np.any([one.in_one_cluster for one in self.imputations], axis=0)

    def moments(self) -> Moments:
        """The values in each domain, and their covariances."""
        values, count = self.gathered(lambda each: each.estimate), self.domains.count
        within = sum(covariance_by_domain(each, count) for each in self.statistics)
        if len(values) == 1:
            return Moments(values[0], np.asarray(within))
        mean, departures = mean_and_departures(values)
        rows = between_rows(np.nan_to_num(departures))
        steadies = is_adjusted([self.domains.context])
        between = Between(np.einsum("mdi,mdj->dij", rows, rows), len(values), steadies)
        return Moments(mean, np.divide(within, len(values)), between)

    def lacking(self) -> Bools:
        """The domains in which only some imputations have a row for a value. They get a warning."""
        if len(self.statistics) == 1:
            return np.zeros(self.domains.count, dtype=bool)
        rows = self.gathered(lambda each: each.n)
        rows = np.where(rows.any(axis=0), rows, 1).min(axis=2, initial=1)
        index = pd.Index(["the test"]) if self.domains.labels is None else self.domains.index
        return warn_of_lacking(np.vstack([rows, np.ones(len(index))]), index)


def alike(present: Bools) -> Iterator[tuple[Bools, Ints]]:
    """Each distinct row of a domains × categories table, with the domains that have it."""
    patterns, which = np.unique(present, axis=0, return_inverse=True)
    return zip(patterns, places_by_group(which.ravel(), len(patterns)), strict=True)


def groups_in_one_cluster(domains: TableDomains, key: Key, least_rows: int = 0) -> Bools:
    """By domain and group: whether its rows, if it has so many, lie in one cluster.

    On a pooled sample, it is enough that they do in one imputation.
    """
    lone = np.zeros(domains.count * len(key.labels), dtype=bool)
    for places, one in domains.each_imputation():
        groups = one.crossed(key.codes if places is None else key.codes[places], len(key.labels))
        lone |= groups.in_one_cluster & (groups.n >= least_rows)
    return lone.reshape(domains.count, len(key.labels))


def lone_group_notes(domains: TableDomains, lone: Bools, name: Any, key: Key) -> tuple[Note, ...]:
    """Warn of the groups that a domains × groups table marks as lying in one cluster."""
    groups = [group_words(domains, d, (name, key.labels[k])) for d, k in np.argwhere(lone)]
    if not groups:
        return ()
    note = lone_groups_note(groups)
    warn(note.text)
    return (note,)


def tabulated(
    title: Title,
    domains: TableDomains,
    name: str,
    columns: dict[str, Any],
    cautions: tuple[Note, ...] = (),
) -> HypothesisTestData:
    """A test's result, with a row for each domain; without `by`, one row called `name`."""
    by_domain = domains.labels is not None
    table = pd.DataFrame(columns, domains.index if by_domain else [name], dtype=float)
    table.iloc[np.flatnonzero(domains.void), :] = np.nan
    notes = domains.row_notes() + domains.missing_note() + understated(domains)
    description = Description(title, notes)
    method = method_words(domains.context, linear=False)
    if domains.sample.is_stacked:
        method = imputed_method(domains.sample.record.imputations, method)
    return HypothesisTestData(description, table, by_domain, method, (domains.context,), cautions)
