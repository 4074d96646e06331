"""`Estimate.efficiency`: against every sample of small populations, and formulas written out."""

import pickle
import warnings
from itertools import combinations, product

import enumeration
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError, SurveyWarning
from pydesign.efficiency import _inputs, _other_stage
from pydesign.schemes import Cube, LocalPivotal, Systematic

NUMBERS = ["variance", "alternative", "gain_percent", "lower", "upper"]
FIRST_STAGES = ["unstratified", "equal_probability", "ratio", "with_replacement"]
PPS = SurveyDesign(Stage("CL", strata="part", size="sum(P75)", n=8), Stage("LABEL", n=3))


@pytest.fixture
def pps(towns):
    return towns.assign(part=towns["CL"] > 25).svy.select(PPS, rng=3)


def plain(sample):
    return sample.assign(w=sample["svy_weight"].to_numpy(float)).drop(columns="svy_weight")


def printed(result):
    return " ".join(repr(result).split())


# ----- unbiased, over every sample

UNITS = pd.DataFrame(
    {"h": [0, 0, 0, 1, 1, 1], "x": [1.0, 2, 3, 2, 5, 4], "y": [2.0, 7, 5, 11, 19, 25]}
)


@pytest.mark.parametrize("listed", ["each draw", "hits"])
def test_keeping_the_probabilities_is_unbiased_with_replacement(listed):
    units = UNITS.assign(p=2 * UNITS["x"] / UNITS.groupby("h")["x"].transform("sum"))
    mean = 0.0
    for a, b in product(
        *(enumeration.with_replacement(x, 2) for x in units["x"].values.reshape(2, 3))
    ):
        rows = units.iloc[[*a.units, *np.add(b.units, 3)]].assign(hits=a.hits + b.hits)
        if listed == "hits":
            stage = Stage(strata="h", scheme="with_replacement", probs="p", hits="hits")
            sample = rows.svy.declare(stage)
        else:
            draws = rows.loc[rows.index.repeat(rows["hits"])].assign(w=lambda t: 1 / t["p"])
            sample = draws.svy.declare(strata="h", weights="w")
        mean += a.chance * b.chance * sample.svy.total("y").efficiency()["alternative"].iloc[0]
    share = units["p"] / 4
    assert mean == pytest.approx(share @ (units["y"] / share - units["y"].sum()) ** 2 / 4)


def test_allocation_and_domains_are_unbiased_under_stratified_srs():
    y = np.array([3.0, 9, 4, 15, 20, 31, 22, 40, 27, 35])
    units = pd.DataFrame({"h": [0] * 4 + [1] * 6, "y": y, "N": [4] * 4 + [6] * 6})
    units["odd"] = y * (y % 2)
    found = []
    for a, b in product(combinations(range(4), 3), combinations(range(4, 10), 2)):
        sample = units.iloc[[*a, *b]].svy.declare(strata="h", fpc="N")
        whole = sample.svy.total("y").efficiency().iloc[0]
        odd = sample.svy.total("y", where="odd > 0").efficiency().iloc[0]
        found.append([whole["allocation_percent"] * whole["variance"] / 100, odd["alternative"]])

    def variance(n):
        return (
            np.array([4, 6]) ** 2
            * (1 / np.array(n) - [1 / 4, 1 / 6])
            @ units.groupby("h")["y"].var()
        )

    truth = [variance([2, 3]) - variance([3, 2]), 100 * (1 / 5 - 1 / 10) * units["odd"].var()]
    assert_allclose(np.mean(found, axis=0), truth)


def test_response_adds_the_same_to_both_sides(stratified):
    sample = stratified.assign(told=stratified["LABEL"] % 4 > 0).svy.nonresponse("told")
    w, r, y = (stratified[c].to_numpy(float) for c in ("svy_weight", "LABEL", "P85"))
    r = r % 4 > 0
    p, mean = w @ r / w.sum(), (w * r) @ y / (w @ r)
    undone = stratified.assign(u=mean + r * (y - mean) / p).svy.efficiency("u").iloc[0]
    added = (r * (1 - p) * w * ((y - mean) / p) ** 2).sum()
    found = sample.svy.total("P85").efficiency().iloc[0]
    assert found["variance"] == pytest.approx(undone["variance"] + added)
    assert found["alternative"] == pytest.approx(undone["alternative"] + added)


