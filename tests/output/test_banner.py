"""Banners, Table 1's options and appendices of Estimates, against sums worked here."""

from itertools import combinations

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds


@pytest.fixture(scope="module")
def poll():
    rng, n = np.random.default_rng(3), 700
    table = pd.DataFrame({"stratum": rng.integers(0, 12, n), "psu": rng.integers(0, 3, n)})
    table = table.assign(
        w=rng.uniform(1, 4, n),
        sex=rng.integers(1, 3, n),
        area=rng.choice(["All", "b", "c", "d", None], n, p=[0.45, 0.38, 0.1, 0.02, 0.05]),
    )
    tilt = 0.4 * table.sex + 0.5 * (table.area == "b")
    table["trust"] = np.digitize(rng.normal(tilt), [0.3, 1.2]) + 1.0
    table["pay"] = rng.lognormal(tilt)
    table[["tv", "web"]] = 1.0 * (rng.random((n, 2)) < 0.4)
    for column in ("trust", "pay", "tv", "web"):
        table.loc[rng.random(n) < 0.15, column] = np.nan
    return table.svy.declare(ids="psu", strata="stratum", weights="w").svy.label(
        {"sex": "Sex", "trust": "Trust", "tv": "=TV"},
        {"sex": {1: "Men", 2: "Women"}, "trust": {1: "Low", 2: "Fair", 3: "High"}},
    )


def measure(table, name):
    return table.to_frame().xs(name, axis=1, level=-1)


def test_shares_nets_sets_and_bases_by_hand(poll):
    nets = {"trust": {"Some": ["Fair", 3]}, "News": {"Any": ["tv", "web"]}}
    table = poll.svy.banner(["trust", {"News": ["tv", "web"]}, "pay"], ["sex", "area"], nets)
    women, cells = poll[poll.sex == 2], measure(table, "estimate")["sex", 2]
    asked, ticked = women.dropna(subset="trust"), women.dropna(subset=["tv", "web"], how="all")
    paid = women.dropna(subset="pay")
    expected = {
        ("trust", 1): 100 * np.average(asked.trust == 1, weights=asked.w),
        ("trust", "Some"): 100 * np.average(asked.trust > 1, weights=asked.w),
        ("trust", "n"): len(asked),
        ("News", "tv"): 100 * np.average(ticked.tv == 1, weights=ticked.w),
        ("News", "Any"): 100 * np.average((ticked.tv == 1) | (ticked.web == 1), weights=ticked.w),
        ("News", "effective_n"): ticked.w.sum() ** 2 / (ticked.w**2).sum(),
        ("pay", "mean"): np.average(paid.pay, weights=paid.w),
        ("pay", "effective_n"): paid.w.sum() ** 2 / (paid.w**2).sum(),
    }
    assert_allclose([cells[key] for key in expected], list(expected.values()))
    assert measure(table, "estimate").loc[("trust", "n")].iloc[0] == poll.trust.notna().sum()
    assert measure(table, "letters").loc[("trust", "effective_n")].tolist()[-3:] == ["", "*", "**"]


def wave(poll, parity):
    table = poll[poll.stratum % 2 == parity].drop(columns="svy_weight")
    sample = table.svy.declare(ids="psu", strata="stratum", weights="w")
    return sample.svy.label(values={"trust": {1: "Low", 2: "Fair", 3: "High"}})


