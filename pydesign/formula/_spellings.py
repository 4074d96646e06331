"""R's spellings, rewritten as Python's.

Only what is an error in Python is rewritten, so no valid query or term changes its meaning. What
has no exact counterpart is left alone, and `advice_on_name` says what to write instead.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

from pydesign.formula._references import NAME, QUOTED, outer_marks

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

_ADVICE = {
    "NA": "To test for a missing value write x.isna(), and to give one write np.nan.",
    "T": "If you mean R's T, write True.",
    "F": "If you mean R's F, write False.",
    "factor": "For categories in a formula, write C(column).",
    "cut": "In a formula, write pd.cut(x, [0, 18, 65]).",
    "pmin": "In a formula, write np.minimum(a, b).",
    "pmax": "In a formula, write np.maximum(a, b).",
}


def advice_on_name(name: Any) -> str | None:
    """What to write in place of a name of R's that was taken for a column."""
    return _ADVICE.get(name)


def _numbers_from(found: re.Match[str]) -> str:
    """The members of R's 1:3, which holds both its ends."""
    if found[1] is None:
        return found[0]
    low, high = sorted((int(found[1]), int(found[2])))
    return ", ".join(map(str, range(low, high + 1)))


def in_python(code: str, labels: Collection[Any], outer: dict[str, Any] | None) -> str:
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
            arguments = in_python(bracketed.lstrip()[1:-1], labels, outer)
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


def with_logical_words(code: str) -> str:
    """& and | as `and` and `or`, so that they bind more loosely than comparisons.

    This is how both R and pandas' queries read them, and not how Python does.
    """
    words = {"&": " and ", "|": " or "}
    return re.sub(rf"{QUOTED}|[&|]", lambda found: words.get(found[0], found[0]), code)
