"""Listing in the field, and saved samples."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

DATA = Path(__file__).parents[1] / "data"
BIG = {"no": 140, "yes": 144}


@pytest.fixture
def clusters(towns):
    frame = towns.groupby("CL", as_index=False).agg(people=("P75", "sum"))
    return frame.svy.select(SurveyDesign(Stage("CL", size="people", n=8)), rng=1)


def test_a_listing_gives_the_two_stage_design(towns, clusters):
    clusters.svy.save("clusters.parquet")
    listing = towns.merge(clusters[["CL", "svy_weight"]]).astype({"CL": str})
    sample = (
        pds.load("clusters.parquet").iloc[::-1].svy.subsample(Stage("LABEL", n=3), listing, rng=1)
    )
    design = SurveyDesign(Stage("CL", size="sum(P75)", n=8), Stage("LABEL", n=3))
    declared = towns[towns["LABEL"].isin(sample["LABEL"])].svy.declare(design, frame=towns)
    pd.testing.assert_frame_equal(
        sample.svy.total("RMT85").to_frame(), declared.svy.total("RMT85").to_frame()
    )


def test_a_listing_must_hold_the_selected_units_and_no_others(towns, clusters):
    first = clusters["CL"].iloc[0]
    listing = towns[towns["CL"].isin(clusters["CL"])]
    with pytest.raises(pds.SurveyError, match=rf"lacks some selected units \(CL={first}\)"):
        clusters.svy.subsample(Stage(n=2), listing[listing["CL"] != first])
    with pytest.raises(pds.SurveyError, match=r"not selected \(CL=99\)"):
        clusters.svy.subsample(Stage(n=2), pd.concat([listing, listing.head(1).assign(CL=99)]))
    with pytest.raises(pds.SurveyError, match="filtered out"):
        clusters.iloc[1:].svy.subsample(Stage(n=2), listing)


def test_post_clusters_later_are_as_post_clusters_at_once(towns):
    rng, post = np.random.default_rng(1), PostCluster("CL", n=9, population=50)
    later = towns.svy.select(SurveyDesign(Stage(n=90)), rng=rng).svy.subsample(post, rng=rng)
    at_once = towns.svy.select(SurveyDesign(Stage(n=90), post), rng=1)
    assert later.svy.design == at_once.svy.design
    assert repr(later.svy.total("P85")) == repr(at_once.svy.total("P85"))


def same_results(a, b):
    pd.testing.assert_frame_equal(a, b)
    assert a.svy.design == b.svy.design
    assert repr(a.svy.summary()) == repr(b.svy.summary())
    pd.testing.assert_frame_equal(
        *(s.svy.mean("RMT85", by="big").to_frame() for s in (a, b)), check_exact=True
    )


KINDS = {
    "domain": lambda t, s: (
        s.svy.nonresponse("LABEL % 5 > 0")
        .svy.calibrate({"big": BIG, "P75": 7400})
        .svy.trim(1, 6)
        .query("S82 > 41")
    ),
    "replicates": lambda t, s: s.svy.replicate("bootstrap", 20, rng=1).svy.poststratify("big", BIG),
    "post-clusters": lambda t, s: s.svy.subsample(
        PostCluster("CL", n=9, scheme="sampford", estimator="ratio"), rng=1
    ),
    "joint": lambda t, s: t.iloc[[0, 1]].svy.declare(joint=pd.DataFrame([[0.5, 0.2], [0.2, 0.5]])),
    "mapping": lambda t, s: t.svy.select(
        SurveyDesign(Stage(strata=["big", "left"], n=t.svy.allocate(["big", "left"], 20))), rng=1
    ),
    "odd labels": lambda t, s: (
        t.assign(band=pd.cut(t["P75"], [0, 9, 999]), day=datetime.date(2020, 1, 1))
        .rename(columns={"K": 0})
        .set_index(["REG", "LABEL"])
        .svy.declare(strata=["band", "day"], weights=0)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_everything_comes_back(towns, stratified, kind):
    sample = KINDS[kind](towns, stratified)
    sample.svy.save("sample.parquet", full=True)
    same_results(pds.load("sample.parquet"), sample)
    np.testing.assert_array_equal(
        pq.read_table("sample.parquet")["svy_weight"], sample["svy_weight"]
    )


def test_loading_evaluates_no_formula(rows):
    calls = []

    def weigh(x):
        calls.append(x)
        return x

    rows.svy.declare(weights="~weigh(K)").svy.save("sample.parquet")
    before = len(calls)
    assert pds.load("sample.parquet").svy.total("K").estimate.iloc[0] == (rows["K"] ** 2).sum()
    assert len(calls) == before


@pytest.mark.parametrize("name", ["stages", "replicates", "post_clusters"])
def test_format_version_1_still_opens(name):
    """These files are never rewritten. Their results were noted when they were saved."""
    sample = pds.load(DATA / f"version_1_{name}.parquet")
    expected = json.loads((DATA / "version_1.json").read_text())[name]
    result = sample.svy.total("RMT85")
    assert [result.estimate.iloc[0], result.se.iloc[0]] == pytest.approx(expected, rel=1e-9)
    assert len(sample.svy.record()) == len(sample)


def test_a_failed_save_leaves_the_old_file(stratified, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    stratified.svy.save("sample.parquet")
    with pytest.raises(pds.SurveyError, match="mixed"):
        stratified.assign(mixed=[1, "a"] * 47).svy.save("sample.parquet")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(pds.SurveyError, match="No space"):
        stratified.head(3).svy.save("sample.parquet")
    same_results(pds.load("sample.parquet"), stratified)
    assert [path.name for path in Path().iterdir()] == ["sample.parquet"]


def newer(path):
    table = pq.read_table(path)
    pq.write_table(table.replace_schema_metadata({"pydesign": '{"version": 99}'}), path)


def flipped(path):
    content = bytearray(path.read_bytes())
    content[200] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-9]), "cut off"),
        (lambda p: p.write_bytes(b""), "cut off"),
        (flipped, "damaged"),
        (lambda p: pq.write_table(pq.read_table(p).slice(1), p), "another program"),
        (lambda p: pd.DataFrame({"a": [1]}).to_parquet(p), "without a design"),
        (newer, "version 99.*Upgrade"),
        (Path.unlink, "no file"),
    ],
)
def test_a_bad_file_is_explained(stratified, damage, message):
    stratified.svy.save("sample.parquet")
    damage(Path("sample.parquet"))
    with pytest.raises(pds.SurveyError, match=message):
        pds.load("sample.parquet")


def test_the_file_grows_with_the_frame_and_not_its_square():
    frame = pd.DataFrame({"x": np.random.default_rng(0).lognormal(size=50_000)})
    sample = frame.svy.select(SurveyDesign(Stage(size="x", n=1000)), rng=1)
    assert sample.svy.total("~np.sqrt(x)").se.iloc[0] > 0
    sample.svy.save("sample.parquet", full=True)
    assert Path("sample.parquet").stat().st_size < 10 * len(frame)
    sample.svy.save("sample.parquet")  # the pairs that were drawn, in place of the frame
    assert Path("sample.parquet").stat().st_size < 10 * len(sample) ** 2
