"""`compare` against a list of every sample, each given by its chance and its rows' weights."""

from itertools import combinations, product
from math import comb

import enumeration
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign
from pydesign.planning._population import FrameDomains, frame_columns
from pydesign.planning.compare._designs import FramedDesign
from pydesign.planning.compare._ranking import rank
from pydesign.planning.compare._simulation import Simulation

FRAME = pd.DataFrame(
    {
        "cluster": [0, 0, 0, 1, 1, 2, 2, 3],
        "half": [0, 0, 0, 0, 1, 1, 1, 1],
        "domain": list("babacabc"),
        "x": [3.0, 5, 4, 7, 2, 6, 8, 4.5],
        "y": [5.0, 12, 6, 15, -1, 14, 13, 11],
    }
)
X, Y, CLUSTER = (FRAME[column].to_numpy() for column in ("x", "y", "cluster"))
INSIDE = pd.get_dummies(FRAME["domain"]).to_numpy(dtype=float)
ROWS = len(FRAME)


def placed(units, weights):
    row = np.zeros(ROWS)
    np.add.at(row, list(units), weights)
    return row


def one_stage(scheme, weigh):
    return [(o.chance, placed(o.units, weigh(list(o.units), o))) for o in scheme(X, 3)]


def inverse_probability(units, outcome):
    return X.sum() / (3 * X[units])


def regression_weights(units, outcome):
    centred = X[units] - X[units].mean()
    return ROWS / 3 + (X.sum() - ROWS * X[units].mean()) * centred / (centred @ centred)


def stratified():
    halves = product(combinations(range(4), 2), combinations(range(4, 8), 3))
    return [(1 / 24, placed(a, 2) + placed(b, 4 / 3)) for a, b in halves]


def clusters(take):
    size, samples = np.bincount(CLUSTER, X), []
    for outcome in enumeration.sampford(size, 2):
        options = []
        for unit in outcome.units:
            rows = np.flatnonzero(unit == CLUSTER)
            m = min(take, len(rows))
            weight = size.sum() / (2 * size[unit]) * len(rows) / m
            options.append([placed(chosen, weight) for chosen in combinations(rows, m)])
        pairs = list(product(*options))
        samples += [(outcome.chance / len(pairs), a + b) for a, b in pairs]
    return samples


def post_clusters(empty_kept):
    samples = []
    for rows in combinations(range(ROWS), 5):
        groups = range(4) if empty_kept else set(CLUSTER[list(rows)])
        for drawn in combinations(groups, 2):
            measured = [row for row in rows if CLUSTER[row] in drawn]
            chance = 1 / comb(ROWS, 5) / comb(len(groups), 2)
            samples.append((chance, placed(measured, ROWS / 5 * len(groups) / 2)))
    return samples


def sized(**options):
    return Stage(size="x", n=3, **options)


BY_CLUSTER = Stage("cluster", size="sum(x)", n=2)
CASES = {
    "srs": (Stage(n=3), one_stage(enumeration.srs, lambda s, o: ROWS / 3)),
    "stratified": (Stage(strata="half", n={0: 2, 1: 3}), stratified()),
    "sampford": (sized(), one_stage(enumeration.sampford, inverse_probability)),
    "poisson": (sized(scheme="poisson"), one_stage(enumeration.poisson, inverse_probability)),
    "replacement": (
        sized(scheme="with_replacement"),
        one_stage(enumeration.with_replacement, lambda s, o: o.hits * inverse_probability(s, o)),
    ),
    "ratio": (
        sized(scheme="srs", estimator="ratio"),
        one_stage(enumeration.srs, lambda s, o: X.sum() / X[s].sum()),
    ),
    "regression": (
        sized(scheme="srs", estimator="regression"),
        one_stage(enumeration.srs, regression_weights),
    ),
    "unweighted": (
        sized(estimator="unweighted"),
        one_stage(enumeration.sampford, lambda s, o: ROWS / 3),
    ),
    "clusters": (BY_CLUSTER, clusters(3)),
    "two stages": (SurveyDesign(BY_CLUSTER, Stage(n=1)), clusters(1)),
    "empty kept": (
        SurveyDesign(Stage(n=5), PostCluster("cluster", n=2, population=4)),
        post_clusters(True),
    ),
    "empty skipped": (SurveyDesign(Stage(n=5), PostCluster("cluster", n=2)), post_clusters(False)),
}
POST = ("empty kept", "empty skipped")


