"""`combine`: several samples as one table, whose record begins with their records."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, format_label, format_labels, plural, warn
from pydesign.columns._columns import Columns
from pydesign.combining._links import links_of
from pydesign.combining._matching import (
    PartTable,
    StageUnits,
    Unmatched,
    matched_stages,
    refuse_seeming_shared,
    warn_of_matches,
)
from pydesign.combining._replicates import combined_replicates
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import crossed, is_formula, key_of, members, name_of, terms
from pydesign.sample._labels import NO_LABELS, SampleLabels, is_missing
from pydesign.sample._parts import Parts, part_title
from pydesign.sample._pooled import alike_in_kind, stacked
from pydesign.sample._record import Record
from pydesign.sample._sample import IMPUTATION, WEIGHT, Sample, attach
from pydesign.values._value_labels import holds, judge
from pydesign.variance._influence import compose
from pydesign.variance._parts import naming_part

# ----- the arguments


def _samples(parts: object, name: Hashable) -> dict[Hashable, Sample]:
    if not isinstance(parts, Mapping) or len(parts) < 2:
        raise SurveyError(
            "combine takes a mapping of two or more keys to samples, as in "
            "pds.combine({2024: before, 2025: after})."
        )
    if not pd.api.types.is_hashable(name) or is_missing(name) or name == WEIGHT:
        raise SurveyError(f"name={name!r:.60} cannot label the column of keys. Pass another.")
    samples = {}
    for key, data in parts.items():
        with naming_part(part_title(name, key)):
            if is_missing(key):
                raise SurveyError("A missing value cannot be a part's key. Give it a label.")
            if not isinstance(data, pd.DataFrame):
                raise SurveyError(f"A part must be a sample's DataFrame, not {data!r:.60}.")
            samples[key] = Sample.of(data, pooled=True)
            _refuse_unfit(samples[key], name, key)
    return samples


def _refuse_unfit(sample: Sample, name: Hashable, key: Hashable) -> None:
    data, record = sample.data, sample.record
    if data.columns.has_duplicates:
        twice = format_labels(data.columns[data.columns.duplicated()].unique())
        raise SurveyError(f"Several columns are called {twice}. Rename or drop them.")
    if name in data.columns and not sample.columns.series(name).isin([key]).all():
        raise SurveyError(
            f"Column {format_label(name)} already holds other values than the part's key. Rename "
            "it, or pass another name=."
        )
    if record.has_post_clusters:
        raise SurveyError(
            "A sample of post-clusters cannot be combined. If the samples are independent, "
            "estimate from each, and write a - b.independent()."
        )
    if any(stage.rule.plain for stage in record.stages):
        raise SurveyError(
            "A sample under a ratio-type estimator cannot be combined. Leave estimator= out of its "
            "Stage, and calibrate it instead."
        )


def _key_columns(on: Any) -> tuple[tuple[Any, ...], ...]:
    """By stage: the columns of its units' key."""
    if on is None or on is False or (isinstance(on, str) and on == "replicates"):
        return ()
    if is_formula(on):
        found = tuple(() if term is None else tuple(crossed(term)) for term in terms(on))
    else:
        found = () if on is True else (members(key_of("on", on)),)
    if not found or not all(found):
        raise SurveyError(
            f"on={on!r:.60} names no column for a stage. Pass the key of the units that the parts "
            'share, as in on="firm" or on="~cluster + household".'
        )
    return found


# ----- how the parts are related


def _tables(
    title: str, record: Record, data: pd.DataFrame, position: Ints | None
) -> Iterator[PartTable]:
    """A part's table, or those of the samples that it combines."""
    if record.parts is None:
        yield PartTable(title, record, Columns(data), position)
        return
    for place, (own, places, rows) in enumerate(
        record.parts.split(record.positions if position is None else position)
    ):
        yield from _tables(f"{record.parts.title(place)} of {title}", own, data.iloc[places], rows)


