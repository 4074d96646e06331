"""Estimate.table: its measures, its layout, and what it suppresses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pydesign as pds
from pydesign.output.tables._reliability import JudgedShares

EVERY = ["estimate", "se", "ci", "moe", "cv", "deff", "deft", "n", "cases", "pvalue"]


def simple(**columns):
    return pd.DataFrame(columns).assign(w=10.0).svy.declare(weights="w")


def lines(table):
    return [line.split() for line in table.to_string().split("--\n")[-1].splitlines()]


@pytest.mark.parametrize("percent", [False, True])
def test_every_measure_by_hand(percent):
    # Two of eight: p = 1/4, and se² = p(1 − p)/(n − 1).
    rate = simple(y=[1, 1, 0, 0, 0, 0, 0, 0]).svy.mean("y", ci="t")
    table = rate.table(EVERY, percent=percent, alpha=0.1)
    p, se, scale = 0.25, np.sqrt(0.25 * 0.75 / 7), 100 if percent else 1
    moe = stats.t.ppf(0.95, 7) * se
    scaled = scale * np.array([p, se, p - moe, p + moe, moe])
    expected = [*scaled, se / p, 1, 1, 8, 2, 2 * stats.t.sf(p / se, 7)]
    assert_allclose(table.to_frame().iloc[0], expected)
    assert list(table.to_frame())[:5] == ["estimate", "se", "lower", "upper", "moe"]
    assert "90% CI" in repr(table) and "90% MOE" in repr(table)


def test_the_legend_says_what_each_pvalue_is_against(ragged):
    means = ragged.svy.mean("y", by="g")
    ratio = means["b"] / means["a"]
    assert "the estimate is 0." in repr(means.table("pvalue"))
    assert "the ratio is 1." in repr(ratio.table("pvalue"))
    assert "the ratio is 100." in repr(ratio.table("pvalue", percent=True))


def test_rounding():
    given = pds.Estimate.given(pd.Series([1234.567, -0.004], ["a", "b"]), se=0.512)
    assert lines(given.table(["estimate", "se", "pvalue"]))[:2] == [
        ["a", "1,234.57", "0.51", "<0.001"],
        ["b", "0.00", "0.51", "0.994"],
    ]
    assert lines(given.table("ci", digits=0))[0] == ["a", "1,234", "to", "1,236"]
    assert lines(pds.Estimate.given(0.31794, 0.0148).table(percent=True))[0][1:] == ["31.8", "1.5"]
    assert lines(pds.Estimate.given(3e-4, 1e-4).table(percent=True))[0][1:] == ["0.03", "0.01"]


def test_an_error_that_is_rounding_noise_neither_sets_the_decimals_nor_reads_as_0():
    assert lines(pds.Estimate.given(5.925921734, 4e-6).table())[0][1:] == ["5.92592", "<0.00001"]
    assert lines(pds.Estimate.given(12.0, 0.3).table(digits=0))[0][1:] == ["12", "<1"]
    assert pds.Estimate.given(12.0, 0.3).table(digits=0).to_frame()["se"].item() == 0.3


def test_an_error_of_0_is_not_available_unless_it_is_exact():
    table = pd.DataFrame({"g": list("aaabbb"), "y": [1.0, 2, 6, 4, 4, 4]})
    measures = ["estimate", "se", "moe", "cv", "deff", "deft"]
    shown = table.svy.declare(fpc=60).svy.mean("y", by="g").table(measures)
    assert lines(shown)[1] == ["b", "4.0", *"–" * 5] and "no variation" in repr(shown)
    assert shown.to_frame().loc["a"].notna().all()
    census = table.svy.declare(fpc=6).svy.mean("y", by="g").table(["se", "moe"])
    assert (census.to_frame() == 0).all(axis=None)


def test_each_variable_has_its_own_decimals():
    table = simple(big=[1000, 3000], small=[0.01, 0.03]).svy.mean(["big", "small"]).table()
    assert lines(table)[:2] == [["big", "2,000", "1,000"], ["small", "0.020", "0.010"]]


@pytest.fixture
def ragged():
    """Group a lacks the first level of h."""
    return simple(g=list("aabbbb"), h=[2, 2, 1, 1, 2, 2], y=[1.0, 3, 10, 30, 100, 300])


def test_levels_go_across_in_order_even_if_the_first_row_lacks_one(ragged):
    frame = ragged.svy.mean("y", by=["g", "h"]).table(["estimate", "n"], columns="h").to_frame()
    assert list(frame) == [(1, "estimate"), (1, "n"), (2, "estimate"), (2, "n")]
    assert_allclose(frame, [[np.nan, np.nan, 2, 2], [20, 2, 200, 2]])


def test_margins_come_last_and_a_chosen_order_is_kept(ragged):
    means = ragged.svy.mean("y", by=["h", "g"], margins=True)
    frame = means.table("estimate", columns="h").to_frame()
    assert [key for key, _ in frame] == [1, 2, "All"] and list(frame.index) == ["a", "b", "All"]
    assert_allclose(frame.loc["All"], [20, 101, 74])
    chosen = ragged.svy.mean("y", by="g")[["b", "a"]].table("estimate", columns="g").to_frame()
    assert_allclose(chosen, [[110, 2]])


def test_beside_matches_rows_by_label():
    a = pds.Estimate.given(pd.Series({"x": 1.0, "z": 3.0}), se=1.0)
    b = pds.Estimate.given(pd.Series({"x": 10.0, "y": 20.0, "z": 30.0}), se=2.0)
    both = pds.Table.beside({"A": a, "B": b.table("estimate")}, title="Both")
    assert list(both.to_frame().index) == ["x", "y", "z"] and both.title == "Both"
    assert_allclose(both.to_frame(), [[1, 1, 10], [np.nan, np.nan, 20], [3, 1, 30]])
    assert both.notes == ["A: SE, standard error."]


def test_beside_keeps_apart_variables_that_share_a_label():
    rng = np.random.default_rng(0)
    sample = simple(**{name: rng.integers(0, 3, 40) for name in "uvxy"})
    sample = sample.svy.label({"u": "Trust in", "v": "Trust in"})
    for pair in (("y ~ v", "y ~ u + v"), ("y ~ u", "y ~ v"), ("y ~ C(v)", "y ~ C(u) + C(v)")):
        models = {formula: sample.svy.glm(formula) for formula in pair}
        both = pds.Table.beside(models)
        for formula, model in models.items():
            shown = both.to_frame()[formula, "estimate"].dropna()
            assert shown.to_dict() == pytest.approx(model.params.to_dict())
        assert both.to_string().count("Trust in") == 2
    means = {"A": sample.svy.mean(["x", "v"]), "B": sample.svy.mean(["x", "u", "v"])}
    shown = pds.Table.beside(means).to_frame()["A", "estimate"].dropna()
    assert shown.to_dict() == pytest.approx({"x": sample.x.mean(), "v": sample.v.mean()})


def test_beside_matches_categories_by_code_only_where_their_labels_repeat():
    def means(codes, words):
        sample = simple(g=np.repeat(codes, 2), y=np.repeat(codes, 2) + np.tile([-1, 1], len(codes)))
        labelled = sample.svy.label(values={"g": dict(zip(codes, words, strict=True))})
        return labelled.svy.mean("y", by="g").table("estimate")

    others = {"A": means([9], ["Other"]), "B": means([8, 9], ["Other", "Other"])}
    assert_allclose(pds.Table.beside(others).to_frame(), [[np.nan, 8], [9, 9]])
    recoded = {"A": means([1, 2], ["Men", "Women"]), "B": means([0, 1], ["Women", "Men"])}
    assert_allclose(pds.Table.beside(recoded).to_frame(), [[1, 1], [2, 0]])


def test_beside_notices_rows_of_different_things(ragged):
    by = {name: ragged.svy.mean("y", by=name) for name in ("g", "h")}
    with pytest.warns(pds.SurveyWarning, match="different things"):
        pds.Table.beside(by)
    with pytest.raises(pds.SurveyError, match="different kinds of row"):
        pds.Table.beside({"g": by["g"], "both": ragged.svy.mean("y", by=["g", "h"])})
    for bad in ({}, [by["g"]], {"x": ragged}):
        with pytest.raises(pds.SurveyError, match="beside takes"):
            pds.Table.beside(bad)


def test_a_new_title_and_notes_leave_the_figures(ragged):
    table = ragged.svy.mean("y").table(title="Old")
    new = table.with_text(title="New", notes=[*table.notes, "Source: us."])
    assert (table.title, new.title, new.notes[-1]) == ("Old", "New", "Source: us.")
    assert new.to_frame().iloc[0, 0] == pytest.approx(74)
    assert repr(pickle.loads(pickle.dumps(new))) == repr(new)


@pytest.mark.parametrize(
    ("limits", "hidden"),
    [
        ({"n": 5}, ["few"]),
        ({"n": 4}, []),
        ({"cases": 2}, ["none", "rare"]),
        ({"cv": 0.3}, ["few", "none", "rare"]),
        ({"n": 5, "cases": 1}, ["few", "none"]),
    ],
)
def test_limits_suppress_all_but_the_counts(limits, hidden):
    ones = {"few": (2, 4), "half": (20, 40), "none": (0, 40), "rare": (1, 40)}
    rows = [(g, int(k < hits)) for g, (hits, n) in ones.items() for k in range(n)]
    sample = simple(g=[g for g, _ in rows], y=[y for _, y in rows])
    table = sample.svy.proportion("y", by="g")[:, 1].table(EVERY, suppress=limits)
    frame = table.to_frame()
    assert list(frame.index[frame["estimate"].isna()]) == hidden
    assert frame.loc[hidden].drop(columns=["n", "cases"]).isna().all(axis=None)
    assert frame[["cases", "n"]].to_numpy().tolist() == [list(pair) for pair in ones.values()]
    assert any(note.startswith("* ") for note in table.notes) == bool(hidden)
    # A note on shares of 0 would tell what the hidden one is.
    assert ("share of 0" in repr(table)) == ("none" not in hidden)


@pytest.fixture
def thin():
    """Three groups: 40 rows in 10 clusters, 40 in 4, and 12 in 12; with 20, 3 and 6 ones."""
    table = pd.DataFrame(
        {
            "g": np.repeat(list("abc"), [40, 40, 12]),
            "c": np.r_[np.arange(40) % 10, np.arange(40) % 4, np.arange(12)],
            "y": 1 * np.r_[np.arange(40) % 10 < 5, np.arange(40) < 3, np.arange(12) < 6],
        }
    )
    return table.assign(w=10.0).svy.declare(ids="c", weights="w")


@pytest.mark.parametrize(
    ("limits", "hidden"), [({"n": 13}, "c"), ({"cases": 4}, "b"), ({"df": 4}, "b"), ({"df": 3}, "")]
)
def test_limits_count_the_ones_and_judge_the_smallest_part(thin, limits, hidden):
    means = thin.svy.mean("y", by="g")
    totals = thin.svy.total("y", by="g")
    for result in (means, totals, means - thin.svy.mean("y"), totals / thin.svy.count()):
        shown = result.table("estimate", suppress=limits).to_frame()["estimate"]
        assert "".join(shown.index[shown.isna()]) == hidden


def korn_graubard(p, se, df, n):
    """Clopper and Pearson's limits from the F distribution, on the adjusted and capped size."""
    adjustment = (stats.t.ppf(0.975, n - 1) / stats.t.ppf(0.975, df)) ** 2
    m = n if p in (0, 1) else min(n, adjustment * p * (1 - p) / se**2)
    x = m * p
    low = 0 if p == 0 else x / (x + (m - x + 1) / stats.f.ppf(0.025, 2 * x, 2 * (m - x + 1)))
    high = 1 if p == 1 else 1 / (1 + (m - x) / (x + 1) / stats.f.ppf(0.975, 2 * x + 2, 2 * (m - x)))
    return low, high


