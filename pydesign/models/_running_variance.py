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

from pydesign._arrays import Floats, Ints, group_order, renumber, sums
from pydesign.schemes._forms import CentredSquares
from pydesign.variance._influence import Influence, InfluenceColumns, compose
from pydesign.variance._interface import VarianceEstimator
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._nested import NestedForm

_CANCELLED = 1e-12


class Leaving(NamedTuple):
    """Rows in order of time."""

    rows: Ints  # of the record
    period: Ints  # the first of the times at which the row has left; len(factor) if there is none
    after: Floats  # v
    factor: Floats  # C, by time


class _Groups:
    """Rows sorted by group, and still by time within each."""

    def __init__(self, group: Ints, count: int) -> None:
        codes, present = renumber(group, count)
        self.order = group_order(codes, len(present))
        self.sizes = np.bincount(codes, minlength=len(present))
        self.ends = np.cumsum(self.sizes)

    def running(self, weights: Floats, after: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """A and B of each row's group just before the row leaves, and then just afterwards."""
        weights = weights[self.order]
        gone, added = np.cumsum(weights), weights * after[self.order]
        a = np.repeat(gone[self.ends - 1], self.sizes) - gone
        b = np.cumsum(added)
        b -= np.repeat((b - added)[self.ends - self.sizes], self.sizes)
        return a + weights, b - added, a, b


def _products(
    groups: _Groups, left: Floats, right: Floats, leaving: Leaving
) -> tuple[Floats, Floats]:
    """Σ over groups of (Σ left × influence)(Σ right × influence), and the size of its parts."""
    a0, b0, a1, b1 = groups.running(left, leaving.after)
    p0, q0, p1, q1 = groups.running(right, leaving.after)
    period, count = leaving.period[groups.order], len(leaving.factor) + 1
    # A is 0 once all have left, and B is 0 before any has. Each sum starts from its exact 0.
    squares, mixed = (
        np.cumsum(sums(period, fall, count)[:0:-1])[::-1]
        for fall in (a0 * p0 - a1 * p1, a0 * q0 + b0 * p0 - a1 * q1 - b1 * p1)
    )
    plain = np.cumsum(sums(period, b1 * q1 - b0 * q0, count)[:-1])
    squares *= leaving.factor**2
    return squares + leaving.factor * mixed + plain, np.abs(squares) + np.abs(plain)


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
    yield _products(_Groups(unit, len(term.group)), term.own**2 * a * weights, weights, leaving)
    pull = b * term.mass[group] - 2 * term.own * a * (1.0 if term.m is None else term.m[unit])
    yield _products(_Groups(group, term.count), b * weights, pull * weights, leaving)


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
