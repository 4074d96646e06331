"""Terms of many categories are held as codes, and give the figures that plain columns do."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pydesign as pds
from pydesign._coded_matrix import CodedMatrix

ROWS = 9_000


def people(rows=ROWS, places=40):
    rng = np.random.default_rng(5)
    place, x = rng.integers(places, size=rows), rng.normal(size=rows)
    return pd.DataFrame(
        {
            "place": place,
            "region": place // 8,
            "coast": np.sqrt(place % 5),
            "trade": rng.integers(12, size=rows),
            "sex": rng.integers(2, size=rows),
            "year": rng.integers(1990, 2020, rows),
            "x": x,
            "y": x + place % 3 + rng.lognormal(size=rows),
            "yes": 1 * (rng.random(rows) < 1 / (1 + np.exp(place % 3 - 1 - x))),
            "psu": rng.integers(400, size=rows),
            "w": rng.uniform(1, 4, rows),
        }
    )


def fitted_both_ways(monkeypatch, fit):
    """What `fit` gives with codes, and with every column written out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pds.SurveyWarning)
        coded = fit()
        monkeypatch.setattr("pydesign.columns._model_matrix._LEAST_CODED", 10**6)
        return coded, fit()


def test_a_coded_matrix_multiplies_as_its_array_does():
    codes = np.array([1, 4, 2, 1]), np.array([4, 3, 3, 4])
    x = CodedMatrix(np.array([[2.0], [3], [5], [7]]), np.array([0]), codes, 4)
    array = np.array([[2.0, 1, 0, 0], [3, 0, 0, 1], [5, 0, 1, 1], [7, 1, 0, 0]])
    other = np.arange(8.0).reshape(4, 2)
    np.testing.assert_array_equal(x.toarray(), array)
    np.testing.assert_array_equal(x @ other, array @ other)
    np.testing.assert_array_equal(other.T @ x, other.T @ array)


def test_fixed_effects_have_statsmodels_coefficients_and_clustered_errors():
    data, text = people(), "yes ~ x + C(place) + C(trade)"
    ours = data.svy.declare(ids="psu").svy.glm(text, family="binomial")
    theirs = sm.GLM.from_formula(text, data, family=sm.families.Binomial()).fit(
        cov_type="cluster", cov_kwds={"groups": data.psu, "use_correction": False}
    )
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-8)
    np.testing.assert_allclose(ours.bse, theirs.bse * np.sqrt(400 / 399), rtol=1e-6)


DESIGNS = {
    "clusters": lambda data: data.svy.declare(ids="psu", weights="w"),
    "rows": lambda data: data.svy.declare(strata="sex", weights="w"),
    "weighted": lambda data: DESIGNS["clusters"](data).svy.poststratify("sex", {0: 1e4, 1: 2e4}),
    "replicates": lambda data: DESIGNS["clusters"](data).svy.replicate("bootstrap", n=12, rng=1),
}


@pytest.mark.parametrize(
    ("design", "terms"),
    [
        *((design, "x + C(place) + C(trade)") for design in DESIGNS),
        ("clusters", "year + I(year**2) + C(place)"),
        ("clusters", "x + C(region) + C(place) + coast"),
        ("clusters", "x + C(place) + C(place // 2)"),
        ("replicates", "0 + C(place) + x:C(sex)"),
        ("rows", "x + C(place) * C(sex)"),
    ],
)
def test_codes_change_no_figure(monkeypatch, design, terms):
    data = people()
    sample = DESIGNS[design](data)

    def figures():
        model = sample.svy.glm(f"yes ~ {terms}", family="binomial")
        found = model.params, model.bse, model.conf_int(), model.predict(data, se=True)
        return np.concatenate([np.ravel(each) for each in found])

    np.testing.assert_allclose(*fitted_both_ways(monkeypatch, figures), rtol=1e-6, atol=1e-8)


def test_a_level_in_one_cluster_has_no_error_among_codes():
    data = people()
    data.loc[data.place == 7, "psu"] = 3
    with pytest.warns(pds.SurveyWarning, match="place = 7"):
        errors = data.svy.declare(ids="psu", weights="w").svy.glm("y ~ x + C(place)").bse
    assert errors.index[errors.isna()].tolist() == ["C(place)[T.7]"]


def test_the_columns_of_fixed_effects_are_never_held():
    rows, places = 100_000, 300
    data = people(rows, places)
    sample = data.svy.declare(ids="psu", weights="w")
    tracemalloc.start()
    model = sample.svy.glm("y ~ x + C(place)")
    errors, predicted = model.bse, model.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * places / 4
    assert errors.notna().all()
    np.testing.assert_allclose(
        ((data.y - predicted) * data.w).groupby(data.place).sum(), 0, atol=1e-7
    )
