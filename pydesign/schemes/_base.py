"""`Scheme`: what every selection scheme offers, and the work that schemes share.

The selection layer reads columns, and asks the scheme what they mean: how many draws a stratum
allows, what n a fraction gives, whether a sample could have been drawn. The answers follow from a
few flags, and a scheme overrides those that it must.

The public methods take any frame. They set aside the units whose fate is certain, and hand the
rest to the underscored methods that a scheme defines, in which 1 <= n < N and every unit has
a chance. A scheme that defines only `_draw` and `_joint` gets π ∝ size, the Horvitz–Thompson
estimator with Yates and Grundy's variance, and its true variance on a frame.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Array, Bools, Floats, Ints, starts, sums
from pydesign._errors import format_labels, warn
from pydesign.schemes._forms import Form, PairFunction, StageEstimator
from pydesign.schemes._frame import AboutColumn, Draw, FrameArrays, Picks, Refusal, Request
from pydesign.schemes._pairs import independent, pair_sum, sides
from pydesign.schemes._split import Split, certain_units, proportional_from_sample
from pydesign.schemes._variances import (
    FORM_NAMES,
    SUCCESSIVE,
    brewer_form,
    pair_term,
    replacement_form,
    successive_differences,
)


class WeightsAlone(NamedTuple):
    """How to estimate from a stage whose weights are given, and whose probabilities are not."""

    draw: Draw
    keeps_scheme: bool
    variance: str | None


def whole_numbers(stratum: Ints, numbers: Floats) -> Ints:
    """The numbers of a `draw` column as integers. They must be whole, and at least 1."""
    wrong = (numbers != np.floor(numbers)) | (numbers < 1) | (numbers > 2**53)
    if wrong.any():
        raise Refusal(
            AboutColumn("", "draw", " must hold whole numbers of 1 or more"),
            "Mend them.",
            stratum[wrong],
        )
    return numbers.astype(int)


def if_random(probabilities: Floats) -> Floats:
    """The probabilities, with 0 for the units that are certain."""
    return probabilities * (probabilities < 1 - 1e-12)


class Truth(NamedTuple):
    """An estimator's true mean and variance in each stratum."""

    mean: Floats
    variance: Floats
    square_weight: Floats | None = None  # E w², by unit: what lower stages' variances count for
    method: str = "exact"


