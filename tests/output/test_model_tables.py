"""Models as tables and plots, in words."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds


@pytest.fixture
def people():
    """The odds of y are 1/3 in group 1, 1 in group 2 and 3 in group 3."""
    data = pd.DataFrame({"g": np.repeat([1, 2, 3], 16), "x": np.arange(48) % 5 + 1, "w": 2.0})
    data["y"] = (np.arange(48) % 4 < data["g"]).astype(int)
    data["half"] = np.arange(48) // 4 % 2
    values = {"g": {1: "Low", 2: "Mid", 3: "High"}, "half": {0: "East", 1: "West"}}
    sample = data.svy.declare(weights="w")
    return sample.svy.label({"g": "Grade", "x": "Income", "y": "Ill"}, values)


def stub(table):
    body = table.to_markdown().split("\n\n")[-len(table.notes) - 1].splitlines()[2:]
    return [line.split("|")[1].strip().replace("&emsp;", "  ").replace("*", "") for line in body]


def test_odds_ratios_with_their_reference_level(people):
    table = people.svy.glm("y ~ C(g, Treatment(2))", family="binomial").table(exp=True)
    assert stub(table) == ["Intercept", "Grade", "  Mid", "  Low", "  High"]
    assert_allclose(table.to_frame()["estimate"], [1, np.nan, 1 / 3, 3], rtol=1e-6)
    assert table.title == "Odds ratios for Ill" and "Mid Ref." in " ".join(repr(table).split())


def test_the_options_of_a_models_table(people):
    model = people.svy.glm("y ~ C(g)")
    table = model.table(
        show=["estimate", "se", "ci"], intercept=False, digits=3, alpha=0.5, title="T"
    )
    frame = table.to_frame().dropna()
    # The groups' means have the variances 48/47 × 16 p(1 − p) / 16².
    se = np.sqrt(48 / 47 * np.array([3 / 16 + 1 / 4, 3 / 16 + 3 / 16]) / 16)
    assert_allclose(frame[["estimate", "se"]].T, [[0.25, 0.5], se])
    assert_allclose(frame["upper"] - frame["estimate"], 0.679981 * se, rtol=1e-5)  # t on 45 df
    assert table.title == "T" and "0.250" in repr(table) and "50% CI" in repr(table)


def test_interactions_and_transformations_are_put_into_words(people):
    model = people.svy.glm("y ~ C(half) * np.log(x) + I(x**2) + C(x > 3)")
    assert set(stub(model.table())) >= {
        "log(Income)",
        "Income²",
        "Income > 3",
        "half × log(Income)",
    }


def test_models_side_by_side_keep_each_variables_levels_together(people):
    crude = people.svy.glm("y ~ C(g) + x", where="g < 3")
    table = pds.Table.beside({"A": crude, "B": people.svy.glm("y ~ C(half) + C(g)")})
    rows = stub(table)
    first = rows.index("Grade")
    assert rows[first : first + 4] == ["Grade", "  Low", "  Mid", "  High"] and len(rows) == 9
    high = table.to_frame().loc["C(g)[T.3]"]
    assert high["A"].isna().all() and high["B", "estimate"] == pytest.approx(0.5)
    assert any(note.startswith("A: Based on 32 of the 48") for note in table.notes)


def test_domains_and_categories_stand_side_by_side(people):
    by_half = people.svy.glm("y ~ C(g)", by="half").table(show="estimate")
    assert_allclose(by_half.to_frame().dropna(), [[0.25] * 2, [0.25] * 2, [0.5] * 2])
    assert "West" in repr(by_half)
    odds = people.svy.multinomial("g ~ y").table(exp=True, show="estimate")
    assert_allclose(odds.to_frame().loc["y"], [3, 9], rtol=1e-6)
    assert "High" in repr(odds) and "against Low" in repr(odds)
    assert "Low | Mid" in repr(people.svy.ordinal("g ~ y", by="half").table())
    assert "West, High" in repr(people.svy.multinomial("g ~ y", by="half").table(show="se"))


def test_a_coefficient_that_ran_off_to_infinity_is_not_published(people):
    with pytest.warns(pds.SurveyWarning, match="separated"):
        model = people.assign(y=people["y"] | (people["g"] == 3)).svy.glm(
            "y ~ C(g)", family="binomial"
        )
    assert_allclose(
        model.table(exp=True).to_frame()["estimate"], [1 / 3, np.nan, 3, np.nan], rtol=1e-5
    )
    assert model.plot(exp=True).get_xlim()[1] < 100


def test_ratios_are_drawn_in_words_on_a_log_axis(people):
    ax = people.svy.glm("y ~ C(g)", family="binomial").plot(exp=True)
    assert [t.get_text() for t in ax.get_yticklabels()] == [
        "Grade: Mid vs Low",
        "Grade: High vs Low",
    ]
    assert_allclose([list(line.get_xdata()) for line in ax.lines], [[1, 1], [3, 9]], rtol=1e-6)
    assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("Odds ratio")


def test_survival_curves_are_steps_from_1():
    data = pd.DataFrame(
        {"t": [1, 2, 3, 4] * 2, "e": [1, 1, 0, 1, 0, 1, 1, 0], "g": list("aaaabbbb")}
    )
    curves = data.svy.declare(fpc=80).svy.kaplan_meier("Surv(t, e)", by="g")
    first, second = curves.plot().lines
    assert first.get_drawstyle() == "steps-post"
    assert_allclose(first.get_xydata(), [[0, 1], [1, 3 / 4], [2, 1 / 2], [4, 0]])
    assert_allclose(second.get_xydata(), [[0, 1], [2, 2 / 3], [3, 1 / 3]])


@pytest.mark.parametrize("replicated", [False, True])
def test_describe_has_the_pvalues_of_glm_and_chi2(health, replicated):
    sample = health.svy.replicate("jackknife") if replicated else health
    found = (
        sample.svy.describe(["HI_CHOL", "agecat"], by="race").to_frame()[("", "pvalue")].dropna()
    )
    wald = sample.svy.glm("HI_CHOL ~ C(race)").term_test("race")
    assert_allclose(found, [wald.pvalue, sample.svy.chi2("agecat", "race").pvalue], rtol=1e-6)


def test_coefficients_keep_their_words_through_arithmetic_and_pooling(people):
    model = people.svy.glm("y ~ C(g, Treatment(2)) + np.log(x)", family="binomial")
    words = ["Intercept", "Grade: Low vs Mid", "Grade: High vs Mid", "log(Income)"]
    b = model.coefficients
    assert b.table().title == "Coefficients for Ill"
    for result in (b, np.exp(b), b - b.independent(), np.exp(pds.pool([b, b]))):
        assert stub(result.table()) == words
    assert list(b.table().to_frame().index) == list(model.params.index)
    by_half = people.svy.glm("y ~ C(g)", by="half").coefficients
    assert stub(by_half[1].table()) == ["Intercept", "Grade: Mid vs Low", "Grade: High vs Low"]
    assert "High" in repr(people.svy.multinomial("g ~ x").coefficients.table())


def test_margins_and_slopes_are_titled_in_words(people):
    model = people.svy.glm("y ~ C(g, Treatment(2)) + np.log(x)", family="binomial", where="x > 1")
    margins, slope = model.margins("g").table(), model.slopes("x").table()
    assert margins.title == "Predictive margins of Ill at each value of Grade, where Income > 1"
    assert slope.title == "Average slope of Ill in Income, where Income > 1"
    assert "Adjusted for Income." in margins.notes and "Adjusted for Grade." in slope.notes


@pytest.mark.parametrize("term", ["C(g, Treatment(2))", "relevel(g, 3)", "C(g, Sum(1))"])
@pytest.mark.parametrize("by", [None, "half"])
def test_a_model_with_a_contrast_pickles(people, term, by):
    copy = pickle.loads(pickle.dumps(people.svy.glm(f"y ~ {term}", by=by)))
    model = copy if by is None else copy[0]
    assert_allclose(model.predict(pd.DataFrame({"g": [3, 1]})), [0.75, 0.25])
    assert_allclose(model.margins("g").estimate, [0.25, 0.5, 0.75])
    assert model.term_test("g", method="lrt").pvalue < 1 and "Grade" in repr(model.table())


def test_the_response_is_no_predictor(people):
    with pytest.raises(pds.SurveyError, match="'y' is also a term"):
        people.svy.glm("y ~ x + y")


def test_one_domains_model_names_its_domain_in_words(people):
    title = people.svy.glm("y ~ x", by=["half", "g"])[1, 3].table().title
    assert title == "Coefficients for Ill, for half = West and Grade = High"


def test_a_wide_interval_for_a_ratio_keeps_its_lower_limit():
    ratio = np.exp(pds.Estimate.given(np.log(30), se=np.log(100) / 1.959964))
    assert " 0.30 to 3,000.00" in repr(ratio.table(["estimate", "ci"]))


def test_a_poisson_model_of_yes_or_no_gives_risk_ratios_unless_it_has_an_exposure():
    place = np.arange(60)
    columns = {"y": 1 * (place % 7 < 3), "x": place % 2, "t": 1 + place % 3, "g": place // 30}
    sample = pd.DataFrame(columns).svy.declare(fpc=1000)
    sample = sample.assign(k=sample.y * (1 + sample.g))  # counts, though not in the first domain
    for formula, by, head in (
        ("y ~ x", None, "Risk ratio"),
        ("y ~ x", "g", "Risk ratio"),
        ("y ~ x + offset(np.log(t))", None, "Rate ratio"),
        ("k ~ x", "g", "Rate ratio"),
    ):
        model = sample.svy.glm(formula, family="poisson", by=by)
        assert model.table(exp=True).title.startswith(head)
        assert head.lower() in repr(model.summary(exp=True))
