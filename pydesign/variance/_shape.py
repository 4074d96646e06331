"""How an estimate's variance is spread over the sample: its leverage and its skewness.

z is a row's weight × influence, with the weighting undone, and v is the variance. First-stage
unit i, one of n random draws in its stratum, has the total Z_i. With means weighted by c,

    c_i = (1 − π_i) n/(n − 1)        E_i = √c_i (Z_i − Z̄)        e_i = E_i / √max(v, Σ E²)

The *skewness* is Σ e³. Two units in a stratum show none, so it is also read from the rows, with
√(1 − p) (z − z̄) for E, where p is a row's overall probability.

A row's *leverage* h is its share of the estimate's denominator, and H_i is a unit's. Then

    J = 1 + Σ e_i² ((1 − c_i (H_i − H̄))⁻² − 1)

is about the jackknife's variance over v. With s_i = (1 − π_i) Σ w h over the unit's rows,

    (Σ s)² / Σ_strata [n (n − 2) Σ s² + (Σ s)²] / (n − 1)²

is about Bell and McCaffrey's (2002) degrees of freedom.

Few estimates are widened, so each measure has a bound that costs less. Σ e³ is at most the largest
e, and J at most its largest term. The root of the last denominator is a norm, so the columns of
which h is a combination bound it by the triangle inequality.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pydesign._arrays import Floats, Ints, divide, sums
from pydesign.variance._cells import (
    ByMember,
    Cells,
    MemberTotals,
    cells_of,
    times_weights,
)
from pydesign.variance._history import SampleState
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns, compose
from pydesign.variance._matrices import dense, is_dense, sparse
from pydesign.variance._stages import NestedForm, StageVariance, _residuals
from pydesign.variance._steps import Step

_LEAST_REMAINDER = 0.02  # of a denominator, once a unit is left out
_CENTRED_CUBES = 1.32  # no distribution has E|X − EX|³ above this multiple of E|X|³
_WORTH_A_BOUND = 1_000  # members


def _compact(by_member: Floats) -> ByMember:
    """One number, if all are the same."""
    return by_member[0] if len(by_member) and np.ptp(by_member) == 0 else by_member


def _excess(shift: Floats) -> Floats:
    """How far a unit's square grows in the jackknife, if it holds this much of the denominator."""
    return 1 / np.maximum(1 - shift, _LEAST_REMAINDER) ** 2 - 1


