"""The local pivotal method (Grafström, Lundström and Schelin 2012): samples that are well spread.

Two undecided units that are each other's nearest meet. One takes as much of their total
probability as it can hold, so neighbours are seldom drawn together. All such pairs meet at once.

With z̄_i the mean of z = y/π over unit i and its nearest sampled neighbours, m_i units together,

    v = Σ (1 − π_i) m_i/(m_i − 1) (z_i − z̄_i)²

That is Grafström and Schelin's (2014) formula, with the factor 1 − π added.

Units at one site are each other's nearest, so the formula sees no difference between sites. But a
site whose π add up to k + f gets k or k + 1 units, and the odd units are drawn among the sites.
So each site with several sampled units adds f(1 − f) K/(K − 1) times the square of its mean of z
less the stratum's, where K counts the sampled sites. That term is our own. It gives the odd units
no credit for their spread, since they may pass far.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pydesign._arrays import Array, Floats, Ints, divide, first_members, indicator, sums
from pydesign._limits import MOST_SPREAD_UNITS
from pydesign._progress import progress
from pydesign._types import Labels
from pydesign.schemes._approximate import UnknownJoint
from pydesign.schemes._base import Scheme
from pydesign.schemes._forms import CentredSquares, Contrasts, Form, Term
from pydesign.schemes._frame import Coordinates, Draw, FrameArrays, Picks, Refusal, Request
from pydesign.schemes._options import SchemeOptions, labels_of, set_fields

# ----- nearest neighbours within strata, from one k-d tree for all the strata

_TIED = 1e-9


def apart(stratum: Ints, points: Floats) -> Floats:
    """The points moved so that any two of a stratum are closer than two of different strata.

    Each stratum is shrunk, equally in all directions, to fit a cube of side 1. One more
    coordinate then holds the strata apart, and costs the others no precision.
    """
    count = int(stratum.max(initial=0)) + 1
    dimensions = points.shape[1]
    placed = np.empty((len(points), dimensions + 1))
    side = np.zeros(count)
    for axis in range(dimensions):
        low = np.full(count, np.inf)
        np.minimum.at(low, stratum, points[:, axis])
        placed[:, axis] = offset = points[:, axis] - low[stratum]
        np.maximum.at(side, stratum, offset)
    placed[:, :-1] /= np.where(side > 0, side, 1)[stratum, None]
    placed[:, -1] = stratum * (2.0 + dimensions)
    return placed


def _tree(points: Floats) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def nearest(points: Floats) -> Ints:
    """For each point, one other that is nearest to it."""
    tree = _tree(points)
    # Asking in the tree's own order keeps its nodes in the processor's cache.
    asked = tree.indices
    found = tree.query(points[asked], k=2)[1]
    other = np.empty(len(points), dtype=int)
    other[asked] = np.where(found[:, 1] == asked, found[:, 0], found[:, 1])
    return other


def all_nearest(points: Floats, asking: Ints) -> tuple[Ints, Ints]:
    """Pairs of a point that asks, and each other point that ties as its nearest.

    No two points may be the same, and each point that asks must have another in its stratum.
    """
    tree, wanted = _tree(points), 4
    askers, neighbours = [np.arange(0)], [np.arange(0)]
    while len(asking):  # the number wanted doubles, until it passes the last tie
        distance, found = tree.query(points[asking], k=wanted)
        tied = distance <= distance[:, 1:2] * (1 + _TIED)
        complete = ~tied[:, -1]
        row, column = np.nonzero(tied & complete[:, None] & (found != asking[:, None]))
        askers.append(asking[row])
        neighbours.append(found[row, column])
        asking, wanted = asking[~complete], 2 * wanted
    return np.concatenate(askers), np.concatenate(neighbours)


# ----- the scheme and its variance

_MOST_ROUNDS = 2_000
_JITTER = 1e-11
_DECIDED = 1e-12
_FEWER = "Make more strata, or spread on fewer columns."


@dataclass(frozen=True, repr=False)
class LocalPivotal(SchemeOptions):
    """The local pivotal method: units that are close together are seldom drawn together.

    The variance is an approximation, from each sampled unit's nearest sampled neighbours.

    Parameters
    ----------
    spread : label or list of labels
        The coordinates. Distance is Euclidean on the columns as they are, so put them on a
        common scale first.

    References
    ----------
    Grafström, Lundström and Schelin (2012); Grafström and Schelin (2014).

    Examples
    --------
    >>> stage = pds.Stage(scheme=pds.schemes.LocalPivotal(spread=["CS82", "SS82"]), n=4)
    >>> pds.datasets.mu284().svy.select(stage, rng=1)[["CS82", "SS82"]].to_numpy().tolist()
    [[19, 18], [10, 24], [3, 17], [6, 33]]
    """

    spread: Labels = None

    def __post_init__(self) -> None:
        set_fields(self, spread=labels_of("spread", self.spread))

    def _scheme(self) -> Scheme:
        return LocalPivotalScheme(labels_of("spread", self.spread))


def _meetings(other: Ints, rng: Generator) -> tuple[Ints, Ints]:
    """Pairs that share no unit, given each unit's nearest."""
    units = np.arange(len(other))
    mutual = other[other] == units
    first = np.flatnonzero(mutual & (units < other))
    if mutual.mean() < 0.1:
        # On a line with growing gaps only one pair is mutual, and N rounds would be needed. So a
        # random half of the others call on their nearest, if it is in the other half.
        calls = rng.random(len(units)) < 0.5
        callers = np.flatnonzero(calls & ~mutual & ~calls[other] & ~mutual[other])
        received = np.unique(other[callers], return_index=True)[1]
        first = np.concatenate([first, callers[received]])
    return first, other[first]


