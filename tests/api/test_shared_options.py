"""Every statistic, test and model obeys each of the options that they share.

Other files check the plain calls against their definitions. Here an option must give what the plain
call gives on a table that was cut or weighted by hand, or a known multiple of it.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pydesign as pds

# Each of these but count reads k, grade, t or y.
STATISTICS = {
    "total": ("k",),
    "count": (),
    "mean": ("k",),
    "ratio": ("k", "x"),
    "proportion": ("grade",),
    "crosstab": ("grade", "b"),
    "quantile": ("t", [0.4, 0.7]),
    "median": ("y",),
    "cdf": ("k", 1),
    "var": ("k",),
    "std": ("k",),
    "cov": ("k", "x"),
    "corr": ("k", "x"),
    "gini": ("t",),
    "poverty": ("k", 2),
}
TESTS = {"chi2": ("grade", "b"), "ttest": ("k ~ b",), "ranktest": ("k ~ b",)}
MODELS = {
    "glm": ("k ~ x", "poisson"),
    "ordinal": ("grade ~ x",),
    "multinomial": ("grade ~ x",),
    "coxph": ("Surv(t, died) ~ x",),
}
CALLS = STATISTICS | TESTS | MODELS | {"kaplan_meier": ("Surv(t, died) ~ 1",)}


def call(name, sample, **options):
    times = {"times": [3, 8]} if name == "kaplan_meier" else {}
    return getattr(sample.svy, name)(*CALLS[name], **times, **options)


def figures(result):
    """A row for each estimate, with its error; or for each test's statistic, with its p-value."""
    table = result.to_frame()
    return table[["statistic", "pvalue"] if "statistic" in table else ["estimate", "se"]].to_numpy()


def declared(table):
    """Each part of the table that is used here has rows in all 30 clusters."""
    return table.svy.declare(ids="psu", weights="w")


def of_parts(name, *parts):
    return np.vstack([figures(call(name, declared(part))) for part in parts])


@pytest.mark.parametrize("name", CALLS)
def test_where_and_by_give_the_results_of_the_parts(name, patients, clinic):
    expected = of_parts(name, patients[::2], patients[1::2])
    assert_allclose(figures(call(name, clinic, by="half")), expected, rtol=1e-6)
    west = call(name, clinic, where="half == 'west'")
    assert_allclose(figures(west), expected[len(expected) // 2 :], rtol=1e-6)


@pytest.mark.parametrize("name", STATISTICS | TESTS)
def test_margins_missing_groups_and_unused_levels(name, patients):
    side = pd.Categorical(patients["half"].where(patients["half"] == "east"), ["east", "north"])
    sample = declared(patients.assign(side=side))

    both = call(name, sample, by="side", dropna=False)
    assert_allclose(figures(both), of_parts(name, patients[::2], patients[1::2]))

    everyone = call(name, sample, by="half", margins=True)
    table = everyone.to_frame()
    is_margin = table.index.get_level_values("half") == "All"
    if name == "crosstab":
        is_margin &= ["All" not in label[1:] for label in table.index]
    assert_allclose(figures(everyone)[is_margin], of_parts(name, patients))

    unused = call(name, sample, by="side", observed=False)
    is_north = unused.to_frame().index.get_level_values("side") == "north"
    nothing = 0 if name in ("total", "count", "crosstab") else np.nan
    assert is_north.sum() == (~is_north).sum()
    assert_allclose(figures(unused)[is_north, 0], nothing)
    assert_allclose(figures(unused)[~is_north], of_parts(name, patients[::2]))


@pytest.mark.parametrize("name", [name for name in CALLS if name != "count"])
def test_a_missing_value_is_skipped_or_gives_nan(name, patients):
    gaps = patients.astype({"k": float, "grade": float})
    gaps.loc[5, ["k", "grade", "t", "y"]] = np.nan
    sample = declared(gaps)
    skipped = call(name, sample, **({"skipna": True} if name == "total" else {}))
    assert_allclose(figures(skipped), of_parts(name, patients.drop(5)), rtol=1e-6)
    assert np.isnan(figures(call(name, sample, skipna=False))).all()


@pytest.mark.parametrize("name", CALLS)
def test_variance_wr_drops_the_correction(name, patients, clinic):
    most = patients.svy.declare(ids="psu", weights="w", fpc=32)  # 1 − 30/32 is 1/16
    corrected, plain = (figures(call(name, most, variance=v)) for v in (None, "wr"))
    assert_allclose(plain, figures(call(name, clinic)), rtol=1e-6)
    if name in TESTS:
        assert_allclose(corrected[:, 0], plain[:, 0] * (16 if name == "chi2" else 4))
    elif name in ("quantile", "median"):  # Woodruff's errors are not in proportion
        assert (corrected[:, 1] < plain[:, 1]).all()
    else:
        assert_allclose(plain[:, 1], corrected[:, 1] * 4, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_estimator_reweights_the_same_sample(name, patients):
    size = np.where(patients["t"] > 6, 1.7, 1) + patients["x"] / 9
    frame = patients.assign(row=patients.index, size=size)
    stage = {"ids": "row", "size": "size", "scheme": "systematic", "variance": "wr", "n": 120}
    usual, unweighted = (
        frame[:120].svy.declare(pds.Stage(**stage, estimator=each), frame)
        for each in (None, "unweighted")
    )
    found = figures(call(name, usual, estimator="unweighted"))
    assert_allclose(found, figures(call(name, unweighted)), rtol=1e-6)
    assert not np.allclose(found, figures(call(name, usual)), rtol=1e-4)
    if name not in TESTS:
        equal = patients[:120].assign(w=240 / 120)
        assert_allclose(found[:, 0], of_parts(name, equal)[:, 0], rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("df", "expected"), [("design", 29), (4, 4)])
def test_df_sets_a_models_limits_and_p_values(name, df, expected, clinic):
    model = call(name, clinic, df=df)
    assert model.df_resid == expected
    assert_allclose(
        model.conf_int()["upper"], model.params + stats.t.isf(0.025, expected) * model.bse
    )
    assert_allclose(model.pvalues, 2 * stats.t.sf(abs(model.params / model.bse), expected))


def test_a_function_of_ones_own_takes_the_options_for_levels(patients):
    side = pd.Categorical(patients["half"].where(patients["half"] == "east"), ["east", "north"])
    sample = declared(patients.assign(side=side)).svy.replicate("jackknife")
    found = sample.svy.statistic(
        lambda data, weights: weights.sum(), by="side", margins=True, observed=False, dropna=False
    )
    east, west = patients.groupby("half")["w"].sum()
    assert_allclose(found.estimate, [east, np.nan, west, east + west])


def test_pictures_draw_only_the_domain(patients, clinic):
    west, where = patients[1::2], "half == 'west'"
    bars = clinic.svy.hist("x", [0, 1, 2], where=where).patches
    expected = np.histogram(west["x"], [0, 1, 2], weights=west["w"])[0]
    assert_allclose([bar.get_height() for bar in bars], expected)
    points = clinic.svy.scatter("x", "z", where=where).collections[0].get_offsets()
    assert sorted(map(tuple, points)) == sorted(zip(west["x"], west["z"], strict=True))
