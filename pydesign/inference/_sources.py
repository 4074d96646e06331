"""Where the errors of some estimates come from.

Each *source* is a sample, a set of published figures or a pool of imputations, together with the
Jacobian of the estimates in it. Within a source, influences add. Across sources, variances add,
and degrees of freedom combine by Satterthwaite's rule.
"""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pydesign._arrays import Bools, Floats, divide
from pydesign._errors import SurveyError
from pydesign.sample._context import EstimationContext
from pydesign.variance._matrices import Matrix, dense, scale_rows, sparse


def new_key() -> str:
    return uuid.uuid4().hex


@dataclass(frozen=True, eq=False)
class Source(ABC):
    jacobian: Matrix  # sparse: a row for each of the source's own figures
    key: Hashable = field(default_factory=new_key, kw_only=True)
    # The user has vouched that this has no covariance with a source of another key.
    independent: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def variances(self) -> Floats: ...

    @abstractmethod
    def covariance(self) -> Floats: ...

    @property
    @abstractmethod
    def df(self) -> Floats: ...

    @property
    @abstractmethod
    def exact(self) -> Bools:
        """Which estimates take no error at all from this source."""

    @abstractmethod
    def method(self, linear: bool, how: str) -> str: ...

    @abstractmethod
    def why_not_with(self, other: Source) -> str:
        """The error for combining this with a source whose covariance with it is unknown."""

    @property
    def joint_df(self) -> float:
        """For a test of all the estimates together."""
        return float(self.df.min())

    @property
    def leaves(self) -> list[Source]:
        """The sources that this one is made of, each with the same estimates."""
        return [self]

    @property
    def contexts(self) -> list[EstimationContext]:
        """The samples behind this source."""
        return []

    @property
    def n(self) -> Floats:
        """The rows that each estimate uses; NaN if that is not known."""
        return np.where(self.involved, np.nan, 0.0)

    @property
    def cases(self) -> Floats:
        return np.full(self.jacobian.shape[1], np.nan)

    @property
    def least_n(self) -> Floats:
        return np.full(self.jacobian.shape[1], np.nan)

    @property
    def least_df(self) -> Floats:
        return self.df

    @property
    def involved(self) -> Bools:
        return np.bincount(self.jacobian.indices, minlength=self.jacobian.shape[1]) > 0

    def times(self, jacobian: Matrix) -> Self:
        return replace(self, jacobian=sparse(self.jacobian @ jacobian))

    def plus(self, other: Any) -> Self:
        return replace(self, jacobian=sparse(self.jacobian + other.jacobian))


@dataclass(frozen=True, eq=False)
class Published(Source):
    """Figures that come with their own standard errors, each independent of all the others."""

    se: Floats
    own_df: Floats

    @cached_property
    def _shares(self) -> Matrix:
        return scale_rows(self.jacobian.power(2), self.se**2)

    @property
    def variances(self) -> Floats:
        return self._shares.T @ np.ones(len(self.se))

    def covariance(self) -> Floats:
        scaled = scale_rows(self.jacobian, self.se)
        return dense(scaled.T @ scaled)

    @property
    def df(self) -> Floats:
        return divide(self.variances**2, self._shares.power(2).T @ (1 / self.own_df), np.inf)

    @property
    def exact(self) -> Bools:
        return self.variances == 0

    def method(self, linear: bool, how: str) -> str:
        return "Published figures, with the standard errors that were given."

    def why_not_with(self, other: Source) -> str:
        return other.why_not_with(self)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """All the sources of error in `size` estimates. With none, the estimates are constants."""

    size: int
    sources: tuple[Source, ...] = ()

    def times(self, jacobian: Matrix) -> Uncertainty:
        """That of functions of the estimates: the one operation behind all arithmetic."""
        sources = tuple(source.times(jacobian) for source in self.sources)
        used = tuple(source for source in sources if source.jacobian.nnz)
        return Uncertainty(jacobian.shape[1], used or sources[:1])

    def plus(self, other: Uncertainty) -> Uncertainty:
        merged = {source.key: source for source in self.sources}
        for source in other.sources:
            known = merged.get(source.key)
            if known is not None:
                vouched = known.independent or source.independent
                source = replace(known.plus(source), independent=vouched)
            merged[source.key] = source
        unvouched = [source for source in merged.values() if not source.independent]
        if len(unvouched) > 1:
            raise SurveyError(unvouched[0].why_not_with(unvouched[1]))
        return Uncertainty(self.size, tuple(merged.values()))

    def independent(self) -> Uncertainty:
        apart = (replace(source, independent=True) for source in self.sources)
        return Uncertainty(self.size, tuple(apart))

    @cached_property
    def variances(self) -> Floats:
        return sum((source.variances for source in self.sources), np.zeros(self.size))

    def covariance(self) -> Floats:
        if not self.sources or not self.size:
            return np.zeros((self.size, self.size))
        total = self.sources[0].covariance()
        for source in self.sources[1:]:
            total += source.covariance()
        return total

    @cached_property
    def df(self) -> Floats:
        if len(self.sources) == 1:
            return self.sources[0].df
        denominator, least = np.zeros(self.size), np.full(self.size, np.inf)
        for source in self.sources:
            denominator += divide(source.variances**2, source.df)
            least = np.where(source.exact, least, np.minimum(least, source.df))
        # A part whose error is unknown leaves that of the whole unknown.
        usable = (least > 0) & (denominator > 0)
        return np.where(usable, divide(self.variances**2, denominator), least)

    @property
    def joint_df(self) -> float:
        return self.sources[0].joint_df if len(self.sources) == 1 else float(self.df.min())

    @property
    def exact(self) -> Bools:
        return np.logical_and.reduce([np.ones(self.size, bool), *(s.exact for s in self.sources)])

    def method(self, linear: bool, how: str) -> str:
        methods = dict.fromkeys(source.method(linear, how) for source in self.sources)
        if len(self.sources) == 1:
            return next(iter(methods))
        return (
            f"From {len(self.sources)} sources taken as independent, with Satterthwaite's degrees "
            f"of freedom. {' '.join(methods)}"
        )
