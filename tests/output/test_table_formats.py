"""A table in each format, read back with that format's own reader."""

import csv
import re
import shutil
import subprocess
import sys
from html import unescape
from pathlib import Path
from zipfile import ZipFile

import docx
import lxml.html
import numpy as np
import openpyxl
import pandas as pd
import pytest

import pydesign as pds

SUFFIXES = ["docx", "xlsx", "tex", "md", "html", "csv"]
AWKWARD = ["=1+1", "@SUM(A1)", "-2+3", "#N/A", "a|b", "<b>_x_</b> &amp;", r"[0] $\x^{2}$ ~5%*"]


def sample_of(**columns):
    return pd.DataFrame(columns).assign(w=10.0).svy.declare(weights="w")


@pytest.fixture
def crossed():
    """Means of 1,234.25, −2, 20 and 200."""
    y = [1234.0, 1234.5, -1, -3, 10, 30, 100, 300]
    means = sample_of(g=list("aaaabbbb"), h=list("xxyyxxyy"), y=y).svy.mean("y", by=["g", "h"])
    return means.table(["estimate", "n"], columns="h", digits=1, title="Title").with_text(
        notes="Note."
    )


@pytest.fixture
def awkward():
    means = sample_of(g=AWKWARD * 2, y=np.arange(14.0)).svy.mean("y", by="g")
    return means.table("estimate", title="=2+2 <i>").with_text(notes="- 1. *not* a list")


def word_rows(path):
    (table,) = docx.Document(path).tables
    return [[cell.text for cell in row.cells] for row in table.rows]


def csv_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_text(crossed):
    assert crossed.to_string().splitlines() == [
        "Title",
        "              h",
        "   ------------------------",
        "        x            y",
        "   -----------  -----------",
        "g  Estimate  n  Estimate  n",
        "---------------------------",
        "a   1,234.2  2      -2.0  2",
        "b      20.0  2     200.0  2",
        "Note.",
    ]


def test_columns_line_up_beside_wide_letters_accents_and_joined_emoji():
    family = "\U0001f468\u200d\U0001f469\u200d\U0001f467"
    labels = ["ab", "語", "e\u0301e\u0301", family]  # two columns each
    table = pds.Estimate.given(pd.Series(1.0, labels), 1.0).table("estimate")
    assert table.to_string().splitlines()[3:7] == [f"{label}       1.0" for label in labels]


def test_markdown(crossed):
    title, table, note = crossed.to_markdown().split("\n\n")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    assert (title, note) == ("**Title**", "Note.\n")
    assert rows[0][:3] == ["g", "h: x: Estimate", "h: x: n"]
    assert rows[2] == ["a", "1,234.2", "2", "-2.0", "2"]


def test_latex(crossed):
    text = crossed.to_latex()
    assert r"\begin{tabular}{lrrrr}" in text and r"\multicolumn{2}{c}{y}" in text
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}" in text
    assert r"a & 1,234.2 & 2 & $-$2.0 & 2 \\" in text


def test_a_long_table_is_whole_in_every_format_and_breaks_across_pages():
    table = pds.Estimate.given(pd.Series(np.arange(70.0)), se=1.0).table()
    assert "Showing 30 of 70" in repr(table) and "Showing 30 of 70" in table._repr_html_()
    for text in (table.to_string(), table.to_markdown(), table.to_latex(), table.to_html()):
        assert all(f"{value}.0" in text for value in range(70))
    assert r"\begin{longtable}" in table.to_latex()


def test_html(crossed):
    (frame,) = pd.read_html(crossed.save("t.html"))
    assert frame.columns[3] == ("h", "y", "Estimate")
    assert frame.iloc[0].tolist() == ["a", 1234.2, 2, -2.0, 2]


def test_the_title_and_the_notes_are_inside_the_html_table(crossed):
    (table,) = lxml.html.fromstring(crossed._repr_html_()).iter("table")
    assert [table.find(tag).text_content() for tag in ("caption", "tfoot")] == ["Title", "Note."]


@pytest.mark.skipif(not shutil.which("pandoc"), reason="needs pandoc")
@pytest.mark.parametrize("groups", [1, 6])
def test_pandoc_takes_the_widths_and_the_headings_of_an_html_table_to_word(groups):
    sample = sample_of(g=np.arange(24) % groups, y=1e6 + np.arange(24))
    means = sample.svy.mean("y", by="g").table(["estimate", "n"], columns="g")
    page = pds.Table.below({"Heading": means}).to_html()
    subprocess.run(["pandoc", "-f", "html", "-o", "t.docx"], input=page.encode(), check=True)
    (table,) = docx.Document("t.docx").tables
    estimate, count = (column.width for column in list(table.columns)[1:3])
    assert estimate > 2 * count
    runs = [run for row in table.rows for run in row.cells[0].paragraphs[0].runs]
    assert [run.text for run in runs if run.bold] == ["Heading"]


