"""A query and a term are missing in the same rows: those where they depend on a missing value."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pydesign as pds
import pydesign.dask

T, F, U = True, False, None
NAN = np.nan


def sample_of(**columns):
    """Each row's y is a power of 2, so a total tells which rows went into it."""
    table = pd.DataFrame(columns)
    table = table.assign(y=2.0 ** np.arange(len(table)), w=1.0)
    return table.set_axis(table.index[::-1] * 3).svy.declare(weights="w")


def rows_in(total):
    return {row for row in range(50) if int(total) >> row & 1}


def by_query(sample, code):
    yes, no = (rows_in(float(sample.svy.total("y", where=q))) for q in (code, f"not ({code})"))
    assert not yes & no
    return [T if row in yes else F if row in no else U for row in range(len(sample))]


def by_term(sample, code):
    totals = sample.svy.total("y", by=f"~I({code})").estimate
    answers = {row: bool(label) for label, total in totals.items() for row in rows_in(total)}
    return [answers.get(row) for row in range(len(sample))]


@pytest.mark.parametrize(
    "dtype", ["float64", "float32", "Int8", "Float64", "int16[pyarrow]", "category", object, "str"]
)
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x != 1", [F, T, T, U]),
        ("x not in [1, 3]", [F, T, F, U]),
        ("!(x > 2)", [T, T, F, U]),
        ("~x.isin([1])", [F, T, T, U]),
        ("x.ne(1)", [F, T, T, U]),
        ("x.between(2, 3, inclusive='left')", [F, T, F, U]),
        ("1 < x <= 2", [F, T, F, U]),
        ("x * 2 != 2", [F, T, T, U]),
        ("x != 1 or x.isna()", [F, T, T, T]),
        ("x.notna() and x < 3", [T, T, F, F]),
        ("x in [1, None]", [T, F, F, T]),
        ("x != x", [F, F, F, T]),
        ("(x > 1).fillna(True)", [F, T, T, T]),
        ("is.na(x > 1)", [F, F, F, T]),
        ("sqrt(x - 2) < 1", [U, T, F, U]),
        ("x.map({1: 5, 2: 6}) != 5", [F, T, U, U]),
    ],
)
def test_every_dtype_gives_the_same_answers(dtype, code, expected):
    x = (
        pd.Series(["1", "2", "3", ""])
        if dtype == "str"
        else pd.Series([1, 2, 3, None], dtype=dtype)
    )
    sample = sample_of(x=x)
    assert by_query(sample, code) == by_term(sample, code) == expected


@pytest.mark.parametrize("dtype", [object, "string", pd.ArrowDtype(pa.string()), "category"])
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("g != 'a'", [F, T, U, U]),
        ("g not in ['b', 'c']", [T, F, U, U]),
        ("g.str.startswith('a')", [T, F, U, U]),
        ("g.str.contains('a', na=False)", [T, F, F, F]),
        ("g.isna()", [F, F, T, T]),
        ("g == ''", [F, F, T, T]),
    ],
)
def test_blank_text_is_missing(dtype, code, expected):
    sample = sample_of(g=pd.Series(["a", "b", None, " "], dtype=dtype))
    assert by_query(sample, code) == by_term(sample, code) == expected


@pytest.mark.parametrize("dtype", ["boolean", object, "float64", "bool[pyarrow]"])
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("a and b", [T, F, U, F, F, F, U, F, U]),
        ("a | b", [T, T, T, T, F, U, T, U, U]),
        ("(a == 1) & ~b", [F, T, U, F, F, F, F, U, U]),
    ],
)
def test_the_truth_tables(dtype, code, expected):
    a, b = zip(*itertools.product([T, F, U], repeat=2), strict=True)
    sample = sample_of(a=pd.Series(a, dtype=dtype), b=pd.Series(b, dtype=dtype))
    assert by_query(sample, code) == by_term(sample, code) == expected


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x.fillna(0) + z > 1", [T, T, U, U]),
        ("x.fillna(z) > 1", [F, T, T, U]),
        ("z > x.mean()", [F, T, U, U]),
        ("x.where(x.notna(), 9) > 4", [F, T, T, T]),
        ("x.mask(z > 2, 0) < 2", [T, T, U, U]),
        ("x.apply(lambda z: z > 2)", [F, U, T, U]),
        ("x in z", [T, U, F, U]),
    ],
)
def test_only_what_is_needed_counts(code, expected):
    sample = sample_of(x=[1, NAN, 5, NAN], z=[1, 4, NAN, NAN], k=1)
    assert by_query(sample, code) == by_term(sample, code) == expected


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("np.where(z > 2, 7, x) > 2", [F, T, U, U]),
        ("np.select([x.isna(), x > 2], [z, 9], 0) > 2", [F, T, T, U]),
        ("np.logical_or(x > 2, z > 2)", [F, T, T, U]),
        ("center(x) > 0", [F, U, T, U]),
    ],
)
def test_a_model_drops_the_rows_in_which_a_term_is_missing(code, expected):
    sample = sample_of(x=[1, NAN, 5, NAN] * 3, z=[1, 4, NAN, NAN] * 3)
    assert by_term(sample, code) == expected * 3
    assert sample.svy.glm(f"y ~ I({code})").nobs == 3 * (4 - expected.count(U))


