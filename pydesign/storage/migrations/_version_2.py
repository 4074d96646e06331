"""The migration from version 2 to version 3."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from pydesign.sample._record import Record
from pydesign.storage._payload import Entry, with_entries

# The keys that version 3 adds, each with the value that a file of version 2 is given.
_ADDED: dict[str, dict[str, Any]] = {
    "design": {"inference": "adjusted"},
    "draw": {"site_variance": None},
    "known_count": {"size": None},
    "labels": {"verdicts": {}},
    "replicates": {"check": True},
    "calibration": {"lone": None, "shared_out": None, "size": None},
    "response": {"lone": None, "size": None},
    "record": {"imputations": 1, "imputed": ()},
    "trimming": {"take_all": None},
}


def _margins(words: str) -> tuple[tuple[str, ...], ...]:
    """The columns that only a step's description held, as in "raking on x, a × b within g"."""
    columns = words.partition(" on ")[2].partition(", with ")[0]
    margins, _, within = columns.partition(" within ")
    domains = within.split(" × ") if within else []
    return tuple((*domains, *margin.split(" × ")) for margin in margins.split(", "))


def _is_cube_without_its_frame(stage: Entry) -> bool:
    is_cube = getattr(stage["scheme"], "kind", None) == "cube_options"
    draw = stage["draw"]
    return is_cube and draw["covariates"] is not None and draw["covariate_totals"] is None


def _with_new_keys(entry: Entry) -> Entry:
    added = _ADDED.get(entry.kind, {})
    if entry.kind == "calibration":
        added = added | {"margins": _margins(entry["words"]), "kind": entry["words"].split()[0]}
    if entry.kind == "sampled_stage" and _is_cube_without_its_frame(entry):
        added = {"variance": entry["variance"] or "deville_tille"}  # the default of version 2
    return Entry(entry.kind, entry.values | added)


def migrated(content: Any, as_objects: Callable[[Any], Any]) -> Any:
    return with_entries(content, _with_new_keys)


def with_verdicts(record: Record, data: pd.DataFrame) -> Record:
    """Value labels were saved without a verdict on how they fit, which needs the columns."""
    return replace(record, labels=record.labels.judged(data))
