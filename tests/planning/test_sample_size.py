"""`sample_size` against a search over n, and against R."""

import re
from itertools import count

import numpy as np
import pytest
from scipy.stats import hypergeom, norm

import pydesign as pds


def first_n(is_enough):
    return next(n for n in count(1) if is_enough(n))


@pytest.mark.parametrize(("population", "alpha"), [(40, 0.05), (1000, 0.1), (50_000, 0.01)])
def test_margin_of_a_share_in_a_finite_population(population, alpha):
    def is_enough(n):
        error = hypergeom.std(population, round(0.3 * population), n) / n
        return norm.isf(alpha / 2) * error <= 0.05

    found = pds.sample_size(p=0.3, margin=0.05, population=population, alpha=alpha)
    assert found["n"] == found["respondents"] == first_n(is_enough)
    assert np.isnan(found["clusters"])


def test_cv_of_a_mean_in_clusters_with_nonresponse():
    found = pds.sample_size(sd=30, mean=-80, cv=0.02, icc=0.1, take=12, response=0.7)
    respondents = first_n(lambda n: 30 * np.sqrt(2.1 / n) / 80 <= 0.02)
    assert found.to_dict() == {
        "n": first_n(lambda n: 0.7 * n >= respondents),
        "respondents": respondents,
        "clusters": first_n(lambda clusters: 12 * clusters >= respondents),
        "deff": 2.1,
    }


def test_a_whole_number_is_not_rounded_up():
    assert pds.sample_size(sd=30, mean=100, cv=0.03)["n"] == 100
    assert pds.sample_size(p=0.1, cv=0.1, deff=2, response=0.6)["n"] == 3000


def test_power_for_a_difference():
    # R's power.prop.test(p1=0.5, p2=0.75, power=0.9) gives n = 76.7.
    assert pds.sample_size(p=0.5, difference=0.25, power=0.9)["n"] == 77
    assert pds.sample_size(p=0.75, difference=-0.25, power=0.9)["n"] == 77
    needed = first_n(lambda n: norm.sf(norm.isf(0.005) - 2 / (10 * np.sqrt(2 * 1.5 / n))) >= 0.8)
    assert pds.sample_size(sd=10, difference=2, alpha=0.01, deff=1.5)["n"] == needed


@pytest.mark.parametrize("goal", [{"margin": 0.03}, {"cv": 0.02}, {"difference": 0.1}])
def test_a_goal_out_of_reach_is_refused_with_remedies_that_work(goal):
    survey = {"p": 0.4, "population": 300, "response": 0.5, "deff": 1.2, **goal}
    with pytest.raises(pds.SurveyError, match="best that can be had") as refusal:
        pds.sample_size(**survey)
    response = re.search(r"response to ([\d.]+),", str(refusal.value))[1]
    argument, best = re.search(r"settle for (\w+)=([\d.]+)", str(refusal.value)).groups()
    for remedy in ({"response": float(response)}, {argument: float(best)}):
        assert 297 <= pds.sample_size(**survey | remedy)["n"] <= 300


REFUSED = {
    "power is not used": {"p": 0.3, "margin": 0.03, "power": 0.9},
    "one of p and sd.*none": {"margin": 1},
    "given margin and cv": {"p": 0.5, "margin": 0.1, "cv": 0.1},
    "p must be a share": {"p": 30, "margin": 0.03},
    "margin must be a share": {"p": 0.3, "margin": 3},
    "sd must be": {"sd": "3", "margin": 3},
    "needs mean": {"sd": 3, "cv": 0.1},
    "leave mean out": {"p": 0.3, "mean": 2, "cv": 0.1},
    "is not a share": {"p": 0.95, "difference": 0.1},
    "other than 0": {"sd": 1, "difference": 0},
    "no more than alpha": {"sd": 1, "difference": 1, "power": 0.05},
    "alpha must": {"sd": 1, "margin": 1, "alpha": 5},
    "icc needs take": {"sd": 1, "margin": 1, "icc": 0.1},
    "not both": {"sd": 1, "margin": 1, "icc": 0.1, "take": 5, "deff": 2},
    "icc must": {"sd": 1, "margin": 1, "icc": -0.5, "take": 5},
    "take is": {"sd": 1, "margin": 1, "take": 0},
    "response must": {"sd": 1, "margin": 1, "response": 70},
    "population must": {"sd": 1, "margin": 1, "population": 0.5},
    "same units": {"sd": 1e200, "margin": 1e-200},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises(pds.SurveyError, match=message):
        pds.sample_size(**REFUSED[message])


WARNED = {
    "mean is not used": {"sd": 3, "mean": 10, "margin": 0.1},
    "0.005 of the rarer answer": {"p": 0.999, "margin": 0.03},
    "only 2 clusters": {"p": 0.3, "margin": 0.3, "icc": 0.1, "take": 50},
    "only 4 respondents": {"sd": 1, "margin": 1},
}


@pytest.mark.parametrize("message", WARNED)
def test_what_is_unused_or_too_small_to_trust_is_pointed_out(message):
    with pytest.warns(pds.SurveyWarning, match=message):
        pds.sample_size(**WARNED[message])
