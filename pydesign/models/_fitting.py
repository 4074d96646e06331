"""Fitting a model: from a formula and a sample to `ModelData`.

The columns are read once, for all the domains of a grouping and all imputations together. Each
domain's model is then fitted on its own rows, once in each imputation.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Ints, starts
from pydesign._errors import SurveyError, first_few, format_label, warn
from pydesign._progress import progress
from pydesign._sameness import as_written
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._factors import Factor, Reading
from pydesign.columns._model_matrix import (
    ModelMatrix,
    code_columns,
    reference_of,
    with_levels_in_use,
)
from pydesign.estimation._domains import Options, TableDomains, group_words
from pydesign.estimation._groupings import in_blocks, in_turn
from pydesign.estimation._imputations import understated
from pydesign.estimation._levels import Each
from pydesign.formula._formula import Formula, read_formula, read_survival_formula
from pydesign.formula._references import Expression, name_of
from pydesign.inference._description import Description, Note, domain_note
from pydesign.inference._domains import Domains
from pydesign.inference._intervals import check_df
from pydesign.inference._pooling import warn_of_lacking
from pydesign.models import _response
from pydesign.models._coefficients import (
    find_variances_together,
)
from pydesign.models._fitted import Fitted, ModelData
from pydesign.models._one_fit import fit_domain
from pydesign.models._outcomes import GLMOutcome, Ordered, Outcome, Survival, Unordered
from pydesign.models.likelihoods._glm import Family
from pydesign.sample._sample import Sample
from pydesign.variance._influence import compose

ReadOutcome = Callable[[list[Reading], Ints | None], Outcome]

# ----- reading the formula's columns


def complete_rows(domains: TableDomains, readings: Sequence[Reading], text: str) -> TableDomains:
    """The domains without the rows that lack a value for some term."""
    missing = np.logical_or.reduce([reading.missing for reading in readings])
    if missing.all():
        for label in (label for reading in readings for label in reading.recipe.labels):
            domains.categories(label)  # refuses a column that is wholly missing
    labels = [label for reading in readings for label in reading.recipe.labels]
    domains = domains.having_read(*labels).without(domains.of_table(missing))
    if not domains.weights.any():
        raise SurveyError(
            f"No row has a value for every term of {text!r}. Widen the domain, or drop a term."
        )
    return domains


class _Part(NamedTuple):
    """One domain's rows in one imputation."""

    places: Ints | None  # among all the rows in use
    domain: Domains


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
            _response.refuse_undefined(factor, columns, places if keep is None else keep[places])
        return taken

    def _without_groupings(self, places: Ints) -> tuple[Formula, list[int]]:
        """The formula without the factors that `by` holds constant in a domain, and those left.

        An interaction with such a factor is then a term of its other factors.
        """
        by = set(self.domains.labels or ())

        def is_held(factor: Factor) -> bool:
            recipe, values = factor.recipe, factor.values[places]
            of_by = recipe.name in by or (bool(recipe.labels) and by.issuperset(recipe.labels))
            return of_by and bool((values == values[0]).all())

        left = [place for place, factor in enumerate(self.factors) if not is_held(factor)]
        terms = [tuple(left.index(k) for k in term if k in left) for term in self.formula.terms]
        distinct = {frozenset(term): term for term in terms[::-1]}
        terms = sorted(dict.fromkeys(distinct[frozenset(term)] for term in terms), key=bool)
        factors = [self.formula.factors[place] for place in left]
        return replace(self.formula, factors=factors, terms=terms), left

    def _matrix(self, places: Ints | None) -> ModelMatrix:
        """The model matrix of one domain's rows in all imputations, or of all the rows."""
        formula, factors, references = self.formula, self.factors, self.references
        if places is not None:
            formula, left = self._without_groupings(places)
            factors = self._factors_on([factors[place] for place in left], places)
            factors = list(map(with_levels_in_use, factors, [references[k] for k in left]))
            references = [reference_of(factor) for factor in factors]
        terms, columns = code_columns(formula, factors)
        index, keep = self.domains.columns.data.index, compose(self.domains.keep, places)
        offsets, index = (
            self._factors_on(self.offsets, places),
            index if keep is None else index[keep],
        )
        return ModelMatrix(formula, factors, references, offsets, terms, columns, index.copy())

    def fit(self, parts: Sequence[_Part]) -> list[Fitted]:
        """One domain's fit in each imputation. Levels, knots and centres are learnt from all."""
        if len(parts) == 1:
            matrices = [self._matrix(parts[0].places)]
        else:
            whole = self._matrix(np.concatenate([np.asarray(part.places) for part in parts]))
            ends = np.cumsum([len(part.domain) for part in parts])
            matrices = list(map(whole.on_fitted, np.split(np.arange(ends[-1]), ends[:-1])))
        fits = []
        for matrix, (places, domain) in zip(matrices, parts, strict=True):
            outcome = self.outcome if places is None else self.outcome.take(places)
            fitted = fit_domain(matrix, outcome, domain, self.df)
            fits.append(replace(fitted, places=compose(self.domains.keep, places)))
        return fits

    def by_domain(self) -> Iterator[list[_Part]]:
        """For each domain, its part in each imputation."""
        imputations = [
            [
                _Part(compose(outer, places), domain)
                for places, domain in one.detached().each_domain()
            ]
            for outer, one in self.domains.each_imputation()
        ]
        return map(list, zip(*imputations, strict=True))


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
    factor = _response.evaluated(reading, rows)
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