def _meet(p: Floats, first: Ints, second: Ints, rng: Generator) -> None:
    total = p[first] + p[second]
    high = np.minimum(total, 1)
    low = total - high
    first_gains = rng.random(len(first)) * (high - low) < p[first] - low
    p[first] = np.where(first_gains, high, low)
    p[second] = np.where(first_gains, low, high)


def _sites(stratum: Ints, points: Floats) -> Ints:
    """Numbers the distinct points of each stratum."""
    keys = np.column_stack([stratum, points])
    order = np.lexsort(keys.T[::-1])
    site = np.zeros(len(keys), dtype=int)
    site[order[1:]] = np.cumsum(np.diff(keys[order], axis=0).any(axis=1))
    return site


def _local_means(draw: Draw, points: Floats, pi: Floats) -> list[Term]:
    """The variance's terms, for the units that were drawn at random."""
    units = np.flatnonzero(pi < 1)
    stratum, correction, count = draw.stratum[units], 1 - pi[units], len(units)
    points = apart(stratum, points[units])
    site = _sites(stratum, points)
    first, crowd = first_members(site, site.max() + 1), np.bincount(site)[site]
    sites = np.bincount(stratum[first])[stratum]
    odd = np.zeros(count) if draw.site_variance is None else draw.site_variance[units]
    odd = odd * (crowd > 1) * divide(sites, sites - 1) / crowd
    # Squares about the stratum's mean, less those about the site's, leave those of site means.
    between = CentredSquares(stratum, odd, 1 / np.bincount(stratum)[stratum], units=units)
    # Units at the same site are each other's neighbourhood, which needs no list of pairs.
    within = np.maximum(correction * divide(crowd, crowd - 1) - odd, 0)
    shared = CentredSquares(site, within, 1 / crowd, units=units)

    asking, near = all_nearest(points[first], site[(crowd == 1) & (sites > 1)])
    near_sites = sparse.csr_array((np.ones(len(near)), (first[asking], near)), (count, len(first)))
    neighbours = near_sites @ indicator(site, len(first))
    others = neighbours @ np.ones(count)  # m − 1
    # z_i − z̄_i is the sum of z_i − z_j over the neighbours j, divided by m.
    matrix = sparse.csr_array(sparse.diags_array(others) - neighbours)
    factor = divide(correction, others * (others + 1))
    group = connected_components(neighbours, directed=False)[1].astype(int)
    terms: list[Term] = [shared, Contrasts(group, factor, matrix, units)]
    return [*terms, between] if odd.any() else terms