# ----- every statistic is the total of its influence values


@pytest.mark.parametrize("against", [*FIRST_STAGES, "srs"])
def test_means_ratios_and_contrasts_are_judged_by_their_linearised_values(pps, against):
    w, y, x = (pps[c].to_numpy(float) for c in ("svy_weight", "RMT85", "P85"))
    yes, no = (
        inside * (y - (w * inside) @ y / (w @ inside)) / (w @ inside)
        for inside in (pps["big"] == "yes", pps["big"] == "no")
    )
    by_hand = pps.assign(no=no, yes=yes, gap=yes - no, ratio=(y - w @ y / (w @ x) * x) / (w @ x))
    means = pps.svy.mean("RMT85", by="big")
    estimates = [means, means["yes"] - means["no"], pps.svy.ratio("RMT85", "P85")]
    found = pd.concat([each.efficiency(against) for each in estimates])
    expected = by_hand.svy.efficiency(["no", "yes", "gap", "ratio"], against)
    assert_allclose(found[NUMBERS[:3]], expected[NUMBERS[:3]])


def test_a_calibrated_total_and_a_slope_are_judged_by_their_residuals(stratified, towns):
    d, y, x = (stratified[c].to_numpy(float) for c in ("svy_weight", "RMT85", "P75"))
    design = np.column_stack([np.ones(len(x)), x])
    bread = np.linalg.inv(design.T @ (d[:, None] * design))
    residuals = y - design @ bread @ design.T @ (d * y)
    totals = {"P75": towns["P75"].sum(), "one": len(towns)}
    calibrated = stratified.assign(one=1.0).svy.calibrate(totals)
    g = calibrated["svy_weight"].to_numpy(float) / d
    by_hand = stratified.assign(a=g * residuals, b=(design @ bread)[:, 1] * residuals)
    slope = stratified.svy.glm("RMT85 ~ P75").coefficients["P75"]
    found = pd.concat([calibrated.svy.total("RMT85").efficiency(), slope.efficiency()])
    assert_allclose(found[NUMBERS[:3]], by_hand.svy.efficiency(["a", "b"])[NUMBERS[:3]])
    assert "same weighting (calibration)" in printed(calibrated.svy.efficiency("RMT85"))
    assert "includes that of the weighting" in printed(calibrated.svy.efficiency("RMT85", "srs"))


def test_quantiles_and_replicates_keep_their_own_variance_and_the_linearised_gain(stratified):
    median = stratified.svy.median("P85")
    below = stratified.assign(below=stratified["P85"] <= float(median)).svy.mean("below")
    resampled = stratified.svy.replicate("bootstrap", n=100, rng=1).svy.mean("P85")
    for own, linear in [(median, below), (resampled, stratified.svy.mean("P85"))]:
        found, expected = own.efficiency(), linear.efficiency()
        assert_allclose(found["variance"], own.variance)
        assert_allclose(found[NUMBERS[2:]], expected[NUMBERS[2:]])


@pytest.mark.parametrize("unit", [1e-90, 1e90])
def test_the_gain_is_the_same_in_any_units(pps, unit):
    found, expected = (pps.assign(y=pps["SS82"] * k).svy.total("y") for k in (unit, 1))
    assert_allclose(found.efficiency("srs")[NUMBERS[2:]], expected.efficiency("srs")[NUMBERS[2:]])


def test_weights_alone_by_the_formula(health):
    z = (health["WTMEC2YR"] * health["HI_CHOL"]).groupby([health.SDMVSTRA, health.SDMVPSU]).sum()
    found = health.svy.total("HI_CHOL", skipna=True).efficiency().iloc[0]
    assert found["alternative"] == pytest.approx(z @ z - (z.sum() ** 2 - found["variance"]) / 31)
    assert found["allocation_percent"] == 0
    assert "same probabilities" in found["method"]