@dataclass(frozen=True, eq=False)
class Members:
    """Units or rows, and how their values are centred in strata."""

    strata: Grouping
    c: ByMember = 1.0
    draws: ByMember = 1.0  # a unit that was drawn twice is two members, with half of it each
    centring: ByMember = 1.0  # each draw's weight in its stratum's mean

    @cached_property
    def _mass(self) -> Floats:
        mass = np.broadcast_to(self.centring * self.draws, len(self.strata.codes))
        return sums(self.strata.codes, mass, self.strata.count)

    @cached_property
    def _are_pairs(self) -> bool:
        """Whether no stratum has more than two members, which lie equally far from its mean."""
        are_alike = not (np.ndim(self.c) or np.ndim(self.draws))
        return are_alike and np.bincount(self.strata.codes).max(initial=0) <= 2

    def of_one_draw(self, cells: Cells, values: Floats) -> Floats:
        return values / cells.of_members(self.draws) if np.ndim(self.draws) else values

    def centred(self, cells: Cells, values: Floats) -> tuple[Floats, Floats]:
        """Each draw's distance from its stratum's mean; and by stratum, that of an empty cell."""
        total = cells.by_stratum(values * cells.of_members(self.centring))
        mean = divide(total, cells.of_strata(self._mass))
        return self.of_one_draw(cells, values) - cells.spread(mean), -mean

    def total(self, cells: Cells, power: float, filled: Floats, empty: Floats) -> Floats:
        """By column: Σ c^power × value over all the draws."""
        factor = self.draws * self.c**power
        of_empty = cells.total_of_strata(empty * cells.over_empty(factor))
        return cells.total(filled, factor) + of_empty

    def skewness(self, z: MemberTotals, variances: Floats, places: Ints, floor: float) -> Floats:
        """Σ e³ for the statistics at `places`. It may be 0 where it is surely within ±`floor`."""
        found, scale = np.zeros(len(variances)), z.influence.scale / np.sqrt(variances)
        if not len(places) or self._are_pairs:
            return found
        if z.members.count > _WORTH_A_BOUND:
            reach = np.sqrt(np.max(self.c)) * np.abs(scale)
            places = places[~(reach[places] * z.widest_range() <= floor)]  # as Σ e² ≤ 1
            if len(places):
                places = places[~((_CENTRED_CUBES * z.most_cubes() * reach**3)[places] <= floor)]
        for some, cells in z.cells(self.strata, places):
            filled, empty = self.centred(cells, cells.values * cells.of_columns(scale[some]))
            squares = filled * filled
            second = self.total(cells, 1, squares, empty**2)
            found[some] = self.total(cells, 1.5, squares * filled, empty**3)
            found[some] /= np.maximum(second, 1) ** 1.5
        return found

    def inflation(
        self, z: MemberTotals, h: MemberTotals, variances: Floats, places: Ints
    ) -> Floats:
        """J for the statistics at `places`, and 1 for the others."""
        found, scale = np.ones(len(variances)), z.influence.scale / np.sqrt(variances)
        for some in (each for batch in z.batches(places) for each in h.batches(batch)):
            tables = z.table(some), h.table(some)
            of_z, of_h = map(dense if any(map(is_dense, tables)) else sparse, tables)
            cells = cells_of(of_z + 1j * of_h, self.strata)  # so that the two share their cells
            filled, empty = self.centred(cells, cells.values.real * cells.of_columns(scale[some]))
            shares = cells.values.imag * cells.of_columns(h.influence.scale[some])
            share, empty_share = self.centred(cells, shares)
            typical = divide(*(cells.over_empty(self.draws * x) for x in (self.c, self.c > 0)))
            filled, empty = filled * filled, empty * empty
            found[some] += self.total(
                cells,
                1,
                filled * _excess(cells.of_members(self.c) * share),
                empty * _excess(typical * empty_share),
            ) / np.maximum(self.total(cells, 1, filled, empty), 1)
        return found


class Undone(NamedTuple):
    """Some statistics' z with the weighting undone, as far as each level can be read."""

    rows: MemberTotals | None
    units: MemberTotals | None


