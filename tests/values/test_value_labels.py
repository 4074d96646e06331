"""The rule for value labels: categories or a number, codes for no answer, and recodes."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds

YES_NO = {1: "Yes", 2: "No"}
OFTEN = {1: "Never", 2: "Seldom", 3: "Often", 4: "Always"}


def labelled(values, labels, dtype=None, **options):
    """A sample in which x holds each of these values four times."""
    x = pd.Series(list(values) * 4, dtype=dtype)
    row = np.arange(len(x))
    data = pd.DataFrame({"x": x, "y": row * 7 % 11, "g": row // len(values) % 2, "w": 2 + row % 3})
    return data.svy.declare(weights="w").svy.label(values={"x": labels}, **options)


def mean_without(sample, codes):
    kept = sample[sample["x"].notna() & ~sample["x"].isin(codes)]
    return np.average(kept["x"].astype(float), weights=kept["w"])


def listed_codes(result):
    return list(result.estimate.index.get_level_values(-1))


@pytest.fixture
def trust():
    return labelled([*range(11), 77, 88], {0: "None", 10: "Full", 77: "Refus", 88: "Weiß nicht"})


@pytest.mark.parametrize(
    ("values", "labels", "suspect", "is_categorical"),
    [
        ([1, 2, 3], YES_NO | {3: "3. DON’T KNOW"}, [3], True),
        ([1, 2, 3], YES_NO | {3: "(Refused)"}, [3], True),
        ([1, 2, 3], {1: "Reformed", 2: "Refugee", 3: "Dkembe"}, [], True),
        ([-1, 1, 2, 3, 4], OFTEN | {-1: "keine Angabe"}, [-1], True),
        ([-2, -1, 1, 2], YES_NO | {-1: "k. A.", -2: "t. n. z.", -3: "unklar"}, [-2, -1], True),
        ([-9, -1, 0, 1], {-9: "k. A.", -1: "Worse", 0: "Same", 1: "Better"}, [-9], True),
        ([-2, -1, 1, 2], {-2: "a", -1: "b", 1: "c", 2: "d"}, [], True),
        ([-50, -3, 0, 20, 35], {-50: "A loss of 50 or more"}, [], False),
        ([1, 2, 7, 9], YES_NO | {7: "Rehúsa", 9: "No sabe"}, [7, 9], True),
        ([1, 2, 3, 4, 5, 7], OFTEN | {5: "Daily", 7: "Rehúsa"}, [7], True),
        (range(1, 8), dict(zip(range(1, 8), "MTWRFSU", strict=True)), [], True),
        ([20, 40, 85, 99], {99: "99+"}, [], False),
        ([20, 40, 85, 99, 998], {99: "99+", 998: "Ne sait pas"}, [998], False),
        ([5, 99, 250, 4000], {99: "The old limit"}, [], False),
        (range(1, 7), {1: "Left", 5: "Right", 6: "Ne sait pas"}, [6], False),
        (range(6), {k: str(k) for k in range(6)} | {0: "0 - None", 5: "5 - All"}, [], False),
        ([1, 2, 3], YES_NO, [], False),
        ([1, 2, 3, 4], {1: "a", 2: "b", 3: "c"}, [], True),
        ([20, 30, 40], {-9: "Refused", "a": "Not asked"}, [], False),
    ],
)
def test_the_verdict(values, labels, suspect, is_categorical):
    sample = labelled(values, labels)
    if suspect:
        with pytest.raises(pds.SurveyError, match=rf"missing=\{{'x': \{suspect}\}}"):
            sample.svy.mean("x")
    answered = sample[~sample["x"].isin(suspect)]
    assert_allclose(answered.svy.mean("x").estimate, mean_without(sample, suspect))
    assert (len(answered.svy.describe("x").to_frame()) > 1) == is_categorical


@pytest.mark.parametrize(
    "call",
    [
        lambda svy: svy.total("x", skipna=True),
        lambda svy: svy.mean(["y", "x"], by="g"),
        lambda svy: svy.mean("~np.log(x + 1)"),
        lambda svy: svy.mean("y", by="~I(x > 5)"),
        lambda svy: svy.proportion("~I(x > 5)"),
        lambda svy: svy.ratio("y", "x"),
        lambda svy: svy.quantile("x", 0.25),
        lambda svy: svy.cdf("x", 5),
        lambda svy: svy.var("x"),
        lambda svy: svy.corr("x", "y"),
        lambda svy: svy.gini("x"),
        lambda svy: svy.ttest("x ~ g"),
        lambda svy: svy.ranktest("x ~ g"),
        lambda svy: svy.describe("x"),
        lambda svy: svy.sampling_errors("x"),
    ],
)
def test_whatever_uses_size_or_order_refuses_a_code_for_no_answer(trust, call):
    with pytest.raises(pds.SurveyError, match=r"77 \('Refus'\), 88 \('Weiß nicht'\) in 8 of"):
        call(trust.svy)
    call(trust.svy.label(missing={"x": [77, 88]}).svy)


@pytest.mark.parametrize("dtype", ["float32", "Int8", "Float64", "category", object, str])
def test_a_code_for_no_answer_is_found_in_any_dtype(dtype):
    sample = labelled([3, 5, 8, 13, 99], {99: "Refused"}, dtype)
    with pytest.raises(pds.SurveyError, match="Refused"):
        sample.svy.mean("x")
    mended = sample.svy.label(missing=["Refused"])
    assert_allclose(mended.svy.mean("x").estimate, mean_without(sample, [99, "99"]))


def test_a_decimal_code_in_single_precision():
    sample = labelled([1.5, 2.5, 3.5, 99.9], {99.9: "Not stated"}, "float32")
    with pytest.raises(pds.SurveyError, match=r"\[99\.9\]"):
        sample.svy.mean("x")
    assert "Not stated" in repr(sample.svy.proportion("x"))
    for missing in ([99.9], {"x": [99.9]}):
        assert sample.svy.label(missing=missing)["x"].isna().sum() == 4


def test_the_ways_through(trust):
    expected = mean_without(trust, [77, 88])
    assert_allclose(trust.svy.mean("x", where="x <= 10").estimate, expected)
    for missing in ([77, "weiß nicht"], {"x": ["Refus", 88]}, {"x": range(70, 90)}):
        assert_allclose(trust.svy.label(missing=missing).svy.mean("x").estimate, expected)
    assert trust["x"].notna().all()
    trusted = trust.svy.label(missing={"x": []}).svy.label({"y": "Score"})
    assert_allclose(trusted.svy.mean("x").estimate, mean_without(trust, []))
    with pytest.raises(pds.SurveyError, match=r"\[88\]"):
        trust.svy.label(missing=[77]).svy.mean("x")


def test_only_rows_in_use_count(trust):
    answered, expected = trust["x"] <= 10, mean_without(trust, [77, 88])
    unplaced = trust.assign(k=pd.Series("a", trust.index).where(answered))
    assert_allclose(unplaced.svy.mean("x", by="k").estimate, expected)
    unpaired = trust.assign(one=np.where(answered, 1, np.nan))
    assert_allclose(unpaired.svy.ratio("x", "one").estimate, expected)
    weightless = trust.svy.detach().drop(columns="svy_weight").assign(w=trust["w"] * answered)
    weightless = weightless.svy.declare(weights="w").svy.label(values={"x": {77: "DK", 88: "DK"}})
    assert_allclose(weightless.svy.mean("x").estimate, expected)


def test_a_code_for_no_answer_is_the_last_category():
    sample = labelled([-9, 1, 2], YES_NO | {-9: "Refused"})
    shares = sample.svy.proportion("x")
    by_hand = sample.groupby("x")["w"].sum() / sample["w"].sum()
    assert listed_codes(shares) == [1, 2, -9]
    assert_allclose(shares.estimate, by_hand[[1, 2, -9]])
    for by in ("x", sample["x"], ["g", "x"]):
        assert listed_codes(sample.svy.mean("y", by=by))[:3] == [1, 2, -9]
    assert listed_codes(sample.svy.mean("y", by="x", margins=True)) == [1, 2, -9, "All"]
    assert listed_codes(sample.svy.proportion("~g:x"))[:3] == [(0, 1), (0, 2), (0, -9)]
    assert_allclose(sample.svy.proportion("x")[-9].estimate, by_hand[-9])


def test_categories_as_numbers_say_which_way_they_run():
    sample = labelled([1, 2, 3, 4], OFTEN | {9: "Refused"})
    for result in (sample.svy.mean("x"), sample.svy.median("x"), sample.svy.ttest("x ~ g")):
        assert "1 (Never) to 4 (Always)" in " ".join(repr(result).split())
    assert "Never) to" not in repr(sample.svy.mean("y", by="x"))


def test_a_list_of_missing_codes_spares_unlabelled_values_and_the_design():
    data = pd.DataFrame({"h": [1, 1, 9, 9], "age": [9, 30, 40, 50], "x": [1, 2, 9, 1], "w": 5})
    words = {1: "One", 2: "Two", 9: "Unknown"}
    sample = data.svy.declare(strata="h", weights="w").svy.label(values={"h": words, "x": words})
    mended = sample.svy.label(missing=[9, "No such label"])
    assert mended.isna().sum().to_dict() == {"h": 0, "age": 0, "x": 1, "w": 0, "svy_weight": 0}
    with pytest.raises(pds.SurveyError, match=r"part of the design.*Copy it"):
        sample.svy.label(missing={"h": [9]})
    assert sample.assign(k=sample["h"]).svy.label(missing={"k": [9]})["k"].isna().sum() == 2


def test_making_a_code_missing_can_leave_categories():
    sample = labelled([1, 2, 3], YES_NO).svy.label(missing={"x": [3]})
    assert "Yes" in repr(sample.svy.describe("x"))


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        (["Refuss", 88], "Did you mean 'Refus'"),
        ([5], "name the columns"),
        ({"z": [5]}, "no column 'z'"),
        ({"x": ["Maybe"]}, "'Maybe'.*Its labels are 'None'"),
        ({"x": {77: "Refus"}}, "must be a list"),
        ([[77]], "must be a list"),
        (True, "must be a list"),
    ],
)
def test_bad_missing_codes(trust, missing, message):
    with pytest.raises(pds.SurveyError, match=message):
        trust.svy.label(missing=missing)


def test_several_kinds_of_missing_value_read_as_missing():
    sample = labelled([1, 2, np.nan], YES_NO | {float("nan"): "Refused", float("nan"): "Absent"})
    text = repr(sample.svy.proportion("x", dropna=False))
    assert "Missing" in text and "Absent" not in text and "Refused" not in text


def test_a_recode_in_place_drops_the_labels_of_answers():
    sample = labelled([1, 2, 9], YES_NO | {9: "Refused"})
    before = sample.svy.mean("y", by="x")
    sample["x"] = sample["x"].replace({1: 0, 2: 1})
    svy = sample.svy
    for result in (svy.mean("y", by="x"), svy.proportion("x"), svy.glm("y ~ C(x)").table()):
        assert "Yes" not in repr(result) and "Refused" in repr(result)
    assert "Yes" not in repr(svy.describe("y", by="x")) + repr(svy.sampling_errors("y", by="x"))
    assert "Yes" not in repr(svy.ttest("y ~ x", where="x != 9"))
    assert "Yes" in repr(before)
    with pytest.raises(pds.SurveyError, match="Refused"):
        svy.mean("x")
    again = repr(svy.label(values={"x": {0: "Agrees"}}).svy.proportion("x"))
    assert "Agrees" in again and "Yes" not in again


def test_what_is_no_recode_keeps_the_labels():
    partly = labelled([1, 2, 3, 4, 5], OFTEN)
    for sample in (partly, partly.query("x > 3"), partly.astype({"x": "float32"})):
        assert "Always" in repr(sample.svy.describe("x"))
    ages = labelled([20, 30, 40, 80], {80: "80 or older"})
    assert "80 or older" in repr(ages.assign(x=ages["x"].clip(25)).svy.proportion("x"))


def test_a_column_made_after_its_labels(trust):
    early = trust.svy.label({"z": "Vote"}, {"z": YES_NO | {9: "Refused"}})
    sample = early.assign(z=np.resize([1, 2, 9], len(trust)))
    assert all(word in repr(sample.svy.describe("z")) for word in ("Vote", "Yes", "Refused"))
    with pytest.raises(pds.SurveyError, match="Refused"):
        sample.svy.mean("z")


def test_text_that_is_made_numbers_after_its_labels():
    sample = labelled(["20", "30", ".", "99"], {99: "Refused"})
    with pytest.raises(pds.SurveyError, match="Refused"):
        sample.assign(x=pd.to_numeric(sample["x"], errors="coerce")).svy.mean("x")


def test_the_verdict_is_saved_without_the_values_of_other_rows():
    sample = labelled([1, 2, 3, 4, 31415.926], OFTEN).query("x < 3")
    sample.svy.save("sample.parquet")
    opened = pds.load("sample.parquet")
    assert "Never" in repr(opened.svy.describe("x"))
    assert "Never" not in repr(opened.assign(x=opened["x"] - 1).svy.proportion("x"))
    kept = pickle.dumps(opened["svy_weight"].dtype._record.labels)
    assert pickle.dumps(31415.926)[3:-1] not in kept and b"31415" not in kept


def test_describe_by_a_group_called_all(trust):
    sample = trust.assign(k=trust["g"].map({0: "All", 1: "Some"}))
    table = sample.svy.describe("y", by="k")
    means = table.to_frame().xs("estimate", axis=1, level=1).iloc[0]
    by_hand = [
        np.average(s["y"], weights=s["w"])
        for s in (sample, *dict(list(sample.groupby("k"))).values())
    ]
    assert list(means.index) == ["(All)", "All", "Some"]
    assert_allclose(means, by_hand)
    assert repr(table).count("Overall") == 1


def test_sampling_errors_count_the_rows_that_they_use(trust):
    sample = trust.assign(a=trust["y"].where(trust["x"] < 3), b=trust["y"].where(trust["x"] == 5))
    assert "Based on 12 of the 52" in repr(sample.svy.sampling_errors("a"))
    assert "Based on 8 of the 52" in repr(sample.svy.sampling_errors(["a", "b"], where="g == 0"))


def test_a_label_whose_code_was_made_missing_does_not_find_nobody(trust):
    mended = trust.svy.label(missing=["Refus"]).svy.label(missing=["Refus", 88])
    mended.svy.save("mended.parquet")
    for sample in (mended, pds.load("mended.parquet")):
        with pytest.raises(pds.SurveyError, match=r"was made missing.*isna"):
            sample.svy.mean("y", where="x == 'Refus'")
        assert sample.svy.mean("y", where="x.isna()").n.tolist() == [8]


def test_true_values_stay_so_when_other_codes_are_made_missing(trust):
    sample = trust.svy.label(missing={"x": []}).svy.label(missing={"x": [77]})
    assert_allclose(sample.svy.mean("x").estimate, mean_without(trust, [77]))


def test_labels_from_a_file_of_format_2_are_judged_when_it_is_opened():
    sample = pds.load(Path(__file__).parents[1] / "data" / "version_2" / "labels.parquet")
    # Only cluster 1 has a label. Judged on these rows alone, it would be a category.
    ones = sample.drop(columns="CL").iloc[:1].assign(CL=1)
    assert list(ones.svy.describe("CL").to_frame().index) == [("CL", "")]


def test_a_number_with_a_top_code_is_drawn_on_its_scale():
    ages = labelled([20, 30, 40, 80], {80: "80 or older"})
    line = ages.svy.mean("y", by="x").plot(kind="line").get_lines()[0]
    assert list(line.get_xdata()) == [20, 30, 40, 80]


@pytest.fixture
def ages():
    return labelled([20, 30, 40, 50, 60, 70, 999], {999: "Refused"})


@pytest.mark.parametrize(
    "call",
    [
        lambda svy: svy.mean("y", by="~pd.qcut(x, 2)", where="x != 999"),
        lambda svy: svy.mean("y", by="~pd.cut(x, 3)", where="x != 999"),
        lambda svy: svy.mean("y", by="~I(x > np.mean(x))", where="x != 999"),
        lambda svy: svy.mean("~center(x)", where="x != 999"),
        lambda svy: svy.mean("~I(y - x.max())"),
        lambda svy: svy.mean("y", where="x != 999 and x < x.mean()"),
        lambda svy: svy.mean("y", where="x != 999 and x > x.mean()"),
        lambda svy: svy.mean("y", where="x != 999 and x > x[g == 1].mean()"),
        lambda svy: svy.glm("y ~ I(g * x.mean())"),
    ],
)
def test_a_summary_may_not_take_in_a_code_for_no_answer(ages, call):
    with pytest.raises(pds.SurveyError, match=r"999 .*4 of the rows that the .* summarises"):
        call(ages.svy)
    call(ages.svy.label(missing=[999]).svy)


@pytest.mark.parametrize(
    "condition",
    [
        "x > x[x != 999].mean()",
        "x > x.replace(999, 45).mean()",
        "x > x.min() + 25",
        "x.astype(int) > 45",
        "pd.cut(x, [0, 45, 2000], labels=False) == 1",
    ],
)
def test_a_summary_that_the_code_does_not_move_is_taken(ages, condition):
    older = ages[ages["x"].isin([50, 60, 70])]
    result = ages.svy.mean("y", by=f"~I({condition})", where="x != 999")
    assert_allclose(result.estimate[True], np.average(older["y"], weights=older["w"]))
