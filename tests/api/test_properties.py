"""What must change nothing, over seeded compositions of designs, steps and statistics."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

DESIGNS = [
    SurveyDesign(Stage(strata="REG", n=12)),
    SurveyDesign(Stage("CL", n=30)),
    SurveyDesign(Stage("CL", size="sum(P75)", n=25), Stage(n=4)),
    SurveyDesign(Stage(strata="REG", size="S82", scheme="sampford", n=12)),
    SurveyDesign(Stage(size="S82", scheme="with_replacement", n=120)),
    SurveyDesign(Stage(size="S82", scheme="poisson", n=110)),
    SurveyDesign(Stage(size="S82", scheme="pareto", n=100)),
    SurveyDesign(Stage(scheme=pds.schemes.Systematic(sort="P75"), n=100)),
    SurveyDesign(Stage(n=220), PostCluster("CL", n=30, variance="nonnegative")),
]
BIG, LEFT = {"no": 140, "yes": 144}, {"no": 190, "yes": 94}
STEPS = [
    lambda s: s.svy.nonresponse("answered", by="big"),
    lambda s: s.svy.nonresponse("answered", model="S82"),
    lambda s: s.svy.poststratify("big", BIG),
    lambda s: s.svy.rake({"big": BIG, "left": LEFT}),
    lambda s: s.svy.calibrate({"big": BIG, "S82": 13500}, method="raking"),
    lambda s: s.svy.trim(upper=1.5 * float(s["svy_weight"].max()) / 1.55),
    lambda s: s.svy.adjust("factor"),
    lambda s: s.svy.phase(Stage(strata="left", fraction=0.8), rng=2),
    lambda s: s.svy.replicate("generalized", 24, rng=3),
]
STATISTICS = [
    lambda s, **o: s.total(["P85", "gaps"], skipna=True, **o),
    lambda s, **o: s.mean("gaps", **o),
    lambda s, **o: s.ratio("RMT85", "P85", **o),
    lambda s, **o: s.proportion("left", **o),
    lambda s, **o: s.crosstab("left", "answered", "index", **o),
    lambda s, **o: s.quantile("S82", [0.4, 0.6], method="interpolated_inverted_cdf", **o),
    lambda s, **o: s.std("gaps", **o),
    lambda s, **o: s.corr("gaps", "S82", **o),
    lambda s, **o: s.gini("P85", **o),
    lambda s, **o: s.mean("S82", standardize={"left": LEFT}, **o),
    lambda s, **o: np.log(s.total("P85", **o) / s.count(**o)),
    lambda s, **o: s.ranktest("S82 ~ left", **o),
    lambda s, **o: s.chi2("left", "~I(S82 > 45)", **o),
]


def composed(seed, towns):
    """A design, and up to three steps that it accepts, in any order."""
    rng = np.random.default_rng(seed)
    frame = towns.assign(
        answered=rng.random(len(towns)) < 0.85,
        factor=rng.uniform(0.9, 1.1, len(towns)),
        gaps=towns["CS82"].where(rng.random(len(towns)) < 0.9),
        half=np.where(towns["LABEL"] % 2, "odd", "even"),
    )
    sample = frame.svy.select(DESIGNS[seed % len(DESIGNS)], rng=rng)
    for step in rng.permutation(len(STEPS))[: rng.integers(4)]:
        try:
            sample = STEPS[step](sample)
        except pds.SurveyError:  # refused by name, as replicates are for some designs
            continue
    return sample, STATISTICS[seed % len(STATISTICS)], rng


def assert_same(first, second):
    np.testing.assert_allclose(first.to_frame(), second.to_frame(), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("seed", range(65))
def test_the_route_to_a_result_changes_nothing(seed, towns, tmp_path):
    warnings.simplefilter("ignore", pds.SurveyWarning)
    sample, statistic, rng = composed(seed, towns)
    expected = statistic(sample.svy, by="half")
    assert np.isfinite(expected.to_frame().iloc[:, :2]).any(axis=None)

    shuffled = sample.iloc[rng.permutation(len(sample))]
    assert_same(statistic(shuffled.svy, by="half"), expected)

    codes = sample["half"].map({"even": -5, "odd": 10**9})
    relabelled = sample.assign(half=codes).set_axis(pd.Index(["row"] * len(sample)))
    assert_same(statistic(relabelled.svy, by="half"), expected)

    sample.svy.save(tmp_path / "sample.parquet", full=True)
    assert_same(statistic(pds.load(tmp_path / "sample.parquet").svy, by="half"), expected)
    if seed == 34:  # its phase is calibrated on numbers of the rows that it left behind
        with pytest.raises(pds.SurveyError, match="full=True"):
            pickle.dumps(sample)
    else:
        assert_same(statistic(pickle.loads(pickle.dumps(sample)).svy, by="half"), expected)
    assert_same(pickle.loads(pickle.dumps(expected)), expected)

    inside = statistic(sample.svy, where="half == 'odd'")
    assert_same(statistic(sample[sample["half"] == "odd"].svy), inside)
    np.testing.assert_allclose(expected.to_frame().loc[["odd"]], inside.to_frame(), rtol=1e-8)
    if isinstance(expected, pds.Estimate):
        known = expected.se.notna().to_numpy()
        diagonal = np.diag(expected.vcov)[known]
        np.testing.assert_allclose(diagonal, expected.variance[known], rtol=1e-7, atol=1e-14)
