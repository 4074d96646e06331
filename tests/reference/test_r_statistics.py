"""Arithmetic, statistics and tests against the numbers in data/r_statistics.json."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pydesign as pds

R = json.loads((Path(__file__).parents[1] / "data" / "r_statistics.json").read_text())
AGES = {"(0,19]": 56, "(19,39]": 78, "(39,59]": 73, "(59,Inf]": 45}


def log_odds_ratio(d):
    rate = d.health.mean("HI_CHOL", by="race")
    odds = np.log(rate / (1 - rate))
    return odds[1] - odds[2]


def ratio_of_domains(d):
    rate = d.health.mean("HI_CHOL", by="race")
    return rate[3] / rate[2]


def geometric_mean(data, weights):
    return np.exp(np.average(np.log(data["P85"]), weights=weights))


def textbook(svy):
    rows = svy.detach().drop(columns="svy_weight")
    return rows.svy.declare(strata="REG", fpc="N", inference="textbook").svy


CALLS = {
    "power and quotient": lambda d: (
        d.one.total("RMT85") ** 2 / d.one.total("P85") - 3 * np.sqrt(d.one.total("P85"))
    ),
    "ratio of domains": ratio_of_domains,
    "log odds ratio": log_odds_ratio,
    "count": lambda d: d.health.count(by="race")[4],
    "standardised": lambda d: d.health.mean("HI_CHOL", by="race", standardize={"agecat": AGES}),
    "covariance": lambda d: d.one.cov("CS82", "SS82"),
    "correlation": lambda d: d.one.corr("CS82", "SS82"),
    "cdf": lambda d: d.one.cdf("P85", [10, 40]),
    "wilson": lambda d: [d.health.mean("~race == 4", ci="wilson").conf_int()],
    "averaged quantiles": lambda d: d.one.quantile(
        "REV84", [0.25, 0.5], method="averaged_inverted_cdf"
    ),
    "interpolated quantiles": lambda d: [
        d.one.quantile("REV84", [0.25, 0.5], method="interpolated_inverted_cdf").estimate
    ],
    "adjusted wald": lambda d: d.health.chi2("race", "agecat", method="wald"),
    "wilcoxon": lambda d: d.one.ranktest("I(REV84 + LABEL / 1000) ~ left"),
    "kruskal-wallis": lambda d: [
        textbook(d.one).ranktest("I(REV84 + LABEL / 1000) ~ I(LABEL % 4)").pvalue
    ],
    "function over replicates": lambda d: d.one.replicate("jackknife").svy.statistic(
        geometric_mean
    ),
    "pooled": lambda d: pds.pool([d.one.mean(y) for y in ("P75", "P85", "~I(P85 + 2)")]),
}


@pytest.mark.parametrize("name", R)
def test_agrees_with_r(name, stratified, health):
    result = CALLS[name](SimpleNamespace(one=stratified.svy, health=health.svy))
    if isinstance(result, pds.Estimate):
        result = [result.estimate, result.se]
    elif isinstance(result, pds.HypothesisTest):
        result = [result.statistic, result.df, result.pvalue]
    found = np.concatenate([np.ravel(part) for part in result])
    np.testing.assert_allclose(found, R[name], rtol=2e-6)
