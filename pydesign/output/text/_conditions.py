"""Queries and terms in a reader's words: "Sex is Women and Age ≥ 18" for "sex == 2 & age >= 18"."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable

from pydesign._errors import SurveyError
from pydesign.formula._spellings import OUTER, python_query
from pydesign.formula._syntax import name_at, syntax_tree
from pydesign.output.text._terms import expression_words
from pydesign.sample._labels import SampleLabels, code_words

_SIGNS = {ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠"}
_OPERATORS = {ast.Add: "+", ast.Sub: "−", ast.Mult: "×", ast.Div: "/"}
_KNOWN = {"notna": True, "notnull": True, "isna": False, "isnull": False}
_TERM = re.compile(r"(I|C|factor|np\.\w+)\(.*\)", re.S)


class _NoWordsError(Exception):
    """The code does more than compare columns and values."""


def _column(node: ast.expr) -> Hashable:
    """The column that a node names, even with dots in it; None if it is anything else."""
    if isinstance(node, ast.Attribute) and (owner := _column(node.value)) is not None:
        return f"{owner}.{node.attr}"
    return name_at(node)


def _quantity(node: ast.expr, labels: SampleLabels) -> str:
    if (column := _column(node)) is not None:
        return labels.of_column(column).removeprefix(OUTER)
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        left, right = (
            f"({_quantity(side, labels)})"
            if isinstance(side, ast.BinOp)
            else _quantity(side, labels)
            for side in (node.left, node.right)
        )
        return f"{left} {_OPERATORS[type(node.op)]} {right}"
    return code_words(_literal(node))


def _literal(node: ast.expr) -> object:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise _NoWordsError from None


def _among(subject: ast.expr, values: ast.expr, holds: bool, labels: SampleLabels) -> str:
    """Such as "Region is North or East"."""
    listed = values.elts if isinstance(values, ast.List | ast.Tuple | ast.Set) else [values]
    words = [
        _quantity(value, labels)
        if isinstance(value, ast.BinOp) or _column(value) is not None
        else labels.of_code(_column(subject), _literal(value))
        for value in listed
    ]
    choices = " or ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))
    return f"{_quantity(subject, labels)} is {'' if holds else 'not '}{choices}"


def _comparison(node: ast.Compare, labels: SampleLabels) -> str:
    (first, *others), right = node.ops, node.comparators[0]
    if not others and isinstance(first, ast.Eq | ast.NotEq | ast.In | ast.NotIn):
        sides = (right, node.left) if isinstance(node.left, ast.Constant) else (node.left, right)
        return _among(*sides, isinstance(first, ast.Eq | ast.In), labels)
    if any(type(op) not in _SIGNS for op in node.ops):
        raise _NoWordsError
    steps = zip(node.ops, node.comparators, strict=True)
    rest = (f"{_SIGNS[type(op)]} {_quantity(side, labels)}" for op, side in steps)
    return " ".join([_quantity(node.left, labels), *rest])


def _condition(node: ast.expr, labels: SampleLabels, inner: bool = False) -> str:
    match node:
        case ast.BoolOp(op, parts):
            joint = " and " if isinstance(op, ast.And) else " or "
            words = joint.join(_condition(part, labels, inner=True) for part in parts)
            return f"({words})" if inner else words
        case ast.UnaryOp(ast.Not() | ast.Invert(), part):
            words = _condition(part, labels)
            return f"not ({words})" if _column(part) is None else f"not {words}"
        case ast.Compare():
            return _comparison(node, labels)
        case ast.Call(ast.Attribute(subject, "isin"), [values], []):
            return _among(subject, values, True, labels)
        case ast.Call(ast.Attribute(subject, "between"), [low, high], []):
            return "{} is {} to {}".format(*(_quantity(x, labels) for x in (subject, low, high)))
        case ast.Call(ast.Attribute(subject, method), [], []) if method in _KNOWN:
            return f"{_quantity(subject, labels)} is {'known' if _KNOWN[method] else 'missing'}"
    return _quantity(node, labels)


def _in_words(query: str, labels: SampleLabels) -> str | None:
    if query in labels.variables:
        return labels.variables[query]
    try:
        code, _ = python_query(query, (), dict.fromkeys(re.findall(r"@(\w+)", query)))
        return _condition(syntax_tree(code), labels)
    except SurveyError:
        return query  # only a column's own name is a query without being code
    except _NoWordsError:
        return None


def condition_words(query: str, labels: SampleLabels) -> str:
    """What follows "where" in a title."""
    return _in_words(query, labels) or "a condition holds"


def column_words(name: Hashable, labels: SampleLabels) -> str:
    """A column's label, or a term in words: "Age ≥ 65" for I(age >= 65)."""
    if not isinstance(name, str) or name in labels.variables or not _TERM.fullmatch(name):
        return labels.of_column(name)
    inside = _in_words(name[1:], labels) if name.startswith("I(") else None
    return inside or expression_words(name, labels)
