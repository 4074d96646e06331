import matplotlib
import numpy as np
import pandas as pd
import pytest

import pydesign as pds

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _examples(doctest_namespace, tmp_path, monkeypatch):
    """Examples may use these names, and write files where they stand."""
    import matplotlib.pyplot as plt

    doctest_namespace.update(pds=pds, pd=pd, np=np)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
