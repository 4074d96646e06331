"""A frame, read for a design: every stage's units, sizes and n."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, group_order, runs, starts, sums
from pydesign._errors import SurveyError, show, warn
from pydesign.columns._columns import Columns, name_of
from pydesign.columns._references import members
from pydesign.design._stage import Stage, size_parts
from pydesign.sample._stages import SampledStage
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import Draw, FrameArrays, Picks, Refusal, Subframe, out_of_range
from pydesign.selection._stage_codes import StageCodes, differ, read_stage_codes


def read_sizes(layout: StageCodes) -> Floats:
    kind, column = size_parts(layout.stage.size, layout.columns.data.columns)
    units = int(layout.count.sum())
    if kind == "count":
        return np.bincount(layout.unit, minlength=units).astype(float)
    by_row = layout.columns.complete(column)
    layout.columns.refuse(column, out_of_range(by_row), "is too large or too small", "Rescale it.")
    if kind == "sum":
        return sums(layout.unit, by_row, units)
    remedy = f"To add it up over each unit's rows, pass size='sum({name_of(column)})'."
    size = layout.by_unit(column, by_row, remedy)
    return size.copy() if size is by_row else size


def read_probs(layout: StageCodes, scheme: Scheme) -> Floats:
    """By row. With replacement they are expected numbers of hits, and may exceed 1."""
    column = members(layout.stage.probs)[0]
    probs = layout.columns.complete(column)
    remedy = "A probability is above 0 and at most 1. If these are weights, pass them as weights."
    wrong = (probs == 0) | ((probs > 1 + 1e-9) & (not scheme.replaces))
    layout.columns.refuse(column, wrong, "is not a probability", remedy)
    return probs.copy() if scheme.replaces else np.where(probs > 1 - 1e-12, 1.0, probs)


def read_n(layout: StageCodes, scheme: Scheme) -> Floats:
    n = layout.by_stratum("n", layout.stage.n)
    wrong = (n <= 0) | ((n != np.floor(n)) & scheme.fixed_size)
    problem = f"n, from {layout.stage.n!r:.40}, is not a positive whole number"
    layout.refuse(wrong, problem, "A stratum with no sample would be left out of every estimate.")
    return n


def read_population(layout: StageCodes, n: Floats) -> Floats:
    stage = layout.stage
    argument = "fpc" if stage._is_fpc else "population"
    values = layout.by_stratum(
        argument, stage.population, ", or pass unequal probabilities as probs"
    )
    source = (
        argument
        if isinstance(stage.population, int | float)
        else f"{argument}={stage.population!r:.60}"
    )
    layout.refuse(values == 0, f"{source} is 0", "For a population without limit, leave it out.")
    return n / values if stage._is_fpc and values.max() <= 1 else values


@dataclass(frozen=True, eq=False)
class StageFrame:
    """One stage of a frame. If the stage gives no n, its frame has n = 0."""

    layout: StageCodes
    scheme: Scheme
    frame: FrameArrays

    @classmethod
    def read(cls, layout: StageCodes) -> StageFrame:
        stage, scheme = layout.stage, layout.stage._scheme(counted=True)
        n: Floats = np.zeros(layout.strata)
        if stage.size is not None:
            size = read_sizes(layout)
        elif stage.probs is not None:
            size = np.array(layout.by_unit(stage.probs, read_probs(layout, scheme)))
        elif scheme.needs_size:
            raise SurveyError(
                f"Scheme {scheme.name!r} needs a measure of size. Give the stage a size."
            )
        else:
            size = np.ones(layout.count.sum())
        frame = FrameArrays(size, layout.count, n)
        if stage.n is not None:
            n = read_n(layout, scheme)
        if stage.size is None and stage.probs is not None:
            total = frame.total
            n = n if stage.n is not None else np.round(total) if scheme.fixed_size else total
            problem = f"The probabilities in {show(stage.probs)} do not add up to a sample size n"
            layout.refuse(differ(total, n, 1e-6), problem, "Pass the column as size, with n.")
        if stage.population is not None:
            layout.refuse(
                differ(read_population(layout, n), layout.count, 1e-6)
                & (n.any() or not stage._is_fpc),
                "The stage's population is not the number of units in the frame",
                "Leave population out, or pass the whole frame.",
            )
        return cls(layout, scheme, replace(frame, n=_within_reach(layout, scheme, frame, n)))

    @contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            raise self.layout.explain(refusal) from None

    def check(self) -> None:
        with self.naming():
            if self.layout.above is None:
                self.scheme.check_first_stage(self.frame)
            self.scheme.check(self.frame)

    @cached_property
    def _children(self) -> Ints:
        return np.bincount(self.layout.parent)

    def first_stratum(self, parents: Ints) -> Ints:
        return starts(self._children)[parents]

    def under(self, parents: Ints) -> tuple[Subframe, Ints]:
        """The strata within these units of the stage above, and which of them each is in."""
        count = self._children[parents]
        strata = runs(self.first_stratum(parents), count)
        parent = np.repeat(np.arange(len(parents)), count)
        if np.array_equal(strata, np.arange(self.layout.strata)):
            return Subframe(self.frame, None, strata), parent  # type: ignore[arg-type]
        return self.frame.take(strata), parent

    def tier(self, part: Subframe, parent: Ints, picks: Picks) -> SampledStage:
        stage, frame = self.layout.stage, part.frame
        if frame.stratum_numbers is not None:
            frame = FrameArrays(frame.size, frame.count, frame.n)
        draw = Draw.of(frame, picks)
        if stage.size is None and self.scheme.equal:
            draw = replace(draw, size=None, total_size=None)
        labels = self.layout.labels.iloc[part.strata].reset_index(drop=True)
        choice = self.scheme.name if stage.scheme is None else stage.scheme
        return SampledStage(draw, parent, labels, choice, stage.estimator, stage.variance)

    def draw(self, parents: Ints, rng: Generator) -> tuple[SampledStage, Ints]:
        """Draw within these units of the stage above. Also returns the frame's units drawn."""
        part, parent = self.under(parents)
        with self.naming():
            picks = self.scheme.draw(part.frame, rng)
        units = picks.position if part.units is None else part.units[picks.position]
        return self.tier(part, parent, picks), units

    @cached_property
    def _rows_by_unit(self) -> tuple[Ints, Ints]:
        unit, count = self.layout.unit, len(self.frame.size)
        return group_order(unit, count), np.bincount(unit, minlength=count)

    def rows(self, units: Ints) -> tuple[Ints, Ints]:
        """The rows of these units, and which of them each row is in."""
        if self.layout.row_unit is None:
            return self.layout.first_rows(units), np.arange(len(units))
        order, count = self._rows_by_unit
        owner = np.repeat(np.arange(len(units)), count[units])
        return order[runs(starts(count)[units], count[units])], owner


