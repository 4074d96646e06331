"""Calibrating to targets that are given as shares."""

import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import Stage

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")

TOWNS = pds.datasets.mu284()


def reloaded(sample):
    sample.svy.save("sample.parquet")
    return pds.load("sample.parquet")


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
