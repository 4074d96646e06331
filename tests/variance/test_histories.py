"""Every sample of small histories that mix stages, phases and response.

All the samples of a history are stacked in one table, each as a stratum called "run", so that one
call estimates from them all. A row's "chance" is that of its run.
"""

from itertools import combinations, product

import enumeration
import numpy as np
import pandas as pd
import pytest

from pydesign import Stage, SurveyDesign

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative|single unit|lost whole)")

ROWS = pd.DataFrame(
    {
        "row": range(7),
        "area": [0, 0, 1, 1, 2, 3, 3],
        "kind": [0, 1, 2, 0, 1, 2, 1],
        "x": [4.0, 6, 5, 7, 5, 6, 4],
        "p": [0.5, 0.7, 0.6, 0.8, 0.4, 0.5, 0.9],
        "y": [3.0, 9, 4, 15, 6, 11, 2],
    }
)
AREAS = pd.DataFrame({"area": range(4), "x": [5.0, 6, 4, 7], "p": [0.5, 0.7, 0.6, 1.0]})
HOMES = np.array([[3.0, 9, 4], [15, 6, 11], [2, 8, 1], [7, 13, 5]])  # three in each area


def srs_of(column, n):
    def outcomes(rows):
        units = rows[column].unique()
        chosen = list(combinations(units, min(n, len(units))))
        return [(1 / len(chosen), np.isin(rows[column], some)) for some in chosen]

    return outcomes


def pps_of(column, n, scheme):
    def outcomes(rows):
        size = rows.groupby(column)["x"].mean()
        if len(size) <= n:
            return [(1.0, np.ones(len(rows), dtype=bool))]
        drawn = getattr(enumeration, scheme)(size.to_numpy(), n)
        return [(o.chance, np.isin(rows[column], size.index[list(o.units)])) for o in drawn]

    return outcomes


def poisson(rows):
    p = rows["p"].to_numpy()
    masks = map(np.array, product([False, True], repeat=len(p)))
    return [(chance, mask) for mask in masks if (chance := np.where(mask, p, 1 - p).prod())]


def runs_of(frame, *draws):
    """For each run, the rows of the first draw, with a column "in_k" for each later one."""
    runs = [(1.0, [np.ones(len(frame), dtype=bool)])]
    for draw in draws:
        grown = []
        for chance, masks in runs:
            in_hand = masks[-1]
            for own, drawn in draw(frame[in_hand]) if in_hand.any() else [(1.0, [])]:
                mask = in_hand.copy()
                mask[in_hand] = drawn
                grown.append((chance * own, [*masks, mask]))
        runs = grown
    chances, masks = np.array([chance for chance, _ in runs]), np.array([m for _, m in runs])
    run, row = np.nonzero(masks[:, 1])
    later = {f"in_{k}": masks[run, k, row] for k in range(2, len(draws) + 1)}
    return chances, frame.iloc[row].reset_index(drop=True).assign(run=run, **later)


def every_run(frame, chances):
    return pd.DataFrame({"run": range(len(chances))}).merge(frame, how="cross")


def moments(sample, chances, truth):
    """The estimate's bias, and its mean estimated variance over its true variance."""
    result = sample.svy.total("y", by="run")
    estimate, variance = (
        values.reindex(range(len(chances)), fill_value=0).to_numpy()
        for values in (result.estimate, result.variance)
    )
    assert chances.sum() == pytest.approx(1)
    return chances @ estimate - truth, chances @ variance / (chances @ (estimate - truth) ** 2)


def assert_unbiased(sample, chances, truth):
    assert moments(sample, chances, truth) == pytest.approx((0, 1), abs=1e-9)


