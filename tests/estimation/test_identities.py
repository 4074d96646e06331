"""Identities between routes, and how results are labelled."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

DESIGNS = {
    "pps": SurveyDesign(Stage("CL", size="sum(P75)", n=20), Stage(n=3)),
    "murthy": SurveyDesign(Stage(scheme="successive", size="S82", n=60)),
    "poisson": SurveyDesign(Stage(scheme="poisson", size="S82", n=70.5)),
    "post-clusters": SurveyDesign(Stage(n=200), PostCluster("CL", n=25)),
}


@pytest.fixture(params=[*DESIGNS, "bootstrap", "raked"])
def sample(request, towns):
    drawn = towns.svy.select(DESIGNS.get(request.param, DESIGNS["pps"]), rng=1)
    if request.param == "raked":
        return drawn.svy.rake({"big": {"no": 140, "yes": 144}, "left": {"no": 190, "yes": 94}})
    return drawn.svy.replicate("bootstrap", 40, rng=1) if request.param == "bootstrap" else drawn


def pair(result, place=0):
    return pytest.approx([result.estimate.iloc[place], result.se.iloc[place]], rel=1e-7)


def values(result, place=0):
    return [result.estimate.iloc[place], result.se.iloc[place]]


def test_a_domain_mean_is_a_ratio(sample):
    inside = sample["big"] == "yes"
    ratio = sample.assign(top=sample["S82"] * inside, bottom=inside).svy.ratio("top", "bottom")
    assert values(sample.svy.mean("S82", by="big"), 1) == pair(ratio)
    assert values(sample.svy.mean("S82", where="big == 'yes'")) == pair(ratio)
    assert values(sample[inside].sort_values("S82").svy.mean("S82")) == pair(ratio)


def test_an_intercept_is_a_mean(sample):
    model = sample.svy.glm("S82 ~ 1")
    assert [model.params.iloc[0], model.bse.iloc[0]] == pair(sample.svy.mean("S82"))


def test_a_t_test_is_a_slope_and_a_contrast(sample):
    test, model = sample.svy.ttest("S82 ~ big"), sample.svy.glm("S82 ~ big")
    # Their p-values agree only where neither is widened, since each has its own leverage.
    assert [test.statistic, test.df] == pytest.approx([model.tvalues.iloc[1], model.df_resid])
    contrast = sample.svy.mean("S82", by="big").contrast({"yes": 1, "no": -1})
    assert [model.params.iloc[1], model.bse.iloc[1]] == pair(contrast)


def test_a_proportion_is_a_mean_and_a_count_a_total(sample):
    assert values(sample.svy.proportion("big"), 1) == pair(sample.svy.mean("~big == 'yes'"))
    assert values(sample.svy.crosstab("big", "left")) == pair(
        sample.svy.total("~(big == 'no') & (left == 'no')")
    )
    assert values(sample.svy.crosstab("big", "left", "columns"), 2) == pair(
        sample.svy.proportion("big", by="left"), 1
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda s, **by: s.svy.quantile("REV84", 0.5, **by).to_frame(),
        lambda s, **by: s.svy.var("S82", **by).to_frame(),
        lambda s, **by: s.svy.chi2("left", "~LABEL % 3", **by).to_frame(),
        lambda s, **by: s.svy.ttest("S82 ~ left", **by).to_frame(),
        lambda s, **by: s.svy.glm("SS82 ~ S82", "poisson", **by).to_frame(),
    ],
)
def test_by_is_a_filter_for_each_domain(sample, call):
    apart = pd.concat([call(domain) for _, domain in sample.groupby("big")])
    np.testing.assert_allclose(call(sample, by="big"), apart, rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_quantile_is_the_least_value_that_reaches_p(seed):
    rng = np.random.default_rng(seed)
    y = [rng.lognormal(0, 3, 5000), rng.integers(0, 4, 5000), np.full(5000, 2.0)][seed % 3]
    table = pd.DataFrame(
        {"y": y, "w": rng.integers(0, 4, 5000), "g": rng.integers(0, 1 + seed, 5000)}
    )
    q = [0, 0.001, 0.25, 0.5, 0.99, 1]
    expected = [
        np.quantile(np.repeat(g["y"], g["w"]), q, method="inverted_cdf")
        for _, g in table.groupby("g")
    ]
    assert (
        table.svy.declare(weights="w").svy.quantile("y", q, by="g").estimate.tolist()
        == np.ravel(expected).tolist()
    )


def test_the_index_has_domains_then_variables_then_categories(stratified):
    svy = stratified.svy
    assert svy.mean(["S82", "P85"]).estimate.index.tolist() == ["S82", "P85"]
    assert svy.mean("S82", by="big").estimate.index.tolist() == ["no", "yes"]
    assert svy.mean(["S82", "P85"], by="big").estimate.index[1] == ("no", "P85")
    assert svy.proportion("left").estimate.index.tolist() == [("left", "no"), ("left", "yes")]
    assert svy.proportion(["left", "REG"], by="big").estimate.index[2] == ("no", "REG", 1)
    assert svy.quantile("S82", [0.2, 0.5], by="big").estimate.index[1] == ("no", 0.5)
    assert svy.proportion("left").contrast({"yes": 1, "no": 1}).se.iloc[0] == 0


def test_missing_values_and_empty_domains(stratified):
    gappy = stratified.assign(
        y=stratified["S82"].where(stratified["REG"] > 1).mask(stratified["LABEL"] == 30)
    )
    assert values(gappy.svy.total("y", by="REG", skipna=True)) == [0, 0]
    for result in (
        gappy.svy.mean("y", by="REG"),
        gappy.svy.var("y", by="REG"),
        gappy.svy.quantile("y", by="REG"),
    ):
        assert result.estimate.isna().tolist() == [True] + [False] * 7
    assert (
        gappy.svy.total("y", by="REG", skipna=False).se.isna().tolist()
        == [True, True] + [False] * 6
    )
    assert gappy.svy.mean("y").to_frame()["missing"].iloc[0] == 9
    assert values(gappy.svy.mean("~y > 45")) == pair(gappy.dropna().svy.mean("~S82 > 45"))


@pytest.mark.parametrize("statistic", ["total", "mean", "var", "quantile", "proportion"])
@pytest.mark.parametrize("by", [None, "big"])
def test_no_rows_at_all(sample, statistic, by):
    result = getattr(sample[sample["S82"] < 0].svy, statistic)("S82", by=by)
    assert (result.estimate.fillna(0) == 0).all()
    assert "0 of" in repr(result)


def test_a_result_does_not_change_with_its_table(stratified):
    stratified["y"] = stratified["S82"].astype(float)
    expected, result = stratified.svy.total("y", by="REG").se, stratified.svy.total("y", by="REG")
    stratified.loc[:, ["y", "REG"]] = 1
    pd.testing.assert_series_equal(result.se, expected)


def test_scaling_turns_the_interval_round(health):
    shares = health.svy.proportion("race")
    np.testing.assert_allclose(
        (np.float64(-2) * shares / 4).conf_int(), -0.5 * shares.conf_int().iloc[:, ::-1]
    )
    np.testing.assert_allclose((100 * shares).deff, shares.deff)


def test_design_effect_ignores_the_scale_of_bare_weights(rows):
    small, large = (
        rows.assign(w=rows["S82"] * k).svy.declare(weights="w").svy.mean("P85").deff
        for k in (0.03, 50)
    )
    assert small.iloc[0] == pytest.approx(large.iloc[0])


def test_formulas_quote_dotted_labels_and_see_local_names(stratified):
    dotted, cutoff = stratified.rename(columns={"S82": "all.seats", "P85": "the people"}), 45  # noqa: F841
    model = dotted.svy.glm("all.seats ~ np.log(`the people`)", where="all.seats > @cutoff")
    plain = stratified[stratified["S82"] > 45].svy.glm("S82 ~ np.log(P85)")
    assert model.params.to_dict() == pytest.approx(
        {"Intercept": plain.params.iloc[0], "np.log(the people)": plain.params.iloc[1]}
    )
    assert values(dotted.svy.total("~I(all.seats - cutoff)")) == pair(
        stratified.svy.total("~I(S82 - 45)")
    )


def test_models_keep_their_digits_far_from_zero(stratified):
    near = stratified.svy.glm("RMT85 ~ S82 + P85")
    far = stratified.assign(S82=stratified["S82"] + 1e9, RMT85=stratified["RMT85"] + 1e9).svy.glm(
        "RMT85 ~ S82 + P85"
    )
    np.testing.assert_allclose(far.to_frame().iloc[1:, :2], near.to_frame().iloc[1:, :2], rtol=1e-5)


def test_a_level_outside_the_domain_is_no_term(stratified):
    model = stratified.svy.glm("left ~ C(REG)", "gaussian", where="REG > 6")
    assert model.params.index.tolist() == ["Intercept", "C(REG)[T.8]"]
    assert model.predict(pd.DataFrame({"REG": [8, None]})).isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("formula", "family", "name"),
    [
        ("big ~ P75", "binomial", "P75"),
        ("rare ~ big + LABEL", "binomial", "big"),
        ("rare ~ big", "poisson", "big"),
    ],
)
def test_separation_is_named(stratified, formula, family, name):
    with pytest.warns(pds.SurveyWarning, match=f"separated by .*{name}"):
        stratified.assign(rare=1 * (stratified["P75"] > 40)).svy.glm(formula, family)


def test_collinear_terms_are_named_and_left_out(stratified):
    with pytest.warns(pds.SurveyWarning, match="'others'"):
        model = stratified.assign(others=stratified["S82"] - stratified["SS82"]).svy.glm(
            "P85 ~ S82 + SS82 + others"
        )
    pd.testing.assert_frame_equal(
        model.to_frame().dropna(), stratified.svy.glm("P85 ~ S82 + SS82").to_frame()
    )


def test_a_large_model_agrees_with_statsmodels():
    rng, n = np.random.default_rng(0), 130_000  # enough to start from a subsample
    table = pd.DataFrame(
        {"x": rng.normal(size=n), "w": rng.uniform(1, 3, n), "psu": rng.integers(50, size=n)}
    )
    table["y"] = 1 * (table["x"] > rng.logistic(size=n))
    expected = smf.glm("y ~ x", table, family=Binomial(), var_weights=table["w"]).fit().params
    model = table.svy.declare(ids="psu", weights="w").svy.glm("y ~ x", "binomial")
    np.testing.assert_allclose(model.params, expected, rtol=1e-7)
