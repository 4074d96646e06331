"""Generalised linear models, with the sandwich variance through the design."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, choose, show, some, warn
from pydesign.estimation._assembly import describe_method, row_notes, with_domains
from pydesign.estimation._domains import Domains
from pydesign.models._irls import Fit, FitFailed, Problem, well_conditioned
from pydesign.models._model import Model, Models
from pydesign.models._model_matrix import Formula
from pydesign.sample._summary import methods_paragraph
from pydesign.variance._replicates import ReplicateWeights
from pydesign.variance._scores import Part, Scores

_FAMILIES = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma"}


def _family(family: Any) -> Any:
    from statsmodels.genmod import families

    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if isinstance(family, families.Family):
        return family
    # R's quasi families differ only in a dispersion, which the sandwich does not use.
    name = family.lower().removeprefix("quasi") if isinstance(family, str) else family
    return getattr(families, _FAMILIES[choose("family", name, _FAMILIES)])(check_link=False)


def _check_response(domains: Domains, formula: Formula, family: Any, y: Floats) -> None:
    name = type(family).__name__
    if name == "Binomial":
        wrong, due = (y < 0) | (y > 1), "from 0 to 1"
    elif name in ("Gamma", "InverseGaussian"):
        wrong, due = y <= 0, "above 0"
    else:
        wrong, due = (y < 0) & (name != "Gaussian"), "of 0 or more"
    if wrong.any():
        rows = domains.columns.rows(domains.table_rows(wrong))
        raise SurveyError(
            f"The {name.lower()} family needs a response {due}, and that of {formula.text!r} is "
            f"not, in {rows}. Recode it, or choose another family."
        )


def _covariance(domains: Domains, problem: Problem, fit: Fit) -> Floats:
    count = len(fit.coefficients)

    def deviations(replicates: ReplicateWeights) -> Floats:
        found = np.full((replicates.count, count), np.nan)
        for r in range(replicates.count):
            weights = domains.of_record(replicates.column(r))
            try:
                if weights.all() or well_conditioned(problem.x[weights != 0])[2].all():
                    found[r] = problem.fit(weights, fit.coefficients).coefficients
            except FitFailed:
                pass
        return found - fit.coefficients

    scale = 1 / np.sqrt(np.abs(np.diag(fit.information)))
    bread = np.linalg.pinv(fit.information * np.outer(scale, scale), hermitian=True)
    part = Part(problem.x, domains.rows, factor=fit.residuals)
    scores = Scores([part], np.ones(count), deviations, bread * np.outer(scale, scale))
    return domains.source.covariance(scores, np.arange(count))


def _fit(domains: Domains, formula: Formula, family: Any, title: str) -> Model:
    y, x, offset = formula.matrices(domains)
    _check_response(domains, formula, family, y)
    names = np.array([formula.plain(name) for name in formula.design.column_names], dtype=object)
    sound, basis, kept = well_conditioned(x)
    if not kept.all():
        warn(
            f"The terms {some(names[~kept])} are collinear with earlier ones, so they are left out "
            "and their coefficients are NaN. Drop them from the formula."
        )
    problem = Problem(sound, y, offset, family)
    try:
        fit = problem.fit(domains.weights)
    except FitFailed:
        raise SurveyError(
            f"The fit of {formula.text!r} did not converge. Look for terms that separate the "
            "responses, or try a simpler model or another link."
        ) from None
    notes = row_notes(domains)
    if fit.drift is not None:
        reach = np.abs(basis @ fit.drift) * np.abs(x).max(axis=0)
        notes.append(
            f"The responses are separated by {some(names[reach > 0.01 * reach.max()])}: those "
            "coefficients are infinite, and their values and standard errors mean nothing. Drop "
            "the terms, or join categories."
        )
        warn(notes[-1])
    df = float(domains.df[0]) + 1 - int(kept.sum())
    if df <= 0:
        notes.append(
            f"The model has {kept.sum()} coefficients and the design {domains.df[0]:g} degrees of "
            "freedom, so there are no p-values or intervals. Use fewer terms."
        )
        warn(notes[-1])
    void = np.nan if domains.void.any() else 1.0
    return Model(
        title,
        formula,
        family,
        list(names),
        np.where(kept, basis @ fit.coefficients, np.nan) * void,
        basis @ _covariance(domains, problem, fit) @ basis.T * void,
        df,
        domains,
        notes,
        describe_method(domains, linear=False),
        methods_paragraph(domains.sample.record, domains.engine),
    )


def glm(domains: Domains, text: Any, family: Any, offset: Any) -> Model | Models:
    formula, family = Formula.parse(text, domains.columns, offset), _family(family)
    domains = formula.rows_in_use(domains)
    if not len(domains.weights):
        raise SurveyError(
            f"No row has a value for every term of {text!r}. Widen the domain, or drop a term."
        )
    if domains.labels is None:
        return _fit(domains, formula, family, with_domains(text, domains))
    fits = {}
    for label, domain in zip(domains.index, domains.each_domain(), strict=True):
        if len(domain.weights):
            title = f"{text}, for {' and '.join(map(str, domains.labels))} {show(label)}"
            fits[label] = _fit(domain, replace(formula), family, title)
    return Models(fits, domains.index)
