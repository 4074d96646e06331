"""A progress bar for work that turns out to be slow."""

from __future__ import annotations

import sys
import time

_PATIENCE = 0.5  # seconds before anything is shown
_WIDTH = 20
_LONGEST_LABEL = 45  # a line that wraps could not be rubbed out


class ProgressBar:
    """One line on standard error for a job of several steps, rubbed out when the job ends."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._steps_done = -1
        self._label = ""
        self._line = ""
        self._started = time.monotonic()

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *error: object) -> None:
        if self._line:
            print(f"\r{' ' * len(self._line)}\r", end="", file=sys.stderr, flush=True)

    def begin_step(self, label: str) -> None:
        self._steps_done += 1
        self._label = "".join(filter(str.isprintable, label))[:_LONGEST_LABEL]
        self.report(0)

    def report(self, share_of_step: float) -> None:
        if time.monotonic() - self._started < _PATIENCE:
            return
        done = (self._steps_done + share_of_step) / self._steps
        line = f"[{'#' * int(_WIDTH * done):<{_WIDTH}}] {done:4.0%} {self._label}"
        line = line.ljust(len(self._line))
        if line != self._line:
            self._line = line
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
