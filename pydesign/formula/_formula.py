"""A model's formula, read into its response, its terms and its offsets. No values are read here.

Patsy works out what `+`, `-`, `*`, `/`, `:` and `**` make of the factors. It sees each factor
under a stand-in name, so a factor may use R's spellings and labels that Python cannot parse.
Whatever patsy would drop without a word, such as the square in `x**2`, is refused.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from pydesign._errors import SurveyError
from pydesign.formula._references import NAME, inside_call, outer_marks, quote_labels, split

_OPERATOR = rf"\*\*|[-+*/:^()]|%in%(?=\s*{NAME}(?![\w.]|\s*\())"
_IN_PATSY = {"^": "**", "%in%": ":"}
MOST_COLUMNS = 5_000  # of a model's matrix
_MOST_PRODUCTS = 10 * MOST_COLUMNS  # many turn out to be the same term

Term = tuple[int, ...]  # the places of its factors; none for the intercept


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    factors: list[str]  # as they were written
    terms: list[Term]
    offsets: list[str]


def factor_name(written: str, labels: Collection[Any]) -> str:
    """Patsy's name for a factor, without the quoting that it needs for odd labels."""
    try:
        spaced = patsy.EvalFactor(quote_labels(written, labels)).name()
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


class _RightSide:
    """The right side with its factors renamed f0, f1, …, as patsy is to see it."""

    def __init__(self, text: str, labels: Collection[Any]) -> None:
        self.factors: list[str] = []
        places: dict[str, int] = {}
        tokens = []
        for token in _tokens(text):
            if token == ".":
                raise SurveyError(
                    "R's dot, for all the other columns, would take in the design's columns too. "
                    "Name the terms."
                )
            if re.fullmatch(r"\*\*|[-+*/:^()]|%in%|[\d.]+([eE][-+]?\d+)?", token):
                tokens.append(_IN_PATSY.get(token, token))
                continue
            name = factor_name(token, labels)
            if name not in places:
                places[name] = len(self.factors)
                self.factors.append(token)
            tokens.append(f"f{places[name]}")
        self.code = " ".join(tokens)

    def written(self, code: str) -> str:
        tight = code.replace("( ", "(").replace(" )", ")").replace(" : ", ":")
        return re.sub(r"f(\d+)", lambda found: self.factors[int(found[1])], tight)

    def terms(self) -> list[Term]:
        """Patsy's terms. Its tree is worked from the leaves, since a long sum is a deep tree."""
        nodes = [parse_formula(self.code)]
        found: dict[Any, Any] = {}
        for node in nodes:
            nodes += node.args
        evaluator = Evaluator()
        evaluate, evaluator.eval = evaluator.eval, lambda node: found.get(node) or evaluate(node)
        for node in reversed(nodes[1:]):
            if len(node.args) == 2:
                left, right = (getattr(found.get(side), "terms", ()) for side in node.args)
                self._refuse_ignored(node, left, right)
                _refuse_too_many(_products(node, len(left), len(right)), _MOST_PRODUCTS)
            if node.type != "NUMBER":  # which has a meaning only as a power
                found[node] = evaluate(node)
                _refuse_too_many(len(found[node].terms), MOST_COLUMNS)
        terms = evaluate(nodes[0], require_evalexpr=False).rhs_termlist
        return [tuple(int(factor.code[1:]) for factor in term.factors) for term in terms]

    def _refuse_ignored(self, node: Any, left: Sequence[Any], right: Sequence[Any]) -> None:
        """Arithmetic that patsy would take for something else, given the terms on either side."""
        if node.type == "+":
            return
        if node.type == "**":
            ignored = len(left) < 2
        elif node.type == "-":
            ignored = bool(right) and not set(left) & set(right)
        else:
            has_number = any(side.type == "NUMBER" for side in node.args)
            ignored = has_number or (len(left) == 1 and left == right)
        if ignored:
            written = self.written(_code_of(node))
            if node.type == "-":
                written = split(inside_call(written, "") or written, "+")[-1]
            raise SurveyError(
                f"In a formula, {written!r} does not mean arithmetic, and part of it would be "
                f"ignored. For arithmetic, write I({written})."
            )


def _code_of(node: Any) -> str:
    code: str = node.origin.relevant_code()
    # Patsy's origins leave out the brackets at either end.
    depths = [code[:stop].count("(") - code[:stop].count(")") for stop in range(len(code) + 1)]
    return "(" * -min(depths) + code + ")" * (depths[-1] - min(depths))


def _products(node: Any, left: int, right: int) -> int:
    """About how many products patsy lists for a node that joins so many terms."""
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
        highest = min(int(power), left, 20) if power.isdecimal() else 1
        return sum(math.comb(left, order) for order in range(highest + 1))
    return left * right if node.type in ("*", ":") else 0


def _refuse_too_many(terms: int, most: int) -> None:
    if terms > most:
        raise SurveyError(
            f"The formula has too many terms: the limit is {MOST_COLUMNS:,}. Each * doubles them, "
            "so for the products of pairs alone write (a + b + c) ** 2."
        )


def read_formula(text: object, labels: Collection[Any], example: str = "y ~ x + z") -> Formula:
    sides = split(text, "~") if isinstance(text, str) else []
    if not isinstance(text, str) or len(sides) != 2 or not all(sides):
        raise SurveyError(f"A model's formula looks like {example!r}, and {text!r} does not.")
    right = _RightSide(sides[1], labels)
    try:
        terms = right.terms()
    except patsy.PatsyError as error:
        cause = right.written(error.message)
        raise SurveyError(
            f"The formula {text!r} cannot be read: {cause}. Put any arithmetic inside I()."
        ) from None
    return _with_offsets_apart(text, sides[0], right.factors, terms)


def _with_offsets_apart(text: str, response: str, factors: list[str], terms: list[Term]) -> Formula:
    inside = [inside_call(factor, "offset") for factor in factors]
    offsets, kept = [], []
    for term in terms:
        if all(inside[place] is None for place in term):
            kept.append(term)
        elif len(term) == 1:
            offsets.append(f"({inside[term[0]]})")
        else:
            raise SurveyError(f"In {text!r}, an offset is part of an interaction. Add it with +.")
    used = list(dict.fromkeys(place for term in kept for place in term))
    renumbered = [tuple(map(used.index, term)) for term in kept]
    return Formula(text, response, [factors[place] for place in used], renumbered, offsets)
