"""Slow work shows a progress bar on standard error, and quick work shows nothing."""

import io
import re
import sys
from contextlib import redirect_stderr

import numpy as np
import pandas as pd
import pytest

from pydesign import Stage, _progress, schemes

pytestmark = pytest.mark.filterwarnings("ignore:A component is negative")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({name: RNG.uniform(1, 2, 120) for name in "xyz"}).assign(
    g=np.arange(120) % 3, k=RNG.integers(3, size=120)
)
REPLICATED = FRAME.svy.declare(weights="z").svy.replicate("bootstrap", n=4, rng=1)
CLUSTERED = FRAME.assign(c=np.arange(120) % 30).svy.declare(ids="c", strata="g", weights="z")


def drawing(scheme):
    return lambda: FRAME.svy.select(Stage(strata="g", size="x", n=5, scheme=scheme), rng=1)


SLOW_KINDS = {
    "statistic": lambda: REPLICATED.svy.statistic(lambda data, w: data["y"] @ w, by="g"),
    "models by domain": lambda: REPLICATED.svy.glm("y ~ x", by="g"),
    "refits": lambda: REPLICATED.svy.ordinal("k ~ x").bse,
    "gini": lambda: REPLICATED.svy.gini("y").se,
    "efficiency": lambda: CLUSTERED.svy.mean("y", by="k").efficiency(),
    "components": lambda: CLUSTERED.svy.mean("y", by="k").components(),
    "compare": lambda: FRAME.svy.compare("y", {"plain": Stage(n=9)}, method="simulated", runs=200),
    "brewer": drawing("brewer"),
    "yates_grundy": drawing("yates_grundy"),
    "cube": drawing(schemes.Cube(balance=["y"])),
    "local_pivotal": drawing(schemes.LocalPivotal(spread=["y", "z"])),
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr("pydesign.efficiency._inputs.BLOCK_CELLS", 1)


def written_to(stream, call):
    with redirect_stderr(stream):
        call()
    return stream.getvalue()


@pytest.mark.parametrize("call", SLOW_KINDS.values(), ids=SLOW_KINDS)
def test_slow_work_shows_a_bar_in_a_terminal_and_rubs_it_out(call, impatient):
    written = written_to(Terminal(), call)
    assert re.search(r"\w: +0%\|", written)
    assert re.search(r"\r +\r$", written)
    assert written_to(io.StringIO(), call) == ""


@pytest.mark.parametrize("call", SLOW_KINDS.values(), ids=SLOW_KINDS)
def test_quick_work_is_silent(call, monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", 3600)
    assert written_to(Terminal(), call) == ""


def test_a_notebook_gets_the_bar(impatient, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    assert "Brewer" in written_to(io.StringIO(), drawing("brewer"))
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not written_to(io.StringIO(), drawing("brewer"))
