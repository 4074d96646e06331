"""A file of the size of the American Community Survey's five years: `census.py [parts]`.

Each part has 250,000 rows and 80 replicates. 60 parts are the whole, and need 8 GB of disk. The
heap is what Python, NumPy and Arrow hold: the mapped replicates are the system's to keep or drop.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from measure import header, megabytes, row, seconds
from tqdm import trange

import pydesign as pds

ROWS, AREAS, STATES, REPLICATES = 250_000, 2_400, 50, 80
DESIGN = {"weights": "weight", "replicates": pds.Replicates(r"weight\d+", method="sdr")}
KINDS = {"income": "median", "school": "categories"}
LOGIT = "insured ~ age + sex + C(school)"


def part(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    area, age = rng.integers(AREAS, size=ROWS), rng.integers(95, size=ROWS)
    weight = rng.integers(5, 60, ROWS)
    factors = 1 + (rng.binomial(2, 0.5, (ROWS, REPLICATES)) - 1) / np.sqrt(2)
    names = [f"weight{r + 1}" for r in range(REPLICATES)]
    table = pd.DataFrame(np.rint(weight[:, None] * factors), columns=names).assign(
        weight=weight,
        area=area,
        state=area % STATES,
        age=age,
        sex=rng.integers(2, size=ROWS),
        school=rng.integers(5, size=ROWS),
        insured=rng.random(ROWS) < 0.8 + age / 800,
    )
    income = rng.lognormal(10.3, 1, ROWS).round(-2)
    return table.astype("int32").assign(income=np.where(age >= 15, income, np.nan))


def measured(name: str, call: Callable[[], Any]) -> Any:
    """The call's result, after a row with its time and the most that the process held in it."""
    tracemalloc.reset_peak()
    arrow, started = pa.proxy_memory_pool(pa.system_memory_pool()), time.process_time()
    POOLS.append(arrow)
    pa.set_memory_pool(arrow)
    result = call()
    held = sum(pool.bytes_allocated() for pool in POOLS[:-1]) + arrow.max_memory()
    peak = (tracemalloc.get_traced_memory()[1] + held) / 1e6
    row(name, f"{time.process_time() - started:.1f}", f"{peak:,.0f}")
    return result


POOLS: list[Any] = []  # one for each call, which must outlive what it gave out


def whole_file(parts: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for number in trange(parts, desc="Writing the parts", leave=False):
            part(number).to_parquet(Path(folder, f"{number}.parquet"))
        header(f"{parts * ROWS:,} rows", "call", "processor seconds", "peak heap, MB")
        tracemalloc.start()
        people = measured("read", lambda: pds.read(folder, **DESIGN)).svy
    calls = {
        f"means by {AREAS:,} areas": lambda: people.mean("income", by="area"),
        "medians by state": lambda: people.median("income", by="state"),
        "Table 1": lambda: people.describe(["age", "income", "school"], by="sex", statistic=KINDS),
        "logit with C(state)": lambda: people.glm(f"{LOGIT} + C(state)", family="binomial"),
    }
    for name, call in calls.items():
        measured(name, lambda call=call: str(call()))
    tracemalloc.stop()


def one_part() -> None:
    table = part(0)
    people = table.svy.declare(**DESIGN).svy
    plain, by_state = (
        seconds(lambda text=text: str(people.glm(text, family="binomial")), 2)
        for text in (LOGIT, f"{LOGIT} + C(state)")
    )
    declaring = megabytes(lambda: table.svy.declare(**DESIGN)) * 1e6 / table.memory_usage().sum()
    header(f"{ROWS:,} rows", "figure", "ratio")
    row("a logit with C(state) ÷ without", f"{by_state / plain:.1f}")
    row("declare's peak memory ÷ the table's", f"{declaring:.2f}")


if __name__ == "__main__":
    one_part()
    whole_file(int(sys.argv[1]) if len(sys.argv) > 1 else 8)
