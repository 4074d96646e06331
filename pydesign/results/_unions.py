"""The rows that several estimates use between them.

A function of estimates has the degrees of freedom of all their rows together, which is neither
the least nor the sum of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pydesign._arrays import Floats, Ints, first_members, renumber, starts
from pydesign._limits import TABLE_CELLS
from pydesign.results._domains import Domains
from pydesign.results._statistic import Statistic
from pydesign.variance._matrices import Matrix, entries, from_entries, sparse, stacked


def _rows_by_domain(domains: Domains) -> Matrix:
    rows = np.arange(len(domains)) if domains.rows is None else domains.rows
    shape = (domains.count, len(domains.context.weights))
    return from_entries(np.ones(len(rows), dtype=bool), domains.codes, rows, shape)


def _domains_used(statistics: Sequence[Statistic], jacobian: Matrix) -> Matrix:
    """A row for each function, which marks the domains that it uses, statistic by statistic."""
    counts = np.array([each.domains.count for each in statistics])
    owner = np.concatenate(
        [
            first + each.by_estimate(np.arange(each.domains.count))
            for each, first in zip(statistics, starts(counts), strict=True)
        ]
    )
    _, value, function = entries(jacobian)
    marks = np.ones(len(value), dtype=bool)
    shape = (jacobian.shape[1], int(counts.sum()))
    return from_entries(marks, function, owner[value], shape)


def _distinct_rows(table: Matrix) -> tuple[Ints, Ints]:
    """Number the rows so that equal ones share a number. Also returns one row of each."""
    table.sort_indices()
    numbers: dict[bytes, int] = {}
    rows = np.split(table.indices, table.indptr[1:-1])
    codes = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return codes, first_members(codes, len(numbers))


def measure_unions(
    statistics: Sequence[Statistic], jacobian: Matrix, measure: Callable[[Domains], Floats]
) -> Floats:
    """For each function, the `measure` of its rows. That must grow as rows are added."""
    context, used = statistics[0].domains.context, _domains_used(statistics, jacobian)
    members = stacked([_rows_by_domain(each.domains.in_use()) for each in statistics])
    sizes = np.diff(members.indptr)
    any_row = renumber(members.indices, members.shape[1], codes_too=False)[1]
    of_all = measure(Domains(context, any_row.astype(int)))[0]
    own = np.concatenate([measure(each.domains) for each in statistics])
    # Where the largest domain already measures what all rows do, as in "each domain less the
    # whole", there is no need to list the union.
    _, function, domain = entries(used)
    order = np.lexsort((sizes[domain], function))
    result = np.full(used.shape[0], of_all)
    result[function[order]] = own[domain[order]]
    pending = np.flatnonzero((result != of_all) & (np.diff(used.indptr) > 1))
    if not len(pending):
        return result
    codes, first = _distinct_rows(sparse(used[pending]))
    distinct = sparse(used[pending[first]])
    batch = np.cumsum(distinct @ sizes) // TABLE_CELLS
    found = []
    for some in np.split(np.arange(len(first)), np.flatnonzero(np.diff(batch)) + 1):
        _, union, rows = entries(distinct[some] @ members)
        found.append(measure(Domains(context, rows.astype(int), union, len(some))))
    result[pending] = np.concatenate(found)[codes]
    return result