def test_unequal_weights_with_fpc_are_read_as_probabilities(rows):
    rows = rows[rows["REG"] == 5].assign(w=lambda t: 140 / t["S82"])
    w, y, n, big = rows["w"].to_numpy(), rows["SS82"].to_numpy(), len(rows), 56
    pairs = np.outer(w, w) * (1 + (1 - n / big) / (n - 1)) * np.subtract.outer(y, y) ** 2
    found = rows.svy.declare(weights="w", fpc="N").svy.efficiency("SS82", "equal_probability")
    assert found["alternative"].iloc[0] == pytest.approx(
        (big - n) / (n * (big - 1)) * pairs.sum() / 2
    )


@pytest.mark.parametrize(
    ("scheme", "tolerance"), [("with_replacement", 1e-9), ("poisson", 0.01), ("sampford", 0.03)]
)
def test_total_size_stands_in_for_the_frame(towns, scheme, tolerance):
    facts = {"strata": "REG", "size": "S82", "scheme": scheme, "n": 6}
    drawn = towns.svy.select(Stage(**facts), rng=1)
    table = plain(drawn).join(drawn.svy.record().filter(like="hits"))
    hits = "hits_1" if "hits_1" in table else None
    declared = table.svy.declare(
        Stage(**facts, hits=hits, total_size=towns.groupby("REG").S82.sum())
    )
    if scheme == "sampford":  # the frame's answer then has the exact joint probabilities
        drawn = table.svy.declare(Stage(**facts, variance="brewer"), frame=towns)
    with warnings.catch_warnings(action="ignore"):
        found, expected = (s.svy.efficiency("SS82")["alternative"] for s in (declared, drawn))
    assert_allclose(found, expected, tolerance)


def test_many_units_get_hajeks_approximation(pps, monkeypatch):
    exact = pps.svy.efficiency("SS82")
    monkeypatch.setattr(_other_stage, "MOST_EXACTLY_PAIRED", 10)
    found = pps.svy.efficiency("SS82")
    assert_allclose(found["alternative"], exact["alternative"], 0.1)
    assert "approximate" in found["method"].iloc[0] and "unbiased" in exact["method"].iloc[0]


# ----- the limits


def limits_from_terms(other, own, df, alpha):
    """Each matrix holds a variance's pair terms, with its single terms on the diagonal."""
    big, small = (np.triu(terms).sum() for terms in (other, own))
    logs = np.log((big - other.sum(axis=1)) / (small - own.sum(axis=1)))
    spread = student.ppf(1 - alpha / 2, df) * np.sqrt(((logs - logs.mean()) ** 2).sum())
    return 100 * (big / small * np.exp([-spread, spread]) - 1)


@pytest.mark.parametrize("against", ["unstratified", "srs"])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_limits_under_stratified_srs(stratified, against, offset):
    h, big, y = (stratified[c].to_numpy(float) for c in ("REG", "N", "SS82"))
    n, same = stratified.groupby("REG")["N"].transform("size").to_numpy(), h[:, None] == h
    joint = np.where(same, n * (n - 1) / (big * (big - 1)), np.outer(n / big, n / big))
    squares = np.subtract.outer(y, y) ** 2
    own = (np.outer(n / big, n / big) / joint - 1) * (big / n) ** 2 * squares
    other = (284 - 94) / (94 * 283) * squares / joint
    found = stratified.assign(y=y + offset).svy.total("y").efficiency(against, alpha=0.2)
    assert_allclose(found[["lower", "upper"]].iloc[0], limits_from_terms(other, own, 86, 0.2), 1e-5)