def latex_of(label):
    return pds.Estimate.given(pd.Series({label: 1.0}), 1.0).table().to_latex()


def test_latex_spells_out_symbols_and_names_the_engine_for_other_letters():
    text = latex_of("CO₂ ≠ α, (65,∞) Jose\u0301")
    assert r"CO\textsubscript{2} $\ne$ $\alpha$, (65,$\infty$) José" in text
    assert text.startswith("% Needs \\usepackage{booktabs}.\n")
    assert r"1\textsuperscript{1}⁄\textsubscript{3}" in latex_of("1⅓")
    assert "fontenc" in latex_of("Śląskie").splitlines()[0]
    for words in ("Αθήνα", "Hà Nội", "Москва", "東京"):
        first, rest = latex_of(words).split("\n", 1)
        assert "XeLaTeX" in first and words in rest


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_pdflatex_reads_every_character_for_which_no_other_engine_is_named():
    characters = pd.Series(1.0, [chr(code) for code in range(0xA0, 0x2700)])
    layout = pds.Estimate.given(characters[:1], 1.0).table()
    by_first_line = {}
    for character in characters.index:
        first = layout.with_text(title=character, notes=[]).to_latex().split("\n", 1)[0]
        by_first_line.setdefault(first, []).append(character)
    assert len(by_first_line) == 3
    for first, own in by_first_line.items():
        if "XeLaTeX" not in first:
            packages = "".join(re.findall(r"\\usepackage\S*\}", first))
            table = layout.with_text(notes=" ".join(own)).to_latex()
            page = rf"\documentclass{{article}}{packages}\begin{{document}}{table}\end{{document}}"
            Path("t.tex").write_text(page, encoding="utf-8")
            subprocess.run(["pdflatex", "-halt-on-error", "-draftmode", "t.tex"], check=True)


def test_word(crossed):
    path = crossed.save("t.docx")
    assert word_rows(path)[1:4] == [
        ["", "x", "x", "y", "y"],
        ["g", "Estimate", "n", "Estimate", "n"],
        ["a", "1,234.2", "2", "−2.0", "2"],
    ]
    texts = [(p.style.name, p.text) for p in docx.Document(path).paragraphs]
    assert texts == [("Caption", "Title"), ("Table Note", "Note.")]


def test_a_wide_table_turns_the_page_and_one_too_wide_is_refused():
    def across(count):
        return pds.Estimate.given(pd.Series(1000.0, pd.RangeIndex(count, name="k")), 1.0).table(
            columns="k"
        )

    (page,) = docx.Document(across(8).save("t.docx")).sections
    assert page.page_width > page.page_height
    with pytest.raises(pds.SurveyError, match="Word allows 63"):
        across(32).save("t.docx")


def test_a_workbook_holds_unrounded_numbers_and_shows_rounded_ones(crossed):
    sheet = openpyxl.load_workbook(crossed.save("t.xlsx")).active
    assert [cell.value for cell in sheet[5]] == ["a", 1234.25, 2, -2, 2]
    assert [cell.number_format for cell in sheet[5][1:4]] == ["#,##0.0", "0", "0.0"]
    assert {"B2:E2", "B3:C3", "D3:E3"} <= set(map(str, sheet.merged_cells.ranges))


def test_an_interval_and_a_small_pvalue_are_numbers_in_a_workbook():
    table = pds.Estimate.given(10.0, 2.0).table(["ci", "pvalue"])
    cells = openpyxl.load_workbook(table.save("t.xlsx")).active[3][1:]
    assert [cell.value for cell in cells] == pytest.approx([6.080072, 13.919928, 5.733031e-7])
    assert cells[2].number_format == '[<0.001]"<0.001";0.000'


def test_csv(crossed):
    assert csv_rows(crossed.save("t.csv"))[:2] == [
        ["g", "h: x: Estimate", "h: x: n", "h: y: Estimate", "h: y: n"],
        ["a", "1234.25", "2", "-2", "2"],
    ]


def test_a_negative_code_stays_a_number_in_a_csv_file():
    means = sample_of(g=[-9, -0.5, 1] * 2, y=np.arange(6.0)).svy.mean("y", by="g")
    assert pd.read_csv(means.table().save("t.csv"))["g"].tolist() == [-9, -0.5, 1]


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "float64"])
def test_a_workbook_keeps_every_digit_of_a_long_id(dtype):
    ids = [1234567890123451, 1234567890123452, 7]
    frame = pd.DataFrame({"id": pd.Series(ids, dtype=dtype), "short": 10**15 - 1})
    sheet = openpyxl.load_workbook(pds.report("R", frame, path="r.xlsx"))["Table 1"]
    assert [row[1:] for row in list(sheet.values)[2:]] == [(str(k), 10**15 - 1) for k in ids]


