"""Dask, on Parquet files that are several times the workers' memory."""

import logging
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import data
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from measure import header, row
from workloads import CLUSTERED, numbers

import pydesign as pds
import pydesign.dask

FILES, ROWS_IN_FILE, WORKERS, LIMIT_MB = 160, 250_000, 2, 600


def run() -> None:
    design = pds.SurveyDesign(**CLUSTERED)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(FILES):
            data.survey(ROWS_IN_FILE, seed=number).to_parquet(Path(folder, f"{number}.parquet"))
        gigabytes = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e9
        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
        cluster = LocalCluster(WORKERS, 1, memory_limit=f"{LIMIT_MB}MB", **options)
        with cluster, Client(cluster):
            started = time.perf_counter()
            found = numbers(dd.read_parquet(folder).svy(design).mean("y", by="state"))
            elapsed = time.perf_counter() - started
        whole = pd.read_parquet(folder, columns=[*CLUSTERED.values(), "y", "state"])
    difference = np.abs(found / numbers(whole.svy(design).mean("y", by="state")) - 1).max()
    if not difference < 1e-9:
        raise SystemExit(f"Dask and pandas differ by {difference:.2g}")
    header(
        "Dask: 50 domain means",
        "rows",
        "Parquet, GB",
        "workers",
        "seconds",
        "differs from pandas by",
    )
    row(
        f"{len(whole):,}",
        f"{gigabytes:.1f}",
        f"{WORKERS} × {LIMIT_MB} MB",
        f"{elapsed:.1f}",
        f"{difference:.0e}",
    )
