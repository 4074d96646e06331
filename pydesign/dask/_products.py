"""Cross-products of the replicate weights, from which each domain's degrees of freedom follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, group_order, sums
from pydesign.dask._cells import cells_of

_MOST_NUMBERS = 2**22


class Products(NamedTuple):
    keys: pd.DataFrame | None  # by group of rows. None: there are too many, so all are one group
    matrices: Floats  # groups × replicates × replicates

    @classmethod
    def of(cls, keys: pd.DataFrame, matrix: Floats) -> Products:
        if matrix.shape[1]:
            group, labels = cells_of(keys)
            if len(labels) * matrix.shape[1] ** 2 <= _MOST_NUMBERS:
                ends = np.cumsum(np.bincount(group, minlength=len(labels)))
                pieces = np.split(group_order(group, len(labels)), ends)[:-1]
                found = [block.T @ block for block in (matrix[rows] for rows in pieces)]
                return cls(labels, np.reshape(found, (len(labels), *[matrix.shape[1]] * 2)))
        return cls(None, (matrix.T @ matrix)[None])

    @classmethod
    def merged(cls, parts: Sequence[Products]) -> Products:
        parts = [part for part in parts if len(part.matrices)] or parts[:1]
        keys, shape = [part.keys for part in parts], parts[0].matrices.shape[1:]
        if len(parts) == 1:
            return parts[0]
        if all(each is not None for each in keys):
            group, labels = cells_of(pd.concat(keys, ignore_index=True))
            if len(labels) * np.prod(shape) <= _MOST_NUMBERS:
                flat = np.concatenate([part.matrices for part in parts]).reshape(len(group), -1)
                return cls(labels, sums(group, flat, len(labels)).reshape(-1, *shape))
        return cls(None, np.sum([part.matrices.sum(axis=0) for part in parts], axis=0)[None])

    def group_of(self, cells: pd.DataFrame) -> Ints | None:
        if self.keys is None:
            return None
        both = pd.concat([self.keys, cells[self.keys.columns]], ignore_index=True)
        codes = cells_of(both)[0]
        return np.argsort(codes[: len(self.keys)])[codes[len(self.keys) :]]