def test_limits_count_the_second_stage(two_stage):
    groups = two_stage.groupby("CL")
    m, size, n = groups.size(), groups["K"].first(), two_stage["CL"].nunique()
    t = (size * groups["SS82"].mean()).to_numpy()
    lower = np.diag(size**2 * (1 / m - 1 / size) * groups["SS82"].var() * 50 / n)
    pairs = np.subtract.outer(t, t) ** 2 * 50 * 49 / (n * (n - 1))
    expected = limits_from_terms(
        pairs / n + lower, pairs * (50 - n) / (n * 49) + lower, n - 1, 0.05
    )
    found = two_stage.svy.total("SS82").efficiency("with_replacement")
    assert_allclose(found[["lower", "upper"]].iloc[0], expected)


def test_limits_with_weights_alone(health):
    z = (health["WTMEC2YR"] * health["HI_CHOL"]).groupby([health.SDMVSTRA, health.SDMVPSU]).sum()
    h, n = z.index.get_level_values(0).to_numpy(), z.groupby(level=0).transform("size").to_numpy()
    squares = np.subtract.outer(z.to_numpy(), z.to_numpy()) ** 2
    own = (h[:, None] == h) * squares / (n - 1)
    found = health.svy.total("HI_CHOL", skipna=True).efficiency()[["lower", "upper"]].iloc[0]
    assert_allclose(found, limits_from_terms((squares + own) / 31, own, 16, 0.05))


@pytest.mark.parametrize("against", ["unstratified", "srs"])
def test_estimates_taken_a_few_at_a_time_get_the_same_figures(pps, against, monkeypatch):
    means = pps.svy.calibrate({"P75": 8182}).svy.mean(["SS82", "CS82"], by="big")
    whole = means.efficiency(against)
    monkeypatch.setattr(_inputs, "BLOCK_CELLS", 1)
    assert_allclose(means.efficiency(against)[NUMBERS], whole[NUMBERS])
    monkeypatch.setattr(_inputs, "MOST_GAIN_CELLS", 100)
    with pytest.raises(SurveyError, match="at most 2 of the estimates"):
        means.efficiency(against)


# ----- what is said


def test_the_printed_result_gives_the_errors_and_the_size_needed(towns):
    towns["band"] = towns.svy.stratify("P75", 4)
    result = towns.svy.select(Stage(strata="band", n=5), rng=1).svy.mean("P85").efficiency()
    variance, other = result[["variance", "alternative"]].iloc[0]
    spread = other / (1 / 20 - 1 / 284)
    needed = next(n for n in range(1, 285) if spread * (1 / n - 1 / 284) <= variance)
    cells = next(line for line in repr(result).splitlines() if line.startswith("P85")).split()
    assert_allclose([float(c) for c in cells[3:5]], np.sqrt([variance, other]), 0.01)
    assert int(cells[-1]) == needed
    assert list(result) == [*NUMBERS, "allocation_percent", "method"]
    assert "extra" in repr(result.assign(extra=1))
    assert pickle.loads(pickle.dumps(result)).equals(pd.DataFrame(result))


def test_the_verdict_follows_the_limits(health, towns):
    text = printed(health.svy.mean("HI_CHOL", by="race").efficiency("srs"))
    assert "other design would have done better for race 4" in text
    assert "cannot tell which design is better for race 1, 2, 3" in text
    total = towns.svy.select(Stage(size="P75", n=40), rng=1).svy.total("RMT85")
    assert "This design did better." in printed(total.efficiency("srs"))
    in_moments = total.efficiency("srs", "moments")
    assert in_moments["lower"].isna().all() and "form='pairs'" in printed(in_moments)


def test_labels_are_printed_and_the_index_keeps_its_codes(health):
    labelled = health.svy.label({"HI_CHOL": "Cholesterol"}, values={"RIAGENDR": {1: "Men"}})
    result = labelled.svy.mean("HI_CHOL", by="RIAGENDR").efficiency()
    assert "Cholesterol" in repr(result) and "Men" in repr(result)
    assert result.index.tolist() == [1, 2]


def test_the_plot_shows_the_limits(health):
    result = health.svy.mean("HI_CHOL", by="race").efficiency()
    ax = result.plot()
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(ends, result[["lower", "upper"]])
    assert ax.get_xlim()[0] < result["lower"].min() and result["upper"].max() < ax.get_xlim()[1]
    plt.close(ax.figure)


