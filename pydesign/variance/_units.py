"""Each row's first unit that was drawn at random: what a file calls its primary sampling unit.

A unit that was certain to be drawn acts as a stratum, and the draw below it counts instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Ints, renumber
from pydesign.variance._history import Drawn


class RandomUnits(NamedTuple):
    """Each field is by row. Units and strata are numbered from 0, with no gaps.

    A row that was certain at every stage has its last-stage unit, in a stratum apart for each
    first-stage stratum.
    """

    unit: Ints
    stratum: Ints
    is_random: Bools
    depth: Ints  # the stage that drew the unit, from 0


def first_random_units(draws: Sequence[Drawn], rows: int) -> RandomUnits:
    """For the `rows` in hand after these draws. Phases are passed over."""
    stages = [
        (drawn.terms.stage, np.arange(rows) if drawn.unit is None else drawn.unit)
        for drawn in draws
        if drawn.kind == "stage"
    ]
    (first, top), (last, bottom) = stages[0], stages[-1]
    unit, stratum = bottom.astype(np.int64), first.stratum[top].astype(np.int64)
    units, strata = len(last.stratum), len(first.parent)
    is_random, depth = np.zeros(rows, dtype=bool), np.full(rows, len(stages) - 1)
    for place, (stage, own) in enumerate(stages):
        new = ~is_random & (stage.unit_draws > 0)[own]
        found = own[new].astype(np.int64)
        unit[new], stratum[new], depth[new] = units + found, strata + stage.stratum[found], place
        units, strata, is_random = (
            units + len(stage.stratum),
            strata + len(stage.parent),
            is_random | new,
        )
    return RandomUnits(renumber(unit, units)[0], renumber(stratum, strata)[0], is_random, depth)
