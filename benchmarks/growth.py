"""Every public call at two sizes, ten times apart. Time and memory must keep in step with the work.

The domains, strata, clusters and levels grow with the rows, so a loop over any of them that also
passes over the rows takes a hundred times as long. `python growth.py WORD` runs the rows that
have that word. A second table, `python growth.py raking`, gives what raking within states adds to
the estimates of a large telephone survey.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import header, megabytes, row, verdict

import pydesign as pds

SMALL, LARGE = 30_000, 300_000
MOST_GROWTH = 15
MOST_BYTES_A_ROW = 1_000
QUICK = 0.02  # seconds; a shorter time grows with the processor's cache more than with the work
REPLICATES = 40
ANSWERS = [f"q{number}" for number in range(20)]
MARGINS = {"age": 13, "sex": 2, "race": 8, "school": 4}


def table(rows: int) -> pd.DataFrame:
    """Clusters of 20 rows, strata of 200, domains `d` of 100, and `area`s of 3,000."""
    rng = np.random.default_rng(0)
    cluster = rng.permutation(rows) // 20
    counts = {"d": rows // 100, "cell": rows // 300, "area": rows // 3000, "a": 5, "b": 2}
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "stratum": cluster // 10,
            "psu": cluster,
            "w": rng.uniform(20, 60, rows),
            "y": rng.lognormal(size=rows),
            "x": rng.uniform(1, 3, rows),
            "z": rng.normal(size=rows),
            "answered": rng.random(rows) < 0.8,
            **{name: rng.integers(count, size=rows) for name, count in counts.items()},
        }
    )


def telephone_survey(rows: int = 450_000) -> pd.DataFrame:
    """Each row is its own unit, in 2,000 strata of 53 states, with 20 answers and a follow-up."""
    rng = np.random.default_rng(2)
    stratum = np.sort(rng.integers(2000, size=rows))
    data = pd.DataFrame(rng.integers(1, 6, (rows, len(ANSWERS))), columns=ANSWERS, dtype="float32")
    return data.assign(
        stratum=stratum,
        state=stratum * 53 // 2000,
        w=rng.gamma(2, 200, rows) + 5,
        days=np.ceil(rng.exponential(300, rows)),
        died=rng.random(rows) < 0.2,
        **{name: rng.integers(count, size=rows) for name, count in MARGINS.items()},
    ).svy.declare(strata="stratum", weights="w")


def supplied(data: pd.DataFrame) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    factors = rng.choice([0.5, 1.5], (data["psu"].max() + 1, REPLICATES))[data["psu"]]
    weights = pd.DataFrame(factors * data[["w"]].to_numpy()).add_prefix("rep")
    replicates = pds.Replicates(list(weights), method="brr", fay=0.5)
    return data.join(weights).svy.declare(weights="w", replicates=replicates)


def counts(sample: pd.DataFrame, *columns: str) -> dict[str, pd.Series]:
    """Totals to weight to, a little off the sample's own."""
    return {name: sample.groupby(name)["w"].sum() * 1.02 for name in columns}


