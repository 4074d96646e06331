"""What earlier releases promised: their files open, and their seeds draw the same samples."""

import json
from pathlib import Path

import numpy as np
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

VERSION_1 = Path(__file__).parents[1] / "data" / "version_1"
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


TOWNS = pds.datasets.mu284().assign(half=lambda t: np.where(t["CL"] > 25, "north", "south"))
HALF = TOWNS["half"].value_counts()


def drawn(*stages):
    return TOWNS.svy.select(SurveyDesign(*stages), rng=1)


def two_stages():
    return drawn(Stage("CL", strata="half", size="sum(S82)", n=6), Stage("LABEL", n=3))


def pairs():
    return drawn(Stage(strata="REG", n=2))


def declared_post_clusters():
    listed = drawn(Stage(n=60)).svy.detach().drop(columns="svy_weight")
    design = SurveyDesign(
        Stage(population=284), PostCluster("REG", n=4, hits="hits", variance="unbiased")
    )
    return listed.assign(hits=1 * listed["REG"].isin([1, 4, 5, 7])).svy.declare(design)


# How some of the version-1 files were made.
MADE_TODAY = {
    "nonresponse": lambda: two_stages().svy.nonresponse("LABEL % 5 > 0", by="half"),
    "trim": lambda: two_stages().svy.trim(upper=8.5),
    "calibrate": lambda: (
        two_stages()
        .assign(big=lambda t: np.where(t["P75"] > 15, "yes", "no"))
        .svy.calibrate({"big": {"yes": 144, "no": 140}, "S82": 13_500}, "logit", (0.3, 3))
    ),
    "jackknife": lambda: pairs().svy.replicate("jackknife"),
    "brr": lambda: pairs().svy.replicate("brr", fay=0.3),
    "post_pps": lambda: drawn(
        Stage(n=60), PostCluster("REG", n=4, scheme="sampford", variance="unbiased")
    ),
    "post_ratio": lambda: drawn(
        Stage(n=60), PostCluster("CL", n=20, population=50, estimator="ratio", variance="unbiased")
    ),
    "post_declared": declared_post_clusters,
}


def persons(sample):
    return sample[["LABEL", "half", "RMT85"]].iloc[np.arange(len(sample)).repeat(4)]


def replicated(sample):
    if "replicates" in sample.svy.total("RMT85").method:
        return sample
    return sample.svy.replicate("generalized", rng=1)


NEXT_STEPS = {
    "nothing": lambda s: s,
    "weight": lambda s: s.svy.poststratify("half", HALF).svy.adjust(2),
    "replicate": replicated,
    "expand": lambda s: s.svy.expand(persons(s), on="LABEL"),
    "phase": lambda s: s.svy.phase(Stage(n=10), rng=1),
    "subsample": lambda s: s.svy.subsample(Stage(n=2), persons(s), rng=1),
}


def outcome(go_on, sample):
    try:
        result = go_on(sample).svy.total("RMT85", by="half")
    except pds.SurveyError as error:
        return str(error)
    return pytest.approx([*result.estimate, *result.variance, *result.df], rel=1e-8)


@pytest.mark.parametrize("name", MADE_TODAY)
def test_a_version_1_sample_goes_on_as_one_made_today_does(name):
    old, new = pds.load(VERSION_1 / f"{name}.parquet"), MADE_TODAY[name]()
    for step, go_on in NEXT_STEPS.items():
        found, expected = outcome(go_on, old), outcome(go_on, new)
        assert getattr(found, "expected", found) == expected, step


def test_a_further_stage_makes_the_replicates_of_a_version_1_sample_again():
    old = pds.load(VERSION_1 / "bootstrap_raked.parquet")
    new = two_stages().svy.replicate("bootstrap", 8, rng=0).svy.poststratify("half", HALF)
    found, expected = (NEXT_STEPS["subsample"](s).svy.replicate_weights() for s in (old, new))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("scheme", DRAWS)
def test_a_seed_draws_the_sample_that_it_drew_in_the_first_release(scheme):
    towns = pds.datasets.mu284()
    towns["half"] = np.where(towns["CL"] > 25, "north", "south")
    towns["x"] = 1 + towns["LABEL"] % 4 if scheme == "stevens" else 40 + towns["S82"] // 30
    n = 2 if scheme in ("durbin", "ht_quadratic", "one_of_three", "des_raj_optimal") else 4
    design = SurveyDesign(Stage(strata="half", scheme=scheme, size="x", n=n))
    assert towns.svy.select(design, rng=1)["LABEL"].tolist() == DRAWS[scheme]
