"""Weighting where a plain formula would mislead: lone rows, shares, and units taken for certain."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import pydesign as pds
from pydesign import Stage

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")

TOWNS = pds.datasets.mu284()
DATA = Path(__file__).parents[1] / "data"


def reloaded(sample):
    sample.svy.save("sample.parquet")
    return pds.load("sample.parquet")


@pytest.mark.parametrize("column", ["smoker area", "area, smoker", "a within smoker", "area"])
def test_a_share_of_0_is_not_exact_because_of_another_columns_name(column):
    table = pd.DataFrame({column: ["a", "b"] * 50, "smoker": 0.0, "w": 2.0})
    sample = table.svy.declare(weights="w").svy.poststratify(column, {"a": 150, "b": 250})
    for each in (sample, reloaded(sample)):
        assert each.svy.mean("smoker").conf_int()["upper"].item() == pytest.approx(
            1 - 0.025 ** (1 / 100)
        )
        assert_allclose(each.svy.count(by=column).conf_int(), [[150, 150], [250, 250]])


@pytest.mark.parametrize("version, by", [("version_1", "big"), ("version_2", "half")])
def test_an_older_file_still_knows_the_totals_that_it_meets(version, by):
    limits = pds.load(DATA / version / "poststratify.parquet").svy.count(by=by).conf_int()
    assert_allclose(limits["lower"], limits["upper"])
    assert limits["lower"].sum() == pytest.approx(284)


FIRMS = pd.DataFrame(
    {
        "size": ["small"] * 3 + ["mid"] * 3 + ["large"] * 2,
        "N": [72] * 3 + [60] * 3 + [2] * 2,
        "y": [2, 4, 3, 10, 12, 17, 900, 1100],
    }
)


@pytest.mark.parametrize("bounds", [{"upper": 23}, {"lower": 21}])
@pytest.mark.parametrize("replicated", [False, True])
def test_trimming_leaves_take_all_units_alone(bounds, replicated):
    def trimmed(firms):
        sample = firms.svy.declare(strata="size", fpc="N")
        sample = sample.svy.replicate("jackknife") if replicated else sample
        return reloaded(sample.svy.trim(**bounds))

    found, without = trimmed(FIRMS), trimmed(FIRMS.head(6))
    assert_allclose(found["svy_weight"], [23] * 3 + [21] * 3 + [1] * 2)
    assert_allclose(found.svy.total("y").se, without.svy.total("y").se)


def test_bare_weights_of_1_are_not_taken_as_certain():
    sample = FIRMS.assign(w=[24] * 3 + [20] * 3 + [1] * 2).svy.declare(weights="w")
    with pytest.warns(pds.SurveyWarning, match=r"raises 2 weights .* 1.6 times.*by="):
        assert sample.svy.trim(upper=23)["svy_weight"].iloc[-1] == pytest.approx(1.6)


@pytest.mark.parametrize("lost", ["CL % 2 == 0", "CL == CL.min()"])
@pytest.mark.parametrize("stages", [[Stage("CL", n=40)], [Stage("CL", n=40), Stage(n=3)]])
def test_clusters_that_are_lost_whole_are_the_units_of_response(stages, lost):
    sample = TOWNS.svy.select(pds.SurveyDesign(*stages), rng=1)
    sample["ok"] = ~sample.eval(lost)
    found, named = sample.svy.nonresponse("ok"), sample.svy.nonresponse("ok", unit="CL")
    assert_allclose(found.svy.mean("SS82").se, named.svy.mean("SS82").se)
    assert "each CL responding as a whole" in " ".join(repr(found.svy.summary()).split())


def test_rows_respond_one_by_one_if_any_cluster_is_lost_in_part():
    sample = TOWNS.svy.select(Stage("CL", n=40), rng=1)
    sample["ok"] = (sample["CL"] % 2 == 0) & (sample["LABEL"] % 5 > 0)
    assert "as a whole" not in " ".join(repr(sample.svy.nonresponse("ok").svy.summary()).split())


def with_a_lone_row():
    y = np.r_[np.random.default_rng(1).normal(size=59), 3.0]
    table = pd.DataFrame({"g": ["a"] * 30 + ["b"] * 29 + ["lone"], "y": y, "w": 10.0})
    return table.assign(h=["u", "v"] * 30, is_lone=1.0 * (table["g"] == "lone"))


COUNTS = {"a": 240, "b": 240, "lone": 120}


def test_a_post_stratum_of_one_row_gets_the_residual_of_a_collapsed_cell():
    table = with_a_lone_row()
    sample = reloaded(table.svy.declare(weights="w").svy.poststratify("g", COUNTS))
    fitted = table.groupby("g")["y"].transform("mean").mask(table["g"] == "lone", table["y"].mean())
    z = sample["svy_weight"].to_numpy(float) * (table["y"] - fitted)
    assert sample.svy.total("y").variance.item() == pytest.approx(60 * z.var())


def test_a_lone_row_adds_nothing_to_known_totals_or_to_other_domains():
    table = with_a_lone_row()
    sample = table.svy.declare(weights="w").svy.poststratify("g", COUNTS)
    assert_allclose(sample.svy.count(by="g").se, 0, atol=1e-9)
    assert_allclose(sample.svy.proportion("g").se, 0, atol=1e-9)
    z = 8 * (table["y"] - table["y"][:30].mean()) * (table["g"] == "a")
    found = sample.assign(y=table["y"] + 100).svy.total("y", where="g == 'a'")
    assert found.variance.item() == pytest.approx(60 * z.var())


LONE_STEPS = {
    "poststratify": lambda s: s.svy.poststratify("g", COUNTS),
    "rake": lambda s: s.svy.rake({"g": COUNTS, "h": {"u": 280, "v": 320}}),
    "shares": lambda s: s.svy.poststratify("g", {"a": 0.4, "b": 0.4, "lone": 0.2}),
    "number": lambda s: s.svy.calibrate({"h": {"u": 280, "v": 320}, "is_lone": 120}),
    "response": lambda s: s.svy.nonresponse("index < 48 or g == 'lone'", by=s.eval("index >= 48")),
    "model": lambda s: s.assign(late=s.index >= 48).svy.nonresponse(
        "(index < 48 and index != 3) or g == 'lone'", model="late"
    ),
}


@pytest.mark.parametrize("method", [None, "jackknife", "bootstrap", "generalized"])
@pytest.mark.parametrize("step", LONE_STEPS)
def test_a_fifth_of_the_population_on_one_row_shows_in_the_error(step, method):
    sample = with_a_lone_row().svy.declare(weights="w")
    sample = sample if method is None else sample.svy.replicate(method, rng=1)
    weighted = LONE_STEPS[step](sample)
    assert weighted["svy_weight"].iloc[-1] == pytest.approx(120)
    # That row is 3 from the others' mean, and they alone would give about 0.1.
    assert 0.5 < weighted.svy.mean("y").se.item() < 0.8


def test_a_post_stratum_within_one_cluster_is_collapsed_too():
    table = with_a_lone_row().assign(c=np.arange(60) // 3)
    table.loc[57:, ["g", "y"]] = "lone", 3.0
    sample = table.svy.declare(ids="c", weights="w").svy.poststratify("g", COUNTS)
    assert 0.5 < sample.svy.mean("y").se.item() < 0.7


def test_as_many_totals_as_weights_leave_the_errors_of_the_plain_weights():
    table = pd.DataFrame({"g": list("aab"), "h": list("uvv"), "y": [1.0, 3, 8]})
    totals = {"g": {"a": 20, "b": 10}, "h": {"u": 10, "v": 20}}
    found = table.svy.declare(fpc=30).svy.rake(totals).svy.mean("y")
    assert found.variance.item() == pytest.approx(0.9 * table["y"].var() / 3)


CLUSTERS = TOWNS.assign(big=TOWNS["P75"] > 15, north=TOWNS["CL"] > 25).svy.select(
    Stage("CL", n=20), rng=1
)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("shares", [(0.4, 0.6), (40, 60), (0.398, 0.597)])
def test_shares_keep_the_sum_of_the_weights_and_its_error(shares, replicated):
    sample = CLUSTERS.svy.replicate("jackknife") if replicated else CLUSTERS
    weighted = reloaded(
        sample.svy.poststratify("big", dict(zip([True, False], shares, strict=True)))
    )
    means = sample.svy.mean("SS82", by="big")
    expected = sample.svy.count() * (0.4 * means[True] + 0.6 * means[False])
    assert_allclose(
        weighted.svy.count().to_frame()[["estimate", "se"]],
        sample.svy.count().to_frame()[["estimate", "se"]],
    )
    assert_allclose(weighted.svy.total("SS82").estimate, expected.estimate)
    assert_allclose(weighted.svy.total("SS82").se, expected.se, rtol=0.03 if replicated else 1e-9)


def test_shares_take_the_size_that_another_margin_gives():
    raked = CLUSTERS.svy.rake({"big": {True: 0.25, False: 0.75}, "north": {True: 120, False: 160}})
    assert_allclose(raked.svy.count(by="big").conf_int(), [[210, 210], [70, 70]])


def test_shares_within_domains_keep_the_sum_of_each():
    shares = {north: {True: 0.3, False: 0.7} for north in (True, False)}
    weighted = CLUSTERS.svy.calibrate({"big": shares}, by="north")
    assert_allclose(*(s.svy.count(by="north").estimate for s in (weighted, CLUSTERS)))
    assert_allclose(weighted.svy.mean("big", by="north").estimate, 0.3)


def test_a_population_of_100_is_a_count_and_a_number_beside_shares_is_a_mean():
    few = CLUSTERS.drop(columns="svy_weight").head(40).svy.declare(fpc=110)
    assert few.svy.poststratify("big", {True: 70, False: 30})["svy_weight"].sum() == pytest.approx(
        100
    )
    weighted = CLUSTERS.svy.calibrate({"big": {True: 0.5, False: 0.5}, "S82": 47.5})
    assert float(weighted.svy.mean("S82")) == pytest.approx(47.5)
    with pytest.raises(pds.SurveyError, match=r"are shares.*Multiply"):
        CLUSTERS.svy.calibrate({"big": {True: 0.5, False: 0.5}, "S82": 13_500})


@pytest.mark.parametrize("by", [None, "big"])
def test_the_variance_after_trimming_is_that_of_the_numerical_derivative(by):
    table = TOWNS.iloc[::7].assign(big=lambda t: t["P75"] > 15, w=lambda t: 4 + t["LABEL"] % 11 / 2)

    def total(weights):
        sample = table.assign(w=weights).svy.declare(weights="w")
        return sample.svy.trim(4.7, 8.2, by=by).svy.total("SS82")

    weights, step = table["w"].to_numpy(), 1e-6
    # A row's influence is that of more copies of it, each of which is bounded on its own.
    z = []
    for row in range(len(table)):
        copies = np.ones(len(table))
        copies[row] += step
        z.append(
            (trimmed_total(table, copies, by) - trimmed_total(table, 1 + 0 * copies, by)) / step
        )
    assert total(weights).variance.item() == pytest.approx(len(z) * np.var(z, ddof=1), rel=1e-4)


def trimmed_total(table, copies, by):
    total = 0
    for _, rows in table.assign(copies=copies).groupby(by or (lambda _: 0)):
        w, c = rows["w"].to_numpy(), rows["copies"].to_numpy()
        shift = brentq(lambda s, w=w, c=c: c @ (np.clip(w + s, 4.7, 8.2) - w), -5, 5, xtol=1e-15)
        total += c @ (np.clip(w + shift, 4.7, 8.2) * rows["SS82"])
    return total


def test_a_constant_within_strata_is_not_known_exactly():
    sample = TOWNS.assign(y=7.0).svy.select(Stage(strata="REG", n=5), rng=1)
    assert sample.svy.mean("y", by="REG").conf_int().isna().all(axis=None)
    counts = sample.svy.count(by="REG").conf_int()
    assert_allclose(counts["lower"], TOWNS.groupby("REG").size())


def test_an_income_on_the_relative_poverty_line_is_not_below_it():
    incomes = pd.DataFrame({"income": [10.0, 50, 70, 100, 100, 100, 140, 170, 200], "w": 1.0})
    rate = incomes.svy.declare(weights="w").svy.poverty("income", share=0.5)
    assert rate.estimate.item() == pytest.approx(1 / 9)
