"""The chain of migrations, each of which turns one version's plain data into the next one's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pydesign.storage._kinds import as_objects
from pydesign.storage.migrations import _version_1, _version_2

VERSION = 3

# By the version that they start from. A migration takes plain data, and a function that gives the
# objects for plain data of the next version, in case it needs something that only they work out.
_MIGRATIONS: dict[int, Callable[[Any, Callable[[Any], Any]], Any]] = {
    1: _version_1.migrated,
    2: _version_2.migrated,
}


def objects_of(plain: Any, version: int) -> Any:
    """Today's objects, for plain data of this version."""
    for old in range(version, VERSION):
        plain = _MIGRATIONS[old](plain, partial(objects_of, version=old + 1))
    return as_objects(plain)
