"""The error and coverage of `smooth` on bundled frames, and how its time and memory grow.

python benchmarks/small_areas.py [samples]
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

import pydesign as pds
from pydesign import Stage, SurveyDesign

SCHOOLS = pds.datasets.apipop().assign(low=lambda schools: schools["api00"] < 600)
TOWNS = pds.datasets.mu284()
DISTRICTS = SurveyDesign(Stage("dnum", n=100), Stage(n=4))
# The frame, its areas, y, a good covariate and the design.
SETTINGS = {
    "mean score, 300 schools": (SCHOOLS, "cnum", "api00", "meals", Stage(n=300)),
    "mean score, 100 districts": (SCHOOLS, "cnum", "api00", "meals", DISTRICTS),
    "share under 600, 100 districts": (SCHOOLS, "cnum", "low", "meals", DISTRICTS),
    "skewed revenue, 100 towns": (TOWNS, "CL", "RMT85", "P75", Stage(n=100)),
}


def accuracy(frame, area, y, covariate, design, samples):
    areas = frame.groupby(area).agg(truth=(y, "mean"), good=(covariate, "mean"))
    areas["useless"] = np.random.default_rng(0).normal(size=len(areas))
    outcomes = []
    for seed in range(samples):
        direct = frame.svy.select(design, rng=seed).svy.mean(y, by=area)
        for term in ("good", "useless"):
            found = direct.smooth(f"~{term}", areas).to_frame()
            outcome = {
                "covariate": term,
                "model": (found["estimate"] - areas["truth"]) ** 2,
                "direct": (direct.estimate - areas["truth"]) ** 2,
                "covered": 100.0 * areas["truth"].between(found["lower"], found["upper"]),
            }
            outcomes.append(pd.DataFrame(outcome))
    every = pd.concat(outcomes).rename_axis("area")
    has_sample = every["direct"].notna()
    sampled = every[has_sample].groupby("covariate").mean()
    by_area = every.groupby(["covariate", "area"])["covered"].mean()
    return pd.DataFrame(
        {
            "rmse over direct": np.sqrt(sampled["model"] / sampled["direct"]),
            "cover": sampled["covered"],
            "unsampled": every[~has_sample].groupby("covariate")["covered"].mean(),
            "worst area": by_area.groupby("covariate").min(),
        }
    )


def cost(count):
    rng, area = np.random.default_rng(1), np.arange(20 * count) // 20
    areas = pd.DataFrame({"x": rng.normal(size=count)}).rename_axis("area")
    y = (areas["x"].to_numpy() + rng.normal(size=count))[area] + rng.normal(0, 4, len(area))
    sample = pd.DataFrame({"area": area, "y": y, "w": 50.0}).svy.declare(weights="w")
    direct, start = sample.svy.mean("y", by="area"), time.process_time()
    direct.smooth("~x", areas).to_frame()
    seconds = time.process_time() - start
    tracemalloc.start()
    direct.smooth("~x", areas).to_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{count:,} areas of 20 rows: {seconds:.2f} s, {peak / 1e6:.0f} MB"


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 100
    table = pd.concat({name: accuracy(*setting, runs) for name, setting in SETTINGS.items()})
    print(table.round(2).to_string())
    print(*map(cost, (3_000, 30_000)), sep="\n")
