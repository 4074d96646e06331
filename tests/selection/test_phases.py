"""A further phase: its weights, its variance by the textbook formulas, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, SurveyError, SurveyWarning


@pytest.fixture
def first(towns):
    return towns[towns["LABEL"] % 2 == 0].svy.declare(fpc=284)


def raos_variance(first, second, population):
    """Of a mean under double sampling for stratification (Cochran 1977, section 12.4)."""
    n, counts, by = len(first), first["big"].value_counts(), second.groupby("big")["P85"]
    share, taken = counts / n, by.size()
    mean = (share * by.mean()).sum()
    within = ((counts - 1) / (n - 1) - (taken - 1) / (population - 1)) * share * by.var() / taken
    between = (population - n) / (population * (n - 1)) * (share * (by.mean() - mean) ** 2).sum()
    return mean, (population - 1) / population * within.sum() + between


def test_a_stratified_phase_is_raos_formula(first):
    second = first.svy.phase(Stage(strata="big", n={"no": 10, "yes": 25}), rng=1)
    assert second["big"].value_counts().to_dict() == {"no": 10, "yes": 25}
    result = second.svy.mean("P85")
    expected = raos_variance(first, second, 284)
    assert (result.estimate.iloc[0], result.variance.iloc[0]) == pytest.approx(expected)
    assert result.df.iloc[0] == 33


@pytest.mark.parametrize(
    "stage",
    [
        Stage(strata="big", n=20),
        Stage("CL", n=20),
        Stage(size="S82", n=30),
        Stage(scheme="poisson", size="S82", n=40),
    ],
)
def test_a_phase_that_is_declared_is_the_phase_that_was_drawn(first, stage):
    drawn = first.svy.phase(stage, rng=1)
    declared = first.iloc[::-1].svy.phase(stage, selected=first["LABEL"].isin(drawn["LABEL"]))
    pd.testing.assert_frame_equal(
        *(s.svy.mean("P85", by="left").to_frame() for s in (drawn, declared))
    )


def test_a_phase_of_a_phase_is_one_simple_random_sample(first, towns):
    third = first.svy.phase(Stage(n=70), rng=1).svy.phase(Stage(n=30), rng=2)
    result = third.svy.total("P85")
    assert result.variance.iloc[0] == pytest.approx(
        284**2 * (1 / 30 - 1 / 284) * third["P85"].var()
    )
    expected = {"prob_1": 1 / 2, "prob_2": 70 / 142, "prob_3": 3 / 7, "weight": 284 / 30}
    assert third.svy.record().iloc[0].to_dict() == pytest.approx(expected)


def test_a_small_stratum_is_taken_whole_and_changes_nothing(two_stage):
    whole = two_stage.svy.phase(Stage(strata="big", n=1000), rng=1)
    pd.testing.assert_frame_equal(*(s.svy.total("P85").to_frame() for s in (whole, two_stage)))


def test_centring_gives_the_strata_their_first_phase_errors(towns):
    """The phase estimates the count of each of its strata just as the first phase did."""
    first = towns[towns["CL"] % 3 == 0].assign(one=1).svy.declare(ids="CL", fpc=50)
    second = first.svy.phase(Stage(strata="big", n=8), rng=1)
    before, after = (sample.svy.total("one", by="big") for sample in (first, second))
    np.testing.assert_allclose(after.estimate, before.estimate)
    np.testing.assert_allclose(after.vcov, before.vcov)


def test_calibration_gives_the_regression_estimator(first):
    second = first.svy.phase(Stage(n=40), calibrate="~P75", rng=1)
    slope, intercept = np.polyfit(second["P75"], second["P85"], 1)
    expected = 284 * (intercept + slope * first["P75"].mean())
    assert second.svy.total("P85").estimate.iloc[0] == pytest.approx(expected)
    factors = second.svy.record()
    np.testing.assert_allclose(factors["factor_1"] * 284 / 40, factors["weight"])


@pytest.mark.parametrize("method", [None, "jackknife"])
def test_a_calibration_variable_keeps_its_first_phase_error(two_stage, method):
    first = two_stage if method is None else two_stage.svy.replicate(method)
    second = first.svy.phase(Stage(strata="big", n=12), calibrate="S82 + C(big)", rng=1)
    before, after = first.svy.total("S82"), second.svy.total("S82")
    assert after.estimate.iloc[0] == pytest.approx(before.estimate.iloc[0])
    assert after.se.iloc[0] == pytest.approx(before.se.iloc[0])


def test_nonrespondents_take_no_part(first):
    answered = first.svy.nonresponse("LABEL % 3 > 0")
    second = answered.svy.phase(Stage(n=40), rng=1)
    assert (second["LABEL"] % 3 > 0).all()
    assert second["svy_weight"].to_numpy() == pytest.approx(284 / 40)
    dropped = answered[answered["svy_weight"] > 0].svy.phase(Stage(n=40), rng=1)
    pd.testing.assert_frame_equal(*(s.svy.total("P85").to_frame() for s in (second, dropped)))


def test_poisson_probabilities_are_needed_only_for_the_rows_drawn(first):
    chosen = first["LABEL"] % 4 == 0
    second = first.assign(p=np.where(chosen, 0.5, np.nan)).svy.phase(
        Stage(scheme="poisson", probs="p"), selected=chosen
    )
    assert second["svy_weight"].to_numpy() == pytest.approx(4)


def test_supplied_replicates_follow_a_phase(first):
    """Kim, Navarro and Fuller: each replicate's strata keep their first-phase weight."""
    made = first.svy.replicate("bootstrap", n=40, rng=1)
    columns = made.svy.replicate_weights()
    spec = pds.Replicates(r"rep\d+", method="bootstrap")
    supplied = made.svy.detach().join(columns).svy.declare(weights="svy_weight", replicates=spec)
    with pytest.warns(SurveyWarning, match="50% of the population.*finite-population"):
        second = supplied.svy.phase(Stage(strata="big", n=15), rng=1)
    drawn = columns.loc[second.index]
    ratio = columns.groupby(first["big"]).sum() / drawn.groupby(second["big"]).sum()
    np.testing.assert_allclose(
        second.svy.replicate_weights(), drawn * ratio.loc[second["big"]].to_numpy()
    )
    assert second.svy.total("P85").df.iloc[0] == 28
    with pytest.raises(SurveyError, match="without replicates"):
        supplied.svy.phase(Stage("CL", n=15), rng=1)


