"""The cube method and the local pivotal method."""

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyError, SurveyWarning
from pydesign.schemes import Cube, LocalPivotal

SEATS = ["CS82", "SS82"]


def variance(sample, y="RMT85"):
    return sample.svy.total(y).variance.iloc[0]


def repeated(frame, runs, **options):
    """Many samples at once, each from its own copy of the frame."""
    copies = pd.DataFrame({"run": range(runs)}).merge(frame, how="cross")
    return copies.svy.select(Stage(strata="run", **options), rng=1)


def cube_terms(sample, frame, y):
    """Deville and Tillé's term and the landing's, for one stratum."""
    pi = 1 / sample["svy_weight"].to_numpy()
    x = sample[SEATS].to_numpy() / pi[:, None]
    regressors, root = np.column_stack([np.ones(len(pi)), x]), np.sqrt(1 - pi)
    z = y.to_numpy() / pi
    slopes = np.linalg.lstsq(regressors * root[:, None], z * root, rcond=None)[0]
    n, gaps = (pi < 1).sum(), x.sum(axis=0) - frame[SEATS].sum().to_numpy()
    return n / (n - 3) * (1 - pi) @ (z - regressors @ slopes) ** 2, (slopes[1:] @ gaps) ** 2


def local_variance(sample, y):
    pi = 1 / sample["svy_weight"].to_numpy()
    z, points, pi = (y.to_numpy() / pi)[pi < 1], sample[SEATS].to_numpy()[pi < 1], pi[pi < 1]
    total = 0
    for i, point in enumerate(points):
        distance = ((points - point) ** 2).sum(axis=1)
        near = distance <= np.delete(distance, i).min()
        total += (1 - pi[i]) * near.sum() / (near.sum() - 1) * (z[i] - z[near].mean()) ** 2
    return total


@pytest.mark.parametrize("scheme", [Cube(SEATS), LocalPivotal(SEATS)])
def test_size_and_probabilities_are_exact(towns, scheme):
    frame, runs = towns.head(15)[["LABEL", "S82", *SEATS]], 4000
    sample = repeated(frame, runs, scheme=scheme, size="S82", n=6)
    pi = (6 * frame["S82"] / frame["S82"].sum()).to_numpy()
    found = sample.groupby("LABEL").size().to_numpy() / runs
    assert (sample.groupby("run").size() == 6).all()
    assert (abs(found - pi) < 4.5 * np.sqrt(pi * (1 - pi) / runs)).all()


def test_cube_balances_and_its_variance_is_near_the_truth(towns):
    sample = repeated(towns[["S82", *SEATS]], 1000, scheme=Cube(SEATS), n=20)
    simple = 284 * (284 - 20) / 20 * towns[SEATS].var()
    for column in SEATS:
        result = sample.svy.total(column, by="run")
        error = result.estimate - towns[column].sum()
        assert (error**2).mean() < simple[column] / 4
        assert result.se.to_numpy() == pytest.approx(error.abs().to_numpy(), abs=1e-3)
    result = sample.svy.total("S82", by="run")
    mse = ((result.estimate - towns["S82"].sum()) ** 2).mean()
    assert result.variance.mean() == pytest.approx(mse, rel=0.15)


def test_cube_balances_labels_and_counts_of_rows():
    frame = pd.DataFrame({"kind": list("aabbbbcccccc")})
    sample = repeated(frame, 50, scheme=Cube("kind"), n=6)
    assert (pd.crosstab(sample["run"], sample["kind"]) == [1, 2, 3]).all(axis=None)
    frame = pd.DataFrame({"home": np.repeat(range(8), [1, 3] * 4)})
    sample = repeated(frame, 50, ids="home", scheme=Cube("count()"), n=4)
    assert (sample.groupby("run").size() == 8).all()


@pytest.mark.parametrize("balance", ["~a:b", "~C(cell)", "~C(cell // 2):b"])
def test_cube_balances_crossed_labels(balance):
    frame = pd.DataFrame({"a": list("xxyy") * 4, "b": list("uvuv") * 4, "cell": [0, 1, 2, 3] * 4})
    sample = repeated(frame, 50, scheme=Cube(balance), n=8)
    assert (pd.crosstab(sample["run"], sample["cell"]) == 2).all(axis=None)


def test_cube_takes_numbers_held_as_objects_for_numbers(towns):
    stage = Stage(scheme=Cube("REV84"), n=20)
    plain, held = (t.svy.select(stage, rng=1) for t in (towns, towns.astype({"REV84": object})))
    assert held.index.equals(plain.index)


@pytest.mark.parametrize("size", [None, "P75"])
@pytest.mark.parametrize("balance", [SEATS, ["CS82", "twice", "SS82"]])
def test_cube_variance_by_hand(towns, balance, size):
    towns["twice"] = 2 * towns["CS82"]
    sample = towns.svy.select(Stage(strata="big", scheme=Cube(balance), size=size, n=20), rng=1)
    expected = sum(
        sum(cube_terms(part, towns[towns["big"] == big], part["RMT85"] * (part["left"] == "yes")))
        for big, part in sample.groupby("big")
    )
    result = sample.drop(columns=balance).svy.total("RMT85", by="left")
    assert result.variance["yes"] == pytest.approx(expected)


