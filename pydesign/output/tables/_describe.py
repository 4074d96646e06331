"""The first table of a paper: the characteristics of a sample, overall and by group."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, check_flag, format_label, plural
from pydesign._limits import MOST_DESCRIBED_GROUPS, MOST_TEST_CELLS
from pydesign.estimation import _chi_squared, _ratios, _shares
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._group_tests import equal_means_pvalue
from pydesign.estimation._levels import ALL
from pydesign.formula._references import name_of
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import is_adjusted
from pydesign.output._document import Methods
from pydesign.output.tables._estimates import published_se
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import (
    abbreviations,
    checked_digits,
    common_decimals,
    error_field,
    missing_legend,
    number_field,
    pvalue_field,
    with_text,
)
from pydesign.output.tables._variables import is_categorical, undecided_note
from pydesign.output.text._conditions import condition_words
from pydesign.output.text._estimates import published_cautions, rows_note
from pydesign.output.text._methods import methods_of
from pydesign.sample._labels import MISSING_WORD
from pydesign.sample._sample import Sample


class _Line(NamedTuple):
    """A row of the table. Its arrays go by group with the whole last, and None is a blank."""

    key: tuple[Hashable, Hashable]
    row: Row
    n: Floats | None = None
    estimate: Floats | None = None
    se: Floats | None = None
    decimals: int = 0
    pvalue: float | None = None


class _Characteristics:
    """Estimates the table's lines, one variable at a time, and gathers the notes that they need."""

    def __init__(self, sample: Sample, by: Any, where: Any, test: bool, digits: int | None) -> None:
        self.sample, self.labels, self.digits = sample, sample.labels, digits
        self.by = None if by is None else _one_group(sample, by)
        self.overall = ALL if by is None else _name_of_whole(sample.columns.key(self.by).labels)
        options = Options(by, where, margins=by is not None)
        self.domains = TableDomains.of(sample, options, self.overall)
        if not self.domains.count or not self.domains.n[-1]:
            raise SurveyError("There are no rows to describe. Check the filter, and the by column.")
        if self.domains.count > MOST_DESCRIBED_GROUPS + 1:
            raise SurveyError(
                f"by has {self.domains.count - 1:,} groups, and the limit is "
                f"{MOST_DESCRIBED_GROUPS}. Group its values, or use sampling_errors, which lists "
                "domains down the page."
            )
        self.is_tested = test and self.domains.count > 2
        self.cautions: list[str] = []
        self.tests: dict[bool, str] = {}  # by whether it is for categories

    def _noted(self, result: EstimateData) -> EstimateData:
        """Keep a result's cautions for the foot of the table, and return it."""
        self.cautions += published_cautions(result, with_limits=False)
        return result

    def _means_pvalue(self, means: EstimateData) -> float:
        kind = "an adjusted" if is_adjusted(means.contexts) else "a design-based"
        self.tests[False] = f"{kind} Wald test for means"
        pvalue, notes = equal_means_pvalue(means.take(np.arange(len(means) - 1)))
        self.cautions += [note.for_readers for note in notes]
        return pvalue

    def _number(self, reference: Any, name: Hashable) -> Iterator[_Line]:
        means = self._noted(_ratios.mean(self.domains, [reference]))
        label = f"{self.labels.of_column(name)}, mean (SE)"
        errors = published_se(means)
        decimals = common_decimals(means.values, errors) if self.digits is None else self.digits
        pvalue = self._means_pvalue(means) if self.is_tested else None
        row = Row((label,), label, is_heading=True)
        yield _Line((name, ""), row, means.n, means.values, errors, decimals, pvalue)
        yield from self._missing(name, label, means.n)

    def _association_pvalue(self, reference: Any, cases: Floats) -> float:
        """Rao and Scott's p-value. `cases` is categories × groups, with the whole last."""
        self.tests[True] = "Rao and Scott's chi-squared test for categories"
        filled = cases[:, :-1] > 0
        groups, categories = filled.any(axis=0).sum(), filled.any(axis=1).sum()
        if min(groups, categories) < 2:
            return np.nan
        if groups * categories > MOST_TEST_CELLS:
            raise SurveyError(
                f"The test of {format_label(name_of(reference))} has {groups * categories:,} "
                f"cells, and the limit is {MOST_TEST_CELLS:,}. Pass test=False, or "
                "group the values."
            )
        whole = TableDomains.of(self.sample, Options(where=self.domains.options.where))
        test = _chi_squared.chi2(whole, reference, self.by, "rao_scott", None)
        self.cautions += [note.for_readers for note in test.cautions]
        return float(test.table["pvalue"].iloc[0])

    def _categories(self, reference: Any, name: Hashable) -> Iterator[_Line]:
        shares = self._noted(_shares.proportion(self.domains, [reference], "logit"))
        label = f"{self.labels.of_column(name)}, % (SE)"
        percents, errors, cases = (
            each.reshape(self.domains.count, -1).T
            for each in (100 * shares.values, 100 * published_se(shares), shares.cases)
        )
        pvalue = self._association_pvalue(reference, cases) if self.is_tested else None
        yield _Line((name, ""), Row((label,), label, is_heading=True), pvalue=pvalue)
        decimals = 1 if self.digits is None else self.digits
        for k, code in enumerate(shares.index.get_level_values(-1)[: len(cases)]):
            row = Row((self.labels.of_code(name, code),), label)
            yield _Line((name, code), row, cases[k], percents[k], errors[k], decimals)
        yield from self._missing(name, label, cases.sum(axis=0))

    def _missing(self, name: Hashable, label: str, known: Floats) -> Iterator[_Line]:
        missing = np.rint(self.domains.n - known)
        if missing.any():
            yield _Line((name, MISSING_WORD), Row((MISSING_WORD,), label), missing)

    def lines(self, reference: Any) -> list[_Line]:
        make = self._categories if is_categorical(self.sample, reference) else self._number
        return list(make(reference, name_of(reference)))

    def group_columns(self, lines: list[_Line], group: int) -> list[Column]:
        decimals = np.array([line.decimals for line in lines])

        def field(name: str, head: str, arrays: list[Floats | None]) -> Any:
            values = np.array([np.nan if each is None else each[group] for each in arrays])
            make = error_field if name == "se" else number_field
            found = make(name, head, values, 0 if name == "n" else decimals)
            return with_text(found, np.array([each is None for each in arrays]), "")

        estimate = field("estimate", "Estimate", [line.estimate for line in lines])
        se = field("se", "SE", [line.se for line in lines])
        columns = [
            Column.of(field("n", "n", [line.n for line in lines])),
            Column("Estimate (SE)", (estimate, se), "{} ({})"),
        ]
        size = f"(n\u00a0=\u00a0{self.domains.n[group]:,.0f})"
        if self.by is None:
            return columns
        name, code = name_of(self.by), self.domains.index[group]
        if group == self.domains.count - 1:
            return [column.under(("", f"Overall {size}"), (self.overall,)) for column in columns]
        labels = self.domains.sample.labels
        spanners = (labels.of_column(name), f"{labels.of_code(name, code)} {size}")
        return [column.under(spanners, (code,)) for column in columns]

    def notes(self) -> list[str]:
        domains = self.domains
        notes = [rows_note(round(domains.n[-1]), domains.context.weighted_rows)]
        notes += undecided_note(domains)
        if domains.unplaced:
            name = self.labels.of_column(name_of(self.by))
            notes.append(
                f"Left out because {name} is missing: {plural(domains.unplaced, 'observation')}."
            )
        notes += [note.text for note in domains.score_notes()]
        return [*notes, *dict.fromkeys(self.cautions)]

    def legend(self, columns: list[Column]) -> list[str]:
        legend = [*abbreviations(["n", "se"]), *missing_legend(columns)]
        legend.append("Means and percentages are weighted, and leave out missing values.")
        if self.tests:
            tests = (self.tests[kind] for kind in sorted(self.tests, reverse=True))
            legend.append(f"The p-values are from {', and from '.join(tests)}.")
        return legend


