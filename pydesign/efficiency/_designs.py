"""The variance that another design would have had: one sum, for every stage.

Give a stage's units weights w, and let v_i be the variance of a unit's estimated total, which is 0
if it was observed whole. With q and g = E(w*²) from `OtherStage`,

    K = q + Σ w v_i        W = Σ w g V*_i        A = K + W − Σ w g v_i

V*_i is A again, inside unit i. It is v_i if the later stages are unchanged, and 0 if there are
none. At the first stage A has a floor of min(K, max(W, 0)).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign.efficiency import _special
from pydesign.efficiency._levels import Levels, Units
from pydesign.efficiency._other_stage import OtherStage
from pydesign.efficiency._pair_sums import Sum
from pydesign.efficiency._row_spread import RowSpread, misses_units
from pydesign.efficiency._unit_totals import Entries, UnitTotals, first_totals
from pydesign.variance._influence import Influence


class OtherVariance(NamedTuple):
    """The other design's variance of some estimates."""

    variance: Sum  # with its terms by first-stage unit of the sample
    # With n′ random draws for n, it would be (variance + fixed) n/n′ − fixed.
    fixed: Floats
    floored: Bools | np.bool_
    totals: UnitTotals | None = None  # of the sample, if they were needed
    by_ratio_formula: Bools | np.bool_ = np.False_


def _with_floor(kept: Sum, within: Sum | None, noise: Sum | None = None) -> tuple[Sum, Bools]:
    """A from K, W and −Σ w g v, and where its floor acted."""
    whole, least = kept, 0 * kept.total
    if within is not None:
        whole, least = kept + within, np.maximum(np.minimum(kept.total, within.total), 0)
    whole = whole if noise is None else whole + noise
    floored = whole.total < least - 1e-9 * np.abs(kept.total)
    return replace(whole, total=np.maximum(whole.total, least)), floored


def _finite_population_part(q: Floats, by_unit: Floats | None, fraction: Floats) -> Floats:
    """By how much a first stage gains from drawing without replacement."""
    if by_unit is None and fraction.strides == (0,):  # one number, broadcast
        fraction = fraction[:1]
    odds = divide(fraction, np.maximum(1 - fraction, 0))
    if by_unit is None:
        return q * divide(odds.sum(), (fraction < 1).sum())
    return q * divide(odds @ np.abs(by_unit), np.abs(by_unit).sum(axis=0))


def _plain_counts(influence: Influence) -> Influence | None:
    """The part of the influence that the sample's ratio-type estimator does not act on."""
    if not any(block.is_plain_count for block in influence.columns):
        return None
    blocks = [b if b.is_plain_count else replace(b, values=0 * b.values) for b in influence.columns]
    return replace(influence, columns=blocks)


