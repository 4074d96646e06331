"""`Estimate.components` and `Estimate.plan`."""

import pickle
from functools import cache
from itertools import combinations, product

import enumeration
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError, SurveyWarning

noisy = pytest.mark.filterwarnings("ignore:.*is (estimated to be )?negative")

# Three clusters of three rows, so far apart that no sample finds a negative variance between them.
Y = np.array([[1.0, 2, 4], [21, 25, 22], [50, 53, 58]])
X = np.array([3.0, 4, 5])
ROWS = pd.DataFrame({"unit": np.repeat(range(3), 3), "x": X.repeat(3), "y": Y.ravel()})
ROWS["element"] = range(9)


@cache
def every_total(scheme):
    outcomes = getattr(enumeration, scheme)(X, 2)
    _, rows, chances = enumeration.stack(ROWS, outcomes, 2)
    hits = "hits" if scheme == "with_replacement" else None
    first = Stage("unit", scheme=scheme, size="x", n=2, hits=hits)
    design = SurveyDesign(first, Stage("element", n=2))
    samples = (sample.svy.declare(design, frame=ROWS) for _, sample in rows.groupby("run"))
    return chances, [sample.svy.total("y") for sample in samples]


@noisy
@pytest.mark.parametrize("scheme", ["srs", "sampford", "with_replacement"])
def test_components_of_two_stages_are_unbiased(scheme):
    outcomes = list(getattr(enumeration, scheme)(X, 2))
    chance = np.array([o.chance for o in outcomes])
    hits = np.array([np.bincount(o.units, o.hits, 3) for o in outcomes])
    weights = hits / (chance @ hits)
    between = chance @ (weights @ Y.sum(axis=1) - Y.sum()) ** 2
    within = chance @ weights**2 @ (9 * (1 / 2 - 1 / 3) * Y.var(axis=1, ddof=1))
    chances, totals = every_total(scheme)
    tables = [total.components() for total in totals]
    assert_allclose(chances @ [table["variance"] for table in tables], [between, within])
    assert tables[-1]["method"].str.endswith("; unbiased").all()


@noisy
def test_components_of_three_stages_are_unbiased():
    # The first stage draws 2 of 3 units. Only unit 0 has more: 2 of its 3 parts, one with 3 rows.
    y = np.array([2.0, 9, 4, 7, 12, 30, 21])
    rows = pd.DataFrame({"a": [0, 0, 0, 0, 0, 1, 2], "b": [0, 0, 0, 1, 2, 3, 4], "y": y})
    rows["c"] = range(7)
    design = SurveyDesign(Stage("a", n=2), Stage("b", n=2), Stage("c", n=2))
    mean = np.zeros(3)
    for a, b, c in product(combinations(range(3), 2), repeat=3):
        kept = rows.query(f"a in {a} and (a > 0 or b in {b}) and (b > 0 or c in {c})")
        mean += kept.svy.declare(design, frame=rows).svy.total("y").components()["variance"].values

    def variance(values):
        return 9 * (1 / 2 - 1 / 3) * np.var(values, ddof=1)

    truth = [variance([34, 30, 21]), 1.5 * variance([15, 7, 12]), 1.5**2 * variance(y[:3])]
    assert_allclose(mean / 27, truth)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_weights_alone_give_the_analysis_of_variance(offset):
    sample = ROWS.assign(w=10.0, y=ROWS["y"] + offset).svy.declare(ids="unit", weights="w")
    between, within = 3 * Y.mean(axis=1).var(ddof=1), Y.var(axis=1, ddof=1).mean()
    for estimate, scale in [(sample.svy.mean("y"), 1), (sample.svy.total("y"), 90**2)]:
        table = estimate.components()
        assert_allclose(table["variance"] / scale, [(between - within) / 9, within / 9], 1e-6)
        assert_allclose(
            table["percent"], [100 - 100 * within / between, 100 * within / between], 1e-6
        )
        assert_allclose(table["icc"], [(between - within) / (between + 2 * within), np.nan], 1e-6)


@noisy
@pytest.mark.parametrize("by", ["RIAGENDR", "SDMVSTRA"])
@pytest.mark.parametrize("weighted", [False, True])
def test_domains_count_all_the_rows_of_a_cluster(health, by, weighted):
    y, w = health["HI_CHOL"].fillna(0), health["WTMEC2YR"]
    sample, expected = health.assign(y=y), []
    if weighted:
        sample = sample.svy.poststratify("agecat", w.groupby(health["agecat"], observed=True).sum())
    for _, inside in pd.get_dummies(health[by]).items():
        u = y * inside
        if weighted:
            classes = pd.DataFrame({"u": w * u, "w": w}).groupby(health["agecat"], observed=True)
            u = u - classes["u"].transform("sum") / classes["w"].transform("sum")
        z = (w * u).groupby([health["SDMVSTRA"], health["SDMVPSU"]])
        expected.append(z.size() @ z.var())
    table = sample.svy.total("y", by=by, margins=True).components()
    assert_allclose(table["variance"].xs(2, level="stage").iloc[:-1], expected)


