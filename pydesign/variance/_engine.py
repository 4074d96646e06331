"""The one variance engine: weights and a quadratic form at each stage (Des Raj 1966).

It works on z = final weight × linearised value. The variance is the sum, over the stages, of a
stage's form on its units' totals of z, each scaled by the shares that the stages above carry down.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, indicator, renumber, sums
from pydesign.schemes._forms import Term, sum_of_squares
from pydesign.variance._post import SecondPhase
from pydesign.variance._scores import Part, Scores
from pydesign.variance._stages import StageVariance
from pydesign.variance._steps import Step
from pydesign.variance._tables import (
    DENSE_CELLS,
    Factors,
    Table,
    TooFull,
    add_up,
    dense,
    diagonal,
    factors,
    identity,
    is_dense,
    side_by_side,
    sparse,
    within_groups,
)

_FEW_ROWS = 10_000
Share = tuple[Table, Table, Table | None]  # factors, and the mix that they still await


class Totals(NamedTuple):
    """The statistics are table @ mix."""

    table: Table
    plain: Bools  # by column of the table
    mix: Table | None

    def mixed(self, columns: Ints) -> Totals:
        """Some of the statistics, as a dense table."""
        mix = identity(len(self.plain)) if self.mix is None else self.mix
        mix, flags = mix[:, columns], np.zeros(len(columns), dtype=bool)
        if not self.plain.any():
            return Totals(dense(self.table @ mix), flags, None)
        halves = [dense(self.table @ mix.multiply(k[:, None])) for k in (~self.plain, self.plain)]
        both = side_by_side([identity(len(columns))] * 2).T
        return Totals(np.hstack(halves), np.concatenate([flags, ~flags]), sparse(both))


@dataclass(frozen=True, eq=False)
class Engine:
    levels: list[StageVariance]
    unit: Ints | None  # by row: its unit at the last level. None: the row itself
    weights: Floats
    lonely: str = "raise"
    steps: tuple[Step, ...] = ()
    post: SecondPhase | None = None
    plain_weights: Floats | None = None  # what a ratio-type estimator counts with

    @cached_property
    def total_weight(self) -> float:
        return float(self.weights.sum())

    # ----- the stages that count

    @cached_property
    def reach(self) -> list[Floats | None]:
        """For each level that counts, and one more: the scale on each unit of the level above."""
        reach: list[Floats | None] = [None]
        for level in self.levels:
            carry = level.rule.carry
            reach.append(carry if reach[-1] is None else carry * reach[-1][level.above])
            if not np.any(reach[-1]):
                break
        return reach

    @property
    def active(self) -> list[StageVariance]:
        return self.levels[: len(self.reach) - 1]

    @cached_property
    def terms(self) -> list[list[Term]]:
        return [k.terms(self.lonely, r) for k, r in zip(self.active, self.reach, strict=False)]

    def unit_of_row(self, depth: int) -> Ints | None:
        unit = None
        for level in self.levels[depth + 1 :]:
            unit = level.above if unit is None else unit[level.above]
        return self.unit if unit is None else unit if self.unit is None else unit[self.unit]

    @cached_property
    def _cells(self) -> tuple[Ints | None, int, Ints | None]:
        """The finest totals that are needed: each row's, their number, and their unit × group."""
        unit, count = self.unit_of_row(len(self.active) - 1), len(self.active[-1].stratum)
        if self.post is None:
            return unit, count, None
        unit = np.arange(count) if unit is None else unit
        drawn = self.post.group >= 0
        cell, pairs = renumber(
            (unit * self.post.count + self.post.group) * drawn, count * self.post.count
        )
        return cell, len(pairs), pairs

    @cached_property
    def _counting(self) -> Engine:
        """For statistics that divide by a plain count, which only the plain forms can take."""
        levels = [
            replace(k, rule=replace(k.rule, form=k.rule.plain.form)) if k.rule.plain else k
            for k in self.levels
        ]
        return replace(self, levels=levels)

    # ----- from rows to totals

    @cached_property
    def _step_tables(self) -> list[Table]:
        return [step.totals(step.left, *self._cells[:2]) for step in self.steps]

    @cached_property
    def _summing(self) -> Table:
        """Weights and adds up in one pass, without an array of products."""
        cell, count, _ = self._cells
        return None if cell is None else indicator(cell, count, self.weights)

    def _cell_totals(self, part: Part) -> Table:
        whole = part.rows is None and part.width == 1 and part.factor is None and not part.plain
        if whole and len(part.values) > _FEW_ROWS and self._summing is not None:
            return (self._summing @ part.values)[:, None]
        weights = self.plain_weights if part.plain else self.weights
        assert weights is not None
        return part.totals(weights, *self._cells[:2])

    def _mixes(self, scores: Scores) -> list[Table]:
        """For each step from the last: the mix of the parts and of the steps' x so far."""
        from scipy.sparse import vstack

        mixes = [scores.mixing]
        for k, step in reversed(list(enumerate(self.steps))):
            weights = self.weights * step.right
            tables = [part.totals(weights, step.cell, step.cells) for part in scores.parts]
            for later in self.steps[:k:-1]:
                tables.append(later.totals(later.left * step.right, step.cell, step.cells))
            table = side_by_side(tables)
            by_variable = table if step.x is None else step.x.T @ table
            mixes.append(sparse(vstack([mixes[-1], -step.solve(by_variable @ mixes[-1])])))
        return mixes[1:]

    def _totals(self, scores: Scores) -> Iterator[tuple[Engine | Term, Totals]]:
        """Tables, each with what gives its variance: the design, or a form of response."""
        tables = [self._cell_totals(part) for part in scores.parts]
        plain = np.repeat([p.plain for p in scores.parts], [p.width for p in scores.parts])
        if not self.steps:
            engine = self._counting if plain.any() else self
            yield engine, Totals(side_by_side(tables), plain, scores.mix)
            return
        mixes, backwards = self._mixes(scores), self.steps[::-1]
        table = side_by_side(tables + self._step_tables[::-1])
        yield self, Totals(table, np.zeros(table.shape[1], dtype=bool), mixes[-1])
        for k, step in enumerate(backwards):
            # Without replacement, the design's forms hold only part of the variance of response.
            if step.kind == "nonresponse" and np.any(self.reach[-1]):
                rows = len(self.weights)
                tables = [part.totals(self.weights, None, rows) for part in scores.parts]
                tables += [later.totals(later.left, None, rows) for later in backwards[:k]]
                table = side_by_side([*tables, step.totals(step.after, None, rows)])
                share = self.row_reach() * (1 - divide(step.before, step.after, 1.0))
                totals = Totals(table, np.zeros(table.shape[1], dtype=bool), mixes[k])
                yield sum_of_squares(np.zeros(rows, dtype=int), share), totals

    def row_reach(self) -> Floats:
        reach = self.reach[-1]
        assert reach is not None
        by_row = reach if self.unit is None else reach[self.unit]
        return by_row if self.post is None else by_row * self.post.own[self.post.group]

    # ----- from totals to factors

    def _stages(self, totals: Totals, top: int = 0) -> Iterator[Share]:
        table, plain, mix = totals
        for depth in range(len(self.active) - 1, top - 1, -1):
            level, z = self.levels[depth], table
            if level.rule.residuals is not None:
                z = _residuals(level, table, plain)
            mix_now = mix is not None and is_dense(z)
            with level.naming():
                for term in self.terms[depth]:
                    for left, right in factors(term, z @ mix if mix_now else z):
                        yield left, right, None if mix_now else mix
            if depth > top:
                table = add_up(table, level.above, len(self.levels[depth - 1].stratum))

    def _phases(self, post: SecondPhase, totals: Totals) -> Iterator[Share]:
        table, plain, mix = totals
        assert self._cells[2] is not None
        unit, group = np.divmod(self._cells[2], post.count)
        units = len(self.active[-1].stratum)
        with post.level.naming():
            for term in post.level.terms(self.lonely, None):
                for left, right in factors(term, add_up(table, group, post.count)):
                    yield left, right, mix
        if post.common is not None:
            for left, right, rest in self._stages(Totals(add_up(table, unit, units), plain, mix)):
                yield left, post.common * right, rest

        def first_phase(by_group: Table) -> Iterator[Factors]:
            for left, right, _ in self._stages(Totals(by_group, np.tile(plain, post.count), None)):
                yield left, right

        for left, right in post.crossed(table, unit, group, units, first_phase):
            yield left, right, mix

    def shares(self, totals: Totals) -> Iterator[Share]:
        return self._stages(totals) if self.post is None else self._phases(self.post, totals)

    # ----- what callers use

    def variances(self, scores: Scores) -> Floats:
        width = len(scores.scale)
        total = sum(_variances(source, totals, width) for source, totals in self._totals(scores))
        return total * scores.scale**2

    def covariance(self, scores: Scores, columns: Ints) -> Floats:
        total = np.zeros((len(columns), len(columns)))
        for source, totals in self._totals(scores):
            if totals.table.shape[0] * len(columns) <= DENSE_CELLS:
                totals = totals.mixed(columns)
            elif totals.mix is None:
                totals = Totals(totals.table[:, columns], totals.plain[columns], None)
            else:
                totals = Totals(sparse(totals.table), totals.plain, totals.mix[:, columns])
            for left, right, mix in _shares(source, totals):
                product = left.T @ right
                total += dense(product if mix is None else mix.T @ product @ mix)
        return (total + total.T) / 2 * np.outer(scores.scale[columns], scores.scale[columns])

    def below_first(self, scores: Scores) -> Floats:
        """The part of each variance that comes from the stages after the first."""
        totals = next(self._totals(scores))[1]
        shares = (diagonal(*share) for share in self._stages(totals, top=1))
        return sum(shares, np.zeros(len(scores.scale)))

    @cached_property
    def _primary(self) -> tuple[StageVariance, Ints | None]:
        """The level that gives the degrees of freedom: the first, unless all of it is certain."""
        random = (k for k, level in enumerate(self.active) if level.draws.any())
        depth = next(random, 0)
        return self.levels[depth], self.unit_of_row(depth)

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        """Units less strata, among those that hold one of these rows, in each domain."""
        level, unit = self._primary
        if unit is None:
            unit = np.arange(len(self.weights)) if rows is None else rows
        elif rows is not None:
            unit = unit[rows]
        keys = unit if domain is None else unit * count + domain
        unit, column = np.divmod(renumber(keys, len(level.stratum) * count)[1], count)
        strata = renumber(level.stratum[unit] * count + column, len(level.parent) * count)[1]
        draws = np.ones(len(unit)) if level.rule.hits is None else level.rule.hits[unit]
        df = sums(column, draws, count) - np.bincount(strata % count, minlength=count)
        if self.post is None or not self.post.level.draws.any():
            return df
        hits = self.post.level.rule.hits
        return np.minimum(df, (self.post.count if hits is None else hits.sum()) - 1)

    def words(self) -> tuple[str, bool]:
        """The variance formula, and whether it is unbiased for a total."""
        named = [(f"stage {k + 1}", level) for k, level in enumerate(self.active)]
        lonely = any(k.lonely(r).any() for k, r in zip(self.active, self.reach, strict=False))
        if self.post is not None:
            named.append(("post-clusters", self.post.level))
            lonely |= bool(self.post.level.lonely(None).any())
        text = ", ".join(
            k.form.words + (f" ({name})" if len(named) > 1 else "") for name, k in named
        )
        if lonely:
            text += f", with lonely={self.lonely!r}"
        return text, all(k.form.unbiased for _, k in named) and not lonely and not self.steps


