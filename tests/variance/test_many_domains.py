"""With many domains the tables of totals are sparse. The figures must be those of each alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pydesign import Stage, SurveyWarning, schemes
from pydesign.estimation import _testing
from pydesign.inference import _hypothesis
from pydesign.replication import _resampling
from pydesign.sample._sample import Sample
from pydesign.variance import _cells, _draw_forms, _linearisation, _matrices, _products
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns, LazyColumns

RNG = np.random.default_rng(3)
ROWS = 4000
FRAME = pd.DataFrame({name: RNG.uniform(1, 2, ROWS) for name in "xyz"}).assign(
    h=np.arange(ROWS) % 40, d=RNG.integers(300, size=ROWS), a=RNG.integers(3, size=ROWS)
)
FRAME["d"] = FRAME["d"].where(FRAME["h"] > 0, -1)  # one domain is a whole stratum
STAGES = {
    "srs": {},
    "pairs": {"size": "x", "scheme": "sampford"},
    "pairs and squares": {"size": "x", "scheme": "sampford", "variance": "ht"},
    "neighbours": {"size": "x", "scheme": schemes.LocalPivotal(spread=["z"])},
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (_draw_forms, _matrices, _products):
        monkeypatch.setattr(module, "TABLE_CELLS", 2**13)


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", STAGES.values(), ids=STAGES)
def test_domains_and_their_gaps_from_the_whole(options, weighted):
    sample = FRAME.svy.select(Stage(strata="h", n=30, **options), rng=1)
    if weighted:
        sample = sample.svy.poststratify("a", FRAME["a"].value_counts())
    totals = sample.svy.total("y", by="d")
    gaps = totals - 0.01 * sample.svy.total("y")
    for label in totals.se.index[[0, 1, 100, -1]]:
        own = sample["y"] * (sample["d"] == label)
        alone = sample.assign(own=own, gap=own - 0.01 * sample["y"]).svy
        assert_allclose(totals.variance[label], alone.total("own").variance, rtol=1e-10)
        assert_allclose(gaps.variance[label], alone.total("gap").variance, rtol=1e-10)
    assert_allclose(np.diag(gaps.vcov), gaps.variance, rtol=1e-10)


def test_pairs_keep_their_accuracy_when_y_is_nearly_proportional_to_size():
    sample = FRAME.svy.select(Stage(strata="h", n=30, size="x", scheme="sampford"), rng=1)
    shifted = sample.assign(y=sample["y"] + 1e8 * sample["x"])
    found, expected = (each.svy.total("y", by="d").se[-1] for each in (shifted, sample))
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_regression_in_batches_is_the_same_as_at_once(weighted, monkeypatch):
    sample = FRAME.svy.declare(weights="z", strata="h")
    if weighted:
        sample = sample.svy.poststratify("a", FRAME["a"].value_counts())
    at_once = sample.svy.glm("y ~ x + z + C(a)")
    errors, covariances = at_once.bse, at_once.cov_params()
    monkeypatch.setattr(_linearisation, "TABLE_CELLS", ROWS)
    batched = sample.svy.glm("y ~ x + z + C(a)")
    assert_allclose(batched.bse, errors, rtol=1e-10)
    assert_allclose(batched.cov_params(), covariances, rtol=1e-8)


@pytest.mark.parametrize("cells", [ROWS, 5 * ROWS])
@pytest.mark.parametrize("lonely", ["raise", "adjust"])
def test_lazy_columns_in_batches_match_their_matrix_written_out(cells, lonely, monkeypatch):
    frame = FRAME.assign(h=FRAME["h"].where((FRAME.index > 0) | (lonely == "raise"), 99))
    sample = frame.svy.declare(weights="z", strata="h", lonely=lonely)
    engine = Sample.of(sample).context().linearisation
    rng = np.random.default_rng(0)
    x, pieces, jacobian = (rng.normal(size=shape) for shape in ((ROWS, 3), (2, ROWS), (6, 2)))
    lazy = LazyColumns(FRAME["y"].to_numpy(), x=x, piece=pieces.__getitem__, pieces=2)
    written = np.hstack([x * (lazy.values * piece)[:, None] for piece in pieces]) @ jacobian
    scale = np.array([2.0, 3.0])
    expected = sample.assign(u=2 * written[:, 0], v=3 * written[:, 1]).svy.total(["u", "v"]).vcov
    monkeypatch.setattr(_linearisation, "TABLE_CELLS", cells // 2)
    influence = Influence([lazy], scale, jacobian)
    assert_allclose(engine.variances(influence), np.diag(expected), rtol=1e-10)
    assert_allclose(engine.covariance(influence), expected, rtol=1e-9)


@pytest.mark.parametrize("cells", [2**8, 2**23])
def test_a_variance_of_exactly_0_shows_no_rounding_error_of_either_sign(cells, monkeypatch):
    for module in (_draw_forms, _matrices, _products):
        monkeypatch.setattr(module, "TABLE_CELLS", cells)
    frame = FRAME.assign(c=0.1 + FRAME["h"] / 7)  # constant in each stratum, so its total is fixed
    sample = frame.svy.select(Stage(strata="h", n=30, variance="ht"), rng=1)
    context = Sample.of(sample).context()
    columns = InfluenceColumns(sample["c"].to_numpy(), None, sample["h"].to_numpy(), 40)
    assert not context.linearisation.variances(Influence([columns], np.ones(40))).any()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("gap", "expected"), [(1e-15, 0.0), (1e-10, 1e-10)])
def test_terms_that_cancel_to_rounding_error_give_0(sign, gap, expected):
    class Cancelling(_draw_forms.TermsForm):
        def shares(self, totals):
            yield _draw_forms.Share(totals.table, totals.table * (1 + sign * gap), None)
            yield _draw_forms.Share(totals.table, -totals.table, None)

    z = Influence([InfluenceColumns(np.ones(1))], np.ones(1))
    assert_allclose(Cancelling(Grouping(None, 1), []).variances(z), sign * expected, rtol=1e-5)


def test_covariances_of_tables_in_batches_are_those_of_each_alone(monkeypatch):
    monkeypatch.setattr(_testing, "_AT_ONCE", 20)
    monkeypatch.setattr(_testing, "BLOCK_CELLS", 100)
    sample = FRAME.assign(b=FRAME["x"] > 1.5).svy.declare(weights="z")
    together = sample.svy.chi2("a", "b", by="h").statistic
    for stratum in (0, 17, 39):
        alone = sample.svy.chi2("a", "b", where=f"h == {stratum}").statistic
        assert_allclose(together[stratum], alone, rtol=1e-9)


def test_a_large_wald_test_is_the_quadratic_form(monkeypatch):
    monkeypatch.setattr(_hypothesis, "_SMALL_MATRIX", 1)
    means = FRAME.svy.declare(weights="z", inference="textbook").svy.mean(["x", "y"], by="a")
    expected = means.estimate @ np.linalg.solve(means.vcov, means.estimate) / 6
    assert_allclose(means.test().statistic, expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["jackknife", "generalized", "sdr"])
def test_replicates_made_in_runs_are_those_made_at_once(method, monkeypatch):
    sample = FRAME.svy.select(Stage(strata="a", n=20, scheme="systematic"), rng=1)

    def weights():
        with warnings.catch_warnings(action="ignore", category=SurveyWarning):
            return sample.svy.replicate(method, n=12, rng=1).svy.replicate_weights()

    at_once = weights()
    monkeypatch.setattr(_resampling, "_CELLS_AT_ONCE", 20)
    assert_allclose(weights(), at_once, rtol=1e-14)


@pytest.mark.parametrize("step", ["nonresponse", "calibrate", "rake"])
def test_one_estimate_after_many_regressors_is_the_same_block_by_block(step, monkeypatch):
    svy = FRAME.svy.declare(weights="z").svy
    sample = {
        "nonresponse": lambda: svy.nonresponse("y < 1.8", model="~x + C(h)"),
        "calibrate": lambda: svy.calibrate({"x": 9000, "a": {0: 2000, 1: 2000, 2: 2000}}),
        "rake": lambda: svy.rake({name: FRAME[name].value_counts() for name in "ah"}),
    }[step]()
    by_block = sample.svy.mean("y").se
    for module in (_draw_forms, _matrices, _products):
        monkeypatch.setattr(module, "TABLE_CELLS", 2**23)
    assert_allclose(by_block, sample.svy.mean("y").se, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("ids", [None, "psu"])
def test_raking_within_states_is_raking_each_state_alone(ids):
    data = FRAME.assign(state=FRAME["h"] // 2, b=np.arange(ROWS) // 40 % 2, psu=FRAME.index % 800)
    totals = {name: 1.6 * data.groupby(["state", name]).size() for name in "ab"}
    design = {"weights": "z", "strata": "h", "ids": ids}
    raked = data.svy.declare(**design).svy.rake({("state", k): v for k, v in totals.items()})
    found = raked.svy.mean("y", by="state")
    assert found.vcov.iloc[0, 1] == 0
    for state in (0, 19):
        alone = data[data["state"] == state].svy.declare(**design)
        alone = alone.svy.rake({name: each[state] for name, each in totals.items()})
        assert_allclose(found.se[state], alone.svy.mean("y").se, rtol=1e-6)


def test_columns_that_never_meet_get_rows_apart_with_the_same_diagonal(monkeypatch):
    monkeypatch.setattr(_products, "CACHED_CELLS", 0)
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 50, 30)) * (rng.random((2, 50, 30)) < 0.2)
    jacobian = np.kron(np.eye(10), rng.normal(size=(3, 20)))
    expected = np.diag(jacobian.T @ left.T @ right @ jacobian)
    assert_allclose(_products.diagonal(left, right, jacobian), expected, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")
@pytest.mark.parametrize("noise", [1, 100])
def test_limits_of_gaps_leave_out_the_whole_only_where_it_is_slight(noise, monkeypatch):
    rng = np.random.default_rng(0)
    y, other = rng.lognormal(size=(2, 12_000))
    data = pd.DataFrame({"y": y, "other": noise * other, "d": np.arange(12_000) % 1000})
    svy = data.svy.declare().svy
    quick = (svy.mean("y", by="d") - svy.mean("other")).conf_int().to_numpy()
    monkeypatch.setattr(_cells, "_SLIGHT", 0)
    full = (svy.mean("y", by="d") - svy.mean("other")).conf_int().to_numpy()
    assert (np.abs(quick - full) <= 0.005 * np.diff(full)).all()
    assert (quick != full).any() or noise > 1
