"""Errors of change and of averages in rotating panels, against the truth; and combine's speed.

Every run is a stratum of one large sample, so that all are drawn and combined in one call.
"""

import warnings
from collections.abc import Iterator

import data
import numpy as np
import pandas as pd
from measure import header, row, seconds, verdict
from workloads import CLUSTERED

import pydesign as pds

RUNS = 2000
Waves = list[pd.DataFrame]


def _in_every_run(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"run": range(RUNS)}).merge(table, how="cross")


def firms(rng: np.random.Generator) -> Iterator[tuple[str, Waves, list[float], str]]:
    """Firms are born, die and change their size band. The largest band is taken whole."""
    count, take = 700, np.array([30, 35, 35, 700])
    size = rng.normal(2, 1, count) + rng.normal(0, 0.1, (2, count)).cumsum(axis=0)
    sales = np.exp(size + rng.normal(0, 0.3, count) + rng.normal(0, 0.1, (2, count)))
    alive, numbers = rng.random((2, count)) > 0.04, rng.random((RUNS, count))
    for shift in (0, 0.05):
        waves, totals = [], []
        for year in range(2):
            band = np.digitize(size[year], [1.8, 2.7, 3.6])
            frame = pd.DataFrame({"firm": range(count), "band": band, "y": sales[year]})
            frame = frame[alive[year]].assign(N=lambda t: t.groupby("band")["y"].transform("size"))
            every = _in_every_run(frame)
            every["u"] = (numbers[:, alive[year]].ravel() - shift * year) % 1
            drawn = every[every.groupby(["run", "band"])["u"].rank() <= take[every["band"]]]
            waves.append(drawn.svy.declare(ids="firm", strata=["run", "band"], fpc="N"))
            totals.append(frame["y"].sum())
        yield f"Firms on permanent random numbers, shifted by {shift}", waves, totals, "~run:firm"


def homes(rng: np.random.Generator) -> Iterator[tuple[str, Waves, list[float], str]]:
    """Clusters of 6 homes, in 10 strata of 20. Two homes are drawn in each, and then kept."""
    before = rng.normal(50, 8, (10, 20, 1)) + rng.normal(0, 8, (10, 20, 6))
    y = np.array([before, before + rng.normal(1, 2, (10, 20, 1)) + rng.normal(0, 3, before.shape)])
    order = rng.random((RUNS, 10, 20)).argsort(axis=2)
    kept = rng.random((RUNS, 10, 20, 6)).argsort(axis=3)
    for n, new in ((8, 2), (2, 1)):
        run, stratum, place, home = np.indices((RUNS, 10, n, 2)).reshape(4, -1)
        waves = []
        for year in range(2):
            psu = order[run, stratum, place + new * year]
            own = kept[run, stratum, psu, home]
            table = pd.DataFrame({"run": run, "h": stratum, "psu": stratum * 20 + psu, "home": own})
            table = table.assign(y=y[year, stratum, psu, own], N=20, M=6)
            waves.append(table.svy.declare(ids="~psu + home", strata="~run:h", fpc="~N + M"))
        name = f"{n} of 20 clusters in a stratum, {new} replaced; homes kept"
        yield name, waves, list(y.sum(axis=(1, 2, 3))), "~run:psu + home"


def _judged(result: pds.Estimate, truth: float) -> str:
    lower, upper = result.conf_int().to_numpy().T
    ratio = np.sqrt(result.variance.mean() / ((result.estimate - truth) ** 2).mean())
    return f"{ratio:.2f}, {((lower <= truth) & (truth <= upper)).mean():.0%}"


def coverage() -> None:
    title = f"Standard error over the true one, and coverage of 95% limits, in {RUNS:,} runs"
    header(title, "Panel", "Change", "Average", "Change, as if independent")
    rng = np.random.default_rng(1)
    for name, waves, (first, second), on in (*firms(rng), *homes(rng)):
        matched, apart = (
            pds.combine(dict(enumerate(waves)), on=each).svy.total("y", by=["wave", "run"])
            for each in (on, False)
        )
        change = _judged(matched[1] - matched[0], second - first)
        average = _judged((matched[1] + matched[0]) / 2, (second + first) / 2)
        row(name, change, average, _judged(apart[1] - apart[0], second - first))


def speed(rows: int = 1_000_000) -> None:
    tables = {wave: data.survey(rows, seed=wave) for wave in (1, 2)}

    def apart() -> object:
        return [table.svy.declare(**CLUSTERED).svy.mean("y").se for table in tables.values()]

    def combined() -> object:
        waves = {wave: table.svy.declare(**CLUSTERED) for wave, table in tables.items()}
        return pds.combine(waves, on="psu").svy.mean("y", by="wave").se

    unit, taken = seconds(apart, 5), seconds(combined, 5)
    header(f"Two waves of {rows:,} rows", "Call", "Seconds", "Times each apart", "Target")
    ratio = taken / unit
    row("declare, combine, means by wave", f"{taken:.2f}", f"{ratio:.1f}", verdict("3", ratio <= 3))


if __name__ == "__main__":
    warnings.simplefilter("error", pds.SurveyWarning)
    coverage()
    speed()
