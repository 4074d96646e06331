"""Every scheme against a listing of all its samples."""

from collections import Counter
from functools import cache

import enumeration
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import pydesign as pds
from pydesign import Stage, SurveyDesign
from pydesign.schemes._catalogue import NEED_OPTIONS, SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

FIVE, NINE = (5, 8, 6, 9, 7), (10, 12, 11, 15, 13, 10, 16, 14, 12)
CASES = {
    "srs": (FIVE, 3),
    "systematic": (FIVE, 3),
    "poisson": (FIVE, 3),
    "with_replacement": (FIVE, 3),
    "sampford": ((3, 8, 6, 9, 7), 3),
    "durbin": (FIVE, 2),
    "max_entropy": ((3, 8, 6, 9, 7), 3),
    "hartley_rao": (FIVE, 3),
    "successive": ((2, 8, 6, 19, 7), 3),
    "yates_grundy": (FIVE, 3),
    "ht_quadratic": ((5, 8, 6, 8, 7), 2),
    "inverse": ((5, 8, 6, 9, 7, 8), 2),
    "midzuno": (FIVE, 3),
    "midzuno_revised": ((6, 8, 7, 8, 6), 3),
    "rao_two_draws": (FIVE, 3),
    "rao_hartley_cochran": (FIVE, 2),
    "one_of_three": (NINE, 2),
    "random_groups": (NINE, 4),
    "stevens": ((2, 5, 2, 5, 5), 2),
    "sen_pairs": ((5, 8, 6, 9), 4),
    "des_raj_optimal": ((1, 2, 3, 4), 2),
    "pareto": (FIVE, 3),
    "sequential_poisson": (FIVE, 3),
    "brewer": ((3, 8, 6, 9, 7), 3),
    "tille": (FIVE, 3),
    "pivotal": (FIVE, 3),
    "cube": (NINE, 4),
    "local_pivotal": (FIVE, 3),
}
WITH_OPTIONS = {
    "cube": pds.schemes.Cube(balance="place"),
    "local_pivotal": pds.schemes.LocalPivotal(spread="place"),
}
PLACES = np.array([4.0, 0.0, 11.0, 1.0, 6.5, 20.0, 3.3, 15.0, 9.0])
# The cube's walk takes random directions, so its samples' chances cannot be listed.
LISTED = [name for name in CASES if name != "cube"]
OFF_TARGET = {"pareto", "sequential_poisson"}
UNKNOWN_JOINT = OFF_TARGET | {"brewer", "cube", "local_pivotal"}
NO_UNBIASED_VARIANCE = UNKNOWN_JOINT | {"systematic", "pivotal", "des_raj_optimal"}
ESTIMATORS = [(name, None) for name in CASES if name not in UNKNOWN_JOINT] + [
    ("successive", "des_raj"),
    ("successive", "ht"),
    ("inverse", "murthy"),
    ("midzuno", "ratio"),
    ("srs", "hartley_ross"),
]
BIASED = [
    ("srs", "ratio"),
    ("srs", "regression"),
    ("sampford", "unweighted"),
    ("midzuno", "unweighted"),
]


@cache
def outcomes(name):
    sizes, n = CASES[name]
    if name == "des_raj_optimal":  # Liu (1967), Table 5
        pairs = {(0, 3): 0.2, (1, 2): 0.2, (1, 3): 0.2, (2, 3): 0.4}
        return [enumeration.Outcome(chance, pair) for pair, chance in pairs.items()]
    if name == "local_pivotal":
        return enumeration.local_pivotal(np.array(sizes, float), n, PLACES)
    return list(getattr(enumeration, name.replace("durbin", "sampford"))(np.array(sizes, float), n))


def population(name, two_stage):
    """With two stages, unit 0 has three elements and unit 3 two."""
    sizes = np.array(CASES[name][0], float)
    unit = np.sort(np.append(np.arange(len(sizes)), [0, 0, 3] if two_stage else []).astype(int))
    y = np.random.default_rng(1).uniform(1, 3, len(unit)) * sizes[unit]
    columns = {"unit": unit, "element": range(len(unit)), "x": sizes[unit], "place": PLACES[unit]}
    return pd.DataFrame({**columns, "y": y})


def design(name, estimator, two_stage, **more):
    scheme = WITH_OPTIONS.get(name, name)
    first = Stage("unit", scheme=scheme, size="x", n=CASES[name][1], estimator=estimator, **more)
    return SurveyDesign(first, *[Stage("element", n=2)] * two_stage)


