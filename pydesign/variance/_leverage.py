"""What a regression learns from one cluster alone.

If some combination v of the columns is 0 outside one cluster, that cluster has a leverage of 1
along v. The fit then makes its score 0 there, so the sandwich sees none of its error. A level of a
factor, a column of 0 and 1 and a cell of an interaction can all do this.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, slices, sums
from pydesign.variance._clusters import CERTAIN

_ROUNDING = 1e-8
_FIRST_LOOK = 2_000  # rows, and 20 more for each column
_ROWS_AT_ONCE = 4_096
ClustersOf = Callable[[Ints], list[Ints]]  # `Clusters.of_rows`, for places among the rows of x


def _pieces(x: Floats, places: Ints) -> Iterator[Floats]:
    return (x[places[block]] for block in slices(len(places), _ROWS_AT_ONCE))


def _products(x: Floats, places: Ints) -> tuple[Floats, Floats]:
    """These rows' cross-products, with a diagonal of ones, and the scale that gave it."""
    pieces = _pieces(x, places)
    products = sum((piece.T @ piece for piece in pieces), np.zeros((x.shape[1],) * 2))
    scale = divide(1.0, np.sqrt(np.diag(products)))
    return products * scale * scale[:, None], scale


def _directions_in(x: Floats, inverse: Floats) -> Floats:
    """Where these rows have a leverage of 1. `inverse` is that of all rows' cross-products."""
    used = np.flatnonzero(x.any(axis=0))
    triangle = np.asarray(np.linalg.qr(x[:, used], mode="r"))
    leverage, axes = np.linalg.eigh(triangle @ inverse[np.ix_(used, used)] @ triangle.T)
    return np.asarray(inverse[:, used] @ triangle.T @ axes[:, leverage > 1 - _ROUNDING])


def _directions_among(x: Floats, places: Ints, clusters_of: ClustersOf) -> Floats:
    products, scale = _products(x, places)
    inverse = np.linalg.inv(products) * scale * scale[:, None]
    pieces = _pieces(x, places)
    leverage = np.concatenate([np.einsum("ij,ij->i", piece @ inverse, piece) for piece in pieces])
    found = [np.zeros((x.shape[1], 0))]
    for clusters in clusters_of(places):
        numbers, cluster = np.unique(clusters, return_inverse=True)
        # The leverages add up to the number of columns, so no more clusters than that reach 1.
        reach = (sums(cluster, leverage, len(numbers)) > 1 - _ROUNDING) & (numbers != CERTAIN)
        found += [_directions_in(x[places[cluster == k]], inverse) for k in np.flatnonzero(reach)]
    return np.hstack(found)


def lone_directions(x: Floats, counted: Bools, clusters_of: ClustersOf) -> Floats:
    """As columns, the v for which x v is 0 outside one cluster, and has a length of 1."""
    places = np.flatnonzero(counted)
    few = places[:: max(len(places) // (_FIRST_LOOK + 20 * x.shape[1]), 1)]
    # What a few rows determine without any one cluster, all of them do.
    suffice = len(few) < len(places) and np.linalg.eigvalsh(_products(x, few)[0])[0] > 1e-6
    if suffice and not (found := _directions_among(x, few, clusters_of)).size:
        return found
    return _directions_among(x, places, clusters_of)


def rows_needed(x: Floats, kept: Bools) -> Bools:
    """The other rows that bear on what the `kept` ones leave undetermined."""
    x = np.column_stack([np.ones(len(x)), x])  # for thresholds, or a baseline hazard
    products, scale = _products(x, np.flatnonzero(kept))
    spread, axes = np.linalg.eigh(products)
    x *= np.where(scale > 0, scale, 1.0)
    along = np.abs(x @ axes[:, spread < 1e-12]).max(axis=1, initial=0)
    return ~kept & (along > 1e-6 * np.abs(x).max(axis=1))