def test_cube_without_its_frame_gets_no_credit_for_the_balance(towns):
    sample = towns.svy.select(Stage(scheme=Cube(SEATS), n=20), rng=1)
    declared = towns.loc[sample.index].svy.declare(Stage(scheme=Cube(SEATS), population=284))
    assert variance(declared, "SS82") == pytest.approx(284 * 264 / 20 * sample["SS82"].var())
    with pytest.warns(SurveyWarning, match="Without the frame"):
        asked = declared.svy.total("RMT85", variance="deville_tille").variance.iloc[0]
    assert asked == pytest.approx(cube_terms(sample, towns, sample["RMT85"])[0])


def test_cube_with_too_few_draws_falls_back_on_brewers_formula(towns):
    sample = towns.svy.select(Stage(scheme=Cube(SEATS), n=3), rng=1)
    with pytest.warns(SurveyWarning, match="no more random draws than totals"):
        assert variance(sample) == pytest.approx(284 * 281 / 3 * sample["RMT85"].var())


def between_sites(sample, y, frame, size):
    """The term for the number of units that is drawn at each site, in one stratum."""
    pi = pds.inclusion_probabilities(frame[size] if size else np.ones(len(frame)), len(sample))
    odd = frame.assign(pi=np.asarray(pi)).groupby(SEATS)["pi"].sum() % 1
    weights = sample["svy_weight"].to_numpy()
    random = sample[SEATS].assign(z=y * weights)[weights > 1]
    sites = random.groupby(SEATS)["z"].agg(["mean", "size"])
    squares = odd * (1 - odd) * (sites["mean"] - random["z"].mean()) ** 2 * (sites["size"] > 1)
    return squares.sum() * len(sites) / (len(sites) - 1)


@pytest.mark.parametrize("size", [None, "P75"])
def test_local_variance_by_hand_with_tied_and_coincident_neighbours(towns, size):
    stage = Stage(strata="big", scheme=LocalPivotal(SEATS), size=size, n=110)
    sample = towns.svy.select(stage, rng=1)
    assert sample.duplicated(["big", *SEATS]).any()
    expected = sum(
        local_variance(part, part["y"])
        + between_sites(part, part["y"], towns[towns["big"] == big], size)
        for big, part in sample.assign(y=sample["RMT85"] * (sample["left"] == "yes")).groupby("big")
    )
    result = sample.drop(columns=SEATS).svy.total("RMT85", by="left")
    assert result.variance["yes"] == pytest.approx(expected)


@pytest.mark.parametrize("framed", [True, False])
def test_limits_cover_when_many_units_share_their_coordinates(towns, framed):
    frame = towns.assign(y=towns["REG"] + np.random.default_rng(0).normal(0, 0.1, 284))
    sample = repeated(frame, 300, scheme=LocalPivotal("REG"), n=24)
    if not framed:
        stage = Stage(strata="run", scheme=LocalPivotal("REG"), population=284)
        sample = sample.drop(columns="svy_weight").svy.declare(stage)
    found = sample.svy.total("y", by="run")
    errors = found.estimate - frame["y"].sum()
    assert 1 < found.variance.mean() / (errors**2).mean() < 3
    assert (errors.abs() < 2.07 * found.se).mean() > 0.93


def test_local_pivotal_finishes_on_a_line_of_growing_gaps():
    frame = pd.DataFrame({"at": np.arange(6000.0) ** 2})
    sample = frame.svy.select(Stage(scheme=LocalPivotal("at"), n=60), rng=1)
    assert len(sample) == 60
    assert np.diff(sample.index).max() < 400


@pytest.mark.parametrize("scheme", [Cube(SEATS), LocalPivotal(SEATS)])
def test_brewers_formula_on_request(towns, scheme):
    sample = towns.svy.select(Stage(scheme=scheme, n=20, variance="brewer"), rng=1)
    assert variance(sample) == pytest.approx(284 * 264 / 20 * sample["RMT85"].var())


@pytest.mark.parametrize("kind", [Cube, LocalPivotal])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_columns_must_be_finite(towns, kind, value):
    frame = towns.assign(SS82=np.where(towns.index != 17, towns["SS82"], value))
    with pytest.raises(SurveyError, match=r"'SS82'.*17"):
        frame.svy.select(Stage(scheme=kind(SEATS), n=20))


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (lambda: Stage(scheme="cube", n=5), r"Cube\(balance="),
        (lambda: Stage(scheme=LocalPivotal(), n=5), "names no column"),
        (lambda: Stage(scheme=Cube("name"), n=5), "284 columns"),
        (lambda: Stage("CL", scheme=Cube("P75"), n=5), r"balance='sum\(P75\)'"),
        (lambda: Stage("CL", scheme=LocalPivotal("P75"), n=5), "'P75' varies within a unit"),
    ],
)
def test_refusals(towns, stage, words):
    with pytest.raises(SurveyError, match=words):
        towns.assign(name=towns["LABEL"].map("town {}".format)).svy.select(stage())
