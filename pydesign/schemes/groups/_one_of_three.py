"""Durbin's pair, drawn from one of three random groups.

Two units are drawn together only if they share a group. So π_ij is the chance of that, times the
chance of their group, times Durbin's own within it.
"""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Floats, Ints, sums
from pydesign.schemes._forms import Form, Pairs, Term
from pydesign.schemes._frame import Draw, FrameArrays
from pydesign.schemes._messages import USE_SAMPFORD, require_two
from pydesign.schemes._pairs import sides
from pydesign.schemes.groups._random_groups import Branch, TwoOfThree
from pydesign.schemes.groups._trees import Shape


class OneOfThree(TwoOfThree):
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
