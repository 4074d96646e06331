"""Margins of several columns, within groups and by category; and links by name."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pydesign as pds

FITS = {
    "glm": lambda s: s.svy.glm("b ~ g * x + I(z + 1e4)", family="binomial"),
    "ordinal": lambda s: s.svy.ordinal("grade ~ g * x + I(z + 1e4)"),
    "multinomial": lambda s: s.svy.multinomial("grade ~ g + x + I(z + 1e4)"),
}


def margins_of(model, table):
    return model.margins(["g", "x"], {"x": [0.5, 1.5]}, by=table["half"], where="z > -1")


@pytest.mark.parametrize("kind", FITS)
def test_margins_are_mean_predictions_whose_errors_follow_the_weights(patients, kind):
    def by_hand(weights):
        table = patients.assign(w=weights)
        model, kept = FITS[kind](table.svy.declare(weights="w")), table[table["z"] > -1]
        means = [
            np.average(model.predict(rows.assign(g=g, x=x)), axis=0, weights=rows["w"])
            for _, rows in kept.groupby("half")
            for g in "abc"
            for x in (0.5, 1.5)
        ]
        return np.ravel(means)

    table = patients.assign(psu=np.arange(240) // 7 % 4)
    model = FITS[kind](table.svy.declare(ids="psu", weights="w", df=30))
    found, centre = margins_of(model, table), by_hand(table["w"])
    moved = [by_hand(table["w"] * (1 + 1e-4 * (table["psu"] == k))) - centre for k in range(4)]
    assert found.estimate.index.names == ["half", "g", "x", *["category"] * (kind != "glm")]
    assert_allclose(found.estimate, centre, rtol=1e-6)
    assert_allclose(found.se, 2e4 * np.std(moved, axis=0, ddof=1), rtol=5e-3)
    assert (found.df == model.df_resid).all()


@pytest.mark.parametrize("kind", FITS)
def test_replicates_give_nearly_the_same_errors(clinic, kind):
    replicated = clinic.svy.replicate("jackknife")
    linear, again = (margins_of(FITS[kind](sample), clinic) for sample in (clinic, replicated))
    assert_allclose(again.se, linear.se, rtol=0.2)


def test_a_series_finds_its_rows_in_a_table_whose_index_repeats(patients):
    table = patients.assign(x=patients["x"].mask(patients["k"] == 0))
    plain, repeating = (t.svy.declare(weights="w") for t in (table, table.set_axis(table["psu"])))
    found = [s.svy.glm("y ~ g + x").margins("g", by=s["half"]) for s in (plain, repeating)]
    pd.testing.assert_frame_equal(*(each.to_frame() for each in found))


def test_groups_may_be_those_of_the_column_that_is_set(clinic):
    found = clinic.svy.glm("y ~ g + x").margins("g", by="g").estimate
    assert_allclose(np.diag(found.unstack()), clinic.svy.mean("y", by="g").estimate)


def test_a_link_by_name(clinic):
    named = clinic.svy.glm("b ~ x", family="binomial", link="cloglog")
    family = sm.families.Binomial(sm.families.links.CLogLog())
    expected = sm.GLM.from_formula("b ~ x", clinic, family=family, var_weights=clinic["w"]).fit()
    assert_allclose(named.params, expected.params, rtol=1e-5)


REFUSED = {
    "own columns .*'g', 'x'": lambda s: s.svy.glm("y ~ g + x").margins("g", by="half"),
    "none of the fitted rows": lambda s: s.svy.glm("y ~ g + x").margins("g", where="x > 9"),
    "at= names 'z'": lambda s: s.svy.glm("y ~ g + z").margins("g", {"z": 1}),
    "at= maps each": lambda s: s.svy.glm("y ~ g + z").margins(["g", "z"], [1]),
    "each once": lambda s: s.svy.glm("y ~ g").margins(["g", "g"]),
    "Cox model has no margins": lambda s: s.svy.coxph("Surv(t, died) ~ g").margins("g"),
    "does not suit the poisson": lambda s: s.svy.glm("k ~ x", "poisson", link="logit"),
    "has its own link": lambda s: s.svy.glm("k ~ x", sm.families.Poisson(), link="log"),
    "'probit'": lambda s: s.svy.glm("b ~ x", "binomial", link="normal"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(clinic, message):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](clinic)
