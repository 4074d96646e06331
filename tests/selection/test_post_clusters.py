from itertools import product

import enumeration
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

pytestmark = pytest.mark.filterwarnings("ignore:The variance estimate is negative")

FRAME = pd.DataFrame(
    {
        "unit": range(6),
        "group": [0, 1, 1, 2, 3, 0],
        "half": [0, 0, 0, 1, 1, 1],
        "x": [4.0, 6, 5, 7, 5, 6],
        "y": [3.0, 9, 4, 15, 6, 11],
    }
)
SECOND_PHASES = {
    "kept": {"population": 5},
    "skipped": {},
    "with_replacement": {"scheme": "with_replacement"},
    "successive": {"scheme": "successive"},
    "midzuno": {"scheme": "midzuno"},
}


def first_phase(name):
    x = FRAME["x"].to_numpy()
    if name == "stratified":
        pairs = product(enumeration.srs(x[:3], 2), repeat=2)
        return Stage("unit", strata="half", n=2), [
            enumeration.Outcome(a.chance * b.chance, (*a.units, *np.add(b.units, 3)))
            for a, b in pairs
        ]
    return Stage("unit", scheme=name, size="x", n=4), getattr(enumeration, name)(x, 4)


def second_phase(name, counts):
    if name == "kept":
        return enumeration.srs(np.ones(5), 2)
    if len(counts) <= 2 and name != "with_replacement":
        return [enumeration.Outcome(1, tuple(range(len(counts))))]
    return getattr(enumeration, name.replace("skipped", "srs"))(counts, 2)


def every_sample(first, second, **options):
    stage, outcomes = first_phase(first)
    design = SurveyDesign(
        stage, PostCluster("group", n=2, hits="hits", **SECOND_PHASES[second], **options)
    )
    for outcome in outcomes:
        rows = FRAME.iloc[list(outcome.units)]
        codes = pd.factorize(rows["group"])[0]
        drawn = second_phase(second, np.bincount(codes).astype(float))
        for groups in enumeration._merged(drawn) if second == "successive" else drawn:
            hits = np.bincount(groups.units, groups.hits, minlength=5)[codes]
            measured = rows.assign(hits=hits, y=rows["y"].where(hits > 0))
            yield outcome.chance * groups.chance, measured.svy.declare(design, frame=FRAME)


@pytest.mark.parametrize("second", SECOND_PHASES)
@pytest.mark.parametrize("first", ["srs", "stratified", "sampford"])
def test_total_and_variance_are_unbiased(first, second):
    samples = every_sample(first, second, variance="unbiased")
    results = [(chance, sample.svy.total("y")) for chance, sample in samples]
    chance, total, variance = np.array(
        [(c, r.estimate.iloc[0], r.variance.iloc[0]) for c, r in results]
    ).T
    assert chance @ total == pytest.approx(48)
    assert chance @ variance == pytest.approx(chance @ (total - 48) ** 2)
    design = SurveyDesign(first_phase(first)[0], PostCluster("group", n=2, **SECOND_PHASES[second]))
    truth = FRAME.svy.compare("y", {"it": design}, runs=5000, rng=1).iloc[0]
    exact = first == "srs" and second in ("kept", "skipped", "with_replacement")
    assert truth["method"] == ("exact" if exact else "simulated")
    assert truth["variance"] == pytest.approx(
        chance @ variance, abs=1e-8 if exact else 4.5 * truth["mc_error"]
    )


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize(
    "post", [{"population": 284}, {}, {"scheme": "with_replacement"}, {"scheme": "successive"}]
)
def test_unbiased_after_two_stages_by_simulation(towns, post):
    design = SurveyDesign(
        Stage("CL", size="count()", n=10),
        Stage(n=3),
        PostCluster("S82", n=150 if post.get("population") else 5, **post),
    )
    results = [towns.svy.select(design, rng=seed).svy.total("P85") for seed in range(120)]
    error = np.array([r.estimate.iloc[0] for r in results]) - towns["P85"].sum()
    for gap in error, np.array([r.variance.iloc[0] for r in results]) - error**2:
        assert abs(gap.mean()) < 4 * gap.std() / len(gap) ** 0.5


def test_ratio_total_is_the_population_times_the_mean(towns):
    design = SurveyDesign(Stage(n=80), PostCluster("CL", n=20, population=50, estimator="ratio"))
    sample = towns.svy.select(design, rng=1)
    total, mean = sample.svy.total("P85"), sample.svy.mean("P85")
    assert mean.estimate.iloc[0] == pytest.approx(sample["P85"].mean())
    assert [total.estimate.iloc[0], total.se.iloc[0]] == pytest.approx(
        [284 * mean.estimate.iloc[0], 284 * mean.se.iloc[0]]
    )
    assert total.df.iloc[0] == 19


