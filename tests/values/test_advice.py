"""Advice on a badly read file is given only on evidence, and works when it is followed."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import pydesign as pds


def total(table, column="y"):
    return table.svy.declare(weights="w").svy.total(column, skipna=True).estimate.iloc[0]


def complaint(table, column="y"):
    with pytest.raises(pds.SurveyError) as caught:
        total(table, column)
    return str(caught.value)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,5", "2,25", "3"], 6.75),
        (["1,234.5", "1,000,000", "3"], 1_001_237.5),
        (["1.234.567", "1.000", "3"], 1_235_570),
        (["1.234,5", "2,5", "3"], 1240),
        (["1 234,5", "2,5", "3"], 1240),
        (["1'234.5", "2.5", "3"], 1240),
        (["1\xa0234,5", "2,5", "3"], 1240),
        (["1\u202f234", "2", "3"], 1239),
        (["1", ".", "-", "?", "refused", "x", "y?", "2"], 3),
        (["1", " . ", "2"], 3),
    ],
)
def test_the_options_that_are_advised_read_the_file(cells, expected):
    text = "w;y\n" + "".join(f"1;{cell}\n" for cell in cells)
    advice = complaint(pd.read_csv(io.StringIO(text), sep=";"))
    options = re.findall(r"""(\w+)=('[^']*'|"[^"]*"|\[.*\])""", advice)
    options = {name: eval(value) for name, value in options}
    assert total(pd.read_csv(io.StringIO(text), sep=";", **options)) == pytest.approx(expected)


def test_the_advice_on_a_missing_code_works_without_read_csv():
    table = pd.DataFrame({"w": 1, "y": ["1", ".", "2"]})
    codes = eval(re.search(r"\.replace\((\[.*?\]), np\.nan\)", complaint(table))[1])
    assert total(table.replace(codes, float("nan"))) == 3


@pytest.mark.parametrize("mark", [";", "\t", "|", "  "])
def test_the_separator_that_is_advised_reads_the_file(mark):
    text = "w,y,g\n2,1,a\n2,3,b\n".replace(",", mark)
    separator = eval(re.search(r"sep=(r?'.*')", complaint(pd.read_csv(io.StringIO(text))))[1])
    assert total(pd.read_csv(io.StringIO(text), sep=separator)) == 8


@pytest.mark.parametrize("title", ["Survey of 2020\n", "Survey of 2020,,\n,,\n"])
def test_a_title_above_the_header_is_seen(title):
    assert "skiprows" in complaint(pd.read_csv(io.StringIO(title + "w,y,g\n2,1,a\n2,3,b\n")))


@pytest.mark.parametrize(
    ("label", "advice"),
    [
        (1, "The columns are"),
        ("1", "The columns are"),
        ("male", "value of column 'sex'"),
        ("nett", "The columns are|Did you mean"),
        ("sex:w", "write '~sex:w'"),
    ],
)
def test_a_sound_file_is_not_blamed(label, advice):
    table = pd.DataFrame({"w": [1, 2, 3], "sex": ["male", "f", "f"], "pay, net": [1, 5, 2]})
    message = complaint(table, label)
    assert re.search(advice, message)
    assert "skiprows" not in message
    assert "sep=" not in message


def test_value_labels_are_no_missing_codes():
    file = io.BytesIO()
    ages = pd.DataFrame({"y": [25, 40, 80], "w": 1.0})
    ages.to_stata(file, write_index=False, value_labels={"y": {80: "80 or older"}})
    message = complaint(pd.read_stata(io.BytesIO(file.getvalue())))
    assert "convert_categoricals=False" in message
    assert "na_values" not in message
    assert total(pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)) == 145


def test_a_row_of_units_is_to_be_skipped():
    text = "w,y\n-,kg\n2,1\n2,3\n"
    assert "skiprows=[1]" in complaint(pd.read_csv(io.StringIO(text)))
    assert total(pd.read_csv(io.StringIO(text), skiprows=[1])) == 8


def test_a_top_code_is_no_missing_code():
    assert "na_values" not in complaint(pd.DataFrame({"y": ["25", "40", "90+"], "w": 1.0}))


def test_a_sign_is_to_be_taken_out():
    table = pd.DataFrame({"y": ["25%", "40.5%"], "w": 1.0})
    assert ".str.replace('%', '')" in complaint(table)
    assert total(table.assign(y=table["y"].str.replace("%", ""))) == 65.5


@pytest.mark.parametrize("twin", ["Malmo\u0308 C", "Malm\xf6\xa0C"])
def test_labels_that_only_look_alike(twin):
    towns = pd.DataFrame({"town": ["Malm\xf6 C", twin, "Lund"] * 2, "w": 1.0})
    with pytest.warns(pds.SurveyWarning, match=r"'town'.*Malm\\xf6 C.*normalize\('NFKC'\)"):
        towns.svy.declare(weights="w").svy.proportion("town")
    tidy = towns.assign(town=towns["town"].str.normalize("NFKC")).svy.declare(weights="w")
    np.testing.assert_allclose(tidy.svy.proportion("town").estimate, [1 / 3, 2 / 3])


def test_a_zero_from_a_sas_transport_file_is_zero():
    table = pd.DataFrame({"y": [1.0, 2, 3, 40], "w": [10, 20, 30, 5.397605346934028e-79]})
    assert table.svy.declare(weights="w")["svy_weight"].tolist() == [10, 20, 30, 0]
