"""Where groups are expected, `a:b` crosses two columns, and a Series can stand for a column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign.columns._columns import Columns, name_of

CROSSINGS = ["~a:b", "~interaction(a, b)", "~interaction(a, b, drop = TRUE)", "~(`a` : b)"]


@pytest.fixture
def table():
    # The products a × b would join the cells (1, 2) and (2, 1).
    cells = {"a": [1, 1, 2, 2] * 4, "b": [1, 2, 1, 2] * 4, "c": np.repeat([1, 2, 3, 4], 4)}
    return pd.DataFrame({**cells, "y": np.arange(16.0) ** 2, "w": np.arange(1.0, 17)})


@pytest.mark.parametrize("formula", CROSSINGS)
def test_groups_are_the_columns_that_a_term_crosses(table, formula):
    assert Columns(table).groups("by", formula) == ["a", "b"]
    assert Columns(table).groups("by", f"{formula} + c + a") == ["a", "b", "c"]


@pytest.mark.parametrize("formula", CROSSINGS)
def test_shares_of_a_crossing(table, formula):
    table.loc[0, "b"] = np.nan
    shares = table.svy.declare(weights="w").svy.proportion(formula).estimate
    cells = table.groupby(["a", "b"])["w"].sum()
    assert list(shares.index.get_level_values(-1)) == list(cells.index)
    assert_allclose(shares, cells / cells.sum())


@pytest.mark.parametrize("formula", CROSSINGS)
def test_crossed_strata(table, formula):
    total = table.svy.declare(strata=formula, weights="w").svy.total("y")
    by_cell = (table.w * table.y).groupby([table.a, table.b])
    assert_allclose(total.se**2, (by_cell.size() * by_cell.var()).sum())


def test_a_crossing_is_one_stage_of_ids():
    design = pds.SurveyDesign(ids="~a:b + c", strata="~interaction(g, h)")
    assert design == pds.SurveyDesign(pds.Stage(["a", "b"], strata=["g", "h"]), pds.Stage("c"))


def test_numbers_are_still_multiplied(table):
    total = table.svy.declare(weights="w").svy.total("~a:y")
    assert_allclose(total.estimate, (table.w * table.a * table.y).sum())


def test_a_series_is_matched_by_index_and_named_apart(table):
    columns = Columns(table.iloc[2:])
    high = (table.y > 50).iloc[::-1]
    references = columns.groups("by", [high, "y", high.rename(None)])
    assert [name_of(reference) for reference in references] == ["y_2", "y", "by"]
    assert list(columns.key(references[0]).codes) == [0] * 6 + [1] * 8


def test_a_series_of_other_rows_is_refused(table):
    with pytest.raises(pds.SurveyError, match="it lacks rows 0, 1"):
        Columns(table).groups("by", table.a.iloc[2:])
