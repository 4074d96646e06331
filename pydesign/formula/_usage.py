"""What a formula's term, or a query, does with each column.

This decides how the column is read: "18" == 18 is False, and int8 arithmetic overflows, both
silently. The code is parsed here, and never run.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError

TESTS_OF_MISSING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
_COMPARING = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge"}
_GIVING_CONDITIONS = {"contains", "startswith", "endswith", *_COMPARING, *TESTS_OF_MISSING}
_CATEGORISING = {"C", "factor", "relevel"}
_KEEPING = {"Q", "where", "select", "fillna", "nan_to_num", *TESTS_OF_MISSING}
_ORDERING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass
class Usage:
    """The labels of the columns that some code names, sorted by what it does with them."""

    labels: list[Any] = field(default_factory=list)
    as_number: set[Any] = field(default_factory=set)
    as_text: set[Any] = field(default_factory=set)
    maybe_number: set[Any] = field(default_factory=set)  # as numbers, if that is what they hold
    paired: list[set[Any]] = field(default_factory=list)  # tested for equality with each other
    ranked: set[Any] = field(default_factory=set)  # by <, <=, > or >=
    amounts: set[Any] = field(default_factory=set)  # given as they are to arithmetic or a function
    computed: set[Any] = field(default_factory=set)  # anywhere inside arithmetic or a function
    added: set[Any] = field(default_factory=set)  # where True must count as 1
    conditions: set[Any] = field(default_factory=set)  # joined by & or |, or negated
    with_methods: set[Any] = field(default_factory=set)  # as in x.fillna(0) and x.str


def is_categorising(node: ast.AST) -> bool:
    return isinstance(getattr(node, "func", None), ast.Name) and callee(node) in _CATEGORISING


def callee(node: ast.AST) -> str:
    """The name of the function or method that a node calls, if it is a call."""
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", "")


def name_at(node: ast.AST | None) -> Any:
    """The label that a node would name, plainly or through Q(), if the table had it."""
    label = node.id if isinstance(node, ast.Name) else None
    if isinstance(node, ast.Call) and callee(node) == "Q" and node.args:
        label = getattr(node.args[0], "value", None)
    return label if isinstance(label, str | int) else None


def column_at(node: ast.AST | None, labels: Collection[Any]) -> Any:
    label = name_at(node)
    return label if label is not None and label in labels else None


def columns_in(tree: ast.AST, labels: Collection[Any]) -> list[Any]:
    return [name for name in names_in(tree) if name in labels]


def names_in(tree: ast.AST) -> list[Any]:
    # A column is not used by calling a function of its name, nor by naming a lambda's argument so.
    nodes = list(ast.walk(tree))
    skipped = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    for scope in nodes:
        if isinstance(scope, ast.Lambda) or hasattr(scope, "generators"):
            names = [node for node in ast.walk(scope) if isinstance(node, ast.Name)]
            bound = {node.arg for node in ast.walk(scope) if isinstance(node, ast.arg)}
            bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
            skipped |= {id(node) for node in names if node.id in bound}
    found = [name_at(node) for node in nodes if id(node) not in skipped]
    return list(dict.fromkeys(label for label in found if label is not None))


def is_join(node: ast.AST) -> bool:
    """Whether a node is `a & b` or `a | b`."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def is_condition(node: ast.AST) -> bool:
    """Whether a node gives True or False, whatever the columns hold."""
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert | ast.Not)
    logical = isinstance(node, ast.Compare | ast.BoolOp) or is_join(node)
    return logical or callee(node) in _GIVING_CONDITIONS


def joins_too_tightly(node: ast.AST, code: str) -> bool:
    """Whether a node is like `x > 1 & y`, which Python reads as `x > (1 & y)`."""
    if not isinstance(node, ast.Compare):
        return False
    lines = code.encode().splitlines()  # the tree counts bytes
    for side in filter(is_join, [node.left, *node.comparators]):
        before = lines[side.lineno - 1][: side.col_offset].rstrip()
        after = lines[(side.end_lineno or 1) - 1][side.end_col_offset :].lstrip()
        if not (before.endswith(b"(") and after.startswith(b")")):
            return True
    return False


def syntax_tree(code: str, written: str | None = None) -> ast.expr:
    """The tree of `code`. An error quotes what was `written`, if that is something else."""
    try:
        return ast.parse(code, mode="eval").body
    except (RecursionError, MemoryError):
        raise SurveyError(
            f"{written or code!r:.60}… is too long for Python to read. Make it a column first."
        ) from None
    except (SyntaxError, ValueError):
        raise SurveyError(
            f"{written or code!r:.200} is not a column or a valid expression. Compare with ==, "
            "and put a label that has spaces, or is a Python keyword, in `back quotes`."
        ) from None


