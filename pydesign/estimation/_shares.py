"""Counts and shares of categories: proportions and two-way tables.

A cell is one category in one domain. Its count is the total of its indicator. Its share p of a
base, whose count is N, has the influence (the cell's indicator − p × the base's) / N.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError, check_choice
from pydesign.columns._columns import Columns
from pydesign.estimation._assembly import (
    Labelled,
    assemble,
    domain_index,
    require_rows,
    variable_level,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import refuse_too_many, with_all
from pydesign.estimation._ratios import less_multiples
from pydesign.estimation._standardising import Standard
from pydesign.formula._references import name_of
from pydesign.inference._description import Description, Name, listed
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import SHARE_INTERVALS
from pydesign.inference._statistic import NOT_NEGATIVE, Statistic
from pydesign.inference._widening import Correction
from pydesign.values._keys import Key
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._matrices import from_entries, one_per_column
from pydesign.variance._replicate_weights import ReplicateWeights

_FEW_CATEGORIES = 10


@dataclass(eq=False)
class _ByCell(Statistic):
    cells: Domains  # each domain, cut up by category

    @property
    def _indicators(self) -> InfluenceColumns:
        return self.cells.columns_of(self.cells.ones)

    @property
    def cases(self) -> Floats:
        return self.cells.n


@dataclass(eq=False)
class Counts(_ByCell):
    is_total = True
    corrections = Correction.SKEWNESS
    bounds = NOT_NEGATIVE

    def evaluate(self, weights: Floats) -> Floats:
        return self.cells.sums(weights)

    def influence(self) -> Influence:
        return Influence([self._indicators], np.ones(self.size))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return replicates.totals([self._indicators])[0] - self.estimate

    def unit_variance(self) -> Floats:
        return self.estimate * (self.total_weight - self.estimate)


@dataclass(eq=False)
class Shares(_ByCell):
    """Each cell's share of its base: the whole domain, or a row or column of a table."""

    base: Ints  # by cell
    bases: int

    corrections = Correction.BOTH

    def _of_base(self, by_cell: Floats) -> Floats:
        return sums(self.base, by_cell, self.bases)[self.base]

    def evaluate(self, weights: Floats) -> Floats:
        counts = self.cells.sums(weights)
        return divide(counts, self._of_base(counts), np.nan)

    @cached_property
    def estimate(self) -> Floats:
        return divide(self.cells.total_weight, self.total_weight, np.nan)

    def influence(self) -> Influence:
        """Each cell's indicator, less its share of the indicator of its base."""
        share, scale = np.nan_to_num(self.estimate), divide(1.0, self.total_weight)
        varies = ((share != 0) & (share != 1)).astype(float)
        if self.width <= _FEW_CATEGORIES:
            # Adding up a base's few cells is less work than another pass over the rows.
            own, place = np.divmod(np.arange(self.size * self.width), max(self.width, 1))
            other = own - own % max(self.width, 1) + place  # each cell of the same domain
            slope = ((other == own) - share[own]) * varies[own]
            used = (self.base[other] == self.base[own]) & (slope != 0)
            jacobian = from_entries(slope[used], other[used], own[used], (self.size, self.size))
            return Influence([self._indicators], scale, jacobian)
        jacobian = less_multiples(self.base, share, self.bases, varies)
        return Influence([self._indicators, self._base_indicators], scale, jacobian)

    def leverage(self, wanted: Bools) -> Influence:
        if self.bases == self.domains.count:
            return super().leverage(wanted)
        own_base = one_per_column(np.ones(self.size), self.base, self.bases)
        return Influence([self._base_indicators], divide(1.0, self.total_weight), own_base)

    @property
    def _base_indicators(self) -> InfluenceColumns:
        cells = self.cells
        if self.bases == self.domains.count:
            return self.domains.columns_of(cells.ones)
        return InfluenceColumns(cells.ones, cells.rows, self.base[cells.codes], self.bases)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        (counts,) = replicates.totals([self._indicators])
        return divide(counts, self._of_base(counts.T).T, np.nan) - self.estimate

    @property
    def in_one_cluster(self) -> Bools:
        """Which shares have a base, be it a table's row or column, that lies in one cluster."""
        cells, bases = self.cells, self.domains
        if self.bases != bases.count:
            bases = Domains(cells.context, cells.rows, self.base[cells.codes], self.bases)
        return bases.in_one_cluster[self.base]

    @property
    def n(self) -> Floats:
        return self._of_base(self.cells.n)

    @property
    def total_weight(self) -> Floats:
        return self._of_base(self.cells.total_weight)

    def unit_variance(self) -> Floats:
        share = np.nan_to_num(self.estimate)
        return share * (1 - share)


def counts(domains: Domains, category: Ints, width: int) -> Counts:
    refuse_too_many(domains.count * width)
    return Counts(domains, domains.crossed(category, width), width=width)


