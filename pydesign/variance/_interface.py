"""The one interface between statistics and the ways of finding their variance."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Protocol

from pydesign._arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from pydesign.variance._influence import Influence
    from pydesign.variance._replicate_weights import ReplicateWeights


class Linearisable(Protocol):
    """Some estimates from one sample, or just their influence values."""

    @property
    def size(self) -> int:
        """How many estimates there are."""

    def influence(self) -> Influence:
        """Their derivatives in each row's weight."""


class Estimated(Linearisable, Protocol):
    """A variance estimator calls either `influence` or `deviations`."""

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        """For each replicate in `span`, a row of its estimates less the sample's."""


class Degrees(NamedTuple):
    """By domain: the degrees of freedom, and whether all its rows were certain to be drawn."""

    df: Floats
    certain: Bools


class VarianceWords(NamedTuple):
    formula: str
    unbiased: bool  # for a total
    caution: str = ""  # a sentence, if the formula is known to err one way


class VarianceEstimator(Protocol):
    def variances(self, estimated: Estimated) -> Floats: ...

    def covariance(self, estimated: Estimated) -> Floats: ...

    def degrees(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        """For `count` domains. `rows` are rows of the record (None: all), each once in a domain."""

    def words(self) -> VarianceWords: ...
