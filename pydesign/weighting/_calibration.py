"""Calibration: change the weights as little as will meet known totals (Deville and Särndal 1992).

Each weight is multiplied by g(x′λ), where g depends on the method, and Newton's method finds the
λ for which Σ w g(x′λ) x meets the totals. Post-stratification and raking are special cases. All
replicates are solved together.

If a row's residual variance is taken as proportional to its size s, its ratio is g(x′λ/s).
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide, first_members
from pydesign._errors import SurveyError, check_choice, format_label, is_number
from pydesign._limits import CACHED_ROWS, MOST_TOTAL_PRODUCTS, MOST_TOTALS
from pydesign.sample._sample import Sample
from pydesign.values._keys import Key, nest
from pydesign.variance._history import Linearised
from pydesign.variance._influence import Influence
from pydesign.variance._matrices import Matrix, add_up, from_entries, scale_rows
from pydesign.variance._regression import Regression, Regressors
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor
from pydesign.variance._steps import RegressionStep
from pydesign.weighting._lone_cells import LoneCells, rest_on_one_unit, weight_sums
from pydesign.weighting._replicates import CannotAdjust, ratios_in_blocks
from pydesign.weighting._rows import (
    Classes,
    WeightedRows,
    class_title,
    list_names,
    size_title,
    with_new_weights,
)
from pydesign.weighting._totals import Margin, as_counts, on_one_population, read_margin

MOST_STEPS = 200
_PATIENCE = 30  # steps without progress, after which the totals are taken to be out of reach
_CLOSE, _CLOSE_ENOUGH = 1e-13, 1e-9
_FLAT = 1e-7  # the slope given to a ratio at its bound, so that the equations can still be solved


@dataclass(frozen=True, eq=False)
class Calibration(RegressionStep):
    """A calibration step. Rows with the same x form a cell, and share one ratio g."""

    targets: Floats
    names: list[str]  # by target
    method: str = "raking"
    lower: float = -np.inf  # bounds on new weight / old weight
    upper: float = np.inf
    limits: Floats | None = None  # of shape (2, cells): further bounds on each cell's ratio
    margins: tuple[tuple[Hashable, ...], ...] = ()  # the columns that each set of totals crosses
    lone: Bools | None = None  # by row: whether a total that it adds to rests on one unit
    # If the targets were given as shares: by row, the group whose sum of weights they share out.
    shared_out: Ints | None = None
    kind: str = "calibration"

    def fixes(self, columns: Collection[Hashable]) -> bool:
        # Raking on age and on sex fixes the totals of each, but not those of their table.
        return any(set(columns) <= set(margin) for margin in self.margins)

    @cached_property
    def _cell_size(self) -> Floats | None:
        """The mean size of each cell's rows, as a column."""
        if self.size is None:
            return None
        by_cell = self.regressors.by_cell
        return divide(by_cell(self.size), by_cell(np.sign(self.size)))[:, None]

    def _per_size(self, by_cell: Floats) -> Floats:
        return by_cell if self._cell_size is None else by_cell / self._cell_size

    def _ratio_and_slope(self, u: Floats) -> tuple[Floats, Floats]:
        """g(u/s) and g′(u/s), for u = x′λ."""
        u = self._per_size(u)
        low, high = self.lower, self.upper
        slope: Floats | float
        if self.method == "logit":
            rate = (high - low) / ((1 - low) * (high - 1))
            p = 1 / (1 + (high - 1) / (1 - low) * np.exp(-np.clip(rate * u, -40, 40)))
            free = low + (high - low) * p
            slope = np.maximum((high - low) * rate * p * (1 - p), 1e-12)
        elif self.method == "raking":
            free = slope = np.exp(np.clip(u, -200, 200))
        else:
            free, slope = 1 + u, 1.0
        ratio = np.clip(free, low, high) if low > -np.inf or high < np.inf else free
        if self.limits is not None:
            ratio = np.clip(ratio, *self.limits[:, :, None])
        if ratio is free:
            return ratio, np.broadcast_to(slope, u.shape)
        return ratio, np.where(ratio == free, slope, _FLAT)

    def _poststratified(self, mass: Floats) -> Floats:
        """The ratios by cell and replicate, where each cell has a total: N / Σ w."""
        if (empty := mass <= 0).any():
            which = int(empty.any(axis=0).argmax())
            raise CannotAdjust(
                f"There is no weight to adjust in {list_names(self.names, empty[:, which])}. Join "
                "it to another cell.",
                which,
            )
        return self.targets[:, None] / mass

    def _solved(self, mass: Floats) -> Floats:
        """The ratios by cell and replicate, by Newton's method. `mass` is each cell's Σ w."""
        x, targets = self.regressors.x, self.targets[:, None]
        assert x is not None
        size = np.abs(targets)
        if not size.all():
            size = np.where(size != 0, size, abs(x).T @ np.abs(mass))
        u = np.zeros(mass.shape)
        best = np.full(mass.shape[1], np.inf)
        since_best = 0
        ratio, slope = self._ratio_and_slope(u)
        for _ in range(MOST_STEPS):
            gap = targets - x.T @ (mass * ratio)
            worst = np.abs(divide(gap, size)).max(axis=0)
            settled = (worst <= _CLOSE) | ((worst <= _CLOSE_ENOUGH) & (worst > best / 2))
            since_best = 0 if (~settled & (worst < 0.999 * best)).any() else since_best + 1
            if settled.all() or since_best > _PATIENCE or not np.isfinite(worst).all():
                break
            best = np.minimum(best, worst)
            curvature = self._per_size(mass * slope)
            direction = self.regressors.newton_direction(curvature, gap) * ~settled
            promised = (direction * gap).sum(axis=0)
            u, ratio, slope = self._stepped(u, x @ direction, mass, ratio, promised)
        self._require_met(~(np.abs(gap) <= _CLOSE_ENOUGH * size))
        return ratio

    def _stepped(
        self, u: Floats, move: Floats, mass: Floats, ratio: Floats, promised: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """u, g and g′ after Newton's step, halved wherever it overshoots the convex minimum."""
        length = np.ones(len(promised))
        while True:
            trial = u + length * move
            new_ratio, slope = self._ratio_and_slope(trial)
            overshoots = (mass * (new_ratio - ratio) * move).sum(axis=0) > 1.5 * promised
            overshoots &= length > 1e-12
            if not overshoots.any():
                return trial, new_ratio, slope
            length[overshoots] /= 2

    def _require_met(self, missed: Bools) -> None:
        if not missed.any():
            return
        remedy = "Check the totals, and that the sample has the combinations that they imply."
        if self.limits is not None:
            remedy = "Widen the limits, or check the totals."
        elif np.isfinite([self.lower, self.upper]).any():
            remedy = f"Widen the bounds ({self.lower:g}, {self.upper:g}), or check the totals."
        which = int(missed.any(axis=0).argmax())
        totals = list_names(self.names, missed[:, which])
        raise CannotAdjust(
            f"No weights were found that meet the totals of {totals}. {remedy}", which
        )

    def _ratios(self, replicates: ReplicateWeights) -> WeightFactor:
        regressors = self.regressors
        if self.shared_out is not None:  # each replicate has its own sum to share out
            own = replicates.by_cell(self.shared_out, self._groups.cells)
            due = self._groups.by_cell(self.before)[:, None]
            replicates = replicates.times(WeightFactor(divide(due, own), self.shared_out))
        solve = self._poststratified if regressors.x is None else self._solved
        work = 0 if regressors.x is None else regressors.domains * regressors.width**2

        def ratios(span: slice) -> Floats:
            with np.errstate(over="ignore", invalid="ignore"):
                return solve(replicates.some(span).by_cell(regressors.cell, regressors.cells))

        by_cell = ratios_in_blocks(replicates, regressors.cells, ratios, work)
        return WeightFactor(by_cell, regressors.cell)

    def apply_to_replicates(self, replicates: ReplicateWeights) -> ReplicateWeights:
        if self.lone is None:
            return replicates.times(self._ratios(replicates))
        lone = LoneCells(self.lone, self.before, self.weights)
        pinned = lone.pinned(replicates)
        adjusted = pinned.times(self._ratios(pinned))
        sums_due = weight_sums(adjusted if self.shared_out is None else replicates)
        return lone.released(adjusted, replicates, sums_due)

    @cached_property
    def _groups(self) -> Regressors:
        """The groups within which the targets were given as shares."""
        assert self.shared_out is not None
        return Regressors(self.shared_out, int(self.shared_out.max()) + 1)

    def linearise(self, z: Influence) -> Linearised:
        slopes = self._regression.coefficients(z)
        earlier = residuals = z.plus(self._fitted, -slopes)
        if self.lone is not None:
            lone = LoneCells(self.lone, self.before, self.weights)
            fit = lone.collapsed_fit(z, earlier, self.regressors, slopes)
            earlier = fit.mend(earlier, self.weights, self.weights)
        if self.shared_out is not None:  # the sum of the weights is still an estimate
            means = Regression(self._groups, self.weights, np.ones(len(self.weights)))
            fitted = means.coefficients(z)
            if self.size is not None:  # the residuals then do not add up to 0
                fitted = fitted - means.coefficients(residuals)
            earlier = earlier.plus(self._groups.columns(self.before), fitted)
        return Linearised(earlier)


# ----- `calibrate`, `rake` and `poststratify`: from the user's totals to a calibration step

_VERBS = {"poststratify": "post-stratification", "rake": "raking"}


def _pair(given: Any) -> tuple[float, float]:
    """The user's (low, high) as floats, infinite for None; NaN if it is no such pair."""
    try:
        low, high = given
        return float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        return np.nan, np.nan


def _bounds(method: str, bounds: Any) -> tuple[float, float]:
    if bounds is None and method != "logit":
        return -np.inf, np.inf
    low, high = _pair(bounds)
    if not low < 1 < high or (method == "logit" and not np.isfinite(high - low)):
        raise SurveyError(
            f"bounds={bounds!r} does not suit method={method!r}. Pass (low, high), the limits on "
            "new weight / old weight, with low < 1 < high; for 'logit', both finite."
        )
    return low, high


def _ratio_limits(limits: Any, weights: Floats, bounds: tuple[float, float]) -> Floats:
    """Limits on the final weights, as limits on each cell's ratio."""
    low, high = _pair(limits)
    if not low < high or high <= 0:
        raise SurveyError(
            f"limits={limits!r} is not usable. Pass (low, high), the least and the greatest final "
            "weight, with None for no limit."
        )
    ends = np.sort([divide(low, weights, -np.inf), divide(high, weights, np.inf)], axis=0)
    if (ends[0] > bounds[1]).any() or (ends[1] < bounds[0]).any():
        raise SurveyError(
            f"Some weights cannot reach limits={limits!r} within the bounds on their ratios. "
            "Widen the limits or the bounds."
        )
    return ends


def _columns_of_totals(margins: list[Margin], domains: int) -> tuple[list[Ints], int]:
    """Each total's column of x, where every domain has a run of the same length."""
    places, used = [], np.zeros(domains, dtype=int)
    for margin in margins:  # a margin's totals are sorted by domain
        within = np.arange(len(margin.domain)) - np.searchsorted(margin.domain, margin.domain)
        places.append(used[margin.domain] + within)
        used += np.bincount(margin.domain, minlength=domains)
    width = int(used.max())
    return [m.domain * width + place for m, place in zip(margins, places, strict=True)], width


def _matrix(margins: list[Margin], columns: list[Ints], rows: Ints, width: int) -> Matrix:
    """x for these rows. It is dense if it is small, or a good part of it would be filled anyway."""
    values = [np.ones(len(rows)) if m.values is None else m.values[rows] for m in margins]
    places = [column[m.codes[rows]] for m, column in zip(margins, columns, strict=True)]
    if 4 * sum(m.values is not None for m in margins) >= width or len(rows) * width <= CACHED_ROWS:
        x = np.zeros((len(rows), width), order="F")
        for value, place in zip(values, places, strict=True):
            x[np.arange(len(rows)), place] = value
        return x
    row = np.tile(np.arange(len(rows)), len(margins))
    return from_entries(np.concatenate(values), row, np.concatenate(places), (len(rows), width))


def _targets(margins: list[Margin], columns: list[Ints], width: int) -> tuple[Floats, list[str]]:
    """The total and its name for each column of x; 0 for a column that a domain does not use."""
    targets, names = np.zeros(width), np.full(width, "", dtype=object)
    for margin, place in zip(margins, columns, strict=True):
        targets[place], names[place] = margin.targets, margin.names
    return targets, list(names)


def _cells(
    rows: WeightedRows, margins: list[Margin], households: Classes | None, by_row: bool
) -> tuple[Ints, int]:
    """Each row's cell, and their number. A cell is a household, or rows alike in every margin."""
    if households is not None:
        return households.codes, households.count
    if by_row or any(margin.values is not None for margin in margins):
        return np.arange(len(rows)), len(rows)
    cell, cells = nest(None, 1, [Key(m.codes, pd.RangeIndex(len(m.names))) for m in margins])
    assert cell is not None
    return cell, cells


def _households(rows: WeightedRows, same_within: Any, domains: Classes) -> Classes | None:
    """The groups of `same_within`, which must start with one weight and lie in one domain."""
    if same_within is None:
        return None
    households = rows.classes_of("same_within", same_within)
    remedy = (
        "same_within needs weights that start out equal in each. Pass it in earlier calibrations "
        "too, and adjust for nonresponse by what a household shares, or after calibrating."
    )
    rows.refuse_varying("The weight", rows.of_record(rows.before), households, remedy)
    rows.refuse_varying_labels(
        domains.references, households, "Each must lie in one domain of by=."
    )
    return households


def _sizes(rows: WeightedRows, size: Any, households: Classes | None) -> Floats | None:
    """By row of the record: its size, or the mean of its household's."""
    sizes = rows.sizes(size)
    if sizes is None or households is None:
        return sizes
    means = np.bincount(households.codes, rows.of_record(sizes)) / households.sizes
    return rows.to_record(means[households.codes])


def _lone_rows(
    rows: WeightedRows, margins: list[Margin], domains: Classes, households: Classes | None
) -> Bools | None:
    """By row of the record: whether its unit is fitted exactly. None if no unit is."""
    units, lone = rows.sample.record.random_units, np.zeros(len(rows), dtype=bool)
    # A row that was certain counts as a unit of its own.
    unit = rows.of_record(
        np.where(units.is_random, units.unit, len(units.unit) + np.arange(len(units.unit)))
    )
    for margin in margins:
        adds = slice(None) if margin.values is None else margin.values != 0
        cell = margin.codes[adds]
        if (alone := rest_on_one_unit(cell, len(margin.targets), unit[adds])).any():
            lone[adds] |= alone[cell]
    # A domain with as many totals as weights is fitted exactly too. Each set of categories after
    # the first repeats the domain's count.
    repeats = max(sum(margin.values is None for margin in margins) - 1, 0)
    totals = sum(np.bincount(m.domain, minlength=domains.count) for m in margins) - repeats
    free = domains.sizes  # the weights that can be set apart from each other
    if households is not None:
        free = np.bincount(domains.codes[first_members(households.codes, households.count)])
    if (saturated := totals >= free).any():
        lone |= saturated[domains.codes]
    return rows.to_record(lone) if lone.any() else None


def _refuse_too_many_totals(action: str, width: int, domains: int) -> None:
    if width > MOST_TOTALS or domains * width**2 > MOST_TOTAL_PRODUCTS:
        raise SurveyError(
            f"{action} takes up to {MOST_TOTALS:,} totals in a domain, and {MOST_TOTAL_PRODUCTS:,} "
            f"for domains × totals²; there are {width:,} in {domains:,}. Use poststratify, or join "
            "cells."
        )


def _in_words(
    action: str, method: str, margins: list[Margin], domains: Classes, households: Classes | None
) -> str:
    words = _VERBS.get(action, f"calibration ({method})")
    words += f" on {', '.join(margin.title for margin in margins)}{domains.within}"
    if households is not None:
        words += f", with one weight for each {class_title(households.references)}"
    return words


def calibrate(
    sample: Sample,
    totals: Any,
    method: str,
    bounds: Any = None,
    by: Any = None,
    same_within: Any = None,
    limits: Any = None,
    size: Any = None,
    action: str = "calibrate",
) -> pd.DataFrame:
    rows = WeightedRows(sample, action)
    lower, upper = _bounds(check_choice("method", method, ("linear", "raking", "logit")), bounds)
    if not isinstance(totals, Mapping) or not totals:
        raise SurveyError(f"{action} takes a mapping from columns to their population totals.")
    domains = rows.classes_of("by", by)
    households = _households(rows, same_within, domains)
    margins = [read_margin(rows, column, given, domains) for column, given in totals.items()]
    margins, shared_out = as_counts(margins, domains, rows.of_record(rows.before))
    margins = on_one_population(margins, domains)
    words = _in_words(action, method, margins, domains, households)
    if (sizes := _sizes(rows, size, households)) is not None:
        words += f", with variance proportional to {size_title(size)}"

    first, *others = margins
    unrestricted = bounds is None and limits is None and same_within is None and sizes is None
    ends = None
    if not others and first.values is None and unrestricted:
        # This is post-stratification, which needs no matrix.
        regressors = Regressors(rows.to_record(first.codes), len(first.names))
        targets, names = first.targets, first.names
    else:
        columns, width = _columns_of_totals(margins, domains.count)
        _refuse_too_many_totals(action, width, domains.count)
        width *= domains.count
        by_row = limits is not None or sizes is not None
        cell, cells = _cells(rows, margins, households, by_row)
        leader = first_members(cell, cells)
        if households is None:
            x = _matrix(margins, columns, leader, width)
        else:  # Lemaître and Dufour (1987): every member takes the household's mean
            x = _matrix(margins, columns, np.arange(len(rows)), width)
            x = scale_rows(add_up(x, cell, cells), 1 / np.bincount(cell))
        regressors = Regressors(rows.to_record(cell), cells, x, domains.count)
        targets, names = _targets(margins, columns, width)
        if limits is not None:
            ends = _ratio_limits(limits, rows.of_record(rows.before)[leader], (lower, upper))
            words += ", with final weights from {:g} to {:g}".format(*_pair(limits))

    step = Calibration(
        words,
        rows.before,
        weights=rows.before,
        regressors=regressors,
        size=sizes,
        targets=targets,
        names=names,
        method=method,
        lower=lower,
        upper=upper,
        limits=ends,
        margins=tuple(margin.columns for margin in margins),
        kind=_VERBS.get(action, "calibration"),
    )
    # Lone cells and shares bear only on replicates and variances, so the weights come first.
    step = replace(
        with_new_weights(step),
        lone=_lone_rows(rows, margins, domains, households),
        shared_out=None if shared_out is None else rows.to_record(shared_out),
    )
    return rows.with_steps(step)


def rake(sample: Sample, margins: Any, action: str = "rake") -> pd.DataFrame:
    for column, totals in margins.items() if isinstance(margins, Mapping) else ():
        if is_number(totals):
            raise SurveyError(
                f"{action} needs a total for each category of {format_label(column)}. To meet the "
                "total of a numeric column, use calibrate."
            )
    return calibrate(sample, margins, "raking", action=action)


def poststratify(sample: Sample, col: Any, totals: Any) -> pd.DataFrame:
    references = sample.columns.groups("col", col)
    key = tuple(references) if len(references) > 1 else references[0]
    return rake(sample, {key: totals}, "poststratify")
