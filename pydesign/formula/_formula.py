"""A model's formula, read into its response, its terms and its offsets. No values are read here.

`+`, `-`, `*`, `/`, `:` and `**` join factors by Wilkinson and Rogers' rules, as in patsy. A factor
may use R's spellings and labels that Python cannot parse. Whatever those rules would drop without
a word, such as the square in `x**2`, is refused.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import patsy

from pydesign._errors import SurveyError
from pydesign._limits import MOST_MODEL_COLUMNS
from pydesign.formula._references import NAME, inside_call, outer_marks, split
from pydesign.formula._spellings import quote_labels

_OPERATOR = rf"\*\*|[-+*/:^()]|%in%(?=\s*{NAME}(?![\w.]|\s*\())"
_NUMBER = r"[\d.]+([eE][-+]?\d+)?"
_FROM_R = {"^": "**", "%in%": ":"}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}
_MOST_PRODUCTS = 10 * MOST_MODEL_COLUMNS  # many turn out to be the same term

Interaction = tuple[int, ...]  # a term, as the places of its factors; none for the intercept


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    factors: list[str]  # as they were written
    terms: list[Interaction]
    offsets: list[str]
    strata: list[str] = field(default_factory=list)  # the groups with their own baseline hazard


@lru_cache(maxsize=256)
def _spaced(code: str) -> str:
    return patsy.EvalFactor(code).name()


def factor_name(written: str, labels: Collection[Any]) -> str:
    """Patsy's name for a factor, without the quoting that it needs for odd labels."""
    try:
        spaced = _spaced(quote_labels(written, labels))
    except Exception:  # R's spellings need not be tokens of Python
        return written
    if re.search(r"%in%|&&|\|\||!(?!=)", written):
        return written
    return re.sub(r"Q\('(.*?)'\)", lambda m: m[0] if m[0] in written else m[1], spaced)


def _tokens(text: str) -> Iterator[str]:
    """The operators and brackets of a formula's right side, and the factors between them."""
    rest = text.strip()
    while rest:
        operator = re.match(_OPERATOR, rest)
        stop = operator.end() if operator else _factor_length(rest)
        yield rest[:stop].strip()
        rest = rest[stop:].lstrip()


def _factor_length(text: str) -> int:
    """A factor runs to the next operator outside its own brackets, or to a bracket around it."""
    marks = (place for place, mark in outer_marks(text) if mark not in "()")
    stop = next((place for place in marks if re.match(_OPERATOR, text[place:])), len(text))
    return next((place - 1 for place, mark in outer_marks(f"({text[:stop]}") if mark == ")"), stop)


class _Sum(NamedTuple):
    """A part of the right side, multiplied out."""

    terms: dict[frozenset[int], Interaction]  # by their factors, since a:b is b:a
    intercept: bool | None = None  # added, removed, or not mentioned
    number: str = ""  # if the part is nothing but a number


def _added(first: _Sum, terms: Iterable[Interaction]) -> _Sum:
    joined = dict(first.terms)
    for term in terms:
        joined.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return _Sum(joined, first.intercept)


def _products(left: _Sum, right: _Sum) -> list[Interaction]:
    _refuse_too_many(len(left.terms) * len(right.terms), _MOST_PRODUCTS)
    return [a + b for a in left.terms.values() for b in right.terms.values()]


