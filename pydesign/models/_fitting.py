"""Fitting a model: from a formula and a sample's domains to `ModelData`.

The columns are read once, for all domains together. Each domain's model is then fitted on its own
rows, and checked for what its user must be told: collinear terms, separation, a level that lies in
one cluster, and too few degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, first_few, format_label, format_labels, plural, warn
from pydesign._progress import progress
from pydesign._sameness import as_written
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._conditioning import Conditioned, conditioned
from pydesign.columns._factors import Factor, Reading
from pydesign.columns._model_matrix import (
    ModelMatrix,
    code_columns,
    reference_of,
    refuse_too_wide,
    with_levels_in_use,
)
from pydesign.estimation._domains import TableDomains, group_words
from pydesign.estimation._levels import index_of
from pydesign.formula._formula import Formula, read_formula, read_survival_formula
from pydesign.formula._references import Expression, name_of
from pydesign.inference._description import Description, Note, domain_note, lone_groups_note
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._intervals import check_df
from pydesign.inference._statistic import Statistic
from pydesign.models import _response
from pydesign.models._coefficients import (
    CoefficientMeaning,
    Coefficients,
    OneCluster,
    column_meanings,
    find_variances_together,
    is_singular,
)
from pydesign.models._outcomes import GLMOutcome, Ordered, Outcome, Reported, Survival, Unordered
from pydesign.models.likelihoods._glm import Family
from pydesign.models.likelihoods._newton import Fit, FitFailed, Likelihood, maximise
from pydesign.variance._clusters import lone_directions

ReadOutcome = Callable[[list[Reading], Ints | None], Outcome]
_ROWS_TO_JUDGE_BY = 1_000

# ----- the result


@dataclass(frozen=True, eq=False)
class Fitted:
    """One domain's fitted model."""

    matrix: ModelMatrix
    outcome: Outcome
    reported: Reported
    coefficients: Coefficients
    basis: Floats  # the likelihood's x is the model matrix @ this
    kept: Bools  # by column of the model matrix
    null: Floats  # combinations of its columns that were 0 in every row
    cautions: tuple[Note, ...]

    @property
    def likelihood(self) -> Likelihood:
        return self.coefficients.likelihood

    @property
    def fit(self) -> Fit:
        return self.coefficients.fit

    @property
    def domains(self) -> Domains:
        return self.coefficients.domains

    @property
    def models_risks(self) -> bool:
        """Whether the mean is a probability: binomial, or a count of 0 or 1 with no exposure."""
        outcome = self.outcome
        if not isinstance(outcome, GLMOutcome):
            return False
        is_yes_or_no = np.isin(outcome.y, (0, 1)).all() and not np.any(self.likelihood.offset)
        return outcome.family.is_binomial or bool(outcome.family.is_count and is_yes_or_no)

    def glm_only(self, what: str) -> GLMOutcome:
        """The outcome of a GLM. Any other model is refused, since it has no `what`."""
        if not isinstance(self.outcome, GLMOutcome):
            raise SurveyError(f"Only glm has {what}. For this {self.outcome.heading}, use predict.")
        return self.outcome

    def is_determined(self, x: Floats) -> Bools:
        """For rows of a model matrix: whether the coefficients that were left out do not matter."""
        vanishes = np.abs(x @ self.null) <= 1e-7 * np.abs(x) @ np.abs(self.null)
        return np.asarray(vanishes.all(axis=1))

    def spreads_one_cluster(self, places: Ints, changes: Iterable[Floats]) -> bool:
        """Whether changes to these columns apply what one cluster alone sets to other rows."""
        directions, x = self.coefficients.lone.directions, self.likelihood.x
        if not directions.size or not len(places):
            return False
        rows = slice(None, None, len(x) // _ROWS_TO_JUDGE_BY + 1)
        change = np.column_stack([np.broadcast_to(each, len(x))[rows] for each in changes])
        moved = np.abs(change @ self.basis[places] @ directions)
        noise = 1e-6 * (np.abs(change) @ np.abs(self.basis[places])).sum(axis=1, keepdims=True)
        outside = np.abs(x[rows] @ directions) < 1e-6
        return bool((outside & (moved > noise * np.abs(directions).max(axis=0))).any())


@dataclass(frozen=True, eq=False)
class ModelData:
    """What `Model` and `Models` hold: one fit, or with `by` one for each domain with rows."""

    fits: Sequence[Fitted]
    description: Description  # its title is the formula, and then the domain
    domains: pd.Index | None = None  # with `by`: all of them, fitted or not
    by_domain: dict[Hashable, ModelData] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"coefficients": self.coefficients}  # which pickle with their errors

    @property
    def first(self) -> Fitted:
        """The first fit. The formula, the response and the kind of model are the same in all."""
        return self.fits[0]

    @property
    def fitted_domains(self) -> pd.Index:
        assert self.domains is not None
        return self.domains[[label in self.by_domain for label in self.domains]]

    def estimates(
        self, parts: Sequence[tuple[Statistic, pd.Index]], description: Description
    ) -> EstimateData:
        """One result from a statistic of each fit and its labels, which follow the domain's."""
        statistics, labels = zip(*parts, strict=True)
        index = labels[0] if self.domains is None else _stacked(self.fitted_domains, labels)
        return EstimateData.of(statistics, index, description)

    @cached_property
    def coefficients(self) -> EstimateData:
        parts = [(fitted.coefficients, fitted.reported.labels) for fitted in self.fits]
        return self.estimates(parts, self.description)

    @cached_property
    def meanings(self) -> list[CoefficientMeaning]:
        return [meaning for fitted in self.fits for meaning in fitted.reported.meanings]

    @cached_property
    def full_index(self) -> pd.Index | None:
        """The coefficients' labels and those of domains with no fit; None if all have one."""
        if self.domains is None or len(self.fits) == len(self.domains):
            return None
        terms = {label: model.first.reported.labels for label, model in self.by_domain.items()}
        blank = self.first.reported.labels
        return _stacked(self.domains, [terms.get(label, blank) for label in self.domains])


