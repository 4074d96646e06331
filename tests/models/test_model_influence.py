"""Every model's errors, against numerical differentiation in the weights and against refitting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydesign as pds
from pydesign import PostCluster, Stage, SurveyDesign

pytestmark = pytest.mark.filterwarnings("ignore:The model has .* coefficients")

RESULTS = {
    "linear": lambda s: s.svy.glm("y ~ x + half").coefficients,
    "logit": lambda s: s.svy.glm("b ~ x + z", "binomial").coefficients,
    "counts": lambda s: s.svy.glm("k ~ z + offset(log(x))", "poisson").coefficients,
    "trials": lambda s: s.svy.glm("cbind(k, t) ~ z", "binomial").coefficients,
    "gamma": lambda s: s.svy.glm("y ~ x", "gamma").coefficients,
    "ordinal": lambda s: s.svy.ordinal("grade ~ I(x + 2000) + z").coefficients,
    "multinomial": lambda s: s.svy.multinomial("g ~ x").coefficients,
    "cox": lambda s: s.svy.coxph("Surv(t, died) ~ x + half").coefficients,
    "survival": lambda s: s.svy.kaplan_meier("Surv(t, died)", times=[6, 1, 3.5]),
    "margins": lambda s: s.svy.glm("b ~ half * x + z", "binomial").margins("half"),
    "margins at": lambda s: s.svy.glm("k ~ x + I(x * z)", "poisson").margins("x", at=[0.5, 1.5]),
    "slope": lambda s: s.svy.glm("b ~ x * z", "binomial").slopes("z"),
}


def values_under(name, table, weights):
    return RESULTS[name](table.assign(v=weights).svy.declare(weights="v")).estimate.to_numpy()


def numerical_covariance(name, sample):
    """The covariance of the totals of each row's derivative."""
    table, weights = sample.drop(columns="svy_weight"), sample["svy_weight"].to_numpy(dtype=float)
    steps, here = 1e-5 * weights, values_under(name, table, weights)
    rises = [values_under(name, table, weights + step) - here for step in np.diag(steps)]
    influence = pd.DataFrame(rises / steps[:, None], sample.index).add_prefix("u")
    return sample.join(influence).svy.total(list(influence)).vcov.to_numpy()


@pytest.mark.parametrize("name", RESULTS)
def test_influence_is_the_derivative_in_the_weights(patients, name):
    sample = patients.head(32).svy.declare(ids="psu", weights="w")
    expected, found = numerical_covariance(name, sample), RESULTS[name](sample)
    assert_allclose(found.vcov, expected, rtol=2e-4, atol=1e-6 * expected.diagonal().min())
    assert_allclose(found.variance, expected.diagonal(), rtol=2e-4)


def drawn(table, *stages):
    return table.svy.select(SurveyDesign(*stages), rng=3)


DESIGNS = {
    "two stages": lambda t: drawn(t, Stage("psu", n=10), Stage(n=3)),
    "sampford": lambda t: drawn(t, Stage(size="x", n=30, scheme="sampford")),
    "poisson": lambda t: drawn(t, Stage(size="x", n=30, scheme="poisson")),
    "with replacement": lambda t: drawn(t, Stage(size="x", n=30, scheme="with_replacement")),
    "raked": lambda t: drawn(t, Stage(strata="g", n=10)).svy.rake(
        {"half": {"east": 99, "west": 141}}
    ),
    "phase": lambda t: drawn(t, Stage("psu", n=12)).svy.phase(Stage(strata="g", n=10), rng=1),
    "post-clusters": lambda t: drawn(t, Stage(n=80), PostCluster("psu", n=12, population=30)),
    "filtered": lambda t: drawn(t, Stage(strata="g", n=14)).query("z > -0.6"),
    "lonely": lambda t: (
        t.head(32)
        .assign(h=lambda d: np.minimum(d.index // 4, 5) // 2 + (d.index > 27))
        .assign(psu=np.arange(32) // 4)
        .svy.declare(ids="psu", strata="h", weights="w", lonely="adjust")
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_influence_that_is_never_held_whole_serves_every_design(patients, design):
    sample = DESIGNS[design](patients)
    for name in ("survival", "multinomial"):
        expected, found = numerical_covariance(name, sample), RESULTS[name](sample)
        assert_allclose(found.variance, expected.diagonal(), rtol=2e-4)
        assert_allclose(found.vcov, expected, rtol=2e-4, atol=1e-5 * expected.diagonal().min())


@pytest.mark.parametrize("name", RESULTS)
def test_replicates_are_fitted_again(clinic, name):
    sample = clinic.svy.replicate("bootstrap", n=6, rng=1)
    columns, table = (
        sample.svy.replicate_weights().filter(regex=r"^rep\d"),
        clinic.drop(columns="svy_weight"),
    )
    supplied = table.join(columns).svy.declare(
        weights="w", replicates=pds.Replicates(list(columns), method="bootstrap", scale=0.2)
    )
    found = RESULTS[name](supplied)
    deviations = [values_under(name, table, columns[c]) - found.estimate for c in columns]
    assert_allclose(found.vcov, 0.2 * np.transpose(deviations) @ deviations, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    "fit",
    [
        lambda s, **rows: s.svy.glm("b ~ center(x) + g", "binomial", **rows),
        lambda s, **rows: s.svy.ordinal("grade ~ x", **rows),
        lambda s, **rows: s.svy.multinomial("g ~ z", **rows),
        lambda s, **rows: s.svy.coxph("Surv(t, died) ~ x", **rows),
        lambda s, **rows: s.svy.kaplan_meier("Surv(t, died)", **rows),
    ],
)
def test_by_where_and_a_filter_agree(clinic, fit, calibrated):
    sample = clinic.svy.poststratify("b", {0: 300, 1: 400}) if calibrated else clinic
    together = fit(sample, by="half").to_frame().loc["west"]
    assert_allclose(together, fit(sample, where="half == 'west'").to_frame(), rtol=1e-8)
    assert_allclose(together, fit(sample[sample["half"] == "west"]).to_frame(), rtol=1e-8)


def test_coefficients_combine_with_the_samples_other_estimates(clinic):
    model, means = clinic.svy.glm("y ~ half"), clinic.svy.mean("y", by="half")
    total = model.coefficients["half[T.west]"] + means["east"]
    assert_allclose([total.estimate, total.se], [means["west"].estimate, means["west"].se])
    assert total.df.item() == 28
    gain = clinic.svy.glm("y ~ 1").coefficients.efficiency("srs")["gain_percent"]
    assert_allclose(gain, clinic.svy.mean("y").efficiency("srs")["gain_percent"])


@pytest.mark.parametrize("name", ["logit", "ordinal", "multinomial", "cox", "margins"])
def test_a_large_model_is_taken_a_few_coefficients_at_a_time(patients, monkeypatch, name):
    sample = patients.svy.declare(weights="w").svy.poststratify("half", {"east": 900, "west": 800})
    whole = RESULTS[name](sample).vcov
    monkeypatch.setattr("pydesign.variance._linearisation.TABLE_CELLS", 400)
    found = RESULTS[name](sample)
    assert_allclose(found.vcov, whole)
    assert_allclose(found.variance, np.diag(whole))
