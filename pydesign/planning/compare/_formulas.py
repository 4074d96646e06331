"""A design's true error by formula, for totals and means in every domain.

The stages are taken from the last to the first. Each unit hands up the mean T_i and the variance
V_i of its estimated total, and a stage that gives it the weight w_i has the variance

    V = (the stage's own variance on the T_i) + Σ E(w_i²) V_i

A domain's mean is a ratio. Its series is the variance of the total of (y − Ȳ_d)/N_d in the domain.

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

from pydesign._arrays import (
    Floats,
    Ints,
    divide,
    equal_values,
    group_order,
    indicator,
    renumber,
    sums,
)
from pydesign.planning._population import FrameDomains
from pydesign.planning._post_clusters import GroupMoments
from pydesign.planning.compare._designs import FramedDesign, estimator_of
from pydesign.planning.compare._target import EqualSrs, Errors, Target
from pydesign.schemes._base import Truth
from pydesign.schemes._catalogue import scheme_of
from pydesign.schemes._frame import FrameArrays, Refusal
from pydesign.schemes._moments import true_moments
from pydesign.schemes._pairs import pair_sum, sides
from pydesign.selection.stages._frames import StageFrame

# ----- one stage, in every stratum and domain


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


class _StratumDomainCells(NamedTuple):
    """The entries of a units × domains table, sorted into cells of one stratum and one domain."""

    unit: Ints  # by entry
    y: Floats
    cell: Ints
    stratum: Ints  # by cell
    domain: Ints

    @classmethod
    def of(cls, frame: FrameArrays, table: Any) -> _StratumDomainCells:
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
    """The mean and variance of the stage's estimates, or None if there is no formula.

    `table` has the units' totals, as a sparse matrix of units × domains.
    """
    cells = _StratumDomainCells.of(stage.frame, table)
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
    stage: StageFrame,
    cells: _StratumDomainCells,
    entries: Any,
    method: str | None,
    needs_square_weight: bool,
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


def _as_one_draw(stage: StageFrame, cells: _StratumDomainCells) -> Floats | None:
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


def _by_pairs(stage: StageFrame, cells: _StratumDomainCells) -> Floats | None:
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


# ----- the whole design

ROWS_FOR_SERIES = 30  # in a domain, below which the series for a mean is too low
# Limits on the work of listing the groups met: by default, and when a formula is asked for.
_QUICK_TABLE = 2e8
_LARGEST_TABLE = 2e9


class _TotalMoments(NamedTuple):
    """The moments of a design's estimated total, by domain."""

    mean: Floats
    variance: Floats
    method: str
    stages: list[StageMoments]  # from the first stage down
    equal_srs: EqualSrs | None = None


def errors_by_formula(design: FramedDesign, target: Target, effort: Effort) -> Errors | None:
    """The design's variance and bias, or None if it has no formula of the kind that is wanted."""
    if target.is_mean:
        return _mean_errors(design, target, effort)
    anticipated = target.model_variance is not None
    if anticipated and design.post is not None:
        return None
    totals = _totals(design, target.values, target.domains, effort, anticipated)
    if totals is None:
        return None
    variance = totals.variance
    if anticipated:
        from_model = _model_error(design, target, totals, effort)
        if from_model is None:
            return None
        variance = variance + from_model
    bias = _without_rounding(totals.mean - target.truth, target)
    return Errors(variance, bias, totals.method, equal_srs=totals.equal_srs)


def _without_rounding(bias: Floats, target: Target) -> Floats:
    return np.where(np.abs(bias) <= 1e-11 * target.magnitude, 0.0, bias)


def _mean_errors(design: FramedDesign, target: Target, effort: Effort) -> Errors | None:
    domains = target.domains
    centre = target.truth
    count = domains.rows
    if design.has_lasting_bias:
        # The ratio is then centred on E Ŷ / E N̂, which is not the true mean.
        of_y = _totals(design, target.values, domains, effort)
        of_ones = _totals(design, np.ones(len(target.values)), domains, effort)
        if of_y is None or of_ones is None:
            return None
        count = of_ones.mean
        centre = divide(of_y.mean, count)
    residuals = _totals(design, target.values - centre[domains.of_row], domains, effort)
    if residuals is None:
        return None
    variance = divide(residuals.variance, count**2, np.nan)
    bias = np.where(count == 0, np.nan, _without_rounding(centre - target.truth, target))
    return Errors(variance, bias, "series", unreached=np.flatnonzero(count == 0).tolist())


