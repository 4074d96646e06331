"""References to columns: labels, lists of labels, and the terms of formulas."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError

QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""
_NAME = r"[^\W\d][\w.]*"


@dataclass(frozen=True, repr=False)
class Expression:
    """A term of a formula that is more than a label."""

    code: str

    def __repr__(self) -> str:
        return repr(f"~{self.code}")

    def __str__(self) -> str:
        return self.code


class CompositeKey(tuple[Any, ...]):
    """Columns that together form one key. A plain tuple is a single label."""

    def __repr__(self) -> str:
        return repr(list(self))


def is_formula(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("~")


def outer_marks(text: str) -> Iterator[tuple[int, str]]:
    """The characters that stand outside all quotes, brackets and numbers, with their places."""
    depth = 0
    for found in re.finditer(rf"{QUOTED}|\b\d[\d.]*[eE][-+]\d+|.", text, re.S):
        token = found.group()
        depth -= token in (")", "]", "}")
        if depth == 0 and len(token) == 1:
            yield found.start(), token
        depth += token in ("(", "[", "{")


def split(text: str, mark: str) -> list[str]:
    cuts = [-1, *(place for place, token in outer_marks(text) if token == mark), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(cuts)]


def terms(formula: str) -> list[Any]:
    """The terms of "~a + b", as labels or expressions. "1" and "0" give None."""
    found: list[Any] = []
    for term in split(formula.lstrip()[1:], "+"):
        quoted = re.fullmatch(r"""`([^`]*)`|Q\(\s*'([^'\\]*)'\s*\)|Q\(\s*"([^"\\]*)"\s*\)""", term)
        if not term:
            raise SurveyError(f"The formula {formula!r} has an empty term. Write it as '~a + b'.")
        if term in ("0", "1"):
            found.append(None)
        elif term.isdecimal():
            found.append(int(term))
        elif quoted:
            found.append(quoted.group(quoted.lastindex or 0))
        else:
            found.append(term if re.fullmatch(_NAME, term) else Expression(term))
    return found


def quote_labels(
    code: str, labels: Collection[Any], wrap: Callable[[str], str] = "Q({!r})".format
) -> str:
    """Quote dotted labels, such as api.stu, and `back-quoted` ones: by default, for patsy."""

    def quote(found: re.Match[str]) -> str:
        text = found.group()
        if text[0] == "`":
            return wrap(text[1:-1])
        pieces = text.split(".")
        for stop in range(len(pieces), 1, -1):
            if (label := ".".join(pieces[:stop])) in labels:
                return ".".join([wrap(label), *pieces[stop:]])
        return text

    return re.sub(rf"{QUOTED}|(?<![\w.@]){_NAME}", quote, code)


def is_list(value: Any) -> bool:
    return isinstance(value, list | CompositeKey | pd.Index)


def one_label(argument: str, value: Any) -> Any:
    if value is pd.NA:
        raise SurveyError(f"{argument} is a missing value. Pass a column's label, or leave it out.")
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) or not isinstance(value, Hashable):
        raise SurveyError(
            f"{argument} takes the label of a column, not a {type(value).__name__}. Put the "
            "values in a column, and pass its label."
        )
    return value.item() if isinstance(value, np.number) else value


def key_of(argument: str, value: Any) -> Any:
    """Normalise one or more columns to None, a label, or `CompositeKey`."""
    if is_formula(value):
        value = [term for term in terms(value) if term is not None]
    if not is_list(value):
        return one_label(argument, value)
    labels = CompositeKey(one_label(argument, label) for label in value)
    # A lone label that looks like a formula stays in its list, which marks it as a label.
    return labels if len(labels) > 1 or any(map(is_formula, labels)) else next(iter(labels), None)


def column_of(argument: str, value: Any) -> Any:
    key = key_of(argument, value)
    if len(members(key)) > 1:
        raise SurveyError(f"{argument} takes one column here, and {value!r} names several.")
    return key


def members(key: Any) -> tuple[Any, ...]:
    return () if key is None else tuple(key) if isinstance(key, CompositeKey) else (key,)
