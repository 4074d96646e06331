"""Calls that svy does not have, each as a multiple of the time of a simpler one."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import data
import numpy as np
import pandas as pd
from measure import header, megabytes, row, seconds, verdict
from workloads import CLUSTERED

import pydesign as pds

ROWS = 1_000_000
TERMS = " + ".join(data.REGRESSORS)
QUESTIONS = [f"q{number}" for number in range(100)]


class Case(NamedTuple):
    name: str
    call: Callable[[], Any]
    unit: str
    most: float


def _table() -> pd.DataFrame:
    table, rng = data.survey(ROWS), np.random.default_rng(1)
    return table.assign(
        grade=pd.qcut(table["y"], 4, labels=False),
        time=rng.exponential(np.exp(-0.3 * table["x0"])),
    )


def _units(
    table: pd.DataFrame, sample: pd.DataFrame, poll: pd.DataFrame
) -> dict[str, Callable[[], Any]]:
    tenth = table.iloc[: ROWS // 10].svy.declare(**CLUSTERED)
    return {
        "their means by age": lambda: poll.svy.mean(QUESTIONS, by="age").to_frame(),
        "the mean by state": lambda: sample.svy.mean("y", by="state").se,
        "np.argsort": lambda: np.argsort(table["y"].to_numpy()),
        "the logit": lambda: sample.svy.glm(f"event ~ {TERMS}", "binomial").bse,
        "a tenth of the rows": lambda: tenth.svy.kaplan_meier("Surv(time, event)").se,
        "declare and total": lambda: table.svy.declare(**CLUSTERED).svy.total("y").se,
    }


def _cases(sample: pd.DataFrame, poll: pd.DataFrame) -> Iterator[Case]:
    svy, by_state = sample.svy, "the mean by state"
    yield Case("efficiency", lambda: svy.mean("y", by="state").efficiency(), by_state, 5)
    other, name = pds.Stage(strata="age", n=ROWS // 8), "efficiency against a Stage"
    yield Case(name, lambda: svy.mean("y", by="state").efficiency(other), by_state, 5)
    yield Case("components", lambda: svy.mean("y", by="state").components(), by_state, 5)
    yield Case("gini", lambda: svy.gini("y").se, "np.argsort", 6)
    model = svy.glm(f"event ~ C(sex) + {TERMS}", "binomial")
    yield Case("margins", lambda: model.margins("sex").se, "the logit", 1.5)
    yield Case("ordinal", lambda: svy.ordinal(f"grade ~ {TERMS}").bse, "the logit", 6)
    yield Case("multinomial", lambda: svy.multinomial(f"grade ~ {TERMS}").bse, "the logit", 12)
    yield Case("coxph", lambda: svy.coxph(f"Surv(time, event) ~ {TERMS}").bse, "the logit", 8)
    curve = "Surv(time, event)"
    yield Case("kaplan_meier", lambda: svy.kaplan_meier(curve).se, "a tenth of the rows", 13)
    second = pds.Stage(strata="age", n=ROWS // 80)
    yield Case("phase", lambda: svy.phase(second, rng=1).svy.total("y").se, "declare and total", 10)
    book = "banner of 100 questions, in 200,000 rows"
    yield Case(book, lambda: poll.svy.banner(QUESTIONS, ["age", "sex"]), "their means by age", 4)


def run(repeats: int) -> None:
    header(
        "Other analyses of a million rows", "call", "seconds", "times", "that of", "MB", "target"
    )
    table = _table()
    sample = table.svy.declare(**CLUSTERED)
    poll = data.questionnaire(200_000, len(QUESTIONS)).svy.declare(**CLUSTERED)
    units = {name: seconds(call, repeats) for name, call in _units(table, sample, poll).items()}
    for name, call, unit, most in _cases(sample, poll):
        time = seconds(call, repeats)
        target = verdict(f"≤ {most:g}", time <= most * units[unit])
        row(
            name, f"{time:.3f}", f"{time / units[unit]:.1f}", unit, f"{megabytes(call):.0f}", target
        )
