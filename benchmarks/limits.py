"""The limits of docs/limits.md, each in a process of its own that may map 4 GB.

Work just inside a limit must finish. Work just outside it must be refused at once, before memory
is taken. `python limits.py WORD` runs the rows that have that word. It needs Linux.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import header, row, verdict

import pydesign as pds

CAP = 4 * 2**30
# A refusal may read its columns, and do no more.
REFUSAL_SECONDS, REFUSAL_MEGABYTES = 3, 400


class Limit(NamedTuple):
    """`setup` makes the table `s` and `call` uses it. Both are code, in which `n` is the size."""

    what: str
    inside: int
    outside: int
    setup: str
    call: str


def frame(rows: int, **counts: int) -> pd.DataFrame:
    """Numbers y, x and w, and columns that take every one of these counts of codes."""
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 3, rows) for name in "yxw"}
    codes = {name: rng.permutation(rows) % count for name, count in counts.items()}
    return pd.DataFrame(numbers | codes)


def wide(rows: int, columns: int, **counts: int) -> pd.DataFrame:
    """With further numbers, v0, v1, ..."""
    numbers = np.random.default_rng(1).normal(size=(columns, rows))
    return frame(rows, **counts).join(pd.DataFrame(numbers.T, copy=False).add_prefix("v"))


def sample(rows: int, **counts: int) -> pd.DataFrame:
    """A column `p` holds its clusters."""
    return frame(rows, **counts).svy.declare(weights="w", ids="p" if "p" in counts else None)


def crossed(domains: int, levels: int) -> pd.DataFrame:
    """Each domain `d` has every level of `a` and of `b`, four times."""
    turn, a = np.divmod(np.arange(4 * levels * domains) % (4 * levels), levels)
    d = np.repeat(np.arange(domains), 4 * levels)
    return sample(len(d)).assign(d=d, a=a, b=(a + turn) % levels)


def bootstrap(table: pd.DataFrame, n: int) -> pd.DataFrame:
    return table.svy.replicate("bootstrap", n=n, rng=1)


def draw(table: pd.DataFrame, scheme: object, n: int, **options: object) -> pd.DataFrame:
    return table.svy.select(pds.Stage(size="x", n=n, scheme=scheme, **options), rng=1)


def names(columns: int) -> list[str]:
    return [f"v{j}" for j in range(columns)]


def terms(columns: int) -> str:
    return " + ".join(names(columns))


def counts(table: pd.DataFrame, *columns: str) -> dict[str, pd.Series]:
    return {name: table.groupby(name)["w"].sum() * 1.02 for name in columns}


# fmt: off
LIMITS = [
    Limit("estimates", 2_236, 2_237, "sample(200_000, a=n, d=n)",
          "s.svy.proportion('a', by='d').to_frame()"),
    Limit("estimates, over replicates", 2_236, 2_237,
          "bootstrap(sample(200_000, a=n, d=n, p=100), 50)", "s.svy.proportion('a', by='d').se"),
    Limit("margins=True", 3_125_000, 3_125_001, "sample(n, a=2, b=3, c=4, d=5, p=2_000)",
          "s.svy.mean('y', by=list('abcd'), margins=True).to_frame()"),
    Limit("quantile", 100, 101, "sample(1_000_000)",
          "s.svy.quantile('y', np.linspace(0.01, 0.99, n)).to_frame()"),
    Limit("cdf by domain", 100, 101, "sample(1_000_000, d=50, p=2_000)",
          "s.svy.cdf('y', np.linspace(1.1, 2.9, n), by='d').to_frame()"),
    Limit("vcov", 10_000, 10_001, "sample(100_000, d=n, p=2_000)", "s.svy.mean('y', by='d').vcov"),
    Limit("test()", 10_000, 10_001, "sample(100_000, d=n)", "s.svy.mean('y', by='d').test()"),
    Limit("vcov, over replicates", 2_000, 2_001,
          "bootstrap(sample(20_000, d=n, p=20), 31_250)", "s.svy.total('y', by='d').vcov"),
    Limit("chi2, cells", 50, 51, "sample(100_000, a=n, b=50)", "s.svy.chi2('a', 'b')"),
    Limit("chi2, small tables", 38_580, 38_581, "sample(400_000, a=6, b=6, d=n)",
          "s.svy.chi2('a', 'b', by='d')"),
    Limit("chi2, large tables", 5_000, 5_001, "sample(400_000, a=10, b=10, d=n)",
          "s.svy.chi2('a', 'b', by='d')"),
    Limit("ranktest", 1_000, 1_001, "sample(300_000, a=n)", "s.svy.ranktest('y ~ a')"),
    Limit("rake", 1_000, 1_002, "sample(300_000, a=n, b=1_000)",
          "s.svy.rake(counts(s, 'a', 'b')).svy.mean('y').se"),
    Limit("calibrate by domain", 40, 41, "crossed(n, 500)",
          "s.svy.calibrate({c: s.groupby(['d', c])['w'].sum() * 1.02 for c in 'ab'}, by='d')"
          ".svy.mean('y').se"),
    Limit("nonresponse(model=)", 1_000_000, 1_000_001, "sample(n, a=100)",
          "s.svy.nonresponse('y < 2.5', model='~C(a)').svy.mean('x').se"),
    Limit("phase(calibrate=)", 1_000_000, 1_000_001, "sample(n, a=100)",
          "s.svy.phase(Stage(n=n // 2), calibrate='~C(a)', rng=1).svy.mean('x').se"),
    Limit("a phase pair by pair", 5_000, 5_001, "sample(20_000, p=200)",
          "s.svy.phase(Stage(size='x', n=n, scheme='sampford'), rng=1).svy.mean('y').se"),
    Limit("jackknife", 15_811, 15_812, "sample(n)",
          "s.svy.replicate('jackknife').svy.mean('y').se"),
    Limit("grouped jackknife", 500, 501, "sample(500_000)",
          "s.svy.replicate('jackknife', n=n, rng=1).svy.mean('y').se"),
    Limit("generalized, weights", 500, 501, "sample(500_000)",
          "s.svy.replicate('generalized', n=n, rng=1).svy.mean('y').se"),
    Limit("bootstrap", 500, 501, "sample(500_000)", "bootstrap(s, n).svy.mean('y').se"),
    Limit("bootstrap, raked", 500, 501, "sample(500_000, a=5, b=4)",
          "bootstrap(s, n).svy.rake(counts(s, 'a', 'b')).svy.mean('y').se"),
    Limit("replicates, trimmed", 500_000, 500_001, "bootstrap(sample(n, p=100), 500)",
          "s.svy.trim(upper=2.9).svy.mean('y').se"),
    Limit("replicate_weights", 500_000, 500_001, "bootstrap(sample(n, p=100), 500)",
          "s.svy.replicate_weights()"),
    Limit("sdr", 10_000, 10_004, "draw(frame(100_000), 'systematic', 24_000)",
          "s.svy.replicate('sdr', n=n).svy.mean('y').se"),
    Limit("generalized, pair by pair", 5_000, 5_001, "draw(frame(20_000), 'sampford', n)",
          "s.svy.replicate('generalized', rng=1).svy.mean('y').se"),
    Limit("generalized, after a phase", 5_000, 5_001,
          "sample(20_000, p=200).svy.phase(Stage(n=n), rng=1)",
          "s.svy.replicate('generalized', rng=1).svy.mean('y').se"),
    Limit("joint_probabilities", 10_000, 10_001, "frame(n)",
          "pds.joint_probabilities(s['x'], 10)"),
    Limit("PostCluster, groups", 50_000_000, 50_000_001, "sample(100_000, g=50_000)",
          "s.svy.subsample(PostCluster('g', n=n // 100, population=n), rng=1).svy.total('y').se"),
    Limit("brewer", 50_000, 50_001, "frame(500_000)", "draw(s, 'brewer', n)"),
    Limit("cube, units", 2_000_000, 2_100_000, "wide(n, 31)",
          "draw(s, schemes.Cube(balance=names(31)), 1_000).svy.total('y').se"),
    Limit("local_pivotal, units", 2_000_000, 2_000_001, "wide(n, 2)",
          "draw(s, schemes.LocalPivotal(spread=names(2)), 1_000).svy.total('y').se"),
    Limit("local_pivotal, 6 columns", 200_000, 200_001, "wide(n, 6)",
          "draw(s, schemes.LocalPivotal(spread=names(6)), 1_000).svy.total('y').se"),
    Limit("successive", 299_800, 299_801, "frame(n)",
          "draw(s, 'successive', 10, estimator='ht').svy.total('y').se"),
    Limit("yates_grundy", 29_800, 29_801, "frame(n)",
          "draw(s, 'yates_grundy', 10).svy.total('y').se"),
    Limit("des_raj_optimal", 632, 633, "frame(n)",
          "draw(s, 'des_raj_optimal', 2).svy.total('y').se"),
    Limit("efficiency", 500, 501, "sample(1_000_000, d=n)",
          "s.svy.mean('y', by='d').efficiency(against='srs')"),
    Limit("compare, domains", 500_000, 500_001, "frame(1_000_000, d=n)",
          "s.svy.compare('y', {k: Stage(n=100 + k) for k in range(10)}, by='d')"),
    Limit("stratify", 50, 51, "frame(100_000)", "s.svy.stratify('x', n, 'optimal', n=1_000)"),
    Limit("a survival curve's vcov", 499, 501, "sample(100_000, e=2)",
          "s.svy.kaplan_meier('Surv(y, e)', times=np.linspace(1.1, 2.9, n)).vcov"),
    Limit("glm", 2_500_000, 2_500_001, "sample(n, a=99, e=2)",
          "s.svy.glm('e ~ x:C(a)', 'binomial').to_frame()"),
    Limit("glm's covariances", 2_500_000, 2_500_001, "sample(n, a=99)",
          "s.svy.glm('y ~ x:C(a)').cov_params()"),
    Limit("glm, columns", 5_000, 5_001, "sample(15_000, a=n, p=100)", "s.svy.glm('y ~ C(a)').bse"),
    Limit("coxph", 500_000, 510_000, "sample(n, a=100, e=2)",
          "s.svy.coxph('Surv(y, e) ~ C(a)').bse"),
    Limit("ordinal", 1_000_000, 1_020_000, "sample(n, a=100, k=4)",
          "s.svy.ordinal('k ~ C(a)').bse"),
    Limit("multinomial", 333_333, 340_000, "sample(n, a=100, k=4)",
          "s.svy.multinomial('k ~ C(a)').bse"),
    Limit("multinomial, categories", 100, 101, "sample(50_000, k=n, a=20)",
          "s.svy.multinomial('k ~ C(a)').bse"),
    Limit("ordinal, columns", 2_000, 2_002, "sample(50_000, a=n, k=4)",
          "s.svy.ordinal('k ~ C(a)').bse"),
    Limit("impute", 25, 26, "sample(1_000_000).assign(y=lambda t: t['y'].where(t['w'] > 1.1))",
          "s.svy.impute('y', using='x', m=n, rng=1).svy.mean('y').to_frame()"),
    Limit("combine", 5_000, 5_001,
          "draw(frame(20_000).reset_index(), 'sampford', n, ids='index')",
          "combine({1: s, 2: s}, on='index').svy.mean('y', by='wave').contrast('reference').se"),
    Limit("save", 7_071, 7_072, "draw(frame(30_000), 'sampford', n)",
          "s.svy.save(Path(folder.name) / 'sample.parquet')"),
    Limit("components", 500, 501, "sample(2_000_000, d=n, p=1_000_000)",
          "s.svy.mean('y', by='d').components()"),
    Limit("a table's columns", 500, 501, "sample(100_000, d=n, a=20)",
          "s.svy.mean('y', by=['a', 'd']).table(columns='d').to_string()"),
    Limit("describe", 50, 51, "sample(200_000, a=200, d=n).astype({'a': 'category'})",
          "s.svy.describe(['a', 'y'], by='d', test=False).to_string()"),
]
# fmt: on


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def _attempt(limit: Limit, n: int) -> dict[str, object]:
    """The outcome, its CPU seconds, and the resident memory at its start and its peak."""
    known = globals() | {name: getattr(pds, name) for name in pds.__all__} | {"n": n}
    known["folder"] = tempfile.TemporaryDirectory()
    known["s"] = eval(limit.setup, known)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, started, outcome = _megabytes("VmRSS"), time.process_time(), "finished"
    try:
        eval(limit.call, known)
    except pds.SurveyError as error:
        outcome = "refused" if n == limit.outside else f"refused: {error}"
    except MemoryError:
        outcome = "out of memory"
    seconds = time.process_time() - started
    return {"outcome": outcome, "seconds": seconds, "before": before, "peak": _megabytes("VmHWM")}


def _capped(place: int, n: int) -> dict:
    # Each thread maps memory that it never uses, which would count in the cap.
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--attempt", str(place), str(n)]
    done = subprocess.run(command, env=alone, capture_output=True, text=True, check=False)
    if done.returncode:
        last_words = done.stderr.strip().rpartition("\n")[2]
        return {"outcome": f"failed: {last_words}", "seconds": 0, "before": 0, "peak": 0}
    return json.loads(done.stdout)


def run(word: str = "") -> None:
    columns = "inside", "CPU seconds", "peak MB", "outside", "CPU seconds", "MB taken"
    header("Each limit, under a cap of 4 GB", "limit", *columns, "target")
    for place, limit in enumerate(LIMITS):
        if word not in limit.what:
            continue
        inside, outside = _capped(place, limit.inside), _capped(place, limit.outside)
        taken = outside["peak"] - outside["before"]
        at_once = outside["seconds"] <= REFUSAL_SECONDS and taken <= REFUSAL_MEGABYTES
        met = (inside["outcome"], outside["outcome"]) == ("finished", "refused") and at_once
        row(
            limit.what,
            *(inside["outcome"], f"{inside['seconds']:.1f}", f"{inside['peak']:.0f}"),
            *(outside["outcome"], f"{outside['seconds']:.1f}", f"{taken:.0f}"),
            verdict("finishes; refused at once", met),
        )


if __name__ == "__main__" and sys.argv[1:2] == ["--attempt"]:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore", pds.SurveyWarning)
    print(json.dumps(_attempt(LIMITS[int(sys.argv[2])], int(sys.argv[3]))))
elif __name__ == "__main__":
    run(" ".join(sys.argv[1:]))
