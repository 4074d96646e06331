"""Degrees of freedom: random draws less the strata that hold them, counted here by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError

pytestmark = pytest.mark.filterwarnings("ignore:Stage . is left")


def df(sample, **options):
    return sample.svy.mean("y", **options).df.tolist()


@pytest.fixture
def pairs():
    """Six strata of two clusters. The zones hold 1, 2 and 3 of the strata."""
    table = pd.DataFrame({"h": np.repeat(range(6), 8), "psu": np.repeat(range(12), 4), "w": 10.0})
    table["zone"] = np.array([0, 1, 1, 2, 2, 2])[table["h"]]
    return table.assign(y=np.random.default_rng(0).normal(size=48), half=np.arange(48) % 2)


@pytest.mark.parametrize("method", ["jackknife", "bootstrap", "brr", "generalized"])
def test_our_replicates_keep_the_designs_count_in_each_domain(pairs, method):
    sample = pairs.svy.declare(ids="psu", strata="h", weights="w")
    options = {"fay": 0.5} if method == "brr" else {}
    replicated = sample.svy.replicate(method, rng=1, **options)
    assert df(replicated, by="zone") == [1, 2, 3]
    assert df(replicated, by="half") == [6, 6]
    assert df(replicated[replicated["zone"] > 0]) == [5]


def test_few_replicates_cap_the_count(pairs):
    sample = pairs.svy.declare(ids="psu", strata="h", weights="w")
    assert df(sample.svy.replicate("jackknife", n=3, rng=1), by="zone") == [1, 2, 2]


def test_supplied_replicates_have_the_rank_of_the_domains_rows(pairs):
    made = pairs.svy.declare(ids="psu", strata="h", weights="w").svy.replicate("brr", fay=0.5)
    spec = pds.Replicates(r"rep\d+", method="brr", fay=0.5)
    supplied = pairs.join(made.svy.replicate_weights()).svy.declare(weights="w", replicates=spec)
    assert df(supplied) == [6]
    assert df(supplied, by="zone") == [1, 2, 3]
    assert supplied.svy.mean("y", where="psu == 3").conf_int().isna().all(axis=None)


def test_a_take_all_stratum_counts_nothing_and_has_no_error(pairs):
    sample = pairs.assign(N=np.where(pairs["h"] == 0, 8, 80)).svy.declare(strata="h", fpc="N")
    assert df(sample) == [5 * 7]
    whole = sample.svy.mean("y", where="h == 0")
    np.testing.assert_allclose(whole.conf_int(), pairs.loc[pairs["h"] == 0, "y"].mean())


def test_certainty_units_count_once_if_they_are_subsampled():
    frame = pd.DataFrame({"c": np.repeat(range(12), 6), "y": np.arange(72.0) % 7})
    frame = frame.assign(x=np.where(frame["c"] < 2, 900, 10), certain=frame["c"] < 2)
    first = Stage("c", size="x", n=6)
    assert df(frame.svy.select(first, rng=1)) == [3]
    both = frame.svy.select(SurveyDesign(first, Stage(n=4)), rng=1)
    assert df(both) == [3 + 2]
    assert df(both, by="certain") == [3, 2 * 3]  # within them, the second stage is counted
    assert df(both.svy.replicate("jackknife"), by="certain") == [3, 2 * 3]
    assert df(frame.svy.select(SurveyDesign(first, Stage(n="all")), rng=1)) == [3]


def test_a_census_of_clusters_is_counted_at_the_next_stage(towns):
    design = SurveyDesign(Stage("REG", n="all"), Stage("CL", n=2), Stage(n=2))
    # Seven regions count 2 − 1. One has just two clusters, which are certain and count 1 each.
    assert df(towns.assign(y=towns["P85"]).svy.select(design, rng=1)) == [7 + 2]


def test_collapsed_strata_count_as_one():
    table = pd.DataFrame({"h": list("abccdeff"), "y": [1.0, 4, 9, 2, 5, 12, 20, 7], "w": 3})
    collapsed = table.svy.declare(strata="h", weights="w", lonely="collapse")
    assert df(collapsed) == [4]  # ab, cc, de and ff
    assert df(collapsed, where="h in ['a', 'b', 'c']") == [2]
    assert df(collapsed.svy.replicate("jackknife")) == [4]
    for option in ("remove", "certainty"):
        assert df(table.svy.declare(strata="h", weights="w", lonely=option)) == [2]


def test_a_lonely_stratum_that_a_domain_does_not_reach_is_no_error():
    table = pd.DataFrame({"h": list("aaabbbc"), "y": [1.0, 4, 9, 2, 5, 12, 20], "w": 3})
    sample = table.svy.declare(strata="h", weights="w")
    result = sample.svy.total("y", where="h != 'c'")
    assert result.variance.iloc[0] == pytest.approx(27 * table.groupby("h")["y"].var().sum())
    assert result.df.iloc[0] == 4
    with pytest.raises(SurveyError, match="h='c'"):
        _ = sample.svy.total("y").se


def test_lost_clusters_do_not_count(pairs):
    sample = pairs.svy.declare(ids="psu", weights="w").svy.nonresponse("psu > 2", unit="psu")
    assert df(sample) == df(sample.svy.replicate("jackknife")) == [8]


def test_a_phase_can_only_lower_the_count(pairs):
    sample = pairs.svy.declare(ids="psu", weights="w")
    assert df(sample.svy.phase(Stage(strata="psu", n=3), rng=1)) == [11]
    second = sample.svy.phase(Stage(strata="half"), selected="half == 0 or psu < 2")
    assert df(second) == [3]
    assert df(second, by="half") == [11, 1]  # the first is taken whole, and the second is in two


@pytest.mark.parametrize("stated", [2.5, 40, np.inf])
def test_a_count_by_hand_holds_for_every_result_and_every_later_step(pairs, stated):
    design = SurveyDesign(Stage("psu", strata="h"), weights="w")
    sample = pairs.svy.declare(design, df=stated)
    assert sample.svy.design == SurveyDesign(*design.stages, weights="w", df=stated) != design
    later = sample.svy.subsample(Stage(n=3), rng=1).svy.replicate("jackknife").svy.adjust(2)
    later.svy.save("sample.parquet")
    for each in (sample, later, pds.load("sample.parquet")):
        result = each.svy.mean("y", by="zone")
        assert result.df.tolist() == [stated] * 3
        assert (result[1] - result[2]).df.iloc[0] == stated
        half_width = result.conf_int()["upper"] - result.estimate
        np.testing.assert_allclose(half_width, stats.t.ppf(0.975, stated) * result.se)


@pytest.mark.parametrize("stated", [0, -1, np.nan, "30", True])
def test_a_count_by_hand_must_be_a_positive_number(stated):
    with pytest.raises(SurveyError, match="degrees of freedom"):
        SurveyDesign(weights="w", df=stated)


def test_rs_arguments_and_a_missing_weight(pairs):
    nested = pairs.assign(psu=pairs["psu"] % 2)
    assert df(nested.svy.declare(ids="~psu", strata="~h", weights="~w", nest=True)) == [6]
    with pytest.raises(SurveyError, match="outside a subsample take the weight 0"):
        pairs.assign(w=pairs["w"].mask(pairs["half"] == 1)).svy.declare(weights="w")


def test_the_zeros_of_a_sas_transport_file_are_zeros(pairs):
    w = pairs["w"].mask(pairs["psu"] < 3, 16.0**-65).mask(pairs["psu"] == 3, 0)
    assert df(pairs.assign(w=w).svy.declare(ids="psu", weights="w")) == [7]


def test_post_clusters_have_the_groups_drawn_less_one():
    design = SurveyDesign(Stage(n=60), pds.PostCluster("REG", n=4))
    sample = pds.datasets.mu284().svy.select(design, rng=1)
    assert len(sample) > 10
    assert sample.svy.total("RMT85").df.tolist() == [3]
