"""Cells of a weighting step that rest on a single sampled unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")


def reloaded(sample):
    sample.svy.save("sample.parquet")
    return pds.load("sample.parquet")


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


def test_in_a_replicate_a_lone_row_keeps_its_adjustment_and_the_others_make_up_the_sum():
    sample = with_a_lone_row().svy.declare(weights="w").svy.replicate("jackknife")
    weights = sample.svy.poststratify("g", COUNTS).svy.replicate_weights()
    assert_allclose(weights.iloc[-1], [120 * 60 / 59] * 59 + [0])
    assert_allclose(weights.sum(), 600)
