"""A term means the same in by=, in glm, in a model of response and in a phase's calibration."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds

SAS_ZERO = 16.0**-65


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(3), 120
    k = rng.integers(1, 4, n)
    return pd.DataFrame(
        {
            "k": k,
            "g": np.array(list("abc"))[k - 1],
            "x": k + rng.uniform(0, 0.9, n),
            "gappy": np.where(k == 2, np.nan, k),
            "code": np.array([-9, 1, 2])[k - 1],
            "age": np.where(k == 1, -1, rng.integers(18, 80, n)),
            "y": rng.normal(size=n) + k,
            "ok": rng.random(n) < 0.7,
            "w": rng.uniform(1, 3, n),
        }
    )


@pytest.fixture(scope="module")
def sample(table):
    labels = {"code": {-9: "-9. Refused", 1: "1. Men", 2: "2. Women"}, "age": {-1: "Refused"}}
    return table.svy.declare(weights="w").svy.label(values=labels)


def class_means(table, values):
    sums = table.assign(wv=table["w"] * values).groupby("k")[["wv", "w"]].transform("sum")
    return sums["wv"] / sums["w"]


@pytest.mark.parametrize(
    "term",
    [
        "factor(k, c(3, 2, 1))",
        "as.factor(k)",
        "factor(k, levels=c(3, 1, 2), labels=c('z', 'u', 'v'))",
        "relevel(g, 'b')",
        "relevel(factor(k), ref=2)",
        "C(g, Treatment('c'))",
        "C(k, Sum)",
        "C(k, [3, 1, 2])",
        "pd.cut(x, cut, right=False)",
        "ifelse(k %in% 1:1, 'one', g)",
        "C(gappy.fillna(2))",
        "C(np.where(k == 2, 0, gappy))",
        "C((k == 1) + 2 * (g == 'b' and x > 0))",
        "C(outside)",
        "code",
        "factor(code, labels=c('r', 'm', 'w'))",
        "C(2 * np.isin(code, [1]) + (code == 'Women'))",
    ],
)
def test_each_makes_the_same_three_classes(table, sample, term):
    cut, outside = [1, 2, 3, 4], table["k"][::-1]  # noqa: F841  (terms reach for them)
    means = class_means(table, table["y"])
    assert_allclose(np.sort(sample.svy.mean("y", by=f"~{term}").estimate), np.unique(means))
    model = sample.svy.glm(f"y ~ {term}")
    assert_allclose(model.predict(), means)
    if "outside" not in term:
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(table[:9]), means[:9])
    expected = (table["w"] / class_means(table, table["ok"]))[table["ok"]]
    adjusted = sample.svy.nonresponse("ok", model=term)
    assert_allclose(adjusted["svy_weight"][expected.index].astype(float), expected, rtol=1e-6)
    phased = sample.svy.phase(pds.Stage(), selected="ok", calibrate=term)
    assert_allclose(phased["svy_weight"].astype(float), expected)


@pytest.mark.parametrize(
    ("term", "order"), [("relevel(g, 'b')", list("bac")), ("factor(k, c(3, 2, 1))", [3, 2, 1])]
)
def test_the_order_of_the_levels_is_the_same(sample, term, order):
    assert list(sample.svy.mean("y", by=f"~{term}").estimate.index) == order
    names = sample.svy.glm(f"y ~ {term}").params.index[1:]
    assert [name[-2] for name in names] == [str(level) for level in order[1:]]


def test_a_summary_of_another_table_is_of_all_its_rows(table, sample):
    frame = pd.concat([table, table.assign(x=table["x"] + 2)], ignore_index=True)  # noqa: F841
    above = table["x"] > table["x"].mean() + 1
    share = np.average(above, weights=table["w"])
    assert_allclose(sample.svy.mean("~I(x > np.mean(frame.x))").estimate, share)
    assert_allclose(sample.svy.glm("I(x > np.mean(frame.x)) ~ 1").params, share)


@pytest.mark.parametrize(
    ("query", "codes"),
    [
        ("code == 'Women'", [2]),
        ("code != '2. Women'", [-9, 1]),
        ("code in ['Men', 2]", [1, 2]),
        ("code.isin(@wanted)", [-9]),
        ("code > 0 and code < 2", [1]),
        ("code < 2 and code != -9", [1]),
        ("code < 2 or code == 'Refused'", [-9, 1]),
    ],
)
def test_a_query_reads_value_labels(table, sample, query, codes):
    wanted = ["Refused"]  # noqa: F841
    assert_allclose(
        sample.svy.total("y", where=query).estimate,
        (table["w"] * table["y"])[table["code"].isin(codes)].sum(),
    )


def test_an_unknown_label_is_refused(sample):
    for call in (
        lambda: sample.svy.mean("y", where="code == 'Girls'"),
        lambda: sample.svy.mean("~I(code in ['Men', 'Girls'])"),
        lambda: sample.svy.glm("y ~ relevel(code, 'Girls')"),
    ):
        with pytest.raises(pds.SurveyError, match=r"'Girls'.*Women"):
            call()


SIZED = {
    "query": lambda s, **o: s.svy.mean("y", where=" and ".join(["age < 30", *o.values()])),
    "term": lambda s, **o: s.svy.mean("~I(age < 30)", **o),
    "by": lambda s, **o: s.svy.mean("y", by="~pd.cut(age, [-5, 30, 99])", **o),
    "filled": lambda s, **o: s.svy.mean("~age.fillna(40)", **o),
    "slope": lambda s, **o: s.svy.glm("y ~ age", **o),
    "spline": lambda s, **o: s.svy.glm("y ~ bs(age, df=3)", **o),
    "offset": lambda s, **o: s.svy.glm("y ~ x", offset="age", **o),
    "response": lambda s, **o: s.svy.glm("I(age / 10) ~ x", **o),
}


@pytest.mark.parametrize("use", SIZED)
def test_a_code_for_no_answer_has_no_size(sample, use):
    with pytest.raises(pds.SurveyError, match=r"-1 \('Refused'\).*missing=\{'age': \[-1\]\}"):
        SIZED[use](sample)
    left_out = SIZED[use](sample, where="age > 0")
    if use != "filled":
        made_missing = SIZED[use](sample.svy.label(missing={"age": [-1]}))
        assert_allclose(left_out.to_frame().iloc[:, 0], made_missing.to_frame().iloc[:, 0])


@pytest.mark.parametrize("term", ["np.where(age == -1, 0, age)", "age.replace(-1, 0)"])
def test_a_term_may_replace_the_code(table, sample, term):
    expected = np.average(table["age"].clip(0), weights=table["w"])
    assert_allclose(sample.svy.mean(f"~{term}").estimate, expected)


def test_a_code_in_a_row_without_weight_is_not_in_use(sample):
    answered = sample.svy.nonresponse("age != -1")
    assert answered.svy.mean("y", where="age < 30").estimate.notna().all()


def test_a_bare_predictor_follows_its_labels(table, sample):
    means = class_means(table, table["y"]).groupby(table["code"]).first()
    for term in ("code", "C(code)"):
        params = sample.svy.glm(f"y ~ {term}").params
        assert list(params.index[1:]) == [f"{term}[T.2]", f"{term}[T.-9]"]
        assert_allclose(params, [means[1], means[2] - means[1], means[-9] - means[1]])
    as_category = sample.astype({"code": "category"})
    assert_allclose(as_category.svy.glm("y ~ code").params.iloc[0], means[1])
    assert list(sample.svy.mean("y", by="~C(code)").estimate.index) == [1, 2, -9]
    assert_allclose(sample.svy.glm("y ~ relevel(code, 'Women')").params.iloc[0], means[2])
    slope = sample.svy.glm("y ~ I(code)", where="code > 0").params.iloc[1]
    assert_allclose(slope, means[2] - means[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.svy.mean("y", where="b == 0"),
        lambda s: s.svy.mean("~I(b > 0)"),
        lambda s: s.svy.cdf("b", 0),
        lambda s: s.svy.glm("b ~ x", "binomial"),
        lambda s: s.svy.coxph("Surv(x, b) ~ y"),
        lambda s: s.svy.nonresponse("b").svy.mean("y"),
    ],
)
def test_the_zeros_of_a_sas_file_are_refused(table, call):
    plain = table.assign(b=1.0 * table["ok"])
    data = plain.assign(b=plain["b"].replace(0, SAS_ZERO))
    with pytest.raises(pds.SurveyError, match=r"'b'.*SAS.*replace\(16.0\*\*-65, 0\)"):
        call(data.svy.declare(weights="w"))
    mended, expected = (
        call(t.svy.declare(weights="w")) for t in (data.replace(SAS_ZERO, 0), plain)
    )
    pd.testing.assert_frame_equal(mended.to_frame(), expected.to_frame())


@pytest.mark.parametrize("code", ["s == 'a'", "s not in ['b', 'c']", "s == first", "s.eq('a')"])
def test_bytes_are_not_compared_with_text(table, code):
    data = table.assign(s=table["g"].astype(object).map(str.encode), first="a")
    sample, share = data.svy.declare(weights="w"), np.average(data["k"] == 1, weights=data["w"])
    for call in (lambda: sample.svy.mean("y", where=code), lambda: sample.svy.mean(f"~I({code})")):
        with pytest.raises(pds.SurveyError, match=r"'s' holds bytes.*encoding="):
            call()
    assert_allclose(sample.svy.mean("~I(s == b'a')").estimate, share)
    assert_allclose(sample.svy.mean("~I(s.str.decode('latin-1') == 'a')").estimate, share)


def test_cells_that_are_lists(table):
    sample = table.assign(tags=[["t"] * k for k in table["k"]]).svy.declare(weights="w")
    for formula in ("y ~ tags", "y ~ C(tags)", "y ~ I(tags == 't')"):
        with pytest.raises(pds.SurveyError, match="'tags' holds lists"):
            sample.svy.glm(formula)
    expected = sample.svy.mean("y", where="k > 1").estimate
    assert_allclose(sample.svy.mean("y", where="tags.str.len() > 1").estimate, expected)


@pytest.fixture(scope="module")
def wide():
    names = [f"v{k}" for k in range(600)]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 601)), columns=["y", *names])
    return names, table, pd.concat([table, pd.Series(2.0, table.index, name="w")], axis=1)


def test_hundreds_of_terms(wide):
    names, table, weighted = wide
    sample, items = weighted.svy.declare(weights="w"), " + ".join(names)
    score = table[names].sum(axis=1)
    assert_allclose(sample.svy.mean(f"~I({items})").estimate, score.mean())
    assert_allclose(sample.svy.mean("y", where=f"{items} > 0").estimate, table.y[score > 0].mean())
    model = pickle.loads(pickle.dumps(sample.svy.glm(f"y ~ I({items})")))
    assert_allclose(model.params, np.polyfit(score, table["y"], 1)[::-1])
    expected = np.linalg.lstsq(np.c_[np.ones(700), table[names]], table["y"], rcond=None)[0]
    assert_allclose(sample.svy.glm(f"y ~ {items}").params, expected, atol=1e-9)


def test_too_many_products_are_refused_before_they_are_listed(wide):
    names, sample = wide[0][:40], wide[2].svy.declare(weights="w")
    crossed = ":".join(f"I({name} > 0)" for name in names)
    for right in (" * ".join(names), f"({' + '.join(names)}) ** 20", crossed):
        with pytest.raises(pds.SurveyError, match="too many"):
            sample.svy.glm(f"y ~ {right}")


@pytest.mark.parametrize(
    "call",
    [
        lambda svy: svy.mean("b"),
        lambda svy: svy.mean("b", by="k"),
        lambda svy: svy.proportion("b"),
        lambda svy: svy.mean("w", by="b"),
        lambda svy: svy.mean("w", by="~b:k"),
        lambda svy: svy.label(values={"b": {0: "No", 1: "Yes"}}).svy.mean("w", by="b"),
    ],
)
def test_the_zeros_of_a_sas_file_serve_as_zeros_in_shares_and_groups(table, call):
    plain = table.assign(b=(1.0 * table["ok"]).mask(table["k"].eq(1) & table["ok"].shift().eq(1)))
    data = plain.assign(b=plain["b"].replace(0, SAS_ZERO))
    found, expected = (call(t.svy.declare(weights="w").svy) for t in (data, plain))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert str(found) == str(expected)
