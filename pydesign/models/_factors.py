"""One factor of a formula: read from the table, worked out on the fitted rows, and on new ones."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Array, Bools, Ints
from pydesign._errors import SurveyError, some
from pydesign.columns._advice import reading_advice
from pydesign.columns._columns import Columns
from pydesign.columns._formula import factor_name
from pydesign.columns._keys import encode, find
from pydesign.columns._terms import python_term, unknown_rows
from pydesign.columns._text import is_text, parse
from pydesign.columns._usage import Usage, callee, column_at, syntax_tree, usage_of
from pydesign.models._code import Categories, Code

Inputs = dict[Any, Any]  # Series, or a DataFrame for a matrix of the caller's
# With copy-on-write, a view of a column is safe from later changes to its table.
_VIEWS_ARE_SAFE = int(pd.__version__.split(".")[0]) >= 3
_INSTEAD = {
    "poly": "Write x + I(x ** 2), or a spline such as bs(x, df=4).",
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "interaction": "Write a:b.",
    "strata": "Stratified baseline hazards are not supported. Fit each stratum with by=.",
    "cluster": "Clusters belong in the design: declare them as ids.",
    "Surv": "For a time to an event, use coxph or kaplan_meier.",
}


def _refuse_misread(columns: Columns, label: Any, series: pd.Series) -> None:
    """Numbers with decimal commas or a missing-value code must not pass for categories."""
    if is_text(series):
        distinct = series.dropna().unique()
        numbers, unread = parse(distinct)
        mostly_numbers = np.isfinite(numbers).sum() > max(10, 3 * unread.sum())
        if unread.any() and reading_advice(label, list(distinct[unread]), mostly_numbers):
            columns.numbers(label)


def _on_rows(inputs: Inputs, rows: Ints | None) -> Inputs:
    """Copies, numbered from 0."""
    taken = {}
    for label, series in inputs.items():
        taken[label] = series.copy(deep=not _VIEWS_ARE_SAFE) if rows is None else series.iloc[rows]
        taken[label].index = pd.RangeIndex(len(taken[label]))
    return taken


def _categorised_column(tree: ast.expr, labels: Any) -> Any:
    """The column, if the code is C(column, …) and keeps the column's own values as its levels."""
    if not isinstance(tree, ast.Call) or callee(tree) not in ("C", "relevel") or not tree.args:
        return None
    if len(tree.args) > 2 or any(keyword.arg == "labels" for keyword in tree.keywords):
        return None
    inner = column_at(tree.args[0], labels)
    return _categorised_column(tree.args[0], labels) if inner is None else inner


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a factor is made from columns."""

    written: str
    name: str
    code: Code
    usage: Usage
    column: Any  # the label, if the factor is just that column, or C() of it
    is_bare: bool
    numeric: frozenset[Any] = frozenset()  # the columns that were numbers when it was fitted
    labelled: frozenset[Any] = frozenset()  # those stored as True and False, or as categories
    outside: tuple[str, ...] = ()  # the caller's arrays

    @property
    def labels(self) -> list[Any]:
        return list(dict.fromkeys(self.usage.labels))

    def read(self, columns: Columns) -> Inputs:
        inputs = {}
        for label in self.labels:
            series = columns.operand(label, self.usage)
            if label in self.numeric and series.dtype.kind not in "iuf":
                series = pd.Series(columns.numbers(label), series.index)
            if self.column is not None and not self.is_bare:
                series = _as_labels(columns.series(label), series)
            inputs[label] = series
        return inputs

    def missing(self, columns: Columns) -> Bools:
        lacking = columns.lacking(self.labels)
        if self.column is not None or not lacking.any():
            return lacking
        # Only these can give a value where a column has none.
        if not re.search(r"where|ifelse|\b(and|or)\b|[&|]|na\b|null|nan|finite", self.written):
            return lacking
        with self.explaining(columns):
            return unknown_rows(columns, f"({self.written})", {"np": np, "pd": pd} | self.code.live)

    @contextmanager
    def explaining(self, columns: Columns) -> Iterator[None]:
        """The code is the user's own, and may raise anything."""
        try:
            yield
        except SurveyError:
            raise
        except NameError as error:
            if error.name in _INSTEAD:
                advice = _INSTEAD[error.name]
                raise SurveyError(f"{self.written!r} cannot be a term here. {advice}") from None
            raise columns.unknown_name(error.name, self.written) from None
        except Exception as error:
            if isinstance(error, KeyError) and f"Q({error})" in self.code.source:
                raise columns.absent(error.args[0]) from None
            raise SurveyError(
                f"The term {self.written!r} cannot be evaluated ({error}). It must give one value "
                "for each row; a spline, only within the range that it was fitted to."
            ) from error

    def run(self, inputs: Inputs, rows: int, columns: Columns) -> Categories | Array:
        """Categories, or a rows × columns array of floats."""
        with self.explaining(columns):
            result = self.code.run(inputs)
            values = result.values if isinstance(result, Categories) else result
            if np.ndim(values) not in (1, 2) or len(values) != rows:
                raise ValueError(f"it gives {np.size(values):,} for {rows:,} rows")
            if isinstance(values, pd.Series | pd.DataFrame):
                values = values.reindex(pd.RangeIndex(rows))
            if isinstance(result, Categories):
                return result._replace(values=pd.Series(values))
            if np.ndim(values) == 2:
                return np.asarray(values, dtype=float)
            series = pd.Series(values, copy=False).infer_objects()
            if series.dtype.kind in "iuf":
                return series.to_numpy(dtype=float, na_value=np.nan)[:, None]
            if series.dtype.kind in "mMc":
                raise ValueError(f"it holds {series.dtype} values; convert them to numbers")
            return Categories(series)


