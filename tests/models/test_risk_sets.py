"""Late entry and strata in Cox's model, and what is read from a survival curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import pydesign as pds
from pydesign.models.survival._risk_sets import RiskSets


def test_sums_over_risk_sets_lose_no_digits():
    rng = np.random.default_rng(0)
    entry, last = np.sort(rng.integers(0, 70, (2, 200)), axis=0)
    sets, periods = RiskSets(last, entry), np.arange(last.max() + 1)
    inside = (entry[:, None] < periods) & (periods <= last[:, None])
    by_row, by_period = 10 ** rng.uniform(-40, 40, 200), 10 ** rng.uniform(-40, 40, len(periods))
    assert_allclose(sets.totals(by_row), by_row @ inside, rtol=1e-13)
    assert_allclose(sets.accumulated(by_period), inside @ by_period, rtol=1e-13)


def test_late_entry_and_strata_match_statsmodels(patients):
    table = patients.assign(start=(patients["t"] * patients["k"] / 5).round() + 0.25)
    table = table[table["start"] < table["t"]]
    options = {"entry": table["start"], "strata": table["g"].to_numpy(), "ties": "efron"}
    fit = PHReg(table["t"], table[["x", "z"]], table["died"], **options).fit()
    model = table.svy.declare(fpc=2400).svy.coxph("Surv(start, t, died) ~ x + strata(g) + z")
    assert_allclose(model.params, fit.params, rtol=1e-6)


def test_cutting_follow_up_in_two_changes_nothing(patients):
    cut = patients["t"].median()
    early = patients.assign(start=0, t=patients["t"].clip(upper=cut), late=0)
    early["died"] *= patients["t"] <= cut
    halves = pd.concat([early, patients[patients["t"] > cut].assign(start=cut, late=1)])
    whole, split = (
        table.rename_axis("person").reset_index().svy.declare(ids="person", weights="w")
        for table in (patients, halves)
    )
    expected = whole.svy.coxph("Surv(t, died) ~ x + z + strata(g)")
    with pytest.warns(pds.SurveyWarning, match="'late' add nothing"):
        model = split.svy.coxph("Surv(start, t, died) ~ x + z + late + strata(g)")
    assert_allclose(model.to_frame()[:2], expected.to_frame(), rtol=1e-6)
    assert np.isnan(model.params["late"])


def test_the_median_is_where_the_whole_curve_and_its_limits_reach_a_half(clinic):
    whole = clinic.svy.kaplan_meier("Surv(t, died)", by="g")
    median = clinic.svy.kaplan_meier("Surv(t, died)", by="g", times=[1]).median
    band = whole.conf_int(0.2).assign(estimate=whole.estimate)
    first = (band <= 0.5).apply(lambda low: low[low].reset_index().groupby("g")["time"].min())
    assert_allclose(median.estimate, first["estimate"])
    assert_allclose(median.conf_int(0.2), first[["lower", "upper"]])
    width = median.conf_int().diff(axis=1)["upper"]
    assert_allclose(median.se, width / (2 * stats.t.ppf(0.975, median.df)))
    assert_allclose(np.diag(median.vcov), median.se**2)


def test_numbers_at_risk_count_the_rows_still_followed(clinic):
    curve = clinic.svy.kaplan_meier("Surv(t, died)", by="g", times=[0, 3, 1000])
    expected = [((clinic["g"] == g) & (clinic["t"] >= t)).sum() for g, t in curve.estimate.index]
    assert curve.table("at_risk").to_frame()["at_risk"].tolist() == expected
    ax = clinic.svy.kaplan_meier("Surv(t, died)").plot(at_risk=True)
    ticks = [text.xy[0] for text in ax.texts[2:]]
    assert [int(text.get_text()) for text in ax.texts[2:]] == [sum(clinic["t"] >= t) for t in ticks]


def test_the_log_rank_test_totals_observed_less_expected_events(patients):
    table = patients.assign(t=patients["t"] + np.arange(240) / 1000, start=patients["k"] / 10)
    later, score = 1.0 * (table["half"] == "west"), 0 * table["w"]
    for row, dead in table[table["died"] == 1].iterrows():
        at_risk = (
            (table["start"] < dead["t"]) & (table["t"] >= dead["t"]) & (table["g"] == dead["g"])
        )
        weights = table["w"] * at_risk
        gaps = later - weights @ later / weights.sum()
        score += gaps * ((table.index == row) - at_risk * dead["w"] / weights.sum())
    sample = table.assign(score=score).svy.declare(ids="psu", weights="w")
    test = sample.svy.ranktest("Surv(start, t, died) ~ half + strata(g)").to_frame()
    expected = sample.svy.total("score").to_frame()
    assert_allclose(test[["estimate", "se"]], expected[["estimate", "se"]])
    assert test["df"].item() == 28


def test_each_domain_has_the_log_rank_test_of_its_own_groups(clinic):
    sample = clinic[(clinic["half"] == "east") | (clinic["g"] != "a")]
    found = sample.svy.ranktest("Surv(t, died) ~ g", by="half")
    alone = [
        sample.svy.ranktest("Surv(t, died) ~ g", where=f"half == '{h}'") for h in ("east", "west")
    ]
    assert_allclose(found.pvalue, [test.pvalue for test in alone])
