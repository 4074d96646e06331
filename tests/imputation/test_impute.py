"""`impute`: what it may change, where its values come from, and what they preserve."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")


def survey(rows=600, seed=1):
    rng, home = np.random.default_rng(seed), np.arange(rows) // 20
    age, area = rng.normal(size=rows), rng.normal(size=rows // 20)[home]
    income = np.exp(0.7 * age + 0.7 * area + 0.4 * rng.normal(size=rows))
    whole = pd.DataFrame(
        {
            "area": home,
            "w": rng.uniform(1, 3, rows),
            "age": age,
            "side": np.where(home % 2, "east", "west"),
            "income": income,
            "rooms": pd.array(rng.integers(1, 4, rows) + 10 * (home % 2), dtype="Int8"),
            "owns": pd.array(income > 1, dtype="boolean"),
            "job": np.array(["study", "work", "retired"])[np.digitize(age, [-0.6, 0.8])],
            "health": pd.Categorical.from_codes(home % 3, ["poor", "fair", "good"], ordered=True),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(home, "D"),
        },
        index=[f"p{k // 2}" for k in range(rows)],
    )
    holed = whole.assign(
        **{name: whole[name].mask(rng.random(rows) < 0.3 + 0.2 * np.sign(age)) for name in ITEMS}
    )
    return (table.svy.declare(ids="area", weights="w") for table in (whole, holed))


ITEMS = ["income", "rooms", "owns", "job", "health", "day"]


def test_only_holes_change_and_each_gets_a_value_from_its_class():
    _, sample = survey()
    before = sample.copy()
    filled = sample.svy.impute(ITEMS, using="age", by="side", m=3, rng=1)
    pd.testing.assert_frame_equal(sample, before)
    for _, copy in filled.groupby("imputation"):
        for name in ITEMS:
            known = sample[name].notna().to_numpy()
            assert copy[name].dtype == sample[name].dtype
            assert copy[name][known].tolist() == sample[name][known].tolist()
            pairs = [set(zip(t["side"], t[name], strict=True)) for t in (copy, sample[known])]
            assert pairs[0] == pairs[1]
    again = sample.svy.impute(ITEMS, using="age", by="side", m=3, rng=1)
    pd.testing.assert_frame_equal(filled[ITEMS], again[ITEMS])
    assert filled.groupby("imputation")["income"].sum().is_unique


def test_the_mean_the_slope_and_the_clustering_of_the_complete_data_come_back():
    whole, sample = survey(6000)
    filled = sample.svy.impute(["income", "job"], using="age", m=2, rng=1)

    def facts(table):
        table = table.dropna(subset=["income", "job"])
        logs = np.log(table["income"])
        between = (logs - 0.7 * table["age"]).groupby(table["area"]).mean().std()
        slope = np.polyfit(table["age"], logs, 1)[0]
        return [logs.mean(), slope, between, (table["job"] == "retired").mean()]

    assert facts(whole)[0] - facts(sample)[0] > 0.2
    np.testing.assert_allclose(facts(filled), facts(whole), atol=0.04)


def test_donors_are_drawn_in_proportion_to_their_weights():
    # Three donors are all candidates. With v = w × Exp(1), the chances have a closed form.
    table = pd.DataFrame({"y": [1.0, 0, 0, *[np.nan] * 5], "w": [4.0, 1, 1, *[1] * 5]})
    with pytest.warns(pds.SurveyWarning, match="donors"):
        filled = table.svy.declare(weights="w").svy.impute("y", m=500, rng=1)
    v = np.random.default_rng(0).exponential(size=(100_000, 3)) * [4, 1, 1]
    share = filled["y"].to_numpy().reshape(500, 8)[:, 3:].mean()
    assert share == pytest.approx((v[:, 0] / v.sum(axis=1)).mean(), abs=0.045)


def test_rows_outside_where_or_without_weight_neither_give_nor_take():
    table = pd.DataFrame({"y": [*range(10), np.nan, 99, np.nan, 77, np.nan], "w": 1.0})
    table = table.assign(w=[1.0] * 13 + [0, 0], asked=[True] * 11 + [False] * 2 + [True] * 2)
    filled = table.svy.declare(weights="w").svy.impute("y", where="asked", m=30, rng=1)
    by_row = filled["y"].to_numpy().reshape(30, 15)
    assert (by_row[:, 10] < 10).all()
    assert np.isnan(by_row[:, [12, 14]]).all()


def test_a_skip_pattern_takes_two_calls():
    _, sample = survey()
    sample["income"] = sample["income"].where(sample["owns"].fillna(False))
    gate = sample.svy.impute("owns", using="age", m=3, rng=1)
    filled = gate.svy.impute("income", using="age", where="owns", rng=2)
    assert filled["income"].notna().tolist() == gate["owns"].tolist()
    assert filled["imputation"].max() == 3


def test_labelled_codes_are_categories_and_a_code_for_no_answer_is_no_donor():
    _, sample = survey()
    sample["score"] = np.where(np.arange(600) % 50, np.arange(600) % 11, -9.0)
    sample = sample.svy.label(values={"score": {-9: "Refused"}})
    with pytest.raises(pds.SurveyError, match="missing="):
        sample.svy.impute("score", m=2)
    assert sample.svy.label(missing=[-9]).svy.impute("score", m=2, rng=1)["score"].min() == 0


REFUSED = {
    r"'income' is missing.*impute that column": {"columns": "job", "using": "income"},
    r"'job' is missing.*by=": {"columns": "income", "by": "job"},
    r"'west_only'.*side is 'east'.*using=": {"columns": "west_only", "by": "side"},
    r"'name' has 600 categories": {"columns": "income", "using": "name"},
    r"m must be.*at least 2": {"columns": "income", "m": 1},
    r"no column 'wage'": {"columns": "wage"},
    r"own columns": {"columns": "~np.log(income)"},
    r"both in by=": {"columns": ["side", "income"], "by": "side"},
    r"where= leaves no row": {"columns": "income", "where": "age > 9"},
    r"pass the limit": {"columns": "income", "m": 10**6},
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_refused(words):
    _, sample = survey()
    sample["west_only"] = sample["age"].where(sample["side"] == "west")
    sample["name"] = [f"n{k}" for k in range(600)]
    with pytest.raises(pds.SurveyError, match=words):
        sample.svy.impute(**REFUSED[words])


def test_only_a_relation_that_the_imputation_left_out_is_called_understated():
    def is_noted(filled, y, by):
        return "did not use" in str(filled.svy.mean(y, by=by))

    _, sample = survey()
    sample["old"] = sample["age"] > 0
    filled = sample.svy.impute(["income", "age"], using="~C(side)", m=2, rng=1)
    assert is_noted(filled, "income", "old")
    assert not is_noted(filled, "income", "side")  # it was read inside a term
    assert not is_noted(filled, "age", "old")  # which had no hole
    later = next(iter(survey(seed=2))).assign(old=True)
    assert not is_noted(pds.combine({1: filled, 2: later}, name="wave", on=False), "income", "wave")


@pytest.mark.parametrize("kind", [lambda days: days.date, lambda days: days.to_period("D")])
def test_dates_of_any_kind_have_an_order(kind):
    _, sample = survey()
    days = pd.Series(kind(pd.date_range("2020", periods=600)), sample.index)
    sample["seen"] = days.mask(sample["income"].isna())
    assert sample.svy.impute("seen", m=2, rng=1)["seen"].notna().all()
