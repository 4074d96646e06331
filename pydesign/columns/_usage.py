"""What a formula's term, or a query, does with each column.

This decides how it is read: "18" == 18 is False, and int8 arithmetic overflows, both silently.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError

_ABOUT_MISSING = {"isna", "notna", "isnull", "notnull", "fillna", "isnan", "isfinite", "nan_to_num"}
_COMPARING = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "map"}
_KEEPING = {"C", "Q", "I", "where", "select", *_COMPARING, *_ABOUT_MISSING}


@dataclass
class Usage:
    labels: list[Any] = field(default_factory=list)
    needed: list[Any] = field(default_factory=list)  # a missing value makes the result missing
    as_number: set[Any] = field(default_factory=set)
    as_text: set[Any] = field(default_factory=set)
    computed: set[Any] = field(default_factory=set)
    added: set[Any] = field(default_factory=set)
    bitwise: set[Any] = field(default_factory=set)


class _Reader:
    def __init__(self, labels: Collection[Any], outer: Mapping[str, Any]) -> None:
        self.labels, self.outer, self.usage = labels, outer, Usage()

    def column(self, node: ast.AST) -> Any:
        label = node.id if isinstance(node, ast.Name) else None
        if isinstance(node, ast.Call) and _callee(node) == "Q" and node.args:
            label = getattr(node.args[0], "value", None)
        return label if isinstance(label, str | int) and label in self.labels else None

    def constants(self, node: ast.AST) -> list[Any]:
        if isinstance(node, ast.UnaryOp):
            return self.constants(node.operand)
        if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
            items = node.keys if isinstance(node, ast.Dict) else node.elts
            return [value for item in items if item for value in self.constants(item)]
        if isinstance(node, ast.Name) and self.column(node) is None:
            value: Any = self.outer.get(node.id)
            return (
                list(value)[:20]
                if pd.api.types.is_list_like(value) and hasattr(value, "__len__")
                else [value]
            )
        return [node.value] if isinstance(node, ast.Constant) else []

    def compare(self, nodes: list[Any]) -> None:
        values = [value for node in nodes for value in self.constants(node)]
        columns = {self.column(node) for node in nodes} - {None}
        if any(isinstance(value, str) for value in values):
            self.usage.as_text |= columns
        elif any(isinstance(value, Real) for value in values):
            self.usage.as_number |= columns

    def compute(self, nodes: Iterable[ast.AST], as_number: bool) -> None:
        for node in nodes:
            self.usage.computed |= {self.column(inner) for inner in ast.walk(node)}
            self.usage.as_number |= {self.column(node)} if as_number else set()

    def visit(self, node: ast.AST) -> None:
        if isinstance(node, ast.Compare):
            self.compare([node.left, *node.comparators])
        elif isinstance(node, ast.BinOp):
            self.operate(node)
        elif isinstance(node, ast.Attribute) and node.attr == "str":
            self.usage.as_text.add(self.column(node.value))
        elif isinstance(node, ast.Call):
            name, owner = _callee(node), getattr(node.func, "value", None)
            if name in _COMPARING:
                self.compare([owner, *node.args])
            elif name == "C":  # its reference level, or its levels
                rest = [*node.args[1:], *node.keywords]
                self.compare(
                    [
                        *node.args[:1],
                        *(
                            inner
                            for part in rest
                            for inner in ast.walk(part)
                            if isinstance(inner, ast.Constant)
                        ),
                    ]
                )
            elif name not in _KEEPING:
                self.compute(node.args, getattr(owner, "id", "") == "np")

    def operate(self, node: ast.BinOp) -> None:
        sides = (node.left, node.right)
        if isinstance(node.op, ast.BitXor):
            raise SurveyError(f"In {ast.unparse(node)!r}, ^ is not a power in Python. Write **.")
        if isinstance(node.op, ast.BitOr | ast.BitAnd):
            self.usage.bitwise |= {self.column(side) for side in sides}
        elif isinstance(node.op, ast.Mod | ast.FloorDiv):
            self.usage.as_number |= {self.column(side) for side in sides}
        elif isinstance(node.op, ast.Add) and all(isinstance(s, ast.Compare) for s in sides):
            raise SurveyError(
                f"In {ast.unparse(node)!r}, NumPy would take + to mean `or`. To count, write "
                "1 * (...) + 1 * (...); for either, write |."
            )
        else:
            self.usage.added |= {self.column(s) for s in sides if isinstance(node.op, ast.Add)}
            self.compute(sides, not isinstance(node.op, ast.Add))


def _callee(node: ast.Call) -> str:
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def usage_of(codes: Iterable[str], labels: Collection[Any], outer: Mapping[str, Any]) -> Usage:
    """`outer` holds the caller's variables, which the code may compare columns with."""
    reader = _Reader(labels, outer)
    for code in codes:
        try:
            nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
        except (SyntaxError, ValueError):
            raise SurveyError(
                f"{code!r} is not a column or a valid expression. Compare with ==, and put a "
                "label that has spaces, or is a Python keyword, in `back quotes`."
            ) from None
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        # A column that shares its name with a function is not used by calling that function.
        called = [call.func for call in calls]
        found = [reader.column(node) for node in nodes if node not in called]
        found = [label for label in found if label is not None]
        reader.usage.labels += found
        reader.usage.needed += [] if _ABOUT_MISSING & set(map(_callee, calls)) else found
        for node in nodes:
            reader.visit(node)
    return reader.usage
