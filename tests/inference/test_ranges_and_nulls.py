"""Limits stay in an estimate's range, and its p-value agrees with them, also after arithmetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pydesign as pds

given = pds.Estimate.given


@pytest.fixture(scope="module")
def people():
    rng, k = np.random.default_rng(3), np.arange(120)
    rows = pd.DataFrame({"g": k % 3, "w": 10.0, "y": rng.lognormal(size=120)})
    rows = rows.assign(x=rows["y"] + rng.normal(2, 3, 120), ill=rng.random(120) < 0.4, rare=k < 4)
    return rows.svy.declare(weights="w", inference="textbook")


def rare(ones):
    return pd.DataFrame({"y": np.arange(40) < ones, "w": 10.0}).svy.declare(
        weights="w", inference="textbook"
    )


def logit_limits(p, se, df):
    half = stats.t.ppf(0.975, df) * se / (p * (1 - p))
    return special.expit(special.logit(p) + np.array([-half, half]))


def test_a_mean_of_0_and_1_has_a_shares_limits_unless_asked():
    sample = rare(1).assign(twice=lambda d: 2 * d["y"])
    half = stats.t.ppf(0.975, 39) * 0.025
    both = sample.svy.mean(["y", "twice"])
    expected = [logit_limits(0.025, 0.025, 39), [0.05 - 2 * half, 0.05 + 2 * half]]
    assert_allclose(both.conf_int(), expected)
    assert "logit scale for shares" in " ".join(str(both).split())
    assert_allclose(sample.svy.mean("y", ci="t").conf_int(), [[0.025 - half, 0.025 + half]])
    standardised = sample.assign(k=np.arange(40) % 2).svy.mean("y", standardize={"k": {0: 1, 1: 1}})
    assert_allclose(
        standardised.conf_int().iloc[0], logit_limits(0.025, standardised.se.item(), 39)
    )


def test_amounts_that_are_all_0_in_a_domain_are_no_share():
    sample = rare(0).assign(pay=[0] * 30 + [500] * 10, ill=[0] * 30 + [1] * 10)
    limits = sample.svy.mean(["pay", "ill"], where="pay == 0").conf_int()
    assert limits.loc["pay"].isna().all()
    assert_allclose(limits.loc["ill"], [0, 1 - 0.025 ** (1 / 30)])


def test_a_share_divides_by_its_estimators_own_count(towns):
    stage = pds.Stage(scheme="midzuno", size="P75", n=20, estimator="ratio")
    sample = towns.assign(every=True, large=towns["P85"] > 30).svy.select(stage, rng=3)
    assert float(sample.svy.mean("every")) == pytest.approx(1)
    assert float(sample.svy.mean("large")) == pytest.approx(sample["large"].mean())


def test_the_cases_of_0_and_1_are_the_ones(people):
    svy = people.assign(rare=people["rare"].mask(people.index == 0).astype(float)).svy
    for result in (svy.mean("rare", by="g"), svy.total("rare", by="g", skipna=True)):
        assert result.cases.tolist() == [1, 1, 1]
    assert svy.ratio("rare", "y").cases.item() == 3
    assert svy.mean("y").cases.item() == 120


def on(name, *args, **options):
    return lambda svy: getattr(svy, name)(*args, **options)


def quotient(e):
    return e[1] / e[0]


KINDS = {
    "t": on("mean", "y", by="g"),
    "logit": on("mean", "ill", by="g"),
    "beta": on("mean", "rare", by="g", ci="beta"),
    "wilson": on("mean", "ill", by="g", ci="wilson"),
    "a share of 0": on("mean", "rare", where="not rare"),
    "fisher": on("corr", "x", "y"),
    "woodruff": on("median", "y", by="g", method="interpolated_inverted_cdf"),
    "log": on("kaplan_meier", "Surv(y, ill) ~ 1", times=[1.0]),
    "a falling function": lambda svy: 3 - 2 / np.sqrt(svy.mean("ill", by="g")),
    "a product of ratios": lambda svy: np.exp(svy.mean("ill")) * np.exp(svy.mean("x") / 9),
    "a pool": lambda svy: pds.pool([100 * svy.mean(y, ci="beta") for y in ("ill", "~y > 1.2")]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alpha", [0.01, 0.2])
def test_a_test_against_a_limit_has_the_limits_level(kind, alpha, people):
    result = KINDS[kind](people.svy)
    for side in ("upper",) if kind == "a share of 0" else ("lower", "upper"):
        assert_allclose((result - result.conf_int(alpha)[side]).pvalue, alpha, rtol=1e-6)


def test_one_estimate_is_tested_against_several_values():
    values = pd.Series({"a": 1.0, "b": 2.0})
    found = (np.exp(given(0.4, 0.2)) - values).pvalue
    assert_allclose(found, 2 * stats.norm.sf(np.abs(0.4 - np.log(values)) / 0.2))


def test_a_share_with_a_case_is_not_0():
    assert rare(1).svy.mean("y").pvalue.item() == 0
    assert rare(0).svy.mean("y").pvalue.item() == pytest.approx(1)
    assert rare(1).svy.mean("y", ci="t").pvalue.item() == pytest.approx(2 * stats.t.sf(1, 39))


@pytest.mark.parametrize(
    ("f", "exponent"),
    [
        (lambda r: 1 / r, -1),
        (lambda r: r**10, 10),
        (np.sqrt, 0.5),
        (lambda r: r * r, 2),
        (lambda r: r**3 / r, 2),
    ],
)
def test_a_power_of_a_ratio_is_worked_on_its_exponent(f, exponent):
    result = f(np.exp(given(0.5, 0.3, df=9)))
    limits = exponent * (0.5 + np.array([-0.3, 0.3]) * stats.t.ppf(0.975, 9))
    assert_allclose(result.conf_int().iloc[0], np.exp(np.sort(limits)))
    assert_allclose(result.se, abs(exponent) * 0.3 * np.exp(0.5 * exponent))
    assert_allclose([result.pvalue.item(), result.test().pvalue], 2 * stats.t.sf(0.5 / 0.3, 9))


@pytest.mark.parametrize(
    ("make", "null"),
    [
        (lambda s: quotient(s.mean("ill", by="g")), 1),
        (lambda s: quotient(100 * s.mean("y", by="g")), 1),
        (lambda s: quotient(s.total("y", by="g") / pd.Series([390, 400, 410])), 1),
        (lambda s: quotient(s.mean("ill", by="g") / (1 - s.mean("ill", by="g"))), 1),
        (lambda s: 100 * s.mean("y", where="g == 1") / s.mean("y"), 100),
        (lambda s: 1 / quotient(s.mean("y", by="g")), 1),
        (lambda s: quotient(s.mean("y", by="g")) - 1, 0),
        (lambda s: s.mean("ill") / given(0.4, 0.02), 1),
        (lambda s: 2 / s.mean("x"), 0),
        (lambda s: s.total("y") / s.count(), 0),
        (lambda s: (model := s.glm("y ~ x + g")).slopes("g") / model.slopes("x"), 0),
        (lambda s: s.mean("x") / s.mean("y"), 0),
        (lambda s: (b := s.glm("y ~ x + g").coefficients)["g"] / b["x"], 0),
    ],
)
def test_a_quotient_of_one_quantity_is_tested_against_1(make, null, people):
    result = make(people.svy)
    t = (float(result) - null) / result.se.item()
    assert_allclose(result.pvalue, 2 * stats.t.sf(abs(t), result.df))


def test_limits_stop_at_the_end_of_the_range(people):
    svy, t = people.svy, stats.t.ppf(0.975, 39)
    ratio = quotient(svy.mean("rare", by="g"))
    assert_allclose(rare(1).svy.total("y").conf_int(), [[0, 10 + 10 * t]])
    assert ratio.conf_int()["lower"].item() == 0
    gap = rare(39).svy.mean("y") - rare(1).svy.mean("y").independent()
    assert gap.conf_int()["upper"].item() == 1
    assert (
        rare(1)
        .svy.proportion("y")
        .contrast({("y", False): 1, ("y", True): -1})
        .conf_int()["upper"]
        .item()
        == 1
    )
    assert rare(1).svy.var("y").conf_int()["lower"].item() == 0
    assert rare(1).svy.gini("y").conf_int()["upper"].item() == 1


def test_a_pool_has_the_limits_of_its_parts():
    parts = [rare(ones).svy.mean("y") for ones in (1, 2, 1)]
    pooled = pds.pool(parts)
    p = np.array([1, 2, 1]) / 40
    se = np.sqrt(np.mean(p * (1 - p) / 39) + 4 / 3 * p.var(ddof=1))
    expected = logit_limits(p.mean(), se, pooled.df.item())
    assert_allclose(pooled.conf_int().iloc[0], expected)
    complement = pds.pool([100 * (1 - part) for part in parts])
    assert_allclose(complement.conf_int().iloc[0], 100 * (1 - expected[::-1]))


def test_ratios_are_pooled_on_their_exponents():
    logs = np.array([0.1, 0.2, 0.0])
    pooled = pds.pool([np.exp(given(b, 0.5)) for b in logs])
    se = np.sqrt(0.25 + 4 / 3 * logs.var(ddof=1))
    assert float(pooled) == pytest.approx(np.exp(0.1))
    assert_allclose(pooled.pvalue, 2 * stats.t.sf(0.1 / se, pooled.df))


@pytest.mark.parametrize(
    "other",
    [
        on("total", "y"),
        on("median", "y"),
        on("quantile", "y", 0.9),
        on("mean", "y", by="g"),
        lambda s: 100 * s.mean("y"),
        lambda s: np.log(s.mean("y")),
    ],
)
def test_unlike_results_are_not_pooled(other, people):
    with pytest.raises(pds.SurveyError, match="same call"):
        pds.pool([people.svy.mean("x"), other(people.svy)])


def test_another_quantile_or_by_is_not_pooled(people):
    both = people.svy.quantile("y", [0.1, 0.9], by="g")
    for parts in (
        [people.svy.quantile("y", q) for q in (0.1, 0.9)],
        [both[:, 0.1], both[:, 0.9]],
        [people.svy.mean("y", by=by) for by in ("ill", "rare")],
    ):
        with pytest.raises(pds.SurveyError, match="same call"):
            pds.pool(parts)


def test_a_level_that_one_imputation_lacks_is_pooled_as_advised():
    filled = [rare(0).assign(level=list("ab" * 19 + last)) for last in ("ab", "cc")]
    with pytest.raises(pds.SurveyError, match=r"'c'.*Categorical.*observed=False"):
        pds.pool([each.svy.proportion("level") for each in filled])
    levels = pd.CategoricalDtype(list("abc"))
    parts = [e.astype({"level": levels}).svy.proportion("level", observed=False) for e in filled]
    pooled = pds.pool(parts)
    assert_allclose(pooled.estimate, [0.4875, 0.4875, 0.025])
    assert pooled.variance.iloc[2] == pytest.approx(0.05 * 0.95 / 39 / 2 + 1.5 * 0.05**2 / 2)
    assert 0 < pooled.conf_int().iloc[2, 0] < 0.025


def test_a_sample_keeps_its_own_covariance_when_marked_independent():
    a = pd.DataFrame({"y": [1, 2, 4, 5]}).svy.declare(fpc=40).svy.total("y")
    b = pd.DataFrame({"y": [10, 40, 70]}).svy.declare(fpc=12).svy.total("y")
    variance = (120**2 * b.variance + 480**2 * a.variance) / 600**4
    for numerator in (b.independent(), b):
        assert_allclose((numerator / (a + b.independent())).variance, variance)


def test_a_series_of_one_label_is_matched_by_it(people):
    totals, whole = people.svy.total("y", by="g"), people.svy.total("y")
    size = pd.Series({1: 400.0}).rename_axis("g")
    for operation in (lambda: totals / size, lambda: size * totals, lambda: totals[0] / size):
        with pytest.raises(pds.SurveyError, match="labels do not match"):
            operation()
    assert float(totals[1] / size) == totals.estimate[1] * (1 / 400)
    assert_allclose((totals / whole.estimate).estimate, totals.estimate / float(whole))


def test_a_total_refuses_missing_values_in_rows_that_count():
    rows = pd.DataFrame({"y": [10, 12, None, 8, None], "w": [100, 100, 100, 100, 0], "k": range(5)})
    sample = rows.svy.declare(weights="w")
    with pytest.raises(pds.SurveyError, match=r"missing in 1 row.*fillna\(0\).*skipna=True"):
        sample.svy.total("y")
    assert float(sample.svy.total("y", skipna=True)) == 3000
    assert float(sample.assign(y=sample["y"].fillna(0)).svy.total("y")) == 3000
    assert float(sample.svy.total("y", where="k != 2")) == 3000
    assert np.isnan(float(sample.svy.total("y", skipna=False)))


def test_the_base_of_a_poverty_line_must_be_named_beside_where():
    rows = pd.DataFrame({"y": [2, 5, 9, 10, 11, 14, 20] + [999] * 4, "w": 9.0})
    sample, known = rows.svy.declare(weights="w"), "y < 999"
    for call in (lambda: sample.svy.poverty("y", where=known), lambda: sample[:7].svy.poverty("y")):
        with pytest.raises(pds.SurveyError, match="base=True"):
            call()
    own = sample.svy.poverty("y", where=known, base=known)
    assert float(own) == pytest.approx(2 / 7)
    assert "median where y < 999 (6)" in " ".join(str(own).split())
    assert_allclose(sample[:7].svy.poverty("y", base=True).to_frame(), own.to_frame())
    assert "median (8.4)" in " ".join(str(sample.svy.poverty("y", where=known, base=True)).split())
    for wrong in ({"base": "y < 0"}, {"base": True, "line": 6}, {"base": False}):
        with pytest.raises(pds.SurveyError, match="base"):
            sample.svy.poverty("y", **wrong)


@pytest.mark.parametrize("by", ["firm", ["firm", "k"]])
def test_a_pickled_result_has_no_unused_label(by):
    firms = pd.Categorical(["ours"] * 4, categories=["ours", "not drawn"])
    sample = pd.DataFrame({"firm": firms, "k": 1, "y": range(4), "w": 5.0}).svy.declare(weights="w")
    result = 100 * sample.svy.mean("y", by=by)
    assert b"not drawn" not in pickle.dumps(result)
    assert float(pickle.loads(pickle.dumps(result)) - result) == 0


@pytest.mark.parametrize("design", [{}, {"ids": "k"}, {"replicates": "jackknife"}])
def test_dask_knows_a_column_of_0_and_1(design, people):
    dask_dataframe = pytest.importorskip("dask.dataframe")
    import pydesign.dask  # noqa: F401

    rows = pd.DataFrame(people.drop(columns="svy_weight")).assign(k=np.arange(120) // 10)
    rows["halves"] = np.arange(120) % 2 * 0.5 + 0.25
    rows["ill"] = rows["ill"].astype(float).mask(rows.index == 7)
    if "replicates" in design:
        rows = rows.assign(**{f"r{k}": rows["w"] * (rows["k"] != k) * 12 / 11 for k in range(12)})
        design = {"replicates": pds.Replicates(r"r\d+", method="jackknife")}
    design = pds.SurveyDesign(weights="w", inference="textbook", **design)
    svy, columns = (
        dask_dataframe.from_pandas(rows, npartitions=3).svy(design),
        ["ill", "halves", "y"],
    )
    found, expected = (each.mean(columns, by="g") for each in (svy, rows.svy.declare(design).svy))
    assert_allclose(found.conf_int(), expected.conf_int(), atol=1e-12)
    assert found[:, "ill"].cases.tolist() == rows.groupby("g")["ill"].sum().tolist()
    with pytest.raises(pds.SurveyError, match="skipna=True"):
        svy.total("ill")
