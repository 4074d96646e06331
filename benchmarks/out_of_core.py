"""Dask, on Parquet files that are several times the workers' memory, and beside DuckDB."""

import logging
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import data
import duckdb
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from measure import agree, header, row, seconds, verdict
from workloads import CLUSTERED, numbers

import pydesign as pds
import pydesign.dask

FILES, ROWS_IN_FILE, WORKERS, LIMIT_MB = 160, 250_000, 2, 600
PARTS, REPLICATES, TARGET = 8, 80, 1.5


def run() -> None:
    beside_duckdb()
    beyond_memory()


def beside_duckdb() -> None:
    """Means by state with their standard errors, from replicate weights held as 32-bit integers."""
    weights = ["w", *(f"rep{number + 1}" for number in range(REPLICATES))]
    replicates = pds.Replicates(r"rep\d+", method="brr", fay=0.3)
    design = pds.SurveyDesign(weights="w", replicates=replicates)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(PARTS):
            part = data.survey(ROWS_IN_FILE, REPLICATES, seed=number)[["state", "y", *weights]]
            part = part.round().astype(dict.fromkeys(weights, "int32"))
            part.to_parquet(Path(folder, f"{number}.parquet"))
        duckdb.sql("set enable_progress_bar = false")
        ratios = ", ".join(f"sum({w} * y) / sum({w})" for w in weights)
        query = f"select {ratios} from '{folder}/*.parquet' group by state order by state"

        def ours() -> np.ndarray:
            means = dd.read_parquet(folder).svy(design).mean("y", by="state")
            return means.to_frame()[["estimate", "se"]].to_numpy()

        def by_hand() -> np.ndarray:
            means = duckdb.sql(query).df().to_numpy()
            variances = ((means[:, 1:] - means[:, :1]) ** 2).mean(axis=1) / (1 - 0.3) ** 2
            return np.column_stack([means[:, 0], np.sqrt(variances)])

        agree("DuckDB", ours(), by_hand(), 1e-8)
        own, peer = seconds(ours, 3), seconds(by_hand, 3)
    title = f"Dask: 50 domain means with {REPLICATES} replicates"
    header(title, "rows", "seconds", "DuckDB by hand", "ratio", "target")
    ratio = own / peer
    met = verdict(f"at most {TARGET}", ratio <= TARGET)
    row(f"{PARTS * ROWS_IN_FILE:,}", f"{own:.2f}", f"{peer:.2f}", f"{ratio:.1f}", met)


def beyond_memory() -> None:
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
