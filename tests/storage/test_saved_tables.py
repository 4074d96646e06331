"""What `save` accepts, `load` gives back unchanged; and every fault of a file is named."""

import decimal
import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pydesign as pds

FILE = Path("sample.parquet")
DAYS = pd.date_range("2020-03-28", periods=4)
WHOLE = [3, None, 1, 3]
TEXT = ["b", None, "é", "b"]


def objects(*values):
    return pd.Series(np.fromiter(values, dtype=object, count=len(values)), dtype=object)


def arrow(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


COLUMNS = {
    **{
        f"whole as {t}": pd.Series(WHOLE, dtype=t) for t in ("Int8", "UInt64", "Float32", "float32")
    },
    **{f"text as {t}": pd.Series(TEXT, dtype=t) for t in ("string[python]", "string[pyarrow]")},
    "text": pd.Series(TEXT),
    "uint64": pd.Series([2**64 - 1, 0, 1, 2], dtype="uint64"),
    "boolean": pd.Series([True, None, False, True], dtype="boolean"),
    "long ids": objects(2**60 + 1, None, 2**60, 1),
    "every missing value": objects("a", np.nan, pd.NA, None),
    "nothing": objects(None, None, np.nan, None),
    "whole and fractional": objects(1, 2.5, None, 3),
    "flags": objects(True, False, np.nan, True),
    "bytes and text": objects(b"a", "a", b"\xff", None),
    "decimals": objects(*map(decimal.Decimal, ["1.10", "2.25", "3", "-4"])),
    "dates": objects(*DAYS.date),
    "dates and times": objects(DAYS[0].date(), pd.Timestamp(2020, 1, 1, 9), None, None),
    "timestamps": objects(*DAYS[:3], pd.NaT),
    "lists": objects([1, 2], [], None, [3]),
    "tuples": objects((1, 2), (3, 4), (1, 2), (5, 6)),
    "arrays": objects(*np.eye(4)),
    "mappings": objects({"a": 1}, {"b": 2}, {"a": 3}, None),
    "seconds": pd.Series(DAYS.as_unit("s")),
    "zoned": pd.Series(DAYS.as_unit("s").tz_localize("Europe/Stockholm")),
    "durations": pd.Series(DAYS - DAYS[0]).mask([False, True, False, False]),
    "periods": pd.Series(DAYS.to_period("M")),
    "intervals": pd.Series(pd.interval_range(0, 4)),
    "ordered numbers": pd.Series(pd.Categorical(WHOLE, [3, 2, 1], ordered=True)),
    "narrow categories": pd.Series([1, 2, 1, 2], dtype="int8").astype("category"),
    "value labels": pd.Series(pd.Categorical([25.0, "80 or older", None, 25.0])),
    "bands": pd.cut(pd.Series([1, 5, np.nan, 9]), [0, 4, 8, 12]),
    "zoned categories": pd.Series(DAYS.tz_localize("Europe/Stockholm")).astype("category"),
    "no categories": pd.Series([None] * 4, dtype="category"),
    "arrow text": arrow(pa.array(TEXT)),
    "arrow dictionary": arrow(pa.array(TEXT).dictionary_encode()),
    "arrow seconds": arrow(pa.array(DAYS.to_numpy("datetime64[s]"))),
    "arrow lists": arrow(pa.array([[1], [], None, [2, 3]])),
    "arrow decimals": arrow(pa.array([decimal.Decimal("1.5")] * 4)),
}


def sample_of(table=None, **columns):
    table = pd.DataFrame({"y": [3, 5, -4, 8], **columns}) if table is None else table
    return table.svy.declare(fpc=100)


def assert_comes_back(sample):
    sample.svy.save(FILE)
    found, expected = pds.load(FILE).svy.detach(), sample.svy.detach()
    pd.testing.assert_frame_equal(
        found, expected, check_exact=True, check_index_type=True, check_column_type=True
    )
    assert sample.empty or len(pd.read_parquet(FILE)) == len(sample)
    return found


@pytest.mark.parametrize("rows", [4, 0])
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_comes_back(name, rows):
    found = assert_comes_back(sample_of(x=COLUMNS[name]).head(rows))
    assert list(map(type, found["x"])) == list(map(type, COLUMNS[name].head(rows)))


INDEXES = {
    "range": pd.RangeIndex(10, 2, -2, name=0),
    "days": DAYS.rename("y"),
    "categories": pd.CategoricalIndex([3, 1, 3, 1], [3, 2, 1], ordered=True),
    "bands": pd.CategoricalIndex(COLUMNS["bands"]),
    "long ids": pd.Index([2**60 + 1, None, 2**60, 1], dtype=object),
    "nullable": pd.Index(WHOLE, dtype="Int8"),
    "tuples": pd.Index([(1, 2), (3, 4), (5, 6), (7, 8)], tupleize_cols=False),
    "two levels": pd.MultiIndex.from_arrays(
        [COLUMNS["ordered numbers"], list(DAYS)], names=[7, None]
    ),
    "one nested level": pd.MultiIndex.from_arrays([list("abcd")]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_comes_back(name):
    assert_comes_back(sample_of(pd.DataFrame({"y": [3, 5, -4, 8]}, INDEXES[name])))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([0, "a"], name="question"),
        pd.Index([DAYS[0], 1.5]),
        pd.Index([("a", 1), "b"], tupleize_cols=False),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["wave", None]),
    ],
)
def test_labels_and_attrs_come_back(labels):
    table = pd.DataFrame([[1, 2], [3, 4]], columns=labels)
    table.attrs = {"source": "field", "waves": (1, 2)}
    assert assert_comes_back(sample_of(table)).attrs == table.attrs


