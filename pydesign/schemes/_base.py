"""What every scheme offers, and the work that they share.

The public methods take any frame. They set aside the units whose fate is certain, and hand the
rest to the underscored methods that a scheme defines, in which 1 <= n < N and every unit has
a chance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Bools, Floats, Ints, divide, pair_blocks
from pydesign._errors import some, warn
from pydesign.schemes._forms import Form, PairFunction, Pairs, StageEstimator, between_draws
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal

USE_SAMPFORD = "Use scheme='sampford', which takes any sizes and any n."
MOST_FRAME_PAIRS = 100_000_000
_NEARLY_ONE = 1 - 1e-11


class Truth(NamedTuple):
    """An estimator's true mean and variance in each stratum."""

    mean: Floats
    variance: Floats
    square_weight: Floats | None = None  # E w², by unit: what lower stages' variances count for
    method: str = "exact"


@dataclass(frozen=True, eq=False)
class Split:
    """A frame's certain units, and the rest that are left to chance."""

    certain: Bools
    rest: FrameArrays
    index: Ints | None = None  # where the rest's units are in the frame; None: it is the frame
    strata: Ints | None = None

    def fill(self, values: Floats, others: Floats | None = None) -> Floats:
        """Values for the rest's units, among `others`: by default 1 if certain, and else 0."""
        if self.index is None:
            return values
        out = self.certain.astype(float) if others is None else others
        out[self.index] = values
        return out

    def of_rest(self, values: Floats) -> Floats:
        return values if self.index is None else values[self.index]

    def locate(self, position: Ints) -> Ints:
        """Positions in the rest; −1 for other units."""
        if self.index is None:
            return position
        return self.fill(np.arange(len(self.index)), np.full(len(self.certain), -1))[position]


def certain_units(frame: FrameArrays) -> Bools:
    """The units whose probability ∝ size reaches 1, as the others are rescaled again and again."""
    certain, active = np.zeros(len(frame.size), dtype=bool), np.flatnonzero(frame.count)
    largest = np.maximum.reduceat(frame.size, frame.start[active])
    active = active[largest * frame.n[active] >= frame.total[active] * _NEARLY_ONE**2]
    while len(active):
        part, index, _ = frame.take(active)
        size = np.where(certain[index], 0.0, part.size)
        left = part.n - part.sums(certain[index])
        bar = divide(part.sums(size) * _NEARLY_ONE, np.maximum(left, 0), np.inf)
        more = (size >= part.spread(bar)) & (size > 0)
        certain[index[more]] = True
        active = active[part.sums(more) > 0]
    return certain


def stratum_by_stratum(
    frame: FrameArrays, joints: list[Callable[[Ints, Ints], Floats]]
) -> PairFunction:
    """Joint probabilities from one function for each stratum, of positions within it."""

    def joint(i: Ints, j: Ints) -> Floats:
        strata = frame.stratum[j[:, 0]]
        rows, columns = i - frame.start[strata, None], j - frame.start[strata, None]
        return np.array([joints[h](a, b) for h, a, b in zip(strata, rows, columns, strict=True)])

    return joint


def from_matrix(matrix: Floats) -> Callable[[Ints, Ints], Floats]:
    return lambda i, j: matrix[i[:, None], j]


def sides(values: Floats, i: Ints, j: Ints) -> tuple[Floats, Floats]:
    """Values for a block's rows and columns, shaped to broadcast."""
    return values[i][:, :, None], values[j][:, None, :]


def by_block(frame: FrameArrays, values: Floats, j: Ints) -> Floats:
    """Each block's entry of an array by stratum, shaped to broadcast."""
    return values[frame.stratum[j[:, 0]], None, None]


def pair_sum(frame: FrameArrays, entry: PairFunction) -> Floats | None:
    """Σ_{i≠j} entry(i, j) in each stratum; None if there are too many pairs."""
    if (frame.count.astype(float) ** 2).sum() > MOST_FRAME_PAIRS:
        return None
    rows = np.zeros(len(frame.size))
    for i, j in pair_blocks(frame.stratum):
        rows[i] = (entry(i, j) * (i[:, :, None] != j[:, None, :])).sum(axis=2)
    return frame.sums(rows)