def test_a_missing_date_is_neither_early_nor_late():
    sample = sample_of(day=pd.to_datetime(["2020-01-01", "2021-01-01", None]))
    for code in (
        "day > '2020-06-01'",
        "day.dt.year != 2020",
        "day not in ['2020-01-01']",
        "day > 20200601",
    ):
        assert by_query(sample, code) == [F, T, U]


def test_the_rows_left_out_are_counted():
    sample = sample_of(x=[1, 2, 2, NAN, NAN, 3])
    note = "Left out for a missing value in `where`: 2 rows."
    assert note in str(sample.svy.mean("y", where="x != 1"))
    assert note in str(sample.svy.mean("y", where=sample["x"].astype("Int64") != 1))
    assert "Left out" not in str(sample.svy.mean("y", where="x != 1 or x.isna()"))


def test_dask_follows_the_rule():
    table = sample_of(x=[1, 2, 2, NAN, NAN, 3]).drop(columns="svy_weight").reset_index(drop=True)
    parts = dd.from_pandas(table, npartitions=3).svy(pds.SurveyDesign(weights="w"))
    total = parts.total("y", where="x not in [1]")
    assert rows_in(float(total)) == {1, 2, 5}
    assert "Left out for a missing value in `where`: 2 rows." in str(total)


def test_an_unknown_outcome_is_refused_unless_the_query_is_decided():
    sample = sample_of(outcome=[1, 2, 3, NAN])
    for responded in ("outcome != 3", sample["outcome"].astype("Int64") != 3):
        with pytest.raises(pds.SurveyError, match="responded= depends on a missing value in row"):
            sample.svy.nonresponse(responded)
    with pytest.raises(pds.SurveyError, match="selected= depends on a missing value in row"):
        sample.svy.phase(pds.Stage(), selected="outcome != 3")
    adjusted = sample.svy.nonresponse("outcome.notna() and outcome != 3")
    assert float(adjusted.svy.total("y")) == 2 * (1 + 2)


def test_an_outcome_is_not_needed_of_the_ineligible_or_the_weightless():
    sample = sample_of(outcome=[1, 2, 3, NAN], ok=[1, 1, 1, 0])
    adjusted = sample.svy.nonresponse("outcome != 3", eligible="ok")
    assert float(adjusted.svy.total("y", where="ok == 1")) == pytest.approx(1.5 * (1 + 2))
    twice = sample.svy.nonresponse("ok").svy.nonresponse("outcome != 3")
    assert float(twice.svy.total("y")) == pytest.approx(2 * (1 + 2))


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "category", "ordered"])
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x in [0.1, 1.85]", [T, F, T]),
        ("x.isin([0.3])", [F, T, F]),
        ("x == z", [T, T, T]),
        ("x > 0.3", [F, F, T]),
        ("x.between(0.3, 1.85)", [F, T, T]),
        ("x - 0.1 == 0.2", [F, T, F]),
        ("3 * x in [0.3, 0.9]", [T, T, F]),
    ],
)
def test_single_precision_is_compared_as_it_prints(dtype, code, expected):
    z = pd.Series([0.1, 0.3, 1.85])
    stored = pd.CategoricalDtype(ordered=True) if dtype == "ordered" else dtype
    sample = sample_of(x=z.astype("float32").astype(stored), z=z)
    assert by_query(sample, code) == by_term(sample, code) == expected


def test_rounding_is_forgiven_and_a_cent_is_not():
    sample = sample_of(a=[0.1, 1e6, 1e13], b=[0.2, 0.01, 1.0])
    assert by_query(sample, "a + b in [0.3, 1e6, 1e13]") == [T, F, F]
    assert by_query(sample, "a + b > 0.3 and a + b != 1e6 and a + b != 1e13") == [F, T, T]
