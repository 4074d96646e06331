"""Calls on a file of the usual size, beside svy. Each ends in a table with its limits."""

from collections.abc import Callable
from typing import Any

import data
import numpy as np
from measure import agree, header, row, seconds, verdict
from workloads import CLUSTERED, pl, svy

EACH, TOGETHER = 0.8, 1  # times svy's speed
MARGINS = {"region": dict.fromkeys(range(4), 4000.0), "answer": dict.fromkeys(range(5), 3200.0)}


def calls() -> dict[str, tuple[Callable[[], Any], Callable[[], Any]]]:
    """By name: our call, and svy's."""
    table = data.small_survey()
    sample = table.svy.declare(**CLUSTERED)
    peer = svy.Sample(pl.from_pandas(table), svy.Design(stratum="stratum", psu="psu", wgt="w"))
    terms = ["x", svy.Cat("region")]
    return {
        "mean": (
            lambda: sample.svy.mean("y").to_frame(),
            lambda: peer.estimation.mean("y").to_polars(),
        ),
        "printed": (lambda: str(sample.svy.mean("y")), lambda: str(peer.estimation.mean("y"))),
        "groups": (
            lambda: sample.svy.mean("y", by="region").to_frame(),
            lambda: peer.estimation.mean("y", by="region").to_polars(),
        ),
        "proportion": (
            lambda: sample.svy.proportion("answer").to_frame(),
            lambda: peer.estimation.prop("answer").to_polars(),
        ),
        "median": (
            lambda: sample.svy.median("y").to_frame(),
            lambda: peer.estimation.median("y").to_polars(),
        ),
        "linear": (
            lambda: sample.svy.glm("y ~ x + C(region)").to_frame(),
            lambda: peer.glm.fit("y", x=terms).to_polars(),
        ),
        "logit": (
            lambda: sample.svy.glm("event ~ x + C(region)", family="binomial").to_frame(),
            lambda: peer.glm.fit("event", x=terms, family="binomial").to_polars(),
        ),
        "rake": (
            lambda: sample.svy.rake(MARGINS).svy.mean("y").to_frame(),
            lambda: (
                peer.weighting.rake(controls=MARGINS, tol=1e-8).estimation.mean("y").to_polars()
            ),
        ),
    }


def run(repeats: int) -> None:
    if svy is None:
        raise SystemExit("The small file is timed beside svy. Install the extra [benchmark].")
    header("5,000 rows", "call", "ms", "svy", "× faster", "target")
    speeds = []
    for name, (ours, theirs) in calls().items():
        if name != "printed":
            found, other = ours()["estimate"].to_numpy(), theirs()
            other = other["est" if "est" in other.columns else "estimate"].to_numpy()
            agree(f"svy's {name}", np.sort(found), np.sort(other), 1e-3)  # terms differ in order
        time, peer = seconds(ours, repeats), seconds(theirs, repeats)
        speeds.append(peer / time)
        target = verdict(f"≥ {EACH} × svy", speeds[-1] >= EACH)
        row(name, f"{1e3 * time:.2f}", f"{1e3 * peer:.2f}", f"{speeds[-1]:.2f}", target)
    mean = np.exp(np.mean(np.log(speeds)))
    row("geometric mean", "", "", f"{mean:.2f}", verdict(f"≥ {TOGETHER} × svy", mean >= TOGETHER))
