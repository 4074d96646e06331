"""From a call to its models: read the columns once, and then fit each domain."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pydesign._arrays import Ints, group_order
from pydesign._errors import SurveyError, first_few, format_label, warn
from pydesign._progress import progress
from pydesign.api._model import Model
from pydesign.api._models import Models
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._factors import Factor, Reading
from pydesign.columns._model_matrix import (
    ModelMatrix,
    code_columns,
    reference_of,
    with_levels_in_use,
)
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._testing import group_words
from pydesign.formula._formula import Formula, read_formula
from pydesign.formula._references import Expression, name_of
from pydesign.inference._description import Description
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import check_df
from pydesign.models import _outcomes
from pydesign.models._coefficients import find_variances_together
from pydesign.models._fitted import Fitted, fit_model
from pydesign.models._outcomes import Mean, Ordered, Outcome, Survival, Unordered
from pydesign.models.likelihoods._glm import Family
from pydesign.variance._interface import Degrees

ReadOutcome = Callable[[list[Reading], Ints | None], Outcome]


def complete_rows(domains: TableDomains, readings: Sequence[Reading], text: str) -> TableDomains:
    missing = np.logical_or.reduce([reading.missing for reading in readings])
    if missing.all():
        for label in (label for reading in readings for label in reading.recipe.labels):
            domains.categories(label)  # refuses a column that is wholly missing
    labels = [label for reading in readings for label in reading.recipe.labels]
    domains = domains._having_read(*labels).without(domains.of_table(missing))
    if not domains.weights.any():
        raise SurveyError(
            f"No row has a value for every term of {text!r}. Widen the domain, or drop a term."
        )
    return domains


def each_domain(domains: TableDomains) -> Iterator[tuple[Ints | None, Domains]]:
    """Each domain alone, with its places among the rows. All have their df counted at once."""
    whole = domains.detached()
    if domains.domain is None:
        yield None, whole
        return
    order = group_order(domains.domain, domains.count)
    ends = np.cumsum(np.bincount(domains.domain, minlength=domains.count))
    missing, (df, certain) = domains.missing * np.ones(domains.count), domains.degrees
    for k, places in enumerate(np.split(order, ends[:-1])):
        rows = places if whole.rows is None else whole.rows[places]
        one = replace(whole, rows=rows, domain=None, count=1, missing=missing[k : k + 1])
        vars(one)["degrees"] = Degrees(df[k : k + 1], certain[k : k + 1])
        vars(one)["in_one_cluster"] = domains.in_one_cluster[k : k + 1]
        yield places, one


@dataclass(frozen=True, eq=False)
class _Problem:
    """A model's response and factors, on the rows in use in all domains together."""

    formula: Formula
    domains: TableDomains
    outcome: Outcome
    factors: list[Factor]
    references: list[int | None]
    offsets: list[Factor]
    df: float | str | None

    def _factors_on(self, factors: list[Factor], places: Ints | None) -> list[Factor]:
        if places is None:
            return factors
        columns, keep = self.domains.columns, self.domains.keep
        taken = [factor.take(places, columns) for factor in factors]
        for factor in taken:
            _outcomes.refuse_undefined(factor, columns, places if keep is None else keep[places])
        return taken

    def fit(self, places: Ints | None, domain: Domains) -> Fitted:
        factors, references = self._factors_on(self.factors, places), self.references
        outcome, index, keep = self.outcome, self.domains.columns.data.index, self.domains.keep
        if places is not None:
            factors = list(map(with_levels_in_use, factors, references))
            references = [reference_of(factor) for factor in factors]
            outcome = outcome.take(places)
            keep = places if keep is None else keep[places]
        terms, columns = code_columns(self.formula, factors)
        offsets = self._factors_on(self.offsets, places)
        index = index if keep is None else index[keep]
        matrix = ModelMatrix(
            self.formula, factors, references, offsets, terms, columns, index.copy()
        )
        return fit_model(matrix, outcome, domain, self.df)


def _read_df(df: object) -> float | str | None:
    if df is None or (isinstance(df, str) and df == "design"):
        return df
    if isinstance(df, str):
        raise SurveyError(f"df={df!r} is not known. Pass 'design', a number, or np.inf.")
    return check_df(df)


def _offset_codes(columns: Columns, offset: Any) -> list[str]:
    codes = []
    for reference in [] if offset is None else columns.variables("offset", offset):
        if not isinstance(reference, Expression) or columns.has(reference):
            columns.numbers(reference)  # refuses an absent column, or text
        is_code = isinstance(reference, Expression) and not columns.has(reference)
        codes.append(reference.code if is_code else f"Q({name_of(reference)!r})")
    return codes


def _offset(reading: Reading, rows: Ints | None) -> Factor:
    factor = _outcomes.evaluated(reading, rows)
    if factor.levels is not None or factor.values.shape[1] != 1:
        raise SurveyError(f"The offset {factor.recipe.name!r} must be one number in each row.")
    return factor