def _as_labels(stored: pd.Series, read: pd.Series) -> pd.Series:
    """Read as numbers, "1.1" and "1.10" would be one category."""
    if is_text(stored) and not is_text(read) and read.nunique() < encode(stored, "").labels.size:
        return stored
    return read


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor's values on some rows: numbers, or codes of its `levels`."""

    recipe: Recipe
    inputs: Inputs  # on these rows; none if the values tell as much
    values: Array
    levels: pd.Index | None = None
    contrast: Any = None  # patsy's
    has_own_order: bool = False  # the levels were listed, and not sorted
    # `values` may be a view of a column. While this Series lives, pandas copies before it writes.
    viewed: pd.Series | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Patsy's contrasts do not pickle, and a fitted model has their columns as plain arrays.
        return vars(self) | {"viewed": None, "contrast": None}

    def take(self, rows: Ints, columns: Columns) -> Factor:
        """For one domain. A spline or a centring is learnt again, as `where=` would learn it."""
        inputs, code = _on_rows(self.inputs, rows), self.recipe.code
        if self.levels is None and (code.learnt or not code.row_by_row):
            recipe = replace(self.recipe, code=code.afresh())
            return _evaluated(recipe, inputs, len(rows), columns)
        return replace(self, inputs=inputs, values=self.values[rows], viewed=None)

    def column(self, label: Any) -> pd.Series:
        """One of the columns that it reads, on these rows."""
        if label in self.inputs:
            return self.inputs[label]  # type: ignore[no-any-return]
        return pd.Series(self.values[:, 0] if self.levels is None else self.levels[self.values])

    def on(self, columns: Columns, rows: Ints | None = None) -> Array:
        """The values for other rows. It must not matter which rows come together."""
        recipe = self.recipe
        count = len(columns) if rows is None else len(rows)
        if recipe.outside:
            raise SurveyError(
                f"The term {recipe.written!r} takes {recipe.outside[0]} from outside the table, so "
                "it cannot be worked out for other rows. Make that a column, and fit again."
            )
        inputs = _on_rows(recipe.read(columns), rows)
        if recipe.column is not None and self.levels is not None:
            return self._codes(inputs[recipe.column])
        if not recipe.code.row_by_row:
            return self._checked(inputs, count, columns)
        return self._coded(recipe.run(inputs, count, columns))

    def _coded(self, result: Categories | Array) -> Array:
        if isinstance(result, Categories) != (self.levels is not None):
            raise SurveyError(
                f"The term {self.recipe.written!r} gives numbers for some rows and categories for "
                "others. Give its columns the types that they had in the fit."
            )
        return self._codes(result.values) if isinstance(result, Categories) else result

    def _codes(self, series: pd.Series) -> Ints:
        assert self.levels is not None
        return _codes_among(self.levels, series, self.recipe, "the fitted rows have only")

    def _checked(self, inputs: Inputs, count: int, columns: Columns) -> Array:
        """A term such as I(x − x.mean()) would mean something else on other rows."""
        fitted = len(self.values)
        both = {k: pd.concat([self.inputs[k], inputs[k]], ignore_index=True) for k in inputs}
        alone = self.recipe.run(inputs, count, columns)
        try:
            together = self._coded(self.recipe.run(both, fitted + count, columns))
            apart = np.concatenate([self.values, self._coded(alone)])
        except (SurveyError, ValueError):
            alike = False
        else:
            tolerance = 1e-12 * np.abs(self.values).max()
            alike = np.allclose(together, apart, rtol=1e-12, atol=tolerance, equal_nan=True)
        if not alike:
            raise SurveyError(
                f"The term {self.recipe.written!r} depends on the other rows, or gives a new "
                "category, so it cannot be worked out for new ones. Use center() or "
                "standardize(), or make the term a column."
            )
        return apart[fitted:]


