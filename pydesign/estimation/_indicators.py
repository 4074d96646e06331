"""Columns of 0 and 1, whose mean is a share and whose cases are the ones."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pydesign._arrays import Floats, slices
from pydesign._limits import CACHED_ROWS
from pydesign.estimation._domains import TableDomains
from pydesign.formula._references import name_of
from pydesign.inference._domains import Domains

# For rows that only stand in for the data, as on Dask. By variable, then by row of the record: how
# many ones the row stands for, or NaN if it stands for any value other than 0 and 1.
StandInOnes = Mapping[Hashable, Floats]


def _is_zero_or_one(values: Floats) -> bool:
    """Missing values aside. A measured variable shows itself in the first piece."""
    with np.errstate(over="ignore"):
        for piece in (values[rows] for rows in slices(len(values), CACHED_ROWS)):
            others = np.count_nonzero(piece * piece != piece)
            if others and others > np.count_nonzero(np.isnan(piece)):
                return False
    return True


def is_indicator(
    table: TableDomains, reference: Any, used: Domains, values: Floats, ones: StandInOnes | None
) -> bool:
    """Whether the `values` of the rows that are `used` are all 0 or 1.

    If they never vary, the rest of the column decides: a domain's incomes may all be 0.
    """
    if ones is not None:
        column = ones[name_of(reference)]
        count = used.of_record(column).sum()
        return not np.isnan(count if 0 < count < used.n.sum() else column.sum())
    if not _is_zero_or_one(values):
        return False
    is_whole = len(values) == len(table.columns)
    return is_whole or _varies(values) or _is_zero_or_one(table.columns.numbers(reference))


def _varies(values: Floats) -> bool:
    return bool(values.any() and not values.all())
