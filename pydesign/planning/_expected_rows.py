"""The number of distinct rows that a design is expected to measure in each domain.

It is the sum of the rows' inclusion probabilities, and a row's is the product of its units' at
every stage. Where those have no formula, the number is counted in simulated samples.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pydesign._arrays import Floats, divide, indicator, renumber
from pydesign.planning._population import FrameDomains
from pydesign.planning._simulation import Simulation
from pydesign.planning.compare._designs import FramedDesign
from pydesign.schemes._catalogue import scheme_of
from pydesign.schemes._frame import Refusal
from pydesign.selection.stages._frames import StageFrame

_UNITS_IN_ALL = 2_000_000
_MOST_RUNS = 5_000
_LEAST_RUNS = 30


class ExpectedRows(NamedTuple):
    by_domain: Floats
    simulated: bool = False


def expected_rows(design: FramedDesign, domains: FrameDomains) -> ExpectedRows:
    count = _by_formula(design, domains)
    if count is not None:
        return ExpectedRows(count)
    # A generator of its own keeps the count steady, and leaves the caller's stream untouched.
    simulation = Simulation(design, domains, np.random.default_rng(0), lambda share: None)
    runs = int(np.clip(_UNITS_IN_ALL // simulation.work(), _LEAST_RUNS, _MOST_RUNS))
    return ExpectedRows(simulation.rows(runs), simulated=True)


def _by_formula(design: FramedDesign, domains: FrameDomains) -> Floats | None:
    share_measured = 1.0
    if design.post is not None:
        if design.post.population is None or not scheme_of(design.post.scheme).equal:
            return None
        share_measured = design.post.n / design.post.population
    # A unit that is listed twice is subsampled twice, and the two subsamples may overlap.
    if any(stage.scheme.lists_repeats for stage in design.stages[:-1]):
        return None
    rows = domains.table(np.ones(len(domains.of_row)), design.stages[-1].codes.unit)
    for stage in reversed(design.stages):
        chance = _inclusion(stage, rows)
        if chance is None:
            return None
        parent = stage.codes.parent[stage.frame.stratum]
        rows = indicator(parent, int(parent.max()) + 1, chance) @ rows
    return share_measured * rows.toarray()[0]


def _inclusion(stage: StageFrame, rows: Any) -> Floats | None:
    """The units' inclusion probabilities, or others that give the same number of `rows`."""
    scheme, frame = stage.scheme, stage.frame
    if scheme.takes_n_distinct_units and _units_are_alike(stage, rows):
        return frame.spread(divide(frame.n, frame.count))
    if not scheme.meets_targets:
        return None
    try:
        return scheme.inclusion(frame)
    except Refusal:
        return None


def _units_are_alike(stage: StageFrame, rows: Any) -> bool:
    """Whether, within each stratum, every unit brings the same rows to every domain."""
    frame = stage.frame
    entries = rows.tocoo()
    stratum = frame.stratum[entries.row]
    domains = rows.shape[1]
    cell, present = renumber(stratum * domains + entries.col, len(frame.count) * domains)
    stratum_mean = np.bincount(cell, entries.data, len(present))[cell] / frame.count[stratum]
    return np.allclose(entries.data, stratum_mean, rtol=1e-10, atol=0)