def _one_group(sample: Sample, by: Any) -> Any:
    groups = sample.columns.groups("by", by)
    if len(groups) != 1:
        raise SurveyError(
            f"describe takes one by column, and this names {len(groups)}. To cross them, "
            "make one column of their combinations."
        )
    return groups[0]


def _name_of_whole(groups: pd.Index) -> str:
    """The key of the column for everybody, which must differ from every group's."""
    name, taken = ALL, set(groups)
    while name in taken:
        name = f"({name})"
    return name


def _pvalue_column(lines: list[_Line]) -> Column:
    values = np.array([np.nan if line.pvalue is None else line.pvalue for line in lines])
    blank = np.array([line.pvalue is None for line in lines])
    return Column.of(with_text(pvalue_field(values), blank, ""))


def describe(
    sample: Sample, columns: Any, by: Any, where: Any, test: bool, digits: int | None
) -> tuple[Layout, list[Methods]]:
    """The table's layout, and the facts for its paragraph of methods."""
    table = _Characteristics(sample, by, where, check_flag("test", test), checked_digits(digits))
    references = sample.columns.variables("columns", columns)
    lines = [line for reference in references for line in table.lines(reference)]
    whole = table.domains.count - 1
    printed = [c for group in (whole, *range(whole)) for c in table.group_columns(lines, group)]
    printed += [_pvalue_column(lines)] if table.is_tested else []
    title = "Characteristics of the population"
    if table.by is not None:
        title += f", by {table.labels.of_column(name_of(table.by))}"
    if isinstance(where, str):
        title += f", where {condition_words(where, table.labels)}"
    keys = [
        pd.Index(level, dtype=object, tupleize_cols=False)
        for level in zip(*(line.key for line in lines), strict=True)
    ]
    layout = Layout(
        title=title,
        stub=("Characteristic",),
        rows=[line.row for line in lines],
        index=pd.MultiIndex.from_arrays(keys, names=["variable", "category"]),
        columns=printed,
        notes=tuple(table.notes()),
    )
    layout = replace(layout, legend=tuple(table.legend(printed)))
    return layout, [methods_of(table.domains.context, round(table.domains.n[-1]))]
