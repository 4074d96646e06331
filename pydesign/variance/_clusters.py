"""Whether a domain, or a model's coefficient, rests on a single cluster.

A mean's residuals add up to 0. If they all lie in one cluster, so does that cluster's total, and
no formula or set of replicates sees how the mean would vary from one cluster to another.

Likewise, if some combination v of a model's columns is 0 outside one cluster, that cluster has a
leverage of 1 along v. The fit then makes its score 0 there, so the sandwich sees none of its error.
A level of a factor, a column of 0 and 1 and a cell of an interaction can all do this.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, slices, sums
from pydesign._coded_matrix import ModelRows, blocks_of, cross_products, quadratic_forms
from pydesign._limits import CACHED_CELLS
from pydesign.variance._history import Drawn, SampleState
from pydesign.variance._influence import compose
from pydesign.variance._matrices import dense
from pydesign.variance._replicate_weights import ReplicateWeights

# ----- domains

CERTAIN = -1
_FIRST_LOOK = 32  # rows for each domain, which nearly always show two clusters
# A row's Σ coefficient × (factor − 1)² is about 1 − π. Below this, only reweighting has moved it.
_LEAST_SPREAD = 0.05
# A change below this share of a row's largest is put down to rounding or reweighting. It is clear
# of the 1/3 and 1/2 that a jackknife gives.
_LEAST_CHANGE = 0.42


def _random_units(draws: list[Drawn], rows: Ints) -> Ints:
    """Each row's unit in the first of these nested draws that took it at random."""
    found, first = np.full(len(rows), CERTAIN), 0
    for drawn in draws:
        unit, times = rows if drawn.unit is None else drawn.unit[rows], drawn.terms.stage.unit_draws
        found = np.where((found == CERTAIN) & (times[unit] > 0), unit + np.int64(first), found)
        first += len(times)
    return found


