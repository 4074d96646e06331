"""Drawing by random stratification: keep two of three random groups, and draw within them.

A group is kept with a chance in proportion to its size, and the inner scheme then draws ∝ size
within it, so that π_i = n p_i overall. The split can be repeated within the groups that were kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, equal_values
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import FrameArrays, Picks, Refusal, Subframe
from pydesign.schemes._messages import USE_SAMPFORD
from pydesign.schemes._traits import whole_numbers
from pydesign.schemes.groups._trees import Shape, Tree, feasible_leaves
from pydesign.schemes.proportional._sampford import Durbin


@dataclass(frozen=True)
class GroupDraw(Scheme):
    inner: Scheme = field(default_factory=Durbin)
    depth: int | None = None

    name = "random_groups"
    words = "PPS sampling in two of three random groups"

    @property
    def records(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("groups", *self.inner.records)

    @property
    def replaces(self) -> bool:  # type: ignore[override]
        return self.inner.replaces

    @property
    def estimators(self) -> tuple[str, ...]:  # type: ignore[override]
        return Scheme.estimators if self.inner.proportional else self.inner.estimators[:1]

    def read_order(self, stratum: Ints, numbers: Floats) -> Ints:
        return whole_numbers(stratum, numbers)  # the count starts afresh in each group

    def _shape(self, n: int) -> Shape:
        halvings = max(n.bit_length() - 2, 0) if isinstance(self.inner, Durbin) else 1
        depth = halvings if self.depth is None else self.depth
        return Shape(depth, 2, n >> depth)

    def _parts(self, rest: FrameArrays) -> Iterator[tuple[Shape, Subframe]]:
        for n, strata in equal_values(rest.n):
            whole = len(strata) == len(rest.n)
            part = Subframe(rest, np.arange(len(rest.size)), strata) if whole else rest.take(strata)
            yield self._shape(n), part

    def _check(self, rest: FrameArrays) -> None:
        for shape, (frame, _, _) in self._parts(rest):
            n, durbin = int(frame.n[0]), isinstance(self.inner, Durbin)
            asked = frame.n if frame.asked is None else frame.asked
            drawn = shape.leaf_n * shape.kept**shape.depth
            fits = (drawn == n) & ((shape.leaf_n == 2) | (asked == 2) | (not durbin))
            need = f"a multiple of {2**shape.depth}"
            if durbin:
                need = "a power of two" if self.depth is None else str(2 ** (shape.depth + 1))
            cause = " once the certainty units are taken out" if (asked != n).any() else ""
            frame.refuse(
                ~fits,
                f"For scheme {self.name!r} n must be {need}, and it is {n}{cause}",
                USE_SAMPFORD,
            )
            frame.refuse(
                frame.count < shape.leaves * (shape.leaf_n + 1),
                f"Scheme {self.name!r} with n = {n} needs at least "
                f"{shape.leaves * (shape.leaf_n + 1)} units to fill its {shape.leaves} groups",
                USE_SAMPFORD,
            )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        groups, drawn = np.zeros(len(rest.size), dtype=int), []
        for shape, (frame, index, _) in self._parts(rest):
            groups[index] = leaf = feasible_leaves(self.name, frame, shape, rng)
            tree = Tree(frame, leaf, shape)
            leaves, units = tree.leaf_frame(tree.choose_leaves(rng))
            self.inner.check(leaves)
            picks = self.inner.draw(leaves, rng)
            drawn.append(picks._replace(position=index[units[picks.position]]))

        def joined(parts: list[Ints | None]) -> Ints | None:
            known = [part for part in parts if part is not None]
            return np.concatenate(known) if known else None

        position = np.concatenate([picks.position for picks in drawn])
        hits = joined([picks.hits for picks in drawn])
        return Picks(position, hits, joined([picks.order for picks in drawn]), groups)

    def inclusion(self, frame: FrameArrays) -> Floats:
        if not self.inner.proportional:
            raise Refusal(
                f"Random groups around scheme {self.inner.name!r} have no formula for their "
                "inclusion probabilities",
                "Use an inner scheme with probabilities in proportion to size, such as 'sampford'.",
            )
        return super().inclusion(frame)
