from functools import cache
from itertools import product

import enumeration
import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage, SurveyDesign
from pydesign.schemes import HartleyRao

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

X = np.array([4.0, 6, 5, 7, 9, 8, 6])
STRATA = (np.arange(3), np.arange(3, 7))


def frame(two_stage):
    unit = np.sort(np.append(np.arange(7), [1, 1] if two_stage else [])).astype(int)
    y = np.random.default_rng(2).uniform(1, 3, len(unit)) * X[unit]
    return pd.DataFrame(
        {"unit": unit, "element": range(len(unit)), "h": unit >= 3, "x": X[unit], "y": y}
    )


@cache
def every_sample(scheme, two_stage):
    units, name = frame(two_stage), scheme if isinstance(scheme, str) else "hartley_rao"
    outcomes = [
        enumeration.Outcome(
            a.chance * b.chance, (*a.units, *np.add(b.units, 3)), a.hits and a.hits + b.hits
        )
        for a, b in product(*(getattr(enumeration, name)(X[members], 2) for members in STRATA))
    ]
    _, rows, chances = enumeration.stack(units, outcomes, 2)
    first = Stage(
        "unit", strata="h", scheme=scheme, size="x", n=2, hits=outcomes[0].hits and "hits"
    )
    design = SurveyDesign(first, *[Stage("element", n=2)] * two_stage)
    return chances, [sample.svy.declare(design, frame=units) for _, sample in rows.groupby("run")]


def listed_variance(scheme, members, n, units):
    """The variance of a design on these units, with an SRS of 2 inside each."""
    by_unit = units.groupby("unit")["y"]
    totals, count = by_unit.sum().to_numpy()[members], by_unit.size().to_numpy()[members]
    inner = (count * (count / 2 - 1) * by_unit.var().fillna(0).to_numpy()[members]).clip(0)
    outcomes = list(getattr(enumeration, scheme)(X[members], n))
    expected = sum(o.chance * np.bincount(o.units, o.hits, len(members)) for o in outcomes)
    weights = [np.bincount(o.units, o.hits, len(members)) / expected for o in outcomes]
    return sum(
        o.chance * ((w @ totals - totals.sum()) ** 2 + w**2 @ inner)
        for o, w in zip(outcomes, weights, strict=True)
    )


def target(against, scheme, units):
    if against == "unstratified":
        return listed_variance(scheme, np.arange(7), 4, units)
    if against == "srs":
        return len(units) * (len(units) / 4 - 1) * units["y"].var()
    if against == "ratio":  # the large-sample variance: that of the residuals' total
        slope = units.groupby("h")["y"].transform("sum") / units["h"].map({False: 15, True: 30})
        units = units.assign(
            y=units["y"] - slope * units["x"] / units.groupby("unit")["y"].transform("size")
        )
    other = "with_replacement" if against == "with_replacement" else "srs"
    return sum(listed_variance(other, members, 2, units) for members in STRATA)


@pytest.mark.parametrize("form", ["pairs", "moments"])
@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("scheme", ["srs", "sampford", "midzuno", "with_replacement"])
@pytest.mark.parametrize(
    "against", ["unstratified", "equal_probability", "ratio", "with_replacement"]
)
def test_alternative_is_unbiased(against, scheme, two_stage, form):
    chances, samples = every_sample(scheme, two_stage)
    found = [sample.svy.efficiency("y", against, form)["alternative"].iloc[0] for sample in samples]
    assert chances @ found == pytest.approx(target(against, scheme, frame(two_stage)))


@pytest.mark.parametrize("form", ["pairs", "moments"])
@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("scheme", ["srs", "sampford"])
def test_population_variance_behind_srs_is_unbiased(scheme, two_stage, form):
    (chances, samples), units = every_sample(scheme, two_stage), frame(two_stage)
    found = [
        s.svy.efficiency("y", "srs", form)["alternative"].iloc[0]
        / (len(units) * (len(units) / len(s) - 1))
        for s in samples
    ]
    assert chances @ found == pytest.approx(units["y"].var())


def test_hartley_rao_series_is_nearly_unbiased():
    chances, samples = every_sample(HartleyRao(order=2), False)
    found = [sample.svy.efficiency("y")["alternative"].iloc[0] for sample in samples]
    assert chances @ found == pytest.approx(
        target("unstratified", "hartley_rao", frame(False)), rel=0.05
    )
    assert "approximate" in samples[0].svy.efficiency("y")["method"].iloc[0]


@pytest.mark.parametrize(
    ("against", "form"), list(product(["unstratified", "srs"], ["pairs", "moments"]))
)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_cochran_formula_for_stratified_srs(stratified, against, form, offset):
    h = stratified.groupby("REG").agg(
        N=("N", "first"), n=("N", "size"), mean=("P85", "mean"), s2=("P85", "var")
    )
    big, n, v = 284, len(stratified), (h.N * (h.N - h.n) * h.s2 / h.n).sum()
    bracket = (
        big * (h.N * h.s2 * (1 - 1 / h.n)).sum()
        + v
        + big * (h.N * h["mean"] ** 2).sum()
        - (h.N * h["mean"]).sum() ** 2
    )
    result = stratified.assign(y=stratified["P85"] + offset).svy.efficiency("y", against, form)
    assert result["alternative"].iloc[0] == pytest.approx((big - n) / (n * (big - 1)) * bracket)
    assert result["variance"].iloc[0] == pytest.approx(v)


def test_what_a_comparison_lacks_is_named(stratified, health):
    with pytest.raises(pds.SurveyError, match=r"size.*frame="):
        stratified.svy.efficiency("P85", "ratio")
    with pytest.raises(pds.SurveyError, match="population="):
        health.svy.efficiency("race", "equal_probability")
    assert "no finite-population" in health.svy.efficiency("race", "srs")["method"].iloc[0]
    assert "without first-stage strata" in repr(stratified.svy.efficiency("P85"))


@pytest.mark.parametrize("seed", range(20))
def test_allocation_is_the_integer_optimum(seed):
    rng = np.random.default_rng(seed)
    counts, cost = rng.integers(1, 9, 3), rng.uniform(1, 4, 3)
    table = pd.DataFrame({"h": np.repeat(range(3), counts)})
    table["y"] = rng.normal(size=len(table)) * (1 + 3 * table["h"])
    squares = counts**2 * table.groupby("h")["y"].var().fillna(0).to_numpy() / cost
    n = int(rng.integers(np.minimum(counts, 2).sum(), counts.sum() + 1))
    options = [k for k in product(*(range(min(2, c), c + 1) for c in counts)) if sum(k) == n]
    found = table.svy.allocate("h", n, "neyman", y="y", cost=dict(enumerate(cost)))
    assert tuple(found) == min(options, key=lambda k: (squares / k).sum())


def test_plans_go_straight_into_a_stage(towns):
    towns["band"] = towns.svy.stratify("P75", 4)
    n = towns.svy.allocate(["band", "big"], 40)
    sample = towns.svy.select(SurveyDesign(Stage(strata=["band", "big"], n=n)), rng=1)
    assert sample.groupby(["band", "big"]).size().tolist() == n.tolist()


def test_stratify_cuts_ames_as_rao_does():
    ames = pds.datasets.ames()
    assert ames.groupby(ames.svy.stratify("x", 2))["x"].agg(
        ["size", "sum"]
    ).to_numpy().tolist() == [[13, 198], [7, 196]]
