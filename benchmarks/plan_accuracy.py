"""How often a plan made from one sample meets its target, by `compare` on the whole frame.

python benchmarks/plan_accuracy.py [samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pydesign as pds
from pydesign import Stage, SurveyDesign

TOWNS = pds.datasets.mu284().assign(large=lambda towns: towns["P75"] > 15)


def true_se(y, design):
    return TOWNS.svy.compare(y, {"plan": design})["se"].item()


def of_rows(y, seed):
    target = true_se(y, Stage(n=100))
    plan = TOWNS.svy.select(Stage(n=50), rng=seed).svy.total(y).plan(se=target)
    return true_se(y, Stage(n=int(plan["rows"]))) / target


def of_two_stages(y, seed):
    def design(clusters, take):
        return SurveyDesign(Stage("CL", n=int(clusters)), Stage(n=int(take)))

    target = true_se(y, design(25, 4))
    plan = TOWNS.svy.select(design(15, 3), rng=seed).svy.total(y).plan(costs=(300, 40), se=target)
    return true_se(y, design(plan["clusters"], plan["take"])) / target


def of_allocation(y, seed):
    sample = TOWNS.svy.select(Stage(strata="large", n=25), rng=seed)
    n = sample.svy.allocate("large", cv={y: 0.03})
    return true_se(y, Stage(strata="large", n=n)) / (0.03 * TOWNS[y].sum())


def main(samples):
    warnings.simplefilter("ignore", pds.SurveyWarning)
    found = {}
    for way in (of_rows, of_two_stages, of_allocation):
        for y in ("SS82", "RMT85"):
            ratio = np.array([way(y, seed) for seed in range(samples)])
            found[way.__name__, y] = {
                "met, %": 100 * np.mean(ratio <= 1 + 1e-9),
                "se over target: median": np.median(ratio),
                "90th percentile": np.quantile(ratio, 0.9),
            }
    print(pd.DataFrame(found).T.round(2))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
