"""A query such as "age >= 18", in pandas' spelling or R's. It is run as a formula's term is."""

from __future__ import annotations

import ast
import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Ints
from pydesign._errors import SurveyError
from pydesign.formula._code import Code, masked
from pydesign.formula._conditions import truth
from pydesign.formula._operands import ColumnReader
from pydesign.formula._references import inside_call, split
from pydesign.formula._spellings import OUTER, python_query
from pydesign.formula._syntax import callee, column_at, names_in, syntax_tree

EXAMPLE = """Pass a query such as "age >= 18", or a mask such as df.age >= 18."""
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
    """A query that has been checked against a table's columns.

    `outer` holds the caller's variables, which it reaches by @. In pandas a leading ~ means `not`,
    and in R it starts a formula. It is refused where both make sense, or unless `tilde_negates`.
    """

    def __init__(
        self, columns: ColumnReader, text: str, outer: dict[str, Any], tilde_negates: bool = True
    ) -> None:
        self.columns, self.text, self.labels = columns, text, columns.data.columns
        # A column's own label is a query too, whatever marks it has.
        is_label = columns.has(text)
        self.source, self.variables = (
            (f"Q({str(text)!r})", {}) if is_label else python_query(text, self.labels, outer)
        )
        self.tree = syntax_tree(self.source, text)
        has_tilde = not is_label and text.lstrip().startswith("~")
        if has_tilde and (not tilde_negates or self._reads_as_formula()):
            self._refuse_leading_tilde()
        known = {*columns.data.index.names, "index", "str", "int", "float", "bool", *_CONSTANTS}
        for name in names_in(self.tree):
            if name not in self.labels and name not in known and not str(name).startswith(OUTER):
                raise columns.absent(name, in_query=True)

    def _reads_as_formula(self) -> bool:
        """Whether it begins like "~x", "~x > 1" or "~I(…)"."""
        first = self.tree.values[0] if isinstance(self.tree, ast.BoolOp) else self.tree
        negated = first.left if isinstance(first, ast.Compare) else self.tree
        if not isinstance(negated, ast.UnaryOp):
            return False
        bracketed = self.text.lstrip()[1:].lstrip().startswith("(")
        is_column = column_at(negated.operand, self.labels) is not None
        return callee(negated.operand) == "I" or (is_column and not bracketed)

    def _refuse_leading_tilde(self) -> None:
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
        if (label := column_at(self.tree, self.labels)) is not None:
            return columns.series(label)
        try:
            code, inputs = Code.of(self.source, columns, self._reached())
            code.is_query = True
            whole = {column_at(part, self.labels) for part in _conditions(self.tree)}
            code.usage.conditions |= whole - {None}
            inputs |= code.read(columns)
            value = code.run(inputs, index)
            if not (
                value.by_row and isinstance(value.held, pd.Series) and value.held.dtype.kind == "b"
            ):
                return masked(value)
            answers = masked(value._replace(held=columns.aligned("The query's result", value.held)))
            if code.has_suspects:
                code.refuse_suspect(inputs, index, rows, as_number=False, kept=truth(answers))
            return answers
        except SurveyError:
            raise
        except Exception as error:  # the query is the user's own code
            raise SurveyError(
                f"The query {self.text!r:.200} cannot be evaluated ({error}). {EXAMPLE}"
            ) from error