@dataclass(frozen=True, eq=False)
class SampleShape:
    """A sample's first-stage units and rows. Without `has_units`, only rows in one stratum."""

    now: SampleState
    plain_weights: Floats | None
    has_units: bool

    @property
    def _stage(self) -> StageVariance:
        return self.now.all_draws[0].terms.stage

    @cached_property
    def _each_row(self) -> Grouping:
        return Grouping(None, len(self.now.event.weights))

    @cached_property
    def _unit_of_row(self) -> Grouping:
        """The rows now in hand, by first-stage unit."""
        if all(event.earlier_row is None for event in self.now.history):
            return self._unit_of_first_row
        return Grouping(self.now.all_draws[0].unit, len(self._stage.stratum))

    @cached_property
    def _unit_of_first_row(self) -> Grouping:
        form = self.now.so_far[0].forms[0]
        assert isinstance(form, NestedForm)
        units = form.cells if len(form.active) == 1 else form.units(0)
        if all(event.earlier_row is None for event in self.now.history):
            return units
        return Grouping(units.codes, units.count)  # several later rows may move to one

    @cached_property
    def _unsampled(self) -> ByMember:
        """By unit: 1 − π, or 0 for one that is alone in its stratum."""
        stage = self._stage
        return _compact((1 - np.minimum(stage.rule.fraction, 1)) * (stage.draws > 1)[stage.stratum])

    @cached_property
    def units(self) -> Members:
        stage, n = self._stage, self._stage.draws
        c = _compact(self._unsampled * divide(n, n - 1)[stage.stratum])
        draws = 1.0 if stage.rule.hits is None else np.maximum(stage.rule.hits, 1.0)
        return Members(Grouping(stage.stratum, len(n)), c, draws, c)

    @cached_property
    def rows(self) -> Members | None:
        """None if the rows are the units."""
        count = self._each_row.count
        if not self.has_units:
            return Members(Grouping(np.zeros(count, dtype=int), 1))
        stage, draws = self._stage, self.now.all_draws
        if count == len(stage.stratum) and len(draws) == 1:
            return None
        chance: Any = 1.0
        for drawn in draws:
            own = _compact(np.minimum(drawn.terms.stage.rule.fraction, 1))
            chance = chance * (own[drawn.unit] if np.ndim(own) and drawn.unit is not None else own)
        return Members(
            Grouping(compose(stage.stratum, draws[0].unit), len(stage.draws)), 1 - chance
        )

    def weighted(self, influence: Influence) -> Influence:
        return influence.weighted(self.now.event.weights, self.plain_weights)

    def as_weighted(self, influence: Influence) -> Undone:
        """The rows' z, for a sample whose weighting cannot be undone."""
        return Undone(MemberTotals(self.weighted(influence), self._each_row), None)

    def undone(self, influence: Influence) -> Undone:
        z, blocks, rows = self.weighted(influence), len(influence.columns), None
        for event in reversed(self.now.history):
            if rows is None and not isinstance(event, Step):
                rows = MemberTotals(z, self._each_row, own_blocks=blocks)
                if not self.has_units:
                    return Undone(rows, None)
            z = event.linearise(z).earlier
        units = self._unit_of_first_row
        if self._stage.rule.residuals is None:
            return Undone(rows if self.rows else None, MemberTotals(z, units, own_blocks=blocks))
        # A ratio-type estimator has residuals for its units only.
        table = _residuals(self._stage, z.totals(units), z.plain_counts)
        z = Influence([InfluenceColumns(np.ones(units.count), x=table)], z.scale, z.jacobian)
        return Undone(None, MemberTotals(z, Grouping(None, units.count)))

    def leverage(self, h: Influence) -> MemberTotals:
        """The units' totals H, of shares that are still to be multiplied by the rows' weights."""
        return MemberTotals(h.weighted(self.now.event.weights), self._unit_of_row)

    def _sums_of_s(self, h: Influence, places: Ints) -> Floats:
        """The roots of the top and the bottom of the degrees of freedom, before the scale."""
        n, units, weights = self._stage.draws, self.units, self.now.event.weights
        pairs, of_draw = divide(1.0, (n - 1) ** 2), self._unsampled / units.draws
        of_square = (n * (n - 2) * pairs)[units.strata.codes] / units.draws
        blocks = [replace(block, values=times_weights(block, weights)) for block in h.columns]
        top, bottom = np.zeros((2, h.size))
        for some, cells in self.leverage(replace(h, columns=blocks)).cells(units.strata, places):
            s = cells.values * cells.of_members(of_draw)
            totals = cells.by_stratum(s)
            top[some], bottom[some] = cells.total_of_strata(totals), cells.total(s * s, of_square)
            bottom[some] += cells.total_of_strata(cells.of_strata(pairs) * totals**2)
        return np.array([top, np.sqrt(bottom)])

    @cached_property
    def _known(self) -> WeakKeyDictionary[InfluenceColumns, Floats]:
        return WeakKeyDictionary()

    def _of_block(self, block: InfluenceColumns) -> Floats:
        """By column: `_sums_of_s`, and the range of H. Many statistics may share a block."""
        if block not in self._known:
            h, places = Influence([block], np.ones(block.width)), np.arange(block.width)
            ranges = np.zeros(block.width)
            for some, cells in self.leverage(h).cells(self.units.strata, places):
                ranges[some] = cells.ranges(self.units.of_one_draw(cells, cells.values))
            self._known[block] = np.vstack([self._sums_of_s(h, places), ranges])
        return self._known[block]

    def leverage_bounds(self, h: Influence) -> tuple[Floats, Floats]:
        """The least that the effective degrees of freedom can be, and the most that J can."""
        top, bottom, ranges = np.hstack([self._of_block(block) for block in h.columns])
        if h.jacobian is not None:
            turned = h.jacobian.T
            top, (bottom, ranges) = turned @ top, (abs(turned) @ np.transpose([bottom, ranges])).T
        shift = np.max(self.units.c) * ranges * np.abs(h.scale)
        return divide(top, bottom, np.inf) ** 2, 1 + _excess(shift)

    def degrees(self, h: Influence, places: Ints) -> Floats:
        """The effective degrees of freedom at `places`. Infinite where no unit adds variance."""
        if h.jacobian is None:
            found = self.leverage_bounds(h)[0][places]
        else:
            found = divide(*self._sums_of_s(h, places)[:, places]) ** 2
        return np.where(found > 0, found, np.inf)
