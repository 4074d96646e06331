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

from pydesign._arrays import Array, Bools, Floats, Ints, divide, indicator, sums
from pydesign.columns._columns import Columns
from pydesign.dask._cells import Cells, table_of
from pydesign.dask._reduction import (
    DESIGN,
    INSIDE,
    UNANSWERED,
    WEIGHTLESS,
    Reduced,
    Reduction,
    missing_key,
)
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.estimation._domains import Options, TableDomains
from pydesign.replication._supplied import describe
from pydesign.sample._context import EstimationContext
from pydesign.sample._record import Record, new_record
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
from pydesign.variance._clusters import CERTAIN, Clusters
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
    mixed: Bools | None = (
        None  # for a model: the rows that stand for several of the replicates' clusters
    )
    has_spread: bool = True  # the variables have the data's weighted sums of squares


@dataclass(frozen=True, eq=False)
class CountedClusters(Clusters):
    """A row that stands for several clusters cannot be the one cluster that a term rests on."""

    mixed: Bools

    def of_rows(self, rows: Ints) -> list[Ints]:
        return [np.where(self.mixed[rows], CERTAIN, each) for each in super().of_rows(rows)]


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedContext(EstimationContext):
    """Finds n and the degrees of freedom from the data's rows, and not from the stand-in's."""

    counts: RowCounts

    can_widen = False  # the stand-in's rows have the data's variance, but not their shape
    stands_in = True

    @property
    def shows_spread(self) -> bool:
        return self.counts.has_spread

    @property
    def clusters(self) -> Clusters:
        plain, mixed = super().clusters, self.counts.mixed
        return plain if mixed is None else CountedClusters(plain.now, plain.replicates, mixed)

    @cached_property
    def frequency(self) -> Floats:
        return self.counts.frequency * (self.weights != 0)

    @property
    def weighted_rows(self) -> int:
        return round(self.frequency.sum())

    @property
    def population_scale(self) -> float | None:
        return self.record.scale_for(self.counts.frequency)

    def _rows_by_domain(
        self, rows: Ints | None, domain: Ints | None, count: int, among: Bools | bool = True
    ) -> Floats:
        used = (self.frequency * among)[slice(None) if rows is None else rows]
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
        if self.counts.mixed is not None:
            several = self._rows_by_domain(rows, domain, count, among=self.counts.mixed) > 0
            return super().in_one_cluster(rows, domain, count) & ~several
        if self.counts.group is None:
            return np.rint(n) == 1
        # The rows of one cluster have nearly one direction, which changes between replicates.
        spread, axes = np.linalg.eigh(self._products(rows, domain, count))
        along = spread[:, -1] * axes[:, :, -1].var(axis=1) * spread.shape[1]
        return (spread[:, :-1].sum(axis=1) < _REWEIGHTING * along) & (along > 1e-9 * spread[:, -1])


@dataclass(frozen=True, eq=False)
class CountedSample(Sample):
    """The stand-in as one call sees it."""

    counts: RowCounts
    # By variable: how many ones each row stands for, as `TableDomains.stand_in_ones` has them.
    ones: dict[Any, Floats]
    mask: pd.arrays.BooleanArray  # that of `where`

    def asking(self, options: Options) -> Options:
        """The options with the stand-in's own mask. A query is the label of one of its columns."""
        is_mask = not isinstance(options.where, str | None)
        return replace(options, where=self.mask) if is_mask else options

    def domains(self, options: Options) -> TableDomains:
        domains = TableDomains.of(self, self.asking(options))
        return replace(domains, stand_in_ones=self.ones or None)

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
        weightless = cells.keys[[(DESIGN, WEIGHTLESS)]].to_numpy()[cell, 0]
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
    totals = cells.totals[:, :-1].reshape(len(cells.keys), width + 1, count)
    step = np.maximum(np.abs(cells.mean).max(axis=0, initial=0), 1e-100)
    along = (totals[:, 1:] - cells.mean[:, :, None] * totals[:, :1]) / step[:, None]
    matrix = np.concatenate([totals[:, :1] - along.sum(axis=1, keepdims=True), along], axis=1)
    values = cells.mean[:, None, :] + np.vstack([np.zeros(width), np.diag(step)])
    cell, first = np.divmod(np.arange(len(cells.keys) * (width + 1)), width + 1)
    frequency = cells.rows[cell] * (first == 0)
    weights = cells.mass[cell] * (first == 0)
    return cell, frequency, weights, values.reshape(len(cell), width), matrix.reshape(-1, count)


