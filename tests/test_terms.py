"""A term of a formula has the values that its writer meant, in R's spelling or Python's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign.columns._columns import Columns

NA = np.nan
TENS = pd.Series(10 * np.arange(6))
POINTS = pd.Series({"a": 1, "b": 2, "c": 3})


@pytest.fixture
def table():
    columns = {
        "x": [1, 2, NA, 4, 5, 3],
        "y": [5, NA, 1, 2, 9, 3],
        "g": list("abcabc"),
        "paid": [1, 0, 1, 1, 0, 0],
        "ok": [True, False] * 3,
        "ratio": np.float32([1.85, 1, 2, 1.85, 3, 0]),
        "day": pd.date_range("2020-01-30", periods=6),
        "I": range(6),
        "µg": range(6),
        "w": 2.0,
    }
    return pd.DataFrame(columns, index=[5, 3, 4, 0, 2, 1])


def values(table, term):
    columns = Columns(table)
    return columns.numbers(columns.variable("y", f"~{term}"))


VALUES = {
    "x %in% c(1, 4:5)": [1, 0, NA, 1, 1, 0],
    "x %in% 1:3": [1, 1, NA, 0, 0, 1],
    "!g %in% c('a', 'b')": [0, 0, 1, 0, 0, 1],
    "!is.na(x) & y > 2": [1, NA, 0, 0, 1, 1],
    "I(x > 1 & y < 5)": [0, NA, NA, 1, 0, 1],
    "I(1 < x < 5)": [0, 1, NA, 1, 0, 1],
    "I(ok == TRUE)": [1, 0, 1, 0, 1, 0],
    "I(~paid)": [0, 1, 0, 0, 1, 1],
    "I(~(paid & ok))": [0, 1, 0, 1, 1, 1],
    "I(2 * (paid | ok))": [2, 0, 2, 2, 2, 0],
    "I(-ok)": [-1, 0, -1, 0, -1, 0],
    "as.numeric(x > 2)": [0, 0, NA, 1, 1, 1],
    "ifelse(paid == 1, y, 0)": [5, 0, 1, 2, 0, 0],
    "np.where(x > 1, y, 0)": [0, NA, NA, 2, 9, 3],
    "I((x > 1) | (y > 3))": [1, 1, NA, 1, 1, 1],
    "I((x > 3) & (y > 3))": [0, 0, 0, 0, 1, 0],
    "I(x.isna() | (y > 3))": [1, NA, 1, 0, 1, 0],
    "I(x.fillna(0) > 1)": [0, 1, 0, 1, 1, 1],
    "I(ratio <= 1.85)": [1, 1, 0, 1, 0, 1],
    "center(x)": [-2, -1, NA, 1, 2, 0],
    "standardize(x)": np.array([-2, -1, NA, 1, 2, 0]) / np.sqrt(2),
    "log(x, 2)": np.log2([1, 2, NA, 4, 5, 3]),
    "I(2 * I + µg)": [0, 3, 6, 9, 12, 15],
    "I(x + TENS)": [51, 32, NA, 4, 25, 13],
    "g.map(POINTS)": [1, 2, 3, 1, 2, 3],
    "day.dt.month": [1, 1, 2, 2, 2, 2],
    "x.map(lambda v: not v > 2)": [1, 1, NA, 0, 0, 0],
}


@pytest.mark.parametrize("term", VALUES)
def test_values(table, term):
    assert_allclose(values(table, term), VALUES[term])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x^2", r"Write I\(x\*\*2\)"),
        ("I(x > 1 & ok)", "each comparison in brackets"),
        ("I(is.na(x) + is.na(y))", "mean `or`"),
        ("I(~x)", "'x' is not one"),
        ("I(x = 1)", "cannot be evaluated"),
        ("pmin(x, y)", r"np.minimum\(a, b\)"),
        ("factor(paid)", "categories.*proportion"),
        ("interaction(paid, ok)", "categories.*proportion"),
    ],
)
def test_refusals(table, term, message):
    with pytest.raises(pds.SurveyError, match=message):
        table.svy.declare(weights="w").svy.mean(f"~{term}")


def test_factor_gives_categories(table):
    factor = 3  # a variable of that name hides nothing
    sample = table.assign(code=["1.1", "1.10", "1.1"] * 2).svy.declare(weights="w")
    assert_allclose(sample.svy.proportion("~factor(code)").estimate, [2 / factor, 1 / factor])
    relabelled = "~factor(paid, levels = c(1, 0), labels = c('yes', 'no'))"
    means = sample.svy.mean("I", by=relabelled).estimate
    assert means.to_dict() == pytest.approx({"yes": 5 / 3, "no": 10 / 3})


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("y ~ urban", "y ~ flag"),
        ("y ~ C(g, Treatment(reference=-1))", "y ~ C(g, Treatment('c'))"),
        ("y ~ C(day.dt.month)", "y ~ C(month)"),
        ("y ~ C(padded, Treatment(2))", "y ~ C(month, Treatment(2))"),
    ],
)
def test_valid_patsy_in_a_model(formula, plain):
    row = np.arange(90)
    table = pd.DataFrame({"y": np.sin(row), "flag": row % 2, "g": list("abc") * 30, "w": 3.0})
    table["urban"] = np.where(table["flag"] == 1, "urban", "rural")
    table["day"] = pd.date_range("2020-01-01", periods=90)
    table["month"] = table["day"].dt.month
    table["padded"] = table["month"].map("{:02}".format)
    sample = table.svy.declare(weights="w")
    assert_allclose(sample.svy.glm(formula).params, sample.svy.glm(plain).params)
