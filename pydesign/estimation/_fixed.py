"""Which totals the design or the weighting holds fixed, so that they have no sampling error.

A variance of 0 is the truth for those, and an accident of the sample for any other. Raking on age
and on sex fixes each one's totals, but not those of their table, where a cell may just be empty.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable

from pydesign.formula._references import members, name_of
from pydesign.sample._record import Record


def is_held_fixed(record: Record, names: Collection[Hashable]) -> bool:
    """Whether the totals of these columns, crossed with each other, may be pinned down."""
    stages = record.design._nested
    of_design = [name_of(c) for s in stages for c in (*members(s.strata), *members(s.size))]
    return set(names) <= set(of_design) or any(step.fixes(names) for step in record.steps)
