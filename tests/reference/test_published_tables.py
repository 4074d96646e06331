"""Rao (1961) and Liu (1967). Values are corrected where the print is wrong or rounded."""

import numpy as np
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign
from pydesign.schemes import HartleyRao


def test_rao_table_6():
    printed_and_corrected = {
        ("srs", None): (16_219, 16220.842105),
        ("srs", "ratio"): (3280, 3280.099337),
        ("midzuno", "ratio"): (3579, 3578.304571),
        ("ht_quadratic", None): (3075, 3047.090464),
        ("successive", "des_raj"): (3055, 3045.422811),
        ("successive", "murthy"): (3032, 3031.402649),
        ("with_replacement", None): (3241, 3246.652376),
        ("hartley_rao", None): (3007, 3010.312299),
    }
    designs = {
        f"{scheme}, {estimator}": Stage(size="x", n=2, scheme=scheme, estimator=estimator)
        for scheme, estimator in printed_and_corrected
    }
    designs["two strata"] = Stage(size="x", n=1, strata="half")
    designs["revised"] = Stage(size="x", n=2, scheme="midzuno_revised")
    ames = pds.datasets.ames()
    table = ames.assign(half=ames["x"].rank(method="first") > 10).svy.compare("y", designs, "exact")
    printed, corrected = zip(*printed_and_corrected.values(), strict=True)
    variance = table["variance"].tolist()
    assert variance[:9] == pytest.approx([*corrected, 4025.332945], abs=1e-6)
    assert variance[:8] == pytest.approx(printed, rel=0.01)
    assert "rows 1, 17" in table.loc["revised", "method"]


def test_rao_table_7():
    designs = {order: Stage(size="x", n=2, scheme=HartleyRao(order)) for order in (1, 2)}
    table = pds.datasets.ames().svy.compare("y", designs, "series")
    assert table["variance"].tolist() == pytest.approx([3031.083436, 3012.807519], abs=1e-6)
    assert set(table["method"]) == {"series"}


def test_liu_table_6():
    variances = {
        "des_raj_optimal": 0.2,
        "hartley_rao": 0.367,
        "rao_hartley_cochran": 0.333,
        "with_replacement": 0.5,
        "yates_grundy": 0.288,  # printed as .323 and .269, from sizes that had not converged
    }
    designs = {scheme: Stage(size="p", n=2, scheme=scheme) for scheme in variances}
    table = pds.datasets.yates_grundy().svy.compare(["A", "B"], designs, "exact")
    for_a_and_b = np.repeat(list(variances.values()), 2)
    assert table["variance"].to_numpy() == pytest.approx(for_a_and_b, abs=5e-4)


def test_rao_table_2():
    joint = 6 * pds.joint_probabilities([20, 20, 55, 55, 50], 2, HartleyRao("exact"))
    assert joint[np.triu_indices(5, 1)] == pytest.approx([0, *[0.4] * 6, 1.4, 1.1, 1.1])


@pytest.mark.parametrize(
    ("order", "against", "form", "variance", "alternative"),
    [
        (1, "equal_probability", "moments", 15614.588264, 69517.139145),
        (2, "equal_probability", "moments", 15585.878883, 69503.539964),
        ("exact", "equal_probability", "pairs", 15590.261489, 31752.943032),
        ("exact", "ratio", "pairs", 15590.261489, 25722.678466),
        (1, "ratio", "moments", 15614.588264, 7732.782425),
        (2, "with_replacement", "pairs", 15585.878883, 17076.106143),
    ],
)
def test_rao_worked_example_on_blocks_5_and_14(order, against, form, variance, alternative):
    ames = pds.datasets.ames()
    design = SurveyDesign(Stage("block", scheme=HartleyRao(order), size="x", n=2))
    sample = ames[ames["block"].isin([5, 14])].svy.declare(design, frame=ames)
    row = sample.svy.efficiency("y", against, form).iloc[0]
    assert sample.svy.total("y").estimate.iloc[0] == pytest.approx(481.008333)
    assert [row["variance"], row["alternative"]] == pytest.approx([variance, alternative], abs=1e-6)
    assert row["gain_percent"] == pytest.approx(100 * (alternative / variance - 1))


def test_one_line_comparison_ranks_and_explains():
    table = pds.datasets.ames().svy.compare("y", size="x", n=2, rng=1)
    assert table.index[0] == "srs"
    assert table["mse"].iloc[1:].dropna().round(3).is_monotonic_increasing
    assert table.loc["sampford", "efficiency"] == pytest.approx(
        100 * 16220.842105 / table.loc["sampford", "mse"]
    )
    assert np.isnan(table.loc["stevens", "mse"])
    assert "at least n times" in table.loc["stevens", "method"]
