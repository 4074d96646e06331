"""`plan_post_clusters` against a search of every n and m."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign


@pytest.mark.parametrize("costs", [(0.5, 1, 3), (0.1, 2, 4), (0, 0, 6), (1, 0, 0.5)])
def test_post_cluster_plan_pays_for_each_group(costs):
    frame = pd.DataFrame({"y": np.random.default_rng(3).lognormal(size=26)})
    frame["group"] = frame.index % 7
    spent = {
        (n, m): np.dot(costs, [n, n * m / 7, m])
        for n, m in product(range(2, len(frame) + 1), range(2, 8))
    }
    designs = {
        (n, m): SurveyDesign(Stage(n=n), PostCluster("group", n=m, population=7))
        for (n, m), cost in spent.items()
        if cost <= 24
    }
    variances = frame.svy.compare("y", designs)["variance"]
    plan = frame.svy.plan_post_clusters("y", "group", budget=24, costs=costs)
    assert (plan["n"], plan["m"]) == variances.idxmin()
    assert plan["variance"] == pytest.approx(variances.min())
    assert plan["cost"] == pytest.approx(spent[variances.idxmin()])


def test_a_budget_that_is_too_small_is_told_the_least(towns):
    with pytest.raises(pds.SurveyError, match=r"costs 52\.32\. "):
        towns.svy.plan_post_clusters("P85", "CL", budget=52, costs=(1, 4, 25))
    plan = towns.svy.plan_post_clusters("P85", "CL", budget=52.32, costs=(1, 4, 25))
    assert plan[["n", "m"]].tolist() == [2, 2]


@pytest.mark.parametrize("costs", [(1, 1, 1, 1), (1,), (0, 0), (1, -1), "12", {1: 2, 3: 4}])
def test_bad_costs(towns, costs):
    with pytest.raises(pds.SurveyError, match="costs takes two numbers"):
        towns.svy.plan_post_clusters("P85", "CL", budget=90, costs=costs)
