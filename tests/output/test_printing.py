"""Printed results: any terminal, and any label."""

import contextlib
import io
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign.output.text._numbers import pvalue_text


def means_by(*labels):
    data = pd.DataFrame({"g": list(labels) * 4, "y": np.arange(4.0 * len(labels)) ** 2})
    return data.svy.declare(fpc=800).svy.mean("y", by="g")


def printed(thing, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        print(thing)
    stream.flush()
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_results_print_in_any_encoding(stratified, encoding):
    means = stratified.svy.mean("P85", by="big")
    results = [means.contrast({"yes": 1, "no": -2}), 100 * means, stratified.svy.summary()]
    results += [stratified.svy.chi2("big", "left"), stratified.svy.efficiency("P85")]
    for result in results:
        assert len(printed(result, encoding).splitlines()) >= 4


def test_a_label_that_cannot_be_encoded_is_spelled_out_and_still_lines_up():
    lines = printed(means_by("Łódź", "Malmö"), "cp1252").splitlines()[3:5]
    assert [line.split()[0] for line in lines] == ["Malmö", "\\u0141ód\\u017a"]
    assert len(lines[0]) == len(lines[1])


def test_wide_and_combining_characters_line_up():
    def columns(line):
        spacing = [c for c in line if not unicodedata.combining(c)]
        return len(spacing) + sum(unicodedata.east_asian_width(c) == "W" for c in spacing)

    lines = repr(means_by("東京都", "Ce\u0301vennes", "x")).splitlines()[2:6]
    assert len(set(map(columns, lines))) == 1


def test_line_breaks_and_control_characters_stay_inside_their_cell():
    lines = repr(means_by("two\r\nlines", "red\x1b[31m")).splitlines()
    assert lines[3].startswith("red\\x1b[31m ") and lines[4].startswith("two lines ")


@pytest.mark.parametrize("word", ["long ", "x", "語"])
def test_a_long_label_is_wrapped_and_not_cut(word):
    text = repr(means_by(word * 300 + "A", word * 300 + "B"))
    assert max(map(len, text.splitlines())) < 130
    body = "".join(text.split("---\n")[1].split("Horvitz")[0].split())
    assert body.count(word.strip()) == 600 and "A" in body and "B" in body


def test_a_wide_table_is_split_into_panels_that_repeat_the_labels(stratified):
    text = repr(stratified.svy.crosstab("big", "CL"))
    assert max(map(len, text.splitlines())) <= 160
    assert text.count("\nyes ") == text.count("\nno ") > 1
    assert text.split("Standard errors")[0].count("(") == 2 * stratified["CL"].nunique()


def test_a_table_is_not_made_by_hand():
    with pytest.raises(pds.SurveyError, match="made from a result"):
        pds.Table(pd.DataFrame({"x": [1]}))


def test_a_pvalue_on_a_bound_is_not_said_to_lie_beyond_it():
    values = np.array([0.00099, 0.001, 0.999, 0.9991, np.nan])
    assert pvalue_text(values, 3, capped=True) == ["<0.001", "0.001", "0.999", ">0.999", "NaN"]
    assert pvalue_text(np.array([0.00009, 0.0001, 1])) == ["<0.0001", "0.0001", "1.0000"]


def test_sixty_rows_print_whole_and_one_more_is_cut():
    whole, cut = (repr(means_by(*range(count))) for count in (60, 61))
    assert "Showing" not in whole and "Showing 30 of 61 rows." in cut


def test_kishs_design_effect_leaves_out_weights_of_zero():
    sample = pd.DataFrame({"w": [1.0, 1, 2, 4], "f": [0.0, 1, 1, 1]}).svy.declare(weights="w")
    # Of the weights 1, 2 and 4, n Σw² / (Σw)² is 3 × 21 / 49.
    assert "Kish's design effect 1.286" in " ".join(
        repr(sample.svy.adjust("f").svy.summary()).split()
    )


PANDAS_RESULTS = {
    "summary": lambda towns, sample: sample.svy.summary(),
    "efficiency": lambda towns, sample: sample.svy.efficiency("P85", against="srs"),
    "components": lambda towns, sample: sample.svy.total("P85").components(),
    "plan": lambda towns, sample: sample.svy.total("P85").plan(clusters=20, take=2),
    "compare": lambda towns, sample: towns.svy.compare("P85", {"srs": pds.Stage(n=10)}),
}


@pytest.mark.parametrize("name", PANDAS_RESULTS)
def test_a_pandas_result_prints_the_same_after_a_pickle_that_holds_no_record(towns, name):
    design = pds.SurveyDesign(pds.Stage(ids="CL", n=12), pds.Stage(n=3))
    result = PANDAS_RESULTS[name](towns, towns.svy.select(design, rng=2))
    stored = pickle.dumps(result)
    copy = pickle.loads(stored)
    assert b"pydesign.sample" not in stored
    assert copy.equals(result) and repr(copy) == repr(result)
    pages = [pds.report("t", each, path="r.html").read_text("utf-8") for each in (result, copy)]
    assert pages[0] == pages[1]
    assert type(result.copy()) in (pd.DataFrame, pd.Series)
    copy.iloc[0, *[0] * (copy.ndim - 1)] = 123_456
    assert "123,456" in repr(copy) and "123,456" not in repr(result)


def test_a_table_shows_the_digits_that_the_error_supports(health):
    lines = repr(health[health["race"] == 4].svy.mean("HI_CHOL")).splitlines()
    assert lines[3].split() == [
        "HI_CHOL",
        "0.0997",
        "0.0247",
        "0.0579",
        "0.1664",
        "14",
        "458",
        "50",
    ]
    assert lines[4] == "Domain: 508 of 8,591 sampled rows."


def test_a_crosstab_prints_two_ways(stratified):
    lines = repr(stratified.svy.crosstab("big", "REG")).splitlines()
    assert [line.count("(") for line in lines[3:5]] == [8, 8]


def test_a_long_table_is_cut_when_printed_and_whole_in_a_report(stratified):
    result = stratified.svy.total("P85", by="LABEL")
    assert "Showing 30 of 94 rows" in repr(result)
    assert pds.report("All", result, path="all.html").read_text().count("<tr>") == 95