def listed(case):
    design, samples = CASES[case]
    chance, weights = map(np.array, zip(*samples, strict=True))
    return {case: design}, chance, weights


def assert_within_error(table, mse):
    assert (table["method"] == "simulated").all()
    assert (np.abs(table["mse"] - mse) <= 4.5 * table["mc_error"] + 1e-9).all()
    assert (table["mc_error"] < 0.1 * mse).all()


@pytest.mark.parametrize("case", CASES)
def test_domain_totals(case):
    designs, chance, weights = listed(case)
    errors = (weights - 1) @ (Y[:, None] * INSIDE)
    table = FRAME.svy.compare("y", designs, by="domain")
    assert table.index.tolist() == [(case, domain) for domain in "abc"]
    assert (table["method"] == "exact").all()
    assert_allclose(table["mse"], chance @ errors**2)
    assert_allclose(table["bias"], chance @ errors, atol=1e-9)
    tolerance = 0.04 if case == "empty skipped" else 1e-9
    assert_allclose(table["rows"], chance @ (weights != 0) @ INSIDE, rtol=tolerance)
    assert ("that number is simulated" in " ".join(repr(table).split())) == (tolerance > 1e-9)
    simulated = FRAME.svy.compare("y", designs, "simulated", by="domain", rng=1)
    assert_within_error(simulated, chance @ errors**2)


@pytest.mark.parametrize("case", [case for case in CASES if case != "regression"])
def test_small_domains_means_are_simulated_without_the_samples_that_miss_them(case):
    designs, chance, weights = listed(case)
    count = weights @ INSIDE
    errors = weights @ (Y[:, None] * INSIDE) / np.where(count, count, 1) - Y @ INSIDE / [3, 3, 2]
    given_a_hit = chance[:, None] * (count != 0) / (chance @ (count != 0))
    table = FRAME.svy.compare("y", designs, statistic="mean", by="domain", rng=1)
    assert_within_error(table, (given_a_hit * errors**2).sum(axis=0))
    assert_allclose(table["bias"], (given_a_hit * errors).sum(axis=0), atol=0.25)
    assert "misses domain=" in repr(table)


@pytest.mark.parametrize("case", [case for case in CASES if case not in ("ratio", "regression")])
def test_series_for_a_mean_is_the_variance_of_its_linear_term(case):
    designs, chance, weights = listed(case)
    totals, counts = weights @ (Y[:, None] * INSIDE), weights @ INSIDE
    centre = (chance @ totals) / (chance @ counts)
    linear = (totals - centre * counts) / (chance @ counts)
    table = FRAME.svy.compare("y", designs, "series", statistic="mean", by="domain")
    assert (table["method"] == "series").all()
    assert_allclose(table["variance"], chance @ linear**2)
    assert_allclose(table["bias"], centre - Y @ INSIDE / [3, 3, 2], atol=1e-9)


def test_a_mean_takes_the_series_from_30_rows(towns):
    designs = {n: Stage(n=n) for n in (29, 30)}
    table = towns.svy.compare("S82", designs, statistic="mean", runs=500, rng=1)
    assert table["method"].tolist() == ["simulated", "series"]
    assert table.loc[30, "variance"] == pytest.approx((1 / 30 - 1 / 284) * towns["S82"].var())
    far = towns.assign(S82=towns["S82"] + 1e9)
    moved = far.svy.compare("S82", designs, statistic="mean", runs=500, rng=1)
    assert_allclose(moved["mse"], table["mse"], rtol=1e-6)


def model_variance(gamma, correlation):
    return X**gamma / (X**gamma).sum() * ROWS * X.var() * (1 / correlation**2 - 1)


@pytest.mark.parametrize("case", CASES)
def test_anticipated_error(case):
    designs, chance, weights = listed(case)
    from_line = (weights - 1) @ (X[:, None] * INSIDE)
    from_noise = (weights - 1) ** 2 @ (model_variance(1.5, 0.6)[:, None] * INSIDE)
    mse = chance @ (from_line**2 + from_noise)
    model = {"size": "x", "gamma": 1.5, "correlation": 0.6, "by": "domain", "rng": 1}
    if case not in POST:
        table = FRAME.svy.compare(None, designs, "exact", **model)
        assert_allclose(table["mse"], mse)
        assert_allclose(table["bias"], chance @ from_line, atol=1e-9)
    method = None if case in POST else "simulated"
    assert_within_error(FRAME.svy.compare(None, designs, method, **model), mse)


