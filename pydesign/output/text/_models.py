"""A model in words: its terms, its response, and the titles of the estimates that it gives.

A name such as C(race, Treatment('White'))[T.Black] becomes "Race: Black vs White".
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pydesign.formula._references import inside_call, split
from pydesign.inference._description import Description, Name, Note, listed
from pydesign.models._coefficients import CoefficientMeaning, Part
from pydesign.models._fitted import ModelData
from pydesign.models._groups import AveragedRows
from pydesign.models._outcomes import Categorical, GLMOutcome
from pydesign.output.tables._layout import Row
from pydesign.output.text._conditions import column_words
from pydesign.output.text._terms import expression_words
from pydesign.sample._labels import SampleLabels

# ----- terms


def term_words(code: str, labels: SampleLabels) -> str:
    """A factor or a response in words. One that compares columns reads as a condition."""
    inside = code
    while held := inside_call(inside, "C|I|factor"):
        inside = split(held, ",")[0]
    if code not in labels.variables and re.search(r"[<>]|[=!]=|\bin\b|\.(isin|between)\(", inside):
        return column_words(f"I({inside})", labels)
    return expression_words(code, labels)


def _code_words(column: Hashable | None, code: Hashable, labels: SampleLabels) -> str:
    """A level in words. Those of a condition, which is no column, are Yes and No."""
    if column is None and isinstance(code, bool | np.bool_):
        return "Yes" if code else "No"
    return labels.of_code(column, code)


def _variable(part: Part, labels: SampleLabels) -> str:
    if part.column is None:
        return term_words(part.name, labels)
    return labels.of_column(part.column)


def _level(part: Part, labels: SampleLabels) -> str:
    """Which of a factor's columns this is. Nothing for a plain number."""
    if part.level is not None:
        return _code_words(part.column, part.level, labels)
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
    row = Row((_code_words(part.column, part.reference, labels),), _variable(part, labels))
    return f"{part.name}[{part.reference}]", row


def plot_label(meaning: CoefficientMeaning, labels: SampleLabels, response: str) -> str:
    row, reference = row_of(meaning, labels, response), reference_row(meaning, labels)
    if row.is_heading:
        return row.group
    against = "" if reference is None else f" vs {reference[1].labels[0]}"
    return f"{row.group}: {row.labels[0]}{against}"


# ----- titles and notes


def response_words(model: ModelData) -> str:
    """What is modelled: the response, with the category that counts as 1."""
    outcome, labels = model.first.outcome, model.coefficients.labels
    words = term_words(outcome.name, labels)
    if not isinstance(outcome, GLMOutcome) or outcome.success is None:
        return words
    if outcome.success is True and not outcome.name.isidentifier():
        return f"whether {words}"
    return f"{words} being {labels.of_code(outcome.name, outcome.success)}"


def _response(model: ModelData) -> str | Name:
    name, words = model.first.outcome.name, response_words(model)
    # As a Name, it also brings the labels of a multinomial model's categories.
    return Name(name) if words == model.coefficients.labels.of_column(name) else words


def describe_coefficients(model: ModelData) -> Description:
    """The description of `Model.coefficients`, which has words for each term."""
    labels, terms = model.coefficients.labels, model.coefficients.index.get_level_values(-1)
    wording: dict[tuple[Hashable, Hashable], str] = {
        ("term", term): plot_label(meaning, labels, model.first.outcome.name)
        for term, meaning in dict(zip(terms, model.meanings, strict=True)).items()
    }
    description = model.description.retitled("Coefficients for ", _response(model))
    return replace(description, wording=wording)


def _describe_average(
    model: ModelData, what: str, joint: str, columns: list[Hashable]
) -> Description:
    labels = model.coefficients.labels
    used = (
        k for fitted in model.fits for each in fitted.matrix.factors for k in each.recipe.labels
    )
    others = [labels.of_column(label) for label in dict.fromkeys(used) if label not in columns]
    adjusted = [Note(f"Adjusted for {', '.join(others)}.")] * bool(others)
    subject = _response(model), joint, *listed(columns, " and ")
    description = model.description.retitled(what, *subject)
    return replace(description, notes=(*adjusted, *description.notes))


def describe_margins(
    model: ModelData, columns: list[Hashable], over: AveragedRows, where: object
) -> Description:
    description = _describe_average(model, "Predictive margins of ", " at each value of ", columns)
    title, labels = description.title, model.coefficients.labels
    conditions = [each for each in (title.where, where) if isinstance(each, str)]
    both = " and ".join(f"({each})" for each in conditions) if len(conditions) > 1 else None
    by = (*title.by, *(name for name, _ in over.labels))
    title = replace(title, by=by, where=both or next(iter(conditions), None))
    wording = dict(description.wording)
    for name, codes in over.labels:
        wording |= {(name, code): labels.of_code(codes.name, code) for code in codes}
    outcome = model.first.outcome
    if isinstance(outcome, Categorical):
        wording |= {("category", c): labels.of_code(outcome.name, c) for c in outcome.categories}
    return replace(
        description, title=title, notes=(*description.notes, *over.notes), wording=wording
    )


def describe_slopes(model: ModelData, column: Hashable) -> Description:
    return _describe_average(model, "Average slope of ", " in ", [column])