@dataclass(frozen=True)
class Scheme:
    """A way to draw. By default: fixed size, without replacement, π_i ∝ size."""

    name: ClassVar[str]
    words: ClassVar[str]
    estimators: ClassVar[tuple[str, ...]] = ("ht", "ratio", "unweighted")  # the default first
    ranked: ClassVar[tuple[str, ...]] = ()  # other estimators worth a row in a ranking
    variances: ClassVar[tuple[str, ...]] = ("yg", "ht", "brewer", "wr")  # the default first
    proportional: ClassVar[bool] = True
    needs_size: ClassVar[bool] = True
    draws_zero_size: ClassVar[bool] = False
    replaces: ClassVar[bool] = False  # n counts draws, and a unit can come up in several
    fixed_size: ClassVar[bool] = True
    equal: ClassVar[bool] = False  # every sample of n units is equally likely
    sample_proportional: ClassVar[bool] = False  # a sample is drawn ∝ its total size
    records: ClassVar[tuple[str, ...]] = ()  # of "draw", "hits" and "groups"
    lists_repeats: ClassVar[bool] = False  # a unit drawn twice is two units of the sample

    # ----- what a scheme defines

    def _check(self, rest: FrameArrays) -> None:
        """Refuse sizes, or an n, that the scheme cannot take."""

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        raise NotImplementedError

    def _inclusion(self, rest: FrameArrays) -> Floats:
        return rest.memo("n p", lambda: rest.size * rest.spread(rest.n / rest.total))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        raise NotImplementedError

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats | None:
        """Σ_{i≠j} π_ij z_i z_j in each stratum; None if that is too much work."""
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

    # ----- what callers use

    def drawable(self, frame: FrameArrays) -> Ints:
        if self.draws_zero_size or frame.size.all():
            return frame.count
        return frame.sums(frame.size > 0)

    def split(self, frame: FrameArrays) -> Split:
        def make() -> Split:
            possible = np.True_ if self.draws_zero_size else frame.size > 0
            if self.proportional:
                certain = certain_units(frame)
            elif self.replaces:
                certain = np.zeros(len(frame.size), dtype=bool)
            else:
                certain = frame.spread(frame.n >= self.drawable(frame)) & possible
            if not certain.any() and possible.all() and frame.n.all() and frame.count.all():
                return Split(certain, frame)
            left = frame.n - frame.sums(certain)
            rest = frame.keep(possible & ~certain & frame.spread(left > 0), left)
            return Split(certain, *rest)

        return frame.memo(("split", self.proportional, self.replaces, self.draws_zero_size), make)

    def check(self, frame: FrameArrays) -> None:
        rest = self.split(frame).rest
        if len(rest.count):
            self._check(rest)

    def draw(self, frame: FrameArrays, rng: Generator) -> Picks:
        """Draw a sample. Its units are listed in the frame's order."""
        split = self.split(frame)
        empty = np.arange(0)
        picks = self._draw(split.rest, rng) if len(split.rest.count) else Picks(empty)
        certain = np.flatnonzero(split.certain)
        drawn = picks.position if split.index is None else split.index[picks.position]
        position = np.concatenate([drawn, certain])
        by_place = np.argsort(position, kind="stable")

        def listed(fact: str, random: Ints | None, others: Ints) -> Ints | None:
            if fact not in self.records:
                return None
            return np.concatenate([empty if random is None else random, others])[by_place]

        order = groups = None
        if "draw" in self.records:
            # Only a census is certain in a scheme that keeps the order, and any order will do.
            place = np.cumsum(split.certain)
            before = (place - split.certain)[frame.start[frame.stratum[certain]]]
            order = listed("draw", picks.order, place[certain] - before)
        if "groups" in self.records:
            chosen = empty if picks.groups is None else picks.groups
            groups = split.fill(chosen, np.zeros(len(frame.size), dtype=int))
        hits = listed("hits", picks.hits, np.ones(len(certain), dtype=int))
        return Picks(position[by_place], hits, order, groups)

    def inclusion(self, frame: FrameArrays) -> Floats:
        split = self.split(frame)
        return split.fill(self._inclusion(split.rest) if len(split.rest.count) else np.zeros(0))

    def joint(self, frame: FrameArrays) -> PairFunction:
        """π_ij for blocks of the frame's units. Entries with i = j mean nothing."""
        split, pi = self.split(frame), self.inclusion(frame)
        rest = split.rest
        several = rest.n > 1 if self.fixed_size else rest.n > 0
        if not len(rest.count):
            return lambda i, j: np.multiply(*sides(pi, i, j))
        inner = self._joint(rest)
        if split.index is None and several.all():
            return inner
        place = split.locate(np.arange(len(pi)))

        def joint(i: Ints, j: Ints) -> Floats:
            left, right = sides(place, i, j)
            random = (left >= 0) & (right >= 0)
            out = np.where(random, 0.0, np.multiply(*sides(pi, i, j)))
            anchor = place[j].max(axis=1)
            live = (anchor >= 0) & several[rest.stratum[anchor]]
            if live.any():
                # Any random unit of the stratum stands in for the others, and is then masked.
                rows, columns = (
                    np.where(place[k] >= 0, place[k], anchor[:, None])[live] for k in (i, j)
                )
                out[live] += inner(rows, columns) * random[live]
            return out

        return joint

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
        mean, variance = frame.sums(y * split.certain), np.zeros(len(frame.count))
        if not len(split.index):
            return Truth(mean, variance, split.certain.astype(float))
        rest = self._truth(split.rest, y[split.index], estimator, method)
        if rest is None:
            return None
        mean[split.strata] += rest.mean
        variance[split.strata] = rest.variance
        square = None if rest.square_weight is None else split.fill(rest.square_weight)
        return Truth(mean, variance, square, rest.method)

    def rule(self, draw: Draw, estimator: str, variance: str | None) -> StageEstimator:
        """Weights and variance form. This one is Horvitz and Thompson's."""
        pi = self._probabilities(draw)
        name, plain = "Horvitz–Thompson", self._fraction(draw, pi)
        if variance is not None and variance not in self.variances:
            raise Refusal(
                f"variance={variance!r} does not suit scheme {self.name!r}",
                f"Choose from {some(self.variances)}.",
            )
        if (variance or self._default_variance(draw)) == "wr":
            certain = (plain >= 1).astype(float)
            words = "the with-replacement approximation"

            def form() -> Form:
                return Form([between_draws(draw.stratum, certain)], words, False)

            return StageEstimator(name, 1 / pi, certain, form, lower_share=certain)
        return StageEstimator(
            name, 1 / pi, plain, lambda: self._form(draw, plain, variance), None, plain
        )

    # ----- parts of the rule that a scheme may change

    def _probabilities(self, draw: Draw) -> Floats:
        if draw.frame is not None:
            return self.inclusion(draw.frame)[draw.position]
        if draw.probs is not None:
            return draw.probs
        if draw.population is not None and not self.needs_size:
            return (draw.n / draw.population)[draw.stratum]
        raise Refusal(
            f"The probabilities of scheme {self.name!r} are not known",
            "Pass frame= to declare, or give the stage probs"
            + ("." if self.needs_size else " or population."),
        )

    def _fraction(self, draw: Draw, pi: Floats) -> Floats:
        return pi

    def _default_variance(self, draw: Draw) -> str:
        return self.variances[0]

    def _form(self, draw: Draw, pi: Floats, variance: str | None) -> Form:
        chosen = variance or self._default_variance(draw)
        if chosen != "brewer" and draw.frame is None and draw.joint is None:
            problem = f"The joint probabilities of scheme {self.name!r} are not known"
            remedy = "Pass frame= or joint= to declare, or variance='brewer'."
            if variance is not None:
                raise Refusal(problem, remedy)
            warn(f"{problem}, so the variance is Brewer's approximation. {remedy}")
            chosen = "brewer"
        if chosen == "brewer":
            return Form([between_draws(draw.stratum, pi)], "Brewer's approximation", False)
        if draw.joint is not None:
            matrix = draw.joint
            term = pair_term(draw, pi, lambda i, j: matrix[i[:, :, None], j[:, None, :]], chosen)
            return Form([term], f"{FORM_NAMES[chosen]} with the joint probabilities supplied")
        return self._joint_form(draw, pi, chosen)

    def _joint_form(self, draw: Draw, pi: Floats, variance: str) -> Form:
        frame, position = draw.framed(f"Scheme {self.name!r}")
        joint = self.joint(frame)
        term = pair_term(draw, pi, lambda i, j: joint(position[i], position[j]), variance)
        return Form([term], f"{FORM_NAMES[variance]} with exact joint probabilities")

    def check_first_stage(self, frame: FrameArrays) -> None:
        """Refuse an n that a later stage would meet by taking the stratum whole."""

    def caution(self, frame: FrameArrays) -> None:
        """Warn of what a user should know before drawing from this frame."""

    def check_sample(self, draw: Draw) -> None:
        """Refuse a declared sample that the scheme could not have drawn."""

    def number_groups(self, frame: FrameArrays, codes: list[Ints]) -> Ints:
        """Turn the codes of declared `groups` columns into the numbers that `draw` records."""
        raise NotImplementedError