def _refuse_one_sample_twice(tables: Sequence[Sequence[PartTable]]) -> None:
    for a, b in ((a, b) for s, t in combinations(tables, 2) for a in s for b in t):
        one_draw = a.record.stages[0].draw is b.record.stages[0].draw
        if one_draw or a.record.sample_token == b.record.sample_token:
            raise SurveyError(
                f"The parts are not independent, since {a.title} and {b.title} come from one "
                "sample. Combine the whole samples with their units' key as on=, and filter after."
            )


def _require_matchable(sample: Sample, stages: int) -> None:
    record = sample.record
    if record.parts is not None:
        raise SurveyError(
            "The units of a sample that is already combined cannot be matched by on=. Combine all "
            "of the samples in one call."
        )
    if record.phases:
        raise SurveyError(
            "The units of a sample with a later phase cannot be matched by on=. Declare that draw "
            "as a stage, if it lies within the earlier units."
        )
    if gone := len(record.weights) - len(sample.data):
        raise SurveyError(
            f"on= needs every row, even of weight 0, and the table lacks {plural(gone, 'row')} of "
            f"its {len(record.weights):,}. Combine first, and filter after."
        )
    if stages > len(record.stages):
        raise SurveyError(
            f"on= has {stages} terms, one for each stage, and the design has "
            f"{plural(len(record.stages), 'stage')}. For one key of several columns, pass a list."
        )


def _shared_units(tables: Sequence[PartTable], found: Sequence[Sequence[StageUnits]]) -> Ints:
    """By row of the records: a number for its first random unit, if that is of a matched stage."""
    each, depths = [], len(found[0])
    for table, stages in zip(tables, found, strict=True):
        shared = np.full(1, -1)
        for depth, (stage, number) in enumerate(stages):
            above = shared[stage.above]
            shared = np.where((above < 0) & (stage.unit_draws > 0), number * depths + depth, above)
        each.append(np.asarray(compose(shared, table.stages[depths - 1].unit)))
    return np.concatenate(each)


