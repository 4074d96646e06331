"""One or two draws in proportion to size, and the rest equal. Equations are Rao's (1961)."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, divide
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import earliest, equal_draw, one_each, ring
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Picks
from pydesign.schemes._messages import USE_SAMPFORD
from pydesign.schemes._pairs import by_block, sides
from pydesign.schemes.draw_by_draw._successive import pair_cross, pair_inclusion, pair_joint


def _additive_cross(rest: FrameArrays, z: Floats, part: Floats) -> Floats:
    """Σ_{i≠j} (part_i + part_j) z_i z_j."""
    return 2 * rest.sums(part * z * (rest.spread(rest.sums(z)) - z))


class Midzuno(Scheme):
    name = "midzuno"
    words = "Midzuno's scheme"
    ranked: ClassVar[tuple[str, ...]] = ("ratio",)
    proportional = False
    draws_zero_size = sample_proportional = True

    def _first(self, rest: FrameArrays) -> Floats:
        """The chances of the first draw."""
        return rest.share

    def _check(self, rest: FrameArrays) -> None:
        rest.refuse(
            rest.total == 0, "Scheme 'midzuno' needs a unit of positive size", "Use scheme='srs'."
        )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(equal_draw(rest, rest.n, rng, one_each(rest, self._first(rest), rng)))

    def _inclusion(self, rest: FrameArrays) -> Floats:
        others = rest.spread((rest.n - 1) / (rest.count - 1))
        return others + (1 - others) * self._first(rest)  # (2.13)

    def probabilities_from_sizes(self, draw: Draw) -> Floats | None:
        if self.proportional or draw.population is None:
            return super().probabilities_from_sizes(draw)
        others = divide(draw.n - 1, draw.population - 1, 1.0)[draw.stratum]
        return others + (1 - others) * draw.share

    def _half(self, rest: FrameArrays) -> Floats:
        """(2.14), as π_ij = half_i + half_j."""
        scale = divide((rest.n - 1) / (rest.count - 1), rest.count - 2)
        slope = scale * (rest.count - rest.n)
        level = scale * (rest.n - 2) / 2
        return rest.spread(slope) * self._first(rest) + rest.spread(level)

    def _joint(self, rest: FrameArrays) -> PairFunction:
        half = self._half(rest)
        return lambda i, j: np.add(*sides(half, i, j))

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        return _additive_cross(rest, z, self._half(rest))


class MidzunoRevised(Midzuno):
    name = "midzuno_revised"
    words = "Midzuno's scheme on revised sizes"
    ranked = ()
    proportional = revises_sizes = True
    draws_zero_size = sample_proportional = False

    def _revised(self, rest: FrameArrays) -> Floats:
        others = rest.spread((rest.n - 1) / (rest.count - 1))
        return (Scheme._inclusion(self, rest) - others) / (1 - others)  # (2.15)

    def _first(self, rest: FrameArrays) -> Floats:
        return np.maximum(self._revised(rest), 0)  # only rounding is left to clip

    def revised_sizes(self, rest: FrameArrays) -> Floats:
        return self._first(rest)

    def _check(self, rest: FrameArrays) -> None:
        rest.refuse_units(
            self._revised(rest) < -1e-13,
            "Scheme 'midzuno_revised' cannot take a unit whose share of its stratum's size is "
            "below (n − 1)/(n (N − 1))",
            USE_SAMPFORD,
        )


class RaoTwoDraws(Scheme):
    name = "rao_two_draws"
    words = "Rao's scheme of two PPS draws and the rest equal"
    proportional = False

    def _check(self, rest: FrameArrays) -> None:
        rest.refuse(rest.n < 2, "Scheme 'rao_two_draws' needs n of at least 2", USE_SAMPFORD)

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        pair = earliest(rest, ring(rest.share, rng), np.full(len(rest.n), 2))
        return Picks(equal_draw(rest, rest.n, rng, pair))

    def _fractions(self, rest: FrameArrays) -> tuple[Floats, Floats]:
        """The chances that the equal draws take one given unit, and two."""
        one = (rest.n - 2) / (rest.count - 2)
        return one, one * divide(np.maximum(rest.n - 3, 0), rest.count - 3)

    def _inclusion(self, rest: FrameArrays) -> Floats:
        first = pair_inclusion(rest)
        return first + rest.spread(self._fractions(rest)[0]) * (1 - first)  # (6.3)

    def _parts(self, rest: FrameArrays) -> tuple[Floats, Floats]:
        """(6.6), as π_ij = scale · a_ij + half_i + half_j."""
        one, two = self._fractions(rest)
        half = rest.spread(one - two) * pair_inclusion(rest) + rest.spread(two / 2)
        return 1 - 2 * one + two, half

    def _joint(self, rest: FrameArrays) -> PairFunction:
        (scale, half), pair = self._parts(rest), pair_joint(rest)
        return lambda i, j: by_block(rest, scale, j) * pair(i, j) + np.add(*sides(half, i, j))

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        scale, half = self._parts(rest)
        return scale * pair_cross(rest, z) + _additive_cross(rest, z, half)
