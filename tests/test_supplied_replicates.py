"""Supplied replicates that are not what they seem are warned of, and sound ones are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import pydesign as pds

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
        "short bootstrap": (bootstrap(rng, 5), {"method": "bootstrap"}),
    }


def table_of(factors, weights):
    labels = [f"rw{k + 1}" for k in range(factors.shape[1])]
    return pd.DataFrame(factors * weights[:, None], columns=labels).assign(w=weights)


def declare(table, columns="rw[0-9]+", weights="w", **options):
    return table.svy.declare(weights=weights, replicates=pds.Replicates(columns, **options))


def raked(table):
    for classes in (np.arange(ROWS) % 7, np.arange(ROWS) // 100) * 2:
        table = table * 2000 / table.groupby(classes).transform("sum") / (1 + classes.max())
    return table


AS_PUBLISHED = {
    "whole": lambda table: table,
    "rounded": lambda table: (50 * table).round(),
    "raked": raked,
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
        for name, (factors, options) in sound_files(rng).items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                declare(AS_PUBLISHED[form](table_of(factors, weights)), **options)
            assert [(name, str(warning.message)) for warning in caught] == []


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
    ],
)
def test_a_mistake_is_found_under_every_method(name, spoil, message):
    factors, options = FILES[name]
    with pytest.warns(pds.SurveyWarning, match=message):
        declare(spoil(table_of(factors, WEIGHTS)), **options)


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
    with pytest.warns(pds.SurveyWarning, match=message):
        declare(table, columns, method="brr", fay=0.5)


def test_a_scale_that_was_left_out_is_missed():
    with pytest.warns(pds.SurveyWarning, match=r"suggests fay=0\.50, and not 0"):
        declare(FAY, method="brr")
    with pytest.warns(pds.SurveyWarning, match="stratified jackknife"):
        declare(table_of(drop_one(STRATUM), WEIGHTS), method="jackknife")


@pytest.mark.filterwarnings("error")
def test_columns_that_only_look_like_replicates_are_quiet():
    table = FAY.assign(rw0=FAY["w"], rw2019=1.0, hrw1=2.0, hrw2=3.0)
    for weights in ("w", "rw0"):
        sample = declare(table, "rw([1-9]|1[0-6])", weights, method="brr", fay=0.5)
        assert sample.svy.replicate_weights().shape == (ROWS, 16)