def saved_and_loaded(sample: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        sample.svy.save(path := Path(folder, "sample.parquet"))
        return pds.load(path)


# Each is code, in which `data` is the table, and the names of earlier samples can be used.
SAMPLES = {
    "clusters": "data.svy.declare(strata='stratum', ids='psu', weights='w')",
    "rows": "data.svy.declare(weights='w')",
    "pps": "data.svy.select(Stage(strata='stratum', size='x', n=30), rng=1)",
    "two_stages": "data.svy.select(Stage('psu', strata='stratum', n=5), rng=1)"
    ".svy.subsample(Stage(n=15), rng=1)",
    "poststratified": "clusters.svy.poststratify('a', counts(data, 'a')['a'])",
    "many_cells": "clusters.svy.poststratify('cell', counts(data, 'cell')['cell'])",
    "raked": "rows.svy.rake(counts(data, 'a', 'b', 'area'))",
    "calibrated": "clusters.svy.calibrate({'x': 82.0 * len(data), 'z': 0.0})",
    "trimmed": "clusters.svy.trim(upper=55, by='cell')",
    "responding": "clusters.svy.nonresponse('answered', by='cell')",
    "modelled": "clusters.svy.nonresponse('answered', model='~x + C(a)')",
    "two_phases": "clusters.svy.phase(Stage(strata='cell', n=150), rng=1)",
    "post_clusters": "rows.svy.subsample(PostCluster('psu', n=len(data) // 40), rng=1)",
    "bootstrap": "clusters.svy.replicate('bootstrap', n=REPLICATES, rng=1)",
    "jackknife": "rows.svy.replicate('jackknife', n=REPLICATES, rng=1)",
    "reweighted": "bootstrap.svy.rake(counts(data, 'a', 'b', 'area'))",
    "given": "supplied(data)",
}
ON_EVERY_SAMPLE = [
    "s.svy.mean('y', by='d').to_frame()",
    "s.svy.median('y', by='d').to_frame()",
    "(s.svy.mean('y', by='d') - s.svy.mean('y')).to_frame()",
    "s.svy.chi2('a', 'b', by='area').pvalue",
    "s.svy.glm('y ~ x + z', by='area').bse",
    "saved_and_loaded(s)",
]
ON_A_FEW = [
    "s.svy.total('y', by='d', margins=True).to_frame()",
    "s.svy.mean('y', by='d').deff",
    "s.svy.mean('y', by='stratum', standardize={'b': {0: 0.5, 1: 0.5}}).to_frame()",
    "s.svy.ratio('y', 'x', by='d').to_frame()",
    "s.svy.proportion('d').to_frame()",
    "s.svy.proportion('a', by='d').flags()",
    "s.svy.crosstab('d', 'a', normalize='columns').to_frame()",
    "s.svy.cdf('y', [1, 2], by='d').to_frame()",
    "s.svy.std('y', by='d').to_frame()",
    "s.svy.corr('x', 'y', by='d').to_frame()",
    "s.svy.gini('y', by='d').to_frame()",
    "s.svy.poverty('y', by='d').to_frame()",
    "(s.svy.total('y', by='d') / s.svy.total('y')).to_frame()",
    "np.log(s.svy.mean('y', by='d')).to_frame()",
    "s.svy.ttest('y ~ b', by='d').pvalue",
    "s.svy.ranktest('y ~ a', by='area').pvalue",
    "s.svy.chi2('a', 'b', by='cell').pvalue",
    "s.svy.glm('b ~ x + C(a)', 'binomial').margins('a').se",
    "s.svy.ordinal('a ~ x').bse",
    "s.svy.multinomial('a ~ x').bse",
    "s.svy.coxph('Surv(y, b) ~ x').bse",
    "s.svy.kaplan_meier('Surv(y, b)', times=[1, 2], by='area').se",
    "s.svy.sampling_errors(['y', 'x'], by='d').to_string()",
]
THE_FEW = ("clusters", "raked", "bootstrap")
ONCE = [
    "clusters.svy.kaplan_meier('Surv(y, b)').se",
    "bootstrap.svy.statistic(lambda data, w: data['y'] @ w, by='area').se",
    "clusters.svy.mean('y', by='d').efficiency()",
    "two_stages.svy.mean('y', by='d').components()",
    "two_stages.svy.mean('y').plan(costs=(10, 1), budget=len(data))",
    "pps.svy.efficiency('y')",
    "pds.pool([clusters.svy.mean('y', by='d'), clusters.svy.mean('y', by='d')]).to_frame()",
    "repr(clusters.svy.mean('y', by='d'))",
    "clusters.svy.proportion('a', by='d').table(columns='a').to_html()",
    "clusters.svy.mean('y', by='d').table().to_latex()",
    "clusters.svy.describe(['y', 'a'], by='b').to_markdown()",
    "clusters.svy.summary()",
    "repr(clusters.svy.design), repr(clusters), clusters.svy.record()",
    "pd.concat([clusters[::2], clusters[1::2]]).svy.mean('y').se",
    "clusters.svy.expand(data[['id', 'a']].rename(columns={'a': 'c'}), on='id')",
    "clusters.svy.adjust(1.5)",
    "clusters.svy.calibrate({'x': data.groupby('cell')['w'].sum() * 2}, by='cell')",
    "two_stages.svy.calibrate({'x': 2.0 * len(data)}, same_within='psu')",
    "data.svy.select(Stage(scheme='systematic', n=len(data) // 2), rng=1).svy.replicate('sdr')",
    "clusters.svy.replicate('generalized', n=REPLICATES, rng=1)",
    "reweighted.svy.replicate_weights()",
    "bootstrap.svy.nonresponse('answered', by='cell')",
    "given.svy.poststratify('cell', counts(data, 'cell')['cell'])",
    "data.svy.allocate('stratum', len(data) // 10, method='neyman', y='y')",
    "data.svy.allocate('stratum', cv={'y': 0.2}, domains='stratum')",
    "data.svy.stratify('y', 5)",
    "data.svy.compare('y', {'pps': Stage(strata='stratum', size='x', n=5)})",
    "data.svy.compare('y', {'srs': Stage(strata='stratum', n=50)}, by='d')",
    "data.svy.plan_post_clusters('y', 'psu', budget=len(data), costs=(1, 4, 25))",
    "pds.inclusion_probabilities(data['y'], len(data) // 10)",
]


class Names(dict):
    """What the code can refer to. A sample is made when it is first named."""

    def __init__(self, rows: int) -> None:
        super().__init__(data=table(rows), Stage=pds.Stage, PostCluster=pds.PostCluster)

    def __missing__(self, name: str) -> object:
        if name not in SAMPLES:
            raise KeyError(name)
        self[name] = self.call(SAMPLES[name])()
        return self[name]

    def call(self, code: str) -> Callable[[], object]:
        compiled = compile(code, code, "eval")
        made = {name: self[name] for name in compiled.co_names if name in SAMPLES}
        return lambda: eval(compiled, globals() | self | made)


def calls() -> Iterator[str]:
    for name, making in SAMPLES.items():
        yield making
        for code in ON_EVERY_SAMPLE + (ON_A_FEW if name in THE_FEW else []):
            yield code.replace("s.svy", f"{name}.svy").replace("(s)", f"({name})")
    yield from ONCE


def cpu_seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


# Each call, with the most that raking may multiply its time by.
AFTER_RAKING = {
    "20 means by state": (lambda s: s.svy.mean(ANSWERS, by="state").to_frame(), 4),
    "kaplan_meier by sex": (
        lambda s: s.svy.kaplan_meier("Surv(days, died)", by="sex").to_frame(),
        30,
    ),
}


def raking(repeats: int) -> None:
    title = "A telephone survey of 450,000 rows, raked to four margins within each of 53 states"
    header(title, "call", "CPU seconds", "× before raking", "target")
    before = telephone_survey()
    totals = {("state", name): before.groupby(["state", name])["w"].sum() for name in MARGINS}
    after = before.svy.rake({names: 1.02 * each for names, each in totals.items()})
    for name, (call, most) in AFTER_RAKING.items():
        short, long = (cpu_seconds(partial(call, sample), repeats) for sample in (before, after))
        row(name, f"{long:.3f}", f"{long / short:.1f}", verdict(f"≤ {most}", long <= most * short))


def growth(repeats: int, word: str) -> None:
    title = f"Growth from {SMALL:,} rows to {LARGE:,}, with ten times the domains and strata"
    header(title, "call", "CPU seconds", "× the smaller", "MB", "target")
    small, large = Names(SMALL), Names(LARGE)
    target = f"≤ {MOST_GROWTH}, ≤ {MOST_BYTES_A_ROW * LARGE / 1e6:.0f} MB"
    with warnings.catch_warnings(action="ignore", category=pds.SurveyWarning):
        for code in (code for code in calls() if word in code):
            short = cpu_seconds(small.call(code), repeats)
            memory = megabytes(large.call(code))
            long = cpu_seconds(large.call(code), repeats)
            met = (
                long <= MOST_GROWTH * max(short, QUICK) and memory <= MOST_BYTES_A_ROW * LARGE / 1e6
            )
            figures = f"{long:.3f}", f"{long / max(short, 1e-3):.1f}", f"{memory:.0f}"
            row(f"`{code}`", *figures, verdict(target, met))


def run(repeats: int = 2, word: str = "") -> None:
    if word != "raking":
        growth(repeats, word)
    if word in ("", "raking"):
        raking(repeats)


if __name__ == "__main__":
    run(word=" ".join(sys.argv[1:]))
