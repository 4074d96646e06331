"""svy.label, describe and sampling_errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pydesign as pds

VARIABLES = {"y": "Income", "sex": "Sex", "town": None, "absent": "Nothing"}
VALUES = {"sex": {1.0: "Men", 2.0: "Women"}, "job": {1: "Farm", 2: "Shop", 9: "Refused"}}


@pytest.fixture
def plain():
    columns = {"sex": [1, 1, 1, 1, 2, 2, 2, 2], "job": [1, 1, 2, np.nan, 1, 2, 2, 2]}
    columns |= {"y": [1.0, 2, 3, 6, 5, 7, 12, np.nan], "town": list("abababab"), "w": 10.0}
    return pd.DataFrame(columns).svy.declare(weights="w", inference="textbook")


@pytest.fixture
def labelled(plain):
    return plain.svy.label(VARIABLES, values=VALUES)


def test_labels_reach_what_is_shown_and_not_the_data(plain, labelled):
    means = labelled.svy.mean("y", by="sex")
    for text in map(repr, (means, means.table(), 2 * means, labelled.svy.ttest("y ~ sex"))):
        assert "Income" in text and "Sex" in text and "Women" in text
    assert list(means.estimate.index) == list(means.table().to_frame().index) == [1, 2]
    assert labelled["sex"].equals(plain["sex"])
    assert "Women" not in repr(plain.svy.mean("y", by="sex"))


def test_categories_take_their_own_variables_labels(labelled):
    text = repr(labelled.svy.proportion(["sex", "job"]).table())
    assert [text.count(word) for word in ("Men", "Women", "Farm", "Shop")] == [1, 1, 1, 1]
    assert "Shop" in repr(labelled.svy.crosstab("sex", "job"))
    # With the variable selected away, a code could be either's, and so it stays a code.
    assert "Men" not in repr(labelled.svy.proportion(["sex", "job"])["job"])


def test_one_code_of_two_variables_is_two_categories(labelled):
    shares = labelled.svy.proportion(["sex", "job"])
    text = " ".join(repr(shares.table("estimate", columns="variable", digits=2)).split())
    assert "Men 0.50 Farm 0.43 Women 0.50 Shop 0.57" in text
    assert len(shares.plot(hue="variable").get_yticklabels()) == 4


def test_labels_survive_filters_merges_weighting_and_saving(labelled):
    more = labelled.svy.label({"town": "Town"}, {"job": {np.nan: "Not asked"}}).svy.trim(upper=20)
    more.merge(pd.DataFrame({"sex": [1, 2], "k": 0})).query("y > 1").svy.save("s.parquet")
    text = repr(pds.load("s.parquet").svy.mean("y", by=["town", "job"], dropna=False).table())
    assert all(word in text for word in ("Income", "Town", "Shop", "Not asked"))


def test_a_labelled_copy_is_the_same_sample(plain, labelled):
    twice = labelled.svy.total("sex") + plain.svy.total("sex")
    assert_allclose(twice.se, 2 * plain.svy.total("sex").se)
    gap = labelled.svy.mean("y", by="sex")[2] - plain.svy.mean("y")
    assert float(gap) == pytest.approx(8 - 36 / 7)


def test_a_recoded_column_does_not_borrow_the_labels_of_its_old_codes(labelled):
    for by in (labelled["sex"] == 2, 3 - labelled["sex"]):
        assert "Men" not in repr(labelled.svy.mean("y", by=by)) + repr(
            labelled.svy.describe("y", by)
        )
    assert "Men" not in repr(labelled.assign(sex=labelled["sex"] == 2).svy.mean("y", by="sex"))
    assert "Men" in repr(labelled.svy.mean("y", by=labelled["sex"]))


def test_true_and_false_take_labels_for_1_and_0(plain):
    sample = plain.assign(rich=plain["y"] > 4).svy.label(values={"rich": {0: "No", 1: "Yes"}})
    assert "Yes" in repr(sample.svy.proportion("rich"))


def test_bad_labels(plain):
    for arguments, message in [
        ((["Income"],), "must map columns"),
        (({"y": 3},), "must be text"),
        (({"sex": {1: "Men"}},), "as values="),
        ((None, {"sex": ["Men", "Women"]}), "codes' labels"),
    ]:
        with pytest.raises(pds.SurveyError, match=message):
            plain.svy.label(*arguments)


def test_codes_take_their_columns_type(plain):
    from_json = plain.svy.label(values={"sex": {"1": "Men", "2": "Women"}})
    as_text = plain.astype({"sex": str}).svy.label(values=VALUES)
    for sample in (from_json, as_text):
        assert "Women" in repr(sample.svy.mean("y", by="sex"))


def test_describe_by_hand(labelled):
    table = labelled.svy.describe(["y", "job"], by="sex", digits=2)
    frame = table.to_frame()
    assert list(frame.index) == [
        ("y", ""),
        ("y", "Missing"),
        *[("job", k) for k in ("", 1, 2, "Missing")],
    ]
    counts = frame.xs("n", axis=1, level=1).fillna(-1)
    assert list(counts) == ["All", 1, 2]
    assert counts.to_numpy().tolist() == [
        [7, 4, 3],
        [1, 0, 1],
        [-1] * 3,
        [3, 2, 1],
        [4, 1, 3],
        [1, 1, 0],
    ]
    estimates = frame.xs("estimate", axis=1, level=1).dropna()
    assert_allclose(estimates, [[36 / 7, 3, 8], [300 / 7, 200 / 3, 25], [400 / 7, 100 / 3, 75]])
    # A domain's mean has the variance n/(n − 1) × Σ(y − mean)² / m², for m of the n rows.
    men, women = 8 / 7 * 14 / 4**2, 8 / 7 * 26 / 3**2
    assert_allclose(frame.iloc[0][[(1, "se"), (2, "se")]], np.sqrt([men, women]))
    # Seven rows give 6 degrees of freedom, and the comparison takes one.
    expected = 2 * stats.t.sf(5 / np.sqrt(men + women), 5)
    assert frame[("", "pvalue")].iloc[0] == pytest.approx(expected)
    assert "Women (n\u00a0=\u00a04)" in repr(table) and "3.00 (1.00)" in repr(table)


def test_describe_takes_text_booleans_and_labelled_codes_as_categories(plain, labelled):
    def rows(sample, column):
        return len(sample.svy.describe(column).to_frame())

    assert (rows(plain, "sex"), rows(labelled, "sex"), rows(plain, "town")) == (1, 3, 3)
    assert rows(plain.astype({"sex": "category"}), "sex") == rows(plain, "~I(sex == 1)") == 3
    assert "p-value" not in repr(plain.svy.describe("y", by="sex", test=False))


def test_describe_survives_a_constant_and_says_what_by_left_out(labelled):
    table = labelled.assign(one=1.1, same="x").svy.describe(["one", "same"], by="job")
    assert table.to_frame()[("", "pvalue")].isna().all()
    assert "Left out because job is missing: 1 observation." in table.notes
    with pytest.raises(pds.SurveyError, match="one by column"):
        labelled.svy.describe("y", by=["sex", "job"])


def test_describe_refuses_an_identifier(health):
    with pytest.raises(pds.SurveyError, match="limit is 200"):
        health.assign(name=health.index.astype(str)).svy.describe("name")
    with pytest.raises(pds.SurveyError, match="limit is 50"):
        health.svy.describe("HI_CHOL", by="WTMEC2YR")


def test_sampling_errors_by_hand(labelled):
    frame = labelled.svy.sampling_errors("y", by=["sex", "town"]).to_frame()
    assert [key[1:] for key in frame.index] == [
        ("", "All"),
        ("sex", 1),
        ("sex", 2),
        ("town", "a"),
        ("town", "b"),
    ]
    se, half = 1.0, stats.t.ppf(0.975, 3)  # men: 8/7 × 14/4²
    deft = se / np.sqrt(np.var([1, 2, 3, 6], ddof=1) / 4)
    assert_allclose(frame.iloc[1], [3, se, 4, 40, deft, se / 3, 3 - half, 3 + half])


def test_sampling_errors_of_categories_indicators_and_crossed_domains(labelled):
    sample = labelled.assign(man=2 - labelled["sex"]).svy.label(values={"man": {0: "No", 1: "Yes"}})
    table = sample.svy.sampling_errors(["job", "man"], digits=3)
    assert_allclose(table.to_frame()["estimate"], [3 / 7, 4 / 7, 1 / 2])
    assert "job: Shop     0.571" in repr(table)
    crossed = sample.svy.sampling_errors("y", by="~sex:town")
    assert_allclose(crossed.to_frame()["estimate"], [36 / 7, 2, 4, 8.5, 7])
    assert "Women, b" in repr(crossed)


@pytest.mark.filterwarnings("ignore:.*within one sampled unit")
def test_a_selection_keeps_its_group_in_the_title(labelled):
    means = labelled.svy.mean("y", by=["sex", "town"])
    assert means[2].table().title == "Mean of Income, by Sex and town (Sex = Women)"
    assert means[:, "a"].table().title.endswith("(town = a)")
    assert means[[2]].table().title == "Mean of Income, by Sex and town"
    ratio = (means[2] / means[1]).table().title
    assert ratio.index("Women") < ratio.index("÷") < ratio.index("Men")


def test_a_table_names_a_difference_and_not_its_first_group(labelled):
    means = labelled.svy.mean("y", by="sex")
    gap = means[2] - means[1]
    for result in (gap, 100 * gap, means.contrast({2: 1, 1: -1})):
        assert "\nWomen − Men " in repr(result.table(title="Gap"))
    assert "\n(Women − Men) ÷ Men " in repr((gap / means[1]).table(title="Gap"))
    for broadcast in (gap - means, gap * means.estimate):
        assert "−" not in repr(broadcast.table("n", title="Gap"))
    assert list(means.contrast({2: 1, 1: -1}).estimate.index) == ["2 − 1"]


def test_a_table_names_a_pair_by_its_labels(labelled):
    assert "\nIncome to w " in repr(labelled.svy.ratio("y", "w").table(title=""))
    assert "\nIncome with Sex " in repr(labelled.svy.corr("y", ["sex", "job"]).table(title=""))


def test_codes_in_single_precision_read_as_they_were_written(plain):
    dosed = plain.assign(dose=(plain["sex"] / 10).astype("float32"))
    means = dosed.svy.mean("y", by="dose", margins=True)
    for text in (repr(means), repr(means.table())):
        assert "\n0.1 " in text and "\n0.2 " in text


@pytest.fixture
def by_race():
    people = pds.datasets.nhanes().svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    return people.svy.label(values={"race": {1: "Hispanic", 2: "White", 3: "Black", 4: "Other"}})


def test_a_printed_difference_is_not_labelled_as_its_first_term(by_race):
    rate = by_race.svy.mean("HI_CHOL", by="race")
    row = repr(100 * (rate[3] - rate[2])).splitlines()[3]
    assert row.startswith("Black − White ")


def test_a_gain_names_its_estimates_in_words(by_race):
    assert "did better for 'Black'." in repr(by_race.svy.proportion("race").efficiency())


@pytest.mark.parametrize("name", ["describe", "sampling_errors"])
def test_where_gives_the_table_of_the_filtered_sample(health, name):
    columns, query = ["HI_CHOL", "agecat"], "race == 3"
    table = getattr(health.svy, name)(columns, by="RIAGENDR", where=query)
    filtered = getattr(health.query(query).svy, name)(columns, by="RIAGENDR")
    pd.testing.assert_frame_equal(table.to_frame(), filtered.to_frame())
    assert ", where race is 3" in str(table)
    assert f"Based on {(health['race'] == 3).sum():,} of the 8,591 observations" in str(table)


def test_a_table_too_large_to_test_can_be_had_without_the_test():
    place = np.arange(5200)
    rows = pd.DataFrame({"trade": pd.Categorical(place % 52), "state": place // 104, "w": 2.0})
    sample = rows.svy.declare(weights="w")
    with pytest.raises(pds.SurveyError, match=r"'trade' has 2,600 cells.*test=False"):
        sample.svy.describe("trade", by="state")
    assert len(sample.svy.describe("trade", by="state", test=False).to_frame()) == 1 + 52


def test_a_cell_with_no_variation_shows_no_error(labelled):
    sample = labelled.assign(z=labelled["y"].where(labelled["sex"] == 1, 4.5))
    described = sample.svy.describe("z", by="sex", digits=1)
    assert "4.5 (–)" in repr(described) and "3.0 (1.0)" in repr(described)
    errors = sample.svy.sampling_errors("z", by="sex").to_frame()
    assert errors[["se", "deft", "cv"]].isna().sum(axis=1).tolist() == [0, 0, 3]


@pytest.fixture
def clustered():
    rng, row = np.random.default_rng(3), np.arange(240)
    columns = {"cluster": row // 20, "g": row % 4, "y": rng.normal(size=240), "w": 2.0}
    return pd.DataFrame(columns).assign(k=rng.choice(["a", "b"], 240), lone=row < 20)


def test_describe_compares_means_by_the_adjusted_wald_test(clustered):
    table = clustered.svy.declare(ids="cluster", weights="w").svy.describe("y", by="g")
    # The design is balanced, so this is Hotelling's test on the 12 clusters' differences.
    means = clustered.pivot_table("y", "cluster", "g").to_numpy()
    gaps = means[:, 1:] - means[:, :1]
    t2 = 12 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    expected = stats.f.sf(t2 * (12 - 3) / (3 * 11), 3, 12 - 3)
    assert table.to_frame()[("", "pvalue")].iloc[0] == pytest.approx(expected)


def test_describe_does_not_test_a_group_in_one_cluster(clustered):
    sample = clustered.svy.declare(ids="cluster", weights="w")
    with pytest.warns(pds.SurveyWarning, match="within one sampled unit"):
        table = sample.svy.describe(["y", "k"], by="lone")
    frame = table.to_frame()
    assert frame[("", "pvalue")].isna().all() and frame[(True, "se")].isna().all()
    assert frame.loc[("y", ""), (True, "estimate")] == pytest.approx(clustered["y"][:20].mean())
    assert any("True" in note for note in table.notes)
