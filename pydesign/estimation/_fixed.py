"""Which totals the design or the weighting holds fixed, so that they have no sampling error.

A variance of 0 is the truth for those, and an accident of the sample for any other. Raking on age
and on sex fixes each one's totals, but not those of their table, where a cell may just be empty.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

from pydesign.columns._references import members, name_of
from pydesign.sample._record import Record


def _margins_met(words: str) -> list[str]:
    """A step's words, such as "calibration on x, a × b within g", cut into one for each margin."""
    margins, _, within = words.partition(" within ")
    return [f"{margin} {within}" for margin in margins.split(", ")]


def _mentions(words: str, name: Hashable) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", words))


def is_held_fixed(record: Record, names: Collection[Hashable]) -> bool:
    """Whether the totals of these columns, crossed with each other, may be pinned down."""
    stages = record.design._nested
    of_design = [name_of(c) for s in stages for c in (*members(s.strata), *members(s.size))]
    if all(name in of_design for name in names):
        return True
    steps = [step.words for step in record.steps if step.meets_totals]
    margins = steps if len(set(names)) == 1 else [m for w in steps for m in _margins_met(w)]
    return any(all(_mentions(margin, name) for name in names) for margin in margins)
