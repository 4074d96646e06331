"""The variance at every time of an influence that each row leaves once, in O(n log n).

Row i's influence is C(t) until its own time, and v_i from then on. So a unit's weighted total is
C(t) A(t) + B(t), where A is its weight still at risk and B a running sum, and each row changes
the two once. A stratified sum of squares is then C² × (sums of A²) + C × (sums of AB) + sums of
B², and one pass over the rows in order of time keeps all three.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, renumber, starts, sums
from pydesign._limits import CACHED_ROWS
from pydesign.schemes._forms import CentredSquares
from pydesign.variance._influence import Influence, InfluenceColumns, compose
from pydesign.variance._interface import VarianceEstimator
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._stages import NestedForm

_CANCELLED = 1e-12


class Leaving(NamedTuple):
    rows: Ints  # of the record, in order of time
    after: Floats  # v, by row
    gone: Ints  # by time: how many of the rows have left
    factor: Floats  # C, by time


class _Running:
    """A and B in each group, for one set of weights, as the rows leave."""

    def __init__(self, group: Ints, count: int, weights: Floats) -> None:
        self.weights = weights
        self.a, self.b = sums(group, weights, count), np.zeros(count)

    def advance(self, rows: Ints, after: Floats, groups: Ints, sizes: Ints) -> list[Floats]:
        """A and B before each of these rows leaves, and then after. The rows come by group."""
        weights, first = self.weights[rows], starts(sizes)
        found = []
        for state, change in ((self.a, -weights), (self.b, weights * after)):
            later = np.cumsum(change)
            later += np.repeat(state[groups] - later[first] + change[first], sizes)
            state[groups] = later[first + sizes - 1]
            found += [later - change, later]
        return found


def _products(
    group: Ints, count: int, left: Floats, right: Floats, leaving: Leaving
) -> tuple[Floats, Floats]:
    """Σ over groups of (Σ left × influence)(Σ right × influence), and the size of its parts."""
    group, present = renumber(group, count)
    ours, theirs = (_Running(group, len(present), weights) for weights in (left, right))
    # What each row takes from the sums of A² and of AB, and what it adds to that of B².
    squares, mixed, plain = np.zeros((3, len(group) + 1))
    for top in range(0, len(group), CACHED_ROWS):
        codes, groups = renumber(group[top : top + CACHED_ROWS], len(present))
        rows = top + np.argsort(codes.astype(np.uint16), kind="stable")
        stretch = rows, leaving.after[rows], groups, np.bincount(codes)
        (a0, a1, b0, b1), (p0, p1, q0, q1) = ours.advance(*stretch), theirs.advance(*stretch)
        squares[rows] = a0 * p0 - a1 * p1
        mixed[rows] = a0 * q0 + b0 * p0 - a1 * q1 - b1 * p1
        plain[rows + 1] = b1 * q1 - b0 * q0
    # A is 0 once all have left, and B is 0 before any has. Each sum starts from its own 0.
    for running in (squares[::-1], mixed[::-1], plain):
        np.cumsum(running, out=running)
    squares, plain = squares[leaving.gone] * leaving.factor**2, plain[leaving.gone]
    return squares + leaving.factor * mixed[leaving.gone] + plain, np.abs(squares) + np.abs(plain)


def _shares(
    term: CentredSquares, unit: Ints, units: int, weights: Floats, leaving: Leaving
) -> Iterator[tuple[Floats, Floats]]:
    """Σ a (own z − m c)² is own² Σ a z², plus Σ over groups of c (c Σ a m² − 2 own Σ a m z)."""
    if not len(term.group):
        return
    if term.units is not None:
        place = np.full(units, -1)
        place[term.units] = np.arange(len(term.units))
        unit, weights = np.maximum(place[unit], 0), weights * (place[unit] >= 0)
    a, b, group = term.a[unit], term.b[unit], term.group[unit]
    yield _products(unit, len(term.group), term.own**2 * a * weights, weights, leaving)
    pull = b * term.mass[group] - 2 * term.own * a * (1.0 if term.m is None else term.m[unit])
    yield _products(group, term.count, b * weights, pull * weights, leaving)


def _is_stratified_squares(form: object, z: Influence) -> bool:
    if not isinstance(form, NestedForm) or len(z.columns) > 1:
        return False
    return all(
        part.stage.rule.residuals is None
        and all(isinstance(term, CentredSquares) for term in part.terms)
        for part in form.active
    )


def running_variances(estimator: VarianceEstimator, leaving: Leaving) -> Floats | None:
    """None unless the design's variance is made of such sums of squares alone."""
    if type(estimator) is not Linearisation:
        return None
    ones = InfluenceColumns(np.ones(len(leaving.rows)), leaving.rows)
    parts = estimator.parts(Influence([ones], np.ones(1)))
    if not all(_is_stratified_squares(form, z) for form, z in parts):
        return None
    total, gross = np.zeros((2, len(leaving.factor)))
    for form, z in parts:
        assert isinstance(form, NestedForm)
        form.check(z)
        block = z.columns[0]
        assert block.rows is not None
        weights = block.values * (1.0 if block.weights is None else block.weights[block.rows])
        unit = compose(form.unit, block.rows)
        for depth, stage in reversed(list(enumerate(form.stages))):
            assert unit is not None
            terms = form.active[depth].terms if depth < len(form.active) else []
            for term in terms:
                assert isinstance(term, CentredSquares)
                for share, size in _shares(term, unit, len(stage.stratum), weights, leaving):
                    total += share
                    gross += size
            unit = stage.above[unit]
    return np.where(np.abs(total) <= _CANCELLED * gross, 0.0, total)
