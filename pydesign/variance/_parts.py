"""The variance of a combined sample, whose parts each have a history of their own.

The steps taken since combining are undone as usual. Then z is split by part, and

    V = Σ_parts v + r′Kr

where v is what the part alone would give its share of z, and r′Kr is the covariance of the units
that parts share (`_roots.py`). Over replicates, independent parts vary one block at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, issparse

from pydesign._arrays import Bools, Floats, Ints, divide, first_members, indicator
from pydesign._errors import SurveyError
from pydesign._limits import BLOCK_CELLS
from pydesign.variance._degrees import with_certain_domains
from pydesign.variance._draw_forms import DrawForm, Share, Totals
from pydesign.variance._history import SampleState
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns, LazyColumns
from pydesign.variance._interface import Degrees, Estimated, VarianceWords
from pydesign.variance._linearisation import (
    FormAndInput,
    Linearisation,
    sum_of_covariances,
    sum_of_variances,
)
from pydesign.variance._matrices import dense, is_dense, sparse, stacked
from pydesign.variance._phases import EarlierForm
from pydesign.variance._products import add_product, diagonal
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._replicates import CountDegrees, Replication
from pydesign.variance._roots import SharedUnits
from pydesign.variance._stages import NestedForm

_CANCELLED = 1e-13  # of the parts' own variances: what rounding leaves of a change of 0


@contextmanager
def naming_part(title: str) -> Iterator[None]:
    """Say which part a refusal is about."""
    try:
        yield
    except SurveyError as error:
        raise SurveyError(f"In {title}: {error}") from None


# ----- splitting z by part


def _block_of_part(z: InfluenceColumns, span: slice, weights: Floats | None) -> InfluenceColumns:
    """The influence on the rows in `span` which, under their `weights`, gives this z.

    Without `weights`, the block is an influence already.
    """
    listed: slice | Ints = span
    rows, count = None, len(z.values)
    if z.rows is not None:
        listed = np.flatnonzero((z.rows >= span.start) & (z.rows < span.stop))
        rows = z.rows[listed] - span.start
    values = z.values[listed]
    if weights is not None:
        factor = divide(1.0 if z.weights is None else z.weights[span], weights)
        values = values * (factor if rows is None else factor[rows])
    if not len(values):
        return InfluenceColumns(values, np.zeros(0, dtype=int), np.zeros(0, dtype=int), z.width)
    z = replace(z, weights=None, remembered=None, cells=None)
    if type(z) not in (InfluenceColumns, LazyColumns):
        # It has arrays of its own, so the other parts' entries stay, as zeros in one of these rows.
        rows = np.arange(len(values)) if rows is None else rows
        every_value, every_row = np.zeros(count), np.full(count, rows[0])
        every_value[listed], every_row[listed] = values, rows
        return replace(z, values=every_value, rows=every_row)
    if z.gaps is not None:
        z = replace(z, gaps=np.flatnonzero(np.bincount(z.gaps, minlength=count)[listed]))
    if isinstance(z, LazyColumns):
        whole = z.piece
        z = replace(z, piece=lambda place: np.broadcast_to(whole(place), count)[listed])
    if z.column is not None:
        z = replace(z, column=z.column[listed])
    elif z.x is not None:
        z = replace(z, x=(sparse(z.x) if issparse(z.x) else z.x)[listed])
    return replace(z, values=values, rows=rows)


class Part(NamedTuple):
    title: str  # such as "wave 2024"
    span: slice  # its rows
    linearisation: Linearisation

    def share(self, z: Influence, is_weighted: bool = True) -> Influence:
        """The part's share of z, or of an influence, as an influence on its own rows."""
        weights = self.linearisation.now.event.weights if is_weighted else None
        return replace(z, columns=[_block_of_part(b, self.span, weights) for b in z.columns])

    def stage_totals(self, influence: Influence) -> list[tuple[Influence, Grouping]]:
        """For each stage from the first: the z of its time, and its units."""
        found = [each for _, forms in self.linearisation.going_back(influence) for each in forms]
        return [
            (z, form.units(depth))
            for form, z in reversed(found)
            if isinstance(form, NestedForm)
            for depth in range(len(form.stages))
        ]


def _lists_rows(influence: Influence) -> bool:
    return any(len(block.values) for block in influence.columns)


# ----- linearisation


def _joined_words(each: Sequence[VarianceWords], titles: Sequence[str], how: str) -> VarianceWords:
    formulas = [words.formula for words in each]
    text = formulas[0]
    if len(set(formulas)) > 1:
        text = ", ".join(f"{own} in {title}" for own, title in zip(formulas, titles, strict=True))
    caution = " ".join(dict.fromkeys(words.caution for words in each if words.caution))
    return VarianceWords(f"{text}, with {how}", all(words.unbiased for words in each), caution)


