"""Nonresponse that takes whole clusters."""

import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import Stage

pytestmark = pytest.mark.filterwarnings("error::pydesign.SurveyWarning")

TOWNS = pds.datasets.mu284()


@pytest.mark.parametrize("lost", ["CL % 2 == 0", "CL == CL.min()"])
@pytest.mark.parametrize("stages", [[Stage("CL", n=40)], [Stage("CL", n=40), Stage(n=3)]])
def test_clusters_that_are_lost_whole_are_the_units_of_response(stages, lost):
    sample = TOWNS.svy.select(pds.SurveyDesign(*stages), rng=1)
    sample["ok"] = ~sample.eval(lost)
    found, named = sample.svy.nonresponse("ok"), sample.svy.nonresponse("ok", unit="CL")
    assert_allclose(found.svy.mean("SS82").se, named.svy.mean("SS82").se)
    assert "each CL responding as a whole" in " ".join(repr(found.svy.summary()).split())


def test_rows_respond_one_by_one_if_any_cluster_is_lost_in_part():
    sample = TOWNS.svy.select(Stage("CL", n=40), rng=1)
    sample["ok"] = (sample["CL"] % 2 == 0) & (sample["LABEL"] % 5 > 0)
    assert "as a whole" not in " ".join(repr(sample.svy.nonresponse("ok").svy.summary()).split())
