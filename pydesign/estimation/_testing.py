"""What the tests share: covariances within each domain, and the table of results."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, slices
from pydesign._errors import warn
from pydesign._limits import BLOCK_CELLS
from pydesign._progress import progress
from pydesign.estimation._domains import TableDomains, group_words
from pydesign.estimation._levels import places_by_group
from pydesign.inference._description import Description, Note, Title, lone_groups_note
from pydesign.inference._hypothesis import HypothesisTestData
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


def alike(present: Bools) -> Iterator[tuple[Bools, Ints]]:
    """Each distinct row of a domains × categories table, with the domains that have it."""
    patterns, which = np.unique(present, axis=0, return_inverse=True)
    return zip(patterns, places_by_group(which.ravel(), len(patterns)), strict=True)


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
    notes = domains.row_notes() + domains.missing_note()
    description = Description(title, notes)
    method = method_words(domains.context, linear=False)
    return HypothesisTestData(description, table, by_domain, method, (domains.context,), cautions)
