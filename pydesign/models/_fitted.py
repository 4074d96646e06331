"""Fitting one domain's model, and finding what its user must be told."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError, show, some
from pydesign.models._coefficients import Coefficients, is_singular
from pydesign.models._conditioning import Conditioned, conditioned
from pydesign.models._meanings import column_meanings
from pydesign.models._model_matrix import ModelMatrix, refuse_too_wide
from pydesign.models._newton import Fit, FitFailed, Likelihood, maximise
from pydesign.models._outcomes import Categorical, Layout, Mean, Outcome, Unordered
from pydesign.results._domains import Domains


@dataclass(frozen=True, eq=False)
class Fitted:
    matrix: ModelMatrix
    outcome: Outcome
    layout: Layout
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
            raise SurveyError(
                f"Only glm has {what}, and this is a{'n' * (self.outcome.heading[0] == 'o')} "
                f"{self.outcome.heading}. Use its coefficients, or predict."
            )
        return self.outcome

    def is_determined(self, x: Floats) -> Bools:
        """For rows of a model matrix: whether the coefficients that were left out do not matter."""
        return (np.abs(x @ self.null) <= 1e-7 * np.abs(x) @ np.abs(self.null)).all(axis=1)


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
                f"No row has {factor.recipe.name!r} at {show(level)}, its reference level, "
                "so the coefficients that are measured from that are NaN. Choose a level that "
                "every domain has, as in C(column, Treatment(level))."
            )
    return lost


def _maximised(likelihood: Likelihood, weights: Floats, text: str) -> Fit:
    try:
        fit = maximise(likelihood, weights)
        if fit.drift is None and is_singular(fit.information):
            raise FitFailed
    except FitFailed:
        raise SurveyError(
            f"The fit of {text!r} did not converge. Look for terms that separate the responses, "
            "or try a simpler model or another link."
        ) from None
    return fit


def _infinite(fit: Fit, layout: Layout, sizes: Floats, cautions: list[str]) -> Bools:
    """The coefficients that run off. `sizes` are those of the columns' values."""
    if fit.drift is None:
        return np.zeros(len(layout.index), dtype=bool)
    reach = np.abs(layout.basis @ fit.drift) * np.append(sizes, 1.0)[layout.column]
    infinite = reach > 1e-4 * reach.max()
    cautions.append(
        f"The responses are separated by {some(layout.index[infinite])}: those coefficients are "
        "infinite, so their values mean nothing and they have no standard errors. Drop the terms, "
        "or join categories."
    )
    return infinite


def _other_cautions(
    matrix: ModelMatrix, likelihood: Likelihood, outcome: Outcome, fit: Fit
) -> list[str]:
    cautions = []
    coded = {column.term for column in matrix.columns}
    if empty := [matrix.term_name(t) for k, t in enumerate(matrix.terms) if k not in coded]:
        cautions.append(
            f"The rows used have only one category of {some(empty)}, so it has no coefficient. "
            "Drop it from the formula."
        )
    if isinstance(outcome, Mean) and outcome.family.has_edges:
        edge = outcome.family.at_edge(outcome.family.mean(likelihood.linear(fit.coefficients)))
        if edge.any():
            cautions.append(
                f"{edge.sum():,} fitted means are at the end of their range, where standard errors "
                "are only a rough guide. For risk ratios, family='poisson' has no such end."
            )
    return cautions


def _with_df(
    coefficients: Coefficients, columns: int, df: float | str | None, cautions: list[str]
) -> Coefficients:
    if df is not None:
        return coefficients if isinstance(df, str) else replace(coefficients, df_fixed=df)
    coefficients.df_lost, degrees = columns - 1, coefficients.domains.degrees
    if degrees.df[0] <= columns - 1 and not degrees.certain[0]:
        cautions.append(
            f"The model has {columns} coefficients and the design {degrees.df[0]:g} degrees of "
            "freedom, so there are no p-values or intervals. Use fewer terms"
            + (", or df='design'." if degrees.df[0] > 0 else ", or a larger domain.")
        )
    return coefficients


def fit_model(
    matrix: ModelMatrix, outcome: Outcome, domains: Domains, df: float | str | None
) -> Fitted:
    cautions: list[str] = []
    weights, names = domains.weights, np.array(matrix.names, dtype=object)
    outcome = outcome.checked(weights != 0, cautions)
    if isinstance(outcome, Unordered):
        refuse_too_wide(matrix.formula, len(names) * (len(outcome.categories) - 1), len(weights))
    counted, x = outcome.informative(weights != 0), matrix.build(len(weights))
    sizes = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    if not np.isfinite(sizes).all():
        raise SurveyError(f"{some(names[~np.isfinite(sizes)])} is too large to square. Rescale it.")
    sound = conditioned(x, matrix.has_intercept, None if counted.all() else counted)
    sound = sound._replace(null=_tidy_null(sound.null, sizes))
    lost = _unanchored(matrix, sound, counted, cautions)
    if (collinear := ~sound.kept & ~lost).any():
        cautions.append(
            f"The terms {some(names[collinear])} are collinear with earlier ones, so they are left "
            "out and their coefficients are NaN. Drop them from the formula."
        )
    first = int(not outcome.has_intercept)
    layout = outcome.layout(matrix.names, column_meanings(matrix), sound.basis[:, first:])
    if not layout.basis.size:
        raise SurveyError(
            f"The formula {matrix.formula.text!r} has nothing to estimate. Add a term that varies "
            "in the rows used."
        )
    likelihood = outcome.likelihood(sound.x[:, first:], matrix.offset())
    fit = _maximised(likelihood, weights, matrix.formula.text)
    known = np.append(sound.kept & ~lost, not lost[0])[layout.column] & outcome.has_its_base
    infinite = _infinite(fit, layout, sizes, cautions)
    cautions += _other_cautions(matrix, likelihood, outcome, fit)
    tolerance = 1e-9 if isinstance(outcome, Mean) and outcome.family.is_linear else 1e-7
    coefficients = Coefficients(
        domains, likelihood, fit, layout.basis, known, infinite, tolerance, width=len(known)
    )
    # Thresholds count as one intercept, and a baseline hazard as none.
    columns = int(sound.kept.sum()) - first + (first and isinstance(outcome, Categorical))
    coefficients = _with_df(coefficients, columns, df, cautions)
    basis = sound.basis[:, first:]
    return Fitted(
        matrix, outcome, layout, coefficients, basis, sound.kept, sound.null, tuple(cautions)
    )
