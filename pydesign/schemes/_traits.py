"""What kind of scheme this is, and what follows from that for n and for a declared sample.

The selection layer reads columns, and asks the scheme what they mean: how many draws a stratum
allows, what n a fraction gives, whether a sample could have been drawn. The answers here follow
from a few flags, and a scheme overrides those that it must.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from pydesign._arrays import Array, Bools, Floats, Ints, starts, sums
from pydesign.schemes._frame import Draw, FrameArrays, Refusal
from pydesign.schemes._requests import Request
from pydesign.schemes._split import proportional_from_sample


class WeightsAlone(NamedTuple):
    """How to estimate from a stage whose weights are given, and whose probabilities are not."""

    draw: Draw
    keeps_scheme: bool
    variance: str | None


def whole_numbers(stratum: Ints, numbers: Floats) -> Ints:
    """The numbers in a `draw` column, where they count from 1."""
    wrong = (numbers != np.floor(numbers)) | (numbers < 1) | (numbers > 2**53)
    if wrong.any():
        raise Refusal("`draw` must hold whole numbers of 1 or more", "Mend them.", stratum[wrong])
    return numbers.astype(int)


@dataclass(frozen=True)
class Traits:
    """By default: fixed size, without replacement, π_i ∝ size."""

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
    ordered: ClassVar[bool] = False  # the order of the frame matters
    meets_targets: ClassVar[bool] = True  # the stated π_i are the true ones, and not only close
    revises_sizes: ClassVar[bool] = False  # it draws on other sizes than those it aims at
    draw_cost: ClassVar[int] = 1  # roughly, its time for a unit of the frame over most schemes'
    usage: ClassVar[str | None] = None  # how to write a scheme that its name does not describe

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
            problem = "`draw` must number each stratum's units 1, 2, … n"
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
            problem = "Some sampled units have a `size` of 0, and cannot be drawn"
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
        """Likewise from the stage's fraction, which is not π if it was rounded to a whole n."""
        return None if self.fixed_size else fraction

    def has_weights(self, draw: Draw, sized: bool, planned: bool) -> bool:
        """Whether a draw without a frame gives weights. `planned` says that the design has n."""
        if draw.probs is not None:
            return True
        equal_chances = not self.needs_size and (self.equal or not sized)
        return equal_chances and draw.population is not None and self.knows_n(planned)

    def with_weights_alone(self, draw: Draw, variance: str | None) -> WeightsAlone | None:
        """None if weights are not enough for a variance."""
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