def test_ratio_series_is_near_a_simulation(towns):
    designs = {
        "it": SurveyDesign(Stage(n=150), PostCluster("CL", n=25, population=50, estimator="ratio"))
    }
    series = towns.svy.compare("S82", designs).iloc[0]
    simulated = towns.svy.compare("S82", designs, "simulated", runs=40_000, rng=1).iloc[0]
    assert series["method"] == "series"
    assert series["variance"] == pytest.approx(simulated["variance"], rel=0.05)
    assert series["bias"] == pytest.approx(simulated["bias"], abs=4 * series["se"] / 200)


def test_ratio_total_needs_a_known_population(towns):
    rows = towns[towns["CL"] <= 9].assign(
        hits=lambda t: t["LABEL"] % 4 // 2, g=lambda t: t["LABEL"] % 4
    )
    design = SurveyDesign(
        Stage("CL", population=50), PostCluster("g", n=2, hits="hits", estimator="ratio")
    )
    with pytest.raises(pds.SurveyError, match="total=N"):
        rows.svy.declare(design)


def test_taking_every_group_changes_nothing(two_stage):
    both = two_stage.svy.subsample(PostCluster("REG", n=8), rng=1).svy.total("P85").to_frame()
    pd.testing.assert_frame_equal(both, two_stage.svy.total("P85").to_frame())


def test_plan_is_the_best_within_the_budget():
    plan = FRAME.svy.plan_post_clusters("y", "group", budget=9, costs=(0.5, 2))
    designs = {
        (n, m): SurveyDesign(Stage(n=n), PostCluster("group", n=m, population=4))
        for n, m in product(range(2, 7), range(2, 5))
        if n * (0.5 + 2 * m / 4) <= 9
    }
    variances = FRAME.svy.compare("y", designs)["variance"]
    assert (plan["n"], plan["m"]) == variances.idxmin()
    assert plan["variance"] == pytest.approx(variances.min())
    with pytest.raises(pds.SurveyError, match="costs 3"):
        FRAME.svy.plan_post_clusters("y", "group", budget=2, costs=(0.5, 2))


@pytest.mark.parametrize(("weights", "verdict"), [(2.0, "unbiased"), ([1, 2, 3.0], "approximate")])
def test_post_clusters_are_no_more_exact_than_the_weights_they_start_from(weights, verdict):
    first = FRAME.iloc[[0, 1, 3]].assign(w=weights).svy.declare(weights="w", fpc=6)
    both = first.svy.subsample(PostCluster("group", n=2), rng=1)
    assert verdict in first.svy.total("y").method
    assert verdict in both.svy.total("y").method


def nonnegative_by_hand(initial, y):
    """For an SRS of rows with weights w, and then 3 of the groups met."""
    n, w = len(initial), initial["w"].to_numpy()
    groups = pd.get_dummies(initial["g"]).to_numpy(float)
    drawn = groups.T @ initial["hits"] > 0
    met, t = groups.shape[1], initial["hits"].to_numpy() * groups.shape[1] / 3
    mean = (t * w) @ y / (t @ w)
    e = w * (y - mean)
    first = (1 - n / 284) * n / (n - 1) * (np.eye(n) - 1 / n)
    pairs = np.where(groups @ groups.T, met / 3, met * (met - 1) / 6) * np.outer(t > 0, t > 0)
    own = mean**2 * w @ first @ w + 2 * mean * w @ first @ (t * e) + e @ (pairs * first) @ e
    totals = (groups.T @ (w * y))[drawn]
    return max(own, 0) + met**2 * (1 / 3 - 1 / met) * totals.var(ddof=1)


@pytest.mark.parametrize("y", ["S82", "P85", "M"])
def test_the_nonnegative_form_follows_its_formula(towns, y):
    initial = towns.iloc[::7].assign(w=lambda t: 5 + t["LABEL"] % 4, g=lambda t: t["LABEL"] % 5)
    initial["hits"] = 1 * (initial["g"] < 3)
    post = PostCluster("g", n=3, hits="hits")
    result = initial.svy.declare(SurveyDesign(Stage(population=284), post, weights="w")).svy.total(
        y
    )
    assert result.variance.iloc[0] == pytest.approx(nonnegative_by_hand(initial, initial[y].values))
    assert "non-negative" in result.method and "approximate" in result.method


def test_the_nonnegative_form_always_gives_a_standard_error(towns):
    def variances(form):
        post = PostCluster("S82", n=8, scheme="with_replacement", variance=form)
        design = SurveyDesign(Stage("CL", n=14), post)
        return [towns.svy.select(design, rng=k).svy.total("M").variance.iloc[0] for k in range(15)]

    assert min(variances("unbiased")) < 0 < min(variances("nonnegative"))
    with pytest.raises(pds.SurveyError, match="'nonnegative'"):
        PostCluster("CL", n=8, variance="positive")
