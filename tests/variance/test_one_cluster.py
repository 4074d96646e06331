"""What rests on a group in one cluster has no error, and nothing else loses its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds

pytestmark = pytest.mark.filterwarnings("ignore:Some replicates give no estimate")
DESIGN = {"ids": "p", "strata": "h", "weights": "w"}


def table():
    """Eight strata of two clusters. Only cluster 3 is `rare`, and each stratum has both arms."""
    rng, p = np.random.default_rng(5), np.repeat(range(16), 30)
    rows = pd.DataFrame({"h": p // 2, "p": p, "w": rng.uniform(5, 9, 480), "arm": p % 2})
    rows["y"], rows["x"] = rng.normal(size=16)[p] + rng.normal(size=480), rng.normal(size=480)
    rows["rare"], rows["sex"] = 1 * (p == 3), rng.integers(0, 2, 480)
    rows["three"] = np.where(p == 3, "rare", np.where(rows["sex"], "a", "b"))
    rows["grade"], rows["time"] = rng.integers(0, 3, 480), rng.exponential(size=480)
    return rows.assign(high=rows["x"] > 0, again=rng.random(480) < 0.7)


def supplied(made, **method):
    weights = made.svy.replicate_weights().round(2)
    rows = table().assign(w=made.svy_weight.to_numpy(float))
    rows[[f"r{k}" for k in range(weights.shape[1])]] = weights.to_numpy()
    return rows.svy.declare(weights="w", replicates=pds.Replicates(r"r\d+", **method))


def raked(sample):
    return sample.svy.rake({"sex": {0: 1700, 1: 1650}, "grade": {0: 1100, 1: 1150, 2: 1100}})


KINDS = {
    "linearised": lambda s: s,
    "stated df": lambda s: raked(table().svy.declare(**DESIGN, df=30)),
    "two stages": lambda s: (
        table()
        .assign(N=5, M=90, row=range(480))
        .svy.declare(ids="~p + row", strata="h", fpc="~N + M")
    ),
    "two phases": lambda s: s.svy.phase(pds.Stage(strata="sex"), selected="again"),
    "jackknife": lambda s: s.svy.replicate("jackknife"),
    "half-samples": lambda s: s.svy.replicate("brr"),
    "supplied": lambda s: supplied(s.svy.replicate("brr"), method="brr"),
    "supplied and raked again": lambda s: supplied(
        raked(s.svy.replicate("brr", fay=0.5)), method="brr", fay=0.5
    ),
}


@pytest.fixture(params=KINDS, scope="module")
def sample(request):
    return KINDS[request.param](table().svy.declare(**DESIGN))


def of_estimates(result):
    assert np.isfinite(result.estimate).all()
    return result, [result.se, result.pvalue, result.conf_int(), result.conf_int(df=9), result.vcov]


def of_test(result):
    return result, [result.statistic, result.pvalue]


def of_model(model, term, name):
    assert np.isfinite(model.params).all() and np.isfinite(model.bse.filter(like="x")).all()
    return model, [model.bse.filter(like=name), model.term_test(term).pvalue]


def shares(s, group):
    return s.total("y", by=group) / s.count(by=group)


COMPARISONS = {
    "contrast": lambda s, g: of_estimates(s.mean("y", by=g).contrast({1: 1, 0: -1})),
    "gap": lambda s, g: of_estimates(s.mean("y", by=g)[1] - s.mean("y")),
    "ratio of totals": lambda s, g: of_estimates(shares(s, g)[1] - shares(s, g)[0]),
    "row shares": lambda s, g: of_estimates(
        s.crosstab(g, "high", normalize="index").contrast({(1, True): 1, (0, True): -1})
    ),
    "published": lambda s, g: of_estimates(s.mean("y", by=g)[1] - pds.Estimate.given(0.0, se=1.0)),
    "pool": lambda s, g: of_estimates(pds.pool([s.mean(y, by=g)[1] for y in "xy"])),
    "standardised": lambda s, g: of_estimates(s.mean("y", standardize={g: {0: 7, 1: 3}})),
    "margin": lambda s, g: of_estimates(s.glm(f"y ~ x + C({g})").margins(g)[1]),
    "joint test": lambda s, g: of_test((s.mean("y", by=g) - s.mean("x")).test()),
    "t-test": lambda s, g: of_test(s.ttest(f"y ~ {g}")),
    "rank test": lambda s, g: of_test(s.ranktest(f"y ~ {g}")),
    "chi-squared": lambda s, g: of_test(s.chi2("high", g)),
    "Wald's chi-squared": lambda s, g: of_test(s.chi2(g, "high", method="wald")),
    "dummy": lambda s, g: of_model(s.glm(f"y ~ x + {g}"), g, g),
    "factor": lambda s, g: of_model(s.glm(f"sex ~ x + C({g})", family="binomial"), g, g),
    "ordinal": lambda s, g: of_model(s.ordinal(f"grade ~ x + {g}"), g, g),
    "multinomial": lambda s, g: of_model(s.multinomial(f"grade ~ x + {g}"), g, g),
    "Cox": lambda s, g: of_model(s.coxph(f"Surv(time, sex) ~ x + {g}"), g, g),
}


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_comparison_with_one_cluster_has_no_error_and_names_the_group(name, sample):
    with pytest.warns(pds.SurveyWarning, match="rare.* = 1.* within one sampled unit"):
        result, errors = COMPARISONS[name](sample.svy, "rare")
    assert all(np.size(each) and np.isnan(np.asarray(each)).all() for each in errors)
    assert "within one sampled unit" in " ".join(str(result).split())


@pytest.mark.parametrize("name", COMPARISONS)
def test_matched_pairs_are_compared_without_a_warning(name, sample):
    _, errors = COMPARISONS[name](sample.svy, "arm")
    assert all(np.isfinite(np.asarray(each)).all() for each in errors)


def test_one_clusters_own_mean_has_no_limits(sample):
    limits = sample.svy.mean("y", by="rare").conf_int()
    assert limits.isna().all(axis=1).tolist() == [False, True]


def test_an_arm_of_matched_pairs_has_limits_on_its_number_of_clusters():
    mean = table().svy.declare(**DESIGN).svy.mean("y", where="arm == 1")
    assert mean.df.item() == 7
    assert mean.moe().item() == pytest.approx(stats.t.ppf(0.975, 7) * mean.se.item())


def test_joining_the_group_to_another_gives_a_test():
    sample = table().svy.declare(**DESIGN)
    with pytest.warns(pds.SurveyWarning, match="three = rare"):
        assert np.isnan(sample.svy.ranktest("y ~ three").pvalue)
    joined = sample.assign(three=sample["three"].replace("rare", "a"))
    assert 0 < joined.svy.ranktest("y ~ three").pvalue < 1
    assert 0 < sample.svy.ranktest("y ~ three", where="three != 'rare'").pvalue < 1


def test_missing_values_can_leave_a_group_in_one_cluster():
    rows = table()
    rows["y"] = rows["y"].mask((rows["arm"] == 1) & (rows["p"] != 3) & (rows["p"] < 6))
    means = rows.assign(g=(rows["arm"] == 1) & (rows["p"] < 6)).svy.declare(**DESIGN).svy
    with pytest.warns(pds.SurveyWarning, match="g = True"):
        assert means.mean("y", by="g").contrast({True: 1, False: -1}).se.isna().all()


def test_only_the_domains_that_are_concerned_lose_their_test():
    rows = table().assign(half=lambda t: t["h"] // 4, g=lambda t: t["p"].isin([3, 9, 11]))
    with pytest.warns(pds.SurveyWarning, match="half = 0 and g = True lie"):
        tests = rows.svy.declare(**DESIGN).svy.ttest("y ~ g", by="half")
    assert tests.pvalue.isna().tolist() == [True, False]


def test_totals_in_one_cluster_show_their_error():
    rows = table()
    totals = rows.svy.declare(**DESIGN).svy.total("time", by="p")
    own = (rows["w"] * rows["time"]).groupby(rows["p"]).sum()
    assert (totals[3] - totals[4]).variance.item() == pytest.approx(own[3] ** 2 + own[4] ** 2)


@pytest.mark.parametrize("replicates", [False, True])
def test_a_cluster_that_was_certain_is_no_lone_group(replicates):
    rows = table().assign(h=lambda t: np.where(t["p"] == 3, 99, t["h"] // 2), row=range(480))
    rows = rows.assign(N=np.where(rows["p"] == 3, 1, 40))
    for taken in (30, 90):  # all of it, or a third
        sample = rows.assign(M=taken).svy.declare(ids="~p + row", strata="h", fpc="~N + M")
        sample = sample.svy.replicate("jackknife") if replicates else sample
        assert 0 < sample.svy.ttest("y ~ rare").pvalue < 1
        assert sample.svy.glm("y ~ x + rare").bse.gt(0).all()


def test_a_stratum_that_no_supplied_replicate_moves_is_no_lone_group():
    rows = table()
    for k in set(range(16)) - {3}:
        rows[f"r{k - (k > 3)}"] = rows["w"] * np.where(rows["rare"], 1, (rows["p"] != k) * 15 / 14)
    sample = rows.svy.declare(weights="w", replicates=pds.Replicates(r"r\d+", method="jackknife"))
    assert 0 < sample.svy.ttest("y ~ rare").pvalue < 1


def test_a_category_of_one_row_does_not_void_a_test_of_association():
    rows = table()
    rows.loc[0, "grade"] = 9
    assert 0 < rows.svy.declare(**DESIGN).svy.chi2("grade", "sex").pvalue < 1


@pytest.mark.filterwarnings("ignore:The rows of")
class TestModels:
    def test_a_slope_within_clusters_keeps_its_error(self):
        rows = table()
        model = rows.svy.declare(**DESIGN).svy.glm("y ~ x + C(p)", df="design")
        for name in "xy":
            total = (rows["w"] * rows[name]).groupby(rows["p"]).transform("sum")
            rows[name] -= total / rows["w"].groupby(rows["p"]).transform("sum")
        within = rows.svy.declare(**DESIGN).svy.glm("y ~ x")
        assert model.bse.dropna().to_dict() == pytest.approx({"x": within.bse["x"]})
        assert model.slopes("x").se.item() == pytest.approx(within.bse["x"])
        assert model.margins("x", at=[0, 1]).se.gt(0).all()

    def test_a_lone_reference_level_voids_what_is_measured_from_it(self):
        model = table().svy.declare(**DESIGN).svy.glm("y ~ x + C(three, Treatment('rare'))")
        assert list(model.bse.dropna().index) == ["x"]
        assert model.margins("three").se.isna().to_dict() == {"a": False, "b": False, "rare": True}
        new = pd.DataFrame({"x": 0.5, "three": ["a", "rare"]})
        assert model.predict(new, se=True)["se"].isna().tolist() == [False, True]

    def test_a_cell_of_an_interaction_can_be_alone(self):
        rows = table().assign(a=lambda t: t["p"] < 4, b=lambda t: t["p"] > 2)
        rows.loc[rows["p"] > 11, "b"] = False
        with pytest.warns(pds.SurveyWarning, match=r"a\[T.True\]:b\[T.True\]. single out"):
            errors = rows.svy.declare(**DESIGN).svy.glm("y ~ a * b").bse
        assert errors.isna().tolist() == [False, False, False, True]

    def test_a_model_of_one_cluster_has_no_errors(self):
        model = table().svy.declare(**DESIGN).svy.glm("y ~ x", where="p == 3")
        assert model.bse.isna().all() and model.predict(se=True)["se"].isna().all()
        assert "The rows of this domain lie" in " ".join(str(model).split())

    def test_a_large_cluster_is_found(self):
        rows = pd.DataFrame({"p": np.repeat(range(5), 12_000), "w": 2.0})
        rows["y"] = np.random.default_rng(1).normal(size=len(rows))
        model = rows.svy.declare(ids="p", weights="w").svy.glm("y ~ I(p == 2)")
        assert model.bse.isna().tolist() == [False, True]

    def test_half_samples_without_the_group_still_count_for_the_other_terms(self):
        sample = table().svy.declare(**DESIGN).svy.replicate("brr")
        model, rows = sample.svy.glm("y ~ x + rare"), table()
        x, slopes = np.c_[np.ones(480), rows[["x", "rare"]]], []
        for _, weights in sample.svy.replicate_weights().items():
            root = np.sqrt(weights.to_numpy())
            slopes.append(np.linalg.lstsq(x * root[:, None], rows["y"] * root, rcond=None)[0][1])
        expected = np.sqrt(np.mean((np.array(slopes) - model.params["x"]) ** 2))
        assert model.bse["x"] == pytest.approx(expected, rel=1e-5)


def test_the_note_has_the_labels_and_survives_a_pickle():
    sample = (
        table().svy.declare(**DESIGN).svy.label({"rare": "Place"}, values={"rare": {1: "Isle"}})
    )
    means = pickle.loads(pickle.dumps(sample.svy.mean("y", by="rare")))
    with pytest.warns(pds.SurveyWarning, match="rows of Place = Isle lie"):
        assert (means[1] - means[0]).se.isna().all()


@pytest.mark.parametrize("design", [DESIGN, {"strata": "h", "weights": "w"}])
def test_dask_finds_the_same_groups(design):
    dask = pytest.importorskip("dask.dataframe")
    pytest.importorskip("pydesign.dask")
    rows = table().assign(g=lambda t: np.where(t.index == 0, 2, t["rare"]))
    found = []
    for data in (rows, dask.from_pandas(rows, npartitions=3)):
        declared = (
            data.svy.declare(**design) if data is rows else data.svy(pds.SurveyDesign(**design))
        )
        means = (declared.svy if data is rows else declared).mean("y", by="g")
        with pytest.warns(pds.SurveyWarning, match="g = 2"):
            found.append((means[[1, 2]] - means[0]).se)
    pd.testing.assert_series_equal(*found)
    assert found[0].isna().tolist() == ["ids" in design, True]


def test_dask_finds_a_cluster_in_replicates_that_were_raked_again():
    dask = pytest.importorskip("dask.dataframe")
    pytest.importorskip("pydesign.dask")
    sample = KINDS["supplied and raked again"](table().svy.declare(**DESIGN))
    rows = sample.svy.detach().drop(columns="svy_weight")
    large = dask.from_pandas(rows, npartitions=2).svy(sample.svy.design)
    with pytest.warns(pds.SurveyWarning, match="rare = 1"):
        assert large.mean("y", by="rare").contrast({1: 1, 0: -1}).se.isna().all()
    assert large.mean("y", by="h").contrast({1: 1, 0: -1}).se.gt(0).all()
