"""What an Estimate holds: values, their labels, and the sources of their errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints
from pydesign._errors import SurveyError, format_labels, warn
from pydesign._limits import MOST_VCOV_ESTIMATES
from pydesign.inference._description import Description, Title
from pydesign.inference._intervals import SYMMETRIC, Interval, Limits, Log, Sampled, root, t_tail
from pydesign.inference._meaning import Meaning, MonotoneFunction
from pydesign.inference._sample_source import (
    SampleSource,
    one_cluster_notes,
    resting_on_one_cluster,
)
from pydesign.inference._sources import Uncertainty
from pydesign.inference._statistic import Statistic
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import NO_LABELS, SampleLabels
from pydesign.variance._matrices import Matrix, one_per_column

_TERM_LEVELS = ("term", "statistic", "variable")


def _least(counts: Sequence[Floats]) -> Floats:
    """Of the sources that have a count; NaN if none has."""
    least = np.fmin.reduce(counts)
    return np.where(np.isinf(least), np.nan, least)


def without_unused_labels(index: Any) -> pd.Index:
    """A Categorical keeps every label of the table that it was cut from, which may be a frame."""
    if isinstance(index, pd.CategoricalIndex):
        return index.remove_unused_categories()
    if not any(isinstance(level, pd.CategoricalIndex) for level in getattr(index, "levels", ())):
        return index
    index = index.remove_unused_levels()
    return index.set_levels([without_unused_labels(level) for level in index.levels])


def finite(derivative: Floats) -> Floats:
    """NaN in place of a derivative that is too large to square."""
    return np.where(np.abs(derivative) < 1e150, derivative, np.nan)


class MonotoneTransform(NamedTuple):
    """Figures that are origin[places] put through some steps, and so take over its intervals."""

    origin: EstimateData  # never itself carried
    places: Ints
    steps: tuple[MonotoneFunction, ...] = ()

    def take(self, places: Ints) -> MonotoneTransform:
        steps = tuple(step.take(places) for step in self.steps)
        return MonotoneTransform(self.origin, self.places[places], steps)

    def limits(self, alpha: float, df: float | None) -> Limits:
        lower, upper = self.origin.limits(alpha, df)
        limits = lower[self.places], upper[self.places]
        for step in self.steps:
            limits = step.limits(limits)
        return limits

    def t(self, null: Floats) -> Floats:
        sign, t = np.ones(len(null)), np.empty(len(null))
        for step in reversed(self.steps):
            null, sign = step.invert(null), np.where(step.falling, -sign, sign)
        # One of the origin's figures may stand in several places, each with its own null value.
        turn = pd.Series(self.places).groupby(self.places).cumcount().to_numpy()
        for now in (turn == each for each in range(turn.max(initial=-1) + 1)):
            of_origin = self.origin.values.copy()
            of_origin[self.places[now]] = null[now]
            t[now] = self.origin.t_against(of_origin)[self.places[now]]
        return sign * t

    @property
    def outside_exp(self) -> tuple[MonotoneFunction, ...] | None:
        """The steps since the last np.exp; None if there was none."""
        places = [k for k, step in enumerate(self.steps) if step.function == "exp"]
        return self.steps[places[-1] + 1 :] if places else None


@dataclass(frozen=True, eq=False)
class EstimateData:
    values: Floats
    index: pd.Index
    uncertainty: Uncertainty
    description: Description
    meaning: Meaning
    # Each kind of interval, and the places of the figures that have it. Any others are symmetric.
    intervals: tuple[tuple[Interval, Ints], ...] = ()
    carried: MonotoneTransform | None = None
    untouched: bool = False  # these are statistics' own values

    @classmethod
    def of(
        cls,
        statistics: Sequence[Statistic],
        index: pd.Index,
        description: Description,
        order: Ints | None = None,
    ) -> EstimateData:
        """The values of statistics of one sample, one after another or in this `order`."""
        order = np.arange(len(index)) if order is None else order
        source = SampleSource.of(statistics, order).named(without_unused_labels(index), description)
        values = source.look_up(lambda statistic: statistic.values)
        meaning = Meaning.of(statistics).take(order).holding(values)
        if not any(each.variables or each.is_share or each.is_total for each in statistics):
            for level in (k for k, name in enumerate(index.names) if name in _TERM_LEVELS):
                meaning = meaning.of_terms(index.get_level_values(level))
        places = np.split(np.argsort(order), np.cumsum([each.size for each in statistics[:-1]]))
        kinds = zip((each.interval for each in statistics), places, strict=True)
        intervals = tuple((kind, own) for kind, own in kinds if kind != SYMMETRIC)
        uncertainty = Uncertainty(len(values), (source,))
        return cls(values, index, uncertainty, description, meaning, intervals, untouched=True)

    def __getstate__(self) -> dict[str, Any]:
        with suppress(SurveyError):  # the copy raises it too, when its errors are read
            _ = self.uncertainty.variances, self.df
        state = {name: value for name, value in vars(self).items() if name != "covariance"}
        return state | {"index": without_unused_labels(self.index)}

    def __len__(self) -> int:
        return len(self.values)

    def mapped(
        self, values: Floats, jacobian: Matrix, index: pd.Index, **changes: Any
    ) -> EstimateData:
        """Weighted sums of these figures. `changes` are to the description."""
        description = replace(self.description, two_way=False, **changes)
        uncertainty, meaning = self.uncertainty.times(jacobian), self.meaning.summed(jacobian)
        return EstimateData(values, index, uncertainty, description, meaning)

    @property
    def lineage(self) -> MonotoneTransform:
        """Where the intervals come from, even if that is these figures themselves."""
        return self.carried or MonotoneTransform(self, np.arange(len(self)))

    def take(self, places: Ints, index: pd.Index | None = None) -> EstimateData:
        return EstimateData(
            self.values[places],
            self.index[places] if index is None else index,
            self.uncertainty.times(one_per_column(np.ones(len(places)), places, len(self))),
            replace(self.description, two_way=False),
            self.meaning.take(places),
            carried=self.lineage.take(places),
        )

    def through(
        self, function: str, number: Floats | float = 1.0, derivative: Floats | None = None
    ) -> EstimateData:
        """A monotone function of each figure: see `Step`. `derivative` replaces its own."""
        step, lineage = MonotoneFunction(function, number * np.ones(len(self))), self.lineage
        derivative = finite(step.derivative(self.values) if derivative is None else derivative)
        return EstimateData(
            step.apply(self.values),
            self.index,
            self.uncertainty.times(one_per_column(derivative, np.arange(len(self)), len(self))),
            self.description,
            self.meaning.through(step),
            carried=lineage._replace(steps=(*lineage.steps, step)),
        )

    def described(self, **changes: Any) -> EstimateData:
        return replace(self, description=replace(self.description, **changes))

    @property
    def samples(self) -> list[SampleSource]:
        return [s for s in self.uncertainty.sources if isinstance(s, SampleSource)]

    @property
    def sole_sample(self) -> SampleSource | None:
        """The source, if all the error comes from one sample."""
        return self.samples[0] if len(self.samples) == len(self.uncertainty.sources) == 1 else None

    @property
    def contexts(self) -> list[EstimationContext]:
        return [context for source in self.uncertainty.sources for context in source.contexts]

    @property
    def labels(self) -> SampleLabels:
        return next((context.labels for context in self.contexts), NO_LABELS)

    @property
    def title(self) -> str:
        return self.description.title.text(self.labels.of_column)

    def look_up(self, read: Callable[[Statistic], Array]) -> Array | None:
        """Something of the statistic behind each figure, if there is just one behind each."""
        source = self.sole_sample
        return None if source is None or source.origin is None else source.look_up(read)

    @cached_property
    def variances(self) -> Floats:
        variances = np.where(np.isnan(self.values), np.nan, self.uncertainty.variances)
        if (variances < 0).any():
            warn(
                "The variance estimate is negative for "
                f"{format_labels(self.index[variances < 0])}, so the standard error is NaN. An "
                f"unbiased formula can give this; {self._remedy()}"
            )
        if (lone := self.in_one_cluster).any():
            warn(one_cluster_notes(self.uncertainty)[0].text)
        return np.where(lone, np.nan, variances)

    @cached_property
    def in_one_cluster(self) -> Bools:
        """Which figures combine a group in one cluster with more, and so have no known error."""
        if self.carried is not None:
            return self.carried.origin.in_one_cluster[self.carried.places]
        if self.untouched:
            return np.zeros(len(self), dtype=bool)
        return resting_on_one_cluster(self.uncertainty)

    def _remedy(self) -> str:
        if any(context.record.post_clusters is not None for context in self.contexts):
            return "PostCluster(variance='nonnegative') is an approximation that cannot."
        return "variance='brewer' or 'wr' approximates the first stage by one that cannot."

    @property
    def se(self) -> Floats:
        return root(self.variances)

    @property
    def df(self) -> Floats:
        return self.uncertainty.df

    @property
    def exact(self) -> Bools:
        still = self.variances == 0
        return still & self.uncertainty.exact if still.any() else still

    @cached_property
    def covariance(self) -> Floats:
        if len(self) > MOST_VCOV_ESTIMATES:
            raise SurveyError(
                f"vcov is limited to {MOST_VCOV_ESTIMATES:,} estimates, and there are "
                f"{len(self):,}. Select some, or use contrast."
            )
        matrix, unknown = self.uncertainty.covariance(), np.isnan(self.values) | self.in_one_cluster
        matrix[unknown] = matrix[:, unknown] = np.nan
        return matrix

    def _sampled(self, df: float | None = None) -> Sampled:
        degrees = self.df if df is None else np.full(len(self), df)
        rows = self.n if self.intervals else np.full(len(self), np.nan)
        return Sampled(self.values, self.se, degrees, rows)

    def limits(self, alpha: float, df: float | None = None) -> Limits:
        sampled = self._sampled(df)
        if self.carried is not None:
            limits = np.array(self.carried.limits(alpha, df))
        else:
            limits = np.array(SYMMETRIC.limits(sampled, alpha))
            for kind, places in self.intervals:
                limits[:, places] = kind.limits(sampled.take(places), alpha)
            limits = np.clip(limits, self.meaning.low, self.meaning.high)
            limits = np.where(self.exact, self.values, limits)
        limits[:, np.isnan(self.values)] = np.nan
        return limits[0], limits[1]

    def t_against(self, null: Floats) -> Floats:
        """Student's t for the test that agrees with the limits; infinite for an impossible null."""
        sampled = self._sampled()
        if self.carried is not None:
            return np.where(np.isnan(self.values), np.nan, self.carried.t(null))
        t = SYMMETRIC.t(sampled, null)
        has_test = ~np.isnan(t)
        for kind, places in self.intervals:
            t[places] = kind.t(sampled.take(places), null[places])
            limits = kind.limits(sampled.take(places), 0.05)
            has_test[places] = ~np.isnan(limits).all(axis=0) & ~self.exact[places]
        t = np.select([null < self.meaning.low, null > self.meaning.high], [np.inf, -np.inf], t)
        return np.where(has_test, t, np.nan)

    @property
    def kinds_of_interval(self) -> Array:
        """By figure: the kind that it has, or has taken over."""
        origin, places, _ = self.lineage
        kinds = np.full(len(origin), SYMMETRIC, dtype=object)
        for kind, own in origin.intervals:
            kinds[own] = kind
        return kinds[places]

    @property
    def interval_words(self) -> str:
        """How the limits were found, with the functions that they have since been through."""
        kinds = list(dict.fromkeys(kind.description for kind in self.kinds_of_interval))
        functions = [step.words for step in self.lineage.steps if not step.is_linear]
        if len(kinds) > 1:  # as among the means of several variables
            shares = next(kind for kind in kinds if kind != SYMMETRIC.description)
            kinds = [f"{shares} for shares, and otherwise t"]
        words = kinds[0] if kinds else SYMMETRIC.description
        if words == SYMMETRIC.description and functions[:1] == ["exp"] and self.is_exponential:
            return Log.description
        return f"{words}, then carried through {' and '.join(functions)}" if functions else words

    @property
    def is_exponential(self) -> bool:
        """Whether these came from np.exp, and have since been at most scaled or raised."""
        steps = self.lineage.outside_exp
        return steps is not None and all(
            step.function == "power" or (step.function == "times" and (step.number > 0).all())
            for step in steps
        )

    @property
    def null(self) -> Floats:
        """What each figure is tested against: 1 for a ratio of like things, and usually 0."""
        return self.meaning.null

    @property
    def t(self) -> Floats:
        return self.t_against(self.null)

    @property
    def tested(self) -> EstimateData:
        """What a joint test sets against 0: figures that lie t of these errors from 0."""
        origin, _, steps = self.lineage
        if not (origin.intervals or self.null.any()) and all(step.is_linear for step in steps):
            return self
        with np.errstate(invalid="ignore"):
            values = np.where(np.isnan(t := self.t * self.se), self.values - self.null, t)
        title = self.description.title
        if self.null.any():
            title = Title.joining(title, " less ", format_labels(np.unique(self.null)))
        description = replace(self.description, title=title)
        return EstimateData(
            values, self.index, self.uncertainty, description, Meaning.unknown(len(self))
        )

    @property
    def pvalue(self) -> Floats:
        return t_tail(self.t, self.df)

    @property
    def n(self) -> Floats:
        counts = [source.n for source in self.uncertainty.sources]
        return np.sum(counts, axis=0)

    @property
    def cases(self) -> Floats:
        return _least([source.cases for source in self.uncertainty.sources])

    @property
    def least_n(self) -> Floats:
        """The `n` of the smallest estimate that each figure is made from."""
        return _least([source.least_n for source in self.uncertainty.sources])

    @property
    def least_df(self) -> Floats:
        """The fewest degrees of freedom of an estimate that each figure is made from."""
        return np.min([self.df, *(source.least_df for source in self.uncertainty.sources)], axis=0)

    @property
    def method(self) -> str:
        return self.uncertainty.method(self.description.linear, self.description.how)
