"""What the schemes that go through a frame in order share.

What the schemes that go along the frame have in common.

The units are laid end to end on a line, each as long as its π, and one is drawn from each interval
of length 1. So the order acts as fine strata. Neighbours are never drawn together, and no variance
estimate is unbiased: Brewer's ignores the order, and successive differences credit it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pydesign._arrays import Array, Floats, Ints, renumber, starts
from pydesign.schemes._approximate import Approximate
from pydesign.schemes._frame import AboutColumn, Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._variances import SUCCESSIVE

# ----- putting the units of each stratum in order


def _places(stratum: Ints, order: Ints) -> Ints:
    """Each unit's place in its stratum, from an order that takes the strata one by one."""
    count = np.bincount(stratum)
    place = np.empty(len(order), dtype=int)
    place[order] = np.arange(len(order)) - np.repeat(starts(count), count)
    return place


def places_by(stratum: Ints, values: Array) -> Ints:
    """Each unit's place in its stratum, from 0, as the values ascend. Ties keep their order."""
    return _places(stratum, np.lexsort((values, stratum)))


def sorted_places(stratum: Ints, ranks: Sequence[Ints], serpentine: bool) -> Ints:
    """The same by several columns, whose values are given as ranks from 0.

    In a serpentine, each column after the first goes up, down, up, … over the successive groups
    that the earlier columns form, so that neighbours in the list stay alike across groups.
    """
    units = len(stratum)
    strata = int(stratum.max(initial=0)) + 1
    # One integer stands for the stratum and the columns so far, since integers sort quickly.
    key, span = stratum.astype(np.int64), strata
    for depth, rank in enumerate(ranks):
        width = int(rank.max(initial=0)) + 1
        turns = serpentine and depth > 0
        if turns or span * width >= 2**63:
            key, present = renumber(key, span)
            span = len(present)
        if turns:
            first_group = np.full(strata, span)
            np.minimum.at(first_group, stratum, key)
            descends = (key - first_group[stratum]) % 2 == 1
            rank = np.where(descends, width - 1 - rank, rank)
        key = key * width + rank
        span = span * width
    if span * units >= 2**63:
        return _places(stratum, np.argsort(key, kind="stable"))
    # With the position in it no two keys are equal, so any sort gives the same order.
    return _places(stratum, np.sort(key * units + np.arange(units)) % units)


def order_from_places(count: Ints, place: Ints) -> Ints:
    """The units of a frame in the order of their places, which may have gaps."""
    room = np.maximum.reduceat(place, starts(count)) + 1
    slots = np.full(room.sum(), -1)
    slots[np.repeat(starts(room), count) + place] = np.arange(len(place))
    return slots[slots >= 0]


# ----- what the schemes that go along the frame have in common


def right_ends(line: FrameArrays) -> Floats:
    """Where each unit ends on its stratum's line, which runs from 0 to exactly n."""
    # The sizes are added up before they are scaled, since whole sizes add up exactly.
    running = line.running_sums(line.size)
    total = running[line.start + line.count - 1]
    return running / line.spread(total) * line.spread(line.n)


class InOrder(Approximate):
    variances: ClassVar[tuple[str, ...]] = ("brewer", SUCCESSIVE, "wr")
    needs_size = False
    ordered = True

    def _line(self, rest: FrameArrays) -> tuple[FrameArrays, Ints]:
        """The units in the order of selection, and the position that each of them came from."""
        return rest, np.arange(len(rest.size))

    def keep_columns(
        self, draw: Draw, sampled: Mapping[str, Array], frame: FrameArrays | None
    ) -> Draw:
        place = sampled.get("sort", draw.position)
        if draw.order is not None or place is None:
            return draw
        return replace(draw, order=places_by(draw.stratum, place) + 1)

    def _selection_order(self, draw: Draw) -> Ints | None:
        # Post-clusters, and files of the first release, have positions and no recorded order.
        return self.keep_columns(draw, {}, draw.frame).order

    def read_order(self, stratum: Ints, numbers: Floats) -> Ints:
        """Any numbers will do, if they differ within each stratum."""
        order = np.lexsort((numbers, stratum))
        tied = (np.diff(stratum[order]) == 0) & (np.diff(numbers[order]) == 0)
        if tied.any():
            raise Refusal(
                AboutColumn(
                    "",
                    "draw",
                    " gives two units of a stratum the same place in the order of selection",
                ),
                "Give each its own number.",
                stratum[order[1:][tied]],
            )
        return places_by(stratum, numbers) + 1

    def check_declared(self, frame: FrameArrays, picks: Picks, variance: str | None) -> None:
        super().check_declared(frame, picks, variance)
        split = self.split(frame)
        chosen = variance or self._default_variance(Draw.of(frame, picks))
        if chosen != SUCCESSIVE or picks.order is not None or not len(split.rest.count):
            return
        line, source = self._line(split.rest)
        drawn = np.flatnonzero(np.isin(source, split.locate(picks.position)))
        # The k-th unit drawn ends between k and k + 2. A rounded step may move it a little.
        beyond = right_ends(line)[drawn] - places_by(line.strata_of(drawn), drawn)
        if (np.abs(beyond - 1) > 2).any():
            raise Refusal(
                "The sampled units are not evenly spaced along the frame, so they were not drawn "
                "in this order, and successive differences would be wrong",
                "Pass the frame in the order of the draw, or name a column that holds that order "
                "in Stage(draw=...). Or pass variance='brewer', which ignores the order.",
            )
