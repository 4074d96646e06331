"""A poll book's banner: questions down the side, groups across, and letters for who differs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

from pydesign._arrays import Array, Floats
from pydesign._errors import check_flag
from pydesign.estimation._banner import LEAST_TESTED_BASE, SMALL_BASE, Banner, banner
from pydesign.estimation._questions import Question
from pydesign.inference._intervals import check_alpha
from pydesign.output._document import Methods
from pydesign.output.tables._layout import Column, Field, Layout, Row
from pydesign.output.tables._measures import (
    checked_digits,
    common_decimals,
    missing_legend,
    number_field,
)
from pydesign.output.tables._variables import index_of_keys, with_measure
from pydesign.output.text._conditions import column_words
from pydesign.output.text._estimates import published_stub, remarks, source_notes, title_of
from pydesign.output.text._methods import methods_of
from pydesign.sample._labels import SampleLabels
from pydesign.sample._sample import Sample


class _Line(NamedTuple):
    """A row of the table. Its arrays go by column."""

    key: tuple[Hashable, Hashable]
    row: Row
    values: Floats
    decimals: int = 0
    letters: Array | None = None


def _letter(column: int) -> str:
    """A for 1, Z for 26, and AA for 27."""
    before, last = divmod(column - 1, len(ascii_uppercase))
    return (_letter(before) if before else "") + ascii_uppercase[last]


def _letters(table: Banner, alpha: float) -> Array:
    """By column and row: the letters of the cells that this one exceeds."""
    cells: list[list[str]] = [[] for _ in range(len(table.answers))]
    for higher, lower in sorted(zip(*table.differences(alpha), strict=True)):
        cells[higher].append(_letter(lower // table.rows))
    return table.by_column(np.array([" ".join(cell) for cell in cells], dtype=object))


def _answer_words(question: Question, code: Hashable, labels: SampleLabels) -> str:
    if question.kind == "number":
        return f"{code}, %" if code in question.nets else "Mean"
    if code in question.nets:
        return str(code)
    if question.kind == "set":
        return column_words(code, labels)
    return labels.of_code(question.name, code)


def _lines(table: Banner, letters: Array | None, digits: int | None) -> Iterator[_Line]:
    labels, first = table.whole.sample.labels, 0
    values, n = table.by_column(table.answers.values), table.by_column(table.answers.n)
    for question in table.questions:
        name, is_number = question.name, question.kind == "number"
        heading = str(name) if question.kind == "set" else column_words(name, labels)
        row = Row((), heading if is_number else with_measure(heading, "%"), subject=name)
        for k, code in enumerate(question.rows, first):
            own, decimals = 100 * values[:, k], 0
            if is_number and k == first:
                own, decimals = values[:, k], common_decimals(values[:, k], np.zeros(len(values)))
            yield _Line(
                (name, code),
                row._replace(labels=(_answer_words(question, code, labels),)),
                own,
                decimals if digits is None else digits,
                None if letters is None else letters[:, k],
            )
        size = table.effective_n[:, first]
        marks = np.select([size < LEAST_TESTED_BASE, size < SMALL_BASE], ["**", "*"], "")
        yield _Line((name, "n"), row._replace(labels=("n",)), np.rint(n[:, first]))
        yield _Line((name, "effective_n"), row._replace(labels=("Effective n",)), size, 0, marks)
        first += len(question.rows)


def _columns(table: Banner, lines: list[_Line], lettered: bool) -> Iterator[Column]:
    """Two for each group, so that its figures line up and stay numbers in a sheet."""
    columns = table.columns
    groupings, groups = published_stub(columns).labels[:2]
    decimals = np.array([line.decimals for line in lines])
    values = np.array([line.values for line in lines])
    for k, key in enumerate(columns.index):
        heads = [groupings[k], groups[k], f"({_letter(k)})"] if k else ["", "", "Total"]
        *spanners, head = heads if lettered else [heads[0], heads[1] if k else heads[2]]
        texts = ["" if line.letters is None else str(line.letters[k]) for line in lines]
        estimate = Column.of(number_field("estimate", head, values[:, k], decimals))
        letters = Column.of(Field("letters", "", np.full(len(lines), np.nan), texts), is_words=True)
        yield from (column.under(tuple(spanners), key[:2]) for column in (estimate, letters))


def _legend(table: Banner, alpha: float | None) -> Iterator[str]:
    yield (
        "Figures are weighted, and based on those who answered. n, unweighted base; Effective n, "
        "Kish's effective base."
    )
    if any(question.kind == "set" for question in table.questions):
        yield "Where several answers could be chosen, percentages may add up to more than 100."
    size = table.effective_n
    if alpha is not None:
        yield (
            "A letter names a column of the same grouping whose figure is significantly lower "
            f"(p < {alpha:g}, two-sided, not adjusted for multiple comparisons)."
        )
        if (table.in_one_cluster & (size >= LEAST_TESTED_BASE))[1:].any():
            yield "A group that lies within one sampled unit cannot be tested."
    if ((size >= LEAST_TESTED_BASE) & (size < SMALL_BASE)).any():
        yield f"* Small base: the effective n is under {SMALL_BASE}."
    if (size < LEAST_TESTED_BASE).any():
        untested = ", and the column is not tested" * (alpha is not None)
        yield f"** Very small base: the effective n is under {LEAST_TESTED_BASE}{untested}."


def banner_layout(
    sample: Sample,
    questions: Any,
    by: Any,
    nets: object,
    letters: bool,
    alpha: float,
    where: Any,
    digits: int | None,
) -> tuple[Layout, list[Methods]]:
    """The table's layout, and the facts for its paragraph of methods."""
    letters, alpha = check_flag("letters", letters), check_alpha(alpha)
    digits, table = checked_digits(digits), banner(sample, questions, by, nets, where)
    lines = list(_lines(table, _letters(table, alpha) if letters else None, digits))
    columns, whole = list(_columns(table, lines, letters)), table.whole
    layout = Layout(
        title=title_of(table.answers, percent=False),
        stub=("",),
        rows=[line.row for line in lines],
        index=index_of_keys([line.key for line in lines], ["question", "category"]),
        columns=columns,
        legend=(*_legend(table, alpha if letters else None), *missing_legend(columns)),
        notes=(*remarks(table.answers), *source_notes(table.answers)),
        column_levels=("by", "domain", "measure"),
    )
    return layout, [methods_of(whole.context, round(whole.n[0]))]
