"""How often 95% limits hold the truth, widened and as the textbook has them, by simulation.

    python benchmarks/coverage.py [samples]

Widths are medians of the widened over the textbook's. A sample without limits is left out.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measure import header, row

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, schemes

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
SOUND = 0.943  # textbook limits that cover so often need no widening
_ROWS_AT_ONCE = 1_000_000

TOWNS, BELGIUM = pds.datasets.mu284(), pds.datasets.belgium()
SCHOOLS = pds.datasets.apipop().dropna(subset="enroll")
SCHOOLS = SCHOOLS[["dnum", "stype", "api00", "meals", "ell", "enroll", "api.stu"]]

Statistic = Callable[[Any], pds.Estimate]


class Case(NamedTuple):
    """Every sample is a stratum "run" of one large one, unless they are drawn `singly`."""

    name: str
    frame: pd.DataFrame
    stages: list[Any]
    statistics: dict[str, Statistic]
    then: Callable[[pd.DataFrame, int], pd.DataFrame] = lambda sample, seed: sample
    singly: bool = False


def first(ids: str | None = None, strata: str | None = None, **options: Any) -> Stage:
    return Stage(ids, strata=["run", strata] if strata else "run", **options)


def of(statistic: str, *columns: str, where: str | None = None) -> dict[str, Statistic]:
    name = f"{statistic} of {' to '.join(columns)}" + f", {where}" * bool(where)
    return {name: lambda svy: getattr(svy, statistic)(*columns, by="run", where=where)}


def share(condition: str) -> dict[str, Statistic]:
    return {f"share with {condition}": lambda svy: svy.mean(f"~I({condition})", by="run")}


def gap(y: str, condition: str) -> dict[str, Statistic]:
    def difference(svy: Any) -> pds.Estimate:
        inside, outside = (
            svy.mean(y, by="run", where=w) for w in (condition, f"not ({condition})")
        )
        return inside - outside

    return {f"gap in {y}, {condition}": difference}


def slope(y: str, x: str) -> dict[str, Statistic]:
    return {f"slope of {y} on {x}": lambda svy: svy.glm(f"{y} ~ {x}").coefficients[[x]]}


def calibrated(sample: pd.DataFrame, seed: int) -> pd.DataFrame:
    return sample.svy.calibrate({"one": len(TOWNS), "P75": TOWNS["P75"].sum()})


def replicated(method: str, **options: Any) -> Callable[[pd.DataFrame, int], pd.DataFrame]:
    return lambda sample, seed: sample.svy.replicate(method, rng=seed, **options)


def supplied(sample: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The sample as an agency would publish it, with jackknife weights and no design."""
    n, weights = len(sample), sample["svy_weight"].to_numpy(float)
    columns = pd.DataFrame(weights[:, None] * (1 - np.eye(n)) * n / (n - 1), sample.index)
    table = sample.drop(columns="svy_weight").assign(w=weights).join(columns.add_prefix("r"))
    replicates = pds.Replicates([f"r{k}" for k in range(n)], method="jackknife")
    inference = sample.svy.design.inference
    return table.svy.declare(weights="w", replicates=replicates, inference=inference)


def second_phase(sample: pd.DataFrame, seed: int) -> pd.DataFrame:
    return sample.assign(large=sample["P75"] > 15).svy.phase(first(None, "large", n=20), rng=seed)


def main_cases() -> list[Case]:
    towns = of("total", "REV84") | of("mean", "S82") | of("ratio", "REV84", "P75")
    taxes = of("total", "Tot04") | of("mean", "averageincome") | of("median", "Tot04")
    scores = of("mean", "api00") | of("total", "enroll") | share("meals > 75")
    pps = {"size": "P75", "n": 40}
    return [
        Case("MU284, SRS of 40", TOWNS, [first(n=40)], towns | of("gini", "REV84")),
        Case("MU284, 6 in each region", TOWNS, [first(None, "REG", n=6)], towns),
        Case(
            "MU284, 40 by size",
            TOWNS,
            [first(**pps)],
            of("total", "REV84") | of("mean", "SS82") | of("median", "S82") | share("S82 > 45"),
        ),
        Case(
            "MU284, 15 clusters", TOWNS, [first("CL", n=15)], of("mean", "P85") | of("mean", "SS82")
        ),
        Case("Belgium, SRS of 100", BELGIUM, [first(n=100)], taxes | gap("Tot04", "Province <= 3")),
        Case(
            "Belgium, 60 by size",
            BELGIUM,
            [first(size="Tot03", n=60)],
            of("total", "TaxableIncome")
            | of("mean", "averageincome")
            | of("mean", "averageincome", where="Province <= 2"),
        ),
        Case(
            "Schools, SRS of 200",
            SCHOOLS,
            [first(n=200)],
            scores | of("mean", "ell", where="stype == 'H'") | gap("api00", "stype == 'E'"),
        ),
        Case(
            "Schools, 100 by size",
            SCHOOLS,
            [first(size="enroll", n=100)],
            of("mean", "api00") | of("mean", "ell") | share("meals > 75"),
        ),
        Case(
            "Schools, 40 districts by size, then 4",
            SCHOOLS,
            [first("dnum", size="count()", n=40), Stage(n=4)],
            scores,
        ),
        Case(
            "MU284, SRS of 60, calibrated",
            TOWNS,
            [first(n=60)],
            of("total", "REV84"),
            calibrated,
            True,
        ),
        Case("MU284, 40 by size", TOWNS, [first(**pps)], slope("SS82", "S82"), singly=True),
    ]


