"""`smooth`, against the model worked with full matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pydesign as pds
from pydesign import Stage, SurveyDesign, SurveyError

TOWNS = pds.datasets.mu284().assign(
    area=lambda t: (t["CL"] + 1) // 3, left=lambda t: t["SS82"] > 22, big=lambda t: t["P75"] > 15
)
AREAS = TOWNS.groupby("area").agg(x=("S82", "mean"), N=("S82", "size"))


def by_matrices(z, d, areas=AREAS):
    """θ and M for all the areas, from Series of the sampled ones' figures and variances."""
    every = np.column_stack([np.ones(len(areas)), areas["x"]])
    at = areas.index.get_indexer(z.index)
    x, z, d = every[at], z.to_numpy(), d.to_numpy()

    def fit(a):
        inverse = np.diag(1 / (a + d))
        q = np.linalg.inv(x.T @ inverse @ x)
        return q, q @ x.T @ inverse @ z

    def deviance(log_a):
        q, beta = fit(a := np.exp(log_a))
        squares = ((z - x @ beta) ** 2 / (a + d)).sum()
        return np.log(a + d).sum() - np.linalg.slogdet(q)[1] + squares - 2 * log_a

    a = np.exp(optimize.minimize_scalar(deviance, (-3, 0), tol=1e-12).x)
    (q, beta), b, g3 = fit(a), np.ones(len(every)), np.zeros(len(every))
    b[at] = d / (a + d)
    g3[at] = 2 * b[at] ** 2 / (a + d) / ((a + d) ** -2.0).sum()
    theta = b * (every @ beta)
    theta[at] += (1 - b[at]) * z
    return theta, np.outer(b, b) * (every @ q @ every.T) + np.diag(a * b + 2 * g3)


@pytest.fixture(scope="module")
def simple():
    return TOWNS.svy.select(Stage(n=40), rng=3)


@pytest.fixture(scope="module")
def given():
    rng = np.random.default_rng(1)
    z = (AREAS["x"] / 2 + rng.normal(0, 2, len(AREAS))).iloc[:12]
    return z, pd.Series(rng.uniform(0.5, 3, 12), z.index)


def pooled_within(sample, y):
    groups = sample.groupby("area")[y]
    n = groups.size()
    return groups.mean(), (groups.var() * (n - 1)).sum() / (n - 1).sum(), n


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_given_figures_in_any_unit(given, unit):
    z, se = given
    theta, m = by_matrices(z, se**2)
    result = pds.Estimate.given(z * unit, se * unit).smooth("~x", AREAS) / unit
    assert_allclose(result.estimate, theta, rtol=1e-6)
    assert_allclose(result.vcov, m, rtol=1e-5)
    assert_allclose(result.conf_int()["upper"], theta + stats.t.ppf(0.975, 10) * result.se, 1e-6)
    gap = result[1] - result[17]
    assert gap.variance.item() == pytest.approx(m[1, 1] + m[17, 17] - 2 * m[1, 17], rel=1e-5)


def test_means_pool_the_variance_within_areas(simple):
    z, spread, n = pooled_within(simple, "SS82")
    theta, m = by_matrices(z, (1 - 40 / 284) * spread / n, AREAS.iloc[::-1])
    result = simple.svy.mean("SS82", by="area").smooth("~x", AREAS.iloc[::-1].reset_index())
    assert_allclose([result.estimate, result.variance], [theta, np.diag(m)], rtol=1e-5)
    assert result.n.equals(n.reindex(AREAS.index[::-1], fill_value=0).rename("n"))
    assert (result.n == 0).any()


