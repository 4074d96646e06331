"""A term in words: "log(Income)" for np.log(income), and "Age (spline)" for bs(age, df=4)."""

from __future__ import annotations

import re

from pydesign.formula._references import inside_call, split
from pydesign.sample._labels import SampleLabels

_TEXT_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*(\(|=[^=]))""")

_TRANSFORMS = {"bs|cr|cc": "spline", "center": "centred", "standardize|scale": "standardised"}


def expression_words(code: str, labels: SampleLabels) -> str:
    """The expression with labels for its columns, and without the calls that only code it."""
    if code in labels.variables:
        return labels.variables[code]
    while inside := inside_call(code, r"C|I|factor|as\.factor|relevel"):
        code = split(inside, ",")[0]
    for functions, word in _TRANSFORMS.items():
        if inside := inside_call(code, functions):
            return f"{expression_words(split(inside, ',')[0], labels)} ({word})"
    if quoted := re.fullmatch(r"""Q\((['"])(.*)\1\)|`(.*)`""", code):
        return labels.of_column(quoted[2] or quoted[3])
    code = re.sub(r"\bnp\.(?=\w+\()", "", code)
    code = re.sub(r" ?\*\* ?([23])(?![\d.])", lambda power: "²³"[int(power[1]) - 2], code)
    return _TEXT_OR_NAME.sub(lambda name: _labelled(name[0], labels), code)


def _labelled(token: str, labels: SampleLabels) -> str:
    name = token.rstrip("²³")  # which count as letters
    return labels.variables.get(name, name) + token[len(name) :]
