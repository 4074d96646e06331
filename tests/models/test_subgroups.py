"""Models for groupings in turn, their tables, and models on a pooled sample."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds


@pytest.fixture
def models(clinic):
    return clinic.svy.glm("y ~ x + g + half + x:half", by=pds.each("g", "half"), margins=True)


def test_a_grouping_drops_its_own_terms(clinic, models):
    whole, east = clinic.svy.glm("y ~ x + g + half + x:half"), clinic[clinic["half"] == "east"]
    pd.testing.assert_frame_equal(models["All"].to_frame(), whole.to_frame())
    assert_allclose(models["half"]["east"].to_frame(), east.svy.glm("y ~ x + g").to_frame())
    assert_allclose(models.coefficients["half"].se, models["half"].bse)
    assert list(models.margins("half").estimate.index.unique("by")) == ["All", "g"]
    assert list(pickle.loads(pickle.dumps(models)))[:2] == [("All", "All"), ("g", "a")]


def test_a_series_that_only_shares_a_columns_name_drops_nothing(clinic):
    assert "x" in clinic.svy.glm("y ~ x", by=clinic["x"] > 1)[True].params


def test_the_test_of_interaction_is_that_of_one_model_with_every_product(clinic):
    table = clinic.svy.glm("y ~ x + z", by="g", margins=True).table(term=["x", "z"]).to_frame()
    crossed = clinic.svy.glm("y ~ (x + z) * g").term_test(["x:g", "z:g"])
    assert_allclose(table["p_interaction"].dropna(), [crossed.pvalue])
    assert table["n"].dropna().tolist() == [80] * 6 + [240] * 2


def test_a_forest_shows_the_tables_figures(models):
    table, ax = models.table(True, term="x").to_frame(), models.plot(term="x", exp=True)
    assert table.index[:3].tolist() == [("All", "All"), ("g", ""), ("g", "a")]
    assert_allclose(ax.lines[-1].get_xdata(), table["estimate"])
    assert {"240", "80", "120"} < {text.get_text() for text in ax.texts}
    assert ax.get_xscale() == "log"


def test_each_variable_and_interaction_has_one_pvalue(clinic):
    model = clinic.svy.multinomial("grade ~ g + x + I(x ** 2) + z + z:half")
    shown = (
        model.table(show=["estimate", "term_pvalue"]).to_frame().xs("term_pvalue", axis=1, level=-1)
    )
    expected = [model.term_test(term).pvalue for term in ("g", "x", "z", "z:half")]
    assert_allclose(shown.dropna().squeeze(), expected)


def test_a_published_table_has_no_code_and_no_advice(clinic):
    formula = "I(k > 1) ~ bs(x, df=3) + center(z) + I(t >= 5) + I(2 * z) + C(g, Treatment('b'))"
    with pytest.warns(pds.SurveyWarning, match="collinear"):
        model = clinic.svy.glm(formula, "binomial", where="half == 'east'")
    text = model.table(exp=True).to_string()
    assert not [
        word for word in ("I(", "bs(", "C(", "==", "formula", "NaN", "True") if word in text
    ]
    assert "collinear" in text


# ----- pooled samples


@pytest.fixture
def copies(clinic):
    rng = np.random.default_rng(1)
    noises = rng.normal(size=(3, 240)) * (rng.random(240) < 0.3)
    return [clinic.assign(z=clinic["z"] + e, t=clinic["t"] + (e > 0)) for e in noises]


CALLS = {
    "by": lambda s: s.glm("b ~ z + g", "binomial", by=pds.each("g"), margins=True).coefficients,
    "margins": lambda s: s.ordinal("grade ~ z + g").margins("g", where="z > 0"),
    "slopes": lambda s: s.glm("k ~ z", "poisson", by="half").slopes("z"),
    "strata": lambda s: s.coxph("Surv(t, died) ~ z + strata(g)").coefficients,
    "median": lambda s: s.kaplan_meier("Surv(t, died)", by="half").median,
}


@pytest.mark.parametrize("call", CALLS)
def test_a_pooled_sample_follows_rubins_rules(copies, call):
    found, parts = CALLS[call](pds.pool(copies).svy), [CALLS[call](each.svy) for each in copies]
    values, within = (
        np.array([getattr(p, name) for p in parts]) for name in ("estimate", "variance")
    )
    assert_allclose(found.estimate, values.mean(axis=0), rtol=1e-6)
    assert_allclose(
        found.variance, within.mean(axis=0) + 4 / 3 * values.var(axis=0, ddof=1), rtol=1e-6
    )


def test_pooled_predictions_and_residuals(copies):
    pooled = pds.pool(copies)
    model, parts = pooled.svy.glm("y ~ z"), [each.svy.glm("y ~ z") for each in copies]
    at_zero = model.predict(pd.DataFrame({"z": [0]}), se=True).iloc[0]
    assert_allclose(at_zero, model.to_frame().loc["Intercept", at_zero.index])
    assert_allclose(model.resid, np.concatenate([part.resid for part in parts]))
    assert_allclose(model.predict(se=True)["estimate"], pooled["y"] - model.resid)
    assert model.rsquared == pytest.approx(np.mean([part.rsquared for part in parts]))
    assert (model.nobs, model.df_resid) == (240, 28)
    with pytest.raises(pds.SurveyError, match=r"imputation.*'wald'"):
        model.term_test("z", "lrt")


def test_a_centre_is_learnt_from_all_the_imputations(copies):
    pooled = pds.pool(copies)
    by_hand = pooled.assign(z=pooled["z"] - pooled["z"].mean()).svy.glm("y ~ z")
    assert_allclose(pooled.svy.glm("y ~ center(z)").to_frame(), by_hand.to_frame())


def test_a_group_that_an_imputation_lacks_has_no_fit(copies):
    copies[0] = copies[0].assign(g=copies[0]["g"].replace("c", "b"))
    with pytest.warns(pds.SurveyWarning, match="imputations have no usable row for 'c'"):
        models = pds.pool(copies).svy.glm("y ~ z", by="g")
    assert models.params.isna().tolist() == [False] * 4 + [True] * 2
