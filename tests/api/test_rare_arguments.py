"""Arguments that few calls pass, each against a formula or a list of every sample."""

import enumeration
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds

SIZES = np.array([10.0, 12, 11, 15, 13, 10, 16, 14, 12])
FRAME = pd.DataFrame({"unit": range(9), "x": SIZES, "y": [3.0, 9, 4, 20, 7, 12, 8, 15, 5]})


def test_random_groups_of_depth_0_are_the_inner_scheme():
    units = [0, 3, 4, 7]
    joint = enumeration.inclusion(enumeration.sampford(SIZES, 4), 9)[np.ix_(units, units)]
    pi = np.diag(joint)
    expanded = FRAME["y"].to_numpy()[units] / pi
    yates_grundy = ((np.outer(pi, pi) / joint - 1) * (expanded[:, None] - expanded) ** 2).sum() / 2
    stage = pds.Stage("unit", size="x", n=4, scheme=pds.schemes.RandomGroups("sampford", depth=0))
    total = FRAME.loc[units].svy.declare(stage, FRAME).svy.total("y")
    assert total.variance.iloc[0] == pytest.approx(yates_grundy)


def test_a_ranking_of_schemes_is_within_strata():
    frame = FRAME.assign(h=[0] * 4 + [1] * 5)
    table = frame.svy.compare("y", size="x", n=2, strata="h", runs=20, rng=1)
    count, spread = frame.groupby("h").size(), frame.groupby("h")["y"].var()
    assert table.loc["srs", "se"] ** 2 == pytest.approx((count * (count - 2) * spread / 2).sum())


def test_the_shorthands_scheme_chooses_the_formula():
    rows = FRAME.assign(p=SIZES / 40)
    total = rows.svy(pds.SurveyDesign(probs="p", scheme="poisson")).total("y")
    expected = ((1 - rows["p"]) * (rows["y"] / rows["p"]) ** 2).sum()
    assert total.variance.iloc[0] == pytest.approx(expected)


def test_replicate_weights_take_a_prefix():
    sample = FRAME[:3].assign(w=2.0).svy.declare(weights="w").svy.replicate("jackknife")
    weights = sample.svy.replicate_weights(prefix="jk")
    assert list(weights) == ["jk1", "jk2", "jk3"]
    assert_allclose(weights, 3 * (1 - np.eye(3)))


def test_the_margins_of_models_by_domain_are_taken_at_the_values_given(patients, clinic):
    found = clinic.svy.glm("y ~ g", by="half").margins("g", at=["c", "a"])
    totals = patients.assign(wy=patients["w"] * patients["y"]).groupby(["half", "g"])[["wy", "w"]]
    means = totals.sum().eval("wy / w").drop("b", level="g")
    assert found.estimate.to_dict() == pytest.approx(means.to_dict())


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("inverted_cdf", [2, 4]),
        ("averaged_inverted_cdf", [3, 4]),
        ("interpolated_inverted_cdf", [2, 3]),
    ],
)
def test_each_rule_for_the_median(method, expected):
    table = pd.DataFrame({"y": [1, 2, 4, 8, 2, 4, 8], "g": list("aaaabbb"), "w": 1.0})
    found = table.svy.declare(weights="w").svy.median("y", by="g", method=method)
    assert_allclose(found.estimate, expected)


def test_a_power_allocation_follows_each_stratums_cv():
    # The totals of size are 100 and 100 × 2^4, and the CVs are as 3 to 1.
    spread = np.tile([-1, 1], 100) * np.repeat([3, 1], 100)
    frame = pd.DataFrame(
        {"h": np.repeat([0, 1], 100), "x": np.repeat([1, 16], 100), "y": 10 + spread}
    )
    found = frame.svy.allocate("h", 50, "power", size="x", y="y", power=0.25)
    assert found.tolist() == [30, 20]  # 3 × 1 to 1 × 2


def test_fays_coefficient_is_the_factor_of_the_half_left_out():
    pairs = FRAME[:6].assign(h=[0, 0, 1, 1, 2, 2], w=10.0).svy.declare(strata="h", weights="w")
    weights = pairs.svy.replicate("brr", fay=0.3).svy.replicate_weights().to_numpy()
    by_stratum = np.sort(weights.T.reshape(-1, 2))
    assert_allclose(by_stratum, [[3, 17]] * len(by_stratum))