@pytest.mark.parametrize("estimator", ["ratio", "regression"])
def test_anticipated_series_is_that_of_the_residuals(estimator):
    if estimator == "ratio":
        fitted = np.outer(X, np.ones(ROWS)) / X.sum()
    else:
        columns = np.column_stack([np.ones(ROWS), X])
        fitted = columns @ np.linalg.pinv(columns)
    by_error = ROWS**2 * (1 / 3 - 1 / ROWS) * (np.eye(ROWS) - fitted).var(axis=0, ddof=1)
    table = FRAME.svy.compare(None, listed(estimator)[0], "series", size="x", gamma=2)
    assert table["variance"].iloc[0] == pytest.approx(by_error @ model_variance(2, 0.9))


def test_a_unit_drawn_twice_counts_once_and_has_both_weights():
    p = X / X.sum()
    pairs = [(i, j) for i, j in product(range(ROWS), repeat=2) if i != j]
    chance = np.array([p[i] * p[j] / (1 - p[i]) for i, j in pairs])
    drawn = np.array([placed(pair, 1) for pair in pairs])
    half = drawn / (chance @ drawn) / 2
    weights = (half[:, None] + half).reshape(-1, ROWS)
    chance = np.outer(chance, chance).ravel()
    mse = chance @ (((weights - 1) @ X) ** 2 + (weights - 1) ** 2 @ model_variance(1, 0.5))
    designs = {"sen": Stage(scheme="sen_pairs", size="x", n=4)}
    table = FRAME.svy.compare(None, designs, size="x", gamma=1, correlation=0.5, rng=1)
    assert_within_error(table, mse)
    assert table["rows"].iloc[0] == pytest.approx(chance @ (weights > 0).sum(axis=1))


@pytest.mark.parametrize(
    "scheme",
    ["srs", "sampford", "poisson", "systematic", "with_replacement", "rao_hartley_cochran"],
)
def test_many_domains_agree_with_one_at_a_time(towns, scheme):
    towns["domain"] = towns["LABEL"] % 90
    designs = {"it": Stage(strata="big", scheme=scheme, size="P75", n=25)}
    table = towns.svy.compare("RMT85", designs, by="domain")
    assert (table["method"] == "exact").all()
    for domain in (0, 16, 47, 89):
        zeroed = towns.assign(y=towns["RMT85"] * (towns["domain"] == domain))
        alone = zeroed.svy.compare("y", designs)["variance"].iloc[0]
        assert table.loc[("it", domain), "variance"] == pytest.approx(alone)
    assert table["rows"].sum() == pytest.approx(zeroed.svy.compare("y", designs)["rows"].iloc[0])


def test_domains_may_be_several_keys_or_a_series(towns):
    designs = {"few": Stage(n=20), "many": Stage(n=80)}
    table = towns.svy.compare("P85", designs, by=["big", towns["REG"] > 4])
    assert table.index.names == ["design", "big", "REG"]
    counts = towns.groupby(["big", towns["REG"] > 4]).size()
    assert_allclose(table.loc["many", "rows"], counts * 80 / 284)
    assert_allclose(table.loc["many", "efficiency"], 100 * (284 / 20 - 1) / (284 / 80 - 1))


def test_a_domain_that_is_never_drawn_has_no_mean():
    frame = FRAME.assign(x=FRAME["x"] * (FRAME["domain"] != "c"))
    for method in ("series", "simulated"):
        with pytest.warns(pds.SurveyWarning, match="never drawn"):
            table = frame.svy.compare(
                "y", {"pps": sized()}, method, statistic="mean", by="domain", runs=100, rng=1
            )
        assert table["mse"].isna().tolist() == [False, False, True]
        assert "domain='c'" in repr(table)


def ranks(table):
    ends = table.loc[table["mse"].notna(), "rank"].str.split("–")
    return ends.str[0].astype(int), ends.str[-1].astype(int)


