"""`allocate` against a search of every choice."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import pydesign as pds
from pydesign import Stage


def small_frame(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"h": np.repeat(range(4), rng.integers(4, 13, 4))})
    frame["y"] = rng.lognormal(frame["h"] / 2, 0.2 + frame["h"] / 4)
    frame["x"] = rng.gamma(4 + 3 * frame["h"])
    frame["domain"] = rng.permutation(len(frame)) % 2 if seed % 2 else frame["h"] // 2
    frame["cost"] = rng.integers(1, 5, 4)[frame["h"]]
    return frame


def every_allocation(frame, minimum=2):
    counts = frame.groupby("h").size()
    return np.array(list(product(*(range(minimum, count + 1) for count in counts))))


RULES = {
    "equal": ({"method": "equal"}, lambda h: h.size() ** 0),
    "to size": ({"size": "x"}, lambda h: h["x"].sum()),
    "square root": ({"method": "power"}, lambda h: h.size() ** 0.5),
    "bankier": (
        {"method": "power", "size": "x", "power": 0.3, "y": "y", "cost": "cost"},
        lambda h: h["x"].sum() ** 0.3 * h["y"].std() / h["y"].mean() / h["cost"].first() ** 0.5,
    ),
}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rule", RULES)
def test_a_given_n_is_shared_at_the_integer_optimum(rule, seed):
    frame, (options, importance) = small_frame(seed), RULES[rule]
    n = 2 * len(frame) // 3
    squares = importance(frame.groupby("h")).to_numpy() ** 2
    choices = every_allocation(frame)
    found = frame.svy.allocate("h", n, **options)
    assert found.sum() == n
    least = (squares / choices[choices.sum(axis=1) == n]).sum(axis=1).min()
    assert (squares / found).sum() == pytest.approx(least, rel=1e-12)


def meets(frame, n, targets):
    """Whether each allocation, a row of n, meets the targets overall and in each domain."""
    population = frame.groupby("h").size().to_numpy()
    inside = pd.get_dummies(frame["domain"]).assign(whole=True)
    met = True
    for y, target in targets.items():
        zeroed = inside.mul(frame[y], axis=0)
        spread = zeroed.groupby(frame["h"]).var().fillna(0).to_numpy()
        error = np.sqrt((population * (population - n) / n) @ spread)
        met &= (error <= target * zeroed.sum().abs().to_numpy() * (1 + 1e-9)).all(axis=-1)
    return met


@pytest.mark.parametrize("seed", range(16))
def test_targets_are_met_within_a_unit_of_the_least_cost(seed):
    frame, targets = small_frame(seed), {"y": 0.15 + seed / 60, "x": 0.1 + seed / 80}
    minimum = 1 + seed % 3
    cost = frame.groupby("h")["cost"].first().to_numpy()
    found = frame.svy.allocate("h", cv=targets, domains="domain", cost="cost", minimum=minimum)
    choices = every_allocation(frame, minimum)
    good = choices[meets(frame, choices, targets)]
    assert found.tolist() in good.tolist()
    assert found @ cost <= (good @ cost).min() + cost.min()


def test_a_stratum_of_giants_does_not_stall_the_search():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"h": np.repeat(range(3), [900, 300, 5]), "domain": 0})
    frame["y"] = rng.gamma(2, 1 + 4 * frame["h"])
    frame.loc[frame["h"] == 2, "y"] = [1e7, -1e7, 2e7, -2e7, 1]
    choices = every_allocation(frame)
    least = choices[meets(frame, choices, {"y": 0.04})].sum(axis=1).min()
    assert frame.svy.allocate("h", cv={"y": 0.04}).sum() == least


def test_the_planned_cv_is_the_true_one(towns):
    n = towns.svy.allocate("REG", cv={"P85": 0.25}, domains="big")
    errors = towns.svy.compare("P85", {"it": Stage(strata="REG", n=n)}, by="big")["se"]
    assert 0.24 < (errors / towns.groupby("big")["P85"].sum()).max() <= 0.25


def test_a_very_tight_target_takes_a_census(towns):
    assert towns.svy.allocate("REG", cv={"P85": 1e-9}).sum() == 284


REFUSED = {
    "exactly one": lambda t: t.svy.allocate("REG"),
    "either n": lambda t: t.svy.allocate("REG", 40, cv={"P85": 0.1}),
    r"needs 16\. Raise n, or join": lambda t: t.svy.allocate("REG", 7),
    r"needs 16\. Raise n, or lower minimum": lambda t: t.svy.allocate("REG", 8),
    "Map each": lambda t: t.svy.allocate("REG", cv=0.1),
    "positive share": lambda t: t.svy.allocate("REG", cv={"P85": 0}),
    "no column 'P86'": lambda t: t.svy.allocate("REG", cv={"P86": 0.1}),
    "is 0 in big='no'": lambda t: t.assign(y=t["P75"] > 15).svy.allocate(
        "REG", cv={"y": 0.1}, domains="big"
    ),
    "leave it out": lambda t: t.svy.allocate("REG", 40, domains="big"),
    "power must": lambda t: t.svy.allocate("REG", 40, "power", power=2),
    r"is 0.*REG=3": lambda t: t.assign(y=t["REG"] - 3).svy.allocate("REG", 40, "power", y="y"),
    "0 in every row": lambda t: t.assign(x=0).svy.allocate("REG", 40, size="x"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(towns, message):
    with pytest.raises(pds.SurveyError, match=message):
        REFUSED[message](towns)


MISREAD = {
    "does not use y.*neyman": {"n": 40, "y": "P85"},
    "does not use size": {"n": 40, "method": "equal", "size": "P75"},
    "does not use power": {"n": 40, "power": 0.3},
    "does not use y or method": {"cv": {"P85": 0.1}, "method": "neyman", "y": "P75"},
    "means 500%": {"cv": {"P85": 5}},
}


def test_a_y_that_favours_no_allocation_is_pointed_out(towns):
    with pytest.warns(pds.SurveyWarning, match="favours no allocation"):
        towns.svy.allocate("REG", 40, "neyman", y="REG")


@pytest.mark.parametrize("message", MISREAD)
def test_what_is_unused_or_in_percent_is_refused(towns, message):
    with pytest.raises(pds.SurveyError, match=message):
        towns.svy.allocate("REG", **MISREAD[message])


# ----- from a sample


@pytest.fixture(scope="module")
def last_year():
    towns = pds.datasets.mu284().assign(big=lambda frame: frame["P75"] > 15)
    return towns.svy.select(pds.Stage(strata="big", n={False: 30, True: 90}), rng=1)


def test_a_sample_gives_its_weighted_sizes_and_spreads(last_year):
    w = last_year["svy_weight"].astype(float)
    by_half = last_year.assign(w=w, half=last_year["REG"] > 4)
    spread = [
        part["w"].sum() * np.sqrt(np.cov(part["SS82"], aweights=part["w"]))
        for _, part in by_half.groupby("half")
    ]
    best = min(range(2, 99), key=lambda n: spread[0] ** 2 / n + spread[1] ** 2 / (100 - n))
    assert by_half.svy.allocate("half", 100, "neyman", y="SS82").tolist() == [best, 100 - best]
    sizes = pds.datasets.mu284()["P75"].gt(15).value_counts().sort_index()
    assert last_year.svy.allocate("big", 284).tolist() == sizes.tolist()


def test_targets_from_a_sample_hold_by_its_own_plan_and_warn(last_year):
    with pytest.warns(pds.SurveyWarning, match="often be missed"):
        n = last_year.svy.allocate("big", cv={"SS82": 0.03})
    size, groups = last_year.svy.allocate("big", 284), last_year.groupby("big")["SS82"]
    cv = np.sqrt((size**2 * groups.var() * (1 / n - 1 / size)).sum()) / (size * groups.mean()).sum()
    assert 0.029 < cv <= 0.03


def test_rows_without_weight_are_left_out(last_year):
    answered = last_year["LABEL"] % 4 > 0
    sample = last_year.assign(y=last_year["SS82"].where(answered), ok=answered).svy.nonresponse(
        "ok"
    )
    assert sample.svy.allocate("big", 50, "neyman", y="y").sum() == 50
    labels = sample.svy.stratify("y", 3)
    assert labels.index.equals(sample.index)
    assert labels.isna().equals(sample["y"].isna().rename("stratum"))


def test_what_a_sample_cannot_give_is_refused(last_year):
    table = last_year.svy.detach()
    table["w"] = table.pop("svy_weight") * 120 / 284
    for unscaled in (table.svy.declare(weights="w"), table.svy.declare(strata="big")):
        with pytest.raises(pds.SurveyError, match="not scaled to the population"):
            unscaled.svy.allocate("big", 50)
    lone = last_year.assign(first=np.arange(120) == np.argmin(last_year["big"]))
    with pytest.raises(pds.SurveyError, match=r"One sampled row.*True"):
        lone.svy.allocate("first", 50, "neyman", y="SS82")
    assert lone.svy.allocate("first", 50).tolist() == [48, 2]
    with pytest.raises(pds.SurveyError, match="284 units"):
        last_year.svy.allocate("big", 285)
