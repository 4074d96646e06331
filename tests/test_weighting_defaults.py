"""Weighting where a plain formula would mislead: lone rows, shares, and units taken for certain."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import Stage

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")

TOWNS = pds.datasets.mu284()
DATA = Path(__file__).parent / "data"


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
    with pytest.warns(pds.SurveyWarning, match="raises 2 weights .* 1.6 times.*by="):
        assert sample.svy.trim(upper=23)["svy_weight"].iloc[-1] == pytest.approx(1.6)
