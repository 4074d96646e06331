"""Schemes whose joint probabilities are not known, or are of no use because many are 0.

Their variance is an approximation: Brewer's, unless the scheme has a better one of its own.
"""

from __future__ import annotations

from typing import ClassVar

from pydesign._arrays import Floats
from pydesign.schemes._base import Scheme
from pydesign.schemes._forms import Form, PairFunction
from pydesign.schemes._frame import Draw, FrameArrays, Refusal
from pydesign.schemes._variances import brewer_form
from pydesign.schemes.proportional._sampford import Sampford


class Approximate(Scheme):
    """A scheme of fixed size with π ∝ size, and no unbiased estimate of variance."""

    variances: ClassVar[tuple[str, ...]] = ("brewer", "wr")
    why_approximate: ClassVar[str] = "this scheme has no unbiased formula"

    def assumed_joint(self, frame: FrameArrays) -> PairFunction:
        return Sampford().joint(frame)  # Brewer's formula is made for schemes like Sampford's

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        return brewer_form(draw.stratum, pi, self.why_approximate)


class UnknownJoint(Approximate):
    """Such a scheme with no formula for π_ij at all. Its true variance must be simulated."""

    needs_size = False
    why_approximate = "the joint probabilities are not known"

    def estimates_variance_unbiasedly(self, frame: FrameArrays) -> bool:
        """Some of these schemes have known π_ij while they draw two units at most."""
        at_most_two = self.split(frame).rest.n.max(initial=0) <= 2
        return bool(at_most_two) and super().estimates_variance_unbiasedly(frame)

    def _joint(self, rest: FrameArrays) -> PairFunction:
        raise Refusal(
            f"The joint probabilities of scheme {self.name!r} are not known",
            "Use scheme='sampford' or 'tille' if you need them.",
        )

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats | None:
        return None
