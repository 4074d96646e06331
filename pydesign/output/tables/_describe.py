"""The first table of a paper: the characteristics of a sample, overall and by group.

The standardised mean difference between two groups is √(d′S⁻¹d). For a number, d is the difference
of their means and S the mean of their variances. For categories, d is the difference of their
shares p and S the mean of diag(p) − pp′ (Yang and Dalton 2012).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import (
    SurveyError,
    check_choice,
    check_flag,
    format_label,
    format_labels,
    plural,
)
from pydesign._limits import MOST_DESCRIBED_GROUPS, MOST_TEST_CELLS
from pydesign.estimation import _chi_squared, _moments, _quantiles, _ratios, _shares
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._group_tests import equal_means_pvalue, rank_test_of
from pydesign.estimation._imputations import over_imputations
from pydesign.estimation._levels import Each
from pydesign.estimation._questions import check_categories, is_categorical
from pydesign.formula._references import name_of
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import HypothesisTestData, is_adjusted
from pydesign.inference._intervals import root
from pydesign.inference._row_labels import ALL
from pydesign.output._document import Methods
from pydesign.output.tables._estimates import published_se
from pydesign.output.tables._layout import Column, Field, Layout, Row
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
from pydesign.output.tables._variables import (
    index_of_keys,
    own_notes,
    undecided_note,
    where_clause,
    with_measure,
)
from pydesign.output.text._conditions import column_words
from pydesign.output.text._estimates import published_cautions, rows_note, source_notes
from pydesign.output.text._methods import methods_of
from pydesign.sample._labels import MISSING_WORD
from pydesign.sample._sample import Sample


class _Figures(NamedTuple):
    """How a row's figures are named and joined. The fields are those of `_HEADS`."""

    words: str
    template: str


_HEADS = {"estimate": "Estimate", "se": "SE", "sd": "SD", "q1": "Q1", "q3": "Q3"}
_STATISTICS = {
    "mean": _Figures("mean (SE)", "{estimate} ({se})"),
    "sd": _Figures("mean (SD)", "{estimate} ({sd})"),
    "median": _Figures("median (Q1 to Q3)", "{estimate} ({q1} to {q3})"),
    "categories": _Figures("% (SE)", "{estimate} ({se})"),
}


class DescribeOptions(NamedTuple):
    """The arguments of `describe` that say what it shows."""

    test: bool
    digits: int | None
    statistic: object
    smd: bool
    percent: str


class _Line(NamedTuple):
    """A row of the table. Its arrays go by group, with the whole last. What it lacks is blank."""

    key: tuple[Hashable, Hashable]
    row: Row
    figures: Mapping[str, Floats]  # "n", and those of `_HEADS`
    statistic: str = "mean"
    decimals: int = 0
    pvalue: float | None = None
    smd: float | None = None


def _standardised_difference(means: Floats, covariances: Floats) -> float:
    """The mean over pairs of groups, each with a row of `means` and a matrix of `covariances`.

    It is infinite where two groups differ in something that varies within neither.
    """
    known = np.flatnonzero(np.isfinite(covariances).all(axis=(1, 2)))
    if len(known) < 2:
        return np.nan
    first, second = (known[places] for places in np.triu_indices(len(known), 1))
    gaps = (means[first] - means[second])[..., None]
    spread = (covariances[first] + covariances[second]) / 2
    solved = np.linalg.pinv(spread, 1e-12, hermitian=True) @ gaps
    unexplained = np.abs(spread @ solved - gaps).max(axis=(1, 2))
    squares = np.maximum((gaps * solved).sum(axis=(1, 2)), 0)
    return float(
        np.where(unexplained > 1e-8 * np.abs(means).max(), np.inf, np.sqrt(squares)).mean()
    )


