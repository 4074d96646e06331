"""Queries and masks, as True or False for each row."""

from __future__ import annotations

import ast
import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.formula._code import Code, masked
from pydesign.formula._conditions import any_of, truth
from pydesign.formula._operands import read_operand
from pydesign.formula._references import QUOTED, inside_call, quote_labels, split
from pydesign.formula._spellings import in_python, with_logical_words
from pydesign.formula._usage import callee, column_at, names_in, syntax_tree, usage_of
from pydesign.values._text import missing_rows

# ----- a query such as "age >= 18", in pandas' spelling or R's. It is run as a formula's term is

EXAMPLE = """Pass a query such as "age >= 18", or a mask such as df.age >= 18."""
OUTER = "_pydesign_outer_"  # stands for @ in the syntax tree
# What a query of pandas' knows without @.
_CONSTANTS = {"inf": np.inf, "Inf": np.inf}
_FUNCTIONS = (
    "abs ceil floor sqrt exp expm1 log log1p log10 sin cos tan sinh cosh tanh arcsin arccos arctan "
    "arctan2 arcsinh arccosh arctanh"
)
_KNOWN = {
    **{name: getattr(np, name) for name in _FUNCTIONS.split()},
    **{"Timestamp": pd.Timestamp, "datetime": datetime.datetime, **_CONSTANTS},
}


def _conditions(node: ast.AST) -> Iterator[ast.AST]:
    """The parts that `and`, `or` and `not` join at the top of a query."""
    if isinstance(node, ast.BoolOp):
        for value in node.values:
            yield from _conditions(value)
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        yield from _conditions(node.operand)
    else:
        yield node


class Query:
    """A query on these columns. `outer` holds the caller's variables, which it reaches by @."""

    def __init__(self, columns: Columns, text: str, outer: dict[str, Any]) -> None:
        self.columns = columns
        self.text = text
        self.labels = columns.data.columns
        one_line = re.sub(rf"({QUOTED})|\s", lambda found: found[1] or " ", text)
        # A column's own label is a query too, whatever marks it has.
        code = "True" if columns.has(text) else in_python(one_line, self.labels, None)
        reached = re.findall(r"@(\w+)", re.sub(QUOTED, "", code))
        if undefined := [name for name in reached if name not in outer]:
            raise SurveyError(
                f"The query {text!r} reaches for @{undefined[0]}, and there is no variable of "
                "that name. A column takes no @."
            )
        self.variables = {name: outer[name] for name in reached}
        marked = re.sub(rf"({QUOTED})|@", lambda found: found[1] or OUTER, code)
        self._python = quote_labels(with_logical_words(marked), self.labels).strip()
        self.tree = syntax_tree(self._python, text)

    def check_leading_tilde(self) -> None:
        """In R, "~x" names x and "~x > 1" is a formula. In pandas the tilde negates x."""
        first = self.tree.values[0] if isinstance(self.tree, ast.BoolOp) else self.tree
        negated = first.left if isinstance(first, ast.Compare) else self.tree
        if not self.text.lstrip().startswith("~") or not isinstance(negated, ast.UnaryOp):
            return
        bracketed = self.text.lstrip()[1:].lstrip().startswith("(")
        if callee(negated.operand) == "I" or (
            column_at(negated.operand, self.labels) is not None and not bracketed
        ):
            self.refuse_leading_tilde()

    def refuse_leading_tilde(self) -> None:
        if not self.text.lstrip().startswith("~") or self.columns.has(self.text):
            return
        rest = self.text.lstrip()[1:].strip()
        rest = inside_call(rest, "I") or rest
        first, *others = split(rest, "&")
        label = column_at(getattr(self.tree, "operand", None), self.labels)
        if label is not None and self.columns.series(label).dtype.kind in "iuf":
            rest, opposite = f"{rest} == 1", f"{rest} == 0"
        else:
            opposite = " & ".join([f"not {first}", *filter(None, others)])
        raise SurveyError(
            f"{self.text!r} is a query, in which ~ means `not` and does not start a formula. To "
            f"say which rows you mean, write {rest!r} or {opposite!r}."
        )

    def _flags(self) -> set[Any]:
        """The columns that stand as whole conditions."""
        if not isinstance(self.tree, ast.BoolOp | ast.UnaryOp):
            return set()
        return {column_at(part, self.labels) for part in _conditions(self.tree)} - {None}

    def _reached(self) -> dict[str, Any]:
        """What the names that are not columns stand for."""
        index = self.columns.data.index
        named = {node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)}
        levels = {name: index.get_level_values(name) for name in named & set(index.names)}
        levels = ({"index": index} if "index" in named else {}) | levels
        return {
            **_KNOWN,
            **{name: pd.Series(level, index) for name, level in levels.items()},
            **{OUTER + name: value for name, value in self.variables.items()},
        }

    def evaluate(self, rows: Ints | None = None) -> Any:
        """True, False or missing for each row. `rows` are those that have weight."""
        columns, index = self.columns, self.columns.data.index
        label = self.text if columns.has(self.text) else column_at(self.tree, self.labels)
        if label is not None:
            return columns.series(label)
        self.require_columns()
        try:
            code, inputs = Code.of(self._python, columns, self._reached())
            code.is_query = True
            usage = usage_of(self._python, self.labels, code.names | inputs)
            usage.conditions |= self._flags()
            inputs |= {label: read_operand(columns, label, usage) for label in usage.labels}
            value = code.run(inputs, index)
            answers = value.held
            if not (value.by_row and isinstance(answers, pd.Series) and answers.dtype.kind == "b"):
                return masked(value)
            answers = columns.aligned("The query's result", answers)
            inside = truth(answers)
            unknown = any_of([value.unknown, missing_rows(answers)])
            kept = inside if unknown is None else inside & ~unknown
            if code.has_suspects:
                in_use = np.flatnonzero(kept) if rows is None else rows[kept[rows]]
                code.refuse_suspect(inputs, index, in_use, as_number=False)
            return inside if unknown is None else pd.arrays.BooleanArray(kept, unknown)
        except SurveyError:
            raise
        except Exception as error:  # the query is the user's own code
            raise SurveyError(
                f"The query {self.text!r:.200} cannot be evaluated ({error}). {EXAMPLE}"
            ) from error

    def require_columns(self) -> None:
        """Refuse a name that is not a column, a level of the index, or one of pandas' own."""
        index_names = self.columns.data.index.names
        known = {*index_names, "index", "str", "int", "float", "bool", *_CONSTANTS}
        for name in names_in(self.tree):
            if name not in self.labels and name not in known and not str(name).startswith(OUTER):
                raise self.columns.absent(name, in_query=True)