def _refuse_own_predictor(formula: Formula, left: list[Reading], right: list[Reading]) -> None:
    """R drops such a term with a warning, and patsy keeps it, which gives a perfect fit."""
    alone = [right[term[0]].recipe.name for term in formula.terms if len(term) == 1]
    if len(left) == 1 and left[0].recipe.name in alone:
        raise SurveyError(
            f"The response {left[0].recipe.name!r} is also a term of {formula.text!r}, and would "
            "predict itself. Take it out of the right side."
        )


def _pose(
    domains: TableDomains, formula: Formula, response: list[str], read: ReadOutcome, df: object
) -> _Problem:
    columns, outer, chosen_df = domains.columns, formula_names(), _read_df(df)
    left = [Reading(written, columns, outer) for written in response]
    right = [Reading(written, columns, outer, is_predictor=True) for written in formula.factors]
    offsets = [Reading(written, columns, outer) for written in formula.offsets]
    _refuse_own_predictor(formula, left, right)
    if read == Survival.read:
        _outcomes.refuse_time_as_term(left[0], [*right, *offsets])
    domains = complete_rows(domains, [*left, *right, *offsets], formula.text)
    outcome = read(left, domains.keep)
    for reading in (*(left if isinstance(outcome, Mean) else []), *right, *offsets):
        domains.scored.update({each.column: each for each in reading.sized if each.is_categorical})
    if not outcome.has_intercept and () not in formula.terms:
        formula = replace(formula, terms=[(), *formula.terms])
    if not formula.terms:
        raise SurveyError(
            f"The formula {formula.text!r} has nothing to estimate. Add a term, or 1."
        )
    if offsets and not outcome.takes_offset:
        raise SurveyError(f"A {outcome.heading} takes no offset. Take it out of {formula.text!r}.")
    factors = [_outcomes.evaluated(reading, domains.keep) for reading in right]
    references = [reference_of(factor) for factor in factors]
    shifts = [_offset(reading, domains.keep) for reading in offsets]
    return _Problem(formula, domains, outcome, factors, references, shifts, chosen_df)


def _one_model(problem: _Problem) -> Model:
    domains = problem.domains
    fitted = problem.fit(*next(each_domain(domains)))
    for caution in fitted.cautions:
        warn(caution)
    notes = (*domains.row_notes(), *fitted.cautions)
    return Model(fitted, Description(domains.titled(problem.formula.text), notes))


def _models_by_domain(problem: _Problem) -> Models:
    domains, text = problem.domains, problem.formula.text
    by, models = " and ".join(map(str, domains.labels or ())), {}
    where = f", where {domains.options.where}" if isinstance(domains.options.where, str) else ""
    scores = domains.score_notes()
    concerned: dict[str, list[Hashable]] = {}
    labelled = enumerate(zip(domains.index, each_domain(domains), strict=True))
    for k, (label, (places, domain)) in progress(
        f"Fitting {domains.count:,} models", labelled, domains.count
    ):
        if not domain.weights.any():
            continue
        try:
            fitted = problem.fit(places, domain)
        except SurveyError as error:
            raise SurveyError(f"For {by} {format_label(label)}: {error}") from None
        for caution in fitted.cautions:
            concerned.setdefault(caution, []).append(label)
        size = f"Domain: {domain.n[0]:,.0f} of {domain.context.weighted_rows:,} sampled rows."
        title = (text, f", for {group_words(domains, k)}{where}")
        models[label] = Model(fitted, Description(title, (size, *scores, *fitted.cautions)))
    cautions = [
        f"For {by} {first_few(map(format_label, labels), len(labels))}: {caution}"
        for caution, labels in concerned.items()
    ]
    for caution in cautions:
        warn(caution)
    find_variances_together([model._fitted.coefficients for model in models.values()])
    notes = (*domains.row_notes(), *domains.missing_note(), *cautions)
    return Models(models, domains.index, Description(domains.titled(text), notes))


def _solved(problem: _Problem) -> Model | Models:
    return _one_model(problem) if problem.domains.labels is None else _models_by_domain(problem)


def glm(
    domains: TableDomains, text: str, family: object, offset: Any, df: object
) -> Model | Models:
    formula, chosen = read_formula(text, domains.columns.data.columns), Family.read(family)
    formula = replace(formula, offsets=[*formula.offsets, *_offset_codes(domains.columns, offset)])
    response = _outcomes.response_parts(formula, chosen.is_binomial)
    return _solved(_pose(domains, formula, response, partial(Mean.read, family=chosen), df))


def categorical(domains: TableDomains, text: str, ordered: bool, df: object) -> Model | Models:
    formula = read_formula(text, domains.columns.data.columns)
    read = Ordered.read if ordered else Unordered.read
    return _solved(_pose(domains, formula, _outcomes.response_parts(formula), read, df))


def coxph(domains: TableDomains, text: str, df: object) -> Model | Models:
    formula = read_formula(text, domains.columns.data.columns, "Surv(time, event) ~ x + z")
    response = _outcomes.survival_parts(formula.response)
    return _solved(_pose(domains, formula, response, Survival.read, df))