FORM_NAMES = {"yg": "Yates–Grundy", "ht": "Horvitz–Thompson form"}


def pair_term(draw: Draw, pi: Floats, joint: PairFunction, variance: str) -> Pairs:
    """The Yates–Grundy or Horvitz–Thompson form, given π_ij for blocks of sampled units."""
    units = np.flatnonzero(pi < 1)

    def g(rows: Ints, columns: Ints) -> Floats:
        i, j = units[rows], units[columns]
        both = joint(i, j)
        impossible = (both <= 0) & (rows[:, :, None] != columns[:, None, :])
        if impossible.any():
            raise Refusal(
                "Two sampled units have a joint probability that is not positive",
                "Check the scheme, the sizes and the sample, or pass variance='brewer'.",
                draw.stratum[j[impossible.any(axis=(1, 2)), 0]],
            )
        return divide(np.multiply(*sides(pi, i, j)), both) - 1

    squares = 1 - pi[units] if variance == "ht" else None
    return Pairs(draw.stratum[units], g, squares=squares, units=units)


def require_two(name: str, rest: FrameArrays) -> None:
    """Refuse n ≠ 2, unless it is a certainty unit that has left one of two to draw."""
    asked = rest.n if rest.asked is None else rest.asked
    rest.refuse(
        (rest.n != 2) & (asked != 2),
        f"Scheme {name!r} draws n = 2 units at random, and n is not 2",
        USE_SAMPFORD,
    )


def no_other_variance(estimator: str, variance: str | None, remedy: str = "") -> None:
    if variance is not None:
        raise Refusal(
            f"variance={variance!r} does not suit {estimator}, which has its own variance formula",
            f"Leave variance out{remedy}.",
        )
