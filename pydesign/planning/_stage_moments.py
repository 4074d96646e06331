"""The true mean and variance of one stage's estimate, in every stratum and domain.

A domain's total is that of y with zeros outside the domain, and a scheme knows its moments for one
y at a time. Strata are independent, so one pass over the frame serves a different domain in each:
there are as many passes as the most domains that any stratum holds. Where that is many, two
formulas serve all domains at once. With p a unit's chance in one draw, z = y/π, and sums over the
units of one stratum and domain:

    SRS, with replacement, Rao–Hartley–Cochran:   V = c (Σ y²/p − Y²)
    Horvitz–Thompson with known π_ij:             V = Σ_i Σ_j (π_ij − π_i π_j) z_i z_j
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pydesign._arrays import Floats, Ints, divide, equal_values, group_order, renumber, sums
from pydesign.planning._framed_design import estimator_of
from pydesign.schemes._base import Truth
from pydesign.schemes._frame import FrameArrays, Refusal
from pydesign.schemes._moments import true_moments
from pydesign.schemes._pairs import pair_sum, sides
from pydesign.selection.stages._frames import StageFrame


class Effort(NamedTuple):
    """What kind of formula is wanted, and how much work it may take."""

    method: str | None  # "exact", "series", or None for either
    most_passes: int
    report: Callable[[float], None]  # is told the share of the passes that is done


class StageMoments(NamedTuple):
    mean: Any  # sparse, strata × domains
    variance: Any  # likewise
    square_weight: Floats | None  # E w², by unit
    method: str


class _Cells(NamedTuple):
    """The entries of a units × domains table, sorted into cells of one stratum and one domain."""

    unit: Ints  # by entry
    y: Floats
    cell: Ints
    stratum: Ints  # by cell
    domain: Ints

    @classmethod
    def of(cls, frame: FrameArrays, table: Any) -> _Cells:
        entries = table.tocoo()
        domains = table.shape[1]
        code = frame.stratum[entries.row] * domains + entries.col
        cell, present = renumber(code, len(frame.count) * domains)
        return cls(entries.row, entries.data, cell, present // domains, present % domains)

    def totals(self, by_entry: Floats) -> Floats:
        return sums(self.cell, by_entry, len(self.stratum))


def stage_moments(
    stage: StageFrame, table: Any, effort: Effort, needs_square_weight: bool
) -> StageMoments | None:
    """From the units' totals in a sparse units × domains `table`. None if there is no formula."""
    cells = _Cells.of(stage.frame, table)
    # A cell's turn is its place among the cells of its stratum.
    turn = np.arange(len(cells.stratum)) - np.searchsorted(cells.stratum, cells.stratum)
    passes = int(turn.max(initial=0)) + 1
    first = _one_pass(stage, cells, turn[cells.cell] == 0, effort.method, needs_square_weight)
    if first is None:
        return None
    mean = first.mean[cells.stratum].astype(float)
    variance = first.variance[cells.stratum].astype(float)

    at_once = _as_one_draw(stage, cells) if passes > 1 else None
    if at_once is None and passes > effort.most_passes:
        at_once = _by_pairs(stage, cells)
        # A scheme may offer a series for π_ij and find its variance otherwise. They must agree.
        if at_once is None or not np.allclose(at_once[turn == 0], variance[turn == 0], 1e-8, 0):
            return None
    if at_once is not None:
        mean = cells.totals(cells.y)
        variance = at_once
    elif passes > 1:
        for number, entries in list(equal_values(turn[cells.cell]))[1:]:
            effort.report(number / passes)
            truth = _one_pass(stage, cells, entries, effort.method, False)
            if truth is None:
                return None
            served = cells.cell[entries]
            mean[served] = truth.mean[cells.stratum[served]]
            variance[served] = truth.variance[cells.stratum[served]]

    def by_stratum(by_cell: Floats) -> Any:
        shape = (len(stage.frame.count), table.shape[1])
        return sparse.csr_array((by_cell, (cells.stratum, cells.domain)), shape)

    return StageMoments(by_stratum(mean), by_stratum(variance), first.square_weight, first.method)


def _one_pass(
    stage: StageFrame, cells: _Cells, entries: Any, method: str | None, needs_square_weight: bool
) -> Truth | None:
    """The scheme's own moments for a y that is zero but for these entries."""
    y = np.zeros(len(stage.frame.size))
    y[cells.unit[entries]] = cells.y[entries]
    problem = (stage.scheme, stage.frame, y, estimator_of(stage))
    with stage.naming():
        truth = true_moments(*problem, method, needs_square_weight)
        if truth is None and method == "series":  # a stage that has no series stays exact
            truth = true_moments(*problem, None, needs_square_weight)
    return truth


def _as_one_draw(stage: StageFrame, cells: _Cells) -> Floats | None:
    """The variance in each cell, if it is a multiple of that of a single draw."""
    scheme, frame = stage.scheme, stage.frame
    if estimator_of(stage) != scheme.estimators[0]:
        return None
    if scheme.equal:
        chance = frame.spread(1 / frame.count)
        multiple = divide(frame.count - frame.n, frame.n * (frame.count - 1.0))
    elif frame.size.all() and (known := scheme.one_draw_multiple(frame)) is not None:
        chance = frame.share
        multiple = known
    else:
        return None
    p = chance[cells.unit]
    total = cells.totals(cells.y)
    # Σ y²/p − Y² would cancel, so it is summed as Σ p (y/p − Y)², inside the cell and outside it.
    inside = cells.totals(p * (cells.y / p - total[cells.cell]) ** 2)
    fills_stratum = np.bincount(cells.cell) == frame.count[cells.stratum]
    chance_outside = np.where(fills_stratum, 0, np.maximum(1 - cells.totals(p), 0))
    return multiple[cells.stratum] * (inside + chance_outside * total**2)


def _by_pairs(stage: StageFrame, cells: _Cells) -> Floats | None:
    """The Horvitz–Thompson variance in each cell, if π_ij are known and the pairs not too many."""
    if estimator_of(stage) != "ht":
        return None
    try:
        inclusion = stage.scheme.inclusion(stage.frame)
        joint = stage.scheme.joint(stage.frame)
    except Refusal:
        return None
    order = group_order(cells.cell, len(cells.stratum))
    unit = cells.unit[order]
    pi = inclusion[unit]
    if not pi.all():
        return None
    z = cells.y[order] / pi

    def covariance(i: Ints, j: Ints) -> Floats:
        excess = joint(unit[i], unit[j]) - np.multiply(*sides(pi, i, j))
        return excess * np.multiply(*sides(z, i, j))

    count = np.bincount(cells.cell)
    by_cell = FrameArrays(pi, count, np.zeros_like(count))
    pairs = pair_sum(by_cell, covariance)
    return None if pairs is None else np.maximum(by_cell.sums(pi * (1 - pi) * z**2) + pairs, 0)
