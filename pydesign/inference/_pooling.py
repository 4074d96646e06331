"""Rubin's rules, for results from several imputations or plausible values.

The pool of m estimates is their mean. Its variance is W + (1 + 1/m) B, where W is the mean of their
variances and B the variance between them (Rubin 1987).
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, format_labels
from pydesign.inference._description import Title
from pydesign.inference._estimate_data import EstimateData, OwnIntervals
from pydesign.inference._intervals import SYMMETRIC, Interval, OfShare
from pydesign.inference._meaning import MonotoneFunction
from pydesign.inference._sources import Jacobian, Source, Uncertainty
from pydesign.sample._context import EstimationContext


@dataclass(frozen=True, eq=False)
class Pooled(Source):
    """The error of a pool. It keeps the parts, so that a contrast of it pools their contrasts."""

    parts: tuple[Uncertainty, ...]
    departures: Floats  # a row for each part: its values less their mean

    @cached_property
    def _within(self) -> list[Uncertainty]:
        return [part.times(self.jacobian.matrix) for part in self.parts]

    @cached_property
    def _between(self) -> Floats:
        """Rows whose cross-products are (1 + 1/m) B."""
        m = len(self.parts)
        return self.departures @ self.jacobian.matrix * np.sqrt((1 + 1 / m) / (m - 1))

    @cached_property
    def variances(self) -> Floats:
        within = np.mean([part.variances for part in self._within], axis=0)
        return within + (self._between**2).sum(axis=0)

    def covariance(self) -> Floats:
        total = self._between.T @ self._between
        for part in self._within:
            total += part.covariance() / len(self.parts)
        return total

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999)."""
        between = divide((self._between**2).sum(axis=0), self.variances)
        complete = np.min([part.df for part in self._within], axis=0)
        inverse = divide(1.0, complete, np.inf)
        with np.errstate(invalid="ignore", divide="ignore"):
            observed = (1 + 2 / (complete + 1)) * inverse / (1 - between)
            # A census has only the imputations' own error.
            observed = np.where(self._all_parts_exact | (inverse == 0), 0.0, observed)
            return 1 / (between**2 / (len(self.parts) - 1) + observed)

    @property
    def _all_parts_exact(self) -> Bools:
        return np.logical_and.reduce([part.exact for part in self._within])

    @property
    def exact(self) -> Bools:
        return self._all_parts_exact & (self.variances == 0)

    @property
    def leaves(self) -> list[Source]:
        return [leaf for part in self._within for source in part.sources for leaf in source.leaves]

    @property
    def contexts(self) -> list[EstimationContext]:
        return [context for source in self.parts[0].sources for context in source.contexts]

    @property
    def n(self) -> Floats:
        return np.min(
            [np.sum([s.n for s in part.sources], axis=0) for part in self._within], axis=0
        )

    @property
    def cases(self) -> Floats:
        return np.fmin.reduce([source.cases for part in self._within for source in part.sources])

    @property
    def least_n(self) -> Floats:
        return np.fmin.reduce([source.least_n for part in self._within for source in part.sources])

    def method(self, linear: bool, how: str) -> str:
        return (
            f"Pooled over {len(self.parts)} results by Rubin's rules, with Barnard and Rubin's "
            f"degrees of freedom. In each: {self.parts[0].method(linear, how)}"
        )

    def why_not_with(self, other: Source) -> str:
        return (
            "A pooled result has no known covariance with another result. Combine the estimates "
            "within each imputation first, and pool afterwards; or, if they come from independent "
            "samples, write a - b.independent()."
        )


def _level_names(data: EstimateData) -> list[Hashable]:
    """The names of the index's levels, with "category" for one named after a plausible value."""
    *names, last = data.index.names
    columns = data.description.title.columns
    are_shares = all(isinstance(kind, OfShare) for kind in data.kinds_of_interval)
    of_categories = are_shares and columns[:1] == [last]
    return [*names, "category" if of_categories else last]


def _labels(data: EstimateData, levels: list[int]) -> pd.Index:
    """These levels of the index, without the name of a single variable, which may differ."""
    arrays = [data.index.get_level_values(level) for level in levels]
    return pd.MultiIndex.from_arrays(
        [
            np.zeros(len(each))
            if each.name == "variable" and each.nunique() == 1
            else each.astype(object)
            for each in arrays
        ]
    )


