"""A generalised linear model's members, against statsmodels, R and formulas written out."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import pydesign as pds

CHOLESTEROL = "HI_CHOL ~ agecat + C(race) + RIAGENDR"


def reference(table, formula, family):
    """statsmodels' fit, and the sandwich over clusters drawn with replacement."""
    fit = smf.glm(formula, table, family=family, var_weights=table["w"]).fit(tol=1e-13, scale=1.0)
    totals = pd.DataFrame(fit.model.score_obs(fit.params, scale=1.0)).groupby(table["psu"]).sum()
    bread = np.linalg.inv(fit.model.hessian(fit.params, scale=1.0, observed=False))
    return fit, bread @ (len(totals) * totals.cov().to_numpy()) @ bread


class Renamed(families.Binomial):
    pass


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", families.Gaussian()),
        ("y", families.Gaussian(links.Log())),
        ("b", families.Binomial(links.Probit())),
        ("b", families.Binomial(links.CLogLog())),
        ("b", Renamed()),
        ("k", families.Poisson()),
        ("k", families.Poisson(links.Sqrt())),
        ("k", families.NegativeBinomial(alpha=0.5)),
        ("k", families.Tweedie(var_power=1.5)),
        ("y", families.Gamma(links.Log())),
        ("y", families.InverseGaussian(links.Log())),
    ],
)
def test_every_family_has_the_sandwich(patients, clinic, response, family):
    fit, covariance = reference(patients, f"{response} ~ g + x", family)
    model = clinic.svy.glm(f"{response} ~ g + x", family)
    assert list(model.params.index) == list(fit.params.index)
    assert_allclose(model.params, fit.params, atol=2e-6)
    assert_allclose(model.cov_params(), covariance, rtol=1e-4, atol=1e-7)
    assert_allclose(model.resid, fit.resid_response, atol=2e-5)


def test_the_table_of_coefficients(patients, clinic):
    fit, covariance = reference(patients, "b ~ g + x", families.Binomial())
    model, beta, se = (
        clinic.svy.glm("b ~ g + x", "binomial"),
        fit.params,
        covariance.diagonal() ** 0.5,
    )
    half, p = stats.t.ppf(0.95, 26) * se, 2 * stats.t.sf(abs(beta / se), 26)
    assert (model.nobs, model.df_resid) == (240, 26)
    assert_allclose([model.bse, model.tvalues, model.pvalues], [se, beta / se, p], rtol=1e-6)
    assert_allclose(model.conf_int(0.1).T, [beta - half, beta + half], rtol=1e-6)
    assert_allclose(model.conf_int(df=5)["upper"], beta + stats.t.ppf(0.975, 5) * se, rtol=1e-6)
    plain = [beta, se, beta / se, p, beta - half, beta + half]
    assert_allclose(model.to_frame(0.1).T, plain, rtol=1e-6)
    ratios = [np.exp(beta), np.exp(beta) * se, beta / se, p, *np.exp(plain[4:])]
    assert_allclose(model.to_frame(0.1, exp=True).T, ratios, rtol=1e-6)
    assert f"{np.exp(beta['x']):.2f}"[:3] in repr(model.summary(exp=True)).splitlines()[6]
    drawn = model.plot(exp=True)
    assert drawn.get_xscale() == "log"
    points = np.concatenate([line.get_xdata() for line in drawn.lines])
    assert all(np.isclose(points, ratio).any() for ratio in np.exp(beta[1:]))


@pytest.mark.parametrize(("df", "expected"), [("design", 29), (7, 7), (np.inf, np.inf)])
def test_chosen_degrees_of_freedom(clinic, df, expected):
    model = clinic.svy.glm("y ~ g + x", df=df)
    assert model.df_resid == model.margins("g").df.iloc[0] == model.term_test("x").df[1] == expected
    assert_allclose(model.pvalues, 2 * stats.t.sf(abs(model.params / model.bse), expected))


