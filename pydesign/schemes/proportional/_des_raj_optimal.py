"""Des Raj's (1956) pairs: the π_ij that minimise Σ π_ij/(π_i π_j), by linear programming."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, sums
from pydesign._errors import warn
from pydesign._limits import MOST_OPTIMAL_PAIRS
from pydesign.schemes._approximate import Approximate
from pydesign.schemes._draws import one_each
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import FrameArrays, Picks, Refusal
from pydesign.schemes._messages import USE_SAMPFORD, require_two
from pydesign.schemes._pairs import from_matrix, stratum_by_stratum

_STRATUM_COST = 100


def _optimum(share: Floats, n: int) -> Floats:
    from scipy import optimize, sparse

    count, pi = len(share), 2 * share
    joint = np.zeros((count, count))
    if n == 1:
        return joint
    i, j = np.triu_indices(count, 1)
    # Each unknown is π_ij over its upper bound, so that small units meet the solver's tolerance.
    bound = np.minimum(pi[i], pi[j])
    pairs = np.tile(np.arange(len(i)), 2)
    ends = np.concatenate([i, j])
    rows: Any = sparse.csr_array((bound[pairs] / pi[ends], (ends, pairs)))
    cost = 1 / np.maximum(pi[i], pi[j])
    result: Any = optimize.linprog(cost / cost.min(), A_eq=rows, b_eq=np.ones(count))
    if not result.success or np.abs(rows @ np.maximum(result.x, 0) - 1).max() > 1e-8:
        raise Refusal("The linear programme of scheme 'des_raj_optimal' failed", USE_SAMPFORD)
    # With tied sizes the optimum is not unique. Averaging over ties makes it so.
    kind = np.unique(share, return_inverse=True)[1]
    tie = np.minimum(kind[i], kind[j]) * count + np.maximum(kind[i], kind[j])
    joint[i, j] = sums(tie, np.maximum(result.x, 0) * bound, count**2)[tie] / np.bincount(tie)[tie]
    return joint + joint.T


class DesRajOptimal(Approximate):
    name = "des_raj_optimal"
    words = "Des Raj's optimal pairs"

    def _check(self, rest: FrameArrays) -> None:
        require_two(self.name, rest)
        # Strata that are alike share one programme, but a huge one is refused without comparing.
        count = rest.count
        if count.max() ** 2 <= 2 * MOST_OPTIMAL_PAIRS:
            count = count[rest.kinds()[0]]
        if (count * (count - 1) / 2 + _STRATUM_COST).sum() > MOST_OPTIMAL_PAIRS:
            raise Refusal(
                "The linear programme of scheme 'des_raj_optimal' is limited to "
                f"{MOST_OPTIMAL_PAIRS:,} pairs of units in all, or one stratum of about 630",
                USE_SAMPFORD,
            )

    def caution(self, frame: FrameArrays) -> None:
        warn(
            "Scheme 'des_raj_optimal' never draws some pairs of units together, so no variance "
            "estimate is unbiased and Brewer's approximation is used. Scheme 'durbin' does not "
            "have this fault."
        )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        # Either unit of the pair is the first with chance p_i; its partner follows from π_ij.
        first = one_each(rest, rest.size, rng)
        two, index, strata = rest.take(np.flatnonzero(rest.n == 2))
        if not len(strata):
            return Picks(first)
        matrices = rest.solve_each("optimum", _optimum)
        partner = np.concatenate([matrices[h][first[h] - rest.start[h]] for h in strata])
        return Picks(np.concatenate([first, index[one_each(two, partner, rng)]]))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        matrices = rest.solve_each("optimum", _optimum)
        return stratum_by_stratum(rest, [from_matrix(matrix) for matrix in matrices])
