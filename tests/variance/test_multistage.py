"""The engine's recursion over stages, and its routes for many domains."""

from itertools import product

import enumeration
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign
from pydesign.variance import _draw_forms, _influence, _matrices, _products


def every_sample(table, stages):
    """(chance, index) for each sample. A stage is (column, scheme, n, column of sizes)."""
    if not stages:
        return [(1.0, list(table.index))]
    column, scheme, n, size = stages[0]
    units = [unit for _, unit in table.groupby(column)]
    x = np.array([unit[size].iloc[0] for unit in units], float)
    certain = [k for k in range(len(x)) if len(x) <= n or (scheme != "srs" and n * x[k] >= x.sum())]
    rest = [k for k in range(len(x)) if k not in certain]
    drawn = (
        getattr(enumeration, scheme)(x[rest], n - len(certain))
        if rest
        else [enumeration.Outcome(1, ())]
    )
    return [
        (
            outcome.chance * np.prod([c for c, _ in parts]),
            [row for _, rows in parts for row in rows],
        )
        for outcome in drawn
        for parts in product(
            *(
                every_sample(units[k], stages[1:])
                for k in [*certain, *(rest[j] for j in outcome.units)]
            )
        )
    ]


@pytest.fixture
def three_levels():
    """District 0 is certain, and some towns are taken whole."""
    people = {
        (0, 0): 3,
        (0, 1): 1,
        (0, 2): 2,
        (1, 0): 3,
        (1, 1): 1,
        (2, 0): 1,
        (2, 1): 1,
        (2, 2): 3,
        (3, 0): 3,
    }
    table = pd.DataFrame(
        [key for key, count in people.items() for _ in range(count)], columns=["district", "town"]
    )
    y = np.random.default_rng(0).normal(10, 4, len(table))
    return table.assign(
        person=table.index, x=np.array([30, 4, 5, 6])[table["district"]], z=table["town"] + 3, y=y
    )


@pytest.mark.filterwarnings("ignore:The variance estimate is negative")
@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("variance", ["yg", "ht"])
def test_unbiased_at_any_depth_with_a_certainty_unit(three_levels, depth, variance):
    listed = [
        ("district", "sampford", 3, "x"),
        ("town", "sampford", 2, "z"),
        ("person", "srs", 2, "z"),
    ][:depth]
    samples = every_sample(three_levels, listed)
    stages = [
        Stage(ids, scheme=scheme, n=n, size=size, variance=variance)
        for ids, scheme, n, size in listed
    ]
    design, chances = SurveyDesign(*stages), np.array([chance for chance, _ in samples])
    domain = three_levels["person"] % 2 == 0
    results = [
        three_levels.loc[rows].svy.declare(design, frame=three_levels).svy.total("y", where=domain)
        for _, rows in samples
    ]
    totals, variances = np.array([(r.estimate.iloc[0], r.variance.iloc[0]) for r in results]).T
    truth = three_levels.loc[domain, "y"].sum()
    assert chances @ totals == pytest.approx(truth)
    assert chances @ variances == pytest.approx(chances @ (totals - truth) ** 2)
    true = three_levels.assign(y=three_levels["y"] * domain).svy.compare("y", {"design": design})
    assert true["variance"].iloc[0] == pytest.approx(chances @ variances)


DESIGNS = {
    "srs": SurveyDesign(Stage(strata="REG", n=9)),
    "sampford": SurveyDesign(Stage("CL", size="sum(P75)", n=20), Stage(n=3)),
    "ratio": SurveyDesign(Stage(strata="REG", size="P75", scheme="srs", n=9, estimator="ratio")),
    "with replacement": SurveyDesign(
        Stage("CL", scheme="with_replacement", size="count()", n=25), Stage(n=3)
    ),
    "groups": SurveyDesign(Stage(scheme=pds.schemes.RandomGroups("sampford"), size="S82", n=60)),
    "post": SurveyDesign(Stage(n=150), PostCluster("CL", n=30)),
    "post pps": SurveyDesign(Stage("CL", n=30), PostCluster("S82", n=9, scheme="sampford")),
}


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_all_domains_at_once_equal_one_at_a_time(towns, name, weighted, monkeypatch):
    sample = towns.svy.select(DESIGNS[name], rng=2)
    if weighted:
        sample = sample.svy.nonresponse("LABEL % 5 > 0", by="big").svy.calibrate(
            {"left": {"no": 190, "yes": 94}, "S82": 13500}
        )
    calls = [("total", "RMT85"), ("mean", "RMT85"), ("proportion", "left")]
    regions = sorted(set(sample["REG"]))
    alone = [
        pd.concat([getattr(sample[sample["REG"] == r].svy, f)(y).variance for r in regions])
        for f, y in calls
    ]
    dense = [getattr(sample.svy, f)(y, by="REG").vcov for f, y in calls]
    for module in (_draw_forms, _matrices, _products):
        monkeypatch.setattr(module, "TABLE_CELLS", 1)
    monkeypatch.setattr(_influence, "tabulate", _matrices.from_entries)
    for (f, y), variances, covariances in zip(calls, alone, dense, strict=True):
        result = getattr(sample.svy, f)(y, by="REG")
        found = result.variance[result.estimate != 0]
        np.testing.assert_allclose(found, variances, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(result.vcov, covariances, atol=1e-9 * np.nanmax(covariances))


@pytest.mark.parametrize("statistic", ["total", "mean"])
def test_a_huge_offset_costs_no_digits_in_many_domains(statistic):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"h": np.repeat(np.arange(3000), 4), "y": rng.normal(size=12_000), "w": 5})
    sample = table.assign(far=table["y"] + 1e9).svy.declare(strata="h", weights="w")
    expected = table.groupby("h")["y"].sem() * (20 if statistic == "total" else 1)
    np.testing.assert_allclose(
        getattr(sample.svy, statistic)("far", by="h").se, expected, rtol=1e-5
    )


