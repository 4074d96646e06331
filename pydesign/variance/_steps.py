"""What every weighting step has in common."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import cached_property

from pydesign._arrays import Floats, divide
from pydesign.variance._history import Event, Linearised
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._regression import Regression, Regressors


@dataclass(frozen=True, eq=False)
class Step(Event):
    """A change to the weights of the rows in hand."""

    words: str  # such as "raking on age, sex"
    before: Floats
    weights: Floats

    is_weighting = True

    def describe(self) -> str:
        return self.words

    @property
    def weighting_factor(self) -> Floats | None:
        return divide(self.weights, self.before, 1.0) if self.is_weighting else None

    @property
    def keeps_variance_unbiased(self) -> bool:
        return False

    @property
    def meets_totals(self) -> bool:
        return False

    def fixes(self, columns: Collection[Hashable]) -> bool:
        """Whether the step pins down the totals of these columns, crossed with each other."""
        return False


@dataclass(frozen=True, eq=False)
class FittedStep(Step):
    """A step that is fitted to classes or to auxiliary variables."""

    regressors: Regressors
    # By row, and 0 where there is no weight: the user's `size=`. None: all rows are of one size.
    size: Floats | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class RegressionStep(FittedStep):
    """A step that meets known totals of x.

    The earlier z is z − w′x′B, where B comes from regressing z/w′ on x with the earlier weights,
    divided by any sizes.
    """

    @property
    def meets_totals(self) -> bool:
        return True

    @cached_property
    def _regression(self) -> Regression:
        mass = self.before * (self.weights != 0)
        if self.size is not None:
            mass = divide(mass, self.size)
        return Regression(self.regressors, mass, divide(mass, self.weights))

    @cached_property
    def _fitted(self) -> InfluenceColumns:
        return self.regressors.columns(self.weights)

    def linearise(self, z: Influence) -> Linearised:
        return Linearised(z.plus(self._fitted, -self._regression.coefficients(z)))
