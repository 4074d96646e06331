"""A progress bar on standard error, for work that turns out to take over a second."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_PATIENCE = 1.0  # seconds


def progress(label: str, items: Iterable[Any] | None = None, total: float | None = None) -> Any:
    """A bar over `items`, or one to `update` up to `total`. It is rubbed out at the end."""
    # tqdm is silent in a log, and would take a notebook for one.
    disable = False if "ipykernel" in sys.modules else None
    if os.environ.get("TQDM_DISABLE"):  # tqdm's own switch, which our argument would override
        disable = True
    layout = "{l_bar}{bar}| {remaining} left"
    return tqdm(items, label, total, False, bar_format=layout, delay=_PATIENCE, disable=disable)
