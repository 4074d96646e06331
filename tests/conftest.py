import numpy as np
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
