"""The titles and notes of the Estimates that a model gives, in words and not in its formula.

A model's own title is its formula, followed by the words for its domain.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

from pydesign.inference._description import Description, Name, Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.models._fitted import Fitted
from pydesign.models._meanings import CoefficientMeaning
from pydesign.models._outcomes import Mean
from pydesign.output.text._terms import expression_words, plot_label
from pydesign.sample._labels import SampleLabels


def _response(fitted: Fitted, labels: SampleLabels) -> Title:
    outcome = fitted.outcome
    words = expression_words(outcome.name, labels)
    if isinstance(outcome, Mean) and outcome.success is not None:
        return (f"{words} being {labels.of_code(outcome.name, outcome.success)}",)
    # As a Name, it also brings the labels of a multinomial model's categories.
    return (Name(outcome.name) if words == labels.of_column(outcome.name) else words,)


def of_coefficients(
    model: EstimateData, meanings: Sequence[CoefficientMeaning], fitted: Fitted
) -> Description:
    labels, (_, *domain) = model.labels, model.description.words
    by_term = dict(zip(model.index.get_level_values(-1), meanings, strict=True))
    wording: dict[tuple[Hashable, Hashable], str] = {
        ("term", term): plot_label(meaning, labels, fitted.outcome.name)
        for term, meaning in by_term.items()
    }
    words = ("Coefficients for ", *_response(fitted, labels), *domain)
    return replace(model.description, words=words, wording=wording)


def _of_average(
    what: str, joint: str, column: Hashable, model: EstimateData, fitted: Fitted
) -> Description:
    labels, (_, *domain) = model.labels, model.description.words
    used = (label for factor in fitted.matrix.factors for label in factor.recipe.labels)
    others = [labels.of_column(label) for label in dict.fromkeys(used) if label != column]
    adjusted = [f"Adjusted for {', '.join(others)}."] * bool(others)
    words = (what, *_response(fitted, labels), joint, Name(column), *domain)
    return Description(words, (*adjusted, *model.description.notes))


def of_margins(column: Hashable, model: EstimateData, fitted: Fitted) -> Description:
    return _of_average("Predictive margins of ", " at each value of ", column, model, fitted)


def of_slope(column: Hashable, model: EstimateData, fitted: Fitted) -> Description:
    return _of_average("Average slope of ", " in ", column, model, fitted)
