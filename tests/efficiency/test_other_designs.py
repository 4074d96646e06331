"""`efficiency` against designs that are written out, at any stage."""

import pickle
from functools import cache
from itertools import combinations, product

import enumeration
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign, SurveyError, SurveyWarning

quiet = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

SMALL = pd.DataFrame(
    {
        "id": range(7),
        "c": [0, 0, 0, 1, 1, 2, 2],
        "part": [0, 0, 1, 2, 3, 4, 4],
        "g": [0, 1, 0, 1, 0, 1, 0],
        "x": [4.0, 6, 5, 7, 9, 8, 6],
        "y": [9.0, 11, 7, 31, 38, 60, 52],
    }
)


@cache
def every_sample(kind):
    """Each possible sample's chance, and its estimate of the total."""
    if kind == "sampford":
        design = Stage("id", size="x", n=3)
        found = [(o.chance, o.units) for o in enumeration.sampford(SMALL["x"].to_numpy(), 3)]
    else:
        take = 2 if kind == "two stages" else 3
        design = SurveyDesign(Stage("c", n=2), *[Stage("id", n=2)] * (take == 2))
        found = []
        for pair in combinations(SMALL.groupby("c").groups.values(), 2):
            ways = list(product(*(combinations(rows, min(take, len(rows))) for rows in pair)))
            found += [(1 / 3 / len(ways), a + b) for a, b in ways]
    samples = [SMALL.iloc[list(rows)].svy.declare(design, frame=SMALL) for _, rows in found]
    return np.array([chance for chance, _ in found]), [s.svy.total("y") for s in samples]


@quiet
@pytest.mark.parametrize(
    ("kind", "other"),
    [
        ("sampford", Stage(strata="g", size="x", n=2)),
        ("sampford", Stage(size="x", scheme="rao_hartley_cochran", n=2)),
        ("sampford", Stage(size="x", scheme="poisson", n=2)),
        ("two stages", Stage(strata="g", n=2)),
        ("two stages", Stage(strata="g", size="x", n=2)),
        ("two stages", Stage(size="x", scheme="with_replacement", n=3)),
        ("two stages", Stage("c", n=1)),
        ("two stages", SurveyDesign(Stage("c", n=2), Stage("id", size="x", n=1))),
        ("two stages", SurveyDesign(Stage("c", scheme="with_replacement", n=2), Stage(n=1))),
        ("clusters", SurveyDesign(Stage("c", size="sum(x)", n=2), Stage(n=1))),
        ("clusters", SurveyDesign(Stage("part", n=3), Stage(n=1))),
    ],
    ids=repr,
)
def test_with_a_frame_a_total_is_unbiased_over_every_sample(kind, other):
    chances, totals = every_sample(kind)
    found = [total.efficiency(other, frame=SMALL)["alternative"].iloc[0] for total in totals]
    true = SMALL.svy.compare("y", {"other": other})["variance"].iloc[0]
    assert chances @ found == pytest.approx(true, rel=1e-9)