def _in_order_of(first: EstimateData, other: EstimateData) -> EstimateData:
    """`other` in the order of `first`. It must have the same labels and statistics."""
    names, their_names = _level_names(first), _level_names(other)
    if Counter(names) != Counter(their_names):
        raise SurveyError(
            "Results to be pooled need the same labels, and one is indexed by "
            f"{format_labels(names)} and another by {format_labels(their_names)}. Make each with "
            "the same call. If a column differs between the imputations, give it one name in all, "
            "with assign."
        )
    levels = list(range(len(names)))
    ours = _labels(first, levels)
    theirs = _labels(other, levels if names == their_names else list(map(their_names.index, names)))
    if not ours.equals(theirs):
        places = theirs.get_indexer(ours) if theirs.is_unique else np.full(len(ours), -1)
        odd = [*first.index[places < 0], *other.index.delete(places[places >= 0])]
        if odd:
            raise SurveyError(
                f"Results to be pooled need the same labels, and {format_labels(odd)} are not in "
                "all. Make each with the same call and the same where=. If an imputation lacks a "
                "level, make its column a Categorical of all the levels, and pass observed=False. "
                "If a term or variable differs between the imputations, give it one name in all, "
                "with assign."
            )
        other = other.take(places)
    unlike = first.meaning.statistic != other.meaning.statistic
    if (unlike := unlike | (first.meaning.in_percent != other.meaning.in_percent)).any():
        raise SurveyError(
            "Results to be pooled must be the same statistic, and those for "
            f"{format_labels(first.index[unlike])} differ: one is from {first.title!r} and another "
            f"from {other.title!r}. Make each with the same call. To average unlike estimates, "
            "write (a + b) / 2."
        )
    return other


def _outer_steps(data: EstimateData) -> tuple[MonotoneFunction, ...]:
    """The steps that come after pooling. Ratios from np.exp are pooled on their exponents."""
    lineage = data.lineage
    since = lineage.outside_exp
    if since is not None and all(step.function != "log" for step in since):
        return lineage.steps[-len(since) - 1 :]
    return lineage.steps if all(step.is_linear for step in lineage.steps) else ()


def _are_same(steps: Sequence[MonotoneFunction], others: Sequence[MonotoneFunction]) -> bool:
    return len(steps) == len(others) and all(
        ours.function == theirs.function and np.array_equal(ours.number, theirs.number)
        for ours, theirs in zip(steps, others, strict=True)
    )


def _through(data: EstimateData, steps: Sequence[MonotoneFunction]) -> EstimateData:
    for step in steps:
        data = data.through(*step)
    return data


def _before_last(count: int, data: EstimateData) -> EstimateData:
    """The estimates as they were before their last so many steps."""
    if not count:
        return data
    origin, places, steps = data.lineage
    return _through(origin.take(places, data.index), steps[:-count])


def _common_intervals(parts: Sequence[EstimateData]) -> tuple[tuple[Interval, Ints], ...]:
    """The kinds of interval that all the parts have as their own, with their places."""
    if any(part.lineage.steps for part in parts):
        return ()
    places = defaultdict(list)
    for place, kinds in enumerate(zip(*(part.kinds_of_interval for part in parts), strict=True)):
        if len(shared := {kind.pooled for kind in kinds}) == 1:
            places[shared.pop()].append(place)
    return tuple((kind, np.array(own)) for kind, own in places.items() if kind != SYMMETRIC)


def _by_rubins_rules(parts: Sequence[EstimateData]) -> EstimateData:
    first, values = parts[0], np.array([part.values for part in parts])
    with np.errstate(invalid="ignore"):  # a separated coefficient is infinite
        centre = np.where(np.isfinite(values[0]), values[0], 0.0)
        mean = centre + (values - centre).mean(axis=0)
        departures = values - mean
    source = Pooled(
        Jacobian.reordering(np.arange(len(first))), tuple(p.uncertainty for p in parts), departures
    )
    meaning = first.meaning._replace(
        low=np.min([part.meaning.low for part in parts], axis=0),
        high=np.max([part.meaning.high for part in parts], axis=0),
    )
    uncertainty, kinds = Uncertainty(len(first), (source,)), _common_intervals(parts)
    return EstimateData(
        mean, first.index, uncertainty, first.description, meaning, OwnIntervals(kinds)
    )


def pooled(results: Sequence[EstimateData]) -> EstimateData:
    """Two or more results of one statistic, combined by Rubin's rules."""
    first = results[0]
    parts = [first, *(_in_order_of(first, result) for result in results[1:])]
    outer = _outer_steps(first)
    if not all(_are_same(outer, _outer_steps(part)) for part in parts):
        outer = ()
    pool = _through(_by_rubins_rules([_before_last(len(outer), part) for part in parts]), outer)
    title = Title.joining(first.description.title, f", pooled over {len(parts)} results")
    description = replace(first.description, title=title, linear=False)
    meaning = pool.meaning._replace(null=first.null)
    return replace(pool, description=description, meaning=meaning)
