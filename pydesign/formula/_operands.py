"""Reading each column as the term or query that names it needs it.

A column keeps its own dtype, except where pandas would silently do what nobody means: "18" == 18
is False, and int8 arithmetic overflows. So the syntax tree is searched for what is done with each
column. Then numbers that came as text are read, and arithmetic is done in 64 bits. Nullable
numbers become plain ones, which NumPy and patsy can take.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, format_label
from pydesign._sameness import is_single
from pydesign.formula._syntax import (
    RELATIONS,
    TESTS_OF_MISSING,
    callee,
    column_at,
    columns_in,
    is_categorising,
    is_join,
    joins_too_tightly,
    syntax_tree,
)
from pydesign.values._keys import factorized
from pydesign.values._text import as_plain_numbers, is_text, parse, with_exact_integers
from pydesign.values._value_labels import ValueLabels

_COMPARING = {"between", *RELATIONS}
_GIVING_CONDITIONS = {"contains", "startswith", "endswith", *_COMPARING, *TESTS_OF_MISSING}
_KEEPING = {"Q", "where", "select", "fillna", "nan_to_num", *TESTS_OF_MISSING}
_ORDERING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class ColumnReader(Protocol):
    """What this folder needs of a table. `Columns` is the one implementation."""

    data: pd.DataFrame

    def has(self, reference: Any) -> bool: ...
    def series(self, reference: Any) -> pd.Series: ...
    def numbers(self, reference: Any, if_text: str = ...) -> Floats: ...
    def lacking(self, labels: Iterable[Any]) -> Bools: ...
    def value_labels(self, reference: Any) -> ValueLabels | None: ...
    def aligned(self, what: str, series: pd.Series) -> pd.Series: ...
    def refuse_sas_zeros(self, reference: Any, values: Floats) -> None: ...
    def absent(self, label: Any, in_query: bool = ...) -> SurveyError: ...


# ----- what the code does with each column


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


def _is_condition(node: ast.AST) -> bool:
    """Whether a node gives True or False, whatever the columns hold."""
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert | ast.Not)
    logical = isinstance(node, ast.Compare | ast.BoolOp) or is_join(node)
    return logical or callee(node) in _GIVING_CONDITIONS


class _UsageFinder:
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
        """Note that these nodes are compared with each other: by order, if `ranked`."""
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
        """Note that these nodes are given to arithmetic or to a function."""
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
        elif isinstance(node.op, ast.Add) and all(map(_is_condition, sides)):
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
    """What `code` does with the columns. `outer` holds the caller's values, by their code."""
    finder, tree = _UsageFinder(labels, outer), syntax_tree(code)
    finder.usage.labels = columns_in(tree, labels)
    for node in ast.walk(tree):
        if joins_too_tightly(node, code):
            raise SurveyError(
                f"In {ast.unparse(node)!r}, Python would work out & or | before it compares. "
                "Put each comparison in brackets, as in (x > 1) & (y < 2)."
            )
        finder.visit(node)
    return finder.usage


# ----- reading a column to suit


def read_operand(columns: ColumnReader, label: Any, usage: Usage) -> pd.Series:
    """A column in the dtype that suits its `usage`."""
    series = columns.series(label)
    if series.dtype == object:
        held = pd.api.types.infer_dtype(series)
        if held == "boolean" and label in usage.with_methods:
            series = series.astype("boolean")
        elif held.startswith("mixed") and label not in usage.with_methods:
            factorized(series, label)  # refuses lists and their like
    if label in usage.as_text:
        if label in usage.as_number:
            _refuse_text_for_numbers(series, label)
        if label in usage.ranked and isinstance(series.dtype, pd.CategoricalDtype):
            return columns.data[label]  # Arrow's categories can be ranked as they are stored
    else:
        series = _as_compared(columns, label, usage, series)
        if not _is_matched_as_text(columns, label, usage):
            series = as_plain_numbers(series)
    series = _in_64_bits(columns, label, series, usage)
    if label in usage.conditions:
        _require_condition(series, label)
    return series


def _in_64_bits(columns: ColumnReader, label: Any, series: pd.Series, usage: Usage) -> pd.Series:
    """Numbers in a dtype of NumPy's in which arithmetic does not wrap round."""
    if series.dtype.kind == "b" and label in usage.added:  # True + True would be True
        return _as_floats(series)
    if series.dtype.kind == "f":
        if is_single(series.dtype):  # widened, the float32 nearest to 1.85 would exceed 1.85
            return _as_floats(series, np.float32)
        series = _as_floats(series)
        columns.refuse_sas_zeros(label, series.to_numpy(dtype=np.float64))
        return series
    if series.dtype.kind not in "iu" or (series.dtype == np.int64 and label not in usage.computed):
        return series
    present = series.dropna()
    is_long = len(present) and max(int(present.max()), -int(present.min())) > 2**53
    if is_long and (label in usage.added or label not in usage.computed):
        return series  # ids, which floats would round
    return (
        _as_floats(series) if label in usage.computed or series.hasnans else series.astype("int64")
    )


def _as_floats(series: pd.Series, dtype: type = np.float64) -> pd.Series:
    if series.dtype == dtype:
        return series
    return pd.Series(series.to_numpy(dtype=dtype, na_value=np.nan), series.index, name=series.name)


def _partners(columns: ColumnReader, label: Any, usage: Usage) -> list[bool]:
    """For each column that this one is tested for equality with, whether it holds numbers."""
    others = {other for pair in usage.paired if label in pair for other in pair}
    return [columns.series(other).dtype.kind in "iufb" for other in others]


def _is_matched_as_text(columns: ColumnReader, label: Any, usage: Usage) -> bool:
    """Whether a column is only tested for equality with others, none of which holds numbers."""
    partners = _partners(columns, label, usage)
    worked_on = label in usage.computed | usage.ranked | usage.conditions
    return bool(partners) and not any(partners) and not worked_on


def _as_compared(columns: ColumnReader, label: Any, usage: Usage, series: pd.Series) -> pd.Series:
    """The column as numbers, if it holds labels and the code takes it for numbers."""
    dtype, is_number = series.dtype, label in usage.as_number
    if isinstance(dtype, pd.CategoricalDtype):
        numeric = dtype.categories.dtype.kind in "iuf"
        is_number |= numeric and any(_partners(columns, label, usage))
        if dtype.ordered and not (
            is_number and numeric and dtype.categories.is_monotonic_increasing
        ):
            return series
    elif not is_text(series):
        return series
    may_be_read = label in usage.maybe_number and not parse(factorized(series, label)[1])[1].any()
    if not is_number and not may_be_read:
        return series
    numbers = columns.numbers(label, "Compare it with text, in quotes.")
    if is_single(dtype):
        return pd.Series(numbers, series.index, dtype="float32")
    return with_exact_integers(series, numbers)


def _refuse_text_for_numbers(series: pd.Series, label: Any) -> None:
    """A column that mixes numbers with text, such as 1, 2 and "refused", can meet both."""
    if series.dtype.kind in "OU" and all(isinstance(v, str) for v in factorized(series, label)[1]):
        raise SurveyError(
            f"Column {format_label(label)} holds text, and is compared with both text and numbers. "
            "Put all of them in quotes."
        )


def _require_condition(series: pd.Series, label: Any) -> None:
    """To Python, ~1 is −2 and 2 & 1 is 0."""
    if series.dtype.kind in "iuf" and not series.dropna().isin((0, 1)).all():
        raise SurveyError(
            f"|, & and ~ act on conditions, and column {format_label(label)} is not one. Compare "
            "it first, in brackets."
        )