def shares(
    domains: Domains,
    category: Ints,
    width: int,
    margin: Ints | None = None,
    interval: str = "logit",
) -> Shares:
    """Each category's share of those with the same `margin`; without that, of all."""
    refuse_too_many(domains.count * width)
    margin = np.zeros(width, dtype=int) if margin is None else margin
    margins = int(margin.max(initial=0)) + 1
    base = (np.arange(domains.count)[:, None] * margins + margin).ravel()
    cells = domains.crossed(category, width)
    kind = SHARE_INTERVALS[interval]
    return Shares(domains, cells, base, domains.count * margins, width=width, interval=kind)


# ----- reading the arguments of proportion and crosstab

_NORMALIZE = {"all": "cell", "cell": "cell", "index": "row", "row": "row", "rows": "row"}
_NORMALIZE |= {"columns": "column", "column": "column"}


def proportion(domains: TableDomains, col: Any, ci: str, standardize: Any = None) -> EstimateData:
    require_rows(domains)
    interval = check_choice("ci", ci, SHARE_INTERVALS)
    standard = None if standardize is None else Standard.read(domains, standardize)
    placed = domains if standard is None else standard.placed(domains)
    references = domains.columns.variables("col", col)
    names, parts = [name_of(reference) for reference in references], []
    for reference, name in zip(references, names, strict=True):
        inner, (key,) = placed.keys(reference)
        width = len(key.labels)
        several = len(names) > 1
        make = partial(shares, category=key.codes, width=width, interval=interval)
        statistic = make(inner) if standard is None else standard.apply(inner, make)
        clash = several or (domains.labels is not None and name in domains.labels)
        level = ("category" if clash else name, key.labels)
        parts.append(Labelled(statistic, [*variable_level(domains, name, several, width), level]))
    subject = listed(names) + (() if standard is None else standard.words)
    return assemble(domains.titled("Proportions of ", *subject, is_average=True), domains, parts)


def table_sides(columns: Columns, a: Any, b: Any) -> list[Any]:
    """The rows and the columns, from two arguments or from one formula such as "~a + b"."""
    if b is not None:
        return [columns.variable("a", a), columns.variable("b", b)]
    sides = columns.variables("a", a)
    sides = columns.groups("a", a) if len(sides) == 1 else sides
    if len(sides) != 2:
        raise SurveyError(
            f"A two-way table needs two columns, and {a!r} names {len(sides)}. Pass both, as in "
            "('a', 'b') or '~a + b', and any third in by=."
        )
    return sides


def _table(
    domains: TableDomains, rows: Key | None, columns: Key | None, of: str | None
) -> Statistic:
    """The cells of a table, or with None for a side, its margin over that side."""
    height, width = (1 if key is None else len(key.labels) for key in (rows, columns))
    cell = np.zeros(len(domains), dtype=int) if rows is None else rows.codes * width
    cell = cell if columns is None else cell + columns.codes
    if of is None:
        return counts(domains, cell, height * width)
    row, column = np.divmod(np.arange(height * width), max(width, 1))
    varying = {"cell": rows or columns, "row": columns, "column": rows}[of]
    if varying is None:  # each of these is its own base, and so is 1 by definition
        domains = replace(domains, fixed_by_design=True)
    margin = {"cell": None, "row": row, "column": column}[of]
    return shares(domains, cell, height * width, margin)


def _order_with_margins(count: int, height: int, width: int) -> Ints:
    """Where each printed cell is among the cells, the rows' and columns' margins and the corner."""
    shapes = [(count, height, width), (count, height, 1), (count, 1, width), (count, 1, 1)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    cells, right, bottom, corner = map(np.reshape, pieces, shapes)
    return np.block([[cells, right], [bottom, corner]]).ravel()


def crosstab(domains: TableDomains, a: Any, b: Any, normalize: Any) -> EstimateData:
    references = table_sides(domains.columns, a, b)
    if isinstance(normalize, bool | np.bool_):
        of = "cell" if normalize else None
    else:
        of = _NORMALIZE[check_choice("normalize", normalize, _NORMALIZE)]
    if of is None:
        domains.context.require_weights()
    inner, (rows, columns) = domains.keys(*references)
    refuse_too_many(domains.count * len(rows.labels) * len(columns.labels))
    names, labels = [name_of(r) for r in references], [rows.labels, columns.labels]
    statistics, order = [_table(inner, rows, columns, of)], None
    if domains.options.margins:
        margins = (rows, None), (None, columns), (None, None)
        statistics += [_table(inner, down, across, of) for down, across in margins]
        order = _order_with_margins(domains.count, *map(len, labels))
        labels = list(map(with_all, names, labels))
    row, column = np.divmod(np.arange(len(labels[0]) * len(labels[1])), max(len(labels[1]), 1))
    levels = [(names[0], labels[0].take(row)), (names[1], labels[1].take(column))]
    kind = "Counts of " if of is None else f"{of.capitalize()} shares of "
    title = domains.titled(kind, Name(names[0]), " × ", Name(names[1]))
    description = Description(title, domains.row_notes() + inner.missing_note(), two_way=True)
    index = domain_index(domains, [levels], len(row))
    return EstimateData.of(statistics, index, description, order)