class _Reader:
    """Fills in a `Usage`, one node of a syntax tree at a time."""

    def __init__(self, labels: Collection[Any], outer: Mapping[str, Any]) -> None:
        self.labels = labels
        self.outer = outer
        self.usage = Usage()
        self._in_arithmetic: set[ast.AST] = set()

    def columns(self, nodes: Iterable[ast.AST | None]) -> set[Any]:
        """Those of these nodes that are columns, and nothing more."""
        return {column_at(node, self.labels) for node in nodes} - {None}

    def constants(self, node: ast.AST | None) -> list[Any]:
        """The values that a node spells out, or the first few in a variable of the caller's."""
        if isinstance(node, ast.UnaryOp):
            return self.constants(node.operand)
        if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
            items = node.keys if isinstance(node, ast.Dict) else node.elts
            return [value for item in items for value in self.constants(item)]
        is_named = isinstance(node, ast.Name | ast.Attribute | ast.Subscript | ast.Call)
        if node is not None and is_named and not columns_in(node, self.labels):
            value: Any = self.outer.get(ast.unparse(node))
            if pd.api.types.is_list_like(value) and hasattr(value, "__len__"):
                return list(islice(value, 20))
            return [value]
        return [node.value] if isinstance(node, ast.Constant) else []

    def compare(self, nodes: Sequence[ast.AST | None], ranked: bool) -> None:
        values = [value for node in nodes for value in self.constants(node)]
        columns = self.columns(nodes)
        if ranked:
            self.usage.ranked |= columns
        if any(isinstance(value, str | bytes) for value in values):
            self.usage.as_text |= columns
        elif any(isinstance(value, Real) and value == value for value in values):
            self.usage.as_number |= columns
        elif len(columns) == 1:  # with the result of some computation, taken for a number
            self.usage.ranked |= columns
        else:
            self.usage.paired.append(columns)

    def compute(self, nodes: Sequence[ast.AST], as_number: bool) -> None:
        for node in nodes:
            if node not in self._in_arithmetic:  # or a long sum would be read again at every term
                self._in_arithmetic.update(ast.walk(node))
                self.usage.computed.update(columns_in(node, self.labels))
        self.usage.amounts |= self.columns(nodes)
        if as_number:
            self.usage.as_number |= self.columns(nodes)

    def visit(self, node: ast.AST) -> None:
        if isinstance(node, ast.Compare):
            ranked = any(isinstance(operator, _ORDERING) for operator in node.ops)
            self.compare([node.left, *node.comparators], ranked)
        elif isinstance(node, ast.BinOp):
            self.operate(node)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            self.usage.conditions |= self.columns([node.operand])
        elif isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not):
            self.usage.as_number |= self.columns(ast.iter_child_nodes(node))
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            # pandas takes -True for False, and a negated unsigned integer wraps round.
            self.usage.added |= self.columns([node.operand])
            self.compute([node.operand], as_number=True)
        elif isinstance(node, ast.Attribute):
            self.usage.with_methods |= self.columns([node.value])
            if node.attr == "str":
                self.usage.as_text |= self.columns([node.value])
        elif isinstance(node, ast.Call):
            self.call(node)

    def call(self, node: ast.Call) -> None:
        name, owner = callee(node), getattr(node.func, "value", None)
        if name == "map":
            self.look_up(owner, node.args)
        elif name in _COMPARING:
            self.compare([owner, *node.args[:2]], ranked=name not in ("eq", "ne", "isin"))
        elif is_categorising(node):
            self.categorise(node)
        elif name == "I":
            self.usage.amounts |= self.columns(node.args)
        elif name == "astype" and [getattr(part, "id", "") for part in node.args] == ["str"]:
            self.usage.as_text |= self.columns([owner])
        elif name not in _KEEPING:
            self.compute(node.args, as_number=getattr(owner, "id", "") == "np")

    def look_up(self, owner: ast.AST | None, arguments: Sequence[ast.AST]) -> None:
        """x.map(table) compares x with the table's keys, which in a Series are its index."""
        table = self.outer.get(getattr(arguments[0], "id", "")) if arguments else None
        if not isinstance(table, pd.Series):
            self.compare([owner, *arguments[:1]], ranked=False)
        elif pd.api.types.is_numeric_dtype(table.index):
            self.usage.as_number |= self.columns([owner])
        elif pd.api.types.is_string_dtype(table.index):
            self.usage.as_text |= self.columns([owner])

    def categorise(self, node: ast.Call) -> None:
        """C()'s further arguments name levels. A number among them may also be a position."""
        options = [*node.args[1:], *(k for k in node.keywords if k.arg != "labels")]
        nodes = [inner for option in options for inner in ast.walk(option)]
        values = [inner.value for inner in nodes if isinstance(inner, ast.Constant)]
        if any(isinstance(value, str) for value in values):
            self.usage.as_text |= self.columns(node.args[:1])
        elif any(isinstance(value, Real) for value in values):
            self.usage.maybe_number |= self.columns(node.args[:1])

    def operate(self, node: ast.BinOp) -> None:
        sides = [node.left, node.right]
        if isinstance(node.op, ast.BitXor):
            raise SurveyError(f"In {ast.unparse(node)!r}, ^ is not a power in Python. Write **.")
        if is_join(node):
            self.usage.conditions |= self.columns(sides)
        elif isinstance(node.op, ast.Mod | ast.FloorDiv):
            self.usage.as_number |= self.columns(sides)
        elif isinstance(node.op, ast.Add) and all(map(is_condition, sides)):
            raise SurveyError(
                f"In {ast.unparse(node)!r}, NumPy would take + to mean `or`. To count, write "
                "1 * (...) + 1 * (...); for either, write |."
            )
        else:
            if isinstance(node.op, ast.Add | ast.Sub):
                self.usage.added |= self.columns(sides)
            # + also joins text.
            self.compute(sides, as_number=not isinstance(node.op, ast.Add))


def usage_of(code: str, labels: Collection[Any], outer: Mapping[str, Any]) -> Usage:
    """`outer` holds the caller's values, which the code may compare columns with, by their code."""
    reader, tree = _Reader(labels, outer), syntax_tree(code)
    reader.usage.labels = columns_in(tree, labels)
    for node in ast.walk(tree):
        if joins_too_tightly(node, code):
            raise SurveyError(
                f"In {ast.unparse(node)!r}, Python would work out & or | before it compares. "
                "Put each comparison in brackets, as in (x > 1) & (y < 2)."
            )
        reader.visit(node)
    return reader.usage