SAMPLES = {
    "plain": lambda poll: poll,
    "replicates": lambda poll: poll.svy.replicate("jackknife"),
    "imputed": lambda poll: poll.svy.impute(["pay", "trust"], using=["sex"], m=3, rng=1),
    "combined": lambda poll: pds.combine({1: wave(poll, 0), 2: wave(poll, 1)}, name="wave"),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_letters_agree_with_the_contrasts(poll, kind):
    sample, alpha = SAMPLES[kind](poll), 0.2
    letters = measure(sample.svy.banner(["trust", "pay"], ["sex", "area"], alpha=alpha), "letters")
    tested = {"sex": {1: "A", 2: "B"}, "area": {"All": "C", "b": "D", "c": "E"}}
    for by, named in tested.items():
        shares = sample.svy.proportion("trust", by=by)
        rows = {("trust", code): shares[:, code] for code in (1, 2, 3)}
        for row, e in (rows | {("pay", "mean"): sample.svy.mean("pay", by=by)}).items():
            for group in named:
                gaps = {named[g]: e.contrast({group: 1, g: -1}) for g in named if g != group}
                lower = [
                    k for k, gap in gaps.items() if gap.pvalue.iloc[0] < alpha and float(gap) > 0
                ]
                assert letters.loc[row][by, group] == " ".join(lower)
    assert (letters.loc[("pay", "mean")] != "").sum() > 1


def test_letters_run_past_z_and_equal_weights_count_in_full():
    table = pd.DataFrame({"g": np.repeat(np.arange(28), 30), "w": 1.1})
    table["y"] = 100.0 * (table.g == 0) - 100.0 * (table.g == 27) + np.tile([-1, 1], 420)
    letters = measure(table.svy.declare(weights="w").svy.banner("y", "g"), "letters")
    assert letters.loc[("y", "mean")].iloc[1].endswith("Y Z AA AB")
    assert letters.loc[("y", "mean")].iloc[2] == "AB"
    assert letters.loc[("y", "effective_n")].iloc[1] == "*"


def test_a_question_that_nobody_was_asked_has_a_base_of_zero(poll):
    table = poll.svy.banner(["trust", "pay"], "sex", where="trust.isna()")
    assert_allclose(measure(table, "estimate").loc["trust"].iloc[:, 1], [*[np.nan] * 3, 0, 0])


def test_a_sheet_keeps_numbers_and_letters_apart(poll):
    table = poll.svy.banner(["trust", {"News": ["tv"]}], pds.each("sex"), alpha=0.4)
    rows = openpyxl.load_workbook(table.save("book.xlsx")).active.iter_rows()
    cells = {row[0].value: row for row in rows}
    high = table.to_frame().loc[("trust", 3)].tolist()
    assert [cell.value or "" for cell in cells["High"][1:]] == pytest.approx(high)
    assert high[-1] == "A" and cells["=TV"][0].data_type == "s"
    assert "(A)" not in poll.svy.banner("trust", "sex", letters=False).to_string()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda svy: svy.banner({"S": ["tv", "trust"]}, "sex"), "'trust'.*neither 0 nor 1"),
        (lambda svy: svy.banner("trust", "sex", {"trust": {"N": ["Hihg"]}}), "Hihg"),
        (lambda svy: svy.banner("trust", "sex", {"trust": {"N": []}}), "is empty"),
        (lambda svy: svy.banner("trust", "sex", {"trust": {"n": [1]}}), "another name"),
        (lambda svy: svy.banner("trust", "sex", {"trust": [1]}), "must be a mapping"),
        (lambda svy: svy.banner("trust", "sex", {"pay": {"N": [1]}}), "'pay'.*'trust'"),
        (lambda svy: svy.banner(["trust", "trust"], "sex"), "more than once"),
        (lambda svy: svy.banner("trust", ["sex", "sex"]), "repeats"),
        (lambda svy: svy.banner("trust", "sex", alpha=5), "alpha"),
        (lambda svy: svy.banner("trust", "sex", where="w < 0"), "no rows"),
        (lambda svy: svy.banner("trust", "w"), "700 groups"),
        (lambda svy: svy.describe("pay", smd=True), "smd=True.*by="),
        (lambda svy: svy.describe("trust", percent="row"), "percent='row'.*by="),
        (lambda svy: svy.describe("pay", statistic="mode"), "median"),
        (lambda svy: svy.describe("pay", statistic={"pya": "sd"}), "pya"),
        (lambda svy: svy.describe("pay", by=pds.each("sex")), "Table.beside"),
        (lambda svy: svy.sampling_errors({"A": svy.mean("pay")}, by="sex"), "by="),
        (lambda svy: svy.sampling_errors({"A": "pay"}), "no Estimate under 'A'"),
    ],
)
def test_bad_input_is_named(poll, call, words):
    with pytest.raises(pds.SurveyError, match=words):
        call(poll.svy)


# ----- Table 1


@pytest.mark.parametrize("kind", SAMPLES)
def test_medians_and_spreads_are_the_statistics_own(poll, kind):
    svy = SAMPLES[kind](poll).svy
    table = svy.describe(["pay", "trust"], "sex", statistic={"pay": "median", "trust": "sd"})
    women, quartiles = table.to_frame()[2], svy.quantile("pay", [0.25, 0.5, 0.75], by="sex")[2]
    assert_allclose(women.loc[("pay", ""), ["q1", "estimate", "q3"]], quartiles.estimate)
    assert_allclose(women.loc[("trust", ""), "sd"], svy.std("trust", by="sex").estimate[2])
    assert_allclose(measure(table, "pvalue").iloc[0], svy.ranktest("pay ~ sex").pvalue)
    assert (
        "{:.2f} ({:.2f} to {:.2f})".format(*quartiles.estimate.iloc[[1, 0, 2]]) in table.to_html()
    )


