"""The true mean and variance of a design's total, on a frame where y is known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, renumber, sums
from pydesign._errors import SurveyError, warn
from pydesign.design._stage import PostCluster, Stage
from pydesign.display._numbers import rounded
from pydesign.display._progress import with_progress
from pydesign.planning._ghosh import GroupMoments
from pydesign.sample._record import stage_weights
from pydesign.schemes._catalogue import is_unbiased, scheme_of, suitable_estimator
from pydesign.schemes._frame import Refusal
from pydesign.schemes._moments import true_moments
from pydesign.selection._post_clusters import group_frame, post_tier
from pydesign.selection._stage_codes import StageCodes
from pydesign.selection._stage_frame import StageFrame, draw_stages

_MOST_RUNS, _LEAST_RUNS = 20_000, 200
_UNITS_IN_ALL, _UNITS_AT_ONCE = 30_000_000, 1_000_000
_QUICK_TABLE, _LARGEST_TABLE = 2e8, 2e9


class Moments(NamedTuple):
    variance: float
    bias: float
    method: str
    mc_error: float = np.nan  # the standard error of a simulated mse
    note: str = ""


@dataclass(frozen=True, eq=False)
class Plan:
    listings: list[StageFrame]
    post: PostCluster | None
    y: Floats

    @cached_property
    def group(self) -> Ints:
        assert self.post is not None
        group = StageCodes.read(self.listings[0].layout.columns, Stage(self.post.ids), None).unit
        group_frame(self.post, np.bincount(group), np.array([group.max() + 1]))  # checks population
        return group

    def _by_stages(self, method: str | None) -> Moments | None:
        """From the last stage up, each unit's estimate has a mean and a variance."""
        last = self.listings[-1]
        mean = sums(last.layout.unit, self.y, len(last.frame.size))
        variance: Floats = np.zeros(len(mean))
        methods = set()
        for listing in reversed(self.listings):
            scheme, frame = listing.scheme, listing.frame
            estimator = suitable_estimator(scheme, listing.layout.stage.estimator)
            with listing.naming():
                truth = true_moments(scheme, frame, mean, estimator, method, bool(variance.any()))
                if truth is None and method == "series":
                    truth = true_moments(scheme, frame, mean, estimator, None, bool(variance.any()))
            if truth is None:
                return None
            lower = 0 if truth.square_weight is None else frame.sums(truth.square_weight * variance)
            mean = np.bincount(listing.layout.parent, truth.mean)
            variance = np.bincount(listing.layout.parent, truth.variance + lower)
            methods.add(truth.method)
        bias = mean[0] - self.y.sum()
        bias = 0.0 if abs(bias) < 1e-11 * np.abs(self.y).sum() else bias
        return Moments(variance[0], bias, "series" if "series" in methods else "exact")

    def _by_ghosh(self, post: PostCluster, method: str | None) -> Moments | None:
        first, scheme, m = self.listings[0], scheme_of(post.scheme), post.n
        simple = first.scheme.equal and first.layout.stage.estimator in (None, "ht")
        if (
            len(self.listings) > 1
            or first.layout.strata > 1
            or not simple
            or len(first.frame.size) < len(self.y)
        ):
            return None
        groups, n, ratio = (
            GroupMoments.of(self.y, self.group),
            int(first.frame.n[0]),
            post.estimator == "ratio",
        )
        if scheme.replaces and scheme.estimators == ("hansen_hurwitz",):
            return Moments(groups.with_replacement(n, m), 0.0, "exact")
        if not scheme.equal:
            return None
        if (count := post.population) is None:
            affordable = groups.work_if_skipped(n) <= (_LARGEST_TABLE if method else _QUICK_TABLE)
            return (
                Moments(groups.empty_skipped(n, m), 0.0, "exact")
                if affordable and not ratio
                else None
            )
        rows = n * m / count
        note = f"measures {rounded(rows)} rows on average; "
        note += f"an SRS of as many has variance {rounded(groups.simple(rows))}"
        if not ratio:
            return Moments(float(groups.empty_kept(n, m, count)), 0.0, "exact", note=note)
        variance = float(groups.centred().empty_kept(n, m, count))
        return (
            None
            if method == "exact"
            else Moments(variance, groups.ratio_bias(n, m, count), "series", note=note)
        )

    def _second_phase(self, rows: Ints, copy: Ints, copies: int, rng: Generator) -> Floats:
        """What the draw of post-clusters multiplies each row's weight by."""
        assert self.post is not None
        groups, scheme = int(self.group.max()) + 1, scheme_of(self.post.scheme)
        cell, present = renumber(copy * groups + self.group[rows], copies * groups)
        met = np.bincount(present // groups, minlength=copies)
        frame, place = group_frame(self.post, np.bincount(cell), met)
        try:
            scheme.check(frame)
            picks = scheme.draw(frame, rng)
        except Refusal as refusal:
            raise SurveyError(
                f"In some initial samples: {refusal.problem}. {refusal.remedy}"
            ) from None
        multiplier = np.zeros(len(frame.size))
        multiplier[picks.position] = post_tier(self.post, frame, picks).level.rule.weights
        return multiplier[place[cell]]

    def _totals(self, copies: int, rng: Generator) -> Floats:
        """Draw many samples at once, as if each were a unit of a stage above the first."""
        tiers, rows, unit = draw_stages(self.listings, np.zeros(copies, dtype=int), rng)
        weights, copy = stage_weights(tiers, unit), unit
        for tier in reversed(tiers):
            copy = tier.level.above[copy]
        if self.post is not None:
            weights = weights * self._second_phase(rows, copy, copies, rng)
        totals = sums(copy, weights * self.y[rows], copies)
        if self.post is None or self.post.estimator != "ratio":
            return totals
        count = sums(copy, weights, copies)
        return totals[count != 0] * len(self.y) / count[count != 0]

    @property
    def _is_unbiased(self) -> bool:
        return not (self.post and self.post.estimator == "ratio") and all(
            is_unbiased(k.scheme, k.layout.stage.estimator)
            and (k.scheme.drawable(k.frame) == k.frame.count).all()
            for k in self.listings
        )

    def _simulated(self, runs: int | None, rng: Generator, name: str) -> Moments:
        work = sum(len(listing.frame.size) for listing in self.listings)
        work += (self.post.population or 0) if self.post else 0
        runs = runs or int(np.clip(_UNITS_IN_ALL // work, _LEAST_RUNS, _MOST_RUNS))
        at_once = max(1, _UNITS_AT_ONCE // work)
        batches = [min(at_once, runs - done) for done in range(0, runs, at_once)]
        totals = [
            self._totals(copies, rng) for copies in with_progress(batches, f"Simulating {name}")
        ]
        errors = np.concatenate(totals) - self.y.sum()
        if len(errors) < 2:
            raise SurveyError("The post-clusters drawn were empty in nearly every run. Draw more.")
        if len(errors) < runs:
            warn(
                f"{name}: {runs - len(errors):,} of {runs:,} runs drew only empty groups, and "
                "are left out."
            )
        bias = 0.0 if self._is_unbiased else errors.mean()
        squares = errors**2
        mc_error = squares.std(ddof=1) / np.sqrt(len(errors))
        return Moments(np.mean((errors - bias) ** 2), bias, "simulated", mc_error)

    def moments(self, method: str | None, runs: int | None, rng: Generator, name: str) -> Moments:
        found = None
        if method != "simulated":
            found = (
                self._by_stages(method) if self.post is None else self._by_ghosh(self.post, method)
            )
        if found is not None:
            return found
        if method in ("exact", "series"):
            raise SurveyError(
                f"There is no {method} result for this design: it has no such formula, and too "
                "many samples to list. Leave method out, and it will be simulated."
            )
        return self._simulated(runs, rng, name)
