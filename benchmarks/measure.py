"""Timing and memory."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np


def agree(name: str, found: np.ndarray, other: np.ndarray, tolerance: float) -> None:
    if found.shape != other.shape or not np.allclose(found, other, rtol=tolerance, atol=0):
        raise SystemExit(f"{name} disagrees with pydesign:\n{other}\n{found}")


def seconds(call: Callable[[], Any], repeats: int) -> float:
    """The best of several runs, and of at least half a second's."""
    gc.collect()
    times = []
    while len(times) < repeats or sum(times) < 0.5:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def megabytes(call: Callable[[], Any]) -> float:
    """The most that Python and NumPy hold during the call, beyond what they held before."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    row(*names)
    row(*["---"] * len(names))


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'MISSED'}"