class _Characteristics:
    """Estimates the table's lines, one variable at a time, and gathers the notes that they need."""

    def __init__(self, sample: Sample, by: Any, where: Any, options: DescribeOptions) -> None:
        self.sample, self.labels, self.options = sample, sample.labels, options
        self.by = None if by is None else _one_group(sample, by)
        self.overall = ALL if by is None else _name_of_whole(sample.columns.key(self.by).labels)
        grouped = Options(by, where, margins=by is not None)
        self.domains = TableDomains.of(sample, grouped, self.overall)
        if not self.domains.count or not self.domains.n[-1]:
            raise SurveyError("There are no rows to describe. Check the filter, and the by column.")
        if self.domains.count > MOST_DESCRIBED_GROUPS + 1:
            raise SurveyError(
                f"by has {self.domains.count - 1:,} groups, and the limit is "
                f"{MOST_DESCRIBED_GROUPS}. Group its values, or use sampling_errors, which lists "
                "domains down the page."
            )
        self.is_tested = options.test and self.domains.count > 2
        self.cautions: list[str] = []
        self.tests: dict[str, str] = {}  # by what it compares

    @cached_property
    def _ungrouped(self) -> TableDomains:
        return TableDomains.of(self.sample, Options(where=self.domains.options.where))

    def _estimate(self, statistic: Callable[..., EstimateData], *arguments: Any) -> EstimateData:
        """A statistic of each group. Its notes are kept for the foot of the table."""
        result = over_imputations(self.domains, statistic, *arguments)
        self.cautions += [*own_notes(result, self.domains), *source_notes(result)]
        return result

    def _errors(self, result: EstimateData) -> Floats:
        self.cautions += published_cautions(result, with_limits=False)
        return published_se(result)

    def _pvalue_of(self, test: HypothesisTestData) -> float:
        self.cautions += [note.for_readers for note in test.cautions]
        return float(test.table["pvalue"].iloc[0])

    def _heading(self, name: Hashable, words: str) -> Row:
        label = with_measure(column_words(name, self.labels), words)
        return Row((label,), label, is_heading=True)

    def _means_pvalue(self, means: EstimateData) -> float:
        kind = "an adjusted" if is_adjusted(means.contexts) else "a design-based"
        self.tests["means"] = f"{kind} Wald test"
        pvalue, notes = equal_means_pvalue(means.take(np.arange(len(means) - 1)))
        self.cautions += [note.for_readers for note in notes]
        return pvalue

    def _ranks_pvalue(self, reference: Any, n: Floats) -> float:
        self.tests["medians"] = "a design-based rank test"
        if np.count_nonzero(n[:-1]) < 2:
            return np.nan
        return self._pvalue_of(rank_test_of(self._ungrouped, reference, self.by))

    def _number(self, reference: Any, statistic: str) -> Iterator[_Line]:
        name, means = name_of(reference), self._estimate(_ratios.mean, [reference])
        figures, pvalue, smd = {"n": means.n, "estimate": means.values}, None, None
        if statistic == "sd" or self.options.smd:
            variances = self._estimate(_moments.var, [reference]).values
        if statistic == "median":
            quartiles = self._estimate(_quantiles.quantile, [reference], [0.25, 0.5, 0.75])
            figures |= zip(("q1", "estimate", "q3"), quartiles.values.reshape(-1, 3).T, strict=True)
            decimals = common_decimals(quartiles.values, np.zeros(len(quartiles)))
            pvalue = self._ranks_pvalue(reference, means.n) if self.is_tested else None
        else:
            figures |= {"sd": root(variances)} if statistic == "sd" else {"se": self._errors(means)}
            decimals = common_decimals(
                means.values, figures["se"] if "se" in figures else figures["sd"] / 10
            )
            pvalue = self._means_pvalue(means) if self.is_tested else None
        if self.options.smd:
            smd = _standardised_difference(means.values[:-1, None], variances[:-1, None, None])
        row = self._heading(name, _STATISTICS[statistic].words)
        yield _Line((name, ""), row, figures, statistic, decimals, pvalue, smd)
        yield from self._missing(name, row.group, means)

    def _association_pvalue(self, reference: Any, cases: Floats) -> float:
        """Rao and Scott's p-value. `cases` is categories × groups, with the whole last."""
        self.tests["categories"] = "Rao and Scott's chi-squared test"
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
        test = _chi_squared.chi2(self._ungrouped, reference, self.by, "rao_scott", None)
        return self._pvalue_of(test)

    def _row_shares(self, reference: Any, codes: pd.Index) -> tuple[Floats, Floats]:
        """Each group's share of each category, and its error, as categories × groups."""
        table = over_imputations(self._ungrouped, _shares.crosstab, reference, self.by, "row")
        groups = self.domains.index[:-1]
        rows, columns = (table.index.get_level_values(level) for level in (0, 1))
        cells = codes.get_indexer(rows), groups.get_indexer(columns)
        shares, errors = (
            np.zeros((len(codes), len(groups))),
            np.full((len(codes), len(groups)), np.nan),
        )
        shares[cells], errors[cells] = table.values, self._errors(table)
        return shares, errors

    def _categories(self, reference: Any) -> Iterator[_Line]:
        name, result = name_of(reference), self._estimate(_shares.proportion, [reference], "logit")
        shares, errors, cases = (
            each.reshape(self.domains.count, -1).T.copy()
            for each in (result.values, self._errors(result), result.cases)
        )
        codes, is_row = (
            result.index.get_level_values(-1)[: len(cases)],
            self.options.percent == "row",
        )
        pvalue = self._association_pvalue(reference, cases) if self.is_tested else None
        smd = None
        if self.options.smd:
            p = shares.T[:-1]
            spread = p[:, :, None] * (np.eye(len(codes)) - p[:, None, :])
            smd = _standardised_difference(p, spread) if len(codes) else np.nan
        if is_row and len(codes):
            shares[:, :-1], errors[:, :-1] = self._row_shares(reference, codes)
        heading = self._heading(name, "row " * is_row + _STATISTICS["categories"].words)
        yield _Line((name, ""), heading, {}, pvalue=pvalue, smd=smd)
        for k, code in enumerate(codes):
            row = Row((self.labels.of_code(name, code),), heading.group)
            figures = {"n": cases[k], "estimate": 100 * shares[k], "se": 100 * errors[k]}
            yield _Line((name, code), row, figures, "categories", decimals=1)
        yield from self._missing(name, heading.group, result)

    def _missing(self, name: Hashable, label: str, result: EstimateData) -> Iterator[_Line]:
        width = len(result) // self.domains.count
        missing = result.counts["missing"][::width] if width else self.domains.n
        if missing.any():
            yield _Line(
                (name, MISSING_WORD), Row((MISSING_WORD,), label), {"n": missing.astype(float)}
            )

    def lines(self, reference: Any, statistic: str) -> Iterator[_Line]:
        if statistic == "categories":
            return self._categories(reference)
        return self._number(reference, statistic)

    def group_columns(self, lines: list[_Line], group: int) -> list[Column]:
        digits = self.options.digits
        decimals = np.array([line.decimals for line in lines]) if digits is None else digits

        def field(name: str, head: str) -> Field:
            blank = np.array([name not in line.figures for line in lines])
            values = np.full(len(lines), np.nan)
            values[~blank] = [line.figures[name][group] for line in lines if name in line.figures]
            if name == "n":
                return with_text(number_field(name, head, np.rint(values)), blank, "")
            make = error_field if name in ("se", "sd") else number_field
            return with_text(make(name, head, values, decimals), blank, "")

        used = {"estimate", *(name for line in lines for name in line.figures)}
        names = [name for name in _HEADS if name in used]
        places = dict.fromkeys(_HEADS, "") | {name: f"{{{k}}}" for k, name in enumerate(names)}
        figures = Column(
            "Estimate (SE)" if names == ["estimate", "se"] else "Estimate",
            tuple(field(name, _HEADS[name]) for name in names),
            row_templates=[_STATISTICS[line.statistic].template.format(**places) for line in lines],
        )
        columns = [Column.of(field("n", "n")), figures]
        if self.by is None:
            return columns
        name, code = name_of(self.by), self.domains.index[group]
        labels, size = self.domains.sample.labels, f"(n\u00a0=\u00a0{self.domains.n[group]:,.0f})"
        top, label = column_words(name, labels), labels.of_code(name, code)
        if group == self.domains.count - 1:
            top, label, code = "", "Overall", self.overall
        placed = (column.under((top, f"{label} {size}"), (code,)) for column in columns)
        return [replace(column, plain_spanners=(top, label)) for column in placed]

    def notes(self) -> list[str]:
        domains = self.domains
        notes = [rows_note(round(domains.n[-1]), domains.context.weighted_rows)]
        notes += undecided_note(domains)
        if domains.unplaced:
            name = column_words(name_of(self.by), self.labels)
            notes.append(
                f"Left out because {name} is missing: {plural(domains.unplaced, 'observation')}."
            )
        notes += [note.text for note in domains.score_notes()]
        return [*notes, *dict.fromkeys(self.cautions)]

    def legend(self, columns: list[Column]) -> list[str]:
        measures = list(dict.fromkeys(str(f.name) for column in columns for f in column.fields))
        figures = "Means and percentages" if "q1" not in measures else "Estimates"
        legend = [*abbreviations(measures), *missing_legend(columns)]
        legend.append(f"{figures} are weighted, and leave out missing values.")
        if self.options.percent == "row":
            legend.append(
                "Percentages add up to 100 across the groups. Overall has each category's share of "
                "everybody."
            )
        if self.options.smd and self.domains.count > 3:
            legend.append("The SMD is the mean over all pairs of groups.")
        if self.tests:
            *others, last = (f"from {self.tests[kind]} for {kind}" for kind in sorted(self.tests))
            legend.append(f"The p-values are {', '.join([*others, 'and ' * bool(others) + last])}.")
        return legend


