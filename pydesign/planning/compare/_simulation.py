"""A design's true error by simulation, and the rows that it is expected to measure.

A batch of samples is a sparse matrix W of runs × units, which holds the weights. With Y the units'
totals by domain, W Y is every run's estimate in every domain.

The expected number of distinct rows is the sum of their inclusion probabilities, and a row's is the
product of its units' at every stage. Where those have no formula, it is counted in simulated
samples.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from pydesign._arrays import Bools, Floats, divide, indicator, renumber
from pydesign._errors import SurveyError, warn
from pydesign.planning._population import FrameDomains
from pydesign.planning.compare._designs import FramedDesign
from pydesign.planning.compare._target import Errors, Target
from pydesign.schemes._catalogue import scheme_of
from pydesign.schemes._frame import Refusal
from pydesign.selection.stages._frames import StageFrame

# ----- the error

_MOST_RUNS = 20_000
_LEAST_RUNS = 200
_UNITS_IN_ALL = 30_000_000
_UNITS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """Repeated samples of one design. The size of its batches fixes what a seed draws."""

    design: FramedDesign
    domains: FrameDomains
    rng: Generator
    report: Callable[[float], None]  # is told the share of the runs that is done

    def _table(self, by_row: Floats) -> Any:
        return self.domains.table(by_row, self.design.weighted_unit)

    def _row_counts(self) -> Any:
        return self._table(np.ones(len(self.domains.of_row)))

    def work(self) -> int:
        """The time that one run takes, in units of the frame under a quick scheme."""
        stages = self.design.stages
        drawing = sum(len(stage.frame.size) * stage.scheme.draw_cost for stage in stages)
        return max(drawing, self._room())

    def _room(self) -> int:
        """The memory that one run takes, in units of the frame."""
        design = self.design
        units = sum(len(stage.frame.size) for stage in design.stages)
        if design.post is not None:
            units += design.post.population or 0
        draws = int(design.stages[0].frame.n.sum())
        # An entry of the table of totals is much cheaper than a unit to draw from.
        return max(units, draws, self.domains.count, self._row_counts().nnz // 4)

    def usual_runs(self) -> int:
        return int(np.clip(_UNITS_IN_ALL // self.work(), _LEAST_RUNS, _MOST_RUNS))

    def _batches(self, runs: int) -> Iterator[Any]:
        """The matrices W. A unit that is drawn twice in a run has the sum of its weights."""
        units = int(self.design.weighted_unit.max()) + 1
        at_once = max(1, _UNITS_AT_ONCE // self._room())
        for done in range(0, runs, at_once):
            self.report(done / runs)
            batch = min(at_once, runs - done)
            run, unit, weight = self.design.draw(batch, self.rng)
            yield sparse.csr_array((weight, (run, unit)), (batch, units))

    def rows(self, runs: int) -> Floats:
        """The mean number of distinct rows measured in each domain."""
        counts = self._row_counts()
        times_drawn = np.zeros(counts.shape[0])
        for weights in self._batches(runs):
            times_drawn += np.bincount(weights.indices, minlength=len(times_drawn))
        return times_drawn @ counts / runs

    def errors(self, target: Target, runs: int, name: str) -> Errors:
        used, error_sum, square_sum, fourth_sum = np.zeros((4, self.domains.count))
        outcomes = self._mean_outcomes if target.is_mean else self._total_outcomes
        for error, square, usable in outcomes(target, runs):
            used += usable.sum(axis=0)
            error_sum += error.sum(axis=0, where=usable)
            square_sum += square.sum(axis=0, where=usable)
            fourth_sum += (square**2).sum(axis=0, where=usable)

        worst, missed = int(np.argmin(used)), 0
        if target.is_mean:
            missed = runs - int(used[worst])
        elif used[0] < 2:
            raise SurveyError("The post-clusters drawn were empty in nearly every run. Draw more.")
        elif used[0] < runs:
            warn(
                f"{name}: {runs - used[0]:,.0f} of {runs:,} runs drew only empty groups, and are "
                "left out."
            )
        used = np.where(used < 2, np.nan, used)
        mse = square_sum / used
        mc_error = np.sqrt(np.maximum(fourth_sum / used - mse**2, 0) / (used - 1))
        bias = error_sum / used
        if self.design.is_unbiased and not target.is_mean:
            bias = np.zeros(len(bias))
        return Errors(
            np.maximum(mse - bias**2, 0), bias, "simulated", mc_error, runs, missed, worst
        )

    def _total_outcomes(self, target: Target, runs: int) -> Iterator[tuple[Floats, Floats, Bools]]:
        """By run and domain: the error, its expected square, and whether there is an estimate."""
        totals = self._table(target.values)
        if target.model_variance is not None:
            model_variances = self._table(target.model_variance)
            if_none_drawn = self.domains.totals(target.model_variance)
        for weights in self._batches(runs):
            usable = np.ones(weights.shape[0], dtype=bool)
            if self.design.has_post_ratio:
                count = weights.sum(axis=1)
                usable = count != 0
                scale = divide(len(target.values), count)
                weights.data *= np.repeat(scale, np.diff(weights.indptr))
            error = (weights @ totals).toarray() - target.truth
            square = error**2
            if target.model_variance is not None:
                # Given the sample, the model adds Σ σ² (w − 1)² = Σ σ² + Σ σ² w (w − 2).
                weights.data *= weights.data - 2
                square += np.maximum(if_none_drawn + (weights @ model_variances).toarray(), 0)
            yield error, square, np.broadcast_to(usable[:, None], error.shape)

    def _mean_outcomes(self, target: Target, runs: int) -> Iterator[tuple[Floats, Floats, Bools]]:
        """By run and domain: the mean's error, its square, and whether the run met the domain."""
        residuals = self._table(target.values - target.truth[self.domains.of_row])
        counts = self._row_counts()
        for weights in self._batches(runs):
            count = (weights @ counts).toarray()
            error = divide((weights @ residuals).toarray(), count)
            yield error, error**2, count != 0


