"""A quantile's limits where many rows share its value."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import pydesign as pds


def median_of(y, **options):
    return pd.DataFrame({"y": y, "w": 1.0}).svy.declare(weights="w", **options).svy.median("y")


def test_the_lower_limit_is_set_below_one_half_and_not_below_the_top_of_the_tie():
    y = np.r_[np.arange(45.0), [50] * 25, np.arange(60, 90)]
    found, textbook = median_of(y), median_of(y, inference="textbook")
    half = t.ppf(0.975, 99) * np.sqrt(0.7 * 0.3 / 99)
    assert found.conf_int()["lower"].item() == np.quantile(y, 0.5 - half, method="inverted_cdf")
    assert textbook.conf_int()["lower"].item() == 50
    assert found.conf_int()["upper"].item() == textbook.conf_int()["upper"].item()
    assert found.se.item() == textbook.se.item()
    assert (found - 39.5).pvalue.item() < 0.05 < (found - 40.5).pvalue.item()


def test_the_limits_of_a_median_with_few_values_cover():
    towns = pds.datasets.mu284()
    copies = pd.DataFrame({"run": range(300)}).merge(towns[["S82"]], how="cross")
    sample = copies.svy.select(pds.Stage(strata="run", n=40), rng=1)
    limits, truth = sample.svy.median("S82", by="run").conf_int(), towns["S82"].median()
    covers = (limits["lower"] <= truth) & (truth <= limits["upper"])
    assert covers.mean() == pytest.approx(0.95, abs=0.04)
