"""One term of a formula, such as I(income > 0). It means the same wherever a formula is taken."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError
from pydesign.formula._categories import Categories
from pydesign.formula._code import Code, Inputs, masked
from pydesign.formula._operands import ColumnReader
from pydesign.formula._references import outer_marks, split
from pydesign.formula._spellings import ADVICE_ON_NAMES, NOT_TERMS, python_term
from pydesign.formula._syntax import column_at, is_categorising, may_fill_missing, syntax_tree
from pydesign.values._keys import encode
from pydesign.values._text import is_text, missing_rows


def _categorised_column(tree: ast.expr, labels: Any) -> Any:
    """The column, if the code is C(column, …) and keeps the column's own values as its levels."""
    if not isinstance(tree, ast.Call) or not is_categorising(tree) or not tree.args:
        return None
    if len(tree.args) > 2 or any(keyword.arg == "labels" for keyword in tree.keywords):
        return None
    inner = column_at(tree.args[0], labels)
    return _categorised_column(tree.args[0], labels) if inner is None else inner


def _as_labels(stored: pd.Series, read: pd.Series) -> pd.Series:
    """The column as stored, if reading it as numbers joined labels such as "1.1" and "1.10"."""
    if is_text(stored) and not is_text(read) and read.nunique() < encode(stored, "").labels.size:
        return stored
    return read


@dataclass(frozen=True, eq=False)
class FactorRecipe:
    """How a factor, which is a term or one part of a:b, is made from columns."""

    written: str
    name: str
    code: Code
    column: Any  # the label, if the factor is just that column, or C() of it
    is_bare: bool
    outside: tuple[str, ...] = ()  # the caller's arrays
    numeric: frozenset[Any] = frozenset()  # the columns that were numbers when it was fitted
    labelled: frozenset[Any] = frozenset()  # those stored as True and False, or as categories
    as_categories: bool = False  # a bare column of numbers that are codes

    @classmethod
    def of(
        cls, written: str, columns: ColumnReader, outer: dict[str, Any]
    ) -> tuple[FactorRecipe, Inputs]:
        """The recipe, and the caller's arrays that it reads from among the variables `outer`."""
        labels = columns.data.columns
        source = python_term(written, labels, outer)
        tree = syntax_tree(source, written)
        bare = column_at(tree, labels)
        column = _categorised_column(tree, labels) if bare is None else bare
        with explaining(written, columns):
            code, outside = Code.of(source, columns, outer)
        return cls(written, written, code, column, bare is not None, tuple(outside)), outside

    @property
    def labels(self) -> list[Any]:
        return self.code.usage.labels

    def read(self, columns: ColumnReader) -> Inputs:
        """Its columns, by label, with the types that they had when it was fitted."""
        inputs = self.code.read(columns)
        for label, series in inputs.items():
            if label in self.numeric and series.dtype.kind not in "iuf":
                series = pd.Series(columns.numbers(label), series.index)
            if self.column is not None and not self.is_bare:
                series = _as_labels(columns.series(label), series)
            inputs[label] = series
        return inputs

    def missing(self, columns: ColumnReader, inputs: Inputs | None = None) -> Bools:
        """The rows in which the factor depends on a missing value. `inputs` may be read already."""
        lacking = columns.lacking(self.labels)
        for name, values in (inputs or {}).items():
            if name in self.outside and (gaps := missing_rows(values)) is not None:
                lacking |= gaps
        tree = syntax_tree(self.code.source)
        if self.column is not None or not lacking.any() or not may_fill_missing(tree):
            return lacking
        # Code that fails on missing values may still work on the complete rows.
        with suppress(Exception):
            inputs = self.read(columns) if inputs is None else inputs
            unknown = self.code.afresh().run(inputs, columns.data.index).unknown
            lacking &= False if unknown is None else unknown
        return lacking


@contextmanager
def explaining(written: str, columns: ColumnReader) -> Iterator[None]:
    """Turn whatever the user's term raises into a `SurveyError` that quotes it."""
    try:
        yield
    except SurveyError:
        raise
    except NameError as error:
        name = str(error.name)
        if not re.search(rf"\b{re.escape(name)}\s*\(", written):
            raise columns.absent(error.name) from None
        if name in NOT_TERMS:
            raise SurveyError(f"{written!r} cannot be a term here. {NOT_TERMS[name]}") from None
        advice = ADVICE_ON_NAMES.get(
            name, "Use NumPy's functions and pandas' methods, or define it."
        )
        raise SurveyError(
            f"The term {written!r} calls {name}(), which is not defined. {advice}"
        ) from None
    except Exception as error:
        raise SurveyError(
            f"The term {written!r:.200} cannot be evaluated ({error}). It must give one value for "
            "each row; a spline, only within the range that it was fitted to."
        ) from error


class Term:
    """A term with its columns read, to be worked out for every row. In it, a:b is a product."""

    def __init__(self, columns: ColumnReader, written: str, outer: dict[str, Any]) -> None:
        if any(mark in "-*/^" for _, mark in outer_marks(written)):
            raise SurveyError(
                f"In a formula, {written!r} does not mean arithmetic. Write "
                f"I({written.replace('^', '**')}) for that, or a:b to cross two groupings. Put a "
                "label with such marks in back quotes."
            )
        self.columns, self.written = columns, written
        self.factors = [FactorRecipe.of(factor, columns, outer) for factor in split(written, ":")]
        if len(self.factors) > 1:
            for recipe, _ in self.factors:
                recipe.code.usage.computed.update(recipe.labels)

    def _inputs(self, recipe: FactorRecipe, outside: Inputs) -> Inputs:
        if recipe.column is not None and not recipe.is_bare and not recipe.code.usage.maybe_number:
            series = self.columns.series(recipe.column)
            if series.dtype.kind != "f":
                return outside | {recipe.column: series}  # categories keep their own type
        return outside | recipe.read(self.columns)

    def _factor(self, recipe: FactorRecipe, outside: Inputs) -> pd.Series:
        index = self.columns.data.index
        values = masked(recipe.code.run(self._inputs(recipe, outside), index))
        if isinstance(values, Categories):
            labels = recipe.code.value_labels.get(recipe.column)
            if labels is not None and values.levels is None:
                values = values._replace(levels=values.key(recipe.name, labels).labels)
            values = values.series()
        # A Series that was built from an array is numbered 0, 1, …, whatever the rows are called.
        if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
            return self.columns.aligned(f"The term {self.written!r}", values)
        return pd.Series(getattr(values, "array", values), index)

    def series(self) -> pd.Series:
        with explaining(self.written, self.columns), np.errstate(all="ignore"):
            return reduce(operator.mul, (self._factor(*factor) for factor in self.factors))

    @property
    def labels(self) -> list[Any]:
        """The columns that it reads."""
        return [label for recipe, _ in self.factors for label in recipe.labels]

    @property
    def amounts(self) -> set[Any]:
        """The columns that it uses as amounts, and not as categories."""
        bare = {recipe.column for recipe, _ in self.factors if recipe.is_bare}
        return bare.union(*(recipe.code.usage.amounts for recipe, _ in self.factors))

    def refuse_suspect(self, rows: Ints | None, as_number: bool) -> None:
        for recipe, outside in self.factors:
            if recipe.code.has_suspects:
                with explaining(self.written, self.columns):
                    inputs = self._inputs(recipe, outside)
                    recipe.code.refuse_suspect(inputs, self.columns.data.index, rows, as_number)
