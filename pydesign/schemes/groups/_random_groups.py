"""Estimating from a sample that was drawn in two of three random groups.

With the groups known, each split acts as a stage of its own and the variance estimate is unbiased.
Without them it rests on the series for π_ij.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints
from pydesign.schemes._forms import (
    CentredSquares,
    Form,
    StageEstimator,
    Term,
    scaled,
    within,
)
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._messages import no_other_variance
from pydesign.schemes._variances import FORM_NAMES
from pydesign.schemes.groups._group_series import GroupSeries
from pydesign.schemes.groups._rao_hartley_cochran import number_within
from pydesign.schemes.groups._trees import Tree


class Branch(NamedTuple):
    """The sampled units of the strata that share a shape of tree."""

    tree: Tree
    strata: Ints  # in the stage
    units: Ints  # among the sampled units
    place: Ints  # of those units in the tree's frame

    def ancestors(self, level: int) -> Ints:
        return self.tree.node[self.place] // 3 ** (self.tree.shape.depth - level)


class TwoOfThree(GroupSeries):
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
                f"`groups` must be {shape.depth} column(s), outermost first, each of which cuts "
                "every group into three",
                "Check the columns and n.",
            )
            groups[index] = node % shape.leaves
            part.refuse(
                ~Tree(part, groups[index], shape).feasible(),
                f"The `groups` are not feasible for scheme {self.name!r}: a group or a unit has "
                "too large a share of the size",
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
            f"The sampled units are not spread over the `groups` as scheme {self.name!r} draws "
            "them",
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
