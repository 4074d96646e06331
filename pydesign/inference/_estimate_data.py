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
from pydesign.inference._intervals import (
    SYMMETRIC,
    Interval,
    Limits,
    Log,
    Sampled,
    Widening,
    margin,
    root,
    t_tail,
)
from pydesign.inference._meaning import Meaning, MonotoneFunction
from pydesign.inference._sample_source import (
    Naming,
    SampleSource,
    one_cluster_notes,
    resting_on_one_cluster,
)
from pydesign.inference._sources import Jacobian, Uncertainty
from pydesign.inference._statistic import Statistic
from pydesign.inference._widening import Widened
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import NO_LABELS, SampleLabels
from pydesign.variance._matrices import one_per_column

_TERM_LEVELS = ("term", "statistic", "variable")


def _least(counts: Sequence[Floats]) -> Floats:
    """The least of the sources' counts; NaN if no source has one."""
    least = np.fmin.reduce(counts)
    return np.where(np.isinf(least), np.nan, least)


def without_unused_labels(index: Any) -> pd.Index:
    """The index without unused categories, which could list a whole frame in a pickle."""
    if isinstance(index, pd.CategoricalIndex):
        return index.remove_unused_categories()
    if not any(isinstance(level, pd.CategoricalIndex) for level in getattr(index, "levels", ())):
        return index
    index = index.remove_unused_levels()
    return index.set_levels([without_unused_labels(level) for level in index.levels])


def finite(derivative: Floats) -> Floats:
    """NaN in place of a derivative that is too large to square."""
    return np.where(np.abs(derivative) < 1e150, derivative, np.nan)


class OwnIntervals(NamedTuple):
    """Intervals that are worked out from the estimates' own values and standard errors."""

    # Each kind, and the places of the estimates that have it. Any others are symmetric.
    kinds: tuple[tuple[Interval, Ints], ...] = ()

    def _sampled(self, data: EstimateData, df: float | None, widened: bool) -> Sampled:
        degrees = data.df if df is None else np.full(len(data), df)
        rows = data.n if self.kinds else np.full(len(data), np.nan)
        return Sampled(data.values, data.se, degrees, rows, data.widening if widened else None)

    def limits(self, data: EstimateData, alpha: float, df: float | None) -> Limits:
        sampled = self._sampled(data, df, widened=df is None)
        limits = np.array(SYMMETRIC.limits(sampled, alpha))
        for kind, places in self.kinds:
            limits[:, places] = kind.limits(sampled.take(places), alpha)
        limits = limits.clip(data.meaning.low, data.meaning.high)
        lower, upper = np.where(data.exact, data.values, limits)
        return lower, upper

    def t(self, data: EstimateData, null: Floats, widened: bool) -> Floats:
        sampled = self._sampled(data, None, widened)
        t = SYMMETRIC.t(sampled, null)
        has_test = ~np.isnan(t)
        for kind, places in self.kinds:
            t[places] = kind.t(sampled.take(places), null[places])
            limits = kind.limits(sampled.take(places), 0.05)
            has_test[places] = ~np.isnan(limits).all(axis=0) & ~data.exact[places]
        t = np.select([null < data.meaning.low, null > data.meaning.high], [np.inf, -np.inf], t)
        return np.where(has_test, t, np.nan)


_ALL_SYMMETRIC = OwnIntervals()


class MonotoneTransform(NamedTuple):
    """The intervals of origin[places], carried through some monotone functions."""

    origin: EstimateData  # its intervals are its own
    places: Ints
    steps: tuple[MonotoneFunction, ...] = ()

    def take(self, places: Ints) -> MonotoneTransform:
        steps = tuple(step.take(places) for step in self.steps)
        return MonotoneTransform(self.origin, self.places[places], steps)

    def limits(self, data: EstimateData, alpha: float, df: float | None) -> Limits:
        lower, upper = self.origin.limits(alpha, df)
        limits = lower[self.places], upper[self.places]
        for step in self.steps:
            limits = step.limits(limits)
        return limits

    def t(self, data: EstimateData, null: Floats, widened: bool) -> Floats:
        sign, t = np.ones(len(null)), np.empty(len(null))
        for step in reversed(self.steps):
            null, sign = step.invert(null), np.where(step.falling, -sign, sign)
        # One of the origin's estimates may stand in several places, each with its own null value.
        turn = pd.Series(self.places).groupby(self.places).cumcount().to_numpy()
        for now in (turn == each for each in range(turn.max(initial=-1) + 1)):
            of_origin = self.origin.values.copy()
            of_origin[self.places[now]] = null[now]
            t[now] = self.origin.t_against(of_origin, widened)[self.places[now]]
        return np.where(np.isnan(data.values), np.nan, sign * t)

    @property
    def outside_exp(self) -> tuple[MonotoneFunction, ...] | None:
        """The steps since the last np.exp; None if there was none."""
        places = [k for k, step in enumerate(self.steps) if step.function == "exp"]
        return self.steps[places[-1] + 1 :] if places else None


