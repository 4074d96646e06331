"""How often 95% limits cover after `impute`, and how long it takes. Prints Markdown tables.

The population is made up: a skewed income, spending that is often 0, a yes or no, and a category.
Each is missing for about 40%, more often for the old and for those with large weights.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pydesign as pds

ITEMS = ["income", "spending", "owns", "job"]
SHAPES = [(10, 6, 20), (15, 2, 50), (6, 150, 1)]  # strata, clusters in each, rows in each


def survey(rng, strata, clusters, rows):
    cluster = np.arange(strata * clusters).repeat(rows)
    count = len(cluster)
    area = rng.normal(size=strata * clusters)[cluster]
    age, remote = rng.normal(size=count), rng.random(count) < 0.3
    log_income = 0.4 * age + 0.3 * area - 0.4 * remote + 0.5 * rng.normal(size=count)
    buys = log_income + rng.normal(size=count) > 0
    return pd.DataFrame(
        {
            "stratum": cluster // clusters,
            "cluster": cluster,
            "weight": np.where(remote, 3.0, 1.0),
            "age": age,
            "woman": rng.random(count) < 0.5,
            "income": np.exp(log_income),
            "spending": buys * np.exp(0.5 * log_income + 0.4 * rng.normal(size=count)),
            "owns": 1.0 * (log_income + 0.5 * area + rng.normal(size=count) > 0),
            "job": np.array(list("abc"))[np.digitize(age + rng.normal(size=count), [-0.6, 0.8])],
        }
    )


def with_holes(table, rng):
    reluctance = -1 + 0.6 * table["age"] + 0.3 * table["weight"] + rng.normal(size=len(table))
    chance = 1 / (1 + np.exp(-reluctance))
    return table.assign(**{c: table[c].mask(rng.random(len(table)) < chance) for c in ITEMS})


def declared(table):
    return table.svy.declare(ids="cluster", strata="stratum", weights="weight")


def results(sample):
    return {
        "means": sample.svy.mean(["income", "spending"]),
        "domain means": sample.svy.mean("income", by="woman"),
        "median": sample.svy.median("income"),
        "shares": sample.svy.proportion(["owns", "job"]),
        "coefficients": sample.svy.glm("np.log(income) ~ age + owns").coefficients,
    }


def coverage(shape, runs, m):
    rng = np.random.default_rng(1)
    truth = {k: r.estimate for k, r in results(declared(survey(rng, 10, 40_000, 1))).items()}
    covered = {"imputed": [], "complete rows only": []}
    for _ in range(runs):
        sample = declared(with_holes(survey(rng, *shape), rng))
        filled = sample.svy.impute(ITEMS, using=["age", "woman"], m=m, rng=rng)
        for name, table in zip(covered, (filled, sample), strict=True):
            limits = {kind: result.conf_int() for kind, result in results(table).items()}
            covered[name].append(
                {
                    kind: truth[kind].between(each["lower"], each["upper"]).mean()
                    for kind, each in limits.items()
                }
            )
    return {name: 100 * pd.DataFrame(rows).mean() for name, rows in covered.items()}


def seconds(rows):
    rng = np.random.default_rng(1)
    table = survey(rng, 10, rows // 500, 50)
    table = with_holes(table, rng).assign(rent=table["income"].mask(rng.random(rows) < 0.4))
    start = time.process_time()
    declared(table).svy.impute([*ITEMS, "rent"], using=["age", "woman"], rng=1)
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=150)
    parser.add_argument("--m", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pds.SurveyWarning)
    print("| Strata × clusters × rows | Means | Domain means | Median | Shares | Coefficients |")
    print("|---|---|---|---|---|---|")
    every = []
    for shape in SHAPES:
        imputed, skipped = coverage(shape, options.runs, options.m).values()
        cells = (f"{a:.0f} ({b:.0f})" for a, b in zip(imputed, skipped, strict=True))
        print(f"| {' × '.join(map(str, shape))} | {' | '.join(cells)} |", flush=True)
        every += list(imputed)
    print(f"\nMean coverage after imputing: {np.mean(every):.1f}%\n")
    for rows in (10_000, 100_000):
        print(f"5 columns of {rows:,} rows, 20 times: {seconds(rows):.1f} s")
