"""Time pydesign against svy and bare NumPy, and print Markdown tables.

The answers must agree before any time is compared. Nothing is kept between timed calls but the
declared sample.
"""

import argparse
import gc
import os
import platform
from importlib.metadata import version

import analyses
import draws
import growth
import jobs
import limits
import scaling
import small
import workloads
from measure import agree, header, megabytes, row, seconds, verdict

PARTS = (
    "million",
    "ten-million",
    "jobs",
    "small",
    "analyses",
    "schemes",
    "draws",
    "others",
    "dask",
)
SLOW_PARTS = ("growth", "limits")  # run only if named
LARGEST_FOR_PEER = {"states": 2_000_000}  # it takes several GB for each million rows


def _time(workload: workloads.Workload, rows: int, repeats: int, before: float | None) -> float:
    name, found = workload.name, workload.ours()
    ours, memory, cells, targets = seconds(workload.ours, repeats), megabytes(workload.ours), [], []
    peer = workload.peer if workloads.svy and rows <= LARGEST_FOR_PEER.get(name, rows) else None
    if peer:
        agree(f"svy's {name}", found, peer(), workload.peer_tolerance)
        time = seconds(peer, repeats)
        cells += [f"{time:.3f}", f"{time / ours:.1f}"]
        if before is None:
            targets.append(verdict(f"≥ {workload.target:g} × svy", time / ours >= workload.target))
    cells = cells or ["", ""]
    if workload.numpy:
        agree(f"NumPy's {name}", found, workload.numpy(), 1e-6)
        time = seconds(workload.numpy, repeats)
        cells += [f"{time:.3f}", f"{ours / time:.1f}"]
        if workload.target is None and before is None:
            targets.append(verdict("≤ 3 × NumPy, 300 MB", ours <= 3 * time and memory <= 300))
    if before is not None:
        targets.append(verdict(f"{ours / before:.1f} × a million's, ≤ 13", ours <= 13 * before))
    row(name, f"{ours:.3f}", *([*cells, "", ""])[:4], f"{memory:.0f}", "; ".join(targets))
    return ours


def against_others(rows: int, repeats: int, before: dict[str, float]) -> dict[str, float]:
    names = ("workload", "seconds", "svy", "× faster", "NumPy", "× slower", "MB", "target")
    header(f"{rows:,} rows", *names)
    times = {}
    for group in workloads.GROUPS:
        times |= {w.name: _time(w, rows, repeats, before.get(w.name)) for w in group(rows)}
        gc.collect()
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = f"some of {', '.join(PARTS)} (by default, all of those), {' and '.join(SLOW_PARTS)}"
    parser.add_argument("parts", nargs="*", help=choices)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    parts, repeats, times = arguments.parts or PARTS, arguments.repeats, {}
    if unknown := set(parts) - {*PARTS, *SLOW_PARTS}:
        parser.error(f"unknown parts: {', '.join(unknown)}")
    packages = ["pandas", "numpy"] + ["svy"] * bool(workloads.svy)
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{versions}"
    )
    if "million" in parts:
        times = against_others(1_000_000, repeats, {})
    if "ten-million" in parts:
        against_others(10_000_000, min(repeats, 3), times)
    if "jobs" in parts:
        jobs.run(repeats)
    if "small" in parts:
        small.run(repeats)
    if "analyses" in parts:
        analyses.run(repeats)
    if "schemes" in parts:
        scaling.schemes(repeats)
    if "draws" in parts:
        draws.run(repeats)
    if "others" in parts:
        scaling.others(repeats)
    if "growth" in parts:
        growth.run()
    if "limits" in parts:
        limits.run()
    if "dask" in parts:
        import out_of_core

        out_of_core.run()


if __name__ == "__main__":
    main()
