"""Trimming: the units that it leaves alone, and its variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import pydesign as pds

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")

TOWNS = pds.datasets.mu284()


def reloaded(sample):
    sample.svy.save("sample.parquet")
    return pds.load("sample.parquet")


FIRMS = pd.DataFrame(
    {
        "size": ["small"] * 3 + ["mid"] * 3 + ["large"] * 2,
        "N": [72] * 3 + [60] * 3 + [2] * 2,
        "y": [2, 4, 3, 10, 12, 17, 900, 1100],
    }
)


@pytest.mark.parametrize("bounds", [{"upper": 23}, {"lower": 21}])
@pytest.mark.parametrize("replicated", [False, True])
def test_trimming_leaves_take_all_units_alone(bounds, replicated):
    def trimmed(firms):
        sample = firms.svy.declare(strata="size", fpc="N")
        sample = sample.svy.replicate("jackknife") if replicated else sample
        return reloaded(sample.svy.trim(**bounds))

    found, without = trimmed(FIRMS), trimmed(FIRMS.head(6))
    assert_allclose(found["svy_weight"], [23] * 3 + [21] * 3 + [1] * 2)
    assert_allclose(found.svy.total("y").se, without.svy.total("y").se)


def test_bare_weights_of_1_are_not_taken_as_certain():
    sample = FIRMS.assign(w=[24] * 3 + [20] * 3 + [1] * 2).svy.declare(weights="w")
    with pytest.warns(pds.SurveyWarning, match=r"raises 2 weights .* 1.6 times.*by="):
        assert sample.svy.trim(upper=23)["svy_weight"].iloc[-1] == pytest.approx(1.6)


@pytest.mark.parametrize("by", [None, "big"])
def test_the_variance_after_trimming_is_that_of_the_numerical_derivative(by):
    table = TOWNS.iloc[::7].assign(big=lambda t: t["P75"] > 15, w=lambda t: 4 + t["LABEL"] % 11 / 2)

    def total(weights):
        sample = table.assign(w=weights).svy.declare(weights="w")
        return sample.svy.trim(4.7, 8.2, by=by).svy.total("SS82")

    weights, step = table["w"].to_numpy(), 1e-6
    # A row's influence is that of more copies of it, each of which is bounded on its own.
    z = []
    for row in range(len(table)):
        copies = np.ones(len(table))
        copies[row] += step
        z.append(
            (trimmed_total(table, copies, by) - trimmed_total(table, 1 + 0 * copies, by)) / step
        )
    assert total(weights).variance.item() == pytest.approx(len(z) * np.var(z, ddof=1), rel=1e-4)


def trimmed_total(table, copies, by):
    total = 0
    for _, rows in table.assign(copies=copies).groupby(by or (lambda _: 0)):
        w, c = rows["w"].to_numpy(), rows["copies"].to_numpy()
        shift = brentq(lambda s, w=w, c=c: c @ (np.clip(w + s, 4.7, 8.2) - w), -5, 5, xtol=1e-15)
        total += c @ (np.clip(w + shift, 4.7, 8.2) * rows["SS82"])
    return total
