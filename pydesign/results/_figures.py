"""What an Estimate holds: values, their labels, and the sources of their errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, some, warn
from pydesign.results._description import Description
from pydesign.results._intervals import INTERVAL_WORDS, Limits, root, symmetric, t_tail
from pydesign.results._sample_source import SampleSource
from pydesign.results._sources import Uncertainty
from pydesign.results._statistic import Statistic
from pydesign.sample._basis import Basis
from pydesign.sample._labels import NO_LABELS, SampleLabels
from pydesign.variance._tables import Table, one_per_column

ONE_CLUSTER = (
    "A group lies within one sampled unit, or one in each stratum, so its own error cannot be "
    "estimated. Errors and p-values that rest on it are too small. Join that group to another."
)
_MOST_COVARIANCES = 10_000
_MONOTONE: dict[str, Callable[[Floats], Floats]] = {
    "same": lambda x: x,
    "exp": np.exp,
    "log": lambda x: np.log(np.maximum(x, 0)),
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
}


def _least(counts: Sequence[Floats]) -> Floats:
    """Of the sources that have a count; NaN if none has."""
    least = np.fmin.reduce(counts)
    return np.where(np.isinf(least), np.nan, least)


class Carried(NamedTuple):
    """Figures that are slope × function(parent[places]) + shift, and so take over its limits."""

    parent: Figures
    places: Ints
    function: str = "same"
    slope: Floats | float = 1.0
    shift: Floats | float = 0.0

    def apply(self, of_parent: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.slope * _MONOTONE[self.function](of_parent[self.places]) + self.shift

    def limits(self, alpha: float, df: float | None) -> Limits:
        lower, upper = map(self.apply, self.parent.limits(alpha, df))
        falling = np.less(self.slope, 0)
        return np.where(falling, upper, lower), np.where(falling, lower, upper)


@dataclass(frozen=True, eq=False)
class Figures:
    values: Floats
    index: pd.Index
    uncertainty: Uncertainty
    description: Description
    carried: Carried | None = None
    untouched: bool = False  # these are statistics' own values, which have their own limits

    @classmethod
    def of(
        cls,
        statistics: Sequence[Statistic],
        index: pd.Index,
        description: Description,
        order: Ints | None = None,
    ) -> Figures:
        """The values of statistics of one sample, one after another or in this `order`."""
        source = SampleSource.of(statistics, np.arange(len(index)) if order is None else order)
        values = source.look_up(lambda statistic: statistic.values)
        description = replace(description, interval=statistics[0].interval)
        return cls(values, index, Uncertainty(len(values), (source,)), description, untouched=True)

    def __getstate__(self) -> dict[str, Any]:
        with suppress(SurveyError):  # the copy raises it too, when its errors are read
            _ = self.uncertainty.variances, self.df
        return {name: value for name, value in vars(self).items() if name != "covariance"}

    def __len__(self) -> int:
        return len(self.values)

    def mapped(self, values: Floats, jacobian: Table, index: pd.Index, **changes: Any) -> Figures:
        """Functions of these figures, with symmetric limits. `changes` are to the description."""
        description = replace(self.description, interval="t", two_way=False, **changes)
        return Figures(values, index, self.uncertainty.times(jacobian), description)

    def carrying(self, carried: Carried, derivative: Floats, index: pd.Index) -> Figures:
        uncertainty = self.uncertainty.times(one_per_column(derivative, carried.places, len(self)))
        return Figures(carried.apply(self.values), index, uncertainty, self.description, carried)

    def take(self, places: Ints, index: pd.Index | None = None) -> Figures:
        index = self.index[places] if index is None else index
        taken = self.carrying(Carried(self, places), np.ones(len(places)), index)
        return taken.described(two_way=False)

    def described(self, **changes: Any) -> Figures:
        return replace(self, description=replace(self.description, **changes))

    @property
    def samples(self) -> list[SampleSource]:
        return [s for s in self.uncertainty.sources if isinstance(s, SampleSource)]

    @property
    def sole_sample(self) -> SampleSource | None:
        """The source, if all the error comes from one sample."""
        return self.samples[0] if len(self.samples) == len(self.uncertainty.sources) == 1 else None

    @property
    def bases(self) -> list[Basis]:
        return [basis for source in self.uncertainty.sources for basis in source.bases]

    @property
    def labels(self) -> SampleLabels:
        return next((basis.record.labels for basis in self.bases), NO_LABELS)

    @property
    def title(self) -> str:
        return self.description.title(self.labels.of_column)

    def look_up(self, read: Callable[[Statistic], Array]) -> Array | None:
        """Something of the statistic behind each figure, if there is just one behind each."""
        source = self.sole_sample
        return None if source is None or source.origin is None else source.look_up(read)

    @cached_property
    def variances(self) -> Floats:
        variances = np.where(np.isnan(self.values), np.nan, self.uncertainty.variances)
        if (variances < 0).any():
            warn(
                f"The variance estimate is negative for {some(self.index[variances < 0])}, so the "
                f"standard error is NaN. An unbiased formula can give this; {self._remedy()}"
            )
        if (understated := self.understated).any():
            warn(f"For {some(self.index[understated])}: {ONE_CLUSTER}")
        return variances

    @cached_property
    def understated(self) -> Bools:
        """Which figures have an error and limits, although a part of them shows none."""
        if self.untouched:
            return np.zeros(len(self), dtype=bool)
        parts = np.any([source.understated for source in self.uncertainty.sources], axis=0)
        return parts & (self.uncertainty.variances > 0) & (self.df > 0 if parts.any() else False)

    def _remedy(self) -> str:
        if any(basis.record.post_clusters is not None for basis in self.bases):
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
        if len(self) > _MOST_COVARIANCES:
            raise SurveyError(
                f"vcov is limited to {_MOST_COVARIANCES:,} estimates, and there are "
                f"{len(self):,}. Select some, or use contrast."
            )
        matrix, unknown = self.uncertainty.covariance(), np.isnan(self.values)
        matrix[unknown] = matrix[:, unknown] = np.nan
        return matrix

    def limits(self, alpha: float, df: float | None = None) -> Limits:
        se = self.se
        if self.carried is not None:
            limits = np.array(self.carried.limits(alpha, df))
        elif self.untouched:
            limits = self.samples[0].look_up(
                lambda s: np.array(s.limits(alpha, s.df if df is None else np.full(s.size, df)))
            )
        else:
            degrees = self.df if df is None else np.full(len(self), df)
            limits = np.array(symmetric(self.values, np.where(se > 0, se, np.nan), degrees, alpha))
            limits = np.where(self.exact, self.values, limits)
        limits[:, np.isnan(self.values)] = np.nan
        return limits[0], limits[1]

    @property
    def interval_words(self) -> str:
        """How the limits were found, with the functions that they have since been through."""
        functions: list[str] = []
        carried = self.carried
        while carried is not None:
            if carried.function != "same":
                functions.insert(0, carried.function)
            carried = carried.parent.carried
        if functions == ["exp"] and self.description.interval == "t":
            return INTERVAL_WORDS["log"]
        words = INTERVAL_WORDS[self.description.interval]
        return f"{words}, then carried through {' and '.join(functions)}" if functions else words

    def _exponent(self) -> tuple[Figures, Floats] | None:
        """If these came from np.exp: the exponent, and what each figure is when that is 0."""
        if self.carried is None or self.carried.function not in ("exp", "same"):
            return None
        parent, places = self.carried.parent, self.carried.places
        found = parent._exponent()
        if self.carried.function == "exp":
            found = parent, np.zeros(len(parent))
        return found and (found[0].take(places, self.index), self.carried.apply(found[1]))

    @property
    def is_exponential(self) -> bool:
        """Whether these came from np.exp, and have since been at most selected or scaled."""
        carried = self.carried
        if carried is None or np.any(carried.shift):
            return False
        return carried.function == "exp" or (
            carried.function == "same" and carried.parent.is_exponential
        )

    @property
    def tested(self) -> Figures:
        """What a test sets against 0: for a ratio that came from np.exp, its exponent."""
        found = self._exponent()
        if found is None or self.carried is None:
            return self
        exponent, null = found
        # A shift asks a new question, unless it moves the null value to 0, as in ratio − 1.
        return self if np.any(self.carried.shift) and null.any() else exponent

    @property
    def t(self) -> Floats:
        tested = self.tested
        return divide(tested.values, tested.se, np.nan)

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
