"""The one evaluator: it runs the Python code of a query or a term, such as bs(age, df=4).

The code is worked out a node at a time, so that each part knows in which rows it depends on a
missing value. It keeps the caller's variables that it names, and what patsy's transforms learnt
from the fitted rows, so that it can run on other rows. It keeps nothing else, and it pickles.
"""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
import operator
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from pydesign._arrays import Bools, Ints
from pydesign._errors import SurveyError
from pydesign._sameness import as_typed, is_single, same
from pydesign.formula._categories import CATEGORISING, Categories
from pydesign.formula._conditions import (
    Value,
    among,
    any_of,
    as_codes,
    joined,
    kind_of,
    refuse_unlike,
    related,
    stands_for_missing,
    truth,
    unknown_in_choice,
)
from pydesign.formula._operands import ColumnReader, Usage, read_operand, usage_of
from pydesign.formula._syntax import (
    CHOOSING,
    RELATIONS,
    callee,
    column_at,
    columns_in,
    fills_missing,
    is_categorising,
    is_join,
    name_at,
    operands_of,
    root_name,
    searched_operands,
    syntax_tree,
)
from pydesign.values._text import missing_rows
from pydesign.values._value_labels import ValueLabels, holds

Inputs = dict[Any, Any]  # Series, or a DataFrame for a matrix of the caller's
_Span = tuple[Any, ...]  # where a node stands in the source

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.MatMult: operator.matmul},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift},
    **{ast.Is: operator.is_, ast.IsNot: operator.is_not, ast.Eq: operator.eq},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_ROW_BY_ROW_METHODS = {"isna", "notna", "fillna", "clip", "abs", "round"}


def _identity(values: Any, /) -> Any:
    """I(). With patsy's, the slip I(x = 1) would pass for the number 1."""
    return values


def _span(node: ast.expr) -> _Span:
    return node.lineno, node.col_offset, node.end_lineno, node.end_col_offset


def _fills_in_lambda(node: ast.Call) -> bool:
    """Whether a call is like x.apply(lambda v: 0 if pd.isna(v) else v)."""
    functions = [part for part in node.args if isinstance(part, ast.Lambda)]
    return any(fills_missing(part) for function in functions for part in ast.walk(function))


def _is_data(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series | np.ndarray)


def _as_decimals(value: Any) -> Any:
    """Single precision as the decimals that were typed, so that 1.85 stays at the cut-off 1.85."""
    if isinstance(value, pd.Series) and value.dtype.kind == "f" and is_single(value.dtype):
        typed = as_typed(value.to_numpy(dtype=float, na_value=np.nan), value.dtype)
        return pd.Series(typed, value.index, name=value.name)
    return float(as_typed(value, value.dtype)) if isinstance(value, np.float32) else value


def masked(value: Value) -> Any:
    """What a value holds, made missing in the rows where it is unknown."""
    series, unknown = value.held, value.unknown
    if isinstance(series, Categories):
        return series._replace(values=masked(value._replace(held=series.values)))
    if unknown is None or not isinstance(series, pd.Series) or not unknown.any():
        return series
    if series.dtype == bool:
        return pd.Series(pd.arrays.BooleanArray(series.to_numpy(), unknown), series.index)
    return (series.convert_dtypes() if series.dtype.kind in "iu" else series).mask(unknown)


def _without_contrast(value: Value) -> Value:
    """The result of C() as a plain Categorical, for use inside other code."""
    is_wrapped = isinstance(value.held, Categories)
    return value._replace(held=masked(value).series()) if is_wrapped else value


class _Module(NamedTuple):
    """Stands for a module in a pickle."""

    name: str


