"""Plots show the numbers, and every label whole."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import Stage


@pytest.fixture
def waves():
    """Means of 1, 2 and 4 for men, and of 10 and 40 for women, who miss the second wave."""
    rows = [(2000, 1, 1), (2001, 1, 2), (2005, 1, 4), (2000, 2, 10), (2005, 2, 40)]
    data = pd.DataFrame(
        [(*key, y + e) for *key, y in rows for e in (-1, 0, 1)], columns=["year", "sex", "y"]
    )
    sample = data.assign(w=1.0).svy.declare(weights="w", inference="textbook")
    return sample.svy.label({"sex": "Sex"}, {"sex": {1: "_Men", 2: "$Women^$"}})


def texts(artists):
    return [artist.get_text() for artist in artists]


def is_inside_its_figure(ax):
    ax.figure.draw_without_rendering()
    return all(
        ax.figure.bbox.padded(1).contains(*corner) for corner in ax.get_tightbbox().corners()
    )


@pytest.mark.parametrize("roles", [{"x": "year", "hue": "sex"}, {"x": "year"}, {"hue": "Sex"}, {}])
def test_lines_space_the_years_and_leave_a_gap(waves, roles):
    ax = waves.svy.mean("y", by=["year", "sex"]).plot(kind="line", **roles)
    assert_allclose(ax.lines[0].get_xydata(), [[2000, 1], [2001, 2], [2005, 4]])
    assert_allclose(ax.lines[1].get_ydata(), [10, np.nan, 40])
    assert texts(ax.get_legend().get_texts()) == ["_Men", "$Women^$"]
    assert texts(ax.get_xticklabels()) == ["2000", "2001", "2005"] and is_inside_its_figure(ax)


def test_a_line_leaves_out_the_margin_and_takes_dates(waves):
    dated = waves.assign(day=pd.to_datetime(waves["year"].astype(str))).query("sex == 1")
    (line,) = dated.svy.mean("y", by="day", margins=True).plot(kind="line", percent=True).lines
    assert_allclose(line.get_ydata(), [100, 200, 400])
    assert list(pd.DatetimeIndex(line.get_xdata()).year) == [2000, 2001, 2005]


def test_bars_and_points_stand_side_by_side_with_their_limits(waves):
    means = waves.svy.mean("y", by=["year", "sex"])
    bars = means.plot(x="year", kind="bar").patches
    assert_allclose([bar.get_height() for bar in bars], [1, 2, 4, 10, 40])
    assert_allclose([bar.get_center()[0] for bar in bars], [-0.2, 0.8, 1.8, 0.2, 2.2])
    ax = means.plot(hue="sex", alpha=0.5)
    assert_allclose(ax.lines[1].get_xdata(), [10, 40])
    # Three rows of 15 give se² = 15/14 × 2/9, and t on 2 degrees of freedom is √(2/3).
    half = np.sqrt(15 / 14 * 2 / 9 * 2 / 3)
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], [10 - half, 10 + half])


@pytest.mark.parametrize("options", [{}, {"x": "g"}, {"x": "g", "kind": "line"}, {"hue": "g"}])
@pytest.mark.parametrize("own_axes", [False, True])
def test_long_labels_are_whole_and_nothing_is_clipped(waves, options, own_axes):
    start = "Households in which nobody has had paid work of any kind since "
    sample = waves.assign(g=start + waves["year"].astype(str)).svy.label({"y": start * 2})
    ax = sample.svy.mean("y", by="g").plot(Figure().subplots() if own_axes else None, **options)
    shown = ax.get_xticklabels() if "x" in options else ax.get_yticklabels()
    assert [" ".join(t.split()) for t in texts(shown)] == [
        f"{start}{y}" for y in (2000, 2001, 2005)
    ]
    assert is_inside_its_figure(ax)


def test_axes_that_the_user_made_logarithmic_stay_so(waves):
    def logarithmic():
        return Figure().subplots(subplot_kw={"xscale": "log", "yscale": "log"})

    sample = waves.query("y > 0")
    drawn = [
        sample.svy.hist("y", ax=logarithmic()),
        sample.svy.scatter("year", "y", ax=logarithmic()),
    ]
    drawn.append(sample.svy.mean("y", by="year").plot(logarithmic(), kind="line"))
    assert all(
        ax.get_xscale() == ax.get_yscale() == "log" and is_inside_its_figure(ax) for ax in drawn
    )


def test_bad_roles(waves, health):
    means = waves.svy.mean("y", by=["year", "sex"])
    for options, message in [
        ({"x": "y"}, "not a level"),
        ({"x": "sex", "hue": "sex"}, "different levels"),
        ({"kind": "pie"}, "'point', 'bar', 'line'"),
    ]:
        with pytest.raises(pds.SurveyError, match=message):
            means.plot(**options)
    with pytest.raises(pds.SurveyError, match="could not be told apart"):
        health.svy.count(by=["SDMVSTRA", "SDMVPSU", "RIAGENDR"]).plot(x="RIAGENDR")


def weighted(y, w, **others):
    return pd.DataFrame({"y": y, "w": w, **others}).svy.declare(weights="w")


def test_histograms_by_group_are_percentages_on_the_same_bins():
    sample = weighted([0.5, 1.5, 0.5, 1.5], [1.0, 3, 9, 1], g=list("aabb"))
    ax = sample.svy.hist("y", [0, 1, 2], by="g")
    assert_allclose([patch.get_data().values for patch in ax.patches], [[25, 75], [90, 10]])
    assert texts(ax.get_legend().get_texts()) == ["a", "b"]


def test_the_bins_of_a_histogram_are_limited():
    sample = weighted([*range(99), 1e13], 1.0)
    with pytest.warns(pds.SurveyWarning, match="far out"):
        assert len(sample.svy.hist("y", "fd").patches) == 200
    for bins in (10**12, 0, "many", [1], [0, np.inf], None):
        with pytest.raises(pds.SurveyError, match="cannot be used"):
            sample.svy.hist("y", bins)


def test_a_box_has_the_weighted_quartiles():
    # F is 0.1, 0.3, 0.6, 0.8, 0.9 and 1, so the quartiles are 2, 3 and 4, and the fences −1 and 7.
    sample = weighted([1.0, 2, 3, 4, 7, 8, 50], [1.0, 2, 3, 2, 1, 1, 1], g=list("aaaaaab"))
    for ax in (sample.svy.boxplot("y", by="g"), sample.svy.boxplot("y", where="g == 'a'")):
        whiskers, median, outliers = (list(line.get_xdata()) for line in ax.lines[:3])
        assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == (2, 2)
        assert (whiskers, median, outliers) == ([1, 7], [3, 3], [8])


NASTY = "<script>$\\x^$ & </script>"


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