def lonely(option, strata="aabcdde"):
    table = pd.DataFrame({"h": list(strata), "y": [1.0, 4, 9, 2, 5, 12, 20][: len(strata)], "w": 3})
    return table.svy.declare(strata="h", weights="w", lonely=option).svy.total("y")


@pytest.mark.parametrize(
    ("strata", "joined"), [("aabcdde", "aabbddd"), ("abbcc", "bbbcc"), ("abc", "aaa")]
)
def test_collapse_joins_neighbours(strata, joined):
    assert lonely("collapse", strata).se.iloc[0] == pytest.approx(
        lonely("raise", joined).se.iloc[0]
    )
    assert "approximate" in lonely("collapse", strata).method


def test_a_lonely_stratum_stops_only_the_variance():
    result = lonely("raise")
    assert result.estimate.iloc[0] == 159
    with pytest.raises(pds.SurveyError, match=r"h='b'; h='c'; h='e'.*collapse"):
        _ = result.se


def test_a_negative_variance_is_kept():
    joint = [[0.5, 0.4], [0.4, 0.5]]
    result = pd.DataFrame({"y": [1, 2]}).svy.declare(joint=joint).svy.total("y")
    with pytest.warns(pds.SurveyWarning, match="negative"):
        assert result.variance.iloc[0] == pytest.approx((0.25 / 0.4 - 1) * 4)
    assert result.se.isna().all()


def test_labelled_joint_probabilities_may_come_in_any_order(towns):
    design = SurveyDesign(Stage("LABEL", size="S82", n=6))
    drawn = towns.svy.select(design, rng=1)
    labels = drawn["LABEL"].to_numpy()
    joint = pd.DataFrame(
        pds.joint_probabilities(towns["S82"], 6, units=drawn.index), labels, labels
    )
    declared = towns.loc[drawn.index[::-1]].svy.declare(ids="LABEL", joint=joint)
    assert declared.svy.total("P85").se.iloc[0] == pytest.approx(drawn.svy.total("P85").se.iloc[0])


def test_another_estimator_on_the_same_sample(towns):
    def total(own, **options):
        design = SurveyDesign(
            Stage("CL", scheme="inverse", size="sum(P75)", n=8, estimator=own), Stage(n=2)
        )
        return towns.svy.select(design, rng=4).svy.total("RMT85", **options).to_frame()

    for estimator in ("murthy", "des_raj", "ht"):
        pd.testing.assert_frame_equal(total(None, estimator=estimator), total(estimator))


def test_murthy_is_exact_for_the_size_at_a_thousand_draws():
    frame = pd.DataFrame({"x": np.random.default_rng(0).lognormal(0, 1, 5000)})
    result = frame.svy.select(
        SurveyDesign(Stage(scheme="successive", size="x", n=1000)), rng=1
    ).svy.total("x")
    assert result.estimate.iloc[0] == pytest.approx(frame["x"].sum(), rel=1e-10)
    assert result.se.iloc[0] < 1e-6


def test_approximations_say_so(towns):
    design = SurveyDesign(Stage("CL", scheme="with_replacement", n=9), Stage(n=2))
    assert "approximate" in towns.svy.select(design, rng=1).svy.total("P85", variance="wr").method
    unequal = towns.head(9).assign(p=towns["S82"] / 200).svy.declare(probs="p", fpc=284)
    assert "approximate" in unequal.svy.total("P85").method


@pytest.mark.parametrize("scheme", ["hartley_rao", "sampford"])
def test_a_large_frame_keeps_its_sizes_with_their_rows(scheme):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"h": rng.integers(300, size=600_000), "x": rng.lognormal(size=600_000)})
    design = SurveyDesign(Stage(strata="h", scheme=scheme, size="x", n=3))
    totals = frame.svy.select(design, rng=1).svy.total("x", by="h")
    np.testing.assert_allclose(totals.estimate, frame.groupby("h")["x"].sum())