def by_the_standard(p, se, df, n):
    """Parker and others (2017)."""
    effective = n if p in (0, 1) else p * (1 - p) / se**2
    low, high = korn_graubard(p, se, df, n)
    width = high - low
    if min(n, effective) < 30 or width >= 0.3 or (width > 0.05 and width > 1.3 * p):
        return "suppress"
    return "review" if df < 8 or p in (0, 1) or (width > 0.05 and width > 1.3 * (1 - p)) else ""


def test_nchs_verdicts_follow_the_standard():
    grid = np.meshgrid([0, 0.01, 0.06, 0.5, 0.94, 1], [0.5, 1.1, 3], [7, 8, 60], [29, 45, 90, 900])
    p, deff, df, n = (each.ravel().astype(float) for each in grid)
    se = np.sqrt(deff * p * (1 - p) / n)
    found = JudgedShares(p, se, df, n, np.zeros(len(p), bool)).verdicts().flags
    expected = list(map(by_the_standard, p, se, df, n))
    assert list(found) == expected and len(set(expected)) == 3


@pytest.mark.parametrize(
    ("ones", "relative_width", "flags"), [(10, 1.32, ["review", "suppress"]), (11, 1.25, ["", ""])]
)
def test_the_relative_width_on_both_sides_of_its_limit(ones, relative_width, flags):
    limits = stats.binomtest(ones, 150).proportion_ci()
    assert 0.05 < limits.high - limits.low < 0.3
    assert (limits.high - limits.low) / (ones / 150) == pytest.approx(relative_width, abs=0.02)
    assert simple(y=1 * (np.arange(150) < ones)).svy.proportion("y").flags().tolist() == flags


