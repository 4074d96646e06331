"""How many units a stage takes, and probabilities from sizes without a frame."""

import enumeration
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError


def counts(sample, by="REG"):
    return sample.groupby(by).size().tolist()


@pytest.mark.parametrize(("fraction", "n"), [(0.28, 7), (0.281, 8), (1e-9, 1), (1, 25)])
@pytest.mark.filterwarnings("ignore:.*single random draw")
def test_a_fraction_is_rounded_up(towns, fraction, n):
    sample = towns.head(25).svy.select(Stage(fraction=fraction), rng=1)
    assert sample["svy_weight"].tolist() == pytest.approx([25 / n] * n)


def test_a_fraction_by_stratum_and_at_a_later_stage(towns):
    frame = towns.assign(f=np.where(towns["big"] == "yes", 0.5, 0.125))
    due = np.ceil(frame.groupby("big")["f"].sum()).tolist()
    for fraction in ({"no": 0.125, "yes": 0.5}, "f"):
        assert counts(frame.svy.select(Stage(strata="big", fraction=fraction), rng=1), "big") == due
    sample = towns.svy.select(SurveyDesign(Stage("CL", n=10), Stage(fraction=0.5)), rng=1)
    assert counts(sample, "CL") == np.ceil(sample.groupby("CL")["K"].first() / 2).tolist()


def test_poisson_does_not_round_its_fraction(towns):
    stage = Stage(scheme="poisson", fraction=0.1)
    sample = towns.svy.select(stage, rng=1)
    for drawn in (sample, towns.loc[sample.index].svy.declare(stage)):
        assert drawn["svy_weight"].to_numpy() == pytest.approx(10)


def test_a_stratum_taken_whole_adds_no_variance(towns):
    stage = Stage("LABEL", strata="big", n={"yes": "all", "no": 10})
    sample = towns.svy.select(stage, rng=1)
    small, count = sample.loc[sample["big"] == "no", "RMT85"], (towns["big"] == "no").sum()
    assert counts(sample, "big") == [10, 284 - count]
    for drawn in (sample, towns.loc[sample.index].svy.declare(stage, frame=towns)):
        found = drawn.svy.total("RMT85").variance.iloc[0]
        assert found == pytest.approx(count * (count - 10) / 10 * small.var())


def test_a_stage_taken_whole_passes_the_variance_down(towns):
    design = SurveyDesign(Stage("REG", n="all"), Stage(n=4, population="N"))
    sample = towns.svy.select(design, rng=1)
    regions = sample.groupby("REG")
    count = regions["N"].first()
    expected = (count * (count - 4) / 4 * regions["RMT85"].var()).sum()
    for drawn in (sample, towns.loc[sample.index].svy.declare(design)):
        assert drawn.svy.total("RMT85").variance.iloc[0] == pytest.approx(expected)


def test_a_column_called_all_comes_first(towns):
    assert counts(towns.assign(all=2).svy.select(Stage(strata="REG", n="all"), rng=1)) == [2] * 8


def test_counts_in_words():
    assert "25% of the rows" in repr(SurveyDesign(Stage(fraction=0.25)))
    assert "3 or all rows" in repr(SurveyDesign(Stage(strata="h", n={"a": 3, "b": "all"})))


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (lambda: Stage(fraction=10), "fraction must be a share"),
        (lambda: Stage(fraction=0), "fraction must be a share"),
        (lambda: Stage(strata="REG", fraction="N"), "not a share"),
        (lambda: Stage(fraction=0.5, n=2), "Leave one out"),
        (lambda: Stage(n="all", scheme="with_replacement"), "with replacement"),
        (lambda: Stage(n=5, total_size=100), "Give size too"),
        (lambda: Stage(n=5, size="P75", total_size=100), "total_size is not the frame's"),
    ],
)
def test_refusals_to_draw(towns, stage, words):
    with pytest.raises(SurveyError, match=words):
        towns.svy.select(stage())


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (Stage(fraction=0.33), "still need N"),
        (Stage(fraction=0.1, population=284), "n = 29, and the sample 94"),
        (Stage(size="P75", total_size=100), "total_size is 100"),
        (Stage("CL", size="sum(P75)", total_size=8182), "only the sampled rows"),
    ],
)
def test_refusals_to_declare(rows, stage, words):
    with pytest.raises(SurveyError, match=words):
        rows.svy.declare(stage)


