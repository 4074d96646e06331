"""Widened limits, against the formulas worked out unit by unit on dense arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pydesign as pds
from pydesign.variance import _cells


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(3)
    psu = np.sort(rng.integers(0, 30, 240))
    table = pd.DataFrame({"psu": psu, "h": psu // 6, "w": rng.lognormal(2, 0.8, 240)})
    table["y"], table["x"] = rng.lognormal(0, 1.2, 240), rng.lognormal(0, 1, 240)
    table["g"], table["class"] = rng.integers(0, 9, 240), rng.integers(0, 3, 240)
    return table.assign(row=np.arange(240), N=15, high=table.y > 1.5)


def by_hand(table, z, h, v, df, unit="psu", pi=0.0, skewed=True):
    """The multiples of the standard error below and above, for 95% limits."""
    rows = table.assign(z=z, H=0 if h is None else h, s=0 if h is None else (1 - pi) * table.w * h)
    units = rows.groupby(["h", unit])[["z", "H", "s"]].sum()
    strata = units.groupby("h")
    n = strata.z.transform("size")
    c = (1 - pi) * n / (n - 1)
    e = np.sqrt(c) * (units.z - strata.z.transform("mean"))
    e /= np.sqrt(max(v, (e**2).sum()))
    r, nu, skews = 1.0, df, [(e**3).sum()]
    if h is not None:
        rest = np.maximum(1 - c * (units.H - strata.H.transform("mean")), 0.02)
        r = np.sqrt(max(1, 0.95 + (e**2 * (rest**-2 - 1)).sum()))
        n, squares = strata.size(), (units.s**2).groupby("h").sum()
        spread = ((n * (n - 2) * squares + strata.s.sum() ** 2) / (n - 1) ** 2).sum()
        nu = min(df, 1.25 * units.s.sum() ** 2 / spread)
    if unit != "row":
        d = np.sqrt(1 - pi) * (rows.z - rows.groupby("h").z.transform("mean"))
        skews.append((d**3).sum() / max(v, (d**2).sum()) ** 1.5)
    b = skewed * np.clip(4 * (np.array([-min(skews), max(skews)]) - 0.1), 0, 0.8)
    t, plain = stats.t.ppf(0.975, [nu, df])
    found = r * t * (b * t / 2 + np.sqrt(1 + (b * t / 2) ** 2))
    return found if found.mean() >= 1.05 * plain else np.array([plain, plain])


def multiples(result):
    lower, upper = result.conf_int().to_numpy().T
    estimate, se = result.estimate.to_numpy(), result.se.to_numpy()
    return np.column_stack([estimate - lower, upper - estimate]) / se[:, None]


def of_ratio(table, inside, x=1.0):
    w = table.w * inside
    bottom = (w * x).sum()
    return w * (table.y - x * (w * table.y).sum() / bottom) / bottom, w * x / bottom


def declared(people, unit="psu", **more):
    return people.svy.declare(ids=None if unit == "row" else unit, strata="h", weights="w", **more)


@pytest.fixture(params=["dense", "sparse"])
def either_table(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr("pydesign.variance._matrices.CACHED_CELLS", 0)
        monkeypatch.setattr("pydesign.variance._matrices.TABLE_CELLS", 0)
        monkeypatch.setattr("pydesign.variance._shape._WORTH_A_BOUND", 0)
        monkeypatch.setattr(_cells, "CACHED_CELLS", 0)
        monkeypatch.setattr(_cells, "BLOCK_CELLS", 100)


@pytest.mark.parametrize(("unit", "pi"), [("psu", 0.0), ("row", 0.0), ("psu", 0.4)])
@pytest.mark.parametrize("statistic", ["total", "mean", "ratio"])
def test_domains(people, either_table, statistic, unit, pi):
    svy = declared(people, unit, **({"fpc": "N"} if pi else {})).svy
    result = getattr(svy, statistic)(*["y", "x"][: 1 + (statistic == "ratio")], by="g")
    for g, found in enumerate(multiples(result)):
        z, h = of_ratio(people, people.g == g, people.x if statistic == "ratio" else 1.0)
        if statistic == "total":
            z, h = people.w * people.y * (people.g == g), None
        assert np.allclose(found, by_hand(people, z, h, result.se[g] ** 2, result.df[g], unit, pi))


def test_a_contrast_mixes_the_leverage_of_its_parts(people, either_table):
    means = declared(people).svy.mean("y", by="g")
    gap = means.contrast({0: 1, 1: -2})
    (z0, h0), (z1, h1) = (of_ratio(people, people.g == g) for g in (0, 1))
    mix = means.se[0] ** 2 / (means.se[0] ** 2 + 4 * means.se[1] ** 2)
    h = mix * h0 + (1 - mix) * h1
    assert np.allclose(
        multiples(gap), by_hand(people, z0 - 2 * z1, h, gap.se.item() ** 2, gap.df.item())
    )


@pytest.mark.parametrize("unit", ["psu", "row"])
def test_weighting_is_undone(people, either_table, unit):
    sample = declared(people, unit).svy.poststratify("class", {0: 900, 1: 700, 2: 1000})
    table = people.assign(w=sample.svy_weight.astype(float))
    result = sample.svy.mean("y", by="g")
    for g, found in enumerate(multiples(result)):
        z, h = of_ratio(table, table.g == g)
        z -= (
            table.w
            * z.groupby(table["class"]).transform("sum")
            / table["class"].map({0: 900, 1: 700, 2: 1000})
        )
        assert np.allclose(found, by_hand(table, z, h, result.se[g] ** 2, result.df[g], unit))


def test_a_small_domain_of_many_rows_keeps_to_its_own_residuals(monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.lognormal(size=4000), "w": rng.lognormal(size=4000)})
    table = table.assign(g=np.arange(4000) % 50, c=rng.integers(0, 4, 4000))
    sample = table.svy.declare(weights="w").svy.poststratify("c", dict.fromkeys(range(4), 2000))
    quick = multiples(sample.svy.total("y", by="g"))
    monkeypatch.setattr(_cells, "_SMALL_DOMAIN", 0)
    assert np.allclose(quick, multiples(sample.svy.total("y", by="g")), rtol=0.02)


def test_shares_widen_on_the_logit_scale_for_leverage_alone(people, either_table):
    svy = declared(people).svy
    result = svy.mean("high", by="g")
    assert np.allclose(result.conf_int(), svy.proportion("high", by="g").conf_int()[1::2])
    for g, (p, se, df) in enumerate(zip(result.estimate, result.se, result.df, strict=True)):
        z, h = of_ratio(people.assign(y=1.0 * people.high), people.g == g)
        half = by_hand(people, z, h, se**2, df, skewed=False) * [-1, 1] * se / (p * (1 - p))
        assert np.allclose(result.conf_int().iloc[g], 1 / (1 + (1 - p) / p * np.exp(-half)))


def test_a_unit_drawn_twice_is_two_draws():
    frame = pds.datasets.mu284()
    sample = frame.svy.select(pds.Stage(size="P75", n=25, scheme="with_replacement"), rng=1)
    hits = np.rint(sample.svy_weight.astype(float) * 25 * sample.P75 / frame.P75.sum()).astype(int)
    assert hits.max() > 1
    draws = frame.loc[sample.index.repeat(hits)].assign(w=lambda t: frame.P75.sum() / t.P75 / 25)
    expected = draws.reset_index(drop=True).svy.declare(weights="w").svy.mean("REV84")
    assert np.allclose(sample.svy.mean("REV84").conf_int(), expected.conf_int())


@pytest.mark.parametrize("statistic", ["mean", "total", "median", "gini"])
def test_limits_only_widen_and_tests_agree_with_them(people, statistic):
    result, plain = (
        getattr(declared(people, inference=kind).svy, statistic)("y", by="class")
        for kind in ("adjusted", "textbook")
    )
    for name in ("estimate", "se", "df"):
        assert np.array_equal(getattr(result, name), getattr(plain, name))
    gained = (result.conf_int() - plain.conf_int()) * [-1, 1]
    assert (gained >= 0).all(axis=None) and (gained > 0).any(axis=None)
    for side, step in (("lower", -1e-6), ("upper", 1e-6)):
        limit = result.conf_int(0.2)[side]
        assert ((result - (limit + step)).pvalue < 0.2).all()
        assert ((result - (limit - step)).pvalue > 0.2).all()


def test_a_negative_factor_swaps_the_sides(people):
    mean = declared(people).svy.mean("y")
    assert np.allclose(multiples(-2 * mean), multiples(mean)[:, ::-1])
    assert np.allclose(multiples(mean.contrast({"y": -2})), multiples(mean)[:, ::-1])


def test_each_way_of_opting_out(people):
    svy = declared(people).svy
    t = stats.t.ppf(0.975, 25)
    assert multiples(svy.mean("y")).max() > 1.2 * t
    assert np.allclose(multiples(svy.mean("y", ci="t")), t)
    assert np.allclose(multiples(declared(people, df=25).svy.mean("y")), t)
    plain = declared(people, inference="textbook").svy
    assert np.allclose(svy.mean("y").conf_int(df=25), plain.mean("y").conf_int())
    wilson = [each.proportion("high", by="g", ci="wilson").conf_int() for each in (svy, plain)]
    assert np.allclose(*wilson)


def test_replicates(people):
    sample = declared(people)
    linearised = multiples(sample.svy.mean("y", by="class"))
    bootstrap = sample.svy.replicate("bootstrap", n=60, rng=1)
    assert np.allclose(multiples(bootstrap.svy.mean("y", by="class")), linearised)
    jackknife = sample.svy.replicate("jackknife").svy.mean("y", by="class")
    ratio = linearised / multiples(jackknife)
    assert (ratio > 1).any() and np.allclose(ratio[:, 0], ratio[:, 1])


def test_a_pickled_result_keeps_its_limits_without_the_absent_rows(people):
    sample = declared(people).svy.calibrate({"x": 4000}).svy.replicate("jackknife")
    result = sample[sample.g < 4].svy.mean("y", by="g")
    assert np.array_equal(pickle.loads(pickle.dumps(result)).conf_int(), result.conf_int())
    loaded = pickle.loads(pickle.dumps(sample[sample.g < 4])).svy.mean("y", by="g")
    assert (multiples(loaded).max(axis=1) > stats.t.ppf(0.975, loaded.df)).any()


@pytest.mark.parametrize("unit", ["psu", "row"])
def test_rows_without_a_value_have_no_leverage(people, either_table, unit):
    answered = people.w.rank(pct=True) < 0.85
    result = declared(people.assign(y=people.y.where(answered)), unit).svy.mean("y", by="g")
    for g, found in enumerate(multiples(result)):
        z, h = of_ratio(people, answered & (people.g == g))
        assert np.allclose(found, by_hand(people, z, h, result.se[g] ** 2, result.df[g], unit))
