"""Seeded synthetic data for the benchmarks."""

import numpy as np
import pandas as pd

STRATA, CLUSTERS = 200, 2000
CATEGORIES = {"state": 50, "county": 3000, "age": 8, "sex": 2}
REGRESSORS = [f"x{j}" for j in range(10)]


def survey(rows: int, replicates: int = 0, seed: int = 0) -> pd.DataFrame:
    """A stratified cluster sample, with its rows in no order."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(CLUSTERS, size=rows)
    table = {"stratum": cluster // (CLUSTERS // STRATA), "psu": cluster}
    table["w"] = rng.uniform(20, 200, rows)
    table |= {name: rng.integers(count, size=rows) for name, count in CATEGORIES.items()}
    table |= {name: rng.normal(size=rows) for name in REGRESSORS}
    effect = rng.normal(scale=0.3, size=CLUSTERS)[cluster]
    for name, slope in zip(REGRESSORS, np.linspace(-0.5, 0.5, 10), strict=True):
        effect += slope * table[name]
    table["y"] = rng.lognormal(10 + 0.3 * effect, 0.5)
    table["event"] = (effect > rng.logistic(size=rows)).astype(int)
    for number in range(1, replicates + 1):
        table[f"rep{number}"] = table["w"] * rng.choice([0.3, 1.7], CLUSTERS)[cluster]
    return pd.DataFrame(table, copy=False)


def frame(rows: int, strata: int, seed: int = 0) -> pd.DataFrame:
    """A frame with skewed sizes, and a y that is roughly in proportion to them."""
    rng = np.random.default_rng(seed)
    size = rng.lognormal(3, 0.6, rows)
    table = {"id": np.arange(rows), "stratum": rng.permutation(rows) % strata, "size": size}
    return pd.DataFrame(table | {"y": size * rng.lognormal(0, 0.2, rows)})


def questionnaire(rows: int, questions: int, seed: int = 0) -> pd.DataFrame:
    """A survey with many answers, each missing in a twentieth of the rows."""
    rng = np.random.default_rng(seed)
    table = dict(survey(rows, seed=seed)[["stratum", "psu", "w", "age", "sex"]].items())
    for number in range(questions):
        table[f"q{number}"] = np.where(rng.random(rows) < 0.05, np.nan, rng.normal(size=rows))
    return pd.DataFrame(table)


def margins(rows: int) -> dict[str, dict[int, float]]:
    """Counts to rake a survey to, a little off its own."""
    shares = {name: np.linspace(1, 1.2, CATEGORIES[name]) for name in ("state", "age", "sex")}
    return {
        name: dict(enumerate((share / share.sum() * 110 * rows).tolist()))
        for name, share in shares.items()
    }


def small_survey(rows: int = 5_000, seed: int = 0) -> pd.DataFrame:
    """A survey of the usual size, with two clusters in each of 15 strata."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(30, size=rows)
    table = {"stratum": cluster // 2, "psu": cluster, "w": rng.uniform(1, 5, rows)}
    counts = {"event": 2, "region": 4, "answer": 5}
    table |= {name: rng.integers(count, size=rows) for name, count in counts.items()}
    return pd.DataFrame(table | {"y": rng.normal(50, 10, rows), "x": rng.normal(size=rows)})
