"""What every scheme offers, and the work that they share.

The public methods take any frame. They set aside the units whose fate is certain, and hand the
rest to the underscored methods that a scheme defines, in which 1 <= n < N and every unit has
a chance. A scheme that defines only `_draw` and `_joint` gets π ∝ size, the Horvitz–Thompson
estimator with Yates and Grundy's variance, and its true variance on a frame.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Array, Bools, Floats, Ints
from pydesign._errors import format_labels, warn
from pydesign.schemes._forms import Form, PairFunction, StageEstimator
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal
from pydesign.schemes._pairs import (
    independent,
    pair_sum,
    sides,
)
from pydesign.schemes._split import Split, certain_units
from pydesign.schemes._traits import Traits
from pydesign.schemes._variances import (
    FORM_NAMES,
    SUCCESSIVE,
    brewer_form,
    pair_term,
    replacement_form,
    successive_differences,
)


def if_random(probabilities: Floats) -> Floats:
    return probabilities * (probabilities < 1 - 1e-12)


class Truth(NamedTuple):
    """An estimator's true mean and variance in each stratum."""

    mean: Floats
    variance: Floats
    square_weight: Floats | None = None  # E w², by unit: what lower stages' variances count for
    method: str = "exact"


@dataclass(frozen=True)
class Scheme(Traits):
    """A way to draw, and to estimate from what was drawn."""

    # ----- what a scheme defines

    def _certain(self, frame: FrameArrays) -> Bools:
        if self.proportional:
            return certain_units(frame)
        whole = (frame.n >= self.drawable(frame)) & (not self.replaces)
        return frame.spread(whole)

    def _check(self, rest: FrameArrays) -> None:
        """Refuse sizes, or an n, that the scheme cannot take."""

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        raise NotImplementedError

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return rest.memo("n p", lambda: rest.size * rest.spread(rest.n / rest.total))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        raise NotImplementedError

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats | None:
        """Σ_{i≠j} π_ij z_i z_j in each stratum; None if that is unknown, or too much work."""
        joint = self._joint(rest)
        return pair_sum(rest, lambda i, j: joint(i, j) * np.multiply(*sides(z, i, j)))

    def _truth(
        self, rest: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        """The true moments by `method` ("exact", "series", or None for either), if known."""
        if estimator != "ht" or method == "series":
            return None
        pi, total = self._inclusion(rest), rest.sums(y)
        z = y / pi - rest.spread(total / rest.n)
        cross = self._cross(rest, z)
        if cross is None:
            return None
        return Truth(total, np.maximum(rest.sums(pi * z * z) + cross * (rest.n > 1), 0), 1 / pi)

    def series_constant(self, n: int) -> float | None:
        """The constant by which this scheme's series for π_ij differs from others', if known."""
        return None

    def revised_sizes(self, rest: FrameArrays) -> Floats:
        """The shares that a scheme which `revises_sizes` draws on, in place of the sizes' own."""
        raise NotImplementedError

    def keep_columns(
        self, draw: Draw, sampled: Mapping[str, Array], frame: FrameArrays | None
    ) -> Draw:
        """Add to a draw what its variance will need of the columns that the scheme asked for.

        `sampled` has their values for the sampled units. The frame, if known, has them all.
        """
        return draw

    # ----- drawing

    def split(self, frame: FrameArrays) -> Split:
        def make() -> Split:
            possible = np.True_ if self.draws_zero_size else frame.size > 0
            certain = self._certain(frame) & possible
            if not certain.any() and possible.all() and frame.n.all() and frame.count.all():
                return Split(certain, frame)
            left = frame.n - frame.sums(certain)
            rest = frame.keep(possible & ~certain & frame.spread(left > 0), left)
            return Split(certain, *rest)

        kind = (self.proportional, self.replaces, self.lists_repeats, self.draws_zero_size)
        return frame.memo(("split", kind), make)

    def check(self, frame: FrameArrays) -> None:
        rest = self.split(frame).rest
        if len(rest.count):
            self._check(rest)

    def check_first_stage(self, frame: FrameArrays) -> None:
        """Refuse an n that a later stage would meet by taking the stratum whole."""

    def caution(self, frame: FrameArrays) -> None:
        """Warn of, or refuse, what would spoil a real draw from this frame."""

    def draw(self, frame: FrameArrays, rng: Generator) -> Picks:
        """Draw a sample. Its units are listed in the frame's order."""
        split = self.split(frame)
        picks = self._draw(split.rest, rng) if len(split.rest.count) else Picks(np.arange(0))
        return split.with_certain(frame, picks, self.records)

    def facts_of(self, frame: FrameArrays, picks: Picks, sized: bool) -> Draw:
        """What a sample keeps of this draw. `sized` says that the stage names a size."""
        draw = Draw.of(frame.bare(), picks)
        if self.equal and not sized:
            draw = replace(draw, size=None, total_size=None)
        sampled = {name: values[picks.position] for name, values in frame.by_unit.items()}
        return self.keep_columns(draw, sampled, frame)

    # ----- probabilities, and true moments

    def inclusion(self, frame: FrameArrays) -> Floats:
        split = self.split(frame)
        return split.fill(self._inclusion(split.rest) if len(split.rest.count) else np.zeros(0))

    def expected_random_draws(self, frame: FrameArrays) -> Floats:
        """How often each unit is drawn at random, on average: 0 for one that is certain."""
        return if_random(self.inclusion(frame))

    def estimates_variance_unbiasedly(self, frame: FrameArrays) -> bool:
        return "ht" in self.variances or not self.split(frame).rest.n.any()

    def joint(self, frame: FrameArrays) -> PairFunction:
        """π_ij for blocks of the frame's units. Entries with i = j mean nothing."""
        split, pi = self.split(frame), self.inclusion(frame)
        rest = split.rest
        if not len(rest.count):
            return independent(pi)
        paired = rest.n > 1 if self.fixed_size else rest.n > 0
        return split.fill_joint(self._joint(rest), pi, paired)

    def assumed_joint(self, frame: FrameArrays) -> PairFunction:
        """π_ij as the scheme's variance formula takes it."""
        return self.joint(frame)

    def one_draw_multiple(self, frame: FrameArrays) -> Floats | None:
        """The variance over that of a single PPS draw, where that does not depend on y."""
        return None

    def truth(
        self, frame: FrameArrays, y: Floats, estimator: str, method: str | None
    ) -> Truth | None:
        split = self.split(frame)
        if split.index is None:
            return self._truth(frame, y, estimator, method)
        mean = frame.sums(y * split.certain)
        variance = np.zeros(len(frame.count))
        if not len(split.index):
            return Truth(mean, variance, split.certain.astype(float))
        rest = self._truth(split.rest, y[split.index], estimator, method)
        if rest is None:
            return None
        mean[split.strata] += rest.mean
        variance[split.strata] = rest.variance
        square = None if rest.square_weight is None else split.fill(rest.square_weight)
        return Truth(mean, variance, square, rest.method)

    # ----- a sample declared with its frame

    def check_declared(self, frame: FrameArrays, picks: Picks, variance: str | None) -> None:
        """Refuse units that do not fit the frame, and warn of any that are unlikely to."""
        missed = self.split(frame).certain.copy()
        missed[picks.position] = False
        problem = "Some units that the design takes with certainty are not in the sample"
        frame.refuse_units(missed, problem, "Check the sizes, n and the scheme.")

    def check_sample(self, draw: Draw) -> None:
        """Refuse a declared sample that the scheme could not have drawn."""

    def number_groups(self, frame: FrameArrays, codes: list[Ints]) -> Ints:
        """Turn the codes of declared `groups` columns into the numbers that `draw` records."""
        raise NotImplementedError

    def stated_probabilities(self, draw: Draw) -> Floats:
        """What the `probs` of a stage should be, for this draw."""
        return self._probabilities(draw)

    # ----- estimating

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        """Weights and variance form. This one is Horvitz and Thompson's."""
        pi = self._probabilities(draw)
        fraction = self._fraction(draw, pi)
        if variance is not None and variance not in self.variances:
            raise Refusal(
                f"variance={variance!r} does not suit scheme {self.name!r}",
                f"Choose from {format_labels(self.variances)}.",
            )
        chosen = variance or self._default_variance(draw)
        order = self._selection_order(draw)
        if chosen == "wr":
            fraction = (fraction >= 1).astype(float)
            form = partial(replacement_form, draw.stratum, fraction)
        elif chosen != SUCCESSIVE:
            form = partial(self._form, draw, fraction, variance)
        elif order is not None:
            form = partial(successive_differences, draw.stratum, fraction, order)
        else:
            raise Refusal(
                "Successive differences need the order in which the units were selected",
                "Name a column that holds it in Stage(draw=...), or pass "
                f"variance={'brewer' if fraction.any() else 'wr'!r}, which ignores the order.",
            )
        return StageEstimator(
            "Horvitz–Thompson", 1 / pi, fraction, form, given_lower_share=fraction, order=order
        )

    # ----- parts of the rule that a scheme may change

    def _probabilities(self, draw: Draw) -> Floats:
        if draw.frame is not None:
            return self.inclusion(draw.frame)[draw.position]
        if draw.probs is not None:
            return draw.probs
        if draw.population is not None and not self.needs_size:
            return (draw.n / draw.population)[draw.stratum]
        raise self.unknown_probabilities()

    def _fraction(self, draw: Draw, pi: Floats) -> Floats:
        return pi

    def _selection_order(self, draw: Draw) -> Ints | None:
        return None

    def _default_variance(self, draw: Draw) -> str:
        return self.variances[0]

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        chosen = variance or self._default_variance(draw)
        if chosen == "brewer":
            return brewer_form(draw.stratum, pi)
        if draw.joint is not None:
            matrix = draw.joint
            term = pair_term(draw, pi, lambda i, j: matrix[i[:, :, None], j[:, None, :]], chosen)
            words = f"{FORM_NAMES[chosen]} with the joint probabilities supplied"
            return Form([term], words, name=chosen)
        if draw.frame is not None:
            return self._joint_form(draw, pi, chosen)
        if (pi >= 1).all():
            return Form([], "none, since every unit was certain", name=chosen)
        problem = f"The joint probabilities of scheme {self.name!r} are not known"
        remedy = "Pass frame= or joint= to declare, or variance='brewer'."
        if variance is not None:
            raise Refusal(problem, remedy)
        warn(f"{problem}, so the variance is Brewer's approximation. {remedy}")
        return brewer_form(draw.stratum, pi)

    def _joint_form(self, draw: Draw, pi: Floats, variance: str) -> Form:
        frame, position = draw.framed(f"Scheme {self.name!r}")
        joint = self.joint(frame)
        term = pair_term(draw, pi, lambda i, j: joint(position[i], position[j]), variance)
        return Form([term], f"{FORM_NAMES[variance]} with exact joint probabilities", name=variance)