@dataclass(frozen=True, eq=False, kw_only=True)
class CombinedLinearisation(Linearisation):
    members: Sequence[Part]
    shared: SharedUnits | None
    count_degrees: CountDegrees
    relation: str  # such as "the parts independent"

    def split(self, influence: Influence) -> tuple[list[FormAndInput], list[Influence]]:
        """The forms of the steps since combining, and each part's share of the influence."""
        if len(self.now.history) == 1:
            return [], [part.share(influence, is_weighted=False) for part in self.members]
        z, later = influence.weighted(self.now.event.weights), list[FormAndInput]()
        for state in reversed(self.now.so_far[1:]):
            z, inputs = state.event.linearise(z)
            later += zip(state.forms, inputs, strict=False)
        return later, [part.share(z) for part in self.members]

    def resting_on_one(self, influence: Influence) -> list[tuple[Bools, Influence]]:
        """By part: the estimates that depend on its rows and no other's, and its share of all."""
        shares, reached = self.split(influence)[1], []
        for part, share in zip(self.members, shares, strict=True):
            whole = Grouping(np.zeros(part.span.stop - part.span.start, dtype=int), 1)
            reached.append(dense(share.pattern().unscaled_totals(whole))[0] > 0)
        alone = np.sum(reached, axis=0) == 1
        return [(own & alone, share) for own, share in zip(reached, shares, strict=True)]

    def _of_parts(
        self, shares: Sequence[Influence], find: Callable[[Linearisation, Influence], Floats]
    ) -> Iterator[Floats]:
        for part, share in zip(self.members, shares, strict=True):
            if _lists_rows(share):
                with naming_part(part.title):
                    found = find(part.linearisation, share)
                yield found

    def _between(self, shares: Sequence[Influence]) -> Iterator[Share]:
        """r′Kr, before the statistics' scale."""
        if self.shared is None or sum(map(_lists_rows, shares)) < 2:
            return
        depth = len(self.shared.roots) // len(self.members)
        stages = [
            stage
            for part, share in zip(self.members, shares, strict=True)
            for stage in part.stage_totals(share)[:depth]
        ]
        tables, jacobian = [z.totals(units) for z, units in stages], None
        jacobians = [z.unscaled_jacobian for z, _ in stages]
        size = shares[0].size
        if sum(units.count for _, units in stages) * size <= BLOCK_CELLS or all(
            is_dense(table) and size <= table.shape[1] for table in tables
        ):
            tables = [dense(table @ own) for table, own in zip(tables, jacobians, strict=True)]
        else:  # each stage's table keeps columns of its own, and the Jacobians come last
            whole, jacobian = sparse(block_diag(list(map(sparse, tables)))), stacked(jacobians)
            tables = _by_stage(whole, self.shared)
        for left, right in self.shared.factors(tables):
            yield Share(left, right, jacobian)

    def _variances(self, influence: Influence) -> Floats:
        later, shares = self.split(influence)
        own = sum_of_variances(later, influence.size)
        own += sum(self._of_parts(shares, lambda part, share: part._variances(share)))
        total = own + sum(diagonal(*each) for each in self._between(shares)) * influence.scale**2
        return np.where((own == 0) | (np.abs(total) < _CANCELLED * own), 0.0, total)

    def _covariance(self, influence: Influence) -> Floats:
        later, shares = self.split(influence)
        total = sum_of_covariances(later, influence.scale)
        for own in self._of_parts(shares, lambda part, share: part._covariance(share)):
            total += own
        if self.shared is not None:
            between = np.zeros_like(total)
            for each in self._between(shares):
                add_product(between, *each)
            total += (between + between.T) * (influence.scale / 2) * influence.scale[:, None]
        return total

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        return self.count_degrees(rows, domain, count)

    def words(self) -> VarianceWords:
        each = [part.linearisation.words() for part in self.members]
        words = _joined_words(each, [part.title for part in self.members], self.relation)
        kept = all(event.keeps_variance_unbiased for event in self.now.history)
        return words._replace(unbiased=words.unbiased and kept and self.shared is None)


def _by_stage(table: Floats, shared: SharedUnits) -> list[Floats]:
    ends = np.cumsum([root.count for root in shared.roots])
    return [table[end - root.count : end] for root, end in zip(shared.roots, ends, strict=True)]


# ----- the parts' forms on all the rows, which a later draw of response overlaps with


