"""Selecting, combining, transforming and pooling estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds

given = pds.Estimate.given


@pytest.fixture
def means(stratified):
    return stratified.svy.mean("S82", by="big")


FUNCTIONS = [
    lambda a, b: a + b,
    lambda a, b: 2 - a - b,
    lambda a, b: a * b / 7,
    lambda a, b: 3 / a + a / b,
    lambda a, b: (a / 40) ** (b / 50),
    lambda a, b: 1.02**a - b**-1.5,
    lambda a, b: np.log10(a) * np.sqrt(b) + np.exp(-a / 30),
    lambda a, b: np.float64(2) * np.square(a) - np.log1p(b) + np.expm1(b / 90) + np.log2(a),
]


@pytest.mark.parametrize("f", FUNCTIONS)
def test_a_function_has_the_delta_methods_variance(f, stratified):
    both = stratified.svy.mean(["S82", "P85"])
    (a, b), step = both.estimate, 1e-30j
    gradient = np.array([f(a + step, b).imag, f(a, b + step).imag]) / 1e-30
    result = f(stratified.svy.mean("S82"), stratified.svy.mean("P85"))
    assert float(result) == pytest.approx(f(a, b))
    assert result.variance.iloc[0] == pytest.approx(gradient @ both.vcov.to_numpy() @ gradient)


def test_selection_is_that_of_a_series(stratified):
    shares = stratified.svy.proportion("left", by="big")
    table = shares.to_frame()
    for key in ["yes", [("yes", "no"), ("no", "yes")], ["yes", "no"], (slice(None), "yes")]:
        assert shares[key].se.tolist() == table["se"].loc[key].tolist()
        assert shares[key].conf_int()["upper"].tolist() == table["upper"].loc[key].tolist()
    assert float(shares["no", "yes"]) == table.loc[("no", "yes"), "estimate"]
    assert shares["yes"].estimate.index.names == ["left"]
    assert len(shares[shares.estimate > 0.5]) == 2
    assert float(stratified.svy.proportion("left")["yes"]) == pytest.approx(
        float(stratified.svy.mean("~left == 'yes'"))
    )


def test_results_are_matched_by_label_and_not_by_position(stratified):
    cells = stratified.svy.count(by=["big", "left"])
    rows = stratified.svy.count(by="big")[["yes", "no"]]
    shares = stratified.svy.proportion("left", by="big")
    np.testing.assert_allclose((cells / rows).vcov, shares.vcov, atol=1e-15)
    per_head = rows / pd.Series({"no": 2.0, "yes": 4.0})
    np.testing.assert_allclose(per_head.se, rows.se / [4, 2])
    assert (pd.Series({"no": 2.0, "yes": 4.0}) * rows).se.tolist() == (rows.se * [4, 2]).tolist()
    gap = shares - stratified.svy.proportion("left")
    assert gap.estimate.index.equals(shares.estimate.index)


def test_monotone_functions_carry_the_limits(stratified):
    share = stratified.svy.proportion("left")["yes"]
    lower, upper = share.conf_int(0.1).iloc[0]
    for result, expected in [
        (100 * (1 - share), [100 * (1 - upper), 100 * (1 - lower)]),
        (np.log(share), np.log([lower, upper])),
        (np.sqrt(np.exp(share)), np.exp([lower / 2, upper / 2])),
        (share.independent(), [lower, upper]),
    ]:
        np.testing.assert_allclose(result.conf_int(0.1).iloc[0], expected)
    assert np.sqrt(given(1.0, 2.0)).conf_int().iloc[0, 0] == 0
    assert np.log(given(1.0, 2.0)).conf_int().iloc[0, 0] == -np.inf


def test_a_ratio_from_exp_is_tested_against_1():
    log_ratio = given(pd.Series({"a": 0.4, "b": -0.1}), 0.2, df=12)
    expected = 2 * stats.t.sf([2, 0.5], 12)
    ratio = np.exp(log_ratio)
    for result in (log_ratio, ratio, 100 * ratio, 100 * (ratio - 1), ratio[["a", "b"]]):
        np.testing.assert_allclose(result.pvalue, expected)
    assert ratio.test().statistic == pytest.approx((4 + 0.25) / 2)
    shifted = (0.4 - np.log(2)) / 0.2
    assert (ratio["a"] - 2).pvalue.iloc[0] == pytest.approx(2 * stats.t.sf(-shifted, 12))


def test_independent_parts_follow_satterthwaite(means, two_stage):
    other = two_stage.svy.mean("S82", by="big")
    with pytest.raises(pds.SurveyError, match=r"independent\(\)"):
        means - other
    change = means - other.independent()
    v, w = means.variance, other.variance
    np.testing.assert_allclose(change.vcov, means.vcov + other.vcov)
    np.testing.assert_allclose(change.df, (v + w) ** 2 / (v**2 / means.df + w**2 / other.df))
    assert (given(1.0, 3.0, 5) + given(1.0, 4.0, 20)).df.iloc[0] == pytest.approx(
        625 / (81 / 5 + 256 / 20)
    )


def test_a_function_counts_the_degrees_of_freedom_of_all_its_rows(stratified):
    by_region = stratified.svy.mean("S82", by="REG")
    rows = stratified.groupby("REG").size()
    gaps = by_region[[2, 3]] - by_region[1]
    assert gaps.df.tolist() == [rows[1] + rows[k] - 2 for k in (2, 3)]
    assert gaps.n.tolist() == [rows[1] + rows[k] for k in (2, 3)]
    assert gaps.test().df == (2, rows[:3].sum() - 4)
    assert by_region.contrast({1: 1, 2: -1, 3: 0}).df.tolist() == [rows[1] + rows[2] - 2]
    assert set((by_region - stratified.svy.mean("S82")).df) == {len(stratified) - 8}


def test_a_joint_test_leaves_out_estimates_that_repeat_others(stratified):
    means = stratified.svy.mean("S82", by="REG")
    pairs = {"a": {1: 1, 2: -1}, "b": {1: 1, 3: -1}}
    gaps = means.contrast(pairs)
    wald = gaps.estimate @ np.linalg.solve(gaps.vcov, gaps.estimate)
    wald *= 1 - 1 / (gaps.test().df[1] + 1)
    for result in (gaps, means.contrast(pairs | {"c": {2: 1, 3: -1}})):
        assert result.test().statistic == pytest.approx(wald / 2)
        assert result.test().pvalue == pytest.approx(stats.f.sf(wald / 2, *result.test().df))
    assert stratified.svy.proportion("left").test().pvalue == 0  # they add up to 1, not 0


def test_cv_and_moe(means):
    np.testing.assert_allclose((-means).cv, means.se / means.estimate)
    np.testing.assert_allclose(means.moe(0.1), stats.t.ppf(0.95, means.df) * means.se)
    normal = means.conf_int(df=np.inf)["upper"] - means.estimate
    np.testing.assert_allclose(normal, stats.norm.ppf(0.975) * means.se)


def test_pooling_is_rubins_rules_and_commutes_with_contrasts(stratified):
    parts = [stratified.svy.mean(y, by="big") for y in ("P75", "P85", "~I(P85 + REG)")]
    pooled = pds.pool([parts[0], parts[1][["yes", "no"]], parts[2]])
    between = 4 / 3 * np.cov([part.estimate for part in parts], rowvar=False)
    total = np.mean([part.vcov for part in parts], axis=0) + between
    np.testing.assert_allclose(pooled.vcov, total)
    share, df = np.diag(between) / np.diag(total), parts[0].df
    expected = 1 / (share**2 / 2 + (df + 3) / ((df + 1) * df * (1 - share)))
    np.testing.assert_allclose(pooled.df, expected)
    of_gaps = pds.pool([part["yes"] - part["no"] for part in parts])
    np.testing.assert_allclose((pooled["yes"] - pooled["no"]).to_frame(), of_gaps.to_frame())
    with pytest.raises(pds.SurveyError, match="pool afterwards"):
        pooled - pds.pool(parts)


def test_a_result_pickles_and_ignores_later_changes_to_its_table(rows):
    sample = rows.assign(note="a secret", y=rows["P85"] * 1.0).svy.declare(strata="REG", fpc="N")

    def results(svy):
        each = [svy.total("y"), svy.median("y"), svy.gini("y"), svy.corr("y", "S82")]
        each += [svy.ratio("S82", "y"), svy.poverty("y"), svy.std("y", by="big", margins=True)]
        return [*each, svy.ranktest("y ~ big"), svy.crosstab("big", "left")]

    expected, lazy = list(map(str, results(sample.svy))), results(sample.svy)
    sample.loc[:, "y"] = 0.0
    saved = pickle.dumps(lazy)
    assert b"a secret" not in saved
    assert list(map(str, pickle.loads(saved))) == expected
    difference = pickle.loads(saved)[0] - lazy[0]
    assert (float(difference), difference.se.iloc[0]) == (0, 0)


REFUSED = {
    "only one has 8": lambda s, m: s.count(by="REG") - s.count(by="REG", where="REG < 8"),
    "cannot be paired": lambda s, m: m - s.mean("S82", by="REG"),
    "several estimates for the labels": lambda s, m: (
        s.count(by=["big", "left"]) / s.count(by=["big", "REG"])
    ),
    "different estimator= or variance=": lambda s, m: m - s.mean("S82", variance="wr"),
    "'no' is negative": lambda s, m: np.sqrt(m - 48),
    "no fractional power": lambda s, m: (m - 48) ** 0.5,
    "labelled 'maybe'": lambda s, m: m[["no", "maybe"]],
    r"float\(\) needs one": lambda s, m: float(m),
    "one finite number": lambda s, m: m * np.array([1, 2]),
    "divided by 0": lambda s, m: m / 0,
    "np.sin does not apply": lambda s, m: np.sin(m),
    "df must be a positive": lambda s, m: m.conf_int(df=0),
    "se is negative": lambda s, m: given(1.0, -1.0),
    "need the same labels": lambda s, m: given(pd.Series({"a": 1}), pd.Series({"b": 1})),
    "two or more Estimates": lambda s, m: pds.pool([m]),
    "pooled need the same labels": lambda s, m: pds.pool([m, m["no"]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_combined_is_refused(message, stratified, means):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](stratified.svy, means)


@pytest.mark.parametrize("f", [np.log, lambda e: 1 / e, lambda e: e**-2])
def test_an_estimate_of_0_gives_nan_and_is_named(f, stratified):
    totals = stratified.svy.total("~I(P85 * (big == 'yes'))", by="big")
    with pytest.warns(pds.SurveyWarning, match="'no' is 0"):
        table = f(totals).to_frame()
    assert table[["estimate", "se", "lower", "upper"]].isna().sum(axis=1).tolist() == [4, 0]


def test_true_and_false_select_by_label_where_they_are_the_labels(stratified):
    means = stratified.svy.mean("S82", by="~P75 > 15")
    assert means[[True, False]].estimate.tolist() == means.estimate.tolist()[::-1]
    assert f"{means[True]:.1f}" == f"{means.estimate[True]:.1f}"


def test_a_table_says_what_its_p_values_test():
    log = given(0.2, se=0.3)
    chance = np.exp(log) / (1 + np.exp(log))
    assert "that the ratio is 1" in repr(np.exp(log).table("pvalue"))
    assert "that the estimate is 0" in repr(chance.table("pvalue"))


def test_the_shares_of_plausible_levels_are_pooled():
    rows = pd.DataFrame({"first": list("aaab"), "second": list("aabb"), "g": 1, "w": 5.0})
    sample = rows.svy.declare(weights="w")
    for by in (None, "g"):
        pooled = pds.pool([sample.svy.proportion(level, by=by) for level in ("first", "second")])
        within, between = (0.75 * 0.25 + 0.5 * 0.5) / 3 / 2, np.var([0.75, 0.5], ddof=1)
        assert pooled.estimate.tolist() == pytest.approx([0.625, 0.375])
        assert pooled.variance.tolist() == pytest.approx([within + 1.5 * between] * 2)


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize(
    ("groups", "first", "second"),
    [
        (pd.cut([1, 2, 7, 8], [0, 5, 9]), "(0, 5]", "(5, 9]"),
        (pd.to_datetime(["2020-01-02"] * 2 + ["2020-03-01"] * 2), "2020-01-02", "2020-03-01"),
        (np.float32([0.1, 0.1, 0.3, 0.3]), 0.1, 0.3),
    ],
)
def test_a_label_answers_to_what_a_table_shows(groups, first, second, margins):
    sample = pd.DataFrame({"g": groups, "y": [1, 3, 6, 8], "w": 5.0}).svy.declare(weights="w")
    means = sample.svy.mean("y", by="g", margins=margins)
    assert float(means[second] - means[first]) == float(means.contrast({second: 1, first: -1})) == 5
    with pytest.raises(pds.SurveyError, match="No estimate is labelled"):
        means.contrast({1: 1, 2: -1})


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda e: 2 * e, "t"),
        (lambda e: 100 * np.exp(e / 50)["yes"], "t, on the log scale"),
        (lambda e: np.sqrt(np.log(e)), "t, then carried through log and sqrt"),
        (lambda e: np.exp(e / 50) + e, "t"),
    ],
)
def test_the_footnote_says_what_the_limits_were_carried_through(means, function, words):
    result = function(means)
    last = result.method if words == "t" else f"Intervals: {words}."
    assert " ".join(str(result).split()).endswith(last)
