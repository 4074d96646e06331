"""The words that tables, plots and reports use for a sample's columns and their codes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class SampleLabels:
    variables: Mapping[Any, str] = field(default_factory=dict)
    values: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict)  # by column, then code


NO_LABELS = SampleLabels()