def test_long_prose_runs_on_over_rows_that_excel_can_show(crossed):
    words = [f"word{k}" for k in range(6000)]
    text = " ".join(words)
    table = crossed.with_text(title=text, notes=text)
    book = openpyxl.load_workbook(pds.report(text, text, table, path="r.xlsx"))
    for sheet, times in zip(book, (3, 2), strict=True):
        cells = [cell for cell in sheet["A"] if "word" in str(cell.value)]
        assert re.findall(r"word\d+", " ".join(cell.value for cell in cells)) == times * words
        assert max(sheet.row_dimensions[cell.row].height for cell in cells) < 409


def test_a_label_too_long_for_a_cell_is_refused_and_one_that_fits_is_whole():
    def table(length):
        return pds.Estimate.given(pd.Series({"x" * length: 1.0}), 1.0).table()

    assert len(openpyxl.load_workbook(table(32_767).save("t.xlsx")).active["A3"].value) == 32_767
    with pytest.raises(pds.SurveyError, match=r"holds 32,767.*\.docx"):
        table(32_768).save("t.xlsx")
    assert len(word_rows(table(32_768).save("t.docx"))[1][0]) == 32_768


def test_text_like_an_escape_of_excel_is_escaped(crossed):
    with ZipFile(crossed.with_text(title="a_x0020_x000A_b").save("t.xlsx")) as book:
        parts = [book.read(name) for name in book.namelist() if name.startswith("xl/")]
    assert b"a_x005F_x0020_x005F_x000A_b" in b"".join(parts)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_disk_that_fills_leaves_the_old_file_or_a_whole_new_one(suffix):
    resource = pytest.importorskip("resource")
    table = pds.Estimate.given(pd.Series(np.arange(150.0)), se=1.0).table()
    size = table.save(f"whole.{suffix}").stat().st_size
    path, usual = Path(f"t.{suffix}"), resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size // 2, usual[1]))
        with pytest.raises(pds.SurveyError, match="cannot be written"):
            table.save(path)
        old = path.read_text()
        resource.setrlimit(resource.RLIMIT_FSIZE, (size + 100, usual[1]))
        table.save(path)  # a sheet is larger than that until it is compressed
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert old == "old" and path.stat().st_size == pytest.approx(size, abs=20)


def test_text_is_never_a_formula(awkward):
    cells = [c for row in openpyxl.load_workbook(awkward.save("t.xlsx")).active for c in row]
    texts = {cell.value for cell in cells if cell.data_type == "s"}
    assert texts >= {*AWKWARD, awkward.title, *awkward.notes}
    labels = {row[0] for row in csv_rows(awkward.save("t.csv"))[1:]}
    assert labels == {"'" * (label[0] in "=@-") + label for label in AWKWARD}
    assert {row[0] for row in word_rows(awkward.save("t.docx"))[1:]} == set(AWKWARD)


def test_text_is_never_markup(awkward):
    (frame,) = pd.read_html(awkward.save("t.html"), keep_default_na=False)
    assert set(frame["g"]) == set(AWKWARD)
    _, table, note = awkward.to_markdown().split("\n\n")
    cells = [re.split(r"(?<!\\)\|", line)[1].strip() for line in table.splitlines()[2:]]
    assert not any(re.search(r"(?<!\\)[*_\[<$~^]", cell) for cell in cells) and note[0] != "-"
    assert {unescape(re.sub(r"\\(.)", r"\1", cell)) for cell in cells} == set(AWKWARD)
    assert (
        r"{[}0{]} \$\textbackslash{}x\textasciicircum{}\{2\}\$ \textasciitilde{}5\%{*} & "
        in awkward.to_latex()
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_suppressed_figure_is_in_no_file_and_control_characters_break_none(suffix):
    sample = sample_of(g=["big\x00\x1b"] * 4 + ["tiny"] * 2, y=[1, 2, 3, 4, 7301, 7305])
    table = sample.svy.mean("y", by="g").table(["estimate", "ci"], suppress={"n": 3})
    path = table.save(f"t.{suffix}")
    if suffix == "docx":
        text = str(word_rows(path))
    elif suffix == "xlsx":
        text = str(list(openpyxl.load_workbook(path).active.values))
    else:
        text = path.read_text(encoding="utf-8")
    assert "tiny" in text and "x00" in text and not re.search(r"7,?[23]\d\d", text)


@pytest.mark.parametrize("name", ["t.pdf", "t", "t.xls"])
def test_an_unknown_suffix_names_the_choices(crossed, name):
    with pytest.raises(pds.SurveyError, match=r"\.docx, \.xlsx, \.tex, \.md, \.html, \.csv"):
        crossed.save(name)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("module", "name", "package"),
    [("docx", "t.docx", "python-docx"), ("openpyxl", "t.XLSX", "openpyxl")],
)
def test_a_missing_extra_is_named_and_the_old_file_stays(
    crossed, monkeypatch, module, name, package
):
    Path(name).write_text("old")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pds.SurveyError, match=rf"pip install {package}`.*\[office\]"):
        crossed.save(name)
    assert [path.read_text() for path in Path().iterdir()] == ["old"]
