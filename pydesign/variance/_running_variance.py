"""The variance at every time of an influence that each row leaves once, in O(n log n).

Row i's influence is C(t) until its own time, and v_i from then on. So a unit's weighted total is
C(t) A(t) + B(t), where A is its weight still at risk and B a running sum, and each row changes
the two once. A stratified sum of squares is then C² × (sums of A²) + C × (sums of AB) + sums of
B², and one pass over the rows in order of time keeps all three.

Weighting adds a fit Xb(t) to that z(t). With Q for the stratified sum of squares, the variance is

    z′Qz + 2 b′(X′Qz) + b′(X′QX)b

X′Qz is made of running sums too, and X′QX is the same at every time and for every curve.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pydesign._arrays import Floats, Ints, indicator, renumber, starts, sums
from pydesign._errors import SurveyError
from pydesign._limits import CACHED_ROWS, MOST_CURVE_CELLS, TABLE_CELLS
from pydesign.schemes._forms import CentredSquares
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns, compose
from pydesign.variance._interface import VarianceEstimator
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._matrices import Matrix, dense, side_by_side, sparse, tabulate
from pydesign.variance._products import diagonal_of_sandwich
from pydesign.variance._stages import NestedForm
from pydesign.variance._steps import FittedStep

_CANCELLED, _CANCELLED_BY_FIT = 1e-12, 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class RunningColumns(InfluenceColumns):
    """A column for each time. A row holds `factor` up to its `period`, and then its `after`."""

    period: Ints
    after: Floats
    factor: Floats

    @property
    def width(self) -> int:
        return len(self.factor)

    def running_sums(self, group: Ints, count: int, values: Floats, x: Matrix = None) -> Floats:
        """The totals by group of these columns, with other `values`; or x′ @ those totals.

        x is applied before the running sums, which would fill a table of groups × times.
        """
        if x is not None:
            group, present = renumber(group, count)
            x, count = x[present], len(present)
        elif count * self.width > MOST_CURVE_CELLS:
            raise SurveyError(
                f"This needs a table of {count:,} units × {self.width:,} times, which is too "
                "large. Select fewer of the estimates, or pass times= to kaplan_meier."
            )
        tables = (
            tabulate(each, group.astype(int), self.period, (count, self.width + 1))
            for each in (values, values * self.after)
        )
        staying, left = (dense(table if x is None else x.T @ table) for table in tables)
        table = np.cumsum(staying[:, :0:-1], axis=1)[:, ::-1] * self.factor
        table += np.cumsum(left[:, :-1], axis=1)
        return table

    def listed(self, grouping: Grouping, weights: Floats | None) -> tuple[Ints, int, Floats]:
        """Each listed row's group, the number of groups, and the row's weighted value."""
        group = compose(grouping.group, self.rows)
        assert group is not None
        return group, grouping.count, self._weighted_values(weights)

    def _totals(self, grouping: Grouping, weights: Floats | None) -> Matrix:
        return self.running_sums(*self.listed(grouping, weights))

    def products(self, x: Matrix, grouping: Grouping, factor: Floats) -> Floats:
        group, count, values = self.listed(grouping, self.weights)
        return self.running_sums(group, count, values * factor[self.rows], x)

    def pattern(self) -> InfluenceColumns:
        rows, everywhere = len(self.values), np.ones((1, self.width))
        plain = InfluenceColumns(self.values, self.rows, np.zeros(rows, dtype=int), 1, everywhere)
        return replace(plain, weights=self.weights).pattern()


class Leaving(NamedTuple):
    after: Floats  # v, by row in order of time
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


def _running_product(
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


class _Product(NamedTuple):
    """Σ over groups of (Σ left z)(Σ right z). The arrays are by cell of a form."""

    group: Ints
    groups: int
    left: Floats
    right: Floats


def _expanded(term: CentredSquares, unit: Ints, units: int) -> Iterator[_Product]:
    """Σ a (own z − m c)² is own² Σ a z², plus Σ over groups of c (c Σ a m² − 2 own Σ a m z)."""
    inside = np.ones(len(unit))
    if term.units is not None:
        place = np.full(units, -1)
        place[term.units] = np.arange(len(term.units))
        unit, inside = np.maximum(place[unit], 0), inside * (place[unit] >= 0)
    a, b, group = term.a[unit] * inside, term.b[unit] * inside, term.group[unit]
    yield _Product(unit, len(term.group), term.own**2 * a, inside)
    pull = b * term.mass[group] - 2 * term.own * a * term.multiple[unit]
    yield _Product(group, term.count, b, pull)


def _as_products(form: NestedForm) -> Iterator[_Product]:
    unit = np.arange(form.cells.count)
    for part in reversed(form.active):
        for term in part.terms:
            assert isinstance(term, CentredSquares)
            if len(term.group):
                yield from _expanded(term, unit, len(part.stage.stratum))
        unit = part.stage.above[unit]


class _Fit(NamedTuple):
    """What a form makes of the regressors X of the weighting steps."""

    sides: list[tuple[Matrix, Matrix]]  # by product: Σ left X and Σ right X, by group
    squares: Matrix  # X′QX

    @classmethod
    def of(cls, form: NestedForm, products: list[_Product], z: Influence) -> _Fit:
        x = sparse(side_by_side([block.totals(form.cells) for block in z.columns[1:]]))
        sides = [
            (sparse(indicator(group, count, left)) @ x, sparse(indicator(group, count, right)) @ x)
            for group, count, left, right in products
        ]
        return cls(sides, reduce(add, (sparse(left.T @ right) for left, right in sides)))


# Every curve of a sample has the same of these.
_PRODUCTS: WeakKeyDictionary[NestedForm, list[_Product]] = WeakKeyDictionary()
_FITS: WeakKeyDictionary[NestedForm, _Fit] = WeakKeyDictionary()


def _variances(form: NestedForm, z: Influence) -> Floats:
    """Three rows: a form's share of the variances, and the sizes of z′Qz's parts and the fit's."""
    block = z.columns[0]
    assert isinstance(block, RunningColumns)
    if form not in _PRODUCTS:
        _PRODUCTS[form] = list(_as_products(form))
    cell, _, weights = block.listed(form.cells, block.weights)
    products = [
        _Product(group[cell], count, left[cell] * weights, right[cell] * weights)
        for group, count, left, right in _PRODUCTS[form]
    ]
    gone = np.cumsum(np.bincount(block.period, minlength=block.width))[: block.width]
    leaving = Leaving(block.after, gone, block.factor)
    total, gross, of_fit = np.zeros((3, block.width))
    for each in products:
        share, size = _running_product(*each, leaving)
        total, gross = total + share, gross + size
    if len(z.columns) > 1 and products:
        if form not in _FITS:
            _FITS[form] = _Fit.of(form, _PRODUCTS[form], z)
        (sides, squares), slopes = _FITS[form], z.unscaled_jacobian[block.width :]
        mixed = sum(
            block.running_sums(group, count, values, x)
            for (group, count, left, right), pair in zip(products, sides, strict=True)
            for values, x in zip((right, left), pair, strict=True)
        )
        total += (dense(slopes) * mixed).sum(axis=0) + diagonal_of_sandwich(squares, slopes)
        of_fit = slopes.power(2).T @ np.abs(squares.diagonal())
    return np.array([total, gross, of_fit])


