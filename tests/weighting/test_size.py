"""`calibrate(size=)` and `nonresponse(size=)`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pydesign as pds


@pytest.fixture
def firms():
    rng = np.random.default_rng(3)
    s = rng.lognormal(2, 0.8, 40)
    table = pd.DataFrame({"s": s, "y": s * rng.lognormal(1, 0.3, 40), "w": 300 / s, "one": 1})
    row = np.arange(40)
    return table.assign(g=row % 2, ok=row % 5 > 0, home=row // 2, known=row % 7 > 0)


def weights(sample):
    return sample["svy_weight"].to_numpy(float)


def se_of_total(z):
    return np.sqrt(len(z) * np.var(z, ddof=1))


def totals(firms, factor=1.05):
    return {"one": firms["w"].sum() * factor, "s": firms["w"] @ firms["s"]}


def test_linear_calibration_is_the_heteroscedastic_regression_estimator(firms):
    known = totals(firms)
    sample = firms.svy.declare(weights="w").svy.calibrate(known, size="s")
    x, (w, s, y) = firms[["one", "s"]].to_numpy(), firms[["w", "s", "y"]].to_numpy().T
    products = (x.T * w / s) @ x
    new = w * (1 + x @ np.linalg.solve(products, list(known.values()) - w @ x) / s)
    residuals = y - x @ np.linalg.solve(products, (w / s * y) @ x)
    assert weights(sample) == pytest.approx(new)
    assert sample.svy.total("y").se.item() == pytest.approx(se_of_total(new * residuals))


def test_counts_alone_are_met_by_ratios_that_fall_with_size(firms):
    known = 1.2 * firms.groupby("g")["w"].sum()
    sample = firms.svy.declare(weights="w").svy.calibrate({"g": known}, "raking", size="s")
    multipliers = np.log(weights(sample) / firms["w"]) * firms["s"]
    assert multipliers.groupby(firms["g"]).std().max() < 1e-9
    assert sample.svy.count(by="g").estimate.tolist() == pytest.approx(known.tolist())


def test_a_household_takes_its_mean_size(firms):
    firms = firms.assign(w=10.0, mean=firms.groupby("home")["s"].transform("mean"))
    sample = firms.svy.declare(ids="home", weights="w")
    shared = sample.svy.calibrate({"one": 440}, same_within="home", size="s")
    assert weights(shared) == pytest.approx(10 + 40 / firms["mean"] / (1 / firms["mean"]).sum())


STEPS = {
    "classes": lambda svy: svy.nonresponse("ok", by="g", size="s"),
    "model": lambda svy: svy.nonresponse("ok", model="np.log(s)", size="s"),
    "eligible": lambda svy: svy.nonresponse("ok & known", by="g", eligible="status", size="s"),
}


@pytest.mark.parametrize("name", STEPS)
def test_response_by_size_has_the_error_of_its_derivatives(firms, name):
    firms["status"] = (firms.index % 9 > 0).astype(float)
    firms["status"] = firms["status"].where(firms["known"])

    def total(w):
        return STEPS[name](firms.assign(w=w).svy.declare(weights="w").svy).svy.total("y")

    found = total(firms["w"])
    z = [
        (total(firms["w"] * (1 + 1e-6 * (firms.index == k))).estimate - found.estimate).item()
        / 1e-6
        for k in firms.index
    ]
    assert found.se.item() == pytest.approx(se_of_total(z), rel=1e-3)


def test_each_class_keeps_its_size_in_every_replicate(firms):
    firms["w"] = 10.0 + firms.index % 3
    before = firms.svy.declare(weights="w").svy.replicate("jackknife")
    kept = before.svy.nonresponse("ok", by="g", size="s").svy.total("s", by="g")
    assert kept.estimate.tolist() == pytest.approx(before.svy.total("s", by="g").estimate.tolist())
    assert kept.se.tolist() == pytest.approx(before.svy.total("s", by="g").se.tolist())


def test_shares_leave_the_error_of_the_sum_of_weights(firms):
    firms = pd.concat([firms] * 10, ignore_index=True)
    firms["g"] = firms["g"].astype("category")
    share = firms.groupby("g", observed=True)["w"].sum() / firms["w"].sum()
    sample = firms.svy.declare(weights="w").svy.calibrate({"g": share}, size="s")
    jackknife = sample.svy.replicate("jackknife").svy.total("y").se.item()
    assert sample.svy.total("y").se.item() == pytest.approx(jackknife, rel=0.01)


def test_a_lone_respondent_is_measured_from_the_samples_ratio(firms):
    firms["g"] = np.where(firms.index < 2, 2, firms["g"])
    sample = firms.svy.declare(weights="w").svy.nonresponse("ok", by="g", size="s")
    w, s, y, r = firms[["w", "s", "y", "ok"]].to_numpy(float).T
    by_class = lambda values: pd.Series(values).groupby(firms["g"]).transform("sum").to_numpy()  # noqa: E731
    p = by_class(w * s * r) / by_class(w * s)
    ratio = by_class(w * y * r) / by_class(w * s * r)
    ratio[:2] = (w * r) @ y / ((w * r) @ s)
    z = w * s * ratio + w * r / p * (y - s * ratio)
    assert sample.svy.total("y").se.item() == pytest.approx(se_of_total(z))


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_a_bad_size_is_named_only_where_there_is_weight(firms, bad):
    firms["staff"] = firms["s"].mask(firms.index == 5, bad)
    sample = firms.svy.declare(weights="w")
    with pytest.raises(pds.SurveyError, match=r"'staff'.* row 5"):
        sample.svy.nonresponse("ok", size="staff")
    weighted = sample.svy.nonresponse("ok").svy.calibrate({"s": 12_500}, size="staff")
    assert weighted.svy.total("s").estimate.item() == pytest.approx(12_500)


def test_losing_small_units_of_a_pps_sample_warns():
    sample = pds.datasets.mu284().svy.select(pds.Stage(size="P75", n=40), rng=1)
    with pytest.warns(pds.SurveyWarning, match="size="):
        counted = sample.svy.nonresponse("P75 > 12")
    assert weights(sample.svy.nonresponse("P75 > 12", size=1)) == pytest.approx(weights(counted))
    by_size = sample.svy.nonresponse("P75 > 12", size="P75")
    assert by_size.svy.total("P75").estimate.item() == pytest.approx(8182)


def test_sizes_are_saved_only_for_the_rows_of_the_table(firms, tmp_path):
    sample = firms.svy.declare(weights="w").svy.nonresponse("ok", by="g", size="s")
    sample.svy.save(path := tmp_path / "firms.parquet")
    assert pds.load(path).svy.total("y").se.item() == sample.svy.total("y").se.item()
    respondents = sample[sample["ok"]]
    with pytest.raises(pds.SurveyError, match="full=True"):
        respondents.svy.save(path)
    replicated = sample.svy.replicate("jackknife")[sample["ok"]]
    assert firms["s"].to_numpy()[:1].tobytes() not in pickle.dumps(replicated.svy.total("y"))