def _read_problem(
    formula: Formula, response: list[str], read: ReadOutcome, df: object, domains: TableDomains
) -> _Problem:
    columns, outer, chosen_df = domains.columns, formula_names(), _read_df(df)
    left = [Reading(written, columns, outer) for written in response]
    right = [Reading(written, columns, outer, is_predictor=True) for written in formula.factors]
    offsets = [Reading(written, columns, outer) for written in formula.offsets]
    _refuse_own_predictor(formula, left, right)
    strata = [Reading(written, columns, outer) for written in formula.strata]
    if read == Survival.read:
        _response.refuse_time_as_term(left, [*right, *offsets, *strata])
        read = partial(Survival.read, strata=strata)
    domains = complete_rows(domains, [*left, *right, *offsets, *strata], formula.text)
    outcome = read(left, domains.keep)
    for reading in (*(left if isinstance(outcome, GLMOutcome) else []), *right, *offsets):
        domains.scored.update({each.column: each for each in reading.sized if each.is_categorical})
    if not outcome.has_intercept and () not in formula.terms:
        formula = replace(formula, terms=[(), *formula.terms])
    if not formula.terms:
        raise SurveyError(
            f"The formula {formula.text!r} has nothing to estimate. Add a term, or 1."
        )
    if offsets and not outcome.takes_offset:
        raise SurveyError(f"A {outcome.heading} takes no offset. Take it out of {formula.text!r}.")
    factors = [_response.evaluated(reading, domains.keep) for reading in right]
    references = [reference_of(factor) for factor in factors]
    shifts = [_offset(reading, domains.keep) for reading in offsets]
    return _Problem(formula, domains, outcome, factors, references, shifts, chosen_df)


# ----- fitting each domain, and each grouping


def _cautions(fits: Sequence[Fitted]) -> list[Note]:
    """Those of any imputation."""
    found = Counter(caution for fitted in fits for caution in fitted.cautions)
    return [
        note if count >= len(fits) else note._replace(text=f"In some imputations: {note.text}")
        for note, count in found.items()
    ]


def _one_model(problem: _Problem, is_margin: bool) -> ModelData:
    domains, (parts,) = problem.domains, problem.by_domain()
    if not all(part.domain.weights.any() for part in parts):
        raise SurveyError(
            f"Some imputation has no row with a value for every term of {problem.formula.text!r}. "
            "Widen the domain, or drop a term."
        )
    fits = problem.fit(parts)
    for caution in (cautions := _cautions(fits)):
        warn(caution.text)
    missing = domains.missing_note() if is_margin else ()  # alone, it prints its own count
    notes = (*domains.row_notes(), *missing, *understated(domains), *cautions)
    description = Description(domains.titled(problem.formula.text), notes)
    return ModelData([[fitted] for fitted in fits], description)