# ----- gains that do not come from the data


def test_a_design_gains_nothing_over_itself(stratified):
    result = stratified.svy.mean("P85").efficiency("equal_probability")
    assert result[NUMBERS[2:]].to_numpy().tolist() == [[0, 0, 0]]
    assert "the same as this one" in printed(result)


@pytest.mark.parametrize("scheme", ["systematic", "pivotal"])
@pytest.mark.parametrize("against", ["unstratified", "equal_probability", "srs"])
def test_brewers_formula_gives_no_gain_for_an_order_and_its_advice_does(towns, scheme, against):
    ordered = towns.sort_values("SS82")
    with pytest.warns(SurveyWarning, match="successive_difference"):
        hidden = ordered.svy.select(Stage(scheme=scheme, n=40), rng=1).svy.efficiency(
            "SS82", against
        )
    assert hidden["gain_percent"].isna().all()
    stage = Stage(scheme=scheme, n=40, variance="successive_difference")
    assert ordered.svy.select(stage, rng=1).svy.efficiency("SS82", against).iloc[0, 2] > 500


@pytest.mark.parametrize(
    "scheme", [Systematic(sort="SS82"), Cube(balance=["SS82"]), LocalPivotal(spread=["SS82"])]
)
def test_an_order_or_a_balance_shows_its_gain_over_a_plain_draw(towns, scheme):
    sample = towns.svy.select(Stage(scheme=scheme, n=40), rng=1)
    found, y = sample.svy.total("SS82").efficiency().iloc[0], sample["SS82"].to_numpy()
    spread = 284 * 7.1 * (y @ y) - (7.1 * y.sum()) ** 2 + found["variance"]
    assert found["alternative"] == pytest.approx((284 - 40) / (40 * 283) * spread, rel=1e-3)
    assert found["gain_percent"] > 300
    with pytest.warns(SurveyWarning, match="hidden"):
        assert np.isnan(sample.svy.total("SS82", variance="brewer").efficiency().iloc[0, 2])


def test_equal_weights_alone_are_a_simple_random_sample(rows):
    result = rows.assign(w=3.0).svy.declare(weights="w").svy.mean("P85").efficiency("srs")
    assert result[NUMBERS[2:]].to_numpy().tolist() == [[0, 0, 0]]


def test_other_forced_gains_are_withheld(health):
    one_cluster = health.svy.total("HI_CHOL", skipna=True, where="SDMVSTRA == 75 and SDMVPSU == 1")
    with pytest.warns(SurveyWarning, match="from the variance formula"):
        assert one_cluster.efficiency()[NUMBERS[2:]].isna().all(axis=None)


def test_an_estimate_without_variance_has_no_gain(pps, towns):
    census = towns.svy.select(Stage(n="all")).svy.total("P85")
    calibrated = pps.svy.calibrate({"P75": 8182}).svy.total("P75")
    for estimate in (census, calibrated):
        result = estimate.efficiency("equal_probability")
        assert result["gain_percent"].isna().all() and "no variance" in printed(result)


# ----- refusals, and their remedies


def answers(sample, against):
    return np.isfinite(sample.svy.total("SS82").efficiency(against)["gain_percent"]).all()


def test_weights_alone_name_what_they_lack(pps):
    table = plain(pps).join(pps.svy.record()).assign(M=25)
    facts = {"ids": "CL", "strata": "part", "weights": "w"}
    for extra in ({}, {"fpc": "M"}):
        with pytest.raises(SurveyError, match=r"probs=.*frame=.*'unstratified'"):
            table.svy.declare(**facts, **extra).svy.efficiency("SS82", "equal_probability")
        assert answers(table.svy.declare(**facts, **extra), "unstratified")
    first = Stage("CL", strata="part", population="M", probs="prob_1")
    design = SurveyDesign(first, Stage("LABEL", probs="prob_2"), weights="w")
    assert answers(table.svy.declare(design), "equal_probability")