class _StandInColumns(Columns):
    def rows(self, where: Bools | Ints) -> str:
        """An error cannot name the data's rows, and the stand-in's would mislead."""
        return "some rows"


def _mixed(cells: Cells, count: int) -> Bools:
    """The cells whose rows' weights do not rise and fall together over the `count` replicates."""
    totals = cells.totals[:, :count]
    within = cells.totals[:, -1] - divide((totals**2).sum(axis=1), cells.mass)
    shared = divide(((totals - cells.mass[:, None]) ** 2).sum(axis=1), cells.mass)
    return (cells.rows > 1) & (within > _REWEIGHTING * shared)


def _own_keys(cells: Cells, number: int, cell: Ints) -> dict[Any, Any]:
    """The keys of one request, or of the design, for rows in these cells."""
    owned: dict[Any, pd.Series] = dict(cells.keys.items())
    return {k: column.array.take(cell) for (owner, k), column in owned.items() if owner == number}


def stand_ins(
    design: SurveyDesign, stages: list[Stage], reduction: Reduction, reduced: Reduced
) -> list[CountedSample]:
    """A sample for each request. They have one record, and each its own columns."""
    cells, matrix = reduced.cells, None
    if reduction.replicates:
        cell, frequency, weights, values, matrix = _with_replicates(reduction, reduced)
    else:
        cell, frequency, weights, values = _points(reduction, reduced)
    shared = _own_keys(cells, DESIGN, cell)
    record = _record(design, stages, Columns(table_of(shared)), frequency, weights, reduced.largest)
    counts = RowCounts(frequency, has_spread=reduction.kind == "spread" or not reduction.variables)
    if matrix is not None and design.replicates is not None:
        supplied = describe(design.replicates, reduction.replicates, matrix, reduced.excerpt)
        record, group = replace(record, replicates=supplied), reduced.products.group_of(cells.keys)
        counts = replace(
            counts,
            products=reduced.products.matrices,
            group=None if group is None else group[cell],
            mixed=_mixed(cells, matrix.shape[1])[cell] if reduction.has_model else None,
        )
    # Each cell's ones are shared out among the rows that stand in for it.
    counted = (frequency * (record.weights != 0))[:, None]
    ones = np.where(counted > 0, (cells.ones / cells.rows[:, None])[cell] * counted, 0.0)
    samples = []
    for number, request in enumerate(reduction.requests):
        keys = shared | _own_keys(cells, number, cell)
        mask = pd.arrays.BooleanArray(np.asarray(keys[INSIDE]), np.asarray(keys[UNANSWERED]))
        if request.where is not None:
            keys.setdefault(request.where, mask)
        places = {name: k for k, (owner, name) in enumerate(reduction.variables) if owner == number}
        for name, place in places.items():
            keys.setdefault(name, np.where(keys[missing_key(name)], np.nan, values[:, place]))
        table = table_of(keys)
        own = {name: ones[:, place] for name, place in places.items()}
        samples.append(CountedSample(_StandInColumns(table), record, None, counts, own, mask))
    return samples


def _record(
    design: SurveyDesign,
    stages: list[Stage],
    columns: Columns,
    frequency: Floats,
    weights: Floats,
    largest: float,
) -> Record:
    """The record of the stand-in's rows, checked as `declare` would check the data's."""
    by_stage, given = read_stage_codes(columns, stages, grouped=False), design.weights is not None
    if counted := stages[-1].ids is None:
        by_stage[-1] = replace(by_stage[-1], frequency=frequency)
    sampled = [stated_stage(codes, given)[0] for codes in by_stage]
    if counted:
        sampled[-1] = CountedStage(**{**vars(sampled[-1]), "frequency": frequency})
    unit = by_stage[-1].row_unit
    if given:
        refuse_all_zero(weights, design.weights)
        refuse_probabilities(weights, design.weights, largest, frequency @ (weights != 0))
        refuse_cut_file(design, by_stage[0], sampled[0], weights, frequency)
    else:
        check_weights_known(design, sampled, loose=False)
        weights = weights * stage_weights(sampled, unit)
    return replace(new_record(design, sampled, unit, weights), given_weights=given)
