"""The direct figures that a small-area model starts from, and their sampling variances D.

An area's own standard error is too unsteady to use, and 0 if it has one cluster. So all areas share
two components. The units are the first drawn at random, cut at the areas' borders. With n rows, c
units, m areas and unweighted means,

    σ² = Σ (y − unit's mean)²/(n − c)
    τ² = max(0, [Σ (unit's mean − area's mean)² − (c − m) σ²]/[n − Σ n_u²/n_area])
    D  = (1 − f)(τ² Σ W_u² + σ² Σ w²)/W²

W_u and W are a unit's and an area's weight, and f is the least reach in the first-stage strata that
the area touches. A share p is modelled as arcsin √p, and its D is divided by 4(τ² + σ²).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats, Ints, divide, first_members, renumber, sums
from pydesign._errors import SurveyError, format_labels
from pydesign.estimation._ratios import Ratio
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._published import Published
from pydesign.inference._sample_source import SampleSource
from pydesign.inference._statistic import ROUNDING
from pydesign.sample._context import EstimationContext

_INSTEAD = "Smooth Estimate.given(figures, se), with standard errors that you trust."


class AreaFigures(NamedTuple):
    """An entry for each area that has a direct estimate."""

    places: Ints  # among the estimates
    z: Floats
    variance: Floats  # D
    rows: Floats  # NaN for given figures
    is_share: bool = False  # z is then arcsin √p
    overall: float | None = None  # the mean of all the areas' rows


def read_figures(data: EstimateData) -> AreaFigures:
    if data.uncertainty.fmi is not None:
        raise SurveyError(f"smooth does not take estimates pooled over imputations. {_INSTEAD}")
    source, *others = data.uncertainty.sources
    jacobian = source.jacobian
    are_own_values = (jacobian.parts == 1).all() and (jacobian.slope == 1).all()
    if not others and are_own_values and not data.lineage.steps and data.index.is_unique:
        if isinstance(source, Published):
            return _of_given(data)
        if isinstance(source, SampleSource):
            mean, *more = source.statistics
            if isinstance(mean, Ratio) and mean.x is None and mean.size > 1 and not more:
                return _of_sample(data, source, mean)
    raise _not_area_means()


def _not_area_means() -> SurveyError:
    return SurveyError(
        "smooth takes the result of mean(y, by=area) for one variable of one sample, without "
        "margins, standardising or arithmetic. For a share, y is a column of 0 and 1, and for a "
        "total, multiply the smoothed means by the areas' populations. Any other figures can be "
        "passed with their errors, as Estimate.given(figures, se).smooth()."
    )


def _of_given(data: EstimateData) -> AreaFigures:
    if (exact := data.variances == 0).any():
        raise SurveyError(
            f"The standard error is 0 for {format_labels(data.index[exact])}, which the model "
            "would take as fully known. Give a positive one, or leave such areas out of the "
            "figures."
        )
    return AreaFigures(np.arange(len(data)), data.values, data.variances, data.n)


def _of_sample(data: EstimateData, source: SampleSource, mean: Ratio) -> AreaFigures:
    context, domains = source.context, mean.domains
    _check_sample(context)
    assert source.origin is not None
    places = np.flatnonzero(~np.isnan(data.values))
    area_of_domain = np.full(domains.count, -1)
    area_of_domain[source.origin[places]] = np.arange(len(places))
    area = area_of_domain[domains.codes]
    used = np.flatnonzero((area >= 0) & (domains.weights * domains.ones != 0))
    rows = domains.of_record(context.record.positions)[used]
    if np.bincount(rows).max(initial=0) > 1:  # as under margins
        raise _not_area_means()
    area, weights, z, count = area[used], domains.weights[used], data.values[places], len(places)

    unit = _units(context, rows, area, count)
    between, within = _components(mean.residuals[used], unit, area, count)
    if np.sqrt(between + within) <= ROUNDING * np.abs(z).max():
        raise SurveyError(
            f"The variable does not vary within any area, so its error cannot be seen. {_INSTEAD}"
        )
    units = unit.max() + 1
    of_units = sums(area[first_members(unit, units)], sums(unit, weights, units) ** 2, count)
    total = sums(area, weights, count)
    variance = (between * of_units + within * sums(area, weights**2, count)) / total**2
    variance *= _unsampled_share(context, rows, area, count)
    if mean.is_share:
        z, variance = np.arcsin(np.sqrt(z.clip(0, 1))), variance / (4 * (between + within))
    overall = float(total @ mean.ratio[source.origin[places]] / total.sum())
    return AreaFigures(places, z, variance, np.bincount(area).astype(float), mean.is_share, overall)


def _check_sample(context: EstimationContext) -> None:
    record = context.record
    obstacles = {
        "a result from Dask keeps only their sums": type(context) is not EstimationContext,
        "supplied replicate weights do not show them": record.has_supplied_replicates,
        "this sample combines several designs": record.parts is not None,
    }
    for obstacle, holds in obstacles.items():
        if holds:
            raise SurveyError(
                f"smooth needs the rows and clusters of one design, and {obstacle}. {_INSTEAD}"
            )


def _units(context: EstimationContext, rows: Ints, area: Ints, count: int) -> Ints:
    """Each row's unit within its area. If a later phase drew larger units, those count."""
    draws = context.linearisation.now.all_draws
    phases = [drawn.unit for drawn in draws if drawn.kind != "stage" and drawn.unit is not None]
    cuts = []
    for by_record_row in (context.record.random_units.unit, *phases):
        unit = by_record_row[rows].astype(np.int64)
        cuts.append(renumber(unit * count + area, (unit.max(initial=0) + 1) * count))
    unit, present = min(cuts, key=lambda cut: len(cut[1]))
    if len(present) == count:
        raise SurveyError(
            "No area has two sampled units, so the sampling error cannot be told from the "
            f"differences between areas. {_INSTEAD} Or use larger areas."
        )
    return unit


def _components(y: Floats, unit: Ints, area: Ints, count: int) -> tuple[float, float]:
    """τ² and σ², by the analysis of variance."""
    in_unit, in_area = np.bincount(unit), np.bincount(area)
    units = len(in_unit)
    unit_mean = (sums(unit, y, units) / in_unit)[unit]
    area_mean = (sums(area, y, count) / in_area)[area]
    within = float(divide(np.sum((y - unit_mean) ** 2), len(y) - units))
    excess = np.sum((unit_mean - area_mean) ** 2) - (units - count) * within
    return max(0.0, excess / (len(y) - np.sum(in_unit[unit] / in_area[area]))), within


def _unsampled_share(context: EstimationContext, rows: Ints, area: Ints, count: int) -> Floats:
    """1 − f, by area."""
    now = context.linearisation.now
    first, weighted = now.all_draws[0], context.weights != 0
    stratum = first.terms.stage.stratum[slice(None) if first.unit is None else first.unit]
    by_stratum, by_area = np.zeros(len(first.terms.stage.parent)), np.zeros(count)
    np.maximum.at(by_stratum, stratum[weighted], 1 - now.reach[weighted])
    np.maximum.at(by_area, area, by_stratum[stratum[rows]])
    return np.where(by_area < 1e-12, 0.0, np.minimum(by_area, 1))
