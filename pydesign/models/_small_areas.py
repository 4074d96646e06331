"""`smooth`: model-based figures for small areas, as estimates with a source of error of their own.

`_area_figures.py` reads the direct estimates, and `_fay_herriot.py` has the model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError, format_label, format_labels, format_number, plural
from pydesign._types import Label
from pydesign.columns._columns import Columns
from pydesign.columns._model_matrix import read_terms
from pydesign.inference._description import Description, Title
from pydesign.inference._estimate_data import EstimateData, OwnIntervals
from pydesign.inference._intervals import SYMMETRIC, Interval, Limits, Sampled, margin
from pydesign.inference._sources import Jacobian, Source, Uncertainty
from pydesign.models._area_figures import AreaFigures, read_figures
from pydesign.models._fay_herriot import Predictions, between_variance, predict
from pydesign.sample._labels import SampleLabels
from pydesign.values._keys import find
from pydesign.variance._matrices import dense, scale_rows

# ----- the errors and limits of the result


@dataclass(frozen=True, eq=False)
class AreaModel(Source):
    """The error of functions of one model's predictions."""

    predictions: Predictions
    freedom: int  # sampled areas less terms
    words: str
    rows: Floats  # by area
    direct: EstimateData
    place_in_direct: Ints  # by area; −1 if it has no direct estimate

    @property
    def _shared(self) -> Floats:
        return self.jacobian.matrix.T @ self.predictions.shared

    @property
    def variances(self) -> Floats:
        own = self.jacobian.sum_of_squares(self.predictions.own)
        return own + np.square(self._shared).sum(axis=1)

    def covariance(self) -> Floats:
        own, shared = scale_rows(self.jacobian.matrix, np.sqrt(self.predictions.own)), self._shared
        return dense(own.T @ own) + shared @ shared.T

    @property
    def df(self) -> Floats:
        return np.full(self.size, float(self.freedom))

    @property
    def exact(self) -> Bools:
        return self.variances == 0

    @property
    def labels(self) -> SampleLabels:
        return self.direct.labels

    @property
    def n(self) -> Floats:
        return sums(self.jacobian.column, self.rows[self.jacobian.row], self.size)

    @property
    def least_n(self) -> Floats:
        least = np.full(self.size, np.nan)
        np.fmin.at(least, self.jacobian.column, self.rows[self.jacobian.row])
        return least

    @property
    def counts(self) -> dict[str, Ints]:
        is_known = (self.jacobian.parts == 1).all() and not np.isnan(self.rows).any()
        return {"n": self.n.astype(int)} if is_known else {}

    def method(self, linear: bool, how: str) -> str:
        return self.words

    def why_not_with(self, other: Source) -> str:
        return (
            "A model-based estimate has no known covariance with the direct estimates, or with "
            "those of another sample or model. Compare areas within one result of smooth, or take "
            "the bare numbers from .estimate. Only for independent samples, write "
            "a - b.independent()."
        )


@dataclass(frozen=True, eq=False)
class Arcsine(Interval):
    """The limits of arcsin √p, carried back. It is for all of one model's areas, in order."""

    angle: Floats
    se: Floats

    description = "t, on the arcsine scale"

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        half = margin(self.se, sampled.df, alpha)
        lower, upper = np.sin(np.clip([self.angle - half, self.angle + half], 0, np.pi / 2)) ** 2
        return lower, upper

    def t(self, sampled: Sampled, null: Floats) -> Floats:
        t = divide(self.angle - np.arcsin(np.sqrt(null.clip(0, 1))), self.se, np.nan)
        return np.select([null <= 0, null >= 1], [np.maximum(t, 0), np.minimum(t, 0)], t)

    @property
    def pooled(self) -> Interval:
        return SYMMETRIC


# ----- the call


def smoothed(direct: EstimateData, formula: Any, data: Any, benchmark: Label) -> EstimateData:
    figures = read_figures(direct)
    index, columns = _read_areas(direct.index, data)
    sampled = _find_sampled(index, direct.index[figures.places])
    x = _model_matrix(columns, formula, sampled)
    between = between_variance(x[sampled], figures.z, figures.variance)
    fitted = predict(x, sampled, figures.z, figures.variance, between)

    shift = np.zeros(len(index))
    if benchmark is not None:
        shift = _benchmark_shift(fitted, figures, columns, benchmark)
    predictions, intervals = fitted.shifted(shift), OwnIntervals()
    if figures.is_share:
        arcsine = Arcsine(predictions.values, np.sqrt(predictions.variances))
        intervals = OwnIntervals(((arcsine, np.arange(len(index))),))
        predictions = predictions.as_shares(fitted.mean_shares(shift))

    rows, place = np.zeros(len(index)), np.full(len(index), -1)
    rows[sampled], place[sampled] = figures.rows, figures.places
    source = AreaModel(
        Jacobian.reordering(np.arange(len(index))),
        predictions,
        len(sampled) - x.shape[1],
        _method_words(formula, between, figures, benchmark),
        rows,
        direct,
        place,
        fitted_to=direct.uncertainty.sources[0].key,
    )
    meaning = direct.meaning.take(np.full(len(index), figures.places[0]))
    uncertainty = Uncertainty(len(index), (source,))
    return EstimateData(
        predictions.values,
        index,
        uncertainty,
        _described(direct),
        meaning,
        intervals,
        is_direct=True,
    )


