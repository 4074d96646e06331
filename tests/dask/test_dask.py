import pickle
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pydesign as pds
import pydesign.dask
from pydesign import Stage, SurveyDesign
from pydesign.dask import _distribution, _reduction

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
    "terms": lambda svy: svy.mean("~I(y > 50) + log(x)", by="~pd.cut(x, [1, 1.4, 2])"),
    "standardised": lambda svy: svy.mean(
        "y", standardize={"home": {0: 1, 1: 3, 2: 2, 3: 1, 4: 9}}, where="home < 4"
    ),
    "quantiles": lambda svy: svy.quantile(["y", "x"], [0.2, 0.5], by="g", margins=True),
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
        found, expected = (
            svy.median("y", by="g")
            - svy.mean("~np.log(y)") * svy.glm("y ~ 1").coefficients["Intercept"]
            for svy in (parts.svy(DESIGNS["clusters"]), table.svy(DESIGNS["clusters"]))
        )
        assert_same(found, expected)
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
        lambda rows: rows.svy(DESIGNS["rows"]).gini("y"),
        lambda rows: rows.svy(DESIGNS["rows"]).mean("y", by=pds.each("g", "h")),
        lambda rows: rows.svy(DESIGNS["rows"]).mean("y", by="~pd.cut(x, 3)"),
        lambda rows: rows.svy(DESIGNS["rows"]).mean("~I(y / sum(x))"),
        lambda rows: rows.svy(DESIGNS["rows"]).glm("y ~ bs(x, df=4)"),
        lambda rows: rows.svy(DESIGNS["rows"]).glm("y ~ g").resid,
        lambda rows: rows.svy(DESIGNS["rows"]).glm("y ~ g").rsquared,
        lambda rows: rows.svy(DESIGNS["rows"]).glm("y ~ g + h").margins("g", by="h"),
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


def test_the_advice_on_declaring_works():
    rows = dd.from_pandas(pd.DataFrame({"x": [1.0, 2, 6], "w": 3.0}), 2)
    with pytest.raises(pds.SurveyError, match=r"ddf.svy\(pds.SurveyDesign"):
        rows.svy.declare(weights="w")
    assert float(rows.svy(SurveyDesign(weights="w")).mean("x")) == pytest.approx(3)


def both(table, design):
    return (rows.svy(DESIGNS[design]) for rows in (dd.from_pandas(table, 3), table))


@pytest.mark.parametrize("method", ["averaged_inverted_cdf", "interpolated_inverted_cdf"])
def test_quantiles_are_exact_when_bins_must_be_cut_up(table, monkeypatch, method):
    monkeypatch.setattr(_distribution, "MOST_BINS", 4)
    monkeypatch.setattr(_distribution, "_LEAST_CUTS", 8)
    tied = table.assign(y=(table["y"] - 50).round(), w=1.0)
    found, expected = (
        svy.quantile(["y", "x"], [0, 0.3, 0.5, 1], by="h", method=method)
        for svy in both(tied, "clusters")
    )
    assert_same(found, expected)
    assert_same(pickle.loads(pickle.dumps(found)), expected)
    with pytest.raises(pds.SurveyError, match="pickle does not keep"):
        pickle.loads(pickle.dumps(found)).conf_int(0.5)
    np.testing.assert_allclose(found.conf_int(0.5), expected.conf_int(0.5))


@pytest.mark.parametrize("design", ["clusters", "rows", "replicates"])
def test_tests_and_models_equal_pandas(table, design):
    far, near = both(table.assign(b=1 * (table["x"] > 1.4)), design)
    for options in ({"b": "g", "method": "wald"}, {"expected": {0: 1, 1: 2}, "by": "g"}):
        assert repr(far.chi2("b", **options)) == repr(near.chi2("b", **options))
    for fit in (
        lambda svy: svy.glm("y ~ g", where="x > 1.2"),
        lambda svy: svy.glm("b ~ g + log(y)", "binomial"),
        lambda svy: svy.glm("home ~ g", "poisson", offset="b", by="b"),
    ):
        found, expected = fit(far), fit(near)
        assert repr(found) == repr(expected)
        np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)
        margins = (model.margins("g").to_frame() for model in (found, expected))
        np.testing.assert_allclose(*margins, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*one sampled unit")
@pytest.mark.parametrize("design", ["clusters", "rows", "jackknife"])
def test_only_a_level_in_one_cluster_has_no_standard_error(table, design):
    rows = table.dropna().query("w > 0").reset_index(drop=True)
    cluster = 3 * rows["h"] + rows["psu"]
    rows["level"] = np.select([rows.index == 0, cluster == 5, rows.index < 4], ["x", "y", "z"], "a")
    rows = rows.assign(**{f"j{k}": rows["w"] * (cluster != k) * 12 / 11 for k in range(12)})
    jackknife = textbook(
        weights="w", replicates=pds.Replicates(r"j\d+", method="jackknife", scale=11 / 12)
    )
    found, expected = (
        each.svy(DESIGNS.get(design, jackknife)).glm("y ~ level").bse
        for each in (dd.from_pandas(rows, 3), rows)
    )
    assert found.isna().tolist() == [False, True, design != "rows", False]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_models_errors_speak_of_the_data(table):
    far, _ = both(table, "rows")
    with pytest.raises(pds.SurveyError, match="Did you mean 'home'"):
        far.glm("y ~ homes")
    with pytest.raises(pds.SurveyError, match="undefined in some rows"):
        far.glm("y ~ log(home)")


def test_a_model_with_too_many_distinct_rows_is_refused(table, monkeypatch):
    monkeypatch.setattr(_reduction, "MOST_PATTERN_CELLS", 2000)
    far, _ = both(table, "rows")
    assert far.glm("y ~ g").nobs == len(table.dropna().query("w > 0"))
    with pytest.raises(pds.SurveyError, match="limit of 100"):
        far.glm("y ~ x")


@pytest.mark.parametrize("design", ["two stages", "rows", "replicates"])
def test_arithmetic_across_calls_equals_pandas(table, design):
    def gaps(svy):
        above = []
        for least in (1.2, 1.6):  # noqa: B007  (the query reads it)
            above.append(svy.mean("y", by="g", where="x > @least"))
        slope = svy.glm("y ~ I(home / least)").coefficients["I(home / least)"]
        return (above[0] - above[1]) / (svy.median("y") - svy.mean("x")) + slope

    found, expected = (gaps(svy).to_frame() for svy in both(table, design))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_arithmetic_needs_the_same_unchanged_data(table):
    table.to_parquet("rows.parquet")
    rows = dd.read_parquet("rows.parquet")
    first, second = (rows.svy(DESIGNS["rows"]).mean(y) for y in "xy")
    with pytest.raises(pds.SurveyError, match="same design"):
        first - rows.svy(DESIGNS["clusters"]).mean("y")
    table.assign(x=table["x"] + 1).to_parquet("rows.parquet")
    with pytest.raises(pds.SurveyError, match="changed"):
        first - second


def test_results_say_that_their_limits_are_the_textbooks(table):
    assert "textbook" in dd.from_pandas(table, 2).svy(SurveyDesign(weights="w")).mean("y").method