def _models_by_domain(problem: _Problem) -> ModelData:
    domains, text = problem.domains, problem.formula.text
    by, models = " and ".join(map(str, domains.labels or ())), {}
    title = domains.titled(text)
    shared = (*domains.score_notes(), *understated(domains))
    concerned: dict[Note, list[int]] = {}
    labelled, rows = enumerate(zip(domains.index, problem.by_domain(), strict=True)), []
    for k, (label, parts) in progress(f"Fitting {domains.count:,} models", labelled, domains.count):
        rows.append([part.domain.tally(part.domain.weights != 0)[0] for part in parts])
        if not all(rows[-1]):
            continue
        try:
            fits = problem.fit(parts)
        except SurveyError as error:
            raise SurveyError(f"For {by} {format_label(as_written(label))}: {error}") from None
        for caution in (found := _cautions(fits)):
            concerned.setdefault(caution, []).append(k)
        size = domain_note(float(np.mean(rows[-1])), domains.context.weighted_rows)
        own = Description(
            replace(title, by=(), domain=group_words(domains, k)), (size, *shared, *found)
        )
        models[label] = ModelData([[fitted] for fitted in fits], own)
    warn_of_lacking(np.transpose(rows), domains.index)
    if not models:
        raise SurveyError(f"No group of {by} has rows in every imputation. Join thin groups.")
    cautions = []
    for caution, places in concerned.items():
        named = first_few(map(format_label, map(as_written, domains.index[places])), len(places))
        words = first_few((group_words(domains, k) for k in places), len(places), "; ")
        text, published = f"For {by} {named}: {caution.text}", f"{words}: {caution.for_readers}"
        cautions.append(caution._replace(text=text, published=published))
        warn(text)
    imputations = list(zip(*(model.each_fit for model in models.values()), strict=True))
    for each in imputations:
        find_variances_together([fitted.coefficients for fitted in each])
    notes = (*domains.row_notes(), *domains.missing_note(), *understated(domains), *cautions)
    description = Description(title, notes)
    return ModelData(imputations, description, domains.index, models, domains.options.margins)


def _fit(sample: Sample, options: Options, read: Callable[[TableDomains], _Problem]) -> ModelData:
    def fit(domains: TableDomains) -> ModelData:
        problem = read(domains.reading_afresh())
        return (
            _one_model(problem, isinstance(options.by, Each))
            if domains.labels is None
            else _models_by_domain(problem)
        )

    if not isinstance(options.by, Each):
        return fit(TableDomains.of(sample, options))
    groupings = in_turn(sample, options)
    models = {label: fit(domains) for label, domains in groupings.items()}
    joined = in_blocks({label: model.coefficients for label, model in models.items()}, groupings)
    singly = [each for model in models.values() for each in model.singly]
    first = starts(np.array([each.first.coefficients.size for each in singly]))
    assert isinstance(joined.index, pd.MultiIndex)
    domains = joined.index.droplevel(list(range(2, joined.index.nlevels)))[first]
    imputations = list(zip(*(each.each_fit for each in singly), strict=True))
    by_domain = dict(zip(domains, singly, strict=True))
    return ModelData(imputations, joined.description, domains, by_domain, groupings=models)


def glm(
    sample: Sample,
    options: Options,
    text: str,
    family: object,
    link: object,
    offset: Any,
    df: object,
) -> ModelData:
    formula, chosen = read_formula(text, sample.data.columns), Family.read(family, link)
    formula = replace(formula, offsets=[*formula.offsets, *_offset_codes(sample.columns, offset)])
    response = _response.response_parts(formula, chosen.is_binomial)
    read = partial(GLMOutcome.read, family=chosen)
    return _fit(sample, options, partial(_read_problem, formula, response, read, df))


def categorical(
    sample: Sample, options: Options, text: str, ordered: bool, df: object
) -> ModelData:
    formula = read_formula(text, sample.data.columns)
    response, read = _response.response_parts(formula), Ordered.read if ordered else Unordered.read
    return _fit(sample, options, partial(_read_problem, formula, response, read, df))


def coxph(sample: Sample, options: Options, text: str, df: object) -> ModelData:
    formula = read_survival_formula(text, sample.data.columns, "Surv(time, event) ~ x + z")
    response = _response.survival_parts(formula.response)
    return _fit(sample, options, partial(_read_problem, formula, response, Survival.read, df))
