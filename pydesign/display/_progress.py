"""A progress bar for work that turns out to be slow."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
_PATIENCE = 1.0  # seconds before anything is shown


def with_progress(items: Sequence[T], label: str) -> Iterator[T]:
    started, line = time.monotonic(), ""
    try:
        for done, item in enumerate(items):
            if time.monotonic() - started > _PATIENCE:
                line = f"{label} [{'#' * (20 * done // len(items)):<20}] {done / len(items):.0%}"
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
            yield item
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)