def _is_stratified_squares(form: object) -> bool:
    return isinstance(form, NestedForm) and all(
        part.stage.rule.residuals is None
        and all(isinstance(term, CentredSquares) for term in part.terms)
        for part in form.active
    )


def running_variances(estimator: VarianceEstimator, influence: Influence) -> Floats | None:
    """For one block of `RunningColumns`, whose rows are in order of time.

    None unless the design's variance is made of such sums of squares alone, and any fit is
    neither too large to hold nor so close that its three terms cancel.
    """
    if type(estimator) is not Linearisation:
        return None
    steps = [event.regressors for event in estimator.now.history if isinstance(event, FittedStep)]
    variables = sum(each.cells if each.x is None else each.x.shape[1] for each in steps)
    if variables * influence.size > TABLE_CELLS or not all(
        _is_stratified_squares(form) for form, _ in estimator.now.all_forms
    ):
        return None
    found = np.zeros((3, influence.size))
    for form, z in estimator.parts(influence):
        assert isinstance(form, NestedForm)
        form.check(z)
        found += _variances(form, z)
    total, gross, of_fit = found
    if ((of_fit > 0) & (np.abs(total) < _CANCELLED_BY_FIT * (gross + of_fit))).any():
        return None
    return np.where(np.abs(total) <= _CANCELLED * gross, 0.0, total)
