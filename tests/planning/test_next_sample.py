"""`plan` for one stage, whole clusters, three stages and several estimates."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError

noisy = pytest.mark.filterwarnings("ignore:The variance between clusters")


@pytest.fixture(scope="module")
def towns():
    return pds.datasets.mu284().assign(big=lambda frame: frame["P75"] > 15)


@pytest.fixture(scope="module")
def rows(towns):
    return towns.svy.select(Stage(strata="big", n=20), rng=1)


@pytest.fixture(scope="module")
def three():
    rng, place = np.random.default_rng(5), np.arange(40 * 5 * 6)
    frame = pd.DataFrame({"a": place // 30, "b": place // 6, "odd": place % 2})
    effects = rng.normal(0, 2, 40)[frame["a"]] + rng.normal(0, 3, 200)[frame["b"]]
    frame["y"] = 50 + effects + rng.normal(0, 5, len(frame))
    return frame.svy.select(SurveyDesign(Stage("a", n=15), Stage("b", n=3), Stage(n=3)), rng=1)


def test_one_stage_follows_the_stratified_formula(towns, rows):
    size, spread = towns.groupby("big").size(), rows.groupby("big")["SS82"].var()
    expected = np.sqrt((size**2 * spread * (1 / 50 - 1 / size)).sum())
    plan = rows.svy.total("SS82").plan(rows=100, costs=7)
    assert_allclose(plan, [np.nan, np.nan, 100, expected, 700])


def test_one_stage_meets_a_target_or_a_budget(rows):
    mean = rows.svy.mean("SS82")
    n = int(mean.plan(se=0.6)["rows"])
    assert mean.plan(rows=n)["se"] <= 0.6 < mean.plan(rows=n - 1)["se"]
    assert mean.plan(costs=[7], budget=500)["rows"] == 71


def test_rows_drawn_twice_count_twice(towns):
    sample = towns.svy.select(Stage(scheme="with_replacement", size="P75", n=60), rng=1)
    total = sample.svy.total("SS82")
    assert len(sample) < 60
    assert total.plan(rows=240)["se"] == pytest.approx(total.se.iloc[0] / 2)


def test_whole_clusters_are_planned_without_bias():
    y = np.array([[1, 4, 2], [19, 16, 25], [41, 48, 43], [70, 75, 79]], dtype=float)
    frame = pd.DataFrame({"y": y.ravel(), "c": np.arange(12) // 3, "N": 4})
    found = [
        frame[frame["c"].isin(pair)].svy.declare(ids="c", fpc="N").svy.total("y")
        for pair in combinations(range(4), 2)
    ]
    between = 16 * (1 / 3 - 1 / 4) * y.sum(axis=1).var(ddof=1)
    within = 4 / 3 * 9 * (1 / 2 - 1 / 3) * y.var(axis=1, ddof=1).sum()
    planned = [total.plan(clusters=3, take=2)["se"] ** 2 for total in found]
    assert np.mean(planned) == pytest.approx(between + within)


def test_three_stages_are_planned_without_bias():
    """Over every sample of 2 of 3 units, and 2 of 3 rows, in one cluster beside a constant one."""
    y = np.array([[1, 4, 2], [19, 16, 25], [41, 48, 43]], dtype=float)
    pairs, planned = list(combinations(range(3), 2)), []
    for units, *chosen in product(pairs, pairs, pairs):
        values = [y[unit, row] for unit, own in zip(units, chosen, strict=True) for row in own]
        table = pd.DataFrame({"y": [*values, 900, 900, 900, 900], "c": np.arange(8)})
        table = table.assign(a=table["c"] // 4, b=table["c"] // 2, A=2, B=3, C=3)
        total = table.svy.declare(ids="~a + b + c", fpc="~A + B + C").svy.total("y")
        planned.append(total.plan(take=1, subtake=1)["se"] ** 2)
    second = 9 * (1 - 1 / 3) * y.sum(axis=1).var(ddof=1)
    third = 3 * 9 * (1 - 1 / 3) * y.var(axis=1, ddof=1).sum()
    assert np.mean(planned) == pytest.approx(second + third)


def test_three_stages_as_they_are(three):
    total = three.svy.total("y")
    plan = total.plan(costs=(100, 10, 1))
    assert list(plan.index) == ["clusters", "take", "subtake", "rows", "se", "cost"]
    assert_allclose(plan, [15, 3, 3, 135, total.se.iloc[0], 1500 + 450 + 135])


@noisy
def test_the_search_finds_the_best_of_all_plans_for_several_estimates(three):
    means, costs = three.svy.mean("y", by="odd"), (100, 20, 4)
    every = []
    for take, subtake in product(range(1, 6), range(1, 7)):
        clusters = 2500 // (100 + take * (20 + 4 * subtake))
        every.append(means.plan(clusters=clusters, take=take, subtake=subtake, costs=costs))
    best = min(every, key=lambda plan: plan["se"].max())
    pd.testing.assert_frame_equal(*map(pd.DataFrame, (means.plan(costs=costs, budget=2500), best)))


def test_every_target_is_met_and_the_tightest_binds(rows):
    means, targets = rows.svy.mean(["SS82", "CS82"]), {"CS82": 0.3, "SS82": 0.9}
    plan = means.plan(se=targets)
    alone = {name: means[name].plan(se=se)["rows"] for name, se in targets.items()}
    assert plan.index.equals(means.estimate.index)
    assert (plan["rows"] == max(alone.values())).all()
    assert list(plan.index[plan["binds"]]) == [max(alone, key=alone.get)]
    assert plan.equals(means.plan(se=[0.9, 0.3]))
    assert "binds" in repr(plan)


def test_a_domain_without_an_error_is_named_and_left_out(rows):
    means = rows.assign(first=np.arange(len(rows)) == 0).svy.mean("SS82", by="first")
    with pytest.warns(UserWarning, match="no standard error for True"):
        plan = means.plan(se=0.6)
    assert plan["se"].isna().tolist() == [False, True]
    assert plan["rows"].iloc[0] == means[False].plan(se=0.6)["rows"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"clusters": 9}, "one stage.*clusters.*rows="),
        ({"take": 2}, "stage"),
        ({"subtake": 2}, "subtake"),
        ({"rows": 1}, "rows=1.*at least 2"),
        ({"rows": 285}, "at most 284"),
        ({"budget": 100}, "needs costs"),
        ({"costs": (3, 4)}, "one number"),
        ({"se": [1, 2, 3]}, "3 targets for 2"),
        ({"se": {"SS82": 1}}, "CS82"),
        ({"se": [1, np.nan]}, "se must"),
        ({"se": 0.1, "rows": 50}, "reached for 'SS82'"),
        ({"costs": 7, "budget": 10}, "2 rows, costs 14"),
    ],
)
def test_bad_arguments_are_named(rows, arguments, named):
    with pytest.raises(SurveyError, match=named):
        rows.svy.mean(["SS82", "CS82"]).plan(**arguments)


def test_three_stages_take_three_costs_and_no_rows(three):
    with pytest.raises(SurveyError, match="three numbers"):
        three.svy.mean("y").plan(costs=(300, 40), budget=9000)
    with pytest.raises(SurveyError, match="no rows"):
        three.svy.mean("y").plan(rows=200)
