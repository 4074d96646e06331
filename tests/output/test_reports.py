"""pds.report: its formats, its notes and its methods."""

from html.parser import HTMLParser
from pathlib import Path

import docx
import openpyxl
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign


def paragraphs(*items):
    return [p.text for p in docx.Document(pds.report("T", *items, path="r.docx")).paragraphs]


def methods(*items):
    found = paragraphs(*items)
    return found[found.index("Methods") + 1 :]


@pytest.fixture
def small():
    data = pd.DataFrame({"g": list("aabb"), "y": [1.0, 2, 4, None], "w": [1.0, 1, 1, 3]})
    return data.svy.declare(weights="w")


def test_word_has_headings_numbered_tables_and_figures(small):
    means = small.svy.mean("y", by="g")
    items = ["# Findings\nFirst\nline.", means, means.table(title="Table 2. Mine"), means.plot()]
    file = docx.Document(pds.report("Report", *items, small.head(2), path="r.docx"))
    styled = [(p.style.name, p.text) for p in file.paragraphs]
    assert styled[:3] == [("Title", "Report"), ("Heading 1", "Findings"), ("Normal", "First line.")]
    captions = [text for style, text in styled if style == "Caption"]
    assert captions == ["Table 1. Mean of y, by g", "Table 2. Mine", "Table 3"]
    assert (len(file.tables), len(file.inline_shapes)) == (3, 1)


def test_a_workbook_has_a_sheet_for_each_table_and_figure(small):
    mean, own = small.svy.mean("y"), pd.DataFrame({"code": ["007", "=1"], "x": [1 / 3, None]})
    items = ["=A1", mean, mean.plot(), own, small.svy.ttest("y ~ 1")]
    book = openpyxl.load_workbook(pds.report("=T", *items, path="r.xlsx"))
    assert book.sheetnames == ["Report", "Table 1", "Figure 1", "Table 2", "Table 3"]
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    assert [book["Report"][place].value for place in ("A1", "A2")] == ["=T", "=A1"]
    assert book["Table 1"]["B3"].value == book["Table 3"]["B3"].value == pytest.approx(7 / 3)
    assert list(book["Table 2"].values)[2:4] == [
        ("0", "007", pytest.approx(1 / 3)),
        ("1", "=1", None),
    ]


@pytest.mark.parametrize("name", ["r.pdf", "r.MD", "r.doc", "r.tex", "r.csv", "r.pptx"])
def test_another_formats_name_is_refused(name):
    with pytest.raises(pds.SurveyError, match=r"\.html, \.docx, \.xlsx"):
        pds.report("T", "text", path=name)
    assert not list(Path().iterdir())


def test_a_repeated_note_is_said_once_and_a_symbols_key_stays(small):
    hidden = small.svy.mean("y", by="g").table(suppress={"n": 2})
    found = paragraphs(hidden, small.svy.total("w"), hidden)
    assert sum(text.startswith("* Estimate suppressed") for text in found) == 2
    (shared,) = (text for text in found if "Based on 3 of the 4" in text)
    assert shared.startswith("For Tables 1 and 3: ") and "Based on 4 observations." in found


def test_one_paragraph_for_each_sample_counts_the_rows_analysed(small, stratified):
    copy = small.svy.label({"y": "Y"})
    (text,) = methods(small.svy.mean("y"), copy.svy.mean("y", by="g", margins=True).table())
    assert "has 4 observations" in text and "use 3 of the observations" in text
    (text,) = methods(small.svy.mean("y", where="g == 'a'"), small.svy.describe("y"))
    assert "use 2 to 4 of" in text and "3 degrees of freedom" in text
    first, second = methods(
        small.svy.mean("y"), stratified.svy.mean("P85"), small.svy.total("y", skipna=True)
    )
    assert first.startswith("The sample behind Tables 1 and 3 ") and "8 strata (REG)" in second


def test_each_variance_formula_is_tied_to_its_tables(towns):
    sample = towns.svy.select(SurveyDesign(Stage(size="P75", n=20)), rng=1)
    (text,) = methods(sample.svy.total("P85"), sample.svy.total("P85", variance="wr"))
    assert text.count("20 of 284 units") == 1
    first, second = text.split("In Table 2")
    assert "Yates" in first and "with-replacement" in second


def test_the_weighting_history_is_a_table(small):
    weighted = small.svy.poststratify("g", {"a": 10, "b": 8})
    file = docx.Document(pds.report("T", weighted.svy.mean("y"), path="r.docx"))
    rows = [[cell.text for cell in row.cells] for row in file.tables[1].rows]
    # Kish's is n Σw² / (Σw)²: 4 × 12/36, and then with weights 5, 5, 2 and 6, 4 × 90/324.
    assert rows[1] == ["Design weights", "4", "6", "1", "3", "1.333"]
    assert rows[2][1:] == ["4", "18", "2", "6", "1.111"] and "post-stratification" in rows[2][0]


def test_the_methods_of_a_replicate_file_do_not_deny_its_clusters(towns):
    drawn = towns.svy.select(Stage("CL", n=12), rng=1).assign(w=50 / 12)
    columns = drawn.svy.replicate("jackknife").svy.replicate_weights()
    public = drawn[["P85", "w"]].join(columns)
    replicates = pds.Replicates(list(columns), method="jackknife", scale=columns.attrs["scale"])
    text = " ".join(methods(public.svy.declare(weights="w", replicates=replicates).svy.mean("P85")))
    assert "stand for any strata and clusters" in text and "drawn alone" not in text


NASTY = "<script>$\\x^$ & </script>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_and_text_stays_text(stratified):
    nasty = stratified.assign(g=stratified["big"] + NASTY).rename(columns={"S82": NASTY})
    estimate = nasty.svy.mean(NASTY, by="g")
    items = [
        NASTY,
        f"# {NASTY}",
        estimate,
        estimate.plot(),
        nasty.svy.glm("P85 ~ g"),
        nasty.head(2),
    ]
    items += [nasty.svy.crosstab("g", "left"), nasty.svy.efficiency(NASTY), SurveyDesign(ids=NASTY)]
    page = Page(pds.report(NASTY, *items, path="report.html").read_text())
    assert "script" not in page.tags | Page(estimate._repr_html_()).tags
    assert page.text.count(NASTY) > 10
    assert [source[:15] for source in page.sources] == ["data:image/png;"]


def test_the_methods_paragraph_follows_the_design(towns):
    design = SurveyDesign(Stage("CL", size="sum(P75)", n=12), Stage(n=3))
    sample = towns.svy.select(design, rng=1).svy.poststratify("big", {"no": 140, "yes": 144})
    text = Page(
        pds.report("T", sample.svy.total("P85"), sample.svy.mean("P85"), path="r.html").read_text()
    ).text
    methods = text.split("Methods")[1]
    for fact in (
        "36 observations",
        "12 of 50 primary sampling units (CL)",
        "Sampford",
        "simple random",
        "Horvitz",
        "Yates",
        "post-stratification",
    ):
        assert fact in methods
    assert methods.count("36 observations") == 1


def test_a_bad_item_writes_nothing():
    with pytest.raises(pds.SurveyError, match="cannot show a dict"):
        pds.report("T", pd.Series([1]), {}, path="r.html")
    assert not list(Path().iterdir())