def test_predictions(patients, clinic):
    fit, covariance = reference(patients, "b ~ g + x", families.Binomial())
    model = clinic.svy.glm("b ~ g + x", "binomial")
    new = pd.DataFrame({"g": ["c", "a", None], "x": [0.3, 5.0, 1.0]}, ["p", "q", "r"])
    x = np.array([[1, 0, 1, 0.3], [1, 0, 0, 5.0]])
    eta, se = x @ fit.params, np.diag(x @ covariance @ x.T) ** 0.5
    half = stats.t.ppf(0.9, 26) * se
    linear = model.predict(new, se=True, which="linear", alpha=0.2)
    assert_allclose(linear[:2].T, [eta, se, eta - half, eta + half], rtol=1e-6)
    mean, lower, upper = stats.logistic.cdf([eta, eta - half, eta + half])
    means = model.predict(new, se=True, alpha=0.2)
    assert_allclose(means[:2].T, [mean, mean * (1 - mean) * se, lower, upper], rtol=1e-6)
    assert means.loc["r"].isna().all()
    assert_allclose(model.predict(new, which="linear")[:2], eta, rtol=1e-6)
    assert_allclose(model.predict(), fit.fittedvalues, rtol=1e-6)


def test_offsets(patients, clinic):
    offset = np.log(patients["x"])
    fit = smf.glm(
        "k ~ z", patients, family=families.Poisson(), var_weights=patients["w"], offset=offset
    ).fit()
    sample = clinic.assign(exposure=offset)
    for given in ("exposure", "~np.log(x)"):
        model = sample.svy.glm("k ~ z", "poisson", offset=given)
        assert_allclose(model.params, fit.params, rtol=1e-6)
        assert_allclose(model.predict(sample.tail()), fit.fittedvalues.tail(), rtol=1e-6)


def test_tests_and_fit_agree_with_r(health):
    """regTermTest with Satterthwaite's approximation, and psrsq, in R's survey 4.5."""
    model = health.svy.glm(CHOLESTEROL, "binomial")
    test = model.term_test("race", method="lrt")
    expected = [1.381551279, 1.604351978, 9, 0.292010014]
    assert_allclose([test.statistic, *test.df, test.pvalue], expected, rtol=1e-5)
    assert model.rsquared == pytest.approx(0.104169079, rel=1e-6)
    assert_allclose(model.margins("race").estimate, [0.12308134, 0.11459566, 0.0847179, 0.10877006])


def test_wald_tests_find_their_terms(patients, clinic):
    formula = "y ~ g * half + x + I(x ** 2) + z:x"
    (fit, covariance), model = (
        reference(patients, formula, families.Gaussian()),
        clinic.svy.glm(formula),
    )
    cases = [
        ("x", ["x", "I(x ** 2)"]),
        ("I(x**2)", ["I(x ** 2)"]),
        ("half:g", ["g[T.b]:half[T.west]", "g[T.c]:half[T.west]"]),
        (["g", "x:z"], ["g[T.b]", "g[T.c]", "z:x"]),
        ("Intercept", ["Intercept"]),
    ]
    for term, names in cases:
        at = fit.params.index.get_indexer(names)
        beta = fit.params.to_numpy()[at]
        f = beta @ np.linalg.solve(covariance[np.ix_(at, at)], beta) / len(at)
        test, k = model.term_test(term), len(at)
        f, df = f * (30 - k) / 29, 21 if k == 1 else 30 - k
        assert_allclose([test.statistic, *test.df, test.pvalue], [f, k, df, stats.f.sf(f, k, df)])
    with pytest.raises(pds.SurveyError, match="no term 'z'"):
        model.term_test("z")


@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ 0 + g + x", "y ~ 0 + x"])
def test_rsquared_is_the_weighted_one(patients, clinic, formula):
    expected = smf.wls(formula, patients, weights=patients["w"]).fit().rsquared
    assert clinic.svy.glm(formula).rsquared == pytest.approx(expected)


