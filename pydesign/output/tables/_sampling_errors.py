"""The appendix of a survey's report: sampling errors of its main indicators, domain by domain."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError
from pydesign.estimation import _ratios, _shares
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._groupings import in_blocks, in_turn
from pydesign.estimation._imputations import over_imputations
from pydesign.estimation._questions import as_each, is_categorical
from pydesign.formula._references import name_of
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import root
from pydesign.inference._row_labels import ALL
from pydesign.inference._widening import Widened
from pydesign.output._document import Methods
from pydesign.output.tables._beside import said_once
from pydesign.output.tables._estimates import published_se
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import (
    abbreviations,
    checked_digits,
    decimals_by_group,
    error_field,
    interval_column,
    marked_widened,
    missing_legend,
    number_field,
    widened_legend,
    with_text,
)
from pydesign.output.tables._pivot import is_in_turn
from pydesign.output.tables._variables import own_notes, undecided_note, where_clause
from pydesign.output.text._conditions import column_words
from pydesign.output.text._estimates import (
    OWN_LEVELS,
    methods_behind,
    published_cautions,
    published_stub,
    remarks,
    rows_note,
    shares_of,
)
from pydesign.output.text._methods import methods_of
from pydesign.sample._sample import Sample

_ALPHA = 0.05
_MEASURES = ("estimate", "se", "n", "weighted_n", "deft", "lower", "upper")


class _Entry(NamedTuple):
    """A row of the table: one indicator in one domain."""

    indicator: tuple[Hashable, Hashable]  # the variable or title, and its category or ""
    domain: tuple[Hashable, Hashable]  # the grouping or "", and the domain's code
    row: Row
    numbers: Floats  # as `_MEASURES` orders them
    lacks: Bools  # the measures that its estimate has in no domain
    widened: tuple[bool, bool]  # as `Widened` orders its causes


def _numbers(result: EstimateData) -> Floats:
    """A row for each estimate, and a column for each of `_MEASURES`."""
    weighted, se = result.look_up(lambda statistic: statistic.total_weight), published_se(result)
    weighted = np.full(len(result), np.nan) if weighted is None else weighted
    deft = root(np.where(np.isnan(se), np.nan, result.deff))
    counts = np.rint(result.n), weighted
    return np.column_stack([result.values, se, *counts, deft, *result.limits(_ALPHA)])


def _levels(result: EstimateData) -> tuple[list[int], list[int]]:
    """The levels of the index that give domains, and those that tell indicators apart."""
    index, columns = result.index, result.description.title.columns
    domains, own = [], []
    for level, name in enumerate(index.names):
        is_counted = (
            level == index.nlevels - 1 and [name] == columns[:1] and shares_of(result) is not None
        )
        if name not in (*OWN_LEVELS, None) and not is_counted:
            domains.append(level)
        elif name not in ("variable", None) or index.get_level_values(level).nunique() > 1:
            own.append(level)
    return domains, own


def _entries(result: EstimateData, name: Hashable, title: str) -> list[_Entry]:
    """The rows of one result. Each category is an indicator, with all of its domains together."""
    index, (heads, words), numbers = result.index, published_stub(result), _numbers(result)
    (domains, own), lacks = _levels(result), np.count_nonzero(~np.isnan(numbers), axis=0) == 0
    by = ":".join(str(index.names[level]) for level in domains)
    variables = [level for level in own if index.names[level] in ("variable", "term")]
    widened = list(zip(*result.widened, strict=True))
    blocks: dict[Hashable, list[_Entry]] = {}
    keys: list[tuple[Any, ...]] = list(index if index.nlevels > 1 else zip(index))
    for k, key in enumerate(keys):
        domain = index.names[domains[0]] if len(domains) == 1 else by, _code(key, domains)
        labels = " and ".join(heads[j] for j in domains), ", ".join(words[j][k] for j in domains)
        if is_in_turn(index):
            domain, labels = (key[0], key[1]), (words[0][k], words[1][k])
        if all(key[level] is not pd.NA and key[level] == ALL for level in domains):
            domain, labels = ("", ALL), ("Total", "")
        category = _code(key, own)
        indicator = ": ".join([title, *(words[level][k] for level in own)])
        row = Row(labels, indicator, subject=(name, _code(key, variables)))
        entry = _Entry((name, category), domain, row, numbers[k], lacks, widened[k])
        blocks.setdefault((indicator, str(category)), []).append(entry)
    return [entry for block in blocks.values() for entry in block]


def _code(key: tuple[Hashable, ...], levels: list[int]) -> Hashable:
    codes = tuple(key[level] for level in levels)
    return codes if len(codes) > 1 else codes[0] if codes else ""


def _has_categories(sample: Sample, reference: Any) -> bool:
    """Whether each category gets a row. A variable of 0 and 1, or False and True, gets only one."""
    series = sample.columns.series(reference)
    is_indicator = series.dtype != "category" and series.dropna().isin([0, 1, False, True]).all()
    return not is_indicator and is_categorical(sample, reference)


def _has_value(sample: Sample, reference: Any, has_categories: bool) -> Bools:
    if has_categories:
        return sample.columns.key(reference).codes >= 0
    return ~np.isnan(sample.columns.numbers(reference, summed=True))


def _columns(entries: list[_Entry], widened: Widened, digits: int | None) -> list[Column]:
    shape = (len(entries), len(_MEASURES))
    values, se, rows, weighted, deft, lower, upper = np.reshape(
        [e.numbers for e in entries], shape
    ).T
    lacks = dict(zip(_MEASURES, np.reshape([e.lacks for e in entries], shape).T, strict=True))
    variables = pd.Index([e.row.subject for e in entries], tupleize_cols=False).factorize()[0]
    decimals = decimals_by_group(values, se, variables) if digits is None else digits
    counts = [
        number_field("n", "n", rows),
        number_field("weighted_n", "Weighted n", weighted),
        number_field("deft", "DEFT", deft, 2),
    ]
    fields = [
        number_field("estimate", "Estimate", values, decimals),
        error_field("se", "SE", se, decimals),
        *(with_text(field, lacks[str(field.name)], "") for field in counts),
        number_field("cv", "CV", divide(se, np.abs(values), np.nan), 3),
    ]
    limits = marked_widened(interval_column(lower, upper, decimals, _ALPHA), widened)
    return [*map(Column.of, fields), limits]


def _layout(title: str, entries: list[_Entry], digits: int | None, notes: list[str]) -> Layout:
    widened = Widened(*np.array([e.widened for e in entries], dtype=bool).reshape(-1, 2).T)
    columns = _columns(entries, widened, checked_digits(digits))
    keys = [(*entry.indicator, *entry.domain) for entry in entries]
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "category", "by", "domain"])
    has_domains = any(entry.domain[0] != "" for entry in entries)
    has_categories = any(entry.indicator[1] != "" for entry in entries)
    return Layout(
        title=title,
        stub=("Domain", "") if has_domains else ("Indicator",),
        rows=[entry.row if has_domains else Row((entry.row.group,)) for entry in entries],
        index=index if has_categories else index.droplevel("category"),
        columns=columns,
        legend=(
            *abbreviations(["se", "n", "deft", "cv", "ci"]),
            *widened_legend(widened),
            *missing_legend(columns),
        ),
        notes=tuple(dict.fromkeys(notes)),
    )


def of_columns(
    sample: Sample, columns: Any, by: Any, where: Any, digits: int | None
) -> tuple[Layout, list[Methods]]:
    """The layout for these columns' means or shares, and the facts for its paragraph of methods."""
    whole = TableDomains.of(sample, Options(where=where))
    groupings = (
        {} if by is None else in_turn(sample, Options(as_each(sample, by), where, margins=True))
    )
    entries: list[_Entry] = []
    notes: list[str] = []
    answered = np.zeros(len(sample.columns), dtype=bool)
    for reference in sample.columns.variables("columns", columns):
        split, name = _has_categories(sample, reference), name_of(reference)
        answered |= _has_value(sample, reference, split)
        statistic = partial(_shares.proportion, ci="logit") if split else _ratios.mean
        parts = {
            label: over_imputations(domains, statistic, [reference])
            for label, domains in (groupings or {ALL: whole}).items()
        }
        result = in_blocks(parts, groupings) if groupings else parts[ALL]
        entries += _entries(result, name, column_words(name, sample.labels))
        notes += [*own_notes(result, whole), *published_cautions(result)]
    used, sampled = round(whole.only(whole.of_table(answered)).n[0]), whole.context.weighted_rows
    notes = [*[rows_note(used, sampled)] * (used < sampled), *undecided_note(whole), *notes]
    layout = _layout(f"Sampling errors{where_clause(whole)}", entries, digits, notes)
    return layout, [methods_of(whole.context, used)]


def of_estimates(
    results: Mapping[Hashable, EstimateData], by: Any, where: Any, digits: int | None
) -> tuple[Layout, list[Methods]]:
    """The layout for estimates that are already made, each under its title."""
    if by is not None or where is not None:
        raise SurveyError(
            f"Estimates keep their own domains, so {'where' if by is None else 'by'}= cannot be "
            "added here. Pass it to the calls that make them."
        )
    entries = [entry for name, data in results.items() for entry in _entries(data, name, str(name))]
    notes = {
        str(name): [*remarks(data), *published_cautions(data)] for name, data in results.items()
    }
    layout = _layout("Sampling errors", entries, digits, list(said_once(notes)))
    return layout, [methods for data in results.values() for methods in methods_behind(data)]