@dataclass(frozen=True)
class LocalPivotalScheme(UnknownJoint):
    spread: tuple[Hashable, ...] = ()

    name = "local_pivotal"
    words = "the local pivotal method"
    usage = "LocalPivotal(spread=[...])"
    variances = ("local_mean", "brewer", "wr")
    draw_cost = 60

    def requests(self) -> tuple[Request, ...]:
        return (Coordinates("spread", self.spread),)

    def details(self) -> list[str]:
        return [f"spread on {', '.join(map(str, self.spread))}"]

    def _check_work(self, rest: FrameArrays) -> None:
        """The limits hold for the strata drawn from, and not for the whole of a later stage."""
        if len(rest.size) > MOST_SPREAD_UNITS:
            problem = f"Scheme 'local_pivotal' is limited to {MOST_SPREAD_UNITS:,} units"
            raise Refusal(problem, "Draw clusters first, or use Systematic(sort=...).")
        # A k-d tree slows down as the dimensions grow.
        dimensions = rest.by_unit["spread"].shape[1]
        if dimensions > 3:
            most = 200_000 if dimensions <= 6 else 20_000
            problem = (
                f"With {dimensions} columns in spread, scheme 'local_pivotal' is limited to "
                f"{most:,} units in a stratum"
            )
            rest.refuse(rest.count > most, problem, _FEWER)

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        self._check_work(rest)
        points = apart(rest.stratum, rest.by_unit["spread"])
        points[:, :-1] += _JITTER * rng.random((len(points), points.shape[1] - 1))  # breaks ties
        p = self._inclusion(rest).copy()
        units = np.arange(len(points))
        with progress("Drawing a spread sample", total=1) as bar:
            for _ in range(_MOST_ROUNDS):
                first, second = _meetings(nearest(points[units]), rng)
                _meet(p, units[first], units[second], rng)
                units = units[(p[units] > _DECIDED) & (p[units] < 1 - _DECIDED)]
                # A stratum's last undecided unit is off 0 or 1 only by rounding.
                stratum = rest.stratum[units]
                units = units[np.bincount(stratum)[stratum] > 1]
                bar.update(1 - len(units) / len(points) - bar.n)
                if not len(units):
                    return Picks(np.flatnonzero(p > 0.5))
        raise Refusal(f"Scheme 'local_pivotal' did not finish in {_MOST_ROUNDS:,} rounds", _FEWER)

    def keep_columns(
        self, draw: Draw, sampled: Mapping[str, Array], frame: FrameArrays | None
    ) -> Draw:
        points = sampled.get("spread")
        draw = replace(draw, covariates=points)
        if points is None or _sites(draw.stratum, points).max(initial=-1) + 1 == len(points):
            return draw
        if frame is None:  # f(1 − f) is at most this
            return replace(draw, site_variance=np.full(len(points), 0.25))
        site = _sites(frame.stratum, frame.by_unit["spread"])
        odd = sums(site, self.inclusion(frame), site.max() + 1)[site[draw.position]] % 1
        return replace(draw, site_variance=odd * (1 - odd))

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        if variance == "brewer":
            return super()._form(draw, pi, variance)
        if draw.covariates is None:
            raise Refusal(
                "The variance of scheme 'local_pivotal' needs the sampled units' values of spread",
                "Keep those columns in the sample, or pass frame= to declare, or "
                "variance='brewer', which ignores the spread.",
            )
        terms = _local_means(draw, draw.covariates, pi) if (pi < 1).any() else []
        words = "Grafström and Schelin's approximation from nearest neighbours"
        return Form(terms, words, False, "local_mean")
