"""Rao, Hartley and Cochran (1962): one PPS draw from each of n random groups.

With Q the share of a sampled unit's group and p its own, the estimate is Σ y Q/p. Its variance is
that of a single PPS draw, times the chance that two given units share a group.
"""

from __future__ import annotations

from typing import NoReturn

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, divide, renumber, runs, starts, sums
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._draws import one_each, shuffle
from pydesign.schemes._forms import CentredSquares, Form, StageEstimator
from pydesign.schemes._frame import AboutColumn, Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._messages import no_other_variance
from pydesign.schemes.simple._replacement import one_draw_variance


def even_counts(count: Ints, parts: Ints) -> Ints:
    """Cut each count into so many parts, as equal as can be."""
    place = runs(np.zeros_like(parts), parts)
    return np.repeat(count // parts, parts) + (place < np.repeat(count % parts, parts))


def number_within(parent: Ints, codes: Ints) -> tuple[Ints, Ints]:
    """Number the codes 0, 1, ... within each parent. Also returns how many each parent has."""
    width = int(codes.max(initial=0)) + 1
    cell, present = renumber(parent * width + codes, (int(parent.max(initial=0)) + 1) * width)
    count = np.bincount(present // width)
    return cell - starts(count)[parent], count


class RaoHartleyCochran(Scheme):
    name = "rao_hartley_cochran"
    words = "Rao, Hartley and Cochran's random-group scheme"
    estimators = ("rao_hartley_cochran",)
    proportional = False
    draws_singly = True
    records = ("groups",)

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        order, count = shuffle(rest, rng), even_counts(rest.count, rest.n)
        grouped = FrameArrays(rest.size[order], count, np.ones_like(count))
        groups = np.empty(len(order), dtype=int)
        groups[order] = grouped.spread(runs(np.zeros_like(rest.n), rest.n))
        return Picks(order[one_each(grouped, grouped.size, rng)], groups=groups)

    def _inclusion(self, rest: FrameArrays) -> NoReturn:
        raise Refusal(
            "Scheme 'rao_hartley_cochran' has no formula for its inclusion probabilities, and its "
            "estimator does not use them",
            "Use scheme='sampford' if you need them.",
        )

    def one_draw_multiple(self, frame: FrameArrays) -> Floats:
        """The chance that two units share a group."""
        units = self.drawable(frame)
        count = even_counts(units, frame.n).astype(float)
        return divide(np.add.reduceat(count * (count - 1), starts(frame.n)), units * (units - 1.0))

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        if method == "series":
            return None
        together = self.one_draw_multiple(rest)
        square = 1 + rest.spread(together) * (1 / rest.share - 1)
        return Truth(rest.sums(y), together * one_draw_variance(rest, y), square)

    def number_groups(self, frame: FrameArrays, codes: list[Ints]) -> Ints:
        split = self.split(frame)
        groups, count = number_within(split.rest.stratum, split.of_rest(codes[0]))
        split.rest.refuse(
            (count != split.rest.n) | (len(codes) > 1),
            AboutColumn(
                "",
                "groups",
                " must be one column that cuts each stratum of the frame into n groups",
            ),
            "Check the column and n.",
        )
        return split.fill(groups, np.zeros(len(frame.size), dtype=int))

    def _cells(self, draw: Draw) -> tuple[FrameArrays, Ints, Ints]:
        frame, position = draw.framed("Scheme 'rao_hartley_cochran'")
        if draw.groups is None:
            raise Refusal(
                "Scheme 'rao_hartley_cochran' needs the random group of every unit in the frame",
                "Name that column of the frame in Stage(groups=...).",
            )
        return frame, position, frame.spread(starts(frame.n)) + draw.groups

    def check_sample(self, draw: Draw) -> None:
        frame, position, cell = self._cells(draw)
        repeated = (np.bincount(cell[position])[cell[position]] > 1) & (
            ~self.split(frame).certain[position]
        )
        draw.refuse(
            draw.sums(repeated) > 0,
            AboutColumn(
                "The sample has two units from one of the ",
                "groups",
                ", and the scheme draws one from each",
            ),
            "Check the column and the sample.",
        )

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        no_other_variance("scheme 'rao_hartley_cochran'", variance)
        frame, position, cell = self._cells(draw)
        random, cells = ~self.split(frame).certain[position], int(frame.n.sum()) + 1
        group_size = sums(cell, frame.size, cells)[cell[position]]
        weights = np.where(random, group_size / frame.size[position], 1.0)

        def form() -> Form:
            count = sums(cell, frame.size > 0, cells)[cell[position]]
            squares = draw.sums(count**2)
            units = draw.sums(count)
            factor = divide(squares - units, units**2 - squares)[draw.stratum] * random
            share = group_size / frame.total[draw.stratum]
            term = CentredSquares(draw.stratum, factor / share, np.ones(len(share)), share)
            return Form([term], "Rao, Hartley and Cochran's formula", name=self.name)

        fraction = np.where(random, divide(draw.n, self.drawable(frame))[draw.stratum], 1.0)
        return StageEstimator("Rao–Hartley–Cochran", weights, fraction, form)