# ----- the rows measured

_UNITS_FOR_ROWS = 2_000_000
_MOST_RUNS_FOR_ROWS = 5_000
_LEAST_RUNS_FOR_ROWS = 30


class ExpectedRows(NamedTuple):
    by_domain: Floats
    simulated: bool = False


def expected_rows(design: FramedDesign, domains: FrameDomains) -> ExpectedRows:
    count = _by_formula(design, domains)
    if count is not None:
        return ExpectedRows(count)
    # A generator of its own keeps the count steady, and leaves the caller's stream untouched.
    simulation = Simulation(design, domains, np.random.default_rng(0), lambda share: None)
    runs = int(
        np.clip(_UNITS_FOR_ROWS // simulation.work(), _LEAST_RUNS_FOR_ROWS, _MOST_RUNS_FOR_ROWS)
    )
    return ExpectedRows(simulation.rows(runs), simulated=True)


def _by_formula(design: FramedDesign, domains: FrameDomains) -> Floats | None:
    share_measured = 1.0
    if design.post is not None:
        if design.post.population is None or not scheme_of(design.post.scheme).equal:
            return None
        share_measured = design.post.n / design.post.population
    # A unit that is listed twice is subsampled twice, and the two subsamples may overlap.
    if any(stage.scheme.lists_repeats for stage in design.stages[:-1]):
        return None
    rows = domains.table(np.ones(len(domains.of_row)), design.stages[-1].codes.unit)
    for stage in reversed(design.stages):
        chance = _inclusion(stage, rows)
        if chance is None:
            return None
        parent = stage.codes.parent[stage.frame.stratum]
        rows = indicator(parent, int(parent.max()) + 1, chance) @ rows
    return share_measured * rows.toarray()[0]


def _inclusion(stage: StageFrame, rows: Any) -> Floats | None:
    """The units' inclusion probabilities, or others that give the same number of `rows`."""
    scheme, frame = stage.scheme, stage.frame
    if scheme.takes_n_distinct_units and _units_are_alike(stage, rows):
        return frame.spread(divide(frame.n, frame.count))
    if not scheme.meets_targets:
        return None
    try:
        return scheme.inclusion(frame)
    except Refusal:
        return None


def _units_are_alike(stage: StageFrame, rows: Any) -> bool:
    """Whether, within each stratum, every unit brings the same rows to every domain."""
    frame = stage.frame
    entries = rows.tocoo()
    stratum = frame.stratum[entries.row]
    domains = rows.shape[1]
    cell, present = renumber(stratum * domains + entries.col, len(frame.count) * domains)
    stratum_mean = np.bincount(cell, entries.data, len(present))[cell] / frame.count[stratum]
    return np.allclose(entries.data, stratum_mean, rtol=1e-10, atol=0)
