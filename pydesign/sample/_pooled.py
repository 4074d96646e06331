"""A pooled sample: m completed copies of one sample, stacked in one long table.

The record keeps its n rows, and knows m. A weight's place is imputation × n + row, and the column
shows w/m, so that plain sums over the long table are right.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError, format_labels
from pydesign._sameness import as_typed, is_single
from pydesign.sample._record import Record
from pydesign.sample._sample import IMPUTATION, WEIGHT, Sample, attach


def _refuse_own_imputation(table: pd.DataFrame) -> None:
    if IMPUTATION in table.columns and table[[IMPUTATION]].nunique(dropna=False).max() > 1:
        raise SurveyError(
            f"The column {IMPUTATION!r} would be replaced by the number of each copy, and it holds "
            "several values. Rename it."
        )


def stacked(
    tables: Sequence[pd.DataFrame],
    record: Record,
    position: Ints | list[Ints | None] | None = None,
    imputed: Mapping[Hashable, Iterable[Hashable]] | None = None,
) -> pd.DataFrame:
    """A new pooled sample of these tables, whose rows are at `position` of the record.

    Each may have a position of its own. `imputed` gives the columns that have just been completed,
    each with those that it was predicted from.
    """
    for table in tables:
        _refuse_own_imputation(table)
    known = dict(record.imputed) | {name: tuple(used) for name, used in (imputed or {}).items()}
    record = record.changed(imputations=len(tables), imputed=tuple(known.items()))
    positions = position if isinstance(position, list) else [position] * len(tables)
    rows = np.concatenate([record.positions if own is None else own for own in positions])
    imputation = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    long = pd.concat([table.assign(**{WEIGHT: 0.0}) for table in tables], ignore_index=True)
    long = attach(long, record, imputation * len(record.weights) + rows)
    long[IMPUTATION] = imputation + 1
    return long


def _in_order_of(first: Sample, copy: Sample) -> pd.DataFrame:
    """A copy's table, with the first one's order of rows."""
    if copy.record.sample_token != first.record.sample_token:
        raise SurveyError(
            "pool takes copies of one sample, and these were declared or weighted apart. Declare "
            "and weight once, and then make each copy with assign, as in sample.assign(y=values)."
        )
    if odd := set(first.data.columns) ^ set(copy.data.columns):
        raise SurveyError(
            f"The copies need the same columns, and {format_labels(sorted(odd, key=str))} is not "
            "in all. Give what was imputed one name in every copy, with assign."
        )
    ours, theirs = (each.of_rows(each.record.positions) for each in (first, copy))
    if np.array_equal(ours, theirs):
        return copy.data
    order = pd.Index(theirs).get_indexer(pd.Index(ours))
    if len(ours) != len(theirs) or (order < 0).any():
        raise SurveyError(
            "The copies need the same rows of the sample, and some were filtered out of one and "
            "not of another. Pool the whole copies, and filter afterwards."
        )
    return copy.data.iloc[order]


def _is_ordered(kind: Any) -> bool:
    return isinstance(kind, pd.CategoricalDtype) and bool(kind.ordered)


def _shared_categories(kinds: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """All their categories. They stay ordered if one has them all, and no other disagrees."""
    widest = max((kind.categories for kind in kinds), key=len)
    every = widest.append([kind.categories for kind in kinds]).unique()
    ordered = len(every) == len(widest) and all(
        kind.ordered and pd.Index(every.get_indexer(kind.categories)).is_monotonic_increasing
        for kind in kinds
    )
    return pd.CategoricalDtype(every, ordered)


def _in_one_kind(columns: list[pd.Series]) -> list[pd.Series]:
    kinds: list[Any] = [column.dtype for column in columns]
    if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
        shared = _shared_categories(kinds)
        return [column.cat.set_categories(shared.categories, shared.ordered) for column in columns]
    if not any(map(is_single, kinds)) or not all(kind.kind in "iuf" for kind in kinds):
        return columns
    numbers = [column.to_numpy(float, na_value=np.nan) for column in columns]
    with np.errstate(over="ignore"):
        fit = all(np.array_equal(own.astype(np.float32), own, equal_nan=True) for own in numbers)
    if fit:
        return [column.astype(np.float32) for column in columns]
    return [
        pd.Series(as_typed(own, column.dtype), column.index)
        for own, column in zip(numbers, columns, strict=True)
    ]


def alike_in_kind(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """The tables, ready to be stacked.

    Stacking would make text of Categoricals whose categories differ, and two values of a 0.1 that
    one table holds in single precision.
    """
    alike = [table.copy(deep=False) for table in tables]
    kinds = [dict(table.dtypes[~table.columns.duplicated(keep=False)]) for table in tables]
    for name in dict.fromkeys(chain(*kinds)):
        having = [table for table, own in zip(alike, kinds, strict=True) if name in own]
        if len({own[name] for own in kinds if name in own}) > 1:
            for table, column in zip(having, _in_one_kind([t[name] for t in having]), strict=True):
                table[name] = column
    return alike


def _refuse_lost_order(copies: Sequence[pd.DataFrame], alike: pd.DataFrame) -> None:
    for name in alike.columns.drop_duplicates(keep=False):
        if all(_is_ordered(c[name].dtype) for c in copies) and not _is_ordered(alike[name].dtype):
            raise SurveyError(
                f"Column {format_labels([name])} has other ordered categories in one copy "
                "than in another. Give it the same in all, or cut it after pooling."
            )


def pool_samples(copies: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Copies of one sample, which differ in what was imputed, as one pooled sample."""
    samples = [Sample.of(copy, pooled=True) for copy in copies]
    if any(sample.imputation is not None for sample in samples):
        raise SurveyError(
            "One of these is already pooled, and holds several imputations. Pass every plain copy "
            "to one call of pool."
        )
    if len(samples) < 2:
        raise SurveyError("pool needs two or more copies of the sample, one for each imputation.")
    first = samples[0]
    tables = alike_in_kind([_in_order_of(first, sample) for sample in samples])
    _refuse_lost_order(copies, tables[0])
    return stacked(tables, first.record, first.position)
