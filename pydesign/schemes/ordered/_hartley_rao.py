"""Systematic sampling after a random shuffle. Equation numbers are those of Rao (1961).

Given the order, π_ij is the overlap of two arcs on a circle. Its mean over all orders is exact but
costly, so large frames use Hartley and Rao's (1962) series in 1/N.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from math import comb, lcm

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._draws import shuffle, systematic_draw
from pydesign.schemes._forms import CentredSquares, Form, PairFunction, Pairs, Term
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes._messages import with_impossible_pairs
from pydesign.schemes._options import SchemeOptions
from pydesign.schemes._pairs import by_block, from_matrix, sides, stratum_by_stratum
from pydesign.schemes.ordered._systematic import overlap

# Work is counted in array elements; the limits are about a tenth of a second, and ten seconds.
_QUICK, _LIMIT = 5e6, 5e8
_LONGEST = 400


def _period(pi: Floats) -> int | None:
    """The least whole L that makes every Lπ whole, if there is a small one."""
    period = 1
    for value in np.unique(pi).tolist():
        if abs(value * period - round(value * period)) > 1e-13 * period:
            fraction = Fraction(value).limit_denominator(200_000)
            period = lcm(period, fraction.denominator)
            if abs(fraction - value) > 1e-14 or period > 200_000:
                return None
    return period


def _cheapest(share: Floats, n: int) -> tuple[float, int | None]:
    """The work that exact π_ij take, and the period if the Fourier sum is the cheaper way."""
    count = len(share)
    by_subsets = count**2 * 2.0 ** min(count - 3, 60)
    period = _period(n * share) if 8 < count <= _LONGEST else None
    if period is not None and period * count**2 / 2 < by_subsets:
        return period * count**2 / 2, period
    return by_subsets, None


def _by_subsets(pi: Floats) -> Floats:
    """(5.8): average the overlap over every set of units that can lie between the two."""
    count = len(pi)
    between = np.zeros(1, dtype=int)
    for _ in range(count - 2):
        between = np.concatenate([between, between + 1])
    chance = np.array([1 / ((count - 1) * comb(count - 2, k)) for k in range(count - 1)])[between]
    joint = np.zeros((count, count))
    for i in range(count - 1):
        partners = np.arange(i + 1, count)
        for j in np.array_split(partners, min(len(partners), len(between) // 20_000 + 1)):
            others = np.array([np.delete(pi, [i, k]) for k in j])
            totals = np.full((len(j), 1), pi[i])
            for column in others.T:
                totals = np.hstack([totals, totals + column[:, None]])
            joint[i, j] = overlap(pi[i : i + 1], pi[j, None], totals % 1) @ chance
    return joint + joint.T


def _by_fourier(pi: Floats, period: int) -> Floats:
    """The same average, where the set between is a Bernoulli(u) sample and u is uniform."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * (len(pi) // 4 + 1))
    m = np.arange(1, period // 2 + 1)  # m and L − m give conjugate terms
    height = np.where(2 * m == period, 1, 2) / (period * np.sin(np.pi * m / period)) ** 2
    e = np.exp(1j * np.pi * (np.outer(np.round(pi * period), m) % (2 * period)) / period)
    top, square = e.imag * e, e * e
    joint = np.outer(pi, pi)
    for u, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        g = 1 - u + u * square
        f = top / g
        joint += weight * ((f * (height * g.prod(axis=0))).conj().view(float) @ f.view(float).T)
    return joint


def _exact(share: Floats, n: int) -> Floats:
    pi, period = n * share, _cheapest(share, n)[1]
    joint = _by_subsets(pi) if period is None else _by_fourier(pi, period)
    joint[joint < 1e-12 * np.outer(pi, pi) + 1e-15] = 0
    np.fill_diagonal(joint, pi)
    return joint


def _affordable(rest: FrameArrays, limit: float) -> bool:
    if rest.count.max() > _LONGEST:
        return False
    work = 0.0
    for h in rest.kinds()[0]:
        # The second term is the cost of a stratum however small.
        work += _cheapest(rest.share[rest.span(h)], int(rest.n[h]))[0] + 20_000
        if work > limit:
            return False
    return True


def _half(pi: Floats, n: Floats, s2: Floats, s3: Floats, order: int) -> Floats:
    """π_i π_j/π_ij − 1 = half_i + half_j, given the frame's sums of π² and π³."""
    half = (1 + s2 / n) / 2 - pi  # (5.57)
    if order == 2:  # (5.59)
        half += -pi * pi / n + (pi * s2 + s3) / n**2 - s2**2 / n**3
    return divide(half, n - 1)


@dataclass(frozen=True)
class HartleyRao(SchemeOptions):
    """Systematic PPS sampling after a random shuffle, with a choice of variance formula.

    Parameters
    ----------
    order : {1, 2, "exact"}, optional
        The order of Hartley and Rao's series, or exact joint probabilities. Left out, it is
        exact where that is quick, else 2, and 1 for a sample declared without its frame.

    References
    ----------
    Hartley, H. O. and Rao, J. N. K. (1962). Sampling with unequal probabilities and without
    replacement. *Annals of Mathematical Statistics*, 33, 350-374.

    Examples
    --------
    >>> pds.Stage(scheme=pds.schemes.HartleyRao(order=2), size="x", n=3)
    Stage(scheme=HartleyRao(order=2), size='x', n=3)
    """

    order: int | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.order, bool) or self.order not in (None, 1, 2, "exact"):
            raise SurveyError(f"order must be 1, 2 or 'exact', not {self.order!r}.")

    def _scheme(self) -> Scheme:
        return RandomSystematic(self.order)