@dataclass(frozen=True, eq=False)
class EstimateData:
    """Labelled estimates, with all that their errors, limits and tests are worked out from."""

    values: Floats
    index: pd.Index
    uncertainty: Uncertainty
    description: Description
    meaning: Meaning  # their ranges and null values
    intervals: OwnIntervals | MonotoneTransform = _ALL_SYMMETRIC
    is_direct: bool = False  # these are the statistics' own values, and no function of them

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
        inverse, named, end = order.argsort(), without_unused_labels(index), 0
        namings, kinds = {}, []
        for statistic in statistics:
            places, end = inverse[end : end + statistic.size], end + statistic.size
            namings[statistic] = Naming(named, description, places)
            if statistic.interval != SYMMETRIC:
                kinds.append((statistic.interval, places))
        key = statistics[0].domains.context.key
        source = SampleSource(Jacobian.reordering(order), tuple(statistics), namings, key=key)
        values = source.look_up(lambda statistic: statistic.values)
        meaning = Meaning.of(statistics).take(order).holding(values)
        if not any(each.variables or each.is_share or each.is_total for each in statistics):
            for level in (k for k, name in enumerate(index.names) if name in _TERM_LEVELS):
                meaning = meaning.of_terms(index.get_level_values(level))
        uncertainty, intervals = Uncertainty(len(values), (source,)), OwnIntervals(tuple(kinds))
        return cls(values, index, uncertainty, description, meaning, intervals, is_direct=True)

    def __getstate__(self) -> dict[str, Any]:
        with suppress(SurveyError):  # the copy raises it too, when its errors are read
            _ = self.uncertainty.variances, self.df, self.is_carried or self.widening
        state = {
            name: value for name, value in vars(self).items() if name not in ("covariance", "se")
        }
        return state | {"index": without_unused_labels(self.index)}

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_carried(self) -> bool:
        """Whether these were selected from other estimates, or are monotone functions of them."""
        return isinstance(self.intervals, MonotoneTransform)

    @property
    def lineage(self) -> MonotoneTransform:
        """Where the intervals come from, even if that is these estimates themselves."""
        if isinstance(self.intervals, MonotoneTransform):
            return self.intervals
        return MonotoneTransform(self, np.arange(len(self)))

    def take(self, places: Ints, index: pd.Index | None = None) -> EstimateData:
        return EstimateData(
            self.values[places],
            self.index[places] if index is None else index,
            self.uncertainty.times(one_per_column(np.ones(len(places)), places, len(self))),
            replace(self.description, two_way=False),
            self.meaning.take(places),
            self.lineage.take(places),
        )

    def through(
        self, function: str, number: Floats | float = 1.0, derivative: Floats | None = None
    ) -> EstimateData:
        """A `MonotoneFunction` of each estimate. `derivative` replaces the function's own."""
        step, lineage = MonotoneFunction(function, number * np.ones(len(self))), self.lineage
        derivative = finite(step.derivative(self.values) if derivative is None else derivative)
        return EstimateData(
            step.apply(self.values),
            self.index,
            self.uncertainty.times(one_per_column(derivative, np.arange(len(self)), len(self))),
            self.description,
            self.meaning.through(step),
            lineage._replace(steps=(*lineage.steps, step)),
        )

    def described(self, **changes: Any) -> EstimateData:
        """The same estimates, with these changes to their description."""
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
        found = (source.labels for source in self.uncertainty.sources)
        return next((labels for labels in found if labels is not NO_LABELS), NO_LABELS)

    @property
    def title(self) -> str:
        return self.description.title.text(self.labels.of_column)

    def look_up(self, read: Callable[[Statistic], Array]) -> Array | None:
        """What `read` gives for the one value behind each estimate; None if any has several."""
        sources = self.uncertainty.sources
        return sources[0].behind(read) if len(sources) == 1 else None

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
        """Which estimates combine a group in one cluster with more, and so have no known error."""
        if self.is_carried:
            origin, places, _ = self.lineage
            return origin.in_one_cluster[places]
        if self.is_direct:
            return np.zeros(len(self), dtype=bool)
        return resting_on_one_cluster(self.uncertainty)

    def _remedy(self) -> str:
        if any(context.record.has_post_clusters for context in self.contexts):
            return "PostCluster(variance='nonnegative') is an approximation that cannot."
        return "variance='brewer' or 'wr' approximates the first stage by one that cannot."

    @cached_property
    def se(self) -> Floats:
        return root(self.variances)

    @property
    def df(self) -> Floats:
        return self.uncertainty.df

    @property
    def exact(self) -> Bools:
        """Which estimates have no sampling error, as against a variance that is 0 by chance."""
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

    @cached_property
    def widening(self) -> Widening:
        """That of estimates whose intervals are their own. Several sources of error have none."""
        sources = self.uncertainty.sources
        return sources[0].widening if len(sources) == 1 else Widening.none(len(self))

    @property
    def widened(self) -> Widened:
        """Which estimates' limits and tests are not the textbook's, and why."""
        origin, places, _ = self.lineage
        found = Widened.by(origin.widening.take(places), origin.df[places])
        return Widened(
            *(cause & np.isfinite(self.values) & ~self.in_one_cluster for cause in found)
        )

    def limits(self, alpha: float, df: float | None = None) -> Limits:
        """The lower and upper confidence limits. A stated `df` gives the textbook's."""
        _ = self.variances  # for its warnings
        lower, upper = np.where(
            np.isnan(self.values), np.nan, self.intervals.limits(self, alpha, df)
        )
        return lower, upper

    def t_against(self, null: Floats, widened: bool = False) -> Floats:
        """Student's t for the test that agrees with the limits, before or after their widening.

        It is infinite for an impossible null.
        """
        _ = self.variances  # for its warnings
        return self.intervals.t(self, null, widened)

    @property
    def _own_kinds(self) -> tuple[tuple[Interval, Ints], ...]:
        """The kinds of interval that are not symmetric, unless the intervals are carried."""
        return self.intervals.kinds if isinstance(self.intervals, OwnIntervals) else ()

    @property
    def kinds_of_interval(self) -> Array:
        """The kind of interval that each estimate has, or has taken over."""
        origin, places, _ = self.lineage
        kinds = np.full(len(origin), SYMMETRIC, dtype=object)
        for kind, own in origin._own_kinds:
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
        """What each estimate is tested against: 1 for a ratio of like things, and usually 0."""
        return self.meaning.null

    @property
    def t(self) -> Floats:
        return self.t_against(self.null)

    @property
    def tested(self) -> EstimateData:
        """What a joint test sets against 0: t standard errors, where t is each estimate's own."""
        origin, _, steps = self.lineage
        if not (origin._own_kinds or self.null.any()) and all(step.is_linear for step in steps):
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

    def margins_of_error(self, alpha: float) -> Floats:
        """t × se. An error of 0 gives NaN, unless the estimate is exact."""
        half = margin(np.where(self.se > 0, self.se, np.nan), self.df, alpha)
        return np.where(self.exact, 0.0, half)

    @property
    def deff(self) -> Floats:
        """The design effects; NaN for functions of several values."""
        sources = self.uncertainty.sources
        return sources[0].deff if len(sources) == 1 else np.full(len(self), np.nan)

    @property
    def counts(self) -> dict[str, Ints]:
        """The rows used, "n", and left out, "missing"; nothing for functions of several values."""
        found = self.look_up(lambda statistic: np.array([statistic.n, statistic.missing]))
        if found is None:
            sources = self.uncertainty.sources
            return sources[0].counts if len(sources) == 1 else {}
        n, missing = np.rint(found).astype(int)
        return {"n": n, "missing": missing}

    @property
    def pvalue(self) -> Floats:
        origin, places, _ = self.lineage
        t = self.t_against(self.null, widened=True)
        return t_tail(t, np.minimum(self.df, origin.widening.most_df[places]))

    @property
    def n(self) -> Floats:
        return sum((source.n for source in self.uncertainty.sources), np.zeros(len(self)))

    @property
    def cases(self) -> Floats:
        return _least([source.cases for source in self.uncertainty.sources])

    @property
    def least_n(self) -> Floats:
        """The `n` of the smallest estimate that each estimate is made from."""
        return _least([source.least_n for source in self.uncertainty.sources])

    @property
    def least_df(self) -> Floats:
        """The fewest degrees of freedom of an estimate that each estimate is made from."""
        return np.min([self.df, *(source.least_df for source in self.uncertainty.sources)], axis=0)

    @property
    def method(self) -> str:
        return self.uncertainty.method(self.description.linear, self.description.how)