def test_a_single_draw_is_warned_of_and_then_refused(first):
    with pytest.warns(
        SurveyWarning, match="The phase is left with a single random draw in big='no'"
    ):
        second = first.svy.phase(Stage(strata="big", n={"no": 1, "yes": 9}), rng=1)
    with pytest.raises(SurveyError, match="big='no'"):
        _ = second.svy.total("P85").se


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.svy.phase(Stage(strata="big")), "n or fraction.*selected="),
        (lambda s: s.svy.phase(PostCluster("CL", n=3)), "subsample"),
        (lambda s: s.svy.phase(SurveyDesign(Stage(n=3))), "one Stage"),
        (lambda s: s.svy.phase(Stage(strata="big"), "big == 'no'"), "No row.*big='yes'"),
        (lambda s: s.svy.phase(Stage("CL"), "LABEL % 4 == 0"), r"varies within a unit \(CL="),
        (lambda s: s.svy.phase(Stage(n=9), "LABEL % 4 == 0"), "n = 9, and the sample 71"),
        (lambda s: s.svy.phase(Stage(), "REG"), "'REG' is not 0 or 1"),
        (lambda s: s.svy.phase(Stage(), "REG + 1"), "selected must"),
        (lambda s: s.head(9).svy.phase(Stage(n=3)), "filtered out"),
        (lambda s: s.svy.phase(Stage(scheme="sen_pairs", size="S82", n=9)), "twice"),
        (lambda s: s.svy.phase(Stage(size="S82", n=9, estimator="ratio")), "calibrate="),
        (lambda s: s.svy.phase(Stage(), "REG < 8", calibrate="C(REG)"), "cannot be calibrated"),
        (
            lambda s: s.assign(z=s["P85"].where(s["REG"] < 8)).svy.phase(Stage(), "REG < 8", "z"),
            "'z' is missing",
        ),
        (lambda s: s.svy.phase(Stage("CL", n=9), rng=1).svy.replicate(), "generalized"),
    ],
)
def test_what_cannot_be_right_is_refused(first, call, message):
    with pytest.raises(SurveyError, match=message):
        call(first)


def test_the_summary_says_which_stage_each_set_of_weights_belongs_to(towns):
    areas = towns[["CL"]].drop_duplicates().svy.select(Stage("CL", n=20), rng=1)
    areas = areas.svy.nonresponse("CL % 6 > 0")
    listing = towns[towns["CL"].isin(areas["CL"])]
    text = repr(areas.svy.subsample(Stage("LABEL", n=3), listing, rng=1).svy.summary())
    assert "Weights of stage 1: sum 50," in text and "After stage 2: " in text
    assert "Design weights" not in text
