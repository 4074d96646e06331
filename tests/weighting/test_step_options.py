"""Response models, eligibility, fixed factors, and calibration by domain, household and limits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import LinearConstraint, minimize

from pydesign import SurveyError

BIG = {"no": 140, "yes": 144}


@pytest.fixture
def table(rows):
    eligible = (rows["LABEL"] % 7 > 0).astype("boolean").mask(rows["LABEL"] % 5 == 0)
    return rows.assign(
        w=2 + rows["CL"] % 3 * 0.9,
        one=1,
        half=rows["CL"] % 2,
        eligible=eligible,
        answered=eligible.fillna(False).astype(bool) & (rows["LABEL"] % 4 > 0),
        reached=rows["CL"] % 4 > 0,
    )


@pytest.fixture
def sample(table):
    return table.svy.declare(ids="CL", weights="w")


def weights(sample):
    return sample["svy_weight"].to_numpy()


def test_a_model_divides_by_the_logistic_propensity(sample):
    x = sm.add_constant(sample[["S82", "half"]])
    fit = sm.GLM(1 * sample["answered"], x, sm.families.Binomial(), freq_weights=sample["w"]).fit()
    adjusted = sample.svy.nonresponse("answered", model="S82 + C(half)")
    np.testing.assert_allclose(weights(adjusted), sample["w"] * sample["answered"] / fit.mu)


@pytest.mark.parametrize(
    "model", ["C(big)", "~ big", "factor(big)", "I(P75 > 15)", "I(!(P75 <= 15) & TRUE)", "0 + big"]
)
def test_a_model_of_classes_is_the_classes(sample, model):
    by_model, by_class = (
        sample.svy.nonresponse("answered", **how).svy.total("P85").to_frame()
        for how in ({"model": model}, {"by": "big"})
    )
    pd.testing.assert_frame_equal(by_model, by_class)


@pytest.mark.parametrize("dtype", ["boolean", "Int8", "category", "string", "bool[pyarrow]"])
def test_a_model_takes_any_dtype(sample, dtype):
    recoded = sample.assign(half=(sample["half"] == 1).astype(dtype))
    np.testing.assert_allclose(
        weights(recoded.svy.nonresponse("answered", model="half")),
        weights(sample.svy.nonresponse("answered", by="half")),
    )


def test_a_class_in_which_all_respond_is_harmless_in_a_model(sample):
    adjusted = sample.svy.nonresponse("answered or half == 1", model="C(half)")
    np.testing.assert_allclose(
        weights(adjusted)[sample["half"] == 1], sample.query("half == 1")["w"]
    )


def test_unknown_eligibility_is_shared_out_first(sample):
    w, known = sample["w"], sample["eligible"].notna()
    eligible = sample["eligible"].fillna(False).astype(bool)
    first = w * known * w.sum() / w[known].sum()
    second = first * sample["answered"] * first[eligible].sum() / first[sample["answered"]].sum()
    adjusted = sample.svy.nonresponse("answered", eligible="eligible")
    np.testing.assert_allclose(weights(adjusted), second.where(eligible, first))
    assert list(adjusted.svy.record().filter(like="factor")) == ["factor_1"]


def test_units_that_respond_whole_are_as_rows_that_are_those_units(towns):
    rows = towns[towns["CL"] % 5 > 0].assign(reached=lambda t: t["CL"] % 4 > 0)
    # A rate is weighted by rows, so the two agree where every area has as many.
    even = rows.groupby("CL").head(5).svy.declare(ids="CL", fpc=50)
    areas = even.groupby("CL", as_index=False).agg(P85=("P85", "sum"), reached=("reached", "max"))
    found = even.svy.nonresponse("reached", unit="CL").svy.total("P85")
    expected = areas.svy.declare(fpc=50).svy.nonresponse("reached").svy.total("P85")
    assert (found.estimate.iloc[0], found.se.iloc[0]) == pytest.approx(
        (expected.estimate.iloc[0], expected.se.iloc[0])
    )


def test_a_fixed_factor_is_a_part_of_y(stratified):
    share = 1 / (1 + stratified["LABEL"] % 2)
    adjusted = stratified.svy.adjust(share).svy.adjust(1.5)
    found = adjusted.svy.total("P85")
    expected = stratified.assign(y=1.5 * share * stratified["P85"]).svy.total("y")
    assert (found.estimate.iloc[0], found.se.iloc[0]) == pytest.approx(
        (expected.estimate.iloc[0], expected.se.iloc[0])
    )
    np.testing.assert_allclose(adjusted.svy.record()["factor_1"], share)
    np.testing.assert_allclose(adjusted.svy.record()["factor_2"], 1.5)


def test_calibrating_by_domain_is_calibrating_each_apart(sample, towns):
    towns["half"] = towns["CL"] % 2
    by = towns.groupby("half")
    totals = {"S82": by["S82"].sum(), "big": by["big"].value_counts()}
    together = sample.svy.calibrate(totals, "raking", by="half")
    for half, frame in by:
        part = sample.svy.detach().query("half == @half").drop(columns="svy_weight")
        own = {"S82": frame["S82"].sum(), "big": frame["big"].value_counts()}
        apart = part.svy.declare(ids="CL", weights="w").svy.calibrate(own, "raking")
        np.testing.assert_allclose(weights(together)[sample["half"] == half], weights(apart))


def least_change(w, x, totals, **options):
    found = minimize(
        lambda v: ((v - w) ** 2 / w).sum(),
        w,
        jac=lambda v: 2 * (v - w) / w,
        constraints=LinearConstraint(x.T, totals, totals),
        method="SLSQP",
        options={"ftol": 1e-13},
        **options,
    )
    return found.x


def test_one_weight_for_a_household_is_the_least_change_that_has_it(sample):
    calibrated = sample.svy.calibrate({"one": 284, "S82": 13_900}, same_within="CL")
    homes = sample.groupby("CL")
    # A household's weight times its size varies freely, and counts the household's means.
    x, size = homes[["one", "S82"]].mean().to_numpy(), homes.size().to_numpy()
    expected = least_change(homes["w"].sum().to_numpy(), x, [284, 13_900]) / size
    np.testing.assert_allclose(weights(calibrated), expected[homes.ngroup()], rtol=1e-5)


def test_limits_give_the_least_change_within_them(sample):
    calibrated = sample.svy.calibrate({"one": 284, "S82": 13_900}, limits=(2.1, 3.9))
    x, w = sample[["one", "S82"]].to_numpy(float), sample["w"].to_numpy()
    expected = least_change(w, x, [284, 13_900], bounds=[(2.1, 3.9)] * len(w))
    np.testing.assert_allclose(weights(calibrated), expected, rtol=1e-5)
    assert (weights(calibrated).min(), weights(calibrated).max()) == pytest.approx((2.1, 3.9))


def test_trimming_by_class_keeps_each_sum(sample):
    trimmed = sample.svy.trim(upper=3.3, by="big")
    for _, part in trimmed.groupby("big"):
        clipped = part["w"] > 3.3
        shift = (part["w"][clipped] - 3.3).sum() / (~clipped).sum()
        np.testing.assert_allclose(weights(part), (part["w"] + shift).mask(clipped, 3.3))


STEPS = {
    "model": lambda s: s.svy.nonresponse("answered", model="S82 + C(half)"),
    "eligible": lambda s: s.svy.nonresponse("answered", by="half", eligible="eligible"),
    "eligible with a model": lambda s: s.svy.nonresponse(
        "answered", model="S82", eligible="eligible"
    ),
    "unit": lambda s: s.svy.nonresponse("reached", unit="CL"),
    "a chain": lambda s: STEPS["model"](s).svy.adjust("K").svy.nonresponse("LABEL % 9 > 0", "big"),
}


@pytest.mark.parametrize("step", STEPS)
def test_the_variance_is_that_of_the_numerical_derivative(table, step):
    """With replacement, the variance of a total is that of its derivatives in the clusters."""

    def total(w):
        weighted = STEPS[step](table.assign(w=w).svy.declare(ids="CL", weights="w"))
        return weighted["svy_weight"] @ weighted["P85"]

    table = table[table["CL"] <= 30]
    w, start = table["w"], total(table["w"])
    slopes = [(total(w * (1 + 1e-6 * (table["CL"] == c))) - start) / 1e-6 for c in set(table["CL"])]
    found = STEPS[step](table.svy.declare(ids="CL", weights="w")).svy.total("P85")
    assert found.variance.iloc[0] == pytest.approx(len(slopes) * np.var(slopes, ddof=1), rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.svy.nonresponse("answered", unit="CL"), "'answered' varies within CL=6"),
        (lambda s: s.svy.nonresponse("reached", unit="CL", by="big"), "'big' varies within CL="),
        (lambda s: s.svy.nonresponse("reached", unit="CL", model="S82"), "'S82' varies within CL="),
        (lambda s: s.svy.nonresponse("answered", by="big", model="S82"), "not both"),
        (lambda s: s.svy.nonresponse("S82 < 0", model="S82"), "Nobody responded, so no row"),
        (
            lambda s: s.svy.nonresponse("answered & (half == 0)", model="C(half)"),
            "propensity runs to 0 in rows",
        ),
        (lambda s: s.svy.nonresponse("reached", eligible="eligible"), "'eligible' leaves.*unknown"),
        (lambda s: s.svy.nonresponse("answered", eligible="REG"), "'REG' is not 0 or 1"),
        (lambda s: s.svy.nonresponse("answered", model="answered ~ S82"), "right side"),
        (lambda s: s.svy.nonresponse("answered", model="S82**2"), r"I\(S82 ?\*\* ?2\)"),
        (lambda s: s.svy.nonresponse("answered", model="S82 + offset(P75)"), "offset"),
        (lambda s: s.svy.nonresponse("answered", model="absent"), "no column 'absent'"),
        (lambda s: s.svy.nonresponse("answered", model="eligible"), "'eligible' is missing"),
        (lambda s: s.svy.nonresponse("answered", model="np.log(half)"), "infinite or undefined"),
        (lambda s: s.assign(f=s["half"] - 1).svy.adjust("f"), "'f' is negative"),
        (lambda s: s.svy.adjust("eligible"), "'eligible' is missing"),
        (lambda s: s.svy.adjust(np.inf), "positive number"),
        (lambda s: s.svy.adjust(1e-300), "positive number"),
        (lambda s: s.svy.calibrate({"one": 284}, limits=(1, 2)), "limits"),
        (lambda s: s.svy.calibrate({"one": 284}, limits=(3, 2)), "limits"),
        (lambda s: s.svy.calibrate({"one": 284}, by="half"), "for each domain"),
        (lambda s: s.svy.calibrate({"one": {0: 140}}, by="half"), "half=1"),
        (lambda s: s.svy.calibrate({"one": 284}, same_within="REG"), "varies within REG=1"),
        (lambda s: s.svy.trim(upper=3, by="w"), "mean in w=3.8"),
    ],
)
def test_what_cannot_be_right_is_refused(sample, call, message):
    with pytest.raises(SurveyError, match=message):
        call(sample)
