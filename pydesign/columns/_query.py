"""A query such as "age >= 18", which pandas evaluates once its columns have been checked."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns
from pydesign.columns._operands import for_query
from pydesign.columns._references import QUOTED, inside_call, quote_labels, split
from pydesign.columns._spellings import in_python, with_logical_words
from pydesign.columns._usage import callee, column_at, syntax_tree, usage_of

EXAMPLE = """Pass a query such as "age >= 18", or a mask such as df.age >= 18."""
OUTER = "_pydesign_outer_"  # stands for @ in the syntax tree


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
    """A query on these columns. `outer` holds the caller's variables, which it reaches by @."""

    def __init__(self, columns: Columns, text: str, outer: dict[str, Any]) -> None:
        self.columns = columns
        self.text = text
        self.labels = columns.data.columns
        one_line = re.sub(rf"({QUOTED})|\s", lambda found: found[1] or " ", text)
        # A column's own label is a query too, whatever marks it has.
        self._code = "True" if columns.has(text) else in_python(one_line, self.labels, None)
        reached = re.findall(r"@(\w+)", re.sub(QUOTED, "", self._code))
        if undefined := [name for name in reached if name not in outer]:
            raise SurveyError(
                f"The query {text!r} reaches for @{undefined[0]}, and there is no variable of "
                "that name. A column takes no @."
            )
        self.variables = {name: outer[name] for name in reached}
        marked = re.sub(rf"({QUOTED})|@", lambda found: found[1] or OUTER, self._code)
        self._python = quote_labels(with_logical_words(marked), self.labels).strip()
        self.tree = syntax_tree(self._python, text)

    def check_leading_tilde(self) -> None:
        """In R, "~x" names x and "~x > 1" is a formula. In pandas the tilde negates x."""
        first = self.tree.values[0] if isinstance(self.tree, ast.BoolOp) else self.tree
        negated = first.left if isinstance(first, ast.Compare) else self.tree
        if not self.text.lstrip().startswith("~") or not isinstance(negated, ast.UnaryOp):
            return
        bracketed = self.text.lstrip()[1:].lstrip().startswith("(")
        if callee(negated.operand) == "I" or (
            column_at(negated.operand, self.labels) is not None and not bracketed
        ):
            self.refuse_leading_tilde()

    def refuse_leading_tilde(self) -> None:
        if not self.text.lstrip().startswith("~") or self.columns.has(self.text):
            return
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

    def _flags(self) -> set[Any]:
        """The columns that stand as whole conditions, and that pandas may take bit by bit."""
        if not isinstance(self.tree, ast.BoolOp | ast.UnaryOp):
            return set()
        labels = {column_at(part, self.labels) for part in _conditions(self.tree)} - {None}
        if any(isinstance(node, ast.Not | ast.Invert) for node in ast.walk(self.tree)):
            return labels
        return {label for label in labels if self.columns.series(label).dtype != object}

    def evaluate(self) -> Any:
        if self.columns.has(self.text):
            return self.columns.series(self.text)
        reached = {OUTER + name: value for name, value in self.variables.items()}
        usage = usage_of([self._python], self.labels, reached)
        usage.conditions |= self._flags()
        operands = {label: for_query(self.columns, label, usage).array for label in usage.labels}
        for label in [label for label in operands if str(label).isidentifier()]:
            # Python turns a name such as µg into its normal form before it looks it up.
            operands.setdefault(unicodedata.normalize("NFKC", label), operands[label])
        table = pd.DataFrame(operands, self.columns.data.index, copy=False)
        code = quote_labels(self._code, self.labels, "`{}`".format)
        try:
            return table.eval(code, engine="python", local_dict=self.variables)
        except Exception as error:  # the query is the user's own code
            if isinstance(error, NameError):
                self.require_columns()
            raise SurveyError(
                f"where={self.text!r} cannot be evaluated ({error}). {EXAMPLE}"
            ) from error

    def require_columns(self) -> None:
        """Refuse a name that is not a column, a level of the index, or one of pandas' own."""
        nodes = list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        known = {*self.labels, *self.columns.data.index.names, "index", "inf", "Inf"}
        for node in nodes:
            name: Any = None
            if isinstance(node, ast.Name) and node not in called:
                name = node.id
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
                name = getattr(node.args[0], "value", None)
            if name is not None and name not in known and not str(name).startswith(OUTER):
                raise self.columns.absent(name, in_query=True)
