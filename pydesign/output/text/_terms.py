"""A model's terms in words, in place of names such as C(race, Treatment('White'))[T.Black]."""

from __future__ import annotations

import re

from pydesign.formula._references import inside_call, split
from pydesign.models._meanings import CoefficientMeaning, Part
from pydesign.output.tables._layout import Row
from pydesign.sample._labels import SampleLabels

_TEXT_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*(\(|=[^=]))""")


def expression_words(code: str, labels: SampleLabels) -> str:
    """Such as "log(Income)" for np.log(income), and "Age²" for I(age ** 2)."""
    if code in labels.variables:
        return labels.variables[code]
    while inside := inside_call(code, "C|I|factor"):
        code = split(inside, ",")[0]
    code = re.sub(r"\bnp\.(?=\w+\()", "", code)
    code = re.sub(r" ?\*\* ?([23])(?![\d.])", lambda power: "²³"[int(power[1]) - 2], code)
    return _TEXT_OR_NAME.sub(lambda name: _labelled(name[0], labels), code)


def _labelled(token: str, labels: SampleLabels) -> str:
    name = token.rstrip("²³")  # which count as letters
    return labels.variables.get(name, name) + token[len(name) :]


def _variable(part: Part, labels: SampleLabels) -> str:
    if part.column is None:
        return expression_words(part.name, labels)
    return labels.of_column(part.column)


def _level(part: Part, labels: SampleLabels) -> str:
    """Which of a factor's columns this is. Nothing for a plain number."""
    if part.level is not None:
        return labels.of_code(part.column, part.level)
    if place := re.fullmatch(r"\[(\d+)\]", part.suffix):
        return f"Column {int(place[1]) + 1}"
    return part.suffix.removeprefix(".").removeprefix("[").removesuffix("]")


def _alone(words: str) -> Row:
    return Row((words,), words, is_heading=True)


def row_of(meaning: CoefficientMeaning, labels: SampleLabels, response: str) -> Row:
    if meaning.between:
        low, high = (labels.of_code(response, code) for code in meaning.between)
        return Row((f"{low} | {high}",), "Thresholds")
    if not meaning.parts:
        return _alone(meaning.term)
    variables = " × ".join(_variable(part, labels) for part in meaning.parts)
    levels = " × ".join(filter(None, (_level(part, labels) for part in meaning.parts)))
    return Row((levels,), variables) if levels else _alone(variables)


def reference_row(meaning: CoefficientMeaning, labels: SampleLabels) -> tuple[str, Row] | None:
    """The name and the row of the level that a main effect is compared with, if there is one."""
    if len(meaning.parts) != 1 or meaning.parts[0].reference is None:
        return None
    (part,) = meaning.parts
    row = Row((labels.of_code(part.column, part.reference),), _variable(part, labels))
    return f"{part.name}[{part.reference}]", row


def plot_label(meaning: CoefficientMeaning, labels: SampleLabels, response: str) -> str:
    row, reference = row_of(meaning, labels, response), reference_row(meaning, labels)
    if row.is_heading:
        return row.group
    against = "" if reference is None else f" vs {reference[1].labels[0]}"
    return f"{row.group}: {row.labels[0]}{against}"
