"""One term of a formula, such as I(income > 0), worked out for every row.

NumPy takes a comparison with a missing value for False, which would count everyone who did not
answer as a "no". So a term is missing wherever its value depends on a missing one, by R's logic:
`True | missing` is True, `False & missing` is False, and np.where reads only the branch it takes.
"""

from __future__ import annotations

import ast
import copy
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools
from pydesign._errors import SurveyError, some
from pydesign.columns._references import QUOTED, outer_marks, quote_labels, split
from pydesign.columns._spellings import in_python, with_logical_words
from pydesign.columns._usage import (
    asks_about_missing,
    callee,
    column_at,
    columns_in,
    is_condition,
    is_join,
    joins_too_tightly,
    syntax_tree,
    usage_of,
)

if TYPE_CHECKING:
    from pydesign.columns._columns import Columns

_COLUMN = "_pydesign_column"  # the function that fetches a column, in code that is run
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class _RowByRow(ast.NodeTransformer):
    """Rewrites `and`, `or`, `not`, `in` and `0 < x < 9`, which Python cannot apply to columns."""

    def visit(self, node: ast.AST) -> Any:
        # Inside these, the code works on single values.
        if isinstance(node, _OWN_SCOPES):
            return node
        return super().visit(node)

    def truth(self, node: ast.expr) -> ast.expr:
        node = self.visit(node)
        return node if is_condition(node) else ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, join, b), map(self.truth, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), self.truth(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in [node.left, *node.comparators]]
        tests: list[ast.expr] = []
        for left, relation, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(relation, ast.In | ast.NotIn):
                among = ast.List([right]) if isinstance(right, ast.Constant) else right
                test = ast.Call(ast.Attribute(left, "isin"), [among], [])
                negated = isinstance(relation, ast.NotIn)
                tests.append(ast.UnaryOp(ast.Invert(), test) if negated else test)
            else:
                tests.append(ast.Compare(left, [relation], [right]))
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), tests)


def python_term(written: str, labels: Any, outer: dict[str, Any]) -> str:
    """A factor of a formula as Python that works on whole columns, with odd labels in Q()."""
    code = quote_labels(in_python(written, labels, outer), labels)
    unquoted = re.sub(QUOTED, "", written)
    if re.search(r"!(?!=)|%in%|&&|\|\|", unquoted):  # written in R, so & and | bind as in R
        code = with_logical_words(code)
    tree = syntax_tree(code, written)
    tight = [node for node in ast.walk(tree) if joins_too_tightly(node, code)]
    # `x > 1 & y < 2` has no meaning in Python. `x > 1 & y` has another, and `usage_of` refuses it.
    if any(len(getattr(node, "ops", ())) > 1 for node in tight):
        tree = syntax_tree(with_logical_words(code), written)
    elif tight:
        return code
    return ast.unparse(_RowByRow().visit(tree))


def _identity(values: Any, /) -> Any:
    """I(). With patsy's, the slip I(x = 1) would pass for the number 1."""
    return values


def _categories(values: Any, contrast: Any = None, levels: Any = None, labels: Any = None) -> Any:
    """C() and R's factor(). A contrast matters only in a model."""
    if levels is None and isinstance(contrast, list):  # R's second argument
        levels = contrast
    categories = pd.Series(values).astype("category").cat.remove_unused_categories()
    if levels is not None:
        if len(unlisted := categories.cat.categories.difference(levels)):
            raise ValueError(f"levels leaves out {some(unlisted)}")
        categories = categories.cat.set_categories(levels)
    if labels is not None:
        categories = categories.cat.rename_categories(labels)
    return categories if isinstance(values, pd.Series) else categories.array


def _past_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """One missing value would make all of patsy's center(x) missing."""

    def apply(values: Any, *arguments: Any, **options: Any) -> Any:
        result = np.array(values, dtype=float)
        present = ~np.isnan(result)
        if present.any():
            result[present] = transform(result[present], *arguments, **options)
        return pd.Series(result, values.index) if isinstance(values, pd.Series) else result

    return apply


class _Fetching(ast.NodeTransformer):
    """Makes each column a call, so that one named C or log hides no function of that name."""

    def __init__(self, labels: Any) -> None:
        self.labels = labels

    def visit(self, node: ast.AST) -> Any:
        if (label := column_at(node, self.labels)) is not None:
            return ast.Call(ast.Name(_COLUMN), [ast.Constant(label)], [])
        if isinstance(node, _OWN_SCOPES):
            return node  # these bind names of their own
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            arguments = [self.visit(argument) for argument in node.args]
            return ast.Call(node.func, arguments, [self.visit(k) for k in node.keywords])
        return self.generic_visit(node)


def _is_plain_category(tree: ast.AST, labels: Any) -> bool:
    """Whether a term is just C(column)."""
    if not isinstance(tree, ast.Call) or callee(tree) != "C" or tree.keywords:
        return False
    return len(tree.args) == 1 and column_at(tree.args[0], labels) is not None


def _operand_names(tree: ast.AST) -> set[str]:
    """The names that stand for one value in each row, unlike a Series that is searched."""
    found: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            found += ast.iter_child_nodes(node)
        elif isinstance(node, ast.Call) and callee(node) in ("I", "C"):
            found += node.args[:1]
    return {node.id for node in found if isinstance(node, ast.Name)}


