"""Estimates that are functions of the statistics of one sample.

The variance engine sees them as linear combinations of the statistics' values. A function of
several values has the degrees of freedom of all their rows together, which is neither the least
nor the sum of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import and_

import numpy as np
import pandas as pd

from pydesign._arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    divide,
    first_members,
    renumber,
    runs,
    starts,
    sums,
)
from pydesign._limits import BLOCK_CELLS, TABLE_CELLS
from pydesign.inference._description import Description, Note, lone_groups_note
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import Widening
from pydesign.inference._sources import Jacobian, Source, Uncertainty
from pydesign.inference._statistic import Statistic
from pydesign.inference._widening import Correction, widen
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import SampleLabels
from pydesign.sample._words import method_words
from pydesign.variance._influence import Influence, together
from pydesign.variance._matrices import (
    Matrix,
    entries,
    from_entries,
    sparse,
    stacked,
)
from pydesign.variance._replicate_weights import ReplicateWeights

# ----- linear functions of one sample's statistics, as the variance engine sees them


def _gathered(statistics: Sequence[Statistic], read: Callable[[Statistic], Array]) -> Array:
    return np.concatenate([read(statistic) for statistic in statistics], axis=-1)


@dataclass(frozen=True, eq=False)
class Combination:
    """Linear functions of the values of several statistics."""

    statistics: Sequence[Statistic]
    jacobian: Matrix  # sparse: a row for each of their values, and a column for each function

    @property
    def size(self) -> int:
        return self.jacobian.shape[1]

    def gather(self, read: Callable[[Statistic], Array]) -> Array:
        """An array of each statistic, joined so that it follows the rows of the Jacobian."""
        return _gathered(self.statistics, read)

    def _mixed(self, read: Callable[[Statistic, Bools], Influence], jacobian: Matrix) -> Influence:
        used = np.diff(sparse(jacobian).indptr) > 0
        wanted = np.split(used, np.cumsum([each.size for each in self.statistics])[:-1])
        return together(list(map(read, self.statistics, wanted))).times(jacobian)

    def influence(self) -> Influence:
        return self._mixed(lambda each, wanted: each.influence_for(wanted), self.jacobian)

    def leverage(self, wanted: Bools) -> Influence:
        """The parts' own, mixed in proportion to slope² × variance."""
        slope, value, function = entries(self.jacobian)
        shares = slope**2 * self.gather(lambda each: each.variances)[value] * wanted[function]
        shares = np.where(shares > 0, shares, 0.0)
        shares = divide(shares, sums(function, shares, self.size)[function])
        mixing = from_entries(shares, value, function, self.jacobian.shape)
        mixing.eliminate_zeros()
        return self._mixed(lambda each, own: each.leverage(own), mixing)

    @property
    def corrections(self) -> Ints:
        """By function: those that all of its parts allow."""
        _, value, function = entries(self.jacobian)
        own = self.gather(lambda each: np.full(each.size, int(each.corrections_allowed)))
        found = np.full(self.size, int(Correction.BOTH))
        np.bitwise_and.at(found, function, own[value])
        return found

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        # There may be far more values than functions of them, so the span is cut up again.
        wanted = range(replicates.count)[span]
        step = max(1, BLOCK_CELLS // max(self.jacobian.shape[0], 1))
        pieces = [slice(start, min(start + step, wanted.stop)) for start in wanted[::step]]
        return np.vstack([self._deviations(replicates, piece) for piece in pieces])

    def _deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.gather(lambda each: each.deviations(replicates, span)) @ self.jacobian


@dataclass(eq=False)
class LinearStatistic(Statistic):
    """A statistic that varies as a linear function of others does, such as a standardised mean."""

    parts: Combination
    at_sample: Floats | None = None  # its values, if they are not that function's own

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        if self.at_sample is not None:
            return self.at_sample
        return self.parts.gather(lambda part: part.estimate) @ self.parts.jacobian

    def evaluate(self, weights: Floats) -> Floats:
        whole = self.domains.context.weights.copy()
        whole[slice(None) if self.domains.rows is None else self.domains.rows] = weights
        moved = self.parts.gather(lambda p: p.evaluate(p.domains.of_record(whole)) - p.estimate)
        return self.estimate + moved @ self.parts.jacobian

    def influence(self) -> Influence:
        return self.parts.influence()

    def leverage(self, wanted: Bools) -> Influence:
        return self.parts.leverage(wanted)

    @property
    def corrections(self) -> Correction:  # type: ignore[override]
        return reduce(and_, (part.corrections_allowed for part in self.parts.statistics))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return (
            self.parts.gather(lambda part: part.replicate_deviations(replicates))
            @ self.parts.jacobian
        )

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.parts.deviations(replicates, span)

    @property
    def magnitude(self) -> Floats:
        return self.parts.gather(lambda part: part.magnitude) @ abs(self.parts.jacobian)

    def noise(self) -> Floats:
        return self.parts.gather(lambda part: part.noise()) @ abs(self.parts.jacobian)


# ----- the rows that several estimates use between them


def _rows_by_domain(domains: Domains) -> Matrix:
    rows = np.arange(len(domains)) if domains.rows is None else domains.rows
    shape = (domains.count, len(domains.context.weights))
    return from_entries(np.ones(len(rows), dtype=bool), domains.codes, rows, shape)


def _domains_used(statistics: Sequence[Statistic], jacobian: Matrix) -> Matrix:
    """A row for each function, which marks the domains that it uses, statistic by statistic."""
    counts = np.array([each.domains.count for each in statistics])
    owner = np.concatenate(
        [
            first + each.by_estimate(np.arange(each.domains.count))
            for each, first in zip(statistics, starts(counts), strict=True)
        ]
    )
    _, value, function = entries(jacobian)
    marks = np.ones(len(value), dtype=bool)
    shape = (jacobian.shape[1], int(counts.sum()))
    return from_entries(marks, function, owner[value], shape)


def _distinct_rows(table: Matrix) -> tuple[Ints, Ints]:
    """Number the rows so that equal ones share a number. Also returns one row of each."""
    table.sort_indices()
    numbers: dict[bytes, int] = {}
    rows = np.split(table.indices, table.indptr[1:-1])
    codes = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return codes, first_members(codes, len(numbers))


def measure_unions(
    statistics: Sequence[Statistic], jacobian: Matrix, measure: Callable[[Domains], Floats]
) -> Floats:
    """For each function, the `measure` of its rows. That must grow as rows are added."""
    context, used = statistics[0].domains.context, _domains_used(statistics, jacobian)
    members = stacked([_rows_by_domain(each.domains.in_use()) for each in statistics])
    sizes = np.diff(members.indptr)
    any_row = renumber(members.indices, members.shape[1], codes_too=False)[1]
    of_all = measure(Domains(context, any_row.astype(int)))[0]
    own = np.concatenate([measure(each.domains) for each in statistics])
    # Where the largest domain already measures what all rows do, as in "each domain less the
    # whole", there is no need to list the union.
    _, function, domain = entries(used)
    order = np.lexsort((sizes[domain], function))
    result = np.full(used.shape[0], of_all)
    result[function[order]] = own[domain[order]]
    pending = np.flatnonzero((result != of_all) & (np.diff(used.indptr) > 1))
    if not len(pending):
        return result
    codes, first = _distinct_rows(sparse(used[pending]))
    distinct = sparse(used[pending[first]])
    batch = np.cumsum(distinct @ sizes) // TABLE_CELLS
    found = []
    for some in np.split(np.arange(len(first)), np.flatnonzero(np.diff(batch)) + 1):
        _, union, rows = entries(distinct[some] @ members)
        found.append(measure(Domains(context, rows.astype(int), union, len(some))))
    result[pending] = np.concatenate(found)[codes]
    return result


# ----- estimates that are functions of the statistics of one sample

# A variance below this share of its parts' is what rounding leaves when they cancel.
_CANCELLED = 1e-22
# Groups with this share of a whole's weight make it up: a few rows may lack a group.
_NEARLY_ALL = 0.9
# The least eigenvalue of correlations, below which such groups' gaps from the whole are dependent.
_NEARLY_SINGULAR = 0.15


@dataclass(frozen=True, eq=False)
class Naming:
    """What a statistic's values were called in the result that first held them."""

    index: pd.Index
    description: Description
    places: Ints  # in that index, by value

    def words(self, value: int, labels: SampleLabels) -> str:
        """Such as "Sex = Women", or the result's title if the value has no domain."""
        entry = self.index[[self.places[value]]]
        levels = zip(entry.names, labels.of_levels(entry), labels.of_index(entry), strict=True)
        named = [f"{head} = {label}" for name, head, (label,) in levels if name != "variable"]
        return " and ".join(named) or f"“{self.description.title.text(labels.of_column)}”"


@dataclass(frozen=True, eq=False)
class SampleSource(Source):
    """The sampling error of functions of one sample's statistics."""

    statistics: tuple[Statistic, ...]
    namings: Mapping[Statistic, Naming] = field(default_factory=dict)

    @property
    def context(self) -> EstimationContext:
        return self.statistics[0].domains.context

    @property
    def contexts(self) -> list[EstimationContext]:
        return [self.context]

    @cached_property
    def combination(self) -> Combination:
        """The estimates as the variance engine takes them, with 0 for an unknown derivative."""
        jacobian = self.jacobian.matrix.copy()
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        return Combination(self.statistics, jacobian)

    @property
    def _sizes(self) -> Ints:
        return np.array([statistic.size for statistic in self.statistics])

    def times(self, jacobian: Matrix) -> SampleSource:
        """Statistics that no longer matter are dropped, so that none is worked out in vain."""
        product, sizes = sparse(self.jacobian.matrix @ jacobian), self._sizes
        first = starts(sizes)
        used = np.flatnonzero(product.indptr[first + sizes] > product.indptr[first])
        if len(used) in (0, len(sizes)):
            return replace(self, jacobian=Jacobian.of(product))
        kept = tuple(self.statistics[place] for place in used)
        namings = {each: self.namings[each] for each in kept if each in self.namings}
        product = product[runs(first[used], sizes[used])]
        return replace(self, jacobian=Jacobian.of(product), statistics=kept, namings=namings)

    def plus(self, other: SampleSource) -> SampleSource:
        merged = tuple(dict.fromkeys((*self.statistics, *other.statistics)))
        sizes = np.array([statistic.size for statistic in merged])
        first = dict(zip(merged, starts(sizes), strict=True))

        def widened(source: SampleSource) -> Matrix:
            place = runs(np.array([first[each] for each in source.statistics]), source._sizes)
            own = source.jacobian
            return from_entries(own.slope, place[own.row], own.column, (sizes.sum(), self.size))

        jacobian = Jacobian.of(widened(self) + widened(other))
        namings = {**other.namings, **self.namings}
        return replace(self, jacobian=jacobian, statistics=merged, namings=namings)

    def _gather(self, read: Callable[[Statistic], Array]) -> Array:
        return _gathered(self.statistics, read)

    @cached_property
    def origin(self) -> Ints | None:
        """Each estimate's place among the statistics' values, if each depends on just one."""
        if (self.jacobian.parts != 1).any():
            return None
        origin = np.empty(self.size, dtype=int)
        origin[self.jacobian.column] = self.jacobian.row
        return origin

    def look_up(self, read: Callable[[Statistic], Array]) -> Array:
        """What `read` gives for the one value that each estimate depends on."""
        assert self.origin is not None
        return self._gather(read)[..., self.origin]

    def behind(self, read: Callable[[Statistic], Array]) -> Array | None:
        return None if self.origin is None else self.look_up(read)

    def _extreme(self, pick: np.ufunc, read: Callable[[Statistic], Array], start: float) -> Floats:
        """For each estimate, the least or the greatest of `read` among the values that it uses."""
        found = np.full(self.size, start)
        pick.at(found, self.jacobian.column, self._gather(read)[self.jacobian.row])
        return found

    @cached_property
    def variances(self) -> Floats:
        own = self._gather(lambda each: each.variances)
        if self.origin is not None:
            return self.jacobian.sum_of_squares(own)
        gross = self.jacobian.sum_of_squares(np.abs(own))  # NaN if a part has no standard error
        variances = self.context.variance_estimator.variances(self.combination)
        cancelled = (gross == 0) | (np.abs(variances) <= _CANCELLED * gross)
        noise = self._gather(lambda each: np.nan_to_num(each.magnitude)) * 1e-15
        cancelled |= np.sqrt(np.abs(variances)) <= abs(self.combination.jacobian).T @ noise
        return np.where(np.isnan(gross), np.nan, np.where(cancelled, 0.0, variances))

    def covariance(self) -> Floats:
        matrix = self.context.variance_estimator.covariance(self.combination)
        for which, value in ((self.variances == 0, 0.0), (np.isnan(self.variances), np.nan)):
            matrix[which] = matrix[:, which] = value
        return matrix

    def _df_less(self, lost: Floats | float) -> Floats:
        """The degrees of freedom of all the rows that each estimate uses, less `lost`."""
        df = measure_unions(self.statistics, self.jacobian.matrix, lambda domains: domains.df)
        fixed = self._extreme(np.fmin, lambda s: np.full(s.size, s.df_fixed or np.nan), np.nan)
        return np.where(np.isnan(fixed), np.maximum(df - lost, 0), fixed)

    @cached_property
    def df(self) -> Floats:
        if self.origin is not None:
            return self.look_up(lambda each: each.df)
        return self._df_less(self._extreme(np.maximum, lambda s: np.full(s.size, s.df_lost), 0.0))

    @cached_property
    def widening(self) -> Widening:
        if self.origin is None:
            parts = self.combination
            return widen(self.context, parts, self.variances, self.df, parts.corrections)
        falls = sums(self.jacobian.column, self.jacobian.slope, self.size) < 0
        return Widening(*self.look_up(lambda each: np.array(each.widening))).reflected(falls)

    @cached_property
    def together(self) -> SampleSource:
        """One estimate that uses all that these do."""
        every = sparse(np.ones((self.size, 1)))
        return replace(self, jacobian=Jacobian.of(abs(self.combination.jacobian) @ every))

    @property
    def joint_df(self) -> float:
        return float(self.together.df[0])

    @property
    def design_df(self) -> float:
        """`joint_df`, before any are taken off for a model's coefficients."""
        is_model = any(each.df_lost for each in self.statistics)
        return float(self.together._df_less(0)[0]) if is_model else self.joint_df

    @property
    def exact(self) -> Bools:
        return self._extreme(np.minimum, lambda each: 1.0 * each.exact, 1.0) > 0

    @cached_property
    def _lone_parts(self) -> tuple[Ints, Ints]:
        """Each value that cannot show its error, and the estimate that rests on it.

        A total in one cluster does show its error, until it is divided by another such total.
        """
        slope, value, estimate = self.jacobian.slope, self.jacobian.row, self.jacobian.column
        gather, size = self._gather, self.size
        lone = gather(lambda each: each.in_one_cluster)[value]
        is_lone = gather(lambda s: s.by_estimate(s.is_total and s.domains.in_one_cluster))[value]
        if is_lone.any():
            terms = np.where(is_lone, slope * gather(lambda each: each.values)[value], 0.0)
            net, gross = sums(estimate, terms, size), sums(estimate, abs(terms), size)
            cancelled = np.abs(net) < 1e-9 * gross
            lone = lone | (is_lone & cancelled[estimate])
        return value[lone & (slope != 0)], estimate[lone & (slope != 0)]

    @property
    def in_one_cluster(self) -> Bools:
        """The estimates that rest on a group in one cluster."""
        return np.bincount(self._lone_parts[1], minlength=self.size) > 0

    def lone_groups(self) -> list[str]:
        """The groups in one cluster that the estimates rest on, in words."""
        values, first = np.unique(self._lone_parts[0]), starts(self._sizes)
        owners = np.searchsorted(first, values, side="right") - 1
        found: list[str] = []
        for owner, place in zip(owners, values - first[owners], strict=True):
            statistic = self.statistics[owner]
            naming = self.namings.get(statistic)
            found += statistic.lone_groups(place) or [
                naming.words(place, self.context.labels) if naming else "a group"
            ]
        return found

    @property
    def n(self) -> Floats:
        if self.origin is not None:
            return self.look_up(lambda each: each.n)
        together = measure_unions(self.statistics, self.jacobian.matrix, lambda domains: domains.n)
        return together * (self.jacobian.parts > 0)

    @property
    def cases(self) -> Floats:
        """A function of several cells is as thin as the thinnest."""
        return self._extreme(np.minimum, lambda each: each.cases, np.inf)

    @property
    def least_n(self) -> Floats:
        return self._extreme(np.minimum, lambda each: each.n, np.inf)

    @property
    def least_df(self) -> Floats:
        return self._extreme(np.minimum, lambda each: each.df, np.inf)

    def gaps_from_a_whole(self, covariance: Floats) -> list[Ints]:
        """Each set of estimates that sets all the groups of some whole against that whole."""
        by_column, gather = self.jacobian.matrix.tocsc(), self._gather
        pairs = np.flatnonzero((np.diff(by_column.indptr) == 2) & (np.diag(covariance) > 0))
        if len(pairs) < 2 or not np.isfinite(covariance).all():
            return []
        size, values = gather(lambda each: each.total_weight), gather(lambda each: each.values)
        used = by_column.indices[by_column.indptr[pairs, None] + [0, 1]]
        group, whole = np.take_along_axis(used, np.argsort(size[used], axis=1), axis=1).T
        families = []
        for each in np.flatnonzero(np.bincount(whole) > 1):
            family, groups = pairs[whole == each], group[whole == each]
            shares, gaps = divide(size[groups], size[each]), values[groups] - values[each]
            if not (_NEARLY_ALL <= shares.sum() <= 1 + 1e-9 and gaps.min() < 0 < gaps.max()):
                continue
            own = covariance[np.ix_(family, family)]
            least = np.linalg.eigvalsh(own / np.sqrt(np.outer(np.diag(own), np.diag(own))))[0]
            if abs(shares @ gaps) <= 1e-6 * shares @ np.abs(gaps) or least < _NEARLY_SINGULAR:
                families.append(family)
        return families

    def method(self, linear: bool, how: str) -> str:
        context = self.context
        words = method_words(context, linear and all(s.is_total for s in self.statistics), how)
        if context.stands_in and context.record.design.inference == "adjusted":
            return f"{words} On Dask, limits are the textbook's, and never widened."
        return words

    def why_not_with(self, other: Source) -> str:
        if not isinstance(other, SampleSource):
            return other.why_not_with(self)
        if self.context.record.sample_token == other.context.record.sample_token:
            return (
                "These estimates come from one sample under different estimator= or variance=, so "
                "no one formula gives their covariance. Make both with the same options."
            )
        if self.context.stands_in and other.context.stands_in:
            return (
                "On Dask, two calls have a known covariance if they are on one DataFrame with the "
                "same design, estimator= and variance=. A pickle, a model's margins and slopes, "
                "and one domain's model combine only within their call. Only for independent "
                "samples, write a - b.independent()."
            )
        return (
            "These estimates come from different samples, or from one that was declared or "
            "weighted twice, so their covariance is unknown. If the samples are independent, "
            "write a - b.independent(). If they share units, as overlapping waves do, join them "
            "with pds.combine(..., on=), and estimate with by=."
        )


def samples_behind(uncertainty: Uncertainty) -> list[SampleSource]:
    """The samples that give these errors, those within a pool too."""
    leaves = (leaf for source in uncertainty.sources for leaf in source.leaves)
    return [leaf for leaf in leaves if isinstance(leaf, SampleSource)]


def resting_on_one_cluster(uncertainty: Uncertainty) -> Bools:
    """Which estimates rest on a group in one cluster."""
    found = [source.in_one_cluster for source in samples_behind(uncertainty)]
    return np.logical_or.reduce([np.zeros(uncertainty.size, dtype=bool), *found])


def one_cluster_notes(uncertainty: Uncertainty) -> tuple[Note, ...]:
    """A note that names the groups in one cluster that any of these estimates rest on."""
    groups = [group for source in samples_behind(uncertainty) for group in source.lone_groups()]
    return (lone_groups_note(list(dict.fromkeys(groups))),) if groups else ()
