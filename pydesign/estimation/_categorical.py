"""Proportions and two-way tables: reading their arguments, and labelling their results."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, check_choice
from pydesign.api._estimate import Estimate
from pydesign.columns._columns import Columns
from pydesign.estimation import _cells
from pydesign.estimation._assembly import (
    Labelled,
    assemble,
    domain_index,
    require_rows,
    variable_level,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import refuse_too_many, with_all
from pydesign.estimation._standardising import Standard
from pydesign.formula._references import name_of
from pydesign.inference._description import Description, Name, listed
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import SHARE_INTERVALS
from pydesign.inference._statistic import Statistic
from pydesign.values._keys import Key

_NORMALIZE = {"all": "cell", "cell": "cell", "index": "row", "row": "row", "rows": "row"}
_NORMALIZE |= {"columns": "column", "column": "column"}


def proportion(domains: TableDomains, col: Any, ci: str, standardize: Any = None) -> Estimate:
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
        make = partial(_cells.shares, category=key.codes, width=width, interval=interval)
        statistic = make(inner) if standard is None else standard.apply(inner, make)
        clash = several or (domains.labels is not None and name in domains.labels)
        level = ("category" if clash else name, key.labels)
        parts.append(Labelled(statistic, [*variable_level(domains, name, several, width), level]))
    words = ("Proportions of ", *listed(names), *(() if standard is None else standard.words))
    return assemble(words, domains, parts)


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
        return _cells.counts(domains, cell, height * width)
    row, column = np.divmod(np.arange(height * width), max(width, 1))
    varying = {"cell": rows or columns, "row": columns, "column": rows}[of]
    if varying is None:  # each of these is its own base, and so is 1 by definition
        domains = replace(domains, fixed_by_design=True)
    margin = {"cell": None, "row": row, "column": column}[of]
    return _cells.shares(domains, cell, height * width, margin)


def _order_with_margins(count: int, height: int, width: int) -> Ints:
    """Where each printed cell is among the cells, the rows' and columns' margins and the corner."""
    shapes = [(count, height, width), (count, height, 1), (count, 1, width), (count, 1, 1)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    cells, right, bottom, corner = map(np.reshape, pieces, shapes)
    return np.block([[cells, right], [bottom, corner]]).ravel()


def crosstab(domains: TableDomains, a: Any, b: Any, normalize: Any) -> Estimate:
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
    words = domains.titled(kind, Name(names[0]), " × ", Name(names[1]))
    description = Description(words, domains.row_notes() + inner.missing_note(), two_way=True)
    index = domain_index(domains, [levels], len(row))
    return Estimate(EstimateData.of(statistics, index, description, order))