def test_a_ranking_of_clusters_names_its_estimators_and_its_cautions():
    table = FRAME.svy.compare("y", ids="cluster", size="sum(x)", n=2, runs=200, rng=1)
    _, chance, weights = listed("clusters")
    assert table.loc["sampford", "mse"] == pytest.approx(chance @ ((weights - 1) @ Y) ** 2)
    assert table.loc["sampford", "rows"] == pytest.approx(chance @ (weights > 0).sum(axis=1))
    estimators = table.loc[["srs", "srs, ratio", "successive"], "estimator"]
    assert estimators.tolist() == ["ht", "ratio", "murthy"]
    assert table.loc["sampford", "rank"] == table.loc["durbin", "rank"]
    text = " ".join(repr(table).split())
    assert "order of the frame: 'systematic', 'pivotal'." in text
    assert "Simulations have 200 runs." in text


@pytest.mark.parametrize("n", [2, 3])
def test_a_ranking_says_which_schemes_have_no_unbiased_variance(n):
    text = " ".join(repr(FRAME.svy.compare("y", size="x", n=n, runs=50, rng=1)).split())
    names = text.split("no unbiased variance estimate: ")[1].split(".")[0]
    assert "'pareto'" in names
    assert "'sampford'" not in names
    assert ("'brewer'" in names) == (n > 2)


@pytest.mark.parametrize("scheme", ["brewer", "tille", "pivotal", "pareto", "sequential_poisson"])
def test_schemes_with_and_without_joint_probabilities(scheme):
    samples = one_stage(getattr(enumeration, scheme), inverse_probability)
    chance, weights = map(np.array, zip(*samples, strict=True))
    errors = (weights - 1) @ (Y[:, None] * INSIDE)
    table = FRAME.svy.compare("y", {scheme: sized(scheme=scheme)}, by="domain", rng=1)
    if scheme in ("tille", "pivotal"):
        assert_allclose(table["mse"], chance @ errors**2)
    else:
        assert_within_error(table, chance @ errors**2)
    assert (np.abs(table["bias"] - chance @ errors) < 4 * table["se"] / np.sqrt(20_000)).all()
    assert_allclose(table["rows"], chance @ (weights > 0) @ INSIDE, rtol=0.04)
    only_near_its_targets = scheme in ("pareto", "sequential_poisson")
    assert ("that number is simulated" in " ".join(repr(table).split())) == only_near_its_targets


def test_a_start_and_permanent_random_numbers_are_drawn_afresh():
    frame = FRAME.assign(u=np.linspace(0.1, 0.9, ROWS))
    fixed = {
        enumeration.systematic: pds.schemes.Systematic(start=0.5),
        enumeration.poisson: pds.schemes.Poisson(prn="u"),
    }
    for listing, scheme in fixed.items():
        mse = sum(p * ((w - 1) @ Y) ** 2 for p, w in one_stage(listing, inverse_probability))
        table = frame.svy.compare("y", {"it": sized(scheme=scheme)}, "simulated", rng=1)
        assert_within_error(table, mse)


def test_a_scheme_that_is_slow_to_draw_gets_fewer_runs(towns):
    scheme = pds.schemes.LocalPivotal(spread="P75")
    design = FramedDesign.read(frame_columns(towns, "compare"), Stage(scheme=scheme, n=20))
    domains = FrameDomains.read(design.stages[0].codes.columns, "by", None)
    assert 1_000 < Simulation(design, domains, None, print).usual_runs() < 2_000


def test_whole_strata_and_fractions():
    designs = {
        "all": Stage(strata="half", n={0: 2, 1: "all"}),
        "fraction": Stage(fraction=0.3),
    }
    table = FRAME.svy.compare("y", designs)
    assert table["rows"].tolist() == [6, 3]
    assert_allclose(table["mse"], [4 * Y[:4].var(ddof=1), 8 * 5 / 3 * Y.var(ddof=1)])


def test_simulated_ranks_are_ranges_that_hold_the_true_ones():
    ames = pds.datasets.ames()
    options = {"size": "x", "n": 3, "rng": 1}
    exact = ames.svy.compare("y", **options).query("method == 'exact'")
    simulated = ames.svy.compare("y", None, "simulated", runs=500, **options)
    best, worst = ranks(simulated)
    assert (worst - best)["sampford"] >= 5
    assert best["srs"] > worst["sampford"]
    both = exact.index.intersection(best.index)
    surely_ahead = worst[both].to_numpy()[:, None] < best[both].to_numpy()
    mse = exact.loc[both, "mse"].to_numpy()
    assert surely_ahead.any()
    assert (mse[:, None] < mse)[surely_ahead].all()


