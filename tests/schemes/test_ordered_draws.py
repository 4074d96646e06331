"""Systematic and pivotal samples, and the variance from successive differences."""

import enumeration
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError, SurveyWarning
from pydesign.schemes import Systematic

SUCCESSIVE = "successive_difference"


def by_hand(y, pi):
    """The successive-difference variance of one stratum's units, in the order given."""
    y, pi = np.asarray(y, float), np.broadcast_to(pi, len(y))
    z, pi = (y / pi)[pi < 1], pi[pi < 1]
    n = len(z)
    return n / (2 * (n - 1)) * ((1 - (pi[1:] + pi[:-1]) / 2) * np.diff(z) ** 2).sum()


def variance(sample, y="RMT85", **options):
    return sample.svy.total(y, **options).variance.iloc[0]


def order_of(frame, **options):
    """The rows in the order of selection, read from a draw that takes them all."""
    sample = frame.svy.select(Stage(scheme=Systematic(**options), n="all"))
    return sample.svy.record()["draw_1"].sort_values().index.tolist()


@pytest.mark.parametrize(
    ("start", "drawn"), [(0.1, [0, 2]), (0.2, [0, 2]), (0.21, [1, 3]), (0.6, [1, 3]), (1, [2, 3])]
)
def test_a_start_picks_the_units_under_its_points(start, drawn):
    frame = pd.DataFrame({"x": [1, 2, 3, 4]})  # the units end at 0.2, 0.6, 1.2 and 2
    sample = frame.svy.select(Stage(scheme=Systematic(start=start), size="x", n=2))
    assert sample.index.tolist() == drawn


@pytest.mark.parametrize("start", [{"a": 0.1, "b": 1}, pd.Series({"b": 1, "a": 0.1}), "start"])
def test_a_start_for_each_stratum(start):
    frame = pd.DataFrame({"h": list("aaaaaabbbbbb"), "start": np.repeat([0.1, 1], 6)})
    sample = frame.svy.select(Stage(strata="h", scheme=Systematic(start=start), n=2))
    assert sample.index.tolist() == [0, 3, 8, 11]


@pytest.mark.parametrize(
    "sort", [["REG", "SS82"], "~REG + SS82", "~REG:SS82", pd.Index(["REG", "SS82"])]
)
def test_sorting_is_drawing_from_the_stably_sorted_frame(towns, sort):
    frame = towns.sample(frac=1, random_state=0)
    ours = frame.svy.select(Stage(scheme=Systematic(sort), size="P75", n=30), rng=4)
    presorted = frame.sort_values(["REG", "SS82"], kind="stable")
    theirs = presorted.svy.select(Stage(scheme="systematic", size="P75", n=30), rng=4)
    assert ours.svy.record()["draw_1"].sort_values().index.tolist() == theirs.index.tolist()
    assert ours.index.tolist() == [row for row in frame.index if row in theirs.index]
    assert variance(ours) == pytest.approx(by_hand(theirs["RMT85"], 1 / theirs["svy_weight"]))


def test_a_serpentine_turns_at_every_group():
    frame = pd.MultiIndex.from_product([range(2)] * 3, names=list("abc")).to_frame(index=False)
    assert order_of(frame, sort=list("abc"), serpentine=True) == [0, 1, 3, 2, 6, 7, 5, 4]


def test_a_serpentine_starts_afresh_in_each_stratum():
    frame = pd.DataFrame({"h": [0, 0, 1, 1, 1, 1], "a": [1, 1, 2, 2, 3, 3], "b": [1, 2] * 3})
    scheme = Systematic(["a", "b"], serpentine=True)
    sample = frame.svy.select(Stage(strata="h", scheme=scheme, n="all"))
    assert sample.svy.record()["draw_1"].tolist() == [1, 2, 1, 2, 4, 3]


def test_a_categorical_sorts_in_its_own_order():
    level = pd.Categorical(["high", "low", "mid", "low"], ["low", "mid", "high"])
    assert order_of(pd.DataFrame({"level": level}), sort="level") == [1, 3, 2, 0]


@pytest.mark.parametrize("values", [[2.0, np.nan, -1.0], ["b", None, "a"], pd.array([2, None, 1])])
def test_a_missing_value_sorts_last(values):
    with pytest.warns(SurveyWarning, match="'k' is missing"):
        assert order_of(pd.DataFrame({"k": values, "y": 1}), sort="k") == [2, 0, 1]


@pytest.mark.parametrize("scheme", ["systematic", "pivotal"])
def test_successive_differences_in_strata_and_domains(towns, scheme):
    stage = Stage(strata="big", scheme=scheme, size="P75", n=20, variance=SUCCESSIVE)
    sample = towns.svy.select(stage, rng=2)
    assert (sample["svy_weight"] == 1).any()
    expected = sum(
        by_hand(part["RMT85"] * (part["left"] == "yes"), 1 / part["svy_weight"])
        for _, part in sample.groupby("big")
    )
    result = sample.svy.total("RMT85", by="left")
    assert result.variance["yes"] == pytest.approx(expected)
    assert "successive differences" in result.method
    assert "approximate" in result.method


