from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign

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


PLOTS = {
    "estimate": lambda s, **ax: s.svy.mean(NASTY, by="g").plot(**ax),
    "model": lambda s, **ax: s.svy.glm("P85 ~ g").plot(**ax),
    "efficiency": lambda s, **ax: s.svy.efficiency(NASTY).plot(**ax),
    "compare": lambda s, **ax: s.svy.detach().svy.compare(NASTY, {NASTY: Stage(n=3)}).plot(**ax),
    "hist": lambda s, **ax: s.svy.hist(NASTY, **ax),
    "scatter": lambda s, **ax: s.svy.scatter(NASTY, "P85", **ax),
    "weights": lambda s, **ax: s.svy.trim(upper=3.1).svy.plot_weights(**ax),
}


@pytest.fixture
def nasty(stratified):
    return stratified.assign(g=stratified["big"] + NASTY).rename(columns={"S82": NASTY})


@pytest.mark.parametrize("name", PLOTS)
def test_plots_take_and_return_axes_and_draw_any_label(nasty, name):
    figure, ax = plt.subplots()
    assert PLOTS[name](nasty, ax=ax) is ax
    figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_title("left")


def test_plots_show_the_numbers(stratified):
    result = stratified.svy.mean("P85", by="REG")
    ax = result.plot()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), result.estimate)
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 0], result.conf_int()
    )
    assert sum(bar.get_height() for bar in stratified.svy.hist("P85").patches) == pytest.approx(284)


def test_a_report_is_self_contained_and_text_stays_text(nasty):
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
