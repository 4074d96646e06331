"""`where=` reads pandas' spellings and R's, and refuses a query that they would read apart."""

import decimal
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
import pydesign.dask

WHOLE = [1, 2, None, 3, 0, 2]
FRACTIONS = [0.6, 1.85, None, 2.0, 1.0, 0.1]
TEXT = ["a", "b", None, "c", "a", "b"]
FLAGS = [True, False, None, True, False, True]
DICTIONARY = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
ON_NUMBERS = ["x != 1", "not x == 2", "x == 1.85", "x not in [1, 2]", "x != 1 or z > 2"]
IN_ORDER = ["x <= 1.85", "not x > 1", "x + 1 != 2", "x != z", "x.between(0.6, 1.85)"]
ON_TEXT = ["x != 'a'", "not x == 'b'", "x not in ['a', 'b']", "x.str.len() != 2"]
ON_FLAGS = ["x != True", "x or z > 1", "x == False"]


def kinds(values, dtypes, queries):
    return [
        pytest.param(pd.Series(values, dtype=dtype), query, id=f"{dtype}: {query}")
        for dtype in dtypes
        for query in queries
    ]


def sample_of(**columns):
    """Each row's y is a power of 2, so a total tells which rows went into it."""
    table = pd.DataFrame(columns)
    return table.assign(y=2.0 ** np.arange(len(table)), w=1.0).svy.declare(weights="w")


def kept(sample, where):
    total = int(sample.svy.total("y", where=where).estimate.iloc[0])
    return [row for row in range(len(sample)) if total >> row & 1]


@pytest.mark.parametrize(
    ("column", "query"),
    kinds(WHOLE, ["Int8", "UInt64", "int16[pyarrow]", "float64"], ON_NUMBERS + IN_ORDER)
    + kinds(FRACTIONS, ["float32", "Float32", "float[pyarrow]"], ON_NUMBERS + IN_ORDER)
    + kinds(WHOLE, ["category", object], ON_NUMBERS)
    + kinds([decimal.Decimal(k) / 2 for k in range(6)], [object], ON_NUMBERS)
    + kinds(TEXT, ["string", pd.ArrowDtype(pa.string()), "category"], ON_TEXT)
    + kinds(TEXT, [DICTIONARY], ["not x > 'a'"])
    + kinds(FLAGS, ["boolean", object], ON_FLAGS)
    + kinds([2**60 + 1, 2**60, None, 1, 2, 3], ["Int64", object], [f"x == {2**60 + 1}"])
    + kinds([1, 2, "refused", 1, 2, 3], [object], ["x == 1 or x == 'refused'"]),
)
def test_the_rows_are_those_of_pandas_that_need_no_missing_value(column, query):
    sample = sample_of(x=column, z=[1, 2, 3, 3, 1, 0])
    present = sample[column.notna()]
    if column.dtype == "float[pyarrow]":  # in which pandas finds no 1.85
        present = present.astype({"x": "float32"})
    expected = set(present.query(query).index)
    # Row 2 has no x, and its z of 3 decides an `or`.
    expected |= set(np.flatnonzero(column.isna())) if "or z" in query else set()
    assert kept(sample, query) == sorted(expected)


def test_two_columns_of_codes_are_matched_as_text():
    assert kept(sample_of(a=["1.1", "1.10", "2"], b=["1.10", "1.10", "2"]), "a == b") == [1, 2]


def test_nullable_text_that_is_read_as_numbers_stays_nullable():
    assert kept(sample_of(x=pd.array(["1", "2", None], dtype="string")), "x != 1") == [1]


