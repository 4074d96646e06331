"""A published table speaks to its reader: no code, no formula, and nothing said twice."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import pydesign as pds

QUESTION = "How much do you trust the news?"


@pytest.fixture
def poll():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"sex": rng.integers(1, 3, 300), "trust": rng.integers(1, 4, 300)})
    table = table.assign(age=rng.integers(18, 90, 300), w=rng.uniform(1, 3, 300))
    table["api.stu"] = table["my flag"] = table.age > 30
    return table.svy.declare(weights="w").svy.label(
        {"sex": "Sex", "age": "Age", "trust": QUESTION},
        {"sex": {1: "Men", 2: "Women"}, "trust": {1: "Little", 2: "Some", 3: "Much"}},
    )


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("sex==2", "Sex is Women"),
        ("sex != 'Men' & age >= 65", "Sex is not Men and Age ≥ 65"),
        ("20 <= age < 65 and (sex == 1 or age > 40)", "20 ≤ Age < 65 and (Sex is Men or Age > 40)"),
        ("sex %in% c(1, 2)", "Sex is Men or Women"),
        ("age.between(30, 40)", "Age is 30 to 40"),
        ("not (age.isna())", "not (Age is missing)"),
        ("api.stu & `my flag`", "api.stu and my flag"),
        ("my flag", "my flag"),
        ("log(age) > 3", "a condition holds"),
    ],
)
def test_a_title_gives_its_condition_in_words(poll, query, words):
    mean = poll.svy.mean("w", where=query)
    assert mean.table().title == f"Mean of w, where {words}"
    assert query in str(mean)


def test_a_term_is_in_words(poll):
    table = poll.svy.mean("~I(sex == 2)", by="~I(age >= 65)").table()
    assert table.title == "Mean of Sex is Women, by Age ≥ 65"
    assert "I(" not in table.to_string()


def test_the_formula_is_in_one_printed_line_and_in_no_table(poll):
    mean = poll.svy.mean("age")
    assert str(mean).splitlines()[-1] == mean.method
    for table in (mean.table(["estimate", "ci"]), poll.svy.describe("age")):
        assert "Horvitz" not in table.to_string()
    assert "independent" in (mean - pds.Estimate.given(50, se=1)).table().to_string()


def test_a_question_is_worded_once_unless_the_title_lacks_it(poll):
    shares = poll.svy.proportion("trust", by="sex")
    for table in (shares.table(), shares.table(columns="trust"), shares.table(title="Trust")):
        assert table.to_string().count("How much") == table.to_html().count(QUESTION) == 1
    assert QUESTION in shares.table().save("t.csv").read_text(encoding="utf-8-sig")


def test_groups_head_a_table_of_percentages(poll):
    table = poll.svy.proportion("trust", by="sex").table("estimate", columns="sex", percent=True)
    assert table.to_string().splitlines()[3].split() == ["Men", "Women"]
    assert table.to_frame().columns.tolist() == [(1, "estimate"), (2, "estimate")]
    assert "Figures are percentages." in table.notes


def test_a_mapping_titles_a_frame_in_a_report():
    page = pds.report("R", {"<Rates>": pd.DataFrame({"a": [1]})}, path="r.html").read_text()
    assert "Table 1. &lt;Rates&gt;" in page
    with pytest.raises(pds.SurveyError, match="gives titles to tables"):
        pds.report("R", {"Rates": 3}, path="r.html")


def test_holm_adjusts_within_the_other_levels(poll):
    gaps = poll.svy.mean("age", by=["sex", "trust"]).contrast("pairwise", over="trust")
    gaps = gaps + pd.Series([9, 7, 0, 0, 8, 3], gaps.estimate.index)
    expected = [multipletests(gaps.pvalue[sex], method="holm")[1] for sex in (1, 2)]
    assert_allclose(gaps.table("holm").to_frame()["holm"], np.concatenate(expected))


def test_below_matches_columns_and_keeps_headings(poll):
    by_sex, whole = poll.svy.mean("age", by="sex"), poll.svy.mean("age")
    table = pds.Table.below({"=A": by_sex.table(["estimate", "n"]), "B": whole}, title="Ages")
    frame = table.to_frame()
    assert frame.index.tolist() == [("=A", 1), ("=A", 2), ("B", "age")]
    assert_allclose(frame["estimate"], [*by_sex.estimate, *whole.estimate])
    assert frame[["n", "se"]].isna().to_numpy().tolist() == [[0, 1], [0, 1], [1, 0]]
    assert "'=A" in table.save("t.csv").read_text(encoding="utf-8-sig")
    with pytest.raises(pds.SurveyError, match="below takes a mapping"):
        pds.Table.below([whole])


def test_below_keeps_a_suppressed_figure_out(poll):
    hidden = poll.svy.mean("age", by="sex").table(suppress={"n": 1000})
    table = pds.Table.below({"A": hidden, "B": poll.svy.mean("age")})
    assert table.to_frame().loc["A"].isna().all(axis=None)


def test_stacked_bars_lie_end_to_end(poll):
    shares = poll.svy.proportion("trust", by="sex")
    ax = shares.plot(Figure().subplots(), kind="stacked")
    expected = shares.estimate.unstack().T
    assert_allclose([bar.get_width() for bar in ax.patches], expected.to_numpy().ravel())
    assert_allclose([bar.get_x() for bar in ax.patches][2:4], expected.iloc[0])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Little", "Some", "Much"]
    rows = poll.svy.crosstab("sex", "trust", normalize="index", margins=True)
    assert len(rows.plot(Figure().subplots(), kind="stacked").patches) == 9
    for wrong in (poll.svy.mean("age", by="sex"), poll.svy.crosstab("sex", "trust", True)):
        with pytest.raises(pds.SurveyError, match="add up to 1"):
            wrong.plot(kind="stacked")


@pytest.mark.parametrize(
    ("answers", "is_needed"),
    [({0: "No", 1: "Yes"}, False), ({0: "Yes", 1: "No"}, True), ({0: "Men", 1: "Women"}, True)],
)
def test_a_table_says_how_answers_are_scored_unless_1_is_yes(answers, is_needed):
    rows = pd.DataFrame({"y": [0, 1, 1, 0, 1, 1], "w": 10.0})
    sample = rows.svy.declare(weights="w").svy.label(values={"y": answers})
    for result in (sample.svy.mean("y"), sample.svy.glm("y ~ 1", family="binomial")):
        assert f"1 ({answers[1]})" in repr(result)
        assert (f"1 ({answers[1]})" in repr(result.table())) == is_needed
