"""The one-line form of `compare`: every scheme on the same units, ranked by its error.

A simulated mse has an error of its own, so a design gets a range of ranks. It is surely behind
another only if their gap is more than twice the standard error of that gap.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pydesign._arrays import Floats, Ints
from pydesign._types import Amount, Label, Labels
from pydesign.design._stage import Stage
from pydesign.planning.compare._simulation import Simulation
from pydesign.schemes._catalogue import SCHEMES

# A ranking simulates many designs while its user waits, so each gets fewer runs than usual.
_UNITS_IN_ALL = 1_500_000
_UNITS_FOR_A_DRAW = 10
_MOST_RUNS = 4_000
_LEAST_RUNS = 1_000


def every_scheme(ids: Labels, strata: Labels, size: Label, n: Amount) -> dict[Hashable, Stage]:
    """Each scheme with its usual estimator and those worth a row, simple random sampling first."""
    stages: dict[Hashable, Stage] = {}
    for name, scheme in SCHEMES.items():
        for estimator in (None, *scheme.ranked):
            label = name if estimator is None else f"{name}, {estimator}"
            stages[label] = Stage(
                ids, strata=strata, scheme=name, size=size, n=n, estimator=estimator
            )
    return stages


def ranking_runs(simulation: Simulation) -> int:
    draws = simulation.design.stages[0].frame.n.sum()
    affordable = _UNITS_IN_ALL // (simulation.work() + _UNITS_FOR_A_DRAW * draws)
    return min(int(np.clip(affordable, _LEAST_RUNS, _MOST_RUNS)), simulation.usual_runs())


def rank(mse: Floats, mc_error: Floats) -> tuple[Ints, list[str]]:
    """The order to show the designs in, with the first kept first; and each one's ranks.

    The arguments have a row for each design, and a column for each domain and variable.
    """
    score, error = _scores(mse, mc_error)
    gap = score[:, None] - score
    rounding = 1e-7 * np.minimum.outer(score, score)
    behind = gap > 2 * np.hypot.outer(error, error) + rounding
    best = 1 + behind.sum(axis=1)
    worst = np.isfinite(score).sum() - behind.sum(axis=0)
    ranks = [
        str(low) if low == high else f"{low}–{high}" for low, high in zip(best, worst, strict=True)
    ]
    for design in np.flatnonzero(np.isnan(score)):
        ranks[design] = ""
    # Scores that differ only by rounding keep the order of the catalogue.
    rounded = [float(f"{value:.6e}") for value in score[1:]]
    return np.append(0, 1 + np.argsort(rounded, kind="stable")), ranks


def _scores(mse: Floats, mc_error: Floats) -> tuple[Floats, Floats]:
    """Each design's mean over the domains of its mse over the first design's; and its error."""
    ran = np.isfinite(mse).any(axis=1)
    usable = np.isfinite(mse[ran]).all(axis=0)
    if not usable.any():
        return np.full(len(mse), np.nan), np.zeros(len(mse))
    scale = np.ones(mse.shape[1])
    if (mse[0, usable] > 0).any():
        usable &= mse[0] > 0
        scale = mse[0]
    # The mean of the domains' errors bounds the error of their mean, however they are correlated.
    score = (mse[:, usable] / scale[usable]).mean(axis=1)
    return score, (mc_error[:, usable] / scale[usable]).mean(axis=1)