def test_margins_and_slopes_are_averaged_predictions(patients, clinic):
    formula, family = "b ~ g * x + bs(z, df=4) + I(x * z)", families.Binomial(links.Probit())
    fit, model = reference(patients, formula, family)[0], clinic.svy.glm(formula, family)

    def average(**changed):
        return np.average(fit.predict(patients.assign(**changed)), weights=patients["w"])

    assert_allclose(model.margins("g").estimate, [average(g=g) for g in "abc"], rtol=1e-6)
    assert model.margins("g", at=["c"]).estimate.to_dict() == pytest.approx({"c": average(g="c")})
    assert_allclose(
        model.margins("z", at=[1, -1]).estimate, [average(z=1.0), average(z=-1.0)], rtol=1e-6
    )
    for column in ("x", "z"):
        values = patients[column]
        up, down = (
            (values + 1e-6).clip(upper=values.max()),
            (values - 1e-6).clip(lower=values.min()),
        )
        rise = fit.predict(patients.assign(**{column: up})) - fit.predict(
            patients.assign(**{column: down})
        )
        expected = np.average(rise / (up - down), weights=patients["w"])
        assert float(model.slopes(column)) == pytest.approx(expected, rel=1e-5)


def test_models_by_domain(clinic):
    models = clinic.svy.glm("b ~ g + x", "binomial", by="half")
    west, east = (
        clinic.svy.glm("b ~ g + x", "binomial", where=f"half == {h!r}") for h in ("west", "east")
    )
    assert isinstance(models, pds.Models)
    assert list(models) == ["east", "west"]
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(models, name)["west"], getattr(west, name))
    assert_allclose(models.to_frame(0.2, exp=True).loc["west"], west.to_frame(0.2, exp=True))
    assert_allclose(models.margins("g")["west"].to_frame(), west.margins("g").to_frame())
    assert_allclose(models.slopes("x")["west"].to_frame(), west.slopes("x").to_frame())
    assert models.term_test("g", "lrt").pvalue["west"] == pytest.approx(
        west.term_test("g", "lrt").pvalue
    )
    # A model with every interaction has the same differences.
    crossed = clinic.svy.glm("b ~ half * (g + x)", "binomial")
    for gap in (
        models.coefficients["west"] - models.coefficients["east"],
        west.coefficients - east.coefficients,
    ):
        assert gap["x"].se.item() == pytest.approx(crossed.bse["half[T.west]:x"])
    with pytest.raises(KeyError, match="no model for 'north'"):
        models["north"]


def test_a_domain_without_a_complete_row_is_blank(clinic):
    sample = clinic.assign(x=clinic["x"].where(clinic["g"] != "b"))
    models = sample.svy.glm("y ~ x", by="g")
    assert list(models) == ["a", "c"]
    assert models.params.isna().tolist() == [False, False, True, True, False, False]
    assert sample.svy.glm("y ~ x", skipna=False).to_frame().isna().all(axis=None)


def doubled(values):
    return 2 * values


FITS = [
    lambda s: s.svy.glm(
        "b ~ bs(x, df=4) + C(g, Sum) + doubled(z)", families.Binomial(links.Probit())
    ),
    lambda s: s.svy.ordinal("grade ~ center(x) + np.exp(z)"),
    lambda s: s.svy.multinomial("g ~ x", by="half")["west"],
    lambda s: s.svy.replicate("jackknife", n=5, rng=1).svy.coxph("Surv(t, died) ~ x + g"),
]


@pytest.mark.parametrize("fit", FITS)
def test_a_model_pickles_and_keeps_its_own_data(clinic, fit):
    sample = clinic.assign(remark="a private remark")
    table, predicted, model = fit(sample).to_frame(), fit(sample).predict(), fit(sample)
    new = sample.svy.detach().loc[predicted.index[3:9]].copy()
    for column in ("x", "z", "b", "t"):
        sample.loc[:, column] = 1
    sample.index = sample.index[::-1]
    saved = pickle.dumps(model)
    assert b"private" not in saved
    for copy in (model, pickle.loads(saved)):
        assert_allclose(copy.to_frame(), table)
        assert copy.predict().equals(predicted)
        assert_allclose(copy.predict(new), predicted.iloc[3:9])


def test_margins_do_not_follow_the_table(clinic):
    model, expected = (
        clinic.svy.glm("y ~ g * x"),
        clinic.svy.glm("y ~ g * x").margins("g").to_frame(),
    )
    clinic.loc[:100, "x"] = 9.0
    assert_allclose(pickle.loads(pickle.dumps(model.margins("g"))).to_frame(), expected)


