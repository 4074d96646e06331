"""What earlier releases promised: their files open, and their seeds draw the same samples."""

import json
from pathlib import Path

import numpy as np
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

VERSION_1 = Path(__file__).parent / "data" / "version_1"
FIGURES = json.loads((VERSION_1 / "figures.json").read_text())
DRAWS = json.loads((VERSION_1 / "draws.json").read_text())


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", FIGURES)
def test_version_1_files_give_the_figures_of_their_release(name, saved_again):
    sample, expected = pds.load(VERSION_1 / f"{name}.parquet"), FIGURES[name]
    if saved_again:
        sample.svy.save("again.parquet")
        sample = pds.load("again.parquet")
    results = sample.svy.total("RMT85"), sample.svy.mean("RMT85", by="half")
    assert repr(sample.svy.design) == expected["design"]
    assert sample["svy_weight"].sum() == pytest.approx(expected["weight"], rel=1e-12)
    for member in ("estimate", "variance"):
        found = np.concatenate([getattr(result, member) for result in results])
        np.testing.assert_allclose(found, expected[member], rtol=1e-9)
    assert list(sample["big"].cat.categories) == ["yes", "no", "unused"]
    assert "rows" in repr(sample.svy.summary())
    np.testing.assert_array_equal(sample.svy.record()["weight"], sample["svy_weight"])


@pytest.mark.parametrize("scheme", DRAWS)
def test_a_seed_draws_the_sample_that_it_drew_in_the_first_release(scheme):
    towns = pds.datasets.mu284()
    towns["half"] = np.where(towns["CL"] > 25, "north", "south")
    towns["x"] = 1 + towns["LABEL"] % 4 if scheme == "stevens" else 40 + towns["S82"] // 30
    n = 2 if scheme in ("durbin", "ht_quadratic", "one_of_three", "des_raj_optimal") else 4
    design = SurveyDesign(Stage(strata="half", scheme=scheme, size="x", n=n))
    assert towns.svy.select(design, rng=1)["LABEL"].tolist() == DRAWS[scheme]
