"""A model's formula is read as its writer meant it, or refused."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign.formula._formula import read_formula


@pytest.mark.parametrize(
    "right",
    [
        "g * x",
        "0 + g:half + z",
        "g / x - 1",
        "(g + half + x) ** 2 - g:x",
        "C(g, Sum) * C(half, Helmert)",
        "C(grade, Poly) + C(g, Treatment('b'))",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, [[1, 0], [0, 2], [-1, -1]])",
        "bs(x, df=4):half + standardize(z)",
        "cr(x, df=3, constraints='center')",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "np.c_[x, z] + (t > 4)",
        "x.clip(0.5, 1.5) + I(1e-3 * z) + g.str.upper()",
        "Q('x') + z.pow(2)",
    ],
)
def test_patsy_gives_the_same_columns(patients, clinic, right):
    expected = smf.wls(f"y ~ {right}", patients, weights=patients["w"]).fit()
    model = clinic.svy.glm(f"y ~ {right}")
    assert list(model.params.index) == list(expected.params.index)
    assert_allclose(model.params, expected.params, rtol=1e-7)
    assert_allclose(model.predict(patients[5:9]), expected.fittedvalues[5:9])


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y - x ~ z", "I(y - x) ~ z"),
        ("y / x ~ z", "I(y / x) ~ z"),
        ("y ~ (g + x + z)^2", "y ~ g*x + g*z + x*z"),
        ("y ~ g + x %in% g", "y ~ g + g:x"),
        ("y ~ as.factor(grade)", "y ~ C(grade)"),
        ("y ~ factor(g, c('b', 'a', 'c'))", "y ~ C(g, Treatment('b'))"),
        ("y ~ factor(b, labels=c('no', 'yes'))", "y ~ b"),
        ("y ~ relevel(factor(g), ref='c')", "y ~ C(g, Treatment('c'))"),
        ("y ~ I(g %in% c('a', 'b'))", "y ~ I(g != 'c')"),
        ("y ~ I(x > 1 & !(z > 0))", "y ~ I((x > 1) & (z <= 0))"),
        ("y ~ ifelse(x > 1, z, 0) + log(t, 2)", "y ~ I(z * (x > 1)) + np.log2(t)"),
        ("g == 'a' ~ x", "I(1 * (g == 'a')) ~ x"),
        ("relevel(half, ref='west') ~ x", "I(1 * (half == 'east')) ~ x"),
        ("C(b == 1, levels=[True, False]) ~ x", "I(1 - b) ~ x"),
        ("half ~ x", "I(1 * (half == 'west')) ~ x"),
    ],
)
def test_other_spellings(clinic, written, meant):
    assert_allclose(clinic.svy.glm(written).to_frame(), clinic.svy.glm(meant).to_frame())


@pytest.mark.parametrize("left", ["cbind(k, t)", "k + t", "np.c_[k, t]", "cbind(k, n - k)"])
def test_successes_and_failures_are_trials(patients, left):
    table = patients.assign(n=patients["k"] + patients["t"])
    wins, losses = (table.loc[table.index.repeat(table[count])] for count in ("k", "t"))
    trials = pd.concat([wins.assign(b=1), losses.assign(b=0)], ignore_index=True)
    expected = trials.svy.declare(ids="psu", weights="w").svy.glm("b ~ x", "binomial")
    found = table.svy.declare(ids="psu", weights="w").svy.glm(f"{left} ~ x", "binomial")
    assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)


REFUSED = {
    "y ~ x**2": r"I\(x \*\* 2\)",
    "y ~ z + np.log(x)^2": r"I\(np.log\(x\)",
    "y ~ (x + 1)**2": r"I\(\(x \+ 1\) \*\* 2\)",
    "y ~ (x - z)**2": r"I\(x - z\)",
    "y ~ x + x:x": r"I\(x:x\)|I\(x \* x\)",
    "y ~ x*x": r"I\(x \* x\)",
    "y ~ g + x - z": r"I\(x - z\)",
    "y ~ x / 100": r"I\(x / 100\)",
    "y ~ 2 * x": r"I\(2 \* x\)",
    "y ~ x + 2": r"inside I\(\)",
    "y + x ~ z": r"I\(y \+ x\)",
    "cbind(y, x) ~ z": "binomial",
    "y ~ .": "Name the terms",
    "y ~ x + (z": "cannot be read",
    "y ~ x +": "cannot be read",
    "y ~ 0": "nothing to estimate",
    "~ x": "looks like",
    "y ~ g:offset(x)": r"offset\(\) is part",
    "y ~ x + offset(g)": "one number",
    "y ~ C(g, Treatment('q'))": "no level 'q'",
    "y ~ C(g, levels=['a', 'b'])": "takes the value 'c'",
    "y ~ x.mean()": "one value for each row",
    "y ~ pd.cut(x, [0, 1])": "undefined in rows",
    "g ~ x": "3 categories.*multinomial",
    "Surv(t, died) ~ x": "coxph",
    "y ~ C(x):C(z)": "too many",
}


@pytest.mark.parametrize("formula", REFUSED)
def test_what_would_be_misread_is_refused(clinic, formula):
    with pytest.raises(pds.SurveyError, match=REFUSED[formula]):
        clinic.svy.glm(formula)


CALLS = {
    "df='all'": lambda s: s.svy.glm("y ~ x", df="all"),
    "positive number": lambda s: s.svy.glm("y ~ x", df=0),
    "Did you mean 'binomial'": lambda s: s.svy.glm("b ~ x", "binomal"),
    "is negative": lambda s: s.svy.glm("cbind(k, 1 - k) ~ x", "binomial"),
    "No row has a value": lambda s: s.svy.glm("y ~ x", where="x > 9"),
    "no column 'nil'": lambda s: s.svy.glm("y ~ x", offset="nil"),
    "method='score'": lambda s: s.svy.glm("y ~ x").term_test("x", "score"),
    "needs at=": lambda s: s.svy.glm("y ~ C(x > 1)").margins("x"),
    "'z' is not one": lambda s: s.svy.glm("y ~ x").margins("z", at=1),
    "at= must": lambda s: s.svy.glm("y ~ x").margins("x", at="high"),
    "different values": lambda s: s.svy.glm("y ~ x").margins("x", at=[1, np.nan]),
    "takes the value 'q'": lambda s: s.svy.glm("y ~ g").margins("g", at="q"),
    "no slope.*margins": lambda s: s.svy.glm("y ~ t + I(t > 4)").slopes("t"),
    "jumps": lambda s: s.svy.glm("y ~ t + I(1 * (t > 4))").slopes("t"),
    "no finite slope": lambda s: s.svy.glm("y ~ np.sqrt(k)").slopes("k"),
    "within the range": lambda s: s.svy.glm("y ~ bs(x, df=4)").margins("x", at=9),
    "Only glm": lambda s: s.svy.ordinal("grade ~ x").slopes("x"),
    "must be a pandas DataFrame": lambda s: s.svy.glm("y ~ x").predict({"x": [1]}),
    "no column 'x'": lambda s: s.svy.glm("y ~ x").predict(s[["z"]]),
}


@pytest.mark.parametrize("message", CALLS)
def test_bad_calls(clinic, message):
    with pytest.raises(pds.SurveyError, match=message):
        CALLS[message](clinic)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "x.rank()", "x.cumsum()", "I(x > np.median(x))", "pd.qcut(x, 3)",
     "I(x / max(x))", "g.astype('category').cat.codes", "x.groupby(g).transform('mean')"],
)  # fmt: skip
def test_a_prediction_never_depends_on_the_other_rows(clinic, term):
    model = clinic.svy.glm(f"y ~ {term}")
    for rows in (slice(0, 1), slice(4, 6), slice(100, 200), slice(None, None, -1)):
        try:
            predicted = model.predict(clinic[rows])
        except pds.SurveyError as error:
            assert "depends on the other rows" in str(error) or "cannot be evaluated" in str(error)
        else:
            assert_allclose(predicted, model.predict()[rows])


def test_the_callers_arrays_follow_their_rows(patients, clinic):
    expected = clinic.svy.glm("y ~ x + z", where="t > 2").params
    values, shuffled = patients["x"].to_numpy(), patients["z"].sample(frac=1, random_state=0)  # noqa: F841
    for right in ("values + shuffled", "patients.x + I(patients['z'] * 1)"):
        model = clinic.svy.glm(f"y ~ {right}", where="t > 2")
        assert_allclose(model.params, expected)
        with pytest.raises(pds.SurveyError, match="from outside the table"):
            model.predict(clinic)


def test_a_value_that_does_not_need_the_missing_one_is_kept(clinic):
    sample = clinic.assign(z=clinic["z"].where(clinic["b"] == 1))
    assert sample.svy.glm("y ~ np.where(b == 1, z, 0)").nobs == 240
    assert sample.svy.glm("y ~ I(z > 0)").nobs == clinic["b"].sum()


def test_the_response_means_the_same_in_every_domain(clinic):
    for answer in (clinic["half"], clinic["half"].astype("category"), clinic["half"] == "west"):
        sample = clinic.assign(answer=answer)
        assert_allclose(sample.svy.glm("answer ~ 1", by="half").params, [0, 1])
        for value, side in enumerate(["east", "west"]):
            model = sample.svy.glm("answer ~ 1", where=f"half == {side!r}")
            assert_allclose(model.params, [value])
    with pytest.raises(pds.SurveyError, match="1 category"):
        clinic.query("half == 'east'").svy.glm("half ~ 1")
    with pytest.warns(pds.SurveyWarning, match="'c' is taken as 1"):
        clinic.svy.glm("g ~ x", where="g != 'a'")


@pytest.mark.parametrize("term", ["g", "C(g, Treatment(0))", "C(g, Sum)", "g.str.upper()"])
def test_a_domain_without_the_reference_level_does_not_choose_another(clinic, term):
    sample = clinic.query("half == 'east' or g != 'a'")
    with pytest.warns(pds.SurveyWarning, match="For half 'west': No row has .* reference"):
        models = sample.svy.glm(f"y ~ {term} + x", by="half")
    assert models["west"].params.isna().tolist() == [True, True, True, False]
    alone = sample.svy.glm("y ~ g + x", where="half == 'west'")
    assert_allclose(models["west"].to_frame().loc["x"], alone.to_frame().loc["x"])
    assert_allclose(models["west"].margins("g").to_frame(), alone.margins("g").to_frame())


def test_a_domain_without_another_level_keeps_the_reference(clinic):
    sample = clinic.query("half == 'east' or g != 'a'")
    found = sample.svy.glm("y ~ C(g, Treatment(1))", by="half")["west"].params
    means = sample.svy.mean("y", by=["half", "g"]).estimate["west"]
    assert_allclose(found, [means["b"], means["c"] - means["b"]])


def test_a_term_with_one_category_is_not_dropped_silently(clinic):
    with pytest.warns(pds.SurveyWarning, match="only one category of 'half'"):
        clinic.svy.glm("y ~ half + x", where="half == 'east'")


def test_each_coefficient_says_what_it_means(clinic):
    meanings = clinic.svy.glm(
        "y ~ C(g, Treatment('b')):np.log(x) + C(g, Treatment('b'))"
    )._model.meanings
    assert meanings[0].parts == ()
    assert meanings[1].parts[0][1:5] == ("g", "a", "b", ("a", "b", "c"))
    assert [part[1:4] for part in meanings[4].parts] == [("g", "b", None), (None, None, None)]
    assert clinic.svy.ordinal("grade ~ x")._model.meanings[1].between == (0, 1)
    assert [each.category for each in clinic.svy.multinomial("g ~ x")._model.meanings] == list(
        "bbcc"
    )


def test_the_callers_own_transform_is_remembered(patients, clinic):
    centred = patsy.center  # noqa: F841
    model = clinic.svy.glm("y ~ centred(x)")
    assert model.predict(pd.DataFrame({"x": [patients["x"].mean()]}))[0] == pytest.approx(
        model.params["Intercept"]
    )


@pytest.mark.parametrize(
    "right",
    [
        "a + b * c",
        "a:b + b:a + c",
        "(a + b) / (c + d)",
        "a / b / c - a:b",
        "(a + b + c + d) ** 3 - a:b",
        "a * b:c",
        "(a + b) ** 2:c",
        "0 + a + 1",
        "-1 + a",
        "a - 1 - 0",
        "a + (0)",
        "a + b - (b + 1)",
    ],
)
def test_operators_mean_what_they_do_in_patsy(right):
    formula = read_formula(f"y ~ {right}", [])
    found = [":".join(formula.factors[k] for k in term) or "Intercept" for term in formula.terms]
    assert found == [term.name() for term in patsy.ModelDesc.from_formula(right).rhs_termlist]


def test_labels_that_look_alike_are_pointed_out_inside_a_term(patients):
    table = patients.assign(g=patients["g"].astype(object).mask(patients.index == 0, " a"))
    with pytest.warns(pds.SurveyWarning, match="outer spaces"):
        table.svy.declare(weights="w").svy.glm("y ~ I(g == 'a')")
