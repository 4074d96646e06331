"""Replicates that we make: never negative, and with the variance that each method promises."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, SurveyError, SurveyWarning


def variance(sample, y="P85"):
    return sample.svy.total(y).variance.iloc[0]


def by_hand(sample, y="P85"):
    """What other software would find from the columns and their scale."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*drawn toward")
        columns = sample.svy.replicate_weights()
    assert (columns[sample["svy_weight"] >= 0] >= 0).all(axis=None)
    deviations = columns.T @ sample[y] - sample["svy_weight"] @ sample[y]
    return columns.attrs["scale"] @ deviations**2


def test_a_bootstrap_with_unequal_probabilities_is_drawn_in(towns):
    rows = towns.head(30).assign(p=np.tile([0.97, 0.97, 0.05], 10))
    sample = rows.svy.declare(Stage(scheme="sampford", probs="p", variance="brewer"))
    replicated = sample.svy.replicate("bootstrap", n=3000, rng=1)
    with pytest.warns(SurveyWarning, match=r"not the method's usual one.*attrs\['scale'\]"):
        columns = replicated.svy.replicate_weights()
    assert columns.div(sample["svy_weight"], axis=0).min(axis=None) == pytest.approx(0.01)
    assert by_hand(replicated) == pytest.approx(variance(replicated))
    z = sample["svy_weight"] * sample["P85"]
    corrected = np.sqrt(1 - sample["p"]) * (z - z.mean())
    assert variance(replicated) == pytest.approx(30 * corrected.var(), rel=0.1)


def test_calibrated_replicates_are_drawn_in_and_still_meet_the_totals(towns):
    sample = towns.iloc[::28].assign(w=26, one=1).svy.declare(weights="w")
    replicated = sample.svy.replicate("bootstrap", n=200, rng=1)
    x, plain = sample[["one", "S82"]].to_numpy(float), replicated.svy.replicate_weights()
    calibrated = replicated.svy.calibrate({"one": 284, "S82": 13_500})

    def regression_estimate(w):
        slopes = np.linalg.solve(x.T @ (x * w[:, None]), [284, 13_500] - x.T @ w)
        return w * (1 + x @ slopes) @ sample["P85"]

    redone = np.array([regression_estimate(w) for w in plain.to_numpy().T])
    expected = ((redone - regression_estimate(np.full(11, 26.0))) ** 2).sum() / 199
    assert by_hand(calibrated) == pytest.approx(expected)
    with pytest.warns(SurveyWarning, match="drawn toward"):
        np.testing.assert_allclose(calibrated.svy.replicate_weights().T @ x, [[284, 13_500]] * 200)


def test_the_grouped_jackknife_deletes_a_group(towns):
    """Kott's (2001) weights, when the groups divide each stratum evenly."""
    rows = towns.groupby("REG").head(12).assign(w=3.0)
    sample = rows.svy.declare(strata="REG", weights="w").svy.replicate("jackknife", n=4, rng=1)
    columns = sample.svy.replicate_weights()
    assert set(columns.round(9).to_numpy().ravel()) == {0, 4}
    assert ((columns.round(9) == 0).groupby(rows["REG"]).sum() == 3).all(axis=None)
    assert columns.attrs["scale"] == [3 / 4] * 4
    assert sample.svy.total("P85").df.iloc[0] == 3


@pytest.mark.filterwarnings("ignore:With n = ")
@pytest.mark.parametrize("method", ["jackknife", "generalized"])
def test_few_replicates_are_unbiased_over_the_shuffle(towns, method):
    sample = towns.svy.select(SurveyDesign(Stage("CL", strata="REG", n=2), Stage(n=2)), rng=3)
    found = [by_hand(sample.svy.replicate(method, n=9, rng=seed), "SS82") for seed in range(150)]
    assert np.mean(found) == pytest.approx(
        variance(sample, "SS82"), abs=3.5 * np.std(found) / 150**0.5
    )


@pytest.mark.parametrize("count", [None, 36, 40, 52, 100])
def test_successive_difference_replicates_give_their_formula(towns, count):
    stage = Stage(scheme=pds.schemes.Systematic(sort=["S82", "LABEL"]), n=30)
    sample = towns.svy.select(stage, rng=1)
    steps = np.diff(sample.sort_values(["S82", "LABEL"])["P85"]) * 284 / 30
    replicated = sample.svy.replicate("sdr", n=count)
    assert by_hand(replicated) == pytest.approx((1 - 30 / 284) * 30 / (2 * 29) * steps @ steps)
    assert replicated.svy.replicate_weights().attrs["scale"] == [4 / (count or 80)] * (count or 80)


def test_reused_columns_take_random_signs():
    """Without them, a trend makes all the differences that share a column add up."""
    rows = pd.DataFrame({"place": range(200), "P85": np.arange(200.0), "w": 10})
    stage = Stage(draw="place", variance="successive_difference")
    sample = rows.svy.declare(SurveyDesign(stage, weights="w"))
    found = [by_hand(sample.svy.replicate("sdr", n=20, rng=seed)) for seed in range(60)]
    assert np.mean(found) == pytest.approx(200 / 2 * 10**2, rel=0.15)


