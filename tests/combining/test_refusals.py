"""What `combine` refuses or warns of, and what a combined sample refuses."""

import numpy as np
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign


def declared(table, **design):
    return table.svy.detach().drop(columns="svy_weight").svy.declare(**design)


@pytest.mark.parametrize("kind", [int, float, str, "category"])
def test_shared_units_are_found_without_ids(rows, kind):
    table = rows[["LABEL", "REG", "N"]]
    first = table.svy.declare(strata="REG", fpc="N")
    second = table.iloc[20:].astype({"LABEL": kind}).svy.declare(strata="REG", weights="N")
    with pytest.raises(pds.SurveyError, match=r"'LABEL'.*on=.*on=False"):
        pds.combine({1: first, 2: second})
    assert len(pds.combine({1: first, 2: second}, on=False)) == 2 * len(rows) - 20


def test_shared_units_are_found_inside_a_combined_part(towns):
    a, b, c = (
        towns[towns["CL"] % k == r].svy.declare(ids="CL") for k, r in ((2, 0), (2, 1), (4, 1))
    )
    with pytest.raises(pds.SurveyError, match="half 2 of wave 1 and wave 2"):
        pds.combine({1: pds.combine({1: a, 2: b}, name="half"), 2: c})


def test_codes_that_restart_in_each_stratum_are_compared_with_it(health):
    design = {"ids": "SDMVPSU", "strata": "SDMVSTRA", "weights": "WTMEC2YR"}
    later = declared(health.assign(SDMVSTRA=health["SDMVSTRA"] + 100), **design)
    assert pds.combine({1: health, 2: later}).svy.mean("race").df.item() == 32
    again = declared(health, **design)
    with pytest.raises(pds.SurveyError, match=r"SDMVPSU.*on="):
        pds.combine({1: health, 2: again})
    with pytest.raises(pds.SurveyError, match=r"SDMVPSU.*strata"):
        pds.combine({1: health, 2: again}, on="SDMVPSU")


def test_kept_households_need_their_term(two_stage):
    with pytest.raises(pds.SurveyError, match=r"stage 2.*'LABEL'.*on=.*drop"):
        pds.combine({1: two_stage, 2: two_stage}, on="CL")


def test_one_sample_is_never_independent_of_itself(stratified):
    large = stratified["big"] == "yes"
    with pytest.raises(pds.SurveyError, match=r"one sample.*on="):
        pds.combine({1: stratified[large], 2: stratified.svy.adjust(2)[~large]}, on=False)


SECOND_PARTS = {
    "no column": (lambda s: s.drop(columns="CL"), "CL"),
    "missing key": (lambda s: s.assign(CL=s["CL"].where(s["LABEL"] > 20)), "'CL' is missing"),
    "filtered": (lambda s: s.iloc[1:], "filter"),
    "phase": (lambda s: s.svy.phase(Stage(n=20), rng=1), "phase"),
    "replicates": (lambda s: s.svy.replicate("bootstrap", n=9, rng=1), "replicates"),
    "name in use": (lambda s: s.assign(wave=3), "'wave'"),
    "plain": (lambda s: s.svy.detach(), "no design"),
    "no table": (lambda s: s["P85"], "DataFrame"),
    "combined": (lambda s: pds.combine({1: s, 2: s}, name="k", on="~CL + LABEL"), "combined"),
}


@pytest.mark.parametrize("name", SECOND_PARTS)
def test_an_unfit_part_is_named(two_stage, name):
    change, words = SECOND_PARTS[name]
    with pytest.raises(pds.SurveyError, match=f"(?s)(?=.*wave 2)(?=.*{words})"):
        pds.combine({1: two_stage, 2: change(two_stage)}, on="~CL + LABEL")


@pytest.mark.parametrize(
    "on, words",
    [
        ("LABEL", "'LABEL' varies"),
        ("~CL + LABEL + P85", "3 terms"),
        (True, "names no column"),
        ([], "on"),
        ("replicates", "supplied replicates"),
    ],
)
def test_an_unfit_key_is_refused(two_stage, on, words):
    with pytest.raises(pds.SurveyError, match=words):
        pds.combine({1: two_stage, 2: two_stage}, on=on)


def test_estimators_that_are_not_sums_of_weights_are_refused(towns, stratified):
    ratio = towns.svy.select(Stage(size="S82", n=20, estimator="ratio"), rng=1)
    cut = towns.svy.select(SurveyDesign(Stage(n=80), PostCluster("CL", n=9, population=50)), rng=1)
    for part, words in ((ratio, "ratio-type"), (cut, "post-clusters")):
        with pytest.raises(pds.SurveyError, match=words):
            pds.combine({1: stratified, 2: part}, on=False)


def test_a_total_needs_the_weights_of_every_part(rows, stratified):
    with pytest.raises(pds.SurveyError, match=r"wave 2.*no weights"):
        pds.combine({1: stratified, 2: rows.svy.declare()}, on=False).svy.total("P85")


def test_parts_with_no_unit_in_common_get_a_warning(stratified):
    with pytest.warns(pds.SurveyWarning, match="No unit of wave 1 or of wave 2"):
        pds.combine({1: stratified, 2: stratified.assign(LABEL=-stratified["LABEL"])}, on="LABEL")


def test_nonresponse_in_two_parts_gets_a_warning(stratified):
    answered = stratified.assign(r=np.arange(len(stratified)) % 5 > 0).svy.nonresponse("r")
    pds.combine({1: stratified, 2: answered}, on="LABEL")
    with pytest.warns(pds.SurveyWarning, match="nonresponse"):
        pds.combine({1: answered, 2: answered}, on="LABEL")


ON_THE_RESULT = {
    "replicate": lambda s: s.svy.replicate("jackknife"),
    "subsample": lambda s: s.svy.subsample(Stage(n=1), s.svy.detach()),
    "expand": lambda s: s.svy.expand(s[["LABEL"]], on="LABEL"),
    "phase": lambda s: s.svy.phase(Stage(n=20)),
    "design": lambda s: s.svy.design,
    "efficiency": lambda s: s.svy.mean("P85").efficiency(),
    "components": lambda s: s.svy.mean("P85").components(),
    "plan": lambda s: s.svy.mean("P85").plan(rows=50),
    "estimator=": lambda s: s.svy.total("P85", estimator="ht"),
    "variance=": lambda s: s.svy.total("P85", variance="wr"),
}


@pytest.mark.parametrize("name", ON_THE_RESULT)
def test_what_needs_one_design_is_refused_by_name(stratified, name):
    both = pds.combine({1: stratified, 2: stratified}, on="LABEL")
    with pytest.raises(pds.SurveyError, match=f"{name}.*combining"):
        ON_THE_RESULT[name](both)