class _RightSide:
    """A parser of a formula's right side, by precedence climbing."""

    def __init__(self, formula: str, text: str, labels: Collection[Any]) -> None:
        self.formula, self.labels = formula, labels
        self.tokens = [_FROM_R.get(token, token) for token in _tokens(text)]
        if "." in self.tokens:
            raise SurveyError(
                "R's dot, for all the other columns, would take in the design's columns too. "
                "Name the terms."
            )
        self.at = 0  # the next token
        self.factors: list[str] = []  # as they were first written
        self._places: dict[str, int] = {}  # by name

    def terms(self) -> list[Interaction]:
        try:
            whole = self._checked(self._expression(0))
        except RecursionError:
            raise self._unreadable("its brackets are nested too deeply") from None
        if self._next():
            raise self._unreadable(f"expected an operator, not {self._next()!r}")
        return [()] * (whole.intercept is not False) + list(whole.terms.values())

    def _unreadable(self, cause: str) -> SurveyError:
        return SurveyError(
            f"The formula {self.formula!r} cannot be read: {cause}. Put any arithmetic inside I()."
        )

    def _next(self) -> str:
        return self.tokens[self.at] if self.at < len(self.tokens) else ""

    def _checked(self, part: _Sum) -> _Sum:
        if part.number not in ("", "0", "1"):
            raise self._unreadable("numbers besides '0' and '1' are only allowed with **")
        return part

    def _expression(self, above: int) -> _Sum:
        """The next operands, as far as operators of a precedence `above` this one join them."""
        start, left = self.at, self._operand()
        while _PRECEDENCE.get(operator := self._next(), 0) > above:
            self.at += 1
            right = self._expression(_PRECEDENCE[operator])
            self._refuse_ignored(left, operator, right, start)
            left = self._joined(self._checked(left), operator, right)
            _refuse_too_many(len(left.terms), MOST_MODEL_COLUMNS)
        return left

    def _operand(self) -> _Sum:
        token = self._next()
        self.at += 1
        if token == "(":
            inner = self._expression(0)
            if self._next() != ")":
                raise self._unreadable("Unmatched '('")
            self.at += 1
            return inner
        if token in ("+", "-"):
            inner = self._checked(self._expression(_PRECEDENCE[token]))
            if token == "-" and not inner.number:
                raise self._unreadable("Unary minus can only be applied to 1 or 0")
            return _Sum(inner.terms, inner.intercept if token == "+" else not inner.intercept)
        if token in ("", ")", *_PRECEDENCE):
            found = f"not {token!r}" if token else "but instead the expression ended"
            raise self._unreadable(f"expected a noun, {found}")
        if re.fullmatch(_NUMBER, token):
            return _Sum({}, {"0": False, "1": True}.get(token), token)
        place = self._places.setdefault(factor_name(token, self.labels), len(self.factors))
        if place == len(self.factors):
            self.factors.append(token)
        return _added(_Sum({}), [(place,)])

    def _joined(self, left: _Sum, operator: str, right: _Sum) -> _Sum:
        if operator in ("+", "-"):
            intercept = left.intercept
            if self._checked(right).intercept is not None:
                intercept = right.intercept == (operator == "+")
            if operator == "+":
                return _added(_Sum(left.terms, intercept), right.terms.values())
            return _Sum({k: v for k, v in left.terms.items() if k not in right.terms}, intercept)
        if left.intercept or (right.intercept and operator != "**"):
            raise self._unreadable("intercept term cannot interact with anything else")
        left = _Sum(left.terms)
        if operator == ":":
            return _added(_Sum({}), _products(left, right))
        if operator == "*":
            return _added(left, [*right.terms.values(), *_products(left, right)])
        if operator == "/":
            nest = tuple(place for term in left.terms.values() for place in term)
            return _added(left, (nest + term for term in right.terms.values()))
        if not right.number.isdecimal() or not int(right.number):
            raise self._unreadable("'**' requires a positive integer")
        count, power = len(left.terms), min(int(right.number), len(left.terms))
        _refuse_too_many(
            sum(math.comb(count, k) for k in range(min(power, 20) + 1)), _MOST_PRODUCTS
        )
        result = highest = left
        for _ in range(1, power):
            products = (a + b for a in left.terms.values() for b in highest.terms.values())
            highest = _added(_Sum({}), products)
            result = _added(result, highest.terms.values())
        return result

    def _refuse_ignored(self, left: _Sum, operator: str, right: _Sum, start: int) -> None:
        """Refuse what was meant as arithmetic, in the tokens from `start` on."""
        if operator == "+":
            return
        if operator == "**":
            ignored = len(left.terms) < 2
        elif operator == "-":
            ignored = bool(right.terms) and left.terms.keys().isdisjoint(right.terms)
        else:
            has_number = bool({left.number, right.number} - {"", "0", "1"})
            ignored = has_number or (
                len(left.terms) == 1 and left.terms.keys() == right.terms.keys()
            )
        if ignored:
            written = " ".join(self.tokens[start : self.at])
            written = written.replace("( ", "(").replace(" )", ")").replace(" : ", ":")
            if operator == "-":
                written = split(written, "+")[-1]
            raise SurveyError(
                f"In a formula, {written!r} does not mean arithmetic, and part of it would be "
                f"ignored. For arithmetic, write I({written})."
            )


def _refuse_too_many(terms: int, most: int) -> None:
    if terms > most:
        raise SurveyError(
            f"The formula has too many terms: the limit is {MOST_MODEL_COLUMNS:,}. Each * doubles "
            "them, so for the products of pairs alone write (a + b + c) ** 2."
        )


def read_formula(text: object, labels: Collection[Any], example: str = "y ~ x + z") -> Formula:
    sides = split(text, "~") if isinstance(text, str) else []
    if not isinstance(text, str) or len(sides) != 2 or not all(sides):
        raise SurveyError(f"A model's formula looks like {example!r}, and {text!r} does not.")
    right = _RightSide(text, sides[1], labels)
    terms = right.terms()
    formula, offsets = _apart(Formula(text, sides[0], right.factors, terms, []), "offset")
    return replace(formula, offsets=[f"({offset})" for offset in offsets])


def read_survival_formula(text: object, labels: Collection[Any], example: str) -> Formula:
    """A formula that may hold strata(g), or strata(g, h)."""
    formula, strata = _apart(read_formula(text, labels, example), "strata")
    columns = [column for inside in strata for column in split(inside, ",")]
    if not all(columns) or (strata and not columns):
        raise SurveyError(f"In {text!r}, strata() needs a column, as in strata(region).")
    return replace(formula, strata=columns)


def _apart(formula: Formula, function: str) -> tuple[Formula, list[str]]:
    """The formula without its terms that call `function`, and what those hold in their brackets."""
    inside = [inside_call(factor, function) for factor in formula.factors]
    found, kept = [], []
    for term in formula.terms:
        calls = [held for place in term if (held := inside[place]) is not None]
        if calls and len(term) > 1:
            raise SurveyError(
                f"In {formula.text!r}, {function}() is part of an interaction. Add it with +."
            )
        found += calls
        kept += [] if calls else [term]
    used = list(dict.fromkeys(place for term in kept for place in term))
    terms = [tuple(map(used.index, term)) for term in kept]
    return replace(formula, factors=[formula.factors[place] for place in used], terms=terms), found