@pytest.mark.parametrize("y", [0, 1])
def test_a_share_of_none_or_all_is_judged_on_n_whatever_its_degrees_of_freedom(y):
    sample = pd.DataFrame({"c": np.arange(80) % 10, "y": y}).svy.declare(ids="c", fpc=1000)
    row = sample.svy.mean("y").table("ci", suppress="nchs").to_frame().iloc[0]
    assert row["Flag"] == "review"
    assert row["upper"] - row["lower"] == pytest.approx(1 - 0.025 ** (1 / 80))


def test_a_table_shows_the_interval_that_the_standard_judged():
    # Every cluster has 3 or 4 ones in 40, so the effective size is far above n, and is capped.
    place = np.arange(400)
    table = pd.DataFrame({"c": place % 10, "y": 1 * (place < 35), "w": 9.0})
    rate = table.svy.declare(ids="c", weights="w").svy.mean("y")
    low, high = stats.binomtest(35, 400).proportion_ci()
    for shown, due in (
        (rate, [low, high]),
        (100 * (1 - rate), [100 - 100 * high, 100 - 100 * low]),
    ):
        assert_allclose(shown.table("ci", suppress="nchs").to_frame().iloc[0], due)
    assert "Korn–Graubard" in rate.table("ci", suppress="nchs").notes[-1]