def _one_group(sample: Sample, by: Any) -> Any:
    if isinstance(by, Each):
        raise SurveyError(
            "describe compares the groups of one column, so it cannot take each(). Set a table for "
            "each grouping side by side with Table.beside, or use banner."
        )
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


def _comparison_column(values: list[float | None], make: Callable[[Floats], Field]) -> Column:
    field = make(np.array([np.nan if value is None else value for value in values]))
    return Column.of(with_text(field, np.array([value is None for value in values]), ""))


def _smd_field(values: Floats) -> Field:
    return with_text(number_field("smd", "SMD", values, 3), np.isinf(values), "∞")


def _statistics(sample: Sample, references: list[Any], statistic: object) -> list[str]:
    """For each column, the word for what its rows show."""
    names = list(map(name_of, references))
    chosen = dict(statistic) if isinstance(statistic, Mapping) else {}
    if unknown := [name for name in chosen if name not in names]:
        raise SurveyError(
            f"statistic names {format_labels(unknown)}, and the columns described are "
            f"{format_labels(names)}."
        )
    usual = "mean" if statistic is None or isinstance(statistic, Mapping) else statistic
    usual, words = check_choice("statistic", usual, _STATISTICS), []
    for reference, name in zip(references, names, strict=True):
        if name in chosen:
            words.append(check_choice("statistic", chosen[name], _STATISTICS))
        else:
            words.append("categories" if is_categorical(sample, reference) else usual)
        if words[-1] == "categories":
            check_categories(sample, reference)
    return words


