"""Numbers that print alike are taken alike: single precision, and ties but for rounding."""

import numpy as np
import pandas as pd
import pytest

from pydesign._sameness import as_stored, as_typed, find_same, is_single, same, tied


def test_single_precision_is_known_in_every_guise():
    plain = pd.Series([0.1, 0.2], dtype="float32")
    for dtype in ("float32", "Float32", "float32[pyarrow]", "category", "Sparse[float32]"):
        assert is_single(plain.astype(dtype).dtype)
    for dtype in ("float64", "Float64", "object", "string", "bool"):
        assert not is_single(plain.astype(dtype).dtype)


def test_stored_numbers_come_back_as_they_were_typed():
    typed = np.array([0, 0.1, -4.9, 61.4, 1234.567, 1e-7, 99999.9, 16777216, np.nan, np.inf])
    single = typed.astype("float32")
    np.testing.assert_array_equal(as_typed(single, single.dtype), typed)
    np.testing.assert_array_equal(as_stored(typed, single.dtype), single)
    np.testing.assert_array_equal(as_stored([1e300, 1e-300], single.dtype), [1e300, 1e-300])
    np.testing.assert_array_equal(as_stored(typed, typed.dtype), typed)


@pytest.mark.parametrize(
    ("a", "b", "due"),
    [
        (0.1, np.float32(0.1), True),
        (0.1 + 0.2, 0.3, True),
        (0.1, 0.1000001, False),
        (16777217, 16777216, False),
        (10**15, 10**15 + 1, False),
        (1e-60, 0, False),
        (np.nan, np.nan, False),
    ],
)
def test_which_numbers_are_the_same(a, b, due):
    assert same(a, b) == same(b, a) == due


def test_the_same_number_is_found():
    known = np.array([0.3, np.nan, 0.1, np.inf, 0.2], dtype="float32")
    found = find_same(known, [0.1, 0.3, 0.25, 9, -1, np.inf, np.nan])
    assert found.tolist() == [2, 0, -1, -1, -1, 3, -1]
    assert find_same([], [1]).tolist() == [-1]


def test_only_rounding_ties_values():
    times = np.array([2021.4 - 2020.1, 62.6 - 61.3, 1.3, 1.300001, 5, np.nan])
    assert len(set(times[:3])) > 1
    assert pd.factorize(tied(times))[0].tolist() == [0, 0, 0, 1, 2, -1]
    for distinct in (1.7e9 + np.arange(1000) / 10, np.array([1.0, 2, 1e12])):
        np.testing.assert_array_equal(tied(distinct), distinct)


def test_models_know_a_single_precision_code_as_it_was_typed(clinic):
    sample = clinic.assign(dose=((clinic["grade"] + 1) / 10).astype("float32"))
    models = sample.svy.glm("y ~ x", by="dose")
    due = clinic.svy.glm("y ~ x", where="grade == 2")
    np.testing.assert_allclose(models[0.3].params, due.params)
    assert 0.35 not in models
    assert sample.svy.ordinal("dose ~ x").params.index[1] == "0.1|0.2"


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_domains_in_single_precision_print_as_they_were_typed(dtype):
    row = np.arange(24)
    dose = pd.Series([0.1, 0.7] * 12, dtype=dtype)
    table = pd.DataFrame({"dose": dose, "x": row % 3, "y": row * 7 % 11, "w": 1.0})
    svy = table.svy.declare(weights="w").svy
    for result in (svy.mean("y", by="dose"), svy.glm("y ~ x", by="dose")):
        starts = {line.split()[0] for line in str(result).splitlines()}
        assert {"0.1", "0.7"} <= starts