@dataclass(frozen=True, eq=False)
class PartForm(DrawForm):
    """A form of one part. The other parts' rows lie in a last cell, which it passes over."""

    own: EarlierForm
    span: slice
    rows: int

    @cached_property
    def cells(self) -> Grouping:
        count = self.own.form.cells.count
        cell = np.full(self.rows, count)
        cell[self.span] = self.own.cell
        return Grouping(cell, count + 1)

    def shares(self, totals: Totals) -> Iterator[Share]:
        return self.own.form.shares(totals._replace(table=totals.table[:-1]))

    def own_entries(self) -> Floats | None:
        entries = self.own.form.own_entries()
        return None if entries is None else np.append(entries, 0)


@dataclass(frozen=True, eq=False)
class SharedForm(DrawForm):
    """r′Kr, on the totals of the last matched stage's units."""

    shared: SharedUnits
    states: Sequence[SampleState]  # by part

    @cached_property
    def _layout(self) -> tuple[Grouping, Floats]:
        """The cells, and the matrix that adds them up into every matched stage's units."""
        depth = len(self.shared.roots) // len(self.states)
        cells, summing, count = [], [], 0
        for state in self.states:
            rows, draws = np.arange(len(state.event.weights)), state.all_draws[:depth]
            units = [rows if drawn.unit is None else drawn.unit for drawn in draws]
            sizes = [len(drawn.terms.stage.stratum) for drawn in draws]
            first = first_members(units[-1], sizes[-1]) % len(rows)  # any row, if it has none
            pairs = zip(units, sizes, strict=True)
            summing.append(stacked([indicator(unit[first], size) for unit, size in pairs]))
            cells.append(count + units[-1].astype(int))
            count += sizes[-1]
        return Grouping(np.concatenate(cells), count), sparse(block_diag(summing))

    @property
    def cells(self) -> Grouping:
        return self._layout[0]

    def shares(self, totals: Totals) -> Iterator[Share]:
        tables = _by_stage(self._layout[1] @ totals.table, self.shared)
        return (Share(*pair, totals.jacobian) for pair in self.shared.factors(tables))

    def own_entries(self) -> Floats:
        return np.zeros(self.cells.count)


# ----- degrees of freedom


@dataclass(frozen=True, eq=False)
class CombinedDegrees:
    """Each part counts by its own rule. Independent parts add up; otherwise the largest holds."""

    now: SampleState
    counts: Sequence[tuple[slice, CountDegrees]]  # by part, with its rows
    are_independent: bool

    def _of_parts(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        rows = np.arange(len(self.now.event.weights)) if rows is None else rows
        df, certain = np.zeros(count), np.ones(count, dtype=bool)
        for span, count_degrees in self.counts:
            own = np.flatnonzero((rows >= span.start) & (rows < span.stop))
            if len(own):
                codes = None if domain is None else domain[own]
                found = count_degrees(rows[own] - span.start, codes, count)
                used = True if codes is None else np.bincount(codes, minlength=count) > 0
                join = np.add if self.are_independent else np.maximum
                df = join(df, np.where(used, found.df, 0))
                certain &= found.certain | np.logical_not(used)
        return Degrees(df, certain)

    def __call__(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        found, history = self._of_parts(rows, domain, count), self.now.history
        return with_certain_domains(
            found, history, rows, domain, lambda: self._of_parts(None, None, 1).df[0]
        )


# ----- replicates


@dataclass(frozen=True, eq=False)
class _InBlock:
    """Some estimates, as a block of the replicates sees them."""

    estimated: Estimated
    replicates: ReplicateWeights  # all the blocks
    places: range

    @property
    def size(self) -> int:
        return self.estimated.size

    def influence(self) -> Influence:
        return self.estimated.influence()

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        places = self.places[span]
        return self.estimated.deviations(self.replicates, slice(places.start, places.stop))


@dataclass(frozen=True, eq=False)
class CombinedReplication:
    """The sum over blocks of replicates, each with its own scale and centre."""

    replicates: ReplicateWeights
    blocks: Sequence[ReplicateWeights]  # each as it was in its part
    count_degrees: CountDegrees
    relation: str

    def _each(self, estimated: Estimated) -> Iterator[tuple[Replication, Estimated]]:
        start = 0
        for block in self.blocks:
            places, start = range(start, start + block.count), start + block.count
            own = _InBlock(estimated, self.replicates, places)
            yield Replication(block, self.count_degrees), own

    def variances(self, estimated: Estimated) -> Floats:
        return np.sum([block.variances(own) for block, own in self._each(estimated)], axis=0)

    def covariance(self, estimated: Estimated) -> Floats:
        return np.asarray(sum(block.covariance(own) for block, own in self._each(estimated)))

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        return self.count_degrees(rows, domain, count)

    def words(self) -> VarianceWords:
        formula = Replication(self.replicates, self.count_degrees).words().formula
        return VarianceWords(f"{formula}, with {self.relation}", False)
