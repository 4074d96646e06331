"""Replicates that we make: the variance that each method promises, and their columns."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, SurveyError, SurveyWarning


def variance(sample, y="P85"):
    return sample.svy.total(y).variance.iloc[0]


def by_hand(sample, y="P85"):
    """What other software would find from the columns and their scale."""
    columns = sample.svy.replicate_weights()
    deviations = columns.T @ sample[y] - sample["svy_weight"] @ sample[y]
    return columns.attrs["scale"] @ deviations**2


def test_a_bootstrap_with_unequal_probabilities_is_drawn_in(towns):
    rows = towns.head(30).assign(p=np.tile([0.97, 0.97, 0.05], 10))
    sample = rows.svy.declare(Stage(scheme="sampford", probs="p", variance="brewer"))
    replicated = sample.svy.replicate("bootstrap", n=3000, rng=1)
    with pytest.warns(SurveyWarning, match=r"not the method's usual one.*attrs\['scale'\]"):
        columns = replicated.svy.replicate_weights(nonnegative=True)
    assert columns.div(sample["svy_weight"], axis=0).min(axis=None) == pytest.approx(0.01)
    deviations = columns.T @ sample["P85"] - sample["svy_weight"] @ sample["P85"]
    assert columns.attrs["scale"] @ deviations**2 == pytest.approx(variance(replicated))
    assert by_hand(replicated) == pytest.approx(variance(replicated))


@pytest.mark.parametrize("p", [[0.95, 0.1], [0.9, 0.9, 0.99, 0.04], [0.97, 0.97, 0.05] * 10])
def test_a_bootstrap_meets_brewers_formula_with_probabilities_near_0_and_1(towns, p):
    rows = towns.head(len(p)).assign(p=p)
    replicated = rows.svy.declare(probs="p", variance="brewer").svy.replicate(
        "bootstrap", 20_000, rng=1
    )
    z = rows["P85"] / rows["p"]
    brewer = len(p) / (len(p) - 1) * (1 - rows["p"]) @ (z - z.mean()) ** 2
    assert variance(replicated) == pytest.approx(brewer, rel=0.03)


def test_a_bootstrap_of_single_units_under_their_parents_is_not_inflated(towns):
    clusters = towns.svy.select(Stage("CL", n=30), rng=1)
    with pytest.warns(SurveyWarning, match="conservative"):
        sample = clusters.svy.subsample(Stage(n=1), rng=1)
    replicated = sample.svy.replicate("bootstrap", 4000, rng=1)
    assert variance(replicated, "S82") == pytest.approx(variance(sample, "S82"), rel=0.07)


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
    columns = calibrated.svy.replicate_weights()
    assert columns.attrs["scale"] == pytest.approx([1 / 199] * 200)
    np.testing.assert_allclose(columns.T @ sample["P85"], redone)
    assert columns.min(axis=None) < 0 and (columns == 0).equals(plain == 0)
    backwards = calibrated.iloc[::-2].svy.replicate_weights()
    pd.testing.assert_frame_equal(backwards, columns.iloc[::-2])
    with pytest.warns(SurveyWarning, match="drawn toward"):
        drawn_in = calibrated.svy.replicate_weights(nonnegative=True)
    assert (drawn_in[calibrated["svy_weight"] > 0] > 0).all(axis=None)
    np.testing.assert_allclose(drawn_in.T @ x, [[284, 13_500]] * 200)


def test_columns_that_do_not_fit_in_memory_can_be_taken_in_parts(stratified, monkeypatch):
    replicated = stratified.svy.replicate("bootstrap", 50, rng=1)
    whole, empty = replicated.svy.replicate_weights(), np.empty

    def short_of_memory(shape, *more, **options):
        if np.prod(shape) >= whole.size:
            raise MemoryError
        return empty(shape, *more, **options)

    with monkeypatch.context() as patch:
        patch.setattr(np, "empty", short_of_memory)
        with pytest.raises(SurveyError, match="some rows at a time"):
            replicated.svy.replicate_weights()
        parts = [replicated.iloc[top : top + 50].svy.replicate_weights() for top in (0, 50)]
    np.testing.assert_array_equal(np.vstack(parts), whole)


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
def test_generalized_replicates_hold_the_variance_of_response(towns, options):
    sample = towns[towns["CL"] > 5].svy.declare(ids="CL", fpc=50)
    responded = "CL % 3 > 0" if "unit" in options else "LABEL % 3 > 0"
    expected = variance(sample.svy.nonresponse(responded, **options), "SS82")
    for replicated in (
        sample.svy.nonresponse(responded, **options).svy.replicate("generalized", rng=1),
        sample.svy.replicate("generalized", rng=1).svy.nonresponse(responded, **options),
    ):
        assert by_hand(replicated, "SS82") == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("method", "n", "seeds"),
    [
        ("jackknife", None, 1),
        ("jackknife", 40, 30),
        ("bootstrap", 2000, 1),
        ("brr", None, 12),
        ("sdr", 256, 1),
    ],
)
def test_every_method_holds_the_variance_of_response(method, n, seeds):
    """Pairs from strata of three, and 40 units taken for certain. Half respond."""
    rows = pd.DataFrame({"place": range(160), "P85": np.random.default_rng(0).normal(50, 9, 160)})
    rows["h"] = np.minimum(rows["place"] // 2, 60)
    rows["N"] = np.where(rows["h"] < 60, 3, 40)
    rows["answered"] = rows["place"] % 4 % 3 == 0
    formula = {"variance": "successive_difference", "draw": "place"} if method == "sdr" else {}
    sample = rows.svy.declare(Stage(strata="h", population="N", **formula))
    w, r = sample["svy_weight"].astype(float), rows["answered"]
    e = r * 2 * w * (rows["P85"] - np.average(rows["P85"], weights=w * r))
    z = e + w * np.average(rows["P85"], weights=w * r)
    expected = (1 - 2 / 3) * (np.diff(z)[:120:2] ** 2).sum() + (e**2 / w / 2).sum()
    for order in (
        lambda seed: sample.svy.nonresponse("answered").svy.replicate(method, n, rng=seed),
        lambda seed: sample.svy.replicate(method, n, rng=seed).svy.nonresponse("answered"),
    ):
        found = np.mean([by_hand(order(seed)) for seed in range(seeds)])
        assert found == pytest.approx(expected, rel=0.1)


def test_a_census_has_replicates_for_its_response(towns):
    weighted = towns.svy.declare(fpc=284).svy.nonresponse("LABEL % 2 == 0")
    simple = 284**2 * (1 - 1 / 2) * towns["P85"][towns["LABEL"] % 2 == 0].var() / 142
    assert by_hand(weighted.svy.replicate()) == pytest.approx(simple, rel=0.01)


def test_response_at_a_small_fraction_leaves_the_replicates_as_they_were_drawn(towns):
    sample = towns.svy.declare(fpc=100_000).svy.replicate(
        "bootstrap", 20, rng=np.random.default_rng(1)
    )
    before = sample.svy.replicate_weights()
    kept = before.mul(towns["LABEL"] % 2 == 0, axis=0)
    after = sample.svy.nonresponse("LABEL % 2 == 0").svy.replicate_weights()
    np.testing.assert_allclose(after, kept * before.sum() / kept.sum())


def test_clusters_that_respond_whole_are_replicated_unless_they_were_subsampled(towns):
    whole = towns.svy.select(Stage("CL", n=45), rng=1)
    weighted = whole.svy.replicate().svy.nonresponse("CL % 5 > 0", unit="CL")
    totals = whole[whole["CL"] % 5 > 0].groupby("CL")["S82"].sum()
    plain = whole.svy.nonresponse("CL % 5 > 0", unit="CL")
    assert variance(weighted, "S82") == pytest.approx(variance(plain, "S82"), rel=0.06)
    assert weighted.svy.replicate_weights().shape[1] == 45 + len(totals)
    parts = whole.svy.subsample(Stage(n=3), rng=1).svy.nonresponse("CL % 5 > 0", unit="CL")
    with pytest.raises(SurveyError, match=r"drawn separately.*generalized"):
        parts.svy.replicate("bootstrap")
    assert by_hand(parts.svy.replicate("generalized")) == pytest.approx(variance(parts), rel=0.06)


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
