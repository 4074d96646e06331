"""One term of a formula, such as I(income > 0). It means the same wherever a formula is taken."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError
from pydesign.formula._categories import Categories
from pydesign.formula._code import Code, Inputs, masked
from pydesign.formula._operands import read_operand
from pydesign.formula._references import QUOTED, outer_marks, quote_labels, split
from pydesign.formula._spellings import in_python, with_logical_words
from pydesign.formula._usage import (
    Usage,
    column_at,
    is_categorising,
    joins_too_tightly,
    syntax_tree,
    usage_of,
)
from pydesign.values._keys import encode
from pydesign.values._text import is_text, missing_rows

if TYPE_CHECKING:
    from pydesign.columns._columns import Columns

_INSTEAD = {
    "poly": "Write x + I(x ** 2), or a spline such as bs(x, df=4).",
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "interaction": "Write a:b.",
    "strata": "Stratified baseline hazards are not supported. Fit each stratum with by=.",
    "cluster": "Clusters belong in the design: declare them as ids.",
    "Surv": "For a time to an event, use coxph or kaplan_meier.",
}


def _python_term(written: str, labels: Any, outer: dict[str, Any]) -> str:
    """A factor of a formula as Python, with odd labels in Q()."""
    code = quote_labels(in_python(written, labels, outer), labels)
    if re.search(r"!(?!=)|%in%|&&|\|\|", re.sub(QUOTED, "", written)):
        code = with_logical_words(code)  # written in R, so & and | bind as in R
    code = code.strip()
    # `x > 1 & y < 2` has no meaning in Python. `x > 1 & y` has another, and `usage_of` refuses it.
    for node in ast.walk(syntax_tree(code, written)):
        if len(getattr(node, "ops", ())) > 1 and joins_too_tightly(node, code):
            return with_logical_words(code)
    return code


def _categorised_column(tree: ast.expr, labels: Any) -> Any:
    """The column, if the code is C(column, …) and keeps the column's own values as its levels."""
    if not isinstance(tree, ast.Call) or not is_categorising(tree) or not tree.args:
        return None
    if len(tree.args) > 2 or any(keyword.arg == "labels" for keyword in tree.keywords):
        return None
    inner = column_at(tree.args[0], labels)
    return _categorised_column(tree.args[0], labels) if inner is None else inner


def _as_labels(stored: pd.Series, read: pd.Series) -> pd.Series:
    """Read as numbers, "1.1" and "1.10" would be one category."""
    if is_text(stored) and not is_text(read) and read.nunique() < encode(stored, "").labels.size:
        return stored
    return read


@dataclass(frozen=True, eq=False)
class FactorRecipe:
    """How a factor, which is a term or one part of a:b, is made from columns."""

    written: str
    name: str
    code: Code
    usage: Usage
    column: Any  # the label, if the factor is just that column, or C() of it
    is_bare: bool
    outside: tuple[str, ...] = ()  # the caller's arrays
    numeric: frozenset[Any] = frozenset()  # the columns that were numbers when it was fitted
    labelled: frozenset[Any] = frozenset()  # those stored as True and False, or as categories
    as_categories: bool = False  # a bare column of numbers that are codes

    @classmethod
    def of(
        cls, written: str, columns: Columns, outer: dict[str, Any]
    ) -> tuple[FactorRecipe, Inputs]:
        """With the caller's arrays that it reads. `outer` holds the caller's variables."""
        labels = columns.data.columns
        source = _python_term(written, labels, outer)
        tree = syntax_tree(source, written)
        bare = column_at(tree, labels)
        column = _categorised_column(tree, labels) if bare is None else bare
        with _explaining(written, columns):
            code, outside = Code.of(source, columns, outer)
        usage = usage_of(source, labels, code.names | outside)
        return cls(written, written, code, usage, column, bare is not None, tuple(outside)), outside

    @property
    def labels(self) -> list[Any]:
        return self.usage.labels

    def read(self, columns: Columns) -> Inputs:
        inputs = {}
        for label in self.labels:
            series = read_operand(columns, label, self.usage)
            if label in self.numeric and series.dtype.kind not in "iuf":
                series = pd.Series(columns.numbers(label), series.index)
            if self.column is not None and not self.is_bare:
                series = _as_labels(columns.series(label), series)
            inputs[label] = series
        return inputs

    def missing(self, columns: Columns, inputs: Inputs | None = None) -> Bools:
        """The rows in which the factor depends on a missing value. `inputs` may be read already."""
        lacking = columns.lacking(self.labels)
        for name, values in (inputs or {}).items():
            if name in self.outside and (gaps := missing_rows(values)) is not None:
                lacking |= gaps
        if self.column is not None or not lacking.any() or not self.code.may_fill:
            return lacking
        # Code that fails on missing values may still work on the complete rows.
        with suppress(Exception):
            inputs = self.read(columns) if inputs is None else inputs
            unknown = self.code.afresh().run(inputs, columns.data.index).unknown
            lacking &= False if unknown is None else unknown
        return lacking

    def explaining(self, columns: Columns) -> AbstractContextManager[None]:
        return _explaining(self.written, columns)

    def run(self, inputs: Inputs, index: pd.Index, complete: bool = False) -> Any:
        """Its values, missing where they depend on a missing one. Call it while `explaining`."""
        return masked(self.code.run(inputs, index, complete))


@contextmanager
def _explaining(written: str, columns: Columns) -> Iterator[None]:
    """The code is the user's own, and may raise anything."""
    try:
        yield
    except SurveyError:
        raise
    except NameError as error:
        if error.name in _INSTEAD and re.search(rf"\b{error.name}\s*\(", written):
            raise SurveyError(
                f"{written!r} cannot be a term here. {_INSTEAD[error.name]}"
            ) from None
        raise columns.unknown_name(error.name, written) from None
    except Exception as error:
        raise SurveyError(
            f"The term {written!r:.200} cannot be evaluated ({error}). It must give one value for "
            "each row; a spline, only within the range that it was fitted to."
        ) from error


class Term:
    """A term with its columns read, to be worked out for every row. In it, a:b is a product."""

    def __init__(self, columns: Columns, written: str, outer: dict[str, Any]) -> None:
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
                recipe.usage.computed.update(recipe.labels)

    def _inputs(self, recipe: FactorRecipe, outside: Inputs) -> Inputs:
        if recipe.column is not None and not recipe.is_bare and not recipe.usage.maybe_number:
            series = self.columns.series(recipe.column)
            if series.dtype.kind != "f":
                return outside | {recipe.column: series}  # categories keep their own type
        return outside | recipe.read(self.columns)

    def _factor(self, recipe: FactorRecipe, outside: Inputs) -> pd.Series:
        index = self.columns.data.index
        values = recipe.run(self._inputs(recipe, outside), index)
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
        with _explaining(self.written, self.columns), np.errstate(all="ignore"):
            return reduce(operator.mul, (self._factor(*factor) for factor in self.factors))

    @property
    def amounts(self) -> set[Any]:
        """The columns whose size it uses."""
        bare = {recipe.column for recipe, _ in self.factors if recipe.is_bare}
        return bare.union(*(recipe.usage.amounts for recipe, _ in self.factors))

    def refuse_suspect(self, rows: Ints | None, as_number: bool) -> None:
        for recipe, outside in self.factors:
            if recipe.code.has_suspects:
                with _explaining(self.written, self.columns):
                    inputs = self._inputs(recipe, outside)
                    recipe.code.refuse_suspect(inputs, self.columns.data.index, rows, as_number)
