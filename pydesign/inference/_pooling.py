"""Rubin's rules, for results from several imputations or plausible values.

The pool of m estimates is their mean. Its variance is W + (1 + 1/m) B, where W is the mean of their
variances and B the variance between them (Rubin 1987). With γ the second term's share of that, and
ν the degrees of freedom of complete data, the pool has Barnard and Rubin's (1999):

    1/df = γ²/(m − 1) + (ν + 3) / ((ν + 1) ν (1 − γ))
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, format_labels, warn
from pydesign.inference._description import Note, Title
from pydesign.inference._estimate_data import EstimateData, OwnIntervals
from pydesign.inference._intervals import SYMMETRIC, Interval, OfShare, Widening
from pydesign.inference._meaning import MonotoneFunction
from pydesign.inference._sample_source import SampleSource, resting_on_one_cluster
from pydesign.inference._sources import Jacobian, Source, Uncertainty
from pydesign.inference._statistic import ROUNDING, Statistic
from pydesign.sample._context import EstimationContext

_NOTHING_IMPUTED = 1e-12  # a smaller γ is rounding


def barnard_rubin(complete: Any, fmi: Any, between_df: Any) -> Floats:
    """The degrees of freedom of a pool, from those of `complete` data and of B."""
    inverse = divide(1.0, complete, np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        observed = np.where(inverse == 0, 0.0, (1 + 2 / (complete + 1)) * inverse / (1 - fmi))
        return 1 / (fmi**2 / between_df + observed)


def imputed_df(complete: Any, fmi: Any, between_df: Any) -> Floats:
    """`barnard_rubin`, except that what no imputation touches keeps its degrees of freedom."""
    return np.where(fmi >= _NOTHING_IMPUTED, barnard_rubin(complete, fmi, between_df), complete)


def imputed_method(imputations: int, in_each: str) -> str:
    return (
        f"Pooled over {imputations} imputations by Rubin's rules, with Barnard and Rubin's degrees "
        f"of freedom. In each: {in_each}"
    )


def mean_and_departures(values: Floats) -> tuple[Floats, Floats]:
    """The mean of the rows, which is exact if they are equal, and each row less that."""
    with np.errstate(invalid="ignore"):  # a separated coefficient is infinite
        centre = np.where(np.isfinite(values[0]), values[0], 0.0)
        mean = centre + (values - centre).mean(axis=0)
        return mean, values - mean


def between_rows(departures: Floats) -> Floats:
    """Rows whose cross-products are (1 + 1/m) B."""
    m = len(departures)
    return departures * np.sqrt((1 + 1 / m) / (m - 1))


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
        return between_rows(self.departures @ self.jacobian.matrix)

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
        complete = np.min([part.df for part in self._within], axis=0)
        # A census has only the imputations' own error.
        complete = np.where(self._all_parts_exact, np.inf, complete)
        return barnard_rubin(complete, self._fmi, len(self.parts) - 1)

    @property
    def _fmi(self) -> Floats:
        return divide((self._between**2).sum(axis=0), self.variances)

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


@dataclass(frozen=True, eq=False)
class ImputedSource(Pooled):
    """The error of estimates from a pooled sample. Each part is one imputation's.

    The parts of two results pair off, so that results of different calls combine.
    """

    magnitudes: Floats  # of the values, beside which a departure may be only rounding

    @property
    def _sources(self) -> list[Source]:
        return [part.sources[0] for part in self._within]

    @cached_property
    def _between(self) -> Floats:
        rows = between_rows(self.departures @ self.jacobian.matrix)
        noise = ROUNDING * self.magnitudes @ abs(self.jacobian.matrix)
        varies = ~(np.abs(rows).max(axis=0, initial=0) <= noise)
        # Rows in one cluster show no sampling error, and B alone would pass for the whole.
        lone = np.any([resting_on_one_cluster(part) for part in self._within], axis=0)
        return np.where(varies, np.where(lone, np.nan, rows), 0.0)

    @property
    def imputation_variances(self) -> Floats:
        return (self._between**2).sum(axis=0)

    @property
    def between(self) -> Floats:
        """(1 + 1/m) B."""
        return self._between.T @ self._between

    def plus(self, other: ImputedSource) -> ImputedSource:
        ours, theirs = self.jacobian.matrix, other.jacobian.matrix
        return replace(
            self,
            jacobian=Jacobian.reordering(np.arange(self.size)),
            parts=tuple(map(Uncertainty.plus, self._within, other._within)),
            departures=self.departures @ ours + other.departures @ theirs,
            magnitudes=self.magnitudes @ abs(ours) + other.magnitudes @ abs(theirs),
        )

    @cached_property
    def df(self) -> Floats:
        # An imputation with no row in a domain gives its total as 0, and has no say in ν.
        own = np.array([source.df for source in self._sources])
        if not own.all():
            own = np.where(self._rows_in_each > 0, own, own.max(axis=0))
        census = self._all_parts_exact & (self._fmi > 0)
        return imputed_df(np.where(census, np.inf, own.min(axis=0)), self._fmi, len(own) - 1)

    @cached_property
    def widening(self) -> Widening:
        """An estimate that no imputation touches keeps its own. Others have the textbook's."""
        untouched, none = self._fmi < _NOTHING_IMPUTED, Widening.none(self.size)
        if not untouched.any():
            return none
        return Widening(*np.where(untouched, self._sources[0].widening, none))

    @property
    def joint_df(self) -> float:
        """That of complete data. A joint test allows for the imputations itself."""
        return min(source.joint_df for source in self._sources)

    def behind(self, read: Callable[[Statistic], Array]) -> Array | None:
        """The mean over the imputations."""
        found: list[Any] = [source.behind(read) for source in self._sources]
        if any(each is None for each in found):
            return None
        return mean_and_departures(np.array(found, dtype=float))[0]

    @property
    def deff(self) -> Floats:
        """The whole variance, over the mean of those that simple random samples would give."""
        own = np.array([source.deff for source in self._sources])
        variances = np.array([source.variances for source in self._sources])
        known = own > 0
        simple = np.where(known, divide(variances, own), 0.0).sum(axis=0)
        counted = (own != 0).sum(axis=0)  # one that lacks a category has no variance either way
        return np.where(known.any(axis=0), divide(self.variances * counted, simple), own[0])

    @cached_property
    def _rows_in_each(self) -> Floats:
        return np.array([source.n for source in self._sources])

    @property
    def n(self) -> Floats:
        return np.rint(self._rows_in_each.mean(axis=0))

    @property
    def cases(self) -> Floats:
        return np.rint(np.mean([source.cases for source in self._sources], axis=0))

    @property
    def least_n(self) -> Floats:
        return np.rint(np.mean([source.least_n for source in self._sources], axis=0))

    @property
    def least_df(self) -> Floats:
        return np.minimum(self.df, np.max([source.least_df for source in self._sources], axis=0))

    @property
    def rows_used(self) -> int:
        """How many rows the estimates use between them, in the mean over imputations."""
        samples = [source for source in self._sources if isinstance(source, SampleSource)]
        return round(np.mean([source.together.n[0] for source in samples]))

    def method(self, linear: bool, how: str) -> str:
        return imputed_method(len(self.parts), self.parts[0].method(linear, how))

    def why_not_with(self, other: Source) -> str:
        tokens = {context.record.sample_token for context in (*self.contexts, *other.contexts)}
        if isinstance(other, ImputedSource) and len(tokens) == 1:
            return self._sources[0].why_not_with(other._sources[0])
        return (
            "Each call of pool or impute makes a new sample, and these estimates do not come from "
            "the same one, so their covariance is unknown. Make both from one set of imputations; "
            "or, if the samples are independent, write a - b.independent()."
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


def _by_rubins_rules(parts: Sequence[EstimateData], of_one_sample: bool) -> EstimateData:
    first = parts[0]
    mean, departures = mean_and_departures(np.array([part.values for part in parts]))
    pool = Jacobian.reordering(np.arange(len(first))), tuple(p.uncertainty for p in parts)
    source = Pooled(*pool, departures)
    if of_one_sample:
        key = ("imputations", first.uncertainty.sources[0].key)
        source = ImputedSource(
            *pool, departures, np.where(np.isfinite(mean), abs(mean), 0), key=key
        )
    meaning = first.meaning._replace(
        low=np.min([part.meaning.low for part in parts], axis=0),
        high=np.max([part.meaning.high for part in parts], axis=0),
    )
    uncertainty, kinds = Uncertainty(len(first), (source,)), _common_intervals(parts)
    is_direct = of_one_sample and all(part.is_direct for part in parts)
    return EstimateData(
        mean, first.index, uncertainty, first.description, meaning, OwnIntervals(kinds), is_direct
    )


def _before_steps(
    parts: Sequence[EstimateData],
    steps_of: Callable[[EstimateData], tuple[MonotoneFunction, ...]],
    of_one_sample: bool = False,
) -> EstimateData:
    """The pool of the parts as they were before these last steps, which it is then put through."""
    outer = steps_of(parts[0])
    if not all(_are_same(outer, steps_of(part)) for part in parts):
        outer = ()
    before = [_before_last(len(outer), part) for part in parts]
    return _through(_by_rubins_rules(before, of_one_sample), outer)


def pooled(results: Sequence[EstimateData]) -> EstimateData:
    """Two or more results of one statistic, combined by Rubin's rules."""
    first = results[0]
    parts = [first, *(_in_order_of(first, result) for result in results[1:])]
    pool = _before_steps(parts, _outer_steps)
    title = Title.joining(first.description.title, f", pooled over {len(parts)} results")
    description = replace(first.description, title=title, linear=False)
    meaning = pool.meaning._replace(null=first.null)
    return replace(pool, description=description, meaning=meaning)


def warn_of_lacking(rows: Floats, index: pd.Index) -> Bools:
    """Which estimates have rows in only some imputations. `rows` is imputations × estimates."""
    lacking = (rows == 0).any(axis=0) & (rows > 0).any(axis=0)
    if lacking.any():
        warn(
            f"Some imputations have no usable row for {format_labels(index[lacking])}. A total or "
            "count is 0 in those, and anything else is NaN in the pool. Join thin groups."
        )
    return lacking


def _notes_of_all(parts: Sequence[EstimateData]) -> tuple[Note, ...]:
    """The first imputation's notes. One that does not hold for all says so."""

    def of_first(note: Note) -> Note:
        text, published = (f"In the first imputation: {t}" for t in (note.text, note.for_readers))
        return note._replace(text=text, published=published)

    return tuple(
        note if all(note in part.description.notes for part in parts) else of_first(note)
        for note in parts[0].description.notes
    )


def across_imputations(parts: Sequence[EstimateData]) -> EstimateData:
    """The result of a pooled sample, from the same call's result in each of its imputations."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if not all(part.index.equals(first.index) for part in parts):
        raise SurveyError(
            "The result has other labels in one imputation than in another, so they cannot be "
            "pooled. Make it give the same labels, in the same order, whatever the data."
        )
    rows = [part.look_up(lambda statistic: statistic.n) for part in parts]
    if all(each is not None for each in rows):
        warn_of_lacking(np.array(rows), first.index)
    pool = _before_steps(parts, lambda part: part.lineage.steps, of_one_sample=True)
    description = replace(first.description, notes=_notes_of_all(parts))
    return replace(pool, description=description, meaning=pool.meaning._replace(null=first.null))
