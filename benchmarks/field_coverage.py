"""How good the approximate variances of phases, response and post-clusters are, on MU284."""

import warnings

import numpy as np
import pandas as pd
from measure import header, row

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

RUNS, POST_CLUSTER_RUNS = 2000, 500
TOWNS = pds.datasets.mu284()[["CL", "P75", "P85", "S82", "SS82"]]


def _report(name: str, y: str, results: list[pds.Estimate]) -> None:
    truth = TOWNS[y].sum()
    error = np.concatenate([result.estimate for result in results]) - truth
    variance = np.concatenate([result.variance for result in results])
    covered = np.abs(error) <= np.concatenate([result.moe() for result in results])  # not widened
    ratio = variance.mean() / (error**2).mean()
    row(name, y, f"{ratio:.2f}", f"{np.mean(variance < 0):.0%}", f"{covered.mean():.0%}")


def histories() -> dict[str, pd.DataFrame]:
    """Every run is a stratum of one large sample."""
    copies = pd.DataFrame({"run": range(RUNS)}).merge(TOWNS, how="cross")
    copies["band"] = np.digitize(copies["P75"], [11, 22])
    clusters = copies.svy.select(Stage("CL", strata="run", n=30), rng=1)
    areas = (
        copies[["run", "CL"]].drop_duplicates().svy.select(Stage("CL", strata="run", n=46), rng=2)
    )
    areas["found"] = np.random.default_rng(3).random(len(areas)) < 0.8
    listing = areas[["run", "CL"]].merge(copies)
    one_each = SurveyDesign(Stage("CL", strata="run", n=30), Stage(n=1))
    return {
        "46 of 50 clusters, a fifth lost, then 4 rows in each": (
            areas.svy.nonresponse("found", by="run").svy.subsample(Stage(n=4), listing, rng=4)
        ),
        "30 clusters, then a phase of 10 rows in each of 3 strata": (
            clusters.svy.phase(Stage(strata=["run", "band"], n=10), rng=5)
        ),
        "30 clusters, then one row in each": copies.svy.select(one_each, rng=6),
    }


def post_clusters() -> None:
    designs = {
        "80 rows, then 15 of 50 groups": (Stage(n=80), {"ids": "CL", "n": 15, "population": 50}),
        "14 clusters, then 8 groups PPS": (
            Stage("CL", n=14),
            {"ids": "S82", "n": 8, "scheme": "with_replacement"},
        ),
    }
    for name, (first, second) in designs.items():
        for form in ("unbiased", "nonnegative"):
            design = SurveyDesign(first, PostCluster(**second, variance=form))
            samples = [TOWNS.svy.select(design, rng=seed) for seed in range(POST_CLUSTER_RUNS)]
            for y in ("S82", "P85"):
                _report(f"{name}: {form}", y, [sample.svy.total(y) for sample in samples])


def main() -> None:
    warnings.simplefilter("ignore", pds.SurveyWarning)
    header("Totals in MU284", "design", "of", "mean v ÷ mse", "negative", "coverage")
    for name, sample in histories().items():
        _report(name, "SS82", [sample.svy.total("SS82", by="run")])
    post_clusters()


if __name__ == "__main__":
    main()