def test_a_function_that_cannot_be_pickled_is_named(clinic):
    cut = [1.0]

    def above(values):
        return 1.0 * (values > 1)

    model = clinic.svy.glm("y ~ above(x) + I(z > cut[0])")
    cut[0] = 0.0
    assert_allclose(model.predict(clinic), model.predict())
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict(), model.predict())
    with pytest.raises(pds.SurveyError, match="'above', which could not be pickled"):
        copy.predict(clinic)


@pytest.mark.parametrize(
    ("formula", "family", "change"),
    [
        ("b", "binomial", 1),
        ("b", Renamed(), 0),
        ("b", families.Binomial(links.Probit()), 0),
        ("b", families.Binomial(links.CLogLog()), 1),
        ("b", families.Binomial(links.Cauchy()), 1),
        ("b", families.Binomial(links.Log()), 0),
        ("k", "poisson", 0),
        ("k", families.NegativeBinomial(alpha=1.0), 0),
        ("y", families.Tweedie(var_power=1.9), 0),
        ("y", families.Gaussian(links.Log()), 0),
    ],
)
def test_separation_is_found_in_every_family(clinic, formula, family, change):
    sample = clinic.assign(**{formula: clinic[formula].where(clinic["g"] != "c", change)})
    with pytest.warns(pds.SurveyWarning, match=r"separated by 'g\[T.c\]':"):
        model = sample.svy.glm(f"{formula} ~ g", family)
    assert model.to_frame().iloc[2, 1:].isna().all()
    assert np.isnan(model.term_test("g").pvalue)
    others = sample.svy.glm(f"{formula} ~ g", family, where="g != 'c'")
    assert_allclose(model.to_frame().iloc[:2, :2], others.to_frame().iloc[:, :2], rtol=1e-4)


def test_a_coefficient_that_only_separated_rows_bear_on_has_no_error(clinic):
    sample = clinic.assign(b=clinic["b"] * (clinic["half"] == "east"))
    with pytest.warns(pds.SurveyWarning, match="separated"):
        model = sample.svy.glm("b ~ half * x", "binomial")
    assert model.bse.isna().tolist() == [False, True, False, True]
    assert model.slopes("x").se.isna().all()


def test_a_separated_reference_level_leaves_the_slope_alone(clinic):
    sample = clinic.assign(b=clinic["b"] * (clinic["g"] != "a"))
    with pytest.warns(
        pds.SurveyWarning, match=r"separated by 'Intercept', 'g\[T.b\]', 'g\[T.c\]':"
    ):
        model = sample.svy.glm("b ~ g + x", "binomial")
    others = sample.svy.glm("b ~ g + x", "binomial", where="g != 'a'")
    assert_allclose(model.to_frame().iloc[-1, :2], others.to_frame().iloc[-1, :2], rtol=1e-4)
    assert model.margins("g").conf_int().loc["a"].isna().all()


@pytest.mark.parametrize(
    ("response", "family", "value", "scale"),
    [
        ("b", families.Binomial(links.Log()), 1, np.log),
        ("b", families.Binomial(links.Identity()), 0, lambda mean: mean),
        ("k", families.Poisson(links.Identity()), 0, lambda mean: mean),
    ],
)
def test_a_mean_at_the_end_of_its_range_leaves_true_errors(clinic, response, family, value, scale):
    sample = clinic.assign(**{response: clinic[response].where(clinic["g"] != "c", value)})
    with pytest.warns(pds.SurveyWarning, match="end of its range in 80 rows"):
        model = sample.svy.glm(f"{response} ~ g", family)
    first = scale(sample.svy.mean(response, where="g == 'a'"))
    assert_allclose(model.bse.iloc[[0, 2]], first.se.item(), rtol=1e-4)