def _stacked(domains: pd.Index, inner: Sequence[pd.Index]) -> pd.Index:
    """Each domain's label, before each of its own labels."""
    outer = domains.repeat([len(each) for each in inner])
    joined = inner[0].append(list(inner[1:]))
    return index_of(
        [
            (name, index.get_level_values(place))
            for index in (outer, joined)
            for place, name in enumerate(index.names)
        ]
    )


# ----- fitting one domain's model


def _tidy_null(null: Floats, lengths: Floats) -> Floats:
    """The null space, with 0 for the entries that are only rounding."""
    sizes = np.abs(null) * np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)[:, None]
    return np.where(sizes > 1e-9 * sizes.max(axis=0, initial=0), null, 0.0)


def _without_reference(
    matrix: ModelMatrix, sound: Conditioned, counted: Bools, cautions: list[Note]
) -> Bools:
    """The columns whose coefficients are comparisons with a level that these rows lack."""
    lost = np.zeros(len(matrix.columns), dtype=bool)
    for place, (factor, reference) in enumerate(
        zip(matrix.factors, matrix.references, strict=True)
    ):
        if factor.levels is None or sound.kept.all():
            continue
        absent = np.bincount(factor.values[counted], minlength=len(factor.levels)) == 0
        uses = np.isin(np.flatnonzero(~sound.kept), matrix.columns_using([place]))
        involved = sound.null[:, uses & (np.count_nonzero(sound.null, axis=0) > 1)].any(axis=1)
        if involved.any() and (absent.any() if reference is None else absent[reference]):
            lost |= involved
            level = factor.levels[absent][0] if reference is None else factor.levels[reference]
            cautions.append(
                Note(
                    f"No row has {factor.recipe.name!r} at {format_label(level)}, its reference "
                    "level, so the coefficients that are measured from that are NaN. Choose a "
                    "level that every domain has, as in C(column, Treatment(level))."
                )
            )
    return lost


def _maximised(likelihood: Likelihood, weights: Floats, text: str) -> Fit:
    try:
        fit = maximise(likelihood, weights)
        if fit.separation is None and is_singular(fit.information):
            raise FitFailed
    except FitFailed:
        raise SurveyError(
            f"The fit of {text!r} did not converge. Look for terms that separate the responses, "
            "or try a simpler model or another link."
        ) from None
    return fit


def _other_cautions(
    matrix: ModelMatrix, likelihood: Likelihood, outcome: Outcome, fit: Fit
) -> list[Note]:
    """Cautions about terms with one category, and about fitted means at the end of their range."""
    cautions = []
    coded = {column.term for column in matrix.columns}
    if empty := [matrix.term_name(t) for k, t in enumerate(matrix.terms) if k not in coded]:
        cautions.append(
            Note(
                f"The rows used have only one category of {format_labels(empty)}, so it has no "
                "coefficient. Drop it from the formula."
            )
        )
    if isinstance(outcome, GLMOutcome) and outcome.family.has_edges:
        edge = outcome.family.at_edge(outcome.family.mean(likelihood.linear(fit.coefficients)))
        if edge.any():
            cautions.append(
                Note(
                    f"The fitted mean is at the end of its range in {plural(edge.sum(), 'row')}, "
                    "so the standard errors are only a rough guide. A logit has no such end, nor "
                    "has family='poisson', which also gives risk ratios."
                )
            )
    return cautions


