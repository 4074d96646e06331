"""Where the errors of some estimates come from.

Each *source* is a sample, a set of published figures or a pool of imputations, together with the
Jacobian of the estimates in it. Within a source, influences add. Across sources, variances add,
and degrees of freedom combine by Satterthwaite's rule.
"""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, divide, sums
from pydesign._errors import SurveyError
from pydesign.inference._intervals import Widening
from pydesign.inference._statistic import Statistic
from pydesign.sample._context import EstimationContext
from pydesign.sample._labels import NO_LABELS, SampleLabels
from pydesign.variance._matrices import Matrix, from_entries, sparse


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivatives of estimates (columns) in a source's own values (rows), entry by entry.

    Reading a result needs only the entries. The sparse matrix is made when arithmetic asks for it.
    """

    slope: Floats
    row: Ints
    column: Ints
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Matrix) -> Jacobian:
        matrix = sparse(matrix)
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        jacobian = cls(matrix.data, row, matrix.indices, matrix.shape)
        vars(jacobian)["matrix"] = matrix
        return jacobian

    @classmethod
    def reordering(cls, order: Ints) -> Jacobian:
        """That of all the values themselves, in this order."""
        size = len(order)
        return cls(np.ones(size), order, np.arange(size), (size, size))

    @cached_property
    def matrix(self) -> Matrix:
        return from_entries(self.slope, self.row, self.column, self.shape)

    @property
    def parts(self) -> Ints:
        """How many of the values each estimate depends on."""
        return np.bincount(self.column, minlength=self.shape[1])

    def sum_of_squares(self, by_value: Floats) -> Floats:
        """Σ slope² × by_value for each estimate: its variance, if the values are independent."""
        with np.errstate(over="ignore", invalid="ignore"):
            return sums(self.column, self.slope**2 * by_value[self.row], self.shape[1])


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """One source of error in some estimates. Each array has an entry for each estimate."""

    jacobian: Jacobian
    key: Hashable = field(default_factory=lambda: uuid.uuid4().hex, kw_only=True)
    # The user has vouched that this has no covariance with a source of another key.
    independent: bool = field(default=False, kw_only=True)
    # The key of the source whose estimates this one's model was fitted to. The two never combine.
    fitted_to: Hashable = field(default=None, kw_only=True)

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
    def method(self, linear: bool, how: str) -> str:
        """The estimator and the variance formula in words. See `Description` for the arguments."""

    @abstractmethod
    def why_not_with(self, other: Source) -> str:
        """The error for combining this with a source whose covariance with it is unknown."""

    @property
    def size(self) -> int:
        return self.jacobian.shape[1]

    @property
    def joint_df(self) -> float:
        """The degrees of freedom for a test of all the estimates together."""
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
    def labels(self) -> SampleLabels:
        return next((context.labels for context in self.contexts), NO_LABELS)

    @property
    def counts(self) -> dict[str, Ints]:
        """The counts of rows to show beside the estimates, if this is not a sample."""
        return {}

    @property
    def n(self) -> Floats:
        """The rows that each estimate uses; NaN if that is not known."""
        return np.where(self.jacobian.parts > 0, np.nan, 0.0)

    @property
    def cases(self) -> Floats:
        """The rows in the smallest category that each estimate is made from."""
        return np.full(self.size, np.nan)

    @property
    def least_n(self) -> Floats:
        """The rows behind the smallest value that each estimate is made from."""
        return np.full(self.size, np.nan)

    @property
    def least_df(self) -> Floats:
        return self.df

    def behind(self, read: Callable[[Statistic], Array]) -> Array | None:
        """What `read` gives for the one value of a statistic behind each estimate, if there is."""
        return None

    @property
    def deff(self) -> Floats:
        found = self.behind(lambda statistic: statistic.deff)
        return np.full(self.size, np.nan) if found is None else found

    @property
    def widening(self) -> Widening:
        """How the limits depart from the textbook's."""
        return Widening.none(self.size)

    @property
    def imputation_variances(self) -> Floats | None:
        """The part of the variances that lies between the imputations of a pooled sample."""
        return None

    def times(self, jacobian: Matrix) -> Self:
        """This source's part in functions of the estimates, which have this Jacobian."""
        return replace(self, jacobian=Jacobian.of(self.jacobian.matrix @ jacobian))

    def plus(self, other: Any) -> Self:
        """Its part in the sums of these estimates and others from the same source."""
        return replace(self, jacobian=Jacobian.of(self.jacobian.matrix + other.jacobian.matrix))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """All the sources of error in `size` estimates. With none, the estimates are constants."""

    size: int
    sources: tuple[Source, ...] = ()

    def times(self, jacobian: Matrix) -> Uncertainty:
        """The uncertainty of functions of the estimates. All arithmetic comes down to this."""
        sources = tuple(source.times(jacobian) for source in self.sources)
        used = tuple(source for source in sources if len(source.jacobian.slope))
        return Uncertainty(jacobian.shape[1], used or sources[:1])

    def plus(self, other: Uncertainty) -> Uncertainty:
        """The uncertainty of sums of two sets of estimates, if their covariance is known."""
        merged = {source.key: source for source in self.sources}
        for source in other.sources:
            known = merged.get(source.key)
            if known is not None:
                vouched = known.independent or source.independent
                source = replace(known.plus(source), independent=vouched)
            merged[source.key] = source
        for source in merged.values():
            if source.fitted_to in merged:
                raise SurveyError(source.why_not_with(merged[source.fitted_to]))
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
    def fmi(self) -> Floats | None:
        """The share of each variance that is owed to imputation; None unless pooled."""
        parts = [v for s in self.sources if (v := s.imputation_variances) is not None]
        if not parts:
            return None
        return np.where(np.isnan(self.variances), np.nan, divide(sum(parts), self.variances))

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