@pytest.mark.parametrize(
    "column",
    [
        objects({1}, {2}, {3}, {4}),
        objects(DAYS[0].tz_localize("UTC"), DAYS[0].tz_localize("Asia/Tokyo"), None, None),
        objects("\ud800", "a", "b", "c"),
        pd.Series([1j, 2, 3, 4]),
    ],
)
def test_what_would_change_is_refused(column):
    with pytest.raises(pds.SurveyError, match=r"(?i)column '?x"):
        sample_of(x=column).svy.save(FILE)
    assert not list(Path().iterdir())


def test_arrow_categories_keep_their_order():
    grades = pd.Series(pd.Categorical(["low", "high"] * 2, ["low", "mid", "high"], ordered=True))
    assert_comes_back(sample_of(x=arrow(pa.array(grades.iloc[::-1]))))
    assert list(pds.load(FILE).svy.mean("y", by="x").estimate.index) == ["low", "high"]


def test_levels_that_are_named_by_numbers_are_not_swapped():
    index = pd.MultiIndex.from_arrays([list("abcd"), range(4)], names=[1, 0])
    sample_of(pd.DataFrame({"y": [3, 5, -4, 8]}, index)).svy.save(FILE)
    assert list(pds.load(FILE).index) == list(index)


def test_attrs_that_cannot_be_saved_are_named():
    sample = sample_of()
    sample.attrs["reader"] = print
    with pytest.warns(pds.SurveyWarning, match="attrs 'reader'"):
        sample.svy.save(FILE)


def test_damage_to_any_byte_is_noticed():
    sample_of().svy.save(FILE)
    sound = FILE.read_bytes()
    for place, byte in enumerate(sound):
        FILE.write_bytes(sound[:place] + bytes([byte ^ 1 << place % 8]) + sound[place + 1 :])
        with pytest.raises(pds.SurveyError, match="damaged"):
            pds.load(FILE)


def test_a_read_only_file_is_not_replaced():
    FILE.write_text("keep")
    FILE.chmod(0o444)
    with pytest.raises(pds.SurveyError, match="read-only"):
        sample_of().svy.save(FILE)
    page = FILE.rename("report.html")
    with pytest.raises(pds.SurveyError, match="read-only"):
        pds.report("Title", path=page)
    assert page.read_text() == "keep"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_neither_replaced_nor_waited_for():
    os.mkfifo(FILE)
    for action in (sample_of().svy.save, pds.load):
        with pytest.raises(pds.SurveyError, match="a pipe"):
            action(FILE)
    assert FILE.is_fifo()


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("a\0b", "character"),
        ("", "name of a file"),
        ("out/", "name of a file"),
        (".", "a folder"),
        ("nowhere/sample.parquet", "folder does not exist|no file"),
        ("x" * 300, "too long|no file|syntax"),
    ],
)
def test_a_bad_path_is_named(path, message):
    for action in (sample_of().svy.save, pds.load):
        with pytest.raises(pds.SurveyError, match=message):
            action(path)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO])
def test_a_file_that_cannot_be_read_is_not_called_damaged(monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    sample_of().svy.save(FILE)
    with monkeypatch.context() as patch, pytest.raises(pds.SurveyError) as caught:
        patch.setattr(Path, "open", refuse)
        pds.load(FILE)
    assert os.strerror(number) in str(caught.value)
    assert "damaged" not in str(caught.value)
