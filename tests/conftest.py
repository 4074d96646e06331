import numpy as np
import pandas as pd
import pytest

import pydesign as pds


@pytest.fixture
def towns():
    frame = pds.datasets.mu284()
    return frame.assign(
        N=frame.groupby("REG")["LABEL"].transform("size"),
        K=frame.groupby("CL")["LABEL"].transform("size"),
        M=50,
        big=np.where(frame["P75"] > 15, "yes", "no"),
        left=np.where(frame["SS82"] > frame["S82"] / 2, "yes", "no"),
    )


@pytest.fixture
def rows(towns):
    return towns[towns["LABEL"] % 3 == 0].copy()


@pytest.fixture
def stratified(rows):
    return rows.svy.declare(strata="REG", fpc="N")


@pytest.fixture
def two_stage(towns):
    drawn = towns[(towns["CL"] % 3 == 0) & (towns["LABEL"] % 2 == 0)]
    return drawn.svy.declare(ids="~CL + LABEL", fpc="~M + K")


@pytest.fixture
def health():
    return pds.datasets.nhanes().svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")


@pytest.fixture
def patients():
    """A made-up table with a response for every kind of model."""
    rng, row = np.random.default_rng(7), np.arange(240)
    x, z = rng.uniform(0.2, 2, 240), rng.normal(size=240)
    signal = x - 1 + 0.4 * z + 0.3 * (row % 3)
    return pd.DataFrame(
        {
            "psu": row // 8,
            "w": rng.uniform(1, 4, 240),
            "half": np.where(row % 2, "west", "east"),
            "g": np.array(list("abc"))[row % 3],
            "x": x,
            "z": z,
            "y": rng.gamma(4, np.exp(0.3 * signal)),
            "b": 1 * (signal > rng.logistic(size=240)),
            "k": rng.poisson(np.exp(0.5 * signal)),
            "grade": np.digitize(signal + rng.logistic(size=240), [-0.7, 0.4, 1.5]),
            "t": np.ceil(8 * rng.exponential(np.exp(-0.5 * signal))),
            "died": 1 * (rng.random(240) < 0.75),
        }
    )


@pytest.fixture
def clinic(patients):
    return patients.svy.declare(ids="psu", weights="w")
