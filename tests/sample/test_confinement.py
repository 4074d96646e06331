"""A file or a pickle holds nothing of units that are not its rows, and gives the same errors."""

import copy
import io
import pickle
import re
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, SurveyError, schemes
from pydesign.schemes._catalogue import ESTIMATORS, SCHEMES, VARIANCES

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

RNG = np.random.default_rng(1)
FIRMS = pd.DataFrame(
    {
        "area": [f"AREA{k // 6:03}" for k in range(240)],
        "firm": [f"FIRM{k:03}" for k in range(240)],
        "half": np.arange(240) // 120,
        "turnover": RNG.uniform(1e5, 1.3e5, 240),
        "staff": RNG.uniform(10, 90, 240),
        "y": RNG.normal(50, 9, 240),
    }
)
MAKER = runpy.run_path(str(Path(__file__).parents[1] / "data" / "make_version_2.py"))
HISTORIES = dict(MAKER["samples"]())


def file_bytes(sample, **options):
    sample.svy.save("sample.parquet", **options)
    raw = Path("sample.parquet").read_bytes()
    payload = zipfile.ZipFile(io.BytesIO(raw[raw.find(b"PK\3\4") : raw.rfind(b"PK\5\6") + 22]))
    return raw + b"".join(map(payload.read, payload.namelist()))


def through_file(sample):
    sample.svy.save("sample.parquet")
    return pds.load("sample.parquet")


def through_pickle(thing):
    return pickle.loads(pickle.dumps(thing))


def everything_written(sample):
    results = sample.svy.total("y"), sample.svy.glm("y ~ 1"), sample.svy.median("y", by="half")
    return file_bytes(sample) + b"".join(map(pickle.dumps, (sample, sample.dtypes, *results)))


def held(values, written):
    return sum(np.float64(value).tobytes() in written for value in values)


def ids(word, written):
    return {found.decode() for found in re.findall(word.encode() + rb"\d{3}", written)}


def of_scheme(scheme):
    n = 2 if scheme in ("durbin", "ht_quadratic", "one_of_three", "des_raj_optimal") else 4
    frame = FIRMS.groupby("half").head(12)
    if scheme == "stevens":
        frame = frame.assign(turnover=np.tile([100_000.5, 120_000.25], 12))
    return frame.svy.select(
        Stage("firm", strata="half", scheme=scheme, size="turnover", n=n), rng=1
    )


EVERY_SCHEME = [*SCHEMES, schemes.Cube(["staff"]), schemes.LocalPivotal(["staff"])]


@pytest.mark.parametrize("scheme", [each for each in EVERY_SCHEME if each != "stevens"], ids=str)
def test_no_size_of_an_undrawn_unit_is_written(scheme):
    sample = of_scheme(scheme)
    others = FIRMS.drop(sample.index)
    assert not held([*others["turnover"], *others["staff"]], everything_written(sample))
    assert held(others["turnover"], file_bytes(sample, full=True))


@pytest.mark.parametrize("scheme", EVERY_SCHEME, ids=str)
def test_a_call_gives_the_same_answer_or_says_what_was_left_out(scheme):
    sample = of_scheme(scheme)
    calls = [lambda s, e=e: s.svy.total("y", estimator=e).to_frame() for e in ESTIMATORS]
    calls += [lambda s, v=v: s.svy.total("y", variance=v).to_frame() for v in VARIANCES]
    for against in ("unstratified", "equal_probability", "with_replacement", "ratio"):
        calls.append(lambda s, a=against: s.svy.total("y").efficiency(a)["alternative"])
    always = [
        lambda s: s.svy.mean("y", by="half").to_frame(),
        lambda s: s.svy.record(),
        lambda s: s.svy.summary(),
        lambda s: s.svy.total("y").efficiency("srs")["alternative"],
        lambda s: s.svy.replicate("generalized", rng=1).svy.total("y").se,
        lambda s: s.svy.phase(Stage(n=3), rng=1).svy.total("y").variance,
    ]
    kept = through_file(sample)
    assert kept.svy.total("y").method == sample.svy.total("y").method
    for call in calls + always:
        try:
            expected = call(sample)
        except SurveyError:
            continue
        try:
            assert_allclose(call(kept), expected, rtol=1e-9)
        except SurveyError as error:
            assert call not in always
            assert "full=True" in str(error)


def figures(sample):
    results = sample.svy.total("RMT85"), sample.svy.mean("RMT85", by="half")
    return [[*each.estimate, *each.variance, *each.df] for each in results], results[1].method


# These errors need measured values of rows that a filter, or an earlier draw, left out.
WHOLE_NEEDS_MORE = {"phase"}
FILTERED_NEEDS_MORE = {"ratio", "regression", "hartley_ross", "cube", "calibrate", "propensity"}


@pytest.mark.parametrize("way", [through_file, through_pickle])
@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("name", HISTORIES)
def test_every_history_keeps_its_errors_or_is_refused(name, filtered, way):
    sample = HISTORIES[name].iloc[::2] if filtered else HISTORIES[name]
    if name in WHOLE_NEEDS_MORE or (filtered and name in FILTERED_NEEDS_MORE):
        with pytest.raises(SurveyError, match="full=True"):
            way(sample)
        sample.svy.save("sample.parquet", full=True)
        kept = pds.load("sample.parquet")
    else:
        kept = way(way(sample))
    (found, method), (expected, its_method) = figures(kept), figures(sample)
    assert_allclose(np.concatenate(found), np.concatenate(expected), rtol=1e-9)
    assert method == its_method
    result = sample.svy.mean("RMT85", by="half")
    assert repr(through_pickle(result)) == repr(result)