def _lone_levels(matrix: ModelMatrix, domains: Domains) -> list[str]:
    """In words, the levels of factors, and the values of two-valued columns, in one cluster."""
    labels, found = domains.context.labels, []
    for factor in matrix.factors:
        levels, codes, name = factor.levels, factor.values, factor.recipe.name
        if levels is None:
            codes, levels = pd.factorize(pd.Index(codes[:, 0]))
            if len(levels) != 2:
                continue
        column = next((c for c in factor.recipe.labels if name in (c, f"C({c})")), name)
        lone = levels[domains.crossed(codes, len(levels)).in_one_cluster]
        found += [f"{labels.of_column(column)} = {labels.of_code(column, code)}" for code in lone]
    return found


def _in_one_cluster(
    matrix: ModelMatrix,
    sound: Conditioned,
    counted: Bools,
    sizes: Floats,
    reported: Reported,
    domains: Domains,
) -> OneCluster:
    """The coefficients that one cluster alone determines, which have no standard error."""
    directions = lone_directions(sound.x, counted, domains.clusters_of)
    reach = np.abs(sound.basis @ directions) * sizes[:, None]
    moved = (reach > 1e-6 * reach.max(axis=0)).any(axis=1)
    moved = np.append(moved, moved[0])[reported.column]
    if not moved.any():
        return OneCluster(directions, moved, [])
    if domains.in_one_cluster[0]:
        return OneCluster(directions, moved, ["this domain"])
    unnamed = f"a group that the terms {format_labels(reported.labels[moved])} single out"
    return OneCluster(directions, moved, _lone_levels(matrix, domains) or [unnamed])


def _df_lost(columns: int, domains: Domains, cautions: list[Note]) -> int:
    """The degrees of freedom that the coefficients take. It adds a caution if none are left."""
    (df,), (certain,) = domains.degrees
    if df < columns and not certain and not domains.in_one_cluster[0]:
        remedy = "df='design'" if df > 0 else "a larger domain"
        cautions.append(
            Note(
                f"The model has {plural(columns, 'coefficient')} and the design {df:g} degrees of "
                f"freedom, so no coefficient has a p-value or an interval. Use fewer terms, "
                f"or {remedy}."
            )
        )
    return columns - 1


def _absorbed(x: Floats, counted: Bools, baseline: Ints) -> Bools:
    """The columns that add to the earlier ones only by differing between baselines."""
    rows = x[counted]
    _, first, group = np.unique(baseline, return_index=True, return_inverse=True)
    within = rows - rows[first[group]]
    within[:, 0] = 1
    return conditioned(rows, True).kept & ~conditioned(within, True).kept


def _regressors(
    matrix: ModelMatrix, outcome: Outcome, counted: Bools, cautions: list[Note]
) -> tuple[Conditioned, Floats, Bools]:
    """The matrix ready to fit, the sizes of its columns, and those that have a coefficient."""
    x = matrix.build(len(counted))
    names = np.array(matrix.names, dtype=object)
    sizes = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    if not np.isfinite(sizes).all():
        raise SurveyError(
            f"{format_labels(names[~np.isfinite(sizes)])} is too large to square. Rescale it."
        )
    absorbed = np.zeros(len(names), dtype=bool)
    if (baseline := outcome.baselines(counted)) is not None:
        absorbed = _absorbed(x, counted, baseline)
        x[:, absorbed] = 0
    if absorbed.any():
        cautions.append(
            Note(
                f"The terms {format_labels(names[absorbed])} add nothing among the rows that are "
                "at risk together, so they are left out and their coefficients are NaN. Drop them, "
                "or the strata() that they follow.",
                published="A term that does not vary within strata has no estimate.",
            )
        )
    sound = conditioned(x, matrix.has_intercept, None if counted.all() else counted)
    sound = sound._replace(null=_tidy_null(sound.null, sizes))
    lost = _without_reference(matrix, sound, counted, cautions)
    if (collinear := ~sound.kept & ~lost & ~absorbed).any():
        cautions.append(
            Note(
                f"The terms {format_labels(names[collinear])} are collinear with earlier ones, so "
                "they are left out and their coefficients are NaN. Drop them from the formula."
            )
        )
    return sound, sizes, sound.kept & ~lost


