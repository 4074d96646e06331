"""A design laid over a frame: the units of every stage, and the groups of its post-clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, renumber
from pydesign._errors import SurveyError
from pydesign.columns._columns import Columns
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import ALL, Stage
from pydesign.design._survey import SurveyDesign
from pydesign.planning.compare._given_pairs import GivenPairs, read_given_pairs
from pydesign.sample._stages import stage_weights
from pydesign.schemes._catalogue import is_unbiased, scheme_of, suitable_estimator
from pydesign.schemes._frame import Refusal
from pydesign.selection._post_clusters import group_frame, post_cluster_stage
from pydesign.selection._select import require_plan
from pydesign.selection.stages._codes import StageCodes
from pydesign.selection.stages._frames import StageFrame, read_stage_frames


def estimator_of(stage: StageFrame) -> str:
    return suitable_estimator(stage.scheme, stage.codes.stage.estimator)


def _covers_frame(stage: StageFrame) -> bool:
    return bool((stage.scheme.drawable(stage.frame) == stage.frame.count).all())


@dataclass(frozen=True, eq=False)
class FramedDesign:
    """A design whose stages have been read from the frame, ready for formulas or draws."""

    stages: list[StageFrame]
    post: PostCluster | None

    @classmethod
    def read(cls, columns: Columns, given: SurveyDesign | Stage) -> FramedDesign:
        design = require_plan(given)
        # A stage that is given by its probabilities is first read for its strata and units alone.
        nested = design._nested
        plain = [s if s.joint is None else Stage(s.ids, strata=s.strata, n=ALL) for s in nested]
        stages = [
            read.for_simulation()
            if stage.joint is None
            else read_given_pairs(replace(read.codes, stage=stage))
            for stage, read in zip(nested, read_stage_frames(columns, plain), strict=True)
        ]
        return cls(stages, design._post)

    @property
    def can_be_drawn(self) -> bool:
        return not any(isinstance(stage.scheme, GivenPairs) for stage in self.stages)

    def reusing(self, other: FramedDesign) -> FramedDesign:
        """Take over the arrays of a design with the same units and n, if the scheme is the same.

        The arrays remember the probabilities that were worked out on them.
        """
        stages = [
            replace(own, frame=theirs.frame) if own.scheme == theirs.scheme else own
            for own, theirs in zip(self.stages, other.stages, strict=True)
        ]
        return replace(self, stages=stages)

    @cached_property
    def group(self) -> Ints:
        """Each row's post-cluster."""
        assert self.post is not None
        group = StageCodes.read(self.stages[0].codes.columns, Stage(self.post.ids), None).unit
        # This refuses a `population` that is less than the number of groups in the frame.
        group_frame(self.post, np.bincount(group).astype(float), np.array([group.max() + 1]))
        return group

    @property
    def has_post_ratio(self) -> bool:
        """Whether the total is Ghosh's ratio estimate, N times the mean."""
        return self.post is not None and self.post.estimator == "ratio"

    @property
    def is_unbiased(self) -> bool:
        """Whether the estimate of every total is unbiased."""
        return not self.has_post_ratio and all(
            is_unbiased(stage.scheme, stage.codes.stage.estimator) and _covers_frame(stage)
            for stage in self.stages
        )

    @property
    def has_lasting_bias(self) -> bool:
        """Whether a bias can remain however large the sample, as a ratio estimate's does not."""
        return any(
            estimator_of(stage) == "unweighted" or not _covers_frame(stage) for stage in self.stages
        )

    @property
    def lacks_unbiased_variance(self) -> bool:
        """Whether some stage's scheme has only an approximate formula to estimate variance."""
        return not all(s.scheme.estimates_variance_unbiasedly(s.frame) for s in self.stages)

    @property
    def weighted_unit(self) -> Ints:
        """By row: the smallest unit that has a weight of its own. Post-clusters weight rows."""
        last = self.stages[-1].codes
        return last.unit if self.post is None else np.arange(len(last.columns))

    def draw(self, runs: int, rng: Generator) -> tuple[Ints, Ints, Floats]:
        """Draw many samples. For each `weighted_unit` drawn: its run, its number and its weight."""
        if not self.can_be_drawn:
            raise SurveyError(
                "A stage given by joint= does not say how to draw, so it cannot be simulated. "
                "Leave method out, and give any other stage a scheme that has a formula."
            )
        # The runs are drawn together, as if each were a unit of a stage above the first.
        units: Ints = np.zeros(runs, dtype=int)
        sampled_stages = []
        for stage in self.stages:
            sampled, units = stage.draw(units, rng)
            sampled_stages.append(sampled)
        weights = stage_weights(sampled_stages, None)
        run: Ints = np.arange(len(units))
        for sampled in reversed(sampled_stages):
            run = sampled.for_engine.above[run]
        if self.post is None:
            return run, units, weights
        rows, owner = self.stages[-1].rows(units)
        multiplier = self._draw_post_clusters(rows, run[owner], runs, rng)
        kept = np.flatnonzero(multiplier)
        return run[owner][kept], rows[kept], (weights[owner] * multiplier)[kept]

    def _draw_post_clusters(self, rows: Ints, run: Ints, runs: int, rng: Generator) -> Floats:
        """What the second phase multiplies each initial row's weight by."""
        assert self.post is not None
        scheme = scheme_of(self.post.scheme)
        groups = int(self.group.max()) + 1
        cell, present = renumber(run * groups + self.group[rows], runs * groups)
        groups_met = np.bincount(present // groups, minlength=runs)
        frame, place = group_frame(self.post, np.bincount(cell).astype(float), groups_met)
        try:
            scheme.check(frame)
            picks = scheme.draw(frame, rng)
        except Refusal as refusal:
            raise SurveyError(
                f"In some initial samples: {refusal.problem}. {refusal.remedy}"
            ) from None
        multiplier = np.zeros(len(frame.size))
        multiplier[picks.position] = post_cluster_stage(self.post, frame, picks).rule.weights
        return multiplier[place[cell]]