def test_flags_are_a_column_where_there_are_no_symbols():
    sample = simple(
        g=["a"] * 200 + ["b"] * 200 + ["c"] * 10, y=[0, 1] * 100 + [0] * 200 + [0, 1] * 5
    )
    rate, flags = sample.svy.mean("y", by="g"), ["", "review", "suppress"]
    table = rate.table(["estimate", "ci"], suppress="nchs")
    assert table.to_frame()["Flag"].tolist() == flags and "Flag" not in table.to_string()
    assert pd.read_csv(table.save("t.csv"))["Flag"].fillna("").tolist() == flags
    across = rate.table(columns="g", suppress="nchs").to_frame()
    assert across.xs("Flag", axis=1, level=-1).iloc[0].tolist() == flags
    both = pds.Table.beside({"A": rate[["a"]].table(suppress="nchs"), "B": table}).to_frame()
    assert both["B", "Flag"].tolist() == flags and "Flag" not in both["A"]


def test_flags_reach_the_table_and_survive_a_change_of_units():
    sample = simple(
        g=["a"] * 200 + ["b"] * 200 + ["c"] * 10, y=[0, 1] * 100 + [0] * 200 + [0, 1] * 5
    )
    rate = sample.svy.mean("y", by="g")
    for same in (rate, 100 * rate, 1 - rate):
        assert same.flags().to_dict() == {"a": "", "b": "review", "c": "suppress"}
    assert sample.svy.proportion("y", by="g").flags()["b"].tolist() == ["review"] * 2
    table = rate.table("estimate", percent=True, suppress="nchs")
    assert lines(table)[:3] == [["a", "50.0"], ["b", "†0.0"], ["c", "*"]]
    for other in (rate * 3, rate - rate["a"], sample.svy.total("y"), pds.Estimate.given(0.5, 0.1)):
        with pytest.raises(pds.SurveyError, match="for a proportion"):
            other.flags()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"show": ["estimate", "stderr"]}, "stderr"),
        ({"show": []}, "list of measures"),
        ({"columns": "y"}, "not a level"),
        ({"columns": [["g"]]}, "not a level"),
        ({"digits": -1}, "digits"),
        ({"digits": 400}, "digits"),
        ({"percent": "yes"}, "True or False"),
        ({"alpha": 95}, "alpha"),
        ({"suppress": "cdc"}, "nchs"),
        ({"suppress": 30}, "limits such as"),
        ({"suppress": {"rse": 0.3}}, "rse"),
        ({"suppress": {"n": "30"}}, "must be a number"),
        ({"title": 1}, "must be text"),
    ],
)
def test_bad_options(ragged, options, message):
    with pytest.raises(pds.SurveyError, match=message):
        ragged.svy.mean("y", by="g").table(**options)