def _check(options: DescribeOptions, by: Any) -> None:
    check_flag("test", options.test)
    checked_digits(options.digits)
    is_row = check_choice("percent", options.percent, ("column", "row")) == "row"
    if (check_flag("smd", options.smd) or is_row) and by is None:
        asked = "percent='row'" if is_row else "smd=True"
        raise SurveyError(f"{asked} compares groups. Name their column with by=.")


def describe(
    sample: Sample, columns: Any, by: Any, where: Any, options: DescribeOptions
) -> tuple[Layout, list[Methods]]:
    """The table's layout, and the facts for its paragraph of methods."""
    _check(options, by)
    table = _Characteristics(sample, by, where, options)
    references = sample.columns.variables("columns", columns)
    asked = zip(references, _statistics(sample, references, options.statistic), strict=True)
    lines = [line for reference, statistic in asked for line in table.lines(reference, statistic)]
    whole = table.domains.count - 1
    printed = [c for group in (whole, *range(whole)) for c in table.group_columns(lines, group)]
    if table.is_tested:
        printed.append(_comparison_column([line.pvalue for line in lines], pvalue_field))
    if options.smd:
        printed.append(_comparison_column([line.smd for line in lines], _smd_field))
    groups = "" if by is None else f", by {column_words(name_of(table.by), table.labels)}"
    layout = Layout(
        title=f"Characteristics of the population{groups}{where_clause(table.domains)}",
        stub=("Characteristic",),
        rows=[line.row for line in lines],
        index=index_of_keys([line.key for line in lines], ["variable", "category"]),
        columns=printed,
        legend=tuple(table.legend(printed)),
        notes=tuple(table.notes()),
    )
    return layout, [methods_of(table.domains.context, round(table.domains.n[-1]))]
