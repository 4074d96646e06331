"""Wald's test of several restrictions keeps its size on few degrees of freedom."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds

DESIGN = {"ids": "SDMVPSU", "strata": "SDMVSTRA", "weights": "WTMEC2YR"}


@pytest.fixture(scope="module")
def survey():
    return pds.datasets.nhanes().svy.declare(**DESIGN)


def chi_squared(estimates):
    values = estimates.estimate.to_numpy()
    return values @ np.linalg.solve(estimates.vcov, values)


def gaps_between_races(sample):
    rate = sample.svy.mean("HI_CHOL", by="race")
    return rate[[2, 3, 4]] - rate[1]


def race_coefficients(model):
    return model.coefficients[[name for name in model.params.index if "race" in name]]


def test_each_way_to_compare_four_means_gives_the_adjusted_f(survey):
    expected = chi_squared(gaps_between_races(survey)) * (16 - 3 + 1) / (3 * 16)
    model, rate = survey.svy.glm("HI_CHOL ~ C(race)"), survey.svy.mean("HI_CHOL", by="race")
    for test in (
        gaps_between_races(survey).test(),
        model.term_test("race"),
        race_coefficients(model).test(),
        (rate - survey.svy.mean("HI_CHOL")).test(),
    ):
        assert test.df == (3, 14)
        assert test.statistic == pytest.approx(expected)
        assert test.pvalue == pytest.approx(stats.f.sf(expected, 3, 14))


def test_textbook_inference_leaves_f_unadjusted(survey):
    plain = pds.datasets.nhanes().svy.declare(**DESIGN, inference="textbook")
    expected = chi_squared(gaps_between_races(survey)) / 3
    of_means, of_term = gaps_between_races(plain).test(), plain.svy.glm("HI_CHOL ~ C(race)")
    of_term = of_term.term_test("race")
    assert (of_means.statistic, of_term.statistic) == pytest.approx((expected, expected))
    assert (of_means.df, of_term.df) == ((3, 16), (3, 13))
    ranks = [sample.svy.ranktest("HI_CHOL ~ race") for sample in (plain, survey)]
    assert [test.df for test in ranks] == [(3, 13), (3, 14)]
    assert ranks[1].statistic == pytest.approx(ranks[0].statistic * 14 / 16)


def test_other_terms_take_nothing_from_a_joint_test_and_one_restriction_is_the_t_test(survey):
    model = survey.svy.glm("HI_CHOL ~ agecat + C(race) + RIAGENDR", family="binomial")
    assert model.term_test("race").df == (3, 14)
    assert model.term_test("RIAGENDR").pvalue == pytest.approx(model.pvalues["RIAGENDR"])
    assert model.coefficients["RIAGENDR"].test().pvalue == pytest.approx(model.pvalues["RIAGENDR"])


def test_infinite_degrees_of_freedom_give_the_chi_squared_test(survey):
    model = survey.svy.glm("HI_CHOL ~ C(race)", df=np.inf)
    expected = stats.chi2.sf(chi_squared(gaps_between_races(survey)), 3)
    assert model.term_test("race").pvalue == pytest.approx(expected)
    assert race_coefficients(model).test().pvalue == pytest.approx(expected)


def test_more_restrictions_than_degrees_of_freedom_have_no_test(survey):
    assert np.isnan(survey.svy.glm("HI_CHOL ~ C(race)", df=2).term_test("race").pvalue)


def test_a_pooled_test_is_adjusted(survey):
    pooled = pds.pool([gaps_between_races(survey)] * 3)
    d = 16 * 17 / 19  # Barnard and Rubin's, with no variance between the parts
    assert pooled.test().df == pytest.approx((3, d - 2))
    assert pooled.test().statistic == pytest.approx(chi_squared(pooled) * (d - 2) / (3 * d))


def test_a_test_of_nine_equal_groups_on_16_degrees_of_freedom_keeps_its_size():
    row, rng = np.arange(1000 * 288), np.random.default_rng(11)
    rows = pd.DataFrame({"run": row // 288, "h": row // 18, "c": row // 9, "g": row % 9, "w": 3.0})
    rows["y"] = rng.normal(size=len(row)) + rng.normal(size=len(row) // 9).repeat(9) / 2
    rejected = {}
    for inference in ("adjusted", "textbook"):
        sample = rows.svy.declare(ids="c", strata="h", weights="w", inference=inference)
        rejected[inference] = (sample.svy.ranktest("y ~ g", by="run").pvalue < 0.05).mean()
    assert 0.035 < rejected["adjusted"] < 0.065 and rejected["textbook"] > 0.15


@pytest.mark.parametrize(
    ("gaps", "restrictions"),
    [
        (lambda s: s.mean("HI_CHOL", by="agecat") - s.mean("HI_CHOL"), 3),
        (lambda s: s.mean("HI_CHOL") - s.mean("HI_CHOL", by="RIAGENDR"), 1),
        (lambda s: s.mean("HI_CHOL", by="race") / s.mean("HI_CHOL") - 1, 3),
        (lambda s: s.ratio("HI_CHOL", "RIAGENDR", by="race") - s.ratio("HI_CHOL", "RIAGENDR"), 3),
        (lambda s: s.proportion("RIAGENDR", by="race") - s.proportion("RIAGENDR"), 3),
        (
            lambda s: s.mean("HI_CHOL", by=["RIAGENDR", "race"]) - s.mean("HI_CHOL", by="RIAGENDR"),
            6,
        ),
        (lambda s: s.mean("HI_CHOL", by="race")[[1, 2, 3]] - s.mean("HI_CHOL"), 3),
        (lambda s: s.mean("HI_CHOL", by="race") - s.mean("RIAGENDR"), 4),
    ],
)
def test_gaps_from_the_whole_make_one_restriction_fewer(survey, gaps, restrictions):
    assert gaps(survey.svy).test().df[0] == restrictions


def test_a_pickled_test_names_no_domain_that_it_lacks(survey):
    place = pd.Categorical(np.where(survey["race"] == 1, "a", "b"), ["a", "b", "elsewhere"])
    test = survey.assign(place=place).svy.ttest("HI_CHOL ~ RIAGENDR", by="place")
    assert b"elsewhere" not in (saved := pickle.dumps(test))
    assert pickle.loads(saved).pvalue.tolist() == test.pvalue.tolist()