def test_standardised_differences_are_averaged_over_pairs(poll):
    table = poll.svy.describe(["pay", "trust"], "area", test=False, smd=True)
    mean, var = (f("pay", by="area").estimate for f in (poll.svy.mean, poll.svy.var))
    p = pd.crosstab(poll.area, poll.trust, poll.w, aggfunc="sum", normalize="index").iloc[:, 1:]
    expected = []
    for a, b in combinations(mean.index, 2):
        spread = sum(np.diag(p.loc[g]) - np.outer(p.loc[g], p.loc[g]) for g in (a, b)) / 2
        gap = p.loc[a] - p.loc[b]
        number = abs(mean[a] - mean[b]) / np.sqrt((var[a] + var[b]) / 2)
        expected.append([number, np.sqrt(gap @ np.linalg.solve(spread, gap))])
    assert_allclose(measure(table, "smd").dropna().squeeze(), np.mean(expected, axis=0))
    assert measure(poll.svy.describe("sex", "sex", False, smd=True), "smd").iloc[0, 0] == np.inf


def test_row_percentages_by_hand(poll):
    cells = measure(poll.svy.describe("trust", "area", percent="row"), "estimate").iloc[1:4]
    counts = pd.crosstab(poll.trust, poll.area, poll.w, aggfunc="sum").fillna(0)
    assert_allclose(cells.iloc[:, 1:], 100 * counts.div(counts.sum(axis=1), axis=0))
    assert_allclose(cells.iloc[:, 0], 100 * counts.sum(axis=1) / counts.to_numpy().sum())


def test_stacked_tables_one_match_groups_whatever_their_counts(poll):
    parts = {q: poll.svy.describe(["pay"], "sex", where=q) for q in ("w < 2", "w >= 2")}
    frame = pds.Table.below(parts).to_frame()
    assert frame.columns.equals(parts["w < 2"].to_frame().columns)
    assert_allclose(frame.iloc[2:], parts["w >= 2"].to_frame())
    assert "(n" not in pds.Table.below(parts).to_string()


# ----- the appendix, and blocks


def test_an_appendix_of_estimates_keeps_their_own_figures(poll):
    pay = poll.svy.mean("pay", by=pds.each("sex"), margins=True)
    rows = {
        "Pay": pay,
        "Gap": pay["sex"].contrast("pairwise"),
        "Trust": poll.svy.proportion("trust"),
    }
    table = poll.svy.sampling_errors(rows)
    frame, paid = table.to_frame(), poll.dropna(subset="pay")
    assert frame.index.get_level_values(0).tolist() == ["Pay"] * 3 + ["Gap"] + ["Trust"] * 3
    assert_allclose(frame[["lower", "upper"]][:3], pay.conf_int())
    assert_allclose(frame["weighted_n"][:3], [paid.w.sum(), *paid.groupby("sex").w.sum()])
    assert frame[["weighted_n", "deft"]].iloc[3].isna().all() and "–" not in table.to_string()
    assert "Trust: Fair" in table.to_string() and "‡ Limits widened for skew" in table.to_string()


def test_groupings_in_turn_are_blocks(poll):
    from matplotlib.figure import Figure

    shares = poll.svy.proportion("trust", by=pds.each("sex", "psu"), margins=True)
    table = shares.table("estimate", columns="trust")
    words = ["All", "Sex", "Men", "Women", "psu", "0", "1", "2"]
    assert [line.split()[0] for line in table.to_string().splitlines()[-9:-1]] == words
    assert_allclose(table.to_frame().to_numpy().ravel(), shares.estimate)
    for ax in (
        shares.plot(Figure().subplots(), kind="stacked"),
        shares.plot(Figure().subplots(), hue="trust"),
    ):
        assert [text.get_text() for text in ax.get_yticklabels()] == words


def test_a_suppressed_interval_is_not_marked_as_widened(poll):
    pay = poll.svy.mean("pay", by="sex")
    assert "‡" in pay.table("ci").to_string() and "‡" not in pay.table().to_string()
    assert "‡" not in pay.table("ci", suppress={"n": 1000}).to_string()


def test_from_an_spss_file_to_word_and_excel(poll):
    pyreadstat, docx = pytest.importorskip("pyreadstat"), pytest.importorskip("docx")
    table = poll.drop(columns=["svy_weight", "area"]).fillna({"trust": 9})
    words = {"sex": {1: "Men", 2: "Women"}, "trust": {1: "Low", 2: "Fair", 3: "High", 9: "Refused"}}
    pyreadstat.write_sav(
        table, "poll.sav", column_labels={"pay": "Pay"}, variable_value_labels=words
    )
    read = pds.read("poll.sav", missing=["Refused"], ids="psu", strata="stratum", weights="w")
    first = read.svy.describe(["pay", "trust"], by="sex", statistic="median").save("first.docx")
    labels = [row.cells[0].text for row in docx.Document(first).tables[0].rows]
    assert {"Pay, median (Q1 to Q3)", "High", "Missing"} <= set(labels)
    sheet = openpyxl.load_workbook(read.svy.banner("trust", by="sex").save("book.xlsx")).active
    assert {row[0]: row[1] for row in sheet.values}["n"] == poll.trust.notna().sum()