@noisy
def test_a_stage_after_weighting_has_its_own_component(towns):
    areas = towns.groupby("CL", as_index=False).size().svy.select(Stage("CL", n=20), rng=1)
    areas = areas.assign(seen=areas["CL"] % 4 > 0).svy.nonresponse("seen")
    listing = towns[towns["CL"].isin(areas["CL"])]
    sample = areas.svy.subsample(Stage("LABEL", n=3), listing, rng=1)
    z = (sample["svy_weight"].astype(float) * sample["SS82"]).groupby(sample["CL"])
    within = (3 * z.var() * (1 - 3 / sample.groupby("CL")["K"].first())).sum()
    total = sample.svy.total("SS82")
    assert_allclose(total.components()["variance"], [total.variance.iloc[0] - within, within])


@pytest.mark.filterwarnings("ignore:.*single unit under its parent")
@pytest.mark.parametrize(("n", "second"), [(1, np.nan), ("all", 0)])
def test_stages_that_show_no_variance_of_their_own(towns, n, second):
    sample = towns.svy.select(SurveyDesign(Stage("CL", n=10), Stage(n=n)), rng=1)
    assert_allclose(sample.svy.mean("SS82").components()["percent"], [100, second])


def test_a_negative_component_is_kept_with_a_warning(health):
    with pytest.warns(SurveyWarning, match="negative for race 1"):
        table = health.svy.mean("HI_CHOL", by="race").components()
    assert table.loc[(1, 1), "variance"] < 0
    ax = table.plot()
    assert_allclose([bar.get_width() for bar in ax.patches], table["percent"])
    plt.close(ax.figure)


def test_replicates_scale_the_components(two_stage):
    own, linear = (
        sample.svy.mean("SS82") for sample in (two_stage.svy.replicate("jackknife"), two_stage)
    )
    assert own.components()["variance"].sum() == pytest.approx(own.variance.iloc[0])
    assert_allclose(own.components()["percent"], linear.components()["percent"])


@noisy
def test_an_approximate_later_stage_makes_the_components_approximate(towns):
    first = Stage("CL", scheme="with_replacement", size="sum(P75)", n=8)
    design = SurveyDesign(first, Stage("LABEL", scheme="systematic", n=3))
    total = towns.svy.select(design, rng=1).svy.total("P85")
    assert total.components()["method"].str.endswith("; approximate").all()


# ----- plans


@pytest.mark.parametrize(("clusters", "take"), [(2, 1), (2, 3), (None, None)])
def test_a_plan_is_unbiased_under_srs(clusters, take):
    chances, totals = every_total("srs")
    found = [total.plan(clusters=clusters, take=take)["se"] ** 2 for total in totals]
    n, m = clusters or 2, take or 2
    between = 9 * (1 / n - 1 / 3) * Y.sum(axis=1).var(ddof=1)
    within = 3 / n * 9 * (1 / m - 1 / 3) * Y.var(axis=1, ddof=1).sum()
    assert chances @ found == pytest.approx(between + within)


def by_formula(sample, clusters, take):
    """The usual estimates for two stages of SRS, put into the true variance."""
    groups = sample.groupby("CL")
    m, size, s2, n = groups.size(), groups["K"].first(), groups["SS82"].var(), groups.ngroups
    between = (size * groups["SS82"].mean()).var() - (size**2 * (1 / m - 1 / size) * s2).mean()
    taken = np.minimum(take, size)
    within = (size**2 * (1 / taken - 1 / size) * s2).mean()
    variance = 50**2 * ((1 / clusters - 1 / 50) * between + within / clusters)
    return np.sqrt(max(variance, 0)), clusters / n * taken.sum()


def test_a_plan_for_other_numbers_of_clusters(two_stage):
    plan = two_stage.svy.total("SS82").plan(costs=(30, 4), clusters=35, take=6)
    se, rows = by_formula(two_stage, 35, 6)
    assert_allclose(plan, [35, 6, rows, se, 35 * 30 + 4 * rows])
    assert list(plan.index) == ["clusters", "take", "rows", "se", "cost"]
    assert "keep their shares" in repr(plan) and type(plan * 2) is pd.Series
    assert pickle.loads(pickle.dumps(plan)).tolist() == plan.tolist()


