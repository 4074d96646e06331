"""A standard population whose classes are not just those of the rows in use."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds

STANDARD = {"age": {0.1: 5, 0.2: 3, 0.3: 1}}


@pytest.fixture
def sample():
    rng = np.random.default_rng(4)
    rows = pd.DataFrame({"age": np.tile([0.1, 0.2, 0.3], 20), "sex": np.arange(60) % 2})
    return rows.assign(y=rng.normal(size=60), w=rng.uniform(2, 5, 60)).svy.declare(weights="w")


def test_a_class_that_where_leaves_out_leaves_the_standard(sample):
    rate = sample.svy.mean("y", where="age > 0.15", standardize=STANDARD)
    expected = sample.svy.mean("y", by="age").contrast({0.2: 0.75, 0.3: 0.25})
    assert (float(rate), rate.se.item()) == pytest.approx((float(expected), expected.se.item()))
    assert "without 0.1" in str(rate)


def test_a_class_that_may_be_absent_by_chance_is_not_dropped_unasked(sample):
    domain = "age > 0.15 and sex == 1"
    with pytest.raises(pds.SurveyError, match=r"class 0.1 of 'age'.*remove that class"):
        sample.svy.mean("y", where=domain, standardize=STANDARD)
    with pytest.raises(pds.SurveyError, match="remove that class"):
        sample.query(domain).svy.mean("y", standardize=STANDARD)
    rate = sample.svy.mean("y", where=domain, standardize={"age": {0.2: 3, 0.3: 1}})
    means = sample.svy.mean("y", by="age", where=domain).estimate
    assert float(rate) == pytest.approx(means @ [0.75, 0.25])


def test_classes_in_single_precision_are_found(sample):
    single = sample.astype({"age": "float32"})
    for call in (
        lambda s: float(s.svy.mean("y", standardize=STANDARD)),
        lambda s: s.svy.chi2("age", expected=STANDARD["age"]).statistic,
    ):
        assert call(single) == pytest.approx(call(sample))
