"""Whether a query or a term can be answered one partition at a time.

It can if each row's answer depends on that row alone. `x > x.mean()` would be answered with each
partition's own mean, so only operations that are known to work row by row are let through.
"""

from __future__ import annotations

import ast
import builtins
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns, formula_names
from pydesign.formula._categories import CATEGORISING
from pydesign.formula._queries import Query
from pydesign.formula._spellings import OUTER
from pydesign.formula._syntax import callee, names_in, syntax_tree
from pydesign.formula._terms import FactorRecipe

_METHODS = {
    *("isna", "notna", "isnull", "notnull", "fillna", "between", "abs", "round", "clip"),
    *("eq", "ne", "lt", "le", "gt", "ge", "astype", "isin", "map"),
}
_LOOKING_UP = {"isin", "map"}  # their argument is searched whole
_ACCESSORS = {"str", "dt"}  # not `cat`, whose codes differ between partitions
# What a term may call by name, and what a query or a term may call in NumPy or pandas.
_FUNCTIONS = {"I", "Q", "abs", "round"}
_BUILT_IN = {*dir(builtins), *patsy.builtins.__all__}
_OF_MODULES = (np.where, np.clip, np.round, np.nan_to_num, pd.isna, pd.notna)


class _RowWiseCheck:
    """`variables` are the caller's, by their names in the code."""

    def __init__(self, variables: dict[str, Any], is_query: bool) -> None:
        self.variables, self.is_query = variables, is_query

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

    def knows(self, name: str, call: ast.Call) -> bool:
        """Whether a function that is called by its name works row by row."""
        if callable(own := self.variables.get(name)):  # the caller's, or our own log
            return isinstance(own, np.ufunc) or getattr(own, "__module__", "") == Columns.__module__
        if name in CATEGORISING:
            # Without `levels`, `labels` would name the levels that each partition happens to have.
            named = {keyword.arg for keyword in call.keywords}
            return "labels" not in named or "levels" in named or len(call.args) > 1
        return self.is_query or name in _FUNCTIONS  # a query knows only such as log and abs

    def looks_up(self, call: ast.Call) -> bool:
        """Whether a call's first argument is looked up in a fixed list, such as its bins."""
        rest = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        bins = next((keyword.value for keyword in call.keywords if keyword.arg == "bins"), None)
        if not call.args or not rest or not all(map(self.is_fixed, rest)):
            return False
        bins = bins or rest[0]
        is_listed = isinstance(bins, ast.List | ast.Tuple) or (
            callee(bins) in ("range", "arange", "linspace")
            or pd.api.types.is_list_like(self.variables.get(getattr(bins, "id", "")))
        )
        return is_listed and self.by_row(call.args[0])

    def calls_by_row(self, node: ast.Call) -> bool:
        function = node.func
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(function, ast.Name):
            return self.knows(function.id, node) and all(map(self.by_row, arguments))
        if not isinstance(function, ast.Attribute):
            return False
        if isinstance(module := self.variables.get(getattr(function.value, "id", "")), ModuleType):
            called = getattr(module, function.attr, None)
            if called is pd.cut or called is np.isin:
                return self.looks_up(node)
            known = isinstance(called, np.ufunc) or called in _OF_MODULES
            return known and all(map(self.by_row, arguments))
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
    reached = {OUTER + name: value for name, value in parsed.variables.items()}
    if not _RowWiseCheck(reached, is_query=True).by_row(parsed.tree):
        raise SurveyError(
            f"The query {query!r} may look at other rows, which is not supported on Dask. Pass a "
            "mask made from the Dask DataFrame."
        )
    return parsed.variables


def read_factor(written: str, empty: pd.DataFrame) -> tuple[list[Any], dict[str, Any]]:
    """Check one factor of a term, and give the columns and the caller's variables that it reads."""
    outer = formula_names()
    recipe = FactorRecipe.of(written, Columns(empty), outer)[0]
    tree = syntax_tree(recipe.code.source)
    named = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for name in names_in(tree):
        if not (name in empty or name in outer or name in _BUILT_IN):
            raise Columns(empty).absent(name)
    reached = {name: outer[name] for name in named - set(recipe.labels) if name in outer}
    if not _RowWiseCheck(reached, is_query=False).by_row(tree):
        raise SurveyError(
            f"The term {written!r} may look at other rows, which is not supported on Dask. Assign "
            "it to a column first."
        )
    return recipe.labels, reached
