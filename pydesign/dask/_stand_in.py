"""The stand-in: a small pandas sample with the same totals and variances as the Dask DataFrame.

Each cell becomes a few rows that have its means and scatter. Every row carries a frequency, the
number of the data's rows that it stands for, and the classes here count by that and not by rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, indicator, sums
from pydesign.columns._columns import Columns
from pydesign.dask._reduction import INSIDE, UNANSWERED, WEIGHTLESS, Reduced, Reduction, missing_key
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.replication._supplied import describe
from pydesign.sample._context import EstimationContext
from pydesign.sample._record import new_record
from pydesign.sample._sample import Sample
from pydesign.sample._stages import SampledStage, stage_weights
from pydesign.schemes._forms import Form, between_draws
from pydesign.selection._declare import (
    check_weights_known,
    refuse_all_zero,
    refuse_cut_file,
    refuse_probabilities,
)
from pydesign.selection.stages._codes import read_stage_codes
from pydesign.selection.stages._declared import stated_stage
from pydesign.variance._degrees import distinct_pairs
from pydesign.variance._influence import compose
from pydesign.variance._interface import Degrees
from pydesign.variance._replicates import ranks
from pydesign.variance._stages import StageVariance

# How much of a cluster's change between replicates may differ by row, from rounding or raking.
_REWEIGHTING = 0.05


@dataclass(frozen=True, eq=False)
class CountedStage(SampledStage):
    """A last stage whose units each stand for several rows, as if drawn that many times."""

    frequency: Array | None = None

    def with_formulas(self, estimator: str | None, variance: str | None) -> StageVariance:
        stage = super().with_formulas(estimator, variance)

        def form() -> Form:
            term = between_draws(stage.stratum, stage.rule.fraction, self.frequency)
            return stage.form._replace(terms=[term])

        return replace(stage, rule=replace(stage.rule, hits=self.frequency, form=form))


@dataclass(frozen=True, eq=False)
class RowCounts:
    """How many rows each stand-in row stands for, and their replicates' cross-products."""

    frequency: Floats
    # For the rank of a domain's replicate weights: their cross-products by group of rows, and each
    # stand-in row's group. Without `group`, there were too many to keep apart.
    products: Floats | None = None
    group: Ints | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedContext(EstimationContext):
    """Finds n and the degrees of freedom from the data's rows, and not from the stand-in's."""

    counts: RowCounts

    can_widen = False  # the stand-in's rows have the data's variance, but not their shape

    @cached_property
    def frequency(self) -> Floats:
        return self.counts.frequency * (self.weights != 0)

    @property
    def weighted_rows(self) -> int:
        return round(self.frequency.sum())

    @property
    def population_scale(self) -> float | None:
        return self.record.scale_for(self.counts.frequency)

    def _rows_by_domain(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        used = self.frequency if rows is None else self.frequency[rows]
        return used.sum(keepdims=True) if domain is None else sums(domain, used, count)

    def _products(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        """By domain: the cross-products of its rows' replicate weights."""
        products, group = self.counts.products, self.counts.group
        assert products is not None and group is not None
        member, owner = distinct_pairs(compose(group, rows), len(products), domain, count)
        flat = products.reshape(len(products), -1)
        return np.reshape(indicator(owner, count) @ flat[member], (count, *products.shape[1:]))

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        products = self.counts.products
        if products is None or self.record.design.df is not None:
            return super().degrees(rows, domain, count)
        if self.counts.group is None:
            rank = np.minimum(
                ranks(products.sum(axis=0)), self._rows_by_domain(rows, domain, count)
            )
        else:
            rank = ranks(self._products(rows, domain, count))
        return Degrees(np.maximum(rank - 1.0, 0), np.zeros(count, dtype=bool))

    def in_one_cluster(self, rows: Ints | None, domain: Ints | None, count: int) -> Bools:
        """Which domains lie in one cluster. A stand-in row may be many units, or part of one."""
        n = self._rows_by_domain(rows, domain, count)
        if self.counts.products is None:
            df, certain = self.variance_estimator.degrees(rows, domain, count)
            return (df < 0.5) & ~certain & (n > 0)
        if self.counts.group is None:
            return np.rint(n) == 1
        # The rows of one cluster have nearly one direction, which changes between replicates.
        spread, axes = np.linalg.eigh(self._products(rows, domain, count))
        along = spread[:, -1] * axes[:, :, -1].var(axis=1) * spread.shape[1]
        return (spread[:, :-1].sum(axis=1) < _REWEIGHTING * along) & (along > 1e-9 * spread[:, -1])


@dataclass(frozen=True, eq=False)
class CountedSample(Sample):
    counts: RowCounts

    def context(
        self, estimator: str | None = None, variance: str | None = None
    ) -> EstimationContext:
        return CountedContext(self.record, estimator, variance, counts=self.counts)


# ----- from cells to the stand-in's rows


def _points(reduction: Reduction, reduced: Reduced) -> tuple[Ints, Floats, Floats, Floats]:
    """Each stand-in row's cell, frequency, weight and values."""
    cells = reduced.cells
    cell, share, values = cells.points()
    frequency, weights = share * cells.rows[cell], share * cells.mass[cell]
    if reduction.kind == "units":  # the values are w, and w y
        unit = np.where(values[:, 0] == 0, 1e-30, values[:, 0])
        weightless = cells.keys[[WEIGHTLESS]].to_numpy()[cell, 0]
        weights = weights * unit * ~weightless
        values = values[:, 1:] / unit[:, None]
    return cell, frequency, weights, values


def _with_replicates(reduction: Reduction, reduced: Reduced) -> tuple[Any, ...]:
    """As `_points`, and the replicate weights.

    Beside each cell's mean stands a row of weight 0 for each variable, one step along it. Their
    replicate weights carry the cell's totals.
    """
    cells, count = reduced.cells, len(reduction.replicates)
    width = cells.mean.shape[1]
    totals = cells.totals.reshape(len(cells.keys), width + 1, count)
    step = np.maximum(np.abs(cells.mean).max(axis=0, initial=0), 1e-100)
    along = (totals[:, 1:] - cells.mean[:, :, None] * totals[:, :1]) / step[:, None]
    matrix = np.concatenate([totals[:, :1] - along.sum(axis=1, keepdims=True), along], axis=1)
    values = cells.mean[:, None, :] + np.vstack([np.zeros(width), np.diag(step)])
    cell, first = np.divmod(np.arange(len(cells.keys) * (width + 1)), width + 1)
    frequency = cells.rows[cell] * (first == 0)
    weights = cells.mass[cell] * (first == 0)
    return cell, frequency, weights, values.reshape(len(cell), width), matrix.reshape(-1, count)


def stand_in(
    design: SurveyDesign, stages: list[Stage], reduction: Reduction, reduced: Reduced
) -> tuple[CountedSample, pd.arrays.BooleanArray]:
    """The stand-in sample, and the mask of `where` for its rows."""
    if reduction.replicates:
        cell, frequency, weights, values, matrix = _with_replicates(reduction, reduced)
    else:
        cell, frequency, weights, values = _points(reduction, reduced)
    keys = {label: column.array.take(cell) for label, column in reduced.cells.keys.items()}
    for place, label in enumerate(reduction.variables):
        keys.setdefault(label, np.where(keys[missing_key(place)], np.nan, values[:, place]))
    labels = pd.Index(list(keys), tupleize_cols=False)
    columns = Columns(pd.DataFrame(dict(enumerate(keys.values()))).set_axis(labels, axis=1))
    by_stage, given = read_stage_codes(columns, stages, grouped=False), design.weights is not None
    if counted := stages[-1].ids is None:
        by_stage[-1] = replace(by_stage[-1], frequency=frequency)
    sampled = [stated_stage(codes, given)[0] for codes in by_stage]
    if counted:
        sampled[-1] = CountedStage(**{**vars(sampled[-1]), "frequency": frequency})
    unit = by_stage[-1].row_unit
    if given:
        refuse_all_zero(weights, design.weights)
        refuse_probabilities(weights, design.weights, reduced.largest, frequency @ (weights != 0))
        refuse_cut_file(design, by_stage[0], sampled[0], weights, frequency)
    else:
        check_weights_known(design, sampled, loose=False)
        weights = weights * stage_weights(sampled, unit)
    record = new_record(design, sampled, unit, weights)
    record, counts = replace(record, given_weights=given), RowCounts(frequency)
    if reduction.replicates and design.replicates is not None:
        supplied = describe(design.replicates, reduction.replicates, matrix, reduced.excerpt)
        record = replace(record, replicates=supplied)
        group = reduced.products.group_of(reduced.cells.keys)
        counts = RowCounts(
            frequency, reduced.products.matrices, None if group is None else group[cell]
        )
    where = pd.arrays.BooleanArray(np.asarray(keys[INSIDE]), np.asarray(keys[UNANSWERED]))
    return CountedSample(columns, record, None, counts), where
