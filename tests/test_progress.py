"""Slow work shows a progress bar on standard error, and quick work shows nothing."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from pydesign import Stage, _progress, schemes
from pydesign._progress import ProgressBar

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
    "brewer": drawing("brewer"),
    "yates_grundy": drawing("yates_grundy"),
    "cube": drawing(schemes.Cube(balance=["y"])),
    "local_pivotal": drawing(schemes.LocalPivotal(spread=["y", "z"])),
}


def percentages(text):
    return [int(number) for number in re.findall(r"(\d+)%", text)]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr(_progress, "_is_watched", lambda: True)
    monkeypatch.setattr("pydesign.efficiency._judged.CELLS_AT_ONCE", 1)


@pytest.mark.parametrize("call", SLOW_KINDS.values(), ids=SLOW_KINDS)
def test_slow_work_shows_a_bar_and_rubs_it_out(call, impatient, capsys):
    call()
    out, err = capsys.readouterr()
    assert any(0 < share < 100 for share in percentages(err))
    assert re.search(r"\r +\r$", err)
    assert out == ""


@pytest.mark.parametrize("call", SLOW_KINDS.values(), ids=SLOW_KINDS)
def test_quick_work_is_silent(call, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 3600)
    call()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("follows", "shown"), [(True, [25, 50, 75, 100]), (False, [50, 100])])
def test_inner_bars_fill_in_the_outer_step_and_never_go_back(follows, shown, impatient, capsys):
    with ProgressBar("outer", 2, follows_inner=follows) as outer:
        for _ in outer.over("ab"):
            for _ in range(2):
                with ProgressBar("inner", 2) as inner:
                    assert list(inner.over("cd")) == ["c", "d"]
    err = capsys.readouterr().err
    assert percentages(err) == shown
    assert "inner" not in err


def test_an_error_rubs_the_bar_out_and_frees_the_line(impatient, capsys):
    calls = iter(range(3))
    with pytest.raises(StopIteration):
        REPLICATED.svy.statistic(lambda data, w: next(calls))
    assert re.search(r"%.*\r +\r$", capsys.readouterr().err)
    drawing("brewer")()
    assert "Brewer" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("members", "shown"),
    [({}, False), ({"isatty": lambda _: True}, True), ({"__module__": "ipykernel.iostream"}, True)],
    ids=["file", "terminal", "notebook"],
)
def test_a_redirected_stream_gets_no_bar(members, shown, monkeypatch):
    stream = type("Stream", (io.StringIO,), members)()
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr("sys.stderr", stream)
    with ProgressBar("work") as bar:
        bar.report(0.5)
    assert bool(stream.getvalue()) == shown
