"""The covariance of samples that share units, against every sample of small panels."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign
from pydesign.variance import _parts, _roots


def population(clusters, homes):
    rng = np.random.default_rng(clusters)
    table = pd.DataFrame(
        {"psu": np.repeat(range(clusters), homes), "home": range(clusters * homes)}
    )
    before = rng.normal(10, 3, len(table)) + 2 * table["psu"]
    return table.assign(before=before, after=before + rng.normal(1, 1, len(table)))


def over_all_samples(table, pairs, declare, on):
    """The mean estimated covariance of the waves' totals, and the true one.

    Every pair of samples is a stratum of one large pair, so one call estimates them all.
    """
    waves = {}
    for place, y in enumerate(("before", "after")):
        rows = [pair[place] for pair in pairs]
        run = np.repeat(range(len(rows)), [len(each) for each in rows])
        drawn = table.iloc[np.concatenate(rows)].assign(run=run)
        waves[y] = declare(drawn.assign(y=drawn[y]))
    both = pds.combine(waves, on=on)
    totals = both.svy.total("y", by=["run", "wave"]).estimate.unstack()
    return both.svy.total("y", by="wave").vcov.to_numpy() / len(pairs), np.cov(totals.T, ddof=0)


def homes_drawn(clusters, homes=3):
    within = (combinations(range(c * homes, (c + 1) * homes), 2) for c in clusters)
    return [np.concatenate(each) for each in product(*within)]


def two_stages(clusters):
    def declare(rows):
        rows = rows.assign(N=clusters, M=3)
        return rows.svy.declare(ids="~psu + home", strata="run", fpc="~N + M")

    return declare


@pytest.mark.parametrize("clusters", [4, 2], ids=["random clusters", "certain clusters"])
def test_a_panel_of_kept_households_is_unbiased(clusters):
    pairs = [(s, s) for some in combinations(range(clusters), 2) for s in homes_drawn(some)]
    found, truth = over_all_samples(
        population(clusters, 3), pairs, two_stages(clusters), "~run:psu + home"
    )
    np.testing.assert_allclose(found, truth, rtol=1e-10)


def test_a_panel_of_fresh_households_is_unbiased():
    pairs = [p for some in combinations(range(4), 2) for p in product(homes_drawn(some), repeat=2)]

    def declare(rows):
        return two_stages(4)(rows).drop(columns="home")

    found, truth = over_all_samples(population(4, 3), pairs, declare, ["run", "psu"])
    np.testing.assert_allclose(found, truth, rtol=1e-10)


def test_a_rotating_sample_falls_short_by_a_known_share():
    units, n, kept = range(7), 4, 3
    pairs = [
        (first, (*stay, new))
        for first in combinations(units, n)
        for stay in combinations(first, kept)
        for new in sorted(set(units) - set(first))
    ]
    found, truth = over_all_samples(
        population(7, 1),
        pairs,
        lambda rows: rows.assign(N=7).svy.declare(ids="psu", strata="run", fpc="N"),
        ["run", "psu"],
    )
    share = 1 - (1 - kept / n) / (n - 1)
    np.testing.assert_allclose(found, truth * [[1, share], [share, 1]], rtol=1e-10)


def twice(sample, on):
    waves = {1975: sample.assign(y=sample["P75"]), 1985: sample.assign(y=sample["P85"])}
    return pds.combine(waves, on=on)


DESIGNS = {
    "srs": Stage("LABEL", strata="REG", n=5),
    "pairs": Stage("LABEL", strata="REG", size="S82", n=4),
    "replacement": Stage("LABEL", size="S82", n=30, scheme="with_replacement"),
    "poisson": Stage("LABEL", size="P75", n=40, scheme="poisson"),
    "successive": Stage("LABEL", n=30, scheme=pds.schemes.Systematic(sort="S82")),
    "cube": Stage("LABEL", n=30, scheme=pds.schemes.Cube(balance="S82")),
    "spread": Stage("LABEL", n=30, scheme=pds.schemes.LocalPivotal(spread=["S82", "CS82"])),
    "random groups": Stage("LABEL", size="S82", n=12, scheme="rao_hartley_cochran"),
}


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_one_sample_twice_has_its_own_covariance(towns, name, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(_parts, "BLOCK_CELLS", 0)
    sample = towns.svy.select(DESIGNS[name], rng=1).svy.calibrate({"CS82": towns["CS82"].sum()})
    long = twice(sample, "LABEL").svy.total("y", by=["wave", "big"])
    wide = sample.svy.total(["P75", "P85"], by="big")
    change = wide.estimate.xs("P85", level="variable") - wide.estimate.xs("P75", level="variable")
    order = np.argsort(wide.estimate.index.get_level_values("variable"), kind="stable")
    due = wide.vcov.to_numpy()[np.ix_(order, order)]
    np.testing.assert_allclose(long.vcov, due, rtol=1e-7, atol=1e-9 * due.max())
    np.testing.assert_allclose((long[1985] - long[1975]).estimate, change)
    variance = np.diag(due)[:2] + np.diag(due)[2:] - 2 * np.diag(due, 2)
    np.testing.assert_allclose((long[1985] - long[1975]).variance, variance, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("first, second", [(1, 2), (2, 1)], ids=["collapsed", "drawn alone"])
def test_terms_that_cross_strata_have_roots_too(towns, first, second):
    stages = Stage("CL", strata="REG", size="sum(S82)", n=first), Stage("LABEL", n=second)
    sample = towns.query("CL != 15").svy.select(SurveyDesign(*stages, lonely="collapse"), rng=2)
    long = twice(sample, "~CL + LABEL").svy.total("y", by="wave")
    np.testing.assert_allclose(long.vcov, sample.svy.total(["P75", "P85"]).vcov, rtol=1e-8)


def test_a_stage_after_a_weighting_step_is_matched_on_its_own_z(towns):
    areas = towns.groupby("CL", as_index=False)["S82"].sum().rename(columns={"S82": "seats"})
    areas = areas.svy.select(Stage("CL", n=20), rng=1).svy.calibrate({"seats": 13500})
    sample = areas.svy.subsample(Stage("LABEL", n=3), towns[towns["CL"].isin(areas["CL"])], rng=2)
    long = twice(sample, "~CL + LABEL").svy.mean("y", by="wave")
    np.testing.assert_allclose(long.vcov, sample.svy.mean(["P75", "P85"]).vcov, rtol=1e-8)


def test_response_after_combining_is_that_of_the_one_sample(towns):
    sample = towns.svy.select(Stage("CL", n=25), rng=1).assign(found=lambda t: t["CL"] % 4 > 0)
    long = twice(sample, "CL").svy.nonresponse("found", unit="CL").svy.total("y", by="wave")
    wide = sample.svy.nonresponse("found", unit="CL").svy.total(["P75", "P85"])
    np.testing.assert_allclose(long.vcov, wide.vcov, rtol=1e-8)


def test_no_change_has_no_error(two_stage):
    total = pds.combine({1: two_stage, 2: two_stage}, on="~CL + LABEL").svy.total("P85", by="wave")
    assert (total[2] - total[1]).se.item() == 0


def test_a_domain_in_one_matched_cluster_is_not_tested(two_stage):
    both = twice(two_stage, "~CL + LABEL").svy
    gaps = [both.mean("y", where=f"CL in {some}") - both.mean("y") for some in ([3], [3, 6])]
    with pytest.warns(pds.SurveyWarning, match="one sampled unit"):
        assert [np.isnan(gap.pvalue.item()) for gap in gaps] == [True, False]


def test_a_large_stratum_of_pairs_is_refused_with_a_remedy(towns, monkeypatch):
    monkeypatch.setattr(_roots, "MOST_ROOT_UNITS", 10)
    with pytest.raises(pds.SurveyError, match=r"wave 1975.*variance='brewer'"):
        twice(towns.svy.select(Stage("LABEL", size="S82", n=12), rng=1), "LABEL")
    twice(towns.svy.select(Stage("LABEL", size="S82", n=12, variance="brewer"), rng=1), "LABEL")