def _matched(
    parts: Parts, samples: Sequence[Sample], tables: Sequence[PartTable], on: Sequence[Any]
) -> Parts:
    for place, sample in enumerate(samples):
        with naming_part(parts.title(place)):
            _require_matchable(sample, len(on))
    found = matched_stages(tables, on)
    pairs = zip(tables, found, strict=True)
    refuse_seeming_shared([[Unmatched(table, len(on), stages[-1])] for table, stages in pairs])
    parts = replace(parts, links=links_of(found), shared_unit=_shared_units(tables, found))
    assert parts.shared is not None
    for place, root in enumerate(parts.shared.roots):
        with naming_part(parts.title(place // len(on))):
            root.refuse_large_strata()
    warn_of_matches(tables, found, on[0])
    return parts


# ----- the table and its labels


def _without_weights(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    del table[WEIGHT]  # unlike drop, this copies no column
    return table


def _with_keys(tables: Sequence[pd.DataFrame], keys: Sequence[Any], name: Hashable) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # pandas 2, on columns with no values
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        data = pd.concat(alike_in_kind([*map(_without_weights, tables)]), ignore_index=True)
        column = pd.Index(list(keys), tupleize_cols=False).repeat([len(t) for t in tables])
        data[name] = pd.Series(column, data.index, copy=False)
    return data


def _merged_labels(samples: Sequence[Sample], data: pd.DataFrame) -> SampleLabels:
    """The first part's labels win. Each column is judged again, on the values of all the parts."""
    if all(sample.record.labels is NO_LABELS for sample in samples):
        return NO_LABELS
    variables: dict[Any, str] = {}
    values: dict[Any, dict[Any, str]] = {}
    clashing = {}
    for sample in samples:
        own = sample.record.labels
        variables |= {name: text for name, text in own.variables.items() if name not in variables}
        for name, texts in own.values.items():
            fitting, known = sample.columns.value_labels(name), values.setdefault(name, {})
            for code, text in (fitting.texts if fitting else texts).items():
                if known.setdefault(code, text) != text:
                    clashing[name] = code
    if clashing:
        warn(
            f"The parts have different labels for one code in {format_labels(clashing)}, and the "
            "first part's are used. If the code changed its meaning, recode before combining."
        )
    verdicts = {}
    for name in filter(data.columns.__contains__, values):
        earlier = [v for sample in samples if (v := sample.record.labels.verdicts.get(name))]
        is_trusted = bool(earlier) and all(verdict.is_trusted for verdict in earlier)
        if verdict := judge(values[name], data[name], is_trusted):
            codes = dict.fromkeys(code for each in earlier for code in each.removed)
            removed = tuple(code for code in codes if not holds(data[name], [code]).any())
            verdicts[name] = verdict._replace(removed=removed)
    return SampleLabels(variables, values, verdicts)


def _record(by_key: Mapping[Hashable, Sample], name: Hashable, on: Any) -> Record:
    samples, columns = list(by_key.values()), _key_columns(on)
    records = tuple(replace(sample.record, imputations=1) for sample in samples)
    parts = Parts(
        name,
        tuple(by_key),
        records,
        np.concatenate([record.weights for record in records]),
        tuple(tuple(map(name_of, stage)) for stage in columns),
        pairs_replicates=isinstance(on, str) and on == "replicates",
    )
    replicates = combined_replicates(parts)
    tables = [
        list(_tables(parts.title(place), sample.record, sample.data, sample.position))
        for place, sample in enumerate(samples)
    ]
    if columns:
        parts = _matched(parts, samples, [own[0] for own in tables], columns)
    elif parts.are_independent:
        _refuse_one_sample_twice(tables)
        if on is None:
            refuse_seeming_shared([[Unmatched(table, 0, None) for table in own] for own in tables])
    adjusted = any(record.design.inference == "adjusted" for record in records)
    design = SurveyDesign(inference="adjusted" if adjusted else "textbook")
    return Record(design, (parts,), replicates=replicates)


def _imputations(by_key: Mapping[Hashable, Sample], name: Hashable) -> int:
    counts = {key: s.record.imputations for key, s in by_key.items() if s.record.imputations > 1}
    if len(set(counts.values())) > 1:
        each = ", ".join(f"{part_title(name, key)} has {m}" for key, m in counts.items())
        raise SurveyError(
            f"The parts need the same number of imputations, and {each}. Impute them alike, or "
            "impute after combining."
        )
    return max(counts.values(), default=1)


def _imputed(samples: Sequence[Sample], key: Hashable) -> dict[Hashable, list[Hashable]]:
    """Each imputed column, with those that it was predicted from wherever it was imputed.

    The column of the parts' `key` is among them, since each part was imputed by itself.
    """
    found: dict[Hashable, list[Hashable]] = {}
    for sample in samples:
        for name, used in sample.record.imputed:
            found[name] = [column for column in found.get(name, used) if column in used]
    return {name: [*used, key] for name, used in found.items()}


def _joined(parts: Parts, samples: Sequence[Sample]) -> tuple[pd.DataFrame, Ints | None]:
    """One table of the parts' rows, and their places in the combined record."""
    tables = [
        s.data.drop(columns=IMPUTATION, errors="ignore") if s.record.imputations > 1 else s.data
        for s in samples
    ]
    data, spans = _with_keys(tables, parts.keys, parts.name), zip(samples, parts.spans, strict=True)
    if all(sample.position is None for sample in samples):
        return data, None
    return data, np.concatenate(
        [span.start + s.of_rows(s.record.positions).astype(int) for s, span in spans]
    )


def combine(parts: object, name: Hashable, on: Any) -> pd.DataFrame:
    """Imputed parts are joined copy by copy, and one that is not imputed goes into each."""
    by_key = _samples(parts, name)
    samples, count = list(by_key.values()), _imputations(by_key, name)
    record = _record({key: sample.original for key, sample in by_key.items()}, name, on)
    assert record.parts is not None
    copies = [sample.copies() * (count // sample.record.imputations) for sample in samples]
    joined = [_joined(record.parts, each) for each in zip(*copies, strict=True)]
    data, position = joined[0]
    record = replace(record, labels=_merged_labels(samples, data))
    if count == 1:
        return attach(data, record, position)
    tables, positions = map(list, zip(*joined, strict=True))
    return stacked(tables, record, positions, _imputed(samples, name))
