"""A sample that shows no variation gives no interval of zero width, and no small p-value."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds


@pytest.fixture(params=["linearised", "replicates", "raked"])
def sample(request):
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"h": np.repeat([1, 2], 300), "p": np.repeat(range(12), 50)})
    rows = rows.assign(w=rng.uniform(1, 9, 600), y=rng.normal(size=600), g=rng.integers(0, 3, 600))
    rows = rows.assign(k=1.1, huge=1e9 + 0.1, never=False, twin=rows["y"])
    declared = rows.svy.declare(ids="p", strata="h", weights="w")
    if request.param == "raked":
        return declared.svy.rake({"g": {0: 1000, 1: 1100, 2: 900}})
    return declared.svy.replicate("jackknife") if request.param == "replicates" else declared


NO_INTERVAL = {
    "a constant": lambda s: s.mean("k"),
    "a large constant": lambda s: s.mean("huge", by="g"),
    "its variance": lambda s: s.var("huge"),
    "its median": lambda s: s.median("k"),
    "its Gini index": lambda s: s.gini("k"),
    "a gap in it": lambda s: s.mean("k", by="g").contrast({0: 1, 1: -1}),
    "the square of nothing": lambda s: s.total("never") ** 2,
    "a total of nothing": lambda s: s.total("never"),
    "an exact ratio": lambda s: s.ratio("~I(0.3 * w)", "w"),
    "a perfect correlation": lambda s: s.corr("y", "~I(0.3 * y + 7)"),
    "a gap between twins": lambda s: s.mean("y") - s.mean("twin"),
    "a standardised constant": lambda s: s.mean("k", standardize={"g": {0: 1, 1: 2, 2: 4}}),
    "one cluster": lambda s: s.mean("y", where="p == 3"),
    "the largest value": lambda s: s.quantile("y", 0.9999),
}


@pytest.mark.filterwarnings("ignore:Some replicates give no estimate")
@pytest.mark.parametrize("name", NO_INTERVAL)
def test_there_is_no_interval_and_the_printed_result_says_why(name, sample):
    result = NO_INTERVAL[name](sample.svy)
    assert result.conf_int().isna().all(axis=None)
    assert result.pvalue.isna().all() and result.moe().isna().all()
    printed = " ".join(str(result).split())
    assert any(why in printed for why in ("no variation", "0 degrees", "end of the data, as"))


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.ttest("huge ~ I(g > 0)"),
        lambda s: s.ttest("k ~ 1"),
        lambda s: s.ranktest("k ~ g"),
        lambda s: s.ranktest("k ~ I(g > 0)"),
        lambda s: s.mean("k", by="g").test(),
        lambda s: s.chi2("never", expected={True: 1, False: 9}),
    ],
)
def test_a_constant_gives_no_p_value(call, sample):
    result = call(sample.svy)
    assert np.isnan(result.pvalue)
    assert "no p-value" in str(result)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.mean("never"),
        lambda s: s.mean("never", ci="wilson"),
        lambda s: s.cdf("y", -99),
        lambda s: s.poverty("k"),
        lambda s: 1 - s.proportion("never"),
    ],
)
def test_a_share_of_0_gets_korn_and_graubards_limits(call, sample):
    effective = 600 * (stats.t.ppf(0.975, 599) / stats.t.ppf(0.975, 10)) ** 2
    result = call(sample.svy)
    np.testing.assert_allclose(result.conf_int().iloc[0], [0, 1 - 0.025 ** (1 / effective)])
    assert "Korn and Graubard" in " ".join(str(result).split())


def test_what_has_no_sampling_error_has_limits_equal_to_its_estimate(towns, stratified):
    census = towns.assign(none=False).svy.declare(fpc=284).svy
    pps = towns.svy.select(pds.SurveyDesign(pds.Stage(size="P75", n=20)), rng=1).svy
    calibrated = stratified.svy.calibrate({"P75": 8182, "big": {"no": 140, "yes": 144}}).svy
    mean = stratified.svy.mean("P85")
    exact = [census.mean("P85"), census.median("P85"), census.mean("none"), census.gini("P85")]
    exact += [census.total("P85") / census.total("P75"), mean - mean, pps.total("P75")]
    exact += [stratified.svy.count(by="REG"), calibrated.total("P75"), calibrated.proportion("big")]
    for result in exact:
        for side in ("lower", "upper"):
            np.testing.assert_allclose(result.conf_int()[side], result.estimate)


def test_a_small_error_on_a_large_value_is_not_taken_for_noise(sample):
    shifted = sample.svy.mean("~I(y + 1e9)", by="g")
    np.testing.assert_allclose(shifted.se, sample.svy.mean("y", by="g").se, rtol=1e-5)
    gap = sample.svy.ttest("I(y + 1e9) ~ I(g > 0)").statistic
    assert gap == pytest.approx(sample.svy.ttest("y ~ I(g > 0)").statistic, rel=1e-3)


def test_a_comparison_with_a_census_is_not_in_doubt():
    rows = pd.DataFrame({"h": [1, 1, 2, 2, 2], "N": [2, 2, 9, 9, 9], "y": [1, 3, 4, 5, 9]})
    means = rows.svy.declare(strata="h", fpc="N").svy.mean("y", by="h")
    gap = means[2] - means[1]
    assert gap.variance.iloc[0] == pytest.approx((1 - 3 / 9) * 7 / 3)
    assert "one sampled unit" not in str(gap)


@pytest.mark.parametrize("sample", ["replicates"], indirect=True)
def test_a_function_that_ignores_the_weights_is_not_exact(sample):
    with pytest.warns(pds.SurveyWarning, match="same result in every replicate"):
        result = sample.svy.statistic(lambda rows, weights: np.average(rows.y, weights=rows.w))
    assert result.conf_int().isna().all(axis=None)
    with pytest.raises(pds.SurveyError, match="second argument"):
        sample.svy.statistic(lambda rows, weights: np.average(rows.y, weights=rows.svy_weight))


@pytest.fixture
def with_an_empty_cell():
    rows = pd.DataFrame({"a": list("xxxyyyyzzz") * 4, "b": list("uuvuvvuuuu") * 4, "w": 2.0})
    return rows.assign(age=np.arange(20, 60)).svy.declare(weights="w")


def test_raking_does_not_make_the_cells_of_its_table_exact(with_an_empty_cell):
    raked = with_an_empty_cell.svy.rake({"a": {"x": 30, "y": 30, "z": 20}, "b": {"u": 50, "v": 30}})
    upper = raked.svy.proportion("b", by="a")["z", "v"].conf_int()["upper"].item()
    assert upper == pytest.approx(1 - 0.025 ** (1 / 12))  # Clopper and Pearson's, for 0 of 12
    assert raked.svy.crosstab("a", "b")["z"].conf_int().isna().all(axis=None)
    assert raked.svy.count(by="a").conf_int()["upper"].tolist() == pytest.approx([30, 30, 20])


def test_totals_that_were_met_together_are_exact(with_an_empty_cell):
    cells = with_an_empty_cell.groupby(["a", "b"]).size() * 3
    counts = with_an_empty_cell.svy.poststratify(["a", "b"], cells).svy.count(by=["b", "a"])
    assert counts.moe().eq(0).all()
    ages = {"u": 2300, "v": 900}
    within = with_an_empty_cell.svy.calibrate({"age": ages}, by="b").svy.total("age", by="b")
    assert within.conf_int()["lower"].tolist() == pytest.approx([2300, 900])


def test_a_calibrated_total_does_not_make_the_ends_of_its_distribution_exact(with_an_empty_cell):
    calibrated = with_an_empty_cell.svy.calibrate({"age": 3200})
    for share in (calibrated.svy.cdf("age", 10), calibrated.svy.poverty("age", line=10)):
        assert share.conf_int()["upper"].item() == pytest.approx(1 - 0.025 ** (1 / 40))


@pytest.mark.parametrize(("n", "population"), [(5, 40), (6, 13), (7, 120), (11, 97), (200, 999)])
def test_rounding_gives_a_constant_no_horvitz_thompson_variance(n, population):
    joint = np.full((n, n), n * (n - 1) / population / (population - 1))
    np.fill_diagonal(joint, n / population)
    rows = pd.DataFrame({"p": n / population, "k": 0.7, "y": 1000 + np.arange(n)})
    totals = rows.svy.declare(probs="p", joint=joint, variance="ht").svy.total(["k", "y"])
    assert totals.variance["k"] == 0
    assert totals.variance["y"] == pytest.approx(population * (population - n) / n * rows.y.var())


@pytest.mark.parametrize("n", [3, 5, 7])
def test_rounding_makes_no_variance_of_many_domains_negative(n):
    frame = pd.DataFrame({"h": np.repeat(range(300), 40), "x": 1.0})
    frame["k"] = 0.7 + frame["h"] / 7
    stage = pds.Stage(strata="h", size="x", n=n, scheme="sampford", variance="ht")
    totals = frame.svy.select(stage, rng=1).svy.total("k", by="h")
    assert totals.variance.between(0, 1e-13 * totals.estimate**2).all()
