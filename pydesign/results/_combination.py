"""Linear functions of one sample's statistics, as the variance engine sees them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Array, Floats, Ints
from pydesign._limits import BLOCK_CELLS
from pydesign.results._statistic import Statistic
from pydesign.variance._influence import Influence, together
from pydesign.variance._matrices import Matrix, sparse
from pydesign.variance._products import covariance_by_pairs
from pydesign.variance._replicate_weights import ReplicateWeights


@dataclass(frozen=True, eq=False)
class Combination:
    statistics: Sequence[Statistic]
    jacobian: Matrix  # sparse: a row for each of their values, and a column for each function

    @property
    def size(self) -> int:
        return self.jacobian.shape[1]

    def gather(self, read: Callable[[Statistic], Array]) -> Array:
        """Something of each statistic, joined so that it follows the rows of the Jacobian."""
        return np.concatenate([read(statistic) for statistic in self.statistics], axis=-1)

    def influence(self) -> Influence:
        used = np.diff(sparse(self.jacobian).indptr) > 0
        wanted = np.split(used, np.cumsum([each.size for each in self.statistics])[:-1])
        pairs = zip(self.statistics, wanted, strict=True)
        return together([each.influence_for(own) for each, own in pairs]).times(self.jacobian)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        # There may be far more values than functions of them, so the span is cut up again.
        wanted = range(replicates.count)[span]
        step = max(1, BLOCK_CELLS // max(self.jacobian.shape[0], 1))
        pieces = [slice(start, min(start + step, wanted.stop)) for start in wanted[::step]]
        return np.vstack([self._deviations(replicates, piece) for piece in pieces])

    def _deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.gather(lambda each: each.deviations(replicates, span)) @ self.jacobian


def covariance_in_blocks(of_some: Callable[[Ints], Floats], size: int, most: float) -> Floats:
    """A covariance matrix, from those of at most `most` of its estimates at a time."""
    if size <= most:
        return of_some(np.arange(size))
    blocks = np.array_split(np.arange(size), -(-size // max(int(most) // 2, 1)))
    return covariance_by_pairs(of_some, blocks)


@dataclass(eq=False)
class LinearStatistic(Statistic):
    """A statistic that varies as a linear function of others does, such as a standardised mean."""

    parts: Combination
    at_sample: Floats | None = None  # its values, if they are not that function's own

    @property
    def estimate(self) -> Floats:  # type: ignore[override]
        if self.at_sample is not None:
            return self.at_sample
        return self.parts.gather(lambda part: part.estimate) @ self.parts.jacobian

    def evaluate(self, weights: Floats) -> Floats:
        whole = self.domains.context.weights.copy()
        whole[slice(None) if self.domains.rows is None else self.domains.rows] = weights
        moved = self.parts.gather(lambda p: p.evaluate(p.domains.of_record(whole)) - p.estimate)
        return self.estimate + moved @ self.parts.jacobian

    def influence(self) -> Influence:
        return self.parts.influence()

    def replicate_deviations(self, replicates: ReplicateWeights) -> Floats:
        return (
            self.parts.gather(lambda part: part.replicate_deviations(replicates))
            @ self.parts.jacobian
        )

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.parts.deviations(replicates, span)

    @property
    def magnitude(self) -> Floats:
        return self.parts.gather(lambda part: part.magnitude) @ abs(self.parts.jacobian)

    def noise(self) -> Floats:
        return self.parts.gather(lambda part: part.noise()) @ abs(self.parts.jacobian)