@dataclass(eq=False)
class Code:
    """Python source, with what each of its names stands for."""

    source: str
    usage: Usage = field(default_factory=Usage)
    names: dict[Any, Any] = field(default_factory=dict)  # the caller's variables, and parts of them
    inputs: dict[_Span, Any] = field(default_factory=dict)  # the label of each node that is one
    constants: dict[_Span, str] = field(default_factory=dict)  # the nodes that are among `names`
    value_labels: dict[Any, ValueLabels] = field(default_factory=dict)
    is_query: bool = False  # then, as in pandas, `x == [1, 2]` means `in`
    row_by_row: bool = True  # known to give each row a value that ignores the other rows
    learnt: dict[_Span, dict[str, Any]] = field(default_factory=dict)  # a transform's state
    lost: tuple[str, ...] = ()  # the caller's variables that could not be pickled

    @classmethod
    def of(cls, source: str, columns: ColumnReader, outer: dict[str, Any]) -> tuple[Code, Inputs]:
        """The code, and the caller's arrays in it that hold a value for each row."""
        code, labels, outside = cls(source), columns.data.columns, {}
        tree = syntax_tree(source)
        has_data = any(_is_data(outer.get(getattr(node, "id", ""))) for node in ast.walk(tree))
        waiting = [(tree, True)]
        while waiting:
            node, may_be_rows = waiting.pop()
            if (label := column_at(node, labels)) is not None:
                code.inputs[_span(node)] = label
            elif callee(node) == "Q" and name_at(node) is not None:
                raise columns.absent(name_at(node))
            elif has_data and (found := _callers_data(node, columns, outer, may_be_rows)):
                label = ast.unparse(node)
                if found.by_row:
                    code.inputs[_span(node)], outside[label] = label, found.held
                else:
                    code.constants[_span(node)], code.names[label] = label, found.held
            else:
                operands, searched = operands_of(node), searched_operands(node)
                waiting += [(part, part not in searched) for part in operands or ()]
                own = ast.walk(node) if operands is None else [getattr(node, "func", node)]
                named = {part.id for part in own if isinstance(part, ast.Name)}
                code.names |= {name: outer[name] for name in named & outer.keys()}
        code.usage = usage_of(source, labels, code.names | outside)
        for label in code.usage.labels:
            if (found_labels := columns.value_labels(label)) is not None:
                code.value_labels[label] = found_labels
        return code, outside

    def read(self, columns: ColumnReader) -> Inputs:
        """The columns that it names, by label."""
        return {label: read_operand(columns, label, self.usage) for label in self.usage.labels}

    @property
    def has_suspects(self) -> bool:
        """Whether any of its columns has a labelled code for no answer."""
        return any(labels.suspect for labels in self.value_labels.values())

    @property
    def may_summarise(self) -> bool:
        """Whether a row's value may depend on the other rows. It is known after a run."""
        return bool(self.learnt) or not self.row_by_row

    def afresh(self) -> Code:
        """A copy whose transforms, such as center(), will learn from the next rows."""
        return replace(self, learnt={})

    def detached(self) -> Code:
        """A copy that owns the caller's variables, which the caller may go on to change."""
        names = dict(self.names)
        for name, value in self.names.items():
            with suppress(Exception):  # a module has no copy, and needs none
                names[name] = value if callable(value) else copy.deepcopy(value)
        return replace(self, names=names)

    def __getstate__(self) -> dict[str, Any]:
        names, lost = {}, list(self.lost)
        for name, value in self.names.items():
            names[name] = _Module(value.__name__) if isinstance(value, ModuleType) else value
            try:
                pickle.dumps(names[name])
            except Exception:  # such as a lambda
                del names[name]
                lost.append(name)
        return vars(self) | {"names": names, "lost": tuple(lost)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, value in self.names.items():
            if type(value) is _Module:
                self.names[name] = importlib.import_module(value.name)

    def run(self, inputs: Inputs, index: pd.Index, complete: bool = False) -> Value:
        """The value for rows with this index. `complete` says that no input is missing."""
        if self.lost:
            raise SurveyError(
                f"The formula uses your {self.lost[0]!r}, which could not be pickled with the "
                "model. Define it at the top of a module, or make the term a column, and fit again."
            )
        gaps = {} if complete else {label: missing_rows(rows) for label, rows in inputs.items()}
        return _Run(self, inputs, index, gaps).result()

    def refuse_suspect(
        self,
        inputs: Inputs,
        index: pd.Index,
        rows: Ints | None,
        as_number: bool,
        kept: Bools | None = None,
    ) -> None:
        """Refuse if a result in these `rows` rests on the size of a code for no answer.

        A row's own code does not matter unless the row is `kept`. Call this after `run`.
        """
        wanted = np.zeros(len(index), dtype=bool)
        wanted[slice(None) if rows is None else rows] = True
        in_use = wanted if kept is None else wanted & kept
        for label, labels in self.value_labels.items():
            if not labels.suspect:
                continue
            held = holds(inputs[label], labels.suspect)
            if not (held if self.may_summarise else held & in_use).any():
                continue
            run = _SuspectRun(self.afresh(), inputs, index, {label: held}, labels.suspect)
            result = run.result()
            unknown = result.unknown if as_number else run.unknown_as_category(result)
            if unknown is not None:
                labels.refuse_suspect(inputs[label][unknown & held & in_use])
            if self.may_summarise and run.moves_other_rows(result, wanted):
                labels.refuse_suspect(inputs[label], in_summary=True)


def _callers_data(
    node: ast.expr, columns: ColumnReader, outer: dict[str, Any], may_be_rows: bool
) -> Value | None:
    """The value of a node such as z, table["z"] or np.mean(z), where those are the caller's."""
    is_rooted = _is_data(outer.get(root_name(node)))
    if not (is_rooted or isinstance(node, ast.Call) or operands_of(node) is None):
        return None
    has_data = any(_is_data(outer.get(getattr(part, "id", ""))) for part in ast.walk(node))
    if not has_data or columns_in(node, columns.data.columns):
        return None
    try:
        value = eval(ast.unparse(node), dict(outer))
    except NameError:  # it calls a function that only formulas know
        return None
    rows = len(columns.data)
    long_enough = isinstance(value, pd.Series) and len(value) >= rows
    if not may_be_rows or not (long_enough or (_is_data(value) and value.shape[:1] == (rows,))):
        return Value(value)
    if not is_rooted and operands_of(node) is not None:
        return None  # a function of rows, such as center(z), must see only those in use
    if isinstance(value, pd.Series):
        value = columns.aligned(f"The Series {ast.unparse(node)}", value)
    elif value.ndim == 1:
        value = pd.Series(value, columns.data.index)
    else:
        value = pd.DataFrame(value).set_axis(columns.data.index)
    return Value(value, by_row=True)


@dataclass
class _Run:
    """One run of some code, which follows where its value depends on a missing one."""

    code: Code
    inputs: Inputs
    index: pd.Index
    gaps: dict[Any, Bools | None]  # by input: its unknown rows

    def result(self) -> Value:
        """The code's value. There is no recursion: a sum of hundreds of items is a deep tree."""
        values: list[Value] = []
        with np.errstate(all="ignore"):
            for node, count in reversed(list(self._last_first())):
                cut = len(values) - count
                values[cut:] = [self._value(node, values[cut:])]
        return values[0]

    def _last_first(self) -> Iterator[tuple[ast.expr, int]]:
        """Each node and its number of operands, in the reverse of the order of evaluation."""
        waiting = [syntax_tree(self.code.source)]
        while waiting:
            node = waiting.pop()
            is_given = _span(node) in self.code.inputs or _span(node) in self.code.constants
            operands = [] if is_given else operands_of(node) or []
            waiting += operands
            yield node, len(operands)

    def _value(self, node: ast.expr, parts: list[Value]) -> Value:
        """A node's value, given those of its operands."""
        code = self.code
        if _span(node) in code.inputs:
            label = code.inputs[_span(node)]
            return Value(self.inputs[label], self.gaps.get(label), True, label)
        if _span(node) in code.constants:
            return Value(code.names[code.constants[_span(node)]])
        if operands_of(node) is None:
            return self._whole(node)
        if not is_categorising(node) and callee(node) != "I":
            parts = [_without_contrast(part) for part in parts]
        match node:
            case ast.Constant():
                return Value(node.value)
            case ast.Name():
                return Value(self._named(node.id))
            case ast.Call():
                return self._call(node, parts)
            case ast.Compare():
                tests = map(self._compared, parts, node.ops, parts[1:])
                return self._joined(list(tests), decisive=False)
            case ast.BoolOp():
                return self._joined(parts, decisive=isinstance(node.op, ast.Or))
            case ast.BinOp() if is_join(node):
                answer = self._joined(parts, decisive=isinstance(node.op, ast.BitOr))
                if all(kind_of(part.held) in "iu" for part in parts):
                    # Whole numbers stay so, and a model still takes them for numbers.
                    bits = _OPERATORS[type(node.op)](*(part.held for part in parts))
                    return answer._replace(held=bits)
                return answer
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return self._negated(parts[0])
            case ast.BinOp() | ast.UnaryOp():
                operate = _OPERATORS[type(node.op)]
                return self._made_from(parts, operate(*(_as_decimals(part.held) for part in parts)))
            case ast.List() | ast.Tuple():
                items = [part.held for part in parts]
                held = items if isinstance(node, ast.List) else tuple(items)
                return self._made_from(parts, held)._replace(items=tuple(parts))
        code.row_by_row &= not any(part.by_row for part in parts)
        if isinstance(node, ast.Attribute):
            return self._made_from(parts, getattr(parts[0].held, node.attr))
        return self._made_from(
            parts, self.argument(parts[0], False)[self.argument(parts[1], False)]
        )

    def _named(self, name: str, is_called: bool = False) -> Any:
        """What a name stands for. The caller's come first, but hide neither C nor a function."""
        own, ours = self.code.names, {"I": _identity, **CATEGORISING}
        if name in own and (not is_called or (callable(own[name]) and name not in ("C", "I"))):
            return own[name]
        if not self.code.is_query:
            if name in ours:
                return ours[name]
            if name in patsy.builtins.__all__:
                return getattr(patsy.builtins, name)
        if not hasattr(builtins, name):
            raise NameError(f"name {name!r} is not defined", name=name)
        return getattr(builtins, name)

    def _whole(self, node: ast.expr) -> Value:
        """The value of a lambda, a comprehension or the like, which Python runs in one piece."""
        labels = columns_in(node, self.inputs)
        names = {"Q": self.inputs.__getitem__}
        for part in ast.walk(node):
            if isinstance(part, ast.Name) and part.id != "Q":
                with suppress(NameError):
                    is_column = part.id in labels
                    names[part.id] = self.inputs[part.id] if is_column else self._named(part.id)
        held = eval(compile(ast.Expression(node), "<term>", "eval"), names)
        if not labels:
            return Value(held)
        self.code.row_by_row = False
        parts = [Value(self.inputs[label], self.gaps.get(label), True) for label in labels]
        value = self._made_from(parts, held)
        return self.filled(value, parts[0]) if any(map(fills_missing, ast.walk(node))) else value

    def _made_from(self, parts: Sequence[Value], held: Any) -> Value:
        """A result that is unknown wherever one of its parts is, unless it sums them up."""
        if not any(part.by_row for part in parts) or pd.api.types.is_scalar(held):
            return Value(held)
        if hasattr(held, "shape") and held.shape[:1] != (len(self.index),):
            return Value(held)
        if isinstance(held, np.ndarray | pd.api.extensions.ExtensionArray) and held.ndim == 1:
            held = pd.Series(held, self.index, copy=False)
        return Value(held, any_of(part.unknown for part in parts), True)

    def with_own_gaps(self, value: Value) -> Value:
        """The value, unknown also where it came out missing, as log(−1) does."""
        if value.column is not None:
            return value
        if isinstance(value.held, pd.Series) and value.by_row:
            own = missing_rows(value.held)
        else:
            is_missing = pd.api.types.is_scalar(value.held) and pd.isna(value.held)
            own = np.ones(len(self.index), dtype=bool) if is_missing else None
        return value._replace(unknown=any_of([value.unknown, own]))

    def argument(self, value: Value, fills: bool) -> Any:
        """What a function is given. One that `fills` missing values must be able to see them."""
        return masked(value) if fills else value.held

    def unknown_as_category(self, value: Value) -> Bools | None:
        """The unknown rows, if the value serves only as a category."""
        return value.unknown

    def filled(self, result: Value, source: Value) -> Value:
        """The result of a function that deals with the missing values of its `source`."""
        return self.with_own_gaps(result._replace(unknown=None))

    def matched(self, rows: Value, found: Bools, names_missing: bool) -> Value:
        """The answer to whether rows equal some values, which may name the missing ones."""
        if names_missing and rows.unknown is not None:
            return self._made_from([rows._replace(unknown=None)], found | rows.unknown)
        return self._made_from([rows], found)

    def _joined(self, parts: list[Value], decisive: bool) -> Value:
        if len(parts) == 1:
            return parts[0]
        answer, unknown = joined([self.with_own_gaps(part) for part in parts], decisive)
        if not any(part.by_row for part in parts):
            return Value(answer if any(np.ndim(part.held) for part in parts) else answer[0])
        return self._made_from(parts, answer)._replace(unknown=unknown)

    def _negated(self, value: Value) -> Value:
        answer = ~truth(value.held)
        return self._made_from(
            [self.with_own_gaps(value)], answer if np.ndim(value.held) else answer[0]
        )

    def _compared(self, left: Value, relation: ast.cmpop, right: Value) -> Value:
        for side in (left, right):
            if callable(side.held):  # a column such as `type` is absent, and Python's was found
                raise NameError(name=getattr(side.held, "__name__", None))
        if isinstance(relation, ast.NotEq | ast.NotIn):
            affirmed = ast.Eq() if isinstance(relation, ast.NotEq) else ast.In()
            return self._negated(self._compared(left, affirmed, right))
        rows, other = (right, left) if right.by_row and not left.by_row else (left, right)
        is_equality, is_series = isinstance(relation, ast.Eq), isinstance(rows.held, pd.Series)
        if isinstance(relation, ast.In):
            return self._membership(rows, other) if is_series else Value(left.held in right.held)
        if is_equality and is_series and self._is_looked_for(rows, other):
            return self._membership(rows, other)
        if is_equality and left.column is not None and left.column == right.column:
            return self._negated(self._membership(left, Value(None)))  # pandas' test for NaN
        answer = related(_OPERATORS[type(relation)], left, right)
        if is_equality and rows.by_row and not other.by_row:
            return self.matched(self.with_own_gaps(rows), answer, names_missing=False)
        return self._made_from([self.with_own_gaps(left), self.with_own_gaps(right)], answer)

    def _is_looked_for(self, rows: Value, other: Value) -> bool:
        """Whether `==` is done as `in`: for a list, a value label or a missing value.

        For text among Python objects, that is only quicker.
        """
        if isinstance(other.held, list | tuple | set):
            return self.code.is_query
        may_hold_it = rows.column in self.code.value_labels or rows.held.dtype == object
        return (may_hold_it and isinstance(other.held, str)) or stands_for_missing(other.held)

    def _membership(self, rows: Value, other: Value) -> Value:
        self.code.row_by_row &= not other.by_row
        wanted = other.held if pd.api.types.is_list_like(other.held) else [other.held]
        # A list spells out what is meant, while an array's missing values are an accident.
        names_missing = not hasattr(wanted, "dtype") and any(map(stands_for_missing, wanted))
        if rows.column in self.code.value_labels and not other.by_row:
            wanted = as_codes(rows.held, wanted, self.code.value_labels[rows.column])
        return self.matched(self.with_own_gaps(rows), among(rows, wanted), names_missing)

    def _call(self, node: ast.Call, parts: list[Value]) -> Value:
        """The value of a call. `parts` are its owner, if it is a method, and its arguments."""
        name, owner = callee(node), parts[0] if isinstance(node.func, ast.Attribute) else None
        given = parts[owner is not None :]
        arguments = given[: len(node.args)]
        options = {
            str(k.arg): v for k, v in zip(node.keywords, given[len(arguments) :], strict=True)
        }
        is_method = owner is not None and isinstance(owner.held, pd.Series) and owner.by_row
        if is_method and name in RELATIONS and len(given) == 1:
            return self._compared(parts[0], RELATIONS[name], given[0])
        if name == "isin" and parts[0].held is np and len(given) == 2 and given[0].by_row:
            return self._compared(given[0], ast.In(), given[1])
        if is_method and name == "between":
            return self._between(parts[0], *arguments, **options)
        is_table = is_method and name == "map" and not any(callable(g.held) for g in given[:1])
        if is_table:
            refuse_unlike(parts[0], getattr(given[0].held, "keys", tuple)())
        by_row = [part for part in parts if part.by_row]
        fills = bool(by_row) and (fills_missing(node) or is_table or _fills_in_lambda(node))
        held = [_as_decimals(self.argument(part, fills)) for part in parts]
        function = self._named(name, True) if owner is None else getattr(held.pop(0), name)
        if by_row:
            function = self._on_rows(node, function)
        keywords = dict(zip(options, held[len(node.args) :], strict=True))
        result = self._made_from(parts, function(*held[: len(node.args)], **keywords))
        if not result.by_row:
            return result
        if fills:
            return self.filled(result, by_row[0])
        if function is _identity:
            return given[0]
        if isinstance(result.held, Categories):
            return result._replace(unknown=self.unknown_as_category(by_row[0]))
        if owner is not None and name in CHOOSING and (is_method or owner.held is np):
            return result._replace(unknown=self._chosen(name, parts, result))
        return result

    def _between(
        self, rows: Value, left: Value, right: Value, inclusive: Value | None = None
    ) -> Value:
        ends = "both" if inclusive is None else inclusive.held
        if ends not in ("both", "left", "right", "neither"):
            raise ValueError("inclusive must be 'both', 'left', 'right' or 'neither'")
        above = self._compared(rows, ast.GtE() if ends in ("both", "left") else ast.Gt(), left)
        below = self._compared(rows, ast.LtE() if ends in ("both", "right") else ast.Lt(), right)
        return self._joined([above, below], decisive=False)

    def _chosen(self, name: str, parts: list[Value], result: Value) -> Bools | None:
        """The unknown rows of np.where(test, a, b), a.where(test, b) and their like."""
        is_method = parts[0].held is not np
        parts = parts if is_method else parts[1:]
        if name.startswith("logical_"):
            return self._joined(parts[:2], decisive=name == "logical_or").unknown
        first, second, other, *_ = [*parts, Value(None), Value(None)]
        if name == "select":
            if not first.items or len(first.items) != len(second.items):
                return result.unknown
            for test, yes in zip(first.items[::-1], second.items[::-1], strict=True):
                other = Value(None, unknown_in_choice(test, yes, other))
            return other.unknown
        if callable(second.held):
            return result.unknown
        if not is_method:
            return unknown_in_choice(self.with_own_gaps(first), second, other)
        yes, no = (first, other) if name == "where" else (other, first)
        return unknown_in_choice(self.with_own_gaps(second), yes, no)

    def _on_rows(self, node: ast.Call, function: Any) -> Callable[..., Any]:
        """The function to call on columns. This notes whether it works row by row."""
        if kind := getattr(function, "__patsy_stateful_transform__", None):
            return partial(self._transform, _span(node), kind)
        if isinstance(getattr(function, "__self__", None), pd.Series):
            self.code.row_by_row &= function.__name__ in _ROW_BY_ROW_METHODS
        elif not (isinstance(function, np.ufunc) or function is np.where):
            self.code.row_by_row &= str(getattr(function, "__module__", "")).startswith("pydesign.")
        return function  # type: ignore[no-any-return]

    def _transform(self, call: _Span, kind: type, *arguments: Any, **options: Any) -> Any:
        """Apply one of patsy's transforms, which learns from the first rows that it sees."""
        rows = len(self.index)
        by_row = [_is_data(each) and each.shape[:1] == (rows,) for each in arguments]
        gaps = any_of(missing_rows(each) for each, b in zip(arguments, by_row, strict=True) if b)
        if gaps is not None:  # one missing value would make all of center(x) missing
            if gaps.all():
                return np.full(rows, np.nan)
            pairs = zip(arguments, by_row, strict=True)
            arguments = tuple(each[~gaps] if b else each for each, b in pairs)
        transform = kind()
        if call not in self.code.learnt:
            transform.memorize_chunk(*arguments, **options)
            transform.memorize_finish()
            self.code.learnt[call] = dict(vars(transform))
        vars(transform).update(self.code.learnt[call])
        present = transform.transform(*arguments, **options)
        if gaps is None:
            return present
        result = np.full((rows, *np.shape(present)[1:]), np.nan)
        result[~gaps] = present
        return result


@dataclass
class _SuspectRun(_Run):
    """A run that follows where the value depends on the size or order of a code for no answer.

    Such a code is unknown as a number, and known as a category.
    """

    codes: tuple[Any, ...]
    hides_codes: bool = False  # from functions, which then see missing values in their place

    def moves_other_rows(self, result: Value, wanted: Bools) -> bool:
        """Whether the codes reach other rows through a summary, as in pd.qcut(age, 4).

        No list tells which functions summarise, so the code is run again with the codes hidden.
        """
        try:
            hidden = replace(self, code=self.code.afresh(), hides_codes=True).result()
        except (ValueError, TypeError):  # such as astype(int), which takes no missing value
            return False
        if hidden.unknown is not None:
            wanted = wanted & ~hidden.unknown
        return not _agree(result.held, hidden.held, wanted)

    def _is_code(self, value: Value) -> Bools:
        held = value.held.values if isinstance(value.held, Categories) else value.held
        if not isinstance(held, pd.Series) or held.dtype.kind == "b":
            return np.zeros(len(self.index), dtype=bool)
        return holds(held, self.codes)

    def with_own_gaps(self, value: Value) -> Value:
        return value

    def argument(self, value: Value, fills: bool) -> Any:
        return masked(value) if self.hides_codes and not fills else value.held

    def unknown_as_category(self, value: Value) -> Bools | None:
        return None if value.unknown is None else value.unknown & ~self._is_code(value)

    def filled(self, result: Value, source: Value) -> Value:
        if result.unknown is None:
            return result
        recoded = self._is_code(source) & ~self._is_code(result)
        return result._replace(unknown=result.unknown & ~recoded)

    def matched(self, rows: Value, found: Bools, names_missing: bool) -> Value:
        return self._made_from([rows._replace(unknown=self.unknown_as_category(rows))], found)


def _agree(first: Any, second: Any, rows: Bools) -> bool:
    """Whether two results are the same in these rows. A single value stands for every row."""
    sides = []
    for held in (first, second):
        values = np.asarray(held.values if isinstance(held, Categories) else held)
        sides.append(values[rows] if values.shape[:1] == rows.shape else values.reshape(-1))
    present = ~pd.isna(sides[0])
    if not np.array_equal(present, ~pd.isna(sides[1])):
        return False
    a, b = (side[present] for side in sides)
    if a.dtype.kind == b.dtype.kind == "f":
        return bool(same(a, b).all())
    return bool((a == b).all())
