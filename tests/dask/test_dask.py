from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pydesign as pds
import pydesign.dask
from pydesign import Stage, SurveyDesign

textbook = partial(SurveyDesign, inference="textbook")  # as Dask's limits are
DESIGNS = {
    "clusters": textbook(ids="psu", strata="h", weights="w"),
    "two stages": textbook(ids="~psu + home", strata="h", fpc="~N + M"),
    "rows in clusters": textbook(Stage("psu", strata="h", population=9), Stage(population=500)),
    "rows": textbook(strata="h", weights="w", fpc=5000),
    "lonely rows": textbook(strata="cell", weights="w", lonely="collapse"),
    "replicates": textbook(weights="w", replicates=pds.Replicates(r"r\d", method="sdr")),
}
CALLS = {
    "total": lambda svy: svy.total(["y", "x"], by="g", skipna=True),
    "mean": lambda svy: svy.mean("y", by=["g", "h"], where="x > 1.2"),
    "ratio": lambda svy: svy.ratio("y", "x", total=100),
    "proportion": lambda svy: svy.proportion("g", ci="beta", by="home"),
    "key": lambda svy: svy.mean("psu", skipna=False),
}


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 600
    rows = pd.DataFrame(
        {name: rng.integers(k, size=n) for name, k in (("h", 4), ("psu", 3), ("home", 5))}
    )
    rows["cell"] = np.where(rows.index < 2, 10 + rows.index, rows["h"])
    rows["w"] = rng.uniform(1, 9, n) * (rng.random(n) > 0.05)
    rows["y"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(50, 9, n))
    rows["g"] = rng.choice(np.array(["a", "b", "c", None]), n)
    replicates = {f"r{k}": (rows["w"] + 0.1) * rng.uniform(0.5, 1.5, n) for k in range(6)}
    return rows.assign(x=rng.uniform(1, 2, n), N=10 + rows["h"], M=20, **replicates)


def assert_same(found, expected):
    assert found.estimate.index.tolist() == expected.estimate.index.tolist()
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("design", DESIGNS)
def test_equals_pandas(table, design, call):
    found, expected = (
        CALLS[call](t.svy(DESIGNS[design])) for t in (dd.from_pandas(table, 11), table)
    )
    assert_same(found, expected)
    np.testing.assert_allclose(found.vcov, expected.vcov, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(found.deff, expected.deff, rtol=1e-9)
    assert repr(found) == repr(expected)


def test_masks_empty_rows_and_empty_partitions(table):
    parts = dd.from_pandas(table.reindex(range(800)), 8)
    parts = parts[~parts["x"].between(0, 1.01)]
    found = parts.svy(DESIGNS["rows"]).mean("y", where=parts["x"] > parts["x"].mean())
    rows = table[table["x"] > 1.01]
    assert_same(found, rows.svy(DESIGNS["rows"]).mean("y", where=rows["x"] > rows["x"].mean()))


def test_on_a_local_cluster(table):
    for number, start in enumerate(range(0, 600, 200)):
        table.iloc[start : start + 200].to_parquet(f"{number}.parquet")
    cluster = LocalCluster(2, 1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster):
        parts = dd.read_parquet("*.parquet")
        assert_same(
            CALLS["mean"](parts.svy(DESIGNS["clusters"])),
            CALLS["mean"](table.svy(DESIGNS["clusters"])),
        )
        with pytest.raises(pds.SurveyError, match="'y' is missing"):
            parts.svy(SurveyDesign(weights="y")).total("x")


@pytest.mark.parametrize(
    ("column", "value", "y"),
    [
        ("w", -1, "y"),
        ("w", np.nan, "y"),
        ("h", np.nan, "y"),
        ("N", 99, "y"),
        ("y", np.inf, "y"),
        ("x", 1, "yy"),
    ],
)
def test_the_same_faults_get_the_same_errors(table, column, value, y):
    spoilt, messages = table.assign(**{column: table[column].mask(table.index == 333, value)}), []
    for rows in (spoilt, dd.from_pandas(spoilt, 4)):
        with pytest.raises(pds.SurveyError) as caught:
            rows.svy(SurveyDesign(ids="psu", strata="h", weights="w", fpc="N")).total(y).se.sum()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    "call",
    [
        lambda rows: rows.svy(DESIGNS["rows"]).quantile("y", 0.5),
        lambda rows: rows.svy(DESIGNS["rows"]).mean("~center(y)"),
        lambda rows: rows.svy(DESIGNS["rows"]).mean("y", where="x > x.mean()"),
        lambda rows: rows.svy(SurveyDesign(Stage(size="x", n=2))),
        lambda rows: rows.svy(SurveyDesign(Stage(n="all"))),
        lambda rows: rows.svy(SurveyDesign(weights="w", variance="successive_difference")),
        lambda rows: rows.svy.select(DESIGNS["rows"]),
    ],
)
def test_what_is_not_supported_says_so(table, call):
    with pytest.raises(pds.SurveyError, match="not supported on Dask"):
        call(dd.from_pandas(table, 2))


def test_the_advice_on_declaring_and_on_combining_two_calls_works():
    rows = dd.from_pandas(pd.DataFrame({"x": [1.0, 2, 6], "y": [2.0, 5, 5], "w": 3.0}), 2)
    with pytest.raises(pds.SurveyError, match=r"ddf.svy\(pds.SurveyDesign"):
        rows.svy.declare(weights="w")
    survey = rows.svy(SurveyDesign(weights="w"))
    with pytest.raises(pds.SurveyError, match="both estimates in one call"):
        survey.mean("y") - survey.mean("x")
    both = survey.mean(["x", "y"])
    assert (both["y"] - both["x"]).variance.iloc[0] == pytest.approx(np.var([1, 3, -1], ddof=1) / 3)