# ----- `where=` and its like, as True or False for each row


class Mask(NamedTuple):
    inside: Bools
    missing: Bools | None = None  # the rows that are outside for want of an answer, if any


def read_where(
    columns: Columns,
    where: Any,
    rows: Ints | None = None,
    argument: str = "where",
    names: dict[str, Any] | None = None,
) -> Mask:
    """The rows that a query, a mask or a function picks.

    `rows` are those that have weight. `names` are the variables of a query that has been checked
    already, as on Dask.
    """
    if isinstance(where, str):
        query = Query(columns, where, formula_names() if names is None else names)
        if names is None:
            query.check_leading_tilde()
        return _as_mask(columns, query.evaluate(rows), argument)
    return _as_mask(columns, where(columns.data) if callable(where) else where, argument)


def read_flags(
    columns: Columns, flags: Any, rows: Ints | None, argument: str, excused: Bools | None = None
) -> Bools:
    """Who responded or was selected. Each of `rows` needs an answer, unless it is `excused`.

    R has a formula here, so no leading ~ is taken for `not`.
    """
    if isinstance(flags, str):
        Query(columns, flags, formula_names()).refuse_leading_tilde()
    inside, missing = read_where(columns, flags, rows, argument)
    if missing is not None:
        needed = np.arange(len(columns)) if rows is None else rows
        needed = needed if excused is None else needed[~excused]
        if len(undecided := needed[missing[needed]]):
            raise SurveyError(
                f"{argument}= depends on a missing value in {columns.rows(undecided)}, and must "
                "be True or False there. Fill the missing values, or say what they mean, as in "
                '"status.notna() and status == 1".'
            )
    return inside


def _as_mask(columns: Columns, answers: Any, argument: str) -> Mask:
    if isinstance(answers, pd.Series):
        answers = columns.aligned("The mask", answers)
    if not pd.api.types.is_list_like(answers) or _shape(answers) != (len(columns),):
        raise SurveyError(
            f"{argument} must give one value for each of {len(columns):,} rows. {EXAMPLE}"
        )
    values = pd.Series(answers, copy=False)
    if values.dtype == bool:
        return Mask(values.to_numpy())
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if len(values) and values.dtype.kind != "b" and pd.api.types.infer_dtype(values) != "boolean":
        raise SurveyError(
            f"{argument} must give True or False, and gives {values.dtype}. {EXAMPLE}"
        )
    missing = values.isna().to_numpy()
    return Mask(values.to_numpy(dtype=bool, na_value=False), missing if missing.any() else None)


def _shape(mask: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(mask)
    except ValueError:  # lists of unequal lengths
        return None