def test_clusters_add_their_component():
    rng, place = np.random.default_rng(4), np.arange(12 * 2 * 3)
    table = pd.DataFrame({"area": place // 6, "c": place // 3, "w": 10.0})
    table["y"] = rng.normal(0, 3, 24)[table["c"]] + rng.normal(0, 1, 72) + table["area"]
    means = table.groupby(["area", "c"])["y"].mean().groupby("area")
    theta, m = by_matrices(means.mean(), means.mean() * 0 + means.var().mean() / 2)
    result = table.svy.declare(ids="c", weights="w").svy.mean("y", by="area").smooth("~x", AREAS)
    assert_allclose([result.estimate, result.variance], [theta, np.diag(m)], rtol=1e-5)


def test_shares_have_the_moments_of_their_angles(simple):
    p, _, n = pooled_within(simple, "left")
    theta, m = by_matrices(np.arcsin(np.sqrt(p)), (1 - 40 / 284) / (4 * n))
    result = simple.svy.mean("left", by="area").smooth("~x", AREAS)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    values = np.sin(theta.clip(0, np.pi / 2) + np.outer(nodes, np.sqrt(np.diag(m)))) ** 2
    mean = np.average(values, 0, weights)
    assert_allclose(result.estimate, mean, rtol=1e-5)
    assert_allclose(result.variance, np.average((values - mean) ** 2, 0, weights), rtol=1e-5)
    upper = theta + stats.t.ppf(0.975, len(p) - 2) * np.sqrt(np.diag(m))
    assert_allclose(result.conf_int()["upper"], np.sin(upper.clip(0, np.pi / 2)) ** 2, rtol=1e-5)
    inside = result.conf_int()["upper"].idxmin()
    assert (result - result.conf_int()["upper"]).pvalue[inside] == pytest.approx(0.05)


@pytest.mark.parametrize("y", ["SS82", "left"])
def test_a_benchmark_is_met_and_a_known_area_stays(y):
    frame = TOWNS.assign(whole=TOWNS["area"] == 3)
    sample = frame.svy.select(Stage(strata="whole", n={True: "all", False: 60}), rng=1)
    direct = sample.svy.mean(y, by="area")
    plain, moved = direct.smooth("~x", AREAS), direct.smooth("~x", AREAS, benchmark="N")
    assert np.average(moved.estimate, weights=AREAS["N"]) == pytest.approx(
        float(sample.svy.mean(y))
    )
    assert (float(moved[3]), moved.se[3]) == (pytest.approx(float(direct[3])), 0)
    if y == "SS82":
        shift = moved.estimate - plain.estimate
        assert_allclose(moved.vcov, plain.vcov + np.outer(shift, shift), atol=1e-12)


def test_rows_that_lack_a_value_count_as_not_sampled(simple):
    holed = simple.assign(
        y=simple["SS82"].mask(simple["area"].isin([5]) | (simple["LABEL"] % 9 == 0))
    )
    with_gaps = holed.svy.mean("y", by="area").smooth("~x", AREAS)
    filtered = holed[holed["y"].notna()].svy.mean("y", by="area").smooth("~x", AREAS)
    assert_allclose(with_gaps.to_frame(), filtered.to_frame())
    assert with_gaps.n[5] == 0


def test_areas_of_two_keys_and_a_selection(simple):
    direct = simple.svy.mean("SS82", by=["big", "area"])
    areas = TOWNS.groupby(["big", "area"])[["S82"]].mean()
    assert direct.smooth("~big + S82", areas).estimate.index.equals(areas.index)
    alone = simple.svy.mean("SS82", by="area", where="big").smooth()
    assert_allclose(direct[True].smooth().to_frame(), alone.to_frame())


def test_it_says_that_it_is_model_based_and_is_drawn_beside_the_direct(simple):
    labelled = simple.svy.label({"area": "District"})
    direct = labelled.svy.mean("left", by="area")
    result = pickle.loads(pickle.dumps(direct.smooth("~x", AREAS)))
    for shown in (result, result.table(percent=True), result[[1, 2]], result[1] - result[2]):
        assert "model-based" in str(shown).lower()
        assert "~x" in str(shown)
    assert "District" in str(result.table())
    ax = result.plot(percent=True)
    assert "Model-based" in ax.get_title() + ax.get_title("left")
    drawn = [line.get_xdata() for line in ax.lines]
    assert_allclose(drawn, 100 * np.array([result.estimate, direct.estimate.reindex(AREAS.index)]))


def test_no_covariance_with_other_results_is_made_up(simple, given):
    for direct in (simple.svy.mean("SS82", by="area"), pds.Estimate.given(*given)):
        result = direct.smooth()
        for other in (direct, direct.independent(), direct.smooth("~x", AREAS)[direct.n.index]):
            with pytest.raises(SurveyError, match="model-based"):
                other - result
        with pytest.raises(SurveyError, match="efficiency"):
            result.efficiency()


def means(sample):
    return sample.svy.mean("SS82", by="area")


REFUSED = [
    (r"mean\(y, by=", lambda s: s.svy.total("SS82", by="area").smooth()),
    (r"mean\(y, by=", lambda s: s.svy.ratio("SS82", "S82", by="area").smooth()),
    (r"mean\(y, by=", lambda s: s.svy.proportion("left", by="area").smooth()),
    (r"mean\(y, by=", lambda s: s.svy.mean(["SS82", "S82"], by="area").smooth()),
    (r"mean\(y, by=", lambda s: s.svy.mean("SS82", by="area", margins=True).smooth()),
    (r"mean\(y, by=", lambda s: (means(s) + 1).smooth()),
    (r"mean\(y, by=", lambda s: means(s).smooth().smooth()),
    ("imputations.*given", lambda s: means(pds.pool([s, s.assign(SS82=s["S82"])])).smooth()),
    ("two sampled units", lambda s: s.svy.mean("SS82", by="LABEL").smooth()),
    ("does not vary", lambda s: s.assign(y=s["area"] * 0.1).svy.mean("y", by="area").smooth()),
    ("no row for the area 1", lambda s: means(s).smooth("~x", AREAS.drop(1))),
    ("several rows for the area 1", lambda s: means(s).smooth("~x", AREAS.iloc[[1, *range(18)]])),
    ("must name each area", lambda s: means(s).smooth("~x", AREAS.reset_index(drop=True))),
    ("'x' is missing", lambda s: means(s).smooth("~x", AREAS.assign(x=AREAS["x"].drop(4)))),
    ("'N' is 0", lambda s: means(s).smooth("~x", AREAS.assign(N=0), benchmark="N")),
    ("collinear", lambda s: means(s).smooth("~x + twice", AREAS.assign(twice=2 * AREAS["x"]))),
    ("formula.*need", lambda s: means(s).smooth("~C(area)", AREAS)),
    ("is 0 for 'a'", lambda s: pds.Estimate.given({"a": 1}, 0).smooth()),
    ("benchmark", lambda s: pds.Estimate.given(AREAS["x"], 1).smooth("~1", AREAS, benchmark="N")),
]


@pytest.mark.parametrize(("message", "call"), REFUSED)
def test_bad_input(simple, message, call):
    with pytest.raises(SurveyError, match=message):
        call(simple)


def test_certain_clusters_give_way_to_the_units_within_them():
    design = SurveyDesign(Stage("big", n="all"), Stage(n=20))
    staged = TOWNS.svy.select(design, rng=1)
    flat = staged.svy.detach().drop(columns="svy_weight")
    flat = flat.svy.declare(Stage(strata="big", n=20), frame=TOWNS)
    # Both strata have nearly the same fraction, and each area takes the lesser.
    assert_allclose(means(staged).smooth().estimate, means(flat).smooth().estimate, rtol=0.01)
