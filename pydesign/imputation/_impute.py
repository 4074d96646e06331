"""`impute`: from the user's columns to a pooled sample whose holes hold donors' values."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, renumber
from pydesign._errors import (
    SurveyError,
    check_integer,
    first_few,
    format_label,
    format_labels,
    generator,
    warn,
)
from pydesign._limits import MOST_IMPUTED_CATEGORIES, MOST_IMPUTED_ROWS
from pydesign._progress import progress
from pydesign.columns._masks import read_where
from pydesign.formula._references import name_of
from pydesign.imputation._matching import Coded, draw_donors
from pydesign.sample._pooled import stacked
from pydesign.sample._sample import WEIGHT, Sample
from pydesign.values._keys import Key, combined, narrowed

_FEW_DONORS = 5


def _is_ordered(sample: Sample, reference: Any) -> bool:
    series, labels = sample.columns.series(reference), sample.columns.value_labels(reference)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return bool(series.dtype.ordered)
    if labels is not None and labels.is_categorical:
        return False
    return series.infer_objects().dtype.kind in "iufbmM" or pd.api.types.infer_dtype(series) in (
        *("boolean", "integer", "floating", "mixed-integer-float", "decimal", "date", "period"),
    )


def _groups(sample: Sample, rows: Ints) -> Ints:
    """The rows' clusters; or their stratum, where it has none."""
    record, places = sample.record, sample.of_rows(sample.record.positions)[rows]
    unit, stratum = record.random_units.unit[places], record.random_units.stratum[places]
    has_clusters = np.bincount(stratum, np.bincount(unit)[unit] > 1)[stratum] > 0
    if record.replicates is not None and record.replicates.is_supplied and not has_clusters.any():
        return pd.factorize(sample.context().clusters.of_rows(places)[0])[0]
    return pd.factorize(np.where(has_clusters, unit, -1 - stratum))[0]


@dataclass(frozen=True, eq=False)
class _Holes:
    """What is needed to fill one table. Arrays go by the `rows` that give or take."""

    rows: Ints
    columns: list[Coded]
    predictors: Floats
    weights: Floats
    class_of: Ints
    group: Ints

    def donors(self, rng: Generator) -> list[Ints]:
        """For each column, the row of the table that each of the `rows` takes its value from."""
        found = draw_donors(
            self.columns, self.predictors, self.weights, self.class_of, self.group, rng
        )
        return [self.rows[each] for each in found]


@dataclass(frozen=True, eq=False)
class _Reader:
    sample: Sample
    rows: Ints

    def _key(self, reference: Any, argument: str = "") -> Key:
        """The column on the rows in use. That of an `argument` may have no hole there."""
        columns = self.sample.columns
        key = columns.key(reference)
        if argument:
            remedy = f"{argument}= needs a value in every row: impute that column too, or first."
            columns.refuse(reference, self.rows[key.codes[self.rows] < 0], "is missing", remedy)
        codes = key.codes[self.rows]
        known = codes >= 0
        codes[known], present = renumber(codes[known], len(key.labels))
        return Key(codes, key.labels[present])

    def coded(self, reference: Any, argument: str = "") -> Coded:
        key, is_ordered = self._key(reference, argument), _is_ordered(self.sample, reference)
        if is_ordered:
            self.sample.columns.refuse_suspect(reference, self.rows)
        elif len(key.labels) > MOST_IMPUTED_CATEGORIES:
            raise SurveyError(
                f"Column {format_label(name_of(reference))} has {len(key.labels):,} categories, "
                f"and impute takes up to {MOST_IMPUTED_CATEGORIES}. Join some, or convert the "
                "column if it holds numbers as text."
            )
        return Coded(key.codes, is_ordered)

    def classes(self, by: list[Any]) -> Key:
        if not by:
            return Key(np.zeros(len(self.rows), dtype=int), pd.Index(["the sample"]))
        keys = [self._key(reference, "by") for reference in by]
        return keys[0] if len(keys) == 1 else narrowed(combined(keys), None)


