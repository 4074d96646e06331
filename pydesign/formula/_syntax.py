"""Parsing the Python code of a term or a query, and questions about its syntax tree."""

from __future__ import annotations

import ast
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from pydesign._errors import SurveyError
from pydesign.formula._categories import CATEGORISING

# Functions and methods, by what they do with a missing value.
TESTS_OF_MISSING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
RELATIONS: dict[str, ast.cmpop] = {
    **{"eq": ast.Eq(), "ne": ast.NotEq(), "isin": ast.In()},
    **{"lt": ast.Lt(), "le": ast.LtE(), "gt": ast.Gt(), "ge": ast.GtE()},
}
_LOOKING_UP = {"map", "isin", "replace"}  # their argument is searched whole
CHOOSING = {"where", "mask", "select", "logical_and", "logical_or"}
# These deal with missing values themselves, so the result is missing only where they say it is.
_FILLING = {
    *("fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "replace"),
    *("fmin", "fmax", "shift", "transform", *TESTS_OF_MISSING),
}
_FILLING_OPTIONS = {"na", "fill_value"}


@lru_cache(maxsize=256)
def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def syntax_tree(code: str, written: str | None = None) -> ast.expr:
    """The tree of `code`, which is shared and must not be changed. Errors quote `written`."""
    try:
        return _parsed(code)
    except (RecursionError, MemoryError):
        raise SurveyError(
            f"{written or code!r:.60}… is too long for Python to read. Make it a column first."
        ) from None
    except (SyntaxError, ValueError):
        raise SurveyError(
            f"{written or code!r:.200} is not a column or a valid expression. Compare with ==, "
            "and put a label that has spaces, or is a Python keyword, in `back quotes`."
        ) from None


def is_categorising(node: ast.AST) -> bool:
    """Whether a node calls C(), factor() or relevel()."""
    return isinstance(getattr(node, "func", None), ast.Name) and callee(node) in CATEGORISING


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
    """The label of the column that a node names, or None."""
    label = name_at(node)
    return label if label is not None and label in labels else None


def columns_in(tree: ast.AST, labels: Collection[Any]) -> list[Any]:
    return [name for name in names_in(tree) if name in labels]


def names_in(tree: ast.AST) -> list[Any]:
    """The names in some code that could be columns, each once."""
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


def operands_of(node: ast.expr) -> list[ast.expr] | None:
    """The parts that are worked out before a node. None for one that Python must run whole."""
    parts: list[ast.expr]
    match node:
        case ast.Call(func=ast.Name() | ast.Attribute()) if all(k.arg for k in node.keywords):
            owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
            parts = [*owner, *node.args, *(keyword.value for keyword in node.keywords)]
        case ast.Name() | ast.Constant():
            parts = []
        case ast.BinOp() | ast.UnaryOp() | ast.BoolOp() | ast.Compare() | ast.Attribute():
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        case ast.Subscript():
            parts = [node.value, node.slice]
        case ast.List() | ast.Tuple():
            parts = node.elts
        case _:
            return None
    return None if any(isinstance(part, ast.Starred) for part in parts) else parts


def searched_operands(node: ast.expr) -> list[ast.expr]:
    """The operands that are tables to look in, and have no value for each row."""
    if isinstance(node, ast.Compare):
        pairs = zip(node.ops, node.comparators, strict=True)
        return [side for relation, side in pairs if isinstance(relation, ast.In | ast.NotIn)]
    if isinstance(node, ast.Call) and callee(node) in _LOOKING_UP:
        tables = [*node.args, *(keyword.value for keyword in node.keywords)]
        return tables[1:] if root_name(node) == "np" else tables
    return [node.value] if isinstance(node, ast.Subscript) else []


def root_name(node: ast.expr) -> str:
    """The name that code such as table["z"].mean() starts from, if it starts from one."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return getattr(node, "id", "")


def fills_missing(node: ast.AST) -> bool:
    """Whether a node is a call that deals with missing values itself, as x.fillna(0) does."""
    options = {keyword.arg for keyword in getattr(node, "keywords", ())}
    return callee(node) in _FILLING or bool(options & _FILLING_OPTIONS)


def may_fill_missing(tree: ast.expr) -> bool:
    """Whether code can give a value in a row where one of its columns has none."""
    return any(
        isinstance(node, ast.Compare | ast.BoolOp)
        or is_join(node)
        or fills_missing(node)
        or callee(node) in CHOOSING | _LOOKING_UP
        for node in ast.walk(tree)
    )
