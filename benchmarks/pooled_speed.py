"""The time of each statistic on m pooled copies, over m times its time on one. The aim is 1.5.

Usage: python benchmarks/pooled_speed.py [rows] [copies]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pydesign as pds

CALLS: dict[str, Callable[[Any], Any]] = {
    "mean": lambda svy: svy.mean("y").conf_int(),
    "mean by": lambda svy: svy.mean("y", by="region").conf_int(),
    "total where": lambda svy: svy.total("y", where="x > 0").conf_int(),
    "proportion": lambda svy: svy.proportion("band", by="region").conf_int(),
    "median": lambda svy: svy.median("y", by="region").conf_int(),
    "poverty": lambda svy: svy.poverty("y").conf_int(),
    "chi2": lambda svy: svy.chi2("band", "region"),
    "ranktest": lambda svy: svy.ranktest("y ~ region"),
    "glm": lambda svy: svy.glm("y ~ x + C(region)").coefficients.conf_int(),
}


def seconds(call: Callable[[Any], Any], sample: pd.DataFrame) -> float:
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        call(sample.svy)
        times.append(time.process_time() - start)
    return min(times)


def main(rows: int = 200_000, copies: int = 5) -> None:
    rng = np.random.default_rng(1)
    psu = np.arange(rows) * 200 // rows
    table = pd.DataFrame({"psu": psu, "stratum": psu // 2, "weight": rng.uniform(1, 9, rows)})
    table = table.assign(region=rng.integers(8, size=rows), x=rng.normal(size=rows))
    sample = table.svy.declare(ids="psu", strata="stratum", weights="weight")
    filled = [
        sample.assign(y=rng.lognormal(size=rows), band=rng.integers(4, size=rows))
        for _ in range(copies)
    ]
    pooled = pds.pool(filled)
    for name, call in CALLS.items():
        one, every = seconds(call, filled[0]), seconds(call, pooled)
        print(f"{name:12} {one:7.3f} s {every:7.3f} s {every / one / copies:5.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
