"""Brewer's (1975) draw-by-draw scheme, which reaches π ∝ size exactly at any n.

With r draws left, and D = n − Σπ over the units drawn so far, the next unit is taken in proportion
to π (D − π)/(D − r π). For two draws this is Durbin's scheme; for more, π_ij is not known.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Array, Bools, Floats, Ints
from pydesign._limits import MOST_BREWER_DRAWS
from pydesign._progress import progress
from pydesign.schemes._approximate import UnknownJoint
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import SizeLine, one_each
from pydesign.schemes._forms import Form, PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._messages import USE_SAMPFORD
from pydesign.schemes.proportional._sampford import Sampford


def _boost(pi: Floats, mass: Floats, draws_left: Array) -> Floats:
    """(D − π)/(D − r π), which grows with π."""
    return (mass - pi) / (mass - draws_left * pi)


def _only_pairs(rest: FrameArrays) -> bool:
    return bool((rest.n <= 2).all())


def _random_draws(draw: Draw, pi: Floats) -> float:
    return draw.sums(pi < 1).max(initial=0)


class Brewer(UnknownJoint):
    name = "brewer"
    words = "Brewer's draw-by-draw PPS scheme"
    variances: ClassVar[tuple[str, ...]] = Scheme.variances

    def _check(self, rest: FrameArrays) -> None:
        rest.refuse(
            rest.n > MOST_BREWER_DRAWS,
            f"Scheme 'brewer' makes its draws in turn, and is limited to {MOST_BREWER_DRAWS:,} in "
            "a stratum",
            USE_SAMPFORD,
        )

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        """Propose a few units ∝ π, and accept one by its boost over the largest boost."""
        pi = self._inclusion(rest)
        line, largest = SizeLine(rest, pi), np.maximum.reduceat(pi, rest.start)
        taken = np.zeros(len(pi), dtype=bool)
        mass = rest.n.astype(float)  # D
        strata = np.arange(len(rest.n))
        for done in progress("Drawing by Brewer's method", range(rest.n.max())):
            strata = strata[rest.n[strata] > done]
            draws_left = rest.n[strata] - done
            # Few strata can have more proposals for the same cost.
            tries = int(np.clip(2000 // len(strata), 6, 64))
            proposed = line.locate(strata[:, None], rng.random((len(strata), tries)))
            chance = _boost(pi[proposed], mass[strata, None], draws_left[:, None])
            chance /= _boost(largest[strata], mass[strata], draws_left)[:, None]
            accepted = (rng.random(proposed.shape) < chance) & ~taken[proposed]
            drawn = proposed[np.arange(len(strata)), accepted.argmax(axis=1)]
            if (failed := ~accepted.any(axis=1)).any():
                drawn[failed] = self._by_definition(rest, strata[failed], taken, mass, done, rng)
            taken[drawn] = True
            mass[strata] -= pi[drawn]
        return Picks(np.flatnonzero(taken))

    def _by_definition(
        self, rest: FrameArrays, strata: Ints, taken: Bools, mass: Floats, done: int, rng: Generator
    ) -> Ints:
        """One draw in each of these strata, by a pass over all their units."""
        part, units, _ = rest.take(strata)
        pi = self._inclusion(rest)[units]
        weight = pi * _boost(pi, part.spread(mass[strata]), part.spread(part.n - done))
        left, index, _ = part.keep(~taken[units], part.n)
        return units[index[one_each(left, weight[index], rng)]]

    def _joint(self, rest: FrameArrays) -> PairFunction:
        return Sampford()._joint(rest) if _only_pairs(rest) else super()._joint(rest)

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats | None:
        return Sampford()._cross(rest, z) if _only_pairs(rest) else None

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        if _random_draws(draw, pi) <= 2:
            return Scheme._form(self, draw, pi, variance)
        if variance in ("yg", "ht"):
            raise Refusal(
                f"variance={variance!r} needs joint probabilities, and those of scheme 'brewer' "
                "are not known for more than two draws",
                "Leave variance out, or draw with scheme='sampford'.",
            )
        return super()._form(draw, pi, variance)