@pytest.mark.parametrize(
    "fit",
    [
        lambda s: s.assign(y=3 + 0.1 * s["x"]).svy.glm("y ~ x"),
        lambda s: s.assign(y=np.exp(s["x"])).svy.glm("y ~ x", "poisson"),
        lambda s: s.assign(y=False).svy.glm("y ~ 1"),
        lambda s: s.assign(y=0.1).svy.replicate("jackknife").svy.glm("y ~ x"),
    ],
)
def test_no_p_value_is_made_of_rounding(clinic, fit):
    model = fit(clinic)
    assert (model.bse == 0).all()
    assert model.to_frame().iloc[:, 2:].isna().all(axis=None)
    assert model.predict(se=True)["lower"].isna().all()
    assert "no variation" in " ".join(repr(model).split())


def test_an_inverse_link_does_not_cross_its_pole():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=200)
    y = rng.gamma(2, np.exp(0.75 * np.minimum(x, 4)))
    sample = pd.DataFrame({"x": x, "y": y}).svy.declare(fpc=10_000)
    model = sample.svy.glm("y ~ x", families.Gaussian(links.InversePower()))
    best = optimize.least_squares(
        lambda b: y - 1 / (b[0] + b[1] * x), [0.1, 0], x_scale=0.001, ftol=1e-14
    )
    assert_allclose(model.params, best.x, rtol=1e-4)


def test_a_census_has_no_error(patients):
    model = patients.svy.declare(fpc=240).svy.glm("y ~ x")
    assert_allclose(model.conf_int()["lower"], np.polyfit(patients["x"], patients["y"], 1)[::-1])


def test_powers_of_a_year_keep_their_digits(clinic):
    sample = clinic.assign(year=2000 + clinic["t"])
    far, near = (
        sample.svy.glm(f"b ~ {x} + I({x} ** 2) + I({x} ** 3) + z", "binomial")
        for x in ("year", "t")
    )
    assert_allclose(far.to_frame().iloc[-2:], near.to_frame().iloc[-2:], rtol=1e-5)
    assert_allclose(
        far.predict(sample.head(), se=True), near.predict(sample.head(), se=True), rtol=1e-5
    )
    for method in ("wald", "lrt"):
        assert far.term_test("year", method).pvalue == pytest.approx(
            near.term_test("t", method).pvalue, rel=1e-5
        )
    assert_allclose(far.margins("year", at=2005).se, near.margins("t", at=5).se, rtol=1e-4)


def test_a_combination_that_no_row_has_is_not_predicted(clinic):
    with pytest.warns(pds.SurveyWarning, match="collinear"):
        model = clinic.svy.glm("y ~ g * half", where="g != 'c' or half == 'east'")
    with pytest.warns(pds.SurveyWarning, match="no prediction for row 1"):
        predicted = model.predict(pd.DataFrame({"g": "c", "half": ["east", "west"]}))
    assert predicted[0] == pytest.approx(
        float(clinic.svy.mean("y", where="g == 'c' and half == 'east'"))
    )
    with pytest.warns(pds.SurveyWarning, match="result for 'c' is NaN"):
        assert model.margins("g").se.isna().tolist() == [False, False, True]


