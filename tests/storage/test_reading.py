"""`pds.read`."""

import errno
import gc
import mmap
import os
import pickle
import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import pydesign as pds
from pydesign import _spool
from pydesign.storage import _sources

SDR = {"weights": "w", "replicates": pds.Replicates(r"r\d+", method="sdr")}
REPLICATES = [f"r{k}" for k in range(1, 21)]


@pytest.fixture
def table():
    """Weights so large that their products overflow 32 bits."""
    rng = np.random.default_rng(1)
    w = rng.integers(50_000, 900_000, 300, dtype="int32")
    replicates = np.rint(w[:, None] * rng.choice([0.293, 1, 1, 1.707], (300, 20))).astype("int32")
    own = pd.DataFrame({"g": rng.integers(1, 4, 300), "y": rng.normal(9, 2, 300), "w": w})
    return own.join(pd.DataFrame(replicates, columns=REPLICATES))


@pytest.fixture
def on_disk(monkeypatch, tmp_path):
    """Small batches, and a folder of its own for replicates that count as large."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(_spool, "MOST_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(_sources, "_BATCH_ROWS", 64)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def in_parts(folder, suffix, *parts):
    (folder := folder / "parts").mkdir()
    for number, part in enumerate(parts, 9):
        getattr(part, f"to_{suffix}")(folder / f"part{number}.{suffix}", index=False)
    return folder


# ----- labelled files


@pytest.mark.parametrize("suffix", ["sav", "zsav", "dta", "por", "xpt"])
def test_labels_come_with_the_file(tmp_path, suffix):
    data = pd.DataFrame({"SEX": [1.0, 2, 1, 2], "AGE": [0.0, 30, np.nan, 60], "W": 5.0, "X": 1.0})
    options = {"column_labels": {"AGE": "Age in years"}}
    if suffix in ("sav", "zsav", "dta"):
        options["variable_value_labels"] = {"SEX": {1: "Men", 2: "Women"}}
    if suffix == "zsav":
        options["compress"] = True
    writer = {"zsav": "sav", "xpt": "xport"}.get(suffix, suffix)
    path = tmp_path / f"a.{suffix}"
    getattr(pyreadstat, f"write_{writer}")(data, str(path), **options)
    sample = pds.read(path, columns=["SEX", "AGE"], weights="W")
    means = sample.svy.mean("AGE", by="SEX")
    assert list(sample) == ["SEX", "AGE", "W", "svy_weight"]
    assert means.estimate.to_dict() == {1: 0, 2: 45}
    assert "Age in years" in str(means)
    assert ("Women" in str(means)) == ("variable_value_labels" in options)


def test_the_files_own_missing_values_and_the_users(tmp_path):
    data = pd.DataFrame({"age": pd.Series([20, "a", -9, 40], dtype=object), "w": 5.0})
    words = {"age": {"a": "Not asked", -9: "Refused"}}
    path = str(tmp_path / "a.dta")
    pyreadstat.write_dta(
        data, path, variable_value_labels=words, missing_user_values={"age": ["a"]}
    )
    sample = pds.read(path, ["Refused"], weights="w")
    assert sample["age"].dtype == float
    assert sample.svy.mean("age").estimate.item() == 30


# ----- replicates


@pytest.mark.parametrize("kind", ["parquet", "csv", "stream", "sav", "float32"])
def test_streamed_replicates_give_the_answers_of_columns(table, tmp_path, on_disk, kind):
    if kind == "sav":
        pyreadstat.write_sav(table, str(source := tmp_path / "a.sav"))
    elif kind in ("stream", "float32"):
        source = pa.table(table.astype("float32") if kind == "float32" else table)
        table = source.to_pandas()
    else:
        source = in_parts(tmp_path, kind, table[:100], table[100:][table.columns[::-1]])
    far, near = pds.read(source, **SDR), table.svy.declare(**SDR)
    assert list(far) == ["g", "y", "w", "svy_weight"]
    far.svy.save(tmp_path / "saved.parquet")
    calls = [
        lambda s: s.svy.total("y", by="g"),
        lambda s: s.svy.median("y"),
        lambda s: s.svy.glm("y ~ C(g)").coefficients,
        lambda s: s.svy.trim(upper=850_000).svy.gini("y"),
        lambda s: s.svy.nonresponse("y > 7", model="g").svy.mean("y"),
        lambda s: s.svy.calibrate({"y": 1.3e9}).query("g > 1").svy.mean("y"),
    ]
    for sample in (far, pickle.loads(pickle.dumps(far)), pds.load(tmp_path / "saved.parquet")):
        for call in calls if sample is far else calls[:1]:
            found, due = call(sample), call(near)
            assert np.allclose([found.se, found.df], [due.se, due.df], rtol=1e-9, atol=0)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs the list of open files")
def test_the_temporary_file_is_nameless_private_and_goes_with_the_sample(table, on_disk):
    def open_files():
        links = (f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd"))
        return [os.stat(link) for link in links if str(on_disk) in os.path.realpath(link)]

    sample = pds.read(pa.table(table), **SDR)
    sample.svy.mean("y").se.item()
    (file,) = open_files()
    assert (file.st_nlink, file.st_mode & 0o077, file.st_size) == (0, 0, 300 * 20 * 4)
    del sample
    gc.collect()
    assert not open_files()


def test_a_killed_process_leaves_no_file(table, on_disk, tmp_path):
    table.to_parquet(tmp_path / "table.parquet")
    program = (
        "import sys, pydesign as pds; pds._spool.MOST_BYTES_IN_MEMORY = 1000; "
        "replicates = pds.Replicates(r'r\\d+', method='sdr'); "
        "sample = pds.read(sys.argv[1], weights='w', replicates=replicates); print('read'); input()"
    )
    command = [sys.executable, "-u", "-c", program, tmp_path / "table.parquet"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    paths = {"TMPDIR": str(on_disk), "PYTHONPATH": os.path.dirname(pds.__path__[0])}
    with subprocess.Popen(command, env=os.environ | paths, **pipes) as process:
        assert process.stdout.readline() == "read\n"
        process.kill()
    assert not list(on_disk.iterdir())


def lone_cell(sample):
    sample = sample.assign(cell=np.minimum(np.arange(len(sample)), 1))
    return sample.svy.poststratify("cell", {0: 5e5, 1: 5e5 * len(sample)})


KEEPING = {
    "load": lambda sample, path: (sample.svy.save(path), pds.load(path))[1],
    "pickle": lambda sample, path: pickle.loads(pickle.dumps(sample)),
    "trim": lambda sample, path: sample.svy.trim(upper=850_000),
    "lone cell": lambda sample, path: lone_cell(sample),
}


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("way", KEEPING)
def test_large_replicates_stay_on_disk(table, request, tmp_path, way):
    table = pd.concat([table] * 30, ignore_index=True)
    due = KEEPING[way](table.svy.declare(**SDR), tmp_path / "near").svy.mean("y", by="g")
    request.getfixturevalue("on_disk")
    kept = KEEPING[way](pds.read(pa.table(table), **SDR), tmp_path / "far")
    factors = kept["svy_weight"].dtype._record.replicates.factors
    assert all(is_mapped(matrix) for matrix, _ in factors if len(matrix) >= len(table))
    pd.testing.assert_frame_equal(kept.svy.mean("y", by="g").to_frame(), due.to_frame())


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), mmap.mmap)


@pytest.mark.skipif(pd.__version__ < "3", reason="without copy-on-write, the table is copied")
def test_declaring_large_replicates_takes_little_more_than_their_columns(table, monkeypatch):
    table = pd.concat([table] * 300, ignore_index=True)
    due = table.svy.declare(**SDR).svy.total("y").se
    monkeypatch.setattr("pydesign.replication._supplied.TABLE_CELLS", 1000)
    tracemalloc.start()
    sample = table.svy.declare(**SDR)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * table.memory_usage().sum()
    np.testing.assert_allclose(sample.svy.total("y").se, due, rtol=1e-10)


def test_a_full_temporary_disk_is_named(table, on_disk, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(pds.SurveyError, match=r"scratch.*No space.*TMPDIR"):
        pds.read(pa.table(table), **SDR)


def test_replicates_are_checked_as_in_declare(table):
    with pytest.raises(pds.SurveyError, match="times the weights"):
        pds.read(pa.table(table.assign(w=table["w"] * 2)), **SDR)
    with pytest.raises(pds.SurveyError, match=r"'r3'.* missing in row 70"):
        pds.read(pa.table(table.assign(r3=table["r3"].mask(table.index == 70))), **SDR)
    table[REPLICATES] = table[REPLICATES].mask(table["w"] == table["w"][5], axis=0)
    with pytest.raises(pds.SurveyError, match="missing in rows 5"):
        pds.read(pa.table(table), **SDR)


def test_empty_rows_leave_the_replicates_in_step(table, tmp_path):
    table.reindex([*range(9), -1, *range(9, 300)]).to_csv(path := tmp_path / "a.csv", index=False)
    due = table.svy.declare(**SDR).svy.total("y").se.item()
    assert pds.read(path, **SDR).svy.total("y").se.item() == pytest.approx(due)


# ----- parts, and files that are not what they say


def test_whole_numbers_in_one_part_do_not_cut_the_fractions_of_another(table, tmp_path):
    table = table.astype(dict.fromkeys(REPLICATES, float))
    table.loc[100:, REPLICATES] += 0.5
    first = table[:100].astype(dict.fromkeys(REPLICATES, "int32"))
    sample = pds.read(in_parts(tmp_path, "parquet", first, table[100:]), **SDR)
    assert np.array_equal(sample.svy.replicate_weights(), table[REPLICATES])


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("change", [lambda t: t.drop(columns="g"), lambda t: t.assign(g="x")])
def test_parts_that_disagree_are_named(table, tmp_path, suffix, change):
    with pytest.raises(pds.SurveyError, match=rf"part10\.{suffix}.*\bg\b"):
        pds.read(in_parts(tmp_path, suffix, table[:100], change(table[100:])), **SDR)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "sav", "dta", "xpt", "sas7bdat", "xlsx"])
def test_a_file_that_is_not_what_its_suffix_says(tmp_path, suffix):
    (path := tmp_path / f"odd.{suffix}").write_bytes(np.random.default_rng(0).bytes(3000))
    with pytest.raises(pds.SurveyError, match=f"odd.{suffix}"):
        pds.read(path, weights="w")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"y;w\n1;2\n", "pd.read_csv"), (b"y,w\nG\xe4vle,2\n", "UTF-8"), (b"w,w\n1,2\n", "several")],
)
def test_other_layouts_of_text_are_refused(tmp_path, content, message):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(pds.SurveyError, match=message):
        pds.read(path, weights="w")


@pytest.mark.parametrize("digits", [18, 25])
def test_long_ids_stay_apart(tmp_path, digits):
    rows = "".join(f"{10 ** (digits - 1) + k},{k},2\n" for k in range(4))
    (path := tmp_path / "a.csv").write_text(f"psu,y,w\n{rows},,\n")
    assert pds.read(path, ids="psu", weights="w").svy.total("y").df.item() == 3


def test_a_saved_sample_is_not_read_without_its_design(table, tmp_path):
    table.svy.declare(weights="w").svy.save(path := tmp_path / "a.parquet")
    with pytest.raises(pds.SurveyError, match=r"pds\.load"):
        pds.read(path)
