"""Stevens (1958): groups of equal-sized units are drawn with replacement, their units without."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, divide
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import equal_draw, independent_draws
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import FrameArrays, Picks
from pydesign.schemes._pairs import by_block, sides


def _classes(rest: FrameArrays) -> tuple[FrameArrays, Ints, Ints]:
    """The units as a frame of size classes, their order in it, and each unit's class."""

    def make() -> tuple[FrameArrays, Ints, Ints]:
        order = np.empty(len(rest.size), dtype=int)
        for _, units in rest.batches():
            order[units] = units[:, :1] + np.argsort(rest.size[units], axis=1, kind="stable")
        size = rest.size[order]
        opens = np.diff(size, prepend=-1.0) != 0
        opens[rest.start] = True
        count = np.diff(np.flatnonzero(opens), append=len(size))
        classes = FrameArrays(size, count, np.zeros_like(count))
        number = np.empty_like(order)
        number[order] = classes.stratum
        return classes, order, number

    return rest.memo("classes", make)


class Stevens(Scheme):
    name = "stevens"
    words = "Stevens's PPS scheme"

    def _check(self, rest: FrameArrays) -> None:
        classes, _, number = _classes(rest)
        rest.refuse_units(
            classes.count[number] < rest.spread(rest.n),
            "Scheme 'stevens' needs every size to occur at least n times in its stratum",
            "Round the sizes into classes, or use scheme='sampford'.",
        )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        classes, order, number = _classes(rest)
        drawn = number[independent_draws(rest, rest.size, rest.n, rng)]
        return Picks(order[equal_draw(classes, np.bincount(drawn, minlength=len(classes.n)), rng)])

    def _joint(self, rest: FrameArrays) -> PairFunction:
        classes, _, number = _classes(rest)
        pi, bonus = self._inclusion(rest), divide(1.0, classes.count - 1)[number]

        def joint(i: Ints, j: Ints) -> Floats:
            alike = np.equal(*sides(number, i, j)) * bonus[i][:, :, None]
            return by_block(rest, 1 - 1 / rest.n, j) * np.multiply(*sides(pi, i, j)) * (1 + alike)

        return joint

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        classes, _, number = _classes(rest)
        y = self._inclusion(rest) * z
        alike = (np.bincount(number, y)[number] - y) * divide(1.0, classes.count - 1)[number]
        return (1 - 1 / rest.n) * rest.sums(y * (rest.spread(rest.sums(y)) - y + alike))