@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize("indexed", [False, True])
def test_no_id_of_an_undrawn_or_dropped_unit_is_saved(dtype, indexed):
    frame = FIRMS.assign(name=FIRMS["firm"].str.replace("FIRM", "NAME"))
    frame = frame.astype(dict.fromkeys(["area", "firm", "name"], dtype))
    frame = frame.set_index([frame["area"].rename("a"), "name"]) if indexed else frame
    n = dict.fromkeys(FIRMS["area"], 2)
    design = SurveyDesign(Stage("area", size="sum(turnover)", n=10), Stage("firm", n=n))
    sample = frame.svy.select(design, rng=1)
    sample = sample.svy.nonresponse(np.arange(20) != 19, by="area")
    for table in (sample, sample.head(8), sample.head(8).drop(columns=["area", "firm"])):
        written = pickle.dumps(through_file(table))
        own = sample.head(len(table))
        assert ids("AREA", written) <= set(own["area"])
        assert {each[4:] for each in ids("FIRM", written) | ids("NAME", written)} <= {
            each[4:] for each in own["firm"]
        }


def test_a_fresh_sample_is_pickled_without_the_frames_ids():
    frame = FIRMS.astype({"area": "category"}).set_index(["half", "firm"], drop=False)
    frame.index.names = ["h", "f"]
    sample = frame.svy.select(SurveyDesign(Stage("area", n=10), Stage("firm", n=2)), rng=1)
    written = everything_written(sample)
    assert ids("AREA", written) == set(sample["area"])
    assert ids("FIRM", written) == set(sample["firm"])


def test_answers_that_nobody_gave_stay_among_the_categories():
    answer = pd.Categorical(FIRMS["half"], range(60))
    sample = FIRMS.assign(answer=answer).svy.select(Stage(n=40), rng=1)
    assert len(through_file(sample)["answer"].cat.categories) == 60


def test_a_labelled_joint_matrix_does_not_name_dropped_units():
    few = FIRMS.iloc[::30]
    joint = pds.joint_probabilities(FIRMS["turnover"], 8, units=few.index)
    sample = few.svy.declare(ids="firm", joint=pd.DataFrame(joint, few["firm"], few["firm"])).head(
        3
    )
    assert ids("FIRM", everything_written(sample)) == set(sample["firm"])


def calibrated():
    sample = FIRMS.svy.select(Stage(n=60), rng=1)
    return sample.svy.calibrate({"half": {0: 120, 1: 120}, "staff": FIRMS["staff"].sum()})


def test_replicates_give_the_errors_without_the_dropped_rows_values():
    sample = calibrated().svy.replicate("jackknife")
    kept, dropped = sample.head(20), sample.tail(40)
    assert not held(dropped["staff"], everything_written(kept))
    assert_allclose(through_file(kept).svy.mean("y").se, kept.svy.mean("y").se)
    with pytest.raises(SurveyError, match=r"weighting variables.*full=True"):
        through_file(kept).svy.mean("y").efficiency()


def test_a_pickled_result_keeps_its_errors_without_the_dropped_rows_values():
    sample = calibrated()
    result = sample.head(20).svy.mean("y", by="half")
    assert not held(sample["staff"].tail(40), pickle.dumps(result))
    assert_allclose(through_pickle(result).conf_int(), result.conf_int())
    with pytest.raises(SurveyError, match="full=True"):
        _ = through_pickle(result).vcov
    assert_allclose(copy.deepcopy(result).vcov, result.vcov)
    whole = sample.svy.mean("y", by="half")
    assert_allclose(through_pickle(whole).vcov, whole.vcov)


def test_categories_of_dropped_nonrespondents_are_only_codes():
    sample = FIRMS.assign(big=FIRMS["staff"] > 50).svy.select(Stage(n=90), rng=1)
    sample = sample.svy.nonresponse(sample.index % 4 > 0, model="C(half) + big")
    respondents = sample[sample["svy_weight"] > 0]
    assert_allclose(through_file(respondents).svy.mean("y").se, sample.svy.mean("y").se)


def test_a_phase_does_not_keep_the_sizes_of_the_rows_that_it_left():
    first = FIRMS.svy.select(Stage(n=90), rng=1)
    second = first.svy.phase(Stage(size="turnover", n=20), rng=1)
    assert not held(first["turnover"].drop(second.index), everything_written(second))
    groups = FIRMS.svy.select(SurveyDesign(Stage(n=90), PostCluster("area", n=8)), rng=1)
    assert ids("AREA", file_bytes(groups)) <= set(groups["area"])


def test_too_many_pairs_are_refused_at_once():
    frame = pd.DataFrame({"x": np.random.default_rng(1).uniform(1, 2, 30_000)})
    sample = frame.svy.select(Stage(size="x", n=8_000), rng=1)
    with pytest.raises(SurveyError, match=r"pairs of units.*full=True"):
        sample.svy.save("sample.parquet")
    assert not list(Path().iterdir())