@dataclass(frozen=True)
class Scheme:
    """A way to draw and to estimate. By default: fixed size, without replacement, π_i ∝ size."""

    name: ClassVar[str]
    words: ClassVar[str]
    estimators: ClassVar[tuple[str, ...]] = ("ht", "ratio", "unweighted")  # the default first
    ranked: ClassVar[tuple[str, ...]] = ()  # other estimators worth a row in a ranking
    variances: ClassVar[tuple[str, ...]] = ("yg", "ht", "brewer", "wr")  # the default first
    proportional: ClassVar[bool] = True
    needs_size: ClassVar[bool] = True
    draws_zero_size: ClassVar[bool] = False
    replaces: ClassVar[bool] = False  # n counts draws, and a unit can come up in several
    draws_singly: ClassVar[bool] = False  # each unit comes from a draw of its own, ∝ size
    fixed_size: ClassVar[bool] = True
    equal: ClassVar[bool] = False  # every sample of n units is equally likely
    sample_proportional: ClassVar[bool] = False  # a sample is drawn ∝ its total size
    records: ClassVar[tuple[str, ...]] = ()  # of "draw", "hits" and "groups"
    lists_repeats: ClassVar[bool] = False  # a unit drawn twice is two units of the sample
    ordered: ClassVar[bool] = False  # the order of the frame matters
    meets_targets: ClassVar[bool] = True  # the stated π_i are the true ones, and not only close
    revises_sizes: ClassVar[bool] = False  # it draws on other sizes than those it aims at
    draw_cost: ClassVar[int] = 1  # roughly, its time for a unit of the frame over most schemes'
    usage: ClassVar[str | None] = None  # how to write a scheme that its name does not describe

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

    # ----- what the stage may say

    def requests(self) -> tuple[Request, ...]:
        """The columns that the scheme needs, besides the size."""
        return ()

    def details(self) -> list[str]:
        """The scheme's options, as phrases for the description of a stage."""
        return []

    def takes_fact(self, fact: str) -> bool:
        """Whether a declared stage may name a column of "draw", "hits" or "groups"."""
        return fact in self.records or (fact == "draw" and self.ordered)

    def check_drawing_rows(self, purpose: str) -> None:
        """Refuse to draw from the rows of a sample, as a phase or post-clusters do."""
        if self.lists_repeats:
            raise Refusal(
                f"Scheme {self.name!r} cannot draw {purpose}, since it would take some rows twice",
                "Use 'sampford' or 'with_replacement'.",
            )

    def check_alone(self, purpose: str) -> None:
        """Refuse to draw units that have no columns of their own, such as post-clusters."""
        if self.requests():
            raise Refusal(
                f"Scheme {self.name!r} with {self.requests()[0].argument}= cannot draw {purpose}, "
                "which have no columns of their own",
                "Use a scheme that is given by its name alone.",
            )

    def sizes_if_none(self, units: int) -> Floats:
        if self.needs_size:
            raise Refusal(f"Scheme {self.name!r} needs a measure of size", "Give the stage a size.")
        return np.ones(units)

    @property
    def highest_probability(self) -> float:
        """With replacement, `probs` are expected numbers of hits."""
        return np.inf if self.replaces else 1.0

    # ----- what every sample has

    @property
    def takes_n_distinct_units(self) -> bool:
        return self.fixed_size and not self.replaces

    @property
    def reproduces_total_size(self) -> bool:
        """Whether each sample estimates the total of the size without error."""
        return self.proportional and self.fixed_size

    @property
    def counts_hits(self) -> bool:
        return "hits" in self.records

    # ----- how many units to draw

    def drawable(self, frame: FrameArrays) -> Ints:
        """The number of units in each stratum that have a chance of being drawn."""
        if self.draws_zero_size or frame.size.all():
            return frame.count
        return frame.sums(frame.size > 0)

    def most_draws(self, drawable: Array) -> Array:
        """The largest n in strata with so many units that can be drawn."""
        return np.where(drawable > 0, np.inf, 0) if self.replaces else drawable

    def is_no_sample_size(self, n: Floats) -> Bools:
        return (n <= 0) | ((n != np.floor(n)) & self.fixed_size)

    def as_sample_size(self, n: Array) -> Array:
        return np.round(n).astype(int) if self.fixed_size else n

    def n_for_fraction(self, fraction: Floats, population: Array) -> Floats:
        n = fraction * population
        # In floating point 0.28 × 25 is just over 7, and must not be rounded up to 8.
        return np.ceil(n * (1 - 1e-12)) if self.fixed_size else n

    def check_taking_all(self) -> None:
        if self.replaces:
            raise Refusal(
                f"n='all' does not suit scheme {self.name!r}, which draws with replacement",
                "Use a scheme without replacement, such as 'sampford' or 'srs'.",
            )

    # ----- drawing

    def split(self, frame: FrameArrays) -> Split:
        """The frame, cut into its certainty units and the rest that is drawn at random."""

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
        """The estimator's true mean and variance on this frame, by stratum; None if unknown."""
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

    # ----- a sample that was drawn elsewhere

    def lists_units_once(self, hits: Ints | None) -> bool:
        """Whether the sample's units all differ. Without `hits`, each may be just one draw."""
        return not self.lists_repeats and (hits is not None or not self.replaces)

    def count_draws(self, stratum: Ints, hits: Ints | None, strata: int) -> Ints:
        return np.bincount(stratum, hits if self.replaces else None, strata).astype(int)

    def read_order(self, stratum: Ints, numbers: Floats) -> Ints:
        """The order of the draw, from the numbers in the stage's `draw` column."""
        count = np.bincount(stratum)
        order = np.clip(numbers, 1, count[stratum]).astype(int)
        slot = starts(count)[stratum] + order
        wrong = (order != numbers) | (np.bincount(slot)[slot] > 1)
        if wrong.any():
            problem = AboutColumn("", "draw", " must number each stratum's units 1, 2, … n")
            raise Refusal(problem, "Mend the column.", stratum[wrong])
        return order

    def sample_size(self, found: Ints, due: Array | None) -> Array:
        """The n of a sample with `found` draws in each stratum, where the design has `due`."""
        if not self.fixed_size:
            return found if due is None else due
        if due is not None and (wrong := np.flatnonzero(found != due)).size:
            raise Refusal(
                f"The design has n = {due[wrong[0]]:,.0f}, and the sample {found[wrong[0]]:,}",
                "Pass every sampled row, nonrespondents too, and filter after declaring; or mend "
                "n (and hits, with replacement).",
                wrong,
            )
        return found

    def expected_size(self, found: Ints, due: Array | None) -> Array:
        """The n that a sampling fraction refers to."""
        return found if due is None or self.fixed_size else due

    def knows_n(self, planned: bool) -> bool:
        """A sample of fixed size shows its n. Any other needs a design that has `planned` it."""
        return planned or self.fixed_size

    def n_at_later_stage(self, draw: Draw, n: Array, found: Ints) -> Array:
        """The n that is due below the first stage, where a smaller stratum is taken whole."""
        if draw.population is not None:
            return np.minimum(n, self.most_draws(draw.population))
        if not self.fixed_size:
            return n
        may_be_whole = np.True_ if draw.total_size is None else draw.undrawn_share == 0
        return np.where(may_be_whole, np.minimum(n, self.most_draws(found)), n)

    def without_infinity(self, draw: Draw) -> tuple[Draw, bool]:
        """An infinite population gives no probabilities. All that is left of it is n/N = 0.

        Also returns whether the draw can still be estimated from under this scheme.
        """
        if draw.population is None or np.isfinite(draw.population).all():
            return draw, True
        fraction, draw = draw.n / draw.population, replace(draw, population=None)
        if self.equal:
            return replace(draw, fraction=fraction if draw.joint is None else None), False
        if draw.probs is None and draw.total_size is None and not self.replaces:
            return replace(draw, fraction=fraction), True
        return draw, True

    def frame_as_drawn(self, frame: FrameArrays, found: Ints, planned: bool) -> FrameArrays:
        """The frame with the sample's n. If `planned`, the frame has the design's n already."""
        missed = np.flatnonzero((found == 0) & (self.drawable(frame) > 0))
        if len(missed) and self.fixed_size:
            raise Refusal(
                "Some strata of the frame have no sampled unit, so estimates would miss them",
                "Pass the whole sample, or cut the frame down to the strata that were sampled.",
                missed,
            )
        if planned:
            self.sample_size(found, frame.n)
            return frame
        if not self.fixed_size:
            problem = f"Scheme {self.name!r} needs n, the expected number of units"
            raise Refusal(problem, "Give the stage n or fraction.")
        return replace(frame, n=found)

    def check_sampled_sizes(self, size: Floats) -> None:
        if not self.draws_zero_size and not size.all():
            problem = AboutColumn(
                "Some sampled units have a ", "size", " of 0, and cannot be drawn"
            )
            raise Refusal(problem, "Check the sizes.", units=np.flatnonzero(size == 0))

    def check_total_size(
        self, stratum: Ints, size: Floats, hits: Ints | None, total: Floats
    ) -> None:
        """Refuse totals of size that are below what the sample alone holds."""
        least = sums(stratum, size, len(total)) * self.lists_units_once(hits)
        np.maximum.at(least, stratum, size)
        if (short := np.flatnonzero(total < least * (1 - 1e-9))).size:
            raise Refusal(
                f"total_size is {total[short[0]]:,.10g}, and the sampled units alone have a size "
                f"of {least[short[0]]:,.10g}",
                "Give each stratum's total over the whole population, in the units of size.",
                short,
            )

    def probabilities_from_sizes(self, draw: Draw) -> Floats | None:
        """The probabilities, if the sampled units' sizes and the strata's totals give them."""
        return proportional_from_sample(draw) if self.proportional else None

    def probabilities_from_fraction(self, fraction: Floats) -> Floats | None:
        """The probabilities, if the stage's fraction is exact and not rounded to a whole n."""
        return None if self.fixed_size else fraction

    def has_weights(self, draw: Draw, sized: bool, planned: bool) -> bool:
        """Whether a draw without a frame gives weights. `planned` says that the design has n."""
        if draw.probs is not None:
            return True
        equal_chances = not self.needs_size and (self.equal or not sized)
        return equal_chances and draw.population is not None and self.knows_n(planned)

    def with_weights_alone(self, draw: Draw, variance: str | None) -> WeightsAlone | None:
        """How to estimate from weights without probabilities; None if they give no variance."""
        if not self.fixed_size:
            return None
        draw = replace(draw, population=None)
        if self.replaces and draw.hits is not None:
            return WeightsAlone(replace(draw, probs=np.ones(len(draw.hits))), True, "wr")
        return WeightsAlone(draw, False, variance)

    def unknown_probabilities(self) -> Refusal:
        others = "probs"
        if not self.needs_size:
            others += " or population"
        if self.proportional:
            others += ", or size and total_size"
        return Refusal(
            f"The probabilities of scheme {self.name!r} are not known",
            f"Pass frame= to declare, or give the stage {others}.",
        )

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
        """The weights and the variance formula for a draw. By default, Horvitz and Thompson's."""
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
