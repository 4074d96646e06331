"""The numbers of R's survey 4.5, from data/r_survey.R."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import pydesign as pds

R = json.loads((Path(__file__).parents[1] / "data" / "r_survey.json").read_text())
BIG, LEFT = {"no": 140, "yes": 144}, {"no": 190, "yes": 94}
STAGES = {"ids": "~CL + LABEL", "fpc": "~M + K"}
KNOWN = {"big": BIG, "P75": 7400}


def binomial(d):
    return d.health.glm("HI_CHOL ~ agecat + RIAGENDR", family="binomial")


def rare(d, ci):
    return d.health.proportion("~race == 4", ci=ci).conf_int().iloc[1]


def quantiles(d):
    result = d.one.quantile("REV84", [0.25, 0.5, 0.75])
    return [result.estimate, result.se, *result.conf_int().T.to_numpy()]


def lonely(option):
    rows = pds.datasets.nhanes().query("SDMVSTRA != 80 or SDMVPSU == 1")
    design = pds.SurveyDesign(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR", lonely=option)
    return rows.svy(design).total("RIAGENDR")


def redeclared(svy, query, **design):
    return svy.detach().drop(columns="svy_weight").query(query).svy.declare(**design).svy


def lonely_domains(d, option):
    query = "REG not in (2, 7) or LABEL in (27, 243)"
    result = redeclared(d.one, query, strata="REG", fpc="N", lonely=option).total(
        "RMT85", by="~I(LABEL // 100)"
    )
    np.testing.assert_allclose(np.diag(result.vcov), result.variance)
    return result


def prediction(d):
    table = binomial(d).predict(pd.DataFrame({"agecat": "(39,59]", "RIAGENDR": [1, 2]}), se=True)
    return [table["estimate"], table["se"]]


def row_shares(d):
    result = d.one.crosstab("big", "left", normalize="index")
    return [result.estimate[1::2], result.se[1::2]]


CALLS = {
    "stratified totals": lambda d: d.one.total("~RMT85 + P85"),
    "stratified covariances": lambda d: [d.one.total(["RMT85", "P85"]).vcov],
    "design effects": lambda d: [d.one.mean("RMT85").deff, d.one.total("RMT85").deff],
    "two-stage mean": lambda d: d.two.mean("RMT85"),
    "two-stage domains": lambda d: d.two.total("RMT85", by="big"),
    "ratio": lambda d: d.two.ratio("RMT85", "P85"),
    "variance": lambda d: d.one.var("S82"),
    "domain means": lambda d: d.health.mean("HI_CHOL", by="race"),
    "small domain": lambda d: [
        d.health.mean("HI_CHOL", where="race == 4", ci="t").to_frame().iloc[:, :5]
    ],
    "contrast": lambda d: d.health.mean("HI_CHOL", by="race").contrast({1: 1, 2: -1}),
    "proportions": lambda d: d.health.proportion("agecat"),
    "counts": lambda d: d.one.crosstab("big", "left"),
    "row shares": row_shares,
    "logit interval": lambda d: [rare(d, "logit")],
    "beta interval": lambda d: [rare(d, "beta")],
    "quantiles": quantiles,
    "chi2": lambda d: d.health.chi2("race", "agecat"),
    "ttest": lambda d: d.two.ttest("S82 ~ left"),
    "gaussian": lambda d: d.two.glm("RMT85 ~ big + P85"),
    "binomial": binomial,
    "term test": lambda d: binomial(d).term_test("agecat"),
    "prediction": prediction,
    "probit": lambda d: d.health.glm(
        "HI_CHOL ~ RIAGENDR + race", families.Binomial(families.links.Probit())
    ),
    "poisson with offset": lambda d: d.one.glm("SS82 ~ big + offset(np.log(S82))", "poisson"),
    "gamma": lambda d: d.one.glm("S82 ~ np.log(P85)", "gamma"),
    "poststratified": lambda d: d.two.poststratify("big", BIG).svy.total("RMT85"),
    "poststratified domains": lambda d: d.two.poststratify("big", BIG).svy.mean("RMT85", by="left"),
    "raked": lambda d: d.one.rake({"big": BIG, "left": LEFT}).svy.mean("RMT85"),
    "linear": lambda d: d.one.calibrate(KNOWN).svy.total("RMT85"),
    "logit": lambda d: d.one.calibrate(KNOWN, "logit", (0.5, 1.6)).svy.total("RMT85"),
    "truncated": lambda d: d.one.calibrate(KNOWN, bounds=(0.8, 1.35)).svy.total("RMT85"),
    "trimmed": lambda d: [d.two.trim(upper=7).svy.total("RMT85").estimate],
    "jackknife ratio": lambda d: d.jackknife.ratio("RMT85", "P85"),
    "jackknife variance": lambda d: d.jackknife.var("S82"),
    "jackknife poststratified": lambda d: d.jackknife.poststratify("big", BIG).svy.mean("RMT85"),
    "jackknife model": lambda d: d.jackknife.glm("SS82 ~ np.log(P85)", "poisson"),
    "lonely domains remove": lambda d: lonely_domains(d, "remove"),
    "lonely domains adjust": lambda d: lonely_domains(d, "adjust"),
    "lonely domains average": lambda d: lonely_domains(d, "average"),
    "lonely later stage": lambda d: redeclared(
        d.two, "CL != 3 or LABEL == 12", lonely="adjust", **STAGES
    ).total("RMT85"),
    "overall probabilities": lambda d: redeclared(
        d.two, "CL > 0", probs="~I(P75 / 1000)", **STAGES
    ).total("RMT85"),
    "lonely remove": lambda d: lonely("remove"),
    "lonely adjust": lambda d: lonely("adjust"),
    "lonely average": lambda d: lonely("average"),
}


def numbers(result):
    if isinstance(result, pds.Estimate):
        result = [result.estimate, result.se]
    elif isinstance(result, pds.Model):
        result = [result.params, result.bse]
    elif isinstance(result, pds.HypothesisTest):
        result = [result.statistic, result.df, result.pvalue]
    return np.concatenate([np.ravel(part) for part in result])


@pytest.mark.parametrize("name", R)
def test_agrees_with_r(name, stratified, two_stage):
    health = pds.datasets.nhanes().svy.declare(
        ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR", inference="textbook"
    )
    jackknife = stratified.svy.replicate("jackknife").svy
    samples = SimpleNamespace(
        one=stratified.svy, two=two_stage.svy, health=health.svy, jackknife=jackknife
    )
    np.testing.assert_allclose(numbers(CALLS[name](samples)), R[name], rtol=2e-6)
