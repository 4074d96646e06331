"""Ordinal and multinomial models, against statsmodels on repeated rows and against R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pydesign as pds


@pytest.fixture
def whole_weights(patients):
    """A sample with whole weights, and the table in which each row is repeated that often."""
    table = patients.assign(w=patients["w"].round())
    return table.svy.declare(ids="psu", weights="w"), table.loc[table.index.repeat(table["w"])]


def nagelkerke(fit, rows):
    return np.expm1(2 * (fit.llnull - fit.llf) / rows) / np.expm1(2 * fit.llnull / rows)


def test_ordinal(whole_weights):
    sample, repeated = whole_weights
    expected = OrderedModel(repeated["grade"], repeated[["x", "z"]], distr="logit")
    fit, model = expected.fit(method="newton", disp=False), sample.svy.ordinal("grade ~ x + z")
    thresholds = expected.transform_threshold_params(fit.params)[1:-1]
    assert list(model.params.index) == ["x", "z", "0|1", "1|2", "2|3"]
    assert_allclose(model.params, [*fit.params[:2], *thresholds], rtol=1e-5)
    assert (model.df_resid, model.rsquared) == pytest.approx((27, nagelkerke(fit, len(repeated))))
    new = sample[["x", "z"]].head()
    assert_allclose(model.predict(new), fit.predict(new), rtol=1e-5)
    assert_allclose(model.predict(new, which="linear"), new @ fit.params[:2], rtol=1e-5)


def test_multinomial(whole_weights):
    sample, repeated = whole_weights
    fit = smf.mnlogit("grade ~ half + x", repeated).fit(disp=False)
    model = sample.svy.multinomial("grade ~ half + x")
    assert model.params.index[4] == (2, "half[T.west]")
    assert_allclose(model.params, fit.params.to_numpy().T.ravel(), rtol=1e-6)
    assert (model.df_resid, model.rsquared) == pytest.approx((27, nagelkerke(fit, len(repeated))))
    shares = fit.predict(sample.svy.detach().head()).to_numpy()
    assert_allclose(model.predict(sample.head()), shares, rtol=1e-6)
    assert_allclose(
        model.predict(sample.head(), which="linear"), np.log(shares[:, 1:] / shares[:, :1])
    )


def test_multinomial_agrees_with_r(health):
    model = health.svy.multinomial("race ~ RIAGENDR + HI_CHOL")
    assert_allclose(model.params[3], [-0.633847734, 0.239859703, -0.293988939], rtol=1e-6)
    assert_allclose(model.bse[3], [0.264252846, 0.0558826853, 0.161712933], rtol=1e-6)
    test = model.term_test("HI_CHOL")
    assert_allclose([test.statistic, *test.df], [5.66336439 * 14 / 16, 3, 14], rtol=1e-6)


@pytest.mark.parametrize("formula", ["b ~ I(x + 1000) + g", "b ~ x"])
def test_two_categories_give_the_logit(clinic, formula):
    logit = clinic.svy.glm(formula, "binomial")
    ordinal, multinomial = clinic.svy.ordinal(formula), clinic.svy.multinomial(formula)
    assert_allclose(multinomial.to_frame(), logit.to_frame(), rtol=1e-6)
    assert_allclose(ordinal.to_frame()[:-1], logit.to_frame()[1:], rtol=1e-6)
    assert_allclose(
        ordinal.to_frame().iloc[-1, :2] * [-1, 1], logit.to_frame().iloc[0, :2], rtol=1e-6
    )
    for model in (ordinal, multinomial):
        assert_allclose(
            model.term_test("x", "lrt").to_frame(),
            logit.term_test("x", "lrt").to_frame(),
            rtol=1e-6,
        )


def test_an_ordinal_offset_shifts_its_slope(clinic):
    plain, shifted = (clinic.svy.ordinal(f) for f in ("grade ~ x", "grade ~ 0 + x + offset(2 * x)"))
    assert_allclose(shifted.params.add([2, 0, 0, 0]), plain.params, rtol=1e-7)


def test_thresholds_alone_are_the_logits_of_the_distribution(clinic):
    below = clinic.svy.cdf("grade", at=[0, 1, 2])
    expected, model = np.log(below / (1 - below)), clinic.svy.ordinal("grade ~ 1")
    assert_allclose([model.params, model.bse], [expected.estimate, expected.se])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("response", ["health", "C(health)", "relevel(factor(health), 'poor')"])
def test_the_alphabet_is_no_order(clinic, dtype, response):
    scale = ["poor", "fair", "good", "best"]
    sample = clinic.assign(health=clinic["grade"].map(dict(enumerate(scale))).astype(dtype))
    with pytest.raises(pds.SurveyError, match=r"alphabet's: 'best', 'fair'.*ordered=True"):
        sample.svy.ordinal(f"{response} ~ x")
    sample["health"] = pd.Categorical(sample["health"], categories=scale, ordered=True)
    assert_allclose(sample.svy.ordinal("health ~ x").params, clinic.svy.ordinal("grade ~ x").params)


def test_text_whose_order_is_known_is_taken(clinic):
    due = clinic.svy.ordinal("grade ~ x").params
    letters = np.array(list("abcd"))[clinic["grade"]]
    for column, response in [
        (pd.Categorical(letters, ordered=True), "mark"),
        (letters, "C(mark, levels=['a', 'b', 'c', 'd'])"),
        (np.array(["01", "02", "09", "10"])[clinic["grade"]], "mark"),
    ]:
        assert_allclose(clinic.assign(mark=column).svy.ordinal(f"{response} ~ x").params, due)
    two = clinic.assign(said=np.where(clinic["b"], "yes", "no"))
    assert_allclose(two.svy.ordinal("said ~ x").params, clinic.svy.ordinal("b ~ x").params)


def test_the_order_of_the_categories(clinic):
    words = np.array(["poor", "fair", "good", "best"])[clinic["grade"]]
    health = pd.Categorical(words, ["poor", "fair", "unused", "good", "best"])
    with pytest.warns(pds.SurveyWarning, match="equal to 'unused'") as caught:
        model = clinic.assign(health=health).svy.ordinal("health ~ x")
    assert len(caught) == 1
    assert list(model.params.index[1:]) == ["poor|fair", "fair|good", "good|best"]
    assert_allclose(model.params, clinic.svy.ordinal("grade ~ x").params)


def test_a_domain_without_the_base_category_does_not_choose_another(clinic):
    with pytest.warns(pds.SurveyWarning) as caught:
        models = clinic.query("half == 'east' or g != 'a'").svy.multinomial("g ~ x", by="half")
    assert "For half 'west': 'a' is the base" in str(caught[1].message)
    assert models["west"].params.isna().all()
    assert models["east"].params.notna().all()


def test_relevel_chooses_the_base(clinic):
    plain, other = (clinic.svy.multinomial(f"{y} ~ x").params for y in ("g", "relevel(g, 'c')"))
    assert_allclose(other, [*-plain["c"], *(plain["b"] - plain["c"])])


def test_separation(clinic):
    sample = clinic.assign(grade=clinic["grade"].where(clinic["g"] != "c", 3))
    for fit in (sample.svy.ordinal, sample.svy.multinomial):
        with pytest.warns(pds.SurveyWarning, match=r"separated by .*g\[T.c\]"):
            table = fit("grade ~ g").to_frame().reset_index()
        assert table.loc[table["term"] == "g[T.c]", "se"].isna().any()
        assert table.loc[table["term"] == "g[T.b]", "se"].notna().all()


REFUSED = {
    "'grade' has 1 category": lambda s: s.svy.multinomial("grade ~ x", where="grade == 1"),
    "For b 0: The response 'b'": lambda s: s.svy.ordinal("b ~ x", by="b"),
    "240 categories": lambda s: s.svy.ordinal("y ~ x"),
    "no offset": lambda s: s.svy.multinomial("g ~ x + offset(z)"),
    "no standard errors": lambda s: s.svy.ordinal("grade ~ x").predict(se=True),
    "Only glm has resid": lambda s: s.svy.multinomial("g ~ x").resid,
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(clinic, message):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](clinic)


@pytest.fixture
def with_refusals(clinic):
    answered = np.arange(len(clinic)) % 10 > 0
    coded = clinic.assign(
        **{name: clinic[name].where(answered, -9) for name in ("grade", "b", "t")}
    )
    return coded.svy.label(values={name: {-9: "Refused"} for name in ("grade", "b", "t")})


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        ("glm", "t ~ x"),
        ("glm", "np.abs(t) ~ x"),
        ("ordinal", "grade ~ x"),
        ("ordinal", "C(grade) ~ x"),
        ("coxph", "Surv(t, died) ~ x"),
        ("coxph", "Surv(x, b) ~ z"),
    ],
)
def test_a_code_for_no_answer_is_no_response(clinic, with_refusals, model, formula):
    with pytest.raises(pds.SurveyError, match="'Refused'"):
        getattr(with_refusals.svy, model)(formula)
    answered = with_refusals["grade"] >= 0
    found, due = (getattr(s.svy, model)(formula, where=answered) for s in (with_refusals, clinic))
    assert_allclose(found.params, due.params)


def test_a_code_for_no_answer_is_a_multinomials_last_category(with_refusals):
    categories = with_refusals.svy.multinomial("grade ~ x").params.index.unique("category")
    assert categories.tolist() == [1, 2, 3, -9]


@pytest.mark.parametrize("where", [None, "x > -1"])
def test_single_precision_categories_are_labelled_as_they_were_typed(where):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": np.float32([0.1, 0.2, 0.3] * 20), "x": rng.normal(size=60)})
    model = table.svy.declare(fpc=1000).svy.multinomial("y ~ x", where=where)
    assert model.params.index.unique("category").tolist() == [0.2, 0.3]
    assert "against 0.1." in repr(model)
