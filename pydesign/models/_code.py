"""The Python code of one factor, such as bs(age, df=4), kept so that it can run on other rows.

It keeps copies of the caller's variables that it names, and what patsy's transforms learnt from
the fitted rows. It keeps nothing else of the caller's, and it pickles.
"""

from __future__ import annotations

import ast
import copy
import importlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns
from pydesign.columns._usage import column_at

_INPUT, _CALL = "_pydesign_input", "_pydesign_call"
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LOOKING_UP = ("map", "isin", "replace")
_ROW_BY_ROW_METHODS = {"isin", "isna", "notna", "fillna", "between", "clip", "abs", "round"}


class Categories(NamedTuple):
    """What C() gives."""

    values: Any
    contrast: Any = None
    levels: Any = None


def _categories(values: Any, contrast: Any = None, levels: Any = None, labels: Any = None) -> Any:
    if isinstance(values, Categories):
        contrast = values.contrast if contrast is None else contrast
        values, levels = values.values, values.levels if levels is None else levels
    if labels is not None:
        levels = pd.Categorical(values).categories if levels is None else levels
        names = dict(zip(levels, labels, strict=True))
        values = pd.Series(values).map(names)
        levels = list(dict.fromkeys(labels))
    return Categories(values, contrast, levels)


def _factor(values: Any, levels: Any = None, labels: Any = None) -> Any:
    """R's factor(), whose second argument is not a contrast."""
    return _categories(values, None, levels, labels)


def _relevel(values: Any, ref: Any) -> Any:
    import patsy

    return _categories(values, patsy.Treatment(ref))


def _identity(values: Any, /) -> Any:
    return values


_OURS = {"C": _categories, "I": _identity, "relevel": _relevel}


class _Rewriting(ast.NodeTransformer):
    """Makes each column a call that fetches it, and passes each function of one through `_CALL`."""

    def __init__(self, columns: Columns, outer: dict[str, Any]) -> None:
        self.columns, self.outer = columns, outer
        self.outside: dict[str, pd.Series | pd.DataFrame] = {}
        self.constants: dict[str, Any] = {}
        self.calls = 0
        self.is_plain = True

    def _reads_rows(self, node: ast.AST) -> bool:
        return any(getattr(part, "id", None) == _INPUT for part in ast.walk(node))

    def _names_column(self, node: ast.AST) -> bool:
        labels = self.columns.data.columns
        return any(column_at(part, labels) is not None for part in ast.walk(node))

    def _is_callers_data(self, node: ast.AST) -> bool:
        """Whether a node is like `z` or `table["z"]`, where those are the caller's."""
        root = node
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        value = self.outer.get(getattr(root, "id", ""))
        is_data = isinstance(value, pd.DataFrame | pd.Series | np.ndarray)
        return is_data and not self._names_column(node)

    def _outside(self, node: ast.expr, may_be_rows: bool) -> ast.expr:
        label = ast.unparse(node)
        value = eval(label, dict(self.outer))
        rows = len(self.columns)
        if may_be_rows and isinstance(value, pd.Series) and len(value) >= rows:
            self.outside[label] = self.columns.aligned(f"The Series {label}", value)
        elif may_be_rows and np.ndim(value) in (1, 2) and len(value) == rows:
            self.outside[label] = pd.Series(value) if np.ndim(value) == 1 else pd.DataFrame(value)
        else:
            name = f"_pydesign_{len(self.constants)}"
            self.constants[name] = value
            return ast.Name(name)
        return ast.Call(ast.Name(_INPUT), [ast.Constant(label)], [])

    def visit(self, node: ast.AST, may_be_rows: bool = True) -> Any:
        if (label := column_at(node, self.columns.data.columns)) is not None:
            return ast.Call(ast.Name(_INPUT), [ast.Constant(label)], [])
        if isinstance(node, ast.expr) and self._is_callers_data(node):
            return self._outside(node, may_be_rows)
        if isinstance(node, _OWN_SCOPES):
            self.is_plain = False
            return node  # these bind names of their own
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Subscript):
            node = ast.Subscript(self.visit(node.value, False), self.visit(node.slice))
        else:
            node = self.generic_visit(node)
        if isinstance(node, ast.Attribute | ast.Subscript) and self._reads_rows(node):
            self.is_plain = False
        return node

    def _call(self, node: ast.Call) -> ast.Call:
        function, searched = node.func, getattr(node.func, "attr", "") in _LOOKING_UP
        if isinstance(function, ast.Attribute):
            function = ast.Attribute(self.visit(function.value), function.attr)
        arguments = [self.visit(argument, not searched) for argument in node.args]
        keywords = [ast.keyword(k.arg, self.visit(k.value, not searched)) for k in node.keywords]
        call = ast.Call(function, arguments, keywords)
        if self._reads_rows(call):
            self.calls += 1
            call.func = ast.Call(ast.Name(_CALL), [ast.Constant(self.calls), function], [])
        return call


