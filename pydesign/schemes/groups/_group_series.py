"""What is known of random stratification before the groups are: π_ij and the true variance.

Both come from a published series in the shares p, in which the inner scheme and the depth enter
through one constant. On a very small frame, every split is listed instead.
"""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Floats, Ints
from pydesign._errors import warn
from pydesign.schemes._base import Truth
from pydesign.schemes._forms import (
    PairFunction,
)
from pydesign.schemes._frame import FrameArrays, Refusal
from pydesign.schemes._messages import USE_SAMPFORD
from pydesign.schemes._pairs import by_block, sides
from pydesign.schemes.groups._group_draw import GroupDraw
from pydesign.schemes.groups._trees import Shape, Tree, every_split
from pydesign.schemes.proportional._sampford import Sampford

_MOST_LISTED_UNITS, _MOST_LISTED_STRATA = 12, 20


class GroupSeries(GroupDraw):
    def _constant(self, shape: Shape) -> float | None:
        n = shape.leaf_n
        constant = self.inner.series_constant(n)
        if constant is None:
            return None
        for _ in range(shape.depth):
            constant = ((n - 1) * (9 * constant - 16) - 7 * n) / (2 * n - 1)
            n *= 2
        return constant

    def _constants(self, rest: FrameArrays) -> Floats:
        distinct, which = np.unique(rest.n, return_inverse=True)
        return np.array([self._constant(self._shape(int(n))) for n in distinct], float)[which]

    def _series_is_safe(self, rest: FrameArrays) -> bool:
        return all(
            frame.count.min() >= 10 * shape.leaves
            and self._inclusion(frame).max() <= (shape.kept / 3) ** shape.depth / 2
            for shape, (frame, _, _) in self._parts(rest)
        )

    def _warn_if_unsafe(self, rest: FrameArrays) -> None:
        if not self._series_is_safe(rest):
            warn(
                f"The series for scheme {self.name!r} may be far out here: it needs at least 10 "
                "units in each group, and small probabilities."
            )

    def _is_plain(self, rest: FrameArrays) -> bool:
        return all(self._shape(int(n)).depth == 0 for n in np.unique(rest.n))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        if self._is_plain(rest):
            return self.inner._joint(rest)
        constants, p = self._constants(rest), rest.share
        if np.isnan(constants).any():
            raise Refusal(
                f"No series is known for the joint probabilities of random groups around scheme "
                f"{self.inner.name!r}",
                "Name the frame's random groups in Stage(groups=...), or pass variance='brewer'.",
            )
        self._warn_if_unsafe(rest)
        squares, cubes = rest.sums(p * p), rest.sums(p**3)

        def joint(i: Ints, j: Ints) -> Floats:
            u, v = sides(p, i, j)
            n, a, p2, p3 = (by_block(rest, x, j) for x in (rest.n, constants, squares, cubes))
            series = 1 + u + v - p2 + 2 * (u * u + v * v) - 2 * p3 - u * v
            series += (a + 1) * (u - p2) * (v - p2)
            if ((series <= 0) & (i[:, :, None] != j[:, None, :])).any():
                raise Refusal(
                    f"The series for scheme {self.name!r} gives joint probabilities that are not "
                    "positive",
                    "Name the frame's random groups in Stage(groups=...), or use "
                    "scheme='sampford'.",
                )
            return n * (n - 1.0) * u * v * series

        return joint

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if estimator != "ht" or not self.inner.proportional:
            return None
        if method != "series" and self._is_plain(rest):
            return self.inner.truth(rest, y, estimator, method)
        total = rest.sums(y)
        square = 1 / self._inclusion(rest)
        short = rest.count.max() <= _MOST_LISTED_UNITS and len(rest.n) <= _MOST_LISTED_STRATA
        if method != "series" and short and isinstance(self.inner, Sampford):
            variance = [self._listed(rest, h, y[rest.span(h)]) for h in range(len(rest.n))]
            return Truth(total, np.array(variance), square)
        if method == "exact" or (method is None and not self._series_is_safe(rest)):
            return None
        self._warn_if_unsafe(rest)
        p = rest.share
        z = y / p - rest.spread(total)
        second = rest.sums((p * z) ** 2) * (1 - rest.sums(p * p)) + 2 * rest.sums(p**3 * z * z)
        second -= self._constants(rest) * rest.sums(p * p * z) ** 2
        series = (rest.sums(p * z * z) - (rest.n - 1) * second) / rest.n
        return Truth(total, series, square, "series") if (series >= 0).all() else None

    def _listed(self, rest: FrameArrays, stratum: int, y: Floats) -> float:
        """The mean, over every feasible split, of the variance given the split."""
        shape = self._shape(int(rest.n[stratum]))
        count = int(rest.count[stratum])
        splits = every_split(count) if shape.depth else np.zeros((1, count), dtype=int)
        tree = Tree(rest.take(np.full(len(splits), stratum)).frame, splits.ravel(), shape)
        good = tree.feasible()
        rest.refuse(
            (np.arange(len(rest.n)) == stratum) & ~good.any(),
            f"Scheme {self.name!r} has no feasible random groups: the sizes are too unequal",
            USE_SAMPFORD,
        )
        chosen = np.flatnonzero(np.repeat(good, shape.leaves))
        leaves, units = tree.leaf_frame(chosen)
        inner = self.inner.truth(leaves, y[units % count], "ht", "exact")
        if inner is None:
            return np.nan
        if not shape.depth:
            return float(inner.variance[0])
        chance = tree.chances(1)[chosen].reshape(-1, 3)
        z = inner.mean.reshape(-1, 3) / chance
        both = (chance + np.roll(chance, 1, axis=1) - 1) * (shape.kept == 2)
        between = (chance * np.roll(chance, 1, axis=1) - both) * (z - np.roll(z, 1, axis=1)) ** 2
        return float((between + inner.variance.reshape(-1, 3) / chance).sum(axis=1).mean())
