"""Random stratification: keep two of three random groups, or one, and draw within them.

A group is kept with a chance in proportion to its size, and the inner scheme then draws ∝ size
within it, so that π_i = n p_i overall. The split can be repeated within the groups that were kept.

Before the groups are known, π_ij and the true variance come from a published series in the shares
p, in which the inner scheme and the depth enter through one constant. On a very small frame, every
split is listed instead. With the groups known, each split acts as a stage of its own and the
variance estimate is unbiased. Without them it rests on the series for π_ij.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, equal_values, sums
from pydesign._errors import warn
from pydesign.schemes._base import Scheme, Truth, whole_numbers
from pydesign.schemes._forms import (
    CentredSquares,
    Form,
    PairFunction,
    Pairs,
    StageEstimator,
    Term,
    scaled,
    within,
)
from pydesign.schemes._frame import AboutColumn, Draw, FrameArrays, Picks, Refusal, Subframe
from pydesign.schemes._messages import USE_SAMPFORD, no_other_variance, require_two
from pydesign.schemes._pairs import by_block, sides
from pydesign.schemes._variances import FORM_NAMES
from pydesign.schemes.groups._rao_hartley_cochran import number_within
from pydesign.schemes.groups._trees import Shape, Tree, every_split, feasible_leaves
from pydesign.schemes.proportional._sampford import Durbin, Sampford

_MOST_LISTED_UNITS, _MOST_LISTED_STRATA = 12, 20


class Branch(NamedTuple):
    """The sampled units of the strata that share a shape of tree."""

    tree: Tree
    strata: Ints  # in the stage
    units: Ints  # among the sampled units
    place: Ints  # of those units in the tree's frame

    def ancestors(self, level: int) -> Ints:
        """The group that each sampled unit lies in after `level` splits."""
        return self.tree.node[self.place] // 3 ** (self.tree.shape.depth - level)


@dataclass(frozen=True)
class TwoOfThree(Scheme):
    """Keep two of three random groups, `depth` times over, and draw in each by `inner`."""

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

    # ----- drawing

    def _shape(self, n: int) -> Shape:
        halvings = max(n.bit_length() - 2, 0) if isinstance(self.inner, Durbin) else 1
        depth = halvings if self.depth is None else self.depth
        return Shape(depth, 2, n >> depth)

    def _parts(self, rest: FrameArrays) -> Iterator[tuple[Shape, Subframe]]:
        """The strata that have each n, with the shape of their tree of groups."""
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

    # ----- π_ij and the true variance, before the groups are known

    def _constant(self, shape: Shape) -> float | None:
        """The series' constant after the splits, from that of the inner scheme."""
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
        """Whether no stratum is split at all, so that the inner scheme draws alone."""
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

    # ----- a sample whose groups are known

    def number_groups(self, frame: FrameArrays, codes: list[Ints]) -> Ints:
        split = self.split(frame)
        groups = np.zeros(len(split.rest.size), dtype=int)
        for shape, (part, index, _) in self._parts(split.rest):
            node = part.stratum
            wrong = np.full(len(part.n), len(codes) < shape.depth)
            for column in codes[: shape.depth]:
                digit, children = number_within(node, split.of_rest(column)[index])
                wrong |= part.sums(children[node] != 3) > 0
                node = node * 3 + digit
            part.refuse(
                wrong,
                AboutColumn(
                    "",
                    "groups",
                    f" must be {shape.depth} column(s), outermost first, each of which cuts "
                    "every group into three",
                ),
                "Check the columns and n.",
            )
            groups[index] = node % shape.leaves
            part.refuse(
                ~Tree(part, groups[index], shape).feasible(),
                AboutColumn(
                    "The ",
                    "groups",
                    f" are not feasible for scheme {self.name!r}: a group or a unit has "
                    "too large a share of the size",
                ),
                "Check the columns and the sizes.",
            )
        return split.fill(groups, np.zeros(len(frame.size), dtype=int))

    def _branches(self, draw: Draw) -> Iterator[Branch]:
        frame, position = draw.framed(f"Scheme {self.name!r}")
        if draw.groups is None:
            raise Refusal(
                f"Random groups around scheme {self.inner.name!r} need the groups",
                "Name those columns of the frame in Stage(groups=...).",
            )
        split = self.split(frame)
        in_rest = split.locate(position)
        for shape, (part, index, strata) in self._parts(split.rest):
            units = np.flatnonzero((in_rest >= 0) & np.isin(in_rest, index, kind="table"))
            tree = Tree(part, split.of_rest(draw.groups)[index], shape)
            strata = strata if split.strata is None else split.strata[strata]
            yield Branch(tree, strata, units, np.searchsorted(index, in_rest[units]))

    def check_sample(self, draw: Draw) -> None:
        wrong = np.zeros(len(draw.stratum), dtype=bool)
        hits = draw.hits if self.replaces and draw.hits is not None else np.ones(len(wrong))
        for branch in self._branches(draw) if draw.groups is not None else ():
            shape = branch.tree.shape
            for level in range(1, shape.depth + 1):
                node = branch.ancestors(level)
                due = shape.leaf_n * shape.kept ** (shape.depth - level)
                wrong[branch.units] |= np.bincount(node, hits[branch.units])[node] != due
        draw.refuse(
            draw.sums(wrong) > 0,
            AboutColumn(
                "The sampled units are not spread over the ",
                "groups",
                f" as scheme {self.name!r} draws them",
            ),
            "Check the columns and the sample.",
        )

    def _in_leaves(self, draw: Draw, branch: Branch) -> Draw:
        """The inner scheme's draw, with the leaves that were kept as its strata."""
        leaves, index = branch.tree.leaf_frame(np.unique(branch.tree.node[branch.place]))
        position = np.empty(len(branch.tree.node), dtype=int)
        position[index] = np.arange(len(index))
        hits, order = (None if f is None else f[branch.units] for f in (draw.hits, draw.order))
        return Draw.of(leaves, Picks(position[branch.place], hits, order))

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        if self.inner.proportional:
            return super().rule(draw, estimator, variance)
        no_other_variance(f"random groups around scheme {self.inner.name!r}", variance)
        weights, fraction = np.ones((2, len(draw.stratum)))
        for branch in self._branches(draw):
            inner = self.inner.rule(self._in_leaves(draw, branch), estimator, None)
            reach = np.ones(len(branch.units))
            for level in range(1, branch.tree.shape.depth + 1):
                reach *= branch.tree.chances(level)[branch.ancestors(level)]
            weights[branch.units] = inner.weights / reach
            fraction[branch.units] = inner.fraction * reach
        hits = draw.hits if self.replaces else None
        return StageEstimator(
            "random-group", weights, fraction, lambda: self._given_groups(draw), hits
        )

    def _joint_form(self, draw: Draw, pi: Floats, variance: str) -> Form:
        if draw.groups is not None and variance == "yg":
            return self._given_groups(draw)
        form = super()._joint_form(draw, pi, variance)
        if self._is_plain(self.split(draw.framed(self.name)[0]).rest):
            return form
        return Form(form.terms, f"{FORM_NAMES[variance]} with the series for π_ij", False, variance)

    def _given_groups(self, draw: Draw) -> Form:
        """Each split is a stage of its own: Yates–Grundy between the two groups that were kept."""
        terms: list[Term] = []
        unbiased = True
        for branch in self._branches(draw):
            reach = np.ones(len(branch.units))
            for level in range(1, branch.tree.shape.depth + 1):
                node = branch.ancestors(level)
                chances = branch.tree.chances(level)
                kept = np.unique(node).reshape(-1, 2)
                first, second = chances[kept.T]
                pair = np.searchsorted(kept[:, 0] // 3, node // 3)
                a = (first * second / (first + second - 1) - 1) / np.bincount(pair)
                sign = np.where(node == kept[pair, 0], 1.0, -1.0)
                terms.append(CentredSquares(pair, a[pair] * reach, sign, own=0, units=branch.units))
                reach = reach * chances[node]
            leaves = self._in_leaves(draw, branch)
            inner = self.inner.rule(leaves, self.estimators[0], None)
            if branch.tree.shape.depth and inner.lonely(leaves.stratum, len(leaves.n)).any():
                raise Refusal(
                    "One draw from each random group allows no unbiased variance estimate",
                    "Pass variance='brewer', or draw at least two units from each group.",
                )
            form = inner.form()
            unbiased &= form.unbiased
            terms += [within(scaled(term, reach), branch.units) for term in form.terms]
        return Form(terms, "Yates–Grundy, split by split, given the random groups", unbiased, "yg")


class OneOfThree(TwoOfThree):
    """Durbin's pair, drawn from one of three random groups.

    Two units are drawn together only if they share a group. So π_ij is the chance of that, times
    the chance of their group, times Durbin's own within it.
    """

    name = "one_of_three"
    words = "Durbin's PPS scheme in one of three random groups"

    def _shape(self, n: int) -> Shape:
        return Shape(1, 1, n)

    def _constant(self, shape: Shape) -> float:
        return -16.0

    def _check(self, rest: FrameArrays) -> None:
        require_two(self.name, rest)
        rest.refuse(rest.count < 9, "Scheme 'one_of_three' needs at least 9 units", USE_SAMPFORD)

    def _given_groups(self, draw: Draw) -> Form:
        """Unbiased over the split, since units of different groups are never drawn together."""
        terms: list[Term] = []
        never_fails = True
        for branch in self._branches(draw):
            if branch.tree.shape.leaf_n == 2:
                terms.append(self._pair_term(draw, branch))
                for _, units in branch.tree.frame.batches():
                    size = np.sort(branch.tree.frame.size[units], axis=1)
                    smallest = size[:, : size.shape[1] // 3 - 1].sum(axis=1)
                    never_fails &= bool((size[:, -1] < smallest).all())
        caveat = "" if never_fails else ", though some splits are not feasible"
        return Form(terms, f"Yates–Grundy over the random split{caveat}", never_fails, "yg")

    def _pair_term(self, draw: Draw, branch: Branch) -> Pairs:
        tree, frame, leaves = branch.tree, branch.tree.frame, self._in_leaves(draw, branch)
        inside, position = leaves.framed(self.name)
        count = np.bincount(tree.node).astype(float)
        same_group = sums(np.arange(tree.count) // 3, count * (count - 1), len(frame.n))
        same_group /= frame.count * (frame.count - 1.0)
        reach = same_group[frame.stratum[branch.place]] * tree.chances(1)[branch.ancestors(1)]
        pi, durbin = self._inclusion(frame)[branch.place], self.inner.joint(inside)

        def g(i: Ints, j: Ints) -> Floats:
            joint = reach[i][:, :, None] * durbin(position[i], position[j])
            return np.multiply(*sides(pi, i, j)) / np.where(joint > 0, joint, 1) - 1

        return Pairs(leaves.stratum, g, units=branch.units)