def _totals(
    design: FramedDesign,
    y: Floats,
    domains: FrameDomains,
    effort: Effort,
    needs_square_weights: bool = False,
) -> _TotalMoments | None:
    if design.post is not None:
        return _post_cluster_totals(design, y, domains, effort)
    mean = domains.table(y, design.weighted_unit)
    variance = sparse.csr_array(mean.shape)
    found: list[StageMoments] = []
    for stage in reversed(design.stages):
        subsampled = bool(variance.count_nonzero())
        moments = stage_moments(stage, mean, effort, subsampled or needs_square_weights)
        if moments is None:
            return None
        by_stratum = moments.variance
        if subsampled:
            weighted = indicator(stage.frame.stratum, stage.codes.strata, moments.square_weight)
            by_stratum = by_stratum + weighted @ variance
        parent = stage.codes.parent
        to_parent = indicator(parent, int(parent.max()) + 1)
        mean = to_parent @ moments.mean
        variance = to_parent @ by_stratum
        found.insert(0, moments)
    method = "series" if any(moments.method == "series" for moments in found) else "exact"
    return _TotalMoments(mean.toarray()[0], variance.toarray()[0], method, found)


def _model_error(
    design: FramedDesign, target: Target, totals: _TotalMoments, effort: Effort
) -> Floats | None:
    """Σ σ² E(w − 1)² in each domain, as Σ σ² E w² − 2 Σ σ² E w + Σ σ²."""
    assert target.model_variance is not None
    square_weight = np.ones(len(target.values))
    for stage, moments in zip(design.stages, totals.stages, strict=True):
        by_unit = _square_weight(stage, moments)
        if by_unit is None:
            return None
        square_weight *= by_unit[stage.codes.unit]
    plain = target.domains.totals(target.model_variance)
    weighted = plain
    if not design.is_unbiased:
        # Σ σ² E w is the mean of the design's estimate of the total of σ².
        estimate = _totals(design, target.model_variance, target.domains, effort)
        if estimate is None:
            return None
        weighted = estimate.mean
    squared = target.domains.totals(target.model_variance * square_weight)
    return np.maximum(squared - 2 * weighted + plain, 0)


def _square_weight(stage: StageFrame, moments: StageMoments) -> Floats | None:
    """E w², where w is all the weight that a unit has in the estimate."""
    scheme, frame, estimator = stage.scheme, stage.frame, estimator_of(stage)
    if scheme.lists_repeats:  # its E w² is summed over a unit's repeats, which are kept apart
        return None
    uses_size = estimator in ("ratio", "regression")
    if moments.method == "exact" or not uses_size or scheme.reproduces_total_size:
        return moments.square_weight
    if not scheme.equal:
        return None
    # The series is that of the residuals' total: for the ratio, Rao's (5.70).
    count = frame.count.astype(float)
    multiple = frame.spread(divide(count * (count - frame.n), frame.n * (count - 1)))
    if estimator == "ratio":
        p = frame.share
        return 1 + multiple * (1 - 2 * p + frame.spread(frame.sums(p * p)))
    squares = (frame.size - frame.spread(frame.total / count)) ** 2
    leverage = frame.spread(1 / count) + divide(squares, frame.spread(frame.sums(squares)))
    return 1 + multiple * (1 - leverage)


def _post_cluster_totals(
    design: FramedDesign, y: Floats, domains: FrameDomains, effort: Effort
) -> _TotalMoments | None:
    """Ghosh's formulas, which need the first phase to be a simple random sample of rows."""
    first = design.stages[0]
    is_simple = first.scheme.equal and estimator_of(first) == "ht" and first.codes.strata == 1
    of_rows = len(design.stages) == 1 and len(first.frame.size) == len(y)
    if not is_simple or not of_rows or domains.count > effort.most_passes:
        return None
    found = []
    for domain in range(domains.count):
        effort.report(domain / domains.count)
        groups = GroupMoments.of(np.where(domains.of_row == domain, y, 0), design.group)
        errors = _post_cluster_errors(design, groups, domains.count, effort.method)
        if errors is None:
            return None
        found.append(errors)
    variance, bias = np.array(found).T
    assert design.post is not None
    population = design.post.population if scheme_of(design.post.scheme).equal else None
    method = "series" if design.has_post_ratio and population else "exact"
    equal_srs = None
    if population and not domains.given:
        rows = int(first.frame.n[0]) * design.post.n / population
        equal_srs = EqualSrs(rows, groups.simple(rows))
    return _TotalMoments(domains.totals(y) + bias, variance, method, [], equal_srs)


def _post_cluster_errors(
    design: FramedDesign, groups: GroupMoments, passes: int, method: str | None
) -> tuple[float, float] | None:
    """The variance and the bias of one total."""
    post = design.post
    assert post is not None
    scheme = scheme_of(post.scheme)
    n = int(design.stages[0].frame.n[0])
    if scheme.replaces:
        return groups.with_replacement(n, post.n), 0.0
    if not scheme.equal:
        return None
    if post.population is None:
        most_work = _LARGEST_TABLE if method else _QUICK_TABLE
        if design.has_post_ratio or passes * groups.work_if_skipped(n) > most_work:
            return None
        return groups.empty_skipped(n, post.n), 0.0
    if not design.has_post_ratio:
        return float(groups.empty_kept(n, post.n, post.population)), 0.0
    if method == "exact":
        return None
    variance = float(groups.centred().empty_kept(n, post.n, post.population))
    return variance, groups.ratio_bias(n, post.n, post.population)