def other_cases() -> list[Case]:
    both, pps = of("total", "REV84") | of("mean", "SS82"), {"size": "P75", "n": 40}
    mixed: dict[str, Statistic] = {
        "total ÷ total": lambda svy: svy.total("REV84", by="run") / svy.total("S82", by="run"),
        "total ÷ mean": lambda svy: svy.total("REV84", by="run") / svy.mean("S82", by="run"),
        "mean − median": lambda svy: svy.mean("REV84", by="run") - svy.median("REV84", by="run"),
    }
    drawn = {
        "systematic": schemes.Systematic("REG"),
        "cube": schemes.Cube(["CS82", "S82"]),
        "local pivotal": schemes.LocalPivotal(["CS82", "S82"]),
    }
    groups = [Stage(n=80), PostCluster("CL", n=15, population=50)]
    return [
        *(
            Case(f"40 by size, {k}", TOWNS, [first(**pps, scheme=v)], both)
            for k, v in drawn.items()
        ),
        Case(
            "Belgium, 100 systematic",
            BELGIUM,
            [first(n=100, scheme=schemes.Systematic("Province"))],
            of("total", "Tot04") | of("mean", "averageincome"),
        ),
        Case(
            "Schools, 60 systematic",
            SCHOOLS,
            [first(n=60, scheme=schemes.Systematic("stype"))],
            of("total", "enroll") | of("mean", "ell"),
        ),
        Case("SRS of 40", TOWNS, [first(n=40)], mixed),
        Case("40 by size, jackknife", TOWNS, [first(**pps)], both, replicated("jackknife"), True),
        Case(
            "40 by size, bootstrap",
            TOWNS,
            [first(**pps)],
            both,
            replicated("bootstrap", n=200),
            True,
        ),
        Case("SRS of 40, supplied jackknife", TOWNS, [first(n=40)], both, supplied, True),
        Case("SRS of 120, then a phase of 40", TOWNS, [first(n=120)], both, second_phase),
        Case("SRS of 80, then 15 post-clusters", TOWNS, groups, both, singly=True),
    ]


def limits(case: Case, inference: str) -> dict[str, np.ndarray]:
    """By statistic: each sample's lower and upper limit."""
    step = 1 if case.singly else min(RUNS, _ROWS_AT_ONCE // len(case.frame))
    copies = pd.DataFrame({"run": range(step), "one": 1.0}).merge(case.frame, how="cross")
    design, found = SurveyDesign(*case.stages, inference=inference), {}
    for seed in range(RUNS // 2 if case.singly else -(-RUNS // step)):
        svy = case.then(copies.svy.select(design, rng=seed), seed).svy
        for name, statistic in case.statistics.items():
            found.setdefault(name, []).append(statistic(svy).conf_int().to_numpy())
    return {name: np.vstack(parts)[:RUNS] for name, parts in found.items()}


def report(title: str, cases: list[Case]) -> None:
    header(title, "sample", "statistic", "textbook %", "widened %", "width")
    results = []
    for case in cases:
        census = case.frame.assign(run=0, one=1.0).svy.declare(weights="one").svy
        plain, widened = limits(case, "textbook"), limits(case, "adjusted")
        for name, statistic in case.statistics.items():
            both, truth = np.array([plain[name], widened[name]]), float(statistic(census))
            lower, upper = both[:, np.isfinite(both).all(axis=(0, 2))].T
            covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
            width = np.nanmedian((upper - lower)[:, 1] / (upper - lower)[:, 0])
            results.append([*covered, width])
            row(case.name, name, *(f"{100 * each:.1f}" for each in covered), f"{width:.2f}")
    table = np.array(results)
    sound = table[table[:, 0] >= SOUND]
    for name, some in ((f"All {len(table)}", table), (f"The {len(sound)} sound ones", sound)):
        textbook, adjusted, width = some.mean(axis=0)
        row(name, "mean", f"{100 * textbook:.1f}", f"{100 * adjusted:.1f}", f"{width:.2f}")


def main() -> None:
    warnings.simplefilter("ignore")
    report("Designs and statistics", main_cases())
    report("Other draws, arithmetic, replicates and phases, on MU284 unless named", other_cases())


if __name__ == "__main__":
    main()