def test_the_with_replacement_formula_cannot_judge_replacement(towns):
    table = plain(towns.svy.select(Stage(size="S82", n=30), rng=1)).assign(p=lambda t: 1 / t["w"])
    with pytest.raises(SurveyError, match="variance='brewer'"):
        table.svy.declare(Stage(probs="p")).svy.efficiency("SS82", "with_replacement")
    assert answers(table.svy.declare(Stage(probs="p", variance="brewer")), "with_replacement")


def test_lonely_strata_must_be_collapsed(rows):
    rows = rows[(rows["REG"] > 1) | (rows["LABEL"] == 3)]

    def declared(lonely):
        return rows.svy.declare(SurveyDesign(Stage(strata="REG", population="N"), lonely=lonely))

    for lonely in ("raise", "remove", "average"):
        with pytest.raises(SurveyError, match=r"REG=1.*lonely='collapse'"):
            declared(lonely).svy.efficiency("SS82")
    assert "collapsed" in declared("collapse").svy.efficiency("SS82")["method"].iloc[0]
    assert answers(declared("remove"), "srs")
    assert declared("raise").svy.total("SS82", where="REG > 1").efficiency()["lower"].notna().all()
    with pytest.raises(SurveyError, match="'unstratified' or 'srs'"):
        declared("collapse").svy.efficiency("SS82", "equal_probability")


def test_phases_and_supplied_replicates_answer_only_for_srs(stratified):
    rng = np.random.default_rng(1)
    columns = {f"r{k}": 3 * rng.choice([0.5, 1.5], len(stratified)) for k in range(8)}
    supplied = plain(stratified).assign(**columns)
    replicates = pds.Replicates(list(columns), method="bootstrap")
    samples = [
        stratified.svy.phase(Stage(strata="big", n=15), rng=1),
        supplied.svy.declare(weights="w", replicates=replicates),
    ]
    for sample in samples:
        with pytest.raises(SurveyError, match="against='srs'"):
            sample.svy.mean("SS82").efficiency()
        result = sample.svy.mean("SS82").efficiency("srs")
        assert result["gain_percent"].notna().all() and "There are no limits" in printed(result)


@pytest.mark.parametrize("form", ["pairs", "moments"])
@pytest.mark.parametrize("facts", [{}, {"strata": "big", "fpc": "N"}])
def test_a_gain_does_not_depend_on_the_scale_of_the_weights(towns, form, facts):
    frame = towns.assign(N=towns.groupby("big")["big"].transform("size"))
    table = frame.groupby("big").head(20).eval("w = N / 20")
    gains = [
        table.assign(w=table["w"] / table["w"].mean() * mean)
        .svy.declare(weights="w", **facts)
        .svy.mean("SS82")
        .efficiency("srs", form)["gain_percent"]
        .item()
        for mean in (7.1, 3, 1.2, 1)
    ]
    assert gains == pytest.approx([gains[0]] * 4)


def test_a_systematic_samples_gain_has_no_limits_and_no_verdict(towns):
    sample = towns.svy.select(Stage(scheme=Systematic(sort="SS82"), n=40), rng=1)
    result = sample.svy.total("SS82").efficiency()
    assert result["gain_percent"].item() > 300 and result[["lower", "upper"]].isna().all(axis=None)
    assert "in step with its interval" in printed(result) and "better" not in printed(result)


def test_the_short_call_refuses_a_total_with_missing_values(stratified):
    gappy = stratified.assign(y=stratified["P85"].where(stratified["P85"] > 10))
    with pytest.raises(SurveyError, match=r"'y'.*total\(y, skipna=True\)\.efficiency\(\)"):
        gappy.svy.efficiency("y")
    due = gappy.assign(y=gappy["y"].fillna(0)).svy.efficiency("y")
    assert_allclose(gappy.svy.total("y", skipna=True).efficiency()[NUMBERS[:3]], due[NUMBERS[:3]])


