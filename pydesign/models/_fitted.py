"""Fitting one domain's model, and finding what its user must be told."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.columns._conditioning import Conditioned, conditioned
from pydesign.columns._model_matrix import ModelMatrix, refuse_too_wide
from pydesign.inference._domains import Domains, one_cluster_note
from pydesign.models._coefficients import Coefficients, OneCluster, is_singular
from pydesign.models._meanings import column_meanings
from pydesign.models._outcomes import Mean, Outcome, Reported, Survival
from pydesign.models.likelihoods._newton import (
    Fit,
    FitFailed,
    Likelihood,
    maximise,
)
from pydesign.variance._clusters import lone_directions

_ROWS_TO_JUDGE_BY = 1_000


@dataclass(frozen=True, eq=False)
class Fitted:
    matrix: ModelMatrix
    outcome: Outcome
    reported: Reported
    coefficients: Coefficients
    basis: Floats  # the likelihood's x is the model matrix @ this
    kept: Bools  # by column of the model matrix
    null: Floats  # combinations of its columns that were 0 in every row
    cautions: tuple[str, ...]

    @property
    def likelihood(self) -> Likelihood:
        return self.coefficients.likelihood

    @property
    def fit(self) -> Fit:
        return self.coefficients.fit

    @property
    def domains(self) -> Domains:
        return self.coefficients.domains

    def glm_only(self, what: str) -> Mean:
        if not isinstance(self.outcome, Mean):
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


def _tidy_null(null: Floats, lengths: Floats) -> Floats:
    """Without the entries that are only rounding."""
    sizes = np.abs(null) * np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)[:, None]
    return np.where(sizes > 1e-9 * sizes.max(axis=0, initial=0), null, 0.0)


def _unanchored(
    matrix: ModelMatrix, sound: Conditioned, counted: Bools, cautions: list[str]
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
                f"No row has {factor.recipe.name!r} at {format_label(level)}, its reference level, "
                "so the coefficients that are measured from that are NaN. Choose a level that "
                "every domain has, as in C(column, Treatment(level))."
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
) -> list[str]:
    cautions = []
    coded = {column.term for column in matrix.columns}
    if empty := [matrix.term_name(t) for k, t in enumerate(matrix.terms) if k not in coded]:
        cautions.append(
            f"The rows used have only one category of {format_labels(empty)}, so it has no "
            "coefficient. Drop it from the formula."
        )
    if isinstance(outcome, Mean) and outcome.family.has_edges:
        edge = outcome.family.at_edge(outcome.family.mean(likelihood.linear(fit.coefficients)))
        if edge.any():
            cautions.append(
                f"The fitted mean is at the end of its range in {plural(edge.sum(), 'row')}, so "
                "the standard errors are only a rough guide. A logit has no such end, nor has "
                "family='poisson', which also gives risk ratios."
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


def _df_lost(columns: int, domains: Domains, cautions: list[str]) -> int:
    (df,), (certain,) = domains.degrees
    if df < columns and not certain and not domains.in_one_cluster[0]:
        remedy = "df='design'" if df > 0 else "a larger domain"
        cautions.append(
            f"The model has {plural(columns, 'coefficient')} and the design {df:g} degrees of "
            f"freedom, so no coefficient has a p-value or an interval. Use fewer terms, "
            f"or {remedy}."
        )
    return columns - 1


def _regressors(
    matrix: ModelMatrix, counted: Bools, cautions: list[str]
) -> tuple[Conditioned, Floats, Bools]:
    """The matrix ready to fit, the sizes of its columns, and those that have a coefficient."""
    x = matrix.build(len(counted))
    names = np.array(matrix.names, dtype=object)
    sizes = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    if not np.isfinite(sizes).all():
        raise SurveyError(
            f"{format_labels(names[~np.isfinite(sizes)])} is too large to square. Rescale it."
        )
    sound = conditioned(x, matrix.has_intercept, None if counted.all() else counted)
    sound = sound._replace(null=_tidy_null(sound.null, sizes))
    lost = _unanchored(matrix, sound, counted, cautions)
    if (collinear := ~sound.kept & ~lost).any():
        cautions.append(
            f"The terms {format_labels(names[collinear])} are collinear with earlier ones, so they "
            "are left out and their coefficients are NaN. Drop them from the formula."
        )
    return sound, sizes, sound.kept & ~lost


def fit_model(
    matrix: ModelMatrix, outcome: Outcome, domains: Domains, df: float | str | None
) -> Fitted:
    cautions: list[str] = []
    weights, text = domains.weights, matrix.formula.text
    outcome = outcome.checked(weights != 0, cautions)
    width = len(matrix.columns) * outcome.equations
    refuse_too_wide(matrix.formula, width, len(weights), outcome.room)
    counted = outcome.informative(weights != 0)
    sound, sizes, known = _regressors(matrix, counted, cautions)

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
        cautions.append(one_cluster_note(lone.groups))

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
            "The responses are separated by "
            f"{format_labels(reported.labels[coefficients.infinite])}: those coefficients are "
            "infinite or undetermined, and have no standard errors. Drop the terms, or join "
            "categories."
        )
    return Fitted(
        matrix, outcome, reported, coefficients, basis, sound.kept, sound.null, tuple(cautions)
    )
