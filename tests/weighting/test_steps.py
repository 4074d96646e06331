import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign

BIG, LEFT = {"no": 140, "yes": 144}, {"no": 190, "yes": 94}


def se(sample, y="RMT85", **options):
    return sample.svy.total(y, **options).se.to_numpy()


@pytest.mark.parametrize(
    ("method", "bounds"),
    [("linear", None), ("raking", None), ("raking", (0.7, 1.4)), ("logit", (0.5, 1.6))],
)
def test_totals_are_met_with_no_variance(stratified, method, bounds):
    weighted = stratified.svy.calibrate({"big": BIG, "left": LEFT, "P75": 7400}, method, bounds)
    assert weighted.groupby("left")["svy_weight"].sum().to_dict() == pytest.approx(LEFT)
    assert weighted.svy.total("P75").estimate.iloc[0] == pytest.approx(7400)
    assert se(weighted, "P75") == pytest.approx(0, abs=1e-8)
    assert (
        (weighted["svy_weight"] / stratified["svy_weight"])
        .between(*(np.add(bounds or (0, 9), [-1e-9, 1e-9])))
        .all()
    )


def test_joint_cells_take_a_series(stratified, towns):
    counts = towns.groupby(["left", "big"]).size()
    weighted = stratified.svy.poststratify(["big", "left"], counts)
    assert weighted.groupby(["left", "big"])["svy_weight"].sum().tolist() == pytest.approx(
        counts.tolist()
    )


@pytest.mark.parametrize("bounds", [{"upper": 7.5}, {"lower": 6}, {"lower": 5.5, "upper": 7.5}])
def test_trimming_keeps_the_sum(two_stage, bounds):
    weights = two_stage.svy.trim(**bounds)["svy_weight"]
    assert weights.sum() == pytest.approx(two_stage["svy_weight"].sum())
    assert weights.between(bounds.get("lower", 0), bounds.get("upper", 99)).all()


def test_nonresponse_in_a_census_is_a_simple_random_sample(towns):
    responded = towns["LABEL"] % 3 == 0
    census = towns.assign(y=towns["S82"].where(responded), responded=responded).svy.declare(fpc=284)
    adjusted = census.svy.nonresponse("responded")
    simple = towns[responded].svy.declare(fpc=284).svy.total("S82")
    result = adjusted[responded].svy.total("y")
    assert result.estimate.iloc[0] == pytest.approx(simple.estimate.iloc[0])
    assert result.variance.iloc[0] == pytest.approx(simple.variance.iloc[0] * 93 / 94)  # divisor n
    assert "of 284" not in repr(result)


STEPS = {
    "nonresponse": lambda s: s.svy.nonresponse("responded", by="class"),
    "trim": lambda s: s.svy.trim(upper=2.2),
    "rake": lambda s: s.svy.rake(
        {"class": dict.fromkeys(range(3), 900), "half": {0: 1300, 1: 1400}}
    ),
    "chain": lambda s: STEPS["rake"](STEPS["nonresponse"](s)),
}


@pytest.mark.parametrize("step", STEPS)
def test_linearised_steps_agree_with_the_jackknife(step):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "psu": rng.integers(150, size=1500),
            "class": rng.integers(3, size=1500),
            "half": rng.integers(2, size=1500),
        }
    )
    table["w"], table["responded"] = (
        rng.uniform(1, 2.6, 1500),
        rng.random(1500) < 0.5 + 0.2 * table["class"],
    )
    table["y"] = 20 + 5 * table["class"] + rng.normal(size=1500)
    sample = table.svy.declare(ids="psu", weights="w")
    before, after = STEPS[step](sample.svy.replicate()), STEPS[step](sample).svy.replicate()
    for by in (None, "half"):
        assert se(before, "y", by=by) == pytest.approx(se(after, "y", by=by))
        assert se(STEPS[step](sample), "y", by=by) == pytest.approx(se(after, "y", by=by), rel=0.02)


def test_summary_lists_the_steps(stratified):
    text = repr(stratified.svy.poststratify("big", BIG).svy.trim(upper=3.3).svy.summary())
    assert "After post-stratification on big: sum 284" in text
    assert "After trimming to at most 3.3" in text


DESIGNS = {
    "two stages": SurveyDesign(Stage("CL", n=20), Stage(n=3)),
    "certainty units": SurveyDesign(
        Stage("CL", size="sum(P75)", n=25, variance="brewer"), Stage(n=2)
    ),
    "hits": SurveyDesign(Stage("CL", scheme="with_replacement", size="sum(P75)", n=25), Stage(n=2)),
    "collapse": SurveyDesign(Stage(strata="CL", n=1), lonely="collapse"),
    "adjust": SurveyDesign(Stage(strata="CL", n=1), lonely="adjust"),
}