def _check_donors(name: Any, column: Coded, classes: Key, by: list[Any]) -> str | None:
    """Refuse a class that has holes and no donor. Return a caution if donors are few."""
    holes, donors = (
        np.bincount(classes.codes, which, len(classes.labels))
        for which in (column.codes < 0, column.codes >= 0)
    )
    if (lacking := (holes > 0) & (donors == 0)).any():
        labels = first_few(map(format_label, classes.labels[lacking]), int(lacking.sum()))
        where = f"where {' × '.join(str(name_of(each)) for each in by)} is {labels}"
        remedy = "Join that class to another, or move the column from by= to using=."
        if not by:
            where, remedy = "in the rows to be filled", "Check where=, and how it was read."
        raise SurveyError(f"Column {format_label(name)} has no value to give {where}. {remedy}")
    if holes[donors < _FEW_DONORS].sum() <= holes.sum() / 10:
        return None
    return (
        f"Many holes of {format_label(name)} lie in classes with fewer than {_FEW_DONORS} donors, "
        "whose few values hide some of the error. Use larger classes, and using= for the rest."
    )


def _read(
    sample: Sample, rows: Ints, names: list[Any], using: Any, by: Any
) -> tuple[_Holes, list[str]]:
    reader, weights = _Reader(sample, rows), sample.of_rows(sample.record.weights)[rows]
    classes, columns = reader.classes(by), [reader.coded(name) for name in names]
    found = [_check_donors(*each, classes, by) for each in zip(names, columns, strict=True)]
    predictors = [reader.coded(reference, "using") for reference in using]
    predictors.append(Coded(np.unique(weights, return_inverse=True)[1], is_ordered=True))
    x = np.hstack([each.scores_of() for each in predictors])
    holes = _Holes(rows, columns, x, weights, classes.codes, _groups(sample, rows))
    return holes, [caution for caution in found if caution]


def _imputed_columns(sample: Sample, columns: Any) -> list[Any]:
    references = sample.columns.variables("columns", columns)
    for reference in references:
        sample.columns.series(reference)  # refuses one that is not there
        if not sample.columns.has(reference) or name_of(reference) == WEIGHT:
            raise SurveyError(
                f"impute fills the table's own columns, and not {format_label(name_of(reference))}."
                " Impute what it is made from, and work it out afterwards."
            )
    return [name_of(reference) for reference in references]


def _filled(table: pd.DataFrame, names: list[Any], rows: Ints, donors: list[Ints]) -> pd.DataFrame:
    filled = table.copy(deep=False)
    for name, donor in zip(names, donors, strict=True):
        source = np.arange(len(table))
        source[rows] = donor
        filled[name] = table[name].iloc[source].set_axis(table.index)
    return filled


def impute(
    sample: Sample, columns: Any, using: Any, by: Any, m: Any, where: Any, rng: Any
) -> pd.DataFrame:
    """m completed copies of a plain sample; or a pooled sample with each copy completed once."""
    rng, m, names = generator(rng), check_integer("m", m, 2), _imputed_columns(sample, columns)
    copies = sample.copies()
    repeats = m if len(copies) == 1 else 1
    if repeats * len(sample.data) > MOST_IMPUTED_ROWS:
        raise SurveyError(
            f"m={m} copies of {len(sample.data):,} rows pass the limit of {MOST_IMPUTED_ROWS:,} "
            "rows. Pass a smaller m."
        )
    in_use = sample.of_rows(sample.record.weights) != 0
    if where is not None:
        in_use &= read_where(sample.columns, where, np.flatnonzero(in_use)).inside
    tables, positions = [], []
    cautions: dict[str, None] = {}
    imputed: dict[Any, tuple[Any, ...]] = {}
    with progress("Imputing", total=repeats * len(copies)) as bar:
        for copy, own in zip(copies, sample.rows_by_imputation, strict=True):
            predictors, classes = (
                [] if value is None else copy.columns.groups(argument, value)
                for argument, value in (("using", using), ("by", by))
            )
            predictors = [each for each in predictors if name_of(each) not in names]
            if both := [each for each in classes if name_of(each) in names]:
                raise SurveyError(
                    f"{format_labels(both)} is both in by= and to be imputed. Impute it first."
                )
            if not len(rows := np.flatnonzero(in_use[own])):
                raise SurveyError("where= leaves no row with weight to impute. Check it.")
            holes, found = _read(copy, rows, names, predictors, classes)
            cautions |= dict.fromkeys(found)
            read = chain(names, *map(copy.columns.made_from, [*predictors, *classes]))
            holed = compress(names, (column.codes.min() < 0 for column in holes.columns))
            imputed |= dict.fromkeys(holed, tuple(dict.fromkeys(read)))
            for _ in range(repeats):
                tables.append(_filled(copy.data, names, rows, holes.donors(rng)))
                positions.append(copy.position)
                bar.update()
    for caution in cautions:
        warn(caution)
    return stacked(tables, sample.record, positions, imputed)
