"""With many domains the tables of totals are sparse. The figures must be those of each alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pydesign import Stage, schemes
from pydesign.variance import _tables

RNG = np.random.default_rng(3)
ROWS = 4000
FRAME = pd.DataFrame({name: RNG.uniform(1, 2, ROWS) for name in "xyz"}).assign(
    h=np.arange(ROWS) % 40, d=RNG.integers(300, size=ROWS), a=RNG.integers(3, size=ROWS)
)
FRAME["d"] = FRAME["d"].where(FRAME["h"] > 0, -1)  # one domain is a whole stratum
STAGES = {
    "srs": {},
    "pairs": {"size": "x", "scheme": "sampford"},
    "pairs and squares": {"size": "x", "scheme": "sampford", "variance": "ht"},
    "neighbours": {"size": "x", "scheme": schemes.LocalPivotal(spread=["z"])},
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_tables, "DENSE_CELLS", 2**13)


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", STAGES.values(), ids=STAGES)
def test_domains_and_their_gaps_from_the_whole(options, weighted):
    sample = FRAME.svy.select(Stage(strata="h", n=30, **options), rng=1)
    if weighted:
        sample = sample.svy.poststratify("a", FRAME["a"].value_counts())
    totals = sample.svy.total("y", by="d")
    gaps = totals - 0.01 * sample.svy.total("y")
    for label in totals.se.index[[0, 1, 100, -1]]:
        own = sample["y"] * (sample["d"] == label)
        alone = sample.assign(own=own, gap=own - 0.01 * sample["y"]).svy
        assert_allclose(totals.variance[label], alone.total("own").variance, rtol=1e-10)
        assert_allclose(gaps.variance[label], alone.total("gap").variance, rtol=1e-10)
    assert_allclose(np.diag(gaps.vcov), gaps.variance, rtol=1e-10)


def test_pairs_keep_their_accuracy_when_y_is_nearly_proportional_to_size():
    sample = FRAME.svy.select(Stage(strata="h", n=30, size="x", scheme="sampford"), rng=1)
    shifted = sample.assign(y=sample["y"] + 1e8 * sample["x"])
    found, expected = (each.svy.total("y", by="d").se[-1] for each in (shifted, sample))
    assert_allclose(found, expected, rtol=1e-6)
