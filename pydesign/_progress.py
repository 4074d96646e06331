"""A progress bar for work that turns out to be slow.

Loops nest, as replicates do within domains, and there is only one line to write on. So the
outermost bar is the one shown, and a bar within it fills in its current step.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

_PATIENCE = 1.0  # seconds before anything is shown
_WIDTH = 20
_LONGEST_LABEL = 45  # a line that wraps could not be rubbed out

Item = TypeVar("Item")
_innermost: ContextVar[ProgressBar | None] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook. In a log, a bar cannot be rubbed out."""
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel"):
        return True
    return hasattr(stream, "isatty") and stream.isatty()


class ProgressBar:
    """One line on standard error for a job of several steps, rubbed out when the job ends.

    A job that measures its own steps passes `follows_inner=False`, and bars within it are ignored.
    """

    def __init__(self, label: str, steps: int = 1, follows_inner: bool = True) -> None:
        self._label = label
        self._steps = max(steps, 1)
        self._follows_inner = follows_inner
        self._steps_done = 0
        self._done = 0.0
        self._line = ""
        self._started = time.monotonic()

    def __enter__(self) -> ProgressBar:
        self._outer = _innermost.get()
        _innermost.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _innermost.set(self._outer)
        if self._line:
            print(f"\r{' ' * len(self._line)}\r", end="", file=sys.stderr, flush=True)

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        """The items, each of which is a step."""
        for item in items:
            yield item
            self._steps_done += 1
            self.report(0)

    def relabel(self, label: str) -> None:
        self._label = "".join(filter(str.isprintable, label))[:_LONGEST_LABEL]
        self.report(0)

    def report(self, share_of_step: float) -> None:
        # A step may hold several loops, one after another, and the bar must not go back for each.
        self._done = min(max(self._done, (self._steps_done + share_of_step) / self._steps), 1.0)
        if self._outer is None:
            self._show()
        elif self._outer._follows_inner:
            self._outer.report(self._done)

    def _show(self) -> None:
        if time.monotonic() - self._started < _PATIENCE or (self._done == 1 and not self._line):
            return
        line = f"[{'#' * int(_WIDTH * self._done):<{_WIDTH}}] {self._done:4.0%} {self._label}"
        line = line.ljust(len(self._line))
        if line != self._line and _is_watched():
            self._line = line
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