@pytest.mark.filterwarnings("ignore:Stage 1 is left")
@pytest.mark.parametrize("name", DESIGNS)
def test_replicates_give_the_linearised_variance_of_a_total(towns, name):
    sample = towns.svy.select(DESIGNS[name], rng=1)
    by = None if name == "adjust" else "big"  # which adjusts for each domain on its own
    assert se(sample.svy.replicate("jackknife"), by=by) == pytest.approx(se(sample, by=by))
    assert se(sample.svy.replicate("bootstrap", 3000, rng=1), "S82") == pytest.approx(
        se(sample, "S82"), rel=0.06
    )


@pytest.mark.parametrize("fay", [None, 0.3])
def test_half_samples_balance(towns, fay):
    sample = towns.svy.select(SurveyDesign(Stage(strata="CL", n=2)), rng=1)
    replicated = sample.svy.replicate("brr", fay=fay)
    assert replicated.svy.replicate_weights().shape == (100, 64)
    assert se(replicated, by="big") == pytest.approx(se(sample, by="big"))


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_certainty_units_stay_fixed(towns, method):
    sample = towns.svy.select(SurveyDesign(Stage(size="P75", n=60)), rng=1)
    certain = sample.svy.replicate(method, rng=1).svy.replicate_weights()[sample["svy_weight"] == 1]
    assert len(certain) > 2
    assert (certain == 1).all(axis=None)


def test_written_out_and_declared_again(stratified):
    replicated = stratified.svy.replicate("jackknife").svy.poststratify("big", BIG)
    columns = replicated.svy.replicate_weights()
    supplied = pds.Replicates(r"rep\d+", method="jackknife", check=False, **columns.attrs)
    again = (
        replicated.svy.detach().join(columns).svy.declare(weights="svy_weight", replicates=supplied)
    )
    for call in (
        lambda s: s.svy.mean("RMT85", by="left"),
        lambda s: s[s["REG"] > 2].svy.var("REV84"),
    ):
        pd.testing.assert_frame_equal(
            call(again).to_frame().iloc[:, :2], call(replicated).to_frame().iloc[:, :2]
        )


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({"method": "brr"}, 1 / 4),
        ({"method": "brr", "fay": 0.5}, 1),
        ({"method": "jackknife"}, 3 / 4),
        ({"method": "bootstrap"}, 1 / 3),
        ({"method": "sdr"}, 1),
        ({"method": "sdr", "center": "mean", "scale": 7}, 7),
    ],
)
def test_supplied_replicates_follow_the_definition(options, scale):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 3, (30, 6)), columns=["y", "w", "r1", "r2", "r3", "r4"])
    table.loc[0, "w"] = 0  # still in the replicates
    full, *means = (np.average(table["y"], weights=table[c]) for c in table.columns[1:])
    centre = np.mean(means) if "center" in options else full
    result = table.svy.declare(
        weights="w", replicates=pds.Replicates(r"r\d", check=False, **options)
    ).svy.mean("y")
    assert result.variance.iloc[0] == pytest.approx(scale * ((np.array(means) - centre) ** 2).sum())
    assert result.df.iloc[0] == 3


def test_many_rows_of_replicates_in_domains():
    rng, n = np.random.default_rng(0), 140_000  # more than one block
    table = pd.DataFrame(rng.uniform(1, 3, (n, 5)), columns=["y", "w", "r1", "r2", "r3"]).assign(
        g=rng.integers(3, size=n)
    )
    sample = table.svy.declare(
        weights="w", replicates=pds.Replicates(r"r\d", method="brr", check=False)
    )
    for part in (sample, sample[sample["y"] > 1.02]):
        totals = part[["w", "r1", "r2", "r3"]].mul(part["y"], axis=0).groupby(part["g"]).sum()
        expected = (totals.iloc[:, 1:].sub(totals["w"], axis=0) ** 2).mean(axis=1)
        np.testing.assert_allclose(part.svy.total("y", by="g").variance, expected)


def test_models_and_tests_by_domain_keep_rows_of_weight_zero_in_their_own():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 3, (90, 7)), columns=["y", "x", "w", *"abcd"])
    table = table.assign(g=np.arange(90) % 3, high=table["y"] > 2, wide=table["x"] > 2)
    table.loc[:9, "w"] = 0  # still in the replicates
    sample = table.svy.declare(
        weights="w", replicates=pds.Replicates("[a-d]", method="brr", check=False)
    )
    models, tests = sample.svy.glm("y ~ x", by="g"), sample.svy.chi2("high", "wide", by="g")
    for g, part in table.groupby("g"):
        full, *others = (np.polyfit(part["x"], part["y"], 1, w=part[c] ** 0.5) for c in "wabcd")
        np.testing.assert_allclose(models[g].params, full[::-1])
        np.testing.assert_allclose(models[g].bse ** 2, np.mean((others - full) ** 2, axis=0)[::-1])
        alone = sample.svy.chi2("high", "wide", where=table["g"] == g)
        np.testing.assert_allclose(tests.to_frame().loc[g], alone.to_frame().iloc[0])
