"""How often the 95% limits of `Estimate.efficiency` hold the true gain, by simulation.

The true gain comes from `compare` on the frame. For a mean that is the large-sample variance,
which is what the sample's own figures estimate.
"""

import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import header, row

import pydesign as pds
from pydesign import Stage, SurveyDesign

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 400


class Case(NamedTuple):
    name: str
    frame: pd.DataFrame
    variables: list[str]
    stages: list[Stage]
    others: dict[str, list[Stage]]
    weights_alone: bool = False


def _cases() -> list[Case]:
    towns, belgium = pds.datasets.mu284(), pds.datasets.belgium()
    towns["in_region"] = towns["S82"] / towns.groupby("REG")["S82"].transform("sum")
    taxes, seats = ["Tot04", "averageincome"], ["RMT85", "SS82"]
    districts = Stage("Arrondiss", strata="Province", size="count()", n=2)
    pps = Stage(strata="REG", size="P75", n=5)
    replaced = Stage(strata="REG", size="S82", scheme="with_replacement", n=2)
    within = {
        "equal_probability": [replace(pps, scheme="srs")],
        "ratio": [replace(pps, scheme="srs", estimator="ratio")],
        "with_replacement": [replace(pps, scheme="with_replacement")],
    }
    return [
        Case(
            "MU284, SRS of 5 in each region",
            towns,
            seats,
            [Stage(strata="REG", n=5)],
            {"unstratified": [Stage(n=40)]},
        ),
        Case(
            "MU284, 5 by P75 in each region",
            towns,
            seats,
            [pps],
            {"unstratified": [Stage(size="P75", n=40)], **within, "srs": [Stage(n=40)]},
        ),
        Case(
            "Belgium, 2 districts in each province, then 3 towns",
            belgium,
            taxes,
            [districts, Stage(n=3)],
            {"unstratified": [replace(districts, strata=None, n=18), Stage(n=3)]},
        ),
        Case(
            "MU284, 2 draws in each region, weights alone",
            towns,
            seats,
            [replaced],
            {"unstratified": [replace(replaced, strata=None, size="in_region", n=16)]},
            weights_alone=True,
        ),
    ]


def _true_gains(case: Case, against: str) -> np.ndarray:
    """For each variable's total, and then for each one's mean."""
    designs = {"own": SurveyDesign(*case.stages), "other": SurveyDesign(*case.others[against])}
    centred = case.frame.copy()
    centred[case.variables] -= centred[case.variables].mean()
    method = "series" if against == "ratio" else None
    variances = np.array(
        [
            frame.svy.compare(y, designs, method, rng=1)["variance"]
            for frame in (case.frame, centred)
            for y in case.variables
        ]
    )
    return 100 * (variances[:, 1] / variances[:, 0] - 1)


def _draw(case: Case, seed: int) -> pd.DataFrame:
    sample = case.frame.svy.select(SurveyDesign(*case.stages), rng=seed)
    if not case.weights_alone:
        return sample
    hits = sample.svy.record()["hits_1"]
    table = sample.assign(w=sample["svy_weight"].astype(float) / hits).drop(columns="svy_weight")
    return table.loc[table.index.repeat(hits)].svy.declare(strata="REG", weights="w")


def _report(case: Case) -> None:
    limits: dict[str, list[np.ndarray]] = {against: [] for against in case.others}
    for seed in range(RUNS):
        sample = _draw(case, seed)
        estimates = sample.svy.total(case.variables), sample.svy.mean(case.variables)
        for against, found in limits.items():
            tables = [estimate.efficiency(against) for estimate in estimates]
            found.append(np.vstack([table[["lower", "upper"]] for table in tables]))
    for against, found in limits.items():
        (lower, upper), truth = np.moveaxis(found, 2, 0), _true_gains(case, against)
        known = ~np.isnan(lower)
        covered = ((lower <= truth) & (truth <= upper)).sum(axis=0) / known.sum(axis=0)
        wrong_side = np.where(truth > 0, upper < 0, lower > 0).mean(axis=0)
        shares = (f"{share:.0%}" for share in (wrong_side.max(), 1 - known.mean(axis=0).min()))
        row(case.name, against, ", ".join(f"{100 * share:.0f}" for share in covered), *shares)


def main() -> None:
    warnings.simplefilter("ignore", pds.SurveyWarning)
    header(
        f"Limits for the gain, in {RUNS} samples of each design",
        "Design",
        "Against",
        "Coverage of two totals and two means, %",
        "Wholly on the wrong side of 0, at most",
        "No limits, at most",
    )
    for case in _cases():
        _report(case)


if __name__ == "__main__":
    main()
