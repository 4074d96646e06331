"""Supplied replicates that are not what they seem are refused, and sound ones are not."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import pydesign as pds
import pydesign.dask

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")

STRATA, ROWS = 15, 300
UNIT = np.arange(ROWS) % (2 * STRATA)
STRATUM, SIGN = UNIT // 2, 1 - 2 * (UNIT % 2)


def half_samples(fay=0.0):
    return 1 + (1 - fay) * SIGN[:, None] * hadamard(16)[1 + STRATUM]


def differences():
    """As in Fay and Train (1995). The first replicate comes out equal to the weights."""
    signs, row = hadamard(32), np.arange(ROWS)
    return 1 + 2**-1.5 * (signs[1 + row % 31] - signs[1 + (row + 1) % 31])


def drop_one(stratum):
    stratum_of_unit = stratum[: 2 * STRATA]
    n = np.bincount(stratum_of_unit)[stratum][:, None]
    factors = np.where(stratum[:, None] == stratum_of_unit, n / (n - 1), 1)
    return factors * (UNIT[:, None] != np.arange(2 * STRATA))


def bootstrap(rng, count=40):
    draws = rng.multinomial(2 * STRATA - 1, np.full(2 * STRATA, 0.5 / STRATA), count)
    return draws.T[UNIT] * 2 * STRATA / (2 * STRATA - 1)


def sound_files(rng):
    """By name: the factors, and how they are declared."""
    zones = 1 + SIGN[:, None] * (STRATUM[:, None] == np.arange(STRATA + 5))
    return {
        "brr": (half_samples(), {"method": "brr"}),
        "fay": (half_samples(0.3), {"method": "brr", "fay": 0.3}),
        "sdr": (differences(), {"method": "sdr"}),
        "negative": (1 + rng.normal(0, 0.6, (ROWS, 80)), {"method": "sdr"}),
        "jackknife": (drop_one(0 * STRATUM), {"method": "jackknife"}),
        "stratified": (drop_one(STRATUM), {"method": "jackknife", "scale": 0.5}),
        "unused zones": (zones, {"method": "jackknife", "scale": 1}),
        "bootstrap": (bootstrap(rng), {"method": "bootstrap"}),
        "mean bootstrap": (
            np.mean([bootstrap(rng) for _ in range(25)], axis=0),
            {"method": "bootstrap", "scale": 25 / 39},
        ),
        "short bootstrap": (bootstrap(rng, 5), {"method": "bootstrap"}),
    }


def table_of(factors, weights):
    labels = [f"rw{k + 1}" for k in range(factors.shape[1])]
    return pd.DataFrame(factors * weights[:, None], columns=labels).assign(w=weights)


def declare(table, columns="rw[0-9]+", weights="w", **options):
    return table.svy.declare(weights=weights, replicates=pds.Replicates(columns, **options))


def count_on_dask(table, columns="rw[0-9]+", **options):
    design = pds.SurveyDesign(weights="w", replicates=pds.Replicates(columns, **options))
    return dd.from_pandas(table, 3).svy(design).count()


def assert_refused(table, message, columns="rw[0-9]+", **options):
    for read in (declare, count_on_dask):
        with pytest.raises(pds.SurveyError, match=f"{message}.*check=False"):
            read(table, columns, **options)


def with_certainty_units(table):
    """Twice as many as the others, with weights of 1 that a reweighting has stirred a little."""
    stirred = np.random.default_rng(0).normal(1.2, 0.02, (2 * ROWS, table.shape[1]))
    return pd.concat([table, pd.DataFrame(stirred, columns=table.columns)], ignore_index=True)


def raked(table):
    for classes in (np.arange(ROWS) % 7, np.arange(ROWS) // 100) * 2:
        table = table * 2000 / table.groupby(classes).transform("sum") / (1 + classes.max())
    return table


AS_PUBLISHED = {
    "whole": lambda table: table,
    "rounded": lambda table: (50 * table).round(),
    "small whole numbers": lambda table: (table / 4).round().astype(int),
    "float32": lambda table: table.astype("float32"),
    "raked": raked,
    "certainty units": with_certainty_units,
    "three units": lambda table: table[np.isin(UNIT, [0, 3, 8])],
    "mean of 1": lambda table: table / table["w"].mean(),
    "some strata": lambda table: table[STRATUM < 6],
    "a few rows": lambda table: table.head(12),
    "rows without weight": lambda table: table.mul(np.arange(ROWS) % 11 > 0, axis=0),
}


@pytest.mark.parametrize("form", AS_PUBLISHED)
@pytest.mark.parametrize("spread", [0, 0.05, 0.8])
def test_sound_files_are_quiet(form, spread):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        weights = 20 * rng.lognormal(0, spread, ROWS)
        for factors, options in sound_files(rng).values():
            table = AS_PUBLISHED[form](table_of(factors, weights))
            assert len(declare(table, **options)) == len(table)


OWN_DESIGNS = {
    "ten units": pds.Stage(n=10),
    "nearly all": pds.Stage(n=250),
    "certainty units": pds.Stage(size="P75", n=150),
    "pairs of clusters": pds.Stage("CL", strata="REG", n=2),
}


@pytest.mark.filterwarnings("ignore:Calibration made")
@pytest.mark.parametrize(("method", "n"), [("bootstrap", 300), ("jackknife", 8)])
@pytest.mark.parametrize("design", OWN_DESIGNS)
def test_our_own_columns_give_their_errors_after_a_csv_file(towns, design, method, n):
    sample = towns.assign(one=1).svy.select(OWN_DESIGNS[design], rng=1)
    made = sample.svy.replicate(method, n, rng=1)
    for weighted in (
        made,
        made.svy.calibrate({"P75": 8182}),
        made.svy.calibrate({"one": 284, "S82": 13_500}),
        made.svy.nonresponse("LABEL % 4 > 0", size=1),
    ):
        text = weighted.svy.detach().join(weighted.svy.replicate_weights("rw")).to_csv()
        read = declare(pd.read_csv(io.StringIO(text)), weights="svy_weight", method=method)
        assert read.svy.total("SS82").se.item() == pytest.approx(
            weighted.svy.total("SS82").se.item()
        )


RNG = np.random.default_rng(1)
WEIGHTS, FILES = 20 * RNG.lognormal(0, 0.5, ROWS), sound_files(RNG)
FAY = table_of(half_samples(0.5), WEIGHTS)


def as_factors(table):
    return table.div(table["w"], axis=0).assign(w=table["w"] / table["w"].mean())


@pytest.mark.parametrize("name", sorted(set(FILES) - {"short bootstrap"}))
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (as_factors, "look like factors"),
        (lambda table: table.assign(w=table["w"] / 1.25), r"add up to 1\.2\d* times"),
        (lambda table: table.assign(w=table["w"] * 3), r"add up to 0\.33\d* times"),
        (lambda table: table.assign(w=table["w"].to_numpy()[::-1]), "belong to these weights"),
        (lambda table: table.assign(rw3=0.1), "'rw3' add up to far"),
        (lambda table: table.assign(rw3=0.0), "'rw3' add up to far"),
    ],
)
def test_a_mistake_is_found_under_every_method(name, spoil, message):
    factors, options = FILES[name]
    assert_refused(spoil(table_of(factors, WEIGHTS)), message, **options)


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (FAY, "rw[1-9]", "does not match the columns 'rw10', 'rw11'"),
        (FAY, "rw1.*", "does not match the columns 'rw2', 'rw3'"),
        (FAY, [f"rw{k}" for k in range(1, 16)], "leaves out the columns 'rw16'"),
        (FAY.drop(columns="rw7"), "rw[0-9]+", "skip 7"),
        (FAY.join(FAY.drop(columns="w").add_prefix("h")), ".*rw[0-9]+", "several numbered sets"),
        (FAY.assign(rw0=FAY["w"]), "rw[0-9]+", "'rw0' is a copy"),
        (FAY.assign(rw=FAY["w"].astype("float32")), "rw.*", "'rw' is a copy"),
        (table_of(np.ones((ROWS, 4)), WEIGHTS), "rw.", "Every replicate column equals"),
        (table_of(half_samples(0.3), WEIGHTS), "rw.+", "suggests fay=0.30, and not 0.5"),
    ],
)
def test_the_wrong_columns_are_named(table, columns, message):
    assert_refused(table, message, columns, method="brr", fay=0.5)
    taken = declare(table, columns, method="brr", fay=0.5, check=False)
    on_dask = count_on_dask(table, columns, method="brr", fay=0.5, check=False)
    assert on_dask.se.item() == pytest.approx(taken.svy.count().se.item(), abs=1e-6)
    assert "check=False" in repr(taken.svy.design.replicates)


@pytest.mark.parametrize("form", ["whole", "raked", "rounded", "mean of 1", "certainty units"])
@pytest.mark.parametrize(
    ("factors", "wrong", "message", "right"),
    [
        (half_samples(0.5), "brr", r"suggests fay=0\.[45]\d, and not 0", {"fay": 0.5}),
        (half_samples(0.3), "brr", r"suggests fay=0\.[23]\d, and not 0", {"fay": 0.3}),
        (drop_one(STRATUM), "jackknife", "stratified jackknife.*scale=", {"scale": 1 / 2}),
        (drop_one(UNIT // 5), "jackknife", "stratified jackknife.*scale=", {"scale": 4 / 5}),
        (drop_one(0 * UNIT), "bootstrap", "far less.*fraction.*scale=", {"method": "jackknife"}),
        (drop_one(0 * UNIT), "brr", "far less", {"method": "jackknife"}),
        (half_samples(0.5), "bootstrap", "far less", {"method": "brr", "fay": 0.5}),
        (half_samples(), "sdr", "far more.*about 2", {"method": "brr"}),
        (differences(), "bootstrap", "far less", {"method": "sdr"}),
        (FILES["bootstrap"][0], "jackknife", "far more", {"method": "bootstrap"}),
        (FILES["mean bootstrap"][0], "bootstrap", "far less", {"scale": 25 / 39}),
    ],
)
def test_the_wrong_scale_is_refused(form, factors, wrong, message, right):
    table = AS_PUBLISHED[form](table_of(factors, WEIGHTS))
    assert_refused(table, message, method=wrong)
    assert len(declare(table, **{"method": wrong} | right)) == len(table)


@pytest.mark.parametrize("name", ["brr", "fay", "sdr", "jackknife"])
def test_weights_that_were_adjusted_a_little_are_refused(name):
    factors, options = FILES[name]
    table = table_of(factors, WEIGHTS).assign(w=WEIGHTS * (1 + 0.12 * (-1) ** STRATUM))
    assert_refused(table, "belong to these weights", **options)


@pytest.mark.parametrize("name", ["brr", "unused zones", "bootstrap"])
def test_replicates_raked_to_another_total_than_the_weights_are_refused(name):
    factors, options = FILES[name]
    table = raked(table_of(factors, WEIGHTS))
    assert_refused(table.assign(w=table["w"] / 1.02), r"add up to 1\.02 times", **options)


def test_a_large_first_stage_fraction_passes_with_its_scale():
    corrected = table_of(1 + (half_samples() - 1) * (1 - 2 / 3) ** 0.5, WEIGHTS)
    assert_refused(corrected, "large fraction.*scale=", method="brr")
    pairs = np.bincount(STRATUM, SIGN * WEIGHTS)
    count = declare(corrected, method="brr", scale=1 / 16).svy.count()
    assert count.variance.item() == pytest.approx((1 - 2 / 3) * pairs @ pairs)


def test_a_long_file_is_judged_by_rows_from_all_its_parts():
    """Its first rows are all certain, and the others come in a cycle."""
    rows = pd.concat([FAY] * 60, ignore_index=True)
    rows.iloc[:7000] = 1.0
    assert_refused(rows, r"suggests fay=0\.50", method="brr")
    assert count_on_dask(rows, method="brr", fay=0.5).n.item() == len(rows)


def test_covariances_can_be_centred_on_the_replicates_mean():
    table = table_of(FILES["bootstrap"][0], WEIGHTS)
    values = pd.DataFrame({"x": UNIT % 7, "y": UNIT**2})
    sample = declare(table.join(values), method="bootstrap", center="mean")
    totals = table.drop(columns="w").T @ values
    np.testing.assert_allclose(sample.svy.total(["x", "y"]).vcov, np.cov(totals.T))
    means = totals.div(table.drop(columns="w").sum(), axis=0)
    np.testing.assert_allclose(sample.svy.mean(["x", "y"]).vcov, np.cov(means.T))


def test_columns_that_only_look_like_replicates_are_quiet():
    table = FAY.assign(rw0=FAY["w"], rw2019=1.0, hrw1=2.0, hrw2=3.0)
    for weights in ("w", "rw0"):
        sample = declare(table, "rw([1-9]|1[0-6])", weights, method="brr", fay=0.5)
        assert sample.svy.replicate_weights().shape == (ROWS, 16)