@dataclass(frozen=True, eq=False)
class Clusters:
    now: SampleState
    replicates: ReplicateWeights | None

    def _moving_together(self, replicates: ReplicateWeights, rows: Ints) -> Ints:
        """Supplied replicates show a cluster as rows whose weights rise and fall together."""
        matrix, group = replicates.factors[0]
        rows, weights = rows if group is None else group[rows], self.now.history[0].weights
        marks = 1.0 * np.random.default_rng(0).integers(2**36, size=replicates.count)
        found = np.empty(len(rows), dtype=np.int64)
        for block in slices(len(rows), CACHED_CELLS // replicates.count + 1):
            change = divide(matrix[rows[block]], weights[rows[block], None], 1.0) - 1
            random = change**2 @ replicates.coefficients > _LEAST_SPREAD
            size = np.minimum(np.abs(change), 1)
            moves = np.sign(change) * (size > _LEAST_CHANGE * size.max(axis=1, keepdims=True))
            found[block] = np.where(random, (moves + 1) @ marks, CERTAIN)
        return found

    def _as_drawn(self, rows: Ints) -> list[Ints]:
        draws = self.now.all_draws
        if self.replicates is not None and self.replicates.is_supplied:
            staged = self._moving_together(self.replicates, rows)
        else:
            staged = _random_units([drawn for drawn in draws if drawn.kind == "stage"], rows)
        return [staged, *(_random_units([d], rows) for d in draws if d.kind != "stage")]

    def of_rows(self, rows: Ints) -> list[Ints]:
        """A number for each row's cluster, or CERTAIN: in the stages, and in each later phase."""
        staged, *phases = self._as_drawn(rows)
        if any(event.is_random for event in self.now.history):  # each respondent is a random draw
            staged = np.where(staged == CERTAIN, rows + np.int64(2**60), staged)
        weighted = self.now.event.weights[rows] != 0
        return [np.where(weighted, cluster, CERTAIN) for cluster in (staged, *phases)]

    def in_one(self, rows: Ints | None, domain: Ints | None, count: int) -> Bools:
        """The domains that have one random cluster, which outweighs any rows that were certain."""
        weights, alone = self.now.event.weights, np.zeros(count, dtype=bool)
        length = len(weights if rows is None else rows)
        codes = np.broadcast_to(0, length) if domain is None else domain
        places = np.arange(0, length, length // (_FIRST_LOOK * count + 1) + 1)
        if len(places) < length:
            clusters = self.of_rows(np.asarray(compose(rows, places)))
            cleared = np.all([_has_several(c, codes[places], count) for c in clusters], axis=0)
            if cleared.all():
                return alone
            places = np.flatnonzero(~cleared[codes])
        rows, codes = np.asarray(compose(rows, places)), codes[places]
        for cluster in self.of_rows(rows):
            lead = sums(codes, np.abs(weights[rows]) * np.where(cluster == CERTAIN, -1, 1), count)
            alone |= (lead > 0) & ~_has_several(cluster, codes, count)
        return alone


@dataclass(frozen=True, eq=False)
class CombinedClusters(Clusters):
    """The clusters of each part. One that is matched, or paired by replicates, is one in all."""

    members: Sequence[tuple[slice, Clusters]]  # by part, with its rows
    shared_unit: Ints | None  # by row, or −1
    are_paired: bool

    def _as_drawn(self, rows: Ints) -> list[Ints]:
        each, count = [], 0
        for span, clusters in self.members:
            places = np.flatnonzero((rows >= span.start) & (rows < span.stop))
            if len(places):
                each.append((places, clusters.of_rows(rows[places] - span.start)))
        found = np.full((max((len(own) for _, own in each), default=1), len(rows)), CERTAIN)
        for places, own in each:
            for draw, row in enumerate(found):
                cluster = own[draw if draw < len(own) else 0]
                if draw or not self.are_paired:
                    number = np.unique(cluster, return_inverse=True)[1] + count
                    cluster, count = (
                        np.where(cluster == CERTAIN, CERTAIN, number),
                        count + len(places),
                    )
                row[places] = cluster
        if self.shared_unit is not None:
            shared = self.shared_unit[rows]
            found[0] = np.where((shared < 0) | (found[0] == CERTAIN), found[0], count + shared)
        return list(found)


def _has_several(cluster: Ints, domain: Ints, count: int) -> Bools:
    """By domain: whether it has rows of two random clusters."""
    random = cluster != CERTAIN
    cluster, domain, one = cluster[random], domain[random], np.zeros(count, dtype=np.int64)
    one[domain] = cluster
    return np.bincount(domain[cluster != one[domain]], minlength=count) > 0


# ----- regressions

_ROUNDING = 1e-8
_FIRST_ROWS = 2_000  # rows, and 20 more for each column
_ROWS_AT_ONCE = 4_096
ClustersOf = Callable[[Ints], list[Ints]]  # `Clusters.of_rows`, for places among the rows of x


def _pieces(x: ModelRows, places: Ints) -> Iterator[ModelRows]:
    return (x[places[block]] for block in blocks_of(x) if block.start < len(places))


def _products(x: ModelRows, places: Ints) -> Floats:
    pieces = (cross_products(piece, np.ones(len(piece))) for piece in _pieces(x, places))
    return sum(pieces, np.zeros((x.shape[1],) * 2))


def _scaled(products: Floats) -> tuple[Floats, Floats]:
    """Cross-products with a diagonal of ones, and the scale that gave it."""
    scale = divide(1.0, np.sqrt(np.diag(products)))
    return products * scale * scale[:, None], scale


def _directions_in(x: Floats, inverse: Floats) -> Floats:
    """Where these rows have a leverage of 1. `inverse` is that of all rows' cross-products."""
    used = np.flatnonzero(x.any(axis=0))
    triangle = np.asarray(np.linalg.qr(x[:, used], mode="r"))
    leverage, axes = np.linalg.eigh(triangle @ inverse[np.ix_(used, used)] @ triangle.T)
    return np.asarray(inverse[:, used] @ triangle.T @ axes[:, leverage > 1 - _ROUNDING])


def _directions_among(x: ModelRows, places: Ints, clusters_of: ClustersOf) -> Floats:
    products, scale = _scaled(_products(x, places))
    inverse = np.linalg.inv(products) * scale * scale[:, None]
    leverage = np.concatenate([quadratic_forms(piece, inverse) for piece in _pieces(x, places)])
    found = [np.zeros((x.shape[1], 0))]
    for clusters in clusters_of(places):
        numbers, cluster = np.unique(clusters, return_inverse=True)
        # The leverages add up to the number of columns, so no more clusters than that reach 1.
        reach = (sums(cluster, leverage, len(numbers)) > 1 - _ROUNDING) & (numbers != CERTAIN)
        found += [
            _directions_in(dense(x[places[cluster == k]]), inverse) for k in np.flatnonzero(reach)
        ]
    return np.hstack(found)


def lone_directions(x: ModelRows, counted: Bools, clusters_of: ClustersOf) -> Floats:
    """As columns, the v for which x v is 0 outside one cluster, and has a length of 1."""
    places = np.flatnonzero(counted)
    few = places[:: max(len(places) // (_FIRST_ROWS + 20 * x.shape[1]), 1)]
    # What a few rows determine without any one cluster, all of them do.
    suffice = len(few) < len(places) and np.linalg.eigvalsh(_scaled(_products(x, few))[0])[0] > 1e-6
    if suffice and not (found := _directions_among(x, few, clusters_of)).size:
        return found
    return _directions_among(x, places, clusters_of)


def rows_needed(x: ModelRows, kept: Bools) -> Bools:
    """The other rows that bear on what the `kept` ones leave undetermined."""
    # A column of ones comes first, for thresholds or a baseline hazard.
    totals, products = (1.0 * kept) @ x, _products(x, np.flatnonzero(kept))
    products, scale = _scaled(np.block([[kept.sum(), totals], [totals[:, None], products]]))
    spread, axes = np.linalg.eigh(products)
    others, needed = np.flatnonzero(~kept), np.zeros(len(kept), dtype=bool)
    for block in slices(len(others), _ROWS_AT_ONCE):
        rows = np.insert(dense(x[others[block]]), 0, 1.0, axis=1) * np.where(scale > 0, scale, 1.0)
        along = np.abs(rows @ axes[:, spread < 1e-12]).max(axis=1, initial=0)
        needed[others[block]] = along > 1e-6 * np.abs(rows).max(axis=1)
    return needed