class _Term:
    """A term, ready to be evaluated on these columns. Its factors are the parts of a:b."""

    def __init__(self, columns: Columns, code: str, outer: dict[str, Any]) -> None:
        self.columns = columns
        self.code = code
        self.labels = columns.data.columns
        factors = [python_term(factor, self.labels, outer) for factor in split(code, ":")]
        self.trees = [syntax_tree(factor) for factor in factors]
        usage = usage_of(factors, self.labels, outer)
        if len(factors) > 1:
            usage.computed.update(usage.labels)
        if len(factors) == 1 and _is_plain_category(self.trees[0], self.labels):
            # Read as numbers, "1.1" and "1.10" would be one category.
            inputs = {label: columns.series(label) for label in usage.labels}
        else:
            inputs = {label: columns.operand(label, usage) for label in usage.labels}
        self.names = self._names(inputs, outer)

    def _names(self, inputs: dict[Any, pd.Series], outer: dict[str, Any]) -> dict[str, Any]:
        """What the code can reach. Each later layer hides the earlier ones."""
        import patsy

        called = {callee(node) for tree in self.trees for node in ast.walk(tree)}
        names = dict(vars(patsy.builtins))
        names |= {name: _past_missing(names[name]) for name in ("center", "standardize", "scale")}
        names |= {name: v for name, v in outer.items() if name not in called or callable(v)}
        for name in set().union(*map(_operand_names, self.trees)):
            if name not in inputs and isinstance(names.get(name), pd.Series):
                names[name] = self.columns.aligned(f"The Series {name}", names[name])
        names |= {"Q": inputs.__getitem__, "I": _identity, "C": _categories}
        names |= {label: series for label, series in inputs.items() if label not in called}
        return names | {_COLUMN: inputs.__getitem__}

    def value(self, node: ast.AST) -> pd.Series:
        fetching = _Fetching(self.labels).visit(copy.deepcopy(node))
        value = eval(ast.unparse(fetching), self.names)
        # A Series that was built from an array is numbered 0, 1, …, whatever the rows are called.
        if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
            return self.columns.aligned(f"The term {self.code!r}", value)
        return pd.Series(getattr(value, "array", value), self.columns.data.index)

    def _holds(self, node: ast.AST) -> Bools:
        return self.value(node).to_numpy(dtype=bool, na_value=False)

    def unknown(self, node: ast.AST) -> Bools:
        """The rows in which the value of a node depends on a missing value."""
        lacking = self.columns.lacking(columns_in(node, self.labels))
        if not lacking.any() or column_at(node, self.labels) is not None:
            return lacking
        if isinstance(node, ast.BinOp) and is_join(node):
            decisive = isinstance(node.op, ast.BitOr)  # True settles |, and False settles &
            left, right = self.unknown(node.left), self.unknown(node.right)
            settled = ~left & (self._holds(node.left) == decisive)
            settled |= ~right & (self._holds(node.right) == decisive)
            return (left | right) & ~settled
        if isinstance(node, ast.Call) and callee(node) == "where" and len(node.args) == 3:
            test, yes, no = node.args
            taken = np.where(self._holds(test), self.unknown(yes), self.unknown(no))
            return self.unknown(test) | taken
        passes_through = isinstance(node, ast.UnaryOp) or callee(node) in ("I", "C")
        if asks_about_missing(node) and not passes_through:
            return np.zeros_like(lacking)  # the code deals with them itself
        if isinstance(node, _OWN_SCOPES):
            return lacking
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            parts.remove(node.func)
        return np.logical_or.reduce([self.unknown(part) for part in parts])

    def series(self) -> pd.Series:
        with np.errstate(all="ignore"):
            series = reduce(operator.mul, map(self.value, self.trees))
            missing = np.logical_or.reduce([self.unknown(tree) for tree in self.trees])
        if not missing.any():
            return series
        if series.dtype.kind in "biu":
            series = series.convert_dtypes()
        return series.mask(missing)


def evaluate(columns: Columns, code: str, outer: dict[str, Any]) -> pd.Series:
    """The values of a term. `outer` holds the caller's variables."""
    if any(mark in "-*/^" for _, mark in outer_marks(code)):
        raise SurveyError(
            f"In a formula, {code!r} does not mean arithmetic. Write I({code.replace('^', '**')}) "
            "for that, or a:b to cross two groupings. Put a label with such marks in back quotes."
        )
    term = _Term(columns, code, outer)
    try:
        return term.series()
    except SurveyError:
        raise
    except NameError as error:
        raise columns.unknown_name(error.name, code) from None
    except Exception as error:  # the term is the user's own code
        if isinstance(error, KeyError) and f"Q({error})" in quote_labels(code, term.labels):
            raise columns.absent(error.args[0]) from None
        raise SurveyError(
            f"The term {code!r} cannot be evaluated ({error}). It must give one value for each row."
        ) from error


def unknown_rows(columns: Columns, code: str, outer: dict[str, Any]) -> Bools:
    """The rows in which a factor of a model depends on a missing value."""
    term = _Term(columns, code, outer)
    with np.errstate(all="ignore"):
        return term.unknown(term.trees[0])
