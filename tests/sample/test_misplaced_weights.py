"""A weight column that was put back on other rows is warned of; ordinary work is not."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

TOWNS = pds.datasets.mu284().assign(p=lambda towns: towns["S82"] / 200)


def drawn(*stages):
    return TOWNS.svy.select(SurveyDesign(*stages), rng=1)


def expanded():
    persons = pd.DataFrame({"LABEL": TOWNS["LABEL"].repeat(2), "P85": np.arange(568) * 37 % 101})
    towns = drawn(Stage("LABEL", n=20)).drop(columns="P85")
    return towns.svy.expand(persons[persons["LABEL"].isin(towns["LABEL"])], on="LABEL")


# By name: a sample, and the column that shows where its rows belong.
SAMPLES = {
    "strata": (lambda: drawn(Stage(strata="REG", n=4)), "REG"),
    "clusters": (lambda: drawn(Stage("CL", n=8)), "CL"),
    "two stages": (lambda: drawn(Stage("CL", size="sum(P75)", n=10), Stage("LABEL", n=3)), "CL"),
    "sizes": (lambda: drawn(Stage(size="S82", n=30)), "S82"),
    "probabilities": (lambda: TOWNS.head(40).svy.declare(probs="p"), "p"),
    "weights": (lambda: TOWNS.head(40).svy.declare(weights="S82"), "S82"),
    "weighted": (lambda: drawn(Stage("CL", n=8)).svy.nonresponse("LABEL % 5 > 0"), "CL"),
    "post-clusters": (lambda: drawn(Stage(n=90), PostCluster("REG", n=4)), "REG"),
    "phase": (lambda: drawn(Stage(n=150)).svy.phase(Stage(strata="REG", n=3), rng=1), "REG"),
    "expanded": (expanded, "LABEL"),
}


def put_back(sample, rows):
    return rows.assign(svy_weight=sample["svy_weight"].values)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("name", SAMPLES)
def test_weights_on_sorted_rows_are_noticed(name, filtered):
    make, column = SAMPLES[name]
    sample = make()
    spoilt = put_back(sample, sample.sort_values("P85"))
    with pytest.raises(pds.SurveyError, match=f"'{column}' no longer agrees.*svy_weight"):
        (spoilt.iloc[3:] if filtered else spoilt).svy.total("P85")


def test_strata_of_equal_size_that_changed_places_are_noticed():
    sample = drawn(Stage(strata="REG", n=4)).sort_values("REG")
    with pytest.raises(pds.SurveyError, match="'REG' no longer agrees"):
        put_back(sample, sample.sort_values("REG", ascending=False)).svy.total("P85")


def test_a_shift_by_one_row_is_noticed_in_a_large_table():
    table = pd.DataFrame({"unit": np.arange(100_000) // 50, "y": 1.0})
    sample = table.svy.declare(ids="unit", fpc=10_000)
    with pytest.raises(pds.SurveyError, match="'unit' no longer agrees"):
        put_back(sample, sample.iloc[np.roll(np.arange(len(sample)), 1)]).svy.total("y")


def test_a_column_that_was_changed_on_purpose_may_be_renamed_or_dropped():
    sample = drawn(Stage(strata="REG", n=4))
    expected, changed = sample.svy.total("P85"), sample.assign(REG=sample["LABEL"] % 2)
    with pytest.raises(pds.SurveyError, match="rename or drop it"):
        changed.svy.total("P85")
    for table in (changed.drop(columns="REG"), changed.rename(columns={"REG": "odd"})):
        assert table.svy.total("P85").se.item() == expected.se.item()


CHANGES = {
    "text": lambda values: "group " + values.astype(str),
    "categories": lambda values: values.astype("category"),
    "nullable": lambda values: values.convert_dtypes().mask(values == values.max()),
    "shifted": lambda values: values + 1,
    "rescaled": lambda values: values / values.mean(),
    "capped": lambda values: values.clip(*values.quantile([0.2, 0.8], "lower")),
    "merged": lambda values: values // 2 * 2,
    "constant": lambda values: values.iloc[0],
    "lists": lambda values: values.map(lambda value: [value]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_recoding_and_moving_rows_are_quiet(name):
    make, column = SAMPLES[name]
    sample = make()
    expected = sample.svy.total("P85").estimate
    for change in CHANGES.values():
        changed = sample.assign(**{column: change(sample[column])})
        for table in (changed, changed.sort_values("P85").reset_index(drop=True)):
            np.testing.assert_allclose(table.svy.total("P85").estimate, expected)