HISTORIES = {
    "two PPS stages": lambda t: t.svy.select(
        SurveyDesign(Stage("CL", size="sum(P75)", n=12), Stage(size="S82", n=2)), rng=1
    ),
    "Poisson": lambda t: t.svy.select(Stage(scheme="poisson", size="S82", n=40), rng=1),
    "Murthy": lambda t: t.svy.select(Stage(scheme="successive", size="S82", n=9), rng=1),
    "cube": lambda t: t.svy.select(Stage(scheme=pds.schemes.Cube(balance=["S82"]), n=30), rng=1),
    "post-clusters": lambda t: t.svy.select(
        SurveyDesign(Stage(n=90), PostCluster("CL", n=15, population=50)), rng=1
    ),
    "a clustered phase": lambda t: t.svy.select(Stage(n=150), rng=1).svy.phase(
        Stage("CL", n=20), rng=1
    ),
    "a phase, then a stage": lambda t: (
        t.svy.select(Stage("CL", n=30), rng=1)
        .svy.phase(Stage("CL", n=12), rng=1)
        .svy.subsample(Stage(n=2), rng=1)
    ),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_generalized_replicates_give_the_designs_own_variance(towns, name):
    sample = HISTORIES[name](towns)
    replicated = sample.svy.replicate("generalized", rng=1)
    assert by_hand(replicated) == pytest.approx(variance(sample))
    assert replicated.svy.total("P85").df.iloc[0] == sample.svy.total("P85").df.iloc[0]


@pytest.mark.parametrize("options", [{}, {"model": "S82"}, {"unit": "CL"}])
def test_only_generalized_replicates_hold_the_variance_of_response(towns, options):
    sample = towns[towns["CL"] > 5].svy.declare(ids="CL", fpc=50)
    responded = "CL % 3 > 0" if "unit" in options else "LABEL % 3 > 0"
    expected = variance(sample.svy.nonresponse(responded, **options), "SS82")
    for replicated in (
        sample.svy.nonresponse(responded, **options).svy.replicate("generalized", rng=1),
        sample.svy.replicate("generalized", rng=1).svy.nonresponse(responded, **options),
    ):
        assert by_hand(replicated, "SS82") == pytest.approx(expected, rel=0.03)
    with pytest.warns(SurveyWarning, match="too small.*generalized"):
        sample.svy.replicate("jackknife").svy.nonresponse(responded, **options)


def test_negative_eigenvalues_are_dropped_with_a_warning():
    sample = pd.DataFrame({"P85": [1, 2, 4]}).svy.declare(
        joint=[[0.5, 0.45, 0.2], [0.45, 0.5, 0.2], [0.2, 0.2, 0.5]]
    )
    pairs = 0.25 / np.array([[0.25, 0.45, 0.2], [0.45, 0.25, 0.2], [0.2, 0.2, 0.25]]) - 1
    values, vectors = np.linalg.eigh(np.diag(pairs.sum(axis=1)) - pairs)
    with pytest.warns(SurveyWarning, match="negative.*overstated"):
        replicated = sample.svy.replicate("generalized", rng=1)
    assert by_hand(replicated) == pytest.approx(
        np.maximum(values, 0) @ (vectors.T @ [2, 4, 8]) ** 2
    )


@pytest.mark.parametrize(("method", "n"), [("jackknife", None), ("bootstrap", 2000)])
def test_resampling_follows_a_stratified_phase(towns, method, n):
    second = towns.svy.select(Stage(n=150), rng=1).svy.phase(Stage(strata="big", n=35), rng=1)
    replicated = second.svy.replicate(method, n, rng=1)
    assert by_hand(replicated, "SS82") == pytest.approx(variance(second, "SS82"), rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.svy.replicate("jackknife", n=95), "more than the 94 units"),
        (lambda s: s.svy.replicate("sdr"), "order in which"),
        (lambda s: s.svy.replicate("generalized", n=10**7), "smaller n"),
        (lambda s: s.svy.replicate("generalized", n=10**12), "smaller n"),
        (lambda s: s.svy.replicate("sdr", fay=0.5), "fay"),
        (lambda s: s.svy.replicate().svy.replicate(), "already"),
        (lambda s: pds.Replicates("r.*", method="generalized"), "no usual scale"),
        (
            lambda s: s.svy.phase(Stage(scheme="poisson", n=30), rng=1).svy.replicate("bootstrap"),
            "generalized",
        ),
        (
            lambda s: (
                s.svy.detach().svy.select(Stage(scheme="systematic", n=9)).svy.replicate("sdr", 78)
            ),
            "nearest is n=76",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The result's 'svy_weight' replaces")
def test_what_cannot_be_made_is_refused(stratified, call, message):
    with pytest.raises(SurveyError, match=message):
        call(stratified)


@pytest.mark.parametrize("step", [1, 2])
def test_generalized_replicates_follow_a_model_where_nearly_all_respond(towns, step):
    """All of region 1 responds, and elsewhere a replicate may find more weight than was due."""
    rows = towns.iloc[::step].assign(answered=lambda t: (t["REG"] == 1) | (t["LABEL"] % 13 > 0))
    sample = rows.svy.declare(fpc=284)
    for model in ("C(REG)", "C(REG) + S82"):
        weighted = sample.svy.nonresponse("answered", model=model)
        replicated = weighted.svy.replicate("generalized")
        assert by_hand(replicated, "SS82") == pytest.approx(variance(weighted, "SS82"), rel=0.06)


def test_generalized_replicates_of_a_sorted_file_serve_statistics_that_are_not_linear():
    y = np.linspace(400, 900, 300)
    sample = pd.DataFrame({"y": y}).svy.declare(fpc=10**6)
    # The large-sample variance of a standard deviation, from the fourth moment.
    expected = np.var((y - y.mean()) ** 2) / (4 * y.var() * len(y))
    found = sample.svy.replicate("generalized").svy.std("y").variance.iloc[0]
    assert found == pytest.approx(expected, rel=0.03)