def test_a_ranking_by_domain_goes_by_the_mean_relative_mse():
    table = FRAME.svy.compare("y", size="x", n=2, by="domain", runs=200, rng=1)
    mse = table["mse"].unstack().loc[table.index.unique("design")]
    score = (mse / mse.loc["srs"]).mean(axis=1)
    assert score.index[0] == "srs"
    assert score.iloc[1:].dropna().round(5).is_monotonic_increasing
    assert repr(table).count("'stevens' cannot run") == 1


def test_a_ranking_of_means_reports_only_its_worst_miss():
    table = FRAME.svy.compare("y", size="x", n=2, statistic="mean", by="domain", runs=100, rng=1)
    text = " ".join(repr(table).split())
    others = table["mse"].dropna().index.unique("design").size - 1
    assert text.count("misses domain=") == 1
    assert f"at most as often, for {others} others." in text


def test_one_very_poor_design_does_not_flatten_the_plot(towns):
    for n, scale in ((20, "linear"), (283, "symlog")):
        table = towns.svy.compare("P85", {"first": Stage(n=n), "few": Stage(n=2)}, by="LABEL")
        assert table.plot(ax=plt.subplots()[1]).get_xscale() == scale


def test_designs_without_error_tie():
    table = FRAME.assign(y=X * 0.1).svy.compare("y", size="x", n=2, runs=200, rng=1)
    exact = table.loc[["sampford", "with_replacement", "successive", "srs, ratio"]]
    assert (exact["mse"] == 0).all()
    assert exact["rank"].nunique() == 1


