"""References to columns: labels, lists of labels, and the terms of formulas."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError

QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""
NAME = r"[^\W\d][\w.]*"
# Marks inside these do not part terms: a number such as 1e-5, and R's `%in% 1:3` and `%/%`.
_UNBROKEN = r"\b\d[\d.]*[eE][-+]\d+|%in%\s*-?\d+\s*:\s*-?\d+|%/%"


@dataclass(frozen=True, repr=False)
class Expression:
    """A term of a formula that is more than a label."""

    code: str

    def __repr__(self) -> str:
        return repr(f"~{self.code}")

    def __str__(self) -> str:
        return self.code


@dataclass(frozen=True, eq=False, repr=False)
class Outside:
    """Values that were passed in place of a column, already put in the order of the rows."""

    series: pd.Series
    name: Hashable

    def __repr__(self) -> str:
        return repr(self.name)

    def __str__(self) -> str:
        return str(self.name)


class CompositeKey(tuple[Any, ...]):
    """Columns that together form one key. A plain tuple is a single label."""

    def __repr__(self) -> str:
        return repr(list(self))


def name_of(reference: Any) -> Any:
    """What results and messages call a reference."""
    if isinstance(reference, Expression):
        return reference.code
    return reference.name if isinstance(reference, Outside) else reference


def is_formula(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("~")


def outer_marks(text: str) -> Iterator[tuple[int, str]]:
    """The characters that stand outside all quotes, brackets and numbers, with their places."""
    depth = 0
    for found in re.finditer(rf"{QUOTED}|{_UNBROKEN}|.", text, re.S):
        token = found.group()
        depth -= token in (")", "]", "}")
        if depth == 0 and len(token) == 1:
            yield found.start(), token
        depth += token in ("(", "[", "{")


def split(text: str, mark: str) -> list[str]:
    cuts = [-1, *(place for place, token in outer_marks(text) if token == mark), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(cuts)]


def _reference(term: str) -> Any:
    """One term, as a label if it is no more than that."""
    if term.isdecimal():
        return int(term)
    quoted = re.fullmatch(r"""`([^`]*)`|Q\(\s*'([^'\\]*)'\s*\)|Q\(\s*"([^"\\]*)"\s*\)""", term)
    if quoted:
        return quoted.group(quoted.lastindex or 0)
    return term if re.fullmatch(NAME, term) else Expression(term)


def terms(formula: str) -> list[Any]:
    """The terms of "~a + b", as labels or expressions. "1" and "0" give None."""
    written = split(formula.lstrip()[1:], "+")
    if not all(written):
        raise SurveyError(f"The formula {formula!r} has an empty term. Write it as '~a + b'.")
    return [None if term in ("0", "1") else _reference(term) for term in written]


def inside_call(code: str, function: str) -> str | None:
    """The text between the brackets, if all of `code` is one call. `function` is a pattern."""
    found = re.fullmatch(rf"\s*(?:{function})\s*(\((.*)\))\s*", code, re.S)
    # In "f(a) + f(b)" the first bracket does not close at the end.
    if found is None or len(list(outer_marks(found[1]))) != 2:
        return None
    return found[2]


def crossed(reference: Any) -> list[Any]:
    """The references that "a:b" or "interaction(a, b)" crosses. Any other stands alone."""
    if not isinstance(reference, Expression):
        return [reference]
    parts = split(reference.code, ":")
    if len(parts) == 1:
        arguments = inside_call(reference.code, "interaction")
        bracketed = inside_call(reference.code, "")
        if arguments is not None:
            # R's options only order and spell the labels.
            options = r"(drop|sep|lex\.order)\s*=[^=]"
            parts = [part for part in split(arguments, ",") if not re.match(options, part)]
        elif bracketed is not None and len(inner := crossed(Expression(bracketed))) > 1:
            return inner
        else:
            return [reference]
    if not parts or not all(parts):
        raise SurveyError(f"The term {reference.code!r} has an empty part. Write it as 'a:b'.")
    return [member for part in parts for member in crossed(_reference(part))]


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


def _listed(argument: str, value: Any) -> list[Any]:
    if is_formula(value):
        return [term for term in terms(value) if term is not None]
    if is_list(value):
        return [one_label(argument, label) for label in value]
    return [one_label(argument, value)]


def _as_key(references: list[Any]) -> Any:
    # A lone label that looks like a formula stays in its list, which marks it as a label.
    if len(references) > 1 or any(map(is_formula, references)):
        return CompositeKey(references)
    return references[0] if references else None


def key_of(argument: str, value: Any) -> Any:
    """Normalise one or more columns to None, a label, or `CompositeKey`. "a:b" is two columns."""
    return _as_key([member for term in _listed(argument, value) for member in crossed(term)])


def column_of(argument: str, value: Any) -> Any:
    """Normalise one column of numbers. Here "a:b" is a product, as in a model."""
    references = _listed(argument, value)
    if len(references) > 1:
        raise SurveyError(
            f"{argument} takes one column here, and {value!r} names several. Pass one of them."
        )
    return _as_key(references)


def members(key: Any) -> tuple[Any, ...]:
    return () if key is None else tuple(key) if isinstance(key, CompositeKey) else (key,)
