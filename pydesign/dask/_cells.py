"""Sufficient statistics of a partition's rows, which merge with those of other partitions.

A cell is the rows that share their design labels, their categories and their missing values.
`Cells` holds each one's count, means and scatter. `Products` holds the cross-products of the
replicate weights, whose rank gives a domain's degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import (
    Floats,
    Ints,
    divide,
    first_members,
    indicator,
    renumber,
    sums,
)
from pydesign.estimation._levels import places_by_group
from pydesign.values._keys import factorized

_MOST_NUMBERS = 2**22  # in `Products`; past this, its groups are not kept apart


def cells_of(keys: pd.DataFrame) -> tuple[Ints, pd.DataFrame]:
    """Each row's cell, and the cells' labels. A missing label is one like any other."""
    cell, count = np.zeros(len(keys), dtype=int), 1
    for label, column in keys.items():
        codes, labels = factorized(column, label, use_na_sentinel=False)
        cell, present = renumber(cell * len(labels) + codes, count * len(labels))
        count = len(present)
    return cell, keys.iloc[first_members(cell, count if len(keys) else 0)].reset_index(drop=True)


def count_ones(cell: Ints, count: int, values: Floats) -> Floats:
    """Cells × variables: the rows with 1, or NaN if any has a value other than 0 and 1."""
    return indicator(cell, count) @ np.where(values * values == values, values, np.nan)


def _root(rows: Floats, cell: Ints, count: int) -> Floats:
    """For each cell, a triangle R with R'R = rows' rows. Unlike the squares, it loses no digits."""
    width = rows.shape[1]
    root, rest = np.zeros((count, width, width)), np.array(rows.T)
    for j in range(width):
        root[:, j, j] = np.sqrt(sums(cell, rest[j] ** 2, count))
        direction = rest[j] * divide(1.0, root[:, j, j])[cell]
        for k in range(j + 1, width):
            root[:, j, k] = sums(cell, direction * rest[k], count)
            rest[k] -= direction * root[cell, j, k]
    return root


@dataclass(frozen=True, eq=False)
class Cells:
    """The moments of each cell's rows."""

    keys: pd.DataFrame  # each cell's labels
    rows: Floats  # by cell: how many
    mass: Floats  # by cell: the sum of the weights under which the moments are taken
    mean: Floats  # cells × variables, weighted by the rows' mass
    root: Floats | None  # cells × variables × variables: the root of the scatter about the mean
    totals: Floats  # cells × anything that simply adds up
    ones: Floats  # cells × variables: as `count_ones` gives them

    @classmethod
    def of(
        cls,
        cell: Ints,
        keys: pd.DataFrame,
        rows: Floats,
        mass: Floats,
        values: Floats,
        scatter: bool,
        totals: Floats,
        ones: Floats,
        roots: Floats | None = None,
    ) -> Cells:
        """Pool rows into cells; or smaller cells, whose own scatter is in `roots`."""
        count = len(keys)
        whole = sums(cell, mass, count)
        mean = divide(indicator(cell, count, mass) @ values, whole[:, None])
        root = None
        if scatter:
            spread = np.sqrt(mass)[:, None] * (values - mean[cell])
            owner = cell
            if roots is not None:
                width = values.shape[1]
                spread = np.vstack([spread, roots.reshape(len(cell) * width, width)])
                owner = np.concatenate([cell, np.repeat(cell, width)])
            root = _root(spread, owner, count)
        return cls(keys, sums(cell, rows, count), whole, mean, root, totals, ones)

    @classmethod
    def merged(cls, parts: Sequence[Cells]) -> Cells:
        parts = [part for part in parts if len(part.keys)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        cell, keys = cells_of(pd.concat([part.keys for part in parts], ignore_index=True))
        rows, mass, mean, totals, ones = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("rows", "mass", "mean", "totals", "ones")
        )
        roots = [part.root for part in parts if part.root is not None]
        adding = indicator(cell, len(keys))
        totals, ones = adding @ totals, adding @ ones
        stacked = np.concatenate(roots) if roots else None
        return cls.of(cell, keys, rows, mass, mean, bool(roots), totals, ones, stacked)

    def points(self) -> tuple[Ints, float, Floats]:
        """A few equal points for each cell, with its mean and scatter.

        Returns each point's cell, its share of the cell, and its values. The share is a power of
        two, so that counts of rows still add up exactly.
        """
        count, width = self.mean.shape
        if self.root is None or not width:
            return np.arange(count), 1.0, self.mean
        half = 2 ** (width - 1).bit_length()
        steps = np.zeros((count, half, width))
        steps[:, :width] = self.root * np.sqrt(divide(half, self.mass))[:, None, None]
        values = self.mean[:, None, :] + np.concatenate([steps, -steps], axis=1)
        return np.repeat(np.arange(count), 2 * half), 0.5 / half, values.reshape(-1, width)


class Products(NamedTuple):
    """R'R for each group of rows, where R is the rows × replicates matrix of weights."""

    keys: pd.DataFrame | None  # by group of rows. None: there are too many, so all are one group
    matrices: Floats  # groups × replicates × replicates

    @classmethod
    def of(cls, keys: pd.DataFrame, matrix: Floats) -> Products:
        if matrix.shape[1]:
            group, labels = cells_of(keys)
            if len(labels) * matrix.shape[1] ** 2 <= _MOST_NUMBERS:
                pieces = places_by_group(group, len(labels))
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
        """Each cell's place among `matrices`; None if the groups were not kept apart."""
        if self.keys is None:
            return None
        both = pd.concat([self.keys, cells[self.keys.columns]], ignore_index=True)
        codes = cells_of(both)[0]
        return np.argsort(codes[: len(self.keys)])[codes[len(self.keys) :]]
