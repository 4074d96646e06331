"""A coefficient that runs off is infinite, and one that does so in a replicate has no error."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds


def sample_with(events_in_c):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"g": np.tile(list("abc"), 40), "p": np.arange(120) // 6, "w": 4.0})
    rows["x"], rows["time"] = rng.normal(size=120), rng.exponential(size=120)
    rows["y"] = (rng.random(120) < 0.5) & (rows["g"] != "c")
    rows.loc[rows.index[rows["g"] == "c"][:events_in_c], "y"] = True
    return rows.svy.declare(ids="p", weights="w")


@pytest.mark.parametrize(
    ("fit", "limit"),
    [
        (lambda s: s.glm("y ~ g + x", family="binomial"), -np.inf),
        (lambda s: s.glm("I(y == 0) ~ g + x", family="binomial"), np.inf),
        (lambda s: s.glm("y ~ g + x", family="poisson"), -np.inf),
        (lambda s: s.coxph("Surv(time, y) ~ g + x"), -np.inf),
    ],
)
def test_a_separated_coefficient_is_infinite_wherever_it_is_read(fit, limit):
    with pytest.warns(pds.SurveyWarning, match="separated by 'g.T.c.'"):
        model = fit(sample_with(0).svy)
    assert model.params["g[T.c]"] == model.to_frame()["estimate"]["g[T.c]"] == limit
    assert model.to_frame(exp=True)["estimate"]["g[T.c]"] == np.exp(limit)
    assert np.exp(model.coefficients).estimate["g[T.c]"] == np.exp(limit)
    assert model.to_frame().drop("g[T.c]").map(np.isfinite).all(axis=None)
    assert np.isfinite(model.predict()).all()
    assert "inf" in str(model) and "inf" in str(model.coefficients)


def test_the_other_coefficients_are_those_without_the_separated_rows():
    sample = sample_with(0)
    with pytest.warns(pds.SurveyWarning, match="separated"):
        model = sample.svy.glm("y ~ g + x", family="binomial")
    rest = sample.svy.glm("y ~ g + x", family="binomial", where="g != 'c'")
    pd.testing.assert_series_equal(model.bse.dropna(), rest.bse)
    assert model.margins("g").estimate["c"] == pytest.approx(0, abs=1e-8)


def test_separation_in_one_replicate_voids_that_coefficients_error_alone():
    sample = sample_with(1)
    linearised = sample.svy.glm("y ~ g + x", family="binomial")
    model = sample.svy.replicate("jackknife").svy.glm("y ~ g + x", family="binomial")
    with pytest.warns(
        pds.SurveyWarning, match="replicates leave the responses separated by 'g.T.c"
    ):
        errors = model.bse
    assert errors.isna().tolist() == [False, False, True, False]
    np.testing.assert_allclose(errors.dropna(), linearised.bse.drop("g[T.c]"), rtol=0.15)
    np.testing.assert_allclose(model.params, linearised.params)
    assert np.isnan(model.term_test("g").pvalue)
    new = pd.DataFrame({"g": ["a", "c"], "x": 0.0})
    assert model.predict(new, se=True)["se"].isna().tolist() == [False, True]


def test_a_replicate_that_loses_a_response_category_counts_for_the_others():
    sample = sample_with(20)
    sample["k"] = np.where(sample["p"] == 0, "z", np.where(sample["y"], "b", "a"))
    sample = sample.svy.replicate("jackknife")
    with pytest.warns(pds.SurveyWarning, match="replicates leave the responses separated"):
        errors = sample.svy.multinomial("k ~ 1").bse
    logit = sample.svy.glm("y ~ 1", family="binomial", where="p > 0").bse
    assert errors.isna().tolist() == [False, True]
    assert errors.iloc[0] == pytest.approx(logit.item(), rel=1e-5)