def test_notes_are_kept_by_domain(clinic):
    sample = clinic.assign(b=np.where(clinic["half"] == "west", clinic["x"] > 1, clinic["b"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        models = sample.svy.glm("b ~ x", "binomial", by="half")
    assert [str(each.message)[:44] for each in caught] == [
        "For half 'west': The responses are separated"
    ]
    assert "For half 'west'" in repr(models)
    assert "separated" not in repr(models["east"])


@pytest.mark.parametrize(
    "right", ["x + z + offset(np.log(x))", "z + offset(np.log(x))", "z + offset(np.log(x * w))"]
)
def test_margins_and_slopes_act_through_the_offset(patients, clinic, right):
    model = clinic.svy.glm(f"k ~ {right}", "poisson")

    def mean_at(x):
        return np.average(model.predict(patients.assign(x=x)), weights=patients["w"])

    assert_allclose(model.margins("x", at=[1, 3]).estimate, [mean_at(1), mean_at(3)])
    rise = mean_at(patients["x"] + 1e-6) - mean_at(patients["x"] - 1e-6)
    assert_allclose(model.slopes("x").estimate, rise / 2e-6, rtol=1e-6)


def test_a_rate_is_the_margin_and_the_slope_of_its_exposure(clinic):
    model, rate = clinic.svy.glm("k ~ offset(np.log(x))", "poisson"), clinic.svy.ratio("k", "x")
    for found in (model.margins("x", at=1), model.slopes("x")):
        assert_allclose([found.estimate, found.se], [rate.estimate, rate.se], rtol=1e-6)


def test_limits_of_a_prediction_under_a_falling_link(patients, clinic):
    model, rows = clinic.svy.glm("x ~ z", "gamma"), patients.head(5)
    x = np.column_stack([np.ones(5), rows["z"]])
    eta, spread = x @ model.params, np.sqrt(np.diag(x @ model.cov_params().to_numpy() @ x.T))
    half = stats.t.ppf(0.975, model.df_resid) * spread
    due = np.column_stack([1 / eta, spread / eta**2, 1 / (eta + half), 1 / (eta - half)])
    assert_allclose(model.predict(rows, se=True), due)


def test_limits_of_a_prediction_stop_at_the_links_pole():
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6], "y": [0.5, 9, 1, 14, 3, 40]})
    model = table.svy.declare(fpc=100).svy.glm("y ~ x", "gamma")
    linear, mean = model.predict(se=True, which="linear"), model.predict(se=True)
    assert (linear["lower"] < 0).tolist() == [True] * 5 + [False]
    assert_allclose(mean["lower"], 1 / linear["upper"])
    assert_allclose(mean["upper"], [np.inf] * 5 + [1 / linear["lower"].iloc[5]])


def test_the_limits_of_a_margin_stay_in_the_familys_range(clinic):
    rare = clinic.assign(rare=np.isin(np.arange(len(clinic)), [3, 77, 190]))
    margins = rare.svy.glm("rare ~ z", "binomial").margins("z", at=[2])
    assert margins.estimate.item() < 2 * margins.se.item()
    assert margins.conf_int().iloc[0, 0] >= 0


@pytest.mark.parametrize("term", ["C(dose)", "I(dose > 0.1)", "I(dose == 0.3)", "bs(dose, df=3)"])
def test_typed_values_meet_a_column_in_single_precision(clinic, term):
    dose, typed = (clinic["grade"] + 1) / 10, [0.1, 0.3, 0.4]
    single, double = (
        clinic.assign(dose=dose.astype(t)).svy.glm(f"y ~ {term}") for t in ("f4", "f8")
    )
    due = double.margins("dose", at=typed).estimate
    assert_allclose(single.margins("dose", at=typed).estimate, due, rtol=1e-6)
    assert_allclose(single.predict(pd.DataFrame({"dose": typed})), due, rtol=1e-6)
    assert_allclose(double.predict(pd.DataFrame({"dose": typed}, dtype="f4")), due, rtol=1e-6)


def test_as_many_coefficients_as_degrees_of_freedom_leave_one_for_the_tests():
    table = pd.DataFrame({"x": [0, 1, 2, 3], "z": [1, 5, 2, 3], "y": [1, 4, 4, 9]})
    sample = table.svy.declare(fpc=100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = sample.svy.glm("y ~ x + z")
    assert model.df_resid == 1 and model.pvalues.notna().all()
    with pytest.warns(pds.SurveyWarning, match="no coefficient has a p-value"):
        sample.svy.glm("y ~ x * z")


def test_asking_for_an_absent_domain_lists_those_that_have_a_model():
    table = pd.DataFrame({"g": np.float32([0.1, 0.2] * 6), "y": np.arange(12)})
    with pytest.raises(KeyError, match=r"no model for 0\.3, only for 0\.1, 0\.2\."):
        table.svy.declare(fpc=100).svy.glm("y ~ 1", by="g")[0.3]


@pytest.mark.parametrize("right", ["g + -1", "-1 + g", "g + (-1)", "g + (0 + x) - x", "g - +1"])
def test_the_intercept_is_dropped_as_in_r(clinic, right):
    assert list(clinic.svy.glm(f"z ~ {right}").params.index) == ["g[a]", "g[b]", "g[c]"]
