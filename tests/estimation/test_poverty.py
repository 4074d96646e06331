"""Poverty gaps, lines by row, and lines within groups."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    year = rng.integers(2023, 2025, 6000)
    table = pd.DataFrame(
        {"year": year, "old": rng.random(6000) < 0.4, "w": rng.uniform(1, 3, 6000)}
    )
    table["y"] = rng.lognormal(3 + (year - 2023) - 0.2 * table.old, 0.6)
    return table.assign(need=np.where(table.old, 15.0, 20.0)).svy.declare(weights="w")


def by_hand(table, weights, power):
    """By age, under each year's own line."""
    line = pd.Series(0.0, table.index)
    for _, own in table.assign(w=weights).sort_values("y").groupby("year"):
        line[own.index] = 0.6 * own.y[own.w.cumsum() >= own.w.sum() / 2].iloc[0]
    gaps = (table.y < line) * (1 - table.y / line) ** power
    return np.bincount(table.old, weights * gaps) / np.bincount(table.old, weights)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_lines_within_groups_carry_their_medians_errors(people, power):
    result = people.svy.poverty("y", within="year", power=power, by="old")
    table, rng = pd.DataFrame(people[["y", "year", "old"]]), np.random.default_rng(1)
    assert np.allclose(result.estimate, by_hand(table, people.w, power))
    again = [by_hand(table, people.w * rng.exponential(size=6000), power) for _ in range(150)]
    assert np.allclose(result.se, np.std(again, axis=0), rtol=0.15)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_one_groups_line_is_that_of_its_own_base(people, power):
    each = people.svy.poverty("y", within="year", power=power, by="year")
    one = people.svy.poverty("y", base="year == 2024", where="year == 2024", power=power)
    assert np.allclose([each.estimate[2024], each.se[2024]], [float(one), one.se.item()])
    line = 0.6 * people.svy.median("y", by="year").estimate[2024]
    assert f"{line:.6g} for year = 2024" in " ".join(repr(each).split())


def test_a_line_for_each_row(people):
    gaps = people.assign(gap=np.maximum(1 - people.y / people.need, 0) ** 2).svy.mean("gap")
    result = people.svy.poverty("y", line="need", power=2)
    assert np.allclose(result.conf_int(), gaps.conf_int())


def test_a_missing_income_voids_only_its_own_groups_line(people):
    lacking = people.assign(y=people.y.mask((people.year == 2023) & people.old))
    result = lacking.svy.poverty("y", within="year", by=["year", "old"], skipna=False)
    assert result.estimate.isna().tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"power": 3}, "power must be 0"),
        ({"power": True}, "power must be 0"),
        ({"line": 0}, "positive number"),
        ({"line": np.nan}, "positive number"),
        ({"line": "~I(need - 15)"}, "must be positive"),
        ({"line": 10, "within": "year"}, "within="),
        ({"within": "year", "base": "year == 2023"}, "where year = 2024"),
    ],
)
def test_refusals(people, options, words):
    with pytest.raises(pds.SurveyError, match=words):
        people.svy.poverty("y", **options)