def test_double_sampling_for_stratification():
    def two_of_each(rows):
        parts = [srs_of("row", 2)(part) for _, part in rows.groupby("half")]
        for picks in product(*parts):
            yield np.prod([c for c, _ in picks]), np.concatenate([mask for _, mask in picks])

    frame = ROWS.assign(half=ROWS["row"] // 4)
    chances, rows = runs_of(frame, srs_of("row", 5), two_of_each)
    first = rows.svy.declare(strata="run", fpc=7)
    assert_unbiased(first.svy.phase(Stage(strata=["run", "half"]), "in_2"), chances, 50)


def test_pps_clusters_then_a_poisson_phase():
    chances, rows = runs_of(ROWS, pps_of("area", 2, "sampford"), poisson)
    frame = every_run(ROWS, chances)
    rows["size"], frame["size"] = (
        t.groupby(["run", "area"])["x"].transform("mean") for t in (rows, frame)
    )
    first = rows.svy.declare(Stage("area", strata="run", size="size", n=2), frame=frame)
    second = first.svy.phase(Stage(scheme="poisson", probs="p"), "in_2")
    assert_unbiased(second, chances, 50)


@pytest.mark.parametrize("scheme", ["srs", "sampford", "midzuno"])
def test_clusters_then_a_phase_that_cuts_across_them_then_a_third(scheme):
    across = srs_of("kind", 2) if scheme == "srs" else pps_of("kind", 2, scheme)
    chances, rows = runs_of(ROWS, srs_of("area", 3), across, poisson)
    rows["size"] = rows.groupby(["run", "kind"])["x"].transform("mean")
    first = rows.svy.declare(ids="area", strata="run", fpc=4)
    stage = Stage("kind", strata="run", scheme=scheme, size="size", n=2, estimator="ht")
    third = first.svy.phase(stage, "in_2").svy.phase(Stage(scheme="poisson", probs="p"), "in_3")
    assert_unbiased(third, chances, 50)


def with_homes(chances, areas):
    """Each run once for every choice of the home that is left out in each of its areas."""
    left_out = np.array(list(product(range(3), repeat=4)))
    copies = pd.DataFrame({"copy": range(len(left_out))}).merge(areas, how="cross")
    copies["run"] = copies["run"] * len(left_out) + copies["copy"]
    copies["left_out"] = left_out[copies["copy"], copies["area"]]
    return np.repeat(chances, len(left_out)) / len(left_out), copies


def two_homes_in_each(areas, values=HOMES):
    """All pairs have the same weights, so the two homes drawn can stand for the run's own."""
    listing = areas[["run", "area"]].merge(pd.DataFrame({"home": range(3)}), how="cross")
    homes = areas.svy.subsample(Stage("home", n=2), listing, keep="left_out", rng=1)
    place = homes.groupby(["run", "area"]).cumcount()
    homes["number"] = place + (place >= homes["left_out"])
    return homes.assign(y=values[homes["area"], homes["number"]])


def test_clusters_then_a_phase_then_a_stage_then_an_expansion():
    chances, areas = with_homes(*runs_of(AREAS, srs_of("area", 3), poisson))
    areas = areas.svy.declare(ids="area", strata="run", fpc=4)
    homes = two_homes_in_each(areas.svy.phase(Stage(scheme="poisson", probs="p"), "in_2"))
    assert_unbiased(homes, chances, HOMES.sum())
    # Each home holds two persons, but those numbered 0 are empty.
    persons = homes.loc[homes["number"] > 0, ["run", "area", "home", "y"]]
    persons = pd.concat([persons.assign(y=persons["y"] * share) for share in (0.25, 0.75)])
    expanded = homes.drop(columns="y").svy.expand(persons, on=["run", "area", "home"])
    assert_unbiased(expanded, chances, HOMES[:, 1:].sum())


def test_an_empty_area_adds_nothing_and_still_counts():
    chances, areas = with_homes(*runs_of(AREAS, srs_of("area", 3)))
    areas = areas.svy.declare(ids="area", strata="run", fpc=4).svy.adjust(1)
    listing = areas.loc[areas["area"] > 0, ["run", "area"]].merge(
        pd.DataFrame({"home": range(3)}), how="cross"
    )
    homes = areas.svy.subsample(Stage("home", n=2), listing, keep=True, empty="zero", rng=1)
    place = homes.groupby(["run", "area"]).cumcount()
    homes["y"] = HOMES[homes["area"], place + (place >= homes["left_out"])]
    assert_unbiased(homes, chances, HOMES[1:].sum())


def test_a_lost_area_then_a_stage():
    """Given their number, the areas that respond are a simple random sample.

    The term for response then has the divisor r where the unbiased one has r − 1, which leaves out
    a known amount: here 3 of the 4 areas respond.
    """
    chances, areas = with_homes(*runs_of(AREAS, srs_of("area", 4), srs_of("area", 3)))
    areas = areas.svy.declare(ids="area", strata="run", fpc=4).svy.nonresponse("in_2", by="run")
    totals = HOMES.sum(axis=1)
    between = 4**2 * (1 / 3 - 1 / 4) * totals.var(ddof=1)
    within = 4 / 3 * (3**2 * (1 / 2 - 1 / 3) * HOMES.var(axis=1, ddof=1)).sum()
    left_out = (between + within / 4) / 3
    expected = (0, 1 - left_out / (between + within))
    assert moments(two_homes_in_each(areas), chances, HOMES.sum()) == pytest.approx(
        expected, abs=1e-9
    )


def test_contact_then_cooperation_counts_no_variance_twice():
    """In a census, 6 of 7 are reached and 4 of those answer: a simple random sample of 4."""
    chances, rows = runs_of(ROWS, srs_of("row", 7), srs_of("row", 6), srs_of("row", 4))
    census = rows.svy.declare(strata="run", fpc=7)
    answered = census.svy.nonresponse("in_2", by="run").svy.nonresponse("in_3", by="run")
    assert moments(answered, chances, 50) == pytest.approx((0, 3 / 4), abs=1e-9)  # the divisor r


def test_one_row_under_each_parent_is_conservative():
    frame = ROWS[ROWS["area"] != 2].assign(M=2)

    def one_in_each(rows):
        picks = product(*(part["row"] for _, part in rows.groupby("area")))
        return [(1 / 4, np.isin(rows["row"], pick)) for pick in picks]

    chances, rows = runs_of(frame, srs_of("area", 2), one_in_each)
    design = SurveyDesign(Stage("area", strata="run", population=3), Stage(population="M"))
    sample = rows[rows["in_2"]].svy.declare(design)
    spread = frame.groupby("area")["y"].sum().var()
    between, within = (
        9 * (1 / 2 - 1 / 3) * spread,
        3 / 2 * (2 * frame.groupby("area")["y"].var()).sum(),
    )
    # The with-replacement formula is too large by N times the variance between the parents.
    expected = (0, 1 + 3 * spread / (between + within))
    assert moments(sample, chances, frame["y"].sum()) == pytest.approx(expected, abs=1e-9)
    assert "conservative" in sample.svy.total("y").method