def listed_moments(name, estimator, two_stage, **options):
    units, first = population(name, two_stage), outcomes(name)[-1]
    frame, rows, chances = enumeration.stack(units, outcomes(name), 2)
    facts = {fact: fact for fact in ("hits", "draw", "groups") if getattr(first, fact)}
    sample = rows.svy.declare(
        design(name, estimator, two_stage, strata="run", **facts), frame=frame
    )
    return units, *enumeration.moments(sample.svy.total("y", by="run", **options), chances)


def test_every_scheme_has_a_case():
    assert set(CASES) == {*SCHEMES, *NEED_OPTIONS}


@pytest.mark.parametrize("name", LISTED)
def test_draws_follow_the_definition(name):
    runs, expected = 20_000, Counter()
    frame = pd.DataFrame({"run": range(runs)}).merge(population(name, False), how="cross")
    sample = frame.svy.select(design(name, None, False, strata="run"), rng=3)
    record = sample.svy.record()

    def code(units, hits, draw):
        """One number for each outcome, when summed over its units."""
        return 16 ** np.asarray(units, int) * (
            np.minimum(hits, 3) + 4 * np.asarray(draw) * (name == "successive")
        )

    for outcome in outcomes(name):
        expected[code(outcome.units, outcome.hits or 1, outcome.draw or 0).sum()] += (
            outcome.chance * runs
        )
    codes = code(sample["unit"], record.get("hits_1", 1), record.get("draw_1", 0))
    found = Counter(np.bincount(sample["run"], codes, runs).astype(int))
    assert set(found) <= set(expected)
    statistic = sum((found[key] - due) ** 2 / due for key, due in expected.items())
    assert chi2.sf(statistic, len(expected) - 1) > 1e-4


@pytest.mark.parametrize("name", sorted(set(CASES) - UNKNOWN_JOINT - {"rao_hartley_cochran"}))
def test_stated_probabilities(name):
    sizes, n = CASES[name]
    expected = enumeration.inclusion(outcomes(name), len(sizes))
    assert pds.inclusion_probabilities(sizes, n, name) == pytest.approx(np.diag(expected), abs=1e-8)
    tolerance = 0.02 if name in ("one_of_three", "random_groups") else 1e-8  # a series in 1/N
    assert pds.joint_probabilities(sizes, n, name) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize(("name", "estimator"), ESTIMATORS)
def test_unbiased_over_every_sample(name, estimator, two_stage):
    units, mean, variance, estimated = listed_moments(name, estimator, two_stage)
    assert mean == pytest.approx(units["y"].sum(), rel=1e-8)
    if name not in NO_UNBIASED_VARIANCE and estimator != "hartley_ross":
        assert estimated == pytest.approx(variance, rel=1e-7)
    truth = units.svy.compare("y", {name: design(name, estimator, two_stage)}, "exact")
    assert truth.loc[name, "variance"] == pytest.approx(variance, rel=1e-7)


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("name", sorted(UNKNOWN_JOINT - {"cube"}))
def test_without_joint_probabilities_the_truth_is_simulated(name, two_stage):
    units, mean, variance, _ = listed_moments(name, None, two_stage)
    bias = mean - units["y"].sum()
    assert (abs(bias) > 1e-6) == (name in OFF_TARGET)
    designs = {name: design(name, None, two_stage)}
    simulated = units.svy.compare("y", designs, runs=4000, rng=1).iloc[0]
    assert simulated["method"] == "simulated"
    assert abs(simulated["mse"] - variance - bias**2) < 4.5 * simulated["mc_error"] < variance / 4


@pytest.mark.parametrize("name", sorted(UNKNOWN_JOINT))
def test_unknown_joint_probabilities_are_refused(name):
    sizes, n = CASES[name]
    scheme = WITH_OPTIONS.get(name, name)
    targets = n * np.array(sizes) / sum(sizes)
    assert pds.inclusion_probabilities(sizes, n, scheme) == pytest.approx(targets)
    with pytest.raises(pds.SurveyError, match="not known"):
        pds.joint_probabilities(sizes, n, scheme)


@pytest.mark.parametrize("name", ["sampford", "midzuno", "max_entropy", "hartley_rao", "tille"])
def test_horvitz_thompson_form_is_unbiased(name):
    *_, variance, estimated = listed_moments(name, None, True, variance="ht")
    assert estimated == pytest.approx(variance, rel=1e-7)


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize(("name", "estimator"), BIASED)
def test_true_bias_and_variance(name, estimator, two_stage):
    units, mean, variance, _ = listed_moments(name, estimator, two_stage)
    truth = units.svy.compare("y", {name: design(name, estimator, two_stage)}, "exact").iloc[0]
    assert [truth["bias"], truth["variance"]] == pytest.approx([mean - units["y"].sum(), variance])