@pytest.fixture
def people():
    columns = {"µg": [0, 1, 2, 3, 4, 5], "g": list("abcabc"), "paid": [1, 0, 1, 1, 0, 0]}
    return sample_of(x=[1, 2, np.nan, 4, 5, 3], ok=[True, False] * 3, **columns)


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("x %in% c(1, 4:5)", [0, 3, 4]),
        ("x %in% 1:3 & !ok", [1, 5]),
        ("!g %in% c('a', 'b')", [2, 5]),
        ("!is.na(x) && ok == TRUE", [0, 4]),
        ("x %% 2 == 0 || x %/% 5 == 1", [1, 3, 4]),
        ("!paid", [1, 4, 5]),
        ("g != 'a!' & g != 'TRUE' & g != 'c'", [0, 1, 3, 4]),
        ("µg > 3", [4, 5]),
        ("~(x > 1)", [0]),
        ("~ok & x > 2", [3, 5]),
        ("~x.isna()", [0, 1, 3, 4, 5]),
        ("not ok", [1, 3, 5]),
    ],
)
def test_spellings_are_read_as_meant_and_quietly(people, query, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert kept(people, query) == rows


@pytest.mark.parametrize(
    ("query", "advice", "rows"),
    [
        ("~ok", "ok", [0, 2, 4]),
        ("~ok", "not ok", [1, 3, 5]),
        (" ~ `ok`", "not `ok`", [1, 3, 5]),
        ("~ok == TRUE", "not ok == TRUE", [1, 3, 5]),
        ("~I(x < 3)", "x < 3", [0, 1]),
        ("~x < 3", "x < 3", [0, 1]),
        ("~x > 1 & ok", "x > 1 & ok", [4]),
        ("~paid", "paid == 1", [0, 2, 3]),
        ("x == NA", "x.isna()", [2]),
    ],
)
def test_the_advice_of_a_refusal_works(people, query, advice, rows):
    with pytest.raises(pds.SurveyError) as caught:
        kept(people, query)
    assert advice in str(caught.value)
    assert kept(people, advice) == rows


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("ok == T", "write True"),
        ("x & ok", "'x' is not one"),
        ("g == b", "value of column 'g'.*quotes"),
        ("x > @nothing", "no variable of that name"),
        ("np.log(x) > 1", "write @np"),
        ("g == 1 or g == 'a'", "all of them in quotes"),
    ],
)
def test_refusals(people, query, message):
    with pytest.raises(pds.SurveyError, match=message):
        kept(people, query)


DESIGN = pds.SurveyDesign(weights="w")


@pytest.fixture
def visits():
    row = np.arange(24)
    return pd.DataFrame(
        {
            "x": row,
            "partner": row[::-1],
            "status": np.where(row % 3 == 0, "Not in work", "At work."),
            "day": pd.date_range("2020-01-20", periods=24),
            "y": row**2.0,
            "w": 2.0,
        }
    )


@pytest.mark.parametrize(
    "query",
    [
        "status == 'Not in work'",
        "status != 'x.mean()' and x > 3",
        "status.str.lower().str.startswith('not')",
        "day.dt.month == 2",
        "x in [1, 20] or log(x + 1) > 3",
        "x.isin(@wanted)",
        "x.between(3, partner)",
    ],
)
def test_dask_answers_a_query_that_goes_row_by_row(visits, query):
    wanted = np.arange(5, 15)  # noqa: F841  (a query reaches for it)
    total = dd.from_pandas(visits, npartitions=3).svy(DESIGN).total("y", where=query)
    assert_allclose(total.estimate, 2 * visits.query(query, engine="python")["y"].sum())


@pytest.mark.parametrize(
    "query",
    [
        "x.isin(partner)",
        "x in partner",
        "x not in (partner)",
        "x > x.size / 2",
        "x > x.iloc[0]",
        "x.between(0, x.median())",
        "x > @np.mean(x)",
        "x.map(partner) > 3",
        "status.astype('category').cat.codes == 0",
    ],
)
def test_dask_refuses_a_query_that_looks_at_other_rows(visits, query):
    with pytest.raises(pds.SurveyError, match="other rows"):
        dd.from_pandas(visits, npartitions=3).svy(DESIGN).total("y", where=query)


def test_dask_compares_categories_that_it_has_not_read_yet(visits, tmp_path):
    visits["grade"] = pd.Categorical(list("abc") * 8, ordered=True)
    visits.to_parquet(tmp_path / "visits.parquet")
    total = dd.read_parquet(tmp_path / "visits.parquet").svy(DESIGN).total("y", where="grade > 'a'")
    assert_allclose(total.estimate, 2 * visits["y"][visits["x"] % 3 > 0].sum())


def test_dask_crosses_groups_and_refuses_a_series(visits):
    parts = dd.from_pandas(visits.assign(odd=visits["x"] % 2), npartitions=3)
    shares = parts.svy(DESIGN).proportion("~status:odd")
    assert_allclose(shares.estimate, [1 / 3, 1 / 3, 1 / 6, 1 / 6])
    with pytest.raises(pds.SurveyError, match="Assign it to a column"):
        parts.svy(DESIGN).mean("y", by=parts["odd"])


@pytest.mark.parametrize("query", ["~ok", "~(ok)", "~ok & y > 0"])
def test_who_responded_or_was_selected_takes_no_leading_tilde(people, query):
    for step in (people.svy.nonresponse, lambda q: people.svy.phase(pds.Stage(), selected=q)):
        with pytest.raises(pds.SurveyError, match=r"write '\(?ok.* or 'not \(?ok"):
            step(query)
        assert float(step(query[1:]).svy.total("y")) == 2 * (1 + 4 + 16)
        assert float(step(f"not {query[1:]}").svy.total("y")) == 2 * (2 + 8 + 32)