def _described(direct: EstimateData) -> Description:
    title = Title("Model-based figures")
    if direct.samples:
        title = replace(direct.description.title, measure="Model-based mean of ", is_average=False)
    return Description(title, linear=False, wording=direct.description.wording)


def _method_words(formula: str, between: float, figures: AreaFigures, benchmark: Label) -> str:
    scale = " on the arcsine scale" * figures.is_share
    moved = " and benchmarked to the sample's mean" * (benchmark is not None)
    return (
        f"These figures are model-based: Fay and Herriot's model {formula.strip()}, fitted to "
        f"{len(figures.z):,} areas{moved}. The areas' standard deviation about it is "
        f"{format_number(np.sqrt(between))}{scale}. The errors hold on average over the areas."
    )


# ----- the table of areas


def _read_areas(estimated: pd.Index, data: Any) -> tuple[pd.Index, Columns]:
    """The result's index; and the table, in which the formula can read the index too."""
    if data is None:
        data = pd.DataFrame(index=estimated)
    if not isinstance(data, pd.DataFrame):
        raise SurveyError(
            f"data must be a DataFrame with a row for each area, not {type(data).__name__}."
        )
    table = data.copy(deep=False)
    for level, name in enumerate(data.index.names):
        if name is not None and name not in table.columns:
            table[name] = data.index.get_level_values(level)
    columns, names = Columns(table), list(estimated.names)
    # Row numbers would match small whole codes, and so give an area another's covariates.
    is_numbered = data.index.names == [None] and data.index.dtype.kind in "iu"
    if all(name in table.columns for name in names):
        keys = [pd.Index(columns.series(name)) for name in names]
        index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else keys[0]
    elif data.index.nlevels == len(names) and (names == [None] or not is_numbered):
        index = data.index.set_names(names) if any(names) else data.index.copy()
    else:
        raise SurveyError(
            f"data must name each area, in the columns or index levels {format_labels(names)}. "
            "Add them, or name its index with rename_axis."
        )
    if index.has_duplicates:
        raise SurveyError(
            f"data has several rows for {_areas(index[index.duplicated()].unique())}. Reduce it to "
            "one row for each area, as with groupby."
        )
    return index, Columns(table.set_axis(index.to_flat_index()))


def _areas(labels: pd.Index) -> str:
    return f"the area{'s' * (len(labels) > 1)} {format_labels(labels)}"


def _find_sampled(index: pd.Index, sampled: pd.Index) -> Ints:
    places = find(index, sampled)
    if (places < 0).any():
        raise SurveyError(
            f"data has no row for {_areas(sampled[places < 0])}. Give it one for every area that "
            "has an estimate, with labels of the same type."
        )
    return places


def _model_matrix(columns: Columns, formula: Any, sampled: Ints) -> Floats:
    """The model's matrix, standardised in the sampled areas. That changes no prediction."""
    x, _ = read_terms(columns, "formula", formula, None)
    terms = x.shape[1]
    if len(sampled) < terms + 3:
        raise SurveyError(
            f"The formula {formula!r} has {plural(terms, 'term')}, which need {terms + 3:,} "
            f"sampled areas, and there are {len(sampled):,}. Use fewer terms, or more areas."
        )
    centre, spread = x[sampled, 1:].mean(axis=0), np.ptp(x[sampled, 1:], axis=0)
    x[:, 1:] = divide(x[:, 1:] - centre, spread)
    if np.linalg.matrix_rank(x[sampled], tol=1e-8) < terms:
        raise SurveyError(
            f"The formula {formula!r} has collinear terms in the sampled areas, as when a category "
            "has no sampled area. Drop a term, or join categories."
        )
    return x


def _benchmark_shift(
    fitted: Predictions, figures: AreaFigures, columns: Columns, benchmark: Label
) -> Floats:
    """δ for each area that is not fully known, such that the figures average the sample's mean."""
    if (overall := figures.overall) is None:
        raise SurveyError(
            "benchmark needs the sample's own mean, which given figures do not have. Leave it out."
        )
    reference = columns.variable("benchmark", benchmark)
    population = columns.complete(reference)
    columns.refuse(reference, population == 0, "is 0", "benchmark takes each area's population.")
    share, moves = population / population.sum(), 1.0 * (fitted.own > 0)

    def excess(delta: float) -> float:
        shift = delta * moves
        values = fitted.mean_shares(shift) if figures.is_share else fitted.values + shift
        return float(share @ values) - overall

    if not figures.is_share and moves.any():
        return -excess(0) / (share @ moves) * moves
    reach = np.pi / 2 + np.abs(fitted.values).max()  # beyond it every angle is clipped
    if excess(-reach) < 0 < excess(reach):
        return brentq(excess, -reach, reach, xtol=1e-14) * moves
    if abs(excess(0)) <= 1e-10 * abs(overall):
        return 0 * moves
    raise SurveyError(
        f"benchmark={format_label(benchmark)} is out of reach: no shift brings the areas' figures "
        f"to the sample's mean of {format_number(overall)}. Check the populations, or "
        "leave benchmark out."
    )
