"""Fitting one domain's model, and checking it for what its user must be told.

That is collinear terms, separation, a level in one cluster, and too few degrees of freedom.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._coded_matrix import column_squares
from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign.columns._conditioning import Conditioned, conditioned
from pydesign.columns._model_matrix import ModelMatrix
from pydesign.inference._description import Note, lone_groups_note
from pydesign.inference._domains import Domains
from pydesign.models._coefficients import (
    Coefficients,
    OneCluster,
    column_meanings,
    is_singular,
)
from pydesign.models._fitted import Fitted
from pydesign.models._outcomes import GLMOutcome, Outcome, Reported, Survival
from pydesign.models.likelihoods._newton import Fit, FitFailed, Likelihood, maximise
from pydesign.variance._clusters import lone_directions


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
                    "level that every domain has, as in C(column, Treatment(level)).",
                    published="Nothing can be compared with a reference level that has no "
                    "observations.",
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
                "coefficient. Drop it from the formula.",
                published="A variable with only one category in these observations is left out.",
            )
        )
    if isinstance(outcome, GLMOutcome) and outcome.family.has_edges:
        edge = outcome.family.at_edge(outcome.family.mean(likelihood.linear(fit.coefficients)))
        if edge.any():
            cautions.append(
                Note(
                    f"The fitted mean is at the end of its range in {plural(edge.sum(), 'row')}, "
                    "so the standard errors are only a rough guide. A logit has no such end, nor "
                    "has family='poisson', which also gives risk ratios.",
                    published="Some fitted means are at the end of their range, so the standard "
                    "errors are only a rough guide.",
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


def _singled_out(reported: Reported, moved: Bools) -> str:
    return f"a group that the terms {format_labels(reported.labels[moved])} single out"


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
    named = _lone_levels(matrix, domains)
    return OneCluster(directions, moved, named or [_singled_out(reported, moved)])


def _lone_note(lone: OneCluster, reported: Reported) -> Note:
    note = lone_groups_note(lone.groups)
    if lone.groups != [_singled_out(reported, lone.moved)]:
        return note
    return note._replace(
        published=lone_groups_note(["a group that some terms single out"]).published
    )


def _df_lost(columns: int, domains: Domains, cautions: list[Note]) -> int:
    """The degrees of freedom that the coefficients take. It adds a caution if none are left."""
    (df,), (certain,) = domains.degrees
    if df < columns and not certain and not domains.in_one_cluster[0]:
        remedy = "df='design'" if df > 0 else "a larger domain"
        cautions.append(
            Note(
                f"The model has {plural(columns, 'coefficient')} and the design {df:g} degrees of "
                f"freedom, so no coefficient has a p-value or an interval. Use fewer terms, "
                f"or {remedy}.",
                published="The sample has too few degrees of freedom for intervals or p-values.",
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
    x = matrix.within(outcome.room, outcome.equations)
    names = np.array(matrix.names, dtype=object)
    sizes = np.sqrt(column_squares(x) / len(x))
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
                "they are left out and their coefficients are NaN. Drop them from the formula.",
                published="A term that is collinear with earlier ones has no estimate.",
            )
        )
    return sound, sizes, sound.kept & ~lost


def fit_domain(
    matrix: ModelMatrix, outcome: Outcome, domains: Domains, df: float | str | None
) -> Fitted:
    cautions: list[Note] = []
    weights, text = domains.weights, matrix.formula.text
    outcome = outcome.checked(weights != 0, cautions)
    counted = outcome.informative(weights != 0)
    sound, sizes, known = _regressors(matrix, outcome, counted, cautions)

    first = int(not outcome.has_intercept)
    basis = sound.basis[:, first:]
    reported = outcome.reported(matrix.names, column_meanings(matrix), basis)
    if not reported.basis.size:
        raise SurveyError(
            f"The formula {text!r} has nothing to estimate. Add a term that varies in these rows."
        )
    x, constant = (sound.x[:, 1:], sound.x[0, :1]) if first else (sound.x, np.zeros(0))
    likelihood = outcome.likelihood(x, matrix.offset())
    fit = _maximised(likelihood, weights, text)
    cautions += _other_cautions(matrix, likelihood, outcome, fit)
    lone = _in_one_cluster(matrix, sound, counted, sizes, reported, domains)
    if lone.groups:
        cautions.append(_lone_note(lone, reported))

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
        lone=lone._replace(
            directions=lone.directions[first:],
            constant=constant @ lone.directions[:first],
        ),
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
                "categories.",
                published="A term that separates the responses completely has no finite estimate.",
            )
        )
    return Fitted(
        matrix, outcome, reported, coefficients, basis, sound.kept, sound.null, tuple(cautions)
    )
