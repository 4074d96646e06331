"""Named contrasts, against differences and polynomial fits worked out from the covariances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds


@pytest.fixture
def people(health):
    health["years"] = pd.factorize(health["agecat"], sort=True)[0] ** 2 * 7 + 1990
    races = {1: "Hispanic", 2: "White", 3: "Black", 4: "Other"}
    return health.svy.label(values={"race": races, "RIAGENDR": {1: "Men", 2: "Women"}})


def assert_is(found, estimates, matrix):
    matrix = np.asarray(matrix, dtype=float)
    assert_allclose(found.estimate, matrix @ estimates.estimate, atol=1e-15)
    assert_allclose(found.se**2, np.diag(matrix @ estimates.vcov.to_numpy() @ matrix.T))


def test_pairwise_is_later_less_earlier_and_skips_the_margin(people):
    means = people.svy.mean("HI_CHOL", by="race", margins=True)
    found, each = means.contrast("pairwise"), np.eye(5)
    assert_is(found, means, [each[b] - each[a] for a in range(4) for b in range(a + 1, 4)])
    assert list(found.estimate.index[:2]) == ["White − Hispanic", "Black − Hispanic"]
    assert found.test().df[0] == 3


@pytest.mark.parametrize("ref", [2, "White"])
def test_the_contrasts_take_the_place_of_their_level(people, ref):
    means = people.svy.mean("HI_CHOL", by=["race", "RIAGENDR"])
    found = means.contrast("reference", over="race", ref=ref)
    assert_is(found, means, np.kron(np.eye(4)[[0, 2, 3]] - np.eye(4)[1], np.eye(2)))
    assert list(found.estimate.index[:2]) == [("Hispanic − White", 1), ("Hispanic − White", 2)]


def test_a_trend_has_the_leading_coefficient_of_each_polynomial_fit(people):
    means = people.svy.mean("HI_CHOL", by="years")
    x = means.estimate.index.to_numpy() - 2000
    matrix = [np.polyfit(x, np.eye(4), degree)[0] for degree in (1, 2, 3)]
    assert_is(means.contrast("trend", degree=3), means, matrix)


@pytest.mark.parametrize("margins", [False, True])
def test_a_trend_over_an_ordered_scale_counts_its_steps(people, margins):
    people["step"] = pd.factorize(people["years"], sort=True)[0]
    people["scale"] = pd.Categorical.from_codes(people["step"], list("dcba"), ordered=True)
    found = people.svy.mean("HI_CHOL", by="scale", margins=margins).contrast("trend")
    assert_is(found, people.svy.mean("HI_CHOL", by="step"), [np.array([-3, -1, 1, 3]) / 10])


def test_a_sum_and_a_mapping_work_within_the_other_levels(people):
    counts = people.svy.count(by=["RIAGENDR", "race"])
    assert_allclose(counts.contrast("sum", over="race").se, people.svy.count(by="RIAGENDR").se)
    gap = counts.contrast({"Women": 1, 1: -1}, over="RIAGENDR")
    assert_is(gap, counts, np.kron([[-1, 1]], np.eye(4)))
    assert gap.estimate.index[0] == ("Women − Men", 1)


def test_a_block_that_lacks_the_reference_has_no_other_put_in_its_place(people):
    means = people.svy.mean("HI_CHOL", by=["RIAGENDR", "race"], where="RIAGENDR == 1 or race > 1")
    assert set(means.contrast("reference", over="race").estimate.index.get_level_values(0)) == {1}
    assert len(means.contrast("pairwise", over="race")) == 6 + 3


def test_the_categories_keep_their_labels(people):
    shares = people.svy.proportion("race", by="RIAGENDR")
    assert "Hispanic" in repr(shares.contrast("pairwise", over="RIAGENDR"))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (["pairwise"], {}, "over="),
        (["tukey", "race"], {}, "pairwise"),
        (["sum", "age"], {}, "'race'"),
        (["trend", "word"], {}, "'word' has.*ordered"),
        (["trend", "race"], {"degree": 4}, "degree=4"),
        (["trend", "race"], {"degree": 0}, "degree"),
        (["reference", "race"], {"ref": "Martian"}, "Martian"),
        (["pairwise", "race"], {"ref": 1}, "ref="),
        ([{9: 1, 1: -1}, "race"], {}, "no label 9"),
    ],
)
def test_what_is_refused(people, arguments, options, words):
    people["word"] = np.where(people["RIAGENDR"] == 1, "low", "high")
    means = people.svy.mean("HI_CHOL", by=["word", "race"])
    with pytest.raises(pds.SurveyError, match=words):
        means.contrast(*arguments, **options)


@pytest.mark.parametrize("kind", ["pairwise", "reference", "trend", "sum"])
def test_after_groupings_in_turn_a_contrast_works_within_each(people, kind):
    people["scale"] = pd.Categorical(people["race"], [4, 2, 3, 1], ordered=True)
    means = people.svy.mean("HI_CHOL", by=pds.each("years", "scale"), margins=True)
    alone = [people.svy.mean("HI_CHOL", by=by).contrast(kind) for by in ("years", "scale")]
    found, expected = means.contrast(kind).to_frame(), pd.concat(each.to_frame() for each in alone)
    assert_allclose(found, expected)
    assert list(found.index.get_level_values("contrast")) == list(expected.index)


@pytest.mark.parametrize("by", ["race", pds.each("race", "years")])
def test_a_code_for_no_answer_has_no_place_in_a_trend(people, by):
    unsure = people.svy.label(values={"race": {4: "Don't know"}})
    with pytest.raises(pds.SurveyError, match=r"Don't know.*missing=\{'race': \[4\]\}"):
        unsure.svy.mean("HI_CHOL", by=by).contrast("trend")
    answered = unsure.svy.label(missing={"race": [4]})
    slope = answered.svy.mean("HI_CHOL", by=by).contrast("trend").estimate.iloc[0]
    means = people.svy.mean("HI_CHOL", by="race").estimate
    assert_allclose(slope, (means[3] - means[1]) / 2)


def test_an_answer_called_all_is_no_margin(people):
    people["days"] = people["race"].map({1: "All", 2: "Most", 3: "Some", 4: "Some"})
    svy, whole = people.svy, people["WTMEC2YR"].sum()
    assert_allclose(svy.proportion("days").contrast("sum").estimate, 1)
    shares = svy.proportion("days", by="RIAGENDR", margins=True)
    assert_allclose(shares.contrast("sum", over="days").estimate, [1, 1, 1])
    assert len((100 * svy.mean("HI_CHOL", by="days")).contrast("pairwise")) == 3
    counts = svy.count(by=pds.each("days", "race"), margins=True)
    assert_allclose(counts.contrast("sum").estimate, [whole, whole])


def test_the_margins_of_tables_models_and_published_figures_are_skipped(people):
    cells = people.svy.crosstab("race", "RIAGENDR", normalize=True, margins=True)
    assert_allclose(cells.contrast("sum", over="race").estimate.iloc[-1], 1)
    fits = people.svy.glm("HI_CHOL ~ years", by="RIAGENDR", margins=True).coefficients
    assert len(fits.contrast("pairwise", over="RIAGENDR")) == 2
    known = pd.Series({"a": 1.0, "b": 2.0, "All": 3.0})
    assert float(pds.Estimate.given(known, known / 10).contrast("sum")) == 3
