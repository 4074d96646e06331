"""A step that the sample's weights allow, and a replicate's do not."""

import pandas as pd
import pytest

import pydesign as pds


@pytest.mark.filterwarnings("ignore:To keep the sum")
@pytest.mark.parametrize("block", [20, 2**20])
def test_the_replicate_that_fails_is_named_whatever_block_it_is_in(block, monkeypatch):
    monkeypatch.setattr("pydesign.weighting._replicates.BLOCK_CELLS", block)
    table = pd.DataFrame({"w": [2.0] * 36 + [1.0] + [2.0] * 3})
    sample = table.svy.declare(weights="w").svy.replicate("jackknife")
    # The mean weight is 1.975, but 2 without the 37th row.
    with pytest.raises(pds.SurveyError, match="Replicate 37 cannot repeat the trimming"):
        sample.svy.trim(upper=1.99)