@noisy
def test_a_plan_says_when_it_has_under_two_clusters_for_each_stratum(towns):
    design = SurveyDesign(Stage("CL", strata="part", n=5), Stage("LABEL", n=3))
    total = towns.assign(part=towns["CL"] > 25).svy.select(design, rng=1).svy.total("P85")
    assert "under two random" in repr(total.plan(clusters=3))
    assert "under two random" not in repr(total.plan(clusters=4))


def test_the_search_finds_the_best_of_all_plans(two_stage):
    total = two_stage.svy.total("SS82")
    every = [(n, m, *by_formula(two_stage, n, m)) for n in range(2, 51) for m in range(1, 9)]
    every = pd.DataFrame(every, columns=["clusters", "take", "se", "rows"])
    every["cost"] = 30 * every["clusters"] + 4 * every["rows"]
    asked = [
        ({"budget": 900}, "cost <= 900", "se"),
        ({"se": 300}, "se <= 300", "cost"),
        ({"budget": 900, "take": 1}, "cost <= 900 and take == 1", "se"),
        ({"se": 400, "clusters": 20}, "se <= 400 and clusters == 20", "cost"),
    ]
    for arguments, allowed, aim in asked:
        best = every.loc[every.query(allowed)[aim].idxmin()]
        assert_allclose(total.plan(costs=(30, 4), **arguments)[best.index], best)


@noisy
def test_certain_clusters_stand_only_for_themselves(towns):
    design = SurveyDesign(Stage("CL", size="sum(P75)", n=20), Stage(n=3))
    sample = towns.svy.select(design, rng=1)
    pi = sample.svy.record()["prob_1"].groupby(sample["CL"]).first()
    total, everything = sample.svy.total("SS82"), int((1 / pi).sum())
    assert total.plan()["se"] == pytest.approx(total.se.iloc[0])
    assert total.plan(clusters=everything, take=1)["rows"] == pytest.approx(everything)
    with pytest.raises(SurveyError, match=f"at most {everything}"):
        total.plan(clusters=everything + 1)
    with pytest.raises(SurveyError, match=f"at least {(pi == 1).sum() + 2}"):
        total.plan(clusters=2)


def test_a_plan_keeps_the_benefit_of_strata_in_the_second_stage(towns):
    design = SurveyDesign(Stage("REG", n=4), Stage(strata="big", n=3))
    total = towns.svy.select(design, rng=1).svy.total("CS82")
    between = total.components()["variance"].iloc[0]
    assert total.plan(take=100)["se"] ** 2 == pytest.approx(between)


def test_a_plan_keeps_the_benefit_of_a_sorted_first_stage(towns):
    towns["seats"] = towns.groupby("CL")["S82"].transform("sum")
    first = Stage("CL", scheme=pds.schemes.Systematic(sort="seats"), n=10)
    total = towns.svy.select(SurveyDesign(first, Stage(n="all")), rng=1).svy.total("SS82")
    expected = total.variance.iloc[0] * (1 / 20 - 1 / 50) / (1 / 10 - 1 / 50)
    assert total.plan(clusters=20)["se"] ** 2 == pytest.approx(expected)


def test_with_weights_alone_the_variance_goes_as_the_design_effect(health):
    mean = health.svy.mean("HI_CHOL")
    between, within = mean.components()["variance"]
    plan = mean.plan(clusters=62, take=len(health) / 31 / 4)
    assert plan["se"] ** 2 == pytest.approx((between + 4 * within) / 2)
    assert "under two random clusters" in repr(mean.plan(clusters=20))


def test_the_best_that_a_refusal_names_can_be_had(two_stage):
    total = two_stage.svy.total("SS82")
    with pytest.raises(SurveyError, match=r"budget=50 .* costs 68"):
        total.plan(costs=(30, 4), budget=50)
    assert total.plan(costs=(30, 4), budget=68)["clusters"] == 2
    with pytest.raises(SurveyError, match="se=1 cannot be reached") as refusal:
        total.plan(costs=(30, 4), se=1, take=2)
    least = float(str(refusal.value).split("least is ")[1].split(", with")[0])
    assert least == pytest.approx(by_formula(two_stage, 50, 2)[0], rel=1e-3)
    assert total.plan(costs=(30, 4), se=least, take=2)["clusters"] == 50


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"budget": 900}, "costs"),
        ({"costs": (1, 1), "budget": 900, "se": 1}, "not both"),
        ({"costs": (0, 0)}, "costs"),
        ({"costs": 5}, "costs"),
        ({"costs": (1, -1)}, "costs"),
        ({"clusters": 2.5}, "clusters"),
        ({"take": 0.5}, "take"),
        ({"costs": (1, 1), "se": np.nan}, "se"),
        ({"costs": (1, 1), "budget": "much"}, "budget"),
    ],
)
def test_bad_arguments_are_named(two_stage, arguments, named):
    with pytest.raises(SurveyError, match=named):
        two_stage.svy.total("SS82").plan(**arguments)
