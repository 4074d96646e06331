"""A survival curve's errors after weighting, which come from running sums and a step's fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pydesign import Stage
from pydesign.models.survival._kaplan_meier import SurvivalCurve

pytestmark = pytest.mark.filterwarnings("ignore::pydesign.SurveyWarning")

RNG = np.random.default_rng(5)
ROWS = 1200
FRAME = pd.DataFrame(
    {
        "h": np.arange(ROWS) % 4,
        "psu": np.arange(ROWS) % 60,
        "t": RNG.integers(1, 9, ROWS),
        "x": RNG.uniform(1, 2, ROWS),
        "died": RNG.random(ROWS) < 0.6,
        **{name: RNG.integers(3, size=ROWS) for name in "abg"},
    }
).assign(always=True)
COUNTS = {name: FRAME[name].value_counts() for name in "ab"}
DESIGNS = {
    "rows": lambda: FRAME.svy.select(Stage(strata="h", n=150), rng=1),
    "two stages": lambda: FRAME.svy.select(Stage("psu", strata="h", n=8), rng=1).svy.subsample(
        Stage(n=12), rng=1
    ),
    "replacement": lambda: FRAME.svy.select(Stage("psu", scheme="with_replacement", n=30), rng=1),
}
STEPS = {
    "raked": lambda s: s.svy.rake(COUNTS),
    "shares": lambda s: s.svy.poststratify("a", COUNTS["a"] / ROWS),
    "two steps": lambda s: s.svy.rake(COUNTS).svy.calibrate({"x": FRAME["x"].sum()}),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_errors_need_no_table_of_units_and_times(design, step, monkeypatch):
    monkeypatch.delattr(SurvivalCurve, "_log_variances_in_blocks")
    sample = step(design())
    uncensored = sample.svy.kaplan_meier("Surv(t, always)", times=[2, 5], by="g").se
    for time in (2, 5):
        share = sample.assign(alive=1.0 * (sample["t"] > time)).svy.mean("alive", by="g")
        assert_allclose(uncensored.xs(time, level="time"), share.se, rtol=1e-9)
    curves = sample.svy.kaplan_meier("Surv(t, died)", by="g")
    assert_allclose(curves.variance, np.diag(curves.vcov), rtol=1e-9)


def test_a_time_that_the_weighting_fixes_has_no_error():
    late = FRAME.assign(late=FRAME["t"] > 4)
    sample = late.svy.select(Stage(n=300), rng=1).svy.poststratify(
        "late", late["late"].value_counts()
    )
    se = sample.svy.kaplan_meier("Surv(t, always)", times=[2, 4]).se
    assert se[4] == 0
    assert_allclose(se[2], sample.assign(alive=1.0 * (sample["t"] > 2)).svy.mean("alive").se)