def test_strata_at_the_second_stage_are_unbiased_over_every_sample():
    y = np.array([1.0, 2, 4, 20, 23, 9, 6, 7, 40, 33])
    table = pd.DataFrame({"id": range(10), "c": np.arange(10) // 5, "high": y > 10, "y": y})
    design = SurveyDesign(Stage("c", n=2), Stage("id", strata="high", n=2))
    totals = [
        table.drop(list(out)).svy.declare(design, frame=table).svy.total("y")
        for out in product(range(3), range(5, 8))
    ]
    true = 5 * (5 / 4 - 1) * table.groupby("c")["y"].var().sum()
    for name in ("unstratified", "srs"):
        found = [total.efficiency(name, stage=2)["alternative"].iloc[0] for total in totals]
        assert np.mean(found) == pytest.approx(true)


@pytest.fixture(scope="module")
def frame():
    towns = pds.datasets.mu284()
    return towns.assign(band=pd.qcut(towns["P75"], 3, labels=False))


@pytest.fixture(scope="module")
def rows(frame):
    return frame.svy.select(Stage(strata="REG", n=6), rng=1)


@pytest.fixture(scope="module")
def two(frame):
    return frame.svy.select(SurveyDesign(Stage("CL", n=12), Stage(n=3)), rng=1)


def test_new_strata_without_a_frame_are_the_textbook_variance(frame):
    sample = frame.svy.select(Stage(n=60), rng=2)
    by_band = sample.groupby("band")["SS82"]
    count, size = by_band.size(), by_band.size() * 284 / 60
    pairs = 284 * 283 / (60 * 59) * count * (count - 1) * by_band.var()
    expected = ((size - 5) / (5 * (size - 1)) * pairs).sum()
    found = sample.svy.efficiency("SS82", Stage(strata="band", n=5))
    assert found[["alternative", "rows"]].iloc[0].tolist() == pytest.approx([expected, 15])


def test_a_regression_puts_its_inflated_residuals_in_place_of_y(frame):
    sample = frame.svy.select(Stage(scheme="srs", size="S82", n=20), rng=2)
    x, y = (sample[c].to_numpy() - sample[c].mean() for c in ("S82", "SS82"))
    residuals = (y - x * (x @ y) / (x @ x)) / np.sqrt(1 - x * x / (x @ x))
    found = sample.svy.efficiency("SS82", "regression")["alternative"].iloc[0]
    assert found == pytest.approx(284 * (284 / 20 - 1) * residuals.var(ddof=1))


def test_replicates_answer_for_rows_as_the_design_does(rows):
    supplied = rows.svy.replicate("jackknife").svy.replicate_weights()
    table = pd.concat([rows.svy.detach(), supplied], axis=1).rename(columns={"svy_weight": "w"})
    replicates = pds.Replicates(list(supplied), method="generalized", scale=1)
    sample = table.svy.declare(weights="w", replicates=replicates)
    other = Stage(strata="band", n=2)
    found, expected = (s.svy.mean("SS82").efficiency(other)["alternative"] for s in (sample, rows))
    assert found.iloc[0] == pytest.approx(expected.iloc[0], rel=0.1)


def test_domains_and_the_order_of_rows_change_nothing(two):
    other = Stage(strata="band", size="S82", n=3)
    together = two.iloc[::-1].svy.total("SS82", by=two["CS82"] > 8).efficiency(other)
    alone = two.assign(y=two["SS82"] * (two["CS82"] > 8)).svy.total("y").efficiency(other)
    assert together["alternative"].iloc[1] == pytest.approx(alone["alternative"].iloc[0])


def test_weighting_is_kept_only_with_the_first_stage(two, frame):
    weighted = two.svy.calibrate({"S82": frame["S82"].sum()}).svy.total("SS82")
    fewer = SurveyDesign(Stage("CL", n=12), Stage(n=2))
    found = weighted.efficiency({"fewer": fewer, "rows": Stage(n=36)})
    assert found["method"].str.contains("unweighted").tolist() == [False, True]
    assert 1 < found["alternative"].iloc[0] / weighted.variance.iloc[0] < 2


def test_post_clusters_keep_their_share_of_the_variance(frame):
    first = frame.svy.select(Stage(strata="band", n=20), rng=1)
    sample = first.svy.subsample(PostCluster("REG", n=4, population=8), rng=2)
    multiplier = (sample["svy_weight"] / first["svy_weight"]).astype(float).fillna(0)
    phase = first.assign(u=multiplier * first["S82"]).svy.efficiency("u").iloc[0]
    found = sample.svy.efficiency("S82").iloc[0]
    change = phase["alternative"] - phase["variance"]
    assert found["alternative"] - found["variance"] == pytest.approx(change)
    assert np.isnan(found["lower"])


@pytest.mark.parametrize("scheme", ["durbin", "random_groups", "successive", "inverse"])
def test_a_scheme_without_a_formula_answers_and_does_not_claim_to_be_unbiased(frame, scheme):
    design = Stage("LABEL", strata="band", scheme=scheme, size="S82", n=2)
    found = frame.query("band < 2").svy.select(design, rng=1).svy.efficiency("SS82").iloc[0]
    assert found["alternative"] > 0
    assert found["method"].endswith("approximate")
    assert ("sampford" in found["method"]) == (scheme != "random_groups")


def test_a_frame_lets_a_loaded_sample_answer(frame, tmp_path):
    sample = frame.svy.select(Stage("LABEL", strata="REG", size="S82", n=3), rng=1)
    sample.svy.save(tmp_path / "sample.parquet")
    loaded = pds.load(tmp_path / "sample.parquet")
    with pytest.raises(SurveyError, match=r"frame=.*full=True"):
        loaded.svy.efficiency("SS82")
    for name in ("unstratified", "ratio"):
        found = loaded.svy.efficiency("SS82", name, frame=frame)
        pd.testing.assert_frame_equal(found, sample.svy.efficiency("SS82", name))


def test_several_designs_print_from_the_best_with_verdicts(rows):
    designs = {"tiny": Stage(n=3), "same": Stage(strata="REG"), "large": Stage(n=270)}
    found = rows.svy.mean("SS82").efficiency(designs)
    assert found.index.unique("design").tolist() == list(designs)
    lines = [line.split() for line in repr(found).splitlines()]
    ranked = [(line[0], line[-1]) for line in lines if line[0] in designs]
    assert ranked == [("large", "better"), ("same", "same"), ("tiny", "worse")]
    ax = pickle.loads(pickle.dumps(found)).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["large", "same", "tiny"]
    points = ax.collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(points, found["gain_percent"].sort_values())


@pytest.mark.parametrize(
    ("other", "options", "word"),
    [
        (Stage("CL", n=5), {}, "'CL'"),
        (Stage(strata="soil"), {}, "soil"),
        (Stage(strata="SS82"), {}, "SS82"),
        (Stage(size="S82", scheme="midzuno"), {}, "frame="),
        (Stage(scheme="systematic"), {}, "sort"),
        (Stage(strata="LABEL", fraction=0.1), {}, "compare"),
        (Stage(n=300), {}, "more than"),
        (PostCluster("CL", n=3), {}, "compare"),
        (Stage(n=9), {"stage": 2}, "stage"),
        (Stage(n=9), {"combined": True}, "combined"),
        (Stage(n=9), {"form": "moments"}, "form"),
        (Stage(strata="band"), {"frame": pds.datasets.mu284().head(99)}, "whole frame"),
        ({"mine": Stage(size="acres")}, {}, "'mine'.*acres"),
        ([Stage(n=9)], {}, "mapping"),
    ],
)
def test_what_a_sample_of_rows_cannot_know(rows, other, options, word):
    with pytest.raises(SurveyError, match=word):
        rows.svy.mean("SS82").efficiency(other, **options)


@quiet
def test_what_a_sample_of_clusters_cannot_know(two, frame):
    plain = two.svy.detach().rename(columns={"svy_weight": "w"})
    alone = frame.svy.select(SurveyDesign(Stage("CL", n=12), Stage(n=1)), rng=1)
    for sample, other, word in [
        (two, SurveyDesign(Stage("CL", strata="band"), Stage()), "'band' varies"),
        (two, SurveyDesign(Stage("CL"), Stage(strata="band")), "frame="),
        (two.query("P75 > 9"), Stage(strata="band"), "filter"),
        (plain.svy.declare(ids="CL", weights="w"), Stage("CL", n=5), "probs="),
        (alone, SurveyDesign(Stage("CL"), Stage(n=2)), "stage 2"),
    ]:
        with pytest.raises(SurveyError, match=word):
            sample.svy.mean("SS82").efficiency(other)
    with pytest.raises(SurveyError, match="pickled"):
        pickle.loads(pickle.dumps(two.svy.mean("SS82"))).efficiency(Stage(strata="band"))


@pytest.mark.parametrize(
    ("other", "word"),
    [
        (Stage(strata="band", n={0: 2, 1: 2, 2: 2, 3: 2}), r"too few.*\(3\)"),
        (Stage(size="P75", n=150), "certainty.*frame="),
        (Stage(size="S82", scheme="successive"), "sampford"),
    ],
)
def test_what_is_doubtful_warns(rows, other, word):
    with pytest.warns(SurveyWarning, match=word):
        rows.svy.mean("SS82").efficiency(other)


def test_the_floor_warns_and_leaves_no_limits():
    # Equal cluster means leave nothing between clusters, once the noise within is taken off.
    table = pd.DataFrame({"c": np.repeat(range(3), 2), "y": [1.0, 9] * 3, "N": 30, "M": 8})
    sample = table.svy.declare(SurveyDesign(Stage("c", population="N"), Stage(population="M")))
    with pytest.warns(SurveyWarning, match="floor"):
        found = sample.svy.efficiency("y", Stage("c", n=3)).iloc[0]
    assert found["alternative"] == 0
    assert found[["gain_percent", "lower", "upper"]].isna().all()
