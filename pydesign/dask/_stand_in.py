"""A small sample that has the same totals and variances as the cells it is made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign.columns._columns import Columns
from pydesign.dask._reduction import INSIDE, WEIGHTLESS, Reduced, Reduction, missing_key
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.sample._record import Record, SampledStage, stage_weights
from pydesign.sample._sample import Sample
from pydesign.schemes._forms import Form, between_draws
from pydesign.selection._declare import check_weights_known, refuse_all_zero
from pydesign.selection._declared_stage import stated_stage
from pydesign.selection._stage_codes import read_stage_codes
from pydesign.selection._supplied import describe
from pydesign.variance._replicates import degrees_from
from pydesign.variance._stages import StageVariance


@dataclass(frozen=True, eq=False)
class _CountedStage(SampledStage):
    """A last stage whose units each stand for several rows, as if drawn that many times."""

    frequency: Floats | None = None

    def level_for(self, estimator: str | None, variance: str | None) -> StageVariance:
        level = super().level_for(estimator, variance)

        def form() -> Form:
            term = between_draws(level.stratum, level.rule.fraction, self.frequency)
            return level.form._replace(terms=[term])

        return replace(level, rule=replace(level.rule, hits=self.frequency, form=form))


def _points(reduction: Reduction, reduced: Reduced) -> tuple[Ints, Floats, Floats, Floats]:
    """Each stand-in row's cell, frequency, weight and values."""
    cells = reduced.cells
    cell, share, values = cells.points()
    frequency, weights = share * cells.rows[cell], share * cells.mass[cell]
    if reduction.kind == "units":  # the values are w, and w y
        unit = np.where(values[:, 0] == 0, 1e-30, values[:, 0])
        weightless = cells.keys[[WEIGHTLESS]].to_numpy()[cell, 0]
        weights, values = weights * unit * ~weightless, values[:, 1:] / unit[:, None]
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
    frequency, weights = cells.rows[cell] * (first == 0), cells.mass[cell] * (first == 0)
    return cell, frequency, weights, values.reshape(len(cell), width), matrix.reshape(-1, count)


def stand_in(
    design: SurveyDesign, stages: list[Stage], reduction: Reduction, reduced: Reduced
) -> tuple[Sample, Bools]:
    """The sample, and which of its rows are inside `where`."""
    if reduction.replicates:
        cell, frequency, weights, values, matrix = _with_replicates(reduction, reduced)
    else:
        cell, frequency, weights, values = _points(reduction, reduced)
    keys = {label: column.array.take(cell) for label, column in reduced.cells.keys.items()}
    for place, label in enumerate(reduction.variables):
        keys.setdefault(label, np.where(keys[missing_key(place)], np.nan, values[:, place]))
    labels = pd.Index(list(keys), tupleize_cols=False)
    columns = Columns(pd.DataFrame(dict(enumerate(keys.values()))).set_axis(labels, axis=1))
    layouts, given = read_stage_codes(columns, stages, grouped=False), design.weights is not None
    if counted := stages[-1].ids is None:
        layouts[-1] = replace(layouts[-1], frequency=frequency)
    tiers = [stated_stage(layout, given)[0] for layout in layouts]
    if counted:
        tiers[-1] = _CountedStage(**{**vars(tiers[-1]), "frequency": frequency})
    unit = layouts[-1].row_unit
    if given:
        refuse_all_zero(weights, design.weights)
    else:
        check_weights_known(design, tiers, loose=False)
        weights = weights * stage_weights(tiers, unit)
    record = Record(design, tuple(tiers), unit, weights, given, frequency=frequency)
    if reduction.replicates and design.replicates is not None:
        supplied = describe(design.replicates, reduction.replicates, matrix, weights.sum())
        record = replace(record, replicates=replace(supplied, df=degrees_from(reduced.products)))
    return Sample(columns, record, None), np.asarray(keys[INSIDE])