@dataclass(frozen=True)
class RandomSystematic(Scheme):
    order: int | str | None = None

    name = "hartley_rao"
    words = "Hartley and Rao's randomised systematic PPS scheme"
    ranked = ("unweighted",)

    def series_constant(self, n: int) -> float:
        return 2.0

    def _order(self, rest: FrameArrays) -> int | str:
        if self.order is not None:
            return self.order
        return "exact" if rest.memo("quick", lambda: _affordable(rest, _QUICK)) else 2

    def _check(self, rest: FrameArrays) -> None:
        if self.order == "exact" and not _affordable(rest, _LIMIT):
            rest.refuse(
                rest.count == rest.count.max(),
                "Exact joint probabilities for scheme 'hartley_rao' are too much work: they take "
                "up to 22 units of any sizes, or a few hundred of small whole sizes",
                "Use HartleyRao(order=2), or scheme='sampford', which is exact at any size.",
            )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        drawn = []
        for strata, units in rest.chunks():
            part = FrameArrays(rest.size[units], rest.count[strata], rest.n[strata])
            order = shuffle(part, rng)
            drawn.append(
                units.start + order[systematic_draw(part, self._inclusion(part)[order], rng)]
            )
        return Picks(np.concatenate(drawn))

    def _moments(self, rest: FrameArrays) -> tuple[Floats, Floats, Floats]:
        pi = self._inclusion(rest)
        return pi, rest.sums(pi * pi), rest.sums(pi * pi * pi)

    def _joint(self, rest: FrameArrays) -> PairFunction:
        order = self._order(rest)
        if order == "exact":
            matrices = rest.solve_each("hartley_rao", _exact)
            return stratum_by_stratum(rest, [from_matrix(matrix) for matrix in matrices])
        pi, squares, cubes = self._moments(rest)

        def joint(i: Ints, j: Ints) -> Floats:
            a, b = sides(pi, i, j)
            n, s2, s3 = (by_block(rest, v, j) for v in (rest.n.astype(float), squares, cubes))
            series = 1 + (a + b) / n - s2 / n**2  # (5.55)
            if order == 2:  # (5.47)
                series += 2 * (a * a + a * b + b * b) / n**2 + 3 * s2**2 / n**4
                series -= (3 * (a + b) * s2 + 2 * s3) / n**3
            return (n - 1) / n * a * b * series

        return joint

    def assumed_joint(self, frame: FrameArrays) -> PairFunction:
        split, pi = self.split(frame), self.inclusion(frame)
        rest = split.rest
        if not len(rest.count) or (order := self._order(rest)) == "exact" or rest.n.min() < 2:
            return self.joint(frame)
        p, s2, s3 = self._moments(rest)
        n, s2, s3 = (rest.spread(v) for v in (rest.n.astype(float), s2, s3))
        half = split.fill(_half(p, n, s2, s3, int(order)), np.full(len(pi), np.nan))
        return lambda i, j: (
            np.multiply(*sides(pi, i, j)) / (1 + np.nan_to_num(np.add(*sides(half, i, j))))
        )

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if estimator != "ht":
            return None
        if method != "series" and _affordable(rest, _LIMIT if method else 20 * _QUICK):
            return Scheme._truth(RandomSystematic("exact"), rest, y, estimator, "exact")
        if method == "exact":
            return None
        pi, s2, _ = self._moments(rest)
        n, total = rest.n.astype(float), rest.sums(y)
        d = y / pi - rest.spread(total / n)
        second = rest.sums((pi * d) ** 2)
        variance = rest.sums(pi * d * d) - (n - 1) / n * second  # (5.53)
        if self.order != 1:  # (5.51)
            variance -= (n - 1) / n**2 * (2 * rest.sums(pi**3 * d * d) - second * s2 / n)
            variance += 2 * (n - 1) / n**3 * rest.sums(pi * pi * d) ** 2
        return None if (variance < 0).any() else Truth(total, variance, 1 / pi, "series")

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        chosen = variance or "yg"
        if draw.frame is not None or draw.joint is not None or chosen == "brewer":
            return super()._form(draw, pi, variance)
        if self.order not in (None, 1):
            draw.framed(f"HartleyRao(order={self.order!r})")
        return self._series_form(draw, pi, chosen, 1, draw.sums(pi * (pi < 1)), draw.n)

    def _joint_form(self, draw: Draw, pi: Floats, variance: str) -> Form:
        frame, _ = draw.framed("Scheme 'hartley_rao'")
        rest = self.split(frame).rest
        order = self._order(rest) if len(rest.count) else "exact"
        if order != "exact":
            random = self.inclusion(frame) % 1
            s2 = frame.sums(random**2)
            s3 = frame.sums(random**3)
            return self._series_form(draw, pi, variance, int(order), s2, s3)
        form = super()._joint_form(draw, pi, variance)
        matrices = rest.solve_each("hartley_rao", _exact) if len(rest.count) else []
        if all(n == 1 or matrix.all() for n, matrix in zip(rest.n, matrices, strict=True)):
            return form
        return with_impossible_pairs(self.name, form)

    def _series_form(
        self, draw: Draw, pi: Floats, variance: str, order: int, squares: Floats, cubes: Floats
    ) -> Form:
        units = np.flatnonzero(pi < 1)
        group, p = draw.stratum[units], pi[units]
        n = np.bincount(group)[group].astype(float)
        s2 = squares[group]
        s3 = cubes[group]
        half = _half(p, n, s2, s3, order)
        term: Term
        if variance == "ht":
            term = Pairs(group, lambda i, j: np.add(*sides(half, i, j)), squares=1 - p, units=units)
        else:
            term = CentredSquares(
                group, n * half + np.bincount(group, half)[group], 1 / n, units=units
            )
        return Form([term], f"Hartley and Rao's series of order {order}", False, variance)
