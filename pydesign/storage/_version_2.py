"""The migration from version 2 to version 3."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pydesign.storage._payload import Entry, with_entries

# The keys that version 3 adds, each with the value that a file of version 2 is given.
_ADDED: dict[str, dict[str, Any]] = {
    "design": {"inference": "adjusted"},
    "labels": {"verdicts": {}},
    "replicates": {"check": True},
}


def _with_new_keys(entry: Entry) -> Entry:
    return Entry(entry.kind, entry.values | _ADDED.get(entry.kind, {}))


def migrated(content: Any, as_objects: Callable[[Any], Any]) -> Any:
    return with_entries(content, _with_new_keys)