def _residuals(level: StageVariance, table: Table, plain: Bools) -> Table:
    assert level.rule.residuals is not None
    if is_dense(table):
        return np.where(plain, table, level.rule.residuals(table))
    narrow, restore = within_groups(sparse(table.multiply(~plain)), level.stratum)
    return restore(level.rule.residuals(narrow)) + sparse(table.multiply(plain))


def _shares(source: Engine | Term, totals: Totals) -> Iterator[Share]:
    if isinstance(source, Engine):
        return source.shares(totals)
    return ((left, right, totals.mix) for left, right in factors(source, totals.table))


def _summed(source: Engine | Term, totals: Totals, width: int) -> Floats:
    total = sum((diagonal(*share) for share in _shares(source, totals)), np.zeros(width))
    if (total < 0).any() and totals.mix is None:
        # Rounding can take a variance of exactly 0 below it.
        gross = sum(diagonal(abs(left), abs(right)) for left, right, _ in _shares(source, totals))
        noise = 1e-13 * gross + 1e-27 * diagonal(totals.table, totals.table)
        total[(total < 0) & (total > -noise)] = 0
    return total


def _variances(source: Engine | Term, totals: Totals, width: int) -> Floats:
    table, plain, mix = totals
    at_once = max(1, DENSE_CELLS // max(table.shape[0], 1))
    total, pending = np.zeros(width), np.arange(width)
    if mix is None and is_dense(table):
        return _summed(source, totals, width)
    if width > at_once or (mix is None and width > 1):
        try:
            total = _summed(source, Totals(sparse(table), plain, mix), width)
            if mix is None:
                return total
            # Mixing after squaring can cancel. Where it has, the statistic is done again.
            gross = np.abs(_summed(source, Totals(sparse(table), plain, None), len(plain)))
            pending = np.flatnonzero(total < 1e-6 * (mix.power(2).T @ gross))
        except TooFull:
            pass
    for start in range(0, len(pending), at_once):
        columns = pending[start : start + at_once]
        total[columns] = _summed(source, totals.mixed(columns), len(columns))
    return total
