"""Figures that were published with their standard errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError, format_labels, is_number
from pydesign.inference._description import Description, Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import check_df
from pydesign.inference._meaning import Meaning
from pydesign.inference._sources import Jacobian, Source, Uncertainty
from pydesign.variance._matrices import dense, scale_rows


@dataclass(frozen=True, eq=False)
class Published(Source):
    """Figures that come with their own standard errors, each independent of all the others."""

    se: Floats
    own_df: Floats

    @property
    def variances(self) -> Floats:
        return self.jacobian.sum_of_squares(self.se**2)

    def covariance(self) -> Floats:
        scaled = scale_rows(self.jacobian.matrix, self.se)
        return dense(scaled.T @ scaled)

    @property
    def df(self) -> Floats:
        """Satterthwaite's: (Σ vᵢ)² / Σ (vᵢ² / dfᵢ), where vᵢ is one figure's part."""
        parts = scale_rows(self.jacobian.matrix.power(2), self.se**2)
        return divide(self.variances**2, parts.power(2).T @ (1 / self.own_df), np.inf)

    @property
    def exact(self) -> Bools:
        return self.variances == 0

    def method(self, linear: bool, how: str) -> str:
        return "Published figures, with the standard errors that were given."

    def why_not_with(self, other: Source) -> str:
        return other.why_not_with(self)


def _for_each(argument: str, given: object, index: pd.Index) -> list[object]:
    """A value for each label, from one for all or from a Series."""
    if not isinstance(given, pd.Series | dict):
        return [given] * len(index)
    by_label = dict(given)
    if odd := [label for label in (*index, *by_label) if (label in by_label) != (label in index)]:
        raise SurveyError(
            f"{argument} and estimate need the same labels, and {format_labels(odd)} occur in only "
            "one. Give a value for each label, or one number for all."
        )
    return [by_label[label] for label in index]


def _numbers(argument: str, values: list[object], index: pd.Index) -> Floats:
    if (wrong := np.array([not is_number(value) for value in values])).any():
        raise SurveyError(
            f"{argument} must be a finite number, or a Series of them, and is not for "
            f"{format_labels(index[wrong])}."
        )
    return np.array(values, dtype=float)


def published(estimate: object, se: object, df: object) -> EstimateData:
    """The arguments of `Estimate.given`, checked, as estimates."""
    labelled = pd.Series(estimate) if isinstance(estimate, pd.Series | dict) else None
    index = pd.Index(["given"]) if labelled is None else labelled.index
    if not len(index) or index.has_duplicates:
        raise SurveyError("estimate needs at least one figure, and a different label for each.")
    values = _numbers("estimate", _for_each("estimate", estimate, index), index)
    errors = _numbers("se", _for_each("se", se, index), index)
    if (errors < 0).any():
        raise SurveyError(f"se is negative for {format_labels(index[errors < 0])}. Check its sign.")
    degrees = np.array([check_df(each) for each in _for_each("df", df, index)])
    source = Published(
        Jacobian.reordering(np.arange(len(index))), errors, degrees, independent=True
    )
    uncertainty, meaning = Uncertainty(len(index), (source,)), Meaning.unknown(len(index))
    return EstimateData(values, index, uncertainty, Description(Title("Given")), meaning)
