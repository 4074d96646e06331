"""Whole jobs, as a report's author waits for them, beside svy.

Each of ours ends in `to_frame()`, so the degrees of freedom and the limits are timed too.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import data
import numpy as np
import pandas as pd
from measure import agree, header, megabytes, row, seconds, verdict
from workloads import CLUSTERED, pl, svy

import pydesign as pds

MILLION = 1_000_000
AIM = 30


class Job(NamedTuple):
    name: str
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    target: float  # times svy's speed
    tolerance: float = 1e-6  # for the standard errors, and for a quantile itself


def _ours(result: Any) -> np.ndarray:
    return result.to_frame()[["estimate", "se"]].to_numpy()


def _theirs(*results: Any) -> np.ndarray:
    """In our order: by domain, then by variable, quantile or category."""
    rows = [each for result in results for each in result.estimates]
    rows.sort(key=lambda each: (*map(int, each.by_level or ()), int(each.y_level or 0)))
    return np.array([[each.est, each.se] for each in rows])


def _polars(table: pd.DataFrame) -> Any:
    return pl.from_pandas(table)


def _peer(table: Any) -> Any:
    return svy.Sample(table, svy.Design(stratum="stratum", psu="psu", wgt="w"))


def _battery() -> Iterator[Job]:
    table = data.questionnaire(200_000, 100)
    questions = [f"q{number}" for number in range(100)]
    sample, peer = table.svy.declare(**CLUSTERED), _peer(_polars(table))
    yield Job(
        "battery",
        lambda: _ours(sample.svy.mean(questions, by="age")),
        lambda: _theirs(*peer.estimation.mean(questions, by="age", drop_nulls=True)),
        25,
    )


def _descriptive() -> Iterator[Job]:
    table = data.survey(MILLION)
    text = table.assign(**{c: f"{c}-" + table[c].astype(str) for c in ("stratum", "psu", "state")})
    peer_text = _polars(text)
    yield Job(
        "text",
        lambda: _ours(text.svy.declare(**CLUSTERED).svy.mean("y")),
        lambda: _theirs(_peer(peer_text).estimation.mean("y")),
        8,
    )
    sample, peer = table.svy.declare(**CLUSTERED), _peer(_polars(table))
    yield Job(
        "quartiles",
        lambda: _ours(sample.svy.quantile("y", [0.25, 0.5, 0.75], by="age")),
        lambda: _theirs(*peer.estimation.quantile("y", by="age")),
        8,
        0.05,  # svy reads a quantile and its limits by another rule
    )
    yield Job(
        "shares",
        lambda: _ours(sample.svy.proportion("age", by="state")),
        lambda: _theirs(peer.estimation.prop("age", by="state")),
        100,
    )

    def our_table() -> np.ndarray:
        test = sample.svy.chi2("age", "sex").to_frame()[["statistic", "df_num"]]
        return np.vstack([_ours(sample.svy.crosstab("age", "sex", normalize=True)), test])

    def their_table() -> np.ndarray:
        found = peer.categorical.tabulate("age", "sex")
        cells = sorted(found.estimates, key=lambda cell: (cell.rowvar, cell.colvar))
        test = [found.stats.f.value, found.stats.f.df_num]
        return np.array([*([cell.est, cell.se] for cell in cells), test])

    yield Job("table", our_table, their_table, 20)


def _with_replicates() -> Iterator[Job]:
    table = data.survey(100_000, replicates=80)
    columns = pds.Replicates(r"rep\d+", method="sdr", center="mean")  # svy's centre
    sample = table.svy.declare(weights="w", replicates=columns)
    weights = svy.RepWeights(method="sdr", prefix="rep", n_reps=80)
    peer = svy.Sample(_polars(table), svy.Design(wgt="w", rep_wgts=weights))
    yield Job(
        "replicate_median",
        lambda: _ours(sample.svy.median("y", by="age")),
        lambda: _theirs(peer.estimation.median("y", by="age", method="replication")),
        3,
        0.35,  # svy takes each replicate's median, and we read Woodruff's interval
    )

    def their_logit() -> np.ndarray:
        fit = peer.glm.fit("event", x=data.REGRESSORS, family="binomial", method="replication")
        return np.array([[term.est, term.se] for term in fit.coefs])

    formula = f"event ~ {' + '.join(data.REGRESSORS)}"
    yield Job(
        "replicate_logit",
        lambda: _ours(sample.svy.glm(formula, family="binomial")),
        their_logit,
        3,
        1e-4,
    )


def _bootstrap() -> Iterator[Job]:
    table, margins = data.survey(50_000), data.margins(50_000)
    sample, peer = table.svy.declare(**CLUSTERED), _peer(_polars(table))

    def ours() -> np.ndarray:
        raked = sample.svy.replicate("bootstrap", n=500, rng=1).svy.rake(margins)
        return _ours(raked.svy.mean("y"))

    def theirs() -> np.ndarray:
        raked = peer.weighting.create_bs_wgts(500).weighting.rake(controls=margins, tol=1e-8)
        return _theirs(raked.estimation.mean("y", method="replication"))

    yield Job("bootstrap", ours, theirs, 5, 0.2)  # the two draw different replicates


GROUPS = (_battery, _descriptive, _with_replicates, _bootstrap)


def run(repeats: int) -> None:
    if svy is None:
        raise SystemExit("The jobs are timed beside svy. Install the extra [benchmark].")
    header("Whole jobs", "job", "seconds", "svy", "× faster", "MB", "target")
    speeds = []
    for job in (job for group in GROUPS for job in group()):
        ours, theirs, name = job.ours(), job.peer(), f"svy's {job.name}"
        agree(name, ours[:, 0], theirs[:, 0], min(job.tolerance, 1e-3))
        agree(name, ours[:, 1], theirs[:, 1], job.tolerance)
        time, peer = seconds(job.ours, repeats), seconds(job.peer, min(repeats, 3))
        speeds.append(peer / time)
        target = verdict(f"≥ {job.target:g} × svy", speeds[-1] >= job.target)
        memory = f"{megabytes(job.ours):.0f}"
        row(job.name, f"{time:.3f}", f"{peer:.3f}", f"{speeds[-1]:.1f}", memory, target)
    mean = np.exp(np.mean(np.log(speeds)))
    row("geometric mean", "", "", f"{mean:.1f}", "", verdict(f"the aim is {AIM}", mean >= AIM))
