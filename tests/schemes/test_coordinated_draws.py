"""Samples on permanent random numbers."""

import numpy as np
import pandas as pd
import pytest

from pydesign import PostCluster, Stage, SurveyError
from pydesign.schemes import Pareto, Poisson, SequentialPoisson

KINDS = [Pareto, SequentialPoisson, Poisson]
KEYS = {Pareto: lambda u, pi: u / (1 - u) * (1 - pi) / pi, SequentialPoisson: lambda u, pi: u / pi}


@pytest.fixture
def register(towns):
    return towns.assign(
        u=np.random.default_rng(1).random(284),
        pi=12 * towns["S82"] / towns.groupby("big")["S82"].transform("sum"),
    )


def stage(scheme):
    return Stage(strata="big", scheme=scheme, size="S82", n=12)


@pytest.mark.parametrize("shift", [0, 0.3, -0.7, 2.3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_numbers_decide_the_sample(register, kind, shift):
    u, pi = (register["u"] - shift) % 1, register["pi"]
    drawn = u < pi if kind is Poisson else KEYS[kind](u, pi).groupby(register["big"]).rank() <= 12
    sample = register.svy.select(stage(kind("u", shift)))
    assert sample.index.tolist() == register.index[drawn].tolist()
    assert sample["svy_weight"].to_numpy() == pytest.approx(1 / pi[drawn])


@pytest.mark.parametrize("kind", KEYS)
def test_variance_is_brewers_on_the_targets(register, kind):
    sample = register.svy.select(stage(kind("u")))
    z = sample["RMT85"] / sample["pi"]
    squares = (1 - sample["pi"]) * (z - z.groupby(sample["big"]).transform("mean")) ** 2
    result = sample.svy.total("RMT85")
    assert result.variance.iloc[0] == pytest.approx(12 / 11 * squares.sum())
    assert "target probabilities" in result.method


@pytest.mark.parametrize("kind", KINDS)
def test_compare_draws_fresh_numbers(register, kind):
    tables = [
        register.svy.compare("RMT85", {"it": stage(scheme)}, "simulated", runs=50, rng=1)
        for scheme in (kind("u", 0.2), kind())
    ]
    assert tables[0]["mse"].iloc[0] == tables[1]["mse"].iloc[0]


@pytest.mark.parametrize("kind", KINDS)
def test_numbers_that_units_share_are_refused(register, kind):
    shared = register.assign(u=register.groupby("CL")["u"].transform("first"))
    with pytest.raises(SurveyError, match=r"'u', 234 of 284 units repeat.*cluster in ids"):
        shared.svy.select(Stage(scheme=kind("u"), n=9))
    assert len(shared.svy.select(Stage("CL", scheme=kind("u"), n=9)))


@pytest.mark.parametrize("rounded", [np.floor, np.round])
@pytest.mark.parametrize("kind", KINDS)
def test_rounded_numbers_give_every_unit_its_chance(kind, rounded):
    frame = pd.DataFrame({"u": rounded(10 * np.random.default_rng(1).random(40_000)) / 10})
    drawn = frame.svy.select(Stage(scheme=kind("u"), n=1000), rng=1).index.to_numpy()
    assert len(drawn) == pytest.approx(1000, abs=100)
    assert drawn.mean() == pytest.approx(20_000, abs=1200)


@pytest.mark.parametrize("kind", KEYS)
def test_a_tie_for_the_last_place_goes_by_lot(kind):
    frame = pd.DataFrame({"u": [0.01, 0.1, 0.1, *np.linspace(0.2, 0.95, 12)]})
    stage = Stage(scheme=kind("u"), n=2)
    drawn = {tuple(frame.svy.select(stage, rng=seed).index) for seed in range(12)}
    assert drawn == {(0, 1), (0, 2)}


@pytest.mark.parametrize("spoilt", ["u / 10", "u ** 3", "S82.rank(method='first') / 285"])
def test_numbers_that_are_not_uniform_are_refused(register, spoilt):
    with pytest.raises(SurveyError, match="'u' are not spread evenly"):
        register.assign(u=register.eval(spoilt)).svy.select(
            Stage(scheme=Pareto("u"), size="S82", n=9)
        )


def test_ranks_mend_random_numbers_on_another_scale(register):
    ranked = register.assign(u=(register["u"] / 10).rank(pct=True))
    assert len(ranked.svy.select(Stage(scheme=Poisson("u"), n=40))) == pytest.approx(40, abs=1)


@pytest.mark.parametrize("value", [1.2, -0.1, np.nan])
@pytest.mark.parametrize("kind", KINDS)
def test_a_number_out_of_range_is_refused(register, kind, value):
    register.loc[17, "u"] = value
    with pytest.raises(SurveyError, match=r"'u'.*17"):
        register.svy.select(stage(kind("u")))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Stage(scheme=Pareto, n=5), r"Call it, as in Pareto\("),
        (lambda: Pareto(shift=0.5), "Name their column in prn"),
        (lambda: Pareto("u", shift="half"), "shift must be a number"),
        (lambda: Pareto(np.zeros(284)), "label of a column"),
        (lambda: Stage("CL", scheme=Pareto("u"), n=5), "'u' varies within a unit"),
        (lambda: PostCluster("CL", n=5, scheme=Pareto("u")), "no columns of their own"),
    ],
)
def test_refusals(register, make, words):
    with pytest.raises(SurveyError, match=words):
        register.svy.select(make())


@pytest.mark.parametrize("kind", [Pareto, SequentialPoisson])
def test_without_sizes_the_sample_is_simple_random_and_says_so(register, kind):
    sample = register.svy.select(Stage(scheme=kind(prn="u"), n=12))
    total = sample.svy.total("P85")
    assert set(sample.index) == set(register["u"].nsmallest(12).index)
    assert total.variance.iloc[0] == pytest.approx(284 * (284 - 12) * sample["P85"].var() / 12)
    assert "the SRS formula" in total.method and "approximate" not in total.method