def _works_row_by_row(function: Any) -> bool:
    if isinstance(getattr(function, "__self__", None), pd.Series):
        return function.__name__ in _ROW_BY_ROW_METHODS
    ours = str(getattr(function, "__module__", "")).startswith("pydesign.")
    return ours or isinstance(function, np.ufunc) or function is np.where


def _own_copy(value: Any) -> Any:
    with suppress(Exception):  # a module has no copy, and needs none
        return copy.deepcopy(value) if not callable(value) else value
    return value


class _Module(NamedTuple):
    name: str


@dataclass(eq=False)
class Code:
    source: str
    names: dict[str, Any]  # the caller's variables
    row_by_row: bool  # known to give each row a value that ignores the other rows
    spelt_as_r: bool
    learnt: dict[int, dict[str, Any]] = field(default_factory=dict)  # by call: a transform's state
    lost: tuple[str, ...] = ()  # the caller's variables that could not be pickled

    @classmethod
    def of(
        cls, tree: ast.expr, written: str, columns: Columns, outer: dict[str, Any]
    ) -> tuple[Code, dict[str, pd.Series | pd.DataFrame]]:
        """The code, and the caller's arrays in it that hold a value for each row."""
        rewriting = _Rewriting(columns, outer)
        tree = rewriting.visit(copy.deepcopy(tree))
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        called = {getattr(getattr(node, "func", None), "id", None) for node in ast.walk(tree)}
        called |= {
            getattr(node.args[1], "id", None)
            for node in ast.walk(tree)
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == _CALL
        }
        names = {
            name: _own_copy(value)
            for name, value in (outer | rewriting.constants).items()
            if name in used - {"C", "I"} and (name not in called or callable(value))
        }
        code = cls(ast.unparse(tree), names, rewriting.is_plain, "factor(" in written)
        return code, rewriting.outside

    def afresh(self) -> Code:
        return replace(self, learnt={})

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

    @property
    def live(self) -> dict[str, Any]:
        """The caller's variables, with modules imported again after pickling."""
        return {
            name: importlib.import_module(value.name) if type(value) is _Module else value
            for name, value in self.names.items()
        }

    def _transform(self, call: int, kind: type, *arguments: Any, **options: Any) -> Any:
        transform = kind()
        if call not in self.learnt:
            transform.memorize_chunk(*arguments, **options)
            transform.memorize_finish()
            self.learnt[call] = dict(vars(transform))
        vars(transform).update(self.learnt[call])
        return transform.transform(*arguments, **options)

    def _function(self, call: int, function: Callable[..., Any]) -> Callable[..., Any]:
        if kind := getattr(function, "__patsy_stateful_transform__", None):
            return partial(self._transform, call, kind)
        self.row_by_row &= _works_row_by_row(function)
        return function

    def run(self, inputs: dict[Any, Any]) -> Any:
        import patsy

        if self.lost:
            raise SurveyError(
                f"The formula uses your {self.lost[0]!r}, which could not be pickled with the "
                "model. Define it at the top of a module, or make the term a column, and fit again."
            )
        names = vars(patsy.builtins) | _OURS | ({"C": _factor} if self.spelt_as_r else {})
        names |= self.live
        # A lambda or a comprehension in the code finds the columns by their own names.
        for label, series in inputs.items():
            if isinstance(label, str) and not callable(names.get(label)):
                names[label] = series
        names |= {"Q": inputs.__getitem__, _INPUT: inputs.__getitem__, _CALL: self._function}
        with np.errstate(all="ignore"):
            return eval(self.source, names)
