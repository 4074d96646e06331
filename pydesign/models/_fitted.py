"""What a fitted model holds: a fit for each domain, and for each imputation of a pooled sample."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError
from pydesign.columns._model_matrix import (
    ModelMatrix,
)
from pydesign.estimation._levels import index_of
from pydesign.inference._description import Description, Note
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._pooling import across_imputations
from pydesign.inference._statistic import Statistic
from pydesign.models._coefficients import (
    CoefficientMeaning,
    Coefficients,
)
from pydesign.models._outcomes import GLMOutcome, Outcome, Reported
from pydesign.models.likelihoods._newton import Fit, Likelihood

_ROWS_TO_JUDGE_BY = 1_000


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
    places: Ints | None = None  # of its rows in the table. None: all, in order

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

    def uses(self, column: object) -> bool:
        factors = (*self.matrix.factors, *self.matrix.offsets)
        return isinstance(column, Hashable) and any(
            column in each.recipe.labels for each in factors
        )

    def glm_only(self, what: str) -> GLMOutcome:
        """The outcome of a GLM. Any other model is refused, since it has no `what`."""
        if not isinstance(self.outcome, GLMOutcome):
            raise SurveyError(f"Only glm has {what}. For this {self.outcome.heading}, use predict.")
        return self.outcome

    def spreads_one_cluster(self, places: Ints, changes: Iterable[Floats]) -> bool:
        """Whether changes to these columns apply what one cluster alone sets to other rows."""
        directions, x = self.coefficients.lone.directions, self.likelihood.x
        if not directions.size or not len(places):
            return False
        rows = slice(None, None, len(x) // _ROWS_TO_JUDGE_BY + 1)
        change = np.column_stack([np.broadcast_to(each, len(x))[rows] for each in changes])
        moved = np.abs(change @ self.basis[places] @ directions)
        noise = 1e-6 * (np.abs(change) @ np.abs(self.basis[places])).sum(axis=1, keepdims=True)
        outside = np.abs(x[rows] @ directions + self.coefficients.lone.constant) < 1e-6
        return bool((outside & (moved > noise * np.abs(directions).max(axis=0))).any())


@dataclass(frozen=True, eq=False)
class ModelData:
    """What `Model` and `Models` hold: one fit, or with `by` one for each domain with rows."""

    imputations: Sequence[Sequence[Fitted]]  # each one's fits. Only a pooled sample has several
    description: Description  # its title is the formula, and then the domain
    domains: pd.Index | None = None  # with `by`: all of them, fitted or not
    by_domain: dict[Hashable, ModelData] = field(default_factory=dict)
    has_margins: bool = False  # the domains labelled "All" are unions of others
    groupings: dict[Hashable, ModelData] = field(default_factory=dict)  # after by=each(...)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"coefficients": self.coefficients}  # which pickle with their errors

    @property
    def fits(self) -> Sequence[Fitted]:
        """By domain. Their terms are the same in every imputation."""
        return self.imputations[0]

    @property
    def each_fit(self) -> list[Fitted]:
        """The first domain's fit in each imputation."""
        return [fits[0] for fits in self.imputations]

    @property
    def nobs(self) -> int:
        return round(np.mean([fitted.domains.n[0] for fitted in self.each_fit]))

    @property
    def df_resid(self) -> float:
        return float(min(fitted.coefficients.df[0] for fitted in self.each_fit))

    @property
    def singly(self) -> list[ModelData]:
        """Each fitted domain's own model."""
        return list(self.by_domain.values()) or [self]

    @property
    def first(self) -> Fitted:
        """The first fit. The formula, the response and the kind of model are the same in all."""
        return self.fits[0]

    @property
    def fitted_domains(self) -> pd.Index:
        assert self.domains is not None
        if len(self.by_domain) == len(self.domains):
            return self.domains
        return self.domains[[label in self.by_domain for label in self.domains]]

    def using(self, columns: Sequence[Any]) -> ModelData:
        """The domains whose models use all these columns, which their grouping may have dropped."""
        kept = {
            label: model
            for label, model in self.by_domain.items()
            if all(map(model.first.uses, columns))
        }
        if len(kept) in (0, len(self.by_domain)):
            return self
        imputations = list(zip(*(model.each_fit for model in kept.values()), strict=True))
        return replace(self, imputations=imputations, by_domain=kept)

    def estimates(
        self, make: Callable[[Fitted], tuple[Statistic, pd.Index]], description: Description
    ) -> EstimateData:
        """One result from a statistic of each fit and its labels, which follow the domain's."""
        parts = []
        for fits in self.imputations:
            statistics, labels = zip(*map(make, fits), strict=True)
            index = (
                labels[0] if self.domains is None else self._stacked(self.fitted_domains, labels)
            )
            parts.append(EstimateData.of(statistics, index, description))
        return across_imputations(parts)

    @cached_property
    def coefficients(self) -> EstimateData:
        return self.estimates(lambda fit: (fit.coefficients, fit.reported.labels), self.description)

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
        return self._stacked(self.domains, [terms.get(label, blank) for label in self.domains])

    def _stacked(self, domains: pd.Index, inner: Sequence[pd.Index]) -> pd.Index:
        """Each domain's label, before each of its own labels."""
        outer = domains.repeat([len(each) for each in inner])
        joined = inner[0].append(list(inner[1:]))
        levels = [
            (name, index.get_level_values(place))
            for index in (outer, joined)
            for place, name in enumerate(index.names)
        ]
        if not self.groupings:
            return index_of(levels)
        # The groupings' labels are of mixed kinds, and stay in the order given.
        codes, labels = zip(*(level.factorize() for _, level in levels), strict=True)
        return pd.MultiIndex(list(labels), list(codes), names=[name for name, _ in levels])