@dataclass(frozen=True, eq=False)
class OtherDesign:
    """Another design, laid over the sample."""

    levels: Levels
    stages: list[OtherStage | None]  # None: as the sample drew it
    keeps_rest: bool = True  # below these, the sample's stages follow. Otherwise there are none
    over_pairs: bool = True
    keeps_probabilities: bool = False  # its first stage is the sample's, without the strata

    @property
    def first(self) -> OtherStage | None:
        return self.stages[0] if self.stages else None

    @property
    def changed(self) -> list[OtherStage]:
        return [stage for stage in self.stages if stage is not None]

    @property
    def is_the_sample(self) -> bool:
        return not (self.changed or self.changes_later or self.keeps_probabilities)

    @property
    def keeps_first_units(self) -> bool:
        """Whether it draws the sample's first-stage units, and so keeps the weighting."""
        return self.first is None or self.first.units.level is not None

    @property
    def changes_later(self) -> bool:
        return len(self.stages) > 1 or (not self.keeps_rest and self.keeps_first_units)

    @cached_property
    def has_ratio_formula(self) -> bool:
        """Whether it is the design of Rao's (5.70), for which a frame gives a formula."""
        first = self.first
        return (
            first is not None
            and not self.changes_later
            and _special.is_separate_ratio(first, self.levels.first)
        )

    @property
    def _reads_rows(self) -> bool:
        """Whether the first stage's sum comes from the sample's variance estimator."""
        first = self.first
        if first is None or first.rows_of is None:
            return False
        return first.scheme.fixed_size and first.joint is None

    @cached_property
    def _is_sparse(self) -> bool:
        """Whether that sum can take the influence values as they stand."""
        first = self.first
        if first is None or not self._reads_rows:
            return False
        return not (first.has_slope or self.changes_later) and first.units.are_rows

    def height(self, by_unit: bool) -> int:
        """The number of rows in the tallest table that is held for each estimate."""
        first, tallest = self.first, 1
        if first is not None and self._reads_rows:
            tallest = len(first.draw.n) * (self.levels.first.count if by_unit else 1)
        is_dense = self.changes_later or not (self.keeps_first_units or self._is_sparse)
        return max(tallest, self.levels.rows if is_dense else 1)

    # ----- its size

    @property
    def fraction(self) -> Floats:
        """By unit of its first stage: the chance of being drawn, or 0 with replacement."""
        return self.levels.first.rule.fraction if self.first is None else self.first.fraction

    @property
    def draws_rows(self) -> bool:
        """Whether each row that it measures is a first-stage unit."""
        units = self._units(0)
        is_last = units.level is None or len(self.levels) == 1
        return is_last and units.are_rows

    def _units(self, depth: int) -> Units:
        stage = self.stages[depth] if depth < len(self.stages) else None
        return self.levels.drawn(depth) if stage is None else stage.units

    def rows_measured(self, depth: int = 0) -> Floats:
        """The expected number of rows, in each unit of the stage above `depth`."""
        levels, stages = self.levels, self.stages
        if depth < len(stages) and (stage := stages[depth]) is not None:
            return stage.rows_measured(self.rows_measured(depth + 1))
        is_whole = depth > 0 and self._units(depth - 1).level is None
        if is_whole or depth == len(levels):
            return self._units(depth - 1).rows
        units, below = levels.drawn(depth), self.rows_measured(depth + 1)
        is_drawn = self.keeps_rest or depth < len(stages)
        return units.to_parents(below if is_drawn else units.weights * below)

    # ----- its variance

    def variance(self, influence: Influence, by_unit: bool) -> OtherVariance:
        """`by_unit` asks for the terms that the limits need."""
        if self.keeps_first_units:
            return self._of_first_units(influence)
        first = self.first
        assert first is not None
        owner = (
            first.units.from_rows(self._owner_of_row) if by_unit and not self._is_sparse else None
        )
        if self._reads_rows:
            q = self._by_rows(first, influence, by_unit)
        else:
            shares, held = first.terms(first.residuals(first.units.totals(influence)), owner)
            q = Sum(shares.sum(axis=0), self._to_owners(owner, held))
        within = None
        if self.changes_later:
            terms = (first.units.weights * first.square_weight)[:, None] * self._inside(
                1, influence, []
            )
            within = Sum(terms.sum(axis=0), self._to_owners(owner, terms))
        variance, floored = _with_floor(q, within) if self.over_pairs else (q, np.False_)
        return OtherVariance(
            variance, _finite_population_part(q.total, None, first.fraction), floored
        )

    @property
    def _owner_of_row(self) -> Ints:
        unit = self.levels.unit_of_row(0)
        return np.arange(self.levels.rows) if unit is None else unit

    def _to_owners(self, owner: Ints | None, terms: Floats) -> Floats | None:
        return None if owner is None else sums(owner, terms, self.levels.first.count)

    def _by_rows(self, stage: OtherStage, influence: Influence, by_unit: bool) -> Sum:
        """q for a first stage of units that were observed whole."""
        units, context, strata = stage.units, self.levels.context, len(stage.draw.n)
        if self._is_sparse:
            t = Entries.of(influence, self.levels.rows)
        else:
            table = stage.residuals(units.totals(influence)) * units.carried
            if units.of_row is not None:
                table = np.vstack([table, np.zeros(influence.size)])[units.of_row]
            t = Entries.from_table(table)
        factor = stage.factor * stage.common_b**2
        if stage.is_equal:
            factor = divide(factor, stage.equal_chance**2)
        else:
            t = t.with_values(t.values * t.of_rows(units.to_rows(1 / stage.chance)))
        spread = RowSpread.of(stage.row_strata, t)

        def in_all(by_column: Floats) -> Floats:
            return by_column.reshape(*by_column.shape[:-1], -1, strata) @ factor

        population = float(stage.population.sum() / np.max(units.carried))
        if not self.over_pairs:
            return Sum(in_all(spread.in_moments(population)))
        unseen = population - context.total_weight if strata == 1 and misses_units(context) else 0
        held: Floats | None
        if by_unit:
            q, held = map(in_all, spread.by_unit(self.levels.first, unseen))
        else:
            q, held = in_all(spread.over_pairs(unseen)), None
        if (negative := q < 0).any():
            q = np.where(negative, in_all(spread.as_if_independent()), q)
            held = None if held is None else np.where(negative, np.nan, held)
        return Sum(q, held)

    def _of_first_units(self, influence: Influence) -> OtherVariance:
        first, levels = self.first, self.levels
        totals = UnitTotals.of(levels.context.linearisation, influence)
        q, lower = self._first_sum(influence, totals), totals.lower
        within = noise = None
        if self.changes_later:
            z = levels.before_weighting(influence)
            own = levels.variances(z)
            w = self._units(0).weights[:, None]
            g = w if first is None else first.square_weight[:, None]
            within, noise = (Sum.of_units(w * g * v) for v in (self._inside(1, z, own), -own[0]))
            lower = lower if first is None else w * own[0] + totals.response
        kept = q + Sum.of_units(lower)
        by_formula: Bools | np.bool_ = np.False_
        if first is not None and self.has_ratio_formula:
            formula = _special.separate_ratio(first, totals, self.over_pairs)
            by_formula = (formula.total > 0) | (not self.over_pairs)
            kept = formula.where(by_formula, kept) if self.over_pairs else formula
            q = kept + Sum.of_units(-lower)
        fixed = _finite_population_part(q.total, q.by_unit, self.fraction) - lower.sum(axis=0)
        variance, floored = (
            _with_floor(kept, within, noise) if self.over_pairs else (kept, np.False_)
        )
        return OtherVariance(variance, fixed, floored, totals, by_formula)

    def _first_sum(self, influence: Influence, totals: UnitTotals) -> Sum:
        """q for a first stage that draws the sample's own units."""
        stage, own = self.first, self.levels.first
        if self.keeps_probabilities:
            return _special.keeping_probabilities(own, totals, self.over_pairs)
        if stage is None:
            shares, held = totals.first_stage
            return Sum(shares.sum(axis=0), held)
        per_weight = divide(1.0, stage.units.weights)[:, None]
        t = totals.z * per_weight
        if stage.has_slope and (counts := _plain_counts(influence)) is not None:
            counted = first_totals(self.levels.context.linearisation, counts) * per_weight
            t = stage.residuals(t - counted) + counted
        else:
            t = stage.residuals(t)
        if not self.over_pairs and (found := _special.in_moments(stage, t)) is not None:
            return Sum(found)
        shares, held = stage.terms(t)
        return _special.with_undrawable(Sum(shares.sum(axis=0), held), stage, own, t)

    def _inside(self, depth: int, values: Influence, own: list[Floats]) -> Floats:
        """V* for the units of the stage above `depth`. `own` has v for each stage's units."""
        if depth == len(self.stages):
            if self.keeps_rest:
                return own[depth - 1]
            return np.zeros((self._units(depth - 1).count, values.size))
        stage, units = self.stages[depth], self._units(depth)
        w, inside = units.weights[:, None], self._inside(depth + 1, values, own)
        v = 0.0 if units.level is None else own[depth]
        if stage is None:
            return own[depth - 1] + units.to_parents(w * w * (inside - v))
        shares, _ = stage.terms(stage.residuals(units.totals(values)))
        return units.to_parents(shares + w * (v + stage.square_weight[:, None] * (inside - v)))