def _within_reach(layout: StageCodes, scheme: Scheme, frame: FrameArrays, n: Floats) -> Any:
    drawable = scheme.drawable(frame)
    most = np.where(drawable > 0, np.inf, 0) if scheme.replaces else drawable
    if layout.above is None:
        layout.refuse(
            n > most,
            "n is more than the units that can be drawn"
            + (f", of which there are {drawable[0]:,}" if len(n) == 1 else ""),
            "Lower n there, with a mapping by stratum, or join small strata.",
        )
    if (drawable < frame.count).any():
        warn(
            f"The size {show(layout.stage.size)} is 0 for "
            f"{layout.name_units(np.flatnonzero(frame.size == 0))}. Such a unit is never drawn, "
            "so estimates leave it out. Give it a small positive size if it belongs to the "
            "population."
        )
    n = np.minimum(n, most)
    return n.astype(int) if scheme.fixed_size else n


def require_drawable(stage: Stage) -> None:
    if stage.probs is not None and stage.size is None:
        if stage.scheme is None or not stage._scheme(counted=True).proportional:
            raise SurveyError(
                "Probabilities alone do not say how to draw. Name a scheme that reaches them, such "
                "as scheme='sampford' or 'poisson'."
            )
    elif stage.n is None:
        raise SurveyError(f"To draw, each stage needs n, and {stage!r} has none.")
    elif stage.probs is not None:
        raise SurveyError("To draw, give a stage either size and n, or probs, and not both.")
    if stage.joint is not None:
        raise SurveyError("joint= describes a sample drawn elsewhere. To draw, leave it out.")


def read_stage_frames(columns: Columns, stages: Sequence[Stage]) -> list[StageFrame]:
    """Every stage of the whole frame, so that a fault is found whatever the draw."""
    for stage in stages:
        require_drawable(stage)
    layouts = read_stage_codes(columns, stages, grouped=True)
    listings = [StageFrame.read(layout) for layout in layouts]
    for listing in listings:
        listing.check()
    return listings


def draw_stages(
    listings: Sequence[StageFrame], parents: Ints, rng: Generator
) -> tuple[list[SampledStage], Ints, Ints]:
    """The tiers of a sample, its rows of the frame, and each row's unit in the last tier."""
    tiers = []
    for listing in listings:
        tier, parents = listing.draw(parents, rng)
        tiers.append(tier)
    return tiers, *listings[-1].rows(parents)