def _fit_domain(
    matrix: ModelMatrix, outcome: Outcome, domains: Domains, df: float | str | None
) -> Fitted:
    cautions: list[Note] = []
    weights, text = domains.weights, matrix.formula.text
    outcome = outcome.checked(weights != 0, cautions)
    width = len(matrix.columns) * outcome.equations
    refuse_too_wide(matrix.formula, width, len(weights), outcome.room)
    counted = outcome.informative(weights != 0)
    sound, sizes, known = _regressors(matrix, outcome, counted, cautions)

    first = int(not outcome.has_intercept)
    basis = sound.basis[:, first:]
    reported = outcome.reported(matrix.names, column_meanings(matrix), basis)
    if not reported.basis.size:
        raise SurveyError(
            f"The formula {text!r} has nothing to estimate. Add a term that varies in these rows."
        )
    likelihood = outcome.likelihood(sound.x[:, first:], matrix.offset())
    fit = _maximised(likelihood, weights, text)
    cautions += _other_cautions(matrix, likelihood, outcome, fit)
    lone = _in_one_cluster(matrix, sound, counted, sizes, reported, domains)
    if lone.groups:
        cautions.append(lone_groups_note(lone.groups))

    # Thresholds stand for the intercept. They count as one column, and a baseline hazard as none.
    columns = int(sound.kept.sum()) - isinstance(outcome, Survival)
    coefficients = Coefficients(
        domains,
        likelihood,
        fit,
        reported.basis,
        known=np.append(known, known[0])[reported.column] & outcome.has_its_base,
        labels=reported.labels,
        sizes=np.append(sizes, 1.0)[reported.column],
        lone=lone._replace(directions=lone.directions[first:]),
        width=len(reported.labels),
        df_lost=_df_lost(columns, domains, cautions) if df is None else 0,
        df_fixed=df if isinstance(df, float) else None,
    )
    if fit.separation is not None:
        cautions.append(
            Note(
                "The responses are separated by "
                f"{format_labels(reported.labels[coefficients.infinite])}: those coefficients are "
                "infinite or undetermined, and have no standard errors. Drop the terms, or join "
                "categories."
            )
        )
    return Fitted(
        matrix, outcome, reported, coefficients, basis, sound.kept, sound.null, tuple(cautions)
    )


# ----- reading the formula's columns, and fitting each domain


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
        return _fit_domain(matrix, outcome, domain, self.df)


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
    domains: TableDomains, formula: Formula, response: list[str], read: ReadOutcome, df: object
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


def _one_model(problem: _Problem) -> ModelData:
    domains = problem.domains
    fitted = problem.fit(*next(domains.detached().each_domain()))
    for caution in fitted.cautions:
        warn(caution.text)
    notes = (*domains.row_notes(), *fitted.cautions)
    return ModelData([fitted], Description(domains.titled(problem.formula.text), notes))


def _models_by_domain(problem: _Problem) -> ModelData:
    domains, text = problem.domains, problem.formula.text
    by, models = " and ".join(map(str, domains.labels or ())), {}
    title = domains.titled(text)
    scores = domains.score_notes()
    concerned: dict[Note, list[Hashable]] = {}
    labelled = enumerate(zip(domains.index, domains.detached().each_domain(), strict=True))
    for k, (label, (places, domain)) in progress(
        f"Fitting {domains.count:,} models", labelled, domains.count
    ):
        if not domain.weights.any():
            continue
        try:
            fitted = problem.fit(places, domain)
        except SurveyError as error:
            raise SurveyError(f"For {by} {format_label(as_written(label))}: {error}") from None
        for caution in fitted.cautions:
            concerned.setdefault(caution, []).append(label)
        size = domain_note(domain.n[0], domain.context.weighted_rows)
        own = replace(title, by=(), domain=group_words(domains, k))
        models[label] = ModelData([fitted], Description(own, (size, *scores, *fitted.cautions)))
    cautions = []
    for caution, labels in concerned.items():
        named = first_few(map(format_label, map(as_written, labels)), len(labels))
        cautions.append(caution._replace(text=f"For {by} {named}: {caution.text}"))
    for caution in cautions:
        warn(caution.text)
    fits = [model.first for model in models.values()]
    find_variances_together([fitted.coefficients for fitted in fits])
    notes = (*domains.row_notes(), *domains.missing_note(), *cautions)
    return ModelData(fits, Description(title, notes), domains.index, models)


def _fit(problem: _Problem) -> ModelData:
    return _one_model(problem) if problem.domains.labels is None else _models_by_domain(problem)


def glm(domains: TableDomains, text: str, family: object, offset: Any, df: object) -> ModelData:
    formula, chosen = read_formula(text, domains.columns.data.columns), Family.read(family)
    formula = replace(formula, offsets=[*formula.offsets, *_offset_codes(domains.columns, offset)])
    response = _response.response_parts(formula, chosen.is_binomial)
    return _fit(
        _read_problem(domains, formula, response, partial(GLMOutcome.read, family=chosen), df)
    )


def categorical(domains: TableDomains, text: str, ordered: bool, df: object) -> ModelData:
    formula = read_formula(text, domains.columns.data.columns)
    read = Ordered.read if ordered else Unordered.read
    return _fit(_read_problem(domains, formula, _response.response_parts(formula), read, df))


def coxph(domains: TableDomains, text: str, df: object) -> ModelData:
    formula = read_survival_formula(text, domains.columns.data.columns, "Surv(time, event) ~ x + z")
    response = _response.survival_parts(formula.response)
    return _fit(_read_problem(domains, formula, response, Survival.read, df))
