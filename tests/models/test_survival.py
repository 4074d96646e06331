"""Cox's model and survival curves, against statsmodels and the definitions written out."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from statsmodels.duration.hazard_regression import PHReg

import pydesign as pds


def test_cox_with_equal_weights_is_efrons(patients):
    x = patients[["x", "z"]]
    fit = PHReg(
        patients["t"], x, patients["died"], ties="efron", offset=patients["b"].to_numpy()
    ).fit()
    model = patients.svy.declare(fpc=2400).svy.coxph("Surv(t, died) ~ x + z + offset(b)")
    assert_allclose(model.params, fit.params, rtol=1e-6)
    assert model.df_resid == 238
    assert_allclose(
        model.predict(patients[:3]), np.exp(x @ fit.params + patients["b"])[:3], rtol=1e-6
    )


def deviance(table, beta):
    total, risk = 0.0, table["w"].to_numpy() * np.exp(beta * table["x"].to_numpy())
    for time, dead in table[table["died"] == 1].groupby("t"):
        at_risk = (
            risk[table["t"] >= time].sum()
            - np.arange(len(dead)) / len(dead) * risk[dead.index].sum()
        )
        total += beta * dead["w"] @ dead["x"] - dead["w"].mean() * np.log(at_risk).sum()
    return -2 * total


def test_cox_maximises_the_weighted_partial_likelihood(patients, clinic):
    table = patients.assign(t=patients["t"].clip(upper=5))
    best = minimize_scalar(lambda beta: deviance(table, beta), (0, 1), tol=1e-6)
    model = clinic.svy.coxph("Surv(event=died == 1, time=np.minimum(t, 5)) ~ I(x + 1e6)")
    assert model.params.item() == pytest.approx(best.x, rel=1e-5)
    curvature = (
        deviance(table, best.x + 1e-3) + deviance(table, best.x - 1e-3) - 2 * best.fun
    ) / 2e-6
    expected = (deviance(table, 0) - best.fun) / (curvature * model.bse.item() ** 2)
    assert model.term_test("x", "lrt").statistic == pytest.approx(expected, rel=1e-4)


def test_a_group_without_events_is_separation(clinic):
    sample = clinic.assign(died=clinic["died"] * (clinic["g"] != "c"))
    with pytest.warns(pds.SurveyWarning, match=r"separated by 'g\[T.c\]':"):
        model = sample.svy.coxph("Surv(t, died) ~ g")
    others = sample.svy.coxph("Surv(t, died) ~ g", where="g != 'c'")
    assert_allclose(model.bse, [others.bse.item(), np.nan], rtol=1e-5)


def test_a_term_that_varies_only_before_the_first_event_is_left_out(clinic):
    early = clinic.index < 5
    sample = clinic.assign(early=early, t=clinic["t"] * ~early, died=clinic["died"] * ~early)
    with pytest.warns(pds.SurveyWarning, match=r"'early\[T.True\]' are collinear"):
        sample.svy.coxph("Surv(t, died) ~ x + early")


def test_a_curve_by_hand():
    table = pd.DataFrame(
        {"t": [1, 2, 2, 2, 4, 5], "d": [0, 1, 1, 0, 1, 0], "w": [9, 1, 2, 3, 1, 3]}
    )
    sample = table.svy.declare(weights="w")
    assert sample.svy.kaplan_meier("Surv(t, d) ~ 1").estimate.to_dict() == pytest.approx(
        {2: 0.7, 4: 0.525}
    )
    curve = sample.svy.kaplan_meier("Surv(t, d)", times=[5, 0, 3, 6])
    assert_allclose(curve.estimate, [0.525, 1, 0.7, np.nan])
    assert curve.cases.tolist() == [3, 0, 2, 3]
    factor = np.exp(stats.t.ppf(0.975, 5) * curve.se[3] / 0.7)
    assert_allclose(curve.conf_int().loc[3], [0.7 / factor, 1])
    assert curve.conf_int().loc[[0, 6]].isna().all(axis=None)
    ended = sample.svy.kaplan_meier("Surv(t, d)", times=[4, 9], where="t < 5").to_frame()
    assert_allclose(ended.iloc[:, :4], [[0, 0, np.nan, np.nan]] * 2)


@pytest.mark.parametrize("design", ["clusters", "calibrated", "replicates"])
def test_without_censoring_the_curve_is_a_share(clinic, design):
    sample = {
        "clusters": lambda: clinic,
        "calibrated": lambda: clinic.svy.calibrate({"x": 700.0}),
        "replicates": lambda: clinic.svy.replicate("jackknife"),
    }[design]().assign(one=True)
    curve = pickle.loads(pickle.dumps(sample.svy.kaplan_meier("Surv(y, one)")))
    shares = 1 - sample.svy.cdf("y", at=list(curve.estimate.index[:-1]))
    assert_allclose(curve.estimate.iloc[:-1], shares.estimate)
    assert_allclose(curve.se.iloc[:-1], shares.se, rtol=1e-6)
    assert_allclose(curve.deff.iloc[:-1], shares.deff, rtol=1e-6)
    first, second = curve.estimate.index[[30, 200]]
    between = sample.svy.mean("~I((y > first) & (y <= second))")
    assert_allclose((curve[first] - curve[second]).se, between.se)


def test_a_curve_in_one_cluster_has_no_interval(clinic):
    curve = clinic.svy.kaplan_meier("Surv(t, died)", where="psu == 4")
    assert (curve.se == 0).all()
    assert curve.conf_int(df=10).isna().all(axis=None)


def test_a_long_curve_holds_no_table_of_rows_and_times():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"t": rng.random(20_000), "d": 1}).svy.declare(fpc=10**9)
    tracemalloc.start()
    curve = sample.svy.kaplan_meier("Surv(t, d)")
    share, variance = curve.estimate, curve.variance
    gap = (curve[share.index[9_999]] - curve[share.index[14_999]]).variance.item()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert_allclose(variance, share * (1 - share) / 19_999 * (1 - 2e-5), rtol=1e-6)
    assert gap == pytest.approx(0.25 * 0.75 / 19_999, rel=1e-4)


REFUSED = {
    r"Surv\(t, k == 2\)|Surv\(t, k == 3\)": lambda s: s.svy.kaplan_meier("Surv(t, k)"),
    "'z' is negative": lambda s: s.svy.coxph("Surv(z, died) ~ x"),
    "'g' is not": lambda s: s.svy.coxph("Surv(t, g) ~ x"),
    "'t' is not before the stop 'k'": lambda s: s.svy.coxph("Surv(t, k, died) ~ z"),
    "no late entry": lambda s: s.svy.kaplan_meier("Surv(k, k + t, died)"),
    "time 'k \\+ t' is on both sides": lambda s: s.svy.coxph("Surv(k, k + t, died) ~ t"),
    "part of an interaction": lambda s: s.svy.coxph("Surv(t, died) ~ x * strata(g)"),
    "Only coxph": lambda s: s.svy.glm("t ~ x + strata(g)"),
    r"'Surv\(time, event\)'": lambda s: s.svy.coxph("t ~ x"),
    "nothing to estimate": lambda s: s.svy.coxph("Surv(t, died) ~ 1"),
    "For died 0: No row in use has an event": lambda s: s.svy.coxph("Surv(t, died) ~ x", by="died"),
    "no rsquared": lambda s: s.svy.coxph("Surv(t, died) ~ x").rsquared,
    "by='~g'": lambda s: s.svy.kaplan_meier("Surv(t, died) ~ g"),
    "0 or more": lambda s: s.svy.kaplan_meier("Surv(t, died)", times=[1, -1]),
    "more than once": lambda s: s.svy.kaplan_meier("Surv(t, died)", times=[1, 1.0]),
    "no steps": lambda s: s.svy.kaplan_meier("Surv(t, died)", where="died == 0"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(clinic, message):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](clinic)


SPELLS = pd.DataFrame(
    {
        "entry": [2011.3, 2004.9, 2017.2, 2009.6, 2013.4, 2001.7, 2020.2, 2015.8, 2007.1, 2018.5],
        "tenths": [1, 1, 1, 7, 7, 7, 23, 23, 41, 41],
        "died": [1, 0, 1, 0, 1, 1, 0, 1, 1, 0],
        "x": [1, 0, 0, 1, 1, 0, 1, 0, 1, 0],
    }
).eval("exit = (10 * entry + tenths) / 10\nyears = tenths / 10")


@pytest.mark.parametrize(
    ("time", "dtype"),
    [
        ("exit - entry", "float64"),
        ("exit - entry", "float32"),
        ("years", "float32"),
        ("years", "Float32"),
    ],
)
def test_times_that_print_alike_are_tied(time, dtype):
    sample = SPELLS.astype(dict.fromkeys(["entry", "exit", "years"], dtype)).svy.declare(fpc=500)
    curve = sample.svy.kaplan_meier(f"Surv({time}, died)", times=[0.1, 0.7, 2.3, 4.1])
    assert_allclose(curve.estimate, np.cumprod([8 / 10, 5 / 7, 3 / 4, 1 / 2]))
    assert len(sample.svy.kaplan_meier(f"Surv({time}, died)").estimate) == 4
    due = PHReg(SPELLS["tenths"], SPELLS[["x"]], SPELLS["died"], ties="efron").fit().params
    assert_allclose(sample.svy.coxph(f"Surv({time}, died) ~ x").params, due, rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(years, died) ~ x + x:years",
        "Surv(years, died) ~ x:np.log(years)",
        "Surv(years * 12, died) ~ x + offset(years)",
        "Surv((exit - entry) * 12, died) ~ x:exit",
    ],
)
def test_the_follow_up_time_is_no_term(formula):
    with pytest.raises(pds.SurveyError, match=r"on both sides.*another name"):
        SPELLS.svy.declare(fpc=500).svy.coxph(formula)


def test_the_time_of_entry_is_a_term_and_so_is_a_copy_of_the_follow_up():
    sample = SPELLS.assign(copy=SPELLS["years"]).svy.declare(fpc=500)
    for term, values in [("entry", SPELLS["entry"]), ("x:copy", SPELLS.eval("x * years"))]:
        due = PHReg(SPELLS["tenths"], values - values.mean(), SPELLS["died"], ties="efron").fit()
        found = sample.svy.coxph(f"Surv(exit - entry, died) ~ {term}")
        assert_allclose(found.params, due.params, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
def test_rows_that_leave_at_the_first_event_count_towards_the_fit():
    table = pd.DataFrame(
        {"t": [1, 1, 2, 3, 4, 5], "d": [1, 0, 1, 1, 0, 1], "x": [1, 2, 0, 0, 0, 0]}
    )
    # Only the first event bears on β. With r = exp(β), its score is 0 where r + 2r² = r + r² + 4.
    model = table.svy.declare(fpc=100).svy.coxph("Surv(t, d) ~ x")
    assert_allclose(model.params["x"], np.log(2))
