"""Which estimates are known exactly, since the weights or the strata fix them."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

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


def test_a_constant_within_strata_is_not_known_exactly():
    sample = TOWNS.assign(y=7.0).svy.select(Stage(strata="REG", n=5), rng=1)
    assert sample.svy.mean("y", by="REG").conf_int().isna().all(axis=None)
    counts = sample.svy.count(by="REG").conf_int()
    assert_allclose(counts["lower"], TOWNS.groupby("REG").size())
