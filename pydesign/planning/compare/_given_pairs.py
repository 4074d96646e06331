"""A stage that is known only by its probabilities: π for each unit, and π_ij for each pair.

With z = y/π and Δ_ij = π_ij − π_i π_j, the Horvitz–Thompson total has the variance z′Δz in each
stratum. If n is fixed, each row of Δ adds up to 0. The diagonal is then taken from that, which
gives Yates and Grundy's form, and keeps the rounding of a printed table from mattering.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pydesign._arrays import Bools, Floats
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import FrameArrays, Refusal
from pydesign.schemes._pairs import sides
from pydesign.selection.stages._codes import StageCodes, differ, read_n, read_probs
from pydesign.selection.stages._declared import joint_places
from pydesign.selection.stages._frames import StageFrame

_ROUNDING = 1e-3  # relative, in a probability


@dataclass(frozen=True, eq=False)
class GivenPairs(Scheme):
    """The formulas that π_ij allow. They do not say how to draw."""

    matrix: Floats  # π_ij, with π on the diagonal
    covariance: Floats  # Δ, with 0 between strata

    name = "joint"
    words = "a stage given by its joint probabilities"
    estimators = ("ht",)
    proportional = False
    fixed_size = False

    def inclusion(self, frame: FrameArrays) -> Floats:
        return np.diag(self.matrix)

    def joint(self, frame: FrameArrays) -> PairFunction:
        return lambda i, j: self.matrix[sides(np.arange(len(self.matrix)), i, j)]

    def truth(self, frame: FrameArrays, y: Floats, estimator: str, method: str | None) -> Truth:
        pi = self.inclusion(frame)
        z = y / pi
        variance = frame.sums(z * (self.covariance @ z))
        if (negative := variance < -1e-9 * frame.sums(pi * z * z)).any():
            problem = "joint gives a negative variance, so no design has those probabilities"
            raise Refusal(problem, "Check the matrix.", np.flatnonzero(negative))
        return Truth(frame.sums(y), np.maximum(variance, 0), 1 / pi)


def read_given_pairs(codes: StageCodes) -> StageFrame:
    """The stage on the whole frame, whose units `joint` lists."""
    stage = codes.stage
    matrix = np.asarray(stage.joint)[np.ix_(*joint_places(codes))]
    pi, together = np.diag(matrix), codes.stratum[:, None] == codes.stratum
    _check_pairs(codes, matrix, together)
    covariance = np.where(together, matrix - np.outer(pi, pi), 0.0)
    excess = covariance.sum(axis=1)
    varies = np.bincount(codes.stratum, np.abs(excess) > _ROUNDING * pi * (1 - pi) + 1e-12) > 0
    covariance[np.diag_indices(len(pi))] -= np.where(varies[codes.stratum], 0, excess)
    scheme, n = GivenPairs(matrix, covariance), np.bincount(codes.stratum, pi)
    if stage.probs is not None:
        stated = codes.by_unit(stage.probs, read_probs(codes, scheme))
        problem = "The diagonal of joint does not match probs"
        remedy = "List the units in the order in which they first appear."
        codes.refuse_units(differ(pi, stated, _ROUNDING), problem, remedy)
    if stage.n is not None:
        problem = "The diagonal of joint does not add up to n"
        codes.refuse(differ(n, read_n(codes, scheme)[0], _ROUNDING), problem, "Leave n out.")
    frame = FrameArrays(pi, codes.count, n)
    return StageFrame(codes, scheme, frame, np.zeros(codes.strata, dtype=bool))


def _check_pairs(codes: StageCodes, matrix: Floats, together: Bools) -> None:
    pi = np.diag(matrix)
    problem = "The diagonal of joint is not a probability"
    codes.refuse_units(~((pi > 0) & (pi <= 1 + 1e-9)), problem, "Put each unit's own there.")
    least = np.maximum(pi + pi[:, None] - 1 - _ROUNDING, 0)
    sound = (matrix >= least) & (matrix <= pi * (1 + _ROUNDING)) & ~differ(matrix, matrix.T, 1e-6)
    codes.refuse_units(
        np.any(together & ~sound, axis=1),
        "joint must be symmetric, and lie from max(0, π_i + π_j − 1) to either unit's own π",
        "Check the matrix.",
    )
    codes.refuse_units(
        np.any(~together & (matrix > 0) & differ(matrix, np.outer(pi, pi), _ROUNDING), axis=1),
        "joint shows that units of different strata are not drawn independently",
        "Leave strata out.",
    )
