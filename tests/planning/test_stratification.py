"""`stratify` against a search of every set of cuts."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign.planning import _optimal_strata


def least_variance(strata, n, top_whole):
    """Over every allocation; or, without n, Σ N S."""
    sampled = strata[:-1] if top_whole else strata
    if min(map(len, sampled)) < 2:
        return np.inf
    if n is None:
        return sum(len(x) * x.std(ddof=1) for x in sampled)
    variance, used = np.zeros(()), np.array(len(strata[-1]) * top_whole)
    for x in sampled:
        m = np.arange(2, min(len(x), n) + 1)
        variance = np.add.outer(variance, len(x) * (len(x) - m) / m * x.var(ddof=1))
        used = np.add.outer(used, m)
    return variance[used == n].min(initial=np.inf)


def strata_of(x, labels):
    strata = [x[labels == label] for label in range(labels.max() + 1)]
    assert all(low.max() < high.min() for low, high in pairwise(strata))
    return strata


# In all but the first few of these, no price makes the strata's samples add up to n.
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 12, 33, 66, 84, 91, 109, 114, 231, 347, 353, 381])
@pytest.mark.parametrize("n_is_known", [False, True])
def test_optimal_cuts_are_the_best_of_all(seed, n_is_known):
    rng = np.random.default_rng(seed)
    rows, k = rng.integers(12, 26), rng.integers(2, 5)
    x = np.round(rng.lognormal(3, rng.uniform(0.3, 1.5), rows))
    n = rng.integers(2 * k, rows) if n_is_known else None
    top_whole = n_is_known and seed % 2 == 1
    labels = pd.DataFrame({"x": x}).svy.stratify("x", k, "optimal", n=n, take_all=top_whole)
    every_cut = combinations(np.flatnonzero(np.diff(np.sort(x))) + 1, k - 1)
    best = min(least_variance(np.split(np.sort(x), cuts), n, top_whole) for cuts in every_cut)
    assert labels.nunique() == k
    assert least_variance(strata_of(x, labels), n, top_whole) == pytest.approx(best)


@pytest.mark.parametrize("options", [{}, {"n": 40}, {"n": 40, "take_all": True}])
def test_a_coarse_grid_is_refined_until_it_is_near_the_best_cuts(monkeypatch, options):
    frame = pds.datasets.belgium()

    def variance():
        labels = frame.svy.stratify("Tot04", 4, "optimal", **options)
        strata = strata_of(frame["Tot04"].to_numpy(), labels)
        return least_variance(strata, options.get("n"), "take_all" in options)

    among_all_cuts = variance()
    monkeypatch.setattr(_optimal_strata, "_GRID", 60)
    assert 1 - 1e-12 <= variance() / among_all_cuts < 1.005


def test_optimal_cuts_do_not_depend_on_origin_or_scale(towns):
    labels = towns.svy.stratify("P75", 5, "optimal", n=30)
    for moved in (towns["P75"] + 1e9, towns["P75"] * 1e-200):
        assert towns.assign(P75=moved).svy.stratify("P75", 5, "optimal", n=30).equals(labels)


@pytest.mark.parametrize("k", [2, 3, 5, 8])
def test_cumrootf_follows_its_definition(k):
    frame = pds.datasets.belgium()
    x = frame["averageincome"].to_numpy()
    counts, edges = np.histogram(x, 20 * k)
    running = np.sqrt(counts).cumsum()
    cuts = [edges[1 + np.abs(running - running[-1] * h / k).argmin()] for h in range(1, k)]
    assert frame.svy.stratify("averageincome", k, "cumrootf").tolist() == list(np.digitize(x, cuts))


@pytest.mark.parametrize("method", ["equal_size", "cumrootf", "optimal"])
def test_a_size_as_take_all_sets_the_largest_aside(towns, method):
    large = towns["P75"] >= 118
    n = {"n": 30} if method == "optimal" else {}
    labels = towns.svy.stratify("P75", 4, method, take_all=118, **n)
    assert (labels == 3).equals(large)
    n = {"n": 30 - large.sum()} if n else {}
    assert labels[~large].equals(towns[~large].svy.stratify("P75", 3, method, **n))


REFUSED = {
    "needs method='optimal' and n": {"k": 3, "method": "optimal", "take_all": True},
    "the largest is 671": {"k": 3, "take_all": 1000},
    "leaves 0 units": {"k": 3, "take_all": 0},
    "take_all must be": {"k": 3, "take_all": "top"},
    "Raise k": {"k": 1, "take_all": 100},
    "need 7": {"k": 4, "method": "optimal", "n": 6, "take_all": True},
    "more than the frame's 284": {"k": 4, "method": "optimal", "n": 300},
    "use method='optimal'": {"k": 30, "method": "cumrootf"},
    "use method='equal_size'": {"size": "REG", "k": 9, "method": "cumrootf"},
    r"need 13\. Raise n\.": {"k": 2, "method": "optimal", "n": 5, "take_all": 100},
    "limited to k = 50": {"k": 60, "method": "optimal"},
    "Lower k to at most 8": {"size": "REG", "k": 9, "method": "optimal"},
    "Did you mean 'cumrootf'": {"k": 3, "method": "cumroot"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(towns, message):
    with pytest.raises(pds.SurveyError, match=message):
        towns.svy.stratify(**{"size": "P75"} | REFUSED[message])


def test_a_unit_at_the_threshold_is_taken_in_single_precision_too():
    frame = pd.DataFrame({"x": np.arange(1, 61) / 10}, dtype="float32")
    assert frame.svy.stratify("x", 3, take_all=5.1).value_counts().sort_index().iloc[-1] == 10


def test_an_unused_n_is_refused(towns):
    with pytest.raises(pds.SurveyError, match="does not use n"):
        towns.svy.stratify("P75", 3, n=30)


@pytest.mark.parametrize(
    ("method", "options"),
    [("cumrootf", {}), ("optimal", {}), ("optimal", {"n": 40, "take_all": True})],
)
def test_a_sampled_row_counts_as_its_weight_in_units(method, options):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.lognormal(3, 0.8, 60)})
    table["w"] = np.where(table["x"] > 30, 1, rng.integers(2, 12, 60))
    labels = table.svy.declare(weights="w").svy.stratify("x", 3, method, **options)
    repeated = table.loc[table.index.repeat(table["w"])].svy.stratify("x", 3, method, **options)
    assert labels.equals(repeated.groupby(level=0).first())


def test_equal_sizes_follow_the_weights_and_every_stratum_keeps_two_rows():
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6], "w": [10, 3, 2, 2, 2, 1]})
    assert table.svy.declare(weights="w").svy.stratify("x", 2).tolist() == [0, 0, 0, 1, 1, 1]
    sample = table.assign(x=[1, 2, 3, 4, 5, 900], w=3).svy.declare(weights="w")
    for options in ({}, {"n": 9, "take_all": True}):
        assert sample.svy.stratify("x", 2, "optimal", **options).tolist() == [0, 0, 0, 0, 1, 1]