@pytest.mark.parametrize(
    ("name", "estimator", "fact"),
    [
        ("successive", "murthy", None),
        ("successive", "des_raj", "draw"),
        ("with_replacement", None, "hits"),
        ("inverse", None, "hits"),
        ("poisson", None, None),
    ],
)
def test_total_size_is_enough_to_be_unbiased(name, estimator, fact):
    units = pd.DataFrame({"unit": range(6), "x": [5.0, 8, 6, 9, 7, 8], "y": [2.0, 9, 4, 1, 7, 5]})
    outcomes = list(getattr(enumeration, name)(units["x"].to_numpy(), 2))
    _, rows, chances = enumeration.stack(units, outcomes)
    given = {"scheme": name, "estimator": estimator, **({fact: fact} if fact else {})}
    stage = Stage("unit", strata="run", size="x", total_size=43, n=2, **given)
    result = rows.svy.declare(stage).svy.total("y", by="run")
    mean, variance, estimated = enumeration.moments(result, chances)
    assert [mean, estimated] == pytest.approx([28, variance])


@pytest.mark.parametrize("form", ["column", "mapping"])
def test_total_size_finds_the_certainty_units(towns, form):
    towns["total"] = towns.groupby("big")["P75"].transform("sum")
    pi = towns.groupby("big")["P75"].transform(lambda x: enumeration.capped(x.to_numpy(), 40))
    rows = towns.loc[towns.svy.select(Stage(strata="big", size="P75", n=40), rng=1).index]
    total = "total" if form == "column" else towns.groupby("big")["P75"].sum()
    sample = rows.svy.declare(Stage(strata="big", size="P75", total_size=total))
    assert (pi == 1).any()
    assert sample["svy_weight"].to_numpy() == pytest.approx(1 / pi[rows.index])


@pytest.mark.parametrize(
    ("name", "drawn_by", "n"),
    [
        ("yates_grundy", "successive", 2),
        ("yates_grundy", "successive", 3),
        ("midzuno_revised", "midzuno", 3),
    ],
)
def test_revised_sizes_reach_probabilities_in_proportion(name, drawn_by, n):
    sizes = np.array([6.0, 8, 7, 8, 6])
    revised = pds.revised_sizes(sizes, n, name)
    reached = np.diag(enumeration.inclusion(getattr(enumeration, drawn_by)(revised, n), 5))
    assert revised.sum() == pytest.approx(1)
    assert reached == pytest.approx(n * sizes / sizes.sum())


def test_revised_sizes_of_the_quadratic():
    roots = 1 - np.sqrt(1 - 4 * np.array([6, 8, 7, 8, 6]) / 35)
    assert pds.revised_sizes([6, 8, 7, 8, 6], 2, "ht_quadratic") == pytest.approx(
        roots / roots.sum()
    )


@pytest.mark.parametrize(
    ("sizes", "name", "words"),
    [([1, 2, 3, 4], "sampford", "yates_grundy"), ([1, 2, 3, 40], "yates_grundy", "certain")],
)
def test_revised_sizes_refused(sizes, name, words):
    with pytest.raises(SurveyError, match=words):
        pds.revised_sizes(sizes, 2, name)


def test_the_term_for_a_unit_drawn_alone_exceeds_the_truth_by_the_spread_between_parents():
    y = np.array([2.0, 9, 4, 1, 7, 5, 12, 3, 8])
    units = pd.DataFrame({"unit": [0, 0, 1, 1, 1, 2, 2, 3, 3], "element": range(9), "y": y})
    frame, rows, chances = enumeration.stack(units, enumeration.srs(np.ones(4), 2), 1)
    design = SurveyDesign(Stage("unit", strata="run", n=2), Stage("element", n=1))
    result = rows.svy.declare(design, frame=frame).svy.total("y", by="run")
    _, variance, estimated = enumeration.moments(result, chances)
    assert estimated - variance == pytest.approx(4 * units.groupby("unit")["y"].sum().var())
    assert "conservative" in result.method
