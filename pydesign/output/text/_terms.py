"""A model in words: its terms, its response, and the titles of the estimates that it gives.

A name such as C(race, Treatment('White'))[T.Black] becomes "Race: Black vs White".
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

from pydesign.formula._references import inside_call, split
from pydesign.inference._description import Description, Name, Note
from pydesign.models._coefficients import CoefficientMeaning, Part
from pydesign.models._fitting import ModelData
from pydesign.models._outcomes import GLMOutcome
from pydesign.output.tables._layout import Row
from pydesign.sample._labels import SampleLabels

_TEXT_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*(\(|=[^=]))""")

# ----- terms


def expression_words(code: str, labels: SampleLabels) -> str:
    """An expression in words: "log(Income)" for np.log(income), and "Age²" for I(age ** 2)."""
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
    """A coefficient's row in a table: its levels, under the heading of its variables."""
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
    if not meaning.has_reference:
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


# ----- titles and notes


def _response(model: ModelData) -> str | Name:
    outcome, labels = model.first.outcome, model.coefficients.labels
    words = expression_words(outcome.name, labels)
    if isinstance(outcome, GLMOutcome) and outcome.success is not None:
        return f"{words} being {labels.of_code(outcome.name, outcome.success)}"
    # As a Name, it also brings the labels of a multinomial model's categories.
    return Name(outcome.name) if words == labels.of_column(outcome.name) else words


def describe_coefficients(model: ModelData) -> Description:
    """The description of `Model.coefficients`, which has words for each term."""
    labels, terms = model.coefficients.labels, model.coefficients.index.get_level_values(-1)
    wording: dict[tuple[Hashable, Hashable], str] = {
        ("term", term): plot_label(meaning, labels, model.first.outcome.name)
        for term, meaning in dict(zip(terms, model.meanings, strict=True)).items()
    }
    description = model.description.retitled("Coefficients for ", _response(model))
    return replace(description, wording=wording)


def _describe_average(model: ModelData, what: str, joint: str, column: Hashable) -> Description:
    labels = model.coefficients.labels
    used = (label for factor in model.first.matrix.factors for label in factor.recipe.labels)
    others = [labels.of_column(label) for label in dict.fromkeys(used) if label != column]
    adjusted = [Note(f"Adjusted for {', '.join(others)}.")] * bool(others)
    description = model.description.retitled(what, _response(model), joint, Name(column))
    return replace(description, notes=(*adjusted, *description.notes))


def describe_margins(model: ModelData, column: Hashable) -> Description:
    return _describe_average(model, "Predictive margins of ", " at each value of ", column)


def describe_slopes(model: ModelData, column: Hashable) -> Description:
    return _describe_average(model, "Average slope of ", " in ", column)