def test_successive_differences_above_a_second_stage(towns):
    first = Stage("CL", scheme=Systematic("CL"), n=10)
    sample = towns.svy.select(SurveyDesign(first, Stage(n=3)), rng=1)
    clusters = sample.groupby("CL")
    y, count = clusters["RMT85"], clusters["K"].first()
    within = count * (count - 3) / 3 * y.var()
    assert variance(sample) == pytest.approx(by_hand(count * y.mean(), 0.2) + within.sum() / 0.2)


def test_a_declared_sample_finds_its_order(towns):
    towns["key"] = np.random.default_rng(1).permutation(284)
    rows = towns.sort_values("key").iloc[1::4].assign(turn=lambda t: t["key"] / 7 - 5)
    expected, shuffled = by_hand(rows["RMT85"], 1 / 4), rows.sample(frac=1, random_state=1)
    for stage, frame in [
        (Stage(population=284, variance=SUCCESSIVE, draw="turn"), None),
        (Stage(population=284, scheme=Systematic("key")), None),
        (Stage("LABEL", scheme=Systematic("key")), towns),
        (Stage("LABEL", variance=SUCCESSIVE), towns.sort_values("key")),
    ]:
        assert variance(shuffled.svy.declare(stage, frame=frame)) == pytest.approx(expected)


def test_weights_alone_have_no_correction(rows):
    design = SurveyDesign(Stage(variance=SUCCESSIVE, draw="LABEL"), weights="w")
    assert variance(rows.assign(w=3).svy.declare(design)) == pytest.approx(
        by_hand(rows["RMT85"], 1 / 3) / (1 - 1 / 3)
    )


@pytest.mark.parametrize(
    "stage",
    [
        Stage(population=284, variance=SUCCESSIVE),
        Stage(population=284, scheme=Systematic(["REG", "LABEL"], serpentine=True)),
    ],
)
def test_the_order_of_rows_is_not_taken_for_the_order_of_selection(rows, stage):
    with pytest.raises(SurveyError, match="draw="):
        variance(rows.svy.declare(stage))


def test_a_doubtful_order_is_warned_of(towns, rows):
    with pytest.warns(SurveyWarning, match="tie on 'REG'"):
        rows.svy.declare(Stage(population=284, scheme=Systematic("REG")))


def test_a_frame_in_another_order_is_refused(towns):
    first = towns.head(40)
    with pytest.raises(SurveyError, match=r"not evenly spaced.*draw=.*'brewer'"):
        first.svy.declare(Stage("LABEL", variance=SUCCESSIVE), frame=towns)
    plain = first.svy.declare(Stage("LABEL", variance="brewer"), frame=towns)
    assert plain.svy.total("S82").variance.item() == pytest.approx(
        284 * 244 / 40 * first["S82"].var()
    )
    assert len(first.svy.declare(Stage("LABEL", variance=SUCCESSIVE, draw="LABEL"), frame=towns))


def test_true_variance_follows_the_sort_and_ignores_the_start():
    frame = pd.DataFrame({"k": [3, 0, 4, 1, 2], "x": [5.0, 8, 6, 9, 7], "y": [2.0, 9, 4, 1, 7]})
    x, y = frame.sort_values("k")[["x", "y"]].to_numpy().T
    expected = sum(
        outcome.chance * ((y / x)[list(outcome.units)].sum() * x.sum() / 2 - y.sum()) ** 2
        for outcome in enumeration.systematic(x, 2)
    )
    designs = {"sorted": Stage(scheme=Systematic("k", start=0.5), size="x", n=2)}
    assert frame.svy.compare("y", designs)["variance"].iloc[0] == pytest.approx(expected)
    simulated = frame.svy.compare("y", designs, "simulated", runs=4000, rng=1)
    assert simulated["variance"].iloc[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("name", ["pivotal", "tille"])
@pytest.mark.parametrize(
    ("sizes", "n"),
    [((1, 1, 1, 1, 1, 1), 3), ((1, 9, 2, 2, 7, 3, 8), 3), ((4, 1, 3, 2, 2, 4), 4), ((1, 2, 3), 1)],
)
def test_joint_probabilities_with_ties_and_whole_ends(name, sizes, n):
    outcomes = getattr(enumeration, name)(np.array(sizes, float), n)
    expected = enumeration.inclusion(outcomes, len(sizes))
    assert pds.joint_probabilities(sizes, n, name) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (lambda: Stage(scheme=Systematic(start=0), n=4), "start must be a share"),
        (lambda: Stage(scheme=Systematic(start="P75"), n=4), "'P75' gives start"),
        (lambda: Stage(scheme=Systematic(serpentine=True), n=4), "needs sort"),
        (lambda: Stage(scheme=Systematic([]), n=4), "names no column"),
        (lambda: Stage(scheme=Systematic("absent"), n=4), "absent"),
        (lambda: Stage("CL", scheme=Systematic("P75"), n=4), "'P75' varies within a unit"),
        (lambda: Stage(scheme="srs", n=4, variance=SUCCESSIVE), "does not suit"),
        (lambda: Stage(n=4, variance=SUCCESSIVE), "scheme='systematic'"),
    ],
)
def test_refusals(towns, stage, words):
    with pytest.raises(SurveyError, match=words):
        variance(towns.svy.select(stage(), rng=1))