def test_clusters_are_not_called_rows_after_one_is_lost(towns):
    clusters = towns[["CL"]].drop_duplicates().svy.select(Stage("CL", n=9), rng=1)
    kept = clusters.assign(ok=np.arange(9) > 0).svy.nonresponse("ok")
    listing = towns[towns["CL"].isin(kept.loc[kept["ok"], "CL"])]
    sample = kept.svy.subsample(Stage(n=3), listing, rng=1)
    result = sample.svy.mean("SS82").efficiency("with_replacement")
    assert "first-stage units, where this one has 9" in printed(result)


@pytest.mark.parametrize("method", ["efficiency", "components", "plan"])
def test_estimates_without_influence_values_are_refused(two_stage, stratified, method):
    mean = two_stage.svy.mean("P85")
    custom = two_stage.svy.replicate("jackknife").svy.statistic(lambda t, w: w @ t["P85"])
    other = stratified.svy.mean("P85")
    for estimate in (pds.Estimate.given(1.0, 0.1), mean - other.independent(), custom):
        with pytest.raises(SurveyError, match="influence"):
            getattr(estimate, method)()


def test_results_from_dask_are_refused(rows):
    import dask.dataframe as dd

    import pydesign.dask  # noqa: F401

    design = SurveyDesign(strata="REG", fpc="N")
    with pytest.raises(SurveyError, match="into pandas"):
        dd.from_pandas(rows, npartitions=2).svy(design).mean("P85").efficiency()


@pytest.mark.parametrize("bad", [{"against": "sr"}, {"form": "pair"}, {"alpha": 95}])
def test_bad_arguments_are_named(stratified, bad):
    with pytest.raises(SurveyError, match=next(iter(bad))):
        stratified.svy.mean("P85").efficiency(**bad)


def test_the_size_for_an_equal_error_counts_the_certain_units(towns):
    frame = towns.assign(big=towns["P75"] > 100)
    certain = int(frame["big"].sum())
    stage = Stage(strata="big", size="P75", n={False: 10, True: certain})
    gain = frame.svy.select(stage, rng=1).svy.total("SS82").efficiency("equal_probability")
    rest = len(frame) - certain
    spread = gain["alternative"].item() / (1 / 10 - 1 / rest)  # N² S² outside the certain stratum
    needed = certain + np.ceil(1 / (gain["variance"].item() / spread + 1 / rest))
    row = next(line for line in repr(gain).splitlines() if line.startswith("SS82"))
    assert int(row.split()[-1]) == needed


# ----- samples that an older version saved


def test_units_of_size_0_count_as_zeros_in_the_other_design(tmp_path, monkeypatch):
    frame = pd.DataFrame({"id": range(6), "x": [0.0, 2, 3, 4, 5, 0], "y": [0.0, 7, 5, 11, 19, 0]})
    joint, mean = pds.joint_probabilities(frame["x"][1:5], 2), 0.0
    for i, j in combinations(range(4), 2):
        with monkeypatch.context() as older:  # it accepted such a frame
            older.setattr("pydesign.selection.stages._frames._check_undrawable", lambda *_: None)
            sample = frame.iloc[[i + 1, j + 1]].svy.declare(Stage("id", size="x"), frame=frame)
            sample.svy.save(tmp_path / "older.parquet", full=True)
        total = pds.load(tmp_path / "older.parquet").svy.total("y")
        mean += joint[i, j] * total.efficiency("equal_probability")["alternative"].item()
        # Against SRS, the rows that the weights do not account for are taken to be the zeros.
        y, w = sample["y"].to_numpy(), 7 / sample["x"].to_numpy()
        pairs = (y[0] - y[1]) ** 2 / joint[i, j] + (6 - w.sum()) * (w @ y**2)
        srs = total.efficiency("srs").iloc[0]
        assert srs["alternative"] == pytest.approx((6 - 2) / (2 * (6 - 1)) * pairs)
        assert srs["method"] == "pairs; approximate"
    assert mean == pytest.approx(6**2 * (1 / 2 - 1 / 6) * frame["y"].var())
