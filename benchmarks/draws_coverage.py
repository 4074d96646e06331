"""How good the approximate variances of the draws are, by simulation on MU284."""

import warnings

import numpy as np
import pandas as pd
from measure import header, row

import pydesign as pds
from pydesign import Stage, schemes

RUNS = 6000
SEATS = ["CS82", "SS82"]


def _report(name: str, result: pds.Estimate, truth: float) -> None:
    error = result.estimate - truth
    covered = error.abs() <= result.moe()  # the textbook's limits, which test the variance alone
    row(name, f"{result.variance.mean() / (error**2).mean():.2f}", f"{covered.mean():.0%}")


def main() -> None:
    towns = pds.datasets.mu284()[["REG", "P75", "RMT85", "S82", *SEATS]]
    copies = pd.DataFrame({"run": range(RUNS)}).merge(towns, how="cross")
    copies["shuffled"] = np.random.default_rng(0).random(len(copies))
    cases = {
        "systematic by region, in a new order within it each time": {
            "scheme": schemes.Systematic(["REG", "shuffled"])
        },
        "systematic by region, in one fixed order": {"scheme": schemes.Systematic("REG")},
        "pareto": {"scheme": "pareto"},
        "sequential_poisson": {"scheme": "sequential_poisson"},
        "brewer": {"scheme": "brewer"},
        "pivotal": {"scheme": "pivotal"},
        "pivotal, successive differences": {
            "scheme": "pivotal",
            "variance": "successive_difference",
        },
        "cube on CS82 and SS82": {"scheme": schemes.Cube(SEATS)},
        "local_pivotal on CS82 and SS82": {"scheme": schemes.LocalPivotal(SEATS)},
    }
    header("The total of RMT85, from 40 drawn by P75", "scheme", "mean v ÷ mse", "coverage")
    for name, options in cases.items():
        sample = copies.svy.select(Stage(strata="run", size="P75", n=40, **options), rng=1)
        _report(name, sample.svy.total("RMT85", by="run"), towns["RMT85"].sum())

    header("The total of S82, from 20 drawn by P75 and balanced", "v", "mean v ÷ mse", "coverage")
    cube = {"strata": "run", "scheme": schemes.Cube(SEATS), "size": "P75", "n": 20}
    sample, truth = copies.svy.select(Stage(**cube), rng=1), towns["S82"].sum()
    _report("with the landing's term", sample.svy.total("S82", by="run"), truth)
    frameless = copies.loc[sample.index].svy.declare(Stage(**cube, total_size=towns["P75"].sum()))
    with warnings.catch_warnings(action="ignore", category=pds.SurveyWarning):
        _report("without it", frameless.svy.total("S82", by="run"), truth)


if __name__ == "__main__":
    main()