@pytest.mark.parametrize(("name", "estimator"), ESTIMATORS + BIASED)
def test_simulation_agrees_with_the_exact_value(name, estimator):
    units, designs = population(name, True), {name: design(name, estimator, True)}
    exact = units.svy.compare("y", designs, "exact").iloc[0]
    simulated = units.svy.compare("y", designs, "simulated", runs=4000, rng=1).iloc[0]
    assert simulated["method"] == "simulated"
    assert abs(simulated["mse"] - exact["mse"]) < 4.5 * simulated["mc_error"] < 0.25 * exact["mse"]


@pytest.mark.parametrize("name", CASES)
def test_as_a_later_stage(name):
    """Three of four clusters, each with the scheme inside it, over many draws."""
    runs, units = 3000, population(name, False)
    one = pd.DataFrame({"cluster": range(4)}).merge(units, how="cross")
    one["y"] *= 1 + one["cluster"] / 50
    frame = pd.DataFrame({"run": range(runs)}).merge(one, how="cross")
    stages = Stage("cluster", strata="run", n=3), design(name, None, False).stages[0]
    result = frame.svy.select(SurveyDesign(*stages), rng=5).svy.total("y", by="run")
    expected = one["y"].sum()
    if name in OFF_TARGET:
        expected *= listed_moments(name, None, False)[1] / units["y"].sum()
    error = result.estimate.to_numpy() - expected
    gaps = [error] + [result.variance.to_numpy() - error**2] * (name not in NO_UNBIASED_VARIANCE)
    assert all(abs(gap.mean()) < 4.5 * gap.std() / runs**0.5 for gap in gaps)


@pytest.mark.parametrize("name", CASES)
def test_method_says_whether_the_variance_is_exact(name):
    sample = population(name, False).svy.select(design(name, None, False), rng=1)
    assert ("approximate" in sample.svy.total("y").method) == (name in NO_UNBIASED_VARIANCE)


@pytest.mark.parametrize(
    ("name", "estimator"), ESTIMATORS + [(name, None) for name in sorted(UNKNOWN_JOINT)]
)
def test_saved_and_loaded_with_identical_results(name, estimator):
    sample = population(name, True).svy.select(design(name, estimator, True), rng=1)
    sample.svy.save("sample.parquet")
    loaded = pds.load("sample.parquet")
    pd.testing.assert_frame_equal(loaded, sample)
    pd.testing.assert_frame_equal(loaded.svy.record(), sample.svy.record())
    assert loaded.svy.design == sample.svy.design
    for statistic in ("total", "mean"):
        results = (getattr(s.svy, statistic)("y").to_frame() for s in (loaded, sample))
        pd.testing.assert_frame_equal(*results, check_exact=True)


@pytest.mark.parametrize("name", sorted(set(CASES) - {"with_replacement", "sen_pairs"}))
def test_a_later_stage_takes_a_small_stratum_whole(name):
    frame = pd.DataFrame(
        {"cluster": [0, 1, 1, 2, 2, 3], "x": [3, 4, 5, 2, 9, 6], "y": [1, 5, 2, 8, 3, 9]}
    )
    frame["place"] = PLACES[:6]
    first = Stage("cluster", n=3)
    later = Stage(scheme=WITH_OPTIONS.get(name, name), size="x", n=CASES[name][1])
    results = (
        frame.svy.select(SurveyDesign(first, *more), rng=1).svy.total("y") for more in ([], [later])
    )
    pd.testing.assert_frame_equal(*(result.to_frame() for result in results))


@pytest.mark.parametrize("name", sorted(UNKNOWN_JOINT | {"systematic", "pivotal", "tille"}))
def test_declared_or_replicated_it_keeps_its_variance(name):
    units, planned = population(name, True), design(name, None, True)
    sample = units.svy.select(planned, rng=1)
    declared = units.loc[sample.index[::-1]].svy.declare(planned, frame=units)
    expected = sample.svy.total("y").variance.iloc[0]
    for other in (declared, sample.svy.replicate("generalized")):
        assert other.svy.total("y").variance.iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["brewer", "tille", "pivotal", "local_pivotal"])
def test_variance_with_replacement_is_estimated_over_every_sample(name):
    """Exactly where the scheme has an unbiased variance, and otherwise nearly."""
    units, planned = population(name, False), design(name, None, False)
    share, y = units["x"] / units["x"].sum(), units["y"]
    truth = share @ (y / share - y.sum()) ** 2 / CASES[name][1]
    mean = 0
    for outcome in outcomes(name):
        sample = units.iloc[list(outcome.units)].svy.declare(planned, frame=units)
        gain = sample.svy.efficiency("y", against="with_replacement")
        mean += outcome.chance * gain["alternative"].iloc[0]
    assert mean == pytest.approx(truth, rel=1e-8 if name == "tille" else 0.15)
