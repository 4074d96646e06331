"""Whether a query can be answered one partition at a time.

It can if each row's answer depends on that row alone. `x > x.mean()` would be answered with each
partition's own mean, so only operations that are known to work row by row are let through.
"""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.formula._queries import Query
from pydesign.formula._spellings import OUTER

_METHODS = {
    *("isna", "notna", "isnull", "notnull", "fillna", "between", "abs", "round", "clip"),
    *("eq", "ne", "lt", "le", "gt", "ge", "astype", "isin", "map"),
}
_LOOKING_UP = {"isin", "map"}  # their argument is searched whole
_ACCESSORS = {"str", "dt"}  # not `cat`, whose codes differ between partitions


class _RowWiseCheck:
    def __init__(self, variables: dict[str, Any]) -> None:
        self.variables = {OUTER + name: value for name, value in variables.items()}

    def is_fixed(self, node: ast.AST) -> bool:
        """Whether a node is the same for every partition, because it names no column."""
        nodes = list(ast.walk(node))
        called = [inner.func for inner in nodes if isinstance(inner, ast.Call)]
        names = [inner for inner in nodes if isinstance(inner, ast.Name)]
        return all(
            name.id in self.variables or (name in called and name.id != "Q") for name in names
        )

    def is_accessor(self, node: ast.AST) -> bool:
        return (
            isinstance(node, ast.Attribute) and node.attr in _ACCESSORS and self.by_row(node.value)
        )

    def by_row(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            # An array of the caller's has a value for each row of the whole table.
            return not isinstance(self.variables.get(node.id), pd.Series | np.ndarray)
        if self.is_fixed(node) and not isinstance(node, ast.Compare | ast.BinOp | ast.UnaryOp):
            return True
        if isinstance(node, ast.BoolOp):
            return all(map(self.by_row, node.values))
        if isinstance(node, ast.BinOp):
            return self.by_row(node.left) and self.by_row(node.right)
        if isinstance(node, ast.UnaryOp):
            return self.by_row(node.operand)
        if isinstance(node, ast.Compare):
            return self.compares_by_row(node)
        if isinstance(node, ast.Attribute):
            return self.is_accessor(node.value) and node.attr != "cat"
        if isinstance(node, ast.Subscript):
            return self.is_accessor(node.value) and self.is_fixed(node.slice)
        return isinstance(node, ast.Call) and self.calls_by_row(node)

    def compares_by_row(self, node: ast.Compare) -> bool:
        for relation, right in zip(node.ops, node.comparators, strict=True):
            searched = isinstance(relation, ast.In | ast.NotIn)
            if not (self.is_fixed(right) if searched else self.by_row(right)):
                # pandas turns `[1, 2] in x` and `'a' in x` round.
                return searched and len(node.ops) == 1 and self.is_turned(node.left, right)
        return self.by_row(node.left)

    def is_turned(self, left: ast.AST, right: ast.AST) -> bool:
        return isinstance(left, ast.List | ast.Constant) and self.by_row(left) & self.by_row(right)

    def calls_by_row(self, node: ast.Call) -> bool:
        function = node.func
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(function, ast.Name):
            # Besides the caller's own, pandas knows only functions such as log and abs.
            own = self.variables.get(function.id, np.abs)
            return isinstance(own, np.ufunc) and all(map(self.by_row, arguments))
        if not isinstance(function, ast.Attribute):
            return False
        if self.variables.get(getattr(function.value, "id", "")) is np:
            is_ufunc = isinstance(getattr(np, function.attr, None), np.ufunc)
            return is_ufunc and all(map(self.by_row, arguments))
        if function.attr in _LOOKING_UP:
            return self.by_row(function.value) and all(map(self.is_fixed, arguments))
        known = function.attr in _METHODS and self.by_row(function.value)
        fills_from_neighbours = any(keyword.arg in ("method", "limit") for keyword in node.keywords)
        if fills_from_neighbours or not (known or self.by_row(function)):
            return False
        return all(map(self.by_row, arguments))


def variables_of(query: str, empty: pd.DataFrame) -> dict[str, Any]:
    """Check a query against the columns of an empty table, and give what it reaches by @."""
    parsed = Query(Columns(empty), query, formula_names())
    if not _RowWiseCheck(parsed.variables).by_row(parsed.tree):
        raise SurveyError(
            f"The query {query!r} may look at other rows, which is not supported on Dask. Pass a "
            "mask made from the Dask DataFrame."
        )
    return parsed.variables
