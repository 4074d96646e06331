"""The kinds of model: generalised linear, ordinal, multinomial and Cox's.

Each is an `Outcome`: a response on some rows, which makes its likelihood and names its
coefficients.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, format_label, format_labels, plural
from pydesign._limits import (
    MOST_CATEGORICAL_CELLS,
    MOST_COX_CELLS,
    MOST_LIKELIHOOD_COLUMNS,
    MOST_RESPONSE_CATEGORIES,
)
from pydesign.columns._factors import Reading
from pydesign.columns._model_matrix import GLM_ROOM, Room
from pydesign.inference._description import Note
from pydesign.models._coefficients import CoefficientMeaning
from pydesign.models._response import (
    FollowUp,
    categories_of,
    follow_up,
    numbers_of,
    refuse_rows,
    require_events,
    response_on,
    success_or_not,
)
from pydesign.models.likelihoods._categories import (
    MultinomialLogit,
    ProportionalOdds,
    category_probabilities,
    log_denominator,
)
from pydesign.models.likelihoods._glm import Family, GeneralisedLinear
from pydesign.models.likelihoods._newton import Likelihood
from pydesign.models.survival._cox import ProportionalHazards
from pydesign.models.survival._risk_sets import RiskSets


class Reported(NamedTuple):
    """The coefficients that the user sees, which are `basis` @ those that were fitted."""

    labels: pd.Index
    meanings: list[CoefficientMeaning]
    column: Ints  # of the model matrix; −1 for a threshold
    basis: Floats


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    name: str

    heading: ClassVar[str]
    has_intercept: ClassVar[bool] = True  # or else thresholds, or a baseline, stand in for it
    takes_offset: ClassVar[bool] = True
    room: ClassVar[Room] = Room(MOST_LIKELIHOOD_COLUMNS, MOST_CATEGORICAL_CELLS)

    @abstractmethod
    def take(self, rows: Ints) -> Self: ...

    @abstractmethod
    def likelihood(self, x: Floats, offset: Floats) -> Likelihood: ...

    def checked(self, weighted: Bools, cautions: list[Note]) -> Self:
        """The response without unused categories, which are added to `cautions`.

        It is refused if the `weighted` rows leave nothing to model.
        """
        return self

    def informative(self, weighted: Bools) -> Bools:
        """The rows that add to the information."""
        return weighted

    def baselines(self, counted: Bools) -> Ints | None:
        """By `counted` row, its group, if groups have baselines that are not fitted."""
        return None

    def reported(
        self, names: list[str], meanings: list[CoefficientMeaning], basis: Floats
    ) -> Reported:
        """The reported coefficients. `basis` has a row for each column of the model matrix."""
        first = int(not self.has_intercept)
        column = np.arange(first, len(names))
        return Reported(
            pd.Index(names[first:], name="term"), meanings[first:], column, basis[first:]
        )

    @property
    def has_its_base(self) -> bool:
        """Whether these rows hold the category that the others are compared with."""
        return True

    @property
    def equations(self) -> int:
        """How many coefficients each column of the model matrix has."""
        return 1


@dataclass(frozen=True, eq=False)
class GLMOutcome(Outcome):
    """The response of a generalised linear model."""

    y: Floats
    family: Family
    trials: Floats | None = None
    success: Any = None  # the category that counts as 1

    heading = "GLM"
    room = GLM_ROOM

    @classmethod
    def read(cls, readings: list[Reading], rows: Ints | None, family: Family) -> GLMOutcome:
        columns, name = readings[0].columns, " and ".join(r.recipe.name for r in readings)
        trials = success = None
        factor = response_on(readings[0], rows)
        if len(readings) == 2:
            pair = [numbers_of(reading, rows, "A count") for reading in readings]
            y, trials = _share_and_trials(np.column_stack(pair), readings[0], rows, name)
        elif factor.levels is not None:
            y, success = success_or_not(readings[0], factor, rows is not None)
        elif factor.values.shape[1] == 1:
            y = factor.values[:, 0].copy()
        elif factor.values.shape[1] == 2 and family.is_binomial:
            y, trials = _share_and_trials(factor.values, readings[0], rows, name)
        else:
            raise SurveyError(
                f"The response {name!r} has {factor.values.shape[1]} columns. It must be one "
                "number; the binomial family also takes successes and failures."
            )
        wrong, due = family.out_of_range(y)
        problem = f"The {family.name.lower()} family needs a response {due}, and {name!r} is not,"
        refuse_rows(columns, rows, wrong, problem, "Recode it, or choose another family.")
        typical = 1.0 if family.is_binomial else float(np.abs(y).mean()) or 1.0
        family = replace(family, typical=typical, sign=-1.0 if y.sum() < 0 else 1.0)
        return cls(name, y, family, trials, success)

    def take(self, rows: Ints) -> Self:
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, y=self.y[rows], trials=trials)

    def informative(self, weighted: Bools) -> Bools:
        return weighted if self.trials is None else weighted & (self.trials > 0)

    def likelihood(self, x: Floats, offset: Floats) -> GeneralisedLinear:
        return GeneralisedLinear(x, offset, self.y, self.family, self.trials)


def _share_and_trials(
    pair: Floats, reading: Reading, rows: Ints | None, name: str
) -> tuple[Floats, Floats]:
    problem = f"A count of successes or failures ({name}) is negative"
    remedy = "The second column holds the failures, as in cbind(s, n - s)."
    refuse_rows(reading.columns, rows, pair.min(axis=1) < 0, problem, remedy)
    trials = pair.sum(axis=1)
    return divide(pair[:, 0], trials), trials


@dataclass(frozen=True, eq=False)
class Categorical(Outcome):
    """A response of categories, of which `y` holds the codes."""

    y: Ints
    categories: pd.Index
    base: Any = None  # the first category of all the rows used, in whichever domain

    is_ordered: ClassVar[bool]

    @classmethod
    def read(cls, readings: list[Reading], rows: Ints | None) -> Self:
        name = readings[0].recipe.name
        y, categories = categories_of(readings[0], rows, cls.is_ordered)
        if len(categories) > MOST_RESPONSE_CATEGORIES:
            raise SurveyError(
                f"The response {name!r} has {len(categories):,} categories, and the limit is "
                f"{MOST_RESPONSE_CATEGORIES}. Group them, or use glm if it is a measurement."
            )
        return cls(name, y, categories, categories[y.min()])

    def take(self, rows: Ints) -> Self:
        return replace(self, y=self.y[rows])

    def checked(self, weighted: Bools, cautions: list[Note]) -> Self:
        used = np.bincount(self.y[weighted], minlength=len(self.categories)) > 0
        if used.sum() < 2:
            raise SurveyError(
                f"The response {self.name!r} has {plural(used.sum(), 'category', 'categories')} "
                f"({format_labels(self.categories[used])}) in the rows used, and a model needs two "
                "or more. Widen the domain."
            )
        if used.all():
            return self
        cautions.append(
            Note(
                f"No row in use has {self.name!r} equal to "
                f"{format_labels(self.categories[~used])}, so the model leaves that out.",
                published="A category of the response that has no observations is left out.",
            )
        )
        y = np.maximum(np.cumsum(used) - 1, 0)[self.y]
        return replace(self, y=y, categories=self.categories[used])

    @abstractmethod
    def probabilities(self, x: Floats, offset: Floats, beta: Floats) -> Floats:
        """Rows × categories."""


class Ordered(Categorical):
    heading, has_intercept, is_ordered = "ordinal model", False, True

    def likelihood(self, x: Floats, offset: Floats) -> ProportionalOdds:
        return ProportionalOdds(x, offset, self.y, len(self.categories))

    def reported(
        self, names: list[str], meanings: list[CoefficientMeaning], basis: Floats
    ) -> Reported:
        pairs = list(itertools.pairwise(self.categories))
        cuts = [CoefficientMeaning(f"{low}|{high}", between=(low, high)) for low, high in pairs]
        whole = block_diag(basis[1:], np.eye(len(cuts)))
        # The fitted columns may have been centred, which moved every threshold.
        whole[-len(cuts) :, : basis.shape[1]] = -basis[0]
        index = pd.Index([*names[1:], *(cut.term for cut in cuts)], name="term")
        column = np.concatenate([np.arange(1, len(names)), np.full(len(cuts), -1)])
        return Reported(index, [*meanings[1:], *cuts], column, whole)

    def probabilities(self, x: Floats, offset: Floats, beta: Floats) -> Floats:
        return category_probabilities(x @ beta[: x.shape[1]] + offset, beta[x.shape[1] :])


class Unordered(Categorical):
    heading, takes_offset, is_ordered = "multinomial model", False, False

    def likelihood(self, x: Floats, offset: Floats) -> MultinomialLogit:
        return MultinomialLogit(x, offset, self.y, len(self.categories))

    @property
    def has_its_base(self) -> bool:
        return bool(self.categories[0] == self.base)

    @property
    def equations(self) -> int:
        return len(self.categories) - 1

    def checked(self, weighted: Bools, cautions: list[Note]) -> Self:
        checked = super().checked(weighted, cautions)
        if not checked.has_its_base:
            cautions.append(
                Note(
                    f"{format_label(self.base)} is the base category, and without it the "
                    "coefficients are NaN. Make the column a Categorical whose first category is "
                    "in every domain.",
                    published="Nothing can be compared with a base category that has no "
                    "observations.",
                )
            )
        return checked

    def reported(
        self, names: list[str], meanings: list[CoefficientMeaning], basis: Floats
    ) -> Reported:
        others = self.categories[1:]
        levels = [others.repeat(len(names)), pd.Index(names * len(others))]
        return Reported(
            pd.MultiIndex.from_arrays(levels, names=["category", "term"]),
            [meaning._replace(category=other) for other in others for meaning in meanings],
            np.tile(np.arange(len(names)), len(others)),
            np.kron(np.eye(len(others)), basis).astype(float),
        )

    def probabilities(self, x: Floats, offset: Floats, beta: Floats) -> Floats:
        logits = beta.reshape(-1, x.shape[1]) @ x.T
        return np.exp(np.vstack([np.zeros(len(x)), logits]) - log_denominator(logits)).T


@dataclass(frozen=True, eq=False)
class Survival(Outcome):
    """Times to an event, some of them censored."""

    followed: FollowUp
    strata: tuple[str, ...] = ()  # their names

    heading, has_intercept = "Cox model", False
    room = Room(MOST_LIKELIHOOD_COLUMNS, MOST_COX_CELLS)

    @classmethod
    def read(
        cls, readings: list[Reading], rows: Ints | None, strata: Sequence[Reading] = ()
    ) -> Survival:
        names = tuple(reading.recipe.name for reading in strata)
        return cls(readings[-1].recipe.name, follow_up(readings, rows, strata), names)

    @property
    def event(self) -> Bools:
        return self.followed.event

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return RiskSets.of(*self.followed)

    def take(self, rows: Ints) -> Self:
        return replace(self, followed=self.followed.take(rows))

    def checked(self, weighted: Bools, cautions: list[Note]) -> Self:
        require_events(self.event & weighted, self.name)
        return self

    def informative(self, weighted: Bools) -> Bools:
        return weighted & self._risk_sets.ever_at_risk

    def baselines(self, counted: Bools) -> Ints | None:
        return None if self._risk_sets.entry is None else self._risk_sets.linked(counted)

    def likelihood(self, x: Floats, offset: Floats) -> ProportionalHazards:
        return ProportionalHazards(x, offset, self._risk_sets, self.event)
