"""One stage of the other design, and its sum over the sample's pairs (Rao 1961, VI).

A star marks the other design. With t the units' estimated totals and c_ij the weights of pairs,

    q = Σ_strata* Σ_{i<j} c_ij a_ij (t_i/π*_i − t_j/π*_j)²        a_ij = π*_i π*_j − π*_ij

Unless a frame gives the π*_ij, a_ij = b_i b_j/B. With replacement b = π* and B = n. Otherwise
b = π*(1 − π*) and B = Σb − Σb²/Σb, which is Hájek's (1964) form, and exact for equal chances.

A ratio-type estimator replaces t by (t − βx)/√(1 − h), where β = Σℓt/Σℓx and h = ℓx/Σℓx.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._limits import MOST_EXACTLY_PAIRED
from pydesign.efficiency._levels import Units
from pydesign.efficiency._pair_sums import PairWeights
from pydesign.efficiency._row_spread import RowStrata
from pydesign.sample._context import EstimationContext
from pydesign.schemes._approximate import Approximate
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import default_scheme
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Refusal
from pydesign.schemes._pairs import sides
from pydesign.schemes.draw_by_draw._successive import Inverse
from pydesign.schemes.groups._random_groups import TwoOfThree

SLOPES = ("ratio", "regression", "hartley_ross")


def _capped(size: Floats, weights: Floats, stratum: Ints, n: Floats, total: Floats) -> Floats:
    """min(1, k × size), with k such that the weighted total in each stratum is n."""
    certain = np.zeros(len(size), dtype=bool)
    while True:  # each pass but the last finds another certain unit
        draws_left = n - sums(stratum, weights * certain, len(n))
        size_left = total - sums(stratum, weights * size * certain, len(n))
        chance = size * divide(draws_left, size_left)[stratum]
        if not (more := (chance >= 1 - 1e-12) & ~certain).any():
            return np.where(certain, 1.0, chance)
        certain |= more


@dataclass(frozen=True, eq=False)
class OtherStage:
    """How the other design would have drawn some units of the sample."""

    units: Units
    draw: Draw  # those units in its strata, with its n and whatever is known of the population
    parent: Ints  # by stratum
    labels: pd.DataFrame  # by stratum
    scheme: Scheme
    estimator: str
    combined: bool = False  # one slope serves all the strata under a parent
    n_is_estimated: bool = False
    rows_of: EstimationContext | None = None  # the sample, if its variance estimator gives c_ij
    unsampled: tuple[Hashable, ...] = ()  # strata that its n lists, and that the sample missed
    replaced: str = ""  # the scheme and estimator that this one stands in for

    def or_substitute(self) -> OtherStage:
        """This stage; or Sampford's scheme, where the sum has no a_ij or the scheme cannot draw."""
        scheme = self.scheme
        if scheme.draws_singly:
            return self
        if self.estimator in ("ht", *SLOPES) and not isinstance(scheme, Inverse):
            if not self._has_frame and (scheme.proportional or self.is_equal):
                return self
            try:
                if self._has_frame:
                    scheme.check(self._frame)
                    _ = self.chance, self.joint
                    return self
            except Refusal:
                pass
        return replace(
            self,
            scheme=default_scheme(sized=not self.is_equal, counted=True),
            estimator=self.estimator if self.has_slope else "ht",
            replaced=f"{scheme.name} with {self.estimator}",
        )

    # ----- its probabilities

    @property
    def stratum(self) -> Ints:
        return self.draw.stratum

    @cached_property
    def pairs(self) -> PairWeights:
        return PairWeights(self.units.weights, self.units.forms, self.stratum, len(self.draw.n))

    def _estimated(self, values: Floats) -> Floats:
        return self.draw.sums(self.units.weights * values)

    @cached_property
    def population(self) -> Floats:
        known = self.draw.population
        return self.draw.sums(self.units.weights) if known is None else known

    @property
    def has_slope(self) -> bool:
        return self.estimator in SLOPES

    @property
    def is_equal(self) -> bool:
        """Whether a stratum's units have equal weights, as they do in Lahiri's ratio."""
        scheme = self.scheme
        by_sample = scheme.sample_proportional and self.has_slope
        return self.draw.size is None or scheme.equal or by_sample

    @property
    def draws_singly(self) -> bool:
        return self.scheme.draws_singly

    @property
    def _frame(self) -> FrameArrays:
        assert self.draw.frame is not None
        return self.draw.frame

    @cached_property
    def _has_frame(self) -> bool:
        """Whether the scheme itself can work out its probabilities."""
        if self.draw.frame is None or self.is_equal:
            return False
        return not self.scheme.fixed_size or self._frame.n.dtype.kind == "i"

    @cached_property
    def total_size(self) -> Floats:
        draw = self.draw
        assert draw.size is not None
        return self._estimated(draw.size) if draw.total_size is None else draw.total_size

    @property
    def _is_unbounded(self) -> bool:
        """Whether it has no finite-population correction."""
        return self.scheme.replaces or self.units.unlimited

    def _by_unit(self, by_stratum: Floats) -> Floats:
        if len(by_stratum) == 1:
            return np.broadcast_to(by_stratum, self.units.count)
        return by_stratum[self.stratum]

    @property
    def equal_chance(self) -> Floats:
        """n/N, by stratum."""
        chance = divide(self.draw.n, self.population)
        return chance if self._is_unbounded else np.minimum(chance, 1)

    @property
    def equal_fraction(self) -> Floats:
        return self.equal_chance * (not self._is_unbounded)

    @cached_property
    def chance(self) -> Floats:
        """π*, or the expected number of draws where each is made on its own."""
        draw, weights = self.draw, self.units.weights
        if draw.size is None or self.is_equal:
            return self._by_unit(self.equal_chance)
        total = self.total_size
        if self._is_unbounded or self.draws_singly:
            return draw.size * divide(draw.n, total)[draw.stratum]
        if self._has_frame:
            return self.scheme.inclusion(self._frame)[draw.position]
        if draw.frame is not None:
            return self._frame_chances[draw.position]
        chance = _capped(draw.size, weights, draw.stratum, draw.n, total)
        if (chance > 0).all():
            return chance
        return _capped(draw.size, weights, draw.stratum, draw.n, self._estimated(draw.size))

    @cached_property
    def _frame_chances(self) -> Floats:
        frame = self._frame
        if self._has_frame:
            return self.scheme.inclusion(frame)
        return _capped(frame.size, np.ones(len(frame.size)), frame.stratum, frame.n, frame.total)

    @cached_property
    def fraction(self) -> Floats:
        """By unit: the chance that its finite-population correction rests on."""
        if self._is_unbounded:
            return np.broadcast_to(0.0, self.units.count)
        if self.draws_singly or self.is_equal:
            return self._by_unit(self.equal_fraction)
        return self.chance

    @cached_property
    def square_weight(self) -> Floats:
        """g = E(w*²)."""
        if not self.draws_singly:
            return 1 / self.chance
        return (
            1 + (self.factor * self.draw.n)[self.stratum] / self.chance - self.factor[self.stratum]
        )

    @cached_property
    def joint(self) -> PairFunction | None:
        """π*_ij for blocks of the frame's units, where it is known and not too much work."""
        scheme, units = self.scheme, self.units
        if self.draws_singly or not (scheme.fixed_size and self._has_frame):
            return None
        has_pairs = units.count <= MOST_EXACTLY_PAIRED and (self.rows_of is None or units.forms)
        # Random groups have only a series, which is far out in small groups.
        if not has_pairs or isinstance(scheme, TwoOfThree):
            return None
        return scheme.assumed_joint(self._frame)

    # ----- a_ij as a product

    @cached_property
    def b(self) -> Floats:
        return self.chance if self.draws_singly else self.chance * (1 - self.fraction)

    @cached_property
    def factor(self) -> Floats:
        """1/B, by stratum."""
        draw = self.draw
        if self.draws_singly and not self.scheme.replaces:
            count = np.maximum(np.round(self.population), 1).astype(int)
            n = np.clip(np.round(draw.n), 1, count).astype(int)
            multiple = self.scheme.one_draw_multiple(FrameArrays(np.zeros(0), count, n))
            assert multiple is not None
            return multiple
        if self._is_unbounded:
            spread = draw.n.astype(float)
        elif self.is_equal:
            spread = self.equal_chance * (1 - self.equal_chance) * (self.population - 1)
        elif draw.frame is not None:
            every = self._frame_chances * (1 - self._frame_chances)
            total = draw.frame.sums(every)
            spread = total - divide(draw.frame.sums(every**2), total)
        else:
            total = self._power_of_b(1)
            spread = total - divide(self._power_of_b(2), total)
        if self.n_is_estimated:  # or else strata drawn by lot would seem to gain
            found = divide(self._distinct_pairs(), self._power_of_b(1))
            spread = np.where(found > 1e-9 * spread, found, spread)
        return divide(1.0, spread)

    def _power_of_b(self, power: int) -> Floats:
        """Its estimated total in each stratum."""
        if self._rows_are_alike and self.draw.population is None:
            return self.population * self.common_b**power
        return self._estimated(self.b**power)

    def _distinct_pairs(self) -> Floats:
        if self.rows_of is None:
            return self.pairs.distinct_pairs(self.b)
        every = self.row_strata.squared_mass() * (self.units.carried * self.common_b) ** 2
        return every - self._power_of_b(2)

    @cached_property
    def _rows_are_alike(self) -> bool:
        return self.is_equal and self.units.of_row is None

    @cached_property
    def common_b(self) -> Floats:
        """By stratum: the part of b that `row_strata` leaves out."""
        if not self._rows_are_alike:
            return np.ones(len(self.draw.n))
        return self.equal_chance * (1 - self.equal_fraction * (not self.draws_singly))

    @cached_property
    def row_strata(self) -> RowStrata:
        assert self.rows_of is not None
        units, strata = self.units, len(self.draw.n)
        stratum = units.to_rows(self.stratum) if strata > 1 else None
        b = None if self._rows_are_alike else units.to_rows(self.b / units.rows)
        return RowStrata(self.rows_of, stratum, strata, b)

    # ----- the sum

    def residuals(self, t: Floats) -> Floats:
        """What the estimator's slope leaves of t."""
        if not self.has_slope:
            return t
        w, x = self.units.weights, self.draw.size
        assert x is not None
        if self.estimator == "regression":
            count = self.draw.sums(self.units.weights)
            mean = divide(self._estimated(x), count)[self.stratum]
            x = np.where(np.isclose(x, mean, rtol=1e-12, atol=0), 0.0, x - mean)
            t = t - divide(self.pairs.totals(t), count[:, None])[self.stratum]
            lever = w * x * (1 - self.fraction) / self.chance
        else:
            lever = w if self.estimator == "ratio" else divide(w, x)
        group = self.units.parent if self.combined else self.stratum
        groups = int(group.max()) + 1
        mass = sums(group, lever * x, groups)[group]
        slope = divide(sums(group, lever[:, None] * t, groups)[group], mass[:, None])
        room = 1 - divide(lever * x, mass)
        return (t - slope * x[:, None]) * divide(1.0, np.sqrt(room * (room > 1e-9)))[:, None]

    def terms(self, t: Floats, owner: Ints | None = None) -> tuple[Floats, Floats]:
        """q as shares by unit that add up to it, and as each unit's sum of the terms that hold it.

        In the second, a pair under one `owner` counts half for each of its units.
        """
        if not self.scheme.fixed_size:
            own = (self.units.weights * (1 - self.fraction) / self.chance)[:, None] * t * t
            return own, own
        e = t / self.chance[:, None]
        held, shared = (
            self._by_products(self.pairs, e) if self.joint is None else self._by_pairs(e, owner)
        )
        if (negative := self.units.to_parents(held) < 0).any():
            again = self._by_products(replace(self.pairs, forms=[]), e)[0]
            where = negative[self.units.parent]
            held, shared = np.where(where, again, held), np.where(where, 0.0, shared)
        return held / 2, held - shared / 2

    def _by_products(self, pairs: PairWeights, e: Floats) -> tuple[Floats, Floats | float]:
        b = self.b[:, None]
        return self.factor[self.stratum, None] * pairs.differences(e, b, b), 0.0

    def _by_pairs(self, e: Floats, owner: Ints | None) -> tuple[Floats, Floats | float]:
        """Rao's (6.48): each unit's terms, and those of them that it shares under its owner."""
        position, joint, chance = self.draw.position, self.joint, self.chance
        assert position is not None and joint is not None
        b = self.b[:, None]
        e = e - divide(self.pairs.totals(b * e), self.pairs.totals(b))[self.stratum]
        e[chance >= 1] = 0  # a unit that would be certain is in no pair
        held, shared = np.zeros((2, *e.shape))

        def squares(i: Ints, j: Ints, g: Floats) -> Floats:
            return e[i] ** 2 * g.sum(axis=2, keepdims=True) - 2 * e[i] * (g @ e[j]) + g @ e[j] ** 2

        for i, j, c in self.pairs.blocks():
            g = c * (np.multiply(*sides(chance, i, j)) - joint(position[i], position[j]))
            held[i] += squares(i, j, g)
            if owner is not None:
                shared[i] += squares(i, j, g * np.equal(*sides(owner, i, j)))
        return held, shared

    # ----- what it measures, and how far to trust it

    def rows_measured(self, rows: Floats) -> Floats:
        """By parent, the expected number of rows, if a unit that is drawn gives so many."""
        n = self.draw.n if self._is_unbounded else np.minimum(self.draw.n, self.population)
        if not self.scheme.replaces and (rows == 1).all():
            return sums(self.parent, n, self.units.parents)
        chance, w = self.chance, self.units.weights
        draws = n[self.stratum]
        met = 1 - (1 - np.minimum(chance / draws, 1)) ** draws if self.scheme.replaces else chance
        each = divide(self._estimated(met * rows), self._estimated(chance), np.nan)
        each[np.isnan(each)] = (w * met) @ rows / (w @ chance)
        return sums(self.parent, n * each, self.units.parents)

    @cached_property
    def _sampled(self) -> Floats:
        """By stratum: the sampled units that it would draw at random."""
        counted = self.units.weights != 0
        if self.is_equal:
            found = self.draw.sums(counted) if len(self.parent) > 1 else np.count_nonzero(counted)
            return np.where(self.equal_fraction < 1, found, 0.0)
        return self.draw.sums(counted & (self.fraction < 1))

    @property
    def _is_random(self) -> Bools:
        return (self.draw.n < self.population) | self._is_unbounded | (self._sampled > 0)

    @property
    def thin_strata(self) -> Bools:
        """The strata that would be sampled at random, and hold too few units to show its error."""
        separate = self.estimator == "regression" and not self.combined
        return self._is_random & (self._sampled < 2 + separate) & self.scheme.fixed_size

    @property
    def shows_nothing(self) -> bool:
        """Whether it is random, and no stratum has a pair of sampled units."""
        counted = self.draw.sums(self.units.weights != 0) if self._sampled.max() < 2 else [2]
        return self.scheme.fixed_size and bool(self._is_random.any()) and max(counted) < 2

    @property
    def estimates_chances(self) -> bool:
        if self.is_equal:
            return self.draw.population is None
        return self.draw.total_size is None if self.draws_singly else self.draw.frame is None

    @property
    def guesses_certainty(self) -> bool:
        """Whether a unit is taken to be certain, though it stands for others that may not be."""
        if self._is_unbounded or not self.estimates_chances:
            return False
        return bool((self.units.weights[self.fraction >= 1] > 1 + 1e-9).any())

    @property
    def approximation(self) -> str:
        """What the sum assumes, if it is not unbiased."""
        is_product = self.scheme.fixed_size and not (self.is_equal or self.draws_singly)
        if is_product and self.joint is None:
            return "Hájek's joint probabilities"
        if self.joint is not None and isinstance(self.scheme, Approximate):
            return "the joint probabilities of Sampford's scheme"
        return "estimated probabilities" if self.estimates_chances else ""
