"""Rubin's rules on a pooled sample, against the rules worked by hand on its plain copies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds

M, ROWS, DF = 4, 320, 16


def make_copies(**design):
    rng = np.random.default_rng(5)
    psu = np.arange(ROWS) // 10
    table = pd.DataFrame({"psu": psu, "h": psu // 2, "w": rng.uniform(5, 30, ROWS)})
    table = table.assign(x=rng.lognormal(size=ROWS), g=rng.integers(3, size=ROWS))
    sample = table.svy.declare(ids="psu", strata="h", weights="w", **design)
    lost, seen = rng.random(ROWS) < 0.4, rng.gamma(6, size=ROWS)
    values = [np.where(lost, rng.gamma(6, size=ROWS), seen) for _ in range(M)]
    return [sample.assign(y=y, band=np.digitize(y, [4.5, 7])) for y in values]


@pytest.fixture(scope="module")
def copies():
    return make_copies(inference="textbook")


@pytest.fixture(scope="module")
def pooled(copies):
    return pds.pool(copies)


def barnard_rubin(complete, fmi, between_df):
    return 1 / (fmi**2 / between_df + (complete + 3) / ((complete + 1) * complete * (1 - fmi)))


def by_hand(results):
    values = np.array([result.estimate for result in results])
    between = np.atleast_2d(np.cov(values.T)) * (1 + 1 / M)
    return values.mean(axis=0), np.mean([result.vcov for result in results], axis=0), between


CALLS = {
    "total": lambda s: s.svy.total("y", by="g"),
    "mean by an imputed column": lambda s: s.svy.mean("x", by="band", margins=True),
    "filtered": lambda s: s[s.y > 5].svy.mean("y", where="g > 0"),
    "shares": lambda s: s.svy.proportion("band", by="g", where="x > 0.3"),
    "median": lambda s: s.svy.median("y", by="g"),
    "poverty": lambda s: s.svy.poverty("y", by="g"),
    "each": lambda s: s.svy.mean("y", by=pds.each("g", "band"), margins=True),
    "across calls": lambda s: s.svy.mean("y", by="g") - 2 * s.svy.mean("x"),
}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_estimates_follow_rubins_rules(copies, pooled, name, shuffled):
    results = [CALLS[name](copy) for copy in copies]
    found = CALLS[name](pooled.sample(frac=1, random_state=1) if shuffled else pooled)
    mean, within, between = by_hand(results)
    fmi = np.diag(between) / np.diag(within + between)
    complete = np.min([result.df for result in results], axis=0)
    assert np.allclose(found.estimate, mean)
    assert np.allclose(found.vcov, within + between)
    assert np.allclose(
        found.df, np.where(fmi < 1e-12, complete, barnard_rubin(complete, fmi, M - 1))
    )
    assert np.allclose(found.to_frame()["fmi"], fmi)
    assert np.array_equal(found.n, np.rint(np.mean([result.n for result in results], axis=0)))


def test_a_function_is_run_on_each_imputations_replicates(copies):
    replicated = copies[0].svy.replicate("jackknife")
    pooled = pds.pool([replicated.assign(y=copy.y) for copy in copies])
    own = pooled.svy.statistic(lambda data, weights: weights @ data.y)
    assert np.allclose(own.se, np.sqrt(sum(by_hand([c.svy.total("y") for c in copies])[1:])))


def test_what_was_not_imputed_keeps_its_figures():
    copies = make_copies()
    before, after = (
        each.svy.mean("x", by="g").to_frame() for each in (copies[0], pds.pool(copies))
    )
    pd.testing.assert_frame_equal(after[before.columns], before)
    before, after = (s.svy.ttest("x ~ g", where="g < 2") for s in (copies[0], pds.pool(copies)))
    pd.testing.assert_frame_equal(after.to_frame(), before.to_frame())


def test_the_design_effect_and_the_standard_deviation(copies, pooled):
    simple = np.mean([(r.se**2 / r.deff).item() for r in (c.svy.mean("y") for c in copies)])
    mean = pooled.svy.mean("y")
    assert np.allclose(mean.deff, mean.se**2 / simple)
    assert np.allclose(pooled.svy.std("y").conf_int() ** 2, pooled.svy.var("y").conf_int())


@pytest.mark.parametrize("inference", ["textbook", "adjusted"])
def test_walds_test(inference):
    copies = make_copies(inference=inference)

    def gaps(sample):
        return sample.svy.mean("y", by="g").contrast("reference")

    mean, within, between = by_hand([gaps(copy) for copy in copies])
    r = np.trace(np.linalg.solve(within, between)) / 2
    statistic, fmi = mean @ np.linalg.solve(within, mean) / 2 / (1 + r), r / (1 + r)
    df = barnard_rubin(DF, fmi, 2 * (M - 1))
    if inference == "adjusted":
        steadied = DF * (1 + r)
        statistic *= (steadied - 1) / steadied
        df = 1 / (fmi**2 / (2 * (M - 1)) + 1 / (steadied - 1))
    test = gaps(pds.pool(copies)).test()
    assert np.allclose([test.statistic, *test.df], [statistic, 2, df])
    assert np.isclose(test.pvalue, stats.f.sf(statistic, 2, df))


@pytest.mark.parametrize("name", ["ttest", "ranktest"])
def test_two_groups_are_compared_within_each_imputation(copies, pooled, name):
    *parts, found = (
        getattr(s.svy, name)("y ~ g", where="g < 2").to_frame() for s in (*copies, pooled)
    )
    parts = pd.concat(parts)
    between = parts.estimate.var() * (1 + 1 / M)
    total = (parts.se**2).mean() + between
    assert np.isclose(found.statistic.item(), parts.estimate.mean() / np.sqrt(total))
    assert np.isclose(found.df.item(), barnard_rubin(DF - 1, between / total, M - 1))


@pytest.mark.parametrize("inference", ["textbook", "adjusted"])
def test_rao_and_scotts_test_of_fit(inference):
    copies = make_copies(inference=inference)
    null = np.array([0.3, 0.4, 0.3])
    mean, within, between = by_hand([copy.svy.proportion("band") for copy in copies])
    effects, added = within / null, between / null
    top, r = (
        np.trace(effects) ** 2 / np.trace(effects @ effects),
        np.trace(added) / np.trace(effects),
    )
    fmi, between_df = r / (1 + r), top * (M - 1)
    df = barnard_rubin(top * DF, fmi, between_df)
    if inference == "adjusted":
        df = 1 / (fmi**2 / between_df + 1 / (top * DF * (1 + r)))
    test = pds.pool(copies).svy.chi2("band", expected=dict(enumerate(null)))
    assert np.isclose(test.statistic, ((mean - null) ** 2 / null).sum() / np.trace(effects + added))
    assert np.allclose(test.df, [top, df])


def test_a_group_that_one_imputation_lacks(pooled):
    rare = pooled.assign(rare=(pooled.imputation > 1) & (pooled.g == 0))
    share = np.average(pooled.g == 0, weights=pooled.w) * (M - 1) / M
    assert np.isclose(rare.svy.proportion("rare").estimate.iloc[-1], share)
    with pytest.warns(pds.SurveyWarning, match="imputation"):
        assert np.isclose(rare.svy.count(by="rare").estimate[True], share * pooled.w.sum() / M)
    with pytest.warns(pds.SurveyWarning, match="imputation"):
        assert rare.svy.mean("y", by="rare").estimate.isna().tolist() == [False, True]
    with pytest.warns(pds.SurveyWarning, match="imputation"):
        assert np.isnan(rare.svy.ttest("y ~ rare").pvalue)


def test_the_spread_between_imputations_is_no_error_for_one_cluster(pooled):
    means = pooled.svy.mean("y", by="psu")
    assert means.se.isna().all() and means.estimate.notna().all()


def test_a_relation_with_an_unused_column_is_noted(copies):
    holed = copies[0].assign(y=copies[0].y.mask(np.arange(ROWS) % 5 == 0))
    svy = holed.svy.impute("y", using="x", m=2, rng=1).svy
    noted = [
        svy.mean("y", by="g"),
        svy.mean("g", by="~I(y > 5)"),
        svy.corr("y", "g"),
        svy.ranktest("y ~ g"),
    ]
    silent = [svy.mean(["y", "g"]), svy.corr("y", "x"), svy.mean("x", by="g")]
    assert all("understated" in str(result) for result in noted)
    assert not any("understated" in str(result) for result in silent)


def test_it_is_saved_pickled_and_labelled(pooled, tmp_path):
    part = pooled[pooled.y > 4].drop(columns="imputation").svy.label({"y": "Income"})
    part.svy.save(tmp_path / "pooled.parquet")
    expected = pooled.svy.mean("y", where="y > 4")
    for again in (pds.load(tmp_path / "pooled.parquet"), pickle.loads(pickle.dumps(part))):
        assert np.allclose(again.svy.mean("y").to_frame(), expected.to_frame())
    assert np.allclose(pickle.loads(pickle.dumps(expected)).to_frame(), expected.to_frame())
    assert len(pooled.svy.record()) == ROWS
    assert np.isclose(pooled.svy_weight.sum(), pooled.w.sum() / M)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: p[p.imputation == 2].svy.mean("y"),
        lambda p: p.svy.chi2("g", "band", where="imputation < 4"),
        lambda p: p.svy.mean("y", by="imputation"),
        lambda p: p.svy.mean("y", by="~I(imputation > 2)"),
        lambda p: p.svy.trim(upper=20),
        lambda p: p.svy.replicate(),
        lambda p: p.svy.efficiency("y"),
        lambda p: p.svy.total("y").efficiency("unstratified"),
        lambda p: p.svy.expand(pd.DataFrame({"psu": [0]}), on="psu"),
        lambda p: pds.pool([p, p]),
    ],
)
def test_one_imputation_never_passes_for_the_whole(pooled, call):
    with pytest.raises(pds.SurveyError, match="imputation"):
        call(pooled)


def test_what_cannot_be_pooled_or_combined(copies, pooled):
    first, second = copies[:2]
    for others, message in [
        (make_copies()[1], "assign"),
        (second.iloc[1:], "rows"),
        (second.assign(extra=1), "extra"),
    ]:
        with pytest.raises(pds.SurveyError, match=message):
            pds.pool([first, others])
    with pytest.raises(pds.SurveyError, match="Rename"):
        pds.pool([copy.assign(imputation=copy.g) for copy in copies])
    for other in (first, pds.pool(copies)):
        with pytest.raises(pds.SurveyError, match="new sample"):
            pooled.svy.mean("y") - other.svy.mean("y")
