"""How near `Estimate.efficiency` comes to another design's true variance, by simulation.

For each setting it prints the mean of `alternative` over the true variance, and how often the 95%
limits hold the true gain. The truth is from `svy.compare`; after weighting or a phase, it is the
variance of the estimates over samples of that design.

    python benchmarks/other_designs.py [samples]
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import pydesign as pds
from pydesign import Stage, SurveyDesign

TOWNS = pds.datasets.mu284()
TOWNS["band"] = pd.qcut(TOWNS["P75"], 3, labels=False)
TOWNS["large"] = TOWNS["SS82"] * (TOWNS["CS82"] > 7)

REGIONS = Stage(strata="REG", n=8)
BANDS = Stage(strata="band", n=15)
CLUSTERS = SurveyDesign(Stage("CL", n=20), Stage(n=3))

Change = Callable[[pd.DataFrame, int], pd.DataFrame]


def calibrated(sample: pd.DataFrame, _: int) -> pd.DataFrame:
    return sample.svy.calibrate({"S82": TOWNS["S82"].sum()})


def with_supplied_replicates(sample: pd.DataFrame, _: int) -> pd.DataFrame:
    columns = sample.svy.replicate("jackknife").svy.replicate_weights()
    table = pd.concat([sample.svy.detach(), columns], axis=1).rename(columns={"svy_weight": "w"})
    replicates = pds.Replicates(list(columns), method="generalized", scale=1)
    return table.svy.declare(weights="w", replicates=replicates)


def second_phase(sample: pd.DataFrame, seed: int) -> pd.DataFrame:
    return sample.svy.phase(Stage(n=40), rng=seed + 10**6)


class Setting(NamedTuple):
    words: str
    design: Stage | SurveyDesign
    other: Stage | SurveyDesign
    y: str = "SS82"
    frame: pd.DataFrame | None = None
    change: Change | None = None
    other_is_changed: bool = False


SETTINGS = [
    Setting("Other strata", REGIONS, BANDS),
    Setting("Other strata, a skewed total", REGIONS, BANDS, "RMT85"),
    Setting("Other strata, a domain", REGIONS, BANDS, "large"),
    Setting("A size, with a frame", REGIONS, Stage(size="S82", n=45), frame=TOWNS),
    Setting("A size, without", REGIONS, Stage(size="S82", n=45)),
    Setting("A regression", REGIONS, Stage(scheme="srs", size="S82", estimator="regression", n=45)),
    Setting("No clusters", CLUSTERS, BANDS),
    Setting("Another take", CLUSTERS, SurveyDesign(Stage("CL", n=30), Stage(n=2))),
    Setting(
        "Other strata, both calibrated", REGIONS, BANDS, change=calibrated, other_is_changed=True
    ),
    Setting(
        "Another take, both calibrated",
        CLUSTERS,
        SurveyDesign(Stage("CL", n=30), Stage(n=2)),
        change=calibrated,
        other_is_changed=True,
    ),
    Setting("No clusters, from a calibrated sample", CLUSTERS, BANDS, change=calibrated),
    Setting(
        "Other strata, from supplied replicates", REGIONS, BANDS, change=with_supplied_replicates
    ),
    Setting("Other strata, from two phases", REGIONS, BANDS, change=second_phase),
]


def total(design: Stage | SurveyDesign, change: Change | None, y: str, seed: int) -> pds.Estimate:
    sample = TOWNS.svy.select(design, rng=seed)
    return (sample if change is None else change(sample, seed)).svy.total(y)


def true_variance(design: Stage | SurveyDesign, change: Change | None, y: str, runs: int) -> float:
    if change is None:
        return TOWNS.svy.compare(y, {"": design})["variance"].iloc[0]
    return np.var([total(design, change, y, k).estimate.iloc[0] for k in range(runs)], ddof=1)


def main(samples: int) -> None:
    warnings.simplefilter("ignore", pds.SurveyWarning)
    print("| Change | Mean/true | Limits cover, % |\n|---|---|---|")
    for words, design, other, y, frame, change, other_is_changed in SETTINGS:
        found = pd.concat(
            total(design, change, y, k).efficiency(other, frame=frame) for k in range(samples)
        ).reset_index(drop=True)
        true = true_variance(other, change if other_is_changed else None, y, 4 * samples)
        limits, covered = found.dropna(subset="lower"), "none"
        if len(limits):
            gain = 100 * (true / true_variance(design, change, y, 4 * samples) - 1)
            covered = f"{100 * ((limits['lower'] <= gain) & (gain <= limits['upper'])).mean():.0f}"
        print(f"| {words} | {found['alternative'].mean() / true:.2f} | {covered} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
