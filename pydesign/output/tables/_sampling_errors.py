"""The appendix of a survey's report: sampling errors of its main indicators, domain by domain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, divide
from pydesign.estimation import _ratios, _shares
from pydesign.estimation._domains import Options, TableDomains
from pydesign.estimation._levels import ALL
from pydesign.formula._references import name_of
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import root
from pydesign.output._document import Methods
from pydesign.output.tables._estimates import published_se
from pydesign.output.tables._layout import Column, Layout, Row
from pydesign.output.tables._measures import (
    abbreviations,
    checked_digits,
    decimals_by_group,
    error_field,
    interval_column,
    missing_legend,
    number_field,
)
from pydesign.output.tables._variables import is_categorical, undecided_note
from pydesign.output.text._estimates import cautions, rows_note, shares_of
from pydesign.output.text._methods import methods_of
from pydesign.sample._labels import SampleLabels
from pydesign.sample._sample import Sample

_ALPHA = 0.05


class _Entry(NamedTuple):
    """A row of the table: one indicator in one domain."""

    indicator: tuple[Hashable, Hashable]  # the variable, and its category or ""
    domain: tuple[Hashable, Hashable]  # the by column or "", and its code
    row: Row
    numbers: Floats  # as `_numbers` orders them


def _numbers(result: EstimateData) -> Floats:
    """A row for each estimate: estimate, SE, rows, weighted rows, design effect and limits."""
    found = result.look_up(lambda each: np.array([each.n, each.total_weight, each.deff]))
    assert found is not None
    (rows, weighted, deff), se = found, published_se(result)
    deff = np.where(np.isnan(se), np.nan, deff)
    return np.column_stack([result.values, se, rows, weighted, deff, *result.limits(_ALPHA)])


def _has_categories(sample: Sample, reference: Any) -> bool:
    """Whether each category gets a row. A variable of 0 and 1, or False and True, gets only one."""
    series = sample.columns.series(reference)
    is_indicator = series.dtype != "category" and series.dropna().isin([0, 1, False, True]).all()
    return not is_indicator and is_categorical(sample, reference)


def _has_value(sample: Sample, reference: Any, has_categories: bool) -> Bools:
    if has_categories:
        return sample.columns.key(reference).codes >= 0
    return ~np.isnan(sample.columns.numbers(reference, summed=True))


def _domain_names(domains: TableDomains) -> list[tuple[tuple[Hashable, Hashable], tuple[str, str]]]:
    """For each domain: its column and its code, and then both in words."""
    if domains.labels is None:
        return [(("", ALL), ("Total", ""))]
    labels, names = domains.sample.labels, list(domains.labels)
    by = names[0] if len(names) == 1 else ":".join(map(str, names))
    by_words = " and ".join(map(labels.of_column, names))
    words = (", ".join(each) for each in zip(*labels.of_index(domains.index), strict=True))
    return [((by, code), (by_words, w)) for code, w in zip(domains.index, words, strict=True)]


def _entries(
    domains: TableDomains, result: EstimateData, labels: SampleLabels, name: Hashable, split: bool
) -> Iterator[_Entry]:
    numbers = _numbers(result)
    width = len(result) // max(domains.count, 1)
    categories = result.index.get_level_values(-1)[:width] if split else [""]
    for place, (domain, words) in enumerate(_domain_names(domains)):
        for k, category in enumerate(categories):
            indicator = labels.of_column(name) + f": {labels.of_code(name, category)}" * split
            yield _Entry(
                (name, category), domain, Row(words, indicator), numbers[place * width + k]
            )


def _groupings(sample: Sample, by: Any) -> list[Any]:
    """The groupings whose domains are listed in turn. Each may cross several columns."""
    if isinstance(by, list) and by:
        return [each for item in by for each in _groupings(sample, item)]
    if isinstance(by, pd.Series):
        return [by]
    return [] if by is None else sample.columns.variables("by", by)


def _columns(entries: list[_Entry], digits: int | None) -> list[Column]:
    values, se, rows, weighted, deff, lower, upper = (
        np.array([e.numbers for e in entries]).reshape(-1, 7).T
    )
    variables = pd.Index([e.indicator[0] for e in entries], tupleize_cols=False).factorize()[0]
    decimals = decimals_by_group(values, se, variables) if digits is None else digits
    fields = [
        number_field("estimate", "Estimate", values, decimals),
        error_field("se", "SE", se, decimals),
        number_field("n", "n", np.rint(rows)),
        number_field("weighted_n", "Weighted n", weighted),
        number_field("deft", "DEFT", root(deff), 2),
        number_field("cv", "CV", divide(se, np.abs(values), np.nan), 3),
    ]
    return [*map(Column.of, fields), interval_column(lower, upper, decimals, _ALPHA)]


def sampling_errors(
    sample: Sample, columns: Any, by: Any, where: Any, digits: int | None
) -> tuple[Layout, list[Methods]]:
    """The table's layout, and the facts for its paragraph of methods."""
    digits, groups = checked_digits(digits), _groupings(sample, by)
    splits = [TableDomains.of(sample, Options(group, where)) for group in (None, *groups)]
    entries: list[_Entry] = []
    whole, notes = splits[0], []
    has_categories = has_shares = False
    answered = np.zeros(len(sample.columns), dtype=bool)
    for reference in sample.columns.variables("columns", columns):
        split = _has_categories(sample, reference)
        answered |= _has_value(sample, reference, split)
        own: list[_Entry] = []
        for domains in splits:
            if split:
                result = _shares.proportion(domains, [reference], "logit")
            else:
                result = _ratios.mean(domains, [reference])
            own += _entries(domains, result, sample.labels, name_of(reference), split)
            notes += cautions(result)
            has_shares |= shares_of(result) is not None
        # Each category is an indicator, with all of its domains together.
        order = {key: k for k, key in enumerate(dict.fromkeys(e.indicator for e in own))}
        entries += sorted(own, key=lambda entry: order[entry.indicator])
        has_categories |= split
    used, sampled = round(whole.only(whole.of_table(answered)).n[0]), whole.context.weighted_rows
    notes = [*[rows_note(used, sampled)] * (used < sampled), *undecided_note(whole), *notes]
    printed = _columns(entries, digits)
    intervals = "Intervals: t" + ", on the logit scale for a share" * has_shares
    keys = [(*entry.indicator, *entry.domain) for entry in entries]
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "category", "by", "domain"])
    layout = Layout(
        title=f"Sampling errors, where {where}" if isinstance(where, str) else "Sampling errors",
        stub=("Domain", "") if groups else ("Indicator",),
        rows=[entry.row if groups else Row((entry.row.group,)) for entry in entries],
        index=index if has_categories else index.droplevel("category"),
        columns=printed,
        legend=(*abbreviations(["se", "n", "deft", "cv", "ci"]), *missing_legend(printed)),
        notes=(*dict.fromkeys(notes), f"{result.method} {intervals}."),
    )
    return layout, [methods_of(whole.context, used)]
