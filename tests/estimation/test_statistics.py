"""Each statistic against its definition, written out here, and its numerical derivative."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds

STANDARD = {"u": 1, "v": 3}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    size = 48
    x = rng.gamma(3, size=size)
    return pd.DataFrame(
        {
            "h": np.repeat([1, 2, 3], 16),
            "p": np.repeat(range(12), 4),
            "w": rng.uniform(1, 5, size),
            "x": x,
            "y": np.round(x + rng.gamma(2, size=size)),
            "g": np.tile(["a", "b"], 24),
            "k": np.tile(["u", "u", "v", "v"], 12),
            "c": rng.choice(["r", "s", "t"], size),
        }
    )


@pytest.fixture(scope="module")
def sample(rows):
    return rows.svy.declare(ids="p", strata="h", weights="w")


def mean(v, w):
    return np.average(v, weights=w)


def cov(x, y, w):
    return mean((x - mean(x, w)) * (y - mean(y, w)), w) * len(x) / (len(x) - 1)


def gini(y, w):
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def standardised(values, k, w):
    return sum(share / 4 * mean(values[k == c], w[k == c]) for c, share in STANDARD.items())


def column_shares(d, w):
    return [mean(d.k[d.c == c] == k, w[d.c == c]) for k in "uv" for c in "rst"]


# The call, and what it estimates from a domain's rows and weights.
STATISTICS = {
    "total": (lambda s, **o: s.total("y", **o), lambda d, w: w @ d.y),
    "count": (lambda s, **o: s.count(**o), lambda d, w: w.sum()),
    "mean": (lambda s, **o: s.mean("y", **o), lambda d, w: mean(d.y, w)),
    "ratio": (lambda s, **o: s.ratio("y", "x", **o), lambda d, w: (w @ d.y) / (w @ d.x)),
    "var": (lambda s, **o: s.var("y", **o), lambda d, w: cov(d.y, d.y, w)),
    "cov": (lambda s, **o: s.cov("x", "y", **o), lambda d, w: cov(d.x, d.y, w)),
    "corr": (
        lambda s, **o: s.corr("x", "y", **o),
        lambda d, w: cov(d.x, d.y, w) / np.sqrt(cov(d.x, d.x, w) * cov(d.y, d.y, w)),
    ),
    "gini": (lambda s, **o: s.gini("y", **o), lambda d, w: gini(d.y.to_numpy(), w)),
    "cdf": (
        lambda s, **o: s.cdf("y", [5, 3], **o),
        lambda d, w: [mean(d.y <= a, w) for a in (5, 3)],
    ),
    "poverty": (lambda s, **o: s.poverty("y", 4, **o), lambda d, w: mean(d.y < 4, w)),
    "proportion": (
        lambda s, **o: s.proportion("c", **o),
        lambda d, w: [mean(d.c == c, w) for c in "rst"],
    ),
    "counts": (
        lambda s, **o: s.crosstab("k", "c", **o),
        lambda d, w: [w @ ((d.k == k) & (d.c == c)) for k in "uv" for c in "rst"],
    ),
    "column shares": (lambda s, **o: s.crosstab("k", "c", "columns", **o), column_shares),
    "standardised mean": (
        lambda s, **o: s.mean("y", standardize={"k": STANDARD}, **o),
        lambda d, w: standardised(d.y, d.k, w),
    ),
    "standardised shares": (
        lambda s, **o: s.proportion("c", standardize={"k": STANDARD}, **o),
        lambda d, w: [standardised(d.c == c, d.k, w) for c in "rst"],
    ),
}


def by_domain(definition, rows, weights):
    return np.hstack([definition(d, weights[d.index]) for _, d in rows.groupby("g")])


def covariance_of_totals(rows, z):
    """With replacement: four clusters in each of three strata."""
    totals = pd.DataFrame(z).groupby(rows["p"]).sum().to_numpy().reshape(3, 4, -1)
    centred = (totals - totals.mean(axis=1, keepdims=True)).reshape(12, -1)
    return 4 / 3 * centred.T @ centred


@pytest.mark.parametrize("name", STATISTICS)
def test_the_influence_is_the_derivative_in_the_weights(name, rows, sample):
    call, definition = STATISTICS[name]
    w, step = rows["w"].to_numpy(), 1e-30j * np.eye(len(rows))
    influence = np.array([by_domain(definition, rows, w + each).imag / 1e-30 for each in step])
    result = call(sample.svy, by="g")
    np.testing.assert_allclose(result.estimate, by_domain(definition, rows, w))
    expected = covariance_of_totals(rows, w[:, None] * influence)
    np.testing.assert_allclose(result.vcov, expected, atol=1e-12)
    np.testing.assert_allclose(result.variance, np.diag(expected), atol=1e-12)
    if name != "column shares":  # there, each column is the simple random sample
        first = (rows["g"] == "a").to_numpy()
        own = influence[first, 0] * w[first].sum()
        simple = cov(own, own, w[first]) / first.sum()
        assert result.deff.iloc[0] == pytest.approx(
            expected[0, 0] / simple if simple > 1e-20 else np.nan, nan_ok=True
        )


@pytest.mark.parametrize("name", STATISTICS)
def test_over_replicates_a_statistic_is_worked_out_again(name, rows, sample):
    call, definition = STATISTICS[name]
    replicated = sample.svy.replicate("jackknife")
    whole = by_domain(definition, rows, rows["w"].to_numpy())
    columns = replicated.svy.replicate_weights().to_numpy().T
    deviations = np.array([by_domain(definition, rows, w) - whole for w in columns])
    result = call(replicated.svy, by="g")
    np.testing.assert_allclose(result.vcov, 3 / 4 * deviations.T @ deviations, atol=1e-12)


@pytest.mark.parametrize(
    "name", [name for name in STATISTICS if "counts" not in name and "column" not in name]
)
def test_the_margin_is_the_estimate_without_by(name, sample):
    call = STATISTICS[name][0]
    with_margin, whole = (
        call(sample.svy, by="g", margins=True).to_frame(),
        call(sample.svy).to_frame(),
    )
    np.testing.assert_allclose(with_margin.iloc[-len(whole) :], whole)
    np.testing.assert_allclose(with_margin.iloc[: -len(whole)], call(sample.svy, by="g").to_frame())


@pytest.mark.parametrize("normalize", [False, True, "index", "columns"])
def test_the_margins_of_a_table_are_those_of_pandas(normalize, rows, sample):
    expected = pd.crosstab(rows.k, rows.c, rows.w, aggfunc="sum", margins=True, normalize=normalize)
    table = sample.svy.crosstab("k", "c", normalize, margins=True)
    found = table.estimate.unstack().loc[expected.index, expected.columns]
    np.testing.assert_allclose(found, expected)
    counts = pd.crosstab(rows.k, rows.c, margins=True)
    assert table.cases.tolist() == counts.to_numpy().ravel().tolist()
    if normalize:
        assert table["All", "All"].conf_int().to_numpy().tolist() == [[1, 1]]


def test_unused_levels_and_missing_values_are_shown_on_request(rows):
    kind = pd.Categorical(rows["c"].where(rows["c"] != "s"), ["t", "never", "r"])
    sample = rows.assign(kind=kind).svy.declare(ids="p", strata="h", weights="w")
    weight = rows.groupby("c")["w"].sum()
    counts = sample.svy.count(by="kind", observed=False, dropna=False)
    assert list(map(str, counts.estimate.index)) == ["t", "never", "r", "nan"]
    np.testing.assert_allclose(counts.estimate, [weight.t, 0, weight.r, weight.s])
    shares = sample.svy.proportion("kind", observed=False, dropna=False)
    np.testing.assert_allclose(shares.estimate, counts.estimate / weight.sum())
    assert sample.svy.mean("y", by="kind", observed=False).estimate.isna().tolist() == [0, 1, 0]
    assert float(sample.svy.count(by="kind", margins=True)["All"]) == pytest.approx(
        weight.t + weight.r
    )
    assert float(counts[np.nan]) == pytest.approx(weight.s)


@pytest.mark.parametrize(
    "method", ["inverted_cdf", "averaged_inverted_cdf", "interpolated_inverted_cdf"]
)
def test_quantiles_with_equal_weights_are_those_of_numpy(method, rows):
    sample, q = rows.assign(w=2.0).svy.declare(weights="w"), np.arange(25) / 24
    q = np.concatenate([q, [0.013, 0.37, 0.99]])
    found = sample.svy.quantile("y", q, by="g", method=method).estimate
    expected = [
        np.quantile(d.y, q - 1e-13 * (q > 0) * (method == "inverted_cdf"), method=method)
        for _, d in rows.groupby("g")
    ]
    np.testing.assert_allclose(found, np.ravel(expected))
    assert float(sample.svy.median("y", method=method)) == np.quantile(rows.y, 0.5, method=method)


def test_the_standard_deviation_is_the_root_of_the_variance(rows, sample):
    var, std = sample.svy.var("y"), sample.svy.std("y")
    assert float(std) == pytest.approx(np.sqrt(cov(rows.y, rows.y, rows.w)))
    np.testing.assert_allclose(std.se, var.se / (2 * float(std)))
    np.testing.assert_allclose(std.conf_int() ** 2, var.conf_int())


def test_the_limits_of_a_correlation_are_on_fishers_scale(sample):
    result = sample.svy.corr("x", "y")
    r, half = float(result), stats.t.ppf(0.975, 9) * result.se.iloc[0]
    expected = np.tanh(np.arctanh(r) + np.array([-half, half]) / (1 - r**2))
    np.testing.assert_allclose(result.conf_int().iloc[0], expected)


def test_a_known_total_scales_each_domains_ratio(sample):
    ratio = sample.svy.ratio("y", "x", by="g").to_frame()
    total = sample.svy.ratio("y", "x", {"b": 300, "a": 200}, by="g").to_frame()
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(total[columns], ratio[columns].mul([200, 300], axis=0))


def test_the_error_of_relative_poverty_is_near_its_spread_over_samples():
    rng = np.random.default_rng(5)
    incomes = rng.lognormal(0, 0.6, (400, 1500))
    rates = (incomes < 0.8 * np.median(incomes, axis=1, keepdims=True)).mean(axis=1)
    samples = [pd.DataFrame({"y": y, "w": 9.0}).svy.declare(weights="w") for y in incomes[:12]]
    found = [sample.svy.poverty("y", share=0.8) for sample in samples]
    np.testing.assert_allclose(list(map(float, found)), rates[:12], atol=2e-3)
    # With the line taken as fixed, the error would be about 0.0124, half as large again.
    assert np.mean([each.se.iloc[0] for each in found]) == pytest.approx(rates.std(), rel=0.1)


def test_goodness_of_fit_to_two_shares_is_a_squared_t(sample):
    share = sample.svy.mean("~y > 4")
    t = (float(share) - 0.25) / share.se.iloc[0]
    for method in ("rao_scott", "wald"):
        test = sample.svy.chi2("~y > 4", expected={True: 1, False: 3}, method=method)
        assert [test.statistic, *test.df] == pytest.approx([t**2, 1, 9])
        assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(t), 9))


@pytest.mark.parametrize(
    "call",
    [
        lambda s, **o: s.chi2("a", "b", **o),
        lambda s, **o: s.chi2("a", "b", method="wald", **o),
        lambda s, **o: s.chi2("a", expected={0: 1, 1: 1, 2: 2}, **o),
        lambda s, **o: s.ranktest("y ~ a", **o),
        lambda s, **o: s.ranktest("y ~ b", **o),
    ],
)
def test_tests_in_many_domains_are_those_of_each_alone(call):
    rng, size = np.random.default_rng(1), 12_000
    columns = {
        name: rng.integers(0, k, size) for name, k in {"d": 400, "a": 3, "b": 2, "y": 9}.items()
    }
    rows = pd.DataFrame(columns).assign(w=rng.uniform(1, 3, size)).query("d != 7 or a != 1")
    sample = rows.svy.declare(weights="w")
    table = call(sample.svy, by="d").to_frame()
    for domain in (0, 7, 399):
        alone = call(sample.svy, where=sample["d"] == domain).to_frame()
        np.testing.assert_allclose(table["pvalue"][domain], alone["pvalue"], rtol=1e-7)


def test_a_function_of_ones_own_takes_domains_and_labels(sample):
    replicated = sample.svy.replicate("bootstrap", 30, rng=1)
    own = replicated.svy.statistic(lambda d, w: pd.Series({"x": w @ d.x, "y": w @ d.y}), by="g")
    np.testing.assert_allclose(own.vcov, replicated.svy.total(["x", "y"], by="g").vcov)
    assert own.estimate.index.tolist() == [("a", "x"), ("a", "y"), ("b", "x"), ("b", "y")]


REFUSED = {
    "is for shares": lambda s: s.mean("y", ci="wilson"),
    "no total for 'v'": lambda s: s.mean("y", standardize={"k": {"u": 1}}),
    "not negative": lambda s: s.mean("y", standardize={"k": {"u": 1, "v": -1}}),
    "maps a column": lambda s: s.mean("y", standardize="k"),
    "margins must be True": lambda s: s.mean("y", margins="All"),
    "level called 'All'": lambda s: s.count(by="~g.replace('a', 'All')", margins=True),
    "at must be": lambda s: s.cdf("y", [1, np.nan]),
    "share of the median": lambda s: s.poverty("y", share=60),
    "no poverty line": lambda s: s.poverty("~I(-y)"),
    "no share for 't'": lambda s: s.chi2("c", expected={"r": 1, "s": 1}),
    "Leave b out": lambda s: s.chi2("c", "k", expected={"r": 1, "s": 1}),
    "needs two columns": lambda s: s.crosstab("~c + k + g"),
    "compares groups": lambda s: s.ranktest("y ~ 1"),
    r"svy.replicate\(\) first": lambda s: s.statistic(lambda d, w: w.sum()),
    "its second argument": lambda s: s.replicate().svy.statistic(
        lambda d, w: d["svy_weight"].sum()
    ),
    "one number, or a Series": lambda s: s.replicate().svy.statistic(lambda d, w: [1, 2]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_named(message, sample):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](sample.svy)


def test_relative_poverty_refuses_a_filter_and_takes_where(sample):
    with pytest.raises(pds.SurveyError, match="where="):
        sample[sample["g"] == "a"].svy.poverty("y")
    inside, each = (
        sample.svy.poverty("y", where="g == 'a'", base=True),
        sample.svy.poverty("y", by="g"),
    )
    np.testing.assert_allclose(inside.to_frame(), each[["a"]].to_frame())


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "g = a and k = v",
            lambda s: s.mean(
                "y", by="g", where="g == 'b' or k == 'u'", standardize={"k": STANDARD}
            ),
        ),
        ("constant in a domain", lambda s: s.corr("h", "y", by="h")),
        ("total is not positive", lambda s: s.gini("~I(0 * y)")),
    ],
)
def test_an_undefined_estimate_is_nan_with_a_warning(message, call, sample):
    with pytest.warns(pds.SurveyWarning, match=message):
        assert np.isnan(call(sample.svy).estimate.iloc[0])


@pytest.mark.parametrize("lonely", ["average", "adjust"])
@pytest.mark.parametrize("replicates", [False, True])
def test_a_missing_value_is_a_row_outside_the_domain(lonely, replicates, rows):
    # The gaps take a whole cluster out of one domain, and all of a lonely stratum out of the other.
    rows = rows[~rows["p"].isin([9, 10, 11])]
    gaps = ((rows["p"] == 1) & (rows["g"] == "a")) | ((rows["p"] == 8) & (rows["g"] == "b"))
    rows = rows.assign(
        y=rows["y"].mask(gaps), h=rows["h"].clip(upper=2) if replicates else rows["h"]
    )
    sample = rows.svy.declare(ids="p", strata="h", weights="w", lonely=lonely)
    sample = sample.svy.replicate("jackknife") if replicates else sample
    for name in ("total", "mean"):
        found = getattr(sample.svy, name)("y", by="g", skipna=True)
        expected = getattr(sample.svy, name)("y", by="g", where=~gaps)
        assert found.to_frame()["missing"].tolist() == [2, 2]
        for one, other in ((found, expected), (found - found["a"], expected - expected["a"])):
            np.testing.assert_allclose(one.to_frame().iloc[:, :6], other.to_frame().iloc[:, :6])
            np.testing.assert_allclose(one.deff, other.deff)


@pytest.mark.parametrize("allocated", [1, 100, 2**22])
def test_each_question_of_a_battery_keeps_its_own_answers(allocated, rows, monkeypatch):
    monkeypatch.setattr("pydesign._arrays._ALLOCATED_AT_ONCE", allocated)
    rng = np.random.default_rng(5)
    answers = pd.DataFrame(rng.normal(size=(len(rows), 6))).add_prefix("q")
    for name, gaps in zip(answers, [3, 0, 5, 20, 1, 4], strict=True):
        answers.loc[rng.choice(len(rows), gaps, replace=False), name] = np.nan
    sample = rows.join(answers).svy.declare(ids="p", strata="h", weights="w")
    totals, means = sample.svy.total(list(answers), skipna=True), sample.svy.mean(list(answers))
    sample.loc[:, list(answers)] = 0.0  # the variances are still to be worked out

    def se(values):
        clusters = values.mul(rows["w"], axis=0).groupby([rows["h"], rows["p"]]).sum()
        return np.sqrt(4 * clusters.groupby("h").var().sum())

    total, size = rows["w"] @ answers.fillna(0), rows["w"] @ (1.0 * answers.notna())
    np.testing.assert_allclose([totals.estimate, means.estimate], [total, total / size])
    np.testing.assert_allclose(totals.se, se(answers))
    np.testing.assert_allclose(means.se, se(answers - total / size) / size)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_a_bound_is_taken_in_the_precision_of_its_column(dtype):
    rows = pd.DataFrame({"y": pd.Series([4.8, 4.9, 5.1, 5.2], dtype=dtype), "w": 3.0})
    sample = rows.svy.declare(weights="w")
    assert sample.svy.cdf("y", [4.9, 5.1, 1e300]).estimate.tolist() == [0.5, 0.75, 1]
    assert [float(sample.svy.poverty("y", line=line)) for line in (4.9, 5.1)] == [0.25, 0.5]


def test_an_ordered_categorical_is_ranked_in_its_own_order():
    codes = np.array([0, 2, 1, 1, -1, 2, 2, 0, 1, 2])
    health = pd.Categorical.from_codes(codes, ["poor", "fair", "good"], ordered=True)
    rows = pd.DataFrame({"health": health, "g": list("aaaaabbbbb"), "w": 3.0})
    ranks = (pd.Series(codes[codes >= 0]).rank() - 0.5) / 9
    test = rows.svy.declare(weights="w").svy.ranktest("health ~ g")
    assert test.to_frame()["estimate"].item() == pytest.approx(ranks[4:].mean() - ranks[:4].mean())


@pytest.mark.filterwarnings("ignore:Calibration made")
def test_a_variance_that_negative_weights_make_negative_has_no_root():
    rows = pd.DataFrame({"x": [0.0, 1, 1, 2, 9, 3], "g": list("aabbab"), "w": 1.0})
    sample = rows.svy.declare(weights="w").svy.calibrate({"x": 0, "g": {"a": 3, "b": 3}})
    with pytest.warns(pds.SurveyWarning, match="Negative weights .* for 'a'"):
        spread = sample.svy.std("x", by="g").estimate
    own = sample[sample["g"] == "b"]
    variance = np.cov(own["x"], aweights=own["svy_weight"].astype(float), ddof=0) * 3 / 2
    assert np.isnan(spread["a"]) and spread["b"] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("factor", [1e-3, 0.2, 10])
def test_a_design_effect_does_not_depend_on_the_scale_of_the_weights(factor, towns):
    drawn = towns[towns["LABEL"] % 3 == 0]
    drawn = drawn.assign(w=drawn["N"] / drawn.groupby("REG")["N"].transform("size"))
    design = {"strata": "REG", "fpc": "N", "weights": "w"}
    sample, rescaled = (d.svy.declare(**design) for d in (drawn, drawn.assign(w=drawn.w * 10)))
    simple = cov(drawn.S82, drawn.S82, drawn.w) / len(drawn) * (1 - len(drawn) / 284)
    expected = sample.svy.mean("S82").variance / simple
    for each in (rescaled, sample.svy.adjust(factor)):
        np.testing.assert_allclose(each.svy.mean("S82").deff, expected)


def test_many_variables_of_a_large_sample_keep_their_order_and_their_checks():
    rng, size = np.random.default_rng(4), 60_000
    answers = pd.DataFrame(rng.normal(np.arange(6), size=(size, 6))).add_prefix("q")
    answers = answers.mask(rng.random(answers.shape) < 0.05)
    w = rng.uniform(1, 3, size)
    sample = answers.assign(w=w).svy.declare(weights="w")
    expected = answers.mul(w, axis=0).sum() / answers.notna().mul(w, axis=0).sum()
    np.testing.assert_allclose(sample.svy.mean(list(answers)).estimate, expected)
    sample.loc[50_000, "q4"] = np.inf
    with pytest.raises(pds.SurveyError, match="'q4' is infinite"):
        sample.svy.mean(list(answers))


def test_an_income_on_the_relative_poverty_line_is_not_below_it():
    incomes = pd.DataFrame({"income": [10.0, 50, 70, 100, 100, 100, 140, 170, 200], "w": 1.0})
    rate = incomes.svy.declare(weights="w").svy.poverty("income", share=0.5)
    assert rate.estimate.item() == pytest.approx(1 / 9)
