"""A design's true error by formula, for totals and means in every domain.

The stages are taken from the last to the first. Each unit hands up the mean T_i and the variance
V_i of its estimated total, and a stage that gives it the weight w_i has the variance

    V = (the stage's own variance on the T_i) + Σ E(w_i²) V_i

A domain's mean is a ratio. Its series is the variance of the total of (y − Ȳ_d)/N_d in the domain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pydesign._arrays import Floats, divide, indicator
from pydesign.output.text._numbers import rounded
from pydesign.planning._framed_design import FramedDesign, estimator_of
from pydesign.planning._ghosh import GroupMoments
from pydesign.planning._population import FrameDomains
from pydesign.planning._stage_moments import Effort, StageMoments, stage_moments
from pydesign.planning._target import Errors, Target
from pydesign.schemes._catalogue import scheme_of
from pydesign.selection.stages._frames import StageFrame

ROWS_FOR_SERIES = 30  # in a domain, below which the series for a mean is too low
# Limits on the work of listing the groups met: by default, and when a formula is asked for.
_QUICK_TABLE = 2e8
_LARGEST_TABLE = 2e9


class _Totals(NamedTuple):
    """The moments of a design's estimated total, by domain."""

    mean: Floats
    variance: Floats
    method: str
    stages: list[StageMoments]  # from the first stage down
    note: str = ""


def errors_by_formula(design: FramedDesign, target: Target, effort: Effort) -> Errors | None:
    """None if the design has no formula of the kind that is wanted."""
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
    return Errors(variance, bias, totals.method, note=totals.note)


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
    note = ""
    if not count.all():
        note = f"never reaches {domains.name(np.flatnonzero(count == 0))}"
    return Errors(variance, bias, "series", note=note)


def _totals(
    design: FramedDesign,
    y: Floats,
    domains: FrameDomains,
    effort: Effort,
    needs_square_weights: bool = False,
) -> _Totals | None:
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
    return _Totals(mean.toarray()[0], variance.toarray()[0], method, found)


def _model_error(
    design: FramedDesign, target: Target, totals: _Totals, effort: Effort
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
) -> _Totals | None:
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
    note = ""
    if population and not domains.given:
        rows = int(first.frame.n[0]) * design.post.n / population
        note = (
            f"measures {rounded(rows)} rows on average; an SRS of as many has variance "
            f"{rounded(groups.simple(rows))}"
        )
    return _Totals(domains.totals(y) + bias, variance, method, [], note)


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
