"""The size and power of joint tests after `impute`, on a design with 15 degrees of freedom.

Each sample has 15 strata of 2 clusters of 20 rows, and four groups. 40% of an outcome is missing,
more often where a predictor is high, and is imputed 5 times. The tests are at 5%.

Usage: python benchmarks/pooled_tests.py [samples for the size, and for the power]
"""

import sys

import numpy as np
import pandas as pd
from tqdm import trange

import pydesign as pds

ROWS = 600
EFFECTS = {"size": 0.0, "power": 0.4}  # by which the first group's mean is higher


def draw(rng: np.random.Generator, effect: float) -> pd.DataFrame:
    psu, x, group = np.arange(ROWS) // 20, rng.normal(size=ROWS), rng.integers(4, size=ROWS)
    y = 0.5 * x + 0.3 * rng.normal(size=30)[psu] + 0.8 * rng.normal(size=ROWS)
    table = pd.DataFrame({"psu": psu, "stratum": psu // 2, "weight": rng.uniform(1, 3, ROWS)})
    return table.assign(x=x, group=pd.Categorical(group), y=y + effect * (group == 0))


def rejections(sample: pd.DataFrame) -> dict[str, bool]:
    svy = sample.assign(high=sample.y > 0).svy
    tests = {
        "Wald": svy.mean("y", by="group").contrast("reference").test(),
        "ranks": svy.ranktest("y ~ group"),
        "Rao–Scott": svy.chi2("high", "group"),
        "adjusted Wald": svy.chi2("high", "group", method="wald"),
    }
    return {name: test.pvalue < 0.05 for name, test in tests.items()}


def one_run(rng: np.random.Generator, effect: float) -> pd.Series:
    table = draw(rng, effect)
    plain, textbook = (
        table.svy.declare(ids="psu", strata="stratum", weights="weight", inference=inference)
        for inference in ("adjusted", "textbook")
    )
    lost = rng.random(ROWS) < 1 / (1 + np.exp(0.45 - 0.7 * table.x))
    filled = plain.assign(y=plain.y.mask(lost)).svy.impute("y", ["x", "group"], m=5, rng=rng)
    copies = [textbook.assign(y=y) for y in filled.y.to_numpy().reshape(5, ROWS)]
    samples = {"complete data": plain, "pooled": filled, "pooled, textbook": pds.pool(copies)}
    return pd.DataFrame({name: rejections(each) for name, each in samples.items()}).unstack()


def main(*samples: int) -> None:
    for (name, effect), count in zip(EFFECTS.items(), samples or (300, 150), strict=True):
        rng = np.random.default_rng(1)
        runs = pd.DataFrame([one_run(rng, effect) for _ in trange(count, disable=None)])
        print(f"{name}, in percent of {count} samples")
        print((100 * runs.mean()).unstack().round(1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
