"""A term or a query, rewritten as Python: R's spellings, odd labels, and pandas' @.

Only what is an error in Python is rewritten, so no valid query or term changes its meaning. What
has no exact counterpart is left alone, and the errors say what to write instead.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Collection
from typing import Any

from pydesign._errors import SurveyError
from pydesign.formula._references import NAME, QUOTED, outer_marks
from pydesign.formula._syntax import joins_too_tightly, syntax_tree

OUTER = "_pydesign_outer_"  # stands for a query's @
_WORDS = {"TRUE": "True", "FALSE": "False"}
_MARKS = {"%in%": " in ", "%%": "%", "%/%": "//", "&&": "&", "||": "|", "!": " not "}
_CALLS = {
    "c": "[{}]",
    "is.na": "({}).isna()",
    "as.numeric": "(1 * ({}))",
}
_IN_FORMULAS = {"as.factor": "factor({})", "ifelse": "np.where({})"}
_TOKEN = rf"{QUOTED}|%in%|%%|%/%|&&|\|\||!(?!=)|(?<![\w.@]){NAME}"
_RANGE = r"(?<![\w.])(-?\d{1,5})\s*:\s*(-?\d{1,5})(?![\w.])"

# What to write in place of a name of R's that was taken for a column.
ADVICE_ON_NAMES = {
    "NA": "To test for a missing value write x.isna(), and to give one write np.nan.",
    "T": "If you mean R's T, write True.",
    "F": "If you mean R's F, write False.",
    "factor": "For categories in a formula, write C(column).",
    "cut": "In a formula, write pd.cut(x, [0, 18, 65]).",
    "pmin": "In a formula, write np.minimum(a, b).",
    "pmax": "In a formula, write np.maximum(a, b).",
}
# Functions of R's that cannot be terms.
NOT_TERMS = {
    "poly": "Write x + I(x ** 2), or a spline such as bs(x, df=4).",
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "interaction": "Write a:b.",
    "strata": "Only coxph and the log-rank test take strata(). Sampling strata go in the design.",
    "cluster": "Clusters belong in the design: declare them as ids.",
    "Surv": "For a time to an event, use coxph, ranktest or kaplan_meier.",
}


def python_term(written: str, labels: Collection[Any], outer: dict[str, Any]) -> str:
    """A factor of a formula as Python, with odd labels in Q()."""
    code = quote_labels(_in_python(written, labels, outer), labels)
    if re.search(r"!(?!=)|%in%|&&|\|\|", re.sub(QUOTED, "", written)):
        code = _with_logical_words(code)  # written in R, so & and | bind as in R
    code = code.strip()
    # `x > 1 & y < 2` has no meaning in Python. `x > 1 & y` has another, and `usage_of` refuses it.
    for node in ast.walk(syntax_tree(code, written)):
        if len(getattr(node, "ops", ())) > 1 and joins_too_tightly(node, code):
            return _with_logical_words(code)
    return code


def python_query(
    text: str, labels: Collection[Any], outer: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """A query as Python, and those of the caller's variables that it reaches by @."""
    one_line = re.sub(rf"({QUOTED})|\s", lambda found: found[1] or " ", text)
    code = _in_python(one_line, labels, None)
    reached = re.findall(r"@(\w+)", re.sub(QUOTED, "", code))
    if undefined := [name for name in reached if name not in outer]:
        raise SurveyError(
            f"The query {text!r} reaches for @{undefined[0]}, and there is no variable of "
            "that name. A column takes no @."
        )
    marked = re.sub(rf"({QUOTED})|@", lambda found: found[1] or OUTER, code)
    code = quote_labels(_with_logical_words(marked), labels).strip()
    return code, {name: outer[name] for name in reached}


def quote_labels(code: str, labels: Collection[Any]) -> str:
    """The code with dotted labels, such as api.stu, and `back-quoted` ones put in Q()."""

    def quote(found: re.Match[str]) -> str:
        text = found.group()
        if text[0] == "`":
            return f"Q({text[1:-1]!r})"
        # Python would turn a name such as µg into another before it looked it up.
        if text in labels and not unicodedata.is_normalized("NFKC", text):
            return f"Q({text!r})"
        pieces = text.split(".")
        for stop in range(len(pieces), 1, -1):
            if (label := ".".join(pieces[:stop])) in labels:
                return ".".join([f"Q({label!r})", *pieces[stop:]])
        return text

    return re.sub(rf"{QUOTED}|(?<![\w.@]){NAME}", quote, code)


def _numbers_from(found: re.Match[str]) -> str:
    """The members of R's 1:3, which holds both its ends."""
    if found[1] is None:
        return found[0]
    low, high = sorted((int(found[1]), int(found[2])))
    return ", ".join(map(str, range(low, high + 1)))


def _in_python(code: str, labels: Collection[Any], outer: dict[str, Any] | None) -> str:
    """`code` with R's spellings replaced. The user's own columns and functions keep their names.

    `outer` holds the caller's variables for a formula, and is None for a query.
    """
    calls = _CALLS
    if outer is not None:
        every = {**_CALLS, **_IN_FORMULAS}
        calls = {name: form for name, form in every.items() if not callable(outer.get(name))}
    pieces = []
    rest = code
    while found := re.search(_TOKEN, rest):
        token = found[0]
        pieces.append(rest[: found.start()])
        rest = rest[found.end() :]
        if token in calls and (bracketed := _leading_brackets(rest)):
            arguments = _in_python(bracketed.lstrip()[1:-1], labels, outer)
            if token == "c":
                arguments = re.sub(rf"{QUOTED}|{_RANGE}", _numbers_from, arguments)
            pieces.append(calls[token].format(arguments))
            rest = rest[len(bracketed) :]
        elif token == "%in%" and (span := re.match(rf"\s*{_RANGE}", rest)):
            pieces.append(f" in [{_numbers_from(span)}]")
            rest = rest[span.end() :]
        elif token in _WORDS and token not in labels and token not in (outer or ()):
            pieces.append(_WORDS[token])
        else:
            pieces.append(_MARKS.get(token, token))
    return "".join([*pieces, rest]).strip()


def _leading_brackets(text: str) -> str:
    """The "(…)" that the text begins with, or nothing."""
    if not text.lstrip().startswith("("):
        return ""
    return next((text[: place + 1] for place, mark in outer_marks(text) if mark == ")"), "")


def _with_logical_words(code: str) -> str:
    """& and | as `and` and `or`, so that they bind more loosely than comparisons.

    This is how both R and pandas' queries read them, and not how Python does.
    """
    words = {"&": " and ", "|": " or "}
    return re.sub(rf"{QUOTED}|[&|]", lambda found: words.get(found[0], found[0]), code)
