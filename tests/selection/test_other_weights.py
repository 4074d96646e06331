"""`with_weights`."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds

DESIGN = {"ids": "psu", "strata": "h", "df": 7}


@pytest.fixture
def people():
    row = np.arange(24)
    return pd.DataFrame(
        {"h": row // 8, "psu": row // 2, "y": row**2, "w": 10, "fasting": 15.0 * (row % 3 > 0)}
    )


def test_it_is_the_same_declaration_in_any_order_of_rows(people):
    sample = people.svy.declare(weights="w", **DESIGN).svy.label({"y": "Glucose"})
    found = sample.iloc[::-1].svy.with_weights("fasting").svy.total("y")
    totals = (people["y"] * people["fasting"]).groupby([people["h"], people["psu"]]).sum()
    assert found.se.item() == pytest.approx(np.sqrt(4 * totals.groupby("h").var().sum()))
    assert found.df.item() == 7
    assert "Glucose" in str(found)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.iloc[1:], "filtered.*declare"),
        (lambda s: s.svy.adjust(2), "reweighted.*declare"),
        (lambda s: s.svy.replicate(), "replicates.*declare"),
        (lambda s: s.svy.detach().drop(columns="svy_weight").svy.select(pds.Stage(n=5)), "drawn"),
        (lambda s: s.assign(fasting=np.nan), "'fasting' is missing"),
        (lambda s: s.drop(columns="fasting"), "no column 'fasting'"),
    ],
)
def test_refusals(people, change, message):
    with pytest.raises(pds.SurveyError, match=message):
        change(people.svy.declare(weights="w", **DESIGN)).svy.with_weights("fasting")
