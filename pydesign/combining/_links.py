"""K: the correlation ρ that each unit has with itself in another part.

For two parts and a stage, π and π′ are a unit's fractions in their finite-population corrections.
A stratum's *turnover* comes from its n units with π < 1:

    κ = max(0, n − Σ_matched max(1, π/π′)) / Σ (1 − π)

A matched unit takes the lesser κ of its two strata. With M = max(π, π′),

    F = M / max(1 − κ(1 − M), M/2)        ρ = g (1 − F) / √((1 − π)(1 − π′))

F estimates ππ′ over the chance of being in both samples. At the first stage g = 1, and a unit hands
its children g F/√(ππ′). Under simple random sampling 1 − F is Tam's (1984) factor, and without a
correction ρ = 1, as in Berger and Priam (2016).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pydesign._arrays import Floats, Ints, divide, starts, sums
from pydesign.combining._matching import StageUnits
from pydesign.variance._matrices import Matrix, from_entries


def _turnover(units: StageUnits, matched: Ints, other_fraction: Floats) -> Floats:
    """κ in the stratum of each matched unit."""
    stratum, fraction = units.stage.stratum, units.stage.rule.fraction
    counted, strata = (units.number >= 0) & (fraction < 1), len(units.stage.parent)
    new = 1.0 * counted
    new[matched] -= counted[matched] * np.maximum(divide(fraction[matched], other_fraction), 1)
    room = sums(stratum, counted * (1 - fraction), strata)
    return divide(np.maximum(sums(stratum, new, strata), 0), room)[stratum[matched]]


def _correlations(
    ours: StageUnits, theirs: StageUnits, handed: Floats | None
) -> tuple[Ints, Ints, Floats, Floats]:
    """The matched units in each part, their ρ, and the g that each of our units hands down."""
    i, j = ours.matches(theirs)
    p, q = ours.stage.rule.fraction[i], theirs.stage.rule.fraction[j]
    g = 1.0 if handed is None else handed[ours.stage.above[i]]
    turnover, most = np.minimum(_turnover(ours, i, q), _turnover(theirs, j, p)), np.maximum(p, q)
    f = divide(most, np.maximum(1 - turnover * (1 - most), most / 2))
    rho = np.clip(divide(g * (1 - f), np.sqrt((1 - p) * (1 - q))), -1, 1)
    below = np.zeros(len(ours.number))
    below[i] = g * divide(f, np.sqrt(p * q), 1.0)
    return i, j, rho, below


def links_of(parts: Sequence[Sequence[StageUnits]]) -> Matrix:
    """K, over the units of each part's matched stages in turn."""
    sizes = np.array([[len(units.number) for units in stages] for stages in parts])
    first, entries = starts(sizes.ravel()).reshape(sizes.shape), []
    for s, t in combinations(range(len(parts)), 2):
        handed = None
        for depth, (ours, theirs) in enumerate(zip(parts[s], parts[t], strict=True)):
            i, j, rho, handed = _correlations(ours, theirs, handed)
            entries.append((rho, first[s, depth] + i, first[t, depth] + j))
    rho, i, j = map(np.concatenate, zip(*entries, strict=True))
    upper = from_entries(rho, i, j, (int(sizes.sum()),) * 2)
    return upper + upper.T