def test_limits_that_could_never_act_are_refused(ragged):
    means = ragged.svy.mean("y", by="g")  # with CVs of 0.39 and 0.57
    with pytest.raises(pds.SurveyError, match=r"pass 0.3.*e\[e.cv <= "):
        means.table(suppress={"cv": 30})
    assert means.table(suppress={"cv": 0.3}).to_frame().isna().all(axis=None)
    assert list(means[means.cv <= 1.5].table().to_frame().index) == ["a", "b"]
    with pytest.raises(pds.SurveyError, match="no known 'n'"):
        pds.Estimate.given(1.0, 0.1).table(suppress={"n": 30})


def test_an_empty_result_makes_an_empty_table(ragged):
    table = ragged.svy.mean("y", by=["g", "h"], where="y < 0").table(EVERY, columns="h")
    assert table.to_frame().empty
    for suffix in ("docx", "xlsx", "tex", "md", "html", "csv"):
        assert table.save(f"empty.{suffix}").stat().st_size


def test_the_percent_sign_follows_the_variable_and_precedes_the_domain():
    sample = simple(y=[0, 1, 1, 0, 1, 1], x=[1, 2, 3, 4, 5, 6], g=list("aaabbb"))
    share, mean = (sample.svy.mean(name, by="g", where="x > 0") for name in "yx")
    assert share.table(percent=True).title == "y (%), by g, where x > 0"
    assert mean.table(percent=True).title == "Mean of x (%), by g, where x > 0"
    assert np.sqrt(share).table(percent=True).title == "sqrt(Mean of y (%), by g, where x > 0)"
