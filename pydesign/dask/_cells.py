"""Sufficient statistics of a partition's rows, which merge with those of other partitions.

A cell is the rows that share their design labels, their categories and their missing values.
`Cells` holds each one's count, means and scatter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
from pydesign.values._keys import factorized


def table_of(keys: dict[Any, Any]) -> pd.DataFrame:
    """These arrays as columns. A tuple stays one label."""
    table = pd.DataFrame(dict(enumerate(keys.values())), copy=False)
    return table.set_axis(pd.Index(list(keys), dtype=object, tupleize_cols=False), axis=1)


def cells_of(keys: pd.DataFrame) -> tuple[Ints, pd.DataFrame]:
    """Each row's cell, and the cells' labels. A missing label is one like any other."""
    cell, count = np.zeros(len(keys), dtype=int), 1
    for label, column in keys.items():
        codes, labels = factorized(column, label, use_na_sentinel=False)
        cell, present = renumber(cell * len(labels) + codes, count * len(labels))
        count = len(present)
    return cell, keys.iloc[first_members(cell, count if len(keys) else 0)].reset_index(drop=True)


def places_among(known: pd.DataFrame, keys: pd.DataFrame) -> Ints:
    """Each row's place among the `known` rows, which all differ; −1 if it is not there."""
    cell, labels = cells_of(keys)
    codes, both = cells_of(pd.concat([known, labels], ignore_index=True))
    place = np.full(len(both), -1)
    place[codes[: len(known)]] = np.arange(len(known))
    return place[codes[len(known) :]][cell]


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
        rows, mass, mean, ones = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("rows", "mass", "mean", "ones")
        )
        roots = [part.root for part in parts if part.root is not None]
        ones = indicator(cell, len(keys)) @ ones
        # The totals may be large, so they are added in place, a column at a time.
        totals = np.zeros((len(keys), parts[0].totals.shape[1]), order="F")
        places = np.split(cell, np.cumsum([len(part.keys) for part in parts])[:-1])
        for part, own in zip(parts, places, strict=True):
            for total, column in zip(totals.T, part.totals.T, strict=True):
                total[own] += column
        stacked = np.concatenate(roots) if roots else None
        return cls.of(cell, keys, rows, mass, mean, bool(roots), totals, ones, stacked)

    def points(self) -> tuple[Ints, Floats, Floats]:
        """A few equal points for each cell, with its mean and scatter; for a lone row, itself.

        Returns each point's cell, its share of the cell, and its values. The share is a power of
        two, so that counts of rows still add up exactly.
        """
        count, width = self.mean.shape
        if self.root is None or not width:
            return np.arange(count), np.ones(count), self.mean
        half = 2 ** (width - 1).bit_length()
        cell, point = np.nonzero(
            np.arange(2 * half) < np.where(self.rows > 1, 2 * half, 1)[:, None]
        )
        back, axis = np.divmod(point, half)
        length = np.sqrt(divide(half, self.mass))[cell] * (1 - 2 * back) * (axis < width)
        values = self.mean[cell] + self.root[cell, axis % width] * length[:, None]
        return cell, np.where(self.rows[cell] > 1, 0.5 / half, 1.0), values