def test_plots_show_each_domain(towns):
    designs = {"$a_": Stage(n=20), "_b": Stage(size="P75", n=20)}
    table = towns.svy.compare("P85", designs, by="big")
    ax = table.plot()
    ax.figure.canvas.draw()
    assert_allclose([bar.get_width() for bar in ax.patches], table["se"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["no", "yes"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(designs)
    table = towns.svy.compare("P85", designs, by="LABEL")
    points = table.plot(ax=plt.subplots()[1]).lines[-1].get_xdata()
    assert_allclose(points[284:], table.loc["_b", "se"] / table.loc["$a_", "se"])


SRS = {"srs": Stage(n=3)}
REFUSED = {
    "needs gamma": lambda f: f.svy.compare(None, SRS, size="x"),
    "Leave gamma out": lambda f: f.svy.compare("y", SRS, gamma=1),
    "size= must name": lambda f: f.svy.compare(None, SRS, gamma=1),
    "gamma must be": lambda f: f.svy.compare(None, SRS, size="x", gamma="1"),
    "correlation must": lambda f: f.svy.compare(None, SRS, size="x", gamma=1, correlation=0),
    "is constant": lambda f: f.svy.compare(None, ids="cluster", size="count()", n=2, gamma=1),
    "is for totals": lambda f: f.svy.compare(None, SRS, size="x", gamma=1, statistic="mean"),
    "no exact result for it": lambda f: f.svy.compare("y", SRS, "exact", statistic="mean"),
    "statistic='median'": lambda f: f.svy.compare("y", SRS, statistic="median"),
    "Move 'ids'": lambda f: f.svy.compare("y", SRS, ids="cluster"),
    "'domain' of the frame is missing": lambda f: f.assign(domain=None).svy.compare(
        "y", SRS, by="domain"
    ),
    "too large": lambda f: f.assign(y=1e200).svy.compare("y", SRS),
    "runs is limited": lambda f: f.svy.compare("y", SRS, "simulated", runs=10**12),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](FRAME)


def test_an_unused_correlation_is_pointed_out():
    with pytest.warns(pds.SurveyWarning, match="correlation is not used"):
        FRAME.svy.compare("y", SRS, correlation=0.5)


def test_a_doubtful_series_for_random_groups_is_used_only_on_request(towns):
    frame = towns.assign(x=towns["P75"] ** 0.3)
    designs = {"groups": Stage(size="x", n=4, scheme="random_groups")}
    assert frame.svy.compare("SS82", designs)["method"].item() == "series"
    assert frame.head(24).svy.compare("SS82", designs, runs=50)["method"].item() == "simulated"
    with pytest.warns(pds.SurveyWarning, match="may be far out"):
        frame.head(24).svy.compare("SS82", designs, "series")


@pytest.mark.parametrize(("gap", "ranks"), [(9.9, ["1–2", "1–2"]), (10.1, ["1", "2"])])
def test_ranks_part_at_twice_the_error_of_the_gap(gap, ranks):
    # The gap's error is √(3² + 4²) = 5.
    assert rank(np.array([[100], [100 + gap]]), np.array([[3.0], [4.0]]))[1] == ranks


# ----- several variables, given probabilities, and designs that cannot run


def test_several_variables_are_each_as_alone(towns):
    designs = {"srs": Stage(n=20), "pareto": Stage(size="P75", scheme="pareto", n=20)}
    options = {"by": "big", "runs": 300, "rng": 1}
    both = towns.svy.compare(["P85", "SS82"], designs, **options)
    assert both.index.names == ["design", "big", "variable"]
    for y in ("P85", "SS82"):
        alone = pd.DataFrame(towns.svy.compare(y, designs, **options))
        pd.testing.assert_frame_equal(both.xs(y, level="variable"), alone)


def test_a_design_that_cannot_be_drawn_has_its_row_and_reason():
    table = FRAME.svy.compare("y", {"too many": Stage(n=999), "srs": Stage(n=3)})
    assert np.isnan(table.loc["too many", "mse"])
    assert "n is more than" in table.loc["too many", "method"]
    assert table.loc["srs", "efficiency"] == 100
    assert "mse of 'srs'" in repr(table)
    for slip in ("srs", Stage(n=3, size="sum(xx)"), Stage(n=3, strata=["x", "xx"])):
        with pytest.raises(pds.SurveyError, match="Design 'typo'"):
            FRAME.svy.compare("y", {"srs": Stage(n=3), "typo": slip})


@pytest.mark.parametrize(
    "chances",
    [
        {(0, 1): 0.1, (0, 3): 0.3, (1, 2): 0.2, (2, 3): 0.4},
        {(0,): 0.2, (0, 1, 3): 0.3, (1, 2): 0.1, (2, 3): 0.4},
    ],
)
def test_a_stage_given_by_its_joint_probabilities(chances):
    frame = pd.DataFrame({"y": [3.0, 9, 4, 12], "g": [0, 1, 0, 1]}, index=list("abcd"))
    drawn = np.array([np.isin(range(4), sample) for sample in chances], dtype=float)
    chance = np.array(list(chances.values()))
    joint = pd.DataFrame(drawn.T * chance @ drawn, frame.index, frame.index)
    frame["p"] = np.diag(joint)
    designs = {"given": Stage(probs="p", joint=joint.iloc[::-1])}
    totals = drawn @ (pd.get_dummies(frame["g"]).mul(frame["y"] / frame["p"], axis=0)).to_numpy()
    table = frame.svy.compare("y", designs, by="g")
    assert_allclose(table["mse"], chance @ (totals - [7, 21]) ** 2)
    assert_allclose(table["rows"], frame.groupby("g")["p"].sum())
    assert frame.svy.compare("y", designs, statistic="mean")["method"].item() == "series"
    with pytest.raises(pds.SurveyError, match="cannot be simulated"):
        frame.svy.compare("y", designs, "simulated")
    with pytest.raises(pds.SurveyError, match="does not match probs"):
        frame.assign(p=0.5).svy.compare("y", designs)


def test_given_probabilities_in_strata_and_above_a_second_stage(towns):
    clusters = towns.assign(half=towns["CL"] % 2).groupby("CL", sort=False)["half"].first()
    same = clusters.to_numpy()[:, None] == clusters.to_numpy()
    joint = np.where(np.eye(50), 5 / 25, np.where(same, 5 * 4 / (25 * 24), 0))
    designs = {
        name: SurveyDesign(Stage("CL", strata="half", **stage), Stage(n=2))
        for name, stage in {"srs": {"n": 5}, "given": {"joint": joint}}.items()
    }
    table = towns.assign(half=towns["CL"] % 2).svy.compare("P85", designs)
    assert_allclose(*table[["mse", "rows"]].to_numpy())