def _codes_among(levels: pd.Index, series: pd.Series, recipe: Recipe, whose: str) -> Ints:
    key = encode(series, recipe.name)
    places = find(levels, key.labels) if len(key.labels) else np.zeros(0, dtype=int)
    if (places < 0).any():
        raise SurveyError(
            f"{recipe.name!r} takes the value {some(key.labels[places < 0])}, and {whose} "
            f"{some(levels, 10)}. Recode it, or leave those rows out."
        )
    return np.append(places, -1)[key.codes]


def _evaluated(recipe: Recipe, inputs: Inputs, rows: int, columns: Columns) -> Factor:
    result = recipe.run(inputs, rows, columns)
    kept = inputs if recipe.column is None else {}
    if not isinstance(result, Categories):
        return Factor(recipe, kept, result, viewed=inputs.get(recipe.column))
    if result.levels is None:
        codes, levels, _ = encode(result.values, recipe.name)
        levels = pd.Index(list(levels), tupleize_cols=False)
    else:
        with recipe.explaining(columns):
            levels = pd.Index(list(dict.fromkeys(result.levels)), tupleize_cols=False)
        codes = _codes_among(levels, result.values, recipe, "its levels are")
    listed = result.levels is not None or isinstance(result.values.dtype, pd.CategoricalDtype)
    return Factor(recipe, kept, codes, levels, result.contrast, listed)


def _holds_labels(series: pd.Series) -> bool:
    return series.dtype.kind == "b" or isinstance(series.dtype, pd.CategoricalDtype)


class Reading:
    """A factor whose columns have been read from the whole table."""

    def __init__(
        self, written: str, columns: Columns, outer: dict[str, Any], is_predictor: bool = False
    ) -> None:
        labels = columns.data.columns
        source = python_term(written, labels, outer)
        usage, tree = usage_of([source], labels, outer), syntax_tree(source, written)
        bare = column_at(tree, labels)
        column = _categorised_column(tree, labels) if bare is None else bare
        name, blank = factor_name(written, labels), Code(source, {}, True, False)
        recipe = Recipe(written, name, blank, usage, column, bare is not None)
        with recipe.explaining(columns):
            code, outside = Code.of(tree, written, columns, outer)
        self.columns, self.inputs = columns, recipe.read(columns)
        if bare is not None and self.inputs[bare].dtype.kind in "mM":
            columns.numbers(bare)  # refuses
        if callee(tree) != "C":
            for label, series in self.inputs.items():
                _refuse_misread(columns, label, series)
        numeric = frozenset(k for k, series in self.inputs.items() if series.dtype.kind in "iuf")
        labelled = frozenset(k for k in numeric if _holds_labels(columns.series(k)))
        self.recipe = replace(
            recipe, code=code, numeric=numeric, labelled=labelled, outside=tuple(outside)
        )
        self.missing = self.recipe.missing(columns)
        for array in outside.values():
            self.missing |= array.isna().to_numpy().reshape(len(columns), -1).any(axis=1)
        self.inputs |= outside

    def on_rows(self, rows: Ints | None) -> Factor:
        count = len(self.columns) if rows is None else len(rows)
        return _evaluated(self.recipe, _on_rows(self.inputs, rows), count, self.columns)
