"""What is read from an estimated survival curve: its median, and its numbers at risk.

The median and its limits are the first times at which the curve and its limits are 0.5 or less
(Brookmeyer and Crowley 1982). The standard error is the 95% interval's width over 2t.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import SurveyError
from pydesign.inference._description import Description, Note, Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import SYMMETRIC, Interval, Limits, Sampled, root, t_quantile
from pydesign.inference._pooling import ImputedSource, across_imputations
from pydesign.inference._sample_source import SampleSource, samples_behind
from pydesign.inference._statistic import NOT_NEGATIVE, Statistic
from pydesign.models.survival._kaplan_meier import AFTER_THE_END, SurvivalCurve
from pydesign.variance._influence import Influence
from pydesign.variance._replicate_weights import ReplicateWeights

_HOW = "read from the limits of the curve"
_HALF = 0.5 + 1e-10  # a product of fractions may miss 0.5 by rounding

# ----- the median


def _first_at_half(curve: SurvivalCurve, heights: Floats) -> Floats:
    return np.append(curve.times[heights <= _HALF], np.nan)[:1]


@dataclass(frozen=True)
class Crossings(Interval):
    """The times at which the limits of a whole curve reach 0.5."""

    curve: SurvivalCurve

    description = "where the curve's own limits reach 0.5"

    @cached_property
    def _band(self) -> EstimateData:
        return EstimateData.of([self.curve], pd.RangeIndex(self.curve.size), Description(Title("")))

    def at(self, alpha: float, df: float | None = None) -> Limits:
        lower, upper = self._band.limits(alpha, df)
        return _first_at_half(self.curve, lower), _first_at_half(self.curve, upper)

    def limits(self, sampled: Sampled, alpha: float | Floats) -> Limits:
        return self.at(float(np.ravel(alpha)[0]), sampled.df[0])

    @property
    def pooled(self) -> Interval:
        return SYMMETRIC


@dataclass(eq=False)
class MedianSurvival(Statistic):
    """One domain's median. As a step function of the weights, it has the curve's errors."""

    crossings: Crossings

    bounds = NOT_NEGATIVE

    @classmethod
    def of(cls, curve: SurvivalCurve) -> MedianSurvival:
        crossings = Crossings(curve.at(np.arange(curve.period.max(initial=0) + 1)))
        return cls(curve.domains, crossings, interval=crossings)

    def evaluate(self, weights: Floats) -> Floats:
        curve = self.crossings.curve
        return _first_at_half(curve, curve.evaluate(weights))

    @cached_property
    def _height(self) -> SurvivalCurve:
        """The curve at the median, or at its start if there is none."""
        curve = self.crossings.curve
        return curve.at(np.append(curve.asked[curve.estimate <= _HALF], 0)[:1])

    @property
    def _slope(self) -> Floats:
        """The median rises with the curve, at the rate that gives its standard error."""
        return np.nan_to_num(divide(root(self.variances), root(self._height.variances)))

    def influence(self) -> Influence:
        of_height = self._height.influence()
        return replace(of_height, scale=of_height.scale * self._slope)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self._height.deviations(replicates, span) * self._slope

    @cached_property
    def variances(self) -> Floats:
        lower, upper = self.crossings.at(0.05)
        se = np.where(self.exact, 0.0, (upper - lower) / (2 * t_quantile(0.05, self.df)))
        return np.where(np.isnan(self.values), np.nan, se**2)

    @property
    def exact(self) -> np.ndarray:
        return self._height.exact & self.domains.degrees.certain

    @property
    def cases(self) -> Floats:
        """The events."""
        return self.domains.tally(self.crossings.curve.event)

    @property
    def deff(self) -> Floats:
        return np.where(self.variances > 0, self._height.deff, np.nan)


# ----- reading a result


def _sources(data: EstimateData, what: str) -> list[SampleSource]:
    """The source of a curve's estimates, or one for each imputation."""
    sources = samples_behind(data.uncertainty)
    are_curves = len(data.uncertainty.sources) == 1 and all(
        source.origin is not None and all(isinstance(s, SurvivalCurve) for s in source.statistics)
        for source in sources
    )
    if not sources or not are_curves:
        raise SurveyError(f"Only a survival curve has {what}. Take it from kaplan_meier's result.")
    return sources


def _curves_at(source: SampleSource, places: Ints) -> list[SurvivalCurve]:
    """The curve that each of these estimates lies on."""
    assert source.origin is not None
    curves = [each for each in source.statistics if isinstance(each, SurvivalCurve)]
    ends = np.cumsum([curve.size for curve in curves])
    return [curves[k] for k in np.searchsorted(ends, source.origin[places], side="right")]


def domains_of(data: EstimateData) -> tuple[Ints, pd.Index | None]:
    """The place of the first estimate of each curve, and the curves' labels, if they have any."""
    if data.index.names[-1] != "time":
        return np.arange(len(data)), data.index
    if not isinstance(data.index, pd.MultiIndex):
        return np.arange(len(data))[:1], None
    outer = data.index.droplevel(-1)
    first = np.flatnonzero(~outer.duplicated())
    return first, outer[first]


def median_survival(data: EstimateData) -> EstimateData:
    sources = _sources(data, "a median")
    if data.lineage.steps or not len(data):
        raise SurveyError("The median is that of a curve itself. Take it before any arithmetic.")
    if len(sources) > 1 and not isinstance(data.uncertainty.sources[0], ImputedSource):
        raise SurveyError("Take each curve's median first, and then pool the medians.")
    places, index = domains_of(data)
    index = pd.Index(["time"], name="variable") if index is None else index
    title = data.description.title
    if title.measure:
        title = replace(title, measure="Median survival in ")
    else:  # that of a selection
        title = Title.joining("Median of ", title)
    notes = tuple(
        n for n in data.description.notes if AFTER_THE_END not in (n, *(n.grouping or ()))
    )
    description = replace(data.description, title=title, notes=notes, how=_HOW, survival=False)
    parts = [
        EstimateData.of(list(map(MedianSurvival.of, _curves_at(each, places))), index, description)
        for each in sources
    ]
    found = across_imputations(parts)
    if np.isnan(found.values).any():
        unreached = Note("There is no median where survival stays above 0.5.")
        found = found.described(notes=(*notes, unreached))
    return found


def numbers_at_risk(data: EstimateData) -> Floats:
    """For each estimate, the rows that were followed to its time or later."""
    counts = [
        source.look_up(lambda curve: curve.at_risk(curve.times))  # type: ignore[attr-defined]
        for source in _sources(data, "numbers at risk")
    ]
    return np.rint(np.mean(counts, axis=0))


def numbers_at_times(data: EstimateData, places: Ints, times: Floats) -> Floats:
    """The numbers at risk on the curves of these estimates, as places × times."""
    counts = [
        [curve.at_risk(times) for curve in _curves_at(source, places)]
        for source in _sources(data, "numbers at risk")
    ]
    return np.rint(np.mean(counts, axis=0))
